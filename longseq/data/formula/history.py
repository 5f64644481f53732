"""The columns that lags make: within subjects, in time order, and from all the rows, before any is dropped."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Integers
from longseq.base.notes import InputError
from longseq.base.quoting import counted, quote, quote_rows
from longseq.data.columns.numbers import as_decimals
from longseq.data.columns.steps import ELAPSED, Step
from longseq.data.columns.variable import Variable
from longseq.data.expressions.dependence import Timeline, evaluate
from longseq.data.expressions.evaluation import Evaluation, check_defined
from longseq.data.expressions.scope import Scope, as_categories, is_text, kind_of
from longseq.data.expressions.syntax import Expression
from longseq.data.expressions.windows import Window

TOLERANCE = 1e-6  # of a step


@dataclass(frozen=True, eq=False)
class Rows:
    """Finds each row's neighbours. A row without a subject (-1) or a time has none, and is no one's."""

    subject: Integers
    times: pd.Series | None
    _found: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def placed(self) -> Flags:
        return (self.subject >= 0) & (True if self.times is None else self.times.notna().to_numpy())

    def timeline(self, chosen: Flags) -> Timeline:
        time = None if self.times is None else ELAPSED.scale(self.times)[chosen]
        return Timeline(self.subject[chosen], time, is_whole=bool(chosen[self.placed].all()))

    def earlier(self, window: Window, name: str) -> list[Integers]:
        """For each lag, the row that each row looks to, or -1."""
        step = None
        if window.step is not None:
            if self.times is None:
                raise InputError(
                    f"{name} counts steps of time, and needs model.time. To count rows, leave out step=."
                )
            step = Step.of(window.step, f"The step of {name}", for_dates=self.times.dtype.kind == "M")
        order, keys, tolerance = self._sorted(step)
        tied = (keys.real[1:] == keys.real[:-1]) & (np.diff(keys.imag) <= tolerance)
        if tied.any() and any(window.lags):
            self._check_ties(window, name, order, tied, step)
        sources = []
        for lag in window.lags:
            if step is None or lag == 0:
                at = (np.arange(len(order)) - lag).clip(0, len(order) - 1)
                exists = (keys.real[at] == keys.real) & (at == np.arange(len(order)) - lag)
            else:
                wanted = keys - 1j * lag * step.size
                at = keys.searchsorted(wanted - 1j * tolerance).clip(0, len(order) - 1)
                exists = (keys.real[at] == keys.real) & (np.abs(keys.imag[at] - wanted.imag) <= tolerance)
            sources.append(np.full(len(self.subject), -1))
            sources[-1][order[exists]] = order[at[exists]]
        return sources

    def gaps_in_a_grid(self) -> int:
        """How often a subject's times skip ahead, if they nearly always advance by one amount."""
        keys = self._sorted(None)[1]
        gaps = np.diff(keys.imag)[np.diff(keys.real) == 0]
        if self.times is None or not len(gaps):
            return 0
        usual = np.median(gaps)
        return int((gaps > 1.5 * usual).sum()) if np.mean(np.abs(gaps - usual) < 0.15 * usual) > 0.75 else 0

    def _sorted(self, step: Step | None) -> tuple[Integers, np.ndarray, float]:
        """NumPy orders complex numbers by their real part first, so subject + i time is one exact key."""
        if step not in self._found:
            rows = np.flatnonzero(self.placed)
            time = (
                rows.astype(np.float64) if self.times is None else (step or ELAPSED).scale(self.times)[rows]
            )
            is_number = self.times is not None and self.times.dtype.kind != "M"
            keys = self.subject[rows] + 1j * (as_decimals(time) if is_number else time)
            order = keys.argsort(kind="stable")
            tolerance = (
                0.0 if step is None else TOLERANCE * step.size + 4 * np.spacing(np.abs(time).max(initial=0))
            )
            self._found[step] = rows[order], keys[order], tolerance
        return self._found[step]  # type: ignore[no-any-return]

    def _check_ties(self, window: Window, name: str, order: Integers, tied: Flags, step: Step | None) -> None:
        """By time, tied rows do no harm if they agree, as two age groups do about the weather."""
        assert self.times is not None
        remedy = (
            "Give each row its own time, add up tied rows, or use step= with a value that tied rows share."
        )
        if window.step is not None:
            columns = window.values.values() if isinstance(window.values, dict) else [window.values]
            tied = tied & np.any([np.diff(pd.factorize(own)[0][order]) != 0 for own in columns], axis=0)
            remedy = (
                "They differ in its value. Add up tied rows, or tell their series apart in model.subject."
            )
        if step is not None and step.in_months:
            remedy = "A step of months needs one row a month. Give the step in days."
        if tied.any():
            flags = np.zeros(len(self.subject), dtype=bool)
            flags[order[np.argmax(tied) :][:2]] = True
            raise InputError(
                f"{name} is ambiguous, since rows of one subject have tied times: {quote(self.times.name)} is "
                f"{quote_rows(self.times, flags)}. {remedy}"
            )


@dataclass(frozen=True)
class Lagged:
    """One call of `lag` or its kin, with what it learnt from the data."""

    call: Expression
    state: dict[str, Any]
    is_rowwise: bool
    lags: tuple[int, ...]
    step: Any

    @property
    def needs(self) -> str:
        unit = "row" if self.step is None else "step"
        sides = ((max(self.lags), "before"), (-min(self.lags), "after"))
        return " and ".join(f"{size} {unit}{'s' * (size > 1)} {side}" for size, side in sides if size > 0)


@dataclass(frozen=True)
class History:
    scope: Scope  # of all the rows; it gains a variable for each lagged column
    lagged: dict[str, Lagged] = field(default_factory=dict)

    def fit(self, calls: Iterable[Expression], data: dict[str, pd.Series], rows: Rows) -> None:
        """Adds the lagged columns to `data`, missing where a row lacks its history."""
        for call in calls:
            known = complete(call, data) & rows.placed
            if not known.any():
                raise InputError(f"No row has all the values that {call.name} needs. Fill them in.")
            part = {name: data[name][known] for name in call.variables}
            evaluated = evaluate(call, part, self.scope, rows.timeline(known))
            window = evaluated.value
            lagged = Lagged(call, evaluated.state, evaluated.is_rowwise, window.lags, window.step)
            fields = _add_columns(window, known, call, data, rows)
            if data[call.name].isna().all():
                raise InputError(
                    f"No row has the {lagged.needs} it that {call.name} needs.{_usual_gap(window, rows)}"
                )
            codes = (
                {"FALSE": 0, "TRUE": 1}
                if kind_of(window.values) == "b"
                else evaluated.scope.codes(window.values)
            )
            self.scope.variables[call.name] = replace(
                Variable.of(data[call.name], codes, self.scope.model), fields=fields
            )
            self.lagged[call.name] = lagged
            if window.step is None and (skipped := rows.gaps_in_a_grid()):
                message = f"{call.name} counts rows, and so reaches across {counted(skipped, 'gap')} in times that are"
                self.scope.note("lag_skips_time", f"{message} otherwise regular. To count time, add step=.")

    def apply(self, data: dict[str, pd.Series], rows: Rows) -> None:
        """The same for new rows."""
        scope = replace(self.scope, is_fitting=False, notes=[])
        for lagged in self.lagged.values():
            call, known = lagged.call, complete(lagged.call, data) & rows.placed
            if not lagged.is_rowwise:
                raise InputError(
                    f"{call.name} depends on all the rows that were fitted. Make it a column in the data."
                )
            if known.any():
                part = {name: data[name][known] for name in call.variables}
                _add_columns(Evaluation(call, part, scope, dict(lagged.state)).run(), known, call, data, rows)
            if not known.any() or data[call.name].isna().all():
                raise InputError(self.needs)

    @property
    def needs(self) -> str:
        model = self.scope.model
        wants = "; ".join(
            f"{own.call.name} needs the {own.needs}" for own in self.lagged.values() if own.needs
        )
        keys = " and ".join(map(quote, [*model.ids, *filter(None, [model.time])]))
        return f"A new row is predicted from its history: {wants}. Give those rows too{f', with {keys}' * bool(keys)}."


def complete(expression: Expression, data: Mapping[str, pd.Series]) -> Flags:
    """The rows that have every value which the expression cannot do without."""
    known = np.ones(len(next(iter(data.values()))), dtype=bool)
    for name in expression.needed:
        known &= data[name].notna().to_numpy()
    return known


def _add_columns(
    window: Window, known: Flags, call: Expression, data: dict[str, pd.Series], rows: Rows
) -> tuple[str, ...]:
    """Returns the fields, if there are several columns. The first of them also stands under the call's own name."""
    index, position = data[call.variables[0]].index, np.where(known, np.cumsum(known) - 1, -1)

    def in_all_rows(values: Any) -> pd.Series:
        column = as_categories(values) if is_text(values) else pd.Series(values)
        if column.dtype.kind in "iufb":
            column = column.astype(np.float64)
            check_defined(
                np.isfinite(column.to_numpy()), call, [data[name][known] for name in call.variables]
            )
        return pd.Series(column.array.take(position, allow_fill=True))

    if window.weights is None:
        values = in_all_rows(window.values)
        (source,) = rows.earlier(replace(window, values=values), call.name)
        data[call.name] = pd.Series(values.array.take(source, allow_fill=True), index=index, name=call.name)
        return ()
    functions = {name: np.append(in_all_rows(own), np.nan) for name, own in window.values.items()}
    sources = rows.earlier(
        replace(window, values={name: own[:-1] for name, own in functions.items()}), call.name
    )
    columns: dict[str, np.ndarray] = {}
    for name, function in functions.items():
        totals = np.zeros((len(window.weights), len(index)))
        for source, weights in zip(sources, np.transpose(list(window.weights.values())), strict=True):
            totals += weights[:, None] * function[source]
        columns |= {
            f"{name}.{own}".strip("."): total for own, total in zip(window.weights, totals, strict=True)
        }
    data[call.name] = pd.Series(next(iter(columns.values())), index=index, name=call.name)
    fields = tuple(name for name in columns if name)
    data |= {f"{call.name}[{own}]": pd.Series(columns[own], index=index) for own in fields}
    return fields


def _usual_gap(window: Window, rows: Rows) -> str:
    if window.step is None or rows.times is None:
        return " Use shorter lags."
    gaps = np.diff(np.unique(ELAPSED.scale(rows.times)[rows.placed]))
    unit = " days" * (rows.times.dtype.kind == "M")
    usual = np.median(gaps if len(gaps) else 0)
    return f" Times are about {usual:.4g}{unit} apart: check step=, or leave it out to count rows."
