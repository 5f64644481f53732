"""The linear-time restricted likelihood, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from longseq.base.partitions import Partitions
from longseq.core.fitting.reml import Components, Likelihood, Process, Series, maximise, slots_of
from longseq.core.fitting.variance_function import Residuals, VarianceFunction

PROCESSES = (Process(0, shared=True), Process(3), Process(10, shared=True))
THETA = np.array([0.5, 0.3, 0.2, 0.4, 0.6])


class Dense:
    """Two subjects at irregular and tied times, with strata that interleave, end and begin."""

    def __init__(self, seed, rows=120):
        rng = np.random.default_rng(seed)
        time, subject = np.sort(rng.integers(0, 90, rows)).astype(float), rng.integers(0, 2, rows)
        stratum = np.unique(time // 30 * 2 + subject, return_inverse=True)[1]
        design, noises = rng.normal(size=(rows, 3)), np.column_stack((np.ones(rows), rng.random(rows)))
        loading, intercept = rng.random((2, rows)) + 0.5
        self.kernels = [np.diag(noise) for noise in noises.T] + [
            np.outer(loading, loading)
            * np.exp(-np.abs(time[:, None] - time) / max(process.scale, 1e-9))
            * (process.shared | (subject[:, None] == subject))
            for process in PROCESSES
        ]
        self.design = np.hstack((design, np.eye(stratum.max() + 1)[stratum] * intercept[:, None]))
        self.residual = np.linalg.cholesky(self.covariance(THETA)) @ rng.normal(size=rows)
        gap = np.diff(time, prepend=-np.inf)
        series = Series(gap, subject, stratum, intercept, design, self.residual, noises, loading)
        self.components = Components(series, PROCESSES)

    def covariance(self, theta):
        return np.tensordot(theta, self.kernels, 1)

    def projection(self, theta):
        inverse, x = np.linalg.inv(self.covariance(theta)), self.design
        return inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)

    def value(self, theta):
        s, x, e = self.covariance(theta), self.design, self.residual
        determinants = np.linalg.slogdet(s)[1] + np.linalg.slogdet(x.T @ np.linalg.solve(s, x))[1]
        return -(determinants + e @ self.projection(theta) @ e) / 2


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_and_its_derivatives(seed):
    dense = Dense(seed)
    fast, p, e = Likelihood(dense.components, THETA), dense.projection(THETA), dense.residual
    other = THETA[::-1].copy()
    assert fast.value - Likelihood(dense.components, other).value == pytest.approx(
        dense.value(THETA) - dense.value(other), abs=1e-4
    )
    assert_allclose(fast.traces, [np.trace(p @ k) for k in dense.kernels], rtol=1e-5)
    assert_allclose(fast.quadratic_forms(e[:, None]), [e @ p @ k @ p @ e for k in dense.kernels], rtol=1e-4)
    information = [[np.trace(p @ k @ p @ m) / 2 for k in dense.kernels] for m in dense.kernels]
    assert_allclose(fast.information(np.arange(5)), information, rtol=1e-3)


def test_weights_on_innovations_keep_their_variance():
    dense = Dense(0)
    weights = dense.projection(THETA) @ np.random.default_rng(1).normal(size=(len(dense.residual), 2))
    on_innovations = Likelihood(dense.components, THETA).on_innovations(weights)
    assert_allclose(
        on_innovations.T @ on_innovations, weights.T @ dense.covariance(THETA) @ weights, rtol=1e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_maximum_is_that_of_a_general_optimiser(seed):
    dense, least = Dense(seed), np.array([1e-4, 0, 0, 0, 0])
    best = minimize(lambda theta: -dense.value(theta), THETA, bounds=[(low, None) for low in least])
    found = maximise(dense.components, np.full(5, 0.2), least).theta
    assert dense.value(found) == pytest.approx(-best.fun, abs=2e-3)
    assert (found >= least).all()


def test_a_stratum_that_has_ended_hands_on_its_state():
    first, slot = slots_of(np.array([0, 1, 0, 2, 1, 2, 3, 3]))
    assert first.tolist() == [0, 1, 3, 6]
    assert slot.max() == 1 and slot[2] == slot[0] != slot[1]


def test_the_variance_function_is_found_despite_a_stray_event_at_a_tiny_mean():
    rng = np.random.default_rng(0)
    mean = np.append(1e-6, np.exp(rng.uniform(0, 6, 20_000)))
    residual = np.append(1e6**0.5 * 30, rng.normal(size=20_000) * np.sqrt(3 / mean[1:] + 0.1))
    found = VarianceFunction.of(Partitions.of([Residuals(residual, mean, events=mean)]))
    assert (found.dispersion, found.excess) == pytest.approx((3, 0.1), rel=0.08)
