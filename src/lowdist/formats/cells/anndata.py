"""AnnData's .h5ad, with groups as today or with records as before version 0.7."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lowdist.formats.cells.named_rows import named_rows
from lowdist.formats.common.hdf5_parts import Node, as_text, compressed_matrix, is_group, loaded, member, members, texts
from lowdist.formats.options import ReadOptions, Vectors
from lowdist.inputs.arrays import Rows
from lowdist.inputs.tables.positions import listed
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note, quoted

# The frames that name the rows and the columns of what each part holds.
_AXES: dict[str, tuple[str, str | None]] = {
    "X": ("obs", "var"),
    "raw": ("obs", "raw/var"),
    "raw.X": ("obs", "raw.var"),
    "layers": ("obs", "var"),
    "obsm": ("obs", None),
    "obsp": ("obs", None),
    "varm": ("var", None),
    "varp": ("var", None),
}


def is_anndata(file: Node) -> bool:
    return sum(is_group(part := member(file, name)) or bool(members(part)) for name in ("obs", "var", "obsm")) > 1


def read_anndata(path: Path, file: Node, options: ReadOptions) -> Vectors | None:
    """None if `--key` names an array that is not about cells or genes."""
    held = _matrices(file)
    wanted = (options.key or "X").strip("/")
    spellings = ("raw/X", "raw.X") if wanted in ("raw", "raw/X") else (wanted, f"obsm/{wanted}", f"layers/{wanted}")
    found = [key for key in spellings if key in held]
    if not found and hasattr(member(file, wanted), "shape") and options.key:
        return None
    if not found or (len(found) > 1 and wanted not in found):
        raise InputError(
            f"{path} has {'more than one' if found else 'no'} matrix {quoted(wanted)}. It holds "
            f"{listed([quoted(key) for key in held], 12) or 'none'}. Choose one with --key."
        )
    key = found[0]
    others = [quoted(other) for other in held if other.startswith(("obsm", "layers", "raw"))]
    if options.key is None and others:
        note(f"{path}: read X, with cells as its rows. --key chooses {listed(others, 6)} instead.")
    matrix = _matrix(path, file, key)
    if matrix.ndim != 2:
        raise InputError(f"{path}: {quoted(key)} must have rows and columns, but its shape is {matrix.shape}.")
    down, across = _AXES[key.partition("/")[0]]
    label = options.label if isinstance(options.label, str) and not options.label.isdecimal() else None
    labels = _names(path, file, down, label, matrix.shape[0])
    names = _names(path, file, across, None, matrix.shape[1]) if across else None
    return named_rows(path, matrix, labels, names, replace(options, label=None) if label else options)


def _matrices(file: Node) -> list[str]:
    single = [key for key in ("X", "raw/X", "raw.X") if member(file, key) is not None]
    parts = ("obsm", "layers", "obsp", "varm", "varp")
    return single + [f"{part}/{name}" for part in parts for name in members(member(file, part))]


def _matrix(path: Path, file: Node, key: str) -> Rows:
    node = member(file, key)
    if node is None:
        part, _, field = key.partition("/")
        return loaded(path, member(file, part))[field]
    if not is_group(node):
        return loaded(path, node, mapped=True)
    layout = as_text(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format", "")))
    if layout[:3] not in ("csr", "csc"):
        raise InputError(f"{path}: {quoted(key)} is a {quoted(layout)}, not a matrix. Store it as an array.")
    shape = node.attrs["shape" if "shape" in node.attrs else "h5sparse_shape"]
    return compressed_matrix(path, node, shape, by_rows=layout[:3] == "csr")


def _names(path: Path, file: Node, frame_name: str, column: str | None, count: int) -> list[str] | None:
    """A column of a frame, by default its index."""
    frame = member(file, frame_name)
    columns = [name for name in members(frame) if name != "__categories"]
    if column is None:
        stated = [as_text(frame.attrs["_index"])] if columns and "_index" in frame.attrs else []
        column = next((name for name in (*stated, "_index", "index", f"{frame_name}_names") if name in columns), None)
        if column is None:
            return None
    elif column not in columns:
        known = listed([quoted(name) for name in columns], 12)
        raise InputError(f"{path} has no column {quoted(column)} in {frame_name}. It has {known}.")
    if not is_group(frame):
        values, categories = loaded(path, frame)[column], member(file, f"uns/{column}_categories")
    elif not is_group(node := member(frame, column)):
        values, categories = loaded(path, node), member(frame, f"__categories/{column}")
    elif "codes" in members(node):
        values, categories = loaded(path, member(node, "codes")), member(node, "categories")
    else:
        values, categories = _plain(path, node), None
    if categories is not None:
        values = np.append(_plain(path, categories).astype(object), "")[values]  # The code -1 means none.
    return texts(path, values, count)


def _plain(path: Path, node: Node) -> Array:
    """An array that may have a mask, which gives empty text."""
    if not is_group(node):
        return loaded(path, node)
    return np.where(loaded(path, member(node, "mask")), "", loaded(path, member(node, "values")).astype(object))
