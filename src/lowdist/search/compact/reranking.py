"""Ranking chosen rows by their exact distances: for `rerank`, for measuring recall, and for an index of few rows."""

from math import ldexp

import numpy as np

from lowdist.distances._pair_kernels import L2, safe_length
from lowdist.distances.metrics import Metric
from lowdist.inputs.arrays import Rows, dense_block
from lowdist.runtime.compiler.kernels import inlined, kernel
from lowdist.runtime.heap import NO_ID, push, sort_heaps
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.threads import spans
from lowdist.search.exact._shared_kernels import exact_key
from lowdist.simd.vectors import prefetch

_GATHERED_NUMBERS = 1 << 20
_PREFETCHED = 16  # Columns in a cache line, if they are float32.


@inlined
def _inverse_norm(row: Array, scratch: Array) -> float:
    for c in range(len(row)):
        scratch[c] = row[c]
    value, power = safe_length(scratch, L2)
    return ldexp(1 / value, -power) if power else 1 / value


@kernel
def _rank(
    rows: Array, row_ids: Array, ids: Array, queries: Array, normalizes: bool, is_dot: bool, found: Array, keys: Array
) -> bool:
    width, count = rows.shape[1], ids.shape[1]
    query, scratch, factor, is_whole = np.empty(width), np.empty(width), np.empty(int(normalizes)), True
    for at in range(len(queries)):
        own, scale = min(at, len(ids) - 1), _inverse_norm(queries[at], scratch) if normalizes else 1.0
        for c in range(width):
            query[c] = queries[at, c] * scale
        for place in range(found.shape[1]):
            keys[at, place], found[at, place] = np.inf, NO_ID
        for place in range(count):
            row = row_ids[own, place]
            for c in range(0, width if len(ids) == len(queries) else 0, _PREFETCHED):
                prefetch(rows, row_ids[own, min(place + 2, count - 1)] * width + c)
            if normalizes:
                factor[0] = _inverse_norm(rows[row], scratch)
            key = exact_key(rows[row : row + 1], factor, 0, query, is_dot, scratch)
            is_whole &= not np.isnan(key)
            push(keys, found, at, key, ids[own, place])
    sort_heaps(keys, found)
    return is_whole


def rank_exactly(rows: Rows, candidates: Array, queries: Array, k: int, metric: Metric) -> tuple[Array, Array, bool]:
    """Return the positions and keys of each query's k best candidates, and whether every key was a number.

    `candidates` has a row of positions for each float64 query, or one row for all. The keys are those of `Index`.
    """
    found, keys = np.empty((len(queries), k), np.int64), np.empty((len(queries), k))
    flags = metric.normalizes, not metric.is_nonnegative
    candidates, queries = np.ascontiguousarray(candidates), np.ascontiguousarray(queries)
    if isinstance(rows, np.ndarray) and rows.dtype in (np.float32, np.float64) and rows.flags.c_contiguous:
        return found, keys, _rank(read_only(rows), candidates, candidates, queries, *flags, found, keys)
    is_whole = True
    for span in spans(len(queries), _GATHERED_NUMBERS // max(candidates.shape[1] * rows.shape[1], 1)):
        own = candidates[span] if len(candidates) == len(queries) else candidates
        places = np.arange(own.size).reshape(own.shape)
        is_whole &= _rank(dense_block(rows, own.ravel()), places, own, queries[span], *flags, found[span], keys[span])
    return found, keys, is_whole
