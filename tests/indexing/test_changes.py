"""Changing a `CompactIndex`, against a dictionary and brute force."""

import pickle
import threading
from functools import cache

import numpy as np
import pytest
from index_data import embeddings, recall_of, true_distances

import lowdist
from lowdist import CompactIndex, InputError, TargetNotMet
from lowdist.api.compact_index import contents_of
from lowdist.indexing import tracking

ROWS, SPARE, QUERIES = embeddings(3000), embeddings(9000, seed=2), embeddings(1000, seed=1)
SAMPLING = 0.015  # Four standard errors of the recall of 1,000 new queries.


@cache
def pickled(distance, count):
    return pickle.dumps(CompactIndex(ROWS[:count], labels=[f"doc {at}" for at in range(count)], distance=distance))


def fresh(distance="euclidean", count=None):
    return pickle.loads(pickled(distance, len(ROWS) if count is None else count))


def true_recall(index, originals, queries=QUERIES):
    table = np.full((len(queries), len(originals)), np.inf)
    table[:, index.positions] = true_distances(queries, originals[index.positions], index.distance)
    return recall_of(index.search(queries).indices, table)


@pytest.mark.parametrize(
    ("distance", "count"), [("euclidean", 0), ("cosine", 20), ("euclidean", 1200), ("cosine", 1200), ("dot", 1200)]
)
def test_random_operations_agree_with_a_plain_model(distance, count, tmp_path, rng):
    index, path = fresh(distance, count), tmp_path / "index.lowdist"
    index.save(path)
    reader, originals, model = lowdist.load(path), ROWS[:count], {f"doc {at}": at for at in range(count)}
    tenant = {f"doc {at}" for at in range(0, 3000, 7)}
    prepared, committed = index.filter(labels=tenant), dict(model)
    for _ in range(120):
        action = rng.choice(
            ["upsert", "remove", "commit", "vacuum", "discard", "reload"], p=[0.5, 0.2, 0.2, 0.03, 0.03, 0.04]
        )
        labels = [f"doc {at}" for at in rng.choice(3000, rng.choice([1, 1, 3, 40, 300]), replace=False)]
        if action == "upsert":
            index.upsert(new := SPARE[rng.choice(len(SPARE), len(labels))] + rng.random(48, np.float32) / 9, labels)
            model |= {label: len(originals) + at for at, label in enumerate(labels)}
            originals = np.vstack([originals, new])
        elif action == "remove":
            gone = [model.pop(label) for label in labels if label in model]
            index.remove(positions=gone) if rng.random() < 0.5 else index.remove(labels=labels)
        elif action in ("commit", "vacuum"):
            getattr(index, action)()
            committed = dict(model)
            reader.refresh()
            assert (reader.search(QUERIES[:20]).distances == index.search(QUERIES[:20]).distances).all()
            assert reader.recall == index.recall and list(reader.labels) == list(index.labels)
        else:
            index.refresh(discard=True)
            model, originals = dict(committed), originals[: len(index.labels)]
            reader = lowdist.load(path) if action == "reload" else reader
        names = {position: label for label, position in model.items()}
        assert len(index) == len(model) and index.positions.tolist() == sorted(names) and len(reader) == len(committed)
        found = index.search(QUERIES[0], len(model) + 1)
        assert dict(zip(found.labels, found.indices, strict=True)) == model
        assert set(index.search(QUERIES[0], 999, allow=prepared).labels) == tenant & model.keys()
        assert index.positions_of(list(model)[-5:]).tolist() == list(model.values())[-5:]
    expected = originals[index.positions]
    expected = (
        expected / np.linalg.norm(expected, axis=1, keepdims=True) if distance == "cosine" and index.lists else expected
    )
    assert np.linalg.norm(index.decode() - expected) <= 0.2 * np.linalg.norm(expected)
    assert index.recall.low - SAMPLING <= true_recall(index, originals) <= index.recall.high + SAMPLING
    assert (
        index.search(QUERIES[:50], rerank=originals).distances[:, 0]
        <= true_distances(QUERIES[:50], originals[index.search(QUERIES[:50], 1).indices[:, 0]], distance).diagonal()
        + 1e-9
    ).all()


@pytest.mark.parametrize("distance", ["euclidean", "cosine", "dot"])
@pytest.mark.parametrize("batch", [7, 500, 4500])
def test_the_test_queries_keep_their_true_neighbours(distance, batch, rng):
    index, originals = fresh(distance), np.vstack([ROWS, SPARE[: max(batch, 1001)]])
    index.remove(positions=rng.choice(len(ROWS), 400, replace=False))
    for start in range(len(ROWS), len(originals), batch):
        index.add(originals[start : start + batch])
    index.remove(positions=rng.choice(len(originals), len(originals) // 3, replace=False))
    test = contents_of(index).test_queries
    table = np.full((len(test), len(originals) + 1), np.inf)
    table[:, index.positions] = true_distances(test.vectors, originals[index.positions], distance)
    np.put_along_axis(table, test.excluded, np.inf, axis=1)
    assert (test.neighbors[:, :10] == np.argsort(table, axis=1)[:, :10]).all()


def test_the_recall_holds_after_a_full_turnover_in_as_few_bytes(tmp_path):
    index, before = fresh(), fresh().nbytes
    index.save(path := tmp_path / "index")
    size = path.stat().st_size
    for start in range(0, len(ROWS), 100):
        index.upsert(SPARE[start : start + 100], [f"doc {at}" for at in range(start, start + 100)])
        index.commit()
        assert index.nbytes < 1.15 * before and path.stat().st_size < 1.3 * size
    found, (_, low, high) = true_recall(index, np.vstack([ROWS, SPARE[:3000]])), index.recall
    assert low - SAMPLING <= found <= high + SAMPLING and high - low < 0.03


def test_adding_the_same_rows_again_does_not_flatter_the_recall():
    index = CompactIndex(ROWS, k=1, recall=0.6)
    before = index.recall
    index.remove(positions=index.positions)
    index.add(ROWS)
    assert index.recall.value == pytest.approx(before.value, abs=0.02)


def test_lost_neighbours_widen_the_interval_and_tune_finds_them_again():
    index = fresh()
    index.remove(positions=(is_gone := ROWS[:, 0] < np.quantile(ROWS[:, 0], 0.7)))
    assert index.recall.low < true_recall(index, ROWS) < index.recall.high and "can no longer be checked" in str(index)
    with pytest.raises(TargetNotMet, match="Give tune the originals"):
        index.tune(0.9)
    with pytest.raises(InputError, match="Give originals"):
        index.tune(0.8, queries=QUERIES)
    index.tune(0.8, queries=embeddings(800, seed=5), originals=np.where(is_gone[:, None], np.nan, ROWS))
    assert 0.8 <= index.recall.low <= true_recall(index, ROWS) + SAMPLING and index.recall.high - index.recall.low < 0.1


def test_a_fall_gets_a_note_and_tune_restores_the_recall(caplog, tmp_path):
    """The new rows are spread thinly among the old clusters, where the test queries lie."""
    given, others = np.random.default_rng(0).standard_normal((2, 1000, 48)) / np.sqrt(np.arange(1, 49)) * 1.4 + 0.1
    index = CompactIndex(ROWS, recall=0.8, row_bytes=60, queries=given)
    assert not caplog.text
    index.add(new := np.random.default_rng(1).standard_normal((3000, 48)) / 20 + 0.1)
    originals, probes = np.vstack([ROWS, new]), index.probes
    assert "below the 0.8 that was asked for" in caplog.text and "unlike those" in caplog.text
    assert index.recall.low - 2 * SAMPLING <= true_recall(index, originals, others) <= index.recall.high + 2 * SAMPLING
    with pytest.raises(TargetNotMet, match="needs a rebuild") as caught:
        index.tune(0.999)
    assert index.probes == probes and caught.value.best.probes == index.lists
    index.tune(0.8)
    index.save(tmp_path / "index")
    assert index.recall.low >= 0.8 and true_recall(index, originals, others) > 0.8 and index.probes > probes
    assert lowdist.load(tmp_path / "index").recall == index.recall and "below the" not in str(index)


@pytest.mark.parametrize("distance", ["euclidean", "dot"])
@pytest.mark.parametrize("factor", [1e-3, 1, 1e3])
def test_rows_of_another_length_get_a_note(factor, distance, caplog):
    index = fresh(distance)
    for row in SPARE[:100] * np.float32(factor):
        index.add(row)
    assert ("need a rebuild" in caplog.text) == ("need a rebuild" in str(index)) == (factor != 1)


def test_it_starts_empty_and_trains_itself(caplog):
    index = CompactIndex(np.empty((0, 48)), queries=embeddings(500, seed=3))
    for start in range(0, 6000, 500):
        assert (index.lists > 0) == (start > 4000) and (index.lists or index.recall.low == 1)
        index.add(SPARE[start : start + 500], labels=range(-start - 1, -start - 501, -1))
        index.remove(labels=[-start - 1])
    assert "has trained itself" in caplog.text and index.row_bytes < 60 and index.to_dict()["queries"] == "given"
    assert index.recall.low - SAMPLING <= true_recall(index, SPARE[:6000]) <= index.recall.high + SAMPLING
    found = index.search(SPARE[1:500], 1)
    assert (found.labels == -1 - found.indices).all() and (found.indices[:, 0] == np.arange(1, 500)).mean() > 0.99


def test_removed_copies_do_not_hide_the_others():
    index = CompactIndex(np.vstack([np.tile(ROWS[0], (500, 1)), ROWS[1:]]))
    index.remove(positions=np.arange(100))
    assert index.search(ROWS[0]).indices.tolist() == list(range(100, 110))


def test_every_row_can_be_removed(tmp_path):
    index = fresh()
    index.remove(positions=index.positions)
    index.vacuum()
    index.save(tmp_path / "index")
    index = lowdist.load(tmp_path / "index")
    assert index.search(QUERIES[:2]).indices.shape == (2, 0) and "0 rows" in str(index)
    index.add(ROWS[:99])
    assert index.search(ROWS[5], 1).labels.tolist() == [3005] and "unknown" in str(index)


@pytest.mark.parametrize("count", [20, 1200])
@pytest.mark.parametrize("many", [2, 50])
def test_a_refused_change_changes_nothing(count, many):
    index, labels = fresh("cosine", count), [f"doc {at}" for at in range(many)]
    before, with_nan, with_zeros = pickle.dumps(index), SPARE[:many].copy(), SPARE[:many].copy()
    with_nan[1, 3], with_zeros[1] = np.nan, 0
    for call, message in [
        (lambda: index.upsert(with_nan, labels), "NaN at row 1, column 3"),
        (lambda: index.upsert(with_zeros, labels), "row 1"),
        (lambda: index.upsert(SPARE[:many, 1:], labels), "47 columns"),
        (lambda: index.upsert(SPARE[:many], labels[1:]), f"{many - 1} labels for {many} rows"),
        (lambda: index.upsert(SPARE[:many], ["a"] * many), "Rows 0 and 1 .* 'a'"),
        (lambda: index.add(SPARE[:many], labels=labels), "'doc 0', is already in the index. Use upsert"),
        (lambda: index.remove(positions=[count]), str(count)),
        (lambda: index.remove(), "either"),
        (index.commit, "no file"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert pickle.dumps(index) == before


def test_positions_beside_other_integer_labels_get_a_note(caplog):
    index = CompactIndex(ROWS[:9], labels=np.arange(9)[::-1])
    index.remove(labels=index.search(ROWS[0], 1).labels)
    index.search(ROWS[0], allow=np.ones(9, bool))
    assert index.positions[0] == 1 and not caplog.text
    index.remove(positions=[3])
    assert "labels are other whole numbers" in caplog.text


def test_searches_see_each_change_whole():
    index, stop, seen = fresh(), threading.Event(), []
    labels = [f"doc {at}" for at in range(40)]
    prepared = index.filter(labels=labels)

    def search():
        while not stop.is_set():
            seen.append(index.search(QUERIES[0], 99, allow=prepared))

    threads = [threading.Thread(target=search) for _ in range(2)]
    for thread in threads:
        thread.start()
    for start in range(0, 1200, 40):
        index.upsert(SPARE[start : start + 40], labels)
    stop.set()
    for thread in threads:
        thread.join()
    assert len({found.indices.min() for found in seen}) > 3
    assert all(sorted(found.labels) == sorted(labels) and np.ptp(found.indices) == 39 for found in seen)


def test_many_near_rows_shrink_the_radii(monkeypatch):
    monkeypatch.setattr(tracking, "_MAX_SCREENED", 64)
    index = CompactIndex(ROWS, queries=QUERIES[:200])
    near = contents_of(index).test_queries.vectors[0] + 0.05 * embeddings(400, seed=9)
    index.add(near)
    index.remove(positions=len(ROWS) + np.arange(0, 400)[np.arange(400) % 10 > 0])
    test, originals = contents_of(index).test_queries, np.vstack([ROWS, near])
    table = true_distances(test.vectors, originals[index.positions])
    assert ((table < test.radii[:, None] * (1 - 1e-12)).sum(axis=1) <= (test.neighbors >= 0).sum(axis=1)).all()


@pytest.mark.parametrize("batch", [1, 500])
def test_the_interval_allows_for_rows_from_another_model(batch, caplog, tmp_path, rng):
    """They have the same lengths as the first rows, in other directions."""
    index, rotation = fresh("cosine"), np.linalg.qr(rng.standard_normal((48, 48)))[0].astype(np.float32)
    index.save(tmp_path / "index")
    index.add(SPARE[2000:4000])
    assert "unlike" not in caplog.text and "40% of the rows came after" in str(index)
    index.remove(positions=range(3000, 5000))
    for start in range(0, 1500, batch):
        index.add(SPARE[start : start + batch] @ rotation)
    index.commit()
    originals = np.vstack([ROWS, SPARE[2000:4000], SPARE[:1500] @ rotation])
    found = true_recall(index, originals, np.vstack([QUERIES[:666], QUERIES[666:] @ rotation]))
    assert index.recall.low < found < 0.89 and "may be below the 0.9" in caplog.text
    assert lowdist.load(tmp_path / "index").recall == index.recall
    with pytest.raises(TargetNotMet, match="no test query stands in"):
        index.tune(0.9)
    index.remove(positions=range(5000, 6500))
    assert index.recall.low > 0.89 and "unlike" not in str(index)


@pytest.mark.parametrize("batch", [20, 3000])
def test_a_vacuum_keeps_test_queries_that_were_written_again(batch, caplog):
    index, labels = fresh(), [f"doc {at}" for at in range(len(ROWS))]
    before = index.to_dict()["test_queries"]
    for start in range(0, len(ROWS), batch):
        index.upsert(ROWS[start : start + batch], labels[start : start + batch])
    index.vacuum()
    assert index.to_dict()["test_queries"] == before and index.recall.low > 0.89 and not caplog.text
    index.upsert(ROWS + np.float32(0.01), labels)
    index.vacuum()
    assert index.recall == (0, 0, 1) and "recall is now unknown" in caplog.text and "it is now" not in caplog.text


@pytest.mark.parametrize("kind", [CompactIndex, lowdist.Index])
def test_labels_that_are_easily_mistaken(kind, caplog):
    index = kind(ROWS[:4], labels=[0, 1, "2", "3"])
    for call in (lambda mask: index.remove(labels=mask), lambda mask: index.search(ROWS[0], allow_labels=mask)):
        with pytest.raises(InputError, match="as in a mask"):
            call(np.array([False, False, False, True]))
    with pytest.raises(InputError, match="no order"):
        index.add(ROWS[:2], labels={"a", "b"})
    index.remove(labels=[3])
    assert len(index) == 4 and "'3' (text), which is not 3 (int)" in caplog.text
    index.upsert(ROWS[:1], ["1"])
    assert "1 (int), which is not '1' (text). Both" in caplog.text
