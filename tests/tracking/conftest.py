import shutil

import pytest

from longseq.tracking.mlflow_store import open_store


@pytest.fixture(scope="session")
def empty_runs(tmp_path_factory):
    runs = tmp_path_factory.mktemp("empty") / "runs"
    with open_store(runs / "mlflow.db"):
        return runs


@pytest.fixture
def project(empty_runs, tmp_path, monkeypatch):
    """A working folder with an empty store: a copy, because making one takes seconds."""
    shutil.copytree(empty_runs, tmp_path / "project" / "runs")
    monkeypatch.chdir(tmp_path / "project")
    return tmp_path / "project"
