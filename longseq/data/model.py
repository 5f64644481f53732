"""What a data source gives, and which of its columns play which part."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from longseq.base.notes import Note
from longseq.data.family import Family, Poisson


@dataclass(frozen=True)
class Model:
    """Which columns play which part: the `model` section of a configuration, and the outcome's family.

    Parameters
    ----------
    formula : str
        The outcome and the terms, as in ``"events ~ gender + night"``.
    subject : str or tuple of str, optional
        The column that identifies the subject, or several that do so together. If None, the rows are one series.
    time : str, optional
        The column of times: numbers in any unit, or dates. If None, the order of the rows is used. This,
        `exposure`, `weights` and `trials` may be expressions, such as ``"1 / chance"``.
    exposure : str, optional
        The column that rates are per, such as miles; not its logarithm. If None, every exposure is 1.
    time_format : str, optional
        The order of a date's fields, such as ``"%d/%m/%Y"``. It is needed only if day and month could be swapped.
    time_zone : str, optional
        The zone of clock times that have no offset, such as ``"America/New_York"``.
    where : str, optional
        A condition that selects rows, such as ``"age >= 18"``.
    strata : tuple of str, default ()
        Columns or terms. Each subject gets an intercept for each combination of their values.
    weights : str, optional
        The column of precision, sampling or inverse-probability weights.
    trials : str, optional
        For a binomial outcome, the column that the successes are out of. If None, each row is one trial.
    family : Family, default Poisson()
        The outcome's range, link and variance function.
    time_effects : bool, str or float, default False
        True gives each distinct time an intercept. A period, such as ``"week"``, gives one to each period.
    varying : tuple of str, default ()
        Columns or terms for which each subject gets its own coefficients.

    Attributes
    ----------
    amounts : tuple of str
        Those of the columns of exposure, trials and weights that are set.
    ids : tuple of str
        The columns in `subject`, always as a tuple.
    time_effect_unit : str
        The words for what has an intercept under `time_effects`.
    """

    formula: str
    subject: str | tuple[str, ...] | None = None
    time: str | None = None
    exposure: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    where: str | None = None
    strata: tuple[str, ...] = ()
    weights: str | None = None
    trials: str | None = None
    family: Family = field(default_factory=Poisson)
    time_effects: bool | str | float = False
    varying: tuple[str, ...] = ()

    @property
    def amounts(self) -> tuple[str, ...]:
        """The columns that say how much each row stands for: its exposure, trials and weight, each named once."""
        return tuple(dict.fromkeys(filter(None, (self.exposure, self.trials, self.weights))))

    @property
    def time_effect_unit(self) -> str:
        """The words for what has an intercept under `time_effects`, such as "week"."""
        if self.time_effects is True:
            return f"value of {self.time}"
        if isinstance(self.time_effects, str):
            return self.time_effects
        return f"step of {self.time_effects:g} in {self.time}"

    @property
    def ids(self) -> tuple[str, ...]:
        """The columns that identify the subject. There are none for one series."""
        return (self.subject,) if isinstance(self.subject, str) else tuple(self.subject or ())


class Role(Enum):
    """How the model uses a column, which decides the type that it is given."""

    NUMBER = auto()
    SUBJECT = auto()
    TIME = auto()
    CATEGORY = auto()
    # It is only compared with text, and is read as categories unless it holds dates or yes and no.
    COMPARED = auto()
    COVARIATE = auto()  # It is numbers, dates or categories, as its values show.
    CONSTANT = auto()  # It is pi, T or F, and is a covariate only if a column has exactly that name.


@dataclass(frozen=True)
class SubjectTruth:
    """How one term's true coefficient varies between the subjects of a simulation.

    Parameters
    ----------
    by_subject : mapping of str to float
        Each subject's coefficient, by its id as text.
    sd : float
        The standard deviation of the population that they were drawn from.
    of_new_subject : float
        One more draw from that population.
    """

    by_subject: Mapping[str, float]
    sd: float
    of_new_subject: float


@dataclass(frozen=True)
class Dataset:
    """A table of observations, and what its source knows about it.

    Parameters
    ----------
    frame : pandas.DataFrame
        One row for each observation, with the columns that the model names.
    description : str
        A phrase that names the data in output and reports.
    synthetic : bool, default False
        Whether the data were simulated.
    truth : mapping of str to float, optional
        The true coefficients by term, on the scale of the link, and any true covariance parameters by name. A
        simulation study compares its estimates with these.
    notes : tuple of Note, default ()
        What the user should know about how the data were read. They join the result's warnings.
    fingerprint : str, optional
        Identifies the data, so that runs on the same data can be recognised. If None, a hash of `frame` is used.
    marginal_truth : mapping of str to float, optional
        The true coefficients of the model without subject effects, for the terms where they differ from `truth`.
    subject_truth : mapping of str to SubjectTruth, optional
        For a model with `varying` terms, the subjects' true coefficients of each.
    """

    frame: pd.DataFrame
    description: str
    synthetic: bool = False
    truth: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    fingerprint: str | None = None
    marginal_truth: Mapping[str, float] = field(default_factory=dict)
    subject_truth: Mapping[str, SubjectTruth] = field(default_factory=dict)

    def truth_for(self, fixed_effects: bool) -> Mapping[str, float]:
        """Return the true values that a fit estimates.

        Parameters
        ----------
        fixed_effects : bool
            Whether the fit gives each subject an intercept.

        Returns
        -------
        mapping of str to float
            `truth` if it does, and otherwise `truth` updated with `marginal_truth`.
        """
        return self.truth if fixed_effects else {**self.truth, **self.marginal_truth}


@runtime_checkable
class DataSource(Protocol):
    """The contract of a `data` plugin, which reads or simulates a table.

    A source keeps no state between calls, and must pickle so that it can reach Dask's workers.
    """

    def load(self, model: Model, rng: np.random.Generator) -> Dataset:
        """Read or simulate the data.

        Parameters
        ----------
        model : Model
            The model to be fitted. A source may use it to read only the columns that are needed, or to simulate
            an outcome of its family.
        rng : numpy.random.Generator
            The source of all of a simulation's randomness, so that a seed repeats the data.

        Returns
        -------
        Dataset
            The table, and what is known about it.

        Raises
        ------
        InputError
            If a setting or a file is wrong.
        """
