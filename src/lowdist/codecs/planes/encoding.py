"""`Encoder`: residuals to codes, with the scales that make the codes' products unbiased.

RaBitQ scales a code so that its error is orthogonal to the residual, because a query near the row has a part along
that residual. But a near query shares the row's strong axes far more than its weak ones. So here the error is made
orthogonal to the *expected query*: the residual, with each group of axes multiplied by its `correlation`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowdist.codecs.planes._encode_kernels import encode_rows
from lowdist.codecs.planes.codebook import Codebook
from lowdist.codecs.planes.trellis import quantizer_of
from lowdist.projections._product_kernels import add_dense_product
from lowdist.runtime.blas import product, single_threaded_blas
from lowdist.runtime.memory import Array, read_only
from lowdist.simd.panels import pack_columns

COARSE, FINE = range(2)


class Codes(NamedTuple):
    """Encoded rows. The float arrays have a column for the coarse code and one for the fine code."""

    words: Array
    scales: Array
    query_products: Array  # Of the unscaled code with the expected query,
    anchor_products: Array  # and with the row's anchor.


def dual_basis(matrix: Array) -> Array:
    """Return the pseudo-inverse, which gives the coordinates of a vector on rounded or redundant axes."""
    lengths = np.linalg.norm(matrix, axis=1)
    unit = (matrix / lengths[:, None]).astype(np.float32)  # The axes are nearly orthogonal, so this is precise enough.
    tall = unit.T if len(unit) <= unit.shape[1] else unit
    with single_threaded_blas():
        dual = product(tall, np.linalg.inv(product(tall.T, tall)))
    return np.asarray((dual.T if tall is unit else dual) / lengths, np.float32)


@dataclass(frozen=True, eq=False)
class Encoder:
    """A codebook, with what only encoding needs. Threads can share one."""

    codebook: Codebook
    width: int
    importance: Array  # The weight of each group's squared error.
    correlations: Array  # One for each group, and a last one for the axes that have no bits.

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        matrix = self.codebook.matrix(self.width)
        return pack_columns(matrix.T), pack_columns(dual_basis(matrix))

    @cached_property
    def _decoding_matrix(self) -> Array:
        return pack_columns(self.codebook.matrix(self.width))

    def _product(self, rows: Array, panels: Array, width: int = 0) -> Array:
        out = np.empty((len(rows), width or len(self.codebook.axis_scales)), np.float32)
        add_dense_product(read_only(np.ascontiguousarray(rows, np.float32)), panels, True, out)
        return out

    def project(self, rows: Array) -> Array:
        """Return the products of the rows with the scaled axes."""
        return self._product(rows, self._matrices[0])

    def decode(self, words: Array) -> Array:
        """Return the unscaled rows that these codes stand for."""
        return self._product(self.codebook.levels_of(words), self._decoding_matrix, self.width)

    def encode(self, residuals: Array, anchors: Array) -> Codes:
        """Encode float32 rows, given a projected anchor for each. Equal rows get equal codes, wherever they stand."""
        count, book = len(residuals), self.codebook
        spreads = np.array([quantizer_of(rate, scanned).spread for rate, scanned, _ in book.groups.tolist()])
        weights = (self.importance / self.importance.sum() / spreads**2).astype(np.float32)
        parts = self._product(residuals, self._matrices[1]), self.project(residuals), np.array(anchors, np.float32)
        words, sums = np.empty((count, book.words), np.uint32), np.empty((count, 5))
        encode_rows(parts, book.groups, book.word_weights, weights, self.correlations.astype(np.float32), words, sums)
        squares = sums[:, 4] + self.correlations[-1] * np.einsum("ij,ij->i", residuals, residuals, dtype=np.float64)
        scales = np.maximum(squares, 0)[:, None] / np.where(sums[:, :2] > 0, sums[:, :2], np.inf)
        return Codes(words, scales, sums[:, :2], sums[:, 2:4])
