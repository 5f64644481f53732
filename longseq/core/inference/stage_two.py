"""Stage two: the subjects' estimated intercepts, regressed on the subject-level columns."""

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
from longseq.core.inference.levels import HALF_EVENT, series_variance, subject_levels
from longseq.core.inference.sandwich import Satterthwaite
from longseq.core.inference.variance import Variance, margin, quadratic
from longseq.core.panel.panel import Panel
from longseq.core.subject_effects import SubjectEffects

SPREAD_LEVEL = 0.1  # lenient: a needless switch only widens an interval
MATERIAL_WIDENING = 1.2


@dataclass(frozen=True, eq=False)
class UnequalSpread:
    """For each subject-level column: how much wider HC2 makes its interval, and the chance of that."""

    widening: Floats
    p_values: Floats

    @property
    def affected(self) -> Flags:
        return (self.widening > MATERIAL_WIDENING) & (self.p_values < SPREAD_LEVEL)


@dataclass(frozen=True, eq=False)
class StageTwo:
    """Arrays by subject follow the panel, and stop short of its subjects without events if those are dropped."""

    effects: SubjectEffects
    intercept: int | None  # its position among the coefficients
    coefficients: Floats
    variance: Floats  # the paper's
    df: float
    sigma_b2: float
    noises: Floats  # each log rate's model-based variance, given the subject
    log_rates: Floats  # nu_i, where every observation-level column is 0
    # With the slopes beta, the coefficients are (a part with variance `own_variance`) - loading beta, and
    # the two parts are about uncorrelated.
    own_variance: Floats
    loading: Floats
    projection: Floats  # q x subjects: from the log rates to the coefficients
    residuals: Floats
    modelled: Floats  # each log rate's variance, were there one spread for all subjects
    leverage: Leverage  # of the subjects, each of rank one

    @property
    def noise(self) -> float:
        return float(self.noises.mean())

    @cached_property
    def _remaining(self) -> Floats:
        """1 - h_i; NaN for a subject that is fitted exactly."""
        own = self.leverage.axes[0].values[:, 0]
        return np.where(own > FULL_LEVERAGE, np.nan, 1 - own)

    @cached_property
    def influence(self) -> Floats:
        """Subjects x q: the coefficients less those without the subject."""
        return (self.projection * self.residuals / self._remaining).T

    @cached_property
    def hc2(self) -> Variance:
        """Stands in for `own_variance`, with e_i^2 / (1 - h_i) as each subject's own variance."""
        own = np.where(np.isnan(self._remaining), self.modelled, self.residuals**2 / self._remaining)
        return Variance(self.projection * own @ self.projection.T, Satterthwaite(self.leverage, -0.5))

    @cached_property
    def unequal_spread(self) -> UnequalSpread:
        """With one spread for all, HC2 over the usual variance, times its share of the df, is about beta."""
        contrasts = np.eye(len(self.coefficients))
        if self.df < 2 or len(self.log_rates) == 1:
            return UnequalSpread(np.ones(len(contrasts)), np.ones(len(contrasts)))
        df = np.array([self.hc2.degrees_of_freedom(row[None]) for row in contrasts])
        usual = quadratic(contrasts, self.own_variance)
        testable = (self.modelled.min() > 1e-24) & (df > 0) & (df < self.df - 1e-6)
        if self.intercept is not None:  # it is no effect, and its origin is arbitrary
            testable[self.intercept] = False
        ratio = np.divide(quadratic(contrasts, self.hc2.matrix), usual, out=np.ones(len(df)), where=testable)
        df = np.where(testable, df, self.df)
        p_values = special.betaincc(df / 2, (self.df - df) / 2, np.minimum(ratio * df / self.df, 1))
        widening = margin(np.sqrt(ratio), df) / margin(1, self.df)
        return UnequalSpread(np.asarray(widening, dtype=float), np.where(testable, p_values, 1.0))

    def few_events_bias(self, events: Floats) -> Floats:
        """Of each coefficient, to first order. The logarithm of y events is too low by about 1 / (2 y).

        Weights that grow with the events favour the subjects that had many by chance, by twice as much.
        """
        events = events[: len(self.log_rates)]
        shortfall = np.log((events + HALF_EVENT) / np.maximum(events, HALF_EVENT))
        return self.projection @ (shortfall if self.effects.reweighted else -shortfall)

    def noise_bias(self, panel: Panel, slopes: Floats) -> Floats:
        """Of each level, for any outcome: with the inverse link h, one of variance v is off by -v h'' / (2 h')."""
        level = self.log_rates + panel.means[: len(self.log_rates)] @ slopes
        step = panel.distribution.unit / 10
        with np.errstate(all="ignore"):
            below, middle, above = (panel.family.mean(level + by) for by in (-step, 0, step))
            bend = np.nan_to_num(
                2 * (above - 2 * middle + below) / (step * (above - below)), posinf=0, neginf=0
            )
        # The logarithm makes it exact for a log-normal mean, and tames a subject that says next to nothing.
        return np.asarray(-np.sign(bend) * np.log1p(np.abs(bend) * self.noises) / 2)


def stage_two(panel: Panel, fit: Fit, effects: SubjectEffects) -> StageTwo:
    subjects = len(panel.lengths) if effects.zero_events == "half" else panel.informative
    log_rates, centres, noise = subject_levels(panel, fit, subjects)
    # Centred columns of unit size keep the algebra accurate; `restore` takes coefficients back.
    design, restore = _standardised(panel.subject_design[:subjects], panel.intercept)
    check_subject_design(
        design, np.arange(subjects) < panel.informative, panel.named(panel.subject_columns), panel
    )
    df: float = subjects - design.shape[1]
    inverse = np.linalg.inv(design.T @ design)
    projection = inverse @ design.T
    residuals = log_rates - design @ (projection @ log_rates)
    sigma_b2 = float(residuals @ residuals / df) if df else np.nan
    variance = own_variance = sigma_b2 * inverse
    weights, modelled = np.ones(subjects), np.full(subjects, sigma_b2)
    if len(panel.lengths) == 1:
        level_variance, df = series_variance(panel, fit)
        variance = own_variance = level_variance * inverse
    elif effects.reweighted and df:
        # Through this part of the centres the slopes' error moves the coefficients, and leaves no residual.
        common = centres.mean(axis=0) * (panel.intercept is not None)
        explained = design @ (projection @ centres) if effects.slope_error else common
        own_variance, sigma_b2, projection = _irls(design, log_rates, centres - explained, noise, fit)
        modelled, variance = sigma_b2 + fit.scale * noise, own_variance.copy()
        weights, residuals = 1 / modelled, log_rates - design @ (projection @ log_rates)
        if effects.slope_error:
            own_variance = projection * modelled @ projection.T
        elif panel.intercept is not None:
            shared = fit.scale * common @ np.linalg.solve(fit.expected.total, common)
            variance[panel.intercept, panel.intercept] += shared
    return StageTwo(
        effects=effects,
        intercept=panel.intercept,
        coefficients=restore @ (projection @ log_rates),
        variance=restore @ variance @ restore.T,
        df=df,
        sigma_b2=sigma_b2,
        noises=fit.scale * noise,
        log_rates=log_rates,
        own_variance=restore @ own_variance @ restore.T,
        loading=restore @ projection @ centres,
        projection=restore @ projection,
        residuals=residuals,
        modelled=modelled,
        leverage=_leverage(np.sqrt(weights)[:, None] * design, restore),
    )


def _leverage(design: Floats, restore: Floats) -> Leverage:
    """With design = Q R, subject i has L_i = q_i q_i'."""
    basis, triangle = np.linalg.qr(design)
    size = np.linalg.norm(basis, axis=1, keepdims=True)
    inverse_root = np.linalg.solve(triangle.T, restore.T)
    root = np.linalg.solve(restore.T, triangle.T)
    axes = Axes(np.arange(len(size)), np.minimum(size**2, 1), (basis / np.where(size > 0, size, 1))[:, None])
    return Leverage(root, inverse_root, (axes,))


def _standardised(design: Floats, intercept: int | None) -> tuple[Floats, Floats]:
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
    design: Floats, log_rates: Floats, centres: Floats, noise: Floats, fit: Fit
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
        residuals = log_rates - design @ (weighted_by(sigma_b2)[1] @ log_rates)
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
