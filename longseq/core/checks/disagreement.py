"""Does a fit disagree with one that assumes less?

A working covariance that links rows is unbiased only if a count does not depend on the covariates of
neighbouring rows (Pepe and Anderson 1994); a diagonal one does not need that. And only independence is
unbiased however little each subject says about its own intercept.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.parallel import Map
from longseq.core.fitting.fit import Fit, influence
from longseq.core.inference.periods import Periods
from longseq.core.inference.two_way import TwoWayParts
from longseq.core.inference.variance import Scores, quadratic
from longseq.core.kernels.chunks import summed_over_chunks
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.moments import products
from longseq.core.panel.panel import Panel
from longseq.core.panel.sample import Sequences

ROWS = 4  # on either side
FOLD = 256
PREDICTED = 0.9  # the squared correlation of a covariate with its neighbours from which it is not tested
NEIGHBOUR_LEVEL = 0.05
DIFFERENCE_LEVEL = 0.01  # stricter: a chance difference is always large enough to matter
# What the median subject must know about its intercept. In simulations, slopes are biased by about 1% at 5,
# by 4% at 2, and by 30% at 0.5.
LEAST_INFORMATION = 3.0
LEAST_INFORMATION_OF_STRATA = 10.0  # they are short, and so many that a small bias shows
MATERIAL_SHIFT = 0.3  # in standard errors. A bias of this size leaves a 95% interval covering 94%.


@dataclass(frozen=True, eq=False)
class Disagreement:
    """Arrays have an entry for each of the `columns`; p-values are adjusted for their number."""

    columns: Integers  # those of the design that stage one estimates
    noisy_intercepts: bool  # the fit is then set against independence, and otherwise against its own diagonal
    p_neighbours: Floats
    p_difference: Floats
    difference: Floats  # 0 for a confounder
    se: Floats  # what the difference is measured by
    least_se: Floats  # the sandwich of a term that one subject informs is no yardstick: it can be 0

    @property
    def shift(self) -> Floats:
        se = np.fmax(self.se, self.least_se)
        return np.divide(self.difference, se, out=np.zeros(len(se)), where=se > 0)

    @property
    def neighbours_matter(self) -> bool:
        return bool(self.p_neighbours.min() < NEIGHBOUR_LEVEL)

    @property
    def significant(self) -> bool:
        return (
            self.noisy_intercepts
            or self.neighbours_matter
            or bool(self.p_difference.min() < DIFFERENCE_LEVEL)
        )

    @property
    def affected(self) -> Flags:
        return (self.shift > MATERIAL_SHIFT) & self.significant


def disagreeing_terms(panel: Panel, found: Disagreement | None) -> tuple[str, ...]:
    return () if found is None else tuple(panel.named(found.columns[found.affected]))


@dataclass(frozen=True, eq=False)
class Units:
    """A fit's equations by the units that the tests take for independent: subjects or, if those are few, periods."""

    fit: Fit
    periods: Periods | None
    score: Floats
    information: Floats  # its diagonal
    influence: Floats

    @staticmethod
    def of(fit: Fit, scores: Scores, periods: Periods | None) -> "Units":
        if periods is None:
            return Units(fit, None, fit.score, fit.expected.blocks.diagonals, influence(fit))
        sums = scores.by_period(periods)
        return Units(
            fit,
            periods,
            sums.scores.by_period,
            np.diagonal(sums.information, axis1=1, axis2=2),
            TwoWayParts(scores, periods).influence,
        )

    def runs(self, sequences: Sequences, first: int) -> tuple[Integers, Integers]:
        """Where the runs of rows that share a unit start, and their units; for sequences from the `first`."""
        if self.periods is not None:
            return self.periods.cells(sequences)
        own = np.arange(first, first + len(sequences))
        if self.fit.sample.stratum is not None:
            own = np.searchsorted(self.fit.sample.split.firsts, own, side="right") - 1
        return sequences.starts, own


def difference_test(units: Units, diagonal: Units, contrasts: Floats) -> Floats:
    """P-values for the difference between two fits, from the units' differences in influence."""
    fit = units.fit
    difference = contrasts @ (fit.coefficients - diagonal.fit.coefficients)
    by_unit = (units.influence - diagonal.influence) @ contrasts.T
    count = len(by_unit)
    se = np.sqrt((count - 1) * by_unit.var(axis=0))  # the jackknife's formula
    distinct = se > 1e-6 * np.sqrt(quadratic(contrasts, np.linalg.inv(fit.expected.total)))
    return np.where(
        distinct, 2 * special.stdtr(count - 1, -np.abs(difference) / np.where(distinct, se, 1)), 1.0
    )


def neighbour_test(units: Units, covariates: Floats, columns: Integers, threads: Map) -> Floats:
    """For each covariate, the smaller p-value of score tests of its mean over the rows before, and after.

    `covariates` are centred within each sequence, and `columns` are their positions among the fit's coefficients.
    The p-values are adjusted for the number of tests, and are 1 where a covariate is not tested.
    """
    fit = units.fit.sequenced
    subjects, width = fit.sample.clusters, len(columns)

    def of(chunk: tuple[int, int]) -> tuple[Floats, ...]:
        sequences, rows = subjects.part(*chunk)
        (solved, residual), (starts, unit) = fit.solved_with_residuals(chunk), units.runs(sequences, chunk[0])
        *means, moments = _neighbours(covariates[rows], sequences.starts)
        score = [
            products(residual[:, None], own, starts, groups=(unit, len(units.score)))[:, 0] for own in means
        ]
        cross = [products(solved, own, sequences.starts[[0, -1]])[0] for own in means]
        return np.hstack(score), np.hstack(cross), moments

    score, cross, (own, around, product) = summed_over_chunks(of, subjects.starts, threads)
    # Of a covariate such as time, only the ends of the sequences would inform the test.
    tested = np.tile(product**2 < PREDICTED * own * around, 2)
    partial = score - units.score @ np.linalg.solve(fit.expected.total, cross)
    # CR2 for a single coefficient. A unit's leverage is taken to be that on the covariate itself.
    information = np.tile(units.information[:, columns].clip(0), 2)
    leverage = information / information.sum(axis=0)
    tested &= leverage.max(axis=0) < 1 - 1e-6
    partial, leverage = partial[:, tested], leverage[:, tested]
    total = partial.sum(axis=0)
    variance = (np.square(partial - leverage * total) / (1 - leverage)).sum(axis=0)
    odds = np.square(leverage) / (1 - leverage)
    df = 1 / (np.square(leverage).sum(axis=0) + np.square(odds.sum(axis=0)) - np.square(odds).sum(axis=0))
    statistic = np.divide(np.abs(total), np.sqrt(variance), out=np.zeros(len(total)), where=variance > 0)
    p_values = np.ones(2 * width)
    p_values[tested] = np.minimum(2 * special.stdtr(df, -statistic) * tested.sum(), 1)
    return p_values.reshape(2, width).min(axis=0)  # type: ignore[no-any-return]


@kernel
def _neighbours(covariates: Floats, starts: Integers) -> tuple[Floats, Floats, Floats]:
    """The means before and after, with 0 past the ends; and sums of x^2, m^2 and x m for their sum m.

    A sequence's rows are taken as one flat run, which vectorises however few the columns are.
    """
    width, flat = covariates.shape[1], covariates.reshape(covariates.size)
    before, after, moments = np.empty(len(flat)), np.empty(len(flat)), np.zeros((3, width))
    edge, step = ROWS * width, max(FOLD // width, 1) * width
    folded = np.zeros((3, step))
    for i in range(len(starts) - 1):
        own = slice(starts[i] * width, starts[i + 1] * width)
        x, earlier, later = flat[own], before[own], after[own]
        for at in range(len(x)):
            earlier[at] = later[at] = 0.0
        for lag in range(width, edge + 1, width):
            ahead, shifted = x[lag:], earlier[lag:]
            for at in range(len(ahead)):
                shifted[at] += x[at] / ROWS
            for at in range(len(ahead)):
                later[at] += ahead[at] / ROWS
        for first in range(edge, len(x) - edge, step):  # the ends would hide that the neighbours predict it
            middle, left, right = x[first : min(first + step, len(x) - edge)], earlier[first:], later[first:]
            for at in range(len(middle)):
                around = left[at] + right[at]
                folded[0, at] += middle[at] * middle[at]
                folded[1, at] += around * around
                folded[2, at] += middle[at] * around
    for kind in range(3):
        for at in range(step):
            moments[kind, at % width] += folded[kind, at]
    return before.reshape(covariates.shape), after.reshape(covariates.shape), moments
