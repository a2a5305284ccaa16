"""Writing some of an input's rows with all their columns, a block at a time."""

import io
import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from lowdist.formats.blocks import Block
from lowdist.formats.columns import fetch_kept_rows
from lowdist.formats.common.formula_guard import escape_formula
from lowdist.formats.common.numerals import is_number
from lowdist.formats.output.json_lines import column_json
from lowdist.formats.output.records import quote_cell
from lowdist.formats.output.row_layout import ID, VECTOR, unused_name
from lowdist.formats.output.text_rows import (
    check_texts,
    is_time,
    json_text,
    numbers_text,
    plain_type,
    python_texts,
    times_text,
    to_plain_type,
    vector_column,
)
from lowdist.formats.shards import concat_column
from lowdist.inputs.tables.pandas_metadata import for_writing, is_stringified
from lowdist.inputs.tables.vector_cells import is_text
from lowdist.inputs.types import ArrowColumn, ArrowSchema, ArrowTable
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.replacing import check_destination, replacing
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, note, quoted

_SUFFIXES = (".parquet", ".jsonl", ".csv", ".tsv", ".npy", ".fps")
_CODE = r"^(0[0-9]|[0-9]{16,}$)"
_TEXT_ROWS = 2048  # Formatted at a time.


def check_kept_destination(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"Cannot tell a format from the name {path}. End it in {', '.join(_SUFFIXES)}.")
    check_destination(path)


def is_delimited(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv")


def check_can_write(path: Path, block: Block) -> None:
    """Refuse a format that cannot hold the input's rows whole. Call it on the first block, before long work."""
    suffix, (rows, labels, *_), table = path.suffix.lower(), block.vectors, block.vectors.table
    if sparse.issparse(rows) and not table:
        raise InputError(f"{block.file} is a sparse matrix, which --write-kept cannot write. --keep lists its rows.")
    if suffix == ".npy" and (table or labels):
        raise InputError(
            f"{path} could not hold the labels or columns of {block.file}. Write .parquet, .jsonl or .csv."
        )
    if suffix == ".fps" and _own_lines(block, suffix) is None:
        raise InputError(f"Only an FPS file can be written as {path}. Write .parquet, .jsonl or .csv.")


def write_kept(path: Path, blocks: Iterator[Block], keep: Array) -> None:
    """Write the rows that have their flag set in `keep`, which has one for each valid row of the input."""
    suffix = path.suffix.lower()
    parts = _with_places(path, blocks, keep)
    with replacing(path) as temporary, open(temporary, "wb") as file:
        if suffix == ".npy":
            _write_npy(file, parts, int(keep.sum()))
        elif suffix in (".jsonl", ".fps"):
            _write_lines(file, parts, suffix)
        else:
            with tempfile.TemporaryDirectory(prefix=".lowdist-", dir=temporary.parent) as folder:
                if is_delimited(path):
                    _write_csv(file, (_table(*part) for part in parts), Path(folder), path)
                else:
                    _write_parquet(file, *_with_common_schema((_typed_table(*part) for part in parts), Path(folder)))


def _with_places(path: Path, blocks: Iterator[Block], keep: Array) -> Iterator[tuple[Block, Array]]:
    count = 0
    for block in blocks:
        check_can_write(path, block)
        count = block.first + len(block.numbers)
        yield block, np.flatnonzero(keep[block.first : count])
    if count != len(keep):
        raise InputError("The input no longer has the rows that were read from it. Did it change meanwhile?")


def _write_npy(file: IO[bytes], parts: Iterator[tuple[Block, Array]], count: int) -> None:
    form = None
    for block, places in parts:
        rows = block.vectors.stored if block.vectors.stored is not None else block.vectors.rows
        if form is None:
            form = {"descr": np.lib.format.dtype_to_descr(rows.dtype), "fortran_order": False}
            np.lib.format.write_array_header_1_0(file, {**form, "shape": (count, *rows.shape[1:])})
        elif np.lib.format.dtype_to_descr(rows.dtype) != form["descr"]:
            raise InputError(f"{block.file} holds {rows.dtype}, unlike the shards before it. Write .parquet.")
        file.write(np.ascontiguousarray(rows[places]).tobytes())


def _own_lines(block: Block, suffix: str) -> tuple[list[str], list[str]] | None:
    """Return the header and the lines of the valid rows, if the file has the format of the output."""
    table = block.vectors.table
    lines = table and table.lines and table.lines()
    if not (table and lines and lines.suffix == suffix):
        return None
    return list(lines.header), list(lines.records) if table.kept is None else [lines.records[at] for at in table.kept]


def _write_lines(file: IO[bytes], parts: Iterator[tuple[Block, Array]], suffix: str) -> None:
    for block, places in parts:
        if own := _own_lines(block, suffix):
            lines = chain([] if block.first else own[0], (own[1][at] for at in places.tolist()))
            file.writelines(f"{line}\n".encode() for line in lines)
            continue
        for batch in _typed_table(block, places).to_batches(_TEXT_ROWS):
            keys = [f"{json_text(name)}:" for name in batch.schema.names]
            cells = [_json_cells(name, column) for name, column in zip(batch.schema.names, batch.columns, strict=True)]
            for row in zip(*(column.fill_null("null").to_pylist() for column in cells), strict=True):
                file.write(("{" + ",".join(map(str.__add__, keys, row)) + "}\n").encode())


def _json_cells(name: str, column: ArrowColumn) -> ArrowColumn:
    import pyarrow as pa
    from pyarrow import compute

    column = to_plain_type(column)
    if hasattr(column.type, "value_field") and pa.types.is_floating(column.type.value_type) and len(column):
        values, sizes = column.flatten(), compute.list_value_length(column).to_numpy(zero_copy_only=False)
        numbers = values.to_numpy(zero_copy_only=False)
        if (
            sizes[0] > 0 and (sizes == sizes[0]).all() and np.isfinite(numbers).all()
        ):  # Vectors, which are formatted in bulk.
            texts = numbers_text(vector_column(numbers.reshape(len(column), -1)), "float64")
            return compute.binary_join_element_wise("[", texts, "]", "")
    if (
        pa.types.is_binary(column.type)
        or pa.types.is_large_binary(column.type)
        or pa.types.is_fixed_size_binary(column.type)
    ):
        return python_texts(column, lambda cell: f'"{cell.hex()}"')  # As hashes are read.
    return column_json(name, column)


def _table(block: Block, places: Array) -> ArrowTable:
    """Return these rows of a block. An array gives a column of ids and one of lists."""
    import pyarrow as pa

    vectors, source = block.vectors, block.vectors.table
    if source is None:
        rows = np.asarray((vectors.rows if vectors.stored is None else vectors.stored)[places])
        rows = rows.astype(rows.dtype.newbyteorder("="), copy=False)
        labels = vectors.labels and pa.array([str(vectors.labels[at]) for at in places.tolist()], pa.string())
        ids = labels if vectors.labels else pa.array(block.before + block.numbers[places])
        if vectors.names:
            return pa.table([ids, *map(pa.array, rows.T)], [unused_name(ID, vectors.names), *vectors.names])
        name = VECTOR if vectors.bits is None else "bits"
        return pa.table({ID: ids, name: pa.array(rows) if rows.ndim == 1 else vector_column(rows)})
    width = len(source.names) - source.is_label_joined
    names = [name or unused_name(f"column_{c}", source.names) for c, name in enumerate(source.names[:width])]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{block.file} has several columns called {quoted(repeated[0])}. Rename them.")
    batches = [pa.table(batch).rename_columns(names) for batch in fetch_kept_rows(source, range(width))]
    return pa.concat_tables(batches).take(places).replace_schema_metadata(source.metadata)


def _typed_table(block: Block, places: Array) -> ArrowTable:
    """Return `_table` with numbers for features that came as text, such as 0.10. A code such as 007 stays text."""
    import pyarrow as pa
    from pyarrow import compute

    table, vectors, source = _table(block, places), block.vectors, block.vectors.table
    if source and not source.vector_column and vectors.bits is None:
        for at, name in enumerate(vectors.names or [table.column_names[c] for c in source.features]):
            came_as_text = name in table.column_names and is_text(table.schema.field(name).type)
            if came_as_text and not compute.any(compute.match_substring_regex(table[name], _CODE)).as_py():
                table = table.set_column(table.column_names.index(name), name, pa.array(vectors.rows[places, at]))
    return table


def _with_common_schema(tables: Iterator[ArrowTable], folder: Path) -> tuple[ArrowSchema, Iterator[ArrowTable]]:
    """Set the tables aside in `folder`, as a column's type depends on all of them. Then return them in one schema."""
    import pyarrow as pa

    kinds: dict[str, list[ArrowColumn]] = {}
    files, metadata, field_metadata = list[Path](), None, dict[str, Any]()
    for table in tables:
        metadata = table.schema.metadata if not files else metadata
        for name, column in zip(table.column_names, table.columns, strict=True):
            kinds.setdefault(name, []).append(pa.array([], column.type))
            field_metadata.setdefault(name, table.field(name).metadata)
        files.append(folder / str(len(files)))
        with pa.ipc.new_stream(files[-1], table.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
            writer.write_table(table)
    schema = pa.schema(
        [pa.field(name, concat_column(own).type, metadata=field_metadata[name]) for name, own in kinds.items()],
        metadata,
    )

    def converted(file: Path) -> ArrowTable:
        with pa.OSFile(str(file)) as source:
            table = pa.ipc.open_stream(source).read_all()
        file.unlink()
        columns = []
        for field in schema:
            column = table[field.name] if field.name in table.column_names else pa.nulls(len(table), field.type)
            try:
                columns.append(concat_column([pa.array([], field.type), column]).cast(field.type))
            except pa.ArrowException as error:
                raise InputError(
                    f"The column {quoted(field.name)} has types that cannot be joined: {error}. Write .jsonl."
                ) from error
        return pa.Table.from_arrays(columns, schema=schema)

    return schema, map(converted, files)


def _write_parquet(file: IO[bytes], schema: ArrowSchema, tables: Iterator[ArrowTable]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    if converted := [field.name for field in schema if is_stringified(field)]:
        note(f"pandas' periods and intervals, as in the column {quoted(converted[0])}, are written as text.")
    schema = for_writing(schema)
    flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
    try:
        writer = parquet.ParquetWriter(pa.PythonFile(file, "w"), schema, use_dictionary=flat, write_statistics=flat)
    except pa.ArrowNotImplementedError as error:
        raise InputError(
            f"Parquet has no type for one of the columns: {str(error).partition('. Consider')[0]}. Write .jsonl."
        ) from error
    with writer:
        for table in filter(len, tables):
            writer.write_table(table)


def _write_csv(file: IO[bytes], tables: Iterator[ArrowTable], folder: Path, path: Path) -> None:
    import pyarrow as pa
    from pyarrow import compute

    delimiter, escaped = "\t" if path.suffix.lower() == ".tsv" else ",", 0
    is_ascii = True

    def checked(table: ArrowTable) -> ArrowTable:
        nonlocal is_ascii
        texts = [column for column in table.columns if is_text(plain_type(column.type))]
        flags = (compute.all(compute.string_is_ascii(own.cast(pa.large_string())), min_count=0) for own in texts)
        is_ascii = is_ascii and "".join(table.column_names).isascii() and all(flag.as_py() for flag in flags)
        return table

    def guarded(text: str | None) -> str:
        nonlocal escaped
        safe = text if not text or is_number(text) else escape_formula(text)
        escaped += safe != text
        return quote_cell(safe) if safe else ""

    def cells(name: str, column: ArrowColumn) -> list[str]:
        column = to_plain_type(column)
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
            exact = column.cast(pa.float64()) if pa.types.is_floating(column.type) else column
            return list(exact.cast(pa.string()).fill_null("").to_pylist())
        if is_time(column.type):
            column = times_text(column, name)
        elif not is_text(column.type):
            column = python_texts(_json_cells(name, column), lambda text: text.strip('"'))
        check_texts(path, filter(None, texts := column.to_pylist()), "text")
        return list(map(guarded, texts))

    text = io.TextIOWrapper(file, "utf-8", newline="")
    schema, tables = _with_common_schema(map(checked, tables), folder)
    text.write("" if is_ascii else "\ufeff")  # Excel needs the mark to read UTF-8.
    if schema.names != [f"column_{c}" for c in range(len(schema))]:  # Else the input had no header.
        text.write(delimiter.join(map(guarded, schema.names)) + "\n")
    for table in tables:
        for batch in table.to_batches(_TEXT_ROWS):
            rows = zip(*map(cells, schema.names, batch.columns), strict=True)
            text.writelines(delimiter.join(row) + "\n" for row in rows)
    text.detach()
    if escaped:
        note(
            f"{path}: {counted(escaped, 'cell')} that a spreadsheet would run as a formula got an apostrophe in front. "
            "Parquet and JSON Lines keep all text as it is."
        )
