"""From a DataFrame and a model to checked numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import Note
from longseq.data.columns.categories import codes_of, combined, levels_of, without_unused
from longseq.data.columns.coded_dates import coding_of, dates_of, note_on_coding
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
from longseq.data.formula.roles import formula_of, resolve, roles_of
from longseq.data.model import Model
from longseq.data.rows import (
    check_exposure,
    check_finite,
    check_no_total,
    notes_on_rows,
    rows_to_drop,
    whole_counts,
)

AS_USUAL = Spelling()


@dataclass(frozen=True, eq=False)
class ModelData:
    """The rows kept, in input order. The arrays may be views of the caller's data: never write to them."""

    model: Model
    response: str
    frame: pd.DataFrame
    count: Floats
    exposure: Floats | None
    time: Floats | None
    time_is_date: bool
    subject: Integers
    subject_labels: tuple[str, ...]
    design: tuple[Floats, ...]
    columns: tuple[Column, ...]
    rows_read: int
    dropped: Mapping[str, int]
    notes: tuple[Note, ...]
    encode: Encoder = field(repr=False)  # gives the design and exposure of new rows, coded as the fitted ones


def prepare(frame: pd.DataFrame, model: Model, spelling: Spelling = AS_USUAL) -> ModelData:
    """Check and type the columns that the model uses, and build its design. `frame` is not changed."""
    frame, model = as_frame(frame), resolve(model)
    formula, typer = formula_of(model, frame.columns), ColumnTyper(model, spelling)
    roles = roles_of(model, formula)
    read = {name: typer.typed(column, roles[name]) for name, column in select(frame, roles).items()}
    ids = combined([read[name] for name in model.ids])
    check_no_total(read[formula.response], ids)
    read[formula.response], notes = whole_counts(read[formula.response])
    if model.exposure is not None:
        check_exposure(read[model.exposure])

    may_be_missing = formula.may_be_missing - {*model.ids, model.time, model.exposure}
    drop, dropped = rows_to_drop(read, formula.response, model, may_be_missing)
    kept = {name: column[~drop] for name, column in read.items()} if dropped else read
    for column in kept.values():
        check_finite(column)
    ids = without_unused(ids[~drop] if dropped else ids)
    subject, labels = codes_of(ids).astype(np.int64), tuple(levels_of(ids).tolist())
    times = None if model.time is None else _as_times(kept[model.time], model, notes)
    count, time = _floats(kept[formula.response]), None if times is None else _floats(times)
    exposure = None if model.exposure is None else _floats(kept[model.exposure])

    codes = {**frame.attrs.get(LABELS, {}), **typer.labels}
    scope = Scope(
        model, {name: Variable.of(kept[name], codes.get(name, {}), model) for name in formula.variables}
    )
    design, arrays = fit_design(formula, kept, scope, Timeline(subject, time, is_whole=not dropped))
    notes += [
        *typer.notes,
        *notes_on_rows(read, drop, dropped, model.ids),
        *scope.notes,
        *zeros_left_out(count, formula.response),
        *stray_subjects(subject, labels),
        *repeated_rows(count, subject, time, arrays if exposure is None else (exposure, *arrays)),
    ]
    return ModelData(
        model=model,
        response=formula.response,
        frame=pd.DataFrame({name: _tidy(own) for name, own in kept.items()}, copy=False).reset_index(
            drop=True
        ),
        count=count,
        exposure=exposure,
        time=time,
        time_is_date=times is not None and times.dtype.kind == "M",
        subject=subject,
        subject_labels=labels,
        design=arrays,
        columns=design.columns,
        rows_read=len(frame),
        dropped=dropped,
        notes=tuple(dict.fromkeys(notes)),
        encode=Encoder(model, design, spelling, may_be_missing),
    )


def _as_times(column: pd.Series, model: Model, notes: list[Note]) -> pd.Series:
    if column.dtype.kind == "M" or (written := coding_of(column, model.time_format, is_time=True)) is None:
        return column
    notes.append(note_on_coding(str(column.name), written))
    return dates_of(column, written, model.time_zone)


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
