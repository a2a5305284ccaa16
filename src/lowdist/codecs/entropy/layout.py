"""The constants of the entropy codec's format. Saved files depend on every number here.

A row's bytes are one rANS stream of integers, each coded with one of the frequency tables. The first is the row's kind.
Next comes the position of its parent, or else the number of its centre. A quantized row then has these, and one index
for each axis:

- Its *level* is the logarithm of its quantization step, in eighths of an octave: the step is 2 ** (level / 8).
- Its *tilt* and *size* describe how large its coordinates are, and so choose the table for each axis. The codebook's
  *spectrum* holds each axis's standard deviation on a log scale; the tilt scales that, and the size shifts it.
- Its *gain* restores the length that quantization took from it.

`tests/codecs/test_entropy_codec.py` has a complete decoder in plain Python.
"""

from typing import NamedTuple

import numpy as np

from lowdist.runtime.memory import Array

# The kinds of row: a difference from its centre; a difference from its parent; equal to its parent; raw float32.
ROOT, CHILD, DUPLICATE, VERBATIM = range(4)
MAX_ANCESTORS = 16

PRECISION = 12  # The frequencies of a table add up to 2 ** PRECISION.
SYMBOLS, LARGEST_VALUE = 32, 15  # The symbols are the values from -15 to 15, and an escape for all others.
ESCAPE = SYMBOLS - 1
STATE_FLOOR = 1 << 23  # The rANS state is renormalized a byte at a time, to stay at or above this.

# A size class is a coordinate's expected size over the step, in quarter octaves. Each class has two tables, for the
# even and the odd trellis states. Above the highest class, the low bits of an index are stored raw.
LOWEST_CLASS, HIGHEST_CLASS, MAX_SHIFT = -12, 10, 28
CLASSES = HIGHEST_CLASS - LOWEST_CLASS + 1 + 4
KIND_TABLE, LEVEL_TABLE, TILT_TABLE, SIZE_TABLE, GAIN_TABLE, TABLES = range(2 * CLASSES, 2 * CLASSES + 6)
TILTS = (0, 2, 4, 6, 7, 8, 9, 10)  # Each row multiplies the spectrum by one of these, in eighths.


class Version(NamedTuple):
    """What differs between the versions of the format, besides that the first has no centres and no step factors.

    The trellis is one of Ungerboeck's. Even states quantize to the even multiples of the step, and odd states to the
    odd ones and zero. The next state is `state >> 1`, xor `feedback` if the state is odd, xor `taps` if the index is.
    """

    number: int
    states: int
    feedback: int
    taps: int
    gain_bits: int  # A gain counts in units of 2 ** -gain_bits steps,
    gain_shift: int  # and so many of its low bits are stored raw.


FIRST, LATEST = Version(1, 8, 7, 2, 0, 0), Version(2, 64, 33, 10, 2, 1)

UNIT_FACTOR, MAX_FACTOR = 16, 31  # Each principal axis multiplies the step by its *factor* over the first of these.
MAX_CENTRE_BITS = 20

# 2 ** (i / 8), written out because pow differs between machines.
OCTAVE_STEPS = (
    *(1.0, 1.0905077326652577, 1.189207115002721, 1.2968395546510096),
    *(1.4142135623730951, 1.5422108254079407, 1.681792830507429, 1.8340080864093424),
)
LOWEST_LEVEL, HIGHEST_LEVEL = -1400, 1100


class Tables(NamedTuple):
    """The codebook's frequency tables, in the forms that the kernels read."""

    cumulative: Array  # The cumulative frequencies of each table, in uint16.
    # For each table and slot, in fields of 12 bits: the slot's offset within its symbol, the frequency - 1, the symbol.
    slot_table: Array
    spectrum: Array
    bits: Array  # The cost of each symbol, in bits. It is rough for those that need the escape.
    spectra: Array  # For each tilt, each axis's size class before the row's own offset.
    base_level: int
    base_size: int  # A row's size is its offset plus half its level.
    centre_bits: int
    version: Version


class Headers(NamedTuple):
    """The fields that precede the rows' indices. Each array has one entry for each row."""

    kinds: Array
    parents: Array
    centres: Array
    levels: Array
    tilts: Array
    offsets: Array
    gains: Array  # By how much the decoded residual is lengthened.


def empty_headers(count: int) -> Headers:
    return Headers(*np.zeros((len(Headers._fields), count), np.int64))


def longest_row(width: int) -> int:
    """Return the most bytes that a row can take."""
    return 12 * width + 64


def steps_of(levels: Array) -> Array:
    """Return the quantization step of each level."""
    bounded = np.clip(levels, LOWEST_LEVEL, HIGHEST_LEVEL)
    return np.ldexp(np.array(OCTAVE_STEPS)[bounded & 7], bounded >> 3)
