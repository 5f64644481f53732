"""The user's own file."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from longseq.base.census import ALL_ROWS
from longseq.base.notes import InputError
from longseq.base.validation import require_choice
from longseq.contracts import Dataset
from longseq.data.columns.names import respelt
from longseq.data.columns.text import Spelling
from longseq.data.files.dataset import (
    Roles,
    Sources,
    assembled,
    dataset_of,
    notes_on_shared_columns,
    read_for,
    restrictions_of,
    with_subjects,
)
from longseq.data.files.joins import alike_times, join_times
from longseq.data.files.reading import naming
from longseq.data.files.request import Request
from longseq.data.files.sources import Shape, Source, read_source
from longseq.data.files.wide import SUBJECTS, TIMES, Widening
from longseq.data.formula.made_columns import MadeColumns
from longseq.data.formula.roles import resolve, roles_of, specify
from longseq.data.model import Model, Role
from longseq.data.partitioned.files import Files, FilesToPartition, Share
from longseq.data.partitioned.preparing import not_in_partitions
from longseq.data.periods.units import Periodicity


@dataclass(frozen=True)
class File:
    """A table in a file, with a row for each observation.

    Only the columns that the model uses are read. The frame's index holds each row's place in the file, so that
    a message can point to it.

    Parameters
    ----------
    path : str or Path
        The file: delimited text, which may be compressed, or Parquet, Excel, Stata, SAS, SPSS or R. The end of
        its name tells which. A folder or a glob names several, which are stacked, and adds the columns `file` and
        `folder`, and one for each folder named like ``year=2024``.
    subjects : str or Path, optional
        A further file with a row for each subject. Columns that the first file lacks are taken from it, matched
        on ``model.subject``.
    sheet : str or int, optional
        The sheet or table of `path`, by name or by number from 1. If None, it is the one with the model's columns.
    encoding : str, optional
        The encoding of text that is not Unicode, such as ``"latin-1"``. If None, it is detected.
    decimal : {"point", "comma"}, optional
        The decimal mark, which settles numbers such as 1,234. If None, it is detected.
    missing : str, float or a sequence of them, default ()
        Further codes for a missing value, in any column.
    times : str or Path, optional
        A further file with a row for each time, or for each subject and time, matched on ``model.time``.
    rename : mapping of str to str or a sequence of them, optional
        For each new name, the names that the files give that column.
    columns : mapping of str to str, optional
        Expressions by name, such as ``{"date": "date(Year, Month, Day)"}``. Each makes a column in every file that
        has its inputs, or else from the joined files.
    wide : {"subjects", "times"}, optional
        What `path` has a column for. The headings become the subject or the time, and the cells the outcome.
    period : str or float, optional
        The length of time that a row stands for, over which finer covariates of `times` are averaged. If None, it is
        the hour, day, week, month or year that the rows come by.
    times_period : str or float, optional
        Likewise for a row of `times`.
    period_label : {"start", "end"}, default "start"
        Whether the files name a week or the like by its start, or by its last day or its end.
    partitioned : {"auto", True, False}, default "auto"
        Whether the workers read and fit the rows in partitions, so that they need not fit in memory. With "auto" they
        do if the data look too large.

    Notes
    -----
    The parameters from `times` on are keyword only.
    """

    path: str | Path | None = None
    subjects: str | Path | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: Sequence[str | float] | str | float = ()
    _: KW_ONLY
    times: str | Path | None = None
    rename: Mapping[str, str | Sequence[str]] | None = None
    columns: Mapping[str, str] | None = None
    wide: str | None = None
    period: str | float | None = None
    times_period: str | float | None = None
    period_label: str = "start"
    partitioned: bool | str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.partitioned, bool) and self.partitioned != "auto":
            raise InputError(f"data.partitioned is {self.partitioned!r}. Give auto, true or false.")

    def load(self, model: Model, rng: np.random.Generator) -> Dataset:
        """Read the model's columns, and join those that are in the further files.

        Parameters
        ----------
        model : Model
            Names the columns to read, and their roles.
        rng : numpy.random.Generator
            Not used.

        Returns
        -------
        Dataset
            The typed columns, with notes on how they were read, and a hash of the files as the fingerprint.

        Raises
        ------
        InputError
            If a file cannot be read, a column is absent, or a value could be read in two ways.
        """
        model = resolve(model)
        self._refuse_partitions("sweeps, studies or tables of outcomes")
        return assembled(partial(self._joined, model, None))

    def for_workers(self, model: Model) -> FilesToPartition:
        """Private: the files as workers would read them, for a resolved model. None is read yet."""
        # A worker may have another working folder.
        paths: dict[str, Any] = {
            key: _as_path(path).absolute() for key in ("subjects", "times") if (path := getattr(self, key))
        }
        request = self._request(self._main_path, roles_of(model), self.sheet)
        files = Files.at(request.path, self._others(self._main_path), model.ids)
        return FilesToPartition(
            files, request, self._shape(model), partial(replace(self, **paths)._of_share, model)
        )

    def _refuse_partitions(self, what: str) -> None:
        if self.partitioned is True:
            raise not_in_partitions(what)

    def _of_share(self, model: Model, share: Share) -> Dataset:
        return assembled(partial(self._joined, model, share))

    def _joined(self, model: Model, share: Share | None, waiting: Collection[str]) -> Dataset:
        """Read and join the files, or a `share` of their rows. The made columns that are `waiting` are made last."""
        census = ALL_ROWS if share is None else share.census.about(tuple(waiting))
        sources, late = read_for(roles_of(model), self._shape(model), partial(self._read_all, share), waiting)
        late = replace(late, census=census.about("late"))
        frame, notes = with_subjects(sources.main.frame, sources.subjects, model, sources.main.ids)
        times, time = sources.times, str(model.time)
        if times is not None and len(times.frame.columns.difference([*model.ids, time])):
            for_dates = alike_times([frame[time], times.frame[time]], model, census)[0][0].dtype.kind == "M"
            stated = self._periodicity(for_dates=for_dates)
            orders = [source.contents.orders.get(time) for source in (sources.main, times)]
            with naming(times.name):
                frame, time_notes = join_times(
                    frame, times.frame, model, stated, restrictions_of(times, late), orders, census
                )
            notes += time_notes
        elif self.period is not None and times is None:
            raise InputError(
                "For data=file, data.period only says how data.times is joined. To add up rows by period, use "
                "data=events with data.count."
            )
        return dataset_of(frame, sources, late, [*notes, *notes_on_shared_columns(sources, model)])

    def _shape(self, model: Model, further: Mapping[str, str] | None = None) -> Shape:
        """Return the renaming and the made columns, with any `further` ones."""
        for key, example in (("rename", "NEW=[old,names]"), ("columns", "NAME=expression")):
            if not isinstance(getattr(self, key) or {}, Mapping):
                raise InputError(f"data.{key} needs a name for each entry, as in data.{key}.{example}.")
        old_names = {
            str(new): [str(old) for old in (olds if isinstance(olds, list | tuple) else [olds])]
            for new, olds in (self.rename or {}).items()
            if olds is not None
        }
        made = MadeColumns.of(model, {**(self.columns or {}), **(further or {})})
        return Shape(made, respelt(old_names, made.names_used))

    def _periodicity(self, *, for_dates: bool) -> Periodicity:
        return Periodicity.of(self.period, self.times_period, self.period_label, for_dates=for_dates)

    def _read_all(self, share: Share | None, roles: Roles, shape: Shape) -> Sources:
        """Read the main table, and from the further ones the columns that it lacks."""
        model = shape.made.model
        outcome = specify(model).formula.outcome.sources
        if share is None:
            main = self._read_main(roles, shape, [*shape.made.inputs(outcome), *outcome])
        else:
            main = share.source(self._request(self._main_path, roles), shape)
        if self.subjects is not None or self.times is not None:
            main.require(shape.made.keys, also_wanted=outcome)
        lacking = {name: role for name, role in roles.items() if name not in main.frame}
        return Sources(main, *self._read_sides(lacking, shape))

    @property
    def _main_path(self) -> str | Path:
        if self.path is None:
            raise InputError("No file was named. Add data.path=FILE.")
        return self.path

    def _read_main(self, roles: Roles, shape: Shape, values: Sequence[str]) -> Source:
        """Read data.path. If it is wide, the first of `values` that it lacks and does not make names its cells."""
        path, widening = self._main_path, None
        if self.wide is not None:
            require_choice("data.wide", self.wide, SUBJECTS, TIMES)
            widening = Widening(
                self.wide, sorted(values, key=lambda name: shape.made.recipe(name) is not None)
            )
        return self._read(path, roles, shape, self.sheet, widening)

    def _read(
        self,
        path: str | Path,
        roles: Roles,
        shape: Shape,
        sheet: str | int | None = None,
        widening: Widening | None = None,
    ) -> Source:
        return read_source(
            self._request(path, roles, sheet), shape, widening=widening, others=self._others(path)
        )

    def _request(self, path: str | Path, roles: Roles, sheet: str | int | None = None) -> Request:
        spelling = Spelling.of(self.decimal, self.missing)
        return Request(_as_path(path), roles, sheet, self.encoding, spelling.decimal, spelling.missing)

    def _others(self, path: str | Path) -> list[Path]:
        return [
            _as_path(other) for other in (self.path, self.subjects, self.times) if other not in (None, path)
        ]

    def _read_sides(
        self, wanted: Roles, shape: Shape, of_subjects: Roles | None = None
    ) -> tuple[Source | None, Source | None]:
        """Read the files of subjects and of times, each with those of the wanted columns that it is first to have.

        The columns in `of_subjects` are sought only in the file of subjects.
        """
        model = shape.made.model
        shape = replace(shape, kept_if_present=shape.made.keys)
        ids, subjects, times = dict.fromkeys(model.ids, Role.SUBJECT), None, None
        if self.subjects is not None:
            if not ids:
                raise InputError("data.subjects is joined on the subject. Name that column in model.subject.")
            subjects = self._read(self.subjects, {**ids, **wanted, **(of_subjects or {})}, shape)
            subjects.require([name for name in model.ids if name in subjects.frame] or model.ids)
            wanted = {name: role for name, role in wanted.items() if name not in subjects.frame}
        if self.times is not None:
            if model.time is None:
                raise InputError("data.times is joined on the time. Name that column in model.time.")
            times = self._read(
                self.times, {**wanted, model.time: Role.TIME, **ids}, shape.in_other_rows(wanted)
            )
            times.require([model.time])
        return subjects, times


def _as_path(setting: object) -> Path:
    return Path(str(setting)).expanduser()
