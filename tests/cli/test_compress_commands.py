import csv
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import lowdist
from lowdist.formats.output import coords

NAMES = ["first", "a,b", "=c", "Zürich", *(f"c{at}" for at in range(20))]
LABELS = ["=1+1", "007", "<script>", *(f"row {at}" for at in range(297))]


@pytest.fixture
def rows(cli, rng):
    rows = (rng.standard_normal((300, 24)) * np.geomspace(4, 0.2, 24)).astype(np.float32)
    np.save("rows.npy", rows)
    return rows


@pytest.fixture
def small(cli, rows):
    assert cli("compress", "rows.npy", "--eps", 0.2, "-o", "rows.lowdist").code == 0
    return lowdist.load("rows.lowdist")


def write_table(path, rows, order=range(300)):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["id", *NAMES], *([LABELS[at], *rows[at].tolist()] for at in order)])


def true_eps(rows, decoded, metric="sqeuclidean"):
    return np.abs(pdist(decoded.astype(float), metric) / pdist(rows.astype(float), metric) - 1).max()


def test_the_json_describes_the_file(cli, rows):
    facts = cli("compress", "rows.npy", "--eps", 0.2, "-o", "rows.lowdist", "--json").json
    assert cli("decode", "rows.lowdist", "-o", "back.npy").code == 0
    assert facts["certificate"]["eps"] == pytest.approx(true_eps(rows, np.load("back.npy")), rel=1e-6)
    assert facts["certificate"]["eps"] <= 0.2
    assert 300 * facts["row_bytes"] <= facts["nbytes"] < facts["file_bytes"] == Path("rows.lowdist").stat().st_size
    assert (facts["input_row_bytes"], facts["passed"], set(facts["recall"])) == (96, True, {"value", "low", "high"})


def test_other_requests(cli, rows):
    assert cli("compress", "rows.npy", "--row-bytes", 12, "--json").json["row_bytes"] <= 12
    assert cli("compress", "rows.npy", "--recall", 0.9, "-k", 5, "--json").json["recall"]["low"] >= 0.9
    assert cli("compress", "rows.npy", "--row-bytes", 12, "--max-pairs", 0, "--json").json["certificate"] is None


def test_a_miss_leaves_the_earlier_file(cli, small):
    before = Path("rows.lowdist").read_bytes()
    ran = cli("compress", "rows.npy", "--eps", 0.01, "--row-bytes", 4, "-o", "rows.lowdist", "--json")
    assert (ran.code, ran.json["passed"], Path("rows.lowdist").read_bytes()) == (1, False, before)


def test_it_never_writes_more_than_the_input_took(cli, rows):
    np.save("few.npy", rows[:5])
    ran = cli("compress", "few.npy", "-o", "few.lowdist", "--report", "few.html")
    assert (ran.code, Path("few.lowdist").exists()) == (1, False)
    assert "cannot be compressed" in ran.err
    assert "<h1>No. These rows cannot be compressed" in Path("few.html").read_text()


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "npz", "npy", "zarr"])
def test_decoding_in_blocks_keeps_numbers_labels_and_names(cli, rows, suffix, monkeypatch):
    if suffix == "zarr":
        pytest.importorskip("zarr")
    write_table("rows.csv", rows)
    assert cli("compress", "rows.csv", "--label", "id", "-o", "rows.lowdist").code == 0
    monkeypatch.setattr(coords, "_BLOCK_NUMBERS", 24 * 7)
    assert cli("decode", "rows.lowdist", "-o", f"back.{suffix}").code == 0
    is_table = suffix in ("csv", "tsv", "parquet")
    back = lowdist.read(f"back.{suffix}", kind="points")
    np.testing.assert_array_equal(back.array, lowdist.load("rows.lowdist").decode())
    assert list(back.labels) == (LABELS if is_table or suffix == "npz" else list(range(300)))
    assert cli("search", "rows.lowdist", f"back.{suffix}", "-k", 1, "--json").json["labels"] == [[x] for x in LABELS]
    if suffix == "csv":
        assert Path("back.csv").read_text("utf-8-sig").startswith('label (guarded),first,"a,b",\'=c,Zürich,')


def test_the_label_column_gives_way_to_a_feature_of_its_name(cli):
    Path("in.csv").write_text("name,label,x\na,1,3\nb,2,5\n")
    lowdist.compress(lowdist.read("in.csv", label="name", columns=["label", "x"])).save("two.lowdist")
    assert cli("decode", "two.lowdist", "-o", "two.csv").code == 0
    assert Path("two.csv").read_text().startswith("label_,label,x\n")


def test_decoding_some_rows(cli, small):
    assert cli("decode", "rows.lowdist", "--rows", "7,0-2,299", "-o", "some.npy").code == 0
    np.testing.assert_array_equal(np.load("some.npy"), small.decode()[[7, 0, 1, 2, 299]])


def test_decoding_holds_one_block(cli, rows, monkeypatch):
    """By its growth, since a block's working memory depends on the threads."""
    monkeypatch.setattr(coords, "_BLOCK_NUMBERS", 1 << 15)
    peaks, sizes = [], []
    for copies in (100, 400):
        source, output = f"{copies}.lowdist", f"{copies}.npy"
        lowdist.compress(np.tile(rows, (copies, 4)), row_bytes=20, max_pairs=0).save(source)
        cli("decode", source, "--rows", "0-999", "-o", output)
        tracemalloc.start()
        assert cli("decode", source, "-o", output).code == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        sizes.append(Path(output).stat().st_size)
    assert peaks[1] - peaks[0] < (sizes[1] - sizes[0]) / 4
    assert peaks[1] < sizes[1] / 3


def test_search(cli, rows, small, rng):
    queries = rng.standard_normal((9, 24))
    np.save("queries.npy", queries)
    for extra, among in ((), small.decode()), (("--rerank", "rows.npy"), rows):
        found = cli("search", "rows.lowdist", "queries.npy", "-k", 3, *extra, "--json").json
        np.testing.assert_allclose(found["distances"], np.sort(cdist(queries, among))[:, :3], rtol=1e-6)
    found = cli("search", "rows.lowdist", "-k", 1, "--rerank", "rows.npy", "--json").json
    assert found["indices"] == cdist(rows, rows).argsort()[:, 1:2].tolist()


def test_audit_takes_the_files_own_settings_and_matches_labels(cli, rows):
    write_table("rows.csv", rows)
    write_table("turned.csv", rows, range(299, -1, -1))
    asked = "--label", "id", "--distance", "cosine", "--ignore-below", 0.4
    made = cli("compress", "rows.csv", *asked, "-o", "rows.lowdist", "--json").json["certificate"]
    ran = cli("audit", "turned.csv", "rows.lowdist", "--label", "id", "--eps", 0.1, "--json")
    assert "--distance cosine --ignore-below 0.4" in ran.err
    assert (ran.code, ran.json["certificate"]["eps"]) == (0, pytest.approx(made["eps"], rel=1e-6))
    assert ran.json["certificate"]["ignored"] == made["ignored"] > 0
    whole = cli("audit", "rows.npy", "rows.lowdist", "--ignore-below", 0, "--json").json["certificate"]
    assert whole["eps"] == pytest.approx(true_eps(rows, lowdist.load("rows.lowdist").decode(), "cosine"), rel=1e-6)
    assert "same order" in cli("search", "rows.lowdist", "--rerank", "turned.csv", "--label", "id").err


def test_adding(cli, rows, small, rng):
    more = rng.standard_normal((40, 24), np.float32)
    np.save("more.npy", more)
    small.save("other.lowdist")
    facts = cli("compress", "more.npy", "--add", "-o", "other.lowdist", "--json").json
    assert (facts["rows"], facts["covers_all_rows"], facts["certificate"]["exhaustive"]) == (340, False, False)
    np.testing.assert_array_equal(lowdist.load("other.lowdist").decode(slice(300)), small.decode())
    assert (
        "covers all rows" in cli("compress", "more.npy", "--add", "--originals", "rows.npy", "-o", "rows.lowdist").out
    )
    assert true_eps(np.vstack([rows, more]), lowdist.load("rows.lowdist").decode()) <= 0.2


def test_the_report(cli, rows, monkeypatch):
    monkeypatch.setattr("lowdist.api.compress_report._SAMPLE_ROWS", 200)
    assert cli("compress", "rows.npy", "--eps", 0.2, "--distance", "cosine", "--report", "page.html").code == 0
    page = Path("page.html").read_text()
    for text in ("<h1>Yes", "Recall against bytes", "worst pair against bytes", "a sample of 200 of the 300 rows"):
        assert text in page
    assert len(re.findall("<title>the result", page)) == 2


def test_on_a_cluster(cli, rows):
    distributed = pytest.importorskip("distributed")
    write_table("rows.csv", rows)
    cli("compress", "rows.csv", "--label", "id", "-o", "first.lowdist")
    cli("decode", "first.lowdist", "-o", "rows.parquet")
    with distributed.LocalCluster(
        n_workers=1, processes=False, dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
    ) as cluster:
        on = "--scheduler", cluster.scheduler_address
        assert cli("compress", "rows.parquet", *on, "-o", "rows.lowdist", "--report", "page.html").code == 0
        assert cli("audit", "rows.parquet", "rows.lowdist", "--eps", 0.1, *on).code == 0
    assert lowdist.load("rows.lowdist").labels == LABELS


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("compress rows.npy -o out.npy", "End the name in .lowdist"),
        ("compress rows.npy --report rows.npy", "rows.npy"),
        ("compress rows.npy --originals rows.npy", "goes with --add"),
        ("compress rows.npy --add", "Say which"),
        ("compress rows.npy --add -o none.lowdist", "Cannot read none.lowdist"),
        ("compress rows.npy --add --eps 0.1 -o rows.lowdist", "with --eps 0.2"),
        ("compress rows.npy --add --originals few.npy -o rows.lowdist", "few.npy has 5 x 24"),
        ("compress few.npy --distance cosine", "few.npy"),
        ("decode rows.npy -o out.npy", "not a compressed file"),
        ("decode rows.lowdist -o rows.lowdist", "rows.lowdist"),
        ("decode rows.lowdist -o out.npy --rows 300", "rows 0 to 299"),
        ("decode rows.lowdist -o out.npy --rows 5-2", "rising ranges"),
        ("decode cut.lowdist -o out.npy", "cut.lowdist is damaged"),
        ("search cut.lowdist", "cut.lowdist is damaged"),
        ("audit rows.npy cut.lowdist", "cut.lowdist is damaged"),
        ("search rows.lowdist --radius 1", "Leave out --radius"),
        ("search rows.lowdist --slack 1", "Leave out --slack"),
        ("search rows.lowdist --distance cosine", "compressed for euclidean"),
        ("search rows.npy --rerank rows.npy", "is for compressed files"),
        *(
            (command, "lowdist decode rows.lowdist")
            for command in (
                "compress rows.lowdist",
                "reduce rows.lowdist",
                "embed rows.lowdist",
                "check rows.lowdist",
                "audit rows.lowdist rows.npy",
                "index rows.lowdist -o out.lowdist",
                "duplicates rows.lowdist --radius 1",
                "apply rows.lowdist --dim 2 -o out.npy",
                "apply rows.npy rows.lowdist -o out.npy",
                "sketch show rows.lowdist",
            )
        ),
    ],
)
def test_refusals(cli, small, command, message):
    np.save("few.npy", np.zeros((5, 24)))
    Path("cut.lowdist").write_bytes(Path("rows.lowdist").read_bytes()[:-100])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    ran = cli(*command.split())
    assert ran.code == 2
    assert message in ran.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
