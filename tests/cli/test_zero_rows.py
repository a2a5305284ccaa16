"""A row of zeros has no cosine, so there `--skip-invalid` leaves it out, and every other row keeps its id."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from oracles import structured
from scipy import sparse
from scipy.spatial.distance import cdist

import lowdist

GONE, SKIP = [3, 7, 40], "--skip-invalid"
KEPT = [at for at in range(120) if at not in GONE]


@pytest.fixture
def rows(cli, rng):
    rows = structured(rng, 120, 48, np.float32)
    rows[[3, 40]], rows[7, 5] = 0, np.nan
    frame = pd.DataFrame({"id": [f"r{at}" for at in range(120)], "page": range(120), "embedding": list(rows)})
    frame.to_parquet("rows.parquet")
    np.save("rows.npy", rows)
    sparse.save_npz("rows.npz", sparse.csr_array(np.where(np.isin(np.arange(120), GONE)[:, None], 0, rows)))
    return rows


@pytest.mark.parametrize(("file", "prefix"), [("rows.parquet", "r"), ("rows.npy", ""), ("rows.npz", "")])
def test_searches_find_the_neighbours_among_the_rest(file, prefix, rows, cli):
    nearest = np.array(KEPT)[cdist(rows[KEPT], rows[KEPT], "cosine").argsort(axis=1)[:, :2]]
    expected = [
        (f"{prefix}{own}", f"{prefix}{other}") for own, both in zip(KEPT, nearest, strict=True) for other in both
    ]
    assert cli("index", file, "--distance", "cosine", SKIP, "-o", "index.lowdist").code == 0
    assert cli("compress", file, "--distance", "cosine", SKIP, "-o", "small.lowdist").code == 0
    for source in ([file, "--distance", "cosine"], ["index.lowdist"], ["small.lowdist", "--rerank", file]):
        done = cli("search", source[0], file, *source[1:], "-k", "2", SKIP)
        assert [(line["query"], line["label"]) for line in csv.DictReader(io.StringIO(done.out))] == expected
        assert "all zeros" in done.err
    assert cli("audit", file, "small.lowdist", "--eps", "0.1", SKIP).code == 0
    for command, saved in (("index", "index.lowdist"), ("compress", "small.lowdist")):
        assert cli(command, file, "--add", SKIP, "-o", saved).code == 0
        assert list(lowdist.load(saved).labels) == 2 * [f"{prefix}{at}" for at in KEPT]


def test_kept_columns_stay_beside_their_rows(rows, cli):
    ending = [SKIP, "--keep", "page", "-o"]
    line = ["reduce", "rows.parquet", "--distance", "cosine", "--dim", "8", "--save-map", "map.lowdist"]
    assert cli(*line, *ending, "first.parquet").code == 0
    assert cli("apply", "rows.parquet", "map.lowdist", *ending, "second.parquet").code == 0
    for written in map(pd.read_parquet, ("first.parquet", "second.parquet")):
        assert written["page"].tolist() == KEPT and written["id"].tolist() == [f"r{at}" for at in KEPT]
        np.testing.assert_array_equal(np.stack(written["embedding"]), lowdist.load("map.lowdist").transform(rows[KEPT]))


@pytest.mark.parametrize(
    "line", ["duplicates --similarity 0.99", "advise --distance cosine", "index --normalize -o i.lowdist"]
)
def test_without_the_option_the_error_names_it(line, rows, cli):
    refused, skipped = cli(*line.split(), "rows.npz"), cli(*line.split(), "rows.npz", SKIP)
    assert refused.code == 2 and "row 3" in refused.err and SKIP in refused.err
    assert skipped.code == 0 and "skipped 3 rows of 120" in skipped.err


def test_zeros_stay_where_they_have_distances(rows):
    assert len(lowdist.read("rows.parquet", skip_invalid=True)) == 119
    assert len(lowdist.read("rows.parquet", skip_invalid=True, normalize=True)) == 117
