"""The pictures of a fit's report."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from longseq.base.arrays import Floats
from longseq.core.checks.residuals import correlogram, residuals_by_mean
from longseq.render.fit_text import time_unit
from longseq.render.plots.effect_plots import MOST_TERMS
from longseq.render.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    WIDTH,
    Picture,
    log_scale,
    short,
    single_axes,
    wrapped,
)
from longseq.results.curves import Curve
from longseq.results.result import Result

MOST_NAMED_SUBJECTS = 60  # More labels would overlap on the axis.
HIGHEST_BAND = 5  # times the curve's peak. A taller chart would flatten the curve.
LOWESS_SHARE = 0.35  # Each local line is fitted to this share of the points.
FEWEST_GAPS_TO_SMOOTH = 4
RESIDUAL_BINS = 40
EQUAL_DECIMALS = 9  # Values that agree this far differ by rounding alone, and there is nothing to draw.
MOST_MARKS = 500  # More are drawn as one image, which keeps the page small.


def subject_sizes(result: Result) -> Iterator[Picture]:
    """Yield a plot of each subject's rows against its exposure or outcome, unless all have as many rows."""
    subjects, exposure = result.subjects, result.data.model.exposure
    if subjects["rows"].nunique() == 1:
        return
    if exposure:
        amount = "exposure"
    elif "events" in subjects:
        amount = "events"
    else:
        amount = "total"
    figure, axes = single_axes("rows", f"total {exposure}" if exposure else amount)
    axes.plot(
        subjects["rows"],
        subjects[amount],
        "o",
        color=BLUE,
        alpha=0.7,
        markersize=5,
        rasterized=len(subjects) > MOST_MARKS,
    )
    log_scale(axes, "x")
    if exposure:
        log_scale(axes, "y")
    yield Picture.of(figure, f"The rows and the {amount} of each subject.")


def serial_correlation(result: Result) -> Picture | str:
    """Return the correlogram of the residuals, or a sentence if the gaps between rows do not allow one."""
    pairs = correlogram((result.analysis.first_choice or result.analysis.inference).fit.as_solved)
    if not pairs.gap.any():
        return "No subject has rows at two different times, so there is no serial correlation to show."
    if len(np.unique(pairs.gap)) == 1:
        return f"Pairs of rows have one gap only. The mean product of their residuals is {pairs.product.mean():.2f}."
    # A logarithmic axis has no place for tied times, so they are drawn at half the smallest gap.
    gap = np.where(pairs.gap > 0, pairs.gap, pairs.gap[pairs.gap > 0].min() / 2)
    can_smooth = len(np.unique(gap)) >= FEWEST_GAPS_TO_SMOOTH
    figure, axes = single_axes(
        f"gap between two rows of a subject ({time_unit(result)})", "mean product of residuals"
    )
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.plot(
        gap, pairs.product, "o", color=GREY, markerfacecolor="none", markersize=4, label="bins of pairs"
    )
    if can_smooth:
        axes.plot(gap, _smooth(gap, pairs.product), color=BLUE, label="lowess smooth")
    if pairs.fitted is not None:
        # The fitted correlation also depends on each bin's means, so it is smoothed like the products.
        fitted = _smooth(gap, pairs.fitted) if can_smooth else pairs.fitted
        axes.plot(gap, fitted, color=ORANGE, linestyle="--", label="fitted correlation")
    log_scale(axes, "x")
    axes.legend(loc="upper right")
    caption = (
        f"Products of standardised residuals of neighbouring and more distant rows, in {len(gap)} bins of the gap. "
        "Values above 0 show serial correlation."
    )
    if result.analysis.first_choice is not None:
        caption += " They are those of the fit that was set aside."
    elif pairs.fitted is not None:
        caption += " The fitted line should follow the smooth; if not, precision suffers."
    if not pairs.gap.all():
        caption += " Tied times are drawn at the far left."
    return Picture.of(figure, caption)


def _smooth(gap: Floats, values: Floats) -> Floats:
    """Return the lowess smooth of the values over log(gap).

    It leaves out the robust passes, which would take the skewed products' large values for outliers.
    statsmodels has lowess, but takes longer to import than the whole report takes to draw.
    """
    distance = np.log(gap) - np.log(gap)[:, None]  # Row i holds every point's distance from point i.
    neighbours = max(int(LOWESS_SHARE * len(gap) + 1e-10), 2)
    bandwidth = np.sort(np.abs(distance), axis=1)[:, [neighbours - 1]]
    # This is the tricube kernel.
    weight = (1 - (np.abs(distance) / bandwidth.clip(1e-12)).clip(0, 1) ** 3) ** 3
    weight /= weight.sum(axis=1, keepdims=True)
    mean = (weight * distance).sum(axis=1, keepdims=True)
    variance = (weight * (distance - mean) ** 2).sum(axis=1, keepdims=True)
    # At distance 0, the weighted least-squares line is sum w y (1 - mean (distance - mean) / variance).
    return np.asarray(weight * (1 - mean * (distance - mean) / variance.clip(1e-12)) @ values)


def rate_curve(curve: Curve, rates: pd.DataFrame, result: Result) -> Picture:
    """Return the picture of a marginal curve, from the table of `Result.rate_curve`."""
    exposure = result.data.model.exposure
    if curve.per != 1:
        unit = f"{curve.per:g} {exposure or 'rows'}"
    elif exposure:
        unit = f"unit of {exposure}"
    else:
        unit = "row"
    quantity = result.family.quantity
    estimate, lower, upper = rates.to_numpy().T
    title = (
        f"{result.data.outcome_name} per {unit}"
        if quantity == "rate"
        else f"{quantity} of {result.data.outcome_name}"
    )
    figure, axes = single_axes(str(rates.index.name), title)
    axes.fill_between(rates.index, lower, upper, color=BLUE, alpha=0.18, linewidth=0)
    axes.plot(rates.index, estimate, color=BLUE)
    highest, cut_off_remark = HIGHEST_BAND * estimate.max(), ""
    if result.family.lower == 0:
        axes.set_ylim(0, min(axes.get_ylim()[1], highest))
        if upper.max() > highest:
            cut_off_remark = f" It is cut off at the top, and reaches {upper.max():.3g}."
    axes.margins(x=0)
    if isinstance(rates.index, pd.DatetimeIndex):
        axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))  # type: ignore[no-untyped-call]
    averaged = f", averaged over {curve.average_over} on the link's scale" if curve.average_over else ""
    return Picture.of(
        figure,
        f"The marginal {quantity} along a cubic spline{averaged}. It is not adjusted for other terms, and "
        "so shows no effect of one. It has a fit of "
        f"its own, under working independence and without subject effects. The pointwise {100 * result.confidence:g}% "
        f"band comes from {rates.attrs['variance']}.{cut_off_remark}",
    )


def subject_effects(result: Result) -> Iterator[Picture]:
    """Yield a plot of the subjects' fixed effects in rising order, unless there are none or all are equal."""
    subjects = result.subjects.dropna(subset="effect").sort_values("effect")
    if subjects["effect"].round(EQUAL_DECIMALS).nunique() < 2:
        return
    family, panel, positions = result.family, result.analysis.inference.panel, np.arange(len(subjects))
    relative = subjects["effect"] - subjects["effect"].mean()
    is_extreme = subjects.index.isin(panel.subject_labels[panel.informative_count :])
    are_named = len(subjects) <= MOST_NAMED_SUBJECTS
    figure, axes = single_axes(
        "" if are_named else "subjects, in order", f"{family.effect} against a typical subject", 3.6
    )
    axes.axhline(0 if family.ratio is None else 1, color=GREY, linewidth=0.8)
    heights = np.exp(relative) if family.ratio else relative
    for is_drawn, face in ((~is_extreme, BLUE), (is_extreme, "white")):
        axes.plot(
            positions[is_drawn],
            heights[is_drawn],
            "o",
            color=BLUE,
            markerfacecolor=face,
            markersize=4,
            rasterized=len(positions) > MOST_MARKS,
        )
    if family.ratio:
        log_scale(axes, "y")
    if are_named:
        axes.set_position((0.11, 0.25, 0.86, 0.71))
        axes.set_xticks(positions, [short(label, 12) for label in subjects.index], rotation=90, fontsize=7.5)
    caption = "Each subject's fitted level at equal observation-level covariates."
    if is_extreme.any():
        caption += " Hollow points have no finite estimate, and are moved by half an event."
    yield Picture.of(figure, caption)


def residuals(result: Result) -> Iterator[Picture]:
    """Yield a plot of the residuals' mean and mean square against the fitted mean, unless that is constant."""
    fitted, mean, mean_square = residuals_by_mean(result.analysis.inference.fit, RESIDUAL_BINS)
    kind = result.family.fitted_value
    if np.ptp(fitted) <= 10.0**-EQUAL_DECIMALS * np.abs(fitted).max():
        return
    figure = Figure((WIDTH, 2.9))
    left, right = figure.subplots(
        1, 2, gridspec_kw={"left": 0.11, "right": 0.97, "bottom": 0.18, "top": 0.95, "wspace": 0.3}
    )
    for axes, heights, expected, name in (
        (left, mean, 0, "mean residual"),
        (right, mean_square, 1, "mean squared residual"),
    ):
        axes.axhline(expected, color=GREY, linewidth=0.8)
        axes.plot(fitted, heights, "o", color=BLUE, markersize=4)
        axes.set(xlabel=f"fitted {kind}", ylabel=name)
        if result.family.has_log_link:
            log_scale(axes, "x")
    yield Picture.of(
        figure,
        f"Standardised residuals in {len(fitted)} bins of the fitted {kind}. A trend on the left suggests a "
        "missing term, or outcomes that do not follow the link or the exposure. One on the right matters only to "
        "the model-based variance.",
    )


def influence(result: Result) -> Picture | str:
    """Return a plot of how far each subject moves each row of the headline, or why there is none."""
    headline, se = result.headline, result.shown["se"].to_numpy()
    terms = np.flatnonzero(se > 0)[:MOST_TERMS]
    if not len(terms):
        return "No term of interest has a standard error to measure influence by; influence.csv has the raw changes."
    scaled = pd.DataFrame(
        {term: _influence_on_contrast(result.influence, headline.weights[term]) / se[term] for term in terms}
    )
    height = 0.8 + 0.38 * len(terms)
    figure, axes = single_axes("change in the estimate, in standard errors", "", height)
    axes.set_position((0.33, 0.5 / height, 0.62, 1 - 0.62 / height))
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.plot(
        scaled.to_numpy().ravel(),
        np.tile(np.arange(len(terms)), len(scaled)),
        "o",
        color=BLUE,
        alpha=0.45,
        markersize=4,
        rasterized=scaled.size > MOST_MARKS,
    )
    for row, term in enumerate(terms):
        largest = int(np.nanargmax(scaled[term].abs().fillna(0)))
        label, place = short(scaled.index[largest], 14), (scaled[term].iloc[largest], row)
        axes.annotate(
            label, place, (0, 5), textcoords="offset points", ha="center", fontsize=7.5, color=ORANGE
        )
    axes.set_yticks(range(len(terms)), [wrapped(headline.labels[term], 32) for term in terms])
    axes.set_ylim(len(terms) - 0.5, -0.8)
    return Picture.of(figure, "How far each subject moves each estimate. The most influential one is named.")


def _influence_on_contrast(influence: pd.DataFrame, weights: Floats) -> pd.Series:
    """Return each subject's influence on a contrast. Columns without weight are skipped, since they may hold NaN."""
    return pd.Series(influence.to_numpy()[:, weights != 0] @ weights[weights != 0], index=influence.index)
