"""The table of formats, and telling which one a file has: by its first bytes, its name, or its first lines."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from lowdist.formats.distances.phylip import read_phylip
from lowdist.formats.distances.tsplib import read_tsplib
from lowdist.formats.graphs import graphml as markup_graphs
from lowdist.formats.graphs import matrix_market as graph_files
from lowdist.formats.options import Content, ReadOptions
from lowdist.formats.tables import arrow_files
from lowdist.formats.tables.delimited import SPACES, Delimited
from lowdist.formats.tables.excel import Workbook
from lowdist.formats.tables.meaning import sheet_content
from lowdist.formats.tables.numerals import is_number, is_word
from lowdist.formats.text import TextFile, open_bytes
from lowdist.formats.vectors import numpy_files, safetensors, word2vec
from lowdist.formats.vectors.zarr_files import is_zarr, read_zarr
from lowdist.inputs.newick import parse_newick
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import counted, note
from lowdist.spaces.objects import Objects
from lowdist.spaces.tree import Tree


def _read_text_table(path: Path, options: ReadOptions) -> Content:
    sheet = Delimited(path, options)
    return sheet_content(sheet, spreadsheet=sheet.delimiter not in (SPACES, "\t") or _suffix(path) == ".csv")


def _read_edges(path: Path, options: ReadOptions) -> Content:
    return _read_text_table(path, options if options.kind else replace(options, kind="graph"))


def _read_workbook(path: Path, options: ReadOptions) -> Content:
    return sheet_content(Workbook(path, options), spreadsheet=True)


def _read_newick(path: Path, options: ReadOptions) -> Content:
    return Tree(parse_newick("".join(TextFile(path, options.encoding).lines()), str(path)))


def _read_strings(path: Path, options: ReadOptions) -> Content:
    """Blanks within and around a string count, as they do in its distances."""
    lines = [line.rstrip("\r\n") for line in TextFile(path, options.encoding).lines()]
    strings = [line for line in lines if line.strip()]
    if options.kind is None:
        note(f"{path} was read as one string a line, with the {options.distance or 'levenshtein'} distance.")
    if len(strings) < len(lines):
        note(f"{path}: skipped {counted(len(lines) - len(strings), 'blank line')}.")
    # Jaccard compares sets: of a line's words if lines have several, and else of its letters.
    by_words = options.distance == "jaccard" and any(len(string.split()) > 1 for string in strings)
    return Objects(
        [string.split() for string in strings] if by_words else strings,
        options.distance or "levenshtein",
        labels=strings,
    )


class Format(NamedTuple):
    read: Callable[[Path, ReadOptions], Content]
    suffixes: str = ""
    magic: tuple[bytes, ...] = ()
    start: str | None = None  # A pattern for the text's beginning.


FORMATS = {
    "npy": Format(numpy_files.read_npy, ".npy", (b"\x93NUMPY",)),
    "xlsx": Format(_read_workbook, ".xlsx .xlsm"),
    "npz": Format(numpy_files.read_npz, ".npz .lowdist", (b"PK\x03\x04",)),
    "parquet": Format(arrow_files.read_parquet, ".parquet .pq", (b"PAR1",)),
    "arrow": Format(arrow_files.read_arrow, ".arrow .feather .ipc .arrows", (b"ARROW1",)),
    "zarr": Format(read_zarr),
    "hdf5": Format(safetensors.read_hdf5, ".h5 .hdf5", (b"\x89HDF",)),
    "safetensors": Format(safetensors.read_safetensors, ".safetensors"),
    "vecs": Format(safetensors.read_vecs, ".fvecs .bvecs .ivecs"),
    "word2vec-binary": Format(word2vec.read_word_binary),
    "table": Format(_read_text_table, ".csv .tsv .tab"),
    "edges": Format(_read_edges, ".edges .edgelist .el .ncol"),
    "matrix-market": Format(graph_files.read_matrix_market, ".mtx .mm", start=r"(?i)%%MatrixMarket"),
    "graphml": Format(markup_graphs.read_graphml, ".graphml", start=r"(?s)<.*<graphml|<graphml"),
    "gml": Format(markup_graphs.read_gml, ".gml", start=r"((Creator|Version|#).*\n\s*)*graph\s*\["),
    "dimacs": Format(graph_files.read_dimacs, ".gr .dimacs .col .clq", start=r"(c( .*)?\n)*p [a-z]+ +\d+ +\d+"),
    "metis": Format(graph_files.read_metis, ".graph .metis .mgraph"),
    "tsplib": Format(read_tsplib, ".tsp .atsp .vrp", start=r"(NAME|TYPE|COMMENT|DIMENSION) *:"),
    "newick": Format(
        _read_newick, ".nwk .newick .tre .tree .dnd .nh .nhx .treefile", start=r"(\[[^\]]*\]\s*)*\((?![^\n]*\)\n\()"
    ),
    "svmlight": Format(
        word2vec.read_svmlight, ".svm .svmlight .libsvm", start=r"(#.*\n)*[-+0-9.,e]+( +qid:\d+)? +\d+:[-+0-9.]"
    ),
    "phylip": Format(read_phylip, ".phy .phylip", start=r"\d+\n[^\n]*[^\d\s.,eE+-]"),
    "word2vec": Format(word2vec.read_word_text, ".vec .w2v .glove"),
    "strings": Format(_read_strings),
}


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def detect(path: Path, options: ReadOptions) -> str:
    if path.is_dir():
        return "zarr" if is_zarr(path) else "parquet"
    if options.kind == "strings" or (options.kind is None and options.distance):
        return "strings"
    with open_bytes(path) as file:
        start = file.read(4096)
    named = next((name for name, known in FORMATS.items() if _suffix(path) in known.suffixes.split()), None)
    marked = next((name for name, known in FORMATS.items() if start.startswith(known.magic)), None)
    if path.suffix.lower() == ".gz" and (marked or named in ("vecs", "safetensors")):
        raise InputError(f"{path} is a compressed binary file, which cannot be read in place. Decompress it first.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if marked and named != "xlsx":
        return marked
    if named:
        return named
    if (re.match(rb"\d+ \d+ ?\n", start) and re.search(rb"[\x00-\x08\x0e-\x1f]", start)) or (
        _suffix(path) == ".bin" and start[:1].isdigit()
    ):
        return "word2vec-binary"
    return "newick" if options.kind == "tree" and start.rstrip().endswith(b";") else _by_content(path, options)


def _by_content(path: Path, options: ReadOptions) -> str:
    lines = [line[:100_000] for _, line in islice(TextFile(path, options.encoding).numbered(), 60)]
    text = "\n".join(line[:400] for line in lines)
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
        and (_suffix(path) == ".dist" or max(map(len, rows)) > 2)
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
    pairs = all(len(row) == 2 for row in cells) and len(set(nodes)) <= 0.8 * len(nodes)
    return (
        "strings"
        if options.kind is None and cells and 2 * numbers < len(cells) and not pairs and not cells[-1][-1].endswith("}")
        else "table"
    )
