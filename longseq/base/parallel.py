"""The order-keeping `map` functions through which the core runs work in parallel, and their allocator setting."""

import ctypes
import platform
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Protocol, TypeVar

Argument = TypeVar("Argument")
Returned = TypeVar("Returned")

# The numbers of two parameters of glibc's mallopt, from malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# This is glibc's upper limit. A larger array is mapped and unmapped each time.
_LARGEST_REUSED_BYTES = 32 * 2**20
_KEPT_FREE_BYTES = 256 * 2**20  # Several such arrays fit in this, before any memory goes back to the system.


class Map(Protocol):
    """Applies a function to each argument, perhaps in parallel, and returns the values in order."""

    def __call__(
        self, function: Callable[[Argument], Returned], arguments: Sequence[Argument], /
    ) -> list[Returned]: ...


def serial(function: Callable[[Argument], Returned], arguments: Sequence[Argument], /) -> list[Returned]:
    return [function(argument) for argument in arguments]


@dataclass(frozen=True)
class Workers:
    """The two kinds of parallelism that a fit may use.

    Attributes
    ----------
    tasks : Map
        Runs independent draws and refits, perhaps in other processes.
    threads : Map
        Runs parts of one fit, which share its memory.
    """

    tasks: Map = serial
    threads: Map = serial


ONE_WORKER = Workers()


@contextmanager
def thread_map(workers: int) -> Iterator[Map]:
    """Yield a map over threads. Once they have ended it runs serially, since a result may outlive them."""
    is_open = True
    with ThreadPoolExecutor(workers) as pool:

        def threaded(
            function: Callable[[Argument], Returned], arguments: Sequence[Argument], /
        ) -> list[Returned]:
            if is_open and len(arguments) > 1:
                return list(pool.map(function, arguments))
            return serial(function, arguments)

        try:
            yield threaded if workers > 1 else serial
        finally:
            is_open = False


@cache
def keep_freed_memory() -> None:
    """Let glibc reuse freed work arrays.

    By default, and even more so with the settings of Dask's workers, glibc returns each freed array to the system.
    Faulting the pages in again then takes as long as the fit.
    """
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        library.mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
