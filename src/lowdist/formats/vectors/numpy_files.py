"""NumPy's .npy and .npz, and SciPy's sparse .npz."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy import sparse

from lowdist.formats.common.columns import selected
from lowdist.formats.options import ReadOptions, Vectors
from lowdist.formats.vectors.named_arrays import chosen_array, with_stored_labels
from lowdist.inputs.arrays import Rows, as_rows
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import HEADER, check_npy, read_members, reporting_damage
from lowdist.runtime.memory import Array, require_room


def read_npy(path: Path, options: ReadOptions) -> Vectors:
    with reporting_damage(path, "a .npy file"):
        with open(path, "rb") as file:
            check_npy(file, path.stat().st_size)
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    return selected(path, _rows(array, path, options), options)


def read_npz(path: Path, options: ReadOptions) -> Vectors:
    with reporting_damage(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        if HEADER in archive.namelist():
            raise InputError(f"{path} is something that lowdist saved, not data. lowdist.load opens it.")
        arrays = read_members(archive)
        if {"format", "shape", "data"} <= arrays.keys():
            rows = _sparse(arrays)
        else:
            rows = arrays[chosen_array(path, {name: a.shape for name, a in arrays.items()}, options.key)]
    return with_stored_labels(selected(path, _rows(rows, path, options), options), arrays.get("labels"))


def _rows(array: Rows, path: Path, options: ReadOptions) -> Rows:
    condensed = options.kind == "distances" and array.ndim == 1
    return as_rows(array.reshape(-1, 1) if condensed else array, str(path))


def _sparse(arrays: Mapping[str, Array]) -> Rows:
    """SciPy's own loader trusts the indices, and a wrong one would read or write out of bounds."""
    layout = arrays["format"].item()
    layout = layout.decode() if isinstance(layout, bytes) else layout
    shape, data = tuple(arrays["shape"].tolist()), arrays["data"]
    if len(shape) != 2:
        raise ValueError(f"its shape is {shape}")
    require_room(8 * shape[0], f"A sparse array of {shape[0]:,} rows", "Is its header right?")
    if layout == "coo":
        places = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return sparse.coo_array((data, tuple(places)), shape=shape)
    if layout == "dia":
        return sparse.dia_array((data, arrays["offsets"]), shape=shape)
    build = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[layout]
    matrix = build((data, arrays["indices"], arrays["indptr"]), shape=shape)
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError("its row starts decrease")
    matrix.check_format(full_check=True)
    return matrix
