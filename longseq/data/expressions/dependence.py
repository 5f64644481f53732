"""Finds out whether an expression's value in one row depends on other rows.

A formula may call any NumPy or pandas function, so no list of names would do. Instead, the expression is computed
again on reordered rows and on subsets, and the results are compared.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import InputError
from longseq.data.expressions.blanks import EvaluationWithBlanks, Missing, may_skip_blanks
from longseq.data.expressions.scope import Scope, is_text, unwrapped
from longseq.data.expressions.syntax import Expression, called

# Sums taken in another order differ by rounding. Two results are the same within these tolerances.
_RELATIVE_TOLERANCE = 1e-7
_TOLERANCE_OF_LARGEST = 1e-9  # Results near 0 may differ by this share of the largest value.


@dataclass(frozen=True)
class Timeline:
    """The subject and the time of each row."""

    subject: Integers
    time: Floats | None
    has_all_rows: bool  # No row has been dropped.

    def orders(self) -> tuple[Integers, Integers]:
        """Returns two orders of the rows that share only one thing: each subject runs forward in time."""
        position = np.arange(len(self.subject))
        time = position if self.time is None else self.time
        return np.lexsort((position, time, self.subject)), np.lexsort((-position, -self.subject, time))


@dataclass(frozen=True)
class Evaluated:
    """An expression's value in the fitted rows, and what is needed to compute it for new ones."""

    value: Any
    scope: Scope
    state: dict[str, Any]
    is_rowwise: bool  # Given its state, each row decides its own value.
    missing: Missing  # The rows in which it is blank, because blanks leave it undecided.


def evaluate(
    expression: Expression, data: Mapping[str, pd.Series], scope: Scope, timeline: Timeline
) -> Evaluated:
    """Computes an expression on the fitted rows, and refuses it if it depends on their order in the data."""
    quiet_scope = replace(scope, notes=[])  # Trial runs must not add notes.
    state: dict[str, Any] = {}
    evaluation = EvaluationWithBlanks(expression, data, scope, state)
    value, rows = evaluation.run(), len(timeline.subject)
    missing = evaluation.missing() if may_skip_blanks(expression, data) else {}
    if not evaluation.may_read_other_rows:
        return Evaluated(value, evaluation.scope, state, is_rowwise=True, missing=missing)
    if not scope.census.sees_all:
        # Of all that reads other rows, only a subject's own summary is allowed there.
        is_rowwise = all(called(node) != "ave" for node in ast.walk(expression.tree))
        return Evaluated(value, evaluation.scope, state, is_rowwise, missing)
    original = _comparable(value, quiet_scope)
    if original.shape[:1] != (rows,):  # It is not a value for each row, which the caller reports.
        return Evaluated(value, evaluation.scope, state, is_rowwise=True, missing=missing)

    def value_in(positions: Integers, trial_state: dict[str, Any], *, is_fitting: bool) -> Any:
        part = {name: data[name].take(positions) for name in expression.variables}
        return EvaluationWithBlanks(
            expression, part, replace(quiet_scope, is_fitting=is_fitting), trial_state
        ).run()

    def agrees(positions: Integers, expected: np.ndarray, fitted_state: dict[str, Any] | None = None) -> bool:
        """Whether these rows get the expected values, when fitted afresh or, given a state, as new rows."""
        try:
            trial = value_in(positions, fitted_state or {}, is_fitting=fitted_state is None)
        except InputError:
            return False
        return _same(_comparable(trial, quiet_scope), expected[positions])

    shuffled = np.random.default_rng(0).permutation(rows)
    by_value = np.lexsort([pd.factorize(data[name], sort=True)[0] for name in expression.variables])
    if all(agrees(order, original) for order in (shuffled, by_value, by_value[::-1])):
        subsets = (shuffled[: rows // 2 + 1], by_value[:2], by_value[[-1, -1]])
        is_rowwise = all(agrees(subset, original, dict(state)) for subset in subsets)
        return Evaluated(value, evaluation.scope, state, is_rowwise, missing)

    # The order matters. That is sound for x.groupby(id).cumsum(), if each subject's rows are all there and in time
    # order: then it makes no difference whether subjects come one after another or interleaved.
    grouped, interleaved = timeline.orders()
    state, back = {}, np.argsort(grouped)
    in_order = {name: data[name].take(grouped) for name in expression.variables}
    ordered = EvaluationWithBlanks(expression, in_order, replace(quiet_scope, is_fitting=True), state)
    value = _reordered(ordered.run(), back)
    missing = {name: flags[back] for name, flags in ordered.missing().items()}
    has_all_rows = timeline.has_all_rows and not evaluation.skipped_rows
    if not has_all_rows or not agrees(interleaved, _comparable(value, quiet_scope)):
        raise InputError(
            f"{expression.name} depends on the order of the rows: it would run across subjects, tied times or "
            "dropped rows. For earlier values write lag(x, 1), which keeps within each subject and in time order; "
            "or make the column in the data."
        )
    return Evaluated(value, evaluation.scope, state, is_rowwise=False, missing=missing)


def _reordered(value: Any, order: Integers) -> Any:
    if isinstance(value, dict):
        return {key: np.asarray(column)[order] for key, column in value.items()}
    if unwrapped(value) is not value:
        return replace(value, values=_reordered(value.values, order))
    return (
        value.take(order).reset_index(drop=True) if isinstance(value, pd.Series) else np.asarray(value)[order]
    )


def _comparable(value: Any, scope: Scope) -> np.ndarray:
    """Returns a value as a plain array, which is empty if the value is no array or column."""
    value = unwrapped(value)
    if isinstance(value, dict):
        return np.column_stack(list(value.values()))
    if not isinstance(value, pd.Series | np.ndarray):
        return np.empty(0)
    if isinstance(value, pd.Series):
        return value.astype(str).fillna("").to_numpy() if is_text(value) else np.asarray(scope.numbers(value))
    return np.asarray(value)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or first.dtype.kind != "f" or second.dtype.kind != "f":
        return np.array_equal(first, second)
    largest = np.abs(second[np.isfinite(second)]).max(initial=0)
    return bool(
        np.allclose(
            first, second, rtol=_RELATIVE_TOLERANCE, atol=_TOLERANCE_OF_LARGEST * largest, equal_nan=True
        )
    )
