"""Workbooks, through calamine."""

import re
import zipfile
from datetime import date, datetime
from typing import Any

import pandas as pd

from longseq.base.notes import InputError
from longseq.base.quoting import FILE_ROW
from longseq.data.columns.names import locate
from longseq.data.columns.text import Spelling, as_text
from longseq.data.files.layout import ROWS_SEARCHED, find_header, is_blank
from longseq.data.files.request import Contents, Request, import_reader
from longseq.data.limits import MAX_SHEET_CELLS, check_bytes

_LAST_CELL = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


def read_excel(request: Request) -> Contents:
    calamine = import_reader("python-calamine")
    _check_size(request)
    with calamine.CalamineWorkbook.from_path(str(request.path)) as book:
        chosen = request.choose(
            book.sheet_names,
            "sheet",
            lambda name: book.get_sheet_by_name(name).to_python(nrows=ROWS_SEARCHED),
        )
        sheet = book.get_sheet_by_name(chosen)
        rows = sheet.to_python(skip_empty_area=False)
    at = find_header(rows[:ROWS_SEARCHED], request.roles)
    header = [as_text(cell) for cell in rows[at]]
    filled = {number: row for number, row in enumerate(rows[at + 1 :], start=at + 2) if _has_values(row)}
    cells = {
        name: _with_durations([None if row[position] == "" else row[position] for row in filled.values()])
        for name, position in locate(request.roles, header).items()
    }
    frame = pd.DataFrame(cells, index=pd.Index(list(filled), dtype="int64", name=FILE_ROW), dtype=object)
    return Contents(
        frame, header, Spelling(request.decimal, points_may_group=True, untyped=True), sheet=sheet.name
    )


def _has_values(row: list[object]) -> bool:
    return any(not isinstance(cell, str) or not is_blank([cell]) for cell in row)


def _with_durations(cells: list[Any]) -> list[Any]:
    """A duration shown as h:mm comes as a clock time or, from 24 hours on, as a date early in Excel's calendar."""
    if not any(isinstance(cell, date) for cell in cells) or any(
        isinstance(cell, date) and cell.year not in (1900, 1904) for cell in cells
    ):
        return cells

    def duration(cell: Any) -> Any:
        if not isinstance(cell, date):
            return cell
        moment = pd.Timestamp(cell).to_pydatetime()
        # Excel counts a 29 February 1900.
        start = (
            datetime(1904, 1, 1) if cell.year == 1904 else datetime(1899, 12, 31 if cell.month < 3 else 30)
        )
        return moment - start

    return [duration(cell) for cell in cells]


def _check_size(request: Request) -> None:
    """A sheet is held as a full rectangle, so one cell in a far corner could take all memory."""
    if not zipfile.is_zipfile(request.path):
        check_bytes(request.path.stat().st_size)
        return
    with zipfile.ZipFile(request.path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            with archive.open(name) as part:
                corner = _LAST_CELL.search(part.read(4096))
            if corner is None:
                continue
            width = sum(26**power * (letter - 64) for power, letter in enumerate(reversed(corner[1])))
            if width * int(corner[2]) > MAX_SHEET_CELLS:
                raise InputError(
                    f"A sheet reaches to cell {(corner[1] + corner[2]).decode()}, past the limit of "
                    f"{MAX_SHEET_CELLS:,} cells. Delete its unused rows and columns, or save it as CSV."
                )
