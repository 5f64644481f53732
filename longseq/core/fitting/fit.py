"""A solution of the estimating equations."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import FitError
from longseq.core.fitting.covariance import WorkingCovariance, solve_weighted
from longseq.core.kernels.moments import absorb
from longseq.core.panel.sample import Sample, Sequences

TOLERANCE = 1e-7  # on the last step's change of the linear predictor


@dataclass(frozen=True, eq=False)
class Equations:
    """The linearised estimating equations, with any subject intercepts absorbed."""

    matrix: Floats  # clusters x p x p
    score: Floats  # clusters x p
    pivot: Floats  # by subject: the intercept's own entry
    centre: Floats  # subjects x p: the weighted mean of the design, at which intercept and slopes decouple
    intercept_step: Floats  # by subject, were the slopes held

    @staticmethod
    def of(moments: Floats, sample: Sample) -> "Equations":
        subjects, columns = len(sample.events), sample.design.shape[1]
        if sample.fixed_effects:
            absorbed, pivot, right = absorb(moments, sample.subject, subjects)
        else:
            absorbed, pivot, right = moments[:, 1:, 1:], np.ones(subjects), np.zeros((subjects, columns + 1))
        return Equations(absorbed[:, :, :-1], absorbed[:, :, -1], pivot, right[:, :-1], right[:, -1])

    @cached_property
    def total(self) -> Floats:
        return np.add.reduce(self.matrix)  # type: ignore[no-any-return]

    @cached_property
    def step(self) -> Floats:
        try:
            return np.linalg.solve(self.total, np.add.reduce(self.score)).astype(float, copy=False)
        except np.linalg.LinAlgError:
            raise singular() from None


@dataclass(frozen=True, eq=False)
class Fit:
    """Coefficients and intercepts belong to the sample's design, which is centred."""

    sample: Sample
    covariance: WorkingCovariance
    coefficients: Floats
    intercepts: Floats  # by subject; zero without fixed effects
    iterations: int
    score: Floats  # u, by cluster
    expected: Equations  # H
    derivative: Floats  # J, by cluster
    converged: bool = True  # only a fixed number of steps can stop short: any other fit that does is an error

    @property
    def sequenced(self) -> "Fit":
        """The fit whose clusters are the blocks of W, and whose subjects each have an intercept."""
        return self

    @cached_property
    def mean(self) -> Floats:
        sample = self.sample
        return sample.means(sample.clusters.starts, self.intercepts[sample.subject], self.coefficients)

    @cached_property
    def _working(self) -> tuple[Floats, Floats]:
        return self.sample.distribution.working(self.sample.count, self.mean)

    @property
    def precision(self) -> Floats:
        """v, without the weights. For counts it is the mean."""
        return self.mean if self.sample.distribution.family.is_counts else self._working[1]

    @property
    def as_counts(self) -> tuple[Floats, Floats]:
        """O and E with O - E each row's score for an intercept, and E its information; for counts, y and mu."""
        if self.sample.distribution.is_plain:
            return self.sample.count, self.mean
        expected = self.sample.distribution.weighted(self.precision)
        return expected * (1 + self._working[0]), expected

    def design_of(self, chunk: tuple[int, int]) -> Floats:
        """The rows of D for a range of clusters, with the intercepts absorbed."""
        starts = self.sample.clusters.starts[chunk[0] : chunk[1] + 1]
        centres = self.expected.centre[self.sample.subject[chunk[0] : chunk[1]]]
        return self.sample.design[starts[0] : starts[-1]] - np.repeat(centres, np.diff(starts), axis=0)

    def solved_design(self, chunk: tuple[int, int]) -> tuple[Sequences, slice, Floats, Floats]:
        """A range of clusters, their rows, D and W^-1 D."""
        (sequences, rows), design = self.sample.clusters.part(*chunk), self.design_of(chunk)
        return sequences, rows, design, self.solved(chunk, design)

    def solved(self, chunk: tuple[int, int], columns: Floats) -> Floats:
        """W^-1 columns, for the rows of a range of clusters."""
        sequences, rows = self.sample.clusters.part(*chunk)
        weight = self.sample.distribution.take(rows).weight
        return solve_weighted(self.covariance, sequences, self.precision[rows], weight, columns)

    def relative_residuals(self, rows: slice) -> Floats:
        if self.sample.distribution.family.is_counts:
            return self.sample.count[rows] / self.mean[rows] - 1
        return self._working[0][rows]

    @cached_property
    def pearson_residuals(self) -> Floats:
        if self.sample.distribution.is_plain:
            return (self.sample.count - self.mean) / np.sqrt(self.mean)
        return self._working[0] * np.sqrt(self.sample.distribution.weighted(self.precision))

    @cached_property
    def scale(self) -> float:
        if self.covariance.scale is not None:
            return self.covariance.scale
        parameters = len(self.coefficients) + self.sample.fixed_effects * len(self.intercepts)
        freedom = len(self.mean) - parameters
        return float(np.square(self.pearson_residuals).sum() / freedom) if freedom > 0 else np.nan


@dataclass(frozen=True, eq=False, kw_only=True)
class StratifiedFit(Fit):
    """Solved stratum by stratum, and seen cluster by cluster in time order. Intercepts and pivots are by stratum."""

    by_stratum: Fit

    @staticmethod
    def of(fit: Fit, sample: Sample) -> "StratifiedFit":
        total, own = sample.split.by_cluster, fit.expected
        expected = replace(own, matrix=total(own.matrix), score=total(own.score))
        derivative = expected.matrix if fit.derivative is own.matrix else total(fit.derivative)
        gathered: dict[str, Any] = {
            "sample": sample,
            "score": total(fit.score),
            "expected": expected,
            "derivative": derivative,
        }
        return StratifiedFit(
            **{own.name: getattr(fit, own.name) for own in fields(Fit)} | gathered, by_stratum=fit
        )

    @property
    def sequenced(self) -> Fit:
        return self.by_stratum

    @cached_property
    def mean(self) -> Floats:
        return self.sample.split.in_time_order(self.by_stratum.mean)

    def design_of(self, chunk: tuple[int, int]) -> Floats:
        design = self.by_stratum.design_of(self._sequences(chunk))
        return self.sample.split.in_time_order(design, self.sample.clusters.starts[chunk[0]])

    def solved(self, chunk: tuple[int, int], columns: Floats) -> Floats:
        split, start = self.sample.split, self.sample.clusters.starts[chunk[0]]
        if split.order is not None:
            columns = columns[split.order[start : start + len(columns)] - start]
        return split.in_time_order(self.by_stratum.solved(self._sequences(chunk), columns), start)

    def _sequences(self, chunk: tuple[int, int]) -> tuple[int, int]:
        return self.sample.split.firsts[chunk[0]], self.sample.split.firsts[chunk[1]]


def converged(change: float, equations: Equations, tolerance: float) -> bool:
    """A small step; or, where near-collinear columns leave rounding noise, a negligible gain u' H^-1 u."""
    if change < tolerance or not change < 1e-4:
        return change < tolerance
    return abs(float(equations.step @ equations.total @ equations.step)) < 1e-16


def singular() -> FitError:
    return FitError(
        "The data say nothing, or next to nothing, about some combination of the terms. "
        "Remove terms or merge rare levels."
    )


def influence(fit: Fit) -> Floats:
    """(J - J_i)^-1 u_i: to first order, the estimate less the estimate without subject i. Subjects x p.

    A direction that only subject i informs is left out of its row.
    """
    size = np.sqrt(np.diag(fit.expected.total))
    others = (fit.derivative.sum(axis=0) - fit.derivative) / np.outer(size, size)
    # The ridge turns 0 / 0 into 0 and changes nothing else.
    return np.linalg.solve(others + 1e-11 * np.eye(len(size)), (fit.score / size)[:, :, None])[:, :, 0] / size
