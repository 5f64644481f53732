"""A few rows of a partition that stand for many, in messages about all the data and in settling a column's type."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Integers
from longseq.base.quoting import EXAMPLE, PART, place, quote_rows

_ROWS_OF_A_PART = 2**40  # No file has more.


def rows_of(column: pd.Series, rows: Integers) -> pd.Series:
    """Return these rows with a light index, which says where each is in its file and sorts as the files do."""
    index, order = column.index, rows
    if index.names[0] == EXAMPLE:
        return column.take(rows)
    if index.names[0] == PART:
        part, number = (codes[rows].astype(np.int64) for codes in cast(pd.MultiIndex, index).codes)
        order = part * _ROWS_OF_A_PART + number
    elif index.dtype.kind == "i":
        order = index[rows].to_numpy()
    places = [place(index, row) for row in rows.tolist()]
    return column.take(rows).set_axis(pd.MultiIndex.from_arrays([order, places], names=[EXAMPLE, None]))


def first_rows(column: pd.Series) -> Integers:
    """Return the position of each distinct value's first row. A blank is no value."""
    codes = pd.factorize(column)[0]
    # The codes are numbered as they first appear, so their running maximum rises at just those rows.
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def in_file_order(parts: Sequence[pd.Series]) -> pd.Series:
    """Return the `rows_of` several partitions as one column."""
    filled = [part for part in parts if len(part)] or list(parts[:1])
    joined: pd.Series = pd.concat(filled)
    return joined.take(np.argsort(joined.index.get_level_values(0), kind="stable"))


class Examples(NamedTuple):
    """The first few of some flagged rows, and their number."""

    rows: pd.Series
    total: int

    @staticmethod
    def of(column: pd.Series, flagged: Flags, most: int = 3) -> "Examples":
        rows = np.flatnonzero(flagged)
        return Examples(rows_of(column, rows[:most]), len(rows))

    @staticmethod
    def quoted(parts: Sequence["Examples"], most: int = 3) -> str:
        """Return the words of `quote_rows` for all the partitions."""
        rows = parts[0].rows if len(parts) == 1 else in_file_order([part.rows for part in parts])
        total = sum(part.total for part in parts)
        shown = quote_rows(rows.iloc[:most], np.ones(min(len(rows), most), dtype=bool), most)
        return f"{shown} and {total - most:,} more" if total > most else shown
