"""Cutting a pass over the rows into chunks for threads."""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.parallel import Map
from longseq.core.kernels.lanes import MOST_LANES

CHUNK_ROWS = 16_384  # a chunk's work arrays stay in cache, and Python's share of its time is small
PARTIAL_SUMS = 16


def chunks(starts: Integers) -> list[tuple[int, int]]:
    """Ranges of whole sequences. They depend on the data alone, so results do not depend on the workers."""
    count = len(starts) - 1
    if starts[-1] <= CHUNK_ROWS:
        return [(0, count)]
    # Cut so that the packs are full.
    cuts = np.searchsorted(starts, np.arange(0, starts[-1], CHUNK_ROWS)) // MOST_LANES * MOST_LANES
    return list(pairwise(sorted({*cuts.tolist(), count})))


def summed_over_chunks(
    function: Callable[[tuple[int, int]], tuple[Floats, ...]], starts: Integers, threads: Map
) -> tuple[Floats, ...]:
    """Few partial sums are held at once, and their order does not depend on the workers."""

    def add(first: tuple[Floats, ...], second: tuple[Floats, ...]) -> tuple[Floats, ...]:
        return tuple(map(np.add, first, second))

    parts = chunks(starts)
    shares = [parts[first::PARTIAL_SUMS] for first in range(min(len(parts), PARTIAL_SUMS))]
    return reduce(add, threads(lambda share: reduce(add, map(function, share)), shares))
