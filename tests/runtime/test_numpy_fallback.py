"""Small input takes NumPy, or a plain scan, in place of kernels. No result may show which ran."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import lowdist
from lowdist.certificates.pairs._hard_kernels import count_unresolved
from lowdist.distances._tile_kernels import hash_rows
from lowdist.distances.norms import DenseComputer
from lowdist.distances.pairs import components
from lowdist.projections._product_kernels import all_finite
from lowdist.reduction.pca import widen_ranges
from lowdist.runtime.compiler import numpy_fallback
from lowdist.runtime.compiler.kernels import USES_INTERNALS
from lowdist.runtime.memory import read_only
from lowdist.runtime.randomness import fill_normal
from lowdist.search.duplicates import self_join
from lowdist.search.index import rows_for_duplicates
from lowdist.simd.panels import pack_rows

seeds, sizes = st.integers(0, 2**32), st.integers(1, 70)
floats = st.sampled_from([np.float32, np.float64])


def assert_alike(work):
    results = []
    for threshold in (0, 1 << 62):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(numpy_fallback, "JIT_THRESHOLD", threshold)
            results.append([(np.asarray(part).dtype, np.shape(part), np.asarray(part).tobytes()) for part in work()])
    assert results[0] == results[1]


def awkward(seed, count, width, dtype):
    """With copies, zeros of both signs, and sizes from far apart."""
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((count, width)) * 10.0 ** rng.choice([0, 0, -20, 20], (count, 1))
    rows[rng.random(rows.shape) < 0.2] *= 0
    return read_only(rows[rng.integers(count, size=count)].astype(dtype))


def test_the_jit_threshold_decides_which_runs_and_stays_passed(monkeypatch):
    monkeypatch.setattr(numpy_fallback, "JIT_THRESHOLD", 100_000)
    either = numpy_fallback.with_numpy_fallback(lambda n: "numpy", lambda n: n)(lambda n: "kernel")
    assert [either(n) for n in (10, 50_000, 50_000, 10)] == ["numpy", "numpy", "kernel", "kernel"]


@given(seeds, sizes, sizes, floats)
def test_distance_computers(seed, count, width, dtype):
    rows = awkward(seed, count, width, dtype)

    def work():
        hashes, positions = np.empty(count, np.uint64), np.arange(count)
        furthest = hash_rows(rows, rows[0].astype(np.float64), hashes)
        tile = DenseComputer(rows, "l2").estimate(positions, positions[::2])
        square = DenseComputer(rows, "l2").estimate(positions, positions)
        vague = count_unresolved(tile, count, len(positions[::2]), False), count_unresolved(square, count, count, True)
        return furthest, hashes, pack_rows(rows), tile.distances, np.tril(square.distances[:count, :count]), vague

    assert_alike(work)


@given(seeds, sizes, sizes, floats)
def test_normal_numbers(seed, count, width, dtype):
    def work():
        out = np.empty((count, width), dtype)
        fill_normal(np.uint64(seed * 0xFFFFFFFB), np.arange(count) * 2**33 + seed, 0.3, out)
        return [out]

    assert_alike(work)


@pytest.mark.parametrize("value", [0.0, np.inf, -np.inf, np.nan])
def test_finiteness(value):
    assert_alike(lambda: [all_finite(np.array([[1e308, value]]))])


@given(seeds, st.integers(0, 40), sizes)
def test_ranges(seed, pairs, width):
    rng = np.random.default_rng(seed)
    kept, rest, factors = (rng.random(shape, np.float32) for shape in (pairs, (pairs, width + 2), (3, width)))
    kept[::7] = np.nan

    def work():
        low, high = np.full((3, width), 9, np.float32), np.ones((3, width), np.float32)
        widen_ranges(kept, rest, factors, low, high)
        return low, high

    assert_alike(work)


@given(seeds, st.integers(1, 150), sizes, floats, st.sampled_from(["euclidean", "cosine", "dot"]), st.integers(1, 12))
def test_search(seed, count, width, dtype, distance, k):
    rows, queries = awkward(seed, count, width, dtype), awkward(seed + 1, 5, width, dtype)
    if distance == "cosine":
        rows, queries = (np.where(part.any(axis=1, keepdims=True), part, dtype(1)) for part in (rows, queries))
    allow = np.random.default_rng(seed).random(count) < 0.6

    def work():
        index = lowdist.Index(rows, distance=distance)
        found = [index.search(queries, k), index.search(queries[0], k), index.search(queries[:0], k)]
        found += [index.search(None, k), index.search(None, k, allow=allow)]
        index.remove([0])
        found += [index.search(None, k), index.search(queries, k, allow=allow, exclude=np.arange(5) % count)]
        assert index._contents.is_unindexed == bool(numpy_fallback.JIT_THRESHOLD)
        return [part for each in found for part in (each.indices, each.distances)]

    assert_alike(work)


@given(seeds, st.integers(2, 150), sizes, floats, st.sampled_from(["euclidean", "cosine"]), st.integers(0, 3))
def test_duplicates(seed, count, width, dtype, distance, rank):
    rows = awkward(seed, count, width, dtype)
    rows = np.where(rows.any(axis=1, keepdims=True), rows, dtype(1))
    rows = np.concatenate([rows, rows[:2], rows[:1] / 2 + (rows[:1] / 2 == 0).all()])
    radius = lowdist.Index(rows, distance=distance).search(rows[1], 4).distances[rank]  # A pair right on the edge.

    def work():
        index = lowdist.Index(rows, distance=distance)
        groups = index.duplicates(radius)
        index.remove([0])
        contents = rows_for_duplicates(index)
        join = self_join(contents, contents.widened(radius), np.arange(contents.end))
        found = join.deduplicate()
        assert index._contents.is_unindexed == bool(numpy_fallback.JIT_THRESHOLD)
        return [*groups, *found.groups, found.kept_for, *join.pairs]

    assert_alike(work)


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_whole_jobs(distance, rng):
    rows = rng.standard_normal((120, 40)).cumsum(axis=1).astype(np.float32)

    def work():
        points = lowdist.Points(rows, normalize=distance == "cosine")
        small, packed = lowdist.reduce(points, eps=0.3, effort="fast"), lowdist.compress(points, eps=0.3)
        found = [packed.search(rows[:7], 3), packed.search(None, 3), packed.search(rows[:7], 3, rerank=rows)]
        return small.coords, packed.decode(), *(f.indices for f in found), *(f.distances for f in found)

    assert_alike(work)


@pytest.mark.skipif(not USES_INTERNALS, reason="It counts the objects of that path.")
def test_a_small_search_runs_one_kernel():
    code = (
        "import gc, numpy as np, lowdist; from lowdist.runtime.compiler.dispatcher import Kernel\n"
        "rows = np.random.default_rng(0).random((300, 50)); lowdist.Index(rows).search(rows[:9])\n"
        "print([k.__name__ for k in gc.get_objects() if type(k) is Kernel and k.signatures])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "['_fill_table']\n"


@given(seeds, sizes, st.integers(0, 90))
def test_few_components_are_scipys(seed, count, edges):
    first, second = np.random.default_rng(seed).integers(count, size=(2, edges))
    links = sparse.coo_array((np.ones(edges), (first, second)), shape=(count, count))
    np.testing.assert_array_equal(components(count, first, second), connected_components(links, False)[1], strict=True)


def test_dense_rows_do_not_import_sparse_arrays_and_later_ones_are_known():
    code = """if True:
        import sys, numpy as np, lowdist
        rows = np.random.default_rng(0).standard_normal((50, 8))
        lowdist.compress(rows, eps=0.2).search(rows[:2])
        dense = lowdist.Index(rows.tolist()).search(rows[:2]).indices
        print("scipy.sparse" in sys.modules)
        from scipy import sparse
        print((lowdist.Index(rows).search(sparse.csr_array(rows[:2])).indices == dense).all())
    """
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False", "True"]
