"""From a DataFrame and a model to checked numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.notes import InputError, Note
from longseq.data.columns.categories import codes_of, combined, from_codes, levels_of, without_unused
from longseq.data.columns.coded_dates import as_times
from longseq.data.columns.dates import to_days
from longseq.data.columns.names import fold, select
from longseq.data.columns.tables import as_frame
from longseq.data.columns.text import Spelling
from longseq.data.columns.types import LABELS, ColumnTyper
from longseq.data.columns.variable import Variable
from longseq.data.doubts import repeated_rows, stray_subjects, zeros_left_out
from longseq.data.encoder import Encoder
from longseq.data.expressions.dependence import Timeline
from longseq.data.expressions.scope import Scope
from longseq.data.formula.column import Column
from longseq.data.formula.design import fit_design
from longseq.data.formula.history import History, Rows
from longseq.data.formula.roles import resolve, specify
from longseq.data.inputs import Inputs
from longseq.data.model import Model
from longseq.data.rows import (
    check_finite,
    check_no_total,
    notes_on_rows,
)
from longseq.data.selection import select_rows, strata_of

AS_USUAL = Spelling()
ONE_SERIES = Note(
    "one_series",
    "With no model.subject, the rows are one series. If they come from several subjects, name that column.",
)


@dataclass(frozen=True, eq=False)
class ModelData:
    """The rows kept, in input order. The arrays may be views of the caller's data: never write to them."""

    model: Model
    response: str
    frame: pd.DataFrame
    count: Floats  # the outcome, of whatever family
    exposure: Floats | None
    trials: Floats | None
    weight: Floats | None
    time: Floats | None
    time_is_date: bool
    subject: Integers
    subject_labels: tuple[str, ...]
    stratum: Integers | None  # rows of one subject with the same code share an intercept
    design: tuple[Floats, ...]
    columns: tuple[Column, ...]
    rows_read: int
    dropped: Mapping[str, int]
    notes: tuple[Note, ...]
    encode: Encoder = field(repr=False)  # gives the design and exposure of new rows, coded as the fitted ones
    lagged: Mapping[str, pd.Series] = field(repr=False)  # the columns that lags made
    is_dropped: Flags | None = field(repr=False)  # of each row that was read; None if none was

    def inputs(self, *named: str) -> Inputs:
        return Inputs(
            self.encode, {str(name): own for name, own in self.frame.items()} | dict(self.lagged), named
        )


def prepare(frame: pd.DataFrame, model: Model, spelling: Spelling = AS_USUAL) -> ModelData:
    """Check and type the columns that the model uses, and build its design. `frame` is not changed."""
    frame, model = as_frame(frame), resolve(model)
    specification, typer = specify(model, frame.columns), ColumnTyper(model, spelling)
    formula, roles = specification.formula, specification.roles
    read = {name: typer.typed(column, roles[name]) for name, column in select(frame, roles).items()}
    notes, codes = typer.notes, {**frame.attrs.get(LABELS, {}), **typer.labels}
    ids = combined([read[name] for name in model.ids]) if model.ids else _one_series(frame.index)
    times = None if model.time is None else as_times(read[model.time], model, notes)
    if formula.outcome.is_column and formula.response in read and model.where is None:
        check_no_total(read[formula.response], ids)

    chosen = select_rows(model, specification, read, codes, Rows(codes_of(ids).astype(np.int64), times))
    model, drop, dropped, history = chosen.model, chosen.drop, chosen.dropped, chosen.history
    kept = {name: column[~drop] for name, column in chosen.columns.items()} if dropped else chosen.columns
    for column in kept.values():
        check_finite(column)
    ids = without_unused(ids[~drop] if dropped else ids)
    subject, labels = codes_of(ids).astype(np.int64), tuple(levels_of(ids).tolist())
    count, time = (
        _floats(kept[formula.response]),
        None if times is None else _floats(times[~drop] if dropped else times),
    )
    exposure, trials, weight = (
        None if name is None else _floats(kept[name])
        for name in (model.exposure, model.trials, model.weights)
    )

    variables = {
        name: history.scope.variables[name]
        if name in history.lagged
        else Variable.of(kept[name], codes.get(name, {}), model)
        for own in (*formula.factors, *specification.strata)
        for name in own.variables
    }
    scope, timeline = Scope(model, variables), Timeline(subject, time, is_whole=not dropped)
    design, arrays = fit_design(formula, kept, scope, timeline)
    stratum = strata_of(specification.strata, kept, scope, timeline)
    others = [own for own in (exposure, trials, weight, stratum, *arrays) if own is not None]
    notes += [
        *chosen.notes,
        *notes_on_rows(read, drop, chosen.excluded, dropped, model.ids),
        *scope.notes,
        *(zeros_left_out(count, formula.response) if model.family.is_counts else ()),
        *stray_subjects(subject, labels),
        *repeated_rows(count, subject, time, others),
        *([] if model.ids else [ONE_SERIES]),
    ]
    own_lags = {
        call.name: history.lagged[call.name] for factor in formula.factors for call in factor.all_lags
    }
    return ModelData(
        model=model,
        response=formula.response,
        frame=pd.DataFrame({name: _tidy(kept[name]).array for name in read}, copy=False),
        count=count,
        exposure=exposure,
        trials=trials,
        weight=weight,
        time=time,
        time_is_date=times is not None and times.dtype.kind == "M",
        subject=subject,
        subject_labels=labels,
        stratum=stratum,
        design=arrays,
        columns=design.columns,
        rows_read=len(frame),
        dropped=dropped,
        notes=tuple(dict.fromkeys(notes)),
        encode=Encoder(model, formula, design, History(history.scope, own_lags), spelling),
        lagged={name: kept[name] for name in own_lags},
        is_dropped=drop if dropped else None,
    )


def condition_in(frame: pd.DataFrame, model: Model) -> Floats:
    """The model's outcome in every row of a typed frame, as 0, 1 or NaN."""
    specification, rows = specify(model, frame.columns), Rows(np.zeros(len(frame), np.int64), None)
    chosen = select_rows(
        model, specification, select(frame, specification.roles), frame.attrs.get(LABELS, {}), rows
    )
    values = _floats(chosen.columns[specification.formula.response])
    if (values > 1).any():
        raise InputError(
            f"{specification.formula.response} must be true or false in each row. Write a comparison."
        )
    return values


def _one_series(index: pd.Index) -> pd.Series:
    return pd.Series(from_codes(np.zeros(len(index), np.int64), ["all"]), index=index)


def _tidy(column: pd.Series) -> pd.Series:
    return without_unused(column) if isinstance(column.dtype, pd.CategoricalDtype) else column


def _floats(column: pd.Series) -> Floats:
    return to_days(column) if column.dtype.kind == "M" else np.ascontiguousarray(column.to_numpy())


def confounding_columns(data: ModelData, names: Sequence[str]) -> tuple[str, ...]:
    """A term is a confounder if it is named, or if all its variables are."""
    marked = {fold(name) for name in names}
    return tuple(
        column.name
        for column in data.columns
        if fold(column.term) in marked or (column.variables and marked >= set(map(fold, column.variables)))
    )
