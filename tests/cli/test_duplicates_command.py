"""`duplicates` against another set, writing the kept rows, and its report. The oracle is SciPy's `cdist`."""

import csv
import gzip
import html
import io
import json
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from lowdist.formats import pieces

TEXTS = ["plain", "=1+1", 'a "quote", and\na new line', "<script>alert(1)</script>", "naïve", '5" disk']


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 4000)


def records(path):
    text = io.StringIO(Path(path).read_text("utf-8-sig"), newline="")
    return list(csv.DictReader(text, delimiter="\t" if path.endswith(".tsv") else ","))


def frame(rows, prefix):
    ids = [f"{prefix}{at}" for at in range(len(rows))]
    texts = [f"{TEXTS[at % len(TEXTS)]} {prefix}{at}" for at in range(len(rows))]
    return pd.DataFrame({"id": ids, "text": texts, "year": 1900 + np.arange(len(rows)), "embedding": list(rows)})


def save(table, path):
    path = Path(path)
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".parquet":
        table.to_parquet(path, index=False, row_group_size=70)
    elif path.suffix == ".arrow":
        table.reset_index(drop=True).to_feather(path, chunksize=64)
    elif path.suffix == ".npy":
        np.save(path, np.stack(table.embedding.to_numpy()))
    elif ".jsonl" in path.name:
        lines = (json.dumps({**row, "embedding": row["embedding"].tolist()}) for row in table.to_dict("records"))
        with (gzip.open if path.suffix == ".gz" else open)(path, "wt") as file:
            file.writelines(f"{line}\n" for line in lines)
    else:
        numbers = pd.DataFrame(np.stack(table.embedding).astype(float), table.index).add_prefix("emb_")
        table.drop(columns="embedding").join(numbers).to_csv(path, index=False)


@pytest.fixture
def sets(rng):
    train = rng.standard_normal((600, 12)).astype(np.float32)
    test = rng.standard_normal((150, 12)).astype(np.float32)
    test[:60] = train[rng.choice(600, 60)] + rng.uniform(0, 0.5, (60, 1)) * test[:60]
    train[[5, 250, 599]] = test[70]
    test[149] = test[148]  # Pairs within one set do not count.
    train[11] = train[10]
    return test, train


def greedy(table, radius):
    kept = []
    for row in range(len(table)):
        if not (table[row, kept] <= radius).any():
            kept.append(row)
    return kept


@pytest.mark.parametrize("suffix", [".parquet", ".arrow", ".npy", ".jsonl", ".jsonl.gz", ".csv"])
def test_leaks_from_shards(cli, sets, suffix):
    test, train = sets
    table, files = cdist(test, train, "cosine"), [f"train/part-{at}{suffix}" for at in range(3)]
    save(frame(test, "t"), "test.parquet")
    for at, file in enumerate(files):
        save(frame(train, "r")[200 * at : 200 * at + 200], file)
    line = "duplicates test.parquet --against train --similarity 0.95 --pairs pairs.csv --show text --json"
    result = cli(*line.split(), "--fail-if-any", "--write-kept", "clean.parquet")
    close = table <= 0.05
    leaked = np.flatnonzero(close.any(axis=1))
    assert 20 < len(leaked) < 61
    assert (result.code, result.json["leaked"], result.json["share"]) == (1, len(leaked), len(leaked) / 150)
    assert (result.json["against_rows"], result.json["pairs"]) == (600, close.sum())
    for at, leak in zip(leaked, result.json["leaks"], strict=True):
        best = table[at].argmin()
        assert leak == {
            "label": f"t{at}",
            "index": at,
            "file": "test.parquet",
            "row": at,
            "against_label": best if suffix == ".npy" else f"r{best}",
            "against_index": best,
            "against_file": str(Path(files[best // 200])),
            "against_row": best % 200,
            "similarity": pytest.approx(1 - table[at, best], abs=1e-12),
            "matches": close[at].sum(),
            "text": frame(test, "t").text[at],
            "against_text": None if suffix == ".npy" else frame(train, "r").text[best],
        }
    pairs = [[int(row["first_index"]), int(row["second_index"])] for row in records("pairs.csv")]
    assert pairs == np.argwhere(close).tolist()
    assert pq.read_table("clean.parquet").equals(pq.read_table("test.parquet").filter(~close.any(axis=1)))
    again = cli("duplicates", "clean.parquet", "--against", "train", "--similarity", 0.95, "--fail-if-any")
    assert again.code == 0
    assert f"none of {150 - len(leaked)} rows leaks" in again.err


def test_either_set_may_be_a_saved_index(cli, sets):
    for name, rows in zip(("test", "train"), sets, strict=True):
        np.save(f"{name}.npy", rows)
        cli("index", f"{name}.npy", "-o", f"{name}.lowdist")
    table = cdist(*sets)
    expected = [(at, row.argmin(), (row <= 1).sum()) for at, row in enumerate(table) if row.min() <= 1]
    for test, train in (("test.npy", "train.lowdist"), ("test.lowdist", "train.npy")):
        leaks = cli("duplicates", test, "--against", train, "--radius", 1, "--json").json["leaks"]
        assert [(leak["index"], leak["against_index"], leak["matches"]) for leak in leaks] == expected


def test_sparse_rows_and_places_leak(cli, rng):
    rows = sparse.random(200, 500, 0.02, "csr", random_state=0) + sparse.eye(200, 500)
    sparse.save_npz("test.npz", rows[:50])
    sparse.save_npz("train.npz", sparse.vstack([rows[50:], 3 * rows[[7, 9]]]))
    found = cli("duplicates", "test.npz", "--against", "train.npz", "--similarity", 1, "--json").json
    assert [(leak["index"], leak["against_index"]) for leak in found["leaks"]] == [(7, 150), (9, 151)]
    Path("a.csv").write_text("name,lat,lon\nParis,48.8566,2.3522\nOslo,59.91,10.75\n")
    Path("b.csv").write_text("name,people,lon,lat\nRome,3,12.5,41.9\nLouvre,0,2.3376,48.8606\n")
    [leak] = cli("duplicates", "a.csv", "--against", "b.csv", "--distance", "haversine", "--radius", 2, "--json").json[
        "leaks"
    ]
    assert (leak["label"], leak["against_label"], round(leak["distance"], 2)) == ("Paris", "Louvre", 1.16)


def test_columns_are_matched_by_name(cli):
    Path("a.csv").write_text("id,x,y\na,1,2\nb,5,6\n")
    Path("b.csv").write_text("id,y,x\nc,2,1\nd,5,6\n")
    [leak] = cli("duplicates", "a.csv", "--against", "b.csv", "--radius", 0, "--json").json["leaks"]
    assert (leak["label"], leak["against_label"]) == ("a", "c")


@pytest.mark.parametrize(
    ("name", "place"),
    [("t.parquet", "row 431 "), ("t.npy", "row 431 "), ("t.jsonl", "line 432"), ("t.csv", "line 505")],
)
def test_a_bad_row_is_named_by_its_place_in_the_file(cli, sets, name, place):
    test, train = sets
    train[431, 3] = train[480:570] = np.nan  # The run fills whole pieces.
    np.save("test.npy", test)
    save(frame(train, "r"), name)
    line = ["duplicates", "test.npy", "--against", name, "--radius", 0]
    result = cli(*line)
    assert result.code == 2
    assert f"Error: {name}, {place}" in result.err
    result = cli(*line, "--skip-invalid", "--pairs", "pairs.csv")
    assert f"skipped 91 rows of 600. The first is in {name}, " in result.err
    assert [(row["second_index"], row["second_row"]) for row in records("pairs.csv")][-3:] == [
        ("5", "5"),
        ("250", "250"),
        ("508", "599"),
    ]


def test_the_other_set_is_not_held(cli, rng, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1 << 18)
    train = rng.standard_normal((100_000, 96), np.float32)
    np.save("test.npy", train[::5000])
    pq.write_table(pa.table({"v": pa.FixedSizeListArray.from_arrays(train.ravel(), 96)}), "train.parquet")
    line = ["duplicates", "test.npy", "--against", "train.parquet", "--radius", 0, "--json"]
    cli(*line)
    tracemalloc.start()
    found = cli(*line).json
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [leak["against_index"] for leak in found["leaks"]] == list(range(0, 100_000, 5000))
    assert peak < train.nbytes / 3


@pytest.fixture
def chained(rng):
    rows = rng.standard_normal((300, 12)).astype(np.float32)
    rows[100:200] = rows[rng.choice(100, 100)] + rng.uniform(0, 0.4, (100, 1)) * rows[100:200]
    rows[[210, 299]] = rows[3]
    return rows


def read_back(path):
    if path.endswith(".parquet"):
        table = pd.read_parquet(path)
    elif path.endswith(".jsonl"):
        table = pd.DataFrame(map(json.loads, Path(path).read_text("utf-8").splitlines()))
    else:
        table = pd.DataFrame(records(path)).astype({"year": int})
        table["text"] = table.text.str.replace("'=", "=")
    if "embedding" in table:
        rows = [json.loads(cell) if isinstance(cell, str) else cell for cell in table.pop("embedding")]
        return table, np.array(rows)
    return table[["id", "text", "year"]], table.filter(like="emb_").to_numpy().astype(float)


@pytest.mark.parametrize("source", [".parquet", ".jsonl", ".csv"])
@pytest.mark.parametrize("target", [".parquet", ".jsonl", ".csv", ".tsv"])
def test_the_kept_rows_are_written_whole(cli, chained, source, target):
    table, kept = frame(chained, "r"), greedy(cdist(chained, chained), 1)
    for at in range(2):
        save(table[150 * at : 150 * at + 150], f"in/part-{at}{source}")
    result = cli("duplicates", f"in/*{source}", "--radius", 1, "--write-kept", f"out{target}", "--json")
    assert result.json["keep"] == kept
    columns, rows = read_back(f"out{target}")
    assert columns.to_dict("list") == table.drop(columns="embedding").iloc[kept].to_dict("list")
    assert (rows == chained[kept]).all()
    assert ("apostrophe" in result.err) == (target in (".csv", ".tsv"))
    assert cli("duplicates", f"out{target}", "--radius", 1, "--fail-if-any").code == 0
    assert sorted(path.name for path in Path().iterdir()) == ["in", f"out{target}"]


def test_json_lines_are_copied_as_they_are(cli):
    lines = [
        '{"id": 1, "meta": {"tags": ["a"], "p": 0.10}, "embedding": [1.0, 2.0]}',
        '{"id": 2, "embedding": null}',
        '{"embedding": [1, 2], "id": 3}',
        '{"id": 4, "extra": 12345678901234567890123, "embedding": [3.5, 2]}',
    ]
    Path("in.jsonl").write_text("\n\n".join(lines))
    cli("duplicates", "in.jsonl", "--radius", 0, "--skip-invalid", "--write-kept", "out.jsonl")
    assert Path("out.jsonl").read_text().splitlines() == [lines[0], lines[3]]


def test_shards_with_other_columns_and_partitions(cli):
    Path("in/lang=en").mkdir(parents=True)
    Path("in/lang=fr").mkdir()
    Path("in/lang=en/0.csv").write_text("id,code,x,y\na,7,0.10,1\nb,8,0.10,1\n")
    Path("in/lang=fr/0.csv").write_text("y,id,x,code,more\n2,c,-1e-05,007,z\n1,d,0.1,x,\n")
    cli("duplicates", "in", "--radius", 0, "--columns", "x,y", "--write-kept", "out.parquet")
    assert pq.read_table("out.parquet").to_pydict() == {
        "id": ["a", "c"],
        "code": ["7", "007"],
        "x": [0.1, -1e-5],
        "y": [1, 2],
        "lang": ["en", "fr"],
        "more": [None, "z"],
    }
    cli("duplicates", "in", "--radius", 0, "--columns", "x,y", "--label", "lang", "--show", "id", "--keep", "keep.csv")
    assert [row["label"] for row in records("keep.csv")] == ["en", "fr"]


def test_cells_keep_their_text(cli):
    lines = [
        "name,lat,lon,zip,stars,note",
        "a,48.8530,2.30,02134,4.0,",
        "b,48.853,2.3,02134,5,",
        "c,-1e-05,7,10001,3, x ",
    ]
    Path("in.csv").write_text("\n".join(lines))
    for name in ("out.csv", "out.parquet"):
        cli("duplicates", "in.csv", "--distance", "haversine", "--radius", 0, "--write-kept", name)
    assert Path("out.csv").read_text().splitlines() == [*lines[:2], lines[3].replace(" x ", '" x "')]
    assert pq.read_table("out.parquet").select(["lon", "zip"]).to_pydict() == {
        "lon": [2.3, 7],
        "zip": ["02134", "10001"],
    }


@pytest.mark.parametrize(
    "index", [pd.RangeIndex(4), pd.RangeIndex(7, 11), pd.RangeIndex(1, 5, name="id"), list("abcd")]
)
def test_pandas_opens_the_kept_rows(cli, index):
    others = {"kind": pd.Categorical(list("xyxz")), "month": pd.period_range("2020", periods=4, freq="M")}
    table = pd.DataFrame({"embedding": [[1.0, 2], [3, 4], [1, 2], [5, 6]], **others}, index)
    table.to_parquet("in.parquet")
    assert "written as text" in cli("duplicates", "in.parquet", "--radius", 0, "--write-kept", "out.parquet").err
    found, expected = pd.read_parquet("out.parquet"), table.iloc[[0, 1, 3]]
    assert list(found.index) == ([0, 1, 2] if index[0] == 0 else list(expected.index))
    assert (found.index.name, list(found.month)) == (table.index.name, ["2020-01", "2020-02", "2020-04"])
    assert list(found.kind.cat.codes) == [0, 1, 2]


def test_an_array_is_written_in_its_own_type(cli, chained):
    np.save("in.npy", rows := chained.astype(np.float16))
    kept = greedy(cdist(rows, rows), 1)
    for name in ("out.npy", "out.parquet"):
        assert cli("duplicates", "in.npy", "--radius", 1, "--write-kept", name).code == 0
    assert np.load("out.npy").tobytes() == rows[kept].tobytes()
    assert pq.read_table("out.parquet").to_pydict() == {"id": kept, "embedding": rows[kept].tolist()}


@pytest.mark.parametrize("against", [False, True])
def test_the_report_counts_what_each_threshold_would_drop(cli, chained, sets, against):
    rows = sets[0] if against else chained
    save(frame(rows, "r"), "in.parquet")
    save(frame(sets[1], "o"), "other.jsonl")
    line = ["duplicates", "in.parquet", "--similarity", 0.955, "--json", *["--against", "other.jsonl"] * against]
    found, plain = cli(*line, "--show", "text", "--report", "page.html").json, cli(*line).json
    assert (found["keep"], found["dropped"]) == (plain["keep"], plain["dropped"])
    assert [level["similarity"] for level in found["thresholds"]][:7] == [1, 0.99, 0.98, 0.97, 0.96, 0.955, 0.95]
    table, page = cdist(rows, sets[1] if against else rows, "cosine"), Path("page.html").read_text("utf-8")
    for level in found["thresholds"]:
        radius = 1 - level["similarity"] + 1e-12
        count = (table.min(axis=1) <= radius).sum() if against else len(rows) - len(greedy(table, radius))
        assert level["dropped"] == count
        assert f"<td>{level['similarity']:g}</td><td>{count}</td>" in page
    assert "<script" not in page
    shown = re.findall(
        r"<tr><td>'r(\d+)' <bdi.*? r(\d+)</bdi></td><td>'.(\d+)'.*?<td>([\d.]+)</td>", html.unescape(page)
    )
    assert len(shown) > 15
    for first, in_text, second, similarity in shown:
        assert (in_text, float(similarity)) == (first, pytest.approx(1 - table[int(first), int(second)], abs=1e-4))


@pytest.mark.parametrize("rows", [np.zeros((1, 2)), np.ones((3, 2)), np.eye(5), 1e200 * np.eye(3)])
def test_a_report_at_radius_0(cli, rows):
    np.save("in.npy", rows)
    found = cli("duplicates", "in.npy", "--radius", 0, "--report", "page.html", "--json").json
    assert found["thresholds"][0] == {"distance": 0, "dropped": len(rows) - len(np.unique(rows, axis=0))}


def test_texts_stand_beside_groups_and_pairs(cli, chained):
    save(table := frame(chained, "r"), "in.csv")
    cli("duplicates", "in.csv", "--radius", 1, "--show", "text", "-o", "groups.json", "--pairs", "pairs.json")
    groups, pairs = (json.loads(Path(name).read_text("utf-8-sig")) for name in ("groups.json", "pairs.json"))
    assert len(pairs) == np.triu(cdist(chained, chained) <= 1, 1).sum()
    for row in groups:
        assert (row["text"], row["kept_text"]) == (table.text[row["index"]], table.text[row["kept_index"]])
    for row in pairs:
        assert [row["first_text"], row["second_text"]] == list(table.text[[row["first_index"], row["second_index"]]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("in/a.parquet --against in", "a.parquet is both in"),
        ("in/a.parquet --against narrow.npy", "narrow.npy has 2 columns, but in/a.parquet has 12"),
        ("in/a.parquet --against absent.npy", "Cannot read absent.npy"),
        ("in/a.parquet --show title", "--show: in/a.parquet has no column 'title'"),
        ("narrow.npy --show text", "--show takes a column of a table"),
        ("in/a.parquet --write-kept out.npy", "out.npy could not hold the labels or columns"),
        ("in/a.parquet --write-kept out.fps", "Only an FPS file"),
        ("in/a.parquet --write-kept out.xlsx", "Cannot tell a format"),
        ("in --write-kept in/out.parquet", "would change in"),
        ("saved.lowdist --write-kept out.csv", "--write-kept needs the original rows"),
        ("saved.lowdist --against narrow.npy --report narrow.npy", "would replace narrow.npy"),
    ],
)
def test_bad_requests_write_nothing(cli, chained, options, message):
    save(frame(chained, "r"), "in/a.parquet")
    np.save("narrow.npy", np.ones((4, 2)))
    cli("index", "narrow.npy", "-o", "saved.lowdist")
    before = sorted(Path().rglob("*"))
    result = cli("duplicates", *options.split(), "--radius", 1, "-o", "groups.csv")
    assert (result.code, sorted(Path().rglob("*"))) == (2, before)
    assert message in result.err.replace("\\", "/")


@pytest.fixture(scope="module")
def scheduler():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize("kind", ["vectors.parquet", "vectors.npy", "hashes.parquet", "hashes.npy"])
def test_dask_gives_what_one_machine_does(cli, rng, scheduler, kind, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1 << 20)
    rows = rng.standard_normal((5000, 64 if "hashes" in kind else 16)).astype(np.float32)
    rows[rng.choice(5000, 600)] = rows[:600] + rng.uniform(0, 0.3, (600, 1)) * rows[-600:]
    rows[rng.choice(5000, 40)] = rows[1]
    table, options = frame(rows, "r"), ["--similarity", 0.97]
    if "hashes" in kind:
        table = table.assign(embedding=np.packbits(rows > 0, axis=1).view(np.uint64)[:, 0])
        options = ["--distance", "hamming", "--radius", 4]
    if kind.endswith(".npy"):
        save(table[:300], test := "test.npy")
        save(table[300:], data := kind)
    else:
        table, options = table.rename(columns={"embedding": "phash"}), [*options, "--show", "text"]
        save(table[:300], test := "test.parquet")
        save(table[300:2000], "data/0.parquet")
        save(table[2000:], "data/1.parquet")
        data = "data"
    for line in ([data, "--report", "page.html"], [data, "--pairs", "pairs.json"], [test, "--against", data]):
        line = ["duplicates", *line, *options, "--json", "--write-kept", "kept.jsonl"]
        found = [
            (cli(*line, *more).json, Path("kept.jsonl").read_text("utf-8")) for more in ([], ["--scheduler", scheduler])
        ]
        assert found[0] == found[1]
        assert found[0][0]["dropped"] > 100
