"""Clustering on subjects and on periods of time, corrected for the small number of each."""

from dataclasses import dataclass

from longseq.contracts import Scores, Variance, two_way_sandwich

from .two_way import OverPeriods


@dataclass(frozen=True)
class TwoWayAdjusted(OverPeriods):
    option = "two_way_adjusted"

    def describe(self) -> str:
        return (
            "a sandwich estimator clustered on both subjects (CR2) and periods of time (CR3), bounded below as by "
            "MacKinnon, Nielsen and Webb (2024), with Satterthwaite degrees of freedom"
        )

    def estimate(self, scores: Scores) -> Variance:
        return self.described(two_way_sandwich(scores, self.period))
