"""The fit under working independence; for unweighted counts, Newton's method on the profile likelihood."""

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import FitError
from longseq.base.parallel import Map, serial
from longseq.core.fitting.covariance import Diagonal
from longseq.core.fitting.fit import TOLERANCE, Equations, Fit, StratifiedFit, converged, singular
from longseq.core.fitting.general import fit_general
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.moments import fitted_means, weighted_moments
from longseq.core.panel.sample import Sample

MAX_PASSES = 100
SMALLEST_PIVOT = 1e-12  # as a share of the column's own information


def fit_independence(
    sample: Sample, start: Floats | None = None, tolerance: float = TOLERANCE, threads: Map = serial
) -> Fit:
    if sample.stratum is not None:
        return StratifiedFit.of(fit_independence(sample.split.sample, start, tolerance, threads), sample)
    if not sample.distribution.is_plain:
        return fit_general(sample, tolerance, threads)
    beta = _null_model(sample) if start is None else start
    parts = chunks(sample.clusters.starts)
    step, best = np.zeros(len(beta)), -np.inf
    for passes in range(1, MAX_PASSES + 1):
        moments = _moments(sample, beta, parts, threads)
        intercepts, likelihood = _profile(moments, sample.subject, sample.events, beta, sample.fixed_effects)
        if not likelihood >= best - 1e-9 * (1 + abs(best)):  # overshot: go half the way back
            step = step / 2
            beta = beta - step
            continue
        best = likelihood
        equations = Equations.of(moments, sample)
        if not _well_determined(equations.total, moments):
            raise singular()
        step = equations.step
        beta = beta + step
        if converged(float(np.abs(step) @ sample.spread), equations, tolerance):
            return Fit(
                sample=sample,
                covariance=Diagonal(),
                coefficients=beta,
                intercepts=intercepts - equations.centre @ step,
                iterations=passes,
                score=equations.score - equations.matrix @ step,
                expected=equations,
                derivative=equations.matrix,
            )
    raise FitError(
        f"The independence fit did not converge in {MAX_PASSES} passes. "
        "Look for a term with very few events or with extreme values, and remove or transform it."
    )


def _null_model(sample: Sample) -> Floats:
    if sample.fixed_effects:
        return np.zeros(sample.design.shape[1])
    return sample.constant(np.log(sample.count.sum() / np.exp(sample.offset).sum()))


def _moments(sample: Sample, beta: Floats, parts: list[tuple[int, int]], threads: Map) -> Floats:
    def of(chunk: tuple[int, int]) -> Floats:
        starts = sample.clusters.starts[chunk[0] : chunk[1] + 1]
        rows = slice(starts[0], starts[-1])
        mean = fitted_means(sample.design, sample.offset, starts, np.zeros(len(starts) - 1), beta)
        return weighted_moments(sample.design[rows], sample.count[rows], mean, starts - starts[0])

    return np.concatenate(threads(of, parts))


@kernel
def _profile(
    moments: Floats, subject: Integers, events: Floats, beta: Floats, fixed_effects: bool
) -> tuple[Floats, float]:
    """Turn D' [diag(mu) D, y] at intercept 0 into moments at the best intercepts, exp(nu) = sum y / sum mu.

    Returns those intercepts and the log likelihood, up to a constant.
    """
    width = moments.shape[1]
    expected, intercepts = np.zeros(len(events)), np.zeros(len(events))
    likelihood = 0.0
    for c in range(len(moments)):
        expected[subject[c]] += moments[c, 0, 0]
        for a in range(1, width):
            likelihood += beta[a - 1] * moments[c, a, width]
    for i in range(len(events)):
        if fixed_effects:
            intercepts[i] = np.log(events[i] / expected[i])
            likelihood += events[i] * intercepts[i]
        else:
            likelihood -= expected[i]
    for c in range(len(moments)):
        factor = events[subject[c]] / expected[subject[c]] if fixed_effects else 1.0
        for a in range(width):
            for b in range(width):
                moments[c, a, b] *= factor
            moments[c, a, width] -= moments[c, a, 0]
    return intercepts, likelihood


@kernel
def _well_determined(information: Floats, moments: Floats) -> bool:
    """Whether every pivot of the information stands clear of rounding error."""
    remainder = information.copy()
    for k in range(len(remainder)):
        own = 0.0
        for c in range(len(moments)):
            own += moments[c, k + 1, k + 1]
        if not remainder[k, k] > SMALLEST_PIVOT * own:
            return False
        for a in range(k + 1, len(remainder)):
            for b in range(k + 1, len(remainder)):
                remainder[a, b] -= remainder[a, k] / remainder[k, k] * remainder[k, b]
    return True
