"""`audit`: measure what coordinates did to the distances of a space."""

from typing import NamedTuple

from lowdist.certificates.budget import MAX_PAIRS, MaxPairs, can_be_screened, checked_max_pairs, pair_budget
from lowdist.certificates.certificate import Certificate
from lowdist.certificates.certify import certify
from lowdist.certificates.distributed import certify_lazy
from lowdist.certificates.embedding import Origin
from lowdist.certificates.matching import matched_rows
from lowdist.certificates.sweep import Comparison
from lowdist.inputs.arrays import Rows
from lowdist.inputs.distributed import lazy_rows
from lowdist.report.page import audit_page
from lowdist.rulers.norms import ruler_for
from lowdist.rulers.ruler import NORMS
from lowdist.runtime.distributed import LazyArray, is_lazy
from lowdist.runtime.files.replacing import PathLike, check_destination
from lowdist.runtime.options import as_seed, fraction, one_of
from lowdist.spaces.points import Points, PointSet, PointsInput, SpaceInput, as_metric, as_points, checked_points
from lowdist.spaces.protocol import Metric


class Sides(NamedTuple):
    """What an audit compares, checked and in one order."""

    space: Metric | LazyArray
    coords: Rows | LazyArray
    norm: str


def audit(
    space: SpaceInput,
    coords: PointsInput,
    *,
    norm: str = "l2",
    max_pairs: MaxPairs = MAX_PAIRS,
    delta: float = 0.01,
    seed: int = 0,
    report: PathLike | None = None,
) -> Certificate:
    """Compare each distance in `space` with the distance, in `norm`, between the same rows of `coords`.

    A bare array as `space` is Euclidean. If both sides carry labels, rows are matched by label. With more
    than `max_pairs` pairs the audit samples, from `seed`, and bounds the rest except with probability `delta`.
    "all" never samples, and the default checks every pair of up to 250,000 dense Euclidean rows.
    Dask arrays are audited on their workers. `report` names an HTML file to draw the findings in.

    >>> audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]]).most_contracted
    (0, 1)
    """
    norm, max_pairs = one_of("norm", norm, NORMS), checked_max_pairs(max_pairs, least=1)
    delta, seed = fraction("delta", delta), as_seed(seed)
    if report is not None:
        check_destination(report)
    sides = checked_sides(space, coords, norm)
    certificate = certified(sides, max_pairs, delta, seed)
    if report is not None:
        limit = "" if max_pairs is MAX_PAIRS else f", max_pairs={max_pairs!r}"
        call = f"lowdist.audit(data, coords, norm={sides.norm!r}{limit}, seed={seed})"
        draw_audit(certificate, sides, Origin(sides.space, call, ()), report)
    return certificate


def checked_sides(space: SpaceInput, coords: PointsInput, norm: str) -> Sides:
    if is_lazy(coords):
        return Sides(space if is_lazy(space) else as_points(space, "An audit against a Dask array"), coords, norm)
    metric = None if is_lazy(space) else as_metric(space)
    if isinstance(coords, Points):
        points = as_points(coords, "audit")
    elif metric is None:
        return Sides(space, coords, norm)  # The workers check it, block by block.
    else:
        points = checked_points(coords, "coords", norm=norm)
    norm = points.norm if norm == "l2" else norm
    return Sides(space, points.rows, norm) if metric is None else Sides(metric, matched_rows(metric, points), norm)


def certified(sides: Sides, max_pairs: MaxPairs, delta: float, seed: int) -> Certificate:
    space, coords, norm = sides
    if not (is_lazy(space) or is_lazy(coords)):
        screened = isinstance(space, PointSet) and can_be_screened(space.rows, space.norm)
        budget = pair_budget(max_pairs, len(space), screened=screened and can_be_screened(coords, norm))
        return certify(Comparison(space.ruler(), ruler_for(coords, norm)), budget, delta, seed)
    rows, in_norm = (space.rows, space.norm) if isinstance(space, PointSet) else (space, "l2")
    rows, coords = lazy_rows(rows, "The array"), lazy_rows(coords, "coords")  # Their sizes may have been unknown.
    budget = pair_budget(
        max_pairs, len(rows), screened=can_be_screened(rows, in_norm) and can_be_screened(coords, norm)
    )
    return certify_lazy(rows, coords, (in_norm, norm), budget, delta, seed)


def draw_audit(certificate: Certificate, sides: Sides, origin: Origin, path: PathLike) -> None:
    audit_page(certificate, origin, sides.coords, sides.norm).write(path)
