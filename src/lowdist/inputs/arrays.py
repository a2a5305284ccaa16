"""The entry point for arrays: `as_rows` converts what users pass into rows, and `dense_block` feeds them to kernels."""

from typing import NoReturn, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from lowdist.inputs.csr import Csr, sort_entries
from lowdist.inputs.rounding import may_be_rounded, note_rounded, note_rounded_integers
from lowdist.inputs.tables.frames import as_frame
from lowdist.inputs.tensors import convert_tensor
from lowdist.inputs.types import Rows as Rows
from lowdist.inputs.types import ScipySparse, Unchecked
from lowdist.runtime import sparse
from lowdist.runtime.distributed import is_dask
from lowdist.runtime.errors import InputError, RowError
from lowdist.runtime.files.memory_maps import remember_mapped
from lowdist.runtime.memory import Array, read_only
from lowdist.runtime.threads import parallel_map, spans

Selection: TypeAlias = slice | Array | list[int]

# Larger pieces take fewer calls; smaller ones take less memory, and are shared more evenly among threads.
_BLOCK_NUMBERS = 1 << 20
_ROWS_PER_SORT = 8192


def as_rows(data: Unchecked, name: str) -> Rows:
    """Convert `data` to `Rows`, checking its shape and type.

    Dense data is neither copied nor read, so a memory map stays one. `name` is what error messages call the data.
    """
    if is_dask(data):
        raise InputError(f"{name} is a Dask collection, which cannot be used here. Compute it first.")
    if sparse.issparse(data := convert_tensor(data)):
        rows = data
    elif frame := as_frame(data, name):
        rows = frame.rows(frame.data_columns)
    else:
        rows = _dense_rows(data, name)
    if rows.ndim != 2:
        advice = {
            0: " To open a file, use lowdist.read.",
            1: " Use reshape(-1, 1) for one column, or reshape(1, -1) for one row.",
        }.get(rows.ndim, " Use reshape(len(array), -1) to flatten each item.")
        raise InputError(f"{name} must have rows and columns, but its shape is {rows.shape}.{advice}")
    if rows.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {rows.dtype}.")
    if rows.shape[1] == 0:
        raise InputError(f"{name} has no columns.")
    if not sparse.issparse(rows):
        return rows
    note_rounded_integers(rows, name)
    return _canonical_csr(rows)


def _dense_rows(data: Unchecked, name: str) -> Array:
    if np.ma.is_masked(data):
        place = ", column ".join(str(index) for index in np.argwhere(data.mask)[0][:2])
        raise InputError(f"{name} has a masked value at row {place}. Fill it or drop the row.")
    try:
        rows = np.asarray(data)
        remember_mapped(rows)
        # The `.values` of a pandas column of vectors is a 1-D array of arrays.
        if rows.dtype == object and rows.ndim == 1 and len(rows) and np.ndim(rows[0]) == 1:
            rows = np.array(convert_tensor(list(rows)))
        rows = convert_tensor(rows)
        was_mixed = rows.dtype == object or (isinstance(data, list | tuple) and rows.dtype == np.float64)
        rows = rows.astype(np.float64) if rows.dtype == object else rows
        if was_mixed and rows.ndim and may_be_rounded(rows):
            note_rounded(data, name)
        return rows
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a table of numbers with rows of one length: {error}") from error


def _canonical_csr(matrix: ScipySparse) -> Rows:
    """Return a float CSR array whose column indices are sorted and distinct, leaving `matrix` unchanged."""
    # Convert to floats first, because summing repeated entries could overflow small integers.
    rows = sparse.csr_array(_with_float_data(matrix))
    if rows.has_canonical_format:
        return rows
    parts, columns, values = csr_parts(rows), np.empty_like(rows.indices), np.empty_like(rows.data)
    if all(
        parallel_map(
            lambda span: sort_entries(parts, span.start, span.stop, columns, values),
            spans(rows.shape[0], _ROWS_PER_SORT),
        )
    ):
        return sparse.csr_array((values, columns, rows.indptr), shape=rows.shape)
    rows = rows.copy()
    rows.sum_duplicates()
    return rows


def _with_float_data(matrix: ScipySparse) -> ScipySparse:
    dtype = float_type(matrix.dtype)
    if matrix.dtype == dtype:
        return matrix
    # SciPy's astype sums repeated entries in the caller's matrix, in its old type.
    entries = matrix.tocoo(copy=False)
    return sparse.coo_array((entries.data.astype(dtype), (entries.row, entries.col)), shape=matrix.shape)


def float_type(dtype: DTypeLike) -> np.dtype[np.floating]:
    """Return the type of results for input of `dtype`: float32 for float32 and float16, and otherwise float64."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def is_dense_euclidean(rows: Rows, norm: str) -> bool:
    return norm == "l2" and isinstance(rows, np.ndarray)


def row_spans(rows: Rows, multiple: int = 1) -> list[slice]:
    """Split the rows into blocks of a few megabytes. All but the last have a multiple of `multiple` rows."""
    width = rows.nnz // max(rows.shape[0], 1) + 1 if sparse.issparse(rows) else rows.shape[1]
    return spans(rows.shape[0], max(_BLOCK_NUMBERS // width // multiple, 1) * multiple)


def dense_block(rows: Rows, which: Selection | tuple[Selection, Selection], dtype: DTypeLike | None = None) -> Array:
    """Return `rows[which]` as kernels need it: dense, native floats, C-contiguous, aligned and read-only."""
    block = rows[which].toarray() if sparse.issparse(rows) else rows[which]
    with np.errstate(over="ignore"):
        return read_only(np.require(block, dtype or float_type(rows.dtype), ["C", "A"]))


def csr_parts(rows: Rows) -> Csr:
    """Return the three arrays of a CSR array as kernels need them: contiguous, aligned and read-only."""
    starts, columns, values = (np.require(a, None, ["C", "A"]) for a in (rows.indptr, rows.indices, rows.data))
    return Csr(read_only(starts), read_only(columns), read_only(values))


def without_empty_columns(rows: Rows) -> tuple[Array, Rows]:
    """Return the columns in which a sparse array has entries, and the array restricted to them."""
    if rows.shape[1] > 4 * rows.nnz:
        used, columns = np.unique(rows.indices, return_inverse=True)
    else:
        present = np.zeros(rows.shape[1], np.bool_)
        present[rows.indices] = True
        used, columns = np.flatnonzero(present), (np.cumsum(present) - 1)[rows.indices]
    if len(used) == 0:
        used = np.zeros(1, np.int64)
    parts = (rows.data, columns.astype(rows.indptr.dtype), rows.indptr)
    return used.astype(np.int64), sparse.csr_array(parts, shape=(rows.shape[0], len(used)))


def with_columns(rows: Rows, columns: Array) -> Rows:
    """Select `columns`, which must be sorted.

    SciPy's own indexing would take memory for every column of a sparse array.
    """
    if not sparse.issparse(rows):
        return rows.take(columns, axis=1)
    places = np.searchsorted(columns, rows.indices).clip(max=len(columns) - 1)
    kept = columns[places] == rows.indices
    starts = np.append(0, np.cumsum(kept))[rows.indptr]
    return sparse.csr_array((rows.data[kept], places[kept], starts), shape=(rows.shape[0], len(columns)))


def require_finite(rows: Rows, name: str, span: slice | None = None) -> None:
    """Raise an error that names the first NaN or infinity, if there is one."""
    span = span or slice(0, rows.shape[0])
    if sparse.issparse(rows):
        first = rows.indptr[span.start]
        finite = np.isfinite(rows.data[first : rows.indptr[span.stop]])
        if not finite.all():
            entry = first + finite.argmin()
            row = np.searchsorted(rows.indptr, entry, side="right") - 1
            _raise_not_finite(name, rows.data[entry], int(row), int(rows.indices[entry]))
    elif rows.dtype.kind == "f":
        part = rows[span]
        for part_span in row_spans(part):
            block = dense_block(part, part_span)
            if not np.isfinite(block).all():
                row, column = np.argwhere(~np.isfinite(block))[0]
                _raise_not_finite(name, block[row, column], int(span.start + part_span.start + row), int(column))


def _raise_not_finite(name: str, value: float, row: int, column: int) -> NoReturn:
    raise RowError(
        f"{name} has {'NaN' if np.isnan(value) else 'infinity'} at row ",
        row,
        f", column {column} (counting from 0). Fill in the value or drop the row.",
    )


def stored_bytes(given: Unchecked, rows: Rows) -> int:
    """Return the size of the data as the user holds it, before any conversion.

    `rows` is `as_rows(given)`. Its size is used when `given` has none of its own, as with a list.
    """
    if sparse.issparse(rows) and not sparse.issparse(given):
        given = rows
    if not sparse.issparse(given):
        # Such as bfloat16, which `as_rows` widens.
        is_narrow = "float" in str(getattr(given, "dtype", "")) and hasattr(given, "nbytes")
        return int(given.nbytes if is_narrow else rows.nbytes)
    if given.format == "coo":
        return int(given.data.nbytes + given.row.nbytes + given.col.nbytes)
    compressed = given if hasattr(given, "indptr") else given.tocsr()
    return int(compressed.data.nbytes + compressed.indices.nbytes + compressed.indptr.nbytes)
