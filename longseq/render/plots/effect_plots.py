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
from longseq.render.plots.style import COLOURS, GREY, Picture, log_scale, plot_style, short, single_axes
from longseq.results.effects import Comparisons, Effect, comparisons, grid_of, value_text
from longseq.results.frames import effect_frame
from longseq.results.result import Result

MOST_TERMS = 40
MOST_CURVES = len(COLOURS)
POINTS = 120
MOST_LAGS_UNASKED = 400


def figure_of(result: Result, effect: Effect | None, *, lags: bool) -> Figure:
    with plot_style():
        if effect is None:
            if lags or not result.headline.keys:
                raise InputError("There is nothing to draw without a column. Name one, as in plot('temp').")
            return forest(result)[0]
        found = comparisons(result.data, effect, each_lag=lags)
        if lags and found.is_total.all():
            raise InputError(f"The formula has no lags of '{found.name}' in one unit. Leave out lags=True.")
        drawn = lag_curve(result, found) if lags else adjusted_curve(result, effect, found.name)
        if drawn is not None:
            return drawn[0]
        numbers = _numbers(result, found).set_axis(found.labels)
        return forest_plot({"": numbers}, None, result.confidence, result.family.effect)


def forest(result: Result) -> tuple[Figure, str]:
    headline, family = result.headline, result.family
    series = {"this fit": result.shown} | {f"under {name}": own for name, own in result.shown_beside.items()}
    series = {name: own.head(MOST_TERMS) for name, own in series.items()}
    rest = f" Only the first {MOST_TERMS} rows are drawn." * (len(headline.keys) > MOST_TERMS)
    caption = f"Each {family.effect} and its interval. {'A ratio of 1' if family.ratio else 'Zero'} is no effect.{rest}"
    labels = dict(zip(headline.keys, headline.labels, strict=True))
    return forest_plot(series, labels, result.confidence, family.effect), caption


def pictures(result: Result) -> Iterator[Picture | str]:
    """Of each effect in the headline."""
    for own in result.headline.effects:
        try:
            if (curve := adjusted_curve(result, own.asked, own.name)) is not None:
                yield Picture.of(*curve)
            if 1 < len(result.data.inputs(own.name).lags(own.name)) <= MOST_LAGS_UNASKED:
                at = own.asked.at if own.asked.at is not None else own.extremes
                yield Picture.of(*lag_curve(result, comparisons(result.data, replace(own.asked, at=at))))
        except InputError as error:
            yield f"No curve along {own.name} could be drawn. {error}"


def adjusted_curve(result: Result, effect: Effect, name: str) -> tuple[Figure, str] | None:
    """None for categories."""
    if (grid := grid_of(result.data, name, POINTS)) is None:
        return None
    found = comparisons(result.data, replace(effect, at=grid), each_lag=False)
    along = found.keys.iloc[:, 0].infer_objects()
    if along.dtype.kind == "O":  # a labelled scale
        along = pd.Series(np.tile(grid, len(along) // len(grid)))
    is_duration = along.dtype.kind == "m"
    along = along.dt.total_seconds() / 86_400 if is_duration else along
    title = f"{result.family.effect} against {value_text(found.reference)}"
    figure, axes = single_axes(name + " (days)" * is_duration, title)
    rest = _draw(axes, along, _numbers(result, found), found.conditions, marker="")
    if along.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))  # type: ignore[no-untyped-call]
    return figure, (
        f"The adjusted effect of {name}{', over all its lags' * found.has_lags}, from the fitted model, with its "
        f"pointwise {100 * result.confidence:g}% band. The outer hundredths of its values are left out.{rest}"
    )


def lag_curve(result: Result, found: Comparisons) -> tuple[Figure, str]:
    each = ~found.is_total
    names = [
        f"{value_text(at)} vs {value_text(found.reference)}{condition and f', at {condition}'}"
        for at, condition in zip(found.keys.iloc[:, 0], found.conditions, strict=True)
    ]
    figure, axes = single_axes(f"lag of {found.name}", result.family.effect)
    lags = found.keys.iloc[each, 1].astype(float)
    marker = "o" if lags.nunique() <= 15 else ""
    rest = _draw(axes, lags, _numbers(result, found)[each], np.array(names)[each].tolist(), marker=marker)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(x=0.02)
    return figure, (
        f"The effect of {found.name} at each lag alone, with its pointwise {100 * result.confidence:g}% band.{rest}"
    )


def _numbers(result: Result, found: Comparisons) -> pd.DataFrame:
    return effect_frame(result.analysis.inference, found, result.confidence)


def _draw(axes: Axes, along: pd.Series, numbers: pd.DataFrame, names: list[str], *, marker: str) -> str:
    """A line and a band for each name. Returns a remark on any that are left out."""
    columns, distinct = shown_columns(numbers.columns), list(dict.fromkeys(names))
    is_ratio, values = columns[0] != "estimate", numbers[columns].to_numpy()
    values = values.clip(1e-6, 1e6) if is_ratio else values
    lines = []
    for name, colour in zip(distinct, COLOURS, strict=False):
        own = np.equal(names, name)
        middle, lower, upper = values[own].T
        axes.fill_between(along[own], lower, upper, color=colour, alpha=0.16, linewidth=0)
        lines += axes.plot(along[own], middle, color=colour, marker=marker, markersize=4)
    axes.axhline(int(is_ratio), color=GREY, linewidth=0.8)
    axes.margins(x=0)
    if is_ratio:
        axes.set_yscale("log")
        log_scale(axes, "y")
    if any(distinct):
        for text, name in zip(axes.legend(lines, ["."] * len(lines)).get_texts(), distinct, strict=False):
            text.set_text(short(name, 60))
    return f" Only the first {MOST_CURVES} of {len(distinct)} are drawn." * (len(distinct) > MOST_CURVES)
