"""Writing JSON Lines, with one object per row."""

import io
import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import IO

from lowdist.formats.json_files.reader import JsonTable
from lowdist.formats.json_files.records import Records, objects_to_columns
from lowdist.formats.options import ReadOptions
from lowdist.formats.output.text_rows import (
    is_time,
    json_text,
    numbers_text,
    python_texts,
    times_text,
    to_plain_type,
    write_lines,
)
from lowdist.inputs.tables.point_roles import point_roles
from lowdist.inputs.types import ArrowColumn, ArrowTable
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.notices import muted, note, quoted

_SAMPLE_ROWS = 64


def write_json_lines(file: IO[bytes], tables: Iterator[ArrowTable]) -> None:
    write_lines(file, tables, _line_parts)


def note_ambiguous_vectors(path: PathLike, tables: Iterator[ArrowTable]) -> Iterator[ArrowTable]:
    """Pass the tables through, with a note if `read` would take another column for the vectors.

    JSON Lines cannot mark its vectors, so the reader's rules are tried on the first rows.
    """
    first = next(tables)
    if len(first) and first.num_columns > 2 and not _reads_back(Path(path), first.slice(0, _SAMPLE_ROWS)):
        name = quoted(first.column_names[-1])
        note(
            f"{path}: a kept column also looks like the vectors, and JSON Lines cannot mark which they are. To read "
            f"the coordinates, give --columns {name} (to audit, --coords-columns {name}), or write .parquet."
        )
    return chain([first], tables)


def _reads_back(path: Path, rows: ArrowTable) -> bool:
    file, options = io.BytesIO(), ReadOptions()
    write_json_lines(file, iter([rows]))
    with suppress(InputError), muted():
        columns = objects_to_columns(path, list(map(json.loads, file.getvalue().splitlines())), str)
        head = JsonTable(path, Records(columns, str), options).head
        return [head.columns[c].name for c in point_roles(head, options).features] == rows.column_names[-1:]
    return False


def _line_parts(rows: ArrowTable) -> list[ArrowColumn | str]:
    parts: list[ArrowColumn | str] = ["{"]
    for name, column in zip(rows.schema.names[:-1], rows.columns[:-1], strict=True):
        parts += [f"{json_text(name)}:", column_json(name, to_plain_type(column)).fill_null("null"), ","]
    # As float64, which JSON's readers use: the shortest digits of a float32 would be read as another number.
    return [*parts, f"{json_text(rows.schema.names[-1])}:[", numbers_text(rows.columns[-1], "float64"), "]}"]


def column_json(name: str, column: ArrowColumn) -> ArrowColumn:
    import pyarrow as pa
    from pyarrow import compute

    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type) or pa.types.is_decimal(column.type):
        return column.cast(pa.string())
    if is_time(column.type):  # Python's own types would drop nanoseconds.
        column = compute.replace_substring(times_text(column, name), " ", "T")
        column = compute.replace_substring_regex(column, r"(T.*[+-][0-9]{2})([0-9]{2})$", r"\1:\2")
    return python_texts(column, json_text)
