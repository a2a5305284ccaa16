"""The user's own queries: checking them, and dividing them between fitting, choosing and testing."""

from collections.abc import Sequence

import numpy as np

from lowdist.distances.metrics import Metric
from lowdist.inputs.arrays import Rows, dense_block, require_finite
from lowdist.inputs.unit_rows import unit_rows
from lowdist.projections.family import INPUT
from lowdist.projections.transforming import check_input
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans
from lowdist.search.snapshot import QUERIES
from lowdist.spaces.points import PointsInput

MAX_QUERIES = 20_000  # Of more, a random sample is used. So many give a recall to about ±0.005.
NOTED_COPIES = 0.05  # The share of queries with a copy among the rows that gets a note.
_SPLIT_STREAM = 0x9E2135
_NUMBERS_COMPARED = 1 << 18


def check_vectors(
    queries: PointsInput, width: int, names: Sequence[str] | None, name: str = QUERIES
) -> tuple[Rows, bool]:
    """Return queries as rows, and whether they were one vector. Their numbers are not read."""
    try:
        return check_input(queries, width, names)
    except InputError as error:
        raise InputError(str(error).replace(INPUT, name)) from None


def check_sample(
    queries: PointsInput, width: int, names: Sequence[str] | None, metric: Metric, name: str = QUERIES
) -> Rows:
    """Return a sample of queries as rows, in their own scale, if there are any and the metric can measure them."""
    if is_dask(queries):
        raise InputError(f"{name} is a Dask collection. Compute a random sample of a few thousand, and give that.")
    if isinstance(queries, int | np.integer):
        raise InputError(f"{name} must be query vectors here, and not their number.")
    rows = check_vectors(queries, width, names, name)[0]
    if not rows.shape[0]:
        raise InputError(f"{name} has no rows. Give some queries, or leave them out so that rows stand in for them.")
    require_finite(rows, name)
    if metric.normalizes:
        unit_rows(rows, name)  # It refuses a row of zeros.
    return rows


def split_sample(count: int, shares: Sequence[float], seed: int) -> list[Array]:
    """Deal the numbers of at most `MAX_QUERIES` queries at random: a part for each share, and a last for the rest."""
    order = np.random.default_rng([seed, _SPLIT_STREAM]).permutation(count)[:MAX_QUERIES]
    return [np.sort(part) for part in np.split(order, (np.cumsum(shares) * len(order)).astype(np.int64))]


def share_of_copies(rows: Rows, queries: Rows, neighbors: Array) -> float:
    """Return the share of the queries that equal one of their `neighbors`, but for the rounding of float32.

    It looks at all of those, because by dot product a row need not be its own nearest.
    """
    is_copy = np.zeros(len(neighbors), np.bool_)
    for span in spans(len(is_copy), _NUMBERS_COMPARED // rows.shape[1]):
        own = dense_block(queries, span)
        for positions in neighbors[span].T:
            is_copy[span] |= np.isclose(dense_block(rows, positions), own, rtol=1e-6, atol=0).all(axis=1)
    return float(is_copy.mean())


def copies_note(share: float) -> str:
    """Return the note for queries of which this share are rows, or nothing if few are."""
    return (share >= NOTED_COPIES) * (
        f"{share:.0%} of your queries are among the rows. Each finds itself, which flatters the recall unless you will "
        "search for such rows too."
    )
