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
from longseq.base.parallel import Map
from longseq.core.fitting.fit import Fit
from longseq.core.inference.periods import Periods
from longseq.core.inference.residual_series import BLOCKS_FACTOR, Rows
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.moments import sums_by
from longseq.core.varying.calibration import (
    LEAST_DF,
    NEGLIGIBLE,
    BlockScores,
    excess_of_long_blocks,
    independent_share,
    moderated_ratios,
)
from longseq.core.varying.layout import NO_INFORMATION
from longseq.core.varying.meta_analysis import Reference
from longseq.core.varying.serial_model import SerialModel, TimeBlocks
from longseq.core.varying.stacks import matvec, pseudo_power, times_by_run

# All subjects together have about so many long blocks, and a typical one has from the fewest to the most.
LONG_BLOCKS, FEWEST_LONG, MOST_LONG = 80, 4, 8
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
            rows_left = len(fit.mean) - fit.absorbed_count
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
    threads: Map

    @cached_property
    def whole(self) -> ScoreVariances:
        """The variances of the subjects' own slopes."""
        return self._calibrated(0)

    @cached_property
    def between_subjects(self) -> ScoreVariances:
        """The same without the error that shared shocks cause in all subjects alike, which no comparison has."""
        return self._calibrated(1) if self.shares_shocks else self.whole

    @cached_property
    def _rows(self) -> Rows:
        return Rows(self.fit.as_solved)

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        """Subjects x q x q: H^1/2 and H^-1/2."""
        information = self.fit.expected.blocks.whole
        return pseudo_power(information, 0.5, NO_INFORMATION), pseudo_power(information, -0.5, NO_INFORMATION)

    @cached_property
    def _divisions(self) -> tuple[TimeBlocks, TimeBlocks]:
        """The long blocks and the short ones.

        All subjects have the same periods. Those seen in a part of the time only still get their number of blocks.
        """
        subjects, sequences = self.fit.sample.clusters, self._rows.subjects
        time = subjects.sorted_time
        covered = time.searchsorted(subjects.time[subjects.starts[1:] - 1], "right") - time.searchsorted(
            subjects.time[subjects.starts[:-1]]
        )
        count = BLOCKS_FACTOR * np.sqrt(np.median(subjects.lengths))
        short = Periods.of_equal_rows(subjects, round(count * len(time) / np.median(covered)))
        long_count = np.clip(LONG_BLOCKS / len(subjects), FEWEST_LONG, MOST_LONG)
        long = Periods(short.firsts[:: max(int(np.ceil(count / long_count)), 1)])
        return TimeBlocks.of(long, sequences, subjects.starts), TimeBlocks.of(
            short, sequences, subjects.starts
        )

    @cached_property
    def _serial(self) -> SerialModel:
        rows, split, fit = self._rows, self.fit.sample.split, self.fit.as_solved
        sd = np.sqrt(rows.variance_function.variance)
        solved = np.concatenate([fit.solved_design(chunk)[3] for chunk in chunks(rows.subjects.starts)])
        weights = times_by_run(solved, self._roots[1], self.fit.sample.clusters.starts)
        residuals = [rows.residual, *([self._without_shocks(weights)] if self.shares_shocks else [])]
        loading = rows.loading / sd
        return SerialModel(
            sequences=rows.subjects,
            firsts=np.arange(len(rows.subjects) + 1) if split is None else split.firsts,
            divisions=self._divisions,
            intercept=1 / sd,
            design=fit.sample.design / sd[:, None],
            residuals=np.column_stack(residuals) / sd[:, None],
            weights=weights * sd[:, None],
            noises=rows.variance_function.shares,
            loading=loading / np.sqrt(np.mean(np.square(loading))),
            threads=self.threads,
        )

    def _without_shocks(self, weights: Floats) -> Floats:
        """The residuals, less as much of the shock at each time as drops out of a comparison between subjects.

        If the subjects' `weights` have the correlation rho, a share rho of the shocks' variance drops out.
        """
        rows, blocks = self._rows, self._divisions[1]
        by_block, period = blocks.sums(np.add.reduceat(weights, blocks.cell_starts[:-1])), blocks.period
        alone, present = np.square(by_block).sum(axis=1), np.bincount(period)[period]
        products = np.square(sums_by(period, by_block)).sum() - alone.sum()
        rho = float(np.clip(products / max(alone @ (present - 1), NEGLIGIBLE), 0, 1))
        time = (
            Periods.single_times(self.fit.sample.clusters).firsts.searchsorted(rows.subjects.time, "right")
            - 1
        )
        weight = rows.loading / rows.variance_function.variance
        shock = np.bincount(time, weight * rows.residual) / np.bincount(time, weight * rows.loading)
        return np.asarray(rows.residual - (1 - np.sqrt(1 - rho)) * rows.loading * shock[time])

    def _calibrated(self, series: int) -> ScoreVariances:
        serial, (long, short) = self._serial, self._divisions
        theta, influence = serial.estimate(series)
        modelled = serial.moments.of_scores @ theta
        in_long, in_short = (
            self._evidence(blocks, series, expected, modelled)
            for blocks, expected in zip(self._divisions, serial.block_variances(theta), strict=True)
        )
        ratios, subject_df, pooled_df = moderated_ratios(*in_short.sizes(), short.subject, self._rarity)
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

    def _evidence(self, blocks: TimeBlocks, series: int, expected: Floats, modelled: Floats) -> BlockScores:
        """The blocks' scores beside their `expected` variances. The subjects' whole scores have the `modelled` ones."""
        # The blocks of an infinite slope are fitted exactly, and say nothing of any variance.
        finite = self._finite[blocks.subject]
        scores, expected = (
            matvec(finite, self._serial.block_scores(blocks, series)),
            finite @ expected @ finite,
        )
        size = np.trace(modelled.sum(axis=0))
        if self.fit.sample.distribution.family.has_log_link:
            pulls = self._pulls(blocks, size / max(np.trace(expected.sum(axis=0)), NEGLIGIBLE * size))
            # Single events pull too, but a score's variance owes nothing to that.
            of_events = self._rarity[blocks.subject].clip(max=MOST_PULL)
            scores = scores * np.sqrt((1 - of_events) / (1 - pulls.clip(-MOST_PULL, MOST_PULL)))[:, None]
        if series:
            scores, expected = self._compared(blocks, scores, expected, modelled)
        return BlockScores(scores, expected, NEGLIGIBLE * size)

    def _pulls(self, blocks: TimeBlocks, spell: float) -> Floats:
        """Each block's pull t, with that of its neighbours in a `spell` of so many blocks.

        Under a log link, a burst of events raises the mean that its residuals are relative to. It moves the estimate by
        -log(1 - t), and shows as t. With skewed counts, that would leave the variances a tenth too small.
        """
        pulls, subject = (
            blocks.sums(np.add.reduceat(self._serial.pulls, blocks.cell_starts[:-1])),
            blocks.subject,
        )
        total = pulls.copy()
        for lag in range(1, int(np.ceil(min(spell, MOST_SPELL)))):
            weight = np.where(subject[lag:] == subject[:-lag], 1 - lag / spell, 0.0)
            total[lag:] += weight * pulls[:-lag]
            total[:-lag] += weight * pulls[lag:]
        return total

    @cached_property
    def _rarity(self) -> Floats:
        """For each subject, one over the number of events that decide its slopes: the kurtosis of a Poisson score."""
        rows, firsts = self._rows, self.fit.sample.clusters.starts[:-1]
        if rows.events is None:
            return np.zeros(len(firsts))
        weights = self._serial.weights
        variances = np.vecdot(weights, weights) / (rows.variance_function.variance * rows.events)
        total = np.add.reduceat(np.vecdot(weights, weights), firsts).clip(NEGLIGIBLE)
        return np.asarray(np.add.reduceat(np.square(variances) / rows.events, firsts) / np.square(total))

    def _compared(
        self, blocks: TimeBlocks, scores: Floats, expected: Floats, modelled: Floats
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
