"""How `compress` chooses each row's step, centre and parent, so that no size wrecks a pair."""

import numpy as np
import pytest
from oracles import assert_true_certificate, distances, structured
from scipy.spatial.distance import cdist

from lowdist import TargetNotMet, compress
from lowdist.compression import neighbors
from lowdist.compression.compressed import data_of
from lowdist.compression.originals import Originals
from lowdist.distances.metrics import COSINE, EUCLIDEAN


def clustered(rng, count, width, clusters=60, spread=0.5):
    centres = structured(rng, clusters, width)
    return (centres[rng.integers(clusters, size=count)] + spread * structured(rng, count, width)).astype(np.float32)


@pytest.fixture(scope="module")
def rows():
    """Some have a neighbour at each of many scales, down to float32's rounding."""
    rng = np.random.default_rng(1)
    base = clustered(rng, 2000, 128)
    near = base[:300] + 10 ** rng.uniform(-5, -0.3, (300, 1)) * structured(rng, 300, 128)
    rounded = np.where(rng.random((20, 128)) < 0.3, np.nextafter(base[300:320], 9), base[300:320])
    return rng.permutation(np.vstack([base, near, rounded, base[:30]]).astype(np.float32))


def squared_factors(rows, small):
    old, new = distances(rows), distances(small.decode())
    assert not new[old == 0].any()
    return (new[old > 0] / old[old > 0]) ** 2


@pytest.mark.parametrize(
    ("request_", "most"), [({"row_bytes": 16}, 2), ({"row_bytes": 32}, 1.5), ({"recall": 0.95}, 1.6)]
)
def test_no_pair_is_wrecked_without_an_eps(request_, most, rows):
    small = compress(rows, **request_)
    factors = squared_factors(rows, small)
    assert 1 / most < factors.min() and factors.max() < most
    assert_true_certificate(small.certificate, distances(rows), distances(small.decode()))
    assert small.row_bytes <= request_.get("row_bytes", np.inf)


def test_rows_of_unequal_length_do_as_well_by_size_as_by_eps(rng):
    rows = (clustered(rng, 1500, 96, 30, 1.0) * np.exp(rng.normal(size=(1500, 1)))).astype(np.float32)
    by_eps = compress(rows, eps=0.2)
    assert compress(rows, row_bytes=by_eps.row_bytes).recall.value > by_eps.recall.value - 0.02


def test_centres_are_used_only_where_they_pay(rng, monkeypatch):
    grouped, noise = clustered(rng, 3000, 64, spread=0.3), rng.standard_normal((3000, 64), np.float32)
    with_centres, of_noise = (compress(own, eps=0.2) for own in (grouped, noise))
    assert len(data_of(with_centres).codec.codebook.centres) > 1 == len(data_of(of_noise).codec.codebook.centres)
    assert len(data_of(compress(rng.random((2000, 64)) < 0.05, eps=0.2)).codec.codebook.centres) == 1
    monkeypatch.setattr(neighbors, "_MAX_SCANNED", 3000)
    assert with_centres.nbytes < 0.9 * compress(grouped, eps=0.2).nbytes


def test_a_sampled_certificate_has_the_worst_near_pair(rows):
    small = compress(rows, row_bytes=16, max_pairs=100)
    assert not small.certificate.exhaustive and small.certificate.pairs <= 100
    assert small.certificate.expansion**2 == pytest.approx(squared_factors(rows, small).max())


def test_samples_that_keep_finding_pairs_lead_to_finer_steps(monkeypatch):
    monkeypatch.setattr(neighbors, "_MAX_CELL", 4)
    monkeypatch.setattr(neighbors, "_PROBES", 1)
    base = clustered(np.random.default_rng(2), 2000, 32)
    small = compress(base, eps=0.3, max_pairs=200_000)
    assert not small.certificate.exhaustive and small.certificate.eps <= 0.3 and small.row_bytes < 32


def test_a_budget_beside_an_eps_is_met_by_coarser_first_steps(rows):
    budget = 0.93 * compress(rows, eps=0.2).row_bytes
    small = compress(rows, eps=0.2, row_bytes=budget)
    assert small.row_bytes <= budget and np.abs(squared_factors(rows, small) - 1).max() <= 0.2


def test_recall_rises_with_the_bytes_down_to_a_fraction_of_a_bit(rng):
    """A row that decoded to the mean would be among the nearest to every query."""
    rows = rng.standard_normal((600, 256), np.float32)
    results = [compress(rows, row_bytes=size, max_pairs=0) for size in (8, 12, 16, 24)]
    recalls = [small.recall.value for small in results]
    assert recalls == sorted(recalls) and recalls[0] > 0.08
    for small in results:
        np.testing.assert_allclose(*(np.linalg.norm(own, axis=1) for own in (small.decode(), rows)), rtol=0.1)


def test_groups_of_near_duplicates_in_a_tight_budget(rng):
    rows = (np.repeat(rng.standard_normal((200, 32)), 5, 0) + 1e-3 * rng.standard_normal((1000, 32))).astype("f4")
    small = compress(rows, row_bytes=14)
    factors = squared_factors(rows, small)
    assert small.recall.value > 0.85 and factors.min() > 0.5 and factors.max() < 2
    assert "too few to give close pairs more" in str(compress(rows, row_bytes=5))


def test_rows_that_differ_in_one_bit_keep_their_distance_within_a_budget(rng):
    rows = rng.standard_normal((30_000, 64), np.float32)
    rows[:2, :24] = 0.99999  # Where these decode to over 1, their last bit is worth twice as much.
    rows[-2:] = rows[:2]
    rows[-2:, :24] = np.nextafter(rows[:2, :24], 9)
    small = compress(rows, row_bytes=40, max_pairs=10**6)
    old, new = (np.linalg.norm(own[:2].astype(float) - own[-2:], axis=1) for own in (rows, small.decode()))
    assert small.row_bytes <= 40 and (small.decode(slice(2)) == rows[:2]).all(axis=1).any()
    np.testing.assert_allclose(new, old, rtol=0.25)


def test_a_budget_too_small_for_centres_and_parents_is_still_met(rows):
    assert compress(rows, row_bytes=3.2, max_pairs=0).row_bytes <= 3.2


@pytest.mark.parametrize("metric", [EUCLIDEAN, COSINE], ids=lambda metric: metric.name)
def test_the_nearest_neighbours_are_found_at_every_scale(metric, rows, monkeypatch):
    originals = Originals(rows, metric, rows.dtype, 0)
    table = cdist(*[originals.rows[originals.distinct].astype(float)] * 2)
    np.fill_diagonal(table, np.inf)
    found, reach = neighbors.NeighborFinder(originals, 4, 0).near_pairs()
    nearest = np.full(len(rows), np.inf)
    for ends in found[:2]:
        np.minimum.at(nearest, ends, found.lengths)
    assert np.isclose(nearest[originals.distinct], table.min(axis=1), rtol=1e-9, atol=0).mean() > 0.995
    assert np.isclose(reach[originals.distinct], np.sort(table)[:, 3], rtol=0.02).mean() > 0.99
    monkeypatch.setattr(neighbors, "_CODE_BYTES_PER_JOB", 500 * 128)
    in_jobs = neighbors.NeighborFinder(originals, 4, 0).near_pairs().pairs
    assert all(map(np.array_equal, found, in_jobs))


def test_a_large_cluster_is_cut_into_cells(rng, monkeypatch):
    monkeypatch.setattr(neighbors, "_MAX_CELL", 16)
    rows = clustered(rng, 2000, 16)
    cells = neighbors.NeighborFinder(Originals(rows, EUCLIDEAN, rows.dtype, 0), 4, 0)._probes[:, 0]
    assert np.bincount(cells).max() <= 16


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows * np.float32(1e-30),
        lambda rows: rows / np.abs(rows).max() * np.float32(3e38),
        lambda rows: rows.astype(float) * 1e-300,
        lambda rows: np.vstack([rows * np.float32(1e-20), np.full((1, 12), 1e38, np.float32)]),
        lambda rows: rows + np.float32(1e4),
        lambda rows: np.vstack([rows[:100], rows[:1] + np.float32(1e-5) * rows]),
        lambda rows: rows[:, :1],
        lambda rows: (rows > 0.2).astype(np.uint8) + np.arange(len(rows))[:, None] // 100,
    ],
    ids=["tiny", "huge", "underflowing", "outlier", "offset", "tight", "one column", "ties"],
)
@pytest.mark.parametrize("request_", [{"eps": 0.3}, {"row_bytes": 10}], ids=str)
def test_awkward_rows_that_are_enough_for_clusters(change, request_, rng):
    rows = change(clustered(rng, 1400, 12))
    try:
        small = compress(rows, **request_)
    except TargetNotMet as miss:
        assert rows.dtype == np.float64 and "eps" in request_
        small = miss.best
    scale = float(np.abs(rows).max()) ** -0.5
    assert_true_certificate(
        small.certificate, *(distances(own.astype(float) * scale) for own in (rows, small.decode()))
    )


def test_many_violations_are_repaired_alike_on_any_number_of_threads(rows, monkeypatch):
    monkeypatch.setattr(neighbors, "_PROBES", 1)
    decoded = []
    for threads in "13":
        monkeypatch.setenv("LOWDIST_THREADS", threads)
        decoded.append((small := compress(rows, eps=0.4, effort="best")).decode())
    assert np.array_equal(*decoded) and np.abs(squared_factors(rows, small) - 1).max() <= 0.4
