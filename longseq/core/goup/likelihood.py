"""The parameters of a serial covariance on few rows, by restricted maximum likelihood.

Products of pairs of rows need many rows. On a few dozen, a trend and a step take so much out of the residuals that the
pairs mislead, and nothing makes the serial variance that they suggest agree with the residuals' own.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from longseq.base.arrays import Floats
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.reml import (
    LEAST_NOISE,
    Components,
    Likelihood,
    Process,
    Series,
    independent_columns,
    maximise,
    unit_columns,
)
from longseq.core.goup.covariance import GoupCovariance, HeldParameters, names_on_bounds
from longseq.core.goup.pearson import LARGEST_RHO, SerialCorrelation, median_mean, rough_excess

MOST_ROWS = 1000  # With more, the pairs are as good and far quicker.
# Beyond these, counts are too skewed for a normal likelihood, and GOUP's kernel is no longer one exponential.
LARGEST_EXCESS, LEAST_MEAN = 0.5, 1.0
SPELLS_IN_ALL_SPANS = 6.0  # The slowest decay fits so often into the data. A slower one looks like a trend.


def has_few_rows(fit: Fit) -> bool:
    """Whether an independence fit has fixed subject effects, few rows, and residuals at different times."""
    sample, parameters = fit.sample, len(fit.coefficients) + len(fit.intercepts)
    if not (sample.fixed_effects and parameters + 1 < len(sample) <= MOST_ROWS):
        return False
    return bool(sample.schedule.spans.any()) and any(fit.parts.map(lambda part: part.pearson_residuals.any()))


def has_near_normal_counts(fit: Fit) -> bool:
    return median_mean(fit) >= LEAST_MEAN and rough_excess(fit) <= LARGEST_EXCESS


def goup_by_likelihood(fit: Fit, held: HeldParameters) -> GoupCovariance:
    """For small variances, Var r = diag(1 / mu + exp(sc2) (exp(se2) - 1)) + (exp(sc2) - 1) exp(-gamma gap)."""
    variance = 1 / fit.mean + rough_excess(fit)
    unit = float(np.median(variance))
    noises = np.column_stack((1 / fit.mean, np.full(len(variance), unit))) / variance[:, None]
    series = _series(fit, np.sqrt(variance), noises, np.sqrt(unit / variance))
    # The components are Poisson's noise, which is held at 1, the further noise, and the process.
    start, free = np.array([1.0, 0.25, 0.25]), []
    for component, value in ((1, held.sigma_e2), (2, held.sigma_c2)):
        if value is None:
            free.append(component)
        else:
            start[component] = math.expm1(value) / unit
    best = _Profile(series, start, np.zeros(3), free).maximum(held.gamma)
    sigma_c2 = math.log1p(unit * best.theta[2]) if held.sigma_c2 is None else held.sigma_c2
    sigma_e2 = (
        math.log1p(unit * best.theta[1] / math.exp(sigma_c2)) if held.sigma_e2 is None else held.sigma_e2
    )
    at_bound = names_on_bounds(
        sigma_c2=held.sigma_c2 is None and sigma_c2 == 0,
        gamma=best.gamma_at_bound,
        sigma_e2=held.sigma_e2 is None and sigma_e2 == 0,
    )
    return GoupCovariance(
        float(sigma_c2),
        float(sigma_e2),
        best.gamma,
        at_bound=at_bound,
        estimated="by restricted maximum likelihood",
    )


def serial_by_likelihood(fit: Fit, gamma: float | None) -> SerialCorrelation:
    """Estimate rho and gamma of the Pearson residuals, for any other family."""
    precision = fit.sample.distribution.weighted(fit.whole.precision)
    sd, ones = np.sqrt(np.mean(fit.pearson_residuals**2) / precision), np.ones(len(precision))
    profile = _Profile(
        _series(fit, sd, ones[:, None], ones), np.full(2, 0.5), np.array([LEAST_NOISE, 0]), [0, 1]
    )
    best = profile.maximum(gamma)
    rho = min(float(best.theta[1] / best.theta.sum()), LARGEST_RHO)
    at_bound = names_on_bounds(rho=not 0 < rho < LARGEST_RHO, gamma=best.gamma_at_bound)
    return SerialCorrelation(rho, best.gamma, at_bound)


def _series(fit: Fit, sd: Floats, noises: Floats, loading: Floats) -> Series:
    """The sequences, one after another."""
    owner, design = fit.sample.clusters.owner, unit_columns(fit.sample.design / sd[:, None])
    return Series(
        gap=fit.sample.clusters.gaps,
        subject=np.zeros(len(sd), np.int64),
        stratum=owner,
        intercept=1 / sd,
        design=independent_columns(design, 1 / sd, owner),
        residual=fit.whole.working_residuals / sd,
        noises=noises,
        loading=loading,
    )


@dataclass(frozen=True, eq=False)
class _Maximum:
    theta: Floats
    gamma: float
    gamma_at_bound: bool


@dataclass(frozen=True, eq=False)
class _Profile:
    """The likelihood of the time scale 1 / gamma, with the variances at their best."""

    series: Series
    start: Floats
    least: Floats
    free: list[int]

    def at(self, log_scale: float) -> Likelihood:
        components = Components(self.series, (Process(math.exp(log_scale)),))
        return maximise(components, self.start, self.least, np.array(self.free, dtype=np.int64))

    def maximum(self, held_gamma: float | None) -> _Maximum:
        """The best point of a grid, polished. Bounds come from the data, so the unit of time does not matter."""
        if held_gamma is not None:
            return _Maximum(self.at(-math.log(max(held_gamma, 1e-300))).theta, float(held_gamma), False)
        gap = self.series.gap
        within = np.where(np.isfinite(gap), gap, 0)
        spans = np.bincount(self.series.stratum, within)
        shortest = float(np.median(within[within > 0])) / 2
        longest = max(min(spans.max(), spans.sum() / SPELLS_IN_ALL_SPANS), 2 * shortest)
        grid = np.linspace(math.log(shortest), math.log(longest), 6)
        fitted = [self.at(point) for point in grid]
        # Where the process has no variance, its time scale says nothing.
        if not any(likelihood.theta[-1] for likelihood in fitted):
            return _Maximum(fitted[0].theta, 1 / shortest, True)
        best = int(np.argmax([likelihood.value for likelihood in fitted]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        point = minimize_scalar(lambda point: -self.at(point).value, bounds=bounds, options={"xatol": 0.02}).x
        if (polished := self.at(point)).value > fitted[best].value:
            return _Maximum(polished.theta, math.exp(-point), False)
        return _Maximum(fitted[best].theta, math.exp(-grid[best]), best in (0, len(grid) - 1))
