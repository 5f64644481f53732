"""The columns that lags make: within subjects, in time order, and from all the rows, before any is dropped."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.ordered import Tally
from longseq.base.quoting import counted, quote, quote_rows
from longseq.data.columns.steps import DAILY, ELAPSED, Step
from longseq.data.columns.variable import Variable
from longseq.data.expressions.blanks import EvaluationWithBlanks, any_missing, complete, with_blanks
from longseq.data.expressions.dependence import Timeline, evaluate
from longseq.data.expressions.evaluation import check_defined
from longseq.data.expressions.scope import Scope, as_categories, is_text, kind_of, zone_of
from longseq.data.expressions.syntax import Expression
from longseq.data.expressions.windows import Weighting, Window
from longseq.data.formula.lookup import Lookup

# Times are a regular grid if most gaps are near the median gap. A much longer gap then skips a point of the grid.
# A gap is near if it is within this share of the median, which allows for months of 28 to 31 days.
_NEAR_GAP = 0.15
_REGULAR_SHARE = 0.75  # This share of the gaps must be near.
_GAP_STEPS = 1024
_SKIPPING_GAP = 1.5  # So many median gaps are halfway to one skipped point.


@dataclass(frozen=True, eq=False)
class Rows:
    """Finds each row's earlier and later rows. A row without a subject (-1) or a time takes no part."""

    subject: Integers
    times: pd.Series | None
    census: Census = ALL_ROWS
    _lookups: dict[tuple[Step | None, bool], Lookup] = field(default_factory=dict)

    @cached_property
    def has_subject_and_time(self) -> Flags:
        """Whether each row has a subject and, if there are times, a time."""
        has_subject = self.subject >= 0
        return has_subject if self.times is None else has_subject & self.times.notna().to_numpy()

    def timeline(self, chosen: Flags) -> Timeline:
        time = None if self.times is None else ELAPSED.scale(self.times)[chosen]
        return Timeline(
            self.subject[chosen], time, has_all_rows=bool(chosen[self.has_subject_and_time].all())
        )

    def step_of(self, setting: Any, name: str) -> Step | None:
        """Returns the step for the `step=` of the call `name`, or None if the call counts rows."""
        if setting is None:
            return None
        if self.times is None:
            raise InputError(
                f"{name} counts steps of time, and needs model.time. To count rows, leave out step=."
            )
        return Step.of(setting, f"The step of {name}", for_dates=self.times.dtype.kind == "M")

    def lookup(self, step: Step | None, *, by_date: bool = False) -> Lookup:
        if (step, by_date) not in self._lookups:
            self._lookups[step, by_date] = Lookup.of(
                self.subject, self.times, self.has_subject_and_time, step, by_date=by_date
            )
        return self._lookups[step, by_date]

    def go_by_date(self, step: Step | None) -> bool:
        """Whether a step of days goes by the date alone, as in a diary that is filled in each evening."""
        if step is None or self.times is None or self.times.dtype.kind != "M":
            return False
        if not step.words.endswith(("day", "days", "week", "weeks")) or step.size % 1:
            return False
        if not self.census.any("clock times", (DAILY.scale(self.times) % 1 > 0).any()):
            return False
        return not self.census.any(("tied dates", step.words), self.lookup(step, by_date=True).is_tied.any())

    def notes_on_skipped_times(self, name: str) -> list[Note]:
        """Returns a note for a call that counts rows, if times that are otherwise regular skip ahead."""
        if self.times is None:
            return []
        # Rounded to ten bits, the gaps of a partition are few, however irregular they are.
        mantissa, exponent = np.frexp(self.lookup(None).gaps)
        tally = Tally.of([np.ldexp(np.rint(mantissa * _GAP_STEPS) / _GAP_STEPS, exponent)])
        return self.census.notes(("skipped times", name), tally, partial(_notes_on_gaps, name))

    def check_ties(self, window: Window, name: str, lookup: Lookup) -> None:
        """Raises if tied times make a lag ambiguous.

        With a step, ties are harmless if the rows agree on the value, as two age groups do on the weather.
        """
        order, tied, step = lookup.order, lookup.is_tied, lookup.step
        if self.times is None or not tied.any() or not any(window.lags):
            return
        remedy = (
            "Give each row its own time, add up tied rows, or use step= with a value that tied rows share."
        )
        if window.step is not None:
            columns = window.values.values() if isinstance(window.values, dict) else [window.values]
            tied = tied & np.any([np.diff(pd.factorize(column)[0][order]) != 0 for column in columns], axis=0)
            remedy = (
                "They differ in its value. Add up tied rows, or tell their series apart in model.subject."
            )
        if step is not None and step.in_months:
            remedy = "A step of months needs one row a month. Give the step in days."
        if tied.any():
            first_pair = np.zeros(len(self.subject), dtype=bool)
            first_pair[order[np.argmax(tied) :][:2]] = True
            raise InputError(
                f"{name} is ambiguous, since rows of one subject have tied times: {quote(self.times.name)} is "
                f"{quote_rows(self.times, first_pair)}. {remedy}"
            )


@dataclass(frozen=True)
class Lagged:
    """One call of `lag`, `lead`, `lag_mean` or `crossbasis`, with what it learnt from the fitted rows."""

    call: Expression
    state: dict[str, Any]
    is_rowwise: bool
    lags: tuple[int, ...]
    step: Any
    by_date: bool  # Its steps go by the date, and ignore the time of day.

    def lookup(self, rows: Rows) -> Lookup:
        return rows.lookup(rows.step_of(self.step, self.call.name), by_date=self.by_date)

    @property
    def needs(self) -> str:
        """The history that a row needs, in words such as "2 rows before"."""
        unit = "row" if self.step is None else "step"
        sides = ((max(self.lags), "before"), (-min(self.lags), "after"))
        return " and ".join(
            f"{size} {unit}{'s' if size > 1 else ''} {side}" for size, side in sides if size > 0
        )


@dataclass(frozen=True)
class History:
    """Makes the lagged columns of a model, for the fitted rows and for new ones."""

    scope: Scope  # It covers all the rows, and gains a variable for each lagged column.
    lagged: dict[str, Lagged] = field(default_factory=dict)

    @staticmethod
    def of_all(parts: Sequence["History"]) -> "History":
        """Returns the history of all the partitions. One without a row to compute a call from has learnt nothing."""
        lagged = {}
        for name in parts[0].lagged:
            calls = [part.lagged[name] for part in parts]
            learnt = next((call for call in calls if call.state), calls[0])
            lagged[name] = replace(learnt, is_rowwise=all(call.is_rowwise for call in calls))
        return History(parts[0].scope, lagged)

    def fit(self, calls: Iterable[Expression], data: dict[str, pd.Series], rows: Rows) -> dict[str, Flags]:
        """Adds the lagged columns to `data`, missing where a row lacks its history.

        Returns, for each call that has any, the rows in which its argument is undefined. They count as missing
        here, and are an error unless model.where leaves out the rows that read them.
        """
        undefined = {call.name: self._fit_call(call, data, rows) for call in calls}
        return {name: flags for name, flags in undefined.items() if flags.any()}

    def _fit_call(self, call: Expression, data: dict[str, pd.Series], rows: Rows) -> Flags:
        is_complete, census = (
            complete(call, data) & rows.has_subject_and_time,
            self.scope.census.about(call.name),
        )
        evaluated, is_undefined = None, np.zeros(len(is_complete), dtype=bool)
        if is_complete.any():
            part = {name: data[name][is_complete] for name in call.variables}
            columns_before = sum(len(self.scope.variables[name].fields) for name in self.lagged)
            evaluated = evaluate(
                call, part, replace(self.scope, columns_before=columns_before), rows.timeline(is_complete)
            )
            if (is_blank := any_missing(evaluated.missing, is_complete.sum())).all():
                evaluated = None
        found = None if evaluated is None else _Shape.of(evaluated.value, evaluated.scope)
        known = census.settle("shape", found, _first_known)
        if (shape := found or known) is None:
            raise InputError(f"No row has all the values that {call.name} needs. Fill them in.")
        by_date = rows.go_by_date(rows.step_of(shape.step, call.name))
        lagged = Lagged(call, {}, True, shape.lags, shape.step, by_date)
        if evaluated is None:
            blank = pd.Series(index=data[call.variables[0]].index, dtype=shape.dtype, name=call.name)
            data |= dict.fromkeys([call.name, *(f"{call.name}[{field}]" for field in shape.fields)], blank)
        else:
            lagged = replace(lagged, state=evaluated.state, is_rowwise=evaluated.is_rowwise)
            is_undefined = _undefined(evaluated.value, is_complete, is_blank)
            _add_columns(evaluated.value, is_complete, lagged, data, rows)
        if census.all("no history", data[call.name].isna().all()):
            check_defined(~is_undefined, call, [data[name] for name in call.variables], "Change the term")
            raise InputError(
                f"No row has the {lagged.needs} it that {call.name} needs.{_usual_gap(shape.step, rows)}"
            )
        if by_date and rows.times is not None:
            self.scope.note_if_utc(zone_of(rows.times))
        variable = Variable.of(data[call.name], shape.codes, self.scope.model, census)
        self.scope.variables[call.name], self.lagged[call.name] = (
            replace(variable, fields=shape.fields),
            lagged,
        )
        if shape.step is None:
            self.scope.notes.extend(rows.notes_on_skipped_times(call.name))
        return is_undefined

    def reading(self, marked: Mapping[str, Flags], rows: Rows) -> dict[str, Flags]:
        """Returns, by call, the rows whose lags read a row that is `marked` for that call, or for a call inside it."""
        readers: dict[str, Flags] = {}
        for name, lagged in self.lagged.items():
            sources = [readers[inner] for inner in lagged.call.variables if inner in readers]
            if name in marked:
                sources.append(marked[name])
            if sources:
                is_marked = np.any(sources, axis=0).astype(np.float64)
                readers[name] = lagged.lookup(rows).total(is_marked, lagged.lags) > 0
        return readers

    def apply(self, data: dict[str, pd.Series], rows: Rows) -> None:
        """Adds the lagged columns to the `data` of new rows, which must bring their history with them."""
        scope = replace(self.scope, is_fitting=False, notes=[])
        for lagged in self.lagged.values():
            call, is_complete = lagged.call, complete(lagged.call, data) & rows.has_subject_and_time
            if not lagged.is_rowwise:
                raise InputError(
                    f"{call.name} depends on all the rows that were fitted. Make it a column in the data."
                )
            if is_complete.any():
                part = {name: data[name][is_complete] for name in call.variables}
                evaluation = EvaluationWithBlanks(call, part, scope, dict(lagged.state))
                window, is_blank = evaluation.run(), any_missing(evaluation.missing(), is_complete.sum())
                if is_blank.all():
                    raise InputError(self.needs)
                sources = [data[name] for name in call.variables]
                check_defined(
                    ~_undefined(window, is_complete, is_blank), call, sources, "Leave those values blank"
                )
                _add_columns(window, is_complete, lagged, data, rows)
            if not is_complete.any() or data[call.name].isna().all():
                raise InputError(self.needs)

    @property
    def needs(self) -> str:
        """The message for new rows that lack their history."""
        model = self.scope.model
        requirements = "; ".join(
            f"{lagged.call.name} needs the {lagged.needs}" for lagged in self.lagged.values() if lagged.needs
        )
        keys = " and ".join(map(quote, [*model.ids, *filter(None, [model.time])]))
        with_keys = f", with {keys}" if keys else ""
        return f"A new row is predicted from its history: {requirements}. Give those rows too{with_keys}."


def _notes_on_gaps(name: str, parts: Sequence[Tally]) -> list[Note]:
    gaps = Tally.merged(parts)
    if not gaps.size:
        return []
    median = gaps.at(np.array([gaps.size - 1, gaps.size]) // 2).mean()
    is_regular = (
        gaps.counts @ (np.abs(gaps.values - median) < _NEAR_GAP * median) > _REGULAR_SHARE * gaps.size
    )
    if not is_regular or not (skipped := int(gaps.counts @ (gaps.values > _SKIPPING_GAP * median))):
        return []
    gaps_in_words = counted(skipped, "gap")
    message = (
        f"{name} counts rows, and so reaches across {gaps_in_words} in times that are otherwise regular."
    )
    return [Note(Code.LAG_SKIPS_TIME, f"{message} To count time, add step=.")]


class _Shape(NamedTuple):
    """What a call makes. A partition with no row to compute it from takes this from the others."""

    lags: tuple[int, ...]
    step: Any
    dtype: Any
    codes: Mapping[str, Any]
    fields: tuple[str, ...]

    @staticmethod
    def of(window: Window, scope: Scope) -> "_Shape":
        codes = {"FALSE": 0, "TRUE": 1} if kind_of(window.values) == "b" else scope.codes(window.values)
        if window.weights is None:
            return _Shape(window.lags, window.step, _as_column(window.values).dtype, codes, ())
        names = (f"{of_value}.{of_lag}".strip(".") for of_value in window.values for of_lag in window.weights)
        return _Shape(window.lags, window.step, np.dtype(np.float64), codes, tuple(filter(None, names)))


def _first_known(shapes: Sequence[_Shape | None]) -> _Shape | None:
    return next(filter(None, shapes), None)


def _as_column(values: Any) -> pd.Series:
    column = as_categories(values) if is_text(values) else pd.Series(values)
    if column.dtype.kind in "iufb":
        return column.astype(np.float64).replace([np.inf, -np.inf], np.nan)
    return column


def _undefined(window: Window, is_complete: Flags, is_blank: Flags) -> Flags:
    """Returns the rows in which a window's numbers are not finite. `is_blank` has a flag for each complete row."""
    is_undefined = np.zeros(len(is_complete), dtype=bool)
    for values in window.values.values() if isinstance(window.values, dict) else [window.values]:
        if kind_of(values) == "f":
            is_undefined[is_complete] |= ~np.isfinite(np.asarray(values)) & ~is_blank
    return is_undefined


def _add_columns(
    window: Window, is_complete: Flags, lagged: Lagged, data: dict[str, pd.Series], rows: Rows
) -> None:
    """Adds a window's columns to `data`.

    Several columns are named `call[field]`, and the first of them is also stored under the call's name.
    """
    name, index, lookup = lagged.call.name, data[lagged.call.variables[0]].index, lagged.lookup(rows)

    def in_all_rows(values: Any) -> Any:
        """Returns values of the complete rows as a column of all the rows, missing in the others."""
        return with_blanks(_as_column(values), is_complete)

    if window.weights is None:
        values = in_all_rows(window.values)
        rows.check_ties(replace(window, values=values), name, lookup)
        source = lookup.source(window.lags[0])
        data[name] = pd.Series(values.array.take(source, allow_fill=True), index=index, name=name)
        return
    functions = {key: in_all_rows(basis).to_numpy() for key, basis in window.values.items()}
    rows.check_ties(replace(window, values=functions), name, lookup)
    columns = _weighted_sums(window, functions, lookup)
    data[name] = pd.Series(next(iter(columns.values())), index=index, name=name)
    data |= {f"{name}[{key}]": pd.Series(columns[key], index=index, copy=False) for key in columns if key}


def _weighted_sums(window: Window, functions: Mapping[str, Floats], lookup: Lookup) -> dict[str, Floats]:
    """Returns a column for each function of the value and each of the window's weights, by field."""
    assert window.weights is not None
    if window.weighting is Weighting.EACH_LAG:
        return dict(zip(window.weights, lookup.columns(functions[""], window.lags), strict=True))
    if window.weighting is Weighting.MEAN:
        return {"": lookup.total(functions[""], window.lags) / len(window.lags)}
    values, weights = np.column_stack(list(functions.values())), np.array(list(window.weights.values()))
    totals = lookup.weighted_totals(values, window.lags, weights)
    return {
        f"{of_value}.{of_lag}": totals[row, :, column]
        for column, of_value in enumerate(functions)
        for row, of_lag in enumerate(window.weights)
    }


def _usual_gap(step: Any, rows: Rows) -> str:
    """Returns advice for a lag that no row has, with the usual gap between a subject's times if it counts steps."""
    gaps = rows.lookup(None).gaps
    if step is None or rows.times is None or not (gaps > 0).any():
        return " Use shorter lags."
    unit = " days" if rows.times.dtype.kind == "M" else ""
    return (
        f" A subject's times are about {np.median(gaps[gaps > 0]):.4g}{unit} apart, and a step must lead exactly to "
        "one of them: check step=, or leave it out to count rows."
    )
