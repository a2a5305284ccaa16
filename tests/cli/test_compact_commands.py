"""`lowdist index --compact`, and `search` and `info` on what it writes."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import lowdist


@pytest.fixture
def rows(cli, rng):
    rows = (rng.standard_normal((1700, 24)) / np.arange(1, 25) ** 0.5).astype(np.float32)
    lowdist.write(rows[:1200], "rows.csv", labels=["=1+1", "<script>", *(f"doc {at}" for at in range(2, 1200))])
    np.save("queries.npy", rows[1200:])
    return rows


def test_build_search_and_describe(cli, rows):
    built = cli("index", "rows.csv", "--compact", "--queries", "queries.npy", "-o", "i.lowdist", "--json").json
    assert built["passed"] and built["recall"]["low"] >= 0.9 and built["queries"] == "given"
    described = cli("info", "i.lowdist", "--json").json
    assert described["recall"] == built["recall"] and described["file_bytes"] == Path("i.lowdist").stat().st_size
    found, truth = cli("search", "i.lowdist", "queries.npy", "--json").json, cdist(rows[1200:], rows[:1200])
    hits = [np.isin(own, best).mean() for own, best in zip(found["indices"], np.argsort(truth)[:, :10], strict=True)]
    assert np.mean(hits) > 0.89 and found["recall"] == built["recall"] and not found["exact"]

    np.save("first.npy", rows[0])
    printed = cli("search", "i.lowdist", "first.npy", "-k", 1, "--rerank", "rows.csv")
    assert list(csv.reader(io.StringIO(printed.out)))[1][2:4] == ["'=1+1", "0"]
    assert "not measured with these settings" in printed.err


def test_rows_that_stand_in_are_named_in_the_text_and_the_report(cli, rows):
    done = cli("index", "rows.csv", "--compact", "--row-bytes", 24, "-o", "i.lowdist", "--report", "i.html")
    page = Path("i.html").read_text()
    assert "Bytes a row: 24" in done.out and "rows that stood in for queries" in done.out
    assert "rows that stood in for queries" in page and page.count("<svg") == 2 and "<script" not in page


def test_queries_need_no_column_of_labels_and_scaling_is_named(cli, rows):
    header, lines = ",".join(f"x{at}" for at in range(24)), [",".join(map(str, row)) for row in rows]
    Path("data.csv").write_text(f"key,{header}\n" + "".join(f"k{at},{line}\n" for at, line in enumerate(lines[:1200])))
    Path("asked.csv").write_text("\n".join([header, *lines[1200:]]))
    done = cli("index", "data.csv", "--compact", "--label", "key", "--queries", "asked.csv", "--normalize", "-o", "i")
    assert "300 of your queries" in done.out and "scaled to length 1" in cli("info", "i").out


def test_a_miss_writes_no_index(cli, rows):
    done = cli("index", "rows.csv", "--compact", "--recall", 0.95, "--row-bytes", 16, "-o", "i.lowdist", "--json")
    assert (
        done.code == 1 and not done.json["passed"] and "--row-bytes of" in done.err and not Path("i.lowdist").exists()
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("index rows.csv --recall 0.9 -o other.lowdist", "Add --compact"),
        ("index rows.csv --compact --queries queries.npy -o queries.npy", "queries.npy"),
        ("index i.lowdist --compact -o other.lowdist", "does not keep its rows"),
        ("search i.lowdist queries.npy --radius 1", "k nearest only"),
        ("search i.lowdist queries.npy --distance cosine", "built for euclidean"),
        ("search i.lowdist queries.npy --rerank queries.npy", "not the row that was indexed"),
        ("search rows.csv queries.npy --probes 3", "for a compact index"),
        ("duplicates i.lowdist --radius 1", "compact index"),
        ("index rows.csv --compact --queries narrow.npy -o other.lowdist", "narrow.npy has 5 columns"),
        ("info rows.csv", "rows.csv"),
    ],
)
def test_what_cannot_work_says_why(cli, rows, line, message):
    lowdist.CompactIndex(rows[:9]).save("i.lowdist")
    np.save("narrow.npy", rows[:, :5])
    done = cli(*line.split())
    assert done.code == 2 and message in done.err


@pytest.mark.parametrize("kind", [[], ["--compact"]], ids=["exact", "compact"])
def test_add_upsert_and_remove(cli, rows, kind):
    cli("index", "rows.csv", *kind, "-o", "i.lowdist")
    lowdist.write(rows[1200:1202], "new.csv", labels=["new", "007"])
    lowdist.write(rows[1202:1204], "again.csv", labels=["doc 5", "7"])
    assert cli("index", "new.csv", "--add", "-o", "i.lowdist", "--json").json["rows"] == 1202
    assert "Added 2 rows, which replaced 1." in cli("index", "again.csv", "--upsert", "-o", "i.lowdist").out
    assert cli("search", "i.lowdist", "queries.npy", "-k", 1, "--json").json["labels"][:4] == [
        ["new"],
        ["007"],
        ["doc 5"],
        ["7"],
    ]
    Path("gone.txt").write_text("doc 9\r\n=1+1\n")
    done = cli("remove", "i.lowdist", "007", "nobody", "--labels-from", "gone.txt")
    assert "Removed 3 rows" in done.out and "first 'nobody'" in done.err
    assert cli("remove", "i.lowdist", "--positions", "2-3,5", "--json").json["removed_now"] == 2
    queries = cli("search", "i.lowdist", "-k", 1, "--json").json["queries"]
    assert queries[:3] == ["<script>", "doc 4", "doc 6"] and queries[-3:] == ["new", "doc 5", "7"]


def test_changes_to_a_compact_index_are_appended_or_refused(cli, rows):
    lowdist.CompactIndex(rows[:1200], labels=np.arange(1200) + 5000).save("i.lowdist")
    before = Path("i.lowdist").read_bytes()
    Path("new.csv").write_text("\n".join(f"{label},{','.join(map(str, rows[1200]))}" for label in ("5001", "17")))
    refused = cli("index", "new.csv", "--label", 0, "--add", "-o", "i.lowdist")
    assert refused.code == 2 and "5001, is already in the index. Use --upsert" in refused.err
    assert "has none" in cli("index", "queries.npy", "--upsert", "-o", "i.lowdist").err
    assert cli("index", "new.csv", "--label", 0, "--upsert", "-o", "i.lowdist", "--json").json["replaced"] == 1
    assert Path("i.lowdist").read_bytes().startswith(before)
    tuned = cli("index", "queries.npy", "--add", "--no-labels", "--recall", 0.7, "-o", "i.lowdist", "--json").json
    assert tuned["rows"] == 1701 and 0.7 <= tuned["recall"]["low"] < 0.9
    assert cli("remove", "i.lowdist", 17, "--vacuum", "--json").json["rows"] == 1700


def test_labels_and_positions_are_not_mixed(cli):
    Path("ids.csv").write_text("id,x,y\n10,0.5,1.5\n1,2.5,0.5\n0,4.5,3.5\n")
    np.save("bare.npy", np.ones((2, 2)))
    Path("none.txt").touch()
    cli("index", "ids.csv", "--compact", "--no-labels", "-o", "bare.lowdist")
    cli("index", "ids.csv", "--compact", "-o", "ids.lowdist")
    assert "have none" in cli("index", "ids.csv", "--upsert", "-o", "bare.lowdist").err
    assert "--no-labels" in cli("index", "bare.npy", "--add", "-o", "ids.lowdist").err
    assert "Removed 0 rows" in cli("remove", "ids.lowdist", "--labels-from", "none.txt").out
    assert len(lowdist.load("bare.lowdist")) == len(lowdist.load("ids.lowdist")) == 3


def test_an_index_of_a_compressed_file_says_what_its_recall_is_against(cli, rows):
    cli("compress", "rows.csv", "--distance", "cosine", "--row-bytes", 12, "-o", "small.lowdist")
    done = cli(
        "index", "small.lowdist", "--compact", "--queries", "queries.npy", "-o", "i.lowdist", "--report", "i.html"
    )
    assert "Recall at 10 against the decoded rows" in done.out and "nearest decoded rows" in Path("i.html").read_text()
    index, small = lowdist.load("i.lowdist"), lowdist.load("small.lowdist")
    assert index.distance == "cosine" and list(index.labels) == list(small.labels) and "decoded" in repr(index)
    assert cli("info", "i.lowdist", "--json").json["recall_against"] == "decoded rows"
    assert "against the decoded rows" in cli("search", "i.lowdist", "queries.npy").err
    truth = np.argsort(cdist(rows[1200:], small.decode(), "cosine"))[:, :10]
    hits = [np.isin(own, best).mean() for own, best in zip(index.search(rows[1200:]).indices, truth, strict=True)]
    assert index.recall.low <= np.mean(hits) <= index.recall.high
    for options, cause in (
        ({"rerank": True}, "needs the original rows"),
        ({"distance": "dot"}, "without their lengths"),
    ):
        with pytest.raises(lowdist.InputError, match=cause):
            lowdist.CompactIndex(small, **options)
    with pytest.raises(lowdist.InputError, match="which were decoded from compressed rows"):
        index.search(rows[:2], rerank=rows[:1200][::-1])
    with pytest.raises(lowdist.TargetNotMet, match="against the decoded rows") as miss:
        lowdist.CompactIndex(small, recall=0.95, row_bytes=16, queries=rows[1200:])
    assert "rerank" not in str(miss.value)
