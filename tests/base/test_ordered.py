from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from longseq.base import ordered
from longseq.base.partitions import Partitions, Site
from longseq.base.scratch import Scratch


@given(
    st.lists(st.lists(st.integers(-9, 9) | st.floats(-1e3, 1e3), max_size=30), min_size=1, max_size=5).filter(
        any
    )
)
def test_values_in_scratch_files_have_numpys_order(tmp_path_factory, lists):
    parts, site = (
        [np.array(values, dtype=float) for values in lists],
        Site(scratch=Scratch(tmp_path_factory.mktemp("s"))),
    )
    values, shares = np.sort(np.concatenate(parts)), [0, 0.3, 0.5, 1]
    with mock.patch.object(ordered, "RANGE_SIZE", 7):
        found = ordered.Ordered.of(Partitions.of(parts, site))
    np.testing.assert_array_equal(found.at(np.arange(len(values))), values)
    np.testing.assert_array_equal(found.distinct(), np.unique(values))
    np.testing.assert_array_equal(found.count_below(values), values.searchsorted(values))
    np.testing.assert_allclose(found.quantiles(shares), np.quantile(values, shares), atol=1e-9)
