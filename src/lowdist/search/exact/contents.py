"""The segments of an index of dense rows, and adding to them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from lowdist.distances.metrics import Metric
from lowdist.inputs.arrays import Rows, dense_block, row_spans
from lowdist.inputs.types import Labels
from lowdist.runtime import sparse
from lowdist.runtime.memory import Array, read_only, require_memory
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.exact._shared_kernels import Segment
from lowdist.search.exact.building import build_segment
from lowdist.search.exact.copies import CopyCache
from lowdist.search.exact.encoder import NO_ENCODER, Encoder
from lowdist.search.exact.masks import MaskCache
from lowdist.search.exact.searcher import Searcher
from lowdist.search.exact.strategy import build_best_segment
from lowdist.search.metrics import SearchMetric
from lowdist.search.snapshot import ARRAY, Snapshot

_DENSIFIED_AT_ONCE = 1 << 20  # Elements of sparse rows.
MAX_UNINDEXED = 1 << 20  # Up to so many elements, a new index starts with brute force, which compiles much less.
_HEADROOM = 1.25  # When a longer row forces a new MIPS transform, this leaves room for the next.


@dataclass(frozen=True, eq=False)
class Contents(Snapshot):
    metric: SearchMetric
    segments: tuple[Segment, ...] = ()
    encoder: Encoder | None = None  # None while there are no rows, or only a few that are not indexed yet.
    trained_on: int = 0  # The number of rows when the encoder was chosen.
    copies: CopyCache = field(default_factory=CopyCache)
    masks: MaskCache = field(default_factory=MaskCache)

    @property
    def end(self) -> int:
        """The position that the next row will take."""
        return self.segments[-1].first + len(self.segments[-1].rows) if self.segments else 0

    @property
    def spec(self) -> Metric:
        return self.metric.spec

    @cached_property
    def searcher(self) -> Searcher:
        if self.encoder is None:
            return Searcher(self.segments, self.metric, NO_ENCODER, self.removed)
        return Searcher(self.segments, self.metric, self.encoder, self.removed, self.masks)

    @property
    def is_unindexed(self) -> bool:
        """Whether there are rows that have no tree or codes yet."""
        return self.encoder is None and bool(self.segments)

    def indexed(self) -> Self:
        if not self.is_unindexed:
            return self
        segment, encoder = build_best_segment(self.segments[0].rows, self.segments[0].inverse_norms, self.metric)
        return replace(self, segments=(segment,), encoder=encoder, trained_on=self.end)

    def with_rows(self, rows: Array, labels: Labels | None, replaces: bool = False) -> Self:
        """Append dense, prepared rows. The strategy and encoder are chosen again whenever the rows have doubled."""
        if not len(rows):
            return self
        end, inverse_norms = self.end, self.metric.inverse_norms(rows, ARRAY)
        grown = replace(self, labels=self.labels_with(labels, len(rows), replaces))
        retrain = end + len(rows) >= 2 * self.trained_on or rows.itemsize > self.segments[0].rows.itemsize
        metric = self.metric.refit_for(rows, ARRAY, 1 if retrain else _HEADROOM)
        retrain = retrain or metric is not self.metric
        kept, size = list(self.segments), len(rows)
        # As in a log-structured merge tree, the last segments merge when their sizes come close. That keeps both the
        # number of segments and the cost of many small additions low.
        while kept and (retrain or len(kept[-1].rows) <= 2 * size):
            size += len(kept.pop().rows)
        if merged := self.segments[len(kept) :]:
            rows = np.concatenate([*(segment.rows for segment in merged), rows])
            inverse_norms = np.concatenate([*(segment.inverse_norms for segment in merged), inverse_norms])
        elif kept:
            rows = rows.astype(kept[0].rows.dtype, copy=False)
        if not retrain and self.encoder is not None:
            segment = build_segment(merged[0].first if merged else end, rows, inverse_norms, metric, self.encoder)
            return replace(grown, segments=(*kept, segment))
        bare = Segment(0, read_only(rows), read_only(inverse_norms), *[np.empty(0)] * (len(Segment._fields) - 3))
        unindexed = replace(grown, metric=metric, segments=(bare,), encoder=None)
        return unindexed if not end and rows.size <= MAX_UNINDEXED else unindexed.indexed()


def dense_copy(rows: Rows) -> Array:
    """Return the rows in float32 if that loses nothing, and else in float64."""
    is_sparse = sparse.issparse(rows)
    dense_spans = spans(rows.shape[0], _DENSIFIED_AT_ONCE // rows.shape[1]) if is_sparse else row_spans(rows)
    with np.errstate(over="ignore"):
        blocks = [rows.data] if is_sparse else (dense_block(rows, span) for span in dense_spans)
        narrow = rows.dtype.itemsize <= 2 or rows.dtype == np.float32
        single = narrow or all((block.astype(np.float32) == block).all() for block in blocks)
    dtype = np.dtype(np.float32 if single else np.float64)
    nbytes = int(1.3 * dtype.itemsize * rows.shape[0] * rows.shape[1])
    require_memory(nbytes, "A dense index of these rows", "Reduce them first.")
    out = np.empty(rows.shape, dtype)
    parallel_map(lambda span: np.copyto(out[span], dense_block(rows, span, dtype)), dense_spans)
    return out
