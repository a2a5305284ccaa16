"""Restoring what pandas keeps in an Arrow schema's metadata: range indexes, periods and intervals.

A RangeIndex is stored only as a start, a stop and a step, so its column has to be rebuilt.

Periods and intervals are converted to the text that pandas prints. PyArrow knows these types only after pandas has
registered them. Until then a period looks like an integer, and only the field's metadata identifies it.
"""

import json
import re
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lowdist.inputs.types import ArrowColumn, ArrowSchema, ArrowTable, Unchecked
from lowdist.runtime.notices import note, quoted

_UNNAMED = "__index_level_0__"  # pandas' name for the column of an index that has none, or has another column's.

_TEXT_MARKER = b"lowdist.spelt"  # Marks a field whose text was converted from periods or intervals.
# pandas' units, as NumPy spells them.
_UNITS = {"A": "Y", "H": "h", "T": "m", "min": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
_REGISTRY_LOCK = threading.Lock()


class RangeIndex(NamedTuple):
    name: str
    values: range


def _declared_index(schema: ArrowSchema) -> tuple[list[str], RangeIndex | None]:
    """Return the names of the stored index columns, and the range index if there is one.

    Older versions of PyArrow can write both at once.
    """
    stored = []
    with suppress(ValueError, LookupError, TypeError, AttributeError, OverflowError):
        levels = (schema.pandas_metadata or {})["index_columns"]
        stored = [name for name in levels if name in schema.names]
        (level,) = (level for level in levels if not isinstance(level, str))
        name, values = level["name"], range(*(level[end] for end in ("start", "stop", "step")))
        name = _UNNAMED if name is None or str(name) in schema.names else str(name)
        if name not in schema.names and len(values) and max(abs(values[0]), abs(values[-1])) < 2**63:
            return stored, RangeIndex(name, values)
    return stored, None


def range_indexes(source: object, files: Sequence[tuple[ArrowSchema, int]], in_order: bool) -> list[RangeIndex | None]:
    """Return the index column to add to each file, given its schema and its number of rows.

    A range that only numbers the rows gives None. A writer that splits a frame copies the whole range to every file,
    and that range is still valid if the rows are `in_order`.
    """
    declared, counts = [_declared_index(schema) for schema, _ in files], [count for _, count in files]
    ranges, starts = [index for _, index in declared], list(accumulate(counts, initial=0))
    if in_order and len(set(ranges)) == 1 and (shared := ranges[0]) and len(shared.values) == starts[-1]:
        ranges = [shared._replace(values=shared.values[a : a + n]) for a, n in zip(starts, counts, strict=False)]
    given = [(index, start, count) for index, start, count in zip(ranges, starts, counts, strict=False) if index]
    nothing: list[RangeIndex | None] = [None] * len(files)
    if not any(stored for stored, _ in declared) and all(index.name == _UNNAMED for index, _, _ in given):
        if all(index.values == range(len(index.values)) for index, _, _ in given):
            return nothing
        if all(index.values == range(start, start + count) for index, start, count in given):
            return nothing
    if given and not all(
        len(index.values) == count if index else stored
        for (stored, _), index, count in zip(declared, ranges, counts, strict=True)
    ):
        shown_name = "" if given[0][0].name == _UNNAMED else f" {quoted(given[0][0].name)}"
        note(
            f"{source}: pandas' index{shown_name} was saved as a range that does not fit the rows, so it gives no "
            "labels. Save the frame with index=True."
        )
        return nothing
    return ranges


def declare_index(schema: ArrowSchema, names: Sequence[str]) -> ArrowSchema:
    """Return the schema with these columns added to pandas' index in its metadata."""
    with suppress(ValueError, TypeError, LookupError, AttributeError):
        metadata = schema.pandas_metadata or {}
        levels = [level if isinstance(level, str) else names[0] for level in metadata.get("index_columns", [])]
        metadata = {
            **metadata,
            "index_columns": [name for name in dict.fromkeys([*levels, *names]) if name in schema.names],
        }
        return schema.with_metadata({**(schema.metadata or {}), b"pandas": json.dumps(metadata)})
    return schema


def for_writing(schema: ArrowSchema) -> ArrowSchema:
    """Make pandas' metadata describe the columns that were rebuilt or converted, or pandas cannot open the file."""
    with suppress(ValueError, TypeError, LookupError, AttributeError):
        if not (metadata := schema.pandas_metadata):
            return schema
        converted = {field.name for field in schema if is_stringified(field)}
        columns = [own for own in metadata["columns"] if own.get("field_name") not in converted]
        levels = [level for level in metadata["index_columns"] if isinstance(level, str) and level in schema.names]
        for name in sorted({*levels, *converted} - {own.get("field_name") for own in columns}):
            kinds = ("unicode", "object") if name in converted else ("int64", "int64")
            described = {"name": None if name == _UNNAMED else name, "field_name": name, "metadata": None}
            columns.append({**described, "pandas_type": kinds[0], "numpy_type": kinds[1]})
        metadata = {**metadata, "columns": columns, "index_columns": levels}
        return schema.with_metadata({**schema.metadata, b"pandas": json.dumps(metadata)})
    return schema.with_metadata({key: own for key, own in schema.metadata.items() if key != b"pandas"})


def with_range_index(table: ArrowTable, source: str) -> ArrowTable:
    """Append the range index of a table in memory as its last column, if it has one."""
    import pyarrow as pa

    if (index := range_indexes(source, [(table.schema, table.num_rows)], in_order=True)[0]) is None:
        return table
    table = table.append_column(index.name, pa.array(np.fromiter(index.values, np.int64)))
    return table.replace_schema_metadata(declare_index(table.schema, [index.name]).metadata)


def open_without_pandas_types(open_reader: Callable[[], Unchecked]) -> Unchecked:
    """Open an Arrow reader, unregistering pandas' extension types meanwhile if that is needed.

    With them registered, PyArrow fails on a file that has categories of periods or intervals.
    """
    import pyarrow as pa

    with _REGISTRY_LOCK:
        if (module := sys.modules.get("pandas.core.arrays.arrow.extension_types")) is None:
            return open_reader()
        with suppress(TypeError):  # Intervals fail at once, and periods only when they are read.
            reader = open_reader()
            if not any(isinstance(kind, module.ArrowPeriodType) for kind in reader.schema.types):
                return reader
        kinds = [module.ArrowIntervalType(pa.int64(), "left"), module.ArrowPeriodType("D")]
        for kind in kinds:
            pa.unregister_extension_type(kind.extension_name)
        try:
            return open_reader()
        finally:
            for kind in kinds:
                pa.register_extension_type(kind)


def _declared_type(field: Unchecked) -> tuple[str, bytes] | None:
    """Return the name and the JSON parameters of a period or interval type, and None for any other."""
    from pyarrow import types

    kind, metadata = field.type.value_type if types.is_dictionary(field.type) else field.type, field.metadata or {}
    name = getattr(kind, "extension_name", None) or metadata.get(b"ARROW:extension:name", b"").decode(errors="replace")
    if name not in ("pandas.period", "pandas.interval"):
        return None
    is_registered = hasattr(kind, "__arrow_ext_serialize__")
    return name, kind.__arrow_ext_serialize__() if is_registered else metadata.get(b"ARROW:extension:metadata", b"{}")


def stringify_field(field: Unchecked) -> Unchecked:
    import pyarrow as pa

    return pa.field(field.name, pa.string(), metadata={_TEXT_MARKER: b"1"}) if _declared_type(field) else field


def is_stringified(field: Unchecked) -> bool:
    return _TEXT_MARKER in (field.metadata or {})


def stringify_cells(field: Unchecked, cells: ArrowColumn) -> ArrowColumn:
    """Convert periods or intervals to text, and return a column of any other type unchanged."""
    import pyarrow as pa

    if not (declared := _declared_type(field)):
        return cells
    metadata = json.loads(declared[1])

    def stringify(chunk: ArrowColumn) -> ArrowColumn:
        chunk = getattr(chunk, "storage", chunk)
        if pa.types.is_dictionary(chunk.type):
            return stringify(chunk.dictionary).take(chunk.indices)
        if declared[0] == "pandas.interval":
            ends = chunk.to_pylist()
            texts = [end and interval_text(end["left"], end["right"], metadata.get("closed")) for end in ends]
            return pa.array(texts, pa.string())
        encoded = chunk.dictionary_encode()
        texts = [_period_text(ordinal, metadata.get("freq", "")) for ordinal in encoded.dictionary.to_pylist()]
        return pa.array(texts, pa.string()).take(encoded.indices)

    return pa.chunked_array(list(map(stringify, getattr(cells, "chunks", [cells]))), pa.string())


def stringify_table(table: ArrowTable) -> ArrowTable:
    for at, field in enumerate(table.schema):
        if _declared_type(field):
            table = table.set_column(at, stringify_field(field), stringify_cells(field, table[at]))
    return table


def interval_text(left: object, right: object, closed: object) -> str:
    return f"{'[' if closed in ('left', 'both') else '('}{left}, {right}{']' if closed in ('right', 'both') else ')'}"


def _period_text(ordinal: int, frequency: str) -> str:
    """Format a period. The ordinal counts the frequency's unit from 1970, even if a period lasts several units."""
    unit, _, anchor = re.sub(r"^[0-9]+", "", frequency).partition("-")
    unit = _UNITS.get(unit, unit)
    if unit == "Q":
        return f"{1970 + ordinal // 4}Q{ordinal % 4 + 1}"
    if unit == "W" and anchor in _WEEKDAYS:
        start = np.datetime64(7 * ordinal - 10 + _WEEKDAYS.index(anchor), "D")
        return f"{start}/{start + np.timedelta64(6, 'D')}"
    if unit == "B":
        return str(np.busday_offset(np.datetime64("1970-01-01"), ordinal))
    if unit not in ("Y", "M", "D", "h", "m", "s", "ms", "us", "ns"):
        return str(ordinal)
    return str(np.array(ordinal, f"datetime64[{unit}]")).replace("T", " ") + ":00" * (unit == "h")
