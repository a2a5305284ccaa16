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
from lowdist.search.compact.segment import (
    Segment,
    SegmentWriter,
    decode_scales,
    encode_scales,
    from_leading_bits,
    leading_bits,
)

ROWS_NAME = "The array"  # In error messages.
_MIN_CENTROID = 1e-6  # A shorter one has no direction to speak of.
_NUMBERS_AT_ONCE = 1 << 17


@dataclass(frozen=True, eq=False)
class Model:
    frame: Frame
    centroids: Centroids
    encoder: Encoder

    @cached_property
    def _centres(self) -> Array:
        return self.centroids.rows(self.encoder.width)

    @cached_property
    def _anchors(self) -> tuple[Array, Array, Array]:
        """Each list's centroid as the tables see it: as a row, projected, and its length. Precise ones are 0."""
        rows = self._centres * (not self.centroids.is_precise)
        return rows, self.encoder.project(rows), np.linalg.norm(rows, axis=1)

    def _encode_block(self, placed: Array, lists: Array, positions: Array, position_bytes: int) -> tuple[Array, Array]:
        """Return the rows' parts of their blocks, and their records."""
        anchors, projected, lengths = (part[lists] for part in self._anchors)
        residuals = placed - self._centres[lists]
        codes = self.encoder.encode(residuals.astype(np.float32), projected)
        coarse_bits, fine_bits = leading_bits(codes.scales[:, COARSE], 16), encode_scales(codes.scales[:, FINE])
        scales = np.column_stack([from_leading_bits(coarse_bits, 16), decode_scales(fine_bits)])
        squares, along = np.einsum("ij,ij->i", residuals, residuals), scales * codes.anchor_products
        # This makes up for the rounding of the scale, for a query as near to the row as queries can be.
        rounding = (scales - codes.scales) * codes.query_products * self.frame.query_reach(squares)[:, None]
        constants = (squares + self.frame.offsets(placed))[:, None] + 2 * along + 2 * rounding
        leans = (np.einsum("ij,ij->i", anchors, residuals) - along[:, FINE]) / scales[:, FINE]
        leans /= np.where(lengths > _MIN_CENTROID, lengths, np.inf)
        lowered = constants[:, COARSE] - np.abs(constants[:, COARSE]) * 2.0**-8  # Rounding must not raise a bound.
        is_scanned = self.encoder.codebook.is_scanned
        fields = (
            np.ascontiguousarray(codes.words[:, ~is_scanned], "<u4").view(np.uint8),
            layout.pack_terms(leans, fine_bits, constants[:, FINE]),
            layout.field_bytes(positions, position_bytes),
        )
        terms = leading_bits(lowered, 16) << 16 | coarse_bits
        return np.column_stack([terms, codes.words[:, is_scanned]]), np.hstack(fields)

    def encode(self, rows: Rows, positions: Array, lists: Array, distances: Array) -> Segment:
        """Return a segment of `rows[positions]`, given their lists and their distances from the centroids.

        The positions ascend. A list is in the order of the distances, which brings copies together.
        """
        book, size = self.encoder.codebook, layout.position_bytes(rows.shape[0])
        terms_at = 4 * (book.words - len(book.word_weights))
        sizes = np.bincount(lists, minlength=self.centroids.size)
        writer = SegmentWriter(sizes, 1 + len(book.word_weights), terms_at + layout.TERM_BYTES + size)
        slots = np.empty(len(lists), np.int64)
        slots[np.lexsort((distances, lists))] = np.arange(len(lists))

        def encode(span: slice) -> None:
            placed = self.frame.place_rows(dense_block(rows, positions[span]))
            writer.write(slots[span], *self._encode_block(placed, lists[span], positions[span], size))

        blocks = spans(len(lists), max(_NUMBERS_AT_ONCE // rows.shape[1] // 64, 1) * 64)
        self._anchors  # noqa: B018 (computed once, and not by each thread)
        with task("Encoding rows", len(blocks)) as advance:
            parallel_map(encode, blocks, advance)
        return writer.finish(terms_at)

    def decode(self, segment: Segment, slots: Array) -> Array:
        """Return approximations of the rows in these slots, as float64 in the user's units."""
        residuals = self.encoder.decode(segment.words_of(slots, self.encoder.codebook.is_scanned))
        placed = self._centres[segment.lists_of(slots)] + residuals * segment.fine_scales(slots)[:, None]
        return np.asarray(placed * self.frame.unit + self.frame.origin)
