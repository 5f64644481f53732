"""A part's rows at given coefficients, as a pass of a fit needs them."""

from dataclasses import dataclass

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.fitting.covariance import WorkingCovariance, solve_weighted
from longseq.core.panel.part import Part


@dataclass(frozen=True, eq=False)
class Linearised:
    part: Part
    covariance: WorkingCovariance
    mean: Floats
    residual: Floats  # These are the working residuals r.
    precision: Floats
    inverse: Floats | None  # This is the diagonal of W^-1 without the weights, if W is diagonal.

    @staticmethod
    def of(part: Part, covariance: WorkingCovariance, beta: Floats, intercepts: Floats) -> "Linearised":
        mean = part.means(intercepts, beta)
        residual, precision = part.distribution.working(part.outcome, mean)
        return Linearised(part, covariance, mean, residual, precision, covariance.inverse(precision))

    @property
    def weighted_inverse(self) -> Floats:
        assert self.inverse is not None
        return self.part.distribution.weighted(self.inverse)

    def solve(self, columns: Floats) -> Floats:
        """W^-1 columns."""
        weight = self.part.distribution.weight
        return self._checked(
            solve_weighted(self.covariance, self.part.sequences, self.precision, weight, columns), columns
        )

    def sensitivity(self, solved: Floats | None) -> Floats:
        """The s of the observed derivative. The last column of `solved` is W^-1 r; a diagonal W needs none."""
        if self.inverse is not None:
            solved_residual = self.inverse * self.residual
        else:
            assert solved is not None
            weight = self.part.distribution.weight
            solved_residual = solved[:, -1] if weight is None else solved[:, -1] / weight
        sensitivity = self.covariance.sensitivity(self.part.outcome, self.mean, solved_residual)
        return self._checked(np.ascontiguousarray(sensitivity, dtype=float), self.mean)

    def _checked(self, returned: Floats, like: Floats) -> Floats:
        if returned.shape != like.shape:  # Kernels check no bounds.
            raise ValueError(f"{type(self.covariance).__name__} returned an array of the wrong shape.")
        return returned
