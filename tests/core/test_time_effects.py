import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import ROOT, assert_matches, assert_same, codes

import longseq
from longseq.core.panel import crossing
from longseq.plugins.correlation.overdispersed import Overdispersed

ROBUST = {"correlation": "independence", "variance": "robust"}
CLUB = json.loads((ROOT / "tests/references/time_effects.json").read_text())


@pytest.fixture(scope="module")
def panel():
    return pd.DataFrame(CLUB["data"]).assign(copy=lambda frame: frame["m"])


def fit(frame, formula="y ~ x + w", time="time", time_effects=True, **options):
    return longseq.fit(frame, formula, "subject", time, time_effects=time_effects, **options)


def dummies(frame, *columns):
    return np.column_stack([pd.get_dummies(frame[name], dtype=float) for name in columns])[:, 1:]


@pytest.mark.parametrize(
    ("name", "outcome", "options"),
    [
        ("poisson", "cancelled", {"exposure": "flights"}),
        ("strata", "late60", {"exposure": "flights", "strata": "month(date)"}),
        ("binomial", "I(late60 > 0)", {"family": "binomial"}),
        ("gaussian", "late60", {"family": "gaussian", "weights": "flights"}),
    ],
)
def test_independence_equals_pyfixest(flights, reference, name, outcome, options):
    formula = f"{outcome} ~ afternoon + precip + low_visibility"
    result = longseq.fit(flights, formula, "route", "date", time_effects=True, **ROBUST, **options)
    for column in ("estimate", "se"):
        assert_matches(result.estimates[column], reference("fixest")[name][column], 1e-6)


@pytest.mark.parametrize(
    ("name", "period", "rtol"),
    [("balanced", True, 1e-9), ("periods", 4, 1e-3), ("unbalanced", True, 0.01), ("counts", True, 0.01)],
)
def test_cr2_is_that_of_the_model_with_dummies(panel, name, period, rtol):
    frame = panel if name in ("balanced", "periods") else panel[panel["kept"]]
    formula, family = ("y ~ x + w", "poisson") if name == "counts" else ("m ~ x + w", "gaussian")
    result = fit(
        frame, formula, time_effects=period, family=family, correlation="independence", variance="cr2"
    )
    for column in ("estimate", "se", "df"):
        assert_allclose(result.estimates[column][1:], CLUB[name][column], rtol=rtol)
    eta, lost = result.analysis.inference.variance.joint_df(np.eye(2))
    assert_allclose(eta - lost, CLUB[name]["joint_df"], rtol=rtol)


def test_influence_is_the_change_without_a_subject(panel):
    result = fit(panel, "m ~ x + w", family="gaussian", variance="cr3")
    changes = []
    for subject in range(1, 8):
        others = panel[panel["subject"] != subject]
        design = np.column_stack((others[["x", "w"]], dummies(others, "subject", "time")))
        changes.append(result.estimates["estimate"][1:] - np.linalg.lstsq(design, others["m"])[0][:2])
    assert_allclose(result.influence[["x", "w"]], changes, rtol=1e-7)
    assert_allclose(result.estimates["se"][1:], np.linalg.norm(changes, axis=0), rtol=1e-7)


def test_the_overdispersed_fit_is_a_negative_binomial_with_dummies(panel):
    frame = panel[panel["kept"]].assign(weight=lambda frame: 1 + frame["time"] % 3)
    design = np.column_stack((frame[["x", "w"]], dummies(frame, "subject", "time")))
    family = sm.families.NegativeBinomial(alpha=np.expm1(0.3))
    expected = sm.GLM(frame["y"], design, family, var_weights=frame["weight"]).fit(tol=1e-13)
    result = fit(frame, weights="weight", correlation=Overdispersed(sigma_c2=0.1, sigma_e2=0.2))
    assert_allclose(result.estimates["estimate"][1:], expected.params[:2], rtol=1e-6)
    assert_allclose(result.fitted, expected.fittedvalues, rtol=1e-6)


def test_subject_level_terms_are_adjusted_for_the_times_that_each_subject_has(panel):
    frame = panel[(panel["time"] > 15) | (panel["subject"] % 2 == 0)].assign(
        arm=lambda frame: frame["subject"] % 2
    )
    design = np.column_stack((frame["x"], dummies(frame, "time", "subject")))
    effects = np.linalg.lstsq(design, frame["m"])[0][-7:]
    result = fit(frame, "m ~ arm + x", family="gaussian")
    assert_allclose(result.estimates.loc["arm", "estimate"], effects[::2].mean() - effects[1::2].mean())


def test_a_prediction_is_at_the_average_time_with_eventless_times_counted(panel):
    frame = panel.assign(y=panel["y"].where(panel["time"] > 4, 0))
    result = fit(frame, "y ~ 1", **ROBUST)
    assert_allclose(result.subjects["effect"], np.log(frame.groupby("subject")["y"].mean()), rtol=1e-6)
    assert result.summary["dropped"] == {"time or subject without events": 28}
    assert result.summary["times"] == 36


@pytest.mark.parametrize("sparse", [False, True])
def test_the_solvers_agree(monkeypatch, sparse):
    rng = np.random.default_rng(0)
    group = rng.integers(30, size=900)
    layout = crossing.Crossing(group, pd.factorize(group + rng.integers(8, size=900))[0])
    weight, columns = rng.lognormal(size=900), rng.normal(size=(900, 2))
    design = np.hstack((np.eye(30)[layout.group], np.eye(layout.times)[layout.time]))
    root = np.sqrt(weight)[:, None]
    expected = columns - design @ np.linalg.lstsq(root * design, root * columns)[0]
    monkeypatch.setattr(crossing, "MOST_CELLS_PER_ROW", 0 if sparse else 8)
    for always, most in ((100, 100), (0, 0)):
        monkeypatch.setattr(crossing, "ALWAYS_FACTORED", always)
        monkeypatch.setattr(crossing, "MOST_FACTORED", most)
        assert_allclose(layout.parts(weight, columns).rest, expected, atol=1e-8)


def test_periods_follow_the_local_calendar(panel):
    dates = pd.Timestamp("2024-03-01 23:30") + pd.to_timedelta(panel["time"], "D")
    frame = panel.assign(
        date=dates.dt.tz_localize("America/New_York"), week=dates.dt.isocalendar().week.astype(int)
    )
    assert_same(fit(frame, time="date", time_effects="week", **ROBUST), fit(frame, time="week", **ROBUST))


def test_the_order_of_rows_and_a_shared_shock_change_nothing(panel):
    shocked = panel.assign(m=panel["m"] + 10 * np.sin(panel["time"] ** 2)).sample(frac=1, random_state=0)
    first, second = (fit(frame, "m ~ x + w", family="gaussian").estimates[1:] for frame in (panel, shocked))
    pd.testing.assert_frame_equal(first, second, rtol=1e-7)


def test_auto_takes_a_diagonal_covariance_without_a_warning(panel):
    result = fit(panel, "y ~ x")
    assert result.summary["choices"]["correlation"]["reason"] == "time effects need a diagonal covariance"
    assert "first_choice_failed" not in codes(result)
    assert "and one for each value of time" in result.report()


def test_two_subjects_get_the_interval_of_their_difference(panel):
    pair = panel[panel["subject"] < 3]
    difference = (
        pair[pair["subject"] == 1].set_index("time")[["m", "x"]]
        - pair[pair["subject"] == 2].set_index("time")[["m", "x"]]
    )
    expected = longseq.fit(
        difference.reset_index(), "m ~ x", time="time", family="gaussian", correlation="independence"
    )
    result = fit(pair, "m ~ x", family="gaussian")
    assert_allclose(
        *(each.estimates.loc["x", ["estimate", "se"]].astype(float) for each in (result, expected)), rtol=0.02
    )


def test_one_treated_subject_gets_no_interval(panel):
    frame = panel[panel["kept"]].assign(w=lambda frame: frame["w"] * (frame["subject"] == 3))
    result = fit(frame)
    assert result.estimates["se"].isna().to_dict() == {"Intercept": False, "x": False, "w": True}


def test_an_event_study_recovers_an_effect_that_grows():
    frame = pd.DataFrame({"subject": np.repeat(range(8), 30), "time": np.tile(range(30), 8)})
    frame["start"] = frame["subject"].map({0: 8, 1: 8, 2: 14, 3: 14, 4: 20, 5: 20})
    since = frame["time"] - frame["start"]
    noise = np.random.default_rng(0).normal(0, 0.01, 240)
    frame = frame.assign(
        m=(since + 1).clip(0, 3).fillna(0) + np.sin(frame["time"]) + noise, treated=since >= 0
    )
    term = "C(ifelse(is.na(start), -1, pmax(pmin(time - start, 2), -3)), ref=-1)"
    study = fit(frame, f"m ~ {term}", family="gaussian")
    assert_allclose(study.estimates["estimate"][1:], [0, 0, 1, 2, 3], atol=0.02)
    assert "staggered_starts" not in codes(study)
    assert "staggered_starts" in codes(fit(frame, "m ~ treated", family="gaussian"))


@pytest.mark.parametrize(("formula", "suggested"), [("y ~ x", True), ("y ~ shared", False)])
def test_the_shock_warning_suggests_time_effects_where_they_leave_the_term(formula, suggested):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"subject": np.repeat(range(12), 200), "time": np.tile(range(200), 12)})
    shared, shock = rng.normal(size=(2, 200))[:, frame["time"]]
    frame = frame.assign(
        shared=shared, x=shared + rng.normal(size=2400), y=rng.poisson(20 * np.exp(shock / 2))
    )
    (message,) = (
        note.message
        for note in fit(frame, formula, time_effects=False).warnings
        if note.code == "shared_shocks"
    )
    assert ("time_effects" in message) == suggested


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x + ns(time, 3)"}, r"absorb 'ns\(time, 3\)'"),
        ({"formula": "y ~ x + I(time + subject)"}, "absorb"),
        ({"formula": "y ~ x + I(x + time)"}, "aliased"),
        ({"correlation": "goup"}, "diagonal working covariance"),
        ({"resampling": "blocks"}, "different times"),
        ({"subject_effects": "none"}, "intercepts too"),
        ({"where": "subject == 1"}, "only one"),
        ({"time": None}, "needs a time"),
        ({"time": "time + subject / 10"}, "No two subjects"),
        ({"time_effects": "week"}, "plain numbers"),
        ({"varying": "x"}, "Keep one"),
        ({"formula": "I(m > 2) ~ copy", "family": "binomial"}, "separation by"),
    ],
)
def test_what_cannot_work_is_refused_with_its_reason(panel, options, message):
    with pytest.raises(longseq.InputError, match=message):
        fit(panel, **options)


def cohorts():
    """Two arms of 10 subjects. One is seen at the times 0 to 20, and the other at 20 to 40."""
    rng, subject = np.random.default_rng(0), np.repeat(range(20), 21)
    time = np.tile(range(21), 20) + 20 * (subject % 2)
    frame = pd.DataFrame({"subject": subject, "time": time, "arm": subject % 2, "x": rng.normal(size=420)})
    return frame.assign(m=rng.normal(size=41)[time] + rng.normal(size=420))


def test_a_subject_level_term_has_the_error_of_the_time_effects():
    frame = cohorts()
    result = fit(frame, "m ~ arm", family="gaussian")
    # The subjects do not differ, so least squares with dummies has the right error for the arms' difference.
    columns = [pd.get_dummies(frame["subject"]), pd.get_dummies(frame["time"], drop_first=True)]
    contrast = np.append(np.tile([-0.1, 0.1], 10), np.zeros(40))
    expected = sm.OLS(frame["m"], np.column_stack(columns).astype(float)).fit().t_test(contrast)
    assert_allclose(result.estimates.loc["arm", "estimate"], expected.effect.item())
    assert 0.95 < result.estimates.loc["arm", "se"] / expected.sd.item() < 1.3


@pytest.mark.parametrize(("term", "is_warned"), [("arm", True), ("I(subject < 10)", False)])
def test_a_comparison_across_strata_of_time_is_not_adjusted_and_says_so(term, is_warned):
    frame = cohorts().assign(block=lambda frame: frame["time"] // 7)
    result = fit(frame, f"m ~ {term} + x", family="gaussian", strata="block")
    assert ("times_unlinked" in codes(result)) == is_warned
