import base64
import math
import shutil
import sqlite3
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib import metadata
from pathlib import Path

import pytest
from tracking.recording import AWKWARD_TERM, client, free_port, mlflow, stored_runs, write_fit

from longseq.base.notes import InputError
from longseq.tracking.entry import storable_key
from longseq.tracking.mlflow_tracker import MlflowTracker
from longseq.tracking.tracker import NullTracker, Run, TrackingError, fit_run


def record_fit(name="fit", **options):
    return MlflowTracker(**options).record(fit_run(write_fit(Path(name)), name, time.time()))


def test_a_fit_is_recorded_with_its_settings_numbers_and_files(project):
    folder = write_fit(Path("out"), warnings=[{"code": "methods_disagree", "message": "..."}])
    (folder / "notes.txt").write_text("private")
    where = MlflowTracker().record(fit_run(folder, "mine", 1000.0))

    run = stored_runs()["mine"]
    assert where == f"MLflow run {run.info.run_id[:8]} in {Path('runs/mlflow.db')}"
    assert (run.info.status, run.info.start_time) == ("FINISHED", 1_000_000)
    assert run.data.params == {
        "family": "poisson",
        "correlation": "goup",
        "correlation.gamma": "null",
        "variance": "cr2",
        "model.formula": "y ~ precip + time",
        "model.exposure": "null",
        "output": "out",
        "data_hash": "a" * 64,
    }
    assert run.data.metrics["estimate/precip"] == math.log(2)
    assert run.data.metrics[storable_key(f"upper/{AWKWARD_TERM}")] == 0.2
    assert (run.data.metrics["rows_used"], run.data.metrics["correlation/gamma"]) == (90, 50)
    assert (run.data.tags["warnings"], run.data.tags["longseq.format"]) == ("methods_disagree", "1")
    artifacts = {file.path for file in client().list_artifacts(run.info.run_id)}
    assert artifacts == {"estimates.csv", "summary.json", "config.yaml", "report.html"}
    assert sorted(path.name for path in project.iterdir()) == ["out", "runs"]


def test_any_key_is_stored_and_stays_distinct(project):
    keys = ["a+b", "a*b", "a_b", "a:b", "x^2", "95%", "a//b", "a/", "../a", "a/./b", "", " ", ".", "a\n"]
    keys += ["größe", "e\u0301", "हिन्दी", "\udcff", "x" * 300, "x" * 301, "x/" * 200]
    metrics = {key: float(number) for number, key in enumerate(keys)}
    MlflowTracker().record(Run("study", "keys", dict.fromkeys(keys, "v" * 9000), metrics, {"a=b": "\udcff"}))

    run = stored_runs()["keys"]
    assert sorted(run.data.metrics.values()) == list(metrics.values())
    assert len(run.data.params) == len(keys)
    assert {"a_b", "größe"} <= run.data.metrics.keys()


def test_infinity_is_not_stored_as_a_large_number(project):
    MlflowTracker().record(Run("fit", "odd", metrics={"df/x": math.inf, "se/x": math.nan}))
    run = stored_runs()["odd"]
    assert list(run.data.metrics) == ["se/x"]
    assert math.isnan(run.data.metrics["se/x"])
    assert run.data.tags["longseq.infinite"] == "df/x=inf"


def test_children_are_nested_and_a_failed_one_loses_no_other(project):
    children = [Run("study_cell", "bad", error="no events"), Run("study_cell", "good", ended=7.0)]
    MlflowTracker().record(Run("study", "parent", files=write_fit(Path("out"))), children)

    runs = stored_runs()
    assert {name: run.info.status for name, run in runs.items()} == {
        "parent": "FINISHED",
        "bad": "FAILED",
        "good": "FINISHED",
    }
    assert runs["good"].data.tags["mlflow.parentRunId"] == runs["parent"].info.run_id
    assert runs["good"].info.end_time == 7000
    assert runs["bad"].data.tags["longseq.error"] == "no events"
    assert len(client().list_artifacts(runs["parent"].info.run_id)) == 4


@pytest.mark.parametrize("step", ["create_run", "log_batch"])
def test_an_interrupt_leaves_nothing_running(project, monkeypatch, step):
    real = getattr(mlflow.MlflowClient, step)

    def interrupted(*arguments, **options):
        real(*arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(mlflow.MlflowClient, step, interrupted)
    with pytest.raises(KeyboardInterrupt):
        record_fit()
    assert stored_runs()["fit"].info.status == "KILLED"


def test_a_missing_file_fails_the_record(project):
    with pytest.raises(TrackingError, match="No such file"):
        MlflowTracker().record(Run("fit", "fit", files=[Path("gone.csv")]))
    assert stored_runs()["fit"].info.status == "FAILED"


@pytest.mark.parametrize("name", ["elsewhere", "o d?%20#é'"])
def test_a_moved_store_keeps_its_artifacts(project, monkeypatch, name):
    if metadata.version("sqlalchemy").startswith("2.0."):  # which cannot spell a ?
        name = name.replace("?", "")
    record_fit("before")
    moved = project.rename(project.with_name(name))
    monkeypatch.chdir(moved)
    record_fit("after")

    assert not project.exists()
    assert sorted(stored_runs()) == ["after", "before"]
    mlflow.tracking._tracking_service.utils._artifact_repos_cache.clear()  # As in a new process.
    for run in stored_runs().values():
        report = client().download_artifacts(run.info.run_id, "report.html", str(moved))
        assert Path(report).read_text() == "<h1>Report</h1>"


def test_a_deleted_experiment_is_used_again_without_its_old_runs(project):
    record_fit("old")
    client().delete_experiment(stored_runs()["old"].info.experiment_id)
    record_fit("new")
    assert list(stored_runs()) == ["new"]


def test_another_store_and_experiment_can_be_named(project):
    shutil.move("runs", "shared")
    record_fit(uri="sqlite:///shared/mlflow.db", experiment="it's 100%")
    experiment = stored_runs("shared/mlflow.db")["fit"].info.experiment_id
    assert client("shared/mlflow.db").get_experiment(experiment).name == "it's 100%"
    assert not Path("runs").exists()


def test_a_store_of_another_mlflow_version_is_left_untouched(project):
    with closing(sqlite3.connect("runs/mlflow.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = '451aebb31d03'")
    before = Path("runs/mlflow.db").read_bytes()
    with pytest.raises(TrackingError, match="mlflow db upgrade sqlite:///"):
        record_fit()
    assert Path("runs/mlflow.db").read_bytes() == before


def test_a_file_that_is_no_store_is_refused(project):
    Path("runs/mlflow.db").write_text("my notes")
    with pytest.raises(TrackingError, match="not an MLflow store"):
        record_fit()


@pytest.mark.parametrize("scheme", ["http", "postgresql"])
def test_an_unreachable_store_is_a_short_error_without_the_password(project, capfd, scheme):
    with pytest.raises(TrackingError, match=r"ann:\*\*\*@127.0.0.1") as caught:
        record_fit(uri=f"{scheme}://ann:hunter2@127.0.0.1:{free_port()}")
    assert "hunter2" not in str(caught.value)
    assert len(str(caught.value)) < 300
    assert capfd.readouterr() == ("", "")


def test_a_refused_login_names_the_remedy_and_not_the_error_page(project):
    logins = []

    class Gate(BaseHTTPRequestHandler):
        def do_POST(self):
            logins.append(base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")))
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_error(401)

    with HTTPServer(("127.0.0.1", 0), Gate) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with pytest.raises(TrackingError, match="MLFLOW_TRACKING_PASSWORD") as caught:
            record_fit(uri=f"http://ann:p@s/s@127.0.0.1:{server.server_port}")
    assert logins == [b"ann:p@s/s"]
    assert "<" not in str(caught.value)


def test_an_empty_experiment_name_is_refused_before_any_work():
    with pytest.raises(InputError, match=r"tracking\.experiment"):
        MlflowTracker(experiment=" ")


def test_the_null_tracker_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert NullTracker().record(Run("fit", "fit")) is None
    assert not list(tmp_path.iterdir())
