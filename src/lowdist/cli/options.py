"""The options and pieces of help that several commands share."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Argument, Option

from lowdist.distances.metrics import CERTIFIED_METRICS, EUCLIDEAN, INDEX_METRICS, METRICS, Metric
from lowdist.runtime.errors import InputError

if TYPE_CHECKING:
    from lowdist.certificates import budget

EPS_HELP = (
    "The relative error allowed in every squared distance. For example, 0.2 lets a squared distance change by 20%, "
    "which is about 10% of the distance itself."
)
RECALL_HELP = "Recall is the share of a query's true k nearest rows that a search still finds, from 0 to 1."
K_HELP = "The number of nearest neighbours that recall is measured on."
SEED_HELP = "The seed for all random choices."
NORMS_HELP = "l2 (Euclidean), l1 (the sum of the absolute differences) or linf (the largest absolute difference)"
MAX_PAIRS_HELP = (
    "If there are more than N pairs of points, check a random sample of them. Give all to check every pair."
)
VECTORS_HELP = "A file with one vector in each row, such as .npy, .csv or .parquet."
IGNORE_BELOW_HELP = (
    "Leave pairs that are closer than this in the input, such as near-duplicates, out of the error bound, and only "
    "count them. For cosine, it is the Euclidean distance between the rows scaled to length 1."
)


def list_metrics(metrics: Mapping[str, Metric]) -> str:
    """Return the choices of `--distance` with their definitions, for its help."""
    *others, last = (f"{name} ({metric.formula})" for name, metric in metrics.items() if name == metric.name)
    return f"{', '.join(others)} or {last}"


ANY_DISTANCE_HELP = f"How vectors are compared: {list_metrics(METRICS)}."
CERTIFIED_DISTANCE_HELP = f"How vectors are compared: {list_metrics(CERTIFIED_METRICS)}."
EPS_OF_HELP = " ".join(
    f"With {metric.name}, eps is the relative error of {metric.error_quantity}."
    for metric in CERTIFIED_METRICS.values()
)
STRING_DISTANCES_HELP = (
    "Strings are compared by levenshtein (the number of edits, and the default), hamming (the number of positions "
    "that differ) or jaccard (how little their sets overlap)."
)

VectorFile = Annotated[Path, Argument(metavar="DATA", help=VECTORS_HELP)]
LargeVectorFile = Annotated[
    Path, Argument(metavar="DATA", help=f"{VECTORS_HELP} A .npy file may be larger than memory.")
]
Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Write the coordinates to this file. Its suffix chooses the format: .npy, .npz, .csv, .tsv, "
        ".parquet or .zarr. For a vector store, .arrow, .jsonl and .copy (pgvector) hold an id and a "
        "vector for each row.",
    ),
]
VectorColumn = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Write each row's coordinates as one list, in a column of this name. Without it, a .parquet file "
        "gets one column for each dimension.",
    ),
]
Keep = Annotated[
    str | None,
    Option(
        metavar="LIST|all",
        help="Copy these columns of the input, as in title,year, to the output. The output then has the ids, "
        "those columns, and the coordinates as one column of lists.",
    ),
]
IndexDistance = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help=f"How vectors are compared: {list_metrics(INDEX_METRICS)}. Smaller is nearer. A saved file keeps "
        f"the distance that it was made with.  [default: {EUCLIDEAN.name}, or jaccard for an FPS file]",
    ),
]
QUERIES_HELP = (
    "A random sample of the queries that you expect, one in each row. Without it, rows stand in for queries, and "
    "queries of another kind can have a much lower recall than the one printed."
)
Queries = Annotated[Path | None, Option(metavar="FILE", help=QUERIES_HELP)]
Show = Annotated[
    str | None,
    Option(metavar="COLUMN", help="A column of the table, such as its text, to show beside each row in the report."),
]
Seed = Annotated[int, Option(help=SEED_HELP)]
MaxPairs = Annotated[
    str | None,
    Option(
        metavar="N|all",
        help=f"{MAX_PAIRS_HELP}  [default: 5,000,000,000, but audit and reduce check all pairs of up to 250,000 "
        "dense Euclidean rows]",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object instead of text.")]
Quiet = Annotated[
    bool,
    Option(
        "--quiet", "-q", help="Print no progress, notes or summary. Errors and the output of --json are still printed."
    ),
]
Threads = Annotated[int | None, Option(min=1, help="The number of threads to use.  [default: all cores]")]

Label = Annotated[
    str | None,
    Option(metavar="COLUMN", help="The column that names each row. Give its name, or its position counted from 0."),
]
Columns = Annotated[
    str | None, Option(metavar="LIST", help="The columns to read, by name or position, as in a,b,c or 0-783.")
]
Header = Annotated[
    bool | None,
    Option(
        "--header/--no-header",
        help="Say whether the first row of a table holds the column names. Without this, lowdist guesses.",
    ),
]
Delimiter = Annotated[
    str | None,
    Option(
        metavar="CHAR",
        help="The character between the cells of a text table, or the word tab or space. Without this, lowdist "
        "guesses.",
    ),
]
Decimal = Annotated[
    str | None, Option(metavar="MARK", help="The decimal mark in a text table: a point (.) or a comma (,).")
]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The character encoding of a text file, as in cp1250.")]
Key = Annotated[
    str | None,
    Option(
        metavar="NAME", help="The array or sheet to read from a file that holds several, such as .npz, HDF5 or Excel."
    ),
]
SkipInvalid = Annotated[
    bool,
    Option(
        "--skip-invalid",
        help="Leave out rows whose vector is missing, too short or not finite, and print a note, instead of "
        "stopping. If rows are scaled to length 1, as for cosine, rows of zeros are left out too.",
    ),
]
Transpose = Annotated[
    bool,
    Option(
        "--transpose",
        help="Read each column of the file as a point, as in a table with genes as rows and cells as columns.",
    ),
]
Format = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="The file's format, such as npy, table, json or edges. Give it if the file's name and content "
        "lead to a wrong guess.",
    ),
]

Kind = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="What the file holds: points (vectors), distances (a table of them), graph, tree or strings. "
        "Without this, lowdist guesses.",
    ),
]
Length = Annotated[
    str | None, Option(metavar="COLUMN", help="The column or attribute that holds the length of each edge of a graph.")
]
Component = Annotated[
    str | None,
    Option(metavar="largest", help="If the graph is not connected, keep only its largest connected component."),
]
Repair = Annotated[
    bool,
    Option(
        "--repair",
        help="Repair distances that are not a metric. In a table, each distance is replaced by the shortest "
        "path. In a tree, negative branch lengths become 0.",
    ),
]
Distance = Annotated[str | None, Option(metavar="NAME", help=STRING_DISTANCES_HELP)]
InNorm = Annotated[
    str | None,
    Option(
        metavar="NORM",
        help="If the input holds vectors, the norm that measures their distances: l1, l2 or linf.  [default: l2]",
    ),
]
SavedMap = Annotated[
    Path | None,
    Option(
        "--save-map",
        "--map",
        metavar="FILE",
        help="Save the map from the input to the coordinates, so that `lowdist apply` can use it on new points.",
    ),
]
Report = Annotated[
    Path | None, Option(metavar="FILE.html", help="Write a report with charts, as one self-contained HTML page.")
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS",
        help="Run on the Dask cluster whose scheduler has this address. Its workers must see the same files.",
    ),
]


def check_recall_gate(recall: float | None) -> None:
    if recall is not None and not 0 <= recall <= 1:
        raise InputError(f"--recall must be from 0 to 1, not {recall}.")


def parse_max_pairs(text: str | None, *, least: int) -> "budget.MaxPairs":
    from lowdist.certificates.budget import MAX_PAIRS, check_max_pairs

    if text is None or text == "all":
        return MAX_PAIRS if text is None else "all"
    try:
        number = int(text)
    except ValueError:
        raise InputError(f"--max-pairs must be a whole number in digits, or all; not {text!r}.") from None
    return check_max_pairs(number, least=least)


class SharedOption(NamedTuple):
    """An option that `@command` adds to a command's own."""

    annotation: object
    default: bool | None = None


VECTOR_OPTIONS = {
    "label": SharedOption(Label),
    "columns": SharedOption(Columns),
    "header": SharedOption(Header),
    "delimiter": SharedOption(Delimiter),
    "decimal": SharedOption(Decimal),
    "encoding": SharedOption(Encoding),
    "key": SharedOption(Key),
    "format": SharedOption(Format),
    "transpose": SharedOption(Transpose, False),
    "skip_invalid": SharedOption(SkipInvalid, False),
}


GRAPH_OPTIONS = {**VECTOR_OPTIONS, "length": SharedOption(Length), "component": SharedOption(Component)}


SPACE_OPTIONS = {
    "kind": SharedOption(Kind),
    **GRAPH_OPTIONS,
    "repair": SharedOption(Repair, False),
    "distance": SharedOption(Distance),
}


COMMON_OPTIONS = {
    "as_json": SharedOption(Json, False),
    "quiet": SharedOption(Quiet, False),
    "threads": SharedOption(Threads),
}
