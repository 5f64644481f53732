"""Weighted products of pairs of counts, binned by their gap in time: the data of the GOUP estimator."""

from dataclasses import dataclass

import numpy as np

from longseq.arrays import Floats, Integers
from longseq.core.compiled import kernel
from longseq.core.fit import Fit
from longseq.core.parallel import Map, chunks

LAGS = 30
BINS = 100  # bin 0 holds ties; the others are half an octave wide and reach down to 2^-49 of the longest span


@dataclass(frozen=True, eq=False)
class PairSums:
    """With w = 1 / (1 + 2 mu), so that a few events at tiny means cannot swamp the sums."""

    unit: float  # the longest span of a subject; gaps and spans are shares of it
    gap: Floats  # by bin: its weighted mean
    observed: Floats  # by bin: sum of w w' y y'
    expected: Floats  # by bin: sum of w w' mu mu'
    total_ratio: float  # sum w^2 y (y - 1) / sum w^2 mu^2
    span: Floats  # by subject
    weight: Floats  # by subject: sum of w mu, normalised
    concentration: float  # the mean of sum mu^2 / (sum mu)^2: one over the effective number of rows


def pair_sums(fit: Fit, threads: Map) -> PairSums:
    """From an independence fit with fixed subject effects."""
    sample, mean = fit.sample, fit.mean
    starts, time = sample.clusters.starts, sample.clusters.time
    span = time[starts[1:] - 1] - time[starts[:-1]]
    unit = float(span.max()) or 1.0
    longest = max(int(sample.clusters.lengths.max()) // 5, 3)
    lags = np.unique(np.geomspace(1, longest, LAGS).round().astype(np.int64))
    parts = threads(
        lambda c: _sums(starts[c[0] : c[1] + 1], time, sample.count, mean, lags, unit), chunks(starts)
    )
    observed, expected, gaps = np.sum([bins for bins, _ in parts], axis=0).T
    squares, expected_squares, weight, concentration = np.concatenate([own for _, own in parts]).T
    filled, weight = expected > 0, weight / weight.sum()
    return PairSums(
        unit=unit,
        gap=gaps[filled] / expected[filled],
        observed=observed[filled],
        expected=expected[filled],
        total_ratio=squares.sum() / expected_squares.sum() if expected_squares.any() else 1.0,
        span=span / unit,
        weight=weight,
        concentration=float(weight @ concentration),
    )


@kernel
def _sums(
    starts: Integers, time: Floats, count: Floats, mean: Floats, lags: Integers, unit: float
) -> tuple[Floats, Floats]:
    bins, by_subject = np.zeros((BINS, 3)), np.zeros((len(starts) - 1, 4))
    for i in range(len(starts) - 1):
        rows = slice(starts[i], starts[i + 1])
        t, y, mu = time[rows], count[rows], mean[rows]
        events = y.sum()
        # The intercept fixes the subject's total, and given it E[y y'] = mu mu' (1 - 1 / total).
        shrink = 1 - 1 / events
        # Tied rows are merged into one point, so that their order cannot matter.
        points, last = np.zeros((len(t), 3)), -1
        for j in range(len(t)):
            w = 1 / (1 + 2 * mu[j])
            if j == 0 or t[j] != t[j - 1]:
                last += 1
                points[last, 0] = (t[j] - t[0]) / unit
            bins[0, 0] += points[last, 1] * w * y[j]
            bins[0, 1] += points[last, 2] * w * mu[j] * shrink
            points[last, 1] += w * y[j]
            points[last, 2] += w * mu[j]
            by_subject[i, 0] += w * w * y[j] * (y[j] - 1)
            by_subject[i, 1] += (w * mu[j]) ** 2 * shrink
            by_subject[i, 2] += w * mu[j]
            by_subject[i, 3] += (mu[j] / events) ** 2
        _add_pairs(points[: last + 1], lags, shrink, bins)
    return bins, by_subject


@kernel
def _add_pairs(points: Floats, lags: Integers, shrink: float, bins: Floats) -> None:
    """Points are (time, sum w y, sum w mu). Lags reach a fifth of the sequence."""
    used = 0
    while used < len(lags) and lags[used] <= max(len(points) // 5, 3):
        used += 1
    for j in range(len(points)):
        time, observed, expected = points[j, 0], points[j, 1], points[j, 2] * shrink
        for k in range(used):
            other = j + lags[k]
            if other >= len(points):
                break
            gap, product = points[other, 0] - time, expected * points[other, 2]
            # A float's top bits are a cheap logarithm. The odd factor keeps regular gaps off the bins' edges.
            half_octaves = 2 * 1023 - int(np.float64(gap * 0.9134756).view(np.int64) >> 51)
            b = min(max(half_octaves, 1), BINS - 1)
            bins[b, 0] += observed * points[other, 1]
            bins[b, 1] += product
            bins[b, 2] += product * gap
