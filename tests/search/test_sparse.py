import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_exact_index, dense
from scipy import sparse
from scipy.spatial.distance import cdist

import lowdist
from lowdist import Index, InputError

pytestmark = pytest.mark.kernels_only
DISTANCES = ["euclidean", "cosine", "dot", "jaccard", "hamming"]


def table(queries, rows, distance):
    queries, rows = dense(queries), dense(rows)
    if distance in ("jaccard", "hamming"):
        found = cdist(queries != 0, rows != 0, distance)
        return found if distance == "jaccard" else (found * rows.shape[1]).round()
    return -queries @ rows.T if distance == "dot" else cdist(queries, rows, distance)


def documents(rng, count, dim, length, kind="weights"):
    """Words follow Zipf's law, and some rows are copies or near copies."""
    lengths = rng.integers(1, 2 * length, count)
    words = (dim ** rng.random(lengths.sum())).astype(int) - 1
    values = {
        "counts": np.ones(len(words)),
        "weights": rng.uniform(0.5, 1, len(words)) * np.log(2 + words),
        "signed": rng.standard_normal(len(words)),
    }[kind]
    rows = sparse.csr_array((values, (np.repeat(np.arange(count), lengths), words)), shape=(count, dim))
    some = rows[rng.integers(count, size=count)]
    return sparse.csr_array(some + sparse.diags_array(1.0 * (rng.random(count) < 0.3)) @ rows)


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("kind", ["counts", "weights", "signed"])
@pytest.mark.parametrize(("count", "length"), [(1, 3), (60, 2), (500, 10)])
def test_every_search_equals_brute_force(rng, distance, kind, count, length, tmp_path):
    both = documents(rng, count + 30, 700, length, kind)
    if distance != "cosine":
        both = sparse.csr_array(sparse.diags_array(1.0 * (rng.random(count + 30) < 0.95)) @ both)
    radii = np.quantile(table(both, both, distance), [0.002, 0.03, 0.9][: 3 - (count > 100)]) + 1e-7
    assert Index(both[30:], distance=distance).strategy == "inverted lists"
    assert_exact_index(both[30:], both[:30], distance, table, radii, tmp_path, 1e-12)


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from(DISTANCES[:3]), st.sampled_from([0, 3, 40]), st.integers(1, 30))
def test_rows_of_very_unequal_scales(seed, distance, spread, k):
    rng = np.random.default_rng(seed)
    rows = documents(rng, 120, 300, 5, "signed")
    rows.data *= 10.0 ** rng.integers(-spread, spread + 1, rows.nnz if seed % 2 else 1)
    rows = sparse.csr_array(sparse.diags_array(10.0 ** rng.integers(-spread, spread + 1, 120)) @ rows)
    expected = np.sort(table(rows[:20], rows[20:], distance))[:, :k]
    found = Index(rows[20:], distance=distance).search(rows[:20], k).distances
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-12 * (distance == "cosine"))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_squares_that_leave_the_range_of_floats(rng, scale):
    rows = documents(rng, 200, 300, 4)
    for distance, unit in (("euclidean", scale), ("cosine", 1)):
        found = Index(rows * scale, distance=distance).search(rows[:20] * scale, 5).distances
        assert found / unit == pytest.approx(np.sort(table(rows[:20], rows, distance))[:, :5], abs=1e-12)


def test_a_large_common_offset_hides_no_difference():
    rows = sparse.csr_array(([1e9, 1e9 + 1, 1e9 + 3], ([0, 1, 2], [5, 5, 5])), shape=(3, 100))
    assert Index(rows).search(None, 2).distances.tolist() == [[1, 3], [1, 2], [2, 3]]


def test_memory_follows_the_entries(rng, tmp_path):
    places = np.repeat(np.arange(1000), 5), rng.choice(rng.integers(2**40, size=300), 5000)
    rows = sparse.csr_array((rng.random(5000), places), shape=(1000, 2**40))
    index = Index(rows, distance="cosine")
    index.save(tmp_path / "wide.lowdist")
    assert index.nbytes < 3 * (rows.data.nbytes + rows.indices.nbytes)
    assert lowdist.load(tmp_path / "wide.lowdist").search(rows[:50], 1).indices.ravel().tolist() == list(range(50))


def test_rows_that_are_mostly_filled_are_kept_dense(rng):
    rows = sparse.csr_array(rng.random((50, 40)) * (rng.random((50, 40)) < 0.5))
    assert Index(rows).strategy != "inverted lists"


def test_dense_queries_stored_zeros_and_a_copy(rng):
    rows = documents(rng, 100, 400, 4)
    rows.data[::7] = 0
    before, index = rows.copy(), Index(rows, distance="jaccard")
    assert (rows.nnz, (rows != before).nnz) == (before.nnz, 0)
    rows.data[:] = 0
    expected = np.sort(table(before, before, "jaccard"))[:, :4]
    assert index.search(before.toarray() != 0, 4).distances == pytest.approx(expected)


def test_multiples_are_duplicates_by_cosine_and_normalized_points_stay_so(rng):
    rows = documents(rng, 1, 900, 20)
    rows = sparse.vstack([rows * factor for factor in (1, 3, 0.1, -1)], "csr")
    assert [group.tolist() for group in Index(rows, distance="cosine").duplicates(0)] == [[0, 1, 2]]
    found = Index(lowdist.Points(rows, normalize=True)).search(rows[[1]] * 50, 4)
    assert found.distances[0] == pytest.approx([0, 0, 0, 2], abs=1e-12)


def test_bad_rows_are_named_and_change_nothing(rng):
    rows = documents(rng, 3000, 400, 4).tolil()
    index = Index(rows.tocsr(), distance="cosine")
    for value, message in ((0, "row 2900 .* all zeros"), (np.nan, "NaN at row 2900")):
        rows[2900] = value
        for call in (index.add, index.search):
            with pytest.raises(InputError, match=message):
                call(rows.tocsr())
    assert len(index) == 3000
    with pytest.raises(InputError, match="could overflow"):
        Index(rows.tocsr()[:9] * 1e160, distance="dot")
