"""What the fitted rows show of a column, which new rows must share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.census import ALL_ROWS, Census
from longseq.data.columns.coded_dates import coding_of, dates_of
from longseq.data.columns.dates import local_clock
from longseq.data.columns.numbers import truth
from longseq.data.model import Model


@dataclass(frozen=True)
class Variable:
    """A fitted column's type, labels and, for dates, origin."""

    dtype: Any
    # the code of each label; the column may hold either
    codes: Mapping[str, Any] = field(default_factory=dict)
    coded_as: str | None = None  # Its numbers are dates in this format.
    origin: pd.Timestamp | None = None  # For dates, this is the local midnight that begins the earliest.
    whole_days: bool = False  # None of the dates has a clock time.
    fields: tuple[str, ...] = ()  # A cross-basis has these, and its columns are named `name[field]`.

    @staticmethod
    def of(
        column: pd.Series, codes: Mapping[str, Any], model: Model, census: Census = ALL_ROWS
    ) -> "Variable":
        dates, coded_as = column, None
        if column.dtype == np.float64 and not codes:
            coded_as = coding_of(column, model.time_format, is_time=column.name == model.time, census=census)
            dates = column if coded_as is None else dates_of(column, coded_as, None)
        if dates.dtype.kind != "M":
            return Variable(column.dtype, codes)
        clock = local_clock(dates).dropna().to_numpy()
        days = clock.astype("datetime64[D]")
        finding = [(days.min(), bool((days == clock).all()))] if len(days) else []
        if (found := census.settle(("first day", column.name), finding, _first_and_whole)) is None:
            return Variable(column.dtype, codes)
        return Variable(column.dtype, codes, coded_as, *found)

    def label(self, name: str) -> str:
        return f"{name} (days)" if self.origin is not None or self.dtype.kind == "m" else name

    @property
    def is_logical(self) -> bool:
        """Whether its labels are yes and no or the like, with the codes 1 and 0."""
        return bool(self.codes) and all(truth(label) == code for label, code in self.codes.items())


def _first_and_whole(
    parts: Sequence[Sequence[tuple[np.datetime64, bool]]],
) -> tuple[pd.Timestamp, bool] | None:
    findings = [finding for part in parts for finding in part]
    if not findings:
        return None
    return pd.Timestamp(min(first for first, _ in findings)), all(are_whole for _, are_whole in findings)
