"""Coded values with labels, as Stata, SPSS and R's haven store categories."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from longseq.notes import Note
from longseq.table.categories import from_codes
from longseq.table.quoting import quote, quote_all
from longseq.table.roles import Role
from longseq.table.text import as_text


def apply_labels(
    column: pd.Series, labels: Mapping[Any, str], role: Role, missing: tuple[str, ...]
) -> tuple[pd.Series, list[Note]]:
    """Categories in the order of their codes. Ids stay codes, which is what a second file matches."""
    if role is Role.SUBJECT or not labels:
        return column, []
    column = column.mask(column.isin([code for code in column.unique() if as_text(code) in ("", *missing)]))
    rows, codes = pd.factorize(column, sort=True)
    labelled = [f"{as_text(code)} = {labels[code]}" for code in codes if code in labels]
    if not labelled:
        return column, []
    is_complete = len(labelled) == len(codes) or codes.dtype.kind not in "iuf"
    if role is Role.CATEGORY or (role is Role.COVARIATE and is_complete):
        names = [labels.get(code, "").strip() or as_text(code) for code in codes]
        uses = Counter(names)
        levels = [
            name if uses[name] == 1 else f"{name} ({as_text(code)})"
            for name, code in zip(names, codes, strict=True)
        ]
        return pd.Series(from_codes(rows, levels), index=column.index, name=column.name), []
    as_category = f", or write C({column.name}) for categories" if role is Role.COVARIATE else ""
    message = (
        f"{quote(column.name)} was read as numbers, though some have labels: {quote_all(labelled)}. "
        f"List any codes for missing values in data.missing{as_category}."
    )
    return column, [Note("labels_ignored", message)]
