"""The kind of outcome: its range, its link g and its variance function V, and all that follows from them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from longseq.base.arrays import Flags, Floats

EDGE = 1e-15  # A probability is kept this far from 0 and 1, where g' is infinite.
HIGHEST_START = 0.99  # A starting risk stays below this share of its upper bound.
TINY_DEVIANCE = 1e-300  # It stands in for the deviance of an exact fit, whose logarithm is needed.
# Where counts vary hardly more than Poisson's, this share of a typical variance is still taken to be latent.
LEAST_LATENT_SHARE = 0.05
LEAST_EVENT_SHARE = 1e-3  # However exact a fit is, an event is at least this share of the mean amount.


@dataclass(frozen=True)
class UninformativeWords:
    """How messages speak of the subjects or strata whose outcomes are all at one end of the range."""

    lacking: str  # It follows "No subject has".
    present: str  # It follows "Subjects", in a note.
    past: str  # It follows "Subjects", in the methods paragraph.
    brief: str  # It follows "subject" or "stratum", as a reason for dropping rows.
    by_stratum: str  # It takes the place of `present` when there are strata.


WITHOUT_EVENTS = UninformativeWords(
    lacking="any events",
    present="without events",
    past="without events",
    brief="without events",
    by_stratum="without events",
)
WITH_ONE_OUTCOME = UninformativeWords(
    lacking="both outcomes",
    present="whose outcomes are all 0 or all 1",
    past="whose outcomes were all 0 or all 1",
    brief="with one outcome only",
    by_stratum="whose outcomes are all 0 or all 1 in each stratum",
)


class Family(ABC):
    """A kind of outcome, with its link g and its variance function V.

    A subclass writes `distribution`, and sets the attributes that differ from these defaults. The other methods
    follow from those.

    Attributes
    ----------
    lower, upper : float
        The ends of the outcome's range. With a finite `upper`, the outcome may be out of several trials.
    reaches_lower : bool
        Whether the outcome can equal `lower`.
    is_whole : bool
        Whether the outcome is a number of events, whose variance needs no scale.
    quantity : str
        What the mean is called, such as "rate" or "probability".
    """

    lower: ClassVar[float] = -math.inf
    upper: ClassVar[float] = math.inf
    reaches_lower: ClassVar[bool] = True
    is_whole: ClassVar[bool] = False
    quantity: ClassVar[str] = "mean"
    # The outcome is Poisson's count, for which the paper's GOUP covariance and the compiled fit are derived.
    is_counts: ClassVar[bool] = False
    plural: ClassVar[str] = "outcomes"
    fitted_value: ClassVar[str] = "mean"
    mean_outcome: ClassVar[str] = "mean"

    @abstractmethod
    def distribution(self) -> Any:
        """Give the link and the variance function.

        Returns
        -------
        statsmodels.genmod.families.Family
            With its link. Import statsmodels inside this method, since that takes a second.
        """

    @cached_property
    def _glm(self) -> Any:
        return self.distribution()

    # The words for the family and its effects.

    def describe(self) -> str:
        """Return the family's name, for the methods paragraph."""
        return type(self._glm).__name__

    @property
    def link_name(self) -> str:
        """The name of the link, such as "log" or "logit"."""
        return type(self._glm.link).__name__.lower()

    @property
    def ratio(self) -> str | None:
        """What exp(coefficient) is called; None if it means nothing."""
        return {"log": "ratio of means", "logit": "odds ratio"}.get(self.link_name)

    @property
    def effect(self) -> str:
        """What an effect is called: the ratio, or else a difference."""
        if self.ratio:
            return self.ratio
        return "difference" if self.link_name == "identity" else f"{self.link_name} difference"

    @property
    def linear_name(self) -> str:
        """The name of a table's column that holds the linear predictor."""
        return f"log_{self.quantity}" if self.has_log_link else "linear_predictor"

    @property
    def total_name(self) -> str:
        """The name of a table's column that holds sums of the outcome."""
        return "events" if self.is_whole else "total"

    @property
    def uninformative_words(self) -> UninformativeWords:
        """The words for subjects or strata that have no finite intercept."""
        return WITH_ONE_OUTCOME if self.is_bounded else WITHOUT_EVENTS

    # The outcome's range, and the link.

    @property
    def is_bounded(self) -> bool:
        """Whether the range has an upper end, as that of a share of trials does."""
        return math.isfinite(self.upper)

    @property
    def has_log_link(self) -> bool:
        """Whether the link is the logarithm, which an exposure needs."""
        return self.link_name == "log"

    @property
    def is_collapsible(self) -> bool:
        """Whether an effect given the subject is also the effect on the mean over subjects."""
        return self.link_name in ("log", "identity")

    def linear(self, mean: Any) -> Floats:
        """Return the linear predictor g(mu) for each `mean`."""
        return np.asarray(self._glm.link(mean), dtype=float)

    def mean(self, linear: Any) -> Floats:
        """Return the mean for each value of the `linear` predictor."""
        return np.asarray(self._glm.link.inverse(linear), dtype=float)

    def mean_in_range(self, linear: Floats) -> Floats:
        """Return the mean for each `linear` predictor; NaN outside the range, as a risk can be under a log link."""
        with np.errstate(over="ignore"):
            mean = self.mean(linear)
        if self.is_bounded:
            if mean.min() > self.lower + EDGE and mean.max() < self.upper - EDGE:
                return mean
            return np.where(mean <= self.upper, mean.clip(self.lower + EDGE, self.upper - EDGE), np.nan)
        if math.isinf(self.lower) or mean.min() > self.lower:
            return mean
        return np.where(mean > self.lower, mean, np.nan)

    def events_in(self, outcome: Floats) -> Floats | None:
        """Return values or sums of the `outcome` as numbers of events; None if it is a measurement."""
        return outcome if self.is_whole else None

    def event_size(self, mean: float, mean_amount: float, scale: float) -> float:
        """Return what stands for one event in a measured outcome with this `mean` and Pearson's `scale`.

        Events of size s at random times give Var(y) = s (mu - lower), so s is the scale if V(mu) = mu. It is kept
        below the `mean_amount` in a row that has any, and clear of 0.
        """
        centre = np.array([mean])
        size = scale * float(np.ravel(self.slope_and_variance(centre)[1] / (centre - self.lower))[0])
        # The scale is NaN if the fit has no degrees of freedom left, and fmin then takes the mean amount.
        return max(float(np.fmin(size, mean_amount)), LEAST_EVENT_SHARE * mean_amount)

    def pins_mean(self, outcome: Floats) -> Flags:
        """Mark the rows whose `outcome` keeps their mean from running off to an end of the range.

        With two ends, any row can be at one of them, and only the fit itself can show separation. All are marked.
        """
        if self.is_bounded:
            return np.ones(len(outcome), dtype=bool)
        return np.asarray(outcome > self.lower)

    # The estimating equations.

    def slope_and_variance(self, mean: Floats) -> tuple[Floats, Floats]:
        """Return g'(mu) and V(mu) for each `mean`."""
        return self._glm.link.deriv(mean), self._glm.variance(mean)

    def dispersion_and_unit(self, mean: float, sd: float) -> tuple[float, float]:
        """Return a rough Var(y) / V(mu), and a large change of the linear predictor, for this `mean` and `sd` of y.

        Dividing by them frees precisions and tolerances of the unit that a measurement is given in.
        """
        if self.is_whole:
            return 1.0, 1.0
        centre = np.array([mean])
        slope, variance = (float(np.ravel(values)[0]) for values in self.slope_and_variance(centre))
        # An outcome that barely varies is measured against its own size, to stay clear of rounding error.
        unit = 1.0 if self.ratio else abs(slope) * max(sd, 1e-6 * abs(centre[0]))
        return sd**2 / variance, unit

    def working(
        self, outcome: Floats, mean: Floats, trials: Floats | float, dispersion: float
    ) -> tuple[Floats, Floats]:
        """Return the working residuals r of the `outcome` about its `mean`, and their precisions v.

        r = (y - mu) g'(mu), and v = `trials` / (`dispersion` g'(mu)^2 V(mu)).
        """
        slope, variance = self.slope_and_variance(mean)
        return (outcome - mean) * slope, trials / (dispersion * slope * (slope * variance))

    def deviance(self, outcome: Floats, mean: Floats, weight: Floats | float) -> float:
        """Return the deviance of the `outcome` about its `mean`, with each row's `weight`."""
        return float(self._glm.deviance(outcome, mean, var_weights=weight))

    def starting_means(self, means: Floats, offset: Floats) -> Floats:
        """Return `means` for a unit of exposure, lowered so that no row's `offset` takes its mean out of range."""
        if self.is_bounded and offset.any():
            return means.clip(max=HIGHEST_START * self.upper / float(np.exp(offset.max())))
        return means

    def distance_to_separation(self, mean: Floats) -> float:
        """Return how near any `mean` is to an end of the range that only an infinite coefficient can reach."""
        above_lower = float(mean.min() - self.lower)
        if self.has_log_link:  # A finite coefficient reaches the upper end.
            return min(above_lower, 1.0)
        return min(above_lower, float(self.upper - mean.max()))

    @property
    def why_not_converged(self) -> str | None:
        """The likely cause and its remedy when an independence fit does not converge, if the family has one."""
        if self.is_bounded and self.has_log_link:
            return (
                "some fitted risks reach 1. For risk ratios use family=poisson, whose intervals hold for a yes/no "
                "outcome too; or use family.link=logit."
            )
        return None

    # What is measured from a fit.

    def misfit(self, outcome: Floats, mean: Floats, weight: Floats | float) -> float:
        """Return -2 times the quasi-likelihood of the `outcome` about its `mean`, with each row's `weight`."""
        return self.deviance(outcome, mean, weight)

    def qic_and_cic(self, misfit: float, rows: int, trace: float, scale: float) -> tuple[float, float]:
        """Return QIC and its penalty CIC, for so many `rows` with this `misfit`.

        CIC is the `trace` tr(H_I V), over Pearson's `scale` if the family's is free. QIC is the misfit plus 2 CIC.
        """
        if self.is_whole:
            return misfit + 2 * trace, trace
        cic = trace / scale if scale > 0 else np.nan
        # Profiling out the free scale leaves n log(deviance / n).
        return rows * float(np.log(max(misfit, TINY_DEVIANCE) / rows)) + 2 * cic, cic

    def latent_variance(self, precision: Floats, dispersion: float, excess: float, typical: float) -> Floats:
        """Return the part of Var r = `dispersion` / `precision` + `excess` that a latent process can account for.

        The `typical` variance is the harmonic mean over all rows.
        """
        return dispersion / precision + excess


@dataclass(frozen=True)
class LogLinear(Family):
    """A log link with V(mu) = mu. It is written out, so that the default family needs no statsmodels."""

    lower = 0.0
    quantity = "rate"
    link_name = "log"
    ratio = "rate ratio"

    def distribution(self) -> Any:
        from statsmodels.genmod import families

        return families.Poisson()

    def linear(self, mean: Any) -> Floats:
        return np.asarray(np.log(mean), dtype=float)

    def mean(self, linear: Any) -> Floats:
        return np.asarray(np.exp(linear), dtype=float)

    def slope_and_variance(self, mean: Floats) -> tuple[Floats, Floats]:
        return 1 / mean, mean

    def deviance(self, outcome: Floats, mean: Floats, weight: Floats | float) -> float:
        # The deviance is 2 sum w (y log(y / mu) - y + mu), where y log y is 0 at y = 0.
        log_ratio = np.log(np.where(outcome > 0, outcome, 1) / mean)
        return float(2 * np.sum(weight * (outcome * log_ratio - outcome + mean)))


@dataclass(frozen=True)
class Poisson(LogLinear):
    """Counts of events, with effects as rate ratios. It is the default family, and has no settings."""

    is_whole = True
    is_counts = True
    plural = "counts"
    fitted_value = "count"
    mean_outcome = "mean count"

    def describe(self) -> str:
        return "Poisson"

    def working(
        self, outcome: Floats, mean: Floats, trials: Floats | float, dispersion: float
    ) -> tuple[Floats, Floats]:
        return outcome / mean - 1, mean

    def misfit(self, outcome: Floats, mean: Floats, weight: Floats | float) -> float:
        from scipy.special import xlogy

        # Pan's QIC for counts is -2 sum (y log mu - mu) + 2 CIC, with the Poisson scale of 1.
        return float(-2 * ((xlogy(outcome, mean) - mean) * weight).sum())

    def latent_variance(self, precision: Floats, dispersion: float, excess: float, typical: float) -> Floats:
        # Poisson's own noise, 1 / mu, is independent from row to row whatever the rate does.
        beyond_poisson = max(dispersion - 1, 0) / precision + excess
        return np.asarray(beyond_poisson + LEAST_LATENT_SHARE * typical)
