"""The fit under a working covariance, starting from the independence fit."""

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.notes import FitError
from longseq.core.fitting.approach import Point, approach
from longseq.core.fitting.covariance import WorkingCovariance, solve_weighted
from longseq.core.fitting.equations import TOLERANCE, Equations, PassResult, run_pass
from longseq.core.fitting.fit import Fit, StratifiedFit
from longseq.core.fitting.linearised import Linearised
from longseq.core.fitting.time_effects import fit_with_times
from longseq.core.kernels.moments import augmented, gee_moments
from longseq.core.panel.intercepts import SubjectIntercepts
from longseq.core.panel.part import Part
from longseq.core.panel.rows import most_sequences
from longseq.core.panel.sample import Groups, Sample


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


def fit_correlated(start: Fit, covariance: WorkingCovariance, tolerance: float = TOLERANCE) -> Fit:
    """Solve the equations under this covariance, from the fit `start` to the same sample."""
    if covariance.steps == 0:
        return start
    if start.sample.absorbed.has_times:
        return fit_with_times(start.sample, covariance, tolerance, start)
    if start.as_solved is not start:
        return StratifiedFit.of(fit_correlated(start.as_solved, covariance, tolerance), start.sample)
    with np.errstate(all="ignore"):  # An iteration that diverges is reported as such.
        if covariance.steps is not None:
            return _fixed_steps(start, covariance, covariance.steps)
        with suppress(FitError):
            near = approach(start, covariance, tolerance, partial(_damped_step, sample=start.sample))
            if (
                near.passes
                and (fit := _iterate(start, covariance, tolerance, Stepping.NEWTON, near)) is not None
            ):
                return fit
        # Newton's method takes half the passes of Fisher scoring, but can wander far from the root.
        for stepping in (Stepping.NEWTON, Stepping.SCORING):
            if (fit := _iterate(start, covariance, tolerance, stepping)) is not None:
                return fit
    raise _diverged()


def fit_nearby(start: Fit, covariance: WorkingCovariance) -> Fit | None:
    """The solution near `start`, or None. It uses the true derivative, which the covariance need not know."""
    if start.as_solved is not start:
        fit = fit_nearby(start.as_solved, covariance)
        return None if fit is None else StratifiedFit.of(fit, start.sample)
    with np.errstate(all="ignore"), suppress(FitError):
        return _iterate(start, covariance, TOLERANCE, Stepping.DIFFERENCES)
    return None


def fit_at(sample: Sample, covariance: WorkingCovariance, beta: Floats, intercepts: Floats) -> Fit:
    """The fit whose coefficients were found elsewhere."""
    if sample.as_solved is not sample:
        return StratifiedFit.of(fit_at(sample.as_solved, covariance, beta, intercepts), sample)
    with np.errstate(all="ignore"):
        (_, expected, observed), solves = _equations(sample, covariance, beta, intercepts, Stepping.SCORING)
    if not observed.is_finite:
        raise _diverged()
    return Fit(
        sample, covariance, beta, intercepts, 1, expected.score, expected, observed.blocks, last_solves=solves
    )


def newton_equations(
    part: Part, covariance: WorkingCovariance, beta: Floats, intercepts: Floats
) -> tuple[Equations, Equations]:
    """The equations for a step of Newton's method, and the expected ones, of sequences with an intercept each."""
    newton = _Pass(covariance, beta, Stepping.NEWTON)
    groups = Groups.one_each(SubjectIntercepts(), len(intercepts))
    for_step, expected, _ = newton.equations(groups, *newton.moments(part, intercepts)).equations
    return for_step, expected


def _equations(
    sample: Sample, covariance: WorkingCovariance, beta: Floats, intercepts: Floats, stepping: Stepping
) -> tuple[tuple[Equations, ...], list[Floats]]:
    """The equations to step by, the expected ones and the observed ones; and the parts' solves, if they are kept."""
    nudges = NUDGE * sample.scaling.unit / np.append(1, sample.column_rms)
    over_rows, by_part = (
        _Pass(covariance, beta, stepping, nudges),
        sample.rows.by_part(intercepts[sample.group]),
    )
    is_small = len(sample) * sample.width <= MOST_KEPT_CELLS and len(sample.group) <= most_sequences(
        sample.width
    )
    solves: list[list[Floats]] = []
    if covariance.links_rows and sample.rows.are_in_memory and is_small:
        solves = [[] for _ in by_part[0]]
        by_part.append(solves)
    equations = run_pass(sample, over_rows.moments, over_rows.equations, *by_part).equations
    return equations, [solved for of_part in solves for solved in of_part]


def _iterate(
    start: Fit, covariance: WorkingCovariance, tolerance: float, stepping: Stepping, near: Point | None = None
) -> Fit | None:
    """The converged fit, from `start` or from a point `near` it; None if it diverges or runs out of passes."""
    sample, (beta, intercepts, passes_before) = (
        start.sample,
        near or Point(start.coefficients, start.intercepts),
    )
    for passes in range(1, 1 + MOST_PASSES[stepping]):
        (for_step, expected, observed), solves = _equations(sample, covariance, beta, intercepts, stepping)
        if not observed.is_finite:
            return None
        step, intercept_step = _damped_step(for_step, sample)
        if stepping is Stepping.SCORING:  # Half steps stop scoring from oscillating where J is over twice H.
            step, intercept_step = step / 2, intercept_step / 2
        solved_at, beta, intercepts = (beta, intercepts), beta + step, intercepts + intercept_step
        if _is_last(step, intercept_step, for_step, sample, tolerance):
            return Fit(
                sample=sample,
                covariance=covariance,
                coefficients=beta,
                intercepts=intercepts,
                iterations=passes_before + passes,
                score=expected.score
                - observed.blocks.times(step),  # u_i - J_i step is the score after the step.
                expected=expected,
                derivative=observed.blocks,
                last_solves=solves,
                solved_at=solved_at if covariance.links_rows else None,
            )
    return None


def _fixed_steps(start: Fit, covariance: WorkingCovariance, steps: int) -> Fit:
    """Take so many scoring steps, and one more pass for the equations where they end."""
    sample, beta, intercepts = start.sample, start.coefficients, start.intercepts
    for taken in range(steps + 1):
        (_, expected, observed), _ = _equations(sample, covariance, beta, intercepts, Stepping.SCORING)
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
    unit = sample.scaling.unit
    by_intercepts = np.abs(intercept_step).max() / unit
    change = float(np.abs(step) @ sample.column_rms / unit + by_intercepts)
    return equations.has_converged(change, tolerance) and bool(by_intercepts < tolerance)


@dataclass(frozen=True, eq=False)
class _Pass:
    """One pass over the rows, at these slopes."""

    covariance: WorkingCovariance
    beta: Floats
    stepping: Stepping
    nudges: Floats | None = None  # Finite differences move the intercepts and each slope by these.

    @np.errstate(all="ignore")  # An iteration that diverges is reported as such.
    def moments(
        self, part: Part, intercepts: Floats, solves: list[Floats] | None = None
    ) -> tuple[Floats, ...]:
        """The clusters' expected moments, their observed ones, and any by differences. `solves` gets W^-1 [1, X, r]."""
        differenced = [self._differenced(part, intercepts)] if self.stepping is Stepping.DIFFERENCES else []
        rows = Linearised.of(part, self.covariance, self.beta, intercepts)
        columns = augmented(part.design, rows.residual)
        if rows.inverse is not None:
            return *gee_moments(
                columns, rows.weighted_inverse, rows.sensitivity(None), part.starts
            ), *differenced
        solved = rows.solve(columns)
        if solves is not None:
            solves.append(solved)
        return *gee_moments(columns, solved, rows.sensitivity(solved), part.starts), *differenced

    @np.errstate(all="ignore")
    def equations(
        self, groups: Groups, of_expected: Floats, of_observed: Floats, *differenced: Floats
    ) -> PassResult:
        """The equations to step by, the expected ones, and the observed ones."""
        expected, observed = Equations.of(of_expected, groups), Equations.of(of_observed, groups)
        if self.stepping is Stepping.DIFFERENCES:
            for_step = Equations.of(differenced[0], groups)
        elif self.stepping is Stepping.SCORING:
            for_step = expected
        else:
            moments = groups.absorbed.newton_moments(of_observed, of_expected, groups.of_clusters)
            for_step = observed if moments is of_observed else Equations.of(moments, groups)
        return PassResult((for_step, expected, observed))

    def _differenced(self, part: Part, intercepts: Floats) -> Floats:
        """Moments whose matrix is -du / d(intercept, beta). The independent intercepts all move at once."""
        assert self.nudges is not None
        distribution = part.distribution

        def scores_after(change: Floats) -> Floats:
            mean = part.means(intercepts + change[0], self.beta + change[1:])
            residual, precision = distribution.working(part.outcome, mean)
            solved = solve_weighted(
                self.covariance, part.sequences, precision, distribution.weight, residual[:, None]
            )
            return part.sums(np.hstack((solved, solved * part.design)))

        scores = scores_after(np.zeros(len(self.nudges)))
        derivatives = [(scores - scores_after(change)) / change.sum() for change in np.diag(self.nudges)]
        return np.stack([*derivatives, scores], axis=2)


def _damped_step(equations: Equations, sample: Sample) -> tuple[Floats, Floats]:
    """The steps of the slopes and of the intercepts, cut down to LONGEST_STEP."""
    step, longest = equations.step, LONGEST_STEP * sample.scaling.unit
    step = step / max(1.0, np.abs(step * sample.column_rms).max(initial=0) / longest)
    intercept_step = equations.intercept_step - equations.centre @ step
    return step, np.clip(intercept_step, -longest, longest)


def _diverged() -> FitError:
    return FitError(
        "The fit under this working correlation did not converge. Its equations may have no solution, as when "
        "subjects differ in their effects or a term has very few events. Use correlation=auto or independence."
    )
