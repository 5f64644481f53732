"""The variance of each subject's scores for its own slopes.

A sandwich by subject has nothing to offer here. So a subject's score a'r gets the variance a'S a of the serial model,
which is then checked against the subject's scores in short blocks of time. Those show what the model lacks, such as a
variance that depends on the covariate, or a subject that is noisier than the rest. A subject's own blocks count as far
as the subjects are seen to differ (Smyth 2004), and the model says only how the blocks add up.

Variances are given as multiples Phi of the information H, so that Var u = H^1/2 Phi H^1/2 can follow the slopes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.fitting.fit import Fit
from longseq.core.kernels.moments import sums_by
from longseq.core.varying.calibration import (
    LEAST_DF,
    BlockScores,
    excess_of_long_blocks,
    independent_share,
    moderated_ratios,
)
from longseq.core.varying.layout import NO_INFORMATION
from longseq.core.varying.meta_analysis import Reference
from longseq.core.varying.score_sums import NEGLIGIBLE, BlockSums, ScoreSums, score_sums
from longseq.core.varying.stacks import matvec, pseudo_power

MOST_PULL = 0.75  # A block with more is scaled up no further.
MOST_SPELL = 200  # No more neighbouring blocks count in a pull.


@dataclass(frozen=True, eq=False)
class ScoreVariances:
    factors: Floats  # Subjects x q x q: Phi.
    subject_df: Floats  # They measure each subject's variance against the others'.
    pooled_df: float  # They measure the level of all the variances, given the serial model.
    # The sum of all a'S a, and the part of it within blocks; and, before them, how far each subject's data move those.
    moved: tuple[Floats, Floats]
    totals: tuple[Floats, Floats]
    # The subjects count as this share of their number in a comparison, since groups of them may share shocks.
    independent_share: float = 1.0

    @staticmethod
    def of_working_model(fit: Fit, slopes: int) -> "ScoreVariances":
        """The variances that hold if the working covariance does. So many `slopes` were fitted, in all subjects."""
        (subjects, q), scale = fit.score.shape, fit.scale
        if fit.covariance.scale is None:
            rows_left = len(fit.sample) - fit.absorbed_count
            scale *= (rows_left - q) / max(rows_left - slopes, 1)
        factors, still = np.tile(scale * np.eye(q), (subjects, 1, 1)), np.zeros((1, q, q))
        return ScoreVariances(
            factors, np.full(subjects, np.inf), np.inf, (still, still), (np.eye(q), np.eye(q))
        )

    def common_df(self, contrasts: Floats) -> float:
        """The degrees of freedom of the error that all subjects' variances of these contrasts have in common."""
        whole, in_blocks = (
            np.einsum("ca,iab,cb->i", contrasts, moved, contrasts) / np.vdot(contrasts @ total, contrasts)
            for moved, total in zip(self.moved, self.totals, strict=True)
        )
        from_model = np.square(whole - in_blocks).sum() * len(whole) / max(len(whole) - 1, 1)
        inverse = from_model / 2 + 1 / self.pooled_df
        return max(1 / inverse, LEAST_DF) if inverse > 0 else np.inf

    def reference(self, contrasts: Floats) -> Reference:
        return Reference(self.common_df(contrasts), self.independent_share)

    def df(self, contrast: Floats) -> Floats:
        """Each subject's degrees of freedom for one contrast."""
        with np.errstate(divide="ignore"):
            return np.asarray(
                np.maximum(1 / (1 / self.subject_df + 1 / self.common_df(contrast[None])), LEAST_DF)
            )

    @property
    def mean_factors(self) -> Floats:
        """Phi times df / (df - 2), the mean of a subject's variance given its estimate."""
        return np.asarray(self.factors / (1 - 2 / self.subject_df.clip(LEAST_DF))[:, None, None])


@dataclass(frozen=True, eq=False)
class ScoreModel:
    """From a fit whose design is the varying columns alone."""

    fit: Fit
    # Subjects x q x q: R R' is the inverse of the information, without the slopes that are infinite, or nearly.
    finite_root: Floats
    shares_shocks: bool

    @cached_property
    def whole(self) -> ScoreVariances:
        """The variances of the subjects' own slopes."""
        return self._calibrated(0)

    @cached_property
    def between_subjects(self) -> ScoreVariances:
        """The same without the error that shared shocks cause in all subjects alike, which no comparison has."""
        return self._calibrated(1) if self.shares_shocks else self.whole

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        """Subjects x q x q: H^1/2 and H^-1/2."""
        information = self.fit.expected.blocks.whole
        return pseudo_power(information, 0.5, NO_INFORMATION), pseudo_power(information, -0.5, NO_INFORMATION)

    @cached_property
    def _sums(self) -> ScoreSums:
        return score_sums(self.fit, self._roots[1], shares_shocks=self.shares_shocks)

    def _calibrated(self, series: int) -> ScoreVariances:
        serial, (long, short), rarity = self._sums.serial, self._sums.divisions, self._sums.rarity
        theta, influence = serial.estimate(series)
        modelled = serial.moments.of_scores @ theta
        in_long, in_short = (
            self._evidence(blocks, series, expected, modelled)
            for blocks, expected in zip(self._sums.divisions, self._sums.block_variances(theta), strict=True)
        )
        ratios, subject_df, pooled_df = moderated_ratios(*in_short.sizes(), short.subject, rarity)
        stretch = in_short.scaled(ratios[short.subject], np.eye(modelled.shape[1])).stretch()
        # An effect that drifts, or a slow process that acts more at some values of the covariate, links the short
        # blocks in a way that the model cannot know. The long ones show it.
        in_long = in_long.scaled(ratios[long.subject], stretch)
        excess, its_variance = excess_of_long_blocks(*in_long.sizes(), len(long.subject) / len(short.subject))
        stretch = in_long.stretch() @ stretch
        factors = excess * ratios[:, None, None] * (stretch @ modelled @ stretch.T)
        factors = self._borrowed_where_infinite(factors)
        totals = serial.moments.of_scores.sum(axis=0), serial.moments.of_blocks.sum(axis=0)
        return ScoreVariances(
            factors=factors,
            subject_df=subject_df,
            pooled_df=1 / (1 / pooled_df + its_variance / 2),
            moved=(
                np.einsum("abk,ik->iab", totals[0], influence),
                np.einsum("abk,ik->iab", totals[1], influence),
            ),
            totals=(totals[0] @ theta, totals[1] @ theta),
            independent_share=independent_share(in_short.scores, short, factors) if series else 1.0,
        )

    @cached_property
    def _finite(self) -> Floats:
        """Subjects x q x q: the projection on the directions in which the slopes are finite."""
        root = self._roots[0] @ self.finite_root
        return np.asarray(root @ root.mT)

    def _borrowed_where_infinite(self, factors: Floats) -> Floats:
        """An infinite slope takes its rows to means at which no variance is known, so it gets the typical subject's."""
        finite, q = self._finite, factors.shape[1]
        infinite, measured = np.eye(q) - finite, finite @ factors @ finite
        ranks = np.trace(finite, axis1=1, axis2=2)
        if not (is_measured := ranks > 0.5).any():
            return factors
        typical = np.median(np.trace(measured, axis1=1, axis2=2)[is_measured] / ranks[is_measured])
        return np.asarray(measured + typical * infinite)

    def _evidence(self, blocks: BlockSums, series: int, expected: Floats, modelled: Floats) -> BlockScores:
        """The blocks' scores beside their `expected` variances. The subjects' whole scores have the `modelled` ones."""
        # The blocks of an infinite slope are fitted exactly, and say nothing of any variance.
        finite = self._finite[blocks.subject]
        scores, expected = (
            matvec(finite, blocks.scores[:, series]),
            finite @ expected @ finite,
        )
        size = np.trace(modelled.sum(axis=0))
        if self.fit.sample.family.has_log_link:
            pulls = self._pulls(blocks, size / max(np.trace(expected.sum(axis=0)), NEGLIGIBLE * size))
            # Single events pull too, but a score's variance owes nothing to that.
            of_events = self._sums.rarity[blocks.subject].clip(max=MOST_PULL)
            scores = scores * np.sqrt((1 - of_events) / (1 - pulls.clip(-MOST_PULL, MOST_PULL)))[:, None]
        if series:
            scores, expected = self._compared(blocks, scores, expected, modelled)
        return BlockScores(scores, expected, NEGLIGIBLE * size)

    def _pulls(self, blocks: BlockSums, spell: float) -> Floats:
        """Each block's pull t, with that of its neighbours in a `spell` of so many blocks.

        Under a log link, a burst of events raises the mean that its residuals are relative to. It moves the estimate by
        -log(1 - t), and shows as t. With skewed counts, that would leave the variances a tenth too small.
        """
        pulls, subject = blocks.pulls, blocks.subject
        total = pulls.copy()
        for lag in range(1, int(np.ceil(min(spell, MOST_SPELL)))):
            weight = np.where(subject[lag:] == subject[:-lag], 1 - lag / spell, 0.0)
            total[lag:] += weight * pulls[:-lag]
            total[:-lag] += weight * pulls[lag:]
        return total

    def _compared(
        self, blocks: BlockSums, scores: Floats, expected: Floats, modelled: Floats
    ) -> tuple[Floats, Floats]:
        """The blocks' scores, less what their period does to the mean of all subjects' slopes; and their variances."""
        subject, period, root = blocks.subject, blocks.period, self._roots[0]
        weighted = root @ pseudo_power(modelled, -1, NEGLIGIBLE * np.trace(modelled.mean(axis=0)))
        inverse = np.linalg.inv((weighted @ root).sum(axis=0))
        of_mean = sums_by(period, matvec(weighted[subject], scores)) @ inverse
        leverage = np.einsum("iab,ba->i", weighted @ root, inverse) / scores.shape[1]
        return (
            scores - matvec(root[subject], of_mean[period]),
            expected * (1 - leverage)[subject, None, None],
        )
