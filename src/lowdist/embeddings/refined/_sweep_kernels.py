"""The loop of the refined method."""

import numpy as np

from lowdist.certificates.hard_pairs import HardPairs
from lowdist.rulers._pair_kernels import L1, L2
from lowdist.runtime.compiler.kernels import summing_kernel
from lowdist.runtime.memory import Array


@summing_kernel
def sweep_pairs(coords: Array, pairs: HardPairs, norm: int, floor: float, push: float) -> float:
    """Move each pair whose ratio is outside `floor` to 1 back by `push` times the excess, one after another.

    Returns the distortion that the pairs had when they were met.
    """
    first, second, distances = pairs.first, pairs.second, pairs.distances
    dim = np.uint64(coords.shape[1])
    low, high = floor, 1.0
    for p in range(len(first)):
        i, j, length = np.uint64(first[p]), np.uint64(second[p]), 0.0
        if norm == L2:
            for k in range(dim):
                length += (coords[i, k] - coords[j, k]) ** 2
            length = np.sqrt(length)
        elif norm == L1:
            for k in range(dim):
                length += abs(coords[i, k] - coords[j, k])
        else:
            for k in range(dim):
                length = max(length, abs(coords[i, k] - coords[j, k]))
        wanted = min(max(length, floor * distances[p]), distances[p])
        if wanted == length:
            continue
        low, high = min(low, length / distances[p]), max(high, length / distances[p])
        if length == 0:
            coords[i, p % coords.shape[1]] += wanted
            continue
        for k in range(dim):
            gap = coords[i, k] - coords[j, k]
            if norm == L2:
                move = gap * (wanted / length - 1)
            elif norm == L1:
                move = np.copysign(1.0, gap) * max((wanted - length) / dim, -abs(gap))
            else:
                move = np.copysign(1.0, gap) * (wanted - abs(gap)) if abs(gap) >= min(wanted, length) else 0.0
            coords[i, k] += move * push / 2
            coords[j, k] -= move * push / 2
    return high / low
