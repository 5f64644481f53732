"""Several fits side by side: their tables, and plain text that fits the terminal."""

import math
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from longseq.base.quoting import printable
from longseq.render.formatting import plural, ratio, shown_columns
from longseq.render.grid import (
    Grid,
    display_width,
    latex_table,
    latex_text,
    markdown_table,
    markdown_text,
    text_table,
)
from longseq.tracking.output import NamedFit, SavedFit, read_fit, setting_text

if TYPE_CHECKING:
    import pandas as pd

# Where and how a fit ran, and which effects it shows, have no bearing on its numbers.
_INCIDENTAL_SETTINGS = ("output", "report", "engine", "tracking", "format_version", "effects")
_SWITCH_CODES = {
    "correlation": "methods_disagree",
    "variance": "shared_shocks",
    "subject_variance": "unequal_spread",
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """In the tables, fits go by their number: 1 for the first."""

    fits: Sequence[NamedFit]
    failures: Sequence[tuple[str, str]] = ()  # The name of each job, and the reason.

    def __repr__(self) -> str:
        return comparison_text(self)

    def _repr_html_(self) -> str:
        from longseq.render.report.page import fragment

        return fragment(self._blocks())

    def to_markdown(self) -> str:
        return self._marked_up(markdown_table, markdown_text)

    def to_latex(self) -> str:
        return self._marked_up(latex_table, latex_text)

    def _blocks(self) -> list[Grid | str]:
        return [self.runs_grid(), self.title, self.estimates_grid(), *self.cautions()]

    def _marked_up(self, table: Callable[..., str], text: Callable[[str], str]) -> str:
        blocks = (
            text(own) if isinstance(own, str) else table(own.header, own.rows, own.left)
            for own in self._blocks()
        )
        return "\n\n".join(blocks) + "\n"

    @property
    def labels(self) -> dict[str, str]:
        """The terms to show, in order of first appearance, each with a readable label of its own."""
        found: dict[str, set[str]] = {}
        for fit in self.fits:
            for term, label in fit.saved.headline["label"].items():
                found.setdefault(str(term), set()).add(label)
        labels = {term: min(names) if len(names) == 1 else term for term, names in found.items()}
        taken = list(labels.values())
        return {term: label if taken.count(label) == 1 else term for term, label in labels.items()}

    @property
    def confidence(self) -> float | None:
        """The level of the intervals, if all fits have the same."""
        levels = {fit.saved.summary.get("confidence") for fit in self.fits}
        return levels.pop() if len(levels) == 1 else None

    @property
    def title(self) -> str:
        level = "" if self.confidence is None else f"{100 * self.confidence:g}% "
        effect = plural(self.effect)
        return f"{effect}{',' * (',' in effect)} with {level}confidence intervals"

    @property
    def effect(self) -> str:
        effects = {fit.saved.effect for fit in self.fits}
        return effects.pop() if len(effects) == 1 else "estimate"

    def differing_settings(self) -> dict[str, list[str]]:
        """For each setting that differs, its value in each fit: blank where the fit has no such setting."""
        differing = {}
        for key in dict.fromkeys(key for fit in self.fits for key in fit.saved.settings):
            values = [fit.saved.settings.get(key) for fit in self.fits]
            cells = ["" if value is None else setting_text(value) for value in values]
            if len(set(cells)) > 1 and key.partition(".")[0] not in _INCIDENTAL_SETTINGS:
                differing[key] = cells
        return differing

    def short_names(self) -> list[str]:
        """What sets each fit apart, for a legend: its settings if they are brief, or else its name."""
        settings = self.differing_settings()
        names = [
            " ".join(f"{key}={cells[index]}" for key, cells in settings.items() if cells[index])
            for index in range(len(self.fits))
        ]
        jobs = all(_is_job_name(fit.name, settings) for fit in self.fits)
        brief = all(0 < len(name) <= 80 for name in names)
        return names if brief and not jobs else [fit.name for fit in self.fits]

    def runs_grid(self) -> Grid:
        """The key to the numbers: a row for each fit, with the settings that differ."""
        columns = {"run": self._numbers()}
        if any(fit.run_id for fit in self.fits):
            columns["id"] = [fit.run_id[:8] for fit in self.fits]
        settings = self.differing_settings()
        if any(fit.name and not _is_job_name(fit.name, settings) for fit in self.fits):
            columns["name"] = [fit.name for fit in self.fits]
        cells = zip(*columns.values(), *settings.values(), strict=True)
        return Grid([*columns, *settings], [list(row) for row in cells], len(columns) + len(settings))

    def estimates_grid(self) -> Grid:
        """A row for each term, a column for each fit."""
        rows = [
            [label, *(_interval(fit.saved.headline, term) for fit in self.fits)]
            for term, label in self.labels.items()
        ]
        return Grid(["term", *self._numbers()], rows)

    def cautions(self) -> list[str]:
        """What a reader must know before comparing the numbers."""
        cautions = []
        by_data = self._numbers_by([[fit.saved.data_hash] for fit in self.fits])
        if len(by_data) > 1:
            groups = "; ".join(f"{numbers} used {digest[:8]}" for digest, numbers in by_data.items())
            cautions.append(f"These runs used different data (rows or columns). By hash: {groups}.")
        if len(effects := self._numbers_by([[fit.saved.effect] for fit in self.fits])) > 1:
            kinds = "; ".join(f"{effect} in {numbers}" for effect, numbers in effects.items())
            cautions.append(f"These runs estimate different things: {kinds}.")
        if self.confidence is None and self.fits:
            cautions.append("The intervals have different confidence levels.")
        synthetic = self._numbers_by(
            [["yes"] if fit.saved.summary.get("synthetic") else [] for fit in self.fits]
        )
        cautions += [f"The data are synthetic in {numbers}." for numbers in synthetic.values()]
        if any(fit.saved.summary.get("confounders") for fit in self.fits):
            cautions.append("Terms marked as confounders are adjusted for, and not shown.")
        chosen = self._numbers_by(
            [
                [f"{group}={own['chosen']}\n{own['reason']}" for group, own in fit.saved.choices.items()]
                for fit in self.fits
            ]
        )
        for trait, numbers in chosen.items():
            option, _, reason = trait.partition("\n")
            cautions.append(f"auto chose {option} in {numbers}: {reason}.")
        warned = self._numbers_by([_warnings(fit.saved) for fit in self.fits])
        cautions += [f"Warning {code} in {numbers}." for code, numbers in warned.items()]
        return cautions + [f"Failed: {name}: {reason}" for name, reason in self.failures]

    def _numbers(self) -> list[str]:
        return [f"({number})" for number in range(1, len(self.fits) + 1)]

    def _numbers_by(self, traits: Sequence[Sequence[str]]) -> dict[str, str]:
        """For each trait, the fits that have it."""
        numbers: dict[str, list[str]] = {}
        for number, own in zip(self._numbers(), traits, strict=True):
            for trait in own:
                numbers.setdefault(trait, []).append(number)
        return {
            trait: "all runs" if len(found) == len(traits) > 1 else ", ".join(found)
            for trait, found in numbers.items()
        }


def _warnings(fit: SavedFit) -> list[str]:
    """A code that was given once, by a switch, says what was done and not what is wrong."""
    switches = {_SWITCH_CODES.get(group) for group, choice in fit.choices.items() if choice["switched"]}
    given = [warning["code"] for warning in fit.summary.get("warnings", ())]
    return [
        code + " (acted on)" * (code in switches and given.count(code) == 1) for code in fit.warning_codes
    ]


def _is_job_name(name: str, settings: Iterable[str]) -> bool:
    """A sweep's job is named by its overrides, so its name only repeats the settings that differ."""
    return any(name.startswith(f"{key}=") for key in settings)


def _interval(estimates: "pd.DataFrame", term: str) -> str:
    if term not in estimates.index:
        return ""
    numbers = [float(estimates[name][term]) for name in shown_columns(estimates.columns)]
    value, lower, upper = ("n/a" if math.isnan(own) else ratio(own, *numbers[1:]) for own in numbers)
    return f"{value} ({lower}, {upper})"


def side_by_side(folders: Mapping[str, Path]) -> str:
    """The table that ends a sweep, from the output folders of its jobs by name."""
    return comparison_text(Comparison([NamedFit(name, read_fit(folder)) for name, folder in folders.items()]))


def comparison_text(comparison: Comparison) -> str:
    blocks = []
    if comparison.fits:
        runs, estimates = comparison.runs_grid(), comparison.estimates_grid()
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
    return Grid(["term", "run", f"{comparison.effect.partition(',')[0]} (interval)"], rows, left=3)
