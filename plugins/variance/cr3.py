"""The leverage-adjusted sandwich of Mancl and DeRouen (2001), which errs on the wide side."""

from dataclasses import dataclass

from longseq.contracts import Scores, Variance, adjusted_sandwich

from .clustered import BetweenClusters


@dataclass(frozen=True)
class Cr3(BetweenClusters):
    """The sandwich with Mancl and DeRouen's correction, which errs on the wide side. It has no settings."""

    partitioned = True

    def describe(self) -> str:
        return (
            "the bias-corrected sandwich estimator CR3 (Mancl and DeRouen 2001, Biometrics 57, 126) "
            "with Satterthwaite degrees of freedom"
        )

    def estimate(self, scores: Scores) -> Variance:
        return adjusted_sandwich(scores, power=-1)
