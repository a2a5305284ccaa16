"""The documents and their index, kept consistent through crashes and between processes.

A document is stored under its vector's position in the index. Positions are never reused, so a text cannot meet another
text's vector. A write commits the new vectors, then the documents, and then the removal of the old vectors. Only the
second step is visible, and every document has its vector at all times. A crash can leave orphans, which are vectors
without a document. Searches skip them, and the next write removes them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowdist.api.compact_index import CompactIndex, Filter
from lowdist.api.load import load
from lowdist.langchain.database import Database, State, Transaction
from lowdist.langchain.filters import EVERYTHING, Condition
from lowdist.langchain.records import Record
from lowdist.runtime.errors import InputError, RowError
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array
from lowdist.runtime.notices import note

DOCUMENTS_FILE, INDEX_FILE = "documents.sqlite", "index.lowdist"
_CACHED_FILTERS = 32  # Each may hold a copy of a third of the codes.
_CANDIDATES = 16  # For each result, a filter function sees so many near documents before it has to see them all.


class Hit(NamedTuple):
    record: Record
    distance: float
    position: int


class _Matches(NamedTuple):
    next_position: int  # Documents from here on have not been looked at.
    positions: Array
    prepared: Filter


def _made_folder(path: PathLike) -> Path:
    folder = Path(path).absolute()
    if folder.is_file():
        raise InputError(f"{path} is a file, but a store is a folder. Give another path.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create {path}: {error.strerror}.") from error
    documents = folder / DOCUMENTS_FILE
    if (folder / INDEX_FILE).exists() and not (documents.exists() and documents.stat().st_size):
        raise InputError(f"{path} has {INDEX_FILE}, but no {DOCUMENTS_FILE}. Restore that, or give another path.")
    return folder


class Collection:
    def __init__(self, path: PathLike | None) -> None:
        folder = None if path is None else _made_folder(path)
        self._database = Database(folder and folder / DOCUMENTS_FILE)
        self._file = folder and folder / INDEX_FILE
        self._index: CompactIndex | None = None
        self._uuid, self._matches = "", dict[str, _Matches]()

    def _current_index(self, state: State) -> CompactIndex | None:
        """Call it inside a transaction. No other process can commit documents then, so the index has them all."""
        if state.uuid != self._uuid or state.options is not None:
            self._uuid, self._index, self._matches = state.uuid, None, {}
        if state.options is not None:  # Any index is from a first write that did not finish.
            return None
        if self._file and self._index is not None:
            try:
                self._index.refresh()
            except InputError:
                self._index.refresh(discard=True)
                note(f"Another writer has changed {self._file}, so changes made directly to store.index are dropped.")
        elif self._file and isinstance(loaded := load(self._file), CompactIndex):
            self._index = loaded
        index = self._index
        if index is None or len(index.labels) < state.next_position or len(index) < state.documents:
            raise InputError(
                f"{self._file or 'The index'} lacks the vectors of some documents. It is damaged, older than they are, "
                "or was changed directly. Restore both files from one backup, or add the documents to a new store."
            )
        return index

    def index(self) -> CompactIndex | None:
        with self._database.transaction() as documents:
            return self._current_index(documents.state())

    def set_options(self, options: dict[str, Any]) -> None:
        """Keep options for the index, unless it exists already."""
        with self._database.transaction(writes=True) as documents:
            if (saved := documents.state().options) is not None:
                documents.set_options(saved | options)

    @contextmanager
    def _writing(self) -> Iterator[tuple[Transaction, CompactIndex | None]]:
        with self._database.transaction(writes=True) as documents:
            index = self._current_index(documents.state())
            try:
                yield documents, index
            except BaseException:
                if self._file and index is not None:
                    with suppress(InputError):
                        index.refresh(discard=True)
                raise

    def _commit(self, index: CompactIndex) -> None:
        if self._file:
            index.commit()

    def _clean_up(self, positions: list[int]) -> None:
        """Remove the vectors of documents that are gone. The write has succeeded by now, even if this does not."""
        if not positions:
            return
        try:
            with self._writing() as (documents, index):
                if index is not None:
                    index.remove(positions=positions)
                    _remove_orphans(documents, index)
                    self._commit(index)
        except InputError as error:
            note(f"The change is saved, but old vectors stay in the index until the next one. {error}")

    def upsert(self, records: list[Record], vectors: Array, new_index: Callable[[int, Any], CompactIndex]) -> None:
        """`new_index` makes an empty index, from a width and the saved options."""
        with self._writing() as (documents, present):
            index = new_index(vectors.shape[1], documents.state().options) if present is None else present
            self._check_width(index, vectors.shape[1])
            _remove_orphans(documents, index)
            start = len(index.labels)
            try:
                index.add(vectors)
            except RowError as error:
                name = records[error.args[1]].id
                raise InputError(f"The embedding of document {name!r} cannot be used. {error}") from None
            if present is None and self._file:
                index.save(self._file)
            self._commit(index)
            self._index = index
            documents.delete(replaced := documents.positions_of(record.id for record in records))
            documents.insert(start, records)
        self._clean_up(replaced)

    def delete(self, which: list[str] | Condition) -> None:
        with self._writing() as (documents, _):
            if isinstance(which, Condition):
                positions = documents.matching(which.matches).tolist()
            else:
                positions = documents.positions_of(which)
            documents.delete(positions)
        self._clean_up(positions)

    def tune(self, recall: float) -> None:
        with self._writing() as (documents, index):
            if index is None:
                raise InputError("The store has no index to tune yet. Add documents, or give recall= when you open it.")
            _remove_orphans(documents, index)
            index.tune(recall)
            self._commit(index)

    def vacuum(self) -> None:
        with self._writing() as (documents, index):
            if index is not None:
                _remove_orphans(documents, index)
                index.vacuum()
            elif self._file:
                self._file.unlink(missing_ok=True)
            if self._file:  # A writer that was killed may have left a copy of the index.
                for leftover in self._file.parent.glob(f".{INDEX_FILE}.*.partial"):
                    leftover.unlink()
        self._database.vacuum()

    def get(self, ids: list[str]) -> list[Record]:
        with self._database.transaction() as documents:
            return [record for at in documents.positions_of(ids) if (record := documents.at(at))]

    def _check_width(self, index: CompactIndex, width: int) -> None:
        if width != index.dim:
            raise InputError(
                f"This embedding has {width:,} dimensions, but those in {self._file or 'the store'} have "
                f"{index.dim:,}. Use the model that the store was made with, or add the documents to a new store."
            )

    def _prepared(self, documents: Transaction, index: CompactIndex, condition: Condition) -> Filter:
        """A stored document never changes, so a filter that was used before looks only at newer ones."""
        if condition.key is None:
            return index.filter(positions=documents.matching(condition.matches))
        end, known = documents.state().next_position, self._matches.pop(condition.key, None)
        if known is None or known.next_position > end:
            positions = documents.positions() if condition is EVERYTHING else documents.matching(condition.matches)
            known = _Matches(end, positions, index.filter(positions=positions))
        elif len(new := documents.matching(condition.matches, known.next_position)):
            positions = np.concatenate([known.positions, new])
            known = _Matches(end, positions, index.filter(positions=positions))
        self._matches[condition.key] = known._replace(next_position=end)
        if len(self._matches) > _CACHED_FILTERS:
            del self._matches[next(iter(self._matches))]
        return known.prepared

    def search(
        self, vector: Array, k: int, condition: Condition, probes: int | None, decodes: bool = False
    ) -> tuple[list[Hit], Array]:
        """Return the nearest documents that match, and their vectors if `decodes`."""
        with self._database.transaction() as documents:
            if (index := self._current_index(documents.state())) is None:
                return [], np.empty(0)
            self._check_width(index, len(vector))
            hits = self._nearest(documents, index, vector, k, condition, probes) if len(index) else []
            return hits, index.decode([hit.position for hit in hits]) if decodes and hits else np.empty(0)

    def _nearest(
        self,
        documents: Transaction,
        index: CompactIndex,
        vector: Array,
        k: int,
        condition: Condition,
        probes: int | None,
    ) -> list[Hit]:
        def search(count: int, allow: Filter | None) -> tuple[list[Hit], bool]:
            found = index.search(vector, count, probes=probes, allow=allow)
            pairs = zip(found.indices.tolist(), found.distances.tolist(), strict=True)
            hits = [Hit(record, distance, at) for at, distance in pairs if (record := documents.at(at))]
            return hits, len(hits) < len(found.indices)

        if condition.key is None:
            hits = [hit for hit in search(_CANDIDATES * k, None)[0] if condition.matches(hit.record)]
            if len(hits) >= k or len(index) <= _CANDIDATES * k:
                return hits[:k]
        else:
            if condition is EVERYTHING:  # Listing all documents is slow, and is needed only if an orphan is near.
                hits, has_orphans = search(k, None)
                if not has_orphans:
                    return hits
            hits, has_orphans = search(k, self._prepared(documents, index, condition))
            if not has_orphans:
                return hits
            del self._matches[condition.key]  # Some documents were deleted after they were cached.
        return search(k, self._prepared(documents, index, condition))[0]


def _remove_orphans(documents: Transaction, index: CompactIndex) -> None:
    if len(index) > documents.state().documents:
        index.remove(positions=np.setdiff1d(index.positions, documents.positions(), assume_unique=True))
