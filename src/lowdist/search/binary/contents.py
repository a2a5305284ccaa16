"""`BitRows`: the `Snapshot` of an index of bits. Its rows are 64-bit words, as `spaces/bits.py` packs them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lowdist.distances.metrics import JACCARD
from lowdist.distances.norms import computer_for
from lowdist.runtime.files.container import Json, Member
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map
from lowdist.search.binary._kernels import Panels, scan
from lowdist.search.binary.hashing import Plan, Table, build_tables, choose_plan, join_by_tables
from lowdist.search.binary.panels import signature_width, sort_into_panels, with_signatures
from lowdist.search.hits import Consumer
from lowdist.search.segmented import ALL_ALLOWED, Results, Search, SegmentedRows, batches, collect_hits
from lowdist.search.snapshot import saved_part


@dataclass
class _Hashing:
    """The tables for one radius. They are built once scans have cost as much as building them would."""

    radius: int
    plan: Plan | None
    spent: float = 0.0
    tables: list[Table] | None = None


class BitSegment:
    def __init__(self, rows: Array, is_jaccard: bool) -> None:
        self.rows, self._is_jaccard, self._width = read_only(rows), is_jaccard, signature_width(rows)
        self._hashing: _Hashing | None = None

    @cached_property
    def _by_count(self) -> tuple[Panels, Array]:
        """The rows in order of their set bits, and the number of those in each slot."""
        signed = with_signatures(self.rows, self._width)
        panels = sort_into_panels(signed, signed.counts, 64 * self.rows.shape[1] + 1)[0]
        return panels, signed.counts[panels.order]

    @property
    def nbytes(self) -> int:
        (panels, counts), tables = self._by_count, (self._hashing and self._hashing.tables) or []
        return sum(part.nbytes for part in (*panels, counts)) + sum(table.nbytes for table in tables)

    def _tables(self, radius: int, count: int) -> list[Table] | None:
        if (hashing := self._hashing) is None or hashing.radius != radius:
            hashing = self._hashing = _Hashing(radius, choose_plan(self.rows, self._width, radius, False))
        if hashing.plan and hashing.tables is None:
            hashing.spent += count * (len(self.rows) * self._width - hashing.plan.query_cost)
            if hashing.spent >= hashing.plan.build_cost:
                hashing.tables = build_tables(self.rows, self._width, hashing.plan.masks)
        return hashing.tables

    def searcher(self, radius: float | None, count: int) -> Search:
        is_small = radius is not None and not self._is_jaccard and radius < 64 * self.rows.shape[1]
        tables = self._tables(int(radius or 0), count) if is_small else None
        by_count = None if tables else self._by_count

        def search(rows: Array, results: Results) -> None:
            queries = with_signatures(read_only(rows), self._width)
            if by_count:
                scan(*by_count, queries, np.zeros(len(rows), np.int64), self._is_jaccard, results)
            for table in tables or ():
                table.probe(queries, results)

        return search

    def join(self, radius: float, consume: Consumer) -> None:
        rows, width = self.rows, self._width
        if not self._is_jaccard and (plan := choose_plan(rows, width, int(min(radius, 1e9)), True)):
            return join_by_tables(rows, width, plan.masks, radius, consume)
        (panels, counts), parts = self._by_count, batches(len(rows))

        def with_later_slots(span: slice) -> None:
            own = panels.order[span].astype(np.int64)
            queries, starts = with_signatures(read_only(rows[own]), width), np.arange(span.start, span.stop) + 1
            hits = collect_hits(
                partial(scan, panels, counts, queries, starts, self._is_jaccard), radius, own, ALL_ALLOWED
            )
            consume(hits._replace(queries=own[hits.queries]))
            advance(len(rows) - span.start)

        with task("Comparing all rows", sum(len(rows) - span.start for span in parts)) as advance:
            parallel_map(with_later_slots, parts)


@dataclass(frozen=True, eq=False)
class BitRows(SegmentedRows):
    @property
    def kind(self) -> str:
        return "bit-index"

    @property
    def strategy(self) -> str:
        return "popcount"

    def prepare(self, rows: Array, name: str, normalize: bool = False) -> Array:
        return rows

    def segment_of(self, rows: Array) -> BitSegment:
        return BitSegment(rows, self.metric == JACCARD)

    def representatives(self, rows: Array) -> Array:
        return computer_for(rows.view(np.uint32), "l2").representatives()  # Floats hold 32 bits exactly.

    def to_arrays(self) -> tuple[dict[str, Json], dict[str, Member]]:
        return {}, {"rows": [segment.rows.view(np.uint8) for segment in self.segments] or np.empty((0, 0), np.uint8)}

    def restored(self, arrays: Mapping[str, Member], count: int, dim: int) -> "BitRows":
        """Return an index with the saved rows, and no labels."""
        rows = saved_part(arrays, "rows", "u1", count, -(-dim // 64) * 8 * bool(count))
        return (
            replace(self, segments=(self.segment_of(np.require(rows.view(np.uint64), None, "A")),)) if count else self
        )
