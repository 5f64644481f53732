"""A file's column of times, and the step at which they come."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats, Integers
from longseq.base.census import ALL_ROWS, Census
from longseq.data.columns.steps import DAILY, Step
from longseq.data.periods.axis import DAY, HOUR, SECOND, Axis
from longseq.data.periods.intervals import Intervals

FEWEST_TIMES = 8  # Fewer distinct times may be evenly spaced by chance.
# Dates seldom share their day of the month, or of the year, by chance. So fewer of those are enough.
_FEWEST_MONTHS, _FEWEST_YEARS = 3, 2
_LARGEST_EXACT = 2.0**62  # Larger gaps do not fit the integers in which their common divisor is found.


@dataclass(frozen=True, eq=False)
class Stamps:
    """The subject and the tick of each row of a file. In a file without ids, every row is of subject 0."""

    axis: Axis
    subject: Integers
    ticks: Floats
    subjects: int = 1  # How many there are in all the files together.
    census: Census = ALL_ROWS

    @cached_property
    def moments(self) -> Intervals:
        return Intervals.of_moments(self.subject, self.ticks)

    @cached_property
    def in_order(self) -> Intervals:
        """The moments that have a subject and a time, each once, sorted by subject and time."""
        known = self.moments[self.moments.order()]
        return known[(np.diff(known.subject, prepend=-1) != 0) | (np.diff(known.start, prepend=np.nan) != 0)]

    @cached_property
    def distinct(self) -> Floats:
        """The distinct ticks of all subjects together, sorted."""
        return np.sort(pd.unique(self.ticks[self.moments.exists]))

    @cached_property
    def earliest(self) -> Floats:
        """The first tick of all, or nothing if there is none."""
        return self.census.settle(
            "earliest", self.distinct[:1], lambda parts: np.sort(np.concatenate(parts))[:1]
        )

    @cached_property
    def _shown(self) -> Floats:
        return self.axis.clock(self.distinct)

    @cached_property
    def are_whole(self) -> bool:
        """Whether all are dates without a time of day, or whole numbers."""
        unit = self.axis.ticks_per_unit
        return self.census.all("whole", (np.rint(np.rint(self._shown / unit) * unit) == self._shown).all())

    @cached_property
    def are_month_starts(self) -> bool:
        return self.axis.for_dates and not self.census.any("in months", months_and_rest(self._shown)[1].any())

    @cached_property
    def are_month_ends(self) -> bool:
        return self.axis.for_dates and not self.census.any(
            "before ends", months_and_rest(self._shown + DAY)[1].any()
        )

    def shared(self) -> "Stamps":
        """Return the stamps as if all were of one subject."""
        return Stamps(self.axis, np.minimum(self.subject, 0), self.ticks)

    def as_days(self) -> "Stamps":
        """Return dates without their times of day."""
        if self.are_whole or not self.axis.for_dates:
            return self
        return replace(self, ticks=self.axis.at_clock(self.axis.clock(self.ticks) // DAY * DAY))

    def as_months(self) -> "Stamps":
        """Return dates as the first days of their months, unless they are the last days."""
        if self.are_month_ends:
            return self
        shown = self.axis.clock(self.ticks)
        return replace(self, ticks=self.axis.at_clock(shown - months_and_rest(shown)[1]))

    @cached_property
    def resolution(self) -> Step | None:
        """The unit in which all are written: the month, the day or the hour, or 1 for whole numbers."""
        if not self.axis.for_dates:
            return Step.of(1, "", for_dates=False) if self.are_whole else None
        if self.are_month_starts:
            return Step.of_months(1)
        if self.are_whole:
            return DAILY
        return None if (self._shown % HOUR).any() else Step.of_seconds(3600)

    @cached_property
    def spacing(self) -> Step | None:
        """The longest step by whose multiples each subject's times lie apart; None if too few show one."""
        gaps, months, rests = self._gaps, np.empty(0), np.empty(0)
        divisors = [0, 0]
        if are_exact := not (gaps > _LARGEST_EXACT).any():
            divisors = [int(np.gcd.reduce(gaps.astype(np.int64)))] * 2
            if self.axis.zone is not None:  # Times may be regular by the clock, or in elapsed time.
                by_clock = self._within_subjects(self.axis.clock(self.in_order.start))
                divisors[1] = int(np.gcd.reduce(by_clock.astype(np.int64)))
        if self.axis.for_dates:
            months, rests = (np.unique(values) for values in months_and_rest(self._shown))
        finding = _Spacing(self.distinct[:FEWEST_TIMES], len(gaps), are_exact, divisors, months, rests[:2])
        return self.census.settle("spacing", finding, partial(_spacing_of, self.axis, self.are_month_ends))

    @cached_property
    def usual_gap(self) -> Step | None:
        """The spacing, if at least half of the times follow the one before by just that."""
        step = self.spacing
        if step is None:
            return step
        # Half a step allows for months of different lengths, and for changes of the clocks.
        counts = int(np.count_nonzero(self._gaps < 1.5 * self.axis.length_of(step))), len(self._gaps)
        return step if self.census.settle("usual", counts, _is_half) else None

    @cached_property
    def _gaps(self) -> Floats:
        return self._within_subjects(self.in_order.start)

    def _within_subjects(self, values: Floats) -> Floats:
        """Return the differences between the values of each subject's consecutive times."""
        return np.asarray(np.diff(values)[np.diff(self.in_order.subject) == 0])


class _Spacing(NamedTuple):
    """What some subjects' stamps show of their spacing."""

    some_ticks: Floats
    gaps: int
    are_exact: bool
    divisors: list[int]  # These are of the gaps in elapsed time, and by the clock.
    months: Floats
    some_rests: Floats  # Up to two of the distinct times since the start of a month.


def _spacing_of(axis: Axis, are_month_ends: bool, parts: Sequence[_Spacing]) -> Step | None:
    ticks, gaps, are_exact, divisors, months, rests = zip(*parts, strict=True)

    def distinct(arrays: Sequence[Floats]) -> Floats:
        return np.unique(np.concatenate(arrays))

    if (len(distinct(rests)) == 1 or are_month_ends) and (
        apart := _months_apart(distinct(months))
    ) is not None:
        return Step.of_months(apart)
    if min(len(distinct(ticks)), sum(gaps) + 1) < FEWEST_TIMES or not all(are_exact):
        return None
    divisor = float(np.gcd.reduce(divisors, axis=0).max())
    if axis.for_dates:
        return Step.of_seconds(divisor / SECOND)
    return Step.of(divisor / axis.ticks_per_unit, "", for_dates=False)


def _months_apart(months: Floats) -> int | None:
    """Return the spacing of times that all share their day of the month, or are its last day."""
    divisor = int(np.gcd.reduce(np.diff(months).astype(np.int64)))
    if divisor % 12 == 0 and len(months) >= _FEWEST_YEARS:
        return divisor
    if len(months) < _FEWEST_MONTHS:
        return None
    return divisor if len(months) > _FEWEST_MONTHS else 1


def _is_half(parts: Sequence[tuple[int, int]]) -> bool:
    return 2 * sum(some for some, _ in parts) >= sum(total for _, total in parts)


def months_and_rest(shown: Floats) -> tuple[Floats, Floats]:
    """Return the whole months since 1970 in these ticks of the clock, and the ticks beyond them."""
    months = shown.astype("datetime64[us]").astype("datetime64[M]")
    is_missing = np.isnat(months)
    first_days = months.astype("datetime64[us]").view(np.int64)
    return np.where(is_missing, np.nan, months.view(np.int64)), shown - first_days
