"""`lowdist.read`, the entry point through which every data file is read."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias, Unpack, cast, overload

import numpy as np

from lowdist.formats.bit_files import packed
from lowdist.formats.common.arrays import select_columns
from lowdist.formats.datasets.listing import parquet_files, without_writer_files
from lowdist.formats.datasets.table_logs import current_files, note_enclosing_table
from lowdist.formats.detection import detect_format
from lowdist.formats.options import Content, Origin, ReadKeywords, ReadOptions, SourceTable, Square, Vectors
from lowdist.formats.registry import FORMATS
from lowdist.formats.shards import find_shards, read_shards
from lowdist.formats.single_cell.tenx import find_tenx_matrices
from lowdist.formats.square_matrices import reinterpret_rows, table_or_adjacency
from lowdist.formats.summary import report_space, report_vectors
from lowdist.formats.vectors.zarr_files import is_zarr, open_zarr
from lowdist.inputs.arrays import Rows, as_rows, row_spans
from lowdist.inputs.graphs.arcs import Arcs
from lowdist.inputs.graphs.newick import clip_negative_lengths
from lowdist.inputs.tables.validation import RowValidator, kept_labels
from lowdist.runtime import sparse
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import remember_input
from lowdist.runtime.files.replacing import PathLike, check_source
from lowdist.runtime.files.shards import combine_paths, named_files
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import muted
from lowdist.runtime.options import check_choice
from lowdist.spaces.bits import Bits, as_bits
from lowdist.spaces.distances import Distances, NamedMatrix
from lowdist.spaces.graph import Graph
from lowdist.spaces.objects import Objects
from lowdist.spaces.points import Points, make_point_set
from lowdist.spaces.protocol import Space
from lowdist.spaces.tree import Tree

KINDS = ("points", "distances", "graph", "tree", "strings")

_Paths: TypeAlias = PathLike | Sequence[PathLike]
_AnySpace: TypeAlias = Points | Distances | Graph | Tree | Objects


@overload
def read(path: _Paths, *, kind: Literal["points"], **options: Unpack[ReadKeywords]) -> Points: ...
@overload
def read(path: _Paths, *, kind: Literal["distances"], **options: Unpack[ReadKeywords]) -> Distances: ...
@overload
def read(path: _Paths, *, kind: Literal["graph"], **options: Unpack[ReadKeywords]) -> Graph | Tree: ...
@overload
def read(path: _Paths, *, kind: Literal["tree"], **options: Unpack[ReadKeywords]) -> Tree: ...
@overload
def read(path: _Paths, *, kind: Literal["strings"], **options: Unpack[ReadKeywords]) -> Objects: ...
@overload
def read(path: _Paths, *, kind: str | None = None, **options: Unpack[ReadKeywords]) -> _AnySpace: ...
def read(path: _Paths, *, kind: str | None = None, **options: Unpack[ReadKeywords]) -> _AnySpace:
    """Read a data file as points, a table of distances, a graph, a tree or strings.

    The format is detected from the file's first bytes, its name or its first lines. Text may be compressed with gzip,
    zstd, xz or bzip2. Whatever had to be assumed is reported as a warning of the `lowdist` logger, and at level INFO
    that logger also says what was read. What is ambiguous is an error that names the option that settles it. Messages
    spell options as the command line does, so `--skip-invalid` means `skip_invalid=True`.

    To open a file that lowdist itself saved, such as a map or an index, use `load`.

    Parameters
    ----------
    path : str, path-like or sequence of them
        The file. A folder, a pattern such as `"part-*.jsonl"` or a list of paths gives the rows of all those shards.
    kind : {"points", "distances", "graph", "tree", "strings"}, optional
        What the file holds. By default its content decides. Giving it also tells a type checker the result's type.
    **options
        How to read the file. An option that is left out or None is inferred, and flags are off by default.

        - `format` (str): The format, if the file's name and content mislead, such as `"table"`, `"json"`, `"npy"`,
          `"parquet"`, `"edges"` or `"newick"`. The error for an unknown name lists them all.
        - `label` (str or int): The column that gives the labels, by name or by position from 0.
        - `columns` (str, or sequence of str or int): The feature columns, or the one column of vectors or of strings,
          or an edge's two ends and perhaps its length. One string may list them with commas, and `"0-783"` is a
          range that includes both ends.
        - `header` (bool): Whether a table's first row names its columns.
        - `delimiter` (str): The separator of cells in text: one character, `"tab"` or `"space"`.
        - `decimal` (str): The decimal mark in text, `"."` or `","`.
        - `encoding` (str): The encoding of text, such as `"cp1250"`.
        - `key` (str): The part of the file to read: an array in .npz, HDF5, Zarr or safetensors, a sheet in Excel, or
          a dotted path in JSON.
        - `length` (str or int): The column or attribute that gives the lengths of a graph's edges.
        - `component` (str): `"largest"` keeps only a graph's largest connected component.
        - `repair` (bool): Make a table of distances a metric, by taking the shorter direction of each pair and then
          shortest paths. In a tree, take negative branch lengths as 0.
        - `distance` (str): The distance between strings: `"levenshtein"`, `"hamming"` or `"jaccard"`. The default is
          Levenshtein, or Hamming for aligned sequences. Hamming and Jaccard also compare rows of 0 and 1.
        - `transpose` (bool): Take the file's columns as the points, as with a matrix of genes by cells.
        - `skip_invalid` (bool): Leave out, with a warning, rows whose vector is missing, has the wrong length or is
          not finite. With `normalize`, leave out rows of zeros too.
        - `norm` (str): The norm of points: `"l1"`, `"l2"` or `"linf"`. The default is the one that the file declares,
          or else `"l2"`.
        - `normalize` (bool): Scale each point to Euclidean length 1.

    Returns
    -------
    Points, Distances, Graph, Tree or Objects
        The data with its labels. Strings are `Objects`. With `kind="graph"`, a file that holds a tree, such as
        Newick, still gives a `Tree`.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous, too large for memory or in an unsupported format; if it holds
        another kind of data than `kind`; or if an option is unknown or does not fit the file.
    ImportError
        If the format needs an optional package that is not installed, as Excel, HDF5 and Zarr do.

    Examples
    --------
    >>> from pathlib import Path
    >>> import lowdist
    >>> _ = Path("towns.csv").write_text("town,x,y,people\\nAsh,0,0,900\\nElm,3,4,250\\n")
    >>> points = lowdist.read("towns.csv", kind="points", label="town", columns=["x", "y"])
    >>> points.labels
    ['Ash', 'Elm']
    >>> points.distance(0, 1)
    5.0
    """
    known = ["kind", *ReadKeywords.__annotations__]
    if unknown := sorted(options.keys() - known):
        raise InputError(f"read has no option {unknown[0]!r}. It has {', '.join(known)}.")
    source = path if isinstance(path, str | os.PathLike) else combine_paths(list(path))
    return cast(_AnySpace, read_space(source, kind=kind, **options))


def read_space(path: PathLike, **options: Any) -> Space:
    """Like `read`, but also take the internal options that the commands set."""
    return read_with_table(path, **options)[0]


def read_with_table(
    path: PathLike, *, norm: str | None = None, normalize: bool = False, will_normalize: bool = False, **options: Any
) -> tuple[Space, SourceTable | None]:
    """Return the space, and for points from a table that table, so that its other columns can be written out.

    `will_normalize` says that the caller will scale the rows itself, so that `skip_invalid` also skips rows of zeros.
    """
    content, settings = _read_content(path, is_normalized=normalize or will_normalize, **options)
    kind, name = settings.kind, str(path)
    if isinstance(content, Vectors):
        content = reinterpret_rows(name, content, settings)
    if isinstance(content, Square):
        content = table_or_adjacency(name, content, kind)
    space: Space
    if isinstance(content, Vectors):
        if content.rows.shape[0] == 0:
            raise InputError(f"{name} has no rows.")
        content = _drop_zero_rows(name, content, settings)
        space = as_space(name, content, norm, normalize)
    elif isinstance(content, Square):
        space = Distances(NamedMatrix(content.table, name), labels=content.labels, repair=settings.repair)
    elif isinstance(content, Arcs):
        if kind == "tree" and settings.repair and content.lengths is not None:
            content = content._replace(lengths=clip_negative_lengths(content.lengths, name))
        space = Graph(content, component=settings.component)
        space = Tree(space) if kind == "tree" else space
    else:
        space = content
    found = {"Objects": "strings"}.get(type(space).__name__, type(space).__name__.lower())
    if kind not in (None, found) and (kind, found) != ("graph", "tree"):
        raise InputError(f"{name} holds {'a ' * (found in ('graph', 'tree'))}{found}, but here it must hold {kind}.")
    if settings.distance and kind is None and found != "strings":
        raise InputError(f"--distance is for strings and bits, and {name} was read as {found}. Leave it out.")
    if found != "points" and (normalize or norm not in (None, "l2")):
        raise InputError(f"A norm and normalizing apply to points, and {name} was read as {found}.")
    if isinstance(content, Vectors):
        return space, report_vectors(name, content).table
    report_space(name, space, content)
    return space, None


def as_space(name: str, vectors: Vectors, norm: str | None = None, normalize: bool = False) -> Points:
    points = make_point_set(
        vectors.rows, name, norm=norm or vectors.norm or "l2", labels=vectors.labels, normalize=normalize
    )
    points.names = tuple(vectors.names) if vectors.names and len(set(vectors.names)) == len(vectors.names) else None
    return Points(points)


def as_index_rows(name: str, vectors: Vectors, bit_count: int | None = None) -> Points | Bits:
    """Return rows as an `Index` takes them. Packed bits must be as many as `bit_count`, if that is given."""
    if vectors.rows.shape[0] == 0:
        raise InputError(f"{name} has no rows.")
    if vectors.bits is None:
        return as_space(name, vectors)
    return as_bits(as_bits(vectors.rows, name)._replace(dim=vectors.bits, labels=vectors.labels), name, bit_count)


def read_vectors(path: PathLike, **options: Any) -> Vectors:
    """Read rows as they are stored, without validating them. A memory map or a Zarr array stays unread."""
    if (
        is_zarr(path)
        and not options.get("as_bits")
        and options.get("columns") is None
        and options.get("label") is None
        and not (options.get("transpose") or options.get("skip_invalid"))
        and (array := open_zarr(Path(path), options.get("key"))).ndim == 2
    ):
        return report_vectors(path, select_columns(path, array, ReadOptions(), array.path))
    content, settings = _read_content(path, **{**options, "kind": "points"})
    if not isinstance(content, Vectors):
        raise InputError(f"{path} does not hold rows of numbers.")
    return report_vectors(path, _drop_zero_rows(str(path), content, settings))


def _read_content(path: PathLike, format: str | None = None, **options: Any) -> tuple[Content, ReadOptions]:
    """Call the reader of one file, or of each shard."""
    settings = ReadOptions(**options)
    if settings.kind is not None:
        check_choice("kind", settings.kind, KINDS)
    read_one = partial(_read_packed if settings.as_bits else read_file, format=format)
    if shards := find_shard_files(path, format, settings):
        content = read_shards(Path(path), shards, settings, read_one)
    else:
        content = read_one(path, settings)
    if settings.skip_invalid and isinstance(content, Vectors) and content.table is None:
        content = _drop_invalid_rows(str(path), content)
    return content, settings


def find_shard_files(path: PathLike, format: str | None, settings: ReadOptions) -> list[Path]:
    """Return the shards that `path` names, or [] if one reader takes it whole."""
    if format is not None:
        check_choice("format", format, FORMATS)
    return _pattern_shards(path) or _folder_shards(Path(path), format, settings)


def data_files(path: Path) -> list[Path]:
    """Return the files that reading `path` would open. Reading it reports any error."""
    with suppress(InputError), muted():
        return find_shard_files(path, None, ReadOptions()) or (path.is_dir() and parquet_files(path)) or [path]
    return [path]


def first_format(path: Path) -> str | None:
    """Return the format of a file or of the first shard, or None if it does not show."""
    with suppress(InputError, OSError), muted():
        return open_source(data_files(path)[0], ReadOptions(kind="points"), None)[1]
    return None


def _pattern_shards(path: PathLike) -> list[Path]:
    """Return the shards that a glob pattern or a list names, or [] if `path` is neither."""
    files = named_files(path)
    return files and current_files(Path(path), without_writer_files(os.fspath(path), files))


def _folder_shards(path: Path, format: str | None, settings: ReadOptions) -> list[Path]:
    """Return the shards of a folder, or [] if `path` is a file or a folder that one format reads as a whole."""
    if path.is_file():
        note_enclosing_table(path)
    if (
        not path.is_dir()
        or detect_format(path, settings) != "parquet"
        or (format in (None, "parquet") and parquet_files(path))
    ):
        return []
    remember_input(path)
    return find_shards(path, format)


def open_source(path: PathLike, settings: ReadOptions, format: str | None) -> tuple[Path, str]:
    """Check a file, or a folder that one reader takes, and return it with its format."""
    is_folder = Path(path).is_dir() and (parquet_files(Path(path)) or find_tenx_matrices(Path(path)))
    source = Path(path) if is_zarr(path) or is_folder else check_source(path)
    return source, detect_format(source, settings) if format is None else check_choice("format", format, FORMATS)


def _read_packed(path: PathLike, settings: ReadOptions, format: str | None) -> Content:
    content = read_file(path, settings, format)
    if not isinstance(content, Vectors):
        return content
    if settings.skip_invalid and content.table is None:
        content = _drop_invalid_rows(str(path), content)
    return packed(str(path), content, settings.bit_count)


def read_file(path: PathLike, settings: ReadOptions, format: str | None) -> Content:
    source, name = open_source(path, settings, format)
    content = FORMATS[name].read(source, settings)
    remember_input(source)
    if settings.transpose:
        if not isinstance(content, Vectors):
            raise InputError(f"--transpose is for rows of numbers, which {path} does not hold. Leave it out.")
        content = _transpose(content)
    return content


def _transpose(vectors: Vectors) -> Vectors:
    rows, names = vectors.rows.T, vectors.labels and [str(label) for label in vectors.labels]
    origin = Origin(f"{vectors.origin.vectors or 'the file'}, transposed", "the names of its columns")
    rows = as_rows(rows, "The array") if sparse.issparse(rows) else rows
    return Vectors(rows, vectors.names, vectors.norm, names, origin=origin)


def _drop_invalid_rows(name: str, vectors: Vectors) -> Vectors:
    """Apply `skip_invalid` to an array. The readers of tables apply it themselves."""
    if sparse.issparse(vectors.rows):
        return vectors
    rows, kept = RowValidator(name, True).finite(vectors.rows, "column {}".format)
    return vectors if kept is None else _keep_rows(vectors, rows, kept)


def _drop_zero_rows(name: str, vectors: Vectors, settings: ReadOptions) -> Vectors:
    """Apply `skip_invalid` to rows of zeros, if the rows will be scaled to length 1."""
    if not (settings.skip_invalid and settings.is_normalized and vectors.rows.shape[0]):
        return vectors
    rows, table = vectors.rows, vectors.table
    numbers = range(rows.shape[0]) if table is None or table.kept is None else table.kept

    def locate(row: int) -> str:
        return repr(vectors.labels[row]) if vectors.labels else f"row {numbers[row]} (counting from 0)"

    counts = [np.asarray((rows[span] != 0).sum(axis=1)).ravel() for span in row_spans(rows)]
    kept = RowValidator(name, True, locate).kept_rows(
        np.concatenate(counts) == 0, lambda _: "all zeros, which has no direction"
    )
    if kept is None:
        return vectors
    table = table and table._replace(kept=kept if table.kept is None else table.kept[kept])
    return _keep_rows(vectors, rows[kept], kept)._replace(table=table)


def _keep_rows(vectors: Vectors, rows: Rows, kept: Array) -> Vectors:
    labels = kept_labels(vectors.labels, kept)
    vectors = vectors if vectors.labels else vectors.from_part(labels="the rows' numbers")
    return vectors._replace(rows=rows, labels=labels)
