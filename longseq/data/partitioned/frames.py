"""A table that is already in pieces, as a Dask DataFrame is."""

import hashlib
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, Protocol

import pandas as pd

from longseq.base.census import Census
from longseq.base.notes import InputError
from longseq.base.partitions import Site
from longseq.data.columns.names import locate, require, required_columns
from longseq.data.columns.text import Spelling
from longseq.data.columns.types import ColumnTyper
from longseq.data.files.request import Contents, numbered
from longseq.data.files.stacking import concatenated_parts
from longseq.data.formula.made_columns import MadeColumns
from longseq.data.formula.roles import roles_of
from longseq.data.model import Dataset, Model
from longseq.data.partitioned.chunks import Chunk, chunks_of
from longseq.data.partitioned.dealing import Partition, Shuffled
from longseq.data.partitioned.preparing import PartitionedTable


class Pieces(Protocol):
    @property
    def columns(self) -> Sequence[Any]: ...

    @property
    def index_name(self) -> object: ...

    def map(self, columns: Sequence[Any], function: Callable[[pd.DataFrame, int], Any]) -> list[Any]:
        """Return the function's value for these columns of each piece, and that piece's number."""


def partitioned_frame(pieces: Pieces, model: Model, spelling: Spelling, site: Site) -> PartitionedTable:
    """Have the workers store the columns that a resolved model uses."""
    header, made, roles = list(pieces.columns), MadeColumns.of(model), roles_of(model)
    positions = locate(made.inputs(roles) | roles, header)
    for name in made.recipes:
        if name not in positions:
            made.require_inputs(name, header)
    needed = [name for name in required_columns(roles) if name not in made.recipes]
    require(
        needed,
        positions,
        header,
        " To use the index, call reset_index() first." if pieces.index_name in needed else "",
    )
    names = {header[position]: name for name, position in positions.items()}
    stored = pieces.map(list(names), partial(_store, list(names.values()), model.ids, site))
    chunks = [chunk for of_piece, _ in stored for chunk in of_piece if len(chunk.keys)]
    if not chunks:
        raise InputError("The data have column names but no rows. Check how they were saved or filtered.")
    fingerprint = hashlib.sha256(b"".join(digest for _, digest in stored)).hexdigest()
    labels = pd.Index([f"partition {number}" for number in range(len(stored))])
    return PartitionedTable(
        Shuffled.of(chunks, labels, concatenated_parts, ColumnTyper(model, spelling), site),
        partial(_dataset, fingerprint),
        len(names),
        spelling=spelling,
    )


def _store(
    names: Sequence[str], ids: Collection[str], site: Site, piece: pd.DataFrame, number: int
) -> tuple[list[Chunk], bytes]:
    frame = numbered(piece.set_axis(list(names), axis="columns"))
    chunks = chunks_of(Contents(frame, list(names)), number, ids, site, stores_keys=False)
    try:
        hashes = pd.util.hash_pandas_object(frame, index=False)
    except (TypeError, UnicodeError):  # A column holds lists or the like, which typing will refuse by name.
        return chunks, b""
    return chunks, hashlib.sha256(hashes.to_numpy().data).digest()


def _dataset(fingerprint: str, partition: Partition, census: Census) -> Dataset:
    parts, ids = partition.read(partition.directory)
    frame = concatenated_parts(parts).assign(**{str(name): column.array for name, column in ids.items()})
    return Dataset(frame, "A Dask DataFrame", fingerprint=fingerprint)
