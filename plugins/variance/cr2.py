"""The leverage-adjusted sandwich of Bell and McCaffrey (2002), with the observed derivative as its bread."""

from dataclasses import dataclass

from longseq.contracts import Scores, Variance, adjusted_sandwich

from .clustered import BetweenClusters


@dataclass(frozen=True)
class Cr2(BetweenClusters):
    """The sandwich with Bell and McCaffrey's correction for few clusters. It has no settings."""

    partitioned = True

    def describe(self) -> str:
        return (
            "the bias-reduced sandwich estimator CR2 with Satterthwaite degrees of freedom "
            "(Bell and McCaffrey 2002, Survey Methodology 28, 169)"
        )

    def estimate(self, scores: Scores) -> Variance:
        return adjusted_sandwich(scores, power=-0.5)
