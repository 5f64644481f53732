import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from render.report.test_pages import HOSTILE, Page
from samples import simulate
from tracking.recording import stored_runs

import longseq
from longseq.base.spreadsheet import read_csv

SIMULATED = ("data=goup", "data.subjects=8", "data.length=150", "data.mean_count=5", "data.sigma_e2=0.1")
DIFFERING = (*SIMULATED, "data.covariate=binary", "data.slope_sd=0.6")


def test_the_terminal_the_files_the_store_and_a_comparison_agree(run):
    shown = run("fit", *DIFFERING, "model.varying=[x]", "output=own", "tracking=mlflow").out
    spread = read_csv(Path("own/heterogeneity.csv")).iloc[0]
    lower, upper = spread["prediction_rate_ratio_lower"], spread["prediction_rate_ratio_upper"]
    assert f"on average, and from {lower:#.3g} to {upper:#.3g} in 95% of subjects" in shown
    assert spread["mean"] == read_csv(Path("own/estimates.csv")).set_index("term").loc["x", "estimate"]
    assert read_csv(Path("own/varying.csv"))["subject"].astype(int).tolist() == list(range(1, 9))
    (stored,) = stored_runs().values()
    assert stored.data.metrics["heterogeneity/tau/x"] == pytest.approx(spread["tau"])

    run("fit", *DIFFERING, "output=pooled")
    compared = run("compare", "pooled", "own").out
    assert f"{spread['tau']:#.3g} (" in compared and "mean over subjects in (2)" in compared
    run("fit", "--config", "own", "output=again")
    assert Path("again/varying.csv").read_bytes() == Path("own/varying.csv").read_bytes()


def test_time_effects_are_repeated_from_the_saved_config(run):
    run("fit", *DIFFERING, "model.time_effects=0.1", "output=first")
    run("fit", "--config", "first", "output=again")
    assert json.loads(Path("again/summary.json").read_text())["times"] == 10


def test_a_study_measures_each_subjects_interval_against_its_own_truth(run):
    run(
        "study",
        *DIFFERING,
        "model.varying=x",
        "data.sigma_c2=0.1",
        "data.length=2000",
        "study.replicates=8",
        "engine=threads",
        "output=out",
    )
    rows = pd.read_parquet("out/replicates.parquet").set_index("term")
    raw = rows.loc["x: a subject"]
    assert np.corrcoef(raw["truth"], raw["estimate"])[0, 1] > 0.9
    assert (rows.loc["x: SD", "truth"] == 0.6).all()


def test_shared_placebos_are_left_out_under_time_effects(run):
    words = (
        "experiment=placebo",
        "data.regular=true",
        "model.time_effects=true",
        "study.only=[row,step,default]",
    )
    finished = run("study", *SIMULATED, *words, "model.formula=y ~ z", "study.replicates=1", "engine=threads")
    assert "'step' is shared by all subjects" in finished.err


def test_the_placebo_for_subjects_is_left_out_if_it_would_vary(run):
    words = "experiment=placebo", "model.varying=[placebo]", "study.only=[row,subject,default]"
    finished = run("study", *SIMULATED, *words, "study.replicates=1", "engine=threads")
    assert "'subject' is constant within subjects" in finished.err


@pytest.mark.parametrize(("subjects", "named"), [(8, 8), (300, 21)])
def test_the_forest_of_subjects_keeps_its_size_and_names_some(subjects, named):
    frame = simulate(subjects=subjects, length=30, covariate="binary", mean_count=10)
    figure = longseq.fit(frame, "y ~ x", "subject", "time", varying="x").plot(by_subject=True)
    assert len(figure.axes[0].get_yticklabels()) == named and figure.get_figheight() < 7


def test_the_report_draws_the_subjects_and_keeps_their_names_as_text():
    frame = simulate(subjects=4)
    frame["subject"] = np.array(HOSTILE)[frame["subject"] - 1]
    result = longseq.fit(frame, "y ~ poly(wave, 2)", "subject", "time", varying="wave")
    page = Page(result.report())
    assert "script" not in page.tags and HOSTILE[0] in page.picture_text()
    assert "multivariate random-effects meta-analysis" in page.text and "shrunken curves of each" in page.text
    assert len(result.plot("wave").axes[0].lines) == 4 + 2
