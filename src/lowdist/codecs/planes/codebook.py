"""`Codebook`: what all rows' codes share, and how a code decodes."""

from typing import NamedTuple

import numpy as np

from lowdist.codecs.planes.trellis import GROUP, HIGH_TAPS, LOW_TAPS, MAX_RATE, MAX_SLOPE, MIN_SLOPE, levels
from lowdist.runtime.memory import Array
from lowdist.simd.matvec import padded_width, unpack_matrix

RATE, SCANNED, SLOPE = range(3)  # The columns of `Codebook.groups`.
MAX_SCANNED_WORDS = 256  # With more, a table's entries would have too few bits, as their sum must fit in 16.


class Codebook(NamedTuple):
    """A code stands for the sum over the axes of `level * axis_scales[axis] * axes[axis]`.

    A group's words are its bit planes, the most significant first. If all of them are scanned, they are the number of
    a level. Otherwise the last is the input of the convolutional code (see `trellis.py`).
    """

    axes: Array  # Bytes, packed by `simd/matvec.py`. A panel is one group.
    axis_scales: Array
    groups: Array  # For each group: its words, how many of those are scanned, and the slope of its levels.
    word_weights: Array  # For each scanned word, what a set bit adds to the coarse level, and a clear one takes away.

    @property
    def words(self) -> int:
        return int(self.groups[:, RATE].sum())

    @property
    def is_scanned(self) -> Array:
        """A flag for each word of a code."""
        return np.concatenate([np.arange(rate) < scanned for rate, scanned, _ in self.groups.tolist()])

    def matrix(self, width: int, count: int | None = None) -> Array:
        """Return the scaled axes as float32 rows: all of them, or the first `count`."""
        scales = self.axis_scales[:count]
        return unpack_matrix(self.axes[: -(-len(scales) // GROUP)], len(scales), width) * scales[:, None]

    def levels_of(self, words: Array) -> Array:
        """Return the level on each axis, for codes that are rows of uint32."""
        bits = np.unpackbits(np.ascontiguousarray(words, "<u4").view(np.uint8), axis=1, bitorder="little")
        planes = iter(bits.reshape(len(words), -1, GROUP).transpose(1, 0, 2).astype(np.int32))
        earlier, parts = np.zeros((len(words), GROUP), np.int32), []
        for rate, scanned, slope in self.groups.tolist():
            own: list[Array] = [next(planes) for _ in range(rate)]
            if scanned < rate:
                stream, earlier = np.hstack([earlier, own[-1]]), own[-1]
                own[-1:] = [
                    np.sum([stream[:, GROUP - d : 2 * GROUP - d] for d in taps], 0) & 1
                    for taps in (HIGH_TAPS, LOW_TAPS)
                ]
            parts.append(levels(len(own), slope)[sum(plane << at for at, plane in enumerate(reversed(own)))])
        return np.hstack(parts).astype(np.float32)

    def check(self, width: int) -> None:
        """Raise `ValueError` unless the kernels can use these arrays, which may come from a damaged file."""
        count = len(self.groups)
        if self.groups.shape != (count, 3) or self.groups.dtype != np.int32 or not count:
            raise ValueError("its table of groups does not fit")
        rates, scanned, slopes = self.groups.T
        is_valid = (rates >= 1) & (rates <= MAX_RATE) & (scanned >= 0) & (scanned <= rates)
        is_valid &= (slopes >= MIN_SLOPE) & (slopes <= MAX_SLOPE)
        if not is_valid.all() or not 1 <= scanned.sum() <= MAX_SCANNED_WORDS:
            raise ValueError("its table of groups holds impossible values")
        if self.axes.shape != (count, padded_width(width) // 2, GROUP) or self.axes.dtype != np.int16:
            raise ValueError("its axes do not fit")
        for array, size in ((self.axis_scales, count * GROUP), (self.word_weights, scanned.sum())):
            if array.shape != (size,) or array.dtype != np.float32 or not np.isfinite(array).all():
                raise ValueError("its scales do not fit")
