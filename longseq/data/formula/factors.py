"""Coding and checking the factors of a formula: the pieces, such as `log(x)`, that terms multiply.

formulaic is imported where it is used, since that takes a second which a plain sum of columns should not pay.
"""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.codes import Code
from longseq.base.notes import InputError
from longseq.base.quoting import quote, quote_all
from longseq.data.columns.categories import from_codes, levels_of, with_levels
from longseq.data.columns.text import as_text
from longseq.data.expressions.blanks import EvaluationWithBlanks
from longseq.data.expressions.categorical import Categorised, categories_of, used_anywhere
from longseq.data.expressions.dependence import Timeline, evaluate
from longseq.data.expressions.evaluation import check_defined
from longseq.data.expressions.scope import Scope, is_text, unwrapped
from longseq.data.expressions.syntax import Expression

# For each factor, by name: the columns to compute it from, and the state to compute it with.
FactorInputs = Mapping[str, tuple[Mapping[str, pd.Series], dict[str, Any]]]


@dataclass(frozen=True)
class Factor:
    """A factor with what it learnt from the fitted rows: knots and means, or levels and contrasts."""

    expression: Expression
    state: dict[str, Any]
    is_rowwise: bool
    levels: tuple[Any, ...] = ()
    shown: Mapping[Any, str] = field(default_factory=dict)  # Labels to show in place of some levels.
    contrasts: Any = None
    fields: tuple[Any, ...] = ()  # The keys of its columns, if it is a spline or the like.
    span: tuple[float, float] | None = None  # Its least and greatest value, if it is one column of numbers.
    is_binary: bool = False  # It takes no value between its least and its greatest.
    title: str = ""

    @property
    def name(self) -> str:
        return self.expression.name

    @property
    def reference(self) -> str | None:
        """The level that the others are compared with, if there is one."""
        from formulaic.transforms.contrasts import TreatmentContrasts

        if not isinstance(self.contrasts, TreatmentContrasts):
            return None
        others = self.contrasts.get_coding_column_names(list(self.levels), reduced_rank=True)
        level = next(level for level in self.levels if level not in others)
        return str(self.shown.get(level, level))

    @staticmethod
    def of_all(parts: Sequence["Factor"]) -> "Factor":
        """Returns the factor of all the partitions, which differ only in the values that each has seen."""
        if not (spans := [part.span for part in parts if part.span is not None]):
            return parts[0]
        ends = {end for span in spans for end in span}
        is_binary = len(ends) <= 2 and all(part.is_binary for part in parts)
        return replace(parts[0], span=(min(ends), max(ends)), is_binary=is_binary)


def fit_factor(
    expression: Expression, data: Mapping[str, pd.Series], scope: Scope, timeline: Timeline
) -> tuple[Factor, Any]:
    """Returns the fitted factor, and its values in the form that formulaic codes."""
    if not expression.variables:
        raise InputError(f"The term {expression.name} uses no column. Remove it from the formula.")
    evaluated = evaluate(expression, data, scope, timeline)
    if not evaluated.is_rowwise and not timeline.has_all_rows:
        message = (
            f"{expression.name} depends on other rows, and was computed without those that were dropped."
        )
        scope.note(Code.COMPUTED_AFTER_DROPPING, f"{message} To count them, make it a column in the data.")
    factor = Factor(expression, evaluated.state, evaluated.is_rowwise)
    values = _encoded(evaluated.value, expression, data, evaluated.scope)
    if isinstance(values, dict):
        return replace(factor, fields=tuple(values)), values
    if not isinstance(values, Categorised):
        low, high = float(values.min()), float(values.max())
        is_binary = not ((values > low) & (values < high)).any()
        return replace(factor, span=(low, high), is_binary=is_binary), values
    is_used = used_anywhere(values.values, evaluated.scope.census)
    if values.is_listed and len(unused := levels_of(values.values)[~is_used]):
        raise InputError(f"No rows have {quote_all(unused)}. Remove that from {factor.name}.")
    column = (
        values.values
        if is_used.all()
        else values.values.cat.set_categories(levels_of(values.values)[is_used])
    )
    levels = tuple(levels_of(column).tolist())
    if len(levels) < 2:
        raise InputError(
            f"{factor.name} is {quote(levels[0])} in every row used, so there is nothing to compare. "
            "Remove it from the formula."
        )
    shown = {level: name for name, level in values.aliases.items() if not isinstance(level, str)}
    factor = replace(factor, levels=levels, shown=shown, contrasts=_contrasts(values, levels, factor.name))
    return factor, _with_contrasts(column, factor)


def apply_factor(factor: Factor, data: Mapping[str, pd.Series], scope: Scope) -> Any:
    """Returns the factor's values for new rows."""
    if not factor.is_rowwise:
        raise InputError(
            f"{factor.name} cannot be computed for new rows, since it depends on the other rows that were fitted. "
            "Make it a column in the data, and give that column for the new rows too."
        )
    evaluation = EvaluationWithBlanks(factor.expression, data, scope, dict(factor.state))
    values = _encoded(evaluation.run(), factor.expression, data, evaluation.scope)
    if not factor.levels:
        return values
    column = with_levels(values.values, factor.levels, "the fitted categories")
    return _with_contrasts(column, factor)


def constant_factor(factor: Factor, rows: int) -> Any:
    """Returns the same value for every row: the factor's first level, or zeros."""
    if factor.levels:
        return _with_contrasts(pd.Series(from_codes(np.zeros(rows, np.int64), factor.levels)), factor)
    if factor.fields:
        return dict.fromkeys(factor.fields, np.zeros(rows))
    return np.zeros(rows)


def _with_contrasts(column: pd.Series, factor: Factor) -> Any:
    """Returns categories marked for formulaic to code by the factor's contrasts."""
    from formulaic.transforms import C

    return C(column.reset_index(drop=True), factor.contrasts)


def _encoded(value: Any, expression: Expression, data: Mapping[str, pd.Series], scope: Scope) -> Any:
    """Returns an expression's value as finite numbers, a dict of such columns, or a `Categorised`."""
    from formulaic.materializers.types import FactorValues
    from formulaic.utils.cast import as_columns

    sources = [data[name] for name in expression.variables]
    if isinstance(value, FactorValues) and not isinstance(value, dict) and np.ndim(value) == 2:
        value = as_columns(value)
    if isinstance(value, dict):
        check_defined(np.all([np.isfinite(column) for column in value.values()], axis=0), expression, sources)
        return value
    column = unwrapped(value)
    if not isinstance(column, pd.Series) or len(column) != len(sources[0]):
        raise InputError(f"{expression.name} must give one value for each row. Change the term.")
    if isinstance(value, Categorised) or is_text(column):
        check_defined(column.notna().to_numpy(), expression, sources)
        categorised = categories_of(value, scope)
        return replace(
            categorised,
            values=categorised.values.set_axis(sources[0].index).rename(str(column.name or expression.name)),
        )
    numbers = scope.numbers(column).to_numpy(np.float64, na_value=np.nan)
    check_defined(np.isfinite(numbers), expression, sources)
    return numbers


def _contrasts(values: Categorised, levels: tuple[Any, ...], name: str) -> Any:
    """Returns formulaic's contrasts for a factor, with any reference level checked against `levels`."""
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
    from formulaic.utils.sentinels import UNSET

    contrasts = values.contrasts
    if values.reference is not None:
        contrasts = TreatmentContrasts(base=values.reference)
    elif contrasts is None:
        contrasts = TreatmentContrasts()
    elif inspect.isclass(contrasts):  # The user wrote contr.sum without brackets.
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        try:
            custom = CustomContrasts(contrasts)
            is_matrix = custom.contrasts.ndim == 2 and np.isfinite(custom.contrasts).all()
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The contrasts of {name} are not known. Use contr.sum, contr.helmert, contr.diff or contr.poly."
            ) from error
        if not is_matrix:
            raise InputError(
                f"The contrasts of {name} are not a table of numbers. Give a row of weights for each level."
            )
        return custom
    if not isinstance(contrasts, TreatmentContrasts) or contrasts.base is UNSET:
        return contrasts
    by_text = {as_text(level): level for level in levels}
    base = as_text(contrasts.base)
    if base not in by_text:
        base = as_text(values.aliases.get(base, base))
    if base not in by_text:
        raise InputError(
            f"The reference level {quote(contrasts.base)} of {name} is not in the rows used. "
            f"Choose one of {quote_all(levels, most=20)}."
        )
    return TreatmentContrasts(base=by_text[base])
