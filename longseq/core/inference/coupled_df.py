"""Satterthwaite's degrees of freedom where subjects share the intercepts of the times.

In the notation of `coupled_leverage`, subject i's part of a contrast c is g_i'e_i, with b = H^-1 c and

    g_i = Delta^power Y b + Delta^-1 Y z_i,    z_i = Phi H(power) b

The parts have the covariances G_ii = g_i' Delta g_i - f_i'f_i and G_ij = -f_i'f_j - sum over times of a_it a_jt.
Here f_i is H^-1/2 Y'g_i, and a_it is g_i's projection on the intercept of time t. The df follow as in `Satterthwaite`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longseq.base.arrays import Floats, Integers
from longseq.core.fitting.coupled_leverage import CoupledLeverage
from longseq.core.inference import quartic
from longseq.core.inference.variance import RowwiseDf, df_of, one_by_one, quadratic

# Only the subjects that carry most of a contrast are paired. Where more carry it, pairs change its df by under 1%.
MOST_PAIRED, MOST_PAIRED_ROWS = 100, 2000
TIMES_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class CoupledSatterthwaite(RowwiseDf):
    coupled: CoupledLeverage
    power: float

    @cached_property
    def _maps(self) -> tuple[Floats, Floats, Floats]:
        """For each subject, the matrices that take b to z_i, to f_i, and by b'. b to G_ii."""
        coupled, power = self.coupled, self.power
        scaled, lost = coupled.information(power), coupled.lost_information
        to_z = coupled.enlargement(power) @ scaled
        to_f = coupled.leverage.inverse_root @ (scaled + lost @ to_z)
        mixed = scaled @ to_z
        variance = coupled.information(2 * power + 1) + mixed + mixed.mT + to_z.mT @ lost @ to_z
        return to_z, to_f, variance - to_f.mT @ to_f

    @cached_property
    def _cell_factors(self) -> tuple[Floats, Floats]:
        """What multiplies a cell's mean of Y b, and of Y z_i, in a_it."""
        cells = self.coupled.cells
        root = np.sqrt(cells.weight * cells.share)
        return root * cells.factor(self.power), root * cells.factor(-1)

    def __call__(self, contrasts: Floats) -> float:
        inverse_root, q = self.coupled.leverage.inverse_root, len(contrasts)
        _, to_f, to_variance = self._maps
        b = inverse_root.T @ (inverse_root @ contrasts.T)
        try:  # The contrasts are rescaled so that the sandwich has the mean I.
            b = b @ np.linalg.inv(np.linalg.cholesky(b.T @ to_variance.sum(axis=0) @ b)).T
        except np.linalg.LinAlgError:
            return np.nan
        diagonal = b.T @ to_variance @ b
        by_part = np.argsort(-np.trace(diagonal, axis1=1, axis2=2), kind="stable")
        paired = by_part[: max(min(MOST_PAIRED, MOST_PAIRED_ROWS // q), 2)]
        f = (to_f[paired] @ b).mT.reshape(len(paired) * q, -1)
        between = (f @ f.T + self._through_times(paired, b)).reshape(len(paired), q, len(paired), q)
        between[np.arange(len(paired)), :, np.arange(len(paired))] = 0
        blocks = np.concatenate((diagonal, between.transpose(0, 2, 1, 3).reshape(-1, q, q)))
        total = np.vdot(blocks, blocks.mT) + np.square(np.trace(blocks, axis1=1, axis2=2)).sum()
        return float(q * (q + 1) / total) if total > 0 else np.nan

    def separate(self, contrasts: Floats) -> Floats:
        _, to_f, to_variance = self._maps
        subjects, p, _ = to_f.shape
        if (
            subjects > MOST_PAIRED
            or subjects * p > MOST_PAIRED_ROWS
            or not quartic.is_worthwhile(len(contrasts), p)
        ):
            return one_by_one(self, contrasts)
        inverse_root, everyone = self.coupled.leverage.inverse_root, np.arange(subjects)
        # In whitened coordinates the polynomial's terms are of one size, and so lose no digits.
        whitened, to_variance = contrasts @ inverse_root.T, inverse_root @ to_variance @ inverse_root.T
        f = (to_f @ inverse_root.T).mT.reshape(subjects * p, -1)
        forms = (f @ f.T + self._through_times(everyone, inverse_root.T)).reshape(subjects, p, subjects, p)
        forms[everyone, :, everyone] = to_variance
        squares = quartic.squared_forms(
            whitened, forms.transpose(0, 2, 1, 3).reshape(-1, p, p), np.empty((0, p, p))
        )
        trace = quadratic(whitened, to_variance.sum(axis=0))
        return df_of(trace, squares)

    def _through_times(self, subjects: Integers, b: Floats) -> Floats:
        """The sums over times of a_it a_jt', with a row and a column for each subject and contrast."""
        cells, (on_b, on_z), q = self.coupled.cells, self._cell_factors, b.shape[1]
        z, total = self._maps[0][subjects] @ b, np.zeros((len(subjects) * q,) * 2)
        all_times = self.coupled.crossing.times
        for first in range(0, all_times, TIMES_AT_ONCE):
            table = np.zeros((min(TIMES_AT_ONCE, all_times - first), len(subjects), q))
            for position, subject in enumerate(subjects):
                start = cells.starts[subject]
                times = cells.time[start : cells.starts[subject + 1]]
                part = slice(*(start + times.searchsorted([first, first + TIMES_AT_ONCE])))
                design = cells.design[part]
                table[cells.time[part] - first, position] = on_b[part, None] * (design @ b) + on_z[
                    part, None
                ] * (design @ z[position])
            flat = table.reshape(len(table), -1)
            total += flat.T @ flat
        return total
