"""Which rows are wrong, and which are dropped."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags
from longseq.base.census import Census
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, place, quote, quote_all, quote_rows
from longseq.data.columns.categories import codes_of, levels_of, levels_used, quote_lookalikes, without_unused
from longseq.data.columns.examples import first_rows, in_file_order, rows_of
from longseq.data.columns.names import WORD_FOR_TOTAL

Columns = Mapping[str, pd.Series]

DROPPED = "dropped rows"  # The census keeps the counts under this name.
_FEW_POSITIVE_ROWS = 10  # Among so few, the last outcome may equal the sum of the others by chance.


def check_finite(column: pd.Series) -> None:
    if column.dtype == np.float64 and (infinite := np.isinf(column.to_numpy())).any():
        raise InputError(
            f"{quote(column.name)} has infinite values: {quote_rows(column, infinite)}. "
            "Correct them, or leave them blank to drop those rows."
        )


class _Ending(NamedTuple):
    """The last of some rows, and the others."""

    last_id: pd.Series  # It is one row, with its place.
    is_alone: bool  # Its subject has no other row.
    last_outcome: float
    sum_before: float
    positive_rows: int


def check_no_total(outcome: pd.Series, subject: pd.Series, census: Census) -> list[Note]:
    """Refuse a last row that holds a spreadsheet's totals, which would pass for one more subject.

    For partitions the error comes when the returned notes are filled in.
    """
    values, codes = outcome.to_numpy(), codes_of(subject)
    is_alone = bool(codes[-1] >= 0 and np.count_nonzero(codes == codes[-1]) == 1)
    if census.sees_all and not is_alone:
        return []
    last_id = rows_of(subject, np.array([len(subject) - 1])).astype(object)
    ending = _Ending(last_id, is_alone, values[-1], np.nansum(values[:-1]), int(np.count_nonzero(values > 0)))
    return census.notes("total", ending, _refuse_total)


def _refuse_total(parts: Sequence[_Ending]) -> list[Note]:
    *others, last = sorted(parts, key=lambda part: part.last_id.index[0][0])
    total = last.sum_before + np.nansum([(part.sum_before, part.last_outcome) for part in others])
    adds_up = last.last_outcome == total and sum(part.positive_rows for part in parts) > _FEW_POSITIVE_ROWS
    if last.is_alone and (adds_up or WORD_FOR_TOTAL.fullmatch(last.last_id.iloc[0])):
        raise InputError(
            f"The last row ({place(last.last_id.index, 0)}), with subject {quote(last.last_id.iloc[0])}, "
            "looks like a row of totals. Remove it."
        )
    return []


class Dropped(NamedTuple):
    """How many rows were read, and how many of them are dropped for each reason that there could be."""

    rows_read: int
    by_reason: Mapping[str, int]

    @staticmethod
    def of_all(parts: Sequence["Dropped"]) -> "Dropped":
        """Return the sums, without the reasons that no row has."""
        sums = {reason: sum(part.by_reason[reason] for part in parts) for reason in parts[0].by_reason}
        return Dropped(
            sum(part.rows_read for part in parts), {reason: rows for reason, rows in sums.items() if rows}
        )


def rows_to_drop(
    unusable: Mapping[str, Flags], missing: Mapping[str, Flags | None], census: Census
) -> tuple[Flags, Dropped]:
    """Return which rows are unusable or miss a column's value, and how many by reason. A row's first reason counts."""
    reasons = {**unusable, **{f"missing {name}": flags for name, flags in missing.items()}}
    is_dropped = np.zeros(len(next(iter(unusable.values()))), dtype=bool)
    counts = dict.fromkeys(reasons, 0)
    for reason, flags in reasons.items():
        if flags is not None and flags.any():
            counts[reason] = int(np.count_nonzero(flags & ~is_dropped))
            is_dropped |= flags
    dropped = Dropped(len(is_dropped), counts)
    if census.all("none left", is_dropped.all()):
        by_reason = _by_reason(census.settle("reasons", dropped, Dropped.of_all).by_reason)
        raise InputError(f"No rows are left ({by_reason}). Check those columns, or do without them.")
    return is_dropped, dropped


class _Levels(NamedTuple):
    """What some rows show of a column of categories."""

    examples: pd.Series  # Each level that they have is among these.
    is_wanted: Flags  # The level is in a row that model.where does not leave out.
    is_kept: Flags


def notes_on_rows(
    columns: Columns,
    is_dropped: Flags,
    is_excluded: Flags,
    dropped: Dropped,
    ids: Collection[str],
    census: Census,
) -> list[Note]:
    """Return notes on the dropped rows, and on subjects and levels that look alike or lost all their rows."""
    notes = census.notes(DROPPED, dropped, _notes_on_dropped)
    for name, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            wanted, kept = (column[~flags] if flags.any() else column for flags in (is_excluded, is_dropped))
            examples = column if census.sees_all else rows_of(column, first_rows(column))
            levels = _Levels(examples, levels_used(wanted), levels_used(kept))
            notes += census.notes(("levels", name), levels, partial(_notes_on_levels, name, name in ids))
    return notes


def _notes_on_dropped(parts: Sequence[Dropped]) -> list[Note]:
    rows_read, by_reason = Dropped.of_all(parts)
    if not by_reason:
        return []
    share = f"{sum(by_reason.values()):,} of {counted(rows_read, 'row')}"
    return [Note(Code.ROWS_DROPPED, f"Dropped {share}: {_by_reason(by_reason)}.")]


def _notes_on_levels(name: str, is_id: bool, parts: Sequence[_Levels]) -> list[Note]:
    if is_id:
        kind, similar_code, emptied_code = "subject", Code.SIMILAR_SUBJECTS, Code.SUBJECTS_EMPTIED
    else:
        kind, similar_code, emptied_code = "level", Code.SIMILAR_LEVELS, Code.LEVELS_EMPTIED
    examples, is_wanted, is_kept = zip(*parts, strict=True)
    column, notes = examples[0] if len(parts) == 1 else in_file_order(examples), []
    for as_numbers, cause in (
        (False, "differ only in case, spacing or a stop"),
        (True, "are the same number"),
    ):
        if lookalikes := quote_lookalikes(without_unused(column), as_numbers=as_numbers):
            message = f"{quote(name)} has {lookalikes}, which {cause}. They were kept as different {kind}s."
            notes.append(Note(similar_code, message))
    # A level that model.where leaves out needs no note, since the user meant it to go.
    if len(emptied := levels_of(column)[np.any(is_wanted, axis=0) & ~np.any(is_kept, axis=0)]):
        message = f"No rows are left of {counted(len(emptied), kind)} in {quote(name)}"
        notes.append(Note(emptied_code, f"{message}: {quote_all(emptied)}."))
    return notes


def _by_reason(dropped: Mapping[str, int]) -> str:
    return ", ".join(f"{rows:,} with {reason}" for reason, rows in dropped.items())
