"""`recall` and `audit` with the user's queries, by each distance, and on rows that are matched by label."""

import json
import pickle

import dask.array as da
import numpy as np
import pytest
from oracles import search_recall, structured
from scipy import sparse

import lowdist
from lowdist import InputError, Points


@pytest.fixture
def data(rng):
    """Rows of unequal length, and queries of another kind."""
    return structured(rng, 700, 24) * rng.uniform(0.5, 2, (700, 1)), 0.2 * rng.standard_normal((150, 24))


@pytest.mark.parametrize("distance", ["euclidean", "cosine", "dot"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda rows: da.from_array(rows, (300, -1))])
def test_recall_of_given_queries(rng, data, distance, form):
    (rows, queries), weights = data, rng.standard_normal((24, 16))
    expected = search_recall(rows, queries, rows @ weights, queries @ weights, 7, distance)
    options = {"queries": queries, "coord_queries": queries @ weights, "k": 7, "distance": distance}
    estimate = lowdist.recall(form(rows), rows @ weights, **options)
    assert estimate.low < estimate.value == pytest.approx(expected)
    found = lowdist.audit(form(rows), rows @ weights, **options)
    assert (found.recall, found.cross_recall) == (estimate, None)
    assert "on 150 of your queries" in str(found)
    assert ("Dot products have no ratios" in str(found)) == (distance == "dot")


def test_rows_stand_in_by_dot_product(rng, data):
    rows = data[0]
    coords, lists = rows + 0.05 * rng.standard_normal(rows.shape), []
    for own in (rows, coords):
        lists.append(np.argsort(np.diag(np.full(700, np.inf)) - own @ own.T, axis=1)[:, :10])
    expected = (lists[0][:, :, None] == lists[1][:, None]).sum() / 7000
    found = lowdist.audit(rows, coords, distance="dot")
    assert [found.recall.value, *lowdist.recall(rows, coords, distance="dot")] == pytest.approx([expected] * 4)
    assert "rows stood in for queries" in str(found)


def test_the_interval_covers_further_queries(rng, data):
    rows, pool = data[0], 0.2 * rng.standard_normal((20_000, 24))
    coords = rows.round(1)
    truth = search_recall(rows, pool, coords, pool, 10)
    estimates = [lowdist.recall(rows, coords, queries=part, delta=0.2) for part in np.split(pool[:3000], 60)]
    assert np.mean([not low <= truth <= high for _, low, high in estimates]) <= 0.2


def test_a_rotated_model_keeps_all_distances_but_cannot_be_mixed(rng, data):
    (rows, queries), turn = data, np.linalg.qr(rng.standard_normal((24, 24)))[0]
    found = lowdist.audit(rows, rows @ turn, queries=queries, coord_queries=queries @ turn)
    assert (found.misses(0.01, recall=0.9), found.recall.value) == ([], 1)
    assert found.cross_recall.value == pytest.approx(search_recall(rows, queries, rows, queries @ turn, 10))
    assert "cannot be mixed" in str(found)
    assert "cannot be mixed" in str(lowdist.audit(rows, rows @ turn))
    assert "cannot be mixed" not in str(lowdist.audit(rows, rows.astype(np.float16)))


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_compressed_rows_are_scored_as_their_search_is(data, distance):
    rows, queries = data
    small = lowdist.compress(rows, row_bytes=12, distance=distance)
    expected = search_recall(rows, queries, small.decode(), queries, 10, distance)
    found = lowdist.audit(rows, small, queries=queries)
    assert [found.recall.value, lowdist.recall(rows, small, queries=queries).value] == pytest.approx([expected] * 2)
    assert found.eps == pytest.approx(small.certificate.eps, rel=1e-4)
    assert "same query vectors" not in str(found)


def test_queries_that_are_rows_get_a_note(data, caplog):
    rows = data[0]
    assert "100% of your queries are among the rows" in str(lowdist.audit(rows, rows.round(1), queries=rows[:50]))
    lowdist.recall(rows, rows.round(1), queries=np.vstack([rows[:50], data[1]]))
    assert "25% of your queries are among the rows" in caplog.text


def test_labelled_queries_are_matched_by_label(data):
    rows, queries = data
    old, new = Points(queries, labels=range(150)), Points(-queries[::-1], labels=range(149, -1, -1))
    assert lowdist.recall(rows, -rows, queries=old, coord_queries=new).value == 1
    picks = np.array([3, 1, 3, 2, 1, 0])
    old, new = Points(queries[picks], labels=picks), Points(-queries[np.sort(picks)], labels=np.sort(picks))
    assert lowdist.recall(rows, -rows, queries=old, coord_queries=new).value == 1


@pytest.mark.parametrize("count", [5, 10, 11, 12])
def test_about_as_many_rows_as_neighbours(rng, data, count):
    rows, coords, queries = data[0][:count], rng.standard_normal((count, 24)), data[1]
    found = lowdist.audit(rows, coords, queries=queries)
    assert (found.recall, found.k) == (lowdist.recall(rows, coords, queries=queries), min(count, 10))
    assert ("says nothing" in str(found), "says nothing" in str(lowdist.audit(rows, coords))) == (
        count < 11,
        count < 12,
    )


@pytest.mark.parametrize("function", [lowdist.recall, lowdist.audit])
def test_bad_queries(data, function):
    rows, queries = data
    for coords, options, message in [
        (rows[:, :5], {"queries": queries}, "each needs its own queries"),
        (rows, {"coord_queries": queries}, "needs the same queries for the original"),
        (rows, {"queries": queries[:, :3]}, "queries"),
        (rows, {"queries": queries, "coord_queries": queries[:9]}, "150 queries, but 9"),
        (rows, {"queries": queries[:0]}, "no rows"),
        (rows, {"queries": queries * np.nan}, "NaN"),
        (rows, {"queries": 0 * queries, "distance": "cosine"}, "zero"),
    ]:
        with pytest.raises(InputError, match=message):
            function(rows, coords, **options)
    with pytest.raises(InputError, match="holds vectors"):
        function(lowdist.Graph([(0, 1), (1, 2)]), rows[:3], queries=queries)


def test_missing_ids_are_named_and_the_common_rows_compared(data):
    rows, ids = data[0], [f"doc-{at}" for at in range(700)]
    coords = rows.copy()
    coords[600] = rows[20] + 0.01
    old, new = Points(rows, labels=ids), Points(coords[:1:-1], labels=["extra", *ids[698:1:-1]])
    with pytest.raises(InputError, match=r"'doc-0', 'doc-1'.*'doc-699'.*'extra'.*--common"):
        lowdist.audit(old, new)
    found, alone = lowdist.audit(old, new, common=True), lowdist.audit(rows[2:699], coords[2:699])
    assert (found.unmatched, found.eps, found.recall) == ((3, 1), alone.eps, alone.recall)
    assert (found.most_contracted, found.shrunk_pairs[0][:2]) == ((20, 600), (20, 600))
    assert (found.worst_rows[0][:2], found.worst_rows[0].new_neighbors[0]) == ((600, "doc-600"), 20)


def test_an_audit_is_still_the_released_certificate(data):
    rows = data[0]
    found = lowdist.audit(rows, rows[:, :8], by=["a", "b"] * 350, eps=0.1)
    plain = lowdist.audit(rows, rows[:, :8], queries=0)
    assert isinstance(found, lowdist.Certificate)
    assert (found, found.to_dict(), plain.recall) == (plain, plain.to_dict(), None)
    assert plain.misses(recall=0.1) == ["recall 0.1"]
    facts = json.loads(json.dumps(found.to_dict(full=True), allow_nan=False))
    assert facts.items() > found.to_dict().items()
    assert pickle.loads(pickle.dumps(found)).to_dict(full=True) == found.to_dict(full=True)
