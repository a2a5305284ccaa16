"""`lowdist search`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from lowdist.cli import options
from lowdist.cli.options import VECTOR_OPTIONS
from lowdist.cli.printing import format_csv, print_csv
from lowdist.cli.running import Run, command
from lowdist.cli.saved_files import (
    build_index,
    default_distance,
    is_saved_index,
    load_if_small,
    load_index,
    name_file_in_errors,
    normalizes_rows,
    note_mixed_bit_orders,
    read_bits,
    read_index_rows,
    read_indexed_rows,
    read_originals,
    read_queries,
)
from lowdist.cli.threshold import Threshold, check_threshold
from lowdist.distances.metrics import INDEX_METRICS, normalizes
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.protection import check_no_overlap
from lowdist.runtime.notices import counted, note
from lowdist.runtime.rounding import factor_at_most

if TYPE_CHECKING:
    from lowdist import CompactIndex, Compressed, Index, Points
    from lowdist.spaces.bits import Bits


@command(VECTOR_OPTIONS)
def search(
    run: Run,
    source: Annotated[
        Path,
        Argument(
            metavar="INDEX",
            help="The rows to search: an index from `lowdist index`, a file from `lowdist compress`, or a file of "
            "vectors.",
        ),
    ],
    queries: Annotated[
        Path | None,
        Argument(
            metavar="QUERIES",
            help="A file with one query vector in each row. Without it, each row of INDEX is a query, and its "
            "neighbours are found among the other rows.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the neighbours to this .csv, .tsv or .json file.  [default: CSV on stdout]",
        ),
    ] = None,
    k: Annotated[
        int | None, Option("--k", "-k", help="The number of neighbours to find for each query.  [default: 10]")
    ] = None,
    radius: Annotated[
        float | None, Option(help="Find every row within this distance of the query, instead of the k nearest.")
    ] = None,
    similarity: Annotated[
        float | None,
        Option(
            help="Find every row whose cosine similarity to the query is at least this, instead of the k nearest; with "
            "--distance jaccard, whose Tanimoto similarity is."
        ),
    ] = None,
    slack: Annotated[
        float,
        Option(
            help="Search faster by allowing each neighbour to be up to 1 + slack times as far as the true one. "
            "With 0, the search is exact."
        ),
    ] = 0.0,
    distance: options.IndexDistance = None,
    rerank: Annotated[
        Path | None,
        Option(
            metavar="ORIGINALS",
            help="When searching a compact index or a compressed file, read the best candidates from this file of "
            "the original rows, and rank them by their true distances.",
        ),
    ] = None,
    probes: Annotated[
        int | None,
        Option(
            help="The number of lists of a compact index to read. More are slower, and find more.  [default: as tuned]"
        ),
    ] = None,
) -> None:
    """Find the nearest rows to each query.

    The search is exact: it gives the same neighbours as a comparison with every row would. In a compressed file it is
    exact for the decoded rows, which differ a little from the originals. A compact index is approximate, with the
    recall that `lowdist info` prints.

    \b
    Examples:
      lowdist search vectors.lowdist queries.csv -k 5 -o neighbours.csv
      lowdist search molecules.fps queries.fps --similarity 0.7
      lowdist search compressed.lowdist queries.npy --rerank vectors.npy
    """
    import lowdist
    from lowdist.formats.output.records import Records, check_records, write_records
    from lowdist.formats.output.text_rows import json_value
    from lowdist.runtime.files.container import is_saved
    from lowdist.search.index import rows_for_duplicates

    if radius is not None and similarity is not None:
        raise InputError("Give either --radius or --similarity.")
    limit = "--radius" if radius is not None else "--similarity" if similarity is not None else ""
    if limit and (k is not None or slack):
        raise InputError(f"{limit} finds every row inside, so it takes neither --k nor --slack.")
    check_no_overlap([source, queries, rerank], [output])
    if output:
        check_records(output)
    if queries and is_saved(queries) and not is_saved(source):
        source, queries = queries, source
    small, k = load_if_small(source), 10 if k is None else k
    if small is None and rerank:
        raise InputError(
            f"--rerank is for compressed files and compact indexes, and {source} is neither. Leave it out."
        )
    if probes is not None and not isinstance(small, lowdist.CompactIndex):
        raise InputError(f"--probes is for a compact index, and {source} is not one. Leave it out.")
    fields: dict[str, object] = {}
    if small is not None:
        query_points = read_queries(run, queries, normalizes_rows(small)) if queries else None
        _require_plain_search(small, source, limit or "--slack" * bool(slack), distance)
        names = list((small if query_points is None else query_points).labels)
        if query_points is None and isinstance(small, lowdist.CompactIndex):
            names = [names[at] for at in small.positions.tolist()]
    if isinstance(small, lowdist.CompactIndex):
        from lowdist.api.compact_index import contents_of
        from lowdist.indexing.wording import search_promise

        originals = read_indexed_rows(run, rerank, small, queries) if rerank else None
        with name_file_in_errors(source, queries):
            found = small.search(query_points, k, probes=probes, rerank=originals)
        promise, recall = search_promise(contents_of(small), k, probes, bool(rerank), bool(queries or rerank))
        fields = {"exact": not small.lists, "recall": recall and recall._asdict()}
        if not output and not run.as_json:
            note(f"The neighbours are {promise}.")
    elif small is not None:
        found = small.search(query_points, k, rerank=read_originals(run, rerank, small, queries) if rerank else None)
        promise = f"reranked with {rerank}" if rerank else "exact among the decoded rows"
    else:
        built, asked = _open_exact(run, source, queries, distance, similarity)
        if similarity is not None:
            radius = rows_for_duplicates(built).widened(Threshold(None, similarity).search_radius())
        with name_file_in_errors(source, queries):
            found = built.search(asked, k, slack=slack) if radius is None else built.within(asked, radius)
        if asked is None:  # A removed row keeps its label, but is not a query.
            names = list(map(built.labels.__getitem__, built.positions.tolist()))
        else:
            names = list(asked.labels or range(len(found.indices)))
        promise = (
            f"each at most {factor_at_most(1 + slack, 6)} times as far as the true one of its rank"
            if slack
            else "exact"
        )
    indices, distances, labels = (
        [row.tolist() for row in part] for part in (found.indices, found.distances, found.labels)
    )
    distances = [[value if value < float("inf") else "Infinity" for value in row] for row in distances]
    columns, parts = ["query", "rank", "label", "index", "distance"], [labels, indices, distances]
    if similarity is not None:
        similarities = [list(map(Threshold(None, similarity).convert, row)) for row in distances]
        columns, parts, fields = [*columns, "similarity"], [*parts, similarities], {"similarities": similarities}
    records = (
        (name, rank, *entry)
        for name, *rows in zip(names, *parts, strict=True)
        for rank, entry in enumerate(zip(*rows, strict=True), 1)
    )
    if output:
        write_records({output: Records(columns, records)})
    elif not run.as_json:
        print_csv(format_csv(Records(columns, records)))
        raise Exit
    query_count = "1 query" if len(names) == 1 else f"{len(names):,} queries"
    summary = f"Wrote {output}: {counted(sum(map(len, indices)), 'neighbour')} for {query_count}, {promise}."
    run.finish(
        summary,
        {
            "queries": json_value(names),
            "indices": indices,
            "distances": distances,
            "labels": json_value(labels) if run.as_json else labels,
            "slack": slack,
            "output": output,
            **fields,
        },
    )


def _open_exact(
    run: Run, source: Path, queries: Path | None, distance: str | None, similarity: float | None
) -> "tuple[Index, Points | Bits | None]":
    """Load or build an exact index, and read its queries. Vectors are read first, as building may take long."""
    from lowdist.search.index import bit_count

    saved = load_index(source, distance, similarity) if is_saved_index(source) else None
    distance = default_distance(source, distance, similarity) if saved is None else saved.distance
    if similarity is not None:
        check_threshold(None, similarity, distance)
    points: Points | Bits | None = None
    if queries and not INDEX_METRICS[distance].takes_bits:
        points = read_queries(run, queries, normalizes(distance) if saved is None else normalizes_rows(saved))
    built = build_index(read_index_rows(run, source, distance), source, distance) if saved is None else saved
    if queries and points is None:
        note_mixed_bit_orders(source, queries)
        own = run if saved is not None else run.for_file_beside(queries, source)
        points = read_bits(own, queries, built.dim) if bit_count(built) else read_queries(own, queries, False)
    return built, points


def _require_plain_search(saved: "Compressed | CompactIndex", path: Path, option: str, distance: str | None) -> None:
    import lowdist

    is_index = isinstance(saved, lowdist.CompactIndex)
    other = "the original rows" if is_index else "what `lowdist decode` writes"
    if option:
        raise InputError(
            f"{path} holds {'a compact index, which is' if is_index else 'compressed rows, which are'} searched for "
            f"the k nearest only. Leave out {option}, or search {other}."
        )
    if distance not in (None, saved.distance):
        raise InputError(
            f"{path} was {'built' if is_index else 'compressed'} for {saved.distance} distance. Leave out --distance, "
            f"or search {other}."
        )
