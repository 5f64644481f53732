"""How the variance of the working residuals goes with the rows' precisions, whatever the fit assumed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from longseq.base.arrays import Floats

BINS = 64
# Beyond this ratio at a typical row, one of the two parts of the variance is nothing.
WIDEST_LOG_RATIO = 12.0
LEAST_DISPERSION = 1e-100  # An exact fit has none, and its residuals must still be divided by something.
LEAST_VARIATION = 1.1  # Precisions that differ by less than this factor cannot tell the two parts apart.


@dataclass(frozen=True, eq=False)
class VarianceFunction:
    """Var r = dispersion / v + excess. For counts, Var y = dispersion mu + excess mu^2."""

    precision: Floats  # This is v.
    dispersion: float
    excess: float
    misfit: float  # This is -2 log likelihood for each row, were the residuals normal.

    @staticmethod
    def of(residual: Floats, precision: Floats, events: Floats | None = None) -> "VarianceFunction":
        """Estimate it by the normal likelihood, in bins of the precision.

        A squared residual has about 1 + 1 / (2 m) times a normal one's variance if the row expects m `events`. It is
        weighted accordingly, since a few events at tiny means would otherwise decide everything.
        """
        weight = np.ones(len(residual)) if events is None else events / (1 + 2 * events)
        log_precision = np.log(precision / precision.min())
        bins = (log_precision * (BINS / (log_precision.max() or 1.0))).astype(np.int64)
        totals, typical = np.bincount(bins, weight), np.exp(-np.average(np.log(precision), weights=weight))
        filled = totals > 0
        inverse = np.bincount(bins, weight / precision)[filled] / totals[filled]
        squares = np.bincount(bins, weight * residual**2)[filled] / totals[filled]
        share = totals[filled] / totals.sum()

        def dispersion_at(log_ratio: float) -> float:
            return max(float(share @ (squares / (inverse + typical * np.exp(log_ratio)))), LEAST_DISPERSION)

        def misfit_at(log_ratio: float) -> float:
            return float(
                share @ np.log(inverse + typical * np.exp(log_ratio)) + np.log(dispersion_at(log_ratio))
            )

        best = 0.0
        if log_precision.max() > np.log(LEAST_VARIATION):
            bounds = -WIDEST_LOG_RATIO, WIDEST_LOG_RATIO
            best = minimize_scalar(misfit_at, bounds=bounds, options={"xatol": 1e-3}).x
        dispersion = dispersion_at(best)
        return VarianceFunction(precision, dispersion, dispersion * typical * np.exp(best), misfit_at(best))

    @cached_property
    def variance(self) -> Floats:
        return self.dispersion / self.precision + self.excess

    @property
    def shares(self) -> list[Floats]:
        """For each part, its share of each row's variance, scaled to a mean of 1."""
        if self.precision.max() <= LEAST_VARIATION * self.precision.min():
            return [np.ones(len(self.precision))]
        shares = [1 / (self.precision * self.variance), 1 / self.variance]
        for share in shares:
            share /= share.mean()
        return shares

    @property
    def noises(self) -> Floats:
        """Rows x kinds: the `shares`."""
        return np.column_stack(self.shares)
