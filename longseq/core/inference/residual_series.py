"""A fit's residuals as a series in time: the rows of a few subjects, or the totals of many."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from longseq.base.arrays import Floats, Integers
from longseq.base.partitions import Arrays, Partitions, added_arrays, joined_arrays
from longseq.core.fitting.reml import Series, independent_columns, slots_of, unit_columns
from longseq.core.fitting.variance_function import Residuals, VarianceFunction
from longseq.core.inference.periods import Periods
from longseq.core.inference.residual_rows import ResidualPart, ResidualRows
from longseq.core.panel.part import Part

MOST_TIMES = 3000  # The totals have no more times, unless the subjects' sequences are longer.
FEWEST_GROUPS = 64  # With this many groups of subjects, few of the products between subjects are lost.
# A direction of the design with less of its information in the totals takes next to nothing out of them.
LEAST_SHARE_IN_TOTALS = 0.1
# Each stratum that is open at once is a state of the filter, whose work grows as the square of their number.
MOST_OPEN_STRATA = 32
TABLE_CELLS = 2_000_000  # One task holds a table of times x groups of about this size.


@dataclass(frozen=True, eq=False)
class ResidualSeries:
    series: Series
    time: Floats
    # Rows x coefficients: the estimates' errors are these weights' sums with the series' residuals.
    influence: Floats
    # Under a diagonal W, these times the series' residuals are the fit's own scores W^-1 r. Otherwise None.
    score_weight: Floats | None


def interleaved(rows: ResidualRows, influence: Floats) -> ResidualSeries:
    """All the rows, which must be in memory, in time order."""
    whole, sample = rows.whole, rows.fit.sample
    order = np.lexsort((sample.rows.ranks[sample.clusters.owner], sample.clusters.time))
    time, stratum, sd = sample.clusters.time[order], sample.intercept_of_rows[order], np.sqrt(whole.variance)
    if slots_of(stratum)[1].max() >= MOST_OPEN_STRATA:
        stratum = sample.clusters.owner[order]
    series = Series(
        gap=np.diff(time, prepend=-np.inf),
        subject=sample.clusters.owner[order],
        stratum=stratum,
        intercept=1 / sd[order],
        design=independent_columns(unit_columns(whole.design / sd[:, None])[order], 1 / sd[order], stratum),
        residual=(whole.residual / sd)[order],
        noises=np.column_stack(whole.noises)[order],
        loading=_unit_mean_square(whole.loading / sd)[order],
        time_code=None if sample.time_code is None else sample.time_code[order],
    )
    score_weight = None if whole.working_weight is None else (whole.working_weight * sd)[order]
    return ResidualSeries(
        series, time, (influence * sd[:, None])[order] * rows.allowance(stratum), score_weight
    )


class _TimeSums(NamedTuple):
    """Sums over the rows of each time, for weights w and loadings l."""

    information: Floats  # w l^2
    level: Floats  # w l
    residual: Floats  # w l r
    noise: Floats  # (w l)^2 Var r
    events: Floats
    design: Floats  # w l D
    influence: Floats  # l a


@dataclass(frozen=True, eq=False)
class Totals:
    """The shock at each time, as all subjects together show it: sum w l r / sum w l^2, for weights w and loadings l."""

    rows: ResidualRows

    @property
    def _has_divisions(self) -> bool:
        absorbed = self.rows.fit.sample.absorbed
        return absorbed.has_times or absorbed.is_solved_by_stratum

    @cached_property
    def times(self) -> Periods:
        """Irregular times are pooled, a few at a time, but not across the start of a stratum."""
        rows = self.rows.fit.sample.rows
        most = max(MOST_TIMES, 2 * int(rows.schedule.usual_length))
        if rows.schedule.times.distinct_count <= most:
            return Periods(rows.schedule.times.distinct())
        firsts = Periods.of_equal_rows(rows.schedule, most).firsts
        if self._has_divisions:
            starts = rows.parts.fold(
                lambda part: np.unique(part.sequences.time[_first_rows(part)]), np.union1d
            )
            firsts = np.union1d(firsts, starts)
        return Periods(firsts)

    @cached_property
    def _sums_and_root(self) -> tuple[_TimeSums, Floats]:
        """The sums, and R with R'R = sum w D D'."""
        times = self.times

        def of_part(part: ResidualPart) -> tuple[Arrays, Floats]:
            place, loading, weight = times.of_rows(part.fit.sequences.time), part.loading, _weight(part)
            rows = np.arange(len(place))

            def by_time(factor: Floats, values: Floats) -> Floats:
                return np.asarray(
                    sparse.csc_array((factor, place, np.append(rows, len(rows))), (len(times), len(rows)))
                    @ values
                )

            level = weight * loading
            events = np.zeros(len(rows)) if part.events is None else part.events
            plain = level * loading, level, level * part.residual, level**2 * part.variance, events
            sums: list[Any] = [np.bincount(place, values, len(times)) for values in plain]
            sums += [by_time(level, part.design), by_time(loading, part.influence)]
            return tuple(sums), np.asarray(np.linalg.qr(np.sqrt(weight)[:, None] * part.design, "r"))

        def combined(first: tuple[Arrays, Floats], second: tuple[Arrays, Floats]) -> tuple[Arrays, Floats]:
            return added_arrays(first[0], second[0]), np.asarray(
                np.linalg.qr(np.vstack((first[1], second[1])), "r")
            )

        sums, root = self.rows.parts.fold(of_part, combined)
        return _TimeSums(*sums), root

    @property
    def _sums(self) -> _TimeSums:
        return self._sums_and_root[0]

    @cached_property
    def _residuals(self) -> Residuals:
        sums = self._sums
        events = self.rows.fit.sample.family.events_in(sums.events)
        return Residuals(sums.residual / sums.information, sums.information**2 / sums.noise, events)

    @cached_property
    def _variance_function(self) -> VarianceFunction:
        return VarianceFunction.of(Partitions.of([self._residuals]))

    @cached_property
    def _sd(self) -> Floats:
        return np.sqrt(self._variance_function.variance(self._residuals.precision))

    @cached_property
    def _strata(self) -> Integers:
        """The sets of times that no stratum bridges. The fit has taken out the mean of each."""
        times = self.times
        if not self._has_divisions:
            return np.zeros(len(times), np.int64)

        def of_part(part: Part) -> Integers:
            place = times.of_rows(part.sequences.time)
            return _linked_sets(len(times), place, place[_first_rows(part)])

        def combined(first: Integers, second: Integers) -> Integers:
            return _linked_sets(
                len(times), np.tile(np.arange(len(times)), 2), np.concatenate((first, second))
            )

        sets = np.unique(self.rows.fit.sample.rows.parts.fold(of_part, combined), return_inverse=True)[1]
        return sets if slots_of(sets)[1].max() < MOST_OPEN_STRATA else np.zeros(len(times), np.int64)

    @cached_property
    def residual_series(self) -> ResidualSeries:
        (sums, root), sd = self._sums_and_root, self._sd
        # With orthonormal columns, a direction's sum of squares in the totals is its share of the information.
        design = linalg.solve_triangular(root, sums.design.T / sums.information, trans="T").T
        weight, intercept = np.sqrt(sums.information), sums.level / sums.information
        design = independent_columns(
            weight[:, None] * design, weight * intercept, self._strata, LEAST_SHARE_IN_TOTALS
        )
        series = Series(
            gap=np.diff(self.times.firsts, prepend=-np.inf),
            subject=np.zeros(len(sd), np.int64),
            stratum=self._strata,
            intercept=intercept / sd,
            design=independent_columns(
                unit_columns(design / (weight * sd)[:, None]), intercept / sd, self._strata, 0
            ),
            residual=self._residuals.residual / sd,
            noises=np.column_stack(self._variance_function.shares(self._residuals.precision)),
            loading=_unit_mean_square(1 / sd),
        )
        score_weight = None if self.rows.fit.covariance.links_rows else sums.level * sd
        return ResidualSeries(
            series, self.times.firsts, sums.influence * self.to_series[:, None], score_weight
        )

    @property
    def to_series(self) -> Floats:
        """By time: a row's part of the series' influence is this times its loading and its own influence."""
        return self._sd * self.rows.allowance(self._strata)

    def over_groups(self, function: Callable[[Floats, Floats], Arrays]) -> Arrays:
        """Sum a function of two tables of times x groups of subjects, which it sees some groups at a time.

        One has their parts of the series' residual, and the other those of a shock of size 1. Each subject is a group,
        unless they are so many and so short that the tables would outgrow the rows.
        """
        rows, times, information, sd = self.rows.fit.sample.rows, self.times, self._sums.information, self._sd
        groups = min(len(rows.lengths), max(FEWEST_GROUPS, 4 * len(rows) // len(times)))
        width = min(max(TABLE_CELLS // len(times), 1), groups)

        def split(part: ResidualPart, group: Integers) -> list[Arrays]:
            place, sequences = times.of_rows(part.fit.sequences.time), part.fit.sequences
            share = _weight(part) * part.loading / information[place]
            table, column = np.divmod(group[sequences.owner], width)
            order = np.argsort(table, kind="stable")
            arrays = [
                values[order]
                for values in (place * width + column, share * part.residual, share * part.loading)
            ]
            bounds = table[order].searchsorted(np.arange(-(-groups // width) + 1))
            return [tuple(values[start:stop] for values in arrays) for start, stop in pairwise(bounds)]

        def of_tables(pieces: list[Arrays]) -> Arrays:
            cell, *values = joined_arrays(pieces)
            residuals, shocks = (
                np.bincount(cell, each, len(times) * width).reshape(-1, width) for each in values
            )
            return function(residuals / sd[:, None], shocks.astype(float))

        tables = self.rows.parts.regrouped(split, *rows.by_part(rows.ranks % groups))
        sums = tables.total(of_tables)
        tables.discard()
        return sums


def _weight(part: ResidualPart) -> Floats:
    return 1 / part.variance if part.working_weight is None else part.working_weight


def _first_rows(part: Part) -> Integers:
    """For each row, the first of its time intercept or else of its stratum. The fit has taken out the mean of each."""
    division = part.group if part.time_code is None else part.time_code
    _, firsts, position = np.unique(division, return_index=True, return_inverse=True)
    return firsts[position]


def _linked_sets(count: int, places: Integers, linked: Integers) -> Integers:
    """For each of so many places, the first of those that it is linked with, by these pairs or a chain of them."""
    links = sparse.csr_array((np.ones(len(places)), (places, linked)), shape=(count, count))
    _, firsts, position = np.unique(
        connected_components(links, directed=False)[1], return_index=True, return_inverse=True
    )
    return firsts[position]


def _unit_mean_square(values: Floats) -> Floats:
    return np.asarray(values / np.sqrt(np.mean(values**2)))
