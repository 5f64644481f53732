"""Does a fit disagree with one that assumes less?

A working covariance that links rows is unbiased only if an outcome does not depend on the covariates of
neighbouring rows (Pepe and Anderson 1994); a diagonal one does not need that. And only independence is
unbiased however little each subject says about its own intercept.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from longseq.base.arrays import Flags, Floats, Integers
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.fit_part import FitPart
from longseq.core.inference.units import IndependentUnits, UnitEquations
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.moments import products, sums_by
from longseq.core.panel.panel import Panel

NEIGHBOURS = 4  # This many rows on either side of a row are its neighbours. The kernel spells them out.
FOLD = 256  # The kernel keeps about this many running sums side by side, so that they vectorise.
# A covariate is not tested if its squared correlation with its neighbours is higher. Of one such as time, only the
# ends of the sequences would inform the test.
PREDICTED = 0.9
NEIGHBOUR_SIGNIFICANCE = 0.05
DIFFERENCE_SIGNIFICANCE = 0.01  # It is stricter, since a chance difference is always large enough to matter.
MATERIAL_SHIFT = 0.3  # A bias of this many standard errors leaves a 95% interval covering 94%.
# Two fits are the same if their difference has a smaller share of the model-based standard error.
SAME_FIT = 1e-6
LONE_UNIT = 1 - 1e-6  # A unit with this leverage informs a covariate alone, and leaves nothing to test it by.


@dataclass(frozen=True, eq=False)
class Disagreement:
    """The evidence against a fit. Arrays have an entry for each of `columns`, and p-values are adjusted for that."""

    columns: Integers  # These are the design's columns that stage one estimates.
    # The fit is then set against independence, and otherwise against its own diagonal.
    noisy_intercepts: bool
    p_neighbours: Floats
    p_difference: Floats
    difference: Floats  # It is the absolute difference between the two fits, and 0 for a confounder.
    se: Floats  # The difference is measured in these standard errors.
    # This is a floor for them, since the sandwich of a term that one subject informs can be 0.
    least_se: Floats

    @property
    def shift(self) -> Floats:
        """The difference, in standard errors."""
        se = np.fmax(self.se, self.least_se)
        return np.divide(self.difference, se, out=np.zeros(len(se)), where=se > 0)

    @property
    def neighbours_matter(self) -> bool:
        return bool(self.p_neighbours.min() < NEIGHBOUR_SIGNIFICANCE)

    @property
    def significant(self) -> bool:
        """Whether there is any reason to think that the difference is more than chance."""
        return (
            self.noisy_intercepts
            or self.neighbours_matter
            or bool(self.p_difference.min() < DIFFERENCE_SIGNIFICANCE)
        )

    @property
    def affected(self) -> Flags:
        return (self.shift > MATERIAL_SHIFT) & self.significant


def disagreeing_terms(panel: Panel, disagreement: Disagreement | None) -> tuple[str, ...]:
    """The names of the columns on which the fit fails its check."""
    if disagreement is None:
        return ()
    return tuple(panel.named(disagreement.columns[disagreement.affected]))


def difference_test(difference: Floats, by_unit: Floats, model_based_variance: Floats) -> Floats:
    """P-values for the difference between two fits' coefficients, from each unit's influence on it."""
    df = len(by_unit) - 1
    se = np.sqrt(df * by_unit.var(axis=0))  # This is the jackknife's formula.
    distinct = se > SAME_FIT * np.sqrt(model_based_variance)
    return np.where(distinct, 2 * special.stdtr(df, -np.abs(difference) / np.where(distinct, se, 1)), 1.0)


def neighbour_test(fit: Fit, units: IndependentUnits, equations: UnitEquations, columns: Integers) -> Floats:
    """For each covariate, the smaller p-value of two score tests: of its mean over the rows before, and after.

    The covariates have these `columns` among the fit's coefficients. The p-values are adjusted for the number of
    tests, and are 1 where a covariate is not tested.
    """
    are_centred, subjects = fit.sample.fixed_effects, np.arange(len(fit.score))

    def sums_of(rows: FitPart, numbers: Integers) -> tuple[np.ndarray, ...]:
        """For the neighbours' means m: m' W^-1 r by run, with its unit; D' W^-1 m; and the sums of `_neighbours`."""
        part, (starts, unit) = rows.part.as_solved, units.runs(rows.part, numbers)
        solved_design, solved_residual = rows.as_solved.solved_with_residuals()
        covariates = part.design
        if not are_centred:
            covariates = np.ascontiguousarray(covariates[:, columns])
            covariates -= (part.sums(covariates) / part.sequences.lengths[:, None])[part.sequences.owner]
        *means, moments = _neighbours(covariates, part.starts)
        score = [products(solved_residual[:, None], m, starts)[:, 0] for m in means]
        cross = [products(solved_design, m, part.starts[[0, -1]]) for m in means]
        return np.hstack(score), unit, np.concatenate(cross, axis=2), moments[None]

    by_run, unit, crosses, moments = fit.parts.joined(sums_of, *fit.sample.rows.by_part(subjects))
    score, cross, (xx, mm, xm) = sums_by(unit, by_run), crosses.sum(axis=0), moments.sum(axis=0)
    tested = np.tile(xm**2 < PREDICTED * xx * mm, 2)
    # The efficient score allows for the fit's coefficients having been estimated.
    efficient = score - equations.score @ np.linalg.solve(fit.expected.total, cross)

    # Its variance and df are CR2's for a single coefficient, with a unit's leverage on the covariate itself.
    information = np.tile(equations.information[:, columns].clip(0), 2)
    leverage = information / information.sum(axis=0)
    tested &= leverage.max(axis=0) < LONE_UNIT
    efficient, leverage = efficient[:, tested], leverage[:, tested]
    total = efficient.sum(axis=0)
    variance = (np.square(efficient - leverage * total) / (1 - leverage)).sum(axis=0)
    odds = np.square(leverage) / (1 - leverage)
    df = 1 / (np.square(leverage).sum(axis=0) + np.square(odds.sum(axis=0)) - np.square(odds).sum(axis=0))

    statistic = np.divide(np.abs(total), np.sqrt(variance), out=np.zeros(len(total)), where=variance > 0)
    p_values = np.ones(2 * len(columns))
    p_values[tested] = np.minimum(2 * special.stdtr(df, -statistic) * tested.sum(), 1)
    return np.asarray(p_values.reshape(2, len(columns)).min(axis=0))


@kernel
def _neighbours(covariates: Floats, starts: Integers) -> tuple[Floats, Floats, Floats]:
    """Each covariate x's means before and after; and the sums of x^2, m^2 and x m for their sum m.

    Rows past the ends count as 0. A sequence's rows are taken as one flat run, which vectorises however few the
    columns are.
    """
    width, flat = covariates.shape[1], covariates.reshape(covariates.size)
    before, after, moments = np.empty(len(flat)), np.empty(len(flat)), np.zeros((3, width))
    edge, step = NEIGHBOURS * width, max(FOLD // width, 1) * width
    folded = np.zeros((3, step))
    for i in range(len(starts) - 1):
        cells = slice(starts[i] * width, starts[i + 1] * width)
        x, earlier, later = flat[cells], before[cells], after[cells]
        # Away from the ends, a row has all its four neighbours.
        second, third, fourth, fifth = x[width:], x[2 * width :], x[3 * width :], x[edge:]
        of_earlier, inside = earlier[edge:], max(len(x) - edge, 0)
        for at in range(inside):
            of_earlier[at] = (x[at] + second[at] + third[at] + fourth[at]) / NEIGHBOURS
        for at in range(inside):
            later[at] = (second[at] + third[at] + fourth[at] + fifth[at]) / NEIGHBOURS
        for at in range(len(x) - inside):
            earlier[at] = later[inside + at] = 0.0
            for lag in range(width, at + 1, width):
                earlier[at] += x[at - lag] / NEIGHBOURS
            for other in range(inside + at + width, len(x), width):
                later[inside + at] += x[other] / NEIGHBOURS
        # The ends are left out of the sums, since their missing neighbours would hide that the rest predict x.
        for first in range(edge, len(x) - edge, step):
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
