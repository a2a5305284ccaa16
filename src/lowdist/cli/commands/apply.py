"""`lowdist apply` and `lowdist export`, which use a saved map."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from lowdist.cli import options
from lowdist.cli.coords_file import CoordsFile
from lowdist.cli.options import VECTOR_OPTIONS
from lowdist.cli.running import Run, command
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import check_no_overlap

if TYPE_CHECKING:
    import numpy as np

    from lowdist.formats.options import SourceTable
    from lowdist.inputs.arrays import Rows


@command(VECTOR_OPTIONS)
def apply(
    run: Run,
    data: Annotated[
        Path, Argument(metavar="DATA", help="The rows to map. A .npy file is streamed, so it may be of any size.")
    ],
    saved: Annotated[
        Path | None, Argument(metavar="MAP", help="A map that --save-map wrote. It may also come before DATA.")
    ] = None,
    output: options.Output = None,
    vector_column: options.VectorColumn = None,
    keep: options.Keep = None,
    named: Annotated[Path | None, Option("--map", metavar="FILE", help="Another way to give MAP.")] = None,
    dim: Annotated[
        int | None, Option(help="Instead of a saved map, use a random projection to this many dimensions.")
    ] = None,
    family: Annotated[
        str | None,
        Option(
            help="With --dim, the kind of random matrix: gaussian, sign, achlioptas, orthogonal, hadamard or "
            "sparse.  [default: auto]"
        ),
    ] = None,
    seed: Annotated[
        int | None,
        Option(help="With --dim, the seed of the random matrix. The same seed gives the same map.  [default: 0]"),
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Map new rows with a saved map or a random projection.

    The distances of the new rows are not checked. Use `lowdist audit` for that.

    If the map came from `lowdist embed` of a graph, a tree, a table or strings, each row of DATA holds a new point's
    distances to old points, in columns headed by their names.

    \b
    Examples:
      lowdist apply new.npy map.lowdist -o small.npy
      lowdist apply new.parquet map.lowdist -o small.jsonl --keep all
      lowdist apply distances.csv roads.lowdist -o placed.csv
      lowdist apply huge.npy --dim 256 --seed 7 -o small.npy
    """
    import lowdist
    from lowdist.formats.output.coords import write_transformed
    from lowdist.inputs.labels import match_column_order
    from lowdist.runtime.files.container import compressed_message, is_saved, saved_kind
    from lowdist.runtime.notices import counted

    if saved_kind(data) == "compressed":
        raise InputError(compressed_message(data))
    if saved and (data.suffix == ".lowdist" or is_saved(data)):
        data, saved = saved, data
    if [saved, named, dim].count(None) != 2 or (dim is None and (family, seed) != (None, None)):
        raise InputError("Give one saved map, or else --dim with any of --family and --seed.")
    if output is None:
        raise InputError("Say where to write the coordinates, as in: -o small.npy")
    source = saved or named
    check_no_overlap([data, source], [output])
    target = CoordsFile.from_options(output, vector_column, keep)
    mapping: Any = lowdist.load(source) if source else None  # Any kind of map.
    if source and saved_kind(source) == "compressed":
        raise InputError(compressed_message(source))
    if source and not hasattr(mapping, "transform"):
        raise InputError(f"{source} holds an object of type {type(mapping).__name__}, not a map.")
    with _hint_at_distances(mapping, source):
        rows, labels, _, names, table, *_ = run.read_vectors(
            data, scheduler, will_normalize=getattr(mapping, "normalize", False)
        )
    count, width = rows.shape
    mapping = mapping or lowdist.Projection(width, dim or 0, family=family or "auto", seed=seed or 0)
    if width != getattr(mapping, "in_dim", width):
        raise InputError(f"{data} has {counted(width, 'column')}, but the map in {source} takes {mapping.in_dim:,}.")
    target = target.with_columns(table, labels, count)
    if takes_distances := hasattr(mapping, "anchors"):
        from lowdist.embeddings.placing.placing_map import bind_to_file

        is_header_guessed = table is not None and run.read_options["header"] is None
        mapping, ordered = bind_to_file(mapping, rows, names, str(data), is_header_guessed)
    else:
        ordered = match_column_order(rows, names, getattr(mapping, "names", None))
    dtype = write_transformed(output, mapping, ordered, labels, target.layout)
    before, after = _stored_size(rows, table), _Size(dtype, mapping.dim * dtype.itemsize)
    size = counted(mapping.dim, "dimension")
    if takes_distances:
        used = counted(ordered.shape[1], "old point")
        done = f"Placed {counted(count, 'point')} in {size}, from the distances to {used}"
        ending = "\nHow well those are kept was not checked."
    else:
        done = f"Mapped {counted(count, 'row')} from {width:,} to {size}"
        ending = f"{_warn_if_larger(before, after)}\nTheir distances were not checked: `lowdist audit` does that."
    run.finish(
        f"{done}, and wrote {output}.{target.describe(mapping.dim, dtype.name)}{ending}",
        {
            "rows": count,
            "in_dim": width,
            "dim": mapping.dim,
            "dtype": dtype.name,
            "row_bytes": after.row_bytes,
            "input_row_bytes": before.row_bytes,
            **target.fields(),
        },
    )


@contextmanager
def _hint_at_distances(mapping: object, source: Path | None) -> Iterator[None]:
    """Explain the input that a map of strings or of a graph takes, if it is given more strings or edges."""
    from lowdist.inputs.tables.point_roles import NO_NUMBERS

    try:
        yield
    except InputError as error:
        if NO_NUMBERS not in str(error) or not hasattr(mapping, "anchors"):
            raise
        takes = f"The map in {source} takes each new point's distances to the old ones, not the points themselves."
        raise InputError(f"{error} {takes}") from error


class _Size(NamedTuple):
    dtype: "np.dtype[np.generic]"
    row_bytes: float


def _stored_size(rows: "Rows", table: "SourceTable | None") -> _Size:
    """Return the type and size of a row in the file. The reader may have converted it to a wider type."""
    import numpy as np
    from scipy import sparse

    dtype = np.dtype((table and table.value_type) or rows.dtype)
    if sparse.issparse(rows):
        return _Size(dtype, (rows.data.nbytes + rows.indices.nbytes + rows.indptr.nbytes) / max(rows.shape[0], 1))
    return _Size(dtype, rows.shape[1] * dtype.itemsize)


def _warn_if_larger(before: _Size, after: _Size) -> str:
    wider_type, more_bytes = after.dtype.itemsize > before.dtype.itemsize, after.row_bytes > before.row_bytes
    if not (wider_type or more_bytes):
        return ""
    sizes = (
        f"{after.row_bytes:,.0f} bytes of {after.dtype.name}, against {before.row_bytes:,.0f} of {before.dtype.name}"
    )
    finding = "The output is larger than the input" if more_bytes else "Each number takes more bytes than in the input"
    way_out = " A map from `lowdist reduce --dtype` writes the type that you choose." if wider_type else ""
    return f"\n{finding}: a row takes {sizes}.{way_out}"


@command({})
def export(
    run: Run,
    saved: Annotated[Path, Argument(metavar="MAP", help="A map that `lowdist reduce --save-map` wrote.")],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The file to write. Its suffix chooses the format: .json, .npz or .safetensors.",
        ),
    ] = None,
) -> None:
    """Write a saved map for use in other languages.

    The file holds a matrix and an offset, and lists every step that turns a row into its coordinates.

    \b
    Example:
      lowdist export map.lowdist -o map.json
    """
    import lowdist
    from lowdist.formats.output.maps import check_export
    from lowdist.runtime.files.container import saved_kind

    if output is None:
        raise InputError("Say where to write the map, as in: -o map.json")
    check_no_overlap([saved], [output])
    check_export(output)
    mapping: Any = lowdist.load(saved)  # Any kind of map that has a matrix.
    if not hasattr(mapping, "matrix"):
        raise InputError(
            f"{saved} is of the kind {saved_kind(saved)!r}, which has no matrix. `lowdist reduce --save-map` writes "
            "a map that has."
        )
    lowdist.export(mapping, output)
    run.finish(
        f"Wrote {output}: a matrix of {mapping.dim:,} x {mapping.in_dim:,}, an offset, and the steps that use them.",
        {"in_dim": mapping.in_dim, "dim": mapping.dim, "output": output},
    )
