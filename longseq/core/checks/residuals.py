"""Standardised residuals, and their products against the gap in time (the paper's Figure 2)."""

from dataclasses import dataclass

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.fitting.fit import Fit

BINS = 100  # The paper's figure has as many.
LAGS = 10  # They grow geometrically, up to a tenth of a typical sequence.
MOST_PAIRS_PER_LAG = 100_000  # More would not change the picture.


@dataclass(frozen=True, eq=False)
class Correlogram:
    """The mean product of residuals, by bin of pairs."""

    gap: Floats
    product: Floats
    fitted: Floats | None  # It is None if the working covariance models no correlation over time.


def standardised_residuals(fit: Fit) -> Floats:
    scale = fit.scale or 1.0  # An exact fit has none.
    return fit.pearson_residuals / np.sqrt(scale * (1 + fit.covariance.excess_variance * fit.mean))


def error_of_noise(fit: Fit) -> float:
    """Under a diagonal covariance, the standard error that a covariate of unit noise would have.

    It is sqrt(sum w^2 r^2) / sum w s, for the rows' weights w and sensitivities s. So it shows how well the weights
    suit the way that the residuals' variance goes with the mean, and no estimate of an effect enters it.
    """
    fit = fit.as_solved
    sample, residual = fit.sample, fit.working_residuals()
    inverse = fit.covariance.solve(sample.clusters, fit.precision, np.ones((len(residual), 1)))[:, 0]
    weight = sample.distribution.weighted(inverse)
    sensitivity = fit.covariance.sensitivity(sample.outcome, fit.mean, inverse * residual)
    curvature, time = weight * sensitivity, sample.absorbed.time
    if (
        time is not None
    ):  # The intercept of a row's time takes the row's share of that time out of its information.
        curvature = curvature * (1 - curvature / np.bincount(time, curvature)[time])
    return float(np.linalg.norm(weight * residual) / curvature.sum())


def correlogram(fit: Fit) -> Correlogram:
    """It pairs consecutive rows, as in the paper, and rows further apart, which show where the correlation ends."""
    subjects, residuals = fit.sample.clusters, standardised_residuals(fit)
    rows = np.arange(0, len(residuals), 1 + len(residuals) // MOST_PAIRS_PER_LAG)
    following = subjects.starts[subjects.owner[rows] + 1] - rows - 1
    lags = np.unique(np.geomspace(1, max(np.median(subjects.lengths) // 10, 2), LAGS).astype(np.int64))
    first = np.concatenate([rows[following >= lag] for lag in lags])
    second = np.concatenate([rows[following >= lag] + lag for lag in lags])
    gap = subjects.time[second] - subjects.time[first]
    fitted = fit.covariance.correlation(gap, fit.mean[first], fit.mean[second])
    values = [residuals[first] * residuals[second]] + ([] if fitted is None else [fitted])
    medians, means = binned(gap, values, BINS)
    return Correlogram(medians, means[0], None if fitted is None else means[1])


def binned(key: Floats, values: list[Floats], bins: int) -> tuple[Floats, list[Floats]]:
    """The median key, and the mean of each value, in bins of equal numbers."""
    if not len(key):
        return key, values
    order = np.argsort(key, kind="stable")
    edges = np.linspace(0, len(key), min(bins, len(key)) + 1).astype(np.int64)
    means = [np.add.reduceat(value[order], edges[:-1]) / np.diff(edges) for value in values]
    return key[order[(edges[:-1] + edges[1:]) // 2]], means
