"""The sandwich of Liang and Zeger (1986), with no small-sample correction."""

from dataclasses import dataclass

from longseq.contracts import Scores, Variance, sandwich

from .clustered import BetweenClusters


@dataclass(frozen=True)
class Robust(BetweenClusters):
    """The plain sandwich, which is too small with few clusters. It has no settings."""

    partitioned = True

    def describe(self) -> str:
        return "the sandwich estimator, with no small-sample correction"

    def estimate(self, scores: Scores) -> Variance:
        return Variance(sandwich(scores.total_information, scores.score), clusters=len(scores.score))
