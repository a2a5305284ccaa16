"""Placing new points from their distances to a few of the old ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import sparse

from lowdist.inputs.arrays import Rows, as_rows, dense_block, require_finite, row_spans
from lowdist.inputs.tables.frames import as_frame
from lowdist.inputs.types import ArrayInput, Label, Labels, Unchecked
from lowdist.projections.distributed import lazy_images
from lowdist.projections.transforming import writing
from lowdist.rulers._pair_kernels import nearest_in_sets
from lowdist.rulers.sets import Sets
from lowdist.runtime.distributed import is_lazy
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import Saved, plain_labels, restored_labels, write_saved
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note, quoted

_NAME = "The table of distances"


@dataclass(frozen=True, eq=False, repr=False)
class SetMap:
    """Coordinate k is `scale` times the distance to set k, whose members are among the `anchors`."""

    _sets: Sets
    _labels: Labels  # Of the whole space.
    scale: float
    dtype = "float64"

    def __repr__(self) -> str:
        return f"SetMap(dim={self.dim}, anchors={len(self.anchors)})"

    @property
    def dim(self) -> int:
        return self._sets.size

    @property
    def anchors(self) -> Array:
        """The positions, ascending, of the points that a new point must be measured against."""
        return np.unique(self._sets.members, return_counts=True)[0]  # With counts it sorts, which beats hashing.

    @property
    def anchor_labels(self) -> list[Label]:
        return [self._labels[anchor] for anchor in self.anchors.tolist()]

    def transform(self, X: ArrayInput, out: Array | None = None) -> Array:
        """Place each new point from a row of its distances to the anchors, or to every point of the space."""
        return self._placed(X, out)

    def _anchor_columns(self, names: Sequence[Label] | None) -> list[int] | None:
        """Where the anchors stand among a table's columns, if all are named there. A file has only text for names."""
        places, wanted = {str(name): at for at, name in enumerate(names or ())}, list(map(str, self.anchor_labels))
        if len(set(wanted)) == len(wanted) and places.keys() >= set(wanted):
            return [places[name] for name in wanted]
        if places.keys() & set(wanted) and not isinstance(self._labels, range):
            absent = next((name for name in wanted if name not in places), wanted[0])
            note(f"The columns are used by position, as {quoted(absent)} does not name exactly one of them.")
        return None

    def _placed(self, X: Unchecked, out: Array | None) -> Array:
        if is_lazy(X):
            return lazy_images(self, X, X.shape[-1], out)
        if sparse.issparse(X):
            raise InputError("A sparse matrix leaves distances out. Pass a dense one.")
        anchors, places = np.unique(self._sets.members, return_inverse=True)
        if frame := as_frame(X, _NAME):
            chosen = self._anchor_columns(frame.titles())
            X = frame.rows(chosen or [c for c in frame.data_columns if frame.head.columns[c].is_numeric])
        single = np.ndim(X) == 1
        rows = as_rows(np.reshape(X, (1, -1)) if single else X, _NAME)
        if rows.shape[1] not in (len(anchors), len(self._labels)):
            raise InputError(
                f"{_NAME} has {rows.shape[1]:,} columns, but this map takes the distances to its {len(anchors):,} "
                f"anchors, or to all {len(self._labels):,} points."
            )
        require_finite(rows, _NAME)
        if rows.size and rows.min() < 0:
            row, column = np.argwhere(rows < 0)[0]
            raise InputError(f"{_NAME} is negative at row {row}, column {column} (counting from 0).")
        sets = self._sets._replace(members=places) if rows.shape[1] == len(anchors) else self._sets

        def place(rows: Rows, target: Array) -> None:
            for span in row_spans(rows):
                nearest_in_sets(dense_block(rows, span, np.float64), sets, target[span])
            target *= self.scale

        return writing(place, rows, self.dim, np.float64, out, single)

    def save(self, path: PathLike) -> None:
        """Write a file that `lowdist.load` and `lowdist apply` open."""
        arrays = {**self._sets._asdict(), "labels": plain_labels(self._labels)}
        write_saved(path, Saved("set-map", {"points": len(self._labels), "scale": self.scale}, arrays))


def restore(saved: Saved) -> SetMap:
    count, arrays = saved.parameters["points"], saved.arrays
    starts, members = (arrays[name].astype(np.int64, casting="safe") for name in ("starts", "members"))
    offsets = arrays["offsets"].astype(np.float64, casting="safe")
    fitting = starts.ndim == 1 and len(starts) > 1 and starts[0] == 0 and (np.diff(starts) > 0).all()
    if not (
        fitting and members.shape == offsets.shape == (starts[-1],) and 0 <= members.min() <= members.max() < count
    ):
        raise ValueError("its parts do not fit together")
    labels = restored_labels(arrays["labels"], count) or range(count)
    return SetMap(Sets(starts, members, offsets), labels, float(saved.parameters["scale"]))


@dataclass(frozen=True)
class NoMap:
    """Stands in for the map of a method that only moves the given points."""

    method: str
    dim: int

    def _refuse(self) -> NoReturn:
        raise InputError(
            f"The {self.method} method cannot place new points, so it has no map to apply or save. "
            "Embed old and new points together, or use method bourgain, matousek, frechet or greedy."
        )

    def transform(self, X: ArrayInput, out: Array | None = None) -> Array:
        self._refuse()

    def save(self, path: PathLike) -> None:
        self._refuse()
