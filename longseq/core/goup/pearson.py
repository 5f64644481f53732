"""GOUP's idea for any family: Pearson residuals have the correlation (1 - rho) I + rho exp(-gamma gap).

For a Gaussian outcome this is the model of Diggle (1988).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from longseq.base.arrays import Floats, Integers
from longseq.base.parallel import Map
from longseq.core.fitting.covariance import WorkingCovariance
from longseq.core.fitting.fit import Fit
from longseq.core.goup import semiseparable
from longseq.core.goup.covariance import HeldParameters
from longseq.core.goup.estimator import BINS, add_pairs, fastest_decay, pair_lags
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.compiled import kernel
from longseq.core.panel.sample import Sequences

LARGEST_RHO = 0.99  # some noise of each row's own keeps W well conditioned, and lets times tie
SLOWEST_WITHOUT_EFFECTS = 0.01  # per span: what subjects' own levels add does not decay


@dataclass(frozen=True)
class SerialCorrelation(WorkingCovariance):
    rho: float
    gamma: float
    at_bound: tuple[str, ...] = ()
    scale = None

    @property
    def parameters(self) -> Mapping[str, float]:
        return {"rho": self.rho, "gamma": self.gamma}

    def solve(self, sequences: Sequences, mean: Floats, columns: Floats) -> Floats:
        # W^-1 = v^1/2 R^-1 v^1/2, where the rows' precisions v stand in `mean`.
        root, diagonal = np.sqrt(mean)[:, None], np.full(len(mean), 1 - self.rho)
        return root * semiseparable.solve(
            sequences, diagonal, np.array([0, self.rho]), self.gamma, root * columns
        )

    def correlation(self, gap: Floats, mean: Floats, other_mean: Floats) -> Floats:
        return self.rho * np.exp(-self.gamma * gap)


def estimate_serial(fit: Fit, held: HeldParameters, threads: Map) -> SerialCorrelation:
    """Least squares of the mean products of residuals, in bins of the gap, on a (exp(-gamma gap) - A) - c s2.

    a is the serial variance and s2 the rest. Subject effects take out each subject's own mean residual, and with it
    A, the kernel's mean over a span, and c = 1 / rows.
    """
    sequences, residuals = fit.sample.clusters, fit.pearson_residuals
    starts, time, fixed = sequences.starts, sequences.time, fit.sample.fixed_effects
    span = time[starts[1:] - 1] - time[starts[:-1]]
    unit, lags, total = float(span.max()) or 1.0, pair_lags(sequences), float(np.square(residuals).mean())
    parts = threads(
        lambda own: _sums(starts[own[0] : own[1] + 1], time, residuals, lags, unit), chunks(starts)
    )
    bins = np.sum(parts, axis=0)
    products, pairs, gaps = bins[bins[:, 1] > 0].T
    held_rho = None
    if held.sigma_c2 is not None and held.sigma_e2 is not None:
        held_rho = min(held.sigma_c2 / ((held.sigma_c2 + held.sigma_e2) or 1), LARGEST_RHO)
    if not gaps.any() or not total > 0:
        return SerialCorrelation(held_rho or 0.0, float(held.gamma or 1 / unit))
    gap, observed, share = gaps / pairs, products / pairs / total, pairs / pairs.sum()
    c = fixed * min(len(sequences) / len(time), 0.9)
    spans, sizes = span / unit, sequences.lengths / len(time)

    def fitted(log_gamma: float) -> tuple[float, float]:
        """The misfit, and rho."""
        x = np.maximum(np.exp(log_gamma) * spans, 1e-4)
        absorbed = fixed * (c + (1 - c) * float(sizes @ (2 * (x + np.expm1(-x)) / x**2)))
        # The mean square, 1 here, is a (1 - A) + s2 (1 - c). With that s2, the products are linear in a.
        shape = np.exp(-np.exp(log_gamma) * gap) - absorbed + c * (1 - absorbed) / (1 - c)
        target = observed + c / (1 - c)
        serial = (share @ (shape * target)) / max(share @ shape**2, 1e-300)
        serial = float(np.clip(serial, 0, 1 / max(1 - absorbed, 1e-9)))
        rho = serial / (serial + (1 - serial * (1 - absorbed)) / (1 - c))
        if held_rho is not None:
            rho, serial = held_rho, held_rho / (held_rho * (1 - absorbed) + (1 - held_rho) * (1 - c))
        return float(share @ (target - serial * shape) ** 2), min(rho, LARGEST_RHO)

    if held.gamma is not None:
        return SerialCorrelation(fitted(np.log(max(held.gamma * unit, 1e-12)))[1], float(held.gamma))
    grid = np.linspace(0 if fixed else np.log(SLOWEST_WITHOUT_EFFECTS), fastest_decay(gap, pairs), 24)
    best = int(np.argmin([fitted(point)[0] for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    log_gamma = minimize_scalar(lambda point: fitted(point)[0], bounds=bounds, options={"xatol": 1e-7}).x
    rho = fitted(log_gamma)[1]
    ends = {
        "rho": held_rho is None and not 0 < rho < LARGEST_RHO,
        "gamma": np.abs(grid[[0, -1]] - log_gamma).min() < 1e-5,
    }
    return SerialCorrelation(rho, float(np.exp(log_gamma) / unit), tuple(name for name in ends if ends[name]))


@kernel
def _sums(starts: Integers, time: Floats, residuals: Floats, lags: Integers, unit: float) -> Floats:
    """By bin: the sum of products, the number of pairs, and the sum of their gaps. Tied rows are merged."""
    bins = np.zeros((BINS, 3))
    for i in range(len(starts) - 1):
        points, last = np.zeros((starts[i + 1] - starts[i], 3)), -1
        for j in range(starts[i], starts[i + 1]):
            if j == starts[i] or time[j] != time[j - 1]:
                last += 1
                points[last, 0] = (time[j] - time[starts[i]]) / unit
            bins[0, 0] += points[last, 1] * residuals[j]
            bins[0, 1] += points[last, 2]
            points[last, 1] += residuals[j]
            points[last, 2] += 1
        add_pairs(points[: last + 1], lags, 1.0, bins)
    return bins
