"""Duplicates and leaks on Dask. The workers search blocks with an `Index`, and only close pairs reach the client."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lowdist.distances.metrics import INDEX_METRICS
from lowdist.inputs.arrays import Rows, require_finite
from lowdist.inputs.chunks import Chunk, DaskChunks, joined
from lowdist.inputs.distributed import split_into_blocks
from lowdist.runtime.distributed import DaskArray, tree_reduce
from lowdist.runtime.errors import RowError, rows_counted_from
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import muted
from lowdist.runtime.progress import shown_on
from lowdist.runtime.threads import on_this_thread
from lowdist.search.duplicates import SAMPLED_ROWS, Join, self_join
from lowdist.search.hits import Consumer, Hits, collect_pairs
from lowdist.search.index import Index, hits_in_batches, index_for_radius, rows_for_duplicates
from lowdist.search.leaks import Leaks, LeakSearch
from lowdist.search.snapshot import ARRAY, QUERIES
from lowdist.spaces.bits import Bits, as_bits
from lowdist.spaces.points import Points, PointSet

# Each block meets every other, so few large ones cost least. These many give each thread a few pairs of them.
_BLOCKS_PER_THREAD, _LEAST_ROWS, _MOST_BYTES = 2, 1024, 1 << 27


class RowForm(NamedTuple):
    """What a block of numbers stands for."""

    distance: str
    names: Sequence[str] | None = None  # Of the columns.
    bits: int | None = None  # If the rows are bytes of packed bits.

    def of(self, rows: Rows, name: str) -> Points | Bits:
        if INDEX_METRICS[self.distance].takes_bits:
            bits = as_bits(rows, name)
            return bits._replace(dim=self.bits or bits.dim)
        require_finite(rows, name)
        return Points(PointSet(rows, names=tuple(self.names) if self.names else None))


@contextmanager
def _on_worker(first: int) -> Iterator[None]:
    with on_this_thread(), shown_on(None), muted(), rows_counted_from(first):
        yield


def _leaks_of_chunk(search: LeakSearch, form: RowForm, chunk: Chunk) -> Leaks:
    with muted():
        return search.among(form.of(chunk.rows, QUERIES), chunk.first)


def leaks_on_dask(search: LeakSearch, rows: DaskArray, form: RowForm) -> Leaks:
    """The index is sent to each worker once."""
    return DaskChunks(rows, QUERIES).reduce(partial(_leaks_of_chunk, search, form), Leaks.merge)


def sample_on_dask(rows: DaskArray, form: RowForm) -> Index:
    """Index a random sample of the rows here."""
    some = np.sort(np.random.default_rng(0).choice(len(rows), min(len(rows), SAMPLED_ROWS), replace=False))
    try:
        return index_for_radius(form.of(rows[some].compute(), ARRAY), form.distance, 0.0)
    except RowError as error:
        before, row, after = error.args
        raise RowError(before, int(some[row]), after) from None


class _Indexed(NamedTuple):
    start: int
    rows: Index
    firsts: Array  # Counted within the block.


def _index_block(rows: Rows, start: int, form: RowForm, radius: float, list_pairs: bool) -> _Indexed:
    with _on_worker(start):
        index = index_for_radius(form.of(rows, ARRAY), form.distance, radius)
        contents = rows_for_duplicates(index)
        return _Indexed(start, index, np.arange(contents.end) if list_pairs else contents.first_copies())


def _firsts(block: _Indexed) -> list[Array]:
    return [block.firsts + block.start]


def _within_block(block: _Indexed, radius: float) -> list[Hits]:
    with _on_worker(block.start):
        first, second, keys = self_join(rows_for_duplicates(block.rows), radius, block.firsts).pairs
    return [Hits(first + block.start, second + block.start, keys)]


def _across_blocks(
    block: _Indexed, rows: Rows, firsts: list[Array], start: int, form: RowForm, radius: float
) -> list[Hits]:
    own = np.flatnonzero(firsts[0] == start + np.arange(len(firsts[0])))
    with _on_worker(start):
        queries = form.of(rows if len(own) == rows.shape[0] else rows[own], ARRAY)
        allowed = block.firsts == np.arange(len(block.firsts))
        hits = Hits.concatenate(list(hits_in_batches(block.rows, queries, radius, allowed)))
    return [Hits(hits.positions + block.start, own[hits.queries] + start, hits.keys)]


def join_on_dask(rows: DaskArray, form: RowForm, radius: float, threads: int, *, list_pairs: bool) -> Join:
    """Do what `self_join` does, on a cluster with so many `threads`. Copies are set aside within each block."""
    from dask import delayed

    most = _MOST_BYTES // (rows.shape[1] * rows.dtype.itemsize)
    size = max(min(-(-len(rows) // (_BLOCKS_PER_THREAD * threads)), most), _LEAST_ROWS)
    blocks = split_into_blocks(rows, size, ARRAY)
    shared = delayed(form, traverse=False)
    indexed = [delayed(_index_block)(block.rows, block.start, shared, radius, list_pairs) for block in blocks]
    firsts = list(map(delayed(_firsts), indexed))
    tasks = [delayed(_within_block)(block, radius) for block in indexed]
    for one, other in combinations(range(len(blocks)), 2):
        later = blocks[other]
        tasks.append(delayed(_across_blocks)(indexed[one], later.rows, firsts[other], later.start, shared, radius))
    results = tree_reduce([*firsts, *tasks], joined)

    def replay(consume: Consumer) -> None:
        for hits in results[len(blocks) :]:
            consume(hits)

    return Join(np.concatenate(results[: len(blocks)]), collect_pairs(replay))
