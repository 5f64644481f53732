"""The estimating equations at one value of the coefficients, and the pass over the rows that forms them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import FitError
from longseq.base.partitions import Arrays, joined_arrays
from longseq.core.fitting.blocks import Blocks
from longseq.core.panel.intercepts import Intercepts
from longseq.core.panel.part import Part
from longseq.core.panel.rows import most_sequences
from longseq.core.panel.sample import Groups, Sample

TOLERANCE = 1e-7  # A fit has converged when its last step changes the linear predictor by less.
ROUGH_TOLERANCE = 1e-2  # Newton's last step is taken, which leaves an error of about the square of this.
# Near-collinear columns leave rounding noise in the step. One below SMALL_STEP is taken for that if its gain,
# u' H^-1 u, is below NO_GAIN.
SMALL_STEP, NO_GAIN = 1e-4, 1e-16
MOST_HELD_CELLS = 4_000_000  # The clusters' matrices are always kept up to this size, which is 32 MB.


@dataclass(frozen=True, eq=False)
class Equations:
    """The linearised estimating equations, with any intercepts absorbed. A group is what shares an intercept."""

    blocks: Blocks  # Each cluster's information H_i, or its observed derivative J_i.
    score: Floats  # Clusters x p: u_i.
    pivot: Floats  # By group: the intercept's diagonal entry, before it was absorbed.
    centre: Floats  # Groups x p: the weighted mean of the design, at which intercept and slopes decouple.
    intercept_step: Floats  # By group: the intercept's step, were the slopes held.

    @staticmethod
    def of(moments: Floats, groups: Groups) -> "Equations":
        """From each cluster's moments [1, X]' W^-1 [1, X, r]."""
        absorbed, pivot, by_group = groups.absorbed.absorb(moments, groups.of_clusters, groups.total)
        return Equations(
            blocks=Blocks.of(absorbed[:, :, :-1]),
            score=absorbed[:, :, -1].copy(),
            pivot=pivot,
            centre=by_group[:, :-1],
            intercept_step=by_group[:, -1],
        )

    @staticmethod
    def joined(parts: Sequence["Equations"]) -> "Equations":
        """The equations of a whole sample, from those of its parts."""
        total = sum(part.total for part in parts[1:]) + parts[0].total
        return Equations(
            blocks=Blocks(total, [part.blocks.parts[0] for part in parts]),
            score=np.concatenate([part.score for part in parts]),
            pivot=np.concatenate([part.pivot for part in parts]),
            centre=np.concatenate([part.centre for part in parts]),
            intercept_step=np.concatenate([part.intercept_step for part in parts]),
        )

    @property
    def total(self) -> Floats:
        return self.blocks.total

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.total).all() and np.isfinite(self.intercept_step).all())

    @cached_property
    def step(self) -> Floats:
        """The step of the slopes that solves the equations: H^-1 sum u_i."""
        try:
            return np.linalg.solve(self.total, np.add.reduce(self.score)).astype(float, copy=False)
        except np.linalg.LinAlgError:
            raise singular() from None

    def has_converged(self, change: float, tolerance: float) -> bool:
        """Whether a step that changes the linear predictor by this much is the last."""
        if change < tolerance:
            return True
        return change < SMALL_STEP and abs(float(self.step @ self.total @ self.step)) < NO_GAIN


class PassResult(NamedTuple):
    equations: tuple[Equations, ...]
    arrays: Arrays = ()  # Those of several parts are joined along their first axis.


def run_pass(
    sample: Sample, sums_of: Callable[..., Arrays], finish: Callable[..., PassResult], *by_part: Sequence[Any]
) -> PassResult:
    """Form equations in one pass over the rows.

    `sums_of(part, ...)` gives arrays, such as each cluster's moments, and `finish(groups, *arrays)` makes equations
    of them. Many clusters with many columns are finished a part at a time. If their matrices would then outweigh the
    design in memory, only their sum is kept, and a part's are made again whenever they are needed.
    """
    clusters, absorbed, parts = len(sample.group), sample.absorbed, sample.rows.parts
    if clusters <= most_sequences(sample.width) or not sample.has_one_cluster_per_group:
        return finish(sample.groups, *parts.joined(sums_of, *by_part))
    cells = clusters * sample.width**2
    keeps_matrices = (
        cells <= max(MOST_HELD_CELLS, len(sample) * sample.width) or not sample.rows.are_in_memory
    )
    of_part = partial(_finished, absorbed, sums_of, finish)
    results = parts.map(of_part if keeps_matrices else partial(_without_matrices, of_part), *by_part)
    equations = zip(*(result.equations for result in results), strict=True)
    return PassResult(
        tuple(map(Equations.joined, equations)), joined_arrays(result.arrays for result in results)
    )


def _finished(
    absorbed: Intercepts,
    sums_of: Callable[..., Arrays],
    finish: Callable[..., PassResult],
    part: Part,
    *more: Any,
) -> PassResult:
    return finish(Groups.one_each(absorbed, len(part.sequences)), *sums_of(part, *more))


def _without_matrices(of_part: Callable[..., PassResult], *arguments: Any) -> PassResult:
    result = of_part(*arguments)
    lean = tuple(
        replace(equations, blocks=Blocks(equations.total, [partial(_matrices, of_part, arguments, position)]))
        for position, equations in enumerate(result.equations)
    )
    return PassResult(lean, result.arrays)


def _matrices(of_part: Callable[..., PassResult], arguments: Sequence[Any], position: int) -> Floats:
    return of_part(*arguments).equations[position].blocks.whole


def singular() -> FitError:
    return FitError(
        "The data say nothing, or next to nothing, about some combination of the terms. "
        "Remove terms or merge rare levels."
    )
