"""What the checks take for independent: the subjects or, when those are too few, periods of time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.core.inference.modelled_variance import TimeScaleVariance
from longseq.core.inference.periods import Periods
from longseq.core.inference.sandwich import CR2, adjusted_sandwich, exceeds
from longseq.core.inference.time_scales import HETEROGENEITY_SIGNIFICANCE, within_subjects
from longseq.core.inference.two_way import TwoWayParts
from longseq.core.inference.variance import Scores, Variance
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part
from longseq.core.panel.sample import Sample
from longseq.core.rules import Rules


class UnitEquations(NamedTuple):
    """A fit's equations, summed by independent unit. Each array is units x p."""

    score: Floats
    information: Floats  # Only the diagonal is kept.
    influence: Floats  # This is about the estimate less the estimate without the unit.


class IndependentUnits(ABC):
    """The units whose spread shows the error of an estimate."""

    name: ClassVar[str]
    remedy: ClassVar[str]  # This variance option measures the error by these units.
    # Shocks that subjects share make the units dependent, so that their variance must give way to another.
    suffers_from_shocks: ClassVar[bool]

    @abstractmethod
    def reference_variance(self, scores: Scores) -> Variance:
        """The variance that needs least of the working model, by which the checks judge differences."""

    def variance_to_check(self, claimed: Variance, reference: Variance, scores: Scores) -> Variance:
        """The variance that can show whether the `claimed` one is too small."""
        return reference

    @abstractmethod
    def equations(self, scores: Scores) -> UnitEquations:
        """The fit's equations by unit."""

    @abstractmethod
    def runs(self, part: Part, subjects: Integers) -> tuple[Integers, Integers]:
        """Where the runs of rows that share a unit start in a part as it was solved, and their units.

        Its `subjects` have these numbers.
        """


@dataclass(frozen=True, eq=False)
class SubjectUnits(IndependentUnits):
    """The usual case."""

    name, remedy = "subjects", "cr2"
    suffers_from_shocks = True

    def reference_variance(self, scores: Scores) -> Variance:
        return adjusted_sandwich(scores, CR2)

    def equations(self, scores: Scores) -> UnitEquations:
        fit = scores.fit
        return UnitEquations(fit.score, fit.expected.blocks.diagonals, fit.influence)

    def runs(self, part: Part, subjects: Integers) -> tuple[Integers, Integers]:
        return part.starts, subjects


@dataclass(frozen=True, eq=False)
class PeriodUnits(IndependentUnits):
    """For one series or a few. The errors that periods show hold for these subjects, and not for others."""

    periods: Periods
    subjects: int
    rules: Rules

    name, remedy = "periods", "auto"
    suffers_from_shocks = False

    @property
    def reason(self) -> str:
        """Why the subjects are not the units, as a clause."""
        if self.subjects == 1:
            return "there is one series"
        return f"{self.subjects} subjects are too few to measure an error by"

    def reference_variance(self, scores: Scores) -> Variance:
        if not len(scores.coefficients):
            return adjusted_sandwich(scores, CR2)  # It is empty, and there is nothing to model.
        if self.rules.time_scales:
            return within_subjects(scores)
        return TwoWayParts(scores, self.periods).by_period_alone

    def variance_to_check(self, claimed: Variance, reference: Variance, scores: Scores) -> Variance:
        if isinstance(claimed, TimeScaleVariance):  # The reference would be the claimed variance itself.
            return TwoWayParts(scores, self.periods).without_inflation
        return reference

    def equations(self, scores: Scores) -> UnitEquations:
        sums = scores.by_period(self.periods)
        information = np.diagonal(sums.information, axis1=1, axis2=2)
        return UnitEquations(sums.scores.by_period, information, TwoWayParts(scores, self.periods).influence)

    def runs(self, part: Part, subjects: Integers) -> tuple[Integers, Integers]:
        return self.periods.cells(part.as_solved.sequences)

    def subjects_differ(self, scores: Scores, reference: Variance, contrasts: Floats) -> Flags:
        """The contrasts on which the subjects disagree by more than their periods can explain."""
        if self.subjects == 1 or not len(contrasts):
            return np.zeros(len(contrasts), dtype=bool)
        return exceeds(adjusted_sandwich(scores, CR2), reference, contrasts, HETEROGENEITY_SIGNIFICANCE)


def independent_units(panel: Panel, sample: Sample, rules: Rules) -> IndependentUnits:
    """The units of a sample of the whole panel."""
    # Without fixed effects, the differences between subjects are part of the error, and no period shows those.
    if panel.has_few_subjects and (sample.fixed_effects or panel.is_single_series):
        periods = Periods.of_equal_rows(sample.schedule)
        if len(periods) > len(sample.schedule):
            return PeriodUnits(periods, len(sample.schedule), rules)
    return SubjectUnits()
