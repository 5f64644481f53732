"""Which rows are wrong, and which are dropped."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags
from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, place, quote, quote_all, quote_rows
from longseq.data.columns.categories import codes_of, levels_of, levels_used, quote_lookalikes, without_unused

Columns = Mapping[str, pd.Series]


def check_finite(column: pd.Series) -> None:
    if column.dtype == np.float64 and (infinite := np.isinf(column.to_numpy())).any():
        raise InputError(
            f"{quote(column.name)} has infinite values: {quote_rows(column, infinite)}. "
            "Correct them, or leave them blank to drop those rows."
        )


def check_no_total(count: pd.Series, subject: pd.Series) -> None:
    """A spreadsheet's row of totals would pass for one more subject."""
    last, codes = subject.iloc[-1], codes_of(subject)
    if codes[-1] < 0 or np.count_nonzero(codes == codes[-1]) > 1:
        return
    values = count.to_numpy()
    adds_up = values[-1] == np.nansum(values[:-1]) and np.count_nonzero(values > 0) > 10
    if adds_up or re.fullmatch(r"(?i)(grand )?(totals?|sum|summe|gesamt):?", last):
        raise InputError(
            f"The last row ({place(count.index, len(count) - 1)}), with subject {quote(last)}, "
            "looks like a row of totals. Remove it."
        )


def rows_to_drop(columns: Columns, excluded: Mapping[str, Flags]) -> tuple[Flags, dict[str, int]]:
    """The rows that cannot be used, and their number by reason. A row counts under its first reason."""
    reasons = dict(excluded)
    reasons |= {f"missing {name}": np.asarray(column.array.isna()) for name, column in columns.items()}
    drop = np.zeros(len(next(iter(reasons.values()))), dtype=bool)
    dropped = {}
    for reason, flags in reasons.items():
        if flags.any() and (rows := int(np.count_nonzero(flags & ~drop))):
            dropped[reason] = rows
            drop |= flags
    if drop.all():
        raise InputError(
            f"No rows are left ({_by_reason(dropped)}). Check those columns, or do without them."
        )
    return drop, dropped


def notes_on_rows(
    read: Columns, drop: Flags, excluded: Flags, dropped: Mapping[str, int], ids: Collection[str]
) -> list[Note]:
    notes = []
    if dropped:
        total = f"{sum(dropped.values()):,} of {counted(len(drop), 'row')}"
        notes.append(Note("rows_dropped", f"Dropped {total}: {_by_reason(dropped)}."))
    for name, column in read.items():
        if not isinstance(column.dtype, pd.CategoricalDtype):
            continue
        kind = "subject" if name in ids else "level"
        column = without_unused(column)
        for as_numbers, cause in (
            (False, "differ only in case, spacing or a stop"),
            (True, "are the same number"),
        ):
            if lookalikes := quote_lookalikes(column, as_numbers=as_numbers):
                message = (
                    f"{quote(name)} has {lookalikes}, which {cause}. They were kept as different {kind}s."
                )
                notes.append(Note(f"similar_{kind}s", message))
        # What model.where leaves out was meant to go.
        if dropped and len(
            emptied := levels_of(column)[levels_used(column[~excluded]) & ~levels_used(column[~drop])]
        ):
            message = f"No rows are left of {counted(len(emptied), kind)} in {quote(name)}"
            notes.append(Note(f"{kind}s_emptied", f"{message}: {quote_all(emptied)}."))
    return notes


def _by_reason(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{rows:,} with {reason}" for reason, rows in dropped.items())
