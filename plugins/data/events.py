"""A log with a row for each event, or counts without their zeros."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, quote, quote_rows
from longseq.contracts import Code, Dataset
from longseq.data.columns.categories import combined
from longseq.data.columns.names import fold, locate
from longseq.data.columns.steps import Step
from longseq.data.columns.types import ColumnTyper
from longseq.data.events.counting import PERIOD_LENGTH, Counted, count_events
from longseq.data.events.tables import Tables
from longseq.data.files.dataset import (
    Roles,
    Sources,
    assembled,
    dataset_of,
    read_for,
    restrictions_of,
    with_subjects,
)
from longseq.data.files.joins import alike_times, as_labels, notes_on_zones, refuse_repeated_ids
from longseq.data.files.reading import naming
from longseq.data.files.sources import Shape, Source
from longseq.data.formula.roles import resolve, roles_of, specify
from longseq.data.model import Model, Role
from longseq.data.outcome import whole_counts
from longseq.data.periods.covariates import Restrictions, TimedTable, carry
from longseq.data.rows import check_finite

from .file import File

SELECTED = "data.where"  # This made column of the log is 1 where that condition holds, and 0 elsewhere.
NEARLY_EQUAL = 0.999  # Periods count as equally long if the shortest is this share of the longest.


@dataclass(frozen=True, kw_only=True)
class Events(File):
    """A log of events, counted by subject and period, with zeros for the periods that have none.

    The counts take the name left of ``~``. A column `period_length` holds how long each period was observed, and
    ``model.exposure`` may be that, or an expression such as ``population*period_length``.

    Parameters
    ----------
    path : str or Path
        The log, with a row for each event, in any format or shape that `File` reads.
    subjects : str or Path, optional
        A file with a row for each subject, even one without events. It may hold covariates, entry and exit.
    sheet : str or int, optional
        The log's sheet or table, by name or by number from 1. If None, it is the one with the model's columns.
    encoding : str, optional
        The encoding of text that is not Unicode, such as ``"latin-1"``. If None, it is detected.
    decimal : {"point", "comma"}, optional
        The decimal mark, which settles numbers such as 1,234. If None, it is detected.
    missing : str, float or a sequence of them, default ()
        Further codes for a missing value, in any column.
    times : str or Path, optional
        A file with a row for each time that was observed, or for each subject and time. It may hold covariates.
        Without it, a subject is observed from entry to exit, or else over the log's whole span.
    count : str, optional
        The log's column of counts, if a row can stand for several events.
    period : str or float, optional
        The length to count in: ``"hour"``, ``"day"``, ``"week"``, ``"month"``, ``"15 minutes"`` and the like, or
        a number in the time's unit. If None, it is a day, or 1.
    rename, columns, wide, times_period, period_label
        As for `File`. The cells of a wide log are counts.
    partitioned : {"auto", False}, default "auto"
        A log is always read into memory.
    entry : str, optional
        The column of `subjects` with the first time observed. If None, it is `entry` if there is such a column.
    exit : str, optional
        The column with the last time observed, or likewise `exit`. A date includes the whole of that day.
    where : str, optional
        A condition on the log's columns that selects the events to count, such as ``"cause == 'cardiac'"``.

    Notes
    -----
    The parameters from `times` on are keyword only.
    """

    count: str | None = None
    entry: str | None = None
    exit: str | None = None
    where: str | None = None

    def load(self, model: Model, rng: np.random.Generator) -> Dataset:
        """Read the log, count its events, and join the covariates of the further files.

        Parameters
        ----------
        model : Model
            Names the counts and the columns to read. It must have a time.
        rng : numpy.random.Generator
            Not used.

        Returns
        -------
        Dataset
            A row for each subject and period, with a note that says when subjects were taken as observed.

        Raises
        ------
        InputError
            If a file cannot be read, the files do not match, or a covariate is unknown in a period without events.
        """
        model = resolve(model)
        if model.time is None:
            raise InputError("data=events counts by time. Name the column of times or dates in model.time.")
        if self.subjects is None and (self.entry or self.exit):
            raise InputError("data.entry and data.exit name columns of data.subjects. Add that file.")
        self._refuse_partitions("data=events")
        return assembled(partial(self._assemble, model))

    def _assemble(self, model: Model, waiting: Collection[str]) -> Dataset:
        """Read, count and join the files. The made columns that are `waiting` are made last."""
        outcome = self._outcome_name(model)
        shape = self._shape(model, {} if self.where is None else {SELECTED: self.where})
        if shape.made.recipe(outcome) is not None and fold(self._count_column(outcome)) != fold(outcome):
            raise InputError(
                f"{quote(outcome)} names the counts, so data.columns cannot make it. To add it up over the log's "
                f"rows, set data.count={outcome}. To change the counts, do so in the formula, as in I(n > 0) ~ x."
            )
        read = partial(self._read_for_counting, outcome=outcome)
        sources, late = read_for(roles_of(model), shape, read, waiting, (outcome, PERIOD_LENGTH))
        tables, notes = self._tables(sources, outcome, model)
        stated = self._periodicity(for_dates=tables.log[tables.time].dtype.kind == "M")
        counts = count_events(tables, outcome, stated, insists_on_days=self.period == 1)
        subjects = sources.subjects
        if subjects is not None:
            covariates = roles_of(model) | late.inputs(late.recipes)
            unused = [name for name in self._span_columns if name not in covariates]
            subjects = subjects.with_frame(subjects.frame.drop(columns=unused, errors="ignore"))
        frame, subject_notes = with_subjects(counts.frame, subjects, model)
        notes += [*counts.notes, *subject_notes]
        if sources.times is not None and tables.listed_covariates:
            with naming(sources.times.name):
                frame, time_notes = _with_listed_covariates(
                    frame, counts, tables, restrictions_of(sources.times, late)
                )
            notes += time_notes
        step = counts.table.calendar.step
        all_times = [table[tables.time] for table in (tables.log, tables.times) if table is not None]
        notes += notes_on_zones(all_times, model, by_local_days=step.follows_the_clock)
        notes += _notes_on_unequal_periods(counts, _amounts_per_time(sources, counts), model)
        return dataset_of(frame, sources, late, notes, f" by {step.words}")

    # A column's name can come from the command line as a number, hence `str` in these two.
    def _count_column(self, outcome: str) -> str | None:
        if self.count is None:
            return None if self.wide is None else outcome
        return str(self.count)

    @property
    def _span_columns(self) -> tuple[str, str]:
        return str(self.entry or "entry"), str(self.exit or "exit")

    def _outcome_name(self, model: Model) -> str:
        """Return the name that the formula gives the counts."""
        names = specify(model).formula.outcome.sources
        matching = [name for name in names if len(names) == 1 or fold(name) == fold(self.count)]
        if not matching:
            raise InputError("data=events makes one column of counts. Put one name for it left of ~.")
        return matching[0]

    def _read_for_counting(self, roles: Roles, shape: Shape, outcome: str) -> Sources:
        """Read the further files, and then the log with the covariates that none of them has.

        Only the further files can say what held in a period without events, so covariates are sought there first.
        """
        model = shape.made.model
        keys = {name: roles[name] for name in (*model.ids, str(model.time))}
        covariates = {
            name: role for name, role in roles.items() if name not in (*keys, outcome, PERIOD_LENGTH)
        }
        sides = self._read_sides(covariates, shape, dict.fromkeys(self._span_columns, Role.TIME))
        lacking = {
            name: role
            for name, role in covariates.items()
            if all(side is None or name not in side.frame for side in sides)
            # One that uses the time can be made from the periods, also from those without events.
            and not shape.made.uses_time(name)
        }
        count = self._count_column(outcome)
        counts = [] if count is None else [count]
        measures = dict.fromkeys(counts if self.where is None else [*counts, SELECTED], Role.NUMBER)
        log = self._read_main(
            measures | keys | lacking, shape.in_other_rows(lacking), [*shape.made.inputs(counts), *counts]
        )
        log.require([*keys, *measures], also_wanted=[outcome])
        return Sources(log, *sides)

    def _tables(self, sources: Sources, outcome: str, model: Model) -> tuple[Tables, list[Note]]:
        """Return the tables to count from, with all their times read in one way."""
        time, subjects = str(model.time), sources.subjects
        with naming(sources.main.name):
            log, count, notes = self._checked(sources.main, outcome, model)
        columns = {"log": log[time]}
        if sources.times is not None:
            columns["times"] = sources.times.frame[time]
        if subjects is not None:
            subjects.require([str(name) for name in (self.entry, self.exit) if name is not None])
            if set(model.ids) <= set(subjects.frame.columns):
                with naming(subjects.name):
                    refuse_repeated_ids(combined([subjects.frame[name] for name in model.ids]).dropna())
            spans = zip(("entry", "exit"), self._span_columns, strict=True)
            columns |= {key: subjects.frame[name] for key, name in spans if name in subjects.frame}
        alike_columns, formats = alike_times(list(columns.values()), model)
        alike = dict(zip(columns, alike_columns, strict=True))
        date_formats = dict(zip(columns, formats, strict=True))
        for key, source in (("log", sources.main), ("times", sources.times)):
            if source is not None:
                date_format = date_formats[key] or source.contents.orders.get(time)
                alike[key] = as_labels(alike[key], date_format, by_ends=self.period_label == "end")
        exit_step = None
        if subjects is not None and "exit" in alike:
            exit_step = Step.written_as(
                date_formats["exit"] or subjects.contents.orders.get(self._span_columns[1])
            )
        tables = Tables(
            log=log.assign(**{time: alike["log"].array}),
            subjects=None if subjects is None else subjects.frame,
            times=None
            if sources.times is None
            else sources.times.frame.assign(**{time: alike["times"].array}),
            ids=model.ids,
            time=time,
            count=count,
            entry=alike.get("entry"),
            exit=alike.get("exit"),
            exit_step=exit_step,
            empty_logs=_ids_of_empty_files(sources.main, model),
            selects_rows=model.where is not None,
            is_wide=self.wide is not None,
            ids_from_paths=list(locate(model.ids, list(sources.main.files[0].columns))),
            bounds_in_log=list(locate(self._span_columns, list(dict.fromkeys(sources.main.contents.header)))),
        )
        return tables, notes

    def _checked(
        self, log: Source, outcome: str, model: Model
    ) -> tuple[pd.DataFrame, str | None, list[Note]]:
        """Return the log's frame with its times and counts checked, its column of counts if any, and notes."""
        frame, count, notes = log.frame, self._count_column(outcome), list[Note]()
        if locate([outcome], log.contents.header) and fold(outcome) != fold(count):
            raise InputError(
                f"It has a column {quote(outcome)}. To add that up, set data.count={outcome}; otherwise give the "
                "counts another name in the formula."
            )
        check_finite(frame[str(model.time)])
        counts = pd.Series(1.0, frame.index) if count is None else frame[count]
        if self.where is not None:
            # A row that is not selected counts 0, and so still shows when its subject was observed.
            is_selected, notes = _selected(frame[SELECTED])
            frame, counts, count = (
                frame.drop(columns=SELECTED),
                counts.where(is_selected, 0.0),
                count or SELECTED,
            )
        if count is None:
            return frame, None, notes
        if model.family.is_whole:
            counts, rounding_notes = whole_counts(counts)
            notes += rounding_notes
        return frame.assign(**{count: counts.array}), count, notes


def _selected(condition: pd.Series) -> tuple[np.ndarray, list[Note]]:
    """Return where data.where holds, and a note if blanks leave it undecided in some rows."""
    is_blank = condition.isna().to_numpy()
    if not (condition.isin([0, 1]).to_numpy() | is_blank).all():
        raise InputError("data.where must be true or false in each row. Write a comparison.")
    notes = []
    if is_blank.any():
        message = (
            f"Left out {counted(int(is_blank.sum()), 'row')} of the log in which a blank leaves data.where "
            f"undecided: {quote_rows(condition, is_blank)}. To count them, test for blanks with is.na()."
        )
        notes.append(Note(Code.EVENTS_UNPLACED, message))
    return condition.to_numpy() == 1, notes


def _ids_of_empty_files(log: Source, model: Model) -> pd.DataFrame | None:
    """Return the subjects whose own file of events has no rows, if the files' paths give the ids."""
    paths = pd.DataFrame([member.columns for member in log.empty_files])
    positions = locate(model.ids, paths.columns.tolist())
    if not positions or len(positions) < len(model.ids):
        return None
    typer = ColumnTyper(model)
    return pd.DataFrame(
        {name: typer.typed(paths.iloc[:, position], Role.SUBJECT) for name, position in positions.items()}
    )


def _with_listed_covariates(
    frame: pd.DataFrame, counts: Counted, tables: Tables, restrictions: Restrictions
) -> tuple[pd.DataFrame, list[Note]]:
    assert counts.listing is not None and tables.times is not None
    keys = [name for name in (*tables.ids, tables.time) if name in tables.times]
    added, notes = carry(
        tables.times[tables.listed_covariates],
        TimedTable(tables.times[keys], counts.listing.extents),
        TimedTable(frame[keys], counts.table.extents()),
        restrictions,
        by_subject=counts.listing.by_subject,
    )
    return frame.assign(**added), notes


def _amounts_per_time(sources: Sources, counts: Counted) -> Collection[str]:
    """Return the columns that cannot allow for a period's length, since their rows are not the periods."""
    names = [] if sources.subjects is None else list(sources.subjects.frame.columns)
    listing, period = counts.listing, counts.table.calendar.length
    if sources.times is not None and listing is not None and listing.extents.length != period:
        names += list(sources.times.frame.columns)
    return names


def _notes_on_unequal_periods(counts: Counted, amounts_per_time: Collection[str], model: Model) -> list[Note]:
    """Return a note if the periods differ in length and the model does not allow for that."""
    lengths = counts.frame[PERIOD_LENGTH]
    if not model.amounts:
        exposure = PERIOD_LENGTH
    elif model.exposure in amounts_per_time:
        exposure = f"{model.exposure}*{PERIOD_LENGTH}"
    else:
        return []
    if lengths.min() >= NEARLY_EQUAL * lengths.max():
        return []
    message = (
        f"The periods were observed for {lengths.min():.3g} to {lengths.max():.3g} units of time, yet count "
        f"alike. Set model.exposure={exposure}."
    )
    return [Note(Code.UNEQUAL_PERIODS, message)]
