"""`lowdist reduce`, and `lowdist plan`, which gives the theoretical bounds for it."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

from lowdist.cli import options
from lowdist.cli.options import VECTOR_OPTIONS
from lowdist.cli.results import OutputFiles
from lowdist.cli.running import Run, command
from lowdist.cli.saved_files import read_sample
from lowdist.distances.metrics import EUCLIDEAN, normalizes
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.rounding import at_most, in_full


@command(VECTOR_OPTIONS)
def reduce(
    run: Run,
    data: options.VectorFile,
    output: options.Output = None,
    vector_column: options.VectorColumn = None,
    keep: options.Keep = None,
    eps: Annotated[
        float | None,
        Option(help=f"{options.EPS_HELP}  [default: 0.1, unless --dim or --recall is given]"),
    ] = None,
    recall: Annotated[
        float | None,
        Option(
            help="Use the fewest dimensions that reach this recall, as measured on queries that the map was not "
            f"fitted to. {options.RECALL_HELP}"
        ),
    ] = None,
    dim: Annotated[
        int | None,
        Option(
            help="Use this many dimensions, and make the error (eps) as small as possible. With --distance cosine or "
            "--queries, make the recall as high as possible instead."
        ),
    ] = None,
    queries: options.Queries = None,
    distance: Annotated[
        str,
        Option(
            help=f"{options.CERTIFIED_DISTANCE_HELP} It applies to both the input and the coordinates. "
            f"{options.EPS_OF_HELP}"
        ),
    ] = EUCLIDEAN.name,
    dtype: Annotated[
        str | None,
        Option(
            help="The number type of the coordinates: float64, float32, float16 or int8.  [default: float32 or "
            "float64, following the input]"
        ),
    ] = None,
    k: Annotated[int, Option("--k", "-k", help=options.K_HELP)] = 10,
    ignore_below: Annotated[float, Option(metavar="DISTANCE", help=options.IGNORE_BELOW_HELP)] = 0.0,
    method: Annotated[
        str,
        Option(
            help="How to find the map: auto, learned (fitted to the worst pairs, for --eps), neighbors (fitted to "
            "each row's nearest rows, for --recall), pca, or a random projection (gaussian, sign, achlioptas, "
            "orthogonal, hadamard or sparse)."
        ),
    ] = "auto",
    effort: Annotated[str, Option(help="Trade time for fewer dimensions: fast, normal or best.")] = "normal",
    normalize: Annotated[
        bool,
        Option(
            "--normalize",
            help="Scale each input row to length 1 first. The coordinates keep the Euclidean distances of the "
            "scaled rows, and are not scaled themselves.",
        ),
    ] = False,
    saved: options.SavedMap = None,
    exported: Annotated[
        Path | None,
        Option(
            "--export-map",
            metavar="FILE",
            help="Write the map as a matrix for other languages, to a .json, .npz or .safetensors file.",
        ),
    ] = None,
    report: options.Report = None,
    scheduler: options.Scheduler = None,
    seed: options.Seed = 0,
    max_pairs: options.MaxPairs = None,
) -> None:
    """Give vectors fewer dimensions, keeping their distances.

    It finds a linear map to the fewest dimensions that keep every distance (--eps) or enough of the nearest neighbours
    (--recall), and then checks the result pair by pair. The output is plain vectors, which any tool can use.

    Ctrl-C stops the search and writes the best result that has passed its check so far.

    \b
    Examples:
      lowdist reduce vectors.npy --eps 0.2 -o small.npy --save-map map.lowdist
      lowdist reduce vectors.npy --recall 0.8 --distance cosine --dtype float16 -o small.copy
    """
    import lowdist
    from lowdist.formats.reading import read_with_table

    limit = options.parse_max_pairs(max_pairs, least=0)
    check_no_overlap([queries], [output, saved, report, exported])
    outputs = OutputFiles.from_options(
        data, output, saved, report, vector_column=vector_column, keep=keep, exported=exported
    )
    if scheduler:
        points, labels, _, _, table, *_ = run.read_vectors(data, scheduler)
        outputs, rows = outputs.with_columns(table, labels, points.shape[0]), points
    else:
        space, table = read_with_table(
            data, kind="points", normalize=normalize, will_normalize=normalizes(distance), **run.read_options
        )
        points = cast("lowdist.Points", space)
        outputs, rows, labels = outputs.with_columns(table, points.labels, len(points)), points.array, None
    if outputs.output:
        dtype = outputs.output.choose_dtype(dtype, rows.dtype.name, dim)
    request: dict[str, Any] = {
        "eps": eps,
        "dim": dim,
        "recall": recall,
        "k": k,
        "distance": distance,
        "ignore_below": ignore_below,
        "method": method,
        "effort": effort,
        "seed": seed,
        "normalize": normalize,
        "dtype": dtype,
        "max_pairs": limit,
        "queries": queries and read_sample(run, queries, normalizes(distance) or normalize, data, rows.shape[1]),
    }
    outputs.compute_and_write(run, lambda: lowdist.reduce(points, **request), labels)


@command({})
def plan(
    run: Run,
    rows: Annotated[int | None, Argument(metavar="N", help="The number of points.")] = None,
    n: Annotated[int | None, Option("--n", "-n", help="Another way to give N.")] = None,
    eps: Annotated[float | None, Option(help=f"{options.EPS_HELP}  [default: 0.1]")] = None,
    dim: Annotated[
        int | None, Option(help="Instead of finding the dimension for an eps, find the eps for this dimension.")
    ] = None,
    delta: Annotated[float, Option(help="The probability allowed that some pair has a larger error than eps.")] = 0.01,
    in_dim: Annotated[
        int | None, Option(help="The dimension of the input. The bound for the orthogonal projection needs it.")
    ] = None,
) -> None:
    """Say how many dimensions a random projection needs.

    It prints Johnson-Lindenstrauss bounds, which hold for any N points and so need no data, and says which of them are
    proven. A given data set usually needs far fewer dimensions, and `lowdist reduce` finds how many.

    \b
    Example:
      lowdist plan 1000000 --eps 0.1 --in-dim 4096
    """
    from lowdist.certificates.certificate import format_range
    from lowdist.projections import bounds
    from lowdist.runtime.notices import counted

    count = n if rows is None else rows
    if count is None or n not in (None, count):
        raise InputError("Give the number of points once, as in: lowdist plan 10000 --eps 0.1")
    eps = 0.1 if eps is None and dim is None else eps
    figures = bounds.plan(count, eps, dim, delta, in_dim)
    if eps is None:
        lines = [f"Least eps for any {counted(count, 'point')} in {dim:,} dimensions,"]
    else:
        moved = format_range((1 - eps) ** 0.5, (1 + eps) ** 0.5)
        promise = f"within eps {in_full(eps)} (every distance within {moved})"
        lines = [f"Dimensions that keep any {counted(count, 'point')} {promise},"]
    lines += [f"failing with probability at most {in_full(delta)}:", ""]
    for figure in figures:
        value = f"{figure.dim:,}" if eps else "none < 1" if figure.eps is None else at_most(figure.eps, strict=True)
        lines.append(
            f"  {figure.family:<11}{value:>10}  {'proven' if figure.proven else 'not proven':<11} {figure.basis}"
        )
    lines.append("")
    if in_dim is None:
        lines.append("Give --in-dim to see the orthogonal family, which needs the fewest.")
    elif any(figure.dim >= in_dim for figure in figures):
        lines.append(f"A dimension of {in_dim:,} or more is no reduction.")
    lines.append("Given data needs far fewer: `lowdist reduce` finds how many.")
    fields = {"n": count, "eps": eps, "dim": dim, "delta": delta, "in_dim": in_dim}
    run.finish("\n".join(lines), {**fields, "figures": [asdict(figure) for figure in figures]})
