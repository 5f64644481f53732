"""`longseq fit` with `table.methods`: several outcomes by several methods, as in the paper's Table 6."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import call
from pathlib import Path

import pandas as pd

from longseq.base.notes import InputError, LongseqError, Note, exit_status
from longseq.base.parallel import ONE_WORKER
from longseq.base.quoting import printable
from longseq.core.fitting.memo import attempt
from longseq.core.method import Method
from longseq.data.expressions.syntax import in_back_ticks
from longseq.render.fit_grids import interval_title
from longseq.render.fit_text import choice_lines, run_title_and_description
from longseq.render.formatting import plural, shown_columns
from longseq.render.outcome_grids import outcome_grid, truth_line
from longseq.results.result import Result, results_of
from longseq.results.summary import accounting, choices_made, data_hash, versions
from longseq.tracking.output import flatten, write_folder, write_report, written_files
from longseq.tracking.saved_config import Config
from longseq.tracking.tracker import Run, choice_tags
from longseq.workflow import console
from longseq.workflow.compiling import shared_compiling
from longseq.workflow.config.components import (
    METHOD_GROUPS,
    engine_of,
    method_of,
    names_of,
    output_of,
    tracker_of,
    variants_of,
)
from longseq.workflow.config.composition import Composer
from longseq.workflow.engines import Pool
from longseq.workflow.job import Job, record
from longseq.workflow.output_folders import reserved

Cells = dict[tuple[str, str], Result | LongseqError]  # The keys are an outcome and a method.


def run_outcomes(config: Config, composer: Composer) -> int:
    """Fit, write, show and record the table, and return the exit status."""
    folder = output_of(config, "table")
    with reserved(folder, "table"):
        return _run_into(folder, config, composer)


def _run_into(folder: Path, config: Config, composer: Composer) -> int:
    started = time.time()
    job = replace(Job.of(config), curve=None)
    if job.contrasts or job.predict:
        raise InputError("contrasts and predict belong to a single fit. Run them without table.methods.")
    variants = variants_of("table.methods", config["table"]["methods"], METHOD_GROUPS)
    configs = {name: composer.vary(config, overrides) for name, overrides in variants.items()}
    methods = {name: method_of(method_config) for name, method_config in configs.items()}
    engine, tracker = engine_of(config), tracker_of(config)
    tracker.warm_up()
    with engine.pool(composer.catalogue.user_folders) as pool, shared_compiling():
        cells = _analyse(job, names_of("table.outcomes", config["table"]["outcomes"]), methods, pool)
    fitted = {key: cell for key, cell in cells.items() if isinstance(cell, Result)}
    failed = {key: cell for key, cell in cells.items() if isinstance(cell, LongseqError)}
    if not fitted:
        raise next(iter(failed.values()))
    first, notes = next(iter(fitted.values())), _notes(fitted)
    table = pd.concat(
        [_rows(*key, result, result.estimates, result.labels) for key, result in fitted.items()],
        ignore_index=True,
    )
    headline = pd.concat(
        [
            _rows(
                *key,
                result,
                result.shown,
                dict(zip(result.headline.keys, result.headline.labels, strict=True)),
            )
            for key, result in fitted.items()
        ],
        ignore_index=True,
    )
    effects = {key: frame for key, result in fitted.items() if (frame := result.effects_file) is not None}
    means = {
        outcome: result.data.in_memory("a table").outcome.mean() for (outcome, _), result in fitted.items()
    }
    grids = {
        f"{outcome} ({first.family.mean_outcome} {means[str(outcome)]:.2g})": outcome_grid(rows)
        for outcome, rows in headline.groupby("outcome", sort=False)
    }
    lines = [
        f"{first.dataset.description}: {plural(first.family.effect).lower()}, "
        f"and each method's {interval_title(job.confidence)}",
        truth_line(headline),
        *(f"{', '.join(key)}: {line}" for key, result in fitted.items() for line in choice_lines(result)),
    ]
    summary = _summary(fitted, failed, notes)
    frames = {"table": table}
    if effects:
        frames["effects"] = pd.concat(effects, names=["outcome", "method"]).reset_index()
    write_folder(folder, "table", frames, summary, config)
    blocks = [
        printable(lines[0]),
        *(f"{printable(title)}\n{grid}" for title, grid in grids.items()),
        "\n".join(printable(line) for line in lines[1:] if line),
    ]
    console.show("\n\n".join(blocks).rstrip())
    for where, note in notes:
        console.warn(note, where)
    for key, error in failed.items():
        console.fail(error, ", ".join(key))
    if config["report"]:
        from longseq.render.report.outcomes_page import outcomes_page

        write_report(folder, lambda: outcomes_page(lines, grids, headline, fitted, notes, failed))
    console.progress(f"Wrote {folder}")
    children = [_child(key, cell, configs[key[1]], started) for key, cell in cells.items()]
    tags = {"data_hash": summary["data_hash"]}
    parent = Run(
        "table", folder.name, flatten(config), tags=tags, files=written_files(folder), started=started
    )
    record(tracker, replace(parent, headline=job.model.formula), children)
    return min(map(exit_status, failed.values()), default=0)


def _analyse(job: Job, outcomes: tuple[str, ...], methods: Mapping[str, Method], pool: Pool) -> Cells:
    """Return the result or the error of each outcome by each method.

    The methods of an outcome share their fits, so they run as one task. If that would leave workers idle,
    each outcome's methods are split over several tasks.
    """
    terms, names = job.model.formula.partition("~")[2], list(methods)
    jobs = [
        replace(job, model=replace(job.model, formula=f"{in_back_ticks(outcome)} ~{terms}"))
        for outcome in outcomes
    ]
    loaded = [outcome_job.load() for outcome_job in jobs or [job]]  # All are checked before any is fitted.
    tasks_per_outcome = min(math.ceil(pool.size / len(loaded)), len(names))
    keys, tasks = [], []
    for dataset, data in loaded:
        console.progress(f"Analysing {data.outcome_name}")
        effects = job.comparisons(data)
        for first in range(tasks_per_outcome):
            task_names = names[first::tasks_per_outcome]
            settings = (
                [methods[name] for name in task_names],
                job.seed,
                job.confidence,
                job.confounders,
                ONE_WORKER,
            )
            keys.append([(data.outcome_name, name) for name in task_names])
            tasks.append(
                partial(
                    attempt,
                    partial(results_of, dataset, data, *settings, with_alternatives=False, effects=effects),
                )
            )
    cells: Cells = {}

    def receive(index: int, results_or_error: list[Result | LongseqError] | LongseqError) -> None:
        if isinstance(results_or_error, list):
            cells.update(zip(keys[index], results_or_error, strict=True))
        else:
            cells.update(dict.fromkeys(keys[index], results_or_error))

    pool.run(call, tasks, receive)
    return {(data.outcome_name, name): cells[data.outcome_name, name] for _, data in loaded for name in names}


def _rows(
    outcome: str, method: str, result: Result, numbers: pd.DataFrame, labels: Mapping[str, str]
) -> pd.DataFrame:
    """Return one cell's rows of the table: its numbers, their labels, and any known true values."""
    rows = numbers.reset_index()
    rows.insert(1, "label", rows["term"].map(labels))
    rows.insert(0, "method", method)
    rows.insert(0, "outcome", outcome)
    truth = rows["term"].map(result.dataset.truth_for(result.method.fixed_effects)).astype(float)
    return rows.assign(
        **{f"true_{shown_columns(rows.columns)[0]}": truth.map(math.exp) if result.family.ratio else truth}
    )


def _notes(fitted: Mapping[tuple[str, str], Result]) -> list[tuple[str, Note]]:
    """Return each distinct note of an outcome, with where it arose.

    That is the outcome's name, followed by the methods that gave the note unless all of them did.
    """
    methods_by_note: dict[tuple[str, Note], list[str]] = {}
    for (outcome, method), result in fitted.items():
        for note in result.warnings:
            methods_by_note.setdefault((outcome, note), []).append(method)
    method_count = len({method for _, method in fitted})
    return [
        (outcome if len(names) == method_count else ", ".join([outcome, *names]), note)
        for (outcome, note), names in methods_by_note.items()
    ]


def _summary(
    fitted: Mapping[tuple[str, str], Result],
    failed: Mapping[tuple[str, str], LongseqError],
    notes: list[tuple[str, Note]],
) -> Config:
    first = next(iter(fitted.values()))
    return {
        "data": first.dataset.description,
        "synthetic": first.dataset.synthetic,
        "data_hash": data_hash(first.dataset),
        "rows_read": first.data.rows_read,
        "outcomes": {
            outcome: dict(
                zip(
                    ("rows_used", "subjects", "dropped"),
                    accounting(result.data, result.analysis),
                    strict=True,
                )
            )
            for (outcome, _), result in fitted.items()
        },
        "choices": [
            {"outcome": outcome, "method": method} | choices
            for (outcome, method), result in fitted.items()
            if (choices := choices_made(result.analysis))
        ],
        "warnings": [{"code": note.code, "message": note.message, "where": where} for where, note in notes],
        "failures": [
            {"outcome": key[0], "method": key[1], "message": str(error)} for key, error in failed.items()
        ],
        "versions": versions(),
    }


def _child(key: tuple[str, str], cell: Result | LongseqError, config: Config, started: float) -> Run:
    """Return the tracked run of one cell."""
    params = flatten({group: config[group] for group in METHOD_GROUPS}) | {
        "outcome": key[0],
        "method": key[1],
    }
    if isinstance(cell, LongseqError):
        return Run("table_cell", " / ".join(key), params, started=started, error=str(cell))
    numbers = cell.estimates.loc[cell.of_interest, ["estimate", "se", "lower", "upper"]]
    metrics = {f"{name}/{term}": value for name, values in numbers.items() for term, value in values.items()}
    return Run(
        "table_cell",
        " / ".join(key),
        params,
        metrics,
        choice_tags(choices_made(cell.analysis)),
        started=started,
        description=run_title_and_description(cell)[1],
    )
