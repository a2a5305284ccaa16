"""Repeated edges in `sparsest_cut`, against brute force."""

import pickle
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from lowdist import Graph, InputError, Tree, sparsest_cut

EDGES = [(0, 1, 3), (1, 2, 1), (2, 1, 1), (1, 2, 2), (2, 3, 3), (3, 2, 4), (3, 3, 9)]
SIMPLE = [(0, 1, 3), (1, 2, 4), (2, 3, 7)]


def mirrored(edges):
    return edges + [(v, u, *rest) for u, v, *rest in edges]


def matrix(edges):
    first, second, values = np.array(edges).T
    return sparse.coo_array((values, (first, second)), (4, 4))


def multigraph(kind):
    graph = kind()
    graph.add_weighted_edges_from(EDGES)
    return graph


def assert_true(cut, edges, n=4):
    def crossing(side):
        return sum(c for u, v, c in edges if (u in side) != (v in side))

    least = min(crossing(side) / (k * (n - k)) for k in range(1, n) for side in combinations(range(n), k))
    assert cut.capacity == pytest.approx(crossing(cut.side))
    assert 0.7 * least <= cut.lower_bound <= least <= cut.sparsity * (1 + 1e-12)


ADDED = {
    "rows": lambda: EDGES,
    "array": lambda: np.array(EDGES),
    "unweighted": lambda: np.array([(u, v) for u, v, c in EDGES for _ in range(c)]),
    "frame": lambda: pd.DataFrame(EDGES, columns=["source", "target", "weight"]),
    "matrix": lambda: matrix(EDGES),
    "multigraph": lambda: multigraph(nx.MultiGraph),
    "directed": lambda: multigraph(nx.MultiDiGraph),
    "copied": lambda: Graph(pickle.loads(pickle.dumps(Graph(EDGES)))),
    "tree": lambda: Tree(EDGES),
    "component": lambda: Graph([(-2, -1, 5), (-2, -1, 5), *EDGES], component="largest"),
}


@pytest.mark.parametrize("source", ADDED)
def test_repeats_add(source, caplog):
    assert_true(sparsest_cut(ADDED[source]()), EDGES)
    assert "were added" in caplog.text


@pytest.mark.parametrize("form", [list, matrix, lambda edges: nx.DiGraph(matrix(edges).tocsr())])
@pytest.mark.parametrize("edges", [EDGES, SIMPLE])
def test_two_directions_of_every_edge_are_one(form, edges, caplog):
    assert_true(sparsest_cut(form(mirrored(edges))), edges)
    assert "both directions" in caplog.text


@pytest.mark.parametrize("seed", range(8))
def test_random_multigraphs(seed):
    rng = np.random.default_rng(seed)
    ends = np.vstack([rng.integers(6, size=(20, 2)), [(u, u + 1) for u in range(5)]])
    capacities = rng.integers(4, size=25) if seed % 2 else np.ones(25, int)
    rows = np.column_stack([ends, capacities])
    assert_true(sparsest_cut(rows if seed % 2 else ends), rows.tolist(), 6)


def test_lengths_are_untouched_and_plain_graphs_get_no_note(caplog):
    assert_true(sparsest_cut([*SIMPLE, (1, 1, 5)]), SIMPLE)
    assert "direction" not in caplog.text
    assert Graph(EDGES).distance(0, 3) == 3 + 1 + 3
    with pytest.raises(InputError, match="overflows"):
        sparsest_cut([(0, 1, 1e308)] * 2)


@pytest.mark.parametrize("columns", [2, 3])
@pytest.mark.parametrize("both_ways", [False, True])
def test_repeats_are_kept_in_about_a_byte_an_edge(columns, both_ways):
    simple = [(u, u + 1, 2)[:columns] for u in range(10_000)]
    repeated = (mirrored(simple) if both_ways else simple) + simple[:10]
    plain, full = (len(pickle.dumps(Graph(np.array(edges)))) for edges in (simple, repeated))
    assert full - plain < 1.2 * len(simple)


def test_every_file_gives_the_same_cut(cli):
    Path("a.csv").write_text("source,target,weight\n" + "".join(f"{u},{v},{c}\n" for u, v, c in EDGES))
    Path("a.gr").write_text("p sp 4 14\n" + "".join(f"a {u + 1} {v + 1} {c}\n" for u, v, c in mirrored(EDGES)))
    Path("a.metis").write_text("4 3 1\n2 3\n1 3 3 4\n2 4 4 7\n3 7\n")
    np.save("rows.npy", np.array(EDGES))
    np.save("square.npy", matrix(mirrored(SIMPLE)).toarray())
    sparse.save_npz("a.npz", matrix(mirrored(SIMPLE)))
    io.mmwrite("a.mtx", matrix(mirrored(SIMPLE)), symmetry="symmetric")
    nx.write_graphml(multigraph(nx.MultiGraph), "a.graphml")
    for path in sorted(Path().iterdir()):
        found = cli("cut", path, "--json").json
        assert (found["sparsity"], found["lower_bound"]) == pytest.approx((1, 1)), path
