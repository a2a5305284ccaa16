"""The methods that a lowdist command can apply. Each is tried with the very call that the advice prints."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lowdist.advice.baselines import trial_dims
from lowdist.advice.option import COMPACT_INDEX, ROUNDING, Call, Encoded, Method
from lowdist.advice.sample import Sample
from lowdist.api.compact_index import CompactIndex
from lowdist.api.compress import compress
from lowdist.api.reduce import reduce
from lowdist.certificates.embedding import Embedding
from lowdist.compression.queries import queries_needed as compress_needs
from lowdist.distances.metrics import EUCLIDEAN
from lowdist.indexing.record import check_request
from lowdist.indexing.record import queries_needed as index_needs
from lowdist.inputs.arrays import Rows
from lowdist.projections.linear_map import NARROW_DTYPES, LinearMap
from lowdist.reduction.evaluator import make_output_map
from lowdist.reduction.for_recall.search import NEIGHBORS
from lowdist.reduction.for_recall.tuning import MIN_ROWS
from lowdist.reduction.rows import LocalRows
from lowdist.runtime.errors import InputError, TargetNotMet
from lowdist.runtime.memory import Array
from lowdist.spaces.points import PointSet

_EPS = (0.1, 0.2)
_BITS = (4, 1)  # Bits for each number. 2 is left out, because it is about what the usual recall takes.
_MIN_ROW_BYTES = 4
_TOO_WIDE = "The rows are too wide to try it quickly. Reduce them first."
_MAX_COMPRESS_WIDTH = 8192
_MAX_INDEX_WIDTH = 1536  # Training takes an eigendecomposition of columns by columns.
_FITTED_SHARES = (1 / 4, 1 / 8)  # Fractions of the width. Each needs a fit, which is the most expensive trial.


def compress_methods(sample: Sample, recall: float) -> Iterator[Method]:
    budgets = [size for bits in _BITS if _MIN_ROW_BYTES <= (size := sample.width * bits // 8) < sample.row_bytes]
    for name, value in (
        *(("eps", eps) for eps in _EPS if sample.has_ratios),
        ("recall", recall),
        *(("row_bytes", n) for n in budgets),
    ):
        call = Call("compress", {name: value} | _shared_options(sample))
        title, family = f"compress {name.replace('_', ' ')} {value}", "compress by eps" if name == "eps" else "compress"
        yield Method(title, family, partial(_try_compress, sample, call.options), None, call)


def index_method(sample: Sample, recall: float) -> Method:
    call = Call(CompactIndex.__name__, {"recall": recall} | _shared_options(sample))
    return Method(
        f"compact index recall {recall}", COMPACT_INDEX, partial(_try_index, sample, call.options), None, call
    )


def reduce_methods(sample: Sample, recall: float) -> Iterator[Method]:
    def make_method(name: str, family: str, dtype: str, **request: object) -> Method:
        call = Call("reduce", {**request, "dtype": dtype, **_shared_options(sample)})
        return Method(name, family, partial(_try_reduce, sample, call.options), dtype, call)

    for dtype in NARROW_DTYPES:
        itemsize = np.dtype(dtype).itemsize
        if not sample.has_ratios:  # `reduce` does not take dot products, so rounding has no command.
            if sample.width * itemsize < sample.row_bytes:
                yield Method(dtype, ROUNDING, partial(_try_rounding_for_dot, sample, dtype), dtype)
            continue
        if sample.width * itemsize < sample.row_bytes and sample.stored >= MIN_ROWS:
            # With all the dimensions this method only rounds, where the others may rotate the rows or drop columns.
            yield make_method(dtype, ROUNDING, dtype, dim=sample.width, method=NEIGHBORS)
        elif sample.width * itemsize < sample.row_bytes:
            yield Method(dtype, ROUNDING, partial(_try_rounding, sample, dtype), dtype)
        # A search among fitted maps would take longer than all the other trials together.
        yield make_method(f"reduce recall {recall}, {dtype}", "reduce by recall", dtype, recall=recall, method="pca")
    for dim in trial_dims(sample, 1, _FITTED_SHARES) if sample.has_ratios else ():
        yield make_method(f"reduce {dim} x int8", "reduce", "int8", dim=dim, method=NEIGHBORS, effort="fast")


def _try_reduce(sample: Sample, request: dict[str, Any]) -> Encoded:
    """Run `reduce` on the stored rows, for the recall.

    If those are all but the rows that stand in for queries, run it on all the rows too, so that the bytes and eps are
    those of the printed command.
    """
    if sample.stored < MIN_ROWS:
        raise InputError("There are too few rows to fit a map to their neighbours.")
    # `OptionEvaluator` audits it.
    result = searched = reduce(sample.given[: sample.stored], **request, max_pairs=0, queries=sample.tuning_queries)
    if sample.needs_second_run:
        result = reduce(sample.given[np.argsort(sample.positions)], **request)
    if "dim" not in request and result.dim == sample.width:
        raise InputError("It keeps all the dimensions, which is plain rounding.")
    rows = _images(searched, sample)
    eps = result.certificate.eps if result.certificate else None
    return Encoded(rows, rows[sample.stored :], result.dim * result.coords.itemsize, _map_bytes(result), eps)


def _images(result: Embedding, sample: Sample) -> Array:
    rows = np.vstack([result.coords, result.map.transform(sample.test_queries)])
    step = result.map.step if isinstance(result.map, LinearMap) else None
    return rows.astype(np.float32) if step is None else rows * np.float64(step)


def _map_bytes(result: Embedding) -> int:
    if not isinstance(result.map, LinearMap):
        return 0
    parts = result.map.columns, result.map.centre, result.map.weights, result.map.shift
    return sum(part.nbytes for part in parts if part is not None)


def _try_rounding(sample: Sample, dtype: str) -> Encoded:
    """Round as `reduce` would, where the rows are too few for it to hold some out."""
    source = LocalRows(PointSet(sample.given), metric=sample.metric, ignore_below=0.0)
    mapping = make_output_map(LinearMap(sample.width), source, dtype)
    parts = sample.given[: sample.stored], sample.test_queries
    rows = np.vstack([mapping.transform(part) for part in parts]).astype(np.float64) * (mapping.step or 1)
    shared = 0 if mapping.shift is None else mapping.shift.nbytes
    return Encoded(rows, rows[sample.stored :], sample.width * np.dtype(dtype).itemsize, shared)


def _try_rounding_for_dot(sample: Sample, dtype: str) -> Encoded:
    """Round without a shift, which would change the order. For int8 the rows share a step; a query has its own."""
    if not sample.can_be_dense:
        raise InputError(_TOO_WIDE)
    rows, steps = sample.dense.astype(np.float64), np.ones((len(sample.dense), 1))
    if dtype == "int8":
        steps = np.abs(rows).max(axis=1, keepdims=True) / np.iinfo(np.int8).max
        steps[: sample.stored] = sample.largest / np.iinfo(np.int8).max
        rows = np.rint(rows / np.where(steps > 0, steps, 1))
    with np.errstate(over="ignore"):
        rows = rows.astype(dtype) * steps
    return Encoded(rows, rows[sample.stored :], sample.width * np.dtype(dtype).itemsize)


def _require_queries(sample: Sample, needed: int) -> None:
    """Raise if the user's queries are too few. The method's own message would count only those that it gets."""
    if sample.queries is None or sample.queries.tuning.shape[0] >= needed:
        return
    if 2 * needed > sample.queries.total:
        raise InputError(
            f"Trying it at that recall takes at least {2 * needed:,} queries, and you gave {sample.queries.total:,}."
        )
    raise InputError(f"Showing that recall takes {needed:,} queries, which is more than a trial uses.")


def _shared_options(sample: Sample) -> dict[str, Any]:
    """Return those of distance, k and seed that differ from their defaults."""
    settings = ("distance", sample.distance, EUCLIDEAN.name), ("k", sample.k, 10), ("seed", sample.seed, 0)
    return {name: value for name, value, default in settings if value != default}


def _try_compress(sample: Sample, request: dict[str, Any]) -> Encoded:
    """Run `compress` on the stored rows, and on all rows if the sample is the whole input, as `_try_reduce` does."""
    if not sample.can_be_dense or sample.width > _MAX_COMPRESS_WIDTH:
        raise InputError(_TOO_WIDE)
    if sample.largest > float(np.finfo(np.float32).max):
        raise InputError("Some numbers are beyond the range of float32. Scale the data down.")
    if "recall" in request:
        _require_queries(sample, compress_needs(request["recall"]))
    result = searched = compress(sample.given[: sample.stored], **request, queries=sample.tuning_queries)
    if sample.needs_second_run:
        result = compress(sample.given[np.argsort(sample.positions)], **request)
    eps = None if result.certificate is None else result.certificate.eps
    shared = result.nbytes - round(result.row_bytes * len(result))
    return Encoded(searched.decode(), sample.dense[sample.stored :], result.row_bytes, shared, eps)


def _try_index(sample: Sample, request: dict[str, Any]) -> Encoded:
    """Search an index of the stored rows. If the sample is the whole input, size and audit an index of all the rows."""
    if sample.width > _MAX_INDEX_WIDTH:
        raise InputError(f"Rows of more than {_MAX_INDEX_WIDTH:,} numbers take too long to train on for a trial.")
    _require_queries(sample, index_needs(check_request(request["recall"], None, sample.k, False, 0.01, sample.seed)))
    result = searched = _build_index(sample, sample.given[: sample.stored], request)
    # Its own search, because an exact search of the decoded rows would hide what the unread lists lose.
    found = searched.search(sample.test_queries, min(sample.k, sample.stored - 1)).indices
    if sample.needs_second_run:
        result = _build_index(sample, sample.given[np.argsort(sample.positions)], request)
    rows = result.decode(sample.positions if sample.is_whole else None)
    shared = result.nbytes - len(result) * result.row_bytes
    return Encoded(rows, sample.dense[sample.stored :], result.row_bytes, shared, found=found)


def _build_index(sample: Sample, rows: Rows, request: dict[str, Any]) -> CompactIndex:
    too_few = f"The {sample.stored:,} rows that were searched are too few to train it and to show that recall."
    try:
        index = CompactIndex(rows, **request, queries=sample.tuning_queries)
    except TargetNotMet as error:  # Its own message suggests options that `advise` does not have.
        raise InputError(too_few if error.best is None else "It did not reach that recall on these rows.") from None
    if not index.lists:  # It holds the rows as they are.
        raise InputError(too_few)
    return index
