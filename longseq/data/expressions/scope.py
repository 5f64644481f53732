"""What an expression knows of its columns, and how a value of any type serves as a number or a condition."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote, quote_all
from longseq.data.columns.categories import codes_of, levels_of
from longseq.data.columns.dates import STARTS_WITH_DAY, local_clock, localise, to_dates
from longseq.data.columns.durations import DURATION, TWELVE_HOUR_TIME, to_durations, twelve_hour_times
from longseq.data.columns.examples import first_rows
from longseq.data.columns.numbers import ANY_NUMBER, is_logical, to_numbers
from longseq.data.columns.tables import concatenated
from longseq.data.columns.text import Spelling, to_text
from longseq.data.columns.variable import Variable
from longseq.data.limits import check_design
from longseq.data.model import Model

DAY = pd.Timedelta(days=1)
EPOCH = pd.Timestamp("1970-01-01")

_NAMES = {
    "month()": "January February March April May June July August September October November December",
    "weekday()": "Monday Tuesday Wednesday Thursday Friday Saturday Sunday",
}
ABBREVIATION = 3  # A short name has so many letters, as Jan and Mon do.
# The number of each month and weekday, by its full and its short name. They are English whatever the locale.
NAMED_NUMBERS = {
    kind: {
        spelling: code
        for code, name in enumerate(names.split(), start=1)
        for spelling in (name, name[:ABBREVIATION])
    }
    for kind, names in _NAMES.items()
}


class UnfitError(Exception):
    """A value does not suit its use. The text gives the cause and a remedy; the term's name is added later."""


@dataclass(frozen=True)
class Wrapper:
    """Values, with what is to be done with them once they are computed."""

    values: Any


class Progression(list[float]):
    """The numbers of `seq()` or `0:3`. Unlike two numbers in `c()`, two of these are never the ends of a range."""


def unwrapped(value: Any) -> Any:
    return value.values if isinstance(value, Wrapper) else value


@dataclass(frozen=True)
class Scope:
    """What an expression knows of the model and its columns.

    A Series that is a column has that column's name, by which its labels are looked up. A computed one has no name.
    """

    model: Model
    variables: dict[str, Variable]
    dates: tuple[str, ...] = ()  # The columns whose earliest day is day 0, where a date serves as a number.
    by_clock: bool = False  # If so, such days follow the clocks when they change.
    # It is false for new rows, where it is no mistake if a level or a date is absent.
    is_fitting: bool = True
    notes: list[Note] = field(default_factory=list)
    columns_before: int = 0  # Earlier terms already hold so many columns in memory.
    census: Census = ALL_ROWS

    def about(self, topic: str) -> "Scope":
        """Returns the scope whose questions to the census are on this topic."""
        return self if self.census.sees_all else replace(self, census=self.census.about(topic))

    def with_all_levels(self, column: pd.Series, categories_of: Callable[[pd.Series], Any]) -> Any:
        """Returns the categories that a function makes of a column, with the levels that all the rows would give.

        The function returns a column, or a wrapper of one.
        """
        if self.census.sees_all:
            return categories_of(column)
        distinct = self.census.settle("levels", column.take(first_rows(column)), _Distinct.of).values
        made = categories_of(concatenated([column, distinct]))
        at_hand = unwrapped(made).iloc[: len(column)]
        return replace(made, values=at_hand) if isinstance(made, Wrapper) else at_hand

    def codes(self, value: Any) -> Mapping[str, Any]:
        """Returns the code of each of a column's labels, or nothing if it has no labels."""
        name = getattr(value, "name", "")
        return self.variables[name].codes if name in self.variables else NAMED_NUMBERS.get(name, {})

    def note(self, code: Code, message: str) -> None:
        self.notes.append(Note(code, message))

    def note_if_utc(self, zone: Any) -> None:
        """Notes a use of the clock or the calendar in UTC, in which times with several offsets are held."""
        if self.model.time_zone is None and str(zone) == "UTC":
            self.note(
                Code.TIME_ZONE_ASSUMED,
                "Calendar terms were taken in UTC. For local time, set model.time_zone.",
            )

    def check_room(self, rows: int, columns: int, term: str) -> None:
        """Refuses a term that would take the design past its limits. Call it before the columns are made."""
        widest = term if columns >= self.columns_before else f"{term} or one before it"
        check_design(
            rows, self.columns_before + columns, widest, "Use fewer lags, knots or degrees of freedom."
        )
        self.census.check_room(rows, self.columns_before + columns)

    def numbers(self, value: Any) -> Any:
        """Returns a value as numbers: conditions as 0 and 1, labels as codes, and dates and durations as days."""
        if isinstance(value, list | tuple):
            return type(value)(self.numbers(part) for part in value)
        if is_text(value):
            underlying = self.underlying(value)
            if underlying is None or is_date(underlying):
                raise UnfitError(
                    f"{describe(value)} holds categories, not numbers. Compare it with a level, as in "
                    f"== {quote(levels_of(as_categories(value))[0])}, or score it with "
                    "as.numeric(ordered(..., levels=c(...)))"
                )
            value = underlying
        if is_date(value):
            return self._days(value)
        if is_duration(value):
            return _unnamed(value / DAY)
        if isinstance(getattr(value, "dtype", None), pd.BooleanDtype):
            return value.astype("float64")
        # The product makes floats of a bool, or of an array of them.
        return value * 1.0 if kind_of(value) == "b" else value

    def condition(self, value: Any) -> Any:
        """Returns a value as true and false. As in R, any number but 0 is true."""
        if kind_of(value) == "b":
            return value
        if is_date(value) or isinstance(value, str):
            raise UnfitError(f"{describe(value)} is not true or false. Compare it with something")
        if is_text(value) and (truth := truth_of(value)) is not None:
            return truth == 1
        numbers = self.numbers(value)
        if is_text(value) and not numbers.isin([0, 1]).all():
            raise UnfitError(
                f"{describe(value)} holds categories, not true or false. Compare it with a level"
            )
        return numbers != 0

    def underlying(self, text: pd.Series) -> pd.Series | None:
        """Returns the codes, numbers, durations or dates that the levels stand for, or None if not all do."""
        column, codes = as_categories(text), self.codes(text)
        levels = to_text(
            pd.Series([codes.get(level, level) for level in levels_of(column)], dtype=object), ()
        )
        level_values = None
        with suppress(InputError):
            if levels.matches(ANY_NUMBER).all() or is_logical(levels):
                level_values = pd.Series(to_numbers(levels, Spelling()))
            elif levels.matches(DURATION).all():
                level_values = to_durations(levels)
            elif levels.matches(TWELVE_HOUR_TIME).all():
                level_values = twelve_hour_times(levels)
            elif levels.matches(rf"{STARTS_WITH_DAY}|\d{{4}}-\d\d").all():
                with suppress(InputError):
                    level_values = to_dates(levels, None, self.model.time_zone)
                if level_values is None:
                    level_values = to_dates(levels, self.model.time_format, self.model.time_zone)
        return (
            None
            if level_values is None
            else pd.Series(level_values.array.take(codes_of(column), allow_fill=True))
        )

    @property
    def whole_days(self) -> bool:
        """Whether no column of dates has clock times."""
        return all(variable.whole_days for variable in self.variables.values() if variable.origin is not None)

    @property
    def origin(self) -> pd.Timestamp:
        """The date that is day 0 where a date serves as a number."""
        origins = [self.variables[name].origin for name in self.dates]
        return min((origin for origin in origins if origin is not None), default=EPOCH)

    def _days(self, dates: Any) -> Any:
        """Returns dates as days since the origin, and notes that unit."""
        if self.dates:
            origin = self.origin.to_datetime64().astype("datetime64[D]")  # Python's dates lack the year 0
            self.note(
                Code.DATE_IN_DAYS,
                f"In the formula, {quote_all(self.dates)} is the number of days since {origin}, "
                "so a rate ratio for it is per day.",
            )
        zone = zone_of(dates)
        if self.by_clock and not self.whole_days:
            self.note_if_utc(zone)
        if zone is None or self.by_clock or self.whole_days:
            return _unnamed((on_the_clock(dates) - self.origin) / DAY)
        return _unnamed((dates - localise(self.origin, zone)) / DAY)


@dataclass(frozen=True)
class _Distinct:
    values: pd.Series = field(compare=False)
    members: frozenset[Any]

    @staticmethod
    def of(parts: Sequence[pd.Series]) -> "_Distinct":
        values = concatenated(parts).drop_duplicates()
        return _Distinct(values, frozenset(values.tolist()))


def kind_of(value: Any) -> str:
    """NumPy's letter for a value's type."""
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return "M" if isinstance(value, pd.Timestamp) else "m"
    return str(getattr(getattr(value, "dtype", None), "kind", "b" if isinstance(value, bool) else ""))


def is_date(value: Any) -> bool:
    return kind_of(value) == "M"


def is_duration(value: Any) -> bool:
    return kind_of(value) == "m"


def is_text(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind not in "iufbmM"


def as_categories(text: pd.Series) -> pd.Series:
    return text if isinstance(text.dtype, pd.CategoricalDtype) else text.astype("category")


def truth_of(text: pd.Series) -> pd.Series | None:
    """Returns 1 and 0 if the levels are yes and no or the like, and otherwise None."""
    levels = to_text(text, ())
    return pd.Series(to_numbers(levels, Spelling())) if is_logical(levels) else None


def describe(value: Any) -> str:
    """Returns the words by which a message refers to a value."""
    if isinstance(value, pd.Series):
        return "a part of it" if value.name is None else quote(value.name)
    return quote(value)


def zone_of(dates: Any) -> Any:
    return (dates.dt if isinstance(dates, pd.Series) else dates).tz


def on_the_clock(dates: Any) -> Any:
    """The local date and time, without its zone."""
    return local_clock(dates) if isinstance(dates, pd.Series) else dates.tz_localize(None)


def _unnamed(value: Any) -> Any:
    return value.rename(None) if isinstance(value, pd.Series) else value
