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
    return _has_both_sides(float(family.lower), float(family.upper), outcome, group)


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
def _has_both_sides(lower: float, upper: float, outcome: Floats, group: Integers) -> Flags:
    groups = group.max() + 1
    above, below = np.zeros(groups, np.bool_), np.zeros(groups, np.bool_)
    for j in range(len(group)):
        if outcome[j] > lower:
            above[group[j]] = True
        if outcome[j] < upper:
            below[group[j]] = True
    return above & below
