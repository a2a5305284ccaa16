"""A Matrix Market file of cells: alone it is read as stored, and as a 10x folder with cells as the points."""

from pathlib import Path

from lowdist.formats.cells.named_rows import named_rows
from lowdist.formats.cells.tenx import Sides, matrices_in, note_cells, read_sides
from lowdist.formats.common.matrix_text import stored_matrix
from lowdist.formats.options import Content, ReadOptions, Vectors
from lowdist.inputs.arrays import Rows
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import counted, note


def _misfit(sides: Sides, shape: tuple[int, int]) -> str | None:
    if len(sides.barcodes) == shape[1] and (sides.genes is None or len(sides.genes) == shape[0]):
        return None
    return (
        f"has {shape[0]:,} rows and {shape[1]:,} columns, but {counted(len(sides.genes or ()), 'feature')} and "
        f"{counted(len(sides.barcodes), 'barcode')} are listed beside it"
    )


def read_folder(path: Path, options: ReadOptions) -> Content:
    found = matrices_in(path) if path.is_dir() else [path]
    sides = read_sides(found[0], options) if len(found) == 1 else None
    if sides is None:
        raise InputError(f"{path} must have one matrix.mtx with barcodes.tsv beside it. Give one matrix by its name.")
    matrix = stored_matrix(found[0], options.encoding).matrix
    if misfit := _misfit(sides, matrix.shape):
        raise InputError(f"{found[0]} {misfit}. Give the matrix by its name to read it as it is stored.")
    note_cells(path, matrix.shape[::-1], sides.feature_types, options)
    return named_rows(path, matrix.T, sides.barcodes, sides.genes, options)


def as_stored(path: Path, matrix: Rows, comments: str, options: ReadOptions) -> Vectors | None:
    """None unless there is a sign that it holds cells."""
    sides = read_sides(path, options)
    if sides and (misfit := _misfit(sides, matrix.shape)):
        if not _misfit(sides, matrix.shape[::-1]):
            return named_rows(path, matrix, sides.barcodes, sides.genes, options)
        note(f"{path} {misfit}, so those were not used.")
        sides = None
    if not sides and not any(maker in comments.lower() for maker in ("cellranger", "cell ranger", "spaceranger")):
        return None
    if not options.transpose:
        note(
            f"{path} is laid out as by 10x Genomics, so its rows, which were read as the points, are genes. Give "
            f"--transpose for its {counted(matrix.shape[1], 'cell')}."
        )
    return named_rows(path, matrix, sides.genes if sides else None, sides.barcodes if sides else None, options)
