"""The independence fit of any family, with weights or without: Fisher scoring on the deviance."""

from functools import partial

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import FitError
from longseq.base.parallel import Map
from longseq.core.fitting.covariance import Diagonal
from longseq.core.fitting.equations import Equations, PassResult, run_pass, singular
from longseq.core.fitting.fit import Chunk, Fit
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.moments import weighted_moments
from longseq.core.panel.distribution import Distribution
from longseq.core.panel.sample import Sample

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


def fit_general(sample: Sample, tolerance: float, threads: Map) -> Fit:
    """Fit a sample that has no strata."""
    distribution, starts = sample.distribution, sample.clusters.starts
    family = distribution.family
    beta, intercepts = null_model(sample)
    step, intercept_step, least_deviance = np.zeros(len(beta)), np.zeros(len(intercepts)), np.inf
    for passes in range(1, MAX_PASSES + 1):
        mean = sample.means(starts, intercepts[sample.group], beta)
        deviance = np.nan
        if np.isfinite(mean).all():
            deviance = family.deviance(sample.outcome, mean, distribution.size) / distribution.dispersion
        if not deviance <= least_deviance + ROUNDING * (1 + abs(least_deviance)):
            # The last step went too far, so half of it is taken back.
            step, intercept_step = step / 2, intercept_step / 2
            beta, intercepts = beta - step, intercepts - intercept_step
            continue
        gain, least_deviance = least_deviance - deviance, deviance
        for_step = expected = equations_at(mean, sample, threads)
        if passes > SCORING_PASSES:
            for_step = equations_at(mean, sample, threads, observed=True)
        step = for_step.step
        intercept_step = for_step.intercept_step - for_step.centre @ step
        if not np.isfinite(step).all():
            raise singular()
        beta, intercepts = beta + step, intercepts + intercept_step
        by_slopes = float(np.abs(step) @ sample.column_rms / distribution.unit)
        by_intercepts = float(np.abs(intercept_step).max() / distribution.unit)
        # Scoring may converge only linearly, so its last step must be smaller than Newton's.
        if expected.has_converged(by_slopes + by_intercepts, tolerance / 10):
            score = expected.score - expected.blocks.times(step)
            return Fit(sample, Diagonal(), beta, intercepts, passes, score, expected, expected.blocks)
        if family.distance_to_separation(mean) < AT_AN_EDGE and gain < STALLED and by_slopes > STILL_MOVING:
            raise SeparationError(step * sample.column_rms)
    if cause := family.why_not_converged:
        raise FitError(f"The fit did not converge, since {cause}")
    raise FitError(
        f"The independence fit did not converge in {MAX_PASSES} passes. "
        "Look for a term or an outcome with extreme values, and remove or transform it."
    )


def null_model(sample: Sample) -> tuple[Floats, Floats]:
    """The slopes and intercepts that give the rows of each intercept their mean outcome."""
    family, intercept = sample.distribution.family, sample.intercept_of_rows
    size = np.broadcast_to(sample.distribution.size, len(intercept))
    # Only a log link has an offset, so exp(offset) scales the mean.
    means = np.bincount(intercept, size * sample.outcome) / np.bincount(
        intercept, size * np.exp(sample.offset)
    )
    linear = family.linear(family.starting_means(means, sample.offset))
    return sample.absorbed.start(linear, sample.design, sample.column_rms, sample.group_count)


def equations_at(mean: Floats, sample: Sample, threads: Map, *, observed: bool = False) -> Equations:
    """The equations under independence at these means; with Newton's matrix if `observed`, and otherwise H."""
    compute = partial(_pass, mean, sample.clusters.starts, observed)
    return run_pass(compute, sample, threads).equations[0]


def _pass(
    all_means: Floats, all_starts: Integers, observed: bool, sample: Sample, place: slice, threads: Map
) -> PassResult:
    mean = all_means[all_starts[place.start or 0] :]

    def moments_of(chunk: Chunk) -> Floats:
        sequences, rows = sample.clusters.part(*chunk)
        distribution, outcome = sample.distribution.take(rows), sample.outcome[rows]
        residual, precision = distribution.working(outcome, mean[rows])
        if observed:  # The score v r stays the same, and the curvature takes the place of v.
            curvature = np.fmax(_curvature(distribution, outcome, mean[rows]), precision / LEAST_CURVATURE)
            residual, precision = residual * precision / curvature, curvature
        return weighted_moments(
            sample.design[rows], residual, distribution.weighted(precision), sequences.starts
        )

    moments = np.concatenate(threads(moments_of, chunks(sample.clusters.starts)))
    return PassResult((Equations.of(moments, sample),))


def _curvature(distribution: Distribution, outcome: Floats, mean: Floats) -> Floats:
    """-d(v r) / d eta, by differences, since a family gives no second derivatives."""
    linear, nudge = distribution.family.linear(mean), NUDGE * distribution.unit

    def score_at(change: float) -> Floats:
        residual, precision = distribution.working(
            outcome, distribution.family.mean_in_range(linear + change)
        )
        return residual * precision

    return np.asarray((score_at(-nudge) - score_at(nudge)) / (2 * nudge))
