"""The two forms of an index's rows, each with its search: `CodedRows`, and `PlainRows` for an index of few rows.

Both are immutable, so a search in another thread sees a change whole or not at all. As in a log-structured merge tree,
coded rows are in three runs of falling size, followed by a *tail* of the newest rows, which wait to be encoded
together. A removed row is flagged in a bitmap, and is dropped when its run is next merged.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, sqrt
from typing import NamedTuple, NoReturn, Self

import numpy as np

from lowdist.distances.metrics import METRICS, Metric
from lowdist.inputs.arrays import Rows, dense_block, require_finite
from lowdist.inputs.unit_rows import zero_row_error
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, read_only
from lowdist.search.bitmap import Bitmap
from lowdist.search.compact._search_kernels import search_queries
from lowdist.search.compact.filtering import Run, Selection
from lowdist.search.compact.fingerprints import Fingerprints
from lowdist.search.compact.model import Model
from lowdist.search.compact.reranking import rank_exactly
from lowdist.search.compact.segment import Batch, Segment, arrange
from lowdist.search.exact.searcher import damaged_index
from lowdist.search.metrics import search_metric
from lowdist.search.snapshot import QUERIES

ORIGINALS = "rerank"  # In error messages.
_SEARCH_METRICS = {name: search_metric(name) for name in METRICS}
_PROBE_GROWTH = 0.5  # For more neighbours than were tuned for, probes grow as k to this power.
_FILTER_GROWTH = 0.7  # A filter that leaves one row in n of its lists multiplies the probes by n to this power.
_FILTER_MARGIN = 1.7  # Allowed rows can lie far off, where coarse estimates are worse than the margin was tuned for.
# The last run is copied for each batch, and the middle one each time that the last fills. This balances the two.
_MIN_LAST_RUN, _LAST_RUN_FACTOR = 512, 8


class Tuning(NamedTuple):
    """How to search for the `k` nearest rows."""

    k: int
    probes: int
    margin: float
    rerank_factor: int  # A search with the originals reads so many for each neighbour.

    def shortlist(self, k: int) -> int:
        return self.rerank_factor * max(k, min(self.k, 10))


class RawRows(NamedTuple):
    """Rows as they were given, with their ascending positions."""

    rows: Array
    positions: Array
    placed: Array  # For the search kernel: see `Model.place_tail`. Plain rows have no columns here.

    def joined(self, other: "RawRows") -> "RawRows":
        return RawRows(*map(np.concatenate, zip(self, other, strict=True))) if len(self.rows) else other

    def where(self, flags: Array | slice) -> "RawRows":
        return RawRows(self.rows[flags], self.positions[flags], self.placed[flags])


def _bytes_in(*parts: object) -> int:
    return sum(part.nbytes for part in parts if isinstance(part, np.ndarray))


def check_queries(queries: Array, metric: Metric) -> None:
    require_finite(queries, QUERIES)
    if metric.normalizes and not (has_direction := queries.any(axis=1)).all():
        raise zero_row_error(QUERIES, int(has_direction.argmin()))


@dataclass(frozen=True, eq=False)
class _Rows:
    metric: Metric
    raw: RawRows  # None of them is removed.
    removed: Bitmap
    end: int  # The next position.

    @property
    def count(self) -> int:
        return self.end - self.removed.size

    @property
    def dim(self) -> int:
        return int(self.raw.rows.shape[1])

    @property
    def positions(self) -> Array:
        return np.flatnonzero(~self.removed.mask(self.end))

    def place_raw(self, rows: Array) -> Array:
        return np.empty((len(rows), 0))

    def changed(self, gone: Array | list[int], new: RawRows | None, end: int) -> Self:
        """Return these rows with more raw ones, and then without the positions that are `gone`."""
        raw, removed = self.raw if new is None else self.raw.joined(new), self.removed.with_positions(gone)
        if len(gone) and len(raw.rows) and (np.max(gone) if len(gone) > 1 else gone[0]) >= raw.positions[0]:
            raw = raw.where(~removed.flags(raw.positions))
        return replace(self, raw=raw, removed=removed, end=end)


@dataclass(frozen=True, eq=False)
class PlainRows(_Rows):
    """All rows are raw, and every search is exact."""

    lists = probes = coded_end = shared_bytes = 0

    @classmethod
    def of(cls, rows: Array, metric: Metric) -> "PlainRows":
        return cls(metric, RawRows(rows, np.arange(len(rows)), np.empty((len(rows), 0))), Bitmap(), len(rows))

    @property
    def row_bytes(self) -> int:
        return int(self.raw.rows.itemsize * self.dim)

    @property
    def nbytes(self) -> int:
        return self.raw.rows.nbytes

    @cached_property
    def everything(self) -> Selection:
        return Selection(self.count, places=np.arange(self.count))

    def select(self, allowed: Bitmap, earlier: Selection | None = None) -> Selection:
        places = np.flatnonzero(allowed.flags(self.raw.positions))
        return Selection(len(places), places=places)

    def decode(self, positions: Array) -> Array:
        return self.raw.rows[self.raw.positions.searchsorted(positions)]

    def search(
        self, queries: Array, k: int, probes: int | None, selection: Selection, originals: Rows | None
    ) -> tuple[Array, Array]:
        assert selection.places is not None
        if not np.isfinite(queries).all() or self.metric.normalizes:
            check_queries(queries, self.metric)
        places, keys, is_whole = rank_exactly(self.raw.rows, selection.places[None], queries, k, self.metric)
        if not is_whole:
            _SEARCH_METRICS[self.metric.name].check_queries(queries, QUERIES)
            raise damaged_index("a row holds NaN or infinity")
        return self.raw.positions[places], _SEARCH_METRICS[self.metric.name].to_distances(keys)


@dataclass(frozen=True, eq=False)
class CodedRows(_Rows):
    """Encoded rows in inverted lists, and a raw tail."""

    model: Model
    biases: Array  # What each list adds to its centroid's squared distance when lists are ranked.
    tuning: Tuning
    fingerprints: Fingerprints
    runs: tuple[Run, Run, Run]  # In the order of their positions.
    coded_end: int  # Rows from here on are in the tail.

    @classmethod
    def of(
        cls, plain: PlainRows, model: Model, biases: Array, tuning: Tuning, marks: Fingerprints, segment: Segment
    ) -> "CodedRows":
        """Return one segment's rows. `plain` has the tail, and says which positions there are."""
        raw, empty = plain.raw._replace(placed=model.place_tail(plain.raw.rows)), Run(arrange([], segment, 0))
        coded_end = int(raw.positions[0]) if len(raw.rows) else plain.end
        runs = Run(segment), empty, empty
        return cls(plain.metric, raw, plain.removed, plain.end, model, biases, tuning, marks, runs, coded_end)

    @property
    def lists(self) -> int:
        return self.model.centroids.size

    @property
    def probes(self) -> int:
        return self.tuning.probes

    @property
    def row_bytes(self) -> int:
        return self.runs[0].segment.row_bytes

    @property
    def shared_bytes(self) -> int:
        model = self.model
        return _bytes_in(
            *model.frame, *model.centroids, *model.encoder.codebook, self.biases, self.runs[0].segment.starts
        )

    @property
    def nbytes(self) -> int:
        first, *later = (run.segment for run in self.runs)
        own = _bytes_in(*first[1:], *(part for segment in later if len(segment.records) for part in segment))
        return self.shared_bytes + own + _bytes_in(self.removed.bits, *self.raw)

    @property
    def unmerged(self) -> int:
        """The rows that are in the later runs, and those that are removed but still stored. Both slow a search."""
        first, later = len(self.runs[0]), len(self.runs[1]) + len(self.runs[2])
        return later + (first + later + len(self.raw.rows) - self.count)

    def place_raw(self, rows: Array) -> Array:
        return self.model.place_tail(rows)

    def _merge(self, parts: list[Segment | Batch]) -> Run:
        kept = [(part, np.flatnonzero(~self.removed.flags(part.positions()))) for part in parts]
        return Run(arrange(kept, self.runs[0].segment, self.end))

    def with_batches(self, batches: list[Batch], fingerprints: Fingerprints, coded_end: int) -> "CodedRows":
        """Return these rows with more coded ones, in place of all raw rows below `coded_end`."""
        first, middle, last = self.runs
        if len(last) + sum(len(own.lists) for own in batches) > max(
            _MIN_LAST_RUN, _LAST_RUN_FACTOR * sqrt(len(middle))
        ):
            middle, last = self._merge([middle.segment, last.segment, *batches]), self._merge([])
        else:
            last = self._merge([last.segment, *batches])
        raw, marks = self.raw.where(self.raw.positions >= coded_end), self.fingerprints.joined(fingerprints)
        return replace(self, raw=raw, runs=(first, middle, last), fingerprints=marks, coded_end=coded_end)

    def merged(self, batches: list[Batch] | None = None) -> "CodedRows":
        """Return all coded rows and these batches in one run, with nothing left of removed rows."""
        marks = self.fingerprints.where(~self.removed.flags(self.fingerprints.positions))
        if not self.unmerged and not batches:
            return replace(self, fingerprints=marks)
        run, empty = self._merge([*(run.segment for run in self.runs), *(batches or [])]), self._merge([])
        return replace(self, runs=(run, empty, empty), fingerprints=marks)

    def _arguments(self, runs: tuple[object, ...], biases: Array, tail: RawRows) -> tuple[object, ...]:
        """Return the `index` of `search_queries`. Numba takes several microseconds longer to accept named tuples."""
        return self.model.arguments, runs, biases, self.removed.bits, read_only(tail.placed), read_only(tail.positions)

    @cached_property
    def everything(self) -> Selection:
        first, middle, last = self.runs
        runs = first.arguments, middle.arguments, last.arguments
        return Selection(self.count, self._arguments(runs, self.biases, self.raw))

    def select(self, allowed: Bitmap, earlier: Selection | None = None) -> Selection:
        """Prepare a search among these positions. `earlier` is that of the same filter, before a change."""
        if (allowed := allowed.without(self.removed)).size == self.count:
            return self.everything
        known = {own.run: own for own in earlier.runs} if earlier else {}
        if missing := [run for run in dict.fromkeys(self.runs) if run not in known]:
            mask = allowed.mask(self.end)
            known |= {run: run.select(mask, self.removed) for run in missing}
        runs = tuple(known[run] for run in self.runs)
        sizes, live_sizes = (np.sum([getattr(own, name) for own in runs], axis=0) for name in ("sizes", "live_sizes"))
        biases = read_only(np.where(sizes > 0, self.biases, np.float32(np.inf)))
        tail = self.raw.where(allowed.flags(self.raw.positions))
        thinning = max(float(live_sizes[sizes > 0].sum() / max(sizes.sum(), 1)), 1)
        arguments = self._arguments(tuple(own.arguments for own in runs), biases, tail)
        return Selection(allowed.size, arguments, None, thinning**_FILTER_GROWTH, runs)

    def decode(self, positions: Array) -> Array:
        """Return approximations of rows that are not removed."""
        out, is_raw = np.empty((len(positions), self.dim)), positions >= self.coded_end
        placed = self.raw.placed[self.raw.positions.searchsorted(positions[is_raw]), : self.dim]
        out[is_raw], left = placed * self.model.frame.unit + self.model.frame.origin, np.flatnonzero(~is_raw)
        for run in self.runs:
            if (is_here := (slots := run.slots_of(positions[left])) >= 0).any():
                out[left[is_here]], left = self.model.decode(run.segment, slots[is_here]), left[~is_here]
        if len(left):
            raise damaged_index("some of its rows cannot be found")
        return out

    def probes_for(self, k: int) -> int:
        tuning = self.tuning
        return tuning.probes if k <= tuning.k else ceil(tuning.probes * (k / tuning.k) ** _PROBE_GROWTH)

    def search_codes(self, queries: Array, k: int, probes: int, selection: Selection) -> tuple[Array, Array, int]:
        """Return the positions and estimated distances for float64 queries, and the number of rows scanned."""
        count, margin, is_filtered = len(queries), self.tuning.margin, bool(selection.runs)
        positions, distances = np.empty((count, k), np.int64), np.empty((count, k))
        if is_filtered:
            probes, margin = ceil(probes * selection.probe_factor), margin * _FILTER_MARGIN
        settings = min(probes, len(self.biases)), margin, self.end, is_filtered
        answered, scanned, _ = search_queries(selection.arguments, settings, queries, positions, distances)
        if answered < count:
            self._raise_failure(queries)
        return positions, distances, scanned

    def _raise_failure(self, queries: Array) -> NoReturn:
        check_queries(queries, self.metric)
        _SEARCH_METRICS[self.metric.name].check_queries(queries, QUERIES)
        raise damaged_index("some of its rows cannot be found or measured")

    def search(
        self, queries: Array, k: int, probes: int | None, selection: Selection, originals: Rows | None
    ) -> tuple[Array, Array]:
        """Return each float64 query's k best positions, and their distances. There must be k to find."""
        probes = probes or self.probes_for(k)
        if originals is None:
            return self.search_codes(queries, k, probes, selection)[:2]
        shortlist = self.search_codes(queries, min(self.tuning.shortlist(k), selection.size), probes, selection)[0]
        positions, keys, is_whole = rank_exactly(originals, shortlist, queries, k, self.metric)
        if not is_whole:
            _SEARCH_METRICS[self.metric.name].check_queries(queries, QUERIES)
            rows = dense_block(originals, shortlist := np.unique(shortlist))
            row = shortlist[
                (np.isfinite(rows).all(axis=1) & (rows.any(axis=1) | (not self.metric.normalizes))).argmin()
            ]
            raise InputError(
                f"{ORIGINALS}: row {row} (counting from 0) is not finite or has no cosine, unlike the indexed row."
            )
        return positions, _SEARCH_METRICS[self.metric.name].to_distances(keys)
