"""`Bitmap`: an immutable set of positions, such as the removed rows of an index or the rows that a filter allows."""

from typing import NamedTuple

import numpy as np

from lowdist.runtime.memory import Array, read_only

_FEW = 8  # For up to so many positions, a Python loop is quicker than NumPy.


class Bitmap(NamedTuple):
    """A change copies one bit for each position, which takes a few microseconds for a million."""

    bits: Array = read_only(np.empty(0, np.uint8))  # Lowest first. Positions beyond them are not in the set.
    size: int = 0

    @classmethod
    def of_bits(cls, bits: Array) -> "Bitmap":
        return cls(read_only(bits), int(np.bitwise_count(bits).sum()))

    @classmethod
    def of_mask(cls, mask: Array) -> "Bitmap":
        return cls.of_bits(np.packbits(mask, bitorder="little"))

    def has(self, position: int) -> bool:
        return position >> 3 < len(self.bits) and bool(self.bits.item(position >> 3) >> (position & 7) & 1)

    def mask(self, end: int, start: int = 0) -> Array:
        """Return a flag for each position from `start` on and below `end`."""
        if not len(bits := self.bits[start >> 3 :]) or not self.size:
            return np.zeros(end - start, np.bool_)
        return np.unpackbits(bits, count=end - (start & ~7), bitorder="little")[start & 7 :].view(np.bool_)

    def flags(self, positions: Array) -> Array:
        """Return whether each of these positions is in the set. Negative ones are not."""
        if not self.size:
            return np.zeros(positions.shape, np.bool_)
        places = positions >> 3
        is_set = self.bits.take(places, mode="clip") >> (positions & 7).astype(np.uint8) & 1
        return np.asarray(is_set.view(np.bool_) & (places >= 0) & (places < len(self.bits)))

    def _bits(self, length: int) -> Array:
        """Return a copy of the bits, cut or padded to `length` bytes."""
        bits = np.empty(length, np.uint8)
        bits[: len(self.bits)], bits[len(self.bits) :] = self.bits[:length], 0
        return bits

    def with_positions(self, positions: Array | list[int]) -> "Bitmap":
        if not len(positions):
            return self
        if len(positions) > _FEW:
            many = np.unique(positions)
            many, bits = many[~self.flags(many)], self._bits(max(len(self.bits), int(many[-1]) // 8 + 1))
            np.bitwise_or.at(bits, many >> 3, (1 << (many & 7)).astype(np.uint8))
            return Bitmap(read_only(bits), self.size + len(many))
        few = {position for position in map(int, positions) if not self.has(position)}
        bits = self._bits(max(len(self.bits), max(few, default=0) // 8 + 1))
        for position in few:
            bits[position >> 3] |= 1 << (position & 7)
        return Bitmap(read_only(bits), self.size + len(few))

    def below(self, end: int) -> "Bitmap":
        beyond = int.from_bytes(self.bits[end >> 3 :].tobytes(), "little") >> (end & 7)
        return Bitmap.of_mask(self.mask(end)) if beyond else self

    def without(self, other: "Bitmap") -> "Bitmap":
        return Bitmap.of_bits(self.bits & ~other._bits(len(self.bits))) if other.size else self

    def positions(self, other: "Bitmap | None" = None) -> Array:
        """Return the positions in the set, ascending, leaving out any in `other`."""
        bits: Array = self.bits if other is None else self.bits & ~other._bits(len(self.bits))
        places = np.flatnonzero(bits != 0)
        rows, columns = np.nonzero(np.unpackbits(bits[places, None], axis=1, bitorder="little"))
        return np.asarray(8 * places[rows] + columns)
