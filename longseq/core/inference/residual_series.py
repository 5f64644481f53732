"""A fit's residuals as a series in time: the rows of a few subjects, or the totals of many."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from longseq.base.arrays import Floats, Integers
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.reml import Series, independent_columns, slots_of, unit_columns
from longseq.core.fitting.variance_function import VarianceFunction
from longseq.core.inference.periods import Periods
from longseq.core.inference.sandwich import sandwich
from longseq.core.kernels.chunks import chunks
from longseq.core.kernels.moments import products
from longseq.core.panel.sequences import Sequences

MOST_TIMES = 3000  # The totals have no more times, unless the subjects' sequences are longer.
# The blocks number this times the root of a sequence's length, which is four for each period.
BLOCKS_FACTOR = 2.0
EXACT_FIT = 1e-12  # Residuals that are all smaller are rounding error.
FEWEST_GROUPS = 64  # With this many groups of subjects, few of the products between subjects are lost.
# A direction of the design with less of its information in the totals takes next to nothing out of them.
LEAST_SHARE_IN_TOTALS = 0.1
# Each stratum that is open at once is a state of the filter, whose work grows as the square of their number.
MOST_OPEN_STRATA = 32


@dataclass(frozen=True, eq=False)
class ResidualSeries:
    series: Series
    time: Floats
    # Rows x coefficients: the estimates' errors are these weights' sums with the series' residuals.
    influence: Floats
    # Under a diagonal W, these times the series' residuals are the fit's own scores W^-1 r. Otherwise None.
    score_weight: Floats | None


@dataclass(frozen=True, eq=False)
class Rows:
    """A fit's rows, by subject and then by time."""

    fit: Fit

    @property
    def subjects(self) -> Sequences:
        return self.fit.sample.clusters

    @cached_property
    def residual(self) -> Floats:
        return self.fit.working_residuals()

    @property
    def leave_variation(self) -> bool:
        """Whether there are residuals beyond rounding error, and more rows than parameters."""
        parameters = len(self.fit.coefficients) + max(self.fit.absorbed_count, 1)
        largest = np.abs(self.residual).max() / self.fit.sample.distribution.unit
        return bool(len(self.residual) > parameters and largest > EXACT_FIT)

    @cached_property
    def _design_and_influence(self) -> tuple[Floats, Floats]:
        _, _, designs, solved = zip(*map(self.fit.solved_design, chunks(self.subjects.starts)), strict=True)
        return np.concatenate(designs), np.concatenate(solved) @ np.linalg.inv(self.fit.derivative.total).T

    @property
    def design(self) -> Floats:
        return self._design_and_influence[0]

    @property
    def influence(self) -> Floats:
        """a = W^-1 D J^-T, so that the coefficients' error is a'r."""
        return self._design_and_influence[1]

    @cached_property
    def _solved_ones(self) -> Floats:
        starts = self.subjects.starts
        return np.concatenate(
            [
                self.fit.solved((first, last), np.ones((starts[last] - starts[first], 1)))
                for first, last in chunks(starts)
            ]
        )[:, 0]

    @property
    def working_weight(self) -> Floats | None:
        """The diagonal of W^-1, if that is all of it."""
        return None if self.fit.covariance.links_rows else self._solved_ones

    @property
    def block_sandwiches(self) -> Floats:
        """Two plain sandwiches by short blocks of time, which assume no form of variance.

        They sum the scores as D_j (W^-1 r)_j and as (W^-1 D)_j r_j, which is the same if W is diagonal. Otherwise W^-1
        takes differences, and the two halves of a difference can fall into different blocks and fail to cancel. That
        inflates the first for a trend, and the second for a step, so a contrast takes the smaller.

        Both are too small where a correlation outlasts a block, or a term rests on a few. They serve only as a floor.
        """
        fit, subjects = self.fit, self.subjects
        solved = np.concatenate(
            [
                fit.solved(chunk, self.residual[subjects.part(*chunk)[1], None])
                for chunk in chunks(subjects.starts)
            ]
        )
        blocks = Periods.of_equal_rows(subjects, round(BLOCKS_FACTOR * np.sqrt(np.median(subjects.lengths))))
        starts, block = blocks.cells(subjects)
        scores = products(solved, self.design, starts, groups=(block, len(blocks)))[:, 0]
        errors = products(self.residual[:, None], self.influence, starts, groups=(block, len(blocks)))[:, 0]
        return np.array([sandwich(fit.derivative.total, scores), errors.T @ errors])

    @property
    def baseline_influence(self) -> Floats:
        """For a single series, the weights on r of its baseline's error, as `subject_baselines` estimates it."""
        fit, weight = self.fit, self._solved_ones
        if fit.needs_matched_intercepts:
            weight = fit.sample.distribution.weighted(fit.precision)
        return np.asarray(weight / weight.sum())

    @property
    def events(self) -> Floats | None:
        """About how many each row expects, if the outcome is a number of events."""
        return self.fit.sample.distribution.family.events_in(self.fit.precision)

    @cached_property
    def variance_function(self) -> VarianceFunction:
        """Weights may be precisions, or have nothing to do with the variance. The residuals say which."""
        precisions, distribution = [self.fit.precision], self.fit.sample.distribution
        if distribution.weight is not None:
            precisions.append(distribution.weighted(self.fit.precision))
        fitted = [VarianceFunction.of(self.residual, precision, self.events) for precision in precisions]
        return min(fitted, key=lambda function: function.misfit)

    @cached_property
    def loading(self) -> Floats:
        """How far a latent process moves each r."""
        function, family = self.variance_function, self.fit.sample.distribution.family
        return np.sqrt(family.latent_variance(function.precision, function.dispersion, function.excess))

    @cached_property
    def stratum(self) -> Integers:
        """For each row, the number of its intercept."""
        return self.fit.sample.intercept_of_rows

    def interleaved(self, influence: Floats) -> ResidualSeries:
        """All the rows, in time order."""
        order = np.argsort(self.subjects.time, kind="stable")
        time, stratum, sd = (
            self.subjects.time[order],
            self.stratum[order],
            np.sqrt(self.variance_function.variance),
        )
        if slots_of(stratum)[1].max() >= MOST_OPEN_STRATA:
            stratum = self.subjects.owner[order]
        time_code = self.fit.sample.absorbed.time
        series = Series(
            gap=np.diff(time, prepend=-np.inf),
            subject=self.subjects.owner[order],
            stratum=stratum,
            intercept=1 / sd[order],
            design=independent_columns(
                unit_columns(self.design / sd[:, None])[order], 1 / sd[order], stratum
            ),
            residual=(self.residual / sd)[order],
            noises=self.variance_function.noises[order],
            loading=_unit_mean_square(self.loading / sd)[order],
            time_code=None if time_code is None else time_code[order],
        )
        score_weight = None if self.working_weight is None else (self.working_weight * sd)[order]
        influence = (influence * sd[:, None])[order] * self.allowance(stratum)
        return ResidualSeries(series, time, influence, score_weight)

    def allowance(self, modelled_strata: Integers) -> float:
        """A factor for the intercepts that the series' strata do not stand for, since each shrinks the residuals."""
        modelled, fitted = ((strata.max() + 1) / len(strata) for strata in (modelled_strata, self.stratum))
        return float(np.sqrt(max((1 - modelled) / (1 - fitted), 1)))


@dataclass(frozen=True, eq=False)
class Totals:
    """The shock at each time, as all subjects together show it: sum w l r / sum w l^2, for weights w and loadings l."""

    rows: Rows

    @property
    def _divisions(self) -> Integers | None:
        """Each row's time intercept or else its stratum: the fit has taken the mean of each out of the totals."""
        absorbed = self.rows.fit.sample.absorbed
        return absorbed.stratum if absorbed.time is None else absorbed.time

    @cached_property
    def _times(self) -> Periods:
        """Irregular times are pooled, a few at a time, but not across the start of a stratum."""
        subjects, stratum = self.rows.subjects, self._divisions
        distinct, most = (
            np.unique(subjects.sorted_time),
            max(MOST_TIMES, 2 * int(np.median(subjects.lengths))),
        )
        if len(distinct) <= most:
            return Periods(distinct)
        firsts = Periods.of_equal_rows(subjects, most).firsts
        if stratum is not None:
            firsts = np.union1d(firsts, subjects.time[np.unique(stratum, return_index=True)[1]])
        return Periods(firsts)

    @cached_property
    def place(self) -> Integers:
        """Each row's place in the series."""
        return np.searchsorted(self._times.firsts, self.rows.subjects.time, side="right") - 1

    def _by_time(self, weight: Floats) -> sparse.csr_array:
        """The matrix that sums the weighted rows of each time."""
        return sparse.csr_array(
            (weight, (self.place, np.arange(len(weight)))), shape=(len(self._times), len(weight))
        )

    @cached_property
    def _weight(self) -> Floats:
        working = self.rows.working_weight
        return 1 / self.rows.variance_function.variance if working is None else working

    @cached_property
    def _information(self) -> Floats:
        return np.bincount(self.place, self._weight * self.rows.loading**2).astype(float)

    @cached_property
    def _share(self) -> Floats:
        """Of each row's r in the shock at its time."""
        return self._weight * self.rows.loading / self._information[self.place]

    @cached_property
    def _variance_function(self) -> VarianceFunction:
        noise = np.bincount(self.place, self._share**2 * self.rows.variance_function.variance)
        events = None if self.rows.events is None else np.bincount(self.place, self.rows.events).astype(float)
        return VarianceFunction.of(self._by_time(self._share) @ self.rows.residual, 1 / noise, events)

    @cached_property
    def _sd(self) -> Floats:
        return np.sqrt(self._variance_function.variance)

    @cached_property
    def _strata(self) -> Integers:
        """The sets of times that no stratum bridges. The fit has taken out the mean of each."""
        stratum, times = self._divisions, len(self._times)
        if stratum is None:
            return np.zeros(times, np.int64)
        nodes = times + int(stratum.max()) + 1
        links = sparse.csr_array((np.ones(len(stratum)), (self.place, times + stratum)), shape=(nodes, nodes))
        sets = np.unique(connected_components(links, directed=False)[1][:times], return_inverse=True)[1]
        return sets if slots_of(sets)[1].max() < MOST_OPEN_STRATA else np.zeros(times, np.int64)

    @cached_property
    def residual_series(self) -> ResidualSeries:
        rows, sd, root = self.rows, self._sd, np.sqrt(self._weight)
        # With orthonormal columns, a direction's sum of squares in the totals is its share of the information.
        design = self._by_time(self._share) @ (unit_columns(root[:, None] * rows.design) / root[:, None])
        weight, intercept = np.sqrt(self._information), self._by_time(self._share).sum(axis=1)
        design = independent_columns(
            weight[:, None] * design, weight * intercept, self._strata, LEAST_SHARE_IN_TOTALS
        )
        series = Series(
            gap=np.diff(self._times.firsts, prepend=-np.inf),
            subject=np.zeros(len(sd), np.int64),
            stratum=self._strata,
            intercept=intercept / sd,
            design=independent_columns(
                unit_columns(design / (weight * sd)[:, None]), intercept / sd, self._strata, 0
            ),
            residual=self._by_time(self._share) @ rows.residual / sd,
            noises=self._variance_function.noises,
            loading=_unit_mean_square(1 / sd),
        )
        influence = self._by_time(rows.loading) @ rows.influence * sd[:, None] * rows.allowance(self._strata)
        score_weight = None
        if rows.working_weight is not None:
            score_weight = np.bincount(self.place, rows.working_weight * rows.loading) * sd
        return ResidualSeries(series, self._times.firsts, influence, score_weight)

    @property
    def influence_by_row(self) -> Floats:
        """The rows' parts of the series' influence."""
        factor = self.rows.loading * self._sd[self.place] * self.rows.allowance(self._strata)
        return np.asarray(self.rows.influence * factor[:, None])

    @property
    def residual_by_group(self) -> Floats:
        """Times x groups of subjects: their parts of the series' residual."""
        return self._by_group(self._share * self.rows.residual) / self._sd[:, None]

    @property
    def share_by_group(self) -> Floats:
        """The same of a shock of size 1."""
        return self._by_group(self._share * self.rows.loading)

    def _by_group(self, values: Floats) -> Floats:
        """Each subject is a group, unless they are so many and so short that the table would outgrow the rows."""
        subjects, times = self.rows.subjects, len(self._times)
        groups = min(len(subjects), max(FEWEST_GROUPS, 4 * len(values) // times))
        cell = self.place * groups + subjects.owner % groups
        return np.bincount(cell, values, times * groups).reshape(times, groups).astype(float)


def _unit_mean_square(values: Floats) -> Floats:
    return np.asarray(values / np.sqrt(np.mean(values**2)))
