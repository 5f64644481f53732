"""The Kalman recursions for a covariance that is a diagonal plus several Ornstein-Uhlenbeck processes.

    S_jk = noise_j [j = k] + sum over states s of variance_s z_js z_ks phi_(k+1)s ... phi_js,    k <= j

z_js is row j's loading on state s, and phi_js is the state's decay over the gap before row j. The filter factors
S as U diag(d) U', where U is unit lower triangular and U_jk = sum_s z_js g_ks phi_(k+1)s ... phi_js. The names of
the backward recursions, r and N, are those of Durbin and Koopman (2012, Time Series Analysis by State Space Methods).

Unlike `goup.semiseparable`, which runs many sequences side by side, this serves one long sequence with any
decay rates, and gives the determinant and the traces that a likelihood needs.
"""

from typing import NamedTuple

import numpy as np

from longseq.base.arrays import Flags, Floats, Integers
from longseq.core.kernels.compiled import kernel

EVERY_SUBJECT = -1


class States(NamedTuple):
    """The processes come first. The next states hold the intercepts of the strata that are open.

    Under time effects, a last state holds the intercept of the current time.
    """

    decay: Floats  # Rows x time scales: phi.
    loading: Floats  # Each row has this loading on the processes that reach it.
    subject: Integers  # Each row belongs to this subject.
    scale_of: Integers  # Each process has this column of `decay`.
    subject_of: Integers  # Each process reaches this subject, or EVERY_SUBJECT.
    slot: Integers  # Each row's stratum is held in this one of the intercepts' states.
    opens: Flags  # The row is its stratum's first, so the slot starts afresh.
    intercept: Floats  # Each row has this loading on its stratum's intercept.
    opens_time: Flags  # The row is the first of its time intercept. It is empty without time effects.
    time_intercept: Floats  # Each row has this loading on its time's intercept.
    total: int  # There are this many states.


@kernel
def _describe_row(states: States, row: int, phi: Floats, z: Floats) -> None:
    """Fill in each state's decay phi before the row, and the row's loading z on it."""
    processes = len(states.scale_of)
    for s in range(processes):
        phi[s] = states.decay[row, states.scale_of[s]]
        is_reached = states.subject_of[s] == EVERY_SUBJECT or states.subject_of[s] == states.subject[row]
        z[s] = states.loading[row] if is_reached else 0.0
    for s in range(processes, states.total):
        phi[s], z[s] = 1.0, 0.0
    z[processes + states.slot[row]] = states.intercept[row]
    if states.opens[row]:
        phi[processes + states.slot[row]] = 0.0
    if len(states.opens_time):
        z[states.total - 1] = states.time_intercept[row]
        if states.opens_time[row]:
            phi[states.total - 1] = 0.0


@kernel
def factor(states: States, variance: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The pivots d and the gains g. P is the variance of the states, given the earlier rows.

    P <- phi P phi + diag(variance (1 - phi^2));  d = z'P z + noise;  g = P z / d;  P <- P - d g g'
    """
    size = len(variance)
    pivots, gains = np.empty(len(noise)), np.empty((len(noise), size))
    unexplained, cross = np.zeros((size, size)), np.zeros(size)
    phi, z, gain = np.empty(size), np.empty(size), np.zeros(size)
    for row in range(len(noise)):
        _describe_row(states, row, phi, z)
        pivot = noise[row]
        for a in range(size):
            update, innovation = cross[a], variance[a] * (1 - phi[a] * phi[a])
            total, decay = innovation * z[a], phi[a]
            for b in range(size):
                entry = decay * phi[b] * (unexplained[a, b] - update * gain[b])
                unexplained[a, b] = entry
                total += entry * z[b]
            unexplained[a, a] += innovation
            cross[a] = total
            pivot += z[a] * total
        pivots[row] = pivot
        for a in range(size):
            gain[a] = gains[row, a] = cross[a] / pivot
    return pivots, gains


@kernel
def whiten(states: States, pivots: Floats, gains: Floats, columns: Floats) -> Floats:
    """L^-1 columns, where S = L L' and L = U diag(d)^1/2: each row less its prediction from the earlier ones."""
    size, width = gains.shape[1], columns.shape[1]
    whitened, predicted = np.empty(columns.shape), np.zeros((width, size))
    phi, z = np.empty(size), np.empty(size)
    for row in range(len(columns)):
        _describe_row(states, row, phi, z)
        inverse_root = 1 / np.sqrt(pivots[row])
        for k in range(width):
            surprise = columns[row, k]
            for s in range(size):
                surprise -= z[s] * phi[s] * predicted[k, s]
            for s in range(size):
                predicted[k, s] = phi[s] * predicted[k, s] + gains[row, s] * surprise
            whitened[row, k] = surprise * inverse_root
    return whitened


@kernel
def finish_solve(states: States, pivots: Floats, gains: Floats, whitened: Floats) -> tuple[Floats, Floats]:
    """u = L^-T whitened; and u'K u for each column and state, where K is the state's covariance at variance 1.

    u = whitened / sqrt(d) - g'r;  r <- r + z u;  u'K u = sum (1 - phi^2) r^2;  r <- phi r
    """
    size, width = gains.shape[1], whitened.shape[1]
    solved, r, forms = np.empty(whitened.shape), np.zeros((width, size)), np.zeros((width, size))
    phi, z = np.empty(size), np.empty(size)
    for row in range(len(whitened) - 1, -1, -1):
        _describe_row(states, row, phi, z)
        inverse_root = 1 / np.sqrt(pivots[row])
        for k in range(width):
            value = whitened[row, k] * inverse_root
            for s in range(size):
                value -= gains[row, s] * r[k, s]
            for s in range(size):
                carried = r[k, s] + z[s] * value
                forms[k, s] += (1 - phi[s] * phi[s]) * carried * carried
                r[k, s] = phi[s] * carried
            solved[row, k] = value
    return solved, forms


@kernel
def innovation_weights(states: States, pivots: Floats, gains: Floats, weights: Floats) -> Floats:
    """b = L'a, so that a sum a'e of the rows is the sum b'(L^-1 e) of their independent innovations."""
    size, width = gains.shape[1], weights.shape[1]
    on_innovations, later = np.empty(weights.shape), np.zeros((width, size))
    phi, z = np.empty(size), np.empty(size)
    for row in range(len(weights) - 1, -1, -1):
        _describe_row(states, row, phi, z)
        for k in range(width):
            value = weights[row, k]
            for s in range(size):
                value += gains[row, s] * later[k, s]
                later[k, s] = phi[s] * (later[k, s] + z[s] * weights[row, k])
            on_innovations[row, k] = value * np.sqrt(pivots[row])
    return on_innovations


@kernel
def inverse_traces(states: States, pivots: Floats, gains: Floats) -> tuple[Floats, Floats]:
    """The diagonal of S^-1, and tr(S^-1 K) for each state.

    t = N g;  (S^-1)_jj = 1 / d + g't;  N <- N - z t' - t z' + (S^-1)_jj z z';  tr = sum (1 - phi^2) N_ss
    """
    size = gains.shape[1]
    diagonal, traces, n = np.empty(len(pivots)), np.zeros(size), np.zeros((size, size))
    phi, z, t = np.empty(size), np.empty(size), np.empty(size)
    for row in range(len(pivots) - 1, -1, -1):
        _describe_row(states, row, phi, z)
        entry = 1 / pivots[row]
        for a in range(size):
            total = 0.0
            for b in range(size):
                total += n[a, b] * gains[row, b]
            t[a] = total
            entry += gains[row, a] * total
        diagonal[row] = entry
        for a in range(size):
            traces[a] += (1 - phi[a] * phi[a]) * (n[a, a] + z[a] * (entry * z[a] - 2 * t[a]))
            decay, on_z, on_t = phi[a], entry * z[a] - t[a], z[a]
            for b in range(size):
                n[a, b] = decay * phi[b] * (n[a, b] + on_z * z[b] - on_t * t[b])
    return diagonal, traces


@kernel
def correlate(decay: Floats, columns: Floats) -> Floats:
    """K columns, for one process of variance 1: K_jk = decay_(k+1) ... decay_j."""
    width = columns.shape[1]
    product, earlier, later = np.empty(columns.shape), np.zeros(width), np.zeros(width)
    for row in range(len(columns)):
        for k in range(width):
            earlier[k] = decay[row] * earlier[k] + columns[row, k]
            product[row, k] = earlier[k]
    for row in range(len(columns) - 1, -1, -1):
        for k in range(width):
            product[row, k] += later[k]
            later[k] = decay[row] * (later[k] + columns[row, k])
    return product
