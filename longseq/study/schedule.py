"""Cutting the replicates that are still missing into batches. The numbers do not depend on the cuts."""

from collections.abc import Mapping, Sequence

Batch = tuple[str, Sequence[int]]  # a scenario, and some of its replicates

BATCH_SECONDS = 2.0  # long beside the scheduler's milliseconds, and little to lose in an interruption
FEWEST_BATCHES_PER_WORKER = 16  # so that none sits idle for long at the end
TRIAL_REPLICATES = 2  # the first pays for imports and compilation, so the second is the one to time


def trial_batches(missing: Mapping[str, Sequence[int]]) -> list[Batch]:
    return [(scenario, own[:TRIAL_REPLICATES]) for scenario, own in missing.items() if own]


def main_batches(
    missing: Mapping[str, Sequence[int]], seconds: Mapping[str, float], workers: int
) -> list[Batch]:
    """What the trials leave, given the seconds that a replicate of each scenario took in them."""
    remaining = {scenario: own[TRIAL_REPLICATES:] for scenario, own in missing.items() if own}
    work = sum(seconds[scenario] * len(own) for scenario, own in remaining.items())
    duration = min(BATCH_SECONDS, work / (FEWEST_BATCHES_PER_WORKER * workers))
    batches: list[Batch] = []
    for scenario, own in remaining.items():
        size = max(1, round(duration / seconds[scenario]))
        batches += [(scenario, own[first : first + size]) for first in range(0, len(own), size)]
    # Scenarios advance together, so that the time left is right although their costs differ.
    return sorted(batches, key=lambda batch: batch[1][0])
