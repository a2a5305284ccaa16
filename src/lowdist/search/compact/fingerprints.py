"""`Fingerprints`: a few coordinates of a few original rows, by which the right originals are recognised."""

from typing import NamedTuple

import numpy as np

from lowdist.inputs.chunks import Chunks
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.search.bitmap import Bitmap
from lowdist.search.compact.model import Model

AXES = 8
_COUNT = 64  # Of the rows that an index is built with. Added rows get about as many again for each doubling.
_TOLERANCE = 0.05


def spaced(count: int) -> Array:
    return np.unique(np.arange(_COUNT) * (count - 1) // (_COUNT - 1))


def are_fingerprinted(positions: Array) -> Array:
    """Say which added rows get one. It depends on the position alone."""
    return np.asarray(positions % (1 << np.frexp(positions // _COUNT + 1)[1].astype(np.int64) - 1) == 0)


def coordinates(model: Model, rows: Array) -> Array:
    axes = model.encoder.codebook.matrix(rows.shape[1], AXES)
    with np.errstate(all="ignore"):
        return np.einsum("ij,kj->ik", model.frame.place_rows(rows), axes / np.linalg.norm(axes, axis=1)[:, None])


class Fingerprints(NamedTuple):
    positions: Array
    values: Array

    def joined(self, other: "Fingerprints") -> "Fingerprints":
        return Fingerprints(*map(np.concatenate, zip(self, other, strict=True)))

    def where(self, flags: Array) -> "Fingerprints":
        return Fingerprints(self.positions[flags], self.values[flags])

    def check(self, model: Model, removed: Bitmap, originals: Chunks, name: str) -> None:
        positions, values = self.where(~removed.flags(self.positions))
        if len(positions):
            require_same(positions, coordinates(model, originals.take(positions)), values, name)


def require_same(positions: Array, given: Array, indexed: Array, name: str) -> None:
    """Raise unless these seem to be the indexed rows, in their order. They may be rounded, as to float16."""
    gaps, sizes = np.linalg.norm(given - indexed, axis=1), np.linalg.norm(indexed, axis=1)
    if (is_other := ~(gaps <= _TOLERANCE * (sizes + np.median(sizes)) + 1e-6)).any():
        raise InputError(
            f"{name}: row {positions[is_other.argmax()]} (counting from 0) is not the row that was indexed at that "
            "position. Give the original rows, in their original order."
        )
