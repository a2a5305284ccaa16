"""`lowdist evaluate`, with answers in the files that users have."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

RNG = np.random.default_rng(0)
ROWS, QUERIES = RNG.standard_normal((200, 6)), RNG.standard_normal((30, 6))
PLACES = RNG.permuted(np.tile(np.arange(6), (30, 1)), axis=1)[:, :4]
FOUND = np.take_along_axis(np.argsort(cdist(QUERIES, ROWS)), PLACES, 1)
RECALLS = (PLACES < 4).mean(axis=1).tolist()
LABELS = {
    "none": np.arange(200),
    "large": 2**60 + RNG.permutation(200),
    "text": np.array([f"doc {at}" if at % 9 else f"=00{at}" for at in range(200)]),
}


def long(ids):
    return pd.DataFrame({"query": np.repeat(np.arange(30), 4), "id": ids.ravel(), "distance": np.arange(120) / 7})


def lines(name, texts):
    Path(name).write_text("".join(f"{text}\n" for text in texts))


def aligned(name, ids):
    body = [f" {query:>5} | {one}" for query, one in long(ids)[["query", "id"]].to_numpy()]
    lines(name, [" query | id", "-------+-----", *body, "(120 rows)"])


WRITERS = {
    "array.npy": np.save,
    "bare.csv": lambda name, ids: pd.DataFrame(ids).to_csv(name, header=False, index=False),
    "numbered.csv": lambda name, ids: pd.DataFrame(ids).to_csv(name, index=False),
    "indexed.csv": lambda name, ids: pd.DataFrame(ids).to_csv(name),
    "named.tsv": lambda name, ids: pd.DataFrame(ids).add_prefix("nn_")[::-1].to_csv(name, sep="\t", index_label="qid"),
    "lists.csv": lambda name, ids: pd.DataFrame({"neighbors": ids.tolist()}).to_csv(name, index=False),
    "arrays.csv": lambda name, ids: pd.DataFrame({"id": range(30), "found": list(ids)}).to_csv(name, index=False),
    "agg.csv": lambda name, ids: pd.DataFrame(
        {"query": range(30), "array_agg": ["{" + json.dumps(own)[1:-1] + "}" for own in ids.tolist()]}
    ).to_csv(name, index=False),
    "long.csv.gz": lambda name, ids: long(ids).sample(frac=1, random_state=0).to_csv(name),
    "pairs.txt": lambda name, ids: long(ids).to_csv(name, sep="|", header=False, index=False),
    "psql.txt": aligned,
    "long.parquet": lambda name, ids: long(ids).sample(frac=1, random_state=0).to_parquet(name),
    "wide.parquet": lambda name, ids: pd.DataFrame(ids).rename(columns=str).to_parquet(name),
    "lists.parquet": lambda name, ids: pd.DataFrame({"ids": list(ids)}).to_parquet(name),
    "lists.json": lambda name, ids: lines(name, [json.dumps(ids.tolist())]),
    "dict.json": lambda name, ids: lines(name, [json.dumps(dict(enumerate(ids.tolist())))]),
    "lists.jsonl": lambda name, ids: lines(name, map(json.dumps, ids.tolist())),
    "records.jsonl": lambda name, ids: lines(
        name, [json.dumps({"query_id": at, "ids": own, "scores": [0.5] * 4}) for at, own in enumerate(ids.tolist())]
    ),
    "long.jsonl": lambda name, ids: long(ids).to_json(name, orient="records", lines=True),
}


@pytest.fixture
def run(cli):
    np.save("none.npy", ROWS)
    np.save("queries.npy", QUERIES)
    for name in ("large", "text"):
        texts = [f"<b>text {at}" for at in range(200)]
        pd.DataFrame({"id": LABELS[name], "text": texts, "embedding": list(ROWS)}).to_parquet(f"{name}.parquet")

    def evaluate(found, *options, labels="none", queries="queries.npy"):
        return cli("evaluate", "none.npy" if labels == "none" else f"{labels}.parquet", queries, found, *options)

    return evaluate


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("name", WRITERS)
def test_files_of_answers(name, labels, run):
    WRITERS[name](name, LABELS[labels][FOUND])
    done = run(name, "--json", labels=labels)
    assert done.code == 0, done.err
    assert (done.json["per_query"], done.json["k"], done.json["unknown"]) == (RECALLS, 4, [])


def test_files_of_numbers(run):
    np.column_stack([np.full(30, 4), FOUND]).astype("<i4").tofile("found.ivecs")
    np.savetxt("found.txt", FOUND)
    long(FOUND).to_excel("found.xlsx", index=False)
    for name in ("found.ivecs", "found.txt", "found.xlsx"):
        assert run(name, "--json").json["per_query"] == RECALLS
    lines("ragged.csv", [",".join(map(str, own)) for own in ([FOUND[0, 0]], [-1], [FOUND[2, 0], "NULL"], *FOUND[3:])])
    facts = run("ragged.csv", "--json").json
    assert [own["position"] for own in facts["short"]] == [0, 1, 2] and facts["per_query"][3:] == RECALLS[3:]


@pytest.mark.parametrize("labels", ["none.npy", "large.parquet", "text.parquet"])
def test_what_search_writes(labels, run, cli):
    pd.DataFrame({"id": [f"+q{at}" for at in range(30)], "embedding": list(QUERIES)}).to_parquet("queries.parquet")
    for name in ("found.csv", "found.json"):
        printed = cli("search", labels, "queries.parquet", "-o", name, "--json").out
    Path("printed.json").write_text(printed)
    for name in ("found.csv", "found.json", "printed.json"):
        for ids in ([], ["--ids", "positions"]):
            assert cli("evaluate", labels, "queries.parquet", name, "--json", *ids).json["recall"]["value"] == 1


def test_the_gate_needs_the_low_end(run):
    np.save("found.npy", FOUND)
    value, low, _ = run("found.npy", "--json").json["recall"].values()
    assert run("found.npy", "--recall", low).out.endswith("Passes.\n")
    done = run("found.npy", "--recall", value, "--report", "report.html")
    assert done.code == 1 and "More queries" in done.out and "<h1>No: " in Path("report.html").read_text()
    assert run("found.npy", "--recall", 0.99, "--json").json["passed"] is False


def test_ids_from_one_and_named_columns(run):
    long(FOUND + 1).set_axis(["a", "b", "c"], axis=1).to_csv("found.csv", index=False)
    named = ["--query-column", "a", "--id-column", "b"]
    assert "give --ids one-based" in run("found.csv", *named).out
    assert run("found.csv", *named, "--ids", "one-based", "--json").json["per_query"] == RECALLS


def test_the_report_shows_texts(run):
    np.save("found.npy", LABELS["text"][FOUND])
    pd.DataFrame({"text": ["<i>asked"] * 30, "embedding": list(QUERIES)}).to_parquet("queries.parquet")
    for queries, has_text in (("queries.parquet", True), ("queries.npy", False)):
        assert run("found.npy", "--show", "text", "--report", "report.html", labels="text", queries=queries).code == 0
        page = Path("report.html").read_text()
        assert "&lt;b&gt;text" in page and ("&lt;i&gt;asked" in page) == has_text


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("1,2,3\n4,5,6\n", [], "found.csv has 2 rows, but the number of queries is 30"),
        ("0.5,0.75\n" * 30, [], "looks like a distance"),
        ("query,id\n0,1\n0,2,3\n", [], "line 3"),
        ("query,id\n77,1\n", [], "the query '77'"),
        ("query,a,b\n0,1,2\n", ["--query-column", "query"], "--id-column"),
        ("query,id\n0,abc\n", [], "--label"),
        ("query,id\n0,1\n", ["--id-column", "doc"], "doc"),
        ("query,id\n0,1\n", ["--recall", "90"], "from 0 to 1"),
        ("query,id\n0,1\n", ["--show", "text"], "--report"),
        ("query,id\n", [], "empty"),
        ("", [], "is empty"),
    ],
)
def test_bad_input(content, options, words, run):
    Path("found.csv").write_text(content)
    done = run("found.csv", *options)
    assert done.code == 2 and words in done.err
