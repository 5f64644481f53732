"""Preparing a model's data partition by partition, with one census for all of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from longseq.base.arrays import Integers
from longseq.base.census import Census, PartialCensus, Settled, TooWideError, take_census
from longseq.base.keywords import is_command_running
from longseq.base.notes import InputError
from longseq.base.partitions import Partitions
from longseq.data.columns.categories import levels_of
from longseq.data.columns.text import Spelling
from longseq.data.encoder import Encoder
from longseq.data.expressions.partitioned import labels_by_row, part_needing_all_rows
from longseq.data.formula.design import Design
from longseq.data.formula.history import History
from longseq.data.formula.made_columns import MadeColumns
from longseq.data.formula.roles import specify
from longseq.data.model import Dataset, Model
from longseq.data.model_data import ModelData, ModelFacts, prepare
from longseq.data.observed import ColumnPart, FittedColumns
from longseq.data.partitioned.chunks import rows_at_once
from longseq.data.partitioned.dealing import Partition, Shuffled
from longseq.data.rows import DROPPED, Dropped

Stored = TypeVar("Stored")
_SPARE_COLUMNS = 2  # A design may have so many times the columns that the partitions were cut for.


class Unserved(NamedTuple):
    what: str
    remedy: str = "Do without it"


def not_in_partitions(what: str, remedy: str = "Do without it") -> InputError:
    in_memory = "set data.partitioned=false" if is_command_running() else "give a pandas DataFrame"
    return InputError(
        f"Data in partitions cannot serve {what}. {remedy}, or {in_memory} if the data fit in memory."
    )


def unserved_in(made: MadeColumns) -> Iterator[Unserved]:
    """Yield the parts of a resolved model, and of its made columns, that need all the rows at once."""
    model = made.model
    if model.time_effects is not False:
        yield Unserved("model.time_effects, which links all the subjects", "Use a spline or calendar terms")
    recipes = [recipe.parsed() for recipe in made.recipes.values()]
    for whole in (*specify(model).expressions, *recipes):
        for expression in (whole, *whole.all_lags):
            if part := part_needing_all_rows(expression, model.ids):
                remedy = "Use the formula's own functions, such as mean(x), lag(x, 1) or ave(x, subject)"
                yield Unserved(f"{part}, which may read the rows of other subjects", remedy)
    for name in (*model.ids, *made.inputs(model.ids)):
        if (recipe := made.recipe(name)) is not None and not labels_by_row(recipe.parsed()):
            yield Unserved(
                f"an id that is made from other rows, as in {recipe.text}", "Put the id in the files"
            )


@dataclass(frozen=True, eq=False)
class PartitionedTable:
    """A table that the workers have read, and from which each can make its partitions' dataset."""

    shuffled: Shuffled
    dataset_of: Callable[[Partition, Census], Dataset]
    columns: int  # So many were read.
    spelling: Spelling = field(default_factory=Spelling)


@dataclass(frozen=True, eq=False)
class PartitionedData(ModelFacts):
    """The facts of a model's data, whose rows stay with the workers."""

    kept_columns: FittedColumns = field(repr=False)

    @property
    def fitted_columns(self) -> FittedColumns:
        return self.kept_columns

    def in_memory(self, what: str) -> ModelData:
        raise not_in_partitions(what)


class _Prepared(NamedTuple, Generic[Stored]):
    """What a partition reports. It holds no rows."""

    stored: Stored
    dataset: Dataset
    facts: PartitionedData
    numbers: Integers  # These are its subjects' places among all the labels.


def prepare_partitions(
    table: PartitionedTable,
    model: Model,
    store: Callable[[ModelData, Integers, Census], Stored],
    discard: Callable[[Stored], None],
) -> tuple[Dataset, PartitionedData, list[Stored]]:
    """Return the dataset without its rows, the facts of the model's data, and what `store` made of each partition.

    `store` is given a partition's data, and its subjects' numbers. What rested on a wrong guess goes to `discard`.
    """
    site, columns = table.shuffled.site, table.columns
    data_of = partial(_data_of, table.dataset_of, model, table.spelling)
    while True:
        partitions = Partitions.of(table.shuffled.partitions(columns), site)
        most_rows = max(rows_at_once(site, columns), *(partition.rows for partition in partitions))
        try:
            settled = take_census(
                partitions,
                partial(_prepare, data_of, store),
                lambda prepared: discard(prepared.stored),
                _SPARE_COLUMNS * columns * most_rows,
            )
            break
        except TooWideError as error:
            columns = error.columns
    prepared: list[_Prepared[Stored]] = [each for each in settled.outcomes if each is not None]
    filled = [
        partition for partition, each in zip(partitions, settled.outcomes, strict=True) if each is not None
    ]
    # Only some effects look at the columns' values, so those are made again when they are first needed.
    parts = Partitions.of(filled, site).derived(partial(_column_part, data_of, settled.answers))
    numbers = np.sort(np.concatenate([each.numbers for each in prepared]))
    labels = levels_of(table.shuffled.directory.subjects)[numbers]
    notes = settled.notes(each.dataset.notes for each in prepared)
    return (
        replace(prepared[0].dataset, notes=notes),
        _of_all([each.facts for each in prepared], settled, labels, parts),
        [each.stored for each in prepared],
    )


DataOf = Callable[[Partition, Census], tuple[Dataset, ModelData]]


def _data_of(
    dataset_of: Callable[[Partition, Census], Dataset],
    model: Model,
    spelling: Spelling,
    partition: Partition,
    census: Census,
) -> tuple[Dataset, ModelData]:
    dataset = dataset_of(partition, census.about("reading"))
    return replace(dataset, frame=pd.DataFrame(columns=dataset.frame.columns)), prepare(
        dataset.frame, model, spelling, census
    )


def _prepare(
    data_of: DataOf,
    store: Callable[[ModelData, Integers, Census], Stored],
    partition: Partition,
    census: Census,
) -> _Prepared[Stored]:
    dataset, data = data_of(partition, census)
    numbers = levels_of(partition.directory.subjects).get_indexer(pd.Index(data.subject_labels))
    facts = {name: getattr(data, name) for name in ModelFacts.__dataclass_fields__}
    examples = FittedColumns(Partitions([]), data.column_part.examples)
    return _Prepared(
        store(data, numbers, census), dataset, PartitionedData(**facts, kept_columns=examples), numbers
    )


def _column_part(data_of: DataOf, answers: Mapping[Any, Any], partition: Partition) -> ColumnPart:
    return data_of(partition, PartialCensus(answers))[1].column_part


def _of_all(
    facts: Sequence[PartitionedData], settled: Settled, labels: pd.Index, parts: Partitions[ColumnPart]
) -> PartitionedData:
    dropped = Dropped.of_all(settled.findings(DROPPED))
    examples = {}
    for name in facts[0].kept_columns.examples:
        values = [each.kept_columns.examples[name] for each in facts]
        examples[name] = next((value for value in values if value.notna().all()), values[0])
    return replace(
        facts[0],
        subject_labels=tuple(labels.tolist()),
        rows_read=dropped.rows_read,
        dropped=dropped.by_reason,
        notes=settled.notes(each.notes for each in facts),
        encode=_encoder_of_all([each.encode for each in facts]),
        kept_columns=FittedColumns(parts, examples),
    )


def _encoder_of_all(encoders: Sequence[Encoder]) -> Encoder:
    return replace(
        encoders[0],
        design=Design.of_all([encoder.design for encoder in encoders]),
        history=History.of_all([encoder.history for encoder in encoders]),
    )
