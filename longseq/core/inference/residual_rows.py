"""A fit's residuals row by row, with their rough variances and their weights in the estimates."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.partitions import Partitions
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.fit_part import FitPart
from longseq.core.fitting.variance_function import Residuals, VarianceFunction
from longseq.core.inference.periods import Periods
from longseq.core.inference.sandwich import sandwich
from longseq.core.kernels.moments import products

# The blocks number this times the root of a sequence's length, which is four for each period.
BLOCKS_FACTOR = 2.0
EXACT_FIT = 1e-12  # Residuals that are all smaller are rounding error.


@dataclass(frozen=True, eq=False)
class ResidualPart:
    function: VarianceFunction
    weights_are_precisions: bool
    inverse_derivative: Floats | None
    fit: FitPart

    @cached_property
    def _residuals(self) -> Residuals:
        return _residuals_of(self.weights_are_precisions, self.fit)

    @property
    def residual(self) -> Floats:
        return self._residuals.residual

    @property
    def events(self) -> Floats | None:
        return self._residuals.events

    @cached_property
    def variance(self) -> Floats:
        return self.function.variance(self._residuals.precision)

    @property
    def noises(self) -> list[Floats]:
        return self.function.shares(self._residuals.precision)

    @cached_property
    def loading(self) -> Floats:
        """How far a latent process moves each r."""
        function, family = self.function, self.fit.part.distribution.family
        typical = 1 / function.mean_shares[1]
        return np.sqrt(
            family.latent_variance(self._residuals.precision, function.dispersion, function.excess, typical)
        )

    @cached_property
    def design(self) -> Floats:
        return self.fit.design

    @cached_property
    def influence(self) -> Floats:
        """a = W^-1 D J^-T, so that the coefficients' error is a'r."""
        assert self.inverse_derivative is not None
        return self.fit.solved_design(self.design) @ self.inverse_derivative.T

    @cached_property
    def working_weight(self) -> Floats | None:
        """The diagonal of W^-1, if that is all of it."""
        return None if self.fit.covariance.links_rows else self.fit.solved_ones()


def _residuals_of(weights_are_precisions: bool, fit: FitPart) -> Residuals:
    distribution = fit.part.distribution
    precision = distribution.weighted(fit.precision) if weights_are_precisions else fit.precision
    return Residuals(fit.working_residuals, precision, distribution.family.events_in(fit.precision))


@dataclass(frozen=True, eq=False)
class ResidualRows:
    """A fit's rows, by subject and then by time."""

    fit: Fit

    @property
    def leave_variation(self) -> bool:
        """Whether there are residuals beyond rounding error, and more rows than parameters."""
        fit = self.fit
        largest = (
            max(fit.parts.map(lambda part: np.abs(part.working_residuals).max())) / fit.sample.scaling.unit
        )
        return bool(
            len(fit.sample) > len(fit.coefficients) + max(fit.absorbed_count, 1) and largest > EXACT_FIT
        )

    @cached_property
    def variance_function(self) -> tuple[VarianceFunction, bool]:
        """Weights may be precisions, or have nothing to do with the variance. The flag is what the residuals say."""
        parts, readings = (
            self.fit.as_solved.parts,
            [False, True] if self.fit.sample.scaling.is_weighted else [False],
        )
        fitted = [
            (VarianceFunction.of(parts.derived(partial(_residuals_of, each))), each) for each in readings
        ]
        return min(fitted, key=lambda candidate: candidate[0].misfit)

    @cached_property
    def _of_part(self) -> "partial[ResidualPart]":
        return partial(
            ResidualPart, *self.variance_function, np.linalg.inv(self.fit.derivative.total).astype(float)
        )

    @cached_property
    def parts(self) -> Partitions[ResidualPart]:
        parts = self.fit.parts.derived(self._of_part)
        return parts.kept() if self.fit.keeps_parts else parts

    @cached_property
    def whole(self) -> ResidualPart:
        return next(iter(self.parts)) if len(self.parts) == 1 else self._of_part(self.fit.whole)

    @property
    def block_sandwiches(self) -> Floats:
        """Two plain sandwiches by short blocks of time, which assume no form of variance.

        They sum the scores as D_j (W^-1 r)_j and as (W^-1 D)_j r_j, which is the same if W is diagonal. Otherwise W^-1
        takes differences, and the two halves of a difference can fall into different blocks and fail to cancel. That
        inflates the first for a trend, and the second for a step, so a contrast takes the smaller.

        Both are too small where a correlation outlasts a block, or a term rests on a few. They serve only as a floor.
        """
        schedule = self.fit.sample.schedule
        blocks = Periods.of_equal_rows(schedule, round(BLOCKS_FACTOR * np.sqrt(schedule.usual_length)))

        def of_part(part: ResidualPart) -> tuple[Floats, Floats]:
            (starts, block), residual = blocks.cells(part.fit.sequences), part.residual[:, None]
            return (
                products(part.fit.solved(residual), part.design, starts, groups=(block, len(blocks)))[:, 0],
                products(residual, part.influence, starts, groups=(block, len(blocks)))[:, 0],
            )

        scores, errors = self.parts.total(of_part)
        return np.array([sandwich(self.fit.derivative.total, scores), errors.T @ errors])

    @property
    def baseline_influence(self) -> Floats:
        """For a single series, the weights on r of its baseline's error, as `subject_baselines` estimates it."""
        whole = self.fit.whole
        weight = whole.solved_ones()
        if self.fit.needs_matched_intercepts:
            weight = whole.part.distribution.weighted(whole.precision)
        return np.asarray(weight / weight.sum())

    def allowance(self, modelled_strata: Integers) -> float:
        """A factor for the intercepts that the series' strata do not stand for, since each shrinks the residuals."""
        sample = self.fit.sample
        intercepts = len(self.fit.intercepts) if sample.fixed_effects else 1
        modelled = (modelled_strata.max() + 1) / len(modelled_strata)
        return float(np.sqrt(max((1 - modelled) / (1 - intercepts / len(sample)), 1)))
