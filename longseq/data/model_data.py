"""From a DataFrame and a model to checked numbers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.census import ALL_ROWS, Census, NothingToDoError
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.partitions import Partitions
from longseq.base.quoting import quote
from longseq.base.validation import choices
from longseq.data.columns.categories import codes_of, combined, from_codes, levels_of, without_unused
from longseq.data.columns.coded_dates import as_times
from longseq.data.columns.dates import to_days
from longseq.data.columns.names import fold, select
from longseq.data.columns.tables import as_frame
from longseq.data.columns.text import Spelling
from longseq.data.columns.types import LABELS, ORDERS, ColumnTyper
from longseq.data.columns.variable import Variable
from longseq.data.encoder import Encoder
from longseq.data.expressions.dependence import Timeline
from longseq.data.expressions.scope import Scope
from longseq.data.formula.column import Column
from longseq.data.formula.design import fit_design
from longseq.data.formula.history import History, Rows
from longseq.data.formula.made_columns import with_direct_columns
from longseq.data.formula.roles import resolve, specify
from longseq.data.inputs import Inputs
from longseq.data.model import Model
from longseq.data.observed import ColumnPart, FittedColumns
from longseq.data.periods.time_effects import time_codes
from longseq.data.rows import Dropped, check_finite, check_no_total, notes_on_rows
from longseq.data.selection import select_rows, strata_of
from longseq.data.table_notes import repeated_rows, stray_subjects, stray_times, zeros_left_out

DEFAULT_SPELLING = Spelling()
ONE_SERIES = Note(
    Code.ONE_SERIES,
    "With no model.subject, the rows are one series. If they come from several subjects, name that column.",
)


@dataclass(frozen=True, eq=False)
class ModelFacts(ABC):
    """What is known of a model's data without its rows, which may be in partitions."""

    model: Model
    outcome_name: str
    time_is_date: bool
    has_strata: bool
    has_time_effects: bool
    subject_labels: tuple[str, ...]
    columns: tuple[Column, ...]
    rows_read: int
    dropped: Mapping[str, int]  # The number of rows, by reason.
    notes: tuple[Note, ...]
    # It gives the design and exposure of new rows, coded as the fitted ones.
    encode: Encoder = field(repr=False)

    @property
    def is_single_series(self) -> bool:
        return len(self.subject_labels) == 1

    @property
    @abstractmethod
    def fitted_columns(self) -> FittedColumns:
        """The model's columns in the rows that were kept."""

    @abstractmethod
    def in_memory(self, what: str) -> "ModelData":
        """Return the data with their rows, or raise if they are in partitions. `what` is in need of them."""

    def inputs(self, *named: str) -> Inputs:
        """Return the formula's inputs, with any `named` parts of its terms among them."""
        return Inputs(self.encode, self.fitted_columns, named)


@dataclass(frozen=True, eq=False)
class ModelData(ModelFacts):
    """The model's checked numbers, for the rows that were kept and in their input order.

    The arrays may be views of the caller's data: never write to them.
    """

    frame: pd.DataFrame
    outcome: Floats
    exposure: Floats | None
    trials: Floats | None
    weight: Floats | None
    time: Floats | None  # Dates are in days since 1970.
    subject: Integers  # Each row's position in `subject_labels`.
    stratum: Integers | None  # Rows of one subject with the same code share an intercept.
    # Under model.time_effects, the rows with the same code share an intercept. The codes rise with time.
    time_code: Integers | None
    design: tuple[Floats, ...]  # An array for each of `columns`.
    lagged: Mapping[str, pd.Series] = field(repr=False)  # The columns that lags made.
    # It has a flag for each row that was read, and is None if all were kept.
    is_dropped: Flags | None = field(repr=False)

    @property
    def column_part(self) -> ColumnPart:
        columns = {str(name): column for name, column in self.frame.items()}
        return ColumnPart(columns | dict(self.lagged), self.subject, self.stratum)

    @cached_property
    def fitted_columns(self) -> FittedColumns:
        return FittedColumns(Partitions.of([self.column_part]), self.column_part.examples)

    def in_memory(self, what: str) -> "ModelData":
        return self


def prepare(
    frame: pd.DataFrame, model: Model, spelling: Spelling = DEFAULT_SPELLING, census: Census = ALL_ROWS
) -> ModelData:
    """Check and type the columns that the model uses, and build its design. `frame` is not changed.

    It may be a partition that holds whole subjects, with a `census` of all the rows.
    """
    frame, model = as_frame(frame), resolve(model)
    label_codes, date_orders = frame.attrs.get(LABELS, {}), frame.attrs.get(ORDERS, {})
    frame, notes = with_direct_columns(frame, model, spelling, label_codes, census.about("direct"))
    specification, typer = (
        specify(model, frame.columns),
        ColumnTyper(model, spelling, notes, census=census.about("types")),
    )
    formula, roles = specification.formula, specification.roles
    typed = {name: typer.typed(column, roles[name]) for name, column in select(frame, roles).items()}
    label_codes, date_orders = {**label_codes, **typer.labels}, {**date_orders, **typer.orders}
    ids = combined([typed[name] for name in model.ids]) if model.ids else _one_series(frame.index)
    times = None if model.time is None else as_times(typed[model.time], model, notes, census)
    if formula.outcome.is_column and formula.outcome_name in typed and model.where is None:
        notes += check_no_total(typed[formula.outcome_name], ids, census)

    all_rows = Rows(codes_of(ids).astype(np.int64), times, census)
    selection = select_rows(model, specification, typed, label_codes, all_rows)
    model, history, dropped = (
        selection.model,
        selection.history,
        Dropped.of_all([selection.dropped]).by_reason,
    )
    row_notes = notes_on_rows(
        typed, selection.is_dropped, selection.is_excluded, selection.dropped, model.ids, census
    )
    if selection.is_dropped.all():
        raise NothingToDoError
    in_terms = census.about("terms")

    def kept_rows(column: pd.Series) -> pd.Series:
        return column[~selection.is_dropped] if dropped else column  # Selecting would make a copy.

    kept = {name: kept_rows(column) for name, column in selection.columns.items()}
    for column in kept.values():
        check_finite(column)
    ids = without_unused(kept_rows(ids))
    subject, subject_labels = codes_of(ids).astype(np.int64), tuple(levels_of(ids).tolist())
    outcome = _floats(kept[formula.outcome_name])
    time = None if times is None else _floats(kept_rows(times))
    exposure, trials, weight = (
        None if name is None else _floats(kept[name])
        for name in (model.exposure, model.trials, model.weights)
    )

    variables = {
        name: history.scope.variables[name]
        if name in history.lagged
        else Variable.of(kept[name], label_codes.get(name, {}), model, in_terms)
        for expression in (*formula.factors, *specification.strata)
        for name in expression.variables
    }
    scope, timeline = (
        Scope(model, variables, census=in_terms),
        Timeline(subject, time, has_all_rows=not dropped),
    )
    design, arrays = fit_design(formula, kept, scope, timeline)
    stratum = strata_of(specification.strata, kept, scope, timeline)
    time_code = None
    if times is not None and model.time_effects is not False:
        time_code = time_codes(kept_rows(times), model.time_effects)
    covariates = [values for values in (exposure, trials, weight, stratum, *arrays) if values is not None]
    notes += [
        *selection.notes,
        *row_notes,
        *scope.notes,
        *(zeros_left_out(outcome, formula.outcome_name, census) if model.family.is_counts else ()),
        *stray_subjects(subject, subject_labels, census),
        *([] if times is None else stray_times(kept_rows(times), census)),
        *repeated_rows(outcome, subject, time, covariates, census),
        *([] if model.ids else [ONE_SERIES]),
    ]
    # Prediction needs the lags in the terms, but not those in the outcome or in model.where.
    term_lags = {
        call.name: history.lagged[call.name] for factor in formula.factors for call in factor.all_lags
    }
    # New rows ask no census.
    design = replace(design, scope=replace(design.scope, census=ALL_ROWS))
    history = History(replace(history.scope, census=ALL_ROWS), term_lags)
    return ModelData(
        model=model,
        outcome_name=formula.outcome_name,
        frame=pd.DataFrame({name: _without_unused_levels(kept[name]).array for name in typed}, copy=False),
        outcome=outcome,
        exposure=exposure,
        trials=trials,
        weight=weight,
        time=time,
        time_is_date=times is not None and times.dtype.kind == "M",
        has_strata=stratum is not None,
        has_time_effects=time_code is not None,
        subject=subject,
        subject_labels=subject_labels,
        stratum=stratum,
        time_code=time_code,
        design=arrays,
        columns=design.columns,
        rows_read=len(frame),
        dropped=dropped,
        notes=tuple(dict.fromkeys(notes)),
        encode=Encoder(model, formula, design, history, spelling, date_orders),
        lagged={name: kept[name] for name in term_lags},
        is_dropped=selection.is_dropped if dropped else None,
    )


def _one_series(index: pd.Index) -> pd.Series:
    return pd.Series(from_codes(np.zeros(len(index), np.int64), ["all"]), index=index)


def _without_unused_levels(column: pd.Series) -> pd.Series:
    return without_unused(column) if isinstance(column.dtype, pd.CategoricalDtype) else column


def _floats(column: pd.Series) -> Floats:
    return to_days(column) if column.dtype.kind == "M" else np.ascontiguousarray(column.to_numpy())


def varying_columns(data: ModelFacts) -> list[int]:
    """Return the positions of the design's columns that model.varying names. Raise for a name that has none."""
    chosen = confounding_columns(data, data.model.varying)
    chosen_names = {
        fold(name)
        for column in data.columns
        if column.name in chosen
        for name in (column.term, *column.variables)
    }
    for name in data.model.varying:
        if fold(name) not in chosen_names or not any(column.variables for column in data.columns):
            terms = list(dict.fromkeys(column.term for column in data.columns if column.variables))
            if using := [column.term for column in data.columns if fold(name) in map(fold, column.variables)]:
                raise InputError(
                    f"model.varying names {quote(name)}, which the formula has only within {quote(using[0])}. Add it "
                    "as a term by itself, or name that whole term."
                )
            raise InputError(
                f"model.varying names {quote(name)}, which is no term of the formula. Add it there too. "
                f"{choices(name, terms) if terms else ''}".rstrip()
            )
    return [position for position, column in enumerate(data.columns) if column.name in chosen]


def confounding_columns(data: ModelFacts, names: Sequence[str]) -> tuple[str, ...]:
    """Return the design's columns whose term is among `names`, or whose variables all are."""
    marked = {fold(name) for name in names}
    return tuple(
        column.name
        for column in data.columns
        if fold(column.term) in marked or (column.variables and marked >= set(map(fold, column.variables)))
    )
