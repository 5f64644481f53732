"""Counting a log's events on a grid of subjects and periods, which has the zeros that the log leaves out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, quote, quote_all, quote_rows
from longseq.base.spreadsheet import STRINGS
from longseq.data.columns.categories import codes_of, combined, text_ids
from longseq.data.columns.steps import Step
from longseq.data.columns.text import as_text, to_text
from longseq.data.doubts import stray_subjects
from longseq.data.events.calendar import Calendar
from longseq.data.limits import check_rows

PERIOD_LENGTH = "period_length"  # a made column: how much of each period was observed, in the time's unit
SILENT_EVENTS = 30  # a stretch in which so many events were due, and none came, was probably not observed


@dataclass(frozen=True, eq=False)
class Tables:
    """Typed. `subjects` and `times` are the further files, if there are any."""

    log: pd.DataFrame
    subjects: pd.DataFrame | None
    times: pd.DataFrame | None
    ids: Sequence[str]
    time: str
    count: str | None  # the log's column of counts
    entry: pd.Series | None  # by row of `subjects`
    exit: pd.Series | None


@dataclass(frozen=True, eq=False)
class Counted:
    frame: pd.DataFrame  # ids, time, counts, PERIOD_LENGTH, and the log's other columns
    times: pd.DataFrame | None  # that file, with each time as the start of its period
    step: Step
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class Spans:
    """When each subject was observed: infinite if no column says, and NaN for a subject that is not listed."""

    first: Floats  # periods
    last: Floats
    begins: Floats  # on the calendar's measure
    ends: Floats

    @staticmethod
    def of(tables: Tables, calendar: Calendar, listed: Integers, subjects: int) -> "Spans":
        def by_subject(column: pd.Series) -> pd.Series:
            if (missing := column.isna().to_numpy() & (listed >= 0)).any():
                raise InputError(
                    f"{quote(column.name)} in data.subjects is {quote_rows(column, missing)}. Give every subject "
                    "one: for someone still observed, the last day of the study."
                )
            position = np.full(subjects + 1, -1)
            position[listed] = np.arange(len(listed))
            return pd.Series(calendar.alike(column).array.take(position[:-1], allow_fill=True))

        first = begins = np.full(subjects, -np.inf)
        last = ends = np.full(subjects, np.inf)
        moments = calendar.measure(tables.log[tables.time].dropna())
        periods = np.unique(calendar.period_of(tables.log[tables.time].dropna()))
        is_finer = len(np.unique(np.floor(moments))) > len(periods)
        # A log that starts in mid-month has half of it.
        if tables.times is None and calendar.for_dates and is_finer:
            begins, ends = (
                np.full(subjects, np.floor(moments.min())),
                np.full(subjects, np.floor(moments.max()) + 1),
            )
        if tables.entry is not None:
            entry = by_subject(tables.entry)
            first, begins = calendar.period_of(entry), calendar.measure(entry)
        if tables.exit is not None:
            leaving = by_subject(tables.exit)
            if (after := calendar.ends_of(leaving)) is None:  # an event at the very moment of exit counts
                last, ends = calendar.period_of(leaving), np.nextafter(calendar.measure(leaving), np.inf)
            else:
                last, ends = calendar.period_of(after), calendar.measure(after)
                last -= calendar.measure(calendar.starts(last)) >= ends
            if (wrong := (ends <= begins)[listed] & (listed >= 0)).any():
                raise InputError(
                    f"{quote(tables.exit.name)} is before the entry: {quote_rows(tables.exit, wrong)}. Correct it."
                )
        return Spans(first, last, begins, ends)


def count_events(tables: Tables, outcome: str, period: object) -> Counted:
    log, time, times = tables.log, tables.time, tables.times
    for name in (time, *tables.ids):
        if log[name].isna().all():
            raise InputError(f"The log has no row with a value in {quote(name)}. Check how it was saved.")
    calendar = Calendar.of(period, log[time], None if times is None else times[time])
    people, own, listed, timed = _subjects(tables)
    spans, at = Spans.of(tables, calendar, listed, len(people)), calendar.period_of(log[time])
    if times is None:
        first, last = (
            np.where(np.isinf(spans.first), np.nanmin(at), spans.first),
            np.where(np.isinf(spans.last), np.nanmax(at), spans.last),
        )
        subject, periods = _between(first, last)
    else:
        subject, periods, times = _over_times(calendar, times, tables.ids, time, timed, len(people))
        inside = (periods >= spans.first[subject]) & (periods <= spans.last[subject])
        subject, periods = subject[inside], periods[inside]

    row = pd.MultiIndex.from_arrays([subject, periods]).get_indexer(pd.MultiIndex.from_arrays([own, at]))
    moment = calendar.measure(log[time])
    row = np.where((moment >= spans.begins[own]) & (moment < spans.ends[own]), row, -1).astype(np.int64)
    amounts, placed = np.ones(len(log)) if tables.count is None else log[tables.count].to_numpy(), row >= 0
    notes = _on_strays(log[time], own, placed, amounts, tables)
    if (
        tables.count is None
        and np.bincount(row[placed]).max(initial=0) == 1
        and placed.sum() ** 2 / (2 * len(subject)) > SILENT_EVENTS
    ):
        message = f"No subject has two rows in one {calendar.step.words}, as a log of single events would by chance."
        notes.append(
            Note("no_repeats", f"{message} If the file has a column of counts, name it in data.count.")
        )

    if tables.ids and tables.subjects is None and timed is None:  # nothing else vouches for an id
        notes += stray_subjects(own[own >= 0], people.agg(" ".join, axis="columns").tolist())

    frame = people.take(subject).reset_index(drop=True)
    frame[time] = calendar.starts(periods)
    frame[outcome] = np.bincount(row[placed], amounts[placed], len(frame))
    begins, ends = calendar.measure(frame[time]), calendar.measure(calendar.starts(periods + 1))
    frame[PERIOD_LENGTH] = (
        np.minimum(ends, spans.ends[subject]) - np.maximum(begins, spans.begins[subject])
    ).round(10)
    for name in log.columns.drop([*tables.ids, time, *filter(None, [tables.count])]):
        frame[name] = _carried(log[name][placed], row[placed], subject, periods, calendar.step)
    return Counted(
        frame, times, calendar.step, (_on_filling(frame[outcome], periods, tables, calendar), *notes)
    )


def _subjects(tables: Tables) -> tuple[pd.DataFrame, Integers, Integers, Integers | None]:
    """Everyone whom any file names, even without events; and the subject, or -1, of each row of the three files."""
    ids, times = list(tables.ids), tables.times
    if not ids:
        return pd.DataFrame(index=[0]), np.zeros(len(tables.log), np.int64), np.zeros(0, np.int64), None
    for key, frame in (("times", times), ("subjects", tables.subjects)):
        if frame is not None and 0 < len(set(ids) & set(frame.columns)) < len(ids):
            raise InputError(
                f"data.{key} has only some of {quote_all(ids)}. Give it a row for each combination."
            )
    frames = [tables.log, tables.subjects, times if times is not None and ids[0] in times else None]
    stacked = pd.concat(
        [frame[ids].astype(STRINGS) for frame in frames if frame is not None], ignore_index=True
    )
    stacked = pd.DataFrame({name: text_ids(to_text(stacked[name], ())) for name in ids})
    codes = codes_of(combined([stacked[name] for name in ids])).astype(np.int64)
    own, listed, timed = np.split(
        codes, np.cumsum([0 if frame is None else len(frame) for frame in frames[:2]])
    )
    distinct, firsts = np.unique(codes, return_index=True)
    return stacked.take(firsts[distinct >= 0]), own, listed, None if frames[2] is None else timed


def _between(first: Floats, last: Floats) -> tuple[Integers, Floats]:
    """Every period of each range, with the range's position."""
    lengths = np.nan_to_num(last - first + 1).clip(0)
    check_rows(int(lengths.sum()))
    owner = np.repeat(np.arange(len(first)), lengths.astype(np.int64))
    return owner, first[owner] + np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]


def _over_times(
    calendar: Calendar,
    times: pd.DataFrame,
    ids: Sequence[str],
    time: str,
    timed: Integers | None,
    subjects: int,
) -> tuple[Integers, Floats, pd.DataFrame]:
    """A row of a file by day stands for all the hours of that day."""
    moments = calendar.alike(times[time])
    first = last = np.where(True if timed is None else timed >= 0, calendar.period_of(moments), np.nan)
    if (after := calendar.ends_of_longer(moments)) is None:
        moments = calendar.starts(first).set_axis(times.index)
    else:
        last = calendar.period_of(after) - 1
    source, periods = _between(first, last)
    keys = pd.Series(first + 1j * (0 if timed is None else timed))[~np.isnan(first)]
    if (
        len(times.columns.difference([time, *ids]))
        and keys.duplicated().any()
        and not times.duplicated([*times.columns.intersection(list(ids)), time]).any()
    ):
        raise InputError(
            f"data.times has several rows in one {calendar.step.words}. Give it one for each, with their mean or "
            "total, or choose a shorter data.period."
        )
    if timed is None:
        periods = np.unique(periods)
        check_rows(subjects * len(periods))
        subject, periods = np.repeat(np.arange(subjects), len(periods)), np.tile(periods, subjects)
    else:
        pairs = np.unique(timed[source] + 1j * periods)
        subject, periods = pairs.real.astype(np.int64), pairs.imag
    return subject, periods, times.assign(**{time: moments})


def _on_strays(times: pd.Series, own: Integers, placed: Flags, amounts: Floats, tables: Tables) -> list[Note]:
    notes, nameless = [], times.isna().to_numpy() | (own < 0)
    if nameless.any():
        message = f"Left out {counted(int(nameless.sum()), 'row')} of the log with no subject or no time."
        notes.append(Note("events_unplaced", message))
    outside = ~placed & ~nameless & (amounts != 0)
    files = ["data.times"] * (tables.times is not None) + ["data.subjects"] * (
        tables.entry is not None or tables.exit is not None
    )
    share, given = f"{outside.sum():,} of the log's {len(times):,} rows", " and ".join(files) or "the log"
    cause = f"{share} fall outside the subjects and times of {given}"
    if not placed.any():
        raise InputError(f"{cause}. Write ids and times alike in all the files: 007 is not 7.")
    if outside.any():
        notes.append(Note("events_outside", f"{cause}, and were left out: {quote_rows(times, outside)}."))
    return notes


def _carried(column: pd.Series, row: Integers, subject: Integers, periods: Floats, step: Step) -> pd.Series:
    """A column of the log in every row of the grid. For a filled row it must belong to the subject or the time."""
    codes = pd.factorize(column)[0]
    known = np.flatnonzero(codes >= 0)

    def spread_by(group: Integers) -> tuple[Integers, Flags]:
        """For each row of the grid, a row of the log in its group; and the log's rows that differ from theirs."""
        example = np.full(group.max() + 1, -1)
        example[group[row[known]]] = known
        return example[group], (codes != codes[example[group[row]]]) & (codes >= 0)

    own, differs = spread_by(np.arange(len(subject)))
    if differs.any():
        raise InputError(
            f"{quote(column.name)} varies within a subject's {step.words}: {quote_rows(column, differs)}. Count each "
            "kind of event apart by adding it to model.subject, or choose a shorter data.period."
        )
    is_logged = np.bincount(row, minlength=len(subject)) > 0
    if is_logged.all():
        return pd.Series(column.array.take(own, allow_fill=True))
    for group in (subject, np.unique(periods, return_inverse=True)[1]):
        (example, differs), seen = spread_by(group), np.bincount(group, is_logged)[group]
        # Seen only once in each group, anything would seem to be constant.
        if not differs.any() and seen.min() > 0 and seen.max() > 1:
            return pd.Series(column.array.take(example, allow_fill=True))
    raise InputError(
        f"{quote(column.name)} is only in the log, so it is not known for a {step.words} without events. Give it in "
        "data.times, for each time or each subject and time, or in data.subjects."
    )


def _on_filling(count: pd.Series, periods: Floats, tables: Tables, calendar: Calendar) -> Note:
    def shown(period: float) -> str:
        return as_text(calendar.starts(np.array([period])).iloc[0])

    def day_of(moment: Any) -> str:
        return as_text(moment.tz_localize(None).normalize() if calendar.for_dates else moment)

    entry, leaving = (
        None if own is None else f"its {quote(own.name)}" for own in (tables.entry, tables.exit)
    )
    logged = tables.log[tables.time]
    span = f"from {entry or day_of(logged.min())} to {leaving or day_of(logged.max())}"
    if tables.times is not None:
        span = (
            "at the times in data.times" + f", from {entry}" * bool(entry) + f", to {leaving}" * bool(leaving)
        )
    elif not (entry or leaving):
        span = f"over the log's whole span, {span}"
    message = (
        f"Events were counted by {calendar.step.words}, and each subject was taken as observed {span}: "
        f"{int((count == 0).sum()):,} of {counted(len(count), 'row')} are zeros."
    )
    if tables.times is None and not (entry and leaving):
        message += " If it was not, give data.times, or entry and exit in data.subjects."
    distinct, place = np.unique(periods, return_inverse=True)
    # Events before each period, at an even rate.
    due = np.append(0, np.cumsum(np.bincount(place) * count.mean()))
    active = np.concatenate(([-1], np.flatnonzero(np.bincount(place, count > 0)), [len(distinct)]))
    silent = due[active[1:]] - due[active[:-1] + 1]
    if silent.max() > SILENT_EVENTS:
        start, stop = distinct[active[silent.argmax()] + 1], distinct[active[silent.argmax() + 1] - 1]
        message += (
            f" No one has an event from {shown(start)} to {shown(stop)}: check that the log covers that time."
        )
    return Note("zeros_filled", message)
