from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from oracles import search_recall, structured


def write(name, rows, **columns):
    pq.write_table(pa.table({**columns, "embedding": list(rows)}), name)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def models(cli, rng):
    rows, queries, ids = structured(rng, 400, 16), structured(rng, 200, 16), [f"doc-{at}" for at in range(400)]
    coords = rows + 0.01 * rng.standard_normal(rows.shape)
    coords[395:] *= -1
    texts = [f"<script>text {at}</script> & more" for at in range(400)]
    write("old.parquet", rows, id=ids, language=["en"] * 395 + ["<b>fr"] * 5, text=texts)
    write("new.parquet", coords[::-1], id=ids[::-1])
    np.save("queries.npy", queries)
    np.save("turned.npy", -queries)
    return rows, coords, queries


def test_the_gate_is_the_low_end_and_only_there_if_asked_for(cli, models):
    rows, coords, queries = models
    command = "audit", "old.parquet", "new.parquet", "--queries", "queries.npy", "--json"
    plain = cli(*command)
    value, low, _ = plain.json["recall"].values()
    assert (plain.code, plain.json["passed"], plain.json["queries"]) == (0, None, 200)
    assert value == pytest.approx(search_recall(rows, queries, coords, queries, 10))
    assert [cli(*command, "--recall", limit).code for limit in (low - 1e-6, low + 1e-6, 1.5)] == [0, 1, 2]
    assert "More queries narrow that" in cli(*command[:-1], "--recall", value).out
    assert cli(*command, "--recall", 0.5, "--eps", 0.01).json["passed"] is False


def test_each_side_takes_its_own_queries(cli, models):
    rows, _, queries = models
    np.save("turned_rows.npy", -rows)
    run = cli(
        "audit", "old.parquet", "turned_rows.npy", "--queries", "queries.npy", "--coord-queries", "turned.npy", "--json"
    )
    assert run.json["recall"]["value"] == 1
    assert run.json["cross_recall"]["value"] == pytest.approx(search_recall(rows, queries, rows, -queries, 10))


def test_the_report_names_rows_and_groups_and_keeps_text_as_text(cli, models):
    options = "--by", "language", "--show", "text", "--report", "audit.html", "--recall", 0.99, "--json"
    run, page = cli("audit", "old.parquet", "new.parquet", *options), Page("audit.html")
    assert {row["label"] for row in run.json["worst_rows"][:5]} == {f"doc-{at}" for at in range(395, 400)}
    assert [(group["name"], group["rows"]) for group in run.json["groups"]] == [("<b>fr", 5), ("en", 395)]
    assert not page.tags & {"script", "b"}
    assert "No: searches for the rows find" in page.text
    for row in run.json["worst_rows"][:5]:
        for at in (row["position"], *row["old_neighbors"], *row["new_neighbors"]):
            assert f"<script>text {at}</script> & more" in page.text
    for pair in run.json["stretched_pairs"][:3] + run.json["shrunk_pairs"][:3]:
        assert all(label in page.text for label in pair["labels"])


def test_common_rows_keep_their_own_groups_and_labels(cli, models):
    write("some.parquet", models[1][100:], id=[f"doc-{at}" for at in range(100, 400)])
    refused = cli("audit", "old.parquet", "some.parquet")
    assert (refused.code, "'doc-0'" in refused.err, "--common" in refused.err) == (2, True, True)
    facts = cli("audit", "old.parquet", "some.parquet", "--common", "--by", "language", "--json").json
    assert (facts["unmatched"], [group["rows"] for group in facts["groups"]]) == ([100, 0], [5, 295])
    assert all(row["label"] == f"doc-{row['position']}" and row["position"] >= 395 for row in facts["worst_rows"][:5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("old.parquet", "new.parquet", "--by", "tenant"), "tenant"),
        (("queries.npy", "turned.npy", "--by", "language"), "not a table"),
        (("old.parquet", "new.parquet", "-k", 399, "--recall", 0.9), "cannot fail"),
        (("old.parquet", "new.parquet", "--show", "text"), "--report"),
        (("old.parquet", "new.parquet", "--queries", "none.npy"), "none.npy"),
        (("old.parquet", "new.parquet", "--queries", "queries.npy", "--report", "queries.npy"), "queries.npy"),
    ],
)
def test_bad_options(cli, models, arguments, message):
    run = cli("audit", *arguments)
    assert (run.code, message in run.err) == (2, True)
