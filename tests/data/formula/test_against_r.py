import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth

from longseq.data.model import Model
from longseq.data.model_data import prepare

R = json.loads((Path(__file__).parents[2] / "references/terms.json").read_text())
FRAME = (
    pd.DataFrame(R["data"])
    .astype({"grade": pd.CategoricalDtype(["low", "mid", "high"], ordered=True)})
    .assign(y=0)
)


def projection(columns):
    basis = orth(columns / np.maximum(np.abs(columns).max(axis=0), 1e-6), rcond=1e-8)
    return basis @ basis.T


@pytest.mark.parametrize("terms", R["columns"])
def test_a_term_spans_what_it_does_in_r_and_predicts_as_it_was_fitted(terms):
    data = prepare(FRAME, Model(f"y ~ {terms}", "id", "t"))
    design = np.column_stack(data.design)
    assert_allclose(projection(design), projection(np.array(R["columns"][terms]).T), atol=1e-6)
    assert np.linalg.matrix_rank(design) == design.shape[1]
    for rows in ([7], [30, 2], [1, 2, 3, 4, 5]):
        assert_allclose(data.encode(FRAME.iloc[rows])[0], design[rows], atol=1e-10)
