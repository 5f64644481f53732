"""Letting the checks decide for an adaptive component."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from numpy.linalg import LinAlgError

from longseq.base.notes import FitError, InputError
from longseq.base.quoting import quote_all
from longseq.core.candidates import Adaptive, Candidates, with_roles
from longseq.core.checks.checks import Checks
from longseq.core.checks.disagreement import Disagreement, disagreeing_terms
from longseq.core.checks.evidence import Evidence, correlation_evidence, shock_evidence, spread_evidence
from longseq.core.inference.stage_two import StageTwo
from longseq.core.inference.units import PeriodUnits
from longseq.core.method import Method, WorkingCorrelation, is_diagonal
from longseq.core.panel.panel import Panel

MATERIAL_LOSS = 1.2  # A standard error that is larger by a fifth is worth leaving a working covariance for.

ChecksOf = Callable[[Method], Checks]


@dataclass(frozen=True)
class Choice:
    """What the checks decided for one adaptive component, and why."""

    group: str  # The group is correlation, variance, or subject_variance for that of stage two.
    first_choice: str
    chosen: str
    reason: str  # The reason is a clause, which can follow a colon.
    evidence: Mapping[str, float] = field(default_factory=dict)

    @property
    def switched(self) -> bool:
        return self.chosen != self.first_choice


@dataclass(frozen=True, eq=False)
class Settled:
    """A method whose adaptive components have been replaced by their choices."""

    method: Method
    choices: tuple[Choice, ...] = ()
    set_aside: WorkingCorrelation | None = None  # This first choice was fitted, and then failed its check.

    def choice(self, group: str) -> Choice | None:
        return next((choice for choice in self.choices if choice.group == group), None)


def settle(
    method: Method, panel: Panel, checks_of: ChecksOf, stage_two_of: Callable[[Method], StageTwo | None]
) -> Settled:
    """Choose the correlation; then the slopes' variance, from the fit under that; and then stage two's variance."""
    settled = Settled(method)
    if isinstance(method.correlation, Adaptive):
        candidates = with_roles(method.correlation.candidates(), ["first_choice"])
        settled = _choose_correlation(method, candidates, panel, checks_of)
    if not isinstance(method.variance, Adaptive):
        return settled

    candidates = with_roles(method.variance.candidates(), ["by_subject", "two_way", "by_period"])
    choice = _choose_variance(settled.method, candidates, checks_of(settled.method))
    method, choices = replace(settled.method, variance=candidates[choice.chosen]), [*settled.choices, choice]

    # An adaptive variance also lets stage two leave its pooled variance, if some subjects vary more than the rest.
    stage_two = stage_two_of(method)
    if stage_two is not None and stage_two.unequal_spread.affected.any():
        method = replace(method, allows_hc2=True)
        evidence = spread_evidence(panel, stage_two.unequal_spread)
        choices.append(Choice("subject_variance", "pooled", "hc2", *evidence))
    return Settled(method, tuple(choices), settled.set_aside)


def _choose_correlation(method: Method, candidates: Candidates, panel: Panel, checks_of: ChecksOf) -> Settled:
    """Take the first candidate that converges and passes its check; failing that, the first that converges.

    The check asks whether the fit disagrees with one that assumes less. If a fallback is taken, it gives way to
    working independence where the residuals' variances show that to be much more precise.
    """
    first, plan = _required(candidates, "first_choice"), method.plan(panel)
    fallbacks = [name for name, plugin in candidates.items() if name != first and not plugin.declines(plan)]

    def checks_under(name: str) -> Checks:
        return checks_of(replace(method, correlation=candidates[name]))

    names = [name for name in (first, *fallbacks) if is_diagonal(candidates[name]) or not plan.time_effects]
    fitted = _fit_until_one_passes(names, panel, checks_under)
    passing = [name for name, disagreement in fitted.items() if not disagreeing_terms(panel, disagreement)]
    chosen = passing[0] if passing else next(iter(fitted))
    reason, numbers = _evidence_on_first_choice(first, fitted, panel)
    if not fallbacks:
        reason = "a parameter is held, which rules out the others"

    independence = candidates.name_of("independence")
    if chosen != first and independence in fallbacks and method.rules.weighs_precision:
        se_ratio = checks_under(chosen).se_ratio_to_independence
        if se_ratio > MATERIAL_LOSS:
            reason += f"; and the residuals' variances make {chosen} {se_ratio:.1f} times as wide"
            chosen, numbers = independence, numbers | {"loss_to_independence": se_ratio}

    return Settled(
        method=replace(method, correlation=candidates[chosen]),
        choices=(Choice("correlation", first, chosen, reason, numbers),),
        set_aside=candidates[first] if chosen != first and first in fitted else None,
    )


def _fit_until_one_passes(
    names: list[str], panel: Panel, checks_under: Callable[[str], Checks]
) -> dict[str, Disagreement | None]:
    """The candidates that could be fitted, in order, each with what its check found. There is at least one."""
    *preferred, last_resort = names
    fitted: dict[str, Disagreement | None] = {}
    for name in preferred:
        try:
            checks = checks_under(name)
            if panel.weights_vary and checks.fit.covariance.links_rows:
                continue  # Unless the weights are precisions, such a fit is biased.
            if checks.is_independence:
                continue  # For this family it is independence under another name, which the last resort says plainly.
            fitted[name] = checks.disagreement
        except (FitError, LinAlgError):
            continue
        if not disagreeing_terms(panel, fitted[name]):
            return fitted
    try:
        fitted[last_resort] = checks_under(last_resort).disagreement
    except FitError:
        if not fitted:
            raise
    return fitted


def _evidence_on_first_choice(
    first: str, fitted: Mapping[str, Disagreement | None], panel: Panel
) -> Evidence:
    if first in fitted:
        return correlation_evidence(panel, fitted[first])
    if panel.has_time_effects:
        return Evidence("time effects need a diagonal covariance", {})
    if panel.weights_vary:
        return Evidence("the weights vary within subjects, which is safe only with a diagonal covariance", {})
    return Evidence(f"the fit under {first} did not converge", {})


def _choose_variance(method: Method, candidates: Candidates, checks: Checks) -> Choice:
    """Take the variance by subject, unless the subjects are very few or share shocks.

    subjects                     takes        if periods would widen some interval too much
    very few, and they agree     time_scales  time_scales
    very few, and they differ    two_way      time_scales
    many, with shared shocks     two_way      time_scales

    Without a candidate for time_scales, the first row takes by_period, and the others keep to two_way.
    """
    default_name, two_way_name = _required(candidates, "by_subject"), candidates.name_of("two_way")
    time_scales_name = candidates.name_of("time_scales") if method.rules.time_scales else None
    few_subjects_name = time_scales_name or candidates.name_of("by_period")
    units, shocks = checks.units, checks.shocks

    chosen = default_name
    reason, numbers = shock_evidence(checks)
    if isinstance(units, PeriodUnits) and few_subjects_name:
        chosen, reason = few_subjects_name, units.reason
        differ = units.subjects_differ(checks.scores, checks.reference_variance, checks.contrasts)
        if names := checks.panel.named(checks.columns[differ]):
            # The variance must then include the spread between the subjects, few as they are.
            reason = f"the {units.subjects} subjects differ about {quote_all(names)} by more than chance"
            chosen = two_way_name or default_name
            if time_scales_name and checks.periods_are_costly:
                chosen = time_scales_name
    elif shocks is not None and shocks.affected.any():
        chosen = two_way_name or default_name
        if time_scales_name and shocks.needs_time_scales:
            chosen = time_scales_name
            reason += "; a variance by period would be far too wide for some term"

    if chosen != default_name and candidates[chosen].declines(method.plan(checks.panel)):
        reason += f", but {chosen} cannot serve here"
        chosen = default_name
    return Choice("variance", default_name, chosen, reason, numbers)


def _required(candidates: Candidates, role: str) -> str:
    name = candidates.name_of(role)
    if name is None:
        raise InputError(
            f"An adaptive plugin offers no candidate as its {role}. Add one to its candidates()."
        )
    return name
