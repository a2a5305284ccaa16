import logging
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from oracles import distances, structured
from scipy import sparse
from scipy.spatial.distance import pdist

import lowdist
from lowdist import audit, check, embed, reduce
from lowdist.certificates import distributed


def beside_a_large_column(rng, dtype, rank):
    rows = rng.standard_normal((400, rank)) @ rng.standard_normal((rank, 20))
    rows[:, 0] = {np.float32: 1e6, np.float64: 1e16}[dtype] * rng.integers(50, 90, 400)
    return rows.astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("rank", "span"), [(20, 20), (3, 4)])
def test_a_large_column_does_not_hide_the_others(dtype, rank, span, rng):
    rows = beside_a_large_column(rng, dtype, rank)
    assert check(rows).euclidean_dim == check(sparse.csr_array(rows)).euclidean_dim == span
    lazy = da.from_array(rows, chunks=(150, -1))
    for result in (embed(rows), reduce(rows, dim=20), reduce(lazy, dim=20, effort="fast")):
        assert (result.method, result.dim) == ("exact", span)
        np.testing.assert_allclose(distances(np.asarray(result.coords)), distances(rows), rtol=5e-4)
    for unchecked in (embed(rows, max_pairs=0), *(reduce(x, eps=0.2, max_pairs=0) for x in (rows, lazy))):
        assert (unchecked.method, unchecked.dim) == ("span", span) and "exact" not in str(unchecked)


def test_a_large_direction_that_is_no_column(rng):
    rows = (beside_a_large_column(rng, np.float32, 20) @ np.linalg.qr(rng.standard_normal((20, 20)))[0]).astype("f4")
    assert check(rows).euclidean_dim == 20
    np.testing.assert_allclose(distances(embed(rows, max_pairs=0).coords), distances(rows), rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "learned", "pca", "orthogonal"])
@pytest.mark.parametrize("rank", [20, 100])
def test_the_map_keeps_the_origin(method, rank, rng):
    rows = structured(rng, 200, rank) @ rng.standard_normal((rank, 100))
    rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)
    for given in [rows] if method == "learned" else [rows, da.from_array(rows, chunks=(80, -1))]:
        result = reduce(given, eps=0.2, method=method, effort="fast")
        assert not result.map.offset.any() and not result.map.transform(np.zeros(100)).any()
        assert np.abs(pdist(rows, "cosine") - pdist(np.asarray(result.coords), "cosine")).mean() < 0.1


@pytest.mark.parametrize("method", ["pca", "hadamard"])
@pytest.mark.parametrize("far", [slice(0, 1), slice(None)])
def test_a_needed_shift_is_in_the_offset(method, far, rng):
    rows = structured(rng, 100, 40)
    rows[:, far] += 1e5
    result = reduce(rows, dim=10, method=method, effort="fast")
    assert result.map.offset.any() and "map.offset" in str(result) and result.coords.any(axis=1).all()
    np.testing.assert_allclose(rows @ result.map.matrix().T + result.map.offset, result.coords, atol=1e-8)


def test_close_pairs_move_the_origin_before_they_widen_the_type(rng):
    rows = structured(rng, 100, 40) + 25
    rows[1] = rows[0] + 2e-5 * rng.standard_normal(40)
    result = reduce(rows.astype(np.float32), eps=0.1, effort="fast")
    assert result.coords.dtype == np.float32 and result.map.offset.any()


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, sparse.csr_array])
def test_integers_that_float64_rounds_get_a_note(form, caplog):
    with caplog.at_level(logging.WARNING, "lowdist"):
        lowdist.Points(form(np.array([[2**60, 1], [2**53, 2]])))
        assert "must round" not in caplog.text
        lowdist.Points(form(np.array([[2**60 + 1, 1], [2**60, 2]])))
        assert str(2**60 + 1) in caplog.text


def test_a_sampled_dask_audit_bounds_pairs_across_blocks(rng):
    # Each block of 256 rows is moved rigidly, so only pairs across blocks are distorted.
    rows = rng.standard_normal((1536, 8))
    coords = rows + np.repeat(rng.standard_normal((6, 8)), 256, axis=0)
    ratios = distances(coords) / distances(rows)
    for seed in range(3):
        found = audit(da.from_array(rows, chunks=(256, -1)), coords, max_pairs=20_000, seed=seed, delta=1e-3)
        assert np.mean((ratios > found.expansion) | (ratios * found.contraction < 1)) <= found.share_outside < 1e-3


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_sampled_dask_audit_finds_duplicates_across_blocks(form, rng, monkeypatch):
    monkeypatch.setattr(distributed, "_ROWS_A_BUCKET", 400)
    rows = rng.standard_normal((1000, 8))
    rows[[1, 500, 900]] = rows[0]
    coords = rows[:, :4].copy()
    coords[900] += 1
    coords[700] = coords[3]
    found = audit(da.from_array(rows, chunks=(250, -1)).map_blocks(form, meta=rows[:0]), coords, max_pairs=300)
    assert (found.coincident, found.expansion, found.contraction) == (6, np.inf, np.inf)
    assert 900 in found.most_expanded and found.most_contracted == (3, 700)


@pytest.fixture
def rounded_copies(rng):
    rows = (rng.standard_normal((1100, 40)) * (np.arange(40) < 30) + 1e-3 * rng.standard_normal((1100, 40))).astype(
        "f4"
    )
    return np.vstack([rows, np.where(rng.random((4, 40)) < 0.1, np.nextafter(rows[:4], 9), rows[:4])])


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array], ids=["array", "dask"])
def test_near_duplicates_never_make_the_result_larger_than_the_rows(wrap, rounded_copies):
    result = lowdist.reduce(wrap(rounded_copies), eps=0.3, effort="fast")
    assert result.coords.dtype == np.float32 and (np.asarray(result.coords) == rounded_copies).all()
    assert result.certificate.eps < 1e-9 and "ignore_below=" in str(result)


def test_pairs_that_float32_cannot_keep_are_named_before_the_search(rounded_copies, caplog, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("lowdist.api.reduce.choose", lambda *_: 1 / 0)
        lowdist.reduce(rounded_copies, eps=0.3)
    first, second, floor = re.search(r"Rows (\d+) and (\d+) are only .* ignore_below=(\S+) ", caplog.text).groups()
    assert int(second) == int(first) + 1100
    caplog.clear()
    result = lowdist.reduce(rounded_copies, eps=0.3, effort="fast", ignore_below=float(floor))
    assert result.coords.dtype == np.float32 and result.dim <= 32 and result.certificate.ignored == 4
    lowdist.reduce(rounded_copies[:1100], eps=0.3, effort="fast")
    assert "are only" not in caplog.text
