"""The fit under a working covariance, starting from the independence fit."""

from contextlib import suppress

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import FitError
from longseq.base.parallel import Map, serial
from longseq.core.fitting.covariance import WorkingCovariance, solve_weighted
from longseq.core.fitting.fit import TOLERANCE, Equations, Fit, StratifiedFit, converged
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.moments import augment, gee_moments
from longseq.core.panel.sample import Sample

PASSES = {"newton": 30, "scoring": 300, "differences": 10}
NUDGE = 1e-7
LONGEST_STEP = 1.0  # in an intercept, and in any term's root mean square contribution to the linear predictor


def fit_correlated(
    start: Fit, covariance: WorkingCovariance, tolerance: float = TOLERANCE, threads: Map = serial
) -> Fit:
    if covariance.steps == 0:
        return start
    if start.sequenced is not start:
        return StratifiedFit.of(fit_correlated(start.sequenced, covariance, tolerance, threads), start.sample)
    with np.errstate(all="ignore"):  # a diverging iteration is reported as such
        if covariance.steps is not None:
            return _fixed_steps(start, covariance, covariance.steps, threads)
        # Newton's method takes half the passes of Fisher scoring, but can wander far from the root.
        fit = _iterate(start, covariance, tolerance, threads, "newton") or _iterate(
            start, covariance, tolerance, threads, "scoring"
        )
    if fit is None:
        raise _diverged()
    return fit


def fit_nearby(start: Fit, covariance: WorkingCovariance) -> Fit | None:
    """By Newton's method with the equations' true derivative, which the covariance need not know."""
    if start.sequenced is not start:
        fit = fit_nearby(start.sequenced, covariance)
        return None if fit is None else StratifiedFit.of(fit, start.sample)
    with np.errstate(all="ignore"), suppress(FitError):
        return _iterate(start, covariance, TOLERANCE, serial, "differences")
    return None


def _iterate(
    start: Fit, covariance: WorkingCovariance, tolerance: float, threads: Map, method: str
) -> Fit | None:
    sample, beta, intercepts = start.sample, start.coefficients, start.intercepts
    for passes in range(1, 1 + PASSES[method]):
        expected, observed = _moments(sample, covariance, beta, intercepts, threads)
        if not np.isfinite(observed).all():
            return None
        if method == "differences":
            equations = Equations.of(_differenced(sample, covariance, beta, intercepts), sample)
        else:
            equations = Equations.of(
                _guarded(observed, expected, sample) if method == "newton" else expected, sample
            )
        step, intercept_step = _damped(equations, sample)
        if method == "scoring":  # half steps stop scoring from oscillating where J is over twice H
            step, intercept_step = step / 2, intercept_step / 2
        beta, intercepts = beta + step, intercepts + intercept_step
        if _is_last(step, intercept_step, equations, sample, tolerance):
            information, derivative = Equations.of(expected, sample), Equations.of(observed, sample).matrix
            score = information.score - derivative @ step
            return Fit(sample, covariance, beta, intercepts, passes, score, information, derivative)
    return None


def _fixed_steps(start: Fit, covariance: WorkingCovariance, steps: int, threads: Map) -> Fit:
    sample, beta, intercepts = start.sample, start.coefficients, start.intercepts
    for _ in range(steps):
        expected, _observed = _moments(sample, covariance, beta, intercepts, threads)
        step, intercept_step = _damped(Equations.of(expected, sample), sample)
        beta, intercepts = beta + step, intercepts + intercept_step
    expected, observed = _moments(sample, covariance, beta, intercepts, threads)
    if not np.isfinite(observed).all():
        raise _diverged()
    information, derivative = Equations.of(expected, sample), Equations.of(observed, sample).matrix
    solved = _is_last(*_damped(information, sample), information, sample, TOLERANCE)
    return Fit(
        sample, covariance, beta, intercepts, steps, information.score, information, derivative, solved
    )


def _is_last(
    step: Floats, intercept_step: Floats, equations: Equations, sample: Sample, tolerance: float
) -> bool:
    unit = sample.distribution.unit
    largest = np.abs(intercept_step).max() / unit
    return converged(float(np.abs(step) @ sample.spread / unit + largest), equations, tolerance) and bool(
        largest < tolerance
    )


def _moments(
    sample: Sample, covariance: WorkingCovariance, beta: Floats, intercepts: Floats, threads: Map
) -> tuple[Floats, Floats]:
    def of(chunk: tuple[int, int]) -> tuple[Floats, Floats]:
        sequences, rows = sample.clusters.part(*chunk)
        design, count = sample.design[rows], sample.count[rows]
        own_intercepts = intercepts[sample.subject[chunk[0] : chunk[1]]]
        mean = sample.means(sample.clusters.starts[chunk[0] : chunk[1] + 1], own_intercepts, beta)
        own, precision, columns = sample.distribution.take(rows), mean, np.empty((len(count), len(beta) + 2))
        if own.family.is_counts:
            augment(design, count, mean, columns)
        else:
            columns[:, 0], columns[:, 1:-1] = 1, design
            columns[:, -1], precision = own.working(count, mean)
        solved = solve_weighted(covariance, sequences, precision, own.weight, columns)
        residual = solved[:, -1] if own.weight is None else solved[:, -1] / own.weight
        sensitivity = np.ascontiguousarray(covariance.sensitivity(count, mean, residual), dtype=float)
        if solved.shape != columns.shape or sensitivity.shape != count.shape:  # kernels check no bounds
            raise ValueError(f"{type(covariance).__name__} returned an array of the wrong shape.")
        return gee_moments(columns, solved, sensitivity, sequences.starts)

    expected, observed = zip(*threads(of, chunks(sample.clusters.starts)), strict=True)
    return np.concatenate(expected), np.concatenate(observed)


def _differenced(sample: Sample, covariance: WorkingCovariance, beta: Floats, intercepts: Floats) -> Floats:
    """Moments whose matrix is -du / d(intercept, beta). Clusters are independent, so all intercepts move at once."""
    own, starts = sample.distribution, sample.clusters.starts

    def scores(change: Floats) -> Floats:
        mean = sample.means(starts, intercepts[sample.subject] + change[0], beta + change[1:])
        residual, precision = own.working(sample.count, mean)
        solved = solve_weighted(covariance, sample.clusters, precision, own.weight, residual[:, None])
        return np.add.reduceat(np.hstack((solved, solved * sample.design)), starts[:-1])

    nudges = NUDGE * own.unit / np.append(1, sample.spread)
    here = scores(0 * nudges)
    return np.stack([*((here - scores(change)) / change.sum() for change in np.diag(nudges)), here], axis=2)


def _guarded(observed: Floats, expected: Floats, sample: Sample) -> Floats:
    """Use H for a subject whose intercept has a derivative so small that Newton's step would be wild."""
    if not sample.fixed_effects:
        return observed
    flat = np.bincount(sample.subject, observed[:, 0, 0] - 0.01 * expected[:, 0, 0]) < 0
    return np.where(flat[sample.subject, None, None], expected, observed) if flat.any() else observed


def _damped(equations: Equations, sample: Sample) -> tuple[Floats, Floats]:
    step, longest = equations.step, LONGEST_STEP * sample.distribution.unit
    step = step / max(1.0, np.abs(step * sample.spread).max(initial=0) / longest)
    intercept_step = equations.intercept_step - equations.centre @ step
    return step, np.clip(intercept_step, -longest, longest)


def _diverged() -> FitError:
    return FitError(
        "The fit under this working correlation did not converge. Its equations may have no solution, as when "
        "subjects differ in their effects or a term has very few events. Use correlation=auto or independence."
    )
