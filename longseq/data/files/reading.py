"""Choosing a file's reader, and typing what it gives."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa

from longseq.base.census import ALL_ROWS, Census
from longseq.base.notes import InputError, LongseqError
from longseq.data.columns.types import ColumnTyper
from longseq.data.files.compression import COMPRESSED_SUFFIXES
from longseq.data.files.delimited import read_delimited
from longseq.data.files.excel import read_excel
from longseq.data.files.parquet import read_parquet
from longseq.data.files.r_objects import read_r
from longseq.data.files.readstat import read_readstat
from longseq.data.files.request import Contents, Request
from longseq.data.model import Model

Reader = Callable[[Request], Contents]

_LONGEST_CAUSE = 200  # A library's message is cut to so many characters, since it may quote much of the file.
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_READERS: dict[str, Reader] = {
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
    **dict.fromkeys(_WORKBOOKS, read_excel),
    **dict.fromkeys((".sav", ".zsav"), partial(read_readstat, kind="sav")),
    ".dta": partial(read_readstat, kind="dta"),
    ".sas7bdat": partial(read_readstat, kind="sas7bdat"),
    ".xpt": partial(read_readstat, kind="xport"),
    ".rds": partial(read_r, is_workspace=False),
    **dict.fromkeys((".rdata", ".rda"), partial(read_r, is_workspace=True)),
}
TABLE_SUFFIXES = (*_READERS, ".csv", ".tsv", ".tab", ".txt", ".dat", ".psv", *COMPRESSED_SUFFIXES)
_WITH_SEVERAL_TABLES = (*_WORKBOOKS, ".xpt", ".rdata", ".rda")


def typed(
    contents: Contents,
    request: Request,
    model: Model,
    orders: Mapping[str, str] | None = None,
    census: Census = ALL_ROWS,
) -> Contents:
    """Return the columns typed for their roles. `orders` are those in which dates are known to be written."""
    typer = ColumnTyper(
        model, replace(contents.spelling, missing=request.missing), orders=dict(orders or {}), census=census
    )
    columns = {
        name: typer.typed(contents.frame[name], request.roles[name]).array for name in contents.frame.columns
    }
    contents = replace(
        contents,
        frame=pd.DataFrame(columns, index=contents.frame.index, copy=False),
        notes=(*contents.notes, *typer.notes),
        labels={**contents.labels, **typer.labels},
        orders=typer.orders,
    )
    pa.default_memory_pool().release_unused()  # Otherwise Arrow keeps the raw text's memory through the fit.
    return contents


def read_untyped(request: Request) -> Contents:
    """Return those of the requested columns that one file has, as its format holds them."""
    reader = _reader_for(request)
    with reporting_damage():
        return reader(request)


def is_parquet(path: Path) -> bool:
    return _READERS.get(path.suffix.lower()) is read_parquet


def is_text(path: Path) -> bool:
    return path.suffix.lower() not in _READERS


@contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn whatever a library raises while it reads a file into an InputError."""
    try:
        yield
    except (LongseqError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        first_line = str(error).partition("\n")[0]
        cause = first_line[:_LONGEST_CAUSE].rstrip(".") or type(error).__name__
        if isinstance(error, UnicodeError) or "requested encoding" in cause:
            raise InputError(
                "Its text cannot be decoded. Name its encoding, as in data.encoding=latin-1."
            ) from error
        raise InputError(
            f"It cannot be read ({cause}). Check that it is whole and of the kind that its name says."
        ) from error


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a file's name before the message of any InputError raised within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _reader_for(request: Request) -> Reader:
    suffix, inner_suffix = request.path.suffix.lower(), Path(request.path.stem).suffix.lower()
    if suffix in COMPRESSED_SUFFIXES and inner_suffix in _READERS:
        raise InputError("Only text files are read compressed. Unpack it first.")
    reader = _READERS.get(suffix, read_delimited)
    if request.sheet is not None and suffix not in _WITH_SEVERAL_TABLES:
        raise InputError("It is not a workbook, and has no sheets. Remove data.sheet.")
    return reader
