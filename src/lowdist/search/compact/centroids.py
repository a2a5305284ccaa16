"""`Centroids`: the coarse quantizer, which gives each row its inverted list."""

from typing import NamedTuple

import numpy as np

from lowdist.runtime.memory import Array, read_only
from lowdist.simd.matvec import pack_matrix, unpack_matrix

SCALE, SQUARE = range(2)  # The rows of `Centroids.terms`.


class Centroids(NamedTuple):
    """The centroids, in one of two forms. The other form's arrays are empty.

    Usually they are bytes, and one set of look-up tables serves all of a query's lists. That needs lists that are not
    much narrower than the whole data. Otherwise, as with few columns or tight clusters, they are float32, and tables
    are made for each list from the query's offset from its centroid.
    """

    size: int
    panels: Array  # Bytes, packed by `simd/matvec.py`,
    terms: Array  # with each one's scale and squared length.
    columns: Array  # Or float32, a column for each.

    @classmethod
    def rounded(cls, panels: Array, terms: Array) -> "Centroids":
        return cls(terms.shape[1], *map(read_only, (panels, terms, np.empty((0, 0), np.float32))))

    @classmethod
    def precise(cls, columns: Array) -> "Centroids":
        panels, terms = read_only(np.empty((0, 0, 0), np.int16)), read_only(np.empty((0, 0), np.float32))
        return cls(columns.shape[1], panels, terms, read_only(columns))

    @property
    def is_precise(self) -> bool:
        return bool(self.columns.size)

    def rows(self, width: int) -> Array:
        """Return the centroids as float64 rows."""
        if self.is_precise:
            return np.array(self.columns.T, np.float64, order="C")
        return np.asarray(unpack_matrix(self.panels, self.size, width) * self.terms[SCALE, :, None].astype(np.float64))


def store_centroids(rows: Array, precise: bool) -> Centroids:
    if precise:
        return Centroids.precise(np.array(rows.T, np.float32, order="C"))
    panels, scales = pack_matrix(rows)
    squares = np.square(unpack_matrix(panels, *rows.shape) * scales[:, None].astype(np.float64)).sum(axis=1)
    return Centroids.rounded(panels, np.array([scales, squares], np.float32))
