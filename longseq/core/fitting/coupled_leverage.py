"""Leverage where subjects share the intercepts of the times (Pustejovsky and Tipton 2018).

A *cell* is one subject's rows at one time intercept, and its share h is its part of that intercept's weight. Let Y be
the subject's design with all intercepts absorbed, and e its residuals, both times the root of the weights. The time
intercepts shrink e by Delta, which takes h times its mean out of each cell. With H = sum Y'Y and B = Delta^-1/2 Y,

    Var e = Delta^1/2 (I - B H^-1 B') Delta^1/2

The adjusted score is Y' (I - B H^-1 B')^power Delta^power e for CR2, whose power is -1/2, and Y' (Var e)^-1 e for CR3.
Both need only H(k) = Y' Delta^k Y and u(k) = Y' Delta^k e:

    adjusted score = u(power) + H(power) Phi u(-1),    Phi = ((I - L)^power - I) / L  H^-1,    L = H^-1 H(-1)

H(-1) is the information that would be lost without the subject. This leaves out the little that a subject's residuals
owe to the other subjects' intercepts, which is nothing if all subjects weight the times alike. For CR2 it also takes
a square root of Var e that is not the symmetric one. Both change a standard error by under 1% in the tests.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.fitting.blocks import Blocks
from longseq.core.fitting.leverage import FULL_LEVERAGE, NO_LEVERAGE, Leverage
from longseq.core.fitting.memo import Memo
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.moments import weighted_moments
from longseq.core.panel.crossing import Crossing

# A subject with more leverage may inform a direction alone, which only an exact H(-1) can show.
HIGH_LEVERAGE = 0.7
# An exact H(-1) comes from iterations, whose error keeps a leverage further from 1.
EXACT_LEVERAGE = 1 - 1e-7


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells, by subject and then by time."""

    starts: Integers  # Subject i has the cells `starts[i]:starts[i + 1]`.
    time: Integers
    weight: Floats
    share: Floats
    design: Floats  # Cells x p: the weighted mean of the design.
    residual: Floats  # This is the cell's sum of W^-1 r, over its weight.

    def factor(self, power: float) -> Floats:
        """(1 - h)^power. A cell that is alone at its time is fitted exactly, and gets 0."""
        return _factors(self.share, float(power))


@dataclass(frozen=True, eq=False)
class CoupledLeverage:
    """What CR2 and CR3 need of a fit with time intercepts."""

    crossing: Crossing
    starts: Integers  # Subject i has the rows `starts[i]:starts[i + 1]`.
    weight: Floats
    design: Floats  # All intercepts are absorbed from it, under `weight`.
    solved_residual: Floats  # This is W^-1 r.
    plain_information: Floats  # Subjects x p x p: H(0).
    plain_score: Floats  # Subjects x p: u(0).
    _memo: Memo = field(default_factory=Memo, repr=False)

    @cached_property
    def cells(self) -> Cells:
        starts, time, weight, design, score = (
            self.starts,
            self.crossing.time,
            self.weight,
            self.design,
            self.solved_residual,
        )
        is_first = np.append(True, time[1:] != time[:-1])
        is_first[starts[:-1]] = True
        if not is_first.all():
            firsts = np.flatnonzero(is_first)
            starts, time = np.searchsorted(firsts, starts), time[firsts]
            weight, score = np.add.reduceat(weight, firsts), np.add.reduceat(score, firsts)
            design = np.add.reduceat(self.weight[:, None] * design, firsts) / weight[:, None]
        share = weight / np.bincount(time, weight)[time]
        return Cells(starts, time, weight, share, design, score / weight)

    def information(self, power: float) -> Floats:
        """Subjects x p x p: H(power)."""
        return self._moments(power)[0] if power else self.plain_information

    def score(self, power: float) -> Floats:
        """Subjects x p: u(power)."""
        return self._moments(power)[1]

    def _moments(self, power: float) -> tuple[Floats, Floats]:
        def compute() -> tuple[Floats, Floats]:
            cells = self.cells
            added = cells.factor(power)
            added -= 1
            added *= cells.weight
            moments = weighted_moments(cells.design, cells.residual, added, cells.starts)[:, 1:, 1:]
            return self.plain_information + moments[:, :, :-1], self.plain_score + moments[:, :, -1]

        return self._memo.get(power, compute)

    @cached_property
    def lost_information(self) -> Floats:
        """Subjects x p x p: H(-1), worked out exactly for the subjects of high leverage."""
        lost, total = self.information(-1), self.plain_information.sum(axis=0)
        if not len(total):
            return lost
        whole = Leverage.of(Blocks(total, [lost]))
        (axes,) = whole.axes
        for subject in np.flatnonzero(axes.values[:, -1] > HIGH_LEVERAGE):
            weight = self.weight.copy()
            weight[self.starts[subject] : self.starts[subject + 1]] = 0
            rest = self.crossing.parts(weight, self.design).rest @ whole.inverse_root.T
            left, directions = np.linalg.eigh(rest.T * weight @ rest)
            directions = whole.root @ directions
            lost[subject] = directions * np.where(1 - left > EXACT_LEVERAGE, 1.0, 1 - left) @ directions.T
        return lost

    @cached_property
    def leverage(self) -> Leverage:
        """The eigensystems of L. Unlike the leverages of independent subjects, these add up to more than I."""
        return Leverage.of(Blocks(self.plain_information.sum(axis=0), [self.lost_information]))

    def enlargement(self, power: float) -> Floats:
        """Subjects x p x p: Phi."""
        (axes,) = self.leverage.axes
        has_leverage = axes.values > NO_LEVERAGE
        # The ratio tends to -power as the leverage tends to 0.
        ratio = np.where(
            has_leverage, (axes.adjustment(power) - 1) / np.where(has_leverage, axes.values, 1), -power
        )
        vectors = axes.vectors @ self.leverage.inverse_root
        return np.asarray(vectors.mT @ (ratio[:, :, None] * vectors))

    def adjusted(self, power: float) -> Floats:
        """Subjects x p: the adjusted scores."""
        enlarged = self.enlargement(power) @ self.score(-1)[:, :, None]
        return np.asarray(self.score(power) + (self.information(power) @ enlarged)[:, :, 0])

    @cached_property
    def restoration(self) -> Floats:
        """T with T (sum H(1)) T' = H: it undoes the shrinking by Delta in a sum of squares over parts of subjects."""
        root, inverse_root = self.leverage.root, self.leverage.inverse_root
        values, vectors = np.linalg.eigh(inverse_root @ self.information(1).sum(axis=0) @ inverse_root.T)
        return np.asarray(root @ (vectors / np.sqrt(values.clip(NO_LEVERAGE))) @ vectors.T @ inverse_root)


@kernel
def _factors(shares: Floats, power: float) -> Floats:
    factors = np.empty(len(shares))
    for cell in range(len(shares)):
        left = 1 - shares[cell]
        if shares[cell] > FULL_LEVERAGE:
            factors[cell] = 0.0
        elif power == -0.5:  # A general power takes ten times as long as these.
            factors[cell] = 1 / np.sqrt(left)
        elif power == -1:
            factors[cell] = 1 / left
        else:
            factors[cell] = left**power
    return factors
