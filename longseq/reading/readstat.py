"""Stata, SAS and SPSS files, through pyreadstat."""

import re

import pandas as pd

from longseq.notes import Note
from longseq.reading.request import Contents, Request, import_reader, numbered
from longseq.reading.value_labels import apply_labels
from longseq.table.limits import check_bytes, check_rows
from longseq.table.names import locate
from longseq.table.quoting import quote
from longseq.table.roles import Role
from longseq.table.text import Spelling

_SAS_NUMBER_FORMAT = re.compile(r"(?i)(?:BEST|COMMAX?|DOLLARX?|EUROX?|NUMX|PERCENTN?|NLNUM|[DEFZ])?[\d.]*")


def read_readstat(request: Request, kind: str) -> Contents:
    """`kind` is pyreadstat's name for the format. Missing codes that the file declares become missing."""
    read = getattr(import_reader("pyreadstat"), f"read_{kind}")
    check_bytes(request.path.stat().st_size)
    _, about = read(request.path, metadataonly=True, encoding=request.encoding)
    header = about.column_names
    stored = {name: header[position] for name, position in locate(request.roles, header).items()}
    if not stored:
        return Contents(pd.DataFrame(), header)
    check_rows(about.number_rows or 0)
    check_bytes(
        (about.number_rows or 0) * sum(about.variable_storage_width[name] for name in stored.values())
    )
    data, about = read(request.path, usecols=list(set(stored.values())), encoding=request.encoding)
    data, columns, notes = numbered(data), {}, []
    for name, source in stored.items():
        role, labels = request.roles[name], about.variable_value_labels.get(source, {})
        columns[name], on_labels = apply_labels(data[source].rename(name), labels, role, request.missing)
        notes += on_labels
        if kind in ("sas7bdat", "xport") and role is Role.COVARIATE:
            notes += _on_sas_format(columns[name], about.original_variable_types.get(source) or "")
    return Contents(pd.DataFrame(columns, copy=False), header, Spelling(request.decimal), tuple(notes))


def _on_sas_format(column: pd.Series, sas_format: str) -> list[Note]:
    """SAS keeps value labels in a catalogue apart from the data, which leaves only a format's name."""
    if column.dtype.kind != "f" or _SAS_NUMBER_FORMAT.fullmatch(sas_format):
        return []
    message = (
        f"{quote(column.name)} has the SAS format {quote(sas_format)}, whose labels are not in the file, "
        f"and was read as numbers. If it holds categories, write C({column.name}) in the formula."
    )
    return [Note("labels_ignored", message)]
