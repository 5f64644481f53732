"""What a variance estimator returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from longseq.arrays import Floats
from longseq.notes import Note


@dataclass(frozen=True, eq=False)
class Variance:
    """The coefficients' variance matrix, and the reference distribution that goes with it."""

    matrix: Floats
    df: float | Callable[[Floats], float] = (
        math.inf
    )  # inf is normal; a function is given the contrasts, as rows
    clusters: int | None = None  # how many clusters it is the spread between; None if it is no such spread
    allows_shared_shocks: bool = False  # it holds when subjects are correlated at the same time
    settings: Mapping[str, float] = field(default_factory=dict)  # what the estimator chose for itself
    notes: tuple[Note, ...] = ()

    def degrees_of_freedom(self, contrasts: Floats) -> float:
        return float(self.df(contrasts) if callable(self.df) else self.df)
