"""The data as the statistics need them: sorted by subject and time, with the columns within subjects apart."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.panel.distribution import Scaling
from longseq.core.panel.movement import Movement, Moves, movement_of
from longseq.core.panel.part import Part
from longseq.core.panel.rows import Rows
from longseq.data.family import Family
from longseq.data.formula.column import Column

FEW_SUBJECTS = 5  # With fewer, an interval by subject has under four degrees of freedom.


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows in order of subject and time, and what is known of each subject.

    A column of the design is *observation-level* if it varies within some subject, and *subject-level* otherwise.
    """

    # Their design is the observation-level columns, centred within each subject. Without a time column, a row's time
    # is its position in its subject.
    rows: Rows
    scaling: Scaling
    has_time: bool
    has_tied_times: bool
    has_strata: bool
    has_time_effects: bool
    # The first so many subjects have a finite intercept, in some stratum if there are strata. The rest have none.
    informative_count: int
    totals: Floats  # Each subject's sum of the outcome, as it was given: for trials, the successes.
    covariate_means: Floats  # Subjects x observation-level columns: what the centring took out.
    subject_design: Floats  # Subjects x subject-level columns.
    observation_columns: Integers  # These and the next are positions in `names`.
    subject_columns: Integers
    subject_labels: tuple[str, ...]
    label_order: Integers  # These are the subjects in the order of their labels.
    data_rows: Integers | None  # Each row has this position in the model's data, if those are in memory.
    columns: tuple[Column, ...]
    movement: Integers  # Each column has this `Movement` within subjects.
    varying_columns: Integers  # Each subject has its own slopes for these observation-level columns.

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def lengths(self) -> Integers:
        return self.rows.lengths

    @property
    def is_single_series(self) -> bool:
        return len(self.lengths) == 1

    @property
    def has_few_subjects(self) -> bool:
        """Whether they are too few for the spread between them to measure an error."""
        return self.informative_count < FEW_SUBJECTS

    @property
    def family(self) -> Family:
        return self.scaling.family

    @cached_property
    def weights_vary(self) -> bool:
        """Whether the weights vary within some subject."""

        def moves_of(part: Part) -> Moves:
            assert part.distribution.weight is not None
            return Moves.of(part.distribution.weight, np.arange(len(part)), part.starts, are_all=False)

        return self.scaling.is_weighted and movement_of(self.rows.parts.map(moves_of)) >= Movement.SLIGHT

    @cached_property
    def intercept(self) -> int | None:
        """The position of the column of ones among the subject-level columns."""
        ones = np.flatnonzero((self.subject_design == 1).all(axis=0))
        return int(ones[0]) if len(ones) else None

    def means(self, values_of: Callable[[Part], Floats]) -> Floats:
        """Each subject's mean of some values by row."""
        return self.rows.sums(values_of) / self.lengths

    def named(self, columns: Integers) -> list[str]:
        return [self.names[column] for column in columns]
