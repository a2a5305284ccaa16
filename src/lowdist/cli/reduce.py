"""`lowdist reduce`."""

from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

from lowdist.cli import options
from lowdist.cli.results import Destinations
from lowdist.cli.running import ROWS, Run, command


@command(ROWS)
def reduce(
    run: Run,
    data: Annotated[Path, Argument(metavar="DATA", help="One vector a row.")],
    output: options.Output = None,
    vector_column: options.VectorColumn = None,
    keep: options.Keep = None,
    eps: Annotated[
        float | None,
        Option(help="The relative error allowed in squared distances.  [default: 0.1, unless --dim]"),
    ] = None,
    dim: Annotated[int | None, Option(help="Use this dimension, and make eps as small as possible.")] = None,
    method: Annotated[
        str,
        Option(
            help="auto, learned, pca, or a random family: gaussian, sign, achlioptas, orthogonal, hadamard, sparse."
        ),
    ] = "auto",
    effort: Annotated[str, Option(help="fast, normal or best: more time for fewer dimensions.")] = "normal",
    normalize: Annotated[
        bool, Option("--normalize", help="Scale rows to length 1 first, for cosine similarity.")
    ] = False,
    saved: options.SavedMap = None,
    exported: Annotated[
        Path | None,
        Option("--export-map", metavar="FILE", help="Write the map for other languages: .json, .npz or .safetensors."),
    ] = None,
    report: options.Report = None,
    scheduler: options.Scheduler = None,
    seed: options.Seed = 0,
    max_pairs: options.MaxPairs = None,
    dtype: Annotated[str | None, Option(help="float32 or float64.  [default: as the input]")] = None,
) -> None:
    """Find the fewest dimensions that keep every distance, and check every pair.

    Ctrl-C stops the search and writes the best certified result so far.

    \b
    Example:
      lowdist reduce vectors.npy --eps 0.2 -o small.npy --save-map map.lowdist
    """
    import lowdist
    from lowdist.formats.reading import read_with_table

    limit = options.parsed_max_pairs(max_pairs, least=0)
    destinations = Destinations.checked(
        data, output, saved, report, vector_column=vector_column, keep=keep, exported=exported
    )
    if scheduler:
        points, labels, _, _, table = run.vectors(data, scheduler)
        destinations, rows = destinations.beside(table, labels, points.shape[0]), points
    else:
        space, table = read_with_table(data, kind="points", normalize=normalize, **run.reading)
        points = cast("lowdist.Points", space)
        destinations, rows, labels = destinations.beside(table, points.labels, len(points)), points.array, None
    if destinations.output:
        dtype = destinations.output.certified_type(dtype, rows.dtype.name, dim)
    request: dict[str, Any] = {
        "eps": eps,
        "dim": dim,
        "method": method,
        "effort": effort,
        "seed": seed,
        "normalize": normalize,
        "dtype": dtype,
        "max_pairs": limit,
    }
    destinations.deliver(run, lambda: lowdist.reduce(points, **request), labels)
