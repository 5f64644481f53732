"""Where a table lies in its file: the header, which may be under a title, and for text the separator and width."""

import csv
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from longseq.base.notes import InputError
from longseq.data.columns.names import fold
from longseq.data.columns.text import PADDING

ROWS_SEARCHED = 200

_SEPARATORS = ",;\t| "


def header_score(row: Sequence[object], wanted: Collection[str]) -> tuple[int, int]:
    """The header is the row that holds the most wanted names or, failing any, the most cells."""
    names = [name for name in map(fold, row) if name]
    return len(set(names) & set(map(fold, wanted))), len(names)


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> int:
    scores = [header_score(row, wanted) for row in rows]
    if not scores or max(scores) == (0, 0):
        raise InputError("It is empty. Check how it was saved.")
    return scores.index(max(scores))


@dataclass(frozen=True)
class Layout:
    separator: str
    header: list[str]
    first_line: int  # the number of the line that follows the header
    sample: list[list[str]]  # the first rows
    usual_width: int

    @property
    def named_width(self) -> int:
        return max(position for position, name in enumerate(self.header) if name.strip(PADDING)) + 1


def find_layout(lines: Sequence[str], wanted: Collection[str]) -> Layout:
    """The separator is the one that splits some line into the wanted names."""
    layouts = [
        _layout(lines, separator, wanted)
        for separator in _SEPARATORS
        if separator == "," or _splits(lines, separator)
    ]
    return max(layouts, key=lambda layout: _score(layout, wanted))


def is_blank(row: Sequence[str]) -> bool:
    return not "".join(row).strip(PADDING)


def _splits(lines: Sequence[str], separator: str) -> bool:
    return any(separator in line and line.strip(PADDING + _SEPARATORS + '"') for line in lines)


def _score(layout: Layout, wanted: Collection[str]) -> tuple[bool, int, bool, int]:
    found, cells = header_score(layout.header, wanted)
    fits_rows = cells > 1 and layout.named_width <= layout.usual_width <= len(layout.header) + 1
    return found > 1 and fits_rows, found, fits_rows and layout.separator != " ", cells


def _layout(lines: Sequence[str], separator: str, wanted: Collection[str]) -> Layout:
    # Line by line, so that a lone quote in a title cannot swallow the header.
    rows = [_split(line, separator) for line in lines]
    at = find_header(rows[:ROWS_SEARCHED], wanted)
    end = at + 1
    if lines[at].count('"') % 2:  # a name is wrapped over lines
        reader = csv.reader(lines[at:], delimiter=separator, skipinitialspace=True)
        rows[at], end = next(reader), at + reader.line_num
    header, sample = rows[at], [row for row in rows[end:] if not is_blank(row)]
    width = Counter(map(len, sample)).most_common(1)[0][0] if sample else len(header)
    if width == len(header) + 1 and _has_row_names(lines[at], lines[end:], sample):
        header = ["", *header]
    return Layout(separator, header, end + 1, sample, width)


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True), [])


def _has_row_names(header: str, lines: Sequence[str], sample: list[list[str]]) -> bool:
    """R's write.table starts each row with a quoted name, and gives that column no heading."""
    is_quoted = all(line.startswith('"') for line in (header, *lines) if line.strip())
    has_own_names = len({row[0] for row in sample}) == len(sample)
    return is_quoted and has_own_names and any(row[-1].strip() for row in sample)
