"""Rows of numbers, from every format that can hold them."""

import pytest
from format_samples import ROWS, VECTORS
from format_samples import read as read
from oracles import dense


@pytest.mark.parametrize("name", VECTORS)
def test_vectors(name, read):
    content, labels = VECTORS[name]
    points = read(name, content)
    assert (dense(points.array) == ROWS).all()
    assert list(points.labels) == (labels or [0, 1, 2])


def test_bvecs(read):
    assert read("a.bvecs", b"\2\0\0\0\xff\1\2\0\0\0\0\7").array.tolist() == [[255, 1], [0, 7]]
