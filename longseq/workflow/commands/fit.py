"""`longseq fit`: one analysis, a sweep of several, or several outcomes by several methods."""

import time

from longseq.base.notes import InputError
from longseq.base.parallel import ONE_WORKER, Workers, thread_map
from longseq.tracking.saved_config import Config, as_yaml
from longseq.workflow import console
from longseq.workflow.commands.outcomes import run_outcomes
from longseq.workflow.commands.sweep import run_sweep
from longseq.workflow.compiling import shared_compiling
from longseq.workflow.config.arguments import Arguments
from longseq.workflow.config.components import engine_of, is_study, method_of, output_of, tracker_of
from longseq.workflow.config.composition import Composer
from longseq.workflow.config.overrides import sweep
from longseq.workflow.job import Job, record, run_of, write_fit
from longseq.workflow.output_folders import reserved
from longseq.workflow.partitioned import files_to_partition, site_of


def main(arguments: Arguments, composer: Composer) -> int:
    if arguments.show_config:
        jobs = [list(arguments.overrides)]
        if arguments.multirun:
            jobs = [overrides for overrides, _ in sweep(arguments.overrides, composer.catalogue)]
        console.show("---\n".join(as_yaml(composer.compose(overrides)) for overrides in jobs).rstrip())
        return 0
    if arguments.multirun:
        return run_sweep(arguments.overrides, composer)
    config = composer.compose(arguments.overrides)
    if is_study(config):
        raise InputError("This configuration describes a simulation study. Run it with `longseq study`.")
    return run_outcomes(config, composer) if config["table"]["methods"] else _run_fit(config, composer)


def _run_fit(config: Config, composer: Composer) -> int:
    started, folder = time.time(), output_of(config, "fit")
    engine, tracker = engine_of(config), tracker_of(config)
    with reserved(folder, "fit"):
        # Building imports the user's plugins, and the engine sends its workers only those that are imported.
        job, method = Job.of(config), method_of(config)
        tracker.warm_up()
        files = files_to_partition(job, method, engine)
        with engine.pool(composer.catalogue.user_folders) as pool, shared_compiling():
            if files is None:
                with thread_map(engine.local_threads) as threads:
                    result = job.fitting(method)(Workers(pool.map, threads))
                write_fit(result, folder, config)
            else:
                with site_of(engine, pool) as site:  # The report goes back to the rows too.
                    result = job.fitting_in_partitions(method, files, site)(ONE_WORKER)
                    write_fit(result, folder, config)
        console.progress(f"Wrote {folder}")
        record(tracker, run_of(result, folder, folder.name, started))
    return 0
