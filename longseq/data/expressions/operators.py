"""Comparisons and arithmetic, by the types of their two sides."""

import operator
from collections.abc import Callable, Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.codes import Code
from longseq.base.notes import InputError
from longseq.base.quoting import quote, quote_all
from longseq.data.columns.categories import codes_of, levels_of
from longseq.data.columns.coded_dates import DAYS, dates_of, format_among
from longseq.data.columns.dates import localise, to_dates
from longseq.data.columns.durations import DURATION, to_durations
from longseq.data.columns.numbers import ANY_NUMBER, truth
from longseq.data.columns.text import as_text, to_text
from longseq.data.expressions.scope import (
    Scope,
    UnfitError,
    as_categories,
    describe,
    is_date,
    is_duration,
    is_text,
    kind_of,
    on_the_clock,
    truth_of,
    zone_of,
)
from longseq.data.expressions.summaries import extremes

Operator = Callable[[Any, Any], Any]
_MICROSECONDS_PER_DAY = 86_400e6
_NO_LEVEL = -2  # This code equals no row's, not even that of a missing value, which is -1.

# The relations of order, each with the one that holds when its sides are swapped.
_MIRRORED: dict[Operator, Operator] = {
    operator.lt: operator.gt,
    operator.gt: operator.lt,
    operator.le: operator.ge,
    operator.ge: operator.le,
}


class NeverTrueError(UnfitError):
    """No row could match a value."""


def compare(scope: Scope, relation: Operator, left: Any, right: Any) -> Any:
    """Returns `relation(left, right)`, reading one side by the type of the other."""
    if _rank(right) > _rank(left):
        relation, left, right = _MIRRORED.get(relation, relation), right, left
    if isinstance(right, list | tuple):
        raise UnfitError("a comparison takes one value. For any of several, write x %in% c(...)")
    if is_text(left):
        return _compare_categories(scope, relation, as_categories(left), right)
    if is_date(left):
        return _compare_dates(scope, relation, left, right)
    if isinstance(right, str):
        right = _as_number(scope, right, left)
    variable = scope.variables.get(getattr(left, "name", ""))
    if (
        variable is not None
        and variable.is_logical
        and isinstance(right, Real)
        and relation(0, right) == relation(1, right)
    ):
        raise NeverTrueError(
            f"{describe(left)} is 0 or 1, so every row compares alike with {right}. Compare it with 0 or 1"
        )
    return relation(scope.numbers(left), scope.numbers(right))


def among(scope: Scope, value: Any, members: Any) -> Any:
    """R's %in%. A member that no row can equal gets a note, and it is an error if all are such."""
    is_member, absent = pd.Series(np.zeros(np.size(value), dtype=bool)), {}
    is_several = isinstance(members, Iterable) and not isinstance(members, str)
    listed = list(members) if is_several else [members]
    for member in listed:
        try:
            is_member |= compare(scope, operator.eq, value, member)
        except NeverTrueError as error:
            absent[member] = error
    if absent and len(absent) == len(set(listed)):
        raise next(iter(absent.values()))
    if absent:
        message = f"The formula looks for {quote_all(absent)} in {describe(value)}, which no row has."
        scope.note(Code.VALUE_ABSENT, f"{message} Check the spelling.")
    return is_member


def _rank(value: Any) -> tuple[bool, bool, bool]:
    """Returns a sort key for the sides of a comparison. The higher one decides how the other is read."""
    return is_text(value), is_date(value), isinstance(value, pd.Series)


def _as_number(scope: Scope, text: str, other: Any) -> Any:
    """Returns the code, duration, truth value or number that `text` means when compared with `other`."""
    codes, value = scope.codes(other), to_text(pd.Series([text]), ())
    if text in codes:
        return codes[text]
    if is_duration(other) and value.matches(DURATION).all():
        return to_durations(value).iloc[0]
    variable = scope.variables.get(getattr(other, "name", ""))
    is_logical = kind_of(other) == "b" or (variable is not None and variable.is_logical)
    if is_logical and (truth_value := truth(text)) is not None:
        return truth_value
    if value.matches(ANY_NUMBER).all():
        with suppress(ValueError):
            return float(text)
    if codes:
        raise NeverTrueError(f"{describe(other)} is never {quote(text)}. Use one of {quote_all(codes, 20)}")
    contents = "durations" if is_duration(other) else "numbers"
    raise NeverTrueError(
        f"{describe(other)} holds {contents}, and is never {quote(text)}. Compare it with {contents}"
    )


def _compare_categories(scope: Scope, relation: Operator, left: pd.Series, right: Any) -> Any:
    """Compares by level if `right` names one, and otherwise by the numbers or dates that the levels mean."""
    levels, codes, is_order = levels_of(left), pd.Series(codes_of(left)), relation in _MIRRORED
    if is_text(right):
        return _compare_two_categories(scope, relation, left, as_categories(right))
    if not isinstance(right, pd.Series) and (left.cat.ordered or not is_order):
        if isinstance(right, bool) and (is_true := truth_of(left)) is not None:
            return relation(is_true, right)
        if (position := _position(scope, left, right)) is not None:
            if not relation(np.arange(len(levels)), position).any() and is_order and scope.is_fitting:
                raise NeverTrueError(
                    f"no level of {describe(left)} is past {quote(right)}. They are {quote_all(levels, 20)}"
                )
            return relation(codes, position)
    if isinstance(right, str) and truth(right) is not None and (is_true := truth_of(left)) is not None:
        return relation(is_true, truth(right))
    underlying, code_of_label = scope.underlying(left), scope.codes(left)
    if underlying is None and is_order and not left.cat.ordered:
        raise UnfitError(
            f"the categories of {describe(left)} have no order. List those meant with %in% c(...), or order "
            "them with ordered(..., levels=c(...))"
        )
    choices = [
        f"{as_text(code_of_label[level])} = {level}" if level in code_of_label else level for level in levels
    ]
    never_true = NeverTrueError(
        f"{describe(left)} is never {describe(right)}. Use one of {quote_all(choices, 20)}"
    )
    if underlying is None:
        if is_order or scope.is_fitting or isinstance(right, pd.Series):
            raise never_true
        return relation(codes, _NO_LEVEL)
    try:
        result = compare(
            scope, relation, underlying, code_of_label.get(right, right) if isinstance(right, str) else right
        )
    except NeverTrueError:
        raise never_true from None
    if (
        scope.is_fitting
        and not is_order
        and scope.census.all(("never", describe(right)), (result == (relation is operator.ne)).all())
    ):
        raise never_true
    return result


def _position(scope: Scope, column: pd.Series, value: Any) -> int | None:
    """Returns the position of the level that has `value` as its label or its code, or None."""
    levels, codes = levels_of(column).tolist(), scope.codes(column)
    by_label = {as_text(level): position for position, level in enumerate(levels)}
    by_code = {as_text(codes[level]): position for position, level in enumerate(levels) if level in codes}
    # Text is taken as a label first, and a number as a code first: the label "2" may belong to the code 3.
    positions = by_code | by_label if isinstance(value, str) else by_label | by_code
    return positions.get(as_text(value))


def _compare_two_categories(scope: Scope, relation: Operator, left: pd.Series, right: pd.Series) -> Any:
    """Compares two columns by their shared levels, or else by the numbers or dates that the levels mean."""
    left_levels, right_levels = ([as_text(level) for level in levels_of(side)] for side in (left, right))
    if relation in _MIRRORED and left.cat.ordered and right.cat.ordered and left_levels == right_levels:
        return relation(pd.Series(codes_of(left)), codes_of(right))
    if relation not in _MIRRORED and set(left_levels) & set(right_levels):
        return relation(
            pd.Series(codes_of(left)),
            pd.Index(left_levels).get_indexer(pd.Index(right_levels))[codes_of(right)],
        )
    underlying = [scope.underlying(side) for side in (left, right)]
    if all(side is not None for side in underlying):
        return compare(scope, relation, *underlying)
    if relation not in _MIRRORED and not scope.is_fitting:
        return relation(pd.Series(codes_of(left)), _NO_LEVEL)
    cause = "no common order" if relation in _MIRRORED else "no level in common"
    raise NeverTrueError(f"{describe(left)} and {describe(right)} have {cause}. Give them the same levels")


def _compare_dates(scope: Scope, relation: Operator, left: Any, right: Any) -> Any:
    """Compares dates with a date or, failing that, with a number of days since their origin."""
    other = as_date(scope, right, left)
    if other is None:
        result = relation(scope.numbers(left), scope.numbers(right))
        if scope.is_fitting and isinstance(right, Real) and np.ndim(result):
            first, last = extremes(scope.numbers(left).to_numpy(), scope.census)
            if not first <= float(right) <= last:
                raise NeverTrueError(
                    f"{describe(left)} holds dates, which as numbers run from {first:.6g} to "
                    f"{last:.6g} days. Compare it with a date between quotes, as in '2024-03-01'"
                )
        return result
    result = relation(left, other)
    if scope.is_fitting and isinstance(left, pd.Series) and not isinstance(right, pd.Series):
        _check_literal(scope, relation, left, other)
    return result


def _check_literal(scope: Scope, relation: Operator, dates: pd.Series, moment: pd.Timestamp) -> None:
    """Refuses a written date that no row equals, and notes one that was probably meant as a whole day."""
    clock, shown = on_the_clock(dates), as_text(on_the_clock(moment))
    has_times = moment == moment.normalize() and scope.census.any(
        "clock times", (clock > clock.dt.normalize()).any()
    )
    remedy = "For whole days, write as.Date(...) around it"
    if relation in (operator.eq, operator.ne) and not scope.census.any(shown, (dates == moment).any()):
        raise NeverTrueError(
            f"{describe(dates)} is never {shown}. {remedy if has_times else 'Check the date'}"
        )
    if has_times and relation not in (operator.lt, operator.ge):
        message = f"In the formula, {shown} is the midnight that starts that day, and {describe(dates)} has"
        scope.note(Code.DATE_AT_MIDNIGHT, f"{message} clock times. {remedy}.")


def as_date(scope: Scope, value: Any, like: Any = None) -> Any:
    """Returns a date, its text, or digits such as 20240301 as a date in the zone of `like`; otherwise None."""
    if is_text(value):
        value = scope.underlying(value)
        if not is_date(value):
            raise UnfitError("dates go with dates, and not with categories. Write dates as in '2024-03-01'")
    if isinstance(value, str):
        value = _read_date(scope, value)
    elif isinstance(value, Real) or kind_of(value) == "f":
        numbers = pd.Series(np.atleast_1d(value), dtype=np.float64)
        if (date_format := format_among(numbers.to_numpy(), _formats(scope))) is not None:
            dates = dates_of(numbers, date_format, scope.model.time_zone)
            value = dates if np.ndim(value) else dates.iloc[0]
    if not is_date(value):
        return None
    if like is None:
        return value
    zone, is_literal = zone_of(like), not isinstance(value, pd.Series)
    if zone is not None and zone_of(value) is None and is_literal:
        if scope.model.time_zone is None and str(zone) == "UTC":
            message = (
                f"In the formula, {as_text(value)} was taken in UTC. For local time, set model.time_zone."
            )
            scope.note(Code.TIME_ZONE_ASSUMED, message)
        return localise(value, zone)
    if (zone is None) != (zone_of(value) is None):
        raise UnfitError("one date has a time zone and the other has none. Give its zone in model.time_zone")
    return value


def as_positions(scope: Scope, points: list[Any], x: Any) -> Floats:
    """Returns knots or breaks as sorted numbers on the scale of `x`. If `x` holds dates, they may be dates."""
    if is_date(x):
        dates = [as_date(scope, point, x) for point in points]
        points = [point if date is None else date for point, date in zip(points, dates, strict=True)]
    return np.sort(np.asarray(scope.numbers(points), dtype=np.float64))


def _formats(scope: Scope) -> list[str]:
    """Returns the formats in which a number may be a date: 20240301, or that of one of the columns."""
    return [
        DAYS,
        *(variable.coded_as for variable in scope.variables.values() if variable.coded_as is not None),
    ]


def _read_date(scope: Scope, text: str) -> pd.Timestamp:
    for date_format in dict.fromkeys((None, scope.model.time_format)):
        with suppress(InputError):
            moment: pd.Timestamp = to_dates(to_text(pd.Series([text]), ()), date_format, None).iloc[0]
            return moment
    raise UnfitError(f"{quote(text)} is not a date, or could be several. Write it as in '2024-03-01 18:30'")


def calculate(scope: Scope, operation: Operator, left: Any, right: Any) -> Any:
    """Returns `operation(left, right)`. Two dates differ by a duration, and a date plus days is a date."""
    if operation in (operator.and_, operator.or_):
        # Integers with a written integer are taken as bit flags, as in flags.astype(int) & 4.
        is_bitwise = kind_of(left) in ("i", "u") and type(right) is int
        return (
            operation(left, right) if is_bitwise else operation(scope.condition(left), scope.condition(right))
        )
    if operation in (operator.add, operator.sub):  # Categories such as visits may be named by their dates.
        underlying = [scope.underlying(side) if is_text(side) else None for side in (left, right)]
        left, right = (
            dates if is_date(dates) else side for dates, side in zip(underlying, (left, right), strict=True)
        )
    if operation is operator.sub and (is_date(left) or is_date(right)):
        later = left if is_date(left) else as_date(scope, left, right)
        if later is not None and (earlier := as_date(scope, right, later)) is not None:
            return between(scope, later, earlier)
    if operation is operator.add and is_date(right):
        left, right = right, left
    if isinstance(left, str) or isinstance(right, str):
        left, right = (_as_duration(side) if isinstance(side, str) else side for side in (left, right))
    if operation in (operator.add, operator.sub) and is_date(left) and not is_date(right):
        return _moved(scope, left, operation(0, scope.numbers(right)))
    return operation(*(_as_floats(scope.numbers(side)) for side in (left, right)))


def between(scope: Scope, later: Any, earlier: Any) -> Any:
    """Returns the time from `earlier` to `later`. Whole days stay whole, even if the clocks changed between."""
    return on_the_clock(later) - on_the_clock(earlier) if scope.whole_days else later - earlier


def _moved(scope: Scope, dates: Any, days: Any) -> Any:
    """Returns the dates moved by `days`. A move by whole days keeps the time on the local clock."""
    microseconds = np.rint(np.asarray(days, dtype=np.float64) * _MICROSECONDS_PER_DAY)
    step: Any = microseconds.astype("timedelta64[us]")[()]
    if np.ndim(step) and not isinstance(dates, pd.Series):
        step = pd.Series(step)
    if zone_of(dates) is not None and (scope.whole_days or (np.ndim(days) == 0 and days % 1 == 0)):
        return localise(on_the_clock(dates) + step, zone_of(dates))
    return dates + step


def _as_duration(text: str) -> pd.Timedelta:
    value = to_text(pd.Series([text]), ())
    if not value.matches(DURATION).all():
        raise UnfitError(
            f"{quote(text)} is text. Write a number without quotes, and a column between back-ticks"
        )
    duration: pd.Timedelta = to_durations(value).iloc[0]
    return duration


def _as_floats(value: Any) -> Any:
    """Returns floats, so that as in R a list is a vector, 1 / 0 is infinite, and integers do not overflow."""
    if isinstance(value, list | tuple) or kind_of(value) in ("i", "u"):
        return (
            value.astype(np.float64) if isinstance(value, pd.Series) else np.asarray(value, dtype=np.float64)
        )
    return np.float64(value) if isinstance(value, Real) else value
