"""What every reader is asked, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from longseq.base.notes import InputError, Note
from longseq.base.quoting import FILE_ROW, quote_all
from longseq.data.columns.names import fold
from longseq.data.columns.text import Spelling
from longseq.data.files.layout import header_score
from longseq.data.model import Role


@dataclass(frozen=True)
class Request:
    path: Path
    roles: Mapping[str, Role]
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()

    def choose(
        self, names: Sequence[str], noun: str, top: Callable[[str], Sequence[Sequence[object]]]
    ) -> str:
        """The table asked for, by name or by number from 1, or else the one that has the model's columns.

        `top` gives the rows of a table among which its header is.
        """
        if self.sheet is not None:
            known = {str(number): name for number, name in enumerate(names, start=1)}
            known |= {fold(name): name for name in names} | {name: name for name in names}
            if (chosen := known.get(str(self.sheet), known.get(fold(self.sheet)))) is None:
                raise InputError(
                    f"It has no {noun} {self.sheet!r}. Set data.sheet to one of {quote_all(names, 30)}."
                )
            return chosen
        if len(names) == 1:
            return names[0]
        # A table of subjects may have more of the names than the table of rows, but not the first: the count.
        first = list(self.roles)[:1]
        found = {
            name: max(
                ((header_score(row, first)[0] > 0, header_score(row, self.roles)[0]) for row in top(name)),
                default=(False, 0),
            )
            for name in names
        }
        best = [name for name in names if found[name] == max(found.values())]
        if len(best) > 1:
            cause = f"Several {noun}s have" if any(found[best[0]]) else f"No {noun} has"
            raise InputError(f"{cause} the model's columns. Set data.sheet to one of {quote_all(best, 30)}.")
        return best[0]


@dataclass(frozen=True)
class Contents:
    """The requested columns that the file has, under the requested names, and all the names that it has."""

    frame: pd.DataFrame
    header: list[str]
    spelling: Spelling = field(default_factory=Spelling)
    notes: tuple[Note, ...] = ()
    sheet: str | None = None
    labels: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by column, the code of each label


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Rows counted from 1, as statistical packages show them."""
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name=FILE_ROW))


def import_reader(package: str) -> Any:
    try:
        return import_module(package.replace("-", "_"))
    except ImportError as error:
        raise InputError(
            f"This format needs an optional reader. Run `pip install {package}`, or "
            '`pip install ".[formats]"` in a clone of longseq for all of them.'
        ) from error
