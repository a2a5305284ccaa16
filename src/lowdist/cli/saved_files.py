"""Opening the saved indexes and compressed files that several commands take."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard, cast

from lowdist.cli.options import VECTOR_OPTIONS
from lowdist.cli.results import certificate_fields, size_and_recall_fields
from lowdist.cli.running import JsonFields, Run
from lowdist.distances.metrics import COSINE, EUCLIDEAN, HAVERSINE, INDEX_METRICS, JACCARD, check_metric, normalizes
from lowdist.runtime.errors import InputError, RowError
from lowdist.runtime.notices import counted, note

if TYPE_CHECKING:
    from lowdist import CompactIndex, Compressed, Index, Points
    from lowdist.inputs.arrays import Rows
    from lowdist.spaces.bits import Bits


def is_saved_index(path: Path | None) -> TypeGuard[Path]:
    """Return whether a file is to be opened by `load_index`, which says what else it is if it is no index."""
    from lowdist.runtime.files.container import is_saved

    return path is not None and (path.suffix == ".lowdist" or is_saved(path))


def default_distance(path: Path, given: str | None, similarity: float | None = None) -> str:
    """Return the distance for a file of rows."""
    from lowdist.formats.reading import first_format

    if given is not None:
        return check_metric(given, INDEX_METRICS).name
    return (JACCARD if first_format(path) == "fps" else EUCLIDEAN if similarity is None else COSINE).name


def load_index(path: Path, distance: str | None, similarity: float | None = None) -> "Index":
    """Load an exact index, which must be for `distance`, and have a similarity if one is given."""
    import lowdist
    from lowdist.runtime.files.container import compressed_message

    found = lowdist.load(path)
    if isinstance(found, lowdist.Compressed):
        raise InputError(compressed_message(path))
    if isinstance(found, lowdist.CompactIndex):
        raise InputError(
            f"{path} holds a compact index, which is approximate and is only searched. For this, give the original "
            "rows, or an index that was built without --compact."
        )
    if not isinstance(found, lowdist.Index):
        raise InputError(f"{path} holds an object of type {type(found).__name__}, not an index.")
    if distance is None and similarity is not None and not INDEX_METRICS[found.distance].has_similarity:
        distance = JACCARD.name if INDEX_METRICS[found.distance].takes_bits else COSINE.name
    if distance is not None and INDEX_METRICS.get(distance) != INDEX_METRICS[found.distance]:
        raise InputError(f"{path} was built for {found.distance} distance. Build another for {distance}.")
    return found


def read_index_rows(run: Run, path: Path, distance: str, *, normalize: bool = False) -> "Points | Bits":
    """Read the rows for a new exact index."""
    if not INDEX_METRICS[distance].takes_bits:
        points = run.read_points(path, will_normalize=normalizes(distance), normalize=normalize)
        note_order_of_places(path, distance, points._names)
        return points
    if normalize:
        raise InputError("Bits cannot be normalized. Leave out --normalize, or choose another --distance.")
    return read_bits(run, path, None)


def note_order_of_places(path: Path, distance: str, names: Sequence[str] | None) -> None:
    if distance == HAVERSINE.name and not names:
        note(f"{path}: a row's first number is taken as its latitude. GeoJSON and WKT have the longitude first.")


def note_mixed_bit_orders(one: Path, other: Path) -> None:
    """Nothing in a table shows whether its hex came from an FPS file, unless its column is named so."""
    from lowdist.formats.reading import first_format
    from lowdist.formats.registry import TABLE_FORMATS

    formats = {first_format(one), first_format(other)}
    if "fps" in formats and formats.intersection(TABLE_FORMATS):
        note(
            f"Only one of {one} and {other} is an FPS file. If the other holds the hex of FPS files or of RDKit, its "
            "column must be called fps_hex, or its bits are read in the wrong order and nothing matches."
        )


def read_bits(run: Run, path: Path, bit_count: int | None) -> "Points | Bits":
    """Read rows of bits, of `bit_count` each if that is given. Sparse rows stay so."""
    from lowdist.formats.reading import as_index_rows, read_vectors

    return as_index_rows(
        str(path), read_vectors(path, as_bits=True, bit_count=bit_count, **run.read_options), bit_count
    )


def normalizes_rows(opened: "Index | Compressed | CompactIndex") -> bool:
    """Return whether it scales new rows and queries to length 1."""
    import lowdist

    if isinstance(opened, lowdist.Index):
        return normalizes(opened.distance) or opened._normalize
    if isinstance(opened, lowdist.CompactIndex):
        return opened._contents.rows.metric.normalizes
    from lowdist.compression.compressed import data_of

    return normalizes(opened.distance) or data_of(opened).normalize


def build_index(points: "Points | Bits", path: Path, distance: str) -> "Index":
    import lowdist

    with name_file_in_errors(path):
        return lowdist.Index(points, distance=distance)


def describe_exact(built: "Index") -> tuple[str, JsonFields]:
    from lowdist.runtime.memory import size_text
    from lowdist.search.index import bit_count

    fields = {
        "rows": len(built),
        "dim": built.dim,
        "distance": built.distance,
        "strategy": built.strategy,
        "nbytes": built.nbytes,
    }
    unit = "dimension" if bit_count(built) is None else "bit"
    size = f"{counted(len(built), 'row')} of {counted(built.dim, unit)}, {size_text(built.nbytes)}"
    return f"{size} ({built.distance} distance; strategy: {built.strategy})", fields


def load_compressed(path: Path) -> "Compressed":
    import lowdist
    from lowdist.runtime.files.container import saved_kind

    kind = saved_kind(path)
    if kind not in (None, "compressed") or (kind is None and path.suffix != ".lowdist" and path.exists()):
        found = f"holds a saved {kind}, not compressed rows" if kind else "is not a compressed file, or is damaged"
        raise InputError(f"{path} {found}. Give a file that `lowdist compress` wrote.")
    return cast("Compressed", lowdist.load(path))


def load_if_compressed(path: Path) -> "Compressed | None":
    """Load a compressed file, or return None for any other kind of file. A damaged one is an error."""
    from lowdist.runtime.files.container import saved_kind

    return load_compressed(path) if saved_kind(path) == "compressed" else None


def load_if_small(path: Path) -> "Compressed | CompactIndex | None":
    """The same, but load a compact index too."""
    import lowdist
    from lowdist.runtime.files.container import saved_kind

    return cast("CompactIndex", lowdist.load(path)) if saved_kind(path) == "compact-index" else load_if_compressed(path)


def read_queries(run: Run, path: Path, will_normalize: bool, data: Path | None = None) -> "Points":
    """Read queries. A one-dimensional array is a single query, as it is in Python.

    If the reading options describe the command's `data`, they apply here too only if the suffixes are the same.
    """
    import lowdist
    from lowdist.formats.options import Vectors
    from lowdist.formats.summary import report_vectors
    from lowdist.formats.vectors.numpy_files import read_flat_npy

    if (flat := read_flat_npy(path)) is not None:
        return lowdist.Points(report_vectors(path, Vectors(flat[None])).rows)
    return (run if data is None else run.for_file_beside(path, data)).read_points(path, will_normalize=will_normalize)


def read_sample(run: Run, path: Path, will_normalize: bool, data: Path, width: int | None) -> "Points":
    """Read a sample of queries for `data`, which has `width` columns. They need not have its column of labels."""
    from lowdist.inputs.unit_rows import unit_rows

    run = replace(
        run, read_options={name: run.read_options.get(name, own.default) for name, own in VECTOR_OPTIONS.items()}
    )
    try:
        queries = read_queries(run, path, will_normalize, data)
    except InputError:
        if run.read_options["label"] is None:
            raise
        queries = read_queries(
            replace(run, read_options=run.read_options | {"label": None}), path, will_normalize, data
        )
    if width not in (None, queries.array.shape[1]):
        raise InputError(f"{path} has {queries.array.shape[1]:,} columns, but {data} has {width:,}.")
    if will_normalize:
        unit_rows(queries.array, str(path))  # It refuses a row of zeros, and here the message can name the file.
    return queries


def read_indexed_rows(run: Run, path: Path, index: "CompactIndex", other: Path | None) -> "Points":
    """Read the rows that a compact index was built from. The reading options apply as in `read_originals`."""
    own = run if other is None else run.for_file_beside(path, other)
    return own.read_points(path, will_normalize=normalizes_rows(index))


def read_originals(run: Run, path: Path, compressed: "Compressed", other: Path | None) -> "Rows":
    """Read the rows that `compressed` was made from, and leave them memory-mapped.

    The reading options describe the command's `other` input. They apply here too if the suffixes are the same.
    """
    from lowdist.compression.compressed import data_of, require_same_order
    from lowdist.inputs.labels import match_column_order

    own_options = other is None or other.suffix == path.suffix
    rows, labels, _, names, *_ = run.read_vectors(
        path, None, own_options=own_options, will_normalize=normalizes_rows(compressed)
    )
    contents = data_of(compressed)
    if rows.shape != (len(compressed), compressed.dim):
        raise InputError(
            f"{path} has {rows.shape[0]:,} x {rows.shape[1]:,} numbers, but {len(compressed):,} x {compressed.dim:,} "
            "were compressed. Give all of those rows, in the same order."
        )
    require_same_order(contents, labels, str(path))
    return match_column_order(rows, names, contents.names)


def covers_all_rows(compressed: "Compressed") -> bool:
    from lowdist.compression.compressed import data_of

    return data_of(compressed).covers_all_rows


def compressed_fields(compressed: "Compressed") -> JsonFields:
    from lowdist.compression.compressed import data_of

    contents = data_of(compressed)
    return {
        "rows": len(compressed),
        "dim": compressed.dim,
        "distance": compressed.distance,
        "k": contents.request.k,
        **certificate_fields(compressed.certificate, contents.lazy_labels or range(len(compressed))),
        "covers_all_rows": covers_all_rows(compressed),
        **size_and_recall_fields(compressed.row_bytes, contents.input_row_bytes, compressed.recall),
        "queries": compressed.queries,
        "tuning_queries": contents.measured_on and contents.measured_on.tuning,
        "max_row_error": compressed.max_row_error,
        "worst_row": contents.row_errors and contents.row_errors.position,
        "nbytes": compressed.nbytes,
        "shared_bytes": contents.shared.nbytes,
        "notes": compressed.notes,
    }


@contextmanager
def name_file_in_errors(path: Path, queries: Path | None = None) -> Iterator[None]:
    """Make errors about a row name the file, in place of "The array" or "The array of queries"."""
    try:
        yield
    except RowError as error:
        before, row, after = error.args
        before = before.replace("The array of queries", str(queries)) if queries else before
        raise RowError(before.replace("The array", str(path)), row, after) from None
    except InputError as error:
        if str(error).startswith("The array has"):
            error.args = (str(error).replace("The array", str(path), 1),)
        raise
