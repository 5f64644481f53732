"""The weighted estimator of the GOUP parameters.

In each bin of pairs, sum w w' y y' / sum w w' mu mu' estimates exp(sc2 exp(-gamma gap)) / A. The divisor A
is there because fixed subject effects absorb each subject's own average of the latent process.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.fit_part import FitPart
from longseq.core.goup.covariance import LARGEST_VARIANCE, GoupCovariance, HeldParameters, names_on_bounds
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.lanes import LANES, broadcast, load, load_from, packs, store

FROM_PAIRS = "from weighted products of pairs of counts"

LARGEST_SERIAL_VARIANCE = 6.0  # Beyond this, a few rows hold all the events, and the products show nothing.
SPAN_GROUPS = 5  # A is averaged over this many quantiles of the subjects' spans.
ORDERS = np.arange(1.0, 41.0)  # The series for the kernel's mean over a span has these terms.
FACTORIALS = np.cumprod(ORDERS)
SHORTEST_SPAN = 1e-4  # In units of 1 / gamma. Below it, the kernel's mean over a span loses its digits.
SLOWEST_GAMMA = 1e-12  # Per span. It stands in for a held gamma of 0, whose logarithm is needed.
# The effective number of rows is taken to be above 1, so that the correction for a row's pair with itself stays finite.
MOST_CONCENTRATION, LEAST_LEFT = 0.9, 0.1
# These shares lie just off a half and a twentieth, which equal weights would hit exactly, and rounding then decide.
MIDDLE, CLOSEST_PAIRS = 0.4991, 0.0499
MOST_NEWTON_STEPS = 12
NUDGE, ROUNDING = 1e-6, 1e-12  # The first is a finite difference, and the second an error in the loss.
_NUDGES = np.array([[0, NUDGE, 0], [0, 0, NUDGE]])

LAGS = 30  # Each row is paired with this many later ones, at geometrically growing distances.
LAGS_IN_A_SEQUENCE = 5  # The longest lag is a fifth of the sequence, and no less than SHORTEST_REACH rows.
SHORTEST_REACH = 3
# Bin 0 holds ties. The others are half an octave wide, and reach down to 2^-49 of the longest span.
BINS = 100
SPARE_POINTS = 1  # A pack that starts at the last point may reach into one more.
OFF_THE_EDGES = 0.9134756  # This odd factor keeps regular gaps off the edges of the bins.


@dataclass(frozen=True, eq=False)
class PairSums:
    """Sums over pairs of rows, weighted by w = 1 / (1 + 2 mu) so that a few events at tiny means cannot swamp them."""

    longest_span: float  # Gaps and spans are shares of this.
    gap: Floats  # By bin: its weighted mean.
    observed: Floats  # By bin: sum w w' y y'.
    expected: Floats  # By bin: sum w w' mu mu'.
    total_ratio: float  # sum w^2 y (y - 1) / sum w^2 mu^2 estimates exp(sc2 + se2) / A.
    span: Floats  # By subject.
    weight: Floats  # By subject: its share of sum w mu.
    concentration: float  # The mean of sum mu^2 / (sum mu)^2 is one over the effective number of rows.


def estimate_goup(fit: Fit, held: HeldParameters) -> GoupCovariance:
    """Estimate the parameters that are not held, from an independence fit with fixed subject effects."""
    if held.sigma_c2 is not None and held.sigma_e2 is not None and held.gamma is not None:
        return GoupCovariance(
            float(held.sigma_c2), float(held.sigma_e2), float(held.gamma), estimated=FROM_PAIRS
        )
    sums = pair_sums(fit)
    curve = _Curve(sums, _span_quantiles(sums))
    sigma_c2, log_gamma, at_bound = _minimise(curve, held)
    sigma_e2 = held.sigma_e2
    if sigma_e2 is None:
        log_absorbed = curve.absorbed(np.array(sigma_c2), np.array(log_gamma))[0]
        total = np.log(max(sums.total_ratio, 1e-9)) + log_absorbed  # The ratio is 0 if no count is above 1.
        sigma_e2 = np.clip(total - sigma_c2, 0, LARGEST_VARIANCE)
        at_bound += names_on_bounds(sigma_e2=not 0 < sigma_e2 < LARGEST_VARIANCE)
    gamma = np.exp(log_gamma) / sums.longest_span if held.gamma is None else held.gamma
    return GoupCovariance(sigma_c2, float(sigma_e2), float(gamma), at_bound=at_bound, estimated=FROM_PAIRS)


@dataclass(frozen=True, eq=False)
class _Curve:
    """The model of the bins' ratios. Its methods take arrays of sc2 and log gamma, and give both derivatives too."""

    sums: PairSums
    spans: Floats

    def absorbed(self, sigma_c2: Floats, log_gamma: Floats) -> tuple[Floats, Floats, Floats]:
        """log A. A is 1 plus the mean of the covariance over all pairs of a subject's rows."""
        x = np.maximum(np.exp(log_gamma)[..., None, None] * self.spans[:, None] * ORDERS, SHORTEST_SPAN)
        tail = np.expm1(-x)
        average = 2 * (x + tail) / x**2  # This is the mean of exp(-x |u - v|) over the unit square.
        slope = (-2 * tail / x - 2 * average).mean(axis=-2)
        average = average.mean(axis=-2)
        lower = sigma_c2[..., None] ** (ORDERS - 1) / FACTORIALS
        serial_part = 1 + sigma_c2 * (lower * average).sum(axis=-1)
        # A row paired with itself has the total variance: A = (1 - c) serial_part + c A total_ratio.
        c = min(self.sums.concentration, MOST_CONCENTRATION)
        self_pairs = np.log((1 - c) / max(1 - c * self.sums.total_ratio, LEAST_LEFT))
        return (
            np.log(serial_part) + self_pairs,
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
    shares = (np.arange(SPAN_GROUPS) + MIDDLE) / SPAN_GROUPS
    return sums.span[order][np.searchsorted(np.cumsum(sums.weight[order]), shares)]


def _minimise(curve: _Curve, held: HeldParameters) -> tuple[float, float, tuple[str, ...]]:
    """sc2, log gamma, and those of them that ended on a bound: the best point of a grid, polished.

    The bounds come from the data, so the unit of time does not matter.
    """
    sums = curve.sums
    apart = sums.gap > 0
    variance_bounds = (0.0, LARGEST_SERIAL_VARIANCE if apart.any() else 0.0)
    gamma_bounds = (0.0, 0.0)
    if apart.any():
        # The slowest decay, at log gamma = 0, takes the longest span.
        gamma_bounds = (0.0, fastest_decay(sums.gap, sums.expected))
    if held.sigma_c2 is not None:
        variance_bounds = (held.sigma_c2, held.sigma_c2)
    if held.gamma is not None:
        gamma_bounds = (float(np.log(max(held.gamma * sums.longest_span, SLOWEST_GAMMA))),) * 2
    if not apart.any():
        return float(variance_bounds[0]), gamma_bounds[0], ()
    variances = variance_bounds[0] + np.ptp(variance_bounds) * np.linspace(0.05, 1, 12) ** 2
    gammas = np.linspace(*gamma_bounds, 16)
    losses = curve.loss(variances[:, None], gammas)[0]
    row, column = np.unravel_index(np.argmin(losses), losses.shape)

    low, high = np.array([variance_bounds, gamma_bounds]).T
    start = np.array([variances[row], gammas[column]])
    if (best := _by_newton(curve, start, low, high)) is None:
        from scipy.optimize import minimize

        def objective(point: Floats) -> tuple[float, Floats]:
            value, *gradient = curve.loss(np.asarray(point[0]), np.asarray(point[1]))
            return float(value), np.array(gradient)

        options: Any = {"ftol": 0, "gtol": 1e-9, "maxfun": 100}
        bounds = [variance_bounds, gamma_bounds]
        near = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        # Where that search stops depends on rounding errors, and Newton's steps remove that.
        polished = _by_newton(curve, near, low, high)
        best = near if polished is None else polished
    ends = zip(("sigma_c2", "gamma"), best, (variance_bounds, gamma_bounds), strict=True)
    at_bound = tuple(name for name, value, (low, high) in ends if low < high and not low < value < high)
    return float(best[0]), float(best[1]), at_bound


def _by_newton(curve: _Curve, point: Floats, low: Floats, high: Floats) -> Floats | None:
    """The minimum near a point, within the bounds; None unless every step is short and goes downhill."""
    last_value = np.inf
    for _ in range(MOST_NEWTON_STEPS):
        values, *gradients = curve.loss(*(point[:, None] + _NUDGES))
        slopes = np.array(gradients)
        gradient, hessian = slopes[:, 0], (slopes[:, 1:] - slopes[:, :1]) / NUDGE
        is_free = ((point > low) | (gradient < 0)) & ((point < high) | (gradient > 0)) & (low < high)
        hessian = np.where(np.outer(is_free, is_free), hessian, np.eye(2))
        if not (values[0] <= last_value + ROUNDING and hessian[0, 0] > 0 and np.linalg.det(hessian) > 0):
            return None
        step = np.linalg.solve(hessian, np.where(is_free, gradient, 0))
        if np.abs(step).max() > 1:
            return None
        point, last_value = np.clip(point - step, low, high), values[0]
        if np.abs(step).max() < NUDGE:  # The next would be about its square.
            return point
    return None


def fastest_decay(gap: Floats, weight: Floats) -> float:
    """log gamma for a decay as fast as the closest twentieth of the pairs can show."""
    gaps, weight = gap[gap > 0][::-1], weight[gap > 0][::-1]
    return float(np.log(2 / gaps[np.searchsorted(np.cumsum(weight) / weight.sum(), CLOSEST_PAIRS)]))


def pair_lags(lengths: Integers) -> Integers:
    longest = max(int(lengths.max()) // LAGS_IN_A_SEQUENCE, SHORTEST_REACH)
    return np.unique(np.geomspace(1, longest, LAGS).round().astype(np.int64))


def empty_bins() -> Floats:
    bins = packs(LAGS * BINS)
    bins[:] = 0
    return bins


def added_bins(bins: Floats) -> Floats:
    return np.asarray(bins.reshape(LAGS, BINS, LANES).sum(axis=0)[:, :3])


def pair_sums(fit: Fit) -> PairSums:
    span, lags = fit.sample.schedule.spans, pair_lags(fit.sample.rows.lengths)
    longest_span = float(span.max()) or 1.0

    def sums_of(part: FitPart) -> tuple[Floats, Floats]:
        bins = empty_bins()
        by_subject = _sums(
            part.part.starts, part.sequences.time, part.part.outcome, part.mean, lags, longest_span, bins
        )
        return added_bins(bins)[None], by_subject

    bins, by_subject = fit.parts.joined(sums_of)
    observed, expected, gaps = bins.sum(axis=0).T
    squares, expected_squares, weight, concentration = by_subject.T
    filled, weight = expected > 0, weight / weight.sum()
    return PairSums(
        longest_span=longest_span,
        gap=gaps[filled] / expected[filled],
        observed=observed[filled],
        expected=expected[filled],
        total_ratio=squares.sum() / expected_squares.sum() if expected_squares.any() else 1.0,
        span=span / longest_span,
        weight=weight,
        concentration=float(weight @ concentration),
    )


@kernel
def _sums(
    starts: Integers,
    time: Floats,
    count: Floats,
    mean: Floats,
    lags: Integers,
    longest_span: float,
    bins: Floats,
) -> Floats:
    """Fill the bins as `add_pairs` does. Return four sums for each subject, in the order of the lines that add them."""
    by_subject = np.zeros((len(starts) - 1, 4))
    for i in range(len(starts) - 1):
        rows = slice(starts[i], starts[i + 1])
        t, y, mu = time[rows], count[rows], mean[rows]
        events = 0.0
        for j in range(len(y)):
            events += y[j]
        # The intercept fixes the subject's total, and given it E[y y'] = mu mu' (1 - 1 / total).
        shrink = 1 - 1 / events
        # Tied rows are merged into one point, so that their order cannot matter.
        points, last = np.zeros((len(t) + SPARE_POINTS, 4)), -1
        for j in range(len(t)):
            w = 1 / (1 + 2 * mu[j])
            if j == 0 or t[j] != t[j - 1]:
                last += 1
                points[last, 3] = (t[j] - t[0]) / longest_span
            bins[0, 0] += points[last, 0] * w * y[j]
            bins[0, 1] += points[last, 1] * w * mu[j] * shrink
            points[last, 0] += w * y[j]
            points[last, 1] += w * mu[j]
            by_subject[i, 0] += w * w * y[j] * (y[j] - 1)
            by_subject[i, 1] += (w * mu[j]) ** 2 * shrink
            by_subject[i, 2] += w * mu[j]
            by_subject[i, 3] += (mu[j] / events) ** 2
        add_pairs(points, last + 1, lags, shrink, bins)
    return by_subject


@kernel
def add_pairs(points: Floats, count: int, lags: Integers, shrink: float, bins: Floats) -> None:
    """Add the pairs of one sequence's first `count` points (sum w y, sum w mu, unused, time) to the bins of their gaps.

    A bin is a pack. It has the sum of the observed products, that of the expected ones, and that of the expected times
    the gap, so one vector instruction adds a pair to all three. Each lag has bins of its own, so that no addition need
    wait for the one before.
    """
    used = 0
    while used < len(lags) and lags[used] <= max(count // LAGS_IN_A_SEQUENCE, SHORTEST_REACH):
        used += 1
    for j in range(count):
        points[j, 2] = points[j, 1]
    factors = np.zeros((2, LANES))
    factors[0, 0], factors[0, 1], factors[1, 2] = 1.0, shrink, shrink
    without_gap, with_gap = load(factors, 0), load(factors, 1)
    for j in range(count):
        while used and j + lags[np.uint64(used - 1)] >= count:
            used -= 1
        point, time = load_from(points, 4 * j), points[j, 3]
        plain, by_gap = point * without_gap, point * with_gap
        for k in range(used):
            other = j + lags[k]
            gap = points[np.uint64(other), 3] - time
            # A float's exponent, which is offset by 1023, and its first bit give a cheap -2 log2(gap).
            half_octaves = 2 * 1023 - int(np.float64(gap * OFF_THE_EDGES).view(np.int64) >> 51)
            b = k * BINS + min(max(half_octaves, 1), BINS - 1)
            store(bins, b, load(bins, b) + (plain + by_gap * broadcast(gap)) * load_from(points, 4 * other))
