"""Exact order statistics of values that lie in partitions."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from longseq.base.arrays import Floats, Integers
from longseq.base.partitions import Partitions

Values = NDArray[Any]

RANGE_SIZE = 2**21  # One process puts about this many distinct values in order at once.
SAMPLES = 256  # Each bundle shows this many of its values, by which the ranges are chosen.


class Tally(NamedTuple):
    """Distinct values in order."""

    values: Values
    ends: Integers | None  # So many values are at most each one. It is None if no value repeats.

    @staticmethod
    def of(arrays: Iterable[Values]) -> "Tally":
        values = np.concatenate(list(arrays))
        values.sort()
        is_last = np.append(values[1:] != values[:-1], True)[: len(values)]
        if is_last.all():
            return Tally(values, None)
        return Tally(values[is_last], np.flatnonzero(is_last) + 1)

    @staticmethod
    def merged(tallies: Sequence["Tally"]) -> "Tally":
        if all(tally.ends is None for tally in tallies):
            return Tally.of(tally.values for tally in tallies)
        values, position = np.unique(np.concatenate([tally.values for tally in tallies]), return_inverse=True)
        counts = np.concatenate([tally.counts for tally in tallies])
        return Tally(values, np.cumsum(np.bincount(position, counts).astype(np.int64)))

    @property
    def size(self) -> int:
        return int(self.below(np.array(len(self.values))))

    @property
    def counts(self) -> Integers:
        return np.ones(len(self.values), np.int64) if self.ends is None else np.diff(self.ends, prepend=0)

    def below(self, positions: NDArray[np.integer]) -> Integers:
        """How many values come before the distinct ones at these positions."""
        if self.ends is None or not len(self.ends):
            return np.asarray(positions, dtype=np.int64)
        return np.where(positions > 0, self.ends[positions - 1], 0)

    def at(self, ranks: Integers) -> Values:
        return self.values[ranks if self.ends is None else self.ends.searchsorted(ranks, "right")]

    def between(self, low: Any, high: Any) -> "Tally":
        """A copy of the values from `low` to just under `high`. None leaves that end open."""
        first = 0 if low is None else self.values.searchsorted(low)
        last = len(self.values) if high is None else self.values.searchsorted(high)
        ends = None if self.ends is None else self.ends[first:last] - self.below(np.array(first))
        return Tally(self.values[first:last].copy(), ends)


@dataclass(frozen=True, eq=False)
class Ordered:
    """Values in order, as tallies of successive ranges. None may be NaN."""

    ranges: Partitions[Tally]
    starts: Integers  # Each range begins at this rank, and the last entry is the number of values.
    distinct_count: int

    @staticmethod
    def of(parts: Partitions[Values]) -> "Ordered":
        if parts.site.is_memory:
            return Ordered._held(Tally.of(parts))
        site = parts.site

        def keep(arrays: Iterator[Values]) -> tuple[Any, int, Values]:
            tally = Tally.of(arrays)
            sample = tally.values[:: len(tally.values) // SAMPLES + 1].copy()
            return site.store([tally]), len(tally.values), sample

        bundles, sizes, samples = zip(*parts.by_bundle(keep), strict=True)
        tallies: Partitions[Tally] = Partitions(bundles, site)
        if sum(sizes) <= RANGE_SIZE:
            ordered = Ordered._held(_merged_between(tallies, (None, None)))
        else:
            sample, count = np.sort(np.concatenate(samples)), sum(sizes) // RANGE_SIZE + 1
            edges = [None, *np.unique(sample[np.arange(1, count) * len(sample) // count]), None]
            merged = Partitions.of(pairwise(edges), site).derived(partial(_merged_between, tallies))
            ranges, counts = merged.kept_with(lambda tally: (tally.size, len(tally.values)))
            values, distinct = np.array(counts).T
            ordered = Ordered(ranges, np.append(0, np.cumsum(values)), int(distinct.sum()))
        tallies.discard()
        return ordered

    @staticmethod
    def _held(tally: Tally) -> "Ordered":
        return Ordered(Partitions.of([tally]), np.array([0, tally.size]), len(tally.values))

    def __len__(self) -> int:
        return int(self.starts[-1])

    def at(self, ranks: ArrayLike) -> Values:
        """The values with these ranks, which count from 0."""
        ranks = np.asarray(ranks, dtype=np.int64)
        order = np.argsort(ranks, kind="stable")
        in_ranges = np.split(ranks[order], ranks[order].searchsorted(self.starts[1:-1]))
        found = self.ranges.map(
            Tally.at, [part - start for part, start in zip(in_ranges, self.starts, strict=False)]
        )
        values = np.empty(len(ranks), found[0].dtype)
        values[order] = np.concatenate(found)
        return values

    def count_below(self, values: Values, *, inclusive: bool = False) -> Integers:
        """How many are below each of these values or, if `inclusive`, not above it."""

        def of_range(tally: Tally) -> tuple[Integers]:
            return (tally.below(tally.values.searchsorted(values, "right" if inclusive else "left")),)

        return np.asarray(self.ranges.total(of_range)[0])

    def quantiles(self, probabilities: ArrayLike) -> Floats:
        """The quantiles that NumPy and R give by default, which interpolate between the ranks."""
        position = np.asarray(probabilities, dtype=float) * (len(self) - 1)
        low, high = self.at(np.concatenate((np.floor(position), np.ceil(position)))).reshape(2, -1)
        return np.asarray(low + (high - low) * (position % 1))

    @property
    def median(self) -> float:
        return float(self.quantiles([0.5])[0])

    def without_repeats(self) -> "Ordered":
        """The distinct values, each once."""
        ranges = self.ranges.derived(_without_repeats)
        return Ordered(ranges, np.cumsum([0, *ranges.map(_size)]), self.distinct_count)

    def sum_of(self, function: Callable[[Values], Values]) -> Any:
        """The sum of a function over all the values. It gives a number, or a row of them, for each distinct one."""
        return self.ranges.total(lambda tally: (tally.counts @ function(tally.values),))[0]

    def distinct(self) -> Values:
        """All the distinct values, which must be few."""
        return np.concatenate(self.ranges.map(lambda tally: tally.values))


def _without_repeats(tally: Tally) -> Tally:
    return Tally(tally.values, None)


def _size(tally: Tally) -> int:
    return tally.size


def _merged_between(tallies: Partitions[Tally], edges: tuple[Any, Any]) -> Tally:
    return Tally.merged([tally.between(*edges) for tally in tallies])
