"""Separation, where the events are too few to rule it out without the linear programme."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from statsmodels.discrete.conditional_models import ConditionalPoisson

import longseq
from longseq.base.partitions import Partitions
from longseq.core.fitting.separation import separating_mixture

SUBJECTS, DAYS = 300, 100


@pytest.fixture(scope="module")
def cases():
    """A self-controlled case series, in which each subject has one event."""
    rng = np.random.default_rng(0)
    day, start = np.arange(DAYS), rng.integers(DAYS - 20, size=(SUBJECTS, 1))
    risk, x = (day >= start) & (day < start + 20), rng.normal(size=(SUBJECTS, DAYS))
    event = (0.7 * risk + 0.2 * x + rng.gumbel(size=x.shape)).argmax(axis=1)
    columns = {
        "id": np.arange(SUBJECTS)[:, None],
        "day": day,
        "risk": risk,
        "x": x,
        "y": day == event[:, None],
    }
    return pd.DataFrame(
        {name: np.broadcast_to(values, x.shape).ravel() * 1 for name, values in columns.items()}
    )


def test_a_case_series_is_conditional_poisson_and_needs_few_constraints(cases, monkeypatch):
    linprog, sizes = scipy.optimize.linprog, []

    def counting(cost, **arguments):
        sizes.append(len(arguments["A_ub"]))
        return linprog(cost, **arguments)

    monkeypatch.setattr(scipy.optimize, "linprog", counting)
    result = longseq.fit(cases, "y ~ risk + x", "id", "day")
    expected = ConditionalPoisson(cases["y"], cases[["risk", "x"]], groups=cases["id"]).fit(method="newton")
    assert_allclose(result.estimates["estimate"][["risk", "x"]], expected.params, rtol=1e-3)
    assert 0 < max(sizes) < len(cases) / 20


@pytest.mark.parametrize("strata", [None, "floor(day / 50)"])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda f: 1 * (f.index == f.index[f["y"].shift(-1) == 1][7]), "The term 'v' is separated"),
        (lambda f: f["x"].where(f["y"] == 0, 10) - f["id"], "'v'.* separated"),
        (lambda f: f["x"] + (f["y"] == 0) * (f["day"] % 7 == 0), "'x', 'v' are separated"),
    ],
    ids=["one row", "highest at each event", "a difference of two"],
)
def test_separation_in_a_case_series_is_named(cases, strata, column, message):
    with pytest.raises(longseq.InputError, match=message):
        longseq.fit(cases.assign(v=column), "y ~ risk + x + v", "id", "day", strata=strata)


@pytest.mark.parametrize("exceptions", [0, 1])
@pytest.mark.parametrize("directions", [1, 3, 12])
def test_the_search_agrees_with_the_whole_programme(directions, exceptions):
    rng = np.random.default_rng(directions)
    moves, normal = rng.normal(size=(3000, directions)), rng.normal(size=directions)
    moves *= -np.sign(moves @ normal)[:, None]
    moves[1234 : 1234 + exceptions] *= -1
    size = np.abs(moves).max(axis=0)
    whole = scipy.optimize.linprog(
        moves.sum(axis=0),
        A_ub=moves,
        b_ub=np.zeros(len(moves)),
        bounds=np.column_stack((-1 / size, 1 / size)),
    )
    mixture = separating_mixture(Partitions.of(np.array_split(moves, 3)))
    if exceptions:
        assert mixture is None and whole.fun == pytest.approx(0, abs=1e-6)
    else:
        assert_allclose(mixture, whole.x, atol=1e-5)
