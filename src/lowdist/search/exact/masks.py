"""Which rows of a segment may be results, as the kernels read it: a bit for each slot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowdist.runtime.memory import Array
from lowdist.search.bitmap import Bitmap
from lowdist.search.exact._shared_kernels import Segment

_ROWS_PER_REMOVAL = 64  # If more than one row in so many was removed, a new mask is quicker than clearing their bits.


def slot_mask(segment: Segment, allowed: Array | None) -> Array:
    """`allowed` has a flag for each of the segment's rows, in order of position."""
    flags = np.arange(len(segment.order)) < len(segment.rows)
    if allowed is not None:
        flags &= allowed[segment.order]
    return np.packbits(flags, bitorder="little").view("<u4")


class _SegmentMask(NamedTuple):
    words: Array
    slots: Array | None = None  # The slot of each row. It is made at the first removal.

    def without(self, segment: Segment, rows: Array) -> "_SegmentMask":
        slots, count = self.slots, len(segment.rows)
        if slots is None:
            slots = np.zeros(count, np.int32)
            slots[segment.order[:count]] = np.arange(count, dtype=np.int32)
        words, gone = self.words.copy(), slots[rows]
        np.bitwise_and.at(words.view(np.uint8), gone >> 3, ~(1 << (gone & 7)).astype(np.uint8))
        return _SegmentMask(words, slots)


class MaskCache:
    """The masks of an index's last search, so that the next one only clears the bits of the rows removed since.

    A removed row never returns, and a segment never changes, so one cache serves an index through all its changes.
    """

    def __init__(self) -> None:
        # The masks are by first position and size. Threads replace the pair whole.
        self._last: tuple[Bitmap, dict[tuple[int, int], _SegmentMask]] = Bitmap(), {}

    def masks(self, segments: Sequence[Segment], removed: Bitmap) -> list[Array]:
        earlier, known = self._last
        if removed.size < earlier.size:  # This search is of an earlier snapshot.
            known = {}
        gone, current = removed.positions(earlier) if known else np.empty(0, np.int64), {}
        for segment in segments:
            first, count = key = segment.first, len(segment.rows)
            start, stop = gone.searchsorted((first, first + count)).tolist()
            if key not in known or stop - start > 1 + count // _ROWS_PER_REMOVAL:
                live = ~removed.mask(first + count, first) if removed.size else None
                current[key] = _SegmentMask(slot_mask(segment, live))
            else:
                current[key] = known[key].without(segment, gone[start:stop] - first) if start < stop else known[key]
        self._last = removed, current
        return [mask.words for mask in current.values()]
