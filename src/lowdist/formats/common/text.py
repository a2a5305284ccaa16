"""Text files as programs and people save them: compressed or not, in any encoding, with any line ends."""

import codecs
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from math import hypot, isfinite
from pathlib import Path
from typing import IO, overload

from lowdist.formats.common.compression import MOST_EXPANSION, SUFFIXES, bomb, compression_of, decompressed
from lowdist.inputs.rounding import EXACT_UP_TO, note_rounded
from lowdist.runtime.errors import InputError
from lowdist.runtime.memory import size_text
from lowdist.runtime.notices import note, quoted

LONGEST_LINE = 1 << 26
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(start: bytes) -> str | None:
    return next((name for mark, name in _MARKS if start.startswith(mark)), None)


def compression(path: Path) -> str | None:
    with open(path, "rb") as file:
        return compression_of(file.read(16))


def _refuse_a_gzip_bomb(path: Path) -> None:
    """At once, as PyArrow may read the file without our count."""
    with open(path, "rb") as file:
        start = file.read(1 << 16)
    if len(start) == 1 << 16:
        unpacker, size = zlib.decompressobj(wbits=31), 0
        with suppress(zlib.error):  # Reading names the damage.
            for at in range(0, len(start), 4096):
                size += len(unpacker.decompress(start[at : at + 4096]))
        if size > MOST_EXPANSION * len(start):
            raise bomb(path)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    packed = compression(path)
    if packed == "gzip":
        _refuse_a_gzip_bomb(path)
    with open(path, "rb") as file, decompressed(file, path) if packed else file as plain:
        yield plain


class TextFile:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self._has_rounded = path, False
        with open_bytes(path) as file:
            start = file.read(4096)
        marked = marked_encoding(start)
        self.encoding = marked or (known_encoding(encoding) if encoding else self._unmarked(start))
        self._certain = bool(marked or encoding) or self.encoding != "utf-8"
        # Some real UTF-8, or long runs of high bytes as in Cyrillic and Chinese, rule out a Western code page.
        self._certain |= not start.decode(errors="ignore").isascii() or bool(re.search(rb"[\x80-\xff]{4}", start))

    def _unmarked(self, start: bytes) -> str:
        if b"\0" not in start:
            return "utf-8"
        if wide := wide_encoding(start):
            return wide
        raise InputError(f"{self.path} is not text, nor in a binary format that lowdist knows by its name or start.")

    def numbered(self, comments: tuple[str, ...] = ()) -> Iterator[tuple[int, str]]:
        """Each line that is not blank or a comment, without padding, after its number."""
        for number, line in enumerate(self.lines(), 1):
            if (line := line.strip().strip("\x1a")) and not line.startswith(comments):
                yield number, line

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {cause}.")

    @overload
    def numbers(self, line: int, words: Sequence[str]) -> list[float]: ...

    @overload
    def numbers(self, line: int, words: Sequence[str], kind: type[int]) -> list[int]: ...

    def numbers(self, line: int, words: Sequence[str], kind: type = float) -> Sequence[float]:
        """Finite numbers in plain notation."""
        if kind is float and len(words) > 8:  # At once, unless a word has to be named.
            with suppress(ValueError):
                floats = list(map(float, words))
                if hypot(*floats) < EXACT_UP_TO and "_" not in "".join(words):
                    return floats
        values = []
        for word in words:
            try:
                values.append(kind(word))
                if not isfinite(values[-1]) or "_" in word or (kind is int and abs(values[-1]) >= 2**62):
                    raise ValueError
            except (ValueError, OverflowError):
                raise self.fault(
                    line, f"{quoted(word[:40])} is not a {'whole' if kind is int else 'finite'} number"
                ) from None
        if kind is float and not self._has_rounded and max(map(abs, values), default=0) >= EXACT_UP_TO:
            self._has_rounded = note_rounded(words, str(self.path))
        return values

    def lines(self) -> Iterator[str]:
        """Every line, with its end. Bytes that are not UTF-8 switch the file to Windows-1252, with a note."""
        done, plain = 0, True
        while True:
            try:
                with open_bytes(self.path) as file, io.TextIOWrapper(file, self.encoding, newline="") as text:
                    for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), "")):
                        if len(line) == LONGEST_LINE:
                            raise InputError(f"{self.path}, line {number + 1}: longer than {size_text(LONGEST_LINE)}.")
                        if number >= done:
                            done, plain = done + 1, plain and line.isascii()
                            yield line
                return
            except UnicodeError as error:
                if self._certain or not plain:
                    raise InputError(
                        f"{self.path} is not valid {self.encoding} on or after line {done + 1}. "
                        "Name its encoding with --encoding."
                    ) from error
                self.encoding, self._certain = "cp1252", True
                note(
                    f"{self.path} is not UTF-8, so it was read as Windows-1252. If labels look wrong, give --encoding."
                )


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 without its mark, in which every other byte of Western text is zero."""
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        high, low = start[offset::2], start[1 - offset :: 2]
        if high.count(0) > 0.6 * len(high) and low.count(0) <= 0.02 * len(low):
            return name
    return None


def known_encoding(encoding: str) -> str:
    try:
        "".encode(encoding)
        return codecs.lookup(encoding).name
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding. Try utf-8, cp1252 or shift_jis.") from None


def format_suffix(path: Path) -> str:
    """Such as .csv for rows.CSV.zst."""
    name = Path(path.name.lower())
    return Path(name.stem).suffix if name.suffix in SUFFIXES else name.suffix
