"""What a variance estimator is given, and what it returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike, NDArray
from scipy import special

from longseq.base.arrays import Floats
from longseq.base.notes import FitError, InputError, Note
from longseq.base.parallel import ONE_WORKER, Workers
from longseq.base.seeds import Seed
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.independence import fit_independence
from longseq.core.fitting.leverage import Leverage
from longseq.core.fitting.memo import Memo
from longseq.core.fitting.scoring import fit_correlated
from longseq.core.inference.periods import Periods, PeriodScores, period_scores
from longseq.core.panel.rows import Schedule
from longseq.core.panel.sequences import Sequences, Subsample

MANY_QUANTILES = 1000
ROUNDING = 1e-8  # A correlation matrix is still semidefinite if no eigenvalue is further below 0.


@dataclass(frozen=True, eq=False)
class Scores:
    """A fit's estimating function by cluster, which is all that a variance estimator sees.

    Any intercepts are absorbed already, and the members mean the same under every working correlation. The clusters
    are the subjects, or whatever a resampling scheme makes them. There are p coefficients.
    """

    _fit: Fit
    _seed: Seed
    _workers: Workers = ONE_WORKER
    _memo: Memo = field(default_factory=Memo, repr=False)

    @property
    def fit(self) -> Fit:
        """The fit that the scores come from."""
        return self._fit

    @property
    def coefficients(self) -> Floats:
        """The p estimates of stage one."""
        return self._fit.coefficients

    @property
    def score(self) -> Floats:
        """Clusters x p: u_i = D' W^-1 r."""
        return self._fit.score

    @property
    def information(self) -> Floats:
        """Clusters x p x p: H_i = D' W^-1 D."""
        return self._fit.expected.blocks.whole

    @property
    def derivative(self) -> Floats:
        """Clusters x p x p: J_i, the observed derivative of -u_i. It is not symmetric in general."""
        return self._fit.derivative.whole

    @property
    def total_information(self) -> Floats:
        """The sum of `information`, which needs no memory for each cluster."""
        return self._fit.expected.total

    @property
    def total_derivative(self) -> Floats:
        """The sum of `derivative`."""
        return self._fit.derivative.total

    @property
    def leverage(self) -> Leverage:
        """Each cluster's share of the information."""
        return self._fit.leverage

    @property
    def scale(self) -> float:
        """The factor by which the working model says that Var(u_i) = scale H_i."""
        return self._fit.scale

    @property
    def clusters(self) -> Sequences:
        """The clusters' rows and times."""
        return self._fit.sample.clusters

    @property
    def schedule(self) -> Schedule:
        """When the clusters were observed: their `lengths` in rows, and the `extent` of all their times."""
        return self._fit.sample.schedule

    def by_cell(self, length: float, origin: float = 0.0) -> tuple[Floats, Floats]:
        """Sum the rows' terms over periods of time. A cell is one cluster's rows in one period.

        Parameters
        ----------
        length, origin : float
            A row's period is floor((time - `origin`) / `length`).

        Returns
        -------
        by_period : ndarray
            Periods x p: the scores of those that hold a row.
        cell_squares : ndarray
            p x p: the sum of u u' over the cells' scores u.
        """
        sums = self.by_period(Periods.of_length(self.schedule, length, origin)).scores
        return sums.by_period, sums.cell_squares

    def by_row(self) -> Floats:
        """Split each cluster's score into its rows' terms.

        Returns
        -------
        ndarray
            Rows x p: (W^-1 D)_j r_j.
        """
        rows = self._fit.whole
        return rows.solved_design() * rows.working_residuals[:, None]

    def by_period(self, periods: Periods) -> PeriodScores:
        """Return the scores and information summed over all clusters, within each of the `periods`."""
        compute = partial(period_scores, self._fit, periods)
        return self._memo.get(periods.firsts.tobytes(), compute)  # The checks have often asked already.

    def remembered(self, estimate: Callable[["Scores"], "Variance"]) -> "Variance":
        """Return what the costly function `estimate` gives, once for the checks and the chosen estimator alike."""
        return self._memo.get(estimate, partial(estimate, self))

    def refit(self, choose: Callable[[int, np.random.Generator], Subsample], count: int) -> Floats:
        """Fit subsamples, in parallel, with the working covariance held at its estimate from the whole sample.

        Parameters
        ----------
        choose : callable
            ``choose(index, rng)`` returns one `Subsample`, and takes all its randomness from `rng`.
        count : int
            How many subsamples to fit.

        Returns
        -------
        ndarray
            Count x p coefficients. The row of a fit that failed is NaN.
        """
        # Only these go to the workers, and not the whole fit.
        sample, covariance = self._fit.sample, self._fit.covariance
        start, seed = self.coefficients, self._seed

        def coefficients_of(index: int) -> Floats:
            try:
                subsample = sample.take(choose(index, seed.child("refit", index).rng()))
                return fit_correlated(fit_independence(subsample, start), covariance).coefficients
            except FitError:
                return np.full(len(start), np.nan)

        return np.array(self._workers.tasks(coefficients_of, range(count))).reshape(count, len(start))


@dataclass(frozen=True, eq=False)
class Variance:
    """The coefficients' variance matrix, and the reference distribution that goes with it.

    Parameters
    ----------
    matrix : ndarray
        The p x p variance.
    df : float or callable, default inf
        The degrees of freedom of t intervals; inf gives normal ones. A function is given the contrasts, as rows.
    clusters : int, optional
        How many clusters the matrix is a spread between, if it is one. What so few cannot support is withheld.
    allows_shared_shocks : bool, default False
        Whether it holds when different subjects are correlated at the same time.
    settings : mapping, optional
        What the estimator chose for itself, to be reported.
    notes : tuple of Note, optional
        What the reader of the result must know.
    periods : int, optional
        How many periods of time the matrix is a spread between, if it is one.
    lone_periods : ndarray, optional
        If it is a spread between periods alone, the directions that a single period informs, as rows.
    floor : ndarray, optional
        No contrast's variance is taken to be less than this matrix gives it.
    with_baseline : Variance, optional
        For a single series, the variance of the coefficients and, after them, of its intercept.
    """

    matrix: Floats
    df: float | Callable[[Floats], float] = math.inf
    clusters: int | None = None
    allows_shared_shocks: bool = False
    settings: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    periods: int | None = None
    lone_periods: Floats | None = None
    floor: Floats | None = None
    with_baseline: "Variance | None" = None

    def checked(self, coefficients: int) -> "Variance":
        """Return itself if it is for so many `coefficients`, since a plugin's slip must not reach the table."""
        if np.shape(self.matrix) != (coefficients, coefficients):
            raise InputError(
                f"The variance estimator returned a matrix of shape {np.shape(self.matrix)} for {coefficients} "
                "coefficients. Correct the plugin; longseq.check_plugin helps."
            )
        return self

    @property
    def is_semidefinite(self) -> bool:
        """Whether the matrix is finite, and gives no contrast a negative variance."""
        sd = np.sqrt(np.abs(np.diag(self.matrix)))
        sd = np.where(sd > 0, sd, 1)
        correlation = self.matrix / np.outer(sd, sd)
        return bool(np.isfinite(correlation).all() and (np.linalg.eigvalsh(correlation) > -ROUNDING).all())

    @property
    def is_by_period_alone(self) -> bool:
        """Whether it is a spread between periods of time, and not between subjects."""
        return self.lone_periods is not None

    @property
    def is_between_clusters(self) -> bool:
        """Whether it rests on a spread between the fit's clusters, with or without one between periods."""
        return self.clusters is not None and not self.is_by_period_alone

    @property
    def has_one_cluster(self) -> bool:
        """Whether it is a spread between one cluster only, which measures nothing."""
        return self.clusters == 1

    def of(self, contrasts: Floats) -> Floats:
        """Return the variance matrix of some `contrasts`, which are given as rows."""
        return np.asarray(contrasts @ self.matrix @ contrasts.T)

    def standard_errors(self, contrasts: Floats) -> Floats:
        """Return the standard error of each of the `contrasts`."""
        return np.asarray(np.sqrt(self.separate_variances(contrasts).clip(0)))

    def separate_variances(self, contrasts: Floats) -> Floats:
        """Return the variance of each of the `contrasts`, taken alone."""
        return quadratic(contrasts, self.matrix)

    def degrees_of_freedom(self, contrasts: Floats) -> float:
        """Return the degrees of freedom of the `contrasts`, taken together."""
        return float(self.df(contrasts) if callable(self.df) else self.df)

    def separate_df(self, contrasts: Floats) -> Floats:
        """Return the degrees of freedom of each of the `contrasts`, taken alone."""
        if not callable(self.df):
            return np.full(len(contrasts), float(self.df))
        if isinstance(self.df, RowwiseDf):
            return self.df.separate(contrasts)
        return one_by_one(self.df, contrasts)

    def effective_ses(self, contrasts: Floats) -> Floats:
        """Return the `effective_se` of each of the `contrasts`."""
        return effective_se(self.standard_errors(contrasts), self.separate_df(contrasts))

    def joint_df(self, contrasts: Floats) -> tuple[float, float]:
        """Return eta and lost for a joint test of q `contrasts`.

        (eta - lost) / (eta q) times Wald's statistic is about F(q, eta - lost). For a spread between clusters this is
        Hotelling's T^2, which loses q - 1 (Tipton and Pustejovsky 2015).
        """
        return self.degrees_of_freedom(contrasts), len(contrasts) - 1

    def describe_reference(self) -> str:
        """Return the words that follow "the reference" of a joint test, in the methods paragraph."""
        return "was Hotelling's (Tipton and Pustejovsky 2015, Journal of Educational and Behavioral Statistics 40, 604)"

    @property
    def most_restrictions(self) -> float:
        """The most restrictions that a joint test can have."""
        return math.inf if self.clusters is None else self.clusters - 1

    def scarcer_units(self, subjects: int) -> str:
        """Return "periods" or "subjects", whichever limits the degrees of freedom among so many `subjects`."""
        by_period = self.periods is not None and (self.periods < subjects or self.is_by_period_alone)
        return "periods" if by_period else "subjects"


class RowwiseDf(ABC):
    """Degrees of freedom that can be had for many single contrasts at once, as predictions need them."""

    @abstractmethod
    def separate(self, contrasts: Floats) -> Floats: ...


def df_of(trace: Floats, squares: Floats) -> Floats:
    """Satterthwaite's tr(G)^2 / tr(G G). Where single clusters decide everything, both are 0 but for rounding error."""
    is_defined = (squares > 0) & (trace > 0)
    return np.asarray(np.divide(trace**2, squares, out=np.full(len(trace), np.nan), where=is_defined))


def one_by_one(df: Callable[[Floats], float], contrasts: Floats) -> Floats:
    """The degrees of freedom of each row. Those do not depend on its length, so each direction is asked once."""
    lengths = np.abs(contrasts).max(axis=1, keepdims=True, initial=0)
    directions = contrasts / np.where(lengths > 0, lengths, 1)
    _, first_rows, position = np.unique(directions, axis=0, return_index=True, return_inverse=True)
    return np.array([df(row[None]) for row in contrasts[first_rows]], dtype=float)[position.ravel()]


def quadratic(contrasts: NDArray[np.floating], matrix: NDArray[np.floating]) -> Floats:
    """c' M c for each row c."""
    return np.einsum("...k,...k->...", contrasts @ matrix, contrasts)  # type: ignore[no-any-return]


def t_quantile(df: Floats, probability: float) -> Floats:
    """Student's quantile. Its logarithm is smooth in 1 / df, so for many df it is interpolated, to 12 digits."""
    if df.size < MANY_QUANTILES:
        return np.asarray(special.stdtrit(df, probability))
    quantiles, is_smooth = np.empty(df.shape), df >= 1
    quantiles[~is_smooth] = special.stdtrit(df[~is_smooth], probability)
    inverse = 1 / df[is_smooth]
    curve = Chebyshev.interpolate(
        lambda x: np.log(special.stdtrit(1 / x, probability)), 64, [0, inverse.max(initial=0.01)]
    )
    quantiles[is_smooth] = np.exp(curve.trim(1e-13)(inverse))
    return quantiles


def effective_se(se: ArrayLike, df: ArrayLike) -> Floats:
    """The standard error with which a normal 95% interval would be as wide as this t interval."""
    widening = t_quantile(np.asarray(df, dtype=float), 0.975) / special.ndtri(0.975)
    return np.asarray(np.multiply(se, widening), dtype=float)
