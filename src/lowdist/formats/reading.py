"""`read`: the one door through which files come in."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lowdist.formats.common.numerals import is_word
from lowdist.formats.detection import detect
from lowdist.formats.options import Content, ReadOptions, SourceTable, Square, Vectors
from lowdist.formats.registry import FORMATS
from lowdist.formats.tables.arrow_files import parquet_files
from lowdist.formats.vectors.zarr_files import is_zarr, open_zarr
from lowdist.inputs.arcs import Arcs, as_arcs
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.inputs import remember_input
from lowdist.runtime.files.replacing import PathLike, check_source
from lowdist.runtime.notices import note
from lowdist.runtime.options import one_of
from lowdist.spaces.distances import Distances, Named
from lowdist.spaces.graph import Graph
from lowdist.spaces.points import Points, checked_points
from lowdist.spaces.protocol import Space
from lowdist.spaces.tree import Tree

KINDS = ("points", "distances", "graph", "tree", "strings")
_OPTIONS = [field.name for field in fields(ReadOptions) if field.name != "graph_expected"]


def read(path: PathLike, *, kind: str | None = None, **options: Any) -> Any:
    """Open a file as `Points`, `Distances`, a `Graph`, a `Tree` or strings (`Objects`).

    `kind` is points, distances, graph, tree or strings; without it the file decides, or an error asks.
    The options are `format`, `label`, `columns`, `header`, `delimiter`, `decimal`, `encoding`, `key`,
    `length`, `component`, `repair`, `distance`, `norm` and `normalize`. Whatever had to be assumed is
    reported through the `lowdist` logger.
    """
    known = [*_OPTIONS, "format", "norm", "normalize"]
    if unknown := sorted(options.keys() - known):
        raise InputError(f"read has no option {unknown[0]!r}. It has {', '.join(known)}.")
    return read_space(path, kind=kind, **options)


def read_space(path: PathLike, **options: Any) -> Space:
    return read_with_table(path, **options)[0]


def read_with_table(
    path: PathLike, *, norm: str | None = None, normalize: bool = False, **options: Any
) -> tuple[Space, SourceTable | None]:
    content, settings = _content(path, **options)
    kind, name = settings.kind, str(path)
    if isinstance(content, Vectors):
        content = _reinterpreted(name, content, settings)
    if isinstance(content, Square):
        content = _table_or_adjacency(name, content, kind)
    space: Space
    if isinstance(content, Vectors):
        if content.rows.shape[0] == 0:
            raise InputError(f"{name} has no rows.")
        points = checked_points(
            content.rows, name, norm=norm or content.norm or "l2", labels=content.labels, normalize=normalize
        )
        points.names = tuple(content.names) if content.names and len(set(content.names)) == len(content.names) else None
        space = Points(points)
    elif isinstance(content, Square):
        space = Distances(Named(content.table, name), labels=content.labels, repair=settings.repair)
    elif isinstance(content, Arcs):
        space = Graph(content, component=settings.component)
        space = Tree(space) if kind == "tree" else space
    else:
        space = content
    found = {"Objects": "strings"}.get(type(space).__name__, type(space).__name__.lower())
    if kind not in (None, found) and (kind, found) != ("graph", "tree"):
        raise InputError(f"{name} holds {'a ' * (found in ('graph', 'tree'))}{found}, but here it must hold {kind}.")
    if found != "points" and (normalize or norm not in (None, "l2")):
        raise InputError(f"A norm and normalizing apply to points, and {name} was read as {found}.")
    return space, content.table if isinstance(content, Vectors) else None


def read_vectors(path: PathLike, **options: Any) -> Vectors:
    """The rows as they are stored: a memory map has not been touched yet, nor has a Zarr array."""
    if (
        is_zarr(path)
        and options.get("columns") is None
        and options.get("label") is None
        and (array := open_zarr(Path(path), options.get("key"))).ndim == 2
    ):
        return Vectors(array)
    content, _ = _content(path, **{**options, "kind": "points"})
    if not isinstance(content, Vectors):
        raise InputError(f"{path} does not hold rows of numbers.")
    return content


def _content(path: PathLike, format: str | None = None, **options: Any) -> tuple[Content, ReadOptions]:
    settings = ReadOptions(**options)
    if settings.kind is not None:
        one_of("kind", settings.kind, KINDS)
    source = Path(path) if is_zarr(path) or (Path(path).is_dir() and parquet_files(Path(path))) else check_source(path)
    name = detect(source, settings) if format is None else one_of("format", format, FORMATS)
    content = FORMATS[name].read(source, settings)
    remember_input(source)
    return content, settings


def _reinterpreted(name: str, vectors: Vectors, options: ReadOptions) -> Content:
    """An array is points, unless the user says otherwise or it has a distance table's shape."""
    rows, labels = vectors.rows, vectors.labels
    if options.kind in ("graph", "tree"):
        if not sparse.issparse(rows) and rows.shape[0] == rows.shape[1] > 3:
            return Square(rows, labels)
        arcs = as_arcs(rows)
        return arcs._replace(labels=labels if sparse.issparse(rows) else arcs.labels, name=name)
    names = list(vectors.names or ())
    if options.kind != "points" and labels and any(map(is_word, names)) and sorted(labels) == sorted(set(names)):
        return Square(rows[:, [names.index(label) for label in labels]], labels)
    if options.kind == "distances":
        return Square(rows[:, 0] if rows.shape[1] == 1 and not sparse.issparse(rows) else rows, labels)
    if sparse.issparse(rows) or rows.shape[0] != rows.shape[1] or len(rows) < 2 or options.columns is not None:
        return vectors
    diagonal = np.abs(rows.diagonal().astype(np.float64))
    if (
        not (diagonal <= 1e-6 * np.abs(rows[0].astype(np.float64) + rows[-1]).max()).all()
        or not rows.min() >= 0
        or not rows.any()
    ):
        if options.kind is None:
            note(f"{name} is square, but not a table of distances, so its rows were read as points.")
        return vectors
    mirrored = np.isclose(rows, rows.T, rtol=1e-5, atol=0).all() or not np.triu(rows).any() or not np.tril(rows).any()
    if options.kind == "points":
        if mirrored:
            note(
                f"{name} looks like a table of distances, but its rows are used as points. `lowdist embed` takes "
                "tables."
            )
        return vectors
    if not mirrored:
        raise InputError(
            f"{name} is square with zeros on its diagonal, but not symmetric. Give --kind points, or --kind distances "
            "to see where it differs."
        )
    note(
        f"{name} is square and symmetric with a zero diagonal, so it was read as distances. Give --kind points "
        "otherwise."
    )
    return Square(rows, labels or vectors.names)


def _table_or_adjacency(name: str, square: Square, kind: str | None) -> Square | Arcs:
    """As a graph, a square table has an edge wherever it is not 0 or empty."""
    table = square.table
    if kind in ("graph", "tree"):
        first, second = np.nonzero(np.nan_to_num(table))
        return Arcs(
            len(table), first, second, table[first, second], square.labels, name, lambda arc: f"row {first[arc] + 1}"
        )
    if (
        kind is None
        and np.triu(table, 1).any()
        and np.tril(table, -1).any()
        and 2 * ((table == 0).sum() - len(table)) > table.size
    ):
        raise InputError(
            f"{name} is mostly zeros. If they mean that there is no edge, give --kind graph; else --kind distances."
        )
    return square
