"""One analysis as a configuration describes it, and what the commands do with a finished one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd

from longseq.base.codes import Code
from longseq.base.notes import InputError, LongseqError, Note, raised
from longseq.base.parallel import Workers
from longseq.base.partitions import Site
from longseq.base.quoting import counted
from longseq.base.seeds import Seed
from longseq.base.validation import require_confidence, require_flag
from longseq.core.method import Method
from longseq.core.panel.building import panel_in_partitions
from longseq.core.panel.panel import Panel
from longseq.data.formula.made_columns import MadeColumns
from longseq.data.model import Dataset, DataSource, Model, Role
from longseq.data.model_data import ModelData, ModelFacts, prepare
from longseq.data.partitioned.files import FilesToPartition, partitioned_files
from longseq.render.fit_text import fit_text, run_title_and_description
from longseq.results.contrasts import Combination, contrast_weights
from longseq.results.curves import Curve, curve_columns
from longseq.results.effects import Effect, EffectContrasts, comparisons
from longseq.results.result import Requested, Result, no_variance_notes, results_of
from longseq.tracking.output import write_folder, write_report
from longseq.tracking.saved_config import Config
from longseq.tracking.tracker import Run, Tracker, TrackingError, fit_run
from longseq.workflow import console
from longseq.workflow.config.components import METHOD_GROUPS, build, effects_of, model_of, names_of


@dataclass(frozen=True)
class Job:
    """One configured analysis. It loads its data in this process, so that the fit can run on any worker."""

    source: DataSource
    model: Model
    seed: Seed
    confidence: float
    confounders: tuple[str, ...]
    contrasts: Mapping[str, Combination]
    predict: Path | None
    curve: Curve | None
    effects: tuple[Effect, ...]
    options: tuple[tuple[str, str], ...]

    @staticmethod
    def of(config: Config) -> "Job":
        require_confidence(config["confidence"])
        require_flag("report", config["report"])
        if not isinstance(config["contrasts"], Mapping):
            raise InputError('Give each contrast a name, as in "contrasts.NAME=a - b".')
        return Job(
            source=build("data", config["data"]),
            model=model_of(config),
            seed=Seed(config["seed"]),
            confidence=config["confidence"],
            confounders=names_of("confounders", config["confounders"]),
            contrasts={str(name): value for name, value in config["contrasts"].items() if value is not None},
            predict=None if config["predict"] is None else Path(str(config["predict"])).expanduser(),
            curve=Curve(**config["curve"]) if (config["curve"] or {}).get("over") is not None else None,
            effects=effects_of(config["effects"]),
            options=tuple((group, config[group]["name"]) for group in ("family", *METHOD_GROUPS)),
        )

    def comparisons(self, data: ModelFacts) -> tuple[EffectContrasts, ...]:
        return tuple(comparisons(data, effect) for effect in self.effects)

    def load(self) -> tuple[Dataset, ModelData]:
        model_to_load = self.model if self.curve is None else self.curve.added_to(self.model)
        dataset = self.source.load(model_to_load, self.seed.child("data").rng())
        return dataset, prepare(dataset.frame, self.model)

    def fitting(self, method: Method) -> Callable[[Workers], Result]:
        """Load and check the data, effects, contrasts, curve and new rows, and return the function that fits."""
        return self._checked(method, *self.load())

    def fitting_in_partitions(
        self, method: Method, files: FilesToPartition, site: Site
    ) -> Callable[[Workers], Result]:
        """Do as `fitting` does, with the rows on the site's workers."""
        return self._checked(method, *panel_in_partitions(partitioned_files(files, site), self.model))

    def _checked(
        self, method: Method, dataset: Dataset, data: ModelFacts, panel: Panel | None = None
    ) -> Callable[[Workers], Result]:
        for name, combination in self.contrasts.items():
            contrast_weights(name, combination, [column.name for column in data.columns])
        if self.curve is not None:
            curve_columns(self.curve, data.in_memory("curve.over"), dataset.frame)
        new_rows = None if self.predict is None else _new_rows(self.predict, data)
        return partial(self._fit, dataset, data, panel, method, new_rows, self.comparisons(data))

    def _fit(
        self,
        dataset: Dataset,
        data: ModelFacts,
        panel: Panel | None,
        method: Method,
        new_rows: pd.DataFrame | None,
        effects: tuple[EffectContrasts, ...],
        workers: Workers,
    ) -> Result:
        (result_or_error,) = results_of(
            dataset,
            data,
            [method],
            self.seed,
            self.confidence,
            self.confounders,
            workers,
            effects=effects,
            panel=panel,
        )
        result = raised(result_or_error)
        curve, notes = None, []
        if self.curve is not None:
            try:
                curve = self.curve, result.curve_along(self.curve, workers)
            # The curve is a separate fit, and the main result outlives its failure.
            except LongseqError as error:
                notes.append(Note(Code.CURVE_UNAVAILABLE, f"The rate curve could not be fitted. {error}"))
        contrasts = result.contrasts(self.contrasts) if self.contrasts else None
        predicted = None if new_rows is None else result.predict(new_rows)
        notes += no_variance_notes(contrasts, predicted, result.effects_file if effects else None)
        if predicted is not None and (lacking := int(predicted.iloc[:, 0].isna().sum())):
            message = f"{counted(lacking, 'new row')} lack their history, and get no prediction."
            notes.append(Note(Code.HISTORY_MISSING, message))
        predictions = None if new_rows is None or predicted is None else (new_rows, predicted)
        result = replace(
            result,
            warnings=(*result.warnings, *notes),
            requested=Requested(contrasts, predictions, curve, effects),
            options=self.options,
        )
        # Compute these cached tables on the worker, since arrays that have been pickled can round differently.
        for name in (
            "summary",
            "independence",
            "first_choice",
            "tests",
            "influence",
            "effects_file",
            "varying",
        ):
            getattr(result, name)
        return result


def _new_rows(path: Path, data: ModelFacts) -> pd.DataFrame:
    """Read the rows to predict for, and check that the fitted model can encode them."""
    from longseq.data.files.folders import is_several
    from longseq.data.files.reading import naming, read_untyped, typed
    from longseq.data.files.request import Request

    roles = {
        name: Role.CATEGORY if variable.dtype == "category" else Role.COVARIATE
        for name, variable in data.encode.sources.items()
    } | data.encode.keys
    if data.model.exposure is not None:
        roles[data.model.exposure] = Role.NUMBER
    if is_several(path):
        raise InputError(f"predict={path} is a folder or a glob. Name one file.")
    request = Request(path, MadeColumns.of(data.model).inputs(roles) | roles)
    with naming(path.name):
        rows = typed(read_untyped(request), request, data.model, data.encode.date_orders).frame
        data.encode(rows)
    return rows


def write_fit(result: Result, folder: Path, config: Config, job_name: str | None = None) -> None:
    """Write a fit's folder, and show the fit. A job of a sweep has a name, and shows only its notes."""
    requested = result.requested
    indexed = {
        "estimates": result.estimates,
        "independence": result.independence,
        "first_choice": result.first_choice,
        "tests": result.tests if len(result.tests) else None,
        "effects": result.effects_file,
        "varying": result.varying,
        "heterogeneity": result.heterogeneity,
        "contrasts": requested.contrasts,
        "curve": None if requested.curve is None else requested.curve[1],
        "subjects": result.subjects,
        "influence": result.influence,
    }
    frames = {
        name: frame.reset_index(allow_duplicates=True) for name, frame in indexed.items() if frame is not None
    }
    if requested.predictions is not None:
        frames["predictions"] = pd.concat(requested.predictions, axis="columns")
    try:
        write_folder(folder, "fit", frames, result.summary, config)
    finally:  # The numbers are shown even if the disk is full.
        if job_name is None:
            console.show(fit_text(result))
        for note in result.warnings:
            console.warn(note, job_name or "")
    if config["report"]:
        write_report(folder, result.report)


def run_of(result: Result, folder: Path, name: str, started: float) -> Run:
    headline, description = run_title_and_description(result)
    return replace(fit_run(folder, name, started), headline=headline, description=description)


def record(tracker: Tracker, run: Run, children: Sequence[Run] = ()) -> None:
    """Record a run whose results are already written, so that a failure to track it is only a warning."""
    try:
        if place := tracker.record(run, children):
            console.progress(place)
    except TrackingError as error:
        message = str(error)
        if run.error is None and all(child.error is None for child in children):
            message += " The output folder is complete."
        console.warn(Note(Code.TRACKING_FAILED, message))
