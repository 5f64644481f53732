"""Inference laid out as DataFrames."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.core.checks.disagreement import MATERIAL_SHIFT
from longseq.core.fitting.fit import influence
from longseq.core.inference.intervals import Contrast, Inference
from longseq.core.inference.joint import joint_test
from longseq.core.inference.variance import margin
from longseq.data.model_data import ModelData

RATIO_COLUMNS = (
    "estimate",
    "se",
    "df",
    "lower",
    "upper",
    "p_value",
    "rate_ratio",
    "rate_ratio_lower",
    "rate_ratio_upper",
)


def ratio_frame(contrasts: Sequence[Contrast], index: pd.Index, confidence: float) -> pd.DataFrame:
    numbers = np.array(
        [(c.estimate, c.se, c.df, *c.interval(confidence), c.p_value) for c in contrasts], dtype=float
    ).reshape(len(contrasts), 6)
    with np.errstate(over="ignore"):
        numbers = np.hstack((numbers, np.exp(numbers[:, [0, 3, 4]])))
    return pd.DataFrame(numbers, index=index, columns=list(RATIO_COLUMNS))


def estimate_frame(inference: Inference, confidence: float) -> pd.DataFrame:
    panel = inference.panel
    frame = ratio_frame(inference.terms, pd.Index(panel.names, name="term"), confidence)
    subject_level = set(panel.subject_columns.tolist())
    frame.insert(0, "level", ["subject" if k in subject_level else "observation" for k in range(len(frame))])
    return frame


def beside_frame(
    other: Inference, estimates: pd.DataFrame, terms: Sequence[str], confidence: float
) -> pd.DataFrame:
    """Another fit's estimates. It `disagrees` on those of the terms where a reader could see the difference."""
    frame = estimate_frame(other, confidence)
    yardstick = np.fmin(*(margin(own["se"], own["df"]) for own in (frame, estimates)))
    slight = (frame["estimate"] - estimates["estimate"]).abs() <= MATERIAL_SHIFT * yardstick
    return frame.assign(disagrees=frame.index.isin(terms) & ~slight)


def joint_test_frame(inference: Inference, data: ModelData) -> pd.DataFrame:
    terms: dict[str, list[int]] = {}
    for position, column in enumerate(data.columns):
        terms.setdefault(column.term, []).append(position)
    tests = {
        term: joint_test(inference, np.array(columns)) for term, columns in terms.items() if len(columns) > 1
    }
    return pd.DataFrame(
        [(t.restrictions, t.statistic, t.df, t.p_value, t.refused) for t in tests.values()],
        index=pd.Index(list(tests), name="term"),
        columns=["restrictions", "statistic", "df", "p_value", "refused"],
    )


def influence_frame(inference: Inference, data: ModelData) -> pd.DataFrame:
    """A subject that takes no part in a stage has no influence on its coefficients."""
    panel, second = inference.panel, inference.stage_two
    changes, first = np.zeros((len(panel.lengths), len(panel.names))), influence(inference.fit)
    changes[: len(first)] = first @ inference.to_columns.T
    if second is not None:
        # Leaving a subject out moves the slopes, and through them the other subjects' intercepts.
        changes[: len(first), panel.subject_columns] = -first @ second.loading.T
        changes[: len(second.influence), panel.subject_columns] += second.influence
    if len(changes) == 1:  # nothing is left without it
        changes[:] = np.nan
    return _by_subject(pd.DataFrame(changes, columns=list(panel.names)), inference, data)


def subject_frame(inference: Inference, data: ModelData) -> pd.DataFrame:
    panel, second = inference.panel, inference.stage_two
    effects = np.full(len(panel.lengths), np.nan)
    if second is not None:
        effects[: len(second.log_rates)] = second.log_rates
    columns = {
        "rows": panel.lengths,
        "exposure": np.add.reduceat(np.exp(panel.offset), panel.starts[:-1]),
        "events": panel.events,
        "effect": effects,
    }
    return _by_subject(pd.DataFrame(columns), inference, data)


def _by_subject(frame: pd.DataFrame, inference: Inference, data: ModelData) -> pd.DataFrame:
    """From the panel's order of subjects to that of their labels."""
    panel = inference.panel
    order = np.argsort(data.subject[panel.rows[panel.starts[:-1]]])
    return frame.iloc[order].set_axis(pd.Index(data.subject_labels, name="subject"))


def rates(inference: Inference, design: Floats, confidence: float) -> pd.DataFrame:
    distinct, position = np.unique(design, axis=0, return_inverse=True)
    contrasts = [inference.contrast(row, both_stages=True) for row in distinct]
    numbers = np.array([(c.estimate, c.se, c.df, *c.interval(confidence)) for c in contrasts])
    log_rate, se, df, lower, upper = numbers.reshape(-1, 5)[position.ravel()].T
    with np.errstate(over="ignore"):
        limits = {"rate": np.exp(log_rate), "rate_lower": np.exp(lower), "rate_upper": np.exp(upper)}
    return pd.DataFrame({"log_rate": log_rate, "se": se, "df": df} | limits)


def with_counts(predicted: pd.DataFrame, exposure: Floats | float) -> pd.DataFrame:
    return predicted.assign(
        **{f"count{end}": predicted[f"rate{end}"] * exposure for end in ("", "_lower", "_upper")}
    )
