"""CSV, TSV and their kin. Arrow reads a regular file; any other is read line by line."""

import re
from collections.abc import Mapping
from itertools import chain, islice

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from longseq.reading.compression import CHUNK, open_bytes
from longseq.reading.irregular import read_irregular
from longseq.reading.layout import Layout, find_layout
from longseq.reading.request import Contents, Request
from longseq.reading.survey import Survey, open_text, survey
from longseq.table.names import locate
from longseq.table.numbers import decimal_marks_shown
from longseq.table.quoting import FILE_LINE
from longseq.table.roles import Role
from longseq.table.text import MISSING, Spelling

_SAMPLE_LINES = 400
_PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)?(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")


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
    as_text = {positions[name] for name in positions if roles[name] in (Role.SUBJECT, Role.CATEGORY)}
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
