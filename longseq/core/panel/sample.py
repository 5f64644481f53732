"""The rows that one set of estimating equations is solved on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import FitError, InputError
from longseq.core.kernels.compiled import kernel
from longseq.core.panel.crossing import Crossing
from longseq.core.panel.distribution import Distribution, Scaling
from longseq.core.panel.intercepts import Intercepts, SubjectIntercepts, column_rms
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part, renumbered
from longseq.core.panel.rows import Rows, Schedule
from longseq.core.panel.sequences import Sequences, Subsample
from longseq.data.family import Family

NO_OWNER = -1


class Groups(NamedTuple):
    """Which clusters share an intercept."""

    absorbed: Intercepts
    of_clusters: Integers
    total: int

    @staticmethod
    def one_each(absorbed: Intercepts, clusters: int) -> "Groups":
        return Groups(absorbed, np.arange(clusters), clusters)


class Strata(NamedTuple):
    """A sample with strata, as it is solved."""

    sample: "Sample"
    firsts: Integers  # Cluster i has its sequences `firsts[i]:firsts[i + 1]`.


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows in clusters, which are taken to be independent: subjects or, in a subsample, parts of them."""

    rows: Rows
    # Each cluster's group is its subject, numbered 0, 1, ... in the panel's order. Under `strata` it is its stratum.
    group: Integers
    absorbed: Intercepts
    scaling: Scaling
    width: int  # This is the number of columns in the design.
    drawn_from: "Sample | None" = None  # The sample that this one is a subsample of, or is the strata of.

    @staticmethod
    def of(panel: Panel, intercepts: Intercepts) -> "Sample":
        """The rows and columns of the panel that are fitted beside these intercepts. Its subjects are the clusters."""
        rows = intercepts.rows_of(panel)
        return Sample(
            rows, np.arange(len(rows.lengths)), intercepts, panel.scaling, len(intercepts.columns(panel))
        )

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def family(self) -> Family:
        return self.scaling.family

    @property
    def schedule(self) -> Schedule:
        return self.rows.schedule

    @property
    def fixed_effects(self) -> bool:
        """Whether intercepts are absorbed, as `Preliminary.independence` asks of a plugin."""
        return self.absorbed.fixed_effects

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.absorbed, self.group, int(self.group.max()) + 1)

    @cached_property
    def has_one_cluster_per_group(self) -> bool:
        return bool((self.group == np.arange(len(self.group))).all())

    @cached_property
    def column_rms(self) -> Floats:
        """Each column's root mean square in the full data, which says how far a step in a slope moves the predictor."""
        return column_rms(self.rows) if self.drawn_from is None else self.drawn_from.column_rms

    @cached_property
    def trials(self) -> float:
        """The number of trials in all, which is that of the rows if they have none."""
        if not self.scaling.has_trials:
            return float(len(self))
        return float(self.rows.total(lambda part: (np.sum(part.distribution.trials),))[0])

    @cached_property
    def strata(self) -> Strata | None:
        """The sample cut into its strata, on which the equations are solved. None if it has no strata."""
        if not self.absorbed.is_solved_by_stratum:
            return None
        rows, firsts = self.rows.by_stratum()
        group = np.arange(firsts[-1])
        if self.drawn_from is not None:  # In a subsample, several clusters may have rows of one stratum.
            whole = self.rows.whole
            assert whole.split is not None
            group = whole.split.in_split_order(whole.stratum)[rows.starts[:-1]]
        return Strata(Sample(rows, group, SubjectIntercepts(), self.scaling, self.width, self), firsts)

    @property
    def as_solved(self) -> "Sample":
        """The sample as it is solved, with a cluster for each sequence. It differs only under strata."""
        return self if self.strata is None else self.strata.sample

    def with_rows(self, rows: Rows, width: int) -> "Sample":
        """The same clusters with another design, of this `width`."""
        return replace(self, rows=rows, width=width, drawn_from=None)

    # The rest needs the rows in memory.

    @property
    def outcome(self) -> Floats:
        return self.rows.whole.outcome

    @property
    def count(self) -> Floats:
        """The `outcome`, under the name that plugins know it by."""
        return self.outcome

    @property
    def offset(self) -> Floats:
        return self.rows.whole.offset

    @property
    def design(self) -> Floats:
        return self.rows.whole.design

    @property
    def clusters(self) -> Sequences:
        return self.rows.whole.sequences

    @property
    def distribution(self) -> Distribution:
        return self.rows.whole.distribution

    @property
    def time_code(self) -> Integers | None:
        """Each row's time intercept, numbered 0, 1, ..., if there are such."""
        return self.rows.whole.time_code if self.absorbed.has_times else None

    @property
    def intercept_of_rows(self) -> Integers:
        """For each row, the number of its intercept."""
        if (stratum := self.rows.whole.stratum) is not None:
            return stratum
        return np.repeat(self.absorbed.of_clusters(self.group), self.rows.lengths)

    @cached_property
    def crossing(self) -> Crossing:
        """Under time effects, each row's two intercepts."""
        assert self.time_code is not None
        return Crossing(self.intercept_of_rows, self.time_code)

    @property
    def absorbs_every_time(self) -> bool:
        """Whether each distinct time has an intercept, which leaves nothing that all subjects share."""
        return self.absorbed.has_times and self.schedule.times.distinct_count <= self.crossing.times

    def take(self, subsample: Subsample) -> "Sample":
        """The subsample, without the rows of any intercept that is left with no finite estimate."""
        rows, labels = np.asarray(subsample.rows, dtype=np.int64), np.asarray(subsample.clusters)
        if not len(rows):
            raise FitError("The subsample is empty. Draw larger subsamples.")
        starts = np.concatenate(([0], np.flatnonzero(labels[1:] != labels[:-1]) + 1, [len(rows)]))
        if labels.shape != rows.shape or NO_OWNER in (owner := _owners(rows, starts, self.rows.starts)):
            raise InputError(
                "A plugin drew an invalid subsample. Each row needs a cluster label, and each cluster needs "
                "rows of one subject, adjacent and in increasing order."
            )
        part: Part = self.rows.whole.take(rows, starts)
        if self.absorbed.is_solved_by_stratum:
            part = part.with_split()
        sample = replace(self, rows=Rows.held(part), group=renumbered(self.group[owner]), drawn_from=self)
        kept = self.absorbed.informative(part, sample.intercept_of_rows)
        if kept.all():
            return sample
        if not kept.any():
            raise FitError("The subsample has no events, or nothing else. Draw larger subsamples.")
        return self.take(Subsample(rows[kept], part.sequences.owner[kept]))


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
