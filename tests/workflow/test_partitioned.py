"""A fit in partitions must give the files of the same fit in memory, however its data are cut."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import simulate
from workflow.clusters import dask_cluster
from workflow.processes import forked, wait_for, with_file_limit

from longseq.data.partitioned import chunks, dealing, files
from longseq.workflow import engines, partitioned
from longseq.workflow.cli import main

KEYS = ("model.subject=id", "model.time=when", "model.exposure=exposure")
PLAIN = ("data=file", "data.path=rows.parquet", "model.formula=y ~ z + x + g", *KEYS)


@pytest.fixture(scope="module")
def rows():
    """Synthetic rows, of which one subject alone has the level `rare`, and one has no events."""
    frame, rng = simulate(subjects=14, length=150), np.random.default_rng(1)
    frame = frame.assign(
        id="s" + frame["subject"].astype(str),
        when=pd.Timestamp("2024-01-01") + pd.to_timedelta((frame["time"] * 20 * 86_400).round(), unit="s"),
        g=rng.choice(["b", "c"], len(frame)),
        u=rng.normal(size=len(frame)).round(3),
        w=rng.uniform(0.5, 2, len(frame)).round(2),
    )
    frame.loc[frame["id"].isin(["s9", "s11"]) & (frame["u"] > 0.5), "g"] = "a rare one"
    frame.loc[frame["id"] == "s4", "y"] = 0
    frame.loc[rng.choice(len(frame), 9), "x"] = np.nan
    frame.loc[rng.choice(len(frame), 3), "id"] = None
    return frame.drop(columns=["subject", "time"])


@pytest.fixture(autouse=True)
def small_partitions(monkeypatch):
    monkeypatch.setattr(chunks, "MOST_ROWS", 400)


def assert_close(found, expected):
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        for key in expected:
            assert_close(found[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_close(*pair)
    else:
        assert found == (
            pytest.approx(expected, rel=1e-8, abs=1e-10) if isinstance(expected, float) else expected
        )


def assert_same_folders(found, expected):
    assert_close(*(json.loads(Path(folder, "summary.json").read_text()) for folder in (found, expected)))
    for table in Path(expected).glob("*.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(Path(found, table.name)), pd.read_csv(table), rtol=1e-8, atol=1e-10
        )


def scratch_folders():
    return list(Path().glob("**/.longseq-scratch-*"))


@pytest.fixture
def both_ways(run):
    """Fit in memory and in partitions, check that they agree, and return the summary."""

    def compare(*words):
        in_memory = run("fit", *words, "data.partitioned=false", "output=memory")
        in_partitions = run("fit", *words, "data.partitioned=true", "output=partitions")
        assert "Pass 1" in in_partitions.err and "Pass 1" not in in_memory.err
        assert in_partitions.out == in_memory.out
        assert_same_folders("partitions", "memory")
        assert not scratch_folders()
        return json.loads(Path("partitions/summary.json").read_text())

    return compare


def write_folder(groups, name):
    for key, group in groups:
        path = Path("data", name.format(key))
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".parquet":
            group.to_parquet(path, index=False)
        else:
            group.to_csv(path, index=False)


@pytest.mark.parametrize("cut", ["subjects", "days", "at random", "row groups", "one group", "one text file"])
def test_the_cut_of_the_files_changes_nothing(both_ways, rows, cut, monkeypatch):
    path, shuffled = "data", rows.sample(frac=1, random_state=0)
    monkeypatch.setattr(files, "_SPLIT_BYTES", 0)
    monkeypatch.setattr("longseq.data.files.delimited.CHUNK", 5000)
    if cut == "subjects":
        write_folder(rows.groupby(rows["id"].fillna("none")), "{}.csv.gz")
    elif cut == "days":
        write_folder(rows.astype({"g": "category"}).groupby(rows["when"].dt.day), "day={}/part.parquet")
    elif cut == "at random":
        write_folder(shuffled.groupby(np.arange(len(rows)) % 3), "{}.parquet")
    elif cut == "one text file":
        shuffled.to_csv(path := "rows.csv", index=False)
    else:
        rows.to_parquet(path := "rows.parquet", row_group_size=170 if cut == "row groups" else None)
    summary = both_ways(*PLAIN, f"data.path={path}")
    assert (
        summary["rows_read"] == len(rows) and len([name for name in summary["labels"] if name[0] == "g"]) == 2
    )


@pytest.mark.parametrize(
    "words",
    [
        ("model.formula=y ~ z * ns(u, df=3) + scale(x) + cut(w, 3)", "effects.u.at=[0,1]", "report=true"),
        ("model.formula=y ~ crossbasis(u, 0:3, df=2, lag_df=2) + lag(g, 1) + I(x - ave(x, id))",),
        ("model.formula=I(y > 0) ~ z + x", "family=binomial", "model.strata=[weekday(when)]"),
        (
            "model.formula=u ~ z + x",
            "family=gaussian",
            "model.weights=1 / w",
            "model.where=x > median(x) / 2",
        ),
        ("model.formula=w ~ z + x", "family=gamma", "variance=cr3", "subject_effects=none"),
        ("model.formula=y ~ z + u", "model.varying=[u]", "report=true"),
        ("variance=two_way_adjusted", "correlation=overdispersed", "subject_effects=irls"),
        ("variance=robust", "correlation=independence", "model.time=as.Date(when)", "contrasts.both=x + z"),
        ("model.time=null", "predict=new.csv"),
    ],
    ids=["bases", "lags", "strata", "weights", "gamma", "varying", "two ways", "ties", "no time"],
)
def test_models_give_the_numbers_that_they_give_in_memory(both_ways, rows, words):
    write_folder(rows.groupby(rows["when"].dt.day // 5), "{}.parquet")
    rows.dropna().head().to_csv("new.csv", index=False)
    without_exposure = ["model.exposure=null"] if {"family=binomial", "family=gaussian"} & set(words) else []
    both_ways(*PLAIN, "data.path=data", *words, *without_exposure)


def test_files_that_are_written_differently_are_settled_together(both_ways, rows):
    rows = rows.dropna(subset="id")
    Path("data").mkdir()
    for number, (subject, group) in enumerate(rows.drop(columns="id").groupby(rows["id"])):
        # The first files have no day past the twelfth, so only the others show which field is the day.
        group = group[group["when"].dt.day <= (12 if number < 6 else 31)]
        written = "%Y-%m-%d %H:%M:%S" if number == 7 else "%d/%m/%Y %H:%M:%S"
        spelling = {"sep": ";", "decimal": ","} if number % 3 == 0 else {}
        renamed = group.rename(columns={"y": "events"} if number % 2 else {})
        renamed.to_csv(f"data/{subject}_export.csv", index=False, date_format=written, **spelling)
    rows.head(0).to_csv("data/s99_export.csv", index=False)
    made = (
        "data.rename.y=[events]",
        "data.columns.id=file.str.slice(0, 3)",
        "data.columns.late=hour(when) > 18",
    )
    summary = both_ways(*PLAIN, "data.path=data", "model.formula=y ~ x + g + late", *made)
    assert "files_skipped" in [warning["code"] for warning in summary["warnings"]]


@pytest.mark.parametrize("by_subject", [False, True])
def test_further_files_are_joined_with_the_same_notes(both_ways, rows, by_subject):
    write_folder(rows.drop(columns="z").groupby(rows["when"].dt.day // 5), "{}.parquet")
    subjects = rows.dropna().groupby("id", as_index=False)["z"].first()
    subjects.replace({"s2": "absent"}).to_csv("subjects.csv", index=False)
    times = pd.DataFrame({"when": pd.date_range("2024-01-02", periods=25)})
    if by_subject:
        times = times.merge(subjects[["id"]], how="cross")
    times.assign(rain=np.random.default_rng(0).normal(size=len(times))).to_csv("times.csv", index=False)
    further = ("data.subjects=subjects.csv", "data.times=times.csv")
    summary = both_ways(*PLAIN, "data.path=data", "model.formula=y ~ z + x + rain", *further)
    noted = {warning["code"] for warning in summary["warnings"]}
    assert {"subjects_unmatched", "subjects_unused", "times_unmatched", "times_unused"} <= noted


def test_one_series_is_one_partition(both_ways, rows):
    rows[rows["id"] == "s1"].to_parquet("rows.parquet")
    assert both_ways(*PLAIN, "model.subject=null", "model.formula=y ~ x", "variance=period")["subjects"] == 1


@pytest.mark.parametrize("order", [1, -1])
def test_a_few_subjects_at_the_same_times_keep_their_order(both_ways, order):
    frame = simulate(subjects=3, length=400, length_sd=0, regular=True, shared_variance=0.3)[::order]
    frame.rename(columns={"subject": "id", "time": "when"}).to_parquet("rows.parquet")
    summary = both_ways(*PLAIN, "model.formula=y ~ wave", "engine.workers=3")
    assert summary["choices"]["variance"]["chosen"] == "time_scales"


def test_a_subject_that_writes_a_column_in_its_own_way_is_read_with_the_others(run, both_ways, rows):
    rows = rows.dropna()
    dose = rows["id"].map({"s0": "0", "s1": "0", "s2": "low", "s3": "low"}).fillna("high")
    write_folder(rows.assign(dose=dose).groupby("id"), "{}.csv")
    words = (*PLAIN, "data.path=data", "engine.workers=14")
    assert "dose[T.low]" in both_ways(*words, "model.formula=y ~ dose + x")["labels"]
    rows[rows["id"] == "s5"].assign(when=lambda frame: np.arange(len(frame))).to_csv(
        "data/s5.csv", index=False
    )
    assert "'when' should hold" in run("fit", *words, "data.partitioned=true", status=2).err


def test_a_wide_design_gets_smaller_partitions(both_ways, rows, monkeypatch):
    widths, partitions = [], dealing.Shuffled.partitions
    monkeypatch.setattr(
        dealing.Shuffled, "partitions", lambda *given: widths.append(given[1]) or partitions(*given)
    )
    rows.to_parquet("rows.parquet")
    both_ways(*PLAIN, "model.formula=y ~ ns(u, df=20)", "variance=cr2")
    assert widths[0] < 20 <= widths[-1]


@pytest.mark.parametrize(
    ("word", "named"),
    [
        ("resampling=blocks", "resampling"),
        ("variance=jackknife", "variance=auto"),
        ("correlation=ar1", "correlation=auto"),
        ("model.time_effects=day", "model.time_effects"),
        ("curve.over=x", "curve.over"),
        ("data.wide=subjects", "data.wide"),
        ("model.formula=y ~ x.rank()", "x.rank()"),
        ("data.columns.id=cut(u, 3)", "cut(u, 3)"),
        ("data.path=book.xlsx", "neither Parquet nor CSV"),
        ("table.methods.plain=[variance=cr2]", "tables of outcomes"),
    ],
)
def test_what_partitions_cannot_serve_is_declined_before_any_file_is_read(run, word, named):
    for name in ("rows.parquet", "book.xlsx"):
        Path(name).write_text("This is no table.")
    shown = run("fit", *PLAIN, "data.partitioned=true", word, status=2).err
    assert named in shown and "data.partitioned=false" in shown


def test_auto_takes_partitions_only_for_data_that_would_not_fit(run, rows, monkeypatch):
    rows.to_parquet("rows.parquet")
    monkeypatch.setattr(partitioned, "_SMALL_BYTES", 0)
    assert "Pass 1" not in run("fit", *PLAIN).err
    monkeypatch.setattr(partitioned, "MAX_ROWS", 1000)
    assert "Pass 1" in run("fit", *PLAIN).err
    assert "cannot serve this variance" in run("fit", *PLAIN, "variance=jackknife").err
    monkeypatch.setattr(partitioned, "MAX_ROWS", 10**6)
    monkeypatch.setattr(engines.Engine, "room", 100_000)
    assert "Pass 1" in run("fit", *PLAIN).err


def test_a_subject_too_large_for_a_worker_is_named(run):
    pd.DataFrame({"id": np.repeat(["short", "long"], [10, 300_000]), "y": 1}).to_parquet("rows.parquet")
    words = (
        "data=file",
        "data.path=rows.parquet",
        "model.formula=y ~ 1",
        "model.subject=id",
        "data.partitioned=true",
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "MOST_ROWS", 100_000)
        shown = run("fit", *words, "engine.memory=600MB", status=2).err
    assert "'long' has 300,000 rows" in shown and "engine.memory" in shown
    assert "such as 4GB" in run("fit", *words, "engine.memory=4", status=2).err


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"y": "-1"}, "(line 7 of 2.csv)"),
        ({"x": "oops"}, "(line 7 of 2.csv)"),
        ({"when": "soon"}, "(line 7 of 2.csv)"),
    ],
)
def test_a_bad_cell_is_named_by_its_file_and_line_and_leaves_no_scratch(run, rows, change, named):
    write_folder(rows.dropna().groupby(rows["when"].dt.day // 5), "{}.csv")
    damaged = pd.read_csv("data/2.csv", dtype=str)
    damaged.loc[5, list(change)] = list(change.values())
    damaged.to_csv("data/2.csv", index=False)
    assert named in run("fit", *PLAIN, "data.path=data", "data.partitioned=true", status=2).err
    assert not scratch_folders()


def test_a_full_disk_is_a_clear_error(run, rows, tmp_path):
    rows.to_parquet("rows.parquet")
    process = forked(
        with_file_limit,
        20_000,
        main,
        ["fit", "tracking=none", *PLAIN, "data.partitioned=true"],
        log=tmp_path / "log",
    )
    process.join()
    shown = Path("log").read_text()
    assert (
        process.exitcode == 1
        and "is full" in shown
        and "engine.scratch" in shown
        and "Traceback" not in shown
    )
    assert not scratch_folders()


def test_the_scratch_of_a_killed_command_goes_with_the_next_run(run, rows):
    rows.to_parquet("rows.parquet")
    words = [*PLAIN, "data.partitioned=true", "engine.scratch=elsewhere"]
    process = forked(main, ["fit", "tracking=none", *words])
    wait_for(lambda: list(Path("elsewhere").glob("*/lock")))
    process.kill()
    process.join()
    assert scratch_folders()
    run("fit", *words)
    assert not scratch_folders()


FRAGILE = """
import os
from pathlib import Path

from longseq.plugins.family.poisson import Poisson


class Fragile(Poisson):
    def working(self, *arguments):
        if os.getpid() != {client}:
            try:
                Path({marker!r}).touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), 9)
        return super().working(*arguments)
"""


def test_a_real_cluster_gives_the_same_numbers_though_a_worker_is_killed(run, rows, tmp_path):
    write_folder(rows.groupby(rows["when"].dt.day), "{}.csv")
    Path("plugins/family").mkdir(parents=True)
    Path("plugins/fragile_family.py").write_text(
        FRAGILE.format(client=os.getpid(), marker=str(tmp_path / "killed"))
    )
    Path("plugins/family/fragile.yaml").write_text("_target_: fragile_family.Fragile")
    words = ("--config-dir", "plugins", *PLAIN, "data.path=data", "family=fragile", "report=true")
    run("fit", *words, "output=memory")
    with dask_cluster(tmp_path) as address:
        on_cluster = ("engine=cluster", f"engine.address={address}", "data.partitioned=true")
        run("fit", *words, *on_cluster, "output=partitions", "tracking=mlflow")
    assert Path("killed").exists() and not scratch_folders()
    assert_same_folders("partitions", "memory")


def test_a_local_cluster_serves_under_a_cap_and_its_saved_config_repeats(run, rows):
    rows.to_parquet("rows.parquet")
    run("fit", *PLAIN, "output=memory")
    run("fit", *PLAIN, "data.partitioned=true", "engine=local", "engine.memory=2GB", "output=partitions")
    assert_same_folders("partitions", "memory")
    shutil.copy("partitions/config.yaml", "saved.yaml")
    assert "Pass 1" in run("fit", "--config", "saved.yaml", "engine=threads", "output=again").err
    assert_same_folders("again", "memory")
