"""The effect of a column on its own scale: 25 degrees against 16, however it enters the formula.

It is the design at one value less the design at the other, and so a contrast of the coefficients.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote, quote_all
from longseq.base.validation import choices
from longseq.data.columns.categories import levels_of
from longseq.data.columns.variable import Variable
from longseq.data.expressions.scope import is_text
from longseq.data.inputs import Inputs, Scenarios, is_discrete
from longseq.data.model_data import ModelData

QUANTILES = (0.1, 0.25, 0.75, 0.9)
QUARTILES = (0.25, 0.5, 0.75)
TOTAL = "total"
MOST_EFFECTS = 100_000
MOST_CELLS = 1_000_000  # scenarios x lags that are computed at once


@dataclass(frozen=True)
class Effect:
    """What is asked for. Whatever is None is chosen from the data."""

    name: str
    at: Any = None
    reference: Any = None
    given: Mapping[str, Any] = field(default_factory=dict)  # values of the columns that it interacts with


@dataclass(frozen=True, eq=False)
class Comparisons:
    """A row of weights for each lag, combination of the modifiers' values, and value; the totals come first."""

    asked: Effect
    name: str
    reference: Any
    keys: pd.DataFrame  # the value, then any lag, then the modifiers
    modifiers: tuple[str, ...]
    has_lags: bool
    has_leads: bool
    weights: Floats
    notes: tuple[Note, ...]

    @property
    def is_total(self) -> np.ndarray:
        return (self.keys.iloc[:, 1] == TOTAL).to_numpy() if self.has_lags else np.ones(len(self.keys), bool)

    @property
    def extremes(self) -> list[Any]:
        return self.keys.iloc[[0, -1], 0].drop_duplicates().tolist()

    @property
    def conditions(self) -> list[str]:
        values = self.keys.iloc[:, 1 + self.has_lags :].astype(object).to_numpy()
        return [
            " and ".join(f"{name} = {value_text(own)}" for name, own in zip(self.modifiers, row, strict=True))
            for row in values
        ]

    @property
    def labels(self) -> list[str]:
        lags = self.keys.iloc[:, 1] if self.has_lags else [None] * len(self.keys)
        return [
            f"{self.name}: {value_text(at)} vs {value_text(self.reference)}"
            + (
                ""
                if lag is None
                else f", all lags{' and leads' * self.has_leads}"
                if lag == TOTAL
                else f", lag {value_text(lag)}"
            )
            + (condition and f", at {condition}")
            for at, lag, condition in zip(self.keys.iloc[:, 0], lags, self.conditions, strict=True)
        ]


def comparisons(data: ModelData, effect: Effect, *, each_lag: bool = True) -> Comparisons:
    inputs, name, factors, others = _involved(data, effect)
    observed = inputs.values(inputs.all[name]).dropna()
    _refuse_absorbed(data, name, observed)
    reference = _chosen(inputs, name, effect.reference, "reference")
    if reference is None:
        reference = _distinct(observed)[:1] if is_discrete(observed) else _quantiles(observed, [0.5])
    if len(reference) != 1:
        raise InputError(f"The effect of {quote(name)} has {len(reference)} references. Give one.")
    at = _chosen(inputs, name, effect.at, "at")
    at = _unlike(observed, reference) if at is None else at
    asked = {inputs.find(str(key)): values for key, values in effect.given.items()}
    levels = {}
    for other in others:
        chosen, own = (
            _chosen(inputs, other, asked.get(other), "given"),
            inputs.values(inputs.all[other]).dropna(),
        )
        levels[other] = (
            (_distinct(own) if is_discrete(own) else _quantiles(own, QUARTILES)) if chosen is None else chosen
        )
    all_lags = inputs.lags(name)
    has_lags = bool(inputs.steps(name))
    lags = np.array([np.nan, *all_lags * each_lag])
    sizes = (len(lags), *map(len, levels.values()), len(at))
    if math.prod(sizes) > MOST_EFFECTS:
        raise InputError(
            f"The effect of {quote(name)} would have {math.prod(sizes):,} rows. Choose fewer values."
        )
    lag, *positions, value = np.array(list(product(*map(range, sizes)))).T
    modifiers = {
        other: own.take(where) for (other, own), where in zip(levels.items(), positions, strict=True)
    }

    def difference(part: np.ndarray) -> Floats:
        base = reference.take(np.zeros(len(part), np.int64))
        moved = Scenarios(
            name, at.take(value[part]), base, lags[lag[part]], {k: v.take(part) for k, v in modifiers.items()}
        )
        return inputs.design(moved, factors) - inputs.design(replace(moved, at=base), factors)

    parts = np.array_split(np.arange(len(lag)), 1 + len(lag) * len(all_lags) // MOST_CELLS)
    weights = np.concatenate([difference(part) for part in parts])
    weights[np.abs(weights) < 1e-13 * np.abs(weights).max(axis=0)] = 0
    lag_names = pd.Series([TOTAL, *(int(own) if own % 1 == 0 else own for own in lags[1:])], dtype=object)
    keys = [_shown(inputs, name, at.take(value)), *[lag_names.take(lag).rename("lag")] * has_lags]
    keys += [_shown(inputs, other, own) for other, own in modifiers.items()]
    beyond = [(name, pd.concat([at, reference])), *levels.items()]
    return Comparisons(
        effect,
        name,
        _shown(inputs, name, reference).iloc[0],
        pd.concat([own.reset_index(drop=True) for own in keys], axis="columns"),
        tuple(others),
        has_lags,
        bool(min(all_lags, default=0) < 0),
        weights,
        tuple(note for own in beyond for note in _extrapolated(inputs, *own)),
    )


def _involved(data: ModelData, effect: Effect) -> tuple[Inputs, str, set[str], list[str]]:
    """The column's own name, the factors of the terms that hold it, and their other inputs."""
    if not isinstance(effect.given, Mapping):
        raise InputError(
            f"given is {effect.given!r}. Name each column with its values, as in {{'age': [30, 60]}}."
        )
    inputs = data.inputs(str(effect.name), *map(str, effect.given))
    name = inputs.find(str(effect.name))
    holding = {factor for factor, own in inputs.by_factor.items() if name in own}
    factors = {own for column in data.columns if holding & set(column.factors) for own in column.factors}
    if name is None or not factors:
        valid = choices(str(effect.name), list(data.inputs().all)) if inputs.all else "Add it to the formula."
        raise InputError(f"The formula has no effect of {quote(effect.name)}. {valid}")
    others = [own for factor, found in inputs.by_factor.items() if factor in factors for own in found]
    others = [own for own in dict.fromkeys(others) if own != name]
    for key in effect.given:
        if inputs.find(str(key)) not in others:
            remedy = choices(str(key), others) if others else "Leave it out."
            raise InputError(f"The effect of {quote(name)} does not depend on {quote(key)}. {remedy}")
    return inputs, name, factors, others


def _refuse_absorbed(data: ModelData, name: str, observed: pd.Series) -> None:
    if data.stratum is None or len(observed) < len(data.subject):
        return
    values = pd.Series(pd.factorize(observed)[0])
    if (
        values.groupby([data.subject, data.stratum]).nunique().max()
        == 1
        < values.groupby(data.subject).nunique().max()
    ):
        raise InputError(
            f"{quote(name)} does not vary within the strata, whose intercepts hold its effect. Ask for the effect of "
            "a column that it interacts with, or fit without those strata."
        )


def _chosen(inputs: Inputs, name: str, values: Any, key: str) -> pd.Series | None:
    """The user's values, of the type that was fitted."""
    if values is None:
        return None
    listed = (
        list(values) if pd.api.types.is_list_like(values) and not isinstance(values, Mapping) else [values]
    )
    if not listed or any(not pd.api.types.is_scalar(own) or pd.isna(own) for own in listed):
        raise InputError(
            f"`{key}` for {quote(name)} is {values!r}. Give a value or a list of them, with none missing."
        )
    observed = inputs.values(inputs.all[name])
    try:
        typed = inputs.encode.as_fitted(pd.Series(listed, name=name), _variable(inputs, name, observed))
    except InputError as error:
        kind = {"M": "dates, written as in 2024-03-01", "m": "durations"}.get(observed.dtype.kind, "numbers")
        wanted = f"Use one of {quote_all(levels_of(observed), 30)}" if is_text(observed) else f"Give {kind}"
        raise InputError(
            f"`{key}` is {quote_all(listed)}, which does not suit {quote(name)}. {wanted}."
        ) from error
    if typed.isna().any():
        raise InputError(f"`{key}` for {quote(name)} has a missing value. Remove it.")
    typed.name = observed.name
    return typed


def _variable(inputs: Inputs, name: str, observed: pd.Series) -> Variable:
    known = {**inputs.encode.history.scope.variables, **inputs.encode.design.scope.variables}
    if name in known:
        return known[name]
    if observed.dtype.kind == "b":
        return Variable(np.dtype(np.float64), {"FALSE": 0, "TRUE": 1})
    return Variable(observed.dtype, inputs.encode.design.scope.codes(observed))


def _distinct(observed: pd.Series) -> pd.Series:
    return observed.drop_duplicates().sort_values()


def _quantiles(observed: pd.Series, shares: Any) -> pd.Series:
    """Values that occur, rounded to about a fiftieth of the range if they are fractions."""
    ordered = observed.sort_values()
    chosen = ordered.take(np.ceil(np.asarray(shares) * len(ordered)).astype(np.int64).clip(1) - 1)
    if chosen.dtype.kind == "f":
        low, high = np.quantile(ordered, [0.05, 0.95])
        if high > low:
            rounded = chosen.round(max(-math.floor(math.log10((high - low) / 50)), 0))
            chosen = rounded.where(rounded.between(ordered.iloc[0], ordered.iloc[-1]), chosen)
    return chosen.drop_duplicates()


def _unlike(observed: pd.Series, reference: pd.Series) -> pd.Series:
    """Values to set against the reference. A column that is mostly 0 has them among its other rows."""
    if is_discrete(observed):
        chosen = _distinct(observed)
    elif len(chosen := _quantiles(observed, QUANTILES)) < 3:
        chosen = _quantiles(observed[observed != reference.iloc[0]], QUARTILES)
    return chosen[chosen.ne(reference.iloc[0])]


def grid_of(data: ModelData, name: str, points: int) -> list[Any] | None:
    """Values for a curve, over all but the outer hundredths; None for categories."""
    inputs = data.inputs(name)
    observed = inputs.values(inputs.all[name]).dropna()
    if is_discrete(observed):
        return None
    ordered, variable = observed.sort_values(), _variable(inputs, name, observed)
    low, high = ordered.iloc[len(ordered) // 100], ordered.iloc[-1 - len(ordered) // 100]
    if observed.dtype.kind == "f" and variable.coded_as is None and not variable.codes:
        low, high = (low, high) if low < high else (observed.min(), observed.max())
        return list(map(float, np.linspace(low, high, points)))
    distinct = ordered[ordered.between(low, high)].drop_duplicates()
    return distinct.take(
        np.unique(np.linspace(0, len(distinct) - 1, points).round().astype(np.int64))
    ).tolist()


def _shown(inputs: Inputs, name: str, values: pd.Series) -> pd.Series:
    """Labels for codes, and plain values for categories."""
    codes = {} if is_text(values) else _variable(inputs, name, inputs.values(inputs.all[name])).codes
    labels = {code: label for label, code in reversed(list(codes.items()))}
    shown = values.map(lambda own: labels.get(own, own)) if labels else values
    return (shown.astype(object) if is_text(shown) else shown).rename(name)


def _extrapolated(inputs: Inputs, name: str, values: pd.Series) -> Iterator[Note]:
    observed = inputs.values(inputs.all[name])
    if not is_text(observed) and len(outside := values[~values.between(observed.min(), observed.max())]):
        yield Note(
            "effect_extrapolated",
            f"An effect at {name} = {value_text(outside.iloc[0])} is outside the data, which run from "
            f"{value_text(observed.min())} to {value_text(observed.max())}. It rests on the formula's shape alone.",
        )


def value_text(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.tz_localize(None).round("s")).removesuffix(" 00:00:00").removesuffix(":00")
    if isinstance(value, pd.Timedelta):
        return str(value.round("s").to_pytimedelta())
    return f"{value:z.10g}" if isinstance(value, float) else str(value)
