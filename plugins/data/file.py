"""The user's own file."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote_all
from longseq.contracts import Dataset
from longseq.data.columns.coded_dates import coding_of, dates_of
from longseq.data.columns.names import locate, needed_of, require
from longseq.data.columns.text import Spelling
from longseq.data.columns.types import LABELS
from longseq.data.files.joins import join_subjects, join_times
from longseq.data.files.reading import naming, read_file
from longseq.data.files.request import Contents, Request
from longseq.data.formula.roles import resolve, roles_of
from longseq.data.model import Model, Role


@dataclass(frozen=True, eq=False)
class Source:
    path: Path
    contents: Contents

    @property
    def frame(self) -> pd.DataFrame:
        return self.contents.frame

    def require(self, names: Sequence[str]) -> None:
        # A wrong encoding may be why a name is not found.
        advice = "".join(
            f" {note.message}" for note in self.contents.notes if note.code == "encoding_assumed"
        )
        with naming(self.path):
            require(names, self.frame.columns, self.contents.header, advice)


@dataclass(frozen=True)
class File:
    """Reads only the columns that the model uses. The index holds each row's place in the file."""

    path: str | Path | None = None
    subjects: str | Path | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Sequence[str | float] | str | float = ()
    times: str | Path | None = field(default=None, kw_only=True)

    def load(self, model: Model, rng: np.random.Generator) -> Dataset:
        model = resolve(model)
        roles = roles_of(model)
        rows = self.read(self.path, roles, model, self.sheet)
        if self.subjects is None and self.times is None:
            rows.require(needed_of(roles))
            return dataset_of(rows.frame, [rows], [])
        rows.require([*model.ids, *([] if self.times is None else filter(None, [model.time]))])
        subjects, times = self.read_sides(
            {name: role for name, role in roles.items() if name not in rows.frame}, model
        )
        sides = [side for side in (subjects, times) if side is not None]
        found = [name for own in (rows, *sides) for name in own.frame.columns]
        require(needed_of(roles), found, [name for own in (rows, *sides) for name in own.contents.header])
        frame, notes = joined(rows.frame, subjects, times, model)
        for side in sides:
            own = rows.frame.columns.drop([*model.ids, *([model.time] if side is times else [])])
            if twice := list(locate(own, side.contents.header)):
                message = f"Both files have {quote_all(twice)}. The values in {rows.path.name} were used."
                notes.append(Note("column_in_both_files", message))
        return dataset_of(frame, [rows, *sides], notes)

    def read(
        self, path: str | Path | None, roles: Mapping[str, Role], model: Model, sheet: str | int | None = None
    ) -> Source:
        if path is None:
            raise InputError("No file was named. Add data.path=FILE.")
        spelling, place = Spelling.of(self.decimal, self.missing), Path(str(path)).expanduser()
        request = Request(place, roles, sheet, self.encoding, spelling.decimal, spelling.missing)
        return Source(place, read_file(request, model))

    def read_sides(
        self, wanted: Mapping[str, Role], model: Model, of_subjects: Mapping[str, Role] | None = None
    ) -> tuple[Source | None, Source | None]:
        """The files of subjects and of times, with those of the wanted columns that they have."""
        ids, subjects, times = dict.fromkeys(model.ids, Role.SUBJECT), None, None
        if self.subjects is not None:
            if not ids:
                raise InputError("data.subjects is joined on the subject. Name that column in model.subject.")
            subjects = self.read(self.subjects, {**ids, **wanted, **(of_subjects or {})}, model)
            subjects.require([name for name in model.ids if name in subjects.frame] or model.ids)
            wanted = {name: role for name, role in wanted.items() if name not in subjects.frame}
        if self.times is not None:
            if model.time is None:
                raise InputError("data.times is joined on the time. Name that column in model.time.")
            times = self.read(self.times, {**wanted, model.time: Role.TIME, **ids}, model)
            times.require([model.time])
        return subjects, times


def joined(
    rows: pd.DataFrame, subjects: Source | None, times: Source | None, model: Model
) -> tuple[pd.DataFrame, list[Note]]:
    notes: list[Note] = []
    if subjects is not None and len(subjects.frame.columns.difference(list(model.ids))):
        with naming(subjects.path):
            rows, notes = join_subjects(
                rows, subjects.frame, [name for name in model.ids if name in subjects.frame]
            )
    if (
        times is not None
        and model.time is not None
        and len(times.frame.columns.difference([*model.ids, model.time]))
    ):
        with naming(times.path):
            own, other = alike_times([rows[model.time], times.frame[model.time]], model)
            notes += on_zone(own, model) if other.dtype.kind == "M" and other.dt.tz is None else []
            keyed, table = rows.assign(**{model.time: own}), times.frame.assign(**{model.time: other})
            frame, on_times = join_times(keyed, table, model.ids, model.time)
        rows, notes = frame.assign(**{model.time: rows[model.time]}), notes + on_times
    return rows, notes


def on_zone(times: pd.Series, model: Model) -> list[Note]:
    """Times with offsets that change in summer do not say whose days are meant."""
    if model.time_zone is not None or str(getattr(times.dtype, "tz", None)) != "UTC":
        return []
    return [
        Note(
            "time_zone_assumed",
            "Days were taken to begin at midnight UTC. For local days, set model.time_zone.",
        )
    ]


def alike_times(columns: Sequence[pd.Series], model: Model) -> list[pd.Series]:
    """Digits such as 202412 are dates in every file, if they are so in all of them together."""
    numbers = [own for own in columns if own.dtype.kind != "M"]
    written = coding_of(pd.concat(numbers), model.time_format, is_time=True) if numbers else None
    return [
        own if written is None or own.dtype.kind == "M" else dates_of(own, written, model.time_zone)
        for own in columns
    ]


def dataset_of(
    frame: pd.DataFrame, sources: Sequence[Source], notes: Sequence[Note], how: str = ""
) -> Dataset:
    """The fingerprint is of the files and not of the columns read, so that two models of them show the same data."""
    labels = {name: codes for own in sources[::-1] for name, codes in own.contents.labels.items()}
    frame.attrs = {LABELS: labels} if labels else {}
    main, *sides = sources
    fingerprint = main.contents.sheet
    for source in sources:
        with source.path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256")
        digest.update((fingerprint or "").encode() + how.encode())
        fingerprint = digest.hexdigest()
    description = main.path.name + (f", sheet {main.contents.sheet}" if main.contents.sheet else "") + how
    description += f", with {' and '.join(side.path.name for side in sides)}" * bool(sides)
    return Dataset(
        frame,
        description,
        notes=(*(note for own in sources for note in own.contents.notes), *notes),
        fingerprint=fingerprint,
    )
