"""Rows of (u, v) or (u, v, length), in a sheet or an Arrow table."""

import ast
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from unicodedata import normalize

import numpy as np

from lowdist.formats.common.arrow_types import ArrowTable
from lowdist.formats.common.columns import called, listed, position, positions
from lowdist.formats.common.numerals import is_number, is_word
from lowdist.formats.options import ReadOptions
from lowdist.formats.tables.node_numbers import whole_column
from lowdist.formats.tables.sheet import Layout, Row, Sheet, Table, TextColumn, filled_width, is_comment
from lowdist.inputs.arcs import Arcs, attributed_arcs, numbered_arcs
from lowdist.inputs.edge_names import HEAD, LENGTH, TAIL, matching, names_edges
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted, note
from lowdist.runtime.threads import spread

_HEADER_ROWS = 8  # Searched for a header: more passes longer titles, and may take an edge for one.
_LONGEST_ATTRIBUTES = 10_000  # Letters of one edge's dict that Python's parser is given.


def edge_table(sheet: Sheet) -> Table:
    """Comments and a title are passed over. Nodes may be words, so a header must show in another way."""
    rows = sheet.head
    plain = [row for row in rows if not row.cells[0].startswith(("#", "%", "//"))] or rows
    width = Counter(filled_width(row) for row in plain[::-1]).most_common(1)[0][0]
    numbered = all(is_number(row.cells[0]) for row in plain[-2:])
    start = next(
        (at for at, row in enumerate(rows[:_HEADER_ROWS]) if names_edges(row.cells) and not is_comment(row, width)), 0
    )
    for row in rows[start:-1]:
        title = filled_width(row) != width and (
            filled_width(row) == 1 or (not any(map(is_number, row.cells)) and numbered)
        )
        if not (
            is_comment(row, width)
            or (numbered and row.cells[0].startswith(("#", "%")))
            or (title and is_word(row.cells[0]))
        ):
            break
        start += 1
    first, *rest = body = [row for row in rows[start:] if row is rows[start] or not is_comment(row, width)]
    header = sheet.options.header
    if header is None:
        numeric = [
            c for c in range(width) if rest and all(c < len(row.cells) and is_number(row.cells[c]) for row in rest)
        ]
        over_numbers = [first.cells[c] for c in numeric if c < len(first.cells)]
        header = bool(rest) and (
            names_edges(first.cells) or (bool(over_numbers) and not any(map(is_number, over_numbers)))
        )
    if header and not rest:
        raise InputError(f"{sheet.path} has a header but no edges.")
    return (
        Table(first.cells[: filled_width(first)], rest, max(width, filled_width(first)))
        if header
        else Table(None, body, width)
    )


def _roles(path: Path, names: Sequence[str] | None, width: int, options: ReadOptions) -> list[int]:
    """The columns of the two ends, and of the length if there is one."""
    if options.columns is not None:
        chosen = positions(path, options.columns, names, width)
        if len(chosen) not in (2, 3):
            raise InputError(
                f"For a graph, --columns names the two ends and perhaps the length; not {len(chosen)} columns."
            )
    elif names_edges(names):
        chosen = [matching(TAIL, names)[0], matching(HEAD, names)[0]]
        lengths = matching(LENGTH, names) or [c for c, name in enumerate(names or ()) if c not in chosen and name]
        if options.length is None and len(lengths) > 1:
            raise InputError(
                f"{path} has {listed([called(c, names) for c in lengths])}. Name the edges' length with --length, or "
                "only their ends with --columns."
            )
        chosen += lengths[:1]
        if options.length is None and lengths and (width > 3 or not matching(LENGTH, names)):
            note(f"{path}: lengths come from {called(lengths[0], names)}. Change that with --length or --columns.")
    elif width in (2, 3) or (width > 3 and options.length is not None):
        chosen = list(range(min(width, 3)))
    else:
        raise InputError(
            f"{path} has {counted(width, 'column')}, and an edge needs two ends and perhaps a length. Say which, "
            "counting from 0, as in --columns 1,2,3."
        )
    return chosen if options.length is None else [*chosen[:2], position(path, options.length, names, width)]


def sheet_arcs(sheet: Sheet) -> Arcs:
    if all(len(row.cells) > 2 and row.cells[2].startswith("{") for row in sheet.head[-2:]):
        return _networkx_rows(sheet)
    names, body, width = edge_table(sheet)
    chosen = _roles(sheet.path, names, width, sheet.options)
    later = {cell for row in body[1:] for cell in row.cells}
    if sheet.options.header is None and names and not names_edges(names):
        note(f"{sheet.path}: the line above line {body[0].line} was taken as the header. Give --no-header otherwise.")
    elif (
        sheet.options.header is None
        and not names
        and width == 2
        and later
        and all(is_word(cell) and cell not in later for cell in body[0].cells)
    ):
        note(f"{sheet.path}: line {body[0].line} was taken as an edge. If it names the columns, give --header.")
    layout = Layout(body[0].line, width, names, chosen[2:], chosen[:2])
    place = partial(sheet.line_of, layout)
    if (whole := sheet.whole_numbers(layout)) is not None:
        return _numbered(
            whole[chosen[0]], whole[chosen[1]], whole[chosen[2]] if chosen[2:] else None, sheet.path, place
        )
    numbers, (first, second) = sheet.extract(layout)
    return _arcs(first, second, numbers[:, 0] if chosen[2:] else None, sheet.path, place)


def _networkx_rows(sheet: Sheet) -> Arcs:
    """NetworkX's default: each edge's attributes as a Python dict."""

    def edge(row: Row) -> tuple[str, str, dict[str, object]]:
        try:
            return row.cells[0], row.cells[1], dict(ast.literal_eval(" ".join(row.cells[2:])[:_LONGEST_ATTRIBUTES]))
        except (ValueError, SyntaxError, TypeError, IndexError, MemoryError, RecursionError):
            raise InputError(
                f"{sheet.path}, line {row.line}: expected two nodes and their attributes in braces."
            ) from None

    edges = [edge(row) for row in sheet.rows() if not row.cells[0].startswith("#")]
    length = None if sheet.options.length is None else str(sheet.options.length)
    return attributed_arcs(
        list(dict.fromkeys(node for edge in edges for node in edge[:2])), edges, {}, length, str(sheet.path)
    )


def arrow_arcs(path: Path, table: ArrowTable, options: ReadOptions) -> Arcs:
    chosen = _roles(path, table.column_names, table.num_columns, options)
    first, second = (table[c].cast("string").fill_null("") for c in chosen[:2])
    lengths = table[chosen[2]].cast("float64", safe=False).to_numpy() if chosen[2:] else None
    return _arcs(first, second, lengths, path, lambda arc: f"row {arc} (counting from 0)")


def _numbered(first: Array, second: Array, lengths: Array | None, path: Path, place: Callable[[int], str]) -> Arcs:
    arcs = numbered_arcs(first, second, lengths)
    return arcs._replace(labels=list(map(str, arcs.labels or range(arcs.node_count))), name=str(path), place=place)


def _arcs(
    first: TextColumn, second: TextColumn, lengths: Array | None, path: Path, place: Callable[[int], str]
) -> Arcs:
    """Labels stay text. If all are plain whole numbers they are sorted as such; 007 is not 7."""
    import pyarrow as pa
    from pyarrow import compute

    ends = [pa.chunked_array([side], pa.string()) if isinstance(side, list) else side for side in (first, second)]
    tails, heads = spread(whole_column, ends)
    if tails is not None and heads is not None:
        return _numbered(tails, heads, lengths, path, place)
    both = compute.utf8_trim_whitespace(pa.chunked_array([*ends[0].chunks, *ends[1].chunks], pa.string()))
    coded = both.cast(pa.large_string()).combine_chunks().dictionary_encode()
    codes, names = coded.indices.to_numpy().reshape(2, -1), coded.dictionary.to_pylist()
    if "" in names:
        raise InputError(f"{path}, {place(int((codes == names.index('')).any(axis=0).argmax()))}: a node has no name.")
    if not all(map(str.isascii, names)):  # An accent can be stored in two ways, which look alike and name one node.
        spellings: dict[str, int] = {}
        used, same = np.unique(
            [spellings.setdefault(normalize("NFC", name), at) for at, name in enumerate(names)], return_inverse=True
        )
        codes, names = same[codes], [names[at] for at in used]
    firsts = np.full(len(names), codes.size)
    np.minimum.at(firsts, codes.T.ravel(), np.arange(codes.size))
    order = np.argsort(firsts)  # As they appear, row by row.
    tails, heads = np.argsort(order)[codes]
    return Arcs(len(names), tails, heads, lengths, [names[at] for at in order.tolist()], str(path), place)
