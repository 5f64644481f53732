"""Cutting the time that subjects share into periods, and summing a fit's equations by them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.parallel import Map
from longseq.core.fitting.fit import Fit
from longseq.core.kernels.chunks import summed_over_chunks
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.moments import products
from longseq.core.panel.sequences import Sequences

# Fewer periods leave too few degrees of freedom, and more gain next to none.
FEWEST_PERIODS, MOST_PERIODS = 8, 50
STRIDE = 12  # The search for the end of a period first skips this many rows at a time.


@dataclass(frozen=True, eq=False)
class Periods:
    """Stretches of time that all subjects share. Only those that hold a row are counted."""

    firsts: Floats  # This is each period's earliest time.

    def __len__(self) -> int:
        return len(self.firsts)

    def cells(self, sequences: Sequences) -> tuple[Integers, Integers]:
        """The runs of rows that share a sequence and a period: where each starts, and its period."""
        return _cells(sequences.starts, sequences.time, self.firsts)

    @staticmethod
    def of_length(subjects: Sequences, length: float) -> "Periods":
        """A row's period is floor(time / length)."""
        time = subjects.sorted_time
        return Periods(time[np.diff(np.floor(time / length), prepend=-np.inf) > 0])

    @staticmethod
    def of_equal_rows(subjects: Sequences, count: int | None = None) -> "Periods":
        """So many periods with about equal numbers of rows. None splits a time, so ties can leave fewer."""
        if count is None:  # The square root balances having many periods against their outlasting a shock.
            count = int(
                np.clip(round(np.sqrt(np.median(subjects.lengths)) / 2), FEWEST_PERIODS, MOST_PERIODS)
            )
        time = subjects.sorted_time
        return Periods(np.unique(time[np.arange(count) * len(time) // count]))

    @staticmethod
    def single_times(subjects: Sequences) -> "Periods":
        """Periods that hold about one row of each subject, since irregular times never coincide."""
        return Periods.of_equal_rows(subjects, int(np.median(subjects.lengths)))


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums of k columns over the rows. A cell is one cluster's rows in one period."""

    by_period: Floats  # Periods x k.
    cell_squares: Floats  # k x k: the sum over the cells of the products of their totals.


@dataclass(frozen=True, eq=False)
class PeriodScores:
    """A fit's estimating equations, summed by period."""

    scores: Sums  # These sum each row's (W^-1 D)_j r_j.
    information: Floats  # Periods x p x p: the symmetric part of the sum of (W^-1 D)_j D_j'.
    weights: Sums  # These sum each row's (W^-1 D)_j alone.
    _by_time: Callable[[], Sums]

    @cached_property
    def weights_by_time(self) -> Sums:
        """The sums of the weights over single times, which matter only once shocks have been found."""
        return self._by_time()


def period_scores(fit: Fit, periods: Periods, threads: Map) -> PeriodScores:
    def of_chunk(chunk: tuple[int, int]) -> tuple[Floats, ...]:
        sequences, rows, design, solved = fit.solved_design(chunk)
        starts, period = periods.cells(sequences)
        factors = np.ones((len(design), 2))  # One pass sums the weights times r, and times 1.
        factors[:, 0] = fit.working_residuals(rows)
        by_cell = products(factors, solved, starts)
        return (
            products(solved, design, starts, groups=(period, len(periods))),
            *_sums(by_cell[:, 0], period, len(periods)),
            *_sums(by_cell[:, 1], period, len(periods)),
        )

    crossed, *sums = summed_over_chunks(of_chunk, fit.sample.clusters.starts, threads)
    scores = Sums(sums[0], fit.restored(sums[1]))
    return PeriodScores(scores, (crossed + crossed.mT) / 2, Sums(*sums[2:]), partial(_by_time, fit, threads))


def _by_time(fit: Fit, threads: Map) -> Sums:
    times = Periods.single_times(fit.sample.clusters)

    def of_chunk(chunk: tuple[int, int]) -> tuple[Floats, ...]:
        sequences, _, _, solved = fit.solved_design(chunk)
        starts, time = times.cells(sequences)
        return _sums(products(np.ones((len(solved), 1)), solved, starts)[:, 0], time, len(times))

    return Sums(*summed_over_chunks(of_chunk, fit.sample.clusters.starts, threads))


def _sums(by_cell: Floats, period: Integers, periods: int) -> tuple[Floats, Floats]:
    cells = np.ascontiguousarray(by_cell)
    by_period = products(np.ones((len(cells), 1)), cells, np.arange(len(cells) + 1), groups=(period, periods))
    return by_period[:, 0], cells.T @ cells


@kernel
def _cells(bounds: Integers, time: Floats, firsts: Floats) -> tuple[Integers, Integers]:
    starts, periods = np.empty(len(time) + 1, np.int64), np.empty(len(time), np.int64)
    cells = 0
    for i in range(len(bounds) - 1):
        period, j, end = 0, bounds[i], bounds[i + 1]
        while j < end:
            while period + 1 < len(firsts) and firsts[np.uint64(period + 1)] <= time[np.uint64(j)]:
                period += 1
            starts[cells], periods[cells] = j, period
            cells += 1
            following = firsts[period + 1] if period + 1 < len(firsts) else np.inf
            j += 1
            while j + STRIDE < end and time[np.uint64(j + STRIDE)] < following:
                j += STRIDE
            while j < end and time[np.uint64(j)] < following:
                j += 1
    starts[cells] = len(time)
    return starts[: cells + 1], periods[:cells]
