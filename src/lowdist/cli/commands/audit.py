"""`lowdist audit`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from lowdist.cli import options
from lowdist.cli.options import SPACE_OPTIONS, SharedOption
from lowdist.cli.results import certificate_fields, near_miss_lines
from lowdist.cli.running import BOUND_FAILS, Run, command, command_line
from lowdist.cli.saved_files import load_if_compressed, read_sample
from lowdist.distances.metrics import EUCLIDEAN, METRICS, normalizes
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.files.replacing import check_destination
from lowdist.runtime.notices import note, reworded
from lowdist.runtime.rounding import in_full

if TYPE_CHECKING:
    from lowdist import Compressed
    from lowdist.inputs.types import Labels

_QUERIES_FOR_A_GATE = 4000  # More rows as queries narrow the interval, whose low end must reach the recall.

_Distance = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help=f"Vectors are compared by {options.list_metrics(METRICS)}. The choice applies to both files, "
        f"and the default is {EUCLIDEAN.name}. {options.STRING_DISTANCES_HELP}",
    ),
]


@command({**SPACE_OPTIONS, "distance": SharedOption(_Distance)})
def audit(
    run: Run,
    context: Context,
    original: Annotated[
        Path,
        Argument(
            metavar="ORIGINAL",
            help="The original data: vectors, a table of distances, a graph, a tree or strings. The options for "
            "reading a file apply to this one.",
        ),
    ],
    coords: Annotated[
        Path,
        Argument(
            metavar="COORDS",
            help="Coordinates for the same points, made by any tool, or a file from `lowdist compress`.",
        ),
    ],
    eps: Annotated[
        float | None,
        Option(
            help="Exit with code 1 if any squared distance changed by more than this share. For example, 0.2 "
            "allows 20%."
        ),
    ] = None,
    distortion: Annotated[
        float | None,
        Option(
            help="Exit with code 1 if the distortion is above this. Distortion is the largest factor by which a "
            "distance grew times the largest by which one shrank, so 1 is perfect and the overall scale does "
            "not matter."
        ),
    ] = None,
    recall: Annotated[
        float | None,
        Option(
            help=f"Exit with code 1 unless the low end of the recall's interval reaches this. {options.RECALL_HELP}"
        ),
    ] = None,
    k: Annotated[int, Option("-k", help=options.K_HELP)] = 10,
    queries: options.Queries = None,
    coord_queries: Annotated[
        Path | None,
        Option(
            "--coord-queries",
            "--coords-queries",
            metavar="FILE",
            help="The same queries, through the model or map that made COORDS. Without it, those of --queries search "
            "both sides, which suits rows that were only rounded or compressed.",
        ),
    ] = None,
    common: Annotated[bool, Option("--common", help="Compare only the rows whose labels are in both files.")] = False,
    by: Annotated[
        str | None,
        Option(
            metavar="COLUMN", help="A column of ORIGINAL, such as a language. Each of its values gets its own figures."
        ),
    ] = None,
    show: options.Show = None,
    norm: Annotated[str, Option(help=f"The norm that measures distances in COORDS: {options.NORMS_HELP}.")] = "l2",
    in_norm: options.InNorm = None,
    coords_columns: Annotated[
        str | None, Option(metavar="LIST", help="The columns to read from COORDS, written as for --columns.")
    ] = None,
    coords_label: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of COORDS that names each row.")
    ] = None,
    coords_key: Annotated[
        str | None, Option(metavar="NAME", help="The array or sheet to read from COORDS, if it holds several.")
    ] = None,
    normalize: Annotated[
        bool, Option("--normalize", help="Scale each row of ORIGINAL to length 1 before comparing.")
    ] = False,
    ignore_below: Annotated[
        float,
        Option(metavar="DISTANCE", help=options.IGNORE_BELOW_HELP),
    ] = 0.0,
    step: Annotated[
        float,
        Option(
            help="Multiply COORDS by this before comparing. For int8 coordinates, give the step that `lowdist "
            "reduce` printed."
        ),
    ] = 1.0,
    max_pairs: options.MaxPairs = None,
    delta: Annotated[
        float,
        Option(
            help="The probability that a recall is outside its interval, and that the bound from a sample of the pairs "
            "is wrong."
        ),
    ] = 0.01,
    report: options.Report = None,
    scheduler: options.Scheduler = None,
    seed: options.Seed = 0,
) -> None:
    """Measure how well coordinates keep the original distances.

    It compares the distance of each pair of points in ORIGINAL with their distance in COORDS, and names the pairs that
    grew and shrank most. It also measures the recall, and names the rows that changed most. The coordinates may come
    from any tool, such as PCA, UMAP or a new embedding model. If both files have labels, rows are matched by label.

    If COORDS is a compressed file, it is decoded, and the --distance and --ignore-below that it was compressed with
    apply unless you give others.

    \b
    Examples:
      lowdist audit vectors.npy pca.npy --eps 0.2
      lowdist audit old.parquet new.parquet --recall 0.9 --by language --show text --report audit.html
    """
    import lowdist
    from lowdist.api.audit import audit_sides, sides_of
    from lowdist.api.compress import decode_to_points
    from lowdist.auditing.findings import Settings
    from lowdist.auditing.result import own_fields
    from lowdist.certificates.embedding import Origin
    from lowdist.formats.columns import read_column
    from lowdist.formats.reading import read_with_table
    from lowdist.runtime.options import check_choice, check_fraction, check_int, check_non_negative, check_seed
    from lowdist.spaces.objects import NAMED_DISTANCES

    for name, limit, least in (("eps", eps, 0), ("distortion", distortion, 1)):
        if limit is not None and not least <= limit < float("inf"):
            raise InputError(f"--{name} must be a finite number of at least {least}, not {limit}.")
    options.check_recall_gate(recall)
    if show and not report:
        raise InputError("--show puts a column's text in the report. Name one with --report.")
    budget = options.parse_max_pairs(max_pairs, least=1)
    compressed = load_if_compressed(coords)
    if compressed is not None:
        ignore_below, normalize = _inherit_options(run, context, compressed, coords, ignore_below, normalize)
    ignore_below, distance = check_non_negative("--ignore-below", ignore_below), EUCLIDEAN.name
    if (given := run.read_options["distance"]) and check_choice(
        "--distance", given, (*METRICS, *NAMED_DISTANCES)
    ) in METRICS:
        distance, run.read_options["distance"] = given, None  # A reader knows only the distances between strings.
    normalize = normalize and not normalizes(distance)  # The metric scales the rows itself, and more precisely.
    check_no_overlap([original, coords, *filter(None, (queries, coord_queries))], [report])
    if report:
        check_destination(report)
    chosen: dict[str, Any] = {"columns": coords_columns, "label": coords_label, "key": coords_key}
    if scheduler:
        if in_norm not in (None, "l2") or normalize:
            raise InputError(
                "With --scheduler the original is Euclidean as it stands: leave out --in-norm and --normalize."
            )
        if by or show or common:
            raise InputError("With --scheduler only the vectors are read: leave out --by, --show and --common.")
        (space, labels, *_), table = run.read_vectors(original, scheduler), None
        if compressed is None:
            with _name_coords_options():
                images, other_labels, *_ = replace(run, read_options=chosen).read_vectors(coords, scheduler)
        else:
            images, other_labels = decode_to_points(compressed).array, compressed.labels
        if labels and other_labels and not isinstance(other_labels, range) and labels != other_labels:
            raise InputError(
                "The two files' labels differ, and with --scheduler rows are matched by position. Put them in one "
                "order."
            )
        labels = labels or range(space.shape[0])
    else:
        space, table = read_with_table(
            original, norm=in_norm, normalize=normalize, will_normalize=normalizes(distance), **run.read_options
        )
        if compressed is None:
            with _name_coords_options():
                images = lowdist.read(coords, kind="points", norm=norm, encoding=run.read_options["encoding"], **chosen)
        else:
            images = decode_to_points(compressed)
        labels = space.labels
    groups, texts = (own and read_column(original, table, own, flag) for own, flag in ((by, "--by"), (show, "--show")))
    old_width, new_width = (getattr(getattr(own, "array", own), "shape", [None])[-1] for own in (space, images))
    old_queries = new_queries = None
    if queries:
        old_queries = read_sample(run, queries, normalizes(distance) or normalize, original, old_width)
    if coord_queries:
        with _name_coords_options():
            reader = replace(run, read_options=chosen)
            new_queries = read_sample(reader, coord_queries, normalizes(distance), coords, new_width)
    sides = sides_of(space, images, norm, distance, step, old_queries, new_queries, check_seed(seed), common)
    if compressed is not None:
        sides = replace(sides, is_decoded=old_width == new_width)
    if recall and check_int("-k", k) >= sides.count - (not queries):
        raise InputError(
            f"With {sides.count:,} rows and -k {k}, every row is a neighbour, so --recall cannot fail. Lower -k."
        )
    stand_ins = None if recall is None else _QUERIES_FOR_A_GATE
    settings = Settings(budget, check_fraction("delta", delta), seed, ignore_below, eps, check_int("-k", k), stand_ins)
    origin = Origin(sides.space, command_line(), (), eps, distortion)
    found = audit_sides(sides, settings, origin, report, by=groups or None, show=texts or None, recall=recall)
    before = "l2" if scheduler else getattr(space, "norm", type(space).__name__.lower())
    before, after = (distance, distance) if distance != EUCLIDEAN.name else (before, norm)
    lines = [f"{original} ({before}) against {coords} ({after}).", found.describe(labels)]
    misses = found.misses(eps, distortion, recall)
    has_limit = (eps, distortion, recall) != (None, None, None)
    if misses:
        lines.append(f"Fails: {' and '.join(misses)} {'does' if len(misses) == 1 else 'do'} not hold.")
        lines += near_miss_lines(found.recall, recall)
        if step == 1 and not normalizes(distance) and getattr(getattr(images, "array", images), "dtype", "") == "int8":
            lines.append("The coordinates are int8. If `lowdist reduce` printed a step for them, give it as --step.")
    elif has_limit:
        lines.append("Passes." if found.exhaustive or eps is distortion is None else "Passes, on the pairs checked.")
    run.finish(
        "\n".join(lines),
        {
            **certificate_fields(found, labels),
            **_with_labels(own_fields(found), labels),
            "passed": not misses if has_limit else None,
        },
        BOUND_FAILS if misses else 0,
    )


def _with_labels(fields: dict[str, Any], labels: "Labels") -> dict[str, Any]:
    for row in fields["worst_rows"]:
        row["label"] = labels[row["position"]]
    for pair in (*fields["stretched_pairs"], *fields["shrunk_pairs"]):
        pair["labels"] = [labels[pair["first"]], labels[pair["second"]]]
    return fields


@contextmanager
def _name_coords_options() -> Iterator[None]:
    """While COORDS is read, make messages suggest `--coords-label` and so on, not the options of ORIGINAL."""
    renamed = partial(re.compile(r"(?<= )--(columns|label|key)\b").sub, r"--coords-\1")
    try:
        with reworded(renamed):
            yield
    except InputError as error:
        raise InputError(renamed(str(error))) from error


def _inherit_options(
    run: Run, context: Context, compressed: "Compressed", path: Path, ignore_below: float, normalize: bool
) -> tuple[float, bool]:
    """Take options that were not given from the compressed file.

    This sets the distance in `run`, and returns `ignore_below` and `normalize`.
    """
    from lowdist.compression.compressed import data_of

    contents, inherited = data_of(compressed), []
    request, source = contents.request, context.get_parameter_source("ignore_below")
    run.read_options["kind"] = run.read_options["kind"] or "points"
    if run.read_options["distance"] is None:
        run.read_options["distance"] = request.distance
        inherited.append(f"--distance {request.distance}")
    # The file's threshold is in the units of the file's distance, so it does not carry over to another.
    if (
        request.ignore_below
        and source
        and source.name == "DEFAULT"
        and run.read_options["distance"] == request.distance
    ):
        ignore_below = request.ignore_below
        inherited.append(f"--ignore-below {in_full(ignore_below)}")
    if contents.normalize and not normalize:
        inherited.append("--normalize")
    if inherited:
        note(f"{path} is audited as it was compressed, with {' '.join(inherited)}.")
    return ignore_below, normalize or contents.normalize
