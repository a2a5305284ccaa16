"""The last steps of a map: scaling an image to length 1, and rounding it to a narrow type."""

import numpy as np

from lowdist.inputs.unit_rows import unit_rows
from lowdist.projections.family import INPUT, require_finite_images
from lowdist.runtime.memory import Array

NARROW = ("float16", "int8")
TYPES = ("float32", "float64", *NARROW)
MOST_STEPS = 127  # Of int8, to either side.


def finish(images: Array, unit: bool, dtype: str | None, out: Array) -> int:
    """`images` are overwritten. Returns how many rows lay beyond int8's range by more than a step."""
    clipped = 0
    if unit:
        images[~images.any(axis=1), 0] = 1  # No store can take the cosine of zeros.
        if dtype == "int8":  # The length is free, so each row uses the whole range.
            images *= MOST_STEPS / np.abs(images).max(axis=1, keepdims=True)
        else:
            images = unit_rows(images, INPUT)
    if dtype == "int8":
        clipped = int((np.abs(images).max(axis=1) > MOST_STEPS + 1).sum())
        images = np.rint(images, out=images).clip(-MOST_STEPS, MOST_STEPS, out=images)
    elif dtype == "float16":
        with np.errstate(over="ignore"):
            images = require_finite_images(images.astype(np.float16))
    out[:] = images
    return clipped
