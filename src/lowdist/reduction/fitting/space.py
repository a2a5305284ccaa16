"""The coordinates in which maps are fitted: as few as hold the rows, and never d x d for wide data."""

from functools import cached_property

import numpy as np

from lowdist.inputs.arrays import with_columns
from lowdist.projections.linear_map import LinearMap
from lowdist.projections.projection import Projection
from lowdist.reduction.rows import LocalRows
from lowdist.runtime.memory import Array, require_room
from lowdist.runtime.progress import shown_on, task
from lowdist.runtime.randomness import redraw

_WIDEST = 4096  # Fitting takes the cube of the width.
_BEHIND_PROJECTION = 2048
_MOST_SPAN_NUMBERS = 1 << 25
_CLOSE = 1e-3  # Float32 resolves a pair this close, for its distance from the centre, to four digits.


def fitting_width(source: LocalRows) -> int:
    return min(len(source.distinct), _front_width(source) or len(source.columns))


def _front_width(source: LocalRows) -> int | None:
    count = len(source.distinct)
    width = _MOST_SPAN_NUMBERS // count if count <= _WIDEST else _BEHIND_PROJECTION
    return width if len(source.columns) > max(width, _WIDEST) else None


class FittingSpace:
    """`rows` holds each distinct row of the source, centred and in its unit; other positions stay zero."""

    def __init__(self, source: LocalRows, seed: int) -> None:
        self.source = source
        front, family = _front_width(source), "sparse" if source.is_sparse else "auto"
        self._front = (
            Projection(len(source.columns), front, family=family, seed=redraw(seed, 1 << 20)) if front else None
        )
        self._span: Array | None = None
        self.width = front or len(source.columns)
        if len(source.distinct) < self.width:
            with task("Finding the rows' span"):
                self._span = np.linalg.qr(np.concatenate([self._block(p) for p in self._pieces]).T)[0]
            self.width = len(source.distinct)
        self.rows = self._all_rows(np.float32)

    @cached_property
    def _pieces(self) -> list[Array]:
        if self._front and self.source.is_sparse:
            return np.array_split(self.source.distinct, 1 + len(self.source.distinct) * self._front.dim // (1 << 21))
        return self.source.pieces(self.source.distinct)

    def _block(self, positions: Array) -> Array:
        source = self.source
        if self._front is None:
            block = source.block(positions)
        elif source.is_sparse:
            rows = with_columns(source.rows[np.append(positions, source.anchor)], source.columns)
            images = self._front.transform(rows.astype(np.float64) * source.scale)
            block = images[:-1] - images[-1]
        else:
            block = self._front.transform(source.block(positions))
        return block if self._span is None else block @ self._span

    def _all_rows(self, dtype: type) -> Array:
        shape = len(self.source.points), self.width
        require_room(
            shape[0] * shape[1] * np.dtype(dtype).itemsize,
            "Fitting a map",
            "Use method='hadamard' or 'sparse'.",
        )
        rows: Array = np.zeros(shape, dtype)
        with task("Preparing the rows", len(self._pieces)) as advance, shown_on(None):
            for piece in self._pieces:
                rows[piece] = self._block(piece)
                advance(1)
        self._lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        return rows

    def resolve(self, first: Array, distances: Array) -> None:
        """Switch to float64 if some of these pairs are too close for float32."""
        if self.rows.dtype == np.float32 and (distances < _CLOSE * self._lengths[first] + 1e-15).any():
            del self.rows
            self.rows = self._all_rows(np.float64)

    def secants(self, first: Array, second: Array, distances: Array) -> Array:
        """The differences of some pairs, each divided by its true length."""
        return (self.rows[first] - self.rows[second]) / distances.clip(1e-300).astype(self.rows.dtype)[:, None]

    def principal_axes(self, positions: Array) -> tuple[Array, int]:
        """The principal directions of some rows, as columns, strongest first; and how many the rows span.

        Far outliers are pulled in first: they still get their directions, but cannot round away the others'.
        """
        limit = 30 * np.median(self._lengths[positions]) or np.inf
        moment, total = np.zeros((self.width, self.width)), np.zeros(self.width)
        with task("Finding principal directions"):
            for piece in np.array_split(positions, 1 + len(positions) * self.width // (1 << 22)):
                block = self.rows[piece] / np.maximum(self._lengths[piece] / limit, 1, dtype=np.float64)[:, None]
                moment += block.T @ block
                total += block.sum(axis=0)
            strengths, axes = np.linalg.eigh(moment - np.outer(total, total / len(positions)))
        return axes[:, ::-1].copy(), int((strengths > 1e-13 * strengths[-1]).sum())

    def map(self, weights: Array) -> LinearMap:
        """The map of the source's rows that multiplies their coordinates here by `weights`."""
        weights = weights.astype(np.float64) if self._span is None else self._span @ weights
        return self.source.map(np.ascontiguousarray(weights), projection=self._front)
