"""The rows of some whole sequences, in memory. A pass over the data sees one such part at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.moments import linear_predictors
from longseq.core.panel.distribution import Distribution
from longseq.core.panel.sequences import Sequences


@dataclass(frozen=True, eq=False)
class Part:
    outcome: Floats  # It is divided by the number of trials, if there are any.
    offset: Floats  # This is the logarithm of the exposure.
    design: Floats
    sequences: Sequences
    distribution: Distribution
    stratum: Integers | None = None  # Each row's stratum has a code, which no other subject shares.
    time_code: Integers | None = None  # Under time effects, the rows with the same code share an intercept.
    split: "Split | None" = None  # It is there if the equations are solved stratum by stratum.

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def starts(self) -> Integers:
        return self.sequences.starts

    @property
    def group(self) -> Integers:
        """A code for each row's stratum or, without strata, for its sequence."""
        return self.sequences.owner if self.stratum is None else self.stratum

    @property
    def as_solved(self) -> "Part":
        """The part with a sequence for each stratum, if it has any."""
        return self if self.split is None else self.split.part

    def means(self, intercepts: Floats, beta: Floats) -> Floats:
        """The fitted means, given an intercept for each sequence."""
        return self.distribution.mean(
            linear_predictors(self.design, self.offset, self.starts, intercepts, beta)
        )

    def sums(self, values: Floats) -> Floats:
        """The sum of the values in each sequence."""
        return np.add.reduceat(values, self.starts[:-1])

    def between(self, first: int, last: int) -> "Part":
        """Some of the sequences, without a copy."""
        if last - first == len(self.sequences):
            return self
        sequences, rows = self.sequences.part(first, last)
        return Part(
            self.outcome[rows],
            self.offset[rows],
            self.design[rows],
            sequences,
            self.distribution.take(rows),
            _some(self.stratum, rows),
            _some(self.time_code, rows),
            None if self.split is None else self.split.between(first, last, rows),
        )

    def take(self, rows: Integers, starts: Integers) -> "Part":
        """A copy of these rows, as sequences that begin at `starts`. Its codes are numbered afresh."""
        outcome, offset, time, design = _gather(
            rows, self.outcome, self.offset, self.sequences.time, self.design
        )
        stratum, time_code = (
            None if codes is None else renumbered(codes[rows]) for codes in (self.stratum, self.time_code)
        )
        return Part(
            outcome, offset, design, Sequences(starts, time), self.distribution.take(rows), stratum, time_code
        )

    def with_design(self, design: Floats, offset: Floats) -> "Part":
        """The same rows with another design and offset."""
        split = self.split
        if split is not None:
            by_stratum = split.part.with_design(split.in_split_order(design), split.in_split_order(offset))
            split = replace(split, part=by_stratum)
        return replace(self, design=design, offset=offset, split=split)

    def with_split(self) -> "Part":
        """The same, ready to be solved stratum by stratum."""
        assert self.stratum is not None
        key = self.sequences.owner * (int(self.stratum.max()) + 1) + self.stratum
        order = None
        if (key[1:] < key[:-1]).any():  # Some strata are interleaved in time, as those by weekday are.
            order = np.argsort(key, kind="stable")
            key = key[order]
        starts = np.append(np.flatnonzero(np.diff(key, prepend=-1)), len(key))
        by_stratum = replace(self, stratum=None, sequences=Sequences(starts, self.sequences.time))
        if order is not None:
            by_stratum = by_stratum.take(order, starts)
        return replace(self, split=Split(by_stratum, order, np.searchsorted(starts, self.starts)))

    @staticmethod
    def joined(parts: Sequence["Part"]) -> "Part":
        """Parts one after another. They have no time effects."""
        first = parts[0]

        def stacked(arrays: Sequence[Any]) -> Any:
            return None if arrays[0] is None else np.concatenate(arrays)

        sequences = Sequences(
            np.append(0, np.cumsum(stacked([part.sequences.lengths for part in parts]))),
            stacked([part.sequences.time for part in parts]),
        )
        stratum = stacked([part.stratum for part in parts])
        if stratum is not None:  # Each part has numbered its own strata.
            number = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
            stratum = np.unique(number * (stratum.max() + 1) + stratum, return_inverse=True)[1]
        whole = Part(
            stacked([part.outcome for part in parts]),
            stacked([part.offset for part in parts]),
            stacked([part.design for part in parts]),
            sequences,
            replace(
                first.distribution,
                trials=stacked([part.distribution.trials for part in parts]),
                weight=stacked([part.distribution.weight for part in parts]),
            ),
            stratum,
        )
        return whole if first.split is None else whole.with_split()


@dataclass(frozen=True, eq=False)
class Split:
    """A part with strata, as it is solved: a cluster's rows in one stratum are a sequence of their own."""

    part: Part
    order: Integers | None  # These are its rows' places in time order. It is None if no row has moved.
    firsts: Integers  # Cluster i has the sequences `firsts[i]:firsts[i + 1]`.

    def between(self, first: int, last: int, rows: slice) -> "Split":
        return Split(
            self.part.between(self.firsts[first], self.firsts[last]),
            None if self.order is None else self.order[rows] - rows.start,
            self.firsts[first : last + 1] - self.firsts[first],
        )

    def in_time_order(self, values: Floats) -> Floats:
        if self.order is None:
            return values
        ordered = np.empty_like(values)
        ordered[self.order] = values
        return ordered

    def in_split_order(self, values: Any) -> Any:
        return values if self.order is None else values[self.order]


def _some(codes: Integers | None, rows: slice) -> Integers | None:
    return None if codes is None else codes[rows]


def renumbered(codes: Integers) -> Integers:
    """The codes as 0, 1, ... in the same order, without the numbers that none has."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


@kernel
def _gather(
    rows: Integers, outcome: Floats, offset: Floats, time: Floats, design: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Those rows of each array, in one pass."""
    size = len(rows)
    outcomes, offsets, times = np.empty(size), np.empty(size), np.empty(size)
    designs = np.empty((size, design.shape[1]))
    for j in range(size):
        row = np.uint64(rows[j])  # numba adds no test for a negative value to an unsigned index.
        outcomes[j], offsets[j], times[j] = outcome[row], offset[row], time[row]
        for k in range(design.shape[1]):
            designs[j, k] = design[row, k]
    return outcomes, offsets, times, designs
