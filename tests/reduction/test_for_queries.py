import numpy as np
import pytest
from oracles import search_recall, structured
from scipy import sparse

import lowdist


@pytest.fixture
def data(rng):
    """The queries vary most where the rows vary least."""
    scales = 1 / (1 + np.arange(32)) ** 0.6
    return rng.standard_normal((2500, 32)) * scales, rng.standard_normal((3000, 32)) * np.roll(scales, 16) ** 2 * 3


def true_recall(result, rows, queries, distance="euclidean"):
    return search_recall(rows, queries, result.coords, result.map.transform(queries), 10, distance)


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_other_queries_reach_the_request(data, distance):
    rows, queries = data
    result = lowdist.reduce(rows, recall=0.7, queries=queries[:1000], distance=distance, effort="fast")
    assert 0.7 <= result.recall.low <= true_recall(result, rows, queries[1000:], distance) <= result.recall.high
    assert (result.queries, result.dim < 32) == (400, True)
    assert "on 400 of your queries" in str(result)


def test_the_map_is_fitted_to_the_queries(data):
    rows, queries = data
    plain, fitted = (lowdist.reduce(rows, dim=12, method="neighbors", queries=own) for own in (None, queries[:1000]))
    with_rows, with_queries = (true_recall(result, rows, queries[1000:]) for result in (plain, fitted))
    assert with_rows + 0.05 < with_queries
    assert fitted.recall.low <= with_queries <= fitted.recall.high
    assert (plain.queries, "rows stood in for queries" in str(plain)) == (None, True)


def test_the_test_queries_have_no_part_in_the_map(data):
    from lowdist.reduction.for_recall.evaluator import split_queries

    rows, queries = data[0][:600], data[1][:200].copy()
    first = lowdist.reduce(rows, dim=8, queries=queries, effort="fast")
    queries[split_queries(600, np.arange(200), 0, True).queries.test] *= -2
    second = lowdist.reduce(rows, dim=8, queries=queries, effort="fast")
    assert np.array_equal(first.coords, second.coords)
    assert first.recall != second.recall


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", [None, "int8"])
def test_with_an_eps_all_queries_measure(rng, form, dtype):
    rows, queries = structured(rng, 300, 200), structured(rng, 80, 200)
    result = lowdist.reduce(form(rows), eps=0.5, queries=queries, dtype=dtype, effort="fast")
    assert (result.queries, result.recall.value) == (80, pytest.approx(true_recall(result, rows, queries), abs=0.003))


def test_too_few_queries_and_bad_ones(data):
    rows, queries = data[0][:300], data[1]
    for given, message in [(queries[:5], "at least 20"), (queries[:50, :3], "queries"), (100, "not their number")]:
        with pytest.raises(lowdist.InputError, match=message):
            lowdist.reduce(rows, recall=0.8, queries=given)
    with pytest.raises(lowdist.LowdistError, match="more queries"):
        lowdist.reduce(rows, recall=0.99, queries=queries[:30], effort="fast")


def test_the_command(cli, data):
    np.save("rows.npy", data[0][:500])
    np.save("queries.npy", data[1][:100])
    facts = cli("reduce", "rows.npy", "--dim", 8, "--queries", "queries.npy", "--effort", "fast", "--json").json
    result = lowdist.reduce(data[0][:500], dim=8, queries=data[1][:100], effort="fast")
    assert (facts["queries"], facts["recall"]["value"]) == (30, result.recall.value)
