"""Computing an expression."""

import ast
import inspect
import operator
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.census import TooWideError
from longseq.base.notes import InputError
from longseq.base.quoting import quote, quote_all, quote_rows
from longseq.data.columns.categories import as_labels
from longseq.data.columns.coded_dates import LEAST_CODED_DATE, dates_of, note_on_coding
from longseq.data.columns.numbers import as_decimals
from longseq.data.columns.variable import Variable
from longseq.data.expressions.functions import ADVICE, CONSTANTS, FUNCTIONS, LIBRARY_FUNCTIONS
from longseq.data.expressions.operators import Operator, among, as_date, calculate, compare
from longseq.data.expressions.scope import (
    Scope,
    UnfitError,
    as_categories,
    describe,
    is_date,
    is_duration,
    is_text,
    kind_of,
    unwrapped,
)
from longseq.data.expressions.syntax import CONTRASTS, LAG_FUNCTIONS, Expression, called
from longseq.data.expressions.windows import Window

_OPERATORS: dict[type, Operator] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
# Functions that make steps of a number. In an expression that has one, a date's days follow the local clock.
_ROUNDINGS = {
    "floor",
    "ceil",
    "ceiling",
    "round",
    "rint",
    "trunc",
    "mod",
    "fmod",
    "remainder",
    "floor_divide",
    "floordiv",
    "cut",
    "astype",
    "as_integer",
    "between",
}
# Functions that take a date stored as digits, such as 202412, as that number.
_AS_WRITTEN = {"C", "factor", "relevel", "ordered", "as_numeric", "as_integer", "as_character", "astype"}
# The pandas attributes that apply to dates as they are. For any other, the dates become days first.
_DATE_ATTRIBUTES = {
    "dt",
    "groupby",
    "min",
    "max",
    "mean",
    "median",
    "quantile",
    "iloc",
    "shift",
    "diff",
    "isna",
    "notna",
}
# The pandas attributes that apply to labels as they are. For any other, the labels become their codes first.
_TEXT_ATTRIBUTES = {
    "str",
    "cat",
    "map",
    "replace",
    "groupby",
    "value_counts",
    "nunique",
    "unique",
    "isna",
    "notna",
}
_DIGIT_SHIFTS = (0.01, 10, 100, 1000, 10_000)  # These factors move a date's year apart from its other digits.


class Evaluation:
    """Computes an expression on rows in which its columns have no blanks.

    `state` holds what was learnt from the fitted rows, such as means, knots and levels. Fitting fills it, and new
    rows reuse it.
    """

    def __init__(
        self, expression: Expression, data: Mapping[str, pd.Series], scope: Scope, state: dict[str, Any]
    ) -> None:
        self._expression, self._data, self._state = expression, data, state
        self._rows = len(data[expression.variables[0]])
        follows_clock = any(
            isinstance(node, ast.Mod | ast.FloorDiv | ast.Compare) or called(node) in _ROUNDINGS
            for node in ast.walk(expression.tree)
        )
        variables = {name: scope.variables[name] for name in expression.variables}
        if _takes_digits(expression.tree):
            variables |= {
                name: Variable(variable.dtype) for name, variable in variables.items() if variable.coded_as
            }
        self.scope = replace(scope, variables=variables, by_clock=follows_clock).about(expression.name)
        self.scope = replace(self.scope, dates=self._dates_in(expression.tree))
        self.may_read_other_rows = False  # It is set once library code runs that may not work row by row.
        self._given: Mapping[ast.expr, Any] = {}  # The values of nodes that were computed beforehand.

    def run(self, part: ast.expr | None = None) -> Any:
        """Returns the value of the expression, or of a part of it. Dates and categories keep their types."""
        with self._naming_errors():
            return self._checked(self._result(part or self._expression.tree))

    def _result(self, node: ast.expr) -> Any:
        return self._value(node)

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except UnfitError as error:
            raise InputError(f"Cannot compute {self._expression.name}: {error}.") from error

    def _checked(self, value: Any) -> Any:
        """Returns the value, unless it is of a shape that no caller could use, such as a list in each row."""
        contents = unwrapped(value)
        if isinstance(contents, dict):
            arrays = [np.asarray(column) for column in contents.values()]
            if not arrays or any(
                array.shape != (self._rows,) or array.dtype.kind not in "iufb" for array in arrays
            ):
                raise UnfitError("each of its columns must have one number for each row. Change the term")
        elif isinstance(contents, pd.Series):
            has_lists = contents.dtype == object and not all(map(pd.api.types.is_hashable, contents))
            if has_lists or (isinstance(value, Window) and len(contents) != self._rows):
                raise UnfitError("it must give one value for each row. Change the term")
        return value

    def _dates_in(self, root: ast.AST) -> tuple[str, ...]:
        """Returns the date columns under `root`, which must share an origin when they serve as numbers.

        Dates in a nested comparison are left out, since only its true or false reaches the rest.
        """

        def columns(node: ast.AST) -> Iterator[str | None]:
            yield self._expression.column_at(node)
            if node is root or not isinstance(node, ast.Compare):
                for child in ast.iter_child_nodes(node):
                    yield from columns(child)

        names = dict.fromkeys(name for name in columns(root) if name is not None)
        return tuple(name for name in names if self.scope.variables[name].origin is not None)

    def _value(self, node: ast.expr) -> Any:
        """Returns a node's value. A summary of the fitted rows is computed once, and then taken from the state."""
        if (column := self._expression.column_at(node)) is not None:
            return self._column(column)
        if node in self._given:
            return self._given[node]
        key = ast.unparse(node)
        if key in self._state:
            return self._state[key]
        try:
            value = self._plain(self._compute(node), by_row=bool(self._expression.columns_in(node)))
        except (InputError, UnfitError, MemoryError, TooWideError):
            raise
        except Exception as error:  # NumPy and pandas raise many types, with messages about their internals
            raise UnfitError(self._failure(node)) from error
        if not self.scope.census.sees_all and is_text(value) and value.dtype != "category":
            value = self.scope.about(f"text of {key}").with_all_levels(value, as_categories)
        if self._is_summary(value) and self._expression.columns_in(node):
            self._state[key] = value
        return value

    def _column(self, name: str, *, as_written: bool = False) -> Any:
        """Returns a column of the data. Dates stored as digits become dates, unless `as_written` is set."""
        column, variable = self._data[name], self.scope.variables[name]
        if variable.fields:
            # Only the design passes the fields' columns. A condition, an outcome or a stratum cannot use them.
            if not self._expression.is_column or f"{name}[{variable.fields[0]}]" not in self._data:
                raise UnfitError(f"{name} is several columns. Give it as a term of its own")
            return {field: self._data[f"{name}[{field}]"].to_numpy() for field in variable.fields}
        column = pd.Series(column.array, name=name, copy=False)
        if variable.coded_as is not None and not as_written:
            self.scope.notes.append(note_on_coding(name, variable.coded_as))
            return dates_of(column, variable.coded_as, self.scope.model.time_zone)
        if column.dtype == np.float64 and not self._expression.is_column:
            return pd.Series(
                as_decimals(column.to_numpy(), self.scope.census.about(name)), name=name, copy=False
            )
        return column

    def _as_written(self, node: ast.expr) -> Any:
        """Returns a node's value, leaving a column of digits such as 202412 as numbers and not as dates."""
        column = self._expression.column_at(node)
        return self._value(node) if column is None else self._column(column, as_written=True)

    def _is_coded(self, node: ast.expr) -> bool:
        column = self._expression.column_at(node)
        return column is not None and self.scope.variables[column].coded_as is not None

    def _plain(self, value: Any, *, by_row: bool) -> Any:
        """Returns a value in a standard type: a Series if it has one per row, and pandas' scalars for times."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            return pd.Series([value]).iloc[0]
        is_array = type(value) is np.ndarray or isinstance(value, pd.api.extensions.ExtensionArray)
        if by_row and is_array and value.shape == (self._rows,):
            return pd.Series(value, copy=False)
        return value.rename(None) if isinstance(value, pd.Series) and not is_text(value) else value

    def _is_summary(self, value: Any) -> bool:
        """Whether a value sums up the rows, as a mean does. New rows must take it from the fitted ones."""
        if isinstance(value, pd.Series | np.ndarray) and np.ndim(value) > 0:
            return self.scope.is_fitting and len(value) != self._rows
        if isinstance(value, list):
            return all(map(self._is_summary, value))
        return np.isscalar(value) or isinstance(value, pd.Timestamp | pd.Timedelta)

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name):
                return _constant(name)
            case ast.List(elts=parts) | ast.Set(elts=parts):
                return [self._value(part) for part in parts]
            case ast.Tuple(elts=parts):
                return tuple(self._value(part) for part in parts)
            case ast.Dict(keys=keys, values=values):
                return {
                    self._value(key): self._value(entry)
                    for key, entry in zip(keys, values, strict=True)
                    if key
                }
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(part and int(self._value(part)) for part in (lower, upper, step)))
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                return np.logical_not(self.scope.condition(self._value(operand)))
            case ast.UnaryOp(op=sign, operand=operand):
                value = self.scope.numbers(self._value(operand))
                return -value if isinstance(sign, ast.USub) else value
            case ast.BinOp(left=left, op=symbol, right=right):
                sides = (unwrapped(self._value(side)) for side in (left, right))
                return calculate(self.scope, _OPERATORS[type(symbol)], *sides)
            case ast.Compare():
                return self._comparison(node)
            case ast.Attribute(value=owner, attr=name):
                return self._attribute(owner, name)
            case ast.Subscript(value=owner, slice=index):
                self.may_read_other_rows = True
                return self._value(owner)[self._value(index)]
        assert isinstance(node, ast.Call)
        return self._call(node)

    def _comparison(self, node: ast.Compare) -> Any:
        """Returns the truth of a comparison, which may be a chain such as 0 < x < 1."""
        outer_scope, sides = self.scope, [node.left, *node.comparators]
        self.scope = replace(outer_scope, dates=self._dates_in(node))
        scope = self.scope.about(ast.unparse(node))
        values = [unwrapped(self._as_written(side)) for side in sides]
        minima = [
            np.fmin.reduce(np.ravel(value))
            for value in values
            if not is_text(value) and np.asarray(value).dtype.kind in "iuf"
        ]
        # In m > 202403 the column is compared by its digits. Beside a date or a small number, it is dates.
        if len(minima) < len(values) or min(minima) < LEAST_CODED_DATE:
            values = [
                self._value(side) if self._is_coded(side) else value
                for side, value in zip(sides, values, strict=True)
            ]
        self.scope = outer_scope
        results = []
        for relation, left, right in zip(node.ops, values, values[1:], strict=False):
            if isinstance(relation, ast.In | ast.NotIn):
                self.may_read_other_rows |= isinstance(right, pd.Series)
                results.append(among(scope, left, right) == isinstance(relation, ast.In))
            else:
                results.append(compare(scope, _OPERATORS[type(relation)], left, right))
        return reduce(operator.and_, results)

    def _attribute(self, owner: ast.expr, name: str) -> Any:
        """Returns an attribute of a value, first converting a column to the type for which it is meant."""
        value = unwrapped(self._as_written(owner) if name in _AS_WRITTEN else self._value(owner))
        scope = self.scope
        if isinstance(value, pd.Series):
            if name == "str" and scope.codes(value) and not is_text(value):
                value = as_labels(value, scope.codes(value))
            elif (
                (is_date(value) and name not in _DATE_ATTRIBUTES)
                or (is_duration(value) and name != "dt")
                or (is_text(value) and scope.codes(value) and name not in _TEXT_ATTRIBUTES)
            ):
                value = scope.numbers(value)
        if isinstance(owner, ast.Attribute) and owner.attr == "dt" and name != "tz_convert":
            scope.note_if_utc(getattr(value, "tz", None))
        if not hasattr(value, name):
            owner_name = self._expression.spell(owner)
            raise UnfitError(f"{owner_name} has no .{name}. Check the spelling, and the type of the values")
        return getattr(value, name)

    def _call(self, node: ast.Call) -> Any:
        """Returns the result of a call, preferring longseq's version of a function to the library's."""
        name, spelt = called(node), ast.unparse(node.func)
        first_value = self._as_written if name in _AS_WRITTEN else self._value
        arguments = [
            first_value(part) if position == 0 else self._value(part)
            for position, part in enumerate(node.args)
        ]
        options = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
        if isinstance(node.func, ast.Attribute) and self._expression.columns_in(node.func):
            owner = self._value(node.func.value) if f".{name}" in LIBRARY_FUNCTIONS else None
            if isinstance(owner, pd.Series):
                return self._call_builtin(node, LIBRARY_FUNCTIONS[f".{name}"], [owner, *arguments], options)
        elif (function := FUNCTIONS.get(spelt) or LIBRARY_FUNCTIONS.get(spelt)) is not None:
            return self._call_builtin(node, function, arguments, options)
        function = self._compute(node.func)
        is_ufunc = isinstance(function, np.ufunc)
        self.may_read_other_rows |= not is_ufunc and bool(self._expression.columns_in(node))
        if self._expression.columns_in(node) and not spelt.startswith("pd."):
            arguments = [
                self._for_library(value, numeric=is_ufunc and "logical" not in name) for value in arguments
            ]
            options = {key: self._for_library(value, numeric=False) for key, value in options.items()}
        return function(*arguments, **options)

    def _call_builtin(
        self, node: ast.Call, function: Any, arguments: list[Any], options: dict[str, Any]
    ) -> Any:
        """Calls one of longseq's functions, passing `scope` and a private `state` if it has those parameters."""
        signature = inspect.signature(function)
        context: dict[str, Any] = {}
        if "scope" in signature.parameters:
            context["scope"] = self.scope.about(ast.unparse(node))
        if "state" in signature.parameters:
            context["state"] = self._state.setdefault(f"state of {ast.unparse(node)}", {})
        self.may_read_other_rows |= called(node) in ("ave", "map", "isin")
        if called(node) in LAG_FUNCTIONS and getattr(arguments[0] if arguments else None, "is_coded", False):
            raise UnfitError("its reference or contrasts would be lost. Put C() outside the lag")
        if called(node) not in ("C", "relevel", "as_numeric", "as_integer"):
            arguments = [unwrapped(argument) for argument in arguments]
        if "na_rm" not in signature.parameters and options.pop("na_rm", False):
            arguments = [
                argument.dropna() if isinstance(argument, pd.Series) else argument for argument in arguments
            ]
        try:
            signature.bind(*arguments, **options, **context)
        except TypeError:
            parameters = [name for name in signature.parameters if name not in context]
            raise UnfitError(
                f"the arguments of {self._expression.spell(node)} do not fit. It takes {quote_all(parameters, 20)}"
            ) from None
        return function(*arguments, **options, **context)

    def _for_library(self, value: Any, *, numeric: bool) -> Any:
        """Returns an argument in a form that NumPy handles rightly.

        NumPy knows nothing of time zones or labels, and it adds two conditions as a logical `or`.
        """
        value = unwrapped(value)
        if isinstance(value, list | tuple):
            return type(value)(self._for_library(part, numeric=numeric) for part in value)
        if isinstance(value, str) and self.scope.dates and re.match(r"\d{4}-\d\d-\d\d", value):
            value = as_date(self.scope, value, self._column(self.scope.dates[0]))
        if numeric or kind_of(value) in ("m", "M") or (is_text(value) and self.scope.codes(value)):
            return self.scope.numbers(value)
        return value

    def _failure(self, node: ast.expr) -> str:
        """Returns the message for a part that NumPy or pandas could not compute."""
        type_words = {"M": "dates", "m": "durations", "O": "categories"}
        types = [
            f"{describe(self._data[name].rename(name))} holds {type_words.get(self._data[name].dtype.kind, 'numbers')}"
            for name in dict.fromkeys(self._expression.columns_in(node))
        ]
        where = f" ({', '.join(types)})" if types else ""
        return (
            f"{self._expression.spell(node)} does not work on these values{where}. "
            "Check its arguments, or make it a column in the data"
        )


def _takes_digits(tree: ast.expr) -> bool:
    """Whether an expression splits a number such as 202412 into digits, as m %% 100 and floor(m / 100) do."""
    nodes = list(ast.walk(tree))
    rounds = any(isinstance(node, ast.Mod | ast.FloorDiv) or called(node) in _ROUNDINGS for node in nodes)
    by_tens = any(isinstance(node, ast.Constant) and node.value in _DIGIT_SHIFTS for node in nodes)
    return (rounds and by_tens) or any(called(node) == "round" for node in nodes)


def check_defined(
    defined: np.ndarray,
    expression: Expression,
    sources: list[pd.Series],
    remedy: str = "Change the term, or leave those rows out with model.where",
) -> None:
    """Raises if the expression is undefined in any row, quoting what its columns hold there."""
    if not defined.all():
        where = " and ".join(
            f"{quote(source.name)} is {quote_rows(source, ~defined)}" for source in sources[:2]
        )
        if any(called(node) in ("shift", "diff", "rolling") for node in ast.walk(expression.tree)):
            remedy = "For earlier values write lag(x, 1)"
        raise InputError(f"{expression.name} is infinite or undefined where {where}. {remedy}.")


def _constant(name: str) -> Any:
    """Returns what a name that is no column stands for, such as `pi`, `np` or `contr`."""
    if name in CONSTANTS:
        return CONSTANTS[name]
    if name == "contr" or name in CONTRASTS:
        from formulaic.transforms import TRANSFORMS  # formulaic takes a second to import.

        return TRANSFORMS[name]
    advice = ADVICE.get(name, "Use log, sqrt, I, C, cut, ns, poly, or NumPy's as np.name")
    spelt = name.replace("_", ".", 1) if name.startswith(("as_", "is_")) else name
    raise UnfitError(f"the function {spelt}() is not known. {advice}")
