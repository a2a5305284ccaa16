"""Parquet and Arrow files whose vectors are one column of fixed-size lists."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import IO

from lowdist.inputs.types import ArrowTable
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.notices import note, quoted


def note_dotted_names(path: PathLike, names: Sequence[str]) -> None:
    """The names stay as they are, because other readers of the file take them."""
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
    # An Arrow file has one dictionary a column, where the input may have had one a batch.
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
