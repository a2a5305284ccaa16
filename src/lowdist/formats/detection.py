"""Detecting a file's format from its magic bytes, its suffix or its first lines.

Without evidence, it raises an error.
"""

import re
from collections import Counter
from itertools import islice
from pathlib import Path

from lowdist.formats.common.compression import SUFFIXES
from lowdist.formats.common.numerals import is_number, is_word
from lowdist.formats.common.text import TextFile, bom_encoding, format_suffix, open_bytes
from lowdist.formats.options import ReadOptions
from lowdist.formats.registry import FORMATS
from lowdist.formats.single_cell.tenx import find_tenx_matrices
from lowdist.formats.unsupported import refuse_binary, refuse_placeholder, refuse_text
from lowdist.formats.vectors.zarr_files import is_zarr
from lowdist.inputs.tables.encoded_vectors import is_encoded_vector
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import compressed_message, read_saved, saved_kind
from lowdist.runtime.notices import quoted

# How much of a file is inspected. More would misjudge fewer files, but slow every read.
_START_BYTES = 4096
_SAMPLE_LINES = 60
_MAX_LINE_CHARS = 100_000
_MATCHED_CHARS = 400  # The part of each line that is matched against a format's `start`.
_BITS = re.compile(r"[01.,;\s]+")

_MAX_DISTINCT_NODES = (
    # Lines of two words are edges if at most this share of the words are distinct. A higher share would mistake
    # two-word names for edges.
    0.8
)
_PLAIN_SUFFIXES = ("", ".txt", ".text", ".lst", ".list", ".words", ".dic", ".dict", ".vocab", ".names", ".smi", ".seq")
_SYNTAX = re.compile(r"""[{};]$|^[<>\[{}*@#%!/]|^[\w."' -]{1,40}(\s*=|:\s)|->|--\s|</""")


def detect_format(path: Path, options: ReadOptions) -> str:
    """Return the key in `FORMATS` of the format of a file or folder."""
    if path.is_dir():
        return "zarr" if is_zarr(path) else "10x" if find_tenx_matrices(path) else "parquet"
    _refuse_compressed(path)
    with open_bytes(path) as file:
        start = file.read(_START_BYTES)
    named = next((name for name, known in FORMATS.items() if format_suffix(path) in known.suffixes.split()), None)
    marked = _format_by_magic(start, named)
    if options.kind != "strings" or b"\0" in start:
        refuse_binary(path, start)
    if path.suffix.lower() in SUFFIXES and (marked or (named and FORMATS[named].in_place)):
        raise InputError(f"{path} is a compressed binary file, which cannot be read in place. Decompress it first.")
    if marked:
        return named if named and FORMATS[named].suffix_wins else marked
    if options.kind != "strings":
        refuse_placeholder(path, start.decode("utf-8-sig", "replace").strip())
    if named and (FORMATS[named].magic or FORMATS[named].in_place or FORMATS[named].suffix_wins):
        return named
    if not named and _is_word2vec_binary(path, start):
        return "word2vec-binary"
    if options.kind == "strings" or (options.kind is None and options.distance):
        return _format_for_strings(path, named, options)
    if named:
        return _overriding_format(path, named, start, options) or named
    if options.kind == "tree" and start.rstrip().endswith(b";") and not start.lstrip().startswith(b"#"):
        return "newick"
    lines = _first_lines(path, options)
    found = _format_by_start(lines)
    if options.as_bits and found in (None, "phylip"):  # A line of hex may be all digits, or look like a word.
        return "table"
    if found:
        return found
    if options.columns is None:
        refuse_text(path, "" if options.delimiter else format_suffix(path), _text_to_match(lines))
    return _format_by_content(path, lines, options)


def _format_by_magic(start: bytes, named: str | None) -> str | None:
    """Match the magic bytes. Text may start with letters such as PAR1 too, but it has no control characters."""
    is_binary = re.search(rb"[\x00-\x08\x0e-\x19]", start)
    found = next((name for name, known in FORMATS.items() if start.startswith(known.magic)), None)
    return found if is_binary or found == named else None


def _is_word2vec_binary(path: Path, start: bytes) -> bool:
    has_sizes = re.match(rb"\d+ \d+ ?\n", start)
    return bool(has_sizes and (re.search(rb"[\x00-\x08\x0e-\x1f]", start) or format_suffix(path) == ".bin"))


def _refuse_compressed(path: Path) -> None:
    """Raise for a saved file that holds only codes of its rows."""
    kind = saved_kind(path)
    if kind == "compressed":
        raise InputError(compressed_message(path))
    if kind == "compact-index":
        raise InputError(
            f"{path} holds a compact index, which does not keep its rows. Give the original rows here. "
            "`lowdist search` and `lowdist info` open the index."
        )
    if kind is None and path.suffix == ".lowdist":
        with open(path, "rb") as file:
            if file.read(2) == b"PK":
                read_saved(path)  # This raises an error that describes the damage.


def _first_lines(path: Path, options: ReadOptions) -> list[str]:
    return [line[:_MAX_LINE_CHARS] for _, line in islice(TextFile(path, options.encoding).numbered(), _SAMPLE_LINES)]


def _text_to_match(lines: list[str]) -> str:
    return "\n".join(line[:_MATCHED_CHARS] for line in lines)


def _format_by_start(lines: list[str]) -> str | None:
    text = _text_to_match(lines)
    return next((name for name, known in FORMATS.items() if known.start and re.match(known.start, text)), None)


def _overriding_format(path: Path, named: str, start: bytes, options: ReadOptions) -> str | None:
    """Return the format that the file's start shows beyond doubt, if that contradicts its suffix."""
    lines = start.decode(bom_encoding(start) or "utf-8", "replace").splitlines()
    text = "\n".join(line.strip() for line in lines if line.strip())
    if (own := FORMATS[named].start) and re.match(own, text):
        return None
    sure = (
        name
        for name, known in FORMATS.items()
        if known.start_is_certain and known.start and re.match(known.start, text)
    )
    if not (found := next(sure, None)) and named in ("table", "edges") and not (options.delimiter or options.columns):
        refuse_text(path, "", text)
    return found


def _format_for_strings(path: Path, named: str | None, options: ReadOptions) -> str:
    """Choose a format when strings are wanted: whole lines, unless the strings are one part of a structure."""
    lines = _first_lines(path, options)
    found = named or _format_by_start(lines)
    if found and FORMATS[found].has_strings:
        return found
    if options.columns is not None or options.label is not None:
        return found if found and FORMATS[found].start_is_certain else "table"
    if options.kind == "strings":
        return "strings"
    if found and found != "table" and (named or FORMATS[found].start_is_certain):
        return found
    refuse_text(path, "", _text_to_match(lines))
    is_table = named == "table" and lines and _has_columns(lines) and not all(map(_BITS.fullmatch, lines))
    return "table" if is_table else "strings"


def _format_by_content(path: Path, lines: list[str], options: ReadOptions) -> str:
    """Guess from its first lines the format of text that neither a suffix nor a `start` pattern identifies."""
    rows = [line.split() for line in lines]
    if options.delimiter or options.header or not rows:
        return "table"
    if (
        len(rows[0]) == 1
        and rows[0][0].isdecimal()
        and len(rows) > 1
        and (format_suffix(path) == ".dist" or max(map(len, rows)) > 2)
    ):
        return "phylip"
    if _are_word_vectors(lines, rows):
        return "word2vec"
    cells = [re.split(r"[\s,;|]+", line) for line in lines if not line.startswith(("#", "%"))][1:]
    numbers = sum(any(map(is_number, row[1:])) or all(map(is_number, row)) for row in cells)
    has_vectors = not options.distance and all(any(map(is_encoded_vector, row)) for row in rows[1:][:3])
    nodes = [cell for row in cells for cell in row]
    pairs = all(len(row) == 2 for row in cells) and len(set(nodes)) <= _MAX_DISTINCT_NODES * len(nodes)
    if (
        options.kind
        or options.columns
        or not cells
        or 2 * numbers >= len(cells)
        or pairs
        or has_vectors
        or cells[-1][-1].endswith("}")
    ):
        return "table"
    _require_plain_strings(path, lines)
    return "strings"


def _are_word_vectors(lines: list[str], rows: list[list[str]]) -> bool:
    announced = len(rows[0]) == 2 and all(map(str.isdecimal, rows[0])) and len(rows) > 1
    if announced and str(len(rows[1]) - 1) == rows[0][1] and (is_word(rows[1][0]) or len(rows[1]) > 4):
        return True
    vectors = all(
        len(row) > 4 and "." in row[-1] + row[-2] and all(map(is_number, row[1:][-len(rows[0]) + 1 :])) for row in rows
    )
    return (
        vectors
        and len(rows[0]) == min(map(len, rows))
        and "," not in rows[0][-1]
        and 2 * sum(is_word(row[0]) for row in rows) > len(rows)
        and "\t" not in lines[0]
    )


def _has_columns(lines: list[str]) -> bool:
    """Return whether some delimiter occurs equally often on nearly every line."""
    for delimiter in "\t,;|":
        count, frequency = Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines).most_common(1)[0]
        if count and frequency >= max(2, 0.9 * len(lines)):
            return True
    return False


def _require_plain_strings(path: Path, lines: list[str]) -> None:
    """Raise if the lines look like a table, markup or code rather than a list of strings.

    Lines without a space are words, names, paths or formulas, whatever punctuation they have.
    """
    marked = [line for line in lines if _SYNTAX.search(line) and (" " in line or line[0] in "<>{}")]
    numeric = [line for line in lines if len(words := line.split()) > 1 and all(map(is_number, words))]
    if _has_columns(lines) and (any("\t" in line for line in lines) or not any(", " in line for line in lines)):
        appearance = (
            "a table without numbers. For edges give --kind graph; for one column's text, --distance and --columns"
        )
    elif 3 * len(marked) > len(lines) or (marked and re.match(r"[*<\[{]|#[A-Za-z]+$", lines[0])):
        appearance = f"markup, a program or settings, with lines such as {quoted((marked or lines)[0][:40])}"
    elif len(numeric) > 1:
        appearance = f"sections of text and of numbers, such as {quoted(numeric[0][:40])}"
    elif (
        format_suffix(path) not in _PLAIN_SUFFIXES
        and not format_suffix(path)[1:].isdecimal()
        and any(" " in line for line in lines)
    ):
        appearance = f"text in a format that lowdist does not know, named {format_suffix(path)}"
    else:
        return
    raise InputError(f"{path} looks like {appearance}. To compare its lines as text, give --kind strings.")
