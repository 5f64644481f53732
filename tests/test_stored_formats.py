"""What earlier versions wrote must open. Add to tests/stored/ with each format version, and never edit it.

The MLflow stores there are tested in tests/tracking/test_stored_stores.py.
"""

import json
import re
import shutil
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
from samples import ROOT

import longseq
from longseq.contracts import Dataset
from longseq.results.summary import data_hash

VERSIONS = sorted((ROOT / "tests/stored").iterdir())
FIRST_RELEASE, SECOND_RELEASE = ROOT / "tests/stored/v1", ROOT / "tests/stored/v2"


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


STORED_STUDY = ("data=goup", "data.subjects=6", "data.length=100", "data.mean_count=1", "engine=threads")
FIRST_DEFAULTS = ("correlation=goup", "variance=cr2", "subject_effects.slope_error=false")


def test_the_command_that_began_a_first_release_study_carries_it_on_under_its_defaults(run):
    shutil.copytree(FIRST_RELEASE / "study", "study")
    shown = run("study", *STORED_STUDY, "study.replicates=4", "output=study")
    assert "keeps its defaults" in shown.err
    assert "Reusing 2 of 4" in shown.err
    run("study", *STORED_STUDY, *FIRST_DEFAULTS, "study.replicates=4", "output=afresh")
    mixed, afresh = (pd.read_csv(f"{name}/summary.csv") for name in ("study", "afresh"))
    pd.testing.assert_frame_equal(mixed, afresh, rtol=1e-4)
    assert "Reusing 4 of 5" in run("study", "--config", "study", "study.replicates=5", "output=study").err


@pytest.mark.parametrize("typed", ["correlation=auto", "subject_effects.slope_error=true"])
def test_a_first_release_study_takes_no_other_method(run, typed):
    shutil.copytree(FIRST_RELEASE / "study", "study")
    assert "cannot be mixed" in run("study", *STORED_STUDY, typed, "output=study", status=2).err


def test_a_first_release_list_of_methods_leaves_out_the_slopes_error(run):
    run("fit", "--config", FIRST_RELEASE / "table/config.yaml", "output=again")
    again, stored = (pd.read_csv(Path(folder) / "table.csv") for folder in ("again", FIRST_RELEASE / "table"))
    pd.testing.assert_frame_equal(again, stored, rtol=1e-5)


def test_a_first_release_study_outlives_a_change_of_its_preset(run):
    shutil.copytree(FIRST_RELEASE / "coverage", "study")
    words = [
        "experiment=coverage",
        "data.subjects=8",
        "data.length=200",
        "study.only=[long,default]",
        "engine=threads",
    ]
    assert "Reusing 1 of 2" in run("study", *words, "study.replicates=2", "output=study").err
    assert "correlation=auto" not in Path("study/config.yaml").read_text()


def test_a_repeat_differs_from_its_first_release_run_in_no_setting(run):
    run("fit", "--config", FIRST_RELEASE / "fit", "output=again")
    assert run("compare", FIRST_RELEASE / "fit", "again").out.splitlines()[0].split() == ["run", "name"]


def test_a_copy_of_the_first_releases_example_plugin_works(run):
    words = [*STORED_STUDY, "subject_effects=none", "--config-dir", FIRST_RELEASE / "plugin"]
    run("fit", *words, "-m", "correlation=exchangeable,copied", "output=out")
    assert Path("out/0/estimates.csv").read_bytes() == Path("out/1/estimates.csv").read_bytes()
    assert import_module("longseq.errors").InputError is longseq.InputError


SERIES = (
    *("data=goup", "data.subjects=1", "data.length=60", "data.mean_count=750", "data.exposure_sd=0"),
    *("data.sigma_b2=0", "data.sigma_c2=0.002", "data.sigma_e2=0.001", "data.gamma=20"),
)


def test_a_second_release_series_repeats_although_auto_has_changed(run):
    stored = pd.read_csv(SECOND_RELEASE / "series/estimates.csv")
    assert "rules=0.2" in run("fit", "--config", SECOND_RELEASE / "series/config.yaml", "output=again").out
    run("fit", *SERIES, "model.formula=y ~ ns(x, 5)", "rules=0.2", "output=typed")
    run("fit", "--config", "again", "output=twice")
    for folder in ("again", "typed", "twice"):
        pd.testing.assert_frame_equal(pd.read_csv(f"{folder}/estimates.csv"), stored, rtol=1e-4)
    assert "time_scales" in run("fit", "--config", SECOND_RELEASE / "series/config.yaml", "rules=null").out
    assert "Give 0.2" in run("fit", *SERIES, "rules=0.1", status=2).err


@pytest.mark.parametrize("by_command", [True, False])
def test_a_second_release_study_of_one_series_ends_as_it_would_have(run, by_command):
    shutil.copytree(SECOND_RELEASE / "series_study", "study")
    methods = ["study.methods.default=[]", "study.methods.goup=[correlation=goup,variance=model]"]
    words = [*SERIES, "model.formula=y ~ x", *methods] if by_command else ["--config", "study/config.yaml"]
    words += ["engine=threads", "study.replicates=4", "output=study"]
    assert "Reusing 2 of 4" in run("study", *words).err
    expected = pd.read_csv(SECOND_RELEASE / "series_study/after_four.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv("study/summary.csv")[expected.columns], expected, rtol=1e-3, atol=1e-6
    )
    assert "cannot be mixed" in run("study", *words, "rules=null", status=2).err


def test_a_second_release_placebo_study_outlives_the_new_placebo(run):
    shutil.copytree(SECOND_RELEASE / "placebo", "study")
    # The last bits of simulated data depend on the processor, so the copy gets the hash that they have here.
    run("fit", *STORED_STUDY, "output=here")
    local_hash = json.loads(Path("here/summary.json").read_text())["data_hash"]
    manifest = Path("study/study.json")
    manifest.write_text(re.sub(r'(?<="data_hash": ")\w+', local_hash, manifest.read_text()))
    shown = run("study", "experiment=placebo", *STORED_STUDY, "study.replicates=2", "output=study")
    assert "Reusing 5 of 10" in shown.err


@pytest.mark.parametrize(
    ("source", "settings"), [("file", []), ("events", ["data.count=y", "data.times=synthetic.csv"])]
)
def test_a_second_release_placebo_study_of_a_file_outlives_the_sources_new_keys(run, source, settings):
    shutil.copytree(SECOND_RELEASE / "placebo_on_files", ".", dirs_exist_ok=True)
    # A study records where its files are, and this one was begun in /data.
    manifest = Path(source, "study.json")
    manifest.write_text(manifest.read_text().replace('"/data/', f'"{Path.cwd().as_posix()}/'))
    data = [f"data={source}", "data.path=synthetic.csv", *settings]
    model = ["model.subject=id", "model.time=day", "model.formula=y ~ x"]
    study = ["experiment=placebo", "study.only=[row]", "study.replicates=2", "engine=threads"]
    assert "Reusing 1 of 2" in run("study", *study, *data, *model, f"output={source}").err


def test_data_have_the_hash_that_the_second_release_gave_them():
    dataset = Dataset(pd.DataFrame({"y": [0, 3], "x": [0.5, 1.25]}), "two rows")
    assert data_hash(dataset) == "55cbaea8436858b806d78f172091845ff801896b69cf651e674a3776416b62f8"


def test_a_stored_configuration_takes_keys_that_are_newer_than_it(run):
    shown = run("fit", "--config", FIRST_RELEASE / "fit/config.yaml", "engine.memory=2GB", "--cfg", "job")
    assert "memory: 2GB" in shown.out
