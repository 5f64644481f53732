"""Whether a column varies within subjects, or only between them. Rounding noise must not pass for variation."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels.compiled import ordered_kernel

# Storing a number rounds it by about these shares of its size.
DOUBLE_PRECISION, SINGLE_PRECISION = 1e-13, 2e-7
# The rest are shares of the column's range between subjects. Any movement below this one is noise.
NOISE = 1e-6
# A value that was stored twice with different digits can be this far off, but takes only two values in a subject.
STORED_TWICE = 1e-4
SLIGHT = 1e-2  # Movement below this may be real, but the user is told that an estimate rests on it.


class Movement(IntEnum):
    """How much a column moves within subjects. From SLIGHT on, it is an observation-level column."""

    NONE = 0
    ROUNDING = 1
    SLIGHT = 2
    CLEAR = 3


class Moves(NamedTuple):
    """What some subjects show of a column."""

    lowest: float  # This and the next are of the subjects' first values.
    highest: float
    largest_move: float
    has_third_value: bool

    @staticmethod
    def of(values: Floats, rows: Integers, starts: Integers, *, are_all: bool) -> "Moves":
        """Subject i has `rows[starts[i]:starts[i + 1]]`. If these `are_all`, a clear move ends the search."""
        firsts = values[rows[starts[:-1]]]
        lowest, highest = float(firsts.min()), float(firsts.max())
        clear = max(SLIGHT * (highest - lowest), SINGLE_PRECISION * max(-lowest, highest))
        return Moves(lowest, highest, *_largest_move(values, rows, starts, clear if are_all else np.inf))


def movement_of(moves: Sequence[Moves]) -> Movement:
    """The movement of a column within subjects, from what all parts of the data show."""
    lowest, highest = min(part.lowest for part in moves), max(part.highest for part in moves)
    size, between = max(-lowest, highest), highest - lowest
    moved, has_third_value = (
        max(part.largest_move for part in moves),
        any(part.has_third_value for part in moves),
    )
    if moved <= DOUBLE_PRECISION * size:
        return Movement.NONE
    is_stored_twice = not has_third_value and moved <= max(STORED_TWICE * between, SINGLE_PRECISION * size)
    if moved <= NOISE * between or is_stored_twice:
        return Movement.ROUNDING
    return Movement.SLIGHT if moved <= SLIGHT * between else Movement.CLEAR


@ordered_kernel
def _largest_move(values: Floats, rows: Integers, starts: Integers, enough: float) -> tuple[float, bool]:
    """The largest move from a subject's first value, and whether any subject has more than two values.

    It stops at the first move that is more than `enough`.
    """
    moved, has_third_value = 0.0, False
    for subject in range(len(starts) - 1):
        first = second = values[rows[starts[subject]]]
        for j in range(starts[subject] + 1, starts[subject + 1]):
            value = values[rows[j]]
            if value != first:
                has_third_value |= second != first and value != second
                moved, second = max(moved, abs(value - first)), value
                if moved > enough:
                    return moved, True
    return moved, has_third_value
