"""Where in a file's JSON the rows are. Without evidence of any, it stops."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lowdist.formats.common.text import format_suffix
from lowdist.formats.json_files import values as like
from lowdist.formats.json_files.packed import unpacked
from lowdist.formats.json_files.pandas_frames import has_schema, is_by_column, with_index, with_schema
from lowdist.formats.json_files.parsing import Parsed
from lowdist.formats.json_files.records import Matrix, Place, Records, are_encoded, columns_of, of_arrays, of_objects
from lowdist.formats.json_files.values import Value
from lowdist.formats.json_files.weights import are_weights
from lowdist.formats.json_files.wrappers import SHAPE_KEYS
from lowdist.formats.options import ReadOptions
from lowdist.inputs.tables.names import ID, named_ends
from lowdist.inputs.tables.positions import listed
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import note, quoted

LINE_SUFFIXES = (".jsonl", ".ndjson", ".jsonlines")
_USUAL_KEYS = ("data", "records", "rows", "items", "results", "points", "edges", "links")
_WIDEST_EDGE = 4


def find_rows(path: Path, parsed: Parsed, options: ReadOptions) -> Records | Matrix:
    values, lines = parsed
    if len(values) == 1:
        return _Document(path, options).rows(values[0], lines[0])

    def place(row: int) -> str:
        return f"line {lines[row]}"

    if options.key is not None:
        raise InputError(f"{path} has a record a line, so there is no --key to choose. Name a field with --columns.")
    if values and all(isinstance(value, dict) and len(value) == 1 for value in values):
        names, vectors = zip(*(next(iter(value.items())) for value in values), strict=True)
        if 2 * len(set(names)) > len(names) and like.is_matrix(arrays := like.with_typed_arrays("", list(vectors))):
            return Matrix(arrays, place, list(names))
    return _of_list(path, values, place, options)


def _of_list(path: Path, items: list[Value], place: Place, options: ReadOptions) -> Records | Matrix:
    if not (first := like.sample(items)):
        raise InputError(f"{path} has no rows.")
    if like.is_records(items):
        _refuse_by_name(path, first[0])
        return of_objects(path, items, place)
    if all(isinstance(item, str) for item in first) and (options.kind == "strings" or options.distance):
        return Records({"text": items}, place)
    if are_encoded("", items):
        return Records({"vector": items}, place)
    if not like.mostly(map(like.is_list, first)):
        raise InputError(f"{path} is JSON, but a list of single values, not of rows. For strings, give --distance.")
    lists = [item for item in first if isinstance(item, list)]
    has_header = all(isinstance(cell, str) for cell in like.as_list(first[0])) if like.is_list(first[0]) else False
    if options.header or (options.header is None and has_header and len(first) > 1 and _has_number(first[1])):
        names = list(map(str, like.as_list(items[0]))) if like.is_list(items[0]) else []
        return of_arrays(path, items[1:], lambda row: place(row + 1), names)
    is_mixed = 2 * sum(
        any(isinstance(cell, str | bytes | dict) or like.is_list(cell) for cell in item) for item in lists
    ) > len(first)
    may_be_edges = options.kind != "points" and len(lists) == len(first) and 2 <= len(lists[0]) <= _WIDEST_EDGE
    may_be_edges = may_be_edges and len(items) != len(lists[0]) and len(set(map(len, lists))) == 1
    if is_mixed or (may_be_edges and all(type(cell) is int for item in lists for cell in item[:2])):
        return of_arrays(path, items, place)
    return Matrix(items, place)


def _has_number(item: Value) -> bool:
    return like.is_list(item) and any(like.is_number(cell) or like.is_vector(cell) for cell in like.as_list(item))


def _refuse_by_name(path: Path, value: Value) -> None:
    keys = value.keys() if isinstance(value, dict) else set()
    if "type" in keys and value["type"] in ("FeatureCollection", "Feature", "Topology") and len(keys) > 1:
        raise InputError(f"{path} is GeoJSON or TopoJSON. Export its coordinates as CSV.")
    if {"nbformat", "cells"} <= keys:
        raise InputError(f"{path} is a Jupyter notebook, not data.")
    edges = next((key for key in ("links", "edges", "adjacency") if key in keys), None)
    if edges and "nodes" in keys and like.is_list(value[edges]):
        advice = "Write it as GraphML" if edges == "adjacency" else f"Give --key {edges} for its edges alone"
        raise InputError(f"{path} is a graph in node-link JSON, as NetworkX and D3 write it. {advice}.")


class _Candidate(NamedTuple):
    key: str
    value: Value
    parents: list[dict[str, Value]]

    @property
    def has_vectors(self) -> bool:
        items = list(self.value.values()) if isinstance(self.value, dict) else self.value
        return like.is_matrix(items) or are_encoded(self.key, items) or any(map(like.has_vector, like.sample(items)))


def _is_dictionary(value: dict[str, Value]) -> bool:
    """Of vectors or of records, by name."""
    items = like.sample(value.values())
    if all(map(like.is_vector, items)):
        return bool(items) and not all(map(like.names_a_vector, value))
    if not all(isinstance(item, dict) for item in items):
        return False
    has_lists = any(like.is_records(v) or like.is_matrix(v) for item in items for _, v in like.fields(item))
    shared = [bool(item.keys() & items[0].keys()) for item in items[1:]]
    return like.mostly(shared) and (not has_lists or any(like.has_vector(item, by_name=True) for item in items))


def _is_encoded_dictionary(value: dict[str, Value]) -> bool:
    items = like.sample(value.values())
    return (
        len(items) > 1 and all(like.is_encoded("", item) for item in items) and not all(map(like.names_a_vector, value))
    )


def _is_sparse_dictionary(value: dict[str, Value]) -> bool:
    """If its tokens are its own names, it is more likely a graph."""
    items = like.sample(value.values())
    return are_weights("", items) and not like.mostly(token in value for item in items for token in item)


def _candidates(
    path: Path, value: dict[str, Value], prefix: str, parents: list[dict[str, Value]]
) -> Iterator[_Candidate]:
    for key, item in list(value.items())[: like.MOST_WALKED]:
        if (
            like.is_records(item)
            or like.is_matrix(item)
            or are_encoded(key, item)
            or (isinstance(item, dict) and _is_dictionary(item))
        ):
            yield _Candidate(prefix + key, item, [value, *parents])
        elif isinstance(item, dict) and len(prefix) + len(key) < like.LONGEST_NAME:
            yield from _candidates(path, unpacked(path, item), f"{prefix}{key}.", [value, *parents])


def _counted(key: str) -> Place:
    return lambda row: f"item {row}{f' of {quoted(key)}' * bool(key)} (counting from 0)"


class _Document(NamedTuple):
    """A file of one value."""

    path: Path
    options: ReadOptions

    def rows(self, value: Value, line: int) -> Records | Matrix:
        path, key = self.path, self.options.key
        if key is not None:
            return self._of_candidate(self._under(value, key))
        if like.is_vector(vector := like.with_typed_arrays("", value)):
            return Matrix([vector], lambda _: f"line {line}")
        if isinstance(value, list):
            return _of_list(path, value, _counted(""), self.options)
        if not isinstance(value, dict) or not value:
            raise InputError(f"{path} is JSON, but holds no rows.")
        _refuse_by_name(path, value)
        if isinstance(value.get("data"), list) and like.is_list(value.get("columns")) and len(value) <= 3:
            return self._of_split(value)
        if value.keys() == {"name", "index", "data"} and like.is_list(value["index"]) and like.is_matrix(value["data"]):
            series = [[cell] for cell in value["data"]]
            return self._of_split({**value, "columns": [value["name"] or "vector"], "data": series})
        if has_schema(value):
            return self._of_candidate(_Candidate("data", value["data"], [value]))
        if _is_encoded_dictionary(value):
            return self._by_name(value, list(value.values()))
        if _is_sparse_dictionary(value):
            return self._by_name(value, [like.Weights(v) if type(v) is dict else v for v in value.values()])
        given, value = value, unpacked(path, value)
        packed = [name for name in value if value[name] is not given[name]]
        found = list(_candidates(path, value, "", []))
        if _is_dictionary(value) and (rows := self._of_dictionary(value, is_sure=False)):
            return rows
        likely = [candidate for candidate in found if candidate.has_vectors]
        named = [candidate for candidate in likely if like.names_a_vector(candidate.key) or candidate.key in packed]
        if not likely and self._is_a_record(value, has_rows=bool(found)):
            return of_objects(path, [value], lambda _: f"line {line}")
        likely = named or likely or [candidate for candidate in found if candidate.key in _USUAL_KEYS]
        if len(likely) == 1 and (named or likely[0].key.rpartition(".")[2] in _USUAL_KEYS or _is_plain(likely[0])):
            if len(found) > 1:
                note(f"{path}: the rows come from {quoted(likely[0].key)}. Choose otherwise with --key.")
            return self._of_candidate(likely[0])
        if all(map(like.is_list, value.values())) and len(set(map(len, value.values()))) == 1 and not found:
            return self._of_columns({name: like.as_list(cells) for name, cells in value.items()}, _counted(""))
        if found:
            keys = listed([f"{quoted(candidate.key)} ({len(candidate.value):,})" for candidate in likely or found], 12)
            raise InputError(f"{path} is JSON that may have rows under {keys}. Choose with --key.")
        keys = listed([quoted(name) for name in value])
        raise InputError(f"{path} is JSON, but holds no vectors and no list of records. Its keys are {keys}.")

    def _is_a_record(self, value: dict[str, Value], *, has_rows: bool) -> bool:
        """One row alone, such as a query or the last shard."""
        if like.has_vector(value, by_name=True):
            return True
        if has_rows or all(map(like.is_list, value.values())):
            return False
        is_vouched_for = self.options.columns is not None or any(map(ID.fullmatch, value))
        return format_suffix(self.path) in LINE_SUFFIXES or (is_vouched_for and like.has_vector(value))

    def _under(self, value: Value, key: str) -> _Candidate:
        parents: list[dict[str, Value]] = []
        rest = key.replace("[", ".").replace("]", "")
        while rest:
            step = rest if isinstance(value, dict) and rest in value else rest.partition(".")[0]
            if isinstance(value, dict) and step in value:
                value = unpacked(self.path, value, step)
                parents, value = [value, *parents], value[step]
            elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
                parents, value = [], value[int(step)]
            else:
                held = listed([quoted(name) for name in value], 12) if isinstance(value, dict) else "no keys"
                raise InputError(
                    f"{self.path} has no key {quoted(key)}. Where {quoted(step)} should be, it has {held}."
                )
            rest = rest[len(step) + 1 :]
        return _Candidate(key, value, parents)

    def _of_candidate(self, candidate: _Candidate) -> Records | Matrix:
        key, value, parents = candidate
        if isinstance(value, dict) and _is_dictionary(value) and (rows := self._of_dictionary(value, is_sure=True)):
            return rows
        if not isinstance(value, list) or like.is_vector(value):
            return _Document(self.path, replace(self.options, key=None)).rows(value, 1)
        is_encoded = self.options.kind != "strings" and not self.options.distance and are_encoded(key, value)
        rows = Matrix(value, _counted(key)) if is_encoded else _of_list(self.path, value, _counted(key), self.options)
        if isinstance(rows, Records) and parents and has_schema(parents[0]) and value is parents[0]["data"]:
            return with_schema(rows, parents[0]["schema"])
        beside = {
            name: like.as_list(cells)
            for parent in parents[::-1]
            for name, cells in parent.items()
            if like.is_list(cells)
            and len(cells) == len(value)
            and cells is not value
            and not like.is_matrix(cells)
            and name not in SHAPE_KEYS
        }
        if isinstance(rows, Matrix) and (beside or is_encoded):
            return self._of_columns({**beside, key: value}, rows.place)._replace(vectors=key)
        return rows

    def _of_columns(self, columns: dict[str, list[Value]], place: Place) -> Records:
        rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
        flat = columns_of(self.path, rows, place)
        labels = [name for name in like.LABEL_KEYS if name in flat] + [
            name for name in flat if name.endswith(".__id__")
        ]
        return Records(flat, place, labels[0] if labels else None)

    def _by_name(self, keys: Iterable[str], vectors: list[Value]) -> Records:
        names = list(keys)
        return Records({"id": names, "vector": vectors}, lambda row: f"key {quoted(names[row])}", "id")

    def _of_split(self, value: dict[str, Value]) -> Records:
        """pandas' orient="split"."""
        rows = of_arrays(self.path, value["data"], _counted("data"), list(map(str, like.as_list(value["columns"]))))
        index = like.as_list(value["index"]) if like.is_list(value.get("index")) else []
        return with_index(rows, index) if len(index) == len(value["data"]) else rows

    def _of_dictionary(self, value: dict[str, Value], *, is_sure: bool) -> Records | Matrix | None:
        """None if it is more likely settings than data."""
        names, items = list(value), list(value.values())
        first = like.sample(items)

        def place(row: int) -> str:
            return f"key {quoted(names[row])}"

        if like.is_vector(first[0]):
            has_ids = any(ID.fullmatch(name) and _are_whole(v) for name, v in value.items())
            is_even = len(first) == len(items) and len(set(map(len, first))) == 1
            if is_even and (has_ids or (len(names) <= _WIDEST_EDGE and named_ends(names))):
                return self._of_columns({name: like.as_list(v) for name, v in value.items()}, _counted(""))
            if self.options.kind != "points" and _are_neighbours(value):
                raise InputError(
                    f"{self.path} may list each node's neighbours. Write a graph as edges; else give --kind points."
                )
            if not self.options.transpose:
                note(f"{self.path}: each key names a row. If the keys name columns, give --transpose.")
            return Matrix(items, place, names)
        is_flat = not any(isinstance(like.as_interval(cell), dict | list) for item in first for cell in item.values())
        has_vectors = any(map(like.has_vector, first))
        if not (is_sure or has_vectors or (is_flat and all(item.keys() == first[0].keys() for item in first))):
            return None
        if len(first) == len(items) and all(item.keys() == first[0].keys() for item in items):
            by_column, is_known = is_by_column(value)
            if not is_known and not self.options.transpose:
                taken = "columns" if by_column else "rows"
                note(f"{self.path}: the outer keys were taken to name the {taken}. Give --transpose otherwise.")
            if by_column:
                keys = list(first[0])
                columns = {name: [cells[key] for key in keys] for name, cells in value.items()}
                return with_index(self._of_columns(columns, lambda row: f"key {quoted(keys[row])}"), keys)
        return of_objects(self.path, items, place, names)


def _are_neighbours(value: dict[str, Value]) -> bool:
    lists = filter(like.is_list, like.sample(value.values()))
    return all(type(node) is int and str(node) in value for cells in lists for node in like.as_list(cells))


def _are_whole(value: Value) -> bool:
    return like.is_list(value) and all(type(cell) is int for cell in like.as_list(value))


def _is_plain(candidate: _Candidate) -> bool:
    """Its vectors need no name to vouch for the key that they are under."""
    items = like.sample(candidate.value.values() if isinstance(candidate.value, dict) else candidate.value)
    return any(like.has_vector(item, by_name=True) for item in items) or (
        len(candidate.parents) == 1
        and isinstance(candidate.value, list)
        and (like.is_matrix(candidate.value) or are_encoded(candidate.key, candidate.value))
    )
