"""A replicate's rows for the terms in which subjects have their own effects."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from longseq.core.analysis import Analysis
from longseq.data.model import SubjectTruth


def subject_rows(
    analysis: Analysis, truths: Mapping[str, SubjectTruth], replicate: int, confidence: float
) -> Iterator[dict[str, Any]]:
    """Yield rows for one subject's raw and shrunken estimates, for a new subject's range, and for the SD.

    The subjects take turns, so that each row is independent of those of other replicates.
    """
    effects, panel = analysis.varying, analysis.inference.panel
    if effects is None:
        return
    for column in panel.varying_columns:
        if (truth := truths.get(name := panel.names[column])) is None:
            continue
        contrast = np.where(panel.observation_columns == column, 1.0, 0.0)
        label = sorted(panel.subject_labels)[replicate % len(panel.subject_labels)]
        subject, true_value = panel.subject_labels.index(label), truth.by_subject[label]
        by_subject = {
            key: values[subject] for key, values in effects.by_subject(contrast, confidence)._asdict().items()
        }
        raw = _row(
            f"{name}: a subject", true_value, *(by_subject[key] for key in ("estimate", "lower", "upper"))
        )
        yield raw | {"se": by_subject["se"], "df": by_subject["df"]}
        shrunk = (by_subject[key] for key in ("shrunk", "shrunk_lower", "shrunk_upper"))
        yield _row(f"{name}: a subject, shrunk", true_value, *shrunk)

        spread, mean = effects.heterogeneity(contrast, confidence), analysis.inference.terms[column].estimate
        yield _row(
            f"{name}: a new subject",
            truth.of_new_subject,
            mean,
            mean - spread.half_range,
            mean + spread.half_range,
        )
        yield _row(f"{name}: SD", truth.sd, spread.tau, spread.tau_lower, spread.tau_upper)
        # The test is one-sided. It rejects exactly when this narrower interval leaves out 0.
        of_test = effects.heterogeneity(contrast, max(2 * confidence - 1, 0))
        yield _row(f"{name}: test of SD", truth.sd, spread.tau, of_test.tau_lower, of_test.tau_upper)


def _row(term: str, truth: float, estimate: float, lower: float, upper: float) -> dict[str, Any]:
    failure = "No interval: the data cannot measure it." if np.isnan(lower) else ""
    return {
        "term": term,
        "truth": truth,
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "failure": failure,
    }
