"""The independence fit of any family, with weights or without: Fisher scoring on the deviance."""

from functools import partial

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import FitError
from longseq.core.fitting.covariance import Diagonal
from longseq.core.fitting.equations import Equations, PassResult, run_pass, singular
from longseq.core.fitting.fit import Fit
from longseq.core.kernels.moments import weighted_moments
from longseq.core.panel.distribution import Distribution
from longseq.core.panel.part import Part
from longseq.core.panel.sample import Groups, Sample

MAX_PASSES = 200
# Off the canonical link, scoring can circle for ever round the intercept of a short sequence. After this many
# passes, Newton's matrix takes over.
SCORING_PASSES = 20
NUDGE = 1e-4  # A finite difference changes the linear predictor by this much.
LEAST_CURVATURE = 100  # A row's observed curvature is taken to be at least its expected one over this.
ROUNDING = 1e-9  # A deviance or a likelihood that is worse by this share is no worse.
# Under separation a mean is this near an end of the range, the deviance falls by less than STALLED, and yet the
# linear predictor moves by more than STILL_MOVING.
AT_AN_EDGE, STALLED, STILL_MOVING = 1e-9, 1e-6, 1e-4


class SeparationError(FitError):
    """The coefficients run off to infinity along `direction`."""

    def __init__(self, direction: Floats) -> None:
        super().__init__("Some terms predict the outcome perfectly. Merge levels, or remove those terms.")
        self.direction = direction

    def __reduce__(self) -> tuple[type, tuple[Floats]]:
        return SeparationError, (self.direction,)


def fit_general(sample: Sample, tolerance: float) -> Fit:
    """Fit a sample that has no strata."""
    family, unit = sample.family, sample.scaling.unit
    beta, intercepts = null_model(sample)
    step, intercept_step, least_deviance = np.zeros(len(beta)), np.zeros(len(intercepts)), np.inf
    for passes in range(1, MAX_PASSES + 1):
        equations, (deviances, distances) = run_pass(
            sample,
            partial(_sums, beta, passes > SCORING_PASSES),
            _equations,
            *sample.rows.by_part(intercepts[sample.group]),
        )
        deviance = deviances.sum() / sample.scaling.dispersion
        if not deviance <= least_deviance + ROUNDING * (1 + abs(least_deviance)):
            # The last step went too far, so half of it is taken back.
            step, intercept_step = step / 2, intercept_step / 2
            beta, intercepts = beta - step, intercepts - intercept_step
            continue
        gain, least_deviance = least_deviance - deviance, deviance
        expected, for_step = equations[0], equations[-1]
        step = for_step.step
        intercept_step = for_step.intercept_step - for_step.centre @ step
        if not np.isfinite(step).all():
            raise singular()
        beta, intercepts = beta + step, intercepts + intercept_step
        by_slopes = float(np.abs(step) @ sample.column_rms / unit)
        by_intercepts = float(np.abs(intercept_step).max() / unit)
        # Scoring may converge only linearly, so its last step must be smaller than Newton's.
        if expected.has_converged(by_slopes + by_intercepts, tolerance / 10):
            score = expected.score - expected.blocks.times(step)
            return Fit(sample, Diagonal(), beta, intercepts, passes, score, expected, expected.blocks)
        if distances.min() < AT_AN_EDGE and gain < STALLED and by_slopes > STILL_MOVING:
            raise SeparationError(step * sample.column_rms)
    if cause := family.why_not_converged:
        raise FitError(f"The fit did not converge, since {cause}")
    raise FitError(
        f"The independence fit did not converge in {MAX_PASSES} passes. "
        "Look for a term or an outcome with extreme values, and remove or transform it."
    )


def null_model(sample: Sample) -> tuple[Floats, Floats]:
    """The slopes and intercepts that give the rows of each intercept their mean outcome."""

    def sums_of(part: Part) -> tuple[Floats, ...]:
        size = np.broadcast_to(part.distribution.size, len(part))
        # Only a log link has an offset, so exp(offset) scales the mean.
        extremes = np.array([part.offset.min(), part.offset.max()])
        return part.sums(size * part.outcome), part.sums(size * np.exp(part.offset)), extremes

    observed, exposure, offsets = sample.rows.joined(sums_of)
    intercept = sample.absorbed.of_clusters(sample.group)
    means = np.bincount(intercept, observed) / np.bincount(intercept, exposure)
    linear = sample.family.linear(sample.family.starting_means(means, offsets))
    return sample.absorbed.start(linear, sample.rows, sample.width, sample.groups.total)


def independence_moments(part: Part, mean: Floats, *, observed: bool = False) -> Floats:
    """The moments under independence at these means; with Newton's matrix if `observed`, and otherwise H."""
    distribution = part.distribution
    residual, precision = distribution.working(part.outcome, mean)
    if observed:  # The score v r stays the same, and the curvature takes the place of v.
        curvature = np.fmax(_curvature(distribution, part.outcome, mean), precision / LEAST_CURVATURE)
        residual, precision = residual * precision / curvature, curvature
    return weighted_moments(part.design, residual, distribution.weighted(precision), part.starts)


@np.errstate(all="ignore")  # A step that goes too far shows in the deviance.
def _sums(beta: Floats, with_observed: bool, part: Part, intercepts: Floats) -> tuple[Floats, ...]:
    """The deviance, the distance to separation, the expected moments, and perhaps the observed ones."""
    mean, family = part.means(intercepts, beta), part.distribution.family
    deviance = (
        family.deviance(part.outcome, mean, part.distribution.size) if np.isfinite(mean).all() else np.nan
    )
    moments = [independence_moments(part, mean)]
    if with_observed:
        moments.append(independence_moments(part, mean, observed=True))
    return np.array([deviance]), np.array([family.distance_to_separation(mean)]), *moments


@np.errstate(all="ignore")
def _equations(groups: Groups, deviances: Floats, distances: Floats, *moments: Floats) -> PassResult:
    return PassResult(tuple(Equations.of(each, groups) for each in moments), (deviances, distances))


def _curvature(distribution: Distribution, outcome: Floats, mean: Floats) -> Floats:
    """-d(v r) / d eta, by differences, since a family gives no second derivatives."""
    linear, nudge = distribution.family.linear(mean), NUDGE * distribution.unit

    def score_at(change: float) -> Floats:
        residual, precision = distribution.working(
            outcome, distribution.family.mean_in_range(linear + change)
        )
        return residual * precision

    return np.asarray((score_at(-nudge) - score_at(nudge)) / (2 * nudge))
