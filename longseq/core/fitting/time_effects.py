"""The fit with an intercept for each time, beside those of the subjects. W is diagonal.

The times' intercepts link the subjects, so the equations are not solved subject by subject. Each step of Newton's
method is a weighted regression of the working residuals on the design and on both sets of intercepts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import FitError
from longseq.base.partitions import Partitions
from longseq.core.fitting.blocks import Blocks
from longseq.core.fitting.coupled_leverage import CoupledLeverage
from longseq.core.fitting.covariance import Diagonal, WorkingCovariance
from longseq.core.fitting.equations import Equations, singular
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.fit_part import FitPart
from longseq.core.fitting.general import SeparationError
from longseq.core.fitting.leverage import Leverage
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.moments import products
from longseq.core.panel.crossing import Crossing, Parts
from longseq.core.panel.panel import Panel
from longseq.core.panel.rows import Rows
from longseq.core.panel.sample import Sample

MAX_PASSES = 200
MOST_HALVINGS = 40
LONGEST_RISE = 5.0  # No first try at a step raises a linear predictor by more.
# A step is halved while it leaves the score pointing back by more than this share of what it pointed forward.
OVERSHOOT = 0.5
# An intercept may run off to infinity, and do the slopes no harm. So a step that gains this little is the last too.
NO_GAIN = 1e-13
# Under separation a step gains less than STALLED, and yet moves the slopes' part of the predictor by STILL_MOVING.
STALLED, STILL_MOVING = 1e-7, 1e-2
NO_WEIGHT = 1e-12  # Stage two gives this weight to the rows of a time without events.


@dataclass(frozen=True, eq=False, kw_only=True)
class _AllRows(FitPart):
    """The times' intercepts link all the rows, which are therefore one part."""

    linear: Callable[[], Floats]
    coupled: CoupledLeverage
    inverse: Floats

    @cached_property
    def mean(self) -> Floats:
        return self.part.distribution.mean(self.linear())

    @property
    def design(self) -> Floats:
        return self.coupled.design

    def solved(self, columns: Floats) -> Floats:
        return self.inverse[:, None] * columns

    def solved_with_residuals(self) -> tuple[Floats, Floats]:
        return self.solved_design(), self.coupled.solved_residual


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeEffectsFit(Fit):
    """Its `intercepts` are those of the subjects, or of their strata."""

    time_intercepts: Floats
    time_centres: Floats  # Times x p: the part of the design that the times' intercepts absorb.
    coupled: CoupledLeverage
    inverse: Floats  # This is the diagonal of W^-1, with the rows' weights.

    @property
    def crossing(self) -> Crossing:
        return self.coupled.crossing

    @property
    def needs_matched_intercepts(self) -> bool:
        return True

    @property
    def subject_intercepts(self) -> int:
        return 0

    @cached_property
    def absorbed_count(self) -> int:
        return self.crossing.rank

    @property
    def reported_counts(self) -> dict[str, int]:
        return super().reported_counts | {"times": self.crossing.times}

    @property
    def trials_per_intercept(self) -> float:
        return (
            super().trials_per_intercept * len(self.intercepts) / (len(self.intercepts) + self.crossing.times)
        )

    @property
    def leverage(self) -> Leverage:
        return self.coupled.leverage

    @property
    def influence(self) -> Floats:
        return np.asarray(np.linalg.solve(self.derivative.total, self.coupled.adjusted(-1).T).T, dtype=float)

    def restored(self, cell_squares: Floats) -> Floats:
        return self.coupled.restoration @ cell_squares @ self.coupled.restoration.T

    @cached_property
    def parts(self) -> Partitions[FitPart]:
        point = _Point(self.coefficients, self.intercepts, self.time_intercepts)
        rows = _AllRows(
            self.sample.rows.whole,
            self.covariance,
            self.coefficients,
            self.intercepts,
            self.expected.centre,
            linear=partial(point.linear, self.sample, self.crossing),
            coupled=self.coupled,
            inverse=self.inverse,
        )
        return Partitions.of([rows])

    def information_under_independence(self) -> Floats:
        weight = self.sample.distribution.weighted(self.whole.precision)
        design = self.crossing.parts(weight, self.coupled.design).rest
        return np.asarray(design.T * weight @ design)

    def for_baselines(self, panel: Panel) -> Rows:
        """The times' effects join the offset, measured from the average time of their linked set.

        They were estimated beside the slopes, and move with them. So their part of the design is moved too.
        """
        whole = panel.rows.whole
        assert whole.time_code is not None
        place = self.crossing.time
        if len(place) < len(whole.time_code):
            by_code = np.full(int(whole.time_code.max()) + 1, -1)
            by_code[whole.time_code[self.sample.absorbed.fitted_rows(panel)]] = place
            place = by_code[whole.time_code]
        is_fitted = place >= 0
        effects, centres = self._from_average_time(
            np.bincount(place[is_fitted]).astype(float), float(is_fitted.mean())
        )
        distribution = whole.distribution
        if not is_fitted.all():
            distribution = replace(
                distribution, weight=distribution.weighted(np.where(is_fitted, 1.0, NO_WEIGHT))
            )
        moved = replace(
            whole,
            offset=whole.offset + (effects + centres @ self.coefficients)[place],
            design=whole.design - centres.take(place, axis=0),
            distribution=distribution,
        )
        return replace(panel.rows, source=moved)

    def reliance_on_times(self, panel: Panel, projection: Floats, weight: Floats) -> Floats:
        """Times x q: `projection` @ baselines moves with the times' intercepts by minus this, if rows have this weight.

        Its columns add up to 0, since the baselines are for the average time.
        """
        subject = panel.rows.whole.sequences.owner[self.sample.absorbed.fitted_rows(panel)]
        share, time = weight / np.bincount(subject, weight)[subject], self.crossing.time
        reliance = np.column_stack([np.bincount(time, share * row[subject]) for row in projection])
        return np.asarray(reliance - np.outer(np.bincount(time, weight) / weight.sum(), reliance.sum(axis=0)))

    def variance_from_shared_intercepts(self, panel: Panel, projection: Floats) -> Floats:
        """The error of a time's intercept moves all the subjects that are seen then, so their spread cannot show it.

        It matters where groups of subjects share few times. With r the reliance and S the times' Schur complement, its
        variance is r' S^-1 r by the model. That is raised to the sandwich by subject, where that is larger.
        """
        if len(projection) == 1 and panel.intercept is not None:
            return np.zeros((1, 1))
        crossing, linked_set = self.crossing, self.crossing.linked_sets[1]
        reliance = self.reliance_on_times(
            panel, projection, self.sample.distribution.weighted(self.whole.precision)
        )
        margin = np.bincount(crossing.time, self.inverse).astype(float)
        for column in reliance.T:  # No estimate compares the times of different sets.
            column -= margin * _mean_by(linked_set, margin, column / margin)
        sizes = np.sqrt(np.square(projection).sum(axis=1) * projection.shape[1] / margin.sum())
        of_groups, of_times = crossing.solve(
            self.inverse, np.zeros((crossing.groups, len(projection))), reliance, sizes
        )
        on_rows = of_groups[crossing.group] + of_times[crossing.time]
        by_model = self.scale * on_rows.T * self.inverse @ on_rows
        scores = products(self.coupled.solved_residual[:, None], on_rows, self.sample.clusters.starts)[:, 0]
        modelled, shown = np.diag(by_model), np.square(scores).sum(axis=0)
        widening = np.sqrt(np.divide(shown, modelled, out=np.ones(len(shown)), where=shown > modelled))
        return np.asarray(by_model * np.outer(widening, widening))

    def _from_average_time(self, rows: Floats, fitted_share: float) -> tuple[Floats, Floats]:
        """The times' intercepts and centres, less their means over so many `rows` of each.

        A rate is averaged on its own scale, where the times without events count too.
        """
        family, linked_set = self.sample.distribution.family, self.crossing.linked_sets[1]
        effects = self.time_intercepts - _mean_by(linked_set, rows, self.time_intercepts)
        if family.has_log_link and not family.is_bounded:
            effects = effects - np.log(fitted_share * _mean_by(linked_set, rows, np.exp(effects)))
            rows = rows * np.exp(effects)
        centres = self.time_centres.copy()
        for column in centres.T:
            column -= _mean_by(linked_set, rows, column)
        return effects, centres


def _mean_by(labels: Integers, weight: Floats, values: Floats) -> Floats:
    return np.asarray((np.bincount(labels, weight * values) / np.bincount(labels, weight))[labels])


class _Point(NamedTuple):
    slopes: Floats
    of_groups: Floats
    of_times: Floats

    def linear(self, sample: Sample, crossing: Crossing) -> Floats:
        """The linear predictor."""
        linear = self.change(sample, crossing)
        linear += sample.offset
        return linear

    def change(self, sample: Sample, crossing: Crossing) -> Floats:
        """The linear predictor without the offset, which for a step is how far it moves."""
        return _linear(
            sample.design, self.slopes, crossing.group, self.of_groups, crossing.time, self.of_times
        )

    def plus(self, step: "_Point", length: float) -> "_Point":
        return _Point(*(value + length * change for value, change in zip(self, step, strict=True)))


class _Rows(NamedTuple):
    """The rows' terms in the equations, at one linear predictor, which `at` may overwrite."""

    inverse: Floats  # This is the diagonal of W^-1.
    solved_residual: Floats  # This is W^-1 r.
    curvature: Floats  # This is -d(W^-1 r) / d eta.

    @staticmethod
    def at(linear: Floats, sample: Sample, covariance: WorkingCovariance) -> "_Rows":
        distribution = sample.distribution
        mean = distribution.mean(linear)
        residual, precision = distribution.working(sample.outcome, mean)
        if isinstance(covariance, Diagonal):
            inverse = distribution.weighted(precision)
            return _Rows(inverse, inverse * residual, inverse)
        if (diagonal := covariance.inverse(precision)) is not None:
            inverse = diagonal
        else:
            inverse = covariance.solve(sample.clusters, precision, np.ones((len(mean), 1)))[:, 0]
        solved_residual = inverse * residual
        curvature = inverse * covariance.sensitivity(sample.outcome, mean, solved_residual)
        return _Rows(*map(distribution.weighted, (inverse, solved_residual, curvature)))


def fit_with_times(
    sample: Sample, covariance: WorkingCovariance, tolerance: float, start: Fit | None = None
) -> TimeEffectsFit:
    """Solve the equations under a diagonal covariance, from the fit `start` to the same sample if there is one."""
    if isinstance(start, TimeEffectsFit):
        crossing, point = start.crossing, _Point(start.coefficients, start.intercepts, start.time_intercepts)
    else:
        crossing = sample.crossing
        point = _null_point(sample, crossing)
    unit, width = sample.distribution.unit, len(point.slopes)
    columns = np.empty((len(sample.outcome), width + 1))
    columns[:, :-1] = sample.design
    with np.errstate(all="ignore"):  # A step that goes too far shows in its score.
        rows = _Rows.at(point.linear(sample, crossing), sample, covariance)
        for passes in range(1, MAX_PASSES + 1):
            np.divide(rows.solved_residual, rows.curvature, out=columns[:, -1])
            of_groups, of_times, rest = crossing.parts(rows.curvature, columns)
            moments = products(rest, rest, np.array([0, len(rest)]), rows.curvature, symmetric=True)[0]
            slopes = np.linalg.solve(moments[:-1, :-1], moments[:-1, -1]).astype(float)
            if not np.isfinite(slopes).all():
                raise singular()
            combination = np.append(-slopes, 1)
            step = _Point(slopes, of_groups @ combination, of_times @ combination)
            change = step.change(sample, crossing)
            gain, rise = float(rows.solved_residual @ change), float(change.max()) / unit
            if gain < STALLED and np.abs(slopes) @ sample.column_rms > STILL_MOVING * unit:
                raise SeparationError(slopes * sample.column_rms)
            if max(rise, -change.min() / unit) < tolerance or gain < NO_GAIN:
                rows = rows._replace(solved_residual=rows.solved_residual - rows.curvature * change)
                absorbed = Parts(of_groups[:, :-1], of_times[:, :-1], np.ascontiguousarray(rest[:, :-1]))
                return _finished(sample, covariance, crossing, point.plus(step, 1), passes, rows, absorbed)
            length = min(1.0, LONGEST_RISE / max(rise, 1))
            for _ in range(MOST_HALVINGS):
                rows = _Rows.at(point.plus(step, length).linear(sample, crossing), sample, covariance)
                if rows.solved_residual @ change > -OVERSHOOT * gain:
                    break
                length /= 2
            else:
                break
            point = point.plus(step, length)
    cause = sample.distribution.family.why_not_converged
    raise FitError(
        f"The fit with time effects did not converge, since {cause}"
        if cause
        else "The fit with time effects did not converge. Give model.time_effects a longer period, or look for a "
        "term with very few events or with extreme values."
    )


def _null_point(sample: Sample, crossing: Crossing) -> _Point:
    """Each group at its mean outcome, and then each time moved to its own, if that keeps the means in range."""
    distribution, family = sample.distribution, sample.distribution.family
    size = np.broadcast_to(distribution.size, len(sample))
    means = np.bincount(crossing.group, size * sample.outcome) / np.bincount(
        crossing.group, size * np.exp(sample.offset)
    )
    of_groups = family.linear(family.starting_means(means, sample.offset))
    point = _Point(np.zeros(sample.width), of_groups, np.zeros(crossing.times))
    linear = point.linear(sample, crossing)
    observed, expected = (
        family.linear(np.bincount(crossing.time, size * values) / np.bincount(crossing.time, size))
        for values in (sample.outcome, distribution.mean(linear.copy()))
    )
    if np.isfinite(distribution.mean(linear + (observed - expected)[crossing.time])).all():
        return point._replace(of_times=observed - expected)
    return point


def _finished(
    sample: Sample,
    covariance: WorkingCovariance,
    crossing: Crossing,
    point: _Point,
    passes: int,
    rows: _Rows,
    absorbed: Parts,
) -> TimeEffectsFit:
    """The intercepts are absorbed under the curvatures, so that J^-1 u_i is exactly a subject's first-order effect."""
    starts, design = sample.clusters.starts, absorbed.rest
    score = products(rows.solved_residual[:, None], design, starts)[:, 0]
    derivative = information = Blocks.of(products(design, design, starts, rows.curvature, symmetric=True))
    if rows.inverse is not rows.curvature:
        information = Blocks.of(products(design, design, starts, rows.inverse, symmetric=True))
    pivot = np.bincount(crossing.group, rows.inverse).astype(float)
    return TimeEffectsFit(
        sample=sample,
        covariance=covariance,
        coefficients=point.slopes,
        intercepts=point.of_groups,
        iterations=passes,
        score=score,
        expected=Equations(information, score, pivot, absorbed.of_groups, np.zeros(len(pivot))),
        derivative=derivative,
        time_intercepts=point.of_times,
        time_centres=absorbed.of_times,
        coupled=CoupledLeverage(
            crossing, starts, rows.curvature, design, rows.solved_residual, derivative.whole, score
        ),
        inverse=rows.inverse,
    )


def excess_variance_beside_times(fit: TimeEffectsFit) -> float:
    """For counts, the phi in Var y = mu + phi mu^2 that the time intercepts leave, from the independence fit.

    A row with the share h of its time's mean has E (y - mu)^2 = (1 - h) mu + phi mu^2 (1 - 2 h + sum h^2). The rows
    are weighted as in GOUP's estimator, so that a few events at tiny means cannot swamp it.
    """
    mean, time = fit.mean, fit.crossing.time
    share = mean / np.bincount(time, mean)[time]
    weight = 1 / np.square(1 + 2 * mean)
    beyond_poisson = weight @ (np.square(fit.sample.outcome - mean) - (1 - share) * mean)
    per_phi = weight @ (np.square(mean) * (1 - 2 * share + np.bincount(time, np.square(share))[time]))
    return max(float(beyond_poisson / per_phi), 0.0)


@kernel
def _linear(
    design: Floats, slopes: Floats, group: Integers, of_groups: Floats, time: Integers, of_times: Floats
) -> Floats:
    linear = np.empty(len(design))
    for j in range(len(design)):
        total = of_groups[np.uint64(group[j])] + of_times[np.uint64(time[j])]
        for k in range(len(slopes)):
            total += design[j, k] * slopes[k]
        linear[j] = total
    return linear
