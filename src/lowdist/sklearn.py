"""lowdist's maps as scikit-learn transformers."""

import warnings
from numbers import Integral
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse

from lowdist.api.reduce import reduce
from lowdist.certificates.certify import MAX_PAIRS
from lowdist.inputs.arrays import Rows
from lowdist.inputs.types import ArrayInput
from lowdist.projections.bounds import textbook_dim
from lowdist.projections.projection import Projection
from lowdist.runtime.extras import extra
from lowdist.runtime.memory import Array
from lowdist.runtime.options import fraction, whole

extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.exceptions import DataDimensionalityWarning  # noqa: E402
from sklearn.utils import Tags  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["CertifiedReduction", "RandomProjection"]

_RandomState: TypeAlias = int | np.random.RandomState | None


class _LinearTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    map_: Any  # Users call what its own class has, beyond the protocol `Map`.
    random_state: _RandomState

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.transformer_tags.preserves_dtype = True, ["float64", "float32"]
        return tags

    def _checked(self, X: ArrayInput, *, reset: bool, finite: bool = True) -> Rows:
        return validate_data(
            self, X, reset=reset, accept_sparse=["csr", "csc"], dtype=[np.float64, np.float32], ensure_all_finite=finite
        )

    def _seed(self) -> int:
        state = self.random_state
        return int(state) if isinstance(state, Integral) else int(check_random_state(state).randint(2**31 - 1))

    @property
    def _n_features_out(self) -> int:
        return self.map_.dim

    @property
    def n_components_(self) -> int:
        return self.map_.dim

    @property
    def components_(self) -> Array:
        """The n_components x n_features matrix, made when asked for."""
        check_is_fitted(self)
        return self.map_.matrix()

    def transform(self, X: ArrayInput) -> Array:
        check_is_fitted(self)
        return self.map_.transform(self._checked(X, reset=False, finite=False))  # The map checks that as it goes.


class RandomProjection(_LinearTransformer):
    """In place of scikit-learn's GaussianRandomProjection and SparseRandomProjection. `map_` is the `Projection`.

    `n_components="auto"` takes the textbook dimension for `eps`; if that is no reduction, it warns and keeps
    the number of features. An integer `random_state` is the map's seed.

    >>> RandomProjection(8, random_state=0).fit_transform(np.ones((3, 100))).shape
    (3, 8)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        eps: float = 0.1,
        family: str = "auto",
        random_state: _RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.family = family
        self.random_state = random_state

    def fit(self, X: ArrayInput, y: object = None) -> Self:
        return self._fit_shape(self._checked(X, reset=True))

    def fit_transform(self, X: ArrayInput, y: object = None) -> Array:
        rows = self._checked(X, reset=True, finite=False)
        return self._fit_shape(rows).map_.transform(rows)

    def _fit_shape(self, rows: Rows) -> Self:
        (count, width), family = rows.shape, self.family
        if self.n_components != "auto":
            dim = whole("n_components", self.n_components)
        elif (dim := textbook_dim(count, fraction("eps", self.eps))) >= width:
            message = f"eps={self.eps} asks for {dim:,} components, so all {width:,} features are kept."
            warnings.warn(message, DataDimensionalityWarning, stacklevel=3)
            dim, family = width, "orthogonal" if family == "auto" else family
        self.map_ = Projection(width, dim, family=family, seed=self._seed())
        return self

    def inverse_transform(self, X: ArrayInput) -> Array:
        """The shortest rows that have these images."""
        images = check_array(X, accept_sparse=["csr", "csc"], dtype=[np.float64, np.float32])
        images = images.toarray() if sparse.issparse(images) else images
        return np.linalg.lstsq(self.components_, images.T)[0].T.astype(images.dtype)


class CertifiedReduction(_LinearTransformer):
    """`lowdist.reduce` as a transformer, with `n_components` for `dim`.

    After `fit`, `certificate_` covers the training rows, and `unseen_` estimates how other rows fare.

    >>> CertifiedReduction(eps=0.2).fit([[0, 0], [1, 1], [3, 3]]).n_components_
    1
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        eps: float | None = None,
        method: str = "auto",
        effort: str = "normal",
        normalize: bool = False,
        max_pairs: int = MAX_PAIRS,
        random_state: _RandomState = 0,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.method = method
        self.effort = effort
        self.normalize = normalize
        self.max_pairs = max_pairs
        self.random_state = random_state

    def fit(self, X: ArrayInput, y: object = None) -> Self:
        options = {name: getattr(self, name) for name in ("eps", "method", "effort", "normalize", "max_pairs")}
        found = reduce(self._checked(X, reset=True), dim=self.n_components, seed=self._seed(), **options)
        self.map_, self.certificate_, self.method_, self.unseen_ = (
            found.map,
            found.certificate,
            found.method,
            found.unseen,
        )
        return self
