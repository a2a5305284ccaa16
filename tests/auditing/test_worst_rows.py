import numpy as np
import pandas as pd
import pytest
from oracles import distances, sparse_rows, structured
from scipy.spatial.distance import squareform

import lowdist


def clustered(rng, count, width=48):
    rows = rng.standard_normal((40, width))[rng.integers(40, size=count)] + 0.6 * rng.standard_normal((count, width))
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)


def neighbors(rows, k):
    return np.argsort(squareform(distances(rows)) + np.diag(np.full(rows.shape[0], np.inf)), axis=1)[:, :k]


def worst(found, count):
    return {row.position for row in found.worst_rows[:count]}


@pytest.mark.parametrize("make", [clustered, lambda rng, count: structured(rng, count, 64)])
@pytest.mark.parametrize("background", ["none", "rounding", "rotation and scale"])
def test_30_rows_of_noise_among_3000(rng, make, background):
    rows, broken = make(rng, 3000), rng.choice(3000, 30, replace=False)
    coords = rows + (background != "none") * 0.1 * rows.std() * rng.standard_normal(rows.shape)
    coords[broken] = rows.std() * rng.standard_normal((30, rows.shape[1]))
    if background == "rotation and scale":
        coords = 50 * coords @ np.linalg.qr(rng.standard_normal((rows.shape[1],) * 2))[0]
    found = lowdist.audit(rows, coords)
    assert len(worst(found, 30) & set(broken)) >= 29
    assert 29 <= found.outstanding_rows <= 36


def test_30_rows_swapped_among_40000(rng):
    rows, broken = clustered(rng, 40_000), rng.choice(40_000, 30, replace=False)
    coords = rows.copy()
    coords[broken] = rows[np.roll(broken, 1)]
    found = lowdist.audit(rows, coords)
    assert len(worst(found, 30) & set(broken)) >= 29
    assert found.usual_change == 0


def test_the_innocent_end_of_the_worst_pair_is_not_blamed(rng):
    rows = clustered(rng, 500)
    coords = rows.copy()
    coords[3] = rows[400]
    found = lowdist.audit(rows, coords)
    assert found.most_contracted == (3, 400)
    assert (found.worst_rows[0].position, found.outstanding_rows) == (3, 1)


@pytest.mark.parametrize("count", [12, 200])
@pytest.mark.parametrize(("factor", "distance"), [(0, "euclidean"), (3, "dot")])
def test_broken_rows_that_become_the_neighbours_of_all(rng, count, factor, distance):
    rows = rng.standard_normal((2000, 100)) * (rng.uniform(0.5, 2, (2000, 1)) if distance == "dot" else 1)
    coords = rows.copy()
    coords[:count] *= factor
    found = lowdist.audit(rows, coords, distance=distance)
    assert (found.outstanding_rows, found.usual_change < 1e-3, max(worst(found, count)) < count) == (count, True, True)


def test_a_series_is_matched_by_its_index(rng):
    rows, ids = clustered(rng, 200), [f"doc-{at}" for at in range(200)]
    coords = np.vstack([rows[:150], rng.standard_normal((50, 48))])
    for index, space in (
        (ids, lowdist.Points(rows, labels=ids)),
        (ids, pd.DataFrame(rows, ids)),
        (None, pd.DataFrame(rows)),
    ):
        groups = pd.Series(["good"] * 100 + [""] * 25 + [pd.NA] * 25 + ["bad"] * 50, index).sample(
            frac=1, random_state=0
        )
        first, *others = lowdist.audit(space, coords, by=groups).groups
        assert (first.name, first.recall.value < 0.1) == ("bad", True)
        assert {(group.name, group.rows) for group in others} == {("good", 100), (None, 50)}


def test_sparse_rows_that_were_emptied(rng):
    rows = sparse_rows(rng, 800, 300, 20).tolil()
    coords = rows.copy()
    coords[[7, 70, 700]] = 0
    assert worst(lowdist.audit(rows.tocsr(), coords.tocsr()), 3) == {7, 70, 700}


def test_even_noise_has_no_row_that_stands_out_and_an_isometry_none_at_all(rng):
    rows = clustered(rng, 2000)
    found = lowdist.audit(rows, rows + 0.03 * rng.standard_normal(rows.shape))
    assert (found.outstanding_rows, "None stands out" in str(found)) == (0, True)
    found = lowdist.audit(rows, rows[:, ::-1])
    assert (found.worst_rows, "Worst rows" in str(found)) == ((), False)


def test_more_broken_rows_than_are_measured_are_a_lower_bound(rng):
    rows = clustered(rng, 6000)
    coords = np.vstack([rows[:5000], -rows[5000:]])
    found = lowdist.audit(rows, coords)
    assert min(worst(found, 100)) >= 5000
    assert 256 <= found.outstanding_rows <= 1000
    assert "At least" in str(found)


def test_neighbours_and_recall_of_rows_and_groups_are_those_of_brute_force(rng):
    rows, groups = structured(rng, 600, 20), np.array(["en", "fr", None])[rng.integers(3, size=600)]
    coords = rows + (0.002 + 0.05 * (groups == "fr"))[:, None] * rng.standard_normal(rows.shape)
    found = lowdist.audit(rows, coords, k=5, by=groups)
    old, new = neighbors(rows, 5), neighbors(coords, 5)
    recalls = (old[:, :, None] == new[:, None]).sum(axis=(1, 2)) / 5
    assert list(found.recall) == pytest.approx([recalls.mean()] * 3)
    for row in found.worst_rows:
        at = row.position
        assert (row.old_neighbors, row.new_neighbors, row.recall) == (tuple(old[at]), tuple(new[at]), recalls[at])
    assert [found.groups[0].name, len(found.groups)] == ["fr", 3]
    for group in found.groups:
        own = groups == group.name
        eps = np.abs((distances(coords[own]) / distances(rows[own])) ** 2 - 1).max()
        assert (group.rows, group.recall.value, group.eps) == pytest.approx((own.sum(), recalls[own].mean(), eps))


def test_a_small_group_is_measured_although_a_sample_would_miss_it(rng):
    rows = clustered(rng, 20_000, 16)
    coords = rows.copy()
    coords[:4] *= -1
    small, large = lowdist.audit(rows, coords, by=["rare"] * 4 + ["usual"] * 19_996).groups
    assert (small.name, small.rows, tuple(small.recall)) == ("rare", 4, (0, 0, 0))
    assert large.recall.low > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": ["a"] * 3}, "by needs a value for each row"),
        ({"show": "text"}, "show needs a value for each row"),
        ({"by": range(2100)}, "2,100 groups"),
        ({"by": [1] * 2100, "queries": 0}, "queries=0"),
        ({"k": 0}, "k must"),
        ({"eps": -1}, "eps must"),
    ],
)
def test_bad_options(rng, options, message):
    rows = rng.standard_normal((2100, 2))
    with pytest.raises(lowdist.InputError, match=message):
        lowdist.audit(rows, rows, **options)
