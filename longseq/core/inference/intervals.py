"""From the two stages to estimates, intervals and tests of any combination of the design's columns.

Stage one estimates the slopes beta. Stage two regresses the subjects' baselines nu on the subject-level columns. A
baseline is an intercept less (the subject's covariate means)' beta, so stage two's coefficients move with the slopes:

    alpha = projection nu = a - loading beta,    where a is about independent of beta

The error of a contrast c' beta + d' alpha is therefore a sum of two: that of (c - loading' d)' beta, and of d' a.
Without fixed subject effects there is no stage two, and all coefficients are slopes.

Under resampling beta is the mean over the draws in both places. Without `slope_error`, as in the paper, alpha alone
keeps the beta of the full data.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.codes import Code
from longseq.core.fitting.fit import Fit
from longseq.core.inference.contrasts import Contrast, Contrasts
from longseq.core.inference.stage_two import NO_VARIANCE, StageTwo
from longseq.core.inference.variance import Variance, quadratic
from longseq.core.panel.intercepts import Intercepts
from longseq.core.panel.panel import Panel

# A spread between units cannot show the error of what one unit alone informs. An interval is withheld if that is
# more than these shares of the contrast's model-based variance: for a subject, and for a period.
LONE_SHARE_OF_SUBJECT, LONE_SHARE_OF_PERIOD = 1e-3, 0.25
# Slopes that one subject alone informs may make up this share of a subject-level variance, by the working model.
LONE_SHARE_OF_STAGE_TWO = 0.1
MOST_CORRELATION = 0.98  # The errors of the two stages are never taken to cancel altogether.
VANISHING = 1e-14  # A variance that is a smaller share of the model-based one is rounding error.


@dataclass(frozen=True, eq=False)
class Inference:
    """Both stages together. Stage one's coefficients are the *slopes*, and stage two's the subject-level ones.

    A contrast's `weights` run over all columns of the design, in the order of `panel.names`. They are split into
    those `on_slopes` and those `on_subjects`.
    """

    panel: Panel
    fit: Fit  # This is the fit to the full data.
    slopes: Floats  # They are the fit's, or their mean over the resampling draws.
    variance: Variance  # It belongs to `slopes`.
    stage_two: StageTwo | None  # There is none without fixed subject effects.
    # Stage two was fitted beside the fit's coefficients. Resampling has moved the slopes this far from those.
    slope_change: Floats
    inherited_variance: Variance  # The subject-level coefficients inherit this variance of the slopes.
    trials_per_intercept: float  # This is the mean over the fits that gave the slopes.
    allows_hc2: bool = False  # Stage two takes HC2 where that gives the wider interval.
    # These two are for slopes of which some are means of the subjects' own. The first is subjects x p: how far each
    # moves them. The second is the covariance of a with them, since a subject's slopes may go with its baseline.
    slope_influence: Floats | None = None
    covariance_of_stages: Floats | None = None

    @property
    def absorbed(self) -> Intercepts:
        return self.fit.sample.absorbed

    @property
    def between_subjects(self) -> StageTwo | None:
        """Stage two, if it has several subjects to compare."""
        return None if self.panel.is_single_series else self.stage_two

    @cached_property
    def to_columns(self) -> Floats:
        """Columns x p: what the slopes contribute to the coefficients of the design as the user wrote it."""
        return self.absorbed.to_columns(self.panel)

    @cached_property
    def coefficients(self) -> Floats:
        coefficients = self.to_columns @ self.slopes
        if self.stage_two is not None:
            coefficients[self.panel.subject_columns] = self.stage_two.coefficients
            if self.stage_two.effects.slope_error:
                coefficients[self.panel.subject_columns] -= self.stage_two.loading @ self.slope_change
        return coefficients

    @property
    def baselines(self) -> Floats:
        """The baselines of stage two's subjects, at the same slopes as the subject-level `coefficients`."""
        if self.stage_two is None:
            return np.empty(0)
        if not self.stage_two.effects.slope_error:
            return self.stage_two.baselines
        return self.stage_two.baselines - self.stage_two.centres @ self.slope_change

    @cached_property
    def terms(self) -> tuple[Contrast, ...]:
        """Each column's coefficient, as a contrast."""
        return tuple(self.contrasts(np.eye(len(self.panel.names))))

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of all the coefficients. Its diagonal has the `terms`' squared errors, NaN if withheld.

        Some corrections are decided for each contrast, which no matrix can follow: stage two's HC2, and a variance's
        lower bound. They enter through the diagonal. Without `slope_error` the two stages are left uncorrelated.
        """
        stage_two, subject_columns = self.stage_two, self.panel.subject_columns
        variances = np.array([term.se**2 for term in self.terms])
        identity = np.eye(len(variances))
        if stage_two is not None and (series := self.inherited_variance.with_baseline) is not None:
            weights = self._on_slopes_and_baseline(stage_two, identity)
            return _with_diagonal(weights @ series.matrix @ weights.T, variances)
        on_slopes, remainder_shape = self.to_columns.copy(), identity
        if stage_two is not None:
            remainder_shape[np.ix_(subject_columns, subject_columns)] = stage_two.subject_level_variance
            if stage_two.effects.slope_error:
                on_slopes[subject_columns] = -stage_two.loading
        from_slopes = on_slopes @ self.variance.matrix @ on_slopes.T
        if self.covariance_of_stages is not None:
            crossed = identity[:, subject_columns] @ self.covariance_of_stages @ on_slopes.T
            from_slopes = from_slopes + crossed + crossed.T
        with np.errstate(divide="ignore", invalid="ignore"):
            # Only the shape's correlations matter. It is scaled to fill what the slopes leave of each variance.
            factor = np.sqrt((variances - np.diag(from_slopes)).clip(0) / np.diag(remainder_shape))
            return _with_diagonal(from_slopes + remainder_shape * np.outer(factor, factor), variances)

    def contrast(self, weights: Floats) -> Contrast:
        return next(iter(self.contrasts(weights[None])))

    @np.errstate(divide="ignore", invalid="ignore")  # What is undefined is withheld.
    def contrasts(self, weights: Floats, *, always_count_slopes: bool = False) -> Contrasts:
        """The estimate of each row of weights on the coefficients, with its standard error and degrees of freedom.

        `always_count_slopes` counts the slopes' error even where their weights are 0, as a prediction must.
        """
        direct, on_subjects = weights @ self.to_columns, weights[:, self.panel.subject_columns]
        contrasts, stage_two = Contrasts.without_error(weights @ self.coefficients), self.stage_two
        is_within = ~on_subjects.any(axis=1) | (stage_two is None)
        contrasts.fill(is_within, self._of_slopes, direct)
        if stage_two is None or is_within.all():
            return contrasts
        is_mixed = np.full(len(weights), len(self.slopes) > 0) if always_count_slopes else direct.any(axis=1)
        if not stage_two.effects.slope_error:
            # Both parts must rest on the same slopes, or the sum would depend on the covariates' origin.
            contrasts.estimate[is_mixed] -= on_subjects[is_mixed] @ (stage_two.loading @ self.slope_change)
        if (series := self.inherited_variance.with_baseline) is not None:
            contrasts.fill(~is_within, partial(self._of_series, stage_two, series), weights)
        else:
            for mixed in (False, True):
                of_both = partial(self._of_both_stages, stage_two, mixed)
                contrasts.fill(~is_within & (is_mixed == mixed), of_both, direct, on_subjects)
        return contrasts

    def variance_from_slopes(self, on_slopes: Floats) -> Floats:
        """The variance that rows of weights on the slopes hand on to stage two.

        A spread between subjects misses what one of them alone informs, so the model's variance is added there.
        """
        lone = self._lone_root(on_slopes)
        return self.inherited_variance.of(on_slopes) + lone @ lone.T

    def _of_slopes(self, estimate: Floats, on_slopes: Floats) -> Contrasts:
        variance, df = self.variance.separate_variances(on_slopes), self.variance.separate_df(on_slopes)
        if self.variance.floor is not None:
            variance = np.maximum(variance, quadratic(on_slopes, self.variance.floor))
        model_based = _squares(on_slopes @ self.fit.leverage.inverse_root.T)
        contrasts = Contrasts.of(estimate, np.sqrt(variance), df)
        if self.variance.lone_periods is not None:
            from_lone_periods = _squares(on_slopes @ self.variance.lone_periods.T)
            contrasts.withhold(
                from_lone_periods > LONE_SHARE_OF_PERIOD * model_based, Code.SINGLE_PERIOD_TERM
            )
        elif self.variance.is_between_clusters:
            from_lone_subjects = _squares(on_slopes @ self._lone_directions.T)
            contrasts.withhold(
                from_lone_subjects > LONE_SHARE_OF_SUBJECT * model_based, Code.SINGLE_SUBJECT_TERM
            )
        contrasts.withhold(variance < -VANISHING * model_based, Code.NEGATIVE_VARIANCE)
        contrasts.withhold(~((variance > VANISHING * model_based) & (df > 0)), Code.NO_VARIANCE)
        return contrasts

    def _of_series(
        self, stage_two: StageTwo, variance: Variance, estimate: Floats, weights: Floats
    ) -> Contrasts:
        """For a single series, whose variance covers its baseline as well as its slopes."""
        extended = self._on_slopes_and_baseline(stage_two, weights)
        se, df = variance.standard_errors(extended), variance.separate_df(extended)
        contrasts = Contrasts.of(estimate, se, df)
        contrasts.withhold(~((se**2 > VANISHING * stage_two.mean_noise) & (df > 0)), Code.NO_VARIANCE)
        return contrasts

    def _on_slopes_and_baseline(self, stage_two: StageTwo, weights: Floats) -> Floats:
        on_subjects = weights[:, self.panel.subject_columns]
        on_slopes = weights @ self.to_columns - on_subjects @ stage_two.loading
        return np.hstack((on_slopes, on_subjects @ stage_two.projection))

    def _of_both_stages(
        self, stage_two: StageTwo, are_mixed: bool, estimate: Floats, direct: Floats, on_subjects: Floats
    ) -> Contrasts:
        """The sum of the two errors in this module's formula, whose c is `direct` and whose d is `on_subjects`.

        A *mixed* contrast has weights on the slopes too, and always counts their error. Any other counts it only
        under `subject_effects.slope_error`, which the paper's method lacks.
        """
        from_slopes = Contrasts.without_error(estimate)
        if not stage_two.df > 0:
            from_slopes.withhold(np.ones(len(estimate), dtype=bool), Code.NO_VARIANCE)
            return from_slopes
        between = quadratic(
            on_subjects, stage_two.variance_given_slopes if are_mixed else stage_two.subject_level_variance
        )
        net_on_slopes = direct - on_subjects @ stage_two.loading
        if are_mixed:
            from_slopes.fill(net_on_slopes.any(axis=1), self._of_slopes, net_on_slopes)
        else:
            # sigma_b2 alone does not tell, since it is NaN for one series and can be 0 under reweighting.
            baselines_vary = (between > NO_VARIANCE * estimate**2) | (stage_two.sigma_b2 > NO_VARIANCE)
            from_slopes.withhold(~baselines_vary, Code.NO_VARIANCE)
            if stage_two.effects.slope_error:
                from_slopes.fill(
                    baselines_vary & net_on_slopes.any(axis=1),
                    self._through_baselines,
                    net_on_slopes,
                    between,
                )
        correlation = self._correlation_of_stages(on_subjects, net_on_slopes, between * from_slopes.se**2)
        pooled = from_slopes.plus_variance(between, stage_two.df, correlation)
        if not self.allows_hc2:
            return pooled
        df = stage_two.hc2.separate_df(on_subjects)
        hc2 = from_slopes.plus_variance(quadratic(on_subjects, stage_two.hc2.matrix), df, correlation)
        is_wider = (df > 0) & (hc2.effective_se > pooled.effective_se)
        return replace(
            pooled, se=np.where(is_wider, hc2.se, pooled.se), df=np.where(is_wider, hc2.df, pooled.df)
        )

    def _correlation_of_stages(
        self, on_subjects: Floats, on_slopes: Floats, variances: Floats
    ) -> Floats | float:
        """The correlation of each contrast's two errors, given the product of their `variances`."""
        if self.covariance_of_stages is None:
            return 0.0
        correlation = np.vecdot(on_subjects @ self.covariance_of_stages, on_slopes) / np.sqrt(variances)
        return np.where(variances > 0, np.clip(correlation, -MOST_CORRELATION, MOST_CORRELATION), 0.0)

    def _through_baselines(self, estimate: Floats, on_slopes: Floats, between: Floats) -> Contrasts:
        """The slopes' part of subject-level contrasts, whose variances between subjects are `between`.

        A slope that has no interval of its own costs a contrast its interval only if it matters there.
        """
        of_lone = _squares(self._lone_root(on_slopes))
        variance = self.inherited_variance.separate_variances(on_slopes) + of_lone
        counts, df = variance > VANISHING * between, self.inherited_variance.separate_df(on_slopes)
        # The df is undefined where the variance is all the working model's, which is taken as known.
        contrasts = Contrasts.of(
            estimate, np.sqrt(np.where(counts, variance, 0)), np.where(counts & (df > 0), df, np.inf)
        )
        contrasts.withhold(of_lone > LONE_SHARE_OF_STAGE_TWO * (between + variance), Code.SINGLE_SUBJECT_TERM)
        return contrasts

    def _lone_root(self, on_slopes: Floats) -> Floats:
        """R such that R R' is the model-based variance in the directions that the inherited one cannot see."""
        if not self.inherited_variance.is_between_clusters or not len(self._lone_directions):
            return on_slopes[:, :0]
        return np.asarray(on_slopes @ self._lone_directions.T * np.sqrt(self.fit.scale))

    @cached_property
    def _lone_directions(self) -> Floats:
        """The directions of the slopes that one subject alone informs, as rows."""
        lone = self.fit.leverage.lone_directions()
        # A single series that resampling cuts into blocks informs everything alone, and that is no fault.
        if self.panel.is_single_series and not self.variance.has_one_cluster:
            return lone[:0]
        return lone


def _squares(rows: Floats) -> Floats:
    return np.asarray(np.einsum("ik,ik->i", rows, rows))


def _with_diagonal(matrix: Floats, variances: Floats) -> Floats:
    """The matrix made symmetric, and rescaled to these variances with its correlations kept."""
    factor = np.sqrt(variances / np.diag(matrix))
    return np.asarray((matrix + matrix.T) / 2 * np.outer(factor, factor), dtype=float)
