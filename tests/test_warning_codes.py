"""Every code in the registry has a case that makes longseq raise it, and the docs list them all."""

import os
import re
import runpy
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import ROOT, Windows, codes, fit, simulate

import longseq
from longseq.base.codes import Code
from longseq.contracts import (
    Adaptive,
    FitError,
    Note,
    VarianceEstimator,
    WorkingCorrelation,
)
from longseq.plugins.correlation.independence import Independence
from longseq.plugins.variance.cr2 import Cr2
from longseq.plugins.variance.two_way import TwoWay

PLAIN = {"correlation": "independence", "variance": "cr2"}
PLAIN_WORDS = ("correlation=independence", "variance=cr2")
SIMULATED = ("data=goup", "data.subjects=6", "data.length=40", "data.mean_count=2", *PLAIN_WORDS)
SHORT_STUDY = ("study.replicates=2", "engine=threads")
POWER = ("experiment=power", "power.subjects=6", "power.rows=30", *SHORT_STUDY, *PLAIN_WORDS)

CASES = {}


def raises(*expected):
    """Register a case. It takes the `run` fixture, and returns the codes that longseq raised."""

    def register(case):
        CASES[case] = set(expected)
        return case

    return register


def printed(command):
    return re.findall(r"^Warning \[(\w+)\]", command.err, re.MULTILINE)


def diary(subjects=6, days=30):
    """Daily counts `y` that depend on nothing, with a covariate `x` and a subject-level `arm`."""
    rng, rows = np.random.default_rng(0), subjects * days
    subject, day = np.divmod(np.arange(rows), days)
    return pd.DataFrame(
        {
            "subject": subject,
            "time": day,
            "date": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"),
            "arm": subject % 2,
            "x": rng.normal(size=rows),
            "y": rng.poisson(3, rows),
        }
    )


def codes_of_fit(frame, formula="y ~ x", **options):
    return codes(longseq.fit(frame, formula, **{"subject": "subject", "time": "time"} | PLAIN | options))


def codes_of_file(run, path, formula, *words, data="file", time="date"):
    model = (f"model.formula={formula}", "model.subject=subject", f"model.time={time}")
    return printed(run("fit", f"data={data}", f"data.path={path}", *model, *PLAIN_WORDS, *words))


def cycled(values, frame):
    """Return a column for the frame that repeats these values in turn."""
    return np.resize(values, len(frame))


@raises("encoding_assumed", "column_in_both_files", "subjects_unmatched", "subjects_unused")
def old_file_with_other_subjects(run):
    diary().assign(town="Orléans").to_csv("rows.csv", index=False, encoding="cp1252")
    subjects = pd.DataFrame({"subject": range(1, 7), "age": [30, 52, 41, 28, 66, 35], "x": 0})
    subjects.to_csv("subjects.csv", index=False)
    return codes_of_file(run, "rows.csv", "y ~ x + age", "data.subjects=subjects.csv")


@raises("labels_ignored", "periods_as_dates")
def stata_file(run):
    frame = diary()
    frame["date"] = pd.date_range("2020-01-01", periods=30, freq="MS")[frame["time"]]
    frame["score"] = cycled([1, 2, 3, 9], frame)
    frame.to_stata("rows.dta", convert_dates={"date": "tm"}, value_labels={"score": {9: "refused"}})
    return codes_of_file(run, "rows.dta", "y ~ score")


def codes_with_weather(run, frame, dates):
    frame.to_csv("rows.csv", index=False)
    pd.DataFrame({"date": dates, "rain": np.sin(np.arange(len(dates)))}).to_csv("times.csv", index=False)
    return codes_of_file(run, "rows.csv", "y ~ rain", "data.times=times.csv")


@raises("times_by_period", "times_unmatched", "times_unused")
def daily_weather_that_starts_late(run):
    at_noon = diary().assign(date=lambda frame: frame["date"] + pd.Timedelta(hours=12))
    return codes_with_weather(run, at_noon, pd.date_range("2024-01-03", periods=40))


@raises("short_lines", "files_skipped", "wide_columns", "date_order_differs")
def folder_with_a_wide_table(run):
    Path("rows").mkdir()
    Path("rows/README.md").write_text("Counts by subject")
    wide = diary().pivot(index="date", columns="subject", values="y").add_prefix("s").assign(remark="")
    Path("rows/wide.csv").write_text(wide.to_csv(date_format="%m/%d/%Y").replace(",\n", "\n"))
    return codes_of_file(run, "rows", "y ~ 1", "data.wide=subjects", "model.time_format=%d/%m/%Y")


@raises("stray_times")
def mistyped_year(run):
    frame = diary()
    frame.loc[5, "date"] = pd.Timestamp("2042-01-06")
    return codes_of_fit(frame, time="date")


@raises("files_merged", "times_converted")
def namesakes_in_two_folders_with_converted_times(run):
    rows = diary()
    for subject, of_subject in rows.groupby("subject"):
        Path(f"sites/{subject % 2}").mkdir(parents=True, exist_ok=True)
        of_subject.drop(columns="subject").to_csv(f"sites/{subject % 2}/{subject // 2}.csv", index=False)
    rows[["time"]].drop_duplicates().to_csv("times.csv", index=False)
    words = ("data.times=times.csv", "data.columns.time=time + 1", "model.subject=file")
    return codes_of_file(run, "sites", "y ~ 1", *words, time="time")


@raises("made_in_other_rows")
def lag_made_in_the_file_of_times(run):
    rows = diary()
    rows.to_csv("rows.csv", index=False)
    times = rows[["time"]].drop_duplicates()
    times.assign(rain=cycled([0, 3, 1], times)).to_csv("times.csv", index=False)
    words = ("data.times=times.csv", "data.columns.wet=lag(rain)")
    return codes_of_file(run, "rows.csv", "y ~ wet", *words, time="time")


@raises("ids_differ", "log_coarser")
def weekly_log_by_month_with_other_ids(run):
    log = diary().assign(
        date=lambda frame: pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * frame["time"], "D")
    )
    log.to_csv("log.csv", index=False)
    pd.DataFrame({"subject": [*range(5), "five"]}).to_csv("subjects.csv", index=False)
    words = ("data.subjects=subjects.csv", "data.period=month", "data.count=y")
    return codes_of_file(run, "log.csv", "y ~ 1", *words, data="events")


@raises("times_finer")
def hourly_weather_for_daily_rows(run):
    return codes_with_weather(run, diary(), pd.date_range("2024-01-01", periods=30 * 24, freq="h"))


@raises("text_as_numbers", "digits_as_categories", "times_as_categories", "levels_merged", "similar_levels")
def columns_of_text(run):
    frame = diary()
    frame["dose"] = cycled(["1.5", "2"], frame)
    frame["site"] = cycled(["1", "2", "3"], frame)
    frame["shift"] = cycled(["08:00", "08:00", "20:00", "20:00"], frame)
    frame["version"] = cycled(["1.1", "1.10", "2.5", "2.5", "2.5"], frame)
    frame["road"] = cycled(["AA", "Aa", "B", "B", "B", "B", "B"], frame)
    return codes_of_fit(frame, "y ~ dose + site + shift + C(version) + C(road)")


@raises("numbers_as_dates", "duration_in_days", "counts_rounded")
def numbers_that_stand_for_something_else(run):
    frame = diary()
    frame["month"] = 202301 + 100 * (frame["time"] // 12) + frame["time"] % 12
    frame["wait"] = pd.to_timedelta(frame["x"].abs(), "h")
    frame["y"] *= 1 + 1e-12
    return codes_of_fit(frame, "y ~ wait", time="month")


@raises("exposure_as_trials")
def successes_with_an_exposure(run):
    return codes_of_fit(diary().assign(tries=20), family="binomial", exposure="tries")


@raises("rows_dropped", "subjects_emptied", "levels_emptied", "computed_after_dropping")
def subject_without_values(run):
    frame = diary()
    is_first = frame["subject"] == 0
    frame["road"] = np.where(is_first, "track", cycled(["lane", "street"], frame))
    frame["x"] = frame["x"].mask(is_first)
    return codes_of_fit(frame, "y ~ road + ave(x, subject, FUN=min)")


@raises("similar_subjects", "one_row_subjects")
def mistyped_id(run):
    frame = diary()
    frame["subject"] = "id" + frame["subject"].astype(str)
    frame.loc[0, "subject"] = "ID0"
    return codes_of_fit(frame)


@raises("repeated_rows", "zeros_missing")
def days_with_events_appended_twice(run):
    with_events = diary().assign(y=lambda frame: frame["y"] // 3).query("y > 0")
    return codes_of_fit(pd.concat([with_events, with_events]))


@raises("zeros_filled", "events_unplaced", "events_outside", "unequal_periods")
def untidy_log_by_week(run):
    log = diary().query("x > 0")[["subject", "date"]].reset_index(drop=True)
    log.loc[0, "date"] = pd.NaT
    log.to_csv("log.csv", index=False)
    subjects = pd.DataFrame({"subject": range(6), "entry": "2024-01-06", "exit": "2024-01-30"})
    subjects.to_csv("subjects.csv", index=False)
    words = ("data.subjects=subjects.csv", "data.period=week")
    return codes_of_file(run, "log.csv", "events ~ 1", *words, data="events")


@raises("no_repeats")
def counts_taken_for_a_log(run):
    diary().query("y > 0").to_csv("log.csv", index=False)
    return codes_of_file(run, "log.csv", "events ~ 1", data="events")


@raises("date_in_days", "date_at_midnight", "time_zone_assumed")
def clock_times_in_a_formula(run):
    frame = diary()
    frame["date"] = (frame["date"] + pd.Timedelta(hours=9)).dt.tz_localize("UTC")
    return codes_of_fit(frame, "y ~ date + I(date <= '2024-01-15')")


@raises("value_absent", "knots_tied", "origin_outside_data", "confounder_not_in_formula")
def careless_formula(run):
    frame = diary()
    frame["road"], frame["year"] = cycled(["lane", "street"], frame), 2000 + frame["time"]
    formula = "y ~ I(road %in% c('lane', 'stret')) * year + ns(pmax(x, 0), df=4)"
    return codes_of_fit(frame, formula, confounders=["arm"])


@raises("two_lags_listed", "lag_reads_excluded")
def lag_range_over_a_code(run):
    frame = diary()
    frame.loc[frame["time"] == 10, "x"] = -9
    return codes_of_fit(frame, "y ~ crossbasis(x, c(0, 3))", where="x != -9")


@raises("binary_with_trials")
def any_success_out_of_trials(run):
    frame = diary()
    return codes_of_fit(frame.assign(y=cycled([0, 1, 1], frame), n=2), "y ~ x", family="binomial", trials="n")


@raises("lagged_outcome", "lag_skips_time")
def lag_across_a_missing_day(run):
    return codes_of_fit(diary().query("time != 10"), "y ~ lag(y)")


class Diverging(WorkingCorrelation):
    def estimate(self, fit, preliminary):
        raise FitError("It did not converge.")


class DivergingOrIndependence(Diverging, Adaptive):
    def candidates(self):
        return {"diverging": Diverging(), "independence": Independence()}


@raises("first_choice_failed")
def first_choice_that_diverges(run):
    return codes_of_fit(diary(), correlation=DivergingOrIndependence())


class FirstFitOnly(VarianceEstimator):
    """A variance that serves the main fit, and fails for those that would be shown beside it."""

    is_used = False

    def estimate(self, scores):
        if self.is_used:
            raise FitError("This variance serves one fit only.")
        self.is_used = True
        return Cr2().estimate(scores)


@raises("methods_disagree", "first_choice_unavailable", "independence_unavailable")
def lagged_effect_with_a_failing_variance(run):
    frame = simulate(covariate="binary", beta=0.3, lagged_effect=0.4, mean_count=10)
    return codes(fit(frame, "y ~ x", variance=FirstFitOnly()))


def alternating():
    """Counts that are high and low in turn, which no positive correlation describes."""
    frame = diary()
    return frame.assign(y=cycled([0, 6], frame))


@raises("correlation_at_limit")
def negative_correlation_under_ar1(run):
    return codes_of_fit(alternating(), correlation="ar1")


@raises("starting_values_used")
def negative_correlation_under_the_published_estimator(run):
    frame = simulate()
    return codes(fit(frame.assign(y=cycled([0, 6], frame), exposure=1.0), correlation="goup_published"))


@raises("short_sequences")
def odds_ratio_from_five_rows_each(run):
    return codes_of_fit(diary(subjects=80, days=5), "I(y + 2 * x > 3) ~ x", family="binomial")


@raises("extreme_weights", "weights_vary", "subjects_unweighted")
def one_heavy_row(run):
    frame = simulate()
    frame["weight"] = np.where(frame.index == 3, 300, 1)
    return codes(fit(frame, weights="weight", correlation="goup"))


@raises("failed_draws", "negative_variance")
def an_empty_draw_and_two_that_contradict_each_other(run):
    frame = diary()
    frame["y"] = np.round(5 * np.exp(np.where(frame["time"] < 15, frame["x"], -frame["x"])))
    return codes_of_fit(frame, resampling=Windows((0, 15), (15, 30), (30, 45)))


def two_subjects_with_shared_shocks():
    rng, frame = np.random.default_rng(0), diary(subjects=2, days=400)
    weather, shock = np.tile(rng.normal(size=(2, 400)), 2)
    return frame.assign(x=weather, y=rng.poisson(50 * np.exp(shock / 2)))


@raises("shared_shocks", "few_subjects")
def shared_shocks_under_the_default_variance(run):
    return codes_of_fit(two_subjects_with_shared_shocks(), variance="auto")


@raises("intervals_too_narrow")
def uncorrected_sandwich_on_six_subjects(run):
    return codes_of_fit(diary(), variance="robust")


@raises("few_degrees_of_freedom")
def three_subjects(run):
    return codes_of_fit(diary(subjects=3))


@raises("one_series", "effect_varies")
def effect_that_changes_with_the_season(run):
    frame = diary(subjects=1, days=2000)
    frame["y"] = frame["y"] + 2 * frame["x"] * np.sin(frame["time"] / 160)
    return codes_of_fit(frame, subject=None, family="gaussian", variance="auto")


@raises("few_periods", "two_way_not_positive")
def two_way_variance_with_three_periods(run):
    # The variance is not positive in only some samples.
    frames = [simulate(seed, subjects=4, length=30) for seed in range(5)]
    options = {"correlation": "independence", "variance": TwoWay(0.34)}
    return [code for frame in frames for code in codes(fit(frame, "y ~ x + wave", **options))]


@raises("single_subject_term", "failed_refits")
def jackknife_of_a_term_in_one_subject(run):
    return codes_of_fit(diary(), "y ~ I(x * (subject == 2))", variance="jackknife")


@raises("single_period_term")
def term_in_one_period(run):
    series = diary(subjects=1, days=200)
    return codes_of_fit(series, "y ~ x + I(1 < time < 6)", subject=None, variance="period")


@raises("no_variance")
def constant_outcome(run):
    return codes_of_fit(diary().assign(y=5))


@raises("zero_event_subjects")
def subject_without_events(run):
    frame = diary()
    return codes_of_fit(frame.assign(y=frame["y"].mask(frame["subject"] == 0, 0)))


@raises("few_events")
def arm_with_few_events(run):
    frame = diary(subjects=40, days=100).query("arm == 0 or time < 10")
    return codes_of_fit(frame.assign(y=np.random.default_rng(0).poisson(0.5, len(frame))), "y ~ arm")


@raises("noisy_levels")
def arm_of_short_sequences(run):
    frame = diary(subjects=200, days=40).query("arm == 0 or time < 2")
    amounts = np.random.default_rng(0).exponential(size=len(frame))
    return codes_of_fit(frame.assign(y=amounts), "y ~ arm + x", family="gamma")


@raises("unequal_spread")
def small_arm_that_varies_more(run):
    frame = diary(subjects=30)
    frame["arm"] = np.where(frame["subject"] < 6, 1, 0)
    frame["y"] *= np.where(frame["arm"] == 1, 4 ** (frame["subject"] % 3), 4)
    return codes_of_fit(frame, "y ~ arm")


@raises("levels_disagree")
def season_that_the_formula_lacks(run):
    frame = diary(subjects=12, days=300)
    frame["y"] = np.random.default_rng(0).poisson(np.exp(4 + 3 * np.sin(np.pi * frame["time"] / 300)))
    return codes_of_fit(frame, "y ~ 1", correlation="auto")


@raises("rounding_noise", "barely_varies")
def baseline_values_that_move(run):
    frame = diary()
    frame["height"] = (150 + 7 * frame["subject"]) * (1 + 1e-9 * frame["x"])
    frame["mass"] = 60 + frame["subject"] ** 2 + cycled([0, 0.05], frame)
    return codes_of_fit(frame, "y ~ height + mass")


@raises("effect_extrapolated", "history_missing")
def requests_beyond_the_data(run):
    diary().to_csv("rows.csv", index=False)
    diary(days=3).to_csv("new.csv", index=False)
    return codes_of_file(run, "rows.csv", "y ~ time + lag(x, 1)", "effects.time.at=[99]", "predict=new.csv")


@raises("curve_unavailable")
def curve_through_days_without_events(run):
    frame = diary()
    frame.assign(y=frame["y"].mask(frame["time"] < 15, 0)).to_csv("rows.csv", index=False)
    return codes_of_file(run, "rows.csv", "y ~ x", "curve.over=time")


@raises("placebo_left_out", "methods_replaced")
def placebos_on_one_series(run):
    diary(subjects=1, days=100).to_csv("rows.csv", index=False)
    data = ("data=file", "data.path=rows.csv", "model.formula=y ~ x", "model.time=time")
    return printed(run("study", "experiment=placebo", "study.only=[row,subject]", *data, *SHORT_STUDY))


@raises("pilot_departs")
def pilot_with_shared_shocks(run):
    shocks = ("data.shared_variance=2", "data.covariate=shared", "data.regular=true", "data.mean_count=20")
    run("fit", "data=goup", "data.subjects=10", "data.length=200", *shocks, "output=pilot")
    return printed(run("study", *POWER, "power.pilot=pilot"))


@raises("pilot_at_bound")
def pilot_with_a_slow_process(run):
    process = ("data.length=100", "data.gamma=0.1", "data.sigma_e2=0.01", "seed=1")
    run("fit", "data=goup", *process, "family=gaussian", "correlation=goup", "output=pilot")
    effects = ("power.subject_effect=1", "power.observation_effect=1")
    return printed(run("study", *POWER, "power.pilot=pilot", *effects))


@raises("batch_damaged")
def study_resumed_after_damage(run):
    study = ("study", *SIMULATED, *SHORT_STUDY, "output=out")
    run(*study)
    next(Path("out/batches").glob("[!.]*.parquet")).write_bytes(b"damaged")
    return printed(run(*study))


@raises("key_unused", "option_hidden", "option_ignored")
def stray_key_and_option_files(run):
    folder = Path("options/variance")
    folder.mkdir(parents=True)
    for name in ("robust.yaml", "mine.yml"):
        (folder / name).write_text("_target_: longseq.plugins.variance.cr2.Cr2\n")
    return printed(run("fit", *SIMULATED, "--config-dir", "options", "+analyst=me"))


@raises("output_failed")
def output_that_cannot_be_written(run):
    Path("log.txt").touch()
    with os.fdopen(os.open("log.txt", os.O_RDONLY), "w") as read_only, redirect_stdout(read_only):
        return printed(run("fit", *SIMULATED))


@raises("files_kept")
def fit_over_an_edited_one(run):
    run("fit", *SIMULATED, "output=out")
    Path("out/estimates.csv").write_text("edited")
    return printed(run("fit", *SIMULATED, "output=out"))


@raises("subjects_differ")
def opposite_effects(run):
    frame = diary(days=100)
    return codes_of_fit(frame.assign(y=frame["y"] + 3 * (frame["x"] * (2 * frame["arm"] - 1) > 0)))


@raises("effect_unmeasured")
def covariate_that_one_subject_lacks(run):
    frame = diary()
    return codes_of_fit(frame.assign(x=frame["x"].where(frame["subject"] > 0, 0)), varying="x")


@raises("staggered_starts")
def subjects_that_start_in_turn(run):
    return codes_of_fit(diary(), "y ~ I(time > 4 * subject)", time_effects=True)


@raises("alone_in_time", "times_unlinked")
def subject_from_another_year(run):
    frame = diary()
    frame.loc[frame["subject"] == 0, "time"] += 365
    return codes_of_fit(frame, "y ~ arm + x", time_effects=True)


@raises("tracking_failed")
def store_that_is_a_folder(run):
    Path("store.db").mkdir()
    return printed(run("fit", *SIMULATED, "tracking=mlflow", "tracking.uri=store.db"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_a_case_raises_its_codes_and_none_that_is_unregistered(case, run):
    raised = set(case(run))
    assert raised >= CASES[case]
    assert raised <= set(Code)


def test_the_cases_cover_exactly_the_registry():
    assert set().union(*CASES.values()) == set(Code)


def test_a_note_holds_its_code_as_a_plain_string():
    for code in Code:
        held = Note(code, "A message.").code
        assert (type(held), held) == (str, code.name.lower())


def test_the_docs_hold_the_tables_that_the_registry_generates(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    tables = runpy.run_path(str(ROOT / "benchmarks/warning_table.py"))["sections"]()["codes"]
    page = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    written = page.partition("<!-- codes -->\n")[2]
    assert written == f"{tables}\n<!-- end -->\n", "Run benchmarks/warning_table.py."
