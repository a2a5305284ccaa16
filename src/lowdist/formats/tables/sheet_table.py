"""Reading a sheet: inferring the types of its columns, so that it can be interpreted like any other table."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice

from lowdist.formats.common.csv_dialect import HEAD_ROWS, PaddedCell
from lowdist.formats.common.formula_guard import GUARDED_LABEL, coordinate_names, unescape_formula
from lowdist.formats.common.numerals import infer_column_type, is_word
from lowdist.formats.options import Content, SourceTable
from lowdist.formats.tables.bit_columns import find_bit_table
from lowdist.formats.tables.content import TypedTable, interpret_table
from lowdist.formats.tables.sheet import ColumnPlan, Sheet, TableStart, TextColumn, filled_width
from lowdist.formats.tables.sheet_distances import looks_like_distances, read_distance_sheet
from lowdist.formats.tables.sheet_edges import find_edge_table, is_networkx_edge_list, read_arcs, read_networkx_arcs
from lowdist.formats.tables.sheet_points import find_point_table, refuse_misparsed, refuse_prose, text_columns
from lowdist.inputs.graphs.arcs import Arcs
from lowdist.inputs.rounding import may_be_rounded, note_rounded
from lowdist.inputs.tables.column_names import find_edge_ends, is_vector_name
from lowdist.inputs.tables.column_types import detect_vectors, may_hold_ids
from lowdist.inputs.tables.head import CellType, Column, TableHead, describe_column
from lowdist.inputs.tables.pair_roles import PairRoles, holds_pairs
from lowdist.inputs.tables.point_roles import PointRoles
from lowdist.inputs.tables.validation import RowValidator, ValidRows
from lowdist.inputs.tables.vector_cells import vector_column_rows
from lowdist.inputs.tables.vector_text import are_vectors
from lowdist.inputs.types import ArrowColumn, ArrowTable
from lowdist.runtime.errors import InputError

_INTEGER_OR_EMPTY = re.compile(r"[-+]?[0-9]+(\.0)?|")


def interpret_sheet(sheet: Sheet, *, is_plain_text: bool = False, is_blank_delimited: bool = False) -> Content:
    """Read a sheet as points, edges, distances or strings.

    A matrix of distances and NetworkX's edge list are recognised here, from the layout of the cells. Everything else is
    decided by `interpret_table`, from the types of the columns.
    """
    table, options = SheetTable(sheet, is_plain_text, is_blank_delimited), sheet.options
    if options.kind in ("points", "strings") or (options.kind is None and options.distance):
        return interpret_table(table, options)
    if options.kind != "distances" and is_networkx_edge_list(sheet):
        return read_networkx_arcs(sheet)
    if options.kind in ("graph", "tree"):
        unnamed = options.columns is None and options.length is None and not find_edge_ends(sheet.head[0].cells)
        if unnamed and len(sheet.head[-1].cells) > 3:
            with suppress(InputError):  # If it is not an adjacency matrix, the error for edges is more useful.
                return read_distance_sheet(sheet)
    elif (options.columns is None and looks_like_distances(sheet)) or (
        options.kind == "distances" and not holds_pairs(table.pair_head, options, is_edge_list=table.is_edge_list)
    ):
        return read_distance_sheet(sheet)
    return interpret_table(table, options)


def table_start(sheet: Sheet) -> TableStart:
    """Find the header and the first rows of a table of points, or of bits if those are wanted."""
    return (sheet.options.as_bits and find_bit_table(sheet)) or find_point_table(sheet)


class SheetTable(TypedTable):
    """A `TypedTable` whose types are inferred from the first text cells of a sheet."""

    def __init__(self, sheet: Sheet, is_plain_text: bool, is_blank_delimited: bool) -> None:
        self._sheet, self.is_plain_text, self._is_blank_delimited = sheet, is_plain_text, is_blank_delimited

    @property
    def is_edge_list(self) -> bool:  # type: ignore[override]
        return self.is_plain_text or (self._is_blank_delimited and not self.pair_head.is_named)

    @cached_property
    def _point_table(self) -> TableStart:
        return table_start(self._sheet)

    @cached_property
    def _edge_table(self) -> TableStart:
        return find_edge_table(self._sheet)

    @cached_property
    def head(self) -> TableHead:
        return self._infer_types(self._point_table)

    @cached_property
    def pair_head(self) -> TableHead:
        return self._infer_types(self._edge_table)

    def _infer_types(self, table: TableStart) -> TableHead:
        names, body, width = table
        if names and names[0] == GUARDED_LABEL:
            names = [unescape_formula(name.exact if isinstance(name, PaddedCell) else name) for name in names]
        rows = [row for row in body if len(row.cells) >= width] or body
        text, columns = text_columns(rows, width), []
        filled = max(map(filled_width, body))  # The last columns may have a name and no cells.
        for c, name in enumerate(names or [""] * width):
            cells = [row.cells[c] if c < len(row.cells) else "" for row in rows]
            if (late := self._vectors_after_head(table, c, cells)) is not None:
                columns.append(late)
            elif c >= filled:
                columns.append(Column(name, CellType.OTHER))
            elif c in text:
                columns.append(detect_vectors(Column(name, CellType.TEXT, cells), cells))
            elif are_vectors(name, cells):
                columns.append(Column(name, CellType.VECTORS))
            elif may_hold_ids(c, name) and all(map(_INTEGER_OR_EMPTY.fullmatch, cells)):
                columns.append(Column(name, CellType.INTEGER, cells))
            else:
                columns.append(Column(name, CellType.REAL, cells if may_hold_ids(c, name) else ()))
        return TableHead(str(self._sheet.path), columns, names is not None)

    def _vectors_after_head(self, table: TableStart, column: int, first: list[str]) -> Column | None:
        """Look further down a column that is empty in the head. That is slow, so its name has to suggest vectors."""
        name = table.names[column] if table.names else ""
        if not self._sheet.is_large or any(first) or not is_vector_name(name):
            return None
        rows = (row for row in self._sheet.rows() if row.line > table.body[-1].line and column < len(row.cells))
        cells = list(islice(filter(None, (row.cells[column] for row in rows)), HEAD_ROWS))
        return detect_vectors(Column(name, CellType.TEXT, cells), cells) if any(map(is_word, cells)) else None

    def _plan(self, numbers: Sequence[int], texts: Sequence[int]) -> ColumnPlan:
        names, body, width = self._point_table
        return ColumnPlan(body[0].line, width, names, numbers, texts)

    def points(self, roles: PointRoles) -> tuple[ValidRows, list[str] | None, SourceTable]:
        sheet, (label, features), names = self._sheet, roles, self.head.names
        if self.is_plain_text:
            refuse_prose(sheet, self._point_table)
        refuse_misparsed(self.head, roles, sheet.options, is_plain_text=self.is_plain_text)
        is_vector = self.head.columns[features[0]].holds is CellType.VECTORS
        label_columns = [] if label is None else [label]
        plan = self._plan([], label_columns + features) if is_vector else self._plan(features, label_columns)
        numbers, texts = sheet.extract(plan)
        sieve = RowValidator(str(sheet.path), sheet.options.skip_invalid, partial(sheet.line_of, plan))
        if is_vector:
            valid = vector_column_rows(_as_arrow(texts[-1]), describe_column(features[0], names), sieve)
        elif sheet.options.skip_invalid:
            valid = sieve.finite(numbers, lambda at: describe_column(features[at], names))
        else:
            valid = ValidRows(numbers)
        if may_be_rounded(numbers):
            large = [c for at, c in enumerate(features) if may_be_rounded(numbers[:, at])]
            note_rounded((row.cells[c] for row in sheet.data_rows(plan) for c in large), str(sheet.path))
        return valid, *self._labels_and_source(plan, roles, texts, is_vector)

    def first_cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self._point_table.body if column < len(row.cells)]

    def cells(self, roles: PointRoles) -> tuple[list[str], RowValidator, list[str] | None, SourceTable]:
        sheet = self._sheet
        texts = sheet.extract(
            plan := self._plan([], [c for c in (roles.label, *roles.features) if c is not None])
        ).texts
        validator = RowValidator(str(sheet.path), sheet.options.skip_invalid, partial(sheet.line_of, plan))
        cells = texts[-1] if isinstance(texts[-1], list) else texts[-1].to_pylist()
        return cells, validator, *self._labels_and_source(plan, roles, texts, True)

    def _labels_and_source(
        self, plan: ColumnPlan, roles: PointRoles, texts: list[TextColumn], is_vector: bool
    ) -> tuple[list[str] | None, SourceTable]:
        """`texts` start with the labels, if there are any."""
        sheet, (label, features), names = self._sheet, roles, self.head.names
        labels = None if label is None else sheet.exact_texts(plan, label, texts[0])
        if labels and names and (names == coordinate_names(len(names) - 1, labelled=True) or names[0] == GUARDED_LABEL):
            labels = [unescape_formula(label) for label in labels]  # Only lowdist's own output is escaped.
        label = label if any(labels or ()) else None
        fetch = partial(self._fetch_columns, plan, {} if label is None else {label: labels})
        vector_column = names[features[0]] if is_vector and names else None
        was_given = sheet.options.label is not None
        return labels, SourceTable(
            sheet.path, names or [""] * plan.width, features, label, was_given, fetch, vector_column
        )

    def _fetch_columns(
        self, plan: ColumnPlan, known: dict[int, TextColumn], columns: Sequence[int]
    ) -> Iterator[ArrowTable]:
        """Yield other columns for writing beside the coordinates, as numbers wherever that loses none of their text.

        They come in one batch, because a column's type depends on all its cells.
        """
        import pyarrow as pa

        found = {c: _as_arrow(cells) for c, cells in known.items()}
        if others := [c for c in columns if c not in found]:
            # One feature is extracted too, so that the same lines count as data as when the rows were read.
            texts = self._sheet.extract(plan._replace(numbers=plan.numbers[:1], texts=others)).texts
            for c, cells in zip(others, texts, strict=True):
                found[c] = _as_arrow(self._sheet.exact_texts(plan, c, cells))
        if self._sheet.options.keeps_blanks:
            for c, cells in self._sheet.padded_columns(plan, [c for c in columns if c not in plan.numbers]).items():
                found[c] = _as_arrow(cells) if len(cells) == len(found[c]) else found[c]
        typed = (found[c] if self._sheet.options.keeps_text else infer_column_type(found[c]) for c in columns)
        yield pa.table(list(typed), [str(c) for c in columns])

    def texts(self, columns: list[int]) -> list[list[str]]:
        plan = self._plan([], columns)
        texts = self._sheet.extract(plan).texts
        return [self._sheet.exact_texts(plan, c, cells) for c, cells in zip(columns, texts, strict=True)]

    def arcs(self, pairs: PairRoles) -> Arcs:
        if self.is_plain_text and self._sheet.options.kind is None:
            refuse_prose(self._sheet, self._edge_table)
        return read_arcs(self._sheet, self._edge_table, pairs)


def _as_arrow(cells: TextColumn) -> ArrowColumn:
    import pyarrow as pa

    return pa.chunked_array([pa.array(cells, pa.string())]) if isinstance(cells, list) else cells
