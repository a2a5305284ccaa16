"""HDF5, safetensors and .fvecs. Where the bytes allow it, the rows are memory-mapped."""

import json
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from lowdist.formats.options import Content, ReadOptions
from lowdist.formats.tables.as_points import selected
from lowdist.formats.vectors.numpy_files import chosen_array, with_stored_labels
from lowdist.inputs.arrays import as_rows
from lowdist.runtime.errors import InputError
from lowdist.runtime.extras import extra
from lowdist.runtime.files.container import reporting_damage
from lowdist.runtime.memory import require_room

_TENSOR_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "BOOL": "?", "I8": "i1", "U8": "u1"}
_TENSOR_TYPES |= {f"{sign}{8 * size}": f"<{sign.lower()}{size}" for sign in "IU" for size in (2, 4, 8)}
_LONGEST_TENSOR_HEADER = 100_000_000  # The format's own limit.


def read_hdf5(path: Path, options: ReadOptions) -> Content:
    h5py = extra("h5py", "hdf5")
    with reporting_damage(path, "an HDF5 file"), h5py.File(path, "r") as file:
        datasets: dict[str, Any] = {}
        file.visititems(lambda name, item: datasets.update({name: item}) if isinstance(item, h5py.Dataset) else None)
        name = chosen_array(
            path, {name: item.shape or () for name, item in datasets.items()}, options.key and options.key.lstrip("/")
        )
        dataset = datasets[name]
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{path}: {name!r} is stored in other files, which lowdist does not follow.")
        offset = dataset.id.get_offset()
        if offset is not None and dataset.dtype.kind in "iuf" and dataset.id.get_storage_size() == dataset.nbytes > 0:
            rows = np.memmap(path, dataset.dtype, "r", offset, dataset.shape)
        else:
            require_room(dataset.nbytes, f"{name!r} in {path}", "Store it without chunks, and it is memory-mapped.")
            rows = dataset[()]
        labels = datasets.get("labels")
        stored = labels[()] if labels is not None and labels.shape == dataset.shape[:1] else None
    return with_stored_labels(selected(path, as_rows(rows, str(path)), options), stored)


def read_safetensors(path: Path, options: ReadOptions) -> Content:
    """Read directly: the library's NumPy side has no bfloat16, and copies what can be mapped."""
    with reporting_damage(path, "a safetensors file"), open(path, "rb") as file:
        size = int.from_bytes(file.read(8), "little")
        if size > min(_LONGEST_TENSOR_HEADER, path.stat().st_size):
            raise ValueError(f"its header claims {size:,} bytes")
        tensors = {name: entry for name, entry in json.loads(file.read(size)).items() if name != "__metadata__"}
        entry = tensors[
            chosen_array(path, {name: tuple(entry["shape"]) for name, entry in tensors.items()}, options.key)
        ]
        if entry["dtype"] not in _TENSOR_TYPES:
            raise InputError(f"{path} holds {entry['dtype']}, which lowdist cannot read. Save it as F16, BF16 or F32.")
        dtype, (start, stop) = np.dtype(_TENSOR_TYPES[entry["dtype"]]), entry["data_offsets"]
        if start < 0 or stop - start != prod(entry["shape"]) * dtype.itemsize:
            raise ValueError("a tensor's shape does not fit its bytes")
        rows: Any = np.memmap(path, dtype, "r", 8 + size + start, tuple(entry["shape"]))
        if entry["dtype"] == "BF16":
            rows = np.left_shift(rows, 16, dtype=np.uint32).view(np.float32)
    return selected(path, as_rows(rows, str(path)), options)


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
