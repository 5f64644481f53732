"""How much of the information each cluster holds, and in which directions."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.fitting.blocks import Blocks

FULL_LEVERAGE = 1 - 1e-9
NO_LEVERAGE = 1e-12  # as a share of the cluster's largest
RANK_STEP = 4


@dataclass(frozen=True, eq=False)
class Axes:
    """The k leading eigenvalues and eigenvectors of some clusters' L_i. Their others are 0."""

    clusters: Integers
    values: Floats  # clusters x k
    vectors: Floats  # clusters x k x p

    def adjustment(self, power: float) -> Floats:
        """The eigenvalues of (I - L_i)^power; a pseudo-inverse where the leverage is 1."""
        full = self.values > FULL_LEVERAGE
        return np.where(full, 0.0, np.where(full, 1.0, 1 - self.values) ** power)


@dataclass(frozen=True, eq=False)
class Leverage:
    """With H = C C', the eigensystem of each cluster's L_i = C^-1 H_i C^-T."""

    root: Floats  # C
    inverse_root: Floats
    source: Blocks | tuple[Axes, ...]

    @staticmethod
    def of(information: Blocks) -> "Leverage":
        root = np.linalg.cholesky(information.total).astype(float)
        size = np.sqrt(np.square(root).sum(axis=1))  # inverting at unit scale keeps tiny columns accurate
        return Leverage(root, np.linalg.inv(root / size[:, None]) / size, information)

    @cached_property
    def axes(self) -> tuple[Axes, ...]:
        """A short sequence has few axes. Where memory matters, clusters are grouped by how many."""
        if not isinstance(self.source, Blocks):
            return self.source
        groups, width = defaultdict[int, list[tuple[np.ndarray, ...]]](list), len(self.root)
        for clusters, own in self.source:
            values, vectors = self._decomposed(own)
            ranks = np.count_nonzero(values > NO_LEVERAGE * values[:, -1:], axis=1)
            kept = (
                (-(-ranks // RANK_STEP) * RANK_STEP).clip(1, width)
                if len(self.source.parts) > 1
                else 0 * ranks + width
            )
            for k in np.unique(kept):
                chosen = np.flatnonzero(kept == k)
                # In the order that pickling gives them, since the last digit of a product depends on it.
                leading = (np.ascontiguousarray(own[chosen, width - k :]) for own in (values, vectors))
                groups[k].append((clusters.start + chosen, *leading))
        return tuple(Axes(*map(np.concatenate, zip(*groups.pop(k), strict=True))) for k in list(groups))

    def _decomposed(self, information: Floats) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(self.inverse_root @ information @ self.inverse_root.T)
        return values.clip(0, 1), vectors.transpose(0, 2, 1)

    def capped(self, most: float) -> "Leverage":
        return replace(self, source=tuple(replace(own, values=own.values.clip(0, most)) for own in self.axes))

    def adjusted(self, score: Floats, power: float) -> Floats:
        """v_i = C (I - L_i)^power C^-1 u_i."""
        whitened = score @ self.inverse_root.T
        for own in self.axes:
            along = np.einsum("ikj,ij->ik", own.vectors, whitened[own.clusters]) * (own.adjustment(power) - 1)
            whitened[own.clusters] += np.einsum("ikj,ik->ij", own.vectors, along)
        return whitened @ self.root.T

    def lone_directions(self, least: float = FULL_LEVERAGE) -> Floats:
        """Rows d with d' H d = 1, each a change of the coefficients that only one cluster can see."""
        # The trace rules out nearly all clusters.
        if isinstance(self.source, Blocks) and "axes" not in vars(self):
            inverse = self.inverse_root.T @ self.inverse_root
            values, vectors = self._decomposed(
                self.source.each(lambda _, own: own[np.einsum("iab,ab->i", own, inverse) > least / 2])
            )
            return vectors[values > least] @ self.inverse_root
        return np.concatenate([own.vectors[own.values > least] for own in self.axes]) @ self.inverse_root
