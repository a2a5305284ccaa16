"""Measuring pairs with no filter: all pairs of small input, or listed pairs in order to rerank them.

The keys have the same bits as those of the search kernels, so no answer depends on which of the two ran. For small
input this is done before those kernels could be compiled.

`evaluation/scan.py` is the other brute-force search. It takes any space, and it filters with matrix products, which is
quicker on large input (see its figures). It cannot serve here, because its last digits differ from the kernels'.
"""

import numpy as np

from lowdist.runtime.compiler.kernels import no_alloc_kernel
from lowdist.runtime.memory import Array, read_only
from lowdist.search.exact._shared_kernels import exact_key
from lowdist.search.metrics import NO_NORMS


@no_alloc_kernel
def _fill_table(rows: Array, inverse_norms: Array, queries: Array, is_dot: bool, scratch: Array, out: Array) -> None:
    for query in range(len(queries)):
        for row in range(len(rows)):
            out[query, row] = exact_key(rows, inverse_norms, row, queries[query], is_dot, scratch)


@no_alloc_kernel
def _fill_pairs(
    rows: Array,
    inverse_norms: Array,
    row_ids: Array,
    queries: Array,
    query_ids: Array,
    is_dot: bool,
    scratch: Array,
    out: Array,
) -> None:
    for at in range(len(out)):
        out[at] = exact_key(rows, inverse_norms, row_ids[at], queries[query_ids[at]], is_dot, scratch)


def _as_input(array: Array) -> Array:
    return read_only(np.ascontiguousarray(array))


def key_table(rows: Array, queries: Array, inverse_norms: Array = NO_NORMS, is_dot: bool = False) -> Array:
    """Return the key of every row for every float64 query."""
    keys = np.empty((len(queries), len(rows)))
    _fill_table(_as_input(rows), _as_input(inverse_norms), _as_input(queries), is_dot, np.empty(rows.shape[1]), keys)
    return keys


def pair_distances(rows: Array, row_ids: Array, queries: Array, query_ids: Array, is_dot: bool = False) -> Array:
    """Return the key of each `rows[row_ids[i]]` for `queries[query_ids[i]]`: by default, their Euclidean distance."""
    out = np.empty(len(row_ids))
    _fill_pairs(
        _as_input(rows),
        _as_input(NO_NORMS),
        row_ids,
        _as_input(queries),
        query_ids,
        is_dot,
        np.empty(rows.shape[1]),
        out,
    )
    return out


def nearest_in_table(keys: Array, k: int, excluded: Array, allowed: Array | None = None) -> tuple[Array, Array]:
    """Return each query's k best positions and their keys, in order. This overwrites the keys that are left out."""
    if allowed is not None:
        keys[:, ~allowed] = np.nan  # NaN sorts after an infinite distance too.
    excluding = np.flatnonzero(excluded >= 0)
    keys[excluding, excluded[excluding]] = np.nan
    positions = np.argsort(keys, axis=1, kind="stable")[:, :k].copy()
    return positions, np.take_along_axis(keys, positions, axis=1)
