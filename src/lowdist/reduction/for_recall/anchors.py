"""Anchors that are like the user's queries. A fit to a few hundred queries alone would overfit them."""

from math import sqrt

import numpy as np

from lowdist.projections.pca import eigen_axes
from lowdist.reduction.fitting import project_to_sphere
from lowdist.reduction.for_recall import tuning
from lowdist.runtime.blas import product, transposed_product
from lowdist.runtime.memory import Array

_SAMPLED_ROWS, _DRAWS, _ROOM = 8192, 20, 1.2


def are_like_rows(rows: Array, queries: Array) -> bool:
    """Say whether the queries' means and variances differ from the rows' no more than those of random rows do.

    The rows are then the better anchors, as there are more of them.
    """
    some, rng = rows[:_SAMPLED_ROWS], np.random.default_rng(0)
    mean, variance = some.mean(axis=0), some.var(axis=0)

    def gaps(sample: Array) -> Array:
        return np.array([np.linalg.norm(sample.mean(axis=0) - mean), np.abs(sample.var(axis=0) - variance).sum()])

    count = min(len(queries), len(some))
    usual = np.max([gaps(some[rng.integers(len(some), size=count)]) for _ in range(_DRAWS)], axis=0)
    return bool((gaps(queries) <= _ROOM * sqrt(1 + count / len(some)) * usual).all())


def query_anchors(rows: Array, queries: Array, normalize: bool, seed: int) -> tuple[Array, Array]:
    """Return an anchor for each row, and the row that each was made from, or -1. Rows are in their principal axes.

    Some anchors are the queries. The others are rows that are given the queries' mean and covariance. The fewer the
    queries, the more that covariance is shrunk towards the rows' own.
    """
    (count, width), centre = queries.shape, rows.mean(axis=0)
    spreads, mean = np.maximum(spreads := rows.std(axis=0), 1e-3 * spreads.max()), queries.mean(axis=0)
    whitened, weight = (
        ((queries - mean) / spreads).astype(np.float64),
        count / (count + tuning.QUERIES_PER_COLUMN * width),
    )
    values, axes = eigen_axes(weight * transposed_product(whitened, whitened) / count + (1 - weight) * np.eye(width))
    root = product(axes * np.sqrt(values.clip(0)), np.ascontiguousarray(axes.T)) * spreads / spreads[:, None]
    anchors, sources = mean + product(rows - centre, root.astype(np.float32)), np.arange(len(rows))
    if normalize:
        project_to_sphere(anchors, float(np.linalg.norm(queries, axis=1).mean()))
    real = min(tuning.VISITS_PER_QUERY * count, int(tuning.MAX_QUERY_SHARE * len(rows)))
    anchors[:real], sources[:real] = (
        queries[np.random.default_rng([seed, 8]).permutation(max(real, count))[:real] % count],
        -1,
    )
    return anchors, sources
