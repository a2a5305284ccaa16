"""Listing and counting pairs of positions."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lowdist.runtime.memory import Array


class Edges(NamedTuple):
    """Pairs of positions, each with its distance."""

    first: Array
    second: Array
    lengths: Array


def pair_count(sizes: Array | int) -> int:
    """The pairs within groups of these sizes, in Python's integers, which cannot overflow."""
    values, repeats = np.unique(sizes, return_counts=True)
    return sum(int(times) * (int(size) * (int(size) - 1) // 2) for size, times in zip(values, repeats, strict=True))


def distinct_pairs(first: Array, second: Array, n: int) -> Array:
    """Each pair of the n points once, in order: a row of lower ends over a row of higher ends."""
    codes = np.minimum(first, second).astype(np.int64) * n + np.maximum(first, second)
    codes.sort()  # np.unique hashes, which takes many times as long.
    return np.array(np.divmod(codes[np.diff(codes, prepend=-1) > 0], n))


def components(count: int, first: Array, second: Array) -> Array:
    """A number for each node's component. SciPy gets ones, as it would take a length of 0 for no edge."""
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array((np.ones(len(first), np.bool_), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def first_of_each(groups: Array) -> Array:
    """For each position, the first with the same value."""
    _, firsts, inverse = np.unique(groups, return_index=True, return_inverse=True)
    return firsts[inverse]
