"""Other libraries' tables as DataFrames, and pieces of a column as one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from longseq.base.notes import InputError


def as_frame(table: Any) -> pd.DataFrame:
    """Returns a table as a DataFrame, through Arrow's stream interface, which polars and DuckDB offer too."""
    if isinstance(table, pd.DataFrame):
        return table
    kind = type(table).__name__
    if hasattr(type(table), "collect") and not hasattr(table, "__arrow_c_stream__"):
        raise InputError(f"The data are a {kind}. Call collect() on it first.")
    if hasattr(type(table), "__dask_graph__"):
        raise InputError("These rows must be in memory. Call compute() on the Dask DataFrame first.")
    try:
        arrow = pa.RecordBatchReader.from_stream(table).read_all()
    except (pa.ArrowException, TypeError) as error:
        if hasattr(table, "columns") and hasattr(table, "__arrow_c_stream__"):
            raise InputError(
                "A column has a type that Arrow lacks, such as Int128. Cast it to text."
            ) from error
        raise InputError(
            f"The data are a {kind}. Give a pandas or polars DataFrame, or an Arrow table."
        ) from error
    columns = [from_arrow(values, field) for values, field in zip(arrow.columns, arrow.schema, strict=True)]
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(arrow.column_names, axis="columns")


def from_arrow(values: pa.ChunkedArray, field: pa.Field) -> pd.Series:
    """Returns an Arrow column as a Series, keeping long integers exact and the order of levels stable."""
    if pa.types.is_dictionary(values.type):  # Older Arrow cannot convert polars' unsigned codes.
        values = values.cast(pa.dictionary(pa.int32(), values.type.value_type, values.type.ordered))
    # Whole numbers with gaps would become floats, in which long ids merge.
    keep_whole = pd.ArrowDtype if pa.types.is_integer(values.type) else None
    column = pd.Series(values.to_pandas(date_as_object=False, types_mapper=keep_whole), copy=False)
    if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ()):
        # polars lists such levels as it met them, which would make the reference depend on the order of the rows.
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def concatenated(pieces: Sequence[pd.Series]) -> pd.Series:
    """Return the pieces one under another, with the name of the first, and in their own type if they share one."""
    dtypes = {piece.dtype for piece in pieces}
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes) and len(dtypes) > 1:
        levels = list(dict.fromkeys(level for piece in pieces for level in piece.cat.categories))
        pieces = [piece.cat.set_categories(levels, ordered=False) for piece in pieces]
    elif len(dtypes) > 1 and all(isinstance(dtype, pd.DatetimeTZDtype) for dtype in dtypes):
        is_one_zone = len({str(piece.dt.tz) for piece in pieces}) == 1
        pieces = pieces if is_one_zone else [piece.dt.tz_convert("UTC") for piece in pieces]
    elif len({dtype.kind for dtype in dtypes}) > 1:
        are_numbers = all(dtype.kind in "iufb" for dtype in dtypes)
        pieces = [piece.astype(np.float64 if are_numbers else object) for piece in pieces]
    column = pd.concat([piece.reset_index(drop=True) for piece in pieces], ignore_index=True)
    column.name = pieces[0].name
    return column
