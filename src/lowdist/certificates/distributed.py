"""The audit of Dask arrays. Every pair of row blocks is a task, and the results are merged on the workers."""

from collections.abc import Callable
from functools import partial, reduce
from hashlib import blake2b
from itertools import chain, pairwise
from math import ceil, inf, sqrt
from typing import Any

import numpy as np

from lowdist.certificates.certificate import Certificate
from lowdist.certificates.certify import AuditResult, certificate_of, distinct_rows, run_audit
from lowdist.certificates.incremental import PairLog, PairRecorder, RecordingComparison
from lowdist.certificates.pairs.ignored import Ignored, ignored_between, ignored_within
from lowdist.certificates.pairs.outside import Outside, outside_between, outside_within
from lowdist.certificates.pairs.sampling import random_pairs, share_outside
from lowdist.certificates.pairs.sweep import Comparison, Extremes
from lowdist.distances.norms import computer_for
from lowdist.distances.pairs import distinct_pairs, pair_count
from lowdist.inputs.arrays import Rows, dense_block, row_spans
from lowdist.inputs.distributed import (
    BLOCK_BYTES,
    Block,
    as_dask_rows,
    gather_rows,
    pick_early,
    rows_per_block,
    split_into_blocks,
    stack_blocks,
    stack_picked,
)
from lowdist.runtime import sparse
from lowdist.runtime.distributed import DaskArray, Delayed, cluster_threads, tree_reduce
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import shown_on
from lowdist.runtime.threads import on_this_thread

_MIN_BLOCKS = 6  # So that a few workers all have tasks.
_BLOCKS_PER_GROUP = 8
_RECORDED_BLOCKS = 4  # An incremental audit takes blocks so many times as large, as each task starts slowly.
_TASKS_PER_THREAD = 9  # With fewer, workers wait longer for the last one.
_ROWS_A_BUCKET = 1 << 23
_MAX_RANDOM_PAIRS = 1_000_000


def _blocks_of(rows: Rows | DaskArray, coords: Rows | DaskArray) -> tuple[list[tuple[Block, Block]], int]:
    """Return the blocks of both sides, and the bytes of a row of both."""
    old, new = as_dask_rows(rows, "The array"), as_dask_rows(coords, "coords")
    n = old.shape[0]
    if n != new.shape[0]:
        raise InputError(f"The space has {n:,} rows, but the coordinates have {new.shape[0]:,}.")
    size = min(rows_per_block(old, new), max(256, -(-n // _MIN_BLOCKS)))
    blocks = list(zip(split_into_blocks(old, size, "The array"), split_into_blocks(new, size, "coords"), strict=True))
    return blocks, old.shape[1] * old.dtype.itemsize + new.shape[1] * new.dtype.itemsize


def certify_on_dask(
    rows: Rows | DaskArray,
    coords: Rows | DaskArray,
    norms: tuple[str, str],
    max_pairs: int,
    delta: float,
    seed: int,
    *,
    ignore_below: float = 0.0,
) -> Certificate:
    rows = as_dask_rows(rows, "The array")
    findings = audit_on_dask(rows, coords, norms, max_pairs, delta, seed, ignore_below)
    return findings.ignored.add_to(certificate_of(findings, rows.shape[0], delta), ignore_below)


def audit_on_dask(
    rows: Rows | DaskArray,
    coords: Rows | DaskArray,
    norms: tuple[str, str],
    max_pairs: int,
    delta: float,
    seed: int,
    ignore_below: float,
) -> AuditResult:
    """Audit two arrays of which either may be on Dask. A sample does not count all the ignored pairs."""
    from dask import delayed

    blocks, row_bytes = _blocks_of(rows, coords)
    n, size = sum(old.size for old, _ in blocks), blocks[0][0].size
    exhaustive, outside = pair_count(n) <= max_pairs, 0.0
    drawn = 0 if exhaustive else max(1, min(max_pairs // 2, BLOCK_BYTES // row_bytes, _MAX_RANDOM_PAIRS))
    share = max_pairs if exhaustive else (max_pairs - drawn) // len(blocks)
    tasks = [
        delayed(_audit_block)(x.rows, y.rows, x.start, norms, share, seed, exhaustive, ignore_below)
        for x, y in blocks
        if share
    ]
    if exhaustive:
        for a, b in block_pairs(len(blocks)):
            sides = [(x.rows, y.rows, x.start) for x, y in (blocks[a], blocks[b])]
            tasks.append(delayed(_audit_block_pair)(*sides[0], *sides[1], norms, ignore_below))
    else:
        # The bound on the unchecked pairs needs a uniform sample of all pairs, whatever their blocks.
        first, second = random_pairs(n, drawn, np.random.default_rng(seed))
        pairs = distinct_pairs(first, second, n)
        rows = [gather_rows([block[side] for block in blocks], pairs.ravel()) for side in (0, 1)]
        # A random pair inside one block may be in that block's own sample, so it is not counted again.
        new_pairs = int((pairs[0] // size != pairs[1] // size).sum()) if share else pairs.shape[1]
        tasks.append(delayed(_audit_listed_pairs)(*rows, pairs.ravel(), norms, new_pairs, ignore_below))
        tasks += _duplicate_tasks(blocks, ignore_below)
        outside = share_outside(drawn, delta)
    return tree_reduce(tasks, _merge)._replace(outside=outside)


def _groups_of(rows: Rows | DaskArray, coords: Rows | DaskArray) -> list[list[tuple[Delayed, Delayed]]]:
    """List each block alone, and each pair of blocks."""
    blocks = [(old.rows, new.rows) for old, new in _blocks_of(rows, coords)[0]]
    return [[block] for block in blocks] + [[blocks[a], blocks[b]] for a, b in block_pairs(len(blocks))]


def outside_on_dask(
    rows: Rows | DaskArray, coords: Rows | DaskArray, norms: tuple[str, str], eps: float, ignore_below: float
) -> Outside:
    from dask import delayed

    tasks = [delayed(_outside_in)(group, norms, eps, ignore_below) for group in _groups_of(rows, coords)]
    return tree_reduce(tasks, partial(reduce, Outside.merge))


@on_this_thread()
def _outside_in(blocks: list[tuple[Rows, Rows]], norms: tuple[str, str], eps: float, ignore_below: float) -> Outside:
    """Count within one block, or between two."""
    old, new = (stack_blocks(list(side)) for side in zip(*blocks, strict=True))
    comparison = _comparison(old, new, norms, ignore_below)
    return (
        outside_within(comparison, eps) if len(blocks) == 1 else outside_between(comparison, eps, blocks[0][0].shape[0])
    )


def ignored_on_dask(rows: DaskArray, coords: DaskArray, ignore_below: float) -> Ignored:
    """Count all the Euclidean pairs that are closer than `ignore_below`."""
    from dask import delayed

    tasks = [delayed(_ignored_in)(group, ignore_below) for group in _groups_of(rows, coords)]
    return tree_reduce(tasks, partial(reduce, Ignored.merge))


@on_this_thread()
def _ignored_in(blocks: list[tuple[Rows, Rows]], ignore_below: float) -> Ignored:
    old, new = (stack_blocks(list(side)) for side in zip(*blocks, strict=True))
    comparison = _comparison(old, new, ("l2", "l2"), ignore_below)
    return ignored_within(comparison) if len(blocks) == 1 else ignored_between(comparison, blocks[0][0].shape[0])


def record_on_dask(
    rows: DaskArray, coords: DaskArray, stale: Array, others: Array, recorder: PairRecorder, ignore_below: float
) -> None:
    """Check for an `IncrementalAudit` the pairs that have a stale row. Both arrays are dense, and are chunked alike."""
    from dask import annotate, delayed

    blocks = ceil(sqrt(2 * _TASKS_PER_THREAD * cluster_threads()))
    size = max(256, min(_RECORDED_BLOCKS * rows_per_block(rows, coords), -(-len(stale) // blocks)))
    own = _selections(rows, coords, stale, size)
    # Against a few stale rows, the others are best left in their blocks, which then need not move.
    rest = _selections(rows, coords, others, min(size, max(int(np.count_nonzero(stale)), 1)))
    groups = [[own[a], own[b]] for a, b in block_pairs(len(own))] + [[a, b] for b in rest for a in own]
    settings = recorder.band, recorder.thresholds, ignore_below
    with annotate(priority=1):  # The tasks within one group take half as long, so they fill the end.
        tasks = [delayed(_record_in)(group, *settings) for group in groups]
    tasks += [delayed(_record_in)([part], *settings) for part in own]
    if tasks:
        recorder.merge(tree_reduce(tasks, partial(_merge_logs, recorder.band)))


def _selections(rows: DaskArray, coords: DaskArray, mask: Array, size: int) -> list[list[list[Delayed]]]:
    """Group the flagged rows by about `size`. A group lists [old, new, their packed mask, start, the packed flags]."""
    from dask import delayed

    def submit(function: Callable[..., Array], *arguments: object) -> Delayed:
        return delayed(function)(*arguments)

    groups: list[list[list[Delayed]]] = []
    starts, filled = np.cumsum([0, *rows.chunks[0]]).tolist(), size
    for (start, stop), *sides in zip(pairwise(starts), *(x.to_delayed().ravel() for x in (rows, coords)), strict=True):
        if count := int(np.count_nonzero(flags := mask[start:stop])):
            if filled + count // 2 >= size:
                groups, filled = [*groups, []], 0
            (old, bits), (new, _) = (pick_early(side, flags, submit) for side in sides)
            groups[-1].append([old, new, bits, start, np.packbits(flags)])
            filled += count
    return groups


@on_this_thread()
def _record_in(
    groups: list[list[list[Any]]], band: tuple[float, float], thresholds: tuple[float, float], ignore_below: float
) -> PairLog:
    """Check within one group, or between two."""
    olds, news, masks, starts, flags = zip(*chain(*groups), strict=True)
    old, new = stack_picked(olds, masks), stack_picked(news, masks)
    places = [start + np.flatnonzero(np.unpackbits(bits)) for start, bits in zip(starts, flags, strict=True)]
    recorder = PairRecorder(band, PairLog(thresholds), np.concatenate(places))
    sweep = RecordingComparison(computer_for(old, "l2"), computer_for(new, "l2"), recorder, ignore_below)
    own, rest = np.split(np.arange(len(old)), [sum(map(len, places[: len(groups[0])]))])
    with shown_on(None):
        sweep.between(own, rest, sweep.thresholds()) if len(rest) else sweep.within([own], sweep.thresholds())
    return recorder.log()


def _merge_logs(band: tuple[float, float], logs: list[PairLog]) -> PairLog:
    recorder = PairRecorder(band, logs[0])
    for log in logs[1:]:
        recorder.merge(log)
    return recorder.log()


def _duplicate_tasks(blocks: list[tuple[Block, Block]], ignore_below: float) -> list[Delayed]:
    """Return tasks that count the duplicates, and find those that came apart and distinct rows that collapsed.

    No sample of pairs would find these across blocks. The workers exchange 128-bit digests of the rows, never the rows.
    Those cannot tell whether a pair is ignored, so with `ignore_below` the duplicates are only counted.
    """
    from dask import delayed

    buckets = 1 + sum(old.size for old, _ in blocks) // _ROWS_A_BUCKET
    records = [delayed(_row_records)(old.rows, new.rows, old.start) for old, new in blocks]
    return [
        delayed(_audit_duplicates)(
            [delayed(_bucket_of)(part, side, bucket, buckets) for part in records], side, ignore_below
        )
        for side in ("old", "new")
        for bucket in range(buckets)
    ]


def block_pairs(count: int) -> list[tuple[int, int]]:
    """List all pairs of blocks, in square groups, so that the tasks that run together need few blocks."""
    pairs = [(a, b) for b in range(count) for a in range(b)]
    return sorted(pairs, key=lambda pair: (pair[1] // _BLOCKS_PER_GROUP, pair[0] // _BLOCKS_PER_GROUP))


def _merge(parts: list[AuditResult]) -> AuditResult:
    return reduce(AuditResult.merge, parts)


def _comparison(old: Rows, new: Rows, norms: tuple[str, str], ignore_below: float = 0.0) -> Comparison:
    computers = computer_for(old, norms[0]), computer_for(new, norms[1])
    return Comparison(*computers, ignore_below=ignore_below, lists_worst=True)


def _with_positions(seen: Extremes, positions: Array) -> Extremes:
    """Translate the extreme pairs from positions in a block to positions in the whole array."""
    return seen.mapped(pair=lambda pair: (int(positions[list(pair)].min()), int(positions[list(pair)].max())))


@on_this_thread()
def _audit_block(
    old: Rows,
    new: Rows,
    start: int,
    norms: tuple[str, str],
    max_pairs: int,
    seed: int,
    count_coincident: bool,
    ignore_below: float,
) -> AuditResult:
    comparison = _comparison(old, new, norms, ignore_below)
    findings = run_audit(comparison, max_pairs, 0.5, seed)
    ignored = ignored_within(comparison) if ignore_below else Ignored()
    seen = _with_positions(findings.seen, start + np.arange(old.shape[0]))
    return findings._replace(seen=seen, coincident=findings.coincident if count_coincident else 0, ignored=ignored)


@on_this_thread()
def _audit_block_pair(
    old_a: Rows,
    new_a: Rows,
    start_a: int,
    old_b: Rows,
    new_b: Rows,
    start_b: int,
    norms: tuple[str, str],
    ignore_below: float,
) -> AuditResult:
    comparison = _comparison(stack_blocks([old_a, old_b]), stack_blocks([new_a, new_b]), norms, ignore_below)
    size_a, size_b, distinct = old_a.shape[0], old_b.shape[0], distinct_rows(comparison)
    seen = comparison.between(distinct[distinct < size_a], distinct[distinct >= size_a], Extremes())
    copies_a, copies_b = (
        np.bincount(part, minlength=size_a + size_b) for part in np.split(comparison.old.representatives(), [size_a])
    )
    positions = np.append(start_a + np.arange(size_a), start_b + np.arange(size_b))
    ignored = ignored_between(comparison, size_a) if ignore_below else Ignored()
    return AuditResult(
        _with_positions(seen, positions), comparison.power, size_a * size_b, int(copies_a @ copies_b), ignored=ignored
    )


@on_this_thread()
def _audit_listed_pairs(
    old: Rows, new: Rows, positions: Array, norms: tuple[str, str], new_pairs: int, ignore_below: float
) -> AuditResult:
    comparison = _comparison(old, new, norms, ignore_below)
    return AuditResult(
        _with_positions(comparison.check_pairs(*np.arange(len(positions)).reshape(2, -1)), positions),
        comparison.power,
        new_pairs,
        0,
    )


_RECORD = np.dtype([("old", "V16"), ("new", "V16"), ("position", np.int64)])


def row_digests(rows: Rows) -> Array:
    """Return a 128-bit hash of each row."""
    if sparse.issparse(rows):
        rows = rows.copy()
        rows.eliminate_zeros()
        columns, ends = rows.indices.astype(np.int64), rows.indptr
        texts = (columns[a:b].tobytes() + rows.data[a:b].tobytes() for a, b in pairwise(ends))
    else:  # Adding zero makes -0.0 into 0.0.
        texts = (row.tobytes() for span in row_spans(rows) for row in dense_block(rows, span) + 0.0)
    return np.frombuffer(b"".join(blake2b(text, digest_size=16).digest() for text in texts), "V16")


def _row_records(old: Rows, new: Rows, start: int) -> Array:
    records = np.empty(old.shape[0], _RECORD)
    records["old"], records["new"], records["position"] = (
        row_digests(old),
        row_digests(new),
        start + np.arange(len(records)),
    )
    return records


def _bucket_of(records: Array, side: str, bucket: int, buckets: int) -> Array:
    return records[records[side].copy().view(np.uint64)[::2] % np.uint64(buckets) == bucket]


def _audit_duplicates(parts: list[Array], side: str, ignore_below: float) -> AuditResult:
    """Among rows that are equal on `side`, find a pair that differs on the other side."""
    records, other = np.concatenate(parts), "new" if side == "old" else "old"
    _, firsts, group, sizes = np.unique(records[side], return_index=True, return_inverse=True, return_counts=True)
    seen = Extremes()
    for at in np.flatnonzero(records[other][firsts[group]] != records[other])[: not ignore_below]:
        pair = int(records["position"][firsts[group[at]]]), int(records["position"][at])
        ratio = inf if side == "old" else 0.0
        seen = Extremes(ratio, pair, ratio, pair, *[((ratio, pair),)] * 2)
    return AuditResult(seen, 0, 0, pair_count(sizes) if side == "old" else 0)
