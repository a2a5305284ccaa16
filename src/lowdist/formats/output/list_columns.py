"""Parquet and Arrow files whose vectors are one column of fixed-size lists."""

from collections.abc import Iterator
from itertools import chain
from typing import IO

from lowdist.formats.common.arrow_types import ArrowTable


def write_parquet_lists(file: IO[bytes], tables: Iterator[ArrowTable]) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    first = next(tables)
    others = first.column_names[:-1]  # A dictionary or statistics of coordinates would only cost time.
    with parquet.ParquetWriter(
        pa.PythonFile(file, "w"), first.schema, use_dictionary=others, write_statistics=others
    ) as writer:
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
