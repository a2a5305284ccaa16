"""Searching for a batch of queries on all threads, and decoding many rows."""

import numpy as np

from lowdist.inputs.arrays import Rows, dense_block, require_finite
from lowdist.runtime.errors import rows_counted_from
from lowdist.runtime.memory import Array, require_memory
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map, spans, thread_count
from lowdist.search.compact.filtering import Selection
from lowdist.search.compact.searcher import CodedRows, PlainRows
from lowdist.search.snapshot import QUERIES

_MIN_BATCH, _MAX_BATCH, _BATCHES_PER_THREAD = 8, 128, 4
_DECODED_NUMBERS = 1 << 19


def decode_rows(rows: CodedRows | PlainRows, positions: Array) -> Array:
    width = rows.dim
    require_memory(8 * len(positions) * width, f"{len(positions):,} decoded rows", "Decode them in blocks.")
    out = np.empty((len(positions), width))
    for span in spans(len(positions), _DECODED_NUMBERS // width):
        out[span] = rows.decode(positions[span])
    return out


def leave_out(own: Array, positions: Array, *others: Array) -> list[Array]:
    """Drop each query's own position from its results, or else its last result."""
    order = np.argsort(positions == own[:, None], axis=1, kind="stable")[:, :-1]
    return [np.take_along_axis(part, order, axis=1) for part in (positions, *others)]


def search_batches(
    rows: CodedRows | PlainRows,
    queries: Rows | None,
    k: int,
    probes: int | None,
    selection: Selection,
    originals: Rows | None,
) -> tuple[Array, Array]:
    """Return the positions and distances of each query's neighbours. Without queries, the rows are the queries."""
    count, present = (rows.count, rows.positions) if queries is None else (queries.shape[0], None)
    k = max(min(k, selection.size - (queries is None)), 0)
    require_memory(32 * count * k, f"{k:,} neighbours for each of {count:,} queries", "Ask in batches.")
    positions, distances = np.empty((count, k), np.int64), np.empty((count, k))
    if not k:
        require_finite(positions if queries is None else queries, QUERIES)
        return positions, distances

    def search(span: slice) -> None:
        source, own = (queries, np.arange(span.start, span.stop)) if present is None else (originals, present[span])
        vectors = decode_rows(rows, own) if source is None else np.array(dense_block(source, own, np.float64))
        with rows_counted_from(span.start):
            found = rows.search(vectors, k + (queries is None), probes, selection, originals)
        positions[span], distances[span] = leave_out(own, *found) if queries is None else found

    if count <= _MIN_BATCH:
        search(slice(0, count))
        return positions, distances
    batches = spans(count, min(max(count // (thread_count() * _BATCHES_PER_THREAD), _MIN_BATCH), _MAX_BATCH))
    with task("Searching", len(batches)) as advance:
        parallel_map(search, batches, advance)
    return positions, distances
