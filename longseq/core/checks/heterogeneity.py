"""Do the subjects of a pooled fit clearly differ in some effect?

A subject's score for a coefficient is set against the variation of its scores from one period to the next. That is
rougher than `model.varying`, and needs no pass of its own.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.codes import Code
from longseq.base.notes import Note
from longseq.base.quoting import quote_all
from longseq.core.fitting.fit import Fit
from longseq.core.inference.periods import Cells, Periods
from longseq.core.inference.variance import Scores
from longseq.core.kernels.moments import sums_by
from longseq.core.panel.panel import Panel

# Subjects clearly differ below this p-value, if their slopes vary at least so many times as much as by chance.
SIGNIFICANCE, LEAST_RATIO = 0.005, 2.0
# The SD of their slopes must also move the linear predictor by this much, or be this share of the mean slope.
LEAST_MOVEMENT, LEAST_SHARE = 0.05, 0.25
MOST_CORRELATION = 0.9
LONE_PERIOD = (
    0.9  # A period with this share of a subject's information leaves nothing to measure its error by.
)
# Subjects count by their events if their weights grow faster than this power of those; and about equally if the
# weights have a smaller coefficient of variation.
BY_EVENTS, EQUAL_WEIGHTS = 0.7, 0.5


class _BySubject(NamedTuple):
    """Subjects x contrasts. A cell's residual is its score, less its shares of the subject's and the period's."""

    score: Floats
    squares: Floats  # The sum of the squared residuals, each over 1 - its share.
    neighbours: Floats  # The sum of the products of successive residuals.
    periods: Floats  # The effective number of periods, which is 0 if one of them decides the slope.


def heterogeneity_notes(panel: Panel, scores: Scores, confounders: Collection[str]) -> Iterator[Note]:
    """The note for a fit with fixed subject effects, in which all subjects have the same slopes."""
    fit = scores.fit
    inverse = np.linalg.inv(fit.expected.total).astype(float)
    tested = list(_contrasts(panel, fit, inverse, confounders))
    if not tested:
        return
    contrasts = np.array([contrast for _, contrast in tested])
    directions = inverse @ contrasts.T
    variances = np.vecdot(contrasts, directions.T)
    # This is the subjects' information about each contrast, once the rest of the design is taken out of it.
    information = fit.expected.blocks.map(
        lambda _, matrices: (matrices @ directions * directions).sum(axis=1)
    )
    information /= np.square(variances)
    of_columns = (contrasts != 0).T / np.diag(fit.expected.total)[:, None]
    cells = scores.by_period(Periods.of_equal_rows(scores.schedule)).cells
    assert cells is not None
    differs, sd = _differences(_by_subject(cells, directions / variances, of_columns), information)
    movement = sd / np.sqrt(variances * fit.expected.pivot.sum()) / panel.scaling.unit
    is_material = (movement > LEAST_MOVEMENT) | (sd > LEAST_SHARE * np.abs(contrasts @ fit.coefficients))
    if not len(flagged := np.flatnonzero(differs & is_material)):
        return
    names = list(dict.fromkeys(tested[position][0] for position in flagged))
    yield Note(
        Code.SUBJECTS_DIFFER,
        f"The effect of {quote_all(names)} clearly differs between subjects. The estimate is an average in which they "
        f"count {_weighting(panel, information[:, flagged[0]])}. model.varying=[{','.join(names)}] gives each "
        "subject's effect, their mean and their spread.",
    )


def _contrasts(
    panel: Panel, fit: Fit, inverse: Floats, confounders: Collection[str]
) -> Iterator[tuple[str, Floats]]:
    """Each slope of interest outside interactions, with the name that would let it vary.

    A term of several columns also gets the contrast that measures its overall size.
    """
    by_name: dict[str, list[int]] = {}
    for position, column in enumerate(panel.columns[k] for k in panel.observation_columns):
        if len(column.factors) <= 1 and column.name not in confounders:
            by_name.setdefault(column.variables[0] if len(column.variables) == 1 else column.term, []).append(
                position
            )
    identity = np.eye(len(inverse))
    for name, slopes in by_name.items():
        yield from ((name, identity[slope]) for slope in slopes)
        if len(slopes) > 1 and fit.coefficients[slopes].any():
            yield (
                name,
                np.linalg.solve(inverse[np.ix_(slopes, slopes)], fit.coefficients[slopes]) @ identity[slopes],
            )


def _by_subject(cells: Cells, to_scores: Floats, to_information: Floats) -> _BySubject:
    """The matrices take the columns' scores to the contrasts', and the columns' information to a multiple of theirs."""
    scores, information = cells.scores @ to_scores, cells.information.clip(0) @ to_information
    firsts, subject = (
        np.cumsum(cells.counts) - cells.counts,
        np.repeat(np.arange(len(cells.counts)), cells.counts),
    )

    def residuals_and_shares(values: Floats, group: Integers) -> tuple[Floats, Floats]:
        """The values less each cell's share of its group's total, and those shares of the information."""
        totals, weights = sums_by(group, values), sums_by(group, information)
        shares = information / np.where(weights > 0, weights, np.inf)[group]
        return values - shares * totals[group], shares

    residuals, shares = residuals_and_shares(scores, subject)
    # A shock that all subjects share in a period does not set them apart.
    residuals = residuals_and_shares(residuals, cells.period)[0]
    neighbours = residuals * np.roll(residuals, 1, axis=0)
    neighbours[firsts] = 0
    concentration = np.add.reduceat(np.square(shares), firsts)
    is_spread = (concentration > 0) & (np.maximum.reduceat(shares, firsts) < LONE_PERIOD)
    return _BySubject(
        score=np.add.reduceat(scores, firsts),
        squares=np.add.reduceat(np.square(residuals) / (1 - shares.clip(max=LONE_PERIOD)), firsts),
        neighbours=np.add.reduceat(neighbours, firsts),
        periods=np.divide(1, concentration, out=np.zeros(concentration.shape), where=is_spread),
    )


def _differences(sums: _BySubject, information: Floats) -> tuple[Flags, Floats]:
    """The contrasts on which the subjects differ, and about the SD of theirs."""
    is_seen = (sums.periods > 0) & (information > 0)
    weight = np.divide(1, information, out=np.zeros(information.shape), where=is_seen)
    within, subjects = weight * sums.squares, is_seen.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        periods = (within * sums.periods).sum(axis=0) / within.sum(axis=0)
        # Taking out a subject's own slope lowers the correlation of its k periods by about (1 + 4 rho) / k.
        rho = (weight * sums.neighbours).sum(axis=0) / within.sum(axis=0) * (periods / (periods - 1)) ** 2
        rho = np.clip(rho + (1 + 4 * rho.clip(0)) / periods, 0, MOST_CORRELATION)
        by_chance = within.sum(axis=0) * (1 + rho) / (1 - rho)
        between = (weight * np.square(sums.score)).sum(axis=0)
        df = within.sum(axis=0) ** 2 / np.square(within).sum(axis=0) * (subjects - 1) / subjects
        # The allowance for correlation is itself uncertain, and leaves about half of the periods' df.
        p_values = special.fdtrc(df, df * (periods - 1) * (1 - rho) / 2, between / by_chance)
        sd = np.sqrt((between - by_chance).clip(0) / (is_seen * information).sum(axis=0))
    return (p_values * len(p_values) < SIGNIFICANCE) & (between > LEAST_RATIO * by_chance), sd


def _weighting(panel: Panel, weights: Floats) -> str:
    """The words for how much each subject counts, given its information."""
    family, totals = panel.family, panel.totals[: len(weights)][weights > 0]
    weights = weights[weights > 0]
    is_rate = family.quantity == "rate"
    if weights.std() < EQUAL_WEIGHTS * weights.mean():
        of_totals = "; correlation=independence gives the ratio of all subjects' totals" if is_rate else ""
        return f"about equally, so it is that of a typical subject{of_totals}"
    if is_rate and np.ptp(totals) > 0 and np.polyfit(np.log(totals), np.log(weights), 1)[0] > BY_EVENTS:
        return f"by their {family.total_name}, so it is near the ratio of all subjects' totals"
    return "by how precisely each measures it"
