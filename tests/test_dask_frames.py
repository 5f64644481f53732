"""`longseq.fit` on a Dask DataFrame."""

import gc

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from samples import assert_same, fit, fit_flights, simulate
from workflow.clusters import dask_cluster

import longseq
from longseq.data.partitioned import chunks


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "MOST_ROWS", 5000)
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        yield tmp_path / "scratch"


@pytest.mark.parametrize(("variance", "rtol"), [("auto", 1e-8), ("model", 1e-8), ("time_scales", 1e-7)])
def test_flights_give_the_result_of_a_pandas_frame(flights, variance, rtol):
    expected = fit_flights(flights, variance=variance)
    result = fit_flights(
        dd.from_pandas(flights.sample(frac=1, random_state=0, ignore_index=True), 3), variance=variance
    )
    assert_same(result, expected, rtol)
    assert result.warnings == expected.warnings
    pd.testing.assert_frame_equal(result.influence, expected.influence, rtol=1e-7)
    pd.testing.assert_frame_equal(result.predict(flights.head()), expected.predict(flights.head()), rtol=rtol)
    pd.testing.assert_frame_equal(result.effect("precip"), expected.effect("precip"), rtol=rtol)


def test_the_scratch_lasts_as_long_as_the_result(small, scratch):
    result = fit(dd.from_pandas(small, 2), workers=2)
    assert "Residuals" in result.report() and list(scratch.iterdir())
    for needs_rows in (lambda: result.fitted, lambda: result.rate_curve("time")):  # noqa: F821
        with pytest.raises(longseq.InputError, match="give a pandas DataFrame"):
            needs_rows()
    del result
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resampling": "blocks"}, "cannot serve resampling"),
        ({"formula": "y ~ wavy"}, "Did you mean 'wave'"),
        ({"formula": "y ~ log(wave)"}, r"row \d+ of partition 0\).*there may be more"),
    ],
)
def test_a_mistake_leaves_no_scratch(small, scratch, options, message):
    with pytest.raises(longseq.InputError, match=message):
        fit(dd.from_pandas(small, 2), **options)
    assert not list(scratch.glob("*"))


def test_the_current_client_does_the_work_and_the_result_outlives_it(tmp_path):
    frame = simulate(subjects=12)
    with dask_cluster(tmp_path) as address, Client(address) as client:
        result = fit(dd.from_pandas(frame, 4), "y ~ z + ns(wave, df=3)")
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(tasks.values()) > 10
    expected = fit(frame, "y ~ z + ns(wave, df=3)")
    assert_same(result, expected, 1e-8)
    np.testing.assert_allclose(result.qic, expected.qic, rtol=1e-8)
