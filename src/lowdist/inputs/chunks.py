"""`Chunks`: rows that may be larger than memory, on which one function runs a chunk at a time, here or on Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lowdist.inputs.arrays import Rows, as_rows, dense_block
from lowdist.inputs.distributed import as_dask_rows
from lowdist.inputs.types import Unchecked
from lowdist.runtime.distributed import DaskArray, tree_reduce
from lowdist.runtime.errors import rows_counted_from
from lowdist.runtime.files.memory_maps import release_pages
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import Advance, shown_on
from lowdist.runtime.threads import on_this_thread, spans

Result = TypeVar("Result")

_CHUNK_BYTES = 1 << 28
_MIN_DASK_CHUNKS, _MIN_DASK_ROWS = 16, 4096
_PERSISTED_SHARE = 0.4  # Of the workers' memory. Dask starts to spill at 0.6.


def _no_progress(amount: float) -> None:
    pass


class Chunk(NamedTuple):
    rows: Rows
    first: int  # The position of its first row.
    places: Array  # Of the rows to work on, within `rows`.
    advance: Advance = _no_progress  # It takes a number of rows.


def joined(results: list[list[Result]]) -> list[Result]:
    return [part for result in results for part in result]


def _gather(chunk: Chunk) -> list[Array]:
    return [dense_block(chunk.rows, chunk.places)]


class Chunks(ABC):
    """Results must not depend on where the chunks end, so that any source of the same rows gives the same."""

    shape: tuple[int, int]
    _spans: list[slice]

    @abstractmethod
    def reduce(
        self,
        work: Callable[..., Result],
        merge: Callable[[list[Result]], Result],
        positions: Array | None = None,
        *columns: Array,
        advance: Advance = _no_progress,
    ) -> Result:
        """Merge in order the results of `work(chunk, *its parts of the columns)`. There must be a row to work on.

        `positions` ascend, and the default is all. A column has an entry for each of them. `work` must pickle.
        """

    def take(self, positions: Array) -> Array:
        """Return these rows as dense floats."""
        used, order = np.unique(positions, return_inverse=True)
        return np.concatenate(self.reduce(_gather, joined, used))[order]

    def _tasks(self, positions: Array | None, columns: tuple[Array, ...]) -> Iterator[tuple[int, Any, list[Array]]]:
        """Yield the number of each chunk that has work, its places or None for all, and its parts of the columns."""
        for number, span in enumerate(self._spans):
            own = span if positions is None else slice(*positions.searchsorted([span.start, span.stop]))
            if own.start < own.stop:
                places = None if positions is None else (positions[own] - span.start).astype(np.int32)
                yield number, places, [column[own] for column in columns]


def _run(
    work: Callable[..., Result], rows: Rows, first: int, places: Array | None, columns: list[Array], advance: Advance
) -> Result:
    with rows_counted_from(first):
        return work(Chunk(rows, first, np.arange(rows.shape[0]) if places is None else places, advance), *columns)


class LocalChunks(Chunks):
    """A large memory map lets go of each chunk's pages after use. Any other array is one chunk."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.shape, whole = rows, rows.shape, rows
        while isinstance(getattr(whole, "base", None), np.ndarray):
            whole = whole.base
        is_large = isinstance(whole, np.memmap) and whole.mode != "c" and rows.nbytes > 4 * _CHUNK_BYTES
        self._is_split = is_large
        self._spans = spans(len(rows), _CHUNK_BYTES // rows[0].nbytes) if is_large else [slice(0, rows.shape[0])]

    def reduce(
        self,
        work: Callable[..., Result],
        merge: Callable[[list[Result]], Result],
        positions: Array | None = None,
        *columns: Array,
        advance: Advance = _no_progress,
    ) -> Result:
        results: list[Result] = []
        for number, places, own in self._tasks(positions, columns):
            span = self._spans[number]
            results.append(
                _run(work, self.rows[span] if self._is_split else self.rows, span.start, places, own, advance)
            )
            results = results if len(results) == 1 else [merge(results)]
            if self._is_split:
                release_pages(self.rows)
        return results[0]


class Subset(Chunks):
    """The rows of another source at some ascending positions, as if there were no others."""

    def __init__(self, source: Chunks, positions: Array) -> None:
        self._source, self._positions, self.shape = source, positions, (len(positions), source.shape[1])

    def reduce(
        self,
        work: Callable[..., Result],
        merge: Callable[[list[Result]], Result],
        positions: Array | None = None,
        *columns: Array,
        advance: Advance = _no_progress,
    ) -> Result:
        numbers = np.arange(self.shape[0]) if positions is None else positions
        own = partial(_run_on_subset, work, merge)
        return self._source.reduce(own, merge, self._positions[numbers], numbers, *columns, advance=advance)


def _run_on_subset(
    work: Callable[..., Result], merge: Callable[[list[Result]], Result], chunk: Chunk, numbers: Array, *columns: Array
) -> Result:
    """The copied rows are numbered on from the first, which is right if they are all of the subset's."""
    results = []
    for span in spans(len(numbers), _CHUNK_BYTES // 8 // chunk.rows.shape[1]):
        rows, own = chunk.rows[chunk.places[span]], [column[span] for column in columns]
        results.append(work(Chunk(rows, int(numbers[span][0]), np.arange(rows.shape[0]), chunk.advance), *own))
    return merge(results)


def _run_on_worker(work: Callable[..., Result], block: Unchecked, *task: Any) -> Result:
    with on_this_thread(), shown_on(None):
        first, places, columns = task
        return _run(work, as_rows(block, "The array"), first, places, columns, _no_progress)


def evenly_chunked(rows: DaskArray) -> DaskArray:
    """Rechunk an array from `as_dask_rows` if its chunks are too large, too small, or too few for several workers."""
    most = max(_CHUNK_BYTES // (rows.shape[1] * rows.dtype.itemsize), 1)
    size = min(max(-(-len(rows) // _MIN_DASK_CHUNKS), _MIN_DASK_ROWS), most // 2 + 1)
    return rows if size // 4 <= max(rows.chunks[0]) <= min(most, 4 * size) else rows.rechunk((size, -1))


class DaskChunks(Chunks):
    """The array is computed for each pass, unless a cluster has room to keep it."""

    def __init__(self, data: DaskArray, name: str) -> None:
        rows, self._client = evenly_chunked(as_dask_rows(data, name)), running_client()
        self.shape, self.row_bytes = rows.shape, rows.shape[1] * rows.dtype.itemsize
        if self._client:
            limits = self._client.run(lambda dask_worker: dask_worker.memory_manager.memory_limit or 0)
            rows = rows.persist() if rows.nbytes < _PERSISTED_SHARE * sum(limits.values()) else rows
        ends = np.cumsum(rows.chunks[0]).tolist()
        self._rows, self._spans = rows, list(map(slice, [0, *ends], ends))
        self._blocks = rows.to_delayed().ravel()

    def reduce(
        self,
        work: Callable[..., Result],
        merge: Callable[[list[Result]], Result],
        positions: Array | None = None,
        *columns: Array,
        advance: Advance = _no_progress,
    ) -> Result:
        from dask import delayed

        # What the work is bound to, such as the centroids, is sent once and not with each task.
        shared = self._client.scatter([work], hash=False)[0] if self._client else delayed(work, traverse=False)
        results = [
            delayed(_run_on_worker)(shared, self._blocks[number], self._spans[number].start, places, own)
            for number, places, own in self._tasks(positions, columns)
        ]
        result: Result = tree_reduce(results, merge)
        advance(self.shape[0] if positions is None else len(positions))
        return result


def running_client() -> Any:
    """Return the client of a cluster if Dask computes on one, and otherwise None."""
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "scatter") else None
