"""`longseq fit` with `table.methods`: several outcomes by several methods, as in the paper's Table 6."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import call

import pandas as pd

from longseq.base.folders import check_writable
from longseq.base.notes import InputError, LongseqError, Note, exit_status
from longseq.base.parallel import ONE_WORKER
from longseq.base.quoting import printable
from longseq.core.fitting.memo import attempt
from longseq.core.kernels.compiled import on_first_compilation
from longseq.core.method import Method
from longseq.data.expressions.syntax import in_back_ticks
from longseq.render.fit_grids import interval_title
from longseq.render.fit_text import choice_lines, run_words
from longseq.render.formatting import plural, shown_columns
from longseq.render.outcome_grids import outcome_grid, truth_line
from longseq.results.result import Result, results_of
from longseq.results.summary import accounting, choices_made, data_hash, versions
from longseq.tracking.output import flatten, write_folder, write_report
from longseq.tracking.saved_config import Config
from longseq.tracking.tracker import Run, choice_tags
from longseq.workflow import console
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

Cells = dict[tuple[str, str], Result | LongseqError]  # by outcome and method


def run_outcomes(config: Config, composer: Composer) -> int:
    started, folder, job = time.time(), output_of(config, "table"), replace(Job.of(config), curve=None)
    if job.contrasts or job.predict:
        raise InputError("contrasts and predict belong to a single fit. Run them without table.methods.")
    variants = variants_of("table.methods", config["table"]["methods"], METHOD_GROUPS)
    configs = {name: composer.vary(config, overrides) for name, overrides in variants.items()}
    methods = {name: method_of(own) for name, own in configs.items()}
    engine, tracker = engine_of(config), tracker_of(config)
    check_writable(folder, "table")
    tracker.warm_up()
    with engine.pool(composer.options.user_folders) as pool, on_first_compilation(console.compiling):
        cells = _analyse(job, names_of("table.outcomes", config["table"]["outcomes"]), methods, pool)
    found = {key: cell for key, cell in cells.items() if isinstance(cell, Result)}
    failed = {key: cell for key, cell in cells.items() if isinstance(cell, LongseqError)}
    if not found:
        raise next(iter(failed.values()))
    first, notes = next(iter(found.values())), _notes(found)
    table = pd.concat(
        [_rows(*key, own, own.estimates, own.labels) for key, own in found.items()], ignore_index=True
    )
    headline = pd.concat(
        [
            _rows(*key, own, own.shown, dict(zip(own.headline.keys, own.headline.labels, strict=True)))
            for key, own in found.items()
        ],
        ignore_index=True,
    )
    effects = {key: frame for key, own in found.items() if (frame := own.effects_file) is not None}
    means = {outcome: result.data.count.mean() for (outcome, _), result in found.items()}
    grids = {
        f"{outcome} (mean{' count' * first.family.is_counts} {means[str(outcome)]:.2g})": outcome_grid(rows)
        for outcome, rows in headline.groupby("outcome", sort=False)
    }
    lines = [
        f"{first.dataset.description}: {plural(first.family.effect).lower()}, "
        f"and each method's {interval_title(job.confidence)}",
        truth_line(headline),
        *(f"{', '.join(key)}: {line}" for key, result in found.items() for line in choice_lines(result)),
    ]
    summary = _summary(found, failed, notes)
    frames = {"table": table} | (
        {"effects": pd.concat(effects, names=["outcome", "method"]).reset_index()} if effects else {}
    )
    write_folder(folder, "table", frames, summary, config)
    blocks = [
        printable(lines[0]),
        *(f"{printable(title)}\n{grid}" for title, grid in grids.items()),
        "\n".join(printable(line) for line in lines[1:] if line),
    ]
    console.show("\n\n".join(blocks).rstrip())
    for outcome, note in notes:
        console.warn(note, outcome)
    for key, error in failed.items():
        console.fail(error, ", ".join(key))
    if config["report"]:
        from longseq.render.report.outcomes_page import outcomes_page

        write_report(folder, lambda: outcomes_page(lines, grids, headline, found, notes, failed))
    console.progress(f"Wrote {folder}")
    children = [_child(key, cell, configs[key[1]], started) for key, cell in cells.items()]
    tags = {"data_hash": summary["data_hash"]}
    parent = Run("table", folder.name, flatten(config), tags=tags, files=folder, started=started)
    record(tracker, replace(parent, headline=job.model.formula), children)
    return min(map(exit_status, failed.values()), default=0)


def _analyse(job: Job, outcomes: tuple[str, ...], methods: Mapping[str, Method], pool: Pool) -> Cells:
    """A task is an outcome, whose methods share their fits; or a part of its methods, if workers would be idle."""
    terms, names = job.model.formula.partition("~")[2], list(methods)
    jobs = [
        replace(job, model=replace(job.model, formula=f"{in_back_ticks(outcome)} ~{terms}"))
        for outcome in outcomes
    ]
    loaded = [own.load() for own in jobs or [job]]  # all are checked before any is fitted
    parts = min(-(-pool.size // len(loaded)), len(names))
    keys, tasks = [], []
    for dataset, data in loaded:
        console.progress(f"Analysing {data.response}")
        effects = job.comparisons(data)
        for own in (names[part::parts] for part in range(parts)):
            settings = [methods[name] for name in own], job.seed, job.confidence, job.confounders, ONE_WORKER
            keys.append([(data.response, name) for name in own])
            tasks.append(
                partial(attempt, partial(results_of, dataset, data, *settings, beside=False, effects=effects))
            )
    cells: Cells = {}

    def receive(index: int, results: list[Result | LongseqError] | LongseqError) -> None:
        cells.update(
            zip(
                keys[index],
                results if isinstance(results, list) else [results] * len(keys[index]),
                strict=True,
            )
        )

    pool.run(call, tasks, receive)
    return {(data.response, name): cells[data.response, name] for _, data in loaded for name in names}


def _rows(
    outcome: str, method: str, result: Result, numbers: pd.DataFrame, labels: Mapping[str, str]
) -> pd.DataFrame:
    rows = numbers.reset_index()
    rows.insert(1, "label", rows["term"].map(labels))
    rows.insert(0, "method", method)
    rows.insert(0, "outcome", outcome)
    truth = rows["term"].map(result.dataset.truth_for(result.method.subject_effects.fixed)).astype(float)
    return rows.assign(
        **{f"true_{shown_columns(rows.columns)[0]}": truth.map(math.exp) if result.family.ratio else truth}
    )


def _notes(found: Mapping[tuple[str, str], Result]) -> list[tuple[str, Note]]:
    """Each warning once for its outcome, with the methods that gave it unless all did."""
    givers: dict[tuple[str, Note], list[str]] = {}
    for (outcome, method), result in found.items():
        for note in result.warnings:
            givers.setdefault((outcome, note), []).append(method)
    everyone = len({method for _, method in found})
    return [
        (outcome if len(names) == everyone else ", ".join([outcome, *names]), note)
        for (outcome, note), names in givers.items()
    ]


def _summary(
    found: Mapping[tuple[str, str], Result],
    failed: Mapping[tuple[str, str], LongseqError],
    notes: list[tuple[str, Note]],
) -> Config:
    first = next(iter(found.values()))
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
            for (outcome, _), result in found.items()
        },
        "choices": [
            {"outcome": outcome, "method": method} | made
            for (outcome, method), result in found.items()
            if (made := choices_made(result.analysis))
        ],
        "warnings": [{"code": note.code, "message": note.message, "where": where} for where, note in notes],
        "failures": [
            {"outcome": key[0], "method": key[1], "message": str(error)} for key, error in failed.items()
        ],
        "versions": versions(),
    }


def _child(key: tuple[str, str], cell: Result | LongseqError, config: Config, started: float) -> Run:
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
        description=run_words(cell)[1],
    )
