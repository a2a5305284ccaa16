"""`Tree`: a graph without cycles, or the leaves of a phylogeny."""

from typing import Any

import numpy as np

from lowdist.inputs.newick import Rooted, parse_newick
from lowdist.runtime.errors import InputError
from lowdist.spaces.graph import Graph
from lowdist.spaces.network import Network


class Tree(Network):
    """From Newick text, whose leaves are the points; or from an acyclic `Graph` or its edges.

    >>> Tree("((a:1,b:2):3,c:4);").distance(0, 2)
    8.0
    """

    def __init__(self, source: Any) -> None:
        if isinstance(source, str):
            source = parse_newick(source, "The tree")
        if isinstance(source, Rooted):
            self._node_count, self._nodes, self._labels = len(source.parents), source.points, source.labels
            self._edges = source.parents[1:], np.arange(1, self._node_count), source.lengths[1:]
            return
        graph = source if isinstance(source, Network) else Graph(source)
        self._node_count, self._nodes, self._edges = graph._node_count, graph._nodes, graph._edges
        self._name, self._labels, self._repeats = graph._name, graph._labels, graph._repeats
        if not self._is_tree:
            fault = "is not connected" if self._components.any() else "has a cycle"
            raise InputError(f"{self._name} {fault}, so it is not a tree. Use it as a Graph.")
