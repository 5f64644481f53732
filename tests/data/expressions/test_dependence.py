import numpy as np
import pytest
from numpy.testing import assert_allclose

from longseq.base.notes import InputError


@pytest.mark.parametrize(
    "terms",
    [
        "I(x.shift(1, fill_value=0))",
        "I(x.shift(1))",
        "np.roll(x, 1)",
        "np.cumsum(x)",
        "I(x.diff().fillna(0))",
        "np.gradient(x)",
        "I(x.ewm(span=3).mean())",
        "I(x - x.iloc[0])",
        "C(g.shift(1, fill_value='a'))",
        "ns(np.maximum.accumulate(x), df=2)",
        "I(x + np.arange(len(x)))",
    ],
)
def test_what_follows_the_files_order_is_refused(diary, prepared, terms):
    with pytest.raises(InputError, match=r"order of the rows.*lag\(x, 1\)"):
        prepared(diary, terms)


def test_a_history_within_subjects_runs_in_time_order_unless_that_is_in_doubt(diary, prepared):
    terms, shuffled = "I(x.groupby(id).cumsum())", diary.sample(frac=1, random_state=0)
    assert_allclose(prepared(shuffled, terms).design[1], diary.groupby("id")["x"].cumsum()[shuffled.index])
    for doubtful in (diary.assign(t=diary["t"] // 2), diary.assign(y=diary["y"].mask(diary["t"] == 9))):
        with pytest.raises(InputError, match="tied times or dropped rows"):
            prepared(doubtful, terms)


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("I(x / np.ptp(x))", lambda d: d.x / (d.x.max() - d.x.min())),
        ("I(x - x[g == 'a'].mean())", lambda d: d.x - d.x[d.g == "a"].mean()),
        ("np.digitize(x, np.quantile(x, [0.2, 0.7]))", lambda d: 1 * (d.x.rank() > 18) + (d.x.rank() > 63)),
        ("I(x * g.nunique())", lambda d: 3 * d.x),
        ("I(date - date.min())", lambda d: d.t),
    ],
)
def test_new_rows_take_a_summary_from_the_fitted_ones(diary, values, terms, by_hand):
    assert_allclose(values(diary, terms), by_hand(diary))


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        (
            "I(x - x.groupby(id).transform('mean'))",
            lambda d: d.x - np.repeat(d.x.to_numpy().reshape(3, 30).mean(1), 30),
        ),
        ("ave(x, id)", lambda d: np.repeat(d.x.to_numpy().reshape(3, 30).mean(1), 30)),
        ("I(x.rank())", lambda d: np.argsort(np.argsort(d.x)) + 1),
        ("I(date - date.groupby(id).transform('min'))", lambda d: d.t),
    ],
)
def test_what_needs_all_the_rows_is_fitted_but_not_predicted(diary, prepared, terms, by_hand):
    data = prepared(diary, terms)
    assert_allclose(data.design[1], by_hand(diary))
    with pytest.raises(InputError, match="depends on the other rows"):
        data.encode(diary[:3])
