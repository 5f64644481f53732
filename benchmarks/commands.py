"""Times of whole commands, run as a user would run them."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from longseq.base.parallel import keep_freed_memory
from longseq.workflow.config.composition import Composer
from longseq.workflow.config.options import catalogue
from longseq.workflow.config.study_design import study_design

LONGSEQ = str(Path(sys.executable).with_name("longseq"))
STUDY = ["data=goup", "study.replicates=600", "tracking=none", "report=false"]


def timed(folder: str, *words: str, **environment: str) -> tuple[float, float]:
    """Run the command, and return the seconds until its first output and until its end."""
    started = time.perf_counter()
    with subprocess.Popen(
        [LONGSEQ, *words],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        process.stdout.readline()
        to_first_output = time.perf_counter() - started
        process.stdout.read()
    assert process.returncode == 0, words
    return to_first_output, time.perf_counter() - started


def command_rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        timed(folder, "fit")  # compiles the kernels and creates the store

        def median(*words: str, times: int = 3) -> list[float]:
            runs = [timed(folder, *words) for _ in range(times)]
            return [statistics.median(seconds) for seconds in zip(*runs, strict=True)]

        yield ["`longseq fit --help`", f"{median('fit', '--help')[1]:.2f} s"]
        for words in (["fit"], ["fit", "data=flights"]):
            shown, finished = median(*words)
            yield [
                f"`longseq {' '.join(words)}`: table on screen; report and tracking done",
                f"{shown:.1f} s; {finished:.1f} s",
            ]
        first_runs = [
            timed(folder, "fit", "data=flights", NUMBA_CACHE_DIR=f"{folder}/cache{k}")[0] for k in range(3)
        ]
        yield [
            "`longseq fit data=flights`: table on screen in a first run, which compiles",
            f"{statistics.median(first_runs):.1f} s",
        ]
        yield [
            "`longseq fit experiment=table6`, to the end",
            f"{median('fit', 'experiment=table6', times=1)[1]:.1f} s",
        ]


def study_rows() -> Iterator[list[str]]:
    """Time a study in a plain loop and on Dask. Dask's rates are the progress bar's, which leave out the start-up."""
    composer = Composer(catalogue())
    design = study_design(composer.compose(STUDY), composer)[0]
    keep_freed_memory()
    design.run(("goup", [0]))
    started = time.perf_counter()
    design.run(("goup", range(300)))
    loop_rate, rates = 300 / (time.perf_counter() - started), []
    for workers in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            command = [LONGSEQ, "study", *STUDY, f"engine.workers={workers}"]
            progress = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
        rates.append(float(re.findall(r"([\d.]+) replicates/s", progress)[-1]))
    yield ["a study of the default method, in a plain loop", f"{loop_rate:.1f} replicates/s"]
    yield ["the same on one Dask worker, with checkpoints", f"{rates[0]:.1f} replicates/s"]
    yield ["the same on two", f"{rates[1]:.1f} replicates/s; {rates[1] / rates[0]:.2f} times one"]
