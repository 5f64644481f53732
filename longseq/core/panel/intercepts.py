"""Which intercepts a fit absorbs: none, one for each subject or stratum, or those and one for each time.

An absorbed intercept is never a column of the design. It is eliminated from the estimating equations, so thousands
of them cost no more than one. Each kind says which rows and columns it leaves to fit, and does the eliminating.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import ClassVar

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.base.notes import InputError
from longseq.base.quoting import quote_all
from longseq.core.kernels.compiled import kernel
from longseq.core.kernels.moments import absorb
from longseq.core.panel.informative import informative_in_both, informative_rows
from longseq.core.panel.panel import Panel
from longseq.core.panel.part import Part
from longseq.core.panel.rows import Rows
from longseq.data.family import UninformativeWords
from longseq.data.model import Model

ABSORBED = 1e-9  # A column is constant within strata if less than this share of its root mean square is left.
# Newton's step for an intercept is wild if its observed derivative is below this share of the expected one.
FLAT_DERIVATIVE = 0.01


class Intercepts(ABC):
    """A kind of intercepts.

    In the methods that solve equations, a *group* is the clusters that share an intercept, and `group` gives each
    cluster's: 0, 1, ...
    """

    fixed_effects: ClassVar[bool]
    one_per_subject: ClassVar[bool] = False
    is_solved_by_stratum: ClassVar[bool] = False
    has_times: ClassVar[bool] = False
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
        """The positions of the panel's rows that say something about those columns. It needs them in memory."""

    @abstractmethod
    def rows_of(self, panel: Panel) -> Rows:
        """Those rows with those columns, centred so that the algebra stays accurate."""

    def to_columns(self, panel: Panel) -> Floats:
        """Columns x p: what the fit's coefficients contribute to those of the design as the user wrote it."""
        return np.eye(len(panel.names))[:, self.columns(panel)]

    def informative(self, part: Part, intercept: Integers) -> Flags:
        """The rows whose intercepts are finite, given the number of each row's."""
        return informative_rows(part.distribution.family, part.outcome, intercept)

    def of_clusters(self, group: Integers) -> Integers:
        """The number of each cluster's intercept."""
        return group

    @abstractmethod
    def describe(self, model: Model) -> str:
        """The words that follow "The fit had", in the methods paragraph."""

    def reported_counts(self, groups: int) -> dict[str, int]:
        """The numbers of the groups' intercepts that a summary reports, by name. Subjects are reported anyway."""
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
        """How many degrees of freedom the groups' intercepts take."""

    @abstractmethod
    def start(self, linear: Floats, rows: Rows, width: int, groups: int) -> tuple[Floats, Floats]:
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
        return slice(0, len(panel.rows))

    def rows_of(self, panel: Panel) -> Rows:
        within = panel.observation_columns
        by_subject = np.empty((len(panel.lengths), len(panel.names)))
        by_subject[:, panel.subject_columns] = panel.subject_design
        by_subject[:, within] = panel.covariate_means

        def with_all_columns(part: Part, means: Floats) -> Part:
            design = np.repeat(means, part.sequences.lengths, axis=0)
            for k, column in enumerate(within):
                design[:, column] += part.design[:, k]
            return replace(part, design=design, stratum=None, time_code=None)

        return panel.rows.rebuilt(with_all_columns, by_subject - self._origin(panel))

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

    def of_clusters(self, group: Integers) -> Integers:
        return np.zeros(len(group), np.int64)

    def describe(self, model: Model) -> str:
        return "no fixed effect for each subject"

    def absorb(self, moments: Floats, group: Integers, groups: int) -> tuple[Floats, Floats, Floats]:
        # The row and column of ones are dropped, and the intercepts never take a step.
        return moments[:, 1:, 1:], np.ones(groups), np.zeros((groups, moments.shape[1]))

    def parameter_count(self, groups: int) -> int:
        return 0

    def start(self, linear: Floats, rows: Rows, width: int, groups: int) -> tuple[Floats, Floats]:
        # Least squares finds the constant whether it is an intercept's column or a full set of dummies.
        products, sums = rows.total(lambda part: (part.design.T @ part.design, part.design.sum(axis=0)))
        size = np.sqrt(np.diag(products).clip(1e-300))
        slopes = np.linalg.lstsq(products / np.outer(size, size), sums / size)[0] / size
        return np.asarray(linear[0] * slopes, dtype=float), np.zeros(groups)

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
        return slice(0, panel.rows.starts[panel.informative_count])

    def rows_of(self, panel: Panel) -> Rows:
        return panel.rows.between(0, panel.informative_count)

    def describe(self, model: Model) -> str:
        return "a fixed effect for each subject"

    def absorb(self, moments: Floats, group: Integers, groups: int) -> tuple[Floats, Floats, Floats]:
        return absorb(moments, group, groups)

    def parameter_count(self, groups: int) -> int:
        return groups

    def start(self, linear: Floats, rows: Rows, width: int, groups: int) -> tuple[Floats, Floats]:
        return np.zeros(width), linear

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

    The equations are solved on `Sample.strata`, where each stratum is a subject with `SubjectIntercepts`.
    """

    one_per_subject = False
    is_solved_by_stratum = True
    unit = "stratum"
    where_aliased = " within strata (as age and time are, once each stratum has an intercept)"
    remedy_for_short = "longer strata"
    least_information_for_counts = 10.0  # Strata are short, and so many that a small bias shows.

    def fitted_rows(self, panel: Panel) -> Integers:
        return np.flatnonzero(self.informative(panel.rows.whole, panel.rows.whole.group))

    def rows_of(self, panel: Panel) -> Rows:
        if not panel.informative_count:
            raise InputError("The outcome varies within no stratum. Use longer strata.")
        rows = super().rows_of(panel).rebuilt(lambda part: _informative_part(self, part).with_split())
        _refuse_absorbed(panel, rows)
        return rows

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

    one_per_subject = False
    has_times = True
    unit = "time or subject"
    interpretation = "conditional on the subject and the time"
    where_aliased = " (as the time since a start is with the date, once subjects and times have intercepts)"
    remedy_for_short = "a longer period for model.time_effects"

    def informative(self, part: Part, intercept: Integers) -> Flags:
        assert part.time_code is not None
        return informative_in_both(part.distribution.family, part.outcome, intercept, part.time_code)

    def fitted_rows(self, panel: Panel) -> Integers:
        return np.flatnonzero(self.informative(panel.rows.whole, panel.rows.whole.group))

    def rows_of(self, panel: Panel) -> Rows:
        rows = super().rows_of(panel).rebuilt(partial(_informative_part, self))
        if panel.has_strata:
            _refuse_absorbed(panel, rows)
        return rows

    def describe(self, model: Model) -> str:
        return f"{self.within.describe(model)} and one for each {model.time_effect_unit}"

    def reported_counts(self, groups: int) -> dict[str, int]:
        return self.within.reported_counts(groups)

    def describe_uninformative(self, words: UninformativeWords) -> str:
        return self.within.describe_uninformative(words)


def intercepts_of(panel: Panel, fixed_effects: bool) -> Intercepts:
    """The intercepts of the panel's rows, with fixed subject effects or without."""
    if not fixed_effects:
        return NoIntercepts()
    within = StratumIntercepts() if panel.has_strata else SubjectIntercepts()
    return TimeIntercepts(within) if panel.has_time_effects else within


def column_rms(rows: Rows) -> Floats:
    """The root mean square of each column of the design."""
    (squares,) = rows.total(lambda part: (np.einsum("jk,jk->k", part.design, part.design),))
    return np.asarray(np.sqrt(squares / len(rows)))


def _informative_part(intercepts: Intercepts, part: Part) -> Part:
    """The rows whose intercepts are finite, centred within any strata."""
    rows = np.flatnonzero(intercepts.informative(part, part.group))
    part = part.take(rows, np.searchsorted(rows, part.starts))
    if part.stratum is not None:
        _centre_within(part.stratum, int(part.stratum.max()) + 1, part.design)
    return part


def _refuse_absorbed(panel: Panel, within_strata: Rows) -> None:
    is_absorbed = column_rms(within_strata) <= ABSORBED * column_rms(panel.rows)
    if absorbed := list(compress(panel.named(panel.observation_columns), is_absorbed)):
        raise InputError(
            f"The strata absorb {quote_all(absorbed)}, which does not vary within any that has events. Remove it "
            "from the formula, where it is adjusted for already, or use longer strata."
        )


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
