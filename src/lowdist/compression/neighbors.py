"""Approximate nearest neighbours of all rows, by an inverted file: each row probes the cells of its nearest centroids.

They only steer the encoder, so a missed neighbour costs a repair or shows in the certificate. Unlike a search of a
`CompactIndex`, the work is cut by cell, so that a worker needs only some of the rows. The same centroids are the
centres that rows are coded against.
"""

from math import log2
from typing import NamedTuple

import numpy as np

from lowdist.codecs.entropy.fitting import Clusters, sample_positions
from lowdist.codecs.protocol import Job, SourceRows
from lowdist.compression._cell_kernels import Cells, Queries, search_cells
from lowdist.compression.originals import Originals
from lowdist.distances.metrics import EUCLIDEAN
from lowdist.distances.pairs import Edges, distinct_pairs
from lowdist.evaluation.dense import DenseSearch
from lowdist.runtime.heap import NO_ID, empty_heaps, push_all, sort_heaps
from lowdist.runtime.memory import Array, aligned_zeros, read_only
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.compact.frame import Frame, fit_frame
from lowdist.search.compact.kmeans import train_centroids
from lowdist.simd.codes import TERMS, byte_block, byte_rows
from lowdist.simd.panels import PANEL

_MAX_SCANNED = 1200  # Up to this many rows, a scan is quicker than compiling the search, and centres do not pay.
# Smaller cells cost more in centres than they save. The second limit keeps the time to assign the rows near linear.
_ROWS_PER_CENTROID, _CENTROIDS_PER_ROOT = 40, 8
_SAMPLES = (8, 12, 16, 24)  # Rows for each centroid, in each iteration of k-means. A last step then takes all.
_PROBES = 16  # The cells that a row probes; twice as many if no audit will repair what these miss.
_MAX_CELL = 1024  # A larger cluster is cut into cells by the distance from its centroid.
_OUTLIER = 4  # A row that is so many times the median distance from its centroid does not move it.
_MAX_ENTRY = 2.0**60  # In the unit of the frame.
_CODE_BYTES_PER_JOB, _NUMBERS_CODED_AT_ONCE, _NUMBERS_PROBING = 1 << 29, 1 << 20, 1 << 23


class NearPairs(NamedTuple):
    pairs: Edges  # Each row with its k nearest others, each pair once.
    reach: Array  # About each row's distance from the furthest of those; 0 if it has none.


class NeighborFinder:
    """Clusters the distinct rows, and then finds their k nearest neighbours. With a k of 0 it only clusters."""

    def __init__(self, originals: Originals, k: int, seed: int, *, thorough: bool = False) -> None:
        self._originals, self._k, distinct = originals, k, originals.distinct
        self.clusters: Clusters | None = None
        if len(distinct) <= _MAX_SCANNED:
            return
        count = 2 ** round(log2(min(len(distinct) / _ROWS_PER_CENTROID, _CENTROIDS_PER_ROOT * len(distinct) ** 0.5)))
        self._frame, centroids = _train(originals, count, seed)
        jobs = [Job((distinct[span],), (distinct[span],)) for span in originals.job_spans(len(distinct))]
        with task("Finding each row's clusters"):
            found = originals.map(
                _probe_job, (self._frame, centroids, min(_PROBES << thorough if k else 1, len(centroids))), jobs
            )
        lists, distances = map(np.concatenate, zip(*found, strict=True))
        self.clusters = _recentred(originals, centroids, count, lists[:, 0], distances / self._scale)
        self._probes = _cells_of(lists, distances)

    @property
    def _scale(self) -> float:
        return 1 / self._frame.unit

    def near_pairs(self) -> NearPairs:
        everything = np.ones(len(self._originals), np.bool_)
        positions, distances, ids = self._nearest(everything, everything)
        reach = np.zeros(len(everything))
        reach[positions] = np.where(ids == NO_ID, 0, distances).max(axis=1, initial=0)
        del distances
        return NearPairs(self._measured(positions, ids), reach)

    def pairs_between(self, queries: Array, members: Array) -> Edges:
        """Return the pairs of each row in the mask `queries` with its k nearest in the mask `members`."""
        return self._measured(*self._nearest(queries, members)[::2])

    def _measured(self, positions: Array, ids: Array) -> Edges:
        is_found, count = ids != NO_ID, len(self._originals)
        pairs = distinct_pairs(np.repeat(positions, is_found.sum(axis=1)), ids[is_found], count)
        first, second = pairs.astype(np.int32 if count < 1 << 31 else np.int64)
        del pairs
        return Edges(first, second, self._originals.distances(first, second))

    def _nearest(self, queries: Array, members: Array) -> tuple[Array, Array, Array]:
        """Return the distinct queries' positions, and their neighbours' distances and positions, or `NO_ID`."""
        originals, distinct = self._originals, self._originals.distinct
        asking, listed = np.flatnonzero(queries[distinct]), np.flatnonzero(members[distinct])
        if self.clusters is None or not self._k:
            return distinct[asking], *_scan(originals, distinct[asking], distinct[listed], self._k)
        cells, probes = self._probes[listed, 0], self._probes[asking]
        order = np.argsort(cells, kind="stable")
        cells, listed, jobs, askers = cells[order], distinct[listed[order]], [], []
        sizes = [span.stop for span in originals.job_spans(len(listed), _PROBES / 4)[:1]]
        for span in _whole_groups(cells, min(*sizes, _CODE_BYTES_PER_JOB // originals.width)):
            own = np.where((probes >= cells[span.start]) & (probes <= cells[span.stop - 1]), probes, -1)
            askers.append(np.flatnonzero(own.max(axis=1) >= 0))
            positions, own = distinct[asking[askers[-1]]], own[askers[-1]]
            jobs.append(Job((listed[span], positions), (listed[span], cells[span], positions, own, self._k)))
        with task("Finding neighbours"):
            found = originals.map(_search_job, self._frame, jobs)
        keys, ids = (
            found[0] if len(jobs) == 1 and len(askers[0]) == len(asking) else _merged(len(asking), askers, found)
        )
        keys /= self._scale
        return distinct[asking], keys, ids


def _scan(originals: Originals, queries: Array, members: Array, k: int) -> tuple[Array, Array]:
    if (count := min(k, len(members) - 1)) < 1:
        return empty_heaps(len(queries), 0)
    rows, places = originals.take(members), members.searchsorted(queries)
    nearest = DenseSearch(rows, rows[places], places).nearest(count)
    return nearest.distances, members[nearest.positions]


def _merged(count: int, askers: list[Array], heaps: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    out = empty_heaps(count, heaps[0][0].shape[1])
    for own, (keys, ids) in zip(askers, heaps, strict=True):
        push_all(*out, np.repeat(own, keys.shape[1]), keys.ravel(), ids.ravel())
    return out


def _whole_groups(groups: Array, size: int) -> list[slice]:
    """Cut an ascending array into spans of about `size`, between its runs of equal numbers."""
    ends = np.unique(
        groups.searchsorted(groups[[span.stop - 1 for span in spans(len(groups), size)]], "right")
    ).tolist()
    return list(map(slice, [0, *ends], ends))


def _train(originals: Originals, count: int, seed: int) -> tuple[Frame, Array]:
    """Return a frame, and at most `count` centroids in the units and the type of the rows."""
    some, metric = sample_positions(originals.distinct, 1024, seed), originals.metric
    sample = originals.part(some)
    frame = fit_frame(
        np.asarray(sample.given[sample.places(some)], np.float64), metric if metric.normalizes else EUCLIDEAN
    )
    frame = frame._replace(unit=max(frame.unit, 0 if metric.normalizes else originals.largest() / _MAX_ENTRY))
    with task("Clustering rows", sum(_SAMPLES) * count) as advance:
        rng = np.random.default_rng([seed, 6])
        placed = train_centroids(originals.chunks, frame, originals.distinct, count, rng, advance, _SAMPLES).centroids
    largest = np.finfo(np.float32).max
    return frame, (placed * frame.unit + frame.origin).clip(-largest, largest).astype(sample.rows.dtype)


def _cells_of(lists: Array, distances: Array) -> Array:
    """Turn each row's nearest centroids into cells: first its own, and then the innermost of each other centroid."""
    order, counts = np.lexsort((distances, lists[:, 0])), np.bincount(lists[:, 0], minlength=lists.max() + 1)
    pieces, own = -(-counts // _MAX_CELL), lists[order, 0]
    ranks = np.arange(len(order)) - (np.cumsum(counts) - counts)[own]
    cells = np.where(counts, np.cumsum(pieces) - pieces, -1).astype(np.int32)[lists]
    cells[order, 0] += ranks * pieces[own] // counts[own]
    return cells


def _recentred(originals: Originals, centroids: Array, count: int, lists: Array, distances: Array) -> Clusters:
    """Move each centroid to the mean of its rows, and add unused ones up to `count`."""
    order, counts = np.lexsort((distances, lists)), np.bincount(lists, minlength=count)
    spreads = np.where(counts, distances[order][(np.cumsum(counts) - counts // 2 - 1).clip(0)], 0)
    order = order[distances[order] <= _OUTLIER * spreads[lists[order]]]
    sorted_lists, positions = lists[order], originals.distinct[order]
    pieces = _whole_groups(sorted_lists, originals.job_spans(len(order))[0].stop)
    jobs = [Job((positions[span],), (positions[span], sorted_lists[span])) for span in pieces]
    centroids = np.resize(centroids, (count, originals.width))
    centroids[counts > 0] = np.concatenate(originals.map(_means_job, None, jobs))
    of_rows = np.zeros(len(originals), np.int32)
    of_rows[originals.distinct] = lists
    return Clusters(centroids, counts, spreads, of_rows)


def _means_job(source: SourceRows, _: None, positions: Array, lists: Array) -> Array:
    def mean(own: Array) -> Array:
        pieces = spans(len(own), _NUMBERS_CODED_AT_ONCE // source.width)
        return np.asarray(sum(source.take(own[span]).sum(axis=0, dtype=np.float64) for span in pieces)) / len(own)

    return np.array(parallel_map(mean, np.split(positions, np.flatnonzero(np.diff(lists)) + 1)))


def _code_cells(frame: Frame, rows: Array, places: Array, ids: Array, sizes: Array) -> Cells:
    """`places` and `ids` list the members of one cell after another."""
    starts = np.append(0, np.cumsum(-(-sizes // PANEL)))
    slots = np.arange(len(ids)) + np.repeat(starts[:-1] * PANEL - (np.cumsum(sizes) - sizes), sizes)
    slot_places, slot_ids = np.full((2, starts[-1] * PANEL), -1)
    slot_places[slots], slot_ids[slots] = places, ids
    spare = np.flatnonzero(slot_ids < 0)
    slot_places[spare] = slot_places[spare // PANEL * PANEL]
    panels = aligned_zeros((starts[-1], -(-rows.shape[1] // 4), PANEL), np.int32)
    terms = aligned_zeros((starts[-1], TERMS, PANEL), np.float32)

    def fill(span: slice) -> None:
        some = rows[slot_places[span.start * PANEL : span.stop * PANEL]]
        panels[span], terms[span] = byte_block(some, 1 / frame.unit, frame.origin / frame.unit)[3:]

    parallel_map(fill, spans(len(panels), _NUMBERS_CODED_AT_ONCE // PANEL // rows.shape[1]))
    return Cells(read_only(rows), slot_places, slot_ids, panels, terms, starts, 1 / frame.unit)


def _code_queries(frame: Frame, rows: Array, ids: Array) -> Queries:
    return Queries(read_only(rows), ids, *byte_rows(rows, 1 / frame.unit, frame.origin / frame.unit))


def _probe_job(source: SourceRows, shared: tuple[Frame, Array, int], positions: Array) -> tuple[Array, Array]:
    """Return each row's nearest centroids, nearest first, and its distance from that one in the frame's unit."""
    (frame, centroids, probes), numbers = shared, np.arange(len(shared[1]))
    cells = _code_cells(frame, centroids, numbers, numbers, np.array([len(numbers)]))

    def search(span: slice) -> tuple[Array, Array]:
        rows = source.take(positions[span])
        keys, ids = empty_heaps(count := len(rows), probes)
        queries = _code_queries(frame, rows, np.full(count, -1))
        search_cells(queries, cells, np.arange(count), np.array([0, count]), keys, ids)
        sort_heaps(keys, ids)
        offsets = np.subtract(rows, centroids[ids[:, 0]], dtype=np.float64) / frame.unit
        return ids.astype(np.int32), np.sqrt(np.einsum("ij,ij->i", offsets, offsets))

    lists, distances = zip(*parallel_map(search, spans(len(positions), (1 << 18) // source.width)), strict=True)
    return np.concatenate(lists), np.concatenate(distances)


def _search_job(
    source: SourceRows, frame: Frame, members: Array, cells: Array, positions: Array, probes: Array, k: int
) -> tuple[Array, Array]:
    """Return a heap of the k nearest `members` for each of the `positions`. A probe of -1 is for other jobs."""
    first, sizes = cells[0], np.bincount(cells - cells[0])
    coded, (keys, ids) = (
        _code_cells(frame, source.rows, source.places(members), members, sizes),
        empty_heaps(len(positions), k),
    )

    def search(span: slice) -> None:
        queries = _code_queries(frame, source.take(positions[span]), positions[span])
        for own in np.split(probes[span], [1], axis=1):  # A row's own cell gives it a small radius for the others.
            probers, columns = np.nonzero(own >= 0)
            probed = (own[probers, columns] - first).astype(np.min_scalar_type(len(sizes)))
            starts = np.append(0, np.cumsum(np.bincount(probed, minlength=len(sizes))))
            search_cells(queries, coded, probers[np.argsort(probed, kind="stable")], starts, keys[span], ids[span])

    parallel_map(search, spans(len(positions), min(_NUMBERS_PROBING // source.width, len(positions) // 4 + 1)))
    return keys, ids
