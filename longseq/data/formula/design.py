"""From typed columns to the columns of the design, for the fitted rows and for new ones."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.notes import InputError
from longseq.data.expressions.blanks import EvaluationWithBlanks, Missing, joined
from longseq.data.expressions.dependence import Timeline
from longseq.data.expressions.evaluation import Evaluation
from longseq.data.expressions.scope import Scope
from longseq.data.expressions.syntax import Expression
from longseq.data.formula.column import INTERCEPT, Column
from longseq.data.formula.factors import Factor, FactorInputs
from longseq.data.formula.parsing import Formula
from longseq.data.formula.terms import Terms, fit_terms
from longseq.data.limits import check_design


class Coding(Protocol):
    """A fitted way to turn columns into the design: `PlainSum`, or `Terms` for any other formula."""

    @property
    def factors(self) -> tuple[Factor, ...]: ...

    def design(self, data: Mapping[str, pd.Series], rows: int, scope: Scope) -> tuple[Floats, ...]: ...

    def design_of(self, inputs: FactorInputs, rows: int, scope: Scope) -> tuple[Floats, ...]:
        """Returns the design with each factor computed from its own inputs. One that has none is constant."""


@dataclass(frozen=True)
class PlainSum:
    """The coding of `a + b` for numbers or dates. It needs no formulaic, and does not copy numbers."""

    variables: tuple[str, ...]
    factors = ()

    def design_of(self, inputs: FactorInputs, rows: int, scope: Scope) -> tuple[Floats, ...]:
        data = {name: columns[name] for name, (columns, _) in inputs.items()}
        arrays = dict(zip(data, PlainSum(tuple(data)).design(data, rows, scope)[1:], strict=True))
        return np.ones(rows), *(arrays.get(name, np.zeros(rows)) for name in self.variables)

    def design(self, data: Mapping[str, pd.Series], rows: int, scope: Scope) -> tuple[Floats, ...]:
        check_design(rows, len(self.variables) + 1, "one column wide")

        def numbers(name: str) -> pd.Series:
            if data[name].dtype == np.float64 and scope.variables[name].coded_as is None:
                return data[name]
            evaluation = Evaluation(Expression.of_column(name), data, scope, {})
            days: pd.Series = evaluation.scope.numbers(evaluation.run())
            return days

        return np.ones(rows), *(np.ascontiguousarray(numbers(name).to_numpy()) for name in self.variables)


@dataclass(frozen=True)
class Design:
    """A fitted design: its columns, and the means to compute them for new rows."""

    coding: Coding
    columns: tuple[Column, ...]
    scope: Scope

    @staticmethod
    def of_all(parts: Sequence["Design"]) -> "Design":
        """Returns the design of all the partitions."""
        first = parts[0]
        if any(part.columns != first.columns for part in parts):
            raise InputError(
                "The partitions disagree on the columns of the formula. Make its terms as columns in the data."
            )
        if not isinstance(first.coding, Terms):
            return first
        factors = tuple(map(Factor.of_all, zip(*(part.coding.factors for part in parts), strict=True)))
        return replace(first, coding=replace(first.coding, factors=factors))

    def for_rows(self, data: Mapping[str, pd.Series], rows: int) -> tuple[Floats, ...]:
        return self.coding.design(data, rows, replace(self.scope, is_fitting=False, notes=[]))

    def missing(self, expressions: Iterable[Expression], data: Mapping[str, pd.Series]) -> Missing:
        """Returns the new rows in which blanks leave a factor undecided."""
        scope = replace(self.scope, is_fitting=False, notes=[])
        states = {name: dict(factor.state) for name, factor in self.factors.items()}
        return joined(
            EvaluationWithBlanks(expression, data, scope, states.get(expression.name, {})).missing()
            for expression in expressions
        )

    def for_factors(self, inputs: FactorInputs, rows: int) -> tuple[Floats, ...]:
        return self.coding.design_of(inputs, rows, replace(self.scope, is_fitting=False, notes=[]))

    @property
    def factors(self) -> dict[str, Factor]:
        """The fitted factors by name. A plain sum has none."""
        return {factor.name: factor for factor in self.coding.factors}


def fit_design(
    formula: Formula, data: Mapping[str, pd.Series], scope: Scope, timeline: Timeline
) -> tuple[Design, tuple[Floats, ...]]:
    """Returns the fitted design and its columns' values. Notes for the user are added to `scope`."""
    variables = formula.variables
    if INTERCEPT.name in variables:
        raise InputError("The formula has its own intercept. Remove the column 'Intercept', or rename it.")
    if formula.is_plain_sum and all(
        data[name].dtype.kind in "fmM" and not scope.variables[name].fields for name in variables
    ):
        labels = {name: scope.variables[name].label(name) for name in variables}
        columns = (
            INTERCEPT,
            *(
                Column(
                    factor.name,
                    factor.name,
                    factor.sources,
                    labels[factor.name],
                    labels[factor.name],
                    factors=(factor.name,),
                )
                for factor in formula.factors
            ),
        )
        coding = PlainSum(variables)
        return Design(coding, columns, scope), coding.design(data, len(timeline.subject), scope)

    terms, arrays, columns = fit_terms(formula, data, scope, timeline)
    return Design(terms, columns, scope), arrays
