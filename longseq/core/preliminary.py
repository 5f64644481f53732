"""The independence fits that every other method starts from, and what follows from them. Each is computed once."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import numpy as np

from longseq.base.notes import FitError, InputError
from longseq.core.fitting.covariance import WorkingCovariance
from longseq.core.fitting.equations import ROUGH_TOLERANCE
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.general import SeparationError
from longseq.core.fitting.identifiability import check_sample, separated
from longseq.core.fitting.independence import fit_independence
from longseq.core.fitting.memo import Memo
from longseq.core.fitting.scoring import fit_correlated
from longseq.core.fitting.time_effects import TimeEffectsFit, excess_variance_beside_times
from longseq.core.goup.covariance import GoupCovariance, HeldParameters, OverdispersedDiagonal
from longseq.core.goup.estimator import estimate_goup
from longseq.core.goup.likelihood import (
    goup_by_likelihood,
    has_few_rows,
    has_near_normal_counts,
    serial_by_likelihood,
)
from longseq.core.goup.pearson import estimate_serial, goup_of_large_counts, has_large_counts
from longseq.core.inference.baselines import HALF_EVENT
from longseq.core.inference.stage_two import fit_stage_two
from longseq.core.panel.intercepts import SubjectIntercepts, intercepts_of
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part
from longseq.core.panel.sample import Sample
from longseq.core.rules import CURRENT_RULES, Rules
from longseq.core.subject_effects import LeastSquares, Reweighted

NONE_HELD = HeldParameters()
BY_LIKELIHOOD = "The likelihood of the serial correlation"


@dataclass(frozen=True, eq=False)
class Preliminary:
    """Fits to the full data under working independence, from which plugins estimate parameters and settings.

    Each is computed once, whichever plugins ask for it. Plugins may use `independence` and `goup`.
    """

    panel: Panel
    rules: Rules = CURRENT_RULES
    _memo: Memo = field(default_factory=Memo, repr=False)

    def independence(self, fixed_effects: bool) -> Fit:
        """Fit the full data under working independence.

        Parameters
        ----------
        fixed_effects : bool
            Whether each subject, or each of its strata, gets an intercept.

        Returns
        -------
        Fit
        """
        return self._memo.get(("independence", fixed_effects), partial(self._fit_independence, fixed_effects))

    def goup(self, fit: Fit, held: HeldParameters = NONE_HELD) -> WorkingCovariance:
        """Estimate the GOUP covariance or, for other families than counts, the same correlation of Pearson residuals.

        Parameters
        ----------
        fit : Fit
            An independence fit.
        held : optional
            The parameters not to estimate.

        Returns
        -------
        WorkingCovariance
        """
        return self._memo.get(("goup", fit, held.values, self.rules), partial(self._estimate_goup, fit, held))

    def overdispersed(self, fit: Fit, held: HeldParameters) -> WorkingCovariance:
        """Return GOUP's variances without its correlations, from an independence `fit` of counts and what is `held`."""
        if not isinstance(fit, TimeEffectsFit):
            return OverdispersedDiagonal.of(self.goup(fit, held))
        if held.sigma_c2 is None or held.sigma_e2 is None:
            least = math.expm1(held.sigma_c2 or held.sigma_e2 or 0.0)
            return OverdispersedDiagonal(max(excess_variance_beside_times(fit), least))
        return OverdispersedDiagonal(math.expm1(held.sigma_c2 + held.sigma_e2))

    def with_same_variances(self, fixed_effects: bool, covariance: WorkingCovariance) -> Fit:
        """Return, roughly, the fit with `fixed_effects` or without that has the variances of a `covariance` alone."""
        independence = self.independence(fixed_effects)
        if not covariance.excess_variance:
            return independence

        def compute() -> Fit:
            with suppress(FitError):
                return fit_correlated(independence, OverdispersedDiagonal.of(covariance), ROUGH_TOLERANCE)
            return independence

        return self._memo.get(("same variances", fixed_effects, covariance.excess_variance), compute)

    def subject_variance(self, method: Literal["ls", "irls"]) -> float:
        """Return sigma_b^2 from the paper's stage two by this `method`; NaN if no degrees of freedom are left."""
        effects = Reweighted(slope_error=False) if method == "irls" else LeastSquares()
        return fit_stage_two(self.panel, self.independence(fixed_effects=True), effects, self.rules).sigma_b2

    def _fit_independence(self, fixed_effects: bool) -> Fit:
        panel = self.panel
        if fixed_effects and panel.informative_count < min(2, len(panel.lengths)):
            how_many = "Only one" if panel.informative_count else "No"
            raise InputError(
                f"{how_many} subject has {panel.family.uninformative_words.lacking}, and intervals need at least "
                "two. Choose another outcome, try subject_effects=none, or analyse one subject with model.where."
            )
        intercepts = intercepts_of(panel, fixed_effects)
        sample = Sample.of(panel, intercepts)
        check_sample(panel, sample)
        try:
            return fit_independence(sample)
        except SeparationError as error:
            raise separated(error.direction, panel.named(intercepts.columns(panel))) from None

    def _estimate_goup(self, fit: Fit, held: HeldParameters) -> WorkingCovariance:
        if not self.panel.family.is_counts:
            if self.rules.goup_suits_data and has_few_rows(fit.as_solved) and held.sigma_c2 is None:
                return fit.as_solved.with_all_rows(
                    partial(serial_by_likelihood, gamma=held.gamma), BY_LIKELIHOOD
                )
            return estimate_serial(fit.as_solved, held)
        if fit.sample.fixed_effects:
            return self._goup_of_counts(fit.as_solved, held)
        # The serial part is still estimated within subjects. About marginal means, the busiest would decide it all.
        within, sigma_b2 = self._rescaled_to_subjects()
        if held.sigma_b2 is not None:
            sigma_b2 = float(held.sigma_b2)
        return replace(self._goup_of_counts(within, held), sigma_b2=sigma_b2, marginal=True)

    def _goup_of_counts(self, within: Fit, held: HeldParameters) -> GoupCovariance:
        """Take the estimator that suits the data: a likelihood on few rows, and otherwise the products of pairs."""
        if self.rules.goup_suits_data:
            if has_few_rows(within) and has_near_normal_counts(within):
                return within.with_all_rows(partial(goup_by_likelihood, held=held), BY_LIKELIHOOD)
            if held.sigma_c2 is None and held.sigma_e2 is None and has_large_counts(within):
                return goup_of_large_counts(within, held.gamma)
        return estimate_goup(within, held)

    def _rescaled_to_subjects(self) -> tuple[Fit, float]:
        """The fit without subject effects, rescaled to each subject's total; and the variance of the log factors.

        Unlike a fit with subject effects, it exists when terms are aliased within subjects.
        """
        panel, marginal = self.panel, self.independence(fixed_effects=False)
        beta = marginal.coefficients

        def as_offset(part: Part) -> Part:
            return part.with_design(
                np.empty((len(part), 0)), np.log(part.means(np.zeros(len(part.sequences)), beta))
            )

        rows = marginal.sample.rows.changed(as_offset)
        subjects = np.arange(panel.informative_count)
        sample = Sample(rows.between(0, len(subjects)), subjects, SubjectIntercepts(), panel.scaling, 0)
        log_factors = np.log(
            np.maximum(panel.totals, HALF_EVENT) / rows.sums(lambda part: np.exp(part.offset))
        )
        lost_df = min(max(len(panel.subject_columns), 1), len(log_factors) - 1)
        return fit_independence(sample), float(log_factors.var(ddof=lost_df))
