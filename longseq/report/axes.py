"""Figures and axes in the report's style."""

import textwrap
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from longseq.export.text import printable

WIDTH = 7.5


def single_axes(x: str, y: str, height: float = 3.2) -> tuple[Figure, Axes]:
    """Margins are fixed, since working them out would draw every figure twice."""
    figure = Figure((WIDTH, height))
    axes = figure.add_axes((0.11, 0.5 / height, 0.86, 1 - 0.62 / height))
    axes.set_xlabel(short(x, 80))
    axes.set_ylabel(short(y, 44))
    return figure, axes


def log_scale(axes: Axes, which: Literal["x", "y"]) -> None:
    """With plain numbers as labels. Call it once the data are drawn."""
    (axes.set_xscale if which == "x" else axes.set_yscale)("log")
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    multiples = (1, 2, 5) if high / low < 300 else (1,)
    axis.set_major_locator(MaxNLocator(6) if high / low < 6 else LogLocator(subs=multiples))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}"))


def short(text: str, width: int) -> str:
    text = printable(text)
    return text if len(text) <= width else text[: width - 1] + "…"


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width, max_lines=2, placeholder="…")
