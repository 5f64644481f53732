"""What every reader is asked, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from longseq.base.notes import InputError, Note
from longseq.base.quoting import FILE_ROW, quote_all
from longseq.data.columns.names import fold, locate
from longseq.data.columns.text import PADDING, Spelling
from longseq.data.files.layout import header_score
from longseq.data.model import Role

_TABLES_LISTED = 30  # A message names no more tables.


@dataclass(frozen=True)
class Request:
    """A file, the columns wanted from it with their roles, and the user's settings for reading it."""

    path: Path
    roles: Mapping[str, Role]
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    reads_all: bool = False  # If so, every other named column is read too, as numbers.

    def located(self, header: Sequence[object]) -> dict[str, int]:
        """Return the position of each column to read, by the name that it is to have."""
        positions = locate(self.roles, header)
        if not self.reads_all:
            return positions
        taken = set(positions.values())
        names = (str(name).strip(PADDING) for position, name in enumerate(header) if position not in taken)
        return positions | locate([name for name in names if name], header)

    def role_of(self, name: str) -> Role:
        return self.roles.get(name, Role.NUMBER)

    def choose_table(
        self, names: Sequence[str], noun: str, first_rows: Callable[[str], Sequence[Sequence[object]]]
    ) -> str:
        """Return the name of the table in data.sheet or, if that is not set, of the one with the model's columns.

        `noun` is what the format calls a table. `first_rows` gives the rows of a table that include its header.
        """
        if self.sheet is not None:
            return self._named_table(names, noun)
        if len(names) == 1:
            return names[0]
        scores = {name: max(map(self._score, first_rows(name)), default=(False, 0)) for name in names}
        best_score = max(scores.values())
        best = [name for name in names if scores[name] == best_score]
        if len(best) > 1:
            cause = f"Several {noun}s have" if any(best_score) else f"No {noun} has"
            raise InputError(
                f"{cause} the model's columns. Set data.sheet to one of {quote_all(best, _TABLES_LISTED)}."
            )
        return best[0]

    def _named_table(self, names: Sequence[str], noun: str) -> str:
        """Return the table that data.sheet gives: by its exact name, its name in any case, or its number from 1."""
        by_spelling = {str(number): name for number, name in enumerate(names, start=1)}
        by_spelling |= {fold(name): name for name in names}
        by_spelling |= {name: name for name in names}
        for spelling in (str(self.sheet), fold(self.sheet)):
            if spelling in by_spelling:
                return by_spelling[spelling]
        raise InputError(
            f"It has no {noun} {self.sheet!r}. Set data.sheet to one of {quote_all(names, _TABLES_LISTED)}."
        )

    def _score(self, row: Sequence[object]) -> tuple[bool, int]:
        """Return whether the row names the first column requested, and how many of all those it names.

        The first is the outcome. A table of subjects may have more of the model's columns than the table of
        observations has, but it does not have that one.
        """
        has_outcome = header_score(row, list(self.roles)[:1]).wanted_names > 0
        return has_outcome, header_score(row, self.roles).wanted_names


@dataclass(frozen=True)
class Contents:
    """The requested columns that the file has, under the requested names, and all the names that it has."""

    frame: pd.DataFrame
    header: list[str]
    spelling: Spelling = field(default_factory=Spelling)
    notes: tuple[Note, ...] = ()
    sheet: str | None = None
    # By column, the code of each label.
    labels: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    orders: Mapping[str, str] = field(default_factory=dict)  # By column, the order of its dates' fields.
    renamed: frozenset[str] = frozenset()  # These columns got their names from data.rename.
    made: frozenset[str] = frozenset()  # These were computed from others.
    label: str = ""  # This names its file, if it is one of several.


def numbered(frame: pd.DataFrame, first: int = 1) -> pd.DataFrame:
    """Return the frame with its rows numbered from 1, as statistical packages show them."""
    return frame.set_axis(pd.RangeIndex(first, first + len(frame), name=FILE_ROW))


def import_reader(package: str) -> Any:
    """Return an optional package, or say how to install it."""
    try:
        return import_module(package.replace("-", "_"))
    except ImportError as error:
        raise InputError(
            f"This format needs an optional reader. Run `pip install {package}`, or "
            '`pip install ".[formats]"` in a clone of longseq for all of them.'
        ) from error
