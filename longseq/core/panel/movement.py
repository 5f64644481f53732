"""Whether a column varies within subjects, which decides its level. Rounding noise must not pass for variation."""

from enum import IntEnum

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels.compiled import ordered_kernel

# Of a column's size:
DOUBLE_PRECISION, SINGLE_PRECISION = 1e-13, 2e-7
# Of its range between subjects. A value that was stored twice, with different digits, can be further off than noise.
NOISE, STORED_TWICE, SLIGHT = 1e-6, 1e-4, 1e-2


class Movement(IntEnum):
    NONE = 0
    ROUNDING = 1
    SLIGHT = 2
    CLEAR = 3


def movement_of(values: Floats, rows: Integers, starts: Integers) -> Movement:
    firsts = values[rows[starts[:-1]]]
    size, between = float(abs(firsts).max()), float(firsts.max() - firsts.min())
    clear = max(SLIGHT * between, SINGLE_PRECISION * size)
    moved, has_third_value = _largest_move(values, rows, starts, clear)
    if moved <= DOUBLE_PRECISION * size:
        return Movement.NONE
    if moved <= NOISE * between or (
        not has_third_value and moved <= max(STORED_TWICE * between, SINGLE_PRECISION * size)
    ):
        return Movement.ROUNDING
    return Movement.SLIGHT if moved <= SLIGHT * between else Movement.CLEAR


@ordered_kernel
def _largest_move(values: Floats, rows: Integers, starts: Integers, enough: float) -> tuple[float, bool]:
    """From a subject's first value; and whether any subject has more than two values."""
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
