"""Which files memory-mapped arrays come from, so that writing never corrupts an array that is in use.

The first half finds the file and the bytes behind a user's array. The second releases a loaded object's maps before its
file is saved over, because Windows cannot replace a file that is memory-mapped.
"""

import gc
import mmap
import os
import sys
import threading
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.array_utils import byte_bounds

from lowdist.runtime.files.protection import remember_input
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.scratch import fits_in_memory, scratch_array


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
    """If `data` is a memory map or a view of one, protect its file from any later `save` or `report`."""
    if isinstance(data, np.ndarray) and (extent := _extent(data)):
        remember_input(extent.file)


def release_pages(data: object) -> None:
    """If `data` is a view of a memory map, let the system have the pages that have been read."""
    while isinstance(getattr(data, "base", None), np.ndarray):
        data = data.base  # type: ignore[attr-defined]
    if (
        isinstance(data, np.memmap)
        and data.mode != "c"
        and isinstance(data.base, mmap.mmap)
        and sys.platform != "win32"
    ):
        data.base.madvise(mmap.MADV_DONTNEED)


def overwrites(out: Array, source: Array) -> bool:
    """Return whether writing to `out` may change `source`. Two maps of one file share bytes, but no addresses."""
    if np.may_share_memory(out, source):
        return True
    written, read = _extent(out), _extent(source)
    if written and read and written.writes_through and max(written.start, read.start) < min(written.stop, read.stop):
        with suppress(OSError):
            return os.path.samefile(written.file, read.file)
    return False


Value = TypeVar("Value")

_files: WeakKeyDictionary[Any, os.stat_result] = WeakKeyDictionary()  # The file behind each live `mmap`.
_lock = threading.Lock()


def remember_loaded(whole: Array, file: os.stat_result) -> None:
    with _lock:
        _files[_buffer(whole)] = file


def copy_if_mapped(path: str | os.PathLike[str], value: Value) -> Value:
    """Return `value` with copies of the arrays that are mapped from `path`, or `value` itself if there are none.

    Arrays are looked for in tuples and in the fields of dataclasses.
    """
    maps = _maps_to_release(path)
    return _copy_mapped_arrays(value, maps) if maps else value


def collect_unused_maps(path: str | os.PathLike[str]) -> None:
    """Collect garbage if `path` is still mapped, because a reference cycle can keep an unused map open."""
    if _maps_to_release(path):
        gc.collect()


def _maps_to_release(path: str | os.PathLike[str]) -> list[Any]:
    try:
        target = os.stat(path)
    except OSError:
        return []
    if sys.platform != "win32" and not fits_in_memory(target.st_size):
        return []  # The copy would go to disk, and these systems can replace a mapped file.
    with _lock:
        return [buffer for buffer, file in _files.items() if os.path.samestat(file, target)]


def _buffer(array: Any) -> Any:
    while isinstance(array, np.ndarray):
        array = array.base
    return array


def _copy_mapped_arrays(value: Any, maps: list[Any]) -> Any:
    if isinstance(value, np.ndarray) and _buffer(value) in maps:
        copy = scratch_array(value.shape, value.dtype)
        copy[...] = value
        return read_only(copy)
    if isinstance(value, tuple):
        parts = [_copy_mapped_arrays(part, maps) for part in value]
        if any(new is not old for new, old in zip(parts, value, strict=True)):
            return getattr(value, "_make", tuple)(parts)
    elif is_dataclass(value) and not isinstance(value, type):
        before = {field.name: getattr(value, field.name) for field in fields(value)}
        if changed := {name: new for name, old in before.items() if (new := _copy_mapped_arrays(old, maps)) is not old}:
            return replace(value, **changed)
    return value
