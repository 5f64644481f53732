"""Computing an expression whose columns have blanks, by R's logic of three values.

Each part is computed only in the rows where it is decided, so that no function has to know about blanks.
"""

import ast
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags
from longseq.base.census import ALL_ROWS
from longseq.data.expressions.blank_rules import (
    AnyOperand,
    Choice,
    Logic,
    NeverBlank,
    needed_columns,
    rule_of,
    tested_columns,
)
from longseq.data.expressions.evaluation import Evaluation
from longseq.data.expressions.scope import UnfitError, Wrapper, kind_of, unwrapped
from longseq.data.expressions.syntax import Expression, called

# For each column, the rows that lack a value because that column is blank.
Missing = dict[str, Flags]

_SUMMARIES = {"mean", "median", "sd", "var", "IQR", "min", "max", "sum", "quantile", "length", "len", "ave"}


def joined(parts: Iterable[Missing]) -> Missing:
    missing: Missing = {}
    for part in parts:
        missing |= {name: missing[name] | flags if name in missing else flags for name, flags in part.items()}
    return missing


def any_missing(missing: Missing, rows: int) -> Flags:
    is_missing = np.zeros(rows, dtype=bool)
    for flags in missing.values():
        is_missing |= flags
    return is_missing


def in_all_rows(missing: Missing, chosen: Flags) -> Missing:
    """Returns flags of the `chosen` rows as flags of all the rows."""
    widened = {name: np.zeros(len(chosen), dtype=bool) for name in missing}
    for name, flags in missing.items():
        widened[name][chosen] = flags
    return widened


def complete(expression: Expression, data: Mapping[str, pd.Series]) -> Flags:
    """Returns whether each row has the values that the expression always needs. It may still be undecided there."""
    is_complete = np.ones(len(data[expression.variables[0]]), dtype=bool)
    for name in needed_columns(expression):
        is_complete &= data[name].notna().to_numpy()
    return is_complete


def may_skip_blanks(expression: Expression, data: Mapping[str, pd.Series]) -> bool:
    """Whether a column has blanks that may leave the expression decided."""
    needed = needed_columns(expression)
    return any(data[name].isna().any() for name in expression.variables if name not in needed)


def with_blanks(value: Any, has_value: Flags) -> Any:
    """Returns a value of some rows as one of all the rows, blank in the others. A summary stays as it is."""
    if has_value.all():
        return value
    if isinstance(value, Wrapper):
        return replace(value, values=with_blanks(value.values, has_value))
    if isinstance(value, dict):
        return {key: with_blanks(pd.Series(column), has_value) for key, column in value.items()}
    if not _is_by_row(value, int(has_value.sum())):
        return value
    column = value.astype("boolean") if kind_of(value) == "b" else value
    position = np.where(has_value, np.cumsum(has_value) - 1, -1)
    return pd.Series(column.array.take(position, allow_fill=True), name=value.name)


def _in_rows(value: Any, chosen: Flags) -> Any:
    if isinstance(value, Wrapper):
        return replace(value, values=_in_rows(value.values, chosen))
    if isinstance(value, dict):
        return {key: _in_rows(pd.Series(column), chosen) for key, column in value.items()}
    return value[chosen].reset_index(drop=True) if _is_by_row(value, len(chosen)) else value


def _is_by_row(value: Any, rows: int) -> bool:
    return isinstance(value, pd.Series) and len(value) == rows


def _only_in(missing: Missing, chosen: Flags) -> Missing:
    return {name: flags & chosen for name, flags in missing.items()}


@dataclass(frozen=True)
class _Partial:
    """A node's value in the rows where it is decided."""

    value: Any
    is_decided: Flags
    missing: Missing

    def in_rows(self, chosen: Flags) -> Any:
        """Returns the value in the `chosen` rows, with a condition as 0 and 1 if it is blank in some of them."""
        if not (chosen & ~self.is_decided).any():
            return _in_rows(self.value, chosen[self.is_decided])
        value = self.value * 1.0 if kind_of(self.value) == "b" else self.value
        return _in_rows(with_blanks(value, self.is_decided), chosen)


class EvaluationWithBlanks(Evaluation):
    """An evaluation whose value is blank in just the rows that the values present do not decide."""

    skipped_rows = False  # It is set once a part that may read other rows is computed without some of them.
    _root: _Partial | None = None

    def missing(self) -> Missing:
        """Returns the rows in which the expression is undecided, by the columns that are to blame."""
        if self._root is not None:
            return self._root.missing
        if not may_skip_blanks(self._expression, self._data):
            return self._blanks
        with self._naming_errors():
            return self._operands(self._expression.tree)[1]

    @cached_property
    def _blanks(self) -> Missing:
        flags = {name: self._data[name].isna().to_numpy() for name in self._expression.variables}
        return {name: is_blank for name, is_blank in flags.items() if is_blank.any()}

    def _result(self, node: ast.expr) -> Any:
        if not may_skip_blanks(self._expression, self._data):
            return self._value(node)
        self._root = self._partial(node)
        return with_blanks(self._root.value, self._root.is_decided)

    def _partial(self, node: ast.expr) -> _Partial:
        if self._blanks.keys().isdisjoint(self._expression.columns_in(node)):
            return _Partial(self._value(node), np.ones(self._rows, dtype=bool), {})
        if isinstance(rule := rule_of(node, self._expression), Logic):
            return self._logic(rule)
        operands, missing = self._operands(node)
        is_decided = ~any_missing(missing, self._rows)
        if not is_decided.any():
            return _Partial(self._empty_value(node), is_decided, missing)
        part = copy(self)
        part._data = {name: self._data[name][is_decided] for name in self._expression.columns_in(node)}
        part._rows, part.may_read_other_rows = int(is_decided.sum()), False
        part._given = {operand: partial.in_rows(is_decided) for operand, partial in operands.items()}
        value = part._value(node)
        self.may_read_other_rows |= part.may_read_other_rows
        self.skipped_rows |= part.may_read_other_rows and not is_decided.all()
        return _Partial(value, is_decided, missing)

    def _empty_value(self, node: ast.expr) -> Any:
        """Returns a column without rows, of the node's type if blanks can show it, since that counts in `ifelse`."""
        trial = copy(self)
        trial._state, trial.scope = dict(self._state), replace(self.scope, notes=[], census=ALL_ROWS)
        with suppress(UnfitError):
            return _in_rows(trial._value(node), np.zeros(self._rows, dtype=bool))
        return pd.Series([], dtype=np.float64)

    def _logic(self, rule: Logic) -> _Partial:
        partials = [self._partial(operand) for operand in rule.operands]
        is_settled = np.any([self._rows_where(partial, rule.deciding) for partial in partials], axis=0)
        missing = _only_in(joined(partial.missing for partial in partials), ~is_settled)
        is_decided = ~any_missing(missing, self._rows)
        return _Partial(pd.Series(is_settled[is_decided] == rule.deciding), is_decided, missing)

    def _rows_where(self, condition: _Partial, truth: bool) -> Flags:
        """Returns the rows in which a condition is decided, and is `truth`."""
        flags = np.zeros(self._rows, dtype=bool)
        if condition.is_decided.any():
            values = self.scope.condition(unwrapped(condition.value))
            if np.shape(values) not in ((), (condition.is_decided.sum(),)):
                raise UnfitError("a condition must give one value for each row. Change the term")
            flags[condition.is_decided] = values == truth
        return flags

    def _operands(self, node: ast.expr) -> tuple[dict[ast.expr, _Partial], Missing]:
        """Returns the parts of a node that are computed before it, and the rows in which the node is undecided."""
        match rule_of(node, self._expression):
            case Logic() as rule:
                return {}, self._logic(rule).missing
            case Choice(test, yes, no):
                partials = {operand: self._partial(operand) for operand in (test, yes, no)}
                in_branches = (
                    _only_in(partials[branch].missing, self._rows_where(partials[test], truth))
                    for branch, truth in ((yes, True), (no, False))
                )
                return partials, joined([partials[test].missing, *in_branches])
            case AnyOperand(operands):
                partials = {operand: self._partial(operand) for operand in operands}
                has_any = np.any([self._has_value(partial) for partial in partials.values()], axis=0)
                return partials, _only_in(joined(partial.missing for partial in partials.values()), ~has_any)
            case NeverBlank(operands):
                return {operand: self._partial(operand) for operand in operands}, {}
        partials = {}
        return partials, self._missing_under(node, partials, frozenset())

    def _has_value(self, partial: _Partial) -> Flags:
        """Returns the rows in which a part is decided, and did not come out as NA."""
        has_value = partial.is_decided.copy()
        if _is_by_row(partial.value, int(has_value.sum())):
            has_value[partial.is_decided] = partial.value.notna()
        return has_value

    def _missing_under(
        self, node: ast.AST, partials: dict[ast.expr, _Partial], passed_on: frozenset[str]
    ) -> Missing:
        """Returns the blanks that reach a node, and adds to `partials` the outermost parts that deal with blanks.

        The blanks of the columns in `passed_on` do not count. They go to a summary or to pandas as they are, since
        `x.fillna(x.groupby(id).transform('mean'))` needs a value in just the rows where x has none.
        """
        if (name := self._expression.column_at(node)) is not None:
            return {name: self._blanks[name]} if name in self._blanks and name not in passed_on else {}
        if isinstance(node, ast.expr) and rule_of(node, self._expression) is not None:
            partials[node] = self._partial(node)
            return partials[node].missing
        if isinstance(node, ast.Call) and (
            isinstance(node.func, ast.Attribute) or called(node) in _SUMMARIES
        ):
            passed_on = tested_columns(self._expression)
        outer_scope = self.scope
        if isinstance(node, ast.Compare):
            self.scope = replace(outer_scope, dates=self._dates_in(node))
        missing = joined(
            self._missing_under(child, partials, passed_on) for child in ast.iter_child_nodes(node)
        )
        self.scope = outer_scope
        return missing
