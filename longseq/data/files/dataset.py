"""From a main table and its further ones to a dataset."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote, quote_all
from longseq.data.columns.names import fold, locate, require, required_columns
from longseq.data.columns.text import Spelling
from longseq.data.columns.types import LABELS, ORDERS
from longseq.data.files.joins import join_subjects
from longseq.data.files.reading import naming
from longseq.data.files.sources import Shape, Source
from longseq.data.formula.made_columns import MadeColumns
from longseq.data.model import Dataset, Model, Role
from longseq.data.periods.covariates import CoarserThanRowsError, Restrictions

Roles = Mapping[str, Role]


@dataclass(frozen=True, eq=False)
class Sources:
    """The main table, and any further ones."""

    main: Source
    subjects: Source | None
    times: Source | None

    @property
    def all(self) -> list[Source]:
        return [source for source in (self.main, self.subjects, self.times) if source is not None]

    @property
    def header(self) -> list[str]:
        """The names of all the tables' columns, whether they were read or not, each once."""
        return list({fold(name): name for source in self.all for name in source.contents.header}.values())

    def has(self, name: str) -> bool:
        return any(name in source.frame for source in self.all)


def assembled(assemble: Callable[[Collection[str]], Dataset]) -> Dataset:
    """Return the dataset from a function that takes the made columns which must wait for the join.

    Only the join shows that data.times is coarser than the rows, so that columns which use the time must wait.
    """
    waiting = list[str]()
    while True:
        try:
            return assemble(waiting)
        except CoarserThanRowsError as error:
            waiting += error.columns


def read_for(
    roles: Roles,
    shape: Shape,
    read: Callable[[Roles, Shape], Sources],
    waiting: Collection[str],
    counted: Collection[str] = (),
) -> tuple[Sources, MadeColumns]:
    """Return the tables, and the columns to make once they are joined: those `waiting`, and those that must.

    `counted` are columns that no file has, since counting a log makes them.
    """
    made, late = shape.made, list[str]()
    keys = made.keys

    def must_wait(name: str) -> bool:
        if name in (*keys, *counted, *late):
            return False
        # A column of the time alone is made from the rows' times, since a file's may come at another step.
        return name in (*waiting, *made.of_time_alone) or not set(counted).isdisjoint(
            made.inputs([name], keys)
        )

    postponed = list(filter(must_wait, roles))
    while True:
        late += postponed
        inputs = {name: role for later in postponed for name, role in made.direct_inputs(later).items()}
        kept = {name: role for name, role in roles.items() if name not in postponed}
        roles = kept | {name: role for name, role in inputs.items() if name not in kept}
        if postponed := list(filter(must_wait, roles)):
            continue
        # A late column that replaces its own input must not be made in the file as well.
        early = [name for name in made.recipes if name not in late or name not in roles]
        sources = read(roles, replace(shape, made=made.only(early)))
        unmade = [name for name in roles if name not in (*late, *counted) and _is_unmade(name, sources, made)]
        for name in unmade:
            made.require_inputs(name, [*sources.header, *counted])
        if misplaced := [name for name in unmade if name in keys]:
            raise InputError(
                f"No one file has all that data.columns needs for {quote(misplaced[0])}. Check its inputs."
            )
        if not (postponed := [name for name in unmade if locate(made.inputs([name]), sources.header)]):
            break
    required = [name for name in required_columns(roles) if name not in counted]
    if len(sources.all) == 1:
        sources.main.require(required)
    require(required, filter(sources.has, required), sources.header)
    _check_renamed(roles, sources, shape)
    return sources, made.only(late)


def with_subjects(
    rows: pd.DataFrame, subjects: Source | None, model: Model, all_ids: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the rows with the covariates of data.subjects. A file that holds only ids is not joined."""
    if subjects is None or not len(subjects.frame.columns.difference(list(model.ids))):
        return rows, []
    with naming(subjects.name):
        return join_subjects(
            rows, subjects.frame, [name for name in model.ids if name in subjects.frame], all_ids
        )


def restrictions_of(times: Source, late: MadeColumns) -> Restrictions:
    """Return which columns of data.times cannot be carried to rows of another length."""
    made = times.shape.made
    covariates = [str(name) for name in times.frame.columns if name not in made.keys]
    changing = [*covariates, made.model.time, *late.of_time_alone]
    combined = {
        name: [source for source in late.direct_inputs(name) if source in changing]
        for name in late.recipes
        if not set(covariates).isdisjoint(late.direct_inputs(name))
    }
    return Restrictions(
        trials=made.model.trials,
        dated=[name for name in covariates if name in times.contents.made and made.uses_time(name)],
        combined={name: sources for name, sources in combined.items() if len(sources) > 1},
    )


def with_attributes(frame: pd.DataFrame, sources: Sequence[Source]) -> pd.DataFrame:
    """Return the frame with its columns' labels and orders of dates. Those of an earlier file come first."""
    contents = [source.contents for source in reversed(sources)]
    labels = {name: codes for table in contents for name, codes in table.labels.items()}
    orders = {name: order for table in contents for name, order in table.orders.items() if order}
    frame.attrs = {key: value for key, value in ((LABELS, labels), (ORDERS, orders)) if value}
    return frame


def dataset_of(
    frame: pd.DataFrame, sources: Sources, late: MadeColumns, notes: Sequence[Note], counted_by: str = ""
) -> Dataset:
    """Return the frame with its late columns, notes and fingerprint. `counted_by` is a phrase such as " by day"."""
    labels = with_attributes(frame, sources.all).attrs.get(LABELS, {})
    columns = {str(name): column for name, column in frame.items()}
    made, making_notes = late.made_from(columns, late.recipes, Spelling(), labels)
    frame = with_attributes(
        frame.assign(**{name: column.array for name, column in made.items()}), sources.all
    )
    main, *sides = sources.all
    description, fingerprint = main.name, main.contents.sheet or ""
    if main.contents.sheet:
        description += f", sheet {main.contents.sheet}"
    description += counted_by
    if sides:
        description += f", with {' and '.join(side.name for side in sides)}"
    for source in sources.all:
        fingerprint = source.digest(fingerprint + counted_by)
    reading_notes = [note for source in sources.all for note in source.contents.notes]
    reading_notes += _notes_on_converted_times(sources)
    all_notes = tuple(dict.fromkeys((*reading_notes, *notes, *making_notes)))
    return Dataset(frame, description, notes=all_notes, fingerprint=fingerprint)


def _notes_on_converted_times(sources: Sources) -> list[Note]:
    """Return a note if a recipe that converts the time, perhaps meant for the main file, changed data.times too."""
    if sources.times is None:
        return []
    made = sources.times.shape.made
    time = str(made.model.time)
    if time not in sources.times.contents.made or time not in made.inputs([time]):
        return []
    message = (
        f"data.columns.{time} converted the times of {sources.times.name} as well. If that file's were right as "
        "they stood, its covariates are now misplaced: give the column to convert a name that it does not have."
    )
    return [Note(Code.TIMES_CONVERTED, message)]


def _is_unmade(name: str, sources: Sources, made: MadeColumns) -> bool:
    """Whether a column has a recipe that no single table could follow."""
    recipe = made.recipe(name)
    if recipe is None or any(name in source.contents.made for source in sources.all):
        return False
    return not (recipe.is_direct and sources.has(name))


def _check_renamed(roles: Roles, sources: Sources, shape: Shape) -> None:
    """Refuse a renaming that nothing matched, since a column of the new name would be used in its place."""
    for name in roles:
        olds = shape.olds_of(name)
        if olds and not any(name in source.contents.renamed for source in sources.all):
            require(olds, (), sources.header, f" It is named in data.rename.{name}.")


def notes_on_shared_columns(sources: Sources, model: Model) -> list[Note]:
    """Return a note for each further file with a column that the main table has too."""
    notes, main = [], sources.main
    for side in sources.all[1:]:
        keys = [*model.ids, model.time] if side is sources.times else list(model.ids)
        if in_both := list(locate(main.frame.columns.drop(keys), side.contents.header)):
            message = f"Both files have {quote_all(in_both)}. The values in {main.name} were used."
            notes.append(Note(Code.COLUMN_IN_BOTH_FILES, message))
    return notes
