"""`Model`: everything that is trained, and how it encodes and decodes rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lowdist.codecs.planes.encoding import COARSE, FINE, Encoder
from lowdist.inputs.arrays import dense_block
from lowdist.inputs.chunks import Chunk
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import parallel_map, spans
from lowdist.search.compact import segment as layout
from lowdist.search.compact.centroids import Centroids
from lowdist.search.compact.frame import Frame
from lowdist.search.compact.segment import (
    Batch,
    Segment,
    decode_scales,
    encode_scales,
    from_leading_bits,
    leading_bits,
)
from lowdist.simd.matvec import padded_width

if TYPE_CHECKING:
    from lowdist.search.compact.kmeans import Assigner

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

    @cached_property
    def arguments(self) -> tuple[object, ...]:
        """The model, for the search kernel."""
        return tuple(self.frame), tuple(self.centroids), tuple(self.encoder.codebook)

    @cached_property
    def assigner(self) -> "Assigner":
        from lowdist.search.compact.kmeans import Assigner  # A process that only searches does not need it.

        return Assigner(self.frame, self._centres)

    def prepared(self) -> "Model":
        """Compute what encoding needs, so that all threads and workers get the same."""
        self._anchors  # noqa: B018
        return self

    def empty_segment(self) -> Segment:
        scanned = len(self.encoder.codebook.word_weights)
        return layout.empty_segment(self.centroids.size, scanned, self.encoder.codebook.words - scanned)

    def place_tail(self, rows: Array) -> Array:
        """Return raw rows as the search kernel takes them: placed, padded, and each followed by its offset."""
        width = self.encoder.width
        out = np.zeros((len(rows), padded_width(width) + 1))
        out[:, :width] = placed = self.frame.place_rows(rows)
        if self.frame.is_dot:
            out[:, -1] = self.frame.offsets(placed)
        return out

    def _encode_block(self, placed: Array, lists: Array) -> tuple[Array, Array]:
        """Return the `lines` and `codes` of a batch."""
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
        )
        terms = leading_bits(lowered, 16) << 16 | coarse_bits
        return np.column_stack([terms, codes.words[:, is_scanned]]), np.hstack(fields)

    def encode(self, chunk: Chunk, lists: Array, positions: Array | None = None) -> list[Batch]:
        """Return one batch of a chunk's rows, given their lists. By default their positions are the chunk's."""
        like = self.prepared().empty_segment()
        lines = np.empty((len(lists), like.blocks.shape[1]), np.uint32)
        codes = np.empty((len(lists), like.terms_at + layout.TERM_BYTES), np.uint8)

        def encode(span: slice) -> None:
            placed = self.frame.place_rows(dense_block(chunk.rows, chunk.places[span]))
            lines[span], codes[span] = self._encode_block(placed, lists[span])
            chunk.advance(len(placed))

        parallel_map(encode, spans(len(lists), max(_NUMBERS_AT_ONCE // self.encoder.width // 64, 1) * 64))
        positions = chunk.first + chunk.places.astype(np.int64) if positions is None else positions
        return [Batch(lists, positions, lines, codes)]

    def decode(self, segment: Segment, slots: Array) -> Array:
        """Return approximations of the rows in these slots, as float64 in the user's units."""
        residuals = self.encoder.decode(segment.words_of(slots, self.encoder.codebook.is_scanned))
        placed = self._centres[segment.lists_of(slots)] + residuals * segment.fine_scales(slots)[:, None]
        return np.asarray(placed * self.frame.unit + self.frame.origin)
