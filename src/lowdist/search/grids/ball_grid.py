"""`BallGrid`: which ball of one radius, if any, holds a query."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from lowdist.inputs.arrays import Rows, as_rows, dense_block, require_finite
from lowdist.inputs.labels import select_fitted_columns
from lowdist.inputs.tables.frames import as_frame
from lowdist.inputs.types import Unchecked
from lowdist.inputs.unit_rows import unit_rows
from lowdist.runtime.blas import single_threaded_blas
from lowdist.runtime.errors import InputError, rows_counted_from
from lowdist.runtime.memory import Array, read_only, require_memory
from lowdist.runtime.options import check_choice, check_fraction, check_int, check_non_negative, check_seed
from lowdist.runtime.progress import shown_on, task
from lowdist.runtime.threads import parallel_map, spans, thread_count
from lowdist.search.grids.cubes import FullTable, LazyCubes
from lowdist.search.index import euclidean_points
from lowdist.search.results import PerQuery
from lowdist.spaces.points import Points, PointsInput

_BATCH = "The batch of queries"
_LOW_DIM = 4
_SMALL_TABLE = 1 << 26

# Queries in one thread's piece of a batch.
_LOOK_UPS = 1 << 14  # Fewer are done before another thread has woken.
_MIN_SEARCHES, _MAX_SEARCHES = 32, 4096  # More save calls; but a piece's new cubes help only later pieces.
_MAX_NUMBERS = 1 << 19


class Centres:
    """A float64 copy of the points, and the checks on queries."""

    def __init__(self, points: PointsInput, job: str) -> None:
        checked = euclidean_points(points, job)
        require_memory(16 * len(checked) * checked.width, f"The points of a {job}", "Reduce them first.")
        self.rows, self._normalize = np.array(dense_block(checked.rows, slice(None), np.float64)), checked.normalize
        self._names = checked.names

    def batch(self, query: Unchecked) -> Rows | None:
        """Return the rows of a batch, or None for a single query. That is any shape with as many numbers as a point."""
        width = self.rows.shape[1]
        if isinstance(query, Points):
            query = query.array
        elif frame := as_frame(query, _BATCH):
            query = select_fitted_columns(frame, width, self._names)[0]
        else:
            try:
                shape = query.shape if hasattr(query, "shape") else np.shape(query)
            except ValueError as error:
                raise InputError(f"The query must be a vector of numbers, or rows of one length: {error}") from error
            if len(shape) != 2 or shape[0] * shape[1] == width:
                return None
        rows = as_rows(query, _BATCH)
        if rows.shape[1] != width:
            raise InputError(
                f"Each query has {rows.shape[1]:,} numbers, but the points have {width:,} columns. Give one a row."
            )
        return rows

    def map_batch(self, queries: Rows, answer: Callable[[Array], Array], *, searches: bool) -> Array:
        """Call `answer` on checked float64 pieces of a batch, in parallel. `searches` says that each query is slow."""
        count, size = queries.shape[0], _LOOK_UPS
        if searches:
            size = min(max(-(-count // thread_count()), _MIN_SEARCHES), _MAX_SEARCHES)
        pieces, found = spans(count, min(size, _MAX_NUMBERS // queries.shape[1])), np.empty(count, np.int64)

        def work(span: slice) -> None:
            block = dense_block(queries, span, np.float64)
            with rows_counted_from(span.start), shown_on(None):
                require_finite(block, _BATCH)
                found[span] = answer(read_only(unit_rows(block, _BATCH)) if self._normalize else block)

        with task("Locating queries", len(pieces)) as advance, single_threaded_blas() if searches else nullcontext():
            parallel_map(work, pieces, advance)
        return found

    def query(self, query: Unchecked) -> Array:
        try:
            vector = np.array(query.toarray() if hasattr(query, "toarray") else query, np.float64).ravel()
        except (TypeError, ValueError) as error:
            raise InputError(f"The query must be a vector of numbers: {error}") from error
        if len(vector) != self.rows.shape[1]:
            raise InputError(
                f"The query has {len(vector):,} numbers, but the points have {self.rows.shape[1]:,} columns. Give one "
                "query, or a two-dimensional array with one in each row."
            )
        if not np.isfinite(vector).all():
            require_finite(vector[None], "The query")
        return unit_rows(vector[None], "The query")[0] if self._normalize else vector


class BallGrid:
    """Point location in balls: find some point near a query, by looking up the query's cube in a grid.

    If a point is within `radius` of a query, `locate` returns one within (1 + `slack`) * `radius`. It never returns
    one beyond that. This pays in 2 to 4 dimensions, for one radius and many queries. In high dimensions, use `Index`.

    Parameters
    ----------
    points : array_like, sparse matrix, data frame or Points
        The centres of the balls. The distance is Euclidean.
    radius : float
        The radius of every ball, above 0.
    slack : float
        How much further than `radius` a result may be, as a share of it. Less slack needs more cubes.
    table : {"auto", "full", "lazy"}, default "auto"
        "full" labels every cube beforehand, so that a query is one look-up. "lazy" labels a cube on first use, by a
        search. "auto" is full in up to 4 dimensions, and in up to 8 while the table is small. The attribute of this
        name holds the choice that was made.
    delta : float, default 0.01
        The most that `failure_probability` may be.
    seed : int, default 0
        The seed of the random projection.
    cache : int, default 65536
        The most cube labels that a lazy table keeps.

    Attributes
    ----------
    failure_probability : float
        The chance that a query misses a point that it should find, for queries that do not depend on `seed`. It is 0
        unless high-dimensional points were projected at random.

    Raises
    ------
    InputError
        If a number is not finite, an option is out of range, or a full table would not fit in memory.

    Examples
    --------
    >>> import lowdist
    >>> grid = lowdist.BallGrid([[0, 0], [5, 5]], radius=1, slack=0.5)
    >>> grid.locate([5.2, 4.9]), grid.locate([2.5, 2.5])
    (1, None)
    """

    def __init__(
        self,
        points: PointsInput,
        radius: float,
        *,
        slack: float,
        table: str = "auto",
        delta: float = 0.01,
        seed: int = 0,
        cache: int = 65_536,
    ) -> None:
        self.radius, self.slack = (
            check_non_negative("radius", radius, zero=False),
            check_non_negative("slack", slack, zero=False),
        )
        table = check_choice("table", table, ["auto", "full", "lazy"])
        lazy = check_fraction("delta", delta), check_seed(seed), check_int("cache", cache)
        self._centres = Centres(points, "BallGrid")
        rows = self._centres.rows
        self._full: FullTable | None = None
        if len(rows) and (table == "full" or (table == "auto" and rows.shape[1] <= 2 * _LOW_DIM)):
            full = FullTable(rows, self.radius, self.slack)
            if table == "full" or (
                (rows.shape[1] <= _LOW_DIM or full.nbytes <= _SMALL_TABLE)
                and not (full.is_too_spread_out and full.nbytes <= 16 * _SMALL_TABLE)
            ):
                full.build()
                self._full = full
        self._lazy = LazyCubes(rows, self.slack, *lazy) if len(rows) and not self._full else None
        self.table = "lazy" if self._lazy else "full"
        self.failure_probability = self._lazy.failure_probability if self._lazy else 0.0

    def __repr__(self) -> str:
        settings = f"radius={self.radius:g}, slack={self.slack:g}, table={self.table!r}"
        return f"BallGrid({len(self._centres.rows):,} points, {settings})"

    def locate(self, query: Unchecked) -> PerQuery:
        """Find a point near each query.

        Parameters
        ----------
        query : array_like, data frame or Points
            One query, or a batch with a query in each row. An array with just one point's numbers, such as 1 x d, is a
            single query. `Points` are always a batch.

        Returns
        -------
        int, None or numpy.ndarray
            The position of a point within (1 + `slack`) * `radius`, or None. For a batch, an int64 array with -1 for
            None.

        Raises
        ------
        InputError
            If a query has another number of columns than the points, or is not finite.

        Examples
        --------
        >>> import lowdist
        >>> grid = lowdist.BallGrid([[0, 0], [5, 5]], radius=1, slack=0.5)
        >>> grid.locate([[5.2, 4.9], [2.5, 2.5]]).tolist()
        [1, -1]
        """
        if (batch := self._centres.batch(query)) is not None:
            return self._centres.map_batch(batch, self._owners, searches=self._lazy is not None)
        vector = self._centres.query(query)
        owner = self._full.owner(vector) if self._full else self._owners(vector[None])[0]
        return None if owner < 0 else int(owner)

    def _owners(self, queries: Array) -> Array:
        if self._lazy:
            return self._lazy.owners(queries, self._lazy.images(queries), np.full(len(queries), self.radius))[0]
        return self._full.owners(queries) if self._full else np.full(len(queries), -1)
