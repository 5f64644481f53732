"""The weighted estimator of the GOUP parameters.

In each bin of pairs, sum w w' y y' / sum w w' mu mu' estimates exp(sc2 exp(-gamma gap)) / A. The divisor A
is there because fixed subject effects absorb each subject's own average of the latent process.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from longseq.base.arrays import Floats, Integers
from longseq.base.parallel import Map, serial
from longseq.core.fitting.fit import Fit
from longseq.core.goup.covariance import LARGEST_VARIANCE, GoupCovariance, HeldParameters
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.compiled import kernel
from longseq.core.panel.sample import Sequences

LARGEST_SERIAL_VARIANCE = 6.0
SPAN_GROUPS = 5
ORDERS = np.arange(1.0, 41.0)  # terms of the series for the kernel's mean over a span
FACTORIALS = np.cumprod(ORDERS)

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


def estimate_goup(fit: Fit, held: HeldParameters, threads: Map = serial) -> GoupCovariance:
    """From an independence fit with fixed subject effects."""
    if held.sigma_c2 is not None and held.sigma_e2 is not None and held.gamma is not None:
        return GoupCovariance(float(held.sigma_c2), float(held.sigma_e2), float(held.gamma))
    sums = pair_sums(fit, threads)
    curve = _Curve(sums, _span_quantiles(sums))
    sigma_c2, log_gamma, at_bound = _minimise(curve, held)
    total = np.log(max(sums.total_ratio, 1e-9)) + curve.absorbed(np.array(sigma_c2), np.array(log_gamma))[0]
    at_bound += ("sigma_e2",) * (held.sigma_e2 is None and not 0 < total - sigma_c2 < LARGEST_VARIANCE)
    return GoupCovariance(
        at_bound=at_bound,
        sigma_c2=sigma_c2,
        sigma_e2=float(
            np.clip(total - sigma_c2, 0, LARGEST_VARIANCE) if held.sigma_e2 is None else held.sigma_e2
        ),
        gamma=float(np.exp(log_gamma) / sums.unit if held.gamma is None else held.gamma),
    )


@dataclass(frozen=True, eq=False)
class _Curve:
    """Functions of sc2 and log gamma, which broadcast; each comes with its two derivatives."""

    sums: PairSums
    spans: Floats

    def absorbed(self, sigma_c2: Floats, log_gamma: Floats) -> tuple[Floats, Floats, Floats]:
        """log A. A is 1 plus the mean of the covariance over all pairs of a subject's rows."""
        x = np.maximum(np.exp(log_gamma)[..., None, None] * self.spans[:, None] * ORDERS, 1e-4)
        tail = np.expm1(-x)
        average = 2 * (x + tail) / x**2  # of exp(-x |u - v|) over the unit square
        slope = (-2 * tail / x - 2 * average).mean(axis=-2)
        average = average.mean(axis=-2)
        lower = sigma_c2[..., None] ** (ORDERS - 1) / FACTORIALS
        serial_part = 1 + sigma_c2 * (lower * average).sum(axis=-1)
        # A row paired with itself has the total variance: A = (1 - c) serial_part + c A total_ratio.
        c = min(self.sums.concentration, 0.9)
        own_pairs = np.log((1 - c) / max(1 - c * self.sums.total_ratio, 0.1))
        return (
            np.log(serial_part) + own_pairs,
            (lower * ORDERS * average).sum(axis=-1) / serial_part,
            sigma_c2 * (lower * slope).sum(axis=-1) / serial_part,
        )

    def loss(self, sigma_c2: Floats, log_gamma: Floats) -> tuple[Floats, Floats, Floats]:
        """Poisson deviance, up to a constant: weighted least squares of the log ratios that bears empty bins."""
        sums = self.sums
        absorbed, by_variance, by_gamma = self.absorbed(sigma_c2, log_gamma)
        lag = np.exp(log_gamma)[..., None] * sums.gap
        decay = np.exp(-lag)
        log_ratio = sigma_c2[..., None] * decay - absorbed[..., None]
        observed, fitted = (
            sums.observed / sums.expected.sum(),
            np.exp(log_ratio) * sums.expected / sums.expected.sum(),
        )
        misfit = fitted - observed
        return (
            (fitted - observed * log_ratio).sum(axis=-1),
            (misfit * (decay - by_variance[..., None])).sum(axis=-1),
            (misfit * (-sigma_c2[..., None] * lag * decay - by_gamma[..., None])).sum(axis=-1),
        )


def _span_quantiles(sums: PairSums) -> Floats:
    order = np.argsort(sums.span)
    shares = (np.arange(SPAN_GROUPS) + 0.4991) / SPAN_GROUPS  # off the round shares that equal weights hit
    return sums.span[order][np.searchsorted(np.cumsum(sums.weight[order]), shares)]


def _minimise(curve: _Curve, held: HeldParameters) -> tuple[float, float, tuple[str, ...]]:
    """The best point of a grid, polished. Bounds come from the data, so the unit of time does not matter."""
    sums = curve.sums
    apart = sums.gap > 0
    variance_bounds = (0.0, LARGEST_SERIAL_VARIANCE if apart.any() else 0.0)
    gamma_bounds = (0.0, 0.0)
    if apart.any():
        # From a decay as slow as the longest span.
        gamma_bounds = (
            0.0,
            fastest_decay(sums.gap, sums.expected),
        )
    if held.sigma_c2 is not None:
        variance_bounds = (held.sigma_c2, held.sigma_c2)
    if held.gamma is not None:
        gamma_bounds = (float(np.log(max(held.gamma * sums.unit, 1e-12))),) * 2
    if not apart.any():
        return float(variance_bounds[0]), gamma_bounds[0], ()
    variances = variance_bounds[0] + np.ptp(variance_bounds) * np.linspace(0.05, 1, 12) ** 2
    gammas = np.linspace(*gamma_bounds, 16)
    losses = curve.loss(variances[:, None], gammas)[0]
    row, column = np.unravel_index(np.argmin(losses), losses.shape)

    def objective(point: Floats) -> tuple[float, Floats]:
        value, *gradient = curve.loss(np.asarray(point[0]), np.asarray(point[1]))
        return float(value), np.array(gradient)

    best = minimize(
        objective,
        np.array([variances[row], gammas[column]]),
        jac=True,
        method="L-BFGS-B",
        bounds=[variance_bounds, gamma_bounds],
        options={"ftol": 0, "gtol": 1e-9, "maxfun": 100},
    ).x
    ends = zip(("sigma_c2", "gamma"), best, (variance_bounds, gamma_bounds), strict=True)
    at_bound = tuple(name for name, value, (low, high) in ends if low < high and not low < value < high)
    return float(best[0]), float(best[1]), at_bound


def fastest_decay(gap: Floats, weight: Floats) -> float:
    """log gamma for a decay as fast as the closest twentieth of the pairs can show."""
    gaps, weight = gap[gap > 0][::-1], weight[gap > 0][::-1]
    return float(np.log(2 / gaps[np.searchsorted(np.cumsum(weight) / weight.sum(), 0.0499)]))


def pair_lags(sequences: Sequences) -> Integers:
    longest = max(int(sequences.lengths.max()) // 5, 3)
    return np.unique(np.geomspace(1, longest, LAGS).round().astype(np.int64))


def pair_sums(fit: Fit, threads: Map) -> PairSums:
    """From an independence fit with fixed subject effects."""
    sample, mean = fit.sample, fit.mean
    starts, time = sample.clusters.starts, sample.clusters.time
    span = time[starts[1:] - 1] - time[starts[:-1]]
    unit = float(span.max()) or 1.0
    lags = pair_lags(sample.clusters)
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
        add_pairs(points[: last + 1], lags, shrink, bins)
    return bins, by_subject


@kernel
def add_pairs(points: Floats, lags: Integers, shrink: float, bins: Floats) -> None:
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
