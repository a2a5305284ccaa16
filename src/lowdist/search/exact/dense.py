"""`DenseRows`: the `Snapshot` of an index of dense rows. It hands each call to the module that does the work."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lowdist.distances.norms import computer_for
from lowdist.inputs.arrays import Rows
from lowdist.inputs.types import Labels
from lowdist.runtime.files.container import Json, Member
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note
from lowdist.search.exact.batches import QuerySet, given_queries, knn_search, range_search, stored_queries
from lowdist.search.exact.contents import Contents, dense_copy
from lowdist.search.exact.joins import range_join
from lowdist.search.exact.storage import to_arrays
from lowdist.search.hits import Consumer
from lowdist.search.snapshot import ARRAY, Question


@dataclass(frozen=True, eq=False)
class DenseRows(Contents):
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
