"""The tables that counting starts from, and the subjects that they name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Integers
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, quote, quote_all
from longseq.data.columns.ids import loosely_written, numbered_subjects
from longseq.data.columns.steps import Step

_WRITE_ALIKE = "Write them alike, or make them so in data.columns, as in id=as.numeric(id)."


@dataclass(frozen=True, eq=False)
class Tables:
    """The typed log, any data.subjects and data.times, and which of their columns play which part."""

    log: pd.DataFrame
    subjects: pd.DataFrame | None
    times: pd.DataFrame | None
    ids: Sequence[str]
    time: str
    count: str | None  # The log's column of counts.
    entry: pd.Series | None  # This and `exit` have a value for each row of `subjects`.
    exit: pd.Series | None
    exit_step: Step | None = None  # The exits are written as weeks, months or years.
    empty_logs: pd.DataFrame | None = None  # The ids of the subjects whose own file has no rows.
    selects_rows: bool = False  # model.where will leave some periods out.
    is_wide: bool = False  # The log was a wide table, or several, with a cell for each count.
    ids_from_paths: Sequence[str] = ()  # These of the `ids` are the names of files or folders.
    bounds_in_log: Sequence[str] = ()  # The log has these columns of entry and exit, which are not read.

    @property
    def part_of_row(self) -> Integers | None:
        """Which of several files or wide columns each row of the log came from, or None if there is only one."""
        index = self.log.index
        return index.codes[0].astype(np.int64) if isinstance(index, pd.MultiIndex) else None

    def part_name(self, part: int) -> str:
        return str(cast(pd.MultiIndex, self.log.index).levels[0][part])

    @property
    def listed_covariates(self) -> list[str]:
        """The columns of data.times beside its keys."""
        return (
            []
            if self.times is None
            else [name for name in self.times.columns if name not in (*self.ids, self.time)]
        )


@dataclass(frozen=True, eq=False)
class Subjects:
    """Everyone whom any file names, even without events, and the subject of each row of each file.

    Subjects are numbered by their row in `ids`. A file's row without an id has the number -1.
    """

    ids: pd.DataFrame
    in_log: Integers
    in_subjects: Integers | None
    in_times: Integers | None  # None unless data.times has ids

    def __len__(self) -> int:
        return len(self.ids)

    @staticmethod
    def of(tables: Tables) -> "Subjects":
        names = list(tables.ids)
        if not names:
            return Subjects(pd.DataFrame(index=[0]), np.zeros(len(tables.log), np.int64), None, None)
        frames = {"log": tables.log}
        for key, frame in (
            ("subjects", tables.subjects),
            ("times", tables.times),
            ("empty", tables.empty_logs),
        ):
            present = 0 if frame is None else len(frame.columns.intersection(names))
            if 0 < present < len(names):
                raise InputError(
                    f"data.{key} has only some of {quote_all(names)}. Give it a row for each combination."
                )
            if frame is not None and present:
                frames[key] = frame
        ids, codes = numbered_subjects(list(frames.values()), names)
        by_file = dict(zip(frames, codes, strict=True))
        return Subjects(ids, by_file["log"], by_file.get("subjects"), by_file.get("times"))

    @property
    def labels(self) -> list[str]:
        return [", ".join(row) for row in self.ids.itertuples(index=False)]

    def checked_notes(self) -> list[Note]:
        """Refuse an id that two files write differently, and return a note if the files may have such ids.

        Its events would be left out, and its namesake would be fitted as a subject that had none.
        """
        files: Mapping[str, Integers | None] = {
            "data.subjects": self.in_subjects,
            "data.times": self.in_times,
        }
        notes, is_logged = [], self._occurs_in(self.in_log)
        for key, codes in files.items():
            if codes is None:
                continue
            is_listed, labels = self._occurs_in(codes), np.array(self.labels, dtype=object)
            only_logged, only_listed = labels[is_logged & ~is_listed], labels[is_listed & ~is_logged]
            listed_by_look = {loosely_written(label): label for label in only_listed}
            for label in only_logged:
                if (namesake := listed_by_look.get(loosely_written(label))) is not None:
                    raise InputError(
                        f"The log has the id {quote(label)} where {key} has {quote(namesake)}. {_WRITE_ALIKE}"
                    )
            if len(only_logged) and len(only_listed):
                message = (
                    f"{key} lacks {counted(len(only_logged), 'id')} of the log ({quote_all(only_logged, 3)}), and "
                    f"has {len(only_listed):,} without events ({quote_all(only_listed, 3)}). If any are the same "
                    "subject, its zeros are false: write its id alike in both files."
                )
                notes.append(Note(Code.IDS_DIFFER, message))
        return notes

    def check_parts_of_log(self, tables: Tables) -> None:
        """Refuse an id that two of the log's files write differently. Each would get zeros for the other's time."""
        part = tables.part_of_row
        if part is None or not tables.ids or tables.is_wide:
            return
        # Two files or folders are meant to differ, however alike their names are.
        looks = [
            self.ids[name].tolist() if name in tables.ids_from_paths else map(loosely_written, self.ids[name])
            for name in tables.ids
        ]
        labels, look_of = self.labels, list(zip(*looks, strict=True))
        first_by_look: dict[tuple[str, ...], int] = {}
        for subject in np.flatnonzero(self._occurs_in(self.in_log)):
            namesake = first_by_look.setdefault(look_of[subject], int(subject))
            if namesake == subject:
                continue
            parts, other_parts = part[self.in_log == namesake], part[self.in_log == subject]
            if not np.isin(parts, other_parts).any():
                raise InputError(
                    f"{tables.part_name(parts[0])} has the id {quote(labels[namesake])} where "
                    f"{tables.part_name(other_parts[0])} has {quote(labels[subject])}. {_WRITE_ALIKE}"
                )

    def _occurs_in(self, codes: Integers) -> Flags:
        return np.bincount(codes[codes >= 0], minlength=len(self)) > 0
