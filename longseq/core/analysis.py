"""The analysis that `fit`, `study` and the Python API all run."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from longseq.base.codes import Code
from longseq.base.notes import LongseqError, Note
from longseq.base.parallel import ONE_WORKER, Workers
from longseq.base.seeds import Seed
from longseq.core.checks.choice import Choice, Settled, settle
from longseq.core.checks.disagreement import Disagreement, disagreeing_terms
from longseq.core.checks.notes import notes_of
from longseq.core.fitting.fit import Fit
from longseq.core.fitting.memo import attempt
from longseq.core.inference.intervals import Inference
from longseq.core.method import Method
from longseq.core.panel.panel import Panel
from longseq.core.shared_work import SharedWork
from longseq.core.varying.effects import VaryingEffects


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that one method makes of a panel."""

    inference: Inference
    # The method is as it was run: with the adaptive components' choices, and the scheme tuned.
    method: Method
    choices: tuple[Choice, ...]
    # An adaptive correlation sets its first choice aside if that fit disagrees with one that assumes less.
    has_set_aside: bool
    # The parameters are those of the working covariance, and of any that was set aside.
    parameters: Mapping[str, float]
    at_bound: tuple[str, ...]  # These parameters ended on a bound.
    failed_draws: int
    disagreeing: tuple[str, ...]  # This fit, or the one set aside, disagrees on these terms.
    notes: tuple[Note, ...]
    preliminary: Fit  # All other fits start from this one, under working independence.
    # A report shows the results under these correlations too, if they were asked for and differ from the main one.
    independence: Inference | None = None
    first_choice: Inference | None = None
    varying: VaryingEffects | None = None  # The subjects' own effects, if the model asks for any.


@dataclass(frozen=True, eq=False)
class _Planned:
    """A settled method, and the same method under the working correlations that it is to be compared with."""

    settled: Settled
    first_choice: Method | None = None
    independence: Method | None = None

    @property
    def methods(self) -> list[Method]:
        return [method for method in (self.settled.method, self.first_choice, self.independence) if method]


def analyse(
    panel: Panel,
    methods: Sequence[Method],
    seed: Seed,
    workers: Workers = ONE_WORKER,
    confounders: Collection[str] = (),
    *,
    with_alternatives: bool = False,
) -> list[Analysis | LongseqError]:
    """Each method's analysis, or the reason that it has none.

    `with_alternatives` adds the fits that a report shows beside it.
    """
    work = SharedWork(panel, seed, workers, confounders)
    # Every method is settled before any is run, so that those which resample alike can share their draws.
    plans = [attempt(partial(_plan, work, method, with_alternatives)) for method in methods]
    all_methods = [method for plan in plans if isinstance(plan, _Planned) for method in plan.methods]
    return [
        attempt(partial(_run, work, plan, all_methods)) if isinstance(plan, _Planned) else plan
        for plan in plans
    ]


def _plan(work: SharedWork, method: Method, with_alternatives: bool) -> _Planned:
    method.check(work.panel)
    settled = settle(method, work.panel, work.checks, work.stage_two)
    if not with_alternatives:
        return _Planned(settled)
    # The scheme is tuned now, so that the fits to compare with get the same subsamples.
    method = replace(settled.method, resampling=work.scheme(settled.method))
    # The subjects' own slopes would have to be fitted all over again, for a column that is only for comparison.
    independence = None if len(work.panel.varying_columns) else replace(method, correlation=None)
    if settled.set_aside is not None:
        return _Planned(settled, replace(method, correlation=settled.set_aside), independence)
    if not work.is_independence(method):
        return _Planned(settled, independence=independence)
    return _Planned(settled)


def _run(work: SharedWork, plan: _Planned, all_methods: Sequence[Method]) -> Analysis:
    settled, method = plan.settled, plan.settled.method
    inference = work.inference(method, all_methods)
    # The check that matters is that of the fit which was set aside, if there is one.
    checked = method if settled.set_aside is None else replace(method, correlation=settled.set_aside)
    disagreement = work.checks(checked).disagreement
    user_chose_correlation = settled.choice("correlation") is None
    if disagreement is not None and user_chose_correlation:
        disagreement = _with_reported_ses(disagreement, inference)
    notes = list(notes_of(inference, settled, work.checks(method), disagreement))

    def alternative(other: Method | None, code: Code, name: str) -> Inference | None:
        if other is None:
            return None
        attempted = attempt(partial(work.inference, other, all_methods))
        if isinstance(attempted, Inference):
            return attempted
        notes.append(Note(code, f"The {name} cannot be shown beside this one. {attempted}"))
        return None

    first_choice = alternative(plan.first_choice, Code.FIRST_CHOICE_UNAVAILABLE, "fit that was set aside")
    independence = alternative(plan.independence, Code.INDEPENDENCE_UNAVAILABLE, "independence fit")
    checked_covariance, covariance = work.fit(checked).covariance, inference.fit.covariance
    return Analysis(
        inference=inference,
        method=replace(method, resampling=work.scheme(method)),
        choices=settled.choices,
        has_set_aside=settled.set_aside is not None,
        parameters={**checked_covariance.parameters, **covariance.parameters},
        at_bound=tuple(dict.fromkeys((*checked_covariance.at_bound, *covariance.at_bound))),
        failed_draws=work.estimate(method, all_methods).failed_draws,
        disagreeing=disagreeing_terms(work.panel, disagreement),
        notes=tuple(notes),
        preliminary=work.independence(method),
        independence=independence,
        first_choice=first_choice,
        varying=work.varying_effects(method),
    )


def _with_reported_ses(disagreement: Disagreement, inference: Inference) -> Disagreement:
    """For a correlation that the user chose, a difference matters in proportion to the intervals that are shown."""
    shown = np.array([inference.terms[column].effective_se for column in disagreement.columns])
    return replace(disagreement, se=np.where(np.isnan(shown), disagreement.se, shown))
