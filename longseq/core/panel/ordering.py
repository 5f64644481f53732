"""One order of subjects and rows for a data set, however its file was sorted or its subjects named."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.census import ALL_ROWS, Census
from longseq.base.partitions import joined_arrays
from longseq.core.kernels.compiled import kernel, ordered_kernel
from longseq.core.panel.informative import informative_groups, informative_in_both, informative_rows
from longseq.data.model_data import ModelData


class Signatures(NamedTuple):
    """What orders the subjects. Each array has an entry for each, and the last key counts most."""

    number: Integers  # This is the subject's place among the labels of all the data.
    pattern: Floats
    length: Integers
    minus_total: Floats
    is_uninformative: Flags  # It has no finite intercept.

    @staticmethod
    def joined(parts: Sequence["Signatures"]) -> "Signatures":
        return Signatures(*joined_arrays(parts))

    def take(self, subjects: Integers) -> "Signatures":
        return Signatures(*(cast(Any, key[subjects]) for key in self))

    @property
    def order(self) -> Integers:
        return np.lexsort(self)


class Ordering(NamedTuple):
    rows: Integers  # These positions in the model's data go by subject, and then by time.
    starts: Integers  # Each subject begins here among `rows`.
    signatures: Signatures  # They are in the new order.
    has_ties: bool


def order_rows(data: ModelData, census: Census = ALL_ROWS, numbers: Integers | None = None) -> Ordering:
    """Order the subjects by their content, so that resampling draws do not depend on their labels.

    In a partition, its subjects have these `numbers` among all.
    """
    rows, starts = _sort_by_subject(data.subject, len(data.subject_labels))
    time = np.empty(0) if data.time is None else data.time
    totals, patterns, ties, reversals = _signatures(data.outcome, time, rows, starts)
    if reversals.any():
        for subject in np.flatnonzero(reversals):
            subject_rows = rows[starts[subject] : starts[subject + 1]]
            subject_rows[:] = subject_rows[np.argsort(time[subject_rows])]
        totals, patterns, ties, _ = _signatures(data.outcome, time, rows, starts)
    numbers = np.arange(len(totals)) if numbers is None else numbers
    signatures = Signatures(numbers, patterns, np.diff(starts), -totals, ~_informative_subjects(data))
    subjects = signatures.order
    signatures = signatures.take(subjects)
    ordering = Ordering(
        _concatenate(rows, starts, subjects), np.append(0, np.cumsum(signatures.length)), signatures, ties > 0
    )
    if ties:
        _shuffle_ties(data, ordering, census)
    return ordering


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


def _shuffle_ties(data: ModelData, ordering: Ordering, census: Census) -> None:
    """Sort tied rows by content, then shuffle them in a fixed way.

    Sorting makes the order independent of the file's. Left at that, equal outcomes would be neighbours,
    and methods that look at consecutive rows would see a correlation that is not there.
    """
    assert data.time is not None
    rows, starts, signatures, _ = ordering
    time = data.time[rows]
    first = np.concatenate(([True], time[1:] != time[:-1]))
    first[starts[:-1]] = True
    tied = np.flatnonzero(~(first & np.append(first[1:], True)))
    group, members = np.cumsum(first)[tied], rows[tied]
    columns = data.outcome, *data.design, data.exposure, data.stratum, data.trials, data.weight
    content = [values for values in columns if values is not None]
    members = members[np.lexsort([*(values[members] for values in content), group])]
    # One stream of random numbers runs through all the subjects in their order, whichever partitions they are in.
    counts = np.diff(tied.searchsorted(starts))
    firsts = census.settle("tied rows", (signatures, counts), _places_in_stream)[signatures.number]
    stretches = [0, *np.flatnonzero(firsts[1:] != firsts[:-1] + counts[:-1]) + 1, len(counts)]
    draws = [
        np.random.Generator(np.random.PCG64(0).advance(int(firsts[first]))).random(counts[first:last].sum())
        for first, last in pairwise(stretches)
    ]
    rows[tied] = members[np.lexsort((np.concatenate(draws), group))]


def _places_in_stream(parts: Sequence[tuple[Signatures, Integers]]) -> Integers:
    """By the subject's number, how many tied rows the subjects before it have."""
    signatures = Signatures.joined([signatures for signatures, _ in parts])
    order, places = signatures.order, np.zeros(signatures.number.max() + 1, np.int64)
    counts = np.concatenate([counts for _, counts in parts])[order]
    places[signatures.number[order]] = np.cumsum(counts) - counts
    return places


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


@ordered_kernel
def _signatures(
    outcome: Floats, time: Floats, rows: Integers, starts: Integers
) -> tuple[Floats, Floats, int, Floats]:
    """Two sums that tell subjects apart; the number of tied times; and how often each subject's time runs backwards.

    One sum is a subject's total. The other, its pattern, is that of its squared outcomes times the rank of their time.
    """
    totals, patterns, reversals = (
        np.empty(len(starts) - 1),
        np.empty(len(starts) - 1),
        np.empty(len(starts) - 1),
    )
    ties = 0
    for subject in range(len(totals)):
        rank, total, pattern, backwards, previous = 0, 0.0, 0.0, 0, -np.inf
        for j in range(starts[subject], starts[subject + 1]):
            row = np.uint64(rows[j])
            now = time[row] if len(time) else float(j)
            if now == previous:
                ties += 1
            else:
                rank += 1
            if now < previous:
                backwards += 1
            total, pattern, previous = total + outcome[row], pattern + rank * outcome[row] ** 2, now
        totals[subject], patterns[subject], reversals[subject] = total, pattern, backwards
    return totals, patterns, ties, reversals


@kernel
def _concatenate(rows: Integers, starts: Integers, subjects: Integers) -> Integers:
    ordered = np.empty(len(rows), np.int64)
    filled = 0
    for subject in subjects:
        for j in range(starts[subject], starts[subject + 1]):
            ordered[filled] = rows[j]
            filled += 1
    return ordered
