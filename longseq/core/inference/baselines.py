"""Each subject's baseline nu_i: its linear predictor where every observation-level column is 0.

The baselines are what stage two regresses on the subject-level columns.
"""

from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.fitting.fit import Fit
from longseq.core.inference.periods import Periods
from longseq.core.kernels.moments import linear_predictors, products
from longseq.core.panel.panel import Panel
from longseq.core.panel.sequences import Sequences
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
    family, outcome = panel.family, panel.outcome
    if panel.informative_count == len(panel.lengths):
        return 0.0
    if not rules.credits_typical_event and not family.is_whole and np.isfinite(family.lower):
        return HALF_EVENT * float(outcome[outcome > family.lower].min() - family.lower)
    return HALF_EVENT * family.event_size(outcome, fit.scale * panel.distribution.dispersion)


def subject_baselines(panel: Panel, fit: Fit, subjects: int, credit: float = 0.0) -> Baselines:
    """The baselines of the first so many subjects: from the fit's intercepts where those serve, and else matched.

    `credit` is the `credited_amount`, which is needed if they include any subject without events.
    """
    panel, fitted = fit.for_baselines(panel), fit.subject_intercepts
    usable = 0 if fit.needs_matched_intercepts else fitted
    intercepts, centres = fit.intercepts[:usable], fit.expected.centre[:usable]
    # A pivot allows for the working correlation, so it is kept even for a subject whose intercept is matched.
    noise = 1 / fit.expected.pivot[:fitted]
    if subjects > usable:
        starts = panel.starts[usable : subjects + 1]
        matched, _, precision = _matched_intercepts(panel, fit.coefficients, usable, subjects, credit)
        totals = np.add.reduceat(precision, starts[:-1] - starts[0])
        weighted = products(
            precision[:, None], panel.within_design[starts[0] : starts[-1]], starts - starts[0]
        )
        intercepts = np.concatenate((intercepts, matched))
        centres = np.concatenate((centres, weighted[:, 0] / totals[:, None]))
        noise = np.concatenate((noise, 1 / totals[fitted - usable :]))
    means = panel.covariate_means[:subjects]
    return Baselines(intercepts - means @ fit.coefficients, centres + means, noise)


def _matched_intercepts(
    panel: Panel, beta: Floats, first: int, last: int, credit: float = 0.0
) -> tuple[Floats, Floats, Floats]:
    """For subjects `first:last`, the intercepts that make their fitted means the observed ones; and the rows' r and v.

    A subject whose outcomes are all at one end of the range is moved from it by `credit` in all.
    """
    starts = panel.starts[first : last + 1]
    rows, cuts, lengths = slice(starts[0], starts[-1]), starts[:-1] - starts[0], np.diff(starts)
    distribution, outcome = panel.distribution.take(rows), panel.outcome[rows]
    family, size = distribution.family, np.broadcast_to(distribution.size, len(outcome))

    def subject_means(values: Floats) -> Floats:
        return np.add.reduceat(size * values, cuts) / np.add.reduceat(size, cuts)

    trials = lengths if distribution.trials is None else np.add.reduceat(distribution.trials, cuts)
    half, observed = credit / trials, subject_means(outcome)
    is_extreme = np.arange(first, last) >= panel.informative_count
    target = family.linear(
        np.where(is_extreme, observed.clip(family.lower + half, family.upper - half), observed)
    )
    linear = linear_predictors(panel.within_design, panel.offset, starts, np.zeros(len(cuts)), beta)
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
    series = Sequences(panel.starts, panel.time)
    _, residual, precision = _matched_intercepts(panel, fit.coefficients, 0, 1)
    firsts = Periods.of_equal_rows(series).cells(series)[0][:-1]
    if len(firsts) < 2:
        return np.nan, 0
    # Leaving out a period moves the baseline by its error / (1 - its share of the precision).
    error = np.add.reduceat(precision * residual, firsts) / precision.sum()
    share = np.add.reduceat(precision, firsts) / precision.sum()
    return float(np.square(error / (1 - share)).sum()), 1 / float(np.square(share).sum()) - 1
