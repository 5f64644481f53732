"""Cheap passes that bring a fit so near its solution that one full pass can finish it.

A full pass solves W for every column, and forms two matrices. Here only the first pass solves for all of them, and it
forms one matrix. The later ones solve for the residuals and a column of ones. That gives the score, and the exact
derivative of each intercept's equation, which matters most since the intercepts have furthest to go.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.fitting.covariance import WorkingCovariance
from longseq.core.fitting.equations import Equations
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.linearised import Linearised
from longseq.core.kernels.moments import augmented, products
from longseq.core.panel.part import Part
from longseq.core.panel.rows import most_sequences

MOST_PASSES = 6
# Each step must be at most this share of the last. Otherwise the old matrices are too far off to be worth keeping.
SLOWEST_SHRINKING = 0.3


class Point(NamedTuple):
    beta: Floats
    intercepts: Floats
    passes: int = 0


def approach(
    start: Fit,
    covariance: WorkingCovariance,
    tolerance: float,
    step_of: Callable[[Equations], tuple[Floats, Floats]],
) -> Point:
    """Return a point from which the next step is likely to be below the tolerance, or failing that a nearer one."""
    sample, point = start.sample, Point(start.coefficients, start.intercepts)
    if len(sample.group) > most_sequences(sample.width):  # Their matrices are not all held at once.
        return point

    def run(function: Callable[..., tuple[Floats, ...]], under: WorkingCovariance) -> tuple[Floats, ...]:
        return sample.rows.joined(partial(function, under, point.beta), point.intercepts[sample.group])

    (first,) = run(_all_moments, covariance.rough)
    moments, last_change = first, np.inf
    while np.isfinite(moments).all() and (moments[:, 0, 0] > 0).all():
        step, intercept_step = step_of(Equations.of(moments, sample.groups))
        change = (
            float(max(np.abs(step) @ sample.column_rms, np.abs(intercept_step).max())) / sample.scaling.unit
        )
        if not change < SLOWEST_SHRINKING * last_change:
            break
        point = Point(point.beta + step, point.intercepts + intercept_step, point.passes + 1)
        # The next step shrinks by at least as much as this one did.
        expected_change = change * (change if point.passes == 1 else change / last_change)
        if expected_change < 10 * tolerance or not covariance.links_rows or point.passes == MOST_PASSES:
            break
        of_intercept, score = run(_score_moments, covariance)
        # A sequence's matrix grows with its mean much as its first entry does.
        moments = first * (of_intercept[:, 0] / first[:, 0, 0])[:, None, None]
        moments[:, 0, :-1], moments[:, :, -1], last_change = of_intercept, score, change
    return point


@np.errstate(all="ignore")
def _all_moments(
    covariance: WorkingCovariance, beta: Floats, part: Part, intercepts: Floats
) -> tuple[Floats]:
    """Z' W^-1 [diag(s) Z, r] for each sequence."""
    rows = Linearised.of(part, covariance, beta, intercepts)
    columns = augmented(part.design, rows.residual)
    if rows.inverse is not None:
        sensitivity, solved_residual = rows.sensitivity(None), rows.weighted_inverse * rows.residual
        moments = products(columns, columns, part.starts, sensitivity * rows.weighted_inverse, symmetric=True)
    else:
        solved = rows.solve(columns)
        sensitivity, solved_residual = rows.sensitivity(solved), solved[:, -1].copy()
        moments = products(solved, columns, part.starts, sensitivity)
    moments[:, :, -1] = products(solved_residual[:, None], columns, part.starts)[:, 0]
    return (np.ascontiguousarray(moments[:, :-1]),)


@np.errstate(all="ignore")
def _score_moments(
    covariance: WorkingCovariance, beta: Floats, part: Part, intercepts: Floats
) -> tuple[Floats, Floats]:
    """1' W^-1 diag(s) Z and Z' W^-1 r for each sequence: the first row of its moments, and their last column."""
    rows = Linearised.of(part, covariance, beta, intercepts)
    solved = rows.solve(augmented(np.empty((len(part), 0)), rows.residual))
    solved[:, 0] *= rows.sensitivity(solved)
    sums = np.concatenate((part.sums(solved)[:, :, None], products(solved, part.design, part.starts)), axis=2)
    return sums[:, 0], sums[:, 1]
