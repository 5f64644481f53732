"""Predictions take a quicker way than a few contrasts do, and must come to the same."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import fit, simulate
from scipy import stats

from longseq.core.inference.quartic import squared_forms
from longseq.core.inference.variance import t_quantile


@pytest.mark.parametrize("variables", [1, 2, 7])
def test_the_polynomial_equals_the_forms_taken_one_by_one(variables):
    rng = np.random.default_rng(0)
    points, forms = rng.normal(size=(1200, variables)), rng.normal(size=(6, variables, variables))
    squares = np.einsum("ja,iab,jb->ij", points, forms, points) ** 2
    assert_allclose(
        squared_forms(points, forms[:4], forms[4:]), squares[:4].sum(axis=0) - squares[4:].sum(axis=0)
    )


@pytest.mark.parametrize("probability", [0.6, 0.975, 0.9995])
def test_many_quantiles_equal_scipys(probability):
    df = np.append(np.geomspace(0.5, 1e6, 2000), [np.inf, np.nan])
    assert_allclose(t_quantile(df, probability), stats.t.ppf(probability, df), rtol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "cr3"},
        {"variance": "two_way_adjusted"},
        {"variance": "time_scales"},
        {"varying": "wave"},
        {"time_effects": 0.05, "variance": "cr2"},
    ],
    ids=str,
)
def test_many_rows_get_the_errors_that_each_gets_alone(options):
    frame = simulate(shared_variance=0.2)
    result = fit(frame, **options)
    pd.testing.assert_frame_equal(result.predict(frame)[::400], result.predict(frame[::400]), rtol=1e-9)
    variance, contrasts = result.analysis.inference.variance, np.random.default_rng(0).normal(size=(100, 2))
    assert_allclose(
        variance.separate_df(contrasts), [variance.degrees_of_freedom(row[None]) for row in contrasts]
    )
    assert_allclose(
        variance.separate_variances(contrasts), [variance.of(row[None]).item() for row in contrasts]
    )
