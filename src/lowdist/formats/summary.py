"""The one line that reports what was read from a file."""

from collections.abc import Sequence

from lowdist.formats.options import Content, SourceTable, Vectors
from lowdist.inputs.graphs.arcs import Arcs
from lowdist.inputs.tables.head import format_list
from lowdist.runtime import sparse
from lowdist.runtime.notices import counted, quoted, report_read
from lowdist.spaces.distances import Distances
from lowdist.spaces.network import NetworkSpace
from lowdist.spaces.protocol import Space


def report_vectors(path: object, vectors: Vectors, total: int | None = None) -> Vectors:
    """Log the size of the rows and where they and their labels came from, and return `vectors`.

    `total` is the number of all rows, if these are only the first.
    """
    count, width = total or vectors.rows.shape[0], vectors.rows.shape[1]
    size = counted(width, "column") if vectors.bits is None else counted(vectors.bits, "bit")
    table, (values, labels) = vectors.table, vectors.origin
    if table:
        values = _describe_columns(table, table.features)
        labels = labels if table.label is None else _describe_columns(table, [table.label])
    parts = [
        f"{counted(count, 'sparse row' if sparse.issparse(vectors.rows) else 'row')} of {size}",
        f"{'vectors' if vectors.bits is None else 'bits'} from {values or 'its table of numbers'}",
    ]
    if vectors.labels is None or (table and table.label is None):
        parts.append("no labels, so rows go by their numbers from 0")
    else:
        parts.append(
            f"labels from {labels or 'the file'}, starting with {quoted(vectors.labels[0])[:60]}" * (count > 0)
        )
    if table and (unused := sorted(set(range(len(table.names))) - {*table.features, table.label})):
        parts.append(f"not used: {_describe_columns(table, unused)}")
    report_read(path, "; ".join(filter(None, parts)))
    return vectors


def report_space(path: object, space: Space, content: Content) -> None:
    """Log the same for any space other than points."""
    if isinstance(space, NetworkSpace):
        what = f"a {type(space).__name__.lower()} of {counted(len(space), 'point')}"
        what += f" and {counted(space._edge_count, 'edge')}"
        if isinstance(content, Arcs):
            what += "; every edge has length 1" if content.lengths is None else "; the edges' values are their lengths"
    elif isinstance(space, Distances):
        what = f"a table of distances between {counted(len(space), 'point')}"
    else:
        what = f"{counted(len(space), 'item')} to compare"
    if isinstance(space.labels, range) or not len(space):
        report_read(path, f"{what}; no labels, so they go by their numbers from 0")
    else:
        report_read(path, f"{what}; labels from the file, starting with {quoted(space.labels[0])[:60]}")


def _describe_columns(table: SourceTable, chosen: Sequence[int]) -> str:
    names = [quoted(table.names[c]) if table.names[c] else str(c) for c in chosen]
    if len(names) == 1:
        return f"column {names[0]}"
    if len(names) > 4 and list(chosen) == list(range(chosen[0], chosen[-1] + 1)):
        return f"columns {names[0]} to {names[-1]}"
    return f"columns {format_list(names, 5)}" + (f", ending with {names[-1]}" if len(names) > 5 else "")
