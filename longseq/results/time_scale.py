"""How many rows a serial correlation lasts, for a simulation whose times are uniformly random."""

import math

import numpy as np
from scipy.optimize import brentq

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels.compiled import ordered_kernel
from longseq.core.panel.panel import Panel

LONGEST_IN_SEQUENCES = 1e4  # A correlation that outlasts so many sequences is as good as constant.


def mean_gap(panel: Panel) -> float:
    """Return the mean time from one row of a subject to the next."""
    return float(panel.rows.schedule.spans.sum() / max(len(panel.rows) - len(panel.lengths), 1))


def time_scale_in_rows(panel: Panel, gamma: float) -> float:
    """Return the rows over which the correlation exp(-gamma gap) falls to 1 / e, or NaN if it never falls.

    With even or random times that is 1 / (gamma x the mean gap). Rows that come in bursts or share times are more
    alike than the mean gap suggests. They get the time scale at which random times would have the same sum of
    correlations over each subject's pairs of rows, and so the same variance of a subject's mean.
    """
    decay_per_row = gamma * mean_gap(panel)
    if not 0 < decay_per_row < math.inf:
        return math.nan
    (observed,) = panel.rows.total(
        lambda part: (_sum_of_correlations(part.starts, part.sequences.time, gamma),)
    )
    lengths, subjects = np.unique(panel.lengths, return_counts=True)
    pairs = subjects * lengths * (lengths - 1) / 2

    def excess(log_time_scale: float) -> float:
        spans = lengths / math.exp(log_time_scale)
        # This is the mean of exp(-|s - t|) for s and t that are uniform over a span.
        return float(pairs @ (2 * (spans + np.expm1(-spans)) / spans**2) - observed)

    shortest, longest = -math.log(decay_per_row), math.log(LONGEST_IN_SEQUENCES * lengths[-1])
    if shortest >= longest or excess(shortest) >= 0:
        return 1 / decay_per_row
    return math.exp(longest if excess(longest) <= 0 else brentq(excess, shortest, longest))


@ordered_kernel
def _sum_of_correlations(starts: Integers, time: Floats, gamma: float) -> float:
    """Sum exp(-gamma gap) over all pairs of rows of the same subject."""
    total = 0.0
    for subject in range(len(starts) - 1):
        with_earlier_rows = 0.0
        for j in range(starts[subject] + 1, starts[subject + 1]):
            with_earlier_rows = (with_earlier_rows + 1) * math.exp(-gamma * (time[j] - time[j - 1]))
            total += with_earlier_rows
    return total
