"""What a data source gives, and which of its columns play which part."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from longseq.base.notes import Note
from longseq.data.family import Family, Poisson


@dataclass(frozen=True)
class Model:
    """The `model` section of a configuration, and its family."""

    formula: str
    subject: str | tuple[str, ...] | None = (
        None  # several columns identify a subject together; none, one series
    )
    time: str | None = None
    exposure: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    where: str | None = None
    strata: tuple[str, ...] = ()
    weights: str | None = None
    trials: str | None = None
    family: Family = field(default_factory=Poisson)

    @property
    def amounts(self) -> tuple[str, ...]:
        """The columns that say how much each row stands for."""
        return tuple(dict.fromkeys(filter(None, (self.exposure, self.trials, self.weights))))

    @property
    def ids(self) -> tuple[str, ...]:
        return (self.subject,) if isinstance(self.subject, str) else tuple(self.subject or ())


class Role(Enum):
    NUMBER = auto()
    SUBJECT = auto()
    TIME = auto()
    CATEGORY = auto()
    COMPARED = auto()  # with text, and put to no other use: categories, unless it is dates or yes and no
    COVARIATE = auto()  # numbers, dates or categories, as its values show
    CONSTANT = auto()  # pi, T or F: a covariate only if a column has exactly that name


@dataclass(frozen=True)
class Dataset:
    """A table of counts, and what its source knows about it."""

    frame: pd.DataFrame
    description: str
    synthetic: bool = False
    truth: Mapping[str, float] = field(default_factory=dict)  # by term, and by covariance parameter
    notes: tuple[Note, ...] = ()
    fingerprint: str | None = None  # identifies the data; a hash of the frame if None
    # Where it differs without subject effects.
    marginal_truth: Mapping[str, float] = field(default_factory=dict)

    def truth_for(self, fixed_effects: bool) -> Mapping[str, float]:
        return self.truth if fixed_effects else {**self.truth, **self.marginal_truth}


@runtime_checkable
class DataSource(Protocol):
    def load(self, model: Model, rng: np.random.Generator) -> Dataset:
        """The data. A simulation takes all its randomness from `rng`."""
