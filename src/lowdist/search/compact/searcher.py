"""The two forms of an index's rows, each with its search: `CodedRows`, and `PlainRows` for an index of few rows."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple, NoReturn

import numpy as np

from lowdist.codecs.planes._scan_kernels import BLOCK
from lowdist.distances.metrics import METRICS, Metric
from lowdist.inputs.arrays import Rows, dense_block, require_finite
from lowdist.inputs.unit_rows import zero_row_error
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.threads import spans
from lowdist.search.compact._search_kernels import Scope, kernel_arguments, search_queries
from lowdist.search.compact.model import Model
from lowdist.search.compact.reranking import rank_exactly
from lowdist.search.compact.segment import Segment
from lowdist.search.exact.searcher import QUERIES, damaged_index
from lowdist.search.metrics import search_metric

ORIGINALS = "rerank"  # In error messages.
_SEARCH_METRICS = {name: search_metric(name) for name in METRICS}
_ALL_ALLOWED = read_only(np.empty(0, np.uint16))
_MAX_COPIED_SHARE = 0.25  # A filter that allows at most this share of the rows gets its own copy of their codes.
_PROBE_GROWTH = 0.5  # For more neighbours than were tuned for, probes grow as k to this power.
_FILTER_MARGIN = 1.4  # Allowed rows can lie far off, where coarse estimates are worse than the margin was tuned for.
_SLOTS_AT_ONCE = 1 << 16
FINGERPRINT_SHAPE = _FINGERPRINTS, _FINGERPRINT_AXES = 64, 8
_FINGERPRINT_TOLERANCE = 0.05


class Tuning(NamedTuple):
    """How to search for the `k` nearest rows."""

    k: int
    probes: int
    margin: float
    rerank_factor: int  # A search with the originals reads so many for each neighbour.

    def shortlist(self, k: int) -> int:
        return self.rerank_factor * max(k, min(self.k, 10))


class Selection(NamedTuple):
    """The rows that a search may return: the arguments of the kernel for coded rows, or positions for plain ones."""

    size: int
    arguments: tuple[object, ...]
    positions: Array | None = None
    probe_factor: float = 1.0  # By which the probes grow, to make up for the rows that are left out.
    is_filtered: bool = True


def check_queries(queries: Array, metric: Metric) -> None:
    require_finite(queries, QUERIES)
    if metric.normalizes and not (has_direction := queries.any(axis=1)).all():
        raise zero_row_error(QUERIES, int(has_direction.argmin()))


@dataclass(frozen=True, eq=False)
class PlainRows:
    """Rows as they were given. Every search is exact."""

    rows: Array
    metric: Metric
    lists = probes = 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.rows.shape[1]

    @property
    def row_bytes(self) -> int:
        return int(self.rows.itemsize * self.rows.shape[1])

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    @cached_property
    def everything(self) -> Selection:
        return Selection(len(self.rows), (), np.arange(len(self.rows)), is_filtered=False)

    def select(self, mask: Array) -> Selection:
        return Selection(int(mask.sum()), (), np.flatnonzero(mask))

    def decode(self, positions: Array) -> Array:
        return self.rows[positions]

    def check_originals(self, originals: Rows) -> None:
        """Originals are never read."""

    def search(
        self, queries: Array, k: int, probes: int | None, selection: Selection, originals: Rows | None
    ) -> tuple[Array, Array]:
        assert selection.positions is not None
        if not np.isfinite(queries).all() or self.metric.normalizes:
            check_queries(queries, self.metric)
        positions, keys, is_whole = rank_exactly(self.rows, selection.positions[None], queries, k, self.metric)
        if not is_whole:
            _SEARCH_METRICS[self.metric.name].check_queries(queries, QUERIES)
            raise damaged_index("a row holds NaN or infinity")
        return positions, _SEARCH_METRICS[self.metric.name].to_distances(keys)


@dataclass(frozen=True, eq=False)
class CodedRows:
    """Encoded rows in inverted lists. Threads can share one."""

    model: Model
    segment: Segment
    biases: Array  # See `Scope`. These are all finite.
    tuning: Tuning
    metric: Metric
    fingerprints: Array  # A few coordinates of a few original rows, by which the right originals are recognised.
    end: int  # All positions are below this.

    @property
    def shape(self) -> tuple[int, int]:
        return self.end, self.model.encoder.width

    @property
    def lists(self) -> int:
        return self.model.centroids.size

    @property
    def probes(self) -> int:
        return self.tuning.probes

    @property
    def row_bytes(self) -> int:
        return self.segment.row_bytes

    @property
    def nbytes(self) -> int:
        parts = (*self.model.frame, *self.model.centroids, *self.model.encoder.codebook, *self.segment, self.biases)
        return sum(part.nbytes for part in parts if isinstance(part, np.ndarray))

    def _arguments(self, segment: Segment, allowed: Array, sizes: Array) -> tuple[object, ...]:
        scope = Scope(segment, read_only(allowed), read_only(np.where(sizes > 0, self.biases, np.float32(np.inf))))
        return kernel_arguments(self.model.frame, self.model.centroids, self.model.encoder.codebook, scope)

    @cached_property
    def everything(self) -> Selection:
        arguments = self._arguments(self.segment, _ALL_ALLOWED, np.diff(self.segment.starts))
        return Selection(len(self.segment.records), arguments, is_filtered=False)

    @cached_property
    def _slots(self) -> Array:
        """The slot of each position."""
        slots: Array = np.full(self.end, -1, np.int32 if self.end < 1 << 31 else np.int64)
        for span in spans(len(self.segment.records), _SLOTS_AT_ONCE):
            slots[np.minimum(self.segment.positions(span), self.end - 1)] = np.arange(span.start, span.stop)
        if (slots < 0).any():
            raise damaged_index("some of its rows cannot be found")
        return slots

    def select(self, mask: Array) -> Selection:
        """Prepare a search among the flagged positions."""
        flags = np.zeros(len(self.segment.blocks) * BLOCK, np.bool_)
        flags[self._slots[mask]] = True
        slots, segment, allowed = np.flatnonzero(flags), self.segment, _ALL_ALLOWED
        if len(slots) == self.end:
            return self.everything
        sizes = np.diff(np.searchsorted(slots, segment.starts))
        if len(slots) <= _MAX_COPIED_SHARE * self.end:
            segment = segment.take(slots)
        else:
            allowed = np.packbits(flags, bitorder="little").view("<u2")
        thinning = np.diff(self.segment.starts)[sizes > 0].sum() / max(len(slots), 1)
        return Selection(len(slots), self._arguments(segment, allowed, sizes), None, float(thinning) ** _PROBE_GROWTH)

    def decode(self, positions: Array) -> Array:
        return self.model.decode(self.segment, self._slots[positions].astype(np.int64))

    def check_originals(self, originals: Rows) -> None:
        """Raise unless these seem to be the indexed rows, in their order. They may be rounded, as to float16."""
        given = fingerprint(self.model, originals)
        gaps = np.linalg.norm(given - self.fingerprints, axis=1)
        sizes = np.linalg.norm(self.fingerprints, axis=1)
        if (is_other := ~(gaps <= _FINGERPRINT_TOLERANCE * (sizes + np.median(sizes)) + 1e-6)).any():
            raise InputError(
                f"{ORIGINALS}: row {_fingerprinted(self.end)[is_other.argmax()]} (counting from 0) is not the row that "
                "was indexed at that position. Give the original rows, in their original order."
            )

    def probes_for(self, k: int) -> int:
        tuning = self.tuning
        return tuning.probes if k <= tuning.k else ceil(tuning.probes * (k / tuning.k) ** _PROBE_GROWTH)

    def search_codes(self, queries: Array, k: int, probes: int, selection: Selection) -> tuple[Array, Array, int]:
        """Return the positions and estimated distances for float64 queries, and the number of rows scanned."""
        count, margin = len(queries), self.tuning.margin
        positions, distances = np.empty((count, k), np.int64), np.empty((count, k))
        if selection.is_filtered:
            probes, margin = ceil(probes * selection.probe_factor), margin * _FILTER_MARGIN
        settings = min(probes, len(self.biases)), margin, self.end, selection.is_filtered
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


def _fingerprinted(end: int) -> Array:
    return np.arange(_FINGERPRINTS) * (end - 1) // (_FINGERPRINTS - 1)


def fingerprint(model: Model, rows: Rows) -> Array:
    """Return the leading coordinates of some evenly spaced rows."""
    some = dense_block(rows, _fingerprinted(rows.shape[0]), np.float64)
    axes = model.encoder.codebook.matrix(some.shape[1], _FINGERPRINT_AXES)
    with np.errstate(all="ignore"):
        return np.asarray(model.frame.place_rows(some) @ (axes / np.linalg.norm(axes, axis=1)[:, None]).T)
