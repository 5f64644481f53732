"""A table from its file or files: renamed, lengthened, stacked, with its made columns, and typed."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.progress import with_progress
from longseq.base.quoting import counted, quote, quote_all
from longseq.data.columns.names import locate, require
from longseq.data.files.folders import Member, is_several, members_of, notes_on_namesakes
from longseq.data.files.reading import naming, read_untyped, typed
from longseq.data.files.request import Contents, Request
from longseq.data.files.stacking import as_part, repeated, stacked
from longseq.data.files.wide import Widening, advice_on_width, lengthened
from longseq.data.formula.made_columns import MadeColumns
from longseq.data.limits import check_rows
from longseq.data.model import Role


@dataclass(frozen=True, eq=False)
class Source:
    """A table that has been read."""

    name: str
    files: Sequence[Member]
    contents: Contents
    shape: "Shape"
    empty_files: Sequence[Member] = ()  # They have a header, and no rows.
    # If the rows are those of a partition, these are the ids of all the partitions, and the hash of their files.
    ids: pd.DataFrame | None = None
    fingerprint: str | None = None

    @property
    def frame(self) -> pd.DataFrame:
        return self.contents.frame

    def with_frame(self, frame: pd.DataFrame) -> "Source":
        return replace(self, contents=replace(self.contents, frame=frame))

    def require(self, names: Sequence[str], also_wanted: Collection[str] = ()) -> None:
        """Raise if one of these columns is not in the table, or if it has no rows."""
        header, made = self.contents.header, self.shape.made
        # A wrong encoding may be why a name is not found.
        advice = "".join(
            f" {note.message}" for note in self.contents.notes if note.code == Code.ENCODING_ASSUMED
        )
        absent = [name for name in dict.fromkeys((*names, *also_wanted)) if name not in self.frame]
        with naming(self.name):
            for name in names:
                if name in absent:
                    made.require_inputs(name, header)
            require(names, self.frame.columns, header, advice + advice_on_width(header, absent, made.model))
            if names and not len(self.frame):
                raise InputError("It has column names but no rows. Check how it was saved or filtered.")

    def digest(self, salt: str) -> str:
        """Return a hash of the whole files, so that models that read different columns show the same data."""
        return self.fingerprint or digest_of(self.files, salt)


def digest_of(files: Sequence[Member], salt: str) -> str:
    for member in files:
        with member.path.open("rb") as stream:
            digest = hashlib.file_digest(stream, "sha256")
        digest.update(salt.encode() + member.label.encode(errors="backslashreplace"))
        salt = digest.hexdigest()
    return salt


@dataclass(frozen=True)
class Shape:
    """What is done to every file's columns: data.rename, and then data.columns."""

    made: MadeColumns
    old_names: Mapping[str, Sequence[str]] = field(default_factory=dict)  # By new name.
    # A table that has one of these keeps it, unless the recipe converts that very column. A further file's dates
    # need not be made again from its year and month.
    kept_if_present: Collection[str] = ()

    def in_other_rows(self, covariates: Collection[str]) -> "Shape":
        """Return the shape for a table whose rows are not those that are fitted, and which may make these columns."""
        return replace(self, made=replace(self.made, in_other_rows=covariates))

    def olds_of(self, name: str) -> Sequence[str]:
        return self.old_names.get(name, ())

    def roles_to_read(self, wanted: Mapping[str, Role]) -> dict[str, Role]:
        """Return the wanted columns, and those from which they are made."""
        return dict(wanted) | {
            name: role for name, role in self.made.inputs(wanted).items() if name not in wanted
        }

    def with_old_names(self, roles: Mapping[str, Role]) -> dict[str, Role]:
        olds = {old: role for name, role in roles.items() for old in self.olds_of(name) if old not in roles}
        return {**roles, **olds}


def read_source(
    request: Request, shape: Shape, *, widening: Widening | None = None, others: Collection[Path] = ()
) -> Source:
    """Return those of the requested columns that a file, a folder or a glob has or can make, typed for their roles.

    `others` are files with another role, which a folder may hold too.
    """
    model, wanted = shape.made.model, request.roles
    roles = shape.roles_to_read(wanted)
    if is_several(request.path):
        return _read_several(request, roles, shape, widening, others)
    member = Member(request.path, "", {})
    with naming(request.path.name):
        contents = _read_member(member, replace(request, roles=roles), shape, widening)
        contents = typed(with_made_columns(contents, shape, wanted, request.missing), request, model)
    return Source(request.path.name, [member], contents, shape)


def _read_several(
    request: Request,
    roles: Mapping[str, Role],
    shape: Shape,
    widening: Widening | None,
    others: Collection[Path],
) -> Source:
    """Return the files of a folder or a glob as one table. `roles` include the inputs of made columns."""
    members, notes = members_of(request.path, others)
    notes += notes_on_namesakes(members, shape.made.model.ids)
    parts, empty_files, rows = [], [], 0
    for member in with_progress(members, "files"):
        with naming(member.label):
            contents = as_part(
                _read_member(member, replace(request, roles=roles), shape, widening), member.label
            )
        rows += len(contents.frame)
        check_rows(rows)
        if is_empty_file(member, len(contents.frame), contents.frame.columns):
            empty_files.append(member)
        else:
            parts.append(contents)
    notes += notes_on_empty_files(request.path, members, empty_files)
    whole = one_table(parts, request, shape, ALL_ROWS)
    whole = replace(whole, notes=(*notes, *whole.notes), sheet=None)
    return Source(
        name_of(request.path, members), members, typed(whole, request, shape.made.model), shape, empty_files
    )


def name_of(pattern: Path, members: Sequence[Member]) -> str:
    return f"{pattern.name or pattern.resolve().name} ({counted(len(members), 'file')})"


def is_empty_file(member: Member, rows: int, columns: Iterable[Hashable]) -> bool:
    """Whether a file has some of the model's columns, and no rows."""
    return rows == 0 and bool(set(columns) - set(member.columns))


def notes_on_empty_files(pattern: Path, members: Sequence[Member], empty: Sequence[Member]) -> list[Note]:
    if len(empty) == len(members):
        name = pattern.name or pattern.resolve().name
        raise InputError(f"{name}: Its files have column names but no rows. Check how they were saved.")
    if not empty:
        return []
    labels = quote_all((member.label for member in empty), 5)
    return [Note(Code.FILES_SKIPPED, f"No rows are in {counted(len(empty), 'file')}: {labels}.")]


def one_table(parts: Sequence[Contents], request: Request, shape: Shape, census: Census) -> Contents:
    """Return the requested columns of the parts, stacked and made but not typed. Alike parts come together."""
    model, wanted, roles = shape.made.model, request.roles, shape.roles_to_read(request.roles)
    parts_by_columns: dict[frozenset[str], list[Contents]] = defaultdict(list)
    for part in parts:
        parts_by_columns[frozenset(part.frame.columns)].append(part)
    # Files with different columns may still make the same ones, as a date from its parts in only some of them.
    groups = []
    for number, alike in enumerate(parts_by_columns.values()):
        of_group = census.about(number)
        contents = stacked(alike, roles, model, request.missing, of_group)
        making = replace(shape, made=replace(shape.made, census=of_group))
        groups.append(with_made_columns(contents, making, wanted, request.missing))
    _check_same_columns(groups, [alike[0] for alike in parts_by_columns.values()])
    return stacked(groups, wanted, model, request.missing, census)


def with_made_columns(
    contents: Contents, shape: Shape, wanted: Collection[str], missing: tuple[str, ...]
) -> Contents:
    """Return the wanted columns alone. One that can be made takes the place of any in the table."""
    made = shape.made
    if not made.recipes or not len(contents.frame.columns):
        return contents
    columns = {str(name): column for name, column in contents.frame.items()}
    present = [
        name
        for name in shape.kept_if_present
        if name in columns and not locate([name], list(made.inputs([name])))
    ]
    to_make = [name for name in wanted if name not in present]
    new, notes = made.made_from(
        columns, to_make, replace(contents.spelling, missing=missing), contents.labels
    )
    kept = {name: column.array for name, column in (columns | new).items() if name in wanted}
    return replace(
        contents,
        frame=pd.DataFrame(kept, index=contents.frame.index, copy=False),
        header=[*contents.header, *(name for name in new if not locate([name], contents.header))],
        notes=(*contents.notes, *notes),
        labels={name: codes for name, codes in contents.labels.items() if name not in new},
        made=frozenset(new),
    )


def _read_member(member: Member, request: Request, shape: Shape, widening: Widening | None) -> Contents:
    """Return one file's columns, untyped."""
    roles = request.roles
    of_file = replace(request, path=member.path, roles=shape.with_old_names(roles), reads_all=bool(widening))
    contents = under_model_names(read_untyped(of_file), member, roles, shape)
    if widening is None:
        return contents
    return lengthened(contents, widening, roles, shape.made.model, request.missing)


def under_model_names(
    contents: Contents, member: Member, roles: Mapping[str, Role], shape: Shape
) -> Contents:
    """Return a file's columns under their new names, and with those that its path gives."""
    olds = {old: role for old, role in shape.with_old_names(roles).items() if old not in roles}
    frame, path_names = contents.frame, list(member.columns)
    from_path = {
        name: repeated(member.columns[path_names[position]], {**roles, **olds}[name], len(frame))
        for name, position in locate({**roles, **olds}, path_names).items()
        if name not in frame
    }
    old_by_new = {}
    for name in roles:
        if found := [old for old in shape.olds_of(name) if old in frame or old in from_path]:
            old_by_new[name] = found[0]
    if from_path or olds or old_by_new:
        columns = {str(name): column.array for name, column in frame.items()} | from_path
        renamed = {new: columns[old] for new, old in old_by_new.items()}
        kept = {name: column for name, column in columns.items() if name not in olds}
        labels = {new: contents.labels[old] for new, old in old_by_new.items() if old in contents.labels}
        contents = replace(
            contents,
            frame=pd.DataFrame(kept | renamed, index=frame.index, copy=False),
            labels={name: codes for name, codes in contents.labels.items() if name not in renamed} | labels,
            renamed=frozenset(renamed),
        )
    added = [name for name in (*old_by_new, *path_names) if not locate([name], contents.header)]
    return replace(contents, header=[*contents.header, *added])


def _check_same_columns(groups: Sequence[Contents], first_parts: Sequence[Contents]) -> None:
    """Refuse files that lack a column which others have. A group is named by the file of its first part."""
    for group, part in zip(groups, first_parts, strict=True):
        for other, other_part in zip(groups, first_parts, strict=True):
            if lacking := [name for name in other.frame.columns if name not in group.frame]:
                raise InputError(
                    f"{part.label} has no column {quote(lacking[0])}, though {other_part.label} has. Its columns are "
                    f"{quote_all(group.header)}. Give the column's other names in data.rename.{lacking[0]}, or "
                    "leave the file out by a glob."
                )
