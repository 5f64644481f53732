"""A solution of the estimating equations sum_i D_i' W_i^-1 r_i = 0.

They are the usual GEE, on the scale of the link: r = (y - mu) g'(mu) are the working residuals, and W is their working
covariance. X is the sample's design. D is X with the intercepts absorbed: less each group's `centre`, which is its mean
weighted by W^-1. Cluster i has the score u_i = D_i' W_i^-1 r_i, the information H_i = D_i' W_i^-1 D_i, and the observed
derivative J_i = -du_i / d beta.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.partitions import Partitions, Value
from longseq.core.fitting.blocks import Blocks
from longseq.core.fitting.covariance import WorkingCovariance
from longseq.core.fitting.equations import Equations
from longseq.core.fitting.fit_part import FitPart
from longseq.core.fitting.leverage import Leverage
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part
from longseq.core.panel.rows import Rows
from longseq.core.panel.sample import Sample

# In memory, up to so many rows keep their fitted means from one pass to the next.
MOST_KEPT_ROWS = 2_000_000
WHOLE_BYTES = 2000  # A method that takes all rows at once needs up to this much memory for each.
RIDGE = 1e-11  # In a converged fit, a direction that one cluster alone informs is 0 / 0. This makes it 0.


@dataclass(frozen=True, eq=False)
class Fit:
    """A model fitted under one working covariance.

    Only the members that are listed here are part of the contract with plugins. The others may change.

    Attributes
    ----------
    sample
        The rows that were fitted. ``sample.count`` holds their outcomes, per trial and for any family, and
        ``sample.clusters`` their `Sequences`. ``sample.fixed_effects`` says whether intercepts were absorbed.
    covariance : WorkingCovariance
        The covariance that the equations were solved under.
    coefficients : ndarray
        The p estimates. They belong to the sample's design, which is centred.
    mean, pearson_residuals : ndarray
        Each row's fitted mean, and its residual over the standard deviation that the family gives it.
    """

    sample: Sample
    covariance: WorkingCovariance
    coefficients: Floats
    intercepts: Floats  # There is one for each of the sample's groups. They are 0 if none are absorbed.
    iterations: int
    score: Floats  # Clusters x p: u_i.
    expected: Equations  # These hold H_i.
    derivative: Blocks  # These hold J_i.
    # Only a fixed number of steps can stop short. Any other fit that does is an error.
    converged: bool = True
    # Each part's `last_solve`, if they were kept.
    last_solves: Sequence[Floats] = field(default=(), repr=False)
    # The last pass was at these coefficients and intercepts, one step before the end.
    solved_at: tuple[Floats, Floats] | None = field(default=None, repr=False)
    # Subjects x p: how far each of the panel's subjects has its own slopes from the coefficients, if slopes vary.
    deviations: Floats | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # These hold views of the sample, which would be pickled as copies.
        return {name: value for name, value in vars(self).items() if name not in ("parts", "whole")}

    def without_solves(self) -> Self:
        """Return the same fit without `last_solves`, which are as large as the design, for a result to keep."""
        lean = copy(self)  # Unlike `replace`, this keeps the sums that have been computed from the fit.
        object.__setattr__(lean, "last_solves", ())
        return lean

    @property
    def as_solved(self) -> "Fit":
        """The fit as it was solved, with a cluster for each sequence. It differs only under strata."""
        return self

    @property
    def needs_matched_intercepts(self) -> bool:
        """Whether stage two must solve afresh for the intercept that makes each subject's fitted mean its observed one.

        Under a slow correlation of Pearson residuals, an intercept is mostly that of the first and last rows. It
        can be far from the subject's mean if there is a season or a trend. Counts keep the fitted intercepts, as
        in Zhang, Albert and Simons-Morton (2012).
        """
        sample = self.sample
        return sample.fixed_effects and self.covariance.links_rows and not sample.family.is_counts

    @property
    def subject_intercepts(self) -> int:
        """How many subjects have an intercept in this fit."""
        return len(self.intercepts)

    @property
    def absorbed_count(self) -> int:
        """How many degrees of freedom the absorbed intercepts take."""
        return self.sample.absorbed.parameter_count(len(self.intercepts))

    @property
    def reported_counts(self) -> dict[str, int]:
        """The numbers of intercepts that a summary reports, by name. Subjects are reported anyway."""
        return self.sample.absorbed.reported_counts(len(self.intercepts))

    def for_baselines(self, panel: Panel) -> Rows:
        """Return the `panel`'s rows, with all but the intercepts and the `coefficients` moved into the offset."""
        if self.deviations is None:
            return panel.rows

        def with_own_slopes(part: Part, deviations: Floats) -> Part:
            by_row = np.repeat(deviations, part.sequences.lengths, axis=0)
            return replace(part, offset=part.offset + np.vecdot(part.design, by_row))

        return panel.rows.changed(with_own_slopes, self.deviations)

    def variance_from_shared_intercepts(self, panel: Panel, projection: Floats) -> Floats:
        """Return what the errors of shared intercepts add to the variance of `projection` @ the `panel`'s baselines."""
        return np.zeros((len(projection), len(projection)))

    def restored(self, cell_squares: Floats) -> Floats:
        """Return the `cell_squares` of the scores, without the shrinking that shared intercepts cause."""
        return cell_squares

    @cached_property
    def leverage(self) -> Leverage:
        """Each cluster's share of the information."""
        return Leverage.of(self.expected.blocks)

    @property
    def influence(self) -> Floats:
        """Clusters x p: (J - J_i)^-1 u_i, which to first order is the estimate less that without cluster i.

        A direction that only cluster i informs is left out of its row.
        """
        size = np.sqrt(np.diag(self.expected.total))
        total, score = self.derivative.total, (self.score / size)[:, :, None]

        def of_clusters(clusters: slice, derivatives: Floats) -> Floats:
            others = (total - derivatives) / np.outer(size, size) + RIDGE * np.eye(len(size))
            return np.asarray(np.linalg.solve(others, score[clusters])[:, :, 0] / size, dtype=float)

        return self.derivative.map(of_clusters)

    @property
    def trials_per_intercept(self) -> float:
        """How many trials, or rows, an intercept rests on."""
        return self.sample.trials / len(self.intercepts)

    @cached_property
    def scale(self) -> float:
        """The factor in Var r = scale W: the covariance's own, or else Pearson's."""
        if self.covariance.scale is not None:
            return self.covariance.scale
        if (residual_df := len(self.sample) - len(self.coefficients) - self.absorbed_count) <= 0:
            return np.nan
        return float(
            self.parts.total(lambda part: (np.square(part.pearson_residuals).sum(),))[0] / residual_df
        )

    # The rows, a part at a time.

    @cached_property
    def parts(self) -> Partitions[FitPart]:
        """The rows of each of the sample's parts."""
        rows, strata, group = self.sample.rows, self.sample.strata, self.sample.as_solved.group
        cuts = rows.bounds[1:-1] if strata is None else strata.firsts[rows.bounds[1:-1]]
        beta, intercepts = self._last_pass
        by_part = [
            np.split(values[group], cuts) for values in (self.intercepts, self.expected.centre, intercepts)
        ]
        solves = [self.last_solves] if self.last_solves else []
        parts = rows.parts.derived(
            partial(FitPart.of, self.covariance, self.coefficients, beta), *by_part, *solves
        )
        return Partitions.of(parts, rows.site) if self.keeps_parts else parts

    @property
    def _last_pass(self) -> tuple[Floats | None, Floats]:
        return self.solved_at or (None, self.intercepts)

    @property
    def keeps_parts(self) -> bool:
        """Whether the rows are so few that what a pass computes for each is kept for the next."""
        return self.sample.rows.are_in_memory and len(self.sample) <= MOST_KEPT_ROWS

    def with_all_rows(self, function: Callable[["Fit"], Value], what: str) -> Value:
        """Return a `function` of this fit that needs all its rows at once. An error would call it `what`."""
        if self.sample.rows.are_in_memory:
            return function(self)
        return self.sample.rows.on_one_worker(lambda: function(self._loaded()), WHOLE_BYTES, what)

    def _loaded(self) -> "Fit":
        return replace(self, sample=self.sample.with_rows(self.sample.rows.loaded(), self.sample.width))

    # All the rows at once, which must be in memory.

    @cached_property
    def whole(self) -> FitPart:
        """All the rows as one part."""
        whole, group = self.sample.rows.whole, self.sample.as_solved.group
        if len(self.sample.rows.bounds) == 2:
            return next(iter(self.parts))
        beta, intercepts = self._last_pass
        by_sequence = (values[group] for values in (self.intercepts, self.expected.centre, intercepts))
        return FitPart.of(self.covariance, self.coefficients, beta, whole, *by_sequence)

    @property
    def mean(self) -> Floats:
        """Each row's fitted mean, mu."""
        return self.whole.mean

    @cached_property
    def pearson_residuals(self) -> Floats:
        """Each row's r v^1/2, with the weights. For counts it is (y - mu) / mu^1/2."""
        return self.whole.pearson_residuals

    @cached_property
    def row_sizes(self) -> Floats:
        """Each row's trials times its weight, scaled to a mean of 1."""
        sizes = np.broadcast_to(self.sample.distribution.size, len(self.sample))
        return np.asarray(sizes / sizes.mean())


@dataclass(frozen=True, eq=False, kw_only=True)
class StratifiedFit(Fit):
    """A fit that was solved stratum by stratum, and is seen cluster by cluster in time order.

    Its intercepts, and their pivots and centres, stay those of the strata.
    """

    by_stratum: Fit

    @staticmethod
    def of(by_stratum: Fit, sample: Sample) -> "StratifiedFit":
        """The fit to a sample, from that to its `Sample.strata`."""
        assert sample.strata is not None
        firsts, information = sample.strata.firsts, by_stratum.expected
        blocks = information.blocks.by_group(firsts)
        derivative = blocks
        if by_stratum.derivative is not information.blocks:
            derivative = by_stratum.derivative.by_group(firsts)
        return StratifiedFit(
            sample=sample,
            covariance=by_stratum.covariance,
            coefficients=by_stratum.coefficients,
            intercepts=by_stratum.intercepts,
            iterations=by_stratum.iterations,
            score=np.add.reduceat(by_stratum.score, firsts[:-1]),
            expected=replace(
                information, blocks=blocks, score=np.add.reduceat(information.score, firsts[:-1])
            ),
            derivative=derivative,
            converged=by_stratum.converged,
            by_stratum=by_stratum,
        )

    def without_solves(self) -> Self:
        lean = copy(self)
        object.__setattr__(lean, "by_stratum", self.by_stratum.without_solves())
        return lean

    def _loaded(self) -> Fit:
        sample = super()._loaded().sample
        return replace(self, sample=sample, by_stratum=replace(self.by_stratum, sample=sample.as_solved))

    @property
    def as_solved(self) -> Fit:
        return self.by_stratum

    @property
    def needs_matched_intercepts(self) -> bool:
        return True  # The strata have intercepts, and no subject has one.

    @property
    def subject_intercepts(self) -> int:
        return 0
