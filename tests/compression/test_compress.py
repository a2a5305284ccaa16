import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_true_certificate, awkward_rows, dense, distances, layouts, sparse_rows, structured
from scipy.spatial.distance import cdist, pdist
from sklearn import datasets

import lowdist
from lowdist import InputError, Points, TargetNotMet, compress
from lowdist.certificates import incremental
from lowdist.compression import neighbors
from lowdist.runtime import scratch


def assert_certified(result, rows, eps=None):
    old, new = distances(rows), distances(result.decode())
    assert_true_certificate(result.certificate, old, new)
    assert eps is None or (np.abs(new**2 - old**2) <= eps * old**2).all()


def true_recall(rows, decoded, k=10):
    tables = [cdist(dense(rows), dense(side)) + np.diag(np.full(len(rows), np.inf)) for side in (rows, decoded)]
    true, found = (np.argsort(table)[:, :k] for table in tables)
    return (true[:, :, None] == found[:, None]).sum() / true.size


@pytest.fixture(scope="module")
def rows():
    return structured(np.random.default_rng(3), 1500, 96, np.float32)


@pytest.fixture(scope="module")
def small(rows):
    return compress(Points(rows, labels=[f"r{at}" for at in range(len(rows))]), eps=0.2)


def test_every_distance_is_kept_in_few_bytes(rows, small):
    assert_certified(small, rows, 0.2)
    assert small.row_bytes < 30 and small.decode().dtype == np.float32 and (len(small), small.dim) == rows.shape
    assert small.recall.low <= true_recall(rows, small.decode()) <= small.recall.high
    assert all(words in str(small) for words in ("Bytes a row", "the input's 384", "Recall at 10", "Worst pair: 'r"))


@pytest.mark.parametrize(("eps", "effort"), [(0.01, "fast"), (None, "normal"), (0.9, "best")])
def test_other_eps_and_efforts(eps, effort, rows):
    assert_certified(compress(rows[:600], eps=eps, effort=effort), rows[:600], eps or 0.1)


@settings(max_examples=40)
@given(awkward_rows(90), st.sampled_from([0.05, 0.4]))
def test_awkward_rows_never_get_a_false_certificate(rows, eps):
    try:
        result = compress(rows, eps=eps)
    except TargetNotMet as miss:
        assert_certified(miss.best, rows)
        assert (rows.astype(np.float32) != rows).any() and "float32" in str(miss)  # Float32 input can always be kept.
    else:
        assert_certified(result, rows, eps)
        assert result.nbytes <= rows.nbytes


def test_the_audit_finds_violations_outside_the_near_pairs(rows, monkeypatch):
    monkeypatch.setattr(neighbors, "_MAX_SCANNED", 100)
    monkeypatch.setattr(neighbors, "_MAX_CELL", 5)
    monkeypatch.setattr(neighbors, "_PROBES", 1)
    monkeypatch.setattr(incremental, "_KEPT_INSIDE", 3)
    data = np.vstack([rows[:700], rows[:40] + np.float32(0.02) * rows[700:740]])
    assert_certified(compress(data, eps=0.2), data, 0.2)


def test_duplicates_stay_equal_and_near_duplicates_cost_little(rows, rng):
    base = rows[:500]
    alone = compress(base, eps=0.2).row_bytes * 500
    doubled = compress(np.vstack([base, base]), eps=0.2)
    assert (doubled.decode(slice(500)) == doubled.decode(slice(500, None))).all()
    assert doubled.row_bytes * 1000 < alone * 1.1 + 500 * 6
    for gap in (1e-2, 1e-5):
        data = np.vstack([base, base + gap * structured(rng, 500, 96)]).astype(np.float32)
        near = compress(data, eps=0.2)
        assert_certified(near, data, 0.2)
        assert near.row_bytes * 1000 < 2.3 * alone


def test_nested_clusters_of_near_duplicates(rows, rng):
    data = rows[rng.integers(30, size=900)] + 1e-2 * rows[100 + rng.integers(6, size=900)] + 1e-5 * rows[200:1100]
    result = compress(data, eps=0.2)
    assert_certified(result, data, 0.2)
    assert result.row_bytes < 45


def one_bit_apart(rows, rng):
    again = np.where(rng.random((20, rows.shape[1])) < 0.1, np.nextafter(rows[:20], 9), rows[:20])
    return np.vstack([rows[:400], again])


def test_rows_that_differ_by_rounding(rows, rng):
    data = one_bit_apart(rows, rng)
    strict, lenient = compress(data, eps=0.2), compress(data, eps=0.2, ignore_below=1e-5)
    assert_certified(strict, data, 0.2)
    assert strict.row_bytes < 1.7 * lenient.row_bytes
    old, new = distances(data), distances(lenient.decode())
    errors = np.abs(new[old >= 1e-5] ** 2 / old[old >= 1e-5] ** 2 - 1)
    assert lenient.certificate.eps == pytest.approx(errors.max()) and errors.max() <= 0.2
    assert (lenient.certificate.ignored, lenient.certificate.ignored_apart) == (
        20,
        pytest.approx(new[old < 1e-5].max()),
    )


@pytest.mark.parametrize("shift", [0, 0.4])
def test_cosine(shift, rows, rng):
    data = ((one_bit_apart(rows + np.float32(shift), rng)) * 2.0 ** rng.integers(-9, 9, (420, 1))).astype(np.float32)
    result = compress(data, eps=0.2, distance="cosine")
    old, new = (distances(dense(x) / np.linalg.norm(dense(x), axis=1, keepdims=True)) for x in (data, result.decode()))
    assert (
        np.abs(new**2 / old**2 - 1).max() == pytest.approx(result.certificate.eps, rel=1e-5)
        and result.certificate.eps <= 0.2
    )
    table = cdist(dense(rows[-9:]), dense(result.decode()), "cosine")
    np.testing.assert_allclose(result.search(rows[-9:]).distances, np.sort(table)[:, :10], atol=1e-12)


@pytest.mark.parametrize("budget", [8, 24.5, 300])
def test_a_budget_is_kept_and_used(budget, rows):
    result = compress(rows, row_bytes=budget)
    assert 0.85 * budget < result.row_bytes <= budget
    assert_certified(result, rows)


def test_rows_that_collapse_to_one_point_have_no_recall(rng):
    data = rng.standard_normal((500, 32), np.float32)
    result = compress(data, row_bytes=2.25)
    assert result.certificate.contraction == np.inf and result.recall.value < 0.1


def test_the_coder_is_near_the_rate_distortion_limit(rng):
    noise = rng.standard_normal((300, 1024), np.float32)
    result = compress(noise, row_bytes=512)
    # Shannon's limit at 4 bits is 2^-8. Rounding with ideal codes is 1.42 times that.
    assert 1 < np.mean((result.decode() - noise) ** 2) * 2**8 < 1.25 and "No structure" in str(result)


@pytest.mark.parametrize("wanted", [0.6, 0.95])
def test_a_recall_is_reached_without_waste(wanted, rows):
    result = compress(rows, recall=wanted, k=5)
    assert wanted <= true_recall(rows, result.decode(), 5) == pytest.approx(result.recall.value)
    assert result.recall.value < wanted + 0.02


def test_requests_combine(rows):
    both = compress(rows[:500], eps=0.5, recall=0.97)
    assert both.certificate.eps <= 0.5 and true_recall(rows[:500], both.decode()) >= 0.97
    for request, cause in (({"eps": 0.05}, "row_bytes 9 was not met"), ({"recall": 0.99}, "Recall 0.99 was not met")):
        with pytest.raises(TargetNotMet, match=cause) as miss:
            compress(rows[:500], row_bytes=9, **request)
        assert_certified(pickle.loads(pickle.dumps(miss.value)).best, rows[:500])
    with pytest.raises(TargetNotMet, match="row_bytes 1 was not met"):
        compress(rows[:500], row_bytes=1)


def test_a_sampled_certificate_says_so(rows):
    result = compress(rows, eps=0.2, max_pairs=50_000)
    errors = np.abs(pdist(dense(result.decode()), "sqeuclidean") / pdist(dense(rows), "sqeuclidean") - 1)
    assert "Sampled" in str(result) and np.mean(errors > 0.2) <= result.certificate.share_outside
    assert compress(rows, row_bytes=20, max_pairs=0).certificate is None


@pytest.mark.parametrize(
    "data", [[[1.5, 2]], np.zeros((9, 3)), [[0, 1], [2, 3]], np.eye(3, dtype="u1"), np.ones((900, 40))]
)
@pytest.mark.parametrize("request_", [{}, {"recall": 0.9}, {"row_bytes": 50}])
def test_tiny_inputs_never_grow(data, request_, tmp_path):
    result = compress(data, **request_)
    assert_certified(result, data)
    assert result.nbytes <= np.asarray(data).nbytes and ("cannot be compressed" in str(result)) == (len(data) < 900)
    result.save(tmp_path / "c.lowdist")
    assert (lowdist.load(tmp_path / "c.lowdist").search(data, 1).distances < 0.1).all()


def test_sparse_rows_that_would_grow_are_refused(rng):
    with pytest.raises(TargetNotMet, match="cannot be compressed"):
        compress(sparse_rows(rng, 100, 4000, 2, np.float32))


def test_every_layout_and_dask_give_the_same_rows(rng, tmp_path, monkeypatch):
    values = rng.integers(0, 256, (300, 41)) * (rng.random((300, 41)) < 0.5)
    expected = compress(values, eps=0.3).decode()
    monkeypatch.setattr(scratch, "_MAX_IN_MEMORY", 0)
    for form in [*layouts(values, tmp_path).values(), da.from_array(values, chunks=(70, 9))]:
        assert (compress(form, eps=0.3).decode() == expected).all()


def test_threads_change_nothing(rows, small, monkeypatch):
    monkeypatch.setenv("LOWDIST_THREADS", "1")
    again = compress(rows, eps=0.2)
    assert (again.decode() == small.decode()).all() and again.certificate == small.certificate


def test_any_row_decodes_alone(small):
    whole = small.decode()
    for chosen in (7, -1, [3, 3, 1499], slice(5, 90, 7), np.arange(1500) % 9 == 0, []):
        assert np.array_equal(small.decode(chosen), whole[chosen])


def test_search_is_exact_among_the_decoded_rows(rows, small, rng):
    queries = np.vstack([structured(rng, 70, 96), small.decode([4]), np.full((1, 96), 1e30)])
    table = cdist(queries, dense(small.decode()))
    for _ in range(3):  # Streaming, keeping the rows in bytes, and using those.
        found = small.search(queries, 7)
        assert (found.indices[:-1] == np.argsort(table)[:-1, :7]).all()
        np.testing.assert_allclose(found.distances, np.sort(table)[:, :7], rtol=1e-12)
    assert small.search(queries[70], 1).labels.tolist() == ["r4"] and small.search(queries[:0]).indices.shape == (0, 10)
    assert small.search(queries[0], 5000).indices.shape == (1500,)
    assert (small.search(None, 3).indices == lowdist.Index(small.decode()).search(None, 3).indices).all()


def test_rerank_restores_the_neighbours(rows, small, rng, tmp_path, caplog):
    np.save(tmp_path / "rows.npy", rows)
    queries = structured(rng, 200, 96)
    found, table = (
        small.search(queries, rerank=np.load(tmp_path / "rows.npy", mmap_mode="r")),
        cdist(queries, dense(rows)),
    )
    assert (found.indices == np.argsort(table)[:, :10]).mean() > 0.99 and "resemble" not in caplog.text
    np.testing.assert_allclose(found.distances, np.take_along_axis(table, found.indices, 1), rtol=1e-12)
    small.search(queries, rerank=rows[::-1])
    assert "do not resemble" in caplog.text


def test_search_never_holds_all_decoded_rows(rng):
    data = rng.standard_normal((40_000, 128), np.float32)
    result = compress(data, row_bytes=24, max_pairs=0)
    pickle.loads(pickle.dumps(result)).search(data[:20])
    tracemalloc.start()
    result.search(data[:20])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 3


@pytest.mark.parametrize("request_", [{"eps": 0.2}, {"row_bytes": 30}])
def test_add_says_what_is_covered(request_, rows, tmp_path, caplog):
    result = compress(pd.DataFrame(rows[:400]), **request_)
    before, everything = result.decode(), np.vstack([rows[:450], rows[:5] + np.float32(1e-4), rows[440:445]])
    assert result.add(everything[400:430], labels=map(str, range(30))) is False and "first 400 rows" in caplog.text
    result.save(tmp_path / "c.lowdist")
    result = lowdist.load(tmp_path / "c.lowdist")
    found = result.certificate
    assert (
        (result.decode(slice(400)) == before).all() and result.labels[399:401] == [399, "0"] and result.recall is None
    )
    assert not found.exhaustive and found.share_outside >= 1 - 400 * 399 / (430 * 429) and "Not checked" in str(result)
    assert (result.search(everything[400:430], 1).indices.ravel() == np.arange(400, 430)).all()
    with pytest.raises(InputError, match="not the rows that were compressed"):
        result.add(everything[430:], originals=everything[:430][::-1])
    assert len(result) == 430 and result.add(everything[430:], originals=everything[:430].astype(float)) is True
    assert_certified(result, everything, request_.get("eps"))


def test_the_sizes_are_those_of_the_file(rows, tmp_path):
    result = compress(rows, eps=0.2)
    result.save(tmp_path / "c.lowdist")
    assert 0 < (tmp_path / "c.lowdist").stat().st_size - result.nbytes < 2500
    for copy in (lowdist.load(tmp_path / "c.lowdist"), pickle.loads(pickle.dumps(result))):
        assert (
            (copy.decode() == result.decode()).all()
            and str(copy) == str(result)
            and copy.certificate == result.certificate
        )


def test_a_damaged_or_cut_file_is_refused_by_name(small, tmp_path, rng):
    small.save(tmp_path / "c.lowdist")
    content, whole = (tmp_path / "c.lowdist").read_bytes(), small.decode()
    for trial in range(80):
        damaged, at = bytearray(content), int(rng.integers(len(content)))
        damaged[at] ^= 1 << trial % 8
        path = tmp_path / f"bad{trial}.lowdist"
        path.write_bytes(damaged[:at] if trial % 5 == 0 else damaged)
        try:
            assert (lowdist.load(path).decode() == whole).all()  # Zip files have some bytes that mean nothing.
        except InputError as error:
            assert path.name in str(error)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda _: compress(np.empty((0, 3))), "no rows"),
        (lambda _: compress([[1, np.nan]]), "row 0, column 1"),
        (lambda _: compress([[1], [1e200]]), "row 1 .* too large for float32"),
        (lambda _: compress([[1, 0], [0, 0]], distance="cosine"), "row 1 .* all zeros"),
        (lambda _: compress(np.eye(2), distance="manhattan"), "euclidean, cosine"),
        (lambda _: compress(np.eye(2), max_pairs=0), "cannot be promised"),
        (lambda _: compress(np.eye(2), recall=1.5), "recall"),
        (lambda _: compress(Points(np.eye(2), norm="l1")), "Euclidean"),
        (lambda small: small.decode([1500]), "no row 1500"),
        (lambda small: small.decode(["r1"]), "positions"),
        (lambda small: small.search(np.ones(96), rerank=np.ones((9, 96))), "9 rows, but 1,500"),
        (lambda small: small.search(np.full((2, 96), np.inf)), "infinity at row 0"),
        (lambda small: small.add(np.ones((1, 5))), "5 columns"),
    ],
)
def test_bad_input_is_refused(call, cause, small):
    with pytest.raises(InputError, match=cause):
        call(small)


@pytest.mark.parametrize("name", ["wine", "breast_cancer"])
def test_a_small_budget_does_as_well_as_a_recall_of_that_size(name):
    rows = getattr(datasets, f"load_{name}")().data
    by_recall = lowdist.compress(rows, recall=0.9)
    for spare in (0.2, 0.5, 1.5):
        by_bytes = lowdist.compress(rows, row_bytes=by_recall.row_bytes + spare)
        assert by_bytes.recall.value >= by_recall.recall.value - 0.01


def test_rerank_refuses_a_frame_in_another_order(rng):
    rows = rng.standard_normal((200, 24)).astype(np.float32)
    frame = pd.DataFrame({"id": [f"r{at}" for at in range(200)], "embedding": list(rows)})
    small = lowdist.compress(frame, eps=0.3)
    assert small.search(rows[3], 1, rerank=frame).labels.tolist() == ["r3"]
    swapped = frame.iloc[[0, 1, 2, 199, *range(4, 199), 3]].reset_index(drop=True)
    for originals in (swapped, lowdist.Points(swapped)):
        with pytest.raises(lowdist.InputError, match=r"row 3 .* is 'r199', but 'r3' was compressed"):
            small.search(rows[3], 1, rerank=originals)


def test_a_series_of_vectors_brings_its_ids_to_rerank_and_add(rng):
    series = pd.Series(list(rng.standard_normal((200, 24)).astype(np.float32)), [f"r{at}" for at in range(200)])
    small = lowdist.compress(series.iloc[:190], eps=0.3)
    with pytest.raises(lowdist.InputError, match=r"row 0 .* is 'r189', but 'r0' was compressed"):
        small.search(series.iloc[3], 1, rerank=series.iloc[189::-1])
    small.add(series.iloc[190:])
    assert list(small.labels) == series.index.tolist()
