"""Functions that make categories."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise, product
from math import prod
from typing import Any, cast

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags
from longseq.base.census import Census
from longseq.base.quoting import quote_all
from longseq.data.columns.categories import (
    codes_of,
    from_codes,
    levels_of,
    levels_used,
    number_categories,
)
from longseq.data.columns.text import as_text
from longseq.data.expressions.operators import as_positions
from longseq.data.expressions.scope import (
    Scope,
    UnfitError,
    Wrapper,
    as_categories,
    describe,
    is_date,
    is_duration,
    is_text,
    on_the_clock,
    unwrapped,
)
from longseq.data.expressions.summaries import extremes
from longseq.data.limits import check_design

_END_WIDENING = 1000  # As in R, cut(x, 3) moves its outer breaks out by a thousandth of the range.
_LABEL_DIGITS = 6  # The fewest significant digits of a break in an interval's name.
_EXACT_DIGITS = 17  # So many digits tell any two floats apart.


@dataclass(frozen=True)
class Categorised(Wrapper):
    """A column of categories, with the coding that `C(...)` asks for. It is coded later, once checked."""

    contrasts: Any = None
    reference: Any = None
    is_listed: bool = False  # The formula gave the levels.
    # Other names of levels: codes, labels and dates.
    aliases: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_coded(self) -> bool:
        return self.contrasts is not None or self.reference is not None


def categories_of(value: Any, scope: Scope) -> Categorised:
    """Returns a column of any type as categories, with the other names by which its levels are known."""
    if isinstance(value, Categorised):
        return value
    if not isinstance(value, pd.Series):
        raise UnfitError(f"{describe(value)} is not a column. Give a column, or an expression of one")
    if isinstance(value.dtype, pd.CategoricalDtype):
        return _categories_of(scope, value)
    return cast(Categorised, scope.with_all_levels(value, partial(_categories_of, scope)))


def used_anywhere(column: pd.Series, census: Census) -> Flags:
    """Returns whether each level occurs in some row of the data."""
    # Until the levels are settled, partitions may have different numbers of them.
    return census.settle(("used", len(levels_of(column))), levels_used(column), _in_any)


def _in_any(parts: Sequence[Flags]) -> Flags:
    return np.asarray(np.any(parts, axis=0))


def _categories_of(scope: Scope, value: pd.Series) -> Categorised:
    codes = scope.codes(value)
    if is_text(value):
        column = as_categories(value)
        level_of = {codes[level]: level for level in levels_of(column) if level in codes}
        aliases = {
            name: level_of[code]
            for label, code in codes.items()
            if code in level_of
            for name in (label, as_text(code))
        }
        return Categorised(column, aliases=aliases)
    if is_date(value):
        positions, moments = pd.factorize(on_the_clock(value), sort=True)
        date_labels = [as_text(moment) for moment in moments]
        if value.name is None:
            return Categorised(pd.Series(from_codes(positions, date_labels)))
        # The levels, and so the coefficients' names, are numbers of days. The dates serve as their labels.
        numbered = number_categories(replace(scope, notes=[]).numbers(value))
        levels = numbered.categories[numbered.codes[np.unique(positions, return_index=True)[1]]]
        return Categorised(
            pd.Series(numbered, name=value.name), aliases=dict(zip(date_labels, levels, strict=True))
        )
    numbers = scope.numbers(value) if is_duration(value) else value
    return Categorised(pd.Series(number_categories(numbers), name=value.name), aliases=codes)


def categorise(
    x: Any,
    contrasts: Any = None,
    *,
    levels: Iterable[Any] | None = None,
    labels: Iterable[Any] | None = None,
    ref: Any = None,
    ordered: bool = False,
    scope: Scope,
    state: dict[str, Any],
) -> Categorised:
    """The formula function `C()`: makes categories, and sets their order, labels and coding."""
    if isinstance(contrasts, str | int | float):
        raise UnfitError(f"write ref={contrasts!r} to choose the reference level")
    if any(isinstance(unwrapped(argument), pd.Series) for argument in (contrasts, ref)):
        raise UnfitError(
            "it takes one column. For the combinations of two, write interaction(a, b) or C(a) * C(b)"
        )
    categorised = categories_of(x, scope)
    column = categorised.values
    if "levels" not in state:
        observed = levels_of(column)[used_anywhere(column, scope.census)].tolist()
        state["levels"] = observed if levels is None else _listed(levels, categorised)
    if levels is not None or labels is not None or not isinstance(x, Categorised):
        column = _recoded(column, state["levels"], is_listed=levels is not None and scope.is_fitting)
    if labels is not None:
        names = [as_text(label) for label in labels]
        if len(names) != len(state["levels"]):
            raise UnfitError(f"it needs a label for each of the levels {quote_all(state['levels'], 20)}")
        codes, distinct = pd.factorize(pd.Index(names))
        column = pd.Series(from_codes(np.append(codes, -1)[codes_of(column)], distinct.tolist()))
    return replace(
        categorised,
        values=column.cat.as_ordered() if ordered else column,
        contrasts=categorised.contrasts if contrasts is None else contrasts,
        reference=categorised.reference if ref is None else ref,
        is_listed=categorised.is_listed or levels is not None,
    )


def factor(
    x: Any,
    levels: Any = None,
    labels: Iterable[Any] | None = None,
    *,
    ordered: bool = False,
    ref: Any = None,
    contrasts: Any = None,
    scope: Scope,
    state: dict[str, Any],
) -> Categorised:
    """R's `factor()`, which is `C()` with the levels as its second argument."""
    if levels is not None and not isinstance(levels, list | tuple | range | np.ndarray):
        levels, contrasts = None, levels  # The second argument is contrasts, as in C(g, contr.sum).
    return categorise(
        x, contrasts, levels=levels, labels=labels, ref=ref, ordered=ordered, scope=scope, state=state
    )


def ordered(
    x: Any, levels: Any = None, labels: Iterable[Any] | None = None, *, scope: Scope, state: dict[str, Any]
) -> Categorised:
    return categorise(x, levels=levels, labels=labels, ordered=True, scope=scope, state=state)


def relevel(x: Any, ref: Any, *, scope: Scope) -> Categorised:
    return replace(categories_of(x, scope), reference=ref)


def _listed(levels: Iterable[Any], categorised: Categorised) -> list[Any]:
    """Returns the levels that a formula lists, each alias replaced by the level that it stands for."""
    observed = {as_text(level) for level in levels_of(categorised.values)}
    listed = [
        level if as_text(level) in observed else categorised.aliases.get(as_text(level), level)
        for level in levels
    ]
    listed = [int(level) if isinstance(level, float) and level.is_integer() else level for level in listed]
    if len({as_text(level) for level in listed}) < len(listed):
        raise UnfitError("a level is listed twice. List each once")
    return listed


def _recoded(column: pd.Series, levels: list[Any], *, is_listed: bool) -> pd.Series:
    """Returns the column with `levels` as its levels, and refuses a value that is not among them."""
    position = {as_text(level): code for code, level in enumerate(levels)}
    new_codes = [position.get(as_text(level), -1) for level in levels_of(column)]
    codes = np.array([*new_codes, -1])[codes_of(column)]  # A missing value's code, -1, picks the last entry.
    if (is_unknown := (codes < 0) & column.notna().to_numpy()).any():
        allowed = "the levels that the formula lists" if is_listed else "the fitted categories"
        raise UnfitError(
            f"{describe(column)} has {quote_all(column[is_unknown].unique(), 3)}, which is not among {allowed}. "
            f"Use one of {quote_all(levels, most=30)}"
        )
    return pd.Series(from_codes(codes, levels, ordered=bool(column.cat.ordered)), name=column.name)


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    ordered_result: bool = True,
    dig_lab: int = 6,
    scope: Scope,
    state: dict[str, Any],
) -> pd.Series:
    """R's `cut()`: makes intervals into categories. They are (a, b], and for dates [a, b)."""
    values = np.asarray(scope.numbers(x), dtype=np.float64)
    right = right and not is_date(x)
    if isinstance(breaks, str):
        raise UnfitError(
            "breaks must be numbers or dates. For months or years, write month(date) or year(date)"
        )
    if np.ndim(breaks) == 0:
        check_design(len(values), int(breaks), "cut()")
        low, high = state.setdefault("range", extremes(values, scope.census))
        edges = np.linspace(low, high, max(int(breaks), 0) + 1)
        widening = (high - low) / _END_WIDENING
        edges[[0, -1]] = low - widening, high + widening
    else:
        edges = as_positions(scope, list(breaks), x)
    if len(edges) < 3 or (np.diff(edges) <= 0).any():
        raise UnfitError(
            f"its breaks, {quote_all(edges)}, must differ and make two intervals or more. Give the ends too, "
            "as in c(-Inf, 0, Inf)"
        )
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest and right:
        codes[values == edges[0]] = 0
    elif include_lowest:
        codes[values == edges[-1]] = len(edges) - 2
    codes[codes == len(edges) - 1] = -1  # A value above the last break is in no interval.
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    labels = labels or _intervals(edges, right, include_lowest, max(dig_lab, _LABEL_DIGITS))
    names = [as_text(label) for label in labels]
    if len(set(names)) != len(edges) - 1:
        raise UnfitError(f"it needs {len(edges) - 1} different labels, one for each interval")
    return pd.Series(from_codes(codes, names, ordered=ordered_result))


def _intervals(edges: np.ndarray, right: bool, include_lowest: bool, digits: int) -> list[str]:
    """Returns names such as (0,18], with enough digits to tell the breaks apart."""
    if len({f"{edge:.{digits}g}" for edge in edges}) < len(edges):
        digits = _EXACT_DIGITS
    ends = pairwise(f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges)
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in ends]
    if include_lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


def interaction(*factors: Any, drop: bool = True, sep: str = ".", scope: Scope) -> pd.Series:
    """Returns a category for each combination of levels. As in R, the first factor varies fastest.

    `drop` has no effect, since levels without rows are always left out of the design.
    """
    columns = [
        categories_of(argument, scope.about(str(k))).values for k, argument in enumerate(reversed(factors))
    ]
    sizes = [len(levels_of(column)) for column in columns]
    check_design(1, prod(sizes), "interaction()")
    names = [sep.join(map(as_text, levels[::-1])) for levels in product(*map(levels_of, columns))]
    if len(set(names)) < len(names):
        raise UnfitError("two combinations have the same name. Give another separator, as in sep=' & '")
    return pd.Series(from_codes(np.ravel_multi_index([codes_of(column) for column in columns], sizes), names))
