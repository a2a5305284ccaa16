"""Lists of JSON values as columns."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdist.formats.json_files import values as like
from lowdist.formats.json_files.values import Value
from lowdist.formats.json_files.weights import are_weights, weight_fields
from lowdist.inputs.tables.vector_cells import refuse_multivectors
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import counted, note, quoted

Place: TypeAlias = Callable[[int], str]  # What messages call a row.

# Records with fields of their own would fill a table with rows times columns of nulls.
_FREE_CELLS = 1 << 22
_RARE = 0.02
_OF_TOKENS = re.compile(r"(?i)token|colbert|multi_?vec|patch|input_ids|mask|offsets|positions")
_OF_RESPONSE = re.compile(
    r"(.*\.)?(usage\..*|billed_units\..*|api_version\..*|response_type|total_(duration|tokens)|prompt_eval_count)"
)


class Records(NamedTuple):
    columns: dict[str, list[Value]]
    place: Place
    label: str | None = None  # The column that the file's layout makes the labels.
    is_named: bool = True
    vectors: str | None = None  # The column that the file's layout makes the vectors.
    codes: frozenset[str] = frozenset()  # Columns that the file declares to be no numbers.


class Matrix(NamedTuple):
    """Lists of numbers, and nothing beside them but perhaps their names."""

    vectors: list[Value]
    place: Place
    labels: list[str] | None = None


def of_objects(path: Path, items: list[Value], place: Place, names: list[str] | None = None) -> Records:
    """`names` are the keys under which the objects stood."""
    if names is None and are_weights("", like.sample(items)):
        items = [{"vector": item} for item in items]
    if batch := _batch_field(items):
        _require_batches(path, items, batch)
        rows = [(at, row) for at, item in enumerate(items) for row in _unbatched(item, batch)]
        if len(rows) > len(items):
            note(f"{path}: each of the {len(rows):,} entries of {quoted(batch)} is a row.")
        outer, items, names = place, [row for _, row in rows], names and [names[at] for at, _ in rows]

        def place(row: int) -> str:
            return outer(rows[row][0])

    columns = columns_of(path, items, place)
    if names is not None:
        index = "id" if "id" not in columns else "id (key)"
        return (
            Records(columns, place, "id")
            if columns.get("id") == names
            else Records({index: names, **columns}, place, index)
        )
    if columns.get("object", [None])[0] == "embedding" and {type(at) for at in columns.get("index", [None])} == {int}:
        return _by_index(Records(columns, place, "index"))
    return Records(columns, place, next((name for name in ("custom_id", "_id", "__id__") if name in columns), None))


def _by_index(records: Records) -> Records:
    """In an API's response, `index` is the position of the input that a vector belongs to."""
    index = records.columns["index"]
    if sorted(index) != list(range(len(index))):
        return records._replace(label=None)
    order = sorted(range(len(index)), key=index.__getitem__)
    columns = {name: [cells[at] for at in order] for name, cells in records.columns.items()}
    return Records(columns, lambda row: records.place(order[row]), "index")


def columns_of(path: Path, items: list[Value], place: Place) -> dict[str, list[Value]]:
    found: dict[str, dict[int, Value]] = {}
    weights = weight_fields(like.sample(items))
    for row, item in enumerate(items):
        if item is not None and not isinstance(item, dict):
            raise InputError(f"{path}, {place(row)}: this is no object, as the other records are. Mend or drop it.")
        for name, value in like.fields(item or {}, weights=weights):
            if (cells := found.get(name)) is None:
                cells = found[name] = {}
            if row in cells:
                raise InputError(f"{path}, {place(row)}: two fields are both called {quoted(name)}. Rename one.")
            cells[row] = value
    parents = {name[:at] for name in found for at, letter in enumerate(name[: like.LONGEST_NAME]) if letter == "."}
    for name in parents & found.keys():  # As where "response" is null in some records and an object in others.
        if all(cell is None or cell == {} for cell in found[name].values()):
            del found[name]
    if len(found) * len(items) > _FREE_CELLS and (rare := [k for k, v in found.items() if len(v) < _RARE * len(items)]):
        note(f"{path}: left out {counted(len(rare), 'field')} that few records have, such as {quoted(rare[0])}.")
        for name in rare:
            del found[name]
    return {name: list(map(found.pop(name).get, range(len(items)))) for name in list(found)}


def _batch_field(items: list[Value]) -> str | None:
    """The field in which each record holds a list of vectors, as an API's responses do."""
    first = [item for item in like.sample(items) if isinstance(item, dict)]
    if any(like.has_vector(item, by_name=True) for item in first):
        return None
    batches = {
        name
        for item in first
        for name, value in like.fields(item)
        if (like.is_records(value) and like.has_vector(value[0], by_name=True))
        or (like.names_a_vector(name) and (like.is_matrix(value) or are_encoded(name, value)))
    }
    return batches.pop() if len(batches) == 1 else None


def _require_batches(path: Path, items: list[Value], batch: str) -> None:
    """Vectors that differ in count are one document's, unless something shows that each has an input of its own."""
    records = [dict(like.fields(item)) for item in like.sample(items) if isinstance(item, dict)]
    records = [record for record in records if isinstance(record.get(batch), list) and record[batch]]
    if not any(_is_response(record, batch) for record in records):
        cells = (dict(like.fields(item)).get(batch) for item in items if isinstance(item, dict))
        counts = [len(cell) for cell in cells if isinstance(cell, list)]
        refuse_multivectors(np.array(counts), f"column {quoted(batch)}", str(path))


def _is_response(record: dict[str, Value], batch: str) -> bool:
    entries, others = record[batch], [name for name in record if name != batch]
    if isinstance(entries[0], dict):
        return not any(map(_OF_TOKENS.search, [batch, *(key for key in entries[0] if key.lower() == "token")]))
    if _OF_TOKENS.search(batch):
        return False
    beside = [name for name in others if like.is_list(record[name]) and len(record[name]) == len(entries) > 1]
    is_bare = "embeddings" in batch.split(".") and set(others) <= {"model"}
    return is_bare or any(map(_OF_RESPONSE.fullmatch, others)) or not all(map(_OF_TOKENS.search, beside))


def are_encoded(name: str, value: Value) -> bool:
    return isinstance(value, list) and like.mostly(like.is_encoded(name, item) for item in like.sample(value))


def _unbatched(item: Value, batch: str) -> Iterator[Value]:
    shared = dict(like.fields(item)) if isinstance(item, dict) else {}
    if not isinstance(entries := shared.get(batch), list) or not entries:
        yield item
        return
    if all(isinstance(entry, dict) and type(entry.get("index")) is int for entry in entries):
        entries = shared[batch] = sorted(entries, key=lambda entry: entry["index"])
    beside = {name: like.as_list(v) for name, v in shared.items() if like.is_list(v) and len(v) == len(entries)}
    for at in range(len(entries)):
        yield shared | {name: cells[at] for name, cells in beside.items()}


def of_arrays(path: Path, items: list[Value], place: Place, names: list[str] | None = None) -> Records:
    """Each item is a row's cells."""
    width = len(next(filter(like.is_list, like.sample(items)))) if names is None else len(names)
    for row, item in enumerate(items):
        if not like.is_list(item) or len(item) != width:
            raise InputError(f"{path}, {place(row)}: this is no list of {width:,} cells, as the first is. Mend it.")
    if names is not None and len(set(names)) < width:
        raise InputError(f"{path} has two columns of one name. Rename one.")
    columns = {
        name: [like.with_typed_arrays(name, like.as_interval(cell)) for cell in cells]
        if dict in map(type, cells)
        else list(cells)
        for name, cells in zip(
            names or map(str, range(width)), zip(*map(like.as_list, items), strict=True), strict=False
        )
    }
    for name, cells in columns.items():
        if are_weights(name, like.sample(cells)):
            columns[name] = [like.Weights(cell) if type(cell) is dict else cell for cell in cells]
    return Records(columns, place, None, names is not None)
