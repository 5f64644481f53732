"""A family as it applies to some rows, with their trials and weights.

Each row has a working residual r = (y - mu) g'(mu) and a precision v = 1 / Var r. `Distribution` works them out for
any family. Its subclasses take the short cuts that counts allow, where r = y / mu - 1 and v = mu.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import InputError
from longseq.core.kernels.moments import exponentiate
from longseq.data.family import Family


class OutcomeSums(NamedTuple):
    """What some rows show of the outcome and the weights."""

    rows: int
    least: float
    greatest: float
    mean: float
    variance: float
    mean_weight: float | None
    has_trials: bool

    @staticmethod
    def of(family: Family, outcome: Floats, trials: Floats | None, weight: Floats | None) -> "OutcomeSums":
        variance = 0.0 if family.is_whole else float(outcome.var())  # Numbers of events need no scale.
        mean_weight = None if weight is None else float(weight.mean())
        return OutcomeSums(
            len(outcome),
            outcome.min(),
            outcome.max(),
            outcome.mean(),
            variance,
            mean_weight,
            trials is not None,
        )


@dataclass(frozen=True)
class Scaling:
    """What all rows share: the family, and the scales that free precisions and steps of the outcome's unit."""

    family: Family
    total_outcome: float
    has_trials: bool
    mean_weight: float | None  # This is the mean of the weights as they were given, if there are any.
    dispersion: float  # The precisions are divided by this rough Var(y) / V(mu).
    unit: float  # A change of the linear predictor by this much is a large one.

    @staticmethod
    def of(family: Family, sums: Sequence[OutcomeSums], name: str) -> "Scaling":
        """From the sums of all parts of the outcome called `name`."""
        rows, least, greatest, means, variances, weights, has_trials = map(np.array, zip(*sums, strict=True))
        _refuse_constant(family, least.min(), greatest.max(), name)
        share = rows / rows.sum()
        mean = float(share @ means)
        sd = float(np.sqrt(share @ (variances + np.square(means - mean))))
        mean_weight = None if weights[0] is None else float(share @ weights)
        return Scaling(
            family,
            float(rows @ means),
            bool(has_trials[0]),
            mean_weight,
            *family.dispersion_and_unit(mean, sd),
        )

    @property
    def is_weighted(self) -> bool:
        return self.mean_weight is not None

    @property
    def is_unweighted_counts(self) -> bool:
        return self.family.is_counts and not self.is_weighted

    def distribution(self, trials: Floats | None, weight: Floats | None) -> "Distribution":
        """That of some rows with their weights as they were given, in the class that serves it fastest."""
        kind = Distribution
        if self.family.is_counts:
            kind = Counts if self.is_weighted else UnweightedCounts
        scaled_weight = None if weight is None or self.mean_weight is None else weight / self.mean_weight
        return kind(self.family, trials, scaled_weight, self.dispersion, self.unit)


@dataclass(frozen=True, eq=False)
class Distribution:
    """Outcomes are per trial. `dispersion` and `unit` are those of the `Scaling`."""

    family: Family
    trials: Floats | None = None
    weight: Floats | None = None  # The weights of all the data are scaled to a mean of 1.
    dispersion: float = 1.0
    unit: float = 1.0

    def take(self, rows: Integers | slice) -> Self:
        if self.trials is None and self.weight is None:
            return self
        return replace(
            self,
            trials=None if self.trials is None else self.trials[rows],
            weight=None if self.weight is None else self.weight[rows],
        )

    @property
    def size(self) -> Floats | float:
        """Trials times weights: each row's share in a mean of the outcome."""
        return self._trials * (1.0 if self.weight is None else self.weight)

    @property
    def _trials(self) -> Floats | float:
        return 1.0 if self.trials is None else self.trials

    def weighted(self, values: Floats) -> Floats:
        return values if self.weight is None else values * self.weight

    def mean(self, linear: Floats) -> Floats:
        """The means, which are NaN outside the family's range. It may overwrite the linear predictors."""
        return self.family.mean_in_range(linear)

    def working(self, outcome: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """The working residuals r, and their precisions v. The weights are not in v."""
        return self.family.working(outcome, mean, self._trials, self.dispersion)

    def precision(self, fitted: "FittedRows") -> Floats:
        return fitted.working[1]

    def working_residuals(self, fitted: "FittedRows") -> Floats:
        return fitted.working[0]

    def pearson_residuals(self, fitted: "FittedRows") -> Floats:
        residual, precision = fitted.working
        return residual * np.sqrt(self.weighted(precision))

    def observed_and_expected(self, fitted: "FittedRows") -> tuple[Floats, Floats]:
        """O and E, such that O - E is a row's score for an intercept and E its information: for counts, y and mu."""
        residual, precision = fitted.working
        expected = self.weighted(precision)
        return expected * (1 + residual), expected

    def intercept_information(self, fitted: "FittedRows") -> Floats:
        """What each row adds to the precision of an intercept."""
        return self.weighted(self.precision(fitted))

    def without_unit(self, observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """O and E rescaled, so that they do not depend on the unit that a measurement is given in."""
        if self.family.is_whole:
            return observed, expected
        return expected * self.unit**2 + (observed - expected) * self.unit, expected * self.unit**2


class Counts(Distribution):
    """Poisson's counts, with or without weights."""

    def mean(self, linear: Floats) -> Floats:
        exponentiate(linear)
        return linear

    def precision(self, fitted: "FittedRows") -> Floats:
        return fitted.mean

    def working_residuals(self, fitted: "FittedRows") -> Floats:
        return fitted.outcome / fitted.mean - 1


class UnweightedCounts(Counts):
    """The paper's case. Only here do intercepts have a closed form, and does every working correlation serve."""

    def pearson_residuals(self, fitted: "FittedRows") -> Floats:
        return (fitted.outcome - fitted.mean) / np.sqrt(fitted.mean)

    def observed_and_expected(self, fitted: "FittedRows") -> tuple[Floats, Floats]:
        return fitted.outcome, fitted.mean

    def intercept_information(self, fitted: "FittedRows") -> Floats:
        return fitted.outcome  # The logarithm of y events has a variance of about 1 / y.


@dataclass(frozen=True, eq=False)
class FittedRows:
    """Outcomes beside their fitted means. r and v are worked out once, and only if something needs them."""

    distribution: Distribution
    outcome: Floats
    mean: Floats

    @cached_property
    def working(self) -> tuple[Floats, Floats]:
        return self.distribution.working(self.outcome, self.mean)


def _refuse_constant(family: Family, low: float, high: float, name: str) -> None:
    if high <= family.lower or low >= family.upper or (low == high and not family.is_whole):
        lacking = "no events" if high == 0 and family.is_whole else "no differences"
        raise InputError(
            f"'{name}' is {high:g} in every row, so there are {lacking} to model. Choose another outcome."
        )
