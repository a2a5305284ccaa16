"""The rows to compress as one array of floats, and their decoded counterpart.

That array is the user's own where possible. Otherwise it is a working copy, which is on disk if it is large.
"""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lowdist.codecs.protocol import INPUT_NAME, Codec, SourceRows, rows_for_metric
from lowdist.distances.metrics import Metric
from lowdist.inputs.arrays import Rows, dense_block, float_type, row_spans
from lowdist.inputs.distributed import as_dask_rows, dask_row_bytes, rows_per_block, split_into_blocks
from lowdist.inputs.labels import check_labels
from lowdist.inputs.types import Labels, LabelsInput
from lowdist.runtime import sparse
from lowdist.runtime.distributed import DaskArray
from lowdist.runtime.errors import RowError
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.scratch import scratch_array
from lowdist.runtime.threads import spans

_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True, eq=False)
class Originals(SourceRows):
    """The rows to compress, and what the result must remember about them."""

    nbytes: int  # The size of the user's own input.
    labels: Labels | None = None
    names: tuple[str, ...] | None = None  # Of the columns.
    normalize: bool = False  # Whether they came from `Points(normalize=True)`, so that queries must be scaled too.


def concatenate_floats(blocks: Iterable[Rows], shape: tuple[int, int], dtype: np.dtype[np.generic]) -> Array:
    """Copy blocks of any type and layout into one dense working array of floats."""
    # Whole numbers of up to 16 bits lose nothing in float32.
    out, start = scratch_array(shape, np.float32 if dtype.itemsize <= 2 else float_type(dtype)), 0
    for block in blocks:
        for span in row_spans(out[: block.shape[0]]):
            out[start + span.start : start + span.stop] = dense_block(block, span, out.dtype)
        start += block.shape[0]
    return out


def as_floats(rows: Rows) -> Array:
    """Return the rows as aligned, C-contiguous floats, without a copy if they are so already."""
    ready = not sparse.issparse(rows) and rows.dtype == float_type(rows.dtype) and rows.flags.c_contiguous
    return np.asarray(rows) if ready and rows.flags.aligned else concatenate_floats([rows], rows.shape, rows.dtype)


def require_float32_range(rows: Array) -> None:
    for span in row_spans(rows) if rows.itemsize > 4 else ():
        if (large := np.abs(rows[span]).max(axis=1) > _LARGEST).any():
            cause = " (counting from 0) is too large for float32, in which rows are decoded. Scale the data down."
            raise RowError(f"{INPUT_NAME}: row ", span.start + int(large.argmax()), cause)


def checksum(rows: Rows, earlier: int = 0) -> int:
    """Return a CRC-32 of the numbers, whatever their type. `earlier` is that of any rows before these."""
    for span in row_spans(rows):
        earlier = zlib.crc32((dense_block(rows, span, np.float64) + 0.0).astype("<f8", copy=False).data, earlier)
    return earlier


_BLOCKS_AT_ONCE = 4


def originals_from_dask(data: DaskArray, metric: Metric, labels: LabelsInput | None) -> Originals:
    """Compute a Dask array into a working copy, a few blocks at a time."""
    from dask import compute

    rows = as_dask_rows(data, INPUT_NAME)

    def computed() -> Iterator[Rows]:
        blocks = split_into_blocks(rows, rows_per_block(rows), INPUT_NAME) if rows.shape[0] else []
        with task("Reading blocks", len(blocks)) as advance:
            for span in spans(len(blocks), _BLOCKS_AT_ONCE):
                yield from compute(*(block.rows for block in blocks[span]))
                advance(span.stop - span.start)

    count = rows.shape[0]
    nbytes = round(dask_row_bytes(data, count) * count) if count else 0
    given = check_labels(labels, count)
    return Originals(concatenate_floats(computed(), rows.shape, rows.dtype), metric, rows.dtype, nbytes, given)


_NUMBERS_AT_ONCE = 1 << 22


def decode_into(out: Array, codec: Codec, positions: Array, metric: Metric) -> Array:
    """Decode the rows at `positions` into the same positions of `out`, in the form that the metric measures."""
    with task("Decoding rows", len(positions)) as advance:
        for span in spans(len(positions), _NUMBERS_AT_ONCE // codec.width):
            out[positions[span]] = rows_for_metric(codec.decode(positions[span]), metric)
            advance(span.stop - span.start)
    return out


def decode_all(codec: Codec, metric: Metric) -> Array:
    """Return all decoded rows in the form that the metric measures, in a working copy."""
    out = scratch_array((len(codec), codec.width), np.float64 if metric.normalizes else np.float32)
    return decode_into(out, codec, np.arange(len(codec)), metric)
