"""The notes on a fit with time effects, and whether a fit without them would gain by them."""

from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.codes import Code
from longseq.base.notes import Note
from longseq.base.quoting import quote, quote_all
from longseq.core.fitting.time_effects import TimeEffectsFit
from longseq.core.inference.periods import Periods
from longseq.core.inference.stage_two import StageTwo
from longseq.core.kernels.moments import sums_by
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part

MANY_ALONE = 0.1  # The user is told if a larger share of the rows have no other subject at their time.
LEAST_UNSHARED = 0.1  # Time effects help a column that keeps this share of its variance beside them.
MOST_ACROSS = 0.05  # The user is told if a larger share of a comparison runs between unlinked times.
TWO_VALUES = 1e-9  # Values that differ by a smaller share of a column's range are the same.


def time_effect_notes(
    panel: Panel, fit: TimeEffectsFit, stage_two: StageTwo | None, confounders: Collection[str]
) -> Iterator[Note]:
    cells = fit.coupled.cells
    is_alone = np.bincount(cells.time) == 1
    if (share := float(is_alone[fit.crossing.time].mean())) > MANY_ALONE:
        yield Note(
            Code.ALONE_IN_TIME,
            f"In {share:.0%} of the rows no other subject is seen at the same time, so the time effects leave nothing "
            "to compare them with. Give model.time_effects a longer period, such as day or week.",
        )
    if stage_two is not None:
        yield from _unlinked_notes(panel, fit, stage_two)
    yield from _staggered_notes(panel, confounders)


def _unlinked_notes(panel: Panel, fit: TimeEffectsFit, stage_two: StageTwo) -> Iterator[Note]:
    """Times are compared only within a linked set, so a comparison between sets is not adjusted for time."""
    if not stage_two.is_effect.any() or not (linked_set := fit.crossing.linked_sets[1]).any():
        return
    reliance = fit.reliance_on_times(panel, stage_two.projection, np.ones(len(fit.sample)))
    across = np.abs(sums_by(linked_set, reliance)).sum(axis=0)
    leans = stage_two.is_effect & (across > MOST_ACROSS * np.abs(stage_two.projection).sum(axis=1))
    if not (names := panel.named(panel.subject_columns[leans])):
        return
    sets = int(linked_set.max()) + 1
    if not panel.has_strata:
        cause = f"The subjects fall into {sets:,} sets that are never seen at the same time. Between sets"
        remedy = "Give model.time_effects a longer period, or analyse one set with model.where."
    else:
        cause = f"The strata cut time into {sets:,} stretches, in which subjects are seen unequally. Between those"
        remedy = "For these terms, fit again without model.strata."
    yield Note(
        Code.TIMES_UNLINKED,
        f"{cause}, the estimates for {quote_all(names)} are not adjusted for time. {remedy}",
    )


def _staggered_notes(panel: Panel, confounders: Collection[str]) -> Iterator[Note]:
    """A variable that has several columns, by lags or by the time since the start, is an event study already."""
    whole = panel.rows.whole
    assert whole.time_code is not None
    columns = [panel.columns[column] for column in panel.observation_columns]
    uses = Counter(column.variables for column in columns)
    for position, column in enumerate(columns):
        if uses[column.variables] > 1 or column.name in confounders:
            continue
        values = whole.design[:, position] + np.repeat(panel.covariate_means[:, position], panel.lengths)
        if (starts := len(np.unique(whole.time_code[_starts_of_treatment(values, whole.starts)]))) > 1:
            yield Note(
                Code.STAGGERED_STARTS,
                f"Subjects start {quote(column.name)} at {starts:,} different times, so late starters are compared "
                "with those who have started already. If the effect grows or fades after the start, the estimate is "
                "a poor average of it, and can even have the wrong sign (Goodman-Bacon 2021). Fit an event study, "
                "with a term for each time since the start.",
            )


def _starts_of_treatment(values: Floats, starts: Integers) -> Integers:
    """The rows at which a column leaves its first value, if no subject changes it twice; and otherwise none."""
    changes = np.abs(np.diff(values, prepend=0.0)) > TWO_VALUES * np.ptp(values)
    changes[starts[:-1]] = False
    if np.add.reduceat(changes, starts[:-1], dtype=np.int64).max() > 1:
        return np.empty(0, np.int64)
    return np.flatnonzero(changes)


def survive_time_effects(panel: Panel, columns: Integers) -> Flags:
    """Which of these columns of the design differ enough between subjects at the same time."""
    times, width = Periods.single_times(panel.rows.schedule), len(panel.observation_columns)

    def sums_of(part: Part, means: Floats) -> tuple[Floats, ...]:
        # Where subjects are seen over different spans, centring makes a shared column seem to differ between them.
        both = np.hstack((part.design, part.design + means[part.sequences.owner]))
        time = times.of_rows(part.sequences.time)
        return (
            np.bincount(time, None, len(times)).astype(float),
            sums_by(time, both, len(times)),
            np.square(both).sum(axis=0),
        )

    rows, by_time, squares = panel.rows.total(
        sums_of, panel.covariate_means - panel.covariate_means.mean(axis=0)
    )
    left = (squares - (np.square(by_time) / rows[:, None]).sum(axis=0)).reshape(2, width).min(axis=0)
    survives = np.zeros(len(panel.names), dtype=bool)
    survives[panel.observation_columns] = left > LEAST_UNSHARED * squares[:width]
    return survives[columns]
