"""The GOUP covariance with the weighted parameter estimator, fully iterated."""

from dataclasses import dataclass, replace

from longseq.contracts import Fit, Preliminary, WorkingCorrelation, WorkingCovariance
from longseq.core.goup import HeldParameters
from longseq.core.goup_estimator import estimate_goup


@dataclass(frozen=True)
class Goup(HeldParameters, WorkingCorrelation):
    def describe(self) -> str:
        return (
            "the Gauss-Ornstein-Uhlenbeck-Poisson working covariance, with any free parameters estimated from "
            "weighted products of pairs of counts, and the equations iterated to convergence"
        )

    def estimate(self, fit: Fit, preliminary: Preliminary) -> WorkingCovariance:
        if fit.sample.fixed_effects:
            return estimate_goup(fit, self, preliminary.threads)
        # Within subjects all the same: about marginal means, the few busiest subjects would decide everything.
        within, sigma_b2 = preliminary.at_subject_levels()
        if self.sigma_b2 is not None:
            sigma_b2 = float(self.sigma_b2)
        covariance = estimate_goup(within, self, preliminary.threads)
        return replace(covariance, sigma_b2=sigma_b2, fixed_effects=False)
