"""Each subject's own slopes, and their mean.

1. Solve each subject's equations for its raw slopes, beside the common ones.
2. Find the variances of its scores, from the residuals of all subjects.
3. Combine the subjects by a meta-analysis of their working slopes.

Raw slopes would not do for step 3. With few events they are biased, or infinite, and their variances go with them, so
that their weighted mean is biased too. A working slope is the shrunken one plus H^-1 u, both taken at the shrunken
one, with the score u averaged over what the subject's true slope may be (Goldstein and Rasbash 1996). With many
events it is the raw slope.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longseq.base.arrays import Flags, Floats
from longseq.base.notes import FitError, InputError
from longseq.base.quoting import quote_all
from longseq.core.fitting.fit import RIDGE, Fit
from longseq.core.inference.residual_rows import ResidualRows
from longseq.core.inference.stage_two import StageTwo
from longseq.core.panel.panel import Panel
from longseq.core.varying.layout import NO_INFORMATION, Layout
from longseq.core.varying.meta_analysis import Estimates, Pooling
from longseq.core.varying.score_variance import ScoreModel, ScoreVariances
from longseq.core.varying.stacks import inverse, matvec, pseudo_power, vecmat
from longseq.core.varying.subject_slopes import Raw, SubjectSlopes

# A subject's equations are as good as linear over this change of its linear predictor.
ROUGHLY_NEARBY = 0.1
SETTLED = 0.01  # The search ends once no working slope would change a linear predictor by more.
MOST_ROUNDS = 100
MOST_BEND = 0.5  # Averaging a score moves a shrunken slope by at most this share of its SD.
# Under a serial covariance, a slope that should be infinite may stop where it has about this share of its information.
NEARLY_INFINITE = 0.05


@dataclass(frozen=True, eq=False)
class VaryingFit:
    """The subjects' slopes belong to rescaled columns, and `to_slopes` takes them to those of the design."""

    layout: Layout
    to_slopes: Floats
    raw: Raw  # It has the subjects with a finite intercept, as has the next.
    raw_variances: Floats
    whole: ScoreVariances
    between_subjects: ScoreVariances
    pooling: Pooling  # It has all the panel's subjects.
    fit: Fit  # Its coefficients are the mean and the common slopes, and each subject is at its shrunken ones.
    of_common: Fit | None  # This has the common columns alone, with each subject's own slopes absorbed.

    def without_fits(self) -> "VaryingFit":
        """The same without the large arrays that a result does not need."""
        return replace(self, fit=self.fit.without_solves(), of_common=None)

    @cached_property
    def loading(self) -> Floats:
        """The mean slopes move with the common ones by minus this."""
        return np.asarray(
            (self.pooling.on_estimates[: len(self.raw.slopes)] @ self.raw.on_common).sum(axis=0)
        )

    @cached_property
    def influence(self) -> Floats:
        """Subjects x p: to first order, the slopes less those without the subject."""
        layout, pooling = self.layout, self.pooling
        influence = np.zeros((len(layout.to_subjects), len(self.fit.coefficients)))
        others = pooling.information - pooling.informations + RIDGE * np.diag(np.diag(pooling.information))
        influence[:, layout.of_means] = np.linalg.solve(others, pooling.scores[:, :, None])[:, :, 0]
        if self.of_common is not None:
            of_common = self.of_common.influence
            influence[: len(of_common), layout.common] = of_common
            influence[: len(of_common), layout.of_means] -= of_common @ self.loading.T
        return influence

    def covariance_with(self, stage_two: StageTwo) -> Floats:
        """The covariance of stage two's coefficients, given the slopes, with the slopes.

        One covariance between a subject's baseline and its own slopes is pooled over all subjects.
        """
        subjects, pooling = len(stage_two.residuals), self.pooling
        covariance = np.zeros((len(stage_two.coefficients), len(self.fit.coefficients)))
        if stage_two.df > 0:
            products = stage_two.residuals @ pooling.pulls[:subjects] * subjects / stage_two.df
            within_subject = np.linalg.solve(pooling.precisions.sum(axis=0), products)
            covariance[:, self.layout.of_means] = stage_two.projection @ (
                pooling.on_estimates[:subjects] @ within_subject
            )
        return covariance


def rough_fit(pooled: Fit, layout: Layout) -> Fit:
    """The fit at about the raw slopes, whose residuals are free of the differences between subjects."""
    slopes = SubjectSlopes(pooled, layout)
    return slopes.fit_of(slopes.solve(ROUGHLY_NEARBY).slopes, slopes.to_design, pooled.coefficients)


def fit_varying(
    panel: Panel, pooled: Fit, layout: Layout, *, trusts_covariance: bool, shares_shocks: bool
) -> VaryingFit:
    """Start from the `pooled` fit, and keep its working covariance."""
    slopes, q = SubjectSlopes(pooled, layout), len(layout.varying)
    _refuse_too_few(panel, slopes)
    raw = slopes.solve()
    columns = np.tile(np.eye(raw.slopes.shape[1]), (len(raw.slopes), 1, 1))
    at_raw = slopes.fit_of(raw.slopes, columns[:, :, :q], np.zeros(q), afresh=True)
    if not ResidualRows(at_raw).leave_variation:
        raise FitError(
            "The subjects' own slopes fit the outcome exactly, which leaves nothing to measure their errors by. "
            "Let fewer terms vary, or use more rows."
        )
    if trusts_covariance:
        parameters = int(np.linalg.matrix_rank(raw.pooled_root).sum()) + len(layout.common)
        whole = between_subjects = ScoreVariances.of_working_model(at_raw, parameters)
    else:
        model = ScoreModel(at_raw, slopes.finite_root(NEARLY_INFINITE), shares_shocks)
        whole, between_subjects = model.whole, model.between_subjects
    to_errors = raw.root @ raw.root.mT @ pseudo_power(at_raw.expected.blocks.whole, 0.5, NO_INFORMATION)

    common, of_common = raw.slopes[0, q:], None
    if len(common):
        columns[:, :q, q:] = -raw.on_common
        of_common = slopes.fit_of(raw.slopes, columns[:, :, q:], common)

    slopes.restart(~raw.is_whole)
    pooling = _combined(slopes, common, between_subjects.mean_factors)
    target = raw.slopes.copy()
    target[:, :q] = pooling.shrunken[: len(target)]

    coefficients = np.empty(len(pooled.coefficients))
    coefficients[layout.of_means], coefficients[layout.common] = pooling.mean, common
    fit = slopes.fit_of(target, slopes.to_design, coefficients)
    deviations = np.zeros((len(panel.lengths), len(coefficients)))
    deviations[:, layout.varying] = pooling.deviations @ slopes.to_slopes.T
    return VaryingFit(
        layout=layout,
        to_slopes=slopes.to_slopes,
        raw=raw,
        raw_variances=to_errors @ whole.factors @ to_errors.mT,
        whole=whole,
        between_subjects=between_subjects,
        pooling=pooling,
        fit=replace(fit, deviations=deviations, iterations=pooled.iterations),
        of_common=of_common,
    )


def _combined(slopes: SubjectSlopes, common: Floats, factors: Floats) -> Pooling:
    """The meta-analysis of working slopes that are taken at its own shrunken ones, by Newton's method.

    The working slopes move with the point b by I - H^-1 J, where J is the observed derivative. The shrunken ones
    take up a share S of that. Under GOUP J can be several times H, and then plain substitution would diverge.
    """
    q, subjects = slopes.q, len(slopes.point)
    target = np.hstack((slopes.point[:, :q], np.tile(common, (subjects, 1))))
    pooling, bend, is_stuck = None, None, np.zeros(subjects, dtype=bool)
    pace, last_step = np.ones(subjects), np.zeros((subjects, q))
    for _ in range(MOST_ROUNDS):
        derivative = slopes.safe_derivative(slopes.finite_root())[0][:, :q]
        score = slopes.score[:, :q] - matvec(derivative, target - slopes.point)
        if bend is not None:
            score += bend
        pooling = Pooling.by_reml(_working_slopes(slopes, target[:, :q], score, factors), pooling)

        information = slopes.information[:, :q, :q]
        drift = pseudo_power(information, -1, NO_INFORMATION) @ (information - derivative[:, :, :q])
        share = pooling.between @ pooling.precisions[:subjects]
        lacking = pooling.shrunken[:subjects] - target[:, :q]
        step = matvec(inverse(np.eye(q) - share @ drift), lacking)
        # REML can jump between two maxima, so a subject that turns back sharply takes shorter steps from then on.
        pace[np.vecdot(step, last_step) < -np.vecdot(last_step, last_step) / 2] /= 2
        last_step = step = np.where(is_stuck[:, None], 0, pace[:, None] * step)
        target[:, :q] += step
        has_moved = _move(slopes, target, is_stuck)
        if has_moved or slopes.distance(matvec(drift, step)).max() > SETTLED:
            continue
        if bend is not None or not (bend := _bend(slopes, pooling)).any():
            return pooling
        last_step = np.zeros((subjects, q))
    raise FitError(
        "The subjects' own slopes and their spread did not converge. Use correlation=independence, or let fewer "
        "terms vary."
    )


def _move(slopes: SubjectSlopes, target: Floats, is_stuck: Flags) -> bool:
    """Visit the subjects at `target`, and return whether any was far from it.

    A subject whose fitted means would leave their range is marked in `is_stuck`, and its target stays where it is.
    """
    before = slopes.point[:, : slopes.q].copy()
    is_far = slopes.visit(target, ROUGHLY_NEARBY)
    point = slopes.point[:, : slopes.q]
    is_short = slopes.distance(target[:, : slopes.q] - point) > ROUGHLY_NEARBY
    is_stuck |= is_short & (slopes.distance(point - before) < ROUGHLY_NEARBY)
    target[is_stuck] = slopes.point[is_stuck]
    return bool((is_far & ~is_stuck).any())


def _bend(slopes: SubjectSlopes, pooling: Pooling) -> Floats:
    """What each score gains by being averaged over the subject's true slopes, whose variance is T - S T.

    The expansion holds only while it moves a shrunken slope by a fraction of its SD, so it is cut off there.
    """
    between = pooling.between
    values, vectors = np.linalg.eigh(between - between @ pooling.precisions[: len(slopes.point)] @ between)
    axes = vectors * np.sqrt(values.clip(0))[:, None]
    bend = slopes.mean_bend(axes)
    return np.asarray(bend / np.maximum(np.linalg.norm(vecmat(bend, axes), axis=1) / MOST_BEND, 1)[:, None])


def _working_slopes(slopes: SubjectSlopes, point: Floats, score: Floats, factors: Floats) -> Estimates:
    """With Var u = H^1/2 Phi H^1/2, the slopes b + H^-1 u have the precision R'R for R = Phi^-1/2 H^1/2."""
    q, subjects = slopes.q, len(slopes.to_subjects)
    information = slopes.information[:, :q, :q]
    half, inverse_half = (pseudo_power(information, power, NO_INFORMATION) for power in (0.5, -0.5))
    informed = half @ inverse_half
    whiten = pseudo_power(
        informed @ factors @ informed,
        -0.5,
        NO_INFORMATION * float(np.median(np.trace(factors, axis1=1, axis2=2))),
    )
    # The subjects without a finite intercept come last, and say nothing.
    root, whitened = np.zeros((subjects, q, q)), np.zeros((subjects, q))
    root[: len(score)] = whiten @ half
    whitened[: len(score)] = matvec(whiten, matvec(half, point) + matvec(inverse_half, score))
    return Estimates(root, whitened, slopes.to_subjects)


def _refuse_too_few(panel: Panel, slopes: SubjectSlopes) -> None:
    """The spread of a column's slopes needs more subjects that inform it than its mean has coefficients."""
    layout = slopes.layout
    moves = np.diagonal(slopes.pooled.expected.blocks.whole, axis1=1, axis2=2)[:, layout.varying]
    informed = moves > NO_INFORMATION * moves.mean(axis=0)
    for position, subjects in enumerate(informed.T):
        means = np.linalg.matrix_rank(layout.to_subjects[: len(subjects)][subjects, position])
        if subjects.sum() <= means:
            name = panel.named(panel.observation_columns[layout.varying[[position]]])
            raise InputError(
                f"Too few subjects can measure their own effect of {quote_all(name)} to show how it varies: "
                f"{subjects.sum()}, for a mean with {means} coefficient{'' if means == 1 else 's'}. Remove it from "
                "model.varying, or remove its interactions with subject-level columns."
            )
