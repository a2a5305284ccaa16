"""`lowdist duplicates` within one set of rows."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from lowdist.cli.duplicate_results import Outcome, Request, choose_examples, levels_of, pair_records
from lowdist.cli.duplicate_rows import Rows, of_index, of_lazy, read_and_index
from lowdist.cli.running import JsonFields
from lowdist.cli.saved_files import name_file_in_errors
from lowdist.cli.threshold import Threshold
from lowdist.formats.output.kept_rows import check_can_write
from lowdist.formats.output.records import Records
from lowdist.formats.output.text_rows import json_value
from lowdist.formats.reading import first_format
from lowdist.runtime.distributed import cluster_threads
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import counted
from lowdist.search.distributed import join_on_dask, sample_on_dask
from lowdist.search.duplicates import Join, self_join
from lowdist.search.hits import Pairs
from lowdist.search.index import Index, rows_for_duplicates

_COLUMNS = ["group", "label", "index", "keep", "kept_label", "kept_index"]


def _search(request: Request, saved: Index | None) -> tuple[Rows, Array, dict[Threshold, float], Join]:
    """Return the rows and their positions, the radius of each threshold, and the pairs within the last."""
    source = request.data
    if request.scheduler:
        vectors, form = source.lazily(request.scheduler)
        rows, positions = of_lazy(source, vectors), np.arange(len(vectors.rows))
        if request.kept:
            check_can_write(request.kept, next(source.blocks_again()))
        contents = rows_for_duplicates(sample_on_dask(vectors.rows, form))
    else:
        # Parquet takes less memory in blocks. Text is read whole if it can be, as its layout may show only at its end.
        in_blocks = request.kept is not None or source.show is not None or first_format(source.path) == "parquet"
        index, rows, *_ = (
            read_and_index(source, request.expected_radius, in_blocks=in_blocks, kept=request.kept)
            if saved is None
            else (saved, of_index(saved, source.path))
        )
        contents, positions = rows_for_duplicates(index), index.positions
    radii = {own: contents.widened(own.search_radius()) for own in request.ladder(contents, len(positions))}
    widest = max(radii.values())
    if request.scheduler:
        join = join_on_dask(vectors.rows, form, widest, cluster_threads(), list_pairs=request.list_pairs)
    else:
        join = self_join(contents, widest, np.arange(contents.end) if request.list_pairs else contents.first_copies())
    return rows, positions, radii, join


def find_groups(request: Request, saved: Index | None) -> Outcome:
    with name_file_in_errors(request.data.path):
        rows, positions, radii, widest = _search(request, saved)
    join = widest.narrowed(radii[request.threshold])
    found, has_texts = join.deduplicate(), request.data.show is not None
    groups, kept = [group.tolist() for group in found.groups], positions[found.kept_for[positions] == positions]
    examples = choose_examples(_with_copies(widest), list(radii.values())) if request.has_report else []
    named = rows.describe(chain(*groups, *(ends.tolist() for pairs in examples for ends in pairs[:2])))

    def members() -> Iterator[tuple[object, ...]]:
        for number, group in enumerate(groups):
            for at in group:
                own, other = named[at], named[int(found.kept_for[at])]
                yield (
                    number,
                    own.label,
                    at,
                    int(own is other),
                    other.label,
                    other.position,
                    *(own.text, other.text) * has_texts,
                )

    def fields() -> JsonFields:
        texts = {"texts": [[json_value(named[at].text) for at in group] for group in groups]} if has_texts else {}
        return {
            "groups": groups,
            "labels": [[json_value(named[at].label) for at in group] for group in groups],
            **texts,
        }

    levels = []
    if request.has_report:
        every = np.arange(len(widest.firsts))
        counts = [int(np.count_nonzero(widest.narrowed(radius).kept_for() != every)) for radius in radii.values()]
        levels = levels_of(request, list(radii), counts, examples, named, named)
    pairs = pair_records(request, join.pairs, named, named, has_files=False) if request.list_pairs else None
    pair_count = len(join.pairs.keys) if request.list_pairs else None
    summary = _summarize(
        len(positions), request.threshold.describe(request.data.distance), groups, len(kept), pair_count
    )
    records = Records([*_COLUMNS, *["text", "kept_text"] * has_texts], members())
    return Outcome(
        rows, len(positions), kept, records, pairs, summary, lambda: {**fields(), "pairs": pair_count}, levels
    )


def _with_copies(join: Join) -> Pairs:
    copies = np.flatnonzero(join.firsts != np.arange(len(join.firsts)))
    return Pairs(*map(np.append, join.pairs, (join.firsts[copies], copies, np.zeros(len(copies)))))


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
