"""Giving a column the type that its role needs: float64, datetime64, timedelta64 or category.

Files and DataFrames both come through here, and a typed column passes through unchanged.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote, quote_rows
from longseq.data.columns.categories import (
    codes_of,
    levels_of,
    number_categories,
    quote_lookalikes,
    text_categories,
    text_ids,
)
from longseq.data.columns.coded_dates import DAYS, coding_of, dates_of, note_on_coding
from longseq.data.columns.dates import SPREADSHEET, STARTS_WITH_DAY, Dates, in_zone, read_dates, sequence_of
from longseq.data.columns.durations import (
    CLOCK_TIME,
    DURATION,
    SECONDS_PER_DAY,
    TWO_FIELDS,
    from_seconds,
    to_durations,
)
from longseq.data.columns.examples import first_rows, in_file_order, rows_of
from longseq.data.columns.numbers import (
    ANY_NUMBER,
    NO_NUMBER,
    ZERO_PADDED,
    as_decimals,
    is_logical,
    to_numbers,
    truth,
)
from longseq.data.columns.tables import concatenated
from longseq.data.columns.text import MISSING, Spelling, Text, to_text
from longseq.data.model import Model, Role

LABELS = "longseq.labels"  # Under this key, a frame's attrs hold each labelled column's codes by label.
ORDERS = (
    "longseq.date_orders"  # Under this one, they hold the order in which each column of dates was written.
)
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")
_LAST_SPREADSHEET_DAY = 2_958_465  # This is 9999-12-31.
_WITNESSES = 2000  # So many of a partition's distinct values help to decide a column's type.
_FEW_LEVELS = 20  # Up to this many distinct values may well be categories; more look like measurements.
# A number with a unit or a qualifier, such as $5, 12% or <0.1.
_WITH_UNIT = r"[$€£<>~(]? ?[-+]?\d[\d.,]* ?(?:[-%€)]|[\pL°/]{1,6})?"


@dataclass(frozen=True)
class ColumnTyper:
    """Types the columns of one source, and collects in `notes` what the user should know of that."""

    model: Model
    spelling: Spelling = field(default_factory=Spelling)
    notes: list[Note] = field(default_factory=list)
    # These are the columns of yes and no, which become 1 and 0.
    labels: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    # The order of each date column's fields. It is filled as they are read, or given so that new rows follow it.
    orders: dict[str, str] = field(default_factory=dict)
    census: Census = ALL_ROWS
    # Whether most of a column's rows hold numbers, if the census has counted them in all partitions.
    rows_are_mostly_numbers: bool | None = None

    def typed(self, column: pd.Series, role: Role) -> pd.Series:
        """Returns the column in the type that its role needs, with codes for missing values made missing."""
        plain = _in_plain_dtype(column)
        if self.census.sees_all:
            return self._typed(plain, role)
        if role is Role.SUBJECT and isinstance(column.dtype, pd.CategoricalDtype):
            return (
                column  # The ids of all partitions were typed together, when their subjects were dealt out.
            )
        # Files may hold a column in different types, and a partition that draws on one file alone would not notice.
        if len(self.census.settle(("kinds", column.name), _kinds_in(plain), _union)) > 1:
            return self._typed_as_a_whole(column.astype(object), role)
        if plain.dtype.kind in "iufbmM" and role not in (Role.CATEGORY, Role.SUBJECT):
            return self._typed(plain, role)
        return self._typed_as_a_whole(plain, role)

    def _typed_as_a_whole(self, column: pd.Series, role: Role) -> pd.Series:
        """Types a partition's column beside values from all the others, so that all get one type and its levels."""
        census, alone = self.census.about(column.name), replace(self, census=ALL_ROWS)
        text = to_text(column, MISSING + self.spelling.missing)  # It refuses values that cannot be compared.
        counts = _number_rows(text.without(text.matches(NO_NUMBER)))
        alone = replace(alone, rows_are_mostly_numbers=census.settle("numbers", counts, _are_most))
        rows, reading_of = first_rows(column), partial(_Reading.of, replace(alone, notes=[], labels={}), role)
        sample = rows[:: len(rows) // _WITNESSES + 1]
        reading = census.settle("sample", column.take(sample).reset_index(drop=True), reading_of)
        if reading.levels is not None and census.any("many", len(sample) < len(rows)):
            reading = census.settle("levels", column.take(rows).reset_index(drop=True), reading_of)
        try:
            typed = alone._typed(concatenated([column, reading.witnesses]), role)
        except InputError:
            # The message is made again with the places of the rows, which are too slow to write out unless needed.
            placed = census.settle("places", rows_of(column, sample), partial(_Reading.of, None, role))
            alone._typed(placed.witnesses, role)
            alone._typed(column, role)
            raise
        if len(census.settle("types", frozenset([str(typed.dtype)]), _union)) > 1 and typed.dtype.kind == "M":
            # A sample can miss a rare offset.
            typed = typed if typed.dt.tz is None else typed.dt.tz_convert("UTC")
        return _like(column, typed.array[: len(column)])

    def _typed(self, column: pd.Series, role: Role) -> pd.Series:
        if role is Role.CONSTANT or (role is Role.COMPARED and column.dtype.kind in "fbmM"):
            role = Role.COVARIATE
        if column.dtype.kind == "M" and self.spelling.missing:
            column = column.mask(to_text(column.dt.tz_localize(None), self.spelling.missing).codes < 0)
        if column.dtype.kind == "M" and role in (Role.TIME, Role.COVARIATE):
            return in_zone(column, self.model.time_zone)
        if column.dtype.kind == "m" and role is not Role.SUBJECT:
            return self._duration(column, role)
        if column.dtype.kind in "iufb":
            if column.dtype.kind == "b" and role is Role.COVARIATE:
                self.labels[str(column.name)] = {"FALSE": 0, "TRUE": 1}
            return self._from_numbers(column, role)
        is_declared = isinstance(column.dtype, pd.CategoricalDtype)
        if is_declared and role in (Role.CATEGORY, Role.COMPARED, Role.COVARIATE):
            if levels_of(column).dtype.kind in "iufb":
                return self._number_levels(column)
            return _like(column, text_categories(to_text(column, ("", *self.spelling.missing))))
        missing = ("",) if is_declared and role is Role.SUBJECT else MISSING
        source = column.cat.remove_unused_categories() if is_declared and role is not Role.SUBJECT else column
        return self._from_text(to_text(source, missing + self.spelling.missing), role)

    def _duration(self, column: pd.Series, role: Role, remark: str = "") -> pd.Series:
        self._note(Code.DURATION_IN_DAYS, f"{quote(column.name)} is a duration. Its unit is the day.{remark}")
        if role is Role.COVARIATE:
            return column
        days = _like(column, column.to_numpy() / np.timedelta64(1, "D"))
        return _like(column, number_categories(days)) if role is Role.CATEGORY else days

    def _number_levels(self, column: pd.Series) -> pd.Series:
        """Returns declared categories of numbers in their order, with the levels cleaned as other numbers are."""
        levels = self._from_numbers(pd.Series(levels_of(column), name=column.name), Role.CATEGORY)
        ordered = levels.cat.reorder_categories(levels.dropna().unique().tolist(), ordered=column.cat.ordered)
        return _like(column, ordered.array.take(codes_of(column), allow_fill=True))

    def _from_numbers(self, column: pd.Series, role: Role) -> pd.Series:
        if self.spelling.missing:
            codes = pd.to_numeric(pd.Series(self.spelling.missing), errors="coerce").dropna()
            stored = _like(
                column,
                as_decimals(column.to_numpy(np.float64, na_value=np.nan), self.census.about(column.name)),
            )
            column = column.mask(stored.isin(codes))
        if role in (Role.SUBJECT, Role.CATEGORY):
            return _like(column, number_categories(column, as_ids=role is Role.SUBJECT))
        if role is Role.TIME and (dates := self._compact_dates(column)) is not None:
            return dates
        if column.dtype == np.float64:
            return column
        return _like(column, column.to_numpy(np.float64, na_value=np.nan))

    def _compact_dates(self, column: pd.Series) -> pd.Series | None:
        """Returns days written like 20240131 as dates, or else None.

        Months and weeks such as 202412 stay as they are, since a formula may want their digits.
        """
        numbers = _like(column, column.to_numpy(np.float64, na_value=np.nan))
        are_digits_of_days, time_format = (
            coding_of(numbers, None, is_time=True, census=self.census.about("days")) == DAYS,
            self.model.time_format,
        )
        if time_format is not None and "%m%d" in time_format.replace("%d%m", "%m%d"):
            try:
                return self._dates(to_text(column, MISSING), time_format)
            except InputError:
                if not are_digits_of_days:
                    raise
        if not are_digits_of_days:
            return self._spreadsheet_dates(numbers) if time_format == SPREADSHEET else None
        self.notes.append(note_on_coding(str(column.name), DAYS))
        return dates_of(numbers, DAYS, self.model.time_zone)

    def _spreadsheet_dates(self, days: pd.Series) -> pd.Series:
        if (is_no_date := ((days < 1) | (days > _LAST_SPREADSHEET_DAY)).to_numpy()).any():
            raise InputError(
                f"{quote(days.name)} has {quote_rows(days, is_no_date)}, which is no date in a spreadsheet. "
                "Correct it, or leave out model.time_format."
            )
        # A fraction of a day is seldom exact, and 08:00 must not become 07:59:59.999.
        elapsed = from_seconds((days * SECONDS_PER_DAY).round())
        return in_zone(_like(days, (_SPREADSHEET_EPOCH + elapsed).array), self.model.time_zone)

    def _dates(self, text: Text, time_format: str | None) -> pd.Series:
        """Returns text as dates, in the order that is known for the column, or else that it shows."""
        name, known_order = str(text.column.name), self.orders.get(str(text.column.name))
        dates = read_dates(text, known_order or time_format, self.model.time_zone)
        if known_order is None:
            self.orders[name] = dates.order
        if _swaps_day_and_month(dates, known_order):
            raise InputError(
                f"The dates in {text.name} have their day and month in another order than those that were fitted. "
                "Write them as in 2024-01-31."
            )
        if _swaps_day_and_month(dates, self.model.time_format) and known_order is None:
            self._note(
                Code.DATE_ORDER_DIFFERS,
                f"{text.name} fits only the order {dates.order.replace(' ', '/')}, and was read so, though "
                f"model.time_format is {self.model.time_format}. Check that no date in it is mistyped.",
            )
        return dates.moments

    def _from_text(self, text: Text, role: Role) -> pd.Series:
        if role is Role.SUBJECT:
            return _like(text.column, text_ids(text))
        if role is Role.COVARIATE:
            return self._covariate(text)
        filled = text.without(text.matches(NO_NUMBER))
        if role is Role.COMPARED and is_logical(filled):
            return self._covariate(text)
        if role in (Role.CATEGORY, Role.COMPARED):
            return self._category(text)
        # A time column of values such as 08:30 holds clock times, which start again each day, and not durations.
        if _mostly(filled, DURATION) and not (role is Role.TIME and filled.matches(CLOCK_TIME).all()):
            return self._from_durations(filled, role)
        if role is Role.TIME and 2 * filled.matches(ANY_NUMBER).sum() < len(filled.values):
            return self._dates(filled, self.model.time_format)
        return self._from_numbers(_like(text.column, to_numbers(filled, self.spelling)), role)

    def _from_durations(self, text: Text, role: Role) -> pd.Series:
        remark = " Its two fields were taken as hours and minutes." if text.matches(TWO_FIELDS).any() else ""
        return self._duration(to_durations(text), role, remark)

    def _category(self, text: Text) -> pd.Series:
        """Returns categories: of numbers if all values are numbers that lose no digit, and otherwise of text."""
        if not text.matches(ANY_NUMBER).all() or text.matches(rf"{ZERO_PADDED}|\d{{16,}}").any():
            return _like(text.column, text_categories(text))
        levels = self._from_numbers(_like(text.column, to_numbers(text, self.spelling)), Role.CATEGORY)
        if not self.spelling.missing and len(levels_of(levels)) < len(text.values.unique()):
            self._note(
                Code.LEVELS_MERGED, f"In {text.name}, equal numbers, such as 1.1 and 1.10, are one level."
            )
        return levels

    def _covariate(self, text: Text) -> pd.Series:
        """Returns text as dates, durations, numbers or categories, according to what most of its values are."""
        filled = text.without(text.matches(NO_NUMBER))
        distinct = len(filled.values)
        if _mostly(filled, STARTS_WITH_DAY):
            # model.time_format is tried last, since it may suit only the time column
            with suppress(InputError):
                return self._dates(filled, None)
            return self._dates(filled, self.model.time_format)
        if _mostly(filled, DURATION):
            if distinct > _FEW_LEVELS or not filled.matches(CLOCK_TIME).all():
                return self._from_durations(filled, Role.COVARIATE)
            slope = f"For a slope per day, write as.numeric({text.column.name})."
            self._note(
                Code.TIMES_AS_CATEGORIES, f"{text.name} holds a few clock times, taken as categories. {slope}"
            )
        as_category = f" If it holds categories, write C({text.column.name}) in the formula."
        # In a format that has types, a few numbers stored as text were probably stored so on purpose.
        is_deliberate = not self.spelling.untyped and distinct <= _FEW_LEVELS
        if is_deliberate and distinct and text.matches(r"\d+").all():
            self._note(
                Code.DIGITS_AS_CATEGORIES,
                f"{text.name} holds digits stored as text, and was taken as categories. "
                "For a slope, store it as numbers.",
            )
            return self._category(text)
        if is_logical(filled):
            words = {word: truth(word) for word in filled.values.to_pylist() if truth(word) is not None}
            self.labels[str(text.column.name)] = words
        if is_logical(filled) or _mostly_numbers(filled, self.rows_are_mostly_numbers):
            numbers = _like(text.column, to_numbers(filled, self.spelling, as_category))
            if filled.matches(ZERO_PADDED).any() or (is_deliberate and filled.matches(ANY_NUMBER).any()):
                self._note(Code.TEXT_AS_NUMBERS, f"{text.name} was read as numbers.{as_category}")
            return self._from_numbers(numbers, Role.COVARIATE)
        categories = _like(text.column, text_categories(text))
        if lookalikes := quote_lookalikes(categories):
            raise InputError(
                f"{text.name} has {lookalikes}, which differ only in case, spacing or a stop. Spell them "
                f"alike or, if they are different categories, write C({text.column.name}) in the formula."
            )
        return categories

    def _note(self, code: Code, message: str) -> None:
        self.notes.append(Note(code, message))


@dataclass(frozen=True)
class _Reading:
    """Distinct values from all partitions, and what they are typed as. Only that need agree between rounds."""

    witnesses: pd.Series = field(compare=False)
    outcome: tuple[object, ...]
    levels: tuple[Any, ...] | None = None

    @staticmethod
    def of(typer: ColumnTyper | None, role: Role, parts: Sequence[pd.Series]) -> "_Reading":
        """Without a `typer`, the parts are examples that keep their places."""
        if typer is None:
            return _Reading(in_file_order(parts).drop_duplicates(), (len(parts),))
        witnesses = concatenated(parts).drop_duplicates()
        typer = replace(typer, notes=[], labels={}, orders=dict(typer.orders))
        try:
            typed = typer.typed(witnesses, role)
        except InputError:
            return _Reading(witnesses, ())
        levels = tuple(levels_of(typed).tolist()) if isinstance(typed.dtype, pd.CategoricalDtype) else None
        codes = sorted(typer.labels.get(str(witnesses.name), {}))
        return _Reading(witnesses, (str(typed.dtype), typer.notes, typer.orders, codes), levels)


def _kinds_in(column: pd.Series) -> frozenset[str]:
    """Returns what a column holds, broadly. One that is blank throughout could hold anything."""
    if column.isna().all():
        return frozenset()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return frozenset(["zoned"])
    return frozenset(["f" if column.dtype.kind in "iu" else column.dtype.kind])


def _union(parts: Sequence[frozenset[str]]) -> frozenset[str]:
    return frozenset().union(*parts)


def _swaps_day_and_month(dates: Dates, time_format: str | None) -> bool:
    return {sequence_of(dates.order), sequence_of(time_format)} == {"dmy", "mdy"}


def _mostly(text: Text, pattern: str) -> bool:
    """Whether more than half of the distinct values match the pattern."""
    return bool(2 * text.matches(pattern).sum() > len(text.values))


def _number_rows(text: Text) -> tuple[int, int]:
    """How many rows hold a number, and how many hold anything."""
    is_number = text.matches(ANY_NUMBER)
    return int(text.by_row(is_number, False).sum()) if is_number.any() else 0, int((text.codes >= 0).sum())


def _are_most(parts: Sequence[tuple[int, int]]) -> bool:
    return sum(2 * numbers - rows for numbers, rows in parts) > 0


def _mostly_numbers(text: Text, in_most_rows: bool | None) -> bool:
    """Whether a column was meant as numbers, so that any words in it are mistakes and not categories."""
    is_number = text.matches(ANY_NUMBER)
    distinct = len(is_number)
    return bool(
        2 * is_number.sum() > distinct
        or is_number.sum() > _FEW_LEVELS
        or (_are_most([_number_rows(text)]) if in_most_rows is None else in_most_rows)
        or (distinct > _FEW_LEVELS and 2 * text.matches(_WITH_UNIT).sum() > distinct)
    )


def _in_plain_dtype(column: pd.Series) -> pd.Series:
    """Returns Arrow dates and dictionaries, periods, and numbers held as objects in pandas' usual dtypes."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "iufb":
        return _like(column, pa.array(column.array).to_pandas(date_as_object=False).array)
    if isinstance(column.dtype, pd.PeriodDtype):
        return _like(column, pd.PeriodIndex(column).to_timestamp().array)
    inferred = pd.api.types.infer_dtype(column) if column.dtype == object else None
    if inferred in ("integer", "floating", "boolean"):
        return _like(column, pd.array(column.tolist()))
    if inferred == "timedelta":
        return pd.to_timedelta(column)
    if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        return column.astype(column.dtype.newbyteorder())
    return column


def _like(column: pd.Series, values: np.ndarray | pd.api.extensions.ExtensionArray) -> pd.Series:
    """Returns the values as a Series with the column's index and name."""
    return pd.Series(values, index=column.index, name=column.name, copy=False)
