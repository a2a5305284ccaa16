"""`evaluate` against brute force in NumPy."""

import json
import pickle
import pickletools
import re
import tracemalloc
import uuid

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import lowdist
from lowdist import InputError, evaluate
from lowdist.evaluation import dense

RNG = np.random.default_rng(0)
ROWS = (RNG.standard_normal((400, 12)) * RNG.uniform(0.3, 3, (400, 1))).astype(np.float16).astype(np.float32)
QUERIES = RNG.standard_normal((40, 12)).astype(np.float32)
DISTANCES = ("euclidean", "cosine", "dot")


def ranked(distance="euclidean", rows=ROWS, queries=QUERIES):
    rows, queries = rows.astype(np.float64), queries.astype(np.float64)
    return np.argsort(-queries @ rows.T if distance == "dot" else cdist(queries, rows, distance), axis=1, kind="stable")


def noisy(distance="euclidean"):
    """Five of each query's eight nearest rows, and the recall of each such answer."""
    places = np.random.default_rng(1).permuted(np.tile(np.arange(8), (40, 1)), axis=1)[:, :5]
    return np.take_along_axis(ranked(distance), places, 1), (places < 5).mean(axis=1).tolist()


EXACT, (FOUND, RECALLS) = ranked()[:, :5], noisy()
LONG = pd.DataFrame({"query": np.repeat(np.arange(40), 5), "rank": np.tile(np.arange(5), 40), "id": FOUND.ravel()})


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("form", ["array", "indexed", "float16", "sparse", "frame", "points", "dask"])
def test_it_agrees_with_brute_force(distance, form, tmp_path, monkeypatch):
    np.save(tmp_path / "rows.npy", ROWS.astype(np.float16))
    if form == "indexed":
        monkeypatch.setattr(dense, "_MAX_SCAN_COST", 0)
        monkeypatch.setattr(dense, "_MAX_INDEXED_ROWS", 150)
    points = {
        "float16": np.load(tmp_path / "rows.npy", mmap_mode="r"),
        "sparse": sparse.csr_array(ROWS),
        "frame": pd.DataFrame(ROWS),
        "points": lowdist.Points(ROWS),
        "dask": da.from_array(ROWS, chunks=(150, 12)),
    }.get(form, ROWS)
    found, recalls = noisy(distance)
    result = evaluate(points, QUERIES, found, distance=distance)
    assert result.per_query.tolist() == recalls
    assert result.recall.low < result.recall.value == pytest.approx(np.mean(recalls))
    assert (result.k, result.short, result.repeated, result.unknown, result.notes) == (5, (), {}, {}, ())


@pytest.mark.parametrize("distance", DISTANCES)
def test_very_wide_sparse_rows_stay_sparse(distance):
    def wide(rows):
        own = sparse.csr_array(rows)
        return sparse.csr_array((own.data, own.indices.astype(np.int64) << 26, own.indptr), shape=(len(rows), 2**30))

    found, recalls = noisy(distance)
    assert evaluate(wide(ROWS), wide(QUERIES), found, distance=distance).per_query.tolist() == recalls


@pytest.mark.parametrize("distance", DISTANCES)
def test_a_memory_map_is_not_copied(distance, tmp_path, monkeypatch):
    monkeypatch.setenv("LOWDIST_THREADS", "2")
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).random((100_000, 256), np.float32).astype(np.float16))
    rows = np.load(tmp_path / "rows.npy", mmap_mode="r")
    evaluate(rows[:50], np.ones((2, 256)), [[0], [1]], distance=distance)  # The compiler's memory is not counted.
    tracemalloc.start()
    evaluate(rows, np.ones((2, 256)), [[0], [1]], distance=distance)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes


FORMS = {
    "lists": FOUND.tolist(),
    "floats": FOUND.astype(float),
    "texts": FOUND.astype(str),
    "unsigned": FOUND.astype(np.uint64),
    "generator": None,
    "faiss": (np.zeros(FOUND.shape, np.float32), FOUND),
    "hnswlib": (FOUND, np.zeros(FOUND.shape, np.float32)),
    "cursor rows": [[(one,) for one in own] for own in FOUND.tolist()],
    "hits": [[{"id": one, "score": 0.5} for one in own] for own in FOUND.tolist()],
    "wide frame": pd.DataFrame(FOUND),
    "wide with distances": pd.DataFrame(FOUND).add_prefix("n").join(pd.DataFrame(FOUND / 7).add_prefix("distance_")),
    "polars": pl.DataFrame(FOUND),
    "series": pd.Series(list(FOUND)),
    "list column": pa.table({"id": np.arange(40)[::-1], "neighbors": FOUND[::-1].tolist()}),
    "long": LONG.sample(frac=1, random_state=0),
    "long with its old index": LONG.reset_index(),
    "long from 1": LONG.assign(query=LONG["query"] + 1),
    "pivot": LONG.pivot(index="query", columns="rank", values="id")[::-1],
    "records": LONG.to_dict("records"),
    "columns": LONG.to_dict("list"),
    "dict": dict(reversed(list(enumerate(FOUND)))),
    "neighbors": lowdist.Neighbors(FOUND, FOUND / 7, FOUND.astype(str)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_answers(form):
    found = (own for own in FOUND) if form == "generator" else FORMS[form]
    assert evaluate(ROWS, QUERIES, found).per_query.tolist() == RECALLS


def test_one_query_and_one_neighbour():
    assert evaluate(ROWS, QUERIES[0], FOUND[0]).per_query.tolist() == RECALLS[:1]
    result = evaluate(ROWS, QUERIES, EXACT[:, 0])
    assert (result.k, result.recall.value, result.notes) == (1, 1, ())


def test_short_repeated_and_unknown_answers_are_misses():
    found = EXACT.tolist()
    found[1], found[2], found[3][4], found[4][0] = found[1][:3], [], -1, None
    found[5] = [found[5][0]] * 5
    found[6][:2] = 400, found[6][1] - 400  # A negative position must not count from the end.
    found[7][1] = str(found[7][0])
    result = evaluate(ROWS, QUERIES, found)
    assert result.per_query[:9].tolist() == [1, 0.6, 0, 0.8, 0.8, 0.2, 0.6, 0.8, 1]
    assert result.short == (1, 2, 3, 4)
    assert result.repeated == {5: (found[5][0],), 7: (found[7][1],)}
    assert result.unknown == {6: tuple(found[6][:2])}
    assert "4 queries got fewer than 5 ids (1, 2, 3, 4)" in str(result)
    assert "400 and others for query 6" in str(result)
    assert [own["position"] for own in result.to_dict()["worst_queries"]] == [2, 5, 1, 6, 3, 4, 7]


def test_k():
    assert evaluate(ROWS, QUERIES, EXACT, k=10).recall.value == 0.5
    assert "length of the longest answer" in str(evaluate(ROWS, QUERIES, EXACT))
    assert evaluate(ROWS, QUERIES, np.pad(EXACT, ((0, 0), (0, 5)), constant_values=-1)).recall.value == 0.5
    assert evaluate(ROWS, QUERIES, ranked()[:, 9::-1], k=5).recall.value == 0  # A longer answer gains nothing.
    assert evaluate(ROWS, QUERIES, LONG[::-1].assign(id=EXACT.ravel()[::-1]), k=2).recall.value == 1
    few = evaluate(ROWS[:3], QUERIES, [[2, 0, 1, -1]] * 40)
    assert (few.k, few.recall.value, few.short) == (3, 1, ())
    assert evaluate(ROWS[:1], QUERIES, [[0]] * 40).recall.value == 1
    assert evaluate(ROWS, QUERIES, [[]] * 40, k=3).recall.value == 0


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_ties_count_for_the_index(distance, form):
    best = ranked(distance)[:, :1]
    for copies in ([0, 1], [3, 2]):
        result = evaluate(form(np.tile(ROWS, (4, 1))), QUERIES, best + 400 * np.array(copies), distance=distance)
        assert result.recall.value == 1
    half = evaluate(form(np.tile(ROWS, (4, 1))), QUERIES, np.hstack([best + 1200, best * 0 - 1]), distance=distance)
    assert [own["outcome"] for own in half.to_dict()["worst_queries"][0]["nearest"]].count("hit") == 1


def test_integer_labels_are_never_taken_for_positions_in_silence(caplog):
    labels = np.random.default_rng(2).permutation(400)
    points = lowdist.Points(ROWS, labels=labels)
    result = evaluate(points, QUERIES, labels[FOUND])
    assert (result.per_query.tolist(), result.ids, result.notes) == (RECALLS, "labels", ())
    result = evaluate(points, QUERIES, EXACT)
    assert result.recall.value < 0.1 and "ids='positions'" in result.notes[0] and result.notes[0] in caplog.text
    assert evaluate(points, QUERIES, EXACT, ids="positions").recall.value == 1
    result = evaluate(ROWS, QUERIES, EXACT, labels=labels + 10**6)
    assert (result.recall.value, result.ids) == (1, "positions") and "read as positions" in result.notes[0]
    assert evaluate(ROWS, QUERIES, EXACT, labels=labels + 10**6, ids="labels").recall.value == 0
    assert evaluate(points, QUERIES, lowdist.Index(points).search(QUERIES, 5)).recall.value == 1


def test_labels_match_by_spelling():
    result = evaluate(ROWS, QUERIES, FOUND + 1, labels=[str(at + 1) for at in range(400)])
    assert result.per_query.tolist() == RECALLS and "by their spelling" in result.notes[0]
    names = [uuid.UUID(int=at) for at in range(400)]
    assert evaluate(ROWS, QUERIES, np.array(list(map(str, names)))[FOUND], labels=names).per_query.tolist() == RECALLS
    assert evaluate(ROWS, QUERIES, FOUND + 2**62, labels=np.arange(400) + 2**62).per_query.tolist() == RECALLS
    rows, queries = [[0], [10], [20], [30]], [[1], [11], [21], [31]]
    assert evaluate(rows, queries, [[7], ["7"], ["007"], [-1]], labels=[7, "7", "007", -1]).recall.value == 1
    words = [str(at + 1) if at < 30 else f"w{at}" for at in range(400)]  # A vocabulary holds some numbers.
    assert evaluate(ROWS, QUERIES, EXACT, labels=words).recall.value == 1


def test_labelled_queries_are_matched_by_label():
    names = [f"q{at}" for at in range(40)]
    queries, table = pd.DataFrame(QUERIES, index=names), LONG.assign(query=np.repeat(names, 5))
    for found in (table[::-1], pd.DataFrame(FOUND, index=names)[::-1], dict(zip(names, FOUND, strict=True))):
        assert evaluate(ROWS, queries, found).per_query.tolist() == RECALLS
    assert "1 query got fewer than 5 ids ('q0')" in str(evaluate(ROWS, queries, table[5:]))


@pytest.mark.parametrize(
    ("found", "words"),
    [
        (EXACT + 1, "about 1.00 if the ids are positions, counted from 1"),
        (ranked()[:, :40].T, "transpose"),
        (ranked("cosine")[:, :5], "distance='cosine'"),
        (ranked("dot")[:, :5], "distance='dot'"),
        (np.sort(cdist(QUERIES, ROWS, "sqeuclidean"))[:, :5].round() + 400, "as distances are"),
        (np.column_stack([np.arange(40), EXACT]), "number of its query"),
        (ranked()[:, 200:205], "Almost no answer"),
    ],
)
def test_a_mistake_gets_a_note_and_keeps_its_figure(found, words):
    result = evaluate(ROWS, QUERIES, found)
    truth = ranked()[:, : result.k]
    assert result.per_query.tolist() == [len({*a} & {*b}) / result.k for a, b in zip(found, truth, strict=True)]
    assert len(result.notes) == 1 and words in result.notes[0]


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("k", [1, 5])
def test_queries_that_are_rows_get_a_note(distance, k):
    rows = ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True)
    order = ranked(distance, rows, rows[:40])
    (text,) = evaluate(rows, rows[:40], order[:, :k], distance=distance).notes
    assert text.startswith("100% of your queries are among the rows")
    assert "own row" in evaluate(rows, rows[:40], order[:, 1 : k + 1], distance=distance).notes[-1]


@pytest.mark.parametrize(
    ("found", "options", "words"),
    [
        (FOUND.T, {}, "may be transposed"),
        (FOUND[1:], {}, "39 rows"),
        (FOUND / 7.1, {}, "looks like a distance"),
        (FOUND > 9, {}, "mask"),
        ((FOUND + 2**25).astype(np.float32), {}, "rounded"),
        (FOUND + 2.0**60, {}, "rounded"),
        ([[(1, 0.5)]] * 40, {}, "query 0 .* not an id"),
        ([["a"]] * 40, {}, "no labels"),
        ([[]] * 40, {}, "is empty"),
        ("found.npy", {}, "is a path"),
        (lowdist.Index(ROWS), {}, "type Index"),
        (LONG.assign(query=LONG["query"] + 5), {}, "the query 41"),
        (LONG.set_axis(["query", "a", "b"], axis=1), {}, "not clear which"),
        (FOUND, {"labels": [at % 300 for at in range(400)]}, "both have the label"),
        (FOUND, {"ids": "labels"}, "have none"),
        (FOUND, {"show": ["a"]}, "each of the 400 rows"),
        (FOUND, {"k": 0}, "k must"),
        (FOUND, {"distance": "ip"}, "Did you mean 'dot'"),
    ],
)
def test_bad_input(found, options, words):
    with pytest.raises(InputError, match=words):
        evaluate(ROWS, QUERIES, found, **options)


def test_bad_rows_and_queries(monkeypatch):
    monkeypatch.setattr(dense, "_TRANSFORMED_NUMBERS", 1200)
    rows = ROWS * (np.arange(400) != 333)[:, None]
    for points in (rows, sparse.csr_array(rows), da.from_array(rows, chunks=(100, 12))):
        with pytest.raises(InputError, match=r"row 333 .* all zeros"):
            evaluate(points, QUERIES, FOUND, distance="cosine")
    assert evaluate(rows, QUERIES, ranked("cosine")[:, :5]).recall.value < 1  # Trying cosine must not fail the call.
    with pytest.raises(InputError, match="no queries"):
        evaluate(ROWS, QUERIES[:0], [])
    with pytest.raises(InputError, match="not by l1"):
        evaluate(lowdist.Points(ROWS, norm="l1"), QUERIES, FOUND)


def test_a_function_is_asked_once_for_each_query():
    asked = []

    def search(query):
        asked.append(query.copy())
        query[:] = 0
        return np.zeros((1, 5)), FOUND[None, len(asked) - 1]

    assert evaluate(ROWS, QUERIES, search).per_query.tolist() == RECALLS
    assert np.array_equal(asked, QUERIES) and asked[0].dtype == np.float32
    answers = FOUND[:7].tolist()
    with pytest.raises(IndexError) as caught:
        evaluate(ROWS, QUERIES, lambda query: answers.pop())
    assert "query 7 " in caught.value.__notes__[0]


def test_the_interval_covers_the_recall_of_further_queries():
    rng = np.random.default_rng(3)
    queries = rng.standard_normal((4000, 12))
    found = ranked(rows=ROWS[:, :9], queries=queries[:, :9])[:, :5]
    truth = np.mean([len({*a} & {*b}) / 5 for a, b in zip(found, ranked(queries=queries)[:, :5], strict=True)])
    samples = rng.integers(4000, size=(40, 50))
    intervals = [evaluate(ROWS, queries[own], found[own], delta=0.05).recall for own in samples]
    assert sum(not low <= truth <= high for _, low, high in intervals) <= 7  # More has probability under 0.001.


def test_the_result_is_plain_and_text_stays_text(tmp_path):
    hostile = [f"<script>{at}\x1b" for at in range(400)]
    found = np.array(hostile, object)[FOUND]
    found[0] = "<img>"
    queries = lowdist.Points(QUERIES, labels=hostile[:40])
    result = evaluate(ROWS, queries, found, labels=hostile, show=["<b>row"] * 400, show_queries=["<i>query"] * 40)
    data = pickle.dumps(result)
    modules = {own for _, own, _ in pickletools.genops(data) if str(own).startswith("lowdist")}
    assert modules == {"lowdist.api.evaluation", "lowdist.runtime.estimate"}
    copy = pickle.loads(data)
    assert json.loads(json.dumps(copy.to_dict(), allow_nan=False)) == result.to_dict()
    copy.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;row" in page and "&lt;i&gt;query" in page and "&lt;img&gt;" in page
    assert not re.search("<(script|img|b|i)>|\x1b", page + result._repr_html_()) and "\x1b" not in str(result)


@pytest.mark.parametrize("length", [1e5, 1e12, 1e30])
def test_one_very_long_row_does_not_blur_the_other_dot_products(length):
    rows = np.vstack([ROWS, np.full(12, length)])
    order = ranked("dot", rows)
    assert evaluate(rows, QUERIES, order[:, :5], distance="dot").recall.value == 1
    assert evaluate(rows, QUERIES, order[:, 5:10], distance="dot").recall.value == 0


def test_a_series_of_answers_is_matched_by_its_index(rng):
    rows, names = rng.standard_normal((100, 5)), [f"query {at}" for at in range(30)]
    queries = pd.DataFrame(rng.standard_normal((30, 5)), names)
    answers = pd.Series(cdist(queries, rows).argsort()[:, :3].tolist(), names).sample(frac=1, random_state=0)
    for given in (queries, lowdist.Points(queries)):
        assert lowdist.evaluate(rows, given, answers).recall.value == 1
