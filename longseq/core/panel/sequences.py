"""Runs of rows in time order, and subsamples of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels.compiled import kernel


@dataclass(frozen=True, eq=False)
class Sequences:
    """Runs of rows in time order, such as one for each subject. `len` gives their number.

    Attributes
    ----------
    starts : ndarray of int
        Sequence i has the rows ``starts[i]:starts[i + 1]``.
    time : ndarray of float
        Each row's time.
    """

    starts: Integers
    time: Floats

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def is_single_series(self) -> bool:
        """Whether there is only one sequence."""
        return len(self) == 1

    @cached_property
    def lengths(self) -> Integers:
        """The number of rows in each sequence."""
        return np.diff(self.starts)

    @cached_property
    def owner(self) -> Integers:
        """The sequence that each row belongs to."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def spans(self) -> Floats:
        """The time from each sequence's first row to its last."""
        return self.time[self.starts[1:] - 1] - self.time[self.starts[:-1]]

    @property
    def gaps(self) -> Floats:
        """The time since the row before, which is infinite at a sequence's first."""
        gaps = np.diff(self.time, prepend=0.0)
        gaps[self.starts[:-1]] = np.inf
        return gaps

    def part(self, first: int, last: int) -> tuple["Sequences", slice]:
        """Return the sequences from `first` up to `last` on their own, and the rows that they hold."""
        rows = slice(self.starts[first], self.starts[last])
        return Sequences(self.starts[first : last + 1] - rows.start, self.time[rows]), rows


@dataclass(frozen=True, eq=False)
class Subsample:
    """The rows that one draw of a resampling scheme fits, and the clusters that it takes for independent.

    Attributes
    ----------
    rows : ndarray of int
        Positions among the rows of the sequences. A cluster's rows are adjacent, increasing and of one subject.
    clusters : ndarray of int
        A label for each of the `rows`. A new cluster begins wherever it changes.
    """

    rows: Integers
    clusters: Integers

    @staticmethod
    def of_runs(firsts: Integers, lengths: Integers) -> "Subsample":
        """Make a cluster of each run of consecutive rows.

        Parameters
        ----------
        firsts : ndarray of int
            The first row of each run. Runs may overlap.
        lengths : ndarray of int, or int
            The number of rows in each run.

        Returns
        -------
        Subsample
        """
        firsts, lengths = np.broadcast_arrays(firsts, lengths)
        return Subsample(*_expand_runs(np.array(firsts, dtype=np.int64), np.array(lengths, dtype=np.int64)))


@kernel
def _expand_runs(firsts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    total = 0
    for length in lengths:
        total += max(length, 0)
    rows, clusters = np.empty(total, np.int64), np.empty(total, np.int64)
    filled = 0
    for run in range(len(firsts)):
        run_rows, run_labels = rows[filled:], clusters[filled:]
        for j in range(lengths[run]):
            run_rows[j], run_labels[j] = firsts[run] + j, run
        filled += max(lengths[run], 0)
    return rows, clusters
