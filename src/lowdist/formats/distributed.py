"""Reading files as Dask arrays. Workers read their own blocks, so they must see the files under the same paths."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lowdist.formats.bit_files import FPS_COLUMN, in_fps_order
from lowdist.formats.datasets.dataset import Dataset, Part, arrow_errors
from lowdist.formats.datasets.listing import parquet_files
from lowdist.formats.datasets.table_logs import note_enclosing_table
from lowdist.formats.detection import detect_format
from lowdist.formats.options import ReadOptions, Vectors
from lowdist.formats.tables.arrow_files import ArrowFileTable, label_texts, resolve_columns, with_written_roles
from lowdist.formats.tables.bit_columns import arrow_cells, pack_cells
from lowdist.formats.tables.content import bit_roles, interpret_table
from lowdist.formats.vectors.numpy_files import read_npy
from lowdist.formats.vectors.zarr_files import is_zarr, open_zarr
from lowdist.inputs.distributed import rows_per_block
from lowdist.inputs.tables.arrow import arrow_head, arrow_rows
from lowdist.inputs.tables.head import HEAD_ROWS, column_positions, describe_column
from lowdist.inputs.tables.point_roles import point_roles
from lowdist.inputs.tables.validation import RowValidator
from lowdist.inputs.tables.vector_cells import number_type
from lowdist.inputs.types import ArrowSchema
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.extras import extra
from lowdist.runtime.files.replacing import check_source
from lowdist.runtime.files.shards import named_files
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans


def read_lazily(path: Path, format: str | None = None, **given: Any) -> Vectors:
    """Read Parquet, Zarr or .npy as rows in a Dask array. `given` are the fields of `ReadOptions`."""
    array, delayed = extra("dask.array", "dask"), extra("dask", "dask").delayed
    options = ReadOptions(**{**given, "kind": "points"})
    if named_files(path) or (path.is_dir() and not is_zarr(path) and not parquet_files(path)):
        raise InputError(f"With --scheduler, shards must be a folder of Parquet files, which {path} is not.")
    name = format or detect_format(
        path if is_zarr(path) or (path.is_dir() and parquet_files(path)) else check_source(path), options
    )
    if name == "parquet":
        return _read_parquet(path, options)
    if name not in ("zarr", "npy") or options.label is not None:
        raise InputError(f"With --scheduler, {path} must be Parquet, or Zarr or .npy without --label.")
    if name == "zarr":
        rows = array.from_zarr(open_zarr(path, options.key))
    else:
        stored = read_npy(path, ReadOptions(as_bits=options.as_bits)).rows
        pieces = spans(len(stored), rows_per_block(stored))
        rows = array.concatenate(
            [
                array.from_delayed(delayed(_read_npy_block)(path.absolute(), span), stored[span].shape, stored.dtype)
                for span in pieces
            ]
        )
    if rows.ndim != 2:
        raise InputError(f"{path} must have rows and columns, but its shape is {rows.shape}.")
    return Vectors(
        rows if options.columns is None else rows[:, column_positions(path, options.columns, None, rows.shape[1])]
    )


def _read_npy_block(path: Path, span: slice) -> Array:
    return np.array(read_npy(path, ReadOptions(as_bits=True)).rows[span])  # Only bits may be a flat array.


def _read_parquet(path: Path, options: ReadOptions) -> Vectors:
    """Make one block per row group. The first rows decide the columns' roles, and labels are read at once."""
    from dask import array, delayed
    from pyarrow import parquet

    if options.skip_invalid:
        raise InputError("With --scheduler no row can be skipped, as the size of each block must be known beforehand.")
    options = replace(options, skip_invalid=None)  # type: ignore[arg-type]  # So that no error suggests it.
    if path.is_file():
        note_enclosing_table(path)
    dataset = Dataset(path)
    with arrow_errors(path):
        width, options = resolve_columns(dataset, options)
        start = next(dataset.parts[0].batches(dataset.schema_of(range(width)), HEAD_ROWS))
        table = ArrowFileTable(dataset, start, options)
        options, bits = with_written_roles(start.schema, options), None
        if options.as_bits and (roles := bit_roles(table, options)):
            content = interpret_table(table, options)
            assert isinstance(content, Vectors)
            first, bits = content.rows, content.bits
        else:
            first = table.points(roles := point_roles(table.head, options))[0].rows
        features, source = dataset.schema_of(roles.features), table.source(roles)
    dtype = first.dtype if bits or number_type(features.types[0]) or len(features) > 1 else np.dtype(np.float64)
    if options.as_bits and not bits and source.value_type in ("uint8", "uint16", "uint32"):
        dtype = np.dtype(source.value_type)
    blocks = []
    for part in dataset.parts:
        with arrow_errors(part.path):
            metadata = parquet.read_metadata(part.path)
        done, read_group = 0, partial(_read_row_group, part._replace(path=part.path.absolute()), features)
        for group in range(metadata.num_row_groups):
            if count := metadata.row_group(group).num_rows:
                block = delayed(read_group)(group, done, first.shape[1], dtype, bits)
                blocks.append(array.from_delayed(block, (count, first.shape[1]), dtype))
                done += count
    batches = () if source.label is None else source.fetch([source.label])
    labels = [label for batch in batches for label in label_texts(batch.column(0))]
    files = {part.path: part.rows for part in dataset.parts}
    names = features.names if len(features) > 1 else None
    return Vectors(
        array.concatenate(blocks), labels or None, names=names, table=source._replace(files=files), bits=bits
    )


def _read_row_group(
    part: Part, features: ArrowSchema, group: int, start: int, width: int, dtype: DTypeLike, bits: int | None
) -> Array:
    from pyarrow import parquet

    path = part.path
    with arrow_errors(path), parquet.ParquetFile(path) as file:
        table = part.complete(file.read_row_group(group, part.stored_names(features)), start, features)
        validator = RowValidator(str(path), None, lambda row: f"row {row} of group {group} (counting from 0)")
        if bits:
            packed = pack_cells(arrow_cells(table[0]), describe_column(0, features.names), validator, bits)[0]
            return (in_fps_order(packed) if features.names == [FPS_COLUMN] else packed).words.view(np.uint8)[:, :width]
        rows = arrow_rows(table, arrow_head(table, str(path)), list(range(len(features))), validator).rows
    if rows.shape[1] != width:
        raise InputError(f"{path} has vectors of length {rows.shape[1]:,}, but the first file's have {width:,}.")
    return np.asarray(rows.toarray() if sparse.issparse(rows) else rows, dtype)
