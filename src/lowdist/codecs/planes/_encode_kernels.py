"""The Viterbi search for each row's code. It works on 16 rows at once, one in each lane of a vector."""

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from lowdist.codecs.planes.codebook import RATE, SCANNED, SLOPE
from lowdist.codecs.planes.trellis import GROUP, LEVEL_BITS, STATES, level, subset_of
from lowdist.runtime.compiler.kernels import kernel, no_alloc_kernel
from lowdist.runtime.memory import Array
from lowdist.simd.vectors import I32, LANES, Emitter, Value, emitted, transpose_square

_SUBSETS = np.array([subset_of(history) for history in range(2 * STATES)], np.int32)
_CELLS = GROUP * LANES  # One group of 16 rows, coordinate by coordinate.
_NEWTON_STEPS = 5
_F = np.float32


@intrinsic
def _advance(typing: Value, errors: Value, at: Value, costs: Value, side: Value, choices: Value, to: Value) -> Value:
    """Extend the best path into each state by one coordinate, and record a bit for each state: where it came from."""

    def body(e: Emitter, errors: Value, at: Value, costs: Value, side: Value, choices: Value, to: Value) -> None:
        branches = [e.load(e.at(e.at(errors, at, LANES), subset * _CELLS)) for subset in range(4)]
        old, new = (e.at(costs, half, STATES * LANES) for half in (side, e.ir.xor(side, side.type(1))))
        for first in range(0, STATES, 32):
            bits = ir.Constant(ir.VectorType(I32, LANES), None)
            for state in range(first, first + 32):
                clear, other = (
                    e.ir.fadd(e.load(e.at(old, (history >> 1) * LANES)), branches[subset_of(history)])
                    for history in (state, state + STATES)
                )
                is_other = e.ir.fcmp_ordered("<", other, clear)
                e.store(e.ir.select(is_other, other, clear), e.at(new, state * LANES))
                bits = e.ir.select(is_other, e.ir.or_(bits, e.filled(bits, 1 << state - first)), bits)
            e.store(bits, e.at(e.at(choices, to, STATES // 32 * LANES), first // 32 * LANES))

    return emitted(body, errors, at, costs, side, choices, to)


@no_alloc_kernel
def _find_floors(values: Array, bits: int, slope: int, span: int, out: Array) -> None:
    """Write the number of the first of the `span` levels that surround each value, by inverting the cubic."""
    linear, cubic = _F(slope / 2.0**16), _F(2.0**-32)
    top, per_unit = _F(1 << LEVEL_BITS), _F(2.0 ** (bits - LEVEL_BITS - 1))
    shift, last = _F(2.0 ** (bits - 1) + 0.5 - span // 2), _F((1 << bits) - span)
    for at in range(_CELLS):
        value = values[at]
        even = min(max(value / linear, -top), top)
        for _ in range(_NEWTON_STEPS):
            bent = cubic * even * even
            even = min(max(even - (even * (linear + bent) - value) / (linear + _F(3) * bent), -top), top)
        out[at] = np.int32(min(max(even * per_unit + shift, _F(0)), last))


@no_alloc_kernel
def _fill_errors(values: Array, floors: Array, bits: int, slope: int, subset: int, weight: float, out: Array) -> None:
    for at in range(_CELLS):
        gap = _F(np.int32(level(floors[at] + ((subset - floors[at]) & 3), bits, slope))) - values[at]
        out[at] = weight * gap * gap


@no_alloc_kernel
def _trace_back(choices: Array, states: Array, numbers: Array, words: Array) -> None:
    """Follow one group's choices backwards. This turns its floors into level numbers, and gives its input bits."""
    words[:] = 0
    for axis in range(GROUP - 1, -1, -1):
        for lane in range(LANES):
            state, floor = states[lane], numbers[axis * LANES + lane]
            history = state + STATES * (choices[axis, state >> 5, lane] >> (state & 31) & 1)
            numbers[axis * LANES + lane] = floor + ((_SUBSETS[history] - floor) & 3)
            words[lane] |= (state & 1) << axis
            states[lane] = history >> 1


@kernel
def _quantize(
    values: Array, groups: Array, word_weights: Array, weights: Array, words: Array, coarse: Array, fine: Array
) -> None:
    """Encode 16 rows. All arrays have the rows last, and `values`, `coarse` and `fine` a flat run for each group."""
    count = len(groups)
    numbers, choices = np.empty((count, _CELLS), np.int32), np.empty((count, GROUP, STATES // 32, LANES), np.int32)
    errors, costs = np.empty((4, _CELLS), _F), np.full((2, STATES, LANES), np.inf, _F)
    costs[0, 0] = 0
    for g in range(count):
        rate, slope, own = groups[g, RATE], groups[g, SLOPE], numbers[g]
        if groups[g, SCANNED] == rate:
            _find_floors(values[g], rate, slope, 2, own)
            for at in range(_CELLS):
                own[at] += 2 * values[g, at] > level(own[at], rate, slope) + level(own[at] + 1, rate, slope)
            continue
        _find_floors(values[g], rate + 1, slope, 4, own)
        for subset in range(4):
            _fill_errors(values[g], own, rate + 1, slope, subset, weights[g], errors[subset])
        for axis in range(GROUP):
            _advance(errors, axis, costs, axis & 1, choices, g * GROUP + axis)

    states = np.zeros(LANES, np.int64)
    for lane in range(LANES):
        for state in range(STATES):
            if costs[0, state, lane] < costs[0, states[lane], lane]:
                states[lane] = state
    word, scanned_word = len(words), len(word_weights)
    for g in range(count - 1, -1, -1):
        rate, scanned, slope, own = groups[g, RATE], groups[g, SCANNED], groups[g, SLOPE], numbers[g]
        word, scanned_word, has_trellis = word - rate, scanned_word - scanned, int(scanned < rate)
        if has_trellis:
            _trace_back(choices[g], states, own, words[word + rate - 1])
        bits, own_fine, own_coarse = rate + has_trellis, fine[g], coarse[g]
        for at in range(_CELLS):
            own_fine[at], own_coarse[at] = np.int32(level(own[at], bits, slope)), 0
        for plane in range(rate - has_trellis):
            shift = bits - 1 - plane
            for lane in range(LANES):
                packed = 0
                for axis in range(GROUP):
                    packed |= (own[axis * LANES + lane] >> shift & 1) << axis
                words[word + plane, lane] = packed
            if plane < scanned:
                weight = word_weights[scanned_word + plane]
                for at in range(_CELLS):
                    own_coarse[at] += weight if own[at] >> shift & 1 else -weight


@intrinsic
def _add_products(typing: Value, left: Value, right: Value, weight: Value, totals: Value) -> Value:
    """For each of 16 rows, add `weight` times the product of one group of `left` and of `right` to a float64 total."""

    def body(e: Emitter, left: Value, right: Value, weight: Value, totals: Value) -> None:
        total = e.ir.fmul(e.load(left), e.load(right))
        for at in range(LANES, _CELLS, LANES):
            total = e.call("fmuladd", e.load(e.at(left, at)), e.load(e.at(right, at)), total)
        wide = e.ir.fpext(e.ir.fmul(total, e.splat(weight)), ir.VectorType(ir.DoubleType(), LANES))
        e.store(e.ir.fadd(e.load(totals), wide), totals)

    return emitted(body, left, right, weight, totals)


@no_alloc_kernel
def _transpose(rows: Array, first: int, out: Array) -> None:
    """Copy up to 16 rows into the lanes of `out`. Other lanes keep what they had."""
    size = rows.shape[1]
    if first + LANES <= len(rows):
        for axis in range(0, size, LANES):
            transpose_square(rows, first * size + axis, size, out, axis * LANES, LANES)
        return
    for lane in range(len(rows) - first):
        for axis in range(size):
            out[axis // GROUP, axis % GROUP * LANES + lane] = rows[first + lane, axis]


@kernel
def encode_rows(
    parts: tuple[Array, Array, Array],
    groups: Array,
    word_weights: Array,
    weights: Array,
    correlations: Array,
    words: Array,
    sums: Array,
) -> None:
    """Write each row's words and five sums.

    `parts` holds the residuals' coordinates, their projections, and the anchors' projections. The sums are the products
    of the coarse and the fine code with the expected query, the same with the anchor, and what the groups add to the
    product of the expected query with the residual.
    """
    lanes, totals = np.zeros((5, len(groups), _CELLS), _F), np.empty((6, LANES))
    values, projected, anchors, coarse, fine = lanes[0], lanes[1], lanes[2], lanes[3], lanes[4]
    own_words, factors = np.empty((words.shape[1], LANES), np.uint32), np.empty(_CELLS, _F)
    for first in range(0, len(words), LANES):
        for at in range(3):
            _transpose(parts[at], first, lanes[at])
        totals[:] = 0
        for g in range(len(groups)):
            _add_products(values[g], projected[g], correlations[g] - correlations[-1], totals[4])
            _add_products(values[g], values[g], weights[g], totals[5])
        for lane in range(LANES):
            factors[lane::LANES] = 1 / np.sqrt(totals[5, lane] / GROUP + 1e-60)
        for g in range(len(groups)):
            own = values[g]
            for at in range(_CELLS):
                own[at] *= factors[at]
        _quantize(values, groups, word_weights, weights, own_words, coarse, fine)
        for g in range(len(groups)):
            for at in range(2):
                _add_products(projected[g], lanes[3 + at, g], correlations[g], totals[at])
                _add_products(anchors[g], lanes[3 + at, g], _F(1), totals[2 + at])
        for lane in range(min(LANES, len(words) - first)):
            for word in range(len(own_words)):
                words[first + lane, word] = own_words[word, lane]
            for at in range(5):
                sums[first + lane, at] = totals[at, lane]
