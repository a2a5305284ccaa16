"""Tables: headers, column roles, quoting, the fast paths for large files, and text that only resembles a table."""

import numpy as np
import pandas as pd
import pytest
from format_samples import read as read

import lowdist
from lowdist import InputError, Points
from lowdist.spaces.network import network_of


def test_an_ambiguous_first_line_is_noted(read, caplog):
    assert len(read("a.csv", "400,410,420\n.1,.2,.3\n.4,.5,.7\n.1,.1,.9\n")) == 4
    assert len(read("a.csv", "person,friend\nA,B\nB,C\n")) == 5
    assert caplog.text.count("give --header") == 2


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
    assert "'user_id' gives the labels; left out: column 'city', column 'class'" in caplog.text
    chosen = read("a.csv", text, label="user_id", columns=["y", 4])
    assert (chosen.labels, chosen.array.tolist()) == (["11", "12"], [[1, 0], [3, 1]])
    assert type(read("a.csv", "".join(f"{i},0.5,{i % 2}.5\n" for i in range(9)))) is Points
    assert "counts up by one" in caplog.text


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
    monkeypatch.setattr("lowdist.formats.tables.integer_ids._BLOCK", 1000)
    edges = [(str(u), str(v)) for u, v in np.random.default_rng(0).integers(9000, size=(7000, 2))]
    edges = [("12345", "7"), *edges[:6000], *odd, *edges[6000:], ("8", "54321")]
    graph = read("a.edges", above + end.join(map(delimiter.join, edges)) + end * last, **options)
    first, second, _ = network_of(graph).network.edges
    found = {frozenset((graph.labels[u], graph.labels[v])) for u, v in zip(first, second, strict=True)}
    assert found == {frozenset(edge) for edge in edges if edge[0] != edge[1]}


@pytest.mark.parametrize("line", ["1 2", "1 2 3 4", "1 2 x", "1"])
def test_an_error_late_in_a_long_edge_list_is_named(read, line):
    lines = [f"{u} {u + 1} {u % 7}" for u in range(6000)]
    assert read("a.edges", "\n".join(lines)).distance(0, 6000) == sum(u % 7 for u in range(6000))
    for at in (5000, 6000):
        with pytest.raises(InputError, match=f"line {at + 1}"):
            read("a.edges", "\n".join([*lines[:at], line, *lines[at:]]))


LABELS = ["the", " the", "the ", "\n", "\r\n", '\t"a" ', " 7", "7", "a\rb", "\u00a0x"]


@pytest.mark.parametrize("delimiter", ",\t;")
@pytest.mark.parametrize("width", [3, 1200], ids=["cell by cell", "by PyArrow"])
def test_quoted_cells_keep_their_blanks_and_others_do_not(tmp_path, delimiter, width):
    rows = np.random.default_rng(0).normal(size=(len(LABELS) + 4, width))
    cells = ['"' + label.replace('"', '""') + '"' for label in LABELS] + ["  bare ", "ant", "bee", "cat"]
    lines = [["name", *(f"x{c}" for c in range(width))]]
    lines += [[cell, f'" {row[0]} "', *map(str, row[1:])] for cell, row in zip(cells, rows, strict=True)]
    path = tmp_path / "a.csv"
    path.write_bytes("".join(delimiter.join(line) + "\n" for line in lines).encode())
    points = lowdist.read(path)
    assert list(points.labels) == [*LABELS, "bare", "ant", "bee", "cat"]
    assert np.array_equal(points.array, rows)


def test_aligned_output_of_psql(tmp_path):
    rows = np.random.default_rng(0).normal(size=(12, 6))
    body = "".join(f" {at:2} | 2020 | {row.tolist()}\n" for at, row in enumerate(rows))
    (tmp_path / "a.txt").write_text(f" id | year | embedding\n----+------+-----------\n{body}(12 rows)\n\n")
    points = lowdist.read(tmp_path / "a.txt")
    assert np.array_equal(points.array, rows) and list(points.labels) == list(map(str, range(12)))


def test_hashes_that_look_like_numbers_do_not_make_titles_of_the_rows_above(tmp_path):
    hashes = [f"abc{at:013x}" for at in range(30)] + ["1234567812345678", "8765432187654321"]
    (tmp_path / "a.csv").write_text("id,phash\n" + "".join(f"img{at},{cell}\n" for at, cell in enumerate(hashes)))
    assert len(lowdist.read(tmp_path / "a.csv", distance="hamming", columns=["phash"])) == 32
    with pytest.raises(lowdist.InputError, match="'phash' seems to hold"):
        lowdist.read(tmp_path / "a.csv")


@pytest.mark.parametrize("line", ["r{0}\tq\t0.1{0}\t1e-9\t4{0}/1000\n", "q.fna\tr{0}.fna\t9{0}.5\t80{0}\t900\n"])
def test_comparisons_with_one_query_are_not_points(tmp_path, line):
    (tmp_path / "a.tsv").write_text("".join(map(line.format, range(5))))
    with pytest.raises(lowdist.InputError, match="--kind"):
        lowdist.read(tmp_path / "a.tsv")


def test_fps_is_known_by_its_start(tmp_path):
    (tmp_path / "a.txt").write_text("#FPS1\n#num_bits=16\n01ab\t100\nff20\t107\n")
    points = lowdist.read(tmp_path / "a.txt")
    assert (points.labels, np.flatnonzero(points.array[0]).tolist()) == (["100", "107"], [0, 8, 9, 11, 13, 15])
