"""The one shuffle. Each worker reads its share of the rows, and stores them grouped by subject.

A *chunk* is some consecutive rows of one file. Only the first row of each of its subjects goes back to the client,
and only the columns that identify the subject.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from longseq.base.arrays import Integers
from longseq.base.notes import InputError
from longseq.base.partitions import Site
from longseq.base.quoting import quote
from longseq.base.scratch import StoredValues
from longseq.data.files.request import Contents

# With more rows in a chunk or a partition, a worker needs more memory and gains no speed.
MOST_ROWS = 2**20
# While rows are typed and prepared, each takes about so much memory, and so much more for each column.
_BYTES_PER_ROW, _BYTES_PER_CELL = 120, 32


def bytes_to_prepare(rows: float, columns: int) -> float:
    return rows * (_BYTES_PER_ROW + _BYTES_PER_CELL * columns)


def rows_at_once(site: Site, columns: int) -> int:
    """Return how many rows a task should hold. It leaves half of the worker's memory, since sizes are estimates."""
    # Wide data get no more memory than MOST_ROWS of ten columns do.
    room = min(site.worker_bytes / 2, bytes_to_prepare(MOST_ROWS, 10))
    return int(np.clip(room / bytes_to_prepare(1, columns), 1, MOST_ROWS))


@dataclass(frozen=True, eq=False)
class Chunk:
    file: int  # This is the number of its file, or of its partition of a Dask DataFrame.
    stored: StoredValues  # It holds one DataFrame, whose index is each row's number in the file.
    template: Contents  # It has the stored columns without any rows.
    keys: pd.DataFrame  # Each distinct id has its first row here, with the id's columns alone.
    starts: Integers  # Id i has the stored rows `starts[i]:starts[i + 1]`.


def chunks_of(
    contents: Contents, file: int, keys: Collection[str], site: Site, *, stores_keys: bool
) -> list[Chunk]:
    """Store rows that a worker has read. `keys` name the columns that decide a row's subject."""
    assert site.scratch is not None
    frame, chunks = contents.frame, []
    keys, size = [name for name in frame.columns if name in keys], rows_at_once(site, frame.shape[1])
    for first in range(0, max(len(frame), 1), size):
        rows = frame.iloc[first : first + size]
        codes, distinct = _numbered_as_met([rows[name] for name in keys], len(rows))
        starts = np.append(0, np.cumsum(np.bincount(codes, minlength=distinct)))
        if (codes[1:] < codes[:-1]).any():
            # NumPy sorts short integers by their digits, in linear time.
            rows = rows.take(np.argsort(codes.astype(np.min_scalar_type(distinct)), kind="stable"))
        values = rows if stores_keys else rows.drop(columns=keys)
        template = replace(contents, frame=values.take([]))
        first_rows = rows[keys].take(starts[:-1])
        chunks.append(Chunk(file, site.scratch.write([values]), template, first_rows, starts))
    return chunks


def _numbered_as_met(columns: Sequence[pd.Series], rows: int) -> tuple[Integers, int]:
    """Return a code for each row's combination of values, and the number of codes. A blank is a value too."""
    codes, distinct = np.zeros(rows, np.int64), min(rows, 1)
    for column in columns:
        try:
            column_codes, values = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError) as error:
            raise InputError(
                f"{quote(column.name)} holds lists or other compound values. Give it one value in each row."
            ) from error
        if distinct > 1:
            column_codes, values = pd.factorize(codes * len(values) + column_codes)  # type: ignore[assignment]
        codes, distinct = column_codes, len(values)
    return codes, distinct


@dataclass(frozen=True, eq=False)
class Portion:
    """The rows of one chunk that belong to one partition. Each array has an entry for each of their ids."""

    file: int
    stored: StoredValues
    starts: Integers
    lengths: Integers
    id_rows: Integers  # These are the ids' rows in the table of all the ids.

    def read(self, *, may_stay_mapped: bool) -> tuple[pd.DataFrame, Integers]:
        """Return the rows in the order of their file, and each one's row in the table of ids."""
        (frame,) = self.stored
        id_rows, stops = np.repeat(self.id_rows, self.lengths), self.starts + self.lengths
        is_in_order = len(self.starts) == 1 or frame.index.is_monotonic_increasing
        if may_stay_mapped and is_in_order and np.array_equal(self.starts[1:], stops[:-1]):
            return frame.iloc[self.starts[0] : stops[-1]], id_rows
        rows = np.arange(len(id_rows)) + np.repeat(stops - np.cumsum(self.lengths), self.lengths)
        if not is_in_order:
            order = np.argsort(frame.index.to_numpy()[rows], kind="stable")
            rows, id_rows = rows[order], id_rows[order]
        columns = {name: _detached(column.array.take(rows)) for name, column in frame.items()}
        return pd.DataFrame(columns, index=frame.index.take(rows), copy=False), id_rows


def _detached(values: pd.api.extensions.ExtensionArray) -> pd.api.extensions.ExtensionArray:
    """Return values that have been copied, with levels that no longer lie in the file either."""
    if not isinstance(values, pd.Categorical):
        return values
    levels = values.categories.take(np.arange(len(values.categories)))
    return pd.Categorical.from_codes(values.codes, levels, values.ordered, validate=False)
