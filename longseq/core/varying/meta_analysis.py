"""Combining the subjects' slopes, as a random-effects meta-analysis does.

Subject i's true slopes are M_i mu + d_i, where d_i has the variance T. Its estimates b_i have the precision R_i'R_i,
which may be singular. So they are kept as y_i = R_i b_i, whose errors are independent with the variance 1:

    y_i = X_i mu + R_i d_i + error,    X_i = R_i M_i,    Var y_i = I + R_i T R_i'

T is estimated by REML, and the variance of mu is Hartung and Knapp's (2001). For several columns this is the method
of Gasparrini, Armstrong and Kenward (2012).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq, minimize

from longseq.base.arrays import Flags, Floats
from longseq.core.varying.stacks import inverse, matvec, pseudo_power, vecmat

NO_PRECISION = (
    1e-9  # A subject says nothing about a direction in which it has a smaller share of the mean precision.
)
GRID = 120  # The posterior of tau is worked out at so many values.
GRID_REACH = 30.0  # They reach to this many times the spread of the estimates.
MOST_STEPS = 500
START_INSIDE = 0.01  # The search for T starts this far from the boundary, where its gradient vanishes.
ENDLESS_DF = 1e9  # From here on the F distribution is a chi-square.


class Reference(NamedTuple):
    """The distribution of the estimates' misfit. It is chi-square if they are independent, and of known variances."""

    variance_df: float = np.inf  # The variances have an error in common, with so many degrees of freedom.
    independent_share: float = (
        1.0  # Correlated estimates leave the misfit this share of its degrees of freedom.
    )

    def p_value(self, misfit: float, df: int) -> float:
        left = max(df * self.independent_share, 1)
        if np.isinf(self.variance_df):
            return float(special.chdtrc(left, misfit * left / df))
        return float(special.fdtrc(left, self.variance_df, misfit / df))

    def quantile(self, p_value: float, df: int) -> float:
        left = max(df * self.independent_share, 1)
        if self.variance_df > ENDLESS_DF:
            return float(special.chdtri(left, p_value) * df / left)
        return float(df * special.fdtri(left, self.variance_df, 1 - p_value))

    def diluted(self, share: float) -> "Reference":
        """The same where errors are only this `share` of the estimates' variance, and true differences the rest."""
        return Reference(self.variance_df / share**2, 1 / (1 + (1 / self.independent_share - 1) * share**2))


CHI_SQUARE = Reference()


@dataclass(frozen=True, eq=False)
class Estimates:
    """The subjects' estimates of q slopes, which depend on m coefficients."""

    root: Floats  # Subjects x q x q: R_i.
    whitened: Floats  # Subjects x q: y_i.
    to_subjects: Floats  # Subjects x q x m: M_i.

    @cached_property
    def design(self) -> Floats:
        return self.root @ self.to_subjects

    @cached_property
    def scaling(self) -> Floats:
        """The symmetric G for which the mean of (R_i G)'(R_i G) is I."""
        return pseudo_power((self.root.mT @ self.root).mean(axis=0), -0.5, 0.0)

    @cached_property
    def ranks(self) -> np.ndarray:
        scaled = self.root @ self.scaling
        return np.asarray((np.linalg.eigvalsh(scaled.mT @ scaled) > NO_PRECISION).sum(axis=1))

    def of(self, contrasts: Floats) -> "Estimates":
        """The estimates of some contrasts of the slopes, given as rows, whatever the other slopes are.

        The coefficients become an orthonormal basis of the subjects' expected contrasts.
        """
        count, root = len(contrasts), self.root @ self.scaling
        basis, triangle = np.linalg.qr(self.scaling @ contrasts.T, mode="complete")
        wanted, others = root @ basis[:, :count], root @ basis[:, count:]
        wanted = wanted - others @ pseudo_power(others.mT @ others, -1, NO_PRECISION) @ (others.mT @ wanted)
        precision = wanted.mT @ wanted
        whitened = matvec(pseudo_power(precision, -0.5, NO_PRECISION) @ wanted.mT, self.whitened)
        root = pseudo_power(precision, 0.5, NO_PRECISION) @ np.linalg.inv(triangle[:count].T)
        expected = contrasts @ self.to_subjects
        design = (root @ expected).reshape(-1, expected.shape[2])
        size = np.linalg.norm((self.root @ self.to_subjects).reshape(-1, expected.shape[2]), axis=0)
        _, lengths, axes = np.linalg.svd(design / size, full_matrices=False)
        is_kept = lengths > NO_PRECISION * lengths[0]
        return Estimates(root, whitened, expected @ (axes[is_kept] / size / lengths[is_kept, None]).T)

    def cochran(self, reference: Reference = CHI_SQUARE) -> "Cochran":
        """The test that T is 0."""
        statistic = Pooling(self, np.zeros(self.root.shape[1:])).misfit
        df = int(self.ranks.sum()) - self.to_subjects.shape[2]
        if df < 1:
            return Cochran(np.nan, 0, np.nan)
        return Cochran(statistic, df, reference.p_value(statistic, df))


class Cochran(NamedTuple):
    statistic: float
    df: int
    p_value: float


class Pooling:
    """Generalised least squares at one value of T."""

    def __init__(self, estimates: Estimates, between: Floats) -> None:
        self.estimates, self.between = estimates, between
        root, design = estimates.root, estimates.design
        self._variances = np.eye(len(between)) + root @ between @ root.mT
        self._inverses = 1 / self._variances if len(between) == 1 else inverse(self._variances)
        self._solved_design = self._inverses @ design
        self.informations = design.mT @ self._solved_design
        self.information = self.informations.sum(axis=0)
        size = np.sqrt(np.diag(self.information))
        self.variance = np.linalg.inv(self.information / np.outer(size, size)) / np.outer(size, size)
        self.mean = self.variance @ np.einsum("iqm,iq->m", self._solved_design, estimates.whitened)
        self._residuals = estimates.whitened - design @ self.mean
        self._solved_residuals = matvec(self._inverses, self._residuals)
        self.misfit = float(np.vdot(self._residuals, self._solved_residuals))

    @staticmethod
    def by_reml(estimates: Estimates, start: "Pooling | None" = None) -> "Pooling":
        """At the REML estimate of T."""
        q = estimates.root.shape[1]
        if q == 1:
            return Pooling(estimates, np.array([[Spread(estimates).tau ** 2]]))
        # T = G L L' G, where G makes the search alike in all directions.
        rough = Pooling(estimates, np.zeros((q, q))) if start is None else start
        scaling = pseudo_power(rough.precisions.mean(axis=0), -0.5, 0.0)
        if start is None:
            pull = rough.pulls @ scaling
            values, vectors = np.linalg.eigh(pull.T @ pull / len(pull))
            scaling, first = (
                scaling @ vectors * np.sqrt(values.clip(1)),
                np.diag(np.sqrt(1 - 1 / values.clip(1 + 10 * START_INSIDE))),
            )
        else:
            first = pseudo_power(
                inverse(scaling) @ start.between @ inverse(scaling) + START_INSIDE * np.eye(q), 0.5, 0.0
            )

        def at(flat: Floats) -> Pooling:
            factor = scaling @ flat.reshape(q, q)
            return Pooling(estimates, factor @ factor.T)

        def objective(flat: Floats) -> tuple[float, Floats]:
            pooling = at(flat)
            gradient = 2 * scaling.T @ pooling._gradient @ scaling @ flat.reshape(q, q)
            return pooling._deviance / len(estimates.root), gradient.ravel() / len(estimates.root)

        best = minimize(
            objective,
            first.ravel(),
            jac=True,
            method="L-BFGS-B",
            options={"ftol": 1e-13, "gtol": 1e-6, "maxiter": MOST_STEPS},
        )
        return at(best.x)

    @property
    def _deviance(self) -> float:
        """-2 times the restricted log likelihood."""
        determinants = np.linalg.slogdet(self._variances)[1].sum() + np.linalg.slogdet(self.information)[1]
        return float(determinants + self.misfit)

    @property
    def precisions(self) -> Floats:
        """Subjects x q x q: the inverse of the variance of b_i about M_i mu."""
        return np.asarray(self.estimates.root.mT @ self._inverses @ self.estimates.root)

    @property
    def pulls(self) -> Floats:
        """Subjects x q: b_i - M_i mu, times its precision."""
        return vecmat(self._solved_residuals, self.estimates.root)

    @property
    def _gradient(self) -> Floats:
        """The deviance's derivative in T."""
        pulls, fitted = self.pulls, self.estimates.root.mT @ self._solved_design
        return np.asarray(
            (self.precisions - fitted @ self.variance @ fitted.mT).sum(axis=0) - pulls.T @ pulls
        )

    @property
    def deviations(self) -> Floats:
        """Subjects x q: the best linear predictions of d_i."""
        return np.asarray(self.pulls @ self.between)

    @property
    def shrunken(self) -> Floats:
        return np.asarray(self.estimates.to_subjects @ self.mean + self.deviations)

    @property
    def scores(self) -> Floats:
        """Subjects x m: each subject's term in the equations for mu."""
        return np.asarray(vecmat(self._solved_residuals, self.estimates.design))

    @property
    def on_estimates(self) -> Floats:
        """Subjects x m x q: how mu moves with each subject's b_i."""
        return np.asarray(self.variance @ self._solved_design.mT @ self.estimates.root)

    @property
    def residual_df(self) -> int:
        return int(self.estimates.ranks.sum()) - len(self.mean)

    @property
    def hartung_knapp(self) -> Floats:
        """The variance of mu, scaled by the estimates' misfit."""
        return np.asarray(
            self.variance * (self.misfit / self.residual_df if self.residual_df > 0 else np.nan)
        )


class _OnGrid(NamedTuple):
    """Generalised least squares at several values of tau. The first axis runs over those."""

    weights: Floats  # By subject: 1 / (v + tau^2), which is 0 for one that says nothing.
    variance: Floats
    mean: Floats
    residuals: Floats
    deviance: Floats


@dataclass(frozen=True, eq=False)
class Spread:
    """How one slope, or one contrast of the slopes, differs between subjects. T is tau^2."""

    estimates: Estimates

    @cached_property
    def precision(self) -> Floats:
        """Each subject's 1 / v."""
        return np.square(self.estimates.root[:, 0, 0])

    @cached_property
    def is_informed(self) -> Flags:
        return np.asarray(self.precision > NO_PRECISION * self.precision.mean())

    @cached_property
    def values(self) -> Floats:
        """Each subject's estimate; 0 if it has none."""
        return np.divide(
            self.estimates.whitened[:, 0],
            self.estimates.root[:, 0, 0],
            out=np.zeros(len(self.precision)),
            where=self.is_informed,
        )

    @property
    def _design(self) -> Floats:
        return self.estimates.to_subjects[:, 0]

    @property
    def df(self) -> int:
        return int(self.is_informed.sum() - self._design.shape[1])

    def _at(self, tau: Floats) -> _OnGrid:
        design = self._design
        inflation = 1 + np.square(tau)[:, None] * self.precision
        weights = np.where(self.is_informed, self.precision, 0) / inflation
        information = (weights @ (design[:, :, None] * design[:, None]).reshape(len(design), -1)).reshape(
            len(tau), design.shape[1], -1
        )
        variance = inverse(information)
        mean = matvec(variance, weights * self.values @ design)
        residuals = self.values - mean @ design.T
        deviance = (np.log(inflation) + weights * np.square(residuals)).sum(axis=1) + np.linalg.slogdet(
            information
        )[1]
        return _OnGrid(weights, variance, mean, residuals, deviance)

    def _slope(self, tau: float) -> float:
        """The deviance's derivative in tau^2."""
        weights, variance, _, residuals, _ = (values[0] for values in self._at(np.array([tau])))
        fitted = np.vecdot(self._design @ variance, self._design)
        return float(weights.sum() - np.square(weights) @ (fitted + np.square(residuals)))

    @cached_property
    def typical_variance(self) -> float:
        """The v that I^2 sets tau^2 against (Higgins and Thompson 2002): df / tr(P) at tau = 0."""
        weights, variance, *_ = (values[0] for values in self._at(np.zeros(1)))
        return float(
            self.df / (weights.sum() - np.square(weights) @ np.vecdot(self._design @ variance, self._design))
        )

    @cached_property
    def _grid(self) -> tuple[Floats, _OnGrid]:
        """Values of tau at equal steps of asinh(tau / typical se), which is linear near 0 and logarithmic beyond."""
        at_zero = self._at(np.zeros(1))
        ratio = (at_zero.weights * np.square(at_zero.residuals)).sum() / self.df
        unit = np.sqrt(min(self.typical_variance, 1 / self.precision.max()))
        reach = GRID_REACH * np.sqrt(self.typical_variance * max(ratio, 1))
        tau = unit * np.sinh(np.linspace(0, np.arcsinh(reach / unit), GRID))
        return tau, self._at(tau)

    @cached_property
    def tau(self) -> float:
        """The REML estimate."""
        if self.df < 1:
            return 0.0
        grid, fits = self._grid
        best = int(np.argmin(fits.deviance))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, GRID - 1)]
        if not self._slope(low) < 0 < self._slope(high):
            return float(grid[best])
        return float(brentq(self._slope, low, high, xtol=1e-10 * high))

    @property
    def i_squared(self) -> float:
        return self.tau**2 / (self.tau**2 + self.typical_variance)

    def interval(self, confidence: float, reference: Reference = CHI_SQUARE) -> tuple[float, float]:
        """The values of tau at which the misfit is not extreme (Viechtbauer 2007).

        Estimates that agree better than chance can leave none, which would read as certainty that tau is 0. The upper
        limit is then that of the profile likelihood.
        """

        def quantile(share: float, tau: float) -> float:
            return reference.diluted(self.typical_variance / (self.typical_variance + tau**2)).quantile(
                share, self.df
            )

        def limit(share: float) -> float:
            def excess(tau: float) -> float:
                fit = self._at(np.array([tau]))
                return float((fit.weights * np.square(fit.residuals)).sum() - quantile(share, tau))

            if excess(0.0) <= 0:
                return 0.0
            high = np.sqrt(self.typical_variance)
            while excess(high) > 0:
                high *= 4
            return float(brentq(excess, 0, high, xtol=1e-10 * high))

        return limit((1 - confidence) / 2), limit((1 + confidence) / 2) or self._profile_limit(confidence)

    def _profile_limit(self, confidence: float) -> float:
        def deviance(tau: float) -> float:
            return float(self._at(np.array([tau])).deviance[0])

        most, high = deviance(self.tau) + special.chdtri(1, 1 - confidence), np.sqrt(self.typical_variance)
        while high < self.tau or deviance(high) < most:
            high *= 4
        return float(brentq(lambda tau: deviance(tau) - most, self.tau, high, xtol=1e-10 * high))

    @cached_property
    def _posterior(self) -> tuple[Floats, _OnGrid, Floats]:
        """Values of tau, the fits there, and their probabilities under the prior 1 / (tau^2 + v) for tau^2.

        With precise estimates that gives Student's t on `df` degrees of freedom, as Hartung and Knapp's method does.
        """
        tau, fits = self._grid
        if self.tau > 0:  # Many subjects make the posterior narrower than the first grid's steps.
            near = tau[fits.deviance < fits.deviance.min() + 40]
            low, high = (
                tau[max(tau.searchsorted(near[0]) - 1, 0)],
                tau[min(tau.searchsorted(near[-1]) + 1, GRID - 1)],
            )
            unit = np.sqrt(self.typical_variance)
            tau = unit * np.sinh(np.linspace(np.arcsinh(low / unit), np.arcsinh(high / unit), GRID))
            fits = self._at(tau)
        mass = np.exp((fits.deviance.min() - fits.deviance) / 2) * np.gradient(np.square(tau))
        mass *= np.sqrt(np.square(fits.weights).sum(axis=1))
        return tau, fits, mass / mass.sum()

    def half_range(self, variance_of_mean: float, confidence: float) -> float:
        """Half the width of the range for a new subject, around a mean that has this variance.

        The usual t (tau^2 + se^2)^1/2 takes an estimate of 0 for certain. This averages over the likely values of tau.
        """
        tau, _, mass = self._posterior
        # The mean's variance is scaled to what it would be at each tau.
        growth = (np.square(tau) + self.typical_variance) / (self.tau**2 + self.typical_variance)
        sd = np.sqrt(np.square(tau) + variance_of_mean * growth)
        return float(_mixture_half_widths(mass, np.zeros((GRID, 1)), sd[:, None], confidence)[0])

    def shrunken_half_widths(self, shrunken: Floats, added_variance: Floats, confidence: float) -> Floats:
        """Half the width of an interval around each subject's `shrunken` value, averaged over tau likewise."""
        tau, fits, mass = self._posterior
        # This share of a subject's own deviation is shrunk away.
        lost = 1 / (1 + np.square(tau)[:, None] * np.where(self.is_informed, self.precision, 0))
        of_mean = np.einsum("im,gmk,ik->gi", self._design, fits.variance, self._design)
        centres = fits.mean @ self._design.T + (1 - lost) * fits.residuals
        variances = np.square(tau)[:, None] * lost + np.square(lost) * of_mean + added_variance
        return _mixture_half_widths(mass, centres - shrunken, np.sqrt(variances), confidence)


def _mixture_half_widths(mass: Floats, centres: Floats, sd: Floats, confidence: float) -> Floats:
    """For each column, the h such that a mixture of normal distributions has `confidence` between -h and h."""
    is_likely = mass > 1e-7
    mass, centres, sd = (
        mass[is_likely] / mass[is_likely].sum(),
        centres[is_likely],
        sd[is_likely].clip(1e-300),
    )
    # The mass inside is concave in h beyond the centres, so Newton's method converges from a typical width.
    half = special.ndtri((1 + confidence) / 2) * np.exp(mass @ np.log(np.hypot(centres, sd)))
    for _ in range(MOST_STEPS):
        upper, lower = (half - centres) / sd, (half + centres) / sd
        lacking = confidence - mass @ (special.ndtr(upper) - special.ndtr(-lower))
        density = (
            mass @ ((np.exp(-np.square(upper) / 2) + np.exp(-np.square(lower) / 2)) / sd) / np.sqrt(2 * np.pi)
        )
        half = half + (lacking / density.clip(1e-300)).clip(-half / 2, half)
        if not np.abs(lacking).max() > 1e-9:
            break
    return np.asarray(half)
