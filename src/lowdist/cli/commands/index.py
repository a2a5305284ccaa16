"""`lowdist index` and `lowdist info`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

from typer import Argument, Exit, Option

from lowdist.cli import options
from lowdist.cli.commands.changing import add_rows
from lowdist.cli.options import VECTOR_OPTIONS
from lowdist.cli.printing import escape_controls, print_stderr
from lowdist.cli.running import BOUND_FAILS, JsonFields, Run, command, command_line
from lowdist.cli.saved_files import (
    build_index,
    compressed_fields,
    default_distance,
    describe_exact,
    load_if_compressed,
    name_file_in_errors,
    normalizes_rows,
    read_index_rows,
    read_sample,
)
from lowdist.distances.metrics import INDEX_METRICS, METRICS, normalizes
from lowdist.runtime.errors import InputError, TargetNotMet
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.files.replacing import check_destination

if TYPE_CHECKING:
    from lowdist import Compressed
    from lowdist.spaces.points import PointsInput


@command(VECTOR_OPTIONS)
def index(
    run: Run,
    data: options.VectorFile,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The index file to write.")],
    distance: options.IndexDistance = None,
    normalize: Annotated[
        bool,
        Option(
            "--normalize",
            help="Scale rows and queries to length 1. Neighbours then come in the same order as by cosine.",
        ),
    ] = False,
    add: Annotated[bool, Option("--add", help="Add the rows of DATA to the existing index that -o names.")] = False,
    upsert: Annotated[
        bool, Option("--upsert", help="The same, but a row of DATA replaces any that has its label.")
    ] = False,
    compact: Annotated[
        bool,
        Option(
            "--compact",
            help="Build a compact index: small and fast, but approximate, with a recall that is measured. The options "
            "from here to --scheduler are for it.",
        ),
    ] = False,
    recall: Annotated[
        float | None,
        Option(help=f"The recall to reach. {options.RECALL_HELP}  [default: 0.9, unless --row-bytes is given]"),
    ] = None,
    row_bytes: Annotated[float | None, Option(help="Spend this many bytes on a row, or up to 3 fewer.")] = None,
    queries: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A random sample of real queries, to tune and measure on. Without it, rows stand in for queries, and "
            "queries of another kind can have a lower recall than the one printed.",
        ),
    ] = None,
    k: Annotated[int | None, Option("--k", "-k", help=f"{options.K_HELP}  [default: 10]")] = None,
    rerank: Annotated[
        bool,
        Option("--rerank", help="Tune for `lowdist search --rerank DATA`. A high recall then takes far fewer bytes."),
    ] = False,
    seed: Annotated[int | None, Option(help=f"{options.SEED_HELP}  [default: 0]")] = None,
    no_labels: Annotated[
        bool, Option("--no-labels", help="Name rows by their positions, as when the labels in DATA are not unique.")
    ] = False,
    report: options.Report = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Build an index for nearest-neighbour search: an exact one, or a compact one.

    `lowdist search` can then use the index without building it again, and `lowdist duplicates` can use an exact one.

    With --compact, the rows are compressed and a search reads only some of them. The index is tested against exact
    search, and is not written if it misses the recall that you ask for. DATA may then be a file that `lowdist compress`
    wrote, and the recall is against its decoded rows.

    --add and --upsert append only their changes to a compact index, and print its present recall. With --recall they
    also choose its probes again.

    \b
    Examples:
      lowdist index vectors.npy --distance cosine -o vectors.lowdist
      lowdist index vectors.npy --compact --recall 0.9 --queries queries.npy -o vectors.lowdist
      lowdist index today.parquet --upsert -o vectors.lowdist
    """
    request = {"recall": recall, "row_bytes": row_bytes, "k": k, "rerank": rerank or None, "seed": seed}
    request = {name: value for name, value in request.items() if value is not None}
    others = {"queries": queries, "no_labels": no_labels, "report": report, "scheduler": scheduler}
    given = [*request, *(name for name, value in others.items() if value)]
    if add or upsert:
        given = [name for name in given if name not in ("recall", "no_labels")]
    if given and (add or upsert or not compact):
        way = "building a compact index. Leave" if add or upsert else "a compact index. Add --compact, or leave"
        raise InputError(f"--{given[0].replace('_', '-')} is for {way} it out.")
    check_no_overlap([data, queries], [output, report])
    for path in filter(None, (output, report)):
        check_destination(path)
    if add or upsert:
        add_rows(run, data, output, distance, normalize=normalize, upsert=upsert, no_labels=no_labels, recall=recall)
    if scheduler and normalize:
        raise InputError("--normalize does not work with --scheduler. Use --distance cosine, which ranks rows alike.")
    if compact and distance in INDEX_METRICS.keys() - METRICS.keys():
        raise InputError(f"A compact index is for {', '.join(METRICS)}. For {distance}, leave out --compact.")
    if not compact:
        distance = default_distance(data, distance)
        built = build_index(read_index_rows(run, data, distance, normalize=normalize), data, distance)
        built.save(output)
        summary, fields = describe_exact(built)
        run.finish(f"Wrote {output}: {summary}.", {**fields, "output": output})
    points: PointsInput | Compressed
    if (compressed := load_if_compressed(data)) is not None:
        if scheduler or normalize:
            raise InputError(
                f"{data} holds compressed rows, so leave out --{'scheduler' if scheduler else 'normalize'}."
            )
        points, labels, shape = compressed, None, (len(compressed), compressed.dim)
        normalize = normalizes_rows(compressed)
    elif scheduler:
        points, labels, *_ = run.read_vectors(data, scheduler)
        shape = points.shape
    else:
        points = run.read_points(data, will_normalize=normalizes(distance), normalize=normalize)
        labels, shape = None, points.array.shape
    sample = queries and read_sample(run, queries, normalizes(distance) or normalize, data, shape[1])
    labels = range(shape[0]) if no_labels else labels
    settings = {**request, "queries": sample, "labels": labels, "distance": distance}
    _write_compact(run, points, settings, (data, queries), output, report)


def _write_compact(
    run: Run,
    points: "PointsInput | Compressed",
    settings: dict[str, Any],
    inputs: tuple[Path, Path | None],
    output: Path,
    report: Path | None,
) -> NoReturn:
    from lowdist.api.compact_index import CompactIndex, contents_of
    from lowdist.report.index_page import write_index_page
    from lowdist.runtime.memory import size_text
    from lowdist.search.ids import LabelError

    miss = ""
    try:
        with name_file_in_errors(*inputs):
            built = CompactIndex(points, **settings)
    except LabelError as error:
        cause = str(error).rpartition(" Give other labels")[0]
        raise InputError(f"{inputs[0]}: {cause} Name a column of ids with --label, or give --no-labels.") from None
    except TargetNotMet as error:
        built, miss = error.best, str(error).replace("row_bytes", "--row-bytes").replace(" rerank,", " --rerank,")
    if not miss:  # Save first, so that Ctrl-C during the report loses nothing.
        built.save(output)
    if report and built is not None:
        write_index_page(report, contents_of(built), command_line(), miss and f"{miss} No index was written.")
    if miss:
        print_stderr(escape_controls(f"{miss} No index was written."))
        fields = {**({} if built is None else built.to_dict()), "passed": False, "reason": miss, "output": None}
        if built is None and not run.as_json:
            raise Exit(BOUND_FAILS)
        run.finish(f"The closest result:\n{built}", fields, BOUND_FAILS)
    size = output.stat().st_size
    extra = ", with the test queries that keep its recall true" * bool(built.lists)
    run.finish(
        f"{built}\nWrote {output}: {size_text(size)}{extra}." + f" Wrote {report}." * bool(report),
        {**built.to_dict(), "passed": True, "file_bytes": size, "output": output},
    )


@command({})
def info(
    run: Run,
    source: Annotated[Path, Argument(metavar="FILE", help="A file that lowdist saved, such as an index.")],
    report: Annotated[
        Path | None,
        Option(
            metavar="FILE.html", help="For a compact index, write a page that plots recall against speed and bytes."
        ),
    ] = None,
) -> None:
    """Say what a saved file holds, and check that it is whole.

    For a compact index, this prints its size, its measured recall, and the queries that it was measured on.

    \b
    Example:
      lowdist info vectors.lowdist
    """
    import lowdist
    from lowdist.runtime.files.container import saved_kind
    from lowdist.runtime.memory import size_text
    from lowdist.runtime.notices import muted

    check_no_overlap([source], [report])
    with muted():
        opened = lowdist.load(source)
    fields: JsonFields = {}
    if isinstance(opened, lowdist.CompactIndex):
        summary, fields = str(opened), opened.to_dict()
        if report:
            opened.report(report)
    elif report:
        raise InputError(f"--report is for a compact index, and {source} is not one. Leave it out.")
    elif isinstance(opened, lowdist.Index):
        summary, fields = describe_exact(opened)
        summary = f"An exact index: {summary}."
    elif isinstance(opened, lowdist.Compressed):
        summary, fields = f"Compressed rows: {opened}", compressed_fields(opened)
    else:
        summary, fields = f"A saved {opened!r}.", {"description": repr(opened)}
    size = source.stat().st_size
    run.finish(
        f"{summary}\nThe file takes {size_text(size)}, and its checksums are right."
        + f" Wrote {report}." * bool(report),
        {"kind": saved_kind(source), **fields, "file_bytes": size},
    )
