"""How the variance of the working residuals goes with the rows' precisions, whatever the fit assumed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from longseq.base.arrays import Floats
from longseq.base.partitions import Partitions

BINS = 64
# Beyond this ratio at a typical row, one of the two parts of the variance is nothing.
NEAR_THE_MINIMUM = 0.01  # The search for the log ratio ends nearer than this.
WIDEST_LOG_RATIO = 12.0
LEAST_DISPERSION = 1e-100  # An exact fit has none, and its residuals must still be divided by something.
LEAST_VARIATION = 1.1  # Precisions that differ by less than this factor cannot tell the two parts apart.


class Residuals(NamedTuple):
    """Those of one part of the data."""

    residual: Floats
    precision: Floats  # This is v.
    events: Floats | None  # Each row expects about so many, if the outcome is a number of events.


@dataclass(frozen=True)
class VarianceFunction:
    """Var r = dispersion / v + excess. For counts, Var y = dispersion mu + excess mu^2."""

    dispersion: float
    excess: float
    misfit: float  # This is -2 log likelihood for each row, were the residuals normal.
    has_two_parts: bool  # The precisions differ enough to tell the dispersion from the excess.
    mean_shares: tuple[float, float]  # These are the means of 1 / (v Var r) and of 1 / Var r.

    @staticmethod
    def of(parts: Partitions[Residuals]) -> "VarianceFunction":
        """Estimate it by the normal likelihood, in bins of the precision.

        A squared residual has about 1 + 1 / (2 m) times a normal one's variance if the row expects m events. It is
        weighted accordingly, since a few events at tiny means would otherwise decide everything.
        """
        extremes = np.array(parts.map(lambda part: (part.precision.min(), part.precision.max())))
        lowest, log_range = extremes.min(), np.log(extremes.max() / extremes.min())

        def sums_of(part: Residuals) -> tuple[Floats, ...]:
            residual, precision, events = part
            weight = np.ones(len(residual)) if events is None else events / (1 + 2 * events)
            log_precision = np.log(precision / lowest)
            # The half keeps the largest precision off the edge of a bin, where rounding would decide.
            bins = (log_precision * ((BINS + 0.5) / (log_range or 1.0))).astype(np.int64)
            summed = weight, weight / precision, weight * residual**2
            return *(
                np.bincount(bins, values, BINS + 1).astype(float) for values in summed
            ), weight @ log_precision

        totals, inverse, squares, of_logs = parts.total(sums_of)
        typical, filled = np.exp(-of_logs / totals.sum()) / lowest, totals > 0
        inverse, squares = inverse[filled] / totals[filled], squares[filled] / totals[filled]
        share = totals[filled] / totals.sum()

        def dispersion_at(log_ratio: float) -> float:
            return max(float(share @ (squares / (inverse + typical * np.exp(log_ratio)))), LEAST_DISPERSION)

        def misfit_at(log_ratio: float) -> float:
            return float(
                share @ np.log(inverse + typical * np.exp(log_ratio)) + np.log(dispersion_at(log_ratio))
            )

        def slope_at(log_ratio: float) -> float:
            """It has the sign of the misfit's derivative."""
            variance = inverse + typical * np.exp(log_ratio)
            return float(share @ ((1 - squares / variance / dispersion_at(log_ratio)) / variance))

        best, has_two_parts = 0.0, bool(log_range > np.log(LEAST_VARIATION))
        if has_two_parts:
            bounds = -WIDEST_LOG_RATIO, WIDEST_LOG_RATIO
            best = minimize_scalar(misfit_at, bounds=bounds, options={"xatol": 1e-3}).x
            best = _polished(best, slope_at)
        dispersion = dispersion_at(best)
        excess = dispersion * typical * np.exp(best)

        def shares_of(part: Residuals) -> tuple[float, float, int]:
            inverse_variance = 1 / (dispersion / part.precision + excess)
            return (inverse_variance / part.precision).sum(), inverse_variance.sum(), len(inverse_variance)

        first, second, rows = parts.total(shares_of)
        return VarianceFunction(
            dispersion, excess, misfit_at(best), has_two_parts, (first / rows, second / rows)
        )

    def variance(self, precision: Floats) -> Floats:
        return self.dispersion / precision + self.excess

    def shares(self, precision: Floats) -> list[Floats]:
        """For each part of the variance, its share in each row, scaled to a mean of 1 over all the data."""
        if not self.has_two_parts:
            return [np.ones(len(precision))]
        variance = self.variance(precision)
        return [1 / (self.mean_shares[0] * precision * variance), 1 / (self.mean_shares[1] * variance)]


def _polished(log_ratio: float, slope_at: Callable[[float], float]) -> float:
    """The minimum to full precision, so that it does not depend on the order in which the rows were added up."""
    low, high = log_ratio - NEAR_THE_MINIMUM, log_ratio + NEAR_THE_MINIMUM
    if slope_at(low) < 0 < slope_at(high):
        return float(brentq(slope_at, low, high, xtol=1e-14))
    bound = math.copysign(WIDEST_LOG_RATIO, log_ratio)
    return bound if slope_at(log_ratio) * bound < 0 and slope_at(bound) * bound < 0 else log_ratio
