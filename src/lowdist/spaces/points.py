"""`Points`: the rows of an array under a norm."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lowdist.inputs.arrays import Rows, as_rows, note_rounded_integers, require_finite
from lowdist.inputs.unit_rows import unit_rows
from lowdist.rulers.dense import DenseRuler
from lowdist.rulers.sparse import SparseRuler
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note, quoted
from lowdist.runtime.options import one_of
from lowdist.runtime.threads import spans
from lowdist.spaces.protocol import NORMS, Ruler, Space, checked_labels


class Points(Space):
    """The rows of `array` (dense, sparse, a memory map or a DataFrame), with distances in `norm`.

    The array is not copied unless it must be converted. A DataFrame's index gives the labels.
    With `normalize`, `.array` holds the rows scaled to Euclidean length 1.

    >>> Points([[0, 0], [3, 4]]).distance(0, 1)
    5.0
    """

    def __init__(self, array: Any, *, norm: str = "l2", labels: Any = None, normalize: bool = False) -> None:
        self._fill(array, "The array", norm, labels, normalize)

    def _fill(self, array: Any, name: str, norm: str, labels: Any, normalize: bool) -> None:
        self.norm = one_of("norm", norm, NORMS)
        self.normalize = bool(normalize)
        rows = as_rows(array, name)
        require_finite(rows, name)
        note_rounded_integers(array if hasattr(array, "iloc") or sparse.issparse(array) else rows, name)
        self.array: Rows = unit_rows(rows, name) if normalize else rows
        self._names, self._has_index = column_names(array), hasattr(array, "iloc")
        self._labels = checked_labels(_index_labels(array) if labels is None else labels, len(self))

    def __len__(self) -> int:
        return int(self.array.shape[0])

    def __repr__(self) -> str:
        return f"Points({len(self):,} x {self.array.shape[1]:,}, {self.array.dtype}, norm={self.norm!r})"

    def _ruler(self) -> Ruler:
        return ruler_for(self.array, self.norm)

    def _block(self, rows: Array, columns: Array) -> Array:
        ruler = self._plain_ruler
        out = np.empty((len(rows), len(columns)))
        for left in spans(len(rows), ruler.tile_side):
            for right in spans(len(columns), 4 * ruler.tile_side):
                tile = ruler.measure(rows[left], columns[right]).distances
                out[left, right] = tile[: left.stop - left.start, : right.stop - right.start]
        return np.ldexp(out, ruler.exponent)

    @cached_property
    def _plain_ruler(self) -> Ruler:
        """For methods only. An audit takes a new ruler, in case the caller has changed the array."""
        return self._ruler()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_plain_ruler"}

    def _distance(self, i: int, j: int) -> float:
        two = self.array[[i, j]]
        values, powers = ruler_for(two, self.norm).pairs(np.array([0]), np.array([1]))
        with np.errstate(over="ignore"):
            return float(np.ldexp(values[0], powers[0]))


def ruler_for(rows: Rows, norm: str) -> Ruler:
    """The rows must be finite."""
    return SparseRuler(rows, norm) if sparse.issparse(rows) else DenseRuler(rows, norm)


def named_points(array: Any, name: str, *, norm: str = "l2", labels: Any = None, normalize: bool = False) -> Points:
    """`Points`, with `name` for the array in error messages."""
    points = Points.__new__(Points)
    points._fill(array, name, norm, labels, normalize)
    return points


def as_space(space: Any) -> Space:
    if hasattr(space, "adj") and hasattr(space, "nodes"):
        raise InputError("Wrap a NetworkX graph as lowdist.Graph(graph).")
    return space if isinstance(space, Space) else Points(space)


def as_points(points: Any, job: str) -> Points:
    space = as_space(points)
    if not isinstance(space, Points):
        raise InputError(f"{job} needs points, not a {type(space).__name__}.")
    return space


def _index_labels(array: Any) -> Any:
    if not hasattr(array, "iloc"):
        return None
    # pandas numbers rows by default, and those numbers name nothing.
    return None if list(array.index) == list(range(len(array))) else array.index


def column_names(data: Any) -> tuple[str, ...] | None:
    """The distinct, textual names of a frame's or a file's columns, if it has such."""
    if isinstance(data, Points):
        return data._names
    names = tuple(data.columns) if hasattr(data, "iloc") and data.ndim == 2 else ()
    return names if names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names) else None


def in_column_order(rows: Rows, present: Sequence[str] | None, wanted: Sequence[str] | None) -> Rows:
    """Rows whose named columns stand as they did when a map or an index was made."""
    if not present or not wanted or tuple(present) == tuple(wanted):
        return rows
    if sorted(present) == sorted(wanted):
        places = {name: at for at, name in enumerate(present)}
        return rows[:, [places[name] for name in wanted]]
    absent = next((name for name in wanted if name not in present), wanted[0])
    note(
        f"The columns are used by position, although their names differ from the original's: {quoted(absent)} is "
        "absent."
    )
    return rows
