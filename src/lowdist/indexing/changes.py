"""Adding and removing rows. Each function returns new contents, and leaves the old ones as they were."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lowdist.indexing import wording
from lowdist.indexing.building import build
from lowdist.indexing.contents import Contents
from lowdist.indexing.drift import Drift, Usual, Window
from lowdist.indexing.tracking import Entries, Screen, Tracker
from lowdist.inputs.arrays import dense_block, float_type
from lowdist.inputs.chunks import Chunk, Chunks, LocalChunks, joined
from lowdist.inputs.types import Labels
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note
from lowdist.runtime.progress import shown_on, task
from lowdist.search.compact.fingerprints import Fingerprints, are_fingerprinted, coordinates
from lowdist.search.compact.frame import MAX_ROW, check_rows
from lowdist.search.compact.kmeans import Assigner
from lowdist.search.compact.model import Model
from lowdist.search.compact.searcher import CodedRows, PlainRows, RawRows
from lowdist.search.compact.segment import Batch, arrange

_TAIL = 32  # Rows are encoded when so many wait. Each search compares its query with all that do.
_MAX_UNMERGED = 1 / 8  # As a share of the rows. A replaced row counts twice.


class _Encoded(NamedTuple):
    batch: Batch
    entries: Entries
    fingerprints: Fingerprints
    unusual: Array  # As `Usual.counts` gives them.


def _encode(
    model: Model, assigner: Assigner, screen: Screen, usual: Usual, chunk: Chunk, positions: Array
) -> list[_Encoded]:
    lists, unusual = np.empty(len(positions), np.int32), np.zeros(2, np.int64)
    for span, placed, nearest, distances in assigner.blocks(chunk.rows, chunk.places):
        lists[span] = nearest
        unusual += usual.counts(placed, distances)
    marked, entries = np.flatnonzero(are_fingerprinted(positions)), screen.entries(chunk.rows, positions)
    marks = Fingerprints(positions[marked], coordinates(model, dense_block(chunk.rows, marked)))
    return [_Encoded(model.encode(chunk, lists, positions)[0], entries, marks, unusual)]


def _with_encoded(contents: Contents, source: Chunks, positions: Array) -> Contents:
    """Encode rows that come after all coded ones. Their positions must already count."""
    rows, tracker, usual = contents.rows, contents.tracker, contents.measured.usual
    assert isinstance(rows, CodedRows) and tracker is not None and usual is not None
    work = partial(_encode, rows.model.prepared(), rows.model.assigner, tracker.screen, usual)
    with task("Encoding rows", len(positions)) as advance, shown_on(None):
        parts = source.reduce(work, joined, None, positions, advance=advance)
    marks = Fingerprints(*map(np.concatenate, zip(*(part.fingerprints for part in parts), strict=True)))
    end, unusual = int(positions[-1]) + 1, np.sum([part.unusual for part in parts], axis=0).tolist()
    return replace(
        contents,
        rows=rows.with_batches([part.batch for part in parts], marks, end),
        tracker=tracker.with_entries([part.entries for part in parts]),
        drift=contents.drift.with_rows(Window(int(positions[0]), end, len(positions), *unusual)),
    )


def _without_tail(contents: Contents) -> Contents:
    raw = contents.rows.raw
    return _with_encoded(contents, LocalChunks(raw.rows), raw.positions) if len(raw.rows) else contents


def _raw(rows: CodedRows | PlainRows, new: Chunks) -> RawRows:
    """Check new rows, and return a copy of them."""
    if isinstance(new, LocalChunks) and isinstance(new.rows, np.ndarray):
        block = np.array(new.rows, float_type(new.rows.dtype), order="C")
    else:
        block = new.take(np.arange(new.shape[0]))
    with np.errstate(all="ignore"):
        placed = rows.place_raw(block)
    if isinstance(rows, PlainRows) or not np.abs(placed[:, :-1]).max() <= MAX_ROW:
        _check(rows, LocalChunks(block))
    return RawRows(block, np.arange(rows.end, rows.end + len(block)), placed)


def _check(rows: CodedRows | PlainRows, new: Chunks) -> None:
    new.reduce(partial(check_rows, rows.metric, rows.model.frame if isinstance(rows, CodedRows) else None), joined)


def _trained(contents: Contents, source: Chunks) -> Contents:
    """Build coded rows from `source`, which holds the present rows in their order."""
    plain, queries = contents.rows, contents.queries
    built = build(source, queries, plain.metric, contents.request)
    assert isinstance(built.rows, CodedRows) and built.tracker is not None
    coded, test, positions = built.rows, built.tracker.screen.queries, np.append(plain.positions, -1)
    segment = coded.runs[0].segment
    if plain.removed.size:
        batch = segment.part(slots := np.arange(plain.count))
        segment = arrange([(batch._replace(row_positions=positions[batch.row_positions]), slots)], segment, plain.end)
    marks = coded.fingerprints._replace(positions=positions[coded.fingerprints.positions])
    bare = PlainRows(plain.metric, coded.raw, plain.removed, plain.end)
    test = replace(test, excluded=positions[test.excluded], neighbors=positions[test.neighbors])
    trained = replace(
        contents,
        rows=CodedRows.of(bare, coded.model, coded.biases, coded.tuning, marks, segment),
        measured=built.record,
        tracker=Tracker(Screen(test, coded.model.frame)),
        queries=None,
        has_changed=False,
        drift=Drift(plain.end),
        epoch=object(),
    )
    note(wording.trained(trained, built.miss))
    return trained


def _changed_plain(contents: Contents, gone: Array | list[int], new: Chunks | None) -> Contents:
    rows, enough = contents.rows, contents.training_size
    if new is not None and new.shape[0] >= enough and rows.count == len(gone):  # The new rows need not fit in memory.
        return _trained(replace(contents, rows=rows.changed(gone, None, rows.end + new.shape[0])), new)
    raw = None if new is None else _raw(rows, new)
    contents = replace(contents, rows=rows.changed(gone, raw, rows.end + (0 if new is None else new.shape[0])))
    # If training fails, it is tried again whenever the rows have doubled.
    if (contents.rows.count // enough).bit_length() > (rows.count // enough).bit_length():
        try:
            return _trained(contents, LocalChunks(contents.rows.raw.rows))
        except InputError as error:
            note(wording.not_trained(error))
    return contents


def changed(contents: Contents, gone: Array | list[int], new: Chunks | None, labels: Labels | None) -> Contents:
    """Remove the distinct present rows at the positions `gone`, and add the `new` ones with their labels."""
    rows, count = contents.rows, 0 if new is None else new.shape[0]
    table = contents.labels.with_labels(labels, count, replaces=True) if count else contents.labels
    if isinstance(rows, PlainRows):
        return _changed_plain(replace(contents, labels=table), gone, new if count else None)
    raw = _raw(rows, new) if new is not None and 0 < count < _TAIL else None
    contents = replace(contents, rows=rows.changed(gone, raw, rows.end + count), labels=table, has_changed=True)
    if new is not None and count >= _TAIL:
        _check(rows, new)
        contents = _with_encoded(_without_tail(contents), new, np.arange(rows.end, rows.end + count))
    elif len(contents.rows.raw.rows) >= _TAIL:
        contents = _without_tail(contents)
    assert isinstance(contents.rows, CodedRows) and contents.tracker is not None
    if contents.rows.unmerged > _MAX_UNMERGED * contents.rows.count or contents.tracker.is_full:
        return replace(contents.packed(), epoch=object())
    return contents
