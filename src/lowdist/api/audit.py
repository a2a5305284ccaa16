"""`audit`: measure what coordinates did to the distances of a space."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from lowdist.certificates.certificate import Certificate
from lowdist.certificates.certify import certify
from lowdist.certificates.distributed import certify_lazy
from lowdist.certificates.embedding import Origin
from lowdist.certificates.sweep import Comparison
from lowdist.runtime.distributed import is_lazy
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.replacing import PathLike, check_destination
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note, quoted
from lowdist.runtime.options import as_seed, fraction, one_of, whole
from lowdist.spaces.points import Points, as_points, as_space, named_points, ruler_for
from lowdist.spaces.protocol import NORMS, Space

MAX_PAIRS = 5_000_000_000  # Those of 100,000 rows.


def audit(
    space: Any,
    coords: Any,
    *,
    norm: str = "l2",
    max_pairs: int = MAX_PAIRS,
    delta: float = 0.01,
    seed: int = 0,
    report: PathLike | None = None,
) -> Certificate:
    """Compare each distance in `space` with the distance, in `norm`, between the same rows of `coords`.

    A bare array as `space` is Euclidean. If both sides carry labels, rows are matched by label. With more
    than `max_pairs` pairs the audit samples, from `seed`, and bounds the rest except with probability `delta`.
    Dask arrays are audited on their workers. `report` names an HTML file to draw the findings in.

    >>> audit([[0, 0], [3, 4], [6, 0]], [[0], [3], [6]]).most_contracted
    (0, 1)
    """
    norm, max_pairs = one_of("norm", norm, NORMS), whole("max_pairs", max_pairs)
    delta, seed = fraction("delta", delta), as_seed(seed)
    if report is not None:
        check_destination(report)
    if is_lazy(space) or is_lazy(coords):
        space = space if is_lazy(space) else as_points(space, "An audit against a Dask array")
        certificate = certify_lazy(space, coords, norm, max_pairs, delta, seed)
    else:
        space = as_space(space)
        coords, norm = matched(space, coords, norm)
        certificate = certify(Comparison(space._ruler(), ruler_for(coords, norm)), max_pairs, delta, seed)
    if report is not None:
        from lowdist.report.page import audit_page

        call = f"lowdist.audit(data, coords, norm={norm!r}, max_pairs={max_pairs}, seed={seed})"
        audit_page(certificate, Origin(space, call, ()), coords, norm).write(report)
    return certificate


def matched(space: Space, coords: Any, norm: str) -> tuple[Any, str]:
    """The coordinates in the space's order, and their norm."""
    points = coords if isinstance(coords, Points) else named_points(coords, "coords", norm=norm)
    if len(points) != len(space):
        raise InputError(f"The space has {len(space):,} rows, but the coordinates have {len(points):,}.")
    rows = points.array
    if space._labels is not None or points._labels is not None:
        # As text, because a file gives "7" for the node that Python called 7.
        wanted, present = ([str(label) for label in side.labels] for side in (space, points))
        bare = next((side for side in (space, points) if side._labels is None), None)
        if bare is not None and not (getattr(bare, "_has_index", False) and set(wanted) == set(present)):
            if bare is space and wanted != present and set(wanted) == set(present):
                note(
                    "Rows were matched by position, because only the coordinates have labels; but those look like "
                    "shuffled row numbers."
                )
            present = wanted
        rows = rows if wanted == present else rows[_matching_order(wanted, present)]
    return rows, points.norm if norm == "l2" else norm


def _matching_order(wanted: Sequence[Any], present: Sequence[Any]) -> Array:
    for side, labels in (("the space", wanted), ("the coordinates", present)):
        label, times = Counter(labels).most_common(1)[0]
        if times > 1:
            raise InputError(
                f"The labels of the two sides differ, and {quoted(label)} stands {times:,} times in {side}, "
                "so rows cannot be matched by label. Leave the labels off one side to match by position."
            )
    positions = {label: position for position, label in enumerate(present)}
    for label in wanted:
        if label not in positions:
            raise InputError(
                f"The label {quoted(label)} is in the space but not in the coordinates. "
                "Leave the labels off one side to match rows by position."
            )
    return np.array([positions[label] for label in wanted])
