"""Calendar terms, by the local clock."""

from typing import Any

import numpy as np
import pandas as pd

from longseq.data.columns.categories import from_codes, number_categories
from longseq.data.expressions.operators import as_date
from longseq.data.expressions.scope import (
    ABBREVIATION,
    NAMED_NUMBERS,
    Scope,
    UnfitError,
    describe,
    on_the_clock,
    zone_of,
)


def _clock(date: Any, scope: Scope) -> Any:
    """Returns pandas' `.dt` accessor for the local dates and times of a column."""
    dates = as_date(scope, date)
    if not isinstance(dates, pd.Series):
        raise UnfitError(f"{describe(date)} is not a column of dates. Give one, written as in 2024-03-01")
    scope.note_if_utc(zone_of(dates))
    return on_the_clock(dates).dt


def _named(numbers: pd.Series, kind: str) -> pd.Series:
    """Returns months or weekdays as levels such as Jan, which also compare equal to January and to 1."""
    levels = [name for name in NAMED_NUMBERS[kind] if len(name) == ABBREVIATION]
    return pd.Series(from_codes(numbers.fillna(0).to_numpy(np.int64) - 1, levels, ordered=True), name=kind)


def year(date: Any, *, scope: Scope) -> pd.Series:
    years = scope.with_all_levels(_clock(date, scope).year.astype(np.float64), _as_ordered)
    return pd.Series(years.array)


def _as_ordered(numbers: pd.Series) -> pd.Series:
    return pd.Series(number_categories(numbers).as_ordered())


def month(date: Any, *, scope: Scope) -> pd.Series:
    return _named(_clock(date, scope).month, "month()")


def weekday(date: Any, *, scope: Scope) -> pd.Series:
    return _named(_clock(date, scope).day_of_week + 1, "weekday()")


def hour(date: Any, *, scope: Scope) -> pd.Series:
    return pd.Series(
        from_codes(_clock(date, scope).hour.fillna(-1).to_numpy(np.int64), range(24), ordered=True)
    )


def yearday(date: Any, *, scope: Scope) -> pd.Series:
    return pd.Series(_clock(date, scope).day_of_year, dtype=np.float64)
