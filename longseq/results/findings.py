"""Analysing a checked table, and keeping all that a result is made from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from longseq.contracts import Dataset
from longseq.core.analysis import Analysis, Analyst
from longseq.core.method import Method
from longseq.core.panel import build_panel
from longseq.core.parallel import Workers
from longseq.core.seeds import Seed
from longseq.errors import InputError, LongseqError
from longseq.notes import Note
from longseq.options import choices
from longseq.settings import require_confidence
from longseq.table.names import fold
from longseq.table.table import Table


@dataclass(frozen=True, eq=False)
class Findings:
    """Private to longseq: users see it through `Result`."""

    dataset: Dataset
    table: Table
    method: Method
    seed: Seed
    confidence: float
    analysis: Analysis
    independence: Analysis | None  # shown beside a fit under any other working correlation
    confounders: tuple[str, ...]  # the design's columns that the headline leaves out
    notes: tuple[Note, ...]

    @property
    def labels(self) -> dict[str, str]:
        return {column.name: column.label for column in self.table.columns}

    @property
    def headline(self) -> list[str]:
        """The coefficients that are rate ratios of interest: subject-level ones first."""
        panel = self.analysis.inference.panel
        names = panel.named(panel.subject_columns) + panel.named(panel.observation_columns)
        return [name for name in names if name not in self.confounders and name != "Intercept"]


@dataclass(frozen=True, eq=False)
class Question:
    """What stays the same whichever method answers it."""

    dataset: Dataset
    table: Table
    seed: Seed
    confidence: float
    confounders: Sequence[str]

    def findings(self, method: Method, workers: Workers) -> Findings:
        analyst = self._analyst(workers)
        findings = self._findings([method], analyst)[0]
        if isinstance(findings, LongseqError):
            raise findings
        if findings.analysis.inference.fit.covariance.steps == 0:
            return findings
        beside = analyst.analyse(
            [replace(method, correlation=None, resampling=findings.analysis.resampling)]
        )[0]
        if isinstance(beside, LongseqError):
            note = Note(
                "independence_unavailable", f"The independence fit cannot be shown beside this one. {beside}"
            )
            return replace(findings, notes=(*findings.notes, note))
        return replace(findings, independence=beside)

    def compared(self, methods: Sequence[Method], workers: Workers) -> list[Findings | LongseqError]:
        return self._findings(methods, self._analyst(workers))

    def _analyst(self, workers: Workers) -> Analyst:
        require_confidence(self.confidence)
        return Analyst(build_panel(self.table, workers.threads), self.seed, workers)

    def _findings(self, methods: Sequence[Method], analyst: Analyst) -> list[Findings | LongseqError]:
        confounders, unused = self._confounding_columns()
        notes = (*self.dataset.notes, *self.table.notes, *unused)
        return [
            outcome
            if isinstance(outcome, LongseqError)
            else Findings(
                self.dataset,
                self.table,
                method,
                self.seed,
                self.confidence,
                outcome,
                None,
                confounders,
                (*outcome.notes, *notes),
            )
            for method, outcome in zip(methods, analyst.analyse(methods), strict=True)
        ]

    def _confounding_columns(self) -> tuple[tuple[str, ...], list[Note]]:
        """A term is a confounder if it is named, or if all its variables are."""
        columns, marked = self.table.columns, {fold(name) for name in self.confounders}
        valid = list(dict.fromkeys(name for c in columns if c.variables for name in (*c.variables, c.term)))
        notes = []
        for name in self.confounders:
            if fold(name) in map(fold, valid):
                continue
            if name not in self.dataset.frame.columns:
                raise InputError(
                    f"confounders names '{name}', which is not in the formula. {choices(name, valid)}"
                )
            message = (
                f"'{name}' is listed under confounders but is not in the formula, so it is not adjusted for."
            )
            notes.append(Note("confounder_not_in_formula", message))
        chosen = [
            c
            for c in columns
            if fold(c.term) in marked or (c.variables and marked >= set(map(fold, c.variables)))
        ]
        return tuple(column.name for column in chosen), notes
