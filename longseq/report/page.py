"""A page made of sections. Everything in it is escaped, and nothing in it is fetched."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jinja2
import matplotlib as mpl
from matplotlib.figure import Figure

from longseq.export.text import printable
from longseq.presentation.grid import Grid

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8a8f98"
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a column called $a$ is text
    "text.usetex": False,
    "svg.fonttype": "none",  # the browser's fonts know more scripts than matplotlib's
    "svg.hashsalt": "longseq",
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Picture:
    address: str
    caption: str

    @staticmethod
    def of(figure: Figure, caption: str) -> "Picture":
        drawing = io.BytesIO()
        figure.savefig(drawing, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return Picture("data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode(), caption)


@dataclass(frozen=True)
class Alert:
    title: str
    text: str


@dataclass(frozen=True)
class Folded:
    """A table that opens on a click."""

    title: str
    grid: Grid


Block = str | Grid | Picture | Alert | Folded


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@contextmanager
def plot_style() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def render(title: str, lead: Sequence[str], sections: Sequence[Section], *, synthetic: bool) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    shown = [section for section in sections if section.blocks]
    return environment.get_template("page.html").render(
        title=title, lead=lead, sections=shown, synthetic=synthetic
    )
