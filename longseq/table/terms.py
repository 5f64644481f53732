"""The design of any formula, through formulaic."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor as Symbol
from formulaic.parser.types import Term

from longseq.arrays import Floats
from longseq.errors import InputError
from longseq.table.factors import Factor, apply_factor, fit_factor
from longseq.table.formula import Formula
from longseq.table.labels import describe
from longseq.table.limits import check_design
from longseq.table.table import Column


@dataclass(frozen=True)
class Terms:
    """A fitted coding, which gives new rows the same columns."""

    spec: Any
    factors: tuple[Factor, ...]

    def design(self, data: Mapping[str, pd.Series], rows: int) -> tuple[Floats, ...]:
        values = {factor.name: apply_factor(factor, data) for factor in self.factors}
        return _arrays(_materialise(self.spec, values, rows))


def fit_terms(
    formula: Formula, data: Mapping[str, pd.Series], rows: int, dates: Collection[str]
) -> tuple[Terms, tuple[Floats, ...], tuple[Column, ...]]:
    """Evaluate the factors first, so that they and the design's size are checked before it is built."""
    terms = _parse(formula)
    codes = dict.fromkeys(symbol.expr for term in terms for symbol in term.factors if symbol.expr != "1")
    factors, values = {}, {}
    for code in codes:
        factor, values[formula.spell(code)] = fit_factor(formula, code, data)
        factors[factor.name] = factor
    named = [Term([_lookup(symbol, formula) for symbol in term.factors]) for term in terms]
    widths = {
        ":".join(names): prod(_width(factors[name]) for name in names if name in factors)
        for names in ([symbol.expr for symbol in term.factors] for term in named)
    }
    check_design(rows, sum(widths.values()), max(widths, key=widths.__getitem__))
    spec = formulaic.ModelSpec(formulaic.Formula(named), na_action="ignore", output="pandas")
    try:
        matrix = _materialise(spec, values, rows)
    except (FormulaicError, ValueError) as error:
        raise InputError(f"Cannot code the formula's terms: {error} Check their contrasts.") from error
    fitted = matrix.model_spec
    columns = tuple(column for part in fitted.structure for column in describe(part, factors, dates))
    return Terms(fitted, tuple(factors.values())), _arrays(matrix), columns


def _parse(formula: Formula) -> list[Any]:
    try:
        terms = formulaic.Formula(formula.terms)
        if not isinstance(terms, formulaic.SimpleFormula):
            raise SyntaxError("it has more than one ~")
    except (FormulaicError, SyntaxError) as error:
        cause = formula.spell(re.split(r"\n| \(<unknown>", str(error))[0]).rstrip(".")
        raise InputError(
            f"Cannot read the formula's terms `{formula.spell(formula.terms)}`: {cause}. Join terms with +, "
            "put arithmetic inside I(...), and put a name that has spaces between back-ticks."
        ) from error
    if not len(terms):
        raise InputError("The formula has no terms. Add one, or write `count ~ 1`.")
    return list(terms)


def _lookup(symbol: Any, formula: Formula) -> Any:
    return symbol if symbol.expr == "1" else Symbol(formula.spell(symbol.expr), eval_method="lookup")


def _width(factor: Factor) -> int:
    return len(factor.levels) or len(factor.fields) or 1


def _materialise(spec: Any, values: Mapping[str, Any], rows: int) -> Any:
    return spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=values)


def _arrays(matrix: Any) -> tuple[Floats, ...]:
    return tuple(np.ascontiguousarray(column.to_numpy(np.float64)) for _, column in matrix.items())
