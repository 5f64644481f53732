"""Do the subjects of a pooled fit clearly differ in some effect?

A subject's score for a coefficient is set against the variation of its scores from one period to the next. That is
rougher than `model.varying`, and takes one short pass.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.codes import Code
from longseq.base.notes import Note
from longseq.base.parallel import Map
from longseq.base.quoting import quote_all
from longseq.core.fitting.fit import Chunk, Fit
from longseq.core.inference.periods import Periods
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.compiled import kernel
from longseq.core.panel.panel import Panel

# Subjects clearly differ below this p-value, if their slopes vary at least so many times as much as by chance.
SIGNIFICANCE, LEAST_RATIO = 0.001, 2.0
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
    """Subjects x p. The residual of a period is its score, less its shares of the subject's and the period's."""

    score: Floats
    squares: Floats  # The sum of the squared residuals, each over 1 - its share.
    neighbours: Floats  # The sum of the products of successive residuals.
    periods: Floats  # The effective number of periods, which is 0 if one of them decides the slope.


def heterogeneity_notes(panel: Panel, fit: Fit, confounders: Collection[str], threads: Map) -> Iterator[Note]:
    """The note for a fit with fixed subject effects, in which all subjects have the same slopes."""
    columns = [panel.columns[column] for column in panel.observation_columns]
    is_tested = np.array([len(column.factors) <= 1 and column.name not in confounders for column in columns])
    if not is_tested.any():
        return
    inverse = np.linalg.inv(fit.expected.total)
    # This is the subjects' information about each column, once the other columns are taken out of it.
    information = fit.expected.blocks.map(lambda _, matrices: ((matrices @ inverse) * inverse).sum(axis=1))
    differs, sd = _differences(
        _by_subject(fit, inverse, threads), information / np.diag(inverse) ** 2, np.diag(inverse), is_tested
    )
    is_material = (sd * fit.sample.column_rms > LEAST_MOVEMENT * panel.distribution.unit) | (
        sd > LEAST_SHARE * np.abs(fit.coefficients)
    )
    if not len(flagged := np.flatnonzero(differs & is_material)):
        return
    names = list(
        dict.fromkeys(
            columns[k].variables[0] if len(columns[k].variables) == 1 else columns[k].term for k in flagged
        )
    )
    yield Note(
        Code.SUBJECTS_DIFFER,
        f"The effect of {quote_all(names)} clearly differs between subjects. The estimate is an average in which they "
        f"count {_weighting(panel, information[:, flagged[0]])}. model.varying=[{','.join(names)}] gives each "
        "subject's effect, their mean and their spread.",
    )


def _by_subject(fit: Fit, inverse: Floats, threads: Map) -> _BySubject:
    """The scores are multiplied by `inverse`, which is H^-1."""
    periods = Periods.of_equal_rows(fit.sample.clusters)

    def of_chunk(chunk: Chunk) -> tuple[np.ndarray, ...]:
        sequences, rows, design, solved = fit.solved_design(chunk)
        starts, period = periods.cells(sequences)
        cells = np.diff(starts.searchsorted(sequences.starts))
        return *_cell_sums(design, solved, fit.working_residuals(rows), starts), period, cells

    parts = threads(of_chunk, chunks(fit.sample.clusters.starts))
    scores, information, period, cells = map(np.concatenate, zip(*parts, strict=True))
    scores, information, firsts = scores @ inverse, information.clip(0), np.cumsum(cells) - cells
    subject = np.repeat(np.arange(len(cells)), cells)

    def residuals_and_shares(values: Floats, group: Integers) -> tuple[Floats, Floats]:
        """The values less each cell's share of its group's total, and those shares of the information."""
        totals, weights = (
            np.column_stack([np.bincount(group, column) for column in table.T]) for table in (values, information)
        )
        shares = information / np.where(weights > 0, weights, np.inf)[group]
        return values - shares * totals[group], shares

    residuals, shares = residuals_and_shares(scores, subject)
    # A shock that all subjects share in a period does not set them apart.
    residuals = residuals_and_shares(residuals, period)[0]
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


def _differences(
    sums: _BySubject, information: Floats, variance: Floats, is_tested: Flags
) -> tuple[Flags, Floats]:
    """The columns on which the subjects differ, and about the SD of their slopes. `variance` is the diagonal of H^-1."""
    is_seen = (sums.periods > 0) & (information > 0)
    weight = np.divide(1, information * variance**2, out=np.zeros(information.shape), where=is_seen)
    within, subjects = weight * sums.squares, is_seen.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        periods = (within * sums.periods).sum(axis=0) / within.sum(axis=0)
        # Taking out a subject's own slope lowers the correlation of its k periods by about (1 + 4 rho) / k.
        rho = (weight * sums.neighbours).sum(axis=0) / within.sum(axis=0) * (periods / (periods - 1)) ** 2
        rho = np.clip(rho + (1 + 4 * rho.clip(0)) / periods, 0, MOST_CORRELATION)
        by_chance = within.sum(axis=0) * (1 + rho) / (1 - rho)
        between = (weight * np.square(sums.score)).sum(axis=0)
        df = within.sum(axis=0) ** 2 / np.square(within).sum(axis=0) * (subjects - 1) / subjects
        # The allowance for correlation is itself uncertain, and leaves about a third of the periods' df.
        p_values = special.fdtrc(df, df * (periods - 1) * (1 - rho) / 3, between / by_chance)
        sd = np.sqrt((between - by_chance).clip(0) / (is_seen * information).sum(axis=0))
    return is_tested & (p_values * is_tested.sum() < SIGNIFICANCE) & (between > LEAST_RATIO * by_chance), sd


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


@kernel
def _cell_sums(design: Floats, solved: Floats, residual: Floats, starts: Integers) -> tuple[Floats, Floats]:
    """By cell, the sums of (W^-1 D) r and of (W^-1 D) D, column by column."""
    width = design.shape[1]
    scores, information = np.zeros((len(starts) - 1, width)), np.zeros((len(starts) - 1, width))
    for cell in range(len(scores)):
        for j in range(np.uint64(starts[cell]), np.uint64(starts[cell + 1])):
            for k in range(width):
                scores[cell, k] += solved[j, k] * residual[j]
                information[cell, k] += solved[j, k] * design[j, k]
    return scores, information
