"""Fits from large files, run as a user would run them. Run alone, it measures 200 million rows."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from commands import LONGSEQ
from pages import HERE, fill, table
from pyarrow import csv, parquet

from longseq.plugins.data.goup import GoupSimulation

LENGTH, SUBJECTS_PER_GROUP, EFFECT = 20_000, 50, 0.1
TERMS = "x1 + x2 + x3 + x4 + x5"
MODEL = [f"model.formula=y ~ {TERMS}", "model.subject=subject", "model.time=time", "model.exposure=exposure"]
STREAMED = f"""
import sys, polars, hdfe_stream
fit = hdfe_stream.fepois_stream(
    "y ~ {TERMS} | subject", sys.argv[1], vcov={{"CRV1": "subject"}}, offset=polars.col("exposure").log(), workdir="."
)
print(fit.coef()["x1"])
"""
# hdfe-stream and Arrow choose their own numbers of threads, whatever the benchmark's other parts have set.
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}


def synthetic_groups(rows: int) -> Iterator[pa.Table]:
    """Yield subjects of the paper's design, a million rows at a time. Only x1 has an effect."""
    rng = np.random.default_rng(0)
    for first in range(0, rows // LENGTH, SUBJECTS_PER_GROUP):
        frame = GoupSimulation(SUBJECTS_PER_GROUP, LENGTH).load(None, rng).frame
        covariates = {f"x{k}": rng.standard_normal(len(frame)).round(4) for k in range(1, 6)}
        subject = first + np.repeat(np.arange(SUBJECTS_PER_GROUP), LENGTH)
        moment = (frame["time"].round(10) + 1e-10 * (np.arange(len(frame)) % LENGTH)).round(
            10
        )  # No two are tied.
        # The counts were drawn for this exposure, so taking x1 out of it gives x1 its effect.
        exposure = (frame["exposure"] * np.exp(-EFFECT * covariates["x1"])).round(6)
        columns = {"subject": subject, "time": moment, "exposure": exposure, "y": frame["y"]}
        yield pa.table(columns | covariates)


def write_file(path: Path, rows: int) -> Path:
    groups = synthetic_groups(rows)
    first = next(groups)
    with (parquet.ParquetWriter if path.suffix == ".parquet" else csv.CSVWriter)(
        path, first.schema
    ) as writer:
        writer.write_table(first)
        for group in groups:
            writer.write_table(group)
    os.sync()  # The fit must not wait for this writing.
    return path


class Measured(NamedTuple):
    seconds: float
    peak_bytes: float  # It is the largest sum over all the command's processes.
    peak_of_one: float  # It is the most that any one of them took.
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s; {self.peak_bytes / 1e9:.2f} GB"


def measured(command: Sequence[object], folder: Path) -> Measured:
    started, peak, peak_of_one = time.perf_counter(), 0, 0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(
            list(map(str, command)), cwd=folder, env=ENVIRONMENT, stdout=output, stderr=output
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                sizes = [each.memory_info().rss for each in (process, *process.children(recursive=True))]
                peak, peak_of_one = max(peak, sum(sizes)), max(peak_of_one, *sizes)
            time.sleep(0.2)
        seconds = time.perf_counter() - started
        output.seek(0)
        text = output.read()
    assert process.returncode == 0, text
    return Measured(seconds, peak, peak_of_one, text)


def fitted(path: Path, *words: str, times: int = 1) -> tuple[Measured, pd.DataFrame]:
    """Run the whole command, with its report and its tracking. Of several runs, the one of median time counts."""
    command = [LONGSEQ, "fit", "data=file", f"data.path={path}", *MODEL, "output=out", *words]
    run = sorted(measured(command, path.parent) for _ in range(times))[times // 2]
    estimates = pd.read_csv(path.parent / "out" / "estimates.csv", index_col="term")
    assert abs(estimates.loc["x1", "estimate"] - EFFECT) < 5 * estimates.loc["x1", "se"]
    return run, estimates[["estimate", "se", "df"]]


def on_workers(path: Path, workers: int, times: int = 1) -> tuple[Measured, pd.DataFrame]:
    return fitted(path, "data.partitioned=true", "engine=local", f"engine.workers={workers}", times=times)


def file_rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(dir=HERE.parent) as name:
        folder = Path(name)
        on_workers(
            write_file(folder / "warm.parquet", 10**6), 1
        )  # This compiles the kernels, and makes the store.
        path = write_file(folder / "rows.csv", 5 * 10**6)
        for work, setting in (
            ("5 million rows from CSV, in memory", "auto"),
            ("the same in partitions, on threads", "true"),
        ):
            run, _ = fitted(path, f"data.partitioned={setting}", times=3)
            yield [work, f"{run}; {run.peak_of_one / 5e6:.0f} bytes a row in the main process"]
        path = write_file(folder / "rows.parquet", 20 * 10**6)
        in_memory, expected = fitted(path, "data.partitioned=false")
        yield ["20 million rows from Parquet, in memory", str(in_memory)]
        yield ["the same in partitions, on threads", str(fitted(path, "data.partitioned=true")[0])]
        (two, estimates), (one, _) = on_workers(path, 2, 3), on_workers(path, 1, 3)
        difference = (estimates / expected - 1).abs().max().max()
        assert difference < 1e-8
        yield ["on two workers", f"{two}; differs by {difference:.0e}"]
        yield ["on one worker", f"{one}; {one.seconds / two.seconds:.2f} times as long"]
        peer = measured([sys.executable, "-c", STREAMED, path], folder)
        independence = pd.read_csv(folder / "out" / "independence.csv", index_col="term").loc[
            "x1", "estimate"
        ]
        assert abs(float(peer.output.split()[-1]) / independence - 1) < 1e-5
        yield [
            "hdfe-stream's `fepois_stream` (independence)",
            f"{peer}; {peer.seconds / two.seconds:.1f} times as long",
        ]


def rows_of_200_million() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory(dir=HERE.parent) as name:
        path = Path(name, "rows.parquet")
        on_workers(write_file(path, 10**6), 1)
        tenth, _ = on_workers(write_file(path, 20 * 10**6), 2, 3)
        (two, _), (one, _) = on_workers(write_file(path, 200 * 10**6), 2), on_workers(path, 1)
    yield [
        "200 million rows, on two workers",
        f"{two}; {two.seconds / tenth.seconds:.1f} times as long as 20 million",
    ]
    yield ["on one worker", f"{one}; {one.seconds / two.seconds:.2f} times as long"]


if __name__ == "__main__":
    print(text := table(["work", "result"], list(rows_of_200_million()), left=2))
    fill("speed.md", {"200 million": text})
