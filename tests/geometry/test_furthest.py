import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import METRICS, distances
from scipy import sparse

from lowdist import (
    furthest_pair,
)

seeds = st.integers(0, 2**32)


@given(
    seeds,
    st.sampled_from([2, 50, 700]),
    st.sampled_from([1, 3, 8, 30]),
    st.sampled_from(list(METRICS)),
    st.sampled_from([0, 1e9]),
)
def test_furthest_pair(seed, n, d, norm, offset):
    rng = np.random.default_rng(seed)
    rows = (rng.integers(0, 2, (n, d)) if seed % 3 == 0 else rng.standard_normal((n, d))) + offset
    i, j, distance = furthest_pair(sparse.csr_array(rows) if seed % 4 == 0 else rows, norm=norm)
    assert i < j
    assert (distance, distances(rows[[i, j]], norm)[0]) == pytest.approx((distances(rows, norm).max(),) * 2, rel=1e-9)
