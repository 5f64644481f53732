"""Dealing whole subjects out to partitions, and gathering a partition's rows from the chunks that hold them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from longseq.base.arrays import Integers
from longseq.base.notes import InputError
from longseq.base.partitions import Site
from longseq.base.quoting import quote
from longseq.base.scratch import StoredValues
from longseq.data.columns.categories import codes_of, combined, levels_of
from longseq.data.columns.types import ColumnTyper
from longseq.data.files.request import Contents
from longseq.data.files.stacking import in_part
from longseq.data.model import Role
from longseq.data.partitioned.chunks import Chunk, Portion, bytes_to_prepare, rows_at_once

# The solver under a correlation that fades with time keeps so much for each row of the longest subject.
_SOLVER_BYTES_PER_ROW = 1300
_MOST_MAPPED = (
    8  # A mapped chunk holds a file open, and a partition may draw on more than a process is allowed.
)


@dataclass(frozen=True, eq=False)
class Directory:
    """What every partition must know of all the chunks."""

    files: pd.Index | None  # These are their labels, if there are several.
    # The chunks of one kind have the same columns, types and spelling. Each kind is here without any rows.
    templates: Sequence[Contents]
    ids: pd.DataFrame  # It has the distinct ids, typed as all the rows would type them.

    @cached_property
    def subjects(self) -> pd.Series:
        """The subject of each row of `ids`."""
        if not len(self.ids.columns):
            return pd.Series(pd.Categorical(["all"]))
        return combined([self.ids[name] for name in self.ids.columns])

    def placed(self, contents: Contents, file: int) -> Contents:
        """Return the contents with an index that names their file too."""
        return contents if self.files is None else in_part(contents, self.files, file)


@dataclass(frozen=True, eq=False)
class Partition:
    """Where the rows of some whole subjects are stored."""

    stored_directory: StoredValues
    portions: Sequence[tuple[int, Portion]]  # Each comes with the number of its template.

    @property
    def rows(self) -> int:
        return int(sum(portion.lengths.sum() for _, portion in self.portions))

    @property
    def directory(self) -> Directory:
        (directory,) = self.stored_directory
        assert isinstance(directory, Directory)
        return directory

    def read(self, directory: Directory) -> tuple[list[Contents], pd.DataFrame]:
        """Return the rows as parts to stack, and their ids.

        The parts begin with every kind of chunk, so that all partitions come to the same types and levels.
        """
        parts, id_rows = list(directory.templates), []
        for kind, portion in self.portions:
            frame, rows = portion.read(may_stay_mapped=len(self.portions) <= _MOST_MAPPED)
            template = replace(directory.templates[kind], frame=frame, notes=())
            parts.append(directory.placed(template, portion.file))
            id_rows.append(rows)
        return parts, directory.ids.take(np.concatenate(id_rows))


@dataclass(frozen=True, eq=False)
class Shuffled:
    """Chunks whose subjects are known. A *run* is the rows of one chunk that have one id."""

    site: Site
    chunks: Sequence[Chunk]
    kinds: Sequence[int]  # Each chunk has this one of the directory's templates.
    directory: Directory
    id_rows: Integers  # Each run has this row of the directory's ids.

    @staticmethod
    def of(
        chunks: Sequence[Chunk],
        files: pd.Index | None,
        ids_of: Callable[[Sequence[Contents]], pd.DataFrame],
        typer: ColumnTyper,
        site: Site,
    ) -> "Shuffled":
        """`ids_of` stacks the chunks' keys into the model's id columns, to which `typer` gives their last type."""
        directory = Directory(files, (), pd.DataFrame())
        keys = [directory.placed(replace(chunk.template, frame=chunk.keys), chunk.file) for chunk in chunks]
        id_rows = np.zeros(sum(len(chunk.keys) for chunk in chunks), np.int64)
        ids = pd.DataFrame(index=[0])
        if typer.model.ids:
            of_runs = ids_of(keys)
            ids = pd.DataFrame(
                {name: typer.typed(of_runs[name], Role.SUBJECT).array for name in typer.model.ids}
            )
            codes = np.column_stack([codes_of(ids[name]) for name in ids.columns])
            _, first_runs, id_rows = np.unique(codes, axis=0, return_index=True, return_inverse=True)
            ids = ids.take(first_runs).reset_index(drop=True)
        signatures = [_signature(chunk.template) for chunk in chunks]
        templates: dict[Hashable, Contents] = {}
        for signature, chunk in zip(signatures, chunks, strict=True):
            if signature not in templates:
                templates[signature] = directory.placed(replace(chunk.template, notes=()), chunk.file)
        kinds = {signature: kind for kind, signature in enumerate(templates)}
        directory = Directory(files, list(templates.values()), ids)
        return Shuffled(site, chunks, [kinds[each] for each in signatures], directory, id_rows.ravel())

    @cached_property
    def _lengths(self) -> Integers:
        return np.concatenate([np.diff(chunk.starts) for chunk in self.chunks])

    def partitions(self, columns: int) -> list[Partition]:
        """Deal the subjects out, in the order in which they appear, for a design with so many columns."""
        assert self.site.scratch is not None
        subject = codes_of(self.directory.subjects).astype(np.int64)[self.id_rows]
        self._check_room(subject, columns)
        # Rows without an id need not stay together, so each run of them is dealt out by itself.
        unit = pd.factorize(np.where(subject < 0, -1 - np.arange(len(subject)), subject))[0]
        sizes = np.bincount(unit, self._lengths)
        # Each worker gets as many partitions as the others.
        shares = self.site.shares
        count = shares * int(np.ceil(sizes.sum() / rows_at_once(self.site, columns) / shares))
        number = ((np.cumsum(sizes) - sizes / 2) * count // sizes.sum()).astype(np.int64)[unit]
        by_number: dict[int, list[tuple[int, Portion]]] = {}
        ends = pairwise(np.cumsum([0, *(len(chunk.keys) for chunk in self.chunks)]))
        for kind, chunk, (first, last) in zip(self.kinds, self.chunks, ends, strict=True):
            numbers = number[first:last]
            for dealt_to, group in groupby(np.argsort(numbers, kind="stable"), numbers.__getitem__):
                runs = np.fromiter(group, np.int64)
                lengths, id_rows = self._lengths[first + runs], self.id_rows[first + runs]
                portion = Portion(chunk.file, chunk.stored, chunk.starts[runs], lengths, id_rows)
                by_number.setdefault(int(dealt_to), []).append((kind, portion))
        stored = self.site.scratch.write([self.directory])
        return [Partition(stored, by_number[dealt_to]) for dealt_to in sorted(by_number)]

    def _check_room(self, subject: Integers, columns: int) -> None:
        sizes = np.bincount(subject + 1, self._lengths, minlength=2)[1:]
        rows = int(sizes.max())
        if (
            needed := max(bytes_to_prepare(rows, columns), _SOLVER_BYTES_PER_ROW * rows)
        ) > self.site.worker_bytes:
            label = levels_of(self.directory.subjects)[int(sizes.argmax())]
            who = f"The subject {quote(label)}" if len(self.directory.ids.columns) else "The one series"
            raise InputError(
                f"{who} has {rows:,} rows, which must be on one worker together. They need about "
                f"{needed / 1e9:.2g} GB, and a worker has {self.site.worker_bytes / 1e9:.2g} GB to spare. Raise "
                "engine.memory, use fewer engine.workers, or add up the counts and exposures of neighbouring rows."
            )


def _signature(template: Contents) -> Hashable:
    def of_type(dtype: object) -> Hashable:
        if isinstance(dtype, pd.CategoricalDtype):
            # Two such types are equal whatever the order of their levels.
            return tuple(dtype.categories), dtype.ordered
        return str(dtype)

    frame = template.frame
    types = tuple((name, of_type(dtype)) for name, dtype in frame.dtypes.items())
    return (
        types,
        frame.index.name,
        template.spelling,
        tuple(template.header),
        repr(template.labels),
        template.renamed,
    )
