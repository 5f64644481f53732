"""Sizes past which input is refused, before memory is taken for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from longseq.base.notes import InputError

MAX_ROWS = 50_000_000
MAX_COLUMNS = 1_000  # This and the next limit the design.
MAX_CELLS = 400_000_000  # That is 3.2 GB.
MAX_LISTED = 1_000_000  # This limits a list of numbers in a formula, such as seq(0, 1, by=0.1).
MAX_SHEET_CELLS = 100_000_000  # This limits a workbook's sheet, whether its cells are used or not.
MAX_BYTES = 8 * 10**9  # This limits a file, once it is unpacked.


_IN_PARTITIONS = "Parquet and CSV files of any size can be fitted with data.partitioned=true."
_is_streaming = ContextVar("is_streaming", default=False)


@contextmanager
def streaming() -> Iterator[None]:
    """Lift the limits on a file's rows and bytes, for a reader that holds only a piece of it at a time."""
    token = _is_streaming.set(True)
    try:
        yield
    finally:
        _is_streaming.reset(token)


def check_rows(rows: float) -> None:
    if rows > MAX_ROWS and not _is_streaming.get():
        raise InputError(
            f"The data have more rows than the limit of {MAX_ROWS:,}. "
            f"Add up the counts and exposures of neighbouring rows, or use a part of the data. {_IN_PARTITIONS}"
        )


def check_bytes(size: int) -> None:
    if size > MAX_BYTES and not _is_streaming.get():
        raise InputError(
            f"The file unpacks to more than the limit of {MAX_BYTES / 1e9:g} GB. "
            f"Save only the rows and columns that the model needs. {_IN_PARTITIONS}"
        )


def check_design(
    rows: int,
    columns: int,
    widest: str,
    remedy: str = "If it is an id or a measurement taken as categories, remove it or group its values.",
) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"The formula needs about {columns:,} columns of {rows:,} rows; the limits are {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. The widest term is {widest}. {remedy}"
        )
