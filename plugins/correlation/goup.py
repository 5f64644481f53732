"""The GOUP covariance with the weighted parameter estimator, fully iterated."""

import math
from dataclasses import dataclass, replace

from longseq.contracts import Fit, Preliminary, WorkingCorrelation, WorkingCovariance
from longseq.core.goup import HeldParameters
from longseq.core.goup_estimator import estimate_goup
from longseq.errors import InputError


@dataclass(frozen=True)
class Goup(HeldParameters, WorkingCorrelation):
    def describe(self) -> str:
        return (
            "the Gauss-Ornstein-Uhlenbeck-Poisson working covariance, with any free parameters estimated from "
            "weighted products of pairs of counts, and the equations iterated to convergence"
        )

    def estimate(self, fit: Fit, preliminary: Preliminary) -> WorkingCovariance:
        # Always from a fit with subject effects: without them, the few busiest subjects would decide.
        covariance = estimate_goup(preliminary.independence(fixed_effects=True), self, preliminary.threads)
        if fit.sample.fixed_effects:
            return covariance
        sigma_b2 = preliminary.subject_variance("ls") if self.sigma_b2 is None else self.sigma_b2
        if math.isnan(sigma_b2):
            raise InputError("There are too few subjects to estimate sigma_b2. Set correlation.sigma_b2.")
        return replace(covariance, sigma_b2=float(sigma_b2), fixed_effects=False)
