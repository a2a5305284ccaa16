"""`Frame`: how rows and queries become centred vectors of about length 1, between which Euclidean distance counts.

For cosine, both are first scaled to length 1. For dot products only the query is scaled, to `query_length`, which
changes no ranking. Then -2 q.x = |q - x|^2 - |x|^2 - |q|^2, so a row needs only an *offset* of -|x|^2.
"""

from math import frexp
from typing import NamedTuple

import numpy as np

from lowdist.distances.metrics import Metric
from lowdist.inputs.arrays import dense_block, require_finite
from lowdist.inputs.chunks import Chunk
from lowdist.runtime.errors import RowError, rows_counted_from
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.metrics import search_metric

ROWS_NAME = "The array"  # In error messages.
MAX_ROW, MAX_QUERY = 2.0**26, 2.0**40  # The largest entries in a frame. A query beyond this is scaled down.
_NUMBERS_AT_ONCE = 1 << 18
_MAX_CENTROID = 4  # For dot products, as a multiple of the query's length.
_LONG_ROWS = 0.9  # The rows with the largest dot products are long, so a query gets this quantile of their lengths.


class Frame(NamedTuple):
    origin: Array
    unit: float
    query_length: float  # In the user's units. It is 0 if queries keep their lengths.
    is_dot: bool

    @property
    def normalizes(self) -> bool:
        return bool(self.query_length) and not self.is_dot

    def place_rows(self, rows: Array) -> Array:
        """Return rows in this frame, in float64."""
        if self.normalizes:
            rows = rows / _lengths(rows)[:, None]
        placed = np.subtract(rows, self.origin)
        placed /= self.unit
        return np.asarray(placed)

    def place_queries(self, queries: Array) -> Array:
        """Return queries in this frame, as the search kernel places them but for rounding."""
        if self.query_length:
            queries = queries * (self.query_length / np.maximum(_lengths(queries), 1e-300))[:, None]
        return np.asarray(((queries - self.origin) / self.unit).clip(-MAX_QUERY, MAX_QUERY))

    def place_for_lists(self, rows: Array) -> tuple[Array, Array]:
        """Return rows as they are given to lists, and how far each was moved for that.

        Estimates are precise for queries near a centroid. So for dot products, rows that are far longer than any query
        are shortened, and they draw no centroid out to them.
        """
        if not self.is_dot:
            return self.place_rows(rows), np.zeros(len(rows))
        lengths = np.maximum(_lengths(rows), longest := _MAX_CENTROID * self.query_length)
        return self.place_rows(rows * (longest / lengths)[:, None]), (lengths - longest) / self.unit

    def query_reach(self, squares: Array) -> Array:
        """Return how far along residuals of these squared lengths a query can lie, as a share of each."""
        longest = self.query_length / self.unit
        return np.asarray(longest / np.maximum(np.sqrt(squares), longest)) if self.is_dot else np.ones(len(squares))

    def offsets(self, placed: Array) -> Array:
        """Return what each row adds to its squared distances."""
        if not self.is_dot:
            return np.zeros(len(placed))
        lengths, length = _lengths(placed + self.origin / self.unit), self.query_length / self.unit
        return np.asarray((length - lengths) * (length + lengths))


def _lengths(rows: Array) -> Array:
    with np.errstate(over="ignore"):
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
    if len(unsafe := np.flatnonzero((lengths < 1e-140) | (lengths > 1e140))):  # Their squares may have left the range.
        largest = np.maximum(np.abs(rows[unsafe]).max(axis=1), np.finfo(np.float64).tiny, dtype=np.float64)
        lengths[unsafe] = largest * np.linalg.norm(rows[unsafe] / largest[:, None], axis=1)
    return np.asarray(lengths)


def fit_frame(sample: Array, metric: Metric) -> Frame:
    """Fit a frame to float64 rows. Medians keep a few outliers from setting it."""
    is_dot = not metric.is_nonnegative
    sample = sample / _lengths(sample)[:, None] if metric.normalizes else sample
    halves = sample / 2  # So that no difference overflows.
    middle = np.median(halves, axis=0)
    spreads = _lengths(halves - middle)
    spread = float(np.median(spreads[spreads > 0])) if spreads.any() else float(np.abs(middle).max()) or 1.0
    origin = 2 * (middle + ((halves - middle)[spreads <= 4 * spread] / len(halves)).sum(axis=0))
    length = (float(np.quantile(_lengths(sample), _LONG_ROWS)) or spread) if is_dot else float(metric.normalizes)
    return Frame(read_only(origin), 2.0 ** int(np.clip(frexp(spread)[1], -1000, 1000)), length, is_dot)


def check_rows(metric: Metric, frame: Frame | None, chunk: Chunk) -> list[None]:
    """Raise if a row is not finite, has no cosine or no dot product, or is too far out for the squares of float32."""
    own, rows = search_metric(metric.name), chunk.rows

    def check(span: slice) -> None:
        with rows_counted_from(span.start), np.errstate(all="ignore"):
            block = dense_block(rows, span)
            largest = np.abs(block if frame is None else frame.place_rows(block)).max(axis=1)
            if frame is not None and largest.max() <= MAX_ROW and not own.is_dot:
                return
            require_finite(block, ROWS_NAME)
            own.refit_for(block, ROWS_NAME, 1.0).inverse_norms(block, ROWS_NAME)
            if frame is not None and largest.max() > MAX_ROW:
                cause = (
                    f" (counting from 0) is over {MAX_ROW:,.0f} times as far from the middle of the data as most rows "
                    "are, so a CompactIndex cannot encode it. Drop the row, or use the exact index."
                )
                raise RowError(f"{ROWS_NAME}: row ", int(largest.argmax()), cause)

    parallel_map(check, spans(rows.shape[0], _NUMBERS_AT_ONCE // rows.shape[1]))
    return []
