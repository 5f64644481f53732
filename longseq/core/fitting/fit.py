"""A solution of the estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import FitError
from longseq.base.parallel import Map, serial
from longseq.core.fitting.blocks import Blocks
from longseq.core.fitting.covariance import WorkingCovariance, solve_weighted
from longseq.core.fitting.leverage import Leverage
from longseq.core.kernels.moments import absorb, augmented, less_intercepts
from longseq.core.panel.sample import Sample, Sequences

TOLERANCE = 1e-7  # on the last step's change of the linear predictor
MOST_HELD_CELLS = 4_000_000


@dataclass(frozen=True, eq=False)
class Equations:
    """The linearised estimating equations, with any subject intercepts absorbed."""

    blocks: Blocks  # H, or J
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
        return Equations(
            Blocks.of(absorbed[:, :, :-1]), absorbed[:, :, -1].copy(), pivot, right[:, :-1], right[:, -1]
        )

    @property
    def total(self) -> Floats:
        return self.blocks.total

    @cached_property
    def step(self) -> Floats:
        try:
            return np.linalg.solve(self.total, np.add.reduce(self.score)).astype(float, copy=False)
        except np.linalg.LinAlgError:
            raise singular() from None


# Of a range of subjects, and its place in the sample: some equations, and any arrays by subject that go with them.
Pass = Callable[[Sample, slice, Map], tuple[tuple[Equations, ...], tuple[Floats, ...]]]


def in_parts(compute: Pass, sample: Sample, threads: Map) -> tuple[tuple[Equations, ...], tuple[Floats, ...]]:
    """The pass over the whole sample. Clusters' matrices that would outweigh the design are let go."""
    if not sample.parts:
        return compute(sample, slice(None), threads)
    is_held = len(sample.clusters) * sample.design.shape[1] ** 2 <= max(MOST_HELD_CELLS, sample.design.size)

    def of(part: tuple[Sample, slice]) -> tuple[tuple[Equations, ...], tuple[Floats, ...]]:
        found, arrays = compute(*part, serial)
        lean = (
            replace(own, blocks=Blocks(own.total, [partial(_matrices, compute, part, which)]))
            for which, own in enumerate(found)
        )
        return found if is_held else tuple(lean), arrays

    def joined(parts: tuple[Equations, ...]) -> Equations:
        blocks = Blocks(
            sum(own.total for own in parts[1:]) + parts[0].total, [own.blocks.parts[0] for own in parts]
        )
        return Equations(
            blocks,
            *(np.concatenate([getattr(own, each.name) for own in parts]) for each in fields(Equations)[1:]),
        )

    equations, arrays = zip(*threads(of, sample.parts), strict=True)
    return tuple(map(joined, zip(*equations, strict=True))), tuple(
        map(np.concatenate, zip(*arrays, strict=True))
    )


def _matrices(compute: Pass, part: tuple[Sample, slice], which: int) -> Floats:
    return compute(*part, serial)[0][which].blocks.whole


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
    derivative: Blocks  # J
    converged: bool = True  # only a fixed number of steps can stop short: any other fit that does is an error
    # W^-1 [1, X, r] by chunk, from the last pass. The checks need it twice; `analyse` then lets it go.
    solutions: dict[tuple[int, int], Floats] = field(default_factory=dict, repr=False)

    @cached_property
    def leverage(self) -> Leverage:
        return Leverage.of(self.expected.blocks)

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
        design = self.sample.design[starts[0] : starts[-1]]
        return self._absorbed(chunk, design, 0, np.ones(len(design)))

    def _absorbed(self, chunk: tuple[int, int], values: Floats, first: int, intercept: Floats) -> Floats:
        starts = self.sample.clusters.starts[chunk[0] : chunk[1] + 1]
        centres = self.expected.centre[self.sample.subject[chunk[0] : chunk[1]]]
        return less_intercepts(values, first, intercept, starts - starts[0], centres)

    def solved_design(self, chunk: tuple[int, int]) -> tuple[Sequences, slice, Floats, Floats]:
        """A range of clusters, their rows, D and W^-1 D."""
        (sequences, rows), design = self.sample.clusters.part(*chunk), self.design_of(chunk)
        if (kept := self.solutions.get(chunk)) is not None:
            return sequences, rows, design, self._absorbed(chunk, kept, 1, kept[:, 0].copy())
        return sequences, rows, design, self.solved(chunk, design)

    def solved_with_residuals(self, chunk: tuple[int, int]) -> tuple[Floats, Floats]:
        """W^-1 D and W^-1 r."""
        if (kept := self.solutions.get(chunk)) is None:
            rows = self.sample.clusters.part(*chunk)[1]
            kept = self.solved(chunk, augmented(self.sample.design[rows], self.relative_residuals(rows)))
        return self._absorbed(chunk, kept, 1, kept[:, 0].copy()), kept[:, -1].copy()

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

    @property
    def trials_per_intercept(self) -> float:
        trials = self.sample.distribution.trials
        return float(len(self.sample.count) if trials is None else trials.sum()) / len(self.intercepts)

    @cached_property
    def row_sizes(self) -> Floats:
        """Trials times weights, with mean 1."""
        sizes = np.broadcast_to(self.sample.distribution.size, len(self.mean))
        return np.asarray(sizes / sizes.mean())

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
        expected = replace(own, blocks=own.blocks.by_group(sample.split.firsts), score=total(own.score))
        derivative = (
            expected.blocks if fit.derivative is own.blocks else fit.derivative.by_group(sample.split.firsts)
        )
        gathered: dict[str, Any] = {
            "sample": sample,
            "score": total(fit.score),
            "expected": expected,
            "derivative": derivative,
            "solutions": {},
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
    total, score = fit.derivative.total, (fit.score / size)[:, :, None]

    def of(clusters: slice, own: Floats) -> Floats:
        # The ridge turns 0 / 0 into 0 and changes nothing else.
        others = (total - own) / np.outer(size, size) + 1e-11 * np.eye(len(size))
        return np.asarray(np.linalg.solve(others, score[clusters])[:, :, 0] / size, dtype=float)

    return fit.derivative.each(of)
