"""`Tracker`: an index's test queries, whose true neighbours follow its rows as they come and go.

Each query knows every row within a radius, which starts at several times k rows. A new row is compared with all the
queries before it is encoded, and a removed row is crossed off. So no original row is ever needed again.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowdist.distances.metrics import EUCLIDEAN, Metric
from lowdist.indexing.query_set import MAX_COPIES, QuerySet
from lowdist.inputs.arrays import Rows, dense_block
from lowdist.runtime.blas import product
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans
from lowdist.search.bitmap import Bitmap
from lowdist.search.compact.frame import MAX_QUERY, Frame
from lowdist.search.compact.reranking import rank_exactly

FENCE = -1
SAME, NEAR_COPY = -np.inf, np.finfo(np.float64).min
_SAME_SHARE = 1e-4  # Of the radius of near-copies. It allows for rounding.
_MAX_SCREENED = 4096  # For more new rows than this, an exact search is quicker than a matrix product.
_PAIRS_AT_ONCE = 1 << 19


class Entries(NamedTuple):
    """Pairs of a query and a row within its radius.

    The keys `SAME` and `NEAR_COPY` mark copies of a row that stands in. The position `FENCE` says that rows from that
    key on are not all known, so that the radius must shrink.
    """

    queries: Array = np.empty(0, np.int64)
    positions: Array = np.empty(0, np.int64)
    keys: Array = np.empty(0)

    def where(self, flags: Array) -> "Entries":
        return Entries(*(column[flags] for column in self))


def joined_entries(parts: list[Entries]) -> Entries:
    return Entries(*map(np.concatenate, zip(Entries(), *parts, strict=True)))


def _entries_of(positions: Array, keys: Array) -> Entries:
    queries, columns = np.nonzero(positions >= 0)
    return Entries(queries, positions[queries, columns].astype(np.int64), keys[queries, columns])


def _ranked(entries: Entries, count: int, width: int) -> tuple[Array, Array]:
    """Return the positions and keys of each query's first `width` entries."""
    entries = entries.where(np.lexsort((entries.positions, entries.keys, entries.queries)))
    ranks = np.arange(len(entries.queries)) - entries.queries.searchsorted(entries.queries)
    positions, keys, kept = np.full((count, width), -1), np.full((count, width), np.inf), ranks < width
    places = entries.queries[kept], ranks[kept]
    positions[places], keys[places] = entries.positions[kept], entries.keys[kept]
    return positions, keys


@dataclass(frozen=True, eq=False)
class Screen:
    """Finds the new rows that lie within the radii of some queries."""

    queries: QuerySet
    frame: Frame

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array]:
        """The placed queries, their squared lengths, and their radii as squared distances in the frame."""
        frame, vectors, radii = self.frame, self.queries.vectors.astype(np.float64), self.queries.radii
        placed = frame.place_queries(vectors)
        with np.errstate(all="ignore"):
            limits = np.square(radii / frame.unit)
            if frame.is_dot:
                length = frame.query_length / frame.unit
                limits = 2 * length * (length + radii / frame.unit / np.linalg.norm(vectors, axis=1))
        limits[np.isnan(limits) | (np.abs(placed).max(axis=1, initial=0) >= MAX_QUERY)] = np.inf
        return placed.astype(np.float32), np.einsum("ij,ij->i", placed, placed), limits + 1e-9 * np.abs(limits)

    def _candidates(self, rows: Array) -> tuple[Array, Array]:
        (vectors, squares, limits), placed = self._terms, self.frame.place_rows(rows)
        keep = 1 - (rows.shape[1] + 16) * 2.0**-22  # It allows for the rounding of float32.
        own = keep * np.einsum("ij,ij->i", placed, placed) + self.frame.offsets(placed)
        products = product(vectors, np.ascontiguousarray(-2 * placed.T, np.float32))
        return np.divmod(np.flatnonzero(products + own <= (limits - keep * squares)[:, None]), len(rows))

    def _keys(self, rows: Rows, queries: Array, places: Array, metric: Metric) -> Array:
        keys = np.empty(len(queries))
        for span in spans(len(keys), _PAIRS_AT_ONCE // rows.shape[1]):
            vectors = self.queries.vectors[queries[span]].astype(np.float64)
            keys[span] = rank_exactly(rows, places[span, None], vectors, 1, metric)[1][:, 0]
        return keys

    def _screened(self, rows: Rows) -> Entries:
        parts = []
        for span in spans(rows.shape[0], _PAIRS_AT_ONCE // len(self.queries)):
            which, places = self._candidates(dense_block(rows, span))
            places += span.start
            parts.append(Entries(which, places, self._keys(rows, which, places, self.queries.metric)))
        return joined_entries(parts)

    def _searched(self, rows: Rows) -> tuple[Entries, Entries]:
        """Return each query's nearest rows, and a fence behind them."""
        from lowdist.evaluation.vectors import true_neighbors  # A process that only searches does not need it.

        queries, count = self.queries, len(self.queries)
        length = queries.neighbors.shape[1] + queries.excluded.shape[1] + 1
        positions, keys = true_neighbors(rows, queries.metric, queries.vectors.astype(np.float64), length)
        return _entries_of(positions, keys), Entries(np.arange(count), np.full(count, FENCE), keys[:, -1])

    def entries(self, rows: Rows, positions: Array) -> Entries:
        """Return the pairs for new rows, which have these positions."""
        queries = self.queries
        if not len(queries):
            return Entries()
        found, fences = self._searched(rows) if len(positions) > _MAX_SCREENED else (self._screened(rows), Entries())
        keys = found.keys
        if queries.excluded.shape[1]:
            gaps = (
                keys if queries.metric.is_nonnegative else self._keys(rows, found.queries, found.positions, EUCLIDEAN)
            )
            limits = queries.copy_radii[found.queries]
            keys = np.where(gaps <= _SAME_SHARE * limits, SAME, np.where(gaps <= limits, NEAR_COPY, keys))
        found = joined_entries([Entries(found.queries, positions[found.positions], keys), fences])
        return found.where(found.keys < queries.radii[found.queries])


@dataclass(frozen=True, eq=False)
class Tracker:
    screen: Screen
    entries: Entries = field(default_factory=Entries)  # Of the rows encoded since the queries' lists were rebuilt.
    is_full: bool = False  # Whether they should be rebuilt now.

    def with_entries(self, parts: list[Entries]) -> "Tracker":
        entries, has_fence = joined_entries([self.entries, *parts]), any(FENCE in part.positions for part in parts)
        return Tracker(
            self.screen, entries, self.is_full or has_fence or len(entries.keys) > self.screen.queries.keys.size
        )

    def present(self, removed: Bitmap, more: Entries | None = None) -> QuerySet:
        """Return the queries with their neighbours among the present rows."""
        queries, new = self.screen.queries, joined_entries([self.entries, more or Entries()])
        (count, width), radii, is_fence = queries.neighbors.shape, queries.radii.copy(), new.positions == FENCE
        np.minimum.at(radii, new.queries[is_fence], new.keys[is_fence])
        entries = joined_entries([_entries_of(queries.neighbors, queries.keys), new.where(~is_fence)])
        entries = entries.where(~removed.flags(entries.positions) & (entries.keys <= radii[entries.queries]))
        is_copy = entries.keys <= NEAR_COPY
        positions, keys = _ranked(entries.where(~is_copy), count, width + 1)
        excluded = queries.excluded
        if excluded.shape[1]:
            copies = joined_entries([_entries_of(excluded[:, 1:], 0.0 * excluded[:, 1:]), entries.where(is_copy)])
            copies = copies.where(~removed.flags(copies.positions))
            most = min(int(np.bincount(copies.queries).max(initial=0)), MAX_COPIES)
            own, same = excluded[:, 0].copy(), entries.where(entries.keys == SAME)
            same = same.where(removed.flags(own[same.queries]))
            own[same.queries] = same.positions  # A row that was written again still stands in.
            excluded = np.column_stack(
                [own, _ranked(copies.where(copies.positions != own[copies.queries]), count, most)[0]]
            )
        lists = {"neighbors": positions[:, :-1], "keys": keys[:, :-1], "radii": np.minimum(radii, keys[:, -1])}
        return replace(queries, excluded=excluded, **lists)  # type: ignore[arg-type]

    def rebuilt(self, removed: Bitmap) -> "Tracker":
        if not len(self.entries.keys) and not removed.flags(self.screen.queries.neighbors).any():
            return self
        return Tracker(Screen(self.present(removed), self.screen.frame))

    def without_removed_rows(self, removed: Bitmap, tail: Array, tail_positions: Array) -> "Tracker":
        """Drop the queries that are copies of removed rows, and of no present one."""
        queries, entries = self.present(removed), self.screen.entries(tail, tail_positions)
        is_kept = removed.flags(queries.excluded[:, :1]).sum(axis=1) == 0
        is_kept[entries.queries[entries.keys == SAME]] = True
        return Tracker(Screen(queries[is_kept], self.screen.frame))
