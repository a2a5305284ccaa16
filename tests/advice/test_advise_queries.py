"""`advise` with the user's queries and with dot products, against brute force; and its commands, run for real."""

import re
import shlex

import numpy as np
import pytest
from oracles import structured
from scipy import sparse
from scipy.spatial.distance import cdist

import lowdist
from lowdist.advice import advise as advise_module
from lowdist.advice.choice import Goal
from lowdist.advice.option import Option
from lowdist.advice.sample import draw_sample
from lowdist.reduction.for_recall.tuning import EFFORTS
from lowdist.spaces.points import PointSet

K = 5
ROWS = structured(np.random.default_rng(3), 300, 32, np.float32) * np.geomspace(0.5, 2, 300, dtype=np.float32)[:, None]
QUERIES = ROWS.mean(axis=0) + np.random.default_rng(4).standard_normal((400, 32), np.float32) * ROWS.std()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setitem(EFFORTS, "fast", EFFORTS["fast"]._replace(steps=4))
    monkeypatch.setattr(advise_module, "has_faiss", lambda: False)


def nearest(rows, queries, distance):
    rows, queries = rows.astype(np.float64), queries.astype(np.float64)
    return np.argsort(-queries @ rows.T if distance == "dot" else cdist(queries, rows, distance))[:, :K]


def share(true, found):
    return (true[:, :, None] == found[:, None]).sum() / true.size


@pytest.mark.parametrize("distance", ["euclidean", "cosine", "dot"])
def test_recalls_are_those_of_queries_that_no_method_got(distance):
    advice = lowdist.advise(ROWS, k=K, recall=0.8, distance=distance, queries=QUERIES)
    tuning, test, _ = draw_sample(PointSet(ROWS), K, distance, 0, "", QUERIES).queries
    assert len(np.unique(np.vstack([tuning, test]), axis=0)) == 400
    true, options = nearest(ROWS, test, distance), {option.name: option for option in advice.options}
    cut = share(true, nearest(ROWS[:, :16], test[:, :16], distance))
    assert options["truncation 16 x float32"].recall.value == pytest.approx(cut)
    for option in (option for option in advice.options if option.command):
        assert "queries=queries" in option.command and (distance == "euclidean" or distance in option.command)
        result = eval(option.command, {"lowdist": lowdist, "data": ROWS, "queries": tuning})
        if option.is_plain:
            found = nearest(result.coords, result.map.transform(test), distance)
        else:
            found = nearest(result.decode(), test, distance)
            assert option.row_bytes == result.row_bytes
        assert option.recall.value == pytest.approx(share(true, found), abs=0.01), option.name  # int8 has ties.
    facts = advice.to_dict()
    assert (facts["queries"], facts["tuning_queries"], facts["queries_given"]) == (200, 200, True)
    assert "on 200 of your queries" in facts["verdict"] and "stood in" not in str(advice)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_dot_products_have_no_eps_and_rows_stand_in(form, tmp_path):
    advice = lowdist.advise(form(ROWS), k=K, distance="dot")
    sample = draw_sample(PointSet(ROWS), K, "dot", 0, "")
    stored, queries = np.split(sample.given, [sample.stored])
    true, options = nearest(stored, queries, "dot"), {option.name: option for option in advice.options}
    axes = np.linalg.svd(stored.astype(np.float64), full_matrices=False)[2][:8].T
    found = nearest(stored @ axes, queries @ axes, "dot")
    assert options["PCA 8 x float32"].recall.value == pytest.approx(share(true, found))
    assert options["int8"].recall.value > 0.9
    facts = advice.to_dict()
    assert all(option["eps"] is None for option in facts["options"]) and "worst" not in str(advice)
    assert {"reduce", "compress by eps"} <= set(facts["left_out"]) and facts["advised"]["every_distance"] is None
    advice.report(tmp_path / "page.html")
    tooltips = re.findall("<title>[^<]*recall[^<]*", (tmp_path / "page.html").read_text())
    parts = [" ".join(part.split()) for part in str(advice).split("\n\n")[1:]]
    assert tooltips and all("stood in for queries" in text for text in (*tooltips, *parts))


def test_faiss_searches_by_dot_product(monkeypatch):
    faiss = pytest.importorskip("faiss")
    monkeypatch.setattr(advise_module, "has_faiss", lambda: True)
    advice = lowdist.advise(ROWS, k=K, distance="dot", queries=QUERIES)
    test = draw_sample(PointSet(ROWS), K, "dot", 0, "", QUERIES).queries.test
    index = faiss.index_factory(32, "SQ4", faiss.METRIC_INNER_PRODUCT)
    index.train(ROWS)
    index.add(ROWS)
    (option,) = (option for option in advice.options if option.name == "faiss SQ4")
    assert option.recall.value == pytest.approx(share(nearest(ROWS, test, "dot"), index.search(test, K)[1]))


def test_few_queries_show_nothing_and_it_says_so():
    with pytest.raises(lowdist.InputError, match="at least 40 queries"):
        lowdist.advise(ROWS, queries=QUERIES[:39])
    advice = lowdist.advise(sparse.csr_array(ROWS), queries=ROWS[:40])
    facts = advice.to_dict()
    assert advice.smallest is None and "Give more queries" in facts["verdict"]
    assert "and you gave 40" in facts["left_out"]["compress recall 0.9"]
    assert any("100% of your queries are among the rows" in note for note in facts["notes"])


def test_on_given_queries_a_fixed_size_needs_the_low_end():
    recall = lowdist.Estimate(0.91, 0.89, 0.93)
    option = Option(name="", row_bytes=8, recall=recall, eps=1, family="", shared_bytes=0, dtype=None)
    assert not Goal(0.9, 300, False, 300, has_queries=True).is_met_by(option)


@pytest.mark.parametrize("distance", ["cosine", "dot"])
def test_every_shell_command_runs(cli, distance):
    np.save("rows.npy", structured(np.random.default_rng(3), 1100, 32, np.float32))
    np.save("my queries.npy", structured(np.random.default_rng(3), 2000, 32, np.float32)[-1000:] + 0.1)
    request = "--distance", distance, "--recall", 0.7, "--queries", "my queries.npy"
    facts = cli("advise", "rows.npy", *request, "--json").json
    commands = [option["command"] for option in facts["options"] if option["command"]]
    assert any("--compact" in command for command in commands)
    for command in commands:
        assert f"--distance {distance} --queries 'my queries.npy'" in command
        ran = cli(*shlex.split(command)[1:])
        assert ran.code == 0 and "of your queries" in ran.out, command
