"""New rows, checked and coded as the fitted ones were."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.notes import InputError
from longseq.base.quoting import quote, quote_rows
from longseq.data.columns.categories import codes_of, combined, with_levels
from longseq.data.columns.coded_dates import as_times
from longseq.data.columns.dates import localise
from longseq.data.columns.durations import SECONDS_PER_DAY, from_seconds
from longseq.data.columns.names import select
from longseq.data.columns.numbers import as_codes
from longseq.data.columns.text import Spelling
from longseq.data.columns.types import ColumnTyper
from longseq.data.columns.variable import Variable
from longseq.data.formula.design import Design
from longseq.data.formula.history import History, Rows
from longseq.data.formula.made_columns import with_direct_columns
from longseq.data.formula.parsing import Formula
from longseq.data.model import Model, Role
from longseq.data.outcome import check_exposure
from longseq.data.rows import check_finite


@dataclass(frozen=True)
class Encoder:
    """Gives the design and the exposure of new rows, with the fitted levels, knots and means."""

    model: Model
    formula: Formula
    design: Design
    history: History  # The lags in the formula's terms, without those of model.where or the strata.
    spelling: Spelling
    date_orders: Mapping[str, str]  # New dates have their day and month in the order of the fitted ones.

    @property
    def sources(self) -> dict[str, Variable]:
        """The columns that new rows must have."""
        variables = {**self.history.scope.variables, **self.design.scope.variables}
        return {name: variables[name] for factor in self.formula.factors for name in factor.sources}

    @property
    def keys(self) -> dict[str, Role]:
        """The subject and time columns, which lags need. New rows that lack them are one series, in their order."""
        if not self.history.lagged:
            return {}
        keys = dict.fromkeys(self.model.ids, Role.SUBJECT)
        if self.model.time:
            keys[self.model.time] = Role.TIME
        return keys

    def __call__(self, frame: pd.DataFrame) -> tuple[Floats, Floats | None]:
        """Returns the design, which is NaN in rows that lack their history, and the exposure."""
        exposure, sources = self.model.exposure, self.sources
        computed = replace(self.model, time=self.model.time if self.keys else None, weights=None, trials=None)
        frame, _ = with_direct_columns(frame, computed, self.spelling, {}, for_new_rows=True)
        columns = select(frame, sources, optional=[*filter(None, [exposure]), *self.keys])
        data = {name: self.as_fitted(columns[name], variable) for name, variable in sources.items()}
        has_history = np.ones(len(frame), dtype=bool)
        if self.history.lagged:
            self.history.apply(data, self._rows(columns, len(frame)))
        missing = self.design.missing(self.formula.factors, data)
        for name in missing.keys() & self.history.lagged.keys():
            has_history &= ~missing[name]
        if not has_history.any():
            raise InputError(self.history.needs)
        for name in sorted(missing):
            _check_complete(data[name][has_history & missing[name]])
        if not has_history.all():
            data = {name: column[has_history] for name, column in data.items()}
        design = np.array(self.design.for_rows(data, int(has_history.sum())), dtype=float).T
        if not has_history.all():
            design, known = np.full((len(frame), design.shape[1]), np.nan), design
            design[has_history] = known
        if exposure is None or exposure not in columns:
            return design, None
        amounts = self._typer().typed(columns[exposure], Role.NUMBER)
        _check_complete(amounts[has_history])
        check_finite(amounts)
        check_exposure(amounts)
        return design, amounts.to_numpy()

    def _typer(self) -> ColumnTyper:
        return ColumnTyper(self.model, self.spelling, orders=dict(self.date_orders))

    def _rows(self, columns: Mapping[str, pd.Series], rows: int) -> Rows:
        """Returns the subjects and times of the new rows, by which their lags are found."""
        typer, time = self._typer(), self.model.time
        keys = {name: typer.typed(columns[name], role) for name, role in self.keys.items() if name in columns}
        if time not in keys and any(lagged.step is not None for lagged in self.history.lagged.values()):
            raise InputError(self.history.needs)
        ids = [keys[name] for name in self.model.ids if name in keys]
        subject = codes_of(combined(ids)).astype(np.int64) if ids else np.zeros(rows, np.int64)
        return Rows(subject, as_times(keys[time], self.model, []) if time in keys else None)

    def as_fitted(self, column: pd.Series, variable: Variable) -> pd.Series:
        """Returns a new column with the type, levels and time zone that it had when it was fitted."""
        typer, dtype = self._typer(), variable.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            codes = with_levels(column, dtype.categories.tolist(), "the fitted categories", variable.codes)
            return codes.cat.as_ordered() if dtype.ordered else codes
        if variable.codes:
            column = as_codes(column, variable.codes, is_logical=variable.is_logical)
        typed = typer.typed(column, Role.TIME if dtype.kind == "M" else Role.NUMBER)
        check_finite(typed)
        if dtype.kind == "m":
            return from_seconds(typed * SECONDS_PER_DAY)
        if dtype.kind != "M":
            return typed
        zone = getattr(dtype, "tz", None)
        if typed.dtype.kind == "M" and typed.dt.tz is None and zone is not None and str(zone) != "UTC":
            typed = localise(typed, zone)
        if typed.dtype.kind != "M" or (typed.dt.tz is None) != (zone is None):
            raise InputError(
                f"{quote(column.name)} was fitted as dates {'without' if zone is None else 'with'} "
                "a time zone. Give the new rows such dates too."
            )
        return typed if zone is None else typed.dt.tz_convert(zone)


def _check_complete(column: pd.Series) -> None:
    if (missing := column.isna().to_numpy()).any():
        raise InputError(
            f"{quote(column.name)} has missing values in the new rows: {quote_rows(column, missing)}. "
            "Fill them in, or remove those rows."
        )
