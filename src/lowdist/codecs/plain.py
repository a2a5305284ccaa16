"""The codec that does not compress, for rows that coding would not make smaller."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from lowdist.codecs.protocol import Codec, SourceRows, require_finite_decoding
from lowdist.runtime.memory import Array
from lowdist.runtime.scratch import scratch_array


def plain_dtype(source: SourceRows) -> np.dtype[np.generic]:
    """Return the type in which rows are stored: their own if it has at most 4 bytes, and else float32."""
    return source.dtype.newbyteorder("=") if source.dtype.itemsize <= 4 else np.dtype(np.float32)


@dataclass(frozen=True, eq=False)
class PlainCodec(Codec):
    """Rows as an ordinary array. It has nothing to train and only one size, so `fit` ignores the budget."""

    ARRAY_NAMES: ClassVar = ("rows",)

    rows: Array

    @classmethod
    def fit(cls, source: SourceRows, row_bytes: float, seed: int) -> Self:
        rows = scratch_array(source.given.shape, plain_dtype(source))
        np.copyto(rows, source.part(np.arange(len(source))).given, casting="unsafe")
        return cls(rows)

    def encode(self, source: SourceRows) -> Self:
        dtype = source.dtype if self.rows.dtype == source.dtype else np.dtype(np.float32)
        return replace(self, rows=np.concatenate([self.rows, source.given], dtype=dtype, casting="unsafe"))

    def decode(self, positions: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            out = np.asarray(self.rows[positions], np.float32)
        require_finite_decoding(out, positions)
        return out

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    @property
    def version(self) -> int:
        return 1

    @property
    def code_bytes(self) -> int:
        return self.rows.nbytes

    @property
    def shared(self) -> Array:
        return np.empty(0, np.uint8)

    def to_arrays(self) -> dict[str, Array]:
        return {"rows": self.rows}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], count: int, width: int) -> Self:
        rows = arrays["rows"]
        if rows.shape != (count, width) or rows.dtype.kind not in "biuf":
            raise ValueError("its parts do not fit together")
        return cls(rows)
