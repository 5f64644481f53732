"""Parquet files."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from longseq.data.columns.tables import from_arrow
from longseq.data.columns.text import Spelling
from longseq.data.files.request import Contents, Request, numbered
from longseq.data.limits import check_bytes, check_rows

_BUFFER_BYTES = 2**20  # A row group is read in steps of this size, since it may be larger than the memory.


def read_parquet(request: Request) -> Contents:
    """Return the requested columns. Their size is checked from the file's metadata before any is read."""
    with parquet.ParquetFile(request.path) as file:
        header, metadata = file.schema_arrow.names, file.metadata
        stored_names = {name: header[position] for name, position in request.located(header).items()}
        check_rows(metadata.num_rows)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = (group.column(position) for group in groups for position in range(metadata.num_columns))
        needed = (chunk for chunk in chunks if chunk.path_in_schema in stored_names.values())
        check_bytes(sum(chunk.total_uncompressed_size for chunk in needed))
        columns = {
            name: from_arrow(file.read([stored_name]).column(0), file.schema_arrow.field(stored_name))
            for name, stored_name in stored_names.items()
        }
    return Contents(numbered(pd.DataFrame(columns, copy=False)), header, Spelling(request.decimal))


def rows_by_group(path: Path) -> list[int]:
    metadata = parquet.read_metadata(path)
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def parquet_batches(request: Request, groups: range | None, most_rows: int) -> Iterator[Contents]:
    """Yield the requested columns of some row groups, or of all, a limited number of rows at a time."""
    with parquet.ParquetFile(request.path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
        schema, spelling = file.schema_arrow, Spelling(request.decimal)
        stored_names = {
            name: schema.names[position] for name, position in request.located(schema.names).items()
        }
        groups = range(file.num_row_groups) if groups is None else groups
        first_row = 1 + sum(file.metadata.row_group(group).num_rows for group in range(groups.start))
        batches = [pa.RecordBatch.from_pylist([], schema)]
        if file.metadata.num_rows and stored_names:
            batches = file.iter_batches(
                most_rows, groups, list(set(stored_names.values())), use_threads=False
            )
        for batch in batches:
            columns = {
                name: from_arrow(pa.chunked_array([batch.column(stored_name)]), schema.field(stored_name))
                for name, stored_name in stored_names.items()
            }
            yield Contents(numbered(pd.DataFrame(columns, copy=False), first_row), schema.names, spelling)
            first_row += batch.num_rows
