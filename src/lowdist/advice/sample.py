"""The sample of rows on which `advise` tries its methods."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowdist.distances.metrics import COSINE, METRICS, Metric
from lowdist.evaluation.queries import check_sample, split_sample
from lowdist.evaluation.vectors import in_form_of
from lowdist.inputs.arrays import Rows, dense_block, row_spans
from lowdist.inputs.distributed import stack_blocks
from lowdist.inputs.unit_rows import unit_rows, zero_row_error
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted
from lowdist.runtime.progress import task
from lowdist.search.snapshot import QUERIES
from lowdist.spaces.points import PointSet, PointsInput

# Limits on the sample. Larger ones give figures closer to those of all the rows, but take longer.
_MAX_STORED, _MAX_NUMBERS = 7000, 3 << 21
_MAX_QUERIES, _ROWS_PER_QUERY = 1000, 5
_MIN_STORED = 32  # This many are stored, however wide the rows are.
_MIN_ROWS = 3
_OWN_STREAM = 0xAD71CE  # Keeps the sample independent of the methods, which draw from the same seed.
_MAX_TUNING_QUERIES = 2000
_MIN_GIVEN_QUERIES = 40  # Half of them are what a map needs to be fitted, chosen and tested.


class GivenQueries(NamedTuple):
    """The user's queries, scaled as the given rows are."""

    tuning: Rows  # The methods get these, to fit and to choose their sizes.
    test: Rows  # These give the recall in the table, and no method sees them.
    total: int  # The number that the user gave.


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows drawn from the input. Methods fit and search the first `stored` of them.

    The rest stand in for queries. If the user gave queries, there is no rest.
    """

    given: Rows  # The drawn rows, in the input's own type.
    stored: int
    positions: Array  # Their positions in the input.
    count: int  # The number of rows in the input.
    row_bytes: float  # The bytes of one input row.
    largest: float  # The largest magnitude in the whole input.
    k: int
    distance: str
    seed: int
    queries: GivenQueries | None = None

    @property
    def width(self) -> int:
        return int(self.given.shape[1])

    @property
    def metric(self) -> Metric:
        return METRICS[self.distance]

    @property
    def has_ratios(self) -> bool:
        """Whether options have an eps. Dot products have no meaningful ratios."""
        return self.metric.has_ratios

    @property
    def test_queries(self) -> Rows:
        """The queries that measure the recall, as a user would give them."""
        return self.given[self.stored :] if self.queries is None else self.queries.test

    @property
    def tuning_queries(self) -> Rows | None:
        return None if self.queries is None else self.queries.tuning

    @property
    def needs_second_run(self) -> bool:
        """Whether the sample is the whole input, but some of its rows were kept from the methods as queries."""
        return self.is_whole and self.queries is None

    @property
    def is_whole(self) -> bool:
        return len(self.positions) == self.count

    @property
    def audited_count(self) -> int:
        """How many of the first rows have their pairs checked. The queries do only if the sample is the whole input."""
        return self.count if self.is_whole else self.stored

    @cached_property
    def rows(self) -> Rows:
        """The stored rows and then the test queries, as they are compared: for cosines, scaled to length 1."""
        rows = self.given if self.queries is None else stack_blocks([self.given, self.queries.test])
        if self.metric.normalizes:
            return unit_rows(rows, "The array", np.float64)
        return rows if sparse.issparse(rows) else dense_block(rows, slice(None))

    @cached_property
    def dense(self) -> Array:
        return dense_block(self.rows, slice(None))

    @property
    def can_be_dense(self) -> bool:
        return not sparse.issparse(self.given) or self.stored * self.width <= 4 * _MAX_NUMBERS


def draw_sample(
    points: PointSet, k: int, distance: str, seed: int, name: str, queries: PointsInput | None = None
) -> Sample:
    rows, count = points.rows, len(points)
    if count < _MIN_ROWS:
        raise InputError(f"{name} has {counted(count, 'row')}, and comparing neighbours takes at least {_MIN_ROWS}.")
    largest = _largest_magnitude(rows, METRICS[distance], name)
    numbers = 1 + rows.nnz // count if sparse.issparse(rows) else points.width
    capacity = min(_MAX_STORED, max(_MAX_NUMBERS // numbers, _MIN_STORED))
    split = None if queries is None else _split_queries(queries, points, METRICS[distance], capacity, seed)
    stand_ins = 0 if split else max(1, min(_MAX_QUERIES, count // _ROWS_PER_QUERY, capacity // 2))
    stored = min(capacity, count - stand_ins)
    drawn = np.random.default_rng([seed, _OWN_STREAM]).choice(count, stored + stand_ins, replace=False)
    positions = np.concatenate([np.sort(drawn[:stored]), np.sort(drawn[stored:])])
    given = rows[positions] if sparse.issparse(rows) else np.asarray(rows[positions])
    return Sample(given, stored, positions, count, points.given_row_bytes, largest, k, distance, seed, split)


def _split_queries(queries: PointsInput, points: PointSet, metric: Metric, capacity: int, seed: int) -> GivenQueries:
    """Deal half of the queries to the methods and half to the test, but no more than the rows that can be held."""
    rows = check_sample(queries, points.width, points.names, COSINE if points.normalize else metric)
    if (count := rows.shape[0]) < _MIN_GIVEN_QUERIES:
        raise InputError(
            f"Fitting and testing the options take at least {_MIN_GIVEN_QUERIES} queries, and you gave {count}. Give "
            "more, or leave them out so that rows stand in for them."
        )

    def some(positions: Array, most: int) -> Rows:
        # They are drawn again because they come sorted, and the first in the user's order may be of one kind.
        drawn = np.random.default_rng([seed, _OWN_STREAM]).permutation(positions)[: min(most, capacity)]
        part = in_form_of(points.rows, rows[np.sort(drawn)])
        return unit_rows(part, QUERIES) if points.normalize else part

    tuning, test = split_sample(count, (0.5,), seed)
    return GivenQueries(some(tuning, _MAX_TUNING_QUERIES), some(test, _MAX_QUERIES), count)


def _largest_magnitude(rows: Rows, metric: Metric, name: str) -> float:
    """Return the largest magnitude, and refuse a row of zeros for cosines.

    It reads all the rows, because a row outside the sample could still make the advised command fail.
    """
    largest, blocks = 0.0, row_spans(rows)
    with task("Reading the rows", len(blocks)) as advance:
        for span in blocks:
            if sparse.issparse(rows):
                sizes = abs(rows[span]).max(axis=1).toarray().ravel()
            else:
                sizes = np.abs(dense_block(rows, span)).max(axis=1)
            if metric.normalizes and not sizes.all():
                raise zero_row_error(name, span.start + int(sizes.argmin()))
            largest = max(largest, float(sizes.max()))
            advance(1)
    return largest
