"""The text that PostgreSQL's COPY reads, with the vectors as pgvector writes them."""

import datetime
import re
import warnings
from collections.abc import Iterator
from typing import IO

import numpy as np

from lowdist.formats.common.arrow_types import ArrowColumn, ArrowSchema, ArrowTable, ArrowType
from lowdist.formats.output import text_rows
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import quoted

MOST_DIMENSIONS = 16_000
MOST_INDEXED = {"vector": 2_000, "halfvec": 4_000}

_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"}  # The backslash comes first.
_SQL_TYPES = {  # By the start of PyArrow's name for a type.
    r"u?int8|int16": "smallint",
    r"uint16|int32": "integer",
    r"uint32|int64": "bigint",
    r"uint64|decimal": "numeric",
    r"float": "real",
    r"double": "double precision",
    r"bool": "boolean",
    r"timestamp.*tz=": "timestamptz",
    r"timestamp": "timestamp",
    r"date": "date",
    r"time": "time",
    r"duration": "interval",
    r"(large_|fixed_size_)?binary": "bytea",
    r"extension<arrow.uuid>": "uuid",
    r"(large_|fixed_size_)?list|struct|map": "jsonb",
}


def vector_type(dtype: str) -> str:
    """pgvector's smallest type that holds such coordinates. It has none for bytes, or for float64."""
    return "halfvec" if dtype in ("float16", "int8") else "vector"


def check_dimension(dim: int) -> None:
    if dim > MOST_DIMENSIONS:
        raise InputError(
            f"pgvector holds at most {MOST_DIMENSIONS:,} dimensions, and these rows have {dim:,}. Ask for fewer, or "
            "write another format."
        )


def sql_columns(schema: ArrowSchema, vector: str, dim: int, dtype: str) -> str:
    """What goes between the brackets of CREATE TABLE."""
    columns = [*((field.name, _sql_type(field.type)) for field in schema), (vector, f"{vector_type(dtype)}({dim})")]
    return ", ".join(f"{_sql_name(name)} {kind}" for name, kind in columns)


def _sql_name(name: str) -> str:
    """Quoted, unless it is surely none of SQL's own words."""
    return name if name in ("id", "embedding") else '"' + name.replace('"', '""') + '"'


def _sql_type(kind: ArrowType) -> str:
    name = str(text_rows.plain_type(kind))
    return next((sql for pattern, sql in _SQL_TYPES.items() if re.match(pattern, name)), "text")


def write_copy_text(file: IO[bytes], tables: Iterator[ArrowTable]) -> None:
    text_rows.write_lines(file, _checked(tables), _parts)


def _checked(tables: Iterator[ArrowTable]) -> Iterator[ArrowTable]:
    """Refuse what PostgreSQL would, and say if it will hold other numbers than these."""
    import pyarrow as pa
    from pyarrow import compute

    done, rounded = 0, False
    for table in tables:
        vectors = table.columns[-1]
        check_dimension(vectors.type.list_size)
        for name, column in zip(table.column_names, table.columns, strict=True):
            if text_rows.is_text(text_rows.plain_type(column.type)):
                row = compute.index(compute.match_substring(column.cast(pa.large_string()), "\0"), True).as_py()
                if row >= 0:
                    raise InputError(
                        f"Row {done + row} (counting from 0) has a NUL character in column {quoted(name)}, which "
                        "PostgreSQL's text cannot hold. Remove it, or leave the column out."
                    )
        if vectors.type.value_type == pa.float64():
            values = compute.list_flatten(vectors).to_numpy()
            with np.errstate(over="ignore"):
                held = values.astype(np.float32)
            if (beyond := np.isinf(held)).any():
                raise InputError(
                    f"Row {done + beyond.argmax() // vectors.type.list_size} (counting from 0) has a coordinate "
                    "beyond float32, which is what pgvector holds. Scale the data down."
                )
            rounded = rounded or bool((held != values).any())
        done += len(table)
        yield table
    if rounded:
        warnings.warn(
            "pgvector holds float32, so the float64 coordinates were rounded, and a certificate of them is not one of "
            "this file. `reduce` with dtype float32 certifies the rounded numbers, and its map gives such.",
            stacklevel=2,
        )


def _parts(rows: ArrowTable) -> list[ArrowColumn | str]:
    cells = [part for column in rows.columns[:-1] for part in (_cells(text_rows.plain(column)), "\t")]
    return [*cells, "[", text_rows.numbers_text(rows.columns[-1], "float32"), "]"]


def _cells(column: ArrowColumn) -> ArrowColumn:
    import pyarrow as pa
    from pyarrow import compute

    if _sql_type(column.type) in ("jsonb", "bytea", "interval", "uuid", "text") and not text_rows.is_text(column.type):
        column = text_rows.python_texts(column, _cell)
    column = (text_rows.times_text(column) if text_rows.is_time(column.type) else column).cast(pa.large_string())
    for letter, escaped in _ESCAPES.items():
        column = compute.replace_substring(column, letter, escaped)
    return column.fill_null("\\N")


def _cell(value: object) -> str:
    if isinstance(value, bytes):
        return f"\\x{value.hex()}"
    if isinstance(value, datetime.timedelta):
        return f"{value // datetime.timedelta(microseconds=1)} microseconds"
    return text_rows.json_text(value) if isinstance(value, list | dict) else str(value)
