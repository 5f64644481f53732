"""All the rows of a panel or a sample, as parts that hold whole sequences. They may or may not be in memory."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import InputError
from longseq.base.ordered import Ordered
from longseq.base.partitions import IN_MEMORY, Arrays, Partitions, Site, Value
from longseq.core.kernels.lanes import MOST_LANES
from longseq.core.panel.part import Part
from longseq.core.panel.sequences import Sequences

PART_ROWS = 16_384  # A part's work arrays stay in the cache, and Python's share of its time is small.
PART_CELLS = 200_000  # The p x p matrices of one part hold about this many numbers, which fit in the cache.


def most_sequences(width: int) -> int:
    """How many sequences a part may have, if the design has so many columns."""
    return max(PART_CELLS // (width + 2) ** 2 // MOST_LANES, 1) * MOST_LANES


def bounds_of_parts(whole: Part) -> Integers:
    """Where to cut the sequences. That depends on the data alone, so results do not depend on the workers."""
    count, most = len(whole.sequences), most_sequences(whole.design.shape[1])
    if (
        len(whole) <= PART_ROWS and count <= most
    ) or whole.time_code is not None:  # Time effects link all rows.
        return np.array([0, count])
    # Each cut falls on a multiple of the lanes, so that the packs of the solver are full.
    cuts = np.searchsorted(whole.starts, np.arange(0, len(whole), PART_ROWS)) // MOST_LANES * MOST_LANES
    stretches = pairwise(np.union1d(cuts, [count]))
    return np.concatenate([*(np.arange(first, last, most) for first, last in stretches), [count]])


@dataclass(frozen=True, eq=False)
class Rows:
    """In the passes, each further argument is an array by sequence, of which a part gets its own share."""

    source: Part | Partitions[Part]
    starts: Integers  # Sequence i has the rows `starts[i]:starts[i + 1]`.
    bounds: Integers  # Part k has the sequences `bounds[k]:bounds[k + 1]`.
    site: Site
    # Each sequence would have this place, were the data in memory. Whatever needs an order must use this one.
    ranks: Integers
    # These rows have the same sequences and times, and share their `schedule`.
    same_times: "Rows | None" = None

    @staticmethod
    def held(whole: Part, site: Site = IN_MEMORY, ranks: Integers | None = None) -> "Rows":
        ranks = np.arange(len(whole.sequences)) if ranks is None else ranks
        return Rows(whole, whole.starts, bounds_of_parts(whole), site, ranks)

    @staticmethod
    def stored(parts: Partitions[Part], lengths: Sequence[Integers], ranks: Integers) -> "Rows":
        """`lengths` are those of each part's sequences."""
        starts = np.append(0, np.cumsum(np.concatenate(lengths)))
        return Rows(parts, starts, np.cumsum([0, *map(len, lengths)]), parts.site, ranks)

    def __getstate__(self) -> dict[str, Any]:
        # Views of the whole would be pickled as copies.
        return {name: value for name, value in vars(self).items() if name not in ("parts", "schedule")}

    def __len__(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def lengths(self) -> Integers:
        return np.diff(self.starts)

    @property
    def are_in_memory(self) -> bool:
        return isinstance(self.source, Part)

    @property
    def whole(self) -> Part:
        """All the rows as one part, for the methods that cannot work part by part."""
        if not isinstance(self.source, Part):
            raise InputError(
                "This needs all the rows at once, and the data are in partitions. Use data.partitioned=false, or a "
                "pandas DataFrame."
            )
        return self.source

    @cached_property
    def parts(self) -> Partitions[Part]:
        if isinstance(self.source, Partitions):
            return self.source
        return Partitions.of(
            (self.source.between(*ends) for ends in pairwise(self.bounds.tolist())), self.site
        )

    @cached_property
    def schedule(self) -> "Schedule":
        if self.same_times is not None:
            return self.same_times.schedule
        return Schedule(self.parts.derived(_sequences_of), self.lengths)

    def by_part(self, *by_sequence: Any) -> list[list[Any]]:
        """Cut arrays by sequence into the arguments of a pass over the `parts`, or over anything made of them."""
        places = [slice(*ends) for ends in pairwise(self.bounds.tolist())]
        return [[values[place] for place in places] for values in by_sequence]

    def joined(self, function: Callable[..., Arrays], *by_sequence: Any) -> Arrays:
        return self.parts.joined(function, *self.by_part(*by_sequence))

    def total(self, function: Callable[..., Arrays], *by_sequence: Any) -> Arrays:
        return self.parts.total(function, *self.by_part(*by_sequence))

    def sums(self, values_of: Callable[[Part], Floats]) -> Floats:
        """The sum in each sequence of some values by row."""
        return np.asarray(self.joined(lambda part: (part.sums(values_of(part)),))[0])

    def between(self, first: int, last: int) -> "Rows":
        """Some of the sequences. In partitions, only those with a finite intercept and the others come apart."""
        if last - first == len(self.lengths):
            return self
        ranks = self.ranks[first:last] - first
        if isinstance(self.source, Part):
            return Rows.held(self.source.between(first, last), self.site, ranks)
        low, high = self.bounds.searchsorted([first, last])
        starts, bounds = (
            self.starts[first : last + 1] - self.starts[first],
            self.bounds[low : high + 1] - first,
        )
        return Rows(self.source.between(low, high), starts, bounds, self.site, ranks)

    def changed(self, function: Callable[..., Part], *by_sequence: Any) -> "Rows":
        """The same rows with other values. In partitions, those are made afresh in each pass."""
        if isinstance(self.source, Part):
            source: Part | Partitions[Part] = function(self.source, *by_sequence)
        else:
            source = self.source.derived(function, *self.by_part(*by_sequence))
        return replace(self, source=source, same_times=self.same_times or self)

    def rebuilt(self, function: Callable[..., Part], *by_sequence: Any) -> "Rows":
        """Other rows of the same sequences, which are made once and kept."""
        if isinstance(self.source, Part):
            return Rows.held(function(self.source, *by_sequence), self.site, self.ranks)
        parts, lengths = self.source.derived(function, *self.by_part(*by_sequence)).kept_with(_lengths_of)
        return Rows.stored(parts, lengths, self.ranks)

    def by_stratum(self) -> tuple["Rows", Integers]:
        """The rows as they are solved under strata; and which of those sequences each of these begins with."""

        def counts_of(part: Part) -> tuple[Integers, Integers]:
            assert part.split is not None
            return np.diff(part.split.firsts), part.split.part.sequences.lengths

        counts, lengths = self.joined(counts_of)
        firsts = np.append(0, np.cumsum(counts))
        ranks = np.argsort(np.argsort(np.repeat(self.ranks, counts), kind="stable"))
        if isinstance(self.source, Part):
            return Rows.held(self.source.as_solved, self.site, ranks), firsts
        starts = np.append(0, np.cumsum(lengths))
        return Rows(self.source.derived(_as_solved), starts, firsts[self.bounds], self.site, ranks), firsts

    def loaded(self) -> "Rows":
        """The same rows in the memory of this process."""
        return Rows.held(Part.joined(list(self.parts)), ranks=self.ranks)

    def on_one_worker(self, function: Callable[[], Value], bytes_per_row: float, what: str) -> Value:
        """Run a function that loads all the rows. `what` names it, in case it cannot fit."""
        if (needed := len(self) * bytes_per_row) > self.site.worker_bytes:
            raise InputError(
                f"{what} needs all {len(self):,} rows on one worker, in about {needed / 1e9:.2g} GB. Raise "
                "engine.memory, or add up the counts and exposures of neighbouring rows."
            )
        return self.site.run(operator.call, [function])[0]


def _sequences_of(part: Part) -> Sequences:
    return part.sequences


def _lengths_of(part: Part) -> Integers:
    return part.sequences.lengths


def _as_solved(part: Part) -> Part:
    return part.as_solved


@dataclass(frozen=True, eq=False)
class Schedule:
    """When the sequences were observed. `len` gives their number."""

    parts: Partitions[Sequences]
    lengths: Integers
    _cuts: dict[int, Floats] = field(default_factory=dict, repr=False)

    @staticmethod
    def of(sequences: Sequences) -> "Schedule":
        return Schedule(Partitions.of([sequences]), sequences.lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def is_single_series(self) -> bool:
        return len(self) == 1

    @cached_property
    def usual_length(self) -> float:
        return float(np.median(self.lengths))

    @cached_property
    def ends(self) -> tuple[Floats, Floats]:
        """Each sequence's first time, and its last."""
        firsts, lasts = self.parts.joined(
            lambda part: (part.time[part.starts[:-1]], part.time[part.starts[1:] - 1])
        )
        return firsts, lasts

    @property
    def spans(self) -> Floats:
        return self.ends[1] - self.ends[0]

    @property
    def extent(self) -> tuple[float, float]:
        """The earliest time of all, and the latest."""
        return float(self.ends[0].min()), float(self.ends[1].max())

    @cached_property
    def times(self) -> Ordered:
        """The times of all the rows."""
        return Ordered.of(self.parts.derived(_times_of))

    def cuts(self, count: int) -> Floats:
        """The distinct times at which so many stretches with equal numbers of rows begin."""
        if count not in self._cuts:
            self._cuts[count] = np.unique(self.times.at(np.arange(count) * len(self.times) // count))
        return self._cuts[count]

    @cached_property
    def ties(self) -> int:
        """How many rows have the time of the row before them in their sequence."""
        return int(self.parts.total(lambda part: (np.count_nonzero(part.gaps == 0),))[0])

    @cached_property
    def usual_gap(self) -> float | None:
        """The median time between successive rows that are not tied; None if there are no such rows."""
        gaps = Ordered.of(self.parts.derived(_positive_gaps))
        return gaps.median if len(gaps) else None


def _times_of(sequences: Sequences) -> Floats:
    return sequences.time


def _positive_gaps(sequences: Sequences) -> Floats:
    gaps = sequences.gaps
    return gaps[(gaps > 0) & (gaps < np.inf)]
