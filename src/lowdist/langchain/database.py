"""The SQLite database of documents. Its locks also put the processes that share a store in order."""

import json
import sqlite3
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowdist.langchain.records import Record
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import Array

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"lowd")
_WAIT_SECONDS = 600  # Another writer may be training the index.
_SCHEMA = (
    "CREATE TABLE documents (position INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, metadata TEXT NOT NULL, "
    "text TEXT NOT NULL)",
    "CREATE TABLE store (uuid TEXT NOT NULL, count INTEGER NOT NULL, next_position INTEGER NOT NULL, options TEXT)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class State(NamedTuple):
    uuid: str
    documents: int
    next_position: int
    options: dict[str, Any] | None  # For the index, until the first documents create it.


class Transaction:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def state(self) -> State:
        query = "SELECT uuid, count, next_position, options FROM store"
        name, count, next_position, options = self._connection.execute(query).fetchone()
        return State(name, count, next_position, None if options is None else json.loads(options))

    def set_options(self, options: dict[str, Any]) -> None:
        self._connection.execute("UPDATE store SET options = ?", [json.dumps(options)])

    def at(self, position: int) -> Record | None:
        query = "SELECT id, text, metadata FROM documents WHERE position = ?"
        row = self._connection.execute(query, [position]).fetchone()
        return None if row is None else Record(*row)

    def positions_of(self, ids: Iterable[str]) -> list[int]:
        query = "SELECT position FROM documents WHERE id = ?"
        return [row[0] for id_ in dict.fromkeys(ids) for row in self._connection.execute(query, [id_])]

    def positions(self) -> Array:
        return np.fromiter((row[0] for row in self._connection.execute("SELECT position FROM documents")), np.int64)

    def matching(self, matches: Callable[[Record], bool], start: int = 0) -> Array:
        query = "SELECT position, id, text, metadata FROM documents WHERE position >= ?"
        with closing(self._connection.execute(query, [start])) as rows:  # Or an error in `matches` leaves a lock.
            return np.fromiter((row[0] for row in rows if matches(Record(*row[1:]))), np.int64)

    def insert(self, start: int, records: list[Record]) -> None:
        query = "INSERT INTO documents (position, id, text, metadata) VALUES (?, ?, ?, ?)"
        self._connection.executemany(query, ((at, *record) for at, record in enumerate(records, start)))
        query = "UPDATE store SET count = count + ?, next_position = ?, options = NULL"
        self._connection.execute(query, [len(records), start + len(records)])

    def delete(self, positions: list[int]) -> None:
        if positions:
            self._connection.executemany("DELETE FROM documents WHERE position = ?", zip(positions))
            self._connection.execute("UPDATE store SET count = count - ?", [len(positions)])


class Database:
    """Threads take turns. Among processes, one writes at a time, and it cannot commit while another reads."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._lock = path, threading.RLock()
        self._current: Transaction | None = None
        self._memory = None
        if path is None:
            self._memory = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            weakref.finalize(self, self._memory.close)
        with self._connected(creates=True) as connection:
            if _is_blank(connection):
                connection.execute("BEGIN IMMEDIATE")
                if _is_blank(connection):  # Another process may have come first.
                    for statement in _SCHEMA:
                        connection.execute(statement)
                    connection.execute("INSERT INTO store VALUES (?, 0, 0, '{}')", [str(uuid.uuid4())])
                connection.commit()

    @contextmanager
    def _connected(self, creates: bool = False) -> Iterator[sqlite3.Connection]:
        """A file is opened for each use, so that a store needs no closing and may be used after a fork."""
        if self._path and not creates and not self._path.is_file():
            raise InputError(f"{self._path} is missing. Restore it, or open a new store.")
        try:
            with self._lock, nullcontext(self._memory) if self._memory else closing(self._open()) as connection:
                try:
                    connection.execute("PRAGMA synchronous = EXTRA")  # With less, a power cut can undo a commit.
                    yield connection
                finally:
                    connection.rollback()
        except sqlite3.Error as error:
            raise InputError(f"Cannot use {self._path or 'the documents'}: {error}.") from error

    def _open(self) -> sqlite3.Connection:
        return sqlite3.connect(str(self._path), timeout=_WAIT_SECONDS, isolation_level=None)

    def _check_format(self, connection: sqlite3.Connection) -> None:
        if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise InputError(f"{self._path} does not hold the documents of a LowdistVectorStore. Give another path.")
        if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
            raise InputError(f"{self._path} has format {version}, which this lowdist does not know. Upgrade lowdist.")

    @contextmanager
    def transaction(self, *, writes: bool = False) -> Iterator[Transaction]:
        with self._lock:
            if self._current:  # Only a filter function can call the store from inside a transaction.
                if writes:
                    raise InputError("A filter function cannot change the store. Do that after the search.")
                yield self._current
                return
            with self._connected() as connection:
                connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
                self._check_format(connection)
                try:
                    self._current = Transaction(connection)
                    yield self._current
                finally:
                    self._current = None
                connection.commit()

    def vacuum(self) -> None:
        with self._connected() as connection:
            connection.execute("VACUUM")


def _is_blank(connection: sqlite3.Connection) -> bool:
    return not connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
