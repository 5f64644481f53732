"""The GOUP covariance with the weighted parameter estimator, fully iterated."""

from dataclasses import dataclass

from longseq.contracts import Fit, Plan, Preliminary, WorkingCorrelation, WorkingCovariance
from longseq.core.goup.covariance import HeldParameters


@dataclass(frozen=True)
class Goup(HeldParameters, WorkingCorrelation):
    any_family = True

    def describe(self) -> str:
        return (
            "the Gauss-Ornstein-Uhlenbeck-Poisson working covariance, with any free parameters estimated from "
            "weighted products of pairs of counts, and the equations iterated to convergence"
        )

    def declines(self, plan: Plan) -> str | None:
        if not plan.counts and (
            self.sigma_b2 is not None or (self.sigma_c2 is None) != (self.sigma_e2 is None)
        ):
            return (
                "For this family goup has only rho = sigma_c2 / (sigma_c2 + sigma_e2) and gamma. Hold both of those "
                "variances, or neither, and not sigma_b2."
            )
        return None

    def estimate(self, fit: Fit, preliminary: Preliminary) -> WorkingCovariance:
        return preliminary.goup(fit, self)
