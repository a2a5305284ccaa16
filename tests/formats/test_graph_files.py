"""Graphs, from every format that can hold them."""

import networkx as nx
import pytest
from format_samples import GRAPHS, NETWORK, table_of
from format_samples import read as read

from lowdist import Graph


@pytest.mark.parametrize("name", GRAPHS)
def test_graphs(name, read):
    graph = read(name, GRAPHS[name])
    assert (type(graph), graph.labels) == (Graph, list("1234"))
    assert (table_of(graph) == nx.floyd_warshall_numpy(NETWORK)).all()


def test_an_adjacency_matrix(read):
    for network in (NETWORK, nx.convert_node_labels_to_integers(NETWORK)):
        assert (
            table_of(read("a.csv", nx.to_pandas_adjacency(network).to_csv, kind="graph"))
            == nx.floyd_warshall_numpy(NETWORK)
        ).all()
