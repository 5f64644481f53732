"""Dates stored as digits, such as 202412. As numbers they would put 89 months between December and January."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote, quote_rows
from longseq.data.columns.dates import first_day_of_week, in_zone
from longseq.data.model import Model

DAYS = "%Y%m%d"
# Digits are taken as dates only within these years, which rules out most other numbers.
_FIRST_YEAR, _END_YEAR = 1900, 2100
LEAST_CODED_DATE = 19_000  # This is the first year with one more digit, as a quarter has.
_GREATEST_CODED_DATE = 2.1e13  # This is the end year with ten more digits, as a time to the second has.
_SCREENED_ROWS = 100  # So many rows rule out most columns, before all their values are sorted.


@dataclass(frozen=True)
class Coding:
    """One way to write a date as digits."""

    words: str
    digits: int  # This many digits follow the year's four.
    evidence: int  # So many distinct values are needed, since fewer could all fit by chance.
    is_even_within_a_year: bool = True  # Within one year the digits rise evenly, and so can stay numbers.


CODINGS = {
    DAYS: Coding("year, month, day", 4, 1, is_even_within_a_year=False),
    "%Y%m": Coding("year, month", 2, 4),
    "%G%V": Coding("year, week", 2, 12),
    "%Y%q": Coding("year, quarter", 1, 8),
    "%Y%j": Coding("year, day of the year", 3, 12),
    "%Y%m%d%H": Coding("year, month, day, hour", 6, 3, is_even_within_a_year=False),
    "%Y%m%d%H%M": Coding("year, month, day, hour, minute", 8, 3, is_even_within_a_year=False),
    "%Y%m%d%H%M%S": Coding("year, month, day, hour, minute, second", 10, 3, is_even_within_a_year=False),
}


def coding_of(
    column: pd.Series, time_format: str | None, *, is_time: bool = False, census: Census = ALL_ROWS
) -> str | None:
    """Returns the format in which all of a column's numbers are dates, or None if they should stay numbers."""
    values = column.to_numpy()
    first, distinct = values[:_SCREENED_ROWS], None
    is_ruled_out = ((first < LEAST_CODED_DATE) | (first > _GREATEST_CODED_DATE)).any() or (
        first % 1 > 0
    ).any()
    if not is_ruled_out and (format_among(first, CODINGS) or np.isnan(values).all()):
        distinct = np.unique(values[~np.isnan(values)])
    return census.settle(("coding", column.name), distinct, partial(_coding_among, time_format, is_time))


def _coding_among(time_format: str | None, is_time: bool, parts: Sequence[Floats | None]) -> str | None:
    """Each part gives its distinct numbers, or None if they are no dates."""
    if len(candidates := [part for part in parts if part is not None]) < len(parts):
        return None
    distinct = np.unique(np.concatenate(candidates))
    if time_format in CODINGS and format_among(distinct, [time_format]):
        return time_format
    if (date_format := format_among(distinct, CODINGS)) is None:
        return None
    coding = CODINGS[date_format]
    years = distinct // 10**coding.digits
    if date_format == "%Y%q" and len(np.unique(distinct % 10)) == 1:
        return None  # These are more likely every tenth day since 1970 than the same quarter of each year.
    if (coding.is_even_within_a_year and years[0] == years[-1]) or (
        len(distinct) < coding.evidence and not is_time
    ):
        return None
    return date_format


def format_among(values: Floats, formats: Iterable[str]) -> str | None:
    """Returns the first of the formats that every number fits, or None."""
    values = values[~np.isnan(values)]
    return next(
        (candidate for candidate in formats if len(values) and not np.isnat(_read(values, candidate)).any()),
        None,
    )


def dates_of(column: pd.Series, date_format: str, time_zone: str | None) -> pd.Series:
    """Returns the dates that a column's digits stand for in a format of `CODINGS`."""
    codes, distinct = pd.factorize(column.to_numpy(np.float64))
    dates = np.append(_read(distinct, date_format), np.datetime64("NaT"))[codes]
    if (wrong := np.isnat(dates) & (codes >= 0)).any():
        raise InputError(
            f"{quote(column.name)} holds dates written {CODINGS[date_format].words}, but has "
            f"{quote_rows(column, wrong)}. Correct that."
        )
    return in_zone(pd.Series(dates, index=column.index, name=column.name), time_zone)


def as_times(column: pd.Series, model: Model, notes: list[Note], census: Census = ALL_ROWS) -> pd.Series:
    """Returns a typed time column, converted to dates, with a note, if its numbers are coded dates."""
    if (
        column.dtype.kind == "M"
        or (date_format := coding_of(column, model.time_format, is_time=True, census=census)) is None
    ):
        return column
    notes.append(note_on_coding(str(column.name), date_format))
    return dates_of(column, date_format, model.time_zone)


def note_on_coding(name: str, date_format: str) -> Note:
    advice = " If they are weeks, set model.time_format=%G%V." if date_format == "%Y%m" else ""
    message = f"{quote(name)} was read as dates written {CODINGS[date_format].words}, and is counted in days."
    written = name if name.replace(".", "_").isidentifier() else f"`{name}`"
    return Note(
        Code.NUMBERS_AS_DATES, f"{message} In a formula, as.numeric({written}) keeps the numbers.{advice}"
    )


def _read(values: Floats, date_format: str) -> np.ndarray:
    """Returns the date that each number stands for, or NaT if it is none."""
    dates = np.full(len(values), np.datetime64("NaT"), "datetime64[us]")
    year, rest = np.divmod(np.where(np.isfinite(values), values, 0), 10 ** CODINGS[date_format].digits)
    fits = (year >= _FIRST_YEAR) & (year < _END_YEAR) & (rest % 1 == 0) & (rest > 0)
    if not fits.any():
        return dates
    if date_format == "%G%V":
        dates[fits] = first_day_of_week(year[fits].astype(np.int64), rest[fits].astype(np.int64))
        return dates
    if date_format == "%Y%q":  # Quarter q starts with month 3 q - 2.
        values, date_format = 100 * year + 3 * rest - 2, "%Y%m"
    digits = pd.Index(values[fits].astype(np.int64)).astype(str)
    parsed = pd.DatetimeIndex(pd.to_datetime(digits, format=date_format, errors="coerce"))
    # strptime accepts a field that lacks a digit, so only dates that give their digits back are kept.
    dates[fits] = parsed.where(parsed.strftime(date_format) == digits).to_numpy()
    return dates
