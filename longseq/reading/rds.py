"""R data frames saved by saveRDS, through rdata, which runs no R code."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from longseq.errors import InputError
from longseq.reading.compression import check_unpacked_size
from longseq.reading.request import Contents, Request, import_reader, numbered
from longseq.reading.value_labels import apply_labels
from longseq.table.limits import check_rows
from longseq.table.names import locate
from longseq.table.quoting import quote
from longseq.table.text import Spelling

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def read_rds(request: Request) -> Contents:
    """Column by column: rdata's own data frames lose dates, labels and repeated names."""
    rdata = import_reader("rdata")
    check_unpacked_size(request.path)
    with warnings.catch_warnings(action="ignore"):  # of every R class that rdata does not know
        parsed = rdata.parser.parse_file(request.path, extension=".rds")
        encoding = request.encoding or parsed.extra.encoding or "utf-8"
        convert = rdata.conversion.SimpleConverter(constructor_dict={}, default_encoding=encoding).convert
        about = _attributes(parsed.object)
        if "class" not in about or "data.frame" not in convert(about["class"]):
            raise InputError("It holds no data frame. Save one with saveRDS(as.data.frame(x), 'data.rds').")
        header = [str(name) for name in convert(about["names"])]
        columns, notes = {}, []
        for name, position in locate(request.roles, header).items():
            stored = parsed.object.value[position]
            column = _column(name, stored, convert)
            labels = _labels(_attributes(stored).get("labels"), convert)
            columns[name], on_labels = apply_labels(column, labels, request.roles[name], request.missing)
            notes += on_labels
    return Contents(numbered(pd.DataFrame(columns)), header, Spelling(request.decimal), tuple(notes))


def _attributes(stored: Any) -> dict[str, Any]:
    """An R object's attributes, unconverted, from the linked list that holds them."""
    attributes, link = {}, stored.attributes
    while link is not None and link.tag is not None:
        symbol = link.tag.referenced_object or link.tag
        attributes[symbol.value.value.decode(errors="replace")], link = link.value
    return attributes


def _bare(stored: Any, convert: Any) -> Any:
    return convert(
        replace(stored, attributes=None, info=replace(stored.info, attributes=False, object=False))
    )


def _labels(stored: Any, convert: Any) -> Mapping[Any, str]:
    if stored is None or "names" not in (about := _attributes(stored)):
        return {}
    return dict(zip(_bare(stored, convert).tolist(), convert(about["names"]).tolist(), strict=True))


def _column(name: str, stored: Any, convert: Any) -> pd.Series:
    values, attributes = _bare(stored, convert), _attributes(stored)

    def attribute(key: str) -> list[Any]:
        return list(_bare(attributes[key], convert).tolist()) if key in attributes else []

    classes = attribute("class")
    if not isinstance(values, np.ndarray) or attribute("dim")[1:] not in ([], [1]):
        raise InputError(
            f"{quote(name)} is a list, a matrix or POSIXlt. Make it a plain vector, or POSIXct, in R."
        )
    check_rows(len(values))
    if "integer64" in classes:  # the bits of a whole number, stored in a double
        whole = np.ascontiguousarray(values, dtype=np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min), name=name)
    is_number = values.dtype.kind in "iufb"
    column = pd.Series(
        np.ma.filled(values.astype(np.float64), np.nan) if is_number else values.tolist(), name=name
    )
    column = column.mask(column.isin(attribute("na_values")))
    if declared_missing := attribute("na_range"):
        column = column.mask(column.between(*declared_missing))
    if "factor" in classes:
        levels = pd.Categorical(attribute("levels"), categories=pd.Index(attribute("levels")).dropna())
        return pd.Series(levels.take(column.fillna(0).to_numpy(np.int64) - 1, allow_fill=True), name=name)
    if "Date" in classes:
        return pd.to_datetime(column, unit="D")
    if "POSIXct" in classes:
        return pd.to_datetime((column * 1e6).round(), unit="us", utc=True)
    if "difftime" in classes:
        return pd.to_timedelta(column * _SECONDS[attribute("units")[0]], unit="s")
    return column
