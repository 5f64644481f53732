"""Signs that a table is not what its owner thinks. Each gives a note and no error, since the table may be right."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from longseq.base.arrays import Floats, Integers
from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.notes import Note
from longseq.base.ordered import Tally
from longseq.base.quoting import counted, quote, quote_all, quote_rows
from longseq.data.columns.categories import natural_order
from longseq.data.columns.dates import to_days
from longseq.data.columns.examples import Examples, in_file_order, rows_of
from longseq.data.columns.strays import Strays

LONG_SUBJECT = 20  # Among subjects with so many rows, one with a single row may be a mistyped id.
MISSING_ZEROS = 10  # If so many zeros are expected, it is hardly chance that there is none.
ROWS_EXAMINED = 200_000  # A larger table is sampled in the search for copies.
LEAST_REPEATS, LEAST_REPEATED_SHARE = 5, 0.01  # Fewer repeated rows would not matter.
# Rows with equal covariates are taken for copies if nearly all have equal outcomes too, while clearly fewer do
# once the outcomes are shuffled.
LEAST_AGREEMENT, MOST_CHANCE_AGREEMENT = 0.95, 0.75
LEAST_DISTINCT_ROWS = 20  # It is hardly chance that so many rows all occur a multiple of k times.

Hashes = NDArray[np.uint64]


def zeros_left_out(count: Floats, outcome_name: str, census: Census) -> list[Note]:
    """Return a note if counts are often 1 but never 0."""
    ones_and_twos = None if count.min() == 0 else (int((count == 1).sum()), int((count == 2).sum()))
    return census.notes("zeros", ones_and_twos, partial(_notes_on_zeros, outcome_name))


def _notes_on_zeros(outcome_name: str, parts: Sequence[tuple[int, int] | None]) -> Iterator[Note]:
    """With n1 ones and n2 twos, a mixture of Poisson counts has at least n1^2 / (2 n2) zeros on average (Chao 1987).

    The form used, n1 (n1 - 1) / (2 (n2 + 1)), is defined when there are no twos as well.
    """
    if None in parts:
        return
    ones, twos = map(sum, zip(*filter(None, parts), strict=True))
    if ones * (ones - 1) / (2 * (twos + 1)) >= MISSING_ZEROS:
        yield Note(
            Code.ZEROS_MISSING,
            f"{quote(outcome_name)} is 1 in {counted(ones, 'row')} and is never 0, so rows without events seem to have "
            "been left out. Without them a rate ratio means little, and can point the wrong way. Add those rows, "
            "as data=events does.",
        )


def stray_subjects(subject: Integers, labels: Sequence[str], census: Census = ALL_ROWS) -> list[Note]:
    """Return a note if some subjects have one row, while the others are long."""
    lengths = np.bincount(subject)
    finding = [labels[code] for code in np.flatnonzero(lengths == 1).tolist()], lengths[lengths > 1]
    return census.notes("one-row subjects", finding, _notes_on_lone_rows)


def _notes_on_lone_rows(parts: Sequence[tuple[list[str], Integers]]) -> Iterator[Note]:
    lone_labels = sorted((label for labels, _ in parts for label in labels), key=natural_order)
    lengths = np.concatenate([lengths for _, lengths in parts])
    if lone_labels and len(lengths) and (usual_length := np.median(lengths)) >= LONG_SUBJECT:
        yield Note(
            Code.ONE_ROW_SUBJECTS,
            f"Subjects have about {usual_length:,.0f} rows, but {quote_all(lone_labels)} only one. That may be "
            "a mistyped id, and it weighs as much as any subject in the subject-level terms. Correct or remove it.",
        )


def stray_times(times: pd.Series, census: Census) -> list[Note]:
    """Return a note if a few dates lie years from the rest. They would stretch splines and trends in time."""
    if times.dtype.kind != "M":
        return []
    days = to_days(times)
    if census.sees_all:
        strays = Strays.among(days, are_days=True)
        return [] if strays is None else [_note_on_strays(times.name, quote_rows(times, strays.flags))]
    ends = rows_of(times, np.unique([days.argmin(), days.argmax()]))
    return census.notes("stray times", (Tally.of([np.floor(days)]), ends), _notes_on_stray_days)


def _notes_on_stray_days(parts: Sequence[tuple[Tally, pd.Series]]) -> Iterator[Note]:
    """Each partition gives its rows' days, and its earliest and latest row."""
    days, ends = Tally.merged([tally for tally, _ in parts]), in_file_order([rows for _, rows in parts])
    thinned = np.repeat(
        days.values, np.ceil(days.counts * min(ROWS_EXAMINED / days.size, 1)).astype(np.int64)
    )
    if (strays := Strays.among(thinned, are_days=True)) is not None:
        stray_days = thinned[strays.flags]
        shown = ends[np.isin(np.floor(to_days(ends)), stray_days)].iloc[:3]
        examples = Examples(shown, int(days.counts @ np.isin(days.values, stray_days)))
        yield _note_on_strays(ends.name, Examples.quoted([examples], len(shown)))


def _note_on_strays(name: object, rows: str) -> Note:
    return Note(
        Code.STRAY_TIMES,
        f"{quote(name)} has {rows}, far from the other dates. If that is a mistake, correct it, or list it in "
        "data.missing.",
    )


class _Copies(NamedTuple):
    """What a sample of the rows shows. The counts stand for all the rows that it was taken from."""

    rows: float
    repeats: float = 0
    multiple: int = 1  # Each row occurs a multiple of this many times.
    # So many rows with events share their covariates with another, and so many their outcome too.
    tied: float = 0
    agreeing: float = 0
    # These are the same after the outcomes are shuffled within subjects.
    tied_by_chance: float = 0
    agreeing_by_chance: float = 0


def repeated_rows(
    outcome: Floats, subject: Integers, time: Floats | None, covariates: Sequence[np.ndarray], census: Census
) -> list[Note]:
    """Return a note if many rows are copies of others. `covariates` are all the model's other columns."""
    finding = _Copies(len(outcome))
    if time is None or not _is_ordered_without_ties(subject, time):
        most = ROWS_EXAMINED if census.sees_all else ROWS_EXAMINED // 10
        finding = _copies_in_sample(outcome, subject, time, covariates, len(outcome) // most + 1)
    return census.notes("repeated rows", finding, _notes_on_copies)


def _copies_in_sample(
    outcome: Floats, subject: Integers, time: Floats | None, covariates: Sequence[np.ndarray], stride: int
) -> _Copies:
    # Rows are sampled by a hash of their values, so that a row and its copies are all taken or all left.
    sampling_key = _hashed([subject, *(covariates if time is None else [time])])
    sample = np.flatnonzero(sampling_key % np.uint64(stride) == 0)
    covariate_key = _hashed([sampling_key[sample], *(values[sample] for values in covariates)])
    outcome, subject = outcome[sample], subject[sample]
    copies = _copies(_hashed([covariate_key, outcome]))
    if not (repeats := len(outcome) - round(float(np.sum(1 / copies)))):
        return _Copies(stride * len(outcome))
    # Distinct rows can have equal covariates, as two trips on one day do. Zeros are left out, since they agree often.
    is_tied = _copies(covariate_key) > 1

    def tied_and_agreeing(values: Floats) -> tuple[int, int]:
        has_copy = _copies(_hashed([covariate_key, values]))[is_tied & (values > 0)] > 1
        return stride * len(has_copy), stride * int(has_copy.sum())

    shuffled = np.empty_like(outcome)
    random_order = np.lexsort((np.random.default_rng(0).random(len(outcome)), subject))
    shuffled[np.argsort(subject)] = outcome[random_order]
    agreement = *tied_and_agreeing(outcome), *tied_and_agreeing(shuffled)
    return _Copies(stride * len(outcome), stride * repeats, int(np.gcd.reduce(copies)), *agreement)


def _notes_on_copies(parts: Sequence[_Copies]) -> Iterator[Note]:
    rows, repeats, _, tied, agreeing, tied_by_chance, agreeing_by_chance = np.sum(parts, axis=0)
    if repeats < max(LEAST_REPEATS, LEAST_REPEATED_SHARE * rows):
        return
    is_multiplied = (
        rows - repeats >= LEAST_DISTINCT_ROWS and np.gcd.reduce([part.multiple for part in parts]) > 1
    )
    agree_beyond_chance = (
        agreeing >= max(2 * LEAST_REPEATS, LEAST_AGREEMENT * tied)
        and agreeing_by_chance <= MOST_CHANCE_AGREEMENT * tied_by_chance
    )
    if is_multiplied or agree_beyond_chance:
        yield Note(
            Code.REPEATED_ROWS,
            f"{repeats / rows:.0%} of the rows repeat another exactly, in every column that the model uses, "
            "as when a file is appended twice or a merge multiplies rows. Copies carry no information, yet they "
            "count as if they did. Remove them.",
        )


def _is_ordered_without_ties(subject: Integers, time: Floats) -> bool:
    """Return whether the rows come subject by subject at rising times, which quickly rules out copies."""
    starts_subject = subject[1:] != subject[:-1]
    is_grouped = np.count_nonzero(starts_subject) == subject.max()
    return bool(is_grouped and (starts_subject | (time[1:] > time[:-1])).all())


def _hashed(columns: Sequence[np.ndarray]) -> Hashes:
    """Return a hash of each row of the columns."""
    key = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        # Adding 0 turns -0.0 into 0.0, which has other bits.
        key = pd.util.hash_array(key ^ np.ascontiguousarray(values + 0).view(np.uint64))
    return key


def _copies(key: Hashes) -> Integers:
    """Return, for each row, the number of rows with its key."""
    codes = pd.factorize(key)[0]
    return np.bincount(codes)[codes]
