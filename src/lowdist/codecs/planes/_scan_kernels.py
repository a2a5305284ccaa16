"""The products of a query with stored codes: coarse ones for 16 rows at once, and fine ones for chosen rows.

Scanned words are stored in *blocks* of 16 rows. A block has a 64-byte line of terms, and then a line for each word, in
which byte `b` of row `r` is at `16 b + r`. A row's other words are consecutive, at the start of its *record*.

Products are sums of integers, and the floats around them are never fused or reordered. So every instruction set gives
the same bits.
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lowdist.codecs.planes.codebook import RATE, SCANNED, SLOPE, Codebook
from lowdist.codecs.planes.trellis import GROUP, HIGH_TAPS, LEVEL_BITS, LOW_TAPS
from lowdist.runtime.compiler.kernels import no_alloc_kernel
from lowdist.runtime.memory import Array
from lowdist.simd.lookups import LINE, RUN, column_bits, look_up, word_bits
from lowdist.simd.panels import short_products
from lowdist.simd.vectors import I32, I64, Emitter, Value, emitted

BLOCK = RUN
BATCH = 4  # `fine_products` takes so many rows.
_I8, _I16, _F32 = ir.IntType(8), ir.IntType(16), ir.FloatType()
_TABLES = GROUP // 4  # For each word: one for each four bits.


@intrinsic
def _fill_word_tables(typing: Value, weights: Value, factor: Value, middle: Value, tables: Value, word: Value) -> Value:
    """Entry i of a table is `middle`, plus `factor` times four weights that have the bits of i as their signs."""

    def body(e: Emitter, weights: Value, factor: Value, middle: Value, tables: Value, word: Value) -> None:
        scaled = cgutils.alloca_once(e.ir, _F32, size=GROUP)
        e.store(
            e.ir.fmul(e.ir.sitofp(e.load(weights, GROUP), ir.VectorType(_F32, GROUP)), e.splat(factor, GROUP)), scaled
        )
        for table in range(_TABLES):
            total = e.splat(middle, RUN)
            for bit in range(4):
                signs = ir.Constant(total.type, [1.0 if entry >> bit & 1 else -1.0 for entry in range(RUN)])
                total = e.ir.fadd(total, e.ir.fmul(signs, e.splat(e.ir.load(e.at(scaled, 4 * table + bit)), RUN)))
            entries = e.ir.trunc(e.ir.fptosi(total, ir.VectorType(I32, RUN)), ir.VectorType(_I8, RUN))
            e.store(entries, e.at(e.at(tables, word, 2 * LINE), table % 2 * LINE + table // 2 * RUN))

    return emitted(body, weights, factor, middle, tables, word)


@no_alloc_kernel
def fill_tables(book: Codebook, weights: Array, tables: Array) -> tuple[float, float]:
    """Make the look-up tables for a query's int16 `weights`.

    Return the slope and the intercept that turn a sum of entries into the product with a coarse code.
    """
    words, largest, word = len(book.word_weights), 1e-30, 0
    for g in range(len(book.groups)):
        widest = 0
        for at in range(g * GROUP, (g + 1) * GROUP if book.groups[g, SCANNED] else 0, 4):
            four = weights[at : at + 4]
            widest = max(widest, abs(four[0]) + abs(four[1]) + abs(four[2]) + abs(four[3]))
        for _ in range(book.groups[g, SCANNED]):
            largest, word = max(largest, widest * abs(np.float64(book.word_weights[word]))), word + 1
    # Two entries must fit in a byte, and all of a row's in 16 bits.
    half, word = min(127, 0xFFFF // (_TABLES * words)) / 2, 0
    for g in range(len(book.groups)):
        for _ in range(book.groups[g, SCANNED]):
            factor = np.float32(book.word_weights[word] * half / largest)
            _fill_word_tables(weights[g * GROUP :], factor, np.float32(half + 0.5), tables, word)
            word += 1
    return largest / half, -largest * _TABLES * words


def _coarse_sums(e: Emitter, lines: Value, words: Value, tables: Value) -> Value:
    """Return the sum of table entries for each row of a block, as floats."""
    zeros = ir.Constant(ir.VectorType(_I16, LINE // 2), None)
    both, odd = (cgutils.alloca_once_value(e.ir, zeros) for _ in range(2))
    with cgutils.for_range(e.ir, words) as word:
        line, own = e.load(e.at(lines, word.index, LINE), LINE), e.at(tables, word.index, 2 * LINE)
        low = look_up(e, e.load(own, LINE), e.ir.and_(line, e.filled(line, 15)))
        high = look_up(e, e.load(e.at(own, LINE), LINE), e.ir.lshr(line, e.filled(line, 4)))
        # Each 16-bit lane holds two rows. The odd row's sum is kept apart too, and taken out of the other at the end.
        pairs = e.viewed(e.ir.add(low, high), _I16)
        e.ir.store(e.ir.add(e.ir.load(both), pairs), both)
        e.ir.store(e.ir.add(e.ir.load(odd), e.ir.lshr(pairs, e.filled(pairs, 8))), odd)

    def folded(sums: Value) -> Value:
        for half in (16, 8):
            sums = e.ir.add(e.shuffle(range(half), sums), e.shuffle(range(half, 2 * half), sums))
        return sums

    odds = folded(e.ir.load(odd))
    evens = e.ir.sub(folded(e.ir.load(both)), e.ir.shl(odds, e.filled(odds, 8)))
    sums = e.shuffle([row // 2 + row % 2 * 8 for row in range(BLOCK)], evens, odds)
    return e.ir.sitofp(e.ir.zext(sums, ir.VectorType(I32, BLOCK)), ir.VectorType(_F32, BLOCK))


@intrinsic
def scan_block(typing: Value, source: Value, tables: Value, terms: Value, rows: Value, target: Value) -> Value:
    """Write `base + constant + scale * (slope * sum + intercept)` for the rows of a block, or infinity.

    `source` is the blocks, a block's number and its count of words. `terms` is the float32 base, slope and intercept.
    `rows` has a bit for each row that is wanted. `target` is the output, its place in blocks, and a limit. The result
    is 1 if any value is within that limit, and otherwise 0.
    """

    def body(e: Emitter, *arguments: Value) -> Value:
        blocks, block, words, tables, base, slope, intercept, rows, out, place, limit = arguments
        first = e.at(blocks, e.ir.mul(block, e.ir.add(words, I64(1))), LINE)
        sums = _coarse_sums(e, e.at(first, LINE), words, tables)
        halves = e.viewed(e.load(first, LINE), I32)  # Two bfloat16 for each row.
        scale = e.ir.bitcast(e.ir.shl(halves, e.filled(halves, 16)), sums.type)
        constant = e.ir.bitcast(e.ir.and_(halves, e.filled(halves, -0x10000)), sums.type)
        product = e.ir.fadd(e.ir.fmul(sums, e.splat(slope, BLOCK)), e.splat(intercept, BLOCK))
        values = e.ir.fadd(e.ir.fadd(constant, e.splat(base, BLOCK)), e.ir.fmul(scale, product))
        bits = ir.Constant(halves.type, [1 << row for row in range(BLOCK)])
        is_wanted = e.ir.icmp_unsigned("==", e.ir.and_(e.splat(e.ir.trunc(rows, I32), BLOCK), bits), bits)
        values = e.ir.select(is_wanted, values, e.filled(values, np.inf))
        e.store(values, e.at(out, place, BLOCK))
        inside = e.ir.bitcast(e.ir.fcmp_ordered("<=", values, e.splat(limit, BLOCK)), _I16)
        return e.ir.zext(e.ir.icmp_unsigned("!=", inside, _I16(0)), I64)

    return emitted(body, source, tables, terms, rows, target, returns=types.int64)


def _high_product(e: Emitter, a: Value, b: Value) -> Value:
    wide = ir.VectorType(I32, a.type.count)
    product = e.ir.mul(e.ir.sext(a, wide), e.ir.sext(b, wide))
    return e.ir.trunc(e.ir.lshr(product, e.filled(product, 16)), a.type)


class _Decoder:
    """Emits the decoding of a few rows side by side, a group at a time. It is `Codebook.levels_of` in registers."""

    def __init__(self, e: Emitter, lines: list[Value], columns: list[Value], records: list[Value]) -> None:
        self.e, self.lines, self.columns, self.records = e, lines, columns, records
        self.shorts = ir.VectorType(_I16, GROUP)
        self.line_at, self.record_at = (cgutils.alloca_once_value(e.ir, I64(0)) for _ in range(2))
        self.earlier = [cgutils.alloca_once_value(e.ir, I32(0)) for _ in lines]
        self.evens = [cgutils.alloca_once(e.ir, self.shorts) for _ in lines]
        self.weight = cgutils.alloca_once(e.ir, self.shorts)

    def _next(self, cell: Value, step: int) -> Value:
        value = self.e.ir.load(cell)
        self.e.ir.store(self.e.ir.add(value, I64(step)), cell)
        return value

    def _record_words(self) -> list[Value]:
        e, at = self.e, self._next(self.record_at, 4)
        return [e.ir.load(e.ir.bitcast(e.at(record, at), I32.as_pointer()), align=1) for record in self.records]

    def _add_plane(self, masks: list[Value]) -> None:
        e, weight = self.e, self.e.ir.load(self.weight)
        for cell, mask in zip(self.evens, masks, strict=True):
            even = e.ir.load(cell)
            e.ir.store(e.ir.select(mask, e.ir.add(even, weight), even), cell)
        e.ir.store(e.ir.lshr(weight, e.filled(weight, 1)), self.weight)

    def _parity(self, stream: Value, taps: tuple[int, ...]) -> Value:
        total = I64(0)
        for delay in taps:
            total = self.e.ir.xor(total, self.e.ir.lshr(stream, I64(GROUP - delay)))
        return word_bits(self.e, self.e.ir.trunc(total, I32))

    def levels(self, rate: Value, scanned: Value, slope: Value) -> list[Value]:
        e = self.e
        has_trellis = e.ir.icmp_signed("<", scanned, rate)
        bits = e.ir.add(rate, e.ir.zext(has_trellis, I64))
        lowest = e.splat(e.ir.trunc(e.ir.sub(e.ir.lshr(I64(1 << LEVEL_BITS), bits), I64(1 << LEVEL_BITS)), _I16), GROUP)
        for cell in self.evens:
            e.ir.store(lowest, cell)
        e.ir.store(e.filled(lowest, 1 << LEVEL_BITS), self.weight)
        with cgutils.for_range(e.ir, scanned):
            at = self._next(self.line_at, LINE)
            pairs = zip(self.lines, self.columns, strict=True)
            self._add_plane([column_bits(e, e.load(e.at(lines, at), LINE), column) for lines, column in pairs])
        with e.ir.if_then(has_trellis):
            with cgutils.for_range(e.ir, e.ir.sub(e.ir.sub(rate, scanned), I64(1))):
                self._add_plane([word_bits(e, word) for word in self._record_words()])
            streams = []
            for cell, word in zip(self.earlier, self._record_words(), strict=True):
                streams.append(e.ir.or_(e.ir.zext(e.ir.load(cell), I64), e.ir.shl(e.ir.zext(word, I64), I64(GROUP))))
                e.ir.store(word, cell)
            for taps in (HIGH_TAPS, LOW_TAPS):
                self._add_plane([self._parity(stream, taps) for stream in streams])
        slopes, evens = e.splat(e.ir.trunc(slope, _I16), GROUP), [e.ir.load(cell) for cell in self.evens]
        return [_high_product(e, even, e.ir.add(slopes, _high_product(e, even, even))) for even in evens]


@intrinsic
def fine_products(typing: Value, source: Value, groups: Value, weights: Value, slots: Value, out: Value) -> Value:
    """Write the products of the int16 `weights` with the levels of `BATCH` rows.

    `source` is the blocks, their count of words, the records and their size. `groups` is the table and its length.
    `slots` is an array of the rows' places and where to start in it, which is also where to start in `out`.
    """

    def body(e: Emitter, *arguments: Value) -> None:
        blocks, words, records, record_size, groups, group_count, weights, slots, start, out = arguments
        together = BATCH if e.has_wide_registers else BATCH // 2
        with cgutils.for_range(e.ir, I64(BATCH // together)) as part:
            first = e.ir.add(start, e.ir.mul(part.index, I64(together)))
            own = [e.ir.load(e.at(e.at(slots, first), row)) for row in range(together)]
            stride = e.ir.add(words, I64(1))
            lines = [e.at(e.at(blocks, e.ir.mul(e.ir.udiv(slot, I64(BLOCK)), stride), LINE), LINE) for slot in own]
            columns = [e.ir.trunc(e.ir.urem(slot, I64(BLOCK)), _I8) for slot in own]
            decoder = _Decoder(e, lines, columns, [e.at(records, e.ir.mul(slot, record_size)) for slot in own])
            totals = [cgutils.alloca_once_value(e.ir, ir.Constant(ir.VectorType(I32, GROUP // 2), None)) for _ in own]
            with cgutils.for_range(e.ir, group_count) as group:
                entry = e.at(groups, group.index, 3)
                levels = decoder.levels(*(e.ir.sext(e.ir.load(e.at(entry, at)), I64) for at in (RATE, SCANNED, SLOPE)))
                pairs = e.viewed(e.load(e.at(weights, group.index, GROUP), GROUP), I32)
                for cell, own_levels in zip(totals, levels, strict=True):
                    e.ir.store(short_products(e, e.ir.load(cell), pairs, e.viewed(own_levels, I32)), cell)
            for row, cell in enumerate(totals):
                e.ir.store(e.total(e.ir.load(cell)), e.at(e.at(out, first), row))

    return emitted(body, source, groups, weights, slots, out)
