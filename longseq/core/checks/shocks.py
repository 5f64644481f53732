"""Are subjects independent, or do they share shocks that reach a term's estimate?"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from longseq.base.arrays import Flags, Floats, Integers
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.fit_part import FitPart
from longseq.core.inference.periods import Periods
from longseq.core.inference.sandwich import CR2, adjusted_sandwich
from longseq.core.inference.stage_two import StageTwo
from longseq.core.inference.time_scales import between_subjects
from longseq.core.inference.two_way import EXCESS_SIGNIFICANCE, TwoWayParts
from longseq.core.inference.variance import Scores, Variance
from longseq.core.kernels.compiled import kernel
from longseq.core.panel.sequences import Sequences

Z_THRESHOLD = 3.0  # The statistics are standardised but skewed, so they get more room than normal ones.
# A standard error that is too small by this factor leaves a 95% interval covering 94%.
MATERIAL_WIDENING = 1.05
BETWEEN_WIDENING = 1.1  # A subject-level term gets more room, since its check is rougher.
# Residuals are summed over periods of about this many rows, which must number from the fewest to the most.
ROWS_PER_PERIOD, FEWEST_PERIODS, MOST_PERIODS = 10, 4, 200
# Changes of the residuals are summed in blocks of at least this many, which is long enough for them to be independent.
CHANGES_PER_BLOCK, MOST_BLOCKS = 4, 50
TABLE_CELLS = (
    1_000_000  # One task compares the subjects over as many blocks as make a table of about this size.
)
LONE_PERIOD = 0.95  # From this leverage on, a period's score can no longer show its error.
# Periods may make an interval this much wider. Eight equal ones, the fewest that are made, cost 1.29.
HIGHEST_PRICE_OF_PERIODS = 1.35
# Smaller sums of squares are rounding error: of standardised residuals, and of errors in coefficients.
NO_RESIDUAL, NO_ERROR = 1e-12, 1e-20


@dataclass(frozen=True, eq=False)
class Shocks:
    """The evidence of shared shocks. Arrays have an entry for each contrast that was checked."""

    z: float  # It tests whether the residuals of different subjects move together.
    p_value: float  # It tests whether their scores do, and is adjusted for the number of contrasts.
    # Allowing for shocks multiplies the standard error by this. It is 1 if no test found any.
    widening: Floats
    one_period: Flags  # The contrast rests on a single period, whose shock no variance can tell from it.
    variance: Variance | None  # It allows for shocks, if a test found some.
    needs_time_scales: bool = False  # Periods would cost a term that shocks reach too much of its precision.

    @property
    def affected(self) -> Flags:
        return self.widening > MATERIAL_WIDENING


def check_shocks(
    scores: Scores, z: float, contrasts: Floats, tested_sets: Sequence[Integers]
) -> Shocks | None:
    """Test the scores for shocks, and find what those do to the contrasts. None if the times are too few to tell.

    `z` is the `residual_comovement`, and `tested_sets` are the sets of contrasts whose precision matters.
    """
    periods = Periods.of_equal_rows(scores.schedule)
    if len(periods) < 2:
        return None
    parts = TwoWayParts(scores, periods)
    p_value = min(float(parts.excess(contrasts).min()) * len(contrasts), 1.0)
    if not (z > Z_THRESHOLD or p_value < EXCESS_SIGNIFICANCE):
        return Shocks(z, p_value, np.ones(len(contrasts)), np.zeros(len(contrasts), dtype=bool), None)
    before = adjusted_sandwich(scores, CR2).standard_errors(contrasts)

    def widening_by(variance: Variance) -> Floats:
        after = variance.standard_errors(contrasts)
        return np.divide(after, before, out=np.ones(len(after)), where=(before > 0) & (after > 0))

    # A contrast rests on one period if that holds over half of its model-based variance.
    leverage = parts.period_leverage
    lone = np.square(contrasts @ leverage.lone_directions(LONE_PERIOD).T).sum(axis=1)
    one_period = lone > np.square(contrasts @ leverage.inverse_root.T).sum(axis=1) / 2
    widening = widening_by(parts.variance)
    reached = (tested for tested in tested_sets if (widening[tested] > MATERIAL_WIDENING).any())
    if any(parts.price(contrasts[tested]) > HIGHEST_PRICE_OF_PERIODS for tested in reached):
        variance = between_subjects(scores)
        return Shocks(z, p_value, widening_by(variance), one_period, variance, needs_time_scales=True)
    return Shocks(z, p_value, widening, one_period, parts.variance)


def shocks_between_subjects(fit: Fit, stage_two: StageTwo) -> Flags:
    """The subject-level columns that shocks reach, as when arms are observed at different times.

    A subject's baseline is off by about the sum of (O - E) / sum O over its periods. Stage two takes those
    errors for independent, and so misses what their products between subjects add to its variance.
    """
    if not stage_two.is_effect.any():
        return stage_two.is_effect
    periods = Periods.of_equal_rows(fit.sample.schedule)

    def sums_of(part: FitPart) -> tuple[Floats, Floats]:
        errors = _residuals_by_cell(
            part.sequences, *part.observed_and_expected, periods, changes=False, scaled=False
        )
        return errors, part.part.sums(part.intercept_information)

    errors, information = fit.parts.joined(sums_of)
    weights = stage_two.projection[:, : len(errors)] / information
    together = np.square(weights @ errors).sum(axis=1)
    apart = np.square(weights) @ np.square(errors).sum(axis=1)
    significant = (
        together > apart * special.chdtri(len(periods), EXCESS_SIGNIFICANCE) / len(periods) + NO_ERROR
    )
    material = together - apart > (BETWEEN_WIDENING**2 - 1) * np.diag(stage_two.variance_given_slopes)
    return np.asarray(significant & material & stage_two.is_effect)


def residual_comovement(fit: Fit) -> float:
    """The largest of three z statistics for the residuals of different subjects moving together.

    They look at periods of about ten rows, at changes between those periods, and at changes between single times.
    Changes have a short memory, so blocks of them are replicates, even with two subjects.
    """
    schedule = fit.sample.schedule
    subjects, length = len(schedule), schedule.usual_length
    # Scaling a subject by its own counts leaves a faint pattern, which very many short sequences would show.
    are_long = length > subjects / 2
    coarse = Periods.of_equal_rows(
        schedule, int(np.clip(length // ROWS_PER_PERIOD, FEWEST_PERIODS, MOST_PERIODS))
    )
    views = (coarse, False), (coarse, True), (Periods.single_times(schedule), True)
    # The products of subjects' residuals need them all together, so the table is regrouped by blocks of time.
    stretches = [
        (view, starts)
        for view, (periods, changes) in enumerate(views)
        for starts in _stretches(len(periods), subjects, changes=changes)
    ]

    def split(part: FitPart) -> list[Floats]:
        observed, expected = part.part.distribution.without_unit(*part.observed_and_expected)
        tables = []
        for periods, changes in views:
            residuals = _residuals_by_cell(
                part.sequences, observed, expected, periods, changes=changes, scaled=are_long
            )
            if are_long:  # Every subject gets the same say.
                squares = np.vecdot(residuals, residuals)
                residuals /= np.sqrt(np.where(squares > NO_RESIDUAL, squares, np.inf))[:, None]
            tables.append(residuals)
        return [np.ascontiguousarray(tables[view][:, starts[0] : starts[-1]]) for view, starts in stretches]

    by_stretch = fit.parts.regrouped(split)
    sums = np.zeros((len(views), 2))
    for (view, _), of_stretch in zip(
        stretches, by_stretch.map(_comovement, [each for _, each in stretches]), strict=True
    ):
        sums[view] += of_stretch
    by_stretch.discard()
    return max(
        float(total / np.sqrt(2 * squares)) if squares > NO_RESIDUAL else 0.0 for total, squares in sums
    )


def _stretches(periods: int, subjects: int, *, changes: bool) -> list[Integers]:
    """Runs of whole blocks, each as the periods at which its blocks begin and the last one ends."""
    blocks = int(np.clip(periods // CHANGES_PER_BLOCK, 1, MOST_BLOCKS)) if changes else 1
    sizes = np.full(blocks, periods // blocks)
    sizes[: periods % blocks] += 1
    starts, step = np.append(0, np.cumsum(sizes)), max(TABLE_CELLS // (subjects * int(sizes[0])), 1)
    return [starts[first : first + step + 1] for first in range(0, blocks, step)]


def _comovement(pieces: list[Floats], starts: Integers) -> tuple[float, float]:
    """sum c and sum c^2, where c is the product of two subjects' residuals, summed over a block of periods.

    Independent subjects give uncorrelated c of mean 0, whatever their serial correlation. Both sums are taken over
    all pairs of subjects, and those of a subject with itself are then taken off.
    """
    residuals, starts = np.concatenate(pieces), starts - starts[0]
    with_itself = np.add.reduceat(np.square(residuals), starts[:-1], axis=1)
    blocks = (residuals[:, start:stop] for start, stop in pairwise(starts.tolist()))
    # R'R and R R' have the same sum of squares, so the smaller is formed.
    products = (block.T @ block if block.shape[1] < len(block) else block @ block.T for block in blocks)
    return (
        float(np.square(residuals.sum(axis=0)).sum() - with_itself.sum()),
        float(sum(np.vdot(product, product) for product in products) - np.square(with_itself).sum()),
    )


def _residuals_by_cell(
    subjects: Sequences, observed: Floats, expected: Floats, periods: Periods, *, changes: bool, scaled: bool
) -> Floats:
    """Subjects x periods: the sum of O - E, or its change since the subject's last cell; 0 in an empty cell.

    If `scaled`, each sum is divided by sqrt(E (1 + E)).
    """
    return _by_cell(
        subjects.starts, observed, expected, *periods.cells(subjects), len(periods), changes, scaled
    )


@kernel
def _by_cell(
    subject_starts: Integers,
    observed: Floats,
    expected: Floats,
    cell_starts: Integers,
    period: Integers,
    periods: int,
    changes: bool,
    scaled: bool,
) -> Floats:
    residuals, cell = np.zeros((len(subject_starts) - 1, periods)), 0
    for i in range(len(subject_starts) - 1):
        all_observed = all_expected = 0.0
        for j in range(np.uint64(subject_starts[i]), np.uint64(subject_starts[i + 1])):
            all_observed, all_expected = all_observed + observed[j], all_expected + expected[j]
        ratio = all_observed / all_expected  # It stands for an intercept, if the fit has none.
        first_cell, previous, total = cell, 0.0, 0.0
        while cell_starts[cell] < subject_starts[i + 1]:
            cell_observed = cell_expected = 0.0
            for j in range(cell_starts[cell], cell_starts[cell + 1]):
                cell_observed += observed[j]
                cell_expected += ratio * expected[j]
            value = cell_observed - cell_expected
            if scaled and cell_expected > 0:
                value /= np.sqrt(cell_expected * (1 + cell_expected))
            if not changes:
                residuals[i, period[cell]] = value
            elif cell > first_cell:
                residuals[i, period[cell]] = value - previous
            previous, total = value, total + value
            cell += 1
        if not changes:  # Skewed counts give these a mean that all subjects would seem to share.
            for filled in range(first_cell, cell):
                residuals[i, period[filled]] -= total / (cell - first_cell)
    return residuals
