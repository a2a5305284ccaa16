import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import awkward_rows, distances, floyd, random_edges, sparse_rows, structured
from scipy.spatial.distance import squareform

import lowdist


def assert_true_lists(found, old, new, eps, ignore_below=0.0):
    """`old` and `new` are condensed distances, of distinct rows."""
    ratios = np.sort((new / old)[old >= ignore_below])
    before, after = squareform(old), squareform(new)
    for pairs, expected in ((found.stretched_pairs, ratios[::-1][:10]), (found.shrunk_pairs, ratios[:10])):
        assert [pair.ratio for pair in pairs] == pytest.approx(expected, rel=1e-9)
        assert len({frozenset(pair[:2]) for pair in pairs}) == len(pairs)
        for first, second, *both in pairs:
            assert both == pytest.approx([before[first, second], after[first, second]], rel=1e-9)
    assert found.pairs_outside == (np.abs(ratios**2 - 1) > eps).sum()


@pytest.mark.parametrize("count", [2, 4, 300, 2500])
@pytest.mark.parametrize("ignore_below", [0.0, 0.7])
def test_worst_pairs_and_count_of_dense_rows(rng, count, ignore_below):
    rows = structured(rng, count, 24)
    coords = rows + 0.02 * rng.standard_normal(rows.shape)
    found = lowdist.audit(rows, coords, eps=0.05, ignore_below=ignore_below)
    assert_true_lists(found, distances(rows), distances(coords), 0.05, ignore_below)


@pytest.mark.kernels_only
def test_the_worst_pairs_may_all_share_one_row(rng):
    rows = structured(rng, 1500, 40, np.float32)
    coords = rows + np.float32(1e-3) * rng.standard_normal(rows.shape, np.float32)
    coords[700] *= 9
    found = lowdist.audit(rows, coords, eps=0.5)
    assert all(700 in pair[:2] for pair in found.stretched_pairs)
    assert_true_lists(found, distances(rows), distances(coords), 0.5)


@pytest.mark.parametrize("norm", ["l2", "l1", "linf"])
def test_sparse_rows_and_other_norms(rng, norm):
    rows = sparse_rows(rng, 400, 60, 8)
    coords = rows @ rng.standard_normal((60, 30)) / 5
    found = lowdist.audit(lowdist.Points(rows, norm=norm), coords, norm=norm, eps=0.6)
    assert_true_lists(found, distances(rows, norm), distances(coords, norm), 0.6)


def test_a_graph(rng):
    edges, coords = random_edges(rng, 200, 1, "real"), rng.standard_normal((200, 5)) * 3
    graph = lowdist.Graph(edges)
    table = floyd(200, edges)[np.ix_(graph.labels, graph.labels)]
    assert_true_lists(lowdist.audit(graph, coords, eps=0.7), squareform(table, checks=False), distances(coords), 0.7)


def test_dask_finds_what_one_machine_does(rng):
    rows = structured(rng, 900, 16)
    coords = rows + 0.01 * rng.standard_normal(rows.shape)
    coords[[5, 800]] = coords[[800, 5]]
    found = lowdist.audit(da.from_array(rows, (250, 16)), da.from_array(coords, (400, 16)), eps=0.1)
    assert_true_lists(found, distances(rows), distances(coords), 0.1)
    local = lowdist.audit(rows, coords)
    assert (found.recall, found.cross_recall) == (local.recall, local.cross_recall)
    assert {row.position for row in found.worst_rows[:2]} == {5, 800}


@settings(max_examples=40)
@given(st.integers(2, 90).flatmap(lambda n: st.tuples(awkward_rows(n), awkward_rows(n))), st.sampled_from([0.3, 7.0]))
def test_the_count_is_true_for_awkward_rows(sides, eps):
    old, new = map(distances, sides)
    with np.errstate(all="ignore"):
        errors = np.abs((new / old) ** 2 - 1)
    found = lowdist.audit(*sides, eps=eps)
    assert (errors > eps * (1 + 1e-8)).sum() <= found.pairs_outside <= (errors > eps * (1 - 1e-8)).sum()
    assert 0 <= found.recall.low <= found.recall.high <= 1
    assert all(np.isfinite(row.change) for row in found.worst_rows)


def test_a_sample_has_no_count(rng):
    rows = structured(rng, 600, 8)
    found = lowdist.audit(rows, rows[:, :4], eps=0.1, max_pairs=5000)
    assert found.pairs_outside is None
    assert "outside eps" not in str(found)


@pytest.mark.parametrize("gap", [0.0, 1e-6, 1e-3])
def test_the_named_ignore_below_makes_near_duplicates_pass(rng, gap):
    rows = rng.standard_normal((300, 16))
    rows[1], rows[9] = rows[0] + gap, rows[8] - gap
    coords = rows + 1e-3 * rng.standard_normal(rows.shape)
    found = lowdist.audit(rows, coords, eps=0.1)
    assert found.pairs_outside == 2
    value = float(str(found).split("--ignore-below ")[1].split()[0].rstrip("."))
    assert value == found.ignore_below_to_pass
    again = lowdist.audit(rows, coords, eps=0.1, ignore_below=value)
    assert (again.misses(0.1), again.ignored) == ([], 2)


def test_real_damage_is_not_excused_as_near_duplicates(rng):
    rows = rng.standard_normal((300, 16))
    rows[1] = rows[0]
    torn, moved = rows.copy(), rows + 1e-7 * rng.standard_normal(rows.shape)
    torn[1], moved[50] = rows[2] + 1, -rows[50]
    for coords in (torn, moved):
        found = lowdist.audit(rows, coords, eps=0.1)
        assert (found.misses(0.1), found.ignore_below_to_pass) == (["eps 0.1"], None)
        assert "It holds" not in str(found)
    assert "ignore-below" not in str(lowdist.audit(rows, torn))
    limit = float(str(lowdist.audit(rows, moved)).split("try --ignore-below ")[1].split()[0].rstrip("."))
    assert 50 in lowdist.audit(rows, moved, ignore_below=limit).most_expanded
