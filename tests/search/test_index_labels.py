"""Labels in `Index`, against a list of labels and brute force."""

import pickle
import pickletools
import threading
import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import lowdist
from lowdist import Index, InputError, Points
from lowdist.search.exact import masks

NAMES = {"text": lambda at: f'd"{at}, é', "numbers": lambda at: 7 * at + 1, "tuples": lambda at: ("doc", at)}


def reopened(index, path):
    index.save(path)
    return lowdist.load(path)


@pytest.mark.parametrize(("kind", "width"), [("text", 24), ("numbers", 3), ("tuples", 3)])
def test_random_changes_agree_with_a_list(rng, tmp_path, kind, width):
    def draw(count):
        return [NAMES[kind](at) for at in rng.integers(0, 300, count).tolist()]

    rows, labels = rng.standard_normal((400, width), np.float32), draw(400)
    index, live = Index(rows, labels=labels), np.ones(400, bool)
    for step in range(48):
        some, new = draw(rng.integers(1, 5)), rng.standard_normal((4, width), np.float32)
        new, named = new[: len(some)], np.array([label in some for label in labels])
        if step % 4 < 2:
            (index.add, index.upsert)[step % 4](new, labels=some)
            live = np.append(live & ~named if step % 4 else live, [True] * len(some))
            rows, labels = np.vstack([rows, new]), labels + some
        elif step % 4 == 2:
            index.remove(labels=some)
            live &= ~named
        else:
            index.remove(gone := rng.integers(0, len(rows), 12))
            live[gone] = False
        if step % 11 == 5:
            index = reopened(index, tmp_path / "index.lowdist") if step % 2 else pickle.loads(pickle.dumps(index))
        assert index.labels == labels and index.positions.tolist() == np.flatnonzero(live).tolist()
        wanted, mask = draw(40), rng.random(len(rows)) < 0.5
        has_label, queries = np.array([label in wanted for label in labels]), rows[rng.integers(0, len(rows), 30)]
        for options, allowed in (
            ({}, live),
            ({"allow_labels": wanted}, live & has_label),
            ({"allow_labels": wanted, "allow": mask}, live & has_label & mask),
        ):
            table = np.where(allowed, cdist(queries, rows), np.inf)
            found, nearest = index.search(queries, 5, **options), np.argsort(table, kind="stable")[:, :5]
            assert found.indices.tolist() == nearest.tolist() and found.labels.dtype == object
            assert found.labels.tolist() == [[labels[at] for at in row] for row in nearest]
        inside = index.within(queries[0], 6, **options)
        assert sorted(inside.indices) == np.flatnonzero(table[0] <= 6).tolist()
        present = [labels[at] for at in np.flatnonzero(live)]
        unique = [label for label in wanted if present.count(label) == 1]
        assert [(labels[at], live[at]) for at in index.positions_of(unique)] == [(label, True) for label in unique]


def test_labels_replace_those_of_the_points_and_keep_their_types():
    rows = np.eye(3)
    assert Index(Points(rows, labels=["a", "b", "c"]), labels=np.array([5, 6, 7])).labels == [5, 6, 7]
    index = Index(rows)
    assert index.labels == range(3) and index.search(rows[0]).labels.dtype == np.int64
    index.upsert([0, 9, 0], 1)  # A row without a label has its position as one.
    assert index.labels == [0, 1, 2, 1] and index.positions_of([1]).tolist() == [3]
    assert index.search(rows[0]).labels.dtype == object
    assert index.search(rows, allow_labels=[]).indices.shape == (3, 0)
    assert index.search(None, allow_labels=[1, 2]).indices.tolist() == [[2], [3], [2]]


def test_repeated_and_unhashable_labels_are_accepted(caplog):
    index = Index(np.eye(4), labels=["a", "a", ["b"], {"c": 1}])
    index.add(np.eye(4)[:2], labels=[["b"], "d"])
    assert not caplog.text and index.search(np.eye(4)[2], 1).labels.tolist() == [["b"]]
    index.remove([0])
    index.add(np.ones(4), labels="a")
    assert "1 added row had a label that is already in the index, first 'a'" in caplog.text
    index.upsert(np.eye(4)[:2], ["a", "a"])
    assert "already in this call" in caplog.text and index.positions.tolist() == [2, 3, 4, 5, 7, 8]
    index.remove(labels=["a", "nobody"])
    assert "No row has 1 of the labels to remove, first 'nobody'" in caplog.text
    caplog.clear()
    index.add(np.ones(4), labels=["a"])
    assert not caplog.text and len(index) == 5


@pytest.mark.parametrize(
    "call",
    [
        lambda index: index.remove(index.search([1, 0, 0], 1).labels[0]),
        lambda index: index.search([1, 0, 0], allow=[1]),
        lambda index: index.within([1, 0, 0], 1, exclude=[1]),
    ],
)
def test_positions_get_one_note_if_labels_are_other_integers(caplog, tmp_path, call):
    call(Index(np.eye(3)))
    call(Index(np.eye(3), labels=range(3)))
    index = reopened(Index(np.eye(3), labels=[2, 0, 1]), tmp_path / "index.lowdist")
    index.remove(np.zeros(3, bool))
    assert not caplog.text
    call(index)
    call(index)
    assert caplog.text.count("takes positions, and these rows' labels are other whole numbers") == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda index: index.remove(), "either the positions or the labels"),
        (lambda index: index.remove([0], labels=["b"]), "either the positions or the labels"),
        (lambda index: index.remove(labels=["b", ["a"]]), "Item 1 .* of labels .* cannot be hashed"),
        (lambda index: index.upsert([[1, 1, 1]], None), "a label for each row"),
        (lambda index: index.upsert([[1, 1, 1]], ["a", "b"]), "2 labels for 1 row"),
        (lambda index: index.upsert([[1, 1, 1]], [["a"]]), "cannot be hashed"),
        (lambda index: index.upsert([[0, 0, 0]], ["a"]), "zero"),
        (lambda index: index.search([1, 1, 1], allow_labels=[["a"]]), "of allow_labels"),
        (lambda index: index.positions_of(["a"]), "2 rows have the label 'a'"),
        (lambda index: index.positions_of(["c"]), "No row has the label 'c'"),
        (lambda _: Index(np.eye(3), labels=["a"]), "1 labels for 3 rows"),
    ],
)
def test_bad_input_leaves_the_index_unchanged(call, message):
    index = Index(np.eye(3), labels=["a", "a", "b"], distance="cosine")
    with pytest.raises(InputError, match=message):
        call(index)
    assert index.labels == ["a", "a", "b"] and index.search([1, 1, 1]).indices.tolist() == [0, 1, 2]


@pytest.mark.kernels_only
def test_loading_makes_no_object_for_a_label(rng, tmp_path):
    count, path = 100_000, tmp_path / "index.lowdist"
    rows = rng.standard_normal((count, 2), np.float32)
    reopened(Index(rows, labels=[f"document {at}" for at in range(count)]), path).search(rows[5], 1)
    tracemalloc.start()
    loaded = lowdist.load(path, verify=False)
    peak = tracemalloc.get_traced_memory()[1]
    assert loaded.search(rows[5], 1).labels.tolist() == ["document 5"]
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert peak < 30 * count and kept < 12 * count  # Such a text takes over 50 bytes as an object.


@pytest.mark.kernels_only
def test_replacing_a_row_does_no_work_for_each_other_row(rng, monkeypatch):
    count = 50_000
    rows, sizes, slot_mask = rng.standard_normal((count, 2), np.float32), [], masks.slot_mask
    index = Index(rows, labels=[f"r{at}" for at in range(count)])
    index.search(rows[0])
    for at in range(20):
        if at == 4:  # The first changes sort the labels, and find each row's slot.
            monkeypatch.setattr(
                masks, "slot_mask", lambda own, live: sizes.append(len(own.rows)) or slot_mask(own, live)
            )
            tracemalloc.start()
        index.upsert(rows[at] + 1e-4, f"r{at}")
        assert index.search(rows[at], 1).indices.tolist() == [count + at]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(sizes) <= 20 and peak < 2 * count


@pytest.mark.kernels_only
def test_a_search_sees_an_upsert_whole(rng):
    rows, names = rng.standard_normal((40, 3)), [f"r{at:02}" for at in range(40)]
    index = Index(rows, labels=names)
    writer = threading.Thread(
        target=lambda: [index.upsert(rows[at % 38 :][:3], names[at % 38 :][:3]) for at in range(150)]
    )
    writer.start()
    try:
        while writer.is_alive():
            assert sorted(index.search(rows[0], 99).labels) == names
    finally:
        writer.join()
    assert len(index) == 40 and len(index.labels) == 490


@pytest.mark.kernels_only
def test_an_earlier_snapshot_keeps_its_rows(rng):
    index = Index(rng.standard_normal((200, 3)))
    index.search([0, 0, 0])
    index.remove([1])
    earlier = index._contents
    index.remove([2])
    index.search([0, 0, 0])
    assert np.bitwise_count(earlier.searcher.masks[0]).sum() == 199
    index.remove([3])
    assert sorted(index.search([0, 0, 0], 200).indices) == [0, *range(4, 200)]


@pytest.mark.kernels_only
def test_a_pickle_names_no_private_class(tmp_path):
    index = reopened(Index(np.eye(3), labels=["a", "b", "c"]), tmp_path / "index.lowdist")
    index.upsert([1, 1, 1], "a")
    names = [text for _, text, _ in pickletools.genops(pickle.dumps(index)) if str(text).startswith("lowdist")]
    assert names == [Index.__module__]


@pytest.mark.kernels_only
def test_the_commands_change_an_exact_index_by_label(cli, tmp_path):
    (tmp_path / "rows.csv").write_text("id,x,y\na,0,0\nb,3,4\nc,1,0\n")
    (tmp_path / "new.csv").write_text("id,x,y\nb,9,9\nd,2,2\n")
    assert cli("index", "rows.csv", "-o", "rows.lowdist").code == 0
    assert cli("index", "new.csv", "--upsert", "-o", "rows.lowdist", "--json").json["replaced"] == 1
    assert cli("remove", "rows.lowdist", "a", "--json").json["removed_now"] == 1
    assert lowdist.load("rows.lowdist").search([9, 9]).labels.tolist() == ["b", "d", "c"]
