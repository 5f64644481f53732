"""Working independence."""

from dataclasses import dataclass

from longseq.contracts import Fit, Preliminary, WorkingCorrelation, WorkingCovariance


@dataclass(frozen=True)
class Independence(WorkingCorrelation):
    """No working correlation: the estimate that needs the fewest assumptions. It has no settings."""

    any_family = True
    partitioned = True
    diagonal = True

    def describe(self) -> str:
        return "working independence"

    def estimate(self, fit: Fit, preliminary: Preliminary) -> WorkingCovariance:
        return preliminary.independence(fit.sample.fixed_effects).covariance
