"""Each subject's level: its intercept where every observation-level column is 0."""

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.fitting.fit import Fit
from longseq.core.inference.periods import Periods
from longseq.core.kernels.moments import linear_predictors, products
from longseq.core.panel.panel import Panel
from longseq.core.panel.sample import Sequences

HALF_EVENT = 0.5
MAX_STEPS = 200


def subject_levels(panel: Panel, fit: Fit, subjects: int) -> tuple[Floats, Floats, Floats]:
    """nu_i; the covariate values at which it is known best; and its model-based variance there, over the scale."""
    fitted = len(fit.intercepts) if panel.stratum is None else 0
    known = 0 if leans_on_ends(fit) else fitted
    intercepts, centres = fit.intercepts[:known], fit.expected.centre[:known]
    # Unlike a matched level's total precision, a pivot allows for the working correlation.
    noise = 1 / fit.expected.pivot[:fitted]
    if subjects > known:
        starts = panel.starts[known : subjects + 1]
        levels, _, precision = _matched(panel, fit.coefficients, known, subjects)
        totals = np.add.reduceat(precision, starts[:-1] - starts[0])
        weighted = products(precision[:, None], panel.design[starts[0] : starts[-1]], starts - starts[0])[
            :, 0
        ]
        intercepts = np.concatenate((intercepts, levels))
        centres = np.concatenate((centres, weighted / totals[:, None]))
        noise = np.concatenate((noise, 1 / totals[fitted - known :]))
    means = panel.means[:subjects]
    return intercepts - means @ fit.coefficients, centres + means, noise


def leans_on_ends(fit: Fit) -> bool:
    """Under a slow correlation of Pearson residuals, an intercept is mostly that of the first and last rows.

    It can then be far from the subject's mean, if there is a season or a trend. Counts keep the paper's intercepts.
    """
    return (
        fit.sample.fixed_effects
        and fit.covariance.links_rows
        and not fit.sample.distribution.family.is_counts
    )


def _matched(panel: Panel, beta: Floats, first: int, last: int) -> tuple[Floats, Floats, Floats]:
    """For subjects without an intercept of their own: that at which their fitted mean is the observed one.

    One whose outcomes are all at an end of the range is credited with half an event. Also gives the rows' r and v.
    """
    starts = panel.starts[first : last + 1]
    rows, cuts, lengths = slice(starts[0], starts[-1]), starts[:-1] - starts[0], np.diff(starts)
    own, outcome = panel.distribution.take(rows), panel.count[rows]
    family, size = own.family, np.broadcast_to(own.size, len(outcome))

    def mean_of(values: Floats) -> Floats:
        return np.add.reduceat(size * values, cuts) / np.add.reduceat(size, cuts)

    trials = lengths if own.trials is None else np.add.reduceat(own.trials, cuts)
    least = (
        1.0
        if family.is_whole or not np.isfinite(family.lower)
        else (panel.count - family.lower)[panel.count > family.lower].min()
    )
    half, observed = HALF_EVENT * least / trials, mean_of(outcome)
    is_extreme = np.arange(first, last) >= panel.informative
    target = family.linear(
        np.where(is_extreme, observed.clip(family.lower + half, family.upper - half), observed)
    )
    linear = linear_predictors(panel.design, panel.offset, starts, np.zeros(len(cuts)), beta, False)
    levels = target - mean_of(linear)
    for _ in range(MAX_STEPS):  # one step is exact under a log or an identity link
        mean = family.mean(linear + np.repeat(levels, lengths))
        step = target - family.linear(mean_of(mean))
        if not np.abs(step).max() > 1e-11 * own.unit:
            break
        levels += step
    residual, precision = own.working(
        outcome, mean.clip(family.lower + 1e-300, np.nextafter(family.upper, 0))
    )
    return levels, residual, own.weighted(precision)


def series_variance(panel: Panel, fit: Fit) -> tuple[float, float]:
    """Of a single series' level, with its df: the jackknife over periods."""
    series = Sequences(panel.starts, panel.time)
    _, residual, precision = _matched(panel, fit.coefficients, 0, 1)
    firsts = Periods.of_equal_rows(series).cells(series)[0][:-1]
    if len(firsts) < 2:
        return np.nan, 0
    error, share = (
        np.add.reduceat(own, firsts) / precision.sum() for own in (precision * residual, precision)
    )
    return float(np.square(error / (1 - share)).sum()), 1 / float(np.square(share).sum()) - 1
