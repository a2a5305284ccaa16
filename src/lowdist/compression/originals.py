"""The rows to compress as one array of floats, and their decoded counterpart.

That array is the user's own where possible. Otherwise it is a working copy, which is on disk if it is large.
`distributed.py` has the same two classes for rows that stay on a cluster.
"""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lowdist.certificates.certify import AuditResult, run_audit
from lowdist.certificates.incremental import PairRecorder, RecordingComparison
from lowdist.certificates.pairs.ignored import Ignored
from lowdist.certificates.pairs.sweep import Comparison
from lowdist.codecs.protocol import INPUT_NAME, Codec, Job, SourceRows, rows_for_metric
from lowdist.compression.row_error import RowErrors, measure_row_errors
from lowdist.distances._pair_kernels import L2, dense_pairs
from lowdist.distances.norms import computer_for
from lowdist.inputs.arrays import Rows, dense_block, float_type, row_spans
from lowdist.inputs.chunks import Chunks, LocalChunks
from lowdist.inputs.distributed import rows_per_block, split_into_blocks
from lowdist.inputs.types import Labels
from lowdist.runtime import sparse
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.distributed import DaskArray
from lowdist.runtime.errors import RowError
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.progress import task
from lowdist.runtime.scratch import scratch_array
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.exact.ignored import ignored_by_join

_LARGEST = float(np.finfo(np.float32).max)
_NUMBERS_AT_ONCE = 1 << 19


@dataclass(frozen=True, eq=False)
class Originals(SourceRows):
    """The rows to compress, and what the result must remember about them."""

    nbytes: int  # The size of the user's own input.
    labels: Labels | None = None
    names: tuple[str, ...] | None = None  # Of the columns.
    normalize: bool = False  # Whether they came from `Points(normalize=True)`, so that queries must be scaled too.

    @property
    def chunks(self) -> Chunks:
        return LocalChunks(self.given)

    def check(self) -> None:
        """Raise if a row cannot be compressed."""
        require_float32_range(self.given)

    def largest(self) -> float:
        """Return the largest absolute entry."""
        return max(parallel_map(lambda span: float(np.abs(self.given[span]).max()), row_spans(self.given)))

    def checksum(self) -> int:
        return checksum(self.given)

    def distances(self, first: Array, second: Array) -> Array:
        """Return the distances of these pairs of `rows`."""
        pairs = [(first[span], second[span]) for span in self.job_spans(len(first), 1)]
        return np.concatenate([np.empty(0), *self.map(_distances_job, None, [Job(own, own) for own in pairs])])

    def decoded(self, codec: Codec, parents: Array) -> "Decoded":
        """`parents` are those that the codec's rows were encoded with."""
        return Decoded(self, codec)


def _distances_job(source: SourceRows, _: None, first: Array, second: Array) -> Array:
    return pair_lengths(source.rows, source.places(first), source.places(second))


def pair_lengths(rows: Array, first: Array, second: Array) -> Array:
    out = np.empty(len(first))

    def measure(span: slice) -> None:
        ends, powers = (np.array(own[span], np.int64) for own in (first, second)), np.empty(len(out[span]), np.int32)
        dense_pairs(read_only(rows), *ends, L2, out[span], powers)
        np.ldexp(out[span], powers, out=out[span])

    parallel_map(measure, spans(len(out), (1 << 21) // (rows.shape[1] + 16)))
    return out


class Decoded:
    """What a codec's rows decode to, in the form that the metric measures, and its comparisons with the originals."""

    def __init__(self, originals: Originals, codec: Codec) -> None:
        self._originals = originals
        self.rows = scratch_array(originals.given.shape, np.float64 if originals.metric.normalizes else np.float32)
        self.update(codec, np.arange(len(originals)))

    def update(self, codec: Codec, positions: Array) -> None:
        """Follow a codec in which only these rows decode differently."""

        def decode(span: slice) -> None:
            self.rows[positions[span]] = rows_for_metric(codec.decode(positions[span]), self._originals.metric)

        parts = spans(len(positions), _NUMBERS_AT_ONCE // codec.width)
        with task("Decoding rows", len(parts)) as advance, single_threaded_blas():
            parallel_map(decode, parts, advance)

    def distances(self, first: Array, second: Array) -> Array:
        return pair_lengths(self.rows, first, second)

    def _comparison(self, ignore_below: float) -> Comparison:
        return Comparison(self._originals.computer, computer_for(self.rows, "l2"), ignore_below=ignore_below)

    def audit(self, max_pairs: int, delta: float, seed: int, ignore_below: float) -> AuditResult:
        findings = run_audit(self._comparison(ignore_below), max_pairs, delta, seed)
        self._originals.computer.clear_cache()
        return findings

    def record(self, stale: Array, others: Array, recorder: PairRecorder, ignore_below: float) -> None:
        """Check for an `IncrementalAudit` the pairs that have a stale row."""
        old, rows = self._originals.computer, np.flatnonzero(stale)
        sweep = RecordingComparison(old, computer_for(self.rows, "l2"), recorder, ignore_below)
        sweep.within([rows], sweep.thresholds())
        sweep.between(rows, np.flatnonzero(others), sweep.thresholds())
        old.clear_cache()

    def ignored(self, ignore_below: float) -> Ignored:
        found = ignored_by_join(self._comparison(ignore_below), self._originals.rows)
        self._originals.computer.clear_cache()
        return found

    def row_errors(self) -> RowErrors:
        return measure_row_errors(self._originals.rows, self.rows)


def working_type(dtype: np.dtype[np.generic]) -> np.dtype[np.generic]:
    """Whole numbers of up to 16 bits lose nothing in float32."""
    return np.dtype(np.float32) if dtype.itemsize <= 2 else float_type(dtype)


def concatenate_floats(blocks: Iterable[Rows], shape: tuple[int, int], dtype: np.dtype[np.generic]) -> Array:
    """Copy blocks of any type and layout into one dense working array of floats."""
    out, start = scratch_array(shape, working_type(dtype)), 0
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


def copy_from_dask(rows: DaskArray) -> Array:
    """Compute an array from `as_dask_rows` into a working copy, a few blocks at a time."""
    from dask import compute

    def computed() -> Iterator[Rows]:
        blocks = split_into_blocks(rows, rows_per_block(rows), INPUT_NAME) if rows.shape[0] else []
        with task("Reading blocks", len(blocks)) as advance:
            for span in spans(len(blocks), _BLOCKS_AT_ONCE):
                yield from compute(*(block.rows for block in blocks[span]))
                advance(span.stop - span.start)

    return concatenate_floats(computed(), rows.shape, rows.dtype)
