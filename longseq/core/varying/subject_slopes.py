"""Solving each subject's own equations for its slopes, beside the slopes that are common to all.

A subject's equations are kept as they were at the point where it was last visited. They are taken to be linear
nearby, so a pass visits only the subjects that have moved, and one that is slow to converge costs the others nothing.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Flags, Floats
from longseq.base.notes import FitError
from longseq.base.partitions import joined_arrays
from longseq.core.fitting.blocks import Blocks
from longseq.core.fitting.covariance import WorkingCovariance
from longseq.core.fitting.equations import Equations
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.scoring import fit_at, newton_equations
from longseq.core.panel.part import Part
from longseq.core.panel.sequences import Subsample
from longseq.core.varying.layout import NO_INFORMATION, Layout
from longseq.core.varying.stacks import inverse, matvec, pseudo_power, times_by_run, vecmat

# These are changes of a subject's linear predictor. The last step leaves an error of about the square of the first.
NEARBY, LONGEST_MOVE = 3e-4, 2.5
# A score is as good as straight over the first of these. Its bend is measured over the second at most.
SLIGHT_BEND, LONGEST_PROBE = 0.1, 1.0
MOST_PASSES = 60
# A slope is running off to infinity once its information is below this share of what it was at the pooled slopes.
COLLAPSED = 1e-4
TAME = 4.0  # Newton's step is taken if the observed derivative is within this factor of the expected one.
LOAD = 1e-3  # A contrast is infinite if a larger share of it lies along a slope that is.


class SubjectSlopes:
    """The subjects' equations. Arrays have a row for each subject, and the q varying columns before the common ones.

    The varying columns are rescaled so that the average subject's information about them is I. `to_slopes` takes
    slopes of the rescaled columns to those of the design.
    """

    def __init__(self, pooled: Fit, layout: Layout) -> None:
        self.pooled, self.layout = pooled, layout
        self.q, subjects = len(layout.varying), len(pooled.score)
        self.to_slopes = _inverse_root(
            pooled.expected.total[np.ix_(layout.varying, layout.varying)] / subjects
        )
        # Its columns are those of a subject's equations, as combinations of the design's.
        basis = np.eye(len(pooled.coefficients))[:, layout.fitted]
        basis[:, : self.q] = basis[:, : self.q] @ self.to_slopes
        solved, strata = pooled.as_solved, pooled.sample.strata
        self._rows = pooled.sample.rows.changed(
            lambda part: part.with_design(part.design @ basis, part.offset)
        )
        self._firsts = np.arange(subjects + 1) if strata is None else strata.firsts
        (self._reach,) = self._rows.joined(
            lambda part: (np.maximum.reduceat(np.abs(part.design), part.starts[:-1]),)
        )
        self._reach /= pooled.sample.scaling.unit

        self.to_subjects = inverse(self.to_slopes) @ layout.to_subjects
        expected = self.to_subjects[:subjects] @ pooled.coefficients[layout.of_means]
        self.point = np.hstack((expected, np.tile(pooled.coefficients[layout.common], (subjects, 1))))
        self.score = pooled.score @ basis
        self.information = basis.T @ pooled.expected.blocks.whole @ basis
        self._derivative = basis.T @ pooled.derivative.whole @ basis
        # By sequence: its intercept at `point`, and how that moves with the slopes.
        self._intercepts, self._centres = (
            solved.intercepts[solved.sample.group],
            solved.expected.centre @ basis,
        )
        self._centres = self._centres[solved.sample.group]
        self._pivots, self._expected_centres = (
            solved.expected.pivot[solved.sample.group],
            self._centres.copy(),
        )
        self._unsettled = np.zeros(subjects)  # Its intercepts moved this far after the subject's last visit.
        self._at_pooled = [values.copy() for values in self._state]
        self.pooled_root = pseudo_power(self.information[:, : self.q, : self.q], -0.5, NO_INFORMATION)

    @property
    def _state(self) -> list[Floats]:
        by_subject = self.point, self.score, self.information, self._derivative, self._unsettled
        return [*by_subject, self._intercepts, self._centres, self._pivots, self._expected_centres]

    def restart(self, subjects: Flags) -> None:
        """Put these subjects back at the pooled slopes."""
        for values, at_pooled in zip(self._state, self._at_pooled, strict=True):
            chosen = subjects if len(values) == len(subjects) else self._by_sequence(subjects)
            values[chosen] = at_pooled[chosen]

    def _by_sequence(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, np.diff(self._firsts), axis=0)

    def finite_root(self, least: float = COLLAPSED) -> Floats:
        """Subjects x q x q: R with R R' the inverse of the information.

        It leaves out the directions that have less than the `least` share of their information at the pooled slopes.
        """
        relative = self.pooled_root @ self.information[:, : self.q, : self.q] @ self.pooled_root
        return self.pooled_root @ pseudo_power(relative, -0.5, least)

    def visit(self, target: Floats, nearby: float) -> Flags:
        """Form the equations afresh for the subjects whose `target` is not `nearby`, and return which those are.

        A long move is cut short, and one that takes a mean out of its range is not made.
        """
        distance = np.vecdot(np.abs(target - self.point), self._reach)
        is_far = distance + self._unsettled > nearby
        if self.pooled.sample.family.link_name != "identity":
            target = self.point + (target - self.point) / np.maximum(distance / LONGEST_MOVE, 1)[:, None]
        is_due = is_far.copy()
        for _ in range(MOST_PASSES):
            if not is_due.any():
                break
            is_due[is_due] = ~self._form(is_due, target)
            target = (target + self.point) / 2
        return np.asarray(is_far)

    def _equations_at(self, is_due: Flags, target: Floats) -> "_Visited":
        """The equations of these subjects."""
        rows = self._rows
        intercepts = np.split(self._intercepts_at(target), self._firsts[rows.bounds[1:-1]])
        visit = partial(_visit, self.pooled.covariance)
        visited = rows.parts.map(visit, *rows.by_part(is_due, target), intercepts)
        return _Visited(*joined_arrays(filter(None, visited)))

    def _form(self, is_due: Flags, target: Floats) -> Flags:
        """Move these subjects to their targets, and return for each whether its equations are finite there."""
        visited, unit = self._equations_at(is_due, target), self.pooled.sample.scaling.unit
        sequences, counts = np.flatnonzero(self._by_sequence(is_due)), np.diff(self._firsts)[is_due]
        intercepts = self._intercepts_at(target)[sequences]
        score, information, derivative = visited.score, visited.information, visited.derivative
        is_finite = np.isfinite(score).all(axis=1) & np.isfinite(information + derivative).all(axis=(1, 2))
        subjects, is_kept = np.flatnonzero(is_due)[is_finite], np.repeat(is_finite, counts)
        self.point[subjects], self.score[subjects] = target[subjects], score[is_finite]
        self.information[subjects], self._derivative[subjects] = information[is_finite], derivative[is_finite]
        longest = LONGEST_MOVE * unit
        self._intercepts[sequences[is_kept]] = (intercepts + visited.intercept_step.clip(-longest, longest))[
            is_kept
        ]
        moved = np.maximum.reduceat(np.abs(visited.intercept_step), np.cumsum(counts) - counts) / unit
        self._unsettled[subjects] = moved[is_finite]
        self._centres[sequences[is_kept]] = visited.centre[is_kept]
        self._pivots[sequences[is_kept]] = visited.pivot[is_kept]
        self._expected_centres[sequences[is_kept]] = visited.expected_centre[is_kept]
        return np.asarray(is_finite)

    def _intercepts_at(self, slopes: Floats) -> Floats:
        """Each sequence's intercept, were the subjects at these slopes."""
        return np.asarray(self._intercepts - np.vecdot(self._centres, self._by_sequence(slopes - self.point)))

    def solve(self, nearby: float = NEARBY) -> "Raw":
        """Find the raw slopes and the common ones, by Newton's method."""
        is_lost = np.zeros(len(self.point), dtype=bool)
        for passes in range(2 * MOST_PASSES):
            target = self._newton_target(is_lost)
            is_moving = self.visit(target, nearby)
            if not is_moving.any():
                root, q = self.finite_root(), self.q
                root[is_lost] = 0
                on_common = root @ root.mT @ self.information[:, :q, q:]
                return Raw(target, root, self.pooled_root, on_common)
            if passes == MOST_PASSES:
                # The equations of these subjects have no solution, so they stay where they are.
                is_lost = is_moving
            self._unsettled[is_lost] = 0
        raise FitError(
            "The fit with each subject's own slopes did not converge. Use correlation=independence, or let fewer "
            "terms vary."
        )

    def safe_derivative(self, root: Floats) -> tuple[Floats, Floats]:
        """The matrices to step by; and the projection on the directions that `root`, the `finite_root`, leaves out."""
        q = self.q
        relative = root.mT @ self._derivative[:, :q, :q] @ root
        unused = np.eye(q) - root.mT @ self.information[:, :q, :q] @ root
        ratios = np.linalg.eigvalsh((relative + relative.mT) / 2 + unused)
        is_tame = (ratios[:, :1, None] > 1 / TAME) & (ratios[:, -1:, None] < TAME)
        # Scoring would overshoot where the observed derivative is far the larger.
        steep = np.maximum(ratios[:, -1:, None], 1)
        return np.where(is_tame, self._derivative, steep * self.information), unused

    def distance(self, moves: Floats) -> Floats:
        """For each subject, the most that these moves of its own slopes can change its linear predictor."""
        return np.asarray(np.vecdot(np.abs(moves), self._reach[:, : self.q]))

    def mean_bend(self, axes: Floats) -> Floats:
        """What each subject's score gains on average, if its slopes are spread with the variance V = axes axes'.

        That is u''[V] / 2. For each axis e it is (J(b - e) - J(b + e)) e / 4, where J is minus the derivative of u.
        """
        q, bend = self.q, np.zeros((len(axes), self.q))
        for axis in np.moveaxis(axes, 2, 0):
            if not (is_due := (distance := self.distance(axis)) > SLIGHT_BEND).any():
                continue
            shortened = np.maximum(distance / LONGEST_PROBE, 1)[:, None]
            for sign in (-1, 1):
                target = self.point.copy()
                target[:, :q] += sign * axis / shortened
                derivative = self._equations_at(is_due, target).derivative[:, :q, :q]
                bend[is_due] -= sign * matvec(derivative, (axis * shortened)[is_due]) / 4
        return np.where(np.isfinite(bend).all(axis=1, keepdims=True), bend, 0.0)

    def _newton_target(self, is_lost: Flags) -> Floats:
        """Each subject's slopes are eliminated, as intercepts are, which leaves equations for the common ones."""
        q, root = self.q, self.finite_root()
        derivative, unused = self.safe_derivative(root)
        to_steps = root @ np.linalg.solve(root.mT @ derivative[:, :q, :q] @ root + unused, root.mT)
        # The common slopes are those of the last visit, which differ a little between subjects.
        common = self.point[:, q:].mean(axis=0)
        score = self.score - matvec(derivative[:, :, q:], common - self.point[:, q:])
        steps, on_common = matvec(to_steps, score[:, :q]), to_steps @ derivative[:, :q, q:]
        common_step = np.linalg.solve(
            (derivative[:, q:, q:] - derivative[:, q:, :q] @ on_common).sum(axis=0),
            (score[:, q:] - matvec(derivative[:, q:, :q], steps)).sum(axis=0),
        )
        steps = np.where(is_lost[:, None], 0, steps - on_common @ common_step)
        return np.hstack((self.point[:, :q] + steps, np.tile(common + common_step, (len(steps), 1))))

    def fit_of(self, slopes: Floats, to_fitted: Floats, coefficients: Floats, *, afresh: bool = False) -> Fit:
        """The fit at the subjects' `slopes`, as one of some `coefficients`. The rest becomes part of the offset.

        Its design is each subject's columns times its matrix in `to_fitted`. Its equations are those that are known
        already, unless they are wanted `afresh` or by stratum.
        """
        rows = self._rows.changed(
            _with_columns, np.ascontiguousarray(to_fitted), slopes - to_fitted @ coefficients
        )
        sample, covariance = self.pooled.sample.with_rows(rows, len(coefficients)), self.pooled.covariance
        intercepts = self._intercepts_at(slopes)
        if afresh or self.pooled.sample.strata is not None:
            return fit_at(sample, covariance, coefficients, intercepts)
        score = vecmat(self.score - matvec(self._derivative, slopes - self.point), to_fitted)
        information, derivative = (
            Blocks.of(to_fitted.mT @ matrices @ to_fitted)
            for matrices in (self.information, self._derivative)
        )
        centres = vecmat(self._expected_centres, to_fitted)
        expected = Equations(information, score, self._pivots.copy(), centres, np.zeros(len(score)))
        return Fit(
            sample, covariance, coefficients, intercepts, self.pooled.iterations, score, expected, derivative
        )

    @property
    def to_design(self) -> Floats:
        """The `to_fitted` that gives the pooled fit's design."""
        layout, (subjects, width) = self.layout, self.point.shape
        matrices = np.zeros((subjects, width, len(self.pooled.coefficients)))
        matrices[:, : self.q, layout.of_means] = self.to_subjects[:subjects]
        matrices[:, self.q :, layout.common] = np.eye(len(layout.common))
        return matrices


class _Visited(NamedTuple):
    """Some subjects' equations. The first three are by subject, and the rest by sequence."""

    score: Floats
    information: Floats
    derivative: Floats
    intercept_step: Floats
    centre: Floats
    pivot: Floats
    expected_centre: Floats


@np.errstate(all="ignore")  # A mean that leaves its range shows in equations that are not finite.
def _visit(
    covariance: WorkingCovariance, part: Part, is_due: Flags, target: Floats, intercepts: Floats
) -> _Visited | None:
    """The equations of the part's subjects that are due, at their `target`; None if none is."""
    if not is_due.any():
        return None
    counts, solved = (
        np.ones(len(is_due), np.int64) if part.split is None else np.diff(part.split.firsts),
        part.as_solved,
    )
    if not is_due.all():
        chosen = np.flatnonzero(np.repeat(is_due, counts))
        lengths, intercepts = solved.sequences.lengths[chosen], intercepts[chosen]
        solved = solved.take(
            Subsample.of_runs(solved.starts[chosen], lengths).rows, np.append(0, np.cumsum(lengths))
        )
    firsts = np.append(0, np.cumsum(counts[is_due]))
    linear = times_by_run(solved.design, target[is_due, :, None], solved.starts[firsts])[:, 0]
    at_target = replace(solved, offset=solved.offset + linear)
    for_step, expected = newton_equations(at_target, covariance, np.zeros(target.shape[1]), intercepts)
    by_sequence = for_step.score, expected.blocks.whole, for_step.blocks.whole
    score, information, derivative = (np.add.reduceat(values, firsts[:-1]) for values in by_sequence)
    return _Visited(
        score,
        information,
        derivative,
        for_step.intercept_step,
        for_step.centre,
        expected.pivot,
        expected.centre,
    )


def _with_columns(part: Part, to_fitted: Floats, rest: Floats) -> Part:
    """Each subject's design times its matrix in `to_fitted`, with its design times its `rest` added to the offset."""
    offset = part.offset + times_by_run(part.design, rest[:, :, None], part.starts)[:, 0]
    return part.with_design(times_by_run(part.design, to_fitted, part.starts), offset)


class Raw(NamedTuple):
    """The solution of each subject's own equations."""

    slopes: Floats  # Subjects x (q + common columns).
    root: Floats  # This is `finite_root`, and is 0 for a subject whose equations have no solution.
    pooled_root: Floats  # This is the same at the pooled slopes, where nothing has collapsed.
    on_common: Floats  # Subjects x q x common: a subject's slopes move with the common ones by minus this.

    @property
    def is_whole(self) -> Flags:
        """The subjects that have a finite estimate in every direction that they inform."""
        finite, informed = (np.linalg.matrix_rank(root, rtol=1e-10) for root in (self.root, self.pooled_root))
        return np.asarray(finite == informed)

    def is_informed(self, contrast: Floats) -> Flags:
        """The subjects whose covariates vary enough to say anything about this contrast of the varying slopes."""
        return _lies_within(self.pooled_root, np.broadcast_to(contrast, self.root.shape[:2]), LOAD**2)

    def is_finite(self, contrast: Floats) -> Flags:
        """The subjects that have a finite raw estimate of it."""
        kept = np.linalg.pinv(self.pooled_root, hermitian=True) @ self.root
        return self.is_informed(contrast) & _lies_within(kept, self.pooled_root @ contrast, LOAD)


def _lies_within(matrices: Floats, vectors: Floats, least: float) -> Flags:
    """Whether each vector lies in the span of its matrix, but for the `least` share of its square."""
    outside = vectors - matvec(matrices @ np.linalg.pinv(matrices, rcond=1e-10), vectors)
    return np.asarray(np.vecdot(outside, outside) <= least * np.vecdot(vectors, vectors))


def _inverse_root(matrix: Floats) -> Floats:
    """G with G' matrix G = I. The matrix is scaled first, so that the columns' units do not matter."""
    size = np.sqrt(np.diag(matrix))
    return pseudo_power(matrix / np.outer(size, size), -0.5, 0.0) / size[:, None]
