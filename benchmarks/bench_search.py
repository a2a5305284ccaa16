"""Exact neighbours: k = 10, 1,000 queries, all cores for everyone. The peers' answers are checked."""

from collections.abc import Callable, Iterator
from functools import partial

import faiss
import numpy as np
import real_data
from harness import Result, at_most, best_times, duration, faster, timed
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lowdist import BallGrid, BallLadder, Index

GRID_POINTS = 10_000, 1_000_000
GRID_QUERIES = 5000
GRID_TURNS = 40


def _filled(index: faiss.Index, rows: np.ndarray) -> faiss.Index:
    index.train(rows)
    index.add(rows)
    return index


def _check(squares: np.ndarray, rows: np.ndarray, queries: np.ndarray) -> None:
    """Compare some of a batch's squared distances with brute force that uses no BLAS."""
    some = slice(None, None, max(len(queries) // 25, 1))
    truth = np.sort(cdist(queries[some], rows, "sqeuclidean"))[:, : squares.shape[1]]
    assert np.allclose(squares[some], truth, rtol=1e-3, atol=1e-3), "These are not the nearest neighbours."


def _one_a_call(index: Index, peer: faiss.Index, queries: np.ndarray) -> list[float]:
    times = best_times(lambda: [index.search(q) for q in queries], lambda: [peer.search(q[None], 10) for q in queries])
    return [seconds / len(queries) for seconds in times]


def _against_flat(
    work: str, stored: np.ndarray, queries: np.ndarray, target: float, single_target: float | None = None
) -> Iterator[Result]:
    rows = stored.astype(np.float32)
    Index(rows[:2000]).search(queries)
    build, index = timed(lambda: Index(rows))
    their_build, flat = timed(lambda: _filled(faiss.IndexFlatL2(rows.shape[1]), rows))
    squares = flat.search(queries, 10)[0]
    _check(squares, rows, queries)
    assert np.allclose(index.search(queries).distances ** 2, squares, rtol=1e-3, atol=1e-3)
    ours, loose, theirs, product = best_times(
        lambda: index.search(queries),
        lambda: index.search(queries, slack=0.1),
        lambda: flat.search(queries, 10),
        lambda: queries @ rows.T,
    )
    yield faster(f"{work}, batch, already built", ours, "IndexFlatL2", theirs, target).noting(
        f"NumPy's bare product {duration(product)}", f"ours with slack 0.1 {duration(loose)}", index.strategy
    )
    yield faster("The same, building included", build + ours, "IndexFlatL2", their_build + theirs).noting(
        f"built in {duration(build)} and {duration(their_build)}"
    )
    yield at_most("The same, memory beside float32 data", round(index.nbytes / rows.nbytes, 3), 1.3, "x").noting(
        f"{index.nbytes / len(rows):.0f} bytes a row; IndexFlatL2 {flat.code_size}",
        f"the input {stored[0].nbytes} as {stored.dtype}",
    )
    ours, theirs = _one_a_call(index, flat, queries[:100])
    (product,) = best_times(lambda: rows @ queries[0])
    yield faster("The same, one query a call", ours, "IndexFlatL2", theirs, single_target).noting(
        f"NumPy's bare product, on all cores, {duration(product)}"
    )


def images() -> Iterator[Result]:
    stored, queries = real_data.fashion().astype(np.uint8), real_data.fashion("t10k")[:1000]
    yield from _against_flat("60,000 Fashion-MNIST images", stored, queries, 5, 20)


def other_indexes() -> Iterator[Result]:
    rows, queries = real_data.fashion(), real_data.fashion("t10k")[:1000]
    index = Index(rows)
    truth = index.search(queries)
    _check(truth.distances**2, rows, queries)

    def recall(peer: faiss.Index) -> float:
        return (peer.search(queries, 10)[1][:, :, None] == truth.indices[:, None]).sum() / truth.indices.size

    def race(name: str, peer: faiss.Index, build: float) -> Iterator[Result]:
        ours, theirs = best_times(lambda: index.search(queries), lambda: peer.search(queries, 10))
        yield faster(f"60,000 images, batch, beside {name}", ours, "faiss", theirs).noting(
            f"its recall is {recall(peer):.4f}, and it is built in {duration(build)}"
        )
        ours, theirs = _one_a_call(index, peer, queries[:200])
        yield faster("The same, one query a call", ours, "faiss", theirs)

    build, panorama = timed(lambda: _filled(faiss.index_factory(784, "PCA784,FlatL2Panorama8"), rows))
    assert recall(panorama) > 0.99, "Panorama is exact but for rounding and ties."
    yield from race("Panorama", panorama, build)
    build, graph = timed(lambda: _filled(faiss.index_factory(784, "HNSW32"), rows))
    for wanted in (0.95, 0.997):  # Its users seldom ask for the second.
        while recall(graph) < wanted:
            graph.hnsw.efSearch += 4
        yield from race(f"HNSW at recall {wanted} or more", graph, build)


def flat_spectra() -> Iterator[Result]:
    queries, rows = real_data.split(real_data.some(real_data.tokens()))
    yield from _against_flat("31,000 token embeddings", rows.astype(np.float16), queries, 1)
    queries, rows = real_data.split(np.random.default_rng(0).standard_normal((101_000, 128), np.float32))
    yield from _against_flat("100,000 x 128 Gaussian noise", rows, queries, 0.8)


def _each(work: Callable[[np.ndarray], object]) -> Callable[[np.ndarray], list]:
    return lambda queries: list(map(work, queries))


def _per_query(work: Callable[[np.ndarray], object], queries: np.ndarray) -> float:
    """Timed once, because repeated queries would find their answers in a cache."""
    return timed(partial(work, queries))[0] / len(queries)


def _check_located(found: np.ndarray, tree: KDTree, queries: np.ndarray, radius: float, slack: float) -> None:
    """`found` has the tree's size where no point was found."""
    some = found < tree.n
    assert (tree.query(queries[~some])[0] > radius).all()
    assert (np.linalg.norm(tree.data[found[some]] - queries[some], axis=1) <= (1 + slack) * radius).all()


def _grid(dim: int, slack: float = 1) -> Iterator[Result]:
    rng = np.random.default_rng(0)
    few, rows = (rng.random((n, dim)) for n in GRID_POINTS)
    small = BallGrid(few, 0.7 * len(few) ** (-1 / dim), slack=slack)
    radius = 0.7 * len(rows) ** (-1 / dim)
    build, table = timed(lambda: BallGrid(rows, radius, slack=slack))
    their_build, tree = timed(lambda: KDTree(rows))
    # The tree skips cells beyond the bound over 1 + eps, which is the radius: so it makes the grid's promise.
    ask = partial(tree.query, eps=slack, distance_upper_bound=(1 + slack) * radius)

    queries = rng.random((1000, dim))
    located = np.array([tree.n if at is None else at for at in map(table.locate, queries)])
    for found in (located, ask(queries)[1]):
        _check_located(found, tree, queries, radius, slack)

    contenders = _each(small.locate), _each(table.locate), partial(ask, workers=-1), _each(ask)
    turns = [[_per_query(work, rng.random((GRID_QUERIES, dim))) for work in contenders] for _ in range(GRID_TURNS)]
    among_few, ours, batched, single = np.min(turns, axis=0)
    work = f"BallGrid in {dim} dimensions, {len(rows):,} points, beside KDTree's batches of {GRID_QUERIES:,}"
    yield faster(work, ours, "KDTree", batched).noting(
        "times are for a query; the tree has the same radius and slack, and all cores; the grid takes no batches",
        f"built in {duration(build)} and {duration(their_build)}",
    )
    yield faster("The same, both asked one query a call", ours, "KDTree", single).noting(
        "nearly all of the tree's time is the call's overhead"
    )
    yield at_most(f"The same, query time beside {len(few):,} points", round(ours / among_few, 2), 1.5, "x").noting(
        f"{duration(ours)} and {duration(among_few)}"
    )


def grid() -> Iterator[Result]:
    for dim in (2, 3, 4):
        yield from _grid(dim)


def lazy_grid() -> Iterator[Result]:
    rows, batches = real_data.fashion()[:10_000], real_data.fashion("t10k")[:300].reshape(3, 100, -1)
    search = partial(Index(rows).search, k=1, slack=3)

    def best(work: Callable[[np.ndarray], object]) -> float:
        return min(_per_query(work, queries) for queries in batches)

    single, batched = best(_each(search)), best(search)
    for name, work in (
        ("BallGrid", BallGrid(rows, 1000, slack=3).locate),
        ("BallLadder", BallLadder(rows, slack=3).nearest),
    ):
        ours = best(_each(work))
        yield faster(f"{name} on 10,000 images, slack 3, one new query a call", ours, "Index", single).noting(
            f"Index has the same slack, and takes {duration(batched)} a query in batches of 100"
        )
