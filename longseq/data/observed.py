"""The values that a column, or a part of a term, takes in the fitted rows. Those may be in partitions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from longseq.base.arrays import Integers
from longseq.base.ordered import Ordered, Values
from longseq.base.partitions import Partitions
from longseq.data.columns.categories import codes_of, from_codes, levels_of
from longseq.data.expressions.scope import is_text


class ColumnPart(NamedTuple):
    """The kept rows of some whole subjects."""

    columns: Mapping[str, pd.Series]  # They include the lagged ones.
    subject: Integers
    stratum: Integers | None

    @property
    def examples(self) -> dict[str, pd.Series]:
        """Each column's first value that is not blank, if it has any."""
        firsts = {name: int(column.notna().to_numpy().argmax()) for name, column in self.columns.items()}
        return {name: self.columns[name].take([row]).reset_index(drop=True) for name, row in firsts.items()}


ValuesOf = Callable[[ColumnPart], pd.Series]


@dataclass(frozen=True, eq=False)
class FittedColumns:
    parts: Partitions[ColumnPart]
    examples: Mapping[str, pd.Series]  # Each column has one value.
    _observed: dict[str, "Observed"] = field(default_factory=dict, repr=False)

    @cached_property
    def _kept(self) -> Partitions[ColumnPart]:
        return self.parts.kept()

    def observed(self, name: str, values_of: ValuesOf) -> "Observed":
        if name not in self._observed:
            self._observed[name] = Observed(self._kept, values_of)
        return self._observed[name]


@dataclass(frozen=True, eq=False)
class Observed:
    """One column's values. Blanks are left out, and each answer is a Series of the column's own type."""

    parts: Partitions[ColumnPart]
    values_of: ValuesOf

    @cached_property
    def _blank(self) -> tuple[pd.Series, bool]:
        """The column without any rows, and whether it has blanks."""
        values_of = self.values_of

        def of_part(part: ColumnPart) -> tuple[pd.Series, bool]:
            values = values_of(part)
            return values.iloc[:0].copy(), bool(values.isna().any())

        empty, has_blanks = zip(*self.parts.map(of_part), strict=True)
        if len({column.dtype for column in empty}) == 1 or not is_text(empty[0]):
            return empty[0], any(has_blanks)
        levels = sorted({level for column in empty for level in levels_of(column)})
        return empty[0].cat.set_categories(levels), any(has_blanks)

    @property
    def empty(self) -> pd.Series:
        return self._blank[0]

    @property
    def has_blanks(self) -> bool:
        return self._blank[1]

    @cached_property
    def ordered(self) -> Ordered:
        """The values as numbers with the same order."""
        values_of, empty = self.values_of, self.empty
        return Ordered.of(self.parts.derived(lambda part: sortable(values_of(part).dropna(), empty)))

    def __len__(self) -> int:
        return len(self.ordered)

    @property
    def is_discrete(self) -> bool:
        return is_text(self.empty) or self.ordered.distinct_count <= 2

    def at(self, ranks: ArrayLike) -> pd.Series:
        """The values with these ranks, which count from 0."""
        return self.typed(self.ordered.at(ranks))

    @property
    def extremes(self) -> pd.Series:
        return self.at([0, len(self) - 1])

    def distinct(self) -> pd.Series:
        return self.typed(self.ordered.distinct())

    def typed(self, numbers: Values) -> pd.Series:
        """The inverse of `sortable`."""
        empty = self.empty
        values: Any
        if is_text(empty):
            values = from_codes(numbers, levels_of(empty).tolist(), ordered=bool(empty.cat.ordered))
        elif isinstance(empty.dtype, pd.DatetimeTZDtype):
            values = pd.DatetimeIndex(numbers, tz="UTC").tz_convert(empty.dtype.tz).array
        else:
            values = pd.array(numbers, dtype=cast(Any, empty.dtype))
        return pd.Series(values, name=empty.name, dtype=empty.dtype)

    def varies_within(self, *, strata: bool) -> bool:
        """Whether it has several values in some subject or, with `strata`, in some stratum of one."""
        values_of = self.values_of

        def of_part(part: ColumnPart) -> bool:
            groups = [part.subject, part.stratum] if strata else [part.subject]
            return bool(values_of(part).groupby(groups).nunique().max() > 1)

        return any(self.parts.map(of_part))


def sortable(values: pd.Series, like: pd.Series) -> Values:
    """Return values as an array with the same order. Categories follow the levels of the column `like`."""
    if is_text(like):
        return codes_of(values.cat.set_categories(levels_of(like))).astype(np.int64)
    if isinstance(like.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    return np.asarray(values.to_numpy(getattr(values.dtype, "numpy_dtype", None)))
