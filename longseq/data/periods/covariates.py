"""The covariates of data.times, carried to the rows whose time they overlap."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.census import ALL_ROWS, Census
from longseq.base.codes import Code
from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, quote, quote_all, quote_rows
from longseq.data.columns.examples import in_file_order, rows_of
from longseq.data.columns.steps import Step
from longseq.data.columns.text import as_text
from longseq.data.periods.intervals import Intervals, Overlaps
from longseq.data.periods.units import Extents

WELL_COVERED = 0.75  # A mean over less than this share of a period may be far from that of the whole.
# Among finer rows, such a share may repeat a time, as clock times do in the hour when daylight saving ends.
MOST_REPEATS = 0.01
_NAMED = 5  # A message names so many times.


@dataclass(frozen=True, eq=False)
class TimedTable:
    """A table's rows with the time that each stands for. `keys` are its ids and its time, for messages."""

    keys: pd.DataFrame
    extents: Extents


class _Keys(NamedTuple):
    """Some distinct keys: the names of the first few, and a hash of each."""

    names: pd.Series
    hashes: np.ndarray

    @staticmethod
    def of(keys: pd.DataFrame) -> "_Keys":
        distinct = keys.drop_duplicates()
        first = distinct.head(_NAMED)
        names = pd.Series(
            [", ".join(map(as_text, row)) for row in first.itertuples(index=False)], first.index
        )
        hashes = pd.util.hash_pandas_object(distinct, index=False).to_numpy()
        return _Keys(rows_of(names, np.arange(len(names))), hashes)

    @staticmethod
    def of_all(parts: Sequence["_Keys"]) -> "_Keys":
        if len(parts) == 1:
            return parts[0]
        names = in_file_order([part.names for part in parts]).drop_duplicates().head(_NAMED)
        return _Keys(names, np.unique(np.concatenate([part.hashes for part in parts])))

    @property
    def size(self) -> int:
        return len(self.hashes)

    def __str__(self) -> str:
        return quote_all(self.names) + (f" and {self.size - _NAMED:,} more" if self.size > _NAMED else "")


class CoarserThanRowsError(Exception):
    """These columns were made from the listed times, and must be made from the rows' times, which are finer."""

    def __init__(self, columns: Sequence[str]) -> None:
        super().__init__(columns)
        self.columns = columns


@dataclass(frozen=True)
class Restrictions:
    """The covariates that would be wrong if they were averaged, or repeated over shorter periods."""

    trials: str | None  # It can be neither.
    dated: Sequence[str]  # These were made from the listed times, and so hold only at their periods' starts.
    # By column that is made after the join, its several inputs that change within a row's period.
    combined: Mapping[str, Sequence[str]]

    def check(
        self, covariates: Collection[str], *, is_averaged: bool, is_coarser: bool, rows_are_periods: bool
    ) -> None:
        if self.trials in covariates and (is_averaged or (is_coarser and rows_are_periods)):
            raise InputError(
                f"{quote(self.trials)} is a number of trials, but its file has another step than the rows. "
                "Give it one row for each period."
            )
        if is_coarser and self.dated:
            raise CoarserThanRowsError(self.dated)
        if is_averaged and not is_coarser and self.combined:
            name, inputs = next(iter(self.combined.items()))
            raise InputError(
                f"{quote(name)} would combine {quote_all(inputs)} only after the means over each row are taken, "
                "and a product of means is not the mean of the product. Make the part that uses only them a "
                "column of its own, in data.columns. For a product of means, write it in the formula."
            )


def carry(
    covariates: pd.DataFrame,
    listed: TimedTable,
    rows: TimedTable,
    restrictions: Restrictions,
    census: Census = ALL_ROWS,
    *,
    by_subject: bool,
) -> tuple[dict[str, pd.api.extensions.ExtensionArray], list[Note]]:
    """Return each covariate in every row: its value there, or its mean if several listed times overlap the row."""
    order = listed.extents.intervals.order()
    sources, targets = listed.extents.intervals[order], rows.extents.intervals
    target_of_row = np.arange(len(targets))
    if not by_subject:  # Subjects mostly have the same periods, and each is then worked out once.
        target_of_row, distinct = pd.factorize(targets.start + 1j * targets.end, use_na_sentinel=False)
        targets = Intervals(np.zeros(len(distinct), np.int64), distinct.real, distinct.imag)
    is_finer = listed.extents.length < rows.extents.length
    repeats = _checked_repeats(sources, order, listed, may_repeat=is_finer)
    pairs = sources.overlaps(targets)
    source_row = order[pairs.position]
    sources_in_target = np.bincount(pairs.other, minlength=len(targets))
    notes = _notes_on_matching(listed, rows, source_row, sources_in_target[target_of_row] > 0, census)

    is_averaged = census.any("averaged", sources_in_target.max() > 1)
    is_coarser = listed.extents.length > rows.extents.length and census.any(
        "stretched", _is_stretched(pairs, sources)
    )
    restrictions.check(
        list(map(str, covariates)),
        is_averaged=is_averaged,
        is_coarser=is_coarser,
        rows_are_periods=rows.extents.step is not None,
    )
    columns: dict[str, pd.api.extensions.ExtensionArray] = {}
    least_share = np.ones(len(targets))
    for name, column in covariates.items():
        if is_averaged and column.dtype == np.float64:
            values, weight = _means(column.to_numpy()[source_row], pairs, len(targets))
            columns[str(name)] = pd.array(values[target_of_row], dtype=np.float64)
            with np.errstate(invalid="ignore"):
                least_share = np.fmin(least_share, weight / (targets.end - targets.start))
        else:
            example = _examples(column, source_row, pairs, len(targets), rows.extents)
            columns[str(name)] = column.array.take(example[target_of_row], allow_fill=True)
    if is_averaged or (is_finer and listed.extents.step is not None and rows.extents.step is not None):
        is_thin = ((least_share > 0) & (least_share < WELL_COVERED))[target_of_row]
        assert rows.extents.step is not None
        describe = partial(_notes_on_means, listed.extents.step, rows.extents.step, repeats)
        notes += census.notes("means", int(is_thin.sum()), describe)
    elif is_coarser:
        notes.append(_note_on_covering(listed.extents))
    return columns, notes


def _checked_repeats(sources: Intervals, order: Integers, listed: TimedTable, *, may_repeat: bool) -> int:
    """Return how many listed rows repeat the time of another, and raise unless that is harmless."""
    is_repeat = (np.diff(sources.subject) == 0) & (np.diff(sources.start) == 0)
    if not is_repeat.any() or (may_repeat and is_repeat.mean() <= MOST_REPEATS):
        return int(is_repeat.sum())
    first_pair = np.zeros(len(listed.keys), dtype=bool)
    first_pair[order[is_repeat.argmax() :][:2]] = True
    time = listed.keys.iloc[:, -1]
    unit = "time" if listed.extents.step is None else listed.extents.step.words
    raise InputError(
        f"{quote(time.name)} repeats: {quote_rows(time, first_pair)}. Keep one row for each {unit}, or add the "
        "subject's id if they are of different subjects."
    )


def _is_stretched(pairs: Overlaps, sources: Intervals) -> bool:
    """Whether some row takes the values of a period that began before it did."""
    return bool((pairs.common.start > sources.start[pairs.position]).any())


def _means(values: Floats, pairs: Overlaps, targets: int) -> tuple[Floats, Floats]:
    """Return each target's mean of the values that are not blank, weighted by time, and the ticks that they cover."""
    is_known = ~np.isnan(values)
    target, ticks = pairs.other[is_known], (pairs.common.end - pairs.common.start)[is_known]
    covered = np.bincount(target, ticks, targets).astype(np.float64)
    # Measuring from one of a target's own values keeps the mean of equal values exact.
    anchor = np.full(targets, np.nan)
    anchor[target] = values[is_known]
    with np.errstate(invalid="ignore"):
        return anchor + np.bincount(
            target, ticks * (values[is_known] - anchor[target]), targets
        ) / covered, covered


def _examples(
    column: pd.Series, source_row: Integers, pairs: Overlaps, targets: int, rows: Extents
) -> Integers:
    """Return a listed row with each target's value, or -1. Values that have no mean must agree within a target."""
    codes = pd.factorize(column)[0]
    is_known = codes[source_row] >= 0
    source_row, target = source_row[is_known], pairs.other[is_known]
    example = np.full(targets, -1)
    example[target] = source_row
    if (differs := codes[source_row] != codes[example[target]]).any():
        flagged = np.zeros(len(column), dtype=bool)
        flagged[[source_row[differs][0], example[target[differs][0]]]] = True
        raise InputError(
            f"{quote(column.name)} changes within one {'row' if rows.step is None else rows.step.words}, and has no "
            f"mean: {quote_rows(column, flagged)}. For the share of one value, make a condition of it in "
            "data.columns; or choose a shorter data.period."
        )
    return example


def _notes_on_matching(
    listed: TimedTable, rows: TimedTable, source_row: Integers, is_matched: Flags, census: Census
) -> list[Note]:
    """Return notes on the times that only one of the two tables has, or raise if they have none in common."""
    notes, has_key, is_needed = [], listed.extents.intervals.exists, rows.extents.intervals.exists
    if census.any("needed", is_needed.any()) and not census.any("matched", is_matched.any()):
        raise InputError(
            f"None of its times ({_Keys.of(listed.keys[has_key])}) is among those of the rows "
            f"({_Keys.of(rows.keys[is_needed])}). Write them alike in both files: check their unit, and any time zone."
        )
    if keyless := int((~has_key).sum()):
        notes.append(
            Note(Code.TIMES_UNUSED, f"Skipped {counted(keyless, 'row')} of data.times with no time.")
        )
    notes += census.notes("unmatched", _Keys.of(rows.keys[is_needed & ~is_matched]), _notes_on_unmatched)
    is_unused = has_key.copy()
    is_unused[source_row] = False
    return notes + census.notes("unused", np.packbits(is_unused), partial(_notes_on_unused, listed.keys))


def _notes_on_unmatched(parts: Sequence[_Keys]) -> Iterator[Note]:
    if (keys := _Keys.of_all(parts)).size:
        yield Note(
            Code.TIMES_UNMATCHED,
            f"data.times lacks {counted(keys.size, 'time')}, whose rows are dropped: {keys}.",
        )


def _notes_on_unused(listed: pd.DataFrame, parts: Sequence[np.ndarray]) -> Iterator[Note]:
    """Each part has a bit for each listed row that it does not use."""
    if (is_unused := np.unpackbits(np.bitwise_and.reduce(parts), count=len(listed))).any():
        keys = _Keys.of(listed[is_unused.astype(bool)])
        yield Note(Code.TIMES_UNUSED, f"data.times lists {counted(keys.size, 'time')} without rows: {keys}.")


def _notes_on_means(
    listed: Step | None, of_rows: Step, repeats: int, thin_by_part: Sequence[int]
) -> list[Note]:
    by_step, thin_rows = "at single moments" if listed is None else f"by {listed.words}", sum(thin_by_part)
    message = f"data.times is {by_step}, so each row took the means over its {of_rows.words}."
    if listed is not None and thin_rows:
        message += f" In {counted(thin_rows, 'row')} the values cover under {WELL_COVERED:.0%} of that time."
    if repeats:
        message += f" The means include {counted(repeats, 'row')} whose time is listed already."
    return [Note(Code.TIMES_FINER, f"{message} If a row stands for another length of time, set data.period.")]


def _note_on_covering(listed: Extents) -> Note:
    assert listed.step is not None
    words = listed.step.words
    return Note(
        Code.TIMES_BY_PERIOD,
        f"data.times is by {words}, so each row took the values of the {words} that it falls in. If they hold for "
        "another length of time, set data.times_period.",
    )
