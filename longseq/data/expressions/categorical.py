"""Functions that make categories."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.quoting import quote_all
from longseq.data.columns.categories import codes_of, from_codes, levels_of, number_categories, without_unused
from longseq.data.columns.text import as_text
from longseq.data.expressions.operators import as_date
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
)
from longseq.data.limits import check_design


@dataclass(frozen=True)
class Categorised(Wrapper):
    """What `C(...)` asks for. The levels are checked before anything is coded."""

    contrasts: Any = None
    reference: Any = None
    is_listed: bool = False  # the formula gave the levels
    aliases: Mapping[str, Any] = field(default_factory=dict)  # other names of levels: codes, labels and dates

    @property
    def is_coded(self) -> bool:
        return self.contrasts is not None or self.reference is not None


def categories_of(value: Any, scope: Scope) -> Categorised:
    if isinstance(value, Categorised):
        return value
    if not isinstance(value, pd.Series):
        raise UnfitError(f"{describe(value)} is not a column. Give a column, or an expression of one")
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
        days, moments = pd.factorize(on_the_clock(value), sort=True)
        written = [as_text(moment) for moment in moments]
        if value.name is None:
            return Categorised(pd.Series(from_codes(days, written)))
        # Coefficients are named by a column's days, and labelled by its dates.
        numbered = number_categories(replace(scope, notes=[]).numbers(value))
        levels = numbered.categories[numbered.codes[np.unique(days, return_index=True)[1]]]
        return Categorised(
            pd.Series(numbered, name=value.name), aliases=dict(zip(written, levels, strict=True))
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
    if isinstance(contrasts, str | int | float):
        raise UnfitError(f"write ref={contrasts!r} to choose the reference level")
    made = categories_of(x, scope)
    column = made.values
    if "levels" not in state:
        found = levels_of(without_unused(column)).tolist()
        state["levels"] = found if levels is None else _listed(levels, made)
    if levels is not None or labels is not None or not isinstance(x, Categorised):
        column = _recoded(column, state["levels"], is_listed=levels is not None and scope.is_fitting)
    if labels is not None:
        names = [as_text(label) for label in labels]
        if len(names) != len(state["levels"]):
            raise UnfitError(f"it needs a label for each of the levels {quote_all(state['levels'], 20)}")
        codes, distinct = pd.factorize(pd.Index(names))
        column = pd.Series(from_codes(np.append(codes, -1)[codes_of(column)], distinct.tolist()))
    return replace(
        made,
        values=column.cat.as_ordered() if ordered else column,
        contrasts=made.contrasts if contrasts is None else contrasts,
        reference=made.reference if ref is None else ref,
        is_listed=made.is_listed or levels is not None,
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
    if levels is not None and not isinstance(levels, list | tuple | range | np.ndarray):
        levels, contrasts = None, levels  # as for C()
    return categorise(
        x, contrasts, levels=levels, labels=labels, ref=ref, ordered=ordered, scope=scope, state=state
    )


def ordered(
    x: Any, levels: Any = None, labels: Iterable[Any] | None = None, *, scope: Scope, state: dict[str, Any]
) -> Categorised:
    return categorise(x, levels=levels, labels=labels, ordered=True, scope=scope, state=state)


def relevel(x: Any, ref: Any, *, scope: Scope) -> Categorised:
    return replace(categories_of(x, scope), reference=ref)


def _listed(levels: Iterable[Any], made: Categorised) -> list[Any]:
    own = {as_text(level) for level in levels_of(made.values)}
    listed = [level if as_text(level) in own else made.aliases.get(as_text(level), level) for level in levels]
    listed = [int(level) if isinstance(level, float) and level.is_integer() else level for level in listed]
    if len({as_text(level) for level in listed}) < len(listed):
        raise UnfitError("a level is listed twice. List each once")
    return listed


def _recoded(column: pd.Series, levels: list[Any], *, is_listed: bool) -> pd.Series:
    position = {as_text(level): code for code, level in enumerate(levels)}
    codes = np.array([*(position.get(as_text(level), -1) for level in levels_of(column)), -1])[
        codes_of(column)
    ]
    if (stray := (codes < 0) & column.notna().to_numpy()).any():
        whose = "the levels that the formula lists" if is_listed else "the fitted categories"
        raise UnfitError(
            f"{describe(column)} has {quote_all(column[stray].unique(), 3)}, which is not among {whose}. "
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
    """R's cut: intervals are (a, b], and for dates [a, b)."""
    values = np.asarray(scope.numbers(x), dtype=np.float64)
    right = right and not is_date(x)
    if isinstance(breaks, str):
        raise UnfitError(
            "breaks must be numbers or dates. For months or years, write month(date) or year(date)"
        )
    if np.ndim(breaks) == 0:
        check_design(len(values), int(breaks), "cut()")
        low, high = state.setdefault("range", (np.nanmin(values), np.nanmax(values)))
        edges = np.linspace(low, high, max(int(breaks), 0) + 1)
        edges[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    else:
        dates = [as_date(scope, edge, x) if is_date(x) else None for edge in breaks]
        given = [edge if date is None else date for edge, date in zip(breaks, dates, strict=True)]
        edges = np.sort(np.asarray(scope.numbers(given), dtype=np.float64))
    if len(edges) < 3 or (np.diff(edges) <= 0).any():
        raise UnfitError(
            f"its breaks, {quote_all(edges)}, must differ and make two intervals or more. Give the ends too, "
            "as in c(-Inf, 0, Inf)"
        )
    codes = np.searchsorted(edges, values, side="left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    names = [as_text(label) for label in labels or _intervals(edges, right, include_lowest, max(dig_lab, 6))]
    if len(set(names)) != len(edges) - 1:
        raise UnfitError(f"it needs {len(edges) - 1} different labels, one for each interval")
    return pd.Series(from_codes(codes, names, ordered=ordered_result))


def _intervals(edges: np.ndarray, right: bool, closed: bool, digits: int) -> list[str]:
    digits = digits if len({f"{edge:.{digits}g}" for edge in edges}) == len(edges) else 17
    ends = pairwise(f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges)
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in ends]
    if closed:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


def interaction(*factors: Any, drop: bool = True, sep: str = ".", scope: Scope) -> pd.Series:
    """Combinations without rows are always left out. As in R, the first factor varies fastest."""
    columns = [categories_of(own, scope).values for own in reversed(factors)]
    sizes = [len(levels_of(column)) for column in columns]
    check_design(1, int(np.prod(sizes)), "interaction()")
    names = [sep.join(map(as_text, own[::-1])) for own in product(*map(levels_of, columns))]
    if len(set(names)) < len(names):
        raise UnfitError("two combinations have the same name. Give another separator, as in sep=' & '")
    return pd.Series(from_codes(np.ravel_multi_index([codes_of(own) for own in columns], sizes), names))
