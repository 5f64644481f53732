"""A real PostgreSQL, started on loopback."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import sqlalchemy
from samples import SMALL
from tracking.recording import free_port

INITDB = shutil.which("initdb") or next(Path("/usr/lib/postgresql").glob("*/bin/initdb"), None)
OLDER = "bda7b8c39065"  # an earlier revision of MLflow's schema

pytestmark = pytest.mark.skipif(
    INITDB is None and "CI" not in os.environ, reason="PostgreSQL is not installed"
)


@pytest.fixture
def uri():
    user, port = "nobody" if os.geteuid() == 0 else None, free_port()
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def call(program, *words):
            command = [Path(INITDB).with_name(program), "-D", f"{folder}/data", *words]
            subprocess.run(command, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        call("initdb", "--auth=trust", "--username=ann", "--no-sync")
        call("pg_ctl", "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F", "-l", f"{folder}/log", "start")
        yield f"postgresql+psycopg2://ann@127.0.0.1:{port}/postgres"
        call("pg_ctl", "-m", "immediate", "stop")


def test_a_database_records_runs_and_one_of_another_version_is_left_alone(run, uri):
    engine = sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool, isolation_level="AUTOCOMMIT")

    def tables():
        return sorted(sqlalchemy.inspect(engine).get_table_names())

    assert "not an MLflow store" in run("compare", "--uri", uri, status=1).err
    assert tables() == []

    fit = ["fit", *SMALL, "tracking=mlflow", f"tracking.uri={uri}", "output=out"]
    assert "MLflow run" in run(*fit).err
    assert "Rate ratios" in run("compare", "--uri", uri).out
    assert len(list(Path("runs/mlflow-artifacts").rglob("estimates.csv"))) == 1
    assert not Path("mlruns").exists()

    with engine.connect() as database:  # a missing table is what sets MLflow migrating
        database.exec_driver_sql(f"UPDATE alembic_version SET version_num = '{OLDER}'; DROP TABLE input_tags")
        before = tables()
        assert "another version of MLflow" in run("compare", "--uri", uri, status=1).err
        assert "another version of MLflow" in run(*fit).err
        assert database.exec_driver_sql("SELECT version_num FROM alembic_version").scalar() == OLDER
    assert tables() == before
