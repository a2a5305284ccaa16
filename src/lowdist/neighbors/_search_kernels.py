"""The loops of exact search. Bounds are in the index's unit, and exact distances in the data's own.

Terms are three rows: each coded vector's scale, its squared length, and its distance from the true vector.
A row's factor is what scales it to length 1 for cosine search; without it `factors` is empty.
"""

from math import ldexp
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lowdist.rulers._pair_kernels import L2, safe_length
from lowdist.runtime.compiler.kernels import inlined, kernel
from lowdist.runtime.memory import Array
from lowdist.simd.codes import Limits, round_row
from lowdist.simd.panels import PANEL, STRIP, add_short_products, add_short_products_of_one, short_products
from lowdist.simd.sums import sum_of_squares
from lowdist.simd.vectors import I32, I64, LANES, Emitter, Value, emitted, lanes_at_most, prefetch, trailing_zeros

_LONGEST = 1e15  # A vector beyond this in the index's unit is not coded; its slack is infinite.


class Coded(NamedTuple):
    """All that a search needs of some rows, besides the rows."""

    panels: Array
    terms: Array
    panel_slack: Array
    codes: Array
    code_terms: Array


class Stored(NamedTuple):
    rows: Array
    factors: Array
    first: int  # The position of its first row.


class CodedQueries(NamedTuple):
    panel_codes: Array
    panel_terms: Array
    codes: Array
    code_terms: Array


class Heaps(NamedTuple):
    distances: Array
    indices: Array
    effort: Array  # Rows whose codes were read, and rows that were measured exactly.


@kernel
def encode(vectors: Array, extra: Array, steps: Array, largest: float, codes: Array, terms: Array) -> None:
    """Write each vector as `scale * steps * codes`. `extra` is how wrong each may be already."""
    work = np.empty(vectors.shape[1])
    for r in range(len(vectors)):
        vector, code = vectors[r], codes[r]
        length = np.sqrt(sum_of_squares(vector))
        if not length + extra[r] < _LONGEST:
            terms[0, r], terms[1, r], terms[2, r] = 0, 0, np.inf
            continue
        scale, square, error = round_row(vector, steps, Limits(largest, np.inf), code, work)
        # Shrunk, so that a squared distance computed from it in float32 is never too large.
        terms[0, r], terms[1, r], terms[2, r] = scale, square * (1 - 2e-6), error + extra[r] * (1 + 1e-6)


@intrinsic
def _lines_product(
    typing: Value, codes: Value, start: Value, queries: Value, query_start: Value, lines: Value
) -> Value:
    def body(e: Emitter, codes: Value, start: Value, queries: Value, query_start: Value, lines: Value) -> Value:
        cell = cgutils.alloca_once_value(e.ir, ir.Constant(ir.VectorType(I32, LANES), None))
        with cgutils.for_range(e.ir, lines) as line:
            own, asked = (
                e.load(e.at(e.at(*side), line.index, 2 * LANES), 2 * LANES)
                for side in ((codes, start), (queries, query_start))
            )
            e.ir.store(
                short_products(e, e.ir.load(cell), asked, e.ir.bitcast(own, ir.VectorType(ir.IntType(16), LANES))), cell
            )
        return e.ir.sext(e.total(e.ir.load(cell)), I64)

    return emitted(body, codes, start, queries, query_start, lines, returns=types.int64)


@inlined
def _code_product(codes: Array, row: int, queries: Array, query: int) -> int:
    width = codes.shape[1]
    total = _lines_product(codes, row * width, queries, query * queries.shape[1], width // (2 * LANES))
    for c in range(width - width % (2 * LANES), width):
        total += np.int64(codes[row, np.uint64(c)]) * queries[query, np.uint64(c)]
    return total


@kernel
def _exact(rows: Array, factors: Array, row: int, queries: Array, query: int, gaps: Array) -> float:
    factor = factors[row] if len(factors) else 1.0
    for c in range(len(gaps)):
        gaps[c] = rows[row, c] * factor - queries[query, c]
    value, power = safe_length(gaps, L2)
    return ldexp(value, power) if power else value


@inlined
def _offer(distances: Array, indices: Array, query: int, distance: float, index: int) -> None:
    """Keep the k least by (distance, position), in a heap whose top is the worst."""
    if distance > distances[query, 0] or (distance == distances[query, 0] and index > indices[query, 0]):
        return
    at, child, size = 0, 1, distances.shape[1]
    while child < size:
        if child + 1 < size and (distances[query, child + 1], indices[query, child + 1]) > (
            distances[query, child],
            indices[query, child],
        ):
            child += 1
        if (distances[query, child], indices[query, child]) < (distance, index):
            break
        distances[query, at], indices[query, at] = distances[query, child], indices[query, child]
        at, child = child, 2 * child + 1
    distances[query, at], indices[query, at] = distance, index


@kernel
def _fill_scores(panels: Array, terms: Array, codes: Array, own: Array, first: int, count: int, scores: Array) -> None:
    """Squared distances between the coded forms of up to 8 queries and of all rows, never too large."""
    depth = panels.shape[1]
    products = np.empty((STRIP, 8 * PANEL), np.int32)
    for start in range(0, len(panels), 8):
        taken = min(8, len(panels) - start)
        products[:count].fill(0)
        for panel in range(taken):
            right, totals = (panels, (start + panel) * depth * PANEL), (products, panel * PANEL, 8 * PANEL)
            if count == 1:
                add_short_products_of_one((codes, first * depth, depth, 1, 1), right, depth, totals)
            else:
                add_short_products((codes, first * depth, depth, 1, count), right, depth, totals)
        base = np.uint64(start * PANEL)
        for q in range(count):
            twice, square = np.float32(2 * own[0, first + q]), np.float32(own[1, first + q])
            for j in range(np.uint64(taken * PANEL)):
                scores[q, base + j] = (
                    square + terms[1, base + j] - np.float32(products[q, j]) * terms[0, base + j] * twice
                )


@kernel
def _likeliest(scores: Array, q: int, count: int, best: Array, rows: Array) -> None:
    """The rows with the least scores, as a heap."""
    best.fill(np.inf)
    rows.fill(count)
    for base in range(0, count, PANEL):
        passing = lanes_at_most(scores, q * scores.shape[1] + base, best, 0)
        while passing:
            row = base + trailing_zeros(passing)
            passing &= passing - np.uint64(1)
            if row < count:
                _offer(best, rows, 0, scores[q, row], row)


@kernel
def search_segment(
    stored: Stored,
    coded: Coded,
    queries: Array,
    asked: CodedQueries,
    excluded: Array,
    unit: float,
    shrink: float,
    radius: float,
    found: Heaps,
) -> tuple[Array, Array, Array]:
    """Offer a segment's rows to each query's heap; with a `radius` of 0 or more, return those inside instead.

    A row is dropped only if a lower bound on its distance is above `shrink` times the worst in the heap.
    """
    rows, terms, codes, distances = stored.rows, coded.terms, coded.codes, found.distances
    count = len(rows)
    scores, gaps = np.empty((min(STRIP, len(queries)), len(coded.panels) * PANEL), np.float32), np.empty(rows.shape[1])
    seeds = min(2 * distances.shape[1] + 4, count)
    best, likely = np.empty((1, seeds), np.float32), np.empty((1, seeds), np.int64)
    waiting, limit = np.empty(count + 8, np.uint32), np.empty(1, np.float32)
    hit_queries, hit_rows, hit_distances = [0][:0], [0][:0], [0.0][:0]
    for query in range(len(queries)):
        q = query % STRIP
        if q == 0:
            _fill_scores(
                coded.panels,
                terms,
                asked.panel_codes,
                asked.panel_terms,
                query,
                min(STRIP, len(queries) - query),
                scores,
            )
        # The likeliest rows go first, so that the rest meet a tight limit.
        for stage in range(0 if radius < 0 and distances[query, 0] == np.inf else 1, 2):
            reach = (radius if radius >= 0 else distances[query, 0] * shrink) * unit * (1 + 1e-9)
            size = 0
            if stage == 0:
                _likeliest(scores, q, count, best, likely)
                for row in likely[0][::-1]:
                    if row < count:
                        waiting[size], scores[q, row] = row, np.nan
                        size += 1
            else:
                near = reach + asked.panel_terms[2, query]
                for panel in range(len(coded.panels)):
                    limit[0] = (near + coded.panel_slack[panel]) ** 2 * (1 + 1e-6) + 1e-36
                    passing = lanes_at_most(scores, q * scores.shape[1] + panel * PANEL, limit, 0)
                    while passing:
                        row = panel * PANEL + trailing_zeros(passing)
                        passing &= passing - np.uint64(1)
                        waiting[size] = row
                        size += row < count and scores[q, row] <= (near + terms[2, row]) ** 2 + 1e-36
            waiting[size : size + 8] = 0
            for at in range(size):
                row, coming = np.int64(waiting[at]), np.int64(waiting[at + 4])
                for line in range(0, codes.shape[1] + 32, 64):
                    prefetch(codes, coming * codes.shape[1] + line)
                for line in range(3):
                    prefetch(coded.code_terms, line * count + coming)
                if row + stored.first == excluded[query]:
                    continue
                reach = (radius if radius >= 0 else distances[query, 0] * shrink) * unit * (1 + 1e-9)
                if scores[q, row] > (reach + asked.panel_terms[2, query] + terms[2, row]) ** 2 + 1e-36:
                    continue
                if len(codes):
                    product = (
                        2.0
                        * asked.code_terms[0, query]
                        * coded.code_terms[0, row]
                        * _code_product(codes, row, asked.codes, query)
                    )
                    found.effort[0] += 1
                    if (
                        asked.code_terms[1, query] + coded.code_terms[1, row] - product
                        > (reach + asked.code_terms[2, query] + coded.code_terms[2, row]) ** 2 + 1e-36
                    ):
                        continue
                distance = _exact(rows, stored.factors, row, queries, query, gaps)
                found.effort[1] += 1
                if radius < 0:
                    _offer(distances, found.indices, query, distance, row + stored.first)
                elif distance <= radius:
                    hit_queries.append(query)
                    hit_rows.append(int(row + stored.first))
                    hit_distances.append(distance)
    return np.array(hit_queries), np.array(hit_rows), np.array(hit_distances)


@kernel
def scan_segment(
    stored: Stored, queries: Array, excluded: Array, radius: float, found: Heaps
) -> tuple[Array, Array, Array]:
    """The same without a filter, in tiles of rows that stay in cache while the queries pass."""
    rows, distances = stored.rows, found.distances
    gaps, tile = np.empty(rows.shape[1]), max(1, 32768 // rows.shape[1])
    hit_queries, hit_rows, hit_distances = [0][:0], [0][:0], [0.0][:0]
    for start in range(0, len(rows), tile):
        for query in range(len(queries)):
            for row in range(start, min(start + tile, len(rows))):
                if row + stored.first != excluded[query]:
                    distance = _exact(rows, stored.factors, row, queries, query, gaps)
                    if radius < 0:
                        _offer(distances, found.indices, query, distance, row + stored.first)
                    elif distance <= radius:
                        hit_queries.append(query)
                        hit_rows.append(row + stored.first)
                        hit_distances.append(distance)
    found.effort[1] += len(rows) * len(queries)
    return np.array(hit_queries), np.array(hit_rows), np.array(hit_distances)
