"""Many subjects and columns are taken a part at a time, which must change no number."""

import numpy as np
import pandas as pd
import pytest
from samples import assert_same, fit, simulate

from longseq.core.fitting import equations
from longseq.core.inference import sandwich
from longseq.core.panel import rows


@pytest.mark.parametrize(
    "options",
    [
        {"correlation": "goup", "variance": "cr2"},
        {"correlation": "goup", "variance": "two_way_adjusted", "subject_effects": "none"},
        {"correlation": "independence", "variance": "cr3", "strata": "floor(2 * time)"},
        {"family": "quasipoisson", "correlation": "ar1", "variance": "cr2"},
    ],
)
def test_matrices_that_are_made_again_give_the_same_results(monkeypatch, options):
    frame = simulate(subjects=60, length=12, length_sd=0.6, mean_count=8, sigma_c2=0.2, sigma_e2=0.2)
    frame["g"] = np.random.default_rng(0).choice(list("abcdefghijklmn"), len(frame))
    whole = fit(frame, "y ~ z + x + g", **options)
    tests, influence, cic = whole.tests, whole.influence, whole.cic
    for module, name, value in (
        (rows, "PART_CELLS", 1),
        (equations, "MOST_HELD_CELLS", 1),
        (sandwich, "MOST_CELLS", 900),
    ):
        monkeypatch.setattr(module, name, value)
    parted = fit(frame, "y ~ z + x + g", **options)
    assert callable(parted.analysis.inference.fit.as_solved.derivative.parts[1])
    assert_same(parted, whole)
    pd.testing.assert_frame_equal(parted.tests, tests, rtol=1e-6)
    pd.testing.assert_frame_equal(parted.influence, influence, rtol=1e-5)
    assert parted.cic == pytest.approx(cic)
