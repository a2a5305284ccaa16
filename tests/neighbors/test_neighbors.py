import csv
import io
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import awkward_rows, dense, layouts, structured
from scipy import stats
from scipy.spatial.distance import cdist

import lowdist
from lowdist import BallGrid, BallLadder, Index, InputError, Points
from lowdist.neighbors import index as index_module
from lowdist.neighbors.filters import Fitting


def assert_nearest(found, table, k):
    """Positions must agree too, except between distances that differ only by rounding."""
    order = np.argsort(table, axis=1, kind="stable")[:, :k]
    truth = np.take_along_axis(table, order, 1)
    np.testing.assert_allclose(found.distances, truth, rtol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(table, found.indices, 1), truth, rtol=1e-12)
    assert all(len(set(row)) == len(row) for row in found.indices.tolist())


@given(
    awkward_rows(300),
    st.sampled_from(["measured", "whole", "head", "none"]),
    st.sampled_from([1, 7, 400]),
    st.integers(0, 2**32),
)
def test_every_strategy_equals_a_scan(rows, strategy, k, seed):
    rng = np.random.default_rng(seed)
    queries = dense(rows[:19]) * (1 + rng.standard_normal((19, rows.shape[1])) * 10.0 ** rng.integers(-12, 3, (19, 1)))
    table = cdist(queries, dense(rows))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index_module, "SEGMENT", 130)
        if strategy != "measured":
            head = min(8, rows.shape[1] + 1) * (strategy == "head")
            patch.setattr(
                index_module,
                "best_filter",
                lambda data, _: None if strategy == "none" else Fitting(dense(data)).filter(head),
            )
        index = Index(rows)
    assert_nearest(index.search(queries, k), table, k)
    loose = index.search(queries, k, slack=0.3)
    assert (loose.distances <= 1.3 * (1 + 1e-12) * np.sort(table)[:, :k]).all()
    radius = np.quantile(table, 0.1) * (1 + 1e-9)
    for inside, row in zip(index.within(queries, radius).indices, table, strict=True):
        assert (
            set(np.flatnonzero(row < radius * (1 - 1e-12)))
            <= set(inside)
            <= set(np.flatnonzero(row <= radius * (1 + 1e-12)))
        )


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(2)
    return (structured(rng, 3000, 12) @ rng.standard_normal((12, 400)) + rng.standard_normal((3000, 400)) / 50).astype(
        np.float32
    )


def test_the_strategy_follows_the_data(rows, rng):
    noise = rng.standard_normal((3000, 128), np.float32)
    clusters = noise + 1e5 * (np.arange(3000) % 2)[:, None]
    assert [Index(data).strategy for data in (rows, noise)] == ["cascade", "coded scan"]
    assert Index(rows).nbytes < 1.32 * rows.nbytes and Index(noise).nbytes < 1.3 * noise.nbytes
    assert_nearest(Index(clusters).search(clusters[:9]), cdist(clusters[:9], clusters), 10)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1e6, 1), (0, 1e200), (0, 1e-200)])
def test_offset_scale_and_batch_size_change_nothing(shift, scale, rows):
    data = (dense(rows) + shift) * scale
    index = Index(data[:2000])
    found = index.search(data[2000:])
    assert (found.indices == np.argsort(cdist(dense(rows[2000:]), dense(rows[:2000])))[:, :10]).all()
    for at in (0, 999):
        single = index.search(data[2000 + at])
        assert (single.indices == found.indices[at]).all() and (single.distances == found.distances[at]).all()
    assert np.isfinite(index.search(np.full(400, 1e300)).distances).all()


def test_cosine(rows):
    table = cdist(dense(rows[:30]) + 0.1, dense(rows), "cosine")
    index = Index(rows, distance="cosine")
    found = index.search(dense(rows[:30]) + 0.1)
    assert (found.indices == np.argsort(table)[:, :10]).all()
    np.testing.assert_allclose(found.distances, np.sort(table)[:, :10], atol=1e-13)
    assert (index.search(dense(rows[:30]) + 0.1, slack=0.5).distances <= 1.5 * found.distances + 1e-13).all()
    assert [len(row) for row in index.within(dense(rows[:30]) + 0.1, 0.2).indices] == (table <= 0.2).sum(
        axis=1
    ).tolist()
    assert (
        Index(Points(dense(rows), normalize=True)).search(5 * (dense(rows[:30]) + 0.1)).indices == found.indices
    ).all()


def test_copies_few_rows_and_exclusion(rng):
    data = np.vstack([rng.integers(1, 9, (150, 5)), np.zeros((100, 5))])[rng.permutation(250)]
    table = cdist(data, data)
    assert (Index(data).search(data, 120).indices == np.argsort(table, kind="stable")[:, :120]).all()
    np.fill_diagonal(table, np.inf)
    for found in (Index(data).search(None, 999), Index(data).search(data, 999, exclude=np.arange(250))):
        assert (found.indices == np.argsort(table, kind="stable")[:, :249]).all()
    assert [len(row) for row in Index(data).within(None, 0).indices] == (table == 0).sum(axis=1).tolist()
    empty = Index(np.empty((0, 5)))
    assert empty.search(data[:3]).indices.shape == (3, 0) and len(empty.within(data[0], 9).indices) == 0
    assert Index(data).search(data[:0]).indices.shape == (0, 10)


def test_add_save_and_load(rows, tmp_path):
    data = dense(rows[:900])
    data[700:] *= 1 + 1e-10
    data[899] *= 1e30
    index, labels = Index(np.empty((0, 400))), [f"r{at}" for at in range(900)]
    for start, stop in [(0, 1), (1, 500), (500, 501), (501, 600), (600, 603), (603, 700), (700, 880), (880, 900)]:
        index.add(data[start:stop], labels=labels[start:stop])
        assert_nearest(index.search(data[-9:]), cdist(data[-9:], data[:stop]), 10)
        index.save(tmp_path / "i.lowdist")
        index = lowdist.load(tmp_path / "i.lowdist")
    assert not index._contents[0][0].rows.flags.owndata
    assert pickle.loads(pickle.dumps(index)).search(data[5], 1).labels.tolist() == ["r5"]
    content = bytearray((tmp_path / "i.lowdist").read_bytes())
    content[len(content) // 2] ^= 1
    (tmp_path / "j.lowdist").write_bytes(content)
    with pytest.raises(InputError, match="checksum"):
        lowdist.load(tmp_path / "j.lowdist")


def test_every_layout_and_a_private_copy(rng, tmp_path):
    values = rng.integers(0, 256, (100, 21)) * (rng.random((100, 21)) < 0.5)
    for form in layouts(values, tmp_path).values():
        assert_nearest(Index(form).search(form), cdist(values, values), 10)
    data = values.astype(np.float32)
    index = Index(data)
    data[:] = 0
    assert_nearest(index.search(values), cdist(values, values), 10)


@given(
    st.integers(0, 2**32),
    st.integers(1, 5),
    st.sampled_from([0.6, 1, 4]),
    st.sampled_from(["full", "lazy"]),
    st.sampled_from([1, 30, 1e7]),
    st.booleans(),
)
def test_the_grid_keeps_both_promises(seed, dim, slack, table, spread, on_a_lattice):
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((20, dim)) * spread + 1e6
    directions = np.eye(dim)[rng.integers(dim, size=150)] if on_a_lattice else rng.standard_normal((150, dim))
    points = points.round() if on_a_lattice else points
    lengths = rng.choice([0, 0.5, 1, 1, 1 + slack, 1.01 + slack, 1e9], (150, 1))
    queries = (
        points[rng.integers(20, size=150)] + directions / np.linalg.norm(directions, axis=1, keepdims=True) * lengths
    )
    grid = BallGrid(points, 1, slack=slack, table="auto" if spread == 1e7 and table == "full" else table, cache=16)
    for query, row in zip(queries, cdist(queries, points), strict=True):
        found = grid.locate(query)
        assert row.min() > 1 if found is None else row[found] <= 1 + slack
    assert grid.failure_probability == 0


def test_a_projected_grid_misses_no_more_than_it_says(rng):
    points, misses, draws = rng.standard_normal((30, 300)), 0, 80
    for seed in range(draws):
        grid = BallGrid(points, 1, slack=3, delta=0.1, seed=seed)
        step = rng.standard_normal(300)
        misses += grid.locate(points[4] + step / np.linalg.norm(step)) != 4
        assert grid.locate(points[4] + 4.01 * step / np.linalg.norm(step)) is None
    assert 0 < grid.failure_probability <= 0.1 and grid._lazy.dim < 60
    assert misses <= stats.binom.isf(1e-4, draws, 0.1)


@pytest.mark.parametrize(("dim", "slack"), [(1, 0.01), (3, 0.5), (20, 0.1), (400, 4)])
@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
def test_the_ladder_stays_inside_its_slack(dim, slack, scale, rng):
    points = rng.standard_normal((60, dim))
    points[1] = points[0] * (1 + 1e-14)
    queries = points[rng.integers(60, size=30)] + rng.standard_normal((30, dim)) * rng.choice(
        [0, 1e-13, 1e-5, 0.1, 1, 1e9], (30, 1)
    )
    points, queries = points * scale, np.vstack([queries, points[:2]]) * scale
    ladder = BallLadder(points, slack=slack, delta=1e-6)
    for query in queries:
        row = np.linalg.norm((points - query) / scale, axis=1)
        assert row[ladder.nearest(query)] <= (1 + slack) * row.min()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: BallGrid(np.eye(4) * 1000, 1, slack=0.001), r"table of cubes would take [\d,.]+ TB.*lazy"),
        (lambda: BallGrid(np.eye(300), 1, slack=1, table="full"), "would take"),
        (lambda: BallGrid(np.eye(2), 0, slack=1), "radius"),
        (lambda: BallGrid(np.eye(2), 1, slack=1).locate([1, np.nan]), "NaN"),
        (lambda: BallLadder(np.eye(2), slack=1).nearest([1, 2, 3]), "3 numbers"),
        (lambda: Index(np.eye(2)).search([[0, 0], [1, np.inf]]), "row 1, column 1"),
        (lambda: Index(np.eye(2)).search([1, 2], slack=-1), "slack"),
        (lambda: Index(np.eye(2), distance="cosine").search([0, 0]), "all zeros"),
        (lambda: Index(Points(np.eye(2), norm="l1")), "Euclidean"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_commands(cli):
    with open("cities.csv", "w") as file:
        file.write("name,x,y\n=Rome,0.5,0\nOslo,3.5,4\nLima,0.5,1\n")
    assert cli("index", "cities.csv", "-o", "cities.lowdist").code == 0
    found = cli("search", "cities.lowdist", "cities.csv", "-k", 2, "--json").json
    assert (found["labels"][0], found["distances"][0]) == (["=Rome", "Lima"], [0, 1])
    assert list(csv.reader(io.StringIO(cli("search", "cities.csv", "--radius", 1).out)))[1:] == [
        ["'=Rome", "1", "Lima", "2", "1.0"],
        ["Lima", "1", "'=Rome", "0", "1.0"],
    ]
    assert cli("index", "cities.csv", "--add", "-o", "cities.lowdist", "--json").json["rows"] == 6
    assert "built for euclidean" in cli("search", "cities.lowdist", "--distance", "cosine").err
