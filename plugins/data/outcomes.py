"""Drawing synthetic outcomes of each family, so that the truth is what the model estimates."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.optimize import brentq

from longseq.base.arrays import Floats
from longseq.contracts import Family, InputError

SHAPE = 2.0  # of a gamma outcome, given its mean
LARGEST_RISK = 0.95
NODES = 20


def with_mean(family: Family, mean: Floats, rng: np.random.Generator) -> np.ndarray:
    """Counts; or amounts that can be 0, as sums of exponential parts; or positive ones."""
    if family.is_whole:
        return rng.poisson(mean)
    return (
        rng.gamma(rng.poisson(mean))
        if family.reaches_lower
        else mean * rng.gamma(SHAPE, 1 / SHAPE, len(mean))
    )


@dataclass(frozen=True, eq=False)
class Population:
    """Of a binary outcome, with g(p) = nu + b + alpha z + beta x for a subject of normal level b."""

    family: Family
    prevalence: float
    sigma_b2: float
    alpha: float
    beta: float
    covariate: str
    shift_with_z: float

    def __post_init__(self) -> None:
        if not self.prevalence < 0.9:
            raise InputError(
                "For a binary outcome data.mean_count is its prevalence. Give a number below 0.9."
            )

    @cached_property
    def _grid(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Quadrature: rows of (1, z, x) with their weights, and levels with theirs."""
        points, weights = np.polynomial.legendre.leggauss(NODES)
        xs = (
            list(zip((points + 1) / 2, weights / 2, strict=True))
            if self.covariate == "time"
            else [(0, 0.5), (1, 0.5)]
        )
        rows = np.array(
            [(1, z, x + self.shift_with_z * z, weight / 2) for z, (x, weight) in product((0, 1), xs)]
        )
        levels, shares = np.polynomial.hermite_e.hermegauss(2 * NODES)
        return rows[:, :3], rows[:, 3], levels * np.sqrt(self.sigma_b2), shares / shares.sum()

    def _given(self, origin: float, level: Floats, effects: Floats) -> Floats:
        intercept = origin + level
        # One cap for all subjects keeps risks under 1, and the ratios exact.
        if self.family.link_name == "log":
            intercept = np.minimum(
                intercept, np.log(LARGEST_RISK) - (self._grid[0] @ [0, self.alpha, self.beta]).max()
            )
        return self.family.mean(intercept + effects).clip(0, 1)

    def _means(self, origin: float) -> Floats:
        design, _, levels, shares = self._grid
        return self._given(origin, levels, (design @ [0, self.alpha, self.beta])[:, None]) @ shares

    @cached_property
    def _origin(self) -> float:
        def excess(origin: float) -> float:
            return float(self._grid[1] @ self._means(origin) - self.prevalence)

        if excess(30) < 0:
            raise InputError(
                "Under a log link these effects allow no such prevalence. Lower data.mean_count."
            )
        return float(brentq(excess, -30, 30))

    def probability(self, level: Floats, effects: Floats) -> Floats:
        return self._given(self._origin, level, effects)

    def marginal_effects(self) -> dict[str, float]:
        """What the model without subject effects tends to: its fit to the population's own means."""
        (design, weights, *_), means = self._grid, self._means(self._origin)
        coefficients = np.linalg.lstsq(design, self.family.linear(means))[0]
        for _ in range(10):
            fitted = self.family.mean(design @ coefficients)
            slope, variance = self.family.slope_and_variance(fitted)
            weighted = design.T * weights / (slope**2 * variance)
            coefficients = coefficients + np.linalg.solve(
                weighted @ design, weighted @ ((means - fitted) * slope)
            )
        return {"z": float(coefficients[1]), "x": float(coefficients[2])}
