"""Joining covariates from further files: one with a row for each subject, and one with a row for each time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, quote, quote_all, quote_rows
from longseq.base.spreadsheet import STRINGS
from longseq.data.columns.categories import codes_of, combined, from_codes, levels_of, without_unused
from longseq.data.columns.dates import resolution
from longseq.data.columns.numbers import as_decimals
from longseq.data.columns.text import as_text


@dataclass(frozen=True)
class Side:
    """The words for one such file."""

    key: str
    unit: str
    label: str
    advice: str


SUBJECTS = Side("subjects", "subject", "id", "007 is not 7")
TIMES = Side("times", "time", "time", "check their unit, and any time zone")


def join_subjects(
    rows: pd.DataFrame, subjects: pd.DataFrame, ids: Sequence[str]
) -> tuple[pd.DataFrame, list[Note]]:
    """Both are typed, so ids are text. The rows keep their order and their number."""
    own, other = (combined([frame[name] for name in ids]) for frame in (rows, subjects))
    return _join(rows, own, subjects.drop(columns=list(ids)), other, SUBJECTS)


def join_times(
    rows: pd.DataFrame, times: pd.DataFrame, ids: Sequence[str], time: str
) -> tuple[pd.DataFrame, list[Note]]:
    """By time, and by whichever of the ids that file has."""
    ids, (own, other, notes) = [name for name in ids if name in times], _comparable(rows[time], times[time])
    keys = [
        combined([*(frame[name] for name in ids), _as_key(moments)])
        for frame, moments in ((rows, own), (times, other))
    ]
    joined, on_keys = _join(rows, keys[0], times.drop(columns=[*ids, time]), keys[1], TIMES)
    return joined, notes + on_keys


def _comparable(own: pd.Series, other: pd.Series) -> tuple[pd.Series, pd.Series, list[Note]]:
    """A trip at 08:15 has the weather of its day, if the weather is by day."""
    if (own.dtype.kind == "M") != (other.dtype.kind == "M"):
        raise InputError(
            f"{quote(own.name)} holds dates in one file and numbers in the other. Write them alike."
        )
    if own.dtype.kind != "M":
        return own, other, []
    unit, notes, words = resolution(other), [], {"M": "month", "D": "day", "h": "hour"}
    if resolution(own) in ("M", "D") and unit not in ("M", resolution(own)):
        period = words[resolution(own) or "D"]
        message = (
            f"data.times is finer than the rows, which took only its values at the start of each {period}."
        )
        notes.append(Note("times_finer", f"{message} For their mean, give it one row for each."))
    if unit in ("M", "D"):
        own, other = own.dt.tz_localize(None), other.dt.tz_localize(None)
    elif (own.dt.tz is None) != (other.dt.tz is None):
        raise InputError(
            f"{quote(own.name)} has a time zone in only one file. Give the other's in model.time_zone."
        )
    elif own.dt.tz is not None:
        own = own.dt.tz_convert(other.dt.tz)
    if unit is not None:
        clock = own.dt.tz_localize(None).to_numpy()
        if (past := clock - clock.astype(f"datetime64[{unit}]")).astype(bool)[~np.isnat(clock)].any():
            own = own - past
            notes.append(
                Note(
                    "times_by_period",
                    f"data.times is by {words[unit]}, so each row took its own {words[unit]}'s values.",
                )
            )
    return own, other, notes


def _as_key(times: pd.Series) -> pd.Series:
    is_date = times.dtype.kind == "M"
    codes, distinct = pd.factorize(times if is_date else as_decimals(times.to_numpy()), sort=True)
    # Twelve digits, so that 0.1 + 0.2 is 0.3; but all of a whole number's.
    written = [
        as_text(own) if is_date or own % 1 == 0 or abs(own) > 1e8 else f"{own:.12g}" for own in distinct
    ]
    merged, names = pd.factorize(pd.Index(written, dtype=object))
    return pd.Series(
        from_codes(np.append(merged, -1)[codes], names.tolist()), index=times.index, name=times.name
    )


def _join(
    rows: pd.DataFrame, own: pd.Series, table: pd.DataFrame, other: pd.Series, side: Side
) -> tuple[pd.DataFrame, list[Note]]:
    notes, key, known = [], f"data.{side.key}", other.notna().to_numpy()
    if nameless := int((~known).sum()):
        notes.append(
            Note(f"{side.key}_unused", f"Skipped {counted(nameless, 'row')} of {key} with no {side.label}.")
        )
    table, other, own = table[known], other[known], without_unused(own)
    refuse_repeats(other, side)
    keys, listed = levels_of(own), pd.Index(other.astype(STRINGS))
    unmatched, unused = keys[~keys.isin(listed)], listed[~listed.isin(keys)]
    if len(keys) and len(unmatched) == len(keys):
        raise InputError(
            f"None of its {side.label}s ({quote_all(listed, 3)}) is among those of the rows ({quote_all(keys, 3)}). "
            f"Write them alike in both files: {side.advice}."
        )
    if len(unmatched):
        message = f"{key} lacks {counted(len(unmatched), side.unit)}, whose rows are dropped"
        notes.append(Note(f"{side.key}_unmatched", f"{message}: {quote_all(unmatched)}."))
    if len(unused):
        message = f"{key} lists {counted(len(unused), side.unit)} without rows"
        notes.append(Note(f"{side.key}_unused", f"{message}: {quote_all(unused)}."))
    positions = np.append(listed.get_indexer(keys), -1)[codes_of(own)]
    added = {name: table[name].array.take(positions, allow_fill=True) for name in table.columns}
    return pd.concat([rows, pd.DataFrame(added, index=rows.index)], axis=1), notes


def refuse_repeats(keys: pd.Series, side: Side) -> None:
    if (repeated := keys.duplicated(keep=False).to_numpy()).any():
        raise InputError(
            f"{quote(keys.name)} repeats: {quote_rows(keys, repeated, most=4)}. Keep one row for each {side.unit}."
        )
