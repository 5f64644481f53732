"""What earlier versions wrote must open. Add to tests/stored/ with each format version, and never edit it."""

import shutil

import pandas as pd
import pytest
from samples import ROOT

VERSIONS = sorted((ROOT / "tests/stored").iterdir())


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_a_stored_fit_compares_and_repeats(run, stored):
    run("fit", "--config", stored / "fit/config.yaml", "output=again")
    pd.testing.assert_frame_equal(
        pd.read_csv("again/estimates.csv"), pd.read_csv(stored / "fit/estimates.csv"), rtol=1e-5
    )
    assert "rate ratio" in run("compare", stored / "fit", "again").out.lower()


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_a_stored_study_carries_on(run, stored):
    shutil.copytree(stored / "study", "study")
    shown = run(
        "study", "--config", "study/config.yaml", "study.replicates=4", "engine=threads", "output=study"
    )
    assert "Reusing 2 of 4" in shown.err
    assert pd.read_csv("study/summary.csv")["replicates"].eq(4).all()
