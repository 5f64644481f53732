"""A fit's rows in one part of the data, which is what a pass over a fit sees. `fit.py` explains the symbols."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.fitting.covariance import WorkingCovariance, solve_weighted
from longseq.core.kernels.moments import augmented, less_intercepts
from longseq.core.panel.distribution import FittedRows
from longseq.core.panel.part import Part, Split
from longseq.core.panel.sequences import Sequences


@dataclass(frozen=True, eq=False)
class FitPart:
    part: Part
    covariance: WorkingCovariance
    coefficients: Floats
    intercepts: Floats  # This and the next are by sequence, as it was solved.
    centres: Floats
    # W is solved at the coefficients and intercepts of the fit's last pass, so that it does not matter whether its
    # solves were kept. Without these, it is solved at the final ones.
    solved_at: tuple[Floats, Floats] | None = None
    # The fit's last pass may have left W^-1 [1, X, r], which saves the checks and variances from solving again.
    last_solve: Floats | None = None

    @staticmethod
    def of(
        covariance: WorkingCovariance,
        coefficients: Floats,
        last_coefficients: Floats | None,
        part: Part,
        intercepts: Floats,
        centres: Floats,
        last_intercepts: Floats,
        last_solve: Floats | None = None,
    ) -> "FitPart":
        kind = FitPart if part.split is None else StratifiedPart
        solved_at = None if last_coefficients is None else (last_coefficients, last_intercepts)
        return kind(part, covariance, coefficients, intercepts, centres, solved_at, last_solve)

    @property
    def sequences(self) -> Sequences:
        return self.part.sequences

    @property
    def as_solved(self) -> "FitPart":
        """The same rows as they were solved, with a sequence for each stratum."""
        return self

    @cached_property
    def mean(self) -> Floats:
        """Each row's fitted mean, mu."""
        return self.part.means(self.intercepts, self.coefficients)

    @cached_property
    def _rows(self) -> FittedRows:
        return FittedRows(self.part.distribution, self.part.outcome, self.mean)

    @property
    def precision(self) -> Floats:
        """Each row's v = 1 / Var r, without the weights. For counts it is the mean."""
        return self.part.distribution.precision(self._rows)

    @property
    def working_residuals(self) -> Floats:
        """r = (y - mu) g'(mu). For counts it is y / mu - 1."""
        return self.part.distribution.working_residuals(self._rows)

    @property
    def pearson_residuals(self) -> Floats:
        """Each row's r v^1/2, with the weights. For counts it is (y - mu) / mu^1/2."""
        return self.part.distribution.pearson_residuals(self._rows)

    @property
    def observed_and_expected(self) -> tuple[Floats, Floats]:
        """Each row's O and E, which play the parts of y and mu for any family."""
        return self.part.distribution.observed_and_expected(self._rows)

    @property
    def intercept_information(self) -> Floats:
        """What each row adds to the precision of an intercept, under independence."""
        return self.part.distribution.intercept_information(self._rows)

    @property
    def design(self) -> Floats:
        """D, which has the intercepts absorbed."""
        return less_intercepts(self.part.design, 0, False, self.part.starts, self.centres)

    def solved(self, columns: Floats) -> Floats:
        """Return W^-1 `columns`."""
        return solve_weighted(
            self.covariance, self.sequences, self.precision, self.part.distribution.weight, columns
        )

    def solved_ones(self) -> Floats:
        """Return W^-1 1, which is the diagonal of W^-1 if that is all of it."""
        return self.solved(np.ones((len(self.part), 1)))[:, 0]

    def solved_design(self, design: Floats | None = None) -> Floats:
        """Return W^-1 D. A caller who has the `design` D already can pass it."""
        if self.last_solve is not None:
            return self._less_solved_intercepts(self.last_solve)
        return self._in_last_pass.solved(self.design if design is None else design)

    @property
    def _in_last_pass(self) -> "FitPart":
        if self.solved_at is None:
            return self
        return FitPart(self.part, self.covariance, *self.solved_at, self.centres)

    def solved_with_residuals(self) -> tuple[Floats, Floats]:
        """Return W^-1 D and W^-1 r."""
        solved = self.last_solve
        if solved is None:
            rows = self._in_last_pass
            solved = rows.solved(augmented(self.part.design, rows.working_residuals))
        return self._less_solved_intercepts(solved), solved[:, -1].copy()

    def _less_solved_intercepts(self, solved: Floats) -> Floats:
        """W^-1 D = W^-1 X - (W^-1 1) centre', from W^-1 [1, X, r]."""
        return less_intercepts(solved, 1, True, self.part.starts, self.centres)


class StratifiedPart(FitPart):
    """Rows that were solved stratum by stratum, and are seen cluster by cluster in time order."""

    @property
    def _split(self) -> Split:
        assert self.part.split is not None
        return self.part.split

    @cached_property
    def as_solved(self) -> FitPart:
        return FitPart(self._split.part, self.covariance, self.coefficients, self.intercepts, self.centres)

    @cached_property
    def mean(self) -> Floats:
        return self._split.in_time_order(self.as_solved.mean)

    @property
    def design(self) -> Floats:
        return self._split.in_time_order(self.as_solved.design)

    def solved(self, columns: Floats) -> Floats:
        return self._split.in_time_order(self.as_solved.solved(self._split.in_split_order(columns)))

    def solved_design(self, design: Floats | None = None) -> Floats:
        return self._split.in_time_order(self.as_solved.solved_design())

    def solved_with_residuals(self) -> tuple[Floats, Floats]:
        solved_design, solved_residual = self.as_solved.solved_with_residuals()
        return self._split.in_time_order(solved_design), self._split.in_time_order(solved_residual)
