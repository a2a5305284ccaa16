""".fvecs, .bvecs and .ivecs, memory-mapped."""

from pathlib import Path

import numpy as np

from lowdist.formats.common.columns import selected
from lowdist.formats.options import Content, ReadOptions
from lowdist.runtime.errors import InputError


def read_vecs(path: Path, options: ReadOptions) -> Content:
    """Each vector is its length as an int32, then float32 (.fvecs), bytes (.bvecs) or int32 (.ivecs)."""
    item = np.dtype({".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}[path.suffix.lower()])
    with open(path, "rb") as file:
        dim = int.from_bytes(file.read(4), "little", signed=True)
    record, size = 4 + dim * item.itemsize, path.stat().st_size
    if dim < 1 or size % record:
        raise InputError(
            f"{path} starts with the length {dim:,}, but its {size:,} bytes are not whole vectors of that length."
        )
    raw = np.memmap(path, np.uint8, "r").reshape(-1, record)
    if (wrong := raw[:, :4].view("<i4")[:, 0] != dim).any():
        raise InputError(
            f"{path}: vector {int(wrong.argmax())} (counting from 0) does not have the length {dim:,} of the first."
        )
    return selected(path, raw[:, 4:].view(item), options)
