import pickle

import numpy as np
import pytest
from oracles import FAMILIES, assert_true_certificate, dense, distances, layouts, sparse_rows, structured
from scipy import sparse
from scipy.spatial.distance import pdist

import lowdist
from lowdist import InputError, Points, Projection, TargetNotMet, reduce
from lowdist.reduction import fitting


def assert_certified(result, rows, eps=None):
    old, new = distances(rows), distances(result.coords)
    assert_true_certificate(result.certificate, old, new)
    if eps:
        assert (np.abs(new**2 - old**2) <= eps * old**2).all()
    assert (result.map.transform(rows) == result.coords).all()


@pytest.fixture(scope="module")
def rows():
    return structured(np.random.default_rng(1), 300, 260, np.float32)


@pytest.fixture(scope="module")
def results(rows):
    return {method: reduce(rows, eps=0.5, method=method) for method in ["auto", "learned", "pca", *FAMILIES]}


@pytest.mark.parametrize("method", ["learned", "pca", *FAMILIES])
def test_each_method_meets_the_request(method, rows, results, tmp_path):
    result = results[method]
    assert (result.method, result.coords.dtype, result.norm) == (method, np.float32, "l2")
    assert_certified(result, rows, 0.5)
    result.map.save(tmp_path / "map.lowdist")
    for restored in (lowdist.load(tmp_path / "map.lowdist"), pickle.loads(pickle.dumps(result.map))):
        assert (restored.transform(rows[::-1]) == result.coords[::-1]).all()
    np.testing.assert_allclose(distances(rows @ result.map.matrix().T), distances(result.coords), rtol=1e-4)


def test_auto_is_never_worse_and_says_what_it_chose(results):
    assert results["auto"].dim == min(result.dim for result in results.values())
    assert results["learned"].dim < results["pca"].dim / 2 < results["orthogonal"].dim / 2
    assert "auto chose learned" in str(results["auto"])


def test_pca_beats_plain_rescaled_pca(rows, results):
    scores = np.linalg.svd(dense(rows - rows.mean(axis=0)), full_matrices=False)
    ratios = (distances((scores.U * scores.S)[:, : results["pca"].dim - 1]) / distances(rows)) ** 2
    assert np.ptp(ratios) / (ratios.max() + ratios.min()) > 0.5


def test_one_dimension_fewer_fails_for_a_random_family(rows, results):
    found = results["sign"]
    assert isinstance(found.map, Projection)
    assert reduce(rows, dim=found.dim - 1, method="sign").certificate.eps > 0.5
    assert found.dim < lowdist.min_dim(300, 0.5, family="sign")


def test_with_dim_eps_is_minimised(rows):
    found = {method: reduce(rows, dim=20, method=method) for method in ("auto", "pca", "gaussian")}
    for result in found.values():
        assert result.dim == 20
        assert_certified(result, rows)
    one_draw = lowdist.audit(rows, Projection(260, 20, family="gaussian").transform(rows))
    assert found["auto"].certificate.eps < found["pca"].certificate.eps / 2
    assert found["gaussian"].certificate.eps <= one_draw.eps


def test_the_learned_map_reaches_a_known_optimum():
    # On a line, the best image of an equilateral triangle has squared sides in the ratio 1 : 1 : 4.
    assert reduce(np.eye(3), dim=1, method="learned").certificate.eps == pytest.approx(0.6, abs=0.01)


def test_a_miss_is_an_error_with_the_best_result(rows):
    with pytest.raises(TargetNotMet, match=r"eps 0\.05 was not met") as miss:
        reduce(rows, eps=0.05, dim=5, effort="fast")
    assert miss.value.best.dim == 5
    assert_certified(miss.value.best, rows)
    assert pickle.loads(pickle.dumps(miss.value)).best.dim == 5


@pytest.mark.parametrize("method", ["auto", "pca", "gaussian", "hadamard"])
@pytest.mark.parametrize(("n", "d", "rank"), [(200, 150, 4), (12, 400, 11), (200, 3, 3), (400, 330, 40)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_never_more_dimensions_than_the_span(method, n, d, rank, dtype, rng):
    rows = (rng.standard_normal((n, rank)) @ rng.standard_normal((rank, d)) + 5).astype(dtype)
    for request in ({"eps": 0.01}, {"dim": 300}):
        result = reduce(rows, method=method, effort="fast", **request)
        assert result.dim <= rank
        assert_certified(result, rows, 0.01)


def awkward(name, rng):
    rows = structured(rng, 120, 90)
    if name == "duplicates":
        rows[60:] = rows[rng.integers(60, size=60)]
    elif name == "near":
        rows[100:] = rows[:20] * (1 + 3e-7 * rng.standard_normal((20, 90)))
    elif name == "outlier":
        rows[0] *= 1e12
    elif name == "clusters":
        rows[::2] += 1e4
    elif name == "offset":
        rows = rows * 100 + 3e6
    elif name == "noise":
        rows = rng.standard_normal(rows.shape)
    elif name == "one-hot":
        rows = np.eye(90)
    elif name == "huge":
        rows *= 1e38
    return rows


@pytest.mark.parametrize("method", ["learned", "pca", "orthogonal"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["duplicates", "near", "outlier", "clusters", "offset", "noise", "one-hot", "huge"])
def test_awkward_data_is_still_reduced(name, dtype, method, rng):
    rows = awkward(name, rng).astype(dtype)
    result = reduce(rows, eps=0.5, method=method, effort="fast")
    assert_certified(result, rows, 0.5)
    # So many dimensions in float64, which the near-duplicates need, would be larger than the rows.
    is_kept = (name, dtype, method) == ("near", np.float32, "orthogonal")
    assert result.coords.nbytes <= rows.nbytes and (is_kept or result.dim < (30 if method == "learned" else 80))
    assert result.coords.dtype == dtype or "coordinates are float64" in str(result)
    if name in ("offset", "duplicates", "noise"):
        assert result.coords.dtype == dtype


@pytest.mark.parametrize(("n", "d", "dtype"), [(40, 100, np.float64), (100, 20, np.float64), (40, 100, np.float32)])
@pytest.mark.parametrize("method", ["auto", "sign"])
def test_rows_one_bit_apart_never_get_a_false_certificate(n, d, dtype, method, rng):
    rows = rng.standard_normal((n, d)).astype(dtype)
    rows[1] = rows[0]
    rows[1, 0] = np.nextafter(rows[0, 0], 9, dtype=dtype)
    try:
        assert_certified(reduce(rows, eps=0.3, method=method, dtype=dtype, effort="fast"), rows, 0.3)
    except TargetNotMet as miss:
        assert_certified(miss.best, rows)
        assert miss.best.certificate.eps > 0.3
        assert miss.best.certificate.most_contracted == (0, 1) or miss.best.certificate.most_expanded == (0, 1)


@pytest.mark.parametrize("scale", [1e200, 1e-200])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_extreme_scales(scale, form, rng):
    rows = structured(rng, 80, 50)
    result = reduce(form(rows * scale), eps=0.4, effort="fast")
    assert result.dim < 25
    assert_true_certificate(result.certificate, distances(rows), distances(result.coords / scale))


@pytest.mark.parametrize(
    "rows", [np.ones((1, 4)), np.ones((5, 4)), [[0, 1], [2, 3]], [[1], [2], [4]], sparse.csr_array((3, 9))]
)
@pytest.mark.parametrize("request_", [{}, {"dim": 2}, {"method": "sparse"}])
def test_tiny_inputs(rows, request_):
    result = reduce(rows, **request_)
    assert result.dim == 1
    assert_certified(result, rows, 1e-6)


def test_every_layout(rng, tmp_path):
    values = rng.integers(0, 256, (40, 21)) * (rng.random((40, 21)) < 0.5)
    for form in layouts(values, tmp_path).values():
        result = reduce(form, eps=0.4, effort="fast")
        assert result.dim < 15
        assert_true_certificate(result.certificate, distances(values), distances(result.coords))


@pytest.mark.parametrize("behind_projection", [False, True])
@pytest.mark.parametrize("method", ["learned", "pca"])
def test_a_billion_sparse_columns(behind_projection, method, rng, monkeypatch, tmp_path):
    if behind_projection:
        monkeypatch.setattr(fitting, "MAX_WIDTH", 50)
        monkeypatch.setattr(fitting, "PROJECTED_WIDTH", 600)
    rows = sparse_rows(rng, 150, 2**30, 6, np.float32)
    result = reduce(rows, eps=0.6, method=method, effort="fast")
    assert result.method == method and (result.map.projection is not None) == behind_projection
    compact = sparse.csr_array((rows.data, np.arange(rows.nnz), rows.indptr))
    assert_true_certificate(result.certificate, distances(compact), distances(result.coords))
    result.map.save(tmp_path / "map.lowdist")
    assert (lowdist.load(tmp_path / "map.lowdist").transform(rows) == result.coords).all()


@pytest.mark.parametrize("request_", [{"eps": 0.4}, {"dim": 15}])
def test_scanning_near_rows_first_ends_in_a_full_certificate(request_, rows, monkeypatch):
    monkeypatch.setattr(fitting, "_MIN_CELL", 20)
    result = reduce(rows, **request_)
    assert result.method == "learned"
    assert_certified(result, rows, 0.45)


def test_the_estimate_for_new_rows_is_about_right(rng):
    shares = []
    for _ in range(5):  # The pairs of 100 rows move together, so one estimate is noisy.
        everything = structured(rng, 1400, 100)
        result = reduce(everything[:1000], eps=0.3, effort="fast")
        ratios = distances(result.map.transform(everything[1000:])) / distances(everything[1000:])
        shares.append((result.unseen.share_outside, np.mean(np.abs(ratios**2 - 1) > 0.3)))
    estimated, actual = np.mean(shares, axis=0)
    assert 0.5 < estimated / actual < 2
    assert (result.unseen.rows, result.unseen.pairs) == (100, 4950)
    assert result.unseen.worst_eps > 0.3
    assert f"orthogonal with {lowdist.min_dim(1000, 0.3, in_dim=100, family='orthogonal')} dimensions" in str(result)


@pytest.mark.parametrize("method", ["learned", "pca", "gaussian"])
def test_held_out_rows_do_not_leak_into_the_fit(method):
    # Each row has a column of its own, of which a fit without that row can know nothing.
    result = reduce(np.eye(60), eps=0.5, method=method, effort="fast")
    assert (result.unseen.share_outside, result.unseen.worst_eps) == pytest.approx((1, 1))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_normalize_bounds_the_cosine(form, rng):
    rows = structured(rng, 100, 60) * rng.uniform(0.1, 100, (100, 1))
    result = reduce(form(rows), eps=0.3, normalize=True, effort="fast")
    gaps = pdist(rows, "cosine")
    assert (np.abs(distances(result.coords) ** 2 / 2 - gaps) <= 0.3 * gaps).all()
    assert (result.map.transform(form(rows * 4)) == result.coords).all()
    assert "Cosine" in str(result)


def test_more_effort_gives_fewer_dimensions(rng):
    rows = structured(rng, 200, 80)
    fast, best = (reduce(rows, eps=0.1, effort=effort) for effort in ("fast", "best"))
    assert best.dim < fast.dim
    assert_certified(best, rows, 0.1)


def test_the_seed_decides_the_result(rows, results):
    assert (reduce(rows, eps=0.5, method="learned").coords == results["learned"].coords).all()
    assert reduce(rows, eps=0.5, method="sign", seed=1).map != results["sign"].map


@pytest.mark.parametrize("method", ["auto", "hadamard"])
def test_a_sampled_result_says_so(method, rows):
    result = reduce(rows, eps=0.5, method=method, max_pairs=10_000, effort="fast")
    assert not result.certificate.exhaustive and "Sampled" in str(result)
    assert (
        np.mean(np.abs((distances(result.coords) / distances(rows)) ** 2 - 1) > 0.5) <= result.certificate.share_outside
    )


def test_without_an_audit_nothing_is_claimed_but_a_theorem(rows):
    unchecked = reduce(rows, dim=9, max_pairs=0, effort="fast")
    assert (unchecked.certificate, unchecked.dim) == (None, 9) and "Not checked" in str(unchecked)
    proven = reduce(rows, eps=0.5, max_pairs=0)
    assert proven.dim == lowdist.min_dim(300, 0.5, in_dim=260, family="orthogonal")
    with pytest.raises(InputError, match="no dimension is proven"):
        reduce(rows, eps=0.5, max_pairs=0, method="learned")


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        (Points(np.eye(3), norm="l1"), {}, "embed.*cauchy"),
        (np.empty((0, 3)), {}, "no rows"),
        (np.eye(3), {"eps": 1}, "between 0 and 1"),
        (np.eye(3), {"dim": 0}, "dim"),
        (np.eye(3), {"method": "umap"}, "auto, learned, pca"),
        (np.eye(3), {"effort": "max"}, "fast, normal, best"),
        (np.eye(3), {"dtype": "int32"}, "float32"),
    ],
)
def test_bad_arguments_are_refused(points, options, cause):
    with pytest.raises(InputError, match=cause):
        reduce(points, **options)
