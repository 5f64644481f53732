"""The rows that one set of estimating equations is solved on."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import FitError, InputError
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.lanes import MOST_LANES
from longseq.core.kernels.moments import linear_predictors
from longseq.core.panel.distribution import Distribution, informative
from longseq.core.panel.panel import Panel

PART_CELLS = 200_000


@dataclass(frozen=True, eq=False)
class Sequences:
    """Runs of rows in time order: sequence i has rows `starts[i]:starts[i + 1]`."""

    starts: Integers
    time: Floats

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def lengths(self) -> Integers:
        return np.diff(self.starts)

    @cached_property
    def owner(self) -> Integers:
        """The sequence that each row belongs to."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @cached_property
    def sorted_time(self) -> Floats:
        """The times of all sequences together."""
        return np.sort(self.time)

    def part(self, first: int, last: int) -> tuple["Sequences", slice]:
        """Sequences `first:last` on their own, and their rows."""
        rows = slice(self.starts[first], self.starts[last])
        return Sequences(self.starts[first : last + 1] - rows.start, self.time[rows]), rows


@dataclass(frozen=True, eq=False)
class Subsample:
    """Rows to fit, and a cluster label for each. A cluster's rows are adjacent and in time order."""

    rows: Integers
    clusters: Integers

    @staticmethod
    def of_runs(firsts: Integers, lengths: Integers) -> "Subsample":
        """Each run of consecutive rows is one cluster. Runs may overlap."""
        return Subsample(
            *_expand(*(np.array(a, dtype=np.int64) for a in np.broadcast_arrays(firsts, lengths)))
        )


@dataclass(frozen=True, eq=False)
class Sample:
    """Clusters are the independent units: subjects, or parts of them in a subsample."""

    count: Floats
    offset: Floats
    design: Floats
    clusters: Sequences
    subject: Integers  # of each cluster: 0, 1, ... in the order of the panel
    fixed_effects: bool
    spread: Floats  # each column's root mean square in the full data: the yardstick of a step
    stratum: Integers | None = None  # of each row: 0, 1, ... They have the intercepts in the subjects' place.
    distribution: Distribution = field(default_factory=Distribution)

    @cached_property
    def split(self) -> "Split":
        assert self.stratum is not None
        owner, order, columns = (
            self.clusters.owner,
            None,
            (self.count, self.offset, self.clusters.time, self.design),
        )
        key = owner * (int(self.stratum.max()) + 1) + self.stratum
        if (key[1:] < key[:-1]).any():
            order = np.argsort(key, kind="stable")
            key, columns = key[order], _gather(order, *columns)
        count, offset, time, design = columns
        starts = np.append(np.flatnonzero(np.diff(key, prepend=-1)), len(key))
        stratum = self.stratum[starts[:-1] if order is None else order[starts[:-1]]]
        own = self.distribution if order is None else self.distribution.take(order)
        sample = Sample(count, offset, design, Sequences(starts, time), stratum, True, self.spread, None, own)
        return Split(sample, order, np.searchsorted(starts, self.clusters.starts))

    @cached_property
    def events(self) -> Floats:
        """By subject."""
        return np.bincount(self.subject, np.add.reduceat(self.count, self.clusters.starts[:-1])).astype(float)

    def constant(self, value: float) -> Floats:
        """The coefficients that come closest to one linear predictor: the intercept's, or those of dummies."""
        scaled = self.design[:: max(1, len(self.count) // 2000)] / self.spread
        return np.asarray(np.linalg.lstsq(scaled, np.full(len(scaled), value))[0] / self.spread, dtype=float)

    def means(self, starts: Integers, intercepts: Floats, beta: Floats) -> Floats:
        """Of the clusters that begin at `starts`, each with its intercept."""
        is_counts = self.distribution.family.is_counts
        values = linear_predictors(self.design, self.offset, starts, intercepts, beta, is_counts)
        return values if is_counts else self.distribution.mean(values)

    @cached_property
    def parts(self) -> list[tuple["Sample", slice]]:
        """Ranges of subjects whose p x p matrices fit in the cache; none if all do, or if subjects have been cut up."""
        count, size = len(self.clusters), max(PART_CELLS // (self.design.shape[1] + 2) ** 2, MOST_LANES)
        size -= size % MOST_LANES
        if count <= size or (self.subject != np.arange(count)).any():
            return []
        parts = []
        for first in range(0, count, size):
            clusters, rows = self.clusters.part(first, min(first + size, count))
            columns = (
                self.count[rows],
                self.offset[rows],
                self.design[rows],
                clusters,
                np.arange(len(clusters)),
            )
            own = Sample(*columns, self.fixed_effects, self.spread, None, self.distribution.take(rows))
            parts.append((own, slice(first, first + len(clusters))))
        return parts

    def take(self, subsample: Subsample) -> "Sample":
        """The subsample. With fixed effects, subjects or strata left without events say nothing and are omitted."""
        rows, labels = np.asarray(subsample.rows, dtype=np.int64), np.asarray(subsample.clusters)
        if not len(rows):
            raise FitError("The subsample is empty. Draw larger subsamples.")
        starts = np.concatenate(([0], np.flatnonzero(labels[1:] != labels[:-1]) + 1, [len(rows)]))
        owner = _owners(rows, starts, self.clusters.starts) if labels.shape == rows.shape else np.array([-1])
        if owner.min() < 0:
            raise InputError(
                "A plugin drew an invalid subsample. Each row needs a cluster label, and each cluster needs "
                "rows of one subject, adjacent and in increasing order."
            )
        count, offset, time, design = _gather(rows, self.count, self.offset, self.clusters.time, self.design)
        subject = _renumbered(self.subject[owner])
        stratum = None if self.stratum is None else _renumbered(self.stratum[rows])
        sample = Sample(
            count,
            offset,
            design,
            Sequences(starts, time),
            subject,
            self.fixed_effects,
            self.spread,
            stratum,
            self.distribution.take(rows),
        )
        if self.distribution.family.is_counts and stratum is None and sample.events.all():
            return sample
        group = stratum if stratum is not None else (subject * self.fixed_effects)[sample.clusters.owner]
        kept = informative(self.distribution.family, count, group)[group]
        if not kept.any():
            raise FitError("The subsample has no events, or nothing else. Draw larger subsamples.")
        if not kept.all():
            return self.take(Subsample(rows[kept], sample.clusters.owner[kept]))
        return sample


@dataclass(frozen=True, eq=False)
class Split:
    """A stratified sample as it is solved: the strata are its subjects, and a cluster's rows in one are a sequence."""

    sample: Sample
    # Its rows' places in the whole, each within its own cluster; None if they have not moved.
    order: Integers | None
    firsts: Integers  # cluster i has the sequences `firsts[i]:firsts[i + 1]`

    def in_time_order(self, values: Floats, start: int = 0) -> Floats:
        """Of the rows of whole clusters, from the row `start`."""
        if self.order is None:
            return values
        ordered = np.empty_like(values)
        ordered[self.order[start : start + len(values)] - start] = values
        return ordered

    def by_cluster(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.firsts[:-1])


def _renumbered(codes: Integers) -> Integers:
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def within_sample(panel: Panel) -> Sample:
    """With fixed subject effects: observation-level columns, in the subjects, or strata, that have events."""
    subjects = panel.informative
    if panel.stratum is None:
        return _sample(panel, panel.design[: panel.starts[subjects]], subjects, fixed_effects=True)
    rows = np.flatnonzero(informative(panel.family, panel.count, panel.stratum)[panel.stratum])
    if not len(rows):
        raise InputError("The outcome varies within no stratum. Use longer strata.")
    count, offset, time, design = _gather(rows, panel.count, panel.offset, panel.time, panel.design)
    stratum = _renumbered(panel.stratum[rows])
    _centre_within(stratum, int(stratum.max()) + 1, design)
    clusters, own = (
        Sequences(np.searchsorted(rows, panel.starts[: subjects + 1]), time),
        panel.distribution.take(rows),
    )
    return Sample(
        count, offset, design, clusters, np.arange(len(clusters)), True, _spread(design), stratum, own
    )


def pooled_sample(panel: Panel) -> Sample:
    """Without fixed subject effects: every column, less `pooled_origin`."""
    by_subject = np.empty((len(panel.lengths), len(panel.names)))
    by_subject[:, panel.subject_columns] = panel.subject_design
    by_subject[:, panel.observation_columns] = panel.means
    design = np.repeat(by_subject - pooled_origin(panel), panel.lengths, axis=0)
    for k, column in enumerate(panel.observation_columns):
        design[:, column] += panel.design[:, k]
    return _sample(panel, design, len(panel.lengths), fixed_effects=False)


def pooled_origin(panel: Panel) -> Floats:
    """Columns are centred if an intercept can make up for it: epoch seconds would swamp the algebra."""
    origin = np.zeros(len(panel.names))
    if panel.intercept is not None:
        origin[panel.subject_columns] = panel.subject_design.mean(axis=0)
        origin[panel.observation_columns] = panel.means.mean(axis=0)
        origin[panel.subject_columns[panel.intercept]] = 0
    return origin


def _sample(panel: Panel, design: Floats, subjects: int, *, fixed_effects: bool) -> Sample:
    rows = len(design)
    return Sample(
        count=panel.count[:rows],
        offset=panel.offset[:rows],
        design=design,
        clusters=Sequences(panel.starts[: subjects + 1], panel.time[:rows]),
        subject=np.arange(subjects),
        fixed_effects=fixed_effects,
        spread=_spread(design),
        distribution=panel.distribution.take(slice(rows)),
    )


def _spread(design: Floats) -> Floats:
    return np.sqrt(np.einsum("jk,jk->k", design, design) / len(design))  # type: ignore[no-any-return]


@kernel
def _centre_within(stratum: Integers, strata: int, design: Floats) -> None:
    totals, sizes = np.zeros((strata, design.shape[1])), np.zeros(strata)
    for j in range(len(design)):
        sizes[stratum[j]] += 1
        for k in range(design.shape[1]):
            totals[stratum[j], k] += design[j, k]
    for j in range(len(design)):
        for k in range(design.shape[1]):
            design[j, k] -= totals[stratum[j], k] / sizes[stratum[j]]


@kernel
def _expand(firsts: Integers, lengths: Integers) -> tuple[Integers, Integers]:
    total = 0
    for length in lengths:
        total += max(length, 0)
    rows, clusters = np.empty(total, np.int64), np.empty(total, np.int64)
    filled = 0
    for run in range(len(firsts)):
        own_rows, own_clusters = rows[filled:], clusters[filled:]
        for j in range(lengths[run]):
            own_rows[j], own_clusters[j] = firsts[run] + j, run
        filled += max(lengths[run], 0)
    return rows, clusters


@kernel
def _owners(rows: Integers, starts: Integers, bounds: Integers) -> Integers:
    """The sequence that each cluster lies in; -1 if it lies in none, or runs backwards."""
    owners = np.empty(len(starts) - 1, np.int64)
    for c in range(len(owners)):
        own = rows[starts[c] : starts[c + 1]]
        reversals = 0
        for j in range(len(own) - 1):
            reversals += own[j + 1] < own[j]
        low, high = 0, len(bounds) - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if bounds[middle] <= own[0] else (low, middle)
        owners[c] = low if reversals == 0 and own[0] >= 0 and own[-1] < bounds[high] else -1
    return owners


@kernel
def _gather(
    rows: Integers, count: Floats, offset: Floats, time: Floats, design: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    size = len(rows)
    counts, offsets, times, designs = (
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty((size, design.shape[1])),
    )
    for j in range(size):
        row = np.uint64(rows[j])  # unsigned, so that numba adds no test for a negative index
        counts[j], offsets[j], times[j] = count[row], offset[row], time[row]
        for k in range(design.shape[1]):
            designs[j, k] = design[row, k]
    return counts, offsets, times, designs
