"""Checking and converting the rows that users give to a `CompactIndex`. Large ones are not read here."""

from typing import NamedTuple

import numpy as np

from lowdist.indexing.contents import Contents
from lowdist.inputs.arrays import Rows, as_rows
from lowdist.inputs.chunks import Chunks, DaskChunks, LocalChunks
from lowdist.inputs.labels import match_column_order
from lowdist.inputs.rounding import note_rounded_integers
from lowdist.inputs.types import Labels
from lowdist.projections.transforming import check_input
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.errors import InputError
from lowdist.search.compact.fingerprints import require_same, spaced
from lowdist.search.compact.frame import ROWS_NAME
from lowdist.search.compact.searcher import CodedRows
from lowdist.search.index import euclidean_points
from lowdist.spaces.points import Points, PointsInput, own_labels


class FirstRows(NamedTuple):
    rows: Chunks
    row_bytes: float  # As the user holds them.
    labels: Labels | None = None
    names: tuple[str, ...] | None = None
    normalize: bool = False


def first_rows(points: PointsInput) -> FirstRows:
    if is_dask(points):
        return FirstRows(rows := DaskChunks(points, ROWS_NAME), rows.row_bytes)
    if isinstance(points, np.ndarray) and points.dtype.kind == "f":
        return FirstRows(
            LocalChunks(array := as_rows(points, ROWS_NAME)), (array.itemsize if len(array) else 4) * array.shape[1]
        )
    given = euclidean_points(points, "CompactIndex")
    row_bytes = given.given_row_bytes if len(given) else 4 * given.width
    return FirstRows(LocalChunks(given.rows), row_bytes, given.given_labels, given.names, given.normalize)


def _require_width(rows: Chunks, contents: Contents, name: str) -> Chunks:
    if rows.shape[1] != contents.rows.dim:
        raise InputError(f"{name} has {rows.shape[1]:,} columns, but {contents.rows.dim:,} are expected.")
    return rows


def new_rows(contents: Contents, points: PointsInput, *, wants_labels: bool) -> tuple[Chunks, Labels | None, bool]:
    """Return rows to add, any labels that they carry, and whether they were one vector."""
    if type(points) is np.ndarray and points.dtype.char in "fd" and points.shape[-2:] == points.shape != ():
        return _require_width(LocalChunks(np.atleast_2d(points)), contents, ROWS_NAME), None, points.ndim == 1
    if is_dask(points):
        return _require_width(DaskChunks(points, ROWS_NAME), contents, ROWS_NAME), None, False
    rows, single = check_input(points, contents.rows.dim, contents.names)
    if not isinstance(points, Points):  # Points gave this note when they were made.
        note_rounded_integers(rows, ROWS_NAME)
    return LocalChunks(rows), own_labels(points, "add") if wants_labels else None, single


def _require_all(shape: tuple[int, ...], contents: Contents, name: str) -> None:
    rows = contents.rows
    if shape[0] < rows.end or shape[1] != rows.dim:
        removed = ", removed ones included" * bool(rows.removed.size)
        raise InputError(
            f"{name} has {shape[0]:,} x {shape[1]:,} numbers, but {rows.end:,} x {rows.dim:,} were indexed. Give all "
            f"of those rows{removed}, in the same order."
        )


def check_originals(contents: Contents, originals: PointsInput, name: str) -> Rows:
    """Return the rows, if they seem to be the indexed ones at their positions. More may follow them."""
    if isinstance(originals, np.ndarray):
        rows, names = as_rows(originals, name), None
    else:
        points = euclidean_points(originals, name)
        rows, names = points.rows, points.names
    _require_all(rows.shape, contents, name)
    _check_fingerprints(contents, LocalChunks(rows := match_column_order(rows, names, contents.names)), name)
    return rows


def _check_fingerprints(contents: Contents, originals: Chunks, name: str) -> None:
    try:
        _require_indexed(contents, originals, name)
    except InputError as error:
        if not contents.is_from_decoded:
            raise
        raise InputError(
            f"{name} are not the rows that were indexed, which were decoded from compressed rows. Give those, or build "
            "the index from the originals."
        ) from error


def _require_indexed(contents: Contents, originals: Chunks, name: str) -> None:
    if isinstance(rows := contents.rows, CodedRows):
        rows.fingerprints.check(rows.model, rows.removed, originals, name)
    elif rows.count:
        some = rows.raw.where(spaced(rows.count))
        require_same(some.positions, originals.take(some.positions), some.rows, name)


def originals_to_tune_on(contents: Contents, originals: PointsInput) -> Chunks:
    if not is_dask(originals):
        return LocalChunks(check_originals(contents, originals, "originals"))
    _require_all((rows := DaskChunks(originals, "originals")).shape, contents, "originals")
    _check_fingerprints(contents, rows, "originals")
    return rows
