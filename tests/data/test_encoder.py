import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from longseq.base.notes import InputError


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "speed + miles",
        "riders * bs(speed, df=4) + C(month, ref=2)",
        "cr(speed, df=3) + ns(start, 3) + scale(miles) + poly(month, 2)",
        "C(speed > 40) + I(riders == 'Teen') + C(month, contr.helmert)",
    ],
)
def test_one_new_row_is_coded_as_it_was_when_fitted(trips, table_of, terms):
    table = table_of(trips, terms, exposure="miles")
    for new in (trips[7:8].drop(columns=["events", "driver"]), table.frame[7:8], trips[7:8].astype("str")):
        design, exposure = table.encode(new)
        assert_allclose(design, np.column_stack(table.design)[7:8], atol=1e-12)
        assert_array_equal(exposure, trips["miles"][7:8])


def test_exposure_is_optional(trips, table_of):
    assert table_of(trips, exposure="miles").encode(trips[["speed"]])[1] is None
    assert table_of(trips).encode(trips)[1] is None


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("riders", {"riders": "Dog"}, r"'Dog' \(row with index 0\).*Use one of 'Adult', 'None', 'Teen'"),
        ("C(month)", {"month": 3}, "Use one of 1, 2, 10, 11"),
        ("C(month) + I(month * speed)", {"month": 3}, "Use one of 1, 2, 10, 11"),
        ("riders", {"riders": None}, "missing values"),
        ("speed", {"speed": "NA"}, "missing values"),
        ("speed", {"speed": "fast"}, "should hold numbers"),
        ("speed", {"miles": -1}, "must be positive"),
        ("log(speed)", {"speed": 0}, "undefined"),
        ("bs(speed, df=4)", {"speed": 99}, "99 is outside the range"),
        ("cr(speed, df=4)", {"speed": 99}, "99 is outside the range"),
        ("I(speed - ave(speed, riders))", {}, "depends on the other rows"),
    ],
)
def test_rows_that_cannot_be_coded(trips, table_of, terms, change, message):
    table = table_of(trips, terms, exposure="miles")
    with pytest.raises(InputError, match=message):
        table.encode(trips[:1].assign(**change))


def test_a_spline_extrapolates_when_told_how(trips, table_of):
    table = table_of(trips, "bs(speed, df=4, extrapolation='clip')")
    assert_allclose(table.encode(trips[:1].assign(speed=99))[0], [[1, 0, 0, 0, 1]])
