"""Turning arcs into edges, and edges into adjacency lists.

Callers allocate the large arrays: NumPy asks for huge pages and Numba does not, which scattered writes feel.
"""

import numpy as np

from lowdist.runtime.compiler.kernels import kernel
from lowdist.runtime.memory import Array


@kernel
def pack_ends(first: Array, second: Array, keys: Array) -> None:
    """The lowest bit keeps the direction."""
    for arc in range(len(keys)):
        u, v = np.int64(first[arc]), np.int64(second[arc])
        keys[arc] = min(u, v) << 32 | max(u, v) << 1 | (u > v)


@kernel
def unpack_distinct(keys: Array, lower: Array, higher: Array) -> int:
    """The ends in sorted `keys`, without repeats and loops; returns their number."""
    kept, previous = 0, -1
    for key in keys:
        u, v = key >> 32, key >> 1 & 0x7FFFFFFF
        lower[kept], higher[kept] = u, v
        kept += (key >> 1 != previous) & (u != v)
        previous = key >> 1
    return kept


@kernel
def count_directions(keys: Array, totals: Array) -> None:
    """Add to `totals[edge]` how often each edge of `unpack_distinct` is listed upwards, and downwards."""
    edge, previous = -1, -1
    for key in keys:
        if key >> 32 != key >> 1 & 0x7FFFFFFF:
            edge += key >> 1 != previous
            totals[edge, key & 1] += 1
            previous = key >> 1


@kernel
def is_mirrored(totals: Array, tolerance: float) -> bool:
    """Whether every edge has the same total in its two directions."""
    for edge in range(len(totals)):
        if abs(totals[edge, 0] - totals[edge, 1]) > tolerance * min(totals[edge, 0], totals[edge, 1]):
            return False
    return True


@kernel
def merge_arcs(
    count: int, first: Array, second: Array, lengths: Array, lower: Array, higher: Array, shortest: Array, totals: Array
) -> tuple[int, int]:
    """Each edge once, without loops, at its shortest. Returns their number, and one whose directions differ or -1.

    The lengths in each direction are added to `totals[edge]`.
    """
    starts = np.zeros(count + 2, np.int64)
    for arc in range(len(first)):
        starts[min(first[arc], second[arc]) + 2] += 1
    starts = np.cumsum(starts)
    for arc in range(len(first)):
        u, v = first[arc], second[arc]
        at = starts[min(u, v) + 1]
        starts[min(u, v) + 1] += 1
        higher[at], shortest[at] = v if u <= v else ~u, lengths[arc]  # The sign keeps the direction.
    slots = np.full(count, -1, np.int64)
    both_ways = np.empty((np.diff(starts).max(), 2))
    kept, conflict = 0, -1
    for u in range(count):
        base = kept
        for at in range(starts[u], starts[u + 1]):
            backwards, length = higher[at] < 0, shortest[at]
            v = ~higher[at] if backwards else higher[at]
            if v == u:
                continue
            if slots[v] < base:
                slots[v], lower[kept], higher[kept] = kept, u, v
                both_ways[kept - base, 0] = both_ways[kept - base, 1] = np.inf
                kept += 1
            both_ways[slots[v] - base, int(backwards)] = min(both_ways[slots[v] - base, int(backwards)], length)
            totals[slots[v], int(backwards)] += length
        for edge in range(base, kept):
            there, back = both_ways[edge - base, 0], both_ways[edge - base, 1]
            shortest[edge] = min(there, back)
            if conflict < 0 and there != back and max(there, back) < np.inf:
                conflict = edge
    return kept, conflict


@kernel
def fill_lists(first: Array, second: Array, starts: Array, targets: Array, edges: Array) -> None:
    """List both directions of each edge by the node that they leave. `starts` holds zeros, two more than nodes."""
    for edge in range(len(first)):
        starts[first[edge] + 2] += 1
        starts[second[edge] + 2] += 1
    for node in range(2, len(starts)):
        starts[node] += starts[node - 1]
    for tails, heads in ((first, second), (second, first)):
        for edge in range(len(tails)):
            at = starts[tails[edge] + 1]
            starts[tails[edge] + 1] = at + 1
            targets[at], edges[at] = heads[edge], edge
