"""A log with a row for each event, or counts without their zeros."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote
from longseq.contracts import Dataset
from longseq.data.columns.categories import combined
from longseq.data.columns.names import fold, locate, needed_of, require
from longseq.data.events.counting import PERIOD_LENGTH, Tables, count_events
from longseq.data.files.joins import SUBJECTS, refuse_repeats
from longseq.data.files.reading import naming
from longseq.data.formula.roles import resolve, roles_of, specify
from longseq.data.model import Model, Role
from longseq.data.model_data import condition_in
from longseq.data.outcome import whole_counts
from longseq.data.rows import check_finite

from .file import File, Source, alike_times, dataset_of, joined, on_zone

TALLY = "events selected"


@dataclass(frozen=True, kw_only=True)
class Events(File):
    count: str | None = None
    period: str | float | None = None
    entry: str | None = None
    exit: str | None = None
    where: str | None = None

    def load(self, model: Model, rng: np.random.Generator) -> Dataset:
        model = resolve(model)
        if model.time is None:
            raise InputError("data=events counts by time. Name the column of times or dates in model.time.")
        if self.subjects is None and (self.entry or self.exit):
            raise InputError("data.entry and data.exit name columns of data.subjects. Add that file.")
        outcome, time, roles = self._outcome(model), model.time, roles_of(model)
        per_time = re.fullmatch(rf"(.+?) ?\* ?{PERIOD_LENGTH}", model.exposure or "")
        if per_time:  # such as a population, which makes person-time
            roles = {name: role for name, role in roles.items() if name != model.exposure} | {
                per_time[1]: Role.NUMBER
            }
        keys = {name: roles[name] for name in (*model.ids, time)}
        wanted = {name: role for name, role in roles.items() if name not in (*keys, outcome, PERIOD_LENGTH)}
        ends = [str(self.entry or "entry"), str(self.exit or "exit")]
        subjects, times = self.read_sides(wanted, model, dict.fromkeys(ends, Role.TIME))
        sides = [side for side in (subjects, times) if side is not None]
        # Only the further files can say what held in a period without events, so they come first.
        lacking = {
            name: role for name, role in wanted.items() if all(name not in side.frame for side in sides)
        }
        tally = count = None if self.count is None else str(self.count)
        log = self.read(
            self.path, dict.fromkeys(filter(None, [count]), Role.NUMBER) | keys | lacking, model, self.sheet
        )
        log.require([*keys, *filter(None, [count])])
        require(
            needed_of(lacking),
            log.frame.columns,
            [name for own in (log, *sides) for name in own.contents.header],
        )
        frame, notes = self._checked(log, outcome, model)
        if self.where is not None:
            frame, tally = self._selected(frame, model), count or TALLY

        bounds: list[pd.Series | None] = [None, None]
        if subjects is not None:
            subjects.require([str(name) for name in (self.entry, self.exit) if name is not None])
            with naming(subjects.path):
                if set(model.ids) <= set(subjects.frame.columns):
                    refuse_repeats(combined([subjects.frame[name] for name in model.ids]).dropna(), SUBJECTS)
            bounds = [subjects.frame.get(name) for name in ends]
            subjects = _with_frame(
                subjects, subjects.frame.drop(columns=list(set(ends) - set(wanted)), errors="ignore")
            )
        given = [frame[time], None if times is None else times.frame[time], *bounds]
        dates = iter(alike_times([own for own in given if own is not None], model))
        own, listed, entry, leaving = (None if column is None else next(dates) for column in given)
        table = None if times is None else times.frame.assign(**{time: listed})
        people = None if subjects is None else subjects.frame
        counted = count_events(
            Tables(frame.assign(**{time: own}), people, table, model.ids, time, tally, entry, leaving),
            outcome,
            self.period,
        )
        if times is not None and counted.times is not None:
            times = _with_frame(times, counted.times)
        frame, on_joins = joined(counted.frame, subjects, times, model)
        notes += [*counted.notes, *(note for note in on_joins if note.code != "times_by_period")]
        notes += on_zone(frame[time], model) if counted.step.follows_the_clock else []
        lengths, person_time = frame[PERIOD_LENGTH], PERIOD_LENGTH
        if per_time:
            frame[model.exposure] = frame[per_time[1]] * lengths
        elif subjects is not None and model.exposure in subjects.frame:
            person_time = f"{model.exposure}*{PERIOD_LENGTH}"
        if (not model.amounts or person_time != PERIOD_LENGTH) and lengths.min() < 0.999 * lengths.max():
            message = (
                f"The periods were observed for {lengths.min():.3g} to {lengths.max():.3g} units of time, yet count "
                f"alike. Set model.exposure={person_time}."
            )
            notes.append(Note("unequal_periods", message))
        return dataset_of(frame, [log, *sides], notes, f" by {counted.step.words}")

    def _outcome(self, model: Model) -> str:
        """The name that the formula gives the counts."""
        names = specify(model).formula.outcome.sources
        matching = [name for name in names if len(names) == 1 or fold(name) == fold(self.count)]
        if not matching:
            raise InputError("data=events makes one column of counts. Put one name for it left of ~.")
        return matching[0]

    def _selected(self, frame: pd.DataFrame, model: Model) -> pd.DataFrame:
        """Other events count as 0, and still show that their subject was observed."""
        condition = Model(f"I({self.where}) ~ 1", time_format=model.time_format, time_zone=model.time_zone)
        rows = File.load(replace(self, subjects=None, times=None), condition, np.random.default_rng(0)).frame
        chosen = condition_in(rows, condition)
        name = TALLY if self.count is None else str(self.count)
        return frame.assign(**{name: chosen * frame.get(name, 1.0)})

    def _checked(self, log: Source, outcome: str, model: Model) -> tuple[pd.DataFrame, list[Note]]:
        with naming(log.path):
            if locate([outcome], log.contents.header) and fold(outcome) != fold(self.count):
                raise InputError(
                    f"It has a column {quote(outcome)}. To add that up, set data.count={outcome}; otherwise give the "
                    "counts another name in the formula."
                )
            check_finite(log.frame[str(model.time)])
            if self.count is None:
                return log.frame, []
            counts, notes = log.frame[str(self.count)], list[Note]()
            if model.family.is_whole:
                counts, notes = whole_counts(counts)
        return log.frame.assign(**{str(self.count): counts}), notes


def _with_frame(source: Source, frame: pd.DataFrame) -> Source:
    return replace(source, contents=replace(source.contents, frame=frame))
