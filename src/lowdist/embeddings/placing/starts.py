"""First guesses at a new point's place. Those for Euclidean coordinates and for trees can be exact."""

import numpy as np

from lowdist.embeddings.placing.anchors import Anchors, unit_of
from lowdist.runtime.memory import Array
from lowdist.runtime.randomness import words

_AVERAGED = 8


def direction(dim: int, key: int) -> Array:
    """Numbers between -1 and 1 that depend on `key` alone."""
    return (words(np.uint64(key), np.arange(dim)) >> np.uint64(11)) * 2.0**-52 - 1


def among_nearest(anchors: Anchors, distances: Array, nearest: Array) -> Array:
    near = nearest[:_AVERAGED]
    weights = np.square(distances[near[0]] / distances[near])
    return (anchors.rows(near) * (weights / weights.sum())[:, None]).sum(axis=0)


def unstretched(anchors: Anchors, distances: Array, nearest: Array) -> Array:
    """McShane's extension, for linf: each coordinate as large as it can be without stretching a distance."""
    return (anchors.rows(nearest) + distances[nearest, None]).min(axis=0)


class Lateration:
    """In exact l2 coordinates, the differences of a point's squared distances are linear in its place."""

    def __init__(self, anchors: Anchors) -> None:
        coords = anchors.rows(np.arange(anchors.count))
        self._centre = coords.mean(axis=0)
        self._unit = unit_of(np.abs(coords - self._centre))
        centred = (coords - self._centre) / self._unit
        self._squares = np.square(centred).sum(axis=1)
        self._inverse = np.ascontiguousarray(np.linalg.pinv(centred, 1e-12))

    def place(self, distances: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            products = (self._squares - np.square(distances / self._unit)) / 2
            # Not BLAS, which can round two equal rows differently.
            return self._centre + np.einsum("kj,j->k", self._inverse, products - products.mean()) * self._unit


def on_the_tree(anchors: Anchors, distances: Array, nearest: int) -> Array:
    """In a tree's exact l1 coordinates: the point where the new branch leaves the tree, and from there outwards.

    A new branch has no coordinate of its own. Unless one is free, it gets a little of each, so that no old point,
    which uses only a few, comes much too close.
    """
    start = anchors.rows([nearest])[0]
    from_start = anchors.lengths(start, 1.0)
    shared = (distances[nearest] + from_start - distances) / 2  # With the path from `start` to each anchor.
    far = int(shared.argmax())
    end, along = anchors.rows([far])[0], float(np.clip(shared[far], 0, min(from_start[far], distances[nearest])))
    # The path bends only where an anchor branches off it, at the median of that anchor and the two ends.
    forks = (from_start + from_start[far] - anchors.lengths(end, 1.0)) / 2
    forks[[nearest, far]] = 0, from_start[far]
    around = [int(np.where(forks <= along, forks, -1).argmax()), int(np.where(forks >= along, forks, np.inf).argmin())]
    before, after = anchors.rows(around).clip(np.minimum(start, end), np.maximum(start, end))
    low, high = forks[around]
    point = before + (after - before) * ((along - low) / (high - low) if high > low else 0.0)
    least, greatest = anchors.box
    outwards = np.where(point >= greatest, 1.0, np.where(point <= least, -1.0, 0.0))
    if not outwards.any():
        outwards = np.copysign(1.0, direction(anchors.dim, nearest))
    return point + outwards * ((distances[nearest] - along) / np.abs(outwards).sum())
