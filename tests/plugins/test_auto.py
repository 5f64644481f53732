"""`correlation=auto` and `variance=auto`."""

import gc
import json
import weakref
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import SMALL, codes, fit, fit_flights, simulate
from tracking.recording import mlflow

from longseq import FitError, InputError
from longseq.contracts import Adaptive, Candidates, WorkingCorrelation
from longseq.core.subject_effects import Reweighted
from longseq.plugins.correlation.auto import Auto
from longseq.plugins.correlation.goup import Goup
from longseq.plugins.correlation.independence import Independence
from longseq.plugins.data.goup import GoupSimulation
from longseq.plugins.resampling.blocks import SeparatedBlocks
from longseq.plugins.variance.auto import Auto as AutoVariance
from longseq.plugins.variance.cr2 import Cr2
from longseq.plugins.variance.period import ByPeriod
from longseq.plugins.variance.two_way_adjusted import TwoWayAdjusted
from longseq.workflow.config.components import method_of
from longseq.workflow.config.composition import Composer
from longseq.workflow.config.options import catalogue

LAGGED = {"subjects": 30, "length": 800, "covariate": "binary", "lagged_effect": 0.3, "persistence": 0.8}


def chosen(result):
    return [choice["chosen"] for choice in result.summary["choices"].values()]


def assert_identical(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_when_no_check_fails_the_numbers_are_those_of_goup_and_cr2():
    kept = 0
    for seed in range(30):
        frame = simulate(seed, subjects=20)
        result = fit(frame)
        if chosen(result) == ["goup", "cr2"]:
            kept += 1
            explicit = fit(frame, correlation="goup", variance="cr2")
            assert_identical(result.estimates, explicit.estimates)
            assert_identical(result.independence, explicit.independence)
            assert result.warnings == explicit.warnings
            assert result.first_choice is None
    assert kept >= 25


def test_on_flights_both_switch_and_goup_stays_in_view(flights):
    result = fit_flights(flights)
    assert chosen(result) == ["overdispersed", "two_way_adjusted"]
    assert codes(result) == ["methods_disagree", "shared_shocks", "subjects_differ"]
    others = {
        name: fit_flights(flights, correlation=name, variance="two_way_adjusted")
        for name in ("overdispersed", "goup", "independence")
    }
    assert_identical(result.estimates, others["overdispersed"].estimates)
    assert_identical(result.first_choice.drop(columns="disagrees"), others["goup"].estimates)
    assert_identical(result.independence.drop(columns="disagrees"), others["independence"].estimates)
    assert result.summary["correlation"].items() >= others["goup"].summary["correlation"].items()
    assert result.first_choice.loc[["precip", "jfk"], "disagrees"].tolist() == [True, False]
    for words in (
        "Chose correlation=overdispersed over goup",
        "Chose variance=two_way_adjusted",
        "under goup",
    ):
        assert words in repr(result)


def test_the_choice_reaches_the_screen_the_files_the_store_and_compare(run):
    shown = run("fit", "data=flights", "output=out", "tracking=mlflow")
    reason = json.loads(Path("out/summary.json").read_text())["choices"]["correlation"]["reason"]
    assert "'precip' in neighbouring rows" in reason
    assert reason in shown.out
    assert Path("out/first_choice.csv").exists()
    client = mlflow.MlflowClient(f"sqlite:///{Path('runs/mlflow.db').resolve()}")
    (tracked,) = client.search_runs([client.get_experiment_by_name("longseq").experiment_id])
    assert tracked.data.tags["correlation.reason"] == reason
    assert tracked.data.tags["variance.chosen"] == "two_way_adjusted"
    assert tracked.data.metrics["choices/variance.evidence.z_residuals"] > 3
    compared = run("compare", "--output", "both").out
    assert f"auto chose correlation=overdispersed in (1): {reason}" in compared
    assert "shared_shocks (acted on)" in compared
    assert set(pd.read_csv("both/comparison.csv")["variance.chosen"]) == {"two_way_adjusted"}


def test_a_lagged_effect_is_covered_where_goup_fails():
    source, covered = GoupSimulation(**LAGGED, mean_count=1), []
    for seed in range(20):
        data = source.load(None, np.random.default_rng(seed))
        result = fit(data.frame, "y ~ x")
        rows = (result.estimates.loc["x"], result.first_choice.loc["x"])
        covered.append([row["lower"] < data.truth["x"] < row["upper"] for row in rows])
    auto, goup = np.sum(covered, axis=0)
    assert auto >= 17
    assert goup <= 3


def test_a_confounder_causes_no_switch():
    frame = simulate(**LAGGED).assign(noise=lambda f: np.random.default_rng(0).normal(size=len(f)))
    assert chosen(fit(frame, "y ~ x + noise"))[0] == "overdispersed"
    assert chosen(fit(frame, "y ~ x + noise", confounders=["x"]))[0] == "goup"


def test_very_short_sequences_get_independence():
    frame = simulate(subjects=3000, length=10, length_sd=0, sigma_b2=1, gamma=10, covariate="binary", beta=1)
    result = fit(frame, "y ~ x")
    assert chosen(result)[0] == "independence"
    assert result.first_choice.loc["x", "lower"] > 1 > result.estimates.loc["x", "lower"]
    assert "gamma" in result.summary["correlation"]
    assert result.independence is not None
    assert "methods_disagree" in codes(fit(frame, "y ~ x", correlation="overdispersed"))


@pytest.mark.parametrize(("power", "expected"), [(1, "independence"), (2, "overdispersed")])
def test_once_goup_is_set_aside_the_variance_function_decides(power, expected):
    frame, rng = simulate(), np.random.default_rng(0)
    # Weights that vary rule GOUP out.
    frame = frame.assign(exposure=np.exp(1.5 * rng.normal(size=len(frame))), w=1 + rng.random(len(frame)) / 5)
    shape = 4 * frame["exposure"] ** (2 - power)  # the variance goes as this power of the mean
    frame["y"] = rng.poisson(100 * frame["exposure"] * rng.gamma(shape, 1 / shape))
    result, named = (fit(frame, "y ~ x", weights="w", correlation=name) for name in ("auto", expected))
    assert chosen(result)[0] == expected
    assert_identical(result.estimates, named.estimates)
    assert chosen(fit(frame, "y ~ x", weights="w", rules="0.2"))[0] == "overdispersed"


def test_holding_a_parameter_means_goup(flights):
    result = fit_flights(flights, correlation=Auto(gamma=0.5))
    assert_identical(result.estimates, fit_flights(flights, correlation=Goup(gamma=0.5)).estimates)
    assert "methods_disagree" in codes(result)


def test_a_held_parameter_stays_when_a_listed_method_names_goup(run):
    methods = [
        "table.methods.listed=[correlation=goup]",
        "table.methods.explicit=[correlation=goup,correlation.gamma=7]",
    ]
    run("fit", *SMALL, "correlation.gamma=7", *methods, "output=out")
    estimates = pd.read_csv("out/table.csv").pivot(index="term", columns="method", values="estimate")
    assert estimates["listed"].equals(estimates["explicit"])


def test_a_period_goes_to_the_two_way_variance(flights):
    result = fit_flights(flights, variance=AutoVariance(period=7))
    assert_identical(result.estimates, fit_flights(flights, variance=TwoWayAdjusted(period=7)).estimates)


def test_under_resampling_shocks_get_a_warning(flights):
    blocks = SeparatedBlocks(draws=3)
    result = fit_flights(flights, resampling=blocks)
    explicit = fit_flights(flights, correlation="overdispersed", variance="cr2", resampling=blocks)
    assert_identical(result.estimates, explicit.estimates)
    assert "two_way_adjusted with resampling=none" in result.warnings[1].message


def test_shocks_are_found_with_two_subjects():
    rng, days = np.random.default_rng(0), 400
    weather, shock = np.tile(rng.normal(size=(2, days)), 2)
    frame = pd.DataFrame(
        {"subject": np.repeat([1, 2], days), "time": np.tile(np.arange(days), 2), "x": weather}
    )
    result = fit(frame.assign(y=rng.poisson(50 * np.exp(shock / 2))), "y ~ x", exposure=None)
    assert chosen(result)[1] == "time_scales"
    assert "shared_shocks" in codes(result)


class Diverging(WorkingCorrelation):
    def estimate(self, fit, preliminary):
        raise FitError("It did not converge.")


class Careful(Diverging, Adaptive):
    def candidates(self):
        return {"diverging": Diverging(), "independence": Independence()}


def test_a_plugin_can_adapt_too_and_a_failed_first_choice_is_reported(small):
    result = fit(small, correlation=Careful())
    assert_identical(result.estimates, fit(small, correlation="independence").estimates)
    assert "first_choice_failed" in codes(result)


@dataclass(frozen=True, eq=False)
class Offering(AutoVariance):
    offered: object = None

    def candidates(self):
        return self.offered


def test_candidates_serve_by_their_roles_and_not_their_order(small):
    adaptive = Offering(offered=Candidates(by_period=("few", ByPeriod()), by_subject=("many", Cr2())))
    assert chosen(fit(small, variance=adaptive))[1] == "many"
    assert chosen(fit(small[small["subject"] == 1], "y ~ x", variance=adaptive))[1] == "few"


def test_a_plain_mapping_of_candidates_takes_its_roles_from_its_order(small):
    adaptive = Offering(
        offered={"first": Cr2(), "second": TwoWayAdjusted(), "third": ByPeriod(), "fourth": Cr2()}
    )
    assert chosen(fit(small, variance=adaptive))[1] == "first"
    assert chosen(fit(small[small["subject"] == 1], "y ~ x", variance=adaptive))[1] == "third"


def test_candidates_without_the_first_role_are_refused(small):
    with pytest.raises(InputError, match="no candidate as its by_subject"):
        fit(small, variance=Offering(offered=Candidates(by_period=("few", ByPeriod()))))


@pytest.mark.parametrize("strata", [None, "floor(2 * time)"])
def test_a_result_does_not_keep_the_solves_of_the_last_pass(small, strata):
    kept = fit(small, correlation="goup", strata=strata).analysis.inference.fit
    assert kept.covariance.links_rows
    assert not kept.as_solved.last_solves


def test_a_plugin_is_not_adaptive_by_the_name_of_a_setting(small):
    @dataclass(frozen=True)
    class Tuned(Cr2):
        candidates: tuple = (1, 2)

    assert "variance" not in fit(small, variance=Tuned()).summary["choices"]


def test_a_fit_is_freed_without_the_garbage_collector(small):
    gc.disable()
    try:
        rows = weakref.ref(fit(small).analysis.inference.panel)
        assert rows() is None
    finally:
        gc.enable()


def test_the_papers_stage_two_stays_when_a_listed_method_reweights():
    composer = Composer(catalogue())
    config = composer.vary(composer.compose(["subject_effects.slope_error=false"]), ["subject_effects=irls"])
    assert method_of(config).subject_effects == Reweighted(slope_error=False)
