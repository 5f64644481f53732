"""The user's own file."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote_all
from longseq.contracts import Dataset
from longseq.data.columns.names import locate, needed_of, require
from longseq.data.columns.text import Spelling
from longseq.data.columns.types import LABELS
from longseq.data.files.joins import join_subjects
from longseq.data.files.reading import naming, read_file
from longseq.data.files.request import Request
from longseq.data.formula.roles import resolve, roles_of
from longseq.data.model import Model, Role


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
        needed = needed_of(request.roles) if self.subjects is None else model.ids
        # A wrong encoding may be why a name is not found.
        advice = "".join(f" {note.message}" for note in rows.notes if note.code == "encoding_assumed")
        with naming(request.path):
            require(needed, rows.frame.columns, rows.header, advice)
        dataset = Dataset(
            _labelled(rows.frame, rows.labels),
            request.path.name + (f", sheet {rows.sheet}" if rows.sheet else ""),
            notes=rows.notes,
            fingerprint=_digest(request.path, rows.sheet),
        )
        if self.subjects is None:
            return dataset
        lacking = {name: role for name, role in request.roles.items() if name not in rows.frame}
        second = self._request(
            self.subjects, {**dict.fromkeys(model.ids, Role.SUBJECT), **lacking}, sheet=None
        )
        return _with_subjects(dataset, rows.header, second, model)

    def _request(self, path: str | Path, roles: Mapping[str, Role], sheet: str | int | None) -> Request:
        spelling = Spelling.of(self.decimal, self.missing)
        return Request(
            Path(str(path)).expanduser(), roles, sheet, self.encoding, spelling.decimal, spelling.missing
        )


def _with_subjects(dataset: Dataset, header: list[str], request: Request, model: Model) -> Dataset:
    subjects = read_file(request, model)
    require(needed_of(request.roles), [*model.ids, *subjects.frame.columns], header + subjects.header)
    frame, notes = dataset.frame, list[Note]()
    with naming(request.path):
        require(model.ids, subjects.frame.columns, subjects.header)
        if len(subjects.frame.columns) > len(model.ids):
            frame, notes = join_subjects(frame, subjects.frame, model.ids)
    if twice := list(locate(dataset.frame.columns.drop(list(model.ids)), subjects.header)):
        message = f"Both files have {quote_all(twice)}. The values in {dataset.description} were used."
        notes.append(Note("column_in_both_files", message))
    return Dataset(
        _labelled(frame, {**subjects.labels, **dataset.frame.attrs.get(LABELS, {})}),
        f"{dataset.description}, with {request.path.name}",
        notes=(*dataset.notes, *subjects.notes, *notes),
        fingerprint=_digest(request.path, dataset.fingerprint),
    )


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    frame.attrs = {LABELS: dict(labels)} if labels else {}
    return frame


def _digest(path: Path, extra: str | None) -> str:
    """Of the file and not of the columns read, so that two models of one file show the same data."""
    with path.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256")
    digest.update((extra or "").encode())
    return digest.hexdigest()
