"""Shortest paths in one connected graph, for many sources or sets at a time."""

from typing import Any

import numpy as np

from lowdist.inputs._edge_kernels import fill_lists
from lowdist.rulers import _path_kernels as kernels
from lowdist.rulers.sets import Sets
from lowdist.runtime.memory import Array, frozen, require_room
from lowdist.runtime.progress import task
from lowdist.runtime.threads import spans, spread, thread_count

Adjacency = tuple[Array, Array, Array]  # Where each node's arcs start, and the arcs' targets and lengths.


def adjacency(count: int, first: Array, second: Array, lengths: Array) -> tuple[Adjacency, Array]:
    """Both directions of each edge, and the edge that each arc belongs to."""
    starts, targets = np.zeros(count + 2, np.int64), np.empty(2 * len(first), np.int32)
    edges = np.empty(len(targets), np.int64)
    fill_lists(*(frozen(np.ascontiguousarray(end, np.int32)) for end in (first, second)), starts, targets, edges)
    return (starts[:-1], targets, lengths[edges]), edges


def _lists(nodes: Array, begin: Array, degree: Array, targets: Array, lengths: Array) -> Adjacency:
    starts = np.append(0, np.cumsum(degree[nodes]))
    arcs = np.repeat(begin[nodes] - starts[:-1], degree[nodes]) + np.arange(starts[-1])
    return starts, targets[arcs], lengths[arcs]


class Paths:
    """Road networks and trees shrink to a small core when nodes of low degree are removed, and the rest is
    two linear sweeps. Other graphs with equal lengths share a breadth-first pass among 64 searches."""

    def __init__(self, graph: Adjacency) -> None:
        self.graph = graph
        self.count = len(graph[0]) - 1
        lengths = graph[2]
        equal = len(lengths) > 0 and lengths.min() == lengths.max()
        thin = np.mean(np.diff(graph[0]) <= 3) > 0.4
        self._reduced = self._reduce() if thin or not equal else None
        self._breadth_first = equal and (self._reduced is None or len(self._reduced[2]) > self.count // 8)

    def _reduce(self) -> tuple[Any, ...]:
        removed, *lists = kernels.eliminate(self.graph, 12)
        kept = np.ones(self.count, np.bool_)
        kept[removed] = False
        core_nodes = np.flatnonzero(kept)
        starts, targets, lengths = _lists(core_nodes, *lists)
        core = starts, (np.cumsum(kept) - 1)[targets].astype(np.int32), lengths
        return removed, _lists(removed, *lists), core_nodes, core

    def to_sets(self, sets: Sets) -> Array:
        require_room(
            8 * self.count * sets.size, f"{sets.size:,} coordinates for {self.count:,} nodes", "Ask for fewer."
        )
        out = np.empty((self.count, sets.size))
        shared_pass = self._breadth_first and not sets.offsets.any()
        if not shared_pass and self._reduced is None:
            self._reduced = self._reduce()

        def search(span: slice) -> None:
            if shared_pass:
                kernels.breadth_first(self.graph, tuple(sets.part(span)), out, span.start)
            else:
                kernels.through_core(*self._reduced or (), tuple(sets.part(span)), out, span.start)

        tasks = -(-sets.size // (64 * thread_count())) * thread_count()
        pieces = spans(sets.size, min(64, max(16, -(-sets.size // tasks))))
        with task("Searching the graph", len(pieces)) as advance:
            spread(search, pieces, advance)
        return out

    def nearest(self, sources: Array, count: int) -> tuple[Array, Array]:
        """For each source, the `count` nodes nearest to it (itself among them), and their distances."""
        others, lengths = np.empty((len(sources), count), np.int64), np.empty((len(sources), count))
        sources = sources.astype(np.int32)
        spread(
            lambda span: kernels.nearest_nodes(self.graph, sources[span], others[span], lengths[span]),
            spans(len(sources), 1 << 15),
        )
        return others, lengths
