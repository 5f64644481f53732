"""Which intercepts a fit absorbs: none, one for each subject or stratum, or those and one for each time.

An absorbed intercept is never a column of the design. It is eliminated from the estimating equations, so thousands
of them cost no more than one. Each kind says which rows and columns it leaves to fit, and does the eliminating.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import compress
from typing import ClassVar, Self

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.notes import InputError
from longseq.base.quoting import quote_all
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.moments import absorb
from longseq.core.panel.informative import informative_groups, informative_in_both, informative_rows
from longseq.core.panel.panel import Panel
from longseq.core.panel.sequences import Sequences
from longseq.data.family import Family, UninformativeWords
from longseq.data.model import Model

ABSORBED = 1e-9  # A column is constant within strata if less than this share of its root mean square is left.
ROWS_FOR_START = (
    2000  # This many rows are nearly always enough to find the coefficients that give a constant.
)
# Newton's step for an intercept is wild if its observed derivative is below this share of the expected one.
FLAT_DERIVATIVE = 0.01


class Intercepts(ABC):
    """The intercepts of one set of rows.

    In the methods that solve equations, a *group* is the clusters that share an intercept, and `group` gives each
    cluster's: 0, 1, ...
    """

    fixed_effects: ClassVar[bool]
    one_per_subject: ClassVar[bool] = False
    # For counts, only working independence is unbiased if the median intercept's information, which is about its
    # number of events, is below this.
    least_information_for_counts: ClassVar[float]

    # Messages use these words: for what has an intercept, for whom an odds ratio is about, for where terms are
    # aliased, and for the remedy when intercepts rest on too few rows.
    unit: ClassVar[str] = "subject"
    interpretation: ClassVar[str]
    where_aliased: ClassVar[str] = ""
    remedy_for_short: ClassVar[str] = "subject_effects=none"

    # From the panel to the rows that are fitted.

    @abstractmethod
    def columns(self, panel: Panel) -> Integers:
        """The columns of the panel's design that are estimated beside these intercepts."""

    @abstractmethod
    def fitted_rows(self, panel: Panel) -> Integers | slice:
        """The panel's rows that say something about those columns."""

    @abstractmethod
    def design(self, panel: Panel, rows: Integers | slice) -> Floats:
        """Those columns in those rows, centred so that the algebra stays accurate."""

    def to_columns(self, panel: Panel) -> Floats:
        """Columns x p: what the fit's coefficients contribute to those of the design as the user wrote it."""
        return np.eye(len(panel.names))[:, self.columns(panel)]

    def take(self, rows: Integers | slice) -> Self:
        """The intercepts of some of the rows."""
        return self

    @property
    def stratum(self) -> Integers | None:
        """Each row's stratum, if the equations are solved stratum by stratum."""
        return None

    @property
    def time(self) -> Integers | None:
        """Each row's time intercept, numbered 0, 1, ..., if there are such."""
        return None

    def informative(self, family: Family, outcome: Floats, intercept: Integers) -> Flags:
        """The rows whose intercepts are finite, where `intercept` is that of `of_rows`."""
        return informative_groups(family, outcome, intercept)[intercept]

    @abstractmethod
    def of_rows(self, clusters: Sequences, group: Integers) -> Integers:
        """For each row, the number of its intercept."""

    @abstractmethod
    def describe(self, model: Model) -> str:
        """The words that follow "The fit had", in the methods paragraph."""

    def reported_counts(self, groups: int) -> dict[str, int]:
        """The numbers of intercepts that a summary reports, by name. Subjects are reported anyway."""
        return {}

    def describe_uninformative(self, words: UninformativeWords) -> str:
        """The words for the subjects that say nothing about the slopes."""
        return words.present

    # Solving the equations. A cluster's *moments* are [1, X]' W^-1 [1, X, r]: its information, and its score as a last
    # column, with the intercept in the first row and column.

    @abstractmethod
    def absorb(self, moments: Floats, group: Integers, groups: int) -> tuple[Floats, Floats, Floats]:
        """Eliminate the intercepts from the clusters' moments.

        Returns the moments of the slopes alone; each group's pivot, which is its intercept's information; and for
        each group the centre of its columns, followed by the step of its intercept.
        """

    @abstractmethod
    def parameter_count(self, groups: int) -> int:
        """How many degrees of freedom the intercepts take."""

    @abstractmethod
    def start(self, linear: Floats, design: Floats, rms: Floats, groups: int) -> tuple[Floats, Floats]:
        """Slopes and intercepts at which the rows of each intercept have its value of the linear predictor."""

    @abstractmethod
    def profile_counts(
        self, moments: Floats, group: Integers, events: Floats
    ) -> tuple[Floats, Floats, float]:
        """For unweighted counts: the best intercepts, the moments at them, and their part of the log likelihood.

        `moments` are the clusters' at intercepts of 0, and `events` the groups' totals.
        """

    @abstractmethod
    def newton_moments(self, observed: Floats, expected: Floats, group: Integers) -> Floats:
        """The observed moments, with the expected ones wherever Newton's step for an intercept would be wild."""

    @abstractmethod
    def less_anchors(self, values: Floats, anchor: Integers) -> Floats:
        """For the check of separation: each row's values less those of its `anchor`, which an intercept cancels."""


@dataclass(frozen=True, eq=False)
class NoIntercepts(Intercepts):
    """No subject effects. The common intercept, like every subject-level term, is a column of the design."""

    fixed_effects = False
    interpretation = "marginal"
    least_information_for_counts = -np.inf

    def columns(self, panel: Panel) -> Integers:
        return np.arange(len(panel.names))

    def fitted_rows(self, panel: Panel) -> slice:
        return slice(0, len(panel.outcome))

    def design(self, panel: Panel, rows: Integers | slice) -> Floats:
        by_subject = np.empty((len(panel.lengths), len(panel.names)))
        by_subject[:, panel.subject_columns] = panel.subject_design
        by_subject[:, panel.observation_columns] = panel.covariate_means
        design = np.repeat(by_subject - self._origin(panel), panel.lengths, axis=0)
        for k, column in enumerate(panel.observation_columns):
            design[:, column] += panel.within_design[:, k]
        return design[rows]

    def to_columns(self, panel: Panel) -> Floats:
        matrix = np.eye(len(panel.names))
        if panel.intercept is not None:
            matrix[panel.subject_columns[panel.intercept]] -= self._origin(panel)
        return matrix

    @staticmethod
    def _origin(panel: Panel) -> Floats:
        """Columns are centred if an intercept can make up for it, since epoch seconds would swamp the algebra."""
        origin = np.zeros(len(panel.names))
        if panel.intercept is not None:
            origin[panel.subject_columns] = panel.subject_design.mean(axis=0)
            origin[panel.observation_columns] = panel.covariate_means.mean(axis=0)
            origin[panel.subject_columns[panel.intercept]] = 0
        return origin

    def of_rows(self, clusters: Sequences, group: Integers) -> Integers:
        return np.zeros(len(clusters.time), np.int64)

    def describe(self, model: Model) -> str:
        return "no fixed effect for each subject"

    def absorb(self, moments: Floats, group: Integers, groups: int) -> tuple[Floats, Floats, Floats]:
        # The row and column of ones are dropped, and the intercepts never take a step.
        return moments[:, 1:, 1:], np.ones(groups), np.zeros((groups, moments.shape[1]))

    def parameter_count(self, groups: int) -> int:
        return 0

    def start(self, linear: Floats, design: Floats, rms: Floats, groups: int) -> tuple[Floats, Floats]:
        # Least squares finds the constant whether it is an intercept's column or a full set of dummies.
        for stride in (max(1, len(design) // ROWS_FOR_START), 1):
            scaled = design[::stride] / rms
            slopes, _, rank, _ = np.linalg.lstsq(scaled, np.full(len(scaled), float(linear[0])))
            if rank == design.shape[1]:  # Otherwise the stride has missed a rare or a periodic level.
                break
        return np.asarray(slopes / rms, dtype=float), np.zeros(groups)

    def profile_counts(
        self, moments: Floats, group: Integers, events: Floats
    ) -> tuple[Floats, Floats, float]:
        expected = np.bincount(group, moments[:, 0, 0])
        return np.zeros(len(expected)), moments, -float(expected.sum())

    def newton_moments(self, observed: Floats, expected: Floats, group: Integers) -> Floats:
        return observed

    def less_anchors(self, values: Floats, anchor: Integers) -> Floats:
        return values


@dataclass(frozen=True, eq=False)
class SubjectIntercepts(Intercepts):
    """Fixed subject effects. The subject-level columns are left to stage two."""

    fixed_effects = True
    one_per_subject = True
    interpretation = "conditional on the subject"
    where_aliased = " within subjects (as age and time are, once each subject has an intercept)"
    # In simulations, slopes are biased by about 1% at an information of 5, by 4% at 2, and by 30% at 0.5.
    least_information_for_counts = 3.0

    def columns(self, panel: Panel) -> Integers:
        return panel.observation_columns

    def fitted_rows(self, panel: Panel) -> Integers | slice:
        return slice(0, panel.starts[panel.informative_count])

    def design(self, panel: Panel, rows: Integers | slice) -> Floats:
        return panel.within_design[rows]

    def of_rows(self, clusters: Sequences, group: Integers) -> Integers:
        return np.repeat(group, clusters.lengths)

    def describe(self, model: Model) -> str:
        return "a fixed effect for each subject"

    def absorb(self, moments: Floats, group: Integers, groups: int) -> tuple[Floats, Floats, Floats]:
        return absorb(moments, group, groups)

    def parameter_count(self, groups: int) -> int:
        return groups

    def start(self, linear: Floats, design: Floats, rms: Floats, groups: int) -> tuple[Floats, Floats]:
        return np.zeros(design.shape[1]), linear

    def profile_counts(
        self, moments: Floats, group: Integers, events: Floats
    ) -> tuple[Floats, Floats, float]:
        # The best intercept has exp(nu) = sum y / sum mu. The likelihood's term in sum mu is then a constant.
        factor = events / np.bincount(group, moments[:, 0, 0])
        intercepts = np.log(factor)
        return intercepts, moments * factor[group, None, None], float(events @ intercepts)

    def newton_moments(self, observed: Floats, expected: Floats, group: Integers) -> Floats:
        is_flat = np.bincount(group, observed[:, 0, 0] - FLAT_DERIVATIVE * expected[:, 0, 0]) < 0
        if not is_flat.any():
            return observed
        return np.where(is_flat[group, None, None], expected, observed)

    def less_anchors(self, values: Floats, anchor: Integers) -> Floats:
        return values - values[anchor]


@dataclass(frozen=True, eq=False)
class StratumIntercepts(SubjectIntercepts):
    """An intercept for each stratum of each subject.

    The equations are solved on `Sample.split`, where each stratum is a subject with `SubjectIntercepts`.
    """

    codes: Integers  # Each row's stratum is numbered 0, 1, ...

    one_per_subject = False
    unit = "stratum"
    where_aliased = " within strata (as age and time are, once each stratum has an intercept)"
    remedy_for_short = "longer strata"
    least_information_for_counts = 10.0  # Strata are short, and so many that a small bias shows.

    @property
    def stratum(self) -> Integers:
        return self.codes

    def fitted_rows(self, panel: Panel) -> Integers:
        assert panel.stratum is not None
        rows = np.flatnonzero(informative_rows(panel.family, panel.outcome, panel.stratum))
        if not len(rows):
            raise InputError("The outcome varies within no stratum. Use longer strata.")
        return rows

    def design(self, panel: Panel, rows: Integers | slice) -> Floats:
        assert not isinstance(rows, slice)  # The design is centred in place, so it must be a copy.
        design, stratum = panel.within_design[rows], self.take(rows).codes
        _centre_within(stratum, int(stratum.max()) + 1, design)
        is_absorbed = column_rms(design) <= ABSORBED * column_rms(panel.within_design)
        if absorbed := list(compress(panel.named(panel.observation_columns), is_absorbed)):
            raise InputError(
                f"The strata absorb {quote_all(absorbed)}, which does not vary within any that has events. Remove it "
                "from the formula, where it is adjusted for already, or use longer strata."
            )
        return design

    def take(self, rows: Integers | slice) -> Self:
        return type(self)(renumbered(self.codes[rows]))

    def of_rows(self, clusters: Sequences, group: Integers) -> Integers:
        return self.codes

    def describe(self, model: Model) -> str:
        return f"a fixed effect for each subject and stratum of {' and '.join(model.strata)}"

    def reported_counts(self, groups: int) -> dict[str, int]:
        return {"strata": groups}

    def describe_uninformative(self, words: UninformativeWords) -> str:
        return words.by_stratum


@dataclass(frozen=True, eq=False)
class TimeIntercepts(SubjectIntercepts):
    """An intercept for each time, beside those `within` each subject. `fitting.time_effects` solves the equations."""

    within: SubjectIntercepts
    codes: Integers

    one_per_subject = False
    unit = "time or subject"
    interpretation = "conditional on the subject and the time"
    where_aliased = " (as the time since a start is with the date, once subjects and times have intercepts)"
    remedy_for_short = "a longer period for model.time_effects"

    @property
    def time(self) -> Integers:
        return self.codes

    def informative(self, family: Family, outcome: Floats, intercept: Integers) -> Flags:
        return informative_in_both(family, outcome, intercept, self.codes)

    def fitted_rows(self, panel: Panel) -> Integers:
        assert panel.time_code is not None
        group = Sequences(panel.starts, panel.time).owner if panel.stratum is None else panel.stratum
        return np.flatnonzero(informative_in_both(panel.family, panel.outcome, group, panel.time_code))

    def design(self, panel: Panel, rows: Integers | slice) -> Floats:
        return self.within.design(panel, rows)

    def take(self, rows: Integers | slice) -> Self:
        return type(self)(self.within.take(rows), renumbered(self.codes[rows]))

    def of_rows(self, clusters: Sequences, group: Integers) -> Integers:
        return self.within.of_rows(clusters, group)

    def describe(self, model: Model) -> str:
        return f"{self.within.describe(model)} and one for each {model.time_effect_unit}"

    def reported_counts(self, groups: int) -> dict[str, int]:
        return self.within.reported_counts(groups) | {"times": int(self.codes.max()) + 1}

    def describe_uninformative(self, words: UninformativeWords) -> str:
        return self.within.describe_uninformative(words)

    def parameter_count(self, groups: int) -> int:
        return groups + int(self.codes.max())


def intercepts_of(panel: Panel, fixed_effects: bool) -> Intercepts:
    """The intercepts of all the panel's rows, with fixed subject effects or without."""
    if not fixed_effects:
        return NoIntercepts()
    within = SubjectIntercepts() if panel.stratum is None else StratumIntercepts(panel.stratum)
    return within if panel.time_code is None else TimeIntercepts(within, panel.time_code)


def renumbered(codes: Integers) -> Integers:
    """The codes as 0, 1, ... in the same order, without the numbers that none has."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def column_rms(design: Floats) -> Floats:
    """Each column's root mean square."""
    return np.asarray(np.sqrt(np.einsum("jk,jk->k", design, design) / len(design)))


@kernel
def _centre_within(stratum: Integers, strata: int, design: Floats) -> None:
    totals, sizes = np.zeros((strata, design.shape[1])), np.zeros(strata)
    for j in range(len(design)):
        sizes[stratum[j]] += 1
        for k in range(design.shape[1]):
            totals[stratum[j], k] += design[j, k]
    for j in range(len(design)):
        for k in range(design.shape[1]):
            design[j, k] -= totals[stratum[j], k] / sizes[stratum[j]]
