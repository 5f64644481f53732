"""The Gauss-Ornstein-Uhlenbeck-Poisson (GOUP) covariance of Zhang, Albert and Simons-Morton (2012)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.keywords import for_caller
from longseq.base.notes import InputError, Note
from longseq.core.fitting.covariance import WorkingCovariance, accepts_mean
from longseq.core.goup import semiseparable
from longseq.core.panel.sequences import Sequences

SERIES_TOLERANCE = 1e-10  # The series is off by at most this share of the kernel's value at gap 0.
ROUGH_SERIES_TOLERANCE = 1e-3
LARGEST_VARIANCE = 15.0  # On the log scale. exp(15) times Poisson noise leaves too few digits to solve with.

_DIAGONAL = "a diagonal working covariance with the variance function mu + phi mu^2"
OVERDISPERSED = f"{_DIAGONAL}, where phi came from the Gauss-Ornstein-Uhlenbeck-Poisson model"


@dataclass(frozen=True)
class HeldParameters:
    """The GOUP parameters that the user holds fixed. Those that are None are estimated."""

    sigma_b2: float | None = None
    sigma_c2: float | None = None
    sigma_e2: float | None = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        for parameter in fields(HeldParameters):
            value = getattr(self, parameter.name)
            largest = math.inf if parameter.name == "gamma" else LARGEST_VARIANCE
            if value is not None and (
                isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < largest
            ):
                message = (
                    f"correlation.{parameter.name} is {value!r}. Give a number that is at least 0 and "
                    f"below {largest:g}, or null to estimate it."
                )
                raise InputError(for_caller(message))

    @property
    def values(self) -> tuple[float | None, ...]:
        return self.sigma_b2, self.sigma_c2, self.sigma_e2, self.gamma


@dataclass(frozen=True)
class GoupCovariance(WorkingCovariance):
    """W = diag(1 / mu + exp(sb2 + sc2) (exp(se2) - 1)) + K, K_jk = exp(sb2 + sc2 exp(-gamma |t_j - t_k|)) - 1.

    The log rate has a part b for each subject, a serial process c that decays at the rate gamma, and noise e. Their
    variances sigma_b2, sigma_c2 and sigma_e2 are sb2, sc2 and se2 in formulas.
    """

    sigma_c2: float
    sigma_e2: float
    gamma: float
    sigma_b2: float | None = None
    # W includes sb2. Fixed subject effects condition on b, and sb2 is then only reported.
    marginal: bool = False
    steps: int | None = None
    fell_back: bool = False
    notes: tuple[Note, ...] = ()
    at_bound: tuple[str, ...] = ()
    estimated: str | None = None  # This phrase says how, as in "from products of pairs".
    series_tolerance: float = SERIES_TOLERANCE

    @property
    def rough(self) -> "GoupCovariance":
        return replace(self, series_tolerance=ROUGH_SERIES_TOLERANCE)

    def describe(self) -> str | None:
        return None if self.estimated is None else describe_goup(self.estimated)

    @property
    def parameters(self) -> Mapping[str, float]:
        between = {} if self.sigma_b2 is None else {"sigma_b2": self.sigma_b2}
        return between | {"sigma_c2": self.sigma_c2, "sigma_e2": self.sigma_e2, "gamma": self.gamma}

    @property
    def _between(self) -> float:
        return self.sigma_b2 if self.marginal and self.sigma_b2 is not None else 0.0

    @property
    def excess_variance(self) -> float:  # type: ignore[override]
        return math.expm1(self._between + self.sigma_c2 + self.sigma_e2)

    @cached_property
    def _weights(self) -> Floats:
        """K = exp(sb2) - 1 + exp(sb2) sum over m >= 1 of sc2^m / m! exp(-m gamma gap)."""
        return np.concatenate(
            (
                [math.expm1(self._between)],
                math.exp(self._between) * kernel_series(self.sigma_c2, self.series_tolerance),
            )
        )

    @accepts_mean
    def solve(self, sequences: Sequences, precision: Floats, columns: Floats) -> Floats:
        # What the series leaves out goes on the diagonal, so the variances are exact.
        nugget = self.excess_variance - self._weights.sum()
        diagonal = 1 / precision + max(nugget, 0.0)
        return semiseparable.solve(sequences, diagonal, self._weights, float(self.gamma), columns)

    def sensitivity(self, outcome: Floats, mean: Floats, solved_residual: Floats) -> Floats:
        return (outcome - solved_residual) / mean  # J = D' W^-1 diag((y - W^-1 r) / mu) D

    def correlation(self, gap: Floats, mean: Floats, other_mean: Floats) -> Floats:
        excess = self.excess_variance
        covariance = np.expm1(self._between + self.sigma_c2 * np.exp(-self.gamma * gap))
        return covariance / np.sqrt((1 / mean + excess) * (1 / other_mean + excess))


def describe_goup(estimated: str) -> str:
    return (
        f"the Gauss-Ornstein-Uhlenbeck-Poisson working covariance, with any free parameters estimated {estimated}, "
        "and the equations iterated to convergence"
    )


def names_on_bounds(**is_on_bound: bool | np.bool_) -> tuple[str, ...]:
    """The names of the parameters that ended on a bound, for `at_bound`."""
    return tuple(name for name, flag in is_on_bound.items() if flag)


def kernel_series(sigma_c2: float, tolerance: float = SERIES_TOLERANCE) -> Floats:
    """Weights w_m, m = 1, 2, ..., with sum w_m x^m = exp(sc2 x) - 1 for x from 0 to 1.

    They start as sc2^m / m!. Taking off a Chebyshev polynomial then removes the highest power at 4^-m of its cost
    (Lanczos's economisation), for as long as all stay positive: 8 terms do the work of 13 at sc2 = 1.
    """
    weights, allowed = [sigma_c2], tolerance * math.expm1(sigma_c2)
    while (following := weights[-1] * sigma_c2 / (len(weights) + 1)) > allowed / 10:
        weights.append(following)
    kept = np.array(weights, dtype=float)
    while len(kept) > 1:
        chebyshev = _shifted_chebyshev(len(kept) - 1)
        cost = kept[-1] / chebyshev[-1]
        shorter = (kept - cost * chebyshev)[:-1]
        if (allowed := allowed - cost) < 0 or shorter.min() <= 0:
            break
        kept = shorter
    return kept


@cache
def _shifted_chebyshev(degree: int) -> Floats:
    """The coefficients of T(2 x - 1)."""
    return np.array(
        [
            (-1) ** (degree - k) * degree * math.comb(degree + k, 2 * k) * 4**k / (degree + k)
            for k in range(degree + 1)
        ]
    )


@dataclass(frozen=True)
class OverdispersedDiagonal(WorkingCovariance):
    """W = diag(1 / mu + phi): the variances of a serial covariance, without its correlations."""

    excess_variance: float  # This is phi.
    derived_from: Mapping[str, float] = field(default_factory=dict)
    links_rows = False

    @staticmethod
    def of(covariance: WorkingCovariance) -> "OverdispersedDiagonal":
        return OverdispersedDiagonal(covariance.excess_variance, covariance.parameters)

    @property
    def parameters(self) -> Mapping[str, float]:
        return {**self.derived_from, "phi": self.excess_variance}

    def describe(self) -> str:
        return (
            OVERDISPERSED if self.derived_from else f"{_DIAGONAL}, where phi came from the squared residuals"
        )

    @accepts_mean
    def solve(self, sequences: Sequences, precision: Floats, columns: Floats) -> Floats:
        return self.inverse(precision)[:, None] * columns

    def inverse(self, precision: Floats) -> Floats:
        return precision / (1 + self.excess_variance * precision)

    def sensitivity(self, outcome: Floats, mean: Floats, solved_residual: Floats) -> Floats:
        return (outcome - solved_residual) / mean  # J = D' W^-1 diag((y - W^-1 r) / mu) D
