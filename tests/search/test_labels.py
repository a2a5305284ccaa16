"""`LabelTable` and `Bitmap`, against lists and sets."""

import json
import tracemalloc
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowdist.runtime.files import json_lists
from lowdist.runtime.files.container import encode_labels
from lowdist.search.bitmap import Bitmap
from lowdist.search.ids import unique_labels
from lowdist.search.labels import LabelTable

pytestmark = pytest.mark.kernels_only  # They use none, so one run is enough.
IDS = st.text('a\\", []{}é\udcff5', max_size=5) | st.integers(-3, 9) | st.just(2**70)
LABELS = st.recursive(IDS | st.none() | st.just(0.5), lambda inner: st.tuples(inner, inner), max_leaves=4)


@given(st.lists(st.lists(LABELS, max_size=6), min_size=1, max_size=4), st.sets(st.integers(0, 20)), st.booleans())
def test_any_labels_are_found_and_come_back(batches, gone, is_saved):
    labels = list(batches[0])
    table = LabelTable.of_json(encode_labels(labels), len(labels)) if is_saved else LabelTable.of_objects(labels)
    for batch in batches[1:]:
        table.with_labels(["a branch that is dropped"], 1)
        table, labels = table.with_labels(batch, len(batch)), labels + batch
    table.with_labels(labels, len(labels))
    assert table.at(np.arange(len(labels))).tolist() == labels
    wanted, removed = [*labels, "absent", 3], Bitmap().with_positions(sorted(gone))
    expected = [[at for at, own in enumerate(labels) if own == label and at not in gone] for label in wanted]
    assert table.find(wanted, removed) == expected
    assert set(table.present(wanted, removed)) == {label for label, own in zip(wanted, expected, strict=True) if own}
    assert table.to_list() == labels == LabelTable.of_json(table.to_json(), len(labels)).to_list()
    assert table.has_other_integers == any(type(own) is int and own != at for at, own in enumerate(labels))


@given(st.lists(IDS, unique=True, min_size=2, max_size=12), st.sets(st.integers(0, 11)))
def test_packing_erases_removed_labels(labels, gone):
    removed = Bitmap().with_positions([at for at in gone if at < len(labels)])
    packed = unique_labels(labels[:1], 1).with_labels(labels[1:], len(labels) - 1).packed(removed)
    table = LabelTable.from_arrays(packed.to_arrays(), len(labels), removed)
    assert table.listed(np.arange(len(labels))) == [None if at in gone else own for at, own in enumerate(labels)]
    assert table.find(labels, removed) == [[] if at in gone else [at] for at in range(len(labels))]


@given(st.lists(LABELS, max_size=6), st.integers(1, 9))
def test_a_block_of_saved_labels_may_end_anywhere(labels, size):
    with patch.object(json_lists, "_BYTES_AT_ONCE", size):
        assert LabelTable.of_json(encode_labels(labels), len(labels)).to_list() == labels


def test_saved_labels_become_no_objects():
    text = np.frombuffer(json.dumps([f"document number {at}" for at in range(100_000)]).encode(), np.uint8)
    tracemalloc.start()
    table = LabelTable.of_json(text, 100_000)
    assert table.find(["document number 77777"], Bitmap()) == [[77777]]
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 30 * 100_000


@given(
    st.lists(st.lists(st.integers(0, 99), max_size=20), max_size=4), st.sets(st.integers(0, 120)), st.integers(0, 130)
)
def test_a_bitmap_is_a_set(batches, others, end):
    bitmap, other, expected = Bitmap(), Bitmap().with_positions(list(others)), {at for own in batches for at in own}
    for batch in batches:
        bitmap = bitmap.with_positions(batch)
    assert bitmap.size == len(expected) and bitmap.positions().tolist() == sorted(expected)
    assert bitmap.positions(other).tolist() == bitmap.without(other).positions().tolist() == sorted(expected - others)
    assert bitmap.flags(np.arange(-1, end)).tolist() == [at in expected for at in range(-1, end)]
    assert bitmap.mask(end).tolist() == [bitmap.has(at) for at in range(end)] == [at in expected for at in range(end)]
    assert bitmap.mask(end, end // 2).tolist() == [at in expected for at in range(end // 2, end)]
    assert bitmap.below(end).size == sum(at < end for at in expected)
