import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from samples import SMALL, fit, fit_flights, simulate

from longseq.core.checks.residuals import correlogram

HOSTILE = ["<script>alert(1)</script>", r"$\frac{a$ or $b$", "=cmd|' /C calc'!A0", "\x1b[31mred"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def picture_text(self):
        drawings = [
            ElementTree.fromstring(base64.b64decode(address.partition(",")[2])) for address in self.addresses
        ]
        return " ".join(text for drawing in drawings for text in drawing.itertext())


def test_the_report_leads_with_results_and_warnings_and_needs_no_network(flights):
    html = fit_flights(flights).report({"evening vs afternoon": "evening - afternoon"})
    page = Page(html)
    assert re.findall("<h2>(.*)</h2>", html)[:3] == ["Results", "Warnings", "Forest plot"]
    assert page.tags.count("img") == 7
    assert all(address.startswith("data:") for address in page.addresses)
    for words in (
        "needs fewer assumptions",
        "evening vs afternoon",
        "replaced cr2 by two_way_adjusted",
        "43,296",
    ):
        assert words in page.text
    assert "lowess smooth" in page.picture_text()


def test_users_text_stays_text(small, run, tmp_path):
    frame = small.assign(subject=small["subject"].map(lambda n: f"{HOSTILE[n % 4]}{n}"))
    frame["$a$ <b>"] = np.resize(HOSTILE, len(frame))
    frame.to_csv("rows.csv", index=False)
    model = ["model.subject=subject", "model.time=time", "model.formula=y ~ x + `$a$ <b>`"]
    shown = run("fit", "data=file", "data.path=rows.csv", *model, "output=out", "report=true")
    page = Page((tmp_path / "out" / "report.html").read_text())
    assert not {"script", "b"} & set(page.tags)
    assert HOSTILE[0] in page.text
    assert r"$\frac{a$" in page.picture_text()
    assert "\x1b" not in shown.out + shown.err
    for path in (tmp_path / "out").glob("*.csv"):
        cells = pd.read_csv(path, dtype=str).fillna("")
        assert not cells.map(lambda cell: cell.startswith(("=", "@"))).any(axis=None)


@pytest.mark.parametrize(
    ("change", "formula", "options"),
    [
        (lambda f: f.assign(time=1.0), "y ~ z", {"exposure": None}),
        (lambda f: f[f["subject"] <= 2], "y ~ 1", {"time": None, "correlation": "independence"}),
        (
            lambda f: f.assign(
                time=pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(f["time"] * 400, "D")
            ),
            "y ~ x",
            {},
        ),
        (
            lambda f: f.assign(y=f["y"] * (f["subject"] > 1), time=f["time"].round(1)),
            "y ~ x",
            {"resampling": "systematic"},
        ),
    ],
)
def test_unusual_fits_have_a_report(small, change, formula, options):
    page = Page(fit(change(small), formula, **options).report())
    assert "generalized estimating equations" in page.text
    assert "nan" not in page.text.split()


def test_residual_products_follow_the_fitted_correlation_when_the_model_is_right():
    frame = simulate(subjects=60, length=1000, sigma_c2=0.4, sigma_e2=0.1, gamma=100)
    pairs = correlogram(fit(frame).analysis.inference.fit)
    assert len(pairs.gap) == 100
    assert pairs.fitted[0] > 0.2
    assert np.abs(pairs.product - pairs.fitted).mean() < 0.03


def test_many_subjects_make_a_small_page_without_a_plot_of_equal_rows():
    html = fit(simulate(subjects=5000, length=6, length_sd=0), correlation="independence").report()
    assert len(html) < 500_000
    assert "The rows and the exposure" not in html


def test_table6_sets_each_interval_beside_its_own_ratio(run):
    shown = run(
        "fit",
        "experiment=table6",
        *SMALL,
        "table.methods.blocks_S100=[correlation=auto]",
        "~table.methods.blocks_S50",
        "output=out",
    ).out
    row = next(line for line in shown.splitlines() if line.startswith("x "))
    table = pd.read_csv("out/table.csv").query("term == 'x'")
    cells = np.array(re.findall(r"(\S+) \((\S+) to (\S+)\)", row), dtype=float)
    np.testing.assert_allclose(
        cells, table[["rate_ratio", "rate_ratio_lower", "rate_ratio_upper"]], rtol=6e-3
    )


def test_the_smoother_is_lowess():
    from statsmodels.nonparametric.smoothers_lowess import lowess

    from longseq.render.plots.fit_plots import _smooth

    gap, values = np.random.default_rng(0).lognormal(size=(2, 100))
    expected = lowess(values, np.log(gap), frac=0.35, it=0, return_sorted=False)
    np.testing.assert_allclose(_smooth(gap, values), expected, rtol=1e-6)
