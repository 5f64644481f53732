"""Signs that a table is not what its owner thinks. Each is a warning, since such a table can also be right."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import Note
from longseq.base.quoting import counted, quote, quote_all

LONG = 20  # rows, beside which a subject with one is a stray
MISSING_ZEROS = 10  # so many expected, and none there
ROWS_EXAMINED = 200_000
LEAST_REPEATS, LEAST_REPEATED_SHARE = 5, 0.01

Hashes = NDArray[np.uint64]


def zeros_left_out(count: Floats, response: str) -> Iterator[Note]:
    """Any mixture of Poisson counts has at least n1^2 / (2 n2) zeros on average (Chao 1987)."""
    if count.min() != 1:
        return
    ones, twos = int((count == 1).sum()), int((count == 2).sum())
    if ones * (ones - 1) / (2 * (twos + 1)) >= MISSING_ZEROS:
        yield Note(
            "zeros_missing",
            f"{quote(response)} is 1 in {counted(ones, 'row')} and is never 0, so rows without events seem to have "
            "been left out. Without them a rate ratio means little, and can point the wrong way. Add those rows, "
            "as data=events does.",
        )


def stray_subjects(subject: Integers, labels: Sequence[str]) -> Iterator[Note]:
    lengths = np.bincount(subject)
    lone = np.flatnonzero(lengths == 1).tolist()
    if 0 < len(lone) < len(lengths) and (usual := np.median(lengths[lengths > 1])) >= LONG:
        yield Note(
            "one_row_subjects",
            f"Subjects have about {usual:,.0f} rows, but {quote_all(labels[i] for i in lone)} only one. That may be "
            "a mistyped id, and it weighs as much as any subject in the subject-level terms. Correct or remove it.",
        )


def repeated_rows(
    count: Floats, subject: Integers, time: Floats | None, others: Sequence[np.ndarray]
) -> Iterator[Note]:
    """Rows can agree by chance, as two trips on a day do. Copies agree in their counts more than chance allows."""
    if time is not None and _has_no_ties(subject, time):
        return
    key = _hashed([subject, *(others if time is None else [time])])
    chosen = np.flatnonzero(key % np.uint64(len(key) // ROWS_EXAMINED + 1) == 0)  # keeps copies together
    setting = _hashed([key[chosen], *(values[chosen] for values in others)])
    count, subject = count[chosen], subject[chosen]
    copies = _copies(_hashed([setting, count]))
    distinct = round(float(np.sum(1 / copies)))
    repeats = len(count) - distinct
    if repeats < max(LEAST_REPEATS, LEAST_REPEATED_SHARE * len(count)):
        return
    shuffled = np.empty_like(count)
    shuffled[np.argsort(subject)] = count[np.lexsort((np.random.default_rng(0).random(len(count)), subject))]
    tied = _copies(setting) > 1
    alike = copies[tied & (count > 0)] > 1
    by_chance = _copies(_hashed([setting, shuffled]))[tied & (shuffled > 0)] > 1
    beyond_chance = (
        alike.sum() >= 2 * LEAST_REPEATS and alike.mean() >= 0.95 and by_chance.sum() <= 0.75 * len(by_chance)
    )
    if beyond_chance or (distinct >= LONG and np.gcd.reduce(copies) > 1):
        yield Note(
            "repeated_rows",
            f"{repeats / len(count):.0%} of the rows repeat another exactly, in every column that the model uses, "
            "as when a file is appended twice or a merge multiplies rows. Copies carry no information, yet they "
            "count as if they did. Remove them.",
        )


def _has_no_ties(subject: Integers, time: Floats) -> bool:
    """A quick proof for rows that come subject by subject, in time order."""
    is_next = subject[1:] != subject[:-1]
    return bool(np.count_nonzero(is_next) == subject.max() and (is_next | (time[1:] > time[:-1])).all())


def _hashed(columns: Sequence[np.ndarray]) -> Hashes:
    key = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        # + 0 makes -0.0 plain 0.
        key = pd.util.hash_array(key ^ np.ascontiguousarray(values + 0).view(np.uint64))
    return key


def _copies(key: Hashes) -> Integers:
    """For each row, the number of rows with its key."""
    codes = pd.factorize(key)[0]
    return np.bincount(codes)[codes]
