"""One analysis, as a configuration describes it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from longseq.contracts import DataSource
from longseq.core.parallel import Workers
from longseq.core.seeds import Seed
from longseq.errors import InputError, LongseqError
from longseq.notes import Note
from longseq.results.answers import Answers
from longseq.results.contrasts import Combination, contrast_weights
from longseq.results.curves import Curve, curve_columns, rate_curve
from longseq.results.findings import Findings, Question
from longseq.results.result import Result
from longseq.settings import require_confidence, require_flag
from longseq.table.model import Model
from longseq.table.prepare import prepare
from longseq.table.roles import Role
from longseq.table.table import Table
from longseq.workflow.assembly import model_of, names_of, source_of
from longseq.workflow.saved_config import Config


@dataclass(frozen=True)
class Job:
    source: DataSource
    model: Model
    seed: Seed
    confidence: float
    confounders: tuple[str, ...]
    contrasts: Mapping[str, Combination]
    predict: Path | None
    curve: Curve | None
    report: bool

    @staticmethod
    def of(config: Config) -> "Job":
        require_confidence(config["confidence"])
        require_flag("report", config["report"])
        if not isinstance(config["contrasts"], Mapping):
            raise InputError('Give each contrast a name, as in "contrasts.NAME=a - b".')
        return Job(
            source=source_of(config),
            model=model_of(config),
            seed=Seed(config["seed"]),
            confidence=config["confidence"],
            confounders=names_of("confounders", config["confounders"]),
            contrasts={str(name): value for name, value in config["contrasts"].items() if value is not None},
            predict=None if config["predict"] is None else Path(str(config["predict"])).expanduser(),
            curve=Curve(**config["curve"]) if (config["curve"] or {}).get("over") is not None else None,
            report=config["report"],
        )

    def question(self) -> Question:
        """The data, loaded and checked."""
        wanted = self.model if self.curve is None else self.curve.added_to(self.model)
        dataset = self.source.load(wanted, self.seed.child("data").rng())
        return Question(
            dataset, prepare(dataset.frame, self.model), self.seed, self.confidence, self.confounders
        )

    def check_requests(self, question: Question) -> pd.DataFrame | None:
        """Find mistakes in the contrasts, the curve and the new rows before any fitting. Returns those rows."""
        table = question.table
        for name, combination in self.contrasts.items():
            contrast_weights(name, combination, [column.name for column in table.columns])
        if self.curve is not None:
            curve_columns(self.curve, table, question.dataset.frame)
        return None if self.predict is None else _new_rows(self.predict, table)

    def answers(
        self, result: Result, findings: Findings, new_rows: pd.DataFrame | None, workers: Workers
    ) -> tuple[Answers, list[Note]]:
        """The curve has a fit of its own, whose failure must not cost the main result."""
        curve, notes = None, []
        if self.curve is not None:
            try:
                curve = self.curve, rate_curve(self.curve, findings, workers)
            except LongseqError as error:
                notes.append(Note("curve_unavailable", f"The rate curve could not be fitted. {error}"))
        contrasts = result.contrasts(self.contrasts) if self.contrasts else None
        predictions = None if new_rows is None else (new_rows, result.predict(new_rows))
        if (contrasts is not None and contrasts["se"].isna().any()) or (
            predictions and predictions[1]["se"].isna().any()
        ):
            message = (
                "Some contrasts or predictions have no interval: their variance is not positive, or rests on one "
                "subject. Try variance=cr2 with resampling=none, and without terms that vary in one subject only."
            )
            notes.append(Note("no_variance", message))
        return Answers(contrasts, predictions, curve), notes


def _new_rows(path: Path, table: Table) -> pd.DataFrame:
    from longseq.reading.files import naming, read_file
    from longseq.reading.request import Request

    roles = {
        name: Role.CATEGORY if table.frame[name].dtype == "category" else Role.COVARIATE
        for column in table.columns
        for name in column.variables
    }
    if table.model.exposure is not None:
        roles[table.model.exposure] = Role.NUMBER
    rows = read_file(Request(path, roles), table.model).frame
    with naming(path):
        table.encode(rows)
    return rows
