"""The recall that a `CompactIndex` states is that of new queries, by brute force."""

import numpy as np
import pytest
from index_data import embeddings, recall_of, true_distances
from scipy import sparse, stats

from lowdist import CompactIndex, InputError, TargetNotMet
from lowdist.inputs import chunks
from lowdist.runtime import threads

SAMPLING = 0.015  # Four standard errors of the recall of 1,000 new queries.


def awkward(kind, rows, rng):
    if kind == "unequal lengths":
        return rows * rng.lognormal(0, 1, (len(rows), 1))
    if kind == "copies":
        return rows[np.where(rng.random(len(rows)) < 0.5, rng.integers(3, size=len(rows)), np.arange(len(rows)))]
    if kind == "outliers":
        rows[[5, 77]] *= [[1e6], [1e3]]
    if kind == "tight clusters":
        rows = rows + 1000 * rng.standard_normal((8, rows.shape[1]))[rng.integers(8, size=len(rows))]
    changes = {"far off": lambda: rows + 1e6, "tiny": lambda: rows * 1e-150, "2 columns": lambda: rows[:, :2]}
    return changes.get(kind, lambda: rows)()


@pytest.mark.parametrize(
    ("kind", "distance"),
    [
        *((kind, each) for kind in ("plain", "unequal lengths", "copies") for each in ("euclidean", "cosine", "dot")),
        *((kind, "euclidean") for kind in ("outliers", "tight clusters", "far off", "tiny", "2 columns")),
        ("outliers", "dot"),
    ],
)
def test_new_queries_get_the_recall(kind, distance, rng):
    rows, queries = np.split(awkward(kind, embeddings(4000).astype(np.float64), rng), [3000])
    index = CompactIndex(rows, distance=distance)
    if (kind, distance) == ("copies", "dot"):  # Half of the queries are three rows, which need not find themselves.
        assert "Queries that do may fare better or worse" in str(index)
        queries = embeddings(1000, seed=1)
    scale = 1e150 if kind == "tiny" else 1
    found = recall_of(index.search(queries).indices, true_distances(queries * scale, rows * scale, distance))
    assert index.recall.low >= 0.9 and index.recall.low - SAMPLING <= found <= index.recall.high + SAMPLING
    assert index.row_bytes <= 48 and index.probes < index.lists


@pytest.mark.parametrize("request_", [{"row_bytes": 20}, {"recall": 0.6}], ids=str)
def test_the_interval_misses_at_most_as_often_as_delta_says(request_):
    delta, builds, rows, others = 0.2, 25, embeddings(1000, 16), embeddings(4000, 16, 1)
    table, misses, widths = true_distances(others, rows), 0, []
    for seed in range(builds):
        index = CompactIndex(rows, **request_, queries=embeddings(100, 16, 2 + seed), seed=seed, delta=delta)
        misses += not index.recall.low <= recall_of(index.search(others).indices, table) <= index.recall.high
        widths.append(index.recall.high - index.recall.low)
    assert misses <= stats.binom.isf(1e-3, builds, delta) and np.mean(widths) < 0.15


def test_queries_of_another_kind_are_tuned_for(rng):
    rows = embeddings(3000)
    given, others = rng.standard_normal((2, 1000, 48))
    table, by_rows, by_queries = true_distances(others, rows), CompactIndex(rows), CompactIndex(rows, queries=given)
    assert recall_of(by_rows.search(others).indices, table) < by_rows.recall.low - SAMPLING
    assert recall_of(by_queries.search(others).indices, table) >= 0.9 - SAMPLING
    assert "rows that stood in for queries" in str(by_rows) and "600 of your queries" in str(by_queries)
    assert (by_rows.to_dict()["queries"], by_queries.to_dict()["queries"]) == ("rows", "given")


@pytest.mark.parametrize("distance", ["euclidean", "cosine", "dot"])
@pytest.mark.parametrize(
    ("distinct", "times", "noise", "k"), [(2000, 2, 0, 1), (2000, 2, 0.01, 1), (600, 20, 0, 10), (30, 300, 0, 10)]
)
def test_copies_do_not_flatter_the_recall_of_new_queries(distinct, times, noise, k, distance, rng):
    rows, queries = np.repeat(embeddings(distinct), times, axis=0), embeddings(1000, seed=1)
    index = CompactIndex(rows := rows + noise * rng.standard_normal(rows.shape), recall=0.8, k=k, distance=distance)
    assert recall_of(index.search(queries, k).indices, true_distances(queries, rows, distance)) > 0.8 - 3 * SAMPLING
    assert "100% of the rows have copies" in str(index) and ("made-up" in str(index)) == (distinct == 30)


def test_queries_that_are_rows_get_a_note():
    rows = embeddings(1000)
    assert "100% of your queries are among the rows" in str(CompactIndex(rows, queries=rows[:400], k=1))


def test_the_loss_divides_between_codes_and_lists():
    rows, queries = embeddings(3000), embeddings(1000, seed=1)
    index = CompactIndex(rows, row_bytes=31)
    loss, every_list = index.to_dict()["loss"], index.search(queries, probes=index.lists).indices
    assert index.to_dict()["recall_by_probes"][-1]["scanned"] == 1 > index.to_dict()["recall_by_probes"][-2]["scanned"]
    assert index.row_bytes == 28 and loss["codes"] + loss["lists"] == pytest.approx(1 - index.recall.value)
    assert loss["codes"] == pytest.approx(1 - recall_of(every_list, true_distances(queries, rows)), abs=1.5 * SAMPLING)


def test_rerank_reaches_a_high_recall_in_few_bytes(tmp_path, caplog):
    np.save(tmp_path / "rows.npy", embeddings(4500))
    rows, queries = np.load(tmp_path / "rows.npy", mmap_mode="r"), embeddings(1000, seed=1)
    index, table = CompactIndex(rows, recall=0.99, rerank=True), true_distances(queries, rows)
    found = index.search(queries, rerank=rows)
    assert index.recall.low >= 0.99 and recall_of(found.indices, table) >= 0.985 and index.row_bytes <= 32
    np.testing.assert_allclose(found.distances, np.take_along_axis(table, found.indices, 1), rtol=1e-12)
    plain = recall_of(index.search(queries).indices, table)
    assert "tuned for searches with rerank" in caplog.text
    assert plain == pytest.approx(index.to_dict()["recall_without_rerank"]["value"], abs=1.5 * SAMPLING)
    for wrong, message in ((rows[::-1], "row 0 .* is not the row"), (rows[1:], "4,499 x 48"), (True, "original rows")):
        with pytest.raises(InputError, match=message):
            index.search(queries, rerank=wrong)


def test_a_miss_says_what_would_meet_it():
    rows = embeddings(3000)
    with pytest.raises(TargetNotMet, match=r"in 16 bytes a row .* use row_bytes of about \d+; or rerank") as caught:
        CompactIndex(rows, recall=0.9, row_bytes=16)
    assert caught.value.best.recall.high < 0.9 and "0.9 was asked for, and is not met" in str(caught.value.best)
    advised = int(str(caught.value).split("about ")[1].split(";")[0])
    assert CompactIndex(rows, recall=0.9, row_bytes=advised).recall.low >= 0.9
    with pytest.raises(TargetNotMet, match="smallest code takes 16 bytes"):
        CompactIndex(rows, row_bytes=15)
    with pytest.raises(TargetNotMet, match="at least 200 queries, and you gave 199"):
        CompactIndex(rows, queries=rows[:199] + 0.1)
    assert CompactIndex(rows, queries=embeddings(200, seed=1)).recall.low >= 0.9


def test_the_file_depends_on_the_numbers_alone(tmp_path, monkeypatch):
    rows = np.round(embeddings(1200) * 30).clip(-127, 127)

    def saved(given):
        index = CompactIndex(given, row_bytes=24)
        return index.decode().tobytes(), index.recall, index.probes

    expected = saved(rows)
    for given in (rows.astype(np.int8), np.asfortranarray(rows.astype(">f8")), sparse.csr_array(rows)):
        assert saved(given) == expected
    monkeypatch.setenv("LOWDIST_THREADS", "1")
    assert threads.thread_count() == 1 and saved(rows) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recall": 1}, "No test can show a recall of 1"),
        ({"recall": 90}, "recall"),
        ({"k": 0}, "k"),
        ({"rerank": np.eye(2)}, "True or False"),
        ({"distance": "manhattan"}, "cosine"),
        ({"queries": np.ones((300, 3))}, "queries.* 3 columns"),
        ({"queries": np.full((300, 48), np.nan)}, "queries.*row 0"),
        ({"labels": ["a"] * 1000}, "Rows 0 and 1 .* 'a'"),
        ({"labels": [0.5] * 1000}, "text or a whole number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        CompactIndex(embeddings(1000), **options)


@pytest.mark.parametrize(
    ("value", "distance", "message"),
    [(np.nan, "euclidean", "row 700"), (0, "cosine", "row 700"), (1e30, "euclidean", "row 700 .* times as far")],
)
def test_a_bad_row_is_named(value, distance, message):
    rows = embeddings(1000)
    rows[700] = value
    with pytest.raises(InputError, match=message):
        CompactIndex(rows, distance=distance)


def test_equal_rows_tie_by_position():
    index = CompactIndex(np.full((1500, 5), 3.0))
    assert index.recall.value == 1 and index.search(np.ones(5), 40).indices.tolist() == list(range(40))


def test_a_note_says_when_the_index_is_larger_than_its_rows():
    assert "larger than its rows" not in str(CompactIndex(embeddings(3000)))
    assert "larger than its rows" in str(CompactIndex(embeddings(1000, 2)))


def test_a_large_memory_map_is_read_in_chunks_to_the_same_file(tmp_path, monkeypatch):
    np.save(tmp_path / "rows.npy", rows := embeddings(1500).astype(np.float16))
    CompactIndex(rows).save(tmp_path / "whole")
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 96 * 299)
    CompactIndex(np.load(tmp_path / "rows.npy", mmap_mode="r")).save(tmp_path / "chunked")
    assert (tmp_path / "whole").read_bytes() == (tmp_path / "chunked").read_bytes()
