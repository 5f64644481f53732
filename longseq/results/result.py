"""The result of one analysis."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.base.codes import Code
from longseq.base.keywords import is_command_running, naming_keywords
from longseq.base.notes import InputError, LongseqError, LongseqWarning, Note
from longseq.base.parallel import ONE_WORKER, Workers
from longseq.base.seeds import Seed
from longseq.base.validation import choices, require_confidence
from longseq.core.analysis import Analysis, analyse
from longseq.core.inference.criteria import StrataAsTerms, information_criteria, scaled_qic
from longseq.core.inference.intervals import Inference
from longseq.core.method import Method
from longseq.core.panel.building import build_panel
from longseq.core.panel.panel import Panel
from longseq.data.columns.names import fold
from longseq.data.columns.tables import as_frame
from longseq.data.family import Family
from longseq.data.model import Dataset
from longseq.data.model_data import ModelFacts, confounding_columns
from longseq.results import frames
from longseq.results.by_row import fitted_and_residuals
from longseq.results.contrasts import Combination, contrast_weights
from longseq.results.curves import Curve, rate_curve
from longseq.results.effects import Effect, EffectContrasts, comparisons
from longseq.results.frames import fitted_means, with_expected_outcomes
from longseq.results.headline import Headline, far_origin_notes, headline_of
from longseq.results.summary import (
    accounting,
    choices_made,
    data_hash,
    json_number,
    planning,
    records,
    resampling_settings,
    versions,
)
from longseq.results.varying import VaryingTables, not_varying


@dataclass(frozen=True, eq=False)
class Requested:
    """What a configuration asks for beside the estimates, once it has been worked out."""

    contrasts: pd.DataFrame | None = None
    predictions: tuple[pd.DataFrame, pd.DataFrame] | None = None  # The new rows, and what is predicted.
    curve: tuple[Curve, pd.DataFrame] | None = None
    effects: tuple[EffectContrasts, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fitted model, as `longseq.fit` returns it: the estimates, and what follows from them.

    Print it for the main table, the methods that were chosen and any warnings; Jupyter shows the same as HTML.
    Effects, contrasts, tests and predictions all use the fit's variance estimator and its `confidence`.

    The attributes below are public, and so are the methods `effect`, `contrasts`, `predict`, `rate_curve`, `plot`
    and `report`. Every other member is private, and may change between releases.

    Attributes
    ----------
    estimates : pandas.DataFrame
        Each coefficient with its interval and p-value, and as a ratio if the family has one.
    warnings : tuple of Note
        What a reader of the estimates must know. Each has a `code`, a stable name such as "shared_shocks" that
        docs/warnings.md explains, and a `message` in plain words.
    tests : pandas.DataFrame
        A joint test of each term that has several coefficients.
    varying, heterogeneity : pandas.DataFrame or None
        For the terms named in `varying`, each subject's own effect, and how far the subjects differ.
    independence, first_choice : pandas.DataFrame or None
        The estimates under other working correlations, for comparison.
    summary : dict
        The size of the data, what "auto" chose, and other facts about the fit.
    subjects, influence : pandas.DataFrame
        Each subject's totals and intercept, and how far it moves each estimate.
    vcov : pandas.DataFrame
        The covariance matrix of the coefficients.
    fitted, residuals : pandas.Series
        The expected outcome of each row, and the outcome less that.
    qic_scaled, cic, qic : float
        Criteria for comparing fits. They are NaN if any term varies.

    Other Parameters
    ----------------
    dataset, data, method, seed, confidence, confounders, analysis, requested, options
        Private. Use `longseq.fit` to make a result.

    Examples
    --------
    Synthetic trips, on which driving at night doubles the rate of events:

    >>> import numpy as np, pandas as pd, longseq
    >>> rng = np.random.default_rng(0)
    >>> trips = pd.DataFrame({"driver": np.repeat(range(20), 200), "night": rng.integers(2, size=4000)})
    >>> trips["events"] = rng.poisson(2.0 ** trips["night"])
    >>> result = longseq.fit(trips, "events ~ night", subject="driver")
    >>> result.estimates[["level", "rate_ratio"]].round(1)
                     level  rate_ratio
    term
    Intercept      subject         1.0
    night      observation         2.0
    >>> result.summary["rows_used"], result.summary["choices"]["variance"]["chosen"]
    (4000, 'cr2')
    >>> [warning.code for warning in result.warnings]
    []
    """

    dataset: Dataset
    data: ModelFacts
    method: Method  # This is the method as it was asked for, and `analysis.method` is what was run.
    seed: Seed
    confidence: float
    confounders: tuple[str, ...]  # The design's columns that the headline leaves out.
    analysis: Analysis
    warnings: tuple[Note, ...]
    requested: Requested = Requested()
    options: tuple[tuple[str, str], ...] = ()  # The name of each group's option.

    @property
    def _inference(self) -> Inference:
        return self.analysis.inference

    @property
    def family(self) -> Family:
        """Private: the family of the outcome."""
        return self.data.model.family

    @property
    def interpretation(self) -> str | None:
        """Private: whether the effects are marginal or conditional on the subject; None if those are the same."""
        if self.family.is_collapsible:
            return None
        return self._inference.absorbed.interpretation

    @property
    def events(self) -> int | None:
        """Private: the number of events in the rows that were kept; None if the outcome is a measurement."""
        events = self.family.events_in(self._inference.panel.totals)
        return None if events is None else int(events.sum())

    @property
    def labels(self) -> dict[str, str]:
        """Private: a readable label for each coefficient."""
        return {column.name: column.label for column in self.data.columns}

    @property
    def of_interest(self) -> list[str]:
        """Private: the coefficients other than the intercept and the confounders, with subject-level ones first."""
        panel = self._inference.panel
        names = panel.named(panel.subject_columns) + panel.named(panel.observation_columns)
        return [name for name in names if name not in self.confounders and name != "Intercept"]

    @cached_property
    def headline(self) -> Headline:
        """Private: the rows of the printed table, as contrasts of the coefficients."""
        return headline_of(self.data, self.of_interest, self.requested.effects)

    @cached_property
    def shown(self) -> pd.DataFrame:
        """Private: the headline's numbers, with the columns of `estimates`."""
        return self._frame(self.headline.weights, self.headline.keys)

    @cached_property
    def shown_alternatives(self) -> dict[str, pd.DataFrame]:
        """Private: the headline's numbers under other working correlations, by name. Tables show the first only."""
        first_choice_name = next(
            (choice.first_choice for choice in self.analysis.choices if choice.group == "correlation"), ""
        )
        alternatives = {
            first_choice_name: self.analysis.first_choice,
            "independence": self.analysis.independence,
        }
        return {
            name: self._alternative_frame(alternative, self.headline.weights, self.shown)
            for name, alternative in alternatives.items()
            if alternative is not None
        }

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The coefficients, with their intervals and p-values.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, indexed by its name, with the columns of estimates.csv:

            - `level`: "observation" if the covariate varies within some subject, and otherwise "subject"
            - `estimate`, `se`: the coefficient and its standard error, on the scale of the link. For counts the
              coefficient is the logarithm of a rate ratio.
            - `df`: the degrees of freedom of the t distribution behind the interval; infinite for a normal one
            - `lower`, `upper`: the confidence limits of `estimate`
            - `p_value`: two-sided, for the hypothesis that the coefficient is 0
            - `rate_ratio`, `rate_ratio_lower`, `rate_ratio_upper`: the exponentials of the estimate and its
              limits. Other families have `odds_ratio`, `risk_ratio` or `ratio_of_means` instead, or no ratio if
              their effects are differences. In the intercept's row this is a baseline, and not a ratio.

            Where no honest interval exists its cells are NaN, and one of `warnings` says why.

        See Also
        --------
        effect : For a spline, lags or an interaction, whose coefficients mean little one by one.
        """
        return self._frame(np.eye(len(self.data.columns)), self._inference.panel.names)

    def _frame(self, weights: Floats, keys: Sequence[str]) -> pd.DataFrame:
        return frames.estimate_frame(self._inference, weights, pd.Index(keys, name="term"), self.confidence)

    @cached_property
    def varying_tables(self) -> VaryingTables | None:
        """Private: all that follows from the subjects' own effects; None if the model has none."""
        if self.analysis.varying is None:
            return None
        return VaryingTables(
            self.analysis.varying, self._inference, self.data, self.headline, self.confidence
        )

    @property
    def varying(self) -> pd.DataFrame | None:
        """Each subject's own effect of the terms that were named in `varying`.

        Returns
        -------
        pandas.DataFrame or None
            Indexed by the term and the subject's id as text. A spline or a cross-basis has the effects of the printed
            table in place of its coefficients. None if no term varies. The columns are on the scale of the link:

            - `estimate`, `se`, `df`, `lower`, `upper`, `p_value`: from the subject's own rows. They are NaN if it has
              no finite estimate.
            - `shrunk`, `shrunk_lower`, `shrunk_upper`: drawn towards the mean, by more for a subject with less
              information. This is the better guess of the subject's true effect.
            - `working_estimate`, `working_se`: what the subject contributes to the mean and to `heterogeneity`. With
              many events they are the raw estimate, and the part of its error that is that subject's alone.

            A family with a ratio also has the raw and the shrunken values as ratios, such as `rate_ratio` and
            `shrunk_rate_ratio`, each with its limits.

        See Also
        --------
        effect : With ``by_subject=True``, the same for chosen values of a column.

        Examples
        --------
        In these synthetic diaries a poor night doubles the rate of symptoms in half of the patients only.

        >>> import numpy as np, pandas as pd, longseq
        >>> rng = np.random.default_rng(0)
        >>> days = pd.DataFrame({"patient": np.repeat(range(8), 500), "poor": rng.integers(2, size=4000)})
        >>> days["symptoms"] = rng.poisson(200 * 2.0 ** (days["poor"] * (days["patient"] % 2)))
        >>> result = longseq.fit(days, "symptoms ~ poor", subject="patient", varying=["poor"])
        >>> result.varying.loc["poor", "rate_ratio"].round(1).tolist()
        [1.0, 2.0, 1.0, 2.0, 1.0, 2.0, 1.0, 2.0]
        """
        return None if self.varying_tables is None else self.varying_tables.subjects

    @property
    def heterogeneity(self) -> pd.DataFrame | None:
        """How far the subjects differ in the terms that were named in `varying`, beyond what moderators explain.

        Returns
        -------
        pandas.DataFrame or None
            A row for each effect, as in `varying`. A term with several coefficients also has a row under its own name,
            with the test that the subjects differ in any of them. None if no term varies. The columns are:

            - `subjects`: how many of them inform the effect
            - `mean`: the mean effect, on the scale of the link
            - `tau`, `tau_lower`, `tau_upper`: the standard deviation of the true effects, with its limits
            - `i2`: the share, from 0 to 1, of a typical estimate's variance that is due to true differences
            - `q`, `df`, `p_value`: Cochran's test of the hypothesis that all subjects have the same effect
            - `prediction_lower`, `prediction_upper`: the range for a new subject's true effect

            A family with a ratio also has the mean and the range as ratios, such as `rate_ratio` and
            `prediction_rate_ratio_lower`.
        """
        return None if self.varying_tables is None else self.varying_tables.heterogeneity

    @cached_property
    def independence(self) -> pd.DataFrame | None:
        """The estimates under working independence, to compare with the main ones.

        That fit is usually less precise, but it stays valid when the outcome depends on other rows' covariates.

        Returns
        -------
        pandas.DataFrame or None
            The columns of `estimates`, and `disagrees`. That is True where the warning "methods_disagree" concerns
            the main fit and this term, and the two estimates visibly differ. None if the correlation that was asked
            for is itself independence, if any term is `varying`, or if this fit failed.
        """
        return self._alternative_estimates(self.analysis.independence)

    @cached_property
    def first_choice(self) -> pd.DataFrame | None:
        """The estimates under the correlation "goup", if ``correlation="auto"`` fitted it and then set it aside.

        Returns
        -------
        pandas.DataFrame or None
            The columns of `estimates`, and `disagrees`. That is True where "goup" failed its check on this term,
            and its estimate visibly differs from the main one. None if no fit was set aside.
        """
        return self._alternative_estimates(self.analysis.first_choice)

    def _alternative_estimates(self, alternative: Inference | None) -> pd.DataFrame | None:
        if alternative is None:
            return None
        return self._alternative_frame(alternative, np.eye(len(self.estimates)), self.estimates)

    def _alternative_frame(
        self, alternative: Inference, weights: Floats, main_estimates: pd.DataFrame
    ) -> pd.DataFrame:
        disagreeing_terms = self.analysis.disagreeing
        if self.analysis.has_set_aside and alternative is not self.analysis.first_choice:
            # It was the first choice that failed the check, so the independence fit has no disagreement to mark.
            disagreeing_terms = ()
        return frames.alternative_frame(
            alternative, weights, main_estimates, disagreeing_terms, self.confidence
        )

    @cached_property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients, on the scale of the link.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each coefficient. The diagonal is the square of ``estimates["se"]``, and a
            coefficient without an interval has NaN.

        Notes
        -----
        For the interval of a sum of coefficients use `contrasts`. It has the right degrees of freedom, and some
        variance estimators make a correction for each contrast, which no single matrix can hold.

        With ``slope_error=False`` the subject-level coefficients leave out the error of the observation-level ones,
        and so their covariances with those are 0 too. Only `contrasts` then serves for a sum of both kinds.
        """
        terms = self.estimates.index
        return pd.DataFrame(self._inference.covariance, index=terms, columns=terms.rename(None), copy=True)

    @property
    def fitted(self) -> pd.Series:
        """The expected outcome of each row, with any subject effect, and the row's exposure or trials.

        Returns
        -------
        pandas.Series
            On the index of the table that was fitted. It is NaN in rows that were dropped, and 0 in a subject or
            stratum that has its own intercept and no events. Under resampling it comes from the fit to all rows.
        """
        values, _ = fitted_and_residuals(self._inference, self.data.in_memory("a value for each row"))
        return pd.Series(values, index=self.dataset.frame.index, name="fitted")

    @property
    def residuals(self) -> pd.Series:
        """The outcome less `fitted`, on the outcome's own scale and not standardised.

        Returns
        -------
        pandas.Series
            On the index of the table that was fitted, with NaN in rows that were dropped.
        """
        _, values = fitted_and_residuals(self._inference, self.data.in_memory("a value for each row"))
        return pd.Series(values, index=self.dataset.frame.index, name="residual")

    @naming_keywords
    def effect(
        self,
        column: str,
        at: Any = None,
        reference: Any = None,
        given: Mapping[str, Any] | None = None,
        *,
        by_subject: bool = False,
    ) -> pd.DataFrame:
        """Compare values of one column, with the other columns held fixed: 25 degrees against 16, say.

        The effect sums every term that holds the column. So it is the way to read a spline, a polynomial, lags or
        an interaction, whose coefficients mean little one by one.

        Parameters
        ----------
        column : str
            A column that the formula uses, or a part of a term, such as ``"log(dose)"`` or ``"weekday(date)"``.
        at : scalar or list, optional
            The numbers, dates or categories to compare with the reference. By default they are the 10th, 25th,
            75th and 90th percentiles, rounded; or, for categories or a column of two values, all the others.
        reference : scalar, optional
            The value that they are compared with. By default it is the median, rounded; or, for categories or a
            column of two values, the first.
        given : mapping, optional
            Values for the columns that this one interacts with, as in ``{"age": [30, 60]}``. The effect is given at
            each, and is not averaged over them. By default they are each category, or the quartiles.
        by_subject : bool, default False
            Give each subject's own effect, for a column that was named in `varying`. The table then has the columns of
            the attribute `varying`, and the subject as the last level of its index.

        Returns
        -------
        pandas.DataFrame
            The columns of `estimates`, indexed by the value, then by any `lag`, then by any interacting columns.
            ``attrs["reference"]`` holds the reference. The lag "total" comes first, and is for a value that is kept
            at every lag. The row of a single lag has the value at that lag, and the reference at the others.

        Raises
        ------
        InputError
            If the formula does not use the column, or a value does not suit it or is outside a spline's range. Also
            if the strata absorb the column, or it enters through a term that depends on other rows, such as a
            group's mean.

        Warns
        -----
        LongseqWarning
            If a value lies outside the data, or an effect has no interval.

        See Also
        --------
        plot : Draw the effect along all of the column's values.

        Examples
        --------
        In these synthetic data the rate is lowest at 15 degrees, and 1.5 times as high at 5 and at 25.

        >>> import numpy as np, pandas as pd, longseq
        >>> rng = np.random.default_rng(0)
        >>> days = pd.DataFrame({"area": np.repeat(range(20), 200), "temp": rng.uniform(0, 30, size=4000)})
        >>> days["deaths"] = rng.poisson(10 * 1.5 ** (((days["temp"] - 15) / 10) ** 2))
        >>> result = longseq.fit(days, "deaths ~ poly(temp, 2)", subject="area")
        >>> result.effect("temp", at=[5, 20, 25], reference=15)[["rate_ratio"]].round(1)
        against 15  rate_ratio
        temp
        5.0                1.5
        20.0               1.1
        25.0               1.5
        """
        effect = comparisons(self.data, Effect(column, at, reference, {} if given is None else given))
        if by_subject:
            if self.varying_tables is None:
                raise not_varying(effect.name)
            _warn(effect.notes)
            return self.varying_tables.of_effect(effect)
        frame = frames.effect_frame(self._inference, effect, self.confidence)
        _warn((*effect.notes, *no_variance_notes(frame)))
        return frame

    @cached_property
    def effects_file(self) -> pd.DataFrame | None:
        """Private: the table of effects.csv; None if the headline has no effects."""
        effects = self.headline.effects
        return frames.effects_file(self._inference, effects, self.confidence) if effects else None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """Facts about the data and the fit, as in summary.json.

        Returns
        -------
        dict
            Plain values that JSON can hold, with None for a number that is not finite. The main keys are:

            - `rows_read`, `rows_used`, `subjects`: the size of the data; also any `strata` and `times`
            - `dropped`: the number of rows that were left out, by reason
            - `effect`: what the estimates are, such as "rate ratio"
            - `choices`: for each option left to "auto", its `first_choice`, what was `chosen`, whether it
              `switched`, the `reason`, and the checks' numbers as `evidence`
            - `correlation`: the working correlation's parameters; `at_bound` names any that ended on a limit
            - `converged`, `iterations`: how the fit ended
            - `effects`: the effects that the printed table shows, such as those of a spline
            - `heterogeneity`: the rows of the attribute of that name, if any term varies
            - `qic_scaled`, `qic`, `cic`, `warnings`: as the attributes of those names, with a dict for each warning
            - `data_hash`, `versions`: a checksum of the data, and the versions of the software
        """
        analysis, dataset = self.analysis, self.dataset
        fit, stage_two = analysis.inference.fit, analysis.inference.stage_two
        scaling = fit.sample.scaling
        rows, subjects, dropped = accounting(self.data, analysis)
        spread = {}
        if (tables := self.varying_tables) is not None:
            spread["heterogeneity"] = records(tables.heterogeneity.assign(label=list(tables.labels.values())))
        return {
            "data": dataset.description,
            "synthetic": dataset.synthetic,
            "data_hash": data_hash(dataset),
            "rows_read": self.data.rows_read,
            "rows_used": rows,
            "subjects": subjects,
            **fit.reported_counts,
            "events": self.events,
            "effect": self.family.effect + (f", {self.interpretation}" if self.interpretation else ""),
            "dropped": dropped,
            "confidence": self.confidence,
            "choices": choices_made(analysis),
            "correlation": {name: json_number(value) for name, value in analysis.parameters.items()},
            "at_bound": list(analysis.at_bound),
            "variance": {
                name: json_number(value) for name, value in analysis.inference.variance.settings.items()
            },
            "resampling": resampling_settings(analysis),
            "sigma_b2": None if stage_two is None else json_number(stage_two.sigma_b2),
            "scale": json_number(fit.scale * scaling.dispersion * (scaling.mean_weight or 1.0)),
            "converged": fit.converged,
            "iterations": fit.iterations,
            "qic": json_number(self.qic),
            "cic": json_number(self.cic),
            "qic_scaled": json_number(self.qic_scaled),
            "labels": self.labels,
            "holds_at": self.headline.holds_at,
            "basis_terms": list(self.headline.replaced),
            "effects": records(self.shown[~self.shown.index.isin(self.labels)]),
            **spread,
            "planning": planning(analysis),
            "confounders": list(self.confounders),
            "disagreeing_terms": list(analysis.disagreeing),
            "warnings": [{"code": note.code, "message": note.message} for note in self.warnings],
            "versions": versions(),
        }

    @cached_property
    def tests(self) -> pd.DataFrame:
        """A joint test of each term that has several coefficients, such as a factor or a spline.

        It asks whether the term has any effect, that is, whether any of its coefficients differs from 0. A term
        with one coefficient has its p-value in `estimates`.

        Returns
        -------
        pandas.DataFrame
            A row for each such term, or none, with these columns:

            - `restrictions`: the number of coefficients tested, which is the numerator's degrees of freedom
            - `statistic`, `df`, `p_value`: Wald's F, the denominator's degrees of freedom, and the p-value
            - `refused`: empty, or the reason that `p_value` is NaN. The subjects may be too few for so many
              coefficients, or the test may have found nothing while it had next to no power.

        Examples
        --------
        In these synthetic trips the rate of events depends on the road, which has three categories.

        >>> import numpy as np, pandas as pd, longseq
        >>> rng = np.random.default_rng(0)
        >>> rates = {"city": 1.0, "highway": 0.5, "rural": 2.0}
        >>> trips = pd.DataFrame({"driver": np.repeat(range(20), 200), "road": rng.choice(list(rates), 4000)})
        >>> trips["events"] = rng.poisson(trips["road"].map(rates))
        >>> result = longseq.fit(trips, "events ~ road", subject="driver")
        >>> result.tests[["restrictions", "p_value"]].round(3)
              restrictions  p_value
        term
        road             2      0.0
        """
        return frames.joint_test_frame(self._inference, self.data, self.method.rules)

    @cached_property
    def influence(self) -> pd.DataFrame:
        """How far each subject moves each estimate, which shows whether a finding rests on one of them.

        Returns
        -------
        pandas.DataFrame
            A row for each subject, as in `subjects`, and a column for each coefficient. A cell is the estimate less
            the estimate without that subject, on the scale of the link. It is a first-order approximation, and no
            model is refitted. Divide by ``estimates["se"]`` to judge its size. A single series has NaN.
        """
        return frames.influence_frame(self._inference, self.data)

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """Each subject's totals and intercept.

        Returns
        -------
        pandas.DataFrame
            A row for each subject, indexed by its id as text, with these columns:

            - `rows`: the number of its rows that were kept
            - `exposure`: their total exposure, which is their number if the model has none
            - `trials`: their total trials, if the model has any
            - `events`, or `total` if the family's outcome is no number of events: the sum of the outcome
            - `effect`: its intercept on the scale of the link; for counts, its log rate where all observation-level
              covariates are 0. It is NaN under ``subject_effects="none"``.
        """
        tables = self.varying_tables
        return frames.subject_frame(
            self._inference, self.data, 0.0 if tables is None else tables.effects_at_zero
        )

    @property
    def qic(self) -> float:
        """Pan's (2001) QIC, the counterpart of AIC for GEE, for comparison with other software.

        Choose terms by `qic_scaled` instead: on overdispersed counts `qic` often prefers a covariate of pure noise.

        Returns
        -------
        float
            Smaller is better, between fits with the same rows, family and `subject_effects`.
        """
        return self._criteria[0]

    @property
    def cic(self) -> float:
        """The correlation information criterion (Hin and Wang 2009), for choosing a working correlation.

        Returns
        -------
        float
            Smaller means more precise coefficients, between fits that differ only in `correlation`.
        """
        return self._criteria[1]

    @cached_property
    def qic_scaled(self) -> float:
        """A criterion like AIC for choosing terms, which allows for overdispersion.

        It does not allow for serial correlation or shared shocks. So judge a term that changes slowly, or that
        subjects share, by its interval or its joint test. With subject effects it does not judge subject-level terms.

        Returns
        -------
        float
            Smaller is better, between fits with the same rows, family and `subject_effects`.
        """
        if self.analysis.varying is not None:
            return np.nan
        return scaled_qic(self.analysis.preliminary, self._strata_as_terms)

    @cached_property
    def _criteria(self) -> tuple[float, float]:
        if self.analysis.varying is not None:  # A shrunken slope counts as no whole number of parameters.
            return np.nan, np.nan
        return information_criteria(self._inference, self.analysis.preliminary, self._strata_as_terms)

    @cached_property
    def _strata_as_terms(self) -> StrataAsTerms:
        return StrataAsTerms.of(self._inference, self.method.rules)

    @naming_keywords
    def contrasts(self, combinations: Mapping[str, Combination]) -> pd.DataFrame:
        """Estimate weighted sums of the coefficients, such as the difference between two categories.

        Parameters
        ----------
        combinations : mapping
            For each name of your choice, a sum of coefficients that are named as in the index of `estimates`. Write
            it as text, ``"a - 0.5*b"``, or as a mapping of weights, ``{"a": 1, "b": -0.5}``.

        Returns
        -------
        pandas.DataFrame
            A row for each name, with the columns of `estimates` except `level`. The sum is taken on the scale of
            the link, so for counts ``"a - b"`` gives the rate ratio of a against b.

        Raises
        ------
        InputError
            If `combinations` is no mapping, or a sum cannot be read, names an unknown coefficient, or has only
            weights of 0.

        Warns
        -----
        LongseqWarning
            If a contrast has no interval.

        See Also
        --------
        effect : Compare values of a column without naming its coefficients.

        Examples
        --------
        The coefficients compare each road with the city. A contrast compares the other two, whose rates in these
        synthetic trips are 20 and 10.

        >>> import numpy as np, pandas as pd, longseq
        >>> rng = np.random.default_rng(0)
        >>> rates = {"city": 15, "highway": 10, "rural": 20}
        >>> trips = pd.DataFrame({"driver": np.repeat(range(20), 200), "road": rng.choice(list(rates), 4000)})
        >>> trips["events"] = rng.poisson(trips["road"].map(rates))
        >>> result = longseq.fit(trips, "events ~ road", subject="driver")
        >>> result.estimates.index.tolist()
        ['Intercept', 'road[T.highway]', 'road[T.rural]']
        >>> result.contrasts({"rural vs highway": "road[T.rural] - road[T.highway]"})[["rate_ratio"]].round(1)
                          rate_ratio
        contrast
        rural vs highway         2.0
        """
        if not isinstance(combinations, Mapping):
            raise InputError(
                f"The contrasts are {combinations!r}. Give each a name, as in {{'a vs b': 'a - b'}}."
            )
        names = self._inference.panel.names
        weights = [contrast_weights(name, combination, names) for name, combination in combinations.items()]
        contrasts = self._inference.contrasts(np.reshape(weights, (len(weights), len(names))))
        index = pd.Index(list(combinations), name="contrast")
        frame = pd.DataFrame(frames.ratio_columns(contrasts, self.confidence, self.family), index=index)
        _warn(no_variance_notes(frame))
        return frame

    @naming_keywords
    def predict(self, rows: Any) -> pd.DataFrame:
        """Predict the mean outcome in new rows, with confidence intervals.

        With subject effects, which are the default, a prediction is for a typical subject: one with the mean
        intercept, whichever subject the row names. For the mean over subjects, which for counts is higher, fit with
        ``subject_effects="none"``. For the fitted subjects' own rows, see `fitted`.

        Parameters
        ----------
        rows : pandas.DataFrame, polars.DataFrame or pyarrow.Table
            The columns that the formula's terms use, and optionally the exposure. Lags are taken from these rows
            alone, so include the earlier rows that they need, with the subject and time columns.

        Returns
        -------
        pandas.DataFrame
            On the index of `rows`, with NaN in a row that lacks the history for its lags. For counts the columns
            are:

            - `log_rate`, `se`, `df`: the prediction on the scale of the link, its standard error, and its degrees
              of freedom
            - `rate`, `rate_lower`, `rate_upper`: the rate per unit of exposure
            - `count`, `count_lower`, `count_upper`: the rate times the row's exposure. They equal the rate if the
              model has no exposure, and are NaN if it has one that `rows` lacks.

            Other families have `mean` or `probability` in place of `rate`, and with an exposure `expected` in place
            of `count`. Unless the link is log, the first column is `linear_predictor`. All limits are for the mean:
            a single outcome varies much more.

        Raises
        ------
        InputError
            If a column that the terms use is absent, has missing values, or holds a category that was not fitted.

        Warns
        -----
        LongseqWarning
            If a prediction has no interval.

        Examples
        --------
        These synthetic trips have 0.1 events per mile by day, and 0.2 at night.

        >>> import numpy as np, pandas as pd, longseq
        >>> rng = np.random.default_rng(0)
        >>> trips = pd.DataFrame({"driver": np.repeat(range(20), 200), "night": rng.integers(2, size=4000)})
        >>> trips["miles"] = rng.uniform(50, 150, size=4000)
        >>> trips["events"] = rng.poisson(0.1 * trips["miles"] * 2.0 ** trips["night"])
        >>> result = longseq.fit(trips, "events ~ night", subject="driver", exposure="miles")
        >>> result.predict(pd.DataFrame({"night": [0, 1], "miles": [10, 20]}))[["rate", "count"]].round(1)
           rate  count
        0   0.1    1.0
        1   0.2    4.0
        """
        rows = as_frame(rows)
        design, exposure = self.data.encode(rows)
        if exposure is None and self.data.model.exposure is not None:
            # The model needs one, and the rows have none.
            exposure = np.full(len(rows), np.nan)
        has_history = ~np.isnan(design[:, 0])  # The design is NaN where a lag is unknown.
        means = fitted_means(
            self._inference, design if has_history.all() else design[has_history], self.confidence
        )
        _warn(no_variance_notes(means))
        means = means.set_axis(np.flatnonzero(has_history)).reindex(range(len(rows)))
        return with_expected_outcomes(means, exposure, self.family).set_axis(rows.index)

    @naming_keywords
    def rate_curve(
        self, over: str, average_over: str | None = None, per: float = 1, df: int = 8
    ) -> pd.DataFrame:
        """Estimate the mean rate over all subjects along one column, as a smooth curve with a confidence band.

        The curve describes the data, and is not adjusted for the formula's terms. It has a fit of its own: a cubic
        spline and at most one factor, under working independence and without subject effects or strata.

        Parameters
        ----------
        over : str
            A column of numbers, dates or durations in the table that was fitted. It need not be in the formula.
        average_over : str, optional
            A column of up to 100 categories, such as the month, to adjust for. The curve is the unweighted mean
            over them on the scale of the link, which for rates is a geometric mean.
        per : float, default 1
            The units of exposure that the rate is for: 100 gives events per 100 miles.
        df : int, default 8
            The spline's degrees of freedom, at least 3. With more, the curve can bend more.

        Returns
        -------
        pandas.DataFrame
            The columns `rate`, `rate_lower` and `rate_upper`, indexed by 100 evenly spaced values from the least
            to the greatest of `over`. Other families have `mean` or `probability` in place of `rate`. The limits
            hold at each point, and not for the whole curve at once. ``attrs["variance"]`` names their estimator:
            the fit's own if that rests on differences between subjects or periods, and otherwise "cr2", or for one
            series "time_scales".

        Raises
        ------
        InputError
            If `over` holds categories or has too few distinct values for the spline, or if one of the two columns
            is absent, or is missing in a row that the model uses.
        FitError
            If the curve's own fit fails.

        See Also
        --------
        effect : The effect of a column, adjusted for the other terms.

        Examples
        --------
        In these synthetic trips the rate falls from 2 events per 10 miles to 1 as the drivers gain experience.

        >>> import numpy as np, pandas as pd, longseq
        >>> rng = np.random.default_rng(0)
        >>> trips = pd.DataFrame({"driver": np.repeat(range(20), 200), "day": np.tile(range(200), 20)})
        >>> trips["miles"] = rng.uniform(100, 300, size=4000)
        >>> trips["events"] = rng.poisson(0.2 * trips["miles"] * 0.5 ** (trips["day"] / 199))
        >>> result = longseq.fit(trips, "events ~ day", subject="driver", time="day", exposure="miles")
        >>> result.rate_curve("day", per=10, df=4)[["rate"]].iloc[[0, -1]].round(1)
               rate
        day
        0.0     2.0
        199.0   1.0
        """
        return self.curve_along(Curve(over, average_over, per, df), ONE_WORKER)

    def curve_along(self, curve: Curve, workers: Workers) -> pd.DataFrame:
        """Private: `rate_curve`, for the command line.

        Parameters
        ----------
        curve : Curve
            The arguments of `rate_curve`.
        workers : Workers
            The threads and tasks that share the curve's fit.
        """
        data = self.data.in_memory("the marginal curve")
        return rate_curve(curve, self.dataset, data, self.method, self.seed, self.confidence, workers)

    @naming_keywords
    def report(self, contrasts: Mapping[str, Combination] | None = None) -> str:
        """Return a report in HTML, with the results, diagnostic plots and a paragraph for a methods section.

        Parameters
        ----------
        contrasts : mapping, optional
            Contrasts to include, written as for the method `contrasts`.

        Returns
        -------
        str
            A whole page that needs no network, as in report.html. No file is written: save it with
            ``Path("report.html").write_text(result.report(), encoding="utf-8")``.
        """
        from longseq.render.report.fit_page import fit_page

        if not contrasts:
            return fit_page(self)
        return fit_page(replace(self, requested=Requested(contrasts=self.contrasts(contrasts))))

    @naming_keywords
    def plot(
        self,
        column: str | None = None,
        at: Any = None,
        reference: Any = None,
        given: Mapping[str, Any] | None = None,
        *,
        lags: bool = False,
        by_subject: bool = False,
    ) -> Any:
        """Draw the estimates as a forest plot, or the effect of one column as a curve with its confidence band.

        Parameters
        ----------
        column : str, optional
            A column, as for `effect`. Its effect against the reference is drawn from the 1st to the 99th percentile
            of its values; categories, and a column of two values, get a forest plot instead. Without a column, the
            forest plot shows the rows of the printed table, up to 40.
        at : scalar or list, optional
            As for `effect`. It chooses the values that are drawn by lag or in a column's forest plot. A curve along
            the column does not use it.
        reference : scalar, optional
            The value that the others are compared with, as for `effect`.
        given : mapping, optional
            Values of the interacting columns, as for `effect`. Each combination gets a curve, up to seven.
        lags : bool, default False
            Draw the column's effect against the lag, with a curve for each value in `at`.
        by_subject : bool, default False
            Draw a forest plot of the subjects' own effects: of the column at the last value in `at`, or else of the
            first term that varies. A curve along a column that varies has the subjects' curves around it anyway.

        Returns
        -------
        matplotlib.figure.Figure
            pyplot does not manage it, so ``plt.show()`` will not show it. Save it with its `savefig`.

        Raises
        ------
        InputError
            If `effect` would refuse the arguments, if `lags` is set without a column that has lags, or if there is
            neither a column nor any term of interest to draw.

        Examples
        --------
        >>> import numpy as np, pandas as pd, longseq
        >>> rng = np.random.default_rng(0)
        >>> days = pd.DataFrame({"area": np.repeat(range(20), 200), "temp": rng.uniform(0, 30, size=4000)})
        >>> days["deaths"] = rng.poisson(10 * 1.5 ** (((days["temp"] - 15) / 10) ** 2))
        >>> result = longseq.fit(days, "deaths ~ poly(temp, 2)", subject="area")
        >>> figure = result.plot("temp", reference=15)
        >>> figure.axes[0].get_ylabel()
        'rate ratio against 15'
        """
        from longseq.render.plots.effect_plots import figure_of

        request = None if column is None else Effect(column, at, reference, {} if given is None else given)
        return figure_of(self, request, lags=lags, by_subject=by_subject)

    def _repr_html_(self) -> str:
        from longseq.render.report.notebook import fit_html

        return fit_html(self)

    def __repr__(self) -> str:
        from longseq.render.fit_text import fit_text

        return fit_text(self) + "".join(
            f"\n\nWarning [{note.code}]: {note.message}" for note in self.warnings
        )


def results_of(
    dataset: Dataset,
    data: ModelFacts,
    methods: Sequence[Method],
    seed: Seed,
    confidence: float,
    confounders: Sequence[str],
    workers: Workers,
    *,
    with_alternatives: bool = True,
    effects: tuple[EffectContrasts, ...] = (),
    panel: Panel | None = None,
) -> list[Result | LongseqError]:
    """Return each method's result, or the error that prevented it.

    `with_alternatives` also makes the fits under other working correlations that a result is shown with.
    """
    require_confidence(confidence)
    if panel is None:
        panel = build_panel(data.in_memory("a second panel"), workers.threads)
    confounder_columns = confounding_columns(data, confounders)
    shared_notes = (
        *dataset.notes,
        *data.notes,
        *_unused_confounder_notes(confounders, dataset, data),
        *far_origin_notes(data, confounder_columns),
        *(note for effect in effects for note in effect.notes),
    )

    def result_of(method: Method, analysis: Analysis) -> Result:
        result = Result(
            dataset=dataset,
            data=data,
            method=method,
            seed=seed,
            confidence=confidence,
            confounders=confounder_columns,
            analysis=analysis,
            warnings=tuple(dict.fromkeys((*analysis.notes, *shared_notes))),
            requested=Requested(effects=effects),
        )
        if analysis.varying is None or analysis.varying.measures_all:
            return result
        assert result.varying_tables is not None
        return replace(result, warnings=(*result.warnings, *result.varying_tables.notes()))

    attempts = analyse(panel, methods, seed, workers, confounder_columns, with_alternatives=with_alternatives)
    return [
        attempt if isinstance(attempt, LongseqError) else result_of(method, attempt)
        for method, attempt in zip(methods, attempts, strict=True)
    ]


def no_variance_notes(*tables: pd.DataFrame | None) -> Iterator[Note]:
    """Yield a note if any of the tables has an estimate, in its first numeric column, without a standard error."""
    numeric_tables = [table.select_dtypes("number") for table in tables if table is not None]
    if any((table["se"].isna() & table.iloc[:, 0].notna()).any() for table in numeric_tables):
        yield Note(
            Code.NO_VARIANCE,
            "Some effects, contrasts or predictions have no interval: their variance is not positive, or rests on one "
            "subject. Try variance=cr2 with resampling=none, and without terms that vary in one subject only.",
        )


def _warn(notes: Iterable[Note]) -> None:
    """Warn the caller of a public method. The command prints its notes itself, with the result's."""
    if not is_command_running():
        for note in notes:
            warnings.warn(f"[{note.code}] {note.message}", LongseqWarning, stacklevel=4)


def _unused_confounder_notes(
    confounders: Sequence[str], dataset: Dataset, data: ModelFacts
) -> Iterator[Note]:
    """Yield a note for each confounder that is in the data but not in the formula. Raise for one in neither."""
    in_formula = list(
        dict.fromkeys(
            name for column in data.columns if column.variables for name in (*column.variables, column.term)
        )
    )
    for name in confounders:
        if fold(name) in map(fold, in_formula):
            continue
        if name not in dataset.frame.columns:
            raise InputError(
                f"confounders names '{name}', which is not in the formula. {choices(name, in_formula)}"
            )
        message = (
            f"'{name}' is listed under confounders but is not in the formula, so it is not adjusted for."
        )
        yield Note(Code.CONFOUNDER_NOT_IN_FORMULA, message)
