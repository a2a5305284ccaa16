"""`compress` with the user's queries: its recall against brute force, and what it says that the recall rests on."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import structured
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import lowdist
from lowdist import InputError, Points, TargetNotMet, compress
from lowdist.compression import methods
from lowdist.compression.compressed import data_of
from lowdist.compression.queries import DELTA, LATER_DELTA, GivenQueries, delta_of_test
from lowdist.compression.storage import to_saved

STOOD_IN = "stood in for queries"


@pytest.fixture(scope="module")
def rows():
    return structured(np.random.default_rng(3), 1000, 48, np.float32)


@pytest.fixture(scope="module")
def queries(rows):
    """They vary most where the rows vary little, so their neighbours are harder to keep than those of rows."""
    return rows.mean(axis=0) + np.random.default_rng(4).standard_normal((5000, 48)) * rows.std()


@pytest.fixture(scope="module")
def small(rows, queries):
    return compress(rows, recall=0.9, queries=queries[:1000])


def true_recall(rows, decoded, queries, distance="euclidean"):
    tables = (-queries @ side.T if distance == "dot" else cdist(queries, side, distance) for side in (rows, decoded))
    true, found = (np.argsort(table)[:, :10] for table in tables)
    return (true[:, :, None] == found[:, None]).sum() / true.size


def test_the_request_holds_for_further_queries_where_rows_mislead(rows, queries, small):
    further = true_recall(rows, small.decode(), queries[1000:])
    assert 0.9 <= small.recall.low <= further <= small.recall.high < 0.96
    assert small.queries == 700 and "on 700 of your queries" in str(small) and STOOD_IN not in str(small)
    by_rows = compress(rows, recall=0.9)
    assert true_recall(rows, by_rows.decode(), queries[1000:]) < 0.89
    assert by_rows.queries is None and STOOD_IN in str(by_rows) and STOOD_IN in by_rows._repr_html_()
    assert not {"queries", "row_errors"} & set(to_saved(data_of(by_rows)).parameters)


@pytest.mark.parametrize("distance", ["euclidean", "cosine", "dot"])
def test_for_a_fixed_size_all_queries_measure_and_change_no_byte(rows, queries, distance):
    result = compress(rows, row_bytes=20, distance=distance, queries=queries[:300])
    assert result.queries == 300
    assert result.recall.value == pytest.approx(true_recall(rows, result.decode(), queries[:300], distance))
    assert (result.decode() == compress(rows, row_bytes=20, distance=distance).decode()).all()


def test_no_test_query_chooses_the_size(rows, queries, monkeypatch):
    seen, real = [], GivenQueries.__init__

    def record(self, rows, metric, vectors, k):
        seen.append({row.tobytes() for row in vectors})
        real(self, rows, metric, vectors, k)

    monkeypatch.setattr(GivenQueries, "__init__", record)
    result = compress(rows, recall=0.8, queries=queries[:200])
    test, tuning = seen
    assert (len(test), len(tuning)) == (140, 60) and not test & tuning
    tested = np.array([np.frombuffer(row) for row in test])
    assert result.recall.value == pytest.approx(true_recall(rows, result.decode(), tested))


def test_all_tests_of_one_search_share_one_delta():
    assert LATER_DELTA + sum(map(delta_of_test, range(1, 10_000))) <= DELTA


@pytest.mark.parametrize("eps", [None, 0.5])
def test_a_failed_test_leads_to_a_finer_step(rows, queries, eps, monkeypatch):
    real = methods._level_for_recall
    monkeypatch.setattr(methods, "_level_for_recall", lambda problem: real(problem) + 6)
    result = compress(rows, recall=0.9, eps=eps, queries=queries[:1000])
    assert 0.9 <= result.recall.low <= true_recall(rows, result.decode(), queries[1000:]) and result.row_bytes < 60
    assert eps is None or np.abs(pdist(result.decode(), "sqeuclidean") / pdist(rows, "sqeuclidean") - 1).max() <= eps


def test_too_few_queries_are_told_how_many_suffice(rows, queries):
    with pytest.raises(InputError, match="you gave 30") as caught:
        compress(rows, recall=0.9, queries=queries[:30])
    needed = int(re.search(r"at least (\d+) queries", str(caught.value))[1])
    result = compress(rows, recall=0.9, queries=queries[:needed])
    assert result.recall.low >= 0.9 and result.row_bytes < 96 and "More queries" in str(result)
    with pytest.raises(InputError, match=f"at least {needed} queries"):
        compress(rows, recall=0.9, queries=queries[: needed - 1])
    with pytest.raises(InputError, match="cannot be shown"):
        compress(rows, recall=0.99999, queries=queries)


def test_a_miss_says_what_its_recall_rests_on(rows, queries):
    for given, scope in ((None, STOOD_IN), (queries[:200], "on 200 of your queries")):
        with pytest.raises(TargetNotMet, match=scope) as caught:
            compress(rows, recall=0.9, row_bytes=8, queries=given)
        assert scope in str(caught.value.best)


def test_the_statement_survives_saving_and_pickling(small, tmp_path):
    small.save(tmp_path / "small.lowdist")
    for again in (lowdist.load(tmp_path / "small.lowdist"), pickle.loads(pickle.dumps(small))):
        assert (str(again), again.queries, again.notes) == (str(small), 700, small.notes)


def test_the_statement_follows_added_rows(rows, queries, small, caplog):
    grown = pickle.loads(pickle.dumps(small))
    grown.add(rows[:5] + 1)
    assert grown.recall is grown.queries is None and "your queries" not in str(grown)
    grown, old = pickle.loads(pickle.dumps(grown)), np.vstack([rows, rows[:5] + 1])
    with pytest.raises(InputError, match="Give originals too"):
        grown.add(rows[:1], queries=queries)
    grown.add(rows[:0], originals=old)
    assert "Your queries were not stored" in caplog.text
    assert grown.queries is None and STOOD_IN in str(grown) and "your queries" not in str(grown)
    grown.add(rows[:0], originals=old, queries=queries[:500])
    assert grown.queries == 350 and grown.recall.low >= 0.9


def test_queries_are_read_as_search_reads_them(rows, queries):
    names, some = [f"c{at}" for at in range(48)], queries[:50]
    expected = compress(rows, row_bytes=20, queries=some).recall
    shuffled = pd.DataFrame(some, columns=names)[names[::-1]]
    assert compress(pd.DataFrame(rows, columns=names), row_bytes=20, queries=shuffled).recall == expected
    assert compress(rows, row_bytes=20, queries=sparse.csr_array(some)).recall == expected
    unit = Points(rows, normalize=True)
    scaled = compress(unit, row_bytes=20, queries=some * 100)
    assert scaled.recall.value == pytest.approx(lowdist.recall(unit, scaled, queries=some).value)
    assert "100% of your queries are among the rows" in str(compress(rows, row_bytes=20, queries=rows[:50]))
    for bad in (some[:, :5], some[:0], some * np.nan, 100):
        with pytest.raises(InputError, match="queries"):
            compress(rows, row_bytes=20, queries=bad)


def test_the_command_its_report_and_info_name_the_queries(cli, rows, queries):
    np.save("rows.npy", rows[:400])
    np.save("new.npy", rows[400:450])
    np.save("queries.npy", queries[:300])
    given = "--queries", "queries.npy", "-o", "rows.lowdist"
    made = cli("compress", "rows.npy", "--recall", 0.8, *given, "--report", "page.html", "--json").json
    assert (made["queries"], made["tuning_queries"], made["max_row_error"]) == (210, 90, None)
    page = Path("page.html").read_text()
    assert "on 210 of your queries" in page and STOOD_IN not in page
    assert "on 210 of your queries" in cli("info", "rows.lowdist").out
    assert cli("compress", "new.npy", "--add", *given).code == 2
    assert cli("compress", "new.npy", "--add", "--originals", "rows.npy", *given, "--json").json["queries"] == 210
    assert cli("compress", "rows.npy", "--row-bytes", 20, "--report", "page.html", "--json").json["queries"] is None
    assert all(STOOD_IN in tip for tip in re.findall("<title>[^<]*recall[^<]*", Path("page.html").read_text()))
