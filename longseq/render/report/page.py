"""A page made of sections. Everything in it is escaped, and nothing in it is fetched."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import jinja2

from longseq.base.notes import Note
from longseq.base.quoting import printable
from longseq.render.grid import Grid, display_width

if TYPE_CHECKING:
    from longseq.render.plots.style import Picture  # a notebook's table needs no matplotlib

CHARACTER, CELL_PADDING = 9, 21  # pixels, in the widest of the usual fonts
LEAST_WORDS = 18  # characters to a line, in a column of words


@dataclass(frozen=True)
class Alert:
    title: str
    text: str


@dataclass(frozen=True)
class Folded:
    """A table that opens on a click."""

    title: str
    grid: Grid


Block: TypeAlias = "str | Grid | Picture | Alert | Folded"


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


def alert(note: Note, where: str = "") -> Alert:
    return Alert(note.code.replace("_", " ").capitalize() + (where and f" ({where})"), note.message)


def render(title: str, lead: Sequence[str], sections: Sequence[Section], *, synthetic: bool) -> str:
    shown = [section for section in sections if section.blocks]
    return _template("page.html").render(title=title, lead=lead, sections=shown, synthetic=synthetic)


def fragment(blocks: Sequence[Block]) -> str:
    """For a notebook's cell."""
    return _template("notebook.html").render(blocks=blocks)


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(kind=lambda block: type(block).__name__, unbroken=_unbroken, pixels=_pixels)
    return environment.get_template(name)


def _unbroken(cell: str) -> list[str]:
    """A number and its bracket may part, but neither breaks."""
    return re.split(r" (?=\()", cell)


def _pixels(grid: Grid) -> int:
    """The least width at which the table reads well. With less, each row is set out as a card."""
    width = 0
    for at, (title, *cells) in enumerate(zip(grid.header, *grid.rows, strict=True)):
        parts = [
            part
            for own in cells
            for part in ((*own.split(), own[:LEAST_WORDS]) if at < grid.left else _unbroken(own))
        ]
        width += CELL_PADDING + CHARACTER * max(map(display_width, [*title.split(), *parts, ""]))
    return width
