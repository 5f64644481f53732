"""A comparison as plain text that fits the terminal."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from longseq.comparison.fits import Comparison, NamedFit
from longseq.export.text import display_width, printable, text_table
from longseq.presentation.grid import Grid
from longseq.tracking.saved_fit import read_fit


def side_by_side(folders: Mapping[str, Path]) -> str:
    """The table that ends a sweep, from the output folders of its jobs by name."""
    return comparison_text(Comparison([NamedFit(name, read_fit(folder)) for name, folder in folders.items()]))


def comparison_text(comparison: Comparison) -> str:
    blocks = []
    if comparison.fits:
        runs, estimates = comparison.runs_table(), comparison.estimates_table()
        width = shutil.get_terminal_size((120, 24)).columns
        blocks.append(str(runs) if _fits(runs, width) else _as_list(runs))
        blocks += [
            comparison.title,
            str(estimates if _fits(estimates, width) else _stacked(estimates, comparison)),
        ]
    if cautions := comparison.cautions():
        blocks.append("\n".join(map(printable, cautions)))
    return "\n\n".join(blocks)


def _fits(table: Grid, width: int) -> bool:
    return max(map(display_width, str(table).splitlines())) <= width


def _as_list(runs: Grid) -> str:
    """A line for each setting, for values as long as formulas."""
    rows = []
    for number, *values in runs.rows:
        given = [(key, value) for key, value in zip(runs.header[1:], values, strict=True) if value]
        rows += [[number if line == 0 else "", *setting] for line, setting in enumerate(given)]
    return text_table(["run", "setting", "value"], rows, left=3)


def _stacked(estimates: Grid, comparison: Comparison) -> Grid:
    """The fits under one another within each term, which suits any number of them."""
    names = [
        f"{number} {name}" if len(name) <= 50 else number
        for number, name in zip(estimates.header[1:], comparison.short_names(), strict=True)
    ]
    rows = []
    for label, *cells in estimates.rows:
        present = [(name, cell) for name, cell in zip(names, cells, strict=True) if cell]
        rows += [[label if line == 0 else "", *pair] for line, pair in enumerate(present)]
    return Grid(["term", "run", "rate ratio (interval)"], rows, left=3)
