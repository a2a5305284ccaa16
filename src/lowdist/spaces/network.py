"""What graphs and trees share: distances along edges, between some or all of the nodes."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lowdist.inputs.capacities import Repeats
from lowdist.rulers.block import BlockRuler
from lowdist.rulers.paths import Paths, adjacency
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans
from lowdist.spaces.protocol import Ruler, Sets, Space

_NUMBERS_A_SEARCH = 1 << 23
_NEAR = 12


def components(count: int, first: Array, second: Array) -> Array:
    """A number for each node's component. SciPy gets ones, as it would take a length of 0 for no edge."""
    links = sparse.coo_array((np.ones(len(first), np.bool_), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def first_of_each(groups: Array) -> Array:
    """For each position, the first with the same value."""
    _, firsts, inverse = np.unique(groups, return_index=True, return_inverse=True)
    return firsts[inverse]


class Network(Space):
    _name = "The graph"
    _node_count: int
    _edges: tuple[Array, Array, Array]  # Each once: lower end, higher end, length.
    _repeats = Repeats()
    _nodes: Array | None = None  # The node at each position, unless every node is its own.

    def __len__(self) -> int:
        return self._node_count if self._nodes is None else len(self._nodes)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self):,} points, {len(self._edges[0]):,} edges)"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_paths"}

    @cached_property
    def _components(self) -> Array:
        return components(self._node_count, *self._edges[:2])

    @property
    def _is_tree(self) -> bool:
        return len(self._edges[0]) == self._node_count - 1 and not self._components.any()

    @cached_property
    def _paths(self) -> Paths:
        sizes = np.sort(np.bincount(self._components))[::-1]
        if len(sizes) > 1:
            shown = [f"{size:,}" for size in sizes[:5]]
            listing = f"{', '.join(shown[:-1])} and {shown[-1]}" if len(sizes) <= 5 else f"{', '.join(shown)} and fewer"
            raise InputError(
                f"{self._name} has {len(sizes):,} separate components ({listing} nodes), so some distances are "
                "infinite. Use --component largest (in Python, component='largest'), or take each on its own."
            )
        with np.errstate(over="ignore"):
            if not np.isfinite(self._edges[2].sum()):
                raise InputError(f"{self._name} has lengths whose sum overflows. Scale them down.")
        return Paths(adjacency(self._node_count, *self._edges)[0])

    def _to_sets(self, sets: Sets) -> Array:
        if self._nodes is None:
            return self._paths.to_sets(sets)
        return self._paths.to_sets(sets._replace(members=self._nodes[sets.members]))[self._nodes]

    def _from(self, sources: Array) -> Array:
        return self._to_sets(Sets.singles(sources)).T

    def _block(self, rows: Array, columns: Array) -> Array:
        if len(columns) < len(rows):
            return self._block(columns, rows).T
        pieces = spans(len(rows), self._sources_at_once)
        return np.concatenate([self._to_sets(Sets.singles(rows[span]))[columns].T for span in pieces])

    @property
    def _sources_at_once(self) -> int:
        return min(256, max(8, _NUMBERS_A_SEARCH // self._node_count // 8 * 8))

    def _ruler(self) -> Ruler:
        return NetworkRuler(self)


class NetworkRuler(BlockRuler):
    """Each thread keeps the searches from its present rows, which serve all their tiles."""

    by_source = True

    def __init__(self, network: Network) -> None:
        super().__init__(network, float(network._edges[2].max(initial=0)))
        self._network = network
        self._paths = network._paths
        self.tile_side = network._sources_at_once
        self._local = threading.local()

    def _block(self, rows: Array, columns: Array) -> Array:
        if getattr(self._local, "rows", None) is not rows:
            self._local.rows = self._local.distances = None
            self._local.distances = self._network._to_sets(Sets.singles(rows))
            self._local.rows = rows
        in_a_run = columns[-1] - columns[0] == len(columns) - 1 and (np.diff(columns) == 1).all()
        return self._local.distances[slice(columns[0], columns[-1] + 1) if in_a_run else columns].T

    def _listed(self, first: Array, second: Array) -> Array:
        rows = getattr(self._local, "rows", None)
        if rows is not None:
            places = np.searchsorted(rows, first).clip(max=len(rows) - 1)
            if (rows[places] == first).all():
                return self._local.distances[second, places]
        sources, places = np.unique(first, return_inverse=True)
        values = np.empty(len(first))
        for span in spans(len(sources), self.tile_side):
            here = (places >= span.start) & (places < span.stop)
            values[here] = self._network._to_sets(Sets.singles(sources[span]))[second[here], places[here] - span.start]
        return values

    def forget(self) -> None:
        self._local = threading.local()

    def originals(self) -> Array:
        network = self._network
        first, second, lengths = network._edges
        if lengths.all():
            return np.arange(self.count)
        groups = components(network._node_count, first[lengths == 0], second[lengths == 0])
        return first_of_each(groups if network._nodes is None else groups[network._nodes])

    def edges(self) -> tuple[Array, Array, Array] | None:
        return self._network._edges if self._network._nodes is None else None

    def near_pairs(self, most: int, seed: int) -> tuple[Array, Array, Array]:
        nodes, near = self._network._nodes, min(_NEAR, self._network._node_count)
        sources = np.sort(np.random.default_rng(seed).permutation(self.count)[: most // near])
        others, lengths = self._paths.nearest(sources if nodes is None else nodes[sources], near)
        if nodes is not None:
            positions = np.full(self._network._node_count, -1)
            positions[nodes] = np.arange(len(nodes))
            others = positions[others]
        wanted = (others >= 0) & (others != sources[:, None])
        return np.repeat(sources, wanted.sum(axis=1)), others[wanted], lengths[wanted]
