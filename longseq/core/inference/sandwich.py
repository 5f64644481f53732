"""Sandwich variances, and the leverage of clusters that corrects them in small samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from longseq.base.arrays import Flags, Floats
from longseq.core.fitting.leverage import Leverage
from longseq.core.fitting.time_effects import TimeEffectsFit
from longseq.core.inference import quartic
from longseq.core.inference.coupled_df import CoupledSatterthwaite
from longseq.core.inference.variance import RowwiseDf, Scores, Variance, df_of, quadratic

MOST_CELLS = 4_000_000  # A test of many contrasts holds no larger array, which is 32 MB.
# The adjusted scores are (I - L_i)^power u_i, with these powers.
CR2, CR3 = -0.5, -1


def sandwich(derivative: Floats, scores: Floats) -> Floats:
    """Compute the sandwich J^-1 (sum u u') J^-T.

    Parameters
    ----------
    derivative : ndarray
        The bread J, which is p x p and summed over the clusters.
    scores : ndarray
        The scores u, one to a row.

    Returns
    -------
    ndarray
        The p x p variance.
    """
    influence = np.linalg.solve(derivative, scores.T)
    return influence @ influence.T


def adjusted_sandwich(scores: Scores, power: float) -> Variance:
    """Compute a sandwich whose scores are enlarged for their clusters' leverage L_i, by (I - L_i)^power.

    Parameters
    ----------
    scores : Scores
        The fit's scores.
    power : float
        -0.5 gives CR2, and -1 gives CR3.

    Returns
    -------
    Variance
        With Satterthwaite's degrees of freedom for each contrast.
    """
    adjusted, df = adjusted_scores(scores, power)
    return Variance(sandwich(scores.total_derivative, adjusted), df=df, clusters=len(scores.score))


def adjusted_scores(scores: Scores, power: float) -> tuple[Floats, Callable[[Floats], float]]:
    """The clusters' scores enlarged for their leverage, and the degrees of freedom of their sandwich."""
    fit = scores.fit
    if isinstance(fit, TimeEffectsFit):
        return fit.coupled.adjusted(power), CoupledSatterthwaite(fit.coupled, power)
    return fit.leverage.adjusted(scores.score, power), Satterthwaite(fit.leverage, power)


def exceeds(between_clusters: Variance, claimed: Variance, contrasts: Floats, significance: float) -> Flags:
    """The contrasts whose sandwich variance is too large for the claimed one, with Bonferroni's correction.

    Were the claimed variance right, the sandwich over it would be about chi-square / df.
    """
    df = between_clusters.separate_df(contrasts)
    limit = claimed.standard_errors(contrasts) ** 2 * special.chdtri(df, significance / len(df)) / df
    return np.asarray(between_clusters.standard_errors(contrasts) ** 2 > limit)


class _Weights(NamedTuple):
    """For some clusters, what turns a contrast's coordinates along their axes into the terms of G."""

    vectors: Floats
    values: Floats  # These are the leverages l.
    to_diagonal: Floats  # l (1 - l)^(2 power) takes squared coordinates to g_i' f_i.
    to_f: Floats  # l (1 - l)^power takes coordinates to those of f_i.


@dataclass(frozen=True, eq=False)
class Satterthwaite(RowwiseDf):
    """The degrees of freedom of a leverage-adjusted sandwich, if the working model holds.

    The sandwich of a contrast c is a quadratic form in the clusters' independent errors. Its matrix G has the entries
    G_ij = [i = j] g_i' f_i - f_i' f_j, with g_i = (I - L_i)^power C^-1 c and f_i = L_i g_i. So df = tr(G)^2 / tr(G G).

    For q contrasts each G_ij is a q x q block, and df = q (q + 1) / sum (tr(G_ij G_ij) + tr(G_ij)^2). That is the
    Wishart approximation behind Hotelling's test (Tipton and Pustejovsky 2015).
    """

    leverage: Leverage
    power: float

    @cached_property
    def _weights(self) -> list[_Weights]:
        weights = []
        for axes in self.leverage.axes:
            adjustment = axes.adjustment(self.power)
            weights.append(
                _Weights(axes.vectors, axes.values, axes.values * adjustment**2, axes.values * adjustment)
            )
        return weights

    def __call__(self, contrasts: Floats) -> float:
        if len(contrasts) == 1:
            return float(self.separate(contrasts)[0])
        return self._of_several(self.leverage.inverse_root @ contrasts.T)

    def separate(self, contrasts: Floats) -> Floats:
        whitened, p = contrasts @ self.leverage.inverse_root.T, contrasts.shape[1]
        if quartic.is_worthwhile(len(contrasts), p):
            trace, squares = self._traces_of_many(whitened)
        else:
            trace, squares = np.empty((2, len(contrasts)))
            for rows in _ranges(len(contrasts), p * (p + sum(len(each.values) for each in self._weights))):
                trace[rows], squares[rows] = self._traces(whitened[rows].T)
        return df_of(trace, squares)

    def _traces(self, whitened: Floats) -> tuple[Floats, Floats]:
        """tr(G) and tr(G G) for each column.

        G is never formed: the sum of all (f_i' f_j)^2 is that of the squares of the p x p matrix sum f_i f_i'.
        """
        p, q = whitened.shape
        trace, squares, products = np.zeros(q), np.zeros(q), np.zeros((q, p, p))
        for vectors, values, to_diagonal, to_f in self._weights:
            along = (vectors.reshape(values.size, -1) @ whitened).reshape(*values.shape, q).mT
            f = np.ascontiguousarray(((to_f[:, None] * along) @ vectors).transpose(1, 0, 2))
            f_squared, diagonal = (
                np.vecdot(f, f),
                np.vecdot((to_diagonal * (1 - values))[:, None], along * along).T,
            )
            trace += diagonal.sum(axis=1)
            squares += np.vecdot(diagonal, diagonal) - np.vecdot(f_squared, f_squared)
            products += f.mT @ f
        return trace, squares + np.einsum("qab,qab->q", products, products)

    def _traces_of_many(self, whitened: Floats) -> tuple[Floats, Floats]:
        """The same for each row, from the matrices that take a contrast to G_ii and to f_i."""
        p = whitened.shape[1]
        to_g = np.concatenate(
            [(w.vectors.mT * (w.to_diagonal * (1 - w.values))[:, None]) @ w.vectors for w in self._weights]
        )
        to_f = np.concatenate([(w.vectors.mT * w.to_f[:, None]) @ w.vectors for w in self._weights])
        flat = to_f.reshape(len(to_f), -1)
        to_products = (flat.T @ flat).reshape(p, p, p, p).transpose(0, 2, 1, 3).reshape(-1, p, p)
        squares = quartic.squared_forms(whitened, np.concatenate((to_g, to_products)), to_f @ to_f)
        return quadratic(whitened, to_g.sum(axis=0)), squares

    def _of_several(self, whitened: Floats) -> float:
        p, q = whitened.shape
        pieces = [
            _Weights(vectors[part], values[part, :, None], to_diagonal[part, :, None], to_f[part, :, None])
            for vectors, values, to_diagonal, to_f in self._weights
            for part in _ranges(len(values), p * p)
        ]

        def diagonal_blocks(piece: _Weights, factor: Floats, contrasts: Floats) -> Floats:
            """With the factor 1 - l these are the G_ii, and with l the f_i' f_i."""
            along = piece.vectors @ contrasts
            return np.asarray(along.mT @ (piece.to_diagonal * factor * along))

        mean = sum(diagonal_blocks(piece, 1 - piece.values, whitened).sum(axis=0) for piece in pieces)
        try:  # The contrasts are rescaled so that the sandwich has the mean I.
            whitened = whitened @ np.linalg.inv(np.linalg.cholesky(mean)).T
        except np.linalg.LinAlgError:
            return np.nan
        # The sum over all pairs of f_i' f_j comes next, so that over the pairs with i = j is taken off here.
        total = sum(
            _wishart_sum(diagonal_blocks(piece, 1 - piece.values, whitened))
            - _wishart_sum(diagonal_blocks(piece, piece.values, whitened))
            for piece in pieces
        )
        clusters = sum(len(piece.vectors) for piece in pieces)

        def f(rows: slice) -> Floats:
            """Those rows of every f_i."""
            return np.concatenate(
                [(piece.vectors[:, :, rows] * piece.to_f).mT @ piece.vectors @ whitened for piece in pieces]
            )

        total += _over_clusters(f(slice(None))) if clusters < p else _over_rows(f, p, q, clusters)
        return float(q * (q + 1) / total) if total > 0 else np.nan


def _wishart_sum(blocks: Floats) -> float:
    """The sum of tr(A A) + tr(A)^2 over the blocks A."""
    return float(np.vdot(blocks, blocks.mT) + np.square(np.trace(blocks, axis1=1, axis2=2)).sum())


def _over_clusters(f: Floats) -> float:
    """That sum for A = f_i' f_j, over all i and j."""
    return sum(_wishart_sum(f_i.T @ f) for f_i in f)


def _over_rows(f: Callable[[slice], Floats], p: int, q: int, clusters: int) -> float:
    """The same sum when the clusters are many.

    With M_ab = sum_i f_i[a]' f_i[b] for the rows a and b, it is the sum of tr(M M) and of the squares of M.
    """
    total, ranges = 0.0, _ranges(p, max(clusters * q, q * math.isqrt(MOST_CELLS)))
    for position, rows in enumerate(ranges):
        first = f(rows)
        for other_rows in ranges[position:]:
            second = first if other_rows is rows else f(other_rows)
            products = first.reshape(clusters, -1).T @ second.reshape(clusters, -1)
            products = products.reshape(-1, q, *second.shape[1:])
            of_pair = np.einsum("asbt,atbs->", products, products) + np.vdot(products, products)
            # Two different ranges pair in both orders.
            total += of_pair if other_rows is rows else 2 * of_pair
    return float(total)


def _ranges(count: int, cells_each: int) -> list[slice]:
    size = max(MOST_CELLS // max(cells_each, 1), 1)
    return [slice(first, first + size) for first in range(0, count, size)]
