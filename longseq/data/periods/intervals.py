"""Stretches of subjects' time, and where two sets of them overlap."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from longseq.base.arrays import Flags, Floats, Integers
from longseq.data.limits import check_rows


@dataclass(frozen=True, eq=False)
class Intervals:
    """Each interval belongs to a subject, and runs from `start` up to but not including `end`, in ticks.

    One without a subject (-1) or without a start (NaN) overlaps nothing. Intervals are *in order* if they are sorted
    by subject and start, and any two of a subject are apart or the same.
    """

    subject: Integers
    start: Floats
    end: Floats

    @staticmethod
    def of_moments(subject: Integers, ticks: Floats) -> "Intervals":
        """Return an interval of one tick for each moment."""
        return Intervals(subject, ticks, np.maximum(ticks + 1, np.nextafter(ticks, np.inf)))

    def __len__(self) -> int:
        return len(self.subject)

    def __getitem__(self, chosen: Integers | Flags) -> "Intervals":
        return Intervals(self.subject[chosen], self.start[chosen], self.end[chosen])

    @property
    def exists(self) -> Flags:
        return (self.subject >= 0) & (self.end > self.start)

    def shared(self) -> "Intervals":
        """Return the intervals as if all were of one subject, to compare them with a file that has no ids."""
        return Intervals(np.minimum(self.subject, 0), self.start, self.end)

    def order(self) -> Integers:
        """Return the positions of the intervals that exist, sorted by subject and start."""
        existing = np.flatnonzero(self.exists)
        subject, start = self.subject[existing], self.start[existing]
        if ((subject[1:] > subject[:-1]) | ((subject[1:] == subject[:-1]) & (start[1:] >= start[:-1]))).all():
            return existing
        return existing[np.lexsort((start, subject))]

    def merged(self) -> "Intervals":
        """Return the same time in order, with neighbours joined. Any two must be apart or the same."""
        ordered = self[self.order()]
        begins_run, ends_run = np.ones((2, len(ordered)), dtype=bool)
        begins_run[1:] = ends_run[:-1] = (np.diff(ordered.subject) != 0) | (
            ordered.start[1:] > ordered.end[:-1]
        )
        return Intervals(ordered.subject[begins_run], ordered.start[begins_run], ordered.end[ends_run])

    def touching(self, others: "Intervals") -> tuple[Integers, Integers]:
        """Return, for each of `others`, the first of these intervals that it overlaps, and how many it does.

        These intervals must be in order.
        """
        first = _keys(self.subject, self.end).searchsorted(_keys(others.subject, others.start), side="right")
        stop = _keys(self.subject, self.start).searchsorted(_keys(others.subject, others.end), side="left")
        return first, np.where(others.exists, stop - first, 0)

    def overlaps(self, others: "Intervals") -> "Overlaps":
        """Return every pair of one of these intervals, which must be in order, and one of `others` that overlap."""
        other, position = expand_ranges(*self.touching(others))
        start = np.maximum(self.start[position], others.start[other])
        end = np.minimum(self.end[position], others.end[other])
        return Overlaps(position, other, Intervals(others.subject[other], start, end))


@dataclass(frozen=True, eq=False)
class Overlaps:
    """Pairs of overlapping intervals from two sets, sorted by their position in the second."""

    position: Integers  # In the first set.
    other: Integers  # In the second.
    common: Intervals


def expand_ranges(first: np.ndarray, lengths: np.ndarray) -> tuple[Integers, np.ndarray]:
    """Return, for every whole number of every range, the range's position and the number."""
    check_rows(lengths.sum(dtype=np.float64))
    lengths = lengths.astype(np.int64)
    position = np.repeat(np.arange(len(first)), lengths)
    numbers_before = np.cumsum(lengths) - lengths
    return position, first[position] + (np.arange(len(position)) - numbers_before[position])


def _keys(subject: Integers, ticks: Floats) -> NDArray[np.complex128]:
    """Return subject + i ticks. NumPy searches complex numbers by their real part first, so one key serves for both."""
    keys = subject.astype(np.complex128)
    keys.imag = ticks
    return keys
