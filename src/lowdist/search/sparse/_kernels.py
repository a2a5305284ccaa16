"""The kernels that build inverted lists, and search them. `__init__.py` explains the method."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from lowdist.inputs.csr import Csr
from lowdist.runtime.compiler.kernels import inlined, kernel, no_alloc_kernel
from lowdist.runtime.memory import Array
from lowdist.search.segmented import Results, may_answer, offer

EUCLIDEAN, COSINE, DOT, HAMMING, JACCARD = range(5)
LEVELS = 255  # A row's remaining length is stored in a byte, rounded up.
# A partial cosine is stored with this added, so that 0 means a row that has not been seen.
_SEEN, _MEASURED = np.float32(4), np.float32(-1e30)
_SAFE_LOW, _SAFE_HIGH = 1e-280, 1e280  # A sum of squares between these has lost nothing to the range of float64.


class Measured(NamedTuple):
    """Sparse rows, with their lengths."""

    csr: Csr
    norms: Array
    squares: Array  # Exact for small whole numbers, where the square of a norm is not.


class Lists(NamedTuple):
    """A term is a column's rank, from the rarest. Each term's entries are sorted by falling level."""

    starts: Array
    rows: Array
    values: Array  # Of the rows scaled to length 1.
    levels: Array  # The length of the row from this term on.
    by_norm: Array  # All rows, shortest first.


class Scratch(NamedTuple):
    sums: Array  # For each row. They are left at 0.
    seen: Array


@kernel
def row_norms(csr: Csr, norms: Array, squares: Array) -> None:
    for row in range(len(norms)):
        values, total = csr.values[csr.starts[row] : csr.starts[row + 1]], 0.0
        for value in values:
            total += np.float64(value) ** 2
        squares[row], norms[row] = total, sqrt(total)
        if len(values) and not _SAFE_LOW < total < _SAFE_HIGH:
            largest, total = 0.0, 0.0
            for value in values:
                largest = max(largest, abs(value))
            for value in values:
                total += (value / largest) ** 2
            norms[row] = largest * sqrt(total)


@kernel
def scale_to_unit(rows: Measured, out: Array) -> None:
    for row in range(len(rows.norms)):
        for at in range(rows.csr.starts[row], rows.csr.starts[row + 1]):
            out[at] = rows.csr.values[at] / rows.norms[row]


@kernel
def look_up_terms(given: Array, columns: Array, terms: Array, out: Array) -> None:
    """Write the term of each given column. Those that no row has get distinct numbers beyond all terms."""
    for at in range(len(given)):
        place, size = 0, len(columns)
        while size > 1:  # A binary search without branches.
            place, size = place + (size >> 1) * (columns[place + (size >> 1) - 1] < given[at]), size - (size >> 1)
        out[at] = terms[place] if columns[place] == given[at] else len(columns) + at


@kernel
def fill_lists(terms: Csr, lists: Lists) -> None:
    """`terms` has the unit rows, with their entries in order of term."""
    filled = lists.starts[:-1].copy()
    for row in range(len(terms.starts) - 1):
        square = 0.0
        for at in range(terms.starts[row + 1] - 1, terms.starts[row] - 1, -1):
            square += np.float64(terms.values[at]) ** 2
            to = filled[terms.columns[at]]
            lists.rows[to], lists.values[to] = row, terms.values[at]
            lists.levels[to] = min(int(sqrt(square) * LEVELS * (1 + 1e-6)) + 1, LEVELS)
            filled[terms.columns[at]] = to + 1
    ends = np.empty(LEVELS + 2, np.int64)
    for term in range(len(filled)):  # A counting sort of each list by falling level.
        start, stop = lists.starts[term], lists.starts[term + 1]
        if stop - start < 2:
            continue
        rows, values, levels = (
            lists.rows[start:stop].copy(),
            lists.values[start:stop].copy(),
            lists.levels[start:stop].copy(),
        )
        ends[:], ends[0] = 0, start
        for level in levels:
            ends[LEVELS - level + 1] += 1
        for at in range(LEVELS):
            ends[at + 1] += ends[at]
        for at in range(len(rows)):
            to = ends[LEVELS - levels[at]]
            lists.rows[to], lists.values[to], lists.levels[to] = rows[at], values[at], levels[at]
            ends[LEVELS - levels[at]] = to + 1


@inlined
def _merge(
    a: Csr, i: int, b: Csr, j: int, a_scale: float, b_scale: float, unit: float
) -> tuple[float, float, float, int]:
    """Return the sum of squared differences in `unit`, the largest difference, the dot product and the overlap."""
    at, a_stop, to, b_stop = (
        np.uint64(a.starts[i]),
        np.uint64(a.starts[i + 1]),
        np.uint64(b.starts[j]),
        np.uint64(b.starts[j + 1]),
    )
    total, largest, dot, shared = 0.0, 0.0, 0.0, 0
    while at < a_stop and to < b_stop:
        in_a, in_b = a.columns[at] <= b.columns[to], b.columns[to] <= a.columns[at]
        x, y = a.values[at] * (a_scale * in_a), b.values[to] * (b_scale * in_b)
        total, largest = total + ((x - y) * unit) ** 2, max(largest, abs(x - y))
        dot, shared = dot + x * y, shared + (in_a & in_b)
        at, to = at + np.uint64(in_a), to + np.uint64(in_b)
    for rest in range(at, a_stop):
        x = a.values[rest] * a_scale
        total, largest = total + (x * unit) ** 2, max(largest, abs(x))
    for rest in range(to, b_stop):
        y = b.values[rest] * b_scale
        total, largest = total + (y * unit) ** 2, max(largest, abs(y))
    return total, largest, dot, shared


@no_alloc_kernel
def _measure(kind: int, queries: Measured, query: int, rows: Measured, row: int) -> float:
    own, theirs = (1 / queries.norms[query], 1 / rows.norms[row]) if kind == COSINE else (1.0, 1.0)
    total, largest, dot, shared = _merge(queries.csr, query, rows.csr, row, own, theirs, 1.0)
    if kind == COSINE:
        return min(total / 2, 2.0) if shared else 1.0
    if kind == DOT:
        return 0.0 - dot
    if kind == HAMMING:
        return total
    if kind == JACCARD:
        return total / max(total + shared, 1.0)
    if _SAFE_LOW < total < _SAFE_HIGH or largest == 0 or largest == inf:
        return sqrt(total)
    unit = 2.0**600 if largest < 1 else 2.0**-600
    return sqrt(_merge(queries.csr, query, rows.csr, row, 1.0, 1.0, unit)[0]) / unit


@inlined
def _needed_cosine(kind: int, key: float, own: float, theirs: float) -> float:
    """Return a lower bound on the cosine of two rows with these lengths, if their distance is at most `key`."""
    if kind == COSINE:
        return 1 - key - 1e-9
    if not (1e-140 < own < 1e140 and 1e-140 < theirs < 1e140 and key < inf):
        return -inf
    if kind == DOT:
        return -key / (own * theirs) - 1e-9
    unevenness = (own / theirs + theirs / own) * (1 - 1e-9)
    if kind == JACCARD:
        return (1 - min(key, 1.0)) / (2 - min(key, 1.0)) * unevenness - 1e-9
    return (unevenness - (key if kind == HAMMING else key * key) / (own * theirs)) / 2


@inlined
def _least_needed(kind: int, key: float, own: float, shortest: float, longest: float) -> float:
    """Return the least of those bounds for rows whose lengths are in this range, or any number up to 0 if that is."""
    if kind == DOT or longest >= 1e140:
        return _needed_cosine(kind, key, own, longest)
    best = own if kind == JACCARD else sqrt(max(own * own - (key if kind == HAMMING else key * key), 0.0))
    return _needed_cosine(kind, key, own, min(max(best, shortest), longest))


@inlined
def _list_end(lists: Lists, term: int, level: float) -> int:
    """Return where the entries of at least this level end."""
    low, high = lists.starts[term], lists.starts[term + 1]
    while low < high:
        middle = (low + high) >> 1
        if lists.levels[middle] >= level:
            low = middle + 1
        else:
            high = middle
    return low


@no_alloc_kernel
def _offer_unseen(
    kind: int, rows: Measured, lists: Lists, queries: Measured, query: int, from_row: int, sums: Array, results: Results
) -> None:
    """Offer the rows that share no column with the query, in order of their distance, for as long as they are kept."""
    own = queries.norms[query]
    by_norm = kind in (EUCLIDEAN, HAMMING) or (kind == JACCARD and own == 0)
    for at in range(0 if by_norm else from_row, len(sums)):
        row, key = lists.by_norm[at] if by_norm else at, 0.0 if kind == DOT else 1.0
        if row < from_row or sums[row] != 0 or not may_answer(results, query, row):
            continue
        if by_norm:
            square = queries.squares[query] + rows.squares[row]
            if kind == JACCARD or not _SAFE_LOW < square < _SAFE_HIGH:
                key = _measure(kind, queries, query, rows, row)
            else:
                key = square if kind == HAMMING else sqrt(square)
        limit = results.keys[query, 0]
        if key > limit + 1e-12 * abs(limit):
            return
        if not (by_norm or results.is_range) and key == limit and results.first + row > results.positions[query, 0]:
            return
        offer(results, query, row, key)


@no_alloc_kernel
def search_lists(
    kind: int,
    rows: Measured,
    lists: Lists,
    queries: Measured,
    terms: Csr,
    is_join: bool,
    skipped_share: float,
    scratch: Scratch,
    results: Results,
) -> None:
    """`terms` has the unit queries in order of term. In a join, each query meets only the rows after its own."""
    sums, seen = scratch
    shortest, longest = rows.norms[lists.by_norm[0]], rows.norms[lists.by_norm[-1]]
    for query in range(len(queries.norms)):
        own, from_row, count = queries.norms[query], results.excluded[query] + 1 if is_join else 0, 0
        start, stop, remaining, skipped = terms.starts[query], terms.starts[query + 1], 1e-12, 0.0
        while stop > start and terms.columns[stop - 1] >= len(lists.starts) - 1:  # No row has these columns.
            stop -= 1
        for at in range(start, stop):
            remaining += np.float64(terms.values[at]) ** 2
        needed, rounding = (
            _least_needed(kind, results.keys[query, 0], own, shortest, longest),
            5e-7 * (stop - start + 2),
        )
        for at in range(start, stop):
            term, weight, skipped = terms.columns[at], terms.values[at], max(skipped_share * needed, 0.0)
            end = _list_end(lists, term, skipped * LEVELS / (sqrt(remaining) * (1 + 1e-6)))
            remaining = max(remaining - np.float64(weight) ** 2, 1e-12)
            # A row that looks good enough is measured at once, as that tightens the limit of a search for the nearest.
            promising = np.float32(inf if results.is_range else _SEEN + needed)
            for entry in range(np.uint64(lists.starts[term]), np.uint64(end)):
                row = np.uint64(lists.rows[entry])
                before = sums[row]
                seen[np.uint64(count)] = row
                count += before == 0
                sums[row] = after = (_SEEN if before == 0 else before) + weight * lists.values[entry]
                if (
                    after > promising
                    and before >= 0
                    and after - _SEEN >= _needed_cosine(kind, results.keys[query, 0], own, rows.norms[row])
                ):
                    sums[row] = _MEASURED
                    if may_answer(results, query, np.int64(row)):
                        offer(results, query, np.int64(row), _measure(kind, queries, query, rows, np.int64(row)))
                        needed = _least_needed(kind, results.keys[query, 0], own, shortest, longest)
                        promising = np.float32(_SEEN + needed)
        for at in range(count):
            other = np.int64(seen[at])
            most = sums[other] - _SEEN + skipped + rounding
            if most < max(needed, -3.0) or other < from_row:
                continue
            is_enough = min(most, 1.0) >= _needed_cosine(kind, results.keys[query, 0], own, rows.norms[other])
            if is_enough and may_answer(results, query, other):
                offer(results, query, other, _measure(kind, queries, query, rows, other))
                needed = _least_needed(kind, results.keys[query, 0], own, shortest, longest)
        if needed <= 0:  # So no list was cut short, and a row that was not seen shares no column.
            _offer_unseen(kind, rows, lists, queries, query, from_row, sums, results)
        for at in range(count):
            sums[seen[at]] = 0
