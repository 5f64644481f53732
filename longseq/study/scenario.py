"""Where a replicate's data come from: a simulation, or a data set with a placebo added."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.panel.ordering import order_rows
from longseq.data.formula.column import Column
from longseq.data.model import Dataset, DataSource, Model, SubjectTruth
from longseq.data.model_data import ModelData, prepare
from longseq.plugins.data.latent import ornstein_uhlenbeck

SPELLS = 50  # A slow placebo's correlation falls to 1 / e over 1 / SPELLS of the distinct times.
# of the subjects, which get the subject-level placebo; unequal arms are the harder test
LABELLED_SHARE = 0.25
STEP_EDGE_SHARE = 0.2  # A step leaves at least this share of the distinct times on either side.


class Scenario(Protocol):
    """A source of replicates: `dataset` draws one, and `data` turns it into the model's numbers."""

    @property
    def confounders(self) -> tuple[str, ...]: ...

    def dataset(self, rng: np.random.Generator) -> Dataset: ...

    def data(self, dataset: Dataset) -> ModelData: ...


@dataclass(frozen=True)
class Simulation:
    """A scenario whose replicates are drawn afresh from a synthetic source."""

    source: DataSource
    model: Model
    confounders: tuple[str, ...] = ()

    def dataset(self, rng: np.random.Generator) -> Dataset:
        return self.source.load(self.model, rng)

    def data(self, dataset: Dataset) -> ModelData:
        return prepare(dataset.frame, self.model)


@dataclass(frozen=True, eq=False)
class Observed:
    """The real data to which placebos are added. Its arrays by row are in the panel's order.

    The data are read once and sent to the workers, which may not be able to see their file.
    """

    dataset: Dataset  # Its frame holds the model's columns, in the rows that are used.
    data: ModelData
    rows: Integers  # Positions in `data`.
    subject: Integers
    rank: Integers  # Each row's time has this rank among the distinct times.

    @staticmethod
    def of(dataset: Dataset, model: Model) -> "Observed":
        data = prepare(dataset.frame, model)
        rows, starts, _, _ = order_rows(data)
        subject = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        time = np.arange(len(rows)) - starts[subject] if data.time is None else data.time[rows]
        _, rank = np.unique(time, return_inverse=True)
        return Observed(replace(dataset, frame=data.frame), data, rows, subject, rank)

    @property
    def times(self) -> int:
        """The number of distinct times."""
        return int(self.rank.max()) + 1


def _row(observed: Observed, rng: np.random.Generator) -> Floats:
    """Return independent noise for each row."""
    return rng.standard_normal(len(observed.rows))


def _own_spells(observed: Observed, rng: np.random.Generator) -> Floats:
    """Return slowly changing noise, independent between subjects."""
    is_first_row = np.diff(observed.subject, prepend=-1) != 0
    gaps = np.diff(observed.rank, prepend=0) * SPELLS / observed.times
    return ornstein_uhlenbeck(np.where(is_first_row, np.inf, gaps), rng)  # An infinite gap starts afresh.


def _shared(observed: Observed, rng: np.random.Generator) -> Floats:
    """Return independent noise for each time, which all subjects share."""
    return rng.standard_normal(observed.times)[observed.rank]


def _shared_spells(observed: Observed, rng: np.random.Generator) -> Floats:
    """Return slowly changing noise, which all subjects share."""
    gaps = np.append(np.inf, np.full(observed.times - 1, SPELLS / observed.times))
    return ornstein_uhlenbeck(gaps, rng)[observed.rank]


def _step(observed: Observed, rng: np.random.Generator) -> Floats:
    """Return 0 before a random time and 1 from then on, for all subjects."""
    earliest = max(round(STEP_EDGE_SHARE * observed.times), 1)
    latest = max(observed.times - earliest, earliest)
    step_rank = rng.integers(earliest, latest, endpoint=True)
    return (observed.rank >= step_rank).astype(float)


def _subject(observed: Observed, rng: np.random.Generator) -> Floats:
    """Return 1 in all rows of some subjects, chosen at random, and 0 in the rest."""
    subjects = len(observed.data.subject_labels)
    is_labelled = rng.permutation(subjects) < max(round(LABELLED_SHARE * subjects), 1)
    return is_labelled.astype(float)[observed.subject]


PLACEBOS: Mapping[str, Callable[[Observed, np.random.Generator], Floats]] = {
    "row": _row,
    "own_spells": _own_spells,
    "shared": _shared,
    "shared_spells": _shared_spells,
    "step": _step,
    "subject": _subject,
}
SHARED_PLACEBOS = ("shared", "shared_spells", "step")


@dataclass(frozen=True, eq=False)
class Placebo:
    """A scenario that adds a covariate of pure noise to real data.

    Its true effect is 0, whatever the data (Bertrand, Duflo and Mullainathan 2004).
    """

    observed: Observed
    kind: str
    confounders: tuple[str, ...] = ()

    @property
    def obstacle(self) -> str | None:
        """Why the data or the model rule out this placebo, as words that follow its name; None if nothing does."""
        data = self.observed.data
        if self.kind == "subject" and data.is_single_series:
            return "labels some of the subjects, and there is only one"
        if self.kind == "subject" and self.term in data.model.varying:
            return "is constant within subjects, so none has its own effect"
        if self.kind in SHARED_PLACEBOS and data.model.time_effects is True:
            return "is shared by all subjects, and the time effects absorb it"
        return None

    @property
    def term(self) -> str:
        """The placebo's name. It avoids the data's own names, since a trial may have a column called placebo."""
        name, data = "placebo", self.observed.data
        while name in data.frame or any(column.name == name for column in data.columns):
            name += "_noise"
        return name

    def dataset(self, rng: np.random.Generator) -> Dataset:
        observed, values = self.observed, np.empty(len(self.observed.rows))
        values[observed.rows] = PLACEBOS[self.kind](observed, rng)
        return replace(
            observed.dataset,
            frame=observed.dataset.frame.assign(**{self.term: values}),
            truth={self.term: 0.0},
            subject_truth={
                self.term: SubjectTruth(dict.fromkeys(observed.data.subject_labels, 0.0), 0.0, 0.0)
            },
        )

    def data(self, dataset: Dataset) -> ModelData:
        data, term = self.observed.data, self.term
        return replace(
            data,
            design=(*data.design, np.array(dataset.frame[term], dtype=float)),
            columns=(*data.columns, Column(term, term, (term,), term, term)),
        )
