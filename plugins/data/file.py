"""The user's own file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from longseq.contracts import Dataset
from longseq.errors import InputError
from longseq.table.model import Model


@dataclass(frozen=True)
class File:
    path: str | None = None

    def load(self, model: Model, rng: np.random.Generator) -> Dataset:
        if self.path is None:
            raise InputError("No file was named. Add data.path=FILE.")
        path = Path(self.path)
        frame = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
        return Dataset(frame, path.name)
