"""Several fits side by side: their tables, and plain text that fits the terminal."""

import math
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from longseq.base.codes import Code
from longseq.base.quoting import printable
from longseq.render.formatting import interval, plural, ratio, shown_columns, significant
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

Trait = TypeVar("Trait")

# Where and how a fit ran, and which effects it shows, have no bearing on its numbers.
_INCIDENTAL_SETTINGS = ("output", "report", "engine", "tracking", "format_version", "effects")
# For each adaptive option, the code of the note that it leaves when it switches from its first choice.
_SWITCH_CODES = {
    "correlation": Code.METHODS_DISAGREE,
    "variance": Code.SHARED_SHOCKS,
    "subject_variance": Code.UNEQUAL_SPREAD,
}
_LONGEST_LEGEND_NAME = 80  # So many characters fill one line of the forest plot's legend.
_LONGEST_STACKED_NAME = 50  # A name must share a terminal's line with a term and an interval.
_ABBREVIATED_ID = 8  # So many characters of a run's id or of a hash are enough to tell them apart.


@dataclass(frozen=True, repr=False)
class Comparison:
    """Several fits side by side, as `longseq.compare` returns them.

    Print it for plain text; Jupyter shows it as HTML. `to_markdown` and `to_latex` give the same content for a
    document. Every other member is private, and may change between releases.

    The fits are numbered (1), (2) and so on. A first table lists the settings in which they differ. A second has
    a row for each term and a column for each fit, with the ratio, or else the estimate, and its interval. As in a
    result's own printout, it leaves out the intercept and the confounders, and shows effects in place of a spline's
    coefficients. Sentences under the tables say if the fits used different data, what "auto" chose, and which
    fits had warnings.

    Other Parameters
    ----------------
    fits, failures
        Private: the fits, and the name and the reason of each job that failed. Use `longseq.compare` to make a
        comparison.
    """

    fits: Sequence[NamedFit]
    failures: Sequence[tuple[str, str]] = ()

    def __repr__(self) -> str:
        return comparison_text(self)

    def _repr_html_(self) -> str:
        from longseq.render.report.page import fragment

        return fragment(self._blocks())

    def to_markdown(self) -> str:
        """Return the tables, and the sentences under them, as Markdown.

        Returns
        -------
        str
            Pipe tables and paragraphs. Characters that Markdown would interpret are escaped in names.
        """
        return self._marked_up(markdown_table, markdown_text)

    def to_latex(self) -> str:
        """Return the tables, and the sentences under them, as LaTeX.

        Returns
        -------
        str
            A fragment to include in a document, with two `tabular` environments. It needs no package.
        """
        return self._marked_up(latex_table, latex_text)

    def _blocks(self) -> list[Grid | str]:
        return [self.runs_grid(), self.title, self.estimates_grid(), *self.footnotes()]

    def _marked_up(self, format_table: Callable[..., str], format_text: Callable[[str], str]) -> str:
        blocks = (
            format_text(block)
            if isinstance(block, str)
            else format_table(block.header, block.rows, block.left)
            for block in self._blocks()
        )
        return "\n\n".join(blocks) + "\n"

    @property
    def labels(self) -> dict[str, str]:
        """Private: a distinct label for each term to show, in order of first appearance.

        A term keeps its own name if the fits label it differently, or if another term has the same label.
        """
        candidates: dict[str, set[str]] = {}
        for fit in self.fits:
            for term, label in fit.saved.headline["label"].items():
                candidates.setdefault(str(term), set()).add(label)
        labels = {term: min(names) if len(names) == 1 else term for term, names in candidates.items()}
        uses = Counter(labels.values())
        return {term: label if uses[label] == 1 else term for term, label in labels.items()}

    @property
    def confidence(self) -> float | None:
        """Private: the confidence of the intervals, or None if the fits differ in it."""
        confidences = {fit.saved.summary.get("confidence") for fit in self.fits}
        return confidences.pop() if len(confidences) == 1 else None

    @property
    def title(self) -> str:
        """Private: the heading of the table of estimates."""
        percent = "" if self.confidence is None else f"{100 * self.confidence:g}% "
        effects = plural(self.effect)
        if "," in effects:  # Close the aside, as in "Odds ratios, marginal, with ...".
            effects += ","
        return f"{effects} with {percent}confidence intervals"

    @property
    def effect(self) -> str:
        """Private: what the fits estimate, such as `rate ratio`; `estimate` if they differ in that."""
        effects = {fit.saved.effect for fit in self.fits}
        return effects.pop() if len(effects) == 1 else "estimate"

    def differing_settings(self) -> dict[str, list[str]]:
        """Private: for each setting that differs, its value in each fit; blank where a fit has no such setting."""
        differing = {}
        for key in dict.fromkeys(key for fit in self.fits for key in fit.saved.settings):
            values = [fit.saved.settings.get(key) for fit in self.fits]
            cells = ["" if value is None else setting_text(value) for value in values]
            if len(set(cells)) > 1 and key.partition(".")[0] not in _INCIDENTAL_SETTINGS:
                differing[key] = cells
        return differing

    def short_names(self) -> list[str]:
        """Private: what sets each fit apart, for a legend: its settings if they are brief, or else its name."""
        settings = self.differing_settings()
        descriptions = [
            " ".join(f"{key}={cells[index]}" for key, cells in settings.items() if cells[index])
            for index in range(len(self.fits))
        ]
        are_jobs = all(_is_job_name(fit.name, settings) for fit in self.fits)
        are_brief = all(0 < len(description) <= _LONGEST_LEGEND_NAME for description in descriptions)
        return descriptions if are_brief and not are_jobs else [fit.name for fit in self.fits]

    def runs_grid(self) -> Grid:
        """Private: the key to the fits' numbers, with a row for each fit and the settings that differ."""
        columns = {"run": self._numbers()}
        if any(fit.run_id for fit in self.fits):
            columns["id"] = [fit.run_id[:_ABBREVIATED_ID] for fit in self.fits]
        settings = self.differing_settings()
        if any(fit.name and not _is_job_name(fit.name, settings) for fit in self.fits):
            columns["name"] = [fit.name for fit in self.fits]
        cells = zip(*columns.values(), *settings.values(), strict=True)
        return Grid([*columns, *settings], [list(row) for row in cells], len(columns) + len(settings))

    def estimates_grid(self) -> Grid:
        """Private: the estimates with their intervals, with a row for each term and a column for each fit."""
        rows = [
            [label, *(_interval(fit.saved.headline, term) for fit in self.fits)]
            for term, label in self.labels.items()
        ]
        return Grid(["term", *self._numbers()], rows + self._spread_rows())

    def _spread_rows(self) -> list[list[str]]:
        """Return two rows for each effect that varies in some fit: its SD, and its range for a new subject."""
        labels = {
            term: row["label"]
            for fit in self.fits
            for term, row in fit.saved.heterogeneity.items()
            if row["tau"] is not None and term not in fit.saved.summary.get("confounders", ())
        }
        rows = []
        for term, label in labels.items():
            sds, ranges = zip(*(_spread(fit.saved.heterogeneity.get(term)) for fit in self.fits), strict=True)
            rows += [[f"{label}: SD between subjects", *sds], [f"{label}: a new subject", *ranges]]
        return rows

    def footnotes(self) -> list[str]:
        """Private: the sentences under the tables, which a reader needs before comparing the numbers."""
        lines = []
        by_data = self._numbers_by([[fit.saved.data_hash] for fit in self.fits])
        if len(by_data) > 1:
            groups = "; ".join(
                f"{numbers} used {digest[:_ABBREVIATED_ID]}" for digest, numbers in by_data.items()
            )
            lines.append(f"These runs used different data (rows or columns). By hash: {groups}.")
        by_effect = self._numbers_by([[fit.saved.effect] for fit in self.fits])
        if len(by_effect) > 1:
            kinds = "; ".join(f"{effect} in {numbers}" for effect, numbers in by_effect.items())
            lines.append(f"These runs estimate different things: {kinds}.")
        means = self._numbers_by([["yes"] if fit.saved.heterogeneity else [] for fit in self.fits])
        lines += [
            f"A term that varies shows its mean over subjects in {numbers}. Its SD is on the scale of the link."
            for numbers in means.values()
        ]
        if self.confidence is None and self.fits:
            lines.append("The intervals have different confidence levels.")
        synthetic = self._numbers_by(
            [["yes"] if fit.saved.summary.get("synthetic") else [] for fit in self.fits]
        )
        lines += [f"The data are synthetic in {numbers}." for numbers in synthetic.values()]
        if any(fit.saved.summary.get("confounders") for fit in self.fits):
            lines.append("Terms marked as confounders are adjusted for, and not shown.")
        by_choice = self._numbers_by([_auto_choices(fit.saved) for fit in self.fits])
        lines += [
            f"auto chose {option} in {numbers}: {reason}." for (option, reason), numbers in by_choice.items()
        ]
        by_code = self._numbers_by([_note_codes(fit.saved) for fit in self.fits])
        lines += [f"Warning {code} in {numbers}." for code, numbers in by_code.items()]
        return lines + [f"Failed: {name}: {reason}" for name, reason in self.failures]

    def _numbers(self) -> list[str]:
        return [f"({number})" for number in range(1, len(self.fits) + 1)]

    def _numbers_by(self, traits_by_fit: Sequence[Sequence[Trait]]) -> dict[Trait, str]:
        """Return, for each trait, the fits that have it: their numbers, or `all runs`."""
        numbers_by_trait: dict[Trait, list[str]] = {}
        for number, traits in zip(self._numbers(), traits_by_fit, strict=True):
            for trait in traits:
                numbers_by_trait.setdefault(trait, []).append(number)
        return {
            trait: "all runs" if len(numbers) == len(self.fits) > 1 else ", ".join(numbers)
            for trait, numbers in numbers_by_trait.items()
        }


def _auto_choices(fit: SavedFit) -> list[tuple[str, str]]:
    """Return each option that `auto` chose, as `group=option`, with its reason."""
    return [(f"{group}={choice['chosen']}", choice["reason"]) for group, choice in fit.choices.items()]


def _note_codes(fit: SavedFit) -> list[str]:
    """Return the codes of a fit's notes, and mark those that only report a switch.

    A switch leaves one note. A second with the same code means that some of the problem remains.
    """
    switch_codes = {_SWITCH_CODES.get(group) for group, choice in fit.choices.items() if choice["switched"]}
    occurrences = Counter(note["code"] for note in fit.summary.get("warnings", ()))
    return [
        f"{code} (acted on)" if code in switch_codes and occurrences[code] == 1 else code
        for code in fit.warning_codes
    ]


def _is_job_name(name: str, settings: Iterable[str]) -> bool:
    """Return whether this is the name of a sweep's job, which only repeats the settings that differ."""
    return any(name.startswith(f"{key}=") for key in settings)


def _interval(estimates: "pd.DataFrame", term: str) -> str:
    if term not in estimates.index:
        return ""
    numbers = [float(estimates[name][term]) for name in shown_columns(estimates.columns)]
    value, lower, upper = ("n/a" if math.isnan(number) else ratio(number, *numbers[1:]) for number in numbers)
    return f"{value} ({lower}, {upper})"


def _spread(row: Mapping[str, Any] | None) -> tuple[str, str]:
    """Return the SD with its interval, and the range for a new subject, which is of ratios if there are any."""
    if row is None or row["tau"] is None:
        return "", ""
    lower, upper = (
        [value for key, value in row.items() if key.startswith("prediction_") and key.endswith(end)][-1]
        for end in ("_lower", "_upper")
    )
    sd, sd_lower, sd_upper = (significant(row[key]) for key in ("tau", "tau_lower", "tau_upper"))
    return f"{sd} ({sd_lower}, {sd_upper})", interval(lower, math.inf if upper is None else upper)


def side_by_side(folders: Mapping[str, Path]) -> str:
    """Return the table that ends a sweep, from the output folders of its jobs by name."""
    return comparison_text(Comparison([NamedFit(name, read_fit(folder)) for name, folder in folders.items()]))


def comparison_text(comparison: Comparison) -> str:
    """Return the comparison for the terminal. A table that is too wide for it gets a narrower layout."""
    blocks = []
    if comparison.fits:
        runs, estimates = comparison.runs_grid(), comparison.estimates_grid()
        width = shutil.get_terminal_size((120, 24)).columns
        blocks.append(str(runs) if _is_within(runs, width) else _as_list(runs))
        blocks += [
            comparison.title,
            str(estimates if _is_within(estimates, width) else _stacked(estimates, comparison)),
        ]
    if footnotes := comparison.footnotes():
        blocks.append("\n".join(map(printable, footnotes)))
    return "\n\n".join(blocks)


def _is_within(table: Grid, width: int) -> bool:
    return max(map(display_width, str(table).splitlines())) <= width


def _as_list(runs: Grid) -> str:
    """Return the table of runs with a line for each setting, which suits values as long as formulas."""
    rows = []
    for number, *values in runs.rows:
        settings = [(key, value) for key, value in zip(runs.header[1:], values, strict=True) if value]
        rows += [[number if line == 0 else "", *setting] for line, setting in enumerate(settings)]
    return text_table(["run", "setting", "value"], rows, left=3)


def _stacked(estimates: Grid, comparison: Comparison) -> Grid:
    """Return the estimates with the fits under one another within each term, which suits any number of them."""
    names = [
        f"{number} {name}" if len(name) <= _LONGEST_STACKED_NAME else number
        for number, name in zip(estimates.header[1:], comparison.short_names(), strict=True)
    ]
    rows = []
    for label, *cells in estimates.rows:
        present = [(name, cell) for name, cell in zip(names, cells, strict=True) if cell]
        rows += [[label if line == 0 else "", *pair] for line, pair in enumerate(present)]
    return Grid(["term", "run", f"{comparison.effect.partition(',')[0]} (interval)"], rows, left=3)
