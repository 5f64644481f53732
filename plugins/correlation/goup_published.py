"""The paper's own GOUP method: the parameters of its Appendix B, and one scoring step."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from longseq.base.arrays import Floats
from longseq.base.notes import InputError
from longseq.base.validation import require_choice, require_whole
from longseq.contracts import Fit, Note, Preliminary, WorkingCorrelation, WorkingCovariance
from longseq.core.goup.covariance import LARGEST_VARIANCE, GoupCovariance, HeldParameters

BINS = 100
FELL_BACK = Note(
    "starting_values_used",
    "The nonlinear regression for the GOUP parameters failed, so its starting values are used, as in the "
    "paper. The estimates stay valid but may be less precise, and variance=model is unreliable. "
    "correlation=goup has a steadier estimator.",
)


@dataclass(frozen=True)
class GoupPublished(HeldParameters, WorkingCorrelation):
    route: str = "fse_ls"
    steps: int | None = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("correlation.route", self.route, "fse_ls", "fse_irls", "no_fse")
        if self.steps is not None:
            require_whole("correlation.steps", self.steps)

    def describe(self) -> str:
        return (
            "the Gauss-Ornstein-Uhlenbeck-Poisson working covariance, with any free parameters estimated as in "
            f"Appendix B of that paper (route {self.route}; scoring steps: {self.steps or 'to convergence'})"
        )

    def estimate(self, fit: Fit, preliminary: Preliminary) -> WorkingCovariance:
        # Parameters are (sb2, sc2, gamma), with time in units of the longest span.
        pairs = _Pairs.of(preliminary.independence(fixed_effects=True).sequenced)
        unit = pairs.unit
        gamma = None if self.gamma is None else self.gamma * unit
        held = np.array([self.sigma_b2, self.sigma_c2, gamma], dtype=float)
        conditional = np.array([0.0, *held[1:]])
        values, converged = _regress(pairs, np.array([0.0, *_starting_values(pairs)]), conditional)
        between = preliminary.subject_variance("irls" if self.route == "fse_irls" else "ls")
        total = pairs.total
        if self.route == "no_fse":
            pairs = _Pairs.of(preliminary.independence(fixed_effects=False), unit)
            (between, *values[1:]), converged = _regress(
                pairs, np.array([np.nan_to_num(between), *values[1:]]), held
            )
            total = pairs.total - between
        between = between if self.sigma_b2 is None else self.sigma_b2
        if math.isnan(between) and not fit.sample.fixed_effects:
            raise InputError("There are too few subjects to estimate sigma_b2. Set correlation.sigma_b2.")
        return GoupCovariance(
            sigma_b2=None if math.isnan(between) else float(between),
            sigma_c2=float(values[1]),
            sigma_e2=float(max(total - values[1], 0.0) if self.sigma_e2 is None else self.sigma_e2),
            gamma=float(values[2] / unit if self.gamma is None else self.gamma),
            fixed_effects=fit.sample.fixed_effects,
            steps=self.steps,
            at_bound=("sigma_c2",) * bool(self.sigma_c2 is None and values[1] < 1e-9)
            + ("sigma_e2",) * bool(self.sigma_e2 is None and total <= values[1]),
            fell_back=not converged,
            notes=() if converged else (FELL_BACK,),
        )


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Products of relative residuals of consecutive rows (j' = j + 1) and symmetric ones (j + j' = k + 1)."""

    gap: Floats
    product: Floats
    consecutive: int  # these come first
    total: float  # the moment estimate of the sum of the variances
    unit: float

    @staticmethod
    def of(fit: Fit, unit: float | None = None) -> "_Pairs":
        subjects, mean = fit.sample.clusters, fit.mean
        residual, rows = fit.sample.count / mean - 1, np.arange(len(mean))
        last = (subjects.starts[1:] - 1)[subjects.owner]
        mirror = subjects.starts[subjects.owner] + last - rows
        neighbours, symmetric = np.flatnonzero(rows < last), np.flatnonzero(rows + 1 < mirror)
        first, second = (
            np.concatenate((neighbours, symmetric)),
            np.concatenate((neighbours + 1, mirror[symmetric])),
        )
        gap = subjects.time[second] - subjects.time[first]
        unit = unit or float(gap.max(initial=0)) or 1.0
        # The paper prints + 1 / mu, but Var(r) = 1 / mu + exp(total) - 1.
        total = math.log(max(1 + np.mean(residual**2 - 1 / mean), 1.0))
        return _Pairs(gap / unit, residual[first] * residual[second], len(neighbours), total, unit)


def _starting_values(pairs: _Pairs) -> tuple[float, float]:
    """Equation (B.1) over bins of consecutive pairs: log log(1 + mean product) = log sc2 - gamma gap."""
    gap, product = pairs.gap[: pairs.consecutive], pairs.product[: pairs.consecutive]
    if not len(gap):
        return 0.0, 1.0
    # Rounded, so that regular gaps keep their order in any unit of time.
    order = np.argsort(gap.round(12), kind="stable")
    edges = np.linspace(0, len(gap), min(BINS, len(gap)) + 1).astype(int)
    means = np.add.reduceat(product[order], edges[:-1]) / np.diff(edges)
    medians = gap[order[(edges[:-1] + edges[1:]) // 2]]
    x, y = medians[means > 0], np.log(np.log1p(means[means > 0]))
    if not len(x):
        return 0.0, 1.0
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1) if np.ptp(x) > 1e-9 else 0.0
    if slope >= 0:  # no decay to be seen; the paper does not say what then
        slope = -0.1 / (gap.mean() or 1.0)
    return float(np.exp(min(y.mean() - slope * x.mean(), math.log(LARGEST_VARIANCE / 3)))), float(-slope)


def _regress(pairs: _Pairs, start: Floats, held: Floats) -> tuple[Floats, bool]:
    """Least squares of the products on exp(sb2 + sc2 exp(-gamma gap)) - 1, or the start if that fails."""
    free = np.isnan(held)
    start = np.where(free, start, held)
    if not free.any():
        return start, True
    if len(pairs.gap) < 4:
        return start, False
    gap, mean, weight = _condensed(pairs)

    def filled(point: Floats) -> Floats:
        values = start.copy()
        values[free] = point
        return values

    def misfit(point: Floats) -> Floats:
        between, serial, gamma = filled(point)
        exponent = between + serial * np.exp(np.minimum(-gamma * gap, 50))
        return np.asarray(weight * (np.expm1(np.minimum(exponent, 50)) - mean))

    def jacobian(point: Floats) -> Floats:
        between, serial, gamma = filled(point)
        decay = np.exp(np.minimum(-gamma * gap, 50))
        level = weight * np.exp(np.minimum(between + serial * decay, 50))
        return np.column_stack((level, level * decay, -level * decay * serial * gap))[:, free]

    if len(gap) < free.sum():
        return start, False
    search = least_squares(
        misfit, start[free], jacobian, method="lm", x_scale="jac", ftol=1e-13, xtol=1e-10, max_nfev=200
    )
    values = filled(search.x)
    admissible = (values >= 0).all() and values[:2].max() < LARGEST_VARIANCE
    return (values, True) if search.success and admissible else (start, False)


def _condensed(pairs: _Pairs) -> tuple[Floats, Floats, Floats]:
    """Pairs whose gaps are within 1% of each other, as one weighted point: the same fit in a hundredth of the time."""
    bins = (-100 * np.log(np.maximum(pairs.gap, 1e-12) / (1.0031 * max(pairs.gap.max(), 1e-12)))).astype(
        np.int64
    )
    size = np.bincount(bins)
    gap, product = np.bincount(bins, pairs.gap)[size > 0], np.bincount(bins, pairs.product)[size > 0]
    size = size[size > 0]
    return gap / size, product / size, np.sqrt(size)
