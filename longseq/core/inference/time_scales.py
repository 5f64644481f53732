"""A variance from a model of the residuals, with a component for each time scale.

The residuals have the covariance S = sum over k of theta_k K_k: noise, and processes that last about 1, 4, 16, ...
gaps. A contrast's error is a'r for known weights a, so its variance is a'S a = sum theta_k a'K_k a. Unlike a sandwich
by period, this learns about every contrast from the whole series, however the terms are spread over time.

With many subjects, the spread between them (CR2) measures all that is each one's alone. The model then adds
only what the shocks that they share contribute between different subjects.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.partitions import Arrays
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.reml import (
    LEAST_NOISE,
    NUDGE,
    Components,
    Likelihood,
    Process,
    maximise,
    nonnegative_solution,
)
from longseq.core.inference.modelled_variance import DegreesOfFreedom, TimeScaleVariance
from longseq.core.inference.residual_rows import ResidualPart, ResidualRows
from longseq.core.inference.residual_series import ResidualSeries, Totals, interleaved
from longseq.core.inference.sandwich import CR2, adjusted_sandwich, exceeds
from longseq.core.inference.two_way import RIDGE, positive_root
from longseq.core.inference.variance import Scores, Variance
from longseq.core.kernels.kalman import correlate
from longseq.core.panel.panel import FEW_SUBJECTS
from longseq.core.panel.rows import Schedule
from longseq.core.panel.sequences import Sequences

WIDEST_STEP = 4.0  # Two scales with this ratio imitate any scale between them closely.
# Beyond 100,000 rows the steps widen instead, since the work grows as the square of their number.
MOST_SCALES = 8
SPELLS_IN_A_SPAN = 6.0  # The slowest process fits so often into the span. A slower one looks like a trend.
# The design must leave this much of a process, for each part that it leaves of noise. Otherwise the process is
# part of the model, as a slow drift is under a spline in time.
LEAST_LEFT = 0.25
MOST_LEVERAGE = 0.99  # Without this cap, a row that is fitted exactly would be scaled up without limit.
LEAST_OVERLAP = 0.05  # Subjects that are observed together less than this show nothing of what they share.
HETEROGENEITY_SIGNIFICANCE = 0.05  # A few subjects are taken to differ in their effects below this p-value.
ABOVE_BOUND = 1.01  # A component is present if it exceeds its lower bound by this factor.


def time_scale_variance(scores: Scores) -> Variance:
    """Compute the variance of ``variance=time_scales``, from a model of the residuals.

    A few subjects that agree are modelled row by row, and the result holds for those subjects. Otherwise the
    spread between subjects is the base.

    Parameters
    ----------
    scores : Scores
        The scores of a fit to whole sequences.

    Returns
    -------
    Variance
    """
    if scores.schedule.is_single_series:
        return within_subjects(scores)
    if len(scores.schedule) < FEW_SUBJECTS and scores.fit.sample.fixed_effects:
        within, coefficients = within_subjects(scores), np.eye(len(scores.coefficients))
        if not exceeds(
            adjusted_sandwich(scores, CR2), within, coefficients, HETEROGENEITY_SIGNIFICANCE
        ).any():
            return within
    return between_subjects(scores)


def within_subjects(scores: Scores) -> Variance:
    """The variance for one series or a few, each with processes of its own, and with others that they share."""
    return scores.remembered(_within_subjects)


def between_subjects(scores: Scores) -> Variance:
    """CR2, plus the covariances between different subjects that shared shocks cause."""
    return scores.remembered(_between_subjects)


def _within_subjects(scores: Scores) -> Variance:
    return scores.fit.with_all_rows(_of_all_rows, "A variance for fewer than five subjects")


def _of_all_rows(fit: Fit) -> Variance:
    rows, size, subjects = ResidualRows(fit), len(fit.coefficients), fit.sample.schedule
    if not rows.leave_variation:
        return Variance(np.zeros((size, size)))
    has_baseline = subjects.is_single_series and fit.sample.fixed_effects
    influence = rows.whole.influence
    residuals = interleaved(
        rows, np.column_stack((influence, rows.baseline_influence)) if has_baseline else influence
    )
    model = _Model(residuals, processes_of(subjects, shared_too=not subjects.is_single_series))
    forms, errors = model.forms, _standard_errors(model.restricted.information(model.present))
    restricted, matrix = (np.tensordot(fitted.theta, forms, 1) for fitted in (model.restricted, model.direct))
    if residuals.score_weight is None:
        matrix = restricted = restricted + model.cost_of_estimated_weights(errors)
    # A baseline has no residuals of its own, so the guards leave its variance as it is.
    by_innovation, by_block = matrix.copy(), np.array([matrix, matrix])
    by_innovation[:size, :size] += model.excess_of_guard[:size, :size]
    by_block[:, :size, :size] = rows.block_sandwiches
    variance = TimeScaleVariance(
        matrix,
        df=DegreesOfFreedom(
            restricted, np.tensordot(errors, forms[model.present], 1), residuals.series.residual_df
        ),
        by_innovation=by_innovation,
        by_block=by_block,
        restricted=restricted,
        allows_shared_shocks=True,
        settings=model.settings,
    )
    return replace(variance.of_first(size), with_baseline=variance) if has_baseline else variance


def _between_subjects(scores: Scores) -> Variance:
    by_subject, totals = adjusted_sandwich(scores, CR2), Totals(ResidualRows(scores.fit))
    if not totals.rows.leave_variation or scores.fit.sample.absorbs_every_time:
        return by_subject
    if totals.residual_series.series.residual_df < 1:
        return by_subject
    residuals = totals.residual_series
    model = _Model(
        residuals, processes_of(Schedule.of(Sequences(np.array([0, len(residuals.time)]), residuals.time)))
    )
    priors = [model.restricted] if model.working is None else [model.restricted, model.working]
    overlap, within_groups = _overlap_and_forms(totals, model.components, priors)
    seen = np.flatnonzero(overlap > LEAST_OVERLAP)
    if not len(seen):
        return by_subject
    # CR2 misses what a shock does to all subjects alike, and that includes an n-th of each one's own term.
    missed = (model.forms - _same_subject_forms(totals, model.components))[seen] / overlap[seen, None, None]
    forms = missed / overlap[seen, None, None]

    ridge = RIDGE * scores.scale * np.linalg.inv(scores.total_information)

    def shared(prior: int, information: Floats, wanted: Integers) -> Floats:
        """The components that the products of different subjects' residuals call for, each times its overlap."""
        products = priors[prior].quadratic_forms(residuals.series.residual[:, None]) - within_groups[prior]
        return nonnegative_solution(2 * information, products[wanted])

    def total(theta: Floats) -> Floats:
        """Never less than CR2, which is singular if the coefficients outnumber the subjects."""
        metric = by_subject.matrix + np.tensordot(theta, model.forms[seen], 1) + ridge
        added = positive_root(np.tensordot(theta, forms, 1), metric)
        return by_subject.matrix + added.T @ added

    information = model.restricted.information(seen)
    theta = direct_theta = shared(0, information, seen)
    if model.working is not None:
        direct_theta = shared(1, model.working_information[np.ix_(seen, seen)], seen + 1)
    present, matrix = np.flatnonzero(theta), total(direct_theta)
    deviations = np.tensordot(_standard_errors(information[np.ix_(present, present)]), forms[present], 1)
    return TimeScaleVariance(
        matrix,
        df=DegreesOfFreedom(total(theta), deviations, residuals.series.residual_df, by_subject),
        by_innovation=matrix + model.excess_of_guard,
        by_block=totals.rows.block_sandwiches,
        restricted=total(theta),
        clusters=by_subject.clusters,
        allows_shared_shocks=True,
        settings=model.settings,
    )


def processes_of(
    subjects: Schedule, longest: float | None = None, *, shared_too: bool = False
) -> tuple[Process, ...]:
    """From the median gap to the `longest` scale, in equal ratios; and one for tied times, if there are any."""
    scales, (first, last) = [], subjects.extent
    if (shortest := subjects.usual_gap) is not None:
        longest = max((last - first) / SPELLS_IN_A_SPAN if longest is None else longest, shortest)
        # The small allowance keeps rounding from adding a scale when the ratio is a whole power.
        steps = int(np.ceil(np.log(longest / shortest) / np.log(WIDEST_STEP) - 1e-6))
        scales = np.geomspace(shortest, longest, min(steps + 1, MOST_SCALES)).tolist()
    processes = [Process(scale) for scale in ([0.0, *scales] if subjects.ties else scales)]
    if shared_too:
        coincide = len(subjects.times) - subjects.times.distinct_count > subjects.ties
        processes += [Process(scale, shared=True) for scale in ([0.0, *scales] if coincide else scales)]
    return tuple(processes)


@dataclass(frozen=True, eq=False)
class _Model:
    residuals: ResidualSeries
    candidates: tuple[Process, ...]

    @cached_property
    def components(self) -> Components:
        """Without the processes that the design has all but taken out: under white noise, tr(P K) is what is left."""
        series = self.residuals.series
        white = Components(replace(series, noises=np.ones((len(series.gap), 1))), self.candidates)
        of_noise, *of_processes = Likelihood(white, np.eye(len(white))[0]).traces
        return Components(
            series, tuple(compress(self.candidates, np.array(of_processes) > LEAST_LEFT * of_noise))
        )

    @property
    def settings(self) -> dict[str, float]:
        scales = {process.scale for process in self.components.processes}
        return {"time_scales": len(scales), "longest_scale": max(scales, default=0.0)}

    @cached_property
    def forms(self) -> Floats:
        """G_k = a'K_k a."""
        influence = self.residuals.influence
        return np.array(
            [influence.T @ self.components.times(k, influence) for k in range(len(self.components))]
        )

    @cached_property
    def _least(self) -> Floats:
        return np.where(np.arange(len(self.components)) < self.components.noises, LEAST_NOISE, 0.0)

    @cached_property
    def restricted(self) -> Likelihood:
        """At the REML estimate. The search starts with half of the variance in noise, and half in the processes."""
        noises, processes = self.components.noises, len(self.components.processes)
        start = np.concatenate((np.full(noises, 0.5 / noises), np.full(processes, 0.5 / max(processes, 1))))
        return maximise(self.components, start, self._least)

    @property
    def present(self) -> Integers:
        return np.flatnonzero(self.restricted.theta > ABOVE_BOUND * self._least)

    @cached_property
    def working(self) -> Likelihood | None:
        """At the diagonal S for which P e is the fit's own scores. That diagonal comes before the other components."""
        series, weight = self.residuals.series, self.residuals.score_weight
        if weight is None:
            return None
        noises = np.column_stack((np.median(weight) / weight, series.noises))
        extended = Components(replace(series, noises=noises), self.components.processes)
        return Likelihood(extended, np.eye(len(extended))[0])

    @cached_property
    def working_information(self) -> Floats:
        assert self.working is not None
        return self.working.information(1 + np.arange(len(self.components)))

    @cached_property
    def direct(self) -> Likelihood:
        """Under a diagonal W, the theta that matches the scores' own products (Rao's MINQUE); otherwise REML's.

        REML fits the terms afresh under S. Where that moves them far, as when a season goes with a covariate, its
        residuals are not those of a diagonal fit, and can be much larger. This keeps to the fit's own, and to
        the rows that carry its weight.
        """
        if self.working is None:
            return self.restricted
        expected = 2 * self.working_information
        observed = self.working.quadratic_forms(self.residuals.series.residual[:, None])[1:]
        theta = self._least + nonnegative_solution(expected, observed - expected @ self._least)
        return Likelihood(self.components, theta)

    def cost_of_estimated_weights(self, errors: Floats) -> Floats:
        """sum Cov(theta_k, theta_l) a'K_k P K_l a, the allowance of Kackar and Harville (1984).

        A working correlation that is fitted to the same series makes the estimates vary more.
        """
        influence = self.residuals.influence
        total = np.zeros((influence.shape[1],) * 2)
        for error in errors:
            moved = np.zeros(influence.shape)
            for size, component in zip(error, self.present, strict=True):
                moved += size * self.components.times(component, influence)
            root = self.restricted.unexplained(moved)
            total += root.T @ root
        return total

    @cached_property
    def excess_of_guard(self) -> Floats:
        """With b = L'a and the innovations e, a'S a is sum b b'. The guard is sum b b' e^2 / (1 - h)."""
        likelihood = self.direct
        weights = likelihood.on_innovations(self.residuals.influence)
        excess = likelihood.innovations**2 / (1 - likelihood.leverage.clip(0, MOST_LEVERAGE)) - 1
        return np.asarray(weights.T * excess @ weights)


def _standard_errors(information: Floats) -> Floats:
    """Rows R with R'R the inverse of the information: independent errors of theta, each of one standard deviation."""
    size = np.sqrt(np.diag(information))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    # The information is found by differences, so smaller eigenvalues are its error.
    return np.asarray((vectors / np.sqrt(values.clip(10 * NUDGE))).T / size)


def _overlap_and_forms(
    totals: Totals, components: Components, priors: list[Likelihood]
) -> tuple[Floats, Arrays]:
    """Two sums over the groups of subjects.

    For each component, the share of a shock's variance in the totals that lies between different groups; and for each
    prior, the part of its quadratic forms that lies within them.
    """

    def forms_of(columns: Floats) -> Floats:
        return np.array([np.vdot(columns, components.times(k, columns)) for k in range(len(components))])

    def of_groups(residuals: Floats, shocks: Floats) -> Arrays:
        shares = shocks * components.series.loading[:, None]
        return forms_of(shares), shares.sum(axis=1), *(prior.quadratic_forms(residuals) for prior in priors)

    within, whole, *forms = totals.over_groups(of_groups)
    return 1 - within / forms_of(whole[:, None]), tuple(forms)


def _same_subject_forms(totals: Totals, components: Components) -> Floats:
    """The part of each a'K_k a that pairs two rows of the same subject."""
    series, times, to_series = components.series, totals.times, totals.to_series
    loadings = [*np.sqrt(series.noises.T), *[series.loading] * len(components.processes)]
    processes = [*[Process(0.0)] * components.noises, *components.processes]

    def of_part(part: ResidualPart) -> tuple[Floats]:
        subjects, forms = part.fit.sequences, []
        place = times.of_rows(subjects.time)
        gap = np.diff(times.firsts[place], prepend=0)
        gap[subjects.starts[:-1]] = np.inf  # No process carries over from one subject to the next.
        influence = part.influence * (part.loading * to_series[place])[:, None]
        for loading, process in zip(loadings, processes, strict=True):
            loaded = influence * loading[place, None]
            forms.append(loaded.T @ correlate(process.decay(gap), loaded))
        return (np.array(forms),)

    return np.asarray(totals.rows.parts.total(of_part)[0])
