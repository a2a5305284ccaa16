"""10x Genomics' matrix.mtx, and the barcodes and features beside it. Its rows are genes, and its columns cells."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from lowdist.formats.common.text import TextFile
from lowdist.formats.options import ReadOptions
from lowdist.inputs.tables.positions import listed
from lowdist.runtime.notices import counted, note, quoted

_MATRIX = re.compile(r"(.*)matrix\.mtx(\.gz)?")  # GEO puts a sample's name in front.


class Sides(NamedTuple):
    barcodes: list[str]
    genes: list[str] | None
    feature_types: list[str]


def _beside(matrix: Path, *stems: str) -> Path | None:
    named = _MATRIX.fullmatch(matrix.name)
    paths = (matrix.with_name(f"{named[1]}{stem}.tsv{end}") for stem in stems for end in ("", ".gz") if named)
    return next((path for path in paths if path.is_file()), None)


def matrices_in(folder: Path) -> list[Path]:
    """Those that have their barcodes."""
    return [path for path in sorted(folder.glob("*matrix.mtx*")) if _beside(path, "barcodes")]


def read_sides(matrix: Path, options: ReadOptions) -> Sides | None:
    barcodes, features = _beside(matrix, "barcodes"), _beside(matrix, "features", "genes")
    if barcodes is None:
        return None
    cells = [line.split("\t")[0] for _, line in TextFile(barcodes, options.encoding).numbered()]
    if features is None:
        return Sides(cells, None, [])
    rows = [line.split("\t") for _, line in TextFile(features, options.encoding).numbered()]
    genes = gene_names([row[:2][-1] for row in rows], [row[0] for row in rows])
    return Sides(cells, genes, [row[2] for row in rows if len(row) > 2])


def gene_names(symbols: list[str] | None, ids: list[str] | None) -> list[str] | None:
    """Symbols are easier to read, but may repeat."""
    return symbols if symbols and (not ids or len(set(symbols)) == len(symbols)) else ids


def note_cells(path: Path, shape: tuple[int, int], feature_types: list[str], options: ReadOptions) -> None:
    cells, features = counted(shape[0], "cell"), counted(shape[1], "feature")
    if options.transpose:
        note(f"{path}: with --transpose its {features} are the points. Without it, its {cells} are.")
    else:
        note(f"{path}: its {cells} are the points, with {features} each.")
    if len(types := Counter(feature_types)) > 1 and options.columns is None:
        kinds = listed([f"{count:,} of {quoted(name)}" for name, count in types.items()])
        note(f"{path} has features of several types, and all are used: {kinds}. --columns chooses among them.")
