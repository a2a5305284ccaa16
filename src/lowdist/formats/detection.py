"""Telling which format a file has: by its first bytes, its name, or its first lines."""

import re
from itertools import islice
from pathlib import Path

from lowdist.formats.common.numerals import is_number, is_word
from lowdist.formats.common.text import TextFile, format_suffix, open_bytes
from lowdist.formats.options import ReadOptions
from lowdist.formats.registry import FORMATS
from lowdist.formats.saved import compressed_message
from lowdist.formats.vectors.zarr_files import is_zarr
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import read_saved, saved_kind

# How much of a file is looked at: more misjudges fewer files, and delays all.
_START_BYTES = 4096
_LINES = 60
_LINE_LETTERS = 100_000
_MATCHED_LETTERS = 400  # Of each line, for a format's `start`.
_DISTINCT_NODES = 0.8  # Pairs of words are edges if at most this share differ. Higher takes two-word names for edges.


def detect(path: Path, options: ReadOptions) -> str:
    if path.is_dir():
        return "zarr" if is_zarr(path) else "parquet"
    _refuse_compressed(path)
    if options.kind == "strings" or (options.kind is None and options.distance):
        return "strings"
    with open_bytes(path) as file:
        start = file.read(_START_BYTES)
    named = next((name for name, known in FORMATS.items() if format_suffix(path) in known.suffixes.split()), None)
    marked = next((name for name, known in FORMATS.items() if start.startswith(known.magic)), None)
    if path.suffix.lower() == ".gz" and (marked or (named and FORMATS[named].in_place)):
        raise InputError(f"{path} is a compressed binary file, which cannot be read in place. Decompress it first.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if marked and not (named and FORMATS[named].by_suffix):
        return marked
    if named:
        return named
    if (re.match(rb"\d+ \d+ ?\n", start) and re.search(rb"[\x00-\x08\x0e-\x1f]", start)) or (
        format_suffix(path) == ".bin" and start[:1].isdigit()
    ):
        return "word2vec-binary"
    return "newick" if options.kind == "tree" and start.rstrip().endswith(b";") else _by_content(path, options)


def _refuse_compressed(path: Path) -> None:
    kind = saved_kind(path)
    if kind == "compressed":
        raise InputError(compressed_message(path))
    if kind is None and path.suffix == ".lowdist":
        with open(path, "rb") as file:
            if file.read(2) == b"PK":
                read_saved(path)  # It names the damage.


def _by_content(path: Path, options: ReadOptions) -> str:
    lines = [line[:_LINE_LETTERS] for _, line in islice(TextFile(path, options.encoding).numbered(), _LINES)]
    text = "\n".join(line[:_MATCHED_LETTERS] for line in lines)
    for name, known in FORMATS.items():
        if known.start and re.match(known.start, text):
            return name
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
    announced = len(rows[0]) == 2 and all(map(str.isdecimal, rows[0])) and len(rows) > 1
    if announced and str(len(rows[1]) - 1) == rows[0][1] and (is_word(rows[1][0]) or len(rows[1]) > 4):
        return "word2vec"
    vectors = all(
        len(row) > 4 and "." in row[-1] + row[-2] and all(map(is_number, row[1:][-len(rows[0]) + 1 :])) for row in rows
    )
    if (
        vectors
        and len(rows[0]) == min(map(len, rows))
        and "," not in rows[0][-1]
        and 2 * sum(is_word(row[0]) for row in rows) > len(rows)
        and "\t" not in lines[0]
    ):
        return "word2vec"
    cells = [re.split(r"[\s,;|]+", line) for line in lines if not line.startswith(("#", "%"))][1:]
    numbers = sum(any(map(is_number, row[1:])) or all(map(is_number, row)) for row in cells)
    nodes = [cell for row in cells for cell in row]
    pairs = all(len(row) == 2 for row in cells) and len(set(nodes)) <= _DISTINCT_NODES * len(nodes)
    return (
        "strings"
        if options.kind is None and cells and 2 * numbers < len(cells) and not pairs and not cells[-1][-1].endswith("}")
        else "table"
    )
