"""A block of decoded rows, quantized to 8 bits for the search to screen."""

from collections.abc import Callable

import numpy as np

from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.progress import shown_on
from lowdist.search.exact.building import build_segment
from lowdist.search.exact.copies import CopyGroups, disallow, has_repeats
from lowdist.search.exact.encoder import Encoder
from lowdist.search.exact.searcher import Searcher
from lowdist.search.metrics import EUCLIDEAN, NO_NORMS
from lowdist.simd.codes import SQUARE

_MIN_COPIES = 16  # Fewer cost less to measure than to find.


class SearchBlock:
    """The 8-bit codes of consecutive rows from position `first` on. The float rows are not kept."""

    def __init__(self, first: int, rows: Array, encoder: Encoder) -> None:
        with shown_on(None):
            segment = build_segment(first, rows, NO_NORMS, EUCLIDEAN, encoder)
        self.first, self.size = first, len(rows)
        without_rows = segment._replace(rows=read_only(np.empty((len(rows), 0), np.float32)))
        self._searcher = Searcher([without_rows], EUCLIDEAN, encoder)
        # Equal rows have equal lengths, which are already at hand.
        may_repeat = has_repeats(segment.panel_terms[:, SQUARE].ravel()[: len(rows)], _MIN_COPIES)
        self._copies = CopyGroups.of(rows, first + np.arange(len(rows))) if may_repeat else None
        self._last = 0, self._searcher

    def _narrowed(self, allowed: Array | None) -> Searcher:
        return self._searcher if allowed is None else self._searcher.narrowed(allowed[self.first :][: self.size])

    def searcher(self, k: int, allowed: Array | None = None) -> Searcher:
        """Return a searcher that skips the duplicates that cannot be among the k nearest.

        `allowed` has a flag for each position of all blocks.
        """
        if self._copies is None:
            return self._narrowed(allowed)
        if allowed is not None:
            return disallow(self._narrowed(allowed), self._copies.surplus(k, allowed)[0])
        if (last := self._last)[0] != k:
            self._last = last = k, disallow(self._searcher, self._copies.surplus(k)[0])
        return last[1]

    def searcher_for_rerank(
        self, k: int, true_rows: Callable[[Array], Array], most_read: int, allowed: Array | None = None
    ) -> Searcher:
        """Like `searcher`, but skip a duplicate only if its original row is a duplicate too.

        Rows that decode alike may have different originals. At most `most_read` originals are read to find out.
        """
        searcher = self._narrowed(allowed)
        if self._copies is None:
            return searcher
        positions, groups = (
            self._copies if allowed is None else (own[allowed[self._copies.positions]] for own in self._copies)
        )
        if not k + 1 < len(positions) <= most_read:
            return searcher
        copies = CopyGroups.of(np.column_stack([true_rows(positions), groups]), positions)
        return disallow(searcher, copies.surplus(k)[0])
