"""`compress`: the fewest bytes that keep every distance."""

import numpy as np

from lowdist.certificates.budget import MAX_PAIRS, MaxPairs, unless_default
from lowdist.compression.compressed import Compressed, data_of, wrap_best_result
from lowdist.compression.distributed import originals_from_dask
from lowdist.compression.methods import compress_rows
from lowdist.compression.originals import Originals, as_floats
from lowdist.compression.problem import check_request
from lowdist.inputs.arrays import row_spans
from lowdist.inputs.types import LabelsInput
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.scratch import scratch_array
from lowdist.search.index import euclidean_points
from lowdist.search.lookups import new_labels
from lowdist.spaces.points import Points, PointSet, PointsInput


def compress(
    points: PointsInput,
    *,
    labels: LabelsInput | None = None,
    eps: float | None = None,
    recall: float | None = None,
    row_bytes: float | None = None,
    k: int = 10,
    distance: str = "euclidean",
    ignore_below: float = 0.0,
    seed: int = 0,
    effort: str = "normal",
    max_pairs: MaxPairs = MAX_PAIRS,
    queries: PointsInput | None = None,
) -> Compressed:
    """Store vectors in few bytes, and measure what that did to their distances and neighbours.

    Ask for an `eps`, a `recall` or a size in `row_bytes`. If you give several, all must hold; if none, `eps` is 0.1.
    The figures of the result are measured on the rows as they decode. It is the smallest size that was found, not the
    smallest possible. Rows that coding would not make smaller are stored as they are, and the result says so.

    Parameters
    ----------
    points : array-like, sparse matrix, data frame, Dask array or Points
        The vectors, one a row, of up to 131,072 columns. A memory map or a Dask array may be larger than memory. With
        a running client, a Dask array stays on the workers, which encode and audit it.
    labels : sequence, optional
        A label for each row, in place of any that `points` has. Labels may be any objects, and may repeat.
    eps : float, optional
        Keep every squared distance between two decoded rows within a factor 1 ± `eps` of the original; between 0 and 1.
        So 0.2 keeps distances within -10.6% and +9.6%. It covers the pairs of these rows, as far as `max_pairs` has
        them checked. It does not cover distances to a query, or to rows that are added later.
    recall : float, optional
        Keep this mean share of a query's `k` nearest rows; between 0 and 1. It is met when the low end of its 99%
        confidence interval reaches it. Without `queries`, up to 4,000 of the rows stand in for them, so it does not
        cover queries of another kind. It never covers a single query.
    row_bytes : float, optional
        The most bytes that a row may take on average, not counting labels and the parts that all rows share. Close
        pairs get finer steps, but only `eps` promises a bound. Budgets under about 16 are poorly spent.
    k : int, default 10
        The number of neighbours for `recall`, and for the recall that the result reports.
    distance : {"euclidean", "cosine", "dot"}, default "euclidean"
        With "cosine", `eps` is the relative error of 1 - cosine similarity. Lengths are not stored, so rows decode to
        length 1, except any that are stored uncompressed. With "dot", give `recall` or `row_bytes`. Dot products have
        no meaningful ratios, so there is no `eps` and no certificate. The result's `max_row_error` bounds their error
        instead.
    ignore_below : float, default 0.0
        Exempt from `eps` the pairs that are strictly closer than this, which saves bytes on near-duplicates. With
        "cosine" it is a Euclidean distance between the rows scaled to length 1.
    seed : int, default 0
        The seed of the samples that are used for training and measuring.
    effort : {"normal", "fast", "best"}, default "normal"
        Trades time for size when there is an `eps`, and has no effect otherwise. "best" takes about a quarter fewer
        bytes, but takes longer and keeps fewer neighbours. "fast" starts with finer steps, so it needs fewer repairs
        and takes more bytes. All keep the same `eps`.
    max_pairs : int or "all", optional
        The most pairs to check, as in `audit`. With an `eps`, the default checks all pairs of up to a million rows.
        Without one, 0 skips the audit. It has no effect with "dot".
    queries : array-like, sparse matrix, data frame or Points, optional
        A random sample of the queries that you expect. Without it, rows stand in for queries, and queries of another
        kind can have a lower recall than the one reported. If `recall` decides the size, 30% of them choose it and the
        others test it; a thousand or more serve well. Otherwise all of them measure the recall. Of over 20,000, so many
        are drawn. They are not stored.

    Returns
    -------
    Compressed
        The compressed rows, with their size, recall and certificate.

    Raises
    ------
    TargetNotMet
        If the request cannot be met, or the result would be larger than the input. Its `best` is the closest result.
    InputError
        If there are no rows or too many columns, a number is NaN, infinite or too large for float32, a row is all zeros
        with "cosine", the points are not Euclidean, the labels do not match the rows in number, the queries do not fit
        the rows or are too few to show the `recall`, `eps` is given with "dot", or an option is out of range.

    See Also
    --------
    reduce : Get shorter plain vectors instead.

    Examples
    --------
    >>> import numpy as np
    >>> import lowdist
    >>> rows = np.random.default_rng(0).standard_normal((200, 64), np.float32)
    >>> small = lowdist.compress(rows, eps=0.2)
    >>> small.certificate.eps <= 0.2, small.row_bytes < 32, small.decode([3]).shape
    (True, True, (1, 64))
    """
    request = check_request(eps, recall, row_bytes, k, distance, ignore_below, seed, effort, unless_default(max_pairs))
    if is_dask(points):
        originals = originals_from_dask(points, request.metric, labels)
    else:
        own = euclidean_points(points, "compress")
        rows = own.rows
        originals = Originals(
            as_floats(rows),
            request.metric,
            rows.dtype,
            round(own.given_row_bytes * len(own)) if len(own) else 0,
            new_labels(labels, own.given_labels, len(own)),
            own.names,
            own.normalize,
        )
    with wrap_best_result():
        return Compressed(compress_rows(originals, request, queries))


def decode_all(compressed: Compressed) -> Array:
    """Decode all rows into a working copy, which is on disk if it is large."""
    rows = scratch_array((len(compressed), compressed.dim), np.float32)
    with task("Decoding", len(rows)) as advance:
        for span in row_spans(rows):
            rows[span] = compressed.decode(span)
            advance(len(rows[span]))
    return rows


def decode_to_points(compressed: Compressed) -> Points:
    data = data_of(compressed)
    return Points(PointSet(decode_all(compressed), given_labels=data.labels, names=data.names))
