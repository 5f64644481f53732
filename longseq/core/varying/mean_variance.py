"""The variance of all the slopes, where some are means of the subjects' own.

The mean slopes are a - loading gamma, for the common slopes gamma. So the error of a contrast has three parts, which
are taken to be independent: that of a between subjects, that of gamma, and what shared shocks do to all subjects alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Floats
from longseq.core.fitting.blocks import Blocks
from longseq.core.fitting.leverage import Leverage
from longseq.core.inference.sandwich import CR2, Satterthwaite, adjusted_sandwich, sandwich
from longseq.core.inference.two_way import RIDGE, positive_root
from longseq.core.inference.variance import RowwiseDf, Scores, Variance, quadratic
from longseq.core.varying.fitting import VaryingFit
from longseq.core.varying.meta_analysis import Pooling


class Part(NamedTuple):
    weights: Floats  # It takes a contrast of all the slopes to one of this part's coefficients.
    variance: Variance


@dataclass(frozen=True, eq=False)
class _Welch(RowwiseDf):
    """The degrees of freedom of a sum of parts."""

    parts: Sequence[Part]

    def __call__(self, contrasts: Floats) -> float:
        return self.joint_df(contrasts)[0]

    @np.errstate(divide="ignore", invalid="ignore")  # A contrast without a variance has no df either.
    def separate(self, contrasts: Floats) -> Floats:
        variances = [variance.separate_variances(contrasts @ weights) for weights, variance in self.parts]
        total, inverse = np.sum(variances, axis=0), np.zeros(len(contrasts))
        for share, (weights, variance) in zip(np.divide(variances, total), self.parts, strict=True):
            if len(rows := np.flatnonzero(share > RIDGE)):
                eta = variance.separate_df(contrasts[rows] @ weights)
                inverse[rows] += share[rows] ** 2 / np.where(eta > 0, eta, 1.0)
        return np.where(total != 0, 1 / inverse, np.nan)

    def joint_df(self, contrasts: Floats) -> tuple[float, float]:
        matrices = [variance.of(contrasts @ weights) for weights, variance in self.parts]
        try:
            shares = [
                np.trace(np.linalg.solve(sum(matrices), matrix)) / len(contrasts) for matrix in matrices
            ]
        except np.linalg.LinAlgError:
            return np.nan, np.nan
        inverse, lost = 0.0, 0.0
        for share, (weights, variance) in zip(shares, self.parts, strict=True):
            if share > RIDGE:
                eta, its_lost = variance.joint_df(_independent_rows(contrasts @ weights))
                # A part too small to have degrees of freedom of its own is given the fewest.
                inverse, lost = (
                    inverse + share**2 / (eta if eta > 0 else 1.0),
                    lost + share * np.nan_to_num(its_lost),
                )
        return (1 / inverse if inverse > 0 else np.inf), lost


def _independent_rows(contrasts: Floats) -> Floats:
    if len(contrasts) == 1:
        return contrasts
    size = np.abs(contrasts).max(axis=0)
    _, lengths, axes = np.linalg.svd(contrasts / np.where(size > 0, size, 1), full_matrices=False)
    return np.asarray(axes[lengths > 1e-9 * lengths[0]] * size)


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceOfMeans(Variance):
    df: _Welch
    of_common: Part
    of_shocks: Part | None

    def of(self, contrasts: Floats) -> Floats:
        return np.sum([variance.of(contrasts @ weights) for weights, variance in self.df.parts], axis=0)  # type: ignore[no-any-return]

    def separate_variances(self, contrasts: Floats) -> Floats:
        by_part = [variance.separate_variances(contrasts @ weights) for weights, variance in self.df.parts]
        return np.asarray(np.sum(by_part, axis=0))

    def joint_df(self, contrasts: Floats) -> tuple[float, float]:
        return self.df.joint_df(contrasts)


@dataclass(frozen=True, eq=False)
class _HartungKnapp(Variance):
    """For one varying column. Only the size of the matrix is estimated, so a joint test loses no degrees of freedom."""

    def joint_df(self, contrasts: Floats) -> tuple[float, float]:
        return self.degrees_of_freedom(contrasts), 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class _Larger(Variance):
    """`matrix`, or `other` in the directions where that is larger."""

    other: Floats

    def of(self, contrasts: Floats) -> Floats:
        first = super().of(contrasts)
        return first + _excess(contrasts @ self.other @ contrasts.T, first)

    def separate_variances(self, contrasts: Floats) -> Floats:
        return np.maximum(quadratic(contrasts, self.matrix), quadratic(contrasts, self.other))


@dataclass(frozen=True, eq=False, kw_only=True)
class _AddedByShocks(Variance):
    """What a variance that allows for shared shocks adds to CR2, in the pooled fit."""

    with_shocks: Variance
    by_subject: Variance

    def of(self, contrasts: Floats) -> Floats:
        return _excess(self.with_shocks.of(contrasts), self.by_subject.of(contrasts))

    def separate_variances(self, contrasts: Floats) -> Floats:
        return np.maximum(
            self.with_shocks.separate_variances(contrasts) - self.by_subject.separate_variances(contrasts), 0
        )

    def separate_df(self, contrasts: Floats) -> Floats:
        return self.with_shocks.separate_df(contrasts)

    def joint_df(self, contrasts: Floats) -> tuple[float, float]:
        return self.with_shocks.joint_df(contrasts)


def _excess(larger: Floats, smaller: Floats) -> Floats:
    """The positive part of their difference."""
    if len(larger) == 1:
        return np.maximum(larger - smaller, 0)
    total = larger + smaller
    diagonal = np.diag(total)
    root = positive_root(larger - smaller, total + np.diag(np.where(diagonal > 0, RIDGE * diagonal, 1.0)))
    return root.T @ root


def variance_of_means(
    varying: VaryingFit, of_common: Variance, pooled: Variance, pooled_scores: Scores
) -> VarianceOfMeans:
    """`of_common` and `pooled` come from the method's estimator: for the common slopes, and for the pooled fit."""
    layout, identity = varying.layout, np.eye(len(varying.fit.coefficients))
    on_means, on_common = identity[:, layout.of_means], identity[:, layout.common]
    common = Part(on_common - on_means @ varying.loading, of_common)
    parts, shocks = [Part(on_means, _between_subjects(varying.pooling)), common], None
    if pooled.allows_shared_shocks:
        by_subject = adjusted_sandwich(pooled_scores, CR2)
        added = _AddedByShocks(
            _excess(pooled.matrix, by_subject.matrix), with_shocks=pooled, by_subject=by_subject
        )
        shocks = Part(on_means @ (on_means.T + varying.loading @ on_common.T), added)
        parts.append(shocks)
    return VarianceOfMeans(
        np.sum([weights @ variance.matrix @ weights.T for weights, variance in parts], axis=0),
        df=_Welch(parts),
        clusters=of_common.clusters if len(layout.common) else len(varying.raw.slopes),
        allows_shared_shocks=pooled.allows_shared_shocks,
        settings=pooled.settings,
        notes=of_common.notes,
        periods=pooled.periods,
        of_common=common,
        of_shocks=shocks,
    )


def _between_subjects(pooling: Pooling) -> Variance:
    if len(pooling.between) == 1:
        return _HartungKnapp(pooling.hartung_knapp, df=pooling.residual_df)
    # Few subjects estimate a matrix T poorly, and the sandwich by subject does not rest on it.
    leverage = Leverage.of(Blocks.of(pooling.informations))
    by_subject = sandwich(pooling.information, leverage.adjusted(pooling.scores, CR2))
    return _Larger(pooling.hartung_knapp, df=Satterthwaite(leverage, CR2), other=by_subject)
