"""Trellis-coded quantization (Marcellin and Fischer, 1990), and the levels that it chooses among.

A coordinate with `rate` bits has 2 ** (rate + 1) levels. The upper bits of its level's number are stored as they are.
The lowest two are the output of a convolutional code, whose input is the coordinate's last stored bit. So each
coordinate can reach only half of the levels, and the Viterbi algorithm finds the best sequence. At the same rate, the
squared error is about a quarter below that of the best scalar quantizer.

The taps and `level` are part of the file format.
"""

from typing import NamedTuple

import numpy as np

from lowdist.runtime.compiler.kernels import inlined
from lowdist.runtime.compiler.numpy_fallback import on_arrays
from lowdist.runtime.memory import Array

GROUP = 32  # Coordinates with the same rate. One bit of each makes a 32-bit word.
MAX_RATE = 10
LEVEL_BITS = 14  # A level's number is spread over (-2 ** 14, 2 ** 14) before the cubic is applied.
MAX_LEVEL = 1 << 12
MIN_SLOPE, MAX_SLOPE = 2048, 12288  # The cubic's linear coefficient. The largest keeps levels within MAX_LEVEL.

# Ungerboeck's 64-state code for one dimension, as the delays of the input bits that each output bit is the parity of.
HIGH_TAPS, LOW_TAPS = (0, 1, 6), (2, 4)
STATES = 1 << max(HIGH_TAPS)


class Quantizer(NamedTuple):
    """The best levels of one kind for a unit Gaussian."""

    slope: int
    spread: float  # The standard deviation of the input, in the units of the levels.
    error: float  # The mean squared error.


# By rate, from 1. They were found by numerical search, and the tests check their errors.
TRELLIS = (
    Quantizer(4811, 1089, 0.292),
    Quantizer(5529, 1012, 0.0826),
    Quantizer(4172, 745, 0.0230),
    Quantizer(3209, 594, 6.26e-3),
    Quantizer(2558, 487, 1.69e-3),
    Quantizer(2286, 428, 4.50e-4),
    Quantizer(2200, 395, 1.20e-4),
    Quantizer(2121, 358, 3.10e-5),
    Quantizer(2165, 350, 8.0e-6),
    Quantizer(2400, 350, 2.2e-6),
)
SCALAR = (Quantizer(12288, 2085, 0.363), Quantizer(12288, 1800, 0.118), Quantizer(10115, 1357, 0.0345))


@inlined
def level(number: int, bits: int, slope: int) -> int:
    """Return one of 2 ** `bits` ascending levels. A cubic spaces them more widely in the tails."""
    even = (2 * number + 1 - (1 << bits)) << (LEVEL_BITS - bits)
    return even * (slope + (even * even >> 16)) >> 16


def levels(bits: int, slope: int) -> Array:
    return np.asarray(on_arrays(level)(np.arange(1 << bits), bits, slope))


def subset_of(history: int) -> int:
    """Return the last two bits of a level's number, from the code's input bits so far. The newest is the lowest."""
    high, low = (sum(history >> delay for delay in taps) & 1 for taps in (HIGH_TAPS, LOW_TAPS))
    return 2 * high + low


def quantizer_of(rate: int, scanned: int) -> Quantizer:
    """A group whose planes are all scanned has no trellis, as a scan needs bits that mean the same on every path."""
    return (TRELLIS if scanned < rate else SCALAR)[rate - 1]
