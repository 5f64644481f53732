"""The design of any formula, through formulaic, and readable names for its columns.

formulaic is imported where it is used, since that takes a second which a plain sum of columns should not pay.
"""

import ast
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any, cast

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.notes import InputError
from longseq.base.quoting import quote
from longseq.data.expressions.bases import SPLINES
from longseq.data.expressions.dependence import Timeline
from longseq.data.expressions.scope import Scope
from longseq.data.expressions.syntax import Expression, called
from longseq.data.formula.column import INTERCEPT, Column
from longseq.data.formula.factors import Factor, FactorInputs, apply_factor, constant_factor, fit_factor
from longseq.data.formula.parsing import Formula
from longseq.data.limits import check_design

_TIMES = " \N{MULTIPLICATION SIGN} "
# The functions that a factor's title leaves out, each with the words that take its place.
_PREFIXES = {
    **dict.fromkeys(("C", "factor", "relevel", "ordered", "cut", "I"), ""),
    **dict.fromkeys(SPLINES, "spline of "),
    "poly": "polynomial of ",
}


@dataclass(frozen=True)
class Terms:
    """A fitted coding, which gives new rows the same columns."""

    spec: Any
    factors: tuple[Factor, ...]

    def design(self, data: Mapping[str, pd.Series], rows: int, scope: Scope) -> tuple[Floats, ...]:
        values = {factor.name: apply_factor(factor, data, scope) for factor in self.factors}
        return _arrays(_materialise(self.spec, values, rows))

    def design_of(self, inputs: FactorInputs, rows: int, scope: Scope) -> tuple[Floats, ...]:
        values = {}
        for factor in self.factors:
            if factor.name in inputs:
                columns, state = inputs[factor.name]
                values[factor.name] = apply_factor(replace(factor, state=state), columns, scope)
            else:
                values[factor.name] = constant_factor(factor, rows)
        return _arrays(_materialise(self.spec, values, rows))


def fit_terms(
    formula: Formula, data: Mapping[str, pd.Series], scope: Scope, timeline: Timeline
) -> tuple[Terms, tuple[Floats, ...], tuple[Column, ...]]:
    """Returns the fitted coding, the values of the design's columns, and their descriptions."""
    import formulaic

    terms, rows = _parse(formula), len(timeline.subject)
    _check_distinct([INTERCEPT.term, *(factor.name for factor in formula.factors)])
    # The factors come first, so that they and the design's size are checked before the design takes memory.
    factors: dict[str, Factor] = {}
    values = {}
    for placeholder in dict.fromkeys(
        symbol.expr for term in terms for symbol in term.factors if symbol.expr != "1"
    ):
        expression = formula.factors[int(placeholder[1:])]
        columns_before = sum(len(factor.fields) for factor in factors.values())
        factor, values[expression.name] = fit_factor(
            expression, data, replace(scope, columns_before=columns_before), timeline
        )
        factors[factor.name] = replace(factor, title=_title(factor, scope))
    named = [_with_names(term, formula) for term in terms]
    widths = {
        ":".join(names): prod(_width(factors[name]) for name in names if name in factors)
        for names in ([symbol.expr for symbol in term.factors] for term in named)
    }
    check_design(rows, sum(widths.values()), max(widths, key=widths.__getitem__))
    scope.census.check_room(rows, sum(widths.values()))
    spec = formulaic.ModelSpec(formulaic.Formula(named), na_action="ignore", output="pandas")
    try:
        matrix = _materialise(spec, values, rows)
    except (formulaic.errors.FormulaicError, ValueError) as error:
        raise InputError(
            "The formula's contrasts do not fit their factors. Give a row of weights for each level."
        ) from error
    fitted = matrix.model_spec
    columns = tuple(column for part in fitted.structure for column in describe(part, factors))
    _check_distinct(column.name for column in columns)
    return Terms(fitted, tuple(factors.values())), _arrays(matrix), columns


def _check_distinct(names: Iterable[str]) -> None:
    """Refuses a column named like the intercept or another term, of which formulaic would silently keep one."""
    if repeated := [name for name, uses in Counter(names).items() if uses > 1]:
        raise InputError(
            f"{quote(repeated[0])} names two things in the formula. Rename that column in the data."
        )


def _parse(formula: Formula) -> list[Any]:
    """Returns formulaic's terms, with `*` and `^` expanded. Their factors are placeholders such as `f0`."""
    import formulaic

    try:
        terms = list(formulaic.Formula(formula.terms))
        if any(not symbol.expr.startswith("f") and term != "1" for term in terms for symbol in term.factors):
            raise SyntaxError("a number is in a product")
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot read the formula's terms `{formula.spelt_terms}`. Join terms with +, close each bracket, "
            "put arithmetic inside I(...), and put a name that has spaces between back-ticks."
        ) from error
    if not terms:
        raise InputError("The formula has no terms. Add one, or write `count ~ 1`.")
    return terms


def _with_names(term: Any, formula: Formula) -> Any:
    """Returns the term with each placeholder replaced by its factor's name, which formulaic only looks up."""
    from formulaic.parser.types import Factor as Symbol
    from formulaic.parser.types import Term

    return Term(
        symbol
        if symbol.expr == "1"
        else Symbol(formula.factors[int(symbol.expr[1:])].name, eval_method="lookup")
        for symbol in term.factors
    )


def _width(factor: Factor) -> int:
    return len(factor.levels) or len(factor.fields) or 1


def _materialise(spec: Any, values: Mapping[str, Any], rows: int) -> Any:
    return spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=values)


def _arrays(matrix: Any) -> tuple[Floats, ...]:
    return tuple(np.ascontiguousarray(column.to_numpy(np.float64)) for _, column in matrix.items())


def describe(part: Any, factors: Mapping[str, Factor]) -> list[Column]:
    """Returns the columns of one term, from formulaic's record of how it was coded."""
    term_factors = [factors[factor.expr] for factor in part.term.factors if factor.expr in factors]
    if not term_factors:
        return [INTERCEPT]
    labels = {}
    for scoped in part.scoped_terms:
        pieces = [_labels(factors[coded.factor.expr], coded.reduced).items() for coded in scoped.factors]
        for combination in product(*pieces):
            labels[":".join(name for name, _ in combination)] = _TIMES.join(text for _, text in combination)
    term = ":".join(factor.name for factor in term_factors)
    term_label = _TIMES.join(factor.title for factor in term_factors)
    variables = tuple(dict.fromkeys(name for factor in term_factors for name in factor.expression.sources))
    is_spline = any(called(factor.expression.tree) in SPLINES for factor in term_factors)
    levels = {f"{term}[T.{level}]": str(level) for level in term_factors[0].levels}
    names = tuple(factor.name for factor in term_factors)
    return [
        Column(name, term, variables, labels.get(name, name), term_label, is_spline, levels.get(name), names)
        for name in part.columns
    ]


def _title(factor: Factor, scope: Scope) -> str:
    """Returns a factor's name in reports: `g` for `C(g, ref='a')`, and `spline of x` for `bs(x, df=5)`."""
    expression, prefix = factor.expression, ""
    node = expression.tree
    while isinstance(node, ast.Call) and node.args and ast.unparse(node.func) in _PREFIXES:
        prefix, node = prefix + _PREFIXES[ast.unparse(node.func)], node.args[0]
    if expression.is_column and expression.lags and called((call := expression.lags[0]).tree) == "crossbasis":
        return f"cross-basis of {_lagged_argument(call)}"
    if (name := expression.column_at(node)) is None:
        return prefix + expression.spell(node)
    return prefix + (name if prefix or factor.levels else scope.variables[name].label(name))


def _lagged_argument(call: Expression) -> str:
    """Returns the text of the x in a call such as `lag(x, 2)` or `lag(k=2, x=x)`."""
    node = cast(ast.Call, call.tree)
    return call.spell(
        node.args[0] if node.args else next(keyword.value for keyword in node.keywords if keyword.arg == "x")
    )


def _labels(factor: Factor, reduced: bool) -> dict[str, str]:
    """Returns the label of each of a factor's columns, by formulaic's name for it."""
    title, levels, contrasts = factor.title, list(factor.levels), factor.contrasts
    if factor.fields and factor.expression.is_column:
        call = factor.expression.lags[0]
        kind, source = called(call.tree), _lagged_argument(call)
        if kind != "crossbasis":
            return {f"{factor.name}[{field}]": f"{source}, {kind} {field}" for field in factor.fields}
    if factor.fields:
        return {
            f"{factor.name}[{field}]": f"{title}, {number} of {len(factor.fields)}"
            for number, field in enumerate(factor.fields, start=1)
        }
    if not levels:
        return {factor.name: title}
    fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
    pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
    before, after, shown = "", "", factor.shown
    if reduced and factor.reference is not None:
        after = f" vs {factor.reference}"
    elif reduced:
        before = "contrast "
    return {
        pattern.format(name=factor.name, field=field): f"{title}: {before}{shown.get(field, field)}{after}"
        for field in fields
    }
