"""Dates stored as digits, such as 202412. As numbers they would put 89 months between December and January."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote, quote_rows
from longseq.data.columns.dates import first_day_of_week, in_zone
from longseq.data.model import Model

DAYS = "%Y%m%d"


@dataclass(frozen=True)
class Coding:
    words: str
    digits: int  # after the year's four
    evidence: int  # so many distinct numbers would hardly all fit by chance
    is_even_within_a_year: bool = True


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


def coding_of(column: pd.Series, time_format: str | None, *, is_time: bool = False) -> str | None:
    """The format in which all of a column's numbers are dates, if they are wrong as numbers."""
    values = column.to_numpy()
    first = values[:100]
    if not len(first) or ((first < 19_000) | (first > 2.1e13)).any() or (first % 1 > 0).any():
        return None
    if format_among(first, CODINGS) is None:
        return None
    distinct = np.unique(values[~np.isnan(values)])
    if time_format in CODINGS and format_among(distinct, [time_format]):
        return time_format
    if (written := format_among(distinct, CODINGS)) is None:
        return None
    coding = CODINGS[written]
    years = distinct // 10**coding.digits
    if (coding.is_even_within_a_year and years[0] == years[-1]) or (
        len(distinct) < coding.evidence and not is_time
    ):
        return None
    return written


def format_among(values: Floats, formats: Iterable[str]) -> str | None:
    """The first of the formats that every number fits."""
    values = values[~np.isnan(values)]
    return next((own for own in formats if len(values) and not np.isnat(_read(values, own)).any()), None)


def dates_of(column: pd.Series, written: str, time_zone: str | None) -> pd.Series:
    codes, distinct = pd.factorize(column.to_numpy(np.float64))
    dates = np.append(_read(distinct, written), np.datetime64("NaT"))[codes]
    if (wrong := np.isnat(dates) & (codes >= 0)).any():
        raise InputError(
            f"{quote(column.name)} holds dates written {CODINGS[written].words}, but has "
            f"{quote_rows(column, wrong)}. Correct that."
        )
    return in_zone(pd.Series(dates, index=column.index, name=column.name), time_zone)


def as_times(column: pd.Series, model: Model, notes: list[Note]) -> pd.Series:
    """A typed time column, as dates if its digits are."""
    if column.dtype.kind == "M" or (written := coding_of(column, model.time_format, is_time=True)) is None:
        return column
    notes.append(note_on_coding(str(column.name), written))
    return dates_of(column, written, model.time_zone)


def note_on_coding(name: str, written: str) -> Note:
    other = " If they are weeks, set model.time_format=%G%V." if written == "%Y%m" else ""
    message = f"{quote(name)} was read as dates written {CODINGS[written].words}, and is counted in days."
    return Note("numbers_as_dates", message + other)


def _read(values: Floats, written: str) -> np.ndarray:
    """NaT where a number is no date."""
    dates = np.full(len(values), np.datetime64("NaT"), "datetime64[us]")
    year, rest = np.divmod(np.where(np.isfinite(values), values, 0), 10 ** CODINGS[written].digits)
    fits = (year >= 1900) & (year < 2100) & (rest % 1 == 0) & (rest > 0)
    if not fits.any():
        return dates
    if written == "%G%V":
        dates[fits] = first_day_of_week(year[fits].astype(np.int64), rest[fits].astype(np.int64))
        return dates
    if written == "%Y%q":
        values, written = 100 * year + 3 * rest - 2, "%Y%m"
    digits = pd.Index(values[fits].astype(np.int64)).astype(str)
    read = pd.DatetimeIndex(pd.to_datetime(digits, format=written, errors="coerce"))
    dates[fits] = read.where(read.strftime(written) == digits).to_numpy()  # strptime lets a field be short
    return dates
