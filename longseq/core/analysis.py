"""The analysis that `fit`, `study` and the Python API all run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from longseq.contracts import Resampling
from longseq.core import cautions, checks
from longseq.core.draws import Estimate, resample
from longseq.core.fit import Fit
from longseq.core.inference import Inference
from longseq.core.memo import Memo, attempt
from longseq.core.method import Method
from longseq.core.panel import Panel
from longseq.core.parallel import ONE_WORKER, Workers
from longseq.core.preliminary import Preliminary
from longseq.core.scores import Scores
from longseq.core.scoring import fit_correlated
from longseq.core.seeds import Seed
from longseq.core.stage_two import stage_two
from longseq.core.variance import Variance
from longseq.errors import FitError, LongseqError
from longseq.notes import Note

MAX_ALTERNATIONS = 100


@dataclass(frozen=True, eq=False)
class Analysis:
    inference: Inference
    resampling: Resampling  # with any settings that it chose
    failed_draws: int
    disagreeing: tuple[str, ...]  # terms on which the independence fit differs
    notes: tuple[Note, ...]


def analyse(
    panel: Panel, methods: Sequence[Method], seed: Seed, workers: Workers = ONE_WORKER
) -> list[Analysis | LongseqError]:
    """Each method's analysis, or the reason it has none. Methods share whatever work they have in common."""
    return Analyst(panel, seed, workers).analyse(methods)


class Analyst:
    """Analyses one panel, and remembers its fits from one call to the next."""

    def __init__(self, panel: Panel, seed: Seed, workers: Workers = ONE_WORKER) -> None:
        self._panel, self._seed, self._workers = panel, seed, workers
        self._preliminary = Preliminary(panel, workers.threads)
        self._memo = Memo()

    def analyse(self, methods: Sequence[Method]) -> list[Analysis | LongseqError]:
        declined = [attempt(partial(method.check, self._panel)) for method in methods]
        accepted = [method for method, reason in zip(methods, declined, strict=True) if reason is None]
        return [
            reason or attempt(partial(self._analysis, method, accepted))
            for method, reason in zip(methods, declined, strict=True)
        ]

    def _analysis(self, method: Method, peers: Sequence[Method]) -> Analysis:
        panel, effects = self._panel, method.subject_effects
        fit, independence = self._fit(method), self._preliminary.independence(effects.fixed)
        second = (
            self._memo.get(("stage two", fit, effects), lambda: stage_two(panel, fit, effects))
            if effects.fixed
            else None
        )
        estimate = self._estimate(method, peers)
        inference = Inference(panel, fit, estimate.coefficients, estimate.variance, second)
        disagreeing = self._memo.get(("disagreeing", fit), lambda: self._disagreeing(inference, independence))
        notes = [cautions.disagreement_note(disagreeing)] if disagreeing else []
        if panel.has_time and not estimate.variance.allows_shared_shocks:
            z = self._memo.get(("shocks", effects.fixed), lambda: checks.shared_shocks(independence))
            notes += [cautions.shared_shocks_note(z)] if z > checks.SHOCK_THRESHOLD else []
        notes += [*cautions.zero_event_notes(panel, effects), *fit.covariance.notes, *estimate.variance.notes]
        notes += [*cautions.interval_notes(inference), *cautions.understated_notes(inference)]
        return Analysis(inference, self._scheme(method), estimate.failed_draws, disagreeing, tuple(notes))

    def _fit(self, method: Method) -> Fit:
        correlation, fixed = method.correlation, method.subject_effects.fixed

        def compute() -> Fit:
            fit = self._preliminary.independence(fixed)
            if correlation is None:
                return fit
            for _ in range(MAX_ALTERNATIONS):
                previous, covariance = fit, correlation.estimate(fit, self._preliminary)
                fit = fit_correlated(fit, covariance, threads=self._workers.threads)
                change = np.abs(fit.coefficients - previous.coefficients) @ fit.sample.spread
                if (
                    not covariance.re_estimate
                    or change + np.abs(fit.intercepts - previous.intercepts).max() < 1e-7
                ):
                    return fit
            raise FitError("The correlation's parameters did not settle. Try correlation=independence.")

        return self._memo.get(("fit", correlation, fixed), compute)

    def _scheme(self, method: Method) -> Resampling:
        fit = self._fit(method)
        return self._memo.get(
            ("scheme", method.resampling, fit), lambda: method.resampling.tuned(fit, self._preliminary)
        )

    def _estimate(self, method: Method, peers: Sequence[Method]) -> Estimate:
        fit, scheme, fixed = self._fit(method), self._scheme(method), method.subject_effects.fixed
        if not len(fit.coefficients):  # every term is subject-level
            return Estimate(fit.coefficients, Variance(np.empty((0, 0))))
        if not scheme.draws:
            scores = Scores(fit, self._seed, self._workers)
            return Estimate(
                fit.coefficients,
                self._memo.get(
                    ("variance", fit, method.variance),
                    lambda: method.variance.estimate(scores).checked(len(fit.coefficients)),
                ),
            )
        group = [
            peer
            for peer in peers
            if peer.subject_effects.fixed == fixed and attempt(partial(self._scheme, peer)) == scheme
        ]
        requests = [(self._fit(peer), peer.variance) for peer in group]
        start = self._preliminary.independence(fixed)
        estimates = self._memo.get(
            ("draws", group), lambda: resample(scheme, start, requests, self._seed, self._workers.tasks)
        )
        estimate = estimates[group.index(method)]
        if isinstance(estimate, LongseqError):
            raise estimate
        return estimate

    def _disagreeing(self, inference: Inference, independence: Fit) -> tuple[str, ...]:
        """Subject-level terms are not tested: they have no other rows to depend on."""
        columns = self._panel.observation_columns
        if inference.fit is independence or not len(columns):
            return ()
        p_values = checks.disagreement(inference.fit, independence, inference.to_columns[columns])
        return tuple(self._panel.named(columns[checks.holm(p_values)]))
