"""`compress`: its bytes and recall against other quantizers, its time, and searching and decoding what it gives.

Bytes a row leave out the parts that all rows share, which are stated. Recall is at 10, for 1,000 new queries.
"""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import faiss
import numpy as np
import real_data
import turbovec
import zarr
from bench_dask import cluster
from bench_pairs import recall
from harness import Result, at_most, best_times, duration, faster, in_g, matmul_baseline, timed, within
from machine import CACHE
from snippets import measure

import lowdist

_BITS = (1, 2, 4)
_SHARE_OF_BYTES = 0.8
_MAX_SHARED_MB = 0.7  # For 384 columns.
_OPQ_ROWS, _OPQ_ITERATIONS, _OPQ_KMEANS_ITERATIONS = (
    10_000,
    8,
    10,
)  # Far below faiss's defaults, which take many minutes.
_LINES = "rows = np.array(real_data.split(real_data.lines()).rows)"
_LINE_BYTES = 64


class _Dataset:
    def __init__(self, split: real_data.Split) -> None:
        self.queries, self.rows = map(np.ascontiguousarray, split)
        self._truth = lowdist.Index(self.rows).search(self.queries).distances

    def recall(self, found: np.ndarray) -> float:
        return recall(found, self.rows, self.queries, self._truth)


class _PeerResult(NamedTuple):
    name: str
    row_bytes: float
    recall: float
    detail: str

    def __str__(self) -> str:
        return f"{self.name}: {self.row_bytes:.4g} bytes, recall {self.recall:.3f}, {self.detail}"


def _worst_pair_summary(found: lowdist.Certificate) -> str:
    scope = "" if found.exhaustive else " in a sample"
    return f"worst eps {found.eps:.3g}{scope} (squares times {found.contraction**-2:.2g} to {found.expansion**2:.3g})"


def _shared_megabytes(small: lowdist.Compressed) -> float:
    return (small.nbytes - small.row_bytes * len(small)) / 1e6


def _summary(small: lowdist.Compressed) -> str:
    sizes = f"{small.row_bytes:.1f} bytes a row, {_shared_megabytes(small):.2f} MB shared"
    return f"{sizes}, {_worst_pair_summary(small.certificate)}"


def _at_least(work: str, figure: float, target: float, detail: str = "") -> Result:
    return Result(work, f"{figure:.3f}", f"at least {target:.3g}", figure >= target, detail)


def _by_eps(name: str, task: _Dataset, eps: float, most_bytes: float, least_recall: float = 0) -> Iterator[Result]:
    small = lowdist.compress(task.rows, eps=eps)
    found = task.recall(small.search(task.queries).indices)
    work = f"{len(small):,} {name} at eps {eps}"
    yield at_most(work, small.row_bytes, most_bytes, " bytes a row", f"{_summary(small)}, recall {found:.3f}")
    if least_recall:
        yield _at_least("The same, recall", found, least_recall)
        yield at_most("The same, shared parts", _shared_megabytes(small), _MAX_SHARED_MB, " MB")


def _sentences() -> _Dataset:
    return _Dataset(real_data.split(real_data.sentences()))


def sentences() -> Iterator[Result]:
    task = _sentences()
    yield from _by_eps("sentences", task, 0.2, 66, 0.87)
    yield from _by_eps("sentences", task, 0.1, 120, 0.92)


def _worst_factor(found: lowdist.Certificate) -> float:
    return max(found.expansion, found.contraction) ** 2


def _by_size(name: str, task: _Dataset, row_bytes: float, least_recall: float, most: float) -> Iterator[Result]:
    small = lowdist.compress(task.rows, row_bytes=row_bytes)
    found = task.recall(small.search(task.queries).indices)
    yield _at_least(f"Recall on {len(small):,} {name} in {row_bytes} bytes", found, least_recall, _summary(small))
    yield at_most("The same, the worst change of a squared distance", _worst_factor(small.certificate), most, "x")


def sizes() -> Iterator[Result]:
    """But for 80 bytes, the limit on the worst pair is that of the best peer of that size or more, OPQ at 4 bits."""
    task = _sentences()
    for row_bytes, least_recall, most in ((38, 0.749, 3.08), (40, 0.749, 3.08), (80, 0.88, 1.5), (160, 0.963, 3.08)):
        yield from _by_size("sentences", task, row_bytes, least_recall, most)


def unequal_lengths() -> Iterator[Result]:
    rng, rows = np.random.default_rng(0), real_data.sentences()[:11_000]
    datasets = {
        "token embeddings of unequal length": real_data.subset(real_data.tokens(), 11_000),
        "sentences with log-normal lengths": rows * np.exp(rng.standard_normal((len(rows), 1), np.float32)),
    }
    for name, data in datasets.items():
        task = _Dataset(real_data.split(data))
        by_eps = lowdist.compress(task.rows, eps=0.2)
        by_size = lowdist.compress(task.rows, row_bytes=by_eps.row_bytes)
        ours, theirs = (task.recall(own.search(task.queries).indices) for own in (by_size, by_eps))
        work = f"Recall on {len(task.rows):,} {name}, in the bytes of eps 0.2"
        yield _at_least(work, ours, theirs - 0.01, f"by eps {theirs:.3f}; by size {_summary(by_size)}")


def lines_peers() -> Iterator[Result]:
    task = _Dataset(real_data.split(real_data.lines()))
    width, others = task.rows.shape[1], []
    for name in (f"RR,EDEN{bits}" for bits in (2, 4)):
        index = faiss.index_factory(width, name)
        index.train(task.rows[:_OPQ_ROWS])
        decoded = index.sa_decode(index.sa_encode(task.rows))
        # A peer's worst pair in a sample is a lower bound, so the sample is in its favour.
        found, its = lowdist.audit(task.rows, decoded), task.recall(lowdist.Index(decoded).search(task.queries).indices)
        others.append((_worst_factor(found), _PeerResult(name, index.sa_code_size(), its, _worst_pair_summary(found))))
    small = lowdist.compress(task.rows, row_bytes=_LINE_BYTES, max_pairs="all")
    work = f"The worst change of a squared distance among all pairs of the lines, in {_LINE_BYTES} bytes"
    detail = f"{_summary(small)}, recall {task.recall(small.search(task.queries).indices):.3f}"
    ours = _worst_factor(small.certificate)
    result = Result(work, f"{ours:.3g}x", "less than every peer's", ours < min(worst for worst, _ in others), detail)
    yield result.with_notes(*(str(other) for _, other in others))


def workers() -> Iterator[Result]:
    rows, seconds, results = np.array(real_data.split(real_data.lines(), 200_000).rows), [], []
    with tempfile.TemporaryDirectory() as folder:
        zarr.create_array(folder, data=rows, chunks=(12_500, rows.shape[1]), compressors=None)
        for count in (1, 2):
            with cluster(count, "6GB"):
                lowdist.compress(da.from_zarr(folder)[:30_000], eps=0.2)
                took, small = timed(lambda: lowdist.compress(da.from_zarr(folder), eps=0.2))
            seconds.append(took)
            results.append(small)
    alone, local = timed(partial(lowdist.compress, rows, eps=0.2))
    found = lowdist.audit(rows, results[1].decode())
    assert found.exhaustive and found.eps <= 0.2 and abs(found.eps - results[1].certificate.eps) < 1e-9
    assert all((own.decode() == local.decode()).all() for own in results)
    work = f"Compressing {len(rows):,} lines at eps 0.2 on two Dask workers of one thread"
    yield faster(work, seconds[1], "one worker", seconds[0], 1.6).with_notes(
        f"without Dask, on all threads, {duration(alone)}", "a separate audit confirms the certificate"
    )


def images() -> Iterator[Result]:
    yield from _by_eps("images", _Dataset(real_data.split(real_data.fashion(), 10_000)), 0.2, 120)


def tokens() -> Iterator[Result]:
    yield from _by_eps("token embeddings", _Dataset(real_data.split(real_data.unit_tokens(), 10_000)), 0.2, 66)


def _measure_faiss(name: str, index: faiss.Index, task: _Dataset, training: np.ndarray) -> _PeerResult:
    """Credit the peer with the better of two recalls: its own search, or an exact search of its decoded rows."""
    index.train(training)
    index.add(task.rows)
    decoded = index.sa_decode(index.sa_encode(task.rows))
    answers = index.search(task.queries, 10)[1], lowdist.Index(decoded).search(task.queries).indices
    shared = f"{(faiss.serialize_index(index).nbytes - len(decoded) * index.sa_code_size()) / 1e6:.2f} MB shared"
    if name.endswith(("RaBitQ2", "RaBitQ4")):
        worst = "it decodes only its first bit, so no worst pair"
    else:
        worst = _worst_pair_summary(lowdist.audit(task.rows, decoded))
    return _PeerResult(name, index.sa_code_size(), max(map(task.recall, answers)), f"{shared}, {worst}")


def _turbovec(rows: np.ndarray, bits: int) -> turbovec.TurboQuantIndex:
    index = turbovec.TurboQuantIndex(rows.shape[1], bits)
    index.calibrate(rows[:1024])
    index.add(rows)
    index.prepare()
    return index


def _against_best_peer(task: _Dataset, bits: int, others: list[_PeerResult]) -> Result:
    best = max(others, key=lambda other: other.recall)
    small = lowdist.compress(task.rows, row_bytes=_SHARE_OF_BYTES * best.row_bytes)
    work = f"Recall on the sentences in {_SHARE_OF_BYTES} of the bytes of {best.name}, the best at {bits} bit"
    found = task.recall(small.search(task.queries).indices)
    return _at_least(work + "s" * (bits > 1), found, best.recall, f"ours: {_summary(small)}").with_notes(
        *map(str, others)
    )


def peers() -> Iterator[Result]:
    task = _sentences()
    width = task.rows.shape[1]
    for bits in _BITS:
        names = f"RR,EDEN{bits}", f"RR,RaBitQ{bits if bits > 1 else ''}"
        others = [_measure_faiss(name, faiss.index_factory(width, name), task, task.rows) for name in names]
        if bits > 1:
            found = task.recall(_turbovec(task.rows, bits).search(task.queries, 10)[1])
            size = width * bits / 8 + 4  # With a float32 scale.
            others.append(_PeerResult("turbovec", size, found, "no decoding, so no worst pair"))
        yield _against_best_peer(task, bits, others)


def _recalls_by_dot(found: np.ndarray, rows: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Each query's recall, by brute force. Rows that tie with the tenth count."""
    recalls = []
    for start in range(0, len(queries), 100):
        products = queries[start : start + 100].astype(np.float64) @ rows.T
        tenth = np.partition(products, -10)[:, [-10]]
        recalls.append(np.take_along_axis(products, found[start : start + 100], 1) >= tenth - 1e-12 * np.abs(tenth))
    return np.vstack(recalls).mean(axis=1)


def own_queries() -> Iterator[Result]:
    rows, (given, others) = real_data.split(real_data.sentences()).rows, np.split(real_data.headwords(), 2)
    small, by_rows = (lowdist.compress(rows, recall=0.9, queries=own) for own in (given, None))
    # All have length 1, so the true neighbours are those by dot product.
    recalls, without = (_recalls_by_dot(own.search(others).indices, rows, others) for own in (small, by_rows))
    error = 2 * recalls.std() / len(recalls) ** 0.5
    yield _at_least(
        "Recall of 1,000 headwords on the sentences, compressed for recall 0.9 with 1,000 others",
        recalls.mean(),
        0.9 - error,
        f"the target is 0.9 less two standard errors; {small.row_bytes:.1f} bytes a row",
    ).with_notes(
        f"it reported {small.recall.value:.3f} ({small.recall.low:.3f} to {small.recall.high:.3f})",
        f"without queries, {without.mean():.3f} in {by_rows.row_bytes:.1f} bytes",
    )


def dot_products() -> Iterator[Result]:
    datasets = (
        ("token embeddings of unequal length", real_data.subset(real_data.tokens())),
        ("sentences", real_data.sentences()),
    )
    for name, data in datasets:
        queries, rows = map(np.ascontiguousarray, real_data.split(data))
        for bits in (2, 4):
            size = rows.shape[1] * bits / 8 + 4  # With a float32 scale.
            small = lowdist.compress(rows, distance="dot", row_bytes=size)
            answers = small.search(queries).indices, _turbovec(rows, bits).search(queries, 10)[1]
            ours, theirs = (_recalls_by_dot(found, rows, queries).mean() for found in answers)
            work = f"Recall by dot product on {len(rows):,} {name}, in the {size:g} bytes of turbovec at {bits} bits"
            detail = f"the target is turbovec's; {_shared_megabytes(small):.2f} MB shared"
            yield _at_least(work, ours, theirs, f"{detail}, largest error of a row {small.max_row_error:.3g}")


def opq() -> Iterator[Result]:
    task = _sentences()
    width, training = task.rows.shape[1], task.rows[:_OPQ_ROWS]
    for bits in _BITS:
        name = f"OPQ{width * bits // 8},PQ{width * bits // 8}np"
        index = faiss.index_factory(width, name)
        rotation = faiss.downcast_VectorTransform(index.chain.at(0))
        rotation.niter, rotation.niter_pq_0 = _OPQ_ITERATIONS, _OPQ_KMEANS_ITERATIONS
        faiss.downcast_index(index.index).pq.cp.niter = _OPQ_KMEANS_ITERATIONS
        yield _against_best_peer(task, bits, [_measure_faiss(name, index, task, training)]).with_notes(
            f"OPQ trained on only {len(training):,} rows, for {_OPQ_ITERATIONS} iterations; more may raise its recall"
        )


def sentences_time() -> Iterator[Result]:
    rows = real_data.split(real_data.sentences()).rows
    lowdist.compress(rows[:5000], eps=0.2)
    (ours,) = best_times(partial(lowdist.compress, rows, eps=0.2))
    work = f"Compressing {len(rows):,} sentences at eps 0.2, every pair checked"
    yield in_g(work, ours, matmul_baseline(rows), vnni=1.5, other=1.5)


def _lines_file(rows: np.ndarray) -> Path:
    """Where the lines at eps 0.2 are kept between runs. `lines_time` writes it anew."""
    CACHE.mkdir(parents=True, exist_ok=True)
    return CACHE / f"lines-{len(rows)}-{hashlib.sha256(rows[-100:].tobytes()).hexdigest()[:8]}.lowdist"


def _compressed_lines(rows: np.ndarray) -> Path:
    if not (path := _lines_file(rows)).exists():
        lowdist.compress(rows, eps=0.2).save(path)
    return path


def lines_time() -> Iterator[Result]:
    rows = real_data.split(real_data.lines()).rows
    path = _lines_file(rows)
    seconds, megabytes, _ = measure(
        _LINES,
        "lowdist.compress(rows, eps=0.2)",
        warm="lowdist.compress(rows[:30_000], eps=0.2)",
        report=f"value.save({str(path)!r})",
    )
    small = lowdist.load(path)
    assert small.certificate.exhaustive
    work = f"Compressing {len(rows):,} lines at eps 0.2, every pair checked"
    yield in_g(work, seconds, matmul_baseline(rows), vnni=0.3, other=0.7).with_notes(_summary(small))
    yield at_most("The same, memory beyond the data", round(megabytes), 1500, " MB")


def lines_by_bytes() -> Iterator[Result]:
    seconds, megabytes, (row_bytes, nbytes, certificate) = measure(
        _LINES,
        f"lowdist.compress(rows, row_bytes={_LINE_BYTES})",
        warm=f"lowdist.compress(rows[:30_000], row_bytes={_LINE_BYTES}, max_pairs=10**7)",
        report="value.row_bytes, value.nbytes, value.certificate",
    )
    rows = real_data.split(real_data.lines()).rows
    work = f"Compressing {len(rows):,} lines to {_LINE_BYTES} bytes a row, with a sampled certificate"
    yield in_g(work, seconds, matmul_baseline(rows), vnni=0.12, other=0.12).with_notes(
        f"{(nbytes - row_bytes * len(rows)) / 1e6:.2f} MB shared",
        _worst_pair_summary(certificate),
        f"{megabytes:,.0f} MB beyond the data",
    )


def _load_and_warm(path: Path, queries: np.ndarray) -> lowdist.Compressed:
    """Search twice, because the 8-bit copy of the rows is cached from the second search on."""
    small = lowdist.load(path)
    for _ in range(2):
        small.search(queries[:1])
    return small


def lines_search() -> Iterator[Result]:
    task = _Dataset(real_data.split(real_data.lines()))
    path, queries = _compressed_lines(task.rows), task.queries
    small = _load_and_warm(path, queries)
    found = task.recall(small.search(queries).indices)
    for bits in (2, 4):
        peer = _turbovec(task.rows, bits)
        its = task.recall(peer.search(queries, 10)[1])
        ours, theirs = best_times(partial(small.search, queries), partial(peer.search, queries, 10), rounds=5)
        work = f"1,000 queries on the lines at eps 0.2, after two searches, against turbovec at {bits} bits"
        result = within(work, ours, "turbovec", theirs, 2)
        yield result._replace(target=f"{result.target}, at no less recall", met=result.met and found >= its).with_notes(
            f"recall {found:.3f} and {its:.3f}", _summary(small)
        )
        first = min(timed(partial(lowdist.load(path).search, queries))[0] for _ in range(2))
        yield faster("The same as a first search, which streams", first, "turbovec", theirs)
        ours, theirs = best_times(partial(small.search, queries[:1]), partial(peer.search, queries[:1], 10))
        first = timed(partial(lowdist.load(path).search, queries[:1]))[0]
        yield faster("One query a call", ours, "turbovec", theirs).with_notes(f"as a first search, {duration(first)}")
    yield from _search_memory(path)


def _search_memory(path: Path) -> Iterator[Result]:
    setup = f"small = lowdist.load({str(path)!r}); queries = small.decode(slice(1000))"
    warm = "some = lowdist.compress(small.decode(slice(5000)), eps=0.2); [some.search(queries) for _ in range(3)]"
    mapped = f"beyond the memory-mapped file of {path.stat().st_size / 1e6:.1f} MB"
    for name, searches in (("a first search", 1), ("three searches, which cache the rows as 8-bit integers", 3)):
        megabytes = measure(setup, f"[len(small.search(queries).indices) for _ in range({searches})]", warm=warm)[1]
        yield Result(f"Peak memory of {name}", f"{megabytes:,.0f} MB", detail=mapped)


def lines_rerank() -> Iterator[Result]:
    task = _Dataset(real_data.split(real_data.lines()))
    small = _load_and_warm(_compressed_lines(task.rows), task.queries)
    on_disk = real_data.split(np.load(CACHE / "lines.npy", mmap_mode="r"), len(small)).rows
    reranked = partial(small.search, task.queries, rerank=on_disk)
    found = task.recall(reranked().indices)
    ours, plain = best_times(reranked, partial(small.search, task.queries))
    work = "Recall of 1,000 queries on the lines at eps 0.2, reranked from a memory map"
    yield _at_least(work, found, 0.99, f"{duration(ours)}, with the originals in the page cache").with_notes(
        f"{duration(plain)} without rerank"
    )


def decoding() -> Iterator[Result]:
    import pyarrow as pa

    rows = real_data.split(real_data.sentences()).rows
    small, zstd = lowdist.compress(rows, eps=0.2), pa.Codec("zstd")
    packed = zstd.compress(rows.tobytes())
    before = dict(os.environ)
    os.environ["LOWDIST_THREADS"] = "1"
    try:
        ours, theirs = best_times(small.decode, partial(zstd.decompress, packed, rows.nbytes))
    finally:
        os.environ.clear()
        os.environ.update(before)
    speed = rows.nbytes / 1e6 / ours
    work = f"Decoding {len(rows):,} sentences at eps 0.2, on one thread"
    yield Result(work, f"{speed:,.0f} MB of float32 a second", "at least 300", speed >= 300, _summary(small))
    yield faster("The same, against zstd on the float32 bytes", ours, "zstd", theirs).with_notes(
        f"it is lossless, in {packed.size / len(rows):,.0f} bytes a row"
    )
