"""Stata, SAS and SPSS, through pyreadstat."""

import io
import mmap
import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd

from longseq.base.notes import InputError, Note
from longseq.base.quoting import quote
from longseq.data.columns.names import locate
from longseq.data.columns.text import Spelling
from longseq.data.files.display_formats import as_displayed
from longseq.data.files.labels import Labelling, without_codes
from longseq.data.files.request import Contents, Request, import_reader, numbered
from longseq.data.files.survey import codec_of
from longseq.data.limits import check_bytes, check_rows
from longseq.data.model import Role

_SAS_NUMBER_FORMAT = re.compile(r"(?i)(?:BEST|COMMAX?|DOLLARX?|EUROX?|NUMX|PERCENTN?|NLNUM|[DEFZ])?[\d.]*")
_RECORD = 80  # bytes, in a SAS transport file
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_BYTE_BY_BYTE = "ISO-8859-1"
_CUT_SHORT = (
    32  # bytes: text this long may have been cut off inside its last letter, by the program that wrote it
)


def read_readstat(request: Request, kind: str) -> Contents:
    """`kind` is pyreadstat's name for the format. Missing codes that the file declares become missing."""
    reader = getattr(import_reader("pyreadstat"), f"read_{kind}")
    check_bytes(request.path.stat().st_size)

    def read(source: Path | bytes, **options: Any) -> Any:
        opened = io.BytesIO(source) if isinstance(source, bytes) else source
        return reader(opened, disable_datetime_conversion=True, **options)

    source, sheet = request.path, None
    members: dict[str, Any] = _members(request.path) if kind == "xport" else {}
    if members:
        headers = {
            name: read(own, metadataonly=True, encoding=_BYTE_BY_BYTE)[1].column_names
            for name, own in members.items()
        }
        sheet = request.choose(list(members), "data set", lambda name: [headers[name]])
        source, sheet = members[sheet], sheet if len(members) > 1 else None
    # ReadStat knows few names of encodings, and silently drops a last letter that is not valid. So Python decodes.
    codec = codec_of(request.encoding) if request.encoding else _declared_codec(request.path, kind, read)
    encoding, decode = (None, str) if codec is None else (_BYTE_BY_BYTE, _decoder(codec))
    _, about = read(source, metadataonly=True, encoding=encoding)
    header = [
        name.encode(_BYTE_BY_BYTE).decode(codec, "replace") if codec else name for name in about.column_names
    ]
    stored = {name: about.column_names[position] for name, position in locate(request.roles, header).items()}
    notes = (
        []
        if "\ufffd" not in "".join(header)
        else [Note("encoding_assumed", _wrong_encoding("Some names", codec))]
    )
    if not stored:
        return Contents(pd.DataFrame(), header, notes=tuple(notes))
    check_rows(about.number_rows or 0)
    check_bytes(
        (about.number_rows or 0) * sum(about.variable_storage_width[name] for name in stored.values())
    )
    data, about = read(source, usecols=list(set(stored.values())), encoding=encoding)
    data, columns, labelling = numbered(data), {}, Labelling(request, notes)
    for name, own in stored.items():
        column, display = data[own].rename(name), about.original_variable_types.get(own) or ""
        if about.readstat_variable_types[own] == "string":
            column = column.map({text: decode(text) for text in column.dropna().unique()})
        elif (
            times := as_displayed(without_codes(column.astype(float), request.missing), display, kind)
        ) is not None:
            columns[name] = times
            if kind == "dta" and re.match(r"%-?t[wmqh]", display):
                message = f"{quote(name)} has Stata's format {display}, and was read as the first day of each period."
                notes.append(
                    Note(
                        "periods_as_dates",
                        f"{message} In a formula it counts days, and compares with '2020-01'.",
                    )
                )
            continue
        labels = about.variable_value_labels.get(own, {})
        decoded = {
            decode(code) if isinstance(code, str) else code: decode(label) for code, label in labels.items()
        }
        columns[name] = labelling.apply(column, decoded)
        if kind in ("sas7bdat", "xport") and request.roles[name] is Role.COVARIATE:
            notes += _on_sas_format(columns[name], display)
    frame = pd.DataFrame(columns, copy=False)
    return Contents(frame, header, Spelling(request.decimal), tuple(notes), sheet, labelling.codes)


def _members(path: Path) -> dict[str, Path | bytes]:
    """Each data set of a transport file, as a file of its own. ReadStat would take the second for rows of the first."""
    if not path.stat().st_size:
        return {}
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as whole:
        starts = [match.start() for match in _MEMBER.finditer(whole) if match.start() % _RECORD == 0]
        members: dict[str, Path | bytes] = {}
        for start, end in pairwise([*starts, len(whole)]):
            name = whole[start + 2 * _RECORD + 8 : start + 2 * _RECORD + 40].partition(b"SASDATA")[0].strip()
            label = name.decode(_BYTE_BY_BYTE)
            label += f" ({len(members) + 1})" if label in members else ""
            members[label] = whole[: starts[0]] + whole[start:end] if len(starts) > 1 else path
    return members


def _declared_codec(path: Path, kind: str, read: Callable[..., Any]) -> str | None:
    """UTF-8 if the file says so, or says nothing; None for any other encoding, which ReadStat then applies."""
    if kind == "dta":
        with path.open("rb") as stream:
            return "utf-8" if re.search(rb"<release>(?:11[89]|12\d)", stream.read(64)) else None
    if kind == "xport":
        return "utf-8"
    try:
        declared = read(path, metadataonly=True)[1].file_encoding
    except Exception as error:
        if not isinstance(error, UnicodeError) and not re.search("encoding|character set", str(error)):
            raise
        raise InputError(_wrong_encoding("Its names or labels", "the encoding that it declares")) from error
    return "utf-8" if (declared or "UTF-8").upper() == "UTF-8" else None


def _decoder(codec: str) -> Callable[[str], str]:
    def decode(text: str) -> str:
        raw = text.encode(_BYTE_BY_BYTE)
        try:
            return raw.decode(codec)
        except UnicodeDecodeError as error:
            if len(raw) >= _CUT_SHORT and error.end == len(raw):
                return raw[: error.start].decode(codec)
            raise InputError(_wrong_encoding(f"Values such as {quote(text)}", codec)) from error

    return decode


def _wrong_encoding(what: str, codec: str | None) -> str:
    return f"{what} are not text in {codec}. Name the file's encoding, as in data.encoding=latin-1."


def _on_sas_format(column: pd.Series, sas_format: str) -> list[Note]:
    """SAS keeps value labels in a catalogue apart from the data, which leaves only a format's name."""
    if column.dtype.kind != "f" or _SAS_NUMBER_FORMAT.fullmatch(sas_format):
        return []
    message = (
        f"{quote(column.name)} has the SAS format {quote(sas_format)}, whose labels are not in the file, "
        f"and was read as numbers. If it holds categories, write C({column.name}) in the formula."
    )
    return [Note("labels_ignored", message)]
