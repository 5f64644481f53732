"""The data as the statistics need them: sorted by subject and time, and split by level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import InputError
from longseq.base.parallel import Map, serial
from longseq.base.quoting import quote_all
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.compiled import kernel
from longseq.core.panel.distribution import Distribution, informative
from longseq.core.panel.movement import Movement, movement_of
from longseq.core.panel.ordering import order_rows
from longseq.data.family import Family
from longseq.data.formula.column import Column
from longseq.data.model_data import ModelData

FEW_SUBJECTS = 5  # with fewer, an interval by subject has under four degrees of freedom
LARGEST = 1e140  # its square must not overflow


@dataclass(frozen=True, eq=False)
class Panel:
    """Subject i has rows `starts[i]:starts[i + 1]`. Those without a finite intercept come last."""

    count: Floats  # the outcome, per trial
    offset: Floats  # log exposure
    time: Floats  # the row's position in its subject when there is no time column
    has_time: bool
    starts: Integers
    design: Floats  # rows x observation-level columns, centred within subject
    means: Floats  # subjects x observation-level columns: what the centring took out
    subject_design: Floats  # subjects x subject-level columns
    observation_columns: Integers  # positions in `names`
    subject_columns: Integers
    names: tuple[str, ...]
    subject_labels: tuple[str, ...]
    rows: Integers  # each row's position in the model's data
    columns: tuple[Column, ...]
    movement: Integers  # of each column within subjects
    stratum: Integers | None  # of each row, numbered as they first appear
    distribution: Distribution

    @cached_property
    def lengths(self) -> Integers:
        return np.diff(self.starts)

    @cached_property
    def events(self) -> Floats:
        """Each subject's total of the outcome."""
        trials = self.distribution.trials
        return np.add.reduceat(
            self.count if trials is None else np.rint(self.count * trials), self.starts[:-1]
        )

    @property
    def family(self) -> Family:
        return self.distribution.family

    @property
    def outcomes(self) -> str:
        return "counts" if self.family.is_counts else "outcomes"

    @cached_property
    def informative(self) -> int:
        """How many subjects have a finite intercept: for counts, those with events."""
        if self.family.is_counts:
            return int(np.count_nonzero(self.events))
        owner = np.repeat(np.arange(len(self.lengths)), self.lengths)
        if self.stratum is None:
            return int(informative(self.family, self.count, owner).sum())
        return len(np.unique(owner[informative(self.family, self.count, self.stratum)[self.stratum]]))

    @cached_property
    def weights_vary(self) -> bool:
        """Within some subject."""
        weight = self.distribution.weight
        return (
            weight is not None and movement_of(weight, np.arange(len(weight)), self.starts) >= Movement.SLIGHT
        )

    @property
    def has_few_subjects(self) -> bool:
        """Too few for the spread between them to measure an error."""
        return self.informative < FEW_SUBJECTS

    @cached_property
    def intercept(self) -> int | None:
        """The position of the intercept among the subject-level columns."""
        ones = np.flatnonzero((self.subject_design == 1).all(axis=0))
        return int(ones[0]) if len(ones) else None

    def named(self, columns: Integers) -> list[str]:
        return [self.names[column] for column in columns]


def build_panel(data: ModelData, threads: Map = serial) -> Panel:
    rows, starts, subjects = order_rows(data, threads)
    movement = np.array(threads(lambda values: movement_of(values, rows, starts), data.design))
    varies = movement >= Movement.SLIGHT
    observation_columns, subject_columns = np.flatnonzero(varies), np.flatnonzero(~varies)
    design = np.empty((len(rows), len(observation_columns)))
    means = np.empty((len(subjects), len(observation_columns)))
    count, offset, time = np.empty(len(rows)), np.zeros(len(rows)), np.empty(len(rows))

    def fill(chunk: tuple[int, int]) -> None:
        first, last = chunk
        part = slice(starts[first], starts[last])
        for k, column in enumerate(observation_columns):
            _centre(data.design[column], rows, starts[first : last + 1], k, design, means[first:last])
        count[part] = data.count[rows[part]]
        if data.exposure is not None:
            np.log(data.exposure[rows[part]], out=offset[part])
        if data.time is not None:
            time[part] = data.time[rows[part]]
        else:
            own_start = np.repeat(starts[first:last], np.diff(starts[first : last + 1]))
            time[part] = np.arange(part.start, part.stop) - own_start

    threads(fill, chunks(starts))
    trials, weight = (None if own is None else own[rows] for own in (data.trials, data.weight))
    count = count if trials is None else count / trials
    distribution = Distribution.of(data.model.family, count, trials, weight, data.response)
    stratum = None
    if data.stratum is not None:
        stratum = pd.factorize(data.subject[rows] * (data.stratum.max() + 1) + data.stratum[rows])[0].astype(
            np.int64
        )
    subject_design = np.empty((len(subjects), len(subject_columns)))
    for k, column in enumerate(subject_columns):
        subject_design[:, k] = data.design[column][rows[starts[:-1]]]
    sizes = np.empty(len(data.columns))
    sizes[observation_columns], sizes[subject_columns] = (
        np.abs(means).max(axis=0),
        np.abs(subject_design).max(axis=0),
    )
    if overflowing := [
        column.name for column, size in zip(data.columns, sizes, strict=True) if not size < LARGEST
    ]:
        raise InputError(
            f"The values of {quote_all(overflowing)} are too large to compute with. Rescale them."
        )
    return Panel(
        count=count,
        offset=offset,
        time=time,
        has_time=data.time is not None,
        starts=starts,
        design=design,
        means=means,
        subject_design=subject_design,
        observation_columns=observation_columns,
        subject_columns=subject_columns,
        names=tuple(column.name for column in data.columns),
        subject_labels=tuple(data.subject_labels[code] for code in subjects),
        rows=rows,
        columns=data.columns,
        movement=movement,
        stratum=stratum,
        distribution=distribution,
    )


@kernel
def _centre(values: Floats, rows: Integers, starts: Integers, k: int, design: Floats, means: Floats) -> None:
    """Column k of the design: the values in panel order, less each subject's mean."""
    for subject in range(len(starts) - 1):
        start, stop = starts[subject], starts[subject + 1]
        # Summing differences from the first value leaves exact zeros where the column is constant.
        first, total = values[rows[start]], 0.0
        for j in range(start, stop):
            design[j, k] = values[rows[j]] - first
            total += design[j, k]
        for j in range(start, stop):
            design[j, k] -= total / (stop - start)
        means[subject, k] = first + total / (stop - start)
