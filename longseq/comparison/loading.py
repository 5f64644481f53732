"""Fits read back from the store."""

import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from longseq.comparison import selection
from longseq.comparison.fits import Comparison, NamedFit
from longseq.errors import InputError, LongseqError
from longseq.tracking.address import Address
from longseq.tracking.entry import ERROR_TAG, FORMAT_TAG, STORE_FORMAT, StoredRun
from longseq.tracking.saved_fit import FIT_FILES, is_fit_folder, read_fit

if TYPE_CHECKING:
    from longseq.tracking.mlflow_store import Store


def from_store(
    address: Address,
    wanted: Sequence[str],
    experiment: str | None,
    last: int | None,
    say: Callable[[str], None],
) -> Comparison:
    """`say` is told how the runs were chosen."""
    from longseq.tracking.mlflow_store import open_store

    with open_store(address) as store:
        search = partial(store.runs, _experiment_ids(store, experiment))
        if wanted:
            selections = [selection.chosen(search, name) for name in wanted]
        elif experiment is not None or last is not None:
            selections = [selection.latest_fits(search, last)]
        else:
            selections = [selection.latest_sweep(search)]
        fits, failures = [], []
        for run in {run.id: run for chosen in selections for run in chosen.fits}.values():
            try:
                fits.append(_load(store, run))
            except LongseqError as error:
                failures.append((run.name, str(error)))
    for chosen in selections:
        if chosen.explanation:
            say(chosen.explanation)
    return Comparison(fits, failures)


def _experiment_ids(store: "Store", name: str | None) -> list[str]:
    experiments = store.experiments()
    if name is None:
        return list(experiments.values())
    if name not in experiments:
        raise InputError(f"There is no experiment '{name}'. Choose from: {', '.join(sorted(experiments))}.")
    return [experiments[name]]


def _load(store: "Store", run: StoredRun) -> NamedFit:
    """From the artifacts, which have the terms' true names and keep infinities."""
    if int(run.tags[FORMAT_TAG]) > STORE_FORMAT:
        raise LongseqError("A newer longseq recorded this run. Upgrade longseq to read it.")
    if run.status != "FINISHED":
        raise LongseqError(run.tags.get(ERROR_TAG, f"Its record is incomplete ({run.status.lower()})."))
    with tempfile.TemporaryDirectory(prefix="longseq-") as folder:
        store.download(run.id, FIT_FILES, Path(folder))
        if not is_fit_folder(folder):
            raise LongseqError(
                "Its files are missing from the store. Keep mlflow-artifacts beside mlflow.db."
            )
        return NamedFit(run.name, read_fit(Path(folder)), run.id)
