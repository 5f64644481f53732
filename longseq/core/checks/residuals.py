"""Standardised residuals, and their products against the gap in time (the paper's Figure 2)."""

from dataclasses import dataclass

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.fit_part import FitPart
from longseq.core.panel.rows import Rows

BINS = 100  # The paper's figure has as many.
LAGS = 10  # They grow geometrically, up to a tenth of a typical sequence.
OFF_THE_MEANS = 1e-11
MOST_ROWS = 100_000  # A picture looks at so many rows, evenly spread. More would not change it.


@dataclass(frozen=True, eq=False)
class Correlogram:
    """The mean product of residuals, by bin of pairs."""

    gap: Floats
    product: Floats
    fitted: Floats | None  # It is None if the working covariance models no correlation over time.


def _standardised(scale: float, part: FitPart) -> Floats:
    scale = scale or 1.0  # An exact fit has none.
    return part.pearson_residuals / np.sqrt(scale * (1 + part.covariance.excess_variance * part.mean))


def error_of_noise(fit: Fit) -> float:
    """Under a diagonal covariance, the standard error that a covariate of unit noise would have.

    It is sqrt(sum w^2 r^2) / sum w s, for the rows' weights w and sensitivities s. So it shows how well the weights
    suit the way that the residuals' variance goes with the mean, and no estimate of an effect enters it.
    """

    def sums_of(rows: FitPart) -> tuple[float, float]:
        part, covariance, residual = rows.part, rows.covariance, rows.working_residuals
        inverse = covariance.solve(part.sequences, rows.precision, np.ones((len(part), 1)))[:, 0]
        weight = part.distribution.weighted(inverse)
        curvature = weight * covariance.sensitivity(part.outcome, rows.mean, inverse * residual)
        if (time := part.time_code) is not None:
            # The intercept of a row's time takes the row's share of that time out of its information.
            curvature = curvature * (1 - curvature / np.bincount(time, curvature)[time])
        return np.square(weight * residual).sum(), curvature.sum()

    squares, curvature = fit.as_solved.parts.total(sums_of)
    return float(np.sqrt(squares) / curvature)


def _places(rows: Rows) -> Integers:
    """Where each sequence would begin, were the data in memory."""
    lengths = rows.lengths[np.argsort(rows.ranks)]
    return np.asarray((np.cumsum(lengths) - lengths)[rows.ranks])


def _examined(part: FitPart, places: Integers, stride: int) -> tuple[Integers, Integers]:
    """The part's rows that a picture looks at, and their places among all rows."""
    sequences = part.sequences
    place = np.arange(len(part.part)) + (places - sequences.starts[:-1])[sequences.owner]
    rows = np.flatnonzero(place % stride == 0)
    return rows, place[rows]


def correlogram(fit: Fit) -> Correlogram:
    """It pairs consecutive rows, as in the paper, and rows further apart, which show where the correlation ends."""
    scale, stride = fit.scale, 1 + len(fit.sample) // MOST_ROWS
    lags = np.unique(np.geomspace(1, max(fit.sample.schedule.usual_length // 10, 2), LAGS).astype(np.int64))

    def pairs_of(part: FitPart, places: Integers) -> tuple[np.ndarray, ...]:
        subjects, residuals = part.sequences, _standardised(scale, part)
        rows, place = _examined(part, places, stride)
        lag, chosen = np.nonzero(subjects.starts[subjects.owner[rows] + 1] - rows > lags[:, None])
        first, second = rows[chosen], rows[chosen] + lags[lag]
        gap = subjects.time[second] - subjects.time[first]
        fitted = part.covariance.correlation(gap, part.mean[first], part.mean[second])
        return (
            place[chosen],
            lag,
            gap,
            residuals[first] * residuals[second],
            *([] if fitted is None else [fitted]),
        )

    place, lag, gap, *values = fit.parts.joined(pairs_of, *fit.sample.rows.by_part(_places(fit.sample.rows)))
    order = np.lexsort((place, lag))
    medians, (products, *fitted) = binned(gap[order], [each[order] for each in values], BINS)
    return Correlogram(medians, products, fitted[0] if fitted else None)


def residuals_by_mean(fit: Fit, bins: int) -> tuple[Floats, Floats, Floats]:
    """In bins of about equal numbers of rows: the mean of mu, of the standardised residuals, and of their squares."""
    rows, scale, stride = fit.sample.rows, fit.scale, 1 + len(fit.sample) // MOST_ROWS
    (means,) = fit.parts.joined(
        lambda part, places: (part.mean[_examined(part, places, stride)[0]],), *rows.by_part(_places(rows))
    )
    # The edges are moved off the means themselves, where rounding would decide the bin of many equal ones.
    edges = np.quantile(means, np.arange(1, bins) / bins)
    edges -= OFF_THE_MEANS * np.abs(means).max()

    def sums_of(part: FitPart) -> tuple[Floats, ...]:
        residuals, position = _standardised(scale, part), edges.searchsorted(part.mean)
        summed = np.ones(len(residuals)), part.mean, residuals, np.square(residuals)
        return tuple(np.bincount(position, values, bins).astype(float) for values in summed)

    counts, *sums = fit.parts.total(sums_of)
    mean, residual, square = (values[counts > 0] / counts[counts > 0] for values in sums)
    return mean, residual, square


def binned(key: Floats, values: list[Floats], bins: int) -> tuple[Floats, list[Floats]]:
    """The median key, and the mean of each value, in bins of equal numbers."""
    if not len(key):
        return key, values
    order = np.argsort(key, kind="stable")
    edges = np.linspace(0, len(key), min(bins, len(key)) + 1).astype(np.int64)
    means = [np.add.reduceat(value[order], edges[:-1]) / np.diff(edges) for value in values]
    return key[order[(edges[:-1] + edges[1:]) // 2]], means
