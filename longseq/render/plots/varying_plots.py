"""A forest plot of the subjects' own effects, which stays readable however many they are."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from longseq.base.arrays import Floats
from longseq.render.plots.style import BLUE, GREY, ORANGE, RATIO_LIMITS, WIDTH, Picture, log_scale, short
from longseq.results.result import Result
from longseq.results.varying import VaryingTables

MOST_NAMED = 60  # With more subjects the rows are too thin for names, and only some get theirs.
NAMES_OF_MANY = 21
INCHES_PER_NAME = 0.17
MOST_PICTURES = 6
RAW_SHOWN = (
    0.9  # The axis holds this share of the raw intervals' limits, so that a wild one cannot flatten the rest.
)


def pictures(result: Result, tables: VaryingTables) -> Iterator[Picture | str]:
    """Yield a forest plot for each of the first effects that vary."""
    keys = [key for key in tables.of_subjects if key not in result.confounders] or list(tables.of_subjects)
    for key in keys[:MOST_PICTURES]:
        yield Picture.of(
            *subject_forest(result, tables, result.labels.get(key, key), tables.of_subjects[key])
        )
    if len(keys) > MOST_PICTURES:
        yield f"Only the first {MOST_PICTURES} of {len(keys)} effects are drawn. varying.csv has them all."


def subject_forest(result: Result, tables: VaryingTables, label: str, weights: Floats) -> tuple[Figure, str]:
    """Return the figure and caption for one contrast, with the subjects in the order of their shrunken values."""
    is_ratio = result.family.ratio is not None
    frame = tables.by_subject(weights).dropna(subset="shrunk").sort_values("shrunk", kind="stable")
    raw, shrunk = (
        frame[columns].to_numpy().T
        for columns in (["estimate", "lower", "upper"], ["shrunk", "shrunk_lower", "shrunk_upper"])
    )
    _, mean, *_, lower, upper = tables.spread(weights)
    # With moderators the mean and the range hold at one value of them, and so suit only some of the subjects.
    overall = [] if tables.moderators else [mean, lower, upper]
    limits = _limits(raw, np.concatenate((shrunk.ravel(), overall, [0.0])))

    def shown(values: Floats | list[float]) -> Floats:
        return np.exp(np.clip(values, *np.log(RATIO_LIMITS))) if is_ratio else np.asarray(values)

    count = len(frame)
    is_named = count <= MOST_NAMED
    figure = Figure((WIDTH, 1.3 + INCHES_PER_NAME * (count if is_named else 30)), layout="constrained")
    axes = figure.add_subplot()
    if overall:
        axes.axvspan(
            *shown(overall[1:]), color=ORANGE, alpha=0.12, linewidth=0, label="range for a new subject"
        )
        axes.axvline(shown(overall)[0], color=ORANGE, linewidth=1.2, label="mean", zorder=4)
    axes.axvline(1 if is_ratio else 0, color="0.3", linewidth=0.8, zorder=4)
    (_draw_few if is_named else _draw_many)(axes, shown(raw), shown(shrunk))
    _name_rows(axes, frame.index, count if is_named else NAMES_OF_MANY)
    axes.set_xlim(*shown(limits))
    if is_ratio:
        log_scale(axes, "x")
    axes.set_xlabel(short(f"{result.family.effect} for {label}{' (log scale)' if is_ratio else ''}", 90))
    figure.legend(loc="outside upper center", ncols=4)
    names = (
        ""
        if is_named
        else f" Of the {count:,} subjects, {NAMES_OF_MANY} are named, and raw intervals are left out."
    )
    return figure, (
        f"Each subject's effect of {label}, with {100 * result.confidence:g}% intervals. A raw estimate uses that "
        f"subject's rows alone. A shrunken one borrows from the others, and is the better guess.{names}"
    )


def _draw_few(axes: Axes, raw: Floats, shrunk: Floats) -> None:
    rows = np.arange(raw.shape[1])
    for values, shift, colour, marker, name in (
        (raw, -0.17, GREY, "s", "raw"),
        (shrunk, 0.17, BLUE, "o", "shrunken"),
    ):
        axes.hlines(rows + shift, values[1], values[2], color=colour, linewidth=1.1)
        axes.plot(values[0], rows + shift, marker, color=colour, markersize=3.2, label=name)


def _draw_many(axes: Axes, raw: Floats, shrunk: Floats) -> None:
    rows = np.arange(raw.shape[1])
    axes.fill_betweenx(
        rows, shrunk[1], shrunk[2], step="mid", color=BLUE, alpha=0.25, linewidth=0, rasterized=True
    )
    axes.plot(raw[0], rows, ".", color="0.35", markersize=2, label="raw", rasterized=True)
    axes.plot(shrunk[0], rows, color=BLUE, linewidth=1.6, label="shrunken")


def _name_rows(axes: Axes, labels: pd.Index, count: int) -> None:
    rows = np.linspace(0, len(labels) - 1, count).round().astype(int)
    axes.set_yticks(
        rows, [short(str(label), 28) for label in labels[rows]], parse_math=False, usetex=False, fontsize=8
    )
    margin = max(0.7, 0.01 * len(labels))
    axes.set_ylim(-margin, len(labels) - 1 + margin)
    axes.tick_params(axis="y", length=2)


def _limits(raw: Floats, needed: Floats) -> list[float]:
    """Return the axis's ends on the scale of the link. They hold all that is `needed`."""
    _, lower, upper = raw[:, np.isfinite(raw).all(axis=0)]
    if len(lower):
        needed = np.append(needed, (np.quantile(lower, 1 - RAW_SHOWN), np.quantile(upper, RAW_SHOWN)))
    low, high = float(np.nanmin(needed)), float(np.nanmax(needed))
    padding = 0.05 * (high - low) or 1.0
    return [low - padding, high + padding]
