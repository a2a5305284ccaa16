"""What all files of cells share: a matrix, with names for its rows and its columns."""

from dataclasses import replace
from pathlib import Path

from lowdist.formats.common.columns import selected
from lowdist.formats.options import ReadOptions, Vectors
from lowdist.inputs.arrays import Rows, as_rows
from lowdist.inputs.tables.positions import positions


def named_rows(
    path: Path,
    matrix: Rows,
    labels: list[str] | None,
    names: list[str] | None,
    options: ReadOptions,
    array: str = "matrix",
    label_source: str = "the rows' names",
) -> Vectors:
    """`--columns` may name genes."""
    rows = as_rows(matrix, str(path))
    if options.columns is not None and names:
        chosen = positions(path, options.columns, names, len(names))
        options, names = replace(options, columns=chosen), [names[at] for at in chosen]
    vectors = selected(path, rows, options, array)
    is_whole = names and len(names) == vectors.rows.shape[1]
    vectors = vectors if vectors.labels else vectors._replace(labels=labels).from_part(labels=label_source)
    return vectors._replace(names=names if is_whole else None)
