"""Preparing the two sides that `audit` and `recall` compare: an original space, and coordinates for it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lowdist.auditing.sides import Queries, Sides
from lowdist.certificates.certify import scale_for_audit
from lowdist.distances.computer import NORMS
from lowdist.distances.metrics import COSINE, EUCLIDEAN, Metric, check_metric
from lowdist.evaluation.queries import check_sample, split_sample
from lowdist.inputs.arrays import Rows, as_rows, require_finite
from lowdist.inputs.distributed import as_dask_rows, dask_unit_rows
from lowdist.inputs.tables.head import format_list
from lowdist.inputs.unit_rows import unit_rows
from lowdist.runtime.distributed import DaskArray, is_dask
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, note, quoted
from lowdist.runtime.options import check_choice, check_non_negative
from lowdist.spaces.points import (
    Points,
    PointSet,
    PointsInput,
    SpaceInput,
    as_metric_space,
    as_points,
    make_point_set,
    own_labels,
)
from lowdist.spaces.protocol import MetricSpace

_NAMED_LABELS = 3


def check_sides(
    space: SpaceInput,
    coords: PointsInput,
    norm: str,
    distance: str = "euclidean",
    step: float = 1.0,
    *,
    common: bool | None = None,
) -> Sides:
    """Check both sides, put the coordinates in the space's order, and apply the metric's scaling or `step`.

    With `common`, rows that only one side has are left out. It is None where the user has no such option.
    """
    norm, metric = check_choice("norm", norm, NORMS), check_metric(distance)
    old: MetricSpace | DaskArray
    new: PointSet | DaskArray
    if is_dask(space):
        old = space
    else:
        old = as_points(space, "A comparison with a Dask array") if is_dask(coords) else as_metric_space(space)
    if isinstance(coords, Points):
        new = as_points(coords, "coords")
        norm = new.norm if norm == "l2" else norm
    elif is_dask(space) or is_dask(coords):
        new = coords  # The workers check it, block by block.
    else:
        new = make_point_set(coords, "coords", norm=norm)
    if metric != EUCLIDEAN:
        _require_vectors(old, norm, metric)
    if metric.normalizes:  # Before rows are matched, so that an error names a row where the user has it.
        old, new = _normalize(old, "The array"), _normalize(new, "coords")
    sides = Sides(old, new.rows if isinstance(new, PointSet) else new, norm, metric)
    if isinstance(new, PointSet) and isinstance(old, MetricSpace):
        sides = _common_rows(sides, old, new) if common else replace(sides, coords=_match_rows(old, new, common))
    elif common:
        raise InputError("Rows are matched by their labels to find the common ones, and a Dask array has none.")
    if sides.is_on_dask and (counts := (sides.count, len(sides.new.space)))[0] != counts[1]:
        raise InputError(f"The space has {counts[0]:,} rows, but the coordinates have {counts[1]:,}.")
    if check_non_negative("step", step, zero=False) == 1 or metric.normalizes:
        return sides
    return replace(sides, coords=_times_step(sides.coords, step, "coords"), step=float(step))


def _times_step(rows: Rows | DaskArray, step: float, name: str) -> Rows | DaskArray:
    with np.errstate(over="ignore"):
        scaled = scale_for_audit(rows if is_dask(rows) else as_rows(rows, name), False, step)
    if not is_dask(scaled):
        require_finite(scaled, f"{name} times step")
    return scaled


def with_queries(sides: Sides, queries: PointsInput, coord_queries: PointsInput | None, seed: int) -> Sides:
    """Check the user's queries for both sides, and scale them as the rows are."""
    old, new = sides.old.points, sides.new.points
    if old is None or new is None:
        raise InputError("Query vectors need an original that holds vectors. Leave them out, and its points stand in.")
    if coord_queries is None and old.width != new.width:
        raise InputError(
            f"The coordinates have {new.width:,} columns and the original {old.width:,}, so each needs its own "
            "queries. Give coord_queries (--coord-queries): the same queries, through the model or map that made the "
            "coordinates."
        )
    metric = COSINE if old.normalize else sides.metric
    before = check_sample(queries, old.width, old.names, metric)
    before = unit_rows(before, "queries", np.float64) if metric.normalizes else before
    after = before
    if coord_queries is not None:
        after = check_sample(coord_queries, new.width, None, sides.metric, "coord_queries")
        if after.shape[0] != before.shape[0]:
            raise InputError(f"There are {before.shape[0]:,} queries, but {after.shape[0]:,} in coord_queries.")
        if sides.metric.normalizes:
            after = unit_rows(after, "coord_queries", np.float64)
        after = after if sides.step == 1 else _times_step(after, sides.step, "coord_queries")
        wanted, present = (list(map(str, own_labels(own, "queries") or ())) for own in (queries, coord_queries))
        if wanted and present and wanted != present:
            if sorted(wanted) != sorted(present):
                missing = _missing_labels(wanted, present, ("queries", "coord_queries"), None)
                raise InputError(
                    f"The two sets must hold the same queries, but their labels differ. {missing}".rstrip()
                )
            # People repeat their queries, so labels that repeat are matched in order.
            after = after[np.argsort(present, kind="stable")[np.argsort(np.argsort(wanted, kind="stable"))]]
    (used,) = split_sample(before.shape[0], (), seed)
    return replace(sides, queries=Queries(before[used], after[used], coord_queries is None))


def _require_vectors(space: MetricSpace | DaskArray, norm: str, metric: Metric) -> None:
    if not (is_dask(space) or isinstance(space, PointSet)):
        raise InputError(f"A {metric.title} is between vectors, and the original holds none. Leave the distance out.")
    if other := {norm, space.norm if isinstance(space, PointSet) else "l2"} - {"l2"}:
        raise InputError(
            f"A {metric.title} goes with the norm l2, not {min(other)}. Leave out the norm or the distance."
        )


def _normalize(side: PointSet | DaskArray, name: str) -> PointSet | DaskArray:
    """Scale the rows to length 1 in float64, as float32's rounding would swamp the distances of near-duplicates."""
    if isinstance(side, PointSet):
        return replace(side, rows=unit_rows(side.rows, name, np.float64), normalize=True)
    return dask_unit_rows(as_dask_rows(side, name), name)


def _as_text(space: MetricSpace, coords: PointSet) -> tuple[list[str], list[str]]:
    """A file gives "7" for the node that Python called 7."""
    return list(map(str, space.labels)), list(map(str, coords.labels))


def _match_rows(space: MetricSpace, coords: PointSet, common: bool | None) -> Rows:
    """Return the coordinates in the space's order: by label if both sides have labels, and else by position."""
    names, bare = ("the space", "the coordinates"), [side for side in (space, coords) if side.given_labels is None]
    if len(coords) != len(space):
        missing = "" if bare else f" {_missing_labels(*_as_text(space, coords), names, common)}".rstrip()
        raise InputError(f"The space has {len(space):,} rows, but the coordinates have {len(coords):,}.{missing}")
    if len(bare) == 2:
        return coords.rows
    wanted, present = _as_text(space, coords)
    if bare and not (isinstance(bare[0], PointSet) and bare[0].has_index and set(wanted) == set(present)):
        if bare[0] is space and wanted != present and set(wanted) == set(present):
            note(
                "Rows were matched by position, because only the coordinates have labels; but those look like "
                "shuffled row numbers."
            )
        return coords.rows
    return coords.rows if wanted == present else coords.rows[_matching_order(wanted, present, names, common)]


def _require_unique(wanted: Sequence[str], present: Sequence[str], names: tuple[str, str]) -> None:
    for side, labels in zip(names, (wanted, present), strict=True):
        label, times = Counter(labels).most_common(1)[0]
        if times > 1:
            raise InputError(
                f"The labels of the two sides differ, and {quoted(label)} stands {times:,} times in {side}, "
                "so rows cannot be matched by label. Leave the labels off one side to match by position."
            )


def _missing_labels(wanted: Sequence[str], present: Sequence[str], names: tuple[str, str], common: bool | None) -> str:
    """Name some of the labels that only one side has. The text is empty if there are none."""
    sentences = []
    for own, others, (here, there) in ((wanted, set(present), names), (present, set(wanted), names[::-1])):
        if only := list(dict.fromkeys(label for label in own if label not in others)):
            listed = format_list(list(map(quoted, only)), _NAMED_LABELS)
            subject = f"The label {listed} is" if len(only) == 1 else f"The labels {listed} are"
            sentences.append(f"{subject} in {here} but not in {there}.")
    if sentences and common is not None and not set(wanted).isdisjoint(present):
        sentences.append("To compare the rows that both have, give common=True (--common).")
    return " ".join(sentences)


def _matching_order(
    wanted: Sequence[str], present: Sequence[str], names: tuple[str, str], common: bool | None
) -> Array:
    _require_unique(wanted, present, names)
    if missing := _missing_labels(wanted, present, names, common):
        raise InputError(f"{missing} Leave the labels off one side to match rows by position.")
    positions = {label: position for position, label in enumerate(present)}
    return np.array([positions[label] for label in wanted])


def _common_rows(sides: Sides, space: MetricSpace, coords: PointSet) -> Sides:
    names = "the space", "the coordinates"
    if not isinstance(space, PointSet):
        raise InputError("Only vectors can be cut down to the rows that both sides have. Leave out common (--common).")
    for side, name in zip((space, coords), names, strict=True):
        if not len(side) or (side.given_labels is None and not side.has_index):
            raise InputError(f"The common rows are found by their labels, and there are none in {name}.")
    wanted, present = _as_text(space, coords)
    _require_unique(wanted, present, names)
    places = {label: position for position, label in enumerate(present)}
    if not (kept := [position for position, label in enumerate(wanted) if label in places]):
        raise InputError(f"The two sides have no label in common. {_missing_labels(wanted, present, names, None)}")
    if missing := _missing_labels(wanted, present, names, None):
        note(f"Only the {counted(len(kept), 'row')} that both sides have are compared. {missing}")
    return replace(
        sides,
        space=replace(space, rows=space.rows[kept], given_labels=[space.labels[at] for at in kept]),
        coords=coords.rows[[places[wanted[at]] for at in kept]],
        positions=np.array(kept),
        unmatched=(len(space) - len(kept), len(coords) - len(kept)),
    )
