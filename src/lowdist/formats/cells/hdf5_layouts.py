"""The HDF5 files that hold cells, told apart by their groups: AnnData, 10x Genomics and Loom."""

from pathlib import Path

from lowdist.formats.cells.anndata import is_anndata, read_anndata
from lowdist.formats.cells.named_rows import named_rows
from lowdist.formats.cells.tenx import gene_names, note_cells
from lowdist.formats.common.hdf5_parts import Node, compressed_matrix, is_group, loaded, member, members, texts
from lowdist.formats.options import ReadOptions, Vectors
from lowdist.inputs.tables.positions import listed
from lowdist.runtime.errors import InputError
from lowdist.runtime.notices import quoted


def read_cells(path: Path, file: Node, options: ReadOptions) -> Vectors | None:
    """None for other files, and where `--key` names a plain array."""
    key = options.key and options.key.strip("/")
    is_seurat = member(file, "assays") is not None and member(file, "cell.names") is not None
    if not key and (is_seurat or (is_group(member(file, "mod")) and is_anndata(file))):
        raise InputError(f"{path} is {'an h5Seurat' if is_seurat else 'a MuData'} file. Save one assay as .h5ad.")
    if is_anndata(file):
        return read_anndata(path, file, options)
    if not key and len({"matrix", "row_attrs", "col_attrs"} & set(members(file))) > 1:
        return _loom(path, file, options)
    genomes = [name for name in members(file) if all(member(file[name], part) is not None for part in _TENX_PARTS)]
    if not key and len(genomes) > 1:
        raise InputError(f"{path} has the genomes {listed([quoted(name) for name in genomes])}. Choose one with --key.")
    if genomes and (not key or key in genomes):
        return _tenx(path, file[key or genomes[0]], options)
    return None


_TENX_PARTS = ("barcodes", "indptr", "shape")


def _first_names(path: Path, group: Node, keys: tuple[str, ...], count: int) -> list[str] | None:
    found = next((node for key in keys if (node := member(group, key)) is not None), None)
    return None if found is None else texts(path, loaded(path, found), count)


def _tenx(path: Path, group: Node, options: ReadOptions) -> Vectors:
    """Genes by cells, compressed by columns, is cells by genes, compressed by rows."""
    matrix = compressed_matrix(path, group, loaded(path, member(group, "shape"))[::-1], by_rows=True)
    cells, genes = matrix.shape
    names = gene_names(
        _first_names(path, group, ("features/name", "gene_names"), genes),
        _first_names(path, group, ("features/id", "genes"), genes),
    )
    note_cells(path, matrix.shape, _first_names(path, group, ("features/feature_type",), genes) or [], options)
    return named_rows(path, matrix, _first_names(path, group, ("barcodes",), cells), names, options)


def _loom(path: Path, file: Node, options: ReadOptions) -> Vectors:
    matrix = loaded(path, member(file, "matrix"), mapped=True).T
    cells, genes = matrix.shape
    labels = _first_names(path, file, ("col_attrs/CellID", "col_attrs/obs_names"), cells)
    names = gene_names(
        _first_names(path, file, ("row_attrs/Gene", "row_attrs/var_names"), genes),
        _first_names(path, file, ("row_attrs/Accession",), genes),
    )
    note_cells(path, (cells, genes), [], options)
    return named_rows(path, matrix, labels, names, options)
