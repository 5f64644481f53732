"""The independence fit of any family, with weights or without: Fisher scoring on the deviance."""

from functools import partial

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import FitError
from longseq.base.parallel import Map
from longseq.core.fitting.covariance import Diagonal
from longseq.core.fitting.fit import Equations, Fit, converged, in_parts, singular
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.moments import weighted_moments
from longseq.core.panel.distribution import Distribution
from longseq.core.panel.sample import Sample

MAX_PASSES = 200
SCORING_PASSES = 20
NUDGE = 1e-4
AT_AN_EDGE = 1e-9  # of a probability


class SeparationError(FitError):
    """The coefficients run off to infinity along `direction`."""

    def __init__(self, direction: Floats) -> None:
        super().__init__("Some terms predict the outcome perfectly. Merge levels, or remove those terms.")
        self.direction = direction

    def __reduce__(self) -> tuple[type, tuple[Floats]]:
        return SeparationError, (self.direction,)


def fit_general(sample: Sample, tolerance: float, threads: Map) -> Fit:
    own, starts = sample.distribution, sample.clusters.starts
    beta, intercepts = _null_model(sample)
    step, intercept_step, best = np.zeros(len(beta)), np.zeros(len(intercepts)), np.inf
    for passes in range(1, MAX_PASSES + 1):
        mean = sample.means(starts, intercepts[sample.subject], beta)
        deviance = (
            own.family.deviance(sample.count, mean, own.size) / own.dispersion
            if np.isfinite(mean).all()
            else np.nan
        )
        if not deviance <= best + 1e-9 * (1 + abs(best)):  # overshot: go half the way back
            step, intercept_step = step / 2, intercept_step / 2
            beta, intercepts = beta - step, intercepts - intercept_step
            continue
        gain, best = best - deviance, deviance
        (equations,), _ = in_parts(partial(at_means, mean, starts), sample, threads)
        stepping = equations
        # Off the canonical link, scoring can circle for ever round the intercept of a short sequence.
        if passes > SCORING_PASSES:
            (stepping,), _ = in_parts(partial(at_means, mean, starts, observed=True), sample, threads)
        step = stepping.step
        intercept_step = stepping.intercept_step - stepping.centre @ step
        if not np.isfinite(step).all():
            raise singular()
        beta, intercepts = beta + step, intercepts + intercept_step
        moved = float(np.abs(step) @ sample.spread / own.unit)
        largest = float(np.abs(intercept_step).max() / own.unit)
        if converged(moved + largest, equations, tolerance / 10):
            score = equations.score - equations.blocks.times(step)
            return Fit(sample, Diagonal(), beta, intercepts, passes, score, equations, equations.blocks)
        room = min(
            mean.min() - own.family.lower,
            own.family.upper - mean.max() if own.family.link_name != "log" else 1,
        )
        if room < AT_AN_EDGE and gain < 1e-6 and moved > 1e-4:
            raise SeparationError(step * sample.spread)
    if own.family.is_bounded and own.family.link_name == "log":
        raise FitError(
            "The fit did not converge, since some fitted risks reach 1. For risk ratios use family=poisson, whose "
            "intervals hold for a yes/no outcome too; or use family.link=logit."
        )
    raise FitError(
        f"The independence fit did not converge in {MAX_PASSES} passes. "
        "Look for a term or an outcome with extreme values, and remove or transform it."
    )


def _null_model(sample: Sample) -> tuple[Floats, Floats]:
    """Each intercept at its rows' mean, which an offset scales, since only a log link has one."""
    own, beta = sample.distribution, np.zeros(sample.design.shape[1])
    group = (sample.subject * sample.fixed_effects)[sample.clusters.owner]
    size = np.broadcast_to(own.size, len(group))
    means = np.bincount(group, size * sample.count) / np.bincount(group, size * np.exp(sample.offset))
    if own.family.is_bounded and sample.offset.any():
        means = np.minimum(means, 0.99 * own.family.upper / np.exp(sample.offset.max()))
    if sample.fixed_effects:
        return beta, own.family.linear(means)
    return sample.constant(float(own.family.linear(means)[0])), np.zeros(len(sample.events))


def at_means(
    means: Floats, starts: Integers, sample: Sample, subjects: slice, threads: Map, *, observed: bool = False
) -> tuple[tuple[Equations], tuple[()]]:
    """The equations under independence, given the means of the whole sample; with Newton's matrix if `observed`."""
    mean = means[starts[subjects.start or 0] :]

    def of(chunk: tuple[int, int]) -> Floats:
        sequences, rows = sample.clusters.part(*chunk)
        own = sample.distribution.take(rows)
        residual, precision = own.working(sample.count[rows], mean[rows])
        if observed:
            curvature = np.fmax(_curvature(own, sample.count[rows], mean[rows]), precision / 100)
            residual, precision = residual * precision / curvature, curvature
        return weighted_moments(sample.design[rows], residual, own.weighted(precision), sequences.starts)

    return (Equations.of(np.concatenate(threads(of, chunks(sample.clusters.starts))), sample),), ()


def _curvature(own: Distribution, outcome: Floats, mean: Floats) -> Floats:
    """-d(v r) / d eta, by differences, since a family gives no second derivatives."""
    linear, nudge = own.family.linear(mean), NUDGE * own.unit
    below, above = (np.multiply(*own.working(outcome, own.mean(linear + by))) for by in (-nudge, nudge))
    return np.asarray((below - above) / (2 * nudge))
