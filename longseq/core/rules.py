"""The rules that a later release has corrected. A saved run names its release, and so keeps its numbers."""

from dataclasses import dataclass

from longseq.base.notes import InputError


@dataclass(frozen=True)
class Rules:
    """Each flag is a correction that is in force."""

    release: str | None = None  # None stands for the current one.
    # The checks, and an adaptive variance, may use time scales in place of periods.
    time_scales: bool = True
    # GOUP's parameters have estimators of their own for few rows, and for large counts.
    goup_suits_data: bool = True
    # An adaptive correlation takes independence where that is materially more precise.
    weighs_precision: bool = True
    # A joint test with next to no power gets no p-value.
    withholds_powerless_tests: bool = True
    # The information criteria count the strata's intercepts, and the rows of strata without events.
    criteria_count_strata: bool = True
    # The event that a subject without any amount is credited with is a typical one, and not the smallest.
    credits_typical_event: bool = True
    # Under resampling, the subject-level coefficients go with the resampled slopes.
    stage_two_follows_draws: bool = True
    # A power study allows for its pilot's weights, and for rows that come in bursts.
    pilot_suits_simulation: bool = True
    # A pooled fit says so if its subjects clearly differ in an effect.
    says_subjects_differ: bool = True

    @staticmethod
    def of(release: object) -> "Rules":
        """The rules of a release; the current ones for None."""
        if release is None:
            return CURRENT_RULES
        if str(release) != RULES_OF_0_2.release:
            raise InputError(
                f"rules is {release!r}. Give 0.2 for the numbers of that release or of 0.1, or leave it unset."
            )
        return RULES_OF_0_2


CURRENT_RULES = Rules()
RULES_OF_0_2 = Rules(
    "0.2",
    time_scales=False,
    goup_suits_data=False,
    weighs_precision=False,
    withholds_powerless_tests=False,
    criteria_count_strata=False,
    credits_typical_event=False,
    stage_two_follows_draws=False,
    pilot_suits_simulation=False,
    says_subjects_differ=False,
)
