"""Clustering on subjects and on periods of time, corrected for the small number of each."""

from dataclasses import dataclass

from longseq.contracts import Scores, Variance, two_way_sandwich

from .two_way import OverPeriods


@dataclass(frozen=True)
class TwoWayAdjusted(OverPeriods):
    """A sandwich clustered on subjects and on periods of time, corrected for the small number of each.

    Parameters
    ----------
    period : float, optional
        The length of a period, in the unit of time; in days for dates. By default it is chosen from the data.
    """

    partitioned = True
    option = "two_way_adjusted"

    def describe(self) -> str:
        return (
            "a sandwich estimator clustered on both subjects (CR2) and periods of time (CR3), bounded below as by "
            "MacKinnon, Nielsen and Webb (2024), with Satterthwaite degrees of freedom"
        )

    def estimate(self, scores: Scores) -> Variance:
        return self._with_settings(two_way_sandwich(scores, self.period))
