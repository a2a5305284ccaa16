"""Tables as vector stores load them, and their Parquet and Arrow writers.

Each row has an id, any other columns of the input, and the coordinates as one fixed-size list.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import IO, NamedTuple

import numpy as np

from lowdist.formats.columns import fetch_kept_rows
from lowdist.formats.common.numerals import infer_column_type
from lowdist.formats.options import SourceTable
from lowdist.formats.output.text_rows import vector_column
from lowdist.formats.tables.arrow_files import ROLES_KEY
from lowdist.inputs.tables.column_names import is_row_label_name
from lowdist.inputs.tables.head import column_positions
from lowdist.inputs.types import ArrowColumn, ArrowSchema, ArrowTable, Labels
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note, quoted

ID, LABEL, VECTOR = "id", "label", "embedding"  # For columns that the input does not name.


class RowLayout(NamedTuple):
    """The columns that are written before the vectors."""

    schema: ArrowSchema  # The schema of those columns.
    batches: Callable[[], Iterable[ArrowTable]]  # Their values, in batches of any size.
    id: str
    numbered: bool  # The ids are row numbers.
    label: str | None  # The column by which an audit can match the rows to the input's.
    vector: str = VECTOR

    @classmethod
    def from_labels(cls, labels: Labels | None, count: int, chosen: Array | None = None) -> "RowLayout":
        """Lay out rows that did not come from a table, or only the `chosen` positions among them."""
        import pyarrow as pa

        columns = {ID: pa.array(np.arange(count))}
        named = labels is not None and not isinstance(labels, range)
        if labels is not None:
            cells = pa.array([str(label) for label in labels], pa.string())
            numbers = infer_column_type(cells)
            ids = numbers if pa.types.is_integer(numbers.type) and not numbers.null_count else cells
            columns[ID if _are_distinct(ids) else LABEL] = ids
        table = pa.table(columns) if chosen is None else pa.table(columns).take(chosen)
        return cls(table.schema, lambda: [table], ID, not named or LABEL in columns, table.column_names[-1])

    @classmethod
    def from_table(cls, source: SourceTable, count: int, keep: str | None) -> "RowLayout":
        """Lay out rows that came from a table.

        `keep` is "all", or columns as `--columns` takes them. They stay in the input's order.
        """
        import pyarrow as pa

        source = source._replace(fetch=partial(fetch_kept_rows, source))
        key, numbers = _id_column(source), np.arange(count) if source.kept is None else source.kept
        first = source.label if key is None else key  # Repeated labels cannot be ids, but must not be lost.
        columns = sorted({*_kept_columns(source, keep), *([] if first is None else [first])})
        unnamed = {source.label: LABEL, key: ID}
        names = [source.names[c] or unused_name(unnamed.get(c, f"column_{c}"), source.names) for c in columns]
        if repeated := [name for name in names if max(names.count(name), source.names.count(name)) > 1]:
            raise InputError(
                f"{source.path} has several columns called {quoted(repeated[0])}, which cannot be written beside the "
                "vectors. Rename them, or leave them out."
            )
        id_name = unused_name(ID, names) if key is None else names[columns.index(key)]

        def batches() -> Iterator[ArrowTable]:
            done = 0
            if not columns:
                yield pa.table({id_name: numbers})
            for batch in source.fetch(columns) if columns else ():
                table = pa.table(batch.columns, names)
                yield table if key is not None else table.add_column(0, id_name, [numbers[done:][: len(table)]])
                done += len(table)

        label: str | None
        if source.label is not None and source.label in columns:
            label = names[columns.index(source.label)]
        else:
            label = id_name if source.label is None else None
        schema = next(batches()).schema
        return cls(
            schema, batches, id_name, key is None, label, unused_name(source.vector_column or VECTOR, schema.names)
        )

    def with_vector(self, name: str | None) -> "RowLayout":
        """Name the column of vectors. None keeps the default name, made distinct from the others."""
        if name is not None and (not name or name in self.schema.names):
            cause = "another column of the output has that name" if name else "it needs a name"
            raise InputError(f"The column of vectors cannot be called {quoted(name)}: {cause}. Choose another.")
        return self._replace(vector=name or unused_name(self.vector, self.schema.names))


def unused_name(name: str, taken: Sequence[str]) -> str:
    """Append underscores to `name` until it is not among `taken`."""
    while name in taken:
        name += "_"
    return name


def _kept_columns(source: SourceTable, keep: str | None) -> list[int]:
    width, features = len(source.names), set(source.features)
    if keep is None:
        return []
    if keep == "all":
        return [c for c in range(width) if c not in features]
    return column_positions(source.path, keep, source.names if any(source.names) else None, width)


def _are_distinct(column: ArrowColumn) -> bool:
    import pyarrow as pa

    try:
        return not column.null_count and len(column.unique()) == len(column)
    except pa.ArrowNotImplementedError:  # Nested and extension types, such as UUIDs.
        return not column.null_count and max(Counter(map(str, column.to_pylist())).values(), default=1) == 1


def _id_column(source: SourceTable) -> int | None:
    """Choose the id column: the user's label or one called "id", or else the first likely one with distinct values."""
    import pyarrow as pa

    def is_key(column: int) -> bool:
        return _are_distinct(pa.chunked_array([part for batch in source.fetch([column]) for part in chunks(batch)]))

    def chunks(batch: ArrowTable) -> list[ArrowColumn]:
        return getattr(batch.column(0), "chunks", [batch.column(0)])

    features = set(source.features)
    others = [c for c in range(len(source.names)) if c not in features]
    declared = (
        source.label if source.label_was_given else next((c for c in others if source.names[c].lower() == ID), None)
    )
    if declared is not None:
        if not is_key(declared):
            note(
                f"{source.path}: the ids in column {quoted(source.names[declared] or declared)} repeat or are missing, "
                "so a store will not take them as its key. --label chooses another column."
            )
        return declared
    likely = [c for c in others if source.names[c] and is_row_label_name(source.names[c])]
    likely.sort(key=lambda c: not source.names[c].lower().endswith(ID))
    if source.label is not None and source.label not in likely:
        likely.append(source.label)
    return next(filter(is_key, likely), None)


def vector_tables(blocks: Iterable[Array], layout: RowLayout) -> Iterator[ArrowTable]:
    """Yield a table for each block of coordinates, which become its last column."""
    import pyarrow as pa

    roles = {ROLES_KEY: json.dumps({"label": layout.label, "vector": layout.vector})}
    batches, pending = iter(layout.batches()), [pa.Table.from_batches([], layout.schema)]
    changed = InputError("The input no longer has the rows that were read from it. Did it change meanwhile?")
    for block in blocks:
        buffered = sum(map(len, pending))
        while buffered < len(block):
            if (batch := next(batches, None)) is None or batch.schema != layout.schema:
                raise changed
            pending.append(batch)
            buffered += len(batch)
        table = pa.concat_tables(pending)
        pending = [table.slice(len(block))]
        vectors = vector_column(block)
        yield table.slice(0, len(block)).append_column(layout.vector, vectors).replace_schema_metadata(roles)
    if any(map(len, chain(pending, batches))):
        raise changed


def note_dotted_names(path: PathLike, names: Sequence[str]) -> None:
    """Warn about names that LanceDB refuses. They are kept, because other readers of the file accept them."""
    if dotted := [name for name in names if "." in name]:
        note(
            f"{path}: LanceDB refuses a column whose name has a dot, such as {quoted(dotted[0])}. To load the file "
            "there, first call table.rename_columns([name.replace('.', '_') for name in table.column_names])."
        )


def write_parquet_lists(file: IO[bytes], tables: Iterator[ArrowTable]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    first = next(tables)
    others = first.column_names[:-1]  # A dictionary or statistics of coordinates would only cost time.
    try:
        writer = parquet.ParquetWriter(
            pa.PythonFile(file, "w"), first.schema, use_dictionary=others, write_statistics=others
        )
    except pa.ArrowNotImplementedError as error:
        raise InputError(
            f"Parquet has no type for one of the columns: {error}. Leave that column out, or write .arrow."
        ) from error
    with writer:
        for table in chain([first], tables):
            writer.write_table(table)


def write_arrow_lists(file: IO[bytes], tables: Iterator[ArrowTable]) -> None:
    import pyarrow as pa

    first = next(tables)
    # Decode dictionaries: an Arrow file allows one per column, but the input may have had one per batch.
    schema = pa.schema(
        [
            field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
            for field in first.schema
        ],
        first.schema.metadata,
    )
    with pa.ipc.new_file(pa.PythonFile(file, "w"), schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(schema))
