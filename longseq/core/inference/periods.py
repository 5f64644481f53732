"""Cutting the time that subjects share into periods, and summing a fit's equations by them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.partitions import Arrays, added_arrays, joined_arrays
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.fit_part import FitPart
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.lanes import LANES, broadcast, load_from, load_repeated, store_at
from longseq.core.kernels.moments import products
from longseq.core.panel.rows import Schedule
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

    def of_rows(self, time: Floats) -> Integers:
        return self.firsts.searchsorted(time, "right") - 1

    @staticmethod
    def of_length(schedule: Schedule, length: float, origin: float = 0.0) -> "Periods":
        """A row's period is floor((time - origin) / length)."""

        def firsts_among(*times: Floats) -> Floats:
            time = np.sort(np.concatenate(times))
            return time[np.diff(np.floor((time - origin) / length), prepend=-np.inf) > 0]

        return Periods(schedule.parts.fold(lambda sequences: firsts_among(sequences.time), firsts_among))

    @staticmethod
    def of_equal_rows(schedule: Schedule, count: int | None = None) -> "Periods":
        """So many periods with about equal numbers of rows. None splits a time, so ties can leave fewer."""
        if count is None:  # The square root balances having many periods against their outlasting a shock.
            count = min(max(round(schedule.usual_length**0.5 / 2), FEWEST_PERIODS), MOST_PERIODS)
        return Periods(schedule.cuts(count))

    @staticmethod
    def single_times(schedule: Schedule) -> "Periods":
        """Periods that hold about one row of each subject, since irregular times never coincide."""
        return Periods.of_equal_rows(schedule, int(schedule.usual_length))


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums of k columns over the rows. A cell is one cluster's rows in one period."""

    by_period: Floats  # Periods x k.
    cell_squares: Floats  # k x k: the sum over the cells of the products of their totals.


class Cells(NamedTuple):
    """The cells that hold a row, cluster by cluster."""

    counts: Integers  # Each cluster has so many.
    period: Integers
    scores: Floats  # Cells x p.
    information: Floats  # Cells x p: only the diagonal is kept.


@dataclass(frozen=True, eq=False)
class PeriodScores:
    """A fit's estimating equations, summed by period."""

    scores: Sums  # These sum each row's (W^-1 D)_j r_j.
    information: Floats  # Periods x p x p: the symmetric part of the sum of (W^-1 D)_j D_j'.
    weights: Sums  # These sum each row's (W^-1 D)_j alone.
    cells: Cells | None  # They are kept if there are at most MOST_PERIODS periods.
    _by_time: Callable[[], Sums]

    @cached_property
    def weights_by_time(self) -> Sums:
        """The sums of the weights over single times, which matter only once shocks have been found."""
        return self._by_time()


def period_scores(fit: Fit, periods: Periods) -> PeriodScores:
    def of_part(part: FitPart) -> tuple[Arrays, list[Cells]]:
        design, (starts, period) = part.design, periods.cells(part.sequences)
        solved = part.solved_design(design)
        scores, information, weights = _cell_sums(design, solved, part.working_residuals, starts)[
            :, :, : design.shape[1]
        ].copy()
        sums = (
            products(solved, design, starts, groups=(period, len(periods))),
            *_sums(scores, period, len(periods)),
            *_sums(weights, period, len(periods)),
        )
        if len(periods) > MOST_PERIODS:
            return sums, []
        return sums, [
            Cells(np.diff(starts.searchsorted(part.part.starts)), period.copy(), scores, information)
        ]

    (crossed, *sums), cells = fit.parts.fold(
        of_part, lambda first, second: (added_arrays(first[0], second[0]), first[1] + second[1])
    )
    return PeriodScores(
        Sums(*sums[:2]),
        (crossed + crossed.mT) / 2,
        Sums(*sums[2:]),
        Cells(*joined_arrays(cells)) if cells else None,
        partial(_by_time, fit),
    )


def _by_time(fit: Fit) -> Sums:
    times = Periods.single_times(fit.sample.schedule)

    def of_part(part: FitPart) -> Arrays:
        solved, (starts, time) = part.solved_design(), times.cells(part.sequences)
        return _sums(products(np.ones((len(solved), 1)), solved, starts)[:, 0], time, len(times))

    return Sums(*fit.parts.total(of_part))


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


@kernel
def _cell_sums(design: Floats, solved: Floats, residual: Floats, starts: Integers) -> Floats:
    """By cell, the sums of (W^-1 D) r, of (W^-1 D) D and of W^-1 D, column by column. Some spare columns follow."""
    width = design.shape[1]
    sums = np.empty((3, len(starts) - 1, width + LANES))
    # A pack may overrun its row, and so those of the last rows would leave the array.
    packed = len(design) - LANES
    for cell in range(len(starts) - 1):
        start, stop = starts[cell], starts[cell + 1]
        for k in range(0, width, LANES):
            score = information = weight = broadcast(0.0)
            for j in range(start, min(stop, packed)):
                values = load_from(solved, j * width + k)
                score = score + values * load_repeated(residual, j)
                information, weight = information + values * load_from(design, j * width + k), weight + values
            for kind, total in enumerate((score, information, weight)):
                store_at(sums, (kind * sums.shape[1] + cell) * sums.shape[2] + k, total)
        for j in range(max(start, packed), stop):
            for k in range(width):
                sums[0, cell, k] += solved[j, k] * residual[j]
                sums[1, cell, k] += solved[j, k] * design[j, k]
                sums[2, cell, k] += solved[j, k]
    return sums
