"""Joining covariates from further files: one with a row for each subject, and one with a row for each time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, quote, quote_all, quote_rows
from longseq.base.spreadsheet import STRINGS
from longseq.data.columns.categories import codes_of, combined, levels_of, without_unused
from longseq.data.columns.coded_dates import coding_of, dates_of
from longseq.data.columns.dates import WEEKS, in_zone, local_clock, localise
from longseq.data.columns.ids import numbered_subjects
from longseq.data.model import Model
from longseq.data.periods.axis import Axis, are_days_in_utc
from longseq.data.periods.covariates import Restrictions, TimedTable, carry
from longseq.data.periods.intervals import Intervals
from longseq.data.periods.stamps import Stamps
from longseq.data.periods.units import Extents, Periodicity, extents_of_rows, no_finer_than, step_of_times

YEARS = "%Y"
_FIRST_YEAR, _LAST_YEAR = 1800, 2200  # Beside dates, whole numbers in this range are years.


def join_subjects(
    rows: pd.DataFrame, subjects: pd.DataFrame, ids: Sequence[str], all_ids: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the rows, in their order, with their subjects' columns. Both frames are typed, so ids are text.

    If the rows are those of a partition, `all_ids` has the ids of all the partitions.
    """
    row_keys = without_unused(combined([rows[name] for name in ids]))
    side_keys, notes = combined([subjects[name] for name in ids]), []
    has_key = side_keys.notna().to_numpy()
    if keyless := int((~has_key).sum()):
        notes.append(
            Note(Code.SUBJECTS_UNUSED, f"Skipped {counted(keyless, 'row')} of data.subjects with no id.")
        )
    covariates, side_keys = subjects.drop(columns=list(ids))[has_key], side_keys[has_key]
    refuse_repeated_ids(side_keys)
    all_keys = row_keys if all_ids is None else without_unused(combined([all_ids[name] for name in ids]))
    needed, listed = levels_of(all_keys), pd.Index(side_keys.astype(STRINGS))
    unmatched, unused = needed[~needed.isin(listed)], listed[~listed.isin(needed)]
    if len(needed) and len(unmatched) == len(needed):
        raise InputError(
            f"None of its ids ({quote_all(listed, 3)}) is among those of the rows ({quote_all(needed, 3)}). "
            "Write them alike in both files: 007 is not 7."
        )
    if len(unmatched):
        message = f"data.subjects lacks {counted(len(unmatched), 'subject')}, whose rows are dropped"
        notes.append(Note(Code.SUBJECTS_UNMATCHED, f"{message}: {quote_all(unmatched)}."))
    if len(unused):
        message = f"data.subjects lists {counted(len(unused), 'subject')} without rows"
        notes.append(Note(Code.SUBJECTS_UNUSED, f"{message}: {quote_all(unused)}."))
    # A missing key has the code -1, which picks the appended -1, and that takes a missing value.
    positions = np.append(listed.get_indexer(levels_of(row_keys)), -1)[codes_of(row_keys)]
    added = {name: covariates[name].array.take(positions, allow_fill=True) for name in covariates.columns}
    return rows.assign(**added), notes


def refuse_repeated_ids(ids: pd.Series) -> None:
    if (repeated := ids.duplicated(keep=False).to_numpy()).any():
        raise InputError(
            f"{quote(ids.name)} repeats: {quote_rows(ids, repeated, most=4)}. Keep one row for each subject."
        )


def join_times(
    rows: pd.DataFrame,
    times: pd.DataFrame,
    model: Model,
    stated: Periodicity,
    restrictions: Restrictions,
    orders: Sequence[str | None],
    census: Census = ALL_ROWS,
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the rows with the columns of `times`, matched on the time and on those ids that `times` has.

    `orders` are those in which the two tables wrote their times. The `census` is of the rows, and `times` is whole.
    """
    time, ids = str(model.time), [name for name in model.ids if name in times]
    columns, formats = alike_times([rows[time], times[time]], model, census)
    row_times, listed_times = (
        as_labels(column, date_format or order, by_ends=stated.by_ends)
        for column, date_format, order in zip(columns, formats, orders, strict=True)
    )
    axis = Axis.of(row_times, stated.of_rows or stated.of_times, census)
    subject = np.zeros(len(rows), np.int64)
    if model.ids:
        subject = codes_of(combined([rows[name] for name in model.ids])).astype(np.int64)
    row_extents = extents_of_rows(
        Stamps(axis, subject, axis.ticks(row_times, census), subject.max() + 1, census), stated
    )
    listed_subject, subjects = np.zeros(len(times), np.int64), 1
    if ids:
        named, (subject, listed_subject) = numbered_subjects([rows, times], ids)
        intervals, subjects = row_extents.intervals, len(named)
        row_extents = Extents(
            row_extents.step, Intervals(subject, intervals.start, intervals.end), row_extents.calendar
        )
    listed = no_finer_than(row_extents, Stamps(axis, listed_subject, axis.ticks(listed_times), subjects))
    step = stated.of_times or (step_of_times(listed) if axis.for_dates else None)
    added, notes = carry(
        times.drop(columns=[*ids, time]),
        TimedTable(times[[*ids, time]], Extents.of(step, listed, by_ends=stated.by_ends)),
        TimedTable(rows[[*ids, time]], row_extents),
        restrictions,
        census,
        by_subject=bool(ids),
    )
    by_local_days = axis.for_dates and listed_times.dt.tz is None
    return rows.assign(**added), notes_on_zones(
        [row_times, listed_times], model, census, by_local_days=by_local_days
    ) + notes


def alike_times(
    columns: Sequence[pd.Series], model: Model, census: Census = ALL_ROWS
) -> tuple[list[pd.Series], list[str | None]]:
    """Return several files' times in one type, and the format of each column whose numbers became dates.

    Digits such as 202412 are dates if all the files together show them to be. So are years, beside dates.
    """
    has_dates = any(column.dtype.kind == "M" for column in columns)
    are_years = [
        has_dates and census.all(("years", k), _are_years(column)) for k, column in enumerate(columns)
    ]
    numbers = [
        column
        for column, years in zip(columns, are_years, strict=True)
        if column.dtype.kind != "M" and not years
    ]
    coding = (
        coding_of(pd.concat(numbers, ignore_index=True), model.time_format, is_time=True, census=census)
        if numbers
        else None
    )
    alike: list[pd.Series] = []
    formats: list[str | None] = []
    for column, years in zip(columns, are_years, strict=True):
        date_format = None if column.dtype.kind == "M" else YEARS if years else coding
        if date_format == YEARS:
            first_days = (column.to_numpy() - 1970).astype("datetime64[Y]").astype("datetime64[us]")
            column = in_zone(pd.Series(first_days, index=column.index, name=column.name), model.time_zone)
        elif date_format is not None:
            column = dates_of(column, date_format, model.time_zone)
        alike.append(column)
        formats.append(date_format)
    return alike, formats


def as_labels(times: pd.Series, date_format: str | None, *, by_ends: bool) -> pd.Series:
    """Return weeks that were written like 2024-W05, and so read as Mondays, as Sundays if labels are ends."""
    if not by_ends or date_format != WEEKS:
        return times
    sundays = local_clock(times) + pd.Timedelta(days=6)
    return sundays if times.dt.tz is None else pd.Series(localise(sundays, times.dt.tz))


def notes_on_zones(
    columns: Sequence[pd.Series], model: Model, census: Census = ALL_ROWS, *, by_local_days: bool
) -> list[Note]:
    """Return notes on what was assumed of the days in several files' times. The first file's zone is the local one."""
    notes = []
    # Times with varying offsets are held in UTC.
    if by_local_days and model.time_zone is None and str(getattr(columns[0].dtype, "tz", None)) == "UTC":
        message = "Days were taken to begin at midnight UTC. For local days, set model.time_zone."
        notes.append(Note(Code.TIME_ZONE_ASSUMED, message))
    if are_days_in_utc(columns[0], census) or any(map(are_days_in_utc, columns[1:])):
        message = (
            "A file's times are all at midnight UTC, and were taken to name the local days with those dates. For "
            "days that begin at midnight UTC, set model.time_zone=UTC."
        )
        notes.append(Note(Code.TIME_ZONE_ASSUMED, message))
    return notes


def _are_years(column: pd.Series) -> bool:
    if column.dtype.kind == "M":
        return False
    known = column.dropna()
    return bool((known.between(_FIRST_YEAR, _LAST_YEAR) & (known % 1 == 0)).all())
