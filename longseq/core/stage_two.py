"""Stage two: the subjects' estimated intercepts, regressed on the subject-level columns."""

from dataclasses import dataclass

import numpy as np

from longseq.arrays import Floats
from longseq.core.fit import Fit
from longseq.core.identifiability import check_subject_design
from longseq.core.moments import fitted_means
from longseq.core.panel import Panel
from longseq.core.subject_effects import SubjectEffects
from longseq.errors import FitError

HALF_EVENT = 0.5
MAX_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class StageTwo:
    """Arrays by subject follow the panel, and stop short of its subjects without events if those are dropped."""

    coefficients: Floats
    variance: Floats
    df: int
    sigma_b2: float
    log_rates: Floats  # nu_i, where every observation-level column is 0
    influence: Floats  # subjects x q: the coefficients less those without the subject
    # For combinations with the slopes beta: the coefficients are (a part with variance `own_variance`)
    # - loading beta, and the two parts are about uncorrelated.
    own_variance: Floats
    loading: Floats


def stage_two(panel: Panel, fit: Fit, effects: SubjectEffects) -> StageTwo:
    log_rates, centres, noise = _intercepts(panel, fit, effects)
    subjects = len(log_rates)
    # Centred columns of unit size keep the algebra accurate; `restore` takes coefficients back.
    design, restore = _standardised(panel.subject_design[:subjects], panel.intercept)
    check_subject_design(design, panel.events[:subjects] > 0, panel.named(panel.subject_columns), panel)
    df = subjects - design.shape[1]
    inverse = np.linalg.inv(design.T @ design)
    projection = inverse @ design.T
    coefficients = projection @ log_rates
    residuals = log_rates - design @ coefficients
    sigma_b2 = float(residuals @ residuals / df) if df else np.nan
    variance = own_variance = sigma_b2 * inverse
    if effects.reweighted and df:
        common = centres.mean(axis=0) * (panel.intercept is not None)
        coefficients, own_variance, sigma_b2, projection = _irls(
            design, log_rates, centres - common, noise, fit
        )
        residuals, variance = log_rates - design @ coefficients, own_variance.copy()
        if panel.intercept is not None:  # through `common`, the slopes' error moves every nu_i alike
            shared = fit.scale * common @ np.linalg.solve(fit.expected.total, common)
            variance[panel.intercept, panel.intercept] += shared
    remaining = 1 - np.einsum("ik,ki->i", design, projection)
    left_out = residuals / np.where(remaining > 1e-9, remaining, np.nan)
    return StageTwo(
        coefficients=restore @ coefficients,
        variance=restore @ variance @ restore.T,
        df=df,
        sigma_b2=sigma_b2,
        log_rates=log_rates,
        influence=(restore @ projection * left_out).T,
        own_variance=restore @ own_variance @ restore.T,
        loading=restore @ projection @ centres,
    )


def _intercepts(panel: Panel, fit: Fit, effects: SubjectEffects) -> tuple[Floats, Floats, Floats]:
    """nu_i; the covariate values at which it is known best; and its model-based variance there, over the scale."""
    intercepts, centres, noise = fit.intercepts, fit.expected.centre, 1 / fit.expected.pivot
    starts = panel.starts[len(intercepts) :]
    if effects.zero_events == "half" and len(starts) > 1:
        mean = fitted_means(panel.design, panel.offset, starts, np.zeros(len(starts) - 1), fit.coefficients)
        totals = np.add.reduceat(mean, starts[:-1] - starts[0])
        weighted = np.add.reduceat(mean[:, None] * panel.design[starts[0] :], starts[:-1] - starts[0])
        intercepts = np.concatenate((intercepts, np.log(HALF_EVENT / totals)))
        centres = np.concatenate((centres, weighted / totals[:, None]))
        noise = np.concatenate((noise, np.full(len(totals), 1 / HALF_EVENT)))
    means = panel.means[: len(intercepts)]
    return intercepts - means @ fit.coefficients, centres + means, noise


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
) -> tuple[Floats, Floats, float, Floats]:
    """The paper's Appendix A, with Var(nu-hat | nu) = scale (diag(noise) + centres H^-1 centres').

    The slopes' error enters as further coefficients with prior precision H / scale, which is generalised
    least squares without a subjects x subjects matrix.
    """
    if not fit.scale > 0:
        raise FitError("No residual variation is left to weight the subjects by. Use subject_effects=ls.")
    q, precision, noise = design.shape[1], fit.expected.total / fit.scale, fit.scale * noise
    conditional = (noise + np.einsum("ik,ki->i", centres, np.linalg.solve(precision, centres.T))).mean()
    extended = np.hstack((design, -centres))
    coefficients, previous = np.linalg.lstsq(design, log_rates)[0], np.inf
    for _ in range(MAX_ITERATIONS):
        residuals = log_rates - design @ coefficients[:q]
        # The printed step 1 subtracts the marginal variance; it must be the conditional one.
        sigma_b2 = max(float(residuals @ residuals / (len(design) - q) - conditional), 0.0)
        if np.isfinite(previous):
            sigma_b2 = (sigma_b2 + previous) / 2  # the plain iteration can cycle when the floor is near
        weighted = extended.T / (sigma_b2 + noise)
        normal = weighted @ extended
        normal[q:, q:] += precision
        joint = np.linalg.inv(normal).astype(float)
        coefficients = joint @ weighted @ log_rates
        if abs(sigma_b2 - previous) <= 1e-11 * (sigma_b2 + conditional):
            return coefficients[:q], joint[:q, :q], sigma_b2, (joint @ weighted)[:q]
        previous = sigma_b2
    raise FitError("The reweighting of stage two did not converge. Use subject_effects=ls.")
