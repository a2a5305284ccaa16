"""Dask arrays of rows, and their blocks, which stay on the workers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lowdist.inputs.arrays import Rows, as_rows, require_finite, stored_bytes
from lowdist.inputs.types import Unchecked
from lowdist.inputs.unit_rows import unit_rows
from lowdist.runtime import sparse
from lowdist.runtime.distributed import DaskArray, Delayed, LazyBlockInfo, is_dask
from lowdist.runtime.errors import InputError, rows_counted_from
from lowdist.runtime.memory import Array

BLOCK_BYTES = 1 << 25
_MAX_ROWS = 1 << 14


class Block(NamedTuple):
    """`size` rows of a Dask array, beginning at row `start`."""

    start: int
    size: int
    rows: Delayed


def as_dask_rows(data: Unchecked, name: str, *, sizes_needed: bool = True) -> DaskArray:
    """Convert `data` to a 2-D Dask array whose chunks hold whole rows."""
    from dask import array

    if hasattr(data, "to_dask_array"):
        data = data.to_dask_array(lengths=True)
    if not is_dask(data):
        data = array.from_array(as_rows(data, name), chunks=("auto", -1), name=False)
    if getattr(data, "ndim", 0) != 2 or data.dtype.kind not in "biuf" or not data.shape[1] > 0:
        raise InputError(f"{name} must be a Dask array of real numbers with rows, and columns of known number.")
    if np.isnan(data.shape[0]) and (sizes_needed or data.numblocks[1] > 1):
        data = data.copy().compute_chunk_sizes()
    return data if data.numblocks[1] == 1 else data.rechunk((rows_per_block(data), -1))


def rows_per_block(*arrays: DaskArray) -> int:
    """Choose the number of rows for which one block of each array totals about BLOCK_BYTES."""
    return int(np.clip(BLOCK_BYTES // sum(array.shape[1] * array.dtype.itemsize for array in arrays), 32, _MAX_ROWS))


def split_into_blocks(rows: DaskArray, size: int, name: str) -> list[Block]:
    """Split into delayed blocks of `size` rows. Each is checked for NaN and infinity when it is computed."""
    from dask import delayed

    even = rows.rechunk((size, -1))
    starts, parts = np.cumsum([0, *even.chunks[0]]).tolist(), even.to_delayed().ravel()
    return [
        Block(start, stop - start, delayed(_check_block, pure=True)(part, start, name))
        for start, stop, part in zip(starts, starts[1:], parts, strict=False)
    ]


def _check_block(block: Unchecked, start: int, name: str) -> Rows:
    rows = as_rows(block, name)
    with rows_counted_from(start):
        require_finite(rows, name)
    return rows


def dask_unit_rows(rows: DaskArray, name: str) -> DaskArray:
    """Lazily scale each row of an array from `as_dask_rows` to length 1, in float64."""
    return rows.map_blocks(_unit_block, name, dtype=np.float64, meta=rows._meta.astype(np.float64))


def _unit_block(block: Unchecked, name: str, block_info: LazyBlockInfo = None) -> Rows:
    start = block_info[0]["array-location"][0][0]
    rows = _check_block(block, start, name)
    with rows_counted_from(start):
        return unit_rows(rows, name, np.float64)


def dask_row_bytes(data: Unchecked, count: int) -> float:
    """Return the mean size of the `count` rows of a Dask collection. Only sparse blocks need computing for it."""
    from dask import compute, delayed

    if hasattr(data, "to_dask_array"):
        return float(sum(dtype.itemsize for dtype in data.dtypes))
    if not sparse.issparse(data._meta):
        return float(data.shape[1] * data.dtype.itemsize)
    return float(sum(compute(*(delayed(stored_bytes)(block, block) for block in data.to_delayed().ravel())))) / count


def stack_blocks(parts: list[Rows]) -> Rows:
    return sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.concatenate(parts)


# Pickled Dask graphs of earlier releases refer to the functions by these names.
_checked, joined = _check_block, stack_blocks


def gather_rows(blocks: list[Block], positions: Array) -> Delayed:
    """Return the rows at `positions` as a delayed array. Only those rows leave their workers."""
    from dask import delayed

    used, order = np.unique(positions, return_inverse=True)
    ends = np.searchsorted(used, [block.start + block.size for block in blocks])
    parts = [
        block.rows[own - block.start] for block, own in zip(blocks, np.split(used, ends), strict=False) if len(own)
    ]
    return delayed(stack_blocks)(parts)[order]


def stack_picked(blocks: Sequence[Array], masks: Sequence[Array]) -> Array:
    """Stack the rows of dense blocks that their packed masks flag, in one copy."""
    places = [np.flatnonzero(np.unpackbits(bits)) for bits in masks]
    ends = np.cumsum([len(own) for own in places])
    out = np.empty((ends[-1], blocks[0].shape[1]), blocks[0].dtype)
    for block, own, end in zip(blocks, places, ends, strict=True):
        np.take(block, own, axis=0, out=out[end - len(own) : end], mode="clip")
    return out


def pick_early(block: Any, mask: Array, submit: Callable[..., Any]) -> tuple[Any, Array]:
    """Return a block and a mask for `stack_picked`. If few of its rows are flagged, only they leave its worker.

    `submit(function, *arguments)` makes a task. A whole block can serve several tasks on the worker that it is sent to.
    """
    if 2 * (count := np.count_nonzero(mask)) > len(mask):
        return block, np.packbits(mask)
    return submit(stack_picked, [block], [np.packbits(mask)]), np.packbits(np.ones(count, np.bool_))
