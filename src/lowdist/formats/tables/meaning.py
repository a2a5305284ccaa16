"""What a table in a file holds: points, distances, edges or strings."""

import re

import numpy as np

from lowdist.formats.options import Content, ReadOptions, Vectors
from lowdist.formats.strings.lines import string_objects
from lowdist.formats.tables.pair_lists import pair_content
from lowdist.formats.tables.table import TypedTable
from lowdist.inputs.arrays import Rows, dense_block
from lowdist.inputs.tables.head import Head, Holds
from lowdist.inputs.tables.names import named_ends
from lowdist.inputs.tables.pair_roles import holds_pairs, pair_roles
from lowdist.inputs.tables.point_roles import point_roles
from lowdist.inputs.tables.positions import called, listed, position, positions
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import note, quoted


def content_of(table: TypedTable, options: ReadOptions) -> Content:
    kind = options.kind
    if kind == "strings" or (kind is None and options.distance):
        return _strings(table, options)
    if kind in ("graph", "tree") or (
        kind != "points" and holds_pairs(table.pair_head, options, is_edge_list=table.is_edge_list)
    ):
        pairs = pair_roles(table.pair_head, options)
        return pair_content(table.arcs(pairs), options, is_doubtful=pairs.is_doubtful, is_plain=table.is_plain)
    return table_points(table, options)


def table_points(table: TypedTable, options: ReadOptions) -> Vectors:
    head = table.head
    roles = point_roles(head, options)
    (rows, kept), labels, source = table.points(roles)
    is_vector = head.columns[roles.features[0]].holds is Holds.VECTORS
    if kept is not None:  # Without labels, rows keep the numbers that they have in the file.
        labels = [labels[at] if labels else str(at) for at in kept.tolist()]
    if not is_vector:
        if options.columns is None:
            _note_doubts(head, roles.features, rows, options)
        if _ends_in_totals(rows, labels) and labels:
            note(f"{head.source}: left out the last row, {quoted(labels[-1])}, which is the sum of the others.")
            rows, labels, kept = rows[:-1], labels[:-1], np.arange(len(rows) - 1) if kept is None else kept[:-1]
    names = None if is_vector or not head.is_named else [head.columns[c].name for c in roles.features]
    return Vectors(rows, labels if any(labels or ()) else None, names=names, table=source._replace(kept=kept))


def _note_doubts(head: Head, features: list[int], rows: Rows, options: ReadOptions) -> None:
    first = dense_block(rows, (slice(None), slice(1)))[:, 0]
    if len(first) >= 5 and len(features) > 1 and (np.diff(first) == 1).all():
        name = called(features[0], head.names)
        note(
            f"{head.source}: {name} counts up by one, but is used as a feature. "
            "If it numbers the rows, give it as --label."
        )
    ends = named_ends(head.names)
    if options.kind == "points" and ends and all(head.columns[c].could_name_nodes for c in ends):
        note(
            f"{head.source} has the columns of an edge list, but its rows are used as points. "
            "`lowdist embed` takes graphs."
        )


def _ends_in_totals(rows: Rows, labels: list[str] | None) -> bool:
    is_called_so = labels and len(labels) > 2 and re.fullmatch(r"(?i)(grand )?totals?:?|sum", labels[-1])
    return bool(is_called_so) and np.allclose(rows[:-1].sum(axis=0), rows[-1], 1e-3)


def _strings(table: TypedTable, options: ReadOptions) -> Content:
    """One column of text; or bits, which the door turns into sets."""
    head = table.head
    label = None if options.label is None else position(head.source, options.label, head.names, len(head.columns))
    if options.columns is None:
        texts = [c for c, column in enumerate(head.columns) if column.holds is Holds.TEXT and c != label]
        has_bits = any(column.holds is Holds.VECTORS for column in head.columns) or len(head.columns) > len(texts) + 2
        if has_bits and options.distance in ("jaccard", "hamming"):
            return table_points(table, options)
        chosen = texts
    else:
        chosen = positions(head.source, options.columns, head.names, len(head.columns))
        if len(chosen) > 1 or head.columns[chosen[0]].holds is Holds.VECTORS:
            return table_points(table, options)
    if len(chosen) != 1:
        raise InputError(
            f"{head.source} is a table, with text in {listed([called(c, head.names) for c in chosen]) or 'no column'}. "
            "Name the one to compare with --columns, or take whole lines with --format strings."
        )
    strings, *labels = table.texts(chosen if label is None else [*chosen, label])
    if options.columns is None:
        note(f"{head.source}: the strings come from {called(chosen[0], head.names)}.")
    return string_objects(strings, options.distance, labels[0] if labels else strings)
