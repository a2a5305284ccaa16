"""Every command says in one line what it read."""

import h5py
import numpy as np
import pandas as pd
import pytest

ROWS = np.random.default_rng(0).normal(size=(30, 8)).astype(np.float32)
NAMES = [f"n{at}" for at in range(30)]
TABLE = pd.DataFrame({"title": NAMES, **{f"emb_{c}": ROWS[:, c] for c in range(8)}, "year": 1990 + np.arange(30) % 7})
OF_TABLE = (
    "Read a.csv: 30 rows of 8 columns; vectors from columns 'emb_0' to 'emb_7'; labels from column 'title', "
    "starting with 'n0'; not used: column 'year'."
)


@pytest.mark.parametrize(
    "command",
    [
        "reduce a.csv --dim 4 --method gaussian",
        "compress a.csv --row-bytes 12 -o small.lowdist",
        "index a.csv -o index.lowdist",
        "search a.csv -k 1",
        "duplicates a.csv --radius 0",
        "embed a.csv",
        "check a.csv",
        "furthest a.csv",
        "apply a.csv --dim 4 -o b.npy",
    ],
)
def test_each_command_says_it_once(cli, command):
    TABLE.to_csv("a.csv", index=False)
    assert cli(*command.split()).read == [OF_TABLE]
    assert cli(*command.split(), "--quiet").read == []


def test_both_sides_of_an_audit(cli):
    TABLE.to_csv("a.csv", index=False)
    np.save("b.npy", ROWS[:, :3])
    first, second = cli("audit", "a.csv", "b.npy", "--json").read
    assert first == OF_TABLE and second.startswith("Read b.npy: 30 rows of 3 columns;") and "no labels" in second


def test_arrays_are_named(cli):
    np.savez("a.npz", rows=ROWS, other=ROWS[:, :2], ids=NAMES)
    with h5py.File("a.h5", "w") as file:
        file["train"], file["test"] = ROWS, ROWS[:5]
    (line,) = cli("furthest", "a.npz", "--key", "other").read
    assert "of 2 columns; vectors from the array 'other'; labels from the array 'ids', starting with 'n0'" in line
    (line,) = cli("furthest", "a.h5", "--key", "test", "--columns", "2-4").read
    assert "5 rows of 3 columns; vectors from columns 2 to 4 of the array 'test'; no labels" in line


def test_graphs_keys_and_saved_files(cli, tmp_path):
    (tmp_path / "g.edges").write_text("a b 2\nb c 3\n")
    assert "a graph of 3 points and 2 edges; the edges' values are their lengths" in cli("check", "g.edges").read[0]
    TABLE.to_csv("a.csv", index=False)
    assert cli("sketch", "add", "a.csv", "--column", "title", "--weight", "year", "-o", "s.lowdist").read == [
        "Read a.csv: 30 keys, from column 'title'; weights from column 'year'."
    ]
    assert cli("sketch", "show", "s.lowdist").read[0].startswith("Read s.lowdist: a saved Sketch(kind='count'")
