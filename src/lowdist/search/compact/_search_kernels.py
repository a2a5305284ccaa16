"""The search of one query: rank the lists, scan their coarse codes, and refine the rows that may be among the best.

A row's *bound* is its coarse estimate less a margin. Its *score* is its fine estimate, or its bound if that is larger.
The answer is exactly the k least scores in the probed lists, with ties broken by position. As a row whose bound
exceeds the k-th score so far cannot be among them, the order of work affects only the time.
"""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from lowdist.codecs.planes._scan_kernels import BATCH, BLOCK, fill_tables, fine_products, scan_block
from lowdist.codecs.planes.codebook import Codebook
from lowdist.codecs.planes.trellis import MAX_LEVEL
from lowdist.runtime.compiler.kernels import inlined, kernel, no_alloc_kernel
from lowdist.runtime.heap import NO_ID, is_before, push, replace_top, sort_heaps
from lowdist.runtime.memory import Array
from lowdist.search.compact.centroids import SCALE, SQUARE, Centroids
from lowdist.search.compact.frame import MAX_QUERY, Frame
from lowdist.search.compact.segment import (
    CONSTANT_SHIFT,
    LEAN_BITS,
    LEANS,
    SCALE_BIAS,
    SCALE_BITS,
    SCALE_SHIFT,
    TERM_BYTES,
    Segment,
)
from lowdist.simd.lookups import LINE
from lowdist.simd.matvec import MAX_BYTE, multiply, ordered_square, round_vector
from lowdist.simd.selection import CHUNK, take_smallest
from lowdist.simd.sums import max_abs
from lowdist.simd.vectors import count_ones, prefetch

_VISITS = 512  # Blocks that are listed at once, and then scanned without a branch.
_MAX_KEPT = 1024  # Blocks whose bounds wait to be refined.
_AHEAD = 16  # Blocks by which prefetching leads the scan.
_MAX_REFINED = 2048  # Rows in one round.
_F = np.float32


class Scope(NamedTuple):
    """The rows of one segment that a search may return."""

    segment: Segment
    allowed: Array  # For each block, a bit for each row. It is empty if all are allowed.
    removed: Array  # A bit for each position.


class Rows(NamedTuple):
    """All rows that a search may return."""

    runs: tuple[tuple[Any, ...], ...]  # For each, the fields of its segment, and `allowed`.
    biases: Array  # What each list adds to its centroid's distance when lists are ranked; infinite to pass it over.
    removed: Array
    tail: Array  # See `Model.place_tail`.
    tail_positions: Array


class Settings(NamedTuple):
    probes: int
    margin: float  # In units of a row's coarse scale times the query's distance from its centroid.
    end: int  # A position from here on means damage.
    is_adaptive: bool  # Whether more lists are probed for as long as they change the answer.


class Workspace(NamedTuple):
    vector: Array  # The query in the frame.
    offset: Array  # From a precise centroid.
    shorts: Array
    products: Array
    wide_weights: Array
    weights: Array  # For each axis, the query's weight in a product with a code.
    tables: Array
    bases: Array  # The squared distance from each centroid.
    shortfalls: Array  # For a probed list, twice the length by which its centroid c exceeds the query along c.
    ranks: Array  # The lists are probed in the order of these.
    probed: Array
    probed_ranks: Array
    visit_blocks: Array  # The blocks to scan next,
    visit_rows: Array  # with a bit for each wanted row,
    visit_lists: Array
    visit_bases: Array
    visit_intercepts: Array
    bounds: Array  # Of the rows that wait to be refined,
    kept_blocks: Array  # with the block
    kept_lists: Array  # and the list of each 16.
    chosen: Array  # What `take_smallest` last took: indices,
    taken: Array  # and values.
    slots: Array
    scores: Array  # The heap,
    positions: Array
    estimates: Array  # and the fine estimate of each of its entries.
    counts: Array


class Query(NamedTuple):
    """What turns integer products into squared distances, from which `floor` is taken to keep float32 precise."""

    floor: float
    step: float  # Of the weights.
    slope: float  # Of the tables.
    intercept: float


KEPT, SCANNED, REFINED = range(3)  # The entries of `Workspace.counts`.


@no_alloc_kernel
def _place(frame: Frame, query: Array, vector: Array) -> float:
    """Write the query in the frame. Return the factor that its distances need, or NaN if it cannot be used."""
    largest, factor = max_abs(query), 1.0
    if not largest < np.inf or (largest == 0 and frame.query_length > 0 and not frame.is_dot):
        return np.nan
    vector[len(query) :] = 0
    if frame.query_length > 0:
        for c in range(len(query)):
            vector[c] = query[c] / max(largest, 1e-300)
        length = sqrt(ordered_square(vector, len(vector)))
        factor, scale = length * max(largest, 1e-300), frame.query_length / max(length, 1e-300)
        for c in range(len(query)):
            vector[c] = vector[c] * scale / 2 - frame.origin[c] / 2
    else:
        for c in range(len(query)):
            vector[c] = query[c] / 2 - frame.origin[c] / 2
    unit = max(frame.unit / 2, max_abs(vector) / MAX_QUERY)
    inverse = 1 / unit
    for c in range(len(query)):
        vector[c] *= inverse
    return factor if frame.query_length > 0 else 2 * unit


@inlined
def _to_distance(frame: Frame, factor: float, square: float) -> float:
    if frame.is_dot:
        return 0.0 + (square * frame.unit / 2 * (frame.unit / frame.query_length) - frame.query_length) * factor
    if frame.query_length > 0:
        return min(max(square, 0.0) * frame.unit * frame.unit / 2, 2.0)
    return sqrt(max(square, 0.0)) * factor


@no_alloc_kernel
def _weigh(book: Codebook, step: float, floor: float, work: Workspace) -> Query:
    """Make the weights and the tables for the vector `step * work.shorts`."""
    multiply(book.axes, work.shorts, work.products)
    for axis in range(len(work.weights)):
        work.wide_weights[axis] = work.products[axis] * np.float64(book.axis_scales[axis])
    step *= -2 * round_vector(work.wide_weights, MAX_LEVEL, work.weights)
    slope, intercept = fill_tables(book, work.weights, work.tables)
    return Query(floor, step, slope * step, intercept * step)


@no_alloc_kernel
def _rank_lists(centroids: Centroids, book: Codebook, biases: Array, work: Workspace) -> Query:
    vector, bases, query = work.vector, work.bases, Query(0.0, 0.0, 0.0, 0.0)
    if centroids.columns.size:
        bases[:] = 0
        for c in range(len(centroids.columns)):
            column, value = centroids.columns[c], vector[c]
            for at in range(len(bases)):
                bases[at] += (column[at] - value) * (column[at] - value)
        floor = np.inf
        for base in bases:
            floor = min(floor, base)
        query = Query(floor, 0.0, 0.0, 0.0)
    else:
        step = round_vector(vector, MAX_BYTE, work.shorts)
        for c in range(len(vector)):
            vector[c] = work.shorts[c] * step
        floor = ordered_square(vector, len(vector))
        query = _weigh(book, step, floor, work)
        multiply(centroids.panels, work.shorts, work.products)
        scales, squares, products = centroids.terms[SCALE], centroids.terms[SQUARE], work.products
        for at in range(len(bases)):
            bases[at] = floor + squares[at] - 2 * step * scales[at] * products[at]
    ranks = work.ranks
    for at in range(len(bases)):
        ranks[at] = _F(bases[at] - floor) + biases[at]
    ranks[len(bases) :] = np.inf
    return query


@inlined
def _field(record: Array, start: int, stop: int) -> int:
    value = 0
    for at in range(stop - start):
        value |= int(np.int64(record[np.uint64(start + at)])) << 8 * at
    return value


@inlined
def _is_removed(removed: Array, position: int) -> bool:
    place = np.uint64(position) >> np.uint64(3)
    return bool(place < np.uint64(len(removed)) and removed[place] >> (position & 7) & 1)


@no_alloc_kernel
def _offer(work: Workspace, score: float, estimate: float, position: int) -> None:
    if is_before(score, position, work.scores[0, 0], work.positions[0, 0]):
        place = replace_top(work.scores, work.positions, work.estimates, 0, work.scores.shape[1], score, position, True)
        work.estimates[0, place] = estimate


@no_alloc_kernel
def _scan_tail(rows: Rows, query: Query, work: Workspace) -> None:
    vector, gaps = work.vector, work.offset
    for at in range(len(rows.tail)):
        row = rows.tail[at]
        for c in range(len(gaps)):
            gaps[c] = vector[c] - row[c]
        score = ordered_square(gaps, len(gaps)) + row[len(gaps)] - query.floor
        _offer(work, score, score, rows.tail_positions[at])


@no_alloc_kernel
def _refine(book: Codebook, scope: Scope, query: Query, work: Workspace, least: int, most: int) -> int:
    """Score from `least` to `most` rows with the lowest bounds, of those that can still enter the heap."""
    segment = scope.segment
    size, bounds, slots, at_terms = work.counts[KEPT] * BLOCK, work.bounds, work.slots, segment.terms_at
    for at in range(size, (size + CHUNK - 1) // CHUNK * CHUNK):
        bounds[at] = np.inf
    count = take_smallest(bounds, size, _F(work.scores[0, 0]), least, most, work.chosen, work.taken)
    record_size, words = segment.records.shape[1], segment.blocks.shape[1] - 1
    for at in range(count):
        slots[at] = work.kept_blocks[work.chosen[at] // BLOCK] * BLOCK + work.chosen[at] % BLOCK
        for byte in range(0, record_size + LINE - 1, LINE):
            prefetch(segment.records, slots[at] * record_size + min(byte, record_size - 1))
    for at in range(count, count + BATCH):
        slots[at] = slots[0]
    source, groups = (segment.blocks, words, segment.records, record_size), (book.groups, len(book.groups))
    for first in range(0, count, BATCH):
        fine_products(source, groups, work.weights, (slots, first), work.products)
    for at in range(count):
        record = segment.records[slots[at]]
        terms, number = _field(record, at_terms, at_terms + TERM_BYTES), work.kept_lists[work.chosen[at] // BLOCK]
        scale = np.uint32((terms >> LEAN_BITS & (1 << SCALE_BITS) - 1) + SCALE_BIAS << SCALE_SHIFT).view(_F)
        constant = np.uint32(terms >> LEAN_BITS + SCALE_BITS << CONSTANT_SHIFT).view(_F)
        lean = LEANS[terms & (1 << LEAN_BITS) - 1] * work.shortfalls[number]
        estimate = work.bases[number] - query.floor + constant + scale * (query.step * work.products[at] + lean)
        score = max(estimate, np.float64(work.taken[at]))
        if score <= work.scores[0, 0]:
            position = _field(record, at_terms + TERM_BYTES, record_size)
            if not _is_removed(scope.removed, position):
                _offer(work, score, estimate, position)
    work.counts[REFINED] += count
    return count


@no_alloc_kernel
def _refine_all(book: Codebook, scope: Scope, query: Query, work: Workspace) -> None:
    """Go from low bounds to high ones in rounds, as each round lowers the k-th score and so shortens the next."""
    least = min(work.scores.shape[1] + 6, _MAX_REFINED // 2)
    while _refine(book, scope, query, work, least, 2 * least) >= least:
        least = min(3 * least, _MAX_REFINED // 2)
    work.counts[KEPT] = 0


@no_alloc_kernel
def _scan_visits(segment: Segment, query: Query, work: Workspace, count: int) -> None:
    """Write the bounds of the listed blocks, and keep those blocks that have a bound within the k-th score."""
    blocks, kept, limit = segment.blocks, work.counts[KEPT], min(_F(work.scores[0, 0]), _F(3e38))
    lines, slope = blocks.shape[1], _F(query.slope)
    for at in range(-_AHEAD, count):
        if at + _AHEAD < count:
            for line in range(lines):
                prefetch(blocks, (work.visit_blocks[at + _AHEAD] * lines + line) * LINE)
        if at >= 0:
            place, block = np.uint64(at), work.visit_blocks[np.uint64(at)]
            work.kept_blocks[np.uint64(kept)], work.kept_lists[np.uint64(kept)] = block, work.visit_lists[place]
            terms = work.visit_bases[place], slope, work.visit_intercepts[place]
            kept += scan_block(
                (blocks, block, lines - 1), work.tables, terms, work.visit_rows[place], (work.bounds, kept, limit)
            )
    work.counts[KEPT] = kept


@no_alloc_kernel
def _count_live(scope: Scope, block: int, rows: int) -> int:
    """Count the flagged rows of a block of copies that are not removed."""
    segment, count = scope.segment, count_ones(rows)
    if len(scope.removed) and segment.repeats[block] and count:
        for row in range(BLOCK):
            if rows >> row & 1:
                record = segment.records[block * BLOCK + row]
                count -= _is_removed(scope.removed, _field(record, segment.terms_at + TERM_BYTES, len(record)))
    return int(count)


@no_alloc_kernel
def _scan_lists(book: Codebook, scope: Scope, margin: float, query: Query, work: Workspace, lists: Array) -> None:
    segment, count = scope.segment, 0
    for number in lists:
        start, stop, square = segment.starts[number], segment.starts[number + 1], work.bases[number]
        base, intercept = _F(square - query.floor), _F(query.intercept - margin * sqrt(max(square, 0.0)))
        rows, copies = 0xFFFF << start % BLOCK, 0
        work.counts[SCANNED] += stop - start
        for block in range(start // BLOCK, (stop + BLOCK - 1) // BLOCK):
            rows &= (1 << min(stop - block * BLOCK, BLOCK)) - 1
            if len(scope.allowed):
                rows &= scope.allowed[np.uint64(block)]
            if len(segment.repeats):  # Ties go to the first positions, so only the first k of a run can be results.
                copies = copies if segment.repeats[np.uint64(block)] else -BLOCK
                rows *= copies < work.scores.shape[1]
                copies = max(copies + _count_live(scope, block, rows), 0)
            place = np.uint64(count)
            work.visit_blocks[place], work.visit_rows[place], work.visit_lists[place] = block, rows, number
            work.visit_bases[place], work.visit_intercepts[place] = base, intercept
            count, rows = count + (rows != 0), 0xFFFF
            if count == _VISITS:
                _scan_visits(segment, query, work, count)
                count = 0
                if work.counts[KEPT] > _MAX_KEPT - _VISITS:
                    _refine_all(book, scope, query, work)
    _scan_visits(segment, query, work, count)
    if work.counts[KEPT] > _MAX_KEPT - _VISITS:
        _refine_all(book, scope, query, work)


@inlined
def _scope(rows: Rows, number: int) -> Scope:
    starts, blocks, records, repeats, terms_at, allowed = rows.runs[number]
    return Scope(Segment(starts, blocks, records, repeats, terms_at), allowed, rows.removed)


@no_alloc_kernel
def _scan_runs(
    book: Codebook, rows: Rows, margin: float, query: Query, work: Workspace, lists: Array, done: int
) -> None:
    """Search these lists in every run. In the first run, `done` of them have been scanned."""
    for number in range(len(rows.runs)):
        scope = _scope(rows, number)
        if len(scope.segment.records):
            _scan_lists(book, scope, margin, query, work, lists[0 if number else done :])
            _refine_all(book, scope, query, work)


@no_alloc_kernel
def _probe(
    centroids: Centroids, book: Codebook, rows: Rows, margin: float, query: Query, work: Workspace, wanted: int
) -> int:
    """Search the `wanted` nearest of the lists that are left, and return how many there were."""
    probed, k = work.probed, work.scores.shape[1]
    count = take_smallest(work.ranks, len(work.bases), _F(np.inf), wanted, wanted, probed, work.probed_ranks)
    # The nearest few go first, so that the others meet a k-th score that rules out most of their blocks.
    work.probed_ranks[count : (count + CHUNK - 1) // CHUNK * CHUNK] = np.inf
    few = 1 + count // 12
    near = take_smallest(work.probed_ranks, count, _F(np.inf), few, 2 * few, work.chosen, work.taken)
    for at in range(near):
        other = work.chosen[at]
        probed[at], probed[other] = probed[other], probed[at]
    if centroids.columns.size:
        for at in range(count):
            work.shortfalls[probed[at]] = 0
            for c in range(len(work.offset)):
                work.offset[c] = (
                    work.vector[c] - centroids.columns[c, probed[at]] if c < len(centroids.columns) else 0.0
                )
            own = _weigh(book, round_vector(work.offset, MAX_BYTE, work.shorts), query.floor, work)
            _scan_runs(book, rows, margin, own, work, probed[at : at + 1], 0)
        return count
    for number in probed[:count]:
        square = centroids.terms[SQUARE, number]
        work.shortfalls[number] = (work.bases[number] - query.floor + square) / sqrt(max(square, 1e-20))
    _scan_lists(book, _scope(rows, 0), margin, query, work, probed[:near])
    least = min(k + 2, _MAX_REFINED // 2)
    _refine(book, _scope(rows, 0), query, work, least, least + least // 2)
    _scan_runs(book, rows, margin, query, work, probed[:count], near)
    return count


@inlined
def _split(buffer: Array, size: int) -> tuple[Array, Array]:
    return buffer[:size], buffer[size:]


@kernel
def _new_workspace(list_count: int, book: Codebook, k: int) -> Workspace:
    """Carve the arrays from a few buffers. Allocating each on its own would take a tenth of a query's time."""
    width, axes, lists = 2 * book.axes.shape[1], len(book.axis_scales), (list_count + CHUNK - 1) // CHUNK * CHUNK
    bound_count, slot_count = _MAX_KEPT * BLOCK + CHUNK, _MAX_REFINED + BATCH
    vector, doubles = _split(np.empty(2 * width + axes + 2 * list_count), width)
    offset, doubles = _split(doubles, width)
    wide_weights, doubles = _split(doubles, axes)
    bases, shortfalls = _split(doubles, list_count)
    ranks, singles = _split(np.empty(3 * lists + 2 * _VISITS + bound_count + _MAX_REFINED, _F), lists)
    probed_ranks, singles = _split(singles, lists)
    visit_bases, singles = _split(singles, _VISITS)
    visit_intercepts, singles = _split(singles, _VISITS)
    bounds, taken = _split(singles, bound_count)
    probed, longs = _split(
        np.empty(2 * lists + 3 * _VISITS + 2 * (_MAX_KEPT + 1) + 2 * slot_count + 3, np.int64), lists
    )
    visit_blocks, longs = _split(longs, _VISITS)
    visit_rows, longs = _split(longs, _VISITS)
    visit_lists, longs = _split(longs, _VISITS)
    kept_blocks, longs = _split(longs, _MAX_KEPT + 1)
    kept_lists, longs = _split(longs, _MAX_KEPT + 1)
    slots, longs = _split(longs, slot_count)
    counts, chosen = _split(longs, 3)
    shorts, weights = _split(np.empty(width + axes, np.int16), width)
    products, tables = (
        np.empty(max(lists, axes, slot_count), np.int32),
        np.empty(2 * LINE * len(book.word_weights), np.uint8),
    )
    counts[KEPT] = counts[SCANNED] = counts[REFINED] = 0
    return Workspace(
        vector, offset, shorts, products, wide_weights, weights, tables,
        bases, shortfalls, ranks, probed, probed_ranks,
        visit_blocks, visit_rows, visit_lists, visit_bases, visit_intercepts,
        bounds, kept_blocks, kept_lists, chosen, taken, slots,
        np.empty((1, k)), np.empty((1, k), np.int64), np.empty((1, k)), counts,
    )  # fmt: skip


@kernel
def search_queries(
    index: tuple[Any, ...], options: tuple[int, float, int, bool], queries: Array, positions: Array, distances: Array
) -> tuple[int, int, int]:
    """Write each float64 query's answer. Return how many were answered, and the rows scanned and refined.

    It stops at a query that is not finite or has no cosine, or that meets damage.
    """
    frame, centroids, book = Frame(*index[0][0]), Centroids(*index[0][1]), Codebook(*index[0][2])
    rows, settings = Rows(*index[1:]), Settings(*options)
    work = _new_workspace(centroids.size, book, positions.shape[1])
    answered = _search_each(frame, centroids, book, rows, settings, queries, work, positions, distances)
    return answered, work.counts[SCANNED], work.counts[REFINED]


@no_alloc_kernel
def _search_each(
    frame: Frame,
    centroids: Centroids,
    book: Codebook,
    rows: Rows,
    settings: Settings,
    queries: Array,
    work: Workspace,
    positions: Array,
    distances: Array,
) -> int:
    k = positions.shape[1]
    for row in range(len(queries)):
        factor = _place(frame, queries[row], work.vector)
        if np.isnan(factor):
            return row
        query = _rank_lists(centroids, book, rows.biases, work)
        for at in range(k):
            work.scores[0, at], work.positions[0, at], work.estimates[0, at] = np.inf, NO_ID, np.inf
        _scan_tail(rows, query, work)
        done, wanted = 0, settings.probes
        while True:
            before = work.scores[0, 0]
            if _probe(centroids, book, rows, settings.margin, query, work, wanted) < wanted:
                break
            done += wanted
            is_settled = not settings.is_adaptive or (work.scores[0, 0] == before and done > wanted)
            if is_settled and work.positions[0, 0] != NO_ID:
                break
            wanted = (done + 1) // 2
        for at in range(k):
            positions[row, at], distances[row, at] = NO_ID, np.inf
        for at in range(k):
            distance = _to_distance(frame, factor, work.estimates[0, at] + query.floor)
            push(distances, positions, row, distance, work.positions[0, at])
        for at in range(k):
            if not 0 <= positions[row, at] < settings.end:
                return row
        sort_heaps(distances[row : row + 1], positions[row : row + 1])
    return len(queries)
