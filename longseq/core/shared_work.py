"""The steps of an analysis, in order. Each is taken once on a panel, however many methods need it."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from longseq.base.notes import FitError, raised
from longseq.base.parallel import Workers
from longseq.base.seeds import Seed
from longseq.core.checks.checks import Checks
from longseq.core.draws import Estimate, resample
from longseq.core.fitting.alternation import alternate
from longseq.core.fitting.covariance import WorkingCovariance
from longseq.core.fitting.equations import ROUGH_TOLERANCE
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.memo import Memo, attempt
from longseq.core.fitting.scoring import fit_correlated
from longseq.core.inference.intervals import Inference
from longseq.core.inference.resampled import inherited_from_draws
from longseq.core.inference.stage_two import StageTwo, fit_stage_two
from longseq.core.inference.variance import Scores, Variance
from longseq.core.method import Method, Resampling
from longseq.core.panel.panel import Panel
from longseq.core.preliminary import Preliminary
from longseq.core.varying.effects import VaryingEffects
from longseq.core.varying.fitting import VaryingFit, fit_varying, rough_fit
from longseq.core.varying.layout import Layout
from longseq.core.varying.mean_variance import variance_of_means


class SharedWork:
    """Each step calls only on those above it. Its key in the memo names all that its value depends on."""

    def __init__(self, panel: Panel, seed: Seed, workers: Workers, confounders: Collection[str]) -> None:
        self.panel = panel
        self._seed, self._workers, self._confounders = seed, workers, confounders
        self._preliminary = Preliminary(panel)
        self._memo = Memo()

    def preliminary(self, method: Method) -> Preliminary:
        """The preliminary fits, under the method's rules. The copy shares its memo with the original."""
        return replace(self._preliminary, rules=method.rules)

    def independence(self, method: Method) -> Fit:
        """The fit to the full data under working independence."""
        return self._preliminary.independence(method.fixed_effects)

    def _layout(self, method: Method) -> Layout:
        compute = partial(Layout.of, self.panel, self.independence(method), self.panel.varying_columns)
        return self._memo.get("layout", compute)

    def _with_own_slopes(self, method: Method) -> Fit:
        """Roughly, the fit under working independence in which each subject has its own slopes."""
        compute = partial(rough_fit, self.independence(method), self._layout(method))
        return self._memo.get("own slopes", compute)

    def fit(self, method: Method) -> Fit:
        """The fit to the full data under the method's working correlation. All subjects have the same slopes in it."""
        correlation = method.correlation
        if correlation is None:
            return self.independence(method)

        def compute() -> Fit:
            if len(self.panel.varying_columns):
                # The residuals of pooled slopes would pass the subjects' differences off as serial correlation.
                covariance = correlation.estimate(
                    self._with_own_slopes(method).as_solved, self.preliminary(method)
                )
                # This fit serves only as a start, and for the checks.
                return fit_correlated(self.independence(method), covariance, ROUGH_TOLERANCE)
            return alternate(
                self.independence(method),
                estimate=lambda fit: correlation.estimate(fit, self.preliminary(method)),
                solve=partial(self._solved, method),
            )

        return self._memo.get(("fit", correlation, method.fixed_effects, method.rules), compute)

    def _solved(self, method: Method, start: Fit, covariance: WorkingCovariance) -> Fit:
        if covariance.links_rows and covariance.steps is None and not covariance.re_estimate:
            # The checks need this fit anyway, and it is nearer than independence.
            diagonal = self.preliminary(method).with_same_variances(method.fixed_effects, covariance)
            if diagonal is not start:
                with suppress(FitError):
                    return fit_correlated(diagonal, covariance)
        return fit_correlated(start, covariance)

    def is_independence(self, method: Method) -> bool:
        """Whether the method's correlation comes down to working independence, whose fit it then shares."""
        return self.fit(method) is self.independence(method)

    def scores(self, method: Method) -> Scores:
        fit = self.fit(method)
        return self._memo.get(("scores", fit), partial(Scores, fit, self._seed, self._workers))

    def checks(self, method: Method) -> Checks:
        fit, of_independence = self.fit(method), None
        if not self.is_independence(method):
            of_independence = self.checks(replace(method, correlation=None))
        compute = partial(
            Checks, self.scores(method), self.preliminary(method), self._confounders, of_independence
        )
        return self._memo.get(("checks", fit, method.rules), compute)

    def varying(self, method: Method) -> VaryingFit | None:
        """The subjects' own slopes and their mean, if any vary."""
        if not len(self.panel.varying_columns):
            return None
        fit, shocks = self.fit(method), self.checks(method).shocks
        trusts_covariance = getattr(method.variance, "trusts_covariance", False)
        compute = partial(
            fit_varying,
            self.panel,
            fit,
            self._layout(method),
            trusts_covariance=trusts_covariance,
            shares_shocks=shocks is not None and shocks.variance is not None,
        )
        return self._memo.get(("varying", fit, trusts_covariance, method.rules), compute)

    def stage_two(self, method: Method) -> StageTwo | None:
        if not method.fixed_effects:
            return None
        varying = self.varying(method)
        fit, effects, rules = (
            self.fit(method) if varying is None else varying.fit,
            method.subject_effects,
            method.rules,
        )
        compute = partial(fit_stage_two, self.panel, fit, effects, rules)
        return self._memo.get(("stage two", fit, effects, rules), compute)

    def variance(self, method: Method) -> Variance:
        """The variance of the fit to the full data, by the method's estimator."""
        scores = self.scores(method)
        slopes = len(scores.coefficients)
        # If every term is subject-level, all that an estimator could add is the baseline of a single series.
        adds_baseline = self.panel.is_single_series and getattr(method.variance, "measures_baseline", False)
        if not slopes and not adds_baseline:
            return Variance(np.empty((0, 0)))
        return self._memo.get(
            ("variance", scores.fit, method.variance),
            lambda: method.variance.estimate(scores).checked(slopes),
        )

    def variance_for_stage_two(self, method: Method) -> Variance:
        """The slopes' variance that stage two inherits from the full data: the method's, if that serves there.

        Under resampling it may not. A spread between the blocks of a single series has no counterpart there.
        """
        if method.fixed_effects:
            variance = attempt(partial(self.variance, method))
            if isinstance(variance, Variance) and not variance.has_one_cluster and variance.is_semidefinite:
                return variance
        return self.checks(method).reference_variance

    def scheme(self, method: Method) -> Resampling:
        """The resampling scheme, with any settings that it takes from the fit."""
        fit = self.fit(method)
        compute = partial(method.resampling.tuned, fit, self.preliminary(method))
        return self._memo.get(("scheme", method.resampling, fit, method.rules), compute)

    def estimate(self, method: Method, all_methods: Sequence[Method]) -> Estimate:
        """The slopes and their variance. Those of `all_methods` that resample alike share their draws."""
        fit, scheme = self.fit(method), self.scheme(method)
        if not scheme.draws or not len(fit.coefficients):
            return Estimate(fit.coefficients, self.variance(method), fit.trials_per_intercept)
        peers = [
            peer
            for peer in all_methods
            if peer.fixed_effects == method.fixed_effects and attempt(partial(self.scheme, peer)) == scheme
        ]
        requests = [(self.fit(peer), peer.variance) for peer in peers]
        compute = partial(
            resample, scheme, self.independence(method), requests, self._seed, self._workers.tasks
        )
        return raised(self._memo.get(("draws", peers), compute)[peers.index(method)])

    def varying_effects(self, method: Method) -> VaryingEffects | None:
        """The subjects' own slopes, with the variance of their mean and of the common ones."""
        if (varying := self.varying(method)) is None:
            return None

        def compute() -> VaryingEffects:
            of_common = Variance(np.empty((0, 0)))
            if varying.of_common is not None:
                scores = Scores(varying.of_common, self._seed, self._workers)
                of_common = method.variance.estimate(scores).checked(len(scores.coefficients))
            variance = variance_of_means(varying, of_common, self.variance(method), self.scores(method))
            return VaryingEffects(varying.without_fits(), variance, varying.influence)

        return self._memo.get(("varying effects", varying, method.variance), compute)

    def inference(self, method: Method, all_methods: Sequence[Method]) -> Inference:
        """Both stages together."""
        if (effects := self.varying_effects(method)) is not None:
            fit, stage_two = effects.slopes.fit, self.stage_two(method)
            assert stage_two is not None
            return Inference(
                panel=self.panel,
                fit=fit,
                slopes=fit.coefficients,
                variance=effects.variance,
                stage_two=stage_two,
                slope_change=np.zeros(len(fit.coefficients)),
                inherited_variance=effects.variance,
                trials_per_intercept=fit.trials_per_intercept,
                allows_hc2=method.allows_hc2,
                slope_influence=effects.influence,
                covariance_of_stages=effects.slopes.covariance_with(stage_two),
            )
        fit, estimate = self.fit(method), self.estimate(method, all_methods)
        inherited_variance = self.variance_for_stage_two(method)
        slope_change = np.zeros(len(fit.coefficients))
        if self.scheme(method).draws and len(slope_change) and method.rules.stage_two_follows_draws:
            slope_change = estimate.coefficients - fit.coefficients
            if method.subject_effects.slope_error:
                inherited_variance = inherited_from_draws(estimate.variance, inherited_variance)
        return Inference(
            panel=self.panel,
            fit=fit.without_solves(),
            slopes=estimate.coefficients,
            variance=estimate.variance,
            stage_two=self.stage_two(method),
            slope_change=slope_change,
            inherited_variance=inherited_variance,
            trials_per_intercept=estimate.trials_per_intercept,
            allows_hc2=method.allows_hc2,
        )
