"""The functions that a formula may call, by R's names and with R's meanings."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.census import ALL_ROWS
from longseq.base.quoting import quote, quote_all
from longseq.base.spreadsheet import STRINGS
from longseq.data.columns.categories import as_labels, codes_of
from longseq.data.columns.dates import localise
from longseq.data.columns.durations import SECONDS_IN
from longseq.data.columns.text import as_text
from longseq.data.expressions import assembly, bases, calendar, categorical, windows
from longseq.data.expressions.categorical import Categorised, categories_of
from longseq.data.expressions.operators import Operator, among, as_date, between, compare
from longseq.data.expressions.scope import (
    EPOCH,
    Progression,
    Scope,
    UnfitError,
    describe,
    is_date,
    is_duration,
    is_text,
    on_the_clock,
    unwrapped,
    zone_of,
)
from longseq.data.expressions.summaries import quantiles, summary
from longseq.data.expressions.syntax import LAG_FUNCTIONS
from longseq.data.limits import MAX_LISTED

Function = Callable[..., Any]

_MICROSECOND = pd.Timedelta(microseconds=1)
_STEP_TOLERANCE = 1e-10  # With this, seq(0, 0.3, by=0.1) reaches its end, though 0.3 / 0.1 is just under 3.
_NUMPY_NAMES = (
    *("abs", "sign", "sqrt", "floor", "ceil", "trunc"),
    *("exp", "exp2", "expm1", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh"),
)


def _of_numbers(function: Function) -> Function:
    """Returns a formula function that converts its argument to numbers, and then applies `function`."""

    def of_numbers(x: Any, *, scope: Scope) -> Any:
        return function(scope.numbers(x))

    return of_numbers


def _keeping_dates(function: Function, values: Iterable[Any], scope: Scope) -> Any:
    """Applies a function of numbers so that dates give dates: the later of two is a date, as is their mean."""
    values = list(values)
    first_date = next((value for value in values if is_date(value)), None)
    dates: list[Any] = [None if first_date is None else as_date(scope, value, first_date) for value in values]
    if any(date is None for date in dates):
        return function(
            *scope.numbers(
                [value if date is None else date for value, date in zip(values, dates, strict=True)]
            )
        )
    epoch = EPOCH if zone_of(first_date) is None else EPOCH.tz_localize("UTC").tz_convert(zone_of(first_date))
    result = function(*((date - epoch) / _MICROSECOND for date in dates))
    elapsed = np.rint(np.asarray(result, dtype=np.float64)).astype("timedelta64[us]")
    return epoch + (pd.Series(elapsed) if elapsed.ndim else elapsed[()])


def _summary(name: str) -> Function:
    """Returns a formula function, such as `max`, that gives one value for a column or for a list."""

    def of_values(*x: Any, scope: Scope) -> Any:
        if len(x) > 1 and any(isinstance(part, pd.Series) for part in x):
            raise UnfitError(
                "that is one number for all the rows. For one in each row, write pmin() or pmax()"
            )
        return _keeping_dates(partial(summary, name, scope.census), x if len(x) == 1 else [list(x)], scope)

    return of_values


def _summary_of_numbers(name: str) -> Function:
    def of_numbers(x: Any, *, scope: Scope) -> Any:
        return summary(name, scope.census, scope.numbers(x))

    return of_numbers


def _by_row(function: Function, skipping: Function) -> Function:
    """Returns a formula function, such as `pmax`, that works row by row. `skipping` serves na.rm=TRUE."""

    def by_row(*x: Any, na_rm: bool = False, scope: Scope) -> Any:
        return _keeping_dates(lambda *values: reduce(skipping if na_rm else function, values), x, scope)

    return by_row


def quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, scope: Scope) -> Any:
    at_shares = (
        partial(quantiles, probabilities=share, census=scope.census) for share in np.atleast_1d(probs)
    )
    found = [_keeping_dates(at_share, [x], scope) for at_share in at_shares]
    return found if np.ndim(probs) else found[0]


def ifelse(test: Any, yes: Any, no: Any, *, scope: Scope) -> Any:
    """R's `ifelse()`. It gives dates, numbers or text, according to its two branches."""
    choose = partial(np.where, scope.condition(test))
    if (
        is_date(yes)
        or is_date(no)
        or not any(isinstance(branch, str) or is_text(branch) for branch in (yes, no))
    ):
        return _keeping_dates(choose, (yes, no), scope)
    if is_text(yes) != is_text(no) and not isinstance(no if is_text(yes) else yes, str):
        return choose(*scope.numbers([yes, no]))  # Beside a number, a labelled value is its code.
    return pd.Series(
        choose(*(as_character(branch, scope=replace(scope, census=ALL_ROWS)) for branch in (yes, no)))
    )


def as_character(x: Any, *, scope: Scope) -> Any:
    if not isinstance(x, pd.Series):
        return as_text(x)
    column = categories_of(x if is_text(x) else x.rename(None), scope).values
    return column.cat.rename_categories([as_text(level) for level in column.cat.categories]).astype(STRINGS)


def as_numeric(x: Any, units: str = "days", *, scope: Scope) -> Any:
    """Returns a value as numbers: its codes if it has any, or else the ranks of its ordered levels, from 1."""
    if is_duration(x):
        if units not in SECONDS_IN:
            raise UnfitError(f"the unit {quote(units)} is not known. Use one of {quote_all(SECONDS_IN)}")
        return x / pd.Timedelta(seconds=SECONDS_IN[units])
    column = unwrapped(x)
    is_ordered = is_text(column) and getattr(column.dtype, "ordered", False)
    if isinstance(x, Categorised) or (is_ordered and scope.underlying(column) is None):
        return pd.Series(codes_of(column) + 1.0)
    return scope.numbers(x)


def as_day(x: Any, *, scope: Scope) -> Any:
    """The day on which a moment falls."""
    if isinstance(x, list | tuple):
        return [as_day(entry, scope=scope) for entry in x]
    moment = as_date(scope, x)
    if moment is None:
        raise UnfitError(f"{describe(x)} is not a date. Write a date as in '2024-03-01'")
    if not scope.whole_days:
        scope.note_if_utc(zone_of(moment))
    clock = on_the_clock(moment)
    day = clock.dt.normalize() if isinstance(clock, pd.Series) else clock.normalize()
    return day if zone_of(moment) is None else localise(day, zone_of(moment))


def difftime(time1: Any, time2: Any, units: str = "days", *, scope: Scope) -> Any:
    later = as_date(scope, time1, time2 if is_date(time2) else None)
    if later is None or (earlier := as_date(scope, time2, later)) is None:
        raise UnfitError("difftime() needs two dates. Subtract numbers with -")
    return as_numeric(between(scope, later, earlier), units, scope=scope)


def log(x: Any, base: Any = math.e, *, scope: Scope) -> Any:
    exact_log = {math.e: np.log, 2: np.log2, 10: np.log10}.get(base) if np.ndim(base) == 0 else None
    return (
        exact_log(scope.numbers(x)) if exact_log else np.log(scope.numbers(x)) / np.log(scope.numbers(base))
    )


def concatenate(*values: Any) -> list[Any]:
    """R's `c()`: returns one flat list of the values."""
    if any(isinstance(value, pd.Series) for value in values):
        raise UnfitError("c() lists values, and cannot join columns. Add terms with +")
    return [part for value in values for part in (value if np.ndim(value) else [value])]


def seq(start: float, to: float, by: float | None = None, length_out: int | None = None) -> list[float]:
    step = by or (1 if to >= start else -1)
    size = int(length_out or np.floor((to - start) / step + _STEP_TOLERANCE) + 1)
    if size > MAX_LISTED:
        raise UnfitError(
            f"it lists {size:,} numbers, and the limit is {MAX_LISTED:,}. Take longer steps, or compare with the ends"
        )
    values = np.linspace(start, to, size) if length_out else start + step * np.arange(size)
    return Progression(int(value) if value % 1 == 0 else float(value) for value in values)


def ave(x: Any, *groups: Any, FUN: str = "mean", scope: Scope) -> Any:  # noqa: N803
    """R's `ave()`: returns in each row the mean, or another summary, of that row's group."""
    method = {"sd": "std", "length": "size"}.get(FUN, FUN)
    return scope.numbers(x).groupby(list(groups) or np.zeros(len(x)), observed=True).transform(method)


def _is_between(x: Any, left: Any, right: Any, inclusive: str = "both", *, scope: Scope) -> Any:
    above = operator.ge if inclusive in ("both", "left") else operator.gt
    below = operator.le if inclusive in ("both", "right") else operator.lt
    return compare(scope, above, x, left) & compare(scope, below, x, right)


def _relation(relation: Operator) -> Function:
    def holds(x: Any, other: Any, *, scope: Scope) -> Any:
        return compare(scope, relation, x, other)

    return holds


def _is_in(x: Any, values: Any, invert: bool = False, *, scope: Scope) -> Any:
    return among(scope, x, values) != invert


def _mapped(x: pd.Series, arg: Any, *, scope: Scope) -> Any:
    """pandas' `.map()`, which looks up a labelled column by label or by code, whichever the keys are."""
    if scope.codes(x) and isinstance(arg, Mapping):
        if not all(isinstance(key, str) for key in arg):
            x = scope.numbers(x)
        elif not is_text(x):
            x = as_labels(x, scope.codes(x))
    if is_text(x):  # pandas would map categories to categories, even where the new values are numbers.
        x = x.astype(object)
    return x.map(arg).infer_objects().rename(None)


def _round(x: Any, digits: float = 0, *, scope: Scope) -> Any:
    return np.round(scope.numbers(x), int(digits))


FUNCTIONS: dict[str, Function] = {
    **{name: _of_numbers(getattr(np, name)) for name in _NUMPY_NAMES},
    **{name: _summary(name) for name in ("min", "max", "mean", "median")},
    **bases.SPLINES,
    **{name: getattr(windows, name) for name in LAG_FUNCTIONS},
    **{name: getattr(calendar, name) for name in ("year", "month", "weekday", "hour", "yearday")},
    **{name: getattr(bases, name) for name in ("poly", "scale", "center", "standardize")},
    **{name: getattr(categorical, name) for name in ("factor", "ordered", "relevel", "cut", "interaction")},
    **{name: getattr(assembly, name) for name in ("date", "paste", "paste0")},
    **dict.fromkeys(("I", "droplevels"), lambda x: x),
    **dict.fromkeys(("as_numeric", "as_double"), as_numeric),
    **dict.fromkeys(("length", "len"), lambda x, *, scope: summary("length", scope.census, x)),
    "C": categorical.categorise,
    "as_ordered": categorical.ordered,
    "as_integer": lambda x, *, scope: np.trunc(as_numeric(x, scope=scope)),
    "as_logical": lambda x, *, scope: scope.condition(x),
    "as_character": as_character,
    "as_Date": as_day,
    "as_POSIXct": lambda x, *, scope: as_date(scope, x),
    "is_na": lambda x: pd.isna(x),
    "xor": lambda x, y, *, scope: scope.condition(x) ^ scope.condition(y),
    "ceiling": _of_numbers(np.ceil),
    **{name: _summary_of_numbers(name) for name in ("sum", "sd", "var")},
    "IQR": lambda x, *, scope: np.ptp(quantiles(scope.numbers(x), [0.25, 0.75], scope.census)),
    "qlogis": _of_numbers(lambda p: np.log(p / (1 - p))),
    "plogis": _of_numbers(lambda x: 1 / (1 + np.exp(-x))),
    "pmin": _by_row(np.minimum, np.fmin),
    "pmax": _by_row(np.maximum, np.fmax),
    "round": _round,
    "between": _is_between,
    "c": concatenate,
    "log": log,
    "quantile": quantile,
    "ifelse": ifelse,
    "difftime": difftime,
    "seq": seq,
    "ave": ave,
}
# Replacements for those NumPy and pandas functions that must know about dates and labels.
# A name with a leading dot is a method of a column.
LIBRARY_FUNCTIONS: dict[str, Function] = {
    "np.where": ifelse,
    "np.minimum": FUNCTIONS["pmin"],
    "np.maximum": FUNCTIONS["pmax"],
    "np.log": log,
    **dict.fromkeys(("np.isin", ".isin"), _is_in),
    **{f".{name}": _relation(getattr(operator, name)) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    ".between": _is_between,
    ".map": _mapped,
    ".where": lambda x, cond, other=np.nan, *, scope: ifelse(cond, x, other, scope=scope),
    ".mask": lambda x, cond, other=np.nan, *, scope: ifelse(cond, other, x, scope=scope),
}
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "T"), True),
    **dict.fromkeys(("FALSE", "F"), False),
    **{
        builtin.__name__: builtin
        for builtin in (int, float, str, bool, list, tuple, set, dict, range, sorted, pow)
    },
    "pi": np.pi,
    "Inf": np.inf,
    "NA": np.nan,
    "np": np,
    "pd": pd,
}
_HISTORY = "For earlier rows write lag(x, 1), which keeps within each subject and in time order"
# What to write instead of a function that formulas lack.
ADVICE = {
    "s": "For a smooth term write cr(x, df=5)",
    **dict.fromkeys(("shift", "diff", "cumsum", "rollmean"), _HISTORY),
    "offset": "Name the column of exposures in model.exposure",
    "cbind": "Put the successes alone left of ~, and name their total in model.trials",
}
