"""Each subject's baseline nu_i: its linear predictor where every observation-level column is 0.

The baselines are what stage two regresses on the subject-level columns.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Flags, Floats
from longseq.core.fitting.fit import Fit
from longseq.core.inference.periods import Periods
from longseq.core.kernels.moments import linear_predictors, products
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part
from longseq.core.rules import Rules

HALF_EVENT = 0.5  # A subject without events is credited with this, so that its baseline is finite.
MAX_STEPS = 200
MATCHED = 1e-11  # The search for a matched intercept ends with a step as small as this.
TINY_MEAN = 1e-300  # It keeps a mean that has underflowed off the lower end of the range.


class Baselines(NamedTuple):
    values: Floats
    centres: Floats  # Subjects x p: the covariate values at which each subject's predictor is known best.
    noise: Floats  # The predictor has this model-based variance there, before it is multiplied by the scale.


def credited_amount(panel: Panel, fit: Fit, rules: Rules) -> float:
    """Half an event, in the outcome's unit, for the subjects whose outcomes are all at one end of the range."""
    family, rows = panel.family, panel.rows
    if panel.informative_count == len(panel.lengths):
        return 0.0
    if family.is_whole or math.isinf(family.lower):
        return HALF_EVENT

    def sums_of(part: Part) -> tuple[int, float, float]:
        amounts = part.outcome[part.outcome > family.lower] - family.lower
        return len(amounts), amounts.sum(), amounts.min(initial=np.inf)

    counts, totals, smallest = np.array(rows.parts.map(sums_of)).T
    if not rules.credits_typical_event:
        return HALF_EVENT * float(smallest.min())
    mean, scale = panel.scaling.total_outcome / len(rows), fit.scale * panel.scaling.dispersion
    return HALF_EVENT * family.event_size(mean, float(totals.sum() / counts.sum()), scale)


def subject_baselines(panel: Panel, fit: Fit, subjects: int, credit: float = 0.0) -> Baselines:
    """The baselines of the first so many subjects: from the fit's intercepts where those serve, and else matched.

    `credit` is the `credited_amount`, which is needed if they include any subject without events.
    """
    fitted = fit.subject_intercepts
    usable = 0 if fit.needs_matched_intercepts else fitted
    intercepts, centres = fit.intercepts[:usable], fit.expected.centre[:usable]
    # A pivot allows for the working correlation, so it is kept even for a subject whose intercept is matched.
    noise = 1 / fit.expected.pivot[:fitted]
    if subjects > usable:
        rows, is_extreme = fit.for_baselines(panel), np.arange(usable, subjects) >= panel.informative_count
        matched, totals, weighted = rows.between(usable, subjects).joined(
            partial(_matched_sums, fit.coefficients, credit), is_extreme
        )
        intercepts = np.concatenate((intercepts, matched))
        centres = np.concatenate((centres, weighted / totals[:, None]))
        noise = np.concatenate((noise, 1 / totals[fitted - usable :]))
    means = panel.covariate_means[:subjects]
    return Baselines(intercepts - means @ fit.coefficients, centres + means, noise)


def _matched_sums(
    beta: Floats, credit: float, part: Part, is_extreme: Flags
) -> tuple[Floats, Floats, Floats]:
    """By subject: its matched intercept, the sum of v, and that of v x."""
    intercepts, _, precision = _matched_intercepts(part, beta, is_extreme, credit)
    return intercepts, part.sums(precision), products(precision[:, None], part.design, part.starts)[:, 0]


def _matched_intercepts(
    part: Part, beta: Floats, is_extreme: Flags, credit: float
) -> tuple[Floats, Floats, Floats]:
    """The intercepts that make the subjects' fitted means the observed ones; and the rows' r and v.

    A subject whose outcomes are all at one end of the range `is_extreme`, and is moved from it by `credit` in all.
    """
    distribution, outcome, lengths = part.distribution, part.outcome, part.sequences.lengths
    family, size = distribution.family, np.broadcast_to(distribution.size, len(outcome))

    def subject_means(values: Floats) -> Floats:
        return part.sums(size * values) / part.sums(size)

    trials = lengths if distribution.trials is None else part.sums(distribution.trials)
    half, observed = credit / trials, subject_means(outcome)
    target = family.linear(
        np.where(is_extreme, observed.clip(family.lower + half, family.upper - half), observed)
    )
    linear = linear_predictors(part.design, part.offset, part.starts, np.zeros(len(lengths)), beta)
    intercepts = target - subject_means(linear)
    for _ in range(MAX_STEPS):  # One step is exact under a log or an identity link.
        mean = family.mean(linear + np.repeat(intercepts, lengths))
        step = target - family.linear(subject_means(mean))
        if not np.abs(step).max() > MATCHED * distribution.unit:
            break
        intercepts += step
    inside = mean.clip(family.lower + TINY_MEAN, np.nextafter(family.upper, 0))
    residual, precision = distribution.working(outcome, inside)
    return intercepts, residual, distribution.weighted(precision)


def series_baseline_variance(panel: Panel, fit: Fit) -> tuple[float, float]:
    """The variance of a single series' baseline, with its df, by the jackknife over periods."""
    periods, beta = Periods.of_equal_rows(panel.rows.schedule), fit.coefficients
    if len(periods) < 2:
        return np.nan, 0

    def by_period(part: Part) -> tuple[Floats, Floats]:
        _, residual, precision = _matched_intercepts(part, beta, np.array([False]), 0.0)
        firsts = periods.cells(part.sequences)[0][:-1]
        return np.add.reduceat(precision * residual, firsts), np.add.reduceat(precision, firsts)

    scores, precision = panel.rows.joined(by_period)
    # Leaving out a period moves the baseline by its error / (1 - its share of the precision).
    error, share = scores / precision.sum(), precision / precision.sum()
    return float(np.square(error / (1 - share)).sum()), 1 / float(np.square(share).sum()) - 1
