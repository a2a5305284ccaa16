import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import awkward_rows, dense, layouts, structured
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import lowdist
from lowdist import Index, InputError, Points
from lowdist.search.duplicates import self_join
from lowdist.search.exact import contents, joins, searcher
from lowdist.search.exact._shared_kernels import SCREENED
from lowdist.search.exact.building import build_segment
from lowdist.search.exact.encoder import STRATEGIES, EncoderTrainer
from lowdist.search.index import rows_for_duplicates


def assert_nearest(found, table, k):
    """Positions must agree too, except between distances that differ only by rounding."""
    order = np.argsort(table, axis=1, kind="stable")[:, :k]
    truth = np.take_along_axis(table, order, 1)
    np.testing.assert_allclose(found.distances, truth, rtol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(table, found.indices, 1), truth, rtol=1e-12)
    assert all(len(set(row)) == len(row) for row in found.indices.tolist())


strategies = st.sampled_from(["measured", *STRATEGIES])


def index_of(rows, strategy, distance="euclidean"):
    """In up to three segments."""

    def forced(rows, factors, distance):
        trainer = EncoderTrainer(dense(distance.rows_for_bounds(rows, factors)))
        encoder = trainer.encoder(strategy, min(8, trainer.dim + 1))
        return build_segment(0, rows, factors, distance, encoder), encoder

    with pytest.MonkeyPatch.context() as patch:
        if strategy != "measured":
            patch.setattr(contents, "build_best_segment", forced)
        first, second, third = np.split(rows, [len(rows) * 3 // 4, len(rows) - 9])
        index = Index(first, distance=distance)
        index.add(second)
        index.add(third)
    return index


def assert_inside(found, table, radius, noise=0.0):
    for inside, keys, row in zip(found.indices, found.distances, table, strict=True):
        margin = 1e-12 * abs(radius) + noise
        assert set(np.flatnonzero(row < radius - margin)) <= set(inside) <= set(np.flatnonzero(row <= radius + margin))
        assert len(set(inside)) == len(inside) and (np.diff(keys) >= 0).all()


@given(awkward_rows(700), strategies, st.sampled_from([1, 7, 800]), st.integers(0, 2**32))
def test_every_strategy_equals_a_scan(rows, strategy, k, seed):
    rng = np.random.default_rng(seed)
    queries = dense(rows[:19]) * (1 + rng.standard_normal((19, rows.shape[1])) * 10.0 ** rng.integers(-12, 3, (19, 1)))
    table, index = cdist(queries, dense(rows)), index_of(rows, strategy)
    assert_nearest(index.search(queries, k), table, k)
    loose = index.search(queries, k, slack=0.3)
    assert (loose.distances <= 1.3 * (1 + 1e-12) * np.sort(table)[:, :k]).all()
    radius = np.quantile(table, 0.1) * (1 + 1e-9)
    assert_inside(index.within(queries, radius), table, radius)
    allowed, removed = rng.random(700) < rng.choice([0.01, 0.5]), rng.choice(700, 100)
    index.remove(removed)
    table[:, removed], table[:, ~allowed] = np.inf, np.inf
    assert_nearest(index.search(queries, k, allow=allowed), table, min(k, np.isfinite(table[0]).sum()))
    assert_inside(index.within(queries, radius, allow=np.flatnonzero(allowed)), table, radius)


@given(awkward_rows(900), strategies, st.sampled_from([1, 15]), st.sampled_from([0, 300]), st.booleans())
def test_joins_equal_a_scan(rows, strategy, k, removed, recode):
    index, table = index_of(rows, strategy), cdist(dense(rows), dense(rows))
    index.remove(np.arange(removed) * 2)
    np.fill_diagonal(table, np.inf)
    table[: 2 * removed : 2], table[:, : 2 * removed : 2] = np.inf, np.inf
    radius = np.sort(table.ravel())[700] * (1 + 1e-9)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"_BLOCK": 256, "_KNN_STEP": 256, "_MIN_ROWS_TO_REENCODE": 1e9 - 1e9 * recode}.items():
            patch.setattr(joins, name, value)
        patch.setattr(searcher, "_FIRST_CAPACITY", 50)
        assert_nearest(index.search(None, k), table[index.positions], k)
        loose = index.search(None, k, slack=0.3).distances
        assert (loose <= 1.3 * (1 + 1e-12) * np.sort(table[index.positions])[:, :k]).all()
        assert_inside(index.within(None, radius), table[index.positions], radius)
        groups = index.duplicates(radius)
    kinds = connected_components(table <= radius)[1]
    expected = sorted(np.flatnonzero(kinds == kind).tolist() for kind in np.flatnonzero(np.bincount(kinds) > 1))
    assert [group.tolist() for group in groups] == expected


@given(awkward_rows(400), strategies, st.integers(0, 2**32))
def test_dot_products_equal_a_scan(rows, strategy, seed):
    rng = np.random.default_rng(seed)
    queries = rng.standard_normal((12, rows.shape[1])) * 10.0 ** rng.integers(-8, 8, (12, 1))
    queries[0], queries[1] = 0, rows[3]
    index = index_of(rows, strategy, "dot")
    for query in queries:
        row, noise = -dense(rows) @ query, 1e-13 * (np.abs(dense(rows)) @ np.abs(query)).max()
        found = index.search(query, 5)
        np.testing.assert_allclose([found.distances, row[found.indices]], [np.sort(row)[:5]] * 2, rtol=0, atol=noise)
        assert_inside(index.within([query], np.quantile(row, 0.1)), [row], np.quantile(row, 0.1), noise)
    assert index.search(queries, 3).indices[0].tolist() == [0, 1, 2]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_cosine_joins_and_the_rows_to_keep(strategy, rng):
    data = structured(rng, 1500, 24, np.float32)
    data[1000:1400] = data[rng.integers(60, size=400)] + 0.1 * structured(rng, 400, 24)
    data[1400:] = data[rng.integers(1400, size=100)] * rng.choice([1, 2], (100, 1))
    index, table = index_of(data, strategy, "cosine"), cdist(dense(data), dense(data), "cosine")
    np.fill_diagonal(table, np.inf)
    np.testing.assert_allclose(index.search(None, 4).distances, np.sort(table)[:, :4], atol=1e-13)
    kept_for = list(range(1500))
    for row in range(1500):
        kept_for[row] = next((at for at in np.flatnonzero(table[row, :row] <= 0.006) if kept_for[at] == at), row)
    contents = rows_for_duplicates(index)
    for firsts in (contents.first_copies(), np.arange(1500)):
        found = (join := self_join(contents, 0.006, firsts)).deduplicate()
        assert found.kept_for.tolist() == kept_for
        assert list(map(list, found.groups)) == list(map(list, index.duplicates(0.006)))
    assert (np.column_stack(join.pairs[:2]) == np.argwhere(np.triu(table <= 0.006))).all()


def test_exact_multiples_are_duplicates_at_cosine_0(rng):
    data = rng.integers(-99, 99, (200, 30))
    groups = Index(np.vstack([data, 7 * data]), distance="cosine").duplicates(0)
    assert [group.tolist() for group in groups] == [[at, at + 200] for at in range(200)]


def test_a_join_breaks_ties_by_position_on_any_threads(rng, monkeypatch):
    data = rng.integers(0, 2, (3000, 20))
    table = cdist(data, data) + np.diag(np.full(3000, np.inf))
    for threads in "125":
        monkeypatch.setenv("LOWDIST_THREADS", threads)
        assert (Index(data).search(None, 9).indices == np.argsort(table, kind="stable")[:, :9]).all()


def test_far_groups_are_skipped_and_each_pair_is_screened_once(rng, monkeypatch):
    screened, search_segment = [], searcher.Searcher.search_segment

    def counting(self, at, queries, params, results, *rest):
        search_segment(self, at, queries, params, results, *rest)
        screened.append(results.counts[SCREENED])

    noise = rng.standard_normal((8192, 64), np.float32)
    clusters = noise + 9 * rng.standard_normal((8, 64), np.float32)[np.arange(8192) % 8]
    for data, share in ((noise, 0.57), (clusters, 0.25)):
        index = Index(data)
        with monkeypatch.context() as patch:
            patch.setattr(searcher.Searcher, "search_segment", counting)
            screened.clear()
            index.search(None, 5)
        assert sum(screened) < share * 8192**2


@pytest.mark.parametrize("distance", ["euclidean", "cosine", "dot"])
@pytest.mark.parametrize("width", [3, 400])
def test_removed_rows_stay_out(distance, width, rows, tmp_path):
    data = dense(rows[:600, :width])
    index = Index(Points(data[:500], labels=[f"r{at}" for at in range(500)]), distance=distance)
    index.remove([3, 3, 499])
    index.add(3 * data[500:])
    index.remove(np.arange(600) == 550)
    index.save(tmp_path / "i.lowdist")
    live = np.setdiff1d(np.arange(600), [3, 499, 550])
    expected = Index(np.vstack([data[:500], 3 * data[500:]])[live], distance=distance).search(None, 5)
    for twin in (index, lowdist.load(tmp_path / "i.lowdist"), pickle.loads(pickle.dumps(index))):
        assert len(twin) == 597 and (twin.positions == live).all() and twin.labels[4] == "r4"
        assert (twin.search(None, 5).indices == live[expected.indices]).all()
    index.remove(live)
    assert index.search(data[:2]).indices.shape == (2, 0) and index.within(None, 1).indices == []


def test_allow_with_exclusion_never_pads():
    index = Index(np.arange(6)[:, None])
    assert index.search(None, 9, allow=[0, 5]).indices.tolist() == [[5], [0], [0], [5], [5], [0]]
    assert index.search([[1]], 9, allow={0, 5}, exclude=[1]).indices.tolist() == [[0, 5]]
    assert index.search([1], allow=[]).indices.size == 0


def test_a_label_that_is_added_twice_gets_a_note(caplog):
    index = Index(pd.DataFrame(np.eye(2), index=["a", "b"]))
    index.remove([0])
    index.add(np.eye(2), labels=["a", "c"])
    assert "already" not in caplog.text
    index.add(np.eye(2), labels=["d", "b"])
    assert "1 added row had a label that is already in the index, first 'b'" in caplog.text and len(index) == 5


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(2)
    return (structured(rng, 3000, 28) @ rng.standard_normal((28, 400)) + rng.standard_normal((3000, 400)) / 50).astype(
        np.float32
    )


def test_the_strategy_follows_the_data(rows, rng):
    noise = rng.standard_normal((3000, 128), np.float32)
    clusters = noise + 1e5 * (np.arange(3000) % 2)[:, None]
    steep = np.tile(rows, (4, 2)) + rng.standard_normal((12_000, 800), np.float32) / 9
    indexes = [Index(data) for data in (steep, noise, noise[:, :3], noise[:9])]
    assert [index.strategy for index in indexes] == ["cascade", "coded scan", "tree", "scan"]
    assert indexes[0].nbytes < 1.32 * steep.nbytes and indexes[1].nbytes < 1.3 * noise.nbytes + 2e4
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
    assert not index._contents.segments[0].rows.flags.owndata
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


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Index(np.eye(2)).remove([2]), "has 2, but the index has 2 positions"),
        (lambda: Index(np.eye(2)).remove(["a"]), "not labels"),
        (lambda: Index(np.eye(2)).search([0, 0], allow=[True]), "one flag for each of the 2"),
        (lambda: Index(np.eye(2), distance="dot").search([1, 0], slack=1), "slack"),
        (lambda: Index(np.eye(2), distance="dot").duplicates(1), "cosine or euclidean"),
        (lambda: Index([[1, 0], [0, 1e200]], distance="dot"), "row 1 .* overflow"),
        (lambda: Index(np.eye(2)).search([[0, 0], [1, np.inf]]), "row 1, column 1"),
        (lambda: Index(np.eye(2)).search([1, 2], slack=-1), "slack"),
        (lambda: Index(np.eye(2), distance="cosine").search([0, 0]), "all zeros"),
        (lambda: Index(Points(np.eye(2), norm="l1")), "Euclidean"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_rows_that_widen_an_index_get_a_note(caplog):
    index = lowdist.Index(np.eye(3, dtype=np.float32))
    index.add([[0.5, 0, 0]])
    assert "float64" not in caplog.text
    index.add([[0.1, 0, 0]])
    assert "need float64" in caplog.text
