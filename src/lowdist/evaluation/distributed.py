"""Exact neighbours among the rows of a Dask array. Each block is searched on its worker, and only results leave it."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from lowdist.evaluation.scan import Nearest, NeighborSearch
from lowdist.evaluation.vectors import vector_search
from lowdist.inputs.arrays import Rows
from lowdist.inputs.distributed import gather_rows, rows_per_block, split_into_blocks
from lowdist.runtime.distributed import DaskArray, tree_reduce
from lowdist.runtime.errors import rows_counted_from
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on
from lowdist.runtime.threads import on_this_thread, spans

_BLOCKS_AT_ONCE = 8  # In a range search. More keep more workers busy, and take more of the client's memory.


def fetch_rows(rows: DaskArray, positions: Array) -> Rows:
    return gather_rows(split_into_blocks(rows, rows_per_block(rows), "The array"), positions).compute()


class DaskSearch:
    """A `NeighborSearch` that takes the arguments of `vector_search`."""

    def __init__(self, rows: DaskArray, distance: str, vectors: Rows, excluded: Array, size: int | None = None) -> None:
        """`size` is the number of rows in a block."""
        from dask import delayed

        self.count, self.excluded = rows.shape[0], excluded
        self._blocks, shared = split_into_blocks(rows, size or rows_per_block(rows), "The array"), delayed(vectors)
        self._searches = [
            delayed(vector_search)(own.rows, distance, shared, excluded - own.start) for own in self._blocks
        ]

    def nearest(self, length: int) -> Nearest:
        from dask import delayed

        parts = zip(self._searches, self._blocks, strict=True)
        return tree_reduce([delayed(_nearest)(search, block.start, length) for search, block in parts], _merge)

    def distances(self, queries: Array, positions: Array) -> Array:
        from dask import compute, delayed

        places, tasks, out = [], [], np.empty(len(queries))
        for search, block in zip(self._searches, self._blocks, strict=True):
            if len(own := np.flatnonzero((positions >= block.start) & (positions < block.start + block.size))):
                places.append(own)
                tasks.append(delayed(_distances)(search, queries[own], positions[own] - block.start))
        for own, distances in zip(places, compute(*tasks), strict=True):
            out[own] = distances
        return out

    def within(self, queries: Array, radii: Array) -> Iterator[tuple[Array, Array]]:
        from dask import compute, delayed

        parts = zip(self._searches, self._blocks, strict=True)
        tasks = [delayed(_within)(search, block.start, queries, radii) for search, block in parts]
        for span in spans(len(tasks), _BLOCKS_AT_ONCE):
            found, positions = np.hstack(compute(*tasks[span]))
            yield found, positions


@on_this_thread()
def _nearest(search: NeighborSearch, start: int, length: int) -> Nearest:
    with shown_on(None), rows_counted_from(start):
        found = search.nearest(length)
    return found._replace(positions=found.positions + start)


def _merge(parts: list[Nearest]) -> Nearest:
    return reduce(Nearest.merge, parts)


@on_this_thread()
def _distances(search: NeighborSearch, queries: Array, positions: Array) -> Array:
    return search.distances(queries, positions)


@on_this_thread()
def _within(search: NeighborSearch, start: int, queries: Array, radii: Array) -> Array:
    return np.hstack([np.array([found, positions + start]) for found, positions in search.within(queries, radii)])
