"""From a DataFrame and a model to a Table."""

import numpy as np
import pandas as pd

from longseq.arrays import Floats
from longseq.table.categories import codes_of, levels_of, without_unused
from longseq.table.column_types import ColumnTyper
from longseq.table.dates import to_days
from longseq.table.design import fit_design
from longseq.table.encoder import Encoder
from longseq.table.formula import parse_formula
from longseq.table.model import Model
from longseq.table.roles import resolve, roles_of
from longseq.table.rows import (
    check_counts,
    check_exposure,
    check_finite,
    check_no_total,
    notes_on_rows,
    rows_to_drop,
)
from longseq.table.selection import select
from longseq.table.table import Table


def prepare(frame: pd.DataFrame, model: Model) -> Table:
    """Check and type the columns that the model uses, and build its design. `frame` is not changed."""
    model = resolve(model)
    formula, roles, typer = parse_formula(model.formula), roles_of(model), ColumnTyper(model)
    read = {name: _tidy(typer.typed(column, roles[name])) for name, column in select(frame, roles).items()}
    check_no_total(read[formula.response], read[model.subject])
    check_counts(read[formula.response])
    if model.exposure is not None:
        check_exposure(read[model.exposure])

    drop, dropped = rows_to_drop(read, formula.response, model)
    kept = {name: _tidy(column[~drop]) for name, column in read.items()} if dropped else read
    for column in kept.values():
        check_finite(column)
    design, arrays = fit_design(formula, kept, len(kept[model.subject]))

    return Table(
        model=model,
        response=formula.response,
        frame=pd.DataFrame(kept, copy=False).reset_index(drop=True),
        count=_floats(kept[formula.response]),
        exposure=None if model.exposure is None else _floats(kept[model.exposure]),
        time=None if model.time is None else _floats(kept[model.time]),
        time_is_date=model.time is not None and kept[model.time].dtype.kind == "M",
        subject=codes_of(kept[model.subject]).astype(np.int64),
        subject_labels=tuple(levels_of(kept[model.subject]).tolist()),
        design=arrays,
        columns=design.columns,
        rows_read=len(frame),
        dropped=dropped,
        notes=(*typer.notes, *notes_on_rows(read, drop, dropped, model.subject), *design.notes()),
        encoder=Encoder(model, design, {name: kept[name].dtype for name in formula.variables}),
    )


def _tidy(column: pd.Series) -> pd.Series:
    return without_unused(column) if isinstance(column.dtype, pd.CategoricalDtype) else column


def _floats(column: pd.Series) -> Floats:
    return to_days(column) if column.dtype.kind == "M" else np.ascontiguousarray(column.to_numpy())
