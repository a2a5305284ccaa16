"""The points as the methods see them: distinct rows, varying columns, and a unit near their spread."""

from dataclasses import replace
from functools import cached_property, reduce
from typing import Protocol

import numpy as np
from scipy import sparse

from lowdist.certificates.certificate import Certificate
from lowdist.certificates.certify import certify
from lowdist.certificates.sweep import Comparison
from lowdist.inputs.arrays import Rows, dense_block, row_spans, with_columns, without_empty_columns
from lowdist.inputs.types import Labels
from lowdist.projections.linear_map import LinearMap
from lowdist.projections.origin import SAMPLE_ROWS, Centres, centres_of
from lowdist.projections.projection import Projection
from lowdist.rulers.norms import ruler_for
from lowdist.runtime.distributed import LazyArray
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans
from lowdist.spaces.points import PointSet


class RowSource(Protocol):
    """What a search needs of the rows, which may be here or on a cluster."""

    rows: Rows | LazyArray
    in_dim: int
    count: int  # Of distinct rows, where that is known.
    normalize: bool
    names: tuple[str, ...] | None  # Of the columns.

    @property
    def labels(self) -> Labels: ...

    @property
    def centres(self) -> Centres: ...

    def take(self, positions: Array) -> Rows: ...

    def certify(
        self, coords: Array | LazyArray, band: tuple[float, float] | None, max_pairs: int, delta: float, seed: int
    ) -> Certificate:
        """May raise `OutOfBand` at the first pair outside `band`."""


class LocalRows:
    def __init__(self, points: PointSet) -> None:
        self.points = points
        self.rows: Rows = points.rows
        self.in_dim: int = self.rows.shape[1]
        self.is_sparse: bool = sparse.issparse(self.rows)
        self.ruler = points.ruler()
        self.scale = 2.0**-self.ruler.exponent
        self.distinct = np.flatnonzero(self.ruler.originals() == np.arange(len(points)))
        self.count, self.normalize, self.labels = len(self.distinct), points.normalize, points.labels
        self.names = points.names
        self.columns = self._varying_columns()
        self.most_dims = max(1, min(len(self.distinct) - 1, len(self.columns)))  # The span has no more.

    def _varying_columns(self) -> Array:
        if self.is_sparse:
            used, compact = without_empty_columns(self.rows)
            varying = used[(compact.max(axis=0).toarray() != compact.min(axis=0).toarray()).ravel()]
        else:
            differs = np.zeros(self.in_dim, np.bool_)
            for span in row_spans(self.rows):
                differs |= (self.rows[span] != self.rows[0]).any(axis=0)
            varying = np.flatnonzero(differs)
        return varying if len(varying) else np.zeros(1, np.int64)

    @cached_property
    def anchor(self) -> int:
        """A typical row. Unlike the mean, a far outlier cannot drag it away from the others."""
        some = self.distinct[:: max(1, len(self.distinct) // 24)]
        distances = self.ruler.in_unit(np.repeat(some, len(some)), np.tile(some, len(some))).reshape(len(some), -1)
        return int(some[np.median(distances, axis=1).argmin()])

    @cached_property
    def centre(self) -> Array:
        """The anchor's varying columns, in the data's own unit."""
        return dense_block(with_columns(self.rows[[self.anchor]], self.columns), slice(1), np.float64)[0]

    @cached_property
    def centres(self) -> Centres:
        if self.is_sparse:  # Centring would fill it in.
            return Centres(None, None)
        return centres_of(dense_block(self.rows, self.distinct[:: 1 + self.count // SAMPLE_ROWS], np.float64))

    @cached_property
    def column_sizes(self) -> Array:
        """The largest size in each varying column, in the source's unit."""
        if self.is_sparse:
            sizes = abs(with_columns(self.rows, self.columns)).max(axis=0).toarray().ravel()
        else:
            blocks = (np.abs(dense_block(self.rows, span)).max(axis=0) for span in row_spans(self.rows))
            sizes = reduce(np.maximum, blocks)[self.columns]
        return np.maximum(sizes.astype(np.float64) * self.scale, 1e-290)

    def take(self, positions: Array) -> Rows:
        return self.rows[positions]

    def certify(
        self, coords: Array | LazyArray, band: tuple[float, float] | None, max_pairs: int, delta: float, seed: int
    ) -> Certificate:
        return certify(Comparison(self.ruler, ruler_for(coords, "l2"), band), max_pairs, delta, seed)

    def block(self, positions: Array) -> Array:
        """The varying columns of some rows, less the anchor's, as float64 in the source's unit."""
        block = dense_block(with_columns(self.rows[positions], self.columns), slice(None))
        moved = np.multiply(block, self.scale, dtype=np.float64)
        moved -= self.centre * self.scale
        return moved

    def pieces(self, positions: Array) -> list[Array]:
        return [positions[span] for span in spans(len(positions), (1 << 21) // len(self.columns))]

    def map(self, weights: Array | None, projection: Projection | None = None) -> LinearMap:
        """The map that multiplies the varying columns by `weights`, or keeps them as they are."""
        columns = None if len(self.columns) == self.in_dim else self.columns
        mapping = LinearMap(self.in_dim, columns=columns, weights=weights, projection=projection)
        return mapping if weights is None else centred(mapping, self.centres.needed)


def centred(mapping: LinearMap, centre: Array | None) -> LinearMap:
    """`mapping`, after subtracting `centre`, which has a number for each of the input's columns."""
    kept = centre if centre is None or mapping.columns is None else centre[mapping.columns]
    return replace(mapping, centre=kept if kept is not None and kept.any() else None)
