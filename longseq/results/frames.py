"""Inference laid out as DataFrames."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from longseq.base.arrays import Floats
from longseq.core.checks.disagreement import MATERIAL_SHIFT
from longseq.core.inference.contrasts import Contrasts
from longseq.core.inference.intervals import Inference
from longseq.core.inference.joint import joint_test, says_nothing
from longseq.core.inference.variance import effective_se
from longseq.core.panel.part import Part
from longseq.core.rules import Rules
from longseq.data.family import Family
from longseq.data.model_data import ModelFacts
from longseq.results.effects import EffectContrasts, value_text

COLUMNS = ["estimate", "se", "df", "lower", "upper", "p_value"]
NO_POWER = (
    "It has next to no power, as so few subjects or periods inform it, so finding nothing says nothing. Use fewer "
    "levels or a simpler spline; or, if the variance is by period, variance=time_scales."
)


def ratio_columns(contrasts: Contrasts, confidence: float, family: Family) -> dict[str, Floats]:
    """Return the contrasts' columns, with exp(estimate) and its limits if the family has a ratio."""
    limits = contrasts.interval(confidence)
    columns = dict(
        zip(
            COLUMNS, (contrasts.estimate, contrasts.se, contrasts.df, *limits, contrasts.p_value), strict=True
        )
    )
    if family.ratio is None:
        return columns
    with np.errstate(over="ignore"):
        ratios = np.exp([contrasts.estimate, *limits])
    return columns | dict(zip(with_limits(family.ratio.replace(" ", "_")), ratios, strict=True))


def with_limits(name: str) -> list[str]:
    return [name, f"{name}_lower", f"{name}_upper"]


def estimate_frame(inference: Inference, weights: Floats, index: pd.Index, confidence: float) -> pd.DataFrame:
    """Return the columns of estimates.csv for each row of weights on the coefficients."""
    panel = inference.panel
    contrasts = inference.contrasts(weights)
    is_reference = ~weights.any(axis=1)  # This is the effect of the reference against itself.
    contrasts.fill(is_reference, Contrasts.without_error)
    is_within_subjects = weights[:, panel.observation_columns].any(axis=1)
    if is_within_subjects.any():  # A row without any weight takes the level of the other rows.
        is_within_subjects |= is_reference
    levels = np.where(is_within_subjects, "observation", "subject").tolist()
    return pd.DataFrame({"level": levels, **ratio_columns(contrasts, confidence, panel.family)}, index=index)


def effect_index(effect: EffectContrasts) -> pd.Index:
    keys = effect.keys
    return pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])


def effect_frame(inference: Inference, effect: EffectContrasts, confidence: float) -> pd.DataFrame:
    """Return the table of `Result.effect`, indexed by the value, any lag, and any modifiers."""
    frame = estimate_frame(inference, effect.weights, effect_index(effect), confidence)
    frame.attrs["reference"] = effect.reference
    return frame.rename_axis(columns=f"against {value_text(effect.reference)}")


def effects_file(inference: Inference, effects: Sequence[EffectContrasts], confidence: float) -> pd.DataFrame:
    """Return the table of effects.csv. Its index is text, so that the effects of any columns can share it."""
    tables = []
    for effect in effects:
        keys = {
            "column": effect.name,
            "at": list(map(value_text, effect.keys.iloc[:, 0])),
            "reference": value_text(effect.reference),
            "lag": list(map(value_text, effect.keys.iloc[:, 1])) if effect.has_lags else "",
            "given": effect.conditions,
        }
        index = pd.MultiIndex.from_frame(pd.DataFrame(keys))
        tables.append(estimate_frame(inference, effect.weights, index, confidence))
    return pd.concat(tables)


def alternative_frame(
    alternative: Inference,
    weights: Floats,
    main_estimates: pd.DataFrame,
    disagreeing_terms: Sequence[str],
    confidence: float,
) -> pd.DataFrame:
    """Return the same rows as `main_estimates` from a fit under another working correlation.

    The column `disagrees` marks a row that has weight on a disagreeing term, and whose two estimates differ by
    enough for a reader to see it.
    """
    frame = estimate_frame(alternative, weights, main_estimates.index, confidence)
    frame["disagrees"] = False
    if disagreeing_terms:
        smaller_se = np.fmin(*(effective_se(table["se"], table["df"]) for table in (frame, main_estimates)))
        is_slight = (frame["estimate"] - main_estimates["estimate"]).abs() <= MATERIAL_SHIFT * smaller_se
        has_disagreeing_term = (weights != 0) @ np.isin(alternative.panel.names, disagreeing_terms)
        frame["disagrees"] = ~is_slight & has_disagreeing_term
    return frame


def joint_test_frame(inference: Inference, data: ModelFacts, rules: Rules) -> pd.DataFrame:
    """Return an F test for each term that has several columns in the design."""
    columns_by_term: dict[str, list[int]] = {}
    for position, column in enumerate(data.columns):
        columns_by_term.setdefault(column.term, []).append(position)
    rows = {}
    for term, columns in columns_by_term.items():
        if len(columns) == 1:
            continue
        test = joint_test(inference, np.array(columns))
        if rules.withholds_powerless_tests and says_nothing(test.restrictions, test.df, test.p_value):
            rows[term] = (test.restrictions, test.statistic, test.df, np.nan, NO_POWER)
        else:
            rows[term] = (test.restrictions, test.statistic, test.df, test.p_value, test.refused)
    return pd.DataFrame(
        list(rows.values()),
        index=pd.Index(list(rows), name="term"),
        columns=["restrictions", "statistic", "df", "p_value", "refused"],
    )


def influence_frame(inference: Inference, data: ModelFacts) -> pd.DataFrame:
    """Return how far each subject moves each estimate. It does not move those of a stage that leaves it out."""
    panel, stage_two = inference.panel, inference.stage_two
    changes = np.zeros((len(panel.lengths), len(panel.names)))
    slope_changes = (
        inference.fit.influence if inference.slope_influence is None else inference.slope_influence
    )
    changes[: len(slope_changes)] = slope_changes @ inference.to_columns.T
    if stage_two is not None:
        # Leaving a subject out moves the slopes, and through them the other subjects' intercepts.
        changes[: len(slope_changes), panel.subject_columns] = -slope_changes @ stage_two.loading.T
        changes[: len(stage_two.influence), panel.subject_columns] += stage_two.influence
    if panel.is_single_series:  # Without the only subject there would be no estimate.
        changes[:] = np.nan
    return _by_subject(pd.DataFrame(changes, columns=list(panel.names)), inference, data)


def subject_frame(inference: Inference, data: ModelFacts, of_own_slopes: Floats | float) -> pd.DataFrame:
    """Return each subject's rows, exposure, any trials, total outcome and fixed effect.

    `of_own_slopes` is what each subject's own slopes add to its baseline.
    """
    panel, baselines = inference.panel, inference.baselines
    effects = np.full(len(panel.lengths), np.nan)
    effects[: len(baselines)] = baselines
    columns = {
        "rows": panel.lengths,
        "exposure": panel.rows.sums(lambda part: np.exp(part.offset)),
        **({"trials": panel.rows.sums(_trials_of)} if panel.scaling.has_trials else {}),
        panel.family.total_name: panel.totals,
        "effect": effects + of_own_slopes,
    }
    return _by_subject(pd.DataFrame(columns), inference, data)


def _by_subject(frame: pd.DataFrame, inference: Inference, data: ModelFacts) -> pd.DataFrame:
    """Return a frame whose rows follow the panel's subjects, in the order of their labels and indexed by them."""
    return frame.iloc[inference.panel.label_order].set_axis(pd.Index(data.subject_labels, name="subject"))


def _trials_of(part: Part) -> Floats:
    assert part.distribution.trials is not None
    return part.distribution.trials


def fitted_means(inference: Inference, design: Floats, confidence: float) -> pd.DataFrame:
    """Return the linear predictor with its error, and the mean with its limits, for each row of a design."""
    family = inference.panel.family
    contrasts = inference.contrasts(design, always_count_slopes=True)
    linear, se, df = contrasts.estimate, contrasts.se, contrasts.df
    with np.errstate(over="ignore"):
        # A decreasing link swaps the two limits, so they are sorted.
        ends = [family.mean(limit) for limit in contrasts.interval(confidence)]
        limits = np.where(ends[0] > ends[1], ends[::-1], ends)
        means = dict(zip(with_limits(family.quantity), (family.mean(linear), *limits), strict=True))
    return pd.DataFrame({family.linear_name: linear, "se": se, "df": df} | means)


def with_expected_outcomes(
    predicted: pd.DataFrame, exposure: Floats | float | None, family: Family
) -> pd.DataFrame:
    """Return the predictions with the expected outcomes that follow from the exposure.

    `exposure` is None if the model has none. A log link can carry a probability past 1, where it is cut off.
    """
    names = with_limits(family.quantity)
    if family.quantity == "rate" or exposure is not None:
        totals = with_limits("count" if family.quantity == "rate" else "expected")
        predicted = predicted.assign(
            **{
                total: predicted[name] * (1.0 if exposure is None else exposure)
                for total, name in zip(totals, names, strict=True)
            }
        )
        names = totals
    return predicted.assign(**{name: predicted[name].clip(upper=family.upper) for name in names})
