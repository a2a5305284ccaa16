"""Finding the rows in a file's JSON values. If no layout is evident, it raises an error that lists the candidates."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lowdist.formats.common.text import format_suffix
from lowdist.formats.json_files.parsing import Parsed
from lowdist.formats.json_files.records import (
    Matrix,
    Records,
    RowLocator,
    are_encoded,
    detect_orient,
    has_schema,
    objects_to_columns,
    records_from_arrays,
    records_from_objects,
    with_index,
    with_schema,
)
from lowdist.formats.json_files.values import (
    LABEL_KEYS,
    MAX_KEYS,
    MAX_NAME_CHARS,
    Value,
    Weights,
    as_interval,
    as_list,
    at_least_half,
    convert_typed_arrays,
    first_items,
    flat_fields,
    has_vector,
    is_encoded,
    is_list,
    is_matrix,
    is_number,
    is_records,
    is_vector,
    is_vector_key,
)
from lowdist.formats.json_files.vectors import are_weights
from lowdist.formats.json_files.wrappers import SHAPE_KEYS, unpack_matrices
from lowdist.formats.options import ReadOptions
from lowdist.inputs.tables.column_names import ID, find_edge_ends
from lowdist.inputs.tables.head import format_list
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import note, quoted

_LINE_SUFFIXES = (".jsonl", ".ndjson", ".jsonlines")
_ROW_KEYS = ("data", "records", "rows", "items", "results", "points", "edges", "links")
_MAX_EDGE_COLUMNS = 4


def find_rows(path: Path, parsed: Parsed, options: ReadOptions) -> Records | Matrix:
    """Return the rows of a JSON document, or of JSON Lines."""
    values, lines = parsed
    if len(values) == 1:
        return _Document(path, options).rows(values[0], lines[0])

    def locate(row: int) -> str:
        return f"line {lines[row]}"

    if options.key is not None:
        raise InputError(
            f"{path} has one record per line, so there is no --key to choose. Name a field with --columns."
        )
    if values and all(isinstance(value, dict) and len(value) == 1 for value in values):
        names, vectors = zip(*(next(iter(value.items())) for value in values), strict=True)
        if 2 * len(set(names)) > len(names) and is_matrix(arrays := convert_typed_arrays("", list(vectors))):
            return Matrix(arrays, locate, list(names))
    return _rows_of_list(path, values, locate, options)


def _rows_of_list(path: Path, items: list[Value], locate: RowLocator, options: ReadOptions) -> Records | Matrix:
    """Interpret a list whose items are the rows: objects, strings, encoded vectors or lists."""
    if not (first := first_items(items)):
        raise InputError(f"{path} has no rows.")
    if is_records(items):
        _refuse_known_layouts(path, first[0])
        return records_from_objects(path, items, locate)
    if all(isinstance(item, str) for item in first) and (options.kind == "strings" or options.distance):
        return Records({"text": items}, locate)
    if options.as_bits and all(isinstance(item, str | int) for item in first):
        return Records({"bits": items}, locate)
    if are_encoded("", items):
        return Records({"vector": items}, locate)
    if not at_least_half(map(is_list, first)):
        raise InputError(f"{path} is JSON, but a list of single values, not of rows. For strings, give --distance.")
    lists = [item for item in first if isinstance(item, list)]
    has_header = all(isinstance(cell, str) for cell in as_list(first[0])) if is_list(first[0]) else False
    if options.header or (options.header is None and has_header and len(first) > 1 and _has_number(first[1])):
        names = list(map(str, as_list(items[0]))) if is_list(items[0]) else []
        return records_from_arrays(path, items[1:], lambda row: locate(row + 1), names)
    is_mixed = 2 * sum(
        any(isinstance(cell, str | bytes | dict) or is_list(cell) for cell in item) for item in lists
    ) > len(first)
    may_be_edges = options.kind != "points" and len(lists) == len(first) and 2 <= len(lists[0]) <= _MAX_EDGE_COLUMNS
    may_be_edges = may_be_edges and len(items) != len(lists[0]) and len(set(map(len, lists))) == 1
    if is_mixed or (may_be_edges and all(type(cell) is int for item in lists for cell in item[:2])):
        return records_from_arrays(path, items, locate)
    return Matrix(items, locate)


def _has_number(item: Value) -> bool:
    return is_list(item) and any(is_number(cell) or is_vector(cell) for cell in as_list(item))


def _refuse_known_layouts(path: Path, value: Value) -> None:
    """Raise for GeoJSON, Jupyter notebooks and node-link graphs, which would otherwise be misread."""
    keys = value.keys() if isinstance(value, dict) else set()
    if "type" in keys and value["type"] in ("FeatureCollection", "Feature", "Topology") and len(keys) > 1:
        raise InputError(f"{path} is GeoJSON or TopoJSON. Export its coordinates as CSV.")
    if {"nbformat", "cells"} <= keys:
        raise InputError(f"{path} is a Jupyter notebook, not data.")
    edges = next((key for key in ("links", "edges", "adjacency") if key in keys), None)
    if edges and "nodes" in keys and is_list(value[edges]):
        advice = "Write it as GraphML" if edges == "adjacency" else f"Give --key {edges} for its edges alone"
        raise InputError(f"{path} is a graph in node-link JSON, as NetworkX and D3 write it. {advice}.")


class _Candidate(NamedTuple):
    """A value that may hold the rows, with its dotted key and its enclosing objects, innermost first."""

    key: str
    value: Value
    parents: list[dict[str, Value]]

    @property
    def has_vectors(self) -> bool:
        items = list(self.value.values()) if isinstance(self.value, dict) else self.value
        return is_matrix(items) or are_encoded(self.key, items) or any(map(has_vector, first_items(items)))


def _is_dictionary(value: dict[str, Value]) -> bool:
    """Return whether an object maps names to vectors or to records."""
    items = first_items(value.values())
    if all(map(is_vector, items)):
        return bool(items) and not all(map(is_vector_key, value))
    if not all(isinstance(item, dict) for item in items):
        return False
    has_lists = any(is_records(v) or is_matrix(v) for item in items for _, v in flat_fields(item))
    shared = [bool(item.keys() & items[0].keys()) for item in items[1:]]
    return at_least_half(shared) and (not has_lists or any(has_vector(item, by_name=True) for item in items))


def _maps_to_hashes(value: dict[str, Value]) -> bool:
    """Return whether an object maps names to hashes, as imagededup writes them."""
    items = first_items(value.values())
    return all(type(item) is int for item in items) or (
        all(isinstance(item, str) and item.isalnum() for item in items) and len(set(map(len, items))) == 1
    )


def _is_encoded_dictionary(value: dict[str, Value]) -> bool:
    items = first_items(value.values())
    return len(items) > 1 and all(is_encoded("", item) for item in items) and not all(map(is_vector_key, value))


def _is_sparse_dictionary(value: dict[str, Value]) -> bool:
    """Return whether an object maps names to token weights.

    If the tokens are those names, it is more likely a graph.
    """
    items = first_items(value.values())
    return are_weights("", items) and not at_least_half(token in value for item in items for token in item)


def _candidates(
    path: Path, value: dict[str, Value], prefix: str, parents: list[dict[str, Value]]
) -> Iterator[_Candidate]:
    """Yield the values that may hold the rows, searching nested objects."""
    for key, item in list(value.items())[:MAX_KEYS]:
        if (
            is_records(item)
            or is_matrix(item)
            or are_encoded(key, item)
            or (isinstance(item, dict) and _is_dictionary(item))
        ):
            yield _Candidate(prefix + key, item, [value, *parents])
        elif isinstance(item, dict) and len(prefix) + len(key) < MAX_NAME_CHARS:
            yield from _candidates(path, unpack_matrices(path, item), f"{prefix}{key}.", [value, *parents])


def _item_locator(key: str) -> RowLocator:
    return lambda row: f"item {row}{f' of {quoted(key)}' * bool(key)} (counting from 0)"


class _Document(NamedTuple):
    """Finds the rows in a file that is a single JSON value."""

    path: Path
    options: ReadOptions

    def rows(self, value: Value, line: int) -> Records | Matrix:
        """Try each known layout in turn, from the most specific."""
        path, key = self.path, self.options.key
        if key is not None:
            return self._from_candidate(self._find_key(value, key))
        if is_vector(vector := convert_typed_arrays("", value)):
            return Matrix([vector], lambda _: f"line {line}")
        if isinstance(value, list):
            return _rows_of_list(path, value, _item_locator(""), self.options)
        if not isinstance(value, dict) or not value:
            raise InputError(f"{path} is JSON, but holds no rows.")
        _refuse_known_layouts(path, value)
        if self.options.as_bits and format_suffix(path) not in _LINE_SUFFIXES and _maps_to_hashes(value):
            return Records({"id": list(value), "bits": list(value.values())}, _item_locator(""), "id")
        if isinstance(value.get("data"), list) and is_list(value.get("columns")) and len(value) <= 3:
            return self._from_split(value)
        if value.keys() == {"name", "index", "data"} and is_list(value["index"]) and is_matrix(value["data"]):
            series = [[cell] for cell in value["data"]]
            return self._from_split({**value, "columns": [value["name"] or "vector"], "data": series})
        if has_schema(value):
            return self._from_candidate(_Candidate("data", value["data"], [value]))
        if _is_encoded_dictionary(value):
            return self._from_named_vectors(value, list(value.values()))
        if _is_sparse_dictionary(value):
            return self._from_named_vectors(value, [Weights(v) if type(v) is dict else v for v in value.values()])
        given, value = value, unpack_matrices(path, value)
        packed = [name for name in value if value[name] is not given[name]]
        found = list(_candidates(path, value, "", []))
        if _is_dictionary(value) and (rows := self._from_dictionary(value, is_certain=False)):
            return rows
        likely = [candidate for candidate in found if candidate.has_vectors]
        named = [candidate for candidate in likely if is_vector_key(candidate.key) or candidate.key in packed]
        if not likely and self._is_a_record(value, has_rows=bool(found)):
            return records_from_objects(path, [value], lambda _: f"line {line}")
        likely = named or likely or [candidate for candidate in found if candidate.key in _ROW_KEYS]
        if len(likely) == 1 and (named or likely[0].key.rpartition(".")[2] in _ROW_KEYS or _is_unambiguous(likely[0])):
            if len(found) > 1:
                note(f"{path}: the rows come from {quoted(likely[0].key)}. Choose otherwise with --key.")
            return self._from_candidate(likely[0])
        if all(map(is_list, value.values())) and len(set(map(len, value.values()))) == 1 and not found:
            return self._from_columns({name: as_list(cells) for name, cells in value.items()}, _item_locator(""))
        if found:
            keys = format_list(
                [f"{quoted(candidate.key)} ({len(candidate.value):,})" for candidate in likely or found], 12
            )
            raise InputError(f"{path} is JSON that may have rows under {keys}. Choose with --key.")
        keys = format_list([quoted(name) for name in value])
        raise InputError(f"{path} is JSON, but holds no vectors and no list of records. Its keys are {keys}.")

    def _is_a_record(self, value: dict[str, Value], *, has_rows: bool) -> bool:
        """Return whether the document is a single row, such as a query or the last shard."""
        if has_vector(value, by_name=True):
            return True
        if has_rows or all(map(is_list, value.values())):
            return False
        has_evidence = self.options.columns is not None or any(map(ID.fullmatch, value))
        return format_suffix(self.path) in _LINE_SUFFIXES or (has_evidence and has_vector(value))

    def _find_key(self, value: Value, key: str) -> _Candidate:
        """Follow the path that `--key` gives, such as `result.points` or `data[0]`."""
        parents: list[dict[str, Value]] = []
        rest = key.replace("[", ".").replace("]", "")
        while rest:
            step = rest if isinstance(value, dict) and rest in value else rest.partition(".")[0]
            if isinstance(value, dict) and step in value:
                value = unpack_matrices(self.path, value, step)
                parents, value = [value, *parents], value[step]
            elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
                parents, value = [], value[int(step)]
            else:
                held = format_list([quoted(name) for name in value], 12) if isinstance(value, dict) else "no keys"
                raise InputError(
                    f"{self.path} has no key {quoted(key)}. Where {quoted(step)} should be, it has {held}."
                )
            rest = rest[len(step) + 1 :]
        return _Candidate(key, value, parents)

    def _from_candidate(self, candidate: _Candidate) -> Records | Matrix:
        """Read a candidate's rows, together with sibling lists of the same length, such as ids."""
        key, value, parents = candidate
        if (
            isinstance(value, dict)
            and _is_dictionary(value)
            and (rows := self._from_dictionary(value, is_certain=True))
        ):
            return rows
        if not isinstance(value, list) or is_vector(value):
            return _Document(self.path, replace(self.options, key=None)).rows(value, 1)
        holds_encoded = self.options.kind != "strings" and not self.options.distance and are_encoded(key, value)
        rows = (
            Matrix(value, _item_locator(key))
            if holds_encoded
            else _rows_of_list(self.path, value, _item_locator(key), self.options)
        )
        if isinstance(rows, Records) and parents and has_schema(parents[0]) and value is parents[0]["data"]:
            return with_schema(rows, parents[0]["schema"])
        siblings = {
            name: as_list(cells)
            for parent in parents[::-1]
            for name, cells in parent.items()
            if is_list(cells)
            and len(cells) == len(value)
            and cells is not value
            and not is_matrix(cells)
            and name not in SHAPE_KEYS
        }
        if isinstance(rows, Matrix) and (siblings or holds_encoded):
            return self._from_columns({**siblings, key: value}, rows.locate)._replace(vectors=key)
        return rows

    def _from_columns(self, columns: dict[str, list[Value]], locate: RowLocator) -> Records:
        rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
        flat = objects_to_columns(self.path, rows, locate)
        labels = [name for name in LABEL_KEYS if name in flat] + [name for name in flat if name.endswith(".__id__")]
        return Records(flat, locate, labels[0] if labels else None)

    def _from_named_vectors(self, keys: Iterable[str], vectors: list[Value]) -> Records:
        names = list(keys)
        return Records({"id": names, "vector": vectors}, lambda row: f"key {quoted(names[row])}", "id")

    def _from_split(self, value: dict[str, Value]) -> Records:
        """Read pandas' orient="split"."""
        rows = records_from_arrays(
            self.path, value["data"], _item_locator("data"), list(map(str, as_list(value["columns"])))
        )
        index = as_list(value["index"]) if is_list(value.get("index")) else []
        return with_index(rows, index) if len(index) == len(value["data"]) else rows

    def _from_dictionary(self, value: dict[str, Value], *, is_certain: bool) -> Records | Matrix | None:
        """Read an object that maps names to rows or to columns. Return None if it is more likely settings than data."""
        names, items = list(value), list(value.values())
        first = first_items(items)

        def locate(row: int) -> str:
            return f"key {quoted(names[row])}"

        if is_vector(first[0]):
            has_ids = any(ID.fullmatch(name) and _is_integer_list(v) for name, v in value.items())
            is_same_size = len(first) == len(items) and len(set(map(len, first))) == 1
            if is_same_size and (has_ids or (len(names) <= _MAX_EDGE_COLUMNS and find_edge_ends(names))):
                return self._from_columns({name: as_list(v) for name, v in value.items()}, _item_locator(""))
            if self.options.kind != "points" and _is_adjacency_list(value):
                raise InputError(
                    f"{self.path} may list each node's neighbours. Write a graph as edges; else give --kind points."
                )
            if not self.options.transpose:
                note(f"{self.path}: each key names a row. If the keys name columns, give --transpose.")
            return Matrix(items, locate, names)
        is_flat = not any(isinstance(as_interval(cell), dict | list) for item in first for cell in item.values())
        has_vectors = any(map(has_vector, first))
        if not (is_certain or has_vectors or (is_flat and all(item.keys() == first[0].keys() for item in first))):
            return None
        if len(first) == len(items) and all(item.keys() == first[0].keys() for item in items):
            by_column, is_known = detect_orient(value)
            if not is_known and not self.options.transpose:
                taken = "columns" if by_column else "rows"
                note(f"{self.path}: the outer keys were taken to name the {taken}. Give --transpose otherwise.")
            if by_column:
                keys = list(first[0])
                columns = {name: [cells[key] for key in keys] for name, cells in value.items()}
                return with_index(self._from_columns(columns, lambda row: f"key {quoted(keys[row])}"), keys)
        return records_from_objects(self.path, items, locate, names)


def _is_adjacency_list(value: dict[str, Value]) -> bool:
    lists = filter(is_list, first_items(value.values()))
    return all(type(node) is int and str(node) in value for cells in lists for node in as_list(cells))


def _is_integer_list(value: Value) -> bool:
    return is_list(value) and all(type(cell) is int for cell in as_list(value))


def _is_unambiguous(candidate: _Candidate) -> bool:
    """Return whether the candidate clearly holds vectors, whatever its key is called."""
    items = first_items(candidate.value.values() if isinstance(candidate.value, dict) else candidate.value)
    return any(has_vector(item, by_name=True) for item in items) or (
        len(candidate.parents) == 1
        and isinstance(candidate.value, list)
        and (is_matrix(candidate.value) or are_encoded(candidate.key, candidate.value))
    )
