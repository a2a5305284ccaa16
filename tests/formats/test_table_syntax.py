"""Quoted padding, psql's aligned output, and text that only resembles a table of points."""

import numpy as np
import pytest

import lowdist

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


def test_fps_is_refused_by_name(tmp_path):
    (tmp_path / "a.txt").write_text("#FPS1\n#num_bits=16\n01ab\t100\nff20\t107\n")
    with pytest.raises(lowdist.InputError, match="FPS"):
        lowdist.read(tmp_path / "a.txt")
