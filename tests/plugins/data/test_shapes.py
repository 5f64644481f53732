"""Files as their owners keep them. Each shape must give back the tidy table that it was made from."""

from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from numpy.testing import assert_allclose

import longseq
from longseq.base.notes import InputError
from longseq.data.model import Model
from longseq.plugins.data.events import Events
from longseq.plugins.data.sql import Sql

PLAIN = {"correlation": "independence", "variance": "cr2"}
COMMAND = ("model.subject=id", "model.time=date", "correlation=independence", "variance=cr2")


@pytest.fixture
def tidy():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=20)
    table = pd.MultiIndex.from_product([["s1", "s2", "s10"], days], names=["id", "date"]).to_frame(
        index=False
    )
    return table.assign(x=np.tile(rng.normal(size=20).round(2), 3), y=rng.poisson(4, 60).astype(float))


def assert_tidy(frame, tidy, subject="id"):
    frame = frame.reset_index(drop=True).sort_values([subject, "date"])
    assert frame[subject].tolist() == tidy["id"].tolist()
    for name in frame.columns.intersection(["date", "x", "y"]):
        assert frame[name].tolist() == tidy[name].tolist(), name


def saved(table, path, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False, **options)


def slope_of(table, **options):
    design = np.column_stack([table["x"], pd.get_dummies(table["id"])]).astype(float)
    return sm.GLM(table["y"].to_numpy(), design, sm.families.Poisson(), **options).fit(tol=1e-12).params[0]


@pytest.mark.parametrize("path", ["data [1]", "data [1]/s*", "**/s*"])
def test_a_file_for_each_subject_each_written_its_own_way(table_of, tidy, path):
    first, second, third = (rows.drop(columns="id") for _, rows in tidy.groupby("id", sort=False))
    saved(first, "data [1]/s1.csv.gz")
    saved(second[["y", "x", "date"]], "data [1]/s2.txt", sep=";", decimal=",", date_format="%d.%m.%Y")
    third.rename(columns={"date": "Day"}).to_parquet("data [1]/s10.parquet")
    frame, _ = table_of(path, "y ~ x", subject="file", rename={"date": "Day"})
    assert_tidy(frame, tidy, "file")


def test_a_folder_for_each_subject_with_a_file_for_each_day(table_of, tidy):
    """No file but those from the 13th on shows the order of day and month."""
    for (subject, day), rows in tidy.groupby(["id", "date"]):
        saved(rows[["date", "y"]], f"data/{subject}/steps/{day:%j}.csv", date_format="%d/%m/%Y")
    saved(pd.DataFrame({"folder": ["s1", "s2", "s10"], "arm": [0, 1, 1]}), "data/arms.csv")
    Path("data/notes.docx").touch()
    frame, notes = table_of("data", "y ~ arm", subject="folder", subjects="data/arms.csv")
    assert_tidy(frame, tidy, "folder")
    assert frame["arm"].sum() == 40
    assert "1 file that by name cannot be data: 'notes.docx'" in notes["files_skipped"]


def test_hive_folders_give_columns(table_of, tidy):
    tidy.assign(id=tidy["id"] + " é/", week=tidy["date"].dt.day // 7).to_parquet(
        "hive", partition_cols=["id", "week"]
    )
    Path("hive/_SUCCESS").touch()
    frame, _ = table_of("hive", "y ~ x + week")
    assert_tidy(frame, tidy.assign(id=tidy["id"] + " é/"))
    assert frame["week"].tolist() == (frame["date"].dt.day // 7).tolist()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("b.csv", "date,y\n2024-01-01,1\n2024-01-02,two\n", r"'two' \(line 3 of b.csv\)"),
        ("b.csv", "date,count\n2024-01-01,1\n", "b.csv has no column 'y', though a.csv has"),
        ("b.csv", "", "b.csv: It is empty"),
        ("b.parquet", "date,y", "b.parquet: It cannot be read"),
        ("a.tsv", "date\ty\n2024-01-01\t1\n", "a.csv and a.tsv look like copies"),
        ("b.txt", "Some words", "b.txt has no column"),
    ],
)
def test_a_bad_file_is_named(table_of, tidy, name, text, message):
    saved(tidy[["date", "y"]], "data/a.csv")
    Path("data", name).write_text(text)
    with pytest.raises(InputError, match=message):
        table_of("data", subject="file")


def test_a_subject_whose_log_is_empty_has_zeros(table_of):
    saved(pd.DataFrame({"date": [1, 1, 3]}), "logs/a.csv")
    saved(pd.DataFrame({"date": []}), "logs/b.csv")
    frame, notes = table_of("logs", source=Events, subject="file")
    assert frame["y"].tolist() == [2, 0, 1, 0, 0, 0]
    assert "No rows are in 1 file: 'b.csv'" in notes["files_skipped"]


@pytest.mark.parametrize(
    ("expression", "parts"),
    [
        ("date(Y, M, D, H, Min)", {"Y": "%Y", "M": "%m", "D": "%d", "H": "%H", "Min": "%M"}),
        ("date(Y, M, D) + Clock", {"Y": "%Y", "M": "%B", "D": "%d", "Clock": "%H:%M"}),
        ("Day + Clock", {"Day": "%d/%m/%Y", "Clock": "%I:%M %p"}),
        ("paste(Day, Clock)", {"Day": "%d/%m/%Y", "Clock": "%H:%M:%S"}),
    ],
)
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_time_from_its_parts(table_of, expression, parts, zone):
    moments = pd.Series(pd.date_range("2024-03-08 00:30", periods=40, freq="6h"))
    rows = pd.DataFrame({name: moments.dt.strftime(written) for name, written in parts.items()}).assign(
        id="a", y=1
    )
    expected = moments.dt.tz_localize(zone).tolist()
    frame, notes = table_of(rows, columns={"date": expression}, time_zone=zone)
    assert (frame["date"].tolist(), notes) == (expected, {})
    assert table_of(rows, time=expression, time_zone=zone)[0][expression].tolist() == expected


def test_columns_come_from_one_file_from_each_other_or_from_the_join(table_of, tidy):
    rows = tidy.assign(young=tidy["y"] // 2, old=(tidy["y"] + 1) // 2, Y=2024, M=1, D=tidy["date"].dt.day)
    weather = tidy[["date", "x"]].drop_duplicates().assign(Y=1999, M=1, D=1)
    columns = {"dose": "twice * weight", "twice": "2 * x", "y": "young + old", "date": "date(Y, M, D)"}
    weights = pd.DataFrame({"id": ["s1", "s2", "s10"], "weight": [1, 2, 3]})
    frame, _ = table_of(
        rows.drop(columns=["date", "x", "y"]), "y ~ dose", columns=columns, times=weather, subjects=weights
    )
    assert_tidy(frame, tidy)
    assert_allclose(frame["dose"], 2 * tidy["x"] * np.repeat([1, 2, 3], 20))


def test_a_made_column_keeps_blanks_and_lags_within_subjects(table_of, tidy):
    rows = tidy.assign(total=tidy.groupby("id")["y"].cumsum()).drop(columns="y")[::-1]
    frame, _ = table_of(rows, columns={"y": "total - lag(total)"})
    assert_allclose(frame["y"][::-1], tidy["y"].where(tidy["date"] > "2024-01-01"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"y": "y + z"}}, "no column 'z'.*needed for 'y'"),
        ({"columns": {"y": "x +"}}, "data.columns.y: Cannot read"),
        ({"columns": {"date": "date(2024, 2, 30 + 0 * y)"}}, r"undefined where 'y' is .*\(line 2\)"),
        ({"columns": {"date": "date(y + 10)"}}, "four digits"),
        ({"columns": "y=x"}, "needs a name for each entry"),
        ({"rename": {"date": ["Day"]}}, "no column 'Day'.*data.rename.date"),
        ({"exposure": "x * miles"}, "no column 'miles'"),
        ({"exposure": "miles (km)"}, r"no column 'miles \(km\)'"),
        ({"period": "week"}, "use data=events"),
        ({"wide": "columns"}, "subjects, times"),
        ({"wide": "subjects"}, "a name in model.subject that the table does not have"),
    ],
)
def test_mistakes_in_shaping(table_of, tidy, keys, message):
    with pytest.raises(InputError, match=message):
        table_of(tidy, **keys)


def test_a_time_and_amounts_as_expressions_in_python(tidy):
    rng = np.random.default_rng(1)
    rows = tidy.assign(
        day=tidy["date"].dt.day // 4, beep=tidy["date"].dt.day % 4, hours=rng.uniform(1, 9, 60)
    )
    rows["chance"] = rng.uniform(0.2, 0.8, 60)
    before = rows.copy()
    result = longseq.fit(rows, "y ~ x", "id", "day + beep / 4", "hours / 24", weights="1 / chance", **PLAIN)
    expected = slope_of(
        rows, exposure=rows["hours"].to_numpy() / 24, var_weights=1 / rows["chance"].to_numpy()
    )
    assert_allclose(result.estimates.loc["x", "estimate"], expected, rtol=1e-7)
    predicted = result.predict(pd.DataFrame({"x": [0], "hours": [12]}))
    assert_allclose(predicted["count"], predicted["rate"] / 2)
    pd.testing.assert_frame_equal(rows, before)


def test_a_column_named_like_an_expression_comes_first(table_of, tidy):
    rows = tidy.assign(**{"km/h": 2.0, "km": 9.0, "h": 3.0})
    assert set(table_of(rows, exposure="km/h")[0]["km/h"]) == {2}
    assert longseq.fit(rows, "y ~ x", "id", "date", "km/h", **PLAIN).subjects["exposure"].tolist() == [40] * 3


def test_each_column_settles_its_own_dates(table_of, tidy):
    log = tidy.assign(date=tidy["date"].dt.strftime("%m/%d/%Y %H:%M"))
    spans = pd.DataFrame({"id": ["s1", "s2", "s10"], "entry": "02.01.24", "exit": "2024-01-04"})
    frame, notes = table_of(log, source=Events, count="y", subjects=spans, time_format="%d/%m/%Y")
    assert_tidy(frame, tidy[tidy["date"].between("2024-01-02", "2024-01-04")])
    assert "fits only the order %m/%d/%Y" in notes["date_order_differs"]


def test_predictions_read_dates_in_the_fitted_order(run, tidy):
    rows = tidy.assign(date=tidy["date"].dt.strftime("%d/%m/%Y"))
    result = longseq.fit(rows, "y ~ date", "id", "date", **PLAIN)
    expected = result.predict(pd.DataFrame({"date": ["2024-01-02"]}))
    pd.testing.assert_frame_equal(result.predict(pd.DataFrame({"date": ["02/01/2024"]})), expected)
    with pytest.raises(InputError, match="another order than those that were fitted"):
        result.predict(pd.DataFrame({"date": ["02/01/2024", "02/13/2024"]}))
    saved(rows, "rows.csv")
    saved(pd.DataFrame({"date": ["02/01/2024"]}), "new.csv")
    run(
        "fit",
        "data=file",
        "data.path=rows.csv",
        "model.formula=y ~ date",
        "predict=new.csv",
        "output=out",
        *COMMAND,
    )
    assert_allclose(pd.read_csv("out/predictions.csv")["rate"], expected["rate"])


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_column_for_each_subject(table_of, tidy, suffix):
    wide = tidy.pivot(index=["date", "x"], columns="id", values="y")
    wide = wide.assign(Total=wide.sum(axis=1), remark="dry").reset_index()
    getattr(wide, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))(f"wide.{suffix}", index=False)
    with pytest.raises(InputError, match=r"set data\.wide=subjects"):
        table_of(f"wide.{suffix}", "y ~ x")
    frame, notes = table_of(f"wide.{suffix}", "y ~ x", wide="subjects")
    assert_tidy(frame, tidy)
    assert "Left out 'Total', 'remark'" in notes["wide_columns"]


@pytest.mark.parametrize("heading", ["%Y-%m-%d", "%m/%d/%y", "X%Y.%m.%d", "%d %b %Y", "y_%Y%m%d"])
@pytest.mark.parametrize("source", [{}, {"source": Events}])
def test_a_column_for_each_time(table_of, tidy, heading, source):
    wide = tidy.pivot(index="id", columns="date", values="y").rename(
        columns=lambda day: day.strftime(heading)
    )
    wide = wide.assign(latitude=[1.5, 2.5, 3.5], age1=4).reset_index()
    with pytest.raises(InputError, match=r"set data\.wide=times"):
        table_of(wide, **source)
    frame, _ = table_of(wide, "y ~ latitude", wide="times", **source)
    assert_tidy(frame, tidy)
    assert frame.groupby("id")["latitude"].mean().to_dict() == {"s1": 1.5, "s10": 2.5, "s2": 3.5}


def test_a_bad_cell_of_a_wide_table_is_placed(table_of):
    wide = pd.DataFrame({"id": ["a", "b"], "1": [1, 2], "2": [3, "x"], "3": [5, 6]})
    with pytest.raises(InputError, match=r"'x' \(line 3 of column '2'\)"):
        table_of(wide, wide="times")


def test_a_wide_table_without_rows_is_refused_for_that(table_of):
    with pytest.raises(InputError, match="column names but no rows"):
        table_of(pd.DataFrame(columns=["date", "a", "b", "c"]), wide="subjects")


def test_lines_may_leave_off_empty_fields_but_a_file_may_not_end_in_one(table_of):
    whole = "id,date,y,x,remark\na,1,3,0.5,wet\na,2,4,0.7\na,3,5\n"
    Path("rows.csv").write_text(whole)
    frame, notes = table_of("rows.csv", "y ~ x")
    assert_allclose(frame[["y", "x"]], pd.read_csv("rows.csv")[["y", "x"]])
    assert "2 lines with fewer fields" in notes["short_lines"]
    Path("rows.csv").write_text(whole + "a,4")
    with pytest.raises(InputError, match=r"Line 5 has 2 fields.*cut off"):
        table_of("rows.csv", "y ~ x")


def test_the_keys_as_typed_and_as_saved(run, tidy):
    for subject, rows in tidy.groupby("id"):
        rows = rows.assign(**{"0-74": rows["y"] // 2, "75+": (rows["y"] + 1) // 2})
        saved(rows[["date", "0-74", "75+"]].rename(columns={"date": "Date/Time"}), f"data/{subject}.csv")
    saved(
        tidy[["date", "x"]].drop_duplicates().rename(columns={"date": "1e3", "x": "Temp (C)"}), "weather.csv"
    )
    keys = [
        "data.path=data/*.csv",
        "data.times=weather.csv",
        'data.rename.date=["Date/Time",1e3]',
        "data.rename.id=file",
    ]
    keys += ["data.rename.x=Temp (C)", "data.columns.y=pmax(`0-74` + `75+`, 0)", "model.formula=y ~ x"]
    assert "3/3" in run("fit", "data=file", *keys, *COMMAND, "output=out").err
    run("fit", "--config", "out", "data.columns.x=x / 2", "output=again")
    slopes = [pd.read_csv(f"{folder}/estimates.csv")["estimate"].iloc[-1] for folder in ("out", "again")]
    assert_allclose(slopes, slope_of(tidy) * np.array([1, 2]), rtol=1e-7)


def test_a_query_is_recorded_with_a_hash_of_its_result(run, tidy):
    tidy.drop(columns="x").to_parquet("counts.parquet")
    saved(tidy[["date", "x"]].drop_duplicates(), "days.csv")
    query = (
        "select id, date, sum(y::int) as y, avg(x) as x from 'counts.parquet' join 'days.csv' using (date)"
    )
    query += " group by all"
    run("fit", "-m", "data=sql", f"data.query={query}", "model.formula=y ~ x", *COMMAND, "output=out")
    assert_allclose(pd.read_csv("out/0/estimates.csv")["estimate"].iloc[-1], slope_of(tidy), rtol=1e-7)
    assert yaml.safe_load(Path("out/0/config.yaml").read_text())["data"]["query"] == query

    def hash_of(text):
        return Sql(text).load(Model("y ~ 1", "id", "date"), np.random.default_rng(0)).fingerprint

    assert hash_of(query) == hash_of(f"{query} order by y") != hash_of(query.replace("avg(x)", "avg(x + 1)"))
    assert hash_of(query)[:12] in Path("out/0/summary.json").read_text()


def test_a_database_is_only_read(table_of, tidy):
    with duckdb.connect("study.duckdb") as database:
        database.from_df(tidy).create("counts")
    assert_tidy(table_of("study.duckdb", "y ~ x", Sql, query="from counts")[0], tidy)
    with pytest.raises(InputError, match="read-only"):
        table_of("study.duckdb", source=Sql, query="delete from counts; from counts")


def test_a_query_installs_no_extension_unasked(table_of):
    query = "select 1 as y, 1 as date, current_setting('autoinstall_known_extensions')::text as id"
    assert table_of(None, source=Sql, query=query)[0]["id"].tolist() == ["false"]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (None, "No query was given"),
        ("selec 1", "DuckDB cannot run data.query. Parser Error"),
        ("from 'absent.csv'", "absent.csv"),
        ("-- nothing", "gives no table"),
        ("select 1 as y, 1 as id", "no column 'date'"),
        ("select 1 as y, 1 as id, 1 as date where false", "no rows"),
        ("select [1] as y, 1 as id, 1 as date", "lists"),
        ("select ('x' || range)::int as y, 1 as id, 1 as date from range(9)", "Could not convert"),
        ("select 1 as y, 1 as id, range as date from range(1000000000000)", "more rows than the limit"),
    ],
)
def test_mistakes_in_a_query(table_of, monkeypatch, query, message):
    monkeypatch.setattr("longseq.data.limits.MAX_ROWS", 1000)
    with pytest.raises(InputError, match=message):
        table_of(None, source=Sql, query=query)


def test_an_interval_of_a_query_is_a_duration(table_of):
    query = "select 1 as y, 1 as id, 1 as date, interval '1 day 6 hours' as worked"
    assert table_of(None, source=Sql, query=query, exposure="worked")[0]["worked"].tolist() == [1.25]


def test_a_row_of_totals_is_no_subject_of_a_wide_table(table_of, tidy):
    wide = tidy.astype({"date": str}).pivot(index="id", columns="date", values="y")
    wide.loc["Total"] = wide.sum()
    frame, notes = table_of(wide.reset_index(), wide="times")
    assert_tidy(frame, tidy)
    assert "rows of totals: 'Total'" in notes["wide_columns"]


def test_a_subject_without_a_column_in_one_wide_file_is_blank_there(table_of, tidy):
    wide = tidy.pivot(index="date", columns="id", values="y").reset_index()
    saved(wide[:10].drop(columns="s2"), "wide/early.csv")
    saved(wide[10:], "wide/late.csv")
    frame, _ = table_of("wide", source=Events, wide="subjects")
    assert_tidy(frame.dropna(), tidy[(tidy["id"] != "s2") | (tidy["date"] > "2024-01-10")])


def test_files_of_a_log_that_repeat_each_other_are_named(table_of, tidy):
    log = tidy.loc[tidy.index.repeat(tidy["y"]), ["id", "date"]]
    saved(log[log["date"] <= "2024-01-15"], "exports/1.csv")
    saved(log[log["date"] >= "2024-01-08"], "exports/2.csv")
    _, notes = table_of("exports", source=Events)
    assert "From 2024-01-08 to 2024-01-15, the events of 1.csv" in notes["repeated_rows"]
    # Files for two kinds of event have the same days, but not the same counts.
    for kind, rows in log.groupby(np.random.default_rng(0).integers(2, size=len(log))):
        saved(rows, f"kinds/{kind}.csv")
    assert "repeated_rows" not in table_of("kinds", source=Events)[1]


def test_an_id_that_two_files_of_a_log_write_differently_is_refused(table_of):
    saved(pd.DataFrame({"id": ["05", "10"], "date": 1}), "logs/1.csv")
    saved(pd.DataFrame({"id": ["5", "10"], "date": 2}), "logs/2.csv")
    with pytest.raises(InputError, match=r"1\.csv has the id '05' where 2\.csv has '5'"):
        table_of("logs", source=Events)
    assert table_of("logs", source=Events, columns={"id": "as.numeric(id)"})[0]["y"].tolist() == [1] * 4


def test_entry_and_exit_in_the_log_itself_are_said_to_be_unread(table_of):
    log = pd.DataFrame({"id": "a", "date": [1, 2, 2], "entry": 0, "exit": 9})
    assert "own 'entry', 'exit' were not read" in table_of(log, source=Events)[1]["zeros_filled"]


def test_columns_and_files_with_like_names_are_different_subjects(table_of):
    wide = pd.DataFrame({"date": [1, 2], "A+": [1, 2], "A-": [3, 4]})
    assert table_of(wide, source=Events, wide="subjects", count="y")[0]["id"].nunique() == 2
    for name in ("A+", "A-"):
        saved(pd.DataFrame({"date": [1, 2]}), f"groups/{name}.csv")
    assert table_of("groups", source=Events, subject="file")[0]["file"].nunique() == 2
