"""Parquet files."""

import pandas as pd
from pyarrow import parquet

from longseq.data.columns.names import locate
from longseq.data.columns.tables import from_arrow
from longseq.data.columns.text import Spelling
from longseq.data.files.request import Contents, Request, numbered
from longseq.data.limits import check_bytes, check_rows


def read_parquet(request: Request) -> Contents:
    with parquet.ParquetFile(request.path) as file:
        header, metadata = file.schema_arrow.names, file.metadata
        stored = {name: header[position] for name, position in locate(request.roles, header).items()}
        check_rows(metadata.num_rows)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        parts = (group.column(position) for group in groups for position in range(metadata.num_columns))
        check_bytes(
            sum(part.total_uncompressed_size for part in parts if part.path_in_schema in stored.values())
        )
        columns = {
            name: from_arrow(file.read([column]).column(0), file.schema_arrow.field(column))
            for name, column in stored.items()
        }
    return Contents(numbered(pd.DataFrame(columns, copy=False)), header, Spelling(request.decimal))
