"""Where tasks run. Only this module and `dask_frames` know Dask."""

import hashlib
import logging
import math
import os
import pickle
import sys
import tempfile
import time
import warnings
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from longseq.base.interrupts import deferred_interrupts, hidden_from_children
from longseq.base.notes import InputError, LongseqError
from longseq.base.parallel import Argument, Returned, keep_freed_memory, serial
from longseq.base.validation import require_number, require_whole
from longseq.workflow import console

if TYPE_CHECKING:
    from distributed import Client

MAX_WORKERS = 1_024  # Each is a thread or a process of this machine.
BATCHES_PER_WORKER = 4  # So many even out the load, and are few enough that Dask's cost per task is small.
SMALL_FUNCTION_BYTES = 50_000
CONNECT_SECONDS = 5  # A running scheduler answers at once, so a wrong address is reported soon.
SILENT_SECONDS = 2  # After this long without a finished task, check that any worker is left.
POLL_SECONDS = 0.2  # The cluster is looked at this often, so Ctrl-C takes effect within that time.
LOCAL_RESTART_SECONDS = 60  # A local cluster has so long to replace its last worker, if that dies.
# Dask's monitoring would take time from the workers' cores, and nobody reads it.
_QUIET_CLUSTER = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "5s",
}
# Workers hold next to nothing that Dask could spill, so one that paused for memory would never resume.
_CAPPED_CLUSTER = _QUIET_CLUSTER | {
    "distributed.worker.memory.monitor-interval": "200ms",
    **{f"distributed.worker.memory.{action}": False for action in ("target", "spill", "pause")},
}
WORKER_BYTES = 300 * 10**6  # A worker takes about this much before it has any data.

Receive = Callable[[int, Any], object]


@dataclass(frozen=True)
class Pool:
    """Workers that are ready for tasks.

    Attributes
    ----------
    run : callable
        `run(function, arguments, receive)` calls the function on each argument. As each call finishes,
        `receive(index, value)` gets the argument's index and the returned value, in this process.
    size : int
        The number of tasks that can run at once.
    task_bytes : float
        The memory that each of those may take.
    all_see : callable
        Whether every worker finds a given folder.
    """

    run: Callable[[Callable[[Any], Any], Sequence[Any], Receive], None]
    size: int
    task_bytes: float = math.inf
    all_see: Callable[[Path], bool] = Path.is_dir

    def map(
        self,
        function: Callable[[Argument], Returned],
        arguments: Sequence[Argument],
        /,
        advance: Callable[[int], object] = int,
    ) -> list[Returned]:
        """Return the function's values in order, computed in a few batches for each worker.

        `advance` is told the size of each batch that is done.
        """
        batch_size = max(1, math.ceil(len(arguments) / (BATCHES_PER_WORKER * self.size)))
        batches = [arguments[first : first + batch_size] for first in range(0, len(arguments), batch_size)]
        values_by_batch: dict[int, list[Returned]] = {}

        def receive(index: int, values: list[Returned]) -> None:
            values_by_batch[index] = values
            advance(len(values))

        self.run(partial(serial, function), batches, receive)
        return [value for index in range(len(batches)) for value in values_by_batch[index]]


class Engine(ABC):
    """A place to run tasks. An option of the group `engine` names a subclass."""

    memory: str | float | None = None
    scratch: str | Path | None = None

    @abstractmethod
    def pool(self, user_folders: Sequence[Path]) -> AbstractContextManager[Pool]:
        """Return a context in which workers run tasks, and can import the plugins in `user_folders`."""

    @property
    def local_threads(self) -> int:
        """The number of threads that one fit may use in this process."""
        return _cores()

    @property
    def cap(self) -> float:
        """The bytes in `memory`, or infinity."""
        if self.memory is None:
            return math.inf
        from dask.utils import parse_bytes

        with suppress(ValueError, TypeError):
            if (size := parse_bytes(self.memory)) >= 2 * WORKER_BYTES:
                return size
        raise InputError(
            f"engine.memory is {self.memory!r}. Give a size of at least {2 * WORKER_BYTES / 1e6:g}MB, such as 4GB."
        )

    @property
    def room(self) -> float:
        """The bytes that a fit in this process may take."""
        return min(_free_memory(), self.cap * self.local_threads)


@dataclass(frozen=True)
class _OnThisMachine(Engine):
    workers: int | None = None
    memory: str | float | None = None
    scratch: str | Path | None = None

    def __post_init__(self) -> None:
        self.cap  # noqa: B018 - It refuses a bad size before any work.
        if self.workers is not None:
            require_whole("engine.workers", self.workers, most=MAX_WORKERS)

    @property
    def local_threads(self) -> int:
        return self.workers or _cores()

    @property
    def task_bytes(self) -> float:
        return _task_bytes(_free_memory() / self.local_threads if self.memory is None else self.cap)


class Threads(_OnThisMachine):
    """Runs tasks in this process, on Dask's threaded scheduler.

    Parameters
    ----------
    workers : int, optional
        The number of threads. The default is one for each core.
    memory : str, optional
        The memory for each thread of a fit in partitions, such as ``"4GB"``. The default is a share of what is free.
    scratch : str or Path, optional
        The folder for the partitions of a fit. The default is `runs`.

    Raises
    ------
    InputError
        If `workers` is not a positive whole number, or `memory` is no size.
    """

    @contextmanager
    def pool(self, user_folders: Sequence[Path]) -> Iterator[Pool]:
        def run(function: Callable[[Any], Any], arguments: Sequence[Any], receive: Receive) -> None:
            from dask.threaded import get

            graph = {
                ("task", index): (partial(function, argument),) for index, argument in enumerate(arguments)
            }
            # Dask's callbacks are start, start_state, pretask, posttask and finish.
            callbacks = (None, None, None, lambda key, value, *_: receive(key[1], value), None)
            get(graph, list(graph), num_workers=self.local_threads, callbacks=[callbacks])

        yield Pool(run, self.local_threads, self.task_bytes)


class Local(_OnThisMachine):
    """Runs tasks on a Dask cluster of processes, which it starts on this machine and stops afterwards.

    Parameters
    ----------
    workers : int, optional
        The number of worker processes. The default is one for each core.
    memory : str, optional
        The memory of each worker, such as ``"4GB"``. One that takes more is restarted. The default is no limit.
    scratch : str or Path, optional
        The folder for the partitions of a fit. The default is `runs`.

    Raises
    ------
    InputError
        If `workers` is not a positive whole number, or `memory` is no size.
    """

    @contextmanager
    def pool(self, user_folders: Sequence[Path]) -> Iterator[Pool]:
        with ExitStack() as stack:

            @cache  # The cluster starts only with the first task, since many fits have none.
            def client() -> "Client":
                import dask
                from distributed import Client, LocalCluster

                stack.enter_context(
                    dask.config.set(_QUIET_CLUSTER if self.memory is None else _CAPPED_CLUSTER)
                )
                with deferred_interrupts(), hidden_from_children():
                    # The default dashboard would listen on every interface. Workers inherit sys.path.
                    cluster = LocalCluster(
                        n_workers=self.local_threads,
                        threads_per_worker=1,
                        host="127.0.0.1",
                        dashboard_address="127.0.0.1:0",
                        scheduler_kwargs={"dashboard": False},
                        silence_logs=logging.CRITICAL,
                        memory_limit=0 if self.memory is None else self.cap,
                    )
                    stack.enter_context(cluster)
                    return stack.enter_context(Client(cluster, set_as_default=False))  # type: ignore[no-any-return]

            yield Pool(
                lambda *work: _run_on(client(), LOCAL_RESTART_SECONDS, *work),
                self.local_threads,
                self.task_bytes,
            )


@dataclass(frozen=True)
class Cluster(Engine):
    """Runs tasks on a Dask scheduler that is already running, and whose workers have longseq installed.

    Parameters
    ----------
    address : str
        The scheduler's address, such as `tcp://127.0.0.1:8786`.
    wait : float
        How many seconds to wait while the scheduler has no workers.
    memory : str, optional
        The memory that a fit in partitions may use on each worker, such as ``"4GB"``. The default is its own limit.
    scratch : str or Path, optional
        The folder for the partitions of a fit, which every worker must have at that path. The default is `runs`.

    Raises
    ------
    InputError
        If `address` is missing, or `wait` is not a number of at least 0.
    """

    address: str | None = None
    wait: float = 600
    memory: str | float | None = None
    scratch: str | Path | None = None

    def __post_init__(self) -> None:
        if not self.address:
            raise InputError("engine=cluster needs a scheduler. Add engine.address=tcp://HOST:PORT.")
        require_number("engine.wait", self.wait, 0)
        self.cap  # noqa: B018 - It refuses a bad size before any work.

    @contextmanager
    def pool(self, user_folders: Sequence[Path]) -> Iterator[Pool]:
        from distributed import Client

        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        try:
            # Dask warns of any package whose versions differ. Those that matter are checked below.
            with warnings.catch_warnings(action="ignore"):
                client = Client(self.address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, TimeoutError):
            raise InputError(
                f"No Dask scheduler answers at {self.address}. Start one with `dask scheduler`, correct "
                "engine.address, or use engine=local."
            ) from None
        except (TypeError, LookupError, AttributeError):
            # Two versions of Dask may disagree on how to connect.
            raise InputError(
                f"The scheduler at {self.address} runs another version of Dask than this machine's "
                f"{metadata.version('distributed')}. Install one version on all."
            ) from None
        with client, tempfile.TemporaryDirectory() as scratch:
            _require_same_versions(client)
            _await_workers(client, self.wait)
            _require_same_longseq(client)
            if archive := zip_user_modules(user_folders, Path(scratch)):
                try:
                    client.upload_file(str(archive))
                except ImportError as error:
                    raise InputError(
                        f"The workers cannot import your plugin: {error}. Install that there."
                    ) from None
            yield pool_of(client, self.wait, self.cap)


def pool_of(client: "Client", wait: float, cap: float) -> Pool:
    """Return a cluster's workers. Each has the memory that it was started with, unless `cap` is less."""
    reports = client.run(
        lambda dask_worker: (dask_worker.state.nthreads, dask_worker.memory_manager.memory_limit)
    ).values()
    task_bytes = min(
        (_task_bytes(min(limit or math.inf, cap)) / threads for threads, limit in reports), default=cap
    )
    return Pool(
        partial(_run_on, client, wait),
        sum(threads for threads, _ in reports) or 1,
        task_bytes,
        lambda folder: all(client.run(os.path.isdir, str(folder)).values()),
    )


def _task_bytes(worker_bytes: float) -> float:
    return max(worker_bytes - WORKER_BYTES, worker_bytes / 2)


def _free_memory() -> float:
    """Return the bytes that this machine has to spare, within any limit on this process's container."""
    import psutil

    free = float(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):  # Most systems have no such file, and "max" in it means no limit.
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def _run_on(
    client: "Client", wait: float, function: Callable[[Any], Any], arguments: Sequence[Any], receive: Receive
) -> None:
    """Do `Pool.run` on a Dask cluster. Give up if it has no workers for `wait` seconds."""
    import cloudpickle
    import distributed
    from distributed.comm.core import CommClosedError

    # The task itself unpickles its function. If Dask did, a module that a worker lacks would kill that worker.
    with warnings.catch_warnings(action="ignore"):  # Dask warns of large arguments.
        pickled_function: Any = cloudpickle.dumps(function)
        # A large one is sent once. A small one goes with each task, or Dask would prefer the worker that has it.
        if len(pickled_function) > SMALL_FUNCTION_BYTES:
            pickled_function = client.submit(bytes, pickled_function, pure=False)
        futures = client.map(
            _call, list(map(cloudpickle.dumps, arguments)), pickled_function=pickled_function, pure=False
        )
    pending = {future: index for index, future in enumerate(futures)}
    arrivals, last_heard = distributed.as_completed(futures, loop=client.loop), time.monotonic()
    try:
        while pending:
            with deferred_interrupts():
                with arrivals.thread_condition:
                    arrivals.thread_condition.wait_for(arrivals.has_ready, timeout=POLL_SECONDS)
                for future in arrivals.next_batch(block=False):
                    last_heard = time.monotonic()
                    receive(pending.pop(future), future.result())
            if time.monotonic() > last_heard + SILENT_SECONDS:
                _await_workers(client, wait)
                last_heard = time.monotonic()
    except distributed.KilledWorker:
        _require_same_versions(client)  # A worker that joined late has not been checked.
        raise LongseqError(
            "A task killed every worker that tried it, perhaps for lack of memory. Raise engine.memory, or use "
            "fewer or larger workers."
        ) from None
    except (distributed.CancelledError, CommClosedError):
        raise LongseqError(
            "The Dask scheduler was lost. Restart it, and run the same command again."
        ) from None
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))


def _call(pickled_argument: bytes, pickled_function: bytes) -> Any:
    keep_freed_memory()
    try:
        function, argument = pickle.loads(pickled_function), pickle.loads(pickled_argument)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load a plugin: {error}. Install it there, or use --config-dir."
        ) from None
    return function(argument)


def _await_workers(client: "Client", seconds: float) -> None:
    deadline, announced = time.monotonic() + seconds, False
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise LongseqError(
                f"The Dask scheduler has had no workers for {seconds:g} s. Start some, and run again."
            )
        if not announced:
            console.progress("Waiting for Dask workers.")
            announced = True
        time.sleep(POLL_SECONDS)
    if announced:
        _require_same_versions(client)


def _require_same_versions(client: "Client") -> None:
    """Refuse a cluster with another Python or Dask, which could die of unpickling a task."""
    from distributed.comm.core import CommClosedError

    try:
        reports: Any = client.get_versions()
    except (OSError, CommClosedError):
        raise LongseqError(
            "The Dask scheduler or a worker does not answer. Restart it, and run again."
        ) from None
    remote_reports = {"The scheduler": reports["scheduler"]}
    remote_reports |= {f"The worker {name}": report for name, report in reports["workers"].items()}
    for where, report in remote_reports.items():
        for package in ("python", "distributed", "dask"):
            local, remote = _version(reports["client"], package), _version(report, package)
            if local != remote:
                raise InputError(
                    f"{where} has {package} {remote}, and this machine has {local}. Install one version on all."
                )


def _version(report: Any, package: str) -> str:
    """Return a package's version from Dask's report. Python's patch number is left out, since it may differ."""
    version = str(report["packages"].get(package))
    return ".".join(version.split(".")[:2]) if package == "python" else version


def _require_same_longseq(client: "Client") -> None:
    local_version = metadata.version("longseq")
    for worker, version in client.run(metadata.version, "longseq", on_error="return").items():
        if version != local_version:
            installed = f"longseq {version}" if isinstance(version, str) else "no longseq"
            raise InputError(
                f"The worker {worker} has {installed}. Install version {local_version} on every worker."
            )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def user_modules(folders: Sequence[Path]) -> dict[str, Path]:
    """Return the modules imported from these folders so far, by their paths within them.

    Other files are left out, since a folder may also hold scripts, and Dask imports whatever it is sent.
    """
    resolved_folders = [folder.resolve() for folder in folders]
    modules = {}
    for name, module in list(sys.modules.items()):
        file = None if module is None else vars(module).get("__file__")
        if not file:
            continue
        stem = name.replace(".", "/")
        for relative in (f"{stem}.py", f"{stem}/__init__.py"):
            if any(Path(file) == folder / relative for folder in resolved_folders):
                modules[relative] = Path(file)
    return {
        relative: path for relative, path in sorted(modules.items()) if not relative.startswith("longseq/")
    }


def zip_user_modules(folders: Sequence[Path], destination: Path) -> Path | None:
    """Pack the user's imported modules for the workers, and return the archive, or None if there are none."""
    modules = {relative: path.read_bytes() for relative, path in user_modules(folders).items()}
    if not modules:
        return None
    # The name depends on the content, since workers outlive a run and cache what they have opened.
    archive = destination / f"longseq_plugins_{hashlib.sha256(repr(modules).encode()).hexdigest()[:16]}.zip"
    with zipfile.ZipFile(archive, "w") as packed:
        for folder in sorted({parent for relative in modules for parent in Path(relative).parents[:-1]}):
            packed.mkdir(folder.as_posix())
        for relative, content in modules.items():
            packed.writestr(relative, content)
    return archive
