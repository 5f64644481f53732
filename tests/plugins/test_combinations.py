import itertools
from dataclasses import replace

import numpy as np
import pytest
from samples import simulate

from longseq import InputError, check_plugin
from longseq.base.seeds import Seed
from longseq.contracts import Model
from longseq.core.analysis import analyse
from longseq.core.method import Method
from longseq.core.panel.building import build_panel
from longseq.data.model_data import prepare
from longseq.plugins.data.events import Events
from longseq.plugins.data.file import File
from longseq.plugins.data.sql import Sql
from longseq.workflow.config.components import by_name
from longseq.workflow.config.options import BUILT_IN, catalogue

SMALLER = {"draws": 4, "block_size": 40, "size": 50, "separation": 3}


def built_in(group):
    return [
        option.name
        for option in catalogue().options
        if option.group == group and option.source.name == BUILT_IN
    ]


def quick(group, name):
    plugin = by_name(group, name)
    fields = getattr(plugin, "__dataclass_fields__", ())
    return replace(plugin, **{key: value for key, value in SMALLER.items() if key in fields})


@pytest.mark.parametrize("correlation", built_in("correlation"))
def test_every_combination_gives_a_result_or_a_reason(correlation):
    frame = simulate(subjects=14, length=120, mean_count=4, sigma_c2=0.3, sigma_e2=0.2)
    panel = build_panel(prepare(frame, Model("y ~ z + x", "subject", "time", "exposure")))
    names = list(itertools.product(built_in("variance"), built_in("resampling"), built_in("subject_effects")))
    plugin = by_name("correlation", correlation)
    methods = [
        Method(plugin, quick("variance", v), quick("resampling", r), by_name("subject_effects", s))
        for v, r, s in names
    ]
    results = 0
    for name, method, outcome in zip(names, methods, analyse(panel, methods, Seed(0)), strict=True):
        if isinstance(outcome, Exception):
            # Before any work, with a remedy.
            with pytest.raises(InputError, match=r"\b(Use|Add|Choose|Lower|Set) "):
                method.check(panel)
            continue
        for term in outcome.inference.terms:
            explained = term.withheld == "negative_variance" and term.withheld in [
                note.code for note in outcome.notes
            ]
            assert np.isfinite(term.estimate), name
            assert np.isfinite(term.interval(0.95)).all() or (explained and name[1] != "none"), name
        results += 1
    assert results >= 25


@pytest.mark.parametrize(
    ("group", "name"),
    [
        (group, name)
        for group in ("data", "correlation", "variance", "resampling")
        for name in built_in(group)
    ],
)
def test_built_ins_conform(group, name, tmp_path):
    plugin = quick(group, name)
    if name == "file":
        simulate().to_csv(tmp_path / "rows.csv", index=False)
        plugin = File(tmp_path / "rows.csv")
    if name == "sql":
        simulate().to_csv(tmp_path / "rows.csv", index=False)
        plugin = Sql(f"select * from '{tmp_path / 'rows.csv'}'")
    if name == "events":
        simulate().query("y > 0").to_csv(tmp_path / "rows.csv", index=False)
        plugin = Events(tmp_path / "rows.csv", count="y", period=0.1)
    assert check_plugin(plugin, Model("y ~ z", "subject", "time")) is None
