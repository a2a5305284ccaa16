"""The methods that people use without lowdist: sign bits, truncation, PCA, random projection and faiss's quantisers."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.util import find_spec
from types import ModuleType

import numpy as np
from scipy import sparse

from lowdist.advice.option import Encoded, Method
from lowdist.advice.sample import Sample
from lowdist.distances.metrics import EUCLIDEAN
from lowdist.inputs.arrays import dense_block
from lowdist.projections.pca import eigen_axes
from lowdist.projections.projection import Projection
from lowdist.runtime.blas import product, single_threaded_blas, transposed_product
from lowdist.runtime.errors import InputError
from lowdist.runtime.extras import extra
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans, thread_count

_FLOAT16_MAX = float(np.finfo(np.float16).max)
_SHORTLISTS = (4, 10)  # The lengths of the lists to rerank, as multiples of k.
_MAX_DIM = 2048  # Trial dimensions are fractions of at most this.
_MAX_MAP_NUMBERS = 1 << 25
_MAX_EIGENPROBLEM = 2048

_MAX_FAISS_WIDTH = 4096
_MAX_ROTATED_WIDTH = 2048
_MAX_8BIT_SUBVECTORS, _MAX_4BIT_SUBVECTORS = 64, 256  # A product quantiser's training takes time for each subvector.
_KMEANS_ITERATIONS = 10  # On sentence embeddings, faiss's default of 25 changes the recall by under 0.01.
_SAFE_MAGNITUDES = 1e-15, 1e15  # Squares of these stay within float32.
_QUERIES_PER_CALL = 250  # Ctrl-C has to wait for a call to faiss to end.


def trial_dims(sample: Sample, itemsize: int, shares: tuple[float, ...]) -> list[int]:
    """Return the dimensions to try, largest first: fractions of the width, or of less for sparse, few or wide rows."""
    full = min(sample.width, sample.stored, _MAX_DIM, _MAX_MAP_NUMBERS // sample.width)
    if sparse.issparse(sample.given):
        full = min(full, int(sample.row_bytes / itemsize))
    sizes = {int(full * share) for share in shares}
    rounded = {size - size % 8 if size > 32 else size for size in sizes}
    return sorted((size for size in rounded if 0 < size * itemsize < sample.row_bytes), reverse=True)


def baseline_methods(sample: Sample) -> Iterator[Method]:
    if sample.can_be_dense and -(-sample.width // 8) < sample.row_bytes:
        yield Method("sign bits", "sign bits", partial(_encode_signs, sample, 0))
        for length in (times * sample.k for times in _SHORTLISTS if times * sample.k < sample.stored):
            yield Method(f"sign bits, rerank {length}", "sign bits, reranked", partial(_encode_signs, sample, length))
    is_narrow = sample.given.dtype.itemsize <= 2 and (
        sample.metric.normalizes or sample.largest < _FLOAT16_MAX / sample.width
    )
    dtype = np.dtype(np.float16 if is_narrow else np.float32)
    sizes = trial_dims(sample, dtype.itemsize, (1 / 2, 1 / 4, 1 / 8))
    principal = cache(lambda: _principal_coordinates(sample, sizes[0]))
    for dim in sizes:
        matrix = 4 * sample.width * (dim + 1)
        maps: dict[str, tuple[Callable[[int], Array], int]] = {
            "truncation": (lambda dim: dense_block(sample.rows, (slice(None), slice(dim))), 0),
            "PCA": (lambda dim: principal()[:, :dim], matrix),
            "random projection": (partial(_project, sample), 0),  # Its seed is all that must be kept.
        }
        for family, (coordinates, shared) in maps.items():
            apply = partial(_encode_as, sample, partial(coordinates, dim), dtype, shared)
            yield Method(f"{family} {dim} x {dtype}", family, apply, dtype.name)


def _encode_as(sample: Sample, coordinates: Callable[[], Array], dtype: np.dtype[np.generic], shared: int) -> Encoded:
    with np.errstate(over="ignore"):
        rows = coordinates().astype(dtype).astype(np.float32)
    return Encoded(rows, rows[sample.stored :], rows.shape[1] * dtype.itemsize, shared)


def _encode_signs(sample: Sample, shortlist: int) -> Encoded:
    """Keep one sign bit for each number.

    A bit is decoded as plus or minus the mean magnitude. That gives the worst pair a scale, and orders rows as Hamming
    distance does.
    """
    size = np.abs(sample.dense[: sample.stored]).mean(dtype=np.float64)
    rows = np.where(sample.dense > 0, size, -size)
    return Encoded(rows, rows[sample.stored :], -(-sample.width // 8), shortlist=shortlist)


def _project(sample: Sample, dim: int) -> Array:
    return Projection(sample.width, dim, seed=sample.seed).transform(sample.rows)


@single_threaded_blas()
def _principal_coordinates(sample: Sample, dim: int) -> Array:
    """Return the first `dim` PCA coordinates. Cosines and dot products depend on the origin, so they are uncentred.

    Where the columns are too many for a covariance matrix, the axes come from the Gram matrix of some rows.
    """
    unit = 1.0 if sample.metric.normalizes else sample.largest or 1.0  # So that squares cannot overflow.
    centres = sample.metric == EUCLIDEAN
    if sample.width <= _MAX_EIGENPROBLEM and sample.can_be_dense:
        rows = sample.dense.astype(np.float64) / unit
        if centres:
            rows -= rows[: sample.stored].mean(axis=0)
        fitted = rows[: sample.stored]
        return product(rows, eigen_axes(transposed_product(fitted, fitted)).axes[:, :dim].copy()) * unit
    rows, fitted_rows = sample.rows.astype(np.float64) / unit, min(sample.stored, _MAX_EIGENPROBLEM)
    some = np.linspace(0, sample.stored - 1, fitted_rows).astype(np.int64)
    products = (rows @ rows[some].T).toarray() if sparse.issparse(rows) else product(rows, rows[some].T)
    if centres:
        products -= products[some].mean(axis=0)
        products -= products.mean(axis=1, keepdims=True)
    values, vectors = (part[..., :dim] for part in eigen_axes(products[some]))
    lengths = np.sqrt(np.where(values > 1e-12 * max(values[0], 0), values, np.inf))
    return product(products, vectors / lengths) * unit


def has_faiss() -> bool:
    return find_spec("faiss") is not None


def faiss_methods(sample: Sample) -> Iterator[Method]:
    """Yield faiss's quantisers that could save bytes. Each is named by its string for `faiss.index_factory`."""
    width = sample.width
    factories = [("SQ8", "SQ", width), ("SQ4", "SQ", width / 2)]
    for bits, max_parts, ending in ((8, _MAX_8BIT_SUBVECTORS, "np"), (4, _MAX_4BIT_SUBVECTORS, "x4fs")):
        wanted = min(width // 8 if bits == 8 else width // 2, max_parts)
        parts = next((parts for parts in range(wanted, wanted // 2, -1) if width % parts == 0), 0)
        if parts and sample.stored >= 4 << bits:
            factories.append((f"PQ{parts}{ending}", "PQ", parts * bits / 8))
    if width <= _MAX_ROTATED_WIDTH:
        factories += [(f"RR,EDEN{bits}", "EDEN", width * bits / 8) for bits in (4, 2)]
        factories.append(("RR,RaBitQ", "RaBitQ", width / 8))  # With more bits, faiss decodes only the first.
    for factory, family, min_bytes in factories:
        if min_bytes < sample.row_bytes:
            yield Method(f"faiss {factory}", f"faiss {family}", partial(_try_faiss, sample, factory))


def _try_faiss(sample: Sample, factory: str) -> Encoded:
    if not sample.can_be_dense or sample.width > _MAX_FAISS_WIDTH:
        raise InputError("The rows are too wide to try it quickly. Reduce them first.")
    if not sample.metric.normalizes and not _SAFE_MAGNITUDES[0] < sample.largest < _SAFE_MAGNITUDES[1]:
        raise InputError("It computes in float32, for which these numbers are too large or too small.")
    faiss = extra("faiss", "faiss")
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(min(threads, thread_count()))
    try:
        return _run_faiss(faiss, factory, sample, np.ascontiguousarray(sample.dense, np.float32))
    except RuntimeError as error:
        if "interrupted" in str(error):  # faiss has caught the Ctrl-C.
            raise KeyboardInterrupt from None
        raise InputError(f"faiss {faiss.__version__} does not have it, or cannot use it on these rows.") from error
    finally:
        faiss.omp_set_num_threads(threads)


def _run_faiss(faiss: ModuleType, factory: str, sample: Sample, rows: Array) -> Encoded:
    """Train and search a faiss index. The recall is that of its own search, and eps that of the rows it decodes."""
    index = faiss.index_factory(
        sample.width, factory, faiss.METRIC_L2 if sample.has_ratios else faiss.METRIC_INNER_PRODUCT
    )
    stored, queries = rows[: sample.stored], rows[sample.stored :]
    if hasattr(index, "pq"):
        index.pq.cp.niter, index.pq.cp.min_points_per_centroid = _KMEANS_ITERATIONS, 1  # Else faiss prints warnings.
    index.train(stored)
    shared = faiss.serialize_index(index).nbytes
    index.add(stored)
    k = min(sample.k, sample.stored - 1)
    found = np.vstack([index.search(queries[span], k)[1] for span in spans(len(queries), _QUERIES_PER_CALL)])
    if (found < 0).any():
        raise InputError("Its search finds nothing among these rows.")
    decoded = index.sa_decode(index.sa_encode(rows[: sample.audited_count]))
    return Encoded(decoded, queries, index.sa_code_size(), shared, found=found)
