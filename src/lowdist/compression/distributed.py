"""Rows that stay on a Dask cluster while they are compressed.

The workers cluster, search, encode, decode and audit them. The client holds samples of bounded size, a few numbers for
each row and each near pair, and the compressed bytes. The result is the same as without a cluster.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from lowdist.certificates.certify import AuditResult
from lowdist.certificates.distributed import audit_on_dask, ignored_on_dask, record_on_dask, row_digests
from lowdist.certificates.incremental import PairRecorder
from lowdist.certificates.pairs.ignored import Ignored
from lowdist.certificates.pairs.sweep import Pair
from lowdist.codecs.entropy.codec import EntropyCodec
from lowdist.codecs.protocol import INPUT_NAME, Codec, Job, Result, SourceRows, rows_for_metric
from lowdist.compression.originals import (
    Decoded,
    Originals,
    as_floats,
    checksum,
    copy_from_dask,
    pair_lengths,
    require_float32_range,
    working_type,
)
from lowdist.compression.row_error import RowErrors, measure_row_errors
from lowdist.distances.metrics import Metric
from lowdist.distances.pairs import first_occurrences
from lowdist.inputs.arrays import as_rows, require_finite
from lowdist.inputs.chunks import Chunks, DaskChunks, evenly_chunked, running_client
from lowdist.inputs.distributed import as_dask_rows, dask_row_bytes, dask_unit_rows, pick_early, stack_picked
from lowdist.inputs.labels import check_labels
from lowdist.inputs.types import LabelsInput, Unchecked
from lowdist.runtime.distributed import DaskArray, cluster_threads
from lowdist.runtime.errors import rows_counted_from
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on, task
from lowdist.runtime.threads import on_this_thread, spans

Future = Any

_BYTES_PER_JOB = 1 << 28  # Of the rows that it gathers.
_JOBS_PER_THREAD = 2
_MIN_NUMBERS = 1 << 19  # A job of fewer takes longer to send than to do.
_MAX_EMBEDDED = 1 << 16  # Larger arguments go to a worker directly, not through the scheduler.


def originals_from_dask(data: DaskArray, metric: Metric, labels: LabelsInput | None) -> Originals:
    """Without a cluster, the workers would be this process's threads, so the rows go into a working copy instead."""
    rows = as_dask_rows(data, INPUT_NAME)
    count, client = rows.shape[0], running_client()
    described = (
        metric,
        rows.dtype,
        round(dask_row_bytes(data, count) * count) if count else 0,
        check_labels(labels, count),
    )
    if client is None or not count:
        return Originals(copy_from_dask(rows), *described)
    dtype = working_type(rows.dtype)
    floats = evenly_chunked(rows).map_blocks(_as_floats, dtype, dtype=dtype, meta=np.empty((0, 0), dtype))
    return ClusterOriginals(client.persist(floats), *described, client=client)


def _as_floats(block: Unchecked, dtype: np.dtype[np.generic]) -> Array:
    return np.asarray(as_floats(as_rows(block, INPUT_NAME)), dtype)


@dataclass(frozen=True, eq=False)
class ClusterOriginals(Originals):
    """`given` and `rows` are Dask arrays, and the workers keep the first."""

    given: DaskArray
    client: Any = field(kw_only=True, default=None)
    _sent: list[tuple[object, Future]] = field(default_factory=list, init=False)

    @cached_property
    def blocks(self) -> list[Future]:
        return list(self.client.compute(list(self.given.to_delayed().ravel())))

    @cached_property
    def starts(self) -> list[int]:
        """Where each block starts, and then the end."""
        return list(np.cumsum([0, *self.given.chunks[0]]).tolist())

    @cached_property
    def rows(self) -> DaskArray:
        return dask_unit_rows(self.given, INPUT_NAME) if self.metric.normalizes else self.given

    @cached_property
    def chunks(self) -> Chunks:
        return DaskChunks(self.given, INPUT_NAME)

    @cached_property
    def _inspected(self) -> tuple[Array, float]:
        tasks = self.client.map(_inspect, self.blocks, self.starts[:-1], metric=self.metric)
        with task("Reading blocks"):  # In order, so that an error names the first bad row.
            digests, largest = zip(*(own.result() for own in tasks), strict=True)
        return first_occurrences(np.concatenate(digests)), max(largest)

    def check(self) -> None:
        self.representatives()

    def representatives(self) -> Array:
        return self._inspected[0]

    def largest(self) -> float:
        return self._inspected[1]

    def checksum(self) -> int:
        earlier: Future = 0
        for block in self.blocks:
            earlier = self.client.submit(checksum, block, earlier)
        return int(earlier.result())

    def _pieces(self, positions: Array) -> tuple[list[Future], list[Array]]:
        """Return the arguments of `stack_picked` for the rows at these ascending positions."""
        cuts, submit = positions.searchsorted(self.starts), partial(self.client.submit, pure=False)
        picked = [
            pick_early(block, np.bincount(positions[low:high] - start, minlength=stop - start) > 0, submit)
            for block, (start, stop), (low, high) in zip(
                self.blocks, pairwise(self.starts), pairwise(cuts), strict=True
            )
            if low < high
        ]
        return [block for block, _ in picked], [bits for _, bits in picked]

    def part(self, *needs: Array) -> SourceRows:
        blocks, masks = self._pieces(held := Job(needs, ()).positions())
        rows = self.client.submit(stack_picked, blocks, masks, pure=False).result()
        return SourceRows(rows, self.metric, self.dtype, held=held)

    def take(self, positions: Array) -> Array:
        return self.part(positions).take(positions)

    def job_spans(self, count: int, rows_each: float = 1) -> list[slice]:
        rows, row_bytes = count * rows_each, self.width * self.given.dtype.itemsize
        # Jobs that read the same rows many times over repeat each other's work, so there are as few as can be.
        jobs = min(self._threads * (_JOBS_PER_THREAD if rows <= len(self) else 1), rows * self.width // _MIN_NUMBERS)
        if len(self) * row_bytes > _BYTES_PER_JOB:
            jobs = max(jobs, np.ceil(rows * row_bytes / _BYTES_PER_JOB))
        jobs = max(jobs, 1)
        return spans(count, int(np.ceil(count / jobs)))

    @cached_property
    def _threads(self) -> int:
        return cluster_threads()

    def shared(self, value: object) -> Future:
        """Send a value to the workers, unless it is the one that was sent last."""
        if not self._sent or self._sent[0][0] is not value:
            self._sent[:] = [(value, self.client.scatter([_Boxed(value)], hash=False, broadcast=True)[0])]
        return self._sent[0][1]

    def run(
        self, work: Callable[..., Result], tasks: Iterable[tuple[tuple[Any, ...], tuple[Any, ...]]]
    ) -> list[Result]:
        """Return `work(*futures, *values)` for each (futures, values). Only a few tasks hold their rows at a time."""
        results: list[Result] = []
        running: list[Future] = []
        for futures, values in tasks:
            if len(running) > _JOBS_PER_THREAD * self._threads:
                results.append(running.pop(0).result())
            running.append(self.client.submit(_run, _Boxed(work), self.sent(values), *futures, pure=False))
        return [*results, *self.client.gather(running)]

    def sent(self, values: tuple[Any, ...]) -> Future:
        from dask.sizeof import sizeof

        is_small = sizeof(values) <= _MAX_EMBEDDED
        return _Boxed(values) if is_small else self.client.scatter([_Boxed(values)], hash=False)[0]

    def map(self, work: Callable[..., Result], shared: object, jobs: Sequence[Job]) -> list[Result]:
        sent = _Boxed(None) if shared is None else self.shared(shared)

        def tasks() -> Iterator[tuple[tuple[Any, ...], tuple[Any, ...]]]:
            for job in jobs:
                blocks, masks = self._pieces(held := job.positions())
                yield (sent, blocks), (masks, work, self.metric, self.dtype, held, *job.arguments)

        return self.run(_run_job, tasks())

    def decoded(self, codec: Codec, parents: Array) -> Decoded:
        return ClusterDecoded(self, codec, parents)


@dataclass
class _Boxed:
    """Keeps Dask from looking inside a value for tasks."""

    value: Any


def _inspect(block: Array, start: int, metric: Metric) -> tuple[Array, float]:
    with rows_counted_from(start):
        require_finite(block, INPUT_NAME)
        require_float32_range(block)
        return row_digests(rows_for_metric(block, metric)), float(max(block.max(initial=0), -block.min(initial=0)))


def _run(work: _Boxed, values: _Boxed, *futures: Any) -> Any:
    with on_this_thread(), shown_on(None):
        return work.value(*futures, *values.value)


def _run_job(
    shared: _Boxed,
    blocks: list[Array],
    masks: list[Array],
    work: Callable[..., Result],
    metric: Metric,
    dtype: np.dtype[np.generic],
    held: Array,
    *arguments: Any,
) -> Result:
    return work(SourceRows(stack_picked(blocks, masks), metric, dtype, held=held), shared.value, *arguments)


class ClusterDecoded(Decoded):
    """Only the codec is kept. A worker gets the bytes of the rows that it needs, and decodes them."""

    def __init__(self, originals: ClusterOriginals, codec: Codec, parents: Array) -> None:
        self._cluster, self._parents = originals, parents
        self.update(codec, np.empty(0, np.int64))

    def update(self, codec: Codec, positions: Array) -> None:
        self._codec = codec
        self.__dict__.pop("rows", None)

    def _part(self, positions: Array) -> tuple[Future, tuple[Any, ...]]:
        """Return the arguments of `_decode` for these ascending positions: the shared one, and the others."""
        codec, metric = self._codec, self._cluster.metric
        if not isinstance(codec, EntropyCodec):
            return _Boxed(None), (metric, positions, codec.decode(positions))
        part = codec.part(positions, self._parents)
        return self._cluster.shared(codec.codebook), (metric, positions, part.data, part.lengths, part.held)

    @cached_property
    def rows(self) -> DaskArray:  # type: ignore[override]
        from dask import array

        cluster, blocks = self._cluster, []
        for original, (start, stop) in zip(cluster.blocks, pairwise(cluster.starts), strict=True):
            codebook, values = self._part(np.arange(start, stop))
            block = cluster.client.submit(
                _run, _Boxed(_decode_beside), cluster.sent(values), original, codebook, pure=False
            )
            dtype = np.float64 if cluster.metric.normalizes else np.float32
            blocks.append(array.from_delayed(block, (stop - start, cluster.width), dtype, np.empty((0, 0), dtype)))
        return array.concatenate(blocks)

    def distances(self, first: Array, second: Array) -> Array:
        def tasks() -> Iterator[tuple[tuple[Any, ...], tuple[Any, ...]]]:
            for span in self._cluster.job_spans(len(first), 1):
                codebook, values = self._part(Job((first[span], second[span]), ()).positions())
                yield (codebook,), (first[span], second[span], *values)

        return np.concatenate([np.empty(0), *self._cluster.run(_decoded_distances, tasks())])

    def audit(self, max_pairs: int, delta: float, seed: int, ignore_below: float) -> AuditResult:
        with task("Checking pairs"):
            found = audit_on_dask(self._cluster.rows, self.rows, ("l2", "l2"), max_pairs, delta, seed, ignore_below)

        def by_first_copies(pair: Pair) -> Pair:
            """A single process names these, as it does not check later copies."""
            first, second = sorted(self._cluster.representatives()[list(pair)].tolist())
            return pair if first == second else (first, second)

        return found._replace(seen=found.seen.mapped(pair=by_first_copies))

    def record(self, stale: Array, others: Array, recorder: PairRecorder, ignore_below: float) -> None:
        with task("Checking pairs"):
            record_on_dask(self._cluster.rows, self.rows, stale, others, recorder, ignore_below)

    def ignored(self, ignore_below: float) -> Ignored:
        with task("Counting ignored pairs"):
            return ignored_on_dask(self._cluster.rows, self.rows, ignore_below)

    def row_errors(self) -> RowErrors:
        from dask import compute, delayed

        sides = (own.to_delayed().ravel() for own in (self._cluster.rows, self.rows))
        blocks = [
            (old, new, start)
            for old, new, start, stop in zip(*sides, self._cluster.starts, self._cluster.starts[1:], strict=False)
            if start < stop
        ]
        errors, *later = compute(*(delayed(measure_row_errors)(old, new) for old, new, _ in blocks))
        for own, (*_, start) in zip(later, blocks[1:], strict=True):
            errors = errors.followed_by(own, start)
        return RowErrors(*errors)


def _decode(codebook: _Boxed, metric: Metric, positions: Array, data: Array, *coded: Array) -> Array:
    """Without a codebook, `data` are the rows themselves. Otherwise `coded` are its rows' lengths and positions."""
    if codebook.value is not None:
        data = replace(EntropyCodec.from_bytes(codebook.value, data, coded[0]), held=coded[1]).decode(positions)
    return rows_for_metric(data, metric)


def _decode_beside(original: Array, *arguments: Any) -> Array:
    """Depending on the original block makes Dask decode on the worker that has it, where the two are compared."""
    return _decode(*arguments)


def _decoded_distances(
    codebook: _Boxed, first: Array, second: Array, metric: Metric, positions: Array, *coded: Array
) -> Array:
    rows = _decode(codebook, metric, positions, *coded)
    return pair_lengths(rows, positions.searchsorted(first), positions.searchsorted(second))
