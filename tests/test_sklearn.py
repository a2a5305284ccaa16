import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import assert_true_certificate, distances, structured
from scipy import sparse
from sklearn.base import clone
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from lowdist import Projection
from lowdist.sklearn import CertifiedReduction, RandomProjection


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator", [RandomProjection(), RandomProjection(2, family="sparse"), CertifiedReduction(effort="fast")], ids=repr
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
