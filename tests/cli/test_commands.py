import csv
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import assert_true_certificate, distances, sparse_rows, structured
from scipy import sparse

import lowdist
from lowdist.formats.output import coords as output

LABELS = [
    "C#",
    "New York",
    "007",
    "7",
    "NA",
    "x_1",
    "'it''s'",
    "<script>",
    "=1+1",
    "[red]",
    "$x$",
    "'=2",
    "-3",
    'a,"b"',
    "Zürich",
    "a\nb",
    "\x1b[2J",
]


@pytest.fixture
def rows(cli, rng):
    rows = structured(rng, 80, 50, np.float32)
    np.save("rows.npy", rows)
    return rows


@pytest.mark.parametrize("name", ["small.npy", "small.npz", "small.csv", "small.tsv"])
def test_reduce_apply_and_audit_agree_on_the_files(name, rows, cli):
    reduced = cli(
        "reduce",
        "rows.npy",
        "--eps",
        0.3,
        "--effort",
        "fast",
        "-o",
        name,
        "--save-map",
        "map.lowdist",
        "--json",
    )
    coords = lowdist.read(name).array
    assert (reduced.code, reduced.json["dim"], reduced.json["in_dim"]) == (0, coords.shape[1], 50)
    found = lowdist.audit(rows, coords)
    assert_true_certificate(found, distances(rows), distances(coords))
    assert cli("audit", "rows.npy", name, "--eps", 0.3, "--json").json["certificate"] == found.to_dict()
    assert reduced.json["certificate"]["eps"] == pytest.approx(found.eps, rel=1e-12)
    for order in (
        ["rows.npy", "map.lowdist"],
        ["map.lowdist", "rows.npy"],
        ["rows.npy", "--map", "map.lowdist"],
    ):
        assert cli("apply", *order, "-o", "again.npy").code == 0
        assert (np.load("again.npy") == coords).all()


def test_reduce_speaks_plainly(rows, cli):
    words = cli("reduce", "rows.npy", "--eps", 0.3, "--effort", "fast").out
    for part in (
        "80 rows from 50 to",
        "all 3,160 pairs were checked",
        "Every distance is within",
        "Most stretched: rows",
        "Most shrunk:",
        "New rows are not covered",
    ):
        assert part in words


def test_exit_codes(rows, cli):
    np.save("twice.npy", 2 * rows)
    assert cli("audit", "rows.npy", "twice.npy").code == 0
    assert cli("audit", "rows.npy", "twice.npy", "--eps", 3).code == 0
    assert cli("audit", "rows.npy", "twice.npy", "--eps", 2.999999).code == 1
    assert cli("audit", "rows.npy", "twice.npy", "--distortion", 1).code == 0
    miss = cli("reduce", "rows.npy", "--dim", 2, "--eps", 0.1, "--method", "sign", "-o", "small.npy", "--json")
    assert (miss.code, miss.json["passed"], Path("small.npy").exists()) == (1, False, False)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["reduce", "absent.npy"], "Cannot read absent.npy"),
        (["reduce", "rows.npy", "-o", "rows.npy"], "would replace"),
        (["reduce", "rows.npy", "-o", "small.png"], ".npy, .npz"),
        (["reduce", "rows.npy", "-o", "nowhere/small.npy"], "does not exist"),
        (["reduce", "rows.npy", "--eps", "20"], "between 0 and 1"),
        (["audit", "rows.npy", "rows.npy", "--eps", "nan"], "finite"),
        (["apply", "rows.npy", "-o", "small.npy"], "saved map"),
        (["apply", "rows.npy", "rows.npy", "-o", "small.npy"], "not a saved lowdist file"),
        (["plan", "100", "--eps", "0.1", "--dim", "5"], "not both"),
    ],
)
def test_mistakes(arguments, cause, rows, cli):
    result = cli(*arguments)
    assert (result.code, result.out) == (2, "")
    assert cause in result.err
    assert (np.load("rows.npy") == rows).all()


@pytest.mark.parametrize("name", ["small.csv", "small.npz"])
def test_labels_travel_and_stay_text(name, cli, rng):
    values = rng.standard_normal((len(LABELS), 6))
    with open("rows.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [["name", *"abcdef"]] + [[label, *row] for label, row in zip(LABELS, values.tolist(), strict=True)]
        )
    assert cli("reduce", "rows.csv", "--effort", "fast", "-o", name).code == 0
    assert lowdist.read(name).labels == LABELS
    if name.endswith("csv"):
        with open(name, newline="", encoding="utf-8-sig") as file:
            assert not any(row[0].startswith("=") for row in csv.reader(file))
    order = rng.permutation(len(LABELS))
    values[-1] = values[9]
    np.savez("shuffled.npz", coords=values[order], labels=np.array(LABELS)[order])
    words = cli("audit", "rows.csv", "shuffled.npz").out
    assert r"'[red]' and '\x1b[2J'" in words and "\x1b" not in words


def test_sparse_input(cli, rng):
    rows = sparse_rows(rng, 30, 5000, 8)
    sparse.save_npz("rows.npz", rows)
    assert cli("apply", "rows.npz", "--dim", 64, "--family", "sparse", "--seed", 3, "-o", "small.npy").code == 0
    np.testing.assert_allclose(
        np.load("small.npy"), rows @ lowdist.Projection(5000, 64, family="sparse", seed=3).matrix().T
    )


def test_apply_streams_and_a_late_fault_loses_nothing(cli, rng, monkeypatch):
    monkeypatch.setattr(output, "_BLOCK_NUMBERS", 50_000)
    rows = rng.standard_normal((20_000, 256), np.float32)
    np.save("rows.npy", rows)
    expected = lowdist.Projection(256, 128).transform(rows)
    tracemalloc.start()
    assert cli("apply", "rows.npy", "--dim", 128, "-o", "small.npy").code == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < expected.nbytes / 3
    rows[19_000, 5] = np.nan
    np.save("rows.npy", rows)
    assert "row 19000, column 5" in cli("apply", "rows.npy", "--dim", 64, "-o", "small.npy").err
    assert (np.load("small.npy") == expected).all()
    assert sorted(path.name for path in Path().iterdir()) == ["rows.npy", "small.npy"]


def test_ctrl_c_writes_the_best_result_so_far(rows, cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("lowdist.reduction.auto.learn", interrupt)
    result = cli("reduce", "rows.npy", "--eps", 0.5, "-o", "small.npy", "--json")
    assert (result.code, result.json["method"], result.json["interrupted"]) == (130, "pca", True)
    assert np.abs((distances(np.load("small.npy")) / distances(rows)) ** 2 - 1).max() <= 0.5
    monkeypatch.setattr("lowdist.reduction.auto.fit_pca", interrupt)
    assert cli("reduce", "rows.npy", "-o", "none.npy").code == 130
    assert not Path("none.npy").exists()


def test_named_columns_are_matched_by_name(cli, rng):
    frame = pd.DataFrame(structured(rng, 40, 9), columns=list("abcdefghi"))
    backwards = frame[frame.columns[::-1]]
    frame.to_csv("rows.csv", index=False)
    backwards.to_parquet("backwards.parquet")
    cli("reduce", "rows.csv", "--dim", 4, "--method", "pca", "-o", "a.npy", "--map", "map.lowdist")
    cli("apply", "backwards.parquet", "map.lowdist", "-o", "b.npy")
    assert (np.load("a.npy") == np.load("b.npy")).all() and (
        lowdist.load("map.lowdist").transform(backwards) == np.load("a.npy")
    ).all()
    cli("index", "rows.csv", "-o", "index.lowdist")
    assert cli("search", "index.lowdist", "backwards.parquet", "-k", 1, "--json").json["distances"] == [[0]] * 40
    shuffled = frame.sample(frac=1, random_state=0)
    assert lowdist.audit(frame, shuffled).distortion == lowdist.audit(shuffled, shuffled.to_numpy()).distortion == 1


def test_an_audit_of_int8_that_fails_names_the_step(cli, rng):
    np.save("rows.npy", rng.standard_normal((60, 12)))
    assert cli("reduce", "rows.npy", "--eps", "0.3", "--dtype", "int8", "-o", "small.npy").code == 0
    failed = cli("audit", "rows.npy", "small.npy", "--eps", "0.3")
    assert failed.code == 1 and "--step" in failed.out
    assert "--step" not in cli("audit", "rows.npy", "small.npy", "--eps", "1e-9", "--step", "0.5").out


def test_apply_says_that_a_map_of_strings_takes_distances(cli):
    Path("words.txt").write_text("apple\nample\nmaple\nmango\ntango\nbanana\n")
    assert cli("embed", "words.txt", "--dim", "2", "--save-map", "map.lowdist").code == 0
    refused = cli("apply", "words.txt", "map.lowdist", "-o", "placed.csv")
    assert refused.code == 2 and "distances to the old ones" in refused.err and "--distance" not in refused.err


def test_only_commands_that_take_other_kinds_suggest_them(cli):
    Path("words.csv").write_text("name,colour,taste\napple,red,sweet\nlime,green,sour\n")
    for line in ("compress", "reduce", "duplicates --radius 1"):
        refused = cli(*line.split(), "words.csv")
        assert refused.code == 2 and "no column of numbers" in refused.err and "--kind" not in refused.err
    assert "--kind graph" in cli("embed", "words.csv").err
