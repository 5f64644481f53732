"""Stage two: the subjects' baselines, regressed on the subject-level columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.optimize import brentq

from longseq.base.arrays import Flags, Floats
from longseq.base.notes import FitError
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.identifiability import check_subject_design
from longseq.core.fitting.leverage import FULL_LEVERAGE, Axes, Leverage
from longseq.core.inference.baselines import (
    HALF_EVENT,
    credited_amount,
    series_baseline_variance,
    subject_baselines,
)
from longseq.core.inference.sandwich import CR2, Satterthwaite
from longseq.core.inference.variance import Variance, effective_se, quadratic
from longseq.core.panel.panel import Panel
from longseq.core.rules import Rules
from longseq.core.subject_effects import SubjectEffects

SPREAD_SIGNIFICANCE = 0.1  # It is lenient, since a needless switch only widens an interval.
MATERIAL_WIDENING = 1.2  # An interval that is too narrow by this factor covers about 90%.
NO_VARIANCE = 1e-24  # A smaller variance of the baselines is rounding error.
SAME_DF = 1e-6  # HC2 is the usual variance itself if its degrees of freedom are this near the usual ones.


@dataclass(frozen=True, eq=False)
class UnequalSpread:
    """For each subject-level column: how much wider HC2 makes its interval, and the chance of that."""

    widening: Floats
    p_values: Floats

    @property
    def affected(self) -> Flags:
        return (self.widening > MATERIAL_WIDENING) & (self.p_values < SPREAD_SIGNIFICANCE)


@dataclass(frozen=True, eq=False)
class StageTwo:
    """The regression of the subjects' baselines on the q subject-level columns.

    Arrays by subject follow the panel, and stop short of its subjects without events if those are dropped.
    """

    effects: SubjectEffects
    intercept: int | None  # This is its position among the coefficients.
    coefficients: Floats
    published_variance: Floats  # This is the paper's, which leaves out most of the slopes' error.
    # The coefficients are (a part with this variance) - loading beta, and that part is about independent of beta.
    variance_given_slopes: Floats
    from_shared_intercepts: Floats  # Both variances include this part, which is due to the time effects.
    loading: Floats
    df: float
    sigma_b2: float
    baselines: Floats
    centres: Floats  # Subjects x p: each baseline moves with the slopes by minus its row.
    noises: Floats  # Each baseline has this model-based variance, given the subject.
    # Each baseline has this variance in all, if the subjects' spread is the same for all.
    pooled_variances: Floats
    projection: Floats  # q x subjects: it takes the baselines to the coefficients.
    residuals: Floats
    leverage: Leverage  # Each subject's is of rank one.

    @property
    def mean_noise(self) -> float:
        return float(self.noises.mean())

    @property
    def is_effect(self) -> Flags:
        """The coefficients other than the intercept, whose origin is arbitrary."""
        return np.asarray(np.arange(len(self.coefficients)) != self.intercept)

    @property
    def subject_level_variance(self) -> Floats:
        """Stage two's part of the variance of a contrast that has subject-level columns only."""
        return self.variance_given_slopes if self.effects.slope_error else self.published_variance

    @cached_property
    def _remaining(self) -> Floats:
        """1 - h_i, for each subject's leverage h_i. It is NaN for a subject that is fitted exactly."""
        leverages = self.leverage.axes[0].values[:, 0]
        return np.where(leverages > FULL_LEVERAGE, np.nan, 1 - leverages)

    @cached_property
    def influence(self) -> Floats:
        """Subjects x q: the coefficients less those without the subject."""
        return (self.projection * self.residuals / self._remaining).T

    @cached_property
    def hc2(self) -> Variance:
        """A stand-in for `variance_given_slopes`, with e_i^2 / (1 - h_i) as the variance of subject i."""
        variances = np.where(
            np.isnan(self._remaining), self.pooled_variances, self.residuals**2 / self._remaining
        )
        matrix = self.projection * variances @ self.projection.T + self.from_shared_intercepts
        return Variance(matrix, Satterthwaite(self.leverage, CR2))

    @cached_property
    def unequal_spread(self) -> UnequalSpread:
        """Test whether the subjects that decide each coefficient vary more than the rest.

        If all vary alike, HC2 over the usual variance, times HC2's share of the df, has about a beta distribution.
        """
        contrasts = np.eye(len(self.coefficients))
        if self.df < 2 or len(self.baselines) < 2:
            return UnequalSpread(np.ones(len(contrasts)), np.ones(len(contrasts)))
        df = self.hc2.separate_df(contrasts)
        usual = quadratic(contrasts, self.variance_given_slopes)
        testable = (
            self.is_effect & (self.pooled_variances.min() > NO_VARIANCE) & (df > 0) & (df < self.df - SAME_DF)
        )
        ratio = np.divide(quadratic(contrasts, self.hc2.matrix), usual, out=np.ones(len(df)), where=testable)
        df = np.where(testable, df, self.df)
        p_values = special.betaincc(df / 2, (self.df - df) / 2, np.minimum(ratio * df / self.df, 1))
        widening = effective_se(np.sqrt(ratio), df) / effective_se(1, self.df)
        return UnequalSpread(np.asarray(widening, dtype=float), np.where(testable, p_values, 1.0))

    def few_events_bias(self, events: Floats) -> Floats:
        """Each coefficient's bias to first order, since the logarithm of y events is too low by about 1 / (2 y).

        Weights that grow with the events favour the subjects that had many by chance, by twice as much.
        """
        events = events[: len(self.baselines)]
        shortfall = np.log((events + HALF_EVENT) / np.maximum(events, HALF_EVENT))
        return self.projection @ (shortfall if self.effects.reweighted else -shortfall)

    def noise_bias(self, panel: Panel, slopes: Floats) -> Floats:
        """Each baseline's bias, for any family: -v h'' / (2 h'), for its variance v and the inverse link h."""
        linear = self.baselines + panel.covariate_means[: len(self.baselines)] @ slopes
        step = panel.scaling.unit / 10
        with np.errstate(all="ignore"):
            below, middle, above = (panel.family.mean(linear + change) for change in (-step, 0, step))
            bend = 2 * (above - 2 * middle + below) / (step * (above - below))  # This is h'' / h'.
        bend = np.nan_to_num(bend, posinf=0, neginf=0)
        # The logarithm makes it exact for a log-normal mean, and tames a subject that says next to nothing.
        return np.asarray(-np.sign(bend) * np.log1p(np.abs(bend) * self.noises) / 2)


def fit_stage_two(panel: Panel, fit: Fit, effects: SubjectEffects, rules: Rules) -> StageTwo:
    """Regress the baselines on the subject-level columns, by ordinary or by reweighted least squares."""
    subjects = len(panel.lengths) if effects.zero_events == "half" else panel.informative_count
    baselines, centres, noise = subject_baselines(panel, fit, subjects, credited_amount(panel, fit, rules))
    # Centred columns of unit size keep the algebra accurate, and `restore` takes the coefficients back.
    design, restore = _standardised(panel.subject_design[:subjects], panel.intercept)
    has_events = np.arange(subjects) < panel.informative_count
    check_subject_design(design, has_events, panel.named(panel.subject_columns), panel)

    df: float = subjects - design.shape[1]
    inverse = np.linalg.inv(design.T @ design)
    projection = inverse @ design.T
    residuals = baselines - design @ (projection @ baselines)
    sigma_b2 = float(residuals @ residuals / df) if df else np.nan
    published = given_slopes = sigma_b2 * inverse
    weights, pooled_variances = np.ones(subjects), np.full(subjects, sigma_b2)
    if panel.is_single_series:  # There is no spread between subjects, so the periods must show the error.
        baseline_variance, df = series_baseline_variance(panel, fit)
        published = given_slopes = baseline_variance * inverse
    elif effects.reweighted and df:
        # The slopes' error reaches the baselines through the centres. The part of those that the design explains
        # moves the coefficients and leaves no residual, so the weights must not allow for it.
        common = np.zeros(centres.shape[1]) if panel.intercept is None else centres.mean(axis=0)
        explained = design @ (projection @ centres) if effects.slope_error else common
        given_slopes, sigma_b2, projection = _irls(design, baselines, centres - explained, noise, fit)
        pooled_variances, published = sigma_b2 + fit.scale * noise, given_slopes.copy()
        weights, residuals = 1 / pooled_variances, baselines - design @ (projection @ baselines)
        if effects.slope_error:
            given_slopes = projection * pooled_variances @ projection.T
        elif panel.intercept is not None:
            from_slopes = fit.scale * common @ np.linalg.solve(fit.expected.total, common)
            published[panel.intercept, panel.intercept] += from_slopes
    from_shared_intercepts = fit.variance_from_shared_intercepts(panel, restore @ projection)
    return StageTwo(
        effects=effects,
        intercept=panel.intercept,
        coefficients=restore @ (projection @ baselines),
        published_variance=restore @ published @ restore.T + from_shared_intercepts,
        variance_given_slopes=restore @ given_slopes @ restore.T + from_shared_intercepts,
        from_shared_intercepts=from_shared_intercepts,
        loading=restore @ projection @ centres,
        df=df,
        sigma_b2=sigma_b2,
        baselines=baselines,
        centres=centres,
        noises=fit.scale * noise,
        pooled_variances=pooled_variances,
        projection=restore @ projection,
        residuals=residuals,
        leverage=_leverage(np.sqrt(weights)[:, None] * design, restore),
    )


def _leverage(design: Floats, restore: Floats) -> Leverage:
    """The subjects' leverage. With design = Q R, subject i has L_i = q_i q_i'."""
    basis, triangle = np.linalg.qr(design)
    size = np.linalg.norm(basis, axis=1, keepdims=True)
    inverse_root = np.linalg.solve(triangle.T, restore.T)
    root = np.linalg.solve(restore.T, triangle.T)
    axes = Axes(np.arange(len(size)), np.minimum(size**2, 1), (basis / np.where(size > 0, size, 1))[:, None])
    return Leverage(root, inverse_root, (axes,))


def _standardised(design: Floats, intercept: int | None) -> tuple[Floats, Floats]:
    """The design centred and scaled, and the matrix that takes its coefficients to those of the original."""
    origin = np.zeros(design.shape[1])
    if intercept is not None:
        origin = np.where(np.ptp(design, axis=0) > 0, design.mean(axis=0), design[0])
        origin[intercept] = 0
    size = np.abs(design - origin).max(axis=0)
    size[size == 0] = 1
    restore = np.diag(1 / size)
    if intercept is not None:
        restore[intercept] -= origin / size
    return (design - origin) / size, restore


def _irls(
    design: Floats, baselines: Floats, centres: Floats, noise: Floats, fit: Fit
) -> tuple[Floats, float, Floats]:
    """The paper's Appendix A, with Var(nu-hat | nu) = scale (diag(noise) + centres H^-1 centres').

    The slopes' error enters as further coefficients with prior precision H / scale, which is generalised
    least squares without a subjects x subjects matrix. Returns the variance, sigma_b^2 and the projection.
    """
    if not fit.scale > 0:
        raise FitError("No residual variation is left to weight the subjects by. Use subject_effects=ls.")
    q, precision, noise = design.shape[1], fit.expected.total / fit.scale, fit.scale * noise
    conditional = (noise + np.einsum("ik,ki->i", centres, np.linalg.solve(precision, centres.T))).mean()
    extended = np.hstack((design, -centres))

    def weighted_by(sigma_b2: float) -> tuple[Floats, Floats]:
        weighted = extended.T / (sigma_b2 + noise)
        normal = weighted @ extended
        normal[q:, q:] += precision
        size = np.sqrt(np.outer(np.diag(normal), np.diag(normal)))
        joint = np.linalg.inv(normal / size) / size
        return joint[:q, :q], (joint @ weighted)[:q]

    def change(sigma_b2: float) -> float:
        residuals = baselines - design @ (weighted_by(sigma_b2)[1] @ baselines)
        # The printed step 1 subtracts the marginal variance; it must be the conditional one.
        return float(residuals @ residuals / (len(design) - q) - conditional - sigma_b2)

    # The paper iterates its two steps, which can cycle. Their fixed point is a root, and can be bracketed.
    sigma_b2, upper = 0.0, float(conditional)
    if change(0.0) > 0:
        while change(upper) > 0:
            upper *= 4
        sigma_b2 = float(brentq(change, 0.0, upper, xtol=1e-13 * upper))
    variance, projection = weighted_by(sigma_b2)
    return variance, sigma_b2, projection
