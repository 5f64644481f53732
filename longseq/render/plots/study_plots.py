"""The pictures of a study's report."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from longseq.render.plots.style import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    ORANGE,
    WIDTH,
    Picture,
    log_scale,
    short,
    single_axes,
)

MOST_ZIP_PANELS = 12
MOST_ZIP_LINES = 400


def coverage_and_width(summary: pd.DataFrame, confidence: float) -> Picture:
    """For one term. Rows are whichever of scenarios and methods are more numerous, and colours the other."""
    along, coloured = sorted(("scenario", "method"), key=lambda name: -summary[name].nunique())
    rows, series = pd.Index(summary[along].unique()), list(summary[coloured].unique())
    figure = Figure(
        (WIDTH + 1.5, 1.2 + len(rows) * (0.12 + 0.09 * len(series)) + 0.07 * len(series)),
        layout="constrained",
    )
    coverage, width = figure.subplots(1, 2, sharey=True)
    handles = []
    for number, name in enumerate(series):
        own = summary[summary[coloured] == name]
        height = rows.get_indexer(pd.Index(own[along])) + 0.7 * ((number + 0.5) / len(series) - 0.5)
        colour, marker = COLOURS[number % len(COLOURS)], MARKERS[number % len(MARKERS)]
        for axes, measure in ((coverage, "coverage"), (width, "median_width")):
            axes.errorbar(
                own[measure],
                height,
                xerr=2 * own[f"{measure}_mcse"].fillna(0),
                fmt=marker,
                color=colour,
                markersize=4,
                linewidth=1,
            )
        handles.append(Line2D([], [], color=colour, marker=marker, linestyle=""))
    for axes in (coverage, width):
        for row in range(0, len(rows), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    coverage.axvline(confidence, color=GREY, linewidth=1)
    coverage.set_yticks(range(len(rows)), [short(name, 40) for name in rows])
    coverage.set(xlabel="coverage", ylim=(len(rows) - 0.5, -0.5))
    coverage.set_xlim(max(coverage.get_xlim()[0], 0), 1)
    for line in coverage.lines:
        line.set_clip_on(False)  # a point at 1 is drawn whole
    width.set_xlabel("median width of the interval")
    if (summary["median_width"] > 0).all():
        log_scale(width, "x")
    legend = figure.legend(
        handles, ["." for _ in series], loc="outside upper center", ncols=min(len(series), 3)
    )
    for text, name in zip(legend.get_texts(), series, strict=True):
        text.set_text(short(name, 40))
    return Picture.of(figure, "Coverage and width, each with two Monte Carlo errors to either side.")


def zip_plot(rows: pd.DataFrame, confidence: float) -> Picture:
    """For one term (Morris, White and Crowther 2019)."""
    cells = list(rows.groupby(["scenario", "method"], sort=False))
    columns = min(max(rows["method"].nunique(), min(len(cells), 3)), 6)
    shown = cells[: max(MOST_ZIP_PANELS // columns, 1) * columns]
    lines = -(-len(shown) // columns)
    figure = Figure((WIDTH + 1.5, 0.4 + 2.3 * lines), layout="constrained")
    panels = figure.subplots(lines, columns, sharey=True, sharex="row", squeeze=False).ravel()
    for axes, ((scenario, method), cell) in zip(panels, shown, strict=False):
        lower, upper = (cell[["lower", "upper"]].sub(cell["truth"], axis="index")).to_numpy().T
        with np.errstate(divide="ignore", invalid="ignore"):
            order = np.argsort(np.abs(upper + lower) / (upper - lower))
        ranks = np.unique(np.linspace(0, len(order) - 1, MOST_ZIP_LINES).astype(int))
        lower, upper, centile = lower[order[ranks]], upper[order[ranks]], 100 * (ranks + 1) / len(order)
        for covers, colour in ((True, BLUE), (False, ORANGE)):
            own = ((lower <= 0) & (upper >= 0)) == covers
            breaks = np.full(own.sum(), np.nan)  # one path for all the lines keeps the page small
            axes.plot(
                np.column_stack((lower[own], upper[own], breaks)).ravel(),
                np.repeat(centile[own], 3),
                color=colour,
                linewidth=0.5,
            )
        axes.axvline(0, color="white", linewidth=0.8)
        axes.axhline(100 * confidence, color="black", linewidth=0.8)
        axes.set_title(f"{short(str(scenario), 32)}\n{short(str(method), 32)}", fontsize=7.5)
    for axes in panels[len(shown) :]:
        axes.set_visible(False)
    figure.supxlabel("interval, less the truth", fontsize=9.5)
    figure.supylabel("centile of the error", fontsize=9.5)
    rest = f" The first {len(shown)} of {len(cells)} are drawn; study.only chooses others." * (
        len(shown) < len(cells)
    )
    return Picture.of(
        figure,
        "Zip plot: intervals, ranked by how nearly they miss the truth. Orange ones miss it, and should begin at the "
        f"black line.{rest}",
    )


def power_curves(table: pd.DataFrame, wanted: float) -> Picture:
    """For one effect and method."""
    figure, axes = single_axes("subjects", "power")
    axes.axhline(wanted, color=GREY, linewidth=0.8)
    for number, (rows, own) in enumerate(table.groupby("rows")):
        style: dict[str, Any] = {
            "color": COLOURS[number % len(COLOURS)],
            "marker": MARKERS[number % len(MARKERS)],
        }
        errors = np.minimum(2 * own["power_mcse"], [own["power"], 1 - own["power"]])
        axes.errorbar(own["subjects"], own["power"], errors, label=f"{rows:,} rows", clip_on=False, **style)
    axes.set(ylim=(0, 1), xscale="log")
    axes.minorticks_off()
    axes.set_xticks(sizes := table["subjects"].unique(), list(map(str, sizes)))
    axes.legend()
    return Picture.of(
        figure, "Power by the number of subjects and of rows in each, with two Monte Carlo errors."
    )
