"""Parquet or Arrow files as one table. Its columns are the stored ones, then pandas' index, then the partition keys."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdist.formats.datasets.listing import is_parquet, parquet_files
from lowdist.formats.datasets.partitions import parse_partitions
from lowdist.formats.datasets.sizes import ipc_size, parquet_bytes
from lowdist.formats.datasets.table_logs import current_files
from lowdist.inputs.tables.pandas_metadata import (
    RangeIndex,
    declare_index,
    open_without_pandas_types,
    range_indexes,
    stringify_cells,
    stringify_field,
)
from lowdist.inputs.types import ArrowColumn, ArrowSchema, ArrowTable, ArrowType
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import require_memory
from lowdist.runtime.notices import counted, note

Indexes: TypeAlias = Mapping[Path, RangeIndex | None]

_FETCHED_ROWS = 8192  # Rows per batch of the non-feature columns, which may hold whole documents.
_NO_MEMORY = re.compile(r"(?i)alloc.* (failed|error)|not enough memory|bad_alloc|launch worker thread")

MEMORY_ADVICE = (
    "Give a part of it. From Parquet with small row groups, apply, audit, compress and reduce take it piece by piece "
    "with --scheduler."
)


@contextmanager
def arrow_errors(path: Path) -> Iterator[None]:
    """Turn the errors that PyArrow raises while reading `path` into an InputError that says what to do."""
    import pyarrow as pa

    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, MemoryError, OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        cause = str(error).strip()
        if isinstance(error, MemoryError) or _NO_MEMORY.search(cause):
            raise InputError(f"{path} does not fit in memory. {MEMORY_ADVICE}") from error
        if isinstance(error, pa.ArrowNotImplementedError):
            raise InputError(
                f"{path} has a type or a codec that PyArrow does not support ({cause}). Save it with plain types, "
                "such as 64-bit integers, floats and text."
            ) from error
        raise InputError(f"{path} is damaged, or is not Parquet or Arrow: {cause}") from error


class Part(NamedTuple):
    """One file of a dataset, with its index and its partition values. This is all that a Dask worker needs."""

    path: Path
    is_parquet: bool
    schema: ArrowSchema  # The columns that the file stores.
    rows: int
    nbytes: int  # The size once it is read.
    copied_bytes: int = 0  # The size of the array of rows that is copied from it, if the metadata tells.
    range_index: RangeIndex | None = None
    partition: Mapping[str, ArrowColumn] = {}  # Arrow scalars.

    def is_empty(self) -> bool:
        """Return whether the file has no rows. A truncated Arrow file lists none either, so it is read to be sure."""
        return not self.rows and (self.is_parquet or not len(self.read(self.schema)))

    def complete(self, stored: ArrowTable, start: int, schema: ArrowSchema) -> ArrowTable:
        """Give stored rows the columns of `schema`, adding the index, the partition values, and nulls for missing ones.

        `start` is the position of the first of these rows in the file.
        """
        import pyarrow as pa

        if stored.schema.equals(schema):
            return pa.table(stored).replace_schema_metadata(schema.metadata)
        places: dict[str, list[int]] = {}  # Names may repeat.
        for at, name in enumerate(stored.schema.names):
            places.setdefault(name, []).append(at)
        columns = []
        for field in schema:
            if places.get(field.name):
                at = places[field.name].pop(0)
                cells = stringify_cells(stored.schema.field(at), stored.column(at))
            elif self.range_index and field.name == self.range_index.name:
                values = self.range_index.values[start:]
                cells = pa.array(values.start + values.step * np.arange(len(stored), dtype=np.int64))
            elif field.name in self.partition:
                cells = pa.repeat(self.partition[field.name], len(stored))
            else:
                cells = pa.nulls(len(stored), field.type)
            columns.append(cells if cells.type == field.type else cells.cast(field.type))
        return pa.Table.from_arrays(columns, schema=schema)

    def stored_names(self, schema: ArrowSchema) -> list[str]:
        """Return the stored columns to read for `schema`. There is at least one, which gives the number of rows."""
        own = set(self.schema.names)
        return [name for name in dict.fromkeys(schema.names) if name in own] or self.schema.names[:1]

    def read(self, schema: ArrowSchema) -> ArrowTable:
        import pyarrow as pa
        from pyarrow import parquet

        with arrow_errors(self.path):
            if self.is_parquet:
                with parquet.ParquetFile(self.path) as file:
                    return self.complete(file.read(), 0, schema)
            with pa.OSFile(str(self.path)) as file:
                table = _ipc_reader(file).read_all()
            table.validate(full=True)
            return self.complete(table, 0, schema)

    def batches(self, schema: ArrowSchema, size: int) -> Iterator[ArrowTable]:
        done = 0
        with arrow_errors(self.path):
            for batch in self._stored_batches(self.stored_names(schema), size):
                yield self.complete(batch, done, schema)
                done += len(batch)

    def _stored_batches(self, names: list[str], size: int) -> Iterator[ArrowTable]:
        import pyarrow as pa
        from pyarrow import parquet

        if self.is_parquet:
            with parquet.ParquetFile(self.path, buffer_size=1 << 20, pre_buffer=False) as file:  # Not a group at once.
                yield from file.iter_batches(size, columns=names)
            return
        with pa.OSFile(str(self.path)) as file:
            reader = _ipc_reader(file, [at for at, name in enumerate(self.schema.names) if name in names])
            is_file = hasattr(reader, "get_batch")
            yield from map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader


def _ipc_reader(file: ArrowTable, fields: list[int] | None = None) -> ArrowTable:
    import pyarrow as pa

    opener = pa.ipc.open_file if file.read_at(6, 0) == b"ARROW1" else pa.ipc.open_stream

    def from_start() -> ArrowTable:
        file.seek(0)
        return opener(file, options=pa.ipc.IpcReadOptions(included_fields=fields))

    return open_without_pandas_types(from_start)


def open_part(path: Path, as_parquet: bool) -> Part:
    """Describe a file from its metadata alone."""
    import pyarrow as pa
    from pyarrow import parquet

    with arrow_errors(path):
        if as_parquet:
            with parquet.ParquetFile(path) as file:
                return Part(path, True, file.schema_arrow, file.metadata.num_rows, *parquet_bytes(file.metadata))
        with pa.OSFile(str(path)) as file:
            if file.read_at(4, 0) == b"FEA1":
                raise InputError(f"{path} is in version 1 of Feather. Save it in version 2, or as Parquet.")
            return Part(path, False, _ipc_reader(file).schema, *ipc_size(path))


def shard_indexes(name: str, files: list[Path], in_order: bool) -> Indexes | None:
    """Return pandas' range index of each shard, for shards that are read one by one.

    Whether a range only numbers the rows can be seen only from all shards together.
    """
    if not all(is_parquet(file) or file.suffix.lower() in (".arrow", ".arrows", ".feather", ".ipc") for file in files):
        return None
    try:
        parts = [open_part(file, is_parquet(file)) for file in files]
    except InputError:  # The file's reader will give a better error, or find that it is misnamed.
        return None
    return dict(zip(files, range_indexes(name, [(part.schema, part.rows) for part in parts], in_order), strict=True))


def _without_views(kind: ArrowType) -> ArrowType:
    """Replace view types, in which Polars writes text, because most of PyArrow's functions do not take them."""
    import pyarrow as pa
    from pyarrow import types

    if types.is_string_view(kind) or types.is_binary_view(kind):
        return pa.large_string() if types.is_string_view(kind) else pa.large_binary()
    if types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    if types.is_struct(kind):
        return pa.struct([field.with_type(_without_views(field.type)) for field in kind])
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        item = kind.value_field.with_type(_without_views(kind.value_type))
        return pa.large_list(item) if types.is_large_list(kind) else pa.list_(item, getattr(kind, "list_size", -1))
    return kind


def part_schema(part: Part) -> ArrowSchema:
    """Return the schema of a file's stored columns and its index."""
    import pyarrow as pa

    fields = [stringify_field(field.with_type(_without_views(field.type))) for field in part.schema]
    index = [pa.field(part.range_index.name, pa.int64())] if part.range_index else []
    return pa.schema(fields + index, part.schema.metadata)


def _common_schema(parts: list[Part]) -> ArrowSchema:
    """Unify the files' schemas. They may differ, as when one file has only nulls in a column."""
    import pyarrow as pa

    schema = part_schema(parts[0])
    for part in parts[1:]:
        try:
            schema = pa.unify_schemas([schema, part_schema(part)], promote_options="permissive")
        except pa.ArrowException as error:
            raise InputError(
                f"The columns of {part.path} do not fit those of {parts[0].path} ({error}). Shards must agree: fix it "
                "or leave it out."
            ) from error
    everywhere = set(schema.names).intersection(*(part.schema.names for part in parts))
    fields = [field if field.name in everywhere else field.with_nullable(True) for field in schema]
    indexes = [part.range_index.name for part in parts if part.range_index]
    schema = pa.schema(fields, schema.metadata)
    return declare_index(schema, indexes) if indexes else schema


def open_parts(path: Path, as_parquet: bool = True, indexes: Indexes | None = None) -> list[Part]:
    """Open a file, or the files of a folder.

    Empty ones are dropped unless all are. `indexes` is from `shard_indexes`.
    """
    files = current_files(path, parquet_files(path)) if as_parquet and path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} is a folder without Parquet files.")
    empty = [file for file in files if not file.stat().st_size]
    if 0 < len(empty) < len(files):
        note(f"{path}: left out {counted(len(empty), 'empty file')}, such as {empty[0]}.")
        files = [file for file in files if file not in empty]
    parts = [open_part(file, as_parquet) for file in files]
    parts = [part for part in parts if part.rows] or parts[:1]
    partitions = parse_partitions(path, [part.path for part in parts])
    if indexes:
        ranges = [indexes.get(path)]
    else:
        ranges = range_indexes(path, [(part.schema, part.rows) for part in parts], not partitions)
    return [
        part._replace(range_index=index, partition={key: cells[at] for key, cells in partitions.items()})
        for at, (part, index) in enumerate(zip(parts, ranges, strict=True))
    ]


class Dataset:
    """A file or a folder, opened from its metadata without reading any rows."""

    def __init__(self, path: Path, as_parquet: bool = True, indexes: Indexes | None = None) -> None:
        import pyarrow as pa

        self.path, self.parts = path, open_parts(path, as_parquet, indexes)
        with arrow_errors(path):
            self.schema = _common_schema(self.parts)
        self.width = len(self.schema)  # Without the keys that are only in paths.
        only_ranges = set(self.schema.names).difference(*(part.schema.names for part in self.parts))
        self.stored_width = self.width - len(only_ranges)
        self.partition_keys = list(self.parts[0].partition)
        for key, value in self.parts[0].partition.items():
            if key not in self.schema.names:
                self.schema = self.schema.append(pa.field(key, value.type))

    def schema_of(self, columns: Sequence[int]) -> ArrowSchema:
        import pyarrow as pa

        return pa.schema([self.schema.field(c) for c in columns], self.schema.metadata)

    def read(self, width: int, *, is_copied: bool) -> ArrowTable:
        """Read the first `width` columns.

        `is_copied` says that all numbers will be copied into rows, which need memory too.
        """
        import pyarrow as pa

        nbytes = sum(part.nbytes + is_copied * part.copied_bytes for part in self.parts)
        require_memory(nbytes, f"Reading {self.path}", MEMORY_ADVICE)
        schema = self.schema_of(range(width))
        return pa.concat_tables([part.read(schema) for part in self.parts])

    def fetch(self, columns: Sequence[int]) -> Iterator[ArrowTable]:
        """Read some columns again, in batches, so that the table need not be kept in memory."""
        for part in self.parts:
            yield from part.batches(self.schema_of(columns), _FETCHED_ROWS)
