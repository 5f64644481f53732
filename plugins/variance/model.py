"""The model-based variance."""

from dataclasses import dataclass

import numpy as np

from longseq.contracts import Scores, Variance, VarianceEstimator


@dataclass(frozen=True)
class ModelBased(VarianceEstimator):
    """The variance that holds only if the working covariance is right. It has no settings."""

    partitioned = True
    trusts_covariance = True  # The subjects' own slopes then get the working model's variances too.

    def describe(self) -> str:
        return "the model-based variance"

    def estimate(self, scores: Scores) -> Variance:
        return Variance(scores.scale * np.linalg.inv(scores.total_information))
