"""One order of subjects and rows for a data set, however its file was sorted or its subjects named."""

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.parallel import Map
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.compiled import kernel, ordered_kernel
from longseq.core.panel.distribution import informative
from longseq.data.model_data import ModelData


def order_rows(data: ModelData, threads: Map) -> tuple[Integers, Integers, Integers]:
    """The rows by subject and time, where each subject starts, and the subjects' codes."""
    rows, starts = _group(data.subject, len(data.subject_labels))
    time = data.time

    def sort_by_time(chunk: tuple[int, int]) -> None:
        assert time is not None
        bounds = starts[chunk[0] : chunk[1] + 1]
        for subject in np.flatnonzero(_unsorted(time, rows, bounds)):
            own = rows[bounds[subject] : bounds[subject + 1]]
            own[:] = own[np.argsort(time[own])]

    if time is not None:
        threads(sort_by_time, chunks(starts))
    events, weighted, ties = _signatures(data.count, time if time is not None else np.empty(0), rows, starts)
    lengths = np.diff(starts)
    # By content, so that resampling draws do not depend on labels. Subjects without a finite intercept come last.
    subjects = np.lexsort((weighted, lengths, -events, ~_informative(data, events)))
    ordered_starts = np.concatenate(([0], np.cumsum(lengths[subjects])))
    rows = _concatenate(rows, starts, subjects)
    if ties:
        _shuffle_ties(data, rows, ordered_starts)
    return rows, ordered_starts, subjects


def _informative(data: ModelData, events: Floats) -> Flags:
    family = data.model.family
    if family.is_counts:
        return events > 0
    outcome = data.count if data.trials is None else data.count / data.trials
    if data.stratum is None:
        return informative(family, outcome, data.subject)
    group = np.unique(data.subject * (data.stratum.max() + 1) + data.stratum, return_inverse=True)[1]
    return np.bincount(data.subject, informative(family, outcome, group)[group]) > 0


def _shuffle_ties(data: ModelData, rows: Integers, starts: Integers) -> None:
    """Sort tied rows by content, then shuffle them in a fixed way.

    Sorting makes the order independent of the file's. Left at that, equal counts would be neighbours,
    and methods that look at consecutive rows would see a correlation that is not there.
    """
    assert data.time is not None
    time = data.time[rows]
    first = np.concatenate(([True], time[1:] != time[:-1]))
    first[starts[:-1]] = True
    tied = np.flatnonzero(~(first & np.append(first[1:], True)))
    group, members = np.cumsum(first)[tied], rows[tied]
    content = [
        own
        for own in (data.count, *data.design, data.exposure, data.stratum, data.trials, data.weight)
        if own is not None
    ]
    members = members[np.lexsort([*(values[members] for values in content), group])]
    rows[tied] = members[np.lexsort((np.random.default_rng(0).random(len(tied)), group))]


@kernel
def _group(subject: Integers, subjects: int) -> tuple[Integers, Integers]:
    """A stable counting sort."""
    starts = np.zeros(subjects + 1, np.int64)
    for code in subject:
        starts[code + 1] += 1
    for code in range(subjects):
        starts[code + 1] += starts[code]
    free = starts.copy()
    rows = np.empty(len(subject), np.int64)
    for row in range(len(subject)):
        rows[free[subject[row]]] = row
        free[subject[row]] += 1
    return rows, starts


@kernel
def _unsorted(time: Floats, rows: Integers, starts: Integers) -> Integers:
    """How often time runs backwards in each subject."""
    reversals = np.zeros(len(starts) - 1, np.int64)
    for subject in range(len(reversals)):
        for j in range(starts[subject] + 1, starts[subject + 1]):
            reversals[subject] += time[rows[j]] < time[rows[j - 1]]
    return reversals


@ordered_kernel
def _signatures(count: Floats, time: Floats, rows: Integers, starts: Integers) -> tuple[Floats, Floats, int]:
    """Each subject's events, and their squares weighted by the rank of their time; and the number of ties."""
    events, weighted = np.zeros(len(starts) - 1), np.zeros(len(starts) - 1)
    ties = 0
    for subject in range(len(events)):
        rank = 0
        for j in range(starts[subject], starts[subject + 1]):
            if len(time) and j > starts[subject] and time[rows[j]] == time[rows[j - 1]]:
                ties += 1
            else:
                rank += 1
            events[subject] += count[rows[j]]
            weighted[subject] += rank * count[rows[j]] ** 2
    return events, weighted, ties


@kernel
def _concatenate(rows: Integers, starts: Integers, subjects: Integers) -> Integers:
    ordered = np.empty(len(rows), np.int64)
    filled = 0
    for subject in subjects:
        for j in range(starts[subject], starts[subject + 1]):
            ordered[filled] = rows[j]
            filled += 1
    return ordered
