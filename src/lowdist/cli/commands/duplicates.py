"""`lowdist duplicates`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from lowdist.cli import options
from lowdist.cli.options import VECTOR_OPTIONS
from lowdist.cli.printing import escape_controls, format_csv, print_csv, print_stderr
from lowdist.cli.running import BOUND_FAILS, Run, command, command_line
from lowdist.cli.saved_files import default_distance, is_saved_index, load_index, note_mixed_bit_orders
from lowdist.cli.threshold import check_threshold
from lowdist.distances.metrics import EUCLIDEAN, INDEX_METRICS, METRICS, NONNEGATIVE_METRICS, check_metric
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.files.replacing import check_destination
from lowdist.runtime.files.shards import combine_paths

if TYPE_CHECKING:
    from lowdist.cli.duplicate_results import Outcome, Request


@command(VECTOR_OPTIONS)
def duplicates(
    run: Run,
    data: Annotated[
        Path,
        Argument(
            metavar="DATA",
            help="A file with a vector, a hash or a place in each row, or an index that `lowdist index` wrote.",
        ),
    ],
    radius: Annotated[
        float | None, Option(help="Count rows as duplicates if they are at most this far apart. 0 finds exact copies.")
    ] = None,
    similarity: Annotated[
        float | None,
        Option(
            help="Count rows as duplicates if their cosine similarity is at least this, as in 0.95; with --distance "
            "jaccard, their Tanimoto similarity. Give either this or --radius."
        ),
    ] = None,
    distance: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help=f"The distance that --radius is measured in: {options.list_metrics(NONNEGATIVE_METRICS)}.  [default: "
            f"{EUCLIDEAN.name}, or jaccard for an FPS file]",
        ),
    ] = None,
    against: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="Find the rows of DATA that are close to a row of this other set, such as test rows that are in the "
            "training set. It may be a folder, a quoted pattern or an index, and may be larger than memory.",
        ),
    ] = None,
    fail_if_any: Annotated[
        bool, Option("--fail-if-any", help="Exit with code 1 if there is any duplicate, or with --against any leak.")
    ] = False,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the groups, or the rows that leak, to this .csv, .tsv or .json file.  [default: CSV on stdout]",
        ),
    ] = None,
    pairs: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Write each pair of duplicates to this file once, with its distance or similarity."
        ),
    ] = None,
    keep: Annotated[
        Path | None, Option(metavar="FILE", help="Write the label and position of every row to keep to this file.")
    ] = None,
    write_kept: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write the rows to keep, with all their columns, as .parquet, .jsonl, .csv or .tsv. An array can "
            "also be written as .npy, and an FPS file as .fps.",
        ),
    ] = None,
    show: Annotated[
        str | None, Option(metavar="COLUMN", help="A column, such as the text, to put beside each row in the outputs.")
    ] = None,
    report: Annotated[
        Path | None,
        Option(
            metavar="FILE.html",
            help="Write a page that plots the rows dropped against the threshold, with example pairs at each. It "
            "searches about twice as far, which takes longer.",
        ),
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Find every group of near-duplicate rows, or every row that leaks from another set.

    The search is exact, so no pair is missed. Two rows are in the same group if a chain of close pairs joins them.

    It also says which rows to keep. A row is kept unless an earlier kept row is within the threshold, so a long chain
    can keep several. With --against, a row is kept unless a row of the other set is within the threshold.

    \b
    Examples:
      lowdist duplicates docs.parquet --similarity 0.95 --show text --report report.html --write-kept clean.parquet
      lowdist duplicates hashes.csv --distance hamming --radius 4 -o groups.csv --keep keep.csv
      lowdist duplicates test.parquet --against train/ --similarity 0.95 --fail-if-any
    """
    import numpy as np

    from lowdist.cli.duplicate_groups import find_groups
    from lowdist.cli.duplicate_leaks import find_leaks
    from lowdist.cli.duplicate_results import Request
    from lowdist.cli.duplicate_rows import Input, refuse_saved
    from lowdist.formats.output.kept_rows import check_kept_destination
    from lowdist.formats.output.records import Records, check_records, write_records

    if (radius is None) == (similarity is None):
        raise InputError(
            "Give one threshold: --radius for a distance (0 finds exact copies), or --similarity for a cosine, as in "
            "--similarity 0.95."
        )
    if distance is not None:
        check_threshold(radius, similarity, distance := _check_distance(distance))
    other = combine_paths(against) if against else None
    written = [path for path in (output, pairs, keep, write_kept, report) if path]
    check_no_overlap([data, other], written)
    for path in filter(None, (output, pairs, keep)):
        check_records(path)
    if write_kept:
        check_kept_destination(write_kept)
    if report:
        check_destination(report)
    refuse_saved(data, write_kept=write_kept, show=show, scheduler=None if other else scheduler)
    if other:
        refuse_saved(other, scheduler=scheduler)
        _refuse_same(data, other)
        note_mixed_bit_orders(data, other)
    saved, saved_other = (
        load_index(path, distance, similarity) if is_saved_index(path) else None for path in (data, other)
    )
    if saved is not None and saved_other is not None:
        raise InputError(f"{data} and {other} are both indexes. Give the rows of one of them.")
    known = saved if saved is not None else saved_other
    distance = _check_distance(default_distance(data, distance, similarity) if known is None else known.distance)
    threshold, source = check_threshold(radius, similarity, distance), Input(run, data, distance, show)
    request = Request(source, threshold, pairs is not None, report is not None, write_kept, scheduler)
    found = find_leaks(request, saved, source.beside(other), saved_other) if other else find_groups(request, saved)

    kept, labels = found.kept.tolist(), found.rows.labels
    files = {
        output: found.records,
        pairs: found.pairs,
        keep: Records(["label", "index"], ((labels[at], at) for at in kept)),
    }
    printed = None if output or run.as_json else format_csv(found.records)  # It may refuse a label: write nothing then.
    write_records({path: records for path, records in files.items() if path and records})
    if write_kept:
        source.write_kept(write_kept, np.isin(np.arange(found.size), found.kept))
    if report:
        _write_report(report, request, other, found)
    summary = f"{data}: {found.summary}" + (f"\nWrote {', '.join(map(str, written))}." if written else "")
    code = BOUND_FAILS if fail_if_any and len(kept) < found.size else 0
    if printed is not None:
        print_csv(printed)
        if not run.quiet:
            print_stderr(escape_controls(summary))
        raise Exit(code)
    fields = {
        "rows": found.size,
        "distance": distance,
        **threshold._asdict(),
        **(found.fields() if run.as_json else {}),
    }
    fields |= {"keep": kept, "dropped": found.size - len(kept), "output": output}
    if found.levels:
        fields["thresholds"] = [{threshold.name: own.threshold, "dropped": own.dropped} for own in found.levels]
    run.finish(summary, {**fields, "passed": not code} if fail_if_any else fields, code)


def _check_distance(distance: str) -> str:
    if distance in METRICS and not METRICS[distance].is_nonnegative:
        raise InputError(f"A {METRICS[distance].title} does not tell duplicates. Use --distance cosine or euclidean.")
    return check_metric(distance, NONNEGATIVE_METRICS, "--distance").name


def _refuse_same(data: Path, other: Path) -> None:
    """Every row would match itself, and be reported as a leak."""
    from lowdist.formats.reading import data_files

    if shared := {file.resolve() for file in data_files(data)} & {file.resolve() for file in data_files(other)}:
        raise InputError(
            f"{min(shared).name} is both in {data} and in {other}, so each of its rows would match itself. Name the "
            "other set's files with a quoted pattern, or leave out --against to find duplicates within one set."
        )


def _write_report(path: Path, request: "Request", other: Path | None, found: "Outcome") -> None:
    from lowdist.report.duplicates_page import Subject, write_duplicates_page

    threshold, distance = request.threshold, request.data.distance
    measure = "kilometres" if distance == "haversine" else f"{INDEX_METRICS[distance].name} {threshold.name}"
    subject = Subject(
        str(request.data.path), str(other) if other else None, found.size, measure, threshold.describe(distance)
    )
    write_duplicates_page(path, subject, found.levels, command_line())
