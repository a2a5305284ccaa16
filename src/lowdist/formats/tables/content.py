"""Deciding what a table holds (points, edges, distances or strings) and reading it as that, whatever its format."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lowdist.distances.pairs import distinct_pairs, pair_count
from lowdist.formats.bit_files import FPS_COLUMN, in_fps_order, with_bits
from lowdist.formats.options import Content, ReadOptions, SourceTable, Square, Vectors
from lowdist.formats.string_files import string_objects
from lowdist.formats.tables.bit_columns import find_bit_column, pack_cells
from lowdist.inputs.arrays import Rows, dense_block
from lowdist.inputs.distance_tables import empty_table
from lowdist.inputs.graphs.arcs import Arcs
from lowdist.inputs.tables.column_names import find_edge_ends
from lowdist.inputs.tables.head import (
    CellType,
    TableHead,
    column_position,
    column_positions,
    describe_column,
    format_list,
)
from lowdist.inputs.tables.pair_roles import PairRoles, holds_pairs, pair_roles
from lowdist.inputs.tables.point_roles import PointRoles, point_roles
from lowdist.inputs.tables.validation import RowValidator, ValidRows, kept_labels
from lowdist.inputs.types import Unchecked
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import muted, note, quoted

_MAX_CHECKED_NODES = 1000  # The check of the triangle inequality takes cubic time.


class TypedTable(ABC):
    """A table in a file: typed first rows from which its meaning is decided, and whole columns on request.

    Sheets, Parquet and Arrow, and JSON each implement it, so that one table means the same in all of them.
    """

    is_edge_list = False  # It looks like one: it is plain text, or is blank-delimited without a header.
    is_plain_text = False  # Neither its suffix nor its delimiter is that of a spreadsheet.

    @property
    @abstractmethod
    def head(self) -> TableHead:
        """The names, types and first cells of the columns, if the table is read as points."""

    @property
    def pair_head(self) -> TableHead:
        """The same, if it is read as edges. Nodes may be words, so text needs another rule to find the header."""
        return self.head

    @abstractmethod
    def points(self, roles: PointRoles) -> tuple[ValidRows, list[str] | None, SourceTable]:
        """Read the valid rows, the labels of all rows (skipped ones too), and the description of their source."""

    @abstractmethod
    def first_cells(self, column: int) -> Sequence[Unchecked]:
        """The first cells of a column, as they are stored."""

    @abstractmethod
    def cells(self, roles: PointRoles) -> tuple[Sequence[Unchecked], RowValidator, list[str] | None, SourceTable]:
        """Read the one feature column as it is stored, with the validator of its rows and the rest of `points`."""

    @abstractmethod
    def texts(self, columns: list[int]) -> list[list[str]]:
        """Read whole columns as text."""

    @abstractmethod
    def arcs(self, pairs: PairRoles) -> Arcs:
        """Read each row as an edge between two nodes, with an optional length."""


def interpret_table(table: TypedTable, options: ReadOptions) -> Content:
    """Read the table as the kind that the options give, or else as the kind that its columns suggest."""
    kind = options.kind
    if options.as_bits and (roles := bit_roles(table, options)):
        return _read_bits(table, roles, options)
    if kind == "strings" or (kind is None and options.distance):
        return _read_strings(table, options)
    if kind in ("graph", "tree") or (
        kind != "points" and holds_pairs(table.pair_head, options, is_edge_list=table.is_edge_list)
    ):
        pairs = pair_roles(table.pair_head, options)
        return _graph_or_distances(
            table.arcs(pairs), options, may_be_points=pairs.is_doubtful, is_plain_text=table.is_plain_text
        )
    return _read_points(table, options)


def bit_roles(table: TypedTable, options: ReadOptions) -> PointRoles | None:
    """Choose the label and the one column of bits, if there is one."""
    if (column := find_bit_column(table.head, table.first_cells, options)) is None:
        return None
    with muted():  # Its note is about features.
        return point_roles(table.head, replace(options, columns=[column]))


def _read_bits(table: TypedTable, roles: PointRoles, options: ReadOptions) -> Vectors:
    cells, validator, labels, source = table.cells(roles)
    bits, kept = pack_cells(cells, describe_column(roles.features[0], table.head.names), validator, options.bit_count)
    bits = in_fps_order(bits) if table.head.columns[roles.features[0]].name == FPS_COLUMN else bits
    labels = labels if kept is None else kept_labels(labels, kept)
    return with_bits(Vectors(bits.words, labels if any(labels or ()) else None, table=source._replace(kept=kept)), bits)


def _read_points(table: TypedTable, options: ReadOptions) -> Vectors:
    head = table.head
    roles = point_roles(head, options)
    (rows, kept), labels, source = table.points(roles)
    is_vector = head.columns[roles.features[0]].holds is CellType.VECTORS
    if kept is not None:
        labels = kept_labels(labels, kept)
    if not is_vector:
        if options.columns is None:
            _note_suspicious_columns(head, roles.features, rows, options)
        if _ends_in_totals(rows, labels) and labels:
            note(f"{head.source}: left out the last row, {quoted(labels[-1])}, which is the sum of the others.")
            rows, labels, kept = rows[:-1], labels[:-1], np.arange(len(rows) - 1) if kept is None else kept[:-1]
    names = None if is_vector or not head.is_named else [head.columns[c].name for c in roles.features]
    return Vectors(rows, labels if any(labels or ()) else None, names=names, table=source._replace(kept=kept))


def _note_suspicious_columns(head: TableHead, features: list[int], rows: Rows, options: ReadOptions) -> None:
    """Tell the user if the features look like row numbers or like the ends of edges."""
    first = dense_block(rows, (slice(None), slice(1)))[:, 0]
    if len(first) >= 5 and len(features) > 1 and (np.diff(first) == 1).all():
        name = describe_column(features[0], head.names)
        note(
            f"{head.source}: {name} counts up by one, but is used as a feature. "
            "If it numbers the rows, give it as --label."
        )
    ends = find_edge_ends(head.names)
    if options.kind == "points" and ends and all(head.columns[c].could_name_nodes for c in ends):
        note(
            f"{head.source} has the columns of an edge list, but its rows are used as points. "
            "`lowdist embed` takes graphs."
        )


def _ends_in_totals(rows: Rows, labels: list[str] | None) -> bool:
    """Return whether the last row is labelled as a total, and is the sum of the others."""
    is_named_total = labels and len(labels) > 2 and re.fullmatch(r"(?i)(grand )?totals?:?|sum", labels[-1])
    return bool(is_named_total) and np.allclose(rows[:-1].sum(axis=0), rows[-1], 1e-3)


def _read_strings(table: TypedTable, options: ReadOptions) -> Content:
    """Read one column of text to compare. Bits are read as points instead, and the entry point makes sets of them."""
    head = table.head
    label = (
        None if options.label is None else column_position(head.source, options.label, head.names, len(head.columns))
    )
    if options.columns is None:
        texts = [c for c, column in enumerate(head.columns) if column.holds is CellType.TEXT and c != label]
        has_bits = (
            any(column.holds is CellType.VECTORS for column in head.columns) or len(head.columns) > len(texts) + 2
        )
        if has_bits and options.distance in ("jaccard", "hamming"):
            return _read_points(table, options)
        chosen = texts
    else:
        chosen = column_positions(head.source, options.columns, head.names, len(head.columns))
        if len(chosen) > 1 or head.columns[chosen[0]].holds is CellType.VECTORS:
            return _read_points(table, options)
    if len(chosen) != 1:
        listed = format_list([describe_column(c, head.names) for c in chosen]) or "no column"
        raise InputError(
            f"{head.source} is a table, with text in {listed}. "
            "Name the one to compare with --columns, or take whole lines with --format strings."
        )
    strings, *labels = table.texts(chosen if label is None else [*chosen, label])
    if options.columns is None:
        note(f"{head.source}: the strings come from {describe_column(chosen[0], head.names)}.")
    return string_objects(strings, options.distance, labels[0] if labels else strings)


def _graph_or_distances(arcs: Arcs, options: ReadOptions, *, may_be_points: bool, is_plain_text: bool) -> Arcs | Square:
    """Read a list of pairs as a graph's edges, or as a table of distances if every pair is there.

    Edge lists usually come as plain text, so plain text stays a graph unless shortest paths would change a distance.
    """
    if options.length is None and options.columns is None:
        _refuse_similarities(arcs)
    if options.kind == "distances":
        return _distance_table(arcs)
    is_complete = arcs.lengths is not None and _has_every_pair(arcs)
    if may_be_points and not is_complete:
        raise InputError(
            f"{arcs.name} has two columns of names and then several others, and may be edges or points. For edges, "
            "give their ends and length, as in --columns 0,1,2; else --kind points."
        )
    wants_graph = options.kind in ("graph", "tree") or options.component is not None
    if wants_graph or not is_complete or (is_plain_text and not may_be_points and not _has_shortcuts(arcs)):
        return arcs
    note(f"{arcs.name} lists every pair, so it was read as a table of distances. Give --kind graph for shortest paths.")
    return _distance_table(arcs)


def _refuse_similarities(arcs: Arcs) -> None:
    if arcs.lengths is None or not len(arcs.lengths):
        return
    self_lengths, largest = arcs.lengths[arcs.first == arcs.second], arcs.lengths.max()
    if (
        len(self_lengths) >= arcs.node_count > 1
        and largest in (1, 100)
        and (self_lengths == largest).all()
        and arcs.lengths.min() < largest
    ):
        raise InputError(
            f"{arcs.name} gives {largest:g} for every name with itself, and less for others: these are similarities, "
            f"not distances. Convert them, as by {largest:g} - s, or choose another column with --length."
        )


def _has_shortcuts(arcs: Arcs) -> bool:
    """Return whether some path is shorter than the direct edge. A graph that is too large to check counts as such.

    A pair that has two different lengths is a repeated edge, which only a graph can have, so that gives False.
    """
    if arcs.node_count > _MAX_CHECKED_NODES:
        return True
    try:
        table = _distance_table(arcs).table
    except InputError:
        return False
    if (np.abs(table - table.T) > 1e-9 * table).any():
        return False
    table = np.fmin(table, table.T)
    np.fill_diagonal(table, 0)
    return any((table[:, via, None] + table[via] < table * (1 - 1e-12)).any() for via in range(len(table)))


def _has_every_pair(arcs: Arcs) -> bool:
    n = arcs.node_count
    if n < 3 or len(arcs.first) < pair_count(n):
        return False
    low, high = distinct_pairs(arcs.first, arcs.second, n)
    return bool((low != high).sum() == pair_count(n))


def _distance_table(arcs: Arcs) -> Square:
    if arcs.lengths is None:
        raise InputError(
            f"{arcs.name} lists pairs without distances. Give --kind graph, or --columns with three columns."
        )
    table = empty_table(arcs.node_count)
    table[arcs.first, arcs.second] = arcs.lengths
    if (clash := ~np.isclose(table[arcs.first, arcs.second], arcs.lengths, rtol=1e-9, atol=0)).any():
        arc = int(clash.argmax())
        u, v = (quoted((arcs.labels or range(len(table)))[end[arc]]) for end in (arcs.first, arcs.second))
        raise InputError(
            f"{arcs.name}, {arcs.place(arc)}: the distance between {u} and {v} is given again later, differently."
        )
    return Square(table, arcs.labels)
