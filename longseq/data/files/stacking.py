"""One table from several parts, such as files, that need not write their values alike.

The parts are stacked before they are typed, so that a date in one file can show the order of day and month in another.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from longseq.base.census import ALL_ROWS, Census
from longseq.base.notes import Note
from longseq.base.quoting import FILE_LINE, FILE_ROW, PART
from longseq.base.spreadsheet import STRINGS
from longseq.data.columns.dates import STARTS_WITH_DAY
from longseq.data.columns.numbers import ANY_NUMBER, NO_NUMBER, to_numbers
from longseq.data.columns.tables import concatenated
from longseq.data.columns.text import MISSING, Spelling, as_text, to_text
from longseq.data.columns.types import ColumnTyper
from longseq.data.files.request import Contents
from longseq.data.model import Model, Role

_NOTES_OF_A_KIND = 3  # More notes with one code are only counted.
_FIRST_VALUES = 100  # One of so many is nearly always filled in, so the others need not be looked at.
_WHOLE_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})")


def as_part(contents: Contents, label: str) -> Contents:
    """Return the contents with `label` before each row's number, so that messages can name the part."""
    index = contents.frame.index
    if index.names[0] == PART:
        parts = cast(pd.MultiIndex, index)
        labelled = parts.set_levels([f"{part} in {label}" for part in parts.levels[0]], level=0)
    else:
        labelled = _index([label], np.zeros(len(index), np.int8), index.to_numpy(np.int64), index.name)
    return replace(contents, frame=contents.frame.set_axis(labelled), label=label)


def in_part(contents: Contents, labels: pd.Index, number: int) -> Contents:
    """Return some rows of one of the parts with these labels. Their index then sorts as the parts do."""
    index = contents.frame.index
    labelled = _index(labels, np.full(len(index), number, np.int32), index.to_numpy(np.int64), index.name)
    return replace(contents, frame=contents.frame.set_axis(labelled), label=labels[number])


def concatenated_parts(parts: Sequence[Contents]) -> pd.DataFrame:
    """Return parts that have the same columns and spelling as one frame."""
    names = parts[0].frame.columns
    columns = {name: concatenated([part.frame[name] for part in parts]).array for name in names}
    return pd.DataFrame(columns, index=_stacked_index(parts), copy=False)


def repeated(value: str | None, role: Role, rows: int) -> pd.api.extensions.ExtensionArray | np.ndarray:
    """Return a column with one value throughout, which comes from a path or a heading."""
    if value is not None and role in (Role.COVARIATE, Role.NUMBER) and _WHOLE_NUMBER.fullmatch(value):
        return np.full(rows, float(value))
    return pd.array([value], STRINGS).take(np.zeros(rows, np.int64))


def stacked(
    parts: Sequence[Contents],
    roles: Mapping[str, Role],
    model: Model,
    missing: tuple[str, ...],
    census: Census = ALL_ROWS,
) -> Contents:
    """Return parts that have the same columns as one table."""
    if len(parts) == 1:
        return parts[0]
    spellings = {part.spelling for part in parts}
    # A part whose numbers show no decimal mark may have that of the others.
    marks = {spelling.decimal for spelling in spellings} - {None}
    shared = Spelling(
        marks.pop() if len(marks) == 1 else None,
        points_may_group=any(spelling.points_may_group for spelling in spellings),
        untyped=any(spelling.untyped for spelling in spellings),
    )
    is_alike = len(marks) == 0 and len({spelling.points_may_group for spelling in spellings}) == 1
    typer, index, columns = (
        ColumnTyper(model, replace(shared, missing=missing), census=census),
        _stacked_index(parts),
        {},
    )
    for name in parts[0].frame.columns:
        pieces = [part.frame[name] for part in parts]
        if not is_alike and roles[name] is not Role.SUBJECT:
            pieces = [
                _with_marks_read(piece, replace(part.spelling, missing=missing))
                for piece, part in zip(pieces, parts, strict=True)
            ]
        column = pd.Series(concatenated(pieces).array, index=index, name=name, copy=False)
        if roles[name] in (Role.TIME, Role.COVARIATE):
            column = _with_dates_read(column, pieces, typer)
        columns[name] = column
    return Contents(
        pd.DataFrame({name: column.array for name, column in columns.items()}, index=index, copy=False),
        list(dict.fromkeys(name for part in parts for name in part.header)),
        shared,
        (*fewer([note for part in parts for note in part.notes]), *typer.notes),
        labels={name: codes for part in reversed(parts) for name, codes in part.labels.items()},
        renamed=frozenset().union(*(part.renamed for part in parts)),
        made=frozenset().union(*(part.made for part in parts)),
    )


def _index(
    labels: Sequence[str] | pd.Index, part: np.ndarray, numbers: np.ndarray, unit: object
) -> pd.MultiIndex:
    levels: list[Any] = [pd.Index(labels), pd.RangeIndex(numbers.max(initial=0) + 1)]
    codes: list[Any] = [part, numbers]
    return pd.MultiIndex(levels=levels, codes=codes, names=[PART, unit], verify_integrity=False)


def _stacked_index(parts: Sequence[Contents]) -> pd.Index:
    if parts[0].frame.index.names[0] != PART:  # They are stretches of one file.
        numbers = np.concatenate([part.frame.index for part in parts])
        return cast(pd.Index, pd.Index(numbers, name=parts[0].frame.index.name, copy=False))
    indexes = [cast(pd.MultiIndex, part.frame.index) for part in parts]
    labels, offsets = indexes[0].levels[0], np.zeros(len(parts), np.int32)
    if not all(labels.equals(index.levels[0]) for index in indexes):
        offsets = np.cumsum([0, *(len(index.levels[0]) for index in indexes)], dtype=np.int32)
        labels = pd.Index([label for index in indexes for label in index.levels[0]])
    return _index(
        labels,
        np.concatenate(
            [
                index.codes[0].astype(np.int32) + offset
                for index, offset in zip(indexes, offsets, strict=False)
            ]
        ),
        np.concatenate([index.codes[1] for index in indexes]),
        FILE_LINE if all(index.names[1] == FILE_LINE for index in indexes) else FILE_ROW,
    )


def _with_marks_read(piece: pd.Series, spelling: Spelling) -> pd.Series:
    """Return text as numbers if it has decimal marks or thousands separators, which only its own file explains."""
    if piece.dtype.kind != "O" or isinstance(piece.dtype, pd.CategoricalDtype):
        return piece
    text = to_text(piece, MISSING + spelling.missing)
    if not text.matches(f"{ANY_NUMBER}|{NO_NUMBER}").all() or not text.matches(".*[.,].*").any():
        return piece
    return pd.Series(to_numbers(text, spelling), name=piece.name)


def _with_dates_read(column: pd.Series, pieces: Sequence[pd.Series], typer: ColumnTyper) -> pd.Series:
    """Return the column as dates if its pieces write them in different ways. Similar ones are read together."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    looks, census = [_look_of_piece(piece) for piece in pieces], typer.census.about(column.name)
    all_looks = census.settle("looks", frozenset(looks), _several_looks)
    if not all_looks:
        return column
    # A piece that is blank throughout can be read with any others.
    look_of_row = np.repeat([all_looks.index(look) if look else 0 for look in looks], list(map(len, pieces)))
    in_order = sorted(range(len(all_looks)), key=lambda k: [*looks, all_looks[k]].index(all_looks[k]))
    groups = {all_looks[k]: np.flatnonzero(look_of_row == k) for k in in_order}
    dates = [
        replace(typer, orders={}, census=census.about(look)).typed(column.take(rows), Role.TIME)
        for look, rows in groups.items()
    ]
    restored = concatenated(dates).take(np.argsort(np.concatenate(list(groups.values()))))
    return pd.Series(restored.array, index=column.index, name=column.name)


def _look_of_piece(piece: pd.Series) -> str | None:
    """Return how a piece's first value is written: None if it is no date, and "" if the piece is blank."""
    for values in (piece.array[:_FIRST_VALUES], piece.array[_FIRST_VALUES:]):
        for value in values.unique():
            if not pd.isna(value) and (text := as_text(value).strip()) not in MISSING:
                return _look_of(text) if re.fullmatch(STARTS_WITH_DAY, text) else None
    return ""


def _several_looks(by_partition: Sequence[frozenset[str | None]]) -> list[str]:
    """Return the ways in which the pieces write their dates, if all have dates and they differ."""
    looks = frozenset().union(*by_partition) - {""}
    return [] if None in looks or len(looks) < 2 else sorted(map(str, looks))


def _look_of(date: str) -> str:
    """Return how a date's day is written, such as `9/9/Y` for 31/1/2024 18:30."""
    day = re.split(r"[T ,_]+\d\d?:", date)[0]
    return re.sub(r"\d+", lambda digits: "Y" if len(digits[0]) == 4 else "9", re.sub(r"[^\W\d_]+", "a", day))


def fewer(notes: Sequence[Note]) -> list[Note]:
    """Return the notes of several files, with many of one kind counted instead."""
    by_code = defaultdict(list)
    for note in dict.fromkeys(notes):
        by_code[note.code].append(note)
    kept = []
    for alike in by_code.values():
        if len(alike) > _NOTES_OF_A_KIND:
            alike = [
                replace(alike[0], message=f"{alike[0].message} The same holds for {len(alike) - 1:,} more.")
            ]
        kept += alike
    return kept
