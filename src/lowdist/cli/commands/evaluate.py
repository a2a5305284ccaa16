"""`lowdist evaluate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Argument, Option

from lowdist.cli import options
from lowdist.cli.options import VECTOR_OPTIONS
from lowdist.cli.results import near_miss_lines
from lowdist.cli.running import BOUND_FAILS, Run, command, command_line
from lowdist.cli.saved_files import name_file_in_errors, read_sample
from lowdist.distances.metrics import EUCLIDEAN, METRICS
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.files.replacing import check_destination
from lowdist.runtime.notices import muted
from lowdist.runtime.rounding import in_full

if TYPE_CHECKING:
    from lowdist import Points


@command(VECTOR_OPTIONS)
def evaluate(
    run: Run,
    data: Annotated[
        Path,
        Argument(
            metavar="DATA",
            help="All the vectors that the index should find, with their ids if it has any. A .npy file may be larger "
            "than memory. The options for reading a file apply to this one.",
        ),
    ],
    queries: Annotated[
        Path, Argument(metavar="QUERIES", help="A random sample of the queries that you expect, one in each row.")
    ],
    found: Annotated[
        Path,
        Argument(
            metavar="FOUND",
            help="The ids that the index returned, as .npy, .ivecs, CSV, Parquet, JSON or JSON Lines. It has a row or "
            "a list for each query, or the columns query and id with a row for each neighbour.",
        ),
    ],
    k: Annotated[
        int | None,
        Option(
            "--k",
            "-k",
            help="The number of neighbours that you asked the index for.  [default: the length of the longest answer]",
        ),
    ] = None,
    distance: Annotated[
        str, Option(metavar="NAME", help=f"What the index is meant to search by: {options.list_metrics(METRICS)}.")
    ] = EUCLIDEAN.name,
    recall: Annotated[
        float | None,
        Option(
            help=f"Exit with code 1 unless the low end of the recall's interval reaches this. {options.RECALL_HELP}"
        ),
    ] = None,
    ids: Annotated[
        str | None,
        Option(
            metavar="KIND",
            help="What FOUND holds: labels (the ids in DATA), positions (rows counted from 0) or one-based (rows "
            "counted from 1).  [default: labels if DATA has some that fit, and otherwise positions]",
        ),
    ] = None,
    id_column: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of FOUND with the ids, if its name does not show that.")
    ] = None,
    query_column: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of FOUND that names the query, by its label or position.")
    ] = None,
    delta: Annotated[float, Option(help="The probability that the recall is outside its interval.")] = 0.01,
    report: options.Report = None,
    show: options.Show = None,
    show_queries: Annotated[
        str | None,
        Option(metavar="COLUMN", help="The same for QUERIES.  [default: the column of --show, if QUERIES has it too]"),
    ] = None,
) -> None:
    """Measure the recall of any index or vector store.

    It finds each query's true neighbours in DATA by an exact search, and compares them with the answers in FOUND. It
    prints the recall with an interval, the worst queries, and the answers that are short or have repeated or unknown
    ids.

    \b
    Examples:
      lowdist evaluate vectors.npy queries.npy found.npy -k 10 --distance cosine
      lowdist evaluate items.parquet queries.parquet found.csv -k 10 --recall 0.9 --show text --report recall.html
    """
    from lowdist.api.evaluate import check_settings, evaluate_answers
    from lowdist.evaluation.answers.tables import Context
    from lowdist.formats.answer_files import read_answers
    from lowdist.formats.columns import read_column
    from lowdist.formats.reading import read_with_table
    from lowdist.report.evaluation_page import write_evaluation_page
    from lowdist.spaces.points import own_labels

    settings = check_settings(k, distance, delta, ids)
    options.check_recall_gate(recall)
    if (show or show_queries) and not report:
        raise InputError("--show and --show-queries put a column's text in the report. Name one with --report.")
    check_no_overlap([data, queries, found], [report])
    if report:
        check_destination(report)
    normalizes = settings.metric.normalizes
    space, table = read_with_table(data, kind="points", will_normalize=normalizes, **run.read_options)
    points = cast("Points", space)
    labels = own_labels(points, "evaluate")
    if run.read_options["skip_invalid"] and ids not in (None, "labels"):
        raise InputError("--skip-invalid shifts the rows' positions, but each row keeps its label. Leave out --ids.")
    texts = read_column(data, table, show, "--show") if show else None
    run.read_options["skip_invalid"] = False  # Leaving out a query would give its answer to the next.
    vectors = read_sample(run, queries, normalizes, data, points.array.shape[1])
    query_texts = _query_texts(run, queries, data, show_queries, show)
    columns = [name for name in (query_column, id_column) if name is not None]
    answers = read_answers(found, len(vectors), columns, labels is not None)
    context = Context(0, name=str(found), is_command=True, query_column=query_column, id_column=id_column)
    with name_file_in_errors(data, queries):
        result = evaluate_answers(points, vectors, answers, settings, context, None, texts, query_texts)[0]
    if report:
        write_evaluation_page(report, result, recall, command_line())
    lines, passed = [str(result)], None if recall is None else result.recall.low >= recall
    if recall is not None:
        lines.append("Passes." if passed else f"Fails: recall {in_full(recall)} does not hold.")
        lines += near_miss_lines(result.recall, recall)
    lines += [f"Wrote {report}."] * bool(report)
    run.finish("\n".join(lines), result.to_dict() | {"passed": passed}, BOUND_FAILS if passed is False else 0)


def _query_texts(run: Run, path: Path, data: Path, column: str | None, shared: str | None) -> list[Any] | None:
    """Read the queries' texts from `column`, or else from the rows' column `shared` if the queries have it."""
    from lowdist.formats.columns import read_column
    from lowdist.formats.reading import read_with_table

    if not (name := column or shared):
        return None
    try:
        with muted():
            given: dict[str, Any] = run.for_file_beside(path, data).read_options | {"label": None}
            return read_column(path, read_with_table(path, kind="points", **given)[1], name, "--show-queries")
    except InputError:
        if column:
            raise
        return None
