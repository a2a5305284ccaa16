"""gzip, zstd, xz and bz2, known by their first bytes, from files and from streams that cannot seek."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from lowdist.runtime.errors import InputError

SUFFIXES = (".gz", ".zst", ".zstd", ".xz", ".bz2")
MOST_EXPANSION = 900  # Only endless repetition compresses like this; deflate itself stops at 1,032.
_FREE_BYTES = 1 << 26  # Up to here any expansion is harmless.
_XZ_MEMORY = 1 << 30  # `xz -9` needs 65 MB; a header may ask for 4 GB.
_PIECE = 1 << 16
_START_BYTES = 10
_STARTS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # pzstd begins with a frame to skip.
    "xz": rb"\xfd7zXZ\x00",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
}


def compression_of(start: bytes) -> str | None:
    return next((name for name, pattern in _STARTS.items() if re.match(pattern, start)), None)


def bomb(name: object) -> InputError:
    return InputError(f"{name} expands over {MOST_EXPANSION} times. If that is right, decompress it first.")


def decompressed(file: IO[bytes], name: object) -> IO[bytes]:
    """The bytes from `file`'s position on, compressed or not. It never seeks, and `file` stays the caller's to close.

    Reading raises `InputError` for damage, a cut-off end, or a bomb.
    """
    start = b""
    while len(start) < _START_BYTES and (more := file.read(_START_BYTES - len(start))):
        start += more
    source = _Pieces(_after(start, file))
    compression = compression_of(start)
    return io.BufferedReader(_Pieces(_checked(source, compression, name)) if compression else source, _PIECE)


class _Pieces(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest, self.count = pieces, memoryview(b""), 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(filter(None, self._pieces), b""))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        self.count += size
        return size


def _after(start: bytes, file: IO[bytes]) -> Iterator[bytes]:
    yield start
    read = getattr(file, "read1", file.read)  # A pipe gives what it has.
    while piece := read(_PIECE):
        yield piece


def _checked(source: _Pieces, compression: str, name: object) -> Iterator[bytes]:
    size = 0
    try:
        for piece in _unpacked(io.BufferedReader(source), compression):
            size += len(piece)
            if size > max(_FREE_BYTES, MOST_EXPANSION * source.count):
                raise bomb(name)
            yield piece
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        if "memory" in str(error).lower():
            raise InputError(f"{name} has a {compression} window too large to read. Decompress it first.") from error
        raise InputError(f"{name} is a damaged or cut-off {compression} file: {error}.") from error


def _unpacked(source: IO[bytes], compression: str) -> Iterator[bytes]:
    if compression == "xz":
        yield from _streams(source, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ, _XZ_MEMORY))
    elif compression == "bz2":
        yield from _streams(source, bz2.BZ2Decompressor)
    elif compression == "gzip":
        with gzip.open(source) as file:
            yield from iter(lambda: file.read1(_PIECE), b"")
    else:
        import pyarrow as pa

        # It calls the Python file only while we call it, and on our thread.
        with pa.CompressedInputStream(pa.PythonFile(source, "r"), "zstd") as stream:
            yield from iter(lambda: stream.read(_PIECE), b"")


def _streams(source: IO[bytes], new: Callable[[], bz2.BZ2Decompressor | lzma.LZMADecompressor]) -> Iterator[bytes]:
    """One after another, as parallel compressors write them. Python's own files stop silently at a damaged one."""
    waiting = b""
    while waiting := waiting or source.read(_PIECE):
        if not (waiting := waiting.lstrip(b"\0")):  # Padding.
            continue
        unpacker = new()
        while not unpacker.eof:
            if unpacker.needs_input and not (waiting := waiting or source.read(_PIECE)):
                raise EOFError("it ends before its end marker")
            yield unpacker.decompress(waiting, _PIECE)
            waiting = b""
        waiting = unpacker.unused_data
