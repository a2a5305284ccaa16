"""Labels and filters in `Compressed`, against brute force over the decoded rows."""

import pickle
import pickletools
import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import lowdist
from lowdist import Compressed, InputError, Points, compress

ROWS = np.random.default_rng(0).standard_normal((900, 32), np.float32)
ROWS[300:500] = ROWS[300]  # A search skips surplus copies, and must count only the allowed ones.
LABELS = [f"doc-{at // 2}" for at in range(len(ROWS))]


@pytest.fixture(scope="module", params=["euclidean", "cosine"])
def small(request):
    return compress(ROWS, labels=LABELS, row_bytes=24, distance=request.param, max_pairs=0)


def nearest(queries, rows, allowed, distance, k):
    table = np.where(allowed, cdist(queries, rows, distance), np.inf)
    return np.argsort(table, kind="stable")[:, :k], np.sort(table)[:, :k]


@pytest.mark.parametrize("chosen", [[], [7], [890, 3, 401], range(440, 900), range(0, 900, 3), range(600, 660)])
def test_a_filter_gives_what_brute_force_gives(small, chosen):
    allowed, queries, k = np.isin(np.arange(900), chosen), ROWS[::50] + 0.01, min(5, len(chosen))
    indices, distances = nearest(queries, small.decode(), allowed, small.distance, k)
    for allow in (chosen, allowed, chosen):  # The later searches use cached codes.
        found = small.search(queries, 5, allow=allow)
        assert found.indices.tolist() == indices.tolist() and np.allclose(found.distances, distances, atol=1e-6)
        assert found.labels.tolist() == [[LABELS[at] for at in row] for row in indices]
    reranked = small.search(queries, 5, allow=chosen, rerank=ROWS)
    assert reranked.indices.tolist() == nearest(queries, ROWS, allowed, small.distance, k)[0].tolist()
    assert (
        small.search(queries, 5).indices.tolist()
        == nearest(queries, small.decode(), True, small.distance, 5)[0].tolist()
    )


@pytest.mark.parametrize("count", [2, 100])
def test_a_row_must_pass_both_filters_and_is_not_its_own_neighbour(small, count, caplog):
    wanted, odd = [f"doc-{at}" for at in range(count)], np.arange(900) % 2 == 1
    allowed, decoded = odd & np.isin(LABELS, wanted) & ~np.eye(900, dtype=bool), small.decode()
    found = small.search(None, 3, allow=odd, allow_labels=[*wanted, "nobody"])
    assert found.indices.tolist() == nearest(decoded, decoded, allowed, small.distance, min(3, count - 1))[0].tolist()
    assert "No row has 1 of the labels to allow, first 'nobody'" in caplog.text


def test_a_filter_holds_where_8_bits_cannot_tell_rows_apart(rng):
    rows = rng.standard_normal((3000, 8), np.float32)
    rows[:1400] = 50 + rows[:1400] / 1000
    small, allowed = compress(rows, row_bytes=32, max_pairs=0), np.arange(3000) % 7 > 0
    found = small.search(rows[:600], 3, allow=allowed)
    assert np.allclose(found.distances, nearest(rows[:600], small.decode(), allowed, "euclidean", 3)[1], atol=1e-9)
    assert allowed[found.indices].all()


@pytest.mark.kernels_only
def test_labels_follow_additions_files_and_pickles(tmp_path, caplog):
    small = compress(Points(ROWS[:100], labels=LABELS[:100]), labels=np.arange(100) + 500, row_bytes=24)
    small.add(ROWS[100], labels=503)
    assert "1 added row had a label that is already in the compressed rows, first 503" in caplog.text
    small.save(tmp_path / "small.lowdist")
    small = lowdist.load(tmp_path / "small.lowdist")
    small.add(ROWS[101:103], labels=["new", 504], originals=ROWS[:101])
    assert "first 504" in caplog.text
    small.add(ROWS[103:104], labels=[["unhashable"]])
    names = [text for _, text, _ in pickletools.genops(pickle.dumps(small)) if str(text).startswith("lowdist")]
    assert names == [Compressed.__module__]
    for twin in (small, pickle.loads(pickle.dumps(small))):
        assert twin.labels == [*range(500, 600), 503, "new", 504, ["unhashable"]]
        assert twin.positions_of(["new", 507]).tolist() == [101, 7]
        found = twin.search(ROWS[100], allow_labels=[503])
        assert found.indices.tolist() == [100, 3] and found.labels.dtype == object
    small.search(ROWS[0], allow=[3])
    assert "allow takes positions" in caplog.text
    for call, message in (
        (lambda: small.positions_of([503]), "2 rows have the label 503"),
        (lambda: small.search(ROWS[0], allow=[104]), "allow has 104"),
        (lambda: small.add(ROWS[:2], labels=["a"]), "1 labels for 2 rows"),
        (lambda: compress(ROWS, labels=["a"]), "1 labels for 900 rows"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert len(small) == len(small.labels) == 104


@pytest.mark.kernels_only
def test_a_dask_array_takes_labels():
    da = pytest.importorskip("dask.array")
    assert compress(da.from_array(ROWS[:100]), labels=iter(LABELS[:100]), row_bytes=24).labels == LABELS[:100]


@pytest.mark.kernels_only
def test_loading_makes_no_object_for_a_label(rng, tmp_path):
    count, rows = 20_000, rng.standard_normal((20_000, 16), np.float32)
    small, kept = compress(rows[:300], labels=[f"document {at}" for at in range(300)], row_bytes=24), []
    small.add(rows[300:], labels=[f"document {at}" for at in range(300, count)])
    small.save(tmp_path / "small.lowdist")
    for _ in range(2):  # The first round may load kernels.
        tracemalloc.start()
        loaded = lowdist.load(tmp_path / "small.lowdist")
        assert "document" in str(loaded) and loaded.search(rows[5], allow=[5]).labels.tolist() == ["document 5"]
        kept.append(len(tracemalloc.take_snapshot().traces))
        tracemalloc.stop()
    assert kept[-1] < count / 20
