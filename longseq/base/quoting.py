"""Users' values and text, as messages and the terminal show them."""

import sys
import unicodedata
from collections.abc import Iterable
from itertools import islice
from numbers import Integral, Real
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # These are too slow to load for --help.
    import pandas as pd

    from longseq.base.arrays import Flags

# Readers give their index one of these names, so that a message points to what the user sees in the file.
FILE_LINE = "line of the file"
FILE_ROW = "row of the file"
# The rows that are counted from a log are in no file.
COUNTED_ROW = "row of the counts"
# A table that is stacked from several files or columns has this level before that one.
PART = "part of the table"
# A row that stands for a partition's has this level, which sorts as the files do, and then its place in words.
EXAMPLE = "example of the rows"

# A longer text loses its middle, so that a message stays readable.
_LONGEST_QUOTE, _KEPT_START, _KEPT_END = 60, 45, 12

# Controls, invisible formatting (which includes the bidi overrides), surrogates, and line breaks.
_UNSAFE_CATEGORIES = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
# Persian, Indic scripts and emoji are spelt with these.
_JOINERS = "\u200c\u200d"


def quote(value: object) -> str:
    """Return a value as text for a message, shortened and with control characters escaped."""
    if isinstance(value, str):
        if len(value) > _LONGEST_QUOTE:
            value = f"{value[:_KEPT_START]}...{value[-_KEPT_END:]}"
        return repr(str(value))  # NumPy's strings have another repr.
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{value:.15g}"
    return str(value)


def quote_all(values: Iterable[object], most: int = 8) -> str:
    """Return the first `most` values, quoted, and the number of the others."""
    remaining = iter(values)
    shown = ", ".join(map(quote, islice(remaining, most)))
    more = sum(1 for _ in remaining)
    return f"{shown} and {more:,} more" if more else shown


def quote_rows(column: "pd.Series", flagged: "Flags", most: int = 3) -> str:
    """Return the first flagged values and their places: "-1 (line 5), -2 (line 9) and 12 more"."""
    rows = flagged.nonzero()[0]
    shown = ", ".join(f"{quote(column.iloc[row])} ({place(column.index, row)})" for row in rows[:most])
    return f"{shown} and {len(rows) - most:,} more" if len(rows) > most else shown


def place(index: "pd.Index", row: int) -> str:
    """Return where the row at this position is, in the terms of the user's file or data frame."""
    if index.names[0] == EXAMPLE:
        return str(index[row][1])
    if index.names[0] == PART:
        part, number = index[row]
        return f"{'line' if index.names[1] == FILE_LINE else 'row'} {number} of {part}"
    if index.name == FILE_LINE:
        return f"line {index[row]}"
    if index.name == FILE_ROW:
        return f"row {index[row]}"
    if index.name == COUNTED_ROW:
        return f"row {index[row] + 1} of the table of counts"
    return f"row with index {quote(index[row])}" if index.is_unique else f"row at position {row}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def decoded(word: str) -> str:
    """Return an argument or a file name as UTF-8 text. In an ASCII locale, Python leaves its bytes undecoded."""
    try:
        return word.encode(errors="surrogateescape").decode()
    except UnicodeError:
        return word.encode(errors="backslashreplace").decode()


def locale_fault(error: BaseException) -> tuple[str, str] | None:
    """Return the cause and the remedy of an error that a locale other than UTF-8 explains, or else None."""
    if isinstance(error, UnicodeError) and (encoding := sys.getfilesystemencoding()) != "utf-8":
        return f"a name has characters that this locale ({encoding}) lacks", "Set PYTHONUTF8=1."
    return None


def printable(text: str) -> str:
    """Spell out, as escapes, the characters that could move the cursor or reorder what is shown."""
    return "".join(
        character.encode("unicode_escape").decode() if _is_unsafe(character) else character
        for character in text
    )


def _is_unsafe(character: str) -> bool:
    return unicodedata.category(character) in _UNSAFE_CATEGORIES and character not in _JOINERS
