"""Estimates of sums of coefficients, with their errors: one, or very many as arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.codes import Code
from longseq.core.inference.variance import effective_se, t_quantile

# A contrast's `reason` is a position in this.
_REASONS = (None, Code.SINGLE_PERIOD_TERM, Code.SINGLE_SUBJECT_TERM, Code.NEGATIVE_VARIANCE, Code.NO_VARIANCE)


@dataclass(frozen=True)
class Contrast:
    """A sum of coefficients. `se` and `df` are NaN when no honest interval exists, and `withheld` then says why."""

    estimate: float
    se: float
    df: float
    withheld: Code | None = None

    def interval(self, confidence: float) -> tuple[float, float]:
        half_width = self.se * special.stdtrit(self.df, (1 + confidence) / 2)
        return float(self.estimate - half_width), float(self.estimate + half_width)

    @property
    def effective_se(self) -> float:
        """The standard error with which a normal 95% interval would be as wide."""
        return float(effective_se(self.se, self.df))

    @property
    def p_value(self) -> float:
        return float(2 * special.stdtr(self.df, -abs(self.estimate) / self.se)) if self.se else np.nan


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Each array has an entry for each contrast. They are filled in step by step."""

    estimate: Floats
    se: Floats
    df: Floats
    reason: Integers

    @staticmethod
    def of(estimate: Floats, se: Floats, df: Floats) -> "Contrasts":
        return Contrasts(estimate, se.copy(), df.copy(), np.zeros(len(estimate), np.int64))

    @staticmethod
    def without_error(estimate: Floats) -> "Contrasts":
        return Contrasts.of(estimate, np.zeros(len(estimate)), np.full(len(estimate), np.inf))

    def __iter__(self) -> Iterator[Contrast]:
        reasons = (_REASONS[reason] for reason in self.reason)
        return map(Contrast, self.estimate.tolist(), self.se.tolist(), self.df.tolist(), reasons)

    def fill(
        self, chosen: Flags | np.bool_, compute: Callable[..., "Contrasts"], *by_contrast: Floats
    ) -> None:
        """Take the errors of the chosen contrasts from `compute`, which gets their estimates and `by_contrast`."""
        if chosen.any():
            rows = slice(None) if chosen.all() else chosen
            computed = compute(self.estimate[rows], *(values[rows] for values in by_contrast))
            self.se[rows], self.df[rows], self.reason[rows] = computed.se, computed.df, computed.reason

    def withhold(self, chosen: Flags, reason: Code) -> None:
        """Take away the intervals of some. One that has none already keeps its reason."""
        if chosen.any():
            self.se[chosen] = self.df[chosen] = np.nan
            self.reason[chosen & (self.reason == 0)] = _REASONS.index(reason)

    def plus_variance(self, variance: Floats, df: Floats | float, correlation: Floats | float) -> "Contrasts":
        """The same with a further error, and Welch and Satterthwaite's degrees of freedom."""
        squared = self.se**2
        total = variance + squared
        combined = np.where(variance == 0, self.df, total**2 / (variance**2 / df + squared**2 / self.df))
        total += 2 * correlation * self.se * np.sqrt(np.abs(variance))
        return Contrasts(self.estimate, np.sqrt(total), np.where(self.se == 0, df, combined), self.reason)

    def interval(self, confidence: float) -> tuple[Floats, Floats]:
        half_width = self.se * t_quantile(self.df, (1 + confidence) / 2)
        return self.estimate - half_width, self.estimate + half_width

    @property
    def effective_se(self) -> Floats:
        return effective_se(self.se, self.df)

    @property
    def p_value(self) -> Floats:
        statistic = np.divide(
            np.abs(self.estimate), self.se, out=np.full(len(self.se), np.nan), where=self.se != 0
        )
        return np.asarray(2 * special.stdtr(self.df, -statistic))
