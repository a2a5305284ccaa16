"""`DenseRows`: the `Snapshot` of an index of dense rows. It hands each call to the module that does the work."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lowdist.distances.norms import computer_for
from lowdist.inputs.arrays import Rows
from lowdist.inputs.types import Labels
from lowdist.runtime.files.container import Json, Member
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.notices import note
from lowdist.search.exact.batches import QuerySet, given_queries, knn_search, range_search, stored_queries
from lowdist.search.exact.contents import MAX_UNINDEXED, Contents, dense_copy
from lowdist.search.exact.joins import range_join, reencode_for_radius
from lowdist.search.exact.storage import to_arrays
from lowdist.search.exact.strategy import build_best_segment
from lowdist.search.hits import Consumer
from lowdist.search.snapshot import ARRAY, Question


@dataclass(frozen=True, eq=False)
class DenseRows(Contents):
    is_for_radius: bool = False  # Its codes were chosen for range searches, and it must not be saved or changed.

    @property
    def kind(self) -> str:
        # A release that cannot remove rows must refuse the file, rather than bring them back.
        return "index-with-removals" if self.removed.size else "index"

    @property
    def strategy(self) -> str:
        return "scan" if self.encoder is None else self.encoder.strategy

    @property
    def nbytes(self) -> int:
        own = sum(part.nbytes for segment in self.segments for part in segment[1:])
        return own + (self.encoder.nbytes if self.encoder else 0)

    def with_new_rows(self, rows: Rows, labels: Labels | None, replaces: bool) -> Self:
        after = self.with_rows(self.metric.prepare_rows(dense_copy(rows), ARRAY), labels, replaces)
        if self.end and after.segments[0].rows.itemsize > self.segments[0].rows.itemsize:
            note("The new rows need float64, so all rows now take twice the bytes. Give float32 to avoid that.")
        return after

    def with_borrowed_rows(self, rows: Rows, labels: Labels | None, radius: float) -> Self:
        """Index the first rows for searches within about `radius`. Float32 rows are not copied."""
        if rows.shape[0] * rows.shape[1] <= MAX_UNINDEXED:
            return self.with_new_rows(rows, labels, False)
        is_ready = isinstance(rows, np.ndarray) and rows.dtype == np.float32 and rows.flags.c_contiguous
        own = self.metric.prepare_rows(read_only(rows) if is_ready and rows.flags.aligned else dense_copy(rows), ARRAY)
        segment, encoder = build_best_segment(own, self.metric.inverse_norms(own, ARRAY), self.metric, radius)
        table = self.labels_with(labels, len(own), False)
        return replace(
            self, labels=table, segments=(segment,), encoder=encoder, trained_on=len(own), is_for_radius=True
        )

    def subset(self, positions: Array) -> Self:
        return type(self)(self.metric).with_rows(self.searcher.rows_as_queries(positions), None)

    def _query_set(self, question: Question) -> QuerySet:
        rows, excluded, allowed, normalize = question
        return (
            stored_queries(self, allowed) if rows is None else given_queries(self, allowed, rows, excluded, normalize)
        )

    def nearest(self, question: Question, k: int, slack: float) -> tuple[Array, Array]:
        positions, keys = knn_search(self._query_set(question), k, slack)
        return positions, self.metric.to_distances(keys)

    def within(self, question: Question, radius: float) -> tuple[Array, Array, Array]:
        positions, keys, ends = range_search(self._query_set(question), radius)
        return positions, self.metric.to_distances(keys), ends

    def widened(self, radius: float) -> float:
        return self.metric.widen_by_rounding(radius, self.segments[0].rows.shape[1]) if self.end else radius

    def join(self, radius: float, allowed: Array | None, consume: Consumer) -> None:
        if self.count:
            searcher = self.searcher if allowed is None else self.searcher.narrowed(allowed)
            searcher = searcher if self.is_for_radius else reencode_for_radius(searcher, radius)
            range_join(searcher, radius, lambda hits: consume(hits._replace(keys=self.metric.to_distances(hits.keys))))

    def first_copies(self) -> Array:
        firsts, is_live = np.arange(self.end), ~self.removed.mask(self.end)
        for segment in self.segments:
            live = np.flatnonzero(is_live[segment.first :][: len(segment.rows)])
            _, starts, inverse = np.unique(computer_for(segment.rows, "l2").representatives()[live], True, True)
            firsts[segment.first + live] = segment.first + live[starts][inverse]
        return firsts

    def to_arrays(self) -> tuple[dict[str, Json], dict[str, Member]]:
        return to_arrays(self)
