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

from pages import HERE

from longseq.base.parallel import keep_freed_memory
from longseq.workflow.config.composition import Composer
from longseq.workflow.config.options import catalogue
from longseq.workflow.config.study_design import study_design

LONGSEQ = str(Path(sys.executable).with_name("longseq"))
FIRST_RELEASE = "d98a338"
STUDY = ["data=goup", "study.replicates=600", "tracking=none", "report=false"]


def timed(folder: str, *words: str, **environment: str) -> tuple[float, float]:
    """Seconds until the first output, and until the end."""
    started = time.perf_counter()
    with subprocess.Popen(
        [LONGSEQ, *words],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        process.stdout.readline()
        first = time.perf_counter() - started
        process.stdout.read()
    assert process.returncode == 0, words
    return first, time.perf_counter() - started


def command_rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        timed(folder, "fit")  # compiles the kernels and creates the store

        def median(*words: str, times: int = 3) -> list[float]:
            return [
                statistics.median(own)
                for own in zip(*(timed(folder, *words) for _ in range(times)), strict=True)
            ]

        yield ["`longseq fit --help`", f"{median('fit', '--help')[1]:.2f} s"]
        for words in (["fit"], ["fit", "data=flights"]):
            shown, finished = median(*words)
            yield [
                f"`longseq {' '.join(words)}`: table on screen; report and tracking done",
                f"{shown:.1f} s; {finished:.1f} s",
            ]
        yield [
            "`longseq fit experiment=table6`, to the end",
            f"{median('fit', 'experiment=table6', times=1)[1]:.1f} s",
        ]


def release_rows() -> Iterator[list[str]]:
    """The first release comes from the repository, and runs on the same dependencies."""
    with tempfile.TemporaryDirectory() as folder:
        archive, older = f"{folder}/first.tar.gz", f"{folder}/first"
        subprocess.run(
            ["git", "archive", "--prefix=first/", "-o", archive, FIRST_RELEASE], cwd=HERE.parent, check=True
        )
        subprocess.run(
            [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", older, archive],
            check=True,
        )
        settings = [
            {"NUMBA_CACHE_DIR": f"{folder}/now"},
            {"NUMBA_CACHE_DIR": f"{folder}/then", "PYTHONPATH": older},
        ]
        cold, *warm = ([timed(folder, "fit", "data=flights", **own) for own in settings] for _ in range(8))
    now, then = (statistics.median(own[side][1] for own in warm) for side in (0, 1))
    yield [
        "`longseq fit data=flights` to the end, against 0.1",
        f"{now:.1f} s against {then:.1f} s: {now / then:.2f}",
    ]
    yield ["its first run, to the table, with compiling", f"{cold[0][0]:.1f} s against {cold[1][0]:.1f} s"]


def study_rows() -> Iterator[list[str]]:
    """Rates are the progress bar's, which starts once the workers are up."""
    composer = Composer(catalogue())
    design = study_design(composer.compose(STUDY), composer)[0]
    keep_freed_memory()
    design.run(("goup", [0]))
    started = time.perf_counter()
    design.run(("goup", range(300)))
    plain, rates = 300 / (time.perf_counter() - started), []
    for workers in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            command = [LONGSEQ, "study", *STUDY, f"engine.workers={workers}"]
            progress = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
        rates.append(float(re.findall(r"([\d.]+) replicates/s", progress)[-1]))
    yield ["a study of the default method, in a plain loop", f"{plain:.1f} replicates/s"]
    yield ["the same on one Dask worker, with checkpoints", f"{rates[0]:.1f} replicates/s"]
    yield ["the same on two", f"{rates[1]:.1f} replicates/s; {rates[1] / rates[0]:.2f} times one"]
