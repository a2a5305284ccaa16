"""Brute force, written without the library."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist, pdist
from scipy.stats import spearmanr

METRICS = {"l1": "cityblock", "l2": "euclidean", "linf": "chebyshev"}
FAMILIES = ["gaussian", "sign", "achlioptas", "orthogonal", "hadamard", "sparse"]


def dense(rows):
    return np.asarray(rows.toarray() if sparse.issparse(rows) else rows, np.float64)


def distances(rows, norm="l2"):
    return pdist(dense(rows), METRICS[norm])


def assert_true_certificate(certificate, old, new):
    """`old` and `new` are condensed distances."""
    n = round((1 + np.sqrt(1 + 8 * len(old))) / 2)
    with np.errstate(all="ignore"):
        ratios = np.full((n, n), np.nan)
        ratios[np.triu_indices(n, 1)] = new / old
        assert certificate.exhaustive
        assert certificate.pairs == len(old)
        assert certificate.coincident == (old == 0).sum()
        if np.isnan(ratios).all():
            assert (certificate.expansion, certificate.contraction, certificate.eps) == (1, 1, 0)
            return
        high, low = np.nanmax(ratios), np.nanmin(ratios)
        close = {"rel": 1e-9, "abs": 0}
        assert certificate.expansion == pytest.approx(high, **close)
        assert certificate.contraction == pytest.approx(1 / low, **close)
        assert ratios[certificate.most_expanded] == pytest.approx(high, **close)
        assert ratios[certificate.most_contracted] == pytest.approx(low, **close)
        assert certificate.eps == pytest.approx(max(high**2 - 1, 1 - low**2), rel=1e-8, abs=1e-9)
        assert certificate.distortion == pytest.approx(np.inf if low == 0 or high == np.inf else high / low, **close)


def true_stress(old, new):
    if not (old.any() and new.any()):
        return float(old.any() or new.any())
    old, new = old / old.max(), new / new.max()
    return np.linalg.norm(np.linalg.lstsq(new[:, None], old)[0] * new - old) / np.linalg.norm(old)


def tied(values):
    """Values that differ only by rounding are made equal."""
    level = {}
    for lower, value in pairwise([-1.0, *sorted(set(values.tolist()))]):
        level[value] = level[lower] if value - lower <= 1e-12 * value else value
    return np.array([level[value] for value in values.tolist()])


def assert_true_fit(result, old, new):
    """`old` and `new` are condensed distances."""
    assert (result.fit.pairs, result.fit.exhaustive) == (len(old), True)
    assert result.stress == pytest.approx(true_stress(old, new), rel=1e-6, abs=1e-9)
    old, new = tied(old), tied(new)
    if np.ptp(old) and np.ptp(new):
        assert result.rank_correlation == pytest.approx(spearmanr(old, new).statistic, abs=1e-4)
    else:
        assert result.rank_correlation is None


def structured(rng, n, d, dtype=np.float64):
    """Rows with a decaying spectrum, as real data has."""
    return (
        rng.standard_normal((n, d)) / (1 + np.arange(d)) ** 0.7 @ np.linalg.qr(rng.standard_normal((d, d)))[0]
    ).astype(dtype)


def sparse_rows(rng, n, d, per_row, dtype=np.float64):
    places = np.repeat(np.arange(n), per_row), rng.integers(d, size=n * per_row)
    return sparse.csr_array((rng.standard_normal(n * per_row).astype(dtype), places), shape=(n, d))


def layouts(values, folder):
    """The same small whole numbers, stored in every awkward way."""
    import pandas as pd

    np.save(folder / "mapped.npy", values.astype(np.float32))
    csr = sparse.csr_array(values.astype(np.float64))
    backwards = np.concatenate([np.arange(b - 1, a - 1, -1) for a, b in zip(csr.indptr, csr.indptr[1:], strict=False)])
    unsorted = sparse.csr_array(
        (csr.data[backwards], csr.indices[backwards].astype(np.int64), csr.indptr.astype(np.int64)),
        shape=csr.shape,
    )
    unaligned = np.frombuffer(b"\0" + values.astype(np.float64).tobytes(), np.float64, offset=1).reshape(values.shape)
    return {
        "uint8": values.astype(np.uint8),
        "int64": values.astype(np.int64),
        "float16": values.astype(np.float16),
        "big-endian": values.astype(">f4"),
        "fortran": np.asfortranarray(values, np.float64),
        "strided": np.repeat(values.astype(np.float32), 2, axis=1)[:, ::2],
        "unaligned": unaligned,
        "memmap": np.load(folder / "mapped.npy", mmap_mode="r"),
        "lists": values.tolist(),
        "frame": pd.DataFrame(values.astype(np.float32)),
        "nullable frame": pd.DataFrame(values).astype("Int64"),
        "csr matrix": sparse.csr_matrix(values.astype(np.uint8)),
        "csc": sparse.csc_array(values.astype(np.float32)),
        "coo": sparse.coo_array(values),
        "lil": sparse.lil_array(values),
        "unsorted": unsorted,
    }


def random_edges(rng, n, extra, lengths):
    """A random tree on 0..n-1, and `extra` times n further edges, with repeats and loops."""
    ends = [(int(rng.integers(max(0, v - 8), v)), v) for v in range(1, n)] + rng.integers(
        n, size=(int(extra * n), 2)
    ).tolist()
    draw = {
        "unit": lambda: 1.0,
        "real": lambda: rng.uniform(0.5, 3),
        "zeros": lambda: float(rng.integers(0, 4)),
        "wide": lambda: 10 ** rng.uniform(-3, 3),
    }[lengths]
    return [(u, v, draw()) for u, v in ends]


def floyd(n, edges):
    table = np.full((n, n), np.inf)
    for u, v, length in edges:
        table[u, v] = table[v, u] = min(table[u, v], length)
    np.fill_diagonal(table, 0)
    for via in range(n):
        table = np.minimum(table, table[:, via, None] + table[via])
    return table


@st.composite
def awkward_rows(draw, n):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    d = draw(st.sampled_from([1, 2, 15, 33, 130]))
    rows = rng.standard_normal((n, d))
    for trait in draw(
        st.lists(
            st.sampled_from(["grid", "thin", "clusters", "outlier", "twins", "near", "scales", "offset"]),
            max_size=3,
        )
    ):
        some, others = rng.integers(n, size=(2, 1 + n // 10))
        if trait == "grid":
            rows = rows.round()
        elif trait == "thin":
            rows *= rng.random(rows.shape) < 0.2
        elif trait == "clusters":
            rows[::2] += 10.0 ** rng.integers(2, 9)
        elif trait == "outlier":
            rows[some[0]] = 10.0 ** rng.integers(3, 15)
        elif trait in ("twins", "near"):
            rows[some] = rows[others] * (1 + (trait == "near") * 10.0 ** -rng.integers(3, 15))
        elif trait == "scales":
            rows *= 10.0 ** rng.integers(-6, 6, (n, 1))
        else:
            rows += 10.0 ** rng.integers(2, 10)
    return rows.astype(draw(st.sampled_from([np.float32, np.float64])))


MASK = 2**64 - 1


def word(state, position):
    z = (state + (position + 1) * 0x9E3779B97F4A7C15) & MASK
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & MASK
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & MASK
    return z ^ (z >> 31)


def key(seed, stream):
    return word(word(seed, 0), stream)


def true_recall(old, new, k):
    """From two square tables of distances. A row counts if it is within the k-th distance on both sides."""
    k, near = min(k, len(old) - 1), []
    for table in (old, new):
        table = table + np.diag(np.full(len(table), np.inf))
        near.append(table <= np.sort(table, axis=1)[:, [k - 1]] * (1 + 1e-10))
    return float(np.minimum((near[0] & near[1]).sum(axis=1), k).mean() / k)


def search_recall(rows, queries, coords, coord_queries, k, distance="euclidean"):
    """The share of each query's k nearest rows that a search of the coordinates finds. There must be no ties."""
    lists = []
    for stored, asked in ((dense(rows), dense(queries)), (dense(coords), dense(coord_queries))):
        keys = -asked @ stored.T if distance == "dot" else cdist(asked, stored, distance)
        lists.append(np.argsort(keys, axis=1)[:, :k])
    return float((lists[0][:, :, None] == lists[1][:, None]).sum() / lists[0].size)


def assert_exact_index(rows, queries, distance, table_of, radii, folder, tolerance=0.0):
    """Build an index in pieces, change it, save it, and compare every kind of search with a table of distances."""
    import lowdist

    count, rng = rows.shape[0], np.random.default_rng(0)
    index, cuts = lowdist.Index(rows[: count * 3 // 4 + 1], distance=distance), [count * 3 // 4 + 1, count - 2, count]
    for start, stop in pairwise(np.maximum.accumulate(cuts)):
        index.add(rows[start:stop])
    across, among = table_of(queries, rows, distance), table_of(rows, rows, distance)
    live, allowed = np.ones(count, bool), rng.random(count) < 0.5
    np.fill_diagonal(among, np.inf)

    def check(found, table, radius=np.inf, k=None):
        assert len(found.indices) == len(table)
        for positions, values, own in zip(found.indices, found.distances, table, strict=True):
            expected = np.argsort(own, kind="stable")[: ((own <= radius) & (own < np.inf)).sum()][:k]
            if not tolerance:
                assert (positions.tolist(), values.tolist()) == (expected.tolist(), own[expected].tolist())
                continue
            assert len(set(positions)) == len(expected)
            assert np.abs([values - own[expected], values - own[positions]]).max(initial=0) <= tolerance
            assert (np.lexsort((positions, values)) == np.arange(len(values))).all()

    for is_changed in (False, True):
        if is_changed:
            live[rng.integers(count, size=count // 5)] = False
            index.remove(~live)
            index.save(folder / "index.lowdist")
            index = lowdist.load(folder / "index.lowdist")
        given, stored = np.where(live, across, np.inf), np.where(live, among, np.inf)[live]
        for k in (1, 12):
            check(index.search(queries, k), given, k=k)
            check(index.search(queries, k, allow=allowed), np.where(allowed, given, np.inf), k=k)
        check(index.search(None, 5), stored, k=5)
        excluded = given.argmin(axis=1)
        check(
            index.search(queries, 3, exclude=excluded),
            np.where(np.arange(count) == excluded[:, None], np.inf, given),
            k=3,
        )
        for radius in radii:
            check(index.within(queries, radius), given, radius)
            check(index.within(queries, radius, allow=allowed), np.where(allowed, given, np.inf), radius)
            check(index.within(None, radius), stored, radius)
            if distance != "dot":
                components = connected_components((among <= radius) & live & live[:, None])[1]
                expected = [
                    np.flatnonzero(components == own).tolist() for own in np.flatnonzero(np.bincount(components) > 1)
                ]
                assert [group.tolist() for group in index.duplicates(radius)] == sorted(expected)
