"""New rows, checked and coded as the fitted ones were."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.notes import InputError
from longseq.base.quoting import quote, quote_rows
from longseq.data.columns.categories import with_levels
from longseq.data.columns.durations import from_seconds
from longseq.data.columns.names import select
from longseq.data.columns.numbers import as_codes
from longseq.data.columns.text import Spelling
from longseq.data.columns.types import ColumnTyper
from longseq.data.formula.design import Design
from longseq.data.model import Model, Role
from longseq.data.rows import check_exposure, check_finite


@dataclass(frozen=True)
class Encoder:
    model: Model
    design: Design
    spelling: Spelling
    may_be_missing: Collection[str]

    def __call__(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        exposure, variables = self.model.exposure, self.design.scope.variables
        given = select(frame, variables, optional=[] if exposure is None else [exposure])
        data = {name: self._as_fitted(given[name]) for name in variables}
        design = np.column_stack(self.design.for_rows(data, len(frame)))
        if exposure is None or exposure not in given:
            return design, None
        amounts = self._checked(ColumnTyper(self.model, self.spelling).typed(given[exposure], Role.NUMBER))
        check_exposure(amounts)
        return design, amounts.to_numpy()

    def _as_fitted(self, column: pd.Series) -> pd.Series:
        typer, variable = (
            ColumnTyper(self.model, self.spelling),
            self.design.scope.variables[str(column.name)],
        )
        dtype = variable.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            codes = with_levels(
                self._checked(column), dtype.categories.tolist(), "the fitted categories", variable.codes
            )
            return codes.cat.as_ordered() if dtype.ordered else codes
        if variable.codes:
            column = as_codes(column, variable.codes, is_logical=variable.is_logical)
        typed = self._checked(typer.typed(column, Role.TIME if dtype.kind == "M" else Role.NUMBER))
        if dtype.kind == "m":
            return from_seconds(typed * 86_400)
        if dtype.kind != "M":
            return typed
        zone = getattr(dtype, "tz", None)
        if typed.dtype.kind != "M" or (typed.dt.tz is None) != (zone is None):
            raise InputError(
                f"{quote(column.name)} was fitted as dates {'without' if zone is None else 'with'} "
                "a time zone. Give the new rows such dates too."
            )
        return typed if zone is None else typed.dt.tz_convert(zone)

    def _checked(self, column: pd.Series) -> pd.Series:
        if column.name not in self.may_be_missing and (missing := column.isna().to_numpy()).any():
            raise InputError(
                f"{quote(column.name)} has missing values in the new rows: {quote_rows(column, missing)}. "
                "Fill them in, or remove those rows."
            )
        check_finite(column)
        return column
