"""`ignore_below` and cosines in an audit, against a list of all distances."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import lowdist
from lowdist.certificates.certify import certify
from lowdist.certificates.pairs.sweep import Comparison
from lowdist.distances.norms import computer_for
from lowdist.search.exact import ignored


def near_duplicates(count=1500, width=20):
    """Copies, near copies and distinct rows; and coordinates that wreck only the close pairs."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((count, width))[rng.integers(count // 2, size=count)]
    rows[::3] += 0.01 * rng.standard_normal(rows[::3].shape)
    rows[-count // 5 :] = rows[1]
    coords = np.round(rows * 8) / 8
    coords[-3:] += 0.02
    return rows, coords


def assert_true(certificate, before, after, limit):
    close = before < limit
    ratios = after[~close] / before[~close]
    assert (certificate.ignore_below, certificate.ignored) == (limit, close.sum())
    assert certificate.ignored_apart == pytest.approx(after[close].max(initial=0), rel=1e-9)
    assert certificate.expansion == pytest.approx(ratios.max(), rel=1e-9)
    assert certificate.contraction == pytest.approx(1 / ratios.min(), rel=1e-9)


@pytest.mark.parametrize("most_tiled", [0, 10**6])
@pytest.mark.parametrize("limit", [0.5, 4.0])
def test_close_pairs_are_left_out_and_counted(monkeypatch, most_tiled, limit):
    monkeypatch.setattr(ignored, "_MAX_TILED_ROWS", most_tiled)
    rows, coords = near_duplicates()
    comparison = Comparison(computer_for(rows, "l2"), computer_for(coords, "l2"), ignore_below=limit)
    certificate = ignored.ignored_by_join(comparison, rows).add_to(certify(comparison, 10**9, 0.01, 0), limit)
    assert_true(certificate, pdist(rows), pdist(coords), limit)


def unit(rows):
    rows = np.asarray(rows, np.float64)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("form", ["dense", "sparse", "dask", "l1", "table"])
def test_audit_ignores_close_pairs_of_any_space(form):
    rows, coords = near_duplicates(700)
    before = pdist(rows, "cityblock" if form == "l1" else "euclidean")
    space = {
        "dense": rows,
        "sparse": sparse.csr_array(rows),
        "dask": da.from_array(rows, chunks=(150, -1)),
        "l1": lowdist.Points(rows, norm="l1"),
        "table": lowdist.Distances(squareform(before)),
    }[form]
    assert_true(lowdist.audit(space, coords, norm="l1", ignore_below=4), before, pdist(coords, "cityblock"), 4)


def test_a_dask_block_may_hold_only_copies():
    rows = near_duplicates(900)[0]
    rows[400:] = rows[0]
    found = lowdist.audit(da.from_array(rows), rows[:, :9], ignore_below=0.5)
    assert_true(found, pdist(rows), pdist(rows[:, :9]), 0.5)


def test_a_pair_at_the_limit_keeps_its_ratio():
    graph, coords = lowdist.Graph([(a, a + 1) for a in range(599)]), np.random.default_rng(0).random((600, 2))
    line = np.arange(600.0)[:, None]
    for space in (graph, line):
        assert_true(lowdist.audit(space, coords, ignore_below=3), pdist(line), pdist(coords), 3)


def test_a_sample_counts_all_ignored_pairs_or_is_refused():
    rows, coords = near_duplicates()
    found = lowdist.audit(rows, coords, ignore_below=0.5, max_pairs=5000)
    assert not found.exhaustive and found.ignored == (pdist(rows) < 0.5).sum() and found.eps < 1
    for space in (sparse.csr_array(rows), da.from_array(rows), lowdist.Graph([(a, a + 1) for a in range(1499)])):
        with pytest.raises(lowdist.InputError, match="max_pairs='all'"):
            lowdist.audit(space, coords, ignore_below=0.5, max_pairs=5000)


@pytest.mark.parametrize("limit", [0.5, 1e6])
def test_the_summary_and_the_report_mention_ignored_pairs(tmp_path, limit):
    rows, coords = near_duplicates(60)
    found = lowdist.audit(rows, coords, ignore_below=limit, report=tmp_path / "page.html")
    for text in (str(found), found._repr_html_(), (tmp_path / "page.html").read_text()):
        assert f"{found.ignored:,} pairs closer than" in text and "infinite" not in text


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda rows: da.from_array(rows, chunks=(70, -1))])
def test_cosine_scales_both_sides(form):
    rng = np.random.default_rng(0)
    rows = rng.integers(1, 99, (300, 12)).astype(np.float32)
    coords = (rows + rng.integers(-2, 3, rows.shape)).astype(np.float32)
    rows[-1], coords[-1] = 3 * rows[0], 7 * coords[0]
    found = lowdist.audit(form(rows), form(coords), distance="cosine")
    before, after = (pdist(side.astype(np.float64), "cosine") for side in (rows, coords))
    apart = before > 1e-12
    assert found.eps == pytest.approx(np.abs(after[apart] / before[apart] - 1).max(), rel=1e-9)
    assert found.coincident == 1 and "1 - cosine" in str(found)
    found = lowdist.audit(form(rows), form(coords), distance="cosine", ignore_below=0.3)
    assert_true(found, pdist(unit(rows)), pdist(unit(coords)), 0.3)
    coords[200] = 0
    with pytest.raises(lowdist.InputError, match="coords: row 200 "):
        lowdist.audit(form(rows), form(coords), distance="cosine")


@pytest.mark.parametrize(
    ("space", "options", "words"),
    [
        (np.eye(2), {"distance": "angle"}, "euclidean, cosine"),
        (np.eye(2), {"distance": "cosine", "norm": "l1"}, "not l1"),
        (lowdist.Graph([(0, 1)]), {"distance": "cosine"}, "between vectors"),
        (np.eye(2), {"ignore_below": np.nan}, "ignore_below must be"),
    ],
)
def test_bad_options_are_refused(space, options, words):
    with pytest.raises(lowdist.InputError, match=words):
        lowdist.audit(space, np.eye(2), **options)


def test_the_command_takes_both_kinds_of_distance(cli):
    rows, coords = near_duplicates(60)
    np.save("rows", rows), np.save("coords", coords), np.save("line", [[0.0], [2.0]])
    found = cli("audit", "rows.npy", "coords.npy", "--distance", "cosine", "--ignore-below", 0.1, "--json")
    assert found.json["certificate"] == lowdist.audit(rows, coords, distance="cosine", ignore_below=0.1).to_dict()
    Path("words.txt").write_text("abc\nbca\n")
    found = cli("audit", "words.txt", "line.npy", "--kind", "strings", "--distance", "hamming", "--json")
    assert found.json["certificate"]["contraction"] == 1.5
    assert "cosine" in cli("audit", "rows.npy", "coords.npy", "--distance", "cos").err
