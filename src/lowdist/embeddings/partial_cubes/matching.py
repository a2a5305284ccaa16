"""A maximum matching in a general graph, by Edmonds' blossom algorithm. SciPy matches only bipartite graphs."""

from collections import deque

import numpy as np

from lowdist.runtime.memory import Array

UNMATCHED = -1


def maximum_matching(starts: Array, targets: Array) -> list[int]:
    """Each node's mate. The neighbours of node v are `targets[starts[v] : starts[v + 1]]`."""
    greedy, degrees = np.full(len(starts) - 1, UNMATCHED), np.diff(starts)
    for node in np.argsort(degrees, kind="stable").tolist():  # This leaves few paths to search for.
        near = targets[starts[node] : starts[node + 1]]
        if greedy[node] == UNMATCHED and len(free := near[greedy[near] == UNMATCHED]):
            mate = free[degrees[free].argmin()]
            greedy[node], greedy[mate] = mate, node
    mates: list[int] = greedy.tolist()
    excluded: set[int] = set()
    for root in np.flatnonzero(degrees).tolist():
        if mates[root] == UNMATCHED:
            tree = _AlternatingTree(root, mates)
            if not tree.augment(starts, targets, excluded):
                excluded.update(tree.outer, tree.previous)  # No later augmenting path can pass through them.
    return mates


class _AlternatingTree:
    """Outer nodes have an alternating path of even length from the root."""

    def __init__(self, root: int, mates: list[int]) -> None:
        self.outer = {root}
        self.previous: dict[int, int] = {}  # The node across the unmatched edge on the way to the root.
        self._mates, self._queue = mates, deque([root])
        self._bases: dict[int, int] = {}  # A union-find forest of the blossoms.

    def augment(self, starts: Array, targets: Array, excluded: set[int]) -> bool:
        """Grow until an unmatched node is reached, and flip the path to it. Returns whether there was one."""
        while self._queue:
            node = self._queue.popleft()
            for other in targets[starts[node] : starts[node + 1]].tolist():
                if other in self.outer:
                    if self._base(node) != self._base(other):
                        self._contract(node, other)
                elif other not in self.previous and other not in excluded:
                    self.previous[other] = node
                    if self._mates[other] == UNMATCHED:
                        self._flip(other)
                        return True
                    self._add_outer(self._mates[other])
        return False

    def _add_outer(self, node: int) -> None:
        if node not in self.outer:
            self.outer.add(node)
            self._queue.append(node)

    def _base(self, node: int) -> int:
        base = node
        while base in self._bases:
            base = self._bases[base]
        while node != base:
            self._bases[node], node = base, self._bases[node]
        return base

    def _bases_to_root(self, node: int) -> list[int]:
        path = [self._base(node)]
        while self._mates[path[-1]] != UNMATCHED:
            path.append(self._base(self.previous[self._mates[path[-1]]]))
        return path

    def _contract(self, first: int, second: int) -> None:
        above_first = set(self._bases_to_root(first))
        base = next(node for node in self._bases_to_root(second) if node in above_first)
        merged: set[int] = set()
        for node, across in ((first, second), (second, first)):
            while self._base(node) != base:
                self.previous[node], across = across, self._mates[node]
                merged.update((self._base(node), self._base(across)))
                self._add_outer(across)
                node = self.previous[across]
        self._bases.update(dict.fromkeys(merged, base))

    def _flip(self, node: int) -> None:
        while node != UNMATCHED:
            before = self.previous[node]
            onward = self._mates[before]
            self._mates[node], self._mates[before] = before, node
            node = onward
