"""Checks on what lags bring into a row: the outcome, undefined values, and values that model.where leaves out."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, quote
from longseq.data.columns.examples import Examples
from longseq.data.expressions.blank_rules import Logic, rule_of
from longseq.data.expressions.evaluation import check_defined
from longseq.data.expressions.syntax import Expression
from longseq.data.formula.computed import compute_column
from longseq.data.formula.history import History, Rows
from longseq.data.formula.roles import Specification


def notes_on_lagged_outcome(specification: Specification, history: History) -> Iterator[Note]:
    """Yields a note if a term holds earlier outcomes, and raises if it holds the present or a later one."""
    formula, outcome = specification.formula, specification.formula.outcome
    # The outcome may itself be another row's value, as lead(y) is. Earlier and later are then relative to that row.
    outcome_lags = [lag for call in outcome.lags for lag in history.lagged[call.name].lags]
    if set(outcome.variables) & set(outcome.sources):
        outcome_lags.append(0)
    present = min(outcome_lags)
    calls = [call for factor in formula.factors for call in factor.all_lags]
    calls = [call for call in calls if set(call.variables) & set(outcome.sources)]
    for call in calls:
        if min(history.lagged[call.name].lags) <= present and len(outcome.sources) == 1:
            raise InputError(
                f"{call.name} holds the outcome of this row or of a later one. Use earlier rows only, as in "
                f"{present + 1}:{present + 3}."
            )
    if calls or (present < 0 and set(formula.variables) & set(outcome.sources)):
        message = (
            f"The formula holds earlier values of {quote(outcome.name)}, so the model is conditional: each effect "
            "compares rows with the same recent outcomes, and leaves out any effect that acts through them."
        )
        if specification.strata:
            message += " In short strata its own coefficient is biased downwards."
        yield Note(Code.LAGGED_OUTCOME, message)


def check_lags_defined(
    specification: Specification,
    undefined: Mapping[str, Flags],
    history: History,
    data: Mapping[str, pd.Series],
    rows: Rows,
    is_used: Flags,
) -> None:
    """Raises if a row that would be used reads a value that is undefined, as in lag(log(x)) after an x of 0."""
    outermost = {name for part in specification.expressions for name in part.variables}
    for name, is_undefined in undefined.items():
        readers = history.reading({name: is_undefined}, rows)
        if any((flags & is_used).any() for reader, flags in readers.items() if reader in outermost):
            call = history.lagged[name].call
            remedy = (
                "Change the term, or leave out the rows that read them with model.where, as in lag(x) > 0"
            )
            check_defined(~is_undefined, call, [data[variable] for variable in call.variables], remedy)


def notes_on_excluded_values(
    specification: Specification,
    history: History,
    data: Mapping[str, pd.Series],
    rows: Rows,
    is_excluded: Flags,
    is_kept: Flags,
) -> Iterator[Note]:
    """Yields a note for each column of which model.where leaves out values that a lag brings into the kept rows."""
    where = specification.where
    if where is None or not specification.lags:
        return
    used = {name for part in specification.expressions if part is not where for name in part.variables}
    for name in where.variables:
        calls = [call.name for call in specification.lags if name in call.variables]
        if name in history.lagged or name == specification.model.time or not calls:
            continue
        column, fails = data[name], np.zeros(len(is_kept), dtype=bool)
        for condition in _conditions(where, where.tree):
            if name in condition.variables:
                computed = compute_column(
                    condition, data, replace(history.scope, notes=[]).about("excluded"), rows
                )
                if computed.has_value.any():
                    fails[computed.has_value] |= ~np.asarray(
                        computed.scope.condition(computed.values[computed.has_value]), dtype=bool
                    )
        is_left_out = fails & (column.notna() & ~column.isin(column[~is_excluded])).to_numpy()
        readers = history.reading(dict.fromkeys(calls, is_left_out), rows)
        counts = {call: int((flags & is_kept).sum()) for call, flags in readers.items() if call in used}
        finding = Examples.of(column, is_left_out), counts
        yield from rows.census.notes(("excluded values", name), finding, partial(_notes_on_readers, name))


def _notes_on_readers(name: str, parts: Sequence[tuple[Examples, Mapping[str, int]]]) -> Iterator[Note]:
    """Each part gives the values that are left out, and by call how many of its kept rows read them."""
    for call in parts[0][1]:
        if count := sum(counts[call] for _, counts in parts):
            values = Examples.quoted([examples for examples, _ in parts], most=2)
            yield Note(
                Code.LAG_READS_EXCLUDED,
                f"model.where leaves out rows where {quote(name)} is {values}, but {call} still reads such values in "
                f"{counted(count, 'row')}. If they are codes for missing values, list them in data.missing.",
            )
            return


def _conditions(where: Expression, node: ast.expr) -> list[Expression]:
    """Returns the conditions that `&` joins, each of which leaves out rows by itself."""
    rule = rule_of(node, where)
    if isinstance(rule, Logic) and not rule.deciding:
        return [condition for operand in rule.operands for condition in _conditions(where, operand)]
    return [where.part(node)]
