"""Rows and values as messages show them."""

from collections.abc import Iterable
from itertools import islice

import numpy as np
import pandas as pd

from longseq.arrays import Flags

# Readers give their index one of these names, so that a message points to what the user sees in the file.
FILE_LINE = "line of the file"
FILE_ROW = "row of the file"


def quote(value: object) -> str:
    """A value, short and with control characters escaped."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else f"{value[:57]}...")
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)


def quote_all(values: Iterable[object], most: int = 8) -> str:
    remaining = iter(values)
    shown = ", ".join(map(quote, islice(remaining, most)))
    more = sum(1 for _ in remaining)
    return f"{shown} and {more:,} more" if more else shown


def quote_rows(column: pd.Series, flagged: Flags, most: int = 3) -> str:
    """The first flagged values and their places: "-1 (line 5), -2 (line 9) and 12 more"."""
    rows = np.flatnonzero(flagged)
    shown = ", ".join(f"{quote(column.iloc[row])} ({place(column.index, row)})" for row in rows[:most])
    return f"{shown} and {len(rows) - most:,} more" if len(rows) > most else shown


def place(index: pd.Index, row: int) -> str:
    if index.name == FILE_LINE:
        return f"line {index[row]}"
    if index.name == FILE_ROW:
        return f"row {index[row]}"
    return f"row with index {quote(index[row])}" if index.is_unique else f"row at position {row}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
