"""`recall`: how many of each row's nearest neighbours stay among its nearest."""

import numpy as np

from lowdist.api.audit import DEFAULT_DISTANCE, sides_of
from lowdist.auditing.sides import Sides
from lowdist.compression.compressed import Compressed
from lowdist.evaluation.interval import recall_estimate, sample_queries, stream_estimate
from lowdist.evaluation.queries import copies_note
from lowdist.evaluation.recall import GroundTruth, RecallSettings, measure_recall, rows_at, search_points
from lowdist.runtime.errors import InputError
from lowdist.runtime.estimate import Estimate
from lowdist.runtime.notices import note
from lowdist.runtime.options import check_fraction, check_int, check_seed
from lowdist.spaces.points import PointsInput, SpaceInput


def recall(
    space: SpaceInput,
    coords: PointsInput | Compressed,
    *,
    k: int = 10,
    norm: str = "l2",
    distance: str = DEFAULT_DISTANCE,
    queries: PointsInput | int = 1000,
    coord_queries: PointsInput | None = None,
    delta: float = 0.01,
    seed: int = 0,
) -> Estimate:
    """Measure the share of a query's nearest neighbours that coordinates keep.

    Recall is the mean share of a query's `k` nearest points in `space` that are also among its `k` nearest in `coords`.
    Both sets are found exactly. Give your own `queries` if you have them. Otherwise points stand in for them, and
    queries of another kind can fare worse. If you chose among coordinates by this figure, it is optimistic: measure
    again with other queries.

    Ties in `space` count in its favour. So do ties in `coords`, if points stand in and distances are compared: then
    coordinates that put all points in one place have recall 1, and only `audit` shows the damage.

    Parameters
    ----------
    space : array-like, sparse matrix, data frame, Dask array or Space
        The original, as in `audit`.
    coords : array-like, sparse matrix, data frame, Dask array, Points or Compressed
        One row for each point of `space`, matched with them as in `audit`.
    k : int, default 10
        The number of neighbours. With at most `k` + 1 points, the recall is 1.
    norm : {"l2", "l1", "linf"}, default "l2"
        The norm in which `coords` are measured.
    distance : {"euclidean", "cosine", "dot"}, default "euclidean"
        What neighbours are found by. For compressed rows, the default is their own.
    queries : int, array-like, sparse matrix, data frame or Points, default 1000
        The number of random points that stand in for queries; more give a narrower interval. Or a random sample of the
        queries that you expect, as vectors like those of `space`. Of over 20,000, so many are drawn.
    coord_queries : array-like, sparse matrix, data frame or Points, optional
        The same queries as vectors like those of `coords`, such as `result.map.transform(queries)`. By default
        `queries` searches both sides, which suits rows that were only rounded or compressed.
    delta : float, default 0.01
        The probability that the interval misses the true recall.
    seed : int, default 0
        The seed that chooses the queries.

    Returns
    -------
    Estimate
        `value` is the recall of the queries. That of all points, or of further queries like yours, is between `low`
        and `high`, except with probability `delta`. If every point stood in, the three are equal.

    Raises
    ------
    InputError
        If there are no points, the two sides differ in their number of rows or cannot be matched by label, they hold
        NaN or infinity, the queries do not fit their side, or an option is out of range.

    See Also
    --------
    audit : Measure the worst change of any distance.

    Examples
    --------
    >>> import lowdist
    >>> lowdist.recall([[0, 0], [1, 0], [0, 5], [1, 7]], [[0], [1], [2], [9]], k=1).value
    0.75
    """
    count = queries if isinstance(queries, int | float | str | np.generic | None) else 1
    settings = RecallSettings(
        check_int("k", k), check_int("queries", count), check_fraction("delta", delta), check_seed(seed)
    )
    sides = sides_of(space, coords, norm, distance, 1.0, queries, coord_queries, settings.seed, None)
    if not sides.count:
        raise InputError("There are no rows, so there is no recall.")
    if sides.queries or (sides.count > 1 and (sides.search_distance or sides.is_decoded)):
        return _of_searches(sides, settings)
    return measure_recall(sides.old.space, sides.new.space, settings)


def _of_searches(sides: Sides, settings: RecallSettings) -> Estimate:
    """Score what a search of the coordinates returns."""
    old, new, excluded = sides.old.points, sides.new.points, None
    assert old is not None and new is not None
    if sides.queries:
        before, after, _ = sides.queries
    else:
        before = rows_at(old, excluded := sample_queries(sides.count, settings.queries, settings.seed))
        after = before if sides.is_decoded else rows_at(new, excluded)
    k = min(settings.k, sides.count - (not sides.queries))
    truth = GroundTruth(search_points(old, before, excluded, sides.search_distance), k)
    recalls = truth.per_query_recall(search_points(new, after, excluded, sides.search_distance))
    if not sides.queries:
        return recall_estimate(recalls, sides.count, settings.delta)
    if sides.metric.is_nonnegative and (copies := copies_note(float(truth.are_copies.mean()))):
        note(copies)
    return stream_estimate(recalls, settings.delta)
