"""Categories and subject ids."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from longseq.base.arrays import Flags, Integers
from longseq.base.notes import InputError
from longseq.base.quoting import quote, quote_all, quote_rows
from longseq.data.columns.names import fold
from longseq.data.columns.numbers import as_decimals
from longseq.data.columns.text import Text, as_text, to_text

_DIGITS = re.compile(r"([0-9]{1,100})")
_PADDED = re.compile(r"^\+?0*(\d+)(?:[.,]0+)?$")
# Up to these sizes, single and double precision hold every whole number exactly.
_EXACT_IN_SINGLE = 2**24
_EXACT_IN_DOUBLE = 2**53


def text_categories(text: Text) -> pd.Categorical:
    """Returns text as categories, with sorted levels unless the column already has an order of levels."""
    values = text.values.to_pylist()
    if not isinstance(dtype := text.column.dtype, pd.CategoricalDtype):
        return _with_levels(text, values, sorted(set(values)))
    categories = _with_levels(text, values, list(dict.fromkeys(values)))
    return categories.as_ordered() if dtype.ordered else categories


def text_ids(text: Text) -> pd.Categorical:
    """Returns ids as they are written (007 is not 7), in natural order (s2 before s10)."""
    values = text.values.to_pylist()
    if any("E+" in value for value in values) and (rounded := text.matches(r"\d[.,]\d+E\+\d+")).any():
        raise InputError(
            f"{text.name} has {text.quote_rows(rounded)}: a spreadsheet has rounded these ids, so different "
            "ones may have merged. Export them again, formatted as text."
        )
    return _with_levels(text, values, sorted(set(values), key=natural_order))


def number_categories(column: pd.Series, *, as_ids: bool = False) -> pd.Categorical:
    """Returns numbers as categories in numerical order. The levels are whole if they can be: 2, not 2.0."""
    codes, levels = pd.factorize(column, sort=True)
    if levels.dtype.kind == "f":
        values = levels.to_numpy(np.float64)
        is_single = str(levels.dtype).lower().startswith(("float32", "float["))
        exact_up_to = _EXACT_IN_SINGLE if is_single else _EXACT_IN_DOUBLE
        if (too_long := np.abs(values) > exact_up_to).any():
            raise InputError(
                f"{quote(column.name)} has {quote_rows(column, too_long[codes] & (codes >= 0))}: such long "
                "codes lose digits as floating-point numbers, and different ones merge. Store them as text."
            )
        merged, values = pd.factorize(as_decimals(values))
        codes = np.append(merged, -1)[codes]
        levels = pd.Index(values.astype(np.int64) if (values == np.floor(values)).all() else values)
    return from_codes(codes, [as_text(level) for level in levels.tolist()] if as_ids else levels.tolist())


def from_codes(codes: Integers, levels: Sequence[Any], *, ordered: bool = False) -> pd.Categorical:
    dtype = pd.CategoricalDtype(pd.Index(levels), ordered)
    categories: pd.Categorical = pd.Categorical.from_codes(codes, dtype=dtype, validate=False)
    return categories


def as_labels(numbers: pd.Series, codes: Mapping[str, Any]) -> pd.Series:
    """Returns codes as categories named by their labels. A code without a label keeps its digits."""
    categories, labels = number_categories(numbers), {code: label for label, code in codes.items()}
    return pd.Series(categories.rename_categories(lambda number: labels.get(number, as_text(number))))


def combined(columns: Sequence[pd.Series]) -> pd.Series:
    """Returns a category for each combination that occurs, named like `north, 7`; missing where any part is."""
    if len(columns) == 1:
        return columns[0]
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = np.where(
            (codes < 0) | (codes_of(column) < 0), -1, codes * len(levels_of(column)) + codes_of(column)
        )
        codes[codes >= 0] = pd.factorize(codes[codes >= 0], sort=True)[0]
    distinct, first = np.unique(codes, return_index=True)
    parts = [map(as_text, levels_of(column)[codes_of(column)[first[distinct >= 0]]]) for column in columns]
    names = [
        ", ".join(repr(part) if "," in part else part for part in row) for row in zip(*parts, strict=True)
    ]
    name = ", ".join(str(column.name) for column in columns)
    return pd.Series(from_codes(codes, names), index=columns[0].index, name=name)


def codes_of(column: pd.Series) -> NDArray[np.integer]:
    """Returns the position of each row's level, or -1. It equals `column.cat.codes`, but is quicker."""
    return cast(pd.Categorical, column.array).codes


def levels_of(column: pd.Series) -> pd.Index:
    return cast(pd.Categorical, column.array).categories


def levels_used(column: pd.Series) -> Flags:
    """Returns whether each level occurs in some row."""
    # the extra entry takes the code -1 of missing values
    used = np.zeros(len(levels_of(column)) + 1, dtype=bool)
    used[codes_of(column).astype(np.intp)] = True  # NumPy is slow to index by short integers.
    return used[:-1]


def without_unused(column: pd.Series) -> pd.Series:
    used = levels_used(column)
    return column if used.all() else column.cat.set_categories(levels_of(column)[used])


def with_levels(
    column: pd.Series, levels: Sequence[Any], levels_description: str, codes: Mapping[str, Any] | None = None
) -> pd.Series:
    """Returns the column coded by `levels`. Each value must be one of them, or the code of one."""
    values = column
    if column.dtype.kind == "f":
        values = pd.Series(as_decimals(column.to_numpy(np.float64, na_value=np.nan)))
    text = to_text(values, missing=("",))
    by_level = {as_text(level): position for position, level in enumerate(levels)}
    by_code = {as_text(code): by_level[label] for label, code in (codes or {}).items() if label in by_level}
    position_of = by_level | by_code if column.dtype.kind in "iuf" else by_code | by_level
    positions = text.by_row(
        np.array([position_of.get(value, -1) for value in text.values.to_pylist()], np.int64), -1
    )
    if (is_unknown := (positions < 0) & column.notna().to_numpy()).any():
        raise InputError(
            f"{quote(column.name)} has {quote_rows(column, is_unknown)}, which is not among {levels_description}. "
            f"Use one of {quote_all(levels, most=30)}."
        )
    return pd.Series(from_codes(positions, levels), index=column.index, name=column.name)


def quote_lookalikes(column: pd.Series, *, as_numbers: bool = False) -> str | None:
    """Quotes the first two levels that differ only in case, spacing or a final stop, each with one of its rows.

    With `as_numbers`, it quotes the first two that are the same number, as 1, 01 and 1.0 are.
    """
    if levels_of(column).dtype.kind in "iufb":
        return None
    seen: dict[str, int] = {}
    for code, level in enumerate(levels_of(column).tolist()):
        key = _PADDED.sub(r"\1", level) if as_numbers else fold(level).replace(" ", "").rstrip(".,;")
        if (first := seen.setdefault(key, code)) != code:
            codes = codes_of(column)
            return " and ".join(
                quote_rows(column, _first_only(codes == lookalike)) for lookalike in (first, code)
            )
    return None


def _first_only(flags: Flags) -> Flags:
    return np.asarray(flags & (np.cumsum(flags) == 1))


def _with_levels(text: Text, values: list[str], levels: list[str]) -> pd.Categorical:
    code_of = {level: code for code, level in enumerate(levels)}
    return from_codes(text.by_row(np.array([code_of[value] for value in values], np.int64), -1), levels)


def natural_order(label: str) -> tuple[list[Any], str]:
    """Returns a sort key in which runs of digits compare as numbers."""
    parts: list[Any] = _DIGITS.split(label)
    parts[1::2] = map(int, parts[1::2])
    return parts, label
