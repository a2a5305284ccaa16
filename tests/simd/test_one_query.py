"""The vector code for one query, against NumPy."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowdist.simd.matvec import MAX_BYTE, multiply, pack_matrix, padded_width, round_vector, unpack_matrix
from lowdist.simd.selection import CHUNK, take_smallest

pytestmark = pytest.mark.kernels_only


@pytest.mark.parametrize("shape", [(1, 1), (33, 7), (70, 8192)])
def test_bytes_times_shorts_are_exact_and_never_overflow(shape, rng):
    rows, vector = rng.standard_normal(shape), np.zeros(padded_width(shape[1]))
    rows[0], vector[: shape[1]] = 1, 1 + rng.random(shape[1]) / 100  # The largest product that there can be.
    panels, scales = pack_matrix(rows)
    codes, shorts = unpack_matrix(panels, *shape), np.empty(len(vector), np.int16)
    assert (np.abs(codes * scales[:, None] - rows) <= 0.5001 * scales[:, None]).all()
    step = round_vector(vector, MAX_BYTE, shorts)
    assert np.abs(shorts * step - vector).max() <= 0.5001 * step
    multiply(panels, shorts, out := np.empty(32 * len(panels), np.int32))
    assert (out[: shape[0]] == codes.astype(np.int64) @ shorts[: shape[1]].astype(np.int64)).all()


@numba.njit
def taken(values, size, limit, least, most):
    out, own = np.empty(most, np.int64), np.empty(most, np.float32)
    count = take_smallest(values, size, np.float32(limit), least, most, out, own)
    return out[:count], own[:count]


@given(
    st.lists(st.floats(width=32) | st.sampled_from([0.0, 1.0, -3e38]), min_size=1, max_size=200),
    st.sampled_from([np.inf, 1.0, -1.0]),
    st.integers(1, 30),
    st.integers(0, 5),
)
def test_the_smallest_are_taken(listed, limit, least, more):
    before = np.array([*listed, *[np.inf] * (-len(listed) % CHUNK)], np.float32).clip(-3e38, None)
    found, own = taken(after := before.copy(), len(listed), limit, least, least + more)
    eligible = np.flatnonzero((before <= limit) & (before < np.inf))
    assert min(least, len(eligible)) <= len(found) <= least + more
    assert sorted(found) == sorted(eligible[np.argsort(before[eligible], kind="stable")][: len(found)])
    assert (own == before[found]).all() and (after[found] == np.inf).all()
