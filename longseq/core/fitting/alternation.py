"""Fitting under a covariance whose parameters are estimated again from each fit, as in classic GEE."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from longseq.base.notes import FitError
from longseq.core.fitting.covariance import WorkingCovariance
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.scoring import fit_nearby

MAX_ALTERNATIONS = 100
WEAKEST = 2.0**-14  # of the first estimate's strength: as good as independence
STEP, FINEST_STEP = 2.0, 1.02
MOST_STEPS = 200
LOST_FIT = 1.1  # the rise in the mean squared residual from which a solution is running away

Estimate = Callable[[Fit], WorkingCovariance]


def alternate(start: Fit, estimate: Estimate, solve: Callable[[Fit, WorkingCovariance], Fit]) -> Fit:
    first = estimate(start.sequenced)
    if not first.re_estimate:
        return solve(start, first)
    fit, passes, covariance = start, 0, first
    try:
        for _ in range(MAX_ALTERNATIONS):
            previous, fit = fit, solve(fit, covariance)
            passes += fit.iterations
            change = np.abs(fit.coefficients - previous.coefficients) @ fit.sample.spread
            if (
                change + np.abs(fit.intercepts - previous.intercepts).max()
                < 1e-7 * fit.sample.distribution.unit
            ):
                return replace(fit, iterations=passes)
            covariance = estimate(fit.sequenced)
        raise FitError("The correlation's parameters did not settle. Try correlation=independence.")
    except FitError:
        if not first.strength:
            raise
    return _Path(first, estimate).follow(start)


@dataclass(frozen=True)
class _Path:
    """The solutions for ever stronger correlations, from independence on.

    A correlation of Pearson residuals weights some rows negatively. If it is strong, and subjects differ in their
    effects, the solution runs off to a mean of 0 and then ceases to exist. The first estimate may lie beyond that point
    although the one that agrees with its own fit does not.
    """

    first: WorkingCovariance
    estimate: Estimate

    def follow(self, start: Fit) -> Fit:
        safe, fit, share, step = None, start, WEAKEST / STEP, STEP
        for _ in range(MOST_STEPS):
            if (further := self._solved(fit, share * step)) is None:
                if (step := step**0.5) < FINEST_STEP:
                    break
                continue
            if self._surplus(further, share * step) <= 0 < self._surplus(fit, share):
                return self._agreed(fit, share, share * step)
            fit, share = further, share * step
            if share <= 1 and _misfit(fit) < LOST_FIT * _misfit(start):
                safe = fit
        if safe is None:
            raise FitError(
                "The equations have no solution under this working correlation. Use correlation=auto."
            )
        held = self.estimate(safe.sequenced).held_at(safe.covariance.strength)
        return _under(safe, held)

    def _solved(self, near: Fit, share: float) -> Fit | None:
        return fit_nearby(near, self.first.with_strength(share * self.first.strength))

    def _surplus(self, fit: Fit, share: float) -> float:
        return self.estimate(fit.sequenced).strength / self.first.strength - share

    def _agreed(self, near: Fit, low: float, high: float) -> Fit:
        from scipy.optimize import brentq

        def at(share: float) -> Fit:
            return _under(near, self.first.with_strength(share * self.first.strength))

        fit = at(brentq(lambda share: self._surplus(at(share), share), low, high, rtol=1e-10))
        return _under(fit, self.estimate(fit.sequenced))


def _under(near: Fit, covariance: WorkingCovariance) -> Fit:
    if (fit := fit_nearby(near, covariance)) is None:
        raise FitError("The equations are singular under this working correlation. Use correlation=auto.")
    return fit


def _misfit(fit: Fit) -> float:
    return float(np.square(fit.pearson_residuals).mean())
