"""`Model`: everything that is trained, and how it turns rows into a segment and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lowdist.codecs.planes.encoding import COARSE, FINE, Encoder
from lowdist.inputs.arrays import Rows, dense_block
from lowdist.runtime.memory import Array
from lowdist.runtime.progress import task
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.compact import segment as layout
from lowdist.search.compact.centroids import Centroids
from lowdist.search.compact.frame import Frame
from lowdist.search.compact.segment import Segment, SegmentWriter

ROWS_NAME = "The array"  # In error messages.
_NUMBERS_AT_ONCE = 1 << 17


@dataclass(frozen=True, eq=False)
class Model:
    frame: Frame
    centroids: Centroids
    encoder: Encoder

    @cached_property
    def _centres(self) -> tuple[Array, Array]:
        """The centroids as rows, and projected; both with the user's origin as a last row."""
        rows = np.vstack(
            [self.centroids.rows(self.encoder.width), -self.frame.origin / self.frame.unit * self.frame.is_dot]
        )
        return rows, self.encoder.project(rows)

    def _encode_block(self, placed: Array, lists: Array, positions: Array, position_bytes: int) -> tuple[Array, Array]:
        """Return the rows' lines and records.

        A constant makes the estimate right on average for queries at the row's *anchor*, which is its centroid. For
        dot products, the centroid is first scaled as the row would be to get the length of a query.
        """
        rows, projected = self._centres
        residuals, (offsets, factors) = placed - rows[lists], self.frame.offsets(placed)
        exact = np.einsum("ij,ij->i", residuals, residuals) + offsets
        anchors = np.zeros((len(lists), projected.shape[1])) if self.centroids.is_precise else projected[lists]
        if self.frame.is_dot:
            anchors = anchors + (factors - 1)[:, None] * (projected[lists] - projected[-1])
            exact -= 2 * (factors - 1) * np.einsum("ij,ij->i", rows[lists] - rows[-1], residuals)
        codes = self.encoder.encode(residuals.astype(np.float32), anchors)
        scale_bits = layout.leading_bits(codes.scales[:, COARSE], 16), layout.encode_scales(codes.scales[:, FINE])
        scales = np.column_stack(
            [layout.from_leading_bits(scale_bits[COARSE], 16), layout.decode_scales(scale_bits[FINE])]
        )
        # The second term makes up for the rounding of the scale.
        made_up = (scales - codes.scales) * codes.query_products * factors[:, None]
        constants = exact[:, None] + 2 * (scales * codes.anchor_products + made_up)
        lowered = constants[:, COARSE] - np.abs(constants[:, COARSE]) * 2.0**-8  # Rounding must not raise a bound.
        is_scanned = self.encoder.codebook.is_scanned
        lines = np.column_stack(
            [layout.leading_bits(lowered, 16) << 16 | scale_bits[COARSE], codes.words[:, is_scanned]]
        )
        fields = (
            np.ascontiguousarray(codes.words[:, ~is_scanned], "<u4").view(np.uint8),
            layout.field_bytes(scale_bits[FINE], layout.SCALE_BYTES),
            layout.field_bytes(layout.leading_bits(constants[:, FINE], 8), layout.CONSTANT_BYTES),
            layout.field_bytes(positions, position_bytes),
        )
        return lines, np.hstack(fields)

    def encode(self, rows: Rows, lists: Array, positions: Array) -> Segment:
        """Return a segment of `rows[positions]`, which are in `lists`. The positions ascend."""
        book, size = self.encoder.codebook, layout.position_bytes(rows.shape[0])
        terms_at = 4 * (book.words - len(book.word_weights))
        sizes = np.bincount(lists, minlength=self.centroids.size)
        writer = SegmentWriter(sizes, 1 + len(book.word_weights), terms_at + layout.TERM_BYTES + size)
        slots = np.empty(len(lists), np.int64)
        slots[np.argsort(lists, kind="stable")] = np.arange(len(lists))

        def encode(span: slice) -> None:
            placed = self.frame.place_rows(dense_block(rows, positions[span]))
            writer.write(slots[span], *self._encode_block(placed, lists[span], positions[span], size))

        blocks = spans(len(lists), max(_NUMBERS_AT_ONCE // rows.shape[1] // 64, 1) * 64)
        self._centres  # noqa: B018 (computed once, and not by each thread)
        with task("Encoding rows", len(blocks)) as advance:
            parallel_map(encode, blocks, advance)
        return writer.finish(terms_at)

    def decode(self, segment: Segment, slots: Array) -> Array:
        """Return approximations of the rows in these slots, as float64 in the user's units."""
        book = self.encoder.codebook
        residuals = book.levels_of(segment.words_of(slots, book.is_scanned)) @ book.matrix(self.encoder.width)
        placed = self._centres[0][segment.lists_of(slots)] + residuals * segment.fine_scales(slots)[:, None]
        return np.asarray(placed * self.frame.unit + self.frame.origin)
