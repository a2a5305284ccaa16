"""Telling what a Zarr folder is and holds, without Zarr."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path

METADATA = frozenset({"zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"})
_CHUNK = re.compile(r"(c|\d+)(\.\d+)*")  # A chunk, or a folder of them, in either version of the format.


def is_zarr(path: str | os.PathLike[str]) -> bool:
    return any(Path(path, name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_zarr_array(folder: Path) -> bool:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return (folder / ".zarray").is_file() or json.loads((folder / "zarr.json").read_bytes())["node_type"] == "array"
    return False


def stranger_in(array: Path) -> Path | None:
    """Something in an array's folder that is no part of the array."""
    for parent, folders, files in os.walk(array):
        own = METADATA if Path(parent) == array else ()
        for name in (*folders, *files):
            if not (name in own or name == ".DS_Store" or _CHUNK.fullmatch(name)):
                return Path(parent, name)
    return None


def store_harmed_by(target: Path) -> Path | None:
    """The array that `target` lies in, or the group whose description it is."""
    if target.name in METADATA and is_zarr(target.parent):
        return target.parent
    return next(filter(is_zarr_array, target.parents), None)
