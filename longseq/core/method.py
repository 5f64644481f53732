"""A method is a choice of each component; these are the contracts that the components keep."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from longseq.base.arrays import Integers
from longseq.base.notes import InputError
from longseq.core.candidates import Adaptive
from longseq.core.fitting.covariance import WorkingCovariance
from longseq.core.fitting.fit import Fit
from longseq.core.inference.variance import Scores, Variance
from longseq.core.panel.panel import Panel
from longseq.core.panel.sequences import Sequences, Subsample
from longseq.core.preliminary import Preliminary
from longseq.core.rules import CURRENT_RULES, Rules
from longseq.core.subject_effects import SubjectEffects
from longseq.data.partitioned.preparing import Unserved


@dataclass(frozen=True, eq=False)
class Plan:
    """What is about to be done, for a plugin to accept or decline.

    Attributes
    ----------
    fixed_effects : bool
        Whether each subject, or each of its strata, gets an intercept.
    resampled : bool
        Whether subsamples are fitted, and not the full data.
    has_time : bool
        Whether the model has a time column. Without one, a row's time is its position in its subject.
    tied_times : bool
        Whether some subject has two rows at one time.
    lengths : ndarray of int
        The number of rows of each subject.
    counts : bool
        Whether the family is Poisson's.
    weighted : bool
        Whether the rows have weights.
    time_effects : bool
        Whether each time, or each period, gets an intercept.
    """

    fixed_effects: bool
    resampled: bool
    has_time: bool
    tied_times: bool
    lengths: Integers
    counts: bool = True
    weighted: bool = False
    time_effects: bool = False

    @property
    def is_single_series(self) -> bool:
        """Whether there is only one subject."""
        return len(self.lengths) == 1


class _Component(Protocol):
    def describe(self) -> str:
        """Return a phrase for the report's methods paragraph, with any citation."""
        return type(self).__name__

    def declines(self, plan: Plan) -> str | None:
        """Say whether the plugin can serve, before any work starts.

        Parameters
        ----------
        plan : Plan
            What is about to be done.

        Returns
        -------
        str or None
            Why it cannot, and a remedy. None if it can.
        """
        return None


@runtime_checkable
class WorkingCorrelation(_Component, Protocol):
    """A plugin that estimates the covariance to fit under.

    It serves unweighted counts only, unless its class sets ``any_family = True``. It serves time effects only
    if its class sets ``diagonal = True``, which promises that its covariance links no rows. It serves data in
    partitions only if its class sets ``partitioned = True``.
    """

    def estimate(self, fit: Fit, preliminary: Preliminary) -> WorkingCovariance:
        """Estimate the covariance's parameters.

        Parameters
        ----------
        fit : Fit
            The independence fit, or the latest one if the covariance sets `re_estimate`.
        preliminary : Preliminary
            Other fits to the full data, which are shared with other plugins.

        Returns
        -------
        WorkingCovariance
        """


@runtime_checkable
class VarianceEstimator(_Component, Protocol):
    """A plugin that estimates the variance of the coefficients. It serves every family and working correlation.

    It serves data in partitions only if its class sets ``partitioned = True``, which promises that it asks `Scores`
    for nothing by row.
    """

    def estimate(self, scores: Scores) -> Variance:
        """Estimate the variance.

        Parameters
        ----------
        scores : Scores
            The fit's estimating function, by cluster.

        Returns
        -------
        Variance
        """


@runtime_checkable
class Resampling(_Component, Protocol):
    """A plugin that draws the subsamples for within-cluster resampling."""

    @property
    def draws(self) -> int:
        """How many subsamples to fit and combine. With 0 the full data are analysed."""

    def tuned(self, fit: Fit, preliminary: Preliminary) -> "Resampling":
        """Choose any settings that depend on the data.

        Parameters
        ----------
        fit : Fit
            The fit to the full data.
        preliminary : Preliminary
            Other fits to the full data.

        Returns
        -------
        Resampling
            The scheme to draw with.
        """
        return self

    def draw(self, subjects: Sequences, rng: np.random.Generator) -> Subsample:
        """Draw one subsample.

        Parameters
        ----------
        subjects : Sequences
            The rows to draw from.
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        Subsample
        """


def is_diagonal(correlation: WorkingCorrelation | None) -> bool:
    return correlation is None or bool(getattr(correlation, "diagonal", False))


@dataclass(frozen=True)
class Method:
    """One choice of each component."""

    correlation: WorkingCorrelation | None  # None is working independence.
    variance: VarianceEstimator
    resampling: Resampling
    subject_effects: SubjectEffects
    allows_hc2: bool = False  # An adaptive variance sets this when it finds that some subjects vary more.
    rules: Rules = CURRENT_RULES

    @property
    def fixed_effects(self) -> bool:
        return self.subject_effects.fixed

    def unserved_in_partitions(self) -> Iterator[Unserved]:
        """Yield the components that need all the rows at once."""
        if self.resampling.draws > 0:
            yield Unserved("resampling", "Use resampling=none")
        for group, plugin in (("correlation", self.correlation), ("variance", self.variance)):
            if plugin is not None and not getattr(plugin, "partitioned", False):
                yield Unserved(f"this {group}", f"Use {group}=auto")

    def plan(self, panel: Panel) -> Plan:
        return Plan(
            fixed_effects=self.fixed_effects,
            resampled=self.resampling.draws > 0,
            has_time=panel.has_time,
            tied_times=panel.has_tied_times,
            lengths=panel.lengths,
            counts=panel.family.is_counts,
            weighted=panel.scaling.is_weighted,
            time_effects=panel.has_time_effects,
        )

    def check(self, panel: Panel) -> None:
        """Raise with the reason of any component that declines."""
        plan = self.plan(panel)
        if panel.has_strata and not plan.fixed_effects:
            raise InputError(
                "model.strata splits each subject's intercept, and subject_effects=none has none. Use "
                "subject_effects=ls, or put those terms in the formula."
            )
        if plan.time_effects and (reason := self._declines_time_effects(plan)):
            raise InputError(reason)
        if len(panel.varying_columns) and (reason := _declines_varying(plan)):
            raise InputError(reason)
        # Only a correlation depends on the family. One that does not say otherwise was written for counts.
        serves_any = self.correlation is None or getattr(self.correlation, "any_family", False)
        if not serves_any and (plan.weighted or not plan.counts):
            raise InputError(
                f"The working correlation {type(self.correlation).__name__} is for family=poisson without weights. "
                "Use correlation=auto."
            )
        reasons = [
            reason
            for plugin in (self.correlation, self.resampling, self.variance)
            if plugin is not None and (reason := plugin.declines(plan))
        ]
        if reasons:
            raise InputError(" ".join(reasons))

    def _declines_time_effects(self, plan: Plan) -> str | None:
        if plan.is_single_series:
            return (
                "model.time_effects compares subjects at the same time, and there is only one. Name their column in "
                "model.subject; or, for an intercept in each period of one series, use model.strata."
            )
        if not plan.fixed_effects:
            return "model.time_effects needs the subjects' intercepts too. Use subject_effects=ls."
        if plan.resampled:
            return (
                "model.time_effects compares subjects at the same time, and a subsample keeps different times of "
                "each. Use resampling=none."
            )
        candidates = [self.correlation]
        if isinstance(self.correlation, Adaptive):
            candidates = list(self.correlation.candidates().values())
        if not any(map(is_diagonal, candidates)):
            return (
                "model.time_effects needs a diagonal working covariance, and this one links a subject's rows. Use "
                "correlation=overdispersed or independence, or auto with no parameter held."
            )
        return None

    def describe_correlation(self, fitted: WorkingCovariance) -> str:
        """The phrase for what was fitted. One plugin can fit several forms, so the covariance speaks first."""
        description = fitted.describe()
        if description is None and self.correlation is not None:
            description = self.correlation.describe()
        return description or type(fitted).__name__


def _declines_varying(plan: Plan) -> str | None:
    if plan.is_single_series:
        return "model.varying compares the effects of several subjects. Name their column in model.subject."
    if not plan.fixed_effects:
        return "model.varying needs an intercept for each subject too. Use subject_effects=ls."
    if plan.resampled:
        return "model.varying measures each subject's effect from its whole sequence. Use resampling=none."
    if plan.time_effects:
        return (
            "model.varying needs each subject's effect to rest on its own rows, and model.time_effects ties it to "
            "all the others. Keep one; beside model.varying, a spline or calendar terms can stand for the time."
        )
    return None
