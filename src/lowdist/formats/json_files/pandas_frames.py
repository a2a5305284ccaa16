"""What pandas' `to_json` says about a frame: which way it lies, its index, and its columns' types."""

import re

from lowdist.formats.json_files import values as like
from lowdist.formats.json_files.records import Records
from lowdist.formats.json_files.values import Value
from lowdist.inputs.tables.names import ID

_NUMBER_TYPES = ("integer", "number", "boolean", "any")
_INDEX_KEY = re.compile(r"-?\d+(\.\d+)?|\d{4}-\d\d-\d\dT.*|\(.*, .*\)")  # A number, a date or several levels.
_MOST_DECIMALS = 15  # That pandas writes.


def is_by_column(value: dict[str, dict[str, Value]]) -> tuple[bool, bool]:
    """Whether the orient is "columns" rather than "index", and whether that is sure."""

    def is_uniform(cells: list[Value]) -> bool:
        return len({"number" if like.is_number(c) else like.is_list(c) or type(c) for c in cells}) <= 1

    outer = like.sample(value.values())
    keys = list(outer[0])[: like.SAMPLE]
    down = all(is_uniform(like.sample(item.values())) for item in outer)
    across = all(is_uniform(like.sample(item[key] for item in outer)) for key in keys)
    if down != across:
        return down, True
    inner_index, outer_index = all(map(_INDEX_KEY.fullmatch, keys)), all(map(_INDEX_KEY.fullmatch, value))
    if inner_index != outer_index:  # Vectors by name, as typed arrays, look just like columns with numbered rows.
        are_arrays = all(map(like.is_typed_array, outer)) and len(keys) >= like.SHORTEST_UNNAMED
        is_sure = not are_arrays and all(map(str.isdecimal, keys if inner_index else value))
        return inner_index and not (are_arrays and _is_from_float32_array(outer[0])), is_sure
    if any(map(like.has_vector, outer)) and any(map(like.names_a_vector, [*keys, *value])):
        return not any(map(like.names_a_vector, keys)), True
    return outer_index and (_counts(list(value)) or not _counts(keys)), False


def _is_from_float32_array(cells: dict[str, Value]) -> bool:
    numbers = [x for x in like.sample(cells.values()) if type(x) is float]
    return like.are_float32(numbers) and any(round(x, _MOST_DECIMALS) != x for x in numbers)


def _counts(index: list[Value]) -> bool:
    return list(map(str, index)) == list(map(str, range(len(index))))


def with_index(rows: Records, index: list[Value]) -> Records:
    """A frame's index gives the labels, unless it only counts the rows."""
    if _counts(index) or "index" in rows.columns:
        return rows
    if all(str(name).isdecimal() for name in index) and any(map(ID.fullmatch, rows.columns)):
        return rows
    labels = [str(tuple(like.as_list(name))) if like.is_list(name) else name for name in index]
    return rows._replace(columns={"index": labels, **rows.columns}, label="index")


def has_schema(value: dict[str, Value]) -> bool:
    """As orient="table" has."""
    fields = value["schema"].get("fields") if isinstance(value.get("schema"), dict) else None
    is_named = isinstance(fields, list) and all(isinstance(field, dict) and "name" in field for field in fields)
    return is_named and like.is_records(value.get("data"))


def with_schema(rows: Records, schema: dict[str, Value]) -> Records:
    primary = schema.get("primaryKey")
    named = map(str, like.as_list(primary) if like.is_list(primary) else [primary])
    levels = [name for name in named if name in rows.columns]
    codes = {
        str(field["name"])
        for field in schema["fields"]
        if field.get("type", "any") not in _NUMBER_TYPES or "ordered" in field or "freq" in field
    }
    rows = rows._replace(codes=frozenset(codes.union(levels)))
    if len(levels) > 1:
        return with_index(rows, list(map(list, zip(*map(rows.columns.__getitem__, levels), strict=True))))
    if levels == ["index"]:  # It had no name.
        others = {name: cells for name, cells in rows.columns.items() if name != "index"}
        return with_index(rows._replace(columns=others), rows.columns["index"])
    return rows._replace(label=levels[0]) if levels else rows
