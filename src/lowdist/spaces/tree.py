"""`Tree`: a graph without cycles, or the leaves of a phylogeny."""

import numpy as np

from lowdist.inputs.newick import Rooted, parse_newick
from lowdist.rulers.network import Network
from lowdist.rulers.pairs import Edges
from lowdist.runtime.errors import InputError
from lowdist.spaces.graph import EdgesInput, Graph
from lowdist.spaces.network import NetworkMetric, NetworkSpace, network_of


class Tree(NetworkSpace):
    """From Newick text, whose leaves are the points; or from an acyclic `Graph` or its edges.

    >>> Tree("((a:1,b:2):3,c:4);").distance(0, 2)
    8.0
    """

    def __init__(self, source: str | EdgesInput) -> None:
        if isinstance(source, str):
            source = parse_newick(source, "The tree")
        if isinstance(source, Rooted):
            self._hold(NetworkMetric(rooted_network(source), source.labels))
            return
        metric = network_of(source if isinstance(source, NetworkSpace) else Graph(source))
        if not metric.network.is_tree:
            fault = "is not connected" if metric.network.components.any() else "has a cycle"
            raise InputError(f"{metric.network.name} {fault}, so it is not a tree. Use it as a Graph.")
        self._hold(metric)


def rooted_network(tree: Rooted) -> Network:
    count = len(tree.parents)
    return Network(count, Edges(tree.parents[1:], np.arange(1, count), tree.lengths[1:]), tree.points)
