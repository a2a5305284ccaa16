"""`compress` for dot products: its bound and its search, against brute force."""

import pickle
import re
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from oracles import structured

import lowdist
from lowdist import InputError, compress
from lowdist.compression import searcher
from lowdist.runtime.compiler import numpy_fallback


def make_rows(kind="unequal", count=900):
    rng = np.random.default_rng(5)
    rows = structured(rng, count, 24, np.float32)
    if kind == "unequal":
        rows *= np.exp(rng.standard_normal((count, 1), np.float32))
    elif kind == "offset":
        rows += 1e5
    elif kind == "copies":
        rows[rng.random(count) < 0.6], rows[-40:] = rows[0].copy(), 0
    elif kind == "outlier":
        rows[7] *= 1e6
    return rows * {"tiny": 1e-25, "zeros": 0}.get(kind, 1)


@pytest.fixture(scope="module")
def rows():
    return make_rows()


@pytest.fixture
def small(rows):
    return compress(rows, distance="dot", row_bytes=20)


def assert_brute_force(found, queries, rows, allowed=None, own=False):
    table = -np.einsum("qc,rc->qr", queries.astype(np.float64), rows.astype(np.float64))
    rounding = 1e-14 * (np.abs(queries) @ np.abs(rows.T.astype(np.float64))).max(axis=1, keepdims=True)
    if own:
        np.fill_diagonal(table, np.inf)
    if allowed is not None:
        table[:, ~allowed] = np.inf
    order = np.argsort(table, axis=1, kind="stable")[:, :5]
    np.testing.assert_array_equal(found.indices, order)
    assert (np.abs(found.distances - np.take_along_axis(table, order, 1)) <= rounding).all()


def assert_true_bound(result, rows):
    errors = np.linalg.norm(rows.astype(np.float64) - result.decode(), axis=1)
    assert errors.max() <= result.max_row_error <= errors.max() * (1 + 1e-8)
    assert errors.max() <= float(re.search(r"more than (\S+) times", str(result))[1].replace(",", ""))
    assert f"row {errors.argmax()}" in str(result) and f"all {len(rows):,} rows were compared" in str(result)
    assert result.certificate is None and "eps" not in str(result) + result._repr_html_()


@pytest.mark.parametrize("path", ["brute force", "kernels", "second pass"])
@pytest.mark.parametrize("kind", ["unequal", "offset", "copies", "outlier", "tiny", "zeros"])
def test_search_equals_brute_force(kind, path, rng, monkeypatch):
    if path != "brute force":
        monkeypatch.setattr(numpy_fallback, "JIT_THRESHOLD", 0)
    if path == "second pass":
        for name in ("_KEPT_IN_ALL", "_KEPT_PER_NEIGHBOUR", "_KEPT_PER_QUERY"):
            monkeypatch.setattr(searcher, name, 0)
    rows = make_rows(kind)
    small = compress(rows, distance="dot", row_bytes=30)
    assert_true_bound(small, rows)
    queries = np.vstack([rng.standard_normal((30, 24)) * np.geomspace(1e-120, 1e100, 30)[:, None], rows[:9], [0] * 24])
    decoded = small.decode()
    for allowed in (None, None, rng.random(900) < 0.5, np.arange(900) % 100 == 7):
        assert_brute_force(small.search(queries, 5, allow=allowed), queries, decoded, allowed)
        if kind != "outlier":  # Its bytes leave the others so coarse that true neighbours miss the candidates.
            assert_brute_force(small.search(queries, 5, allow=allowed, rerank=rows), queries, rows, allowed)
    assert_brute_force(small.search(None, 5), decoded, decoded, own=True)


def test_results_are_those_of_an_index(rows, small):
    index = lowdist.Index(small.decode(), distance="dot")
    for queries in (rows[:20], rows[3], None):
        ours, theirs = small.search(queries), index.search(queries)
        assert (ours.indices == theirs.indices).all() and (ours.distances == theirs.distances).all()
    with pytest.raises(InputError, match="overflow"):
        small.search(np.full(24, 1e200))


def test_a_recall_is_met_by_dot_product(rows):
    result = compress(da.from_array(rows, chunks=300), distance="dot", recall=0.9)
    own = np.diag(np.full(len(rows), np.inf))
    true, found = (np.argsort(own - rows.astype(np.float64) @ side.T)[:, :10] for side in (rows, result.decode()))
    assert 0.9 <= result.recall.value == pytest.approx((true[:, :, None] == found[:, None]).sum() / true.size)
    assert lowdist.recall(rows, result).value == pytest.approx(result.recall.value)
    assert_true_bound(result, rows)


def test_the_bound_does_not_underflow():
    rows = np.random.default_rng(0).standard_normal((50, 4)) * 1e-200  # They decode to zeros, in float32.
    result = compress(rows, distance="dot", row_bytes=16)
    assert result.max_row_error >= np.linalg.norm(rows * 1e200, axis=1).max() * 1e-200


def test_added_rows_are_bounded_and_found(rows, small, rng, monkeypatch, tmp_path):
    monkeypatch.setattr(numpy_fallback, "JIT_THRESHOLD", 0)
    queries, given = rng.standard_normal((20, 24)), rows
    for new in (rows[:30] / 2, rows[:30] * 1000):
        for _ in range(2):  # The second search keeps the blocks, which longer rows make stale.
            small.search(queries)
        assert small.add(new) and small.recall is None
        given = np.vstack([given, new])
        small.save(tmp_path / "small.lowdist")
        for own in (small, lowdist.load(tmp_path / "small.lowdist"), pickle.loads(pickle.dumps(small))):
            assert_true_bound(own, given)
            assert_brute_force(own.search(queries, 5), queries, small.decode())
    assert small.add(rows[:1], originals=given) and small.recall is not None
    assert_true_bound(small, np.vstack([given, rows[:1]]))


@pytest.mark.parametrize("request_", [{}, {"eps": 0.2}, {"eps": 0.2, "recall": 0.9}])
def test_an_eps_is_refused_with_the_way_out(rows, request_):
    with pytest.raises(InputError, match=r"Give recall \(--recall\) or row_bytes"):
        compress(rows, distance="dot", **request_)


def test_the_commands(cli, rows):
    np.save("rows.npy", rows)
    np.save("queries.npy", rows[:9] + 1)
    request = "--distance", "dot", "--row-bytes", 20, "--report", "page.html"
    made = cli("compress", "rows.npy", *request, "-o", "rows.lowdist", "--json").json
    assert cli("decode", "rows.lowdist", "-o", "decoded.npy").code == 0
    errors = np.linalg.norm(rows - (decoded := np.load("decoded.npy")), axis=1)
    assert made["max_row_error"] == pytest.approx(errors.max()) and made["worst_row"] == errors.argmax()
    assert made["certificate"] is None and made["covers_all_rows"]
    assert "No dot product of a row" in Path("page.html").read_text()
    found = cli("search", "rows.lowdist", "queries.npy", "-k", 5, "--json").json
    assert_brute_force(lowdist.Neighbors(np.array(found["indices"]), found["distances"], None), rows[:9] + 1, decoded)
    assert cli("audit", "rows.npy", "rows.lowdist", "--json").json["recall"] == pytest.approx(made["recall"])
    assert "covers all rows" in cli("compress", "queries.npy", "--add", "-o", "rows.lowdist").out
