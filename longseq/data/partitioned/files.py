"""A folder, a glob or one large file, read by the workers."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from longseq.base.census import ALL_ROWS, Census
from longseq.base.notes import InputError, Note
from longseq.base.partitions import Site
from longseq.data.columns.types import ColumnTyper
from longseq.data.files.compression import unpacked_start
from longseq.data.files.delimited import read_in_pieces
from longseq.data.files.folders import Member, is_several, members_of, notes_on_namesakes
from longseq.data.files.parquet import parquet_batches, rows_by_group
from longseq.data.files.reading import is_parquet, is_text, naming, reporting_damage, typed
from longseq.data.files.request import Contents, Request
from longseq.data.files.sources import (
    Shape,
    Source,
    digest_of,
    is_empty_file,
    name_of,
    notes_on_empty_files,
    one_table,
    under_model_names,
)
from longseq.data.files.stacking import fewer
from longseq.data.limits import streaming
from longseq.data.model import Dataset
from longseq.data.partitioned.chunks import Chunk, chunks_of, rows_at_once
from longseq.data.partitioned.dealing import Partition, Shuffled
from longseq.data.partitioned.preparing import PartitionedTable, Unserved, unserved_in

_SPLIT_BYTES = 2**22  # The row groups of a larger Parquet file are shared among the workers.


@dataclass(frozen=True)
class Files:
    """The files of the main table."""

    name: str
    members: Sequence[Member]
    notes: Sequence[Note]
    are_several: bool

    @staticmethod
    def at(path: Path, others: Collection[Path], ids: Sequence[str]) -> "Files":
        if not is_several(path):
            return Files(path.name, [Member(path, "", {})], (), are_several=False)
        members, notes = members_of(path, others)
        return Files(
            name_of(path, members), members, notes + notes_on_namesakes(members, ids), are_several=True
        )

    @property
    def size(self) -> int:
        """Their bytes on the disk."""
        return _bytes_of(self.members)

    def rows(self) -> float:
        """Estimate the number of rows from a few of the files. Only those of Parquet or text count."""
        sample = self.members[:: len(self.members) // 20 + 1]
        try:
            return sum(_rows_of(member.path) for member in sample) * self.size / max(_bytes_of(sample), 1)
        except InputError:  # Reading it will say what is wrong.
            return 0


def _bytes_of(members: Sequence[Member]) -> int:
    return sum(member.path.stat().st_size for member in members if member.path.exists())


def _rows_of(path: Path) -> float:
    with reporting_damage():
        if is_parquet(path):
            return sum(rows_by_group(path))
        if not is_text(path):
            return 0
        start, share = unpacked_start(path)
        return max(start.count(b"\n"), start.count(b"\r")) / share


@dataclass(frozen=True)
class Share:
    """A partition's share of the main table, which takes the place of the files."""

    name: str
    fingerprint: str
    notes: tuple[Note, ...]  # They say how the files were read.
    partition: Partition
    census: Census

    def source(self, request: Request, shape: Shape) -> Source:
        """Return what `read_source` would, for these rows."""
        directory, roles = self.partition.directory, shape.roles_to_read(request.roles)
        census = self.census.about((*request.roles, None, *shape.made.recipes))
        parts, ids = self.partition.read(directory)
        parts = [
            replace(part, frame=part.frame.loc[:, part.frame.columns.isin(list(roles))]) for part in parts
        ]
        with naming(self.name) if directory.files is None else nullcontext():
            whole = one_table(parts, request, shape, census)
            frame = whole.frame.assign(**{str(name): column.array for name, column in ids.items()})
            contents = typed(
                replace(whole, frame=frame, notes=(*self.notes, *whole.notes)),
                request,
                shape.made.model,
                census=census.about("types"),
            )
        return Source(self.name, (), contents, shape, ids=directory.ids, fingerprint=self.fingerprint)


class FilesToPartition(NamedTuple):
    files: Files
    request: Request
    shape: Shape
    assemble: Callable[[Share], Dataset]  # It joins a share with the further files.

    @property
    def columns(self) -> int:
        return len(self.shape.roles_to_read(self.request.roles))

    def unserved(self) -> Iterator[Unserved]:
        """Yield what partitions cannot serve, among the files and the model."""
        for member in self.files.members:
            if not is_parquet(member.path) and not is_text(member.path):
                yield Unserved(f"{member.path.name}, which is neither Parquet nor CSV", "Convert it")
        if self.request.sheet is not None:
            yield Unserved("data.sheet")
        yield from unserved_in(self.shape.made)


def partitioned_files(source: FilesToPartition, site: Site) -> PartitionedTable:
    """Have the workers read the files."""
    files, request, shape, assemble = source
    model, roles = shape.made.model, shape.roles_to_read(request.roles)
    of_ids = {name: roles[name] for name in model.ids}
    # A worker may have another working folder.
    members = [replace(member, path=member.path.absolute()) for member in files.members]
    read = partial(_chunks, replace(request, roles=roles), shape, shape.roles_to_read(of_ids), site)
    tasks = [partial(read, piece) for piece in _pieces(members, rows_at_once(site, len(roles)))]
    returned: list[Any] = site.run(methodcaller("__call__"), [partial(digest_of, members, ""), *tasks])
    fingerprint, *by_piece = returned
    chunks: list[Chunk] = [chunk for of_piece in by_piece for chunk in of_piece]

    notes = list(files.notes)
    if files.are_several:
        filled = {chunk.file for chunk in chunks if not _is_empty(chunk, members[chunk.file])}
        empty = [member for number, member in enumerate(members) if number not in filled]
        notes += notes_on_empty_files(request.path, members, empty)
        chunks = [chunk for chunk in chunks if chunk.file in filled]
    notes += fewer([note for chunk in chunks for note in chunk.template.notes])
    # Files with the same columns are stacked first, as they are in memory.
    column_sets = [frozenset([*chunk.template.frame, *chunk.keys]) for chunk in chunks]
    ranks = {columns: rank for rank, columns in enumerate(dict.fromkeys(column_sets))}
    chunks = [chunks[k] for k in sorted(range(len(chunks)), key=lambda k: ranks[column_sets[k]])]

    def ids_of(keys: Sequence[Contents]) -> pd.DataFrame:
        for_ids = replace(request, roles=of_ids)
        source = Source(files.name, members, one_table(keys, for_ids, shape, ALL_ROWS), shape)
        source.require(model.ids)
        with naming(files.name):
            return typed(source.contents, for_ids, model).frame

    if not any(len(chunk.keys) for chunk in chunks):
        without_rows = replace(chunks[0].template, frame=pd.DataFrame(columns=list(column_sets[0])))
        Source(files.name, members, without_rows, shape).require(list(request.roles)[:1])
    labels = pd.Index([member.label for member in members]) if files.are_several else None
    return PartitionedTable(
        Shuffled.of(chunks, labels, ids_of, ColumnTyper(model), site),
        partial(_dataset, partial(Share, files.name, fingerprint, tuple(notes)), assemble),
        len(roles),
    )


def _dataset(
    share_of: Callable[[Partition, Census], Share],
    assemble: Callable[[Share], Dataset],
    partition: Partition,
    census: Census,
) -> Dataset:
    return assemble(share_of(partition, census))


def _is_empty(chunk: Chunk, member: Member) -> bool:
    return is_empty_file(member, len(chunk.keys), [*chunk.template.frame, *chunk.keys])


class _Piece(NamedTuple):
    """What one task reads: a file, or some of its row groups."""

    number: int
    member: Member
    groups: range | None = None


def _pieces(members: Sequence[Member], most_rows: int) -> Iterator[_Piece]:
    for number, member in enumerate(members):
        if not is_parquet(member.path) or member.path.stat().st_size <= _SPLIT_BYTES:
            yield _Piece(number, member)
            continue
        with naming(member.label or member.path.name), reporting_damage():
            sizes = rows_by_group(member.path)
        first = rows = 0
        for group, size in enumerate(sizes):
            if rows and rows + size > most_rows:
                yield _Piece(number, member, range(first, group))
                first, rows = group, 0
            rows += size
        yield _Piece(number, member, range(first, len(sizes)))


def _chunks(request: Request, shape: Shape, keys: Collection[str], site: Site, piece: _Piece) -> list[Chunk]:
    member, most_rows = piece.member, rows_at_once(site, len(request.roles))
    if not member.path.exists():
        raise InputError(
            f"A worker cannot find {member.path}. Put the data where every worker has them, at one path."
        )

    def stored(batches: Iterator[Contents]) -> list[Chunk]:
        named = (under_model_names(contents, member, request.roles, shape) for contents in batches)
        # Only a made column can need the ids as they were written.
        store = partial(
            chunks_of, file=piece.number, keys=keys, site=site, stores_keys=bool(shape.made.recipes)
        )
        return [chunk for contents in named for chunk in store(contents)]

    of_file = replace(request, path=member.path, roles=shape.with_old_names(request.roles))
    with naming(member.label or member.path.name), reporting_damage(), streaming():
        if is_parquet(member.path):
            return stored(parquet_batches(of_file, piece.groups, most_rows))
        return read_in_pieces(of_file, lambda pieces, _: stored(_gathered(pieces, most_rows // 2)))


def _gathered(pieces: Iterator[Contents], least_rows: int) -> Iterator[Contents]:
    """Yield successive pieces of a file as larger ones, since a partition opens each chunk that it draws on."""
    for first in pieces:
        waiting, rows = [first], len(first.frame)
        while rows < least_rows and (piece := next(pieces, None)) is not None:
            waiting.append(piece)
            rows += len(piece.frame)
        yield replace(waiting[-1], frame=pd.concat([piece.frame for piece in waiting]))
