import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import assert_true_certificate, distances, structured
from scipy import sparse
from sklearn.base import clone
from sklearn.cluster import DBSCAN
from sklearn.manifold import TSNE, Isomap
from sklearn.neighbors import KNeighborsClassifier, KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from lowdist import Projection
from lowdist.sklearn import CertifiedReduction, NeighborsTransformer, RandomProjection


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        RandomProjection(),
        RandomProjection(2, family="sparse"),
        CertifiedReduction(effort="fast"),
        NeighborsTransformer(),
        NeighborsTransformer(mode="connectivity", metric="cosine"),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    check_estimator(estimator)


@pytest.mark.parametrize(
    "estimator", [RandomProjection(20, random_state=3), CertifiedReduction(eps=0.4, effort="fast")], ids=repr
)
def test_in_a_pipeline(estimator, rng):
    classes = np.arange(90) % 2
    frame = pd.DataFrame(structured(rng, 90, 40) + classes[:, None], columns=[f"c{c}" for c in range(40)])
    pipeline = (
        make_pipeline(clone(estimator), KNeighborsClassifier())
        .set_output(transform="pandas")
        .fit(frame[:70], classes[:70])
    )
    assert pickle.loads(pickle.dumps(pipeline)).score(frame[70:], classes[70:]) == 1
    step, images = pipeline[0], pipeline[0].transform(frame[:70])
    assert (
        list(images.columns)
        == list(step.get_feature_names_out())
        == [f"{type(step).__name__.lower()}{c}" for c in range(step.n_components_)]
    )
    assert isinstance(clone(step).fit_transform(frame[:70]), pd.DataFrame)
    np.testing.assert_allclose(distances(frame[:70] @ step.components_.T), distances(images))
    if isinstance(step, CertifiedReduction):
        assert_true_certificate(step.certificate_, distances(frame[:70]), distances(images))
    else:
        assert step.map_ == Projection(40, 20, seed=3)
        np.testing.assert_allclose(
            step.inverse_transform(images), images.to_numpy() @ np.linalg.pinv(step.components_).T, atol=1e-12
        )


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_inverse_transform_takes_sparse_images(form, rng):
    step, images = RandomProjection(3, random_state=0).fit(np.ones((2, 6))), rng.random((9, 3), np.float32)
    rows = step.inverse_transform(form(images))
    assert rows.dtype == np.float32
    np.testing.assert_allclose(rows, images @ np.linalg.pinv(step.components_).T, atol=1e-5)


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("k", [1, 7])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_graph_is_scikit_learns(mode, metric, k, form, rng):
    rows, queries = form(rng.standard_normal((300, 20))), form(rng.standard_normal((40, 20)))
    ours, theirs = (
        kind(mode=mode, metric=metric, n_neighbors=k) for kind in (NeighborsTransformer, KNeighborsTransformer)
    )
    for ask in (
        lambda step: step.fit_transform(rows),
        lambda step: step.transform(rows),
        lambda step: step.transform(queries),
        lambda step: step.kneighbors_graph(mode=mode),
    ):
        found, expected = ask(ours), ask(theirs)
        assert (type(found), found.shape, found.dtype) == (type(expected), expected.shape, expected.dtype)
        assert (found.indptr == expected.indptr).all() and (found.indices == expected.indices).all()
        np.testing.assert_allclose(found.data, expected.data, atol=1e-6)  # Theirs are from products.


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_copies_and_rows_of_zeros(form, rng):
    rows = rng.standard_normal((12, 3))
    rows[[1, 5]], rows[8:] = 0, rows[0]
    ours, theirs = (kind(metric="cosine", n_neighbors=9) for kind in (NeighborsTransformer, KNeighborsTransformer))
    graph, others = ours.fit_transform(form(rows)), ours.kneighbors(n_neighbors=11)[1]
    assert graph.nnz == 120 and graph.indices[::10].tolist() == list(range(12))
    assert [sorted([at, *row]) for at, row in enumerate(others.tolist())] == [list(range(12))] * 12
    for fitted, asked in ((rows, rows.copy()), (rows, rows[[1, 5]]), (rng.standard_normal((12, 3)), rows)):
        found, expected = (step.fit(form(fitted)).transform(form(asked)) for step in (ours, theirs))
        np.testing.assert_allclose(found.data, expected.data, atol=1e-12)
    with pytest.raises(ValueError, match="Lower n_neighbors"):
        NeighborsTransformer(n_neighbors=12).fit_transform(rows)


@pytest.mark.parametrize(
    "last",
    [
        TSNE(metric="precomputed", perplexity=5, init="random", max_iter=250, random_state=0),
        DBSCAN(eps=0.8, metric="precomputed"),
        Isomap(n_neighbors=10, metric="precomputed", eigen_solver="dense"),
    ],
    ids=lambda last: type(last).__name__,
)
def test_the_graph_feeds_other_estimators_without_warnings(last, rng):
    rows = rng.standard_normal((120, 3))
    pipelines = [
        make_pipeline(kind(n_neighbors=30), clone(last)) for kind in (NeighborsTransformer, KNeighborsTransformer)
    ]
    found, expected = (
        getattr(p, "fit_predict" if isinstance(last, DBSCAN) else "fit_transform")(rows) for p in pipelines
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("width", [3, 40])
def test_inverse_components_and_precision_are_scikit_learns(dtype, width, rng):
    from scipy.linalg import pinv

    rows, wanted = (rng.standard_normal((9, width)) * 9).astype(dtype), np.float32 if dtype == np.float32 else float
    kept, solved = (RandomProjection(8, compute_inverse_components=flag, random_state=1) for flag in (True, False))
    images = kept.fit_transform(rows)
    assert images.dtype == kept.components_.dtype == kept.inverse_components_.dtype == wanted
    np.testing.assert_allclose(kept.inverse_components_, pinv(kept.map_.matrix()), atol=1e-5)
    np.testing.assert_allclose(kept.inverse_transform(images), solved.fit(rows).inverse_transform(images), atol=1e-3)
    assert not hasattr(kept.set_params(compute_inverse_components=False).fit(rows), "inverse_components_")
    with pytest.raises(ValueError, match="X has 2 columns, but the images have 8"):
        kept.inverse_transform(images[:, :2])


@pytest.mark.parametrize("metric", ["hamming", "jaccard", "haversine"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_bits_and_places_follow_scikit_learn(rng, metric, form):
    rows = rng.uniform(-1.5, 1.5, (220, 2)) if metric == "haversine" else rng.random((220, 70)) < 0.3
    theirs = KNeighborsTransformer(metric=metric).fit(rows[20:])
    ours = NeighborsTransformer(metric=metric).fit(form(rows[20:] * np.uint8(1)))
    assert ours.kneighbors(form(rows[:20]))[0] == pytest.approx(theirs.kneighbors(rows[:20])[0])
    assert ours.kneighbors()[0] == pytest.approx(theirs.kneighbors()[0])


@pytest.mark.parametrize(("metric", "message"), [("hamming", "only 0 and 1"), ("haversine", "radians")])
def test_packed_bits_and_degrees_are_refused(metric, message):
    with pytest.raises(ValueError, match=message):
        NeighborsTransformer(metric=metric).fit(np.array([[48, 2], [51, 0]], np.uint8))
