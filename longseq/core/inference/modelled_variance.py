"""Intervals and tests from a variance that is a sum of fitted components, as that by time scales is."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from longseq.base.arrays import Floats
from longseq.core.inference.variance import RowwiseDf, Variance, quadratic

# Satterthwaite's rule ignores that theta is at least 0, and below this it is far too cautious.
LEAST_DF = 4.0
# A contrast with fewer degrees of freedom rests on a few slow swings, which only REML can measure. With more, REML's
# variance is a floor only in proportion.
SLOW_DF = 6.0


@dataclass(frozen=True, eq=False)
class DegreesOfFreedom(RowwiseDf):
    """The uncertainty of V = V_subjects + sum theta_k G_k, as the degrees of freedom of any contrasts.

    With U the error of their variance, in units of that variance, an F test needs E tr(U)^2 and E tr(U U), as in
    Kenward and Roger (1997). One contrast has df = 2 / E U^2.
    """

    matrix: Floats
    deviations: Floats  # These are independent errors of the modelled part, each of one standard deviation.
    residual_df: float  # They are those of the series that the components were fitted to.
    by_subject: Variance | None = None

    def __call__(self, contrasts: Floats) -> float:
        return self.joint_df(contrasts)[0]

    @np.errstate(divide="ignore", invalid="ignore")  # A contrast without a variance has no df either.
    def separate(self, contrasts: Floats) -> Floats:
        """`joint_df` for q = 1, where both moments are E U^2."""
        total = quadratic(contrasts, self.matrix)
        moment = np.zeros(len(contrasts))
        for deviation in self.deviations:
            moment += np.square(quadratic(contrasts, deviation) / total)
        moment /= np.maximum(min(LEAST_DF, self.residual_df) * moment / 2, 1)
        most = self.residual_df
        if self.by_subject is not None:
            share, df = (
                quadratic(contrasts, self.by_subject.matrix) / total,
                self.by_subject.separate_df(contrasts),
            )
            moment, most = moment + np.where(df > 0, 2 * share**2 / df, 0), np.inf
        return np.where((total > 0) & (moment > 0), np.minimum(2 / moment, most), np.nan)

    def joint_df(self, contrasts: Floats) -> tuple[float, float]:
        """eta, and how many of those are lost because the matrix's shape is estimated as well as its size.

        The second is 0 for the F test of a linear model, and q - 1 for Hotelling's.
        """
        q = len(contrasts)
        try:
            unit = np.linalg.solve(np.linalg.cholesky(contrasts @ self.matrix @ contrasts.T), contrasts)
        except np.linalg.LinAlgError:
            return np.nan, np.nan
        errors = unit @ self.deviations @ unit.T
        of_size, of_shape = np.square(np.trace(errors, axis1=1, axis2=2)).sum(), np.square(errors).sum()
        # The modelled part is scaled down to where it alone would leave eta - lost = least.
        least = min(LEAST_DF, self.residual_df)
        excess = ((least - 2) * (of_size + 2 * of_shape) / (q + 2) + 2 * of_shape) / (2 * q)
        of_size, of_shape = of_size / max(excess, 1), of_shape / max(excess, 1)
        if self.by_subject is not None:
            # A Wishart matrix, which is a share A of the whole: E tr(U)^2 = 2 tr(A A) / df, and so on.
            share, df = unit @ self.by_subject.matrix @ unit.T, self.by_subject.degrees_of_freedom(contrasts)
            if df > 0:
                of_size += 2 * np.square(share).sum() / df
                of_shape += (np.square(share).sum() + np.trace(share) ** 2) / df
        if not of_shape > 0:
            return np.nan, np.nan
        eta = 2 * q * (q + 2) / (of_size + 2 * of_shape)
        lost = max(float(eta * of_shape / q - 2), 0.0)
        most = self.residual_df + lost if self.by_subject is None else np.inf
        return float(min(eta, most)), lost


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeScaleVariance(Variance):
    """Any contrasts take the largest of `matrix`, the two guards and, if they are slow, `restricted`."""

    df: DegreesOfFreedom
    # These sandwiches guard against variances that differ in ways that the model lacks.
    by_innovation: Floats
    by_block: Floats  # There are two, of which the smaller counts.
    restricted: Floats  # This is REML's, which differs from `matrix` only under a diagonal W.

    def of(self, contrasts: Floats) -> Floats:
        largest, df = super().of(contrasts), self.df(contrasts)
        if not df > 0:
            return largest
        largest = _larger(largest, contrasts @ self.by_innovation @ contrasts.T)
        largest = _larger(largest, _smaller(*(contrasts @ self.by_block @ contrasts.T)))
        return _larger(largest, contrasts @ (self.restricted * min(SLOW_DF / df, 1)) @ contrasts.T)

    def separate_variances(self, contrasts: Floats) -> Floats:
        modelled, df = quadratic(contrasts, self.matrix), self.df.separate(contrasts)
        guards = (
            quadratic(contrasts, self.by_innovation),
            np.minimum(*(quadratic(contrasts, matrix) for matrix in self.by_block)),
            quadratic(contrasts, self.restricted) * np.minimum(SLOW_DF / df, 1),
        )
        return np.where(df > 0, np.max([modelled, *guards], axis=0), modelled)

    def joint_df(self, contrasts: Floats) -> tuple[float, float]:
        return self.df.joint_df(contrasts)

    def describe_reference(self) -> str:
        return "matched the first two moments of their estimated variance matrix"

    @property
    def most_restrictions(self) -> float:
        return np.inf

    def of_first(self, count: int) -> "TimeScaleVariance":
        """The variance of the first so many coefficients."""
        block = np.s_[..., :count, :count]
        return replace(
            self,
            matrix=self.matrix[block],
            by_innovation=self.by_innovation[block],
            by_block=self.by_block[block],
            restricted=self.restricted[block],
            df=replace(self.df, matrix=self.df.matrix[block], deviations=self.df.deviations[block]),
        )


def _smaller(first: Floats, second: Floats) -> Floats:
    """The smaller in each direction. Where the first is singular, that is taken to be the second."""
    return first + second - _larger(first, second)


def _larger(first: Floats, second: Floats) -> Floats:
    """The larger in each direction, whatever the coding of the contrasts. The first is positive semidefinite."""
    if len(first) == 1:
        return np.maximum(first, second)
    try:
        ratios, axes = linalg.eigh(second, first)
    except np.linalg.LinAlgError:  # A singular matrix gives no test anyway.
        return first
    axes = first @ axes
    return np.asarray(axes * ratios.clip(1) @ axes.T)
