"""`longseq study`."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TextIO, cast

import pandas as pd
from tqdm import tqdm

from longseq.base.checksums import maybe_edited
from longseq.base.codes import Code
from longseq.base.folders import keep, result_file, whole_file
from longseq.base.notes import InputError, LongseqError, Note
from longseq.base.quoting import quote_all
from longseq.base.spreadsheet import write_csv
from longseq.base.validation import require_flag, require_whole
from longseq.render.power_text import power_text
from longseq.render.study_text import replay_text, study_lead, study_text
from longseq.study.checkpoint import Checkpoint, format_version_of, is_users_file, open_checkpoint
from longseq.study.power import PowerPlan, power_table
from longseq.study.replicate import Design, check_size, main_batches, trial_batches
from longseq.study.scenario import Placebo
from longseq.study.summary import failure_counts, summarise, warning_rates
from longseq.tracking.output import REPORT, flatten, write_report
from longseq.tracking.saved_config import (
    EARLIER_RULES,
    FIRST_RELEASE_DEFAULTS,
    SLOPE_ERROR,
    Config,
    as_yaml,
    read,
    without_slope_error,
)
from longseq.tracking.tracker import Run
from longseq.workflow import console
from longseq.workflow.commands.outcomes import run_outcomes
from longseq.workflow.compiling import shared_compiling
from longseq.workflow.config.arguments import Arguments
from longseq.workflow.config.components import engine_of, is_power, output_of, tracker_of
from longseq.workflow.config.composition import Composer
from longseq.workflow.config.overrides import TypedOverride
from longseq.workflow.config.power_design import planned
from longseq.workflow.config.study_design import study_design
from longseq.workflow.engines import Engine
from longseq.workflow.job import record
from longseq.workflow.output_folders import warning_of_kept_files

RESULTS = ("summary.csv", "warnings.csv", "failures.csv", "replicates.parquet")


def main(arguments: Arguments, composer: Composer) -> int:
    if arguments.multirun:
        raise InputError("A study takes no -m. List what varies under study.scenarios and study.methods.")
    config = composer.compose(arguments.overrides)
    # experiment=table6 is not a simulation, but `study` runs it like the paper's other tables.
    is_simulation = not config["table"]["methods"]
    if is_simulation:
        if config["engine"]["name"] == "threads" and "engine=threads" not in arguments.overrides:
            config = composer.vary(
                config, ["engine=local", f"engine.workers={config['engine'].get('workers') or 'null'}"]
            )
        config = _with_original_defaults(config, composer, arguments)
    if arguments.show_config:
        console.show(as_yaml(config).rstrip())
        return 0
    return _run_study(config, composer) if is_simulation else run_outcomes(config, composer)


def _with_original_defaults(config: Config, composer: Composer, arguments: Arguments) -> Config:
    """Return the configuration with an earlier release's defaults, if that release began the output folder."""
    if config["output"] is None or composer.repeats_a_run:
        return config
    folder = Path(str(config["output"])).expanduser()
    if (version := format_version_of(folder)) not in (1, 2):
        return config
    typed_keys = {TypedOverride.of(override).key for override in arguments.overrides}
    if config["experiment"] and not any(
        key.startswith(("study.scenarios", "study.methods")) for key in typed_keys
    ):
        config = _with_saved_preset(config, folder / "config.yaml")
    if "rules" not in typed_keys:
        config = config | {"rules": EARLIER_RULES}
    if version == 2:
        console.progress(
            f"This study was begun by an earlier longseq, and keeps its defaults: rules={EARLIER_RULES}"
        )
        return config
    earlier = [
        f"{group}={name}"
        for group, name in FIRST_RELEASE_DEFAULTS.items()
        if group not in typed_keys and config[group]["name"] == "auto"
    ]
    config = composer.vary(config, earlier)
    console.progress(
        "This study was begun by an earlier longseq, and keeps its defaults: "
        f"correlation=goup variance=cr2 {SLOPE_ERROR}=false rules={EARLIER_RULES}"
    )
    return config if SLOPE_ERROR in typed_keys else without_slope_error(config)


def _with_saved_preset(config: Config, path: Path) -> Config:
    """Return the configuration with the saved scenarios and methods, since the preset may have gained some."""
    saved = read(path) if path.is_file() else None
    if saved is None or saved.get("experiment") != config["experiment"]:
        return config
    lists = {key: saved["study"].get(key, {}) for key in ("scenarios", "methods", "fallbacks")}
    return config | {"study": config["study"] | lists}


def _run_study(config: Config, composer: Composer) -> int:
    started, replicates = time.time(), config["study"]["replicates"]
    require_whole("study.replicates", replicates)
    require_flag("report", config["report"])
    expanded, plan = config, None
    if is_power(config):
        config, expanded, plan = planned(config, composer)
    design, definition, settings = study_design(expanded, composer)
    check_size(replicates, len(design.scenarios))
    engine, tracker, folder = engine_of(config), tracker_of(config), output_of(config, "study")
    data_notes: list[Note] = []
    for placebo in _placebos(design):
        data_notes += [*placebo.observed.dataset.notes, *placebo.observed.data.notes]
    for note in dict.fromkeys(data_notes):
        console.warn(note)
    for note in (*design.notes, *(plan.notes if plan else ())):
        console.warn(note)
    with shared_compiling():
        for scenario in design.scenarios:
            design.check(scenario)
        if config["study"]["replay"] is not None:
            return _replay(design, config["study"]["replay"], folder if config["output"] else None)
    result_names = list(RESULTS)
    if config["report"]:
        result_names.append(REPORT)
    if plan is not None:
        result_names.append("power.csv")
    with open_checkpoint(folder, definition) as checkpoint, warning_of_kept_files([folder]):
        with result_file(folder / "config.yaml") as path:
            path.write_text(as_yaml(config), encoding="utf-8")
            # Only now, so that a full disk cannot leave the folder without a configuration.
            result_files = _clear_results(folder, result_names)
        try:
            _complete(design, replicates, checkpoint, engine, composer.catalogue.user_folders)
        except KeyboardInterrupt:
            console.progress(
                f"Finished batches are saved. To carry on, run the same command with output={folder}"
            )
            raise
        tracker.warm_up()
        checkpoint.damaged.clear()
        rows = checkpoint.load(list(design.scenarios), list(design.methods), replicates)
        if checkpoint.damaged:
            raise LongseqError(
                f"{checkpoint.damaged[0]} was damaged meanwhile. Run again with output={folder}"
            )
        summary = _present(rows, design, plan, folder, report=config["report"])
        console.progress(f"Wrote {folder}")
        shared_params = {key: config[key] for key in ("experiment", "seed", "confidence")}
        shared_params["study.replicates"] = replicates
        files = [folder / "config.yaml", *result_files]
        parent = Run(
            "study", config["experiment"] or folder.name, shared_params, files=files, started=started
        )
        record(tracker, parent, _cells(summary, shared_params, settings, started))
    return 0


def _placebos(design: Design) -> list[Placebo]:
    return [scenario for scenario in design.scenarios.values() if isinstance(scenario, Placebo)]


def _clear_results(folder: Path, names: Sequence[str]) -> list[Path]:
    """Delete an earlier run's results, so that they cannot pass for this run's, and return their paths."""
    paths = [folder / name for name in names]
    deletable = {path for path in {*paths, folder / REPORT} if not is_users_file(path)}
    if foreign := [path for path in paths if path not in deletable]:
        raise InputError(f"longseq did not write {foreign[0]} and will not replace it. Move it away.")
    # The configuration is replaced next. An edited one is kept now, so that one subfolder has all the edits.
    keep(maybe_edited(folder, ["config.yaml", *(path.name for path in deletable)]), folder)
    for path in deletable:
        path.unlink(missing_ok=True)
    return paths


def _present(
    rows: pd.DataFrame, design: Design, plan: PowerPlan | None, folder: Path, *, report: bool
) -> pd.DataFrame:
    """Write and show the results, and return the summary."""
    summary = summarise(rows, design.confidence)
    note_rates, failures = warning_rates(rows), failure_counts(rows)
    tables = {"warnings": note_rates, "failures": failures}
    if plan is not None:
        tables["power"] = power_table(rows, plan)
    tables["summary"] = summary  # It is written last, so a folder that has it has all the tables.
    with result_file(folder / "replicates.parquet") as path:
        rows.to_parquet(path, index=False)
    for name, frame in tables.items():
        with result_file(folder / f"{name}.csv") as path:
            write_csv(frame, path)
    datasets = [placebo.observed.dataset for placebo in _placebos(design)]
    placebo_terms = {placebo.term for placebo in _placebos(design)}
    descriptions = list(dict.fromkeys(dataset.description for dataset in datasets))
    lead = study_lead(summary, design.confidence, descriptions)
    console.show(
        study_text(summary, failures, lead, placebo_terms)
        if plan is None
        else power_text(tables["power"], plan, design.confidence)
    )

    def page() -> str:
        from longseq.render.report.study_page import power_page, study_page

        if plan is not None:
            return power_page(tables["power"], plan, note_rates, failures, design.confidence)
        synthetic = all(dataset.synthetic for dataset in datasets)
        return study_page(
            rows, summary, note_rates, failures, design.confidence, lead, placebo_terms, synthetic=synthetic
        )

    if report:
        write_report(folder, page)
    return summary


def _complete(
    design: Design, replicates: int, checkpoint: Checkpoint, engine: Engine, user_folders: Sequence[Path]
) -> None:
    """Run the replicates that the checkpoint lacks, and save each batch as it arrives."""
    saved = checkpoint.load(list(design.scenarios), list(design.methods), replicates)
    if checkpoint.damaged:
        names = quote_all(path.name for path in checkpoint.damaged)
        message = f"Damaged batches are set aside and run again: {names}."
        console.warn(Note(Code.BATCH_DAMAGED, message))
    missing = {
        scenario: sorted(set(range(replicates)) - set(saved.loc[saved["scenario"] == scenario, "replicate"]))
        for scenario in design.scenarios
    }
    total, left = replicates * len(missing), sum(map(len, missing.values()))
    if left < total:
        console.progress(f"Reusing {total - left:,} of {total:,} replicates.")
    if not left:
        return
    seconds_by_scenario: dict[str, float] = {}

    def save(timed_rows: tuple[pd.DataFrame, float]) -> int:
        """Save a batch, keep its timing, and return its number of replicates."""
        rows, seconds = timed_rows
        seconds_by_scenario[rows["scenario"].iloc[0]] = seconds
        checkpoint.save(rows)
        return rows["replicate"].nunique()

    console.progress(f"Starting workers for {left:,} replicates.")
    with engine.pool(user_folders) as pool:
        # Small trial batches are timed first, to size the main ones.
        pool.run(design.run, trial_batches(missing), lambda _, timed_rows: save(timed_rows))
        batches = main_batches(missing, seconds_by_scenario, pool.size)
        done = total - sum(len(replicate_numbers) for _, replicate_numbers in batches)
        with tqdm(
            total=total,
            initial=done,
            unit=" replicates",
            smoothing=0,
            miniters=1,
            mininterval=console.refresh_seconds(),
            file=cast(TextIO, console.ERRORS),
            dynamic_ncols=True,
        ) as bar:
            pool.run(design.run, batches, lambda _, timed_rows: bar.update(save(timed_rows)))


def _replay(design: Design, replicate: int, folder: Path | None) -> int:
    """Run one replicate again. With an output folder, also write its data there."""
    require_whole("study.replay", replicate, 0)
    if folder is not None and len(design.scenarios) > 1:
        raise InputError("To write a replicate's data, choose one scenario with study.only=[NAME].")
    for scenario in design.scenarios:
        console.show(replay_text(design.run((scenario, [replicate]))[0]))
        if folder is not None:
            target = folder / f"replicate-{replicate}.parquet"
            if target.exists():
                raise InputError(
                    f"{target} exists and is left as it is. Move it, or choose another output folder."
                )
            with whole_file(target) as path:
                design.dataset(scenario, replicate).frame.to_parquet(path, index=False)
            console.progress(f"Wrote its data to {target}")
    return 0


def _cells(
    summary: pd.DataFrame, shared_params: Config, settings: Mapping[str, Config], started: float
) -> list[Run]:
    """Return a tracked run for each scenario and method."""
    runs = []
    for (scenario, method), cell in summary.groupby(["scenario", "method"], sort=False):
        cell_settings = flatten(settings[f"scenario.{scenario}"] | settings[f"method.{method}"])
        params = {
            key.removesuffix(".name"): value
            for key, value in cell_settings.items()
            if not key.endswith("_target_")
        }
        measures = cell.set_index("term").select_dtypes("number")
        metrics = {
            f"{name}/{term}": value for name in measures for term, value in measures[name].dropna().items()
        }
        params |= shared_params | {"scenario": scenario, "method": method}
        runs.append(Run("study_cell", f"{scenario} / {method}", params, metrics, started=started))
    return runs
