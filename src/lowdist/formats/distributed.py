"""Files as Dask arrays. Workers read their own blocks, so they must see the files under the same names."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lowdist.formats.common.columns import positions
from lowdist.formats.detection import detect
from lowdist.formats.options import ReadOptions, Vectors
from lowdist.formats.tables.arrow_files import (
    arrow_errors,
    arrow_source,
    parquet_columns,
    parquet_files,
    table_roles,
    table_rows,
)
from lowdist.formats.vectors.numpy_files import read_npy
from lowdist.formats.vectors.zarr_files import is_zarr, open_zarr
from lowdist.inputs.distributed import rows_a_block
from lowdist.runtime.errors import InputError
from lowdist.runtime.extras import extra
from lowdist.runtime.files.replacing import check_source
from lowdist.runtime.memory import Array
from lowdist.runtime.threads import spans


def read_lazily(path: Path, format: str | None = None, **given: Any) -> Vectors:
    array, delayed = extra("dask.array", "dask"), extra("dask", "dask").delayed
    options = ReadOptions(**{**given, "kind": "points"})
    name = format or detect(
        path if is_zarr(path) or (path.is_dir() and parquet_files(path)) else check_source(path), options
    )
    if name == "parquet":
        return _parquet(path, options)
    if name not in ("zarr", "npy") or options.label is not None:
        raise InputError(f"With --scheduler, {path} must be Parquet, or Zarr or .npy without --label.")
    if name == "zarr":
        rows = array.from_zarr(open_zarr(path, options.key))
    else:
        stored = read_npy(path, ReadOptions()).rows
        pieces = spans(len(stored), rows_a_block(stored))
        rows = array.concatenate(
            [
                array.from_delayed(delayed(_npy_block)(path.absolute(), span), stored[span].shape, stored.dtype)
                for span in pieces
            ]
        )
    if rows.ndim != 2:
        raise InputError(f"{path} must have rows and columns, but its shape is {rows.shape}.")
    return Vectors(rows if options.columns is None else rows[:, positions(path, options.columns, None, rows.shape[1])])


def _npy_block(path: Path, span: slice) -> Array:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[span])


def _parquet(path: Path, options: ReadOptions) -> Vectors:
    from dask import array, delayed
    from pyarrow import parquet

    blocks, labels, first = [], [], None
    for source in parquet_files(path):
        with arrow_errors(source):
            file = parquet.ParquetFile(source)
            for group in (at for at in range(file.num_row_groups) if file.metadata.row_group(at).num_rows):
                if first is None:
                    label, features = table_roles(path, file.schema_arrow, options)
                    fetch = partial(parquet_columns, path)
                    table = arrow_source(path, file.schema_arrow, label, features, options, fetch)
                    names = [file.schema_arrow.names[c] for c in features]
                    label_name = None if label is None else file.schema_arrow.names[label]
                    first = table_rows(source, next(file.iter_batches(1, [group], names)), list(range(len(names))))
                shape = file.metadata.row_group(group).num_rows, first.shape[1]
                blocks.append(
                    array.from_delayed(
                        delayed(_parquet_block)(source.absolute(), group, names, shape[1]), shape, first.dtype
                    )
                )
                if label_name is not None:
                    labels += [
                        "" if x is None else str(x) for x in file.read_row_group(group, [label_name])[0].to_pylist()
                    ]
    if not blocks:
        raise InputError(f"{path} has no rows.")
    return Vectors(array.concatenate(blocks), labels or None, table=table)


def _parquet_block(path: Path, group: int, names: list[str], width: int) -> Array:
    from pyarrow import parquet

    with arrow_errors(path):
        table = parquet.ParquetFile(path).read_row_group(group, names).select(names)
        rows = table_rows(path, table, list(range(len(names))))
    if rows.shape[1] != width:
        raise InputError(f"{path} has vectors of length {rows.shape[1]:,}, but the first file's have {width:,}.")
    return rows
