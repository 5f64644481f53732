"""The notes of an analysis, in plain words. Those on stage two are in `subject_notes`."""

from collections import Counter
from collections.abc import Iterator
from itertools import compress

import numpy as np

from longseq.base.arrays import Floats
from longseq.base.codes import Code
from longseq.base.notes import Note
from longseq.base.quoting import quote_all
from longseq.core.checks.checks import Checks
from longseq.core.checks.choice import Choice, Settled
from longseq.core.checks.disagreement import MATERIAL_SHIFT, Disagreement, disagreeing_terms
from longseq.core.checks.evidence import correlation_evidence, shock_test
from longseq.core.checks.shocks import Shocks
from longseq.core.checks.subject_notes import HANDFUL, stage_two_notes
from longseq.core.checks.time_notes import survive_time_effects, time_effect_notes
from longseq.core.fitting.time_effects import TimeEffectsFit
from longseq.core.inference.contrasts import Contrast
from longseq.core.inference.intervals import Inference
from longseq.core.inference.modelled_variance import TimeScaleVariance
from longseq.core.panel.movement import SLIGHT, Movement
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part
from longseq.core.subject_effects import SubjectEffects

FEW_DEGREES_OF_FREEDOM = 4  # Below this the Satterthwaite approximation is unreliable (Tipton 2015).
FEW_CLUSTERS = 20  # With fewer, even equal ones, the plain sandwich's 95% interval covers under 93%.
UNEQUAL_WEIGHTS = 0.1  # Subjects differ in weight if their means have a larger coefficient of variation.
# A row is heavy if it has both this share of all the weight, and this many times the mean weight.
HEAVY_SHARE, HEAVY_RATIO = 0.05, 10

WITHHELD: dict[Code, str] = {
    Code.SINGLE_SUBJECT_TERM: (
        "only one subject informs the estimate, so the spread between subjects says nothing about its error "
        "and an interval could not be trusted. Remove the term, merge levels, or use variance=model."
    ),
    Code.SINGLE_PERIOD_TERM: (
        "only one period informs the estimate, so the spread between periods says nothing about its error. "
        "Choose a shorter variance.period, if the correlation dies out within it, or merge levels."
    ),
    Code.NEGATIVE_VARIANCE: (
        "the variance came out negative. Under resampling it is the mean variance of the draws less the "
        "spread between them, and the spread was the larger, as happens with small subsamples or few draws. "
        "Use larger subsamples, more draws, or resampling=none with variance=cr2."
    ),
    Code.NO_VARIANCE: (
        "the data leave no variation from which to estimate the error. Use fewer terms or more subjects."
    ),
}


def notes_of(
    inference: Inference, settled: Settled, checks: Checks, disagreement: Disagreement | None
) -> Iterator[Note]:
    """All the notes of an analysis, in the order in which they are shown."""
    panel, stage_two, resampled = inference.panel, inference.stage_two, settled.method.resampling.draws > 0
    yield from _correlation_notes(settled.choice("correlation"), panel, disagreement)
    yield from _shock_notes(settled.choice("variance"), checks, inference, resampled)
    if not panel.is_single_series:
        yield from _few_subject_notes(inference)
    if isinstance(inference.fit, TimeEffectsFit):
        yield from time_effect_notes(panel, inference.fit, stage_two, checks.confounders)
    yield from checks.on_heterogeneity
    yield from _weight_notes(inference)
    if stage_two is not None:
        yield from _short_sequence_notes(inference, resampled)
    yield from _rounding_notes(panel)
    if stage_two is not None:
        yield from _slight_movement_notes(panel)
        yield from _zero_event_notes(inference, stage_two.effects)
    yield from (*inference.fit.covariance.notes, *inference.variance.notes)
    yield from _interval_notes(inference)
    yield from _understated_notes(checks, inference)
    if inference.between_subjects is not None:
        yield from stage_two_notes(inference, inference.between_subjects)


def _few_subject_notes(inference: Inference) -> Iterator[Note]:
    variance, subjects = inference.variance, len(inference.fit.score)
    is_modelled = isinstance(variance, TimeScaleVariance) and variance.clusters is None
    if is_modelled or variance.is_by_period_alone:
        source = "come from the variation over time" if is_modelled else "are by period"
        yield Note(
            Code.FEW_SUBJECTS,
            f"The intervals within subjects {source}, so they hold for these {subjects} subjects, and do not "
            "allow for others having other effects. For that use variance=cr2.",
        )


def _interval_notes(inference: Inference) -> Iterator[Note]:
    panel = inference.panel
    terms = dict(zip(panel.names, inference.terms, strict=True))
    for code, reason in WITHHELD.items():
        if names := [name for name, term in terms.items() if term.withheld == code]:
            if (
                code == Code.SINGLE_SUBJECT_TERM
                and not len(panel.varying_columns)
                and not panel.has_time_effects
            ):
                reason += " For each subject's own effect, use model.varying."
            yield Note(code, f"No interval is given for {quote_all(names)}: {reason}")
    if names := [name for name, term in terms.items() if term.df < FEW_DEGREES_OF_FREEDOM]:
        periods, subjects = inference.variance.periods, len(inference.fit.score)
        if isinstance(inference.variance, TimeScaleVariance):
            cause = "very few subjects, or slow swings in time, carry the information. They are rough"
        elif inference.variance.is_by_period_alone and inference.panel.is_single_series:
            cause = f"very few periods (of {periods}) carry the information. They are rough"
        elif periods is None:
            cause = "very few subjects carry the information. Read them as rough, and look at the subjects' influence"
        else:
            cause = f"very few periods (of {periods}) or subjects (of {subjects}) carry the information. They are rough"
        yield Note(
            Code.FEW_DEGREES_OF_FREEDOM,
            f"The intervals for {quote_all(names)} have fewer than {FEW_DEGREES_OF_FREEDOM} degrees of freedom: "
            f"{cause}.",
        )


def _weight_notes(inference: Inference) -> Iterator[Note]:
    panel = inference.panel
    if not panel.scaling.is_weighted:
        return

    def sums_of(part: Part) -> tuple[Floats, Floats]:
        weight = part.distribution.weighted(np.ones(len(part)))
        return weight.max(keepdims=True), part.sums(weight) / part.sequences.lengths

    heaviest, means = panel.rows.joined(sums_of)
    if (share := heaviest.max() / len(panel.rows)) > max(HEAVY_SHARE, HEAVY_RATIO / len(panel.rows)):
        yield Note(
            Code.EXTREME_WEIGHTS,
            f"One row has {share:.0%} of all the weight. The estimates rest on it, and the intervals cannot show its "
            "error. Check the weights, or trim them.",
        )
    if panel.weights_vary and inference.fit.covariance.links_rows:
        yield Note(
            Code.WEIGHTS_VARY,
            "The weights vary within subjects, and this working correlation links rows. That is biased unless they "
            "are precisions. For sampling or inverse-probability weights use correlation=auto.",
        )
    names = [name for name in panel.named(panel.subject_columns) if name != "Intercept"]
    if inference.stage_two is not None and names and means.std() > UNEQUAL_WEIGHTS * means.mean():
        yield Note(
            Code.SUBJECTS_UNWEIGHTED,
            f"The weights differ between subjects, but each counts once for {quote_all(names)}. To weight subjects, "
            "as sampling or treatment weights should, use subject_effects=none.",
        )


def _short_sequence_notes(inference: Inference, resampled: bool) -> Iterator[Note]:
    """With T trials for each intercept, a logit's slopes are too far from 0 by about 1 / (T - 1)."""
    panel, trials = inference.panel, inference.trials_per_intercept
    if panel.family.is_collapsible:
        return

    def is_biased(term: Contrast) -> bool:
        if np.isnan(term.effective_se):
            return trials < HANDFUL
        return abs(term.estimate) > MATERIAL_SHIFT * term.effective_se * (trials - 1)

    biased = [
        panel.names[column] for column in panel.observation_columns if is_biased(inference.terms[column])
    ]
    if not biased:
        return
    remedy, outcomes = inference.absorbed.remedy_for_short, "outcomes"
    if len(panel.varying_columns) and not panel.has_strata:
        remedy += " without model.varying"
    if resampled:
        remedy, outcomes = f"resampling=none, {remedy}", "outcomes of a draw"
    decimals = 1 if trials > 50 else 0  # A bias of under 2% needs a decimal.
    yield Note(
        Code.SHORT_SEQUENCES,
        f"Each intercept rests on about {trials:.0f} {outcomes}, which leaves "
        f"{quote_all(biased)} about {100 / max(trials - 1, 1):.{decimals}f}% too far from no effect. "
        f"Use {remedy}, or family=poisson for risk ratios, which have no such bias.",
    )


def _rounding_notes(panel: Panel) -> Iterator[Note]:
    if names := panel.named(np.flatnonzero(panel.movement == Movement.ROUNDING)):
        yield Note(
            Code.ROUNDING_NOISE,
            f"Within subjects {quote_all(names)} differs only as rounding would make it, so it is a subject-level "
            "term, with each subject's first value.",
        )


def _slight_movement_notes(panel: Panel) -> Iterator[Note]:
    if names := panel.named(np.flatnonzero(panel.movement == Movement.SLIGHT)):
        yield Note(
            Code.BARELY_VARIES,
            f"Within subjects {quote_all(names)} moves by under {SLIGHT:.0%} of its range between them, and its "
            "estimate rests on that movement alone. If it is a baseline value, or the movement is rounding, give "
            "each subject one value.",
        )


def _zero_event_notes(inference: Inference, effects: SubjectEffects) -> Iterator[Note]:
    panel = inference.panel
    if labels := sorted(panel.subject_labels[panel.informative_count :]):
        kind = inference.absorbed.describe_uninformative(panel.family.uninformative_words)
        treatment = {
            "half": "are credited with half an event for the subject-level terms "
            "(subject_effects.zero_events=drop leaves them out)",
            "drop": "are left out of the subject-level terms too, which may bias those",
        }[effects.zero_events]
        yield Note(
            Code.ZERO_EVENT_SUBJECTS,
            f"Subjects {kind} ({len(labels)}: {quote_all(labels)}) say nothing about the "
            f"observation-level terms, and {treatment}.",
        )


def _correlation_notes(
    choice: Choice | None, panel: Panel, disagreement: Disagreement | None
) -> Iterator[Note]:
    switch = choice if choice is not None and choice.switched else None
    names = disagreeing_terms(panel, disagreement)
    if disagreement is None or not names:
        if switch is not None and not panel.weights_vary and not panel.has_time_effects:
            yield Note(
                Code.FIRST_CHOICE_FAILED,
                f"As {switch.reason}, {switch.chosen} is used. Its estimates are valid, but may be less precise.",
            )
        return
    if disagreement.noisy_intercepts:
        causes = "Beside intercepts that are barely known, only independence is unbiased."
        remedy = "Use correlation=independence."
    else:
        checked = "this fit" if switch is None else switch.first_choice
        causes = (
            f"If effects are lagged, {checked} is biased. If the cause is slow confounding, or events that change "
            "later covariates, it may be nearer the immediate effect. Lags, as in lag(x, 1), or "
            "model.strata can settle which."
        )
        remedy = "Until then, use correlation=overdispersed."
    if switch is not None:
        message = (
            f"{switch.first_choice} and {switch.chosen} disagree on {quote_all(names)}, so the result is that of "
            f"{switch.chosen}, which needs fewer assumptions. {causes}"
        )
    else:
        message = (
            f"This fit disagrees on {quote_all(names)} with one that needs fewer assumptions: "
            f"{correlation_evidence(panel, disagreement).reason}. {causes} {remedy}"
        )
    yield Note(Code.METHODS_DISAGREE, message)


def _shock_notes(
    choice: Choice | None, checks: Checks, inference: Inference, resampled: bool
) -> Iterator[Note]:
    shocks = checks.shocks
    if shocks is None:
        return
    if names := checks.panel.named(checks.columns[shocks.affected]):
        cause = (
            f"Different subjects have high or low {checks.panel.family.plural} at the same times "
            f"({shock_test(shocks)}), so they are not independent"
        )
        advice = _advice_on_time_effects(checks, shocks)
        if choice is not None and choice.switched:
            yield Note(
                Code.SHARED_SHOCKS,
                f"{cause}. The intervals allow for that by {choice.chosen}, which widens those of {quote_all(names)}. "
                f"Adding the shared cause to the formula would narrow them.{advice}",
            )
        elif not inference.variance.allows_shared_shocks:
            remedy = "time_scales" if shocks.needs_time_scales else "two_way_adjusted"
            if resampled:
                remedy += " with resampling=none"
            yield Note(
                Code.SHARED_SHOCKS,
                f"{cause}, and the intervals for {quote_all(names)} are probably too narrow. Use "
                f"variance={remedy}, or add the shared cause to the formula.{advice}",
            )
    columns = [checks.panel.columns[column] for column in checks.columns[shocks.one_period]]
    if isinstance(inference.variance, TimeScaleVariance):
        # Each piece of a spline or a calendar term is meant to describe its stretch, and gets a fair interval.
        widths = Counter(column.term for column in checks.panel.columns)
        columns = [column for column in columns if widths[column.term] == 1]
    if names := [column.name for column in columns if column.name not in checks.confounders]:
        yield Note(
            Code.FEW_PERIODS,
            f"Subjects share shocks, and a single stretch of time informs {quote_all(names)}. No variance can tell an "
            "effect from whatever else happened then, so read those intervals as describing that stretch alone.",
        )


def _advice_on_time_effects(checks: Checks, shocks: Shocks) -> str:
    """A sentence, if time effects would remove the shocks and leave a term of interest that they reach."""
    panel = checks.panel
    if panel.has_time_effects or len(panel.varying_columns) or not checks.fit.sample.fixed_effects:
        return ""
    survives = survive_time_effects(panel, checks.columns)
    helped = [
        name
        for name in panel.named(checks.columns[survives & shocks.affected])
        if name not in checks.confounders
    ]
    if not helped:
        return ""
    is_regular = checks.fit.sample.schedule.times.distinct_count - 1 < 2 * np.median(panel.lengths)
    setting = "model.time_effects=true" if is_regular else "model.time_effects, with a period such as day,"
    absorbed = dict.fromkeys(panel.columns[column].term for column in checks.columns[~survives])
    cost = f", though not {quote_all(absorbed)}, which subjects share" if absorbed else ""
    return f" {setting} would remove the shocks, and could still estimate {quote_all(helped)}{cost}."


def _understated_notes(checks: Checks, inference: Inference) -> Iterator[Note]:
    variance, names = inference.variance, checks.panel.named(checks.columns)
    if not names:
        return
    if variance.clusters is None and isinstance(variance, TimeScaleVariance):
        if varying := [
            name for name in compress(names, checks.understated(variance)) if name not in checks.confounders
        ]:
            yield Note(
                Code.EFFECT_VARIES,
                f"The effect of {quote_all(varying)} differs between periods by more than this variance allows for. "
                "The intervals are for its average over this time. For one that holds at other times too, add an "
                "interaction with the season, or use variance=period.",
            )
    elif variance.clusters is None:
        if understated := list(compress(names, checks.understated(variance))):
            yield Note(
                Code.INTERVALS_TOO_NARROW,
                f"The {checks.units.name} differ far more about {quote_all(understated)} than "
                f"this variance allows for, so those intervals are too narrow. Use variance={checks.units.remedy}.",
            )
    elif variance.clusters < FEW_CLUSTERS and np.isinf(variance.degrees_of_freedom(np.eye(len(names))[:1])):
        yield Note(
            Code.INTERVALS_TOO_NARROW,
            f"This sandwich has no small-sample correction, and rests on only {variance.clusters} subjects or blocks, "
            f"so the intervals for {quote_all(names)} are too narrow. Use variance=cr2.",
        )
