"""The one place where rows are rounded to integers. The error is measured, never assumed.

Products of integers are exact, so a distance between coded rows is wrong by at most their two errors.
"""

from typing import NamedTuple

import numpy as np

from lowdist.runtime.compiler.kernels import kernel
from lowdist.runtime.memory import Array
from lowdist.simd.sums import largest_size, sum_of_squares

_SHORTEST = 1e-17  # Below this a square leaves float32's range.


class Limits(NamedTuple):
    """How large the integers may be, so that a tile's sums cannot overflow."""

    entry: float
    length: float


class Rounding(NamedTuple):
    scale: float  # A float32.
    square: float  # The coded row's squared length.
    error: float  # At least its distance from the true row, with room for cancellation in |a|^2 + |b|^2 - 2ab.


@kernel
def round_row(row: Array, steps: Array, limits: Limits, codes: Array, work: Array) -> Rounding:
    """Write the float64 `row` as `scale * steps * codes`. `work` is scratch of its size."""
    for c in range(len(work)):
        work[c] = row[c] / steps[c]
    least = max(largest_size(work) / limits.entry, np.sqrt(sum_of_squares(work)) / limits.length)
    scale = np.float64(np.float32(max(least, _SHORTEST / limits.entry) * (1 + 1e-6)))
    inverse = 1 / scale
    for c in range(len(work)):
        rounded = np.rint(work[c] * inverse)
        codes[c] = rounded
        work[c] = rounded * scale * steps[c]
    square = sum_of_squares(work)
    for c in range(len(work)):
        work[c] -= row[c]
    return Rounding(scale, square, (np.sqrt(sum_of_squares(work)) + 1e-7 * np.sqrt(square) + _SHORTEST) * (1 + 1e-6))
