"""`reduce(recall=)`: its figure is checked on rows and queries that it was never given."""

import dask.array as da
import numpy as np
import pytest
from oracles import assert_true_certificate, dense, distances, sparse_rows, structured
from scipy.spatial.distance import cdist
from scipy.special import log_softmax, softmax
from scipy.stats import binom

from lowdist import InputError, TargetNotMet, reduce
from lowdist.reduction.for_recall import evaluator
from lowdist.reduction.for_recall.fit import Batch, NeighborFit
from lowdist.sklearn import CertifiedReduction


def brute_recall(transform, queries, rows, distance="euclidean", k=10):
    old, new = (
        np.argpartition(cdist(dense(left), dense(right), distance), k)[:, :k]
        for left, right in ((queries, rows), (transform(queries), transform(rows)))
    )
    return np.mean((old[:, :, None] == new[:, None]).any(axis=2))


def clustered(rng, n, d=48):
    """The directions that separate the clusters have the most variance, and tell least about neighbours."""
    rows = structured(rng, n, d) + 0.1
    rows[:, :6] += 2 * rng.standard_normal((4, 6))[rng.integers(4, size=n)]
    return rows.astype(np.float32)


@pytest.mark.parametrize("dtype", [None, "int8"])
@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_the_recall_holds_for_new_rows_and_queries(distance, dtype, rng):
    given, stored, queries = np.split(clustered(rng, 5000), [1500, 3000])
    result = reduce(given, recall=0.7, distance=distance, dtype=dtype, effort="fast")
    assert result.recall.value >= 0.7 and result.dim < 30 and "where held-out rows stood in for queries" in str(result)
    assert result.recall.low <= brute_recall(result.map.transform, queries, stored, distance) <= result.recall.high
    fewer = reduce(given, dim=int(0.7 * result.dim), distance=distance, dtype=dtype, method="neighbors", effort="fast")
    assert brute_recall(fewer.map.transform, queries, stored, distance) < 0.7
    if distance == "euclidean":
        assert_true_certificate(
            result.certificate, distances(given), distances(result.coords) * result.certificate.step
        )


@pytest.mark.parametrize(("count", "width"), [(90, 12), (240, 80)])
def test_the_interval_misses_at_most_as_often_as_delta_says(count, width, monkeypatch):
    """At 0.01 a few runs could show nothing, so delta is raised. Wide rows make the map overfit."""
    delta, runs, misses = 0.3, 30, 0
    monkeypatch.setattr(evaluator, "DELTA", delta)
    for seed in range(runs):
        given, others = np.split(structured(np.random.default_rng(seed), count * 13, width), [count])
        result = reduce(given, recall=0.6, k=5, seed=seed, effort="fast", max_pairs=0)
        parts = [np.split(part, 2) for part in np.split(others, 6)]
        truth = np.mean([brute_recall(result.map.transform, queries, stored, k=5) for stored, queries in parts])
        misses += not result.recall.low <= truth <= result.recall.high
    assert misses <= binom.ppf(0.95, runs, delta / 2)  # The first test, which nearly always ends it, has half of delta.


def test_the_fit_beats_the_svd(rng):
    queries, rows = np.split(clustered(rng, 4000), [1000])
    axes = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), full_matrices=False).Vh[:8]
    result = reduce(rows, dim=8, distance="cosine")
    plain = brute_recall(lambda some: some @ axes.T, queries, rows, "cosine")
    assert result.method == "neighbors" and brute_recall(result.map.transform, queries, rows, "cosine") > plain + 0.02


@pytest.mark.parametrize("cosine", [False, True])
def test_the_gradient_is_that_of_the_cross_entropy(cosine, rng):
    rows, weights = structured(rng, 80, 9), rng.standard_normal((9, 4))
    fit, batch = NeighborFit(rows, 80, 5, cosine), Batch(np.arange(6), np.arange(40, 80))
    others = np.hstack([fit._nearest[:6], np.tile(batch.negatives, (6, 1))])
    old = np.take_along_axis(cdist(rows[:6], rows, "sqeuclidean"), others, 1)
    repeated = (np.arange(50) >= 10) & (old <= old[:, 9:10] * 1.0001)

    def loss(weights):
        images = rows @ weights
        images *= fit._radius / np.linalg.norm(images, axis=1, keepdims=True) if cosine else 1
        new = np.take_along_axis(cdist(images[:6], images, "sqeuclidean"), others, 1)
        before, after = (np.where(repeated, -1e9, -side * fit._inverse_temperature[:6]) for side in (old, new))
        return -(softmax(before, axis=1) * log_softmax(after, axis=1)).sum()

    nudge = 1e-6 * rng.standard_normal(weights.shape)
    slope = np.vdot(fit.gradient(weights, 0.0, batch).weights, nudge)
    assert slope == pytest.approx((loss(weights + nudge) - loss(weights - nudge)) / 2, rel=1e-4)


def test_sparse_rows(rng):
    topics = sparse_rows(rng, 12, 5000, 40)
    rows = (sparse_rows(rng, 1500, 12, 4) @ topics).tocsr()
    result = reduce(rows[:500], recall=0.8, distance="cosine", effort="fast")
    found = brute_recall(result.map.transform, rows[1000:], rows[500:1000], "cosine")
    assert result.dim <= 12 and found >= result.recall.low


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_scale_does_not_matter(scale, rng):
    rows = structured(rng, 400, 20)
    plain, scaled = (reduce(rows * factor, recall=0.7, effort="fast") for factor in (1, scale))
    assert abs(plain.dim - scaled.dim) <= 1 and scaled.recall.value >= 0.7


def test_rows_that_are_all_equal_lose_nothing():
    result = reduce(np.ones((100, 5)), recall=0.9)
    assert (result.dim, result.recall.value, result.certificate.eps) == (1, 1, 0)


def test_an_unreachable_recall_raises_with_the_closest_result(rng):
    with pytest.raises(TargetNotMet, match="Raise dim") as miss:
        reduce(rng.standard_normal((300, 30)), dim=3, recall=0.9, effort="fast")
    assert miss.value.best.dim == 3 and miss.value.best.recall.high < 0.5


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (np.asarray, {"recall": 0.8, "eps": 0.2}, "Leave one out"),
        (np.asarray, {"recall": 1.5}, "recall"),
        (np.asarray, {"recall": 0.8, "k": 0}, "k "),
        (np.asarray, {"recall": 0.8, "method": "learned"}, "worst pair"),
        (np.asarray, {"method": "neighbors"}, "needs recall or dim"),
        (lambda rows: rows[:59], {"recall": 0.8}, "at least 60"),
        (da.from_array, {"recall": 0.8}, "sample"),
    ],
)
def test_bad_arguments_are_refused(make, options, message, rng):
    with pytest.raises(InputError, match=message):
        reduce(make(rng.standard_normal((80, 5))), **options)


def test_the_estimator(rng):
    given, stored, queries = np.split(clustered(rng, 2400), 3)
    fitted = CertifiedReduction(recall=0.7, distance="cosine", dtype="float16", effort="fast").fit(given)
    assert fitted.transform(queries).dtype == np.float16 and fitted.certificate_.cosine
    assert fitted.recall_.low <= brute_recall(fitted.transform, queries, stored, "cosine") <= fitted.recall_.high
