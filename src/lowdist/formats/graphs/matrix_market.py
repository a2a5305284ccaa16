"""DIMACS, METIS and Matrix Market: graphs whose nodes are numbered from 1."""

import re
from array import array
from io import BytesIO
from pathlib import Path

import numpy as np
from scipy import io, sparse

from lowdist.formats.options import Content, ReadOptions
from lowdist.formats.tables.as_points import selected
from lowdist.formats.text import TextFile
from lowdist.inputs.arcs import Arcs
from lowdist.inputs.arrays import as_rows
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import reporting_damage
from lowdist.runtime.memory import require_room
from lowdist.runtime.notices import note

_MOST_LONE_NODES = 10_000_000


class _Collected:
    """Arcs, with the line that each came from."""

    def __init__(self, text: TextFile, line: int, count: int) -> None:
        self.text, self.count, self.header_line = text, count, line
        self.ends, self.lengths, self.lines = array("q"), array("d"), array("q")

    def add(self, line: int, u: int, v: int, length: float) -> None:
        if not (1 <= u <= self.count and 1 <= v <= self.count):
            raise self.text.fault(line, f"node {v if 1 <= u <= self.count else u} is not between 1 and {self.count:,}")
        self.ends.extend((u - 1, v - 1))
        self.lengths.append(length)
        self.lines.append(line)

    def arcs(self) -> Arcs:
        first, second = np.array(self.ends, np.int64).reshape(-1, 2).T
        labels = _numbered(self.text.path, self.count, len(first))
        return Arcs(
            self.count,
            first,
            second,
            np.array(self.lengths),
            labels,
            str(self.text.path),
            lambda arc: f"line {self.lines[arc]}",
        )


def _numbered(path: Path, count: int, arcs: int) -> list[str]:
    if not 0 <= count <= 2 * arcs + _MOST_LONE_NODES:
        raise InputError(f"{path} claims {count:,} nodes for {arcs:,} edges. Is its header right?")
    return [str(node) for node in range(1, count + 1)]


def read_dimacs(path: Path, options: ReadOptions) -> Content:
    text, found, claimed = TextFile(path, options.encoding), None, 0
    for line, content in text.numbered(("c", "%", "#")):
        mark, *words = content.split()
        if mark == "p" and found is None and len(words) == 3:
            count, claimed = text.numbers(line, words[1:], int)
            found = _Collected(text, line, count)
        elif mark in ("a", "e") and found and len(words) in (2, 3):
            found.add(line, *text.numbers(line, words[:2], int), *text.numbers(line, words[2:] or ["1"]))
        elif mark != "n" or found is None:
            raise text.fault(
                line, "expected " + ("'a FROM TO LENGTH' or 'e FROM TO'" if found else "'p TYPE NODES EDGES'")
            )
    if found is None:
        raise InputError(f"{path} has no line 'p TYPE NODES EDGES'.")
    if claimed not in (len(found.lines), 2 * len(found.lines), len(found.lines) / 2):  # Some count both directions.
        raise text.fault(found.header_line, f"{claimed:,} edges are announced, but the file has {len(found.lines):,}")
    return found.arcs()


def read_metis(path: Path, options: ReadOptions) -> Content:
    """After the header, each line lists one node's neighbours; an empty line is a node with none."""
    text = TextFile(path, options.encoding)
    lines = (
        (line, content.split()) for line, content in enumerate(text.lines(), 1) if not content.lstrip().startswith("%")
    )
    line, header = next(((line, words) for line, words in lines if words), (1, []))
    if not 2 <= len(header) <= 4 or (header[2:] and (header[2].strip("01") or len(header[2].lstrip("0")) > 3)):
        raise text.fault(line, "a METIS file starts with NODES EDGES, and perhaps a format such as 011")
    count, claimed, code, constraints = text.numbers(line, [*header, *["0", "1"][len(header) - 2 :]], int)
    skipped, step = code // 100 + (code // 10 % 10) * max(constraints, 1), 1 + code % 10
    found, node = _Collected(text, line, count), 0
    for line, words in lines:
        node += 1
        if node > count and not words:
            continue
        if node > count or len(words) < skipped or (len(words) - skipped) % step:
            raise text.fault(
                line, f"more than the {count:,} nodes announced" if node > count else "a weight is missing"
            )
        neighbours = text.numbers(line, words[skipped::step], int)
        lengths = text.numbers(line, words[skipped + 1 :: 2]) if step == 2 else [1.0] * len(neighbours)
        for other, length in zip(neighbours, lengths, strict=True):
            found.add(line, node, other, length)
    if len(found.lines) != 2 * claimed:
        raise text.fault(
            found.header_line, f"{claimed:,} edges are announced, but the file lists {len(found.lines) / 2:,g}"
        )
    return found.arcs()


def read_matrix_market(path: Path, options: ReadOptions) -> Content:
    text = TextFile(path, options.encoding)
    lines = text.numbered()
    banner = next(lines, (1, ""))[1].lower().split()
    if banner[:2] != ["%%matrixmarket", "matrix"] or len(banner) != 5 or banner[2] not in ("array", "coordinate"):
        raise text.fault(1, "expected '%%MatrixMarket matrix' and three more words")
    layout, field, symmetry = banner[2:]
    if field not in ("real", "double", "integer", "pattern") or symmetry not in (
        "general",
        "symmetric",
        "skew-symmetric",
    ):
        raise text.fault(1, f"the matrix is {field} and {symmetry}, but real numbers are needed")
    line, sizes = next(((line, content) for line, content in lines if not content.startswith("%")), (1, ""))
    shape = text.numbers(line, sizes.split(), int)
    if len(shape) != (2 if layout == "array" else 3) or min(shape) < 0:
        raise text.fault(
            line, "expected the numbers of rows and columns" + (" and entries" if layout == "coordinate" else "")
        )
    entries = shape[0] * shape[1] if layout == "array" else shape[2]
    require_room(24 * entries + 8 * shape[0], f"The matrix that {path} announces", "Is its header right?")
    with reporting_damage(path, "a Matrix Market file"):
        matrix = io.mmread(_tidy(text, banner, line))
    kind = options.kind
    if kind is None and layout == "coordinate" and shape[0] == shape[1]:
        if symmetry != "symmetric" and field != "pattern" and not options.graph_expected:
            raise InputError(
                f"{path} is a square sparse matrix, which may be a graph or points. Give --kind graph or --kind points."
            )
        note(f"{path} was read as a graph. Give --kind points for its rows.")
        kind = "graph"
    if kind == "graph" and sparse.issparse(matrix) and shape[0] == shape[1]:
        rows, columns = matrix.row, matrix.col
        return Arcs(
            shape[0],
            rows,
            columns,
            matrix.data,
            _numbered(path, shape[0], len(rows)),
            str(path),
            lambda arc: f"entry ({rows[arc] + 1}, {columns[arc] + 1})",
        )
    return selected(path, as_rows(matrix, str(path)), options)


def _tidy(text: TextFile, banner: list[str], size_line: int) -> BytesIO:
    """SciPy's parser takes only plain bytes, and ignores whatever follows a number, so it gets checked lines."""
    fields = 1 if banner[2] == "array" else 2 if banner[3] == "pattern" else 3
    number = r"[-+]?[0-9]+" if banner[3] == "integer" else r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
    entry = re.compile(r"\s+".join([number] if fields == 1 else ["[0-9]+", "[0-9]+", number][:fields]), re.ASCII)
    tidy = BytesIO()
    tidy.write(f"%%MatrixMarket {' '.join(banner[1:])}\n".encode())
    for line, content in text.numbered(("%",)):
        if line > size_line and not entry.fullmatch(content):
            raise text.fault(
                line, f"expected {'one number' if fields == 1 else 'a row, a column' + ' and a value' * (fields == 3)}"
            )
        tidy.write((" ".join(content.split()).replace(" +", " ").removeprefix("+") + "\n").encode())
    tidy.seek(0)
    return tidy
