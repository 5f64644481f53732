"""The runner of `longseq fit`."""

import time
from dataclasses import replace
from pathlib import Path

from longseq.core.compiled import on_first_compilation
from longseq.core.parallel import Workers
from longseq.presentation.fit_text import fit_text
from longseq.results.result import Result
from longseq.tracking.tracker import fit_run
from longseq.workflow import console
from longseq.workflow.assembly import choices_of, engine_of, method_of, output_of, tracker_of
from longseq.workflow.commands import Context
from longseq.workflow.folders import check_writable
from longseq.workflow.job import Job
from longseq.workflow.output import fit_tables, write_folder, write_report
from longseq.workflow.recording import record
from longseq.workflow.saved_config import Config


def run_fit(config: Config, context: Context) -> int:
    started, folder = time.time(), output_of(config, "fit")
    engine, tracker = engine_of(config), tracker_of(config)
    check_writable(folder)
    check_config(config)
    tracker.warm_up()
    with engine.workers_for_fits(context.user_folders) as workers:
        fit_into(folder, config, workers)
    console.progress(f"Wrote {folder}")
    return record(tracker, fit_run(folder, folder.name, started))


def check_config(config: Config) -> None:
    """Find mistakes before anything starts. This also imports any plugins, which must precede shipping them."""
    Job.of(config)
    method_of(config)


def fit_into(folder: Path, config: Config, workers: Workers, job_name: str | None = None) -> None:
    """Analyse, write and show. A job of a sweep has a name, and shows only its warnings."""
    job, method = Job.of(config), method_of(config)
    with on_first_compilation(console.compiling):
        question = job.question()
        new_rows = job.check_requests(question)
        findings = question.findings(method, workers)
        answers, notes = job.answers(Result(findings), findings, new_rows, workers)
        findings = replace(findings, notes=(*findings.notes, *notes))
        result = Result(findings)
        tables, summary = fit_tables(result, answers), result.summary
    try:
        write_folder(folder, "fit", tables, summary, config)
    finally:  # a full disk must not cost the numbers, nor a closed pipe the files
        if job_name is None:
            console.show(fit_text(result, findings, answers, choices_of(config)))
        for note in findings.notes:
            console.warn(note, job_name or "")
    if job.report:
        from longseq.report.fit_page import fit_page

        write_report(folder, lambda: fit_page(result, findings, answers))
