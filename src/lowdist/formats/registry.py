"""The registry of formats. To add one, write a module with its reader and add an entry to `FORMATS`."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from lowdist.formats import bit_files, string_files
from lowdist.formats.distances import phylip, tsplib
from lowdist.formats.graphs import dimacs, gml, matrix_market, metis, pajek, xml_formats
from lowdist.formats.json_files import reader as json_files
from lowdist.formats.nexus.reader import read_newick, read_nexus
from lowdist.formats.options import Content, ReadOptions
from lowdist.formats.single_cell import tenx
from lowdist.formats.tables import arff, arrow_files, delimited, excel
from lowdist.formats.vectors import hdf5, numpy_files, safetensors, svmlight, vecs, word2vec, zarr_files


class Format(NamedTuple):
    """A reader, and how to recognize its files: by `magic`, else by `suffixes`, else by `start`.

    Where several formats fit, the first listed wins.
    """

    read: Callable[[Path, ReadOptions], Content]
    suffixes: str = ""
    magic: tuple[bytes, ...] = ()  # The bytes that a file starts with.
    start: str | None = None  # A pattern for the text's beginning.
    in_place: bool = False  # It needs random access, so it cannot be read through gzip. `magic` implies this.
    # Its suffix overrides another format's magic, as is needed for formats that are zip files.
    suffix_wins: bool = False
    start_is_certain: bool = False  # Its `start` overrides another format's suffix.
    has_strings: bool = False  # It is parsed, not split into lines, when strings are asked for.


TABLE_FORMATS = ("table", "parquet", "arrow", "json", "xlsx")  # Those whose columns can be chosen by name.

FORMATS = {
    "npy": Format(numpy_files.read_npy, ".npy", (b"\x93NUMPY",)),
    "xlsx": Format(excel.read_workbook, ".xlsx .xlsm", suffix_wins=True),
    "npz": Format(numpy_files.read_npz, ".npz .lowdist", (b"PK\x03\x04",)),
    "parquet": Format(arrow_files.read_parquet, ".parquet .pq", (b"PAR1",)),
    "arrow": Format(arrow_files.read_arrow, ".arrow .feather .ipc .arrows", (b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")),
    "zarr": Format(zarr_files.read_zarr),
    "hdf5": Format(hdf5.read_hdf5, ".h5 .hdf5 .h5ad .loom", (b"\x89HDF",)),
    "safetensors": Format(safetensors.read_safetensors, ".safetensors", in_place=True),
    "vecs": Format(vecs.read_vecs, vecs.SUFFIXES, in_place=True),
    "word2vec-binary": Format(word2vec.read_word_binary),
    "table": Format(delimited.read_delimited, ".csv .tsv .tab"),
    "arff": Format(arff.read_arff, ".arff", start=r"(?i)(%.*\n)*@relation\s", start_is_certain=True),
    "edges": Format(delimited.read_edge_list, ".edges .edgelist .el .ncol"),
    "json": Format(
        json_files.read_json, ".json .jsonl .ndjson .jsonlines", start=json_files.START, start_is_certain=True
    ),
    "matrix-market": Format(
        matrix_market.read_matrix_market, ".mtx .mm", start=r"(?i)%%?MatrixMarket", start_is_certain=True
    ),
    "graphml": Format(
        xml_formats.read_graphml, ".graphml", start=r"(?s)(<.*)?<([\w-]+:)?graphml", start_is_certain=True
    ),
    "gexf": Format(xml_formats.read_gexf, ".gexf", start=r"(?s)(<.*)?<([\w-]+:)?gexf[\s>]", start_is_certain=True),
    "pajek": Format(
        pajek.read_pajek,
        ".paj .pajek",
        start=r"(?i)((%|#|/\*|\*network|\*description).*\n+)*\*vertices\s",
        start_is_certain=True,
    ),
    "nexus": Format(read_nexus, ".nex .nexus .nxs", start=r"(?i)#NEXUS\b", start_is_certain=True, has_strings=True),
    "fasta": Format(
        string_files.read_fasta,
        ".fasta .fa .fas .fna .faa .ffn .fsa .afa .mfa",
        start=r"(;.*\n+)*>.*\n+[A-Za-z*?.-]+( [A-Za-z*?.-]{10})*( [A-Za-z*?.-]+)?(\n|\Z)|>.*\n[A-Z-]{100}",
        has_strings=True,
    ),
    "fps": Format(bit_files.read_fps, ".fps", start=r"#FPS1\b", start_is_certain=True, has_strings=True),
    "10x": Format(tenx.read_tenx_folder),
    "gml": Format(gml.read_gml, ".gml", start=r"((Creator|Version|#).*\n\s*)*graph\s*\["),
    "dimacs": Format(dimacs.read_dimacs, ".gr .dimacs .col .clq", start=r"(c( .*)?\n)*p [a-z]+ +\d+ +\d+"),
    "metis": Format(metis.read_metis, ".graph .metis .mgraph"),
    "tsplib": Format(tsplib.read_tsplib, ".tsp .atsp .vrp .hcp .tour", start=r"(NAME|TYPE|COMMENT|DIMENSION) *:"),
    "newick": Format(
        read_newick,
        ".nwk .newick .tre .tree .dnd .nh .nhx .treefile",
        start=r"(\[[^\]]*\]\s*)*\((?![^\n]*\)\n\()",
    ),
    "svmlight": Format(
        svmlight.read_svmlight, ".svm .svmlight .libsvm", start=r"(#.*\n)*[-+0-9.,e]+( +qid:\d+)? +\d+:[-+0-9.]"
    ),
    "phylip": Format(phylip.read_phylip, ".phy .phylip", start=r"\d+\n[^\n]*[^\d\s.,eE+-]"),
    # PHYLIP that is unmistakable even with a table's suffix. A year on the first line is a title, not a count.
    "mash-triangle": Format(
        phylip.read_phylip,
        start=r"\d+\n[^\t\n]+\n[^\t\n]+[\t ]+[0-9.eE+-]+\n[^\t\n]+([\t ]+[0-9.eE+-]+){2}(\n|\Z)"
        r"|2\n[^\t\n]+\n[^\t\n]+\t[0-9.eE+-]+\Z"
        r"|(?!(19|20)\d\d\n)\d+\n[^\s,;]*[^\d\s.,;+-][^\s,;]*[\t ]+0(\.0*)?[\t ]",
        start_is_certain=True,
    ),
    "word2vec": Format(word2vec.read_word_text, ".vec .w2v .glove"),
    "strings": Format(string_files.read_lines),
}
