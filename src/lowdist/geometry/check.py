"""`check`: is this a metric, a Euclidean one, a tree's?"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from lowdist.api.audit import audit
from lowdist.certificates.exactness import is_exact
from lowdist.embeddings.euclidean import euclidean_coords, exact_enough, given_rounding, span_tolerance
from lowdist.embeddings.tree import as_tree, tree_candidate
from lowdist.reduction.exact import exact_maps
from lowdist.reduction.rows import Cloud
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import require_room
from lowdist.runtime.notebook import html_table
from lowdist.runtime.notices import counted, quoted
from lowdist.runtime.progress import task
from lowdist.runtime.threads import spans, spread
from lowdist.spaces.objects import Objects
from lowdist.spaces.points import Points, as_space, ruler_for
from lowdist.spaces.protocol import Space, pair_count


@dataclass(frozen=True, kw_only=True)
class MetricReport:
    """What `check` found, allowing for the rounding of the distances' own type. `print` it for words."""

    is_metric: bool
    """Distinct things at distance 0 are allowed."""
    violation: tuple[int, ...] | None
    """Positions (i, j, k) with d(i, k) > d(i, j) + d(j, k); or (i, j) where symmetry or d(i, i) = 0 fails."""
    reason: str | None
    """The violation in words."""
    is_euclidean: bool | None
    """This and `is_tree` are None if the distances span too many digits to tell."""
    euclidean_dim: int | None
    """The least dimension of exact coordinates. None if there are none, if none pass an audit, or above 4,096."""
    is_tree: bool | None
    """Whether the distances are those between some nodes of a tree."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def _repr_html_(self) -> str:
        return html_table("MetricReport", [tuple(line.split(": ", 1)) for line in str(self).splitlines()])

    def __str__(self) -> str:
        size = f", in {counted(self.euclidean_dim, 'dimension')}" if self.euclidean_dim is not None else ""
        unknown = "cannot tell; the smallest distances are lost in the rounding of the largest"
        euclidean = {True: f"yes{size}", False: "no; any l2 coordinates must distort it", None: unknown}
        tree = {True: "yes; it has exact l1 coordinates", False: "no", None: unknown}
        metric = "yes." if self.is_metric else f"no. {self.reason}"
        return f"Metric: {metric}\nEuclidean: {euclidean[self.is_euclidean]}.\nTree metric: {tree[self.is_tree]}."


def check(space: Any) -> MetricReport:
    """Test the metric axioms on every triple, and whether the space is Euclidean or a tree metric.

    >>> check([[0, 0], [1, 0], [0, 1]]).euclidean_dim
    2
    """
    space = as_space(space)
    if len(space) == 0:
        raise InputError("There are no points to check.")
    violation, reason = _function_fault(space) or triangle_fault(space, np.arange(len(space))) or (None, None)
    dim: int | None
    euclidean: bool | None
    if isinstance(space, Points) and space.norm == "l2":
        euclidean, dim = True, _audited_span(space)
    else:
        coords, certain = (None, True) if violation else euclidean_coords(space, len(space))
        euclidean = coords is not None if certain else None
        dim = None if coords is None else coords.shape[1] * bool(coords.any())
    network = None if violation else as_tree(space)
    is_tree: bool | None = network is not None
    if network is not None and network is not space:
        found = audit(space, tree_candidate(network).coords, norm="l1")
        is_tree = True if found.distortion <= 1 + exact_enough(space) else None
    return MetricReport(
        is_metric=not violation,
        violation=violation,
        reason=reason,
        is_euclidean=euclidean,
        euclidean_dim=dim,
        is_tree=is_tree,
    )


def _audited_span(points: Points) -> int | None:
    cloud = Cloud(points)
    if len(cloud.distinct) == 1:
        return 0
    for span in exact_maps(cloud, cloud.most_dims, span_tolerance(points)):
        if span.weights is None:  # The varying columns themselves.
            return span.dim
        coords = replace(span, dtype="float64").transform(points.array)
        if is_exact(audit(points.array, coords, max_pairs=pair_count(len(points))), given_rounding(points)):
            return span.dim
    return None


def _function_fault(space: Space) -> tuple[tuple[int, ...], str] | None:
    if not isinstance(space, Objects) or space._is_metric:
        return None
    for j in range(len(space)):
        name = quoted(space.labels[j])
        for i in range(j):
            there, back = space._call(i, j), space._call(j, i)
            if abs(there - back) > 1e-9 * max(there, back):
                return (i, j), f"From {quoted(space.labels[i])} to {name} is {there!r}, but back is {back!r}."
        if own := space._call(j, j):
            return (j, j), f"From {name} to itself is {own!r}."
    return None


def triangle_fault(space: Space, positions: np.ndarray) -> tuple[tuple[int, ...], str] | None:
    """The worst violation among `positions`. No row of a metric differs from another by more than their distance."""
    if space._is_metric:
        return None
    require_room(8 * len(positions) ** 2, "Checking every triple", "Check a sample of the items.")
    table = space._block(positions, positions)
    ruler = ruler_for(table, "linf")
    blocks = [np.arange(span.start, span.stop) for span in spans(len(table), ruler.tile_side)]

    def worst(tile: tuple[np.ndarray, np.ndarray]) -> tuple[float, int, int]:
        rows, columns = tile
        widest = np.ldexp(ruler.measure(rows, columns.copy()).distances[: len(rows), : len(columns)], ruler.exponent)
        excess = widest - table[np.ix_(rows, columns)]
        r, c = np.unravel_index(excess.argmax(), excess.shape)
        return float(excess[r, c]), int(rows[r]), int(columns[c])

    tiles = [(rows, columns) for a, rows in enumerate(blocks) for columns in blocks[: a + 1]]
    with task("Checking triangles", len(tiles)) as advance:
        excess, i, j = max(spread(worst, tiles, advance))
    if excess <= max(1e-12, 8 * space._rounding) * table.max():
        return None
    k = int(np.abs(table[i] - table[j]).argmax())
    i, j = (i, j) if table[i, k] > table[j, k] else (j, i)
    a, b, c = (quoted(space.labels[positions[at]]) for at in (i, j, k))
    reason = f"From {a} to {c} is {table[i, k]:.10g}, but by way of {b} it is {table[i, j]:.10g} + {table[j, k]:.10g}."
    return tuple(int(positions[at]) for at in (i, j, k)), reason
