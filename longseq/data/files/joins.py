"""Joining subject-level covariates from a second file."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from longseq.base.notes import InputError, Note
from longseq.base.quoting import counted, quote, quote_all, quote_rows
from longseq.data.columns.categories import combined


def join_subjects(
    rows: pd.DataFrame, subjects: pd.DataFrame, keys: Sequence[str]
) -> tuple[pd.DataFrame, list[Note]]:
    """Both are typed, so ids are text. The rows keep their order and their number."""
    notes = []
    own, other = (combined([frame[key] for key in keys]) for frame in (rows, subjects))
    if nameless := int(other.isna().sum()):
        notes.append(
            Note("subjects_unused", f"Skipped {counted(nameless, 'row')} of data.subjects with no id.")
        )
    subjects, other = subjects[other.notna()], other.dropna()
    if (repeated := other.duplicated(keep=False).to_numpy()).any():
        raise InputError(
            f"{quote(other.name)} repeats: {quote_rows(other, repeated, most=4)}. Keep one row for each subject."
        )
    ids, listed = own.cat.categories, pd.Index(other.astype("str"))
    unmatched, unused = ids[~ids.isin(listed)], listed[~listed.isin(ids)]
    if len(ids) and len(unmatched) == len(ids):
        raise InputError(
            f"None of its ids ({quote_all(listed, 3)}) is among those of the rows ({quote_all(ids, 3)}). "
            "Write them alike in both files: 007 is not 7."
        )
    if len(unmatched):
        message = f"data.subjects lacks {counted(len(unmatched), 'subject')}, whose rows are dropped"
        notes.append(Note("subjects_unmatched", f"{message}: {quote_all(unmatched)}."))
    if len(unused):
        message = f"data.subjects lists {counted(len(unused), 'subject')} without rows"
        notes.append(Note("subjects_unused", f"{message}: {quote_all(unused)}."))
    positions = np.append(listed.get_indexer(ids), -1)[own.cat.codes.to_numpy()]
    added = {
        name: subjects[name].array.take(positions, allow_fill=True)
        for name in subjects.columns.drop(list(keys))
    }
    return pd.concat([rows, pd.DataFrame(added, index=rows.index)], axis=1), notes
