"""The rows that one set of estimating equations is solved on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import FitError, InputError
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.lanes import MOST_LANES
from longseq.core.kernels.moments import linear_predictors
from longseq.core.panel.crossing import Crossing
from longseq.core.panel.distribution import Distribution
from longseq.core.panel.intercepts import Intercepts, SubjectIntercepts, column_rms, renumbered
from longseq.core.panel.panel import Panel
from longseq.core.panel.sequences import Sequences, Subsample

PART_CELLS = 200_000  # The p x p matrices of one part hold about this many numbers, which fit in the cache.
NO_OWNER = -1


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in clusters, which are taken to be independent: subjects or, in a subsample, parts of them."""

    outcome: Floats
    offset: Floats
    design: Floats
    clusters: Sequences
    # Each cluster's group is its subject, numbered 0, 1, ... in the panel's order. In a `Split` it is its stratum.
    group: Integers
    absorbed: Intercepts
    # It is taken in the full data, and says how far a step in a slope moves the predictor.
    column_rms: Floats
    distribution: Distribution

    @staticmethod
    def of(panel: Panel, intercepts: Intercepts) -> "Sample":
        """The rows and columns of the panel that are fitted beside these intercepts. Its subjects are the clusters."""
        rows = intercepts.fitted_rows(panel)
        design = intercepts.design(panel, rows)
        # The subjects that have no fitted row come last in the panel, so their starts all equal the end.
        if isinstance(rows, slice):
            starts = np.unique(panel.starts.clip(max=rows.stop))
        else:
            starts = np.unique(np.searchsorted(rows, panel.starts))
        return Sample(
            outcome=panel.outcome[rows],
            offset=panel.offset[rows],
            design=design,
            clusters=Sequences(starts, panel.time[rows]),
            group=np.arange(len(starts) - 1),
            absorbed=intercepts.take(rows),
            column_rms=column_rms(design),
            distribution=panel.distribution.take(rows),
        )

    @property
    def count(self) -> Floats:
        """The `outcome`, under the name that plugins know it by."""
        return self.outcome

    @property
    def fixed_effects(self) -> bool:
        """Whether intercepts are absorbed, as `Preliminary.independence` asks of a plugin."""
        return self.absorbed.fixed_effects

    @cached_property
    def group_totals(self) -> Floats:
        """The sum of the outcome in each group."""
        return np.bincount(self.group, np.add.reduceat(self.outcome, self.clusters.starts[:-1])).astype(float)

    @property
    def group_count(self) -> int:
        return len(self.group_totals)

    @property
    def intercept_of_rows(self) -> Integers:
        """For each row, the number of its intercept."""
        return self.absorbed.of_rows(self.clusters, self.group)

    @cached_property
    def crossing(self) -> Crossing:
        """Under time effects, each row's two intercepts."""
        assert self.absorbed.time is not None
        return Crossing(self.intercept_of_rows, self.absorbed.time)

    @cached_property
    def absorbs_every_time(self) -> bool:
        """Whether each distinct time has an intercept, which leaves nothing that all subjects share."""
        if self.absorbed.time is None:
            return False
        return bool(np.count_nonzero(np.diff(self.clusters.sorted_time)) < self.crossing.times)

    def means(self, starts: Integers, intercepts: Floats, beta: Floats) -> Floats:
        """The means in the clusters that begin at `starts`, given an intercept for each of them."""
        return self.distribution.mean(linear_predictors(self.design, self.offset, starts, intercepts, beta))

    @cached_property
    def split(self) -> "Split | None":
        """The sample cut into its strata, on which the equations are solved. None if it has no strata."""
        stratum = self.absorbed.stratum
        if stratum is None:
            return None
        key = self.clusters.owner * (int(stratum.max()) + 1) + stratum
        order, distribution = None, self.distribution
        columns = self.outcome, self.offset, self.clusters.time, self.design
        if (key[1:] < key[:-1]).any():  # Some strata are interleaved in time, as those by weekday are.
            order = np.argsort(key, kind="stable")
            key, stratum, distribution = key[order], stratum[order], distribution.take(order)
            columns = _gather(order, *columns)
        outcome, offset, time, design = columns
        starts = np.append(np.flatnonzero(np.diff(key, prepend=-1)), len(key))
        by_stratum = Sample(
            outcome=outcome,
            offset=offset,
            design=design,
            clusters=Sequences(starts, time),
            group=stratum[starts[:-1]],
            absorbed=SubjectIntercepts(),
            column_rms=self.column_rms,
            distribution=distribution,
        )
        return Split(by_stratum, order, np.searchsorted(starts, self.clusters.starts))

    @property
    def as_solved(self) -> "Sample":
        """The sample as it is solved, with a cluster for each sequence. It differs only under strata."""
        return self if self.split is None else self.split.sample

    @cached_property
    def parts(self) -> list[tuple["Sample", slice]]:
        """Ranges of clusters whose p x p matrices fit in the cache, each as a sample and as its place in this one.

        There are none if all the matrices fit at once, or if some group has several clusters.
        """
        cluster_count = len(self.clusters)
        size = max(PART_CELLS // (self.design.shape[1] + 2) ** 2, MOST_LANES)
        size -= size % MOST_LANES
        if cluster_count <= size or (self.group != np.arange(cluster_count)).any():
            return []
        parts = []
        for first in range(0, cluster_count, size):
            clusters, rows = self.clusters.part(first, min(first + size, cluster_count))
            part = replace(
                self,
                outcome=self.outcome[rows],
                offset=self.offset[rows],
                design=self.design[rows],
                clusters=clusters,
                group=np.arange(len(clusters)),
                absorbed=self.absorbed.take(rows),
                distribution=self.distribution.take(rows),
            )
            parts.append((part, slice(first, first + len(clusters))))
        return parts

    def with_design(self, design: Floats, offset: Floats) -> "Sample":
        """The same rows with another design and offset."""
        return replace(self, design=design, offset=offset, column_rms=column_rms(design))

    def of_clusters(self, chosen: Integers) -> "Sample":
        """Some clusters of a sample without strata, in their order, each with an intercept of its own."""
        if len(chosen) == len(self.clusters):
            return replace(self, group=np.arange(len(chosen)))
        lengths = self.clusters.lengths[chosen]
        rows = Subsample.of_runs(self.clusters.starts[chosen], lengths).rows
        outcome, offset, time, design = _gather(
            rows, self.outcome, self.offset, self.clusters.time, self.design
        )
        return replace(
            self,
            outcome=outcome,
            offset=offset,
            design=design,
            clusters=Sequences(np.append(0, np.cumsum(lengths)), time),
            group=np.arange(len(chosen)),
            distribution=self.distribution.take(rows),
        )

    def take(self, subsample: Subsample) -> "Sample":
        """The subsample, without the rows of any intercept that is left with no finite estimate."""
        rows, labels = np.asarray(subsample.rows, dtype=np.int64), np.asarray(subsample.clusters)
        if not len(rows):
            raise FitError("The subsample is empty. Draw larger subsamples.")
        starts = np.concatenate(([0], np.flatnonzero(labels[1:] != labels[:-1]) + 1, [len(rows)]))
        if labels.shape != rows.shape or NO_OWNER in (owner := _owners(rows, starts, self.clusters.starts)):
            raise InputError(
                "A plugin drew an invalid subsample. Each row needs a cluster label, and each cluster needs "
                "rows of one subject, adjacent and in increasing order."
            )
        outcome, offset, time, design = _gather(
            rows, self.outcome, self.offset, self.clusters.time, self.design
        )
        sample = replace(
            self,
            outcome=outcome,
            offset=offset,
            design=design,
            clusters=Sequences(starts, time),
            group=renumbered(self.group[owner]),
            absorbed=self.absorbed.take(rows),
            distribution=self.distribution.take(rows),
        )
        kept = sample.absorbed.informative(self.distribution.family, outcome, sample.intercept_of_rows)
        if kept.all():
            return sample
        if not kept.any():
            raise FitError("The subsample has no events, or nothing else. Draw larger subsamples.")
        return self.take(Subsample(rows[kept], sample.clusters.owner[kept]))


@dataclass(frozen=True, eq=False)
class Split:
    """A sample with strata, as it is solved: a cluster's rows in one stratum are a sequence of their own."""

    sample: Sample
    # These are its rows' places in the whole sample, each within its cluster. It is None if no row has moved.
    order: Integers | None
    firsts: Integers  # Cluster i has the sequences `firsts[i]:firsts[i + 1]`.

    def in_time_order(self, values: Floats, start: int = 0) -> Floats:
        """Put the values of whole clusters, which begin at the row `start`, back in the whole sample's order."""
        if self.order is None:
            return values
        ordered = np.empty_like(values)
        ordered[self.order[start : start + len(values)] - start] = values
        return ordered

    def in_split_order(self, values: Floats, start: int) -> Floats:
        """The inverse of `in_time_order`."""
        if self.order is None:
            return values
        return values[self.order[start : start + len(values)] - start]

    def sum_by_cluster(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.firsts[:-1])


@kernel
def _owners(rows: Integers, starts: Integers, sequence_starts: Integers) -> Integers:
    """The sequence that each cluster lies in; NO_OWNER if it lies in none, or runs backwards."""
    owners = np.empty(len(starts) - 1, np.int64)
    for cluster in range(len(owners)):
        members = rows[starts[cluster] : starts[cluster + 1]]
        reversals = 0
        for j in range(len(members) - 1):
            if members[j + 1] < members[j]:
                reversals += 1
        # A binary search finds the sequence of the first row.
        low, high = 0, len(sequence_starts) - 1
        while high - low > 1:
            middle = (low + high) // 2
            if sequence_starts[middle] <= members[0]:
                low = middle
            else:
                high = middle
        is_inside = members[0] >= 0 and members[-1] < sequence_starts[high]
        owners[cluster] = low if is_inside and reversals == 0 else NO_OWNER
    return owners


@kernel
def _gather(
    rows: Integers, outcome: Floats, offset: Floats, time: Floats, design: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Those rows of each array, in one pass."""
    size = len(rows)
    outcomes, offsets, times = np.empty(size), np.empty(size), np.empty(size)
    designs = np.empty((size, design.shape[1]))
    for j in range(size):
        row = np.uint64(rows[j])  # numba adds no test for a negative value to an unsigned index.
        outcomes[j], offsets[j], times[j] = outcome[row], offset[row], time[row]
        for k in range(design.shape[1]):
            designs[j, k] = design[row, k]
    return outcomes, offsets, times, designs
