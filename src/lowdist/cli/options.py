"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lowdist.runtime.errors import InputError

if TYPE_CHECKING:
    from lowdist.certificates import budget

Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Write the coordinates: .npy, .npz, .csv, .tsv, .parquet or .zarr; or, with ids and for a vector store, "
        ".arrow, .jsonl or .copy (pgvector).",
    ),
]
VectorColumn = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Write each row's coordinates as one list, in this column. Without it, .parquet has a column a dimension.",
    ),
]
Keep = Annotated[
    str | None,
    Option(metavar="LIST|all", help="Also write these columns of the input, beside the ids and one column of lists."),
]
Seed = Annotated[int, Option(help="Decides every random choice.")]
MaxPairs = Annotated[
    str | None,
    Option(
        metavar="N|all",
        help="With more pairs than this, check a sample; all never samples.  [default: 5,000,000,000; but audit and "
        "reduce check all pairs of up to 250,000 dense Euclidean rows]",
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of words.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="No progress, notes or summary; errors and --json remain.")]
Threads = Annotated[int | None, Option(min=1, help="Threads to use.  [default: all cores]")]

Label = Annotated[str | None, Option(metavar="COLUMN", help="The column of labels: a name, or a position from 0.")]
Columns = Annotated[str | None, Option(metavar="LIST", help="The columns to use, as in a,b,c or 0-783.")]
Header = Annotated[bool | None, Option("--header/--no-header", help="Whether a table's first row names its columns.")]
Delimiter = Annotated[str | None, Option(metavar="CHAR", help="What parts the cells: a character, tab or space.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark: . or ,")]
Encoding = Annotated[str | None, Option(metavar="NAME", help="The encoding of a text file, as in cp1250.")]
Key = Annotated[str | None, Option(metavar="NAME", help="Which array or sheet to take from a file that has several.")]
SkipInvalid = Annotated[
    bool,
    Option(
        "--skip-invalid",
        help="Leave out rows whose vector is missing, short or not finite, or for cosines all zeros, with a note.",
    ),
]
Transpose = Annotated[bool, Option("--transpose", help="The file's columns are the points, as with genes by cells.")]
Format = Annotated[str | None, Option(metavar="NAME", help="The file's format, if its name and content mislead.")]

Kind = Annotated[
    str | None, Option(metavar="NAME", help="What the file holds: points, distances, graph, tree or strings.")
]
Length = Annotated[str | None, Option(metavar="COLUMN", help="The column or attribute with the edges' lengths.")]
Component = Annotated[str | None, Option(metavar="largest", help="Keep only the graph's largest component.")]
Repair = Annotated[
    bool, Option("--repair", help="Make a table a metric by shortest paths; take a tree's negative branches as 0.")
]
Distance = Annotated[
    str | None, Option(metavar="NAME", help="For strings: levenshtein (the default), hamming or jaccard.")
]
InNorm = Annotated[str | None, Option(metavar="NORM", help="The norm of the input, if it holds points.  [default: l2]")]
SavedMap = Annotated[
    Path | None, Option("--save-map", "--map", metavar="FILE", help="Save the map, for `lowdist apply`.")
]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Draw the result on one self-contained page.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Work on this Dask cluster, whose workers see the same files.")
]


def parsed_max_pairs(text: str | None, *, least: int) -> "budget.MaxPairs":
    from lowdist.certificates.budget import MAX_PAIRS, checked_max_pairs

    if text is None or text == "all":
        return MAX_PAIRS if text is None else "all"
    try:
        number = int(text)
    except ValueError:
        raise InputError(f"--max-pairs must be a whole number in digits, or all; not {text!r}.") from None
    return checked_max_pairs(number, least=least)
