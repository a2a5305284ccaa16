"""Parquet and Arrow: numeric columns, or one column of lists."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

from lowdist.formats.common.arrow_types import ArrowColumn, ArrowSchema, ArrowTable
from lowdist.formats.options import Content, Fetch, ReadOptions, SourceTable
from lowdist.formats.tables.as_edges import named_arcs
from lowdist.formats.tables.meaning import content_of
from lowdist.formats.tables.table import TypedTable
from lowdist.inputs.arcs import Arcs
from lowdist.inputs.tables.arrow import arrow_head, arrow_rows
from lowdist.inputs.tables.head import Head, Holds
from lowdist.inputs.tables.invalid import Sieve, Valid
from lowdist.inputs.tables.pair_roles import Pairs
from lowdist.inputs.tables.point_roles import Roles
from lowdist.inputs.tables.positions import called
from lowdist.inputs.tables.vector_cells import number_type
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import require_room

_FETCHED_ROWS = 8192  # Of the other columns at a time, which may hold whole documents.

ROLES_KEY = b"lowdist"  # In the metadata of a table that lowdist wrote: which columns are its labels and its vectors.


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
        file
        for file in path.rglob("*")
        if file.suffix in (".parquet", ".pq") and file.is_file()
        if not any(part.startswith((".", "_")) and "=" not in part for part in file.relative_to(path).parts)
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
        table = pa.concat_tables([file.read() for file in files], promote_options="permissive")
        return table_content(path, table, options, partial(parquet_columns, path))


def parquet_columns(path: Path, columns: Sequence[int]) -> Iterator[ArrowTable]:
    """Shards may differ in their columns, as where one has only nulls in a column."""
    import pyarrow as pa
    from pyarrow import parquet

    with arrow_errors(path):
        schema = pa.unify_schemas(list(map(parquet.read_schema, parquet_files(path))), promote_options="permissive")
    wanted = pa.schema([schema.field(c) for c in columns])
    for source in parquet_files(path):
        with arrow_errors(source), parquet.ParquetFile(source) as file:
            for batch in file.iter_batches(_FETCHED_ROWS, columns=wanted.names):
                present = set(batch.schema.names)
                cells = [
                    batch[f.name].cast(f.type) if f.name in present else pa.nulls(len(batch), f.type) for f in wanted
                ]
                yield pa.record_batch(cells, schema=wanted)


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


class ArrowFileTable(TypedTable):
    def __init__(self, path: Path, table: ArrowTable, options: ReadOptions, fetch: Fetch) -> None:
        self._path, self._table, self._options, self._fetch = path, table, options, fetch

    @cached_property
    def head(self) -> Head:
        return arrow_head(self._table, str(self._path))

    def points(self, roles: Roles) -> tuple[Valid, list[str] | None, SourceTable]:
        valid = arrow_rows(self._table, self.head, roles.features, Sieve(str(self._path), self._options.skip_invalid))
        labels = None if roles.label is None else self.texts([roles.label])[0]
        return valid, labels, self.source(roles)

    def source(self, roles: Roles) -> SourceTable:
        schema, (label, features) = self._table.schema, roles
        vector_column = schema.names[features[0]] if self.head.columns[features[0]].holds is Holds.VECTORS else None
        stored = {str(number_type(kind) or kind) for kind in (schema.field(c).type for c in features)}
        kind = stored.pop() if len(stored) == 1 else ""
        floats = {"halffloat": "float16", "float": "float32", "double": "float64"}
        value_type = kind if re.fullmatch(r"u?int[0-9]+|bool", kind) else floats.get(kind)
        was_given = self._options.label is not None
        return SourceTable(self._path, schema.names, features, label, was_given, self._fetch, vector_column, value_type)

    def texts(self, columns: list[int]) -> list[list[str]]:
        return [label_texts(self._table[c]) for c in columns]

    def arcs(self, pairs: Pairs) -> Arcs:
        first, second = (self._table[c].cast("string").fill_null("") for c in pairs[:2])
        lengths = None
        if pairs.length is not None:
            if not self.head.columns[pairs.length].is_numeric:
                raise InputError(f"{self._path}: {called(pairs.length, self.head.names)} must hold the edges' lengths.")
            lengths = self._table[pairs.length].cast("float64", safe=False).to_numpy()
        return named_arcs(first, second, lengths, self._path, lambda arc: f"row {arc} (counting from 0)")


def label_texts(column: ArrowColumn) -> list[str]:
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]


def table_content(path: Path, table: ArrowTable, options: ReadOptions, fetch: Fetch) -> Content:
    """`fetch` reads columns again, so that the table need not be kept."""
    if not table.num_rows:
        raise InputError(f"{path} has no rows.")
    return content_of(ArrowFileTable(path, table, options, fetch), with_written_roles(table.schema, options))


def with_written_roles(schema: ArrowSchema, options: ReadOptions) -> ReadOptions:
    """With the columns of labels and of vectors, if lowdist wrote the table and they are still there."""
    try:
        roles = json.loads((schema.metadata or {})[ROLES_KEY])
        label, vector = roles["label"], schema.names.index(roles["vector"])
        if options.columns is not None or not number_type(schema.types[vector]):
            return options
        if options.label is None and label is None:
            return replace(options, columns=[vector], is_unlabelled=True)
        return replace(
            options, columns=[vector], label=schema.names.index(label) if options.label is None else options.label
        )
    except (LookupError, ValueError, TypeError):
        return options
