"""Deciding what a sheet holds: points, distances, edges or strings."""

import re
from contextlib import suppress

import numpy as np

from lowdist.formats.common.columns import positions
from lowdist.formats.common.numerals import is_number, is_word
from lowdist.formats.options import Content, Square
from lowdist.formats.tables.as_distances import looks_like_distances, sheet_distances
from lowdist.formats.tables.as_edges import edge_table, sheet_arcs
from lowdist.formats.tables.as_points import sheet_vectors
from lowdist.formats.tables.sheet import Row, Sheet
from lowdist.inputs.arcs import Arcs
from lowdist.inputs.distance_tables import empty_table
from lowdist.inputs.edge_names import names_edges
from lowdist.rulers.pairs import distinct_pairs, pair_count
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import note, quoted

# When pairs of whole numbers are edges. Looser finds more graphs, and takes more points for one.
_NODES_AN_EDGE = 1.2  # At most.
_EDGES_A_LOOP = 5  # At least.


def sheet_content(sheet: Sheet, *, spreadsheet: bool) -> Content:
    """`spreadsheet` is false for columns apart by blanks in a plain text file, which is how edge lists come."""
    kind = sheet.options.kind
    if kind == "points":
        return sheet_vectors(sheet)
    if kind in ("graph", "tree"):
        unnamed = (
            sheet.options.columns is None and sheet.options.length is None and not names_edges(sheet.head[0].cells)
        )
        if unnamed and len(sheet.head[-1].cells) > 3:
            with suppress(InputError):  # If it is no adjacency matrix, the advice for edges is the one to give.
                return sheet_distances(sheet)
        return sheet_arcs(sheet)
    if sheet.options.columns is None and looks_like_distances(sheet):
        return sheet_distances(sheet)
    if not _holds_pairs(sheet, spreadsheet):
        return sheet_distances(sheet) if kind == "distances" else sheet_vectors(sheet)
    arcs = sheet_arcs(sheet)
    if kind == "distances":
        return _pair_table(arcs)
    if spreadsheet and arcs.lengths is not None and _has_every_pair(arcs):
        note(
            f"{sheet.path} lists every pair, so it was read as a table of distances. Give --kind graph for shortest "
            "paths."
        )
        return _pair_table(arcs)
    return arcs


def _holds_pairs(sheet: Sheet, spreadsheet: bool) -> bool:
    options = sheet.options
    if (
        options.length is not None
        or options.component is not None
        or sheet.head[-1].cells[2:3] in (["{}"], ["{'weight':"])
    ):
        return True
    names, body, width = edge_table(sheet)
    chosen = list(range(width)) if options.columns is None else positions(sheet.path, options.columns, names, width)
    if names_edges(names) and options.label is None:
        return True
    if options.label is not None or not 2 <= len(chosen) <= 4:
        return False
    cells = [[row.cells[c] for c in chosen] for row in body if len(row.cells) >= width]
    ends = [row[:2] for row in cells]
    if (
        len(chosen) <= 3
        and any(is_word(u) for u, _ in ends)
        and any(is_word(v) for _, v in ends)
        and (len(ends) > 1 or not spreadsheet or len(chosen) == 3)
    ):
        # Labels, and one word among numbers, are points with a fault.
        names_recur = {u for u, _ in ends} & {v for _, v in ends} or 2 * sum(is_word(v) for _, v in ends) >= len(ends)
        return bool(names_recur) and all(map(is_number, cells[0][2:]))
    if options.kind == "distances":
        return len(chosen) == 3 and len(body) != 3
    if len(chosen) == 4:
        if (
            names is None
            and not spreadsheet
            and (_like_node_numbers(ends) or _like_node_numbers([row[1:3] for row in cells]))
        ):
            raise InputError(
                f"{sheet.path} has four unnamed columns, and may be edges or points. For edges, give their ends and "
                "length, as in --columns 1,2,3; else --kind points."
            )
        return False
    if not _like_node_numbers(ends) or (names and spreadsheet) or _is_square(body, width):
        return False
    if spreadsheet and not options.graph_expected and options.columns is None:
        raise InputError(
            f"{sheet.path} starts with two columns of whole numbers, and may be edges or points. Give --kind graph or "
            "--kind points."
        )
    note(f"{sheet.path} was read as a list of edges. Give --kind points otherwise.")
    return True


def _is_square(body: list[Row], width: int) -> bool:
    return len(body) == width and all(
        not row.cells[at].strip("0.") for at, row in enumerate(body) if at < len(row.cells)
    )


def _like_node_numbers(ends: list[list[str]]) -> bool:
    """Whole numbers that come back on both sides, as nodes do, and are seldom paired with themselves."""
    if not ends or not all(re.fullmatch("[0-9]+", cell) for pair in ends for cell in pair):
        return False
    nodes = {cell for pair in ends for cell in pair}
    return len(nodes) <= _NODES_AN_EDGE * len(ends) + 1 and _EDGES_A_LOOP * sum(u == v for u, v in ends) <= len(ends)


def _has_every_pair(arcs: Arcs) -> bool:
    n = arcs.node_count
    if n < 3 or len(arcs.first) < pair_count(n):
        return False
    low, high = distinct_pairs(arcs.first, arcs.second, n)
    return bool((low != high).sum() == pair_count(n))


def _pair_table(arcs: Arcs) -> Square:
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
