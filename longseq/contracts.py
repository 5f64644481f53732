"""The four plugin contracts, and what passes through them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from longseq.notes import Note
from longseq.table.model import Model


@dataclass(frozen=True)
class Dataset:
    """A table of counts, and what its source knows about it."""

    frame: pd.DataFrame
    description: str
    synthetic: bool = False
    truth: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()


@runtime_checkable
class DataSource(Protocol):
    def load(self, model: Model, rng: np.random.Generator) -> Dataset: ...
