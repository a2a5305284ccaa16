"""Parquet and Arrow: numeric columns, or one column of lists."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from lowdist.formats.common.arrow_types import ArrowSchema, ArrowTable, ArrowType
from lowdist.formats.common.columns import choose_roles, note_row_numbers
from lowdist.formats.options import Content, Fetch, ReadOptions, SourceTable, Vectors
from lowdist.formats.tables.as_edges import arrow_arcs
from lowdist.inputs.edge_names import names_edges
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array, require_room
from lowdist.runtime.notices import quoted
from lowdist.runtime.threads import spread

# Columns become rows a batch at a time: a small one stays in the cache, and a large one saves calls.
_BATCH_CELLS = 1 << 17
_LEAST_BATCH_ROWS = 64
_FETCHED_ROWS = 8192  # Of the other columns at a time, which may hold whole documents.

ROLES_KEY = b"lowdist"  # In the metadata of a table that lowdist wrote: which columns are its labels and its vectors.


def stacked(table: ArrowTable, dtype: DTypeLike = np.float64) -> Array | None:
    """An Arrow table of numeric columns as rows; None if a value is missing or not finite."""
    batches = table.to_batches(max_chunksize=max(_LEAST_BATCH_ROWS, _BATCH_CELLS // max(table.num_columns, 1)))
    starts = np.cumsum([0, *map(len, batches)])
    out = np.empty((table.num_rows, table.num_columns), dtype)

    def copy(at: int) -> bool:
        block = out[starts[at] : starts[at + 1]]
        if block.size:
            block[:] = batches[at].to_tensor(null_to_nan=True, row_major=False).to_numpy()
        return bool(np.isfinite(block).all())

    return out if all(spread(copy, range(len(batches)))) else None


@contextmanager
def arrow_errors(path: Path) -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged, or is not Parquet or Arrow: {str(error).strip()}") from error


def parquet_files(path: Path) -> list[Path]:
    """A file, or a folder's files in natural order: part.10 comes after part.9."""
    if not path.is_dir():
        return [path]
    found = [
        file for file in path.rglob("*") if file.suffix in (".parquet", ".pq") and not file.name.startswith((".", "_"))
    ]
    return sorted(
        found, key=lambda file: [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(file))]
    )


def read_parquet(path: Path, options: ReadOptions) -> Content:
    import pyarrow as pa
    from pyarrow import parquet

    with arrow_errors(path):
        files = [parquet.ParquetFile(file) for file in parquet_files(path)]
        require_room(
            sum(4 * file.metadata.num_rows * file.metadata.num_columns for file in files), str(path), "Is it damaged?"
        )
        table = pa.concat_tables([file.read() for file in files])
        return table_content(path, table, options, partial(parquet_columns, path))


def parquet_columns(path: Path, columns: Sequence[int]) -> Iterator[ArrowTable]:
    from pyarrow import parquet

    for source in parquet_files(path):
        with arrow_errors(source), parquet.ParquetFile(source) as file:
            names = [file.schema_arrow.names[c] for c in columns]
            for batch in file.iter_batches(_FETCHED_ROWS, columns=names):
                yield batch.select(names)


def _arrow_columns(path: Path, columns: Sequence[int]) -> Iterator[ArrowTable]:
    import pyarrow as pa

    with arrow_errors(path), pa.OSFile(str(path)) as file:
        is_stream = file.read_at(6, 0) != b"ARROW1"
        file.seek(0)
        opener, ascending = pa.ipc.open_stream if is_stream else pa.ipc.open_file, sorted(columns)
        reader = opener(file, options=pa.ipc.IpcReadOptions(included_fields=ascending))
        for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
            yield batch.select([ascending.index(c) for c in columns])


def read_arrow(path: Path, options: ReadOptions) -> Content:
    import pyarrow as pa

    with arrow_errors(path), pa.OSFile(str(path)) as file:
        opener = pa.ipc.open_file if file.read_at(6, 0) == b"ARROW1" else pa.ipc.open_stream
        file.seek(0)
        table = opener(file).read_all()
        table.validate(full=True)
        return table_content(path, table, options, partial(_arrow_columns, path))


def is_list(kind: ArrowType) -> bool:
    import pyarrow as pa

    listed = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return listed and is_numeric(kind.value_type)


def is_numeric(kind: ArrowType) -> bool:
    import pyarrow as pa

    return (
        pa.types.is_integer(kind)
        or pa.types.is_floating(kind)
        or pa.types.is_boolean(kind)
        or pa.types.is_decimal(kind)
    )


def table_content(path: Path, table: ArrowTable, options: ReadOptions, fetch: Fetch) -> Content:
    if options.kind == "graph" or (options.kind is None and names_edges(table.column_names)):
        return arrow_arcs(path, table, options)
    label, features = table_roles(path, table.schema, options)
    rows = table_rows(path, table, features)
    if options.columns is None and len(features) > 1:
        note_row_numbers(path, rows, f"column {quoted(table.column_names[features[0]])}")
    labels = None if label is None else ["" if x is None else str(x) for x in table[label].to_pylist()]
    names = [table.column_names[c] for c in features] if len(features) > 1 else None
    return Vectors(rows, labels, names=names, table=arrow_source(path, table.schema, label, features, options, fetch))


def arrow_source(
    path: Path,
    schema: ArrowSchema,
    label: int | None,
    features: list[int],
    options: ReadOptions,
    fetch: Fetch,
) -> SourceTable:
    types = schema.types
    vector_column = schema.names[features[0]] if is_list(types[features[0]]) else None
    stored = {str(getattr(types[c], "value_type", types[c])) for c in features}
    kind = stored.pop() if len(stored) == 1 else ""
    floats = {"halffloat": "float16", "float": "float32", "double": "float64"}
    value_type = kind if re.fullmatch(r"u?int[0-9]+|bool", kind) else floats.get(kind)
    return SourceTable(path, schema.names, features, label, options.label is not None, fetch, vector_column, value_type)


def _written_roles(schema: ArrowSchema) -> tuple[int | None, int] | None:
    """The columns of labels and of vectors, if lowdist wrote the table and they are still there."""
    try:
        roles = json.loads((schema.metadata or {})[ROLES_KEY])
        label, vector = roles["label"], schema.names.index(roles["vector"])
        return (None if label is None else schema.names.index(label), vector) if is_list(schema.types[vector]) else None
    except (LookupError, ValueError, TypeError):
        return None


def table_roles(path: Path, schema: ArrowSchema, options: ReadOptions) -> tuple[int | None, list[int]]:
    names, width = schema.names, len(schema)
    if options.columns is None and (written := _written_roles(schema)):
        if options.label is None:
            return written[0], [written[1]]
        options = replace(options, columns=[written[1]])
    lists = [c for c in range(width) if is_list(schema.types[c])]
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    text = {c for c in range(width) if names[c] in indexes or not (c in lists or is_numeric(schema.types[c]))}
    if lists and options.columns is None:
        if len(lists) > 1:
            raise InputError(
                f"{path} has several columns of vectors: {', '.join(quoted(names[c]) for c in lists)}. Choose with "
                "--columns."
            )
        options = replace(options, columns=lists)
    label, features = choose_roles(path, names, width, text, options)
    for column in features:
        if not (is_numeric(schema.types[column]) or (column in lists and len(features) == 1)):
            raise InputError(
                f"{path}: column {quoted(names[column])} holds {schema.types[column]}. Choose numbers, or one column "
                "of lists."
            )
    return label, features


def table_rows(path: Path, table: ArrowTable, features: list[int]) -> Array:
    import pyarrow as pa
    from pyarrow import compute

    kinds = [table.schema.types[c] for c in features]
    single = all(kind in (pa.float32(), pa.float16()) for kind in (getattr(kind, "value_type", kind) for kind in kinds))
    arrow_type, dtype = (pa.float32(), np.float32) if single else (pa.float64(), np.float64)
    if is_list(kinds[0]):
        column = table[features[0]]
        sizes = compute.list_value_length(column).fill_null(0).to_numpy(zero_copy_only=False)
        if len(sizes) == 0 or (sizes != sizes[0]).any():
            row = int((sizes != sizes[:1]).argmax()) if len(sizes) else 0
            raise InputError(
                f"{path}, row {row} (counting from 0): its vector is missing, or not as long as the first."
            )
        return (
            compute.list_flatten(column)
            .cast(arrow_type, safe=False)
            .to_numpy(zero_copy_only=False)
            .reshape(len(sizes), sizes[0])
        )
    numbers = pa.table([table[c].cast(arrow_type, safe=False) for c in features], [str(c) for c in features])
    rows = stacked(numbers, dtype)
    if rows is None:
        gaps = [
            (int(bad.argmax()), c)
            for c, part in zip(features, numbers.columns, strict=True)
            if (bad := ~np.isfinite(part.to_numpy(zero_copy_only=False))).any()
        ]
        row, column = min(gaps)
        raise InputError(
            f"{path}, row {row} (counting from 0), column {quoted(table.column_names[column])}: the value is missing "
            "or not finite."
        )
    return rows
