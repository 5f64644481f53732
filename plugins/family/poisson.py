"""Counts, and any other outcome that is not negative and whose variance goes with its mean."""

from dataclasses import dataclass

from longseq.data.family import Poisson

__all__ = ["Poisson", "QuasiPoisson"]


@dataclass(frozen=True)
class QuasiPoisson(Poisson):
    is_whole = is_counts = False

    def describe(self) -> str:
        return "quasi-Poisson"
