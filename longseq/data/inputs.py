"""What a formula's terms are functions of, and the design at chosen values of those.

An input is a column, or a part of a term that a reader takes for a variable in its own right: a calendar term,
the argument of `ns(weight / height^2)`, or the two-valued side of an interaction.
"""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import InputError
from longseq.data.columns.names import fold
from longseq.data.columns.steps import Step
from longseq.data.encoder import Encoder
from longseq.data.expressions.bases import SPLINES
from longseq.data.expressions.evaluation import Evaluation
from longseq.data.expressions.scope import Scope, as_categories, is_text, unwrapped
from longseq.data.expressions.syntax import Expression, called

CALENDAR = ("year", "month", "weekday", "hour", "yearday")
_BASES = (*SPLINES, "poly", "crossbasis", "sin", "cos", "square")


@dataclass(frozen=True)
class Input:
    expression: Expression
    node: ast.expr

    @property
    def name(self) -> str:
        return self.expression.column_at(self.node) or self.expression.spell(self.node)


@dataclass(frozen=True)
class Scenarios:
    """In each, the other inputs have always had their value. `name` is `at` at one lag, and `reference` at others."""

    name: str
    at: pd.Series
    reference: pd.Series
    lag: Floats  # NaN for all of them
    others: Mapping[str, pd.Series]

    def values(self, scenario: Integers, lag: Floats) -> dict[str, pd.Series]:
        is_moved = np.isnan(self.lag[scenario]) | np.isclose(self.lag[scenario], lag, rtol=0, atol=1e-11)
        both = pd.concat([self.at, self.reference], ignore_index=True)
        chosen = {name: own.take(scenario) for name, own in self.others.items()}
        chosen[self.name] = both.take(np.where(is_moved, scenario, scenario + len(self.at)))
        return {name: own.reset_index(drop=True) for name, own in chosen.items()}


@dataclass(frozen=True, eq=False)
class Inputs:
    encode: Encoder
    columns: Mapping[str, pd.Series]  # in the fitted rows, with the lagged ones
    named: tuple[str, ...] = ()  # parts that are inputs since the user names them

    @cached_property
    def by_factor(self) -> dict[str, dict[str, Input]]:
        return {
            factor.name: {own.name: own for own in self._within(factor, factor.tree)}
            for factor in self.encode.formula.factors
        }

    @cached_property
    def all(self) -> dict[str, Input]:
        return {name: own for found in self.by_factor.values() for name, own in found.items()}

    def find(self, name: str) -> str | None:
        return name if name in self.all else next((own for own in self.all if _key(own) == _key(name)), None)

    def _within(self, expression: Expression, node: ast.AST, *, is_argument: bool = False) -> Iterator[Input]:
        if not isinstance(node, ast.expr) or not expression.columns_in(node):
            return
        own, column = Input(expression, node), expression.column_at(node)
        lagged = self.encode.history.lagged.get(column or "")
        is_several = lagged is not None and bool(self.encode.history.scope.variables[own.name].fields)
        if (
            (column is not None and lagged is None)
            or called(node) in CALENDAR
            or (self._is_named(own.name) and not is_several)
        ):
            yield own
            return
        if lagged is not None:
            parts = list(self._within(lagged.call, lagged.call.tree))
        else:
            argument = basis_argument(node)
            children = [
                getattr(child, "value", child) if isinstance(child, ast.keyword) else child
                for child in ast.iter_child_nodes(node)
            ]
            parts = [
                part
                for child in children
                for part in self._within(expression, child, is_argument=child is argument)
            ]
        is_mean = lagged is not None and called(lagged.call.tree) == "lag_mean"
        is_whole = (is_argument and (is_mean or len({part.name for part in parts}) > 1)) or (
            node is expression.tree and self._is_grouping(own, parts)
        )
        yield from [own] if is_whole and not any(self._is_named(part.name) for part in parts) else parts

    def _is_named(self, name: str) -> bool:
        return _key(name) in map(_key, self.named)

    def _is_grouping(self, factor: Input, parts: list[Input]) -> bool:
        """Such as `cut(age, 3)` or `I(date >= start)`, whose own levels say more than its column's quartiles."""
        fitted = self.encode.design.factors.get(factor.name)
        if fitted is None or not (fitted.levels or fitted.is_binary) or not fitted.is_rowwise:
            return False
        return len(parts) > 1 or not (factor.expression.is_column or is_discrete(self.values(parts[0])))

    def values(self, own: Input) -> pd.Series:
        """In the fitted rows."""
        if (column := own.expression.column_at(own.node)) is not None:
            return self.columns[column].reset_index(drop=True).rename(column)
        state, scope = self._learnt(own.expression)
        value = unwrapped(Evaluation(own.expression, self.columns, scope, state).run(own.node))
        if not isinstance(value, pd.Series):
            raise InputError(f"{own.name} is several columns. Name the column that it is made from.")
        return as_categories(value) if is_text(value) else value

    def _learnt(self, expression: Expression) -> tuple[dict[str, Any], Scope]:
        history, design = self.encode.history, self.encode.design
        is_call = not expression.is_column and expression.name in history.lagged
        fitted = (history.lagged if is_call else design.factors).get(expression.name)
        if fitted is not None and not fitted.is_rowwise:
            raise InputError(
                f"{expression.name} depends on other rows, so it has no value for a chosen one. "
                "Make it a column in the data."
            )
        scope = history.scope if is_call else design.scope
        return {} if fitted is None else dict(fitted.state), replace(scope, is_fitting=False, notes=[])

    def bases(self, factor: Expression) -> Iterator[Input]:
        """Their arguments, wherever in the factor they are."""
        for expression in (factor, *factor.all_lags):
            for node in ast.walk(expression.tree):
                if (argument := basis_argument(node)) is not None and expression.columns_in(argument):
                    yield Input(expression, argument)

    def inside(self, argument: Input) -> list[str]:
        return [own.name for own in self._within(argument.expression, argument.node, is_argument=True)]

    def lags(self, name: str) -> list[float]:
        """How far back the input is read: in steps, or in the time's own unit where steps differ.

        Empty if some lags count rows and others time, which cannot be set on one axis.
        """
        steps = self.steps(name)

        def within(expression: Expression) -> set[float]:
            calls = (call for call in expression.lags if call.name in steps)
            found = {
                lag + own for call in calls for own in within(call) for lag in self._offsets(call, steps)
            }
            plain = (
                own.name for own in self._within(expression, expression.tree) if own.expression == expression
            )
            return found | ({0.0} if name in plain else set())

        lags = {round(lag, 12) for factor in self.encode.formula.factors for lag in within(factor)}
        return sorted(lags) if len({unit for unit, _ in steps.values()}) == 1 else []

    def steps(self, name: str) -> dict[str, tuple[str, float]]:
        """The unit and size of the step, for each lag of the input."""
        steps = {}
        for call, lagged in self.encode.history.lagged.items():
            if call != name and any(own.name == name for own in self._within(lagged.call, lagged.call.tree)):
                step = None if lagged.step is None else Step.of(lagged.step, call, for_dates=True)
                steps[call] = (
                    ("rows", 1.0) if step is None else ("months" if step.in_months else "time", step.size)
                )
        return steps

    def _offsets(self, call: Expression, steps: Mapping[str, tuple[str, float]]) -> Floats:
        size = steps[call.name][1] if call.name in steps and len(set(steps.values())) > 1 else 1.0
        return np.array([lag * size for lag in self.encode.history.lagged[call.name].lags])

    def design(self, scenarios: Scenarios, factors: Collection[str]) -> Floats:
        """A row for each scenario. Columns that hold any other factor are arbitrary."""
        count, design = len(scenarios.lag), self.encode.design
        given = {
            factor.name: self._given(factor, scenarios, np.arange(count), np.zeros(count))
            for factor in self.encode.formula.factors
            if factor.name in factors
        }
        return np.column_stack(design.for_factors(given, count))

    def _given(
        self, expression: Expression, scenarios: Scenarios, scenario: Integers, lag: Floats
    ) -> tuple[dict[str, pd.Series], dict[str, Any]]:
        """The expression's columns, and its state with the values of those inputs that are no columns."""
        values, (state, _) = scenarios.values(scenario, lag), self._learnt(expression)
        data = {
            name: self.columns[name].take(np.zeros(len(lag), np.int64)).reset_index(drop=True)
            for name in expression.variables
        }
        found = list(self._within(expression, expression.tree))
        for own in found:
            if own.expression == expression and own.name in expression.variables:
                data[own.name] = values[own.name]
            elif own.expression == expression:
                state[ast.unparse(own.node)] = values[own.name]
        for call in expression.lags:
            if any(own.expression in (call, *call.all_lags) for own in found):
                data |= self._lagged(call, scenarios, scenario, lag)
        return data, state

    def _lagged(
        self, call: Expression, scenarios: Scenarios, scenario: Integers, lag: Floats
    ) -> dict[str, pd.Series]:
        offsets = self._offsets(call, self.steps(scenarios.name))
        data, state = self._given(
            call, scenarios, scenario.repeat(len(offsets)), np.add.outer(lag, offsets).ravel()
        )
        window = Evaluation(call, data, self._learnt(call)[1], state).run()
        if window.weights is None:
            return {call.name: window.values if is_text(window.values) else window.values.astype(np.float64)}
        columns = {
            f"{call.name}[{f'{function}.{own}'.strip('.')}]": pd.Series(
                np.reshape(np.asarray(values, float), (len(lag), -1)) @ weights
            )
            for function, values in window.values.items()
            for own, weights in window.weights.items()
        }
        return columns | {call.name: next(iter(columns.values()))}


def basis_argument(node: ast.AST) -> ast.expr | None:
    """The x of `ns(x)`, `sin(x)`, `x^2` or `x * x`, whose coefficients mean nothing one by one."""
    if isinstance(node, ast.Call) and called(node) in _BASES and node.args:
        return node.args[0]
    match node:
        case ast.BinOp(base, ast.Pow(), ast.Constant(value=int() | float() as power)) if power >= 2:
            return base
        case ast.BinOp(left, ast.Mult(), right) if ast.dump(left) == ast.dump(right):
            return left
    return None


def is_discrete(values: pd.Series) -> bool:
    return is_text(values) or values.nunique() <= 2


def _key(name: str) -> str:
    return fold(name).replace(" ", "").replace("`", "")
