"""The loops of refinement by levels: nets of a graph, searches around a node, and sweeps over pairs."""

from typing import NamedTuple

import numpy as np

from lowdist.certificates.hard_pairs import HardPairs
from lowdist.rulers._pair_kernels import L1, L2
from lowdist.rulers._path_kernels import Adjacency, drop_least, push
from lowdist.runtime.compiler.kernels import inlined, kernel, summing_kernel
from lowdist.runtime.memory import Array

_NET_STEP = 0.8  # Of the radius, from pass to pass. Nearer to 1 is more even, and takes more passes.
_LEAST = 1e-30  # A distance that float32 holds, of a longest edge near 1.
SLOTS_AN_OCTAVE = 3


class Partners(NamedTuple):
    """A row for each node of a level: its `near` nearest, then the most contracted of those further off."""

    nodes: Array  # -1 where there is none.
    distances: Array
    near: int


class Net(NamedTuple):
    order: Array
    parents: Array  # For each, the place of the nearest before it.
    radii: Array  # No earlier node is nearer. It is the same for a run of them.


class Ball(NamedTuple):
    """What a search works in. `distances` is infinite again when it ends."""

    distances: Array
    settled: Array
    heap_keys: Array
    heap_nodes: Array


@kernel
def greedy_order(graph: Adjacency, shuffled: Array) -> Net:
    """The nodes, each nearly the furthest from all before it.

    A node at distance 0 from an earlier one is left out.
    """
    count = len(shuffled)
    gaps, owners = np.full(count, np.inf), np.zeros(count, np.int32)
    order, parents = np.empty(count, np.int32), np.empty(count, np.int32)
    keys, nodes = np.empty(len(graph.targets) + 2), np.empty(len(graph.targets) + 2, np.int32)
    radii = np.empty(count)
    taken, waiting, radius = 0, shuffled.copy(), np.inf
    while len(waiting):
        for centre in waiting:
            if gaps[centre] >= radius:
                order[taken], parents[taken], gaps[centre] = centre, owners[centre], 0.0
                radii[taken] = radius
                push(keys, nodes, 0, 0.0, centre)
                size = 1
                while size:
                    key, node = keys[0], nodes[0]
                    size -= 1
                    drop_least(keys, nodes, size)
                    if key <= gaps[node]:
                        owners[node] = taken
                        for arc in range(graph.starts[node], graph.starts[node + 1]):
                            other, further = graph.targets[arc], key + graph.lengths[arc]
                            if further < gaps[other]:
                                gaps[other] = further
                                push(keys, nodes, size, further, other)
                                size += 1
                taken += 1
        left, furthest = 0, 0.0
        for node in waiting:
            if gaps[node] > 0:
                waiting[left], furthest = node, max(furthest, gaps[node])
                left += 1
        waiting, radius = waiting[:left], furthest * _NET_STEP
    return Net(order[:taken], parents[:taken], radii[:taken])


@kernel
def preorder(parents: Array) -> Array:
    """Places along which each subtree is one run, so that near places are mostly near nodes."""
    sizes = np.ones(len(parents), np.int32)
    for at in range(len(parents) - 1, 0, -1):
        sizes[parents[at]] += sizes[at]
    places, free = np.zeros(len(parents), np.int32), np.ones(len(parents), np.int32)
    for at in range(1, len(parents)):
        places[at] = free[parents[at]]
        free[parents[at]] += sizes[at]
        free[at] = places[at] + 1
    return places


@inlined
def _length(coords: Array, i: np.uint64, j: np.uint64, norm: int) -> float:
    total, dim = 0.0, np.uint64(coords.shape[1])
    if norm == L2:
        for k in range(dim):
            total += (coords[i, k] - coords[j, k]) ** 2
        return np.sqrt(total)
    for k in range(dim):
        gap = abs(coords[i, k] - coords[j, k])
        total = total + gap if norm == L1 else max(total, gap)
    return total


@kernel
def _grow(graph: Adjacency, source: int, ranks: Array, level: int, most: int, ball: Ball) -> tuple[int, int]:
    """Settle nodes until `most` others of rank below `level` are among them. Returns how many, and the heap's size."""
    distances, keys, nodes = ball.distances, ball.heap_keys, ball.heap_nodes
    distances[source] = 0.0
    push(keys, nodes, 0, 0.0, source)
    size, settled, found = 1, 0, 0
    while size and found < most:
        key, node = keys[0], nodes[0]
        size -= 1
        drop_least(keys, nodes, size)
        if key > distances[node]:
            continue
        ball.settled[settled] = node
        settled += 1
        found += ranks[node] < level and node != source
        for arc in range(graph.starts[node], graph.starts[node + 1]):
            other, further = graph.targets[arc], key + graph.lengths[arc]
            if further < distances[other]:
                distances[other] = further
                push(keys, nodes, size, further, other)
                size += 1
    return settled, size


@inlined
def _clear(ball: Ball, settled: int, size: int) -> None:
    for at in range(settled):
        ball.distances[ball.settled[at]] = np.inf
    for at in range(size):
        ball.distances[ball.heap_nodes[at]] = np.inf


@kernel
def list_near(graph: Adjacency, sources: Array, ranks: Array, level: int, partners: Partners, ball: Ball) -> None:
    for row in range(len(sources)):
        settled, size = _grow(graph, sources[row], ranks, level, partners.near, ball)
        found = 0
        for node in ball.settled[1:settled]:
            if ranks[node] < level:
                partners.nodes[row, found], partners.distances[row, found] = node, max(ball.distances[node], _LEAST)
                found += 1
        _clear(ball, settled, size)


@kernel
def interpolate(
    graph: Adjacency, sources: Array, ranks: Array, level: int, most: int, coords: Array, ball: Ball
) -> None:
    """Each source's row holds an offset for a distance of 1. It goes that way from a mean of the nearest placed."""
    mean = np.empty(coords.shape[1])
    for source in sources:
        settled, size = _grow(graph, source, ranks, level, most, ball)
        mean[:], total, nearest = 0.0, 0.0, 0.0
        for node in ball.settled[1:settled]:
            if ranks[node] < level:
                nearest = nearest or ball.distances[node]
                weight = (nearest / ball.distances[node]) ** 3
                total += weight
                for k in range(len(mean)):
                    mean[k] += weight * coords[node, k]
        for k in range(len(mean)):
            coords[source, k] = mean[k] / total + nearest * coords[source, k]
        _clear(ball, settled, size)


@summing_kernel
def look_around(
    graph: Adjacency,
    sources: Array,
    reaches: Array,
    ranks: Array,
    level: int,
    coords: Array,
    norm: int,
    partners: Partners,
    ball: Ball,
) -> None:
    """Among the `reaches` nearest of each source, keep the most contracted of each octave of nearness."""
    near, far = partners.near, partners.nodes.shape[1] - partners.near
    ratios = np.empty(far)
    for row in range(len(sources)):
        if reaches[row] <= near:
            continue
        source = np.uint64(sources[row])
        for slot in range(far):
            held = partners.nodes[row, near + slot]
            ratios[slot] = (
                1e300
                if held < 0
                else _length(coords, source, np.uint64(held), norm) / partners.distances[row, near + slot]
            )
        settled, size = _grow(graph, sources[row], ranks, level, reaches[row], ball)
        found, octave, end = 0, 0, 2 * near
        for node in ball.settled[1:settled]:
            if ranks[node] < level:
                found += 1
                if found > end:
                    octave, end = octave + 1, 2 * end
                if found > near:
                    slot = (octave * SLOTS_AN_OCTAVE + ranks[node] % SLOTS_AN_OCTAVE) % far
                    length, distance = _length(coords, source, np.uint64(node), norm), max(ball.distances[node], _LEAST)
                    if length < ratios[slot] * distance:
                        ratios[slot] = length / distance
                        partners.nodes[row, near + slot], partners.distances[row, near + slot] = node, distance
        _clear(ball, settled, size)


@summing_kernel
def pair_ratios(coords: Array, pairs: HardPairs, norm: int) -> Array:
    out = np.empty(len(pairs.first))
    for p in range(len(out)):
        out[p] = _length(coords, np.uint64(pairs.first[p]), np.uint64(pairs.second[p]), norm) / pairs.distances[p]
    return out
