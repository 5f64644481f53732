"""A solution of the estimating equations sum_i D_i' W_i^-1 r_i = 0.

They are the usual GEE, on the scale of the link: r = (y - mu) g'(mu) are the working residuals, and W is their working
covariance. X is the sample's design. D is X with the intercepts absorbed: less each group's `centre`, which is its mean
weighted by W^-1. Cluster i has the score u_i = D_i' W_i^-1 r_i, the information H_i = D_i' W_i^-1 D_i, and the observed
derivative J_i = -du_i / d beta. A *chunk* is a range of clusters, as `kernels.chunks` makes them.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.fitting.blocks import Blocks
from longseq.core.fitting.covariance import WorkingCovariance, solve_weighted
from longseq.core.fitting.equations import Equations
from longseq.core.fitting.leverage import Leverage
from longseq.core.kernels.moments import augmented, less_intercepts
from longseq.core.panel.distribution import FittedRows
from longseq.core.panel.panel import Panel
from longseq.core.panel.sample import Sample, Split
from longseq.core.panel.sequences import Sequences

Chunk = tuple[int, int]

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
    # The last pass left W^-1 [1, X, r] for these chunks, which saves the checks and variances from solving again.
    last_solves: Mapping[Chunk, Floats] = field(default_factory=dict, repr=False)
    # For each of the panel's rows, what its subject's own slopes add to the linear predictor, if slopes vary.
    of_own_slopes: Floats | None = field(default=None, repr=False)

    def without_solves(self) -> Self:
        """Return the same fit without `last_solves`, which are as large as the design, for a result to keep."""
        if not self.last_solves:
            return self
        lean = copy(self)  # Unlike `replace`, this keeps what has been computed from the fit.
        object.__setattr__(lean, "last_solves", {})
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
        return (
            sample.fixed_effects and self.covariance.links_rows and not sample.distribution.family.is_counts
        )

    @property
    def subject_intercepts(self) -> int:
        """How many subjects have an intercept in this fit."""
        return len(self.intercepts)

    @property
    def absorbed_count(self) -> int:
        """How many degrees of freedom the absorbed intercepts take."""
        return self.sample.absorbed.parameter_count(len(self.intercepts))

    def for_baselines(self, panel: Panel) -> Panel:
        """Return the `panel` with all in its offset that is neither an intercept nor due to the `coefficients`."""
        if self.of_own_slopes is None:
            return panel
        return replace(panel, offset=panel.offset + self.of_own_slopes)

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

    # By row.

    @cached_property
    def mean(self) -> Floats:
        """Each row's fitted mean, mu."""
        sample = self.sample
        return sample.means(sample.clusters.starts, self.intercepts[sample.group], self.coefficients)

    @cached_property
    def _rows(self) -> FittedRows:
        return FittedRows(self.sample.distribution, self.sample.outcome, self.mean)

    @property
    def precision(self) -> Floats:
        """Each row's v = 1 / Var r, without the weights. For counts it is the mean."""
        return self.sample.distribution.precision(self._rows)

    def working_residuals(self, rows: slice = slice(None)) -> Floats:
        """Return r = (y - mu) g'(mu) in these `rows`. For counts it is y / mu - 1."""
        return self.sample.distribution.working_residuals(self._rows, rows)

    @cached_property
    def pearson_residuals(self) -> Floats:
        """Each row's r v^1/2, with the weights. For counts it is (y - mu) / mu^1/2."""
        return self.sample.distribution.pearson_residuals(self._rows)

    @property
    def observed_and_expected(self) -> tuple[Floats, Floats]:
        """Each row's O and E, which play the parts of y and mu for any family."""
        return self.sample.distribution.observed_and_expected(self._rows)

    @property
    def intercept_information(self) -> Floats:
        """What each row adds to the precision of an intercept, under independence."""
        return self.sample.distribution.intercept_information(self._rows)

    @cached_property
    def row_sizes(self) -> Floats:
        """Each row's trials times its weight, scaled to a mean of 1."""
        sizes = np.broadcast_to(self.sample.distribution.size, len(self.mean))
        return np.asarray(sizes / sizes.mean())

    @property
    def trials_per_intercept(self) -> float:
        """How many trials, or rows, an intercept rests on."""
        trials = self.sample.distribution.trials
        return float(len(self.sample.outcome) if trials is None else trials.sum()) / len(self.intercepts)

    @cached_property
    def scale(self) -> float:
        """The factor in Var r = scale W: the covariance's own, or else Pearson's."""
        if self.covariance.scale is not None:
            return self.covariance.scale
        residual_df = len(self.mean) - len(self.coefficients) - self.absorbed_count
        return float(np.square(self.pearson_residuals).sum() / residual_df) if residual_df > 0 else np.nan

    # Solving with W, a chunk at a time. D has its intercepts absorbed.

    def design_of(self, chunk: Chunk) -> Floats:
        """Return the rows of D in a `chunk`."""
        starts = self.sample.clusters.starts[chunk[0] : chunk[1] + 1]
        design = self.sample.design[starts[0] : starts[-1]]
        return self._less_intercepts(chunk, design, 0, np.ones(len(design)))

    def solved(self, chunk: Chunk, columns: Floats) -> Floats:
        """Return W^-1 `columns`, for the rows of a `chunk`."""
        sequences, rows = self.sample.clusters.part(*chunk)
        weight = self.sample.distribution.take(rows).weight
        return solve_weighted(self.covariance, sequences, self.precision[rows], weight, columns)

    def solved_design(self, chunk: Chunk) -> tuple[Sequences, slice, Floats, Floats]:
        """Return the clusters of a `chunk`, their rows, D and W^-1 D."""
        sequences, rows = self.sample.clusters.part(*chunk)
        design = self.design_of(chunk)
        if chunk in self.last_solves:
            return sequences, rows, design, self._solved_design_from(chunk, self.last_solves[chunk])
        return sequences, rows, design, self.solved(chunk, design)

    def solved_with_residuals(self, chunk: Chunk) -> tuple[Floats, Floats]:
        """Return W^-1 D and W^-1 r for a `chunk`."""
        solved = self.last_solves.get(chunk)
        if solved is None:
            rows = self.sample.clusters.part(*chunk)[1]
            solved = self.solved(chunk, augmented(self.sample.design[rows], self.working_residuals(rows)))
        return self._solved_design_from(chunk, solved), solved[:, -1].copy()

    def _solved_design_from(self, chunk: Chunk, solved: Floats) -> Floats:
        """W^-1 D = W^-1 X - (W^-1 1) centre', from W^-1 [1, X, r]."""
        return self._less_intercepts(chunk, solved, 1, solved[:, 0].copy())

    def _less_intercepts(self, chunk: Chunk, values: Floats, first_column: int, ones: Floats) -> Floats:
        starts = self.sample.clusters.starts[chunk[0] : chunk[1] + 1]
        centres = self.expected.centre[self.sample.group[chunk[0] : chunk[1]]]
        return less_intercepts(values, first_column, ones, starts - starts[0], centres)


@dataclass(frozen=True, eq=False, kw_only=True)
class StratifiedFit(Fit):
    """A fit that was solved stratum by stratum, and is seen cluster by cluster in time order.

    Its intercepts, and their pivots and centres, stay those of the strata.
    """

    by_stratum: Fit
    split: Split

    @staticmethod
    def of(by_stratum: Fit, sample: Sample) -> "StratifiedFit":
        """The fit to a sample, from that to its `Sample.split`."""
        split, information = sample.split, by_stratum.expected
        assert split is not None
        blocks = information.blocks.by_group(split.firsts)
        derivative = blocks
        if by_stratum.derivative is not information.blocks:
            derivative = by_stratum.derivative.by_group(split.firsts)
        return StratifiedFit(
            sample=sample,
            covariance=by_stratum.covariance,
            coefficients=by_stratum.coefficients,
            intercepts=by_stratum.intercepts,
            iterations=by_stratum.iterations,
            score=split.sum_by_cluster(by_stratum.score),
            expected=replace(information, blocks=blocks, score=split.sum_by_cluster(information.score)),
            derivative=derivative,
            converged=by_stratum.converged,
            by_stratum=by_stratum,
            split=split,
        )

    def without_solves(self) -> Self:
        lean = copy(self)
        object.__setattr__(lean, "by_stratum", self.by_stratum.without_solves())
        return lean

    @property
    def as_solved(self) -> Fit:
        return self.by_stratum

    @property
    def needs_matched_intercepts(self) -> bool:
        return True  # The strata have intercepts, and no subject has one.

    @property
    def subject_intercepts(self) -> int:
        return 0

    @cached_property
    def mean(self) -> Floats:
        return self.split.in_time_order(self.by_stratum.mean)

    def design_of(self, chunk: Chunk) -> Floats:
        design = self.by_stratum.design_of(self._sequences_of(chunk))
        return self.split.in_time_order(design, self.sample.clusters.starts[chunk[0]])

    def solved(self, chunk: Chunk, columns: Floats) -> Floats:
        start = self.sample.clusters.starts[chunk[0]]
        solved = self.by_stratum.solved(self._sequences_of(chunk), self.split.in_split_order(columns, start))
        return self.split.in_time_order(solved, start)

    def _sequences_of(self, chunk: Chunk) -> Chunk:
        return self.split.firsts[chunk[0]], self.split.firsts[chunk[1]]
