"""NumPy's .npy and .npz, and SciPy's sparse .npz."""

import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from lowdist.formats.common.arrays import choose_array, select_columns, with_stored_labels
from lowdist.formats.options import ReadOptions, Vectors
from lowdist.inputs.arrays import Rows, as_rows
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import HEADER, check_npy, npy_header, read_members, reporting_damage
from lowdist.runtime.memory import Array, require_memory
from lowdist.runtime.notices import note, quoted
from lowdist.spaces.bits import as_bits

_LABEL_ARRAYS = ("labels", "ids", "names")  # In order of preference.
_PICKLE_REFUSAL = (
    "holds pickled Python objects, such as a dict or lists of different lengths, which lowdist never loads as they "
    "could run code. If you trust it, open it with np.load(path, allow_pickle=True), add .item() for a dict, and save "
    'the vectors as one array: np.savez("rows.npz", rows=np.stack(list(vectors)), labels=list(names)).'
)


def map_npy(path: Path) -> Array:
    with reporting_damage(path, "a .npy file"):
        with open(path, "rb") as file:
            if npy_header(file)[2].hasobject:
                raise InputError(f"{path} {_PICKLE_REFUSAL}")
            file.seek(0)
            check_npy(file, path.stat().st_size)
        array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
    return array


def read_npy(path: Path, options: ReadOptions) -> Vectors:
    return select_columns(path, _as_matrix(map_npy(path), path, options), options)


def read_npz(path: Path, options: ReadOptions) -> Vectors:
    with reporting_damage(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        if HEADER in archive.namelist():
            raise InputError(f"{path} is something that lowdist saved, not data. lowdist.load opens it.")
        members = _NpzArrays(path, archive)
        if {"format", "shape", "data"} <= members.shapes.keys():
            name, rows = "", _build_sparse(read_members(archive))
        else:
            rows = members.array(name := choose_array(path, members.shapes, options.key))
        vectors = select_columns(path, _as_matrix(rows, path, options), options, name)
        return vectors if vectors.labels else with_stored_labels(vectors, *members.labels(vectors.rows.shape[0]))


class _NpzArrays:
    """The arrays of an .npz file. Their shapes are read at once, and their data only on request."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self._path, self._archive = path, archive
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._pickled = set()
        for name in (name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(f"{name}.npy") as member:
                self.shapes[name], _, dtype = npy_header(member)
            if dtype.hasobject:
                self._pickled.add(name)

    def array(self, name: str) -> Array:
        if name in self._pickled:
            raise InputError(f"{self._path}: {quoted(name)} {_PICKLE_REFUSAL}")
        entry = self._archive.getinfo(f"{name}.npy")
        require_memory(entry.file_size, f"{entry.filename} in {self._path}", "Use a .npy file.")
        with self._archive.open(entry) as member:
            check_npy(member, entry.file_size)
            return np.lib.format.read_array(member)

    def labels(self, count: int) -> tuple[Array | None, str]:
        """Return the first of `_LABEL_ARRAYS` that has `count` entries, and its name."""
        for name in (name for name in _LABEL_ARRAYS if self.shapes.get(name) == (count,)):
            if name not in self._pickled:
                if name != "labels":
                    note(f"{self._path}: the array {quoted(name)} gives the labels.")
                return self.array(name), name
            note(f"{self._path}: {quoted(name)} is pickled, so it gives no labels. Save it with .astype(str).")
        return None, ""


def read_flat_npy(path: Path) -> Array | None:
    """Return the array if the file is a one-dimensional .npy, and else None. `read_npy` reports any damage."""
    with suppress(InputError, OSError), reporting_damage(path, "a .npy file"):
        if path.is_file():
            with open(path, "rb") as file:
                if len(check_npy(file, path.stat().st_size)[0]) == 1:
                    return np.lib.format.read_array(file)
    return None


def _as_matrix(array: Rows, path: Path, options: ReadOptions) -> Rows:
    """Check the array. Hashes, and condensed distances as from SciPy's `pdist`, become one column."""
    if options.as_bits and array.ndim == 1 and not sparse.issparse(array):
        is_one = array.dtype.kind in "bf" or (array.dtype.kind == "u" and 8 * array.itemsize < (options.bit_count or 0))
        if array.dtype.kind == "U":
            return as_bits(array, str(path), options.bit_count).__array__()
        if array.dtype.kind == "S":
            raise InputError(f"{path} holds strings of bytes. Save raw bytes as uint8, or hex with .astype(str).")
        array = array[None] if is_one else array[:, None]
    condensed = options.kind == "distances" and array.ndim == 1
    return as_rows(array.reshape(-1, 1) if condensed else array, str(path))


def _build_sparse(arrays: Mapping[str, Array]) -> Rows:
    """Build a sparse array from the parts that `scipy.sparse.save_npz` wrote.

    SciPy's own loader trusts the indices, and a wrong one would read or write out of bounds.
    """
    layout = arrays["format"].item()
    layout = layout.decode() if isinstance(layout, bytes) else layout
    shape, data = tuple(arrays["shape"].tolist()), arrays["data"]
    if len(shape) != 2:
        raise ValueError(f"its shape is {shape}")
    require_memory(8 * shape[0], f"A sparse array of {shape[0]:,} rows", "Is its header right?")
    if layout == "coo":
        coords = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return sparse.coo_array((data, tuple(coords)), shape=shape)
    if layout == "dia":
        return sparse.dia_array((data, arrays["offsets"]), shape=shape)
    build = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[layout]
    matrix = build((data, arrays["indices"], arrays["indptr"]), shape=shape)
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError("its row starts decrease")
    matrix.check_format(full_check=True)
    return matrix
