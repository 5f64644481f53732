"""From a DataFrame and a model to a Table."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from longseq.arrays import Floats
from longseq.errors import InputError
from longseq.table.model import Model
from longseq.table.table import Column, Table


def prepare(frame: pd.DataFrame, model: Model) -> Table:
    """Check and type the columns that the model uses, and build its design. `frame` is not changed."""
    from formulaic import model_matrix

    response, terms = (side.strip() for side in model.formula.split("~"))
    roles = [name for name in (response, model.subject, model.time, model.exposure) if name]
    for name in roles:
        if name not in frame:
            raise InputError(f"The data have no column {name!r}. Use one of: {', '.join(frame)}.")
    used = frame[[name for name in frame if name in roles or name in terms]].reset_index(drop=True)
    used = used.astype({name: "category" for name in used if pd.api.types.is_string_dtype(used[name])})
    matrix = model_matrix(terms, used, context={}, output="numpy", na_action="raise")
    spec = matrix.model_spec
    columns = tuple(
        Column(name, str(part.term), variables, name, str(part.term), "bs(" in name)
        for part in spec.structure
        for variables in [tuple(str(v) for v in spec.term_variables[part.term] if v in used)]
        for name in part.columns
    )
    codes, labels = pd.factorize(used[model.subject], sort=True)
    is_date = model.time is not None and used[model.time].dtype.kind == "M"
    time = None if model.time is None else used[model.time]
    if time is not None and is_date:
        time = (pd.to_datetime(time, utc=True) - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return Table(
        model=model,
        response=response,
        frame=used,
        count=used[response].to_numpy(np.float64),
        exposure=None if model.exposure is None else used[model.exposure].to_numpy(np.float64),
        time=None if time is None else time.to_numpy(np.float64),
        time_is_date=is_date,
        subject=codes.astype(np.int64),
        subject_labels=tuple(map(str, labels)),
        design=tuple(np.ascontiguousarray(np.asarray(matrix).T, dtype=np.float64)),
        columns=columns,
        rows_read=len(frame),
        dropped={},
        notes=(),
        encoder=partial(_encode, spec, model.exposure),
    )


def _encode(spec: Any, exposure: str | None, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
    design = np.asarray(spec.get_model_matrix(frame, context={}), dtype=np.float64)
    return design, frame[exposure].to_numpy(np.float64) if exposure in frame else None
