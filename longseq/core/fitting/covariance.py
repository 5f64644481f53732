"""The working covariance W of the working residuals r, which for counts are y / mu - 1."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.codes import Code
from longseq.base.notes import Note
from longseq.core.panel.sequences import Sequences

Solve = TypeVar("Solve", bound=Callable[..., Floats])


class WorkingCovariance(ABC):
    """A fitted working covariance W, which a working correlation returns. Only `solve` must be written.

    Attributes
    ----------
    steps : int or None
        How many scoring steps to take from the independence fit. None iterates to convergence.
    re_estimate : bool
        Whether to alternate between estimating the parameters and fitting, as classic GEE does.
    scale : float or None
        The factor in Var r = scale W. None stands for the Pearson scale of the fit.
    excess_variance : float
        The phi in Var y = scale (mu + phi mu^2), by which residuals are standardised.
    links_rows : bool
        False if W is diagonal. Otherwise the fit is checked against one whose W is.
    fell_back : bool
        Whether the parameters are starting values, because estimating them failed.
    notes : tuple of Note
        What the reader of the result must know.
    at_bound : tuple of str
        The parameters whose estimates ended on a bound.
    """

    steps: int | None = None
    re_estimate: bool = False
    scale: float | None = 1.0
    excess_variance: float = 0.0
    links_rows: bool = True
    fell_back: bool = False
    notes: tuple[Note, ...] = ()
    at_bound: tuple[str, ...] = ()

    @property
    def parameters(self) -> Mapping[str, float]:
        """The values to report, by name."""
        return {}

    def describe(self) -> str | None:
        """Return what was fitted, as a phrase for the methods paragraph. None leaves that to the correlation."""
        return None

    @abstractmethod
    def solve(self, sequences: Sequences, precision: Floats, columns: Floats) -> Floats:
        """Multiply columns by the inverse of W, which is block diagonal over the sequences.

        Parameters
        ----------
        sequences : Sequences
            The blocks of W, and their rows' times.
        precision : ndarray
            Each row's v = 1 / (g'(mu)^2 V(mu)). For counts it is the mean mu.
        columns : ndarray
            Rows x k.

        Returns
        -------
        ndarray
            W^-1 columns, of the same shape.
        """

    def inverse(self, precision: Floats) -> Floats | None:
        """Return the diagonal of W^-1 at each `precision`, if W is diagonal. That saves a fit half its work."""
        return None

    def sensitivity(self, outcome: Floats, mean: Floats, solved_residual: Floats) -> Floats:
        """Return s such that D' W^-1 diag(s) D is the observed derivative J. Ones give the expected one, H.

        s may depend on each row's `outcome`, its `mean`, and `solved_residual`, which is W^-1 r.
        """
        return np.ones(len(outcome))

    def correlation(self, gap: Floats, mean: Floats, other_mean: Floats) -> Floats | None:
        """Return the correlation of rows a `gap` apart, with this `mean` and `other_mean`; None if there is none."""
        return None

    @property
    def rough(self) -> "WorkingCovariance":
        """Nearly the same covariance, if one is quicker to solve. It serves for a fit's first step."""
        return self

    @property
    def strength(self) -> float:
        """One number that grows with the correlation, from 0 for none. With it, a fit that fails is sought afresh."""
        return 0.0

    def with_strength(self, strength: float) -> "WorkingCovariance":
        """Return the same covariance at another `strength`. It is needed if `strength` is defined."""
        raise NotImplementedError(f"{type(self).__name__} has a strength, and needs with_strength too.")

    def held_at(self, strength: float) -> "WorkingCovariance":
        """Return the covariance weakened to this `strength`, with a note that the equations had no solution."""
        weaker = copy(self.with_strength(strength))
        name, estimated = next(iter(self.parameters.items()))
        note = Note(
            Code.CORRELATION_AT_LIMIT,
            f"The equations have no solution with {name} as estimated ({estimated:.3g}), so it is held at "
            f"{weaker.parameters[name]:.3g}. The estimates are valid with a sandwich variance, but not with "
            "variance=model. correlation=auto suits such data better.",
        )
        vars(weaker).update(notes=(note,), at_bound=(name,))  # A plugin's class may be frozen.
        return weaker


def accepts_mean(solve: Solve) -> Solve:
    """Let a covariance's `solve` take its precisions under the keyword `mean` too, as plugins for counts pass them."""

    @wraps(solve)
    def with_either_name(*arguments: Any, **keywords: Any) -> Floats:
        if "mean" in keywords:
            keywords["precision"] = keywords.pop("mean")
        return solve(*arguments, **keywords)

    return cast(Solve, with_either_name)


class Diagonal(WorkingCovariance):
    """Working independence: W = diag(1 / v)."""

    steps = 0
    scale = None
    links_rows = False

    def describe(self) -> str:
        return "working independence"

    @accepts_mean
    def solve(self, sequences: Sequences, precision: Floats, columns: Floats) -> Floats:
        return precision[:, None] * columns

    def inverse(self, precision: Floats) -> Floats:
        return precision


def solve_weighted(
    covariance: WorkingCovariance,
    sequences: Sequences,
    precision: Floats,
    weight: Floats | None,
    columns: Floats,
) -> Floats:
    """w^1/2 W^-1 w^1/2 columns, for the rows' weights w. So a covariance need know nothing of weights."""
    if weight is None:
        return np.ascontiguousarray(covariance.solve(sequences, precision, columns), dtype=float)
    root = np.sqrt(weight)[:, None]
    return np.ascontiguousarray(root * covariance.solve(sequences, precision, root * columns), dtype=float)
