"""What a formula's terms are functions of, and the design at chosen values of those.

An input is a column, or a part of a term that a reader takes for a variable in its own right: a calendar term,
the argument of `ns(weight / height^2)`, or the two-valued side of an interaction.
"""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import InputError
from longseq.data.columns.names import fold
from longseq.data.columns.steps import Step
from longseq.data.encoder import Encoder
from longseq.data.expressions.bases import SPLINES
from longseq.data.expressions.blanks import EvaluationWithBlanks
from longseq.data.expressions.evaluation import Evaluation
from longseq.data.expressions.scope import Scope, as_categories, is_text, unwrapped
from longseq.data.expressions.syntax import Expression, called
from longseq.data.observed import ColumnPart, FittedColumns, Observed

CALENDAR = ("year", "month", "weekday", "hour", "yearday")
_BASES = (*SPLINES, "poly", "crossbasis", "sin", "cos", "square")
# Lags in the time's unit carry rounding error. They are rounded to so many decimals, and matched a little less finely.
_LAG_DECIMALS, _LAG_TOLERANCE = 12, 1e-11


@dataclass(frozen=True)
class Input:
    """A node of an expression's syntax tree."""

    expression: Expression
    node: ast.expr

    @property
    def name(self) -> str:
        return self.expression.column_at(self.node) or self.expression.spell(self.node)


@dataclass(frozen=True)
class Scenarios:
    """Values of the inputs at which to build the design, one scenario to a row.

    In each scenario the input `name` has the value `at` at one lag, and `reference` at all other lags. The other
    inputs have the same value at every lag.
    """

    name: str
    at: pd.Series
    reference: pd.Series
    lag: Floats  # The lag at which the input is `at`; NaN means every lag.
    others: Mapping[str, pd.Series]

    def values(self, scenario: Integers, lag: Floats) -> dict[str, pd.Series]:
        """Return each input's value for every pair of a scenario and a lag."""
        moved_lag = self.lag[scenario]
        is_moved = np.isnan(moved_lag) | np.isclose(moved_lag, lag, rtol=0, atol=_LAG_TOLERANCE)
        at_then_reference = pd.concat([self.at, self.reference], ignore_index=True)
        by_input = {name: column.take(scenario) for name, column in self.others.items()}
        by_input[self.name] = at_then_reference.take(np.where(is_moved, scenario, scenario + len(self.at)))
        return {name: column.reset_index(drop=True) for name, column in by_input.items()}


@dataclass(frozen=True, eq=False)
class Inputs:
    """The inputs of a fitted formula."""

    encode: Encoder
    columns: FittedColumns
    named: tuple[str, ...] = ()  # Parts of terms that count as inputs because the user asked about them.

    @cached_property
    def by_factor(self) -> dict[str, dict[str, Input]]:
        """The inputs of each factor of the formula, by name."""
        return {
            factor.name: {part.name: part for part in self._within(factor, factor.tree)}
            for factor in self.encode.formula.factors
        }

    @cached_property
    def all(self) -> dict[str, Input]:
        return {name: part for parts in self.by_factor.values() for name, part in parts.items()}

    def find(self, name: str) -> str | None:
        """Return the formula's spelling of an input's name, or None if it has no such input."""
        if name in self.all:
            return name
        return next((spelling for spelling in self.all if _folded(spelling) == _folded(name)), None)

    def _within(self, expression: Expression, node: ast.AST, *, is_argument: bool = False) -> list[Input]:
        """Return the inputs that a node is a function of. `is_argument` says that a basis is applied to it."""
        if not isinstance(node, ast.expr) or not expression.columns_in(node):
            return []
        whole, column = Input(expression, node), expression.column_at(node)
        lagged = self.encode.history.lagged.get(column or "")
        is_plain_column = column is not None and lagged is None
        is_several_lags = lagged is not None and bool(self.encode.history.scope.variables[whole.name].fields)
        if (
            is_plain_column
            or called(node) in CALENDAR
            or (self._is_named(whole.name) and not is_several_lags)
        ):
            return [whole]
        if lagged is not None:
            parts = self._within(lagged.call, lagged.call.tree)
        else:
            parts, argument = [], basis_argument(node)
            for child in ast.iter_child_nodes(node):
                operand = child.value if isinstance(child, ast.keyword) else child
                parts += self._within(expression, operand, is_argument=operand is argument)
        if any(self._is_named(part.name) for part in parts):
            return parts
        is_lag_mean = lagged is not None and called(lagged.call.tree) == "lag_mean"
        if is_argument and (is_lag_mean or len({part.name for part in parts}) > 1):
            return [whole]
        if node is expression.tree and self._is_grouping(whole, parts):
            return [whole]
        return parts

    def _is_named(self, name: str) -> bool:
        return _folded(name) in map(_folded, self.named)

    def _is_grouping(self, factor: Input, parts: list[Input]) -> bool:
        """Return whether a factor puts rows into groups, as `cut(age, 3)` and `I(date >= start)` do.

        Its levels then tell a reader more than the quartiles of its column would.
        """
        fitted = self.encode.design.factors.get(factor.name)
        if fitted is None or not (fitted.levels or fitted.is_binary) or not fitted.is_rowwise:
            return False
        return len(parts) > 1 or not (factor.expression.is_column or self.observed(parts[0]).is_discrete)

    def observed(self, part: Input) -> Observed:
        """Return an input's values in the fitted rows."""
        if (column := part.expression.column_at(part.node)) is not None:
            return self.columns.observed(column, partial(_column_in, column))
        return self.columns.observed(
            part.name, partial(_evaluated_in, part, *self._as_fitted(part.expression))
        )

    def _as_fitted(self, expression: Expression) -> tuple[dict[str, Any], Scope]:
        """Return the state that an expression learnt in the fit, such as knots, and a scope to evaluate it in."""
        history, design = self.encode.history, self.encode.design
        is_lag = not expression.is_column and expression.name in history.lagged
        fitted = (history.lagged if is_lag else design.factors).get(expression.name)
        if fitted is not None and not fitted.is_rowwise:
            raise InputError(
                f"{expression.name} depends on other rows, so it has no value for a chosen one. "
                "Make it a column in the data."
            )
        state = {} if fitted is None else dict(fitted.state)
        scope = history.scope if is_lag else design.scope
        return state, replace(scope, is_fitting=False, notes=[])

    def bases(self, factor: Expression) -> Iterator[Input]:
        """Yield the argument of each basis in a factor, including those inside its lags."""
        for expression in (factor, *factor.all_lags):
            for node in ast.walk(expression.tree):
                if (argument := basis_argument(node)) is not None and expression.columns_in(argument):
                    yield Input(expression, argument)

    def inside(self, argument: Input) -> list[str]:
        """Return the names of the inputs in the argument of a basis."""
        return [part.name for part in self._within(argument.expression, argument.node, is_argument=True)]

    def lags(self, name: str) -> list[float]:
        """Return how far back the input is read: in steps, or in the time's unit where the steps differ.

        The list is empty if some lags count rows and others time, since those cannot be set on one axis.
        """
        steps = self.steps(name)

        def lags_in(expression: Expression) -> set[float]:
            lags: set[float] = set()
            for call in expression.lags:
                if call.name in steps:  # A lag of a lag reaches back by their sum.
                    lags |= {outer + inner for inner in lags_in(call) for outer in self._offsets(call, steps)}
            parts = self._within(expression, expression.tree)
            if any(part.name == name and part.expression == expression for part in parts):
                lags.add(0.0)
            return lags

        lags = {
            round(lag, _LAG_DECIMALS) for factor in self.encode.formula.factors for lag in lags_in(factor)
        }
        units = {unit for unit, _ in steps.values()}
        return sorted(lags) if len(units) == 1 else []

    def steps(self, name: str) -> dict[str, tuple[str, float]]:
        """Return the unit and size of the step, for each call that lags the input."""
        steps = {}
        for call, lagged in self.encode.history.lagged.items():
            if call == name or all(part.name != name for part in self._within(lagged.call, lagged.call.tree)):
                continue
            if lagged.step is None:
                steps[call] = ("rows", 1.0)
            else:
                step = Step.of(lagged.step, call, for_dates=True)
                steps[call] = ("months" if step.in_months else "time", step.size)
        return steps

    def _offsets(self, call: Expression, steps: Mapping[str, tuple[str, float]]) -> Floats:
        """Return a call's lags, on the axis that `lags` uses."""
        size = 1.0
        if call.name in steps and len(set(steps.values())) > 1:
            _, size = steps[call.name]
        return np.array([lag * size for lag in self.encode.history.lagged[call.name].lags])

    def design(self, scenarios: Scenarios, factors: Collection[str]) -> Floats:
        """Return the design, with a row for each scenario. Only the columns made of `factors` have a meaning."""
        rows = len(scenarios.lag)
        data_and_state = {
            factor.name: self._data_and_state(factor, scenarios, np.arange(rows), np.zeros(rows))
            for factor in self.encode.formula.factors
            if factor.name in factors
        }
        return np.column_stack(self.encode.design.for_factors(data_and_state, rows))

    def _data_and_state(
        self, expression: Expression, scenarios: Scenarios, scenario: Integers, lag: Floats
    ) -> tuple[dict[str, pd.Series], dict[str, Any]]:
        """Return what evaluating the expression needs, for every pair of a scenario and a lag.

        An input that is a column goes into the data. Any other goes into the state, where it stands in for its node.
        """
        values = scenarios.values(scenario, lag)
        state, _ = self._as_fitted(expression)
        # A column that no input replaces does not affect the result, so any value but a blank serves.
        data = {
            name: self.columns.examples[name].take(np.zeros(len(lag), np.int64)).reset_index(drop=True)
            for name in expression.variables
        }
        parts = self._within(expression, expression.tree)
        for part in parts:
            if part.expression != expression:  # It lies inside a lag.
                continue
            if part.name in expression.variables:
                data[part.name] = values[part.name]
            else:
                state[ast.unparse(part.node)] = values[part.name]
        for call in expression.lags:
            if any(part.expression in (call, *call.all_lags) for part in parts):
                data |= self._lagged(call, scenarios, scenario, lag)
        return data, state

    def _lagged(
        self, call: Expression, scenarios: Scenarios, scenario: Integers, lag: Floats
    ) -> dict[str, pd.Series]:
        """Return the columns that a lagging call makes, for every pair of a scenario and a lag."""
        offsets = self._offsets(call, self.steps(scenarios.name))
        data, state = self._data_and_state(
            call, scenarios, scenario.repeat(len(offsets)), np.add.outer(lag, offsets).ravel()
        )
        _, scope = self._as_fitted(call)
        window = Evaluation(call, data, scope, state).run()
        if window.weights is None:
            return {call.name: window.values if is_text(window.values) else window.values.astype(np.float64)}
        columns = {}
        for value_function, values in window.values.items():
            by_offset = np.reshape(np.asarray(values, float), (len(lag), -1))
            for lag_function, weights in window.weights.items():
                suffix = f"{value_function}.{lag_function}".strip(".")
                columns[f"{call.name}[{suffix}]"] = pd.Series(by_offset @ weights)
        return columns | {call.name: next(iter(columns.values()))}


def basis_argument(node: ast.AST) -> ast.expr | None:
    """Return the x of `ns(x)`, `sin(x)`, `x^2` or `x * x`: terms whose coefficients mean nothing one by one."""
    if isinstance(node, ast.Call) and called(node) in _BASES and node.args:
        return node.args[0]
    match node:
        case ast.BinOp(base, ast.Pow(), ast.Constant(value=int() | float() as power)) if power >= 2:
            return base
        case ast.BinOp(left, ast.Mult(), right) if ast.dump(left) == ast.dump(right):
            return left
    return None


def _column_in(name: str, rows: ColumnPart) -> pd.Series:
    return rows.columns[name].reset_index(drop=True).rename(name)


def _evaluated_in(part: Input, state: dict[str, Any], scope: Scope, rows: ColumnPart) -> pd.Series:
    value = unwrapped(EvaluationWithBlanks(part.expression, rows.columns, scope, dict(state)).run(part.node))
    if not isinstance(value, pd.Series):
        raise InputError(f"{part.name} is several columns. Name the column that it is made from.")
    return as_categories(value) if is_text(value) else value


def _folded(name: str) -> str:
    """Return a name without its case, spaces and back-ticks."""
    return fold(name).replace(" ", "").replace("`", "")
