"""GOUP's variances, without its correlations."""

from dataclasses import dataclass

from longseq.contracts import Fit, Preliminary, WorkingCorrelation, WorkingCovariance
from longseq.core.goup.covariance import HeldParameters, OverdispersedDiagonal


@dataclass(frozen=True)
class Overdispersed(HeldParameters, WorkingCorrelation):
    any_family = True

    def describe(self) -> str:
        return (
            "a diagonal working covariance with the variance function mu + phi mu^2, where phi came from the "
            "Gauss-Ornstein-Uhlenbeck-Poisson model"
        )

    def estimate(self, fit: Fit, preliminary: Preliminary) -> WorkingCovariance:
        if not preliminary.panel.family.is_counts:  # no other family has such a variance function
            return preliminary.independence(fit.sample.fixed_effects).covariance
        return OverdispersedDiagonal.of(preliminary.goup(fit, self))
