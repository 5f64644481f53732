"""Opening a file whether or not it is compressed, as its first bytes tell."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from longseq.base.notes import InputError
from longseq.base.quoting import quote_all
from longseq.data.limits import check_bytes

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
CHUNK = 2**22  # So many bytes or characters are read at a time.


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open the file as a stream of its unpacked bytes."""
    with path.open("rb") as file, _unpacked(file) as stream:
        if stream is file:
            check_bytes(path.stat().st_size)
        yield stream


def unpacked_start(path: Path) -> tuple[bytes, float]:
    """Return the first of a file's unpacked bytes, and about what share of the file they are."""
    with path.open("rb") as file, _unpacked(file) as stream:
        start = stream.read(CHUNK)
        return start, 1.0 if len(start) < CHUNK else file.tell() / path.stat().st_size


@contextmanager
def _unpacked(stream: Any) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        start = stream.peek(10)
        if start.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=stream)
        elif start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
            stream = bz2.BZ2File(stream)
        elif start.startswith(b"\xfd7zXZ"):
            stream = stack.enter_context(lzma.open(stream))
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            stream = pa.CompressedInputStream(stream, "zstd")
        elif start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            stream = archive.open(_only_member(archive))
        yield stack.enter_context(stream)


def check_unpacked_size(path: Path) -> None:
    """Refuse a file that unpacks past the limit. It is read through, since the size it declares may be false."""
    size = 0
    with open_bytes(path) as stream:
        while chunk := stream.read(CHUNK):
            size += len(chunk)
            check_bytes(size)


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not member.filename.startswith("__MACOSX/")
    ]
    if len(members) != 1:
        raise InputError(
            f"The archive holds {quote_all(member.filename for member in members)}. Unpack it and name one "
            "file or, if it is a workbook, end its name in .xlsx."
        )
    check_bytes(members[0].file_size)
    return members[0]
