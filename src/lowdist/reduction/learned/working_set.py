"""The pairs that a learned map is fitted to."""

import numpy as np

from lowdist.certificates.hard_pairs import HardPairs
from lowdist.reduction.learned._descent_kernels import errors_along
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans, spread


class WorkingSet:
    def __init__(self) -> None:
        self.first = self.second = np.empty(0, np.int32)
        self.nearness = np.empty(0, np.float32)  # One over the distance.

    def __len__(self) -> int:
        return len(self.first)

    def pieces(self) -> list[slice]:
        return spans(len(self), 1 << 15)

    def along(self, coords: Array, motion: Array) -> Array:
        """Each pair's error as a quadratic in the step: three rows of coefficients, the constant first."""
        terms = np.empty((3, len(self)), np.float32)
        pairs = self.first, self.second, self.nearness
        spread(
            lambda span: errors_along(coords, motion, *(part[span] for part in (*pairs, *terms))),
            self.pieces(),
        )
        return terms

    def errors(self, coords: Array) -> Array:
        return self.along(coords, coords)[0]

    def add(self, found: HardPairs, coords: Array, capacity: int) -> Array:
        """Merge in `found`, keep the `capacity` worst, and return their errors."""
        first, second = np.append(self.first, found.first), np.append(self.second, found.second)
        nearness = np.append(self.nearness, 1 / found.distances.clip(1e-300)).astype(coords.dtype)
        codes = first.astype(np.int64) * len(coords) + second
        order = np.argsort(codes, kind="stable")  # A merge sort, as most of them are in order.
        distinct = order[np.diff(codes[order], prepend=-1) > 0]
        self.first, self.second, self.nearness = first[distinct], second[distinct], nearness[distinct]
        errors = self.errors(coords)
        if len(self) > capacity:
            sizes = np.abs(errors)
            kept = np.flatnonzero(sizes >= np.partition(sizes, -capacity)[-capacity])
            self.first, self.second, self.nearness = self.first[kept], self.second[kept], self.nearness[kept]
            errors = errors[kept]
        return errors

    def sample(self, count: int, rng: np.random.Generator) -> HardPairs:
        chosen = np.sort(rng.choice(len(self), min(count, len(self)), replace=False))
        return HardPairs(self.first[chosen], self.second[chosen], 1 / self.nearness[chosen].astype(np.float64))
