"""The data as the statistics need them: sorted by subject and time, with the columns within subjects apart."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import InputError
from longseq.base.parallel import Map, serial
from longseq.base.quoting import quote_all
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.compiled import kernel
from longseq.core.panel.distribution import Distribution
from longseq.core.panel.movement import Movement, movement_of
from longseq.core.panel.ordering import order_rows, subject_stratum_key
from longseq.data.family import Family
from longseq.data.formula.column import Column
from longseq.data.model_data import ModelData, varying_columns

FEW_SUBJECTS = 5  # With fewer, an interval by subject has under four degrees of freedom.
LARGEST_VALUE = 1e140  # Sums of its square must not overflow.


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows in order of subject and time. Subject i has the rows `starts[i]:starts[i + 1]`.

    A column of the design is *observation-level* if it varies within some subject, and *subject-level* otherwise.
    """

    outcome: Floats  # It is divided by the number of trials, if there are any.
    offset: Floats  # This is the logarithm of the exposure.
    time: Floats  # Without a time column, it is the row's position in its subject.
    has_time: bool
    starts: Integers
    # The first so many subjects have a finite intercept, in some stratum if there are strata. The rest have none.
    informative_count: int
    within_design: Floats  # Rows x observation-level columns, centred within each subject.
    covariate_means: Floats  # Subjects x observation-level columns: what the centring took out.
    subject_design: Floats  # Subjects x subject-level columns.
    observation_columns: Integers  # These and the next are positions in `names`.
    subject_columns: Integers
    names: tuple[str, ...]
    subject_labels: tuple[str, ...]
    rows: Integers  # Each row has this position in the model's data.
    columns: tuple[Column, ...]
    movement: Integers  # Each column has this `Movement` within subjects.
    # Each row's stratum is numbered as they first appear. No two subjects share one.
    stratum: Integers | None
    distribution: Distribution
    time_code: Integers | None  # Under time effects, the rows with the same code share an intercept.
    varying_columns: Integers  # Each subject has its own slopes for these observation-level columns.

    @cached_property
    def lengths(self) -> Integers:
        return np.diff(self.starts)

    @property
    def is_single_series(self) -> bool:
        return len(self.lengths) == 1

    @property
    def has_few_subjects(self) -> bool:
        """Whether they are too few for the spread between them to measure an error."""
        return self.informative_count < FEW_SUBJECTS

    @property
    def family(self) -> Family:
        return self.distribution.family

    @cached_property
    def totals(self) -> Floats:
        """Each subject's sum of the outcome, as it was given: for trials, the successes."""
        trials = self.distribution.trials
        outcome = self.outcome if trials is None else np.rint(self.outcome * trials)
        return np.add.reduceat(outcome, self.starts[:-1])

    @cached_property
    def weights_vary(self) -> bool:
        """Whether the weights vary within some subject."""
        weight = self.distribution.weight
        if weight is None:
            return False
        return movement_of(weight, np.arange(len(weight)), self.starts) >= Movement.SLIGHT

    @cached_property
    def intercept(self) -> int | None:
        """The position of the column of ones among the subject-level columns."""
        ones = np.flatnonzero((self.subject_design == 1).all(axis=0))
        return int(ones[0]) if len(ones) else None

    def named(self, columns: Integers) -> list[str]:
        return [self.names[column] for column in columns]


def build_panel(data: ModelData, threads: Map = serial) -> Panel:
    """Sort the model's data, and split its columns into those within subjects and those between them."""
    rows, starts, subjects, informative_count = order_rows(data, threads)
    movement = np.array(threads(lambda values: movement_of(values, rows, starts), data.design))
    varies = movement >= Movement.SLIGHT
    observation_columns, subject_columns = np.flatnonzero(varies), np.flatnonzero(~varies)
    design = np.empty((len(rows), len(observation_columns)))
    means = np.empty((len(subjects), len(observation_columns)))
    outcome, offset, time = np.empty(len(rows)), np.zeros(len(rows)), np.empty(len(rows))

    def fill(chunk: tuple[int, int]) -> None:
        first, last = chunk
        part = slice(starts[first], starts[last])
        for k, column in enumerate(observation_columns):
            _centre(data.design[column], rows, starts[first : last + 1], k, design, means[first:last])
        outcome[part] = data.outcome[rows[part]]
        if data.exposure is not None:
            np.log(data.exposure[rows[part]], out=offset[part])
        if data.time is not None:
            time[part] = data.time[rows[part]]
        else:
            subject_start = np.repeat(starts[first:last], np.diff(starts[first : last + 1]))
            time[part] = np.arange(part.start, part.stop) - subject_start

    threads(fill, chunks(starts))
    trials = None if data.trials is None else data.trials[rows]
    weight = None if data.weight is None else data.weight[rows]
    if trials is not None:
        outcome /= trials
    distribution = Distribution.of(data.model.family, outcome, trials, weight, data.outcome_name)
    stratum = None
    if data.stratum is not None:
        stratum = pd.factorize(subject_stratum_key(data)[rows])[0].astype(np.int64)
    subject_design = np.empty((len(subjects), len(subject_columns)))
    for k, column in enumerate(subject_columns):
        subject_design[:, k] = data.design[column][rows[starts[:-1]]]
    largest = np.empty(len(data.columns))
    largest[observation_columns] = np.abs(means).max(axis=0)
    largest[subject_columns] = np.abs(subject_design).max(axis=0)
    names = tuple(column.name for column in data.columns)
    if overflowing := list(compress(names, ~(largest < LARGEST_VALUE))):
        raise InputError(
            f"The values of {quote_all(overflowing)} are too large to compute with. Rescale them."
        )
    varying = np.array(varying_columns(data), dtype=np.int64)
    if constant := [names[column] for column in varying if column in subject_columns]:
        raise InputError(
            f"{quote_all(constant)} does not vary within any subject, so no subject can have its own effect of it. "
            "Remove it from model.varying. To explain the differences in an effect of x by it, interact it with x."
        )
    return Panel(
        outcome=outcome,
        offset=offset,
        time=time,
        has_time=data.time is not None,
        starts=starts,
        informative_count=informative_count,
        within_design=design,
        covariate_means=means,
        subject_design=subject_design,
        observation_columns=observation_columns,
        subject_columns=subject_columns,
        names=names,
        subject_labels=tuple(data.subject_labels[code] for code in subjects),
        rows=rows,
        columns=data.columns,
        movement=movement,
        stratum=stratum,
        distribution=distribution,
        time_code=None if data.time_code is None else data.time_code[rows],
        varying_columns=varying,
    )


@kernel
def _centre(values: Floats, rows: Integers, starts: Integers, k: int, design: Floats, means: Floats) -> None:
    """Fill column k of the design with the values in panel order, less each subject's mean."""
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
