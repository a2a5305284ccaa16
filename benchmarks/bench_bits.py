"""Exact search among hashes and fingerprints. Each peer gets all threads, and its answers must equal ours."""

from collections.abc import Iterator
from functools import partial

import faiss
import numpy as np
import real_data
from harness import Result, best_times, faster, timed
from scipy.fft import dctn

from lowdist import Index
from lowdist.runtime.threads import thread_count

_TIMED_QUERIES = 10_000  # faiss's flat index is timed on so many rows, and scaled to all.


def _pairs(found: list[np.ndarray]) -> np.ndarray:
    """Each pair in both orders, as one sorted number."""
    return np.sort(np.repeat(np.arange(len(found)), list(map(len, found))) << 32 | np.concatenate(found))


def _our_pairs(rows: np.ndarray, distance: str, radius: float) -> list[np.ndarray]:
    return list(Index(rows, distance=distance).within(None, radius).indices)


def _multi_hash(codes: np.ndarray, tables: int, flips: int) -> tuple[np.ndarray, ...]:
    index = faiss.IndexBinaryMultiHash(64, tables, 64 // tables)
    index.nflip = flips
    index.add(codes)
    return tuple(index.range_search(codes, 5))  # Its radius is not included.


def _hash_sets() -> Iterator[tuple[str, np.ndarray]]:
    rng = np.random.default_rng(0)
    bits = rng.random((1_000_000, 64), np.float32) < 0.5
    bits[-100_000:] = bits[:100_000] ^ (rng.random((100_000, 64)) < 3 / 64)
    yield "a million random hashes, a tenth of them near copies", rng.permutation(np.packbits(bits, axis=1))
    lines = real_data.lines()
    yield "810,432 SimHashes of the lines", np.packbits(lines @ rng.standard_normal((256, 64), np.float32) > 0, axis=1)
    low = dctn(real_data.fashion().reshape(-1, 28, 28), axes=(1, 2))[:, :8, :8].reshape(-1, 64)
    yield "60,000 perceptual hashes of the images", np.packbits(low > np.median(low, axis=1, keepdims=True), axis=1)


def hashes() -> Iterator[Result]:
    for name, codes in _hash_sets():
        ours = _pairs(_our_pairs(codes, "hamming", 4))
        (seconds,) = best_times(partial(_our_pairs, codes, "hamming", 4))
        (grouping,) = best_times(lambda: Index(codes, distance="hamming").duplicates(4))  # noqa: B023
        flat = faiss.IndexBinaryFlat(64)
        flat.add(codes)
        peers = {
            "IndexBinaryFlat": timed(partial(flat.range_search, codes[:_TIMED_QUERIES], 5))[0]
            * len(codes)
            / _TIMED_QUERIES
        }
        for tables, flips in ((3, 1), (5, 0)):  # Both are exact for 4 bits.
            spent, (ends, _, found) = timed(partial(_multi_hash, codes, tables, flips))
            theirs = _pairs(np.split(found, ends[1:-1].astype(np.int64)))
            assert np.array_equal(ours, theirs[theirs >> 32 != theirs & 0xFFFFFFFF])
            peers[f"IndexBinaryMultiHash with {tables} tables"] = spent
        best = min(peers, key=peers.__getitem__)
        yield faster(f"All pairs within 4 bits among {name}", seconds, best, peers[best], 2).with_notes(
            f"{len(ours) // 2:,} pairs", f"the groups alone take {grouping:.2f} s"
        )


def signs() -> Iterator[Result]:
    queries, codes = real_data.split(np.packbits(real_data.lines() > 0, axis=1))
    index, flat = Index(codes, distance="hamming"), faiss.IndexBinaryFlat(256)
    flat.add(codes)
    assert np.array_equal(index.search(queries).distances, flat.search(queries, 10)[0])

    def counting() -> None:
        flat.use_heap = False
        flat.search(queries, 10)
        flat.use_heap = True

    ours, *theirs = best_times(lambda: index.search(queries), lambda: flat.search(queries, 10), counting)
    yield faster("1,000 queries among the signs of 809,432 lines", ours, "IndexBinaryFlat", min(theirs), 1.5)
    ours, single = best_times(
        lambda: [index.search(row) for row in queries[:50]],
        lambda: [flat.search(row[None], 10) for row in queries[:50]],
    )
    yield faster("The same, one query a call", ours / 50, "IndexBinaryFlat", single / 50)


def fingerprints() -> Iterator[Result]:
    from FPSim2 import FPSim2Engine
    from rdkit.DataStructs import CreateFromBitString

    engine = FPSim2Engine(str(real_data.fingerprint_file(100_000)))
    ids, words = engine.fps[:, 0].astype(np.int64), engine.fps[:, 1:-1]
    words = words[np.argsort(ids)]
    ours = _pairs(_our_pairs(words, "tanimoto", 0.3))
    theirs, matrix = timed(lambda: engine.symmetric_distance_matrix(0.7, n_workers=thread_count()).tocoo())
    assert np.array_equal(ours, np.sort(ids[matrix.row] << 32 | ids[matrix.col]))
    (seconds,) = best_times(partial(_our_pairs, words, "tanimoto", 0.3))
    yield faster("All pairs at Tanimoto 0.7 among 100,000 fingerprints", seconds, "FPSim2", theirs, 3).with_notes(
        f"{len(ours) // 2:,} pairs"
    )
    index = Index(words, distance="tanimoto")
    queries = [CreateFromBitString("".join(f"{word:064b}" for word in row)) for row in words[:100].tolist()]
    for work, own, peer in (
        ("at Tanimoto 0.7", partial(index.within, radius=0.3), partial(engine.similarity, threshold=0.7)),
        ("for the top 10", index.search, partial(engine.top_k, k=10, threshold=0.0)),
    ):
        for query in queries:
            assert np.allclose(1 - own(query).distances, peer(query)["coeff"], atol=1e-6)
        calls = own, *(partial(peer, n_workers=workers) for workers in {1, thread_count()})
        times = best_times(*(partial(lambda call: list(map(call, queries)), call) for call in calls))
        yield faster(f"One query {work}, as RDKit's bit vector", times[0] / 100, "FPSim2", min(times[1:]) / 100, 1)
