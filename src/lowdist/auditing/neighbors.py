"""One exact search on each side, for all the rows and queries that an audit looks at."""

from typing import NamedTuple

import numpy as np

from lowdist.auditing.sides import Side, Sides
from lowdist.evaluation.recall import GroundTruth, rows_at, search_from_rows, search_points
from lowdist.evaluation.scan import NeighborSearch
from lowdist.evaluation.vectors import in_form_of
from lowdist.inputs.arrays import Rows
from lowdist.inputs.distributed import stack_blocks
from lowdist.runtime.memory import Array


class Neighborhoods(NamedTuple):
    """The first rows of each array are for the rows that were asked about, and any others for the user's queries."""

    old: Array  # The nearest positions on each side.
    new: Array
    recalls: Array
    cross_recalls: Array | None  # Of the new queries, or else of the rows that stand in, among the old rows.
    copy_share: float  # Of the user's queries.


def _can_cross(sides: Sides) -> bool:
    old, new = sides.old.points, sides.new.points
    if old is None or new is None or sides.is_decoded or (sides.queries and sides.queries.are_same):
        return False
    return (old.width, old.norm) == (new.width, new.norm)


def _search(sides: Sides, side: Side, source: Side, positions: Array, more: list[tuple[Rows, Array]]) -> NeighborSearch:
    """The queries are the rows of `source` at `positions`, and then `more` with their excluded positions."""
    if side.points is None or source.points is None or (side is source and not more):
        return search_from_rows(side.space, positions, sides.search_distance)
    first = rows_at(source.points, positions)
    vectors = stack_blocks([first, *(in_form_of(first, own) for own, _ in more)])
    return search_points(side.points, vectors, np.hstack([positions, *(own for _, own in more)]), sides.search_distance)


def find_neighbors(sides: Sides, positions: Array, stand_ins: Array, k: int, length: int) -> Neighborhoods:
    """Find `length` neighbours, at least k, for the rows at `positions` and for any queries.

    Without queries, the rows at `positions[stand_ins]` also search the other side.
    """
    old, new, queries, count = sides.old, sides.new, sides.queries, len(positions)
    given = [[(own, np.full(own.shape[0], -1))] for own in queries[:2]] if queries else [[], []]
    cross, truths = [], np.empty(0, np.int64)
    if _can_cross(sides) and new.points is not None:
        cross = given[1] or [(rows_at(new.points, positions[stand_ins]), positions[stand_ins])]
        truths = count + np.arange(queries.old.shape[0]) if queries else stand_ins
    search = _search(sides, old, old, positions, given[0] + cross)
    truth = GroundTruth(search, k, search.nearest(length))
    after = _search(sides, new, old if sides.is_decoded else new, positions, given[1]).nearest(length).positions
    before, across = np.split(truth.nearest.positions, [len(after)])
    return Neighborhoods(
        before,
        after,
        truth.hits(after[:, :k]).mean(axis=1),
        truth.hits(across[:, :k], truths).mean(axis=1) if cross else None,
        float(truth.are_copies[count : len(after)].mean()) if queries and sides.metric.is_nonnegative else 0.0,
    )
