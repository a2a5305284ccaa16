"""`lowdist compress` and `lowdist decode`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from lowdist.cli import options
from lowdist.cli.coords_file import CoordsFile
from lowdist.cli.options import VECTOR_OPTIONS
from lowdist.cli.positions import parse_positions
from lowdist.cli.running import Run, command
from lowdist.cli.saved_files import compressed_fields, load_compressed
from lowdist.distances.metrics import EUCLIDEAN
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.files.replacing import check_destination
from lowdist.runtime.notices import counted

if TYPE_CHECKING:
    pass


@command(VECTOR_OPTIONS)
def compress(
    run: Run,
    data: options.LargeVectorFile,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE.lowdist",
            help="The compressed file to write. Without it, the result is only measured.",
        ),
    ] = None,
    eps: Annotated[
        float | None,
        Option(help=f"{options.EPS_HELP}  [default: 0.1, unless --recall or --row-bytes is given]"),
    ] = None,
    recall: Annotated[
        float | None, Option(help=f"Use the fewest bytes that reach this recall. {options.RECALL_HELP}")
    ] = None,
    row_bytes: Annotated[float | None, Option(help="Spend at most this many bytes on a row, on average.")] = None,
    queries: options.Queries = None,
    k: Annotated[int | None, Option("--k", "-k", help=f"{options.K_HELP}  [default: 10]")] = None,
    distance: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help=(
                f"{options.ANY_DISTANCE_HELP} {options.EPS_OF_HELP} With dot there is no eps, so give --recall or "
                f"--row-bytes.  [default: {EUCLIDEAN.name}]"
            ),
        ),
    ] = None,
    ignore_below: Annotated[float | None, Option(metavar="DISTANCE", help=options.IGNORE_BELOW_HELP)] = None,
    effort: Annotated[
        str | None,
        Option(
            help="Trade time for size: fast, normal or best. At the same eps, best gives a file about a quarter "
            "smaller, takes longer, and has a lower recall.  [default: normal]"
        ),
    ] = None,
    seed: Annotated[int | None, Option(help=f"{options.SEED_HELP}  [default: 0]")] = None,
    max_pairs: Annotated[
        str | None,
        Option(
            metavar="N|all",
            help=f"{options.MAX_PAIRS_HELP}  [default: with an eps, all pairs of up to 1,000,000 rows; otherwise as "
            "for audit]",
        ),
    ] = None,
    add: Annotated[
        bool, Option("--add", help="Append the rows of DATA to the existing compressed file that -o names.")
    ] = False,
    originals: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="With --add, the uncompressed rows that are already in the file. All rows are then compressed and "
            "checked again. Without it, the distances to the added rows are not checked.",
        ),
    ] = None,
    report: options.Report = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Store vectors in few bytes, keeping their distances.

    Ask for a largest error (--eps), a recall (--recall), a size (--row-bytes), or several of them. The decoded rows are
    then checked against the originals, pair by pair; or for dot products, row by row. `lowdist search` searches the
    compressed file, and `lowdist decode` turns it back into vectors.

    No compressed file is written if the request cannot be met, or if the file would be larger than DATA.

    \b
    Examples:
      lowdist compress vectors.npy --eps 0.2 -o vectors.lowdist
      lowdist compress vectors.npy --recall 0.9 --distance cosine -o vectors.lowdist
      lowdist compress vectors.npy --recall 0.9 --distance dot --queries queries.npy -o vectors.lowdist
      lowdist compress more.npy --add --originals vectors.npy -o vectors.lowdist
    """
    from lowdist.cli.compressing import add_rows, compress_file
    from lowdist.formats.output.coords import is_coords_name

    given = {
        "eps": eps,
        "recall": recall,
        "row_bytes": row_bytes,
        "k": k,
        "distance": distance,
        "ignore_below": ignore_below,
        "effort": effort,
        "seed": seed,
        "max_pairs": None if max_pairs is None else options.parse_max_pairs(max_pairs, least=0),
    }
    request = {name: value for name, value in given.items() if value is not None}
    if originals and not add:
        raise InputError("--originals goes with --add. Leave it out to compress DATA alone.")
    if queries and add and not originals:
        raise InputError("Measuring the recall on --queries takes the original rows. Give --originals too.")
    if report and request.get("max_pairs") == 0:
        raise InputError("With --max-pairs 0 nothing is checked, so there is nothing to draw. Leave out one of them.")
    check_no_overlap([data, originals, queries], [output, report])
    if output and is_coords_name(output):
        raise InputError(
            f"Cannot write {output}: compressed rows have a format of their own. End the name in .lowdist; "
            f"`lowdist decode` then writes them as {output.suffix}."
        )
    for path in filter(None, (output, report)):
        check_destination(path)
    if not add:
        compress_file(run, data, request, output, report, scheduler, queries)
    if output is None:
        raise InputError("Say which compressed file to add to, as in: -o vectors.lowdist")
    if report or scheduler:
        raise InputError("--add takes neither --report nor --scheduler. `lowdist audit` has both, for the result.")
    add_rows(run, data, request, output, originals, queries)


@command({})
def decode(
    run: Run,
    source: Annotated[Path, Argument(metavar="FILE", help="A file that `lowdist compress` wrote.")],
    output: options.Output = None,
    rows: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="Decode only the rows at these positions, counted from 0, as in 7,0-99.  [default: all]",
        ),
    ] = None,
    vector_column: options.VectorColumn = None,
) -> None:
    """Turn a compressed file back into float32 vectors.

    The errors that `lowdist compress` reported were measured on exactly these numbers. Rows are decoded and written a
    block at a time.

    \b
    Examples:
      lowdist decode vectors.lowdist -o vectors.parquet
      lowdist decode vectors.lowdist -o vectors.parquet --vector-column embedding
    """
    import numpy as np

    from lowdist.compression.compressed import data_of
    from lowdist.formats.output.coords import write_blocks

    if output is None:
        raise InputError("Say where to write the rows, as in: -o vectors.npy")
    check_no_overlap([source], [output])
    target = CoordsFile.from_options(output, vector_column)
    compressed = load_compressed(source)
    contents = data_of(compressed)
    positions = np.arange(len(compressed)) if rows is None else parse_positions(rows, len(compressed), source, "--rows")
    labels = contents.labels
    target = target.with_columns(None, labels, len(compressed), None if rows is None else positions)
    if labels is not None and rows is not None:
        labels = [labels[at] for at in positions.tolist()]
    shape = len(positions), compressed.dim
    write_blocks(output, shape, lambda span: compressed.decode(positions[span]), labels, contents.names, target.layout)
    run.finish(
        f"Wrote {output}: {counted(shape[0], 'row')} of {counted(shape[1], 'dimension')}, decoded from {source}."
        + target.describe(compressed.dim, "float32"),
        {**compressed_fields(compressed), "decoded_rows": shape[0], **target.fields()},
    )
