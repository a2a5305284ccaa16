"""Each format is written by another library, or spelt out by hand, and must read back as the same numbers."""

import csv
import gzip
import io

import h5py
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from oracles import dense
from pyarrow import feather, parquet
from scipy import io as scipy_io
from scipy import sparse
from scipy.spatial.distance import squareform
from sklearn.datasets import dump_svmlight_file

import lowdist
from lowdist import Distances, Graph, InputError, Objects, Points, Tree

ROWS = np.array([[1.5, -2, 0, 4.25, 1200], [0, 0.5, 7, 0, -3], [8, 0, 0, 1, 2.5]], np.float32)
NAMES = ["Zürich", "007", "NA"]
FRAME = pd.DataFrame(ROWS, NAMES, list("abcde"))
TABLE = squareform([3.0, 4, 6.5, 5, 7, 8])
NETWORK = nx.Graph(
    [("1", "2", {"weight": 2.5}), ("2", "3", {"weight": 1}), ("3", "4", {"weight": 4}), ("1", "3", {"weight": 9})]
)


def table_of(space):
    return np.array([[space.distance(i, j) for j in range(len(space))] for i in range(len(space))])


@pytest.fixture
def read(tmp_path):
    def write_and_read(name, content, **options):
        path = tmp_path / name
        if callable(content):
            content(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return lowdist.read(path, **options)

    return write_and_read


def hdf5(path, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/rows", data=ROWS, **options)
        file["labels"] = NAMES


def workbook(rows, corner=(1, 1)):
    def write(path):
        book = openpyxl.Workbook()
        for r, row in enumerate(rows):
            for c, value in enumerate(row):
                book.active.cell(r + corner[0], c + corner[1], value)
        book.save(path)

    return write


def bfloat16(path):
    header = b'{"w":{"dtype":"BF16","shape":[3,5],"data_offsets":[0,30]}}'
    path.write_bytes(len(header).to_bytes(8, "little") + header + ROWS.view("<u2")[:, 1::2].tobytes())


WORDS = "".join(f"{name} {' '.join(map(str, row))}\n" for name, row in zip(["Zürich", '"', "a,b"], ROWS, strict=True))
VECTORS = {
    "a.npy": (lambda path: np.save(path, ROWS), None),
    "a.npz": (lambda path: np.savez_compressed(path, x=ROWS, labels=NAMES), NAMES),
    **{
        f"{form}.npz": (lambda path, form=form: sparse.save_npz(path, sparse.csr_array(ROWS).asformat(form)), None)
        for form in ("csr", "csc", "coo", "bsr", "dia")
    },
    "a.csv": (FRAME.to_csv, NAMES),
    "a.csv.gz": (FRAME.to_csv, NAMES),
    "numbered.csv": (lambda path: pd.DataFrame(ROWS).to_csv(path, index=False), None),
    "indexed.csv": (pd.DataFrame(ROWS).to_csv, ["0", "1", "2"]),
    "r.tsv": (lambda path: FRAME.to_csv(path, sep="\t", index_label=False), NAMES),
    "german.csv": (
        lambda path: FRAME.to_csv(path, sep=";", decimal=",", encoding="cp1252", lineterminator="\r\n"),
        NAMES,
    ),
    "unicode.txt": (lambda path: FRAME.to_csv(path, sep="\t", encoding="utf-16"), NAMES),
    "savetxt.txt": (lambda path: np.savetxt(path, ROWS, fmt="%12.4f", header="made by numpy"), None),
    "messy.csv": (
        "\ufeffsep=;\nSales 2026;;;;;\n\nid;a;b;c;d;e\n 4 ; 1,5 "
        ";\u22122;0;4,25;1.200\n;;;;;\n5;0;,5;7;0;-3\n6;8;0;0;1;2,5\n;;;;;\n",
        ["4", "5", "6"],
    ),
    "grouped.csv": ('1.5,-2,0,4.25,"1,200",\n0,0.5,7,0,-3,\n8,0,0,1,2.5,\n', None),
    "a.xlsx": (
        workbook(
            [
                ["Title"],
                [],
                ["name", *"abcde"],
                *([name, *row] for name, row in zip(NAMES, ROWS.tolist(), strict=True)),
            ],
            (2, 3),
        ),
        NAMES,
    ),
    "a.parquet": (FRAME.to_parquet, NAMES),
    "lists.parquet": (
        lambda path: parquet.write_table(pa.table({"id": NAMES, "year": [1, 2, 3], "embedding": list(ROWS)}), path),
        NAMES,
    ),
    "a.arrow": (lambda path: feather.write_feather(FRAME, path), NAMES),
    "a.h5": (hdf5, NAMES),
    "packed.h5": (lambda path: hdf5(path, compression="gzip"), NAMES),
    "a.safetensors": (
        lambda path: safetensors.numpy.save_file({"bias": ROWS[0], "w": ROWS.astype(np.float16)}, path),
        None,
    ),
    "b.safetensors": (bfloat16, None),
    "a.fvecs": (np.hstack([np.full((3, 1), 5, np.int32), ROWS.view(np.int32)]).tobytes(), None),
    "one.svm": (
        lambda path: dump_svmlight_file(ROWS, [1, -1, 1], str(path), zero_based=False, query_id=[1, 1, 2]),
        ["1", "-1", "1"],
    ),
    "zero": (lambda path: dump_svmlight_file(ROWS, [1, 2, 3], str(path), comment="hello"), ["1", "2", "3"]),
    "dense.mtx": (lambda path: scipy_io.mmwrite(path, ROWS), None),
    "sparse.mtx": (lambda path: scipy_io.mmwrite(path, sparse.coo_array(ROWS)), None),
    "glove.txt": (WORDS, ["Zürich", '"', "a,b"]),
    "words": ("3 5\n" + WORDS, ["Zürich", '"', "a,b"]),
    "words.bin": (
        b"3 5\n"
        + b"".join(name.encode() + b" " + row.tobytes() + b"\n" for name, row in zip(NAMES, ROWS, strict=True)),
        NAMES,
    ),
}
GRAPHS = {
    "a.txt": lambda path: nx.write_weighted_edgelist(NETWORK, path),
    "dicts.txt": lambda path: nx.write_edgelist(NETWORK, path),
    "a.csv": lambda path: nx.to_pandas_edgelist(NETWORK).to_csv(path),
    "a.parquet": lambda path: nx.to_pandas_edgelist(NETWORK).to_parquet(path),
    "snap.txt": "A title\n# From\tTo\tLength\n1\t2\t2.5\n2\t3\t1\n# half way\n3\t4\t4\n2\t1\t2.5\n4\t4\t0\n",
    "a.gr": "c roads\np sp 4 4\na 1 2 2.5\na 2 3 1\na 3 4 4\na 1 3 9\n",
    "a.graph": "% weights on nodes and edges\n4 3 011 2\n7 7 2 2.5\n7 7 1 2.5 3 1\n7 7 2 1 4 4\n7 7 3 4\n",
    "a.mtx": lambda path: scipy_io.mmwrite(path, nx.to_scipy_sparse_array(NETWORK), symmetry="symmetric"),
    "a.gml": lambda path: nx.write_gml(NETWORK, path),
    "a.graphml": lambda path: nx.write_graphml(NETWORK, path),
}
LETTERS = list("wxyz")
DISTANCES = {
    "square.csv": pd.DataFrame(TABLE, LETTERS, LETTERS).to_csv,
    "shuffled.csv": pd.DataFrame(TABLE, LETTERS, LETTERS)[list("zxwy")].to_csv,
    "corner.csv": lambda path: pd.DataFrame(TABLE, LETTERS, LETTERS).to_csv(
        path, index_label="City", sep=";", decimal=","
    ),
    "headed.csv": lambda path: pd.DataFrame(TABLE, LETTERS, LETTERS).to_csv(path, index=False),
    "sided.csv": lambda path: pd.DataFrame(TABLE, LETTERS, LETTERS).to_csv(path, header=False),
    "zeros.csv": pd.DataFrame(np.triu(TABLE), LETTERS, LETTERS).to_csv,
    "lower.csv": "Distances in km\n,w,x,y,z\nw,0,,,\nx,3,0,,\ny,4,5,0,\nz,6.5,7,8,0\n",
    "upper.tsv": "\tw\tx\ty\tz\nw\t-\t3\t4\t6.5\nx\t\t-\t5\t7\ny\t\t\t-\t8\nz\t\t\t\t-\n",
    "ragged.csv": "w\nx,3\ny,4,5\nz,6.5,7,8\n",
    "printed.txt": "    w x y\nx 3.0\ny 4.0 5\nz 6.5 7 8\n",
    "pairs.csv": "a,b,distance\nw,x,3\nw,y,4\nw,z,6.5\nx,y,5\nz,x,7\ny,z,8\n",
    "a.xlsx": workbook(
        [
            [None, *LETTERS],
            *([name, *row[: at + 1]] for at, (name, row) in enumerate(zip(LETTERS, TABLE.tolist(), strict=True))),
        ]
    ),
    "wrapped.phy": "  4\nw 0 3\n  4 6.5\nx 3 0\n  5 7\ny 4 5\n  0 8\nz 6.5 7\n  8 0\n",
    "infile": "4\nw\nx 3\ny 4 5\nz 6.5 7 8\n",
}
TSP = "NAME : t\nDIMENSION : 4\nEDGE_WEIGHT_TYPE : EXPLICIT\nEDGE_WEIGHT_FORMAT : {}\nEDGE_WEIGHT_SECTION\n{}\nEOF\n"
UNLABELLED = {
    "square.csv": lambda path: np.savetxt(path, TABLE, delimiter=","),
    "a.npy": lambda path: np.save(path, TABLE),
    "lower.txt": "3.0\n4 5\n6.5 7 8\n",
    "upper.csv": "0,3,4,6.5\n0,5,7\n0,8\n0\n",
    "row.tsp": TSP.format("UPPER_ROW", "3 4 6.5 5\n7 8"),
    "col.tsp": TSP.format("UPPER_DIAG_COL", "0 3 0 4 5 0 6.5 7 8 0"),
    "full.tsp": TSP.format("FULL_MATRIX", " ".join(map(str, (TABLE + 9999 * np.eye(4)).ravel()))),
}


@pytest.mark.parametrize("name", VECTORS)
def test_vectors(name, read):
    content, labels = VECTORS[name]
    points = read(name, content)
    assert (dense(points.array) == ROWS).all()
    assert list(points.labels) == (labels or [0, 1, 2])


def test_bvecs(read):
    assert read("a.bvecs", b"\2\0\0\0\xff\1\2\0\0\0\0\7").array.tolist() == [[255, 1], [0, 7]]


@pytest.mark.parametrize("name", GRAPHS)
def test_graphs(name, read):
    graph = read(name, GRAPHS[name])
    assert (type(graph), graph.labels) == (Graph, list("1234"))
    assert (table_of(graph) == nx.floyd_warshall_numpy(NETWORK)).all()


@pytest.mark.parametrize("name", DISTANCES)
def test_labelled_distances(name, read):
    table = read(name, DISTANCES[name])
    assert (type(table), table.labels) == (Distances, LETTERS)
    assert (table_of(table) == TABLE).all()


@pytest.mark.parametrize("name", UNLABELLED)
def test_unlabelled_distances(name, read):
    assert (table_of(read(name, UNLABELLED[name])) == TABLE).all()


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


def test_an_adjacency_matrix(read):
    for network in (NETWORK, nx.convert_node_labels_to_integers(NETWORK)):
        assert (
            table_of(read("a.csv", nx.to_pandas_adjacency(network).to_csv, kind="graph"))
            == nx.floyd_warshall_numpy(NETWORK)
        ).all()


def test_a_doubtful_first_line_is_noted(read, caplog):
    assert len(read("a.csv", "400,410,420\n.1,.2,.3\n.4,.5,.7\n.1,.1,.9\n")) == 4
    assert len(read("a.csv", "person,friend\nA,B\nB,C\n")) == 5
    assert caplog.text.count("give --header") == 2


def test_tsplib_coordinates(read):
    text = "NAME: t\nDIMENSION: 2\nEDGE_WEIGHT_TYPE: {}\nNODE_COORD_SECTION\n1 {}\n2 {}\n"
    assert read("a.tsp", text.format("EUC_2D", "0 0", "1 1")).distance(0, 1) == 2**0.5
    assert read("a.tsp", text.format("EUC_2D", "0 0", "1 1"), kind="distances").distance(0, 1) == 1
    # The first two cities of att48 and of burma14.
    assert read("a.tsp", text.format("ATT", "6734 1453", "2233 10")).distance(0, 1) == 1495
    assert read("a.tsp", text.format("GEO", "16.47 96.10", "16.47 94.44")).distance(0, 1) == 153


def test_names_stay_distinct(read):
    assert read("a.txt", "C# 007\n007 7\n7 NA\nNA x_1\nx_1 C#\n").labels == ["C#", "007", "7", "NA", "x_1"]
    assert read("a.phy", "2\nHomo_sapiens_1 0 1\nHomo_sapiens_2 1 0\n").labels == ["Homo_sapiens_1", "Homo_sapiens_2"]
    assert read("a.phy", "2\nNew York  0.0 1.5\nabcdefghij1.5 0.0\n").labels == ["New York", "abcdefghij"]
    assert type(read("tree", "(a:1,b:2);")) is Tree
    words = read("words.txt", "apple\nNew York\n\n007\nNA\npear\n")
    assert (type(words), words.labels) == (Objects, ["apple", "New York", "007", "NA", "pear"])


def test_large_files_read_as_small_ones(read, rng):
    values = rng.standard_normal((4000, 6))
    frame = pd.DataFrame(values, [f"r,{i}" for i in range(4000)], list("abcdef"))
    for options in ({}, {"sep": ";", "decimal": ","}, {"encoding": "utf-16", "sep": "\t"}):
        points = read("a.csv", lambda path, options=options: frame.to_csv(path, **options))
        assert (points.array == values).all() and points.labels == list(frame.index)
    titled = read("a.csv", 'A title\r\n\r\n\r\n"two\r\nlines"' + frame.to_csv(lineterminator="\r\n"))
    assert (titled.array == values).all()
    late = frame.to_csv().encode() + "Köln,1,2,3,4,5,6\n,,,,,,\n".encode("cp1252")
    assert read("a.csv", late).labels[-1] == "Köln"
    with pytest.raises(InputError, match="line 4002, column 'c': 'NaN'"):
        read("a.csv", frame.to_csv() + "last,1,2,NaN,4,5,6\n")
    chain = "".join(f"{i} {i + 1}\n" for i in range(15_000))
    assert read("a.txt", chain).distance(0, 15_000) == 15_000
    assert read("a.txt", chain + "# the end\n").distance(0, 15_000) == 15_000
    assert read("a.txt", chain + "7 007\n").labels[-1] == "007"


def test_ids_never_become_features_unnoticed(read, caplog):
    text = "user_id,city,x,y,class\n11,Rome,0.5,1,0\n12,Oslo,2.5,3,1\n"
    assert read("a.csv", text).array.tolist() == [[0.5, 1], [2.5, 3]]
    assert "'city' gives the labels; left out: column 'user_id', column 'class'" in caplog.text
    chosen = read("a.csv", text, label="user_id", columns=["y", 4])
    assert (chosen.labels, chosen.array.tolist()) == (["11", "12"], [[1, 0], [3, 1]])
    assert type(read("a.csv", "".join(f"{i},0.5,{i % 2}.5\n" for i in range(9)))) is Points
    assert "counts up by one" in caplog.text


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
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text", None),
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


@pytest.mark.parametrize(
    ("above", "delimiter", "end", "odd", "options"),
    [
        ("", " ", "\n", [], {}),
        ("", " ", "\n", [], {"encoding": "utf-8-sig"}),
        ("\ufeff# Zürich\r\n", "\t", "\r\n", [], {}),
        ("source,target\n", ",", "\n", [("0", "999999999")], {}),
        ("", ";", "\r", [], {}),
        *(("", ",", "\n", [(node, "5")], {}) for node in ("05", "+5", "-5", "5.0", "4294967301", "9" * 30)),
    ],
)
@pytest.mark.parametrize("last", [0, 1, 3])
def test_long_lists_of_numbered_edges(read, monkeypatch, above, delimiter, end, odd, options, last):
    monkeypatch.setattr("lowdist.formats.tables.node_numbers._BLOCK", 1000)
    edges = [(str(u), str(v)) for u, v in np.random.default_rng(0).integers(9000, size=(7000, 2))]
    edges = [("12345", "7"), *edges[:6000], *odd, *edges[6000:], ("8", "54321")]
    graph = read("a.edges", above + end.join(map(delimiter.join, edges)) + end * last, **options)
    found = {frozenset((graph.labels[u], graph.labels[v])) for u, v in zip(*graph._edges[:2], strict=True)}
    assert found == {frozenset(edge) for edge in edges if edge[0] != edge[1]}


@pytest.mark.parametrize("line", ["1 2", "1 2 3 4", "1 2 x", "1"])
def test_a_fault_late_in_a_long_edge_list_is_named(read, line):
    lines = [f"{u} {u + 1} {u % 7}" for u in range(6000)]
    assert read("a.edges", "\n".join(lines)).distance(0, 6000) == sum(u % 7 for u in range(6000))
    for at in (5000, 6000):
        with pytest.raises(InputError, match=f"line {at + 1}"):
            read("a.edges", "\n".join([*lines[:at], line, *lines[at:]]))
