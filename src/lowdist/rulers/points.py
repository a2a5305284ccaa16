"""What the rulers of dense and sparse points share."""

import threading
from abc import abstractmethod
from math import frexp, isfinite
from typing import Generic, TypeVar

import numpy as np

from lowdist.inputs.arrays import Rows
from lowdist.rulers.ruler import NORMS, Ruler
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans, spread

OUTLINE_DIM = 24
FLOAT32_ERROR = 2.0**-22  # Rounding a square to float32 and taking its root, with room to spare.
FLOAT32_FLOOR = 1e-18  # Below this a distance's square leaves float32's range.
_KEPT_BYTES = 160 << 20


Block = TypeVar("Block", bound=tuple[Array, ...])


class PointRuler(Ruler, Generic[Block]):
    def __init__(self, rows: Rows, norm: str, width: int) -> None:
        """`width` is the most numbers that one row takes."""
        self.count = rows.shape[0]
        self.tile_side = min(256, max(32, (1 << 22) // max(width, 1) // 32 * 32))
        self._rows = rows
        self._norm = NORMS.index(norm)
        self._width = width
        self._kept: dict[bytes, Block] = {}
        self._kept_bytes = 0
        self._keeping = threading.Lock()
        self._originals: Array | None = None

    @abstractmethod
    def _prepare(self, positions: Array) -> Block:
        """Some rows in the form that `estimate` needs."""

    @abstractmethod
    def _fill_pairs(self, first: Array, second: Array, values: Array, powers: Array) -> None: ...

    @abstractmethod
    def _hashes(self) -> Array:
        """Equal for equal rows."""

    def _set_unit(self, spread: float, offset: float) -> None:
        """Choose a unit near `spread`, in which `offset` does not overflow."""
        power = frexp(spread)[1] if isfinite(spread) else 1024
        self.exponent = min(max(power, frexp(offset)[1] - 900, -1000), 1022)
        self._scale = 2.0**-self.exponent

    def _prepared(self, positions: Array) -> Block:
        """Every tile of a row or column asks again, so keep what fits."""
        key = positions.tobytes()
        block = self._kept.get(key)
        if block is None:
            block = self._prepare(positions)
            with self._keeping:
                if self._kept_bytes < _KEPT_BYTES and key not in self._kept:
                    self._kept[key] = block
                    self._kept_bytes += sum(part.nbytes for part in block)
        return block

    def forget(self) -> None:
        with self._keeping:
            self._kept, self._kept_bytes = {}, 0

    def pairs(self, first: Array, second: Array) -> tuple[Array, Array]:
        first, second = np.array(first, np.int64), np.array(second, np.int64)
        values, powers = np.empty(len(first)), np.empty(len(first), np.int32)
        spread(
            lambda span: self._fill_pairs(first[span], second[span], values[span], powers[span]),
            spans(len(first), (1 << 20) // (self._width + 16)),
        )
        return values, powers

    def originals(self) -> Array:
        if self._originals is None:
            hashes, originals = self._hashes(), np.arange(self.count)
            waiting = originals.copy()
            while len(waiting):  # A second round is needed only where unequal rows share a hash.
                _, firsts, group = np.unique(hashes[waiting], return_index=True, return_inverse=True)
                leaders = waiting[firsts][group]
                waiting, leaders = waiting[leaders != waiting], leaders[leaders != waiting]
                equal = self.pairs(waiting, leaders)[0] == 0
                originals[waiting[equal]] = leaders[equal]
                waiting = waiting[~equal]
            self._originals = originals
        return self._originals
