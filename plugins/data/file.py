"""The user's own file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from longseq.contracts import Dataset
from longseq.errors import InputError
from longseq.notes import Note
from longseq.reading.files import naming, read_file
from longseq.reading.request import Contents, Request
from longseq.reading.subjects import join_subjects
from longseq.table.model import Model
from longseq.table.names import locate, require
from longseq.table.quoting import quote_all
from longseq.table.roles import Role, resolve, roles_of
from longseq.table.text import as_text

_DECIMAL_MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}


@dataclass(frozen=True)
class File:
    """Reads only the columns that the model uses. The index holds each row's place in the file."""

    path: str | Path | None = None
    subjects: str | Path | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Sequence[str | float] | str | float = ()

    def load(self, model: Model, rng: np.random.Generator) -> Dataset:
        if self.path is None:
            raise InputError("No file was named. Add data.path=FILE.")
        model = resolve(model)
        request = self._request(self.path, roles_of(model), self.sheet)
        rows = read_file(request, model)
        description = request.path.name + (f", sheet {rows.sheet}" if rows.sheet else "")
        with naming(request.path):
            needed = request.roles if self.subjects is None else [model.subject]
            require(
                needed,
                rows.frame.columns,
                rows.header,
                "".join(f" {note.message}" for note in _garbled(rows)),
            )
        if self.subjects is None:
            return Dataset(rows.frame, description, notes=rows.notes)

        lacking = {name: role for name, role in request.roles.items() if name not in rows.frame}
        second = self._request(self.subjects, {model.subject: Role.SUBJECT, **lacking}, sheet=None)
        subjects = read_file(second, model)
        require(lacking, subjects.frame.columns, rows.header + subjects.header)
        with naming(second.path):
            require([model.subject], subjects.frame.columns, subjects.header)
            frame, notes = (
                join_subjects(rows.frame, subjects.frame, model.subject) if lacking else (rows.frame, [])
            )
        if twice := list(locate(rows.frame.columns.drop(model.subject), subjects.header)):
            message = f"Both files have {quote_all(twice)}. The values in {request.path.name} were used."
            notes.append(Note("column_in_both_files", message))
        return Dataset(
            frame, f"{description}, with {second.path.name}", notes=(*rows.notes, *subjects.notes, *notes)
        )

    def _request(self, path: str | Path, roles: Mapping[str, Role], sheet: str | int | None) -> Request:
        if self.decimal not in _DECIMAL_MARKS:
            raise InputError(f"data.decimal={self.decimal} is not known. Use point or comma.")
        codes = [self.missing] if isinstance(self.missing, str | int | float) else self.missing or ()
        missing = tuple(as_text(code) for code in codes)
        return Request(
            Path(str(path)).expanduser(), roles, sheet, self.encoding, _DECIMAL_MARKS[self.decimal], missing
        )


def _garbled(contents: Contents) -> list[Note]:
    """A wrong encoding may be why a name is not found."""
    return [note for note in contents.notes if note.code == "encoding_assumed"]
