"""Where tasks run. The only module that knows Dask."""

import hashlib
import logging
import os
import pickle
import sys
import tempfile
import time
import warnings
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from longseq.base.interrupts import deferred_interrupts, hidden_from_children
from longseq.base.notes import InputError, LongseqError
from longseq.base.parallel import Item, Outcome, Workers, keep_freed_memory, serial, thread_map
from longseq.base.validation import require_number, require_whole
from longseq.workflow import console

if TYPE_CHECKING:
    from distributed import Client

BATCHES_PER_WORKER = 4
CONNECT_SECONDS = 5
SILENT_SECONDS = 2  # after which to see whether any worker is left
# The scheduler shares the workers' cores, and nobody reads what it would measure.
_QUIET_CLUSTER = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "5s",
}

Receive = Callable[[int, Any], object]


@dataclass(frozen=True)
class Pool:
    """`run(function, items, receive)` hands each outcome, with its item's index, to `receive` as it arrives."""

    run: Callable[[Callable[[Any], Any], Sequence[Any], Receive], None]
    size: int

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item], /) -> list[Outcome]:
        step = max(1, -(-len(items) // (BATCHES_PER_WORKER * self.size)))
        batches = [items[first : first + step] for first in range(0, len(items), step)]
        outcomes: dict[int, list[Outcome]] = {}
        self.run(partial(serial, function), batches, outcomes.__setitem__)
        return [outcome for index in range(len(batches)) for outcome in outcomes[index]]


class Engine(ABC):
    @abstractmethod
    def pool(self, user_folders: Sequence[Path]) -> AbstractContextManager[Pool]: ...

    @property
    def local_threads(self) -> int:
        return _cores()

    @contextmanager
    def workers_for_fits(self, user_folders: Sequence[Path]) -> Iterator[Workers]:
        with self.pool(user_folders) as pool, thread_map(self.local_threads) as threads:
            yield Workers(pool.map, threads)


@dataclass(frozen=True)
class _OnThisMachine(Engine):
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            require_whole("engine.workers", self.workers)

    @property
    def local_threads(self) -> int:
        return self.workers or _cores()


class Threads(_OnThisMachine):
    @contextmanager
    def pool(self, user_folders: Sequence[Path]) -> Iterator[Pool]:
        def run(function: Callable[[Any], Any], items: Sequence[Any], receive: Receive) -> None:
            from dask.threaded import get

            graph = {("task", index): (partial(function, item),) for index, item in enumerate(items)}
            finished = (None, None, None, lambda key, outcome, *_: receive(key[1], outcome), None)
            get(graph, list(graph), num_workers=self.local_threads, callbacks=[finished])

        yield Pool(run, self.local_threads)


class Local(_OnThisMachine):
    @contextmanager
    def pool(self, user_folders: Sequence[Path]) -> Iterator[Pool]:
        with ExitStack() as stack:

            @cache  # the cluster starts with the first task, and many fits have none
            def client() -> "Client":
                import dask
                from distributed import Client, LocalCluster

                stack.enter_context(dask.config.set(_QUIET_CLUSTER))
                with deferred_interrupts(), hidden_from_children():
                    # The default dashboard would listen on every interface. Workers inherit sys.path.
                    cluster = LocalCluster(
                        n_workers=self.local_threads,
                        threads_per_worker=1,
                        host="127.0.0.1",
                        dashboard_address="127.0.0.1:0",
                        scheduler_kwargs={"dashboard": False},
                        silence_logs=logging.CRITICAL,
                        memory_limit=0,
                    )
                    stack.enter_context(cluster)
                    return stack.enter_context(Client(cluster, set_as_default=False))  # type: ignore[no-any-return]

            yield Pool(lambda *work: _run_on(client(), 60, *work), self.local_threads)


@dataclass(frozen=True)
class Cluster(Engine):
    address: str | None = None
    wait: float = 600

    def __post_init__(self) -> None:
        if not self.address:
            raise InputError("engine=cluster needs a scheduler. Add engine.address=tcp://HOST:PORT.")
        require_number("engine.wait", self.wait, 0)

    @contextmanager
    def pool(self, user_folders: Sequence[Path]) -> Iterator[Pool]:
        from distributed import Client

        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        try:
            # Its table of versions; those that matter are errors.
            with warnings.catch_warnings(action="ignore"):
                client = Client(self.address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError, TimeoutError):
            raise InputError(
                f"No Dask scheduler answers at {self.address}. Start one with `dask scheduler`, correct "
                "engine.address, or use engine=local."
            ) from None
        except (TypeError, LookupError, AttributeError):  # they cannot even agree on how to connect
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
            yield Pool(partial(_run_on, client, self.wait), sum(client.nthreads().values()) or 1)


def _run_on(
    client: "Client", wait: float, function: Callable[[Any], Any], items: Sequence[Any], receive: Receive
) -> None:
    import cloudpickle
    import distributed
    from distributed.comm.core import CommClosedError

    # Unpickled inside the task: a module that a worker lacks is then an error, and not the worker's death.
    with warnings.catch_warnings(action="ignore"):  # Dask's advice on large arguments
        payload = client.submit(bytes, cloudpickle.dumps(function), pure=False)
        futures = client.map(_call, list(map(cloudpickle.dumps, items)), payload=payload, pure=False)
    pending = {future: index for index, future in enumerate(futures)}
    arrivals, heard = distributed.as_completed(futures, loop=client.loop), time.monotonic()
    try:
        while pending:
            with deferred_interrupts():
                with arrivals.thread_condition:
                    arrivals.thread_condition.wait_for(arrivals.has_ready, timeout=0.2)
                for future in arrivals.next_batch(block=False):
                    heard = time.monotonic()
                    receive(pending.pop(future), future.result())
            if time.monotonic() > heard + SILENT_SECONDS:
                _await_workers(client, wait)
                heard = time.monotonic()
    except distributed.KilledWorker:
        _require_same_versions(client)  # of any worker that came late
        raise LongseqError(
            "A task killed every worker that tried it, perhaps for lack of memory. Use fewer or larger workers."
        ) from None
    except (distributed.CancelledError, CommClosedError):
        raise LongseqError(
            "The Dask scheduler was lost. Restart it, and run the same command again."
        ) from None
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))


def _call(item: bytes, payload: bytes) -> Any:
    keep_freed_memory()
    try:
        function, argument = pickle.loads(payload), pickle.loads(item)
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
        time.sleep(0.25)
    if announced:
        _require_same_versions(client)


def _require_same_versions(client: "Client") -> None:
    """Before anything is pickled: another Python or Dask may die of unpickling it."""
    from distributed.comm.core import CommClosedError

    try:
        found: Any = client.get_versions()
    except (OSError, CommClosedError):
        raise LongseqError(
            "The Dask scheduler or a worker does not answer. Restart it, and run again."
        ) from None
    others = {"The scheduler": found["scheduler"]} | {
        f"The worker {name}": own for name, own in found["workers"].items()
    }
    for where, other in others.items():
        for package, parts in (("python", 2), ("distributed", None), ("dask", None)):
            ours, theirs = (
                ".".join(str(own["packages"].get(package)).split(".")[:parts])
                for own in (found["client"], other)
            )
            if ours != theirs:
                raise InputError(
                    f"{where} has {package} {theirs}, and this machine has {ours}. Install one version on all."
                )


def _require_same_longseq(client: "Client") -> None:
    own = metadata.version("longseq")
    for worker, version in client.run(metadata.version, "longseq", on_error="return").items():
        if version != own:
            found = f"longseq {version}" if isinstance(version, str) else "no longseq"
            raise InputError(f"The worker {worker} has {found}. Install version {own} on every worker.")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def user_modules(folders: Sequence[Path]) -> dict[str, Path]:
    """The modules imported from these folders so far, by their path within them.

    Only those: a folder may also hold scripts, and Dask imports whatever it is sent.
    """
    found, resolved = {}, [folder.resolve() for folder in folders]
    for name, module in list(sys.modules.items()):
        if file := vars(module).get("__file__") if module is not None else None:
            stem = name.replace(".", "/")
            for relative in (f"{stem}.py", f"{stem}/__init__.py"):
                if any(Path(file) == folder / relative for folder in resolved):
                    found[relative] = Path(file)
    return {relative: path for relative, path in sorted(found.items()) if not relative.startswith("longseq/")}


def zip_user_modules(folders: Sequence[Path], destination: Path) -> Path | None:
    modules = {relative: path.read_bytes() for relative, path in user_modules(folders).items()}
    if not modules:
        return None
    # A name of its own for each content, since workers outlive a run and cache what they have opened.
    archive = destination / f"longseq_plugins_{hashlib.sha256(repr(modules).encode()).hexdigest()[:16]}.zip"
    with zipfile.ZipFile(archive, "w") as packed:
        for folder in sorted({parent for relative in modules for parent in Path(relative).parents[:-1]}):
            packed.mkdir(folder.as_posix())
        for relative, content in modules.items():
            packed.writestr(relative, content)
    return archive
