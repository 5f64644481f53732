"""Whether a fit runs in partitions, and the place where it then does."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from longseq.base.folders import RUNS
from longseq.base.notes import InputError
from longseq.base.parallel import Map
from longseq.base.partitions import Site
from longseq.base.scratch import ScratchFolder
from longseq.core.method import Method
from longseq.core.panel.building import panel_in_partitions
from longseq.core.panel.panel import Panel
from longseq.data.columns.text import Spelling
from longseq.data.formula.made_columns import MadeColumns
from longseq.data.formula.roles import resolve
from longseq.data.limits import MAX_CELLS, MAX_ROWS
from longseq.data.model import Dataset, Model
from longseq.data.model_data import ModelFacts
from longseq.data.partitioned.chunks import bytes_to_prepare
from longseq.data.partitioned.files import FilesToPartition
from longseq.data.partitioned.frames import partitioned_frame
from longseq.data.partitioned.preparing import Unserved, not_in_partitions, unserved_in
from longseq.plugins.data.file import File
from longseq.workflow import console
from longseq.workflow.dask_frames import DaskFrame
from longseq.workflow.engines import Engine, Pool
from longseq.workflow.job import Job

_SMALL_BYTES = 2**20  # Files with less in all are not opened to count their rows.


def files_to_partition(job: Job, method: Method, engine: Engine) -> FilesToPartition | None:
    """Return the job's files if they are to be fitted in partitions. Raise if they must be, and cannot."""
    source = job.source
    # A subclass that loads in its own way, as that of events does, is left to it.
    if not isinstance(source, File) or type(source).load is not File.load or source.partitioned is False:
        return None
    files, must = source.for_workers(resolve(job.model)), source.partitioned is True
    if not must:
        if files.files.size < _SMALL_BYTES:
            return None
        rows = files.files.rows()
        if (
            rows <= MAX_ROWS
            and rows * files.columns <= MAX_CELLS
            and bytes_to_prepare(rows, files.columns) <= engine.room
        ):
            return None
    asked = {"data.wide": source.wide, "curve.over": job.curve}
    unserved = chain(
        (Unserved(key) for key, value in asked.items() if value is not None),
        files.unserved(),
        method.unserved_in_partitions(),
    )
    if (first := next(unserved, None)) is None:
        return files
    if must:
        raise not_in_partitions(*first)
    # The size is only an estimate, so the data may fit after all.
    console.progress(
        f"The data look too large for memory, but partitions cannot serve {first.what}. Trying in memory."
    )
    return None


@contextmanager
def site_of(engine: Engine, pool: Pool) -> Iterator[Site]:
    """Yield the pool's workers with a scratch folder, under a progress bar. The folder is removed afterwards."""
    folder = ScratchFolder(RUNS if engine.scratch is None else Path(str(engine.scratch)).expanduser())
    try:
        yield _checked_site(partial(_run_pass, pool), folder, pool)
    finally:
        console.PASSES.end()
        folder.remove()


def _run_pass(pool: Pool, function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[Any]:
    console.PASSES.begin(len(arguments))
    return pool.map(function, arguments, console.PASSES.advance)


def _checked_site(run: Map, folder: ScratchFolder, pool: Pool) -> Site:
    if not pool.all_see(folder.scratch.folder):
        raise InputError(
            f"Some workers cannot see {folder.scratch.folder.parent}, where they would share their partitions. Name a "
            "folder that every worker has, at one path, in engine.scratch."
        )
    return Site(run, folder.scratch, pool.size, pool.task_bytes)


def panel_of_frame(
    frame: DaskFrame, model: Model, spelling: Spelling, method: Method
) -> tuple[Dataset, ModelFacts, Panel]:
    """Prepare a Dask DataFrame. Its scratch folder lasts as long as the panel, since a result goes back to the rows."""
    model = resolve(model)
    for first in chain(unserved_in(MadeColumns.of(model)), method.unserved_in_partitions()):
        raise not_in_partitions(*first)
    folder = ScratchFolder(frame.scratch)
    try:
        site = _checked_site(frame.pool.map, folder, frame.pool)
        weakref.finalize(site, folder.remove)
        dataset, data, panel = panel_in_partitions(partitioned_frame(frame, model, spelling, site), model)
    except BaseException:
        folder.remove()
        raise
    return replace(dataset, frame=pd.DataFrame(columns=frame.columns)), data, panel
