"""The shares behind recall, against a table of all distances; and their interval, against its promise."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import binom

from lowdist.compression.queries import StandInQueries
from lowdist.distances.metrics import EUCLIDEAN
from lowdist.evaluation import dense
from lowdist.evaluation.dense import DenseSearch
from lowdist.evaluation.interval import recall_estimate, sample_queries
from lowdist.evaluation.recall import Neighborhoods, per_query_recall


def brute_shares(rows, new_rows, queries, positions, k):
    k, near = min(k, len(rows) - 1), []
    for table in (cdist(rows[positions], rows), cdist(queries, new_rows)):
        table[np.arange(len(positions)), positions] = np.inf
        near.append(table <= np.sort(table, axis=1)[:, [k - 1]] * (1 + 1e-10))
    return np.minimum((near[0] & near[1]).sum(axis=1), k) / k


def shares_of(rows, new_rows, queries, positions, k):
    truth = Neighborhoods(DenseSearch(rows, rows[positions], positions), k)
    return per_query_recall(truth, Neighborhoods(DenseSearch(new_rows, queries, positions), truth.k))


def example(kind):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((3000, 3 if kind == "narrow" else 24))
    if kind == "copies":
        rows = rows[np.minimum(rng.integers(120, size=3000), 60)]
    if kind == "lattice":
        rows = rng.integers(2, size=(3000, 9)).astype(np.float64)
        return rows, rows[:, ::-1] * (np.arange(9) > 2) + (rng.random(rows.shape) < 0.1)
    new_rows = np.round(rows * 1.5) / 1.5
    if kind == "shifted":
        rows[0] = new_rows[0] = 1e13
        return rows + 1e9, new_rows + 1e9
    return rows.astype(np.float32), new_rows.astype(np.float32)


@pytest.fixture(params=["scan", "search"])
def way(request, monkeypatch):
    monkeypatch.setattr(dense, "_MAX_SCAN_COST", np.inf if request.param == "scan" else 0)
    monkeypatch.setattr(dense, "_MAX_INDEXED_ROWS", 1499)
    monkeypatch.setattr(dense, "_SCANNED_NUMBERS", 1 << 17)


@pytest.mark.parametrize("kind", ["plain", "narrow", "copies", "lattice", "shifted"])
@pytest.mark.parametrize("k", [1, 10, 40])
def test_shares_are_those_of_brute_force(way, kind, k):
    (rows, new_rows), positions = example(kind), sample_queries(3000, 300, 0)
    for queries in (new_rows[positions], rows[positions]):
        assert (
            shares_of(rows, new_rows, queries, positions, k) == brute_shares(rows, new_rows, queries, positions, k)
        ).all()
    assert (shares_of(rows, rows, rows[positions], positions, k) == 1).all()


@pytest.mark.parametrize("scale", [2.0**-660, 2.0**660])
def test_shares_are_free_of_scale(way, scale):
    (rows, new_rows), positions = (side.astype(np.float64) for side in example("plain")), np.arange(50)
    shares = shares_of(rows * scale, new_rows * scale, new_rows[:50] * scale, positions, 10)
    assert (shares == brute_shares(rows, new_rows, new_rows[:50], positions, 10)).all()


@pytest.mark.parametrize("count", [1, 2, 5])
def test_with_k_rows_or_fewer_all_neighbours_stay(count):
    rows, new_rows = np.random.default_rng(0).random((2, count, 3))
    assert StandInQueries(rows, EUCLIDEAN, count, 10, 0).recall(new_rows, 0.01) == (1, 1, 1)


@pytest.mark.parametrize("queries", [3, 200, 1900])
@pytest.mark.parametrize(("k", "mean"), [(1, 0.5), (1, 0.99), (10, 0.83), (10, 0.02)])
def test_the_interval_misses_no_more_often_than_delta(queries, k, mean):
    shares, trials, delta = np.random.default_rng(1).binomial(k, mean, 2000) / k, 200, 0.2
    found = [recall_estimate(shares[sample_queries(2000, queries, seed)], 2000, delta) for seed in range(trials)]
    assert all(0 <= low <= value <= high <= 1 for value, low, high in found)
    misses = sum(not low <= shares.mean() <= high for _, low, high in found)
    assert misses <= binom.isf(1e-4, trials, delta)  # A false alarm once in 10,000.


def test_the_interval_is_tight_and_exact_for_all_rows():
    shares = np.random.default_rng(0).binomial(10, 0.9, 1000) / 10
    value, low, high = recall_estimate(shares, 10**6, 0.01)
    assert high - low < 0.026
    assert recall_estimate(shares, 1000, 0.01) == (value, value, value)
