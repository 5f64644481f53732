"""What a variance estimator returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from longseq.arrays import Floats
from longseq.errors import InputError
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

    def checked(self, coefficients: int) -> "Variance":
        """A plugin's slip must not reach the table."""
        if np.shape(self.matrix) != (coefficients, coefficients):
            raise InputError(
                f"The variance estimator returned a matrix of shape {np.shape(self.matrix)} for {coefficients} "
                "coefficients. Correct the plugin; longseq.check_plugin helps."
            )
        return self

    def degrees_of_freedom(self, contrasts: Floats) -> float:
        return float(self.df(contrasts) if callable(self.df) else self.df)
