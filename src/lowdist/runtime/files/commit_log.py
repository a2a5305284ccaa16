"""A saved file that commits are appended to, each whole or not at all.

The file is an archive (`container.py`) followed by records. A record is a header and a payload, each with a checksum.
A write that was cut short leaves a last record that fails them. Readers ignore it, and the next writer cuts it off.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lowdist.runtime.errors import InputError
from lowdist.runtime.files.replacing import PathLike
from lowdist.runtime.memory import Array

# The archive's first member has an extra field at a fixed place: an id, 12, the archive's size, and its digest.
MARK, MARK_AT, MARK_ID = struct.Struct("<HHQI"), 41, 0xD936
_MAGIC = b"lowdist\n"
_FIELDS, _CHECKSUM = struct.Struct("<8sQII"), struct.Struct("<I")  # The magic, two sizes and the payload's checksum.
_HEADER_BYTES = _FIELDS.size + _CHECKSUM.size


class Commit(NamedTuple):
    parameters: dict[str, Any]
    arrays: dict[str, Array]


class Stamp(NamedTuple):
    """How far a file has been read or written. It depends on the content alone."""

    archive_bytes: int
    digest: int
    end: int
    last_header: bytes = b""  # Of the last record. Its checksum covers all earlier ones too.

    @property
    def log_bytes(self) -> int:
        return self.end - self.archive_bytes

    @property
    def checksum(self) -> int:
        return int(_FIELDS.unpack_from(self.last_header)[3]) if self.last_header else self.digest

    def after(self, header: bytes) -> "Stamp":
        return Stamp(self.archive_bytes, self.digest, self.end + _record_bytes(header), header)


class Log(NamedTuple):
    commits: list[Commit]
    stamp: Stamp
    torn_bytes: int  # After the last whole commit.


def read_mark(file: FileIO) -> Stamp | None:
    """Return the stamp of a file's archive, or None if it is not a file that takes commits."""
    file.seek(MARK_AT)
    field, size, archive_bytes, digest = MARK.unpack(file.read(MARK.size).ljust(MARK.size))
    return Stamp(archive_bytes, digest, archive_bytes) if (field, size) == (MARK_ID, MARK.size - 4) else None


def _record_bytes(header: bytes) -> int:
    return _HEADER_BYTES + int(_FIELDS.unpack_from(header)[1])


def _sealed(fields: bytes, stamp: Stamp, place: int) -> bytes:
    """Return a header. Its checksum ties it to its place in one file, so that no copy of it passes for another."""
    return fields + _CHECKSUM.pack(zlib.crc32(fields + place.to_bytes(8, "little"), stamp.digest))


def _has_header(data: bytes, at: int, stamp: Stamp, place: int) -> bool:
    return data[at : at + _HEADER_BYTES] == _sealed(data[at : at + _FIELDS.size], stamp, place)


def _decode(payload: memoryview, text_bytes: int) -> Commit:
    (parameters, layout), arrays, at = json.loads(bytes(payload[:text_bytes])), {}, text_bytes
    for name, dtype, shape in layout:
        arrays[name] = np.frombuffer(payload, dtype, prod(shape), at).reshape(shape)
        at += arrays[name].nbytes
    return Commit(dict(parameters), arrays)


def read_log(file: FileIO, stamp: Stamp) -> Log:
    """Read the commits after `stamp`. Raise `ValueError` if one is damaged that is not the last."""
    file.seek(first := stamp.end)
    data, commits, at = file.readall(), [], 0
    while _has_header(data, at, stamp, first + at):
        _, size, text_bytes, checksum = _FIELDS.unpack_from(data, at)
        payload = memoryview(data)[at + _HEADER_BYTES :][:size]
        if len(payload) < size or zlib.crc32(payload, stamp.checksum) != checksum:
            break
        commits.append(_decode(payload, text_bytes))
        stamp = stamp.after(data[at : at + _HEADER_BYTES])
        at = stamp.end - first
    later = at
    while (later := data.find(_MAGIC, later + 1)) >= 0:
        if _has_header(data, later, stamp, first + later):
            raise ValueError(f"the commit at byte {stamp.end:,} fails its checksum, and later ones follow it")
    return Log(commits, stamp, len(data) - at)


def continues(file: FileIO, stamp: Stamp) -> bool:
    """Say whether a file still starts with all that `stamp` covers."""
    mark, header = read_mark(file), stamp.last_header
    if mark is None or mark[:2] != stamp[:2] or file.seek(0, os.SEEK_END) < stamp.end:
        return False
    file.seek(stamp.end - (_record_bytes(header) if header else 0))
    return file.read(len(header)) == header


def is_current(file: FileIO, stamp: Stamp) -> bool:
    """Say whether a file holds exactly the commits that `stamp` covers."""
    try:
        return continues(file, stamp) and not read_log(file, stamp).commits
    except ValueError:
        return False


@contextmanager
def opened(path: PathLike, mode: str) -> Iterator[FileIO]:
    try:
        with FileIO(path, mode) as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot {'read' if mode == 'r' else 'write'} {path}: {error.strerror or error}.") from error


def append_commit(file: FileIO, stamp: Stamp, commit: Commit) -> Stamp:
    """Write a commit after `stamp`, and wait until it is on the disk. The caller holds the file's lock."""
    layout = [(name, array.dtype.str, array.shape) for name, array in commit.arrays.items()]
    text = json.dumps([commit.parameters, layout]).encode()
    payload = b"".join([text, *(array.tobytes() for array in commit.arrays.values())])
    fields = _FIELDS.pack(_MAGIC, len(payload), len(text), zlib.crc32(payload, stamp.checksum))
    header = _sealed(fields, stamp, stamp.end)
    try:
        if file.seek(0, os.SEEK_END) > stamp.end:
            file.truncate(file.seek(stamp.end))
        left = memoryview(header + payload)
        while left:
            left = left[file.write(left) :]
        os.fsync(file.fileno())
    except BaseException:
        with suppress(OSError):  # The caller is told that it failed, so no reader may go on taking it as made.
            file.truncate(stamp.end)
        raise
    return stamp.after(header)
