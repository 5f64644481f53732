"""The result of one analysis."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from longseq.base.notes import InputError, LongseqError, Note
from longseq.base.parallel import ONE_WORKER, Workers
from longseq.base.seeds import Seed
from longseq.base.validation import choices, require_confidence
from longseq.core.analysis import Analysis, analyse
from longseq.core.inference.intervals import Inference, information_criteria
from longseq.core.method import Method
from longseq.core.panel.panel import build_panel
from longseq.data.columns.names import fold
from longseq.data.columns.tables import as_frame
from longseq.data.family import Family
from longseq.data.model import Dataset
from longseq.data.model_data import ModelData, confounding_columns
from longseq.results import frames
from longseq.results.contrasts import Combination, contrast_weights
from longseq.results.curves import Curve, rate_curve
from longseq.results.frames import fitted_means, with_counts
from longseq.results.summary import (
    accounting,
    choices_made,
    data_hash,
    json_number,
    resampling_settings,
    versions,
)


@dataclass(frozen=True, eq=False)
class Requested:
    """What a configuration asks for beside the estimates, once it has been worked out."""

    contrasts: pd.DataFrame | None = None
    predictions: tuple[pd.DataFrame, pd.DataFrame] | None = None  # the new rows, and what is predicted
    curve: tuple[Curve, pd.DataFrame] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The estimates and what follows from them. Every interval and test uses the chosen variance.

    Of the fields only `warnings` is public: each has a `code` and a `message`.
    """

    dataset: Dataset
    data: ModelData
    method: Method  # as it was asked for; the analysis has it as it was run
    seed: Seed
    confidence: float
    confounders: tuple[str, ...]  # the design's columns that the headline leaves out
    analysis: Analysis
    warnings: tuple[Note, ...]
    requested: Requested = Requested()

    @property
    def _inference(self) -> Inference:
        return self.analysis.inference

    @property
    def family(self) -> Family:
        return self.data.model.family

    @property
    def standing(self) -> str | None:
        """Whom an odds ratio is about. None for an effect that is the same either way."""
        if self.family.is_collapsible:
            return None
        return "conditional on the subject" if self.method.subject_effects.fixed else "marginal"

    @property
    def labels(self) -> dict[str, str]:
        return {column.name: column.label for column in self.data.columns}

    @property
    def headline(self) -> list[str]:
        """The coefficients that are rate ratios of interest: subject-level ones first."""
        panel = self._inference.panel
        names = panel.named(panel.subject_columns) + panel.named(panel.observation_columns)
        return [name for name in names if name not in self.confounders and name != "Intercept"]

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """By term, with the columns of estimates.csv."""
        return frames.estimate_frame(self._inference, self.confidence)

    @cached_property
    def independence(self) -> pd.DataFrame | None:
        """The estimates under working independence, with `disagrees`; None if that was asked for."""
        # After a switch the terms were found wanting in the other fit, and not in this one.
        return self._beside(self.analysis.independence, checked=not self.analysis.set_aside)

    @cached_property
    def first_choice(self) -> pd.DataFrame | None:
        """The same for GOUP, if `correlation=auto` set it aside; otherwise None."""
        return self._beside(self.analysis.first_choice, checked=True)

    def _beside(self, other: Inference | None, *, checked: bool) -> pd.DataFrame | None:
        terms = self.analysis.disagreeing * checked
        return None if other is None else frames.beside_frame(other, self.estimates, terms, self.confidence)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """As in summary.json."""
        analysis, dataset = self.analysis, self.dataset
        fit, second = analysis.inference.fit, analysis.inference.stage_two
        own = fit.sample.distribution
        rows, subjects, dropped = accounting(self.data, analysis)
        return {
            "data": dataset.description,
            "synthetic": dataset.synthetic,
            "data_hash": data_hash(dataset),
            "rows_read": self.data.rows_read,
            "rows_used": rows,
            "subjects": subjects,
            **({} if self.data.stratum is None else {"strata": len(fit.intercepts)}),
            "events": int(self.data.count.sum()) if self.family.is_whole else None,
            "effect": self.family.effect + (f", {self.standing}" if self.standing else ""),
            "dropped": dropped,
            "confidence": self.confidence,
            "choices": choices_made(analysis),
            "correlation": {name: json_number(value) for name, value in analysis.parameters.items()},
            "variance": {
                name: json_number(value) for name, value in analysis.inference.variance.settings.items()
            },
            "resampling": resampling_settings(analysis),
            "sigma_b2": None if second is None else json_number(second.sigma_b2),
            "scale": json_number(fit.scale * own.dispersion * own.mean_weight),
            "converged": fit.converged,
            "iterations": fit.iterations,
            "qic": json_number(self.qic),
            "cic": json_number(self.cic),
            "labels": self.labels,
            "confounders": list(self.confounders),
            "disagreeing_terms": list(analysis.disagreeing),
            "warnings": [{"code": note.code, "message": note.message} for note in self.warnings],
            "versions": versions(),
        }

    @cached_property
    def tests(self) -> pd.DataFrame:
        """An F test for each term of several columns. `refused` gives the reason where there is none."""
        return frames.joint_test_frame(self._inference, self.data)

    @cached_property
    def influence(self) -> pd.DataFrame:
        """Subjects x terms: each estimate less the estimate without that subject, to first order."""
        return frames.influence_frame(self._inference, self.data)

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """Each subject's rows, exposure, events and fixed effect (its log rate where the covariates are 0)."""
        return frames.subject_frame(self._inference, self.data)

    @property
    def qic(self) -> float:
        return self._criteria[0]

    @property
    def cic(self) -> float:
        return self._criteria[1]

    @cached_property
    def _criteria(self) -> tuple[float, float]:
        return information_criteria(self._inference)

    def contrasts(self, combinations: Mapping[str, Combination]) -> pd.DataFrame:
        """Rate ratios for named sums of coefficients, as in `{"evening vs afternoon": "evening - afternoon"}`."""
        names = self._inference.panel.names
        contrasts = [
            self._inference.contrast(contrast_weights(*entry, names)) for entry in combinations.items()
        ]
        index = pd.Index(list(combinations), name="contrast")
        return frames.ratio_frame(contrasts, index, self.confidence, self.family)

    def predict(self, rows: Any) -> pd.DataFrame:
        """Rates per unit of exposure and, if the rows give their exposure, expected counts; with intervals.

        With fixed subject effects they are those of a typical subject, one with the mean log rate. For the
        mean over subjects, fit with `subject_effects="none"`. Lags come from the rows given, and a row that lacks
        its history gets NaN.
        """
        data, rows = self.data, as_frame(rows)
        design, exposure = data.encode(rows)
        missing = 1.0 if data.exposure is None else np.nan
        known = np.flatnonzero(~np.isnan(design[:, 0]))  # the others are only history
        predicted = (
            fitted_means(self._inference, design[known], self.confidence)
            .set_axis(known)
            .reindex(range(len(rows)))
        )
        return with_counts(predicted, missing if exposure is None else exposure).set_axis(rows.index)

    def rate_curve(
        self, over: str, average_over: str | None = None, per: float = 1, df: int = 8
    ) -> pd.DataFrame:
        """The marginal rate per `per` units of exposure along a spline, averaged geometrically over a factor."""
        return self.curve_along(Curve(over, average_over, per, df), ONE_WORKER)

    def curve_along(self, curve: Curve, workers: Workers) -> pd.DataFrame:
        return rate_curve(
            curve, self.dataset, self.data, self.method.variance, self.seed, self.confidence, workers
        )

    def report(self, contrasts: Mapping[str, Combination] | None = None) -> str:
        """The text of report.html."""
        from longseq.render.report.fit_page import fit_page

        return fit_page(replace(self, requested=Requested(self.contrasts(contrasts))) if contrasts else self)

    def __repr__(self) -> str:
        from longseq.render.fit_text import fit_text

        return fit_text(self) + "".join(
            f"\n\nWarning [{note.code}]: {note.message}" for note in self.warnings
        )


def results_of(
    dataset: Dataset,
    data: ModelData,
    methods: Sequence[Method],
    seed: Seed,
    confidence: float,
    confounders: Sequence[str],
    workers: Workers,
    *,
    beside: bool = True,
) -> list[Result | LongseqError]:
    """Each method's result, or the reason that it has none. `beside` adds the fits that it is shown with."""
    require_confidence(confidence)
    panel, columns = build_panel(data, workers.threads), confounding_columns(data, confounders)
    notes = (*dataset.notes, *data.notes, *_unused(confounders, dataset, data))
    analyses = analyse(panel, methods, seed, workers, columns, beside=beside)
    return [
        own
        if isinstance(own, LongseqError)
        else Result(
            dataset, data, method, seed, confidence, columns, own, tuple(dict.fromkeys((*own.notes, *notes)))
        )
        for method, own in zip(methods, analyses, strict=True)
    ]


def _unused(confounders: Sequence[str], dataset: Dataset, data: ModelData) -> Iterator[Note]:
    valid = list(dict.fromkeys(name for c in data.columns if c.variables for name in (*c.variables, c.term)))
    for name in confounders:
        if fold(name) in map(fold, valid):
            continue
        if name not in dataset.frame.columns:
            raise InputError(
                f"confounders names '{name}', which is not in the formula. {choices(name, valid)}"
            )
        message = (
            f"'{name}' is listed under confounders but is not in the formula, so it is not adjusted for."
        )
        yield Note("confounder_not_in_formula", message)
