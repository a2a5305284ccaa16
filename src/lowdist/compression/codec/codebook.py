"""What all rows share: a mean, axes, the spectrum along them, and the coder's tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lowdist.compression.codec.layout import PRECISION, TILTS, Tables
from lowdist.runtime.memory import Array, frozen

AXIS_LENGTH = 1024  # Axes are whole numbers, so that turning back is exact, whatever BLAS does it and in what order.


@dataclass(frozen=True, eq=False)
class Codebook:
    mean: Array  # float32.
    axes: Array  # int16, one a row, nearly orthogonal. Empty where the columns serve as they are.
    spectrum: Array  # int16: each axis's spread, in quarter octaves.
    frequencies: Array  # uint16, a row for each table.
    usual_level: int
    usual_size: int
    shrink: float  # Errors mostly add to distances, so all rows are drawn towards the mean by this factor.
    is_cosine: bool

    @property
    def width(self) -> int:
        return len(self.mean)

    @cached_property
    def tables(self) -> Tables:
        with np.errstate(divide="ignore"):
            bits = PRECISION - np.log2(self.frequencies.astype(np.float64))
        spectra = np.outer(TILTS, self.spectrum.astype(np.int64)) + 4 >> 3
        ends = np.cumsum(self.frequencies, axis=1).astype(np.uint16)
        return Tables(frozen(ends), frozen(bits), frozen(spectra), self.usual_level, self.usual_size)

    @cached_property
    def weights(self) -> Array:
        """One over each axis's variance, for each tilt."""
        return 2.0 ** (-self.tables.spectra / 2)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.axes / AXIS_LENGTH)

    def turned(self, differences: Array) -> Array:
        """In the axes' coordinates."""
        return differences @ self._inverse if self.axes.size else differences

    @cached_property
    def _single_axes(self) -> Array:
        return self.axes.astype(np.float32)

    @cached_property
    def _exact_in_single(self) -> float:
        """Up to this squared length, Cauchy-Schwarz keeps every partial sum below 2^24."""
        return 2.0**48 / max(float(np.square(self.axes.astype(np.float64)).sum(axis=0).max()), 1.0)

    def turned_back(self, multiples: Array, squares: Array) -> Array:
        """Whole numbers, exactly, and AXIS_LENGTH times too large if there are axes."""
        if not self.axes.size:
            return multiples.astype(np.float64)
        out, large = multiples.astype(np.float32) @ self._single_axes, squares >= self._exact_in_single
        if large.any():
            out = out.astype(np.float64)
            out[large] = multiples[large].astype(np.float64) @ self.axes.astype(np.float64)
        return out
