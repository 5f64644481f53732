"""The working covariance W of the working residuals r, which for counts are y / mu - 1."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import Note
from longseq.core.panel.sample import Sequences


class WorkingCovariance(ABC):
    """What a working correlation returns. Only `solve` must be written."""

    steps: int | None = None  # scoring steps from the independence fit; None iterates to convergence
    re_estimate: bool = False  # alternate between estimating the parameters and fitting, as in classic GEE
    scale: float | None = 1.0  # Var(r) = scale * W; None stands for the Pearson scale of the fit
    excess_variance: float = (
        0.0  # Var(y) = scale * (mu + excess_variance * mu^2), for standardising residuals
    )
    links_rows: bool = True  # W is not diagonal, so the fit is checked against one whose W is
    fell_back: bool = False  # the parameters are starting values, because estimating them failed
    notes: tuple[Note, ...] = ()
    at_bound: tuple[str, ...] = ()  # the parameters whose estimates ended on a bound

    @property
    def parameters(self) -> Mapping[str, float]:
        return {}

    @abstractmethod
    def solve(self, sequences: Sequences, mean: Floats, columns: Floats) -> Floats:
        """W^-1 columns (rows x k), where W is block diagonal over the sequences.

        For other families than counts, `mean` holds the precisions v = 1 / (g'(mu)^2 V(mu)), which for counts are mu.
        """

    def inverse(self, mean: Floats) -> Floats | None:
        """The diagonal of W^-1, if that is all of it. It saves a fit half its work."""
        return None

    def sensitivity(self, count: Floats, mean: Floats, solved_residual: Floats) -> Floats:
        """Weights s such that D' W^-1 diag(s) D is the derivative J. Ones give the expected one, H."""
        return np.ones(len(count))

    @property
    def strength(self) -> float:
        """One number that grows with the correlation, from 0 for none. With it, a fit that fails is sought afresh."""
        return 0.0

    def with_strength(self, strength: float) -> "WorkingCovariance":
        raise NotImplementedError(f"{type(self).__name__} has a strength, and needs with_strength too.")

    def held_at(self, strength: float) -> "WorkingCovariance":
        """Weakened, since the equations have no solution under this one."""
        weaker = copy(self.with_strength(strength))
        name, wanted = next(iter(self.parameters.items()))
        note = Note(
            "correlation_at_limit",
            f"The equations have no solution with {name} as estimated ({wanted:.3g}), so it is held at "
            f"{weaker.parameters[name]:.3g}. The estimates are valid with a sandwich variance, but not with "
            "variance=model. correlation=auto suits such data better.",
        )
        vars(weaker).update(notes=(note,), at_bound=(name,))
        return weaker

    def correlation(self, gap: Floats, mean: Floats, other_mean: Floats) -> Floats | None:
        """The correlation of two counts of one subject, if this covariance models it."""
        return None


class Diagonal(WorkingCovariance):
    """Working independence: W = diag(1 / mu)."""

    steps = 0
    scale = None
    links_rows = False

    def solve(self, sequences: Sequences, mean: Floats, columns: Floats) -> Floats:
        return mean[:, None] * columns


def solve_weighted(
    covariance: WorkingCovariance,
    sequences: Sequences,
    precision: Floats,
    weight: Floats | None,
    columns: Floats,
) -> Floats:
    """w^1/2 W^-1 w^1/2 columns."""
    if weight is None:
        return np.ascontiguousarray(covariance.solve(sequences, precision, columns), dtype=float)
    root = np.sqrt(weight)[:, None]
    return np.ascontiguousarray(root * covariance.solve(sequences, precision, root * columns), dtype=float)
