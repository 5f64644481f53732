"""A table of text, before it is laid out for the terminal or for a page."""

from collections.abc import Sequence
from dataclasses import dataclass

from longseq.export.text import text_table


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1  # how many columns hold words, and align left

    def __str__(self) -> str:
        return text_table(self.header, self.rows, self.left)
