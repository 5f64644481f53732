"""The effect of a column on its own scale: 25 degrees against 16, however it enters the formula.

It is the design at one value less the design at the other, and so a contrast of the coefficients.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from longseq.base.arrays import Floats
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote, quote_all
from longseq.base.validation import choices
from longseq.data.columns.categories import levels_of
from longseq.data.columns.variable import Variable
from longseq.data.expressions.scope import is_text
from longseq.data.inputs import Inputs, Scenarios
from longseq.data.model_data import ModelFacts
from longseq.data.observed import Observed, sortable

QUANTILES = (0.1, 0.25, 0.75, 0.9)  # By default these are compared with the median.
QUARTILES = (0.25, 0.5, 0.75)
FEWEST_DISTINCT_QUANTILES = 3  # With fewer, one value fills most of the column.
TOTAL = "total"  # It stands in place of a lag, for the effect summed over all lags.
MOST_EFFECTS = 100_000  # One table may have so many rows, each of which costs a variance.
MOST_CELLS = 1_000_000  # So many scenarios times lags are computed at once, which bounds the memory.
NEGLIGIBLE_WEIGHT = 1e-13  # Subtracting equal designs can leave this share of a column's largest weight.
ROUNDING_STEPS = 50  # Default values are rounded to about this many steps over the central 90% of the data.


@dataclass(frozen=True)
class Effect:
    """A request for a column's effect, with the arguments of `Result.effect`. What is None comes from the data."""

    name: str
    at: Any = None
    reference: Any = None
    given: Mapping[str, Any] = field(default_factory=dict)  # Values of the columns that it interacts with.


@dataclass(frozen=True, eq=False)
class EffectContrasts:
    """The contrasts that make up an effect.

    There is a row for each lag, each combination of the modifiers' values, and each value of the column. The
    totals over all lags come first. A modifier is a column that this one interacts with.
    """

    request: Effect
    name: str
    reference: Any
    keys: pd.DataFrame  # Its columns are the value, then any lag, then the modifiers.
    modifiers: tuple[str, ...]
    has_lags: bool
    has_leads: bool
    weights: Floats  # Rows x columns of the design.
    notes: tuple[Note, ...]

    @property
    def is_total(self) -> np.ndarray:
        """Whether each row is a total over lags. Without lags, every row is."""
        return (self.keys.iloc[:, 1] == TOTAL).to_numpy() if self.has_lags else np.ones(len(self.keys), bool)

    @property
    def extremes(self) -> list[Any]:
        """The first and the last of the values that are compared with the reference."""
        return self.keys.iloc[[0, -1], 0].drop_duplicates().tolist()

    @property
    def conditions(self) -> list[str]:
        """The modifiers' values in each row, as in `g = b and age = 60`."""
        first_modifier = 2 if self.has_lags else 1
        rows = self.keys.iloc[:, first_modifier:].astype(object).to_numpy()
        return [
            " and ".join(
                f"{name} = {value_text(value)}" for name, value in zip(self.modifiers, row, strict=True)
            )
            for row in rows
        ]

    @property
    def labels(self) -> list[str]:
        """A label for each row, as in `temp: 25 vs 16, all lags, at g = b`."""
        lags = self.keys.iloc[:, 1] if self.has_lags else [None] * len(self.keys)
        return [
            self._label(value, lag, condition)
            for value, lag, condition in zip(self.keys.iloc[:, 0], lags, self.conditions, strict=True)
        ]

    def _label(self, value: Any, lag: Any, condition: str) -> str:
        parts = [f"{self.name}: {value_text(value)} vs {value_text(self.reference)}"]
        if lag == TOTAL:
            parts.append("all lags and leads" if self.has_leads else "all lags")
        elif lag is not None:
            parts.append(f"lag {value_text(lag)}")
        if condition:
            parts.append(f"at {condition}")
        return ", ".join(parts)


def comparisons(data: ModelFacts, effect: Effect, *, each_lag: bool = True) -> EffectContrasts:
    """Return the contrasts that answer a request. Without `each_lag`, a lagged column gets its totals only."""
    inputs, name, factors, modifiers = _involved_inputs(data, effect)
    observed = inputs.observed(inputs.all[name])
    _refuse_absorbed(data, name, observed)
    reference = _reference(inputs, name, effect, observed)
    at = _typed_values(inputs, name, effect.at, "at")
    if at is None:
        at = _default_values(observed, reference)
    modifier_values = _modifier_values(inputs, modifiers, effect)

    all_lags = inputs.lags(name)
    has_lags = bool(inputs.steps(name))
    lags = np.array([np.nan, *all_lags] if each_lag else [np.nan])  # NaN stands for all lags at once
    sizes = (len(lags), *map(len, modifier_values.values()), len(at))
    if math.prod(sizes) > MOST_EFFECTS:
        raise InputError(
            f"The effect of {quote(name)} would have {math.prod(sizes):,} rows. Choose fewer values."
        )
    lag_index, *modifier_indices, value_index = np.array(list(product(*map(range, sizes)))).T
    modifier_columns = {
        modifier: values.take(index)
        for (modifier, values), index in zip(modifier_values.items(), modifier_indices, strict=True)
    }

    def design_difference(rows: np.ndarray) -> Floats:
        references = reference.take(np.zeros(len(rows), np.int64))
        scenarios = Scenarios(
            name,
            at.take(value_index[rows]),
            references,
            lags[lag_index[rows]],
            {modifier: column.take(rows) for modifier, column in modifier_columns.items()},
        )
        return inputs.design(scenarios, factors) - inputs.design(replace(scenarios, at=references), factors)

    chunks = np.array_split(np.arange(len(lag_index)), 1 + len(lag_index) * len(all_lags) // MOST_CELLS)
    weights = np.concatenate([design_difference(rows) for rows in chunks])
    weights[np.abs(weights) < NEGLIGIBLE_WEIGHT * np.abs(weights).max(axis=0)] = 0

    keys = [_for_display(inputs, name, at.take(value_index))]
    if has_lags:
        lag_names = pd.Series([TOTAL, *(int(lag) if lag % 1 == 0 else lag for lag in lags[1:])], dtype=object)
        keys.append(lag_names.take(lag_index).rename("lag"))
    keys += [_for_display(inputs, modifier, column) for modifier, column in modifier_columns.items()]
    notes = list(_extrapolation_notes(inputs, name, pd.concat([at, reference])))
    for modifier, values in modifier_values.items():
        notes += _extrapolation_notes(inputs, modifier, values)
    return EffectContrasts(
        request=effect,
        name=name,
        reference=_for_display(inputs, name, reference).iloc[0],
        keys=pd.concat([key.reset_index(drop=True) for key in keys], axis="columns"),
        modifiers=tuple(modifiers),
        has_lags=has_lags,
        has_leads=bool(min(all_lags, default=0) < 0),
        weights=weights,
        notes=tuple(notes),
    )


def _reference(inputs: Inputs, name: str, effect: Effect, observed: Observed) -> pd.Series:
    """Return the reference as a series of one value: the user's, or else the first level or the median."""
    reference = _typed_values(inputs, name, effect.reference, "reference")
    if reference is None:
        reference = observed.distinct()[:1] if observed.is_discrete else _quantiles(observed, [0.5])
    if len(reference) != 1:
        raise InputError(f"The effect of {quote(name)} has {len(reference)} references. Give one.")
    return reference


def _modifier_values(inputs: Inputs, modifiers: list[str], effect: Effect) -> dict[str, pd.Series]:
    """Return the values at which each modifier is set: the user's, or else its levels or its quartiles."""
    requested = {inputs.find(str(key)): values for key, values in effect.given.items()}
    by_modifier = {}
    for modifier in modifiers:
        values = _typed_values(inputs, modifier, requested.get(modifier), "given")
        if values is None:
            observed = inputs.observed(inputs.all[modifier])
            values = observed.distinct() if observed.is_discrete else _quantiles(observed, QUARTILES)
        by_modifier[modifier] = values
    return by_modifier


def _involved_inputs(data: ModelFacts, effect: Effect) -> tuple[Inputs, str, set[str], list[str]]:
    """Return the inputs, the column's name among them, the factors of the terms that hold it, and its modifiers."""
    if not isinstance(effect.given, Mapping):
        raise InputError(
            f"given is {effect.given!r}. Name each column with its values, as in {{'age': [30, 60]}}."
        )
    inputs = data.inputs(str(effect.name), *map(str, effect.given))
    name = inputs.find(str(effect.name))
    factors_of_input = {factor for factor, input_names in inputs.by_factor.items() if name in input_names}
    factors = {
        factor
        for column in data.columns
        if factors_of_input & set(column.factors)
        for factor in column.factors
    }
    if name is None or not factors:
        remedy = (
            choices(str(effect.name), list(data.inputs().all)) if inputs.all else "Add it to the formula."
        )
        raise InputError(f"The formula has no effect of {quote(effect.name)}. {remedy}")
    modifiers = list(
        dict.fromkeys(
            input_name
            for factor, input_names in inputs.by_factor.items()
            if factor in factors
            for input_name in input_names
            if input_name != name
        )
    )
    for key in effect.given:
        if inputs.find(str(key)) not in modifiers:
            remedy = choices(str(key), modifiers) if modifiers else "Leave it out."
            raise InputError(f"The effect of {quote(name)} does not depend on {quote(key)}. {remedy}")
    return inputs, name, factors, modifiers


def _refuse_absorbed(data: ModelFacts, name: str, observed: Observed) -> None:
    """Raise if the column varies within subjects but never within a stratum, whose intercept then absorbs it."""
    if not data.has_strata or observed.has_blanks:
        return
    if not observed.varies_within(strata=True) and observed.varies_within(strata=False):
        raise InputError(
            f"{quote(name)} does not vary within the strata, whose intercepts hold its effect. Ask for the effect of "
            "a column that it interacts with, or fit without those strata."
        )


def _typed_values(inputs: Inputs, name: str, values: Any, key: str) -> pd.Series | None:
    """Return the user's values in the type that the column was fitted with. `key` names them in an error."""
    if values is None:
        return None
    listed = (
        list(values) if pd.api.types.is_list_like(values) and not isinstance(values, Mapping) else [values]
    )
    if not listed or any(not pd.api.types.is_scalar(value) or pd.isna(value) for value in listed):
        raise InputError(
            f"`{key}` for {quote(name)} is {values!r}. Give a value or a list of them, with none missing."
        )
    observed = inputs.observed(inputs.all[name]).empty
    try:
        typed = inputs.encode.as_fitted(pd.Series(listed, name=name), _variable(inputs, name, observed))
    except InputError as error:
        kind = {"M": "dates, written as in 2024-03-01", "m": "durations"}.get(observed.dtype.kind, "numbers")
        remedy = f"Use one of {quote_all(levels_of(observed), 30)}" if is_text(observed) else f"Give {kind}"
        raise InputError(
            f"`{key}` is {quote_all(listed)}, which does not suit {quote(name)}. {remedy}."
        ) from error
    if typed.isna().any():
        raise InputError(f"`{key}` for {quote(name)} has a missing value. Remove it.")
    typed.name = observed.name
    return typed


def _variable(inputs: Inputs, name: str, observed: pd.Series) -> Variable:
    """Return the input's type and value labels. An input that is part of a term has none recorded, so infer them."""
    recorded = {**inputs.encode.history.scope.variables, **inputs.encode.design.scope.variables}
    if name in recorded:
        return recorded[name]
    if observed.dtype.kind == "b":
        return Variable(np.dtype(np.float64), {"FALSE": 0, "TRUE": 1})
    return Variable(observed.dtype, inputs.encode.design.scope.codes(observed))


def _quantiles(
    observed: Observed, probabilities: Sequence[float], without: pd.Series | None = None
) -> pd.Series:
    """Return distinct quantiles that occur in the data, with fractions rounded so that they read well.

    `without` holds one value, whose rows do not count.
    """
    first = skipped = 0
    if without is not None:
        value = sortable(without, observed.empty)
        first = int(observed.ordered.count_below(value)[0])
        skipped = int(observed.ordered.count_below(value, inclusive=True)[0]) - first
    count = len(observed) - skipped

    def at(ranks: ArrayLike) -> pd.Series:
        return observed.at(np.where(np.less(ranks, first), ranks, np.add(ranks, skipped)))

    quantiles = at(np.ceil(np.asarray(probabilities) * count).clip(1) - 1)
    if quantiles.dtype.kind == "f":
        position = np.array([0.05, 0.95]) * (count - 1)
        below, above, (least, greatest) = (
            at(ranks).to_numpy() for ranks in (np.floor(position), np.ceil(position), [0, count - 1])
        )
        low, high = below + (above - below) * (position % 1)
        if high > low:
            decimals = max(-math.floor(math.log10((high - low) / ROUNDING_STEPS)), 0)
            rounded = quantiles.round(decimals)
            quantiles = rounded.where(rounded.between(least, greatest), quantiles)
    return quantiles.drop_duplicates()


def _default_values(observed: Observed, reference: pd.Series) -> pd.Series:
    """Return the values to compare with the reference if the user names none."""
    if observed.is_discrete:
        values = observed.distinct()
    else:
        values = _quantiles(observed, QUANTILES)
        if len(values) < FEWEST_DISTINCT_QUANTILES:
            # One value fills most of the column, as 0 does for rainfall.
            values = _quantiles(observed, QUARTILES, without=reference)
    return values[values.ne(reference.iloc[0])]


def grid_of(data: ModelFacts, name: str, points: int) -> list[Any] | None:
    """Return up to `points` values for a curve, between the 1st and 99th percentiles. Categories get None."""
    inputs = data.inputs(name)
    observed = inputs.observed(inputs.all[name])
    if observed.is_discrete:
        return None
    variable, tail = _variable(inputs, name, observed.empty), len(observed) // 100
    ends = observed.ordered.at([tail, len(observed) - 1 - tail])
    if observed.empty.dtype.kind == "f" and variable.coded_as is None and not variable.codes:
        low, high = ends if ends[0] < ends[1] else observed.extremes
        return list(map(float, np.linspace(low, high, points)))
    # Dates, whole numbers and labelled codes keep to values that occur.
    distinct = observed.ordered.without_repeats()
    first, last = distinct.count_below(ends)
    return observed.typed(
        distinct.at(first + np.unique(np.linspace(0, last - first, points).round()))
    ).tolist()


def _for_display(inputs: Inputs, name: str, values: pd.Series) -> pd.Series:
    """Return the values as a reader should see them: labels in place of codes, and categories as plain objects."""
    codes = {} if is_text(values) else _variable(inputs, name, inputs.observed(inputs.all[name]).empty).codes
    labels = {code: label for label, code in reversed(list(codes.items()))}
    shown = values.map(lambda code: labels.get(code, code)) if labels else values
    return (shown.astype(object) if is_text(shown) else shown).rename(name)


def _extrapolation_notes(inputs: Inputs, name: str, values: pd.Series) -> Iterator[Note]:
    observed = inputs.observed(inputs.all[name])
    if is_text(observed.empty):
        return
    least, greatest = observed.extremes
    outside = values[~values.between(least, greatest)]
    if len(outside):
        yield Note(
            Code.EFFECT_EXTRAPOLATED,
            f"An effect at {name} = {value_text(outside.iloc[0])} is outside the data, which run from "
            f"{value_text(least)} to {value_text(greatest)}. It rests on the formula's shape alone.",
        )


def value_text(value: Any) -> str:
    """Return a value as labels show it. A date loses its zone, and any time or seconds that are zero."""
    if isinstance(value, pd.Timestamp):
        return str(value.tz_localize(None).round("s")).removesuffix(" 00:00:00").removesuffix(":00")
    if isinstance(value, pd.Timedelta):
        return str(value.round("s").to_pytimedelta())
    return f"{value:z.10g}" if isinstance(value, float) else str(value)
