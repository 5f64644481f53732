"""Effects from the fitted model: a forest plot, a column's adjusted curve, and its effect by lag."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from longseq.base.notes import InputError
from longseq.render.formatting import shown_columns
from longseq.render.plots.forest import forest_plot
from longseq.render.plots.style import (
    COLOURS,
    GREY,
    RATIO_LIMITS,
    Picture,
    log_scale,
    plot_style,
    short,
    single_axes,
)
from longseq.render.plots.varying_plots import subject_forest
from longseq.results.curves import SECONDS_PER_DAY
from longseq.results.effects import Effect, EffectContrasts, comparisons, grid_of, value_text
from longseq.results.frames import effect_frame
from longseq.results.result import Result
from longseq.results.varying import not_varying

MOST_TERMS = 40  # A plot with so many rows still fits on a page.
MOST_CURVES = len(COLOURS)
MOST_SUBJECT_CURVES = 100
POINTS = 120  # An adjusted curve is evaluated at so many points.
MOST_LAGS_UNASKED = 400  # With more, the report draws no curve by lag, since each lag costs a variance.
MOST_LAGS_MARKED = 15  # More markers would hide the line.


def figure_of(result: Result, request: Effect | None, *, lags: bool, by_subject: bool) -> Figure:
    """Return the figure of `Result.plot`."""
    with plot_style():
        if by_subject:
            return _subject_forest(result, request, lags=lags)
        if request is None:
            if lags or not result.headline.keys:
                raise InputError("There is nothing to draw without a column. Name one, as in plot('temp').")
            return forest(result)[0]
        effect = comparisons(result.data, request, each_lag=lags)
        if lags and effect.is_total.all():
            raise InputError(f"The formula has no lags of '{effect.name}' in one unit. Leave out lags=True.")
        curve = lag_curve(result, effect) if lags else adjusted_curve(result, request, effect.name)
        if curve is not None:
            return curve[0]
        # Categories have no curve, so their effects are drawn as a forest plot.
        estimates = _estimates(result, effect).set_axis(effect.labels)
        return forest_plot({"": estimates}, None, result.confidence, result.family.effect)


def _subject_forest(result: Result, request: Effect | None, *, lags: bool) -> Figure:
    if lags:
        raise InputError("by_subject draws the total over all lags. Leave out lags=True.")
    if (tables := result.varying_tables) is None:
        raise not_varying(None if request is None else request.name)
    if request is None:
        key, weights = next(iter(tables.of_subjects.items()))
        return subject_forest(result, tables, result.labels.get(key, key), weights)[0]
    effect = tables.without_moderators(comparisons(result.data, request, each_lag=False))
    if not tables.varies(effect.weights[-1]):
        raise not_varying(effect.name)
    return subject_forest(result, tables, effect.labels[-1], effect.weights[-1])[0]


def _draw_subjects(axes: Axes, result: Result, effect: EffectContrasts, along: pd.Series) -> str:
    """Draw the subjects' shrunken curves, if each has just one. Return a sentence for the caption if so.

    `along` has the first curve's positions in its first rows.
    """
    tables = result.varying_tables
    if tables is None or not tables.varies(effect.weights):
        return ""
    effect = tables.without_moderators(effect)
    positions = along.iloc[: len(effect.keys)]
    if not positions.is_unique:
        return ""
    curves = tables.curves(effect)
    chosen = np.unique(np.linspace(0, len(curves) - 1, MOST_SUBJECT_CURVES).astype(int))
    values = np.exp(curves[chosen].clip(*np.log(RATIO_LIMITS))) if result.family.ratio else curves[chosen]
    axes.plot(positions, values.T, color=GREY, linewidth=0.6, alpha=0.55, zorder=1)
    some = f"{len(chosen)} of them" if len(chosen) < len(curves) else "each"
    return f" The thick line is the mean over subjects, and the thin ones are the shrunken curves of {some}."


def forest(result: Result) -> tuple[Figure, str]:
    """Return the forest plot of the headline, and its caption."""
    headline, family = result.headline, result.family
    series = {"this fit": result.shown.head(MOST_TERMS)}
    for name, estimates in result.shown_alternatives.items():
        series[f"under {name}"] = estimates.head(MOST_TERMS)
    caption = (
        f"Each {family.effect} and its interval. {'A ratio of 1' if family.ratio else 'Zero'} is no effect."
    )
    if len(headline.keys) > MOST_TERMS:
        caption += f" Only the first {MOST_TERMS} rows are drawn."
    labels = dict(zip(headline.keys, headline.labels, strict=True))
    return forest_plot(series, labels, result.confidence, family.effect), caption


def pictures(result: Result) -> Iterator[Picture | str]:
    """Yield the adjusted curve and any curve by lag of each effect in the headline, or why there is none."""
    for effect in result.headline.effects:
        try:
            if (curve := adjusted_curve(result, effect.request, effect.name)) is not None:
                yield Picture.of(*curve)
            if 1 < len(result.data.inputs(effect.name).lags(effect.name)) <= MOST_LAGS_UNASKED:
                at = effect.request.at if effect.request.at is not None else effect.extremes
                by_lag = comparisons(result.data, replace(effect.request, at=at))
                yield Picture.of(*lag_curve(result, by_lag))
        except InputError as error:
            yield f"No curve along {effect.name} could be drawn. {error}"


def adjusted_curve(result: Result, request: Effect, name: str) -> tuple[Figure, str] | None:
    """Return the figure and caption of a column's effect along its values; None if it holds categories."""
    if (grid := grid_of(result.data, name, POINTS)) is None:
        return None
    effect = comparisons(result.data, replace(request, at=grid), each_lag=False)
    along, x_label = effect.keys.iloc[:, 0].infer_objects(), name
    if along.dtype.kind == "O":  # The keys hold value labels, and the axis needs the numbers behind them.
        along = pd.Series(np.tile(grid, len(along) // len(grid)))
    if along.dtype.kind == "m":
        along, x_label = along.dt.total_seconds() / SECONDS_PER_DAY, f"{name} (days)"
    figure, axes = single_axes(x_label, f"{result.family.effect} against {value_text(effect.reference)}")
    omission = _draw_subjects(axes, result, effect, along)
    omission += _draw_bands(axes, along, _estimates(result, effect), effect.conditions, marker="")
    if along.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))  # type: ignore[no-untyped-call]
    over_lags = ", over all its lags" if effect.has_lags else ""
    return figure, (
        f"The adjusted effect of {name}{over_lags}, from the fitted model, with its "
        f"pointwise {100 * result.confidence:g}% band. The outer hundredths of its values are left out.{omission}"
    )


def lag_curve(result: Result, effect: EffectContrasts) -> tuple[Figure, str]:
    """Return the figure and caption of a column's effect at each lag."""
    is_single_lag = ~effect.is_total
    names = []
    for value, condition in zip(effect.keys.iloc[:, 0], effect.conditions, strict=True):
        name = f"{value_text(value)} vs {value_text(effect.reference)}"
        names.append(f"{name}, at {condition}" if condition else name)
    figure, axes = single_axes(f"lag of {effect.name}", result.family.effect)
    lags = effect.keys.iloc[is_single_lag, 1].astype(float)
    by_lag = replace(effect, keys=effect.keys[is_single_lag], weights=effect.weights[is_single_lag])
    omission = "" if effect.modifiers else _draw_subjects(axes, result, by_lag, lags)
    omission += _draw_bands(
        axes,
        lags,
        _estimates(result, effect)[is_single_lag],
        np.array(names)[is_single_lag].tolist(),
        marker="o" if lags.nunique() <= MOST_LAGS_MARKED else "",
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(x=0.02)
    return figure, (
        f"The effect of {effect.name} at each lag alone, with its pointwise {100 * result.confidence:g}% band."
        f"{omission}"
    )


def _estimates(result: Result, effect: EffectContrasts) -> pd.DataFrame:
    return effect_frame(result.analysis.inference, effect, result.confidence)


def _draw_bands(
    axes: Axes, along: pd.Series, estimates: pd.DataFrame, names: list[str], *, marker: str
) -> str:
    """Draw a line and a band for each distinct name. Return a sentence for the caption if some are left out."""
    columns, curve_names = shown_columns(estimates.columns), list(dict.fromkeys(names))
    is_ratio, values = columns[0] != "estimate", estimates[columns].to_numpy()
    if is_ratio:
        values = values.clip(*RATIO_LIMITS)
    lines = []
    for name, colour in zip(curve_names, COLOURS, strict=False):
        in_curve = np.equal(names, name)
        estimate, lower, upper = values[in_curve].T
        axes.fill_between(along[in_curve], lower, upper, color=colour, alpha=0.16, linewidth=0)
        lines += axes.plot(along[in_curve], estimate, color=colour, marker=marker, markersize=4)
    axes.axhline(1 if is_ratio else 0, color=GREY, linewidth=0.8)
    axes.margins(x=0)
    if is_ratio:
        axes.set_yscale("log")
        log_scale(axes, "y")
    if any(curve_names):
        # Texts are set afterwards, since older matplotlib drops an entry whose label starts with "_".
        legend = axes.legend(lines, ["."] * len(lines))
        for text, name in zip(legend.get_texts(), curve_names, strict=False):
            text.set_text(short(name, 60))
    if len(curve_names) > MOST_CURVES:
        return f" Only the first {MOST_CURVES} of {len(curve_names)} are drawn."
    return ""
