"""Times longseq and its peers, checks that they agree, and writes the tables of docs/speed.md."""

import os

os.environ |= dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)

import json
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
from beyond_memory import file_rows
from commands import command_rows, study_rows
from pages import HERE, fill, table

import longseq
from longseq.contracts import Model, Sequences, Subsample
from longseq.plugins.data.file import File
from longseq.plugins.data.goup import GoupSimulation
from longseq.plugins.family.binomial import Binomial
from longseq.plugins.resampling.blocks import SeparatedBlocks

R_LIMIT = 60  # seconds, after which geepack is stopped
INDEPENDENCE = {"correlation": "independence", "variance": "robust"}


def simulated(subjects: int = 40, length: int = 1500) -> pd.DataFrame:
    return GoupSimulation(subjects, length).load(None, np.random.default_rng(1)).frame


def fit(frame: pd.DataFrame, terms: str = "z + x", **options: Any) -> longseq.Result:
    result = longseq.fit(frame, f"y ~ {terms}", "subject", "time", "exposure", **options)
    _ = result.estimates, result.independence  # both are made on first use
    return result


def slope(result: longseq.Result) -> tuple[float, float]:
    return tuple(result.estimates.loc["x", ["estimate", "se"]])


def timed(work: Callable[[], Any], times: int) -> tuple[float, Any]:
    """Return the median seconds of the work, and its value. If it is repeated, it first gets a run to warm up."""
    if times > 1:
        work()
    seconds = []
    for _ in range(times):
        started = time.perf_counter()
        value = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), value


def difference(ours: Any, theirs: Any, tolerance: float) -> str:
    """Return the largest relative difference as text, and fail if it exceeds the tolerance."""
    relative = np.max(np.abs(np.divide(ours, theirs) - 1))
    assert relative < tolerance, f"longseq gives {ours}, and its peer {theirs}"
    return f"{relative:.0e}"


def row(work: str, ours: float, peer: str, theirs: float, agreement: str = "") -> list[str]:
    return [
        work,
        peer,
        f"{1000 * ours:.1f} ms",
        f"{1000 * theirs:,.0f} ms",
        f"{theirs / ours:,.1f}",
        agreement,
    ]


def peer_rows(frame: pd.DataFrame) -> Iterator[list[str]]:
    work, robust = "independence, `cr2`", fit(frame, **INDEPENDENCE)
    ours = timed(partial(fit, frame, correlation="independence", variance="cr2"), 31)[0]
    fepois, value = timed(partial(peers.fepois, frame), 15)
    yield row(work, ours, "pyfixest `fepois`", fepois, difference(slope(robust), value, 1e-3))
    theirs, value = timed(partial(peers.statsmodels_gee, frame), 3)
    yield row(work, ours, "statsmodels GEE", theirs, difference(slope(robust), value, 1e-5))
    theirs, value = timed(partial(peers.statsmodels_gee, frame, cov_type="bias_reduced"), 1)
    yield row(
        work, ours, "statsmodels GEE, bias-reduced", theirs, difference(slope(robust)[0], value[0], 1e-5)
    )
    if isinstance(result_or_reason := peers.geepack(frame, R_LIMIT), str):
        yield [work, "R geepack", f"{1000 * ours:.1f} ms", result_or_reason, "", ""]
    else:
        yield row(
            work,
            ours,
            "R geepack",
            result_or_reason[0],
            difference(slope(robust), result_or_reason[1:], 1e-4),
        )

    yield from fepois_rows()
    ours, stepped = timed(partial(fit, frame), 21)[0], fit(frame, correlation="goup_published")
    effects = robust.subjects["effect"][frame["subject"].astype(str)].to_numpy()
    mean = (frame["exposure"] * np.exp(effects + slope(robust)[0] * frame["x"])).to_numpy()
    parameters = [stepped.summary["correlation"][name] for name in ("sigma_c2", "sigma_e2", "gamma")]
    theirs, step = timed(partial(peers.dense_step, frame, mean, *parameters), 3)
    yield row(
        "the default",
        ours,
        "one dense GOUP step",
        theirs,
        difference(slope(stepped)[0] - slope(robust)[0], step, 1e-6),
    )
    yield blocks_row(frame)
    yield binary_row()


def in_turn(ours: Callable[[], Any], theirs: Callable[[], Any], times: int) -> tuple[float, float]:
    """Return the median seconds of each. Their runs alternate, so that a busy spell of the machine slows both."""
    ours(), theirs()
    seconds = [[timed(work, 1)[0] for work in (ours, theirs)] for _ in range(times)]
    return tuple(np.median(seconds, axis=0))


def with_noise(subjects: int, length: int, covariates: int, strata: int = 0) -> tuple[pd.DataFrame, str]:
    """Return data with further covariates of no effect, and the terms. Strata are equal stretches of time."""
    frame, rng = simulated(subjects, length), np.random.default_rng(2)
    noise = {f"x{k}": rng.standard_normal(len(frame)) for k in range(1, covariates)}
    return frame.assign(stratum=(strata * frame["time"]).astype(int), **noise), " + ".join(["x", *noise])


def fepois_rows() -> Iterator[list[str]]:
    for subjects, length, covariates, strata, times in (
        (40, 1500, 1, 0, 21),
        (40, 1500, 25, 0, 7),
        (400, 2500, 10, 0, 3),
        (1000, 180, 16, 6, 5),
    ):
        frame, terms = with_noise(subjects, length, covariates, strata)
        options = {"strata": "stratum", "correlation": "independence"} if strata else {}
        peer = partial(peers.fepois, frame, terms, "subject^stratum" if strata else "subject")
        ours, theirs = in_turn(partial(fit, frame, terms, **options), peer, times)
        work = f"independence, {subjects * strata:,} strata" if strata else "the default"
        agreement = difference(slope(fit(frame, terms, **options | INDEPENDENCE)), peer(), 1e-3)
        yield row(
            f"{work}, {len(frame):,} x {covariates}",
            ours,
            "pyfixest `fepois` (independence)",
            theirs,
            agreement,
        )


def time_effect_rows() -> Iterator[list[str]]:
    for subjects, length, times in ((40, 1500, 21), (1000, 1000, 7)):
        source = GoupSimulation(subjects, length, regular=True, covariate="binary", shared_variance=0.25)
        frame = source.load(None, np.random.default_rng(1)).frame
        peer = partial(peers.fepois, frame, "x", "subject + time")
        robust = slope(fit(frame, "x", time_effects=True, **INDEPENDENCE))
        for name, options in (("the default", {}), ("independence, `robust`", INDEPENDENCE)):
            ours, theirs = in_turn(partial(fit, frame, "x", time_effects=True, **options), peer, times)
            work = f"{name}, {subjects:,} subjects and {length:,} time effects"
            yield row(
                work, ours, "pyfixest `fepois` (independence)", theirs, difference(robust, peer(), 1e-3)
            )


def binary_row() -> list[str]:
    source = GoupSimulation(mean_count=0.4, beta=0.5)
    frame = source.load(Model("y ~ x", family=Binomial()), np.random.default_rng(1)).frame
    peer = partial(peers.felogit, frame)
    (ours, theirs), value = in_turn(partial(fit, frame, family="binomial"), peer, 21), peer()
    agreement = difference(slope(fit(frame, family="binomial", **INDEPENDENCE)), value, 1e-3)
    return row("the default, binary outcome", ours, "pyfixest logit (independence)", theirs, agreement)


def blocks_row(frame: pd.DataFrame) -> list[str]:
    """Time separated blocks against statsmodels, which fits the very subsamples that longseq drew."""
    subsamples, by_time = [], frame.set_index("time", drop=False)

    class Recorded(SeparatedBlocks):
        def draw(self, subjects: Sequences, rng: np.random.Generator) -> Subsample:
            drawn = super().draw(subjects, rng)
            subsamples.append(by_time.loc[subjects.time[drawn.rows]].assign(block=drawn.clusters))
            return drawn

    result = fit(frame, resampling=Recorded(), **INDEPENDENCE)
    theirs, fits = timed(
        lambda: np.array([peers.statsmodels_gee(subsample, "block") for subsample in subsamples]), 1
    )
    combined = fits[:, 0].mean(), np.sqrt((fits[:, 1] ** 2).mean() - fits[:, 0].var(ddof=1))
    ours = timed(partial(fit, frame, resampling="blocks", **INDEPENDENCE), 11)[0]
    return row(
        "separated blocks, 50 draws",
        ours,
        "statsmodels on the same 50",
        theirs,
        difference(slope(result), combined, 1e-3),
    )


def scaling_rows() -> Iterator[list[str]]:
    """Yield the time and memory of each size, and their ratios to the first size with or without strata."""
    baselines = {}
    for subjects, length, strata in (
        (40, 1500, 0),
        (40, 15_000, 0),
        (400, 1500, 0),
        (40, 1500, 50),
        (40, 15_000, 500),
    ):
        frame = with_noise(subjects, length, 1, strata)[0]
        work = partial(fit, frame, strata="stratum" if strata else None)
        seconds = timed(work, 9)[0]
        tracemalloc.start()
        work()
        milliseconds, megabytes = 1000 * seconds, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        kind = "stratified" if strata else "plain"
        baseline_milliseconds, baseline_megabytes = baselines.setdefault(kind, (milliseconds, megabytes))
        size = f"{subjects} x {length:,}"
        if strata:
            size += f", in {subjects * strata:,} strata"
        yield [
            size,
            f"{milliseconds:.0f} ms",
            f"{milliseconds / baseline_milliseconds:.1f}",
            f"{megabytes:.1f} MB",
            f"{megabytes / baseline_megabytes:.1f}",
        ]


def varying_rows() -> Iterator[list[str]]:
    """Yield the time of each size with and without each subject's own slope."""

    def fit_varying(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        result = fit(frame, varying="x")
        return result.varying, result.heterogeneity

    for subjects, times in ((40, 21), (400, 7), (4000, 3)):
        source = GoupSimulation(subjects, 1500, covariate="binary", persistence=0.9, slope_sd=0.3)
        frame = source.load(None, np.random.default_rng(1)).frame
        plain, varying = in_turn(partial(fit, frame), partial(fit_varying, frame), times)
        yield [
            f"{subjects:,} x 1,500",
            f"{1000 * plain:,.0f} ms",
            f"{1000 * varying:,.0f} ms",
            f"{varying / plain:.2f}",
            f"{1000 * varying / subjects:.1f} ms",
        ]


def prediction_rows() -> Iterator[list[str]]:
    for subjects, length, covariates, times in ((40, 1500, 1, 11), (40, 1500, 25, 7), (400, 2500, 10, 3)):
        frame, terms = with_noise(subjects, length, covariates)
        fitting, predicting = in_turn(
            partial(fit, frame, terms), partial(fit(frame, terms).predict, frame), times
        )
        yield [
            f"{len(frame):,} x {covariates}",
            f"{1000 * fitting:,.0f} ms",
            f"{1000 * predicting:,.0f} ms",
            f"{predicting / fitting:.2f}",
        ]


def join_rows() -> Iterator[list[str]]:
    """Time the reading of 600,000 rows of CSV, with a covariate from a further file."""
    days, model = pd.date_range("2020-01-01", periods=1500), Model("y ~ x", "subject", "day")
    rows = pd.DataFrame(
        {"subject": np.repeat([f"s{k}" for k in range(400)], len(days)), "day": np.tile(days, 400)}
    )
    with tempfile.TemporaryDirectory() as folder:
        rows.assign(y=1).to_csv(f"{folder}/rows.csv", index=False)
        loads = []
        for name, keys in (("time", pd.DataFrame({"day": days})), ("both", rows)):
            keys.assign(x=np.random.default_rng(0).random(len(keys)).round(3)).to_csv(
                f"{folder}/{name}.csv", index=False
            )
            loads.append(partial(File(f"{folder}/rows.csv", times=f"{folder}/{name}.csv").load, model, None))
        by_time, by_both = in_turn(*loads, 9)
    yield ["time", f"{by_time:.2f} s", "1.0"]
    yield ["subject and time", f"{by_both:.2f} s", f"{by_both / by_time:.1f}"]


def large_rows() -> Iterator[list[str]]:
    large = json.loads(subprocess.check_output([sys.executable, HERE / "large_fit.py"]))
    yield ["10 million rows, 10 covariates, the default, two threads", f"{large['two']:.1f} s"]
    yield ["the same on one thread", f"{large['one']:.1f} s; {large['one'] / large['two']:.2f} times as long"]
    yield ["its process's peak memory, with the DataFrame", f"{large['gigabytes']:.1f} GB"]
    for subjects, levels, variance in ((1000, 60, "auto"), (5000, 100, "robust"), (5000, 100, "auto")):
        command = [sys.executable, HERE / "wide_fit.py", str(subjects), str(levels), variance]
        wide = json.loads(subprocess.check_output(command))
        yield [
            f"{subjects:,} subjects of 20 rows, {levels} levels and their joint test, `variance={variance}`",
            f"{wide['seconds']:.0f} s; {wide['gigabytes']:.2f} GB",
        ]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("numpy", "numba", "pyfixest", "statsmodels")
    )
    processor = model[1] if model else platform.machine()
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"Measured on {os.cpu_count()} cores ({processor}), {system}, {packages}."


if __name__ == "__main__":
    warnings.simplefilter("ignore", longseq.LongseqWarning)
    warnings.filterwarnings("ignore", ".* observations removed because of separation")  # This is pyfixest's.
    header = ["work", "peer", "longseq", "peer's time", "times faster", "difference"]
    sections = {
        "machine": machine(),
        "peers": table(header, list(peer_rows(simulated())), left=2),
        "time effects": table(header, list(time_effect_rows()), left=2),
        "scaling": table(["subjects x rows", "time", "ratio", "memory", "ratio"], list(scaling_rows())),
        "varying": table(
            ["subjects x rows", "plain", "varying", "ratio", "for a subject"], list(varying_rows())
        ),
        "predict": table(["rows x covariates", "fit", "predict", "ratio"], list(prediction_rows())),
        "join": table(["data.times is listed by", "time", "ratio"], list(join_rows())),
        "files": table(["work", "result"], list(file_rows()), left=2),
        "whole": table(["work", "result"], [*large_rows(), *command_rows(), *study_rows()], left=2),
    }
    print("\n\n".join(sections.values()))
    fill("speed.md", sections)
