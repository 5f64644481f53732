"""The paper's simulation design, and departures from it. The data are synthetic."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from longseq.base.arrays import Floats, Integers
from longseq.base.notes import InputError
from longseq.base.validation import require_choice, require_flag, require_number, require_whole
from longseq.contracts import Dataset, DataSource, Family, Model, SubjectTruth
from longseq.data.family import Poisson
from longseq.data.limits import MAX_ROWS

from .latent import ornstein_uhlenbeck, two_state
from .outcomes import BinaryPopulation, with_mean

DESCRIPTION = "Synthetic data from the GOUP model"
LAGGED_ROWS = 5  # `lagged_effect` acts through so many rows.
SHARED_GAMMA = 300.0  # Shocks then last about a day, if the study lasts a year.
STEP_TIME = 0.6  # A step covariate turns from 0 to 1 at this time.
BURST_SD = 2e-4  # The times within a burst have this standard deviation.
NO_PERSISTENCE = 0.5  # A binary x that repeats its last value with this chance is independent of it.
LARGEST_EXPONENT = 700  # exp overflows a little above this.


@dataclass(frozen=True)
class GoupSimulation(DataSource):
    """Synthetic data from the GOUP model of Zhang, Albert and Simons-Morton (2012), and departures from it.

    Under a log link, the mean of `y` is ``exposure * exp(nu + alpha z + beta x + b + c(t) + e)``. Here b is a
    subject's effect, c a serially correlated process within the subject, and e a row's independent noise. Times
    lie between 0 and 1. The outcome follows the model's family: a Gaussian one is the linear predictor plus c and
    e, and a binary one is cut from c and e. The columns are `subject`, `time`, `exposure`, `z`, `x` and `y`.

    Parameters
    ----------
    subjects : int, default 40
        The number of subjects.
    length : int, default 1500
        The mean number of rows of a subject.
    mean_count : float, default 0.1
        The outcome's mean. For a binary outcome it is the prevalence, and for a Gaussian one the intercept.
    alpha : float, default 0
        The effect of z, a binary covariate that is constant within a subject.
    beta : float, default 0
        The effect of x, which varies within a subject.
    sigma_b2 : float, default 1
        The variance of b.
    sigma_c2 : float, default 1
        The variance of c.
    sigma_e2 : float, default 1
        The variance of e.
    gamma : float, default 50
        The rate at which the correlation of c decays: it is exp(-gamma * gap). The paper uses 50 and 300.
    final_gamma : float, optional
        If set, the rate moves linearly from `gamma` at time 0 to this value at time 1.
    covariate : {"time", "binary", "step", "shared"}, default "time"
        What x is: the time, a random 0 or 1 in each row, a step from 0 to 1 at time 0.6, or a short-lived
        process that all subjects share.
    length_sd : float, default 0
        The standard deviation of the logarithm of a subject's number of rows.
    burst_size : int, default 1
        The mean number of rows that come together in a burst.
    process : {"ou", "two_state"}, default "ou"
        What c is: an Ornstein-Uhlenbeck process, or a Markov chain with two values and the same correlation.
    second_gamma : float, optional
        If set, half of the variance of c decays at this rate.
    slope_sd : float, default 0
        The standard deviation of the subjects' own effects of x.
    lagged_effect : float, default 0
        The effect of x in each of the five previous rows. It needs ``covariate="binary"``.
    shared_variance : float, default 0
        The variance of a further short-lived process, which all subjects share.
    persistence : float, default 0.5
        The chance that a binary x repeats its last value.
    shift_with_z : float, default 0
        Added to x in the subjects whose z is 1.
    treated : int, optional
        How many subjects have z = 1. If None, each has it with chance 1/2.
    treated_sigma_b2 : float, optional
        The variance of b in those subjects, if it is not `sigma_b2`.
    exposure_sd : float, default 1
        The standard deviation of the logarithm of a row's exposure.
    regular : bool, default False
        Whether all subjects have the same evenly spaced times. Otherwise the times are uniformly random.

    Raises
    ------
    InputError
        If a setting is out of its range, or cannot be combined with another.
    """

    subjects: int = 40
    length: int = 1500
    mean_count: float = 0.1
    alpha: float = 0.0
    beta: float = 0.0
    sigma_b2: float = 1.0
    sigma_c2: float = 1.0
    sigma_e2: float = 1.0
    gamma: float = 50.0
    final_gamma: float | None = None
    covariate: str = "time"
    length_sd: float = 0.0
    burst_size: int = 1
    process: str = "ou"
    second_gamma: float | None = None
    slope_sd: float = 0.0
    lagged_effect: float = 0.0
    shared_variance: float = 0.0
    persistence: float = 0.5
    shift_with_z: float = 0.0
    treated: int | None = None
    treated_sigma_b2: float | None = None
    exposure_sd: float = 1.0
    regular: bool = False

    def __post_init__(self) -> None:
        for name in ("subjects", "length", "burst_size"):
            require_whole(f"data.{name}", getattr(self, name))
        for name in ("mean_count", "alpha", "beta", "lagged_effect", "shift_with_z"):
            require_number(f"data.{name}", getattr(self, name))
        for name in (
            "sigma_b2",
            "sigma_c2",
            "sigma_e2",
            "length_sd",
            "slope_sd",
            "shared_variance",
            "exposure_sd",
        ):
            require_number(f"data.{name}", getattr(self, name), 0)
        require_number("data.gamma", self.gamma, 0, strictly=True)
        for name in ("final_gamma", "second_gamma"):
            if getattr(self, name) is not None:
                require_number(f"data.{name}", getattr(self, name), 0, strictly=True)
        require_choice("data.covariate", self.covariate, "time", "binary", "step", "shared")
        require_flag("data.regular", self.regular)
        if self.regular and (self.length_sd or self.burst_size > 1):
            raise InputError(
                "data.regular gives all subjects the same times. Leave out data.length_sd and data.burst_size."
            )
        require_choice("data.process", self.process, "ou", "two_state")
        if self.lagged_effect and self.covariate != "binary":
            raise InputError(
                "data.lagged_effect leaves beta known only with data.covariate=binary. Set that too."
            )
        require_number("data.persistence", self.persistence, 0, strictly=True)
        if self.persistence >= 1 or (self.persistence != NO_PERSISTENCE and self.covariate != "binary"):
            raise InputError(
                "data.persistence is a probability below 1, and needs data.covariate=binary. Correct them."
            )
        if self.treated is not None:
            require_whole("data.treated", self.treated)
            if self.treated >= self.subjects:
                raise InputError(f"data.treated is {self.treated}, which leaves no other subject. Lower it.")
        if self.treated_sigma_b2 is not None:
            require_number("data.treated_sigma_b2", self.treated_sigma_b2, 0)
        if self.subjects * self.length > MAX_ROWS:
            raise InputError(
                f"data.subjects x data.length is past the limit of {MAX_ROWS:,} rows. Lower one."
            )

    def load(self, model: Model | None, rng: np.random.Generator) -> Dataset:
        """Simulate an outcome of the model's family from `rng`, with its true effects. With no model it is counts."""
        subject, time = self._times(rng)
        rows = len(time)
        z = (rng.random(self.subjects) < 0.5).astype(float)
        if self.treated is not None:
            z = (np.arange(self.subjects) < self.treated).astype(float)
        x = self._covariate(time, rng)
        log_exposure = 1 + self.exposure_sd * rng.standard_normal(rows)
        # Every part of the rate is scaled to mean 1, so that the marginal mean is `mean_count`.
        # Both arms are scaled by sigma_b2, whatever their variances, so that alpha compares their typical subjects.
        subject_variance = np.where(
            z, self.sigma_b2 if self.treated_sigma_b2 is None else self.treated_sigma_b2, self.sigma_b2
        )
        effect_of_z = self.alpha + self.beta * self.shift_with_z
        by_subject = (
            effect_of_z * z
            - _log_mean_binary(effect_of_z)
            + (np.sqrt(subject_variance) * rng.standard_normal(self.subjects) - self.sigma_b2 / 2)
        )
        family = Poisson() if model is None else model.family
        slopes_vary = model is not None and bool(model.varying)
        require_number("data.mean_count", self.mean_count, family.lower, strictly=True)
        if not family.has_log_link or family.is_bounded:
            subject_effect = by_subject - effect_of_z * z + _log_mean_binary(effect_of_z) + self.sigma_b2 / 2
            columns = {"subject": subject + 1, "time": time, "exposure": 1.0, "z": z[subject]}
            dataset, deviations = self._without_rates(
                family, pd.DataFrame(columns), x, subject_effect[subject], rng, slopes_vary=slopes_vary
            )
            return self._with_subject_truth(dataset, deviations, rng) if slopes_vary else dataset
        deviations = np.zeros(self.subjects)
        if self.slope_sd:
            deviations = self.slope_sd * rng.standard_normal(self.subjects)
        log_mean = (
            math.log(self.mean_count)
            + log_exposure
            - (1 + self.exposure_sd**2 / 2)
            + by_subject[subject]
            + self._effect_of(x, subject, deviations)
        )
        log_mean += self._serial(subject, time, rng) + _lognormal(self.sigma_e2, rng.standard_normal(rows))
        log_mean += self._shared(time, rng)
        columns = {
            "subject": subject + 1,
            "time": time,
            "exposure": np.exp(log_exposure),
            "z": z[subject],
            "x": x + self.shift_with_z * z[subject],
            "y": with_mean(family, np.exp(log_mean), rng),
        }
        dataset = Dataset(pd.DataFrame(columns), DESCRIPTION, synthetic=True, truth=self._truth(family))
        return self._with_subject_truth(dataset, deviations, rng) if slopes_vary else dataset

    def _with_subject_truth(self, dataset: Dataset, deviations: Floats, rng: np.random.Generator) -> Dataset:
        mean = dataset.truth["x"]
        by_subject = {str(number): mean + deviation for number, deviation in enumerate(deviations, start=1)}
        truth = SubjectTruth(by_subject, self.slope_sd, mean + self.slope_sd * rng.standard_normal())
        return replace(dataset, subject_truth={"x": truth})

    def _without_rates(
        self,
        family: Family,
        frame: pd.DataFrame,
        x: Floats,
        subject_effect: Floats,
        rng: np.random.Generator,
        *,
        slopes_vary: bool,
    ) -> tuple[Dataset, Floats]:
        """Simulate a Gaussian or a binary outcome, and return how far each subject's effect of x is from beta.

        A Gaussian one is the linear predictor plus the latent noise. A binary one is 1 where that noise is below
        the normal quantile of the row's risk.
        """
        is_binary = family.is_bounded
        pools_slopes = self.slope_sd > 0 and not slopes_vary
        if self.lagged_effect or (is_binary and (pools_slopes or self.process != "ou")):
            raise InputError(
                "For this family the truth is not known with data.lagged_effect, nor for a binary outcome with "
                "data.process=two_state, or with data.slope_sd unless model.varying=[x]. Leave those at their defaults."
            )
        if is_binary and self.covariate not in ("time", "binary"):
            raise InputError(
                f"For a binary outcome the marginal truth is not known with data.covariate={self.covariate}. "
                "Use time or binary."
            )
        if not is_binary and family.link_name != "identity":
            raise InputError(
                f"data=goup cannot simulate a {family.link_name} link. Write a data source for it."
            )
        subject, time, z = frame["subject"].to_numpy() - 1, frame["time"].to_numpy(), frame["z"].to_numpy()
        x = x + self.shift_with_z * z
        deviations = self.slope_sd * rng.standard_normal(self.subjects)
        slope = self.beta + deviations[subject]
        variance = self.sigma_c2 + self.sigma_e2 + self.shared_variance
        noise = self._serial(subject, time, rng) + _lognormal(self.sigma_e2, rng.standard_normal(len(x)))
        noise += self._shared(time, rng) + variance / 2  # The last term undoes the centring for a log link.
        effects = self.alpha * z + slope * x
        marginal_truth: dict[str, float] = {}
        if is_binary:
            population = BinaryPopulation(
                family,
                self.mean_count,
                self.sigma_b2,
                self.alpha,
                self.beta,
                self.covariate,
                self.shift_with_z,
            )
            threshold = special.ndtri(population.probability(subject_effect, effects))
            standard_noise = noise / math.sqrt(variance) if variance else rng.standard_normal(len(x))
            y = (standard_noise < threshold).astype(np.int64)
            marginal_truth = population.marginal_effects()
        else:
            y = self.mean_count + subject_effect + effects + noise
        dataset = Dataset(
            frame.assign(x=x, y=y),
            DESCRIPTION,
            synthetic=True,
            truth=self._truth(family),
            marginal_truth=marginal_truth,
        )
        return dataset, deviations

    def _shared(self, time: Floats, rng: np.random.Generator) -> Floats:
        """Draw the part of the log rate that all subjects share."""
        if not self.shared_variance:
            return np.zeros(len(time))
        return _lognormal(self.shared_variance, _shared_process(time, rng))

    def _covariate(self, time: Floats, rng: np.random.Generator) -> Floats:
        if self.covariate == "binary":
            return self._binary(rng.random(len(time)))
        if self.covariate == "step":
            return (time >= STEP_TIME).astype(float)
        return _shared_process(time, rng) if self.covariate == "shared" else time

    def _truth(self, family: Family) -> dict[str, float]:
        """Return the true effects, and the covariance parameters too if the GOUP model holds."""
        truth = {"z": self.alpha, "x": self.beta + self._through_lags()}
        departures = (
            self.final_gamma,
            self.second_gamma,
            self.slope_sd,
            self.lagged_effect,
            self.shared_variance,
            self.treated_sigma_b2 is not None,
        )
        if self.process != "ou" or any(departures):
            return truth
        if family.link_name == "identity":
            truth |= {"rho": self.sigma_c2 / ((self.sigma_c2 + self.sigma_e2) or 1), "gamma": self.gamma}
        elif family.is_counts:
            truth |= {name: getattr(self, name) for name in ("sigma_b2", "sigma_c2", "sigma_e2", "gamma")}
        return truth

    def _through_lags(self) -> float:
        """Return what the earlier rows add to the marginal effect of x, since their x is correlated with it.

        With the chain's transition matrix P, which is reversible,
        E[exp(effect * sum of earlier x) | x] = (P diag(1, exp(effect)))^rows 1.
        """
        if self.persistence == NO_PERSISTENCE:
            return 0.0
        stay, move = self.persistence, 1 - self.persistence
        step = np.array([[stay, move], [move, stay]]) * [1, math.exp(self.lagged_effect)]
        mean_at_0, mean_at_1 = np.linalg.matrix_power(step, LAGGED_ROWS).sum(axis=1)
        return math.log(mean_at_1 / mean_at_0)

    def _binary(self, uniform: Floats) -> Floats:
        """Return a Markov chain on 0 and 1, made from uniform draws."""
        if self.persistence == NO_PERSISTENCE:
            return (uniform < 0.5).astype(float)
        flips = uniform > self.persistence
        flips[0] = uniform[0] < 0.5
        return (np.cumsum(flips) % 2).astype(float)

    def _times(self, rng: np.random.Generator) -> tuple[Integers, Floats]:
        """Draw each row's subject and time, in order."""
        shares = np.exp(self.length_sd * rng.standard_normal(self.subjects))
        lengths = np.maximum((self.length * shares / shares.mean()).round().astype(np.int64), 1)
        times = []
        for length in lengths:
            if self.regular:
                times.append((np.arange(self.length) + 0.5) / self.length)
            elif self.burst_size == 1:
                times.append(np.sort(rng.random(length)))
            else:
                centres = rng.choice(rng.random(max(length // self.burst_size, 1)), length)
                times.append(np.sort((centres + BURST_SD * rng.standard_normal(length)) % 1))
        return np.repeat(np.arange(self.subjects), lengths), np.concatenate(times)

    def _effect_of(self, x: Floats, subject: Integers, deviations: Floats) -> Floats:
        """Return the part of the log rate that is due to x, less log E[exp(beta x)] so that the mean is kept."""
        log_mean = _log_mean_binary(self.beta)
        if self.covariate == "time" and self.beta:
            log_mean = math.log(math.expm1(self.beta) / self.beta)
        elif self.covariate == "step":
            log_mean = math.log1p((1 - STEP_TIME) * math.expm1(self.beta))
        elif self.covariate == "shared":
            log_mean = self.beta**2 / 2
        effect = self.beta * x - log_mean
        if self.slope_sd:  # x is centred, so that a subject's slope is unrelated to its number of events.
            effect += deviations[subject] * (x - 0.5)
        if self.lagged_effect:
            for lag in range(1, LAGGED_ROWS + 1):
                earlier = np.where(np.roll(subject, lag) == subject, np.roll(x, lag), 0.5)
                effect += self.lagged_effect * earlier - _log_mean_binary(self.lagged_effect)
        return effect

    def _serial(self, subject: Integers, time: Floats, rng: np.random.Generator) -> Floats:
        """Draw the serially correlated part of the log rate, whose exponential has mean 1."""
        gap = np.diff(time, prepend=0.0)
        starts_subject = np.diff(subject, prepend=-1) != 0
        # gamma is linear in time, so its integral over a gap is its value at the middle times the gap.
        gamma = self.gamma + ((self.final_gamma or self.gamma) - self.gamma) * (time - gap / 2)
        rates = [gamma] if self.second_gamma is None else [gamma, np.full(len(gap), self.second_gamma)]
        variance, total = self.sigma_c2 / len(rates), np.zeros(len(gap))
        for rate in rates:
            decay = np.where(starts_subject, np.inf, rate * gap)
            if self.process == "ou":
                total += _lognormal(variance, ornstein_uhlenbeck(decay, rng))
            else:
                sd = math.sqrt(variance)
                total += sd * two_state(decay, rng) - math.log(math.cosh(sd))
        return total


def _shared_process(time: Floats, rng: np.random.Generator) -> Floats:
    """Draw a short-lived process of variance 1, which has one value for all the rows of a time."""
    order, values = np.argsort(time), np.empty(len(time))
    values[order] = ornstein_uhlenbeck(SHARED_GAMMA * np.diff(time[order], prepend=-np.inf), rng)
    return values


def _lognormal(variance: float, standard: Floats) -> Floats:
    """Return the logarithm of a lognormal variable of mean 1, from a standard normal one."""
    return math.sqrt(variance) * standard - variance / 2


def _log_mean_binary(effect: float) -> float:
    """Return log E[exp(effect x)] for an x that is 0 or 1 with equal chance."""
    return math.log((1 + math.exp(effect)) / 2) if effect < LARGEST_EXPONENT else effect - math.log(2)
