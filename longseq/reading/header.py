"""Finding the row of column names, which may lie under a title."""

from collections.abc import Collection, Sequence

from longseq.errors import InputError
from longseq.table.names import fold

ROWS_SEARCHED = 200


def header_score(row: Sequence[object], wanted: Collection[str]) -> tuple[int, int]:
    """The header is the row that holds the most wanted names or, failing any, the most cells."""
    names = [name for name in map(fold, row) if name]
    return len(set(names) & set(map(fold, wanted))), len(names)


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> int:
    scores = [header_score(row, wanted) for row in rows]
    if not scores or max(scores) == (0, 0):
        raise InputError("It is empty. Check how it was saved.")
    return scores.index(max(scores))
