"""The figures of `advise` against brute force, its choices, and its commands run for real."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from oracles import distances, sparse_rows, structured
from scipy.spatial.distance import cdist, pdist

import lowdist
from lowdist.advice import advise as advise_module
from lowdist.advice import sample as sampling
from lowdist.advice.choice import Goal
from lowdist.advice.option import Option
from lowdist.reduction.for_recall.tuning import EFFORTS
from lowdist.spaces.points import PointSet

K = 5


@pytest.fixture(scope="module", autouse=True)
def short_fits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(EFFORTS, "fast", EFFORTS["fast"]._replace(steps=4))
        yield


@pytest.fixture(autouse=True)
def without_faiss(monkeypatch):
    monkeypatch.setattr(advise_module, "has_faiss", lambda: False)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


class Truth:
    """Brute force, on the rows and queries that `advise` draws."""

    def __init__(self, given, distance):
        sample = sampling.draw_sample(PointSet(given), K, distance, 0, "")
        self.stored, self.queries = np.split(sample.positions, [sample.stored])
        self.given, self.distance = given, distance
        self.rows = self.compared(given)
        self.nearest = self.search(self.rows[self.stored], self.rows[self.queries])

    def compared(self, rows):
        rows = np.asarray(rows, np.float64)
        return unit(rows) if self.distance == "cosine" else rows

    def search(self, stored, queries):
        return np.argsort(cdist(self.compared(queries), self.compared(stored)), axis=1)[:, :K]

    def share(self, found):
        return np.mean([np.isin(true, row).mean() for true, row in zip(self.nearest, found, strict=True)])

    def recall(self, coords):
        return self.share(self.search(coords[self.stored], coords[self.queries]))

    def eps(self, coords):
        return np.abs((distances(self.compared(coords)) / distances(self.rows)) ** 2 - 1).max()


@pytest.fixture(scope="module", params=["euclidean", "cosine"])
def case(request):
    given = structured(np.random.default_rng(3), 300, 32, np.float32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(advise_module, "has_faiss", lambda: False)
        advice = lowdist.advise(given, k=K, distance=request.param)
    return advice, Truth(given, request.param)


def named(advice, name):
    (option,) = (option for option in advice.options if option.name == name)
    return option


def in_original_unit(result):
    return result.coords.astype(np.float64) * (getattr(result.map, "step", None) or 1)


def test_rounding_truncation_pca_and_projection_match_brute_force(case):
    advice, truth = case
    rows = truth.rows
    centred = rows - (0 if truth.distance == "cosine" else rows[truth.stored].mean(axis=0))
    axes = np.linalg.svd(centred[truth.stored], full_matrices=False)[2]
    expected = {
        "float16": (64, rows.astype(np.float16)),
        "truncation 16 x float32": (64, rows[:, :16]),
        "PCA 8 x float32": (32, centred @ axes[:8].T),
        "random projection 16 x float32": (64, rows @ lowdist.Projection(32, 16).matrix().T),
    }
    for name, (size, coords) in expected.items():
        option = named(advice, name)
        assert option.row_bytes == size
        assert option.recall.low <= option.recall.value <= option.recall.high
        assert option.recall.value == pytest.approx(truth.recall(coords)), name
        assert option.eps == pytest.approx(truth.eps(coords), rel=1e-3), name


def test_sign_bits_lie_between_their_worst_and_best_order_of_ties(case):
    advice, truth = case
    bits = truth.given > 0
    hamming = cdist(bits[truth.queries], bits[truth.stored], "hamming")
    of_true, ordered = np.take_along_axis(hamming, truth.nearest, 1), np.sort(hamming, axis=1)
    for name, length in (("sign bits", K), ("sign bits, rerank 50", 50)):
        option, last = named(advice, name), ordered[:, [length - 1]]
        assert option.row_bytes == 4
        assert (of_true < last).mean() <= option.recall.value <= (of_true <= last).mean()
    assert not named(advice, "sign bits, rerank 50").unbeaten


def test_every_call_gives_what_its_line_says(case):
    advice, truth = case
    runnable = [option for option in advice.options if option.command]
    assert {option.family.split()[0] for option in runnable} == {"rounding", "reduce", "compress"}
    for option in runnable:
        whole, part = (
            eval(option.command, {"lowdist": lowdist, "data": data})
            for data in (truth.given, truth.given[truth.stored])
        )
        queries = truth.given[truth.queries]
        if option.is_plain:
            size, coords = whole.coords[0].nbytes, in_original_unit(whole)
            found = truth.search(part.coords, part.map.transform(queries))
        else:
            size, coords, found = whole.row_bytes, whole.decode(), truth.search(part.decode(), queries)
        assert option.row_bytes == size, option.name
        assert option.eps == pytest.approx(truth.eps(coords), rel=1e-3), option.name
        assert option.recall.value == pytest.approx(truth.share(found), abs=0.02), option.name  # int8 has ties.


def test_unbeaten_options_are_the_pareto_front(case):
    options = [option for option in case[0].options if not option.needs_originals]
    costs = np.array([(option.row_bytes, -option.recall.value, option.eps) for option in options])
    for option, own in zip(options, costs, strict=True):
        assert option.unbeaten == (not ((costs <= own).all(axis=1) & (costs < own).any(axis=1)).any())


def test_the_text_ends_with_a_command_and_the_page_has_every_option(case, tmp_path):
    advice = case[0]
    assert advice.smallest is not advice.plain and str(advice).endswith(advice.smallest.command)
    assert "all 44,850 pairs" in str(advice)
    advice.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert all(f"<title>{option.name}: " in page and option.name in advice._repr_html_() for option in advice.options)


def test_it_says_when_plain_rounding_wins(rng):
    advice = lowdist.advise(rng.standard_normal((200, 16), np.float32), k=K)
    assert advice.plain.name == "int8"
    assert "plain rounding wins" in advice.to_dict()["verdict"].lower()


def test_faiss_has_the_figures_of_its_own_index(rng, monkeypatch):
    faiss = pytest.importorskip("faiss")
    monkeypatch.setattr(advise_module, "has_faiss", lambda: True)
    given = structured(rng, 200, 16, np.float32)
    advice, truth = lowdist.advise(given, k=K), Truth(given, "euclidean")
    index = faiss.index_factory(16, "SQ4")
    index.train(given[truth.stored])
    index.add(given[truth.stored])
    option = named(advice, "faiss SQ4")
    assert option.row_bytes == 8
    assert option.recall.value == pytest.approx(truth.share(index.search(given[truth.queries], K)[1]))
    assert option.eps == pytest.approx(truth.eps(index.sa_decode(index.sa_encode(given))), rel=1e-4)
    assert "pip install" not in str(advice)


def test_without_faiss_it_says_how_to_get_it(case):
    assert not any(option.family.startswith("faiss") for option in case[0].options)
    assert "pip install faiss-cpu" in str(case[0])


def test_sampling_is_reported_and_the_commands_hold_on_all_rows(rng, monkeypatch):
    monkeypatch.setattr(sampling, "_MAX_STORED", 400)
    given = structured(rng, 1500, 32, np.float32)
    advice = lowdist.advise(given, k=K, recall=0.7)
    assert advice.sampled
    assert "from a sample: 400 of the 1,500 rows" in str(advice)
    for option in (advice.plain, advice.smallest):
        assert eval(option.command, {"lowdist": lowdist, "data": given}).recall.value >= 0.7
    kept = eval(advice.to_dict()["advised"]["every_distance"]["command"], {"lowdist": lowdist, "data": given})
    assert np.abs(pdist(kept.decode(), "sqeuclidean") / pdist(given, "sqeuclidean") - 1).max() <= 0.2


def test_a_fixed_size_that_barely_passes_on_a_sample_is_not_advised():
    def option(recall, **more):
        estimate = lowdist.Estimate(recall, recall - 0.008, recall + 0.008)
        return Option(name="", row_bytes=8, recall=estimate, eps=1, family="", shared_bytes=0, dtype=None, **more)

    sampled, whole = Goal(0.9, 60_000, True, 10_000), Goal(0.9, 11_000, False, 10_000)
    assert not sampled.is_met_by(option(0.911))  # Such a map of Fashion-MNIST had 0.855 on all rows.
    assert sampled.is_met_by(option(0.911, holds_recall=True))
    assert sampled.is_met_by(option(0.98))
    assert whole.is_met_by(option(0.911))
    assert not any(goal.is_met_by(option(0.89, holds_recall=True)) for goal in (sampled, whole))


def test_help_and_manual_give_the_size_of_the_sample(cli):
    sample = sampling.draw_sample(PointSet(np.ones((20_000, 1))), K, "euclidean", 0, "")
    for text in (
        cli("advise", "--help").out,
        (Path(__file__).parents[2] / "docs/reference/advise.md").read_text("utf-8"),
    ):
        assert f"{len(sample.positions):,}" in text
        assert f"{sample.stored:,}" in text


AWKWARD = {
    "three rows": lambda rng: rng.standard_normal((3, 8)),
    "one column": lambda rng: rng.standard_normal((100, 1)),
    "wide": lambda rng: rng.standard_normal((20, 300), np.float32),
    "constant": lambda rng: np.ones((100, 8), np.float32),
    "duplicates": lambda rng: np.repeat(rng.standard_normal((10, 16)), 10, axis=0),
    "bytes": lambda rng: rng.integers(1, 256, (100, 16), np.uint8),
    "integers": lambda rng: rng.integers(-(10**6), 10**6, (100, 16)),
    "halves": lambda rng: rng.standard_normal((100, 16)).astype(np.float16),
    "sparse": lambda rng: sparse_rows(rng, 100, 500, 20),
    "huge": lambda rng: rng.standard_normal((100, 8)) * 1e100,
    "minute": lambda rng: rng.standard_normal((100, 8)) * 1e-100,
}


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_rows_get_advice_that_runs(kind, distance, rng, tmp_path, monkeypatch, caplog):
    monkeypatch.undo()  # With faiss, if it is there.
    given = AWKWARD[kind](rng)
    advice = lowdist.advise(given, distance=distance)
    assert not [record for record in caplog.records if "Compiling" not in record.message]
    facts = json.loads(json.dumps(advice.to_dict(), allow_nan=False))
    assert facts["verdict"].split()[0] in str(advice)
    advice.report(tmp_path / "page.html")
    for option in advice.options:
        assert option.row_bytes < facts["input_row_bytes"]
        assert 0 <= option.recall.low <= option.recall.value <= option.recall.high <= 1
    for option in filter(None, (advice.plain, advice.smallest)):
        result = eval(option.command, {"lowdist": lowdist, "data": given})
        assert result.certificate.eps == option.eps


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (np.ones((2, 4)), {}, "at least 3"),
        (np.array([[1, 2], [np.nan, 1], [3, 4]]), {}, "(?i)row 1"),
        (np.array([[1, 2], [3, 4], [0, 0]]), {"distance": "cosine"}, "row 2.*all zeros"),
        (np.eye(4), {"distance": "manhattan"}, "distance"),
        (np.eye(4), {"k": 0}, "k must"),
        (np.eye(4), {"recall": 90}, "recall"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises(lowdist.InputError, match=message):
        lowdist.advise(rows, **options)


@pytest.mark.parametrize(("name", "reading"), [("my rows.npy", []), ("rows.csv", ["--label", "id"])])
def test_every_printed_command_runs_and_gives_its_figures(name, reading, cli, rng):
    given = structured(rng, 300, 32, np.float32)
    if reading:
        lines = [f"{at},{','.join(map(str, row))}" for at, row in enumerate(given)]
        Path(name).write_text("\n".join([",".join(["id", *(f"x{at}" for at in range(32))]), *lines]))
    else:
        np.save(name, given)
    advice = cli("advise", name, *reading, "--distance", "cosine", "-k", K, "--report", "advice.html", "--json")
    assert advice.code == 0
    assert Path("advice.html").exists()
    runnable = [option for option in advice.json["options"] if option["command"]]
    assert len(runnable) >= 8
    for option in runnable:
        result = cli(*shlex.split(option["command"])[1:], "--json")
        assert result.code == 0, (option["command"], result.err)
        assert result.json["row_bytes"] == pytest.approx(option["row_bytes"], rel=0.02), option["name"]
        assert result.json["certificate"]["eps"] == pytest.approx(option["eps"], rel=1e-3), option["name"]
        printed, advised = result.json["recall"], option["recall"]  # From different queries.
        assert printed["low"] <= advised["high"] and advised["low"] <= printed["high"], option["name"]
    last = shlex.split(cli("advise", name, *reading).out.splitlines()[-1])
    assert not Path(last[last.index("-o") + 1]).exists()


@pytest.fixture
def only_the_index(monkeypatch):
    """Skip the other methods, which would take most of the time on this many rows."""
    for name in ("reduce_methods", "compress_methods", "baseline_methods"):
        monkeypatch.setattr(advise_module, name, lambda *_: ())


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_the_index_has_the_figures_of_its_own_call_and_search(distance, rng, only_the_index, tmp_path):
    given = structured(rng, 1500, 32, np.float32)
    advice, truth = lowdist.advise(given, k=K, distance=distance, recall=0.8), Truth(given, distance)
    option, queries = advice.serving, given[truth.queries]
    whole, part = (eval(option.command, {"lowdist": lowdist, "data": data}) for data in (given, given[truth.stored]))
    assert (option.row_bytes, option.total_bytes(1500)) == (whole.row_bytes, whole.nbytes)
    assert option.eps == pytest.approx(truth.eps(whole.decode()), rel=1e-3)
    assert option.recall.value == pytest.approx(truth.share(part.search(queries, K).indices))
    assert option.recall.value < truth.share(truth.search(part.decode(), queries))  # The lists lose some.
    assert advice.smallest is None and advice.to_dict()["advised"]["every_distance"] is None
    assert "For serving searches, and for the fewest bytes:" in str(advice) and "no command" not in str(advice)
    advice.report(tmp_path / "page.html")
    assert f"<title>{option.name}: " in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("distinct", [1500, 7])
def test_the_index_command_runs_whatever_the_labels(distinct, cli, rng, only_the_index, monkeypatch):
    monkeypatch.setattr(sampling, "_MAX_STORED", 1100)
    lowdist.write(structured(rng, 1500, 32, np.float32), "rows.csv", labels=[f"n{at % distinct}" for at in range(1500)])
    points = lowdist.read("rows.csv", kind="points")
    advice = cli("advise", "rows.csv", "--recall", 0.8, "-k", K, "--seed", 3, "--distance", "cosine", "--json").json
    words = shlex.split(advice["advised"]["serving"]["command"])
    assert advice["sampled"] and ("--no-labels" in words) == (distinct < 1500)
    assert cli(*words[1:]).code == 0
    call = lowdist.advise(points, recall=0.8, k=K, seed=3, distance="cosine").serving.command
    assert call.startswith("lowdist.CompactIndex(data, recall=0.8, distance='cosine', k=5, seed=3")
    for index in (lowdist.load(words[-1]), eval(call, {"lowdist": lowdist, "data": points})):
        assert index.recall.low >= 0.8 and index.distance == "cosine"
        assert index.labels[8] == ("n8" if distinct == 1500 else 8)


@pytest.mark.parametrize(
    ("shape", "recall", "reason"),
    [
        ((1248, 8), 0.9, "999 rows that were searched are too few"),
        ((1500, 8), 0.99, "too few"),  # The index would hold plain rows.
        ((5200, 8), 0.999, "too few"),  # It would raise TargetNotMet.
        ((20, 1537), 0.9, "more than 1,536 numbers"),
        ((1500, 2), 0.8, "no smaller than the input"),
    ],
)
def test_the_index_is_left_out_with_a_reason(shape, recall, reason, rng, only_the_index):
    advice = lowdist.advise(rng.standard_normal(shape, np.float32), recall=recall)
    assert advice.serving is None and "For serving" not in str(advice)
    assert reason in advice.to_dict()["left_out"][f"compact index recall {recall}"]
