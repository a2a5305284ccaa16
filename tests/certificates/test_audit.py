import json
import tracemalloc
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import METRICS, assert_true_certificate, awkward_rows, distances, layouts, sparse_rows, structured
from scipy import sparse, stats
from scipy.spatial.distance import squareform

from lowdist import InputError, Points, Projection, audit
from lowdist.certificates.pairs.sampling import draw_sample
from lowdist.certificates.pairs.screening import BlockPair, screen_blocks
from lowdist.certificates.pairs.sweep import Comparison
from lowdist.distances.norms import DenseComputer, computer_for
from lowdist.distances.pairs import pair_count

norms = st.sampled_from(list(METRICS))


@given(st.data(), st.sampled_from([2, 3, 40, 257, 530]), norms, norms, st.booleans())
def test_against_brute_force(data, n, old_norm, new_norm, as_sparse):
    rows = data.draw(awkward_rows(n))
    how = data.draw(st.sampled_from(["project", "rotate", "truncate", "unrelated"]))
    d = rows.shape[1]
    coords = {
        "project": lambda: Projection(d, 9).transform(rows),
        "rotate": lambda: Projection(d, d, family="orthogonal").transform(rows),
        "truncate": lambda: rows[:, : (d + 1) // 2],
        "unrelated": lambda: data.draw(awkward_rows(n)),
    }[how]()
    found = audit(Points(sparse.csr_array(rows) if as_sparse else rows, norm=old_norm), coords, norm=new_norm)
    assert_true_certificate(found, distances(rows, old_norm), distances(coords, new_norm))


@pytest.mark.parametrize("norm", METRICS)
@pytest.mark.parametrize(("base", "dtype"), [(30000, np.float32), (1e9, np.float64)])
def test_unit_distance_at_an_offset(norm, base, dtype):
    space = Points(np.array([[base, base], [base + 1, base], [-1e30, base]], dtype), norm=norm)
    assert space.distance(0, 1) == 1
    found = audit(space, [[0], [3], [-1e30]])
    assert (found.expansion, found.most_expanded) == (3, (0, 1))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("before", "after"), [(1e200, 1e200), (1e-200, 1e-200), (1e200, 1e-200), (1e-200, 1e200), (4e307, 1)]
)
@pytest.mark.parametrize("norm", METRICS)
def test_distortion_is_free_of_scale(form, before, after, norm, rng):
    rows, coords = rng.uniform(-4, 4, (300, 6)), rng.standard_normal((300, 4))
    ratios = distances(coords) / distances(rows, norm)
    found = audit(Points(form(rows * before), norm=norm), coords * after)
    assert found.distortion == pytest.approx(ratios.max() / ratios.min(), rel=1e-9)


def test_distances_beside_a_vastly_larger_one():
    rows = np.array([[0], [3e-200], [5e-200], [1e200]])
    found = audit(rows, rows * [[1], [1.5], [1], [1]])
    assert (found.expansion, found.contraction) == pytest.approx((1.5, 4))


@pytest.mark.parametrize("n", [255, 256, 257, 1023, 1025, 3073])
def test_the_worst_pair_in_the_last_rows(n, rng):
    rows = rng.standard_normal((n, 20))
    coords = rows.copy()
    coords[-1] = coords[-2] + 1e-3
    found = audit(rows, coords)
    assert (found.most_contracted, found.pairs) == ((n - 2, n - 1), n * (n - 1) // 2)


@pytest.mark.parametrize(
    "kind", ["projected", "truncated", "nearly exact", "clusters", "outlier", "separated duplicates"]
)
def test_screening_in_bytes_misses_no_extreme(kind, rng):
    rows = structured(rng, 3300, 70, np.float32)
    rows[::2] += 3e3 * (kind == "clusters")
    rows[7] *= 1e12 if kind == "outlier" else 1
    rows[2900] = rows[5] if kind == "separated duplicates" else rows[2900]
    coords = rows[:, :33].copy() if kind == "truncated" else Projection(70, 33).transform(rows)
    if kind == "nearly exact":
        coords = rows * (1 + 1e-3 * rng.standard_normal(70))
    coords[2900] += kind == "separated duplicates"
    assert_true_certificate(audit(rows, coords), distances(rows), distances(coords))


def test_the_screen_clears_only_pairs_inside_the_band():
    decided = []

    @given(awkward_rows(60), st.floats(0.001, 0.2), st.floats(0.8, 0.999))
    def screen(rows, below, above):
        old, new = computer_for(rows, "l2"), computer_for(Projection(rows.shape[1], 9).transform(rows), "l2")
        first, second = np.tril_indices(60, -1)
        ratios = Comparison(old, new).ratios(first, second)
        low, high = np.quantile(np.nan_to_num(ratios, nan=1, posinf=1), [below, above])
        block = BlockPair(old.quantize(np.arange(60)), new.quantize(np.arange(60)))
        found, passed_on = screen_blocks(block, block, low, high), np.zeros((60, 60), bool)
        passed_on[found.rows, found.columns] = True
        for tile in found.undecided:
            passed_on[tile] = True
        assert passed_on[first, second][(ratios < low) | (ratios > high)].all()
        decided.append(not passed_on[first, second].all())

    screen()
    assert sum(decided) >= 10  # A screen that passed everything on would be right, and useless.


def test_bytes_leave_few_pairs_to_measure(rng, monkeypatch):
    rows, measured = rng.standard_normal((4000, 100)), []
    pairs, estimate = DenseComputer.pairs, DenseComputer.estimate
    monkeypatch.setattr(DenseComputer, "pairs", lambda self, i, j: measured.append(len(i)) or pairs(self, i, j))
    monkeypatch.setattr(DenseComputer, "estimate", lambda self, i, j: measured.append(256**2) or estimate(self, i, j))
    assert audit(rows, rows[:, :50], queries=0).pairs > 30 * sum(measured)


def test_pairs_are_counted_beyond_64_bits():
    assert pair_count(np.array([2**33, 3, 3])) == 2**32 * (2**33 - 1) + 6


def test_duplicates_and_collapses():
    rows = [[0, 0], [0, -0.0], [1, 1], [1, 2], [0, 0]]
    found = audit(rows, [[0], [0], [1], [1], [0]])
    assert (found.coincident, found.contraction, found.most_contracted, found.eps) == (3, np.inf, (2, 3), 1)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["contraction"] == "Infinity"
    separated = audit(rows, [[0], [0], [1], [2], [1e-30]])
    assert (separated.expansion, separated.most_expanded, separated.distortion) == (np.inf, (0, 4), np.inf)
    assert "equal before, and now apart" in str(separated)
    assert audit(rows, np.zeros((5, 1))).distortion == np.inf


@pytest.mark.parametrize("n", [0, 1, 4])
def test_no_distance_to_compare(n):
    found = audit(np.ones((n, 3)), np.ones((n, 1)))
    assert (found.distortion, found.eps, found.most_expanded, found.pairs) == (1, 0, None, n * (n - 1) // 2)


def test_ties_are_not_measured_one_by_one(rng, monkeypatch):
    rows, measured = rng.standard_normal((1500, 12)), []
    rows[1000:] = rows[0]
    pairs = DenseComputer.pairs
    monkeypatch.setattr(DenseComputer, "pairs", lambda self, i, j: measured.append(len(i)) or pairs(self, i, j))
    assert audit(rows, rows[:, ::-1], queries=0).distortion == pytest.approx(1, abs=1e-12)
    assert sum(measured) < 3000


def test_every_layout_gives_the_same_certificate(rng, tmp_path):
    values, coords = (
        rng.integers(0, 256, (300, 21)) * (rng.random((300, 21)) < 0.5),
        rng.standard_normal((300, 3)),
    )
    for form in layouts(values, tmp_path).values():
        assert_true_certificate(audit(form, coords), distances(values), distances(coords))
        assert_true_certificate(audit(coords, form, norm="l1"), distances(coords), distances(values, "l1"))


def test_threads_change_nothing(rng, monkeypatch):
    rows = rng.integers(0, 3, (900, 30))
    found = audit(rows, rows * 0.1)
    monkeypatch.setenv("LOWDIST_THREADS", "1")
    assert audit(rows, rows * 0.1) == found


def test_a_billion_sparse_columns(rng):
    rows, coords = sparse_rows(rng, 10, 2**30, 5), rng.standard_normal((10, 4))
    compact = sparse.csr_array((rows.data, np.arange(50), rows.indptr))
    assert_true_certificate(audit(rows, coords), distances(compact), distances(coords))
    assert audit(rows, coords, max_pairs=10).pairs <= 10


def test_memory_is_bounded(rng):
    rows = rng.standard_normal((12_000, 8))
    audit(rows[:9], rows[:9, :4])
    tracemalloc.start()
    audit(rows, rows[:, :4])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000**2 / 2  # Not even a byte a pair.


def test_rows_are_matched_by_label(rng):
    frame = pd.DataFrame(rng.standard_normal((5, 3)), index=["C#", "007", "7", "NA", "New York"])
    assert audit(frame, frame.iloc[::-1] * 2).distortion == pytest.approx(1)
    with pytest.raises(InputError, match="'NA' is in the space but not"):
        audit(frame, frame.rename({"NA": "na"}))
    with pytest.raises(InputError, match="'7' stands 2 times"):
        audit(frame, frame.rename({"007": "7"}))


@pytest.mark.parametrize("budget", [1, 7, 2000, 60_000])
def test_a_sample_counts_its_distinct_pairs(budget, rng):
    computers = [computer_for(rng.standard_normal((400, 5)), "l2") for _ in range(2)]
    sample = draw_sample(*computers, budget, 0)
    pairs = set(zip(sample.first, sample.second, strict=True)).union(*(combinations(cell, 2) for cell in sample.cells))
    assert all(i < j for i, j in pairs)
    assert budget / 2 <= len(pairs) == sample.distinct_pairs <= budget


def test_the_share_outside_a_sample_is_bounded(rng):
    rows = rng.standard_normal((150, 40))
    coords = rows * (1 + rng.standard_normal((150, 1)) / 10)
    ratios = distances(coords) / distances(rows)
    misses, draws = 0, 60
    for seed in range(draws):
        found = audit(rows, coords, max_pairs=200, delta=0.1, seed=seed)
        assert not found.exhaustive and found.share_outside < 0.05
        assert found.expansion == pytest.approx(squareform(ratios)[found.most_expanded])
        misses += (
            np.mean((ratios > found.expansion * (1 + 1e-9)) | (ratios * found.contraction < 1 - 1e-9))
            > found.share_outside
        )
    assert misses <= stats.binom.isf(1e-4, draws, 0.1)
    assert str(found).startswith("Sampled") and found.to_dict()["claim"] == "sampled"


@pytest.mark.parametrize("budget", [20_000, 1_000_000])
def test_a_sample_finds_faults_among_near_pairs(budget, rng):
    rows = rng.standard_normal((6000, 30))
    rows[4000] = rows[17] + 1e-4
    coords = rows.copy()
    coords[4000] += 0.1
    coords[5000] = coords[99] + 1e-4
    found = audit(rows, coords, max_pairs=budget)
    assert (found.most_expanded, found.most_contracted) == ((17, 4000), (99, 5000))


def test_printed_bounds_round_outwards():
    words = str(audit([[0], [1], [3]], [[0], [1.10001], [3]]))
    assert "all 3 pairs" in words and "-5.01% / +10.1%" in words and "rows 0 and 1" in words


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: audit(np.ones((3, 2)), np.ones((4, 2))), "3 rows.*have 4"),
        (lambda: audit(np.ones((2, 2)), [[1], [np.nan]]), "coords has NaN at row 1, column 0"),
        (lambda: audit(np.ones(3), np.ones((3, 1))), "reshape"),
        (lambda: audit(np.ones((3, 2)), np.ones((3, 0))), "no columns"),
        (lambda: audit(np.ones((3, 2)), np.ones((3, 1)), norm="l3"), "l1, l2, linf"),
        (lambda: Points(pd.DataFrame({"city": ["a", "b", "c"], "x": [1, "n", 3]})), "Column 'x'"),
        (lambda: Points([[1], [2]], labels=["a"]), "1 labels for 2 rows"),
        (lambda: Points([[1], [0]], normalize=True), "row 1 .* all zeros"),
        (lambda: Points([[1], [2]]).distance(0, 2), "j must be at most 1"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
