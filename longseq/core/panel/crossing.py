"""Weighted least squares on two sets of intercepts that cross, such as those of subjects and of times.

With C the table of weights by (intercept of the smaller set, intercept of the larger), and the diagonals A and B of
its margins, the larger set is eliminated, which leaves the Schur complement S = A - C B^-1 C' for the smaller.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import FitError
from longseq.core.kernels.compiled import kernel

MOST_CELLS_PER_ROW = 8  # A table with more is stored as a sparse one.
# S is always factored up to the first size. Up to the second, it is if conjugate gradients are slow.
ALWAYS_FACTORED, MOST_FACTORED = 100, 4000
QUICK_ITERATIONS = 60
TOLERANCE = 1e-11  # Conjugate gradients end once this share of a column's size is left to explain.
RIDGE = 1e-12  # A constant can pass from one set to the other, so S is singular without this share of A.


class Parts(NamedTuple):
    """Some columns, as the sum of three parts."""

    of_groups: Floats  # Groups x columns.
    of_times: Floats  # Times x columns.
    rest: Floats  # Rows x columns: what neither set of intercepts explains.


@dataclass(frozen=True, eq=False)
class Crossing:
    """Each row's two intercepts, each numbered 0, 1, ... A group is a subject, or one of its strata."""

    group: Integers
    time: Integers

    @cached_property
    def groups(self) -> int:
        return int(self.group.max()) + 1

    @cached_property
    def times(self) -> int:
        return int(self.time.max()) + 1

    @cached_property
    def linked_sets(self) -> tuple[Integers, Integers]:
        """For each group and each time, the number of its set. No group of one set is seen at a time of another."""
        at_busiest_time = self.group[self.time == np.bincount(self.time).argmax()]
        if len(np.unique(at_busiest_time)) == self.groups:  # One time often shows that all are linked.
            return np.zeros(self.groups, np.int64), np.zeros(self.times, np.int64)
        nodes = self.groups + self.times
        links = sparse.csr_array(
            (np.ones(len(self.group), bool), (self.group, self.groups + self.time)), shape=(nodes, nodes)
        )
        labels = connected_components(links, directed=False)[1].astype(np.int64)
        return labels[: self.groups], labels[self.groups :]

    @property
    def rank(self) -> int:
        """How many degrees of freedom the intercepts take."""
        return self.groups + self.times - int(self.linked_sets[0].max()) - 1

    def parts(self, weight: Floats, columns: Floats) -> Parts:
        """Regress the columns on both sets of intercepts."""
        by_group, by_time, squares = _sums(self.group, self.groups, self.time, self.times, weight, columns)
        of_groups, of_times = self.solve(weight, by_group, by_time, np.sqrt(squares))
        return Parts(of_groups, of_times, _less(columns, self.group, of_groups, self.time, of_times))

    def solve(
        self, weight: Floats, by_group: Floats, by_time: Floats, sizes: Floats
    ) -> tuple[Floats, Floats]:
        """The coefficients of the groups and of the times, for columns of these weighted sums and lengths."""
        if self.groups <= self.times:
            return _solve(self.group, by_group, self.time, by_time, weight, sizes)
        return _solve(self.time, by_time, self.group, by_group, weight, sizes)[::-1]


def _solve(
    small: Integers, small_sums: Floats, large: Integers, large_sums: Floats, weight: Floats, sizes: Floats
) -> tuple[Floats, Floats]:
    """The coefficients of the smaller set of intercepts, and those of the larger."""
    small_count, large_count = len(small_sums), len(large_sums)
    table: Floats | sparse.csr_array
    if small_count * large_count <= MOST_CELLS_PER_ROW * len(weight):
        table = _table(small, small_count, large, large_count, weight)
    else:
        table = sparse.csr_array((weight, (small, large)), shape=(small_count, large_count))
    # An intercept whose rows have no weight gets the coefficient 0.
    small_margin, large_margin = (
        np.where(margin > 0, margin, 1.0)[:, None] for margin in (table.sum(axis=1), table.sum(axis=0))
    )
    schur = _Schur(table, small_margin, large_margin)
    of_small = schur.solve(small_sums - table @ (large_sums / large_margin), sizes)
    return of_small, np.asarray((large_sums - table.T @ of_small) / large_margin)


@dataclass(frozen=True, eq=False)
class _Schur:
    table: Floats | sparse.csr_array
    small_margin: Floats  # This and the next are columns.
    large_margin: Floats

    def solve(self, right: Floats, sizes: Floats) -> Floats:
        """S^-1 right. `sizes` are the weighted lengths of the columns that are regressed."""
        count = len(right)
        if count > ALWAYS_FACTORED:
            iterations = QUICK_ITERATIONS if count <= MOST_FACTORED else 10 * count
            if (solution := self._by_conjugate_gradients(right, sizes, iterations)) is not None:
                return solution
        if count > MOST_FACTORED:
            raise FitError(
                "The subjects overlap too little in time for their intercepts to be told from the times'. "
                "Give model.time_effects a longer period."
            )
        root = np.sqrt(self.small_margin)
        scaled = self.table / root / np.sqrt(self.large_margin.T)
        products = scaled @ scaled.T
        matrix = (1 + RIDGE) * np.eye(count) - (products.toarray() if sparse.issparse(products) else products)
        return np.asarray(linalg.cho_solve(linalg.cho_factor(matrix), right / root) / root)

    def _by_conjugate_gradients(self, right: Floats, sizes: Floats, iterations: int) -> Floats | None:
        """All columns side by side, with A as the preconditioner. None if the iterations run out."""
        solution, residual = np.zeros(right.shape), right.copy()
        direction, previous = np.zeros(right.shape), np.ones(right.shape[1])
        for _ in range(iterations):
            preconditioned = residual / self.small_margin
            left = np.einsum("ik,ik->k", residual, preconditioned)
            is_open = left > (TOLERANCE * sizes) ** 2
            if not is_open.any():
                return solution
            direction = np.where(is_open, preconditioned + left / previous * direction, 0)
            moved = self.small_margin * direction - self.table @ (
                self.table.T @ direction / self.large_margin
            )
            curvature = np.einsum("ik,ik->k", direction, moved)
            length = np.divide(left, curvature, out=np.zeros(len(left)), where=curvature > 0)
            solution, residual = solution + length * direction, residual - length * moved
            previous = np.where(is_open, left, 1.0)
        return None


@kernel
def _table(small: Integers, small_count: int, large: Integers, large_count: int, weight: Floats) -> Floats:
    table = np.zeros((small_count, large_count))
    for j in range(len(weight)):
        table[np.uint64(small[j]), np.uint64(large[j])] += weight[j]
    return table


@kernel
def _sums(
    group: Integers, groups: int, time: Integers, times: int, weight: Floats, columns: Floats
) -> tuple[Floats, Floats, Floats]:
    """The columns' weighted sums by each set of intercepts, and their weighted sums of squares."""
    width = columns.shape[1]
    by_group, by_time, squares = (
        np.zeros((groups, width)),
        np.zeros((times, width)),
        np.zeros(width),
    )
    for j in range(len(weight)):
        a, b = np.uint64(group[j]), np.uint64(time[j])
        for k in range(width):
            weighted = weight[j] * columns[j, k]
            by_group[a, k] += weighted
            by_time[b, k] += weighted
            squares[k] += weighted * columns[j, k]
    return by_group, by_time, squares


@kernel
def _less(columns: Floats, group: Integers, of_groups: Floats, time: Integers, of_times: Floats) -> Floats:
    rest = np.empty(columns.shape)
    for j in range(len(columns)):
        a, b = np.uint64(group[j]), np.uint64(time[j])
        for k in range(columns.shape[1]):
            rest[j, k] = columns[j, k] - of_groups[a, k] - of_times[b, k]
    return rest
