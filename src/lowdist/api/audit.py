"""`audit`: measure what coordinates did to the distances of a space."""

from collections.abc import Sequence, Sized
from dataclasses import replace

import numpy as np

from lowdist.api.compress import decode_to_points
from lowdist.api.sides import check_sides, with_queries
from lowdist.auditing import findings
from lowdist.auditing.result import Audit, with_positions
from lowdist.auditing.sides import Sides
from lowdist.certificates.budget import MAX_PAIRS, MaxPairs, check_max_pairs, unless_default
from lowdist.certificates.embedding import Origin
from lowdist.compression.compressed import Compressed, data_of
from lowdist.distances.metrics import EUCLIDEAN
from lowdist.inputs.labels import check_labels, in_order_of
from lowdist.inputs.types import Label, LabelsInput
from lowdist.report.audit_page import write_audit_page
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.replacing import PathLike, check_destination
from lowdist.runtime.options import check_fraction, check_int, check_non_negative, check_seed
from lowdist.spaces.points import Points, PointsInput, SpaceInput, as_points
from lowdist.spaces.protocol import Space


class _DefaultText(str):
    """These equal the released defaults, but can be told from the same values given on purpose."""


class _DefaultNumber(float):
    pass


DEFAULT_DISTANCE, _NOTHING_IGNORED = _DefaultText(EUCLIDEAN.name), _DefaultNumber(0.0)


def audit(
    space: SpaceInput,
    coords: PointsInput | Compressed,
    *,
    norm: str = "l2",
    distance: str = DEFAULT_DISTANCE,
    ignore_below: float = _NOTHING_IGNORED,
    step: float = 1.0,
    max_pairs: MaxPairs = MAX_PAIRS,
    delta: float = 0.01,
    seed: int = 0,
    report: PathLike | None = None,
    eps: float | None = None,
    k: int = 10,
    queries: PointsInput | int | None = None,
    coord_queries: PointsInput | None = None,
    common: bool = False,
    by: LabelsInput | None = None,
    show: LabelsInput | None = None,
) -> Audit:
    """Measure how far coordinates changed the distances of a space.

    Every distance in `space` is compared with the distance between the same two rows of `coords`. The result gives the
    worst stretching and the worst shrinking, and the pairs where they occur. If all pairs are checked, those figures
    agree with float64 arithmetic to 1e-9. If there are more than `max_pairs`, the audit checks a sample, says so, and
    bounds the share of pairs that could be worse.

    It also measures the recall, and ranks the rows by how much they changed. So it tells what a new model, a rounding
    or a faulty job did to a set of vectors.

    Parameters
    ----------
    space : array-like, sparse matrix, data frame, Dask array or Space
        The original. An array is taken as Euclidean points, one a row. Use `Points` for another norm, and `Graph`,
        `Tree`, `Distances` or `Objects` for other data. Dask arrays are audited on their workers.
    coords : array-like, sparse matrix, data frame, Dask array, Points or Compressed
        One row for each point of `space`. If both sides have labels, rows are matched by label, and else by position.
        Compressed rows are decoded, and their own `distance` and `ignore_below` are then the defaults.
    norm : {"l2", "l1", "linf"}, default "l2"
        The norm in which `coords` are measured. If they are `Points` and this is "l2", their own norm is used.
    distance : {"euclidean", "cosine", "dot"}, default "euclidean"
        With "cosine", the rows of both sides are scaled to length 1, so eps is the relative error of 1 - cosine
        similarity. Both sides must then be vectors in l2, with no row of zeros. With "dot", neighbours are found by dot
        product. That has no ratios, so all other figures are of Euclidean distances.
    ignore_below : float, default 0.0
        Leave out of the ratios the pairs that are strictly closer than this in `space` (with "cosine", after scaling).
        The certificate counts them, and gives their largest new distance.
    step : float, default 1.0
        Multiply `coords` by this first, for integers that stand for multiples of it. It has no effect with "cosine".
    max_pairs : int or "all", optional
        The most pairs to check. By default, all pairs are checked for up to 250,000 dense Euclidean rows of at most
        16,384 columns, and for up to 100,000 points otherwise; beyond that, a sample of up to 5 billion pairs.
    delta : float, default 0.01
        The probability that a recall is outside its interval, and that a sample's bound on the other pairs fails.
    seed : int, default 0
        The seed of the samples.
    report : str or path, optional
        Also write the findings to this HTML file.
    eps : float, optional
        Count the pairs that miss this eps, if all are checked. If some do, that takes another pass over the pairs.
    k : int, default 10
        The number of neighbours that recall counts.
    queries : array-like, sparse matrix, data frame, Points or int, optional
        A random sample of the queries that you expect, as vectors like those of `space`; of over 20,000, so many are
        drawn. Or the number of rows that stand in for queries. That is 1,000 by default, but 0 for a sampled audit of
        a space that is not vectors. With 0, recall and the worst rows are left out.
    coord_queries : array-like, sparse matrix, data frame or Points, optional
        The same queries as vectors like those of `coords`, from the new model or map. By default `queries` searches
        both sides, which suits rows that were only rounded or compressed.
    common : bool, default False
        Compare only the rows whose labels are on both sides. Positions in the result are still those in `space`.
    by : sequence, optional
        A group for each row of `space`, such as its language. Each of at most 2,000 groups then gets its own figures.
        A pandas series is matched with the rows by its index.
    show : sequence, optional
        A text for each row of `space`, which the report shows beside the worst rows and their neighbours.

    Returns
    -------
    Audit
        A `Certificate`, with the figures and the number of pairs checked; and the recall, the worst pairs and the worst
        rows, as positions in `space`.

    Raises
    ------
    InputError
        If the two sides differ in their number of rows or cannot be matched by label, hold NaN or infinity, an option
        is out of range, or `report` cannot be written. Also if `ignore_below` is given for a sample, unless `space` is
        dense and Euclidean and neither side is on Dask.

    See Also
    --------
    recall : Measure only the share of nearest neighbours that are kept.

    Examples
    --------
    Dropping the second column shrinks a distance from 5 to 3:

    >>> import lowdist
    >>> certificate = lowdist.audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]])
    >>> round(certificate.distortion, 3), certificate.most_contracted
    (1.667, (0, 1))
    """
    if isinstance(coords, Compressed) and ignore_below is _NOTHING_IGNORED:
        request = data_of(coords).request  # Its threshold is in the units of its own distance.
        ignore_below = request.ignore_below * (distance is DEFAULT_DISTANCE or distance == request.distance)
    count = isinstance(queries, int | np.integer) and check_int("queries", queries, least=0)
    settings = findings.Settings(
        check_max_pairs(max_pairs, least=1),
        check_fraction("delta", delta),
        check_seed(seed),
        check_non_negative("ignore_below", ignore_below),
        None if eps is None else check_non_negative("eps", eps),
        check_int("k", k),
        None if count is False else count,
    )
    if report is not None:
        check_destination(report)
    sides = sides_of(space, coords, norm, distance, step, queries, coord_queries, settings.seed, bool(common))
    given = {
        "distance": sides.metric.name if sides.metric != EUCLIDEAN else None,
        "ignore_below": settings.ignore_below or None,
        "step": None if sides.step == 1 else sides.step,
        "max_pairs": unless_default(settings.max_pairs),
        "eps": eps,
        "k": None if k == 10 else k,
        "queries": settings.queries,
        "common": common or None,
    }
    options = "".join(f", {name}={value!r}" for name, value in given.items() if value is not None)
    arrays = {"queries": sides.queries, "coord_queries": coord_queries, "by": by, "show": show}
    options += "".join(f", {name}={name}" for name, value in arrays.items() if value is not None)
    origin = Origin(sides.space, f"lowdist.audit(data, coords, norm={sides.norm!r}{options}, seed={seed})", (), eps)
    labels = space.labels if isinstance(space, Space) else sides.old.space.labels if sides.positions is None else None
    by, show = (in_order_of(own, space, labels) for own in (by, show))
    return audit_sides(sides, settings, origin, report, by=by, show=show)


def sides_of(
    space: SpaceInput,
    coords: PointsInput | Compressed,
    norm: str,
    distance: str,
    step: float,
    queries: PointsInput | int | None,
    coord_queries: PointsInput | None,
    seed: int,
    common: bool | None,
) -> Sides:
    """Check all the arrays that `audit` and `recall` take. Compressed rows are compared as they were compressed."""
    is_decoded = isinstance(coords, Compressed)
    if isinstance(coords, Compressed):
        distance = coords.distance if distance is DEFAULT_DISTANCE else distance
        if data_of(coords).normalize and not is_dask(space):
            space = Points(as_points(space, "A comparison with compressed rows").normalized())
        coords = decode_to_points(coords)
    sides = replace(check_sides(space, coords, norm, str(distance), step, common=common), is_decoded=is_decoded)
    if is_decoded and (sides.old.points is None or sides.old.points.width != sides.coords.shape[1]):
        sides = replace(sides, is_decoded=False)  # They were compressed from something else, such as reduced rows.
    if queries is not None and not isinstance(queries, int | np.integer):
        return with_queries(sides, queries, coord_queries, seed)
    if coord_queries is not None:
        raise InputError("coord_queries (--coord-queries) needs the same queries for the original too. Give queries.")
    return sides


def _for_each_row(values: LabelsInput | None, sides: Sides, name: str) -> Sequence[Label] | None:
    try:
        listed = check_labels(values, sides.count + sides.unmatched[0])
    except InputError:
        given = (
            f"the text {values!r}"
            if isinstance(values, str)
            else f"{len(values):,}"
            if isinstance(values, Sized)
            else "none"
        )
        count = sides.count + sides.unmatched[0]
        raise InputError(
            f"{name} needs a value for each row of the space, {count:,} in all, and has {given}."
        ) from None
    return listed if listed is None or sides.positions is None else [listed[at] for at in sides.positions.tolist()]


def audit_sides(
    sides: Sides,
    settings: findings.Settings,
    origin: Origin,
    report: PathLike | None,
    *,
    by: LabelsInput | None = None,
    show: LabelsInput | None = None,
    recall: float | None = None,
) -> Audit:
    """Run the audit, and write any report. `origin` and `recall` have the limits that its verdict is about."""
    groups, texts = _for_each_row(by, sides, "by"), _for_each_row(show, sides, "show")
    if groups is not None and settings.queries == 0:
        raise InputError("The figures of groups need searches, which queries=0 turns off. Leave one of them out.")
    found = findings.run(sides, settings._replace(groups=groups))
    if report is not None:
        write_audit_page(report, found, sides, origin, recall, texts)
    return found if sides.positions is None else with_positions(found, sides.positions.item)
