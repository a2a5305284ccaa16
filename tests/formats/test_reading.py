"""What holds for every format: encodings, labels, round trips, and faults that are named."""

import csv
import dataclasses
import gzip
import io
import re

import networkx as nx
import numpy as np
import pytest
from format_samples import DISTANCES, GRAPHS, ROWS, UNLABELLED, VECTORS, table_of
from format_samples import read as read
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import squareform

import lowdist
from lowdist import InputError, Objects, Tree
from lowdist.formats.options import ReadKeywords, ReadOptions

TEXTS = {
    f"{group}/{name}": text
    for group, files in enumerate((GRAPHS, DISTANCES, UNLABELLED))
    for name, text in files.items()
    if isinstance(text, str)
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_windows_saves_it(name, read):
    text, name = TEXTS[name], name.split("/")[1]
    expected = table_of(read(name, text))
    for suffix, content in (
        ("", text.replace("\n", "\r\n").encode("utf-8-sig")),
        ("", text.encode("utf-16")),
        (".gz", gzip.compress(text.encode())),
    ):
        assert (table_of(read(name + suffix, content)) == expected).all()


def test_names_stay_distinct(read):
    assert read("a.txt", "C# 007\n007 7\n7 NA\nNA x_1\nx_1 C#\n").labels == ["C#", "007", "7", "NA", "x_1"]
    assert read("a.phy", "2\nHomo_sapiens_1 0 1\nHomo_sapiens_2 1 0\n").labels == ["Homo_sapiens_1", "Homo_sapiens_2"]
    assert read("a.phy", "2\nNew York  0.0 1.5\nabcdefghij1.5 0.0\n").labels == ["New York", "abcdefghij"]
    assert type(read("tree", "(a:1,b:2);")) is Tree
    words = read("words.txt", "apple\nNew York\n\n007\nNA\npear\n")
    assert (type(words), words.labels) == (Objects, ["apple", "New York", "007", "NA", "pear"])


@pytest.mark.parametrize(
    ("name", "content", "cause", "remedy"),
    [
        ("a.csv", nx.to_pandas_adjacency(nx.path_graph("abcdefgh")).to_csv(), "mostly zeros", {"kind": "graph"}),
        ("a.csv", "1,2\n2,3\n3,1\n", "edges or points", {"kind": "graph"}),
        ("a.txt", "0 0 1 0.5\n1 1 2 0.5\n2 2 0 0.5\n", "four unnamed columns", {"columns": (1, 2, 3)}),
        ("a.csv", "0,1.5,2\n1,0,3\n2,3,0\n", "not symmetric", {"kind": "points"}),
        ("a.tsv", "a\tb\tc\n1,234\t5\t6\n7\t8\t9\n", "decimal mark or a thousands", {"decimal": ","}),
        ("a.csv", "source,target,km,cost\na,b,1,2\n", "--length", {"length": "km"}),
        ("a.npz", lambda path: np.savez(path, x=ROWS, y=ROWS), "--key", {"key": "y"}),
        ("a.csv", "x,y\n1.5,2\n3,four\n5,6\n", "line 3, column 'y': 'four'", {"columns": ["x"]}),
        ("a.csv", "x,y\n1.5,2\n3,\n", "line 3, column 'y': the cell is empty", None),
        ("a.csv", "1.5,2,3\n4,5\n6,7,8\n", "line 2: 2 cells", None),
        ("a.csv", "x,y\n", "no rows", None),
        ("a.csv", "", "empty", None),
        ("a.txt", "a b 1\n\nb c -1\n", "line 3: the length is -1", None),
        ("a.csv", ",a,b\na,0,0.3\nb,0.4,0\n", "0.3 and 0.4 between 'a' and 'b'", None),
        ("a.csv", ",a,b,c\na,0,1,\nb,1,0,2\nc,,2,0\n", "no distance between 'a' and 'c'", None),
        ("a.gr", "p sp 2 3\na 1 2 1\n", "3 edges are announced", None),
        ("a.gr", "p sp 1000000000000 1\na 1 2 1\n", "claims 1,000,000,000,000 nodes", None),
        ("a.graph", "1000000000000 1\n2\n1\n", "claims", None),
        ("a.mtx", "%%MatrixMarket matrix array real general\n1000000 1000000\n1\n", "would take", None),
        ("a.mtx", "%%MatrixMarket matrix array real general\n1 2\n1,5\n2\n", "line 3", None),
        ("a.phy", "1000000000000\na 0\n", "taxa are announced", None),
        ("a.bin", b"1000000000000 300\nthe \0\0", "would take", None),
        ("a.npy", lambda path: np.save(path, np.array([[{}]])), "pickled", None),
        ("a.gml", "graph [ " + "a [ " * 100_000, "nested over", None),
        ("a.graphml", '<!DOCTYPE g [<!ENTITY a "aaaa">]><graphml>&a;</graphml>', "entities", None),
        ("a.csv.gz", gzip.compress(b"1,2\n" * 1000)[:-9], "cut-off", None),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "an image", None),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_faults_are_named_and_remedies_work(name, content, cause, remedy, read):
    with pytest.raises(InputError, match=cause):
        read(name, content)
    if remedy:
        assert len(read(name, content, **remedy)) >= 2


names = st.lists(
    st.text("ab'\",;:() []é#_7", min_size=1, max_size=14).map(lambda text: "x" + text + "y"),
    min_size=3,
    max_size=6,
    unique=True,
)
numbers = st.floats(1e-6, 1e9)


@given(names, st.data(), st.sampled_from(",;\t"))
def test_round_trips(tmp_path_factory, labels, data, delimiter):
    folder, n = tmp_path_factory.mktemp("trip"), len(labels)
    table = squareform(data.draw(st.lists(numbers, min_size=n * (n - 1) // 2, max_size=n * (n - 1) // 2)))
    star = table[0, 1:].tolist()
    plain = ["".join(label.split()) + str(at) for at, label in enumerate(labels)]

    def sheet(rows):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows(rows)
        return text.getvalue()

    def back(name, text, **options):
        (folder / name).write_bytes(text.encode())
        return lowdist.read(folder / name, **options)

    labelled = [[label, *row] for label, row in zip(labels, table.tolist(), strict=True)]
    points = back("p.csv", sheet([["name", *(f"c{c}" for c in range(n))], *labelled]), kind="points", decimal=".")
    assert (points.labels, points.array.tolist()) == (labels, table.tolist())
    phylip = f"{n}\n" + "".join(
        f"{name} {' '.join(map(repr, row[:at]))}\n"
        for at, (name, row) in enumerate(zip(plain, table.tolist(), strict=True))
    )
    for space, expected in (
        (back("d.csv", sheet([["", *labels], *labelled]), decimal="."), labels),
        (back("d.phy", phylip), plain),
    ):
        assert (space.labels, table_of(space).tolist()) == (expected, table.tolist())
    network = nx.Graph([(labels[0], label, {"weight": length}) for label, length in zip(labels[1:], star, strict=True)])
    quoted = ["'" + label.replace("'", "''") + "'" for label in labels]
    graphs = [
        back("g.csv", sheet([["source", "target", "length"], *network.edges(data="weight")]), decimal="."),
        back("g.gml", "\n".join(nx.generate_gml(network))),
        back("g.graphml", "\n".join(nx.generate_graphml(network))),
        back(
            "g.nwk",
            "(" + ",".join(f"{label}:{length!r}" for label, length in zip(quoted, [0, *star], strict=True)) + ");",
        ),
    ]
    assert all(graph.labels == labels for graph in graphs)
    graphs.append(
        back("g.gr", f"p sp {n} {n - 1}\n" + "".join(f"a 1 {v} {length!r}\n" for v, length in enumerate(star, 2)))
    )
    hub = " ".join(f"{v} {length!r}" for v, length in enumerate(star, 2))
    graphs.append(back("g.graph", f"{n} {n - 1} 1\n{hub}\n" + "".join(f"1 {length!r}\n" for length in star)))
    assert all(table_of(graph)[0, 1:].tolist() == star for graph in graphs)
    words = back(
        "w.vec",
        f"{n} {n}\n"
        + "".join(f"{name} {' '.join(map(repr, row))}\n" for name, row in zip(plain, table.tolist(), strict=True)),
        kind="points",
    )
    svmlight = back(
        "s.svm",
        "".join("1 " + " ".join(f"{c}:{x!r}" for c, x in enumerate(row, 1) if x) + "\n" for row in table.tolist()),
    )
    assert words.labels == plain and words.array.tolist() == svmlight.array.toarray().tolist() == table.tolist()


EVERYTHING = [
    (name, content)
    for files in (GRAPHS, DISTANCES, UNLABELLED, {"a.nwk": "((a:1,'b c':2)x:3,[c]d:4);"})
    for name, content in files.items()
]
EVERYTHING += [(name, content) for name, (content, _) in VECTORS.items()]


@pytest.mark.parametrize(("name", "content"), EVERYTHING, ids=[name for name, _ in EVERYTHING])
def test_mutated_files_give_input_error_and_nothing_else(name, content, read, tmp_path, rng):
    read(name, content)
    whole = (tmp_path / name).read_bytes()
    pieces = [b"", b"\n", b" ", b",", b"-", b"9" * 25, b"\0", b"\xff", b'"', b"1e999", b"x", b"0", b"[", b"#"]
    for _ in range(40):
        start = int(rng.integers(len(whole)))
        stop = start + int(rng.choice([0, 1, 1, 4, len(whole)]))
        try:
            assert len(read(name, whole[:start] + pieces[rng.integers(len(pieces))] + whole[stop:])) > 0
        except InputError as error:
            assert name in str(error) or "item" in str(error)


def test_each_option_of_read_is_typed_and_described():
    internal = {"kind", "graph_expected", "is_unlabelled", "is_normalized", "shard_indexes", "as_bits", "bit_count"}
    internal |= {"keeps_text", "keeps_blanks"}
    options = {field.name for field in dataclasses.fields(ReadOptions)} - internal | {"format", "norm", "normalize"}
    assert set(ReadKeywords.__annotations__) == options
    assert set(re.findall(r"(?m)^ +- `(\w+)` \(", lowdist.read.__doc__)) == options
