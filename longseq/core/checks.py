"""Checks of the assumptions, which real data often fail."""

import numpy as np
from scipy import special

from longseq.arrays import Flags, Floats, Integers
from longseq.core.compiled import kernel
from longseq.core.fit import Fit
from longseq.core.influence import influence
from longseq.core.sandwich import adjusted_sandwich
from longseq.core.scores import Scores
from longseq.core.seeds import Seed
from longseq.core.variance import Variance

LEVEL = 0.05
UNDERSTATED_LEVEL = 0.001  # strict, since heavy tails spread the ratio more than a chi-square would
SHOCK_THRESHOLD = 3.0  # the statistic is standardised but skewed, so it gets more room than a normal one
ROWS_PER_PERIOD = 10
MAX_PERIODS = 200


def disagreement(fit: Fit, independence: Fit, contrasts: Floats) -> Floats:
    """P-values for the difference between two fits, from the subjects' differences in influence.

    A non-diagonal working covariance is unbiased only if a row's mean depends on no other row's
    covariates (Pepe and Anderson 1994). Independence does not need that.
    """
    difference = contrasts @ (fit.coefficients - independence.coefficients)
    by_subject = (influence(fit) - influence(independence)) @ contrasts.T
    subjects = len(by_subject)
    se = np.sqrt((subjects - 1) * by_subject.var(axis=0))  # the jackknife's formula
    yardstick = np.sqrt(np.einsum("ck,kc->c", contrasts, np.linalg.solve(fit.expected.total, contrasts.T)))
    # Differences of a hundredth of a standard error are no disagreement, however consistent they are.
    distinct = (np.abs(difference) > 0.01 * yardstick) & (se > 1e-6 * yardstick)
    return np.where(
        distinct, 2 * special.stdtr(subjects - 1, -np.abs(difference) / np.where(distinct, se, 1)), 1.0
    )


def holm(p_values: Floats) -> Flags:
    """Which tests reject, at a 5% chance of any false alarm."""
    order = np.argsort(p_values)
    rejected = np.empty(len(order), dtype=bool)
    rejected[order] = np.logical_and.accumulate(p_values[order] * np.arange(len(order), 0, -1) < LEVEL)
    return rejected


def shared_shocks(fit: Fit) -> float:
    """A z statistic for residuals of different subjects moving together in time.

    With c_ij the product of two subjects' residuals summed over periods, z = sum c_ij / sqrt(sum c_ij^2)
    over i < j. Independent subjects give uncorrelated c_ij of mean 0, whatever their serial correlation.
    """
    subjects = fit.sample.clusters
    first, last = subjects.time[subjects.starts[:-1]].min(), subjects.time[subjects.starts[1:] - 1].max()
    if first == last:
        return 0.0
    periods = int(np.clip(np.median(subjects.lengths) // ROWS_PER_PERIOD, 4, MAX_PERIODS))
    # The odd stretch keeps regular times off the periods' edges, where rounding would decide.
    observed, expected = _totals(
        subjects.starts,
        subjects.time,
        fit.sample.count,
        fit.mean,
        first,
        periods * 0.99991237 / (last - first),
        periods,
    )
    expected *= (observed.sum(axis=1) / expected.sum(axis=1))[
        :, None
    ]  # each subject's own level, if not yet fitted
    residuals = (observed - expected) / np.sqrt(np.where(expected > 0, expected * (1 + expected), 1))
    own = np.square(residuals).sum(axis=1)
    residuals = residuals[own > 1e-12] / np.sqrt(own[own > 1e-12])[:, None]  # every subject has the same say
    total = np.square(residuals.sum(axis=0)).sum() - len(residuals)
    products = residuals.T @ residuals if periods < len(residuals) else residuals @ residuals.T
    squares = np.square(products).sum() - len(residuals)
    return float(total / np.sqrt(2 * squares)) if squares > 1e-12 else 0.0


@kernel
def _totals(
    starts: Integers, time: Floats, count: Floats, mean: Floats, first: float, rate: float, periods: int
) -> tuple[Floats, Floats]:
    observed, expected = np.zeros((len(starts) - 1, periods)), np.zeros((len(starts) - 1, periods))
    for i in range(len(starts) - 1):
        for j in range(starts[i], starts[i + 1]):
            period = int((time[j] - first) * rate)
            observed[i, period] += count[j]
            expected[i, period] += mean[j]
    return observed, expected


def understated(fit: Fit, variance: Variance, contrasts: Floats) -> Flags:
    """Where the spread between subjects is too large for a variance that did not look at it.

    Were that variance right, CR2 over it would be about chi-square / df.
    """
    between = adjusted_sandwich(Scores(fit, Seed(0)), power=-0.5)
    df = np.array([between.degrees_of_freedom(row[None]) for row in contrasts])
    spread, claimed = (
        np.einsum("cj,jk,ck->c", contrasts, own.matrix, contrasts) for own in (between, variance)
    )
    return np.asarray(spread > claimed * special.chdtri(df, UNDERSTATED_LEVEL / len(df)) / df)
