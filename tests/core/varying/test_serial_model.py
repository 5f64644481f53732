import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from longseq.core.inference.periods import Periods
from longseq.core.panel.rows import Schedule
from longseq.core.panel.sequences import Sequences
from longseq.core.varying.serial_model import SerialPart, TimeBlocks, rates_of


@pytest.fixture(params=[[0, 1, 2, 3, 4], [0, 3, 4]], ids=["subjects", "strata"])
def model(request):
    rng, starts, firsts = np.random.default_rng(0), np.array([0, 30, 55, 90, 130]), np.array(request.param)
    time = np.concatenate([np.sort(rng.integers(3000, size=length) // 20.0) for length in np.diff(starts)])
    sequences = Sequences(starts, time)
    periods = Periods(np.array([0.0, 80])), Periods(np.array([0.0, 40, 80, 120]))
    positive = rng.uniform(0.5, 2, (4, 130))
    return SerialPart(
        sequences=sequences,
        firsts=firsts,
        divisions=tuple(TimeBlocks.of(each, sequences, starts[firsts]) for each in periods),
        intercept=positive[0],
        design=rng.normal(size=(130, 2)),
        residuals=rng.normal(size=(130, 1)),
        weights=rng.normal(size=(130, 2)),
        noises=[positive[1], positive[2]],
        loading=positive[3],
        rates=rates_of(Schedule.of(sequences), noises=2),
        mean_squares=60.0,
    )


def dense(model):
    """Each component's K, and the projection P, over all rows."""
    owner, time = model.sequences.owner, model.sequences.time
    gap, linked = (
        np.abs(time[:, None] - time),
        np.outer(model.loading, model.loading) * (owner[:, None] == owner),
    )
    kernels = [np.diag(noise) for noise in model.noises]
    kernels += [linked * (gap == 0 if np.isinf(rate) else np.exp(-rate * gap)) for rate in model.rates[2:]]
    slopes = block_diag(*np.split(model.design, model.sequences.starts[model.firsts[1:-1]]))
    design = np.hstack((model.intercept[:, None] * np.eye(4)[owner], slopes))
    return np.array(kernels), np.eye(130) - design @ np.linalg.pinv(design)


def test_the_moments_equal_dense_algebra(model):
    kernels, projection = dense(model)
    residual, projected, moments = projection @ model.residuals[:, 0], kernels @ projection, model.moments
    assert_allclose(moments.forms.sum(axis=0)[0], kernels @ residual @ residual)
    assert_allclose(moments.expectations.sum(axis=0), np.einsum("kab,lba->kl", projected, projected))
    assert_allclose(moments.of_scores.sum(axis=0), (model.weights.T @ kernels @ model.weights).T)


def test_the_blocks_scores_and_variances_equal_dense_algebra(model):
    kernels, projection = dense(model)
    theta = np.linspace(0, 1, len(kernels))
    covariance = projection @ np.tensordot(theta, kernels, 1) @ projection
    for blocks, variances in zip(model.divisions, model.block_variances(theta), strict=True):
        block = np.repeat(blocks.block_of_cell, np.diff(blocks.cell_starts))
        weights = np.eye(block.max() + 1)[:, block, None] * model.weights
        assert_allclose(variances, weights.mT @ covariance @ weights)
        assert_allclose(model.block_scores(blocks)[:, 0], weights.mT @ projection @ model.residuals[:, 0])
