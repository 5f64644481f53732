"""Variance components of a series, by restricted maximum likelihood (REML) in linear time.

The residuals e have the covariance S = sum over k of theta_k K_k, with every theta at least 0. A K_k is diagonal, for
noise, or is that of a process whose correlation decays as exp(-gap / scale). REML is the normal likelihood of
what the design X leaves of e, so it allows for the variation that the fit has taken out:

    -2 log likelihood = log det S + log det X'S^-1 X + e'P e,    P = S^-1 - S^-1 X (X'S^-1 X)^-1 X'S^-1
"""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from longseq.base.arrays import Floats, Integers
from longseq.core.kernels import kalman

# The intercepts of strata are states of this variance, which is as good as infinite and still leaves ten digits.
DIFFUSE = 1e6
NEGLIGIBLE_DECAY = 1e-13  # Smaller ones become 0, before their products turn into slow subnormal numbers.
RIDGE = 1e-6  # Two components can be alike, or the same, in what the design leaves.
LEAST_NOISE = 1e-4  # This share of a row's variance keeps S well conditioned, and lets times tie.
# Once a step gains less log likelihood, the components are within a hundredth of their standard errors.
LEAST_GAIN = 1e-4
# The intercepts hold a direction of the design whole if they leave less than this share of it.
ABSORBED = 1e-10
MOST_STEPS = 100
MOST_HALVINGS = 12
NUDGE = 1e-4  # A derivative by differences changes P by this share.


@dataclass(frozen=True)
class Process:
    """With the correlation exp(-gap / scale). At scale 0 it links only the rows of one time."""

    scale: float
    shared: bool = False  # One process serves all subjects. Otherwise each has an independent one.

    def decay(self, gap: Floats) -> Floats:
        if self.scale == 0:
            return np.where(gap == 0, 1.0, 0.0)
        decay = np.exp(-gap / self.scale)
        return np.where(decay > NEGLIGIBLE_DECAY, decay, 0.0)


@dataclass(frozen=True, eq=False)
class Series:
    """Rows in time order, each divided by its rough standard deviation."""

    gap: Floats  # The time since the row before is infinite wherever an independent part begins.
    subject: Integers  # A few subjects, numbered 0, 1, ..., may have their rows interleaved.
    stratum: Integers  # Each stratum, numbered likewise, has an intercept.
    intercept: Floats  # This is the column of ones, divided like the rest.
    design: Floats  # The other columns of X are of full rank.
    residual: Floats
    noises: Floats  # Rows x kinds of noise: the diagonals of their K.
    loading: Floats  # A process has K_jk = loading_j loading_k exp(-gap / scale).
    time_code: Integers | None = None  # Under time effects, each of these has an intercept too.

    @property
    def residual_df(self) -> int:
        times = 0 if self.time_code is None else int(self.time_code.max())
        return int(len(self.gap) - self.design.shape[1] - self.stratum.max() - 1 - times)

    @cached_property
    def subjects(self) -> int:
        return int(self.subject.max()) + 1

    @cached_property
    def columns(self) -> Floats:
        return np.column_stack((self.design, self.residual))


def slots_of(stratum: Integers) -> tuple[Integers, Integers]:
    """Each stratum's first row, and its state. One that has ended hands its state on, so few are needed."""
    first = np.unique(stratum, return_index=True)[1]
    last = len(stratum) - 1 - np.unique(stratum[::-1], return_index=True)[1]
    slot, taken = np.empty(len(first), np.int64), list[tuple[int, int]]()
    for label in np.argsort(first):
        is_free = bool(taken) and taken[0][0] < first[label]
        slot[label] = heapq.heappop(taken)[1] if is_free else len(taken)
        heapq.heappush(taken, (int(last[label]), int(slot[label])))
    return first, slot


def independent_columns(
    design: Floats, intercept: Floats, stratum: Integers, least_share: float = ABSORBED
) -> Floats:
    """A basis of what the strata's intercepts leave of the design.

    The columns come on a scale where the whole of a direction has the sum of squares 1. One that has less than
    `least_share` of that is left out.
    """
    sums = np.zeros((int(stratum.max()) + 1, design.shape[1]))
    np.add.at(sums, stratum, intercept[:, None] * design)
    centred = design - intercept[:, None] * (sums / np.bincount(stratum, intercept**2)[:, None])[stratum]
    shares, axes = np.linalg.eigh(centred.T @ centred)
    kept = shares > least_share
    return np.asarray(centred @ (axes[:, kept] / np.sqrt(shares[kept])))


def unit_columns(design: Floats) -> Floats:
    """Orthonormal columns with the same span."""
    return np.asarray(np.linalg.qr(design)[0], dtype=float)


@dataclass(frozen=True, eq=False)
class Components:
    """The matrices K_k of a series: first its kinds of noise, and then these processes."""

    series: Series
    processes: tuple[Process, ...]

    def __len__(self) -> int:
        return self.noises + len(self.processes)

    @property
    def noises(self) -> int:
        return int(self.series.noises.shape[1])

    @cached_property
    def _process_states(self) -> Integers:
        """States x 2: the process that each state belongs to, and the subject that it reaches."""
        pairs = [
            (position, subject)
            for position, process in enumerate(self.processes)
            for subject in ([kalman.EVERY_SUBJECT] if process.shared else range(self.series.subjects))
        ]
        return np.array(pairs, dtype=np.int64).reshape(len(pairs), 2)

    @cached_property
    def states(self) -> kalman.States:
        series, (process_of, subject_of) = self.series, self._process_states.T.copy()
        decay = np.empty((len(series.gap), len(self.processes)))
        for position, process in enumerate(self.processes):
            decay[:, position] = process.decay(series.gap)
        first, slot = slots_of(series.stratum)
        opens = np.zeros(len(series.gap), dtype=bool)
        opens[first] = True

        def of_unit_length(codes: Integers) -> Floats:
            return np.asarray(series.intercept / np.sqrt(np.bincount(codes, series.intercept**2))[codes])

        total, opens_time, time_intercept = len(process_of) + int(slot.max()) + 1, opens[:0], np.empty(0)
        if series.time_code is not None:
            opens_time = np.diff(series.time_code, prepend=-1) != 0
            total, time_intercept = total + 1, of_unit_length(series.time_code)
        return kalman.States(
            decay=decay,
            loading=series.loading,
            subject=series.subject,
            scale_of=process_of,
            subject_of=subject_of,
            slot=slot[series.stratum],
            opens=opens,
            intercept=of_unit_length(series.stratum),
            opens_time=opens_time,
            time_intercept=time_intercept,
            total=total,
        )

    def state_variances(self, theta: Floats) -> Floats:
        variances = np.full(self.states.total, DIFFUSE)
        variances[: len(self.states.scale_of)] = theta[self.noises + self.states.scale_of]
        return variances

    def gather(self, by_row: Floats, by_state: Floats) -> Floats:
        """A sum for each component, from the rows' terms for the noises and the states' for the processes."""
        process_of = self.states.scale_of
        by_process = np.bincount(process_of, by_state[: len(process_of)], len(self.processes))
        return np.concatenate((by_row @ self.series.noises, by_process))

    def times(self, component: int, columns: Floats) -> Floats:
        """K_k columns."""
        series, position = self.series, component - self.noises
        if position < 0:
            return series.noises[:, [component]] * columns
        decay = self.states.decay[:, position].copy()
        loadings = [series.loading]
        if series.subjects > 1 and not self.processes[position].shared:
            loadings = [
                np.where(series.subject == subject, series.loading, 0) for subject in range(series.subjects)
            ]
        product = np.zeros(columns.shape)
        for loading in loadings:
            product += loading[:, None] * kalman.correlate(decay, loading[:, None] * columns)
        return product


class Likelihood:
    """The restricted likelihood at one value of theta, and what follows from its factor S = L L'."""

    def __init__(self, components: Components, theta: Floats) -> None:
        self.components, self.theta = components, theta
        series, states = components.series, components.states
        noise = series.noises @ theta[: components.noises]
        pivots, gains = kalman.factor(states, components.state_variances(theta), noise)
        self._factor = states, pivots, gains
        whitened = kalman.whiten(*self._factor, series.columns)
        design, residual = whitened[:, :-1], whitened[:, -1]
        root = np.linalg.cholesky(design.T @ design)
        self._basis = design @ np.linalg.inv(root).T  # It is orthonormal, with the span of L^-1 X.
        self.innovations = residual - self._basis @ (residual @ self._basis)
        log_determinants = np.log(pivots).sum() + 2 * np.log(np.diag(root)).sum()
        self.value = -float(log_determinants + self.innovations @ self.innovations) / 2

    @property
    def leverage(self) -> Floats:
        """The leverage of each whitened row."""
        return np.einsum("jk,jk->j", self._basis, self._basis)  # type: ignore[no-any-return]

    def on_innovations(self, weights: Floats) -> Floats:
        """L' weights."""
        return kalman.innovation_weights(*self._factor, np.ascontiguousarray(weights))

    def unexplained(self, columns: Floats) -> Floats:
        """R such that R'R = columns' P columns."""
        whitened = kalman.whiten(*self._factor, np.ascontiguousarray(columns))
        return whitened - self._basis @ (self._basis.T @ whitened)

    def _solved(self, whitened: Floats) -> tuple[Floats, Floats]:
        """u = L^-T whitened, and for each component u'K_k u, summed over the columns."""
        solved, by_state = kalman.finish_solve(*self._factor, np.ascontiguousarray(whitened))
        return solved, self.components.gather(np.einsum("jk,jk->j", solved, solved), by_state.sum(axis=0))

    def quadratic_forms(self, columns: Floats) -> Floats:
        """For each component e'P K_k P e, summed over the columns e. The likelihood sees no more of them."""
        return self._solved(self.unexplained(columns))[1]

    @cached_property
    def traces(self) -> Floats:
        """tr(P K_k), which is the expectation of e'P K_k P e."""
        return self.components.gather(*kalman.inverse_traces(*self._factor)) - self._solved(self._basis)[1]

    @cached_property
    def slope_and_curvature(self) -> tuple[Floats, Floats]:
        """The gradient, and the average information (Gilmour, Thompson and Cullis 1995), which needs no trace.

        gradient_k = (e'P K_k P e - tr(P K_k)) / 2,    average information_kl = e'P K_k P K_l P e / 2
        """
        solved, forms = self._solved(self.innovations[:, None])
        worked = np.hstack([self.components.times(k, solved) for k in range(len(self.components))])
        root = self.unexplained(worked)
        return (forms - self.traces) / 2, root.T @ root / 2

    def information(self, wanted: Integers) -> Floats:
        """The expected information of some components: tr(P K_k P K_l) / 2 = -d tr(P K_k) / d theta_l / 2."""
        derivatives = np.empty((len(wanted), len(wanted)))
        for position, component in enumerate(wanted):
            # A step changes P by a share of at most step x tr(P K_k), and of at most step / theta_k.
            step, theta = NUDGE * max(1 / self.traces[component], self.theta[component]), self.theta.copy()
            theta[component] += step
            derivatives[position] = (self.traces - Likelihood(self.components, theta).traces)[wanted] / step
        return (derivatives + derivatives.T) / 4


def maximise(
    components: Components, start: Floats, least: Floats, free: Integers | None = None
) -> Likelihood:
    """Newton's method with the average information, each step the best that keeps theta at `least` or above.

    Components that are not `free` stay at their `start`.
    """
    free = np.arange(len(start)) if free is None else free
    current = Likelihood(components, start)
    for _ in range(MOST_STEPS if len(free) else 0):
        gradient, curvature = current.slope_and_curvature
        gradient, curvature, room = (
            gradient[free],
            curvature[np.ix_(free, free)],
            (current.theta - least)[free],
        )
        target = current.theta.copy()
        target[free] = least[free] + nonnegative_solution(curvature, gradient + curvature @ room)
        if gradient @ (target - current.theta)[free] < LEAST_GAIN:
            break
        for _ in range(MOST_HALVINGS):
            if (trial := Likelihood(components, target)).value > current.value:
                break
            target = (target + current.theta) / 2
        else:  # Only rounding error is left to gain.
            break
        current = trial
    return current


def nonnegative_solution(matrix: Floats, right: Floats) -> Floats:
    """The x >= 0 that minimises x' matrix x / 2 - right'x, for a positive semidefinite matrix."""
    size = np.sqrt(np.diag(matrix).clip(1e-300))
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    root = np.sqrt(values.clip(RIDGE))
    solution = nnls(root[:, None] * vectors.T, vectors.T @ (right / size) / root, maxiter=100 * len(right))[0]
    return np.asarray(solution / size, dtype=float)
