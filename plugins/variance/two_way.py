"""Clustering on subjects and on periods of time (Cameron, Gelbach and Miller 2011)."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from longseq.contracts import (
    Code,
    InputError,
    Note,
    Plan,
    Scores,
    Variance,
    VarianceEstimator,
    period_sandwich,
    require_number,
    sandwich,
)

NOT_POSITIVE = Note(
    Code.TWO_WAY_NOT_POSITIVE,
    "The two-way variance (subjects + periods - their overlap) was not positive, as happens with few subjects "
    "or periods. The overlap is not subtracted, so intervals err on the wide side. Another variance.period may help.",
)
FEW_PERIODS = 5  # With fewer, an interval has under four degrees of freedom.
MOST_PERIODS = 100  # More would gain next to no degrees of freedom.
STRETCH = 1.00001237  # This odd factor keeps regular times off the edges of the periods.
LEAST_LEFT = 1e-9  # A variance is not positive if subtracting the overlap leaves a smaller share of it.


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

    def _with_settings(self, variance: Variance) -> Variance:
        length = {} if self.period is None else {"period": self.period}
        return replace(
            variance, settings={**length, **variance.settings}, notes=self._count_notes(variance.periods or 0)
        )

    def _count_notes(self, periods: int) -> tuple[Note, ...]:
        """Refuse a single period, and note if there are few."""
        remedy = "Choose a shorter variance.period, in the unit of the time column (days for dates)"
        if periods < 2:
            raise InputError(
                f"variance={self.option} found all rows in one period. {remedy}, or variance=cr2 if all "
                "times are equal."
            )
        if self.period is None:
            remedy = "The times allow no more"
        if periods >= FEW_PERIODS:
            return ()
        message = f"The rows fall into only {periods} periods, too few to measure the spread between them. {remedy}."
        return (Note(Code.FEW_PERIODS, message),)


@dataclass(frozen=True)
class TwoWay(OverPeriods):
    """A sandwich clustered on subjects and on periods of time, with no correction for small samples.

    Parameters
    ----------
    period : float, optional
        The length of a period, in the unit of time; in days for dates. By default it is chosen from the data.
    """

    partitioned = True
    option = "two_way"

    def describe(self) -> str:
        return (
            "a sandwich estimator clustered on both subjects and periods of time "
            "(Cameron, Gelbach and Miller 2011, Journal of Business and Economic Statistics 29, 238)"
        )

    def estimate(self, scores: Scores) -> Variance:
        subjects, bread = scores.schedule, scores.total_derivative
        length, origin = self._periods(scores)
        by_period, cell_squares = scores.by_cell(length, origin)
        periods = len(by_period)
        notes = self._count_notes(periods)
        both = sandwich(bread, scores.score) + sandwich(bread, by_period)
        is_alone = subjects.is_single_series  # The cells are then the periods, and the subject's score is 0.
        matrix = both if is_alone else both - np.linalg.solve(bread, np.linalg.solve(bread, cell_squares).T)
        positive = (np.diag(matrix) > LEAST_LEFT * np.diag(both)).all()
        clusters = periods if is_alone else min(len(subjects), periods)
        return Variance(
            matrix if positive else both,
            df=clusters - 1,
            clusters=clusters,
            allows_shared_shocks=True,
            settings={"period": length, "periods": periods},
            notes=notes if positive else (*notes, NOT_POSITIVE),
            periods=periods,
            lone_periods=period_sandwich(scores, length).lone_periods if is_alone else None,
        )

    def _periods(self, scores: Scores) -> tuple[float, float]:
        """The length of a period, and a time at which one begins."""
        if self.period is not None:
            return self.period, 0.0
        # The square root balances having many periods against their outlasting a shock. They start at the
        # first time, so that its unit and origin do not matter.
        count = np.clip(round(np.sqrt(np.median(scores.schedule.lengths))), FEW_PERIODS, MOST_PERIODS)
        first, last = scores.schedule.extent
        return float((last - first) / count * STRETCH) or 1.0, first
