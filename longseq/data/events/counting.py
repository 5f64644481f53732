"""Counting a log's events in the table of periods, which has the zeros that the log leaves out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Integers
from longseq.base.notes import InputError, Note
from longseq.base.quoting import COUNTED_ROW, quote, quote_rows
from longseq.data.columns.steps import Step
from longseq.data.events.listing import Listing, check_daily, coarser_than_period, refuse_nearly_regular
from longseq.data.events.log_notes import (
    note_on_coarse_log,
    note_on_filling,
    notes_on_left_out,
    notes_on_no_repeats,
    notes_on_overlapping_files,
    notes_on_straddling,
)
from longseq.data.events.period_table import PeriodTable
from longseq.data.events.spans import notes_on_strays, spans_of, with_events_at_exit
from longseq.data.events.tables import Subjects, Tables
from longseq.data.periods.axis import Axis
from longseq.data.periods.calendar import Calendar
from longseq.data.periods.intervals import Intervals
from longseq.data.periods.stamps import FEWEST_TIMES, Stamps
from longseq.data.periods.units import Extents, Periodicity, extents_of_log, no_finer_than
from longseq.data.table_notes import stray_subjects

# This made column says how much of each period was observed, in the time's unit.
PERIOD_LENGTH = "period_length"
_SPREADSHEET_DAYS = (20_000, 80_000)  # A spreadsheet numbers the days from 1954 to 2119 so.


@dataclass(frozen=True, eq=False)
class Counted:
    """A log as counts, with a row for each row of `table`."""

    frame: pd.DataFrame  # Ids, time, counts, PERIOD_LENGTH, and the log's other columns.
    table: PeriodTable
    listing: Listing | None
    notes: tuple[Note, ...]


def count_events(tables: Tables, outcome: str, stated: Periodicity, *, insists_on_days: bool) -> Counted:
    """Count the log's events by subject and period, into a column named `outcome`.

    `insists_on_days` says that the user has set data.period=1, for a log whose events fall on one weekday or so.
    """
    log, time = tables.log, tables.time
    for name in (time, *tables.ids):
        if log[name].isna().all():
            raise InputError(f"The log has no row with a value in {quote(name)}. Check how it was saved.")
    subjects = Subjects.of(tables)
    subjects.check_parts_of_log(tables)
    notes = subjects.checked_notes()
    step = stated.of_rows or Step.of(1, "data.period", for_dates=log[time].dtype.kind == "M")
    axis = Axis.of(log[time], step)
    stamps = Stamps(axis, subjects.in_log, axis.ticks(log[time]), len(subjects))
    if not len(stamps.distinct):
        raise InputError("No row of the log has both a subject and a time. Check how it was saved.")
    listed = _listed_stamps(tables, subjects, axis)
    if stated.of_rows is None:
        _check_default_period(tables, stamps, listed, stated)

    logged = extents_of_log(stamps, step, by_ends=stated.by_ends)
    if logged.step is not None and logged.length > axis.length_of(step):
        if not insists_on_days:
            can_be_daily = axis.length_of(step) == axis.ticks_per_unit
            raise InputError(coarser_than_period(quote(time), logged.step, can_be_daily=can_be_daily))
        if listed is None or len(listed.distinct) > 2 * len(stamps.distinct):
            notes.append(note_on_coarse_log(logged.step, step))
        logged = Extents.of(step, stamps, by_ends=False)
    if listed is not None:
        listed = no_finer_than(logged, listed)
    calendar = _calendar(tables, step, stamps, logged, listed, stated)
    listing = None
    if listed is not None:
        listing = Listing.of(
            listed,
            calendar,
            logged,
            stated,
            by_subject=subjects.in_times is not None,
            has_covariates=bool(tables.listed_covariates),
        )
    is_listed = listing is not None and not listing.is_background
    notes += notes_on_strays(tables, logged, calendar, is_listed=is_listed)
    spans = spans_of(tables, subjects, calendar, logged, is_listed=is_listed)
    table = PeriodTable.of(calendar, _observed(spans, listing))

    events = with_events_at_exit(logged.intervals, tables, subjects, spans, calendar)
    row = table.rows_of(events)
    is_counted = row >= 0
    counts = np.ones(len(log)) if tables.count is None else log[tables.count].to_numpy()
    notes += notes_on_left_out(tables, subjects.in_log, is_counted, counts)
    notes += notes_on_straddling(logged, table, row)
    notes += notes_on_overlapping_files(tables, stamps, counts)
    if tables.count is None:
        notes += notes_on_no_repeats(row[is_counted], len(table), step)
    if tables.ids and subjects.in_subjects is None and subjects.in_times is None:
        # No other file confirms the ids.
        notes += stray_subjects(subjects.in_log[subjects.in_log >= 0], subjects.labels)

    frame = subjects.ids.take(table.periods.subject).reset_index(drop=True)
    frame[time] = table.labels(by_ends=stated.by_ends)
    frame[outcome] = np.bincount(row[is_counted], counts[is_counted], len(table))
    if tables.is_wide:
        frame.loc[_lacks_a_cell(row[is_counted], table), outcome] = np.nan
    frame[PERIOD_LENGTH] = table.lengths()
    for name in log.columns:
        if name not in (*tables.ids, time, tables.count):
            frame[name] = _in_every_period(log[name][is_counted], row[is_counted], table)
    filling_note = note_on_filling(frame[outcome], table, tables, is_listed=is_listed, by_ends=stated.by_ends)
    return Counted(frame.rename_axis(COUNTED_ROW), table, listing, (filling_note, *notes))


def _listed_stamps(tables: Tables, subjects: Subjects, axis: Axis) -> Stamps | None:
    if tables.times is None:
        return None
    ticks = axis.ticks(tables.times[tables.time])
    if subjects.in_times is None:
        return Stamps(axis, np.zeros(len(ticks), np.int64), ticks)
    return Stamps(axis, subjects.in_times, ticks, len(subjects))


def _check_default_period(tables: Tables, log: Stamps, listed: Stamps | None, stated: Periodicity) -> None:
    """Refuse to count by day, or by 1, where the times suggest that another period was meant."""
    name = quote(tables.time)
    if listed is not None and stated.of_times is None and not tables.listed_covariates:
        check_daily(listed, name)
    if log.axis.for_dates or (listed or log).are_whole:
        return
    remedy = "Give the length to count in, in data.period."
    if tables.log[tables.time].dropna().between(*_SPREADSHEET_DAYS).all():
        remedy = f"If they are a spreadsheet's dates, set model.time_format=excel. If not: {remedy.lower()}"
    raise InputError(f"{name} holds numbers, and not all are whole. {remedy}")


def _calendar(
    tables: Tables, step: Step, log: Stamps, logged: Extents, listed: Stamps | None, stated: Periodicity
) -> Calendar:
    """Return the periods that data.times names, or else those that the log names, or else the usual ones."""
    if listed is not None and tables.times is not None:
        if (named := Calendar.named_by(step, listed, by_ends=stated.by_ends)) is not None:
            return named
        if stated.of_times is None:
            refuse_nearly_regular(listed, tables.times[tables.time], step, by_ends=stated.by_ends)
    unit = logged.calendar
    if unit is not None and unit.length == log.axis.length_of(step):
        return Calendar(unit.axis, step, unit.origins, unit.by_clock, unit.is_named_by_ends)
    usual = Calendar.usual(step, log)
    # One time alone would fit any calendar, and a few may share their minute by chance.
    is_part_of_day = log.axis.for_dates and not step.follows_the_clock
    if len(log.distinct) >= (FEWEST_TIMES if is_part_of_day else 2) and not step.in_months:
        shared = (log.as_days() if step.follows_the_clock else log).shared()
        if (named := Calendar.named_by(step, shared, by_ends=stated.by_ends)) is not None:
            return named
    fits_into_periods = (
        unit is not None and unit.step.in_months == step.in_months and usual.length % unit.length == 0
    )
    return usual.aligned_with(unit) if unit is not None and fits_into_periods else usual


def _observed(spans: Intervals, listing: Listing | None) -> Intervals:
    """Return the time that was observed, in order: each subject's span, or the listed time within it."""
    if listing is None:
        return spans[spans.exists]
    pairs = listing.observed.overlaps(spans if listing.by_subject else spans.shared())
    return Intervals(spans.subject[pairs.other], pairs.common.start, pairs.common.end)


def _lacks_a_cell(row: Integers, table: PeriodTable) -> Flags:
    """Return the periods for which wide files have cells of other subjects only. Those are blanks, and not zeros."""
    has_cell = np.bincount(row, minlength=len(table)) > 0
    return ~has_cell & np.isin(table.periods.start, table.periods.start[has_cell])


def _in_every_period(column: pd.Series, row: Integers, table: PeriodTable) -> pd.Series:
    """Return a column of the log in every row of the table. `row` says where each of its values was counted.

    A period without events can get a value only if the column is constant for each subject, or for each time.
    """
    codes, words = pd.factorize(column)[0], table.calendar.step.words
    has_value = np.flatnonzero(codes >= 0)

    def examples_by(group: Integers) -> tuple[Integers, Flags]:
        """Return a log row of the same group for each period, and which log rows differ from their group's."""
        example = np.full(group.max() + 1, -1)
        example[group[row[has_value]]] = has_value
        return example[group], (codes != codes[example[group[row]]]) & (codes >= 0)

    examples, differs = examples_by(np.arange(len(table)))
    if differs.any():
        raise InputError(
            f"{quote(column.name)} varies within a subject's {words}: {quote_rows(column, differs)}. Count each "
            "kind of event apart by adding it to model.subject, or choose a shorter data.period."
        )
    is_logged = np.bincount(row, minlength=len(table)) > 0
    if is_logged.all():
        return pd.Series(column.array.take(examples, allow_fill=True))
    for group in (table.periods.subject, pd.factorize(table.periods.start)[0]):
        examples, differs = examples_by(group)
        logged_in_group = np.bincount(group, is_logged)[group]
        # A column that is seen only once in each group would seem constant whatever it held.
        if not differs.any() and logged_in_group.min() > 0 and logged_in_group.max() > 1:
            return pd.Series(column.array.take(examples, allow_fill=True))
    raise InputError(
        f"{quote(column.name)} is only in the log, so it is not known for a {words} without events. Give it in "
        "data.times, for each time or each subject and time, or in data.subjects."
    )
