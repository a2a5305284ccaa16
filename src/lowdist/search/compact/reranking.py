"""Ranking chosen rows by their exact distances: for `rerank`, for measuring recall, and for an index of few rows."""

from math import ldexp

import numpy as np

from lowdist.distances._pair_kernels import L2, safe_length
from lowdist.distances.metrics import Metric
from lowdist.inputs.arrays import Rows, dense_block
from lowdist.runtime.compiler.kernels import inlined, no_alloc_kernel, summing_kernel
from lowdist.runtime.heap import NO_ID, push, sort_heaps
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.threads import spans
from lowdist.search.exact._shared_kernels import exact_key
from lowdist.simd.vectors import prefetch

_GATHERED_NUMBERS = 1 << 20
_PREFETCHED = 16  # Columns in a cache line, if they are float32.


@summing_kernel
def _squared_gap(row: Array, query: Array) -> float:
    total = 0.0
    for c in range(len(query)):
        total += (row[c] - query[c]) ** 2
    return total


@summing_kernel
def _square_and_product(row: Array, query: Array) -> tuple[float, float]:
    square, product = 0.0, 0.0
    for c in range(len(query)):
        value = np.float64(row[c])
        square, product = square + value * value, product + value * query[c]
    return square, product


@inlined
def _is_too_far(row: Array, query: Array, normalizes: bool, worst: float) -> bool:
    """Rule a row out in one pass, where its exact key takes two to four."""
    if not normalizes:
        return bool(worst * worst * (1 + 1e-9) + 1e-280 < _squared_gap(row, query) < np.inf)
    square, product = _square_and_product(row, query)
    return bool(1e-280 < square < np.inf and worst * worst + 1e-9 < 2 - 2 * product / np.sqrt(square))


@inlined
def _inverse_norm(row: Array, scratch: Array) -> float:
    for c in range(len(row)):
        scratch[c] = row[c]
    value, power = safe_length(scratch, L2)
    return ldexp(1 / value, -power) if power else 1 / value


@no_alloc_kernel
def _rank(
    rows: Array,
    row_ids: Array,
    ids: Array,
    queries: Array,
    normalizes: bool,
    is_dot: bool,
    found: Array,
    keys: Array,
    work: Array,
) -> bool:
    width, count = rows.shape[1], ids.shape[1]
    query, scratch, factor, is_whole = work[:width], work[width : 2 * width], work[2 * width :], True
    for at in range(len(queries)):
        own, scale = min(at, len(ids) - 1), _inverse_norm(queries[at], scratch) if normalizes else 1.0
        for c in range(width):
            query[c] = queries[at, c] * scale
        for place in range(found.shape[1]):
            keys[at, place], found[at, place] = np.inf, NO_ID
        for place in range(count):
            row = row_ids[own, place]
            for c in range(0, width if count < len(rows) else 0, _PREFETCHED):
                prefetch(rows, row_ids[own, min(place + 2, count - 1)] * width + c)
            if not is_dot and keys[at, 0] < np.inf and _is_too_far(rows[row], query, normalizes, keys[at, 0]):
                continue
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
    work = np.empty(2 * rows.shape[1] + metric.normalizes)
    candidates, queries = np.ascontiguousarray(candidates), np.ascontiguousarray(queries)
    if isinstance(rows, np.ndarray) and rows.dtype in (np.float32, np.float64) and rows.flags.c_contiguous:
        return found, keys, _rank(read_only(rows), candidates, candidates, queries, *flags, found, keys, work)
    is_whole = True
    for span in spans(len(queries), _GATHERED_NUMBERS // max(candidates.shape[1] * rows.shape[1], 1)):
        own = candidates[span] if len(candidates) == len(queries) else candidates
        places = np.arange(own.size).reshape(own.shape)
        is_whole &= _rank(
            dense_block(rows, own.ravel()), places, own, queries[span], *flags, found[span], keys[span], work
        )
    return found, keys, is_whole
