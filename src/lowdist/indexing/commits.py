"""Keeping an index and its file in step: writing what has changed, and reading what another process wrote.

A commit is the difference between two snapshots. Positions only grow, so it is all that has a later position than the
last commit had, and the newly removed positions. A reader applies it without encoding anything.
"""

import os
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from lowdist.indexing.contents import KIND, Contents, from_saved, to_saved
from lowdist.indexing.drift import Drift
from lowdist.indexing.tracking import Entries
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.commit_log import Commit, Stamp, append_commit, continues, is_current, opened, read_log
from lowdist.runtime.files.container import Saved, read_saved, reporting_damage, write_for_commits
from lowdist.runtime.files.memory_maps import copy_if_mapped
from lowdist.runtime.files.replacing import PathLike, exclusive_lock
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note
from lowdist.search.bitmap import Bitmap
from lowdist.search.compact.searcher import CodedRows, RawRows
from lowdist.search.compact.segment import TERM_BYTES, Batch
from lowdist.search.compact.storage import checked_array, checked_fingerprints

# A file is rewritten when its commits outgrow this share of the rest, which bounds its size and the time to load it.
_MAX_LOG_SHARE, _MIN_LOG_BYTES = 0.2, 1 << 16


class FileState(NamedTuple):
    """An index's file, and what the index held when the two were last in step."""

    path: str
    stamp: Stamp
    epoch: object
    end: int
    coded_end: int
    removed: Bitmap

    @classmethod
    def of(cls, path: str, stamp: Stamp, contents: Contents) -> "FileState":
        rows = contents.rows
        return cls(path, stamp, contents.epoch, rows.end, rows.coded_end, rows.removed)

    def holds(self, contents: Contents) -> bool:
        rows = contents.rows
        return (self.epoch, self.end, self.removed.size) == (contents.epoch, rows.end, rows.removed.size)


def _difference(contents: Contents, state: FileState) -> Commit:
    rows, labels = contents.rows, contents.labels
    arrays = {"removed": rows.removed.positions(state.removed)} if rows.removed.size > state.removed.size else {}
    arrays["rows"], arrays["positions"], _ = rows.raw.where(slice(rows.raw.positions.searchsorted(state.end), None))
    if isinstance(rows, CodedRows) and contents.tracker and rows.coded_end > state.coded_end:
        runs = [run for run in rows.runs[1:] if len(run)] or rows.runs[2:]
        batches = [run.segment.part(np.flatnonzero(run.positions >= state.coded_end)) for run in runs]
        arrays |= zip(Batch._fields, map(np.concatenate, zip(*batches, strict=True)), strict=True)
        entries, marks = contents.tracker.entries, rows.fingerprints
        arrays |= zip(_ENTRY_NAMES, entries.where(entries.positions >= state.coded_end), strict=True)
        arrays["fingerprinted"], arrays["fingerprints"] = marks.where(marks.positions >= state.coded_end)
    listed = None if labels.is_default else labels.listed(np.arange(state.end, rows.end))
    parameters = {"end": rows.end, "coded_end": rows.coded_end, "labels": listed, "drift": contents.drift.to_json()}
    return Commit(parameters, arrays)


_ENTRY_NAMES = "test_queries", "test_neighbors", "test_keys"


def _with_coded(contents: Contents, arrays: dict[str, Array], coded_end: int) -> Contents:
    rows, tracker = contents.rows, contents.tracker
    if not isinstance(rows, CodedRows) or tracker is None or coded_end > rows.end:
        raise ValueError("a commit has codes that do not fit")
    like, lists = rows.runs[0].segment, checked_array(arrays, "lists", "i4", -1, below=rows.lists)
    batch = Batch(
        lists,
        checked_array(arrays, "row_positions", "i8", len(lists), below=coded_end),
        checked_array(arrays, "lines", "u4", len(lists), like.blocks.shape[1]),
        checked_array(arrays, "codes", "u1", len(lists), like.terms_at + TERM_BYTES),
    )
    queries = checked_array(arrays, "test_queries", "i8", -1, below=len(tracker.screen.queries))
    neighbors = checked_array(arrays, "test_neighbors", "i8", len(queries), below=coded_end)
    entries = Entries(queries, neighbors, arrays["test_keys"].astype(np.float64).reshape(len(queries)))
    rows = rows.with_batches([batch], checked_fingerprints(arrays, coded_end), coded_end)
    return replace(contents, rows=rows, tracker=tracker.with_entries([entries]))


def _applied(contents: Contents, commits: list[Commit]) -> Contents:
    """Apply several commits as one. Any error means that the file is damaged."""
    if not commits:
        return contents
    rows, last, parts = contents.rows, commits[-1].parameters, dict[str, list[Array]]()
    for name, array in chain.from_iterable(commit.arrays.items() for commit in commits):
        parts.setdefault(name, []).append(array)
    arrays = {"removed": np.empty(0, np.int64)} | {name: np.concatenate(own) for name, own in parts.items()}
    end, coded_end, table = int(last["end"]), int(last["coded_end"]), contents.labels
    for parameters, _ in commits:
        labels, count = parameters["labels"], int(parameters["end"]) - table.end
        if count < 0 or (labels is not None and len(labels) != count):
            raise ValueError("the labels of a commit do not fit")
        table = table.with_labels(labels, count, replaces=True) if count else table
    positions = checked_array(arrays, "positions", "i8", -1, below=end)
    raw = checked_array(arrays, "rows", "f4 f8", len(positions), rows.dim)[positions >= coded_end]
    new = RawRows(raw, positions[positions >= coded_end], rows.place_raw(raw))
    rows = rows.changed(checked_array(arrays, "removed", "i8", -1, below=end), new, end)
    contents = replace(contents, rows=rows, labels=table, has_changed=True, drift=Drift.from_json(last["drift"], end))
    return _with_coded(contents, arrays, coded_end) if "lists" in arrays else contents


def restored(saved: Saved) -> tuple[Contents, FileState]:
    if saved.log is None or saved.path is None:
        raise ValueError("it does not say where its commits start")
    if saved.log.torn_bytes:
        note(f"{saved.path} ends in a commit that is unfinished or damaged. It opens as it was before that commit.")
    contents = _applied(from_saved(saved), saved.log.commits)
    return contents, FileState.of(os.path.abspath(saved.path), saved.log.stamp, contents)


def _conflict(path: str) -> InputError:
    return InputError(
        f"Another writer has changed {path} since this index last read or wrote it, so nothing was written. Call "
        "refresh(discard=True) and make your changes again, or save them to another file."
    )


def save(contents: Contents, state: FileState | None, path: PathLike) -> tuple[Contents, FileState]:
    """Write the whole index. Its own file is refused if that would lose another writer's commits."""
    contents, target = copy_if_mapped(path, contents.packed()), os.path.abspath(path)
    with exclusive_lock(path):
        if state and os.path.isfile(target) and os.path.realpath(target) == os.path.realpath(state.path):
            with opened(path, "r") as file:
                if not is_current(file, state.stamp):
                    raise _conflict(state.path)
        return contents, FileState.of(target, write_for_commits(path, to_saved(contents)), contents)


def commit(contents: Contents, state: FileState) -> tuple[Contents, FileState]:
    if state.holds(contents):
        return contents, state
    if contents.epoch is state.epoch:
        change, stamp = _difference(contents, state), state.stamp
        size = stamp.log_bytes + sum(array.nbytes for array in change.arrays.values())
        if size <= max(_MAX_LOG_SHARE * stamp.archive_bytes, _MIN_LOG_BYTES):
            with exclusive_lock(state.path), opened(state.path, "r+") as file:
                if not is_current(file, stamp):
                    raise _conflict(state.path)
                return contents, FileState.of(state.path, append_commit(file, stamp, change), contents)
    return save(contents, state, state.path)


def refreshed(contents: Contents, state: FileState, discard: bool) -> tuple[Contents, FileState]:
    """Return what the file now holds. Unless `discard`, changes that are not committed are an error if it differs."""
    expected = f"a saved {KIND}"
    with opened(state.path, "r") as file, reporting_damage(state.path, expected):
        log = read_log(file, state.stamp) if continues(file, state.stamp) else None
        if log and (state.holds(contents) or not (log.commits or discard)):
            contents = _applied(contents, log.commits)
            return contents, FileState.of(state.path, log.stamp, contents) if log.commits else state
    if not discard and not state.holds(contents):
        raise InputError(
            f"Another writer has changed {state.path}, and this index has changes that are not committed. Call "
            "refresh(discard=True) to drop them, or save them to another file."
        )
    saved = read_saved(state.path, mapped=[KIND])
    with reporting_damage(state.path, expected):
        if saved.kind != KIND:
            raise ValueError(f"it now holds a saved {saved.kind}")
        return restored(saved)
