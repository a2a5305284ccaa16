"""`lowdist duplicates --against`: the rows of one set that are close to a row of another."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from lowdist.cli.duplicate_results import Outcome, Request, choose_examples, levels_of, pair_records
from lowdist.cli.duplicate_rows import Input, Row, of_index, of_lazy, read_and_index
from lowdist.cli.saved_files import name_file_in_errors
from lowdist.distances.metrics import INDEX_METRICS
from lowdist.formats.blocks import Block
from lowdist.formats.options import SourceTable
from lowdist.formats.output.records import Records
from lowdist.formats.output.text_rows import json_value
from lowdist.formats.reading import as_index_rows
from lowdist.formats.shards import drop_repeated_note
from lowdist.runtime.errors import InputError, RowError
from lowdist.runtime.notices import counted, note, reworded
from lowdist.runtime.progress import shown_on
from lowdist.runtime.rounding import percent
from lowdist.search.distributed import leaks_on_dask
from lowdist.search.hits import Hits, Pairs
from lowdist.search.index import Index, bit_count, rows_for_duplicates
from lowdist.search.leaks import Leaks, LeakSearch
from lowdist.search.snapshot import QUERIES

_NAMES = ("label", "index", "file", "row")


def _other_rows(found: Leaks) -> list[int]:
    return np.unique(np.concatenate([hits.queries for hits in (found.closest, *found.pairs)])).tolist()


def _with_usable_show(other: Input, table: SourceTable | None) -> Input:
    if other.show is None or (table and (other.show in table.names or other.show.isdecimal())):
        return other
    note(f"{other.path} has no column {other.show!r}, so no text is shown for its rows.")
    return replace(other, show=None)


def _require_width(index: Index, own: Input, other: object, width: int) -> None:
    if width != index.dim and index.distance != "haversine":
        raise InputError(f"{other} has {width:,} columns, but {own.path} has {index.dim:,}.")


def _search_block(search: LeakSearch, own: Input, block: Block, notes: set[str]) -> Leaks:
    if block.vectors.bits is None:
        _require_width(search.rows, own, block.file, block.vectors.rows.shape[1])
    try:
        with shown_on(None), reworded(partial(drop_repeated_note, notes, block.file)):
            return search.among(as_index_rows(str(block.file), block.vectors, bit_count(search.rows)), block.first)
    except RowError as error:
        before, row, after = error.args
        raise RowError(before.replace(QUERIES, str(block.file)), int(block.numbers[row]), after) from None


def _stream(search: LeakSearch, own: Input, other: Input) -> tuple[Leaks, dict[int, Row], int]:
    """Return the leaks, the other rows that they name, and the number of all those rows."""
    found, named, count, notes = Leaks.merge([]), dict[int, Row](), 0, set[str]()
    bits = bit_count(search.rows)
    for block in other.blocks(all_columns=other.show is not None, as_bits=bits is not None, bit_count=bits):
        other = _with_usable_show(other, block.vectors.table)
        new, count = _search_block(search, own, block, notes), block.first + len(block.numbers)
        if not len(new.counts):
            continue
        found, labels = Leaks.merge([found, new]), block.vectors.labels
        texts = None if other.show is None else other.texts_of(block)
        for at in _other_rows(new):
            place = at - block.first
            number = int(block.numbers[place])
            label = labels[place] if labels else block.before + number
            named[at] = Row(label, at, block.file, number, texts and texts[place])
        if not search.list_pairs and len(named) > 2 * len(found.counts):
            named = {at: named[at] for at in _other_rows(found)}
    return found, named, count


def find_leaks(request: Request, saved: Index | None, other: Input, saved_other: Index | None) -> Outcome:
    source, threshold = request.data, request.threshold
    if saved is None:
        index, rows, points = read_and_index(source, request.expected_radius, in_blocks=True, kept=request.kept)
    else:
        index, rows = saved, of_index(saved, source.path)
    contents = rows_for_duplicates(index)
    radii = {own: contents.widened(own.search_radius()) for own in request.ladder(contents, len(index))}
    search = LeakSearch(index, radii[threshold], max(radii.values()), request.list_pairs)
    if saved_other is not None:
        _require_width(saved_other, other, source.path, saved_other.dim if bit_count(saved_other) else index.dim)
        _with_usable_show(other, None)
        with name_file_in_errors(other.path, source.path):
            found = search._replace(rows=saved_other, has_others=True).among(points, 0)
        others, other_count = of_index(saved_other, other.path).describe(_other_rows(found)), len(saved_other)
    elif request.scheduler:
        vectors, form = other.lazily(request.scheduler)
        if not INDEX_METRICS[index.distance].takes_bits:
            _require_width(index, source, other.path, vectors.rows.shape[1])
        other_rows, other_count = of_lazy(_with_usable_show(other, vectors.table), vectors), len(vectors.rows)
        with name_file_in_errors(source.path, other.path):
            found = leaks_on_dask(search, vectors.rows, form)
        others = other_rows.describe(_other_rows(found))
    else:
        found, others, other_count = _stream(search, source, other)

    closest = Pairs(found.closest.positions, found.closest.queries, found.closest.keys)
    leaked = [
        (*pair, count)
        for *pair, count in zip(*(part.tolist() for part in (*closest, found.counts)), strict=True)
        if count
    ]
    examples = choose_examples(closest, list(radii.values())) if request.has_report else []
    named = rows.describe(chain((at for at, *_ in leaked), *(pairs.first.tolist() for pairs in examples)))
    has_texts = source.show is not None
    columns = [*_NAMES, *(f"against_{name}" for name in _NAMES), threshold.name, "matches"]
    columns += ["text", "against_text"] * has_texts

    def records() -> Iterator[tuple[object, ...]]:
        for at, match, apart, count in leaked:
            both = named[at], others[match]
            cells = (cell for row in both for cell in (row.label, row.position, str(row.file), row.number))
            yield *cells, threshold.convert(apart), count, *(both[0].text, both[1].text) * has_texts

    levels, pairs, pair_count = [], None, int(found.counts.sum())
    if request.has_report:
        counts = [int(np.count_nonzero(closest.keys <= radius)) for radius in radii.values()]
        levels = levels_of(request, list(radii), counts, examples, named, others)
    if request.list_pairs:
        hits = Hits.concatenate(found.pairs)
        hits = hits.where(np.lexsort((hits.queries, hits.positions)))
        pairs = pair_records(request, Pairs(hits.positions, hits.queries, hits.keys), named, others, has_files=True)
    kept = np.setdiff1d(index.positions, closest.first[found.counts > 0])
    files = Counter(others[match].file for _, match, *_ in leaked)
    close, whole = threshold.describe(index.distance), f"the {counted(other_count, 'row')} of {other.path}"
    summary = f"none of {counted(len(index), 'row')} leaks: there is no pair {close} between them and {whole}."
    if leaked:
        summary = (
            f"{len(leaked):,} of {counted(len(index), 'row')} ({percent(len(leaked) / len(index))}) "
            f"{'leaks' if len(leaked) == 1 else 'leak'}, in {counted(pair_count, 'pair')} {close} between them and "
            f"{whole}. No pair was missed."
        )
    if len(files) > 1 or any(file != other.path for file in files):
        (file, count), *_ = files.most_common()
        summary += f"\nTheir closest matches are in {counted(len(files), 'file')}"
        summary += f", {file}." if len(files) == 1 else f". The one with the most is {file}, with {count:,}."

    def fields() -> dict[str, object]:
        leaks = [dict(zip(columns, map(json_value, record), strict=True)) for record in records()]
        share = len(leaked) / len(index)
        return {"against_rows": other_count, "leaked": len(leaked), "share": share, "leaks": leaks, "pairs": pair_count}

    return Outcome(rows, len(index), kept, Records(columns, records()), pairs, summary, fields, levels)
