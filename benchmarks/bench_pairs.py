"""Exact work on many rows: every row's neighbours, all duplicates, and queries in many and in few dimensions."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import faiss
import numpy as np
import real_data
import turbovec
from harness import Result, at_most, best_times, duration, faster, in_g, matmul_baseline, timed, within
from scipy.spatial import KDTree
from snippets import measure

from lowdist import Index
from lowdist.runtime.threads import parallel_map, thread_count

HNSW_RECALLS = (0.95, 0.99)


def recall(found: np.ndarray, rows: np.ndarray, queries: np.ndarray, truth: np.ndarray) -> float:
    """`truth` has the true distances. A row as near as the last of them counts."""
    distances = np.linalg.norm(rows[found].astype(np.float64) - queries[:, None], axis=2)
    return float((distances <= truth[:, -1:] * (1 + 1e-6) + 1e-7).mean())


def self_join() -> Iterator[Result]:
    from pynndescent import NNDescent

    rows = real_data.split(real_data.sentences()).rows
    Index(rows[:3000]).search(None, 15), NNDescent(rows[:5000], n_neighbors=16, n_jobs=-1)
    (ours,) = best_times(lambda: Index(rows).search(None, 15))
    work = "The 15 exact neighbours of each of 40,000 sentences, building included"
    yield in_g(work, ours, matmul_baseline(rows), vnni=0.25, other=0.45)
    truth = Index(rows).search(None, 15).distances[:2000]
    for asked in (16, 31):  # Its own row is one of them; asking for more is its way to raise recall.
        theirs, graph = timed(partial(NNDescent, rows, n_neighbors=asked, n_jobs=-1, random_state=0))
        found = recall(graph.neighbor_graph[0][:2000, 1:16], rows, rows[:2000], truth)
        yield faster(f"The same, against pynndescent asked for {asked}", ours, "pynndescent", theirs).with_notes(
            f"its recall is {found:.3f}"
        )


def duplicates() -> Iterator[Result]:
    seconds, megabytes, sizes = measure(
        "rows = np.array(real_data.lines())",
        "lowdist.Index(rows, distance='cosine').duplicates(0.05)",
        warm="lowdist.Index(rows[:60_000], distance='cosine').duplicates(0.05)",
        report="[len(group) for group in value]",
    )
    rows = real_data.lines()
    work = "All duplicate groups of 810,432 lines at cosine 0.95, building included"
    yield in_g(work, seconds, matmul_baseline(rows), vnni=0.05, other=0.1).with_notes(
        f"{len(sizes):,} groups of {sum(sizes):,} rows"
    )
    yield at_most("The same, memory beyond the data, with the index's copy of it", round(megabytes), 1000, " MB")
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "lines.npy"), rows)
        np.save(warm := Path(folder, "some.npy"), rows[:60_000])
        command = "app(['duplicates', {!r}, '--similarity', '0.95', '-q', '-o', {!r}], standalone_mode=False)"
        output = str(Path(folder, "groups.csv"))
        seconds, megabytes, _ = measure(
            "from lowdist.cli.app import app",
            command.format(str(path), output),
            warm=command.format(str(warm), output),
        )
    beyond = round(megabytes - rows.nbytes / 1e6)
    yield at_most("The command on a .npy file, memory beyond the data", beyond, 1000, " MB").with_notes(
        duration(seconds)
    )


def leaks() -> Iterator[Result]:
    """faiss gets both sets in memory, and is timed on a part of the training set."""
    rows = real_data.lines()
    test, train, part = rows[:10_000], rows[10_000:], 100_000
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, name)) for name in ("test.npy", "train.npy", "leaks.csv", "pairs.csv")]
        for path, own in zip(paths, (test, train), strict=False):
            np.save(path, own)
        line = [
            "duplicates",
            paths[0],
            "--against",
            paths[1],
            "--similarity",
            "0.95",
            "-q",
            "-o",
            paths[2],
            "--pairs",
            paths[3],
        ]
        seconds, megabytes, _ = measure("from lowdist.cli.app import app", f"app({line}, standalone_mode=False)")
        ours = np.loadtxt(paths[3], delimiter=",", skiprows=1, usecols=(2, 3, 4))
    flat = faiss.IndexFlatIP(256)
    flat.add(train[:part])
    theirs, (ends, _, found) = timed(lambda: flat.range_search(test, 0.95))
    pairs = set(zip(np.repeat(np.arange(len(test)), np.diff(ends).astype(int)).tolist(), found.tolist(), strict=True))
    ours = ours[ours[:, 1] < part]
    assert {(int(a), int(b)) for a, b, near in ours if near > 0.95001} <= pairs and len(pairs) <= len(ours) + 2
    work = "The command --against: 10,000 lines against 800,432 in a file, at cosine 0.95"
    yield faster(work, seconds, "IndexFlatIP", theirs * len(train) / part).with_notes(f"{megabytes:.0f} MB")


def _lines() -> tuple[np.ndarray, np.ndarray, Index, float]:
    queries, rows = map(np.array, real_data.split(real_data.lines()))
    Index(rows[:3000]).search(queries)
    build, index = timed(lambda: Index(rows))
    return queries, rows, index, build


def lines() -> Iterator[Result]:
    queries, rows, index, build = _lines()
    truth, flat, quantized = index.search(queries).distances, faiss.IndexFlatIP(256), turbovec.TurboQuantIndex(256, 4)
    quantized.calibrate(rows[:1024])
    quantized.add(rows)
    quantized.prepare()
    flat.add(rows)
    assert recall(flat.search(queries[:100], 10)[1], rows, queries[:100], truth[:100]) > 0.995
    ours, theirs, plain = best_times(*(partial(own.search, queries, 10) for own in (index, quantized, flat)), rounds=6)
    yield within(
        "1,000 exact queries on the lines, against turbovec at 4 bits", ours, "turbovec", theirs, 1.5
    ).with_notes(
        f"its recall is {recall(quantized.search(queries, 10)[1], rows, queries, truth):.3f}",
        f"ours built in {duration(build)}",
    )
    yield faster("The same, against faiss's flat index", ours, "IndexFlatIP", plain)
    ours, theirs = best_times(*(partial(own.search, queries[:1], 10) for own in (index, quantized)))
    yield faster("One query a call, against turbovec", ours, "turbovec", theirs)


def lines_graph() -> Iterator[Result]:
    queries, rows, index, _ = _lines()
    truth, graph = index.search(queries).distances, faiss.index_factory(256, "HNSW32")
    build = timed(lambda: graph.add(rows))[0]
    for wanted in HNSW_RECALLS:
        while (
            found := recall(graph.search(queries, 10)[1], rows, queries, truth)
        ) < wanted and graph.hnsw.efSearch < 4000:
            graph.hnsw.efSearch += graph.hnsw.efSearch // 4
        ours, theirs = best_times(lambda: index.search(queries), lambda: graph.search(queries, 10))
        yield faster(
            f"1,000 queries on the lines, against HNSW at recall {found:.3f}", ours, "faiss", theirs
        ).with_notes(f"it is built in {duration(build)}")


def places() -> Iterator[Result]:
    from sklearn.neighbors import BallTree

    queries, rows = np.split(real_data.places(1_010_000), [10_000])
    Index(rows[:2000], distance="haversine").search(queries)
    build, index = timed(lambda: (built := Index(rows, distance="haversine"), built.strategy)[0])
    their_build, tree = timed(partial(BallTree, np.radians(rows), metric="haversine"))

    def ask() -> np.ndarray:
        """BallTree releases the GIL, so threads can share the queries."""
        parts = np.array_split(np.radians(queries), thread_count())
        return np.vstack(parallel_map(lambda part: tree.query(part, 10)[1], parts))

    assert (index.search(queries).indices == ask()).all()
    ours, theirs = best_times(partial(index.search, queries), ask)
    yield faster("10,000 queries among a million places", ours, "BallTree", theirs, 5).with_notes(
        f"built in {duration(build)} and {duration(their_build)}"
    )


def few_dimensions() -> Iterator[Result]:
    rng = np.random.default_rng(0)
    for dim, target in ((3, 1), (8, 0.5)):
        rows, queries = rng.standard_normal((500_000, dim)), rng.standard_normal((5000, dim))
        Index(rows[:2000]).search(queries)
        (build, index), (their_build, tree) = timed(partial(Index, rows)), timed(partial(KDTree, rows))
        ask = partial(tree.query, queries, 10, workers=-1)
        assert (index.search(queries).indices == ask()[1]).all()
        ours, theirs = best_times(partial(index.search, queries), ask)
        yield within(
            f"5,000 queries on 500,000 Gaussian points in {dim} dimensions", ours, "KDTree", theirs, target
        ).with_notes(f"built in {duration(build)} and {duration(their_build)}", index.strategy)
