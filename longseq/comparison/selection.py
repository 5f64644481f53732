"""Which of the stored runs to compare."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from longseq.errors import InputError
from longseq.export.text import printable
from longseq.tracking.entry import KIND_TAG, PARENT_TAG, POSITION_TAG, StoredRun

# Takes conditions in MLflow's search syntax, and yields runs lazily, the latest first.
Search = Callable[..., Iterator[StoredRun]]

_FITS_WITHOUT_A_SWEEP = 4
_FITS_OF_AN_EXPERIMENT = 12
_START_OF_ID = re.compile(r"[0-9a-f]{4,32}")


@dataclass(frozen=True)
class Selection:
    fits: list[StoredRun]
    explanation: str = ""


def latest_sweep(search: Search) -> Selection:
    sweep = next(search(f"tags.`{KIND_TAG}` = 'sweep'"), None)
    if sweep is None:
        fallback = latest_fits(search, _FITS_WITHOUT_A_SWEEP)
        return Selection(fallback.fits, f"No sweep is recorded. {fallback.explanation}")
    return Selection(_jobs(search, sweep), f"Comparing the latest sweep, {sweep.id[:8]}: {sweep.name}")


def latest_fits(search: Search, count: int | None) -> Selection:
    fits = search(f"tags.`{KIND_TAG}` = 'fit'")
    latest = list(islice(fits, count or _FITS_OF_AN_EXPERIMENT))[::-1]
    if not latest:
        raise InputError("No fit is recorded there. Run `longseq fit` first.")
    if next(fits, None) is None:
        return Selection(latest, f"Comparing every recorded fit ({len(latest)}).")
    return Selection(latest, f"Comparing the latest fits ({len(latest)}). Use --last N for another number.")


def chosen(search: Search, wanted: str) -> Selection:
    """The fit with this id, start of an id or name, or all the jobs of such a sweep."""
    found = list(search(f"attributes.run_id LIKE '{wanted}%'")) if _START_OF_ID.fullmatch(wanted) else []
    if len(found) > 1:
        raise InputError(f"{len(found)} ids start with {wanted}. Give more characters.")
    # The search syntax cannot quote every text, so names are matched here.
    run = found[0] if found else next((run for run in search() if run.name == wanted), None)
    if run is None:
        latest = "".join(f"\n  {run.id[:8]}  {printable(run.name)}" for run in islice(search(), 8))
        raise InputError(f"No run has the name or id '{wanted}'. The latest are:{latest or ' none'}")
    if run.kind not in ("fit", "sweep"):
        raise InputError(f"'{wanted}' belongs to a study or a table, not a fit. See it with `longseq ui`.")
    note = "" if found else f"The latest run named '{wanted}' is {run.id[:8]}."
    return Selection(_jobs(search, run) if run.kind == "sweep" else [run], note)


def _jobs(search: Search, sweep: StoredRun) -> list[StoredRun]:
    jobs = list(search(f"tags.`{PARENT_TAG}` = '{sweep.id}'"))
    if not jobs:
        raise InputError(f"The sweep {sweep.id[:8]} has no jobs. Name other runs, or use --last N.")
    return sorted(jobs, key=lambda run: int(run.tags.get(POSITION_TAG, 0)))
