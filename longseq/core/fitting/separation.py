"""The linear programme that finds separation, solved on a few of its rows at a time."""

from functools import partial

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.partitions import Partitions

DIGITS = 7  # Further digits are rounding error, which the solver would take for constraints.
TOLERANCE = 10.0**-DIGITS  # This is the solver's, for a constraint that is not quite met.
LEAST_SEPARATION = 1e-4  # A mixture that lowers no row by more is within the linear programme's tolerance.
# Each round adds this many constraints for each direction, and no fewer than the least.
ROWS_PER_DIRECTION, LEAST_ROWS = 5, 200


def separating_mixture(moves: Partitions[Floats]) -> Floats | None:
    """Weights on the columns of `moves` that lower some row and raise none; None if there are no such weights.

    They minimise sum(A x), subject to A x <= 0 and |x| <= 1. A may have millions of rows, but a few of them decide
    the solution. So each round adds some rows that the last solution raised, until it raises none.
    """
    from scipy.optimize import linprog

    size = np.max(moves.map(lambda part: np.abs(part).max(axis=0)), axis=0)
    moves = moves.derived(lambda part: (part / size).round(DIGITS)).kept()
    (total,), count = (
        moves.total(lambda part: (part.sum(axis=0),)),
        max(ROWS_PER_DIRECTION * len(size), LEAST_ROWS),
    )
    constraints, mixture = np.empty((0, len(size))), -np.sign(total)
    chosen = [np.empty(0, np.int64)] * len(moves)
    while True:
        raised, candidates, lowest = zip(
            *moves.map(partial(_raised_rows, mixture, count), chosen), strict=True
        )
        joined = np.concatenate(candidates)
        if not len(joined):
            return np.asarray(mixture / size) if min(lowest) < -LEAST_SEPARATION else None
        is_added = np.isin(
            np.arange(len(joined)), _most_raised(np.arange(len(joined)), joined @ mixture, count)
        )
        by_part = np.split(is_added, np.cumsum([len(rows) for rows in raised])[:-1])
        chosen = [np.append(old, new[added]) for old, new, added in zip(chosen, raised, by_part, strict=True)]
        constraints = np.vstack((constraints, joined[is_added]))
        mixture = linprog(total, A_ub=constraints, b_ub=np.zeros(len(constraints)), bounds=(-1, 1)).x
        if mixture is None:
            return None


def _raised_rows(
    mixture: Floats, count: int, moves: Floats, chosen: Integers
) -> tuple[Integers, Floats, float]:
    """Some rows of a part that the mixture raises, and their moves; and the part's lowest change."""
    change = moves @ mixture
    is_raised = change > TOLERANCE
    is_raised[chosen] = False  # The solver has met these as well as it can.
    rows = np.flatnonzero(is_raised)
    if len(rows):
        rows = _most_raised(rows, change, count)
    return rows, moves[rows], float(change.min())


def _most_raised(rows: Integers, change: Floats, count: int) -> Integers:
    """The most raised row in each of `count` runs of `rows`. The most raised of all would often be copies of one."""
    return np.array([run[change[run].argmax()] for run in np.array_split(rows, min(count, len(rows)))])
