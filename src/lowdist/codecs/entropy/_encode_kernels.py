"""The encoder's kernels: trellis-coded quantization (Marcellin and Fischer 1990), then rANS coding.

The search is entropy-constrained: it minimises the squared error plus a multiple of the bits. It may be changed freely,
because any choice of indices decodes.
"""

from math import frexp, log2
from typing import NamedTuple

import numpy as np

from lowdist.codecs.entropy._decode_kernels import next_state, quantized_value, table_for
from lowdist.codecs.entropy._trellis_kernels import forward_first, forward_latest
from lowdist.codecs.entropy.layout import (
    CHILD,
    DUPLICATE,
    ESCAPE,
    FIRST,
    GAIN_TABLE,
    KIND_TABLE,
    LARGEST_VALUE,
    LEVEL_TABLE,
    PRECISION,
    ROOT,
    SIZE_TABLE,
    STATE_FLOOR,
    TILT_TABLE,
    VERBATIM,
    Headers,
    Tables,
)
from lowdist.runtime.compiler.kernels import inlined, kernel, no_alloc_kernel, summing_kernel
from lowdist.runtime.memory import Array

# The price of a bit, in squared steps. A higher one gives fewer bits at one step, and shrinks small coordinates more.
_LAGRANGE_MULTIPLIER = 0.3
# If even a row's strong axes are below this size class, that price would soon leave it no index but 0, and the tables
# would learn that. So for each class below, the price falls by this factor.
_STRONG_CLASS, _CHEAPER = -1, 0.7
_SAMPLED_AXES = 192  # A row's tilt and offset are chosen on about this many axes.


class AxisWeights(NamedTuple):
    """What the encoder knows of the axes besides the tables."""

    inverse_variances: Array  # For each tilt.
    strongest: Array  # For each tilt, the size class that few axes exceed.
    squared_factors: Array  # They turn squared steps along an axis into true squared lengths.


class Scratch(NamedTuple):
    """The working arrays for one row."""

    scaled: Array  # The rotated residual, in steps.
    branch_costs: Array  # For each axis, the cost of the best index for each quantiser and parity.
    survivors: Array  # For each axis, a bit for each state: the parity of the branch into it that survived.
    indices: Array
    states: Array
    path_costs: Array
    writer: Array  # The rANS state, and the position in `bytes`, which fills backwards.
    bytes: Array


@inlined
def _bit_cost(bits: Array, table: int, shift: int, index: int) -> float:
    """Return the bits that this index takes in this table; roughly, if it needs the escape."""
    symbol = min(np.uint64((index >> shift) + LARGEST_VALUE), np.uint64(ESCAPE))
    return bits[np.uint64(table), symbol] + shift


@no_alloc_kernel
def _estimate_bits(scaled: Array, tables: Tables, tilt: int, offset: int) -> float:
    """Estimate the cost of a row under this tilt and offset, by plain rounding of a sample of its axes."""
    total = 0.0
    for c in range(0, len(scaled), 1 + len(scaled) // _SAMPLED_AXES):
        table, shift = table_for(tables.spectra[tilt, c] + offset)
        total += _bit_cost(tables.bits, table, shift, np.int64(abs(scaled[c]) / 2 + 0.35))
    return total


@summing_kernel
def _weighted_squares(scaled: Array, weights: Array) -> float:
    total = 0.0
    for c in range(len(scaled)):
        total += scaled[c] * scaled[c] * weights[c]
    return total


@no_alloc_kernel
def _choose_tables(scaled: Array, tables: Tables, weights: Array) -> tuple[int, int]:
    """Return the tilt and offset whose tables make the row cheapest. `weights` are each tilt's inverse variances."""
    best, tilt, offset = np.inf, 0, 0
    for trial in range(len(weights)):
        own = round(2 * log2(_weighted_squares(scaled, weights[trial]) / len(scaled) + 1e-30))
        bits = _estimate_bits(scaled, tables, trial, own) + tables.bits[TILT_TABLE, trial + LARGEST_VALUE] / 2
        if bits < best:
            best, tilt, offset = bits, trial, own
    return tilt, offset


@no_alloc_kernel
def _viterbi(scratch: Scratch, tables: Tables, tilt: int, offset: int, multiplier: float) -> None:
    """Find the path through the trellis with the least rate-distortion cost, and store its indices and states."""
    scaled, costs, bits, version = scratch.scaled, scratch.branch_costs, tables.bits, tables.version
    for c in range(len(scaled)):
        table, shift = table_for(tables.spectra[tilt, c] + offset)
        magnitude, sign = abs(scaled[c]), 1 - 2 * (scaled[c] < 0)
        for odd in range(2):
            below = np.int64((magnitude + odd) / 2)
            for index in (below, below + 1):
                error = magnitude - max(2 * index - odd, 0)
                price = multiplier * _bit_cost(bits, table + odd, shift, sign * index)
                costs[c, np.uint64(2 * odd + (index & 1))] = error * error + price
    if version.states == FIRST.states:
        forward_first(costs, len(scaled), scratch.survivors, scratch.path_costs)
    else:
        forward_latest(costs, len(scaled), scratch.survivors, scratch.path_costs)
    state = 0
    for other in range(version.states):
        state = other if scratch.path_costs[other] < scratch.path_costs[state] else state
    for c in range(len(scaled) - 1, -1, -1):
        odd, parity = int(2 * state >= version.states), (scratch.survivors[c] >> state) & 1
        state = scratch.states[c] = (state ^ -odd & version.feedback ^ -parity & version.taps) << 1 | odd
        below = np.int64((abs(scaled[c]) + odd) / 2)
        scratch.indices[c] = (below + ((below ^ parity) & 1)) * (1 - 2 * (scaled[c] < 0))


@no_alloc_kernel
def _keep_largest(scratch: Scratch, tables: Tables) -> None:
    """Give a row of zeros one index that is not 0. Its gain can then restore its length, though not its direction.

    Left at its centre, a root would be too near to all queries, and a child would coincide with its parent.
    """
    scaled, largest = scratch.scaled, 0
    for c in range(len(scaled)):
        largest = c if abs(scaled[c]) > abs(scaled[largest]) else largest
    scratch.indices[largest] = 1 if scaled[largest] > 0 else -1
    for c in range(largest + 1, len(scaled)):
        scratch.states[c] = next_state(tables.version, scratch.states[c - 1], scratch.indices[c - 1])


@summing_kernel
def _sums_of_squares(indices: Array, states: Array, factors: Array) -> tuple[float, float]:
    """Return the squared length of the quantized row in steps, as it is stored and as it decodes."""
    stored, decoded = 0.0, 0.0
    for c in range(len(indices)):
        value = np.float64(quantized_value(indices[c], states[c]))
        stored += value * value
        decoded += value * value * factors[c]
    return stored, decoded


@inlined
def _renormalize(scratch: Scratch, limit: int) -> int:
    """Shift bytes out of the rANS state until it is below `limit`, and return it."""
    state = scratch.writer[0]
    while state >= limit:
        scratch.writer[1] -= 1
        scratch.bytes[scratch.writer[1]] = state & 255
        state >>= 8
    return state


@no_alloc_kernel
def _write_bits(scratch: Scratch, value: int, count: int) -> None:
    """Write raw bits. rANS is a stack, so everything is written in the reverse of the order in which it is read."""
    for done in range((count - 1) // PRECISION * PRECISION, -1, -PRECISION):
        taken = min(PRECISION, count - done)
        scratch.writer[0] = _renormalize(scratch, STATE_FLOOR << 8 >> taken) << taken | (value >> done) & (
            (1 << taken) - 1
        )


@no_alloc_kernel
def _write_varint(scratch: Scratch, value: int) -> None:
    length = frexp(np.float64(value + 1))[1] - 1
    _write_bits(scratch, value + 1, length)
    _write_bits(scratch, length, 5)


@inlined
def _write_number(scratch: Scratch, tables: Tables, counts: Array, table: int, shift: int, number: int) -> None:
    if shift:
        _write_bits(scratch, number, shift)
    value = number >> shift
    symbol = value + LARGEST_VALUE if abs(value) <= LARGEST_VALUE else ESCAPE
    counts[table, symbol] += 1
    start = np.int64(tables.cumulative[table, symbol - 1]) if symbol else 0
    frequency = tables.cumulative[table, symbol] - start
    if symbol == ESCAPE or frequency == 0:
        _write_varint(scratch, (value << 1) ^ (value >> 63))
        start = np.int64(tables.cumulative[table, ESCAPE - 1])
        frequency = (1 << PRECISION) - start
    state = np.uint32(_renormalize(scratch, (STATE_FLOOR << 8 >> PRECISION) * frequency))
    quotient = np.int64(state // np.uint32(frequency))
    scratch.writer[0] = (quotient << PRECISION) + (state - quotient * frequency) + start


@no_alloc_kernel
def _write_row(
    scratch: Scratch, tables: Tables, weights: AxisWeights, headers: Headers, row: int, counts: Array
) -> None:
    """Encode the row in `scratch.scaled`, or the bits of a verbatim row in `scratch.indices`."""
    kind, scaled, factors, version = headers.kinds[row], scratch.scaled, weights.squared_factors, tables.version
    if kind in (ROOT, CHILD):
        tilt, offset = _choose_tables(scaled, tables, weights.inverse_variances)
        weakness = max(_STRONG_CLASS - weights.strongest[tilt] - offset, 0)
        _viterbi(scratch, tables, tilt, offset, _LAGRANGE_MULTIPLIER * _CHEAPER**weakness)
        square = _weighted_squares(scaled, factors)
        stored, decoded = _sums_of_squares(scratch.indices, scratch.states, factors)
        if stored == 0 and square >= 1:
            _keep_largest(scratch, tables)
            stored, decoded = _sums_of_squares(scratch.indices, scratch.states, factors)
        if kind == CHILD and stored == 0:
            kind = DUPLICATE
        else:
            for c in range(len(scaled) - 1, -1, -1):
                table, shift = table_for(tables.spectra[tilt, c] + offset)
                _write_number(scratch, tables, counts, table + (scratch.states[c] & 1), shift, scratch.indices[c])
            gain = (np.sqrt(square / decoded) - 1) * np.sqrt(stored) * (1 << version.gain_bits) if stored else 0.0
            _write_number(scratch, tables, counts, GAIN_TABLE, version.gain_shift, np.int64(np.rint(gain)))
            level = headers.levels[row]
            _write_number(scratch, tables, counts, SIZE_TABLE, 0, offset + (level >> 1) - tables.base_size)
            _write_number(scratch, tables, counts, TILT_TABLE, 0, tilt)
            _write_number(scratch, tables, counts, LEVEL_TABLE, 1, level - tables.base_level)
    elif kind == VERBATIM:
        for c in range(len(scaled) - 1, -1, -1):
            _write_bits(scratch, scratch.indices[c], 32)
    if kind in (CHILD, DUPLICATE):
        _write_varint(scratch, headers.parents[row])
    elif kind == ROOT:
        _write_bits(scratch, headers.centres[row], tables.centre_bits)
    _write_number(scratch, tables, counts, KIND_TABLE, 0, kind)
    _renormalize(scratch, 1)


@kernel
def write_rows(
    rotated: Array,
    steps: Array,
    verbatim: Array,
    longest: int,
    tables: Tables,
    weights: AxisWeights,
    headers: Headers,
    counts: Array,
) -> tuple[Array, Array]:
    """Return the rows' bytes end to end, and their lengths. Symbols are added to `counts`, to train the tables."""
    width = rotated.shape[1]
    numbers, buffer = np.empty((3, width), np.int64), np.empty(longest, np.uint8)
    scratch = Scratch(
        np.empty(width),
        np.empty((width, 4), np.float32),
        numbers[0],
        numbers[1],
        numbers[2],
        np.empty(tables.version.states, np.float32),
        np.empty(2, np.int64),
        buffer,
    )
    out, lengths, used, taken = np.empty(len(rotated) * len(buffer), np.uint8), np.empty(len(rotated), np.int64), 0, 0
    for row in range(len(rotated)):
        for c in range(width):
            scratch.scaled[c] = rotated[row, c] / steps[row]
        if headers.kinds[row] == VERBATIM:
            for c in range(width):
                scratch.indices[c] = verbatim[taken, c]
            taken += 1
        scratch.writer[0], scratch.writer[1] = 0, len(buffer)
        _write_row(scratch, tables, weights, headers, row, counts)
        lengths[row] = len(buffer) - scratch.writer[1]
        for at in range(lengths[row]):
            out[used + at] = buffer[scratch.writer[1] + at]
        used += lengths[row]
    return out[:used].copy(), lengths
