"""Plain text for the terminal."""

import unicodedata
from collections.abc import Sequence

# Controls, invisible formatting (which includes the bidi overrides), surrogates, and line breaks.
_UNSAFE_CATEGORIES = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
# Persian, Indic scripts and emoji are spelt with these.
_JOINERS = "\u200c\u200d"


def printable(text: str) -> str:
    """Spell out, as escapes, the characters that could move the cursor or reorder what is shown."""
    return "".join(
        character.encode("unicode_escape").decode() if _is_unsafe(character) else character
        for character in text
    )


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Align cells in columns: the first `left` of them to the left, the others to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(display_width, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])

    def pad(cell: str, column: int) -> str:
        space = " " * (widths[column] - display_width(cell))
        return cell + space if column < left else space + cell

    return "\n".join(
        "  ".join(pad(cell, column) for column, cell in enumerate(line)).rstrip() for line in lines
    )


def display_width(text: str) -> int:
    """Terminal cells taken by printable text: none for an accent, two for a Chinese character."""
    return sum(
        2 if unicodedata.east_asian_width(character) in "WF" else 1
        for character in text
        if unicodedata.category(character) not in ("Mn", "Me", "Cf")
    )


def _is_unsafe(character: str) -> bool:
    return unicodedata.category(character) in _UNSAFE_CATEGORIES and character not in _JOINERS
