"""Text tables with empty rows, cells of several lines, or faults whose line must be named."""

import csv
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from longseq.errors import InputError
from longseq.reading.layout import Layout, is_blank
from longseq.reading.survey import open_text
from longseq.table.quoting import FILE_LINE, counted

_ROWS_AT_ONCE = 20_000  # Python's strings are large, so only this many rows are held as such
_QUOTES = 'Close the quote, or write a quote inside a value as "".'


def read_irregular(path: Path, encoding: str, layout: Layout, positions: Mapping[str, int]) -> pd.DataFrame:
    pieces: list[pd.DataFrame] = []
    with open_text(path, encoding) as stream:
        rows = _rows(islice(stream, layout.first_line - 1, None), layout)
        while (batch := list(islice(rows, _ROWS_AT_ONCE))) or not pieces:
            index = pd.Index(np.array([line for line, _ in batch], dtype=np.int64), name=FILE_LINE)
            cells = {name: [row[at] for _, row in batch] for name, at in positions.items()}
            pieces.append(pd.DataFrame(cells, index=index, dtype="str"))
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
