"""Taking the model's columns from a DataFrame."""

from collections.abc import Collection

import pandas as pd

from longseq.errors import InputError
from longseq.table.limits import check_rows
from longseq.table.names import locate, require


def select(
    frame: pd.DataFrame, needed: Collection[str], optional: Collection[str] = ()
) -> dict[str, pd.Series]:
    """The columns under the model's spelling of their names. They share the frame's memory."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, not {type(frame).__name__}. Convert them.")
    header = frame.columns.tolist()
    positions = locate([*needed, *optional], header)
    in_index = any(name in frame.index.names for name in needed)
    require(needed, positions, header, " To use the index, call reset_index() first." if in_index else "")
    if len(frame) == 0:
        raise InputError("The data have column names but no rows. Check how they were saved or filtered.")
    check_rows(len(frame))
    # By name where possible: by position takes several times as long, which shows in a small fit.
    return {
        name: frame[name] if header.count(name) == 1 else frame.iloc[:, position].rename(name)
        for name, position in positions.items()
    }
