"""Clustering on subjects and on periods of time (Cameron, Gelbach and Miller 2011)."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from longseq.contracts import (
    InputError,
    Note,
    Plan,
    Scores,
    Sequences,
    Variance,
    VarianceEstimator,
    period_sandwich,
    require_number,
    sandwich,
)

NOT_POSITIVE = Note(
    "two_way_not_positive",
    "The two-way variance (subjects + periods - their overlap) was not positive, as happens with few subjects "
    "or periods. The overlap is not subtracted, so intervals err on the wide side. Another variance.period may help.",
)
FEW_PERIODS = 5


@dataclass(frozen=True)
class OverPeriods(VarianceEstimator):
    """What the estimators that cluster on periods have in common."""

    option: ClassVar[str]
    period: float | None = None

    def __post_init__(self) -> None:
        if self.period is not None:
            require_number("variance.period", self.period, 0, strictly=True)

    def declines(self, plan: Plan) -> str | None:
        if not plan.has_time:
            return f"variance={self.option} needs a time that all subjects share. Set model.time."
        if plan.resampled:
            return (
                f"variance={self.option} allows for shocks shared in time, and subsamples would each see only a part "
                "of them. Use resampling=none."
            )
        return None

    def described(self, variance: Variance) -> Variance:
        length = {} if self.period is None else {"period": self.period}
        return replace(
            variance, settings={**length, **variance.settings}, notes=self.count_notes(variance.periods or 0)
        )

    def count_notes(self, periods: int) -> tuple[Note, ...]:
        remedy = "Choose a shorter variance.period, in the unit of the time column (days for dates)"
        if periods < 2:
            raise InputError(
                f"variance={self.option} found all rows in one period. {remedy}, or variance=cr2 if all "
                "times are equal."
            )
        if self.period is None:
            remedy = "The times allow no more"
        message = f"The rows fall into only {periods} periods, too few to measure the spread between them. {remedy}."
        return (Note("few_periods", message),) * (periods < FEW_PERIODS)


@dataclass(frozen=True)
class TwoWay(OverPeriods):
    option = "two_way"

    def describe(self) -> str:
        return (
            "a sandwich estimator clustered on both subjects and periods of time "
            "(Cameron, Gelbach and Miller 2011, Journal of Business and Economic Statistics 29, 238)"
        )

    def estimate(self, scores: Scores) -> Variance:
        subjects, by_row, bread = scores.clusters, scores.by_row(), scores.total_derivative
        length, labels = self._periods(subjects)
        periods, period = np.unique(labels, return_inverse=True)
        notes = self.count_notes(len(periods))
        cell_starts = np.flatnonzero(np.diff(subjects.owner * len(periods) + period, prepend=-1))
        by_cell = np.add.reduceat(by_row, cell_starts)
        both = sandwich(bread, scores.score) + sandwich(bread, _totals(by_cell, period[cell_starts]))
        is_alone = len(subjects) == 1  # the cells are then the periods, and the subject's score is 0
        matrix = both if is_alone else both - sandwich(bread, by_cell)
        positive = (np.diag(matrix) > 1e-9 * np.diag(both)).all()
        clusters = len(periods) if is_alone else min(len(subjects), len(periods))
        return Variance(
            matrix if positive else both,
            df=clusters - 1,
            clusters=clusters,
            allows_shared_shocks=True,
            settings={"period": length, "periods": len(periods)},
            notes=notes if positive else (*notes, NOT_POSITIVE),
            periods=len(periods),
            lone_periods=period_sandwich(scores, length).lone_periods if is_alone else None,
        )

    def _periods(self, subjects: Sequences) -> tuple[float, NDArray[np.float64]]:
        if self.period is not None:
            return self.period, np.floor(subjects.time / self.period)
        # The square root balances having many periods against their outlasting a shock. They start at the
        # first time, so that its unit and origin do not matter; the odd stretch keeps regular times off edges.
        count = np.clip(round(np.sqrt(np.median(subjects.lengths))), 5, 100)
        length = float(np.ptp(subjects.time) / count * 1.00001237) or 1.0
        return length, np.floor((subjects.time - subjects.time.min()) / length)


def _totals(scores: NDArray[np.float64], group: NDArray[np.int64]) -> NDArray[np.float64]:
    return np.column_stack([np.bincount(group, column) for column in scores.T])
