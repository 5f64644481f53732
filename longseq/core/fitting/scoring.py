"""The fit under a working covariance, starting from the independence fit."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import FitError
from longseq.base.parallel import Map, serial
from longseq.core.fitting.covariance import WorkingCovariance, solve_weighted
from longseq.core.fitting.fit import TOLERANCE, Equations, Fit, StratifiedFit, converged, in_parts
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.moments import augmented, gee_moments
from longseq.core.panel.sample import Sample

PASSES = {"newton": 30, "scoring": 300, "differences": 10}
NUDGE = 1e-7
MOST_KEPT_CELLS = 20_000_000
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
    is_kept = covariance.links_rows and not sample.parts and sample.design.size <= MOST_KEPT_CELLS
    solutions: dict[tuple[int, int], Floats] | None = {} if is_kept else None
    for passes in range(1, 1 + PASSES[method]):
        compute = _Pass(covariance, beta, intercepts, method, solutions)
        (equations, information, observed), _ = in_parts(compute, sample, threads)
        if not (np.isfinite(observed.total).all() and np.isfinite(observed.intercept_step).all()):
            return None
        step, intercept_step = _damped(equations, sample)
        if method == "scoring":  # half steps stop scoring from oscillating where J is over twice H
            step, intercept_step = step / 2, intercept_step / 2
        beta, intercepts = beta + step, intercepts + intercept_step
        if _is_last(step, intercept_step, equations, sample, tolerance):
            score = information.score - observed.blocks.times(step)
            return Fit(
                sample,
                covariance,
                beta,
                intercepts,
                passes,
                score,
                information,
                observed.blocks,
                True,
                solutions or {},
            )
    return None


def _fixed_steps(start: Fit, covariance: WorkingCovariance, steps: int, threads: Map) -> Fit:
    sample, beta, intercepts = start.sample, start.coefficients, start.intercepts
    for taken in range(steps + 1):
        (information, _, observed), _ = in_parts(
            _Pass(covariance, beta, intercepts, "scoring"), sample, threads
        )
        if not (np.isfinite(observed.total).all() and np.isfinite(observed.intercept_step).all()):
            raise _diverged()
        step, intercept_step = _damped(information, sample)
        if taken < steps:
            beta, intercepts = beta + step, intercepts + intercept_step
    solved = _is_last(step, intercept_step, information, sample, TOLERANCE)
    return Fit(
        sample, covariance, beta, intercepts, steps, information.score, information, observed.blocks, solved
    )


def _is_last(
    step: Floats, intercept_step: Floats, equations: Equations, sample: Sample, tolerance: float
) -> bool:
    unit = sample.distribution.unit
    largest = np.abs(intercept_step).max() / unit
    change = float(np.abs(step) @ sample.spread / unit + largest)
    return converged(change, equations, tolerance) and bool(largest < tolerance)


@dataclass(frozen=True, eq=False)
class _Pass:
    """Gives the equations that the method steps by, the expected ones, and the observed ones."""

    covariance: WorkingCovariance
    beta: Floats
    intercepts: Floats
    method: str
    solutions: dict[tuple[int, int], Floats] | None = None

    def __call__(
        self, sample: Sample, subjects: slice, threads: Map
    ) -> tuple[tuple[Equations, ...], tuple[()]]:
        intercepts = self.intercepts[subjects]
        parts = threads(
            lambda chunk: self._moments(sample, intercepts, chunk), chunks(sample.clusters.starts)
        )
        expected, observed = map(np.concatenate, zip(*parts, strict=True))
        information, derivative = Equations.of(expected, sample), Equations.of(observed, sample)
        if self.method == "differences":
            stepping = Equations.of(_differenced(sample, self.covariance, self.beta, intercepts), sample)
        elif self.method == "scoring":
            stepping = information
        else:
            guarded = _guarded(observed, expected, sample)
            stepping = derivative if guarded is observed else Equations.of(guarded, sample)
        return (stepping, information, derivative), ()

    def _moments(self, sample: Sample, intercepts: Floats, chunk: tuple[int, int]) -> tuple[Floats, Floats]:
        sequences, rows = sample.clusters.part(*chunk)
        count, own, covariance = sample.count[rows], sample.distribution.take(rows), self.covariance
        starts = sample.clusters.starts[chunk[0] : chunk[1] + 1]
        mean = sample.means(starts, intercepts[sample.subject[chunk[0] : chunk[1]]], self.beta)
        residual, precision = own.working(count, mean)
        columns = augmented(sample.design[rows], residual)
        if (inverse := covariance.inverse(precision)) is not None:
            weight, sensitivity = (
                own.weighted(inverse),
                covariance.sensitivity(count, mean, inverse * residual),
            )
            return gee_moments(columns, weight, np.asarray(sensitivity, dtype=float), sequences.starts)
        solved = solve_weighted(covariance, sequences, precision, own.weight, columns)
        residual = solved[:, -1] if own.weight is None else solved[:, -1] / own.weight
        sensitivity = np.ascontiguousarray(covariance.sensitivity(count, mean, residual), dtype=float)
        if solved.shape != columns.shape or sensitivity.shape != count.shape:  # kernels check no bounds
            raise ValueError(f"{type(covariance).__name__} returned an array of the wrong shape.")
        if self.solutions is not None:
            self.solutions[chunk] = solved
        return gee_moments(columns, solved, sensitivity, sequences.starts)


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
