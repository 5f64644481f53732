"""The kind of outcome: its range, its link g and its variance function V, and the words for its effects."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from longseq.base.arrays import Floats


class Family(ABC):
    """Only `distribution` must be written."""

    lower: ClassVar[float] = -math.inf
    upper: ClassVar[float] = math.inf  # if it is finite, the outcome may be out of several trials
    reaches_lower: ClassVar[bool] = True
    is_whole: ClassVar[bool] = False  # the outcome is a number of events, whose variance needs no scale
    is_counts: ClassVar[bool] = (
        False  # with V = mu and a log link, for which the compiled fit and GOUP are derived
    )
    quantity: ClassVar[str] = "mean"

    @abstractmethod
    def distribution(self) -> Any:
        """A statsmodels family, with its link. Import statsmodels here, since that takes a second."""

    @cached_property
    def _glm(self) -> Any:
        return self.distribution()

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.upper)

    @property
    def link_name(self) -> str:
        return type(self._glm.link).__name__.lower()

    @property
    def ratio(self) -> str | None:
        """What exp(coefficient) is; None if that means nothing."""
        return {"log": "ratio of means", "logit": "odds ratio"}.get(self.link_name)

    @property
    def effect(self) -> str:
        return self.ratio or (
            "difference" if self.link_name == "identity" else f"{self.link_name} difference"
        )

    @property
    def is_collapsible(self) -> bool:
        """Whether an effect given the subject is also the effect on the mean over subjects."""
        return self.link_name in ("log", "identity")

    def describe(self) -> str:
        return type(self._glm).__name__

    def linear(self, mean: Any) -> Floats:
        return np.asarray(self._glm.link(mean), dtype=float)

    def mean(self, linear: Any) -> Floats:
        return np.asarray(self._glm.link.inverse(linear), dtype=float)

    def slope_and_variance(self, mean: Floats) -> tuple[Floats, Floats]:
        """g'(mu) and V(mu)."""
        return self._glm.link.deriv(mean), self._glm.variance(mean)

    def deviance(self, outcome: Floats, mean: Floats, weight: Floats | float) -> float:
        return float(self._glm.deviance(outcome, mean, var_weights=weight))


@dataclass(frozen=True)
class Poisson(Family):
    """The default, which needs no statsmodels."""

    lower = 0.0
    is_whole = is_counts = True
    quantity = "rate"
    link_name = "log"
    ratio = "rate ratio"

    def distribution(self) -> Any:
        from statsmodels.genmod import families

        return families.Poisson()

    def describe(self) -> str:
        return "Poisson"

    def linear(self, mean: Any) -> Floats:
        return np.asarray(np.log(mean), dtype=float)

    def mean(self, linear: Any) -> Floats:
        return np.asarray(np.exp(linear), dtype=float)

    def slope_and_variance(self, mean: Floats) -> tuple[Floats, Floats]:
        return 1 / mean, mean

    def deviance(self, outcome: Floats, mean: Floats, weight: Floats | float) -> float:
        return float(
            2 * np.sum(weight * (outcome * np.log(np.where(outcome > 0, outcome, 1) / mean) - outcome + mean))
        )
