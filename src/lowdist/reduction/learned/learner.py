"""A linear map under training: its weights, its working set, and changes of its dimension."""

import numpy as np

from lowdist.certificates.hard_pairs import HardPairs
from lowdist.reduction.fitting.pair_finder import Scout
from lowdist.reduction.fitting.space import Frame
from lowdist.reduction.learned.descent import Curvature, Outcome, descend
from lowdist.reduction.learned.working_set import WorkingSet
from lowdist.runtime.blas import product
from lowdist.runtime.memory import Array
from lowdist.simd.vectors import LANES

_NEAR_THE_BAND = 0.75  # Pairs this far out are gathered too, before the next steps push them over.


class Learner:
    def __init__(self, frame: Frame, scout: Scout, dim: int, rng: np.random.Generator) -> None:
        self.frame = frame
        self.scout = scout
        self._rng = rng
        self._pairs = WorkingSet()
        self._spread: Array | None = None  # The covariance of the working set's secants.
        self._curvature = Curvature(np.empty((0, 0)))
        self._looks = 0
        axes, rank = frame.principal_axes(scout.positions)
        self._first_span = axes[:, :rank]
        self._set(axes[:, :dim])

    def _set(self, weights: Array) -> None:
        self.dim = weights.shape[1]
        self._curvature.forget()
        self._padded = np.zeros((len(weights), -(-self.dim // LANES) * LANES), self.frame.rows.dtype)
        self._padded[:, : self.dim] = weights

    @property
    def weights(self) -> Array:
        return self._padded[:, : self.dim]

    def weights_in_span(self) -> Array:
        """Without the directions that the first rows lack: a map that had seen only those would not have them."""
        return self._first_span @ (self._first_span.T @ self.weights)

    def widen(self, scout: Scout) -> None:
        """Go on with more rows."""
        self.scout, self._looks = scout, 3

    def look(self, band: float, *, everywhere: bool = False) -> float:
        """Add the pairs that are hard now, and return the largest error seen."""
        count = len(self.scout.positions)
        # At the optimum about one pair is tight for each weight; the set must hold a good many more.
        capacity = min(max(12 * self._padded.size, 128 * count), 2_500_000)
        per_row = min(max(capacity // (2 * count), 8), 256)
        coords = product(self.frame.rows, self._padded)
        found = self.scout.look(coords[:, : self.dim], _NEAR_THE_BAND * band, per_row, everywhere=everywhere)
        return self._take(found, coords, capacity)

    def include(self, pairs: list[tuple[int, int]]) -> None:
        """Add pairs that an audit objected to."""
        second, first = np.sort(self.frame.cloud.ruler.originals()[np.array(pairs)], axis=1).T.astype(np.int32)
        distances = self.frame.cloud.ruler.in_unit(first, second)
        self.frame.resolve(first, distances)
        self._take(
            HardPairs(first, second, distances),
            product(self.frame.rows, self._padded),
            len(self._pairs) + len(pairs),
        )

    def _take(self, found: HardPairs, coords: Array, capacity: int) -> float:
        if coords.dtype != self.frame.rows.dtype:
            self._set(self.weights)
            coords = product(self.frame.rows, self._padded)
        errors = self._pairs.add(found, coords, capacity)
        self._looks += 1
        if len(self._pairs) and (
            self._looks in (1, 2, 4) or self._spread is None or self._spread.dtype != coords.dtype
        ):
            secants = self.frame.secants(*self._pairs.sample(max(8192, 4 * self.frame.width), self._rng))
            self._spread = secants.T @ secants / len(secants)
            # The floor keeps rare directions from taking huge steps; it is higher for a small sample.
            floor = (0.05 + self.frame.width / len(secants)) * np.trace(self._spread) / self.frame.width + 1e-12
            self._curvature = Curvature(
                np.linalg.inv(self._spread + floor * np.eye(self.frame.width)).astype(coords.dtype)
            )
        return float(np.abs(errors).max(initial=0))

    def improve(self, band: float, steps: int) -> Outcome:
        if self._spread is None:
            return Outcome(0.0, 0.0)
        return descend(self.frame.rows, self._padded, self._pairs, self._curvature, band, steps)

    def resize(self, dim: int) -> None:
        """Drop the directions that the hard pairs use least, or add small random ones."""
        if dim == self.dim:
            return
        weights = self.weights.astype(np.float64)
        spread = np.eye(len(weights)) / len(weights) if self._spread is None else self._spread
        strengths, turn = np.linalg.eigh(weights.T @ spread @ weights)
        total = strengths.sum()
        if dim < self.dim:
            self._set(weights @ turn[:, -dim:] * np.sqrt(total / (strengths[-dim:].sum() or 1)))
            return
        extra = self._rng.standard_normal((len(weights), dim - self.dim))
        share = 0.3 * (dim - self.dim) / dim
        extra *= np.sqrt(share * total / (np.vdot(extra, spread @ extra) or 1))
        self._set(np.hstack([weights * np.sqrt(1 - share), extra]))
