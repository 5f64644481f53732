"""Expressions whose value in one row depends on other rows. They are found by how they behave, not by name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import InputError
from longseq.data.expressions.evaluation import Evaluation
from longseq.data.expressions.scope import Scope, is_text, unwrapped
from longseq.data.expressions.syntax import Expression


@dataclass(frozen=True)
class Timeline:
    """Whose each row is, and when."""

    subject: Integers
    time: Floats | None
    is_whole: bool  # no row has been dropped

    def orders(self) -> tuple[Integers, Integers]:
        """Two orders that agree only in running forward in time within each subject."""
        position = np.arange(len(self.subject))
        time = position if self.time is None else self.time
        return np.lexsort((position, time, self.subject)), np.lexsort((-position, -self.subject, time))


@dataclass(frozen=True)
class Evaluated:
    value: Any
    scope: Scope
    state: dict[str, Any]
    is_rowwise: bool  # given its state, each row decides its own value


def evaluate(
    expression: Expression, data: Mapping[str, pd.Series], scope: Scope, timeline: Timeline
) -> Evaluated:
    """On the fitted rows, in whatever order they are."""
    quiet = replace(scope, notes=[])
    state: dict[str, Any] = {}
    evaluation = Evaluation(expression, data, scope, state)
    value, rows = evaluation.run(), len(timeline.subject)
    if not evaluation.may_read_other_rows or (found := _comparable(value, quiet)).shape[:1] != (rows,):
        return Evaluated(value, evaluation.scope, state, is_rowwise=True)

    def on(chosen: Integers, learnt: dict[str, Any], *, is_fitting: bool) -> Any:
        part = {name: data[name].take(chosen) for name in expression.variables}
        return Evaluation(expression, part, replace(quiet, is_fitting=is_fitting), learnt).run()

    def agrees(chosen: Integers, expected: np.ndarray, learnt: dict[str, Any] | None = None) -> bool:
        try:
            own = on(chosen, {} if learnt is None else learnt, is_fitting=learnt is None)
        except InputError:
            return False
        return _same(_comparable(own, quiet), expected[chosen])

    shuffled = np.random.default_rng(0).permutation(rows)
    by_value = np.lexsort([pd.factorize(data[name], sort=True)[0] for name in expression.variables])
    if all(agrees(order, found) for order in (shuffled, by_value, by_value[::-1])):
        subsets = (shuffled[: rows // 2 + 1], by_value[:2], by_value[[-1, -1]])
        is_rowwise = all(agrees(subset, found, dict(state)) for subset in subsets)
        return Evaluated(value, evaluation.scope, state, is_rowwise)

    # Something like x.groupby(id).cumsum() is sound, once each subject's rows are all there and in time order.
    grouped, interleaved = timeline.orders()
    value = _reordered(on(grouped, state := {}, is_fitting=True), np.argsort(grouped))
    if not timeline.is_whole or not agrees(interleaved, _comparable(value, quiet)):
        raise InputError(
            f"{expression.name} depends on the order of the rows: it would run across subjects, tied times or "
            "dropped rows. For earlier values write lag(x, 1), which keeps within each subject and in time order; "
            "or make the column in the data."
        )
    return Evaluated(value, evaluation.scope, state, is_rowwise=False)


def _reordered(value: Any, order: Integers) -> Any:
    if isinstance(value, dict):
        return {key: np.asarray(column)[order] for key, column in value.items()}
    if unwrapped(value) is not value:
        return replace(value, values=_reordered(value.values, order))
    return (
        value.take(order).reset_index(drop=True) if isinstance(value, pd.Series) else np.asarray(value)[order]
    )


def _comparable(value: Any, scope: Scope) -> np.ndarray:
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
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    return bool(np.allclose(first, second, rtol=1e-7, atol=1e-9 * size, equal_nan=True))
