"""The warnings of an analysis, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from longseq.core.checks import understated
from longseq.core.inference import Inference, Withheld
from longseq.core.panel import Panel
from longseq.core.subject_effects import SubjectEffects
from longseq.notes import Note, listed

FEW_DEGREES_OF_FREEDOM = 4  # below this the Satterthwaite approximation is unreliable (Tipton 2015)

WITHHELD: dict[Withheld, str] = {
    "single_subject_term": (
        "only one subject informs the estimate, so the spread between subjects says nothing about its error "
        "and an interval could not be trusted. Remove the term, merge levels, or use variance=model."
    ),
    "negative_variance": (
        "the variance came out negative. Under resampling it is the mean variance of the draws less the "
        "spread between them, and the spread was the larger, as happens with small subsamples or few draws. "
        "Use larger subsamples, more draws, or resampling=none with variance=cr2."
    ),
    "no_variance": (
        "the data leave no variation from which to estimate the error. Use fewer terms or more subjects."
    ),
}


def interval_notes(inference: Inference) -> Iterator[Note]:
    terms = dict(zip(inference.panel.names, inference.terms, strict=True))
    for code, reason in WITHHELD.items():
        if names := [name for name, term in terms.items() if term.withheld == code]:
            yield Note(code, f"No interval is given for {listed(names)}: {reason}")
    if names := [name for name, term in terms.items() if term.df < FEW_DEGREES_OF_FREEDOM]:
        yield Note(
            "few_degrees_of_freedom",
            f"The intervals for {listed(names)} have fewer than {FEW_DEGREES_OF_FREEDOM} degrees of freedom: "
            "very few subjects carry the information. Read them as rough, and look at the subjects' influence.",
        )


def zero_event_notes(panel: Panel, effects: SubjectEffects) -> Iterator[Note]:
    labels = sorted(panel.subject_labels[i] for i in np.flatnonzero(panel.events == 0))
    if labels and effects.fixed:
        treatment = {
            "half": "are credited with half an event for the subject-level terms "
            "(subject_effects.zero_events=drop leaves them out)",
            "drop": "are left out of the subject-level terms too, which may bias those",
        }[effects.zero_events]
        yield Note(
            "zero_event_subjects",
            f"Subjects without events ({len(labels)}: {listed(labels)}) say nothing about the "
            f"observation-level terms, and {treatment}.",
        )


def disagreement_note(names: Sequence[str]) -> Note:
    return Note(
        "methods_disagree",
        f"This fit and the independence fit disagree on {listed(names)} by more than chance. The independence "
        "estimate needs fewer assumptions: it stays valid when a count also depends on the covariates of "
        "other rows (a lagged or anticipated effect), and this one does not. Report correlation=independence, "
        "or add the missing lags to the formula.",
    )


def shared_shocks_note(z: float) -> Note:
    return Note(
        "shared_shocks",
        f"Different subjects have high or low counts at the same times (z = {z:.1f}), so they are not "
        "independent, and intervals for terms that change with time are probably too narrow. Use "
        "variance=two_way, or add the shared cause to the formula.",
    )


def understated_notes(inference: Inference) -> Iterator[Note]:
    if inference.variance.clusters is None and len(inference.slopes):
        columns = np.flatnonzero(inference.to_columns.any(axis=1))
        doubtful = understated(inference.fit, inference.variance, inference.to_columns[columns])
        if doubtful.any():
            yield Note(
                "intervals_too_narrow",
                f"The subjects differ far more about {listed(inference.panel.named(columns[doubtful]))} than "
                "this variance allows for, so those intervals are too narrow. Use variance=cr2.",
            )
