"""Transformers for scikit-learn: random projection, certified reduction and the exact nearest-neighbour graph."""

import warnings
from numbers import Integral
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse

from lowdist.api.reduce import reduce
from lowdist.certificates.budget import MAX_PAIRS, MaxPairs
from lowdist.distances.metrics import COSINE, EUCLIDEAN, HAMMING, HAVERSINE, INDEX_METRICS, Metric, check_metric
from lowdist.inputs.arrays import Rows, as_rows
from lowdist.inputs.types import ArrayInput, ScipySparse
from lowdist.projections.bounds import textbook_dim
from lowdist.projections.projection import Projection
from lowdist.runtime.errors import InputError
from lowdist.runtime.extras import extra
from lowdist.runtime.memory import Array
from lowdist.runtime.options import check_choice, check_fraction, check_int
from lowdist.search.index import Index
from lowdist.search.metrics import EARTH_RADIUS

extra("sklearn", "sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.exceptions import DataDimensionalityWarning  # noqa: E402
from sklearn.utils import Tags  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["CertifiedReduction", "NeighborsTransformer", "RandomProjection"]

_RandomState: TypeAlias = int | np.random.RandomState | None
_METRICS = {"euclidean": EUCLIDEAN, "l2": EUCLIDEAN, "minkowski": EUCLIDEAN, "cosine": COSINE}  # By sklearn's names.
_METRICS |= {name: INDEX_METRICS[name] for name in ("hamming", "jaccard", "tanimoto", "haversine")}
_OPTIONS = ("eps", "recall", "k", "distance", "ignore_below", "dtype", "method", "effort", "normalize", "max_pairs")
_MODES = ("distance", "connectivity")


class _LinearTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """What the two transformers that hold a linear map in `map_` share."""

    map_: Any  # Not the protocol `Map`, because users call the other methods of its class too.
    random_state: _RandomState

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.transformer_tags.preserves_dtype = True, ["float64", "float32"]
        return tags

    def _validate(self, X: ArrayInput, *, reset: bool, finite: bool = True) -> Rows:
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
        """The number of output dimensions of the fitted map."""
        return self.map_.dim

    @property
    def components_(self) -> Array:
        """The map's dense matrix, of shape `(n_components_, n_features)`. It is computed on each access."""
        check_is_fitted(self)
        return self.map_.matrix()

    def transform(self, X: ArrayInput) -> Array:
        """Apply the fitted map to each row.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Rows to map.

        Returns
        -------
        numpy.ndarray of shape (n_samples, n_components_)
            Their images, which are always dense.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ValueError
            If `X` has the wrong number of features or holds NaN or infinity, or an image overflows its type.

        Examples
        --------
        >>> import numpy as np
        >>> from lowdist.sklearn import RandomProjection
        >>> step = RandomProjection(8, random_state=0).fit(np.ones((3, 100)))
        >>> step.transform(np.ones((5, 100))).shape
        (5, 8)
        """
        check_is_fitted(self)
        return self.map_.transform(self._validate(X, reset=False, finite=False))  # The map checks for NaN itself.


class RandomProjection(_LinearTransformer):
    """A Johnson-Lindenstrauss random projection, as a scikit-learn transformer.

    It replaces scikit-learn's `GaussianRandomProjection` and `SparseRandomProjection`. The output is always dense,
    and the same `random_state` gives other numbers than it does in scikit-learn.

    Parameters
    ----------
    n_components : int or "auto", default "auto"
        Number of output dimensions. `"auto"` takes the textbook Johnson-Lindenstrauss dimension for `eps` and the
        number of training rows. If that is no reduction, `fit` warns and keeps the number of features.
    eps : float, default 0.1
        Allowed relative error of squared distances, strictly between 0 and 1. Only `n_components="auto"` uses it.
    family : str, default "auto"
        The kind of random matrix: `"gaussian"`, `"sign"`, `"achlioptas"`, `"orthogonal"`, `"hadamard"`, `"sparse"`,
        or `"auto"` to choose from the shape. See `lowdist.Projection`.
    compute_inverse_components : bool, default False
        Whether `fit` stores the pseudo-inverse, which makes `inverse_transform` one matrix product.
    random_state : int or numpy.random.RandomState, optional
        An integer is the map's seed. Otherwise a seed is drawn from this generator, or from NumPy's global one.

    Attributes
    ----------
    map_ : lowdist.Projection
        The fitted map.
    inverse_components_ : numpy.ndarray of shape (n_features, n_components_)
        The pseudo-inverse of `components_`. It exists only with `compute_inverse_components=True`.

    Examples
    --------
    >>> import numpy as np
    >>> from lowdist.sklearn import RandomProjection
    >>> RandomProjection(8, random_state=0).fit_transform(np.ones((3, 100))).shape
    (3, 8)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        eps: float = 0.1,
        family: str = "auto",
        compute_inverse_components: bool = False,
        random_state: _RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.family = family
        self.compute_inverse_components = compute_inverse_components
        self.random_state = random_state

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({"compute_inverse_components": False, "_is_single": False, **state})  # For older pickles.

    @property
    def components_(self) -> Array:
        """The map's dense matrix, of shape `(n_components_, n_features)`.

        It is computed on each access, and is float32 if the training rows were.
        """
        return self._in_fitted_precision(super().components_)

    def _in_fitted_precision(self, matrix: Array) -> Array:
        return matrix.astype(np.float32) if self._is_single else matrix

    def fit(self, X: ArrayInput, y: object = None) -> Self:
        """Draw the map. It depends on the shape of `X`, and not on its values.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Training rows.
        y : object, optional
            Ignored.

        Returns
        -------
        RandomProjection
            This estimator.

        Raises
        ------
        ValueError
            If `X` is not a matrix of finite numbers, or a parameter is out of range.

        Examples
        --------
        >>> import numpy as np
        >>> from lowdist.sklearn import RandomProjection
        >>> RandomProjection(8, random_state=0).fit(np.ones((3, 100))).map_
        Projection(in_dim=100, dim=8, family='gaussian', seed=0)
        """
        return self._fit_shape(self._validate(X, reset=True))

    def fit_transform(self, X: ArrayInput, y: object = None) -> Array:
        """Draw the map and apply it to `X`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Training rows.
        y : object, optional
            Ignored.

        Returns
        -------
        numpy.ndarray of shape (n_samples, n_components_)
            The images: float32 for float32 input, and otherwise float64.

        Raises
        ------
        ValueError
            If `X` is not a matrix of finite numbers, a parameter is out of range, or an image overflows its type.

        Examples
        --------
        >>> import numpy as np
        >>> from lowdist.sklearn import RandomProjection
        >>> RandomProjection(8, random_state=0).fit_transform(np.ones((3, 100), np.float32)).dtype
        dtype('float32')
        """
        rows = self._validate(X, reset=True, finite=False)
        return self._fit_shape(rows).map_.transform(rows)

    def _fit_shape(self, rows: Rows) -> Self:
        (count, width), family = rows.shape, self.family
        if self.n_components != "auto":
            dim = check_int("n_components", self.n_components)
        elif (dim := textbook_dim(count, check_fraction("eps", self.eps))) >= width:
            message = f"eps={self.eps} asks for {dim:,} components, so all {width:,} features are kept."
            warnings.warn(message, DataDimensionalityWarning, stacklevel=3)
            dim, family = width, "orthogonal" if family == "auto" else family
        self.map_ = Projection(width, dim, family=family, seed=self._seed())
        self._is_single = rows.dtype == np.float32
        self.__dict__.pop("inverse_components_", None)
        if self.compute_inverse_components:
            matrix = self.map_.matrix()
            inverse = np.linalg.pinv(matrix, rtol=max(matrix.shape) * np.finfo(matrix.dtype).eps)
            self.inverse_components_ = self._in_fitted_precision(inverse)
        return self

    def inverse_transform(self, X: ArrayInput) -> Array:
        """Map images back to the original space with the pseudo-inverse.

        A projection to fewer dimensions loses information, so this does not recover the original rows. It gives the
        shortest rows that have these images.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_components_)
            Images.

        Returns
        -------
        numpy.ndarray of shape (n_samples, n_features)
            The least-squares solutions of minimum norm.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ValueError
            If `X` does not have `n_components_` columns, or holds NaN or infinity.

        Examples
        --------
        >>> import numpy as np
        >>> from lowdist.sklearn import RandomProjection
        >>> step = RandomProjection(8, random_state=0)
        >>> images = step.fit_transform(np.ones((3, 100)))
        >>> np.allclose(step.transform(step.inverse_transform(images)), images)
        True
        """
        check_is_fitted(self)
        images = check_array(X, accept_sparse=["csr", "csc"], dtype=[np.float64, np.float32])
        images = images.toarray() if sparse.issparse(images) else images
        if images.shape[1] != self.n_components_:
            raise InputError(f"X has {images.shape[1]:,} columns, but the images have {self.n_components_:,}.")
        if hasattr(self, "inverse_components_"):
            return (images @ self.inverse_components_.T).astype(images.dtype, copy=False)
        return np.linalg.lstsq(self.map_.matrix(), images.T)[0].T.astype(images.dtype)


class CertifiedReduction(_LinearTransformer):
    """A linear reduction with a certificate: `lowdist.reduce` as a scikit-learn transformer.

    The certificate covers the training rows only. If the pipeline will mostly see new rows, give `recall` and read
    `recall_`, or read `unseen_`. `lowdist.reduce` describes the options in full.

    Parameters
    ----------
    n_components : int, optional
        Number of output dimensions, the `dim` of `reduce`. By default, the fewest found that meet `eps` or `recall`.
    eps : float, optional
        Allowed relative error of every squared distance. It is 0.1 if none of `n_components`, `eps` and `recall` is
        given.
    recall : float, optional
        Share of the `k` nearest neighbours to keep for new rows and queries, in place of `eps`.
    k : int, default 10
        Number of neighbours that recall counts.
    distance : {"euclidean", "cosine"}, default "euclidean"
        How rows, and their images, are compared.
    ignore_below : float, default 0.0
        Pairs closer than this distance need not keep their ratio.
    dtype : {"float64", "float32", "float16", "int8"}, optional
        Type of the output. By default it follows the input, unless float32 is not accurate enough.
    method : str, default "auto"
        How the map is found: `"auto"`, `"learned"`, `"neighbors"`, `"pca"` or a family of `lowdist.Projection`.
    effort : {"fast", "normal", "best"}, default "normal"
        How long to search for a better map.
    normalize : bool, default False
        Scale the input rows to length 1 first.
    max_pairs : int or "all", optional
        With more pairs than this, the audit checks a sample. `"all"` never samples, and 0 skips the audit. The default
        is that of `reduce`.
    random_state : int, numpy.random.RandomState or None, default 0
        An integer is the seed. Otherwise a seed is drawn from this generator, or from NumPy's global one.

    Attributes
    ----------
    map_ : LinearMap or lowdist.Projection
        The fitted map. The image of a row `x` is `components_ @ x + map_.offset`, apart from rounding and from any
        scaling to length 1.
    certificate_ : lowdist.Certificate or None
        What the map does to the distances among the training rows. It is None with `max_pairs=0`.
    method_ : str
        The method that found the map.
    unseen_ : Unseen or None
        How an earlier stage of the fit treated rows that it had not seen, if that was measured.
    recall_ : lowdist.Estimate or None
        The recall at `k`: for new rows and queries if the map was chosen by recall. Otherwise it is for the training
        rows, and None with `max_pairs=0`.

    Examples
    --------
    >>> from lowdist.sklearn import CertifiedReduction
    >>> step = CertifiedReduction(eps=0.2).fit([[0, 0], [1, 1], [3, 3]])
    >>> step.n_components_, step.certificate_.eps <= 0.2
    (1, True)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        eps: float | None = None,
        recall: float | None = None,
        k: int = 10,
        distance: str = "euclidean",
        ignore_below: float = 0.0,
        dtype: str | None = None,
        method: str = "auto",
        effort: str = "normal",
        normalize: bool = False,
        max_pairs: MaxPairs = MAX_PAIRS,
        random_state: _RandomState = 0,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.recall = recall
        self.k = k
        self.distance = distance
        self.ignore_below = ignore_below
        self.dtype = dtype
        self.method = method
        self.effort = effort
        self.normalize = normalize
        self.max_pairs = max_pairs
        self.random_state = random_state

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({**CertifiedReduction().get_params(), **state})  # Older pickles have fewer options.

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if self.dtype is not None:
            tags.transformer_tags.preserves_dtype = []
        return tags

    def fit(self, X: ArrayInput, y: object = None) -> Self:
        """Find a map for `X`, and certify it.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Training rows.
        y : object, optional
            Ignored.

        Returns
        -------
        CertifiedReduction
            This estimator.

        Raises
        ------
        lowdist.TargetNotMet
            If no map meets `eps` or `recall`.
        ValueError
            If `X` is not a matrix of finite numbers, or a parameter is out of range or conflicts with another.

        Examples
        --------
        >>> from lowdist.sklearn import CertifiedReduction
        >>> CertifiedReduction(eps=0.2).fit([[0, 0], [1, 1], [3, 3]]).method_
        'exact'
        """
        options = {name: getattr(self, name) for name in _OPTIONS}
        found = reduce(self._validate(X, reset=True), dim=self.n_components, seed=self._seed(), **options)
        self.map_, self.certificate_, self.method_ = found.map, found.certificate, found.method
        self.unseen_, self.recall_ = found.unseen, found.recall
        return self


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """The sparse graph of exact nearest neighbours, as a scikit-learn transformer.

    It replaces scikit-learn's `KNeighborsTransformer` before estimators that take `metric="precomputed"`, and
    searches with a `lowdist.Index`. Sparse rows stay sparse.

    Parameters
    ----------
    mode : {"distance", "connectivity"}, default "distance"
        What the graph holds. A training row is its own neighbour, so `"distance"` stores `n_neighbors + 1` distances
        in each row, zeros included. `"connectivity"` stores `n_neighbors` ones.
    n_neighbors : int, default 5
        Number of neighbours of each row.
    metric : {"euclidean", "cosine", "hamming", "jaccard", "tanimoto", "haversine"}, default "euclidean"
        How rows are compared. "l2" and "minkowski" also mean Euclidean. As in scikit-learn, a row of zeros is at
        cosine distance 1 from the others. The last four follow scikit-learn too, and so differ from `Index`: each
        column is one bit, "hamming" is the share of them that differ and takes only 0 and 1, "jaccard" or "tanimoto"
        takes any number but 0 as set, and "haversine" takes radians and returns them.

    Attributes
    ----------
    effective_metric_ : str
        The metric in use, by its name in `Index`.
    n_samples_fit_ : int
        Number of training rows.

    Examples
    --------
    >>> from lowdist.sklearn import NeighborsTransformer
    >>> rows = [[0], [1], [5]]
    >>> NeighborsTransformer(n_neighbors=1).fit_transform(rows).toarray().tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 4.0, 0.0]]
    """

    def __init__(self, *, mode: str = "distance", n_neighbors: int = 5, metric: str = "euclidean") -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.metric = metric

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: ArrayInput, y: object = None) -> Self:
        """Build the index of the training rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Training rows.
        y : object, optional
            Ignored.

        Returns
        -------
        NeighborsTransformer
            This estimator.

        Raises
        ------
        ValueError
            If `X` is not a matrix of finite numbers, or a parameter is out of range.

        Examples
        --------
        >>> from lowdist.sklearn import NeighborsTransformer
        >>> rows = [[0], [1], [5]]
        >>> NeighborsTransformer(n_neighbors=1).fit(rows).n_samples_fit_
        3
        """
        self._entries_per_row()
        metric = check_metric(self.metric, _METRICS, "metric")
        rows = self._validate(X, metric, reset=True)
        # In scikit-learn a row of zeros is at cosine distance 1 from all others. An extra column has that effect.
        self._zero_rows = _find_zero_rows(rows, metric)
        stored = _with_column(rows, self._zero_rows) if self._zero_rows.any() else rows
        self._index = Index(stored, distance=metric.name)
        self.effective_metric_, self.n_samples_fit_, self._n_features_out = metric.name, rows.shape[0], rows.shape[0]
        return self

    def transform(self, X: ArrayInput) -> ScipySparse:
        """Return the graph from each row of `X` to its nearest training rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features)
            Query rows.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (n_queries, n_samples_fit_)
            Distances or ones, as `mode` says. Each row's entries are stored nearest first.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ValueError
            If `X` has the wrong number of features or holds NaN or infinity, or the training rows are too few.

        Examples
        --------
        >>> from lowdist.sklearn import NeighborsTransformer
        >>> rows = [[0], [1], [5]]
        >>> NeighborsTransformer(n_neighbors=1).fit(rows).transform([[4]]).toarray().tolist()
        [[0.0, 3.0, 1.0]]
        """
        check_is_fitted(self)
        return self.kneighbors_graph(X, self._entries_per_row(), self.mode)

    def fit_transform(self, X: ArrayInput, y: object = None) -> ScipySparse:
        """Build the index, and return the graph of the training rows among themselves.

        Each pair of rows is computed once, so this is quicker than `fit` and then `transform`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Training rows.
        y : object, optional
            Ignored.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (n_samples, n_samples)
            Distances or ones, as `mode` says. Each row's first entry is the row itself, and then the nearest follow.

        Raises
        ------
        ValueError
            If `X` is not a matrix of finite numbers, a parameter is out of range, or the rows are too few.

        Examples
        --------
        >>> from lowdist.sklearn import NeighborsTransformer
        >>> rows = [[0], [1], [5]]
        >>> NeighborsTransformer(n_neighbors=2, mode="connectivity").fit_transform(rows).toarray().tolist()
        [[1.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 1.0, 1.0]]
        """
        k = self.fit(X)._check_count(self._entries_per_row(), self.n_samples_fit_)
        distances, indices = np.zeros((self.n_samples_fit_, k)), np.empty((self.n_samples_fit_, k), np.int64)
        indices[:, 0] = np.arange(len(indices))
        if k > 1:
            distances[:, 1:], indices[:, 1:] = self.kneighbors(None, k - 1)
        return self._graph(distances, indices, self.mode)

    def kneighbors(
        self, X: ArrayInput | None = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> tuple[Array, Array] | Array:
        """Find the nearest training rows of each query.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features), optional
            Query rows. By default, each training row is searched for among the others.
        n_neighbors : int, optional
            Number of neighbours. The default is the estimator's `n_neighbors`.
        return_distance : bool, default True
            Whether to return the distances too.

        Returns
        -------
        distances : numpy.ndarray of shape (n_queries, n_neighbors)
            The distances, nearest first. They are returned only if `return_distance` is true.
        indices : numpy.ndarray of shape (n_queries, n_neighbors)
            The positions of those neighbours among the training rows.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ValueError
            If `X` has the wrong number of features or holds NaN or infinity, or `n_neighbors` is out of range.

        Examples
        --------
        >>> from lowdist.sklearn import NeighborsTransformer
        >>> rows = [[0], [1], [5]]
        >>> distances, indices = NeighborsTransformer(n_neighbors=2).fit(rows).kneighbors([[4]])
        >>> distances.tolist(), indices.tolist()
        ([[1.0, 3.0]], [[2, 1]])
        """
        check_is_fitted(self)
        wanted = self.n_neighbors if n_neighbors is None else n_neighbors
        k = self._check_count(wanted, self.n_samples_fit_ - (X is None))
        metric = INDEX_METRICS[self.effective_metric_]
        rows = None if X is None else self._validate(X, metric, reset=False)
        zero = self._zero_rows if rows is None else _find_zero_rows(rows, metric)
        distances, indices = np.ones((len(zero), k)), np.tile(np.arange(k), (len(zero), 1))
        if rows is None:
            found = self._index.search(None, k)
            distances[~zero], indices[~zero] = found.distances[~zero], found.indices[~zero]
            indices[zero] += indices[zero] >= np.flatnonzero(zero)[:, None]
        else:
            rows = rows[~zero] if zero.any() else rows
            found = self._index.search(
                _with_column(rows, np.zeros(rows.shape[0])) if self._zero_rows.any() else rows, k
            )
            distances[~zero], indices[~zero] = found.distances, found.indices
        distances /= {HAMMING: self._index.dim, HAVERSINE: EARTH_RADIUS}.get(metric, 1)
        return (distances, indices) if return_distance else indices

    def kneighbors_graph(
        self, X: ArrayInput | None = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> ScipySparse:
        """Return the result of `kneighbors` as a sparse graph.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_queries, n_features), optional
            Query rows. By default, each training row is searched for among the others.
        n_neighbors : int, optional
            Number of neighbours. The default is the estimator's `n_neighbors`.
        mode : {"connectivity", "distance"}, default "connectivity"
            Whether the graph holds ones or distances.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (n_queries, n_samples_fit_)
            The graph, with `n_neighbors` entries in each row, stored nearest first.

        Raises
        ------
        NotFittedError
            If `fit` has not been called.
        ValueError
            If `X` has the wrong number of features or holds NaN or infinity, or an argument is out of range.

        Examples
        --------
        >>> from lowdist.sklearn import NeighborsTransformer
        >>> rows = [[0], [1], [5]]
        >>> NeighborsTransformer(n_neighbors=1).fit(rows).kneighbors_graph().toarray().tolist()
        [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
        """
        mode = check_choice("mode", mode, _MODES)
        distances, indices = self.kneighbors(X, n_neighbors)
        return self._graph(distances, indices, mode)

    def _validate(self, X: ArrayInput, metric: Metric, *, reset: bool) -> Rows:
        """Return the rows as `Index` takes them for this metric."""
        kinds = [np.float64, np.float32, *(np.bool_, np.uint8) * metric.takes_bits]
        rows = validate_data(self, X, reset=reset, accept_sparse="csr", dtype=kinds)
        if metric == HAMMING and not np.isin(rows.data if sparse.issparse(rows) else rows, (0, 1)).all():
            raise InputError("The metric hamming takes only 0 and 1, one bit a column. Unpack packed bits first.")
        if metric == HAVERSINE:
            rows = np.degrees(rows.toarray() if sparse.issparse(rows) else rows, dtype=np.float64)
            if (np.abs(rows[:, 0]) > 90.00001).any():
                raise InputError(
                    "The metric haversine takes radians, with the latitude first, and some are over pi / 2."
                )
            rows[:, 0] = rows[:, 0].clip(-90, 90)
        return rows != 0 if metric.takes_bits else rows

    def _entries_per_row(self) -> int:
        return check_int("n_neighbors", self.n_neighbors) + (check_choice("mode", self.mode, _MODES) == "distance")

    def _check_count(self, wanted: int, available: int) -> int:
        if check_int("n_neighbors", wanted) > available:
            raise InputError(
                f"Expected n_neighbors <= n_samples_fit, but each row needs {wanted:,} entries and can have only "
                f"{available:,} (n_samples_fit = {self.n_samples_fit_}). Lower n_neighbors, or fit more rows."
            )
        return int(wanted)

    def _graph(self, distances: Array, indices: Array, mode: str) -> ScipySparse:
        """Build the CSR graph. Entries stay in order of distance, which the estimators that take it expect."""
        count, k = indices.shape
        values = distances.ravel() if mode == "distance" else np.ones(count * k)
        graph = sparse.csr_matrix((values, indices.ravel(), np.arange(count + 1) * k), (count, self.n_samples_fit_))
        return sparse.csr_array(graph) if get_config().get("sparse_interface") == "sparray" else graph


def _find_zero_rows(rows: Rows, metric: Metric) -> Array:
    """Return a mask of the rows that the metric cannot scale to length 1."""
    if not metric.normalizes:
        return np.zeros(rows.shape[0], np.bool_)
    return np.diff((as_rows(rows, "X") != 0).indptr) == 0 if sparse.issparse(rows) else ~rows.any(axis=1)


def _with_column(rows: Rows, values: Array) -> Rows:
    column = values.astype(rows.dtype)[:, None]
    return (
        sparse.hstack([rows, sparse.csr_array(column)], "csr") if sparse.issparse(rows) else np.hstack([rows, column])
    )
