"""Matrix Market. A square sparse matrix may be a graph; any other is rows of numbers."""

import re
from io import BytesIO
from pathlib import Path

from scipy import io, sparse

from lowdist.formats.common.columns import selected
from lowdist.formats.common.text import TextFile
from lowdist.formats.graphs.numbered_nodes import node_labels
from lowdist.formats.options import Content, ReadOptions
from lowdist.inputs.arcs import Arcs
from lowdist.inputs.arrays import as_rows
from lowdist.runtime.errors import InputError
from lowdist.runtime.files.container import reporting_damage
from lowdist.runtime.memory import require_room
from lowdist.runtime.notices import note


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
            node_labels(path, shape[0], len(rows)),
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
