"""`longseq fit -m`: several jobs, one parent run, and one table at the end."""

import re
import time
import traceback
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from longseq.comparison import side_by_side
from longseq.core.parallel import Workers
from longseq.errors import InputError, LongseqError, exit_status
from longseq.tracking.saved_fit import flatten
from longseq.tracking.tracker import Run, fit_run
from longseq.workflow import console
from longseq.workflow.assembly import engine_of, output_of, tracker_of
from longseq.workflow.commands import Context
from longseq.workflow.fitting import check_config, fit_into
from longseq.workflow.folders import check_writable
from longseq.workflow.recording import record
from longseq.workflow.saved_config import Config
from longseq.workflow.secrets import redact

JOB_FOLDER = re.compile(r"\d+")


def run_sweep(overrides: Sequence[str], context: Context) -> int:
    """Every job runs, whatever becomes of the others. The exit status is that of the worst."""
    started, jobs = time.time(), context.composer.sweep(overrides)
    configs = [context.composer.compose(job) for job, _ in jobs]
    names = [redact(" ".join(own)) or "the only job" for _, own in jobs]
    if any(config["table"]["methods"] or config["study"]["scenarios"] for config in configs):
        raise InputError("An experiment already varies its methods, and takes no -m.")
    if any(config["tracking"] != configs[0]["tracking"] for config in configs):
        raise InputError("A sweep is one tracked run, so its jobs must share their tracking settings.")
    tracker, folders = tracker_of(configs[0]), _folders(configs)
    tracker.warm_up()
    children, finished, statuses = list[Run](), dict[str, Path](), [0]
    try:
        with ExitStack() as stack:
            engines: dict[str, Workers] = {}
            for number, (name, config, folder) in enumerate(zip(names, configs, folders, strict=True)):
                console.progress(f"Job {number + 1} of {len(jobs)}: {name}")
                job_started = time.time()
                try:
                    check_config(config)
                    key = repr([config["engine"], _outside_targets(config)])
                    if key not in engines:
                        engines[key] = stack.enter_context(
                            engine_of(config).workers_for_fits(context.user_folders)
                        )
                    fit_into(folder, config, engines[key], name)
                except Exception as error:
                    reason = (
                        error if isinstance(error, LongseqError) else LongseqError(traceback.format_exc())
                    )
                    console.fail(reason, name)
                    statuses.append(exit_status(reason))
                    children.append(
                        Run("fit", name, flatten(config), started=job_started, error=redact(str(reason)))
                    )
                else:
                    finished[name] = folder
                    children.append(fit_run(folder, name, job_started))
    except KeyboardInterrupt:
        if children:
            record(
                tracker, Run("sweep", folders[0].parent.name, started=started, error="Interrupted."), children
            )
        raise
    if finished:
        console.show(side_by_side(finished))
        console.progress(
            f"Wrote {', '.join(dict.fromkeys(str(folder.parent) for folder in finished.values()))}"
        )
    if failed := [child.name for child in children if child.error]:
        console.show(f"\n{len(failed)} of {len(jobs)} jobs failed: {ascii(failed)[1:-1]}")
    parent = Run(
        "sweep",
        folders[0].parent.name,
        {"overrides": redact(" ".join(overrides))},
        started=started,
        error=None if finished else "Every job failed.",
    )
    record(tracker, parent, children)
    return 1 if 1 in statuses else max(statuses)


def _folders(configs: Sequence[Config]) -> list[Path]:
    """Numbered subfolders of one output folder, unless each job names its own."""
    if len(configs) > 1 and len({config["output"] for config in configs}) == len(configs):
        folders = [output_of(config, "fit") for config in configs]
    else:
        shared = output_of(configs[0], "sweep")
        folders = [output_of(config, "sweep") if config["output"] else shared for config in configs]
        for parent in set(folders):
            entries = list(parent.glob("[!.]*"))
            if any(
                not JOB_FOLDER.fullmatch(entry.name) or int(entry.name) >= len(configs) for entry in entries
            ):
                raise InputError(
                    f"{parent} holds files that this sweep would not replace. Choose another output folder."
                )
        folders = [parent / str(number) for number, parent in enumerate(folders)]
    for folder in folders:
        check_writable(folder)
    return folders


def _outside_targets(config: Config) -> list[str]:
    targets = [node["_target_"] for node in config.values() if isinstance(node, dict) and "_target_" in node]
    return [target for target in targets if not target.startswith("longseq.")]
