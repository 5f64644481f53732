"""Ten million rows and ten covariates, in a process of its own. Prints seconds by threads, and peak memory."""

import json
import time
import warnings

import numpy as np
import pandas as pd
from wide_fit import peak_gigabytes

import longseq
from longseq.plugins.data.goup import GoupSimulation

SUBJECTS, LENGTH, COVARIATES = 400, 25_000, 10


def synthetic_frame(subjects: int) -> pd.DataFrame:
    """Return the data, simulated a subject at a time so that the fit, and not this, sets the peak memory."""
    rng, rows = np.random.default_rng(0), subjects * LENGTH
    columns = {name: np.empty(rows) for name in ("time", "exposure", "y")}
    for subject in range(subjects):
        subject_rows = GoupSimulation(subjects=1, length=LENGTH).load(None, rng).frame
        for name, values in columns.items():
            values[subject * LENGTH : (subject + 1) * LENGTH] = subject_rows[name]
    columns |= {f"x{k}": rng.standard_normal(rows) for k in range(COVARIATES)}
    return pd.DataFrame(columns | {"subject": np.repeat(np.arange(subjects), LENGTH)}, copy=False)


def seconds(frame: pd.DataFrame, workers: int) -> float:
    formula = "y ~ " + " + ".join(f"x{k}" for k in range(COVARIATES))
    started = time.perf_counter()
    estimates = longseq.fit(frame, formula, "subject", "time", "exposure", workers=workers).estimates
    elapsed = time.perf_counter() - started
    # The true effects are 0.
    assert (estimates["estimate"].abs() < 6 * estimates["se"]).drop("Intercept").all()
    return elapsed


if __name__ == "__main__":
    warnings.simplefilter("ignore", longseq.LongseqWarning)
    seconds(synthetic_frame(8), 2)  # compiles the kernels
    frame = synthetic_frame(SUBJECTS)
    times = [(seconds(frame, 2), seconds(frame, 1)) for _ in range(2)]
    two_threads, one_thread = map(min, zip(*times, strict=True))
    print(json.dumps({"one": one_thread, "two": two_threads, "gigabytes": peak_gigabytes()}))
