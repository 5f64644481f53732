"""The fit under working independence; for unweighted counts, Newton's method on the profile likelihood."""

from functools import partial

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import FitError
from longseq.core.fitting.covariance import Diagonal
from longseq.core.fitting.equations import TOLERANCE, Equations, PassResult, run_pass, singular
from longseq.core.fitting.fit import Fit, StratifiedFit
from longseq.core.fitting.general import ROUNDING, fit_general, null_model
from longseq.core.fitting.time_effects import fit_with_times
from longseq.core.kernels.moments import weighted_moments
from longseq.core.panel.part import Part
from longseq.core.panel.sample import Groups, Sample

MAX_PASSES = 100
SMALLEST_PIVOT = 1e-12  # A pivot that is a smaller share of its column's information is rounding error.


def fit_independence(sample: Sample, start: Floats | None = None, tolerance: float = TOLERANCE) -> Fit:
    """Fit the sample with W diagonal. Unweighted counts begin at the slopes `start`, if they are given."""
    if sample.absorbed.has_times:
        return fit_with_times(sample, Diagonal(), tolerance)
    if sample.as_solved is not sample:
        return StratifiedFit.of(fit_independence(sample.as_solved, start, tolerance), sample)
    if sample.scaling.is_unweighted_counts:
        return _fit_counts(sample, _null_slopes(sample) if start is None else start, tolerance)
    return fit_general(sample, tolerance)


def _null_slopes(sample: Sample) -> Floats:
    """The slopes to start from. Any absorbed intercepts are found afresh in each pass."""
    return np.zeros(sample.width) if sample.fixed_effects else null_model(sample)[0]


def _fit_counts(sample: Sample, beta: Floats, tolerance: float) -> Fit:
    step, best = np.zeros(len(beta)), -np.inf
    for passes in range(1, MAX_PASSES + 1):
        (equations,), (intercepts, likelihoods, squares) = run_pass(
            sample, partial(_moments, beta), partial(_profiled, beta)
        )
        likelihood = likelihoods.sum()
        if not likelihood >= best - ROUNDING * (1 + abs(best)):
            # The last step went too far, so half of it is taken back.
            step = step / 2
            beta = beta - step
            continue
        best = likelihood
        if not _well_determined(equations.total, squares.sum(axis=0)):
            raise singular()
        step = equations.step
        beta = beta + step
        if equations.has_converged(float(np.abs(step) @ sample.column_rms), tolerance):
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


@np.errstate(all="ignore")  # A step that goes too far shows in the likelihood.
def _moments(beta: Floats, part: Part) -> tuple[Floats]:
    """With y / mu in the place of r, the moments are Z' [diag(mu) Z, y] for Z = [1, X], at intercepts of 0."""
    mean = part.means(np.zeros(len(part.sequences)), beta)
    return (weighted_moments(part.design, part.outcome / mean, mean, part.starts),)


@np.errstate(all="ignore")
def _profiled(beta: Floats, groups: Groups, moments: Floats) -> PassResult:
    """The equations at the best intercepts for these slopes.

    The arrays are those intercepts, the log likelihood, and each column's information before it is absorbed.
    """
    observed, group = moments[:, :, -1].copy(), groups.of_clusters
    events = np.bincount(group, observed[:, 0]).astype(float)
    intercepts, moments, of_intercepts = groups.absorbed.profile_counts(moments, group, events)
    likelihood = observed[:, 1:].sum(axis=0) @ beta + of_intercepts
    moments[:, :, -1] = observed - moments[:, :, 0]  # The score is Z'y - Z'mu.
    squares = np.einsum("ikk->k", moments[:, 1:, 1:-1])[None]
    return PassResult((Equations.of(moments, groups),), (intercepts, np.array([likelihood]), squares))


def _well_determined(information: Floats, squares: Floats) -> bool:
    """Whether every pivot of the information stands clear of rounding error."""
    try:
        return bool((np.diag(np.linalg.cholesky(information)) ** 2 > SMALLEST_PIVOT * squares).all())
    except np.linalg.LinAlgError:
        return False
