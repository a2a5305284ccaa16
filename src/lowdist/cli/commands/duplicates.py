"""`lowdist duplicates`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Argument, Exit, Option

from lowdist.cli import options
from lowdist.cli.options import VECTOR_OPTIONS
from lowdist.cli.printing import escape_controls, format_csv, print_csv, print_stderr
from lowdist.cli.running import Run, command
from lowdist.cli.saved_files import load_or_build_index
from lowdist.distances.metrics import COSINE, EUCLIDEAN, METRICS, NONNEGATIVE_METRICS, check_metric
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.notices import counted
from lowdist.runtime.options import check_non_negative

if TYPE_CHECKING:
    from lowdist.inputs.types import Labels
    from lowdist.search.hits import Pairs

_ROUNDING = 2.0**-52
_GROUP_COLUMNS = ["group", "label", "index", "keep", "kept_label", "kept_index"]
_PAIR_COLUMNS = ["first_label", "second_label", "first_index", "second_index"]


class Threshold(NamedTuple):
    """The threshold as the user gave it. One of the two fields is None."""

    radius: float | None
    similarity: float | None

    def search_radius(self) -> float:
        """Return the radius to search, widened so that rounding in 1 - similarity loses no pair at the threshold."""
        return (self.radius or 0.0) if self.similarity is None else 1 - self.similarity + _ROUNDING

    def convert(self, distance: float) -> float:
        """Convert a pair's distance to the threshold's scale, clamped so that rounding never puts it outside."""
        return min(distance, self.radius or 0.0) if self.similarity is None else max(1 - distance, self.similarity)

    def describe(self, distance: str) -> str:
        if self.similarity is None:
            return f"within {distance} distance {self.radius!r}".removesuffix(".0")
        return f"with a cosine similarity of at least {self.similarity!r}".removesuffix(".0")


def _check_threshold(radius: float | None, similarity: float | None, distance: str | None) -> Threshold:
    if (radius is None) == (similarity is None):
        raise InputError(
            "Give one threshold: --radius for a distance (0 finds exact copies), or --similarity for a cosine, as in "
            "--similarity 0.95."
        )
    if distance in METRICS and not METRICS[distance].is_nonnegative:
        raise InputError(
            f"A {METRICS[distance].title} does not tell duplicates. "
            f"Use --distance {' or '.join(sorted(NONNEGATIVE_METRICS))}."
        )
    if distance is not None:
        check_metric(distance, NONNEGATIVE_METRICS, "--distance")
    if similarity is None:
        return Threshold(check_non_negative("--radius", radius), None)
    if not -1 <= similarity <= 1:
        raise InputError(f"--similarity is a cosine, from -1 to 1, not {similarity:g}. For 95%, give 0.95.")
    if distance not in (None, COSINE.name):
        raise InputError(f"--similarity is a cosine. Leave out --distance {distance}, or give --radius instead.")
    return Threshold(None, similarity)


@command(VECTOR_OPTIONS)
def duplicates(
    run: Run,
    data: Annotated[
        Path,
        Argument(metavar="DATA", help="A file with one vector in each row, or an index that `lowdist index` wrote."),
    ],
    radius: Annotated[
        float | None, Option(help="Count rows as duplicates if they are at most this far apart. 0 finds exact copies.")
    ] = None,
    similarity: Annotated[
        float | None,
        Option(
            help="Count rows as duplicates if their cosine similarity is at least this, as in 0.95. Give either "
            "this or --radius."
        ),
    ] = None,
    distance: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help=f"The distance that --radius is measured in: {options.list_metrics(NONNEGATIVE_METRICS)}.  [default: "
            f"{EUCLIDEAN.name}]",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the groups to this .csv, .tsv or .json file.  [default: CSV on stdout]",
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
) -> None:
    """Find every group of near-duplicate rows.

    The search is exact, so no pair is missed. Two rows are in the same group if a chain of close pairs joins them.

    It also says which rows to keep. A row is kept unless an earlier kept row is within the threshold, so a long chain
    can keep several.

    \b
    Example:
      lowdist duplicates vectors.npy --similarity 0.95 -o groups.csv --keep keep.csv
    """
    from lowdist.formats.output.records import Records, check_records, write_records
    from lowdist.formats.output.text_rows import json_value
    from lowdist.search.duplicates import deduplicate
    from lowdist.search.index import rows_for_duplicates

    threshold = _check_threshold(radius, similarity, distance)
    written = [path for path in (output, pairs, keep) if path]
    check_no_overlap([data], written)
    for path in written:
        check_records(path)
    index = load_or_build_index(run, data, distance if similarity is None else COSINE.name)
    found = deduplicate(rows_for_duplicates(index), threshold.search_radius(), list_pairs=pairs is not None)
    labels, positions = index.labels, index.positions
    groups = [group.tolist() for group in found.groups]
    kept = positions[found.kept_for[positions] == positions].tolist()
    members = Records(_GROUP_COLUMNS, _member_records(groups, found.kept_for.tolist(), labels))
    files = {output: members} if output else {}
    if pairs and found.pairs:
        figure = "distance" if similarity is None else "similarity"
        files[pairs] = Records([*_PAIR_COLUMNS, figure], _pair_records(found.pairs, labels, threshold))
    if keep:
        files[keep] = Records(["label", "index"], ((labels[at], at) for at in kept))
    printed = None if output or run.as_json else format_csv(members)  # It may refuse a label: write nothing then.
    write_records(files)
    pair_count = None if found.pairs is None else len(found.pairs.keys)
    summary = _summarize(len(index), threshold.describe(index.distance), groups, len(kept), pair_count)
    summary = f"{data}: {summary}" + (f"\nWrote {', '.join(map(str, written))}." if written else "")
    if printed is not None:
        print_csv(printed)
        if not run.quiet:
            print_stderr(escape_controls(summary))
        raise Exit
    fields = {
        "rows": len(index),
        "distance": index.distance,
        **threshold._asdict(),
        "groups": groups,
        "labels": [[json_value(labels[at]) for at in group] for group in groups],
        "keep": kept,
        "dropped": len(index) - len(kept),
        "pairs": pair_count,
        "output": output,
    }
    run.finish(summary, fields)


def _member_records(groups: list[list[int]], kept_for: list[int], labels: "Labels") -> Iterator[tuple[object, ...]]:
    for number, group in enumerate(groups):
        for at in group:
            yield number, labels[at], at, int(kept_for[at] == at), labels[kept_for[at]], kept_for[at]


def _pair_records(pairs: "Pairs", labels: "Labels", threshold: Threshold) -> Iterator[tuple[object, ...]]:
    for first, second, apart in zip(pairs.first.tolist(), pairs.second.tolist(), pairs.keys.tolist(), strict=True):
        yield labels[first], labels[second], first, second, threshold.convert(apart)


def _summarize(count: int, close: str, groups: list[list[int]], kept: int, pairs: int | None) -> str:
    if not groups:
        return f"no duplicates among {counted(count, 'row')}: there is no pair {close}."
    sizes = [len(group) for group in groups]
    joined = "pairs" if pairs is None else counted(pairs, "pair")
    return (
        f"{sum(sizes):,} of {count:,} rows are in {counted(len(groups), 'group')} (the largest has {max(sizes):,}), "
        f"joined by {joined} {close}. No pair was missed.\n"
        f"Keep {counted(kept, 'row')} and drop {count - kept:,}: each dropped row is that close to an earlier kept one."
    )
