"""The saved-file container: a zip of `header.json` and `.npy` members. Nothing is ever pickled.

The zip of a file that takes commits records its own size, and is followed by them. See `commit_log.py`.
"""

import io
import json
import os
import struct
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import IO, Any, BinaryIO, TypeAlias, cast

import numpy as np

from lowdist.runtime.errors import InputError
from lowdist.runtime.files.commit_log import MARK, MARK_AT, MARK_ID, Log, Stamp, read_log, read_mark
from lowdist.runtime.files.json_lists import hashable
from lowdist.runtime.files.memory_maps import collect_unused_maps, remember_loaded
from lowdist.runtime.files.replacing import PathLike, check_source, replacing
from lowdist.runtime.memory import Array, require_memory, size_text

FORMAT_VERSION = 1
HEADER = "header.json"
_LOCAL_HEADER, _ZIP64_FIELD = 30, 20  # Bytes of a zip entry before its name, and after it.
_ZIP_END, _ZIP_END_FIELDS = b"PK\x05\x06", 18  # The signature of a zip's last record, and the bytes after it.
_LONGEST_HEADER = 1 << 20

# What zipfile, zlib, json and NumPy's header parser raise on damaged bytes.
_PARSE_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError),
    *(ValueError, LookupError, AttributeError, TypeError, SyntaxError, OverflowError),
)

Json: TypeAlias = Any  # It comes from a file, so the code that uses it must check it.
Member: TypeAlias = Any  # An array. To be written, it may also be a list of its consecutive parts.


@dataclass(frozen=True)
class Saved:
    """The content of a saved file: the kind of object, its JSON parameters, and its arrays."""

    kind: str
    parameters: dict[str, Json]
    arrays: Mapping[str, Member]
    log: Log | None = None  # What follows the archive, if this was read from a file that takes commits.
    path: PathLike | None = None


class _ArchiveFile(io.FileIO):
    """A file that seems to end with its archive, as zipfile looks for the directory at the end."""

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self.stamp: Stamp | None = None
        self.stamp = read_mark(self)

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        if self.stamp and whence == io.SEEK_END:
            return super().seek(self.stamp.archive_bytes + offset)
        return super().seek(offset, whence)

    def read(self, size: int | None = -1, /) -> bytes:
        if self.stamp and (size is None or size < 0):
            size = max(self.stamp.archive_bytes - self.tell(), 0)
        return super().read(size)


@contextmanager
def _open_archive(path: PathLike) -> Iterator[zipfile.ZipFile]:
    with _ArchiveFile(path) as file, zipfile.ZipFile(file) as archive:
        yield archive


def _digest(archive: zipfile.ZipFile) -> int:
    return zlib.crc32(b"".join(entry.CRC.to_bytes(4, "little") for entry in archive.infolist()))


class _ByteCounter(io.RawIOBase):
    """A file object that discards its content and records only its size."""

    size = _position = 0

    def write(self, data: Any) -> int:
        count = memoryview(data).nbytes
        self._position += count
        self.size = max(self.size, self._position)
        return count

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position


def saved_size(saved: Saved) -> int:
    """Return the number of bytes that `write_saved` would write."""
    counter = _ByteCounter()
    _write_archive(cast(IO[bytes], counter), saved)
    return counter.size


def write_saved(path: PathLike, saved: Saved) -> None:
    with replacing(path) as temporary, open(temporary, "wb") as file:
        _write_archive(file, saved)
        collect_unused_maps(path)


def write_for_commits(path: PathLike, saved: Saved) -> Stamp:
    """Write a file that commits can be appended to."""
    with replacing(path) as temporary, open(temporary, "wb") as file:
        digest, size = _write_archive(file, saved, MARK.pack(MARK_ID, MARK.size - 4, 0, 0)), file.tell()
        file.seek(MARK_AT)
        file.write(MARK.pack(MARK_ID, MARK.size - 4, size, digest))
        collect_unused_maps(path)
    return Stamp(size, digest, size)


def _write_archive(file: IO[bytes], saved: Saved, extra: bytes = b"") -> int:
    """Write the zip, and return a digest of its content."""
    header = {
        "format": "lowdist",
        "version": FORMAT_VERSION,
        "kind": saved.kind,
        "parameters": saved.parameters,
    }
    # ZipInfo's date is fixed, so equal content gives equal bytes.
    with zipfile.ZipFile(file, "w") as archive:
        entry = zipfile.ZipInfo(HEADER)
        entry.extra = extra
        archive.writestr(entry, json.dumps(header, allow_nan=False))
        for name, array in saved.arrays.items():
            parts = array if isinstance(array, list) else [array]
            entry = zipfile.ZipInfo(f"{name}.npy")
            # Padding in an extra field starts the data on a cache line, so that it can be memory-mapped.
            padding = -(archive.start_dir + _LOCAL_HEADER + len(entry.filename) + _ZIP64_FIELD + 4) % 64
            entry.extra = struct.pack("<HH", 0xD935, padding) + bytes(padding)
            with archive.open(entry, "w", force_zip64=True) as member:
                write_npy(member, (sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype, parts)
        return _digest(archive)


def write_npy(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[np.generic], blocks: Iterable[Array]) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    for block in blocks:
        file.write(np.ascontiguousarray(block, dtype).reshape(-1).view(np.uint8).data)


def is_saved(path: PathLike) -> bool:
    try:
        with _open_archive(path) as archive:
            return HEADER in archive.namelist()
    except _PARSE_ERRORS:
        return False


def saved_kind(path: PathLike) -> str | None:
    """Return the kind of object that a saved file holds, or None for any other file. A pipe is not read."""
    if not os.path.isfile(path):
        return None
    try:
        with _open_archive(path) as archive, archive.open(HEADER) as member:
            header = json.loads(member.read(_LONGEST_HEADER))
        return str(header["kind"]) if header["format"] == "lowdist" else None
    except _PARSE_ERRORS:
        return None


def read_saved(path: PathLike, *, mapped: Collection[str] = (), verify: bool = True) -> Saved:
    """Read a saved file. If its kind is in `mapped`, its arrays are memory-mapped, and only then is `verify` used."""
    source = check_source(path)
    with reporting_damage(path, "a saved lowdist file"), _open_archive(source) as archive:
        with archive.open(HEADER) as member:
            header = json.loads(member.read(_LONGEST_HEADER))
        if header["format"] != "lowdist" or type(header["version"]) is not int or header["version"] < 1:
            raise ValueError("its header is not lowdist's")
        if header["version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {header['version']}, and this lowdist reads up to "
                f"{FORMAT_VERSION}. Upgrade lowdist to open it."
            )
        arrays = _mapped_members(archive, verify) if header["kind"] in mapped else read_members(archive)
        file = cast(_ArchiveFile, archive.fp)
        if file.stamp:
            file.seek(-len(_ZIP_END) - _ZIP_END_FIELDS, io.SEEK_END)
            if file.read(len(_ZIP_END)) != _ZIP_END or file.stamp.digest != _digest(archive):
                raise ValueError("the size or the digest of its archive is wrong")
        return Saved(
            str(header["kind"]), dict(header["parameters"]), arrays, file.stamp and read_log(file, file.stamp), path
        )


def _mapped_members(archive: zipfile.ZipFile, verify: bool) -> dict[str, Array]:
    if any(entry.compress_type != zipfile.ZIP_STORED for entry in archive.infolist()):
        return read_members(archive)
    # Map the open file and not its name, which another process may have given to a newer file by now.
    whole, arrays = np.memmap(cast(BinaryIO, archive.fp), np.uint8, "r"), {}
    whole.filename = None  # Do not protect it as an input: a loaded object may be saved over its own file.
    remember_loaded(whole, os.fstat(cast(BinaryIO, archive.fp).fileno()))
    for entry in archive.infolist():
        if entry.filename.endswith(".npy"):
            with archive.open(entry) as member:
                shape, fortran, dtype, size = check_npy(member, entry.file_size)
            start = (
                entry.header_offset
                + _LOCAL_HEADER
                + sum(struct.unpack_from("<HH", whole.data, entry.header_offset + 26))
            )
            content = whole[start : start + entry.file_size]
            if verify and zlib.crc32(content.data) != entry.CRC:
                raise ValueError(f"the checksum of {entry.filename} is wrong")
            arrays[entry.filename.removesuffix(".npy")] = (
                content[entry.file_size - size :].view(dtype).reshape(shape, order="F" if fortran else "C")
            )
    return arrays


@contextmanager
def reporting_damage(path: PathLike, expected: str) -> Iterator[None]:
    """Turn whatever a parser raises on damaged bytes into an error that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Parsers warn about style, such as a header from Python 2.
            yield
    except InputError:
        raise
    except _PARSE_ERRORS as error:
        raise InputError(f"{path} is damaged, or is not {expected}: {error}.") from error


def read_members(archive: zipfile.ZipFile) -> dict[str, Array]:
    arrays = {}
    for entry in archive.infolist():
        if entry.filename.endswith(".npy"):
            require_memory(entry.file_size, f"{entry.filename} in {archive.filename}", "Use a .npy file.")
            with archive.open(entry) as member:
                check_npy(member, entry.file_size)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(member)
    return arrays


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[np.generic]]:
    """Read a .npy header: the shape, whether it is in Fortran order, and the dtype."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return read_header(file)


def check_npy(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype[np.generic], int]:
    """Compare a .npy header's claim with the bytes that follow it, before anything is allocated."""
    shape, fortran, dtype = npy_header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which lowdist never loads; save numbers instead")
    claimed, present = prod(shape) * dtype.itemsize, size - file.tell()
    if claimed != present:
        raise ValueError(
            f"its header claims shape {shape}, which takes {size_text(claimed)}, but {present:,} bytes follow"
        )
    file.seek(0)
    return shape, fortran, dtype, claimed


def encode_labels(labels: Sequence[object] | None) -> Array:
    """Encode labels as the bytes of a JSON list. Text, numbers and tuples of them decode unchanged."""
    listed = None if labels is None or isinstance(labels, range) else list(labels)
    return np.frombuffer(json.dumps(listed, default=str).encode(), np.uint8)


def decode_labels(stored: Array, count: int) -> list[Json] | None:
    labels = json.loads(stored.tobytes())
    if labels is not None and len(labels) != count:
        raise ValueError("its labels do not fit")
    return None if labels is None else list(map(hashable, labels))


def compressed_message(path: PathLike) -> str:
    """Return the error message for compressed rows that were given where plain ones are needed."""
    return (
        f"{path} holds compressed rows, which only `lowdist search`, `decode`, `index --compact`, and `audit` as its "
        "second file open. "
        f"For plain rows, use `lowdist decode {path} -o rows.npy`; in Python, lowdist.load(path).decode()."
    )
