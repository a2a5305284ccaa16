"""Every entry point that claims something, crossed with awkward data, against brute force.

A new entry point joins by adding a function to CLAIMS.
"""

import re
import zlib
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import pytest
from oracles import assert_true_certificate, assert_true_fit, dense, distances, true_recall
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist, squareform

import lowdist
from lowdist import Points, TargetNotMet
from lowdist.advice import advise as trying
from lowdist.reduction.for_recall.tuning import EFFORTS
from lowdist.runtime.compiler import numpy_fallback
from lowdist.spaces.protocol import metric_space_of

TRAITS = ["plain", "timestamp", "scales", "offset", "twins", "near twins", "flat", "flat beside a price", "clusters"]
FORMS = ["float64", "float32", "float16", "integers", "sparse", "dask"]
RARELY = 1e-7  # The chance that a grid misses one query. With some 5,000 queries, a false alarm has one in 2,000.


class Case(NamedTuple):
    given: object  # What the user passes.
    rows: np.ndarray  # The same numbers in float64.
    rng: np.random.Generator

    @property
    def is_lazy(self):
        return isinstance(self.given, da.Array)


def awkward_values(trait, rng, largest):
    n, d = int(rng.integers(40, 90)), int(rng.choice([3, 9, 20]))
    rows = rng.standard_normal((n, d))
    if trait.startswith("flat"):
        rows = rng.standard_normal((n, 2)) @ rng.standard_normal((2, d))
    if trait in ("timestamp", "flat beside a price"):  # Rows that share the large value differ only in the rest.
        rows[:, 0] = largest / 100 * rng.integers(50, 60, n)
    elif trait == "scales":
        rows *= largest ** rng.uniform(-0.8, 0.8, d)
    elif trait == "offset":
        rows += np.sqrt(largest)
    elif trait == "clusters":
        rows[::2] += np.sqrt(largest)
    elif trait.endswith("twins"):
        rows[-12:] = rows[rng.integers(6, size=12)] * (1 + (trait != "twins") * rng.standard_normal((12, d)) / largest)
    return rows


def make_case(trait, form, claim):
    rng = np.random.default_rng(zlib.crc32(f"{trait} {form} {claim}".encode()))
    dtype = {"integers": np.int64, "sparse": np.float32, "dask": rng.choice(["f4", "f8"])}.get(form, form)
    values = awkward_values(trait, rng, {2: 3e3, 4: 1e8, 8: 1e13}[np.dtype(dtype).itemsize])
    values = (values * 30 if form == "integers" else values).astype(dtype)
    if form == "sparse":
        values[:, 2:] *= rng.random(values[:, 2:].shape) < 0.5 if trait == "plain" else 1
        return Case(sparse.csr_array(values), dense(values), rng)
    return Case(da.from_array(values, chunks=(25, -1)) if form == "dask" else values, dense(values), rng)


def ratios(old, new):
    with np.errstate(all="ignore"):
        return (new / old)[(old > 0) | (new > 0)]


def worst_eps(old, new):
    return np.abs(ratios(old, new) ** 2 - 1).max(initial=0)


def assert_true_words(text, old, new):
    """Printed figures are rounded outwards, and "exact" means it."""
    found = ratios(old, new)
    worst, noise = np.abs(found**2 - 1).max(), 1e-9
    if printed := re.search(r"Every distance is within .* \(eps ([\d.,e+-]+), distortion ([\d.,e+-]+)\)", text):
        eps, distortion = (float(figure.replace(",", "")) for figure in printed.groups())
        assert worst <= eps * (1 + noise) + noise and found.max() / found.min() <= distortion * (1 + noise)
    if re.search(r"\bexact", text.replace("exact arithmetic", "")):
        assert "Not checked" not in text and worst <= 1e-3


def assert_true_embedding(result, case, old):
    coords = dense(dask.compute(result.coords)[0])
    new = distances(coords, result.norm)
    if result.certificate:
        assert_true_certificate(result.certificate, old, new)
    assert_true_words(str(result), old, new)
    if hasattr(result.map, "matrix"):
        matrix, offset = result.map.matrix(), result.map.offset
        rounding = 64 * np.finfo(result.coords.dtype).eps * (np.abs(case.rows) @ np.abs(matrix.T)).max()
        np.testing.assert_allclose(case.rows @ matrix.T + offset, coords, atol=rounding, rtol=0)
    if result.recall:
        assert result.recall == pytest.approx([true_recall(squareform(old), squareform(new), 10)] * 3)
    if result.unseen:
        assert 0 <= result.unseen.share_outside <= 1 and np.isfinite(result.unseen.worst_eps)
    return worst_eps(old, new)


def audit_is_true(case):
    coords = (case.rows @ case.rng.standard_normal((case.rows.shape[1], 3))).astype(np.float32)
    for norm in ("l2", "l1"):
        found = lowdist.audit(case.given, coords, norm=norm)
        assert_true_certificate(found, distances(case.rows), distances(coords, norm))
        assert_true_words(str(found), distances(case.rows), distances(coords, norm))


def a_sampled_audit_is_true(case):
    coords = case.rows[:, 1:]
    found, old = lowdist.audit(case.given, coords, max_pairs=400, delta=1e-4), distances(case.rows)
    seen = ratios(old, distances(coords))
    beyond = (seen > found.expansion * (1 + 1e-9)) | (seen < (1 - 1e-9) / found.contraction)
    assert not found.exhaustive and beyond.sum() <= found.share_outside * len(old)
    assert found.coincident == (old == 0).sum() and np.isinf(found.contraction) == (seen == 0).any()


def ignored_pairs_are_true(case):
    coords = (case.rows @ case.rng.standard_normal((case.rows.shape[1], 3))).astype(np.float32)
    old, new = distances(case.rows), distances(coords)
    limit = 1.0001 * np.quantile(old[old > 0], 0.1)
    found, close = lowdist.audit(case.given, coords, ignore_below=limit), old < limit
    kept = new[~close] / old[~close]
    assert found.ignored == close.sum() and found.ignored_apart == pytest.approx(new[close].max(), rel=1e-9)
    assert (1 / found.contraction, found.expansion) == pytest.approx((kept.min(), kept.max()), rel=1e-9)


def a_cosine_audit_is_true(case):
    coords = case.rows + case.rng.standard_normal(case.rows.shape)
    old, new = (distances(side / np.linalg.norm(side, axis=1, keepdims=True)) for side in (case.rows, coords))
    found, kept = lowdist.audit(case.given, coords, distance="cosine", ignore_below=1e-7), old >= 1e-7
    assert found.ignored == (~kept).sum()
    assert found.eps == pytest.approx(np.abs((new[kept] / old[kept]) ** 2 - 1).max(initial=0), rel=1e-6, abs=1e-6)


def recall_is_true(case):
    coords = (case.rows @ case.rng.standard_normal((case.rows.shape[1], 3))).astype(np.float32)
    for norm in ("l2", "l1"):
        truth = true_recall(squareform(distances(case.rows)), squareform(distances(coords, norm)), 3)
        assert lowdist.recall(case.given, coords, k=3, norm=norm) == pytest.approx([truth] * 3)
        sampled = lowdist.recall(case.given, coords, k=3, norm=norm, queries=30, delta=1e-5)
        assert sampled.low - 1e-12 <= truth <= sampled.high + 1e-12


def compress_is_true(case):
    old = distances(case.rows)
    for request in ({"eps": 0.3}, {"row_bytes": 12}):
        try:
            result = lowdist.compress(case.given, **request)
            assert result.certificate.eps <= request.get("eps", np.inf)
            assert result.row_bytes <= request.get("row_bytes", np.inf)
        except TargetNotMet as miss:
            result = miss.best
            if "eps" in request:  # Rows decode as float32, so only what float32 itself loses is an excuse.
                assert worst_eps(old, distances(case.rows.astype(np.float32))) > 0.3
            else:  # An input smaller than the codes with their codebook is stored as it is.
                assert case.given.nbytes < 2500 and (result.decode() == case.rows).all()
        decoded = dense(result.decode())
        assert_true_certificate(result.certificate, old, distances(decoded))
        assert_true_words(str(result), old, distances(decoded))
        np.testing.assert_allclose(
            result.search(case.rows, 3).distances, np.sort(cdist(case.rows, decoded))[:, :3], rtol=1e-12
        )


def reduce_is_true(case):
    method = str(case.rng.choice(["auto", "pca", "gaussian"]))
    for request in ({"eps": 0.3}, {"dim": 2}, {"dim": 15}, {"eps": 0.3, "max_pairs": 0, "method": "auto"}):
        result = lowdist.reduce(case.given, effort="fast", **{"method": method, **request})
        assert assert_true_embedding(result, case, distances(case.rows)) <= request.get("eps", np.inf)
        assert result.dim <= request.get("dim", np.inf)


def plainly_rounded(rows, dtype):
    """What a user would store without lowdist: all columns, with one step for int8."""
    if dtype == "float32":
        return dense(rows.astype(np.float32))
    step = np.abs(rows).max() / 127
    return np.rint(rows / step) * step


def reducing_for_a_store_is_true(case):
    for dtype in ("int8", "float32"):
        cosine = bool(case.rng.integers(2))
        aims = [{"eps": 0.4}, {"dim": 2}] + [{"recall": 0.7}] * (len(case.rows) >= 60 and not case.is_lazy)
        request = {"distance": "cosine" if cosine else "euclidean", **aims[case.rng.integers(len(aims))]}
        rows = case.rows / np.linalg.norm(case.rows, axis=1, keepdims=True) if cosine else case.rows
        old = distances(rows)
        limit = max(1.0001 * np.quantile(old, 0.02), 1e-7)
        try:
            result = lowdist.reduce(case.given, dtype=dtype, ignore_below=limit, effort="fast", **request)
            assert result.certificate.eps <= request.get("eps", np.inf)
        except TargetNotMet as miss:  # Only right where the type itself is too coarse.
            result, plain = miss.best, distances(plainly_rounded(rows, dtype))
            if "eps" in request:
                assert result.certificate.eps > 0.4 and worst_eps(old[old >= limit], plain[old >= limit]) > 0.2
            else:
                untied = plain + 1e-9 * (plain.max() or 1) * case.rng.random(
                    len(plain)
                )  # A search breaks ties blindly.
                assert result.recall.low < 0.7 and true_recall(squareform(old), squareform(untied), 10) < 0.7
        coords, found, kept = dense(dask.compute(result.coords)[0]), result.certificate, old >= limit
        new = distances(coords / np.linalg.norm(coords, axis=1, keepdims=True) if cosine else coords * found.step)
        assert result.coords.dtype == dtype and found.ignored == (~kept).sum()
        assert found.eps == pytest.approx(np.abs((new[kept] / old[kept]) ** 2 - 1).max(initial=0), rel=1e-6, abs=1e-6)


def advice_is_true(case):
    """A line that has a call gives that call's bytes, and its worst pair by brute force."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trying, "has_faiss", lambda: False)
        patch.setitem(EFFORTS, "fast", EFFORTS["fast"]._replace(steps=2))
        runnable = [option for option in lowdist.advise(case.given, k=3).options if option.command]
        for option in runnable[case.rng.integers(3) :: 3]:
            result = eval(option.command, {"lowdist": lowdist, "data": case.given})
            if option.dtype is None:
                size, coords = result.row_bytes, dense(result.decode())
            else:
                size, coords = result.coords[0].nbytes, dense(result.coords) * result.certificate.step
            worst = np.abs(ratios(distances(case.rows), distances(coords)) ** 2 - 1).max()
            assert (option.row_bytes, option.eps) == pytest.approx((size, worst), rel=1e-6, abs=1e-6), option.name
            assert 0 <= option.recall.low <= option.recall.value <= option.recall.high <= 1


def embed_is_true(case):
    for request in ({}, {"max_pairs": 0}, {"norm": "linf", "method": "frechet"}):
        worst = assert_true_embedding(lowdist.embed(case.given, **request), case, distances(case.rows))
        assert worst <= 1e-3


def stress_is_true(case):
    old = distances(case.rows)
    result = lowdist.embed(case.given, aim="typical")
    assert_true_embedding(result, case, old)
    assert_true_fit(result, old, distances(result.coords))
    assert np.isfinite(result.certificate.distortion)


def held_out_figures_are_true(case):
    """The points that were held out are placed again through the public map, and measured by brute force."""
    norm = str(case.rng.choice(["l1", "l2", "linf"]))
    request = [{"dim": 2, "method": "refined"}, {"dim": 1, "aim": "typical"}][case.rng.integers(2)]
    result = lowdist.embed(case.given, norm=norm, **request)
    table, told = squareform(distances(case.rows)), result.held_out
    alone = np.flatnonzero((table == 0).sum(axis=1) == 1)
    held = np.random.default_rng([0, 6]).choice(alone, told.points, replace=False)
    stayed = np.setdiff1d(np.arange(len(table)), held)
    # The descent can end elsewhere after a change in the last bit, so it gets the space's own distances.
    given = metric_space_of(Points(case.given)).from_sources(held)[:, stayed]
    placed, old = result.map.transform(given, anchors=stayed), table[np.ix_(held, stayed)]
    new = cdist(placed, result.coords[stayed], {"l1": "cityblock", "l2": "euclidean", "linf": "chebyshev"}[norm])
    with np.errstate(divide="ignore"):
        found = (new / old).max(axis=1) / (new / old).min(axis=1)
    assert (told.others, told.median, told.worst) == pytest.approx((len(stayed), np.median(found), found.max()))
    np.testing.assert_allclose(result.map.distortions(given, placed, anchors=stayed), found, rtol=1e-6)
    if told.stress is not None:
        shares = np.square(new - old).sum(axis=1) / np.square(old).sum(axis=1)
        assert told.stress == pytest.approx(np.sqrt(shares.mean()), abs=1e-9)


def the_lower_bound_is_true(case):
    """The roots of Euclidean distances are Euclidean, and l1 rows of d columns fit l2 within the root of d."""
    roots = lowdist.Distances(np.sqrt(distances(case.rows)))
    assert lowdist.embed(roots, method="bourgain", dim=8).lower_bound == 1
    found = ratios(distances(case.rows, "l1"), distances(case.rows))
    bound = lowdist.embed(Points(case.given, norm="l1"), method="bourgain", dim=8).lower_bound
    assert 1 <= bound <= found.max() / found.min()


def check_is_true(case):
    found, old = lowdist.check(case.given), distances(case.rows)
    assert found.is_metric and found.is_euclidean
    # Fewer dimensions than the columns are claimed only if some fit; the principal ones of the secants then do.
    first, second = np.triu_indices(len(case.rows), 1)
    secants = (case.rows[first] - case.rows[second])[old > 0] / old[old > 0, None]
    strengths = np.linalg.svd(secants, compute_uv=False)
    assert np.square(strengths[found.euclidean_dim :]).sum() <= 1e-3 * len(secants)


def furthest_pair_is_true(case):
    for norm in ("l1", "l2", "linf"):
        i, j, distance = lowdist.furthest_pair(case.given, norm=norm)
        table = squareform(distances(case.rows, norm))
        assert distance == pytest.approx(table.max(), rel=1e-9) == table[i, j]


def index_is_true(case):
    index, table = lowdist.Index(case.given), cdist(case.rows, case.rows)
    found = index.search(case.given, 5)
    np.testing.assert_allclose(found.distances, np.sort(table, axis=1)[:, :5], rtol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(table, found.indices, 1), found.distances, rtol=1e-12)
    radius = np.quantile(table, 0.2) * (1 + 1e-10)
    for row, inside in zip(table, index.within(case.given, radius).indices, strict=True):
        assert set(np.flatnonzero(row < radius * (1 - 1e-13))) <= set(inside)
        assert (row[inside] <= radius * (1 + 1e-13)).all()


def the_compact_index_is_true(case):
    """With a few rows as queries, each many times over, the true mean recall is known."""
    many = np.repeat(np.arange(len(case.rows)), 1 + 1000 // len(case.rows))
    try:
        index = lowdist.CompactIndex(case.given[many], queries=case.rows[many[::3]], row_bytes=24, k=30, delta=1e-6)
    except lowdist.InputError as error:
        assert "times as far from the middle" in str(error)
        return
    table = cdist(case.rows[many[::3]], case.rows[many])
    found = np.take_along_axis(table, index.search(case.rows[many[::3]], 30).indices, 1)
    assert index.recall.low <= np.mean(found <= np.sort(table, axis=1)[:, [29]] * (1 + 1e-10)) <= index.recall.high


def filters_and_removals_are_true(case):
    index, table = lowdist.Index(case.given), cdist(case.rows, case.rows)
    removed, allowed = case.rng.choice(len(table), 8, replace=False), case.rng.random(len(table)) < 0.7
    index.remove(removed)
    found = index.search(case.given, 5, allow=allowed)
    table[:, removed] = table[:, ~allowed] = np.inf
    np.testing.assert_allclose(found.distances, np.sort(table, axis=1)[:, :5], rtol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(table, found.indices, 1), found.distances, rtol=1e-12)


def the_self_join_is_true(case):
    found, table = lowdist.Index(case.given).search(None, 5), cdist(case.rows, case.rows)
    np.fill_diagonal(table, np.inf)
    np.testing.assert_allclose(found.distances, np.sort(table, axis=1)[:, :5], rtol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(table, found.indices, 1), found.distances, rtol=1e-12)
    assert all(len(set(row)) == 5 for row in found.indices.tolist())


def duplicates_are_true(case):
    index, table = lowdist.Index(case.given), cdist(case.rows, case.rows)
    for radius in (0, np.quantile(table, 0.04) * (1 + 1e-10)):
        parts = connected_components(table <= radius)[1]
        groups = [np.flatnonzero(parts == part).tolist() for part in np.flatnonzero(np.bincount(parts) > 1)]
        assert [group.tolist() for group in index.duplicates(radius)] == sorted(groups)


def dot_products_are_true(case):
    found, table = lowdist.Index(case.given, distance="dot").search(case.given, 5), -case.rows @ case.rows.T
    rounding = 1e-14 * (np.abs(case.rows) @ np.abs(case.rows.T)).max(axis=1, keepdims=True)
    assert (np.abs(found.distances - np.sort(table, axis=1)[:, :5]) <= rounding).all()
    assert (np.abs(found.distances - np.take_along_axis(table, found.indices, 1)) <= rounding).all()


def batches_of_grids_are_true(case):
    points, queries = case.given[:-20], case.given[-20:]
    for width, kind in ((2, "auto"), (None, "lazy")):
        table = cdist(case.rows[-20:, :width], case.rows[:-20, :width])
        least = table.min(axis=1)
        radius = float(np.median(least)) or 1.0
        grid = lowdist.BallGrid(points[:, :width], radius, slack=1, table=kind, delta=RARELY)
        owners = grid.locate(queries[:, :width])
        assert (least[owners < 0] > radius).all() and grid.failure_probability <= RARELY
        assert (table[np.arange(20), owners][owners >= 0] <= 2 * radius).all()
    ladder = lowdist.BallLadder(points, slack=0.5, delta=RARELY)
    assert (table[np.arange(20), ladder.nearest(queries)] <= 1.5 * least).all() and ladder.failure_probability <= RARELY


def grids_are_true(case):
    points, queries = Points(case.given[:-8]), case.rows[-8:]
    table = cdist(queries, case.rows[:-8])
    radius = float(np.median(table.min(axis=1))) or 1.0
    grid = lowdist.BallGrid(points, radius, slack=1, table="lazy", delta=RARELY)
    ladder = lowdist.BallLadder(points, slack=0.5, delta=RARELY)
    for query, row in zip(queries, table, strict=True):
        owner = grid.locate(query)
        assert row.min() > radius if owner is None else row[owner] <= 2 * radius
        assert row[ladder.nearest(query)] <= 1.5 * row.min()


def projected_grids_are_true(case):
    """Only wide rows are projected, so the case's columns are repeated. Queries lie near the radius."""
    rows = np.tile(case.rows, 600 // case.rows.shape[1])
    offsets = case.rng.standard_normal((8, rows.shape[1]))
    radius = float(np.median(distances(rows)))
    queries = rows[:8] + 0.99 * radius * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    grid = lowdist.BallGrid(rows, radius, slack=2, table="lazy", delta=RARELY)
    owners = grid.locate(queries)
    assert 0 < grid.failure_probability <= RARELY and (owners >= 0).all()
    assert (cdist(queries, rows)[np.arange(8), owners] <= 3 * radius).all()


def sketches_are_true(case):
    weights, keys = case.given, np.arange(len(case.rows)) % 30
    weights = dense(weights[:, [0]]).ravel() if sparse.issparse(weights) else weights[:, 0]
    totals = np.bincount(keys, case.rows[:, 0])
    for kind in ("count", "gaussian", "cauchy"):
        sketch = lowdist.Sketch(eps=0.3, delta=1e-4, kind=kind)
        sketch.update(da.from_array(keys, 25) if case.is_lazy else keys, weights)
        norm = sketch.norm()
        assert norm.low <= np.linalg.norm(totals, 1 if kind == "cauchy" else 2) <= norm.high
        if kind == "count":
            counts, noise = sketch.count(np.arange(30)), 1e-12 * np.abs(case.rows[:, 0]).sum()
            assert ((counts.low <= totals + noise) & (totals - noise <= counts.high)).all()


ON_DASK_TOO = [
    audit_is_true,
    a_sampled_audit_is_true,
    ignored_pairs_are_true,
    a_cosine_audit_is_true,
    recall_is_true,
    reduce_is_true,
    reducing_for_a_store_is_true,
    compress_is_true,
    sketches_are_true,
]
SEARCHES = [
    index_is_true,
    filters_and_removals_are_true,
    the_self_join_is_true,
    duplicates_are_true,
    dot_products_are_true,
]
CLAIMS = [
    *ON_DASK_TOO,
    *SEARCHES,
    the_compact_index_is_true,
    advice_is_true,
    embed_is_true,
    stress_is_true,
    held_out_figures_are_true,
    the_lower_bound_is_true,
    check_is_true,
    furthest_pair_is_true,
    grids_are_true,
    batches_of_grids_are_true,
    projected_grids_are_true,
]


@pytest.mark.parametrize(
    ("claim", "form"),
    [(claim, form) for claim in CLAIMS for form in FORMS if form != "dask" or claim in ON_DASK_TOO],
    ids=lambda value: getattr(value, "__name__", value),
)
@pytest.mark.parametrize("trait", TRAITS)
def test_a_claim_agrees_with_brute_force(claim, form, trait, monkeypatch):
    """Small input takes NumPy or a plain scan, and large input kernels. Every claim, form and trait meets both."""
    both = [numpy_fallback.JIT_THRESHOLD, 0]
    for threshold in both if claim in SEARCHES else [both[(FORMS.index(form) + TRAITS.index(trait)) % 2]]:
        monkeypatch.setattr(numpy_fallback, "JIT_THRESHOLD", threshold)
        with dask.config.set(scheduler="synchronous"):
            claim(make_case(trait, form, claim.__name__))
