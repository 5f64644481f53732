"""The rows that a reader is shown first: coefficients that mean something alone, and effects for the rest."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote_all
from longseq.data.formula.column import INTERCEPT, Column
from longseq.data.formula.factors import Factor
from longseq.data.inputs import Inputs
from longseq.data.model_data import ModelFacts
from longseq.results.effects import Effect, EffectContrasts, comparisons, value_text

# An effect that was not asked for may have so many rows. More would bury the other terms.
MOST_ROWS_OF_AN_EFFECT = 60
# Zero is far from a column's values if it lies outside them by this share of their range.
FAR_FROM_DATA = 0.5


@dataclass(frozen=True, eq=False)
class Headline:
    """The rows of a fit's main table, each a contrast of the coefficients."""

    keys: tuple[str, ...]  # A coefficient's name, or an effect's label.
    labels: tuple[str, ...]
    weights: Floats  # Rows x columns of the design.
    effects: tuple[EffectContrasts, ...]
    replaced: tuple[str, ...]  # The coefficients that the effects stand for.
    holds_at: dict[str, str]  # A coefficient in an interaction holds at these values of the other columns.
    omissions: tuple[str, ...]  # A sentence for each effect that cannot be shown.


class _Row(NamedTuple):
    position: int
    key: str
    label: str
    weights: Floats


def headline_of(
    data: ModelFacts, of_interest: Sequence[str], requested: Sequence[EffectContrasts]
) -> Headline:
    """Return the headline for the coefficients of interest, in their order, and for the requested effects.

    An effect is placed after the last of the coefficients that it has weight on.
    """
    names = [column.name for column in data.columns]
    replaced, needing_effects = _basis_coefficients(data, set(of_interest))
    effects, omissions = {effect.name: effect for effect in requested}, []
    for name in needing_effects:
        if name in effects:
            continue
        try:
            effect = comparisons(data, Effect(name), each_lag=False)
        except InputError as error:
            omissions.append(f"No effect of {name} is shown. {error}")
            continue
        if len(effect.keys) > MOST_ROWS_OF_AN_EFFECT:
            omissions.append(
                f"The effect of {name} has too many rows to show. Choose its values under `effects`."
            )
        else:
            effects[name] = effect
    conditions = holds_at(data)
    positions = {name: position for position, name in enumerate(of_interest)}
    rows = [
        _Row(
            positions[column.name], column.name, labelled(column.label, conditions.get(column.name)), weights
        )
        for column, weights in zip(data.columns, np.eye(len(names)), strict=True)
        if column.name in positions and column.name not in replaced
    ]
    for effect in effects.values():
        weighted_columns = np.flatnonzero(effect.weights.any(axis=0))
        position = max((positions.get(names[k], len(of_interest)) for k in weighted_columns), default=0)
        totals = {
            label: weights
            for label, weights, is_total in zip(effect.labels, effect.weights, effect.is_total, strict=True)
            if is_total
        }
        rows += [_Row(position, label, label, weights) for label, weights in totals.items()]
    rows.sort(key=lambda row: row.position)
    return Headline(
        keys=tuple(row.key for row in rows),
        labels=tuple(row.label for row in rows),
        weights=np.array([row.weights for row in rows]).reshape(len(rows), len(names)),
        effects=tuple(effects.values()),
        replaced=tuple(name for name in of_interest if name in replaced),
        holds_at=conditions,
        omissions=tuple(omissions),
    )


def labelled(label: str, condition: str | None) -> str:
    return f"{label}, {condition}" if condition else label


def _basis_coefficients(data: ModelFacts, of_interest: Collection[str]) -> tuple[set[str], list[str]]:
    """Return the coefficients that depend on a choice of basis, and the inputs whose effects are shown instead."""
    inputs = data.inputs()
    basis_factors = _basis_factors(data, inputs)
    basis_terms = [set(column.factors) for column in data.columns if basis_factors.keys() & column.factors]
    # In g * ns(x), the coefficient of g holds where the basis is 0, so it depends on the basis too.
    replaced = [
        column
        for column in data.columns
        if column.factors and any(set(column.factors) <= term for term in basis_terms)
    ]
    names: list[str] = []
    for column in replaced:
        if column.name not in of_interest:
            continue
        for factor in column.factors:
            if factor in basis_factors:
                names += basis_factors[factor]
            elif len(column.factors) == 1:
                names += inputs.by_factor[factor]
    if data.encode.history.lagged:
        names += _inputs_with_several_lags(data, inputs, of_interest)
    # A confounder gets no effect of its own, even if it interacts with a term of interest.
    confounder_inputs = [
        list(inputs.by_factor[column.factors[0]])
        for column in data.columns
        if column.name not in of_interest and len(column.factors) == 1
    ]
    names = [name for name in names if [name] not in confounder_inputs]
    return {column.name for column in replaced}, list(dict.fromkeys(names))


def _basis_factors(data: ModelFacts, inputs: Inputs) -> dict[str, list[str]]:
    """Return the names of the inputs of each factor that belongs to a basis, such as a spline or a polynomial."""
    factors = data.encode.formula.factors
    arguments_by_factor = {factor.name: list(inputs.bases(factor)) for factor in factors}
    basis_factors = {
        factor_name: [name for argument in arguments for name in inputs.inside(argument)]
        for factor_name, arguments in arguments_by_factor.items()
        if arguments
    }
    # The x of x + I(x^2) belongs to the polynomial. The x of x + sin(2 * pi * x) is a trend, and stays apart.
    raised_to_a_power = {
        argument.name
        for arguments in arguments_by_factor.values()
        for argument in arguments
        if argument.expression.is_power
    }
    for factor in factors:
        bare_name = factor.name
        if bare_name.startswith("I("):
            bare_name = bare_name.removeprefix("I(").removesuffix(")")
        if bare_name in raised_to_a_power:
            basis_factors.setdefault(factor.name, list(inputs.by_factor[factor.name]))
    return basis_factors


def _inputs_with_several_lags(
    data: ModelFacts, inputs: Inputs, of_interest: Collection[str]
) -> Iterator[str]:
    """Yield the inputs that have a coefficient for each of several lags, none of which gives their total."""
    for name in inputs.all:
        columns = [
            column
            for column in data.columns
            if column.name in of_interest
            and any(name in inputs.by_factor[factor] for factor in column.factors)
        ]
        if len(columns) > 1 and len(inputs.lags(name)) > 1:
            yield name


def _interaction_partners(data: ModelFacts) -> Iterator[tuple[Column, list[Factor]]]:
    """Yield each coefficient whose term is also part of an interaction, with the other factors there."""
    factors = data.encode.design.factors
    interactions = list(dict.fromkeys(column.factors for column in data.columns if len(column.factors) > 1))
    for factor in factors.values():  # I(a * b) is an interaction too, if a and b are in the formula
        multiplied = factor.expression.multiplied
        if multiplied and set(multiplied) <= factors.keys():
            interactions.append(multiplied)
    for column in data.columns:
        partner_names = dict.fromkeys(
            name
            for term in interactions
            if set(column.factors) < set(term)
            for name in term
            if name not in column.factors
        )
        if partner_names and column is not INTERCEPT:
            yield column, [factors[name] for name in partner_names]


def holds_at(data: ModelFacts) -> dict[str, str]:
    """Return where each coefficient in an interaction holds: in `a * b`, that of a holds where b's columns are 0."""
    return {
        column.name: " and ".join(_origin(partner, data) for partner in partners).replace(" and at ", " and ")
        for column, partners in _interaction_partners(data)
    }


def _origin(factor: Factor, data: ModelFacts) -> str:
    """Return a phrase for the value at which the factor's columns are all 0."""
    if factor.levels:
        if factor.reference is None:
            return f"averaged over {factor.title}"
        return f"at {factor.title} = {factor.reference}"
    variable = data.encode.design.scope.variables.get(factor.name)
    if variable is None:
        return f"at {factor.name} = 0"
    if variable.origin is not None:
        return f"at {factor.name} = {value_text(variable.origin)}"
    label_of_zero = next((label for label, code in variable.codes.items() if code == 0), "0")
    return f"at {factor.name} = {label_of_zero}"


def far_origin_notes(data: ModelFacts, confounders: Collection[str]) -> Iterator[Note]:
    """Yield a note for each column whose zero is far from its data, if another coefficient holds at that zero."""
    affected: dict[str, list[str]] = {}
    for column, partners in _interaction_partners(data):
        for partner in partners:
            if partner.span and column.name not in confounders:
                low, high = partner.span
                if max(low, -high) > FAR_FROM_DATA * (high - low):
                    affected.setdefault(partner.name, []).append(column.name)
    for name, columns in affected.items():
        factor = data.encode.design.factors[name]
        low, high = factor.span or (0, 0)
        # The centre to suggest is the middle of the range, rounded to the leading digit of half the range.
        centre = round((low + high) / 2, -int(np.floor(np.log10((high - low) / 2 or 1))))
        yield Note(
            Code.ORIGIN_OUTSIDE_DATA,
            f"The estimate for {quote_all(columns)} holds at {name} = 0, far from the data, which run from {low:.6g} "
            f"to {high:.6g}. Centre it, as in I({factor.expression.written} "
            f"{'-' if centre > 0 else '+'} {value_text(abs(centre))}), or ask for the effect at chosen values.",
        )
