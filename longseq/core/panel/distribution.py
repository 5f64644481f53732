"""A family as it applies to some rows: their working residuals r, and precisions v."""

from dataclasses import dataclass, field, replace

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.notes import InputError
from longseq.core.kernels.compiled import ordered_kernel
from longseq.data.family import Family, Poisson

EDGE = 1e-15  # a logit rounds to exactly 1, where g' is infinite


@dataclass(frozen=True, eq=False)
class Distribution:
    """Outcomes are per trial. Precisions and steps are in the outcome's own units, so that tolerances need none."""

    family: Family = field(default_factory=Poisson)
    trials: Floats | None = None
    weight: Floats | None = None  # with mean 1
    dispersion: float = 1.0  # a rough Var(y) / V(mu), which the precisions are divided by
    mean_weight: float = 1.0  # of the weights as they were given
    unit: float = 1.0  # a large change of the linear predictor

    @staticmethod
    def of(
        family: Family, outcome: Floats, trials: Floats | None, weight: Floats | None, name: str
    ) -> "Distribution":
        mean_weight = 1.0 if weight is None else float(weight.mean())
        own = Distribution(family, trials, None if weight is None else weight / mean_weight, 1.0, mean_weight)
        low, high = outcome.min(), outcome.max()
        if high <= family.lower or low >= family.upper or (low == high and not family.is_whole):
            lacking = "no events" if high == 0 and family.is_whole else "no differences"
            raise InputError(
                f"'{name}' is {high:g} in every row, so there are {lacking} to model. Choose another outcome."
            )
        if family.is_whole:
            return own
        centre, spread = outcome.mean(keepdims=True), float(outcome.std())
        slope, variance = (float(np.ravel(each)[0]) for each in family.slope_and_variance(centre))
        unit = 1.0 if family.ratio else abs(slope) * max(spread, 1e-6 * abs(centre[0]))
        return replace(own, dispersion=spread**2 / variance, unit=unit)

    @property
    def is_plain(self) -> bool:
        """Unweighted counts, for which r = y / mu - 1 and v = mu."""
        return self.family.is_counts and self.weight is None

    def take(self, rows: Integers | slice) -> "Distribution":
        if self.trials is None and self.weight is None:
            return self
        trials, weight = (None if own is None else own[rows] for own in (self.trials, self.weight))
        return replace(self, trials=trials, weight=weight)

    @property
    def size(self) -> Floats | float:
        """Each row's share in a mean of the outcome."""
        return (1.0 if self.trials is None else self.trials) * (1.0 if self.weight is None else self.weight)

    def mean(self, linear: Floats) -> Floats:
        """NaN where it leaves the family's range, as a risk can under a log link."""
        with np.errstate(over="ignore"):
            mean = self.family.mean(linear)
        lower, upper = self.family.lower, self.family.upper
        if mean.min() > lower + EDGE * self.family.is_bounded and mean.max() < upper - EDGE:
            return mean
        if self.family.is_bounded:
            return np.where(mean <= upper, mean.clip(lower + EDGE, upper - EDGE), np.nan)
        return mean if np.isinf(self.family.lower) else np.where(mean > self.family.lower, mean, np.nan)

    def working(self, outcome: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """r = (y - mu) g'(mu), and v = trials / (g'(mu)^2 V(mu)). The weights are not in v."""
        if self.family.is_counts:
            return outcome / mean - 1, mean
        slope, variance = self.family.slope_and_variance(mean)
        trials = 1.0 if self.trials is None else self.trials
        return (outcome - mean) * slope, trials / (self.dispersion * slope * (slope * variance))

    def weighted(self, values: Floats) -> Floats:
        return values if self.weight is None else values * self.weight


def informative(family: Family, outcome: Floats, group: Integers) -> Flags:
    """The groups whose intercept is finite: those whose outcomes are not all at one end of the range."""
    return _inside(float(family.lower), float(family.upper), outcome, group)


@ordered_kernel
def _inside(lower: float, upper: float, outcome: Floats, group: Integers) -> Flags:
    above, below = np.zeros(group.max() + 1, np.bool_), np.zeros(group.max() + 1, np.bool_)
    for j in range(len(group)):
        above[group[j]] |= outcome[j] > lower
        below[group[j]] |= outcome[j] < upper
    return above & below
