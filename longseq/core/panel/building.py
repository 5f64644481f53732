"""From a model's data to its panel: each partition is laid out on its own, and what they show is then joined."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats, Integers
from longseq.base.census import ALL_ROWS, Census
from longseq.base.notes import InputError
from longseq.base.parallel import Map, serial
from longseq.base.partitions import Bundle, Partitions, Site
from longseq.base.quoting import quote_all
from longseq.base.scratch import StoredValues
from longseq.core.kernels.compiled import kernel
from longseq.core.panel.distribution import Distribution, OutcomeSums, Scaling
from longseq.core.panel.movement import Movement, Moves, movement_of
from longseq.core.panel.ordering import Ordering, Signatures, order_rows, subject_stratum_key
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part
from longseq.core.panel.rows import Rows, bounds_of_parts
from longseq.core.panel.sequences import Sequences
from longseq.data.model import Dataset, Model
from longseq.data.model_data import ModelData, ModelFacts, varying_columns
from longseq.data.partitioned.preparing import PartitionedTable, prepare_partitions

LARGEST_VALUE = 1e140  # Sums of its square must not overflow.


class Subjects(NamedTuple):
    """What the subjects of one partition show, in their order there."""

    signatures: Signatures
    has_ties: bool
    movement: Integers
    covariate_means: Floats
    subject_design: Floats
    outcome: OutcomeSums

    @property
    def informative_count(self) -> int:
        return int(np.count_nonzero(~self.signatures.is_uninformative))


def build_panel(data: ModelData, threads: Map = serial) -> Panel:
    """Sort the model's data, and split its columns into those within subjects and those between them."""
    ordering = order_rows(data)
    whole, subjects = _laid_out(data, ordering, ALL_ROWS, threads)
    scaling = Scaling.of(data.model.family, [subjects.outcome], data.outcome_name)
    rows = Rows.held(_scaled(scaling, whole), Site(threads))
    return replace(_panel_of(data, subjects, scaling, rows), data_rows=ordering.rows)


class _StoredPartition(NamedTuple):
    subjects: Subjects
    parts: StoredValues  # Those whose subjects have a finite intercept come first, and then the others.
    bounds: Integers  # Part k has the subjects `bounds[k]:bounds[k + 1]`.


def panel_in_partitions(table: PartitionedTable, model: Model) -> tuple[Dataset, ModelFacts, Panel]:
    """Have the workers prepare a table and lay it out. The dataset comes back without its rows."""
    site = table.shuffled.site
    dataset, data, stored = prepare_partitions(
        table, model, partial(_store_partition, site), lambda partition: partition.parts.discard()
    )
    return dataset, data, _joined_panel(data, stored, site)


def _store_partition(site: Site, data: ModelData, numbers: Integers, census: Census) -> _StoredPartition:
    """Lay out the data of some subjects, which have these `numbers` among all, and write their parts."""
    assert site.scratch is not None
    whole, subjects = _laid_out(data, order_rows(data, census, numbers), census, serial)
    bounds = np.union1d(bounds_of_parts(whole), [subjects.informative_count])
    return _StoredPartition(
        subjects, site.scratch.write(whole.between(*ends) for ends in pairwise(bounds)), bounds
    )


def _joined_panel(data: ModelFacts, partitions: Sequence[_StoredPartition], site: Site) -> Panel:
    """The panel whose subjects are those with a finite intercept, partition by partition, and then the others."""

    def stretches(*, informative: bool) -> Iterator[tuple[Bundle, list[Integers]]]:
        for subjects, parts, bounds in partitions:
            cut = int(bounds.searchsorted(subjects.informative_count))
            chosen = slice(cut) if informative else slice(cut, None)
            if len(parts[chosen]):
                yield parts[chosen], np.split(subjects.signatures.length, bounds[1:-1])[chosen]

    bundles, lengths = zip(*stretches(informative=True), *stretches(informative=False), strict=True)
    shown = [partition.subjects for partition in partitions]
    signatures = Signatures.joined([subjects.signatures for subjects in shown])
    order = np.argsort(signatures.is_uninformative, kind="stable")
    subjects = shown[0]._replace(
        signatures=signatures.take(order),
        has_ties=any(subjects.has_ties for subjects in shown),
        covariate_means=np.concatenate([subjects.covariate_means for subjects in shown])[order],
        subject_design=np.concatenate([subjects.subject_design for subjects in shown])[order],
    )
    scaling = Scaling.of(data.model.family, [subjects.outcome for subjects in shown], data.outcome_name)
    parts: Partitions[Part] = Partitions(bundles, site).derived(partial(_scaled, scaling))
    by_part = [of_part for of_bundle in lengths for of_part in of_bundle]
    return _panel_of(
        data, subjects, scaling, Rows.stored(parts, by_part, np.argsort(subjects.signatures.order))
    )


def _laid_out(data: ModelData, ordering: Ordering, census: Census, threads: Map) -> tuple[Part, Subjects]:
    """The rows in their order, with the weights as they were given."""
    rows, starts, signatures, has_ties = ordering
    moves = [Moves.of(values, rows, starts, are_all=census.sees_all) for values in data.design]
    movement = census.settle(("movement", data.columns), moves, _movements)
    varies = movement >= Movement.SLIGHT
    within = list(compress(data.design, varies))
    time = np.empty(len(rows))
    whole = Part(
        outcome=np.empty(len(rows)),
        offset=np.zeros(len(rows)),
        design=np.empty((len(rows), len(within))),
        sequences=Sequences(starts, time),
        distribution=Distribution(
            data.model.family,
            None if data.trials is None else data.trials[rows],
            None if data.weight is None else data.weight[rows],
        ),
    )
    means = np.empty((len(starts) - 1, len(within)))

    def fill(ends: tuple[int, int]) -> None:
        first, last = ends
        part, chosen = whole.between(first, last), rows[starts[first] : starts[last]]
        for k, values in enumerate(within):
            _copy_differences(values, chosen, part.starts, k, part.design, means[first:last])
        _centre(part.design, part.starts, means[first:last])
        part.outcome[:] = data.outcome[chosen]
        if data.exposure is not None:
            np.log(data.exposure[chosen], out=part.offset)
        if data.time is not None:
            part.sequences.time[:] = data.time[chosen]
        else:
            part.sequences.time[:] = np.arange(len(part)) - np.repeat(
                part.starts[:-1], part.sequences.lengths
            )

    threads(fill, list(pairwise(bounds_of_parts(whole).tolist())))
    trials, weight = whole.distribution.trials, whole.distribution.weight
    if trials is not None:
        whole.outcome[:] /= trials
    if data.stratum is not None:  # The strata are numbered as they first appear.
        whole = replace(whole, stratum=pd.factorize(subject_stratum_key(data)[rows])[0].astype(np.int64))
    if data.time_code is not None:
        whole = replace(whole, time_code=data.time_code[rows])
    subject_design = np.empty((len(means), len(varies) - len(within)))
    for k, values in enumerate(compress(data.design, ~varies)):
        subject_design[:, k] = values[rows[starts[:-1]]]
    outcome = OutcomeSums.of(data.model.family, whole.outcome, trials, weight)
    return whole, Subjects(signatures, has_ties, movement, means, subject_design, outcome)


def _movements(by_partition: Sequence[Sequence[Moves]]) -> Integers:
    return np.array([movement_of(moves) for moves in zip(*by_partition, strict=True)])


def _scaled(scaling: Scaling, part: Part) -> Part:
    return replace(
        part, distribution=scaling.distribution(part.distribution.trials, part.distribution.weight)
    )


def _panel_of(data: ModelFacts, subjects: Subjects, scaling: Scaling, rows: Rows) -> Panel:
    varies, names = subjects.movement >= Movement.SLIGHT, [column.name for column in data.columns]
    largest = np.empty(len(names))
    largest[varies] = np.abs(subjects.covariate_means).max(axis=0)
    largest[~varies] = np.abs(subjects.subject_design).max(axis=0)
    if overflowing := list(compress(names, ~(largest < LARGEST_VALUE))):
        raise InputError(
            f"The values of {quote_all(overflowing)} are too large to compute with. Rescale them."
        )
    varying = np.array(varying_columns(data), dtype=np.int64)
    if constant := [names[column] for column in varying if not varies[column]]:
        raise InputError(
            f"{quote_all(constant)} does not vary within any subject, so no subject can have its own effect of it. "
            "Remove it from model.varying. To explain the differences in an effect of x by it, interact it with x."
        )
    return Panel(
        rows=rows,
        scaling=scaling,
        has_time=data.model.time is not None,
        has_tied_times=subjects.has_ties,
        has_strata=data.has_strata,
        has_time_effects=data.has_time_effects,
        informative_count=subjects.informative_count,
        totals=-subjects.signatures.minus_total,
        covariate_means=subjects.covariate_means,
        subject_design=subjects.subject_design,
        observation_columns=np.flatnonzero(varies),
        subject_columns=np.flatnonzero(~varies),
        subject_labels=tuple(
            data.subject_labels[place] for place in subjects.signatures.number.argsort().argsort()
        ),
        label_order=subjects.signatures.number.argsort(),
        data_rows=None,
        columns=data.columns,
        movement=subjects.movement,
        varying_columns=varying,
    )


@kernel
def _copy_differences(
    values: Floats, rows: Integers, starts: Integers, k: int, design: Floats, means: Floats
) -> None:
    """Fill column k of the design with the values less each subject's first, which goes into `means`.

    That leaves exact zeros where the column is constant.
    """
    for subject in range(len(starts) - 1):
        first = means[subject, k] = values[rows[starts[subject]]]
        for j in range(np.uint64(starts[subject]), np.uint64(starts[subject + 1])):
            design[j, np.uint64(k)] = values[np.uint64(rows[j])] - first


@kernel
def _centre(design: Floats, starts: Integers, means: Floats) -> None:
    """Move each subject's mean of the design into `means`."""
    width = design.shape[1]
    totals = np.empty(width)
    for subject in range(len(starts) - 1):
        start, stop = np.uint64(starts[subject]), np.uint64(starts[subject + 1])
        for k in range(width):
            totals[k] = 0.0
        for j in range(start, stop):
            for k in range(width):
                totals[k] += design[j, k]
        for k in range(width):
            totals[k] /= stop - start
            means[subject, k] += totals[k]
        for j in range(start, stop):
            for k in range(width):
                design[j, k] -= totals[k]
