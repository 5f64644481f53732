"""Which of the stored runs to compare."""

from collections.abc import Sequence
from dataclasses import dataclass

from longseq.errors import InputError
from longseq.tracking.entry import PARENT_TAG, POSITION_TAG, StoredRun

_FITS_WITHOUT_A_SWEEP = 4
_FITS_OF_AN_EXPERIMENT = 12
_SHORTEST_PREFIX = 4


@dataclass(frozen=True)
class Selection:
    fits: list[StoredRun]
    explanation: str = ""


def latest_sweep(runs: Sequence[StoredRun]) -> Selection:
    """Here and below, `runs` has the latest first."""
    sweep = next((run for run in runs if run.kind == "sweep"), None)
    if sweep is None:
        fallback = latest_fits(runs, _FITS_WITHOUT_A_SWEEP)
        return Selection(fallback.fits, f"No sweep is recorded. {fallback.explanation}")
    return Selection(_jobs(sweep, runs), f"Comparing the latest sweep, {sweep.id[:8]}: {sweep.name}")


def latest_fits(runs: Sequence[StoredRun], count: int | None) -> Selection:
    fits = [run for run in runs if run.kind == "fit"]
    if not fits:
        raise InputError("No fit is recorded there. Run `longseq fit` first.")
    shown = fits[: count or _FITS_OF_AN_EXPERIMENT][::-1]
    more = " Use --last N for more." if len(shown) < len(fits) and count is None else ""
    return Selection(shown, f"Comparing the latest {len(shown)} of {len(fits)} fits.{more}")


def chosen(runs: Sequence[StoredRun], wanted: str) -> Selection:
    """The fit with this name, id or start of an id, or all the jobs of such a sweep."""
    named = [run for run in runs if run.name == wanted]
    found = named or [run for run in runs if len(wanted) >= _SHORTEST_PREFIX and run.id.startswith(wanted)]
    if not found:
        latest = "".join(f"\n  {run.id[:8]}  {run.name}" for run in runs[:8])
        raise InputError(f"No run has the name or id '{wanted}'. The latest are:{latest or ' none'}")
    if len(found) > 1 and not named:
        raise InputError(f"{len(found)} ids start with {wanted}. Give more characters.")
    run = found[0]
    if run.kind not in ("fit", "sweep"):
        raise InputError(f"'{wanted}' belongs to a study, not a fit. See its report, or `longseq ui`.")
    note = (
        f"{len(found)} runs are named '{wanted}'. Using the latest, {run.id[:8]}." if len(found) > 1 else ""
    )
    return Selection(_jobs(run, runs) if run.kind == "sweep" else [run], note)


def _jobs(sweep: StoredRun, runs: Sequence[StoredRun]) -> list[StoredRun]:
    jobs = [run for run in runs if run.tags.get(PARENT_TAG) == sweep.id]
    if not jobs:
        raise InputError(
            f"The sweep {sweep.id[:8]} has no jobs in the store. Name other runs, or use --last N."
        )
    return sorted(jobs, key=lambda run: int(run.tags.get(POSITION_TAG, 0)))
