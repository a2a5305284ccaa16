"""`lowdist advise`."""

from typing import Annotated

from typer import Option

from lowdist.cli import options
from lowdist.cli.options import VECTOR_OPTIONS
from lowdist.cli.running import Run, command
from lowdist.cli.saved_files import read_sample
from lowdist.distances.metrics import EUCLIDEAN, normalizes
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.files.replacing import check_destination


@command(VECTOR_OPTIONS)
def advise(
    run: Run,
    data: options.LargeVectorFile,
    distance: Annotated[str, Option(metavar="NAME", help=options.ANY_DISTANCE_HELP)] = EUCLIDEAN.name,
    k: Annotated[int, Option("--k", "-k", help=options.K_HELP)] = 10,
    recall: Annotated[
        float, Option(help=f"Recommend the smallest options that reach this recall. {options.RECALL_HELP}")
    ] = 0.9,
    queries: options.Queries = None,
    report: options.Report = None,
    seed: options.Seed = 0,
) -> None:
    """Compare ways to shrink your vectors, and recommend one.

    It tries rounding, sign bits, truncation, PCA, a random projection, `lowdist reduce`, `lowdist compress`,
    `lowdist index --compact` and, if faiss is installed, its quantisers. The trial uses up to 8,000 of the rows: up to
    7,000 are searched, and the rest stand in for queries. With --queries, some of yours fit the methods, and others
    measure their recall.

    For each method it prints the bytes that a row takes, the recall, and the error of the worst pair, which is the pair
    of rows whose distance changed most. Dot products have no worst pair. It ends with the command to run.

    \b
    Examples:
      lowdist advise vectors.npy
      lowdist advise vectors.parquet --distance cosine --recall 0.95 --report advice.html
      lowdist advise vectors.npy --distance dot --queries queries.npy
    """
    from lowdist.advice.advise import make_advice
    from lowdist.advice.commands import DataFile

    check_no_overlap([data, queries], [report])
    if report:
        check_destination(report)
    points = run.read_points(data, will_normalize=normalizes(distance))
    sample = read_sample(run, queries, normalizes(distance), data, points.array.shape[1]) if queries else None
    advice = make_advice(points, DataFile(data, run.read_options, queries), k, distance, seed, recall, sample)
    if report:
        advice.report(report)
    wrote = f"Wrote {report}.\n\n" * bool(report)  # First, so that the command stays last.
    run.finish(f"{wrote}{advice}", {**advice.to_dict(), "report": report})
