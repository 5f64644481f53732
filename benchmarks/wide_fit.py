"""Many short sequences and a factor of many levels, in a process of its own. Prints seconds and peak memory."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import longseq

LENGTH = 20


def peak_gigabytes() -> float:
    """Return this process's peak memory from /proc, since that of getrusage starts from the parent process's."""
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM")
    )
    return int(peak.split()[1]) * 1024 / 1e9


if __name__ == "__main__":
    warnings.simplefilter("ignore", longseq.LongseqWarning)
    subjects, levels, rng = int(sys.argv[1]), int(sys.argv[2]), np.random.default_rng(0)
    subject, position = np.divmod(np.arange(subjects * LENGTH), LENGTH)
    y = rng.poisson(3 * np.exp(rng.normal(0, 0.3, subjects))[subject])
    frame = pd.DataFrame(
        {"subject": subject, "time": position, "g": rng.integers(levels, size=len(y)), "y": y}
    )
    started = time.perf_counter()
    result = longseq.fit(frame, "y ~ C(g)", "subject", "time", variance=sys.argv[3])
    assert result.tests["p_value"].item() > 1e-4  # the factor has no effect
    print(json.dumps({"seconds": time.perf_counter() - started, "gigabytes": peak_gigabytes()}))
