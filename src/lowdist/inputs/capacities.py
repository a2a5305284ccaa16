"""Edges' numbers as capacities: repeats add, where as lengths the shortest would count."""

from typing import NamedTuple

import numpy as np

from lowdist.inputs._edge_kernels import is_mirrored
from lowdist.runtime.memory import Array

_TOLERANCE = 1e-6  # A matrix that was computed in float32 is symmetric only to about this.


class Repeats(NamedTuple):
    """What merging a graph's repeated edges would lose."""

    capacities: Array | None = None  # None where they are the lengths.
    assumed: str = ""


def repeats_of(totals: Array, lengths: Array) -> Repeats:
    """`totals` holds, for each edge, the sum of the numbers listed in each of its two directions."""
    there, back = totals.T
    with np.errstate(over="ignore", invalid="ignore"):
        if is_mirrored(totals, _TOLERANCE) and there.any():
            assumed = "every edge is listed alike in both directions, which were taken as one edge, not two"
            if np.array_equal(there, lengths) and np.array_equal(back, lengths):
                return Repeats(None, assumed)
            capacities = there + (back - there) / 2
            if (capacities > lengths * (1 + _TOLERANCE)).any():
                assumed += "; the capacities of repeats in one direction were added"
            return Repeats(capacities, assumed)
        capacities = there + back
    if np.array_equal(capacities, lengths):
        return Repeats()
    return Repeats(capacities, "the capacities of repeated edges were added, whichever their direction")
