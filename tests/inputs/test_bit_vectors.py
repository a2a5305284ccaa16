"""Jaccard on vectors of 0 and 1, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import lowdist
from lowdist import Objects

BITS = np.vstack([np.random.default_rng(0).random((6, 12)) < 0.4, np.zeros((2, 12), bool), np.ones((1, 12), bool)])
TRUTH = squareform(pdist(BITS, "jaccard"))
WORDS = BITS.astype(int).astype(str).tolist()
PLAIN = [
    *(BITS.astype(dtype) for dtype in (bool, np.uint8, np.int64, np.float16, float, object)),
    *(form(BITS) for form in (sparse.csr_array, sparse.coo_matrix, sparse.dok_array, sparse.csc_array, pd.DataFrame)),
    list(sparse.csr_matrix(BITS)),
    list(BITS),
]
NOTED = [
    BITS.tolist(),
    [tuple(row) for row in BITS.astype(int)],
    BITS.astype(float).tolist(),
    WORDS,
    ["".join(row) for row in WORDS],
    ["".join(row).encode() for row in WORDS],
    sparse.csr_array(BITS * 3),
]


def table(space):
    return [[space.distance(i, j) for j in range(len(space))] for i in range(len(space))]


@pytest.mark.parametrize("at", range(len(PLAIN) + len(NOTED)))
def test_every_form(at, caplog):
    space = Objects([*PLAIN, *NOTED][at], "jaccard")
    np.testing.assert_allclose(table(space), TRUTH)
    assert ("Jaccard" in caplog.text) == (at >= len(PLAIN))
    assert lowdist.audit(space, TRUTH, norm="linf").distortion == pytest.approx(1)


@pytest.mark.parametrize("separator", ["", " ", ",", ", ", "\t"])
def test_files(separator, tmp_path):
    (tmp_path / "bits.txt").write_text("".join(separator.join(row) + "\n" for row in WORDS))
    np.testing.assert_allclose(table(lowdist.read(tmp_path / "bits.txt", distance="jaccard")), TRUTH)


@pytest.mark.parametrize(
    "items",
    [[{0, 1}, {1, 0}], [{0}, {1}], [[0, 1], [1]], [[0, 1], [1, 2]], np.array([[0, 1], [2, 1]]), ["10", "1a"]],
    ids=str,
)
def test_sets_and_tokens_are_compared_by_their_values(items):
    a, b = map(set, items)
    assert Objects(items, "jaccard").distance(0, 1) == pytest.approx(1 - len(a & b) / len(a | b))
