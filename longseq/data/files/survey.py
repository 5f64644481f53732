"""One pass over a text file that keeps nothing: its encoding, its number of lines, and the limits."""

import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from longseq.base.notes import InputError, Note
from longseq.data.files.compression import CHUNK, open_bytes
from longseq.data.limits import check_bytes, check_rows

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NAME_ENCODING = "Save it as UTF-8, or name its encoding, as in data.encoding=cp1250."
_NOT_TEXT = (
    "It is not a table in text. For another format, end the name in .parquet, .xlsx, .dta, .sas7bdat, "
    ".xpt, .sav, .rds or .RData."
)


@dataclass(frozen=True)
class Survey:
    encoding: str
    lines: int  # up to the last that is not empty
    has_spaced_quotes: bool
    notes: tuple[Note, ...] = ()


@contextmanager
def open_text(path: Path, encoding: str, errors: str = "strict") -> Iterator[IO[str]]:
    """The text, with every kind of line end as \\n."""
    with open_bytes(path) as stream:
        yield io.TextIOWrapper(stream, "utf-8-sig" if encoding == "utf-8" else encoding, errors)


def survey(path: Path, named_encoding: str | None) -> Survey:
    declared = _declared_encoding(path, named_encoding)
    try:
        return _count_lines(path, declared or "utf-8")
    except UnicodeError:
        line, has_utf8 = _first_bad_line(path, declared or "utf-8")
    if declared:
        raise InputError(f"Line {line} is not valid {declared} text. {_NAME_ENCODING}")
    if has_utf8:  # a second encoding would split one category in two
        raise InputError(f"Line {line} is not UTF-8 text, though other lines seem to be. {_NAME_ENCODING}")
    note = Note(
        "encoding_assumed",
        f"{path.name} is not UTF-8, and was read as Western European text (cp1252). "
        "If accents or letters look wrong, name its encoding in data.encoding.",
    )
    try:
        return _count_lines(path, "cp1252", (note,))
    except UnicodeError as error:
        raise InputError(f"Line {line} is not UTF-8 or cp1252 text. {_NAME_ENCODING}") from error


def codec_of(named: object) -> str:
    """Python's name for the encoding in data.encoding. SAS calls cp1252 wlatin1."""
    name = {"wlatin1": "cp1252", "wlatin2": "cp1250"}.get(str(named).lower(), str(named))
    try:
        "".encode(name)
    except LookupError as error:
        raise InputError(f"data.encoding={named} is not known. Use a name such as cp1252.") from error
    return codecs.lookup(name).name.removesuffix("-sig")


def _declared_encoding(path: Path, named: str | None) -> str | None:
    with open_bytes(path) as stream:
        start = stream.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if named is not None:
        return codec_of(named)
    for zeros, others, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if start[zeros::2].count(0) > len(start) / 4 > 10 * start[others::2].count(0):
            return encoding
    if sum(byte < 9 for byte in start) > len(start) / 50 + 2:
        raise InputError(_NOT_TEXT)
    return None


def _count_lines(path: Path, encoding: str, notes: tuple[Note, ...] = ()) -> Survey:
    size = breaks = lines = 0
    has_spaced_quotes, last = False, ""
    with open_text(path, encoding) as stream:
        while chunk := stream.read(CHUNK):
            if len(chunk) == CHUNK and "\n" not in chunk:
                raise InputError(f"It has a line of over {CHUNK:,} characters. {_NOT_TEXT}")
            size, breaks = size + len(chunk), breaks + chunk.count("\n")
            if filled := len(chunk.rstrip("\n")):
                lines = breaks - (len(chunk) - filled) + 1
            has_spaced_quotes = has_spaced_quotes or ('"' in chunk and ' "' in last + chunk)
            last = chunk[-1]
            check_bytes(size)
            check_rows(breaks - 1)
    return Survey(encoding, lines, has_spaced_quotes, notes)


def _first_bad_line(path: Path, encoding: str) -> tuple[int, bool]:
    """The first line that does not decode, and whether any letter beyond ASCII does."""
    size, breaks, first, has_letters = 0, 0, 0, False
    with open_text(path, encoding, errors="replace") as stream:
        while chunk := stream.read(CHUNK):
            before, bad, _ = chunk.partition("\ufffd")
            first = first or (breaks + before.count("\n") + 1 if bad else 0)
            has_letters = has_letters or not chunk.replace("\ufffd", "").isascii()
            size, breaks = size + len(chunk), breaks + chunk.count("\n")
            check_bytes(size)
            check_rows(breaks - 1)
    return first, has_letters
