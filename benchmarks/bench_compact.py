"""`CompactIndex` against other approximate indexes: one thread, one query a call, recall at 10 for 1,000 new queries.

Bytes a row are everything that a search reads, shared parts included. For a peer that is its saved file.
"""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np
import rabitqlib
import real_data
from bench_pairs import recall
from harness import Result, at_most, best_times, duration, timed, within
from machine import CACHE
from snippets import measure

import lowdist

_K, _PEER_PROBES, _BITS = 10, 64, (2, 3, 4)
_KNOBS = sorted({round(1.12**power) for power in range(75)})  # Probes, or a graph search's breadth.
_LINES = "rows = np.array(real_data.split(real_data.lines()).rows)"
_LINE_BYTES = 72

Search = Callable[[np.ndarray], np.ndarray]  # From queries to the positions of their neighbours.


class _Dataset:
    def __init__(self, name: str, split: real_data.Split) -> None:
        self.name, (self.queries, self.rows) = name, map(np.ascontiguousarray, split)
        self.exact = lowdist.Index(self.rows)
        self._radii = self.exact.search(self.queries, _K).distances[:, -1:]

    def recall(self, found: np.ndarray, radii: np.ndarray | None = None) -> float:
        return recall(found, self.rows, self.queries, self._radii if radii is None else radii)

    def seconds(self, *searches: Callable[[np.ndarray], Any]) -> list[float]:
        """Return each search's time for one query."""
        singles = list(self.queries[:, None])
        loops = [lambda search=search: [search(query) for query in singles] for search in searches]
        return [total / len(singles) for total in best_times(*loops, rounds=4)]

    def least_knob(self, search_with: Callable[[int], Search], wanted: float, most: int) -> int | None:
        """Return the least setting of a knob that reaches a recall, by bisection."""
        knobs = [knob for knob in _KNOBS if knob < most] + [most]
        low, high = -1, len(knobs)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (
                (low, middle) if self.recall(search_with(knobs[middle])(self.queries)) >= wanted else (middle, high)
            )
        return knobs[high] if high < len(knobs) else None


@cache
def _sentences() -> _Dataset:
    return _Dataset("sentences", real_data.split(real_data.sentences()))


def _lines() -> _Dataset:
    return _Dataset("lines", real_data.split(real_data.lines()))


def _ours(index: lowdist.CompactIndex, probes: int | None, **options: Any) -> Search:
    return lambda queries: index.search(queries, _K, probes=probes, **options).indices


def _rabitq(task: _Dataset, lists: int, bits: int) -> tuple[rabitqlib.IvfIndex, float]:
    """Return rabitqlib's index and its bytes a row. It is kept on disk, as it takes up to a minute to build."""
    path = CACHE / f"rabitqlib-{rabitqlib.__version__}-{task.name}-{lists}-{bits}.index"
    if not path.exists():
        index = rabitqlib.IvfIndex(task.rows.shape[1], lists, nbits=bits, seed=0)
        index.add(task.rows)
        CACHE.mkdir(parents=True, exist_ok=True)
        index.save(path)
    return rabitqlib.IvfIndex.load(path), path.stat().st_size / len(task.rows)


def _rabitq_search(index: Any, knob: int) -> Search:
    return lambda queries: index.search(queries, _K, knob)[0]


def _within_bytes(task: _Dataset, limit: float, shared: float) -> lowdist.CompactIndex:
    """Return the largest index that takes at most `limit` bytes a row in all."""
    index = lowdist.CompactIndex(task.rows, row_bytes=limit - shared)
    return index if index.nbytes <= limit * len(index) else _within_bytes(task, limit, shared + 4)


def _against_rabitq(task: _Dataset, counts: Sequence[int], share: float, target: float, aim: float) -> Iterator[Result]:
    """For each number of bits, build one index in the share `aim` of the bytes of the peer's smallest.

    It must beat the peer with each count of lists, at that one's recall. The row shows the closest contest.
    """
    shared = 0.0
    for bits in _BITS:
        peers = {lists: _rabitq(task, lists, bits) for lists in counts}
        index = _within_bytes(task, aim * min(size for _, size in peers.values()), shared)
        size, contests = index.nbytes / len(index), []
        shared = size - index.row_bytes
        for lists, (peer, peer_size) in peers.items():
            search = _rabitq_search(peer, _PEER_PROBES)
            wanted = task.recall(search(task.queries))
            probes = task.least_knob(partial(_ours, index), wanted, index.lists)
            own = _ours(index, probes or index.lists)
            ours, theirs = task.seconds(own, search)
            detail = (
                f"{size:.0f} bytes, {duration(ours)}, recall {task.recall(own(task.queries)):.3f}; "
                f"rabitqlib with {lists:,} lists: {peer_size:.0f} bytes, {duration(theirs)}, recall {wanted:.3f}"
            )
            contests.append((theirs / ours if probes else 0.0, detail))
        ratio, detail = min(contests)
        bytes_share = size / min(peer_size for _, peer_size in peers.values())
        yield Result(
            f"{len(index):,} {task.name}, rabitqlib at {bits} bits",
            f"{bytes_share:.2f} of its bytes, {ratio:.2g}x as fast",
            f"at most {share:g}, {target:g}x",
            bytes_share <= share and ratio >= target,
            detail,
        )


def sentences() -> Iterator[Result]:
    yield from _against_rabitq(_sentences(), (128, 256, 512, 1024), 0.8, 1.3, 0.8)


def lines() -> Iterator[Result]:
    yield from _against_rabitq(_lines(), (1024, 2048, 4096), 0.8, 1.3, 0.8)


def images() -> Iterator[Result]:
    task = _Dataset("images", real_data.split(real_data.fashion()))
    yield from _against_rabitq(task, (256, 512, 1024), 1, 1, 0.8)


def wide_sentences() -> Iterator[Result]:
    task = _Dataset("wide sentences", real_data.split(real_data.wide_sentences()))
    yield from _against_rabitq(task, (128, 256, 512), 1, 1, 0.8)


def _faiss(task: _Dataset, description: str) -> tuple[faiss.Index, float]:
    faiss.omp_set_num_threads(os.cpu_count())
    index = faiss.index_factory(task.rows.shape[1], description)
    index.train(task.rows)
    index.add(task.rows)
    faiss.omp_set_num_threads(1)
    return index, faiss.serialize_index(index).nbytes / len(task.rows)


def _faiss_search(index: faiss.Index, name: str, knob: int) -> Search:
    faiss.ParameterSpace().set_index_parameter(index, name, knob)

    def search(queries: np.ndarray) -> np.ndarray:
        if len(queries) > 100:  # Its fast-scan PQ crashes on a large batch with many probes.
            return np.vstack([search(part) for part in np.array_split(queries, 10)])
        return index.search(queries, _K)[1]

    return search


def rerank() -> Iterator[Result]:
    """The originals are a memory map whose pages are in the system's cache. They do not count as our memory."""
    task, wanted = _sentences(), 0.99
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "rows.npy"), task.rows)
        originals = np.load(path, mmap_mode="r")
        index = lowdist.CompactIndex(originals, recall=wanted, rerank=True)
        search, graphs = _ours(index, None, rerank=originals), []
        found, size = task.recall(search(task.queries)), index.nbytes / len(index)
        for links in (16, 32):
            graph, graph_size = _faiss(task, f"HNSW{links}")
            breadth = task.least_knob(partial(_faiss_search, graph, "efSearch"), wanted, 2000) or 2000
            ours, theirs = task.seconds(search, _faiss_search(graph, "efSearch", breadth))
            graphs.append((theirs / ours, size / graph_size, ours, theirs, graph_size, links))
        del search, originals
    ratio, share, ours, theirs, graph_size, links = min(graphs)
    yield Result(
        "Sentences at recall 0.99 with rerank, faiss's HNSW",
        f"{share:.3f} of its bytes, {ratio:.2g}x as fast",
        "at most 0.1, 1x",
        share <= 0.1 and ratio >= 1 and found >= wanted,
        f"{size:.0f} bytes, {duration(ours)}, recall {found:.3f}; "
        f"HNSW{links}: {graph_size:,.0f} bytes, {duration(theirs)}",
    )


def few_rows() -> Iterator[Result]:
    for count in (1000, 999):
        task = _Dataset("sentences", real_data.split(real_data.sentences(), count))
        index, flat = lowdist.CompactIndex(task.rows), _faiss(task, "Flat")[0]
        ours, theirs = task.seconds(_ours(index, None), lambda query, flat=flat: flat.search(query, _K))
        found = f"recall {task.recall(index.search(task.queries).indices):.3f}"
        yield within(f"A query among {count:,} sentences", ours, "IndexFlatL2", theirs, 2).with_notes(found)


def filters() -> Iterator[Result]:
    task = _lines()
    index, rng = lowdist.CompactIndex(task.rows, row_bytes=_LINE_BYTES), np.random.default_rng(0)
    plain, count = task.recall(index.search(task.queries).indices), len(task.rows)
    for share in (0.5, 0.01, 0.0001):
        # A topic is the rows nearest to one row, so for most queries it lies far off.
        topic = np.argsort(task.rows @ -task.rows[0])[: round(share * count)]
        for kind, positions in (("at random", rng.choice(count, len(topic), replace=False)), ("one topic", topic)):
            search = _ours(index, None, allow=index.filter(positions=positions))
            radii = task.exact.search(task.queries, _K, allow=positions).distances[:, -1:]
            found, (ours, unfiltered) = (
                task.recall(search(task.queries), radii),
                task.seconds(search, _ours(index, None)),
            )
            yield Result(
                f"A filter that allows {100 * share:g}% of the lines, {kind}",
                f"recall {found:.3f}, {ours / unfiltered:.2g}x the time",
                f"at least {plain - 0.02:.3f}, at most 3x",
                found >= plain - 0.02 and ours <= 3 * unfiltered,
                f"{duration(ours)}; without it {duration(unfiltered)}, recall {plain:.3f}",
            )


def other_k() -> Iterator[Result]:
    task = _sentences()
    index = lowdist.CompactIndex(task.rows)
    for k in (1, 10, 100, 1000):
        truth, found = (own.search(task.queries, k).indices for own in (task.exact, index))
        share = np.mean([np.isin(a, b).mean() for a, b in zip(found, truth, strict=True)])
        (seconds,) = task.seconds(lambda query, k=k: index.search(query, k))
        yield Result(f"Sentences, tuned for k = 10, searched for {k:,}", f"recall {share:.3f}, {duration(seconds)}")
    (single,), (batch,) = task.seconds(index.search), best_times(lambda: index.search(task.queries))
    yield Result("A batch of 1,000, on all threads", f"{single * len(task.queries) / batch:.2g}x as fast as one by one")


def building() -> Iterator[Result]:
    """Both build on all threads."""
    call = f"lowdist.CompactIndex(rows%s, row_bytes={_LINE_BYTES})"
    ours, megabytes, _ = measure(_LINES, call % "", warm=call % "[:60_000]", report="None")
    rows = np.array(real_data.split(real_data.lines()).rows)
    for lists in (1024, 4096):
        theirs = timed(partial(rabitqlib.IvfIndex(rows.shape[1], lists, nbits=2, seed=0).add, rows))[0]
        yield within(f"Building for the lines, rabitqlib with {lists:,} lists", ours, "rabitqlib", theirs, 2)
    yield at_most("The same, memory beyond the data", megabytes, 500, " MB")


def loading() -> Iterator[Result]:
    queries, rows = real_data.split(real_data.lines())
    with tempfile.TemporaryDirectory() as folder:
        index = lowdist.CompactIndex(rows, row_bytes=_LINE_BYTES)
        index.save(path := str(Path(folder, "lines.lowdist")))
        lowdist.CompactIndex(rows[:1000]).save(tiny := str(Path(folder, "tiny.lowdist")))
        np.save(Path(folder, "queries.npy"), queries)
        setup = f"queries = np.load({str(Path(folder, 'queries.npy'))!r})"
        work = "[(index := lowdist.load(%r)).search(queries).indices, index.search(queries[0], probes=index.lists)]"
        megabytes = measure(setup, work % path, warm=work % tiny, report="None").megabytes
        checked, unchecked = best_times(*(partial(lowdist.load, path, verify=verify) for verify in (True, False)))
    yield at_most("Loading and searching the lines, memory beyond nbytes", megabytes - index.nbytes / 1e6, 20, " MB")
    yield Result("Loading the lines", duration(checked), detail=f"{duration(unchecked)} without the checksums")


class _Contender(NamedTuple):
    name: str
    row_bytes: float
    search_with: Callable[[int], Search]
    most: int  # The knob's largest value.


def _contenders(task: _Dataset) -> Iterator[_Contender]:
    os.environ["RAYON_NUM_THREADS"] = "1"  # Read when turbovec first works.
    import turbovec

    count, width = task.rows.shape
    for size in (100, 120, 140, 160, 200):
        index = lowdist.CompactIndex(task.rows, row_bytes=size)
        yield _Contender("lowdist", index.nbytes / count, partial(_ours, index), index.lists)
    for lists in (256, 512):
        for bits in (3, 4, 5):
            index, size = _rabitq(task, lists, bits)
            yield _Contender("rabitqlib IVF", size, partial(_rabitq_search, index), lists)
        for family, layouts in (
            ("faiss IVF, fast-scan RaBitQ", [f"HRk,IVF{lists},RaBitQfs{bits}" for bits in (3, 4, 5)]),
            ("faiss IVF, fast-scan PQ", [f"IVF{lists},PQ{parts}x4fsr" for parts in (width // 2, width)]),
        ):
            for layout in layouts:
                index, size = _faiss(task, layout)
                yield _Contender(family, size, partial(_faiss_search, index, "nprobe"), lists // 2)
    for bits in (3, 4, 5):
        graph = rabitqlib.HnswIndex(width, nbits=bits, seed=0)
        graph.add(task.rows)
        with tempfile.TemporaryDirectory() as folder:
            graph.save(path := Path(folder, "graph"))
            yield _Contender("rabitqlib HNSW", path.stat().st_size / count, partial(_rabitq_search, graph), 2000)
    for links in (16, 32):
        graph, size = _faiss(task, f"HNSW{links}")
        yield _Contender("faiss HNSW", size, partial(_faiss_search, graph, "efSearch"), 2000)
    for bits in (2, 4):
        flat = turbovec.TurboQuantIndex(width, bits)
        flat.calibrate(task.rows[:1024])
        flat.add(task.rows)
        flat.prepare()
        size = width * bits / 8 + 4
        yield _Contender("turbovec", size, lambda _, flat=flat: lambda queries: flat.search(queries, _K)[1], 1)


def peers() -> Iterator[Result]:
    """Each library's settings that reach a recall on the sentences, and that none of its others beats outright."""
    task, found = _sentences(), {}
    for own in _contenders(task):
        for wanted in (0.9, 0.95):
            points = found.setdefault((wanted, own.name), [])
            if knob := task.least_knob(own.search_with, wanted, own.most):
                points.append((own.row_bytes, 1 / task.seconds(own.search_with(knob))[0]))
    for (wanted, name), points in sorted(found.items(), key=lambda item: item[0][0]):
        best = sorted(a for a in points if not any(b != a and b[0] <= a[0] and b[1] >= a[1] for b in points))
        listed = "; ".join(f"{size:,.0f} bytes, {float(f'{speed:.2g}'):,.0f} a second" for size, speed in best)
        yield Result(f"Recall {wanted:g}: {name}", listed or "not reached")
