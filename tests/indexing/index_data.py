"""Data for the tests of `CompactIndex`, and its recall by brute force."""

import numpy as np
from scipy.spatial.distance import cdist


def embeddings(count, width=48, seed=0):
    """Overlapping clusters with a falling spectrum. Every seed draws from the same distribution."""
    centres, rng = np.random.default_rng(99).standard_normal((40, width)), np.random.default_rng(seed)
    rows = centres[rng.integers(len(centres), size=count)] + rng.standard_normal((count, width))
    return (rows / np.sqrt(np.arange(1, width + 1)) + 0.1).astype(np.float32)


def true_distances(queries, rows, distance="euclidean"):
    queries, rows = np.asarray(queries, np.float64), np.asarray(rows, np.float64)
    return -queries @ rows.T if distance == "dot" else cdist(queries, rows, distance)


def recall_of(found, table):
    """The share of results that are no further than the true k-th nearest row."""
    assert (np.diff(np.sort(found, axis=1), axis=1) > 0).all() and found.min() >= 0
    radii = np.partition(table, found.shape[1] - 1, axis=1)[:, found.shape[1] - 1, None]
    return np.mean(np.take_along_axis(table, found, 1) <= radii + 1e-12 * np.abs(radii) + 1e-15)
