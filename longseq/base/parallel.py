"""How parallel work reaches the core: as `map` functions that keep order. And the memory that it reuses."""

import ctypes
import platform
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class Map(Protocol):
    def __call__(self, function: Callable[[Item], Outcome], items: Sequence[Item], /) -> list[Outcome]: ...


def serial(function: Callable[[Item], Outcome], items: Sequence[Item], /) -> list[Outcome]:
    return [function(item) for item in items]


@dataclass(frozen=True)
class Workers:
    """`tasks` runs draws and refits, perhaps in other processes. `threads` shares one fit's memory."""

    tasks: Map = serial
    threads: Map = serial


ONE_WORKER = Workers()


@contextmanager
def thread_map(workers: int) -> Iterator[Map]:
    with ThreadPoolExecutor(workers) as pool:

        def threaded(function: Callable[[Item], Outcome], items: Sequence[Item], /) -> list[Outcome]:
            return list(pool.map(function, items)) if len(items) > 1 else serial(function, items)

        yield threaded if workers > 1 else serial


@cache
def keep_freed_memory() -> None:
    """Let glibc reuse freed work arrays.

    Left alone, and above all as Dask sets up its workers, it hands each one back to the system, and faulting
    the pages in again takes as long as the fit.
    """
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        library.mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
