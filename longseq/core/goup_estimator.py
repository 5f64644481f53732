"""The weighted estimator of the GOUP parameters.

In each bin of pairs, sum w w' y y' / sum w w' mu mu' estimates exp(sc2 exp(-gamma gap)) / A. The divisor A
is there because fixed subject effects absorb each subject's own average of the latent process.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from longseq.arrays import Floats
from longseq.core.fit import Fit
from longseq.core.goup import LARGEST_VARIANCE, GoupCovariance, HeldParameters
from longseq.core.pairs import PairSums, pair_sums
from longseq.core.parallel import Map, serial

LARGEST_SERIAL_VARIANCE = 6.0
SPAN_GROUPS = 5
ORDERS = np.arange(1.0, 41.0)  # terms of the series for the kernel's mean over a span
FACTORIALS = np.cumprod(ORDERS)


def estimate_goup(fit: Fit, held: HeldParameters, threads: Map = serial) -> GoupCovariance:
    """From an independence fit with fixed subject effects."""
    if held.sigma_c2 is not None and held.sigma_e2 is not None and held.gamma is not None:
        return GoupCovariance(float(held.sigma_c2), float(held.sigma_e2), float(held.gamma))
    sums = pair_sums(fit, threads)
    curve = _Curve(sums, _span_quantiles(sums))
    sigma_c2, log_gamma = _minimise(curve, held)
    total = np.log(max(sums.total_ratio, 1e-9)) + curve.absorbed(np.array(sigma_c2), np.array(log_gamma))[0]
    return GoupCovariance(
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


def _minimise(curve: _Curve, held: HeldParameters) -> tuple[float, float]:
    """The best point of a grid, polished. Bounds come from the data, so the unit of time does not matter."""
    sums = curve.sums
    apart = sums.gap > 0
    variance_bounds = (0.0, LARGEST_SERIAL_VARIANCE if apart.any() else 0.0)
    gamma_bounds = (0.0, 0.0)
    if apart.any():
        # From a decay as slow as the longest span, to one as fast as the closest twentieth of the pairs can show.
        gaps, shares = (
            sums.gap[apart][::-1],
            np.cumsum(sums.expected[apart][::-1]) / sums.expected[apart].sum(),
        )
        gamma_bounds = (0.0, float(np.log(2 / gaps[np.searchsorted(shares, 0.0499)])))
    if held.sigma_c2 is not None:
        variance_bounds = (held.sigma_c2, held.sigma_c2)
    if held.gamma is not None:
        gamma_bounds = (float(np.log(max(held.gamma * sums.unit, 1e-12))),) * 2
    if not apart.any():
        return float(variance_bounds[0]), gamma_bounds[0]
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
    return float(best[0]), float(best[1])
