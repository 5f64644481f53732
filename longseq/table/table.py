"""A model's data as checked numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from longseq.arrays import Floats, Integers
from longseq.notes import Note
from longseq.table.model import Model


@dataclass(frozen=True)
class Column:
    """One column of the design matrix."""

    name: str
    term: str
    variables: tuple[str, ...]
    label: str
    term_label: str
    is_spline: bool = False


INTERCEPT = Column("Intercept", "1", (), "Intercept", "Intercept")


@dataclass(frozen=True, eq=False)
class Table:
    """The rows kept, in input order. The arrays may be views of the caller's data: never write to them."""

    model: Model
    response: str
    frame: pd.DataFrame
    count: Floats
    exposure: Floats | None
    time: Floats | None
    time_is_date: bool
    subject: Integers
    subject_labels: tuple[str, ...]
    design: tuple[Floats, ...]
    columns: tuple[Column, ...]
    rows_read: int
    dropped: Mapping[str, int]
    notes: tuple[Note, ...]
    encoder: Callable[[pd.DataFrame], tuple[Floats, Floats | None]] = field(repr=False)

    def encode(self, new_frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """The design (rows x columns) and the exposure, if given, of new rows, coded as the fitted ones."""
        return self.encoder(new_frame)
