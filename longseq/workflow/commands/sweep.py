"""`longseq fit -m`: jobs over Dask, one parent run, and one table at the end."""

import re
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from longseq.base.folders import check_writable, claimed, has_held, keep, visible_names, withdraw_fit
from longseq.base.keywords import as_command
from longseq.base.notes import OUT_OF_MEMORY, InputError, LongseqError, exit_status, raised
from longseq.base.parallel import ONE_WORKER, Returned, Workers
from longseq.base.secrets import redact
from longseq.render.comparison import side_by_side
from longseq.results.result import Result
from longseq.tracking.output import flatten
from longseq.tracking.saved_config import Config
from longseq.tracking.tracker import Run, Tracker
from longseq.workflow import console
from longseq.workflow.compiling import shared_compiling
from longseq.workflow.config.components import engine_of, is_study, method_of, output_of, tracker_of
from longseq.workflow.config.composition import Composer
from longseq.workflow.config.overrides import sweep
from longseq.workflow.engines import Pool
from longseq.workflow.job import Job, record, run_of, write_fit
from longseq.workflow.output_folders import all_claimed

JOB_FOLDER = re.compile(r"\d+")
JOBS_PER_WORKER = 2  # This many jobs have their data in memory at once, for each worker.


@dataclass(eq=False)
class _SweepJob:
    name: str
    config: Config
    folder: Path
    started: float = field(default_factory=time.time)
    run: Run | None = None  # It is set when the job has ended.
    status: int = 0

    def guarded(self, step: Callable[[], Returned]) -> Returned | None:
        """Run a step in this process and return its value. If it fails, mark the job as failed and return None."""
        value_or_error = _value_or_error(step)
        if not isinstance(value_or_error, LongseqError):
            return value_or_error
        console.fail(value_or_error, self.name)
        self.status = exit_status(value_or_error)
        self.run = Run(
            "fit", self.name, flatten(self.config), started=self.started, error=redact(str(value_or_error))
        )
        return None

    def finish(self, result_or_error: Result | LongseqError) -> None:
        result = raised(result_or_error)
        write_fit(result, self.folder, self.config, self.name)
        self.run = run_of(result, self.folder, self.name, self.started)


def _value_or_error(step: Callable[[], Returned]) -> Returned | LongseqError:
    """Return a step's value, or its failure as an error, so that the other jobs still run."""
    try:
        with as_command():  # The step may run on a worker, in another process.
            return step()
    except LongseqError as error:
        return error
    except MemoryError:
        return LongseqError(OUT_OF_MEMORY)
    except Exception:
        return LongseqError(traceback.format_exc())


def run_sweep(overrides: Sequence[str], composer: Composer) -> int:
    """Run every job, and return the exit status of the worst. A failure (1) outranks a mistake (2)."""
    started, expanded = time.time(), sweep(overrides, composer.catalogue)
    configs = [composer.compose(job_overrides) for job_overrides, _ in expanded]
    if any(config["table"]["methods"] or is_study(config) for config in configs):
        raise InputError("An experiment already varies its methods, and takes no -m.")
    if any(config["tracking"] != configs[0]["tracking"] for config in configs):
        raise InputError("A sweep is one tracked run, so its jobs must share their tracking settings.")
    tracker, (folders, parents) = tracker_of(configs[0]), _folders(configs)
    jobs = [
        _SweepJob(redact(" ".join(varied_overrides)) or "the only job", config, folder)
        for (_, varied_overrides), config, folder in zip(expanded, configs, folders, strict=True)
    ]
    with _cleared(folders, parents):
        return _run_jobs(jobs, overrides, tracker, composer, started)


def _run_jobs(
    jobs: Sequence[_SweepJob], overrides: Sequence[str], tracker: Tracker, composer: Composer, started: float
) -> int:
    tracker.warm_up()
    sweep_run = partial(Run, "sweep", jobs[0].folder.parent.name, started=started)
    try:
        with shared_compiling():
            for engine in dict.fromkeys(repr(job.config["engine"]) for job in jobs):
                _run_on_one_engine(
                    [job for job in jobs if repr(job.config["engine"]) == engine], jobs, composer
                )
    except KeyboardInterrupt:
        if ended := [job.run for job in jobs if job.run]:
            record(tracker, sweep_run(error="Interrupted."), ended)
        raise
    if finished := {job.name: job.folder for job in jobs if not job.status}:
        console.show(side_by_side(finished))
        console.progress(
            f"Wrote {', '.join(dict.fromkeys(str(folder.parent) for folder in finished.values()))}"
        )
    if failed := [job.name for job in jobs if job.status]:
        console.show(f"\n{len(failed)} of {len(jobs)} jobs failed: {ascii(failed)[1:-1]}")
    parent = sweep_run(
        {"overrides": redact(" ".join(overrides))}, error=None if finished else "Every job failed."
    )
    record(tracker, parent, [job.run for job in jobs if job.run])
    statuses = [job.status for job in jobs]
    return 1 if 1 in statuses else max(statuses)


def _run_on_one_engine(jobs: Sequence[_SweepJob], all_jobs: Sequence[_SweepJob], composer: Composer) -> None:
    """Run jobs that share an engine, in waves, so that only a few have their data in memory."""

    def data_loader(config: Config) -> Callable[[], Callable[[Workers], Result]]:
        return partial(Job.of(config).fitting, method_of(config))

    # Building imports the user's plugins, and the engine sends its workers only those that are imported.
    loaders = [(job, loader) for job in jobs if (loader := job.guarded(partial(data_loader, job.config)))]
    try:
        with engine_of(jobs[0].config).pool(composer.catalogue.user_folders) as pool:
            wave_size = JOBS_PER_WORKER * pool.size
            for first in range(0, len(loaders), wave_size):
                wave = []
                for job, loader in loaders[first : first + wave_size]:
                    console.progress(f"Job {all_jobs.index(job) + 1} of {len(all_jobs)}: {job.name}")
                    job.started = time.time()
                    if fitting := job.guarded(loader):
                        wave.append((job, fitting))
                _run_wave(wave, pool)
    except LongseqError as error:  # The engine itself has failed.
        for job in jobs:
            if job.run is None:
                job.guarded(partial(job.finish, error))


def _run_wave(wave: Sequence[tuple[_SweepJob, Callable[[Workers], Result]]], pool: Pool) -> None:
    def receive(index: int, result_or_error: Result | LongseqError) -> None:
        job = wave[index][0]
        job.guarded(partial(job.finish, result_or_error))

    pool.run(_value_or_error, [partial(fitting, ONE_WORKER) for _, fitting in wave], receive)


def _folders(configs: Sequence[Config]) -> tuple[list[Path], list[Path]]:
    """Return the jobs' output folders, and the folders in which they are numbered, unless each job names one."""
    if len(configs) > 1 and len({config["output"] for config in configs}) == len(configs):
        return [output_of(config, "fit") for config in configs], []
    shared = output_of(configs[0], "sweep")
    parents = [output_of(config, "sweep") if config["output"] else shared for config in configs]
    return [parent / str(number) for number, parent in enumerate(parents)], list(dict.fromkeys(parents))


@contextmanager
def _cleared(folders: Sequence[Path], parents: Sequence[Path]) -> Iterator[None]:
    """Hold the sweep's folders, with no earlier result in them that could pass for one of this sweep's."""
    with all_claimed([*parents, *folders]):
        further_jobs = {parent: _further_jobs(parent, set(folders)) for parent in parents}
        for folder in folders:
            check_writable(folder)
        for parent, earlier_jobs in further_jobs.items():
            keep(earlier_jobs, parent)
        for folder in folders:
            withdraw_fit(folder)
        yield


def _is_empty_job(entry: Path) -> bool:
    with suppress(OSError):  # It may be a file, or unreadable.
        return bool(JOB_FOLDER.fullmatch(entry.name)) and not visible_names(entry)
    return False


def _further_jobs(parent: Path, folders: set[Path]) -> list[Path]:
    """Return the jobs of an earlier sweep that this one has no number for. Refuse a folder of other things."""
    entries = {parent / name for name in visible_names(parent) if not name.startswith(".")}
    earlier_jobs = {entry for entry in entries if JOB_FOLDER.fullmatch(entry.name) and has_held(entry, "fit")}
    # A sweep that was killed leaves empty folders for the jobs that it did not reach.
    others = {entry for entry in entries - folders if not _is_empty_job(entry)}
    if others and not earlier_jobs:
        raise InputError(
            f"{parent} holds files that are not a sweep by longseq (such as {min(others).name}), so it is left "
            "as it is. Choose another output folder."
        )
    further_jobs = sorted(earlier_jobs - folders)
    for job in further_jobs:
        with claimed(job):  # A fit that is running there must not lose its folder.
            pass
    return further_jobs
