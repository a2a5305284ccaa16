"""All of the valid syntax of ARFF, NEXUS and the graph formats gives the values and labels that were written."""

import shlex

import networkx as nx
import numpy as np
import pytest
from format_samples import table_of

import lowdist
from lowdist import InputError

ARFF = "@relation r\n@attribute a numeric\n@ATTRIBUTE\t'b c'\tREAL % note\n"
ROWS = [[1, 2], [2, 3.5], [4, 1]]
AWKWARD = ['a "x"', 'say "no" twice', "C:\\new dir\\", "it's", "a&amp;b", "&copy=1", "<é>", "#1 [x]", "%", "a\\\\ b"]


@pytest.fixture
def read(tmp_path):
    def opened(name, text, **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return lowdist.read(tmp_path / name, **options)

    return opened


@pytest.mark.parametrize(
    "data",
    [
        "1\t2\n2\t3.5\n4\t1\n",
        "1 2\n2 ,  3.5\n4,1,\n",
        "1,2,{5}\n2,3.5 { 0.5 }\n4\t1\t{2} % heavy\n",
        "1,2 % it's, first\n2,3.5%second\n'4',\"1\"\n",
    ],
)
def test_arff_separators_weights_and_comments(read, data):
    assert read("a.arff", f"{ARFF}@data\n{data}").array.tolist() == ROWS


@pytest.mark.parametrize("separator", [",", ", ", "\t"])
@pytest.mark.parametrize(
    ("written", "label"),
    [
        ('"it\'s, x"', "it's, x"),
        (r"'it\'s \"x\"'", 'it\'s "x"'),
        (r"'a\tb\\n'", "a\tb\\n"),
        ("'5 % {1}'", "5 % {1}"),
        ("'it''s'", "it's"),
        ("O'Neil", "O'Neil"),
        ("50%", "50%"),
    ],
)
def test_arff_quotes_and_escapes(read, written, label, separator):
    rows = [separator.join([*map(str, row), name]) for row, name in zip(ROWS, [written, "b", "c"], strict=True)]
    points = read("a.arff", ARFF + "@attribute n string\n@data\n" + "\n".join(rows))
    assert (points.array.tolist(), list(points.labels)) == (ROWS, [label, "b", "c"])


@pytest.mark.parametrize("kind", ["{2020,2021}", "string", "DATE 'yyyy'"])
def test_arff_attributes_that_are_not_numeric_are_no_features(read, kind):
    text = f"{ARFF}@attribute z {kind}\n@data\n1,2,2020\n2,3.5,2021\n4,1,2020\n"
    assert read("a.arff", text).array.tolist() == ROWS
    assert read("a.arff", text, columns="a,z").array.tolist() == [[1, 2020], [2, 2021], [4, 2020]]


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("@data\n{0 1, 1 2}\n", "line 5: sparse ARFF"),
        ("@attribute bag relational\n@end bag\n@data\n", "line 4: the relational attribute 'bag'"),
        ("@data\n1,2\n1,2,3\n", "line 6: 3 values, where the header declares 2"),
        ("@data\n1,x\n2,y\n3,z\n", "'x' is not a number"),
        ("@data\n", "no rows"),
        ("", "no @data"),
    ],
)
def test_arff_refusals(read, rest, message):
    with pytest.raises(InputError, match=message):
        read("a.arff", ARFF + rest)


@pytest.mark.parametrize(
    ("layout", "matrix", "labels"),
    [
        ("interleave", "\nAn_t AC\nb AG\nc AT\n\n'an t' GT\nB GT\nc ?A\n", ["An_t", "b", "c"]),
        ("interleave", "\na AC\nA AG\nc AT\n\na GT\nA GT\nC ?A\n", ["a", "A", "c"]),
        ("", " a ACGT b AGGT c AT?A", ["a", "b", "c"]),
        ("", " a AC\nGT b\nA G G T c AT{A C}A", ["a", "b", "c"]),
        ("", " c AT(A,C, G)A a ACGT b AGGT", ["c", "a", "b"]),
    ],
)
def test_nexus_names_and_line_breaks(read, layout, matrix, labels):
    text = f"#NEXUS\nbegin data;dimensions ntax=3 nchar=4;format datatype=dna {layout};matrix{matrix};end;\n"
    space = read("a.nex", text)
    order = np.argsort([label == "c" for label in labels], kind="stable")
    assert list(space.labels) == labels
    assert table_of(space)[np.ix_(order, order)].tolist() == [[0, 1, 3], [1, 0, 3], [3, 3, 0]]


def test_nexus_distances_and_trees_ignore_the_case_of_names(read):
    matrix = "matrix\na 0\nb 3 0\nc 4 5\n\nC 0;"
    table = read("a.nex", f"#NEXUS\nbegin distances;dimensions ntax=3;format interleave;{matrix}end;")
    assert table_of(table).tolist() == [[0, 3, 4], [3, 0, 5], [4, 5, 0]]
    tree = read("b.nex", "#NEXUS\nbegin trees;translate t1 ant, t2 bee;tree t=(T1:1,t2:2);end;")
    assert list(tree.labels) == ["ant", "bee"]


@pytest.mark.parametrize("suffix", ["gml", "graphml", "gexf"])
def test_labels_as_networkx_writes_them(tmp_path, suffix):
    labels = [*AWKWARD, "two\nlines", "a\tb", "\x85\x96", "\U0001f600", *["\x01"] * (suffix == "gml")]
    getattr(nx, f"write_{suffix}")(nx.path_graph(labels), tmp_path / f"a.{suffix}")
    assert list(lowdist.read(tmp_path / f"a.{suffix}").labels) == labels


@pytest.mark.parametrize("is_escaped", [True, False])
def test_pajek_labels_with_and_without_escapes(read, is_escaped):
    labels = AWKWARD if is_escaped else AWKWARD[:-1]
    written = ['"' + (x.replace("\\", "\\\\").replace('"', '\\"') if is_escaped else x) + '"' for x in labels]
    assert not is_escaped or shlex.split(" ".join(written)) == labels  # As NetworkX reads them.
    vertices = "".join(f"{at} {label} 0.0 0.0 ellipse\n" for at, label in enumerate(written, 1))
    edges = "".join(f"1 {at} 1.0\n" for at in range(2, len(labels) + 1))
    assert list(read("a.net", f"*vertices {len(labels)}\n{vertices}*edges\n{edges}").labels) == labels
