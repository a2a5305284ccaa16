"""A file or a pipe, read once, as blocks of whole lines."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING

from lowdist.formats.common.compression import compression_of, decompressed
from lowdist.formats.common.text import LONGEST_LINE, known_encoding, marked_encoding, wide_encoding
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import size_text
from lowdist.runtime.progress import Advance

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_BLOCK = 1 << 20  # Bytes read at a time: more saves calls, and takes memory.
_START = 4096  # Bytes that tell text from other things.


def text_blocks(raw: IO[bytes], name: str, encoding: str | None, advance: Advance) -> Iterator[bytes]:
    """Unpacked, and turned into UTF-8 if the encoding is given or shows. Otherwise bytes pass as they are."""
    start = raw.read(_START)
    file = io.BufferedReader(_Chunks(_read(raw, start, advance)), _BLOCK)
    plain: IO[bytes] | gzip.GzipFile = file
    if packed := compression_of(start):
        # Gzip cannot expand without bound, and one key repeated is a fair stream.
        plain = gzip.open(file) if packed == "gzip" else decompressed(file, name)  # noqa: SIM115
    return _whole_lines(_as_utf8(plain, name, encoding), name)


def peeked(blocks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """The whole lines that reach `size` bytes, and all blocks again."""
    first = b""
    while len(first) < size and (block := next(blocks, None)) is not None:
        first += block
    return first[: first.find(b"\n", size - 1) + 1 or None], chain([first], blocks)


def _read(file: IO[bytes], start: bytes, advance: Advance) -> Iterator[bytes]:
    chunk = start
    while chunk:
        advance(len(chunk))
        yield chunk
        chunk = file.read(_BLOCK)


class _Chunks(io.RawIOBase):
    """A file whose content comes from an iterator."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, target: "WriteableBuffer") -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        room = memoryview(target)
        size = min(len(room), len(self._rest))
        room[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def _as_utf8(file: IO[bytes] | gzip.GzipFile, name: str, encoding: str | None) -> Iterator[bytes]:
    chunk = file.read(max(_BLOCK, _START))
    start = chunk[:_START]
    encoding = marked_encoding(start) or (known_encoding(encoding) if encoding else _unmarked(start))
    is_wide = encoding is not None and encoding.startswith(("utf-16", "utf-32"))
    if not is_wide and ((b"\0" in start and encoding is None) or start.startswith((b"PK\x03\x04", b"%PDF-1."))):
        raise _not_text(name, start)
    if b"\r" in chunk[:-1] and b"\n" not in chunk and encoding is None:
        while chunk:
            yield chunk.replace(b"\r", b"\n")
            chunk = file.read(_BLOCK)
        return
    decoder = encoding and io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    try:
        while chunk:
            yield decoder.decode(chunk).encode() if decoder else chunk
            chunk = file.read(_BLOCK)
        if decoder:
            yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise InputError(f"{name} is not valid {encoding}. Name its encoding with --encoding.") from error


def _unmarked(start: bytes) -> str | None:
    """An array of small integers has zeros where UTF-16 does, but control characters too."""
    wide = wide_encoding(start)
    return None if not wide or re.search("[\x00-\x08\x0e-\x19]", start.decode(wide, "replace")) else wide


def _not_text(name: str, start: bytes) -> InputError:
    from lowdist.formats.foreign import refuse_binary
    from lowdist.formats.saved import compressed_message
    from lowdist.runtime.files.container import saved_kind

    if start.startswith(b"PAR1"):
        return InputError(f"{name} is Parquet, which is read from its end. Give it as a plain file.")
    if kind := saved_kind(name):
        advice = "To add sketches up, use `lowdist sketch merge`." if kind == "sketch" else "Give text or Parquet."
        return InputError(
            compressed_message(name) if kind == "compressed" else f"{name} holds a saved {kind}, not keys. {advice}"
        )
    refuse_binary(Path(name), start)
    what = "a zip archive, not text" if start.startswith(b"PK\x03\x04") else "not text"
    return InputError(f"{name} is {what}. Keys are read from lines, CSV, JSON Lines or Parquet.")


def _whole_lines(chunks: Iterator[bytes], name: str) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        if end := chunk.rfind(b"\n") + 1:
            yield rest + memoryview(chunk)[:end]
            rest = b""
        rest += chunk[end:]
        if len(rest) > LONGEST_LINE:
            raise InputError(f"{name} has a line of over {size_text(LONGEST_LINE)}.")
    yield rest
