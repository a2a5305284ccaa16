"""Which file, and which bytes of it, a memory-mapped array shows."""

import os
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.lib.array_utils import byte_bounds

from lowdist.runtime.files.inputs import remember_input
from lowdist.runtime.memory import Array


class _Extent(NamedTuple):
    file: str
    start: int
    stop: int
    writes_through: bool


def _extent(array: Array) -> _Extent | None:
    whole = array
    while isinstance(whole.base, np.ndarray):  # A view keeps its parent's `offset`, or has none.
        whole = whole.base
    if not isinstance(whole, np.memmap) or whole.filename is None:
        return None
    start, stop = (address - whole.ctypes.data + whole.offset for address in byte_bounds(array))
    return _Extent(os.fspath(whole.filename), start, stop, whole.mode != "c")


def remember_mapped(data: object) -> None:
    """If `data` is a memory map or a view of one, no later `save` or `report` replaces its file."""
    if isinstance(data, np.ndarray) and (extent := _extent(data)):
        remember_input(extent.file)


def overwrites(out: Array, source: Array) -> bool:
    """Whether writing to `out` may change `source`. Two maps of one file share bytes, but no addresses."""
    if np.may_share_memory(out, source):
        return True
    written, read = _extent(out), _extent(source)
    if written and read and written.writes_through and max(written.start, read.start) < min(written.stop, read.stop):
        with suppress(OSError):
            return os.path.samefile(written.file, read.file)
    return False
