"""GOUP's idea for any family: Pearson residuals have the correlation (1 - rho) I + rho exp(-gamma gap).

For a Gaussian outcome this is the model of Diggle (1988).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from longseq.base.arrays import Floats, Integers
from longseq.base.ordered import Ordered
from longseq.core.fitting.covariance import WorkingCovariance, accepts_mean
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.fit_part import FitPart
from longseq.core.goup import semiseparable
from longseq.core.goup.covariance import GoupCovariance, HeldParameters, names_on_bounds
from longseq.core.goup.estimator import (
    MOST_CONCENTRATION,
    SHORTEST_SPAN,
    SLOWEST_GAMMA,
    SPARE_POINTS,
    add_pairs,
    added_bins,
    empty_bins,
    fastest_decay,
    pair_lags,
)
from longseq.core.kernels.compiled import kernel
from longseq.core.panel.sequences import Sequences

LARGEST_RHO = 0.99  # Some independent noise in each row keeps W well conditioned, and lets times tie.
# This gamma, per span, stands for the subjects' intercepts, which never decay.
SLOWEST_WITHOUT_EFFECTS = 0.01
# Counts this large, with this little variance beyond Poisson's, are as good as normal.
LARGE_MEAN, SMALL_EXCESS = 20.0, 0.05
POLISHING_STEP = 1e-4
NEAR_A_BOUND = 1e-5  # The search for log gamma stops about this far short of a bound.


@dataclass(frozen=True)
class SerialCorrelation(WorkingCovariance):
    """W = v^-1/2 R v^-1/2, with R = (1 - rho) I + rho exp(-gamma gap) and the rows' precisions v."""

    rho: float
    gamma: float
    at_bound: tuple[str, ...] = ()
    scale = None

    @property
    def parameters(self) -> Mapping[str, float]:
        return {"rho": self.rho, "gamma": self.gamma}

    def describe(self) -> str:
        return "the working correlation (1 - rho) I + rho exp(-gamma gap) of Pearson residuals (Diggle 1988)"

    @accepts_mean
    def solve(self, sequences: Sequences, precision: Floats, columns: Floats) -> Floats:
        root, diagonal = np.sqrt(precision)[:, None], np.full(len(precision), 1 - self.rho)
        return root * semiseparable.solve(
            sequences, diagonal, np.array([0, self.rho]), self.gamma, root * columns
        )

    def correlation(self, gap: Floats, mean: Floats, other_mean: Floats) -> Floats:
        return self.rho * np.exp(-self.gamma * gap)


def estimate_serial(fit: Fit, held: HeldParameters) -> SerialCorrelation:
    """Estimate rho and gamma from the Pearson residuals of an independence fit."""
    return _from_pairs(fit, lambda part: part.pearson_residuals, held)[0]


def rough_excess(fit: Fit) -> float:
    """For counts, the phi in Var r = 1 / mu + phi, with no allowance for what the fit has taken out."""

    def sums_of(part: FitPart) -> tuple[float, float]:
        weight = np.square(part.mean / (1 + part.mean))
        return float(weight @ (part.working_residuals**2 - 1 / part.mean)), weight.sum()

    beyond_poisson, weight = fit.parts.total(sums_of)
    return max(float(beyond_poisson / weight), 0.0)


def median_mean(fit: Fit) -> float:
    return Ordered.of(fit.parts.derived(lambda part: part.mean)).median


def has_large_counts(fit: Fit) -> bool:
    # The mean is known already, and is at least half the median. Without weights it is that of the outcome.
    scaling = fit.sample.scaling
    if not scaling.is_weighted and scaling.total_outcome < len(fit.sample) * LARGE_MEAN / 2:
        return False
    return rough_excess(fit) <= SMALL_EXCESS and median_mean(fit) >= LARGE_MEAN


def goup_of_large_counts(fit: Fit, gamma: float | None) -> GoupCovariance:
    """Estimate GOUP from products of residuals, since those of large counts differ from mu mu' by too little."""
    rough = rough_excess(fit)

    def loading_of(part: FitPart) -> Floats:
        return 1 / np.sqrt(1 / part.mean + rough)

    def sums_of(part: FitPart) -> tuple[Floats]:
        loading = loading_of(part)
        return (np.array([loading.sum(), loading @ loading, loading @ (loading / part.mean)]),)

    serial, variance = _from_pairs(
        fit, lambda part: part.working_residuals * loading_of(part), HeldParameters(gamma=gamma)
    )
    mean_loading, mean_square, of_poisson = fit.parts.total(sums_of)[0] / len(fit.sample)
    # The standardised residuals have the variances l^2 (1 / mu + phi), and the covariances l l' (exp(sc2) - 1) K.
    excess = max(float((variance - of_poisson) / mean_square), 0.0)
    sigma_c2 = math.log1p(min(serial.rho * variance / float(mean_loading) ** 2, excess))
    sigma_e2 = math.log1p(excess) - sigma_c2
    return GoupCovariance(
        sigma_c2,
        sigma_e2,
        serial.gamma,
        at_bound=names_on_bounds(
            sigma_c2=sigma_c2 == 0, gamma="gamma" in serial.at_bound, sigma_e2=sigma_e2 == 0
        ),
        estimated="from products of pairs of residuals",
    )


def _from_pairs(
    fit: Fit, residuals_of: Callable[[FitPart], Floats], held: HeldParameters
) -> tuple[SerialCorrelation, float]:
    """The residuals' correlation, and their variance a + s2.

    Least squares of the mean products of residuals, in bins of the gap, on a (exp(-gamma gap) - A) - c s2.
    a is the serial variance and s2 the rest. Subject effects take out each subject's mean residual, and with it
    A, the kernel's mean over a span, and c = 1 / rows.
    """
    rows, lengths, span = len(fit.sample), fit.sample.rows.lengths, fit.sample.schedule.spans
    intercepts = fit.sample.absorbed.parameter_count(len(lengths))
    longest_span, lags = float(span.max()) or 1.0, pair_lags(lengths)

    def sums_of(part: FitPart) -> tuple[Floats, float]:
        residuals, bins = residuals_of(part), empty_bins()
        _sums(part.part.starts, part.sequences.time, residuals, lags, longest_span, bins)
        return added_bins(bins), float(residuals @ residuals)

    bins, squares = fit.parts.total(sums_of)
    mean_square = float(squares / rows)
    products, pairs, gaps = bins[bins[:, 1] > 0].T
    held_rho = None
    if held.sigma_c2 is not None and held.sigma_e2 is not None:
        held_rho = min(held.sigma_c2 / ((held.sigma_c2 + held.sigma_e2) or 1), LARGEST_RHO)
    if not gaps.any() or not mean_square > 0:
        return SerialCorrelation(held_rho or 0.0, float(held.gamma or 1 / longest_span)), mean_square
    gap, observed, share = gaps / pairs, products / pairs / mean_square, pairs / pairs.sum()
    c = min(intercepts / rows, MOST_CONCENTRATION)
    spans, sizes = span / longest_span, lengths / rows

    def fitted(log_gamma: float) -> tuple[float, float, float]:
        """The misfit, rho, and the variance."""
        x = np.maximum(np.exp(log_gamma) * spans, SHORTEST_SPAN)
        absorbed = c + (1 - c) * float(sizes @ (2 * (x + np.expm1(-x)) / x**2)) if intercepts else 0.0
        # The mean square, 1 here, is a (1 - A) + s2 (1 - c). With that s2, the products are linear in a.
        shape = np.exp(-np.exp(log_gamma) * gap) - absorbed + c * (1 - absorbed) / (1 - c)
        target = observed + c / (1 - c)
        serial = (share @ (shape * target)) / max(share @ shape**2, 1e-300)
        serial = float(np.clip(serial, 0, 1 / max(1 - absorbed, 1e-9)))
        variance = serial + (1 - serial * (1 - absorbed)) / (1 - c)
        rho = serial / variance
        if held_rho is not None:
            rho, serial = held_rho, held_rho / (held_rho * (1 - absorbed) + (1 - held_rho) * (1 - c))
        return float(share @ (target - serial * shape) ** 2), min(rho, LARGEST_RHO), variance * mean_square

    if held.gamma is not None:
        _, rho, variance = fitted(np.log(max(held.gamma * longest_span, SLOWEST_GAMMA)))
        return SerialCorrelation(rho, float(held.gamma)), variance
    grid = np.linspace(0 if intercepts else np.log(SLOWEST_WITHOUT_EFFECTS), fastest_decay(gap, pairs), 24)
    best = int(np.argmin([fitted(point)[0] for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    log_gamma = minimize_scalar(lambda point: fitted(point)[0], bounds=bounds, options={"xatol": 1e-7}).x
    # Where that search stops depends on rounding errors. The vertex of a parabola through wider points does not.
    below, at, above = (fitted(log_gamma + shift)[0] for shift in (-POLISHING_STEP, 0, POLISHING_STEP))
    if abs(below - above) < (curvature := below + above - 2 * at) / 10:
        log_gamma += POLISHING_STEP * (below - above) / (2 * curvature)
    _, rho, variance = fitted(log_gamma)
    at_bound = names_on_bounds(
        rho=held_rho is None and not 0 < rho < LARGEST_RHO,
        gamma=np.abs(grid[[0, -1]] - log_gamma).min() < NEAR_A_BOUND,
    )
    return SerialCorrelation(rho, float(np.exp(log_gamma) / longest_span), at_bound), variance


@kernel
def _sums(
    starts: Integers, time: Floats, residuals: Floats, lags: Integers, longest_span: float, bins: Floats
) -> None:
    """Add to each bin the sum of products, the number of pairs, and the sum of their gaps. Tied rows are merged."""
    for i in range(len(starts) - 1):
        points, last = np.zeros((starts[i + 1] - starts[i] + SPARE_POINTS, 4)), -1
        for j in range(starts[i], starts[i + 1]):
            if j == starts[i] or time[j] != time[j - 1]:
                last += 1
                points[last, 3] = (time[j] - time[starts[i]]) / longest_span
            bins[0, 0] += points[last, 0] * residuals[j]
            bins[0, 1] += points[last, 1]
            points[last, 0] += residuals[j]
            points[last, 1] += 1
        add_pairs(points, last + 1, lags, 1.0, bins)
