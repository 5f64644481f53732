"""A p x p matrix for each cluster. With many clusters and columns they outweigh the data, and are never all held."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longseq.base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Blocks:
    total: Floats
    parts: Sequence[Floats | Callable[[], Floats]]  # each is clusters x p x p, or makes that again

    @staticmethod
    def of(matrices: Floats) -> "Blocks":
        return Blocks(np.add.reduce(matrices), [matrices])

    def __iter__(self) -> Iterator[tuple[slice, Floats]]:
        first = 0
        for part in self.parts:
            own = part() if callable(part) else part
            yield slice(first, first + len(own)), own
            first += len(own)

    @cached_property
    def whole(self) -> Floats:
        return self.each(lambda _, own: own)

    @cached_property
    def diagonals(self) -> Floats:
        return self.each(lambda _, own: np.diagonal(own, axis1=1, axis2=2).copy())

    def each(self, function: Callable[[slice, Floats], Floats]) -> Floats:
        """The function of a range of clusters and their matrices, over all of them."""
        values = [function(*part) for part in self]
        return values[0] if len(values) == 1 else np.concatenate(values)

    def times(self, vector: Floats) -> Floats:
        return self.each(lambda _, own: own @ vector)

    def by_group(self, firsts: np.ndarray) -> "Blocks":
        """Summed over runs of clusters: group i is `firsts[i]:firsts[i + 1]`."""
        sums = np.zeros((len(firsts) - 1, *self.total.shape))
        for clusters, own in self:
            groups = slice(
                firsts.searchsorted(clusters.start, "right") - 1, firsts.searchsorted(clusters.stop)
            )
            sums[groups] += np.add.reduceat(own, (firsts[groups] - clusters.start).clip(0))
        return Blocks(self.total, [sums])
