"""JSON Lines: an object for each row."""

from collections.abc import Iterator
from typing import IO

from lowdist.formats.common.arrow_types import ArrowColumn, ArrowTable
from lowdist.formats.output.text_rows import (
    is_time,
    json_text,
    numbers_text,
    plain,
    python_texts,
    times_text,
    write_lines,
)


def write_json_lines(file: IO[bytes], tables: Iterator[ArrowTable]) -> None:
    write_lines(file, tables, _parts)


def _parts(rows: ArrowTable) -> list[ArrowColumn | str]:
    parts: list[ArrowColumn | str] = ["{"]
    for name, column in zip(rows.schema.names[:-1], rows.columns[:-1], strict=True):
        parts += [f"{json_text(name)}:", _values(name, plain(column)).fill_null("null"), ","]
    # As float64, which JSON's readers use: the shortest digits of a float32 would be read as another number.
    return [*parts, f"{json_text(rows.schema.names[-1])}:[", numbers_text(rows.columns[-1], "float64"), "]}"]


def _values(name: str, column: ArrowColumn) -> ArrowColumn:
    import pyarrow as pa
    from pyarrow import compute

    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type) or pa.types.is_decimal(column.type):
        return column.cast(pa.string())
    if is_time(column.type):  # Python's own types would drop nanoseconds.
        column = compute.replace_substring(times_text(column, name), " ", "T")
        column = compute.replace_substring_regex(column, r"(T.*[+-][0-9]{2})([0-9]{2})$", r"\1:\2")
    return python_texts(column, json_text)
