"""The rows that a reader is shown first: coefficients that mean something alone, and effects for the rest."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote_all
from longseq.data.formula.column import INTERCEPT, Column
from longseq.data.model_data import ModelData
from longseq.results.effects import Comparisons, Effect, comparisons, value_text

if TYPE_CHECKING:
    from longseq.data.formula.factors import Factor

MOST_ROWS_OF_AN_EFFECT = 60
FAR = 0.5  # of a column's range


@dataclass(frozen=True, eq=False)
class Headline:
    keys: tuple[str, ...]  # a coefficient's name, or an effect's label
    labels: tuple[str, ...]
    weights: Floats  # rows x columns of the design
    effects: tuple[Comparisons, ...]
    replaced: tuple[str, ...]  # the coefficients that the effects stand for
    holds_at: dict[str, str]  # by coefficient
    omissions: tuple[str, ...]


def headline_of(data: ModelData, order: Sequence[str], asked: Sequence[Comparisons]) -> Headline:
    """`order` lists the coefficients of interest. An effect follows the last of them that it rests on."""
    names = [column.name for column in data.columns]
    replaced, curved = _bases(data, set(order))
    effects, omissions = {own.name: own for own in asked}, []
    for name in (name for name in curved if name not in effects):
        try:
            own = comparisons(data, Effect(name), each_lag=False)
        except InputError as error:
            omissions.append(f"No effect of {name} is shown. {error}")
            continue
        if len(own.keys) > MOST_ROWS_OF_AN_EFFECT:
            omissions.append(
                f"The effect of {name} has too many rows to show. Choose its values under `effects`."
            )
        else:
            effects[name] = own
    conditions, position = holds_at(data), {name: at for at, name in enumerate(order)}
    rows = [
        (position[own.name], own.name, labelled(own.label, conditions.get(own.name)), weights)
        for own, weights in zip(data.columns, np.eye(len(names)), strict=True)
        if own.name in position and own.name not in replaced
    ]
    for own in effects.values():
        place = max(
            (position.get(names[k], len(order)) for k in np.flatnonzero(own.weights.any(axis=0))), default=0
        )
        totals = {
            label: row
            for label, row, total in zip(own.labels, own.weights, own.is_total, strict=True)
            if total
        }
        rows += [(place, label, label, weights) for label, weights in totals.items()]
    rows.sort(key=lambda row: row[0])
    return Headline(
        tuple(row[1] for row in rows),
        tuple(row[2] for row in rows),
        np.array([row[3] for row in rows]).reshape(len(rows), len(names)),
        tuple(effects.values()),
        tuple(name for name in order if name in replaced),
        conditions,
        tuple(omissions),
    )


def labelled(label: str, condition: str | None) -> str:
    return f"{label}, {condition}" if condition else label


def _bases(data: ModelData, shown: Collection[str]) -> tuple[set[str], list[str]]:
    """The coefficients that depend on a choice of basis, and the inputs whose effects take their place."""
    inputs, factors = data.inputs(), data.encode.formula.factors
    arguments = {factor.name: list(inputs.bases(factor)) for factor in factors}
    curved = {
        name: [part for own in found for part in inputs.inside(own)]
        for name, found in arguments.items()
        if found
    }
    for factor in factors:  # the x of x + I(x^2), but not a trend beside sin(2 * pi * x)
        plain = (
            factor.name.removeprefix("I(").removesuffix(")") if factor.name.startswith("I(") else factor.name
        )
        if any(
            own.name == plain and own.expression.is_power for found in arguments.values() for own in found
        ):
            curved.setdefault(factor.name, list(inputs.by_factor[factor.name]))
    terms = [set(column.factors) for column in data.columns if curved.keys() & column.factors]
    # In g * ns(x), the coefficient of g holds where the basis is 0.
    replaced = [
        own for own in data.columns if own.factors and any(set(own.factors) <= term for term in terms)
    ]
    names = [
        name
        for column in replaced
        if column.name in shown
        for factor in column.factors
        for name in curved.get(factor, inputs.by_factor[factor] if len(column.factors) == 1 else ())
    ]
    for name in inputs.all if data.lagged else ():  # a coefficient for each lag leaves their total unsaid
        holding = [
            own for own in data.columns if any(name in inputs.by_factor[factor] for factor in own.factors)
        ]
        names += [name] * (sum(own.name in shown for own in holding) > 1 and len(inputs.lags(name)) > 1)
    for column in data.columns:  # a confounder stays one in an interaction
        if column.name not in shown and len(column.factors) == 1:
            names = [name for name in names if list(inputs.by_factor[column.factors[0]]) != [name]]
    return {column.name for column in replaced}, list(dict.fromkeys(names))


def _partners(data: ModelData) -> Iterator[tuple[Column, list["Factor"]]]:
    """Each coefficient whose term is also part of an interaction, with the other factors there."""
    factors = data.encode.design.factors
    interactions = list(dict.fromkeys(own.factors for own in data.columns if len(own.factors) > 1))
    interactions += [
        own
        for factor in factors.values()
        if (own := factor.expression.multiplied) and set(own) <= factors.keys()
    ]
    for column in data.columns:
        others = dict.fromkeys(
            name
            for term in interactions
            if set(column.factors) < set(term)
            for name in term
            if name not in column.factors
        )
        if others and column is not INTERCEPT:
            yield column, [factors[name] for name in others]


def holds_at(data: ModelData) -> dict[str, str]:
    """In `a * b`, the coefficient of a is its effect where b's columns are 0."""
    return {
        column.name: " and ".join(_origin(own, data) for own in others).replace(" and at ", " and ")
        for column, others in _partners(data)
    }


def _origin(factor: "Factor", data: ModelData) -> str:
    if factor.levels:
        return (
            f"averaged over {factor.title}"
            if factor.reference is None
            else f"at {factor.title} = {factor.reference}"
        )
    variable = data.encode.design.scope.variables.get(factor.name)
    if variable is not None and variable.origin is not None:
        return f"at {factor.name} = {value_text(variable.origin)}"
    label = next((label for label, code in variable.codes.items() if code == 0), 0) if variable else 0
    return f"at {factor.name} = {label}"


def far_origins(data: ModelData, confounders: Collection[str]) -> Iterator[Note]:
    affected: dict[str, list[str]] = {}
    for column, others in _partners(data):
        for own in others:
            if (
                own.span
                and column.name not in confounders
                and max(own.span[0], -own.span[1]) > FAR * np.ptp(own.span)
            ):
                affected.setdefault(own.name, []).append(column.name)
    for name, columns in affected.items():
        low, high = data.encode.design.factors[name].span or (0, 0)
        middle = round((low + high) / 2, -int(np.floor(np.log10((high - low) / 2 or 1))))
        yield Note(
            "origin_outside_data",
            f"The estimate for {quote_all(columns)} holds at {name} = 0, far from the data, which run from {low:.6g} "
            f"to {high:.6g}. Centre it, as in I({data.encode.design.factors[name].expression.written} "
            f"{'-' if middle > 0 else '+'} {value_text(abs(middle))}), or ask for the effect at chosen values.",
        )
