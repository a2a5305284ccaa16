"""The reader of the format `json`, and the `TypedTable` through which its records get their meaning."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from lowdist.formats.common.arrays import select_columns
from lowdist.formats.common.text import TextFile
from lowdist.formats.json_files.layouts import find_rows
from lowdist.formats.json_files.parsing import parse
from lowdist.formats.json_files.records import Matrix, Records, RowLocator
from lowdist.formats.json_files.values import (
    MIN_UNNAMED_DIM,
    Buffer,
    Interval,
    Value,
    Weights,
    as_list,
    at_least_half,
    first_items,
    is_encoded,
    is_list,
    is_sparse,
    is_vector,
    is_vector_key,
    to_python,
)
from lowdist.formats.json_files.vectors import flatten_tensor, vector_rows, weight_rows
from lowdist.formats.options import Content, Lines, ReadOptions, SourceTable, Vectors
from lowdist.formats.tables.content import TypedTable, interpret_table
from lowdist.formats.tables.sheet_edges import named_arcs
from lowdist.inputs.graphs.arcs import Arcs
from lowdist.inputs.rounding import may_be_rounded, note_rounded
from lowdist.inputs.tables.arrow import arrow_head, arrow_rows
from lowdist.inputs.tables.column_names import METADATA, is_row_label_name, is_vector_name
from lowdist.inputs.tables.encoded_vectors import detect_encoding
from lowdist.inputs.tables.head import HEAD_ROWS, CellType, Column, TableHead, describe_column
from lowdist.inputs.tables.pair_roles import PairRoles
from lowdist.inputs.tables.point_roles import PointRoles
from lowdist.inputs.tables.validation import RowValidator, ValidRows, kept_labels
from lowdist.inputs.tables.vector_cells import refuse_multivectors
from lowdist.inputs.types import ArrowColumn, ArrowTable
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import note
from lowdist.runtime.progress import task

# JSON starts with an object, a list of objects or lists, or a list of names and then numbers. A bare list of numbers
# does not count, because it may be a table's first cell.
_STRING, _NUMBER = r'"(\\.|[^"\\\n])*"', r"-?\d[-+.\deE]*"
START = (
    rf"\x1e?(\[\s*)*\{{\s*{_STRING}\s*:|\[\s*\[\s*([\"\[]|{_NUMBER}\s*[,\]])"
    rf"|\[\s*({_STRING}\s*,\s*)+(\[|{_NUMBER}\s*[,\]])"
)

# pandas writes a date as milliseconds since 1970, and recognizes it on reading by such a name.
_DATE_NAME = re.compile(r"(?i).*(_at|_time)_*|(.*\.)?(timestamp.*|modified|date|datetime)|(?-i:.*[a-z]At)")
_SAMPLE_CELLS = 20  # Lists or objects that are inspected for numbers in an unsupported form.
_MIN_FIELDS = 3  # For an object of numbers to count as a vector.
_MILLISECONDS = range(10**11, 10**13)  # From 1973 to 2286.


def read_json(path: Path, options: ReadOptions) -> Content:
    try:
        return _read(path, options)
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. Split it, or save it as Parquet or .npy.") from None


def _read(path: Path, options: ReadOptions) -> Content:
    with task(f"Reading {path.name}"):
        rows = find_rows(path, parsed := parse(path, options.encoding), options)
    starts = parsed.lines
    del parsed
    if isinstance(rows, Matrix):
        return _read_matrix(path, rows, options)
    # Accept jq's spelling, as in data[].embedding.
    if isinstance(options.columns, str) and options.columns not in rows.columns:
        options = replace(options, columns=re.sub(r"\[0?\]", "", options.columns))
    table = JsonTable(path, _with_buffer_data(rows, options), options)
    content = interpret_table(table, options)
    if not isinstance(content, Vectors) or not content.table:
        return content
    count = len(next(iter(rows.columns.values())))
    source = content.table._replace(lines=partial(_lines, path, options.encoding, starts, rows.locate, count))
    return content._replace(names=table.tokens or content.names, table=source)


def _lines(path: Path, encoding: str | None, starts: list[int], locate: RowLocator, count: int) -> Lines | None:
    """Return the file's lines, if its rows are exactly those."""
    lines = [line for _, line in TextFile(path, encoding).numbered()]
    is_same = len(lines) == count and [f"line {start}" for start in starts] == list(map(locate, range(count)))
    return Lines(".jsonl", [], lines) if is_same else None


def _with_buffer_data(rows: Records, options: ReadOptions) -> Records:
    """Add a Buffer's bytes as a column of numbers from 0 to 255, if `--columns` asks for its "data" field."""
    chosen = [options.columns] if isinstance(options.columns, str) else list(options.columns or ())
    name = str(chosen[0]) if len(chosen) == 1 else ""
    cells = rows.columns.get(name.removesuffix(".data"), ()) if name not in rows.columns else ()
    if not any(isinstance(cell, Buffer) for cell in cells):
        return rows
    return rows._replace(columns={**rows.columns, name: [list(c) if isinstance(c, Buffer) else c for c in cells]})


def _read_matrix(path: Path, matrix: Matrix, options: ReadOptions) -> Content:
    rows, kept = vector_rows(matrix.vectors, "the vector", RowValidator(str(path), options.skip_invalid, matrix.locate))
    labels = matrix.labels and [_cell_text(label) or "" for label in matrix.labels]
    if kept is not None:
        labels = kept_labels(labels, kept)
    vectors = select_columns(path, rows, options)
    return vectors._replace(labels=vectors.labels or labels)


class JsonTable(TypedTable):
    """JSON records as a table with typed columns."""

    def __init__(self, path: Path, records: Records, options: ReadOptions) -> None:
        self._path, self._records, self._options = path, records, options
        self._keys, self._cells = list(records.columns), list(records.columns.values())
        self._names = [_escape_surrogates(name) if records.is_named else "" for name in self._keys]
        self.tokens: list[str] | None = None  # The token of each column, once token weights have been read.
        if not self._cells or not self._cells[0]:
            raise InputError(f"{path} has no rows.")

    @cached_property
    def _dense(self) -> list[int]:
        """The columns of dense vectors. Tensors count only if there are no plain vectors."""
        found = [c for c, cells in enumerate(self._cells) if _holds_vectors(self._keys[c], cells)]
        return found or [c for c, cells in enumerate(self._cells) if at_least_half(map(_is_tensor, first_items(cells)))]

    @cached_property
    def _encoded(self) -> list[int]:
        return [c for c, cells in enumerate(self._cells) if is_encoded(self._keys[c], cells[0])]

    @cached_property
    def head(self) -> TableHead:
        columns = list(map(self._column, range(len(self._cells))))
        if self._options.columns is None and self._options.kind in (None, "points"):
            columns = _prefer_vector_object(columns)
        return TableHead(str(self._path), columns, self._records.is_named)

    def _column(self, at: int) -> Column:
        import pyarrow as pa

        name, cells = self._names[at], self._cells[at]
        first = first_items(cells)
        are_sparse = at_least_half(is_sparse(cell) or isinstance(cell, Weights) for cell in first)
        if at in self._dense or (are_sparse and not self._dense):
            return Column(name, CellType.VECTORS)
        if not first or at_least_half(is_list(cell) or isinstance(cell, dict) for cell in first):
            encoding = (
                None if self._dense else detect_encoding(name, [_cell_text(cell) for cell in first[:_SAMPLE_CELLS]])
            )
            return Column(name, CellType.OTHER, encoding=encoding and encoding._replace(is_decodable=False))
        is_index = self._keys[at] == self._records.label
        if isinstance(first[0], Interval):
            return Column(name, CellType.TEXT, [_cell_text(cell) or "" for cell in cells[:HEAD_ROWS]], is_index)
        is_beside = bool(self._dense or self._encoded) and not is_index and at not in self._encoded
        if is_beside and len(cells) > 1 and cells.count(first[0]) == len(cells):
            return Column(
                name, CellType.OTHER if isinstance(first[0], str) else CellType.REAL
            )  # A constant beside the vectors, such as the model's name, gives no labels.
        start = cells[:HEAD_ROWS] if any(cell is not None for cell in cells[:HEAD_ROWS]) else first
        column = arrow_head(pa.table([_to_arrow(start)], [name]), str(self._path)).columns[0]
        if (column.encoding or column.holds is CellType.VECTORS) and self._is_beside_vectors(at):
            return Column(name, CellType.OTHER)
        if column.holds is CellType.VECTORS:
            return column
        if self._keys[at] in self._records.non_numeric:
            return column._replace(
                holds=CellType.TEXT, cells=[_cell_text(cell) or "" for cell in start], is_index=is_index
            )
        is_date = _DATE_NAME.fullmatch(name) and all(type(cell) is int and cell in _MILLISECONDS for cell in first)
        return Column(name, CellType.OTHER) if is_date and not is_index else column._replace(is_index=is_index)

    def _is_beside_vectors(self, column: int) -> bool:
        """Return whether the layout puts the vectors in another column, so that this one is a copy or unrelated."""
        return self._records.vectors not in (None, self._keys[column]) and self._options.columns is None

    def points(self, roles: PointRoles) -> tuple[ValidRows, list[str] | None, SourceTable]:
        features = roles.features
        validator = RowValidator(str(self._path), self._options.skip_invalid, self._records.locate)
        cells, names = self._cells[features[0]], self.head.names
        subject = f"the vector in {describe_column(features[0], names)}"
        if len(features) == 1 and any(isinstance(cell, Weights) for cell in cells):
            valid, tokens = weight_rows(cells, subject, validator)
            self.tokens = tokens and list(map(_escape_surrogates, tokens))
        elif len(features) == 1 and at_least_half(map(_is_tensor, first_items(cells))):
            valid = vector_rows(self._flatten_tensors(features[0]), subject, validator)
        elif len(features) == 1 and any(map(is_list, cells)):
            valid = vector_rows(cells, subject, validator)
        else:
            valid = self._scalar_rows(features, validator)
        return valid, *self._labels_and_source(roles)

    def first_cells(self, column: int) -> list[Value]:
        return self._cells[column][:HEAD_ROWS]

    def cells(self, roles: PointRoles) -> tuple[list[Value], RowValidator, list[str] | None, SourceTable]:
        validator = RowValidator(str(self._path), self._options.skip_invalid, self._records.locate)
        return self._cells[roles.features[0]], validator, *self._labels_and_source(roles)

    def _labels_and_source(self, roles: PointRoles) -> tuple[list[str] | None, SourceTable]:
        label, features = roles
        holds_vectors = self.head.columns[features[0]].holds is CellType.VECTORS
        vector_column = self._names[features[0]].rpartition(".")[2] if holds_vectors else None
        was_given = self._options.label is not None or (label is not None and self.head.columns[label].is_index)
        source = SourceTable(self._path, self._names, features, label, was_given, self._fetch, vector_column)
        return None if label is None else self.texts([label])[0], source

    def _flatten_tensors(self, column: int) -> list[Value]:
        name, cells = describe_column(column, self.head.names), list(map(flatten_tensor, self._cells[column]))
        counts = [len(cell) if is_list(cell) else 0 for cell in self._cells[column]]
        refuse_multivectors(np.array(counts), name, str(self._path))
        note(f"{self._path}: each tensor in {name} was flattened into one row.")
        return cells

    def _scalar_rows(self, features: list[int], validator: RowValidator) -> ValidRows:
        import pyarrow as pa

        columns, chosen = [], [self.head.columns[c] for c in features]
        for at, c in enumerate(features):
            cells = self._cells[c]
            if chosen[at].holds is not CellType.VECTORS and any(isinstance(cell, int | float) for cell in cells):
                # A stray word becomes null, so that the error names its row.
                cells = [float(x) if isinstance(x, int | float) and abs(x) < 1e308 else None for x in cells]
                chosen[at] = Column(chosen[at].name, CellType.REAL)
            columns.append(_to_arrow(cells))
        table = pa.table(columns, [_escape_surrogates(self._keys[c]) for c in features])
        valid = arrow_rows(table, self.head._replace(columns=chosen), list(range(len(features))), validator)
        if chosen[0].holds is not CellType.VECTORS and may_be_rounded(valid.rows):
            note_rounded((self._cells[c] for c in features), validator.source)
        return valid

    def _fetch(self, columns: Sequence[int]) -> Iterator[ArrowTable]:
        import pyarrow as pa

        yield pa.table([_to_arrow(self._cells[c]) for c in columns], [self._names[c] for c in columns])

    def texts(self, columns: list[int]) -> list[list[str]]:
        return [[_cell_text(cell) or "" for cell in self._cells[c]] for c in columns]

    def arcs(self, pairs: PairRoles) -> Arcs:
        import pyarrow as pa

        first, second = (pa.chunked_array([texts], pa.string()) for texts in self.texts([pairs.first, pairs.second]))
        lengths = None
        if pairs.length is not None:
            lengths = self._scalar_rows([pairs.length], RowValidator(str(self._path), None, self._records.locate)).rows[
                :, 0
            ]
        return named_arcs(first, second, lengths, self._path, self._records.locate)


def _holds_vectors(name: str, cells: list[Value]) -> bool:
    """Return whether a column holds vectors. Integer lists of varying length are tags or tokens."""
    first = first_items(cells)
    vectors = list(filter(is_vector, first))
    if not vectors or is_vector_key(name):
        return bool(vectors)
    is_same_size = 2 * Counter(map(len, vectors)).most_common(1)[0][1] > len(vectors) or len(vectors) <= 2
    is_real = any(type(number) is float for vector in vectors[:10] for number in as_list(vector))
    is_common = 2 * sum(map(is_list, cells)) >= len(cells) and 2 * len(vectors) >= len(first)
    return (is_same_size and is_common) or (is_real and (is_common or len(vectors[0]) > 4))


def _prefer_vector_object(columns: list[Column]) -> list[Column]:
    """If one object of numbers is named like a vector, keep the numbers outside it from being features."""
    parents = [column.name.rpartition(".")[0] for column in columns]
    named = {parent for parent in set(parents) if is_vector_name(parent.rpartition(".")[2])}
    minimum = _MIN_FIELDS if named else 2
    named = named or _short_arrays(columns)
    inside = [column for column, parent in zip(columns, parents, strict=True) if parent in named]
    if len(named) != 1 or len(inside) < minimum or not all(column.is_numeric for column in inside):
        return columns
    return [
        column._replace(holds=CellType.OTHER)
        if column.is_numeric and parent not in named and not (column.is_index or is_row_label_name(column.name))
        else column
        for column, parent in zip(columns, parents, strict=True)
    ]


def _short_arrays(columns: list[Column]) -> set[str]:
    """Return the objects with the keys 0, 1 and so on, if all other numbers are metadata such as times or counts."""
    keys: dict[str, list[str]] = {}
    for column in columns:
        if column.is_numeric and not (
            column.is_index or is_row_label_name(column.name) or METADATA.fullmatch(column.name)
        ):
            parent, _, key = column.name.rpartition(".")
            keys.setdefault(parent, []).append(key)
    are_arrays = all(parent and found == list(map(str, range(len(found)))) for parent, found in keys.items())
    return set(keys) if are_arrays else set()


def _is_tensor(cell: Value) -> bool:
    """Return whether a cell is a list of vectors, at any depth. Short vectors are more likely a shape's corners."""
    if not (isinstance(cell, list) and cell and is_list(cell[0])):
        return False
    return _is_tensor(cell[0]) or (is_vector(cell[0]) and len(cell[0]) >= MIN_UNNAMED_DIM)


def _escape_surrogates(text: str) -> str:
    """Escape lone surrogates, which JSON can hold and UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _cell_text(cell: Value) -> str | None:
    if cell is None:
        return None
    if isinstance(cell, str | bytes):
        return cell.hex() if isinstance(cell, bytes) else _escape_surrogates(cell)
    return _escape_surrogates(json.dumps(to_python(cell), ensure_ascii=False, default=bytes.hex))


def _to_arrow(cells: list[Value]) -> ArrowColumn:
    """Convert cells to the Arrow type that they share, if that changes none of them, and otherwise to text."""
    import pyarrow as pa

    kinds = set(map(type, cells)) - {type(None)}
    if not kinds & {str, Interval, Weights} and (len(kinds) == 1 or bool not in kinds):
        values = cells if kinds <= {int, float, bool} else list(map(to_python, cells))
        for kind in (None, pa.uint64()) if kinds == {int} else (None,):
            with suppress(pa.ArrowException, OverflowError, UnicodeError):
                return pa.array(values, kind)
    return pa.array(list(map(_cell_text, cells)), pa.string())
