"""Reading a file or a pipe once, as blocks of whole lines."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO

from lowdist.formats.common.compression import ChunkStream, detect_compression, open_decompressed
from lowdist.formats.common.text import MAX_LINE_LENGTH, bom_encoding, check_encoding, guess_utf16
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import size_text
from lowdist.runtime.progress import Advance

_BLOCK = 1 << 20  # Bytes read at a time: more saves calls, and takes memory.
_START = 4096  # Bytes that are examined to tell text from binary data.


def text_blocks(raw: IO[bytes], name: str, encoding: str | None, advance: Advance) -> Iterator[bytes]:
    """Yield decompressed blocks, converted to UTF-8 if the encoding is given or evident, and else as they are."""
    start = raw.read(_START)
    file = io.BufferedReader(ChunkStream(_read_chunks(raw, start, advance)), _BLOCK)
    plain: IO[bytes] | gzip.GzipFile = file
    if codec := detect_compression(start):
        # Gzip skips the guard against bombs: its expansion is bounded, and one key repeated is a valid stream.
        plain = gzip.open(file) if codec == "gzip" else open_decompressed(file, name)  # noqa: SIM115
    return _whole_lines(_as_utf8(plain, name, encoding), name)


def peek(blocks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """Return the first whole lines that reach `size` bytes, and an iterator over all blocks from the start again."""
    first = b""
    while len(first) < size and (block := next(blocks, None)) is not None:
        first += block
    return first[: first.find(b"\n", size - 1) + 1 or None], chain([first], blocks)


def _read_chunks(file: IO[bytes], start: bytes, advance: Advance) -> Iterator[bytes]:
    chunk = start
    while chunk:
        advance(len(chunk))
        yield chunk
        chunk = file.read(_BLOCK)


def _as_utf8(file: IO[bytes] | gzip.GzipFile, name: str, encoding: str | None) -> Iterator[bytes]:
    chunk = file.read(max(_BLOCK, _START))
    start = chunk[:_START]
    encoding = bom_encoding(start) or (check_encoding(encoding) if encoding else _guess_encoding(start))
    is_wide = encoding is not None and encoding.startswith(("utf-16", "utf-32"))
    if not is_wide and ((b"\0" in start and encoding is None) or start.startswith((b"PK\x03\x04", b"%PDF-1."))):
        raise _not_text_error(name, start)
    if b"\r" in chunk[:-1] and b"\n" not in chunk and encoding is None:  # Lines end with CR alone.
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


def _guess_encoding(start: bytes) -> str | None:
    """Recognise UTF-16. An array of small integers has zeros in the same places, but also control characters."""
    wide = guess_utf16(start)
    return None if not wide or re.search("[\x00-\x08\x0e-\x19]", start.decode(wide, "replace")) else wide


def _not_text_error(name: str, start: bytes) -> InputError:
    from lowdist.formats.unsupported import refuse_binary
    from lowdist.runtime.files.container import compressed_message, saved_kind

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
        if len(rest) > MAX_LINE_LENGTH:
            raise InputError(f"{name} has a line of over {size_text(MAX_LINE_LENGTH)}.")
    yield rest
