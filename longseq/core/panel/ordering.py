"""One order of subjects and rows for a data set, however its file was sorted or its subjects named."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.parallel import Map
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.compiled import kernel, ordered_kernel
from longseq.core.panel.informative import informative_groups, informative_in_both, informative_rows
from longseq.data.model_data import ModelData


class Ordering(NamedTuple):
    rows: Integers  # These positions in the model's data go by subject, and then by time.
    starts: Integers  # Each subject begins here among `rows`.
    subjects: Integers  # These are the subjects' codes, in their new order.
    informative_count: int  # The first so many have a finite intercept.


def order_rows(data: ModelData, threads: Map) -> Ordering:
    """Order the subjects by their content, so that resampling draws do not depend on their labels."""
    rows, starts = _sort_by_subject(data.subject, len(data.subject_labels))
    time = data.time

    def sort_by_time(chunk: tuple[int, int]) -> None:
        assert time is not None
        bounds = starts[chunk[0] : chunk[1] + 1]
        for subject in np.flatnonzero(_reversals(time, rows, bounds)):
            subject_rows = rows[bounds[subject] : bounds[subject + 1]]
            subject_rows[:] = subject_rows[np.argsort(time[subject_rows])]

    if time is not None:
        threads(sort_by_time, chunks(starts))
    totals, patterns, ties = _signatures(
        data.outcome, time if time is not None else np.empty(0), rows, starts
    )
    lengths, is_informative = np.diff(starts), _informative_subjects(data)
    subjects = np.lexsort((patterns, lengths, -totals, ~is_informative))  # The last key counts most.
    ordered_starts = np.concatenate(([0], np.cumsum(lengths[subjects])))
    rows = _concatenate(rows, starts, subjects)
    if ties:
        _shuffle_ties(data, rows, ordered_starts)
    return Ordering(rows, ordered_starts, subjects, int(is_informative.sum()))


def subject_stratum_key(data: ModelData) -> Integers:
    """For each row, a number that is the same only for the rows of one subject in one stratum."""
    assert data.stratum is not None
    return np.asarray(data.subject * (data.stratum.max() + 1) + data.stratum)


def _informative_subjects(data: ModelData) -> Flags:
    family = data.model.family
    outcome = data.outcome if data.trials is None else data.outcome / data.trials
    group = data.subject
    if data.stratum is not None:
        group = pd.factorize(subject_stratum_key(data))[0].astype(np.int64)
    if data.time_code is not None:
        return np.bincount(data.subject, informative_in_both(family, outcome, group, data.time_code)) > 0
    if data.stratum is not None:
        return np.bincount(data.subject, informative_rows(family, outcome, group)) > 0
    return informative_groups(family, outcome, group)


def _shuffle_ties(data: ModelData, rows: Integers, starts: Integers) -> None:
    """Sort tied rows by content, then shuffle them in a fixed way.

    Sorting makes the order independent of the file's. Left at that, equal outcomes would be neighbours,
    and methods that look at consecutive rows would see a correlation that is not there.
    """
    assert data.time is not None
    time = data.time[rows]
    first = np.concatenate(([True], time[1:] != time[:-1]))
    first[starts[:-1]] = True
    tied = np.flatnonzero(~(first & np.append(first[1:], True)))
    group, members = np.cumsum(first)[tied], rows[tied]
    columns = data.outcome, *data.design, data.exposure, data.stratum, data.trials, data.weight
    content = [values for values in columns if values is not None]
    members = members[np.lexsort([*(values[members] for values in content), group])]
    rows[tied] = members[np.lexsort((np.random.default_rng(0).random(len(tied)), group))]


@kernel
def _sort_by_subject(subject: Integers, subjects: int) -> tuple[Integers, Integers]:
    """The rows in order of subject, by a stable counting sort; and where each subject starts."""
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
def _reversals(time: Floats, rows: Integers, starts: Integers) -> Integers:
    """How often time runs backwards in each subject."""
    reversals = np.zeros(len(starts) - 1, np.int64)
    for subject in range(len(reversals)):
        for j in range(starts[subject] + 1, starts[subject + 1]):
            if time[rows[j]] < time[rows[j - 1]]:
                reversals[subject] += 1
    return reversals


@ordered_kernel
def _signatures(
    outcome: Floats, time: Floats, rows: Integers, starts: Integers
) -> tuple[Floats, Floats, int]:
    """Two sums that tell subjects apart, and the number of tied times.

    One is a subject's total. The other, its pattern, is the sum of its squared outcomes times the rank of their time.
    """
    totals, patterns = np.zeros(len(starts) - 1), np.zeros(len(starts) - 1)
    ties = 0
    for subject in range(len(totals)):
        rank = 0
        for j in range(starts[subject], starts[subject + 1]):
            if len(time) and j > starts[subject] and time[rows[j]] == time[rows[j - 1]]:
                ties += 1
            else:
                rank += 1
            totals[subject] += outcome[rows[j]]
            patterns[subject] += rank * outcome[rows[j]] ** 2
    return totals, patterns, ties


@kernel
def _concatenate(rows: Integers, starts: Integers, subjects: Integers) -> Integers:
    ordered = np.empty(len(rows), np.int64)
    filled = 0
    for subject in subjects:
        for j in range(starts[subject], starts[subject + 1]):
            ordered[filled] = rows[j]
            filled += 1
    return ordered
