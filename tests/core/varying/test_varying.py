import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import codes, dense_goup
from scipy import signal, stats

import longseq
from longseq.plugins.correlation.goup import Goup

MODEL = {"correlation": "independence", "variance": "model"}


def diaries(seed=0, subjects=8, days=150, sd=0.3, rate=3.0, latent=0.4):
    """Counts `y`, yes or no `b` and amounts `m`, with each subject's own `slope` for a persistent `x`."""
    rng, subject = np.random.default_rng(seed), np.repeat(range(subjects), days)

    def process(correlation):
        noise = rng.normal(size=(subjects, days + 100)) * np.sqrt(1 - correlation**2)
        return signal.lfilter([1], [1, -correlation], noise)[:, 100:].ravel()

    x, slope = (process(0.8) > 0).astype(float), (0.3 + sd * rng.normal(size=subjects))[subject]
    w = process(0.3) + x
    linear = slope * x + 0.2 * w + latent * process(0.9) + 0.3 * rng.normal(size=subjects)[subject]
    return pd.DataFrame(
        {
            "subject": subject,
            "time": np.tile(range(days), subjects),
            "arm": subject % 2,
            "x": x,
            "w": w,
            "slope": slope,
            "weight": rng.uniform(0.5, 2, len(x)),
            "y": rng.poisson(rate * np.exp(linear)),
            "b": (rng.logistic(size=len(x)) < linear).astype(int),
            "m": linear + rng.normal(size=len(x)),
        }
    )


@pytest.fixture(scope="module")
def frame():
    return diaries()


def fit(frame, formula="y ~ x + w", varying="x", **options):
    return longseq.fit(frame, formula, "subject", "time", varying=varying, **options)


@pytest.mark.parametrize(
    ("outcome", "family", "options"),
    [
        ("y", sm.families.Poisson(), {}),
        ("y", sm.families.Poisson(), {"weights": "weight"}),
        ("y", sm.families.Poisson(), {"strata": "time %% 3"}),
        ("b", sm.families.Binomial(), {"family": "binomial"}),
        ("m", sm.families.Gaussian(), {"family": "gaussian"}),
        ("exp(m)", sm.families.Gamma(sm.families.links.Log()), {"family": "gamma"}),
    ],
)
def test_raw_slopes_are_those_of_a_glm_with_an_interaction(frame, outcome, family, options):
    group = frame["subject"] * 3 + (frame["time"] % 3 if "strata" in options else 0)
    design = np.column_stack(
        (np.eye(8)[frame["subject"]] * frame[["x"]].to_numpy(), frame["w"], pd.get_dummies(group))
    )
    weights = frame["weight"] if "weights" in options else None
    glm = sm.GLM(frame.eval(outcome).to_numpy(), design, family, var_weights=weights).fit(
        tol=1e-13, scale="X2"
    )
    result = fit(frame, f"{outcome} ~ x + w", **MODEL, **options)
    assert_allclose(result.varying["estimate"], glm.params[:8], atol=2e-5)
    assert_allclose(result.varying["se"], glm.bse[:8], rtol=1e-3)
    assert_allclose(result.estimates.loc["w", "estimate"], glm.params[8], atol=1e-5)


def test_raw_slopes_solve_each_subjects_goup_equations(frame):
    result = fit(frame, "y ~ x", correlation=Goup(sigma_c2=0.2, sigma_e2=0.1, gamma=0.1), variance="model")
    for subject, rows in frame.groupby("subject"):
        design, beta = np.column_stack((np.ones(150), rows["x"])), np.array([1.0, 0.0])
        for _ in range(30):
            mean = np.exp(design @ beta)
            solved = np.linalg.solve(dense_goup(rows["time"].to_numpy(), mean, 0.2, 0.1, 0.1), design)
            beta += np.linalg.solve(solved.T @ design, solved.T @ (rows["y"] / mean - 1))
        expected = beta[1], np.linalg.inv(solved.T @ design)[1, 1] ** 0.5
        assert_allclose(result.varying.loc[("x", str(subject)), ["estimate", "se"]], expected, rtol=5e-4)


def test_precise_slopes_give_the_t_test_and_the_regression_of_the_slopes(frame):
    noise = np.random.default_rng(1).normal(0, 1e-4, len(frame))
    exact = frame.assign(m=frame["slope"] * frame["x"] + frame["subject"] ** 2 / 30 + noise)
    slopes = exact.groupby("subject")[["slope", "arm"]].first()
    row = fit(exact, "m ~ x", family="gaussian").estimates.loc["x", ["lower", "upper"]].astype(float)
    assert_allclose(row, stats.ttest_1samp(slopes["slope"], 0).confidence_interval(), rtol=1e-3)

    result, design = fit(exact, "m ~ x * arm", family="gaussian"), sm.add_constant(slopes["arm"])
    # The baselines go by the mean slopes, which differs a little where the subjects' means of x differ.
    for terms, values, rtol in (
        (["x", "x:arm"], slopes["slope"], 1e-3),
        (["Intercept", "arm"], slopes.index**2 / 30, 0.07),
    ):
        expected = sm.OLS(np.asarray(values), design).fit()
        assert_allclose(result.estimates.loc[terms, "estimate"], expected.params, rtol=rtol)
        assert_allclose(result.estimates.loc[terms, "se"], expected.bse, rtol=rtol)
    assert_allclose(
        result.heterogeneity["tau"], sm.OLS(slopes["slope"], design).fit().scale ** 0.5, rtol=1e-3
    )
    assert_allclose(result.subjects["effect"], slopes.index**2 / 30, atol=1e-3)
    assert_allclose(result.fitted, exact["m"], atol=1e-3)


def test_the_working_slopes_are_what_the_second_stage_combines(frame):
    result = fit(frame, "y ~ x")
    slopes, spread = result.varying.loc["x"], result.heterogeneity.loc["x"]
    weights = 1 / (slopes["working_se"] ** 2 + spread["tau"] ** 2)
    expected = sm.WLS(slopes["working_estimate"], np.ones(8), weights).fit()
    assert_allclose(
        result.estimates.loc["x", ["estimate", "se", "df"]].astype(float),
        [*expected.params, *expected.bse, 7],
    )


def test_serial_correlation_is_not_taken_for_heterogeneity():
    rejected, covered = [], []
    for seed in range(25):
        data = diaries(seed, sd=0, rate=30)
        usual, ours = fit(data, "y ~ x", **MODEL), fit(data, "y ~ x", correlation="independence")
        rejected.append([result.heterogeneity["p_value"].item() < 0.05 for result in (usual, ours)])
        covered.append(
            (ours.varying["lower"] < 0.6) & (ours.varying["upper"] > 0.6)
        )  # w adds about 0.2 to the 0.3.
    by_usual, by_ours = np.mean(rejected, axis=0)
    assert by_usual > 0.6 and by_ours <= 0.16
    assert np.mean(covered) > 0.85


def test_subjects_without_a_finite_slope_are_named_and_do_not_bias_the_mean():
    rng, subject = np.random.default_rng(0), np.repeat(range(600), 40)
    x = (rng.random(len(subject)) < 0.1) * 1.0
    data = pd.DataFrame(
        {"subject": subject, "time": np.tile(range(40), 600), "x": x, "y": rng.poisson(0.2, len(x))}
    )
    result = fit(data, "y ~ x")
    raw, mean = result.varying.loc["x", "estimate"], result.estimates.loc["x"]
    assert raw.isna().mean() > 0.4 and raw.mean() > 0.4
    assert abs(mean["estimate"]) < 2 * mean["se"] < 0.12
    assert result.varying["shrunk"].notna().all()
    (message,) = (note.message for note in result.warnings if note.code == "effect_unmeasured")
    assert (
        repr(raw.index[raw.isna()][0]) in message and "infinite" in message and "varies too little" in message
    )


def test_units_order_and_threads_change_nothing(frame):
    first = fit(frame, "y ~ x * arm + w")
    changed = frame.assign(x=frame["x"] * 1000 + 5, time=frame["time"] / 7).sample(frac=1, random_state=0)
    second = fit(changed, "y ~ x * arm + w", workers=2)
    columns = ["estimate", "se", "shrunk", "shrunk_lower"]
    assert_allclose(second.varying[columns] * 1000, first.varying[columns], rtol=1e-4)
    assert_allclose(second.heterogeneity["p_value"], first.heterogeneity["p_value"], rtol=1e-3)


def test_each_subject_has_its_own_curve_whatever_the_basis(frame):
    raw, orthogonal = (fit(frame, f"y ~ x + {terms}", "w", **MODEL) for terms in ("w + I(w^2)", "poly(w, 2)"))
    effects = [result.effect("w", at=2, reference=0, by_subject=True) for result in (raw, orthogonal)]
    pd.testing.assert_frame_equal(*effects, atol=5e-3, rtol=0, check_exact=False)
    indicators = np.eye(8)[frame["subject"]]
    design = np.column_stack(
        (
            indicators * frame[["w"]].to_numpy(),
            indicators * frame[["w"]].to_numpy() ** 2,
            indicators,
            frame["x"],
        )
    )
    slopes = sm.GLM(frame["y"].to_numpy(), design, sm.families.Poisson()).fit(tol=1e-13).params
    assert_allclose(effects[0]["estimate"], 2 * slopes[:8] + 4 * slopes[8:16], atol=1e-5)
    assert orthogonal.heterogeneity.loc["poly(w, 2)", "df"] == 14


def test_lags_have_a_total_for_each_subject(frame):
    result = fit(frame, "y ~ lag(w, 0:2) * arm", "w")
    effect = result.effect("w", at=1, reference=0, by_subject=True)["estimate"].unstack("subject").loc[1.0]
    assert_allclose(effect.loc["total"], effect.drop("total").sum())
    assert not any("arm" in term for term in result.varying.index.unique("term"))


@pytest.mark.parametrize(
    ("sd", "options", "words"),
    [
        (0.6, {"correlation": "overdispersed"}, "about equally"),
        (0.6, {"correlation": "independence"}, "by their events"),
        (0, {}, None),
    ],
)
def test_a_pooled_fit_says_which_average_it_reports(sd, options, words):
    data = diaries(subjects=16, days=300, sd=sd, rate=30)
    data["y"] *= 2 ** (data["subject"] % 4)
    messages = [
        note.message for note in fit(data, varying=None, **options).warnings if note.code == "subjects_differ"
    ]
    assert [words in message and "[x]" in message for message in messages] == ([True] if words else [])
    assert "subjects_differ" not in codes(fit(data, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": "xx"}, "no term of the formula.*Did you mean 'x'"),
        ({"formula": "y ~ x + arm", "varying": "arm"}, "does not vary within any subject"),
        ({"formula": "y ~ x * C(subject)"}, "Too few subjects"),
        ({"formula": "y ~ x + w + I(w + x * arm)"}, "add up to a multiple"),
        ({"where": "subject == 1"}, "several subjects"),
        ({"subject_effects": "none"}, "an intercept for each subject"),
        ({"resampling": "blocks"}, "whole sequence"),
        ({"formula": "I(slope * x) ~ x", "family": "gaussian"}, "exactly"),
    ],
)
def test_what_cannot_work_is_refused_with_its_reason(frame, options, message):
    with pytest.raises(longseq.LongseqError, match=message):
        fit(frame, **options)


def independent_rows(seed, subjects, rows, sd, exposed=0.5):
    """A yes-or-no `x`, with the `effect` that each subject's own slope gives it. The slopes' mean is 0.4 exactly."""
    rng, subject = np.random.default_rng(seed), np.repeat(range(subjects), rows)
    slopes, x = 0.4 + sd * stats.zscore(rng.normal(size=subjects)), rng.random(len(subject)) < exposed
    columns = {"subject": subject, "time": np.tile(range(rows), subjects), "x": x.astype(float)}
    return pd.DataFrame(columns | {"effect": slopes[subject] * x}), rng


def test_a_few_exposed_events_in_each_subject_do_not_bias_the_mean():
    """A first-order working slope would put the mean at about 0.5."""
    frame, rng = independent_rows(0, 2000, 60, 0.7, exposed=0.1)
    frame["y"] = rng.poisson(0.4 * np.exp(frame["effect"]))
    spread = longseq.fit(frame, "y ~ x", "subject", "time", varying="x", **MODEL).heterogeneity.loc["x"]
    assert_allclose(spread[["mean", "tau"]], [0.4, 0.7], atol=0.055)


def test_separated_subjects_are_not_taken_for_heterogeneity():
    p_values = []
    for seed in range(5):
        frame, rng = independent_rows(seed, 100, 12, 0.0)
        frame["y"] = (rng.logistic(size=len(frame)) < 2.5 * frame["effect"]).astype(int)
        result = longseq.fit(frame, "y ~ x", "subject", "time", varying="x", family="binomial")
        p_values.append(result.heterogeneity.loc["x", "p_value"])
    assert min(p_values) > 0.01


@pytest.mark.parametrize("seed", [112, 179])
def test_shrunken_slopes_stay_among_the_raw_ones_where_the_score_is_steep(seed):
    """Under GOUP a step's score rests on a few rows. In these samples it is several times as steep as expected."""
    frame = diaries(seed, subjects=24, days=100, rate=30.0, latent=1.0)
    result = longseq.fit(frame, "y ~ I(time > 50)", "subject", "time", varying="time", correlation="goup")
    assert result.varying["shrunk"].abs().max() < result.varying["estimate"].abs().max() + 0.1


@pytest.mark.parametrize(("outcome", "family"), [("y", "poisson"), ("b", "binomial")])
def test_a_separated_subject_that_sways_the_spread_is_named(frame, outcome, family):
    extreme = frame["y"] * (1 - frame["x"]) if outcome == "y" else frame["x"].astype(int)
    frame = frame.assign(**{outcome: frame[outcome].where(frame["subject"] != 2, extreme)})
    result = longseq.fit(frame, f"{outcome} ~ x", "subject", "time", varying="x", family=family)
    (message,) = [note.message for note in result.warnings if note.code == "effect_unmeasured"]
    assert "'2'" in message and "most of the spread" in message
