"""The warm-up jobs of `lowdist compile`: small runs on made-up data that compile the kernels of real runs.

Each job runs in its own process and folder, as `python -m lowdist.cli.warm_up JOB`.
"""

import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

import lowdist
from lowdist.distances.metrics import CERTIFIED_METRICS, COSINE, METRICS
from lowdist.runtime.compiler import numpy_fallback, store
from lowdist.runtime.memory import Array


def _vectors(count: int, width: int = 48) -> Iterator[Array]:
    rows = np.random.default_rng(0).standard_normal((count, width)).cumsum(axis=1)
    yield from (rows.astype(np.float32), rows)


def _sparse() -> Iterator[sparse.csr_array]:
    for dtype in (np.float32, np.float64):
        yield sparse.csr_array(sparse.random(300, 400, 0.05, dtype=dtype, random_state=0))


def _command(line: str) -> None:
    from lowdist.cli.app import app

    app([*line.split(), "--quiet"], standalone_mode=False)


def reduce() -> None:
    for rows in _vectors(2100):
        lowdist.reduce(rows, eps=0.3, effort="fast")
        lowdist.reduce(rows[:200], eps=0.3)
        lowdist.reduce(rows, dim=8, distance=COSINE.name, dtype="int8", effort="fast")
        lowdist.reduce(rows, recall=0.7, effort="fast")
    for rows in _sparse():
        lowdist.reduce(rows, eps=0.5, effort="fast")
    for rows in (*_vectors(50), *_sparse()):
        for family in ("gaussian", "sign", "sparse", "hadamard", "orthogonal"):
            lowdist.Projection(rows.shape[1], 16, family=family).transform(rows)


def audit() -> None:
    for rows in (*_vectors(1000), *_sparse()):
        small = rows @ np.eye(rows.shape[1], 8, dtype=rows.dtype) + np.arange(rows.shape[0], dtype=rows.dtype)[:, None]
        for norm in ("l2", "l1"):
            lowdist.audit(lowdist.Points(rows, norm=norm), small, eps=0.1)
        lowdist.recall(rows, small)
        for distance in METRICS:
            lowdist.evaluate(rows, rows[:9] * 2, np.arange(9)[:, None], distance=distance)


def compress() -> None:
    for rows in _vectors(1300):  # Enough for clusters.
        for small in (lowdist.compress(rows, eps=0.2), lowdist.compress(rows, row_bytes=16, distance=COSINE.name)):
            small.save("small.lowdist")
            opened = lowdist.load("small.lowdist")
            assert isinstance(opened, lowdist.Compressed)
            opened.decode()
            opened.search(rows[:9], rerank=rows)


def search() -> None:
    for width in (4, 48):
        for rows in _vectors(1100, width):  # Enough rows for several blocks of a self-join.
            for distance in CERTIFIED_METRICS:
                lowdist.Index(rows, distance=distance).save("index.lowdist")
                for index in (lowdist.Index(rows, distance=distance), lowdist.load("index.lowdist")):
                    assert isinstance(index, lowdist.Index)
                    index.search(rows[:9])
                    index.search(None)
                    index.within(rows[:9], 0.01)
                    index.duplicates(0.01)
    np.save("rows.npy", rows)
    _command("duplicates rows.npy --radius 0.01")
    hashes = np.random.default_rng(0).integers(0, 2**64, 20_000, np.uint64)  # Enough for multi-index hashing.
    for rows, distance in ((hashes, "hamming"), (hashes[:99], "jaccard"), *((own, "cosine") for own in _sparse())):
        index = lowdist.Index(rows, distance=distance)
        index.search(rows[:9])
        index.within(rows, 0.01)
        index.duplicates(0.01)


def compact() -> None:
    for rows in _vectors(1200):
        lowdist.CompactIndex(rows[:9]).search(rows[0])
        for distance in CERTIFIED_METRICS:
            index = lowdist.CompactIndex(rows, labels=map(str, range(len(rows))), recall=0.7, distance=distance)
            index.search(rows[:9], rerank=rows)
            index.upsert(rows[:99], map(str, range(99)))


def advise() -> None:
    for rows in _vectors(600):
        lowdist.advise(rows)


def embed() -> None:
    for count, steps in ((400, (1, 20)), (3000, (1, 3))):  # Only a long graph is refined from coarse to fine.
        edges = [(node, node + step) for node in range(count) for step in steps if node + step < count]
        Path("mesh.edges").write_text("".join(f"{a} {b} {1 + a % 3}\n" for a, b in edges))
        graph = lowdist.read("mesh.edges")
        str(lowdist.embed(graph, dim=4))  # Printing runs the trial of held-out points.
        str(lowdist.embed(graph, dim=2, aim="typical"))
        lowdist.embed(graph, dim=4, norm="linf")


def sketch() -> None:
    for kind in ("count", "tug-of-war", "gaussian", "cauchy"):
        for keys in (np.arange(99), [f"key {key}" for key in range(99)]):
            counted = lowdist.Sketch(kind=kind)
            counted.update(keys)
            counted.norm()
    Path("keys.txt").write_text("one\ntwo\n2\none\n")
    Path("keys.csv").write_text("key,weight\none,2\ntwo,1\n")
    for line in ("add keys.txt -o keys.lowdist", "add keys.csv --column key -o table.lowdist", "show keys.lowdist"):
        _command(f"sketch {line}")


def files() -> None:
    for rows in _vectors(20):
        for suffix in ("csv", "jsonl", "parquet"):
            lowdist.write(rows, f"{rows.dtype}.{suffix}")
            lowdist.read(f"{rows.dtype}.{suffix}", kind="points")


JOBS: dict[str, Callable[[], None]] = {
    job.__name__: job for job in (compress, compact, reduce, search, embed, audit, sketch, advise, files)
}

if __name__ == "__main__":
    if sys.argv[1] in ("search", "advise"):  # One kernel is used only below the JIT threshold, by a tiny index.
        for some in _vectors(9):
            lowdist.Index(some).search(None)
    numpy_fallback.JIT_THRESHOLD = 0
    JOBS[sys.argv[1]]()
    print(json.dumps({"files": sorted(map(str, store.USED)), "unsaved": store.UNSAVED}))
