"""Which rows are fitted, and in which strata. Lags come first, then `where`, the outcome, and missing values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Integers
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote
from longseq.data.columns.variable import Variable
from longseq.data.expressions.dependence import Timeline, evaluate
from longseq.data.expressions.evaluation import check_defined
from longseq.data.expressions.scope import Scope, UnfitError, kind_of, unwrapped
from longseq.data.expressions.syntax import Expression
from longseq.data.formula.history import History, Rows, complete
from longseq.data.formula.roles import Specification
from longseq.data.model import Model
from longseq.data.outcome import checked_outcome, empty_rows, with_denominators
from longseq.data.rows import rows_to_drop

EXCLUDED = "model.where false"


@dataclass(frozen=True)
class Selection:
    model: Model  # with the exposure and trials that its family can use
    columns: Mapping[str, pd.Series]  # in all the rows, with the lagged ones and the outcome
    drop: Flags
    excluded: Flags  # by `where`
    dropped: Mapping[str, int]
    history: History
    notes: tuple[Note, ...]


def select_rows(
    model: Model,
    specification: Specification,
    read: Mapping[str, pd.Series],
    codes: Mapping[str, Any],
    rows: Rows,
) -> Selection:
    outcome, data = specification.formula.outcome, dict(read)
    early = [
        *specification.lags,
        *filter(None, [specification.where]),
        *([] if outcome.is_column else [outcome]),
    ]
    names = {name for own in early for name in own.sources}
    history = History(
        Scope(model, {name: Variable.of(read[name], codes.get(name, {}), model) for name in names})
    )
    history.fit(specification.lags, data, rows)
    notes = list(_on_lagged_outcome(specification, history))
    excluded = unknown = np.zeros(len(rows.subject), dtype=bool)
    if (where := specification.where) is not None:
        known = complete(where, data)
        excluded, unknown = _computed(where, data, history.scope, rows, known, is_condition=True) == 0, ~known
    wanted = ~(excluded | unknown)
    if not outcome.is_column:
        known = complete(outcome, data) & wanted
        data[outcome.name] = pd.Series(
            _computed(outcome, data, history.scope, rows, known),
            index=data[outcome.variables[0]].index,
            name=outcome.name,
        )
    # What `where` leaves out may be anything, such as the very codes that it is there to exclude.
    for name in (outcome.name, *model.amounts) if not wanted.all() else ():
        data[name] = data[name].where(wanted | data[name].isna(), 1.0)
    model, on_model = with_denominators(model, data[outcome.name], data)
    empty = empty_rows(model, data[outcome.name], data)
    trials = None if model.trials is None else data[model.trials]
    data[outcome.name], on_rounding = checked_outcome(data[outcome.name], model, trials)
    needed = {name: column for name, column in data.items() if name in specification.needed}
    drop, dropped = rows_to_drop(needed, {EXCLUDED: excluded, **empty})
    notes += on_model
    return Selection(
        model, data, drop, excluded, dropped, history, (*notes, *on_rounding, *history.scope.notes)
    )


def _computed(
    expression: Expression,
    data: Mapping[str, pd.Series],
    scope: Scope,
    rows: Rows,
    known: Flags,
    *,
    is_condition: bool = False,
) -> np.ndarray:
    """NaN outside the known rows."""
    values = np.full(len(known), np.nan)
    if not known.any():
        return values
    part = {name: data[name][known] for name in expression.variables}
    evaluated = evaluate(expression, part, scope, rows.timeline(known))
    value = unwrapped(evaluated.value)
    try:
        if not isinstance(value, pd.Series) or len(value) != known.sum():
            raise UnfitError("it must give one value for each row")
        if is_condition and kind_of(value) != "b" and not evaluated.scope.numbers(value).isin([0, 1]).all():
            raise UnfitError(
                "model.where must be true or false in each row. Write a comparison, as in age >= 18"
            )
        values[known] = evaluated.scope.numbers(value)
    except UnfitError as error:
        raise InputError(f"Cannot compute {expression.name}: {error}.") from error
    check_defined(np.isfinite(values[known]), expression, list(part.values()))
    return values


def strata_of(
    strata: Sequence[Expression], data: Mapping[str, pd.Series], scope: Scope, timeline: Timeline
) -> Integers | None:
    """A code for each combination of their values."""
    codes = None
    for expression in strata:
        value = unwrapped(evaluate(expression, data, scope, timeline).value)
        if not isinstance(value, pd.Series) or len(value) != len(timeline.subject):
            raise InputError(f"The stratum {expression.name} must give one value for each row. Change it.")
        own, levels = pd.factorize(value, sort=True)
        check_defined(own >= 0, expression, [data[name] for name in expression.variables])
        codes = own if codes is None else pd.factorize(codes * len(levels) + own, sort=True)[0]
    return None if codes is None else codes.astype(np.int64)


def _on_lagged_outcome(specification: Specification, history: History) -> Iterator[Note]:
    outcome = specification.formula.outcome
    calls = [call for factor in specification.formula.factors for call in factor.all_lags]
    for call in (call for call in calls if set(call.variables) & set(outcome.sources)):
        if min(history.lagged[call.name].lags) <= 0 and len(outcome.sources) == 1:
            raise InputError(
                f"{call.name} holds the outcome of this row or of a later one. Use earlier rows only, as in 1:3."
            )
        short = " In short strata its own coefficient is biased downwards." * bool(specification.strata)
        yield Note(
            "lagged_outcome",
            f"The formula holds earlier values of {quote(outcome.name)}, so the model is conditional: each effect "
            f"compares rows with the same recent outcomes, and leaves out any effect that acts through them.{short}",
        )
