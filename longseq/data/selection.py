"""Which rows are fitted, and in which strata. Lags come first, then `where`, the outcome, and missing values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Integers
from longseq.base.census import Census
from longseq.base.notes import InputError, Note
from longseq.data.columns.variable import Variable
from longseq.data.expressions.blanks import (
    EvaluationWithBlanks,
    Missing,
    any_missing,
    in_all_rows,
    joined,
    may_skip_blanks,
)
from longseq.data.expressions.dependence import Timeline, evaluate
from longseq.data.expressions.evaluation import check_defined
from longseq.data.expressions.scope import Scope, UnfitError, kind_of, unwrapped
from longseq.data.expressions.syntax import Expression
from longseq.data.formula.computed import Computed, compute_column
from longseq.data.formula.history import History, Rows
from longseq.data.formula.lag_checks import (
    check_lags_defined,
    notes_on_excluded_values,
    notes_on_lagged_outcome,
)
from longseq.data.formula.roles import Specification
from longseq.data.model import Model
from longseq.data.outcome import (
    check_condition_has_one_trial,
    checked_outcome,
    empty_rows,
    notes_on_trials,
    with_denominators,
)
from longseq.data.rows import Dropped, rows_to_drop

EXCLUDED = "model.where false"


@dataclass(frozen=True)
class Selection:
    """The columns in all the rows that were read, and which of those rows are dropped."""

    model: Model  # It has the exposure and trials that its family can use.
    columns: Mapping[str, pd.Series]  # They include the lagged columns and the outcome.
    is_dropped: Flags
    is_excluded: Flags  # These rows are dropped because model.where is false.
    dropped: Dropped
    history: History
    notes: tuple[Note, ...]


def select_rows(
    model: Model,
    specification: Specification,
    typed: Mapping[str, pd.Series],
    label_codes: Mapping[str, Any],
    rows: Rows,
) -> Selection:
    """Compute the lags, model.where and the outcome from the typed columns, and decide which rows to drop."""
    outcome, where, data = specification.formula.outcome, specification.where, dict(typed)
    computed_here = list(specification.lags)
    if where is not None:
        computed_here.append(where)
    if not outcome.is_in_data:
        computed_here.append(outcome)
    names = {name for expression in computed_here for name in expression.sources}
    census = rows.census.about("all rows")
    variables = {
        name: Variable.of(typed[name], label_codes.get(name, {}), model, census) for name in sorted(names)
    }
    history = History(Scope(model, variables, census=census))
    undefined = history.fit(specification.lags, data, rows)
    notes = list(notes_on_lagged_outcome(specification, history))

    missing = {name: np.asarray(data[name].array.isna()) for name in specification.needed}
    is_excluded, is_wanted = np.zeros(len(rows.subject), dtype=bool), np.ones(len(rows.subject), dtype=bool)
    if where is not None:
        computed = compute_column(where, data, history.scope, rows)
        truth = _as_numbers(computed, where, data, is_condition=True).to_numpy()
        is_excluded, is_wanted, missing = truth == 0, truth == 1, joined([missing, computed.missing])
    is_condition = False
    if not outcome.is_in_data:
        computed = compute_column(outcome, data, history.scope, rows, among=is_wanted)
        is_condition, missing = kind_of(computed.values) == "b", joined([missing, computed.missing])
        data[outcome.name] = _as_numbers(computed, outcome, data)
    if undefined:
        blanks = {name: flags for name, flags in missing.items() if name in typed}
        is_used = ~is_excluded & ~any_missing(blanks, len(is_excluded))
        check_lags_defined(specification, undefined, history, data, rows, is_used)
    if not is_wanted.all():
        # Rows that model.where leaves out may hold impossible values, such as the codes that it is there to
        # exclude. A 1 in their place passes the checks below.
        for name in (outcome.name, *model.amounts):
            data[name] = data[name].where(is_wanted | data[name].isna(), 1.0)

    model, denominator_notes = with_denominators(model, data[outcome.name], data, census)
    empty = empty_rows(model, data[outcome.name], data)
    trials = None if model.trials is None else data[model.trials]
    if trials is not None and is_condition:
        check_condition_has_one_trial(data[outcome.name], trials)
    data[outcome.name], rounding_notes = checked_outcome(data[outcome.name], model, trials)
    notes += [*denominator_notes, *rounding_notes]

    for attempt in count():
        census = rows.census.about(("kept rows", attempt))
        is_dropped, dropped = rows_to_drop(
            {EXCLUDED: is_excluded, **empty}, {name: missing.get(name) for name in data}, census
        )
        # A term such as `x > mean(x) | z > 0` is computed on the rows that are left, so it is tried on those again.
        undecided = _undecided(specification, data, label_codes, history, ~is_dropped, census)
        if not census.any("undecided", bool(undecided)):
            break
        missing = joined([missing, undecided])
    if trials is not None:
        notes += notes_on_trials(data[outcome.name][~is_dropped], trials[~is_dropped], census)
    notes += notes_on_excluded_values(specification, history, data, rows, is_excluded, ~is_dropped)
    return Selection(model, data, is_dropped, is_excluded, dropped, history, (*notes, *history.scope.notes))


def _undecided(
    specification: Specification,
    data: Mapping[str, pd.Series],
    label_codes: Mapping[str, Any],
    history: History,
    is_kept: Flags,
    census: Census,
) -> Missing:
    """Return those of the kept rows in which blanks leave a term or a stratum undecided."""
    model, missing = history.scope.model, list[Missing]()
    for expression in (*specification.formula.factors, *specification.strata):
        if (
            not census.any(("blanks", expression.name), may_skip_blanks(expression, data))
            or not is_kept.any()
        ):
            continue
        kept = {name: data[name][is_kept] for name in expression.variables}
        variables = {
            name: history.scope.variables[name]
            if name in history.lagged
            else Variable.of(column, label_codes.get(name, {}), model, census)
            for name, column in kept.items()
        }
        evaluation = EvaluationWithBlanks(expression, kept, Scope(model, variables, census=census), {})
        if not census.sees_all and not may_skip_blanks(expression, kept):
            evaluation.run()  # These rows count in any summary that another partition needs.
        missing.append(evaluation.missing())
    return in_all_rows({name: flags for name, flags in joined(missing).items() if flags.any()}, is_kept)


def _as_numbers(
    computed: Computed, expression: Expression, data: Mapping[str, pd.Series], *, is_condition: bool = False
) -> pd.Series:
    """Return a computed column as numbers, which must be finite wherever it has a value."""
    values, has_value = np.full(len(computed.values), np.nan), computed.has_value
    try:
        if has_value.any():
            values[has_value] = computed.scope.numbers(computed.values[has_value])
        if is_condition and not np.isin(values[has_value], [0, 1]).all():
            raise UnfitError(
                "model.where must be true or false in each row. Write a comparison, as in age >= 18"
            )
    except UnfitError as error:
        raise InputError(f"Cannot compute {expression.name}: {error}.") from error
    check_defined(np.isfinite(values) | ~has_value, expression, [data[name] for name in expression.variables])
    return pd.Series(values, index=computed.values.index, name=expression.name)


def strata_of(
    strata: Sequence[Expression], data: Mapping[str, pd.Series], scope: Scope, timeline: Timeline
) -> Integers | None:
    """Return each row's stratum, as a code for its combination of values; None if there are no strata."""
    codes = None
    for expression in strata:
        value = unwrapped(evaluate(expression, data, scope, timeline).value)
        if not isinstance(value, pd.Series) or len(value) != len(timeline.subject):
            raise InputError(f"The stratum {expression.name} must give one value for each row. Change it.")
        if value.dtype == object:  # Values of mixed types cannot be sorted.
            value = value.map(str, na_action="ignore")
        level_codes, levels = pd.factorize(value, sort=True)
        check_defined(level_codes >= 0, expression, [data[name] for name in expression.variables])
        if codes is None:
            codes = level_codes
        else:
            codes, _ = pd.factorize(codes * len(levels) + level_codes, sort=True)
    return None if codes is None else codes.astype(np.int64)
