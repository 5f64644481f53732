"""CSV, TSV and their kin. Arrow reads a regular file; any other is read line by line."""

import csv
import re
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from longseq.base.notes import InputError
from longseq.base.quoting import FILE_LINE, counted
from longseq.base.spreadsheet import STRINGS
from longseq.data.columns.names import locate
from longseq.data.columns.numbers import decimal_marks_shown
from longseq.data.columns.text import MISSING, Spelling
from longseq.data.files.compression import CHUNK, open_bytes
from longseq.data.files.layout import Layout, find_layout, is_blank
from longseq.data.files.request import Contents, Request
from longseq.data.files.survey import Survey, open_text, survey
from longseq.data.model import Role

_SAMPLE_LINES = 400
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)?(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")

_ROWS_AT_ONCE = 20_000  # Python's strings are large, so only this many rows are held as such
_QUOTES = 'Close the quote, or write a quote inside a value as "".'


def read_delimited(request: Request) -> Contents:
    surveyed = survey(request.path, request.encoding)
    with open_text(request.path, surveyed.encoding) as stream:
        layout = find_layout(list(islice(stream, _SAMPLE_LINES)), request.roles)
    positions = locate(request.roles, layout.header)
    spelling = _spelling(layout, request.decimal)
    frame = pd.DataFrame()
    if positions:
        numeric = _plainly_numeric(layout, positions, request.roles, spelling)
        regular = _read_regular(request, surveyed, layout, positions, numeric)
        frame = (
            read_irregular(request.path, surveyed.encoding, layout, positions) if regular is None else regular
        )
    return Contents(frame, layout.header, spelling, surveyed.notes)


def _spelling(layout: Layout, decimal: str | None) -> Spelling:
    """One cell such as 0,5 shows how the whole file writes its numbers."""
    commas_separate = layout.separator == ","
    if decimal is None:
        shown = decimal_marks_shown(chain.from_iterable(layout.sample)) - (
            {","} if commas_separate else set()
        )
        decimal = shown.pop() if len(shown) == 1 else None
    return Spelling(decimal, points_may_group=not commas_separate, untyped=True)


def _plainly_numeric(
    layout: Layout, positions: Mapping[str, int], roles: Mapping[str, Role], spelling: Spelling
) -> set[int]:
    """The columns that can be read straight into floats, and so never held as text."""
    if spelling.decimal == "," or (spelling.decimal is None and spelling.points_may_group):
        return set()
    as_text = {
        positions[name] for name in positions if roles[name] in (Role.SUBJECT, Role.CATEGORY, Role.COMPARED)
    }
    return {
        position
        for position in set(positions.values()) - as_text
        if all(
            cell in MISSING or _PLAIN_NUMBER.fullmatch(cell)
            for row in layout.sample
            for cell in row[position : position + 1]
        )
    }


def _read_regular(
    request: Request, surveyed: Survey, layout: Layout, positions: Mapping[str, int], numeric: set[int]
) -> pd.DataFrame | None:
    """The columns, or None unless each line is one full row, so that row numbers are line numbers."""
    if layout.separator == " " or surveyed.has_spaced_quotes or layout.usual_width != len(layout.header):
        return None
    types = {str(at): pa.float64() if at in numeric else pa.large_string() for at in positions.values()}
    try:
        with open_bytes(request.path) as stream:
            table = arrow_csv.read_csv(
                stream,
                arrow_csv.ReadOptions(
                    column_names=[str(position) for position in range(len(layout.header))],
                    skip_rows=layout.first_line - 1,
                    encoding=surveyed.encoding,
                    block_size=CHUNK,
                    use_threads=False,  # Arrow's threads can outlive a Python stream after an error
                ),
                arrow_csv.ParseOptions(delimiter=layout.separator),
                arrow_csv.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=MISSING
                ),
            )
    except pa.ArrowInvalid:
        return _read_regular(request, surveyed, layout, positions, set()) if numeric else None
    index = pd.RangeIndex(layout.first_line, surveyed.lines + 1, name=FILE_LINE)
    if table.num_rows != len(index):
        return None
    frame: pd.DataFrame = table.to_pandas(split_blocks=True, self_destruct=True).set_axis(index)
    if _may_have_blank_rows(frame):
        return None
    return pd.DataFrame({name: frame[str(at)] for name, at in positions.items()}, copy=False)


def _may_have_blank_rows(frame: pd.DataFrame) -> bool:
    """Whether a row is empty in all these columns. Only its other cells tell if it is a row of data."""
    for name in sorted(frame.columns, key=lambda name: frame[name].dtype.kind != "f"):
        column = frame[name]
        frame = frame[column.isna() if column.dtype.kind == "f" else column.str.strip() == ""]
    return len(frame) > 0


def read_irregular(path: Path, encoding: str, layout: Layout, positions: Mapping[str, int]) -> pd.DataFrame:
    pieces: list[pd.DataFrame] = []
    with open_text(path, encoding) as stream:
        rows = _rows(islice(stream, layout.first_line - 1, None), layout)
        while (batch := list(islice(rows, _ROWS_AT_ONCE))) or not pieces:
            index = pd.Index(np.array([line for line, _ in batch], dtype=np.int64), name=FILE_LINE)
            cells = {name: [row[at] for _, row in batch] for name, at in positions.items()}
            pieces.append(pd.DataFrame(cells, index=index, dtype=STRINGS))
    return pd.concat(pieces)


def _rows(lines: Iterator[str], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True, strict=True)
    line, named = layout.first_line, layout.named_width
    try:
        for row in reader:
            following = layout.first_line + reader.line_num
            if following > line + 1:
                _check_no_rows_swallowed(row, line, layout)
            if not is_blank(row):
                is_padded = len(row) in (named, layout.usual_width) and is_blank(row[named:])
                if len(row) != len(layout.header) and not (is_padded and len(row) >= named):
                    raise InputError(_wrong_width(row, line, layout))
                yield line, row
            line = following
    except csv.Error as error:
        raise InputError(f"Line {line} has a quote out of place ({error}). {_QUOTES}") from error


def _check_no_rows_swallowed(row: list[str], line: int, layout: Layout) -> None:
    for cell in row:
        if 0 < cell.count("\n") * (layout.named_width - 1) <= cell.count(layout.separator):
            raise InputError(f"A quote on line {line} seems to take in the rows that follow it. {_QUOTES}")


def _wrong_width(row: list[str], line: int, layout: Layout) -> str:
    remedy = (
        f"Put quotes around any value that holds {layout.separator!r}."
        if len(row) > len(layout.header)
        else "Complete the line, or remove it if it is not data."
    )
    return f"Line {line} has {counted(len(row), 'field')}, but the header has {len(layout.header)}. {remedy}"
