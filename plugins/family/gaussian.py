"""A measurement of constant variance."""

from dataclasses import dataclass
from typing import Any

from longseq.contracts import Family


@dataclass(frozen=True)
class Gaussian(Family):
    def distribution(self) -> Any:
        from statsmodels.genmod import families

        return families.Gaussian()
