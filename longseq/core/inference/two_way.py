"""Clustering on subjects and on periods at once, with small-sample corrections.

The meat is S + max(0, P - C, P - S): by subject, by period and by cell (Cameron, Gelbach and Miller 2011),
and no less than either way alone (MacKinnon, Nielsen and Webb 2024). The maximum is one of matrices, so the
result is positive semidefinite, and does not depend on how the terms are coded.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from longseq.base.arrays import Floats
from longseq.core.fitting.blocks import Blocks
from longseq.core.fitting.leverage import Leverage
from longseq.core.inference.periods import Periods, PeriodScores
from longseq.core.inference.sandwich import CR2, CR3, Satterthwaite, adjusted_scores, sandwich
from longseq.core.inference.variance import RowwiseDf, Scores, Variance, quadratic

MOST_LEVERAGE = 0.9  # Without this cap, a period that alone informs a term would be scaled up without limit.
# Subjects share a covariate if its sharing is further from 1 than this many standard errors; or than this amount for
# each other subject, up to so many of them.
CHANCE_SHARING, MOST_CHANCE_SHARING, MOST_OTHERS = 3.0, 0.15, 4
# It is strict, since the chi-square is rough and a false alarm widens an interval.
EXCESS_SIGNIFICANCE = 0.01
RIDGE = 1e-10  # This share of the information keeps a matrix that may be singular positive definite.
WHOLE_SHARE = 1 - 1e-6  # A part with this share of a variance is all of it.


@dataclass(frozen=True, eq=False)
class TwoWayParts:
    """The sandwiches by period (V_p), by subject (V_s) and by cell (V_c) of one fit, and what follows from them."""

    scores: Scores
    periods: Periods

    @cached_property
    def _sums(self) -> PeriodScores:
        return self.scores.by_period(self.periods)

    @cached_property
    def _cell_squares(self) -> Floats:
        return self.scores.fit.restored(self._sums.scores.cell_squares)

    @cached_property
    def period_leverage(self) -> Leverage:
        return Leverage.of(Blocks.of(self._sums.information))

    @cached_property
    def _capped(self) -> Leverage:
        return self.period_leverage.capped(MOST_LEVERAGE)

    @cached_property
    def _derivative(self) -> Floats:
        return self.scores.total_derivative

    @cached_property
    def _by_period(self) -> Floats:
        """The periods' scores, adjusted as for CR3. With few and unequal periods, CR2's fall short."""
        return self._capped.adjusted(self._sums.scores.by_period, CR3)

    @cached_property
    def influence(self) -> Floats:
        """Periods x p: about the estimate less the estimate without that period."""
        return np.linalg.solve(self._derivative, self._by_period.T).T.astype(float)

    @cached_property
    def by_period_alone(self) -> Variance:
        """V_p. A period's score cannot show an error that it alone informs, so the model's variance is added there."""
        lone, periods = self.period_leverage.lone_directions(MOST_LEVERAGE), len(self.periods)
        return Variance(
            self.influence.T @ self.influence + self.scores.scale * lone.T @ lone,
            df=Satterthwaite(self._capped, CR3),
            clusters=periods,
            allows_shared_shocks=True,
            settings={"periods": periods},
            periods=periods,
            lone_periods=lone,
            # A few periods of skewed counts can agree by chance. Without this, 95% intervals cover about 92%.
            floor=self.scores.scale * np.linalg.inv(self.scores.total_information).astype(float),
        )

    @cached_property
    def without_inflation(self) -> Variance:
        """CR2 by period, which leverage does not inflate. It is too small if a correlation outlasts a period."""
        adjusted = self.period_leverage.adjusted(self._sums.scores.by_period, CR2)
        return Variance(sandwich(self._derivative, adjusted), Satterthwaite(self.period_leverage, CR2))

    def price(self, contrasts: Floats) -> float:
        """How much wider V_p makes the contrasts' 95% region than a known variance would. The design alone decides.

        CR3 divides a period's score by 1 - L, so V_p has the mean sum L / (1 - L) where the truth is sum L. And the
        periods that hold the leverage are all that its degrees of freedom come from.
        """
        q, eta = len(contrasts), Satterthwaite(self._capped, CR3)(contrasts)
        if not eta > q - 1:
            return np.inf
        directions = np.linalg.qr(self.period_leverage.inverse_root @ contrasts.T)[0]
        inflation = sum(
            float(np.sum(axes.values / (1 - axes.values) * np.square(axes.vectors @ directions).mean(axis=2)))
            for axes in self._capped.axes
        )
        hotelling = special.fdtri(q, eta - q + 1, 0.95) * q * eta / (eta - q + 1)
        return float(np.sqrt(inflation * hotelling / special.chdtri(q, 0.05)))

    def excess(self, contrasts: Floats) -> Floats:
        """P-values of V_p / V_c, which is about chi-square / df if subjects are independent."""
        combinations = np.linalg.solve(self._derivative.T, contrasts.T).T
        scores = self._sums.scores
        by_period = np.square(scores.by_period @ combinations.T).sum(axis=0)
        by_cell = quadratic(combinations, self._cell_squares)
        df = Satterthwaite(self._capped, CR2).separate(contrasts)
        seen = (by_cell > RIDGE * quadratic(combinations, self._sums.information.sum(axis=0))) & (df > 0)
        return np.where(seen, special.chdtrc(df, df * by_period / np.where(seen, by_cell, 1)), 1.0)

    @cached_property
    def shared(self) -> tuple[Floats, Floats]:
        """The combinations b'u of the scores that shocks can reach: B (p x k), and the rows of its inverse.

        A shock reaches a score only through a covariate that subjects share. For any other, P - C is noise
        that would widen its interval for nothing. Sharing is the sum of squares of all subjects' weights
        W^-1 D at single times, over that of each one's: 1 by chance, and n if n subjects share in full.
        """
        sums, whiten, sample = self._sums, self.period_leverage.inverse_root, self.scores.fit.sample
        if sample.absorbs_every_time:
            # Nothing is left that all subjects share. What some of them share shows only in the scores.
            is_reached = self.excess(np.eye(len(whiten))) < EXCESS_SIGNIFICANCE
            return np.linalg.inv(self._derivative).T[:, is_reached].astype(float), self._derivative.T[
                is_reached
            ]
        fine = sums.weights_by_time
        apart = whiten @ fine.cell_squares @ whiten.T
        apart += RIDGE * (np.trace(apart) or 1.0) * np.eye(len(apart))
        together = fine.by_period @ whiten.T
        sharing, vectors = linalg.eigh(together.T @ together, apart)
        basis, inverse = whiten.T @ vectors, vectors.T @ apart @ self.period_leverage.root.T
        # The longer a covariate persists, the more do different subjects agree in it by chance.
        persistence = quadratic(basis.T, sums.weights.cell_squares)
        chance = CHANCE_SHARING * np.sqrt(2 * np.maximum(persistence, 1) / len(fine.by_period))
        most = MOST_CHANCE_SHARING * min(len(self.scores.score) - 1, MOST_OTHERS)
        # A small and slow shared part shows only over whole periods.
        periods, slow = len(self.periods), np.square(sums.weights.by_period @ basis).sum(axis=0)
        # Time intercepts lower the sharing of any covariate, so beside them only a high one means anything.
        departure = sharing - 1 if sample.absorbed.has_times else np.abs(sharing - 1)
        shared = (departure > np.minimum(chance, most)) | (
            slow > persistence * special.chdtri(periods, EXCESS_SIGNIFICANCE) / periods
        )
        if not shared.all():  # The scores may still show it, as when subjects share changes in an effect.
            shared[~shared] = self.excess(basis.T[~shared] @ self._derivative) < EXCESS_SIGNIFICANCE
        return basis[:, shared], inverse[shared]

    @cached_property
    def variance(self) -> Variance:
        """The two-way variance. Only in the `shared` combinations does it add anything to CR2."""
        if self.scores.schedule.is_single_series:
            return self.by_period_alone
        scores, (basis, inverse) = self.scores, self.shared
        by_subject, subject_df = adjusted_scores(scores, CR2)
        by_period = self._by_period @ basis
        shared_by_subject = by_subject @ basis
        s, p = shared_by_subject.T @ shared_by_subject, by_period.T @ by_period
        c = basis.T @ self._cell_squares @ basis
        metric = s + p + c + RIDGE * basis.T @ scores.total_information @ basis
        # These rows R have R'R = max(0, P - C, P - S).
        added = positive_root(p - c, metric)
        added = np.vstack((added, positive_root(p - s - added.T @ added, metric)))
        subjects = Variance(sandwich(self._derivative, by_subject), subject_df)
        periods = Variance(sandwich(self._derivative, by_period @ inverse), Satterthwaite(self._capped, CR3))
        matrix = subjects.matrix + sandwich(self._derivative, added @ inverse)
        return Variance(
            matrix,
            df=_Welch(matrix, subjects, periods),
            clusters=min(len(by_subject), len(by_period)),
            allows_shared_shocks=True,
            settings={"periods": len(by_period)},
            periods=len(by_period),
        )


def positive_root(matrix: Floats, metric: Floats) -> Floats:
    """R such that R'R is the matrix without its negative eigenvalues, taken relative to the metric."""
    if not len(matrix):
        return matrix
    values, vectors = linalg.eigh(matrix, metric)
    return np.sqrt(values.clip(0))[:, None] * (metric @ vectors).T  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class _Welch(RowwiseDf):
    """The df of the larger of V_s and V_p, combined with those of what the other adds to it."""

    matrix: Floats
    subjects: Variance
    periods: Variance

    def __call__(self, contrasts: Floats) -> float:
        total = contrasts @ self.matrix @ contrasts.T
        try:
            whitened = np.linalg.solve(np.linalg.cholesky(total), contrasts)
        except np.linalg.LinAlgError:
            return np.nan
        of_subjects = float(quadratic(whitened, self.subjects.matrix).mean())
        of_periods = float(quadratic(whitened, self.periods.matrix).mean())
        if of_periods > of_subjects:
            share, larger, other = of_periods, self.periods, self.subjects
        else:
            share, larger, other = of_subjects, self.subjects, self.periods
        if share > WHOLE_SHARE:
            return larger.degrees_of_freedom(contrasts)
        return 1 / (
            share**2 / larger.degrees_of_freedom(contrasts)
            + (1 - share) ** 2 / other.degrees_of_freedom(contrasts)
        )

    @np.errstate(divide="ignore", invalid="ignore")  # A contrast without a variance has no df either.
    def separate(self, contrasts: Floats) -> Floats:
        total = quadratic(contrasts, self.matrix)
        shares = [quadratic(contrasts, part.matrix) / total for part in (self.subjects, self.periods)]
        dfs = np.array([part.separate_df(contrasts) for part in (self.subjects, self.periods)])
        share, (larger, other) = np.maximum(*shares), np.where(shares[1] > shares[0], dfs[::-1], dfs)
        df = np.where(share > WHOLE_SHARE, larger, 1 / (share**2 / larger + (1 - share) ** 2 / other))
        return np.where(total > 0, df, np.nan)


def two_way_sandwich(scores: Scores, period: float | None = None) -> Variance:
    """Compute the variance of ``variance=two_way_adjusted``, which is clustered on subjects and on periods.

    Parameters
    ----------
    scores : Scores
        The fit's scores.
    period : float, optional
        The length of a period, in the unit of time. By default the periods have equal numbers of rows.

    Returns
    -------
    Variance
    """
    return _parts(scores, period).variance


def period_sandwich(scores: Scores, period: float | None = None) -> Variance:
    """Compute the variance of ``variance=period``, which is clustered on periods alone.

    Parameters
    ----------
    scores : Scores
        The fit's scores.
    period : float, optional
        The length of a period, in the unit of time. By default the periods have equal numbers of rows.

    Returns
    -------
    Variance
    """
    return _parts(scores, period).by_period_alone


def _parts(scores: Scores, period: float | None) -> TwoWayParts:
    subjects = scores.schedule
    return TwoWayParts(
        scores, Periods.of_equal_rows(subjects) if period is None else Periods.of_length(subjects, period)
    )
