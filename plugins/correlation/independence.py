"""Working independence."""

from dataclasses import dataclass

from longseq.contracts import Fit, Preliminary, WorkingCorrelation, WorkingCovariance
from longseq.core.covariance import Diagonal


@dataclass(frozen=True)
class Independence(WorkingCorrelation):
    def describe(self) -> str:
        return "working independence"

    def estimate(self, fit: Fit, preliminary: Preliminary) -> WorkingCovariance:
        return Diagonal()
