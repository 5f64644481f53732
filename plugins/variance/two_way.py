"""Clustering on subjects and on periods of time (Cameron, Gelbach and Miller 2011)."""

from dataclasses import dataclass

import numpy as np

from longseq.arrays import Floats, Integers
from longseq.contracts import Note, Plan, Scores, Sequences, Variance, VarianceEstimator
from longseq.core.sandwich import sandwich
from longseq.errors import InputError
from longseq.settings import require_number

NOT_POSITIVE = Note(
    "two_way_not_positive",
    "The two-way variance (subjects + periods - their overlap) was not positive, as happens with few subjects "
    "or periods. The overlap is not subtracted, so intervals err on the wide side. Another variance.period may help.",
)


@dataclass(frozen=True)
class TwoWay(VarianceEstimator):
    period: float | None = None

    def __post_init__(self) -> None:
        if self.period is not None:
            require_number("variance.period", self.period, 0, strictly=True)

    def describe(self) -> str:
        return (
            "a sandwich estimator clustered on both subjects and periods of time "
            "(Cameron, Gelbach and Miller 2011, Journal of Business and Economic Statistics 29, 238)"
        )

    def declines(self, plan: Plan) -> str | None:
        if not plan.has_time:
            return "variance=two_way needs a time that all subjects share. Set model.time."
        if plan.resampled:
            return (
                "variance=two_way allows for shocks shared in time, and subsamples would each see only a part of "
                "them. Use resampling=none."
            )
        return None

    def estimate(self, scores: Scores) -> Variance:
        subjects, by_row, bread = scores.clusters, scores.by_row(), scores.derivative.sum(axis=0)
        length, labels = self._periods(subjects)
        periods, period = np.unique(labels, return_inverse=True)
        if len(periods) < 2:
            raise InputError(
                "variance=two_way found all rows in one period. Choose a shorter variance.period, in the unit "
                "of the time column (days for dates), or variance=cr2 if all times are equal."
            )
        cell_starts = np.flatnonzero(np.diff(subjects.owner * len(periods) + period, prepend=-1))
        by_cell = np.add.reduceat(by_row, cell_starts)
        both = sandwich(bread, scores.score) + sandwich(bread, _totals(by_cell, period[cell_starts]))
        matrix = both - sandwich(bread, by_cell)
        positive = (np.diag(matrix) > 1e-9 * np.diag(both)).all()
        clusters = min(len(subjects), len(periods))
        return Variance(
            matrix if positive else both,
            df=clusters - 1,
            clusters=clusters,
            allows_shared_shocks=True,
            settings={"period": length, "periods": len(periods)},
            notes=() if positive else (NOT_POSITIVE,),
        )

    def _periods(self, subjects: Sequences) -> tuple[float, Floats]:
        if self.period is not None:
            return self.period, np.floor(subjects.time / self.period)
        # The square root balances having many periods against their outlasting a shock. They start at the
        # first time, so that its unit and origin do not matter; the odd stretch keeps regular times off edges.
        count = np.clip(round(np.sqrt(np.median(subjects.lengths))), 5, 100)
        length = float(np.ptp(subjects.time) / count * 1.00001237) or 1.0
        return length, np.floor((subjects.time - subjects.time.min()) / length)


def _totals(scores: Floats, group: Integers) -> Floats:
    return np.column_stack([np.bincount(group, column) for column in scores.T])
