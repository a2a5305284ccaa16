"""Parquet and Arrow files as tables: numeric columns, or one column of lists. `formats/datasets` finds the files."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from lowdist.formats.datasets.dataset import MEMORY_ADVICE, Dataset, arrow_errors
from lowdist.formats.datasets.partitions import note_partitions
from lowdist.formats.options import Content, ReadOptions, SourceTable
from lowdist.formats.tables.bit_columns import arrow_cells
from lowdist.formats.tables.content import TypedTable, interpret_table
from lowdist.formats.tables.sheet_edges import named_arcs
from lowdist.inputs.graphs.arcs import Arcs
from lowdist.inputs.tables.arrow import arrow_head, arrow_rows
from lowdist.inputs.tables.column_names import ID, find_edge_ends
from lowdist.inputs.tables.head import (
    HEAD_ROWS,
    CellType,
    Column,
    ColumnChoice,
    TableHead,
    column_positions,
    describe_column,
    format_list,
)
from lowdist.inputs.tables.pair_roles import PairRoles
from lowdist.inputs.tables.point_roles import PointRoles
from lowdist.inputs.tables.validation import RowValidator, ValidRows
from lowdist.inputs.tables.vector_cells import number_type
from lowdist.inputs.types import ArrowColumn, ArrowSchema, ArrowTable, Unchecked
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import require_memory
from lowdist.runtime.notices import note

# In the metadata of a table that lowdist wrote, this key says which columns hold the labels and the vectors.
ROLES_KEY = b"lowdist"


def read_parquet(path: Path, options: ReadOptions) -> Content:
    return _read_dataset(Dataset(path, True, options.shard_indexes), options)


def read_arrow(path: Path, options: ReadOptions) -> Content:
    return _read_dataset(Dataset(path, False, options.shard_indexes), options)


def _read_dataset(dataset: Dataset, options: ReadOptions) -> Content:
    with arrow_errors(dataset.path):
        width, options = resolve_columns(dataset, options)
        table = dataset.read(width, is_copied=options.columns is None and options.kind in (None, "points"))
        return interpret_table(ArrowFileTable(dataset, table, options), with_written_roles(table.schema, options))


def resolve_columns(dataset: Dataset, options: ReadOptions) -> tuple[int, ReadOptions]:
    """Return how many columns have to be read, and the options with negative positions resolved.

    Partition keys come after the stored columns. They are read only if an option names them or if they are an end of
    the edges, so a negative position counts from the last stored column.
    """
    if all(part.is_empty() for part in dataset.parts):
        raise InputError(f"{dataset.path} has no rows.")
    names = dataset.schema.names

    def resolve_negative(column: ColumnChoice) -> ColumnChoice:
        is_negative = re.fullmatch(r"-[0-9]+", str(column)) and column not in names
        return int(column) + dataset.stored_width if is_negative and -int(column) <= dataset.stored_width else column

    columns = options.columns.split(",") if isinstance(options.columns, str) else options.columns
    if len(names) > dataset.stored_width:
        options = replace(
            options,
            label=options.label and resolve_negative(options.label),
            length=options.length and resolve_negative(options.length),
            columns=columns and list(map(resolve_negative, columns)),
        )
    if not dataset.partition_keys:
        return dataset.width, options
    given = [c for c in (options.label, options.length, *(options.columns or ())) if c is not None]
    used = [
        *(column_positions(dataset.path, given, names, len(names)) if given else ()),
        *_edge_columns(dataset, options),
    ]
    note_partitions(dataset.path, [key for key in dataset.partition_keys if names.index(key) not in used])
    return max([dataset.width, *(c + 1 for c in used)]), options


def _edge_columns(dataset: Dataset, options: ReadOptions) -> tuple[int, ...]:
    """Return the two columns that are named like the ends of edges, if the table is likely to be an edge list.

    Points are often partitioned by "source" too, so unless a graph is asked for, the only other column may be a length.
    """
    others = set(dataset.schema.names[: dataset.stored_width]) - set(dataset.partition_keys)
    is_likely = options.kind in ("graph", "tree") or (options.kind != "points" and len(others) <= 2)
    return (find_edge_ends(dataset.schema.names) or ()) if is_likely else ()


class ArrowFileTable(TypedTable):
    """A Parquet or Arrow table. `table` has the first columns of `dataset`, and on Dask only its first rows."""

    def __init__(self, dataset: Dataset, table: ArrowTable, options: ReadOptions) -> None:
        self._dataset, self._path, self._table, self._options = dataset, dataset.path, table, options
        self._start = table

    def with_rows(self, table: ArrowTable) -> "ArrowFileTable":
        """Return later rows of the dataset, whose columns have the roles that these rows give them."""
        later = ArrowFileTable(self._dataset, table, self._options)
        later.head, later._start = self.head, self._start
        return later

    @cached_property
    def head(self) -> TableHead:
        head, options = arrow_head(self._table, str(self._path)), self._options
        if not self._dataset.partition_keys:
            return head
        given = [c for c in (options.length, *(options.columns or ())) if c is not None]
        used = {*(column_positions(self._path, given, head.names, len(head.columns)) if given else ())}
        used.update(_edge_columns(self._dataset, options))
        columns = [
            _exclude_from_features(column) if column.name in self._dataset.partition_keys and c not in used else column
            for c, column in enumerate(head.columns)
        ]
        return head._replace(columns=columns)

    def points(self, roles: PointRoles) -> tuple[ValidRows, list[str] | None, SourceTable]:
        if len(roles.features) > 1:
            copied = sum(max(self._table[c].nbytes, 4 * len(self._table)) for c in roles.features)
            require_memory(self._table.get_total_buffer_size() + copied, f"Reading {self._path}", MEMORY_ADVICE)
        valid = arrow_rows(
            self._table, self.head, roles.features, RowValidator(str(self._path), self._options.skip_invalid)
        )
        return valid, self._labels(roles), self.source(roles)

    def first_cells(self, column: int) -> Sequence[Unchecked]:
        return arrow_cells(self._start[column][:HEAD_ROWS])

    def cells(self, roles: PointRoles) -> tuple[Sequence[Unchecked], RowValidator, list[str] | None, SourceTable]:
        validator = RowValidator(str(self._path), self._options.skip_invalid)
        return arrow_cells(self._table[roles.features[0]]), validator, self._labels(roles), self.source(roles)

    def _labels(self, roles: PointRoles) -> list[str] | None:
        if levels := self._index_levels(roles):
            return _join_levels([self._table[c] for c in levels])
        return None if roles.label is None else self.texts([roles.label])[0]

    def _index_levels(self, roles: PointRoles) -> list[int]:
        """Return the columns of a pandas MultiIndex, if there is one and it gives the labels."""
        names = self._table.column_names
        declared = (self._table.schema.pandas_metadata or {}).get("index_columns", [])
        levels = [names.index(name) for name in declared if name in names and names.index(name) not in roles.features]
        return levels if self._options.label is None and len(levels) > 1 and roles.label in levels else []

    def source(self, roles: PointRoles) -> SourceTable:
        """Describe the table, so that its other columns can be written beside the coordinates."""
        schema, fetch, (label, features) = self._dataset.schema, self._dataset.fetch, roles
        vector_column = schema.names[features[0]] if self.head.columns[features[0]].holds is CellType.VECTORS else None
        stored = {str(number_type(kind) or kind) for kind in (schema.field(c).type for c in features)}
        kind = stored.pop() if len(stored) == 1 else ""
        floats = {"halffloat": "float16", "float": "float32", "double": "float64"}
        value_type = kind if re.fullmatch(r"u?int[0-9]+|bool", kind) else floats.get(kind)
        was_given = self._options.label is not None
        names = schema.names
        if levels := self._index_levels(roles):  # The joined labels count as one more column, which has no name.
            listed = format_list([describe_column(c, names) for c in levels])
            note(f"{self._path}: each label joins the index's levels, {listed}.")
            label, names, fetch = len(names), [*names, ""], partial(_fetch_with_levels, self._dataset, levels)
        source = SourceTable(self._path, names, features, label, was_given, fetch, vector_column, value_type)
        return source._replace(is_label_joined=bool(levels), metadata=schema.metadata)

    def texts(self, columns: list[int]) -> list[list[str]]:
        return [label_texts(self._table[c]) for c in columns]

    def arcs(self, pairs: PairRoles) -> Arcs:
        first, second = (self._node_names(c) for c in pairs[:2])
        lengths = None
        if pairs.length is not None:
            if not self.head.columns[pairs.length].is_numeric:
                raise InputError(
                    f"{self._path}: {describe_column(pairs.length, self.head.names)} must hold the edges' lengths."
                )
            lengths = self._table[pairs.length].cast("float64", safe=False).to_numpy()
        return named_arcs(first, second, lengths, self._path, lambda arc: f"row {arc} (counting from 0)")

    def _node_names(self, column: int) -> ArrowColumn:
        """Return a column of nodes as text, with whole floats and decimals written as integers.

        pandas turns ids into floats if one is missing, and PyArrow would write 11000000000.0 as 1.1e+10.
        """
        import pyarrow as pa
        from pyarrow import compute

        cells = self._table[column]
        cells = cells.cast(cells.type.value_type) if pa.types.is_dictionary(cells.type) else cells
        if pa.types.is_decimal(cells.type):
            return compute.replace_substring_regex(cells.cast("string"), r"\.0+$", "").fill_null("")
        if not pa.types.is_floating(cells.type):
            return cells.cast("string").fill_null("")
        values = cells.to_numpy()
        if (is_large := np.abs(values) > 2.0 ** (np.finfo(values.dtype).nmant + 1)).any():
            raise InputError(
                f"{self._path}, row {is_large.argmax()} (counting from 0): the node in "
                f"{describe_column(column, self.head.names)} is too large for {values.dtype}, so different nodes "
                "may have merged. Save them as integers or text."
            )
        is_whole = np.rint(values) == values
        names = pa.array(np.where(is_whole, values, 0).astype(np.int64)).cast("string")
        if not is_whole.all():
            names = compute.if_else(is_whole, names, pa.array(values, from_pandas=True).cast("string"))
        return pa.chunked_array([names.fill_null("")])


def _exclude_from_features(column: Column) -> Column:
    """Keep a numeric partition key from becoming a feature. Some writers store such keys inside the files too."""
    if not column.is_numeric or column.is_index or (ID.fullmatch(column.name) and column.is_distinct):
        return column
    return Column(column.name, CellType.OTHER)


def _join_levels(levels: list[ArrowColumn]) -> list[str]:
    """Join the levels of a MultiIndex into labels such as (2020, 'a'), as the reader of JSON does."""
    rows = zip(*(level.to_pylist() for level in levels), strict=True)
    return [str(tuple(x if isinstance(x, int | float | None) else str(x) for x in row)) for row in rows]


def _fetch_with_levels(dataset: Dataset, levels: list[int], columns: Sequence[int]) -> Iterator[ArrowTable]:
    """Fetch columns like `Dataset.fetch`, with the joined levels as one more column after the last."""
    import pyarrow as pa

    stored = sorted({*columns, *levels} - {len(dataset.schema)})
    for batch in dataset.fetch(stored):
        found = dict(zip(stored, batch.columns, strict=True))
        if len(dataset.schema) in columns:
            found[len(dataset.schema)] = pa.array(_join_levels([found[c] for c in levels]), pa.string())
        yield pa.table([found[c] for c in columns], [str(c) for c in columns])


def label_texts(column: ArrowColumn) -> list[str]:
    return ["" if cell is None else str(cell) for cell in column.to_pylist()]


def with_written_roles(schema: ArrowSchema, options: ReadOptions) -> ReadOptions:
    """Return the options with the label and vector columns set, if lowdist wrote the table and they are still there."""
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
