"""Which groups of rows have a finite intercept: those whose outcomes are not all at one end of the range.

For counts these are the groups with events. Any other group is fitted exactly by an infinite intercept, whatever
the slopes are, and so says nothing about them.
"""

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.core.kernels.compiled import ordered_kernel
from longseq.data.family import Family


def informative_groups(family: Family, outcome: Floats, group: Integers) -> Flags:
    """A flag for each group, given each row's."""
    sides = np.zeros((2, group.max() + 1), dtype=bool)
    _mark_sides(float(family.lower), float(family.upper), outcome, group, sides)
    return np.asarray(sides.all(axis=0))


def informative_rows(family: Family, outcome: Floats, group: Integers) -> Flags:
    """A flag for each row, which is that of its group."""
    return informative_groups(family, outcome, group)[group]


def informative_in_both(family: Family, outcome: Floats, group: Integers, time: Integers) -> Flags:
    """A flag for each row, where each has two intercepts.

    A yes-or-no outcome needs several rounds, since dropping a time can leave a group with one outcome only.
    """
    is_kept = informative_rows(family, outcome, group) & informative_rows(family, outcome, time)
    if family.is_bounded and is_kept.any() and not is_kept.all():
        is_kept[is_kept] = informative_in_both(family, outcome[is_kept], group[is_kept], time[is_kept])
    return is_kept


@ordered_kernel
def _mark_sides(lower: float, upper: float, outcome: Floats, group: Integers, sides: Flags) -> None:
    """Mark the groups with an outcome above `lower` in the first row of `sides`, and below `upper` in the second."""
    for j in range(len(group)):
        if outcome[j] > lower:
            sides[0, group[j]] = True
        if outcome[j] < upper:
            sides[1, group[j]] = True
