"""Columns that are computed from others: those of data.columns, and a time or an amount given as an expression."""

import ast
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote
from longseq.data.columns.categories import codes_of, combined
from longseq.data.columns.coded_dates import as_times
from longseq.data.columns.names import locate, require, required_columns, respelt
from longseq.data.columns.text import Spelling
from longseq.data.columns.types import ColumnTyper
from longseq.data.columns.variable import Variable
from longseq.data.expressions.evaluation import check_defined
from longseq.data.expressions.scope import Scope, is_date
from longseq.data.expressions.syntax import Expression, parse_column
from longseq.data.formula.computed import compute_column
from longseq.data.formula.history import History, Rows
from longseq.data.formula.roles import roles_by_use, roles_of
from longseq.data.model import Model, Role

# These notes say how a column would enter a fit. They do not concern one that only goes into a date.
_NOTES_ON_TERMS = (Code.DATE_IN_DAYS, Code.DURATION_IN_DAYS, Code.TIMES_AS_CATEGORIES, Code.TEXT_AS_NUMBERS)
_REMEDY = "Correct those values, or list them in data.missing"


@dataclass(frozen=True)
class Recipe:
    """The expression of a made column."""

    text: str
    # The text itself stands for the column, as in model.weights=1/p. A column with that very name comes first.
    is_direct: bool

    def parsed(self, columns: Collection[str] = ()) -> Expression:
        """Returns the expression. A name such as `pi` is a constant, unless it is among `columns`."""
        return parse_column(self.text, parse_column(self.text, frozenset())[1] & frozenset(columns))[0]

    @property
    def inputs(self) -> dict[str, Role]:
        expression, constants = parse_column(self.text, frozenset())
        return dict.fromkeys(sorted(constants), Role.CONSTANT) | roles_by_use([expression])


@dataclass(frozen=True)
class MadeColumns:
    """The columns that a model and its data source make, by name."""

    model: Model
    recipes: Mapping[str, Recipe]
    # These are being made in a log or in data.times, where a lag or a mean is not what it would be in the formula.
    in_other_rows: Collection[str] = ()
    census: Census = ALL_ROWS

    @staticmethod
    def of(model: Model, defined: Mapping[str, Any] | None = None) -> "MadeColumns":
        """Returns the columns of a resolved model, with those `defined` in data.columns."""
        recipes = {}
        for text in filter(None, (model.time, *model.amounts)):
            with suppress(InputError):  # It is then a plain name, such as `miles driven`.
                if not text.isidentifier() and parse_column(text, frozenset())[0].sources != (text,):
                    recipes[text] = Recipe(text, is_direct=True)
        for name, text in (defined or {}).items():
            if text is not None:
                try:
                    parse_column(str(text), frozenset())
                except InputError as error:
                    raise InputError(f"data.columns.{name}: {error}") from error
                recipes[str(name)] = Recipe(str(text), is_direct=False)
        made = MadeColumns(model, recipes)
        return MadeColumns(model, respelt(recipes, made.names_used)) if defined else made

    def recipe(self, name: str) -> Recipe | None:
        return self.recipes.get(name)

    @property
    def names_used(self) -> list[str]:
        """The columns that the model or a recipe names."""
        return [*roles_of(self.model), *self.inputs(self.recipes)]

    def only(self, names: Iterable[str]) -> "MadeColumns":
        return replace(self, recipes={name: recipe for name in names if (recipe := self.recipe(name))})

    def direct_inputs(self, name: str) -> dict[str, Role]:
        """Returns the columns that a column's own recipe names."""
        recipe = self.recipe(name)
        return {} if recipe is None else recipe.inputs

    def inputs(self, names: Iterable[str], given: Collection[str] = ()) -> dict[str, Role]:
        """Returns the columns that these are made from, at any depth, but not what the `given` ones are made from."""
        inputs: dict[str, Role] = {}
        waiting = list(names)
        while waiting:
            new = {
                name: role for name, role in self.direct_inputs(waiting.pop()).items() if name not in inputs
            }
            inputs |= new
            waiting += [name for name in new if name not in given]
        return inputs

    @property
    def keys(self) -> list[str]:
        """The ids and the time."""
        return [*self.model.ids, *filter(None, [self.model.time])]

    def uses_time(self, name: str) -> bool:
        """Returns whether a column other than the keys is made from the time."""
        return name not in self.keys and self.model.time in self.inputs([name], self.keys)

    @property
    def of_time_alone(self) -> list[str]:
        """The columns that need no file's values but the time and the ids, such as a weekend or a step."""
        return [
            name
            for name in self.recipes
            if self.uses_time(name)
            and all(
                source in self.keys or (source != name and source in self.recipes)
                for source in required_columns(self.inputs([name], self.keys))
            )
        ]

    def require_inputs(self, name: str, header: Collection[object]) -> None:
        """Raises, with the name of an input that `header` lacks, unless `name` looks like a plain column's."""
        recipe, inputs = self.recipe(name), self.inputs([name])
        present = locate(inputs, list(header))
        if recipe is not None and (present or not recipe.is_direct):
            plain = [
                source for source in required_columns(inputs) if source == name or not self.recipe(source)
            ]
            require(plain, present, list(header), f" It is needed for {quote(name)}.")

    def made_from(
        self,
        columns: Mapping[str, pd.Series],
        wanted: Iterable[str],
        spelling: Spelling,
        labels: Mapping[str, Any],
        *,
        for_new_rows: bool = False,
    ) -> tuple[dict[str, pd.Series], list[Note]]:
        """Returns those wanted columns that can be made from `columns`, which need not be typed, and any notes."""
        making = _Making(self, columns, spelling, labels, for_new_rows)
        made = {name: column for name in wanted if (column := making.made(name, ())) is not None}
        return made, making.notes


@dataclass(frozen=True)
class _Making:
    """The making of columns from one table."""

    recipes: MadeColumns
    columns: Mapping[str, pd.Series]
    spelling: Spelling
    labels: Mapping[str, Any]
    for_new_rows: bool
    notes: list[Note] = field(default_factory=list)

    def made(self, name: str, under_way: tuple[Recipe, ...]) -> pd.Series | None:
        """Returns a made column, or None if it has no recipe or the table lacks an input."""
        recipe = self.recipes.recipe(name)
        # Within its own recipe, as in id=as.numeric(id), a name means the table's column.
        if (
            recipe is None
            or any(recipe is outer for outer in under_way)
            or (recipe.is_direct and name in self.columns)
        ):
            return None
        expression, under_way = recipe.parsed(self.columns.keys()), (*under_way, recipe)
        inputs = {source: self._column(source, under_way) for source in expression.sources}
        present = {source: column for source, column in inputs.items() if column is not None}
        return (
            self._computed(expression, present, under_way).rename(name)
            if len(present) == len(inputs)
            else None
        )

    def _column(self, name: str, under_way: tuple[Recipe, ...]) -> pd.Series | None:
        made = self.made(name, under_way)
        return self.columns.get(name) if made is None else made

    def _computed(
        self, expression: Expression, inputs: Mapping[str, pd.Series], under_way: tuple[Recipe, ...]
    ) -> pd.Series:
        """Returns the expression in every row. It is blank where an input that decides it is."""
        model, roles = self.recipes.model, roles_by_use([expression])
        census = self.recipes.census.about(expression.name)
        typer = ColumnTyper(model, self.spelling, census=census)
        data = {name: typer.typed(column, roles[name]) for name, column in inputs.items()}
        codes = {**self.labels, **typer.labels}
        variables = {
            name: Variable.of(column, codes.get(name, {}), model, census) for name, column in data.items()
        }
        scope = Scope(model, variables, census=census)
        rows = self._rows(len(next(iter(data.values()))), under_way) if expression.lags else None
        if rows is not None:
            history = History(scope)
            for name, is_undefined in history.fit(expression.all_lags, data, rows).items():
                call = history.lagged[name].call
                check_defined(~is_undefined, call, [data[source] for source in call.variables], _REMEDY)
        computed = compute_column(expression, data, scope, rows)
        values = computed.values
        if not census.sees_all:  # A partition in which it is blank throughout cannot tell its type.
            found = values.dtype if computed.has_value.any() else None
            if (dtype := census.settle("type", found, _first_type)) is not None and found is None:
                values = values.astype(np.float64 if dtype.kind in "iub" else dtype)
        if self.for_new_rows and computed.rests_on_other_rows:
            raise InputError(
                f"{expression.name} depends on the other rows that were fitted. Make it a column in the data."
            )
        if rows is not None or computed.rests_on_other_rows:
            self._note_other_rows(under_way[0])
        if not any(getattr(node, "id", "") == "NA" for node in ast.walk(expression.tree)):
            is_defined = values.notna().to_numpy() | ~computed.has_value
            check_defined(is_defined, expression, [data[name] for name in expression.variables], _REMEDY)
        notes = (*typer.notes, *scope.notes)
        self.notes.extend(note for note in notes if not (is_date(values) and note.code in _NOTES_ON_TERMS))
        return values.astype(np.float64) if values.dtype.kind in "iub" else values

    def _note_other_rows(self, recipe: Recipe) -> None:
        for name in self.recipes.in_other_rows:
            if self.recipes.recipe(name) is recipe:
                message = (
                    f"{quote(name)} has a lag or a summary, which goes by the rows of the file that it was made in. "
                    "For one that goes by the rows that are fitted, write it in the formula."
                )
                self.notes.append(Note(Code.MADE_IN_OTHER_ROWS, message))

    def _rows(self, length: int, under_way: tuple[Recipe, ...]) -> Rows:
        """Returns the subjects and times of the rows, as far as the table has them, for lags."""
        model, census = self.recipes.model, self.recipes.census.about("rows for lags")
        typer = ColumnTyper(model, self.spelling, census=census)
        ids = [
            typer.typed(column, Role.SUBJECT)
            for name in model.ids
            if (column := self._column(name, under_way)) is not None
        ]
        times = None if model.time is None else self._column(model.time, under_way)
        return Rows(
            codes_of(combined(ids)).astype(np.int64) if ids else np.zeros(length, np.int64),
            None if times is None else as_times(typer.typed(times, Role.TIME), model, [], census),
            census,
        )


def _first_type(dtypes: Sequence[Any]) -> Any:
    return next((dtype for dtype in dtypes if dtype is not None), None)


def with_direct_columns(
    frame: pd.DataFrame,
    model: Model,
    spelling: Spelling,
    labels: Mapping[str, Any],
    census: Census = ALL_ROWS,
    *,
    for_new_rows: bool = False,
) -> tuple[pd.DataFrame, list[Note]]:
    """Returns a user's frame with a column for each time or amount that the model gives as an expression."""
    made, header = replace(MadeColumns.of(model), census=census), frame.columns.tolist()
    wanted = [name for name in made.recipes if not locate([name], header)]
    if not wanted:
        return frame, []
    if not for_new_rows:
        for name in wanted:
            made.require_inputs(name, header)
    needed = made.inputs(wanted) | dict.fromkeys(filter(None, (*model.ids, model.time)), Role.COVARIATE)
    inputs = {name: frame.iloc[:, position].rename(name) for name, position in locate(needed, header).items()}
    columns, notes = made.made_from(inputs, wanted, spelling, labels, for_new_rows=for_new_rows)
    return frame.assign(**{name: column.array for name, column in columns.items()}), notes
