"""A division of each subject's time into periods of one length."""

from dataclasses import dataclass, replace

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import InputError
from longseq.data.columns.steps import Step
from longseq.data.periods.axis import DAY, HOUR, Axis
from longseq.data.periods.intervals import Intervals
from longseq.data.periods.stamps import Stamps, months_and_rest

FIRST_MONDAY = 4 * DAY  # The first Monday came so long after 1 January 1970.
LONGEST_YEARS = 10_000  # No period of dates can be longer, since written dates end with the year 9999.
SHORTEST_MONTH = 28 * DAY


@dataclass(frozen=True, eq=False)
class Calendar:
    """Periods of one step. Period k of a subject starts k steps after that subject's origin."""

    axis: Axis
    step: Step
    # Each subject's, or one for all. It is what the clock shows if `by_clock`, and otherwise a tick.
    origins: Floats
    # If so, periods keep their times of day when the clocks change. If not, they keep their length.
    by_clock: bool
    is_named_by_ends: bool = False  # A file names each period by the moment when it ends.
    is_named_by_last_days: bool = False

    @staticmethod
    def usual(step: Step, stamps: Stamps) -> "Calendar":
        """Return the periods that start from January, a Monday, midnight or 0."""
        axis, origin = stamps.axis, 0.0
        if axis.for_dates and step.nominal_size > LONGEST_YEARS * 366:
            raise InputError(f"data.period is {step.words}, which is longer than the calendar. Shorten it.")
        # The hour that the clocks repeat is two hours, so periods as short as that go by elapsed time.
        by_clock = axis.length_of(step) > HOUR
        if axis.for_dates and not step.follows_the_clock and len(stamps.earliest):
            # Parts of a day start from the first local midnight, which in India is no whole hour of UTC.
            midnight = axis.clock(stamps.earliest) // DAY * DAY
            origin = (midnight if by_clock else axis.at_clock(midnight))[0]
        elif axis.for_dates and not step.in_months and step.size % 7 == 0:
            origin = FIRST_MONDAY
        return Calendar(axis, step, np.array([origin]), by_clock)

    @staticmethod
    def named_by(step: Step, stamps: Stamps, *, by_ends: bool) -> "Calendar | None":
        """Return the periods that the stamps name, or None unless each subject's lie whole steps apart."""
        axis, known = stamps.axis, stamps.in_order
        if not len(known):
            return None
        usual, shown = Calendar.usual(step, stamps), axis.clock(known.start)
        # Whatever the setting, no month ends on its first day or starts on its last.
        if step.in_months and (stamps.are_month_starts or stamps.are_month_ends):
            by_ends = stamps.are_month_ends
        names_last_day = by_ends and stamps.are_whole and axis.length_of(step) >= axis.ticks_per_unit
        if names_last_day:
            shown = shown + np.rint(axis.ticks_per_unit)
        readings = [(shown, True)] if usual.by_clock else []
        if not step.in_months and not names_last_day:
            readings.append((known.start, False))
        elif not usual.by_clock:
            readings.append((shown, False))
        for boundaries, by_clock in readings:
            first_rows = np.flatnonzero(np.diff(known.subject, prepend=-1))
            # A subject without stamps takes the origin of the first that has some.
            origins = np.full(stamps.subjects, boundaries[0])
            origins[known.subject[first_rows]] = boundaries[first_rows]
            calendar = Calendar(axis, step, origins, by_clock, by_ends and not names_last_day, names_last_day)
            if stamps.census.all(("named", by_clock), calendar._has_boundaries_at(known.subject, boundaries)):
                return calendar._with_one_origin()
        return None

    @staticmethod
    def of(step: Step, stamps: Stamps, *, by_ends: bool) -> "Calendar":
        """Return the periods that the stamps name if they are regular, and else the usual ones."""
        return Calendar.named_by(step, stamps, by_ends=by_ends) or Calendar.usual(step, stamps)

    @property
    def length(self) -> float:
        """A period's length in ticks, as it is when the clocks do not change. That of a month is its mean."""
        return self.axis.length_of(self.step)

    def number(self, subject: Integers, ticks: Floats) -> Floats:
        """Return the number of the period that each tick falls in."""
        numbers = self._steps_to(subject, self.axis.clock(ticks) if self.by_clock else ticks)
        if self.by_clock and self.axis.zone is not None:
            # In an hour that is repeated, the clock can show a time that belongs to the period before.
            numbers = np.where(ticks >= self.start(subject, numbers + 1), numbers + 1, numbers)
        return numbers

    def start(self, subject: Integers, numbers: Floats) -> Floats:
        """Return the tick at which each numbered period starts."""
        boundaries = self._boundary(subject, numbers)
        return self.axis.at_clock(boundaries) if self.by_clock else boundaries

    def periods(self, subject: Integers, numbers: Floats) -> Intervals:
        return Intervals(subject, self.start(subject, numbers), self.start(subject, numbers + 1))

    def around(self, stamps: Stamps) -> Intervals:
        """Return the period that each stamp names."""
        ticks = stamps.ticks
        if self.is_named_by_ends and not (stamps.are_whole and self.length >= self.axis.ticks_per_unit):
            ticks = ticks - 1
        return self.periods(stamps.subject, self.number(stamps.subject, ticks))

    def aligned_with(self, shorter: "Calendar") -> "Calendar":
        """Return these periods, moved on to the next start of the shorter ones so that those fit into them."""
        subject = np.zeros(1, np.int64)
        tick = self.start(subject, np.zeros(1))
        moved = shorter.start(subject, shorter.number(subject, tick - 1) + 1)
        return replace(self, origins=self.axis.clock(moved) if self.by_clock else moved)

    def _origins_of(self, subject: Integers) -> Floats:
        return self.origins if len(self.origins) == 1 else self.origins[subject]

    def _steps_to(self, subject: Integers, positions: Floats) -> Floats:
        """Return the whole steps from the origins to these positions, which are on the origins' scale."""
        origins = self._origins_of(subject)
        if not self.step.in_months:
            return np.floor_divide(positions - origins, self.length)
        origin_months, into_month = months_and_rest(origins)
        return np.floor_divide(months_and_rest(positions - into_month)[0] - origin_months, self.step.size)

    def _boundary(self, subject: Integers, numbers: Floats) -> Floats:
        """Return the start of each numbered period, on the origins' scale."""
        origins = self._origins_of(subject)
        if not self.step.in_months:
            return origins + numbers * self.length
        origin_months, into_month = months_and_rest(origins)
        first_days = (
            (origin_months + numbers * self.step.size).astype("datetime64[M]").astype("datetime64[us]")
        )
        return np.where(np.isnan(numbers), np.nan, first_days.view(np.int64)) + into_month

    def _has_boundaries_at(self, subject: Integers, positions: Floats) -> bool:
        if self.step.in_months and (months_and_rest(self.origins)[1] > SHORTEST_MONTH).any():
            return False  # February has no such day.
        return bool((self._boundary(subject, self._steps_to(subject, positions)) == positions).all())

    def _with_one_origin(self) -> "Calendar":
        """Return the calendar with a single origin, if all subjects have the same periods."""
        shared = replace(self, origins=self.origins[:1])
        return (
            shared if shared._has_boundaries_at(np.zeros(len(self.origins), np.int64), self.origins) else self
        )
