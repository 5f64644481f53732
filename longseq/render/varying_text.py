"""What the terminal, the report and the methods paragraph say of the subjects' own effects."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from longseq.render.formatting import MISSING, interval, p_value, ratio, significant
from longseq.render.grid import Grid
from longseq.results.result import Result
from longseq.results.varying import VaryingTables

MOST_SENTENCES = 3  # Further rows are left to the table.
SIGNIFICANCE = 0.05
# A new subject's range describes the subjects if uncertainty widens it by less than this factor.
MOSTLY_SPREAD = 1.5


def on_users_scale(row: "pd.Series[Any]", result: Result) -> tuple[float, float, float]:
    """Return the mean and the range for a new subject of a row of the heterogeneity, as ratios if there are any."""
    if result.family.ratio is None:
        return row["mean"], row["prediction_lower"], row["prediction_upper"]
    name = result.family.ratio.replace(" ", "_")
    return row[name], row[f"prediction_{name}_lower"], row[f"prediction_{name}_upper"]


def _shown(result: Result, tables: VaryingTables) -> pd.DataFrame:
    """Return the rows of the heterogeneity, without the confounders' coefficients unless they are all."""
    rows = tables.heterogeneity
    is_confounder = rows.index.isin(result.confounders)
    return rows if is_confounder.all() else rows[~is_confounder]


def spread_sentences(result: Result, tables: VaryingTables) -> list[str]:
    """Return a sentence for each of the first effects that vary, and one on any moderators."""
    sentences, share = [], f"{100 * result.confidence:g}%"
    rows = _shown(result, tables).dropna(subset="tau")
    clear_first = np.argsort(~(rows["p_value"] < SIGNIFICANCE).to_numpy(), kind="stable")
    for key, row in rows.iloc[clear_first[:MOST_SENTENCES]].iterrows():
        mean, lower, upper = on_users_scale(row, result)
        opening = (
            f"{tables.labels[str(key)]}: the {result.family.effect} is {ratio(mean, lower, upper)} on average"
        )
        of_spread_alone = 2 * row["tau"] * special.ndtri((1 + result.confidence) / 2)
        is_well_known = row["prediction_upper"] - row["prediction_lower"] < MOSTLY_SPREAD * of_spread_alone
        if row["p_value"] < SIGNIFICANCE and is_well_known:
            sentences.append(f"{opening}, and from {interval(lower, upper)} in {share} of subjects.")
        elif row["p_value"] < SIGNIFICANCE:
            sentences.append(
                f"{opening}. The subjects differ, by an uncertain amount: the data allow {interval(lower, upper)} "
                "for a new one."
            )
        else:
            sentences.append(
                f"{opening}. The subjects do not clearly differ, but the data allow {interval(lower, upper)} for a "
                "new one."
            )
    if tables.moderators:
        sentences.append(f"The spread is what {' and '.join(tables.moderators)} leaves unexplained.")
    return sentences


def spread_grid(result: Result, tables: VaryingTables) -> Grid:
    rows = []
    for key, row in _shown(result, tables).iterrows():
        has_sd = not math.isnan(row["tau"])
        rows.append(
            [
                tables.labels[str(key)],
                f"{significant(row['tau'])} ({interval(row['tau_lower'], row['tau_upper'])})"
                if has_sd
                else MISSING,
                MISSING if math.isnan(row["i2"]) else f"{row['i2']:.0%}",
                p_value(row["p_value"]),
                interval(*on_users_scale(row, result)[1:]) if has_sd else MISSING,
            ]
        )
    sd = "SD of log ratio" if result.family.ratio else "SD"
    return Grid(["between subjects", f"{sd} (interval)", "I\N{SUPERSCRIPT TWO}", "p", "a new subject"], rows)


def methods_sentences(result: Result, tables: VaryingTables) -> list[str]:
    slopes, names = tables.effects.slopes, " and ".join(dict.fromkeys(result.data.model.varying))
    variances = (
        "the working covariance"
        if math.isinf(slopes.whole.pooled_df)
        else "a model of the residuals with a variance for each of several time scales, pooled over subjects and "
        "calibrated against each subject's scores in blocks of time"
    )
    combination = "random-effects meta-analysis"
    reference = "Hartung and Knapp's interval (2001, Statistics in Medicine 20, 1771)"
    if len(slopes.layout.varying) > 1:
        combination = (
            f"multivariate {combination} (Gasparrini, Armstrong and Kenward 2012, "
            "Statistics in Medicine 31, 3821)"
        )
        reference = f"the wider of {reference} and a sandwich between subjects"
    moderators = f", with {' and '.join(tables.moderators)} as moderators" if tables.moderators else ""
    sentences = [
        f"Each subject had its own coefficients for {names}, whose variances came from {variances}.",
        f"They were taken one scoring step from their shrunken values, with a second-order correction, and combined "
        f"by {combination}, fitted by restricted maximum likelihood{moderators}. Their mean had {reference}.",
        "Heterogeneity was tested by Cochran's Q, whose profile gave the interval for its standard deviation. The "
        "range for a new subject and the shrunken intervals were averaged over the uncertainty in that deviation.",
    ]
    if slopes.between_subjects is not slopes.whole:
        sentences.append(
            "The error that shared shocks cause in all subjects alike was left out of their comparison."
        )
    if tables.effects.variance.of_shocks is not None:
        sentences.append("The variance of the mean included what such shocks add to that of a pooled fit.")
    return sentences
