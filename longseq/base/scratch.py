"""A folder that holds partitions between passes, and that every worker can read.

A file holds a sequence of objects. Their arrays are written as they lie in memory, and are mapped back without a
copy. So the system keeps in memory as much as it has room for, and reads the rest from the disk.
"""

import errno
import mmap
import pickle
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from longseq.base.notes import InputError, LongseqError

PREFIX = ".longseq-scratch-"
_LOCK = "lock"
_ALIGNMENT = 64  # Arrays begin at a line of the processor's cache.
_POINTER_BYTES = 8
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class Scratch:
    folder: Path

    def write(self, values: Iterable[Any]) -> "StoredValues":
        """Write the values one by one, so that only one need be in memory."""
        # A task may run twice, if its worker was lost. Each run has a file of its own.
        path, places = self.folder / uuid.uuid4().hex, []
        try:
            with path.open("xb") as file:
                for value in values:
                    buffers: list[pickle.PickleBuffer] = []
                    pickled = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
                    places.append([_append(file, pickled), *(_append(file, each.raw()) for each in buffers)])
                start, _ = _append(file, pickle.dumps(places))
                file.write(start.to_bytes(_POINTER_BYTES))
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            path.unlink(missing_ok=True)
            raise _disk_is_full(self.folder.parent) from None
        return StoredValues(path, range(len(places)))


def _append(file: IO[bytes], data: bytes | memoryview) -> tuple[int, int]:
    """Write the data, and return where they start and stop."""
    file.write(bytes(-file.tell() % _ALIGNMENT))
    start = file.tell()
    return start, start + file.write(data)


def _disk_is_full(parent: Path) -> LongseqError:
    return LongseqError(
        f"The disk of {parent} is full, and cannot hold the partitions. Free some space, or name a folder on a larger "
        "disk in engine.scratch."
    )


@dataclass(frozen=True)
class StoredValues:
    """Some of the values in a scratch file. Changing a loaded array leaves the file as it is."""

    path: Path
    positions: range

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: slice) -> "StoredValues":
        return replace(self, positions=self.positions[chosen])

    def __iter__(self) -> Iterator[Any]:
        return self._loaded(copies=False)

    def copies(self) -> Iterator[Any]:
        """Yield values that keep no file open, for a reader of many files."""
        return self._loaded(copies=True)

    def _loaded(self, *, copies: bool) -> Iterator[Any]:
        places = pickle.loads((contents := self._mapped())[int.from_bytes(contents[-_POINTER_BYTES:]) :])
        for position in self.positions:
            # Each value has its own mapping, whose pages leave the process when the value does.
            contents = self._mapped()
            pickled, *buffers = (contents[start:stop] for start, stop in places[position])
            yield pickle.loads(pickled, buffers=map(bytearray, buffers) if copies else buffers)

    def _mapped(self) -> memoryview:
        try:
            with self.path.open("rb") as file:
                return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        except FileNotFoundError:
            raise LongseqError(
                f"The partitions in {self.path.parent} are gone. They last only as long as the fit's own process holds "
                "its result. Fit the model again."
            ) from None

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)


class ScratchFolder:
    """A new scratch folder, which holds a lock until it is removed. One without that was left by a killed process."""

    def __init__(self, parent: Path) -> None:
        from filelock import FileLock

        try:
            parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(parent)
            self.scratch = Scratch(Path(tempfile.mkdtemp(prefix=PREFIX, dir=parent)).resolve())
            self._lock = FileLock(self.scratch.folder / f"new_{_LOCK}", thread_local=False)
            self._lock.acquire()
            # The lock gets its name only once it is held, so that no other process takes the folder for abandoned.
            (self.scratch.folder / f"new_{_LOCK}").rename(self.scratch.folder / _LOCK)
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise _disk_is_full(parent) from None
            raise InputError(
                f"Cannot keep partitions in {parent}: {error.strerror}. Name another folder in engine.scratch."
            ) from None

    def remove(self) -> None:
        folder = self.scratch.folder
        # A worker may still be finishing a task. Once the folder has moved, it can add no file.
        with suppress(OSError):
            folder = folder.rename(folder.with_name(f"{folder.name}-removed"))
        self._lock.release()
        shutil.rmtree(folder, ignore_errors=True)


def _remove_abandoned(parent: Path) -> None:
    from filelock import FileLock

    for lock in parent.glob(f"{PREFIX}*/{_LOCK}"):
        with suppress(OSError), FileLock(lock, timeout=0):  # A lock that is held raises a TimeoutError.
            shutil.rmtree(lock.parent, ignore_errors=True)
