"""What people who know Hydra type."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from samples import LONGSEQ, SMALL, simulate

from longseq import fit
from longseq.plugins.variance.two_way import TwoWay
from longseq.workflow.config.composition import Composer
from longseq.workflow.config.options import catalogue
from longseq.workflow.config.overrides import with_plain_values

FILE_MODEL = ("model.formula=y ~ x", "model.subject=subject")
WRAPPER = """
from dataclasses import dataclass, replace
from longseq.contracts import VarianceEstimator

@dataclass(frozen=True)
class Inflated(VarianceEstimator):
    inner: VarianceEstimator
    factor: float = 4

    def estimate(self, scores):
        variance = self.inner.estimate(scores)
        return replace(variance, matrix=self.factor * variance.matrix)
"""


@pytest.fixture
def shown(run):
    return lambda *words, command="fit": yaml.safe_load(run(command, *words, "--cfg", "job").out)


@pytest.fixture
def wrapper(run):
    Path("variance").mkdir()
    Path("wrapping.py").write_text(WRAPPER)
    Path("variance/inflated.yaml").write_text(
        "_target_: wrapping.Inflated\ninner:\n  _target_: longseq.plugins.variance.two_way.TwoWay\n  period: 0.1\n"
    )
    yield "--config-dir", ".", "variance=inflated"
    sys.modules.pop("wrapping", None)


def saved(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())


@pytest.mark.parametrize(
    ("word", "names"),
    [
        ("variance=glob(cr*)", ["cr2", "cr3"]),
        ("variance=glob([cr*,mod*],exclude=cr2)", ["cr3", "model"]),
        ("variance=choice(robust,cr2)", ["robust", "cr2"]),
    ],
)
def test_sweep_functions(run, word, names):
    run("fit", *SMALL, "-m", word, "output=out")
    assert [saved(folder)["variance"]["name"] for folder in sorted(Path("out").iterdir())] == names


@pytest.mark.parametrize("start", ["fresh", "saved"])
def test_keys_can_be_removed_and_added(run, shown, start):
    run("fit", *SMALL, "contrasts.half of x=0.5*x", "output=a")
    base = ["--config", "a"] if start == "saved" else [*SMALL, "contrasts.half of x=0.5*x"]
    config = shown(
        *base, "~model.exposure", "~contrasts.half of x", "+contrasts.z=z", "+mine=7", "seed=${mine}"
    )
    assert (config["model"]["exposure"], config["contrasts"], config["seed"]) == (None, {"z": "z"}, 7)
    assert "key_unused" in run("fit", *base, "~model.time", "+note=pilot", "output=b").err
    run("fit", "--config", "b", "output=c")
    assert Path("c/config.yaml").read_text() == Path("b/config.yaml").read_text()
    assert saved("c")["note"] == "pilot"


def test_a_presets_method_can_be_removed(shown):
    assert list(
        shown("+experiment=table5", "~study.methods.blocks_L1", command="study")["study"]["methods"]
    ) == ["blocks_L50"]


def test_a_nested_target_is_built_and_can_be_overridden(run, small, wrapper):
    small.to_parquet("rows.parquet")
    words = ["data=file", "data.path=rows.parquet", *FILE_MODEL, "model.time=time", *wrapper]
    run("fit", *words, "variance.inner.period=0.2", "+variance.factor=9", "output=out")
    expected = fit(small, "y ~ x", "subject", "time", variance=TwoWay(0.2)).estimates.loc["x", "se"]
    assert pd.read_csv("out/estimates.csv", index_col="term").loc["x", "se"] == pytest.approx(3 * expected)
    assert "variance.period is -1" in run("fit", *words, "variance.inner.period=-1", status=2).err
    assert "cannot be built" in run("fit", *words, "variance.inner._target_=nowhere.Thing", status=2).err


def test_interpolation_on_a_saved_config(run):
    run("fit", *SMALL, "seed=5", "output=a")
    run("fit", "--config", "a", "-m", "seed=6,7", "output=again${seed}")
    assert [saved(f"again{seed}")["seed"] for seed in (6, 7)] == [6, 7]


def test_other_data_on_a_saved_run_leave_the_formers_model_behind(run, shown):
    run("fit", "data.trips=5000", "variance=cr3", "output=driving")
    assert shown("--config", "driving", "data=flights") == shown("data=flights", "variance=cr3")
    assert shown("--config", "driving", "data=file")["model"] == saved("driving")["model"]


def test_ones_own_settings_outlast_a_change_of_data(run, shown):
    Path("a.yaml").write_text(run("fit", "confounders=[precip]", "curve.per=5", "--cfg", "job").out)
    config = shown("--config", "a.yaml", "data=flights")
    assert (config["confounders"], config["curve"]["per"], config["curve"]["over"]) == (["precip"], 5, None)


def test_the_last_of_a_repeated_key_wins_on_a_saved_config(run, shown):
    Path("a.yaml").write_text(run("fit", *SMALL, "--cfg", "job").out)
    assert shown("--config", "a.yaml", "data=flights", "data=goup", "variance=cr2", "variance=auto") == shown(
        *SMALL
    )


@pytest.mark.parametrize(
    ("edit", "message"), [({"data": None}, "No file was named"), ({"variance": "cr2"}, "block")]
)
def test_a_saved_config_that_was_edited_wrongly(run, shown, edit, message):
    config = {key: value for key, value in (shown(*SMALL) | edit).items() if value is not None}
    Path("a.yaml").write_text(yaml.safe_dump(config))
    assert message in run("fit", "--config", "a.yaml", status=2).err


def test_other_spellings(run, shown, monkeypatch):
    monkeypatch.setenv("IDS", "/ids")
    assert shown("data=file", "data.subjects=${oc.env:IDS}/a.csv")["data"]["subjects"] == "/ids/a.csv"
    assert shown("data=goup", "data.subjects=1_000")["data"]["subjects"] == 1000
    assert shown("data=file", "data.sheet=2024_10")["data"]["sheet"] == "2024_10"
    assert shown("contrasts={a: 'x - z'}", "contrasts.at 0.5=x")["contrasts"] == {"a": "x - z", "at 0.5": "x"}
    assert shown("~experiment") == shown("experiment=null") == shown()
    jobs = yaml.safe_load_all(run("fit", "-m", "seed=range(2)", "--cfg", "job").out)
    assert [job["seed"] for job in jobs] == [0, 1]


def test_a_plugin_that_asks_for_a_mapping_gets_its_nested_settings_unbuilt(run, wrapper):
    source = WRAPPER.replace("inner: VarianceEstimator", "inner: dict")
    Path("wrapping.py").write_text(
        "from hydra.utils import instantiate" + source.replace("self.inner", "instantiate(self.inner)")
    )
    assert "variance=inflated" in run("fit", *SMALL, *wrapper).out


def test_plain_values_are_set_as_hydra_would_and_all_else_is_left_to_it():
    composer = Composer(catalogue())
    config = composer.compose(SMALL)
    plain = ["variance=auto", "data.gamma=1e3", "data.length=1_000", "data.regular=true", "data.beta=-0.5"]
    plain += ["data.covariate='a\\b'", "data.process=???", "model.exposure=null", "model.time=1e3"]
    plain += ["model.formula=y ~ bs(x, df=4)", "model.strata=[a,b]", "study.placebo=row", "data.gamma=7"]
    assert repr(with_plain_values(config, plain)) == repr(composer.vary(config, plain))
    for override in (
        *("variance=cr2", "data.gama=1", "+data.gamma=1", "~data.gamma", "data.gamma=${seed}"),
        *("data.gamma=[1]", "data.name=x", "model={time: t}", "rules=0.2"),
    ):
        assert with_plain_values(config, [override]) is None, override


def test_a_placebo_on_a_saved_run(run):
    run("fit", *SMALL, "output=a")
    run("study", "--config", "a", "experiment=placebo", "study.replicates=1", "engine=threads", "output=out")
    assert len(pd.read_csv("out/summary.csv")) == 6 * 3  # placebos and methods


@pytest.mark.parametrize(
    ("words", "engine"), [([], "local"), (["engine=threads"], "threads"), (["experiment=table6"], "threads")]
)
def test_a_study_shows_the_engine_that_will_run(shown, words, engine):
    assert shown(*words, command="study")["engine"]["name"] == engine


@pytest.mark.parametrize(
    "text", [r"\\server\share\ids.csv", "a,b.csv", "2024.10", "007", "true", "1e3", "2024-10"]
)
@pytest.mark.parametrize("key", ["subjects", "sheet"])
def test_text_stays_as_typed(shown, key, text):
    assert shown("data=file", f"data.{key}={text}")["data"][key] == text


def test_a_sheet_whose_name_looks_like_a_number(run):
    with pd.ExcelWriter("book.xlsx") as book:
        for name, subjects in (("2024.1", 4), ("2024.10", 5)):
            simulate(subjects=subjects, length=30).to_excel(book, sheet_name=name, index=False)
    assert (
        "5 subjects" in run("fit", "data=file", "data.path=book.xlsx", "data.sheet=2024.10", *FILE_MODEL).out
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-m", "hydra/launcher=submitit_slurm"], "engine=cluster"),
        (["+hydra.launcher.n_jobs=2"], "engine=cluster"),
        (["hydra.run.dir=x"], "output=FOLDER"),
        (["data.path=a.csv"], "Add data=events or data=file or data=sql"),
        (["variance=glob(cr*)"], "Add -m"),
        (["-m", "variance=glob(zz*)"], "no value to sweep over"),
        (["contrasts=null", "contrasts.a=x"], "cannot take 'a'"),
        (["~variance"], "Every run needs a variance"),
        (["~model.formula"], "model.formula is not set"),
        (["+model.extra=1"], "model has no key 'extra'"),
    ],
)
def test_a_mistake_gets_its_remedy(run, words, message):
    assert message in run("fit", *words, status=2).err


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("longseq st", ["study"]),
        ("longseq fit corr", ["correlation.", "correlation="]),
        ("longseq fit variance=cr", ["cr2", "cr3"]),
        ("longseq fit -m variance=robust,cr", ["robust,cr2", "robust,cr3"]),
        ("longseq fit 'model.formula=y ~ x' data=file data.pa", ["data.partitioned=", "data.path="]),
        ("longseq fit data.path=", []),
    ],
)
def test_tab_completion_in_bash(line, offered):
    script = """eval "$(longseq -sc install=bash)"; read -ra rule <<< "$(complete -p longseq)"
        COMP_POINT=${#COMP_LINE}; "${rule[-2]}" longseq; echo "${COMPREPLY[@]}" """
    environment = os.environ | {"COMP_LINE": line, "PATH": f"{Path(LONGSEQ).parent}:{os.environ['PATH']}"}
    assert subprocess.check_output(["bash", "-c", script], env=environment, text=True).split() == offered


def test_help_loads_nothing_slow():
    script = """import atexit, sys; from longseq.workflow.cli import main
atexit.register(lambda: print(*{"hydra", "numpy", "omegaconf"} & sys.modules.keys(), file=sys.stderr))
main(["fit", "--help"])"""
    shown = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=True)
    assert ("variance=auto|" in shown.stdout, shown.stderr) == (True, "\n")
