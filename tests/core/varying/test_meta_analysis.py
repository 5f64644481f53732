import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import ROOT

from longseq.core.varying.meta_analysis import Estimates, Pooling, Spread

METAFOR = json.loads((ROOT / "tests/references/meta.json").read_text())


def estimates_of(y, v, z=None):
    root = 1 / np.sqrt(v)
    design = np.column_stack([np.ones(len(y)), *([] if z is None else [z])])
    return Estimates(root[:, None, None], (root * y)[:, None], design[:, None])


@pytest.mark.parametrize("case", METAFOR["cases"])
def test_one_slope_equals_metafor(case):
    estimates = estimates_of(case["y"], case["v"], case["z"])
    pooling, spread = Pooling.by_reml(estimates), Spread(estimates)
    test = estimates.cochran()
    ours = {
        "mean": pooling.mean,
        "se": np.sqrt(np.diag(pooling.hartung_knapp)),
        "df": pooling.residual_df,
        "tau": spread.tau,
        "tau_limits": spread.interval(0.95),
        "i2": spread.i_squared,
        "q": test.statistic,
        "p_value": test.p_value,
        "shrunk": pooling.shrunken[:, 0],
    }
    for name, value in ours.items():
        assert_allclose(value, case[name], rtol=1e-7, atol=1e-6, err_msg=name)


def test_slopes_that_agree_better_than_chance_get_the_profile_likelihoods_limit():
    case = METAFOR["alike"]
    assert_allclose(Spread(estimates_of(case["y"], case["v"])).interval(0.95), case["tau_limits"], rtol=1e-6)


def test_the_range_of_precise_slopes_equals_metafor():
    estimates = estimates_of(METAFOR["precise"]["y"], np.full(9, 1e-6))
    pooling = Pooling.by_reml(estimates)
    half = Spread(estimates).half_range(pooling.hartung_knapp.item(), 0.95)
    assert_allclose(pooling.mean + np.array([-half, half]), METAFOR["precise"]["range"], rtol=1e-4)


@pytest.fixture(scope="module")
def vector():
    case = METAFOR["vector"]
    root = np.linalg.inv(np.linalg.cholesky(case["variances"]))
    return Estimates(root, np.einsum("iab,ib->ia", root, case["slopes"]), np.tile(np.eye(3), (15, 1, 1)))


def test_a_vector_of_slopes_equals_metafor(vector):
    pooling = Pooling.by_reml(vector)
    for name in ("mean", "variance", "between"):
        assert_allclose(getattr(pooling, name), METAFOR["vector"][name], rtol=1e-4, atol=1e-6, err_msg=name)
    assert_allclose(vector.cochran().statistic, METAFOR["vector"]["q"])


def test_a_contrast_has_its_own_estimate_and_variance_unless_a_subject_cannot_see_it(vector):
    case, contrast = METAFOR["vector"], np.array([1.0, -2.0, 0.5])
    root = vector.root.copy()
    root[0, 2] = 0
    spread = Spread(Estimates(root, vector.whitened, vector.to_subjects).of(contrast[None]))
    assert spread.is_informed.tolist() == [False] + [True] * 14
    assert_allclose(spread.values[1:], (case["slopes"] @ contrast)[1:])
    assert_allclose(1 / spread.precision[1:], (contrast @ case["variances"] @ contrast)[1:])
