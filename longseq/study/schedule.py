"""Cutting the replicates that are still missing into batches, and running them."""

from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from longseq.study.replicate import Design
from longseq.workflow.engines import BATCHES_PER_WORKER, Pool

BATCH_SECONDS = 2.0  # long beside the scheduler's milliseconds, and little to lose in an interruption
TRIAL_REPLICATES = 2  # the first pays for imports and compilation, so the second is the one to time


def run_missing(
    design: Design, missing: Mapping[str, Sequence[int]], pool: Pool, receive: Callable[[pd.DataFrame], None]
) -> None:
    """A short trial of each scenario sets its batch size. The numbers do not depend on the batches."""
    trials = [
        (scenario, replicates[:TRIAL_REPLICATES]) for scenario, replicates in missing.items() if replicates
    ]
    seconds: dict[str, float] = {}

    def timed(index: int, outcome: tuple[pd.DataFrame, float]) -> None:
        seconds[trials[index][0]] = outcome[1]
        receive(outcome[0])

    pool.run(design.run, trials, timed)
    remaining = {
        scenario: missing[scenario][TRIAL_REPLICATES:] for scenario in missing if scenario in seconds
    }
    work = sum(seconds[scenario] * len(replicates) for scenario, replicates in remaining.items())
    duration = min(BATCH_SECONDS, work / (4 * BATCHES_PER_WORKER * pool.size))
    batches = []
    for scenario, replicates in remaining.items():
        size = max(1, round(duration / seconds[scenario]))
        batches += [(scenario, replicates[first : first + size]) for first in range(0, len(replicates), size)]
    # Scenarios advance together, so that the time left is right although their costs differ.
    batches.sort(key=lambda batch: batch[1][0])
    if batches:
        pool.run(design.run, batches, lambda _, outcome: receive(outcome[0]))
