"""`Segment`: encoded rows in the order of their inverted lists, laid out for the search kernel.

A row's place in that order is its *slot*. Blocks run on from one list into the next, so only the last has padding.

For a query q and a row in the list of centroid c, both codes estimate the squared distance as
|q - c|^2 + constant - 2 scale (q . code). With precise centroids, q - c takes the place of the last q.

That estimate is off by 2 (q - c) . e, where e is the code's error. A row also stores its *lean*, the part of e along c,
and the fine estimate takes that part out. This matters most for queries that are far from the row.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from lowdist.codecs.planes._scan_kernels import BLOCK
from lowdist.runtime.memory import Array, aligned_zeros, read_only
from lowdist.runtime.threads import on_this_thread, parallel_map, spans
from lowdist.simd.lookups import LINE

# A record holds the words that are not scanned, 40 bits of terms, and the position, all little-endian.
TERM_BYTES, MIN_POSITION_BYTES = 5, 3
ROW_OVERHEAD = 4 + TERM_BYTES  # With the two bfloat16 in the row's block. Its position comes on top.
# From the lowest bit, the terms are: an index into LEANS; the scale, as bits 14 to 28 of a float32 less SCALE_BIAS,
# which covers 2 ** -32 to 2 ** 32; and the constant, as the top 19 bits of a float32.
LEAN_BITS, SCALE_BITS, SCALE_SHIFT, CONSTANT_SHIFT = 6, 15, 14, 13
SCALE_BIAS = (127 - 32) << 23 - SCALE_SHIFT
_MAGNITUDES = [0.0, *((4, 5, 6.5)[step % 3] * 2.0 ** (step // 3 - 13) for step in range(31))]
LEANS = np.array([*_MAGNITUDES, *(-size for size in _MAGNITUDES)])  # As multiples of the scale.
_ROWS_AT_ONCE = 1 << 15


class Batch(NamedTuple):
    """Encoded rows one by one, before they are laid out in a segment."""

    lists: Array
    row_positions: Array
    lines: Array  # Each row's part of its block, as uint32: its coarse terms, and then its scanned words.
    codes: Array  # The bytes of its record, but for its position.

    def positions(self) -> Array:
        return self.row_positions

    def sort_keys(self, rows: Array) -> Array:
        return np.asarray(self.lists[rows].astype(np.int64) << 32 | self.lines[rows, 0])

    def part(self, rows: Array) -> "Batch":
        return Batch(*(column[rows] for column in self))


class Segment(NamedTuple):
    starts: Array  # The first slot of each list, and then the number of rows.
    blocks: Array  # See `codecs/planes/_scan_kernels.py`.
    records: Array
    repeats: Array  # Whether all of a block's rows are copies of the row before them. It is empty if no block is.
    terms_at: int  # Where a record's words end.

    @property
    def row_bytes(self) -> int:
        return int(self.blocks.shape[1] * LINE // BLOCK + self.records.shape[1])

    @property
    def position_bytes(self) -> int:
        return int(self.records.shape[1]) - self.terms_at - TERM_BYTES

    def sort_keys(self, slots: Array) -> Array:
        lists = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        return np.asarray(lists[slots] << 32 | self.blocks.view("<u4")[slots // BLOCK, 0, slots % BLOCK])

    def part(self, slots: Array) -> Batch:
        codes = self.records[slots, : self.terms_at + TERM_BYTES]
        return Batch(self.lists_of(slots).astype(np.int32), self.positions(slots), self.lines_of(slots), codes)

    def positions(self, slots: slice | Array = slice(None)) -> Array:
        return _read_field(self.records[slots, self.terms_at + TERM_BYTES :])

    def lists_of(self, slots: Array) -> Array:
        return np.searchsorted(self.starts, slots, side="right") - 1

    def fine_scales(self, slots: Array) -> Array:
        terms = _read_field(self.records[slots, self.terms_at : self.terms_at + TERM_BYTES])
        return decode_scales(terms >> LEAN_BITS & (1 << SCALE_BITS) - 1)

    def lines_of(self, slots: Array) -> Array:
        blocks, rows = np.divmod(slots, BLOCK)
        parts = np.ascontiguousarray(self.blocks.reshape(*self.blocks.shape[:2], 4, BLOCK)[blocks, :, :, rows])
        lines = parts.view("<u4")[:, :, 0]
        lines[:, 0] = self.blocks.view("<u4")[blocks, 0, rows]
        return lines

    def words_of(self, slots: Array, is_scanned: Array) -> Array:
        """Return the rows' whole codes."""
        words = np.empty((len(slots), len(is_scanned)), np.uint32)
        words[:, is_scanned] = self.lines_of(slots)[:, 1:]
        words[:, ~is_scanned] = np.ascontiguousarray(self.records[slots, : self.terms_at]).view("<u4")
        return words


def empty_segment(lists: int, scanned_words: int, other_words: int) -> Segment:
    starts, blocks = np.zeros(lists + 1, np.int64), np.empty((0, 1 + scanned_words, LINE), np.uint8)
    records = np.empty((0, 4 * other_words + TERM_BYTES + MIN_POSITION_BYTES), np.uint8)
    return Segment(starts, blocks, records, np.empty(0, np.bool_), 4 * other_words)


def arrange(parts: Sequence[tuple[Segment | Batch, Array]], like: Segment, end: int) -> Segment:
    """Return a segment of the chosen rows of each part, with the same lists and words as `like`.

    The parts are in the order of their positions, which are below `end`. A list is sorted by its rows' coarse terms and
    then by position. That brings copies together, and makes the layout depend on the rows alone.
    """
    keys = np.concatenate([np.empty(0, np.int64), *(part.sort_keys(chosen) for part, chosen in parts)])
    order, slots = np.argsort(keys, kind="stable"), np.empty(len(keys), np.int64)
    slots[order], starts = np.arange(len(keys)), keys.searchsorted(np.arange(len(like.starts)) << 32, sorter=order)
    del keys, order
    blocks = aligned_zeros((-(-len(slots) // BLOCK), *like.blocks.shape[1:]), np.uint8)
    position_at, size = like.terms_at + TERM_BYTES, position_bytes(end)
    records = aligned_zeros((len(slots), position_at + size), np.uint8)

    def write(task: tuple[Segment | Batch, Array, Array]) -> None:
        part, chosen, own = task
        batch, (block, row) = part.part(chosen), np.divmod(own, BLOCK)
        records[own] = np.hstack([batch.codes, _field_bytes(batch.row_positions, size)])
        blocks.view("<u4")[block, 0, row] = batch.lines[:, 0]
        words = np.ascontiguousarray(batch.lines[:, 1:], "<u4").view(np.uint8).reshape(len(own), -1, 4)
        blocks.reshape(*blocks.shape[:2], 4, BLOCK)[block, 1:, :, row] = words

    tasks, first = [], 0
    for part, chosen in parts:
        tasks += [(part, chosen[span], slots[first:][span]) for span in spans(len(chosen), _ROWS_AT_ONCE)]
        first += len(chosen)
    with on_this_thread() if len(slots) < _ROWS_AT_ONCE else nullcontext():
        parallel_map(write, tasks)
    no_repeats = read_only(np.empty(0, np.bool_))
    segment = Segment(read_only(starts), read_only(blocks), read_only(records), no_repeats, like.terms_at)
    repeats = _find_repeats(segment)
    return segment._replace(repeats=read_only(repeats)) if repeats.any() else segment


def _find_repeats(segment: Segment) -> Array:
    """Flag the blocks that only continue a run of copies. A search skips those once it has seen k of the run."""
    repeats, whole = np.zeros(len(segment.blocks), np.bool_), len(segment.records) // BLOCK
    terms = segment.blocks.view("<u4")[:whole, 0]
    suspects = 1 + np.flatnonzero((terms[1:] == terms[:-1, -1:]).all(axis=1))
    for span in spans(len(suspects), _ROWS_AT_ONCE // BLOCK):
        slots = (suspects[span, None] * BLOCK + np.arange(-1, BLOCK)).ravel()
        codes = segment.records[slots, : segment.terms_at + TERM_BYTES]
        is_run = np.asarray((np.diff(segment.positions(slots).reshape(-1, BLOCK + 1)) > 0).all(axis=1))
        for part in (segment.lists_of(slots), segment.lines_of(slots), codes):
            rows = part.reshape(len(suspects[span]), BLOCK + 1, -1)
            is_run &= (rows == rows[:, :1]).all(axis=(1, 2))
        repeats[suspects[span]] = is_run
    return repeats


def position_bytes(end: int) -> int:
    """Return the size of the field that holds positions below `end`."""
    return max(MIN_POSITION_BYTES, -(-max(end - 1, 0).bit_length() // 8))


def _read_field(columns: Array) -> Array:
    wide = np.zeros((len(columns), 8), np.uint8)
    wide[:, : columns.shape[1]] = columns
    return wide.view("<i8")[:, 0]


def _field_bytes(values: Array, size: int) -> Array:
    return np.ascontiguousarray(values, "<i8").view(np.uint8).reshape(-1, 8)[:, :size]


def leading_bits(values: Array, dropped: int) -> Array:
    """Round to float32 with its `dropped` lowest bits clear, and return the other bits."""
    return (values.astype(np.float32).view(np.uint32).astype(np.int64) + (1 << dropped - 1)) >> dropped


def from_leading_bits(bits: Array, dropped: int) -> Array:
    return (bits << dropped).astype(np.uint32).view(np.float32).astype(np.float64)


def encode_scales(scales: Array) -> Array:
    return np.clip(leading_bits(scales, SCALE_SHIFT) - SCALE_BIAS, 0, (1 << SCALE_BITS) - 1)


def decode_scales(bits: Array) -> Array:
    return from_leading_bits(bits + SCALE_BIAS, SCALE_SHIFT)


def pack_terms(leans: Array, scale_bits: Array, constants: Array) -> Array:
    """Return the bytes of each row's terms. `leans` are multiples of the scales."""
    sizes = np.array(_MAGNITUDES)
    lean_bits = np.searchsorted((sizes[1:] + sizes[:-1]) / 2, np.abs(leans)) + len(sizes) * (leans < 0)
    terms = (leading_bits(constants, CONSTANT_SHIFT) << SCALE_BITS | scale_bits) << LEAN_BITS | lean_bits
    return _field_bytes(terms, TERM_BYTES)
