"""One replicate: a data set from a scenario, analysed by every method; and batches of replicates.

The numbers do not depend on how the batches are cut.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from longseq.base.codes import Code
from longseq.base.notes import InputError, LongseqError, Note
from longseq.base.quoting import counted
from longseq.base.seeds import Seed
from longseq.core.analysis import Analysis, analyse
from longseq.core.fitting.memo import attempt
from longseq.core.method import Method
from longseq.core.panel.building import build_panel
from longseq.core.panel.panel import Panel
from longseq.data.model import Dataset
from longseq.data.model_data import confounding_columns
from longseq.study.scenario import Scenario
from longseq.study.subject_rows import subject_rows

# `failure` is empty for a usable estimate. `parameter` marks a parameter of the covariance, which has no interval.
# `switched` says that an adaptive component left its first choice.
COLUMNS = {
    "scenario": "str",
    "method": "str",
    "replicate": "int64",
    "term": "str",
    "parameter": "bool",
    "truth": "float64",
    "estimate": "float64",
    "se": "float64",
    "df": "float64",
    "lower": "float64",
    "upper": "float64",
    "negative_variance": "bool",
    "warnings": "str",
    "failure": "str",
    "switched": "bool",
}
# So many data sets are drawn before a scenario is refused, since one may be unusable by chance.
ATTEMPTS_TO_CHECK = 20

# This limits replicates x scenarios. All are listed before the work starts, and summarised in memory after it.
MAX_DATA_SETS = 1_000_000

Batch = tuple[str, Sequence[int]]  # A scenario, and some of its replicates.

# This is long beside the scheduler's milliseconds, and little to lose in an interruption.
BATCH_SECONDS = 2.0
FEWEST_BATCHES_PER_WORKER = 16  # With so many, no worker sits idle for long at the end.
TRIAL_REPLICATES = 2  # The first pays for imports and compilation, so the second is the one to time.


@dataclass(frozen=True)
class Design:
    """The scenarios and methods of a study. A replicate's seed depends only on its scenario and its number."""

    scenarios: Mapping[str, Scenario]
    methods: Mapping[str, Method]
    seed: Seed
    confidence: float
    notes: tuple[Note, ...] = ()  # They name the scenarios and methods that were left out.

    def dataset(self, scenario: str, replicate: int) -> Dataset:
        return self.scenarios[scenario].dataset(self.seed.child(scenario, replicate, "data").rng())

    def panel(self, scenario_name: str, dataset: Dataset) -> tuple[Panel, tuple[str, ...]]:
        """Return the data set's panel, and the names of its columns that are confounders."""
        scenario = self.scenarios[scenario_name]
        data = scenario.data(dataset)
        return build_panel(data), confounding_columns(data, scenario.confounders)

    def check(self, scenario: str) -> None:
        """Refuse, before any work, a scenario that has no truth or that a method declines."""
        for replicate in range(ATTEMPTS_TO_CHECK):
            dataset = self.dataset(scenario, replicate)
            if not dataset.truth:
                raise InputError(
                    f"The data of '{scenario}' have no known truth. Use experiment=placebo, or simulate with "
                    "data=goup or data=driving."
                )
            try:
                panel, _ = self.panel(scenario, dataset)
                break
            except InputError:
                if replicate == ATTEMPTS_TO_CHECK - 1:
                    raise
        if not set(dataset.truth) & set(panel.names):
            raise InputError(
                f"The formula of '{scenario}' has none of the terms whose truth is known: {', '.join(dataset.truth)}."
            )
        for name, method in self.methods.items():
            try:
                method.check(panel)
            except InputError as error:
                raise InputError(
                    f"The method '{name}' cannot run in the scenario '{scenario}': {error} "
                    "To run only some methods, list them in study.only."
                ) from None

    def run(self, batch: Batch) -> tuple[pd.DataFrame, float]:
        """Return the rows of a batch of replicates, and the seconds that the quickest of them took."""
        scenario, replicates = batch
        rows, seconds = list[dict[str, Any]](), []
        for replicate in replicates:
            started = time.perf_counter()
            rows += self._rows(scenario, replicate)
            seconds.append(time.perf_counter() - started)
        return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS), min(seconds)

    def _rows(self, scenario: str, replicate: int) -> Iterator[dict[str, Any]]:
        """Yield a replicate's row for each method, and each term or parameter whose truth is known."""
        dataset, seed = self.dataset(scenario, replicate), self.seed.child(scenario, replicate)
        methods, terms = list(self.methods.values()), tuple(dataset.truth)
        panel_or_error = attempt(lambda: self.panel(scenario, dataset))
        analyses: Sequence[Analysis | Exception]
        if isinstance(panel_or_error, LongseqError):
            analyses = [panel_or_error] * len(methods)
        else:
            panel, confounders = panel_or_error
            terms, analyses = panel.names, _analyses_or_errors(panel, confounders, methods, seed)
        for (name, method), analysis_or_error in zip(self.methods.items(), analyses, strict=True):
            truth = dataset.truth_for(method.fixed_effects)
            identity = {"scenario": scenario, "method": name, "replicate": replicate}
            defaults = {
                "parameter": False,
                "negative_variance": False,
                "warnings": "",
                "failure": "",
                "switched": False,
            }
            if isinstance(analysis_or_error, Analysis):
                analysis = analysis_or_error
                defaults["warnings"] = ",".join(note.code for note in analysis.notes)
                defaults["switched"] = any(choice.switched for choice in analysis.choices)
                rows = list(self._estimates(analysis, truth))
                rows += subject_rows(analysis, dataset.subject_truth, replicate, self.confidence)
            else:
                error = analysis_or_error
                reason = str(error) if isinstance(error, LongseqError) else repr(error)
                rows = [{"term": term, "failure": reason} for term in terms if term in dataset.truth]
            yield from (identity | defaults | {"truth": truth.get(row["term"])} | row for row in rows)

    def _estimates(self, analysis: Analysis, truth: Mapping[str, float]) -> Iterator[dict[str, Any]]:
        inference = analysis.inference
        for term, contrast in zip(inference.panel.names, inference.terms, strict=True):
            if term not in truth:
                continue
            row: dict[str, Any] = {"term": term, "estimate": contrast.estimate}
            # As in the paper, a negative variance counts as an interval of no width, and not as a failure.
            if contrast.withheld is Code.NEGATIVE_VARIANCE:
                yield row | {
                    "se": 0.0,
                    "lower": contrast.estimate,
                    "upper": contrast.estimate,
                    "negative_variance": True,
                }
            elif contrast.withheld:
                yield row | {"failure": f"No interval: {contrast.withheld}."}
            else:
                lower, upper = contrast.interval(self.confidence)
                yield row | {"se": contrast.se, "df": contrast.df, "lower": lower, "upper": upper}
        covariance = inference.fit.covariance
        for name, value in analysis.parameters.items():
            if name in truth and name not in inference.panel.names:
                failure = (
                    "The parameters are starting values: estimating them failed."
                    if covariance.fell_back
                    else ""
                )
                yield {"term": name, "parameter": True, "estimate": value, "failure": failure}


def _analyses_or_errors(
    panel: Panel, confounders: Sequence[str], methods: Sequence[Method], seed: Seed
) -> Sequence[Analysis | Exception]:
    """Return each method's analysis, or whatever exception it raised."""
    try:
        return analyse(panel, methods, seed, confounders=confounders)
    except MemoryError:  # This says nothing about the method, so it must not be saved as its failure.
        raise
    except Exception as error:  # Run the methods singly, so that a fault in one spares the others' results.
        if len(methods) == 1:
            return [error]
        return [_analyses_or_errors(panel, confounders, [method], seed)[0] for method in methods]


def check_size(replicates: int, scenarios: int) -> None:
    if replicates * scenarios > MAX_DATA_SETS:
        raise InputError(
            f"study.replicates is {replicates:,}, for {counted(scenarios, 'scenario')}, which is past the limit of "
            f"{MAX_DATA_SETS:,} data sets in all. Lower it, or run fewer scenarios at a time with study.only."
        )


def trial_batches(missing: Mapping[str, Sequence[int]]) -> list[Batch]:
    """Return a first small batch of each scenario's missing replicates, by which to time them."""
    return [
        (scenario, replicates[:TRIAL_REPLICATES]) for scenario, replicates in missing.items() if replicates
    ]


def main_batches(
    missing: Mapping[str, Sequence[int]], seconds: Mapping[str, float], workers: int
) -> list[Batch]:
    """Return the replicates that the trial batches leave, in batches of about equal duration.

    `seconds` is the time that one replicate of each scenario took in the trials.
    """
    remaining = {
        scenario: replicates[TRIAL_REPLICATES:] for scenario, replicates in missing.items() if replicates
    }
    total_seconds = sum(seconds[scenario] * len(replicates) for scenario, replicates in remaining.items())
    batch_seconds = min(BATCH_SECONDS, total_seconds / (FEWEST_BATCHES_PER_WORKER * workers))
    batches: list[Batch] = []
    for scenario, replicates in remaining.items():
        size = max(1, round(batch_seconds / seconds[scenario]))
        batches += [(scenario, replicates[first : first + size]) for first in range(0, len(replicates), size)]
    # Ordered by first replicate, the scenarios advance together. The progress bar's estimate of the time left is
    # then right although their costs differ.
    return sorted(batches, key=lambda batch: batch[1][0])
