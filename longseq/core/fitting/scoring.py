"""The fit under a working covariance, starting from the independence fit."""

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import FitError
from longseq.base.parallel import Map, serial
from longseq.core.fitting.covariance import WorkingCovariance, solve_weighted
from longseq.core.fitting.equations import TOLERANCE, Equations, PassResult, run_pass
from longseq.core.fitting.fit import Chunk, Fit, StratifiedFit
from longseq.core.fitting.time_effects import fit_with_times
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.moments import augmented, gee_moments
from longseq.core.panel.sample import Sample


class Stepping(Enum):
    """The matrix that an iteration steps by."""

    NEWTON = auto()  # This is the observed derivative J, from the covariance's `sensitivity`.
    SCORING = auto()  # This is the expected derivative H, as in Fisher scoring.
    DIFFERENCES = auto()  # This is the true derivative, by finite differences.


# Newton's steps converge quadratically or not at all. Halved scoring steps converge linearly.
MOST_PASSES = {Stepping.NEWTON: 30, Stepping.SCORING: 300, Stepping.DIFFERENCES: 10}
NUDGE = 1e-7  # A finite difference changes the linear predictor by this much.
MOST_KEPT_CELLS = 20_000_000  # The last pass's solves are kept up to this size, which is 160 MB.
# No step moves an intercept, or any term's root mean square part of the linear predictor, by more than this.
LONGEST_STEP = 1.0


def fit_correlated(
    start: Fit, covariance: WorkingCovariance, tolerance: float = TOLERANCE, threads: Map = serial
) -> Fit:
    """Solve the equations under this covariance, from the fit `start` to the same sample."""
    if covariance.steps == 0:
        return start
    if start.sample.absorbed.time is not None:
        return fit_with_times(start.sample, covariance, tolerance, start)
    if start.as_solved is not start:
        return StratifiedFit.of(fit_correlated(start.as_solved, covariance, tolerance, threads), start.sample)
    with np.errstate(all="ignore"):  # An iteration that diverges is reported as such.
        if covariance.steps is not None:
            return _fixed_steps(start, covariance, covariance.steps, threads)
        # Newton's method takes half the passes of Fisher scoring, but can wander far from the root.
        for stepping in (Stepping.NEWTON, Stepping.SCORING):
            if (fit := _iterate(start, covariance, tolerance, threads, stepping)) is not None:
                return fit
    raise _diverged()


def fit_nearby(start: Fit, covariance: WorkingCovariance) -> Fit | None:
    """The solution near `start`, or None. It uses the true derivative, which the covariance need not know."""
    if start.as_solved is not start:
        fit = fit_nearby(start.as_solved, covariance)
        return None if fit is None else StratifiedFit.of(fit, start.sample)
    with np.errstate(all="ignore"), suppress(FitError):
        return _iterate(start, covariance, TOLERANCE, serial, Stepping.DIFFERENCES)
    return None


def fit_at(
    sample: Sample, covariance: WorkingCovariance, beta: Floats, intercepts: Floats, threads: Map
) -> Fit:
    """The fit whose coefficients were found elsewhere."""
    if sample.as_solved is not sample:
        return StratifiedFit.of(fit_at(sample.as_solved, covariance, beta, intercepts, threads), sample)
    solves: dict[Chunk, Floats] = {}
    keeps_solves = _keeps_solves(sample, covariance)
    compute = _Pass(covariance, beta, intercepts, Stepping.SCORING, solves if keeps_solves else None)
    with np.errstate(all="ignore"):
        _, expected, observed = run_pass(compute, sample, threads).equations
    if not observed.is_finite:
        raise _diverged()
    return Fit(
        sample, covariance, beta, intercepts, 1, expected.score, expected, observed.blocks, last_solves=solves
    )


def equations_under(
    sample: Sample, covariance: WorkingCovariance, beta: Floats, intercepts: Floats, threads: Map
) -> tuple[Equations, Equations]:
    """The equations for a step of Newton's method, and the expected ones, in a sample without strata."""
    for_step, expected, _ = run_pass(
        _Pass(covariance, beta, intercepts, Stepping.NEWTON), sample, threads
    ).equations
    return for_step, expected


def _keeps_solves(sample: Sample, covariance: WorkingCovariance) -> bool:
    return covariance.links_rows and not sample.parts and sample.design.size <= MOST_KEPT_CELLS


def _iterate(
    start: Fit, covariance: WorkingCovariance, tolerance: float, threads: Map, stepping: Stepping
) -> Fit | None:
    """The converged fit; None if the iteration diverges or runs out of passes."""
    sample, beta, intercepts = start.sample, start.coefficients, start.intercepts
    keeps_solves = _keeps_solves(sample, covariance)
    solves: dict[Chunk, Floats] = {}
    for passes in range(1, 1 + MOST_PASSES[stepping]):
        compute = _Pass(covariance, beta, intercepts, stepping, solves if keeps_solves else None)
        for_step, expected, observed = run_pass(compute, sample, threads).equations
        if not observed.is_finite:
            return None
        step, intercept_step = _damped_step(for_step, sample)
        if stepping is Stepping.SCORING:  # Half steps stop scoring from oscillating where J is over twice H.
            step, intercept_step = step / 2, intercept_step / 2
        beta, intercepts = beta + step, intercepts + intercept_step
        if _is_last(step, intercept_step, for_step, sample, tolerance):
            return Fit(
                sample=sample,
                covariance=covariance,
                coefficients=beta,
                intercepts=intercepts,
                iterations=passes,
                score=expected.score
                - observed.blocks.times(step),  # u_i - J_i step is the score after the step.
                expected=expected,
                derivative=observed.blocks,
                last_solves=solves,
            )
    return None


def _fixed_steps(start: Fit, covariance: WorkingCovariance, steps: int, threads: Map) -> Fit:
    """Take so many scoring steps, and one more pass for the equations where they end."""
    sample, beta, intercepts = start.sample, start.coefficients, start.intercepts
    for taken in range(steps + 1):
        compute = _Pass(covariance, beta, intercepts, Stepping.SCORING)
        _, expected, observed = run_pass(compute, sample, threads).equations
        if not observed.is_finite:
            raise _diverged()
        step, intercept_step = _damped_step(expected, sample)
        if taken < steps:
            beta, intercepts = beta + step, intercepts + intercept_step
    return Fit(
        sample=sample,
        covariance=covariance,
        coefficients=beta,
        intercepts=intercepts,
        iterations=steps,
        score=expected.score,
        expected=expected,
        derivative=observed.blocks,
        converged=_is_last(step, intercept_step, expected, sample, TOLERANCE),
    )


def _is_last(
    step: Floats, intercept_step: Floats, equations: Equations, sample: Sample, tolerance: float
) -> bool:
    unit = sample.distribution.unit
    by_intercepts = np.abs(intercept_step).max() / unit
    change = float(np.abs(step) @ sample.column_rms / unit + by_intercepts)
    return equations.has_converged(change, tolerance) and bool(by_intercepts < tolerance)


@dataclass(frozen=True, eq=False)
class _Pass:
    """One pass over the rows. It gives the equations to step by, the expected ones, and the observed ones."""

    covariance: WorkingCovariance
    beta: Floats
    intercepts: Floats
    stepping: Stepping
    solves: dict[Chunk, Floats] | None = None  # If given, it receives each chunk's W^-1 [1, X, r].

    def __call__(self, sample: Sample, place: slice, threads: Map) -> PassResult:
        intercepts = self.intercepts[place]
        by_chunk = threads(
            lambda chunk: self._moments(sample, intercepts, chunk), chunks(sample.clusters.starts)
        )
        expected_moments, observed_moments = map(np.concatenate, zip(*by_chunk, strict=True))
        expected, observed = Equations.of(expected_moments, sample), Equations.of(observed_moments, sample)
        if self.stepping is Stepping.DIFFERENCES:
            for_step = Equations.of(_differenced(sample, self.covariance, self.beta, intercepts), sample)
        elif self.stepping is Stepping.SCORING:
            for_step = expected
        else:
            moments = sample.absorbed.newton_moments(observed_moments, expected_moments, sample.group)
            for_step = observed if moments is observed_moments else Equations.of(moments, sample)
        return PassResult((for_step, expected, observed))

    def _moments(self, sample: Sample, intercepts: Floats, chunk: Chunk) -> tuple[Floats, Floats]:
        """The expected and the observed moments of a chunk's clusters."""
        sequences, rows = sample.clusters.part(*chunk)
        outcome, distribution, covariance = (
            sample.outcome[rows],
            sample.distribution.take(rows),
            self.covariance,
        )
        starts = sample.clusters.starts[chunk[0] : chunk[1] + 1]
        mean = sample.means(starts, intercepts[sample.group[chunk[0] : chunk[1]]], self.beta)
        residual, precision = distribution.working(outcome, mean)
        columns = augmented(sample.design[rows], residual)
        if (inverse := covariance.inverse(precision)) is not None:
            sensitivity = np.asarray(covariance.sensitivity(outcome, mean, inverse * residual), dtype=float)
            return gee_moments(columns, distribution.weighted(inverse), sensitivity, sequences.starts)
        solved = solve_weighted(covariance, sequences, precision, distribution.weight, columns)
        solved_residual = (
            solved[:, -1] if distribution.weight is None else solved[:, -1] / distribution.weight
        )
        sensitivity = np.ascontiguousarray(
            covariance.sensitivity(outcome, mean, solved_residual), dtype=float
        )
        if solved.shape != columns.shape or sensitivity.shape != outcome.shape:  # Kernels check no bounds.
            raise ValueError(f"{type(covariance).__name__} returned an array of the wrong shape.")
        if self.solves is not None:
            self.solves[chunk] = solved
        return gee_moments(columns, solved, sensitivity, sequences.starts)


def _differenced(sample: Sample, covariance: WorkingCovariance, beta: Floats, intercepts: Floats) -> Floats:
    """Moments whose matrix is -du / d(intercept, beta). Clusters are independent, so all intercepts move at once."""
    distribution, starts = sample.distribution, sample.clusters.starts

    def scores_after(change: Floats) -> Floats:
        mean = sample.means(starts, intercepts[sample.group] + change[0], beta + change[1:])
        residual, precision = distribution.working(sample.outcome, mean)
        solved = solve_weighted(
            covariance, sample.clusters, precision, distribution.weight, residual[:, None]
        )
        return np.add.reduceat(np.hstack((solved, solved * sample.design)), starts[:-1])

    nudges = NUDGE * distribution.unit / np.append(1, sample.column_rms)
    scores = scores_after(np.zeros(len(nudges)))
    derivatives = [(scores - scores_after(change)) / change.sum() for change in np.diag(nudges)]
    return np.stack([*derivatives, scores], axis=2)


def _damped_step(equations: Equations, sample: Sample) -> tuple[Floats, Floats]:
    """The steps of the slopes and of the intercepts, cut down to LONGEST_STEP."""
    step, longest = equations.step, LONGEST_STEP * sample.distribution.unit
    step = step / max(1.0, np.abs(step * sample.column_rms).max(initial=0) / longest)
    intercept_step = equations.intercept_step - equations.centre @ step
    return step, np.clip(intercept_step, -longest, longest)


def _diverged() -> FitError:
    return FitError(
        "The fit under this working correlation did not converge. Its equations may have no solution, as when "
        "subjects differ in their effects or a term has very few events. Use correlation=auto or independence."
    )
