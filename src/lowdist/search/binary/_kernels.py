"""The kernels that arrange rows of bits in panels, and scan those."""

from typing import NamedTuple

import numpy as np

from lowdist.runtime.compiler.kernels import inlined, kernel, no_alloc_kernel
from lowdist.runtime.memory import Array
from lowdist.search.segmented import Results, may_answer, offer
from lowdist.simd.panels import PANEL
from lowdist.simd.popcounts import near_in_panel
from lowdist.simd.vectors import count_ones, prefetch, trailing_zeros

_BLOCK_WORDS = 2048  # So many words of signatures stay in the first-level cache while all queries pass.
_NO_LIMIT = 1 << 40
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_AHEAD = 8  # Queries between asking for a bucket and scanning it.


class Panels(NamedTuple):
    """The signatures of a segment's rows in some order. A row's place in that order is its slot."""

    rows: Array  # In their own order.
    order: Array  # The row in each slot.
    signatures: Array  # Panels of 32 slots.


class BitQueries(NamedTuple):
    rows: Array
    signatures: Array
    counts: Array  # Of set bits.


@kernel
def fold_rows(rows: Array, signatures: Array, counts: Array) -> None:
    width = signatures.shape[1]
    for row in range(len(rows)):
        total = 0
        signatures[row] = 0
        for start in range(0, rows.shape[1], width):
            for word in range(min(width, rows.shape[1] - start)):
                signatures[row, word] ^= rows[row, start + word]
                total += count_ones(rows[row, start + word])
        counts[row] = total


@kernel
def fill_buckets(buckets: Array, signatures: Array, starts: Array, order: Array, panels: Array) -> None:
    """Sort the rows by bucket, and copy their signatures to their slots. `starts` has two more zeros than buckets."""
    for bucket in buckets:
        starts[bucket + 2] += 1
    for bucket in range(2, len(starts)):
        starts[bucket] += starts[bucket - 1]
    for row in range(len(buckets)):
        slot = np.uint64(starts[buckets[row] + 1])
        starts[buckets[row] + 1] += 1
        order[slot] = row
        for word in range(signatures.shape[1]):
            panels[slot // np.uint64(PANEL), word, slot % np.uint64(PANEL)] = signatures[row, word]


@kernel
def hash_rows(rows: Array, mask: Array, bits: int, out: Array) -> None:
    """Write a hash of the masked part of each row, which has so many bits, at least one."""
    for row in range(len(rows)):
        state = np.uint64(0)
        for word in range(rows.shape[1]):
            state = (state ^ (rows[row, word] & mask[word])) * _MIXER
            state ^= state >> np.uint64(32)
        out[row] = (state * _MIXER) >> np.uint64(64 - bits)


@inlined
def _differing(rows: Array, row: int, others: Array, other: int) -> int:
    total = 0
    for word in range(rows.shape[1]):
        total += count_ones(rows[np.uint64(row), np.uint64(word)] ^ others[np.uint64(other), np.uint64(word)])
    return total


@inlined
def _max_differing(key: float, set_bits: int, is_jaccard: bool) -> int:
    """Return the most bits in which two rows can differ within `key`, if together they have at most `set_bits`."""
    if not is_jaccard:
        return int(min(key, _NO_LIMIT))
    return _NO_LIMIT if key >= 1 else int(key * set_bits / (2 - key) + 1e-6)


@inlined
def _in_slots(passed: int, panel: int, start: int, stop: int) -> int:
    """Keep the bits of the slots from `start` to `stop`, of which the panel has some."""
    return passed & (-1 << max(start - panel * PANEL, 0)) & ((1 << min(stop - panel * PANEL, PANEL)) - 1)


@no_alloc_kernel
def scan(
    panels: Panels, counts: Array, queries: BitQueries, from_slots: Array, is_jaccard: bool, results: Results
) -> None:
    """Compare each query with the slots from its own start on. `counts` has each slot's set bits, which ascend."""
    signatures, width, size = panels.signatures, panels.signatures.shape[1], len(counts)
    step = max(_BLOCK_WORDS // width // PANEL, 1) * PANEL
    # Blocks are taken outwards from those with about as many set bits as the queries, where neighbours are likeliest.
    blocks, middle = -(-size // step), np.searchsorted(counts, queries.counts[len(queries.counts) // 2]) // step
    for turn in range(2 * blocks + 1):
        block = middle + (turn // 2 if turn % 2 == 0 else -(turn + 1) // 2)
        if not 0 <= block < blocks:
            continue
        stop = min(block * step + step, size)
        fewest, most = counts[block * step], counts[stop - 1]
        for query in range(len(queries.counts)):
            own, start = np.int64(queries.counts[query]), max(block * step, from_slots[query])
            limit = _max_differing(results.keys[query, 0], own + most, is_jaccard)
            if start >= stop or max(fewest - own, own - most) > limit:
                continue
            for panel in range(start // PANEL, -(-stop // PANEL)):
                passed = near_in_panel(signatures, panel, queries.signatures, query, width, limit)
                if not passed:
                    continue
                passed = _in_slots(passed, panel, start, stop)
                while passed:
                    slot = panel * PANEL + trailing_zeros(passed)
                    passed &= passed - 1
                    row = np.int64(panels.order[slot])
                    if may_answer(results, query, row):
                        differing = _differing(panels.rows, row, queries.rows, query)
                        if differing <= limit:
                            union = max(own + counts[slot] + differing, 1)
                            offer(results, query, row, 2 * differing / union if is_jaccard else float(differing))
                limit = _max_differing(results.keys[query, 0], own + most, is_jaccard)


@inlined
def _is_first_to_agree(rows: Array, row: int, others: Array, other: int, masks: Array) -> bool:
    """Say whether the last mask is the first on which two rows agree, so that only one table reports a pair."""
    for table in range(len(masks)):
        different = np.uint64(0)
        for word in range(rows.shape[1]):
            different |= (rows[row, word] ^ others[other, word]) & masks[table, word]
        if not different:
            return table == len(masks) - 1
    return False


@inlined
def _scan_bucket(
    panels: Panels,
    masks: Array,
    start: int,
    stop: int,
    signatures: Array,
    at: int,
    rows: Array,
    own: int,
    query: int,
    results: Results,
) -> None:
    """The query's signature is `signatures[at]`, and its row `rows[own]`."""
    limit = int(results.keys[0, 0])
    for panel in range(start // PANEL, -(-stop // PANEL) if start < stop else 0):
        passed = near_in_panel(panels.signatures, panel, signatures, at, signatures.shape[1], limit)
        passed = _in_slots(passed, panel, start, stop)
        while passed:
            row = np.int64(panels.order[panel * PANEL + trailing_zeros(passed)])
            passed &= passed - 1
            if may_answer(results, query, row) and _is_first_to_agree(panels.rows, row, rows, own, masks):
                offer(results, query, row, float(_differing(panels.rows, row, rows, own)))


@no_alloc_kernel
def probe_table(
    panels: Panels, starts: Array, masks: Array, queries: BitQueries, buckets: Array, results: Results
) -> None:
    """Compare each query with the rows of its bucket. The table is that of the last of `masks`."""
    for query in range(len(buckets)):
        if query + _AHEAD < len(buckets):
            prefetch(panels.signatures, starts[buckets[query + _AHEAD]] * panels.signatures.shape[1])
        start, stop = np.int64(starts[buckets[query]]), np.int64(starts[buckets[query] + 1])
        _scan_bucket(panels, masks, start, stop, queries.signatures, query, queries.rows, query, query, results)


@no_alloc_kernel
def join_table(panels: Panels, starts: Array, masks: Array, first: int, scratch: Array, results: Results) -> None:
    """Compare some slots, from `first` on, with the later ones of their buckets. `scratch` holds one signature."""
    bucket = np.searchsorted(starts, first, side="right") - 1
    for query in range(len(results.excluded)):
        slot = first + query
        while starts[bucket + 1] <= slot:
            bucket += 1
        for word in range(scratch.shape[1]):
            scratch[0, word] = panels.signatures[slot // PANEL, word, slot % PANEL]
        stop = np.int64(starts[bucket + 1])
        _scan_bucket(panels, masks, slot + 1, stop, scratch, 0, panels.rows, panels.order[slot], query, results)
