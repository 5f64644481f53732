"""What the subjects' scores in blocks of time say about the variances that a model gave them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.optimize import brentq

from longseq.base.arrays import Floats, Integers
from longseq.core.varying.score_sums import NEGLIGIBLE, BlockSums
from longseq.core.varying.stacks import matvec, pseudo_power

FEWEST_DF = (
    1.0  # A subject whose blocks have fewer degrees of freedom says nothing of how the subjects differ.
)
MOST_PRIOR_DF = 1e4  # This many stand for subjects that are all alike.
LEAST_DF = 3.0  # A variance on fewer has no mean.
UNSEEN = (
    1e-6  # The blocks of a subject show nothing if they should have a smaller share of the mean variance.
)


def moderated_ratios(
    observed: Floats, expected: Floats, subject: Integers, rarity: Floats
) -> tuple[Floats, Floats, float]:
    """Each subject's ratio of its blocks' `observed` squares to their `expected` ones, shrunken towards the others'.

    Returns the ratios, their degrees of freedom, and those of their common level. A subject's own ratio has d degrees
    of freedom and the prior has d0, so the shrunken one is (d0 prior + d ratio) / (d0 + d).
    """
    total, squares = np.bincount(subject, expected), np.bincount(subject, np.square(expected))
    is_seen = (total > UNSEEN * total.mean()) & (np.bincount(subject, observed) > 0)
    if not is_seen.any():
        return np.ones(len(total)), np.full(len(total), np.inf), LEAST_DF
    ratios = np.where(is_seen, np.bincount(subject, observed) / np.where(is_seen, total, 1), 1.0)
    # A ratio's relative variance is the blocks' own, which heavy tails raise, times the concentration of their sizes.
    misfit = (
        np.bincount(subject, np.square(observed / ratios[subject] - expected))[is_seen] / total[is_seen] ** 2
    )
    concentration = squares[is_seen] / total[is_seen] ** 2
    of_events = rarity[is_seen]
    weight = 1 / (concentration + of_events)
    of_blocks = max(
        weight @ (misfit - of_events) / (weight @ (concentration * (1 - concentration)) or 1.0), 1.0
    )
    df = np.zeros(len(total))
    df[is_seen] = 2 / (of_blocks * concentration + of_events)

    prior_df = _prior_df(ratios[df > FEWEST_DF], df[df > FEWEST_DF])

    def shrunken(log_prior: float) -> Floats:
        return np.asarray((prior_df * np.exp(log_prior) + df * ratios) / (prior_df + df))

    low, high = np.log(ratios[is_seen].min()) - 1, np.log(ratios[is_seen].max()) + 1
    log_prior = brentq(lambda value: float(df @ (ratios / shrunken(value) - 1)), low, high, xtol=1e-12)
    # Subjects that differ each rest on their own blocks, and share little error.
    return shrunken(log_prior), prior_df + df, float(df.sum() / np.mean(prior_df / (prior_df + df)) ** 2)


def _prior_df(ratios: Floats, df: Floats) -> float:
    """The logarithm of a ratio has the variance trigamma(d / 2) + trigamma(d0 / 2)."""
    if len(ratios) < 2:
        return MOST_PRIOR_DF
    logs, noise = np.log(ratios) - special.digamma(df / 2) + np.log(df / 2), special.polygamma(1, df / 2)
    weight = 1 / noise
    statistic = weight @ np.square(logs - weight @ logs / weight.sum())
    between = (statistic - (len(logs) - 1)) / (weight.sum() - weight @ weight / weight.sum())
    if between < 2 / MOST_PRIOR_DF:
        return MOST_PRIOR_DF
    # This inverts trigamma(x) = 1 / x + 1 / (2 x^2), which is near enough.
    return float((1 + np.sqrt(1 + 2 * between)) / between)


def independent_share(scores: Floats, blocks: BlockSums, factors: Floats) -> float:
    """Satterthwaite's tr(R)^2 / tr(R R) for the correlations R of the subjects' deviations, over what it is for R = I.

    With t_b all the subjects' standardised scores in period b, both traces are sums over pairs of different periods:
    of |t_b|^2 |t_c|^2, and of (t_b't_c)^2.
    """
    subjects, q = factors.shape[:2]
    whiten = pseudo_power(factors, -0.5, NEGLIGIBLE * float(np.trace(factors.mean(axis=0))))
    standardised = matvec(whiten[blocks.subject], scores)
    places = np.repeat(blocks.period, q), (blocks.subject[:, None] * q + np.arange(q)).ravel()
    table = sparse.csr_array((standardised.ravel(), places))
    products = table @ table.T
    squares = products.diagonal()
    of_pairs = np.square(products.data).sum() - squares @ squares
    if not of_pairs > 0:
        return 1.0
    return float(min((squares.sum() ** 2 - squares @ squares) / of_pairs / ((subjects - 1) * q), 1))


def excess_of_long_blocks(observed: Floats, expected: Floats, shortness: float) -> tuple[float, float]:
    """The factor that the long blocks call for, which is 1 unless they clearly want more; and its relative variance.

    A block misses a part of the variance that falls as one over its length. The short ones have `shortness` of the
    long ones' length, and their ratio is 1, which shows how much the long ones still miss.
    """
    if not expected.sum() > 0:
        return 1.0, 0.0
    ratio = float(observed.sum() / expected.sum())
    # Short blocks' squares are part of the long ones', and were matched already.
    noise = float(np.square(observed - ratio * expected).sum() / expected.sum() ** 2) * (1 - shortness)
    if ratio - 1 <= np.sqrt(noise) or shortness >= 1:
        return 1.0, 0.0
    kept = (1 - noise / (ratio - 1) ** 2) / (1 - min(shortness, 0.5))
    excess = 1 + kept * (ratio - 1)
    return excess, noise * (kept / excess) ** 2


@dataclass(frozen=True, eq=False)
class BlockScores:
    """The scores of some blocks, and the variances that they should have."""

    scores: Floats
    expected: Floats
    least: float  # A smaller total variance is rounding error.

    @cached_property
    def _whiten(self) -> Floats:
        return pseudo_power(self.expected.sum(axis=0), -0.5, self.least)

    def scaled(self, ratios: Floats, stretch: Floats) -> "BlockScores":
        """The same once each block's variance is stretched, and its score is freed of its subject's ratio."""
        return BlockScores(
            self.scores / np.sqrt(ratios[:, None]), stretch @ self.expected @ stretch.T, self.least
        )

    def sizes(self) -> tuple[Floats, Floats]:
        """Each block's squared score and its expectation, with every direction counting alike."""
        expected = np.einsum("iab,ab->i", self.expected, self._whiten @ self._whiten)
        return np.square(self.scores @ self._whiten).sum(axis=1), expected.clip(0)

    def stretch(self) -> Floats:
        """The matrix that gives the variances the shape that the scores show, and leaves their size.

        The shape is shrunken towards the model's by as much as it is noise (Ledoit and Wolf 2004).
        """
        scores, identity = self.scores @ self._whiten, np.eye(self.scores.shape[1])
        shape = scores.T @ scores
        size = np.trace(shape) / len(shape)
        if len(shape) == 1 or not size > 0:
            return identity
        departure = shape / size - identity
        noise = np.square(np.square(scores).sum(axis=1) / size).sum() * (1 - 1 / len(shape))
        kept = max(1 - noise / max(np.vdot(departure, departure), NEGLIGIBLE), 0.0)
        root = pseudo_power(identity + kept * departure, 0.5, 0.0)
        return np.asarray(
            identity + np.linalg.pinv(self._whiten, hermitian=True) @ (root - identity) @ self._whiten
        )
