"""The notes on the subject-level terms, which stage two estimates."""

from collections.abc import Iterator

import numpy as np

from longseq.base.arrays import Flags, Floats
from longseq.base.codes import Code
from longseq.base.notes import Note
from longseq.base.quoting import quote_all
from longseq.core.checks.shocks import shocks_between_subjects
from longseq.core.inference.intervals import Inference
from longseq.core.inference.stage_two import MATERIAL_WIDENING, StageTwo

HANDFUL = 25  # From this many events on, their logarithm is biased by under LEAST_BIAS.
# A bias gets a note if it is above both: this much on the link's scale, and this many standard errors.
LEAST_BIAS, LEAST_BIAS_IN_SE = 0.02, 0.2
# A shift of a coefficient is taken for chance up to this many of its own standard deviations.
CHANCE_SHIFT = 3.0

COMPARE = "Compare with subject_effects=none, which has no such bias."


def stage_two_notes(inference: Inference, stage_two: StageTwo) -> Iterator[Note]:
    """The notes for several subjects with fixed effects."""
    if inference.panel.has_time and (
        names := _named(inference, shocks_between_subjects(inference.fit, stage_two))
    ):
        yield Note(
            Code.SHARED_SHOCKS,
            f"Subjects that are alike in {names} are high or low at the same times, as when "
            "groups are observed in different seasons. Stage two cannot allow for that, so those intervals are too "
            "narrow. Use subject_effects=none, or add the shared cause to the formula.",
        )
    yield from _spread_notes(inference, stage_two)
    yield from _slope_error_notes(inference, stage_two)
    yield from _total_notes(inference, stage_two)
    yield from _bias_notes(inference, stage_two)


def _spread_notes(inference: Inference, stage_two: StageTwo) -> Iterator[Note]:
    if not (names := _named(inference, stage_two.unequal_spread.affected)):
        return
    if inference.allows_hc2:
        consequence = (
            "subject-level intervals take each subject's own spread (HC2) where that makes them wider."
        )
    else:
        consequence = "those intervals, which assume one spread for all, are too narrow. Use variance=auto."
    yield Note(
        Code.UNEQUAL_SPREAD, f"The subjects that decide {names} vary more than the rest, so {consequence}"
    )


def _slope_error_notes(inference: Inference, stage_two: StageTwo) -> Iterator[Note]:
    if stage_two.effects.slope_error or stage_two.effects.reweighted:
        return
    shown, omitted = (
        np.diag(stage_two.published_variance),
        np.diag(inference.variance_from_slopes(stage_two.loading)),
    )
    if names := _named(inference, (shown + omitted > MATERIAL_WIDENING**2 * shown) & stage_two.is_effect):
        yield Note(
            Code.INTERVALS_TOO_NARROW,
            f"The intervals for {names} leave out the error of the observation-level terms, which is "
            "large beside their own. Use subject_effects.slope_error=true.",
        )


def _total_notes(inference: Inference, stage_two: StageTwo) -> Iterator[Note]:
    """Would the subject-level terms move, if each subject's fitted total were its observed one?"""
    fit = inference.fit
    # Matched intercepts reproduce the totals by definition, and those of a diagonal fit do so nearly.
    if fit.needs_matched_intercepts or not fit.covariance.links_rows:
        return
    observed, fitted = fit.parts.joined(lambda rows: tuple(map(rows.part.sums, rows.observed_and_expected)))
    log_ratios, projection = np.log(observed / fitted), stage_two.projection[:, : len(observed)]
    least = np.maximum(_standard_errors(inference), _by_chance(projection, log_ratios))
    if names := _named(inference, np.abs(projection @ log_ratios) > least):
        yield Note(
            Code.LEVELS_DISAGREE,
            f"The subjects' fitted totals are far from their observed ones, by enough to move {names} and "
            "predictions by over a standard error. Add the trend or season that the formula lacks, or use "
            "correlation=independence.",
        )


def _bias_notes(inference: Inference, stage_two: StageTwo) -> Iterator[Note]:
    """A noisy baseline is biased on the link's scale. Few events are the commonest cause, and are named first."""
    panel = inference.panel
    least = np.maximum(LEAST_BIAS * panel.scaling.unit, LEAST_BIAS_IN_SE * _standard_errors(inference))
    by_few_events = np.zeros(len(least), dtype=bool)
    events = panel.family.events_in(panel.totals)
    if events is not None and (few := np.count_nonzero(events < HANDFUL)):
        bias = np.abs(stage_two.few_events_bias(events))
        by_few_events = bias > least
        if names := _named(inference, by_few_events):
            yield Note(
                Code.FEW_EVENTS,
                f"Some subjects have only a handful of events ({few:,} have under {HANDFUL}), and the logarithm of a "
                f"small count is biased. That moves {names} by up to "
                f"about {np.expm1(bias[by_few_events].max()):.0%}. {COMPARE}",
            )

    shifts = stage_two.noise_bias(panel, inference.fit.coefficients)
    moved = stage_two.projection @ shifts
    unexplained = shifts - panel.subject_design[: len(shifts)] @ moved
    bias, least = np.abs(moved), np.maximum(least, _by_chance(stage_two.projection, unexplained))
    by_noise = (bias > least) & ~by_few_events & stage_two.is_effect
    if names := _named(inference, by_noise):
        yield Note(
            Code.NOISY_LEVELS,
            "Some subjects' means are far less certain than others', as in short sequences, and on the link's scale a "
            f"noisy mean is biased. That moves {names} "
            f"by up to about {bias[by_noise].max():.2g} on that scale. {COMPARE}",
        )


def _by_chance(projection: Floats, shifts: Floats) -> Floats:
    """How far these shifts of the baselines could move each coefficient, were they dealt to the subjects at random."""
    return np.asarray(CHANCE_SHIFT * shifts.std() * np.linalg.norm(projection, axis=1))


def _standard_errors(inference: Inference) -> Floats:
    return np.array([inference.terms[column].se for column in inference.panel.subject_columns])


def _named(inference: Inference, flags: Flags) -> str:
    """The flagged subject-level columns, quoted; empty if there are none."""
    names = inference.panel.named(inference.panel.subject_columns[flags])
    return quote_all(names) if names else ""
