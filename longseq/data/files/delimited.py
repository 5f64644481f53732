"""Delimited text, such as CSV and TSV.

A file is regular if each line under the header is one full row. Arrow reads such a file quickly, and Python's csv
module reads any other.
"""

import csv
import re
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from longseq.base.codes import Code
from longseq.base.notes import InputError, Note, Value
from longseq.base.quoting import FILE_LINE, counted
from longseq.base.spreadsheet import STRINGS
from longseq.data.columns.numbers import decimal_marks_shown
from longseq.data.columns.tables import concatenated
from longseq.data.columns.text import MISSING, Spelling
from longseq.data.files.compression import CHUNK
from longseq.data.files.layout import Layout, find_layout, is_blank
from longseq.data.files.request import Contents, Request
from longseq.data.files.survey import Survey, open_text, survey
from longseq.data.model import Role

_SAMPLE_LINES = 400  # These hold the longest title, and as many rows under it.
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)?(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_TEXT_ROLES = (Role.SUBJECT, Role.CATEGORY, Role.COMPARED)

_PARSERS = 2  # So many threads parse blocks of lines, which keeps up with the one that reads them.
_ROWS_AT_ONCE = 20_000  # Python's strings are large, so only this many rows are held as such
_QUOTING_ADVICE = 'Close the quote, or write a quote inside a value as "".'


class _IrregularError(Exception):
    """The file cannot be read in this way, though its start could."""


def read_delimited(request: Request) -> Contents:
    """Return the requested columns as text or floats, indexed by their line in the file."""
    return read_in_pieces(request, _whole)


def read_in_pieces(request: Request, consume: Callable[[Iterator[Contents], int], Value]) -> Value:
    """Return what `consume` makes of successive pieces of the file. It is also told the most rows that they can have.

    The quick ways of reading may fail late in the file. `consume` is then called afresh.
    """
    surveyed = survey(request.path, request.encoding)
    with open_text(request.path, surveyed.encoding) as stream:
        layout = find_layout(list(islice(stream, _SAMPLE_LINES)), request.roles)
    positions, most_rows = request.located(layout.header), max(surveyed.lines + 1 - layout.first_line, 0)
    empty = Contents(pd.DataFrame(), layout.header, _spelling(layout, request.decimal), surveyed.notes)
    if not positions:
        return consume(iter([empty]), 0)
    if (
        most_rows
        and layout.separator != " "
        and not surveyed.has_spaced_quotes
        and layout.usual_width == len(layout.header)
    ):
        numeric = _plainly_numeric(layout, positions, request, empty.spelling)
        # A cell beyond the sample may be no plain number, and then every column is read as text.
        for as_floats in [numeric, set()] if numeric else [numeric]:
            frames = _regular_pieces(request.path, surveyed, layout, positions, as_floats)
            try:
                return consume((replace(empty, frame=frame) for frame in frames), most_rows)
            except pa.ArrowInvalid:
                continue
            except _IrregularError:
                break
    return consume(_irregular_pieces(request.path, surveyed, layout, positions, empty), most_rows)


def _whole(pieces: Iterator[Contents], most_rows: int) -> Contents:
    """Return the pieces as one. Numbers are copied as they come, so that they are never held twice."""
    floats: dict[Hashable, np.ndarray] = defaultdict(lambda: np.empty(most_rows))
    texts, indexes, rows = defaultdict(list), [], 0
    for piece in pieces:
        for name, column in piece.frame.items():
            if column.dtype.kind == "f":
                floats[name][rows : rows + len(column)] = column
            else:
                texts[name].append(column)
        indexes.append(piece.frame.index)
        rows += len(piece.frame)
    columns = {
        name: concatenated(texts[name]).array if name in texts else floats[name][:rows]
        for name in piece.frame
    }
    return replace(piece, frame=pd.DataFrame(columns, index=indexes[0].append(indexes[1:]), copy=False))


def _spelling(layout: Layout, decimal: str | None) -> Spelling:
    """Return how the file writes its numbers. One cell such as 0,5 settles the decimal mark for all columns."""
    commas_separate = layout.separator == ","
    if decimal is None:
        marks = decimal_marks_shown(chain.from_iterable(layout.sample))
        if commas_separate:  # A quoted "1,2" is then more likely a list than a number.
            marks.discard(",")
        if len(marks) == 1:
            decimal = marks.pop()
    return Spelling(decimal, points_may_group=not commas_separate, untyped=True)


def _plainly_numeric(
    layout: Layout, positions: Mapping[str, int], request: Request, spelling: Spelling
) -> set[int]:
    """Return the positions of the columns that can be read straight into floats, which takes less memory."""
    if spelling.decimal == "," or (spelling.decimal is None and spelling.points_may_group):
        return set()

    def holds_plain_numbers(position: int) -> bool:
        cells = (row[position] for row in layout.sample if position < len(row))
        return all(cell in MISSING or _PLAIN_NUMBER.fullmatch(cell) for cell in cells)

    text_positions = {
        position for name, position in positions.items() if request.role_of(name) in _TEXT_ROLES
    }
    return set(filter(holds_plain_numbers, set(positions.values()) - text_positions))


def _regular_pieces(
    path: Path, surveyed: Survey, layout: Layout, positions: Mapping[str, int], numeric: set[int]
) -> Iterator[pd.DataFrame]:
    """Yield the columns as Arrow reads them.

    Arrow does not say which line a row came from, so its result serves only if the rows and lines correspond.
    """
    types = {
        str(position): pa.float64() if position in numeric else pa.large_string()
        for position in positions.values()
    }
    names = [str(position) for position in range(len(layout.header))]
    options = (
        arrow_csv.ParseOptions(delimiter=layout.separator),
        arrow_csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=MISSING),
    )

    def parsed(block: bytes, index: pd.RangeIndex) -> pd.DataFrame:
        reading = arrow_csv.ReadOptions(column_names=names, block_size=len(block) + 1, use_threads=False)
        table = arrow_csv.read_csv(pa.BufferReader(block), reading, *options)
        if table.num_rows != len(index):
            raise _IrregularError
        frame = table.to_pandas(split_blocks=True, use_threads=False).set_axis(index)
        if _may_have_blank_rows(frame):
            raise _IrregularError
        return pd.DataFrame({name: frame[str(position)] for name, position in positions.items()}, copy=False)

    with open_text(path, surveyed.encoding) as stream, ThreadPoolExecutor(_PARSERS) as threads:
        for _ in range(layout.first_line - 1):
            stream.readline()
        line, under_way = layout.first_line, deque[Future[pd.DataFrame]]()
        while line <= surveyed.lines:
            block = (stream.read(CHUNK) + stream.readline()).encode()
            # Only the file's last line can lack a line break.
            lines = block.count(b"\n") if block.endswith(b"\n") else surveyed.lines
            index = pd.RangeIndex(line, min(line + lines, surveyed.lines + 1), name=FILE_LINE)
            under_way.append(threads.submit(parsed, block, index))
            line = index.stop
            if len(under_way) > _PARSERS:
                yield under_way.popleft().result()
        yield from (future.result() for future in under_way)


def _may_have_blank_rows(frame: pd.DataFrame) -> bool:
    """Return whether some row is empty in all these columns. Only its other cells can tell if it is data."""
    # Floats are quicker to test.
    floats_first = sorted(frame.columns, key=lambda name: frame[name].dtype.kind != "f")
    blank_rows = np.arange(len(frame))
    for name in floats_first:
        cells = frame[name].iloc[blank_rows]
        is_blank = cells.isna() if cells.dtype.kind == "f" else cells.str.strip() == ""
        blank_rows = blank_rows[is_blank.to_numpy(dtype=bool)]
    return len(blank_rows) > 0


def _irregular_pieces(
    path: Path, surveyed: Survey, layout: Layout, positions: Mapping[str, int], empty: Contents
) -> Iterator[Contents]:
    """Yield the columns as text. The last piece has no rows, and any note on lines that leave off their last fields."""

    def as_frame(batch: list[tuple[int, list[str]]]) -> pd.DataFrame:
        index = pd.Index(np.array([line for line, _ in batch], dtype=np.int64), name=FILE_LINE)
        cells = {name: [row[position] for _, row in batch] for name, position in positions.items()}
        return pd.DataFrame(cells, index=index, dtype=STRINGS)

    short_lines, notes = list[int](), list(empty.notes)
    with open_text(path, surveyed.encoding) as stream:
        rows = _numbered_rows(islice(stream, layout.first_line - 1, None), layout)
        rows = _filled_out(rows, layout, surveyed, short_lines)
        while batch := list(islice(rows, _ROWS_AT_ONCE)):
            yield replace(empty, frame=as_frame(batch))
    if short_lines:
        message = (
            f"{path.name} has {counted(len(short_lines), 'line')} with fewer fields than its header, first "
            f"line {short_lines[0]}. The last fields were taken as empty."
        )
        notes.append(Note(Code.SHORT_LINES, message))
    yield replace(empty, frame=as_frame([]), notes=tuple(notes))


def _numbered_rows(lines: Iterator[str], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not blank, with the number of the line on which it starts."""
    reader = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True, strict=True)
    line, named_width = layout.first_line, layout.named_width
    # A row may lack the header's unnamed last columns, or end in as many empty fields as most rows do.
    padded_widths = {named_width, max(named_width, layout.usual_width)}
    try:
        for row in reader:
            next_line = layout.first_line + reader.line_num
            if next_line > line + 1:
                _check_no_rows_swallowed(row, line, layout)
            if not is_blank(row):
                is_padded = len(row) in padded_widths and is_blank(row[named_width:])
                # Between spaces, an empty field leaves no trace of where it was.
                may_be_short = len(row) < len(layout.header) and layout.separator != " "
                if len(row) != len(layout.header) and not is_padded and not may_be_short:
                    raise InputError(_wrong_width(row, line, layout))
                yield line, row
            line = next_line
    except csv.Error as error:
        raise InputError(f"Line {line} has a quote out of place ({error}). {_QUOTING_ADVICE}") from error


def _filled_out(
    rows: Iterator[tuple[int, list[str]]], layout: Layout, surveyed: Survey, short_lines: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows with empty fields for those that they leave off, unless the file was cut off in its last."""
    short_widths, named_width = set(), layout.named_width
    for line, row in rows:
        if len(row) < named_width:
            if line == surveyed.lines and not surveyed.ends_with_break and len(row) not in short_widths:
                raise InputError(
                    f"Line {line} has {counted(len(row), 'field')}, but the header has {len(layout.header)}, and "
                    "the file ends within it. Copy the file again if it was cut off, or else complete the line."
                )
            short_widths.add(len(row))
            short_lines.append(line)
        yield line, row + [""] * (len(layout.header) - len(row))


def _check_no_rows_swallowed(row: list[str], line: int, layout: Layout) -> None:
    """Refuse a quoted value that has a whole row's separators for each of its line breaks."""
    for cell in row:
        if 0 < cell.count("\n") * (layout.named_width - 1) <= cell.count(layout.separator):
            raise InputError(
                f"A quote on line {line} seems to take in the rows that follow it. {_QUOTING_ADVICE}"
            )


def _wrong_width(row: list[str], line: int, layout: Layout) -> str:
    if len(row) > len(layout.header):
        remedy = f"Put quotes around any value that holds {layout.separator!r}."
    else:
        remedy = "Complete the line, or remove it if it is not data."
    return f"Line {line} has {counted(len(row), 'field')}, but the header has {len(layout.header)}. {remedy}"
