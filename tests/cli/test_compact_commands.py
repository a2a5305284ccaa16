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
        ("search i.lowdist queries.npy --rerank queries.npy", "500 x 24"),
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
