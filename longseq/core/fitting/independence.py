"""The fit under working independence; for unweighted counts, Newton's method on the profile likelihood."""

from functools import partial

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import FitError
from longseq.base.parallel import Map, serial
from longseq.core.fitting.covariance import Diagonal
from longseq.core.fitting.fit import TOLERANCE, Equations, Fit, StratifiedFit, converged, in_parts, singular
from longseq.core.fitting.general import fit_general
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.moments import weighted_moments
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
    step, best = np.zeros(len(beta)), -np.inf
    for passes in range(1, MAX_PASSES + 1):
        with np.errstate(all="ignore"):  # a step too far is seen in the likelihood
            (equations,), (intercepts, likelihoods, squares) = in_parts(partial(_pass, beta), sample, threads)
        likelihood = likelihoods.sum()
        if not likelihood >= best - 1e-9 * (1 + abs(best)):  # overshot: go half the way back
            step = step / 2
            beta = beta - step
            continue
        best = likelihood
        if not _well_determined(equations.total, squares.sum(axis=0)):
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
                score=equations.score - equations.blocks.times(step),
                expected=equations,
                derivative=equations.blocks,
            )
    raise FitError(
        f"The independence fit did not converge in {MAX_PASSES} passes. "
        "Look for a term with very few events or with extreme values, and remove or transform it."
    )


def _null_model(sample: Sample) -> Floats:
    if sample.fixed_effects:
        return np.zeros(sample.design.shape[1])
    return sample.constant(np.log(sample.count.sum() / np.exp(sample.offset).sum()))


def _pass(
    beta: Floats, sample: Sample, _: slice, threads: Map
) -> tuple[tuple[Equations], tuple[Floats, ...]]:
    """At the best intercepts, exp(nu) = sum y / sum mu. With those, the log likelihood and the columns' squares."""

    def of(chunk: tuple[int, int]) -> Floats:
        starts = sample.clusters.starts[chunk[0] : chunk[1] + 1]
        rows = slice(starts[0], starts[-1])
        mean = sample.means(starts, np.zeros(len(starts) - 1), beta)
        return weighted_moments(sample.design[rows], sample.count[rows] / mean, mean, starts - starts[0])

    moments = np.concatenate(threads(of, chunks(sample.clusters.starts)))  # D' [diag(mu) D, y] at intercept 0
    observed, expected = moments[:, :, -1].copy(), np.bincount(sample.subject, moments[:, 0, 0])
    likelihood, intercepts = observed[:, 1:].sum(axis=0) @ beta, np.zeros(len(expected))
    if sample.fixed_effects:
        intercepts = np.log(sample.events / expected)
        moments *= (sample.events / expected)[sample.subject, None, None]
    likelihood += sample.events @ intercepts if sample.fixed_effects else -expected.sum()
    moments[:, :, -1] = observed - moments[:, :, 0]
    squares = np.einsum("ikk->k", moments[:, 1:, 1:-1])[None]
    return (Equations.of(moments, sample),), (intercepts, np.array([likelihood]), squares)


def _well_determined(information: Floats, squares: Floats) -> bool:
    """Whether every pivot of the information stands clear of rounding error."""
    try:
        return bool((np.diag(np.linalg.cholesky(information)) ** 2 > SMALLEST_PIVOT * squares).all())
    except np.linalg.LinAlgError:
        return False
